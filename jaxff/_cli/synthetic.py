"""`jaxff synthetic`: data with known parameters, and an analysis to fit them."""

import argparse
from pathlib import Path

from jaxff._cli.options import Commands
from jaxff._runtime.progress import progress_bar
from jaxff.examples import EXAMPLES
from jaxff.fitting import add_noise
from jaxff.io import save_samples
from jaxff.io._atomic import replacing

_HELP = "\n".join(f"  {name:<18}{example.summary}" for name, example in EXAMPLES.items())
_EPILOG = f"""Each has two or three volumes, a lightest mass of 1, and noise of 0.1 % on energies and 1 % on elements.
{_HELP}

examples:
  jaxff synthetic --out demo && jaxff fit demo/analysis.toml
  jaxff synthetic --out demo --example timelike"""
_HEAD = """format_version = 2

[output]
result = "result.json"
plot = "fit.png"
"""


def register(commands: Commands) -> None:
    summary = "write synthetic lattice data, and an analysis.toml that fits them"
    parser = commands.add_parser("synthetic", help=summary, description=summary, epilog=_EPILOG)
    parser.set_defaults(run=run)
    parser.add_argument("--out", default="demo", metavar="FOLDER", help="a new or empty folder (default demo)")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--example", choices=EXAMPLES, default="rho", metavar="NAME", help="see below (default rho)")
    choice.add_argument("--elements", action="store_true", help="short for --example rho-form-factors")
    parser.add_argument("--samples", type=int, default=200, help="bootstrap samples (default 200)")
    parser.add_argument("--seed", type=int, default=0, help="of the noise (default 0)")


def run(options: argparse.Namespace) -> None:
    folder = Path(options.out).expanduser()
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise ValueError(f"--out = {options.out!r} exists and is not an empty folder: choose a new one")
    example = EXAMPLES["rho-form-factors" if options.elements else options.example]
    settings, tables = _HEAD + example.model, {}
    for L in progress_bar(example.sizes, desc="volumes"):
        tables[f"L{L}.csv"] = add_noise(example.measure(L), samples=options.samples, seed=10 * options.seed + int(L))
        settings += f'\n[[ensemble]]\nfile = "L{L}.csv"\nL = {L}\n{example.ensemble}'
    folder.mkdir(parents=True, exist_ok=True)
    for name, samples in tables.items():
        save_samples(folder / name, samples)
    with replacing(folder / "analysis.toml") as file:
        file.write(settings.encode())
    print(f"wrote {', '.join(tables)} and analysis.toml in {folder}; next: jaxff fit {folder / 'analysis.toml'}")
