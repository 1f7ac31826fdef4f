"""`jaxff phase-shifts`: δ from each level of a file."""

import argparse
import json

import jaxff
from jaxff import fitting, io
from jaxff._cli.data import add_data, ensemble_table
from jaxff._cli.options import Commands, blank_figure, note, picture_path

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


def run(options: argparse.Namespace) -> None:
    picture = options.plot and picture_path(options.plot, "--plot")
    table = fitting.phase_shifts(io.load_ensemble(ensemble_table(options)), options.l)
    if table.left_out:
        note(f"leaving out {', '.join(map(str, table.left_out))}, which do not hold l = {options.l}")
    if options.json:
        printed = json.loads(io.to_json(table))
        printed["record"]["command"] = ["jaxff", *options.arguments]
        print(io.to_json(printed))
    else:
        print(table)
    if picture:
        figure, (ax,) = jaxff.plot.panels(1, figure=blank_figure())
        jaxff.plot.measured_phase_shifts(table, ax=ax)
        jaxff.plot.save(figure, picture)
        note(f"wrote {picture}")
