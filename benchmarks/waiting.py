"""What a user waits for: whole commands, from the end of `import jax`, beside an earlier commit in the same run.

python benchmarks/waiting.py [--beside COMMIT] [--rho FOLDER] [--repeats N]
"""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import spectra
from timing import machine

import jaxff
from jaxff import fitting

ROOT = Path(__file__).resolve().parent.parent
COMMAND = """
import jax, sys, time
start, events = time.time(), []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
from jaxff._cli import main
code = main(sys.argv[1:])
asked, found = map(events.count, ("/jax/core/compile/backend_compile_duration", "/jax/compilation_cache/cache_hits"))
print(start, asked - found)
sys.exit(code)
"""
RHO = ["--L", "32", "--m1", "0.14154351642", "--wave", "1=breit-wigner"]


class Wait(NamedTuple):
    seconds: float
    compilations: int

    def __str__(self):
        return f"{self.seconds:.1f} s, {self.compilations} compilations"


def run(source, folder, arguments):
    """`jaxff ARGUMENTS` from the package in `source`. The folder is the working one, and holds the cache."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAXFF", "JAX_COMP"))}
    environment |= {"PYTHONPATH": str(source), "XDG_CACHE_HOME": str(Path(folder) / "cache")}
    command = [sys.executable, "-c", COMMAND, *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    start, compilations = done.stdout.split()[-2:]
    return Wait(time.time() - float(start), int(compilations))


def with_bytecode(package, folder):
    """As after an installation."""
    with tarfile.open(fileobj=io.BytesIO(package)) as archive:
        archive.extractall(folder, filter="data")
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
    return folder


def archived(commit):
    """The package at a commit or, for None, as it stands."""
    if commit:
        return subprocess.run(["git", "archive", commit, "jaxff"], cwd=ROOT, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=(package := io.BytesIO()), mode="w") as archive:
        archive.add(ROOT / "jaxff", "jaxff")
    return package.getvalue()


def commands(folder, rho):
    """For each piece of work, a command and another with new data of the same shape."""
    samples = spectra.rho_samples(rho)
    half = {name: samples[name][0] + 0.5 * (samples[name] - samples[name][0]) + 1e-4 for name in samples.names}
    jaxff.io.save_samples(folder / "first.csv", samples)
    jaxff.io.save_samples(folder / "second.csv", fitting.Samples(half, "bootstrap", first_row_central=True))
    return {
        "`jaxff fit`, 18 levels and 1500 samples": [
            ["fit", folder / f"{name}.csv", *RHO] for name in ("first", "second")
        ],
        "`jaxff synthetic`": [["synthetic", "--out", f"demo{seed}", "--seed", seed] for seed in (0, 1)],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", default="abc6274", metavar="COMMIT", help="default: the first release")
    parser.add_argument("--rho", help=spectra.RHO_HELP)
    parser.add_argument("--repeats", type=int, default=3, help="the best of these counts (default 3)")
    options = parser.parse_args()
    print(f"{machine()}\n\n| Command | Empty cache | {options.beside} | Ratio | Warm cache, new data |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        now = with_bytecode(archived(None), Path(scratch) / "now")
        then = with_bytecode(archived(options.beside), Path(scratch) / "then")
        for name, (first, second) in commands(Path(scratch), options.rho).items():
            cold, warm, old = [], [], []
            for _ in range(options.repeats):
                with tempfile.TemporaryDirectory() as folder:
                    cold.append(run(now, folder, first))
                    warm.append(run(now, folder, second))
                with tempfile.TemporaryDirectory() as folder:
                    old.append(run(then, folder, first))
            ratio = min(old).seconds / min(cold).seconds
            print(f"| {name} | {min(cold)} | {min(old)} | {ratio:.1f} | {min(warm)} |", flush=True)
