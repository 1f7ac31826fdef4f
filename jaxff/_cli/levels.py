"""`jaxff levels`: the spectrum of a given amplitude."""

import argparse

import numpy as np

import jaxff
from jaxff import Amplitude, groups, io
from jaxff._cli.options import (
    Commands,
    add_spectrum_box,
    add_waves,
    blank_figure,
    box_from,
    note,
    picture_path,
    waves_table,
)

_EXAMPLES = """examples:
  jaxff levels --L 6 --m1 1 --wave 1=breit-wigner:mass=3,coupling=6 --d 000 --d 001
  jaxff levels --L 6 --m1 1 --wave 0=scattering-length:a=-2 --plot levels.png --L-range 4 8"""


def register(commands: Commands) -> None:
    summary = "list every finite-volume level of an amplitude"
    parser = commands.add_parser("levels", help=summary, description=summary, epilog=_EXAMPLES)
    parser.set_defaults(run=run)
    add_spectrum_box(parser)
    add_waves(parser)
    parser.add_argument("--d", action="append", help="total momentum, as 001 or PSQ1; may be repeated (default 000)")
    parser.add_argument("--irrep", help="one irrep (default: all that hold a wave)")
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument("--plot", metavar="FILE", help="draw the levels against L")
    parser.add_argument(
        "--L-range", type=float, nargs=2, metavar=("LOW", "HIGH"), help="for the plot (default 0.8 L to 1.3 L)"
    )


def _irreps(options: argparse.Namespace, amplitude: Amplitude) -> list[tuple[tuple[int, int, int], str]]:
    """Each frame's d with the irrep that is asked for, or else with each irrep that holds one of the waves."""
    irreps = []
    for text in options.d or ["000"]:
        d = groups.momentum(text, "--d")
        if options.irrep:
            irreps.append((d, options.irrep))
            continue
        for irrep in groups.irreps(d):
            if any(len(groups.subduction(d, irrep, wave.l)) for wave in amplitude.partial_waves):
                irreps.append((d, irrep))
    return irreps


def run(options: argparse.Namespace) -> None:
    picture = options.plot and picture_path(options.plot, "--plot")
    box = box_from(options)
    amplitude = io.parse_waves(waves_table(options))
    irreps = _irreps(options, amplitude)
    rows = []
    for d, irrep in irreps:
        momentum = 2 * np.pi / box.L * np.linalg.norm(d)
        for n, e in enumerate(np.asarray(jaxff.levels(box, amplitude, d, irrep))):
            e_box = np.hypot(e, momentum)  # E² = E*² + P²
            rows.append({"level": f"{groups.label(d, irrep)}/{n}", "e": e, "e_box": e_box})
    if options.json:
        print(io.to_json({"format": "jaxff levels", "format_version": 1, "levels": rows}))
    else:
        print(f"{'level':<16}{'E*':>18}{'E':>18}")
        for row in rows:
            print(f"{row['level']:<16}{row['e']:>18.12g}{row['e_box']:>18.12g}")
    if picture:
        figure, axes = jaxff.plot.panels(len(irreps), figure=blank_figure())
        low, high = options.L_range or (0.8 * box.L, 1.3 * box.L)
        for ax, (d, irrep) in zip(axes, irreps, strict=True):
            jaxff.plot.levels_against_size(box, amplitude, d, irrep, np.linspace(low, high, 40), ax=ax)
        jaxff.plot.save(figure, picture)
        note(f"wrote {picture}")
