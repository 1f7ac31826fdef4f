"""`jaxff levels`: the spectrum of a given amplitude."""

import argparse

import numpy as np

from jaxff._cli.options import Commands, add_spectrum_box, box_from, new_panels, note, picture_path, save_figure
from jaxff._data.labels import Level
from jaxff._finite_volume.box import unpack_all
from jaxff._geometry.cubic import irrep_name
from jaxff._geometry.momenta import parse_momentum
from jaxff._spectrum.levels import levels
from jaxff._spectrum.tables import irreps_holding
from jaxff.io._results import to_json
from jaxff.io._toml.waves import Waves, add_waves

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


def run(options: argparse.Namespace) -> None:
    picture = options.plot and picture_path(options.plot, "--plot")
    box, waves = box_from(options), Waves(options.wave)
    if missing := [name for name in waves.names if name not in waves.given]:
        raise ValueError(f"--wave lacks a value for {', '.join(missing)}: write, say, 1=breit-wigner:mass=3,coupling=6")
    amplitude, irreps = waves(waves.given), []
    for d in (parse_momentum(text, "--d") for text in options.d or ["000"]):
        held = irreps_holding(unpack_all(box)[0], d, amplitude.partial_waves)
        irreps += [(d, irrep) for irrep in ([irrep_name(d, options.irrep)] if options.irrep else held)]
    found = [(Level(*key, n), e) for key in irreps for n, e in enumerate(np.asarray(levels(box, amplitude, *key)))]
    rows = [
        {"level": str(level), "e": e, "e_box": np.hypot(e, 2 * np.pi / box.L * np.linalg.norm(level.d))}
        for level, e in found
    ]
    if options.json:
        print(to_json({"format": "jaxff levels", "format_version": 1, "levels": rows}))
    else:
        print(
            f"{'level':<16}{'E*':>18}{'E':>18}",
            *(f"{r['level']:<16}{r['e']:>18.12g}{r['e_box']:>18.12g}" for r in rows),
            sep="\n",
        )
    if picture:
        from jaxff.plot import levels_against_size

        figure, axes = new_panels(len(irreps))
        low, high = options.L_range or (0.8 * box.L, 1.3 * box.L)
        sizes = np.linspace(low, high, 40)
        for ax, key in zip(axes, irreps, strict=True):
            levels_against_size(box, amplitude, *key, sizes, ax=ax)
        save_figure(figure, picture)
        note(f"wrote {picture}")
