"""δ from each level of an ensemble, with one wave interacting.

If an irrep holds that wave once, the quantization condition det[K̃⁻¹ − B] = 0 has a single entry, and needs no model:

    q*^(2l+1) cot δ = B(E*).

The right side is evaluated in every sample, with that sample's energy, masses and L. It is real and smooth across
threshold, while δ itself is real only above.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxff._data.columns import channel_of
from jaxff._data.ensemble import Ensemble, sampled_leaves
from jaxff._data.labels import Level
from jaxff._finite_volume.box import unpack_all
from jaxff._finite_volume.design import Leaves
from jaxff._geometry.kinematics import momentum_squared
from jaxff._runtime.pointwise import pointwise
from jaxff._runtime.process import warn
from jaxff._runtime.types import mixes_types
from jaxff._scattering.channels import Wave, as_wave
from jaxff._spectrum.phases import in_mass_units
from jaxff._spectrum.tables import Padding, Request, Tables, tables_for
from jaxff.fitting._estimate import Estimate, estimate
from jaxff.fitting._results.record import record_of, versions


class Point(NamedTuple):
    """What one level says of the wave. `e` is its E*."""

    level: Level
    e: Estimate
    cotangent: Estimate  # q*^(2l+1) cot δ
    delta: Estimate | None  # None if the central value lies below threshold
    below_threshold: int  # how many samples do; the error of δ leaves them out


@pointwise("phase shifts")
def _cotangents(samples: tuple[np.ndarray, Sequence[Leaves]], tables: Tables) -> jax.Array:
    """B of one slot, with each energy in its own box."""
    return jax.vmap(lambda e, boxes: in_mass_units(tables, boxes, e)[0, 0].real)(*samples)


def _delta(cotangent: np.ndarray, q2: np.ndarray, l: int) -> np.ndarray:
    """δ (rows,) from q*^(2l+1) cot δ, and NaN below threshold. Row 0 is the central value."""
    q_to_the_power = np.where(q2 > 0, q2, np.nan) ** (l + 0.5)
    delta = np.arctan2(q_to_the_power, cotangent)
    # δ is defined modulo π. Each sample takes the branch of the central value, or a jump would count as an error.
    return delta - np.pi * np.round((delta - delta[0]) / np.pi)


def points(ensemble: Ensemble, wave: Wave, levels: list[Level]) -> list[Point]:
    """The `Point` of each of these levels, whose irreps must hold the wave exactly once."""
    volume = unpack_all(ensemble.box)[0]
    shape = ensemble._shape
    requests = tuple(
        Request(volume, shape.frame(level.d), level.irrep, (wave,)) for level in map(shape.same_level, levels)
    )
    for request in requests:
        if (count := len(request.slot_waves)) > 1:
            raise ValueError(
                f"{wave} occurs {count} times in {request.irrep}, so a level fixes no one δ: fit it instead"
            )
    boxes = sampled_leaves(ensemble, len(ensemble.sizes))
    blocks = ((ensemble.samples.resampling, len(ensemble.samples)),)

    def estimated(rows: np.ndarray) -> Estimate:
        return estimate(np.asarray(rows[0]), rows[1:], blocks)

    measured = []
    for level, tables in zip(levels, tables_for(requests, Padding.COMMON) if levels else (), strict=True):
        e = ensemble.energies[:, ensemble.levels.index(level)]
        cotangent = np.asarray(_cotangents.over(e.shape, tables.cost, on_host=True)((e, boxes), tables))
        q2 = momentum_squared(e, *ensemble.mass_samples[:, wave.channel].T)
        delta = estimated(_delta(cotangent, q2, wave.l)) if q2[0] > 0 else None
        below_threshold = int(np.sum(q2[1:] <= 0))
        measured.append(Point(level, estimated(e), estimated(cotangent), delta, below_threshold))
    return measured


def _as_json(point: Point) -> dict[str, object]:
    fields = point._asdict() | {"level": str(point.level)}
    return {name: x._asdict() if isinstance(x, Estimate) else x for name, x in fields.items()}


def _as_line(point: Point, samples: int) -> str:
    line = f"{point.level!s:<16}{point.e!s:>18}{point.cotangent!s:>22}{point.delta or 'below threshold'!s:>20}"
    if point.delta and point.below_threshold:
        line += f"  ({point.below_threshold} of {samples} samples below threshold, where only q cot delta is smooth)"
    return line


@dataclass(frozen=True, eq=False, repr=False)
class PhaseShifts:
    """What `phase_shifts` gives. It prints as `jaxff phase-shifts` does.

    Attributes:
        ensemble: The data.
        wave: The one that interacts.
        points: For each level that holds the wave: its `level`, and estimates of its `e`, of the `cotangent` q*^(2l+1)
            cot δ and of `delta`. That is None below threshold, and `below_threshold` counts such samples.
        left_out: The levels that do not hold the wave.

    Example::

        >>> point = fitting.phase_shifts(ensemble, 1).points[0]
        >>> print(point.level, point.e, point.delta)
        000/T1u/0 2.7009(28) 0.7670(99)
    """

    ensemble: Ensemble
    wave: Wave
    points: list[Point]
    left_out: list[Level]

    def __repr__(self) -> str:
        samples = self.ensemble.samples
        heading = f"{'level':<16}{'E*':>18}{'q^(2l+1) cot delta':>22}{'delta (rad)':>20}"
        rows = (_as_line(point, len(samples)) for point in self.points)
        doubts = (f"warning: {message}" for message in self.ensemble.warnings)
        return "\n".join([heading, *rows, f"errors from {samples.errors_from}", *doubts])

    def _as_json(self) -> dict[str, object]:
        return {
            "format": "jaxff phase shifts",
            "format_version": 1,
            "l": self.wave.l,
            "levels": list(map(_as_json, self.points)),
            "errors_from": self.ensemble.samples.errors_from,
            "warnings": self.ensemble.warnings,
            "record": {"ensembles": [record_of(self.ensemble)], "versions": versions()},
        }


@mixes_types
def phase_shifts(ensemble: Ensemble, l: Wave | int) -> PhaseShifts:
    """δ from each level with its error, if only one wave interacts. Each sample has its own masses and L.

    Args:
        ensemble: The levels and their box.
        l: The wave. An irrep that holds it more than once is refused.

    Returns:
        `PhaseShifts`, which prints as a table.

    Example::

        >>> print(*(point.delta for point in fitting.phase_shifts(ensemble, 1).points))
        0.7670(99) 2.5316(142) 0.9691(78) 2.6812(125)
    """
    if not isinstance(ensemble, Ensemble):
        raise TypeError(f"ensemble is a {type(ensemble).__name__}: give an Ensemble")
    wave = as_wave(l, ensemble.box.channels)
    volume = unpack_all(ensemble.box)[0]
    channel_names = ensemble._columns.channel_names
    of_channel = [level for level in ensemble.levels if channel_of(level.tower, channel_names) in (None, wave.channel)]
    if not of_channel:
        raise ValueError(f"no level is of the channel of {wave}: choose another wave")
    frame = ensemble._shape.frame
    holding_wave = [level for level in of_channel if Request(volume, frame(level.d), level.irrep, (wave,)).slot_waves]
    # If no level holds the wave, asking for all of them raises the error that lists the choices.
    measured = points(ensemble, wave, holding_wave or of_channel)
    for message in ensemble.warnings:
        warn(message)
    left_out = [level for level in ensemble.levels if level not in holding_wave]
    return PhaseShifts(ensemble, wave, measured, left_out)
