"""`jaxff phase-shifts`: δ from each level of a file."""

import argparse
from collections import defaultdict
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxff._cli.data import add_data, ensemble_from
from jaxff._cli.options import new_figure, note, picture_path, save_figure
from jaxff._geometry.cubic import subduce
from jaxff._geometry.kinematics import momentum_squared
from jaxff._labels import Level, momentum_label
from jaxff._spectrum.phases import one_wave_b
from jaxff.fitting import Ensemble, Estimate
from jaxff.fitting._result import estimate
from jaxff.io._results import to_json

_EXAMPLES = """example:
  jaxff phase-shifts levels.csv --L 32 --m1 0.1415 --l 1 --resampling bootstrap --plot delta.png"""


def register(commands: Any) -> None:
    summary = "turn each level of a file into a phase shift, with one wave interacting"
    parser = commands.add_parser("phase-shifts", help=summary, description=summary, epilog=_EXAMPLES)
    parser.set_defaults(run=run)
    add_data(parser, "samples of levels: each column headed d/irrep/level, each row a sample")
    parser.add_argument("--l", type=int, choices=range(7), required=True, metavar="WAVE", help="the partial wave")
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument("--plot", metavar="FILE", help="draw the phase shifts")


class Point(NamedTuple):
    level: Level
    e: Estimate
    cotangent: Estimate  # q*^(2l+1) cot δ
    delta: Estimate | None  # None if a sample lies below threshold


def points(ensemble: Ensemble, l: int, levels: list[Level]) -> list[Point]:
    blocks, found = ((ensemble.samples.resampling, len(ensemble.samples)),), []
    for level in levels:
        e = ensemble.energies[:, ensemble.levels.index(level)]

        def solve(leaves: Any, e: Any, level: Level = level) -> Any:
            box = ensemble.box.replace(**leaves)
            return one_wave_b(box, e, level.d, level.irrep, l), momentum_squared(e, box.m1, box.m2)

        b, q2 = map(np.asarray, (jax.vmap(solve) if ensemble.leaves else solve)(ensemble.leaves, e))
        delta = None
        if np.all(q2 > 0):
            angle = np.arctan2(q2 ** (l + 0.5), b)
            angle = angle - np.pi * np.round((angle - angle[0]) / np.pi)  # samples on the branch of the central value
            delta = estimate(np.asarray(angle[0]), angle[1:], blocks)
        found.append(Point(level, *(estimate(np.asarray(x[0]), x[1:], blocks) for x in (e, b)), delta))  # type: ignore[call-arg]
    return found


def draw(ax: Any, found: list[Point], label: str | None = None, **style: Any) -> None:
    """One series for each irrep, or a single one with `label`."""
    from jaxff.plot import phase_shifts

    groups = defaultdict(list)
    for point in found:
        if point.delta is not None:
            groups[label or f"{momentum_label(point.level.d)} {point.level.irrep}"].append((*point.e, *point.delta))
    for name, rows in groups.items():
        e, e_error, delta, delta_error = np.array(rows).T
        phase_shifts(e, delta, e_error, delta_error, label=name, ax=ax, **style)
    if groups:
        ax.legend(fontsize="small")


def run(options: argparse.Namespace) -> None:
    picture = options.plot and picture_path(options.plot, "--plot")
    ensemble = ensemble_from(options)
    held = [level for level in ensemble.levels if len(subduce(level.d, level.irrep, options.l))]
    found = points(ensemble, options.l, held or ensemble.levels)  # with none held, this raises and lists the choices
    if others := [str(level) for level in ensemble.levels if level not in held]:
        note(f"leaving out {', '.join(others)}, which do not hold l = {options.l}")
    if options.json:
        rows = [
            {name: str(x) if name == "level" else x and x._asdict() for name, x in p._asdict().items()} for p in found
        ]
        print(to_json({"format": "jaxff phase shifts", "format_version": 1, "l": options.l, "levels": rows}))
    else:
        print(f"{'level':<16}{'E*':>18}{'q^(2l+1) cot delta':>22}{'delta (rad)':>20}")
        for p in found:
            print(f"{p.level!s:<16}{p.e!s:>18}{p.cotangent!s:>22}{p.delta or 'below threshold'!s:>20}")
    if picture:
        figure, (ax,) = new_figure()
        draw(ax, found)
        save_figure(figure, picture)
        note(f"wrote {picture}")
