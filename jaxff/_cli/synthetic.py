"""`jaxff synthetic`: data for a ρ⁺ with known parameters, and an analysis to fit them."""

import argparse
import itertools
from pathlib import Path
from typing import Any

from jaxff._amplitudes.amplitude import Amplitude
from jaxff._amplitudes.currents import VectorCurrent
from jaxff._amplitudes.models import BreitWigner
from jaxff._amplitudes.on_shell import OnShell
from jaxff._amplitudes.particle_form_factors import Monopole
from jaxff._amplitudes.smooth import Smooth
from jaxff._finite_volume.box import Box
from jaxff._progress import progress_bar
from jaxff.fitting import add_noise, exact_data
from jaxff.io import save_samples
from jaxff.io._atomic import replacing

_EXAMPLES = """The model is a Breit-Wigner of mass 2.8 and coupling 6 (pion mass 1), in boxes of L = 5, 6 and 7.

examples:
  jaxff synthetic --out demo && jaxff fit demo/analysis.toml
  jaxff synthetic --out demo --elements"""
_LEVELS = [f"{channel}/{n}" for channel in ("000/T1u", "001/A1", "001/E") for n in (0, 1)]
_ELEMENTS = [
    f"001/{irrep}/{n}/0<J{mu}>000/T1u/0/{row}"
    for n, (irrep, mu, row) in itertools.product((0, 1), [("A1", 0, 2), ("A1", 1, 0), ("E", 0, 0), ("E", 1, 2)])
]
_HEAD = """format_version = 1

[waves]
1 = "breit-wigner"  # true values: mass = 2.8, coupling = 6

[output]
result = "result.json"
plot = "fit.png"
"""
_CURRENT = """
[current]
kind = "vector"
f1 = "monopole:mass=2.8"
conserved = true

[[smooth]]
name = "magnetic"  # true value: 0.05
structure = "PP:M"

[[smooth]]
name = "quadrupole"  # true value: 0.002
structure = "PP:Q"

[[smooth]]
name = "slope"  # true value: -0.001
structure = "PP:T"
"""


def register(commands: Any) -> None:
    summary = "write synthetic lattice data for a rho, and an analysis.toml that fits them"
    parser = commands.add_parser("synthetic", help=summary, description=summary, epilog=_EXAMPLES)
    parser.set_defaults(run=run)
    parser.add_argument("--out", default="demo", metavar="FOLDER", help="a new or empty folder (default demo)")
    parser.add_argument(
        "--elements", action="store_true", help="add matrix elements of the vector current, with 1 %% noise"
    )
    parser.add_argument("--samples", type=int, default=200, help="bootstrap samples (default 200)")
    parser.add_argument("--seed", type=int, default=0, help="of the noise (default 0)")


def run(options: argparse.Namespace) -> None:
    folder = Path(options.out).expanduser()
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise ValueError(f"--out = {options.out!r} exists and is not an empty folder: choose a new one")
    amplitude, current = Amplitude({1: BreitWigner(2.8, 6.0)}), VectorCurrent(Monopole(2.8))
    smooth = Smooth({"PP:M": 0.05, "PP:Q": 0.002, "PP:T": -0.001}, conserved=True)
    settings, tables = _HEAD + _CURRENT * options.elements, {}
    for L in progress_bar((5, 6, 7), desc="volumes"):
        box, columns = Box(L, 1), _LEVELS + _ELEMENTS * options.elements
        values = exact_data(box, amplitude, columns, current, OnShell(box, amplitude, current, smooth))
        tables[f"L{L}.csv"] = add_noise(values, samples=options.samples, seed=10 * options.seed + L)
        settings += f'\n[[ensemble]]\nfile = "L{L}.csv"\nL = {L}\nm1 = 1\n'
    folder.mkdir(parents=True, exist_ok=True)
    for name, samples in tables.items():
        save_samples(folder / name, samples)
    with replacing(folder / "analysis.toml") as file:
        file.write(settings.encode())
    print(f"wrote {', '.join(tables)} and analysis.toml in {folder}; next: jaxff fit {folder / 'analysis.toml'}")
