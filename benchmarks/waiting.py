"""What a user waits for: whole processes with an empty cache, from the end of `import jax`.

python benchmarks/waiting.py [GROUP ...] [--beside COMMIT] [--rho FOLDER] [--repeats N]

With --beside, an earlier commit, from cbe67b3 on, takes its turn in the same run.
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

import spectra
from timing import machine

import jaxff
from jaxff import fitting

HERE = Path(__file__).resolve().parent
TIMED = """
import jax, runpy, sys, time
start, used, events = time.time(), time.process_time(), []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
exec({!r}, {{"__name__": "__main__"}})
asked, found = map(events.count, ("/jax/core/compile/backend_compile_duration", "/jax/compilation_cache/cache_hits"))
print(start, time.process_time() - used, asked - found)
"""
COMMAND = """
import runpy, sys
sys.argv[1:] = {!r}
try:
    runpy.run_module("jaxff", run_name="__main__")
except SystemExit as stop:
    assert not stop.code
"""
DRAW = "\nimport matplotlib.pyplot as plt\nfor n in plt.get_fignums(): plt.figure(n).canvas.draw()\nplt.close('all')\n"
RHO = ["--L", "32", "--m1", "0.14154351642", "--wave", "1=breit-wigner"]


class Wait(NamedTuple):
    seconds: float
    cpu_seconds: float
    compilations: int

    def __str__(self):
        return f"{self.seconds:.1f} s ({self.cpu_seconds:.1f} CPU s), {self.compilations} compilations"


def python(source, folder, *arguments):
    """With the package in `source`. The folder is the working one, and holds the cache."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAXFF", "JAX_COMP"))}
    environment |= {"PYTHONPATH": str(source), "XDG_CACHE_HOME": str(Path(folder) / "cache"), "MPLBACKEND": "Agg"}
    done = subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return done.stdout


def run(source, folder, code):
    start, used, compilations = python(source, folder, "-c", TIMED.format(code)).split()[-3:]
    return Wait(time.time() - float(start), float(used), int(compilations))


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


EDIT = """
from pathlib import Path
import jaxff
for path in Path("demo").glob("*.csv"):
    old = jaxff.io.read_samples(path)
    columns = {name: old[name][0] + 1.1 * (old[name] - old[name][0]) + 1e-4 * old[name][0] for name in old.names}
    jaxff.io.save_samples(path, jaxff.fitting.Samples(columns, old.resampling, first_row_central=True))
analysis = Path("demo/analysis.toml")
analysis.write_text(analysis.read_text().replace('"breit-wigner"', '"breit-wigner:mass=2.7,coupling=5"'))
"""


def elements(source, scratch, options):
    fit = command("fit", "demo/analysis.toml")
    name = "`jaxff synthetic --elements`, then `jaxff fit` with its report and plot; again, the fit of edited data"
    yield name, [command("synthetic", "--elements"), fit], [EDIT + fit]


def rho(source, scratch, options):
    yield "A ρ, from its levels to its radii", [(HERE / "rho.py").read_text(encoding="utf-8")], []


def coupled(job, scratch):
    arguments = [str(HERE / "coupled.py"), job, str(scratch)]
    if not (scratch / f"{job}0.csv").exists():
        python(HERE.parent, scratch, *arguments)
    return [f"import runpy, sys\nsys.argv = {arguments!r}\nrunpy.run_path(sys.argv[0], run_name='__main__')"], []


def large(source, scratch, options):
    yield "Three channels in S and D waves: 100 levels, 18 parameters, 300 samples", *coupled("large", scratch)


def twelve(source, scratch, options):
    yield "Twelve parametrisations of 61 levels in two channels, with poles and bands", *coupled("twelve", scratch)


def notebooks(source, scratch, options):
    cells = (json.loads(path.read_bytes())["cells"] for path in sorted((source / "notebooks").glob("0*.ipynb")))
    code = [DRAW.join([*("".join(c["source"]) for c in own if c["cell_type"] == "code"), ""]) for own in cells]
    yield "Notebooks 01 to 09", code, []


