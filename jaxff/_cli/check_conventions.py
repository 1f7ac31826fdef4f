"""`jaxff check-conventions`: whether the data are in another convention than the analysis states."""

import argparse
import dataclasses

from jaxff import fitting, io
from jaxff._cli.options import Commands

_EXAMPLES = """examples:
  jaxff check-conventions analysis.toml
  jaxff check-conventions analysis.toml --fix Z --json"""


def register(commands: Commands) -> None:
    summary = "refit with each likely slip of convention undone, and name one if the data call for it"
    parser = commands.add_parser("check-conventions", help=summary, description=summary, epilog=_EXAMPLES)
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("file", help="a .toml file, as for jaxff fit")
    add("--fix", action="append", default=[], metavar="NAME", help="hold a parameter at its start; may be repeated")
    add("--starts", type=int, metavar="N", help="search for the best fit of the levels from N starts")
    add("--svd-cut", type=float, help="least eigenvalue of the correlation matrix, over the largest")
    add("--json", action="store_true", help="print JSON in place of the table")


def run(options: argparse.Namespace) -> None:
    settings = io.read_settings(options.file)
    settings = dataclasses.replace(settings, fixed=[*settings.fixed, *options.fix])
    check = fitting.check_conventions(settings.analysis(), svd_cut=options.svd_cut, starts=options.starts)
    print(io.to_json(check) if options.json else check)
