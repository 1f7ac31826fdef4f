"""`jaxff phase-shifts`: δ from each level of a file."""

import argparse
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxff._cli.options import Commands, new_figure, note, picture_path, save_figure
from jaxff._data.columns import same_level
from jaxff._data.ensemble import sampled_leaves
from jaxff._data.labels import Level
from jaxff._finite_volume.box import unpack_all
from jaxff._finite_volume.design import Leaves
from jaxff._geometry.kinematics import momentum_squared
from jaxff._geometry.momenta import momentum_label
from jaxff._runtime.pointwise import pointwise
from jaxff._scattering.channels import Wave
from jaxff._spectrum.phases import in_mass_units
from jaxff._spectrum.tables import Request, Tables, shared_tables
from jaxff.fitting import Ensemble, Estimate
from jaxff.fitting._record import record_of, versions
from jaxff.fitting._result import estimate
from jaxff.io._results import to_json
from jaxff.io._toml.ensemble import add_data, ensemble_from

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EXAMPLES = """example:
  jaxff phase-shifts levels.csv --L 32 --m1 0.1415 --l 1 --resampling bootstrap --plot delta.png"""


def register(commands: Commands) -> None:
    summary = "turn each level of a file into a phase shift, with one wave interacting"
    parser = commands.add_parser("phase-shifts", help=summary, description=summary, epilog=_EXAMPLES)
    parser.set_defaults(run=run)
    add_data(parser, "a file, a folder or several files of levels")
    parser.add_argument("--l", type=int, choices=range(7), required=True, metavar="WAVE", help="the partial wave")
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument("--plot", metavar="FILE", help="draw the phase shifts")


class Point(NamedTuple):
    level: Level
    e: Estimate
    cotangent: Estimate  # q*^(2l+1) cot δ
    delta: Estimate | None  # None if the central value lies below threshold
    below_threshold: int  # how many samples do; the error of δ leaves them out


@pointwise("phase shifts")
def _cotangents(samples: tuple[np.ndarray, Sequence[Leaves]], tables: Tables) -> jax.Array:
    """B of one slot, with each energy in its own box."""
    return jax.vmap(lambda e, boxes: in_mass_units(tables, boxes, e)[0, 0].real)(*samples)


def points(ensemble: Ensemble, wave: Wave, levels: list[Level]) -> list[Point]:
    volume, blocks = unpack_all(ensemble.box)[0], ((ensemble.samples.resampling, len(ensemble.samples)),)
    requests = tuple(Request(volume, level.d, level.irrep, (wave,)) for level in map(same_level, levels))
    for request in requests:
        if (count := len(request.slot_waves)) > 1:
            raise ValueError(
                f"{wave} occurs {count} times in {request.irrep}, so a level fixes no one δ: fit it instead"
            )
    boxes, found = sampled_leaves(ensemble, len(ensemble.sizes)), []
    for level, tables in zip(levels, shared_tables(requests) if levels else (), strict=True):
        e = ensemble.energies[:, ensemble.levels.index(level)]
        b = np.asarray(_cotangents.over(e.shape, tables.cost, on_host=True)((e, boxes), tables))
        q2 = momentum_squared(e, *ensemble.mass_samples[:, wave.channel].T)
        angle = np.arctan2(np.where(q2 > 0, q2, np.nan) ** (wave.l + 0.5), b)
        angle = angle - np.pi * np.round((angle - angle[0]) / np.pi)  # samples on the branch of the central value
        energy, cotangent, delta = (estimate(np.asarray(x[0]), x[1:], blocks) for x in (e, b, angle))
        found.append(Point(level, energy, cotangent, delta if q2[0] > 0 else None, int(np.sum(q2[1:] <= 0))))
    return found


def draw(ax: "Axes", found: list[Point], label: str | None = None, color: str | None = None) -> None:
    """One series for each irrep, or a single one with `label`."""
    from jaxff.plot import phase_shifts
    from jaxff.plot._common import legend, literal

    groups = defaultdict(list)
    for point in found:
        if point.delta is not None:
            groups[label or f"{momentum_label(point.level.d)} {point.level.irrep}"].append((*point.e, *point.delta))
    for name, rows in groups.items():
        e, e_error, delta, delta_error = np.array(rows).T
        phase_shifts(e, delta, e_error, delta_error, label=literal(name), ax=ax, color=color)
    legend(ax)


def _as_json(point: Point) -> dict[str, object]:
    fields = point._asdict() | {"level": str(point.level)}
    return {name: x._asdict() if isinstance(x, Estimate) else x for name, x in fields.items()}


def _as_line(point: Point, samples: int) -> str:
    line = f"{point.level!s:<16}{point.e!s:>18}{point.cotangent!s:>22}{point.delta or 'below threshold'!s:>20}"
    if point.delta and point.below_threshold:
        line += f"  ({point.below_threshold} of {samples} samples below threshold, where only q cot delta is smooth)"
    return line


def run(options: argparse.Namespace) -> None:
    picture = options.plot and picture_path(options.plot, "--plot")
    ensemble, wave = ensemble_from(options), Wave(options.l)
    volume = unpack_all(ensemble.box)[0]
    held = [level for level in ensemble.levels if Request(volume, level.d, level.irrep, (wave,)).slot_waves]
    found = points(ensemble, wave, held or ensemble.levels)  # with none held, this raises and lists the choices
    if others := [str(level) for level in ensemble.levels if level not in held]:
        note(f"leaving out {', '.join(others)}, which do not hold l = {options.l}")
    for warning in ensemble.warnings:
        note(f"jaxff: warning: {warning}")
    if options.json:
        rows = list(map(_as_json, found))
        record = {"ensembles": [record_of(ensemble)], "command": ["jaxff", *options.arguments], "versions": versions()}
        account = {"errors_from": ensemble.samples.errors_from, "warnings": ensemble.warnings, "record": record}
        print(to_json({"format": "jaxff phase shifts", "format_version": 1, "l": options.l, "levels": rows} | account))
    else:
        print(f"{'level':<16}{'E*':>18}{'q^(2l+1) cot delta':>22}{'delta (rad)':>20}")
        print(*(_as_line(point, len(ensemble.samples)) for point in found), sep="\n")
        print(f"errors from {ensemble.samples.errors_from}")
    if picture:
        figure, (ax,) = new_figure()
        draw(ax, found)
        save_figure(figure, picture)
        note(f"wrote {picture}")