def first_calls(groups, sources, scratch, options):
    """`sources` holds the package as it stands, and then any earlier one."""
    beside = f" {options.beside} | Ratio | In CPU time |" if options.beside else ""
    print(f"\n| Work | Cache | Time |{beside}\n|---|---|---|" + "---|---|---|" * bool(beside))
    for group in groups:
        for jobs in zip(*(group(source, scratch, options) for source in sources), strict=True):
            waits = {cache: [[] for _ in sources] for cache in ("empty", "warm")}
            for _ in range(options.repeats):  # in turn, because a shared machine's speed drifts
                for n, (source, (_, first, second)) in enumerate(zip(sources, jobs, strict=True)):
                    with tempfile.TemporaryDirectory() as folder:
                        waits["empty"][n].append(total(run(source, folder, code) for code in first))
                        if second and not options.cold:
                            waits["warm"][n].append(total(run(source, folder, code) for code in second))
            for cache, by_source in waits.items():
                if by_source[0]:
                    now, *earlier = map(min, by_source)
                    ratios = "".join(
                        f" {then} | {then.seconds / now.seconds:.2f} | {then.cpu_seconds / now.cpu_seconds:.2f} |"
                        for then in earlier
                    )
                    print(f"| {jobs[0][0]} | {cache} | {now} |{ratios}", flush=True)


def heading(title, sources):
    earlier = len(sources) - 1
    print(f"\n| {title} | Time |" + " Before | Ratio |" * earlier + "\n|---|---|" + "---|---|" * earlier)


def rows(sources, scratch, *arguments, prefix=""):
    """Of a script that prints seconds by name, as JSON."""

    def time_of(seconds):
        return f"{seconds:.3g} s" if seconds > 0.5 else f"{1e3 * seconds:.3g} ms"

    now, *earlier = (json.loads(python(source, scratch, *arguments)) for source in sources)
    for name, seconds in now.items():
        ratios = "".join(f" {time_of(then[name])} | {then[name] / seconds:.1f} |" for then in earlier)
        print(f"| {prefix}{name} | {time_of(seconds)} |{ratios}", flush=True)


def again(sources, scratch):
    heading("Called again", sources)
    rows(sources, scratch, HERE / "again.py")


def gradients(sources, scratch):
    """The earliest source writes the examples, so that each can read them."""
    heading("Differentiable fits", sources)
    for example, prefix, jobs in (("rho-form-factors", "ρ: ", ("gradient", "fit")), ("deuteron", "d: ", ("gradient",))):
        python(sources[-1], scratch, "-m", "jaxff", "synthetic", "--example", example, "--out", example)
        for job in jobs:
            rows(sources, scratch, HERE / "gradients.py", f"{example}/analysis.toml", job, prefix=prefix)
    rows(sources, scratch, HERE / "own_loss.py", prefix="One element through `levels`: ")
    rows(sources[:1], scratch, HERE / "gradients.py", "rho-form-factors/analysis.toml", "nuts", prefix="ρ: ")


TABLES = {table.__name__: table for table in (again, gradients)}
GROUPS = {group.__name__: group for group in (commands, elements, rho, large, twelve, notebooks)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"any of {', '.join(GROUPS | TABLES)} (default all)")
    parser.add_argument("--beside", metavar="COMMIT", help="an earlier one to compare with")
    parser.add_argument("--cold", action="store_true", help="leave out the runs with a warm cache")
    parser.add_argument("--rho", help=spectra.RHO_HELP)
    parser.add_argument("--repeats", type=int, default=1, help="the best of these counts (default 1)")
    options = parser.parse_args()
    chosen = options.groups or [*GROUPS, *TABLES]
    print(machine())
    with tempfile.TemporaryDirectory() as scratch:
        sources = [unpacked(None, Path(scratch) / "now")]
        sources += [unpacked(options.beside, Path(scratch) / "then")] if options.beside else []
        if groups := [GROUPS[name] for name in chosen if name in GROUPS]:
            first_calls(groups, sources, Path(scratch), options)
        for name in filter(TABLES.__contains__, chosen):
            TABLES[name](sources, Path(scratch))
