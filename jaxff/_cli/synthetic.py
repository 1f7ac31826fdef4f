"""`jaxff synthetic`: data with known parameters, and an analysis to fit them."""

import argparse

from jaxff import examples
from jaxff._cli.options import Commands

_HELP = "\n".join(f"  {name:<18}{summary}" for name, summary in examples.summaries().items())
_EPILOG = f"""Each has two or three volumes, a lightest mass of 1, and noise of 0.1 % on energies and 1 % on elements.
{_HELP}

examples:
  jaxff synthetic --out demo && jaxff fit demo/analysis.toml
  jaxff synthetic --out demo --example timelike"""


def register(commands: Commands) -> None:
    summary = "write synthetic lattice data, and an analysis.toml that fits them"
    parser = commands.add_parser("synthetic", help=summary, description=summary, epilog=_EPILOG)
    parser.set_defaults(run=run)
    parser.add_argument("--out", default="demo", metavar="FOLDER", help="a new or empty folder (default demo)")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument(
        "--example", choices=examples.summaries(), default="rho", metavar="NAME", help="see below (default rho)"
    )
    choice.add_argument("--elements", action="store_true", help="short for --example rho-form-factors")
    parser.add_argument("--samples", type=int, default=200, help="bootstrap samples (default 200)")
    parser.add_argument("--seed", type=int, default=0, help="of the noise (default 0)")


def run(options: argparse.Namespace) -> None:
    name = "rho-form-factors" if options.elements else options.example
    path = examples.write(name, options.out, samples=options.samples, seed=options.seed)
    tables = ", ".join(sorted(table.name for table in path.parent.glob("*.csv")))
    print(f"wrote {tables} and {path.name} in {path.parent}; next: jaxff fit {path}")
