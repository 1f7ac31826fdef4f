"""`jaxff levels`: the spectrum of a given amplitude."""

import argparse
from typing import NamedTuple

import numpy as np

import jaxff
from jaxff import Amplitude, Box, Twisted, groups, io
from jaxff._cli.options import (
    Commands,
    add_spectrum_box,
    add_waves,
    blank_figure,
    box_from,
    note,
    picture_path,
    twists_from,
    waves_table,
)
from jaxff._cli.shape import frame_from

_EXAMPLES = """examples:
  jaxff levels --L 6 --m1 1 --wave 1=breit-wigner:mass=3,coupling=6 --d 000 --d 001
  jaxff levels --L 6 --m1 1 --wave 0=scattering-length:a=-2 --plot levels.png --L-range 4 8
  jaxff levels --L 6 --m1 1 --wave 0=scattering-length:a=-2 --eta 1,1,2 --twist a=0,0,pi/2 --d 000~a"""


def register(commands: Commands) -> None:
    summary = "list every finite-volume level of an amplitude"
    parser = commands.add_parser("levels", help=summary, description=summary, epilog=_EXAMPLES)
    parser.set_defaults(run=run)
    add_spectrum_box(parser)
    add_waves(parser)
    parser.add_argument(
        "--d", action="append", help="total momentum, as 001, PSQ1 or 001~a; may be repeated (default 000)"
    )
    parser.add_argument("--irrep", help="one irrep (default: all that hold a wave)")
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument("--plot", metavar="FILE", help="draw the levels against L")
    parser.add_argument(
        "--L-range", type=float, nargs=2, metavar=("LOW", "HIGH"), help="for the plot (default 0.8 L to 1.3 L)"
    )


class _Tower(NamedTuple):
    d: Twisted
    irrep: str
    heading: str  # as a column's name starts, such as 001~a/A1


def _towers(options: argparse.Namespace, box: Box, amplitude: Amplitude) -> list[_Tower]:
    """Each frame with the irrep that is asked for, or else with each irrep that holds one of the waves."""
    towers = []
    twists = twists_from(options)
    for text in options.d or ["000"]:
        d, momentum = frame_from(text, twists, "--d")
        for irrep in [options.irrep] if options.irrep else groups.irreps(d, eta=box.eta):
            occurrences = (len(groups.subduction(d, irrep, wave.l, eta=box.eta)) for wave in amplitude.partial_waves)
            if options.irrep or any(occurrences):
                _, _, name = groups.label(d, irrep, eta=box.eta).partition("/")
                towers.append(_Tower(d, name, f"{momentum}/{name}"))
    if options.twist and not any("~" in tower.heading for tower in towers):
        note("not using --twist, as no --d names one, as 001~a would")
    return towers


def _momentum(box: Box, d: Twisted) -> float:
    """|P|, with P_j = (2π d_j + θ₁ⱼ + θ₂ⱼ)/L_j."""
    phases = 2 * np.pi * np.array(d.d) + np.ravel(d.theta1)[:3] + np.ravel(d.theta2)[:3]
    return float(np.linalg.norm(phases / box.eta) / box.L)


def run(options: argparse.Namespace) -> None:
    picture = options.plot and picture_path(options.plot, "--plot")
    box = box_from(options)
    amplitude = io.parse_waves(waves_table(options))
    towers = _towers(options, box, amplitude)
    rows: list[dict[str, str | float]] = []
    for d, irrep, heading in towers:
        for n, e in enumerate(np.asarray(jaxff.levels(box, amplitude, d, irrep))):
            e_box = np.hypot(e, _momentum(box, d))  # E² = E*² + P²
            rows.append({"level": f"{heading}/{n}", "e": e, "e_box": e_box})
    if options.json:
        twists = {name: {"theta1": x.theta1, "theta2": x.theta2} for name, x in twists_from(options).items()}
        document = {"format": "jaxff levels", "format_version": 1, "levels": rows, "eta": box.eta, "twists": twists}
        print(io.to_json(document))
    else:
        width = max([16, *(len(str(row["level"])) for row in rows)])
        print(f"{'level':<{width}}{'E*':>18}{'E':>18}")
        for row in rows:
            print(f"{row['level']:<{width}}{row['e']:>18.12g}{row['e_box']:>18.12g}")
    if picture:
        figure, axes = jaxff.plot.panels(len(towers), figure=blank_figure())
        low, high = options.L_range or (0.8 * box.L, 1.3 * box.L)
        for ax, (d, irrep, _) in zip(axes, towers, strict=True):
            jaxff.plot.levels_against_size(box, amplitude, d, irrep, np.linspace(low, high, 40), ax=ax)
        jaxff.plot.save(figure, picture)
        note(f"wrote {picture}")
