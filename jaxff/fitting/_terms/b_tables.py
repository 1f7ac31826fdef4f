"""The range in which a fit looks for an ensemble's levels, and the tables of B over it for every sample."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxff._data.columns import same_level
from jaxff._data.ensemble import Ensemble, sampled_leaves
from jaxff._data.labels import Tower
from jaxff._finite_volume.box import unpack_all
from jaxff._finite_volume.design import SPARE_SQUARES, Volume
from jaxff._geometry.kinematics import shifted_energy
from jaxff._runtime.batching import filled
from jaxff._runtime.checks import room_for
from jaxff._runtime.programs import compile_ahead
from jaxff._spectrum.interpolation import Interpolated, for_range, has_converged, interpolate
from jaxff._spectrum.tables import Tables
from jaxff.fitting._terms.level_kernels import BySample

_BEYOND = 1.5  # how far the search reaches past the data, in (q*L/2π)²


def search_range(ensemble: Ensemble) -> tuple[float, float]:
    """Where the model's levels are looked for. It follows from the data, so that a fit ignores the box's range."""
    channels = ensemble.central_box.channels
    unit = 2 * np.pi / ensemble.sizes[0]
    first = min(channels, key=lambda channel: float(channel.threshold))
    m1, m2 = float(first.m1), float(first.m2)

    def moved(e: float, squares: float) -> float:
        return shifted_energy(e, squares * unit**2, m1, m2)

    lowest = min([ensemble.energies.min(), *ensemble.pinned.values()])
    highest = max([ensemble.energies.max(), *ensemble.pinned.values()])
    bottom = np.abs(np.diff(ensemble.mass_samples, axis=2)).max()  # where the formalism ends
    # A bound state does not follow the box's momenta, so it is given more room, as far as that is cheap.
    for_bound_states = min(0.1 * min(m1, m2), lowest - moved(lowest, -SPARE_SQUARES))
    down = min(max(lowest - moved(lowest, -_BEYOND), for_bound_states), min(m1, m2) / 2, (lowest - bottom) / 2)
    up = min(moved(highest, _BEYOND) - highest, min(m1, m2))
    return float(lowest - down), float(highest + max(up, 0.1 * down))


def irreps_of(ensemble: Ensemble) -> list[Tower]:
    return sorted({level.tower for level in map(same_level, ensemble.levels)})


def tabulated_volume(ensemble: Ensemble) -> tuple[Volume, int]:
    """What the tables over that range are built for, and their number of terms."""
    return for_range(unpack_all(ensemble.box)[0], *search_range(ensemble), ensemble.mass_samples)


class Room(NamedTuple):
    """The sizes to which the arrays of all ensembles are filled up, so that they share their programs."""

    levels: int
    irreps: int
    terms: int


def tabulate(
    ensemble: Ensemble, tables: Sequence[Tables], room: Room, meanwhile: Callable[[BySample], None] | None = None
) -> BySample:
    """`meanwhile` gets the shapes of the result while the first table's program compiles."""
    boxes = sampled_leaves(ensemble, len(ensemble.sizes) if ensemble.box_varies else 1)
    low, high = map(np.array, search_range(ensemble))

    def joined(parts: Sequence[Interpolated]) -> BySample:
        b = jax.tree.map(lambda *x: np.stack(x, axis=1)[:, filled(np.arange(len(parts)), room.irreps)], *parts)
        return BySample(b, tables[0].channels(boxes), boxes[0].unit)

    lowered = interpolate.lower(tables[0], boxes, low, high, room.terms)
    entries = room.irreps * sum(math.prod(part.shape) for part in jax.tree.leaves(lowered.out_info))
    remedy = "take a narrower window of levels, fewer waves, or fewer samples"
    room_for(f"the table of B for {len(boxes[0].L)} boxes", entries, remedy)
    compiling = compile_ahead(lowered)
    if meanwhile:
        meanwhile(joined([jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), lowered.out_info)]))
    compiling.result()
    by_sample = joined([interpolate(own, boxes, low, high, room.terms) for own in tables])
    if not has_converged(by_sample.b, ensemble.box.tol):
        raise ValueError(
            f"B cannot be tabulated accurately from E* = {low:.6g} to {high:.6g} in this box: "
            "take a narrower window of levels, or fewer high waves"
        )
    return by_sample
