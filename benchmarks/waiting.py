"""What a user waits for: whole processes, from the end of `import jax`, beside an earlier commit in the same run.

python benchmarks/waiting.py [GROUP ...] [--beside COMMIT] [--rho FOLDER] [--repeats N]

The first release computes tensors of G with JAX 0.10 only. All groups take about a quarter of an hour for each repeat.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import baseline
import spectra
from timing import machine

import jaxff
from jaxff import fitting

HERE = Path(__file__).resolve().parent
TIMED = """
import jax, runpy, sys, time
start, events = time.time(), []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
exec({!r}, {{"__name__": "__main__"}})
asked, found = map(events.count, ("/jax/core/compile/backend_compile_duration", "/jax/compilation_cache/cache_hits"))
print(start, asked - found)
"""
COMMAND = "from jaxff._cli import main\nassert main({!r}) == 0"
DRAW = "\nimport matplotlib.pyplot as plt\nfor n in plt.get_fignums(): plt.figure(n).canvas.draw()\nplt.close('all')\n"
RHO = ["--L", "32", "--m1", "0.14154351642", "--wave", "1=breit-wigner"]


class Wait(NamedTuple):
    seconds: float
    compilations: int

    def __str__(self):
        return f"{self.seconds:.1f} s, {self.compilations} compilations"


def python(source, folder, *arguments):
    """With the package in `source`. The folder is the working one, and holds the cache."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAXFF", "JAX_COMP"))}
    environment |= {"PYTHONPATH": str(source), "XDG_CACHE_HOME": str(Path(folder) / "cache"), "MPLBACKEND": "Agg"}
    done = subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return done.stdout


def run(source, folder, code):
    start, compilations = python(source, folder, "-c", TIMED.format(code)).split()[-2:]
    return Wait(time.time() - float(start), int(compilations))


def total(waits):
    return Wait(*map(sum, zip(*waits, strict=True)))


def unpacked(commit, folder):
    """The package and notebooks of a commit or, for None, as they stand; with bytecode, as after an installation."""
    parts = ["jaxff", "notebooks"]
    if commit:
        package = subprocess.run(["git", "archive", commit, *parts], cwd=HERE.parent, capture_output=True, check=True)
        package = io.BytesIO(package.stdout)
    else:
        with tarfile.open(fileobj=(package := io.BytesIO()), mode="w") as archive:
            for part in parts:
                archive.add(HERE.parent / part, part)
        package.seek(0)
    with tarfile.open(fileobj=package) as archive:
        archive.extractall(folder, filter="data")
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
    return folder


def command(*arguments):
    return COMMAND.format(list(map(str, arguments)))


def commands(source, scratch, options):
    """Each piece of work: its name, its programs, and others with new data of the same shape."""
    samples = spectra.rho_samples(options.rho)
    half = {name: samples[name][0] + 0.5 * (samples[name] - samples[name][0]) + 1e-4 for name in samples.names}
    jaxff.io.save_samples(scratch / "first.csv", samples)
    jaxff.io.save_samples(scratch / "second.csv", fitting.Samples(half, "bootstrap", first_row_central=True))
    fits = ([command("fit", scratch / f"{name}.csv", *RHO)] for name in ("first", "second"))
    yield "`jaxff fit`, 18 levels and 1500 samples", *fits
    yield "`jaxff synthetic`", *([command("synthetic", "--out", f"demo{seed}", "--seed", seed)] for seed in (0, 1))


def elements(source, scratch, options):
    both = (
        [command("synthetic", "--elements", "--out", seed, "--seed", seed), command("fit", f"{seed}/analysis.toml")]
        for seed in (0, 1)
    )
    yield "`jaxff synthetic --elements`, then `jaxff fit` with its report and plot", *both


def rho(source, scratch, options):
    yield "A ρ, from its levels to its radii", [(HERE / "rho.py").read_text(encoding="utf-8")], []


def notebooks(source, scratch, options):
    cells = (json.loads(path.read_bytes())["cells"] for path in sorted((source / "notebooks").glob("0*.ipynb")))
    code = [DRAW.join([*("".join(c["source"]) for c in own if c["cell_type"] == "code"), ""]) for own in cells]
    yield "Notebooks 01 to 09", code, []


def first_calls(groups, now, then, scratch, options):
    print(f"\n| Work | Empty cache | {options.beside} | Ratio | Warm cache, new data |\n|---|---|---|---|---|")
    for group in groups:
        pairs = zip(group(now, scratch, options), group(then, scratch, options), strict=True)
        for (name, first, second), (_, earlier, _) in pairs:
            cold, warm, old = [], [], []
            for _ in range(options.repeats):
                with tempfile.TemporaryDirectory() as here, tempfile.TemporaryDirectory() as there:
                    # In turn, because a shared machine's speed drifts.
                    turns = [(run(now, here, a), run(then, there, b)) for a, b in zip(first, earlier, strict=True)]
                    cold.append(total(new for new, _ in turns))
                    old.append(total(before for _, before in turns))
                    warm += [total(run(now, here, code) for code in second)] if second else []
            ratio = min(old).seconds / min(cold).seconds
            print(f"| {name} | {min(cold)} | {min(old)} | {ratio:.1f} | {min(warm, default='')} |", flush=True)


def again(now, then, scratch, options):
    t0 = baseline.t0()
    new, old = (json.loads(python(source, scratch, HERE / "again.py")) for source in (now, then))
    print(f"\nt0 = {1e3 * t0:.1f} ms\n\n| Called again | Median | {options.beside} | Ratio |\n|---|---|---|---|")
    for name, seconds in new["seconds"].items():
        before, now_taken = old["seconds"][name], f"{1e3 * seconds:.2g} ms, t0/{t0 / seconds:.3g}"
        print(f"| {name} | {now_taken} | {1e3 * before:.3g} ms | {before / seconds:.1f} |")
    here, there = Wait(*new["elsewhere"]), Wait(*old["elsewhere"])
    print(f"| The same in other frames, once | {here} | {there} | {there.seconds / here.seconds:.0f} |")


GROUPS = {group.__name__: group for group in (commands, elements, rho, notebooks)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"any of {', '.join(GROUPS)}, again (default all)")
    parser.add_argument("--beside", default="abc6274", metavar="COMMIT", help="default: the first release")
    parser.add_argument("--rho", help=spectra.RHO_HELP)
    parser.add_argument("--repeats", type=int, default=1, help="the best of these counts (default 1)")
    options = parser.parse_args()
    chosen = options.groups or [*GROUPS, "again"]
    print(machine())
    with tempfile.TemporaryDirectory() as scratch:
        both = unpacked(None, Path(scratch) / "now"), unpacked(options.beside, Path(scratch) / "then")
        if groups := [GROUPS[name] for name in chosen if name != "again"]:
            first_calls(groups, *both, Path(scratch), options)
        if "again" in chosen:
            again(*both, Path(scratch), options)
