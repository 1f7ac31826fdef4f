"""Reading a table of 50 columns, beside numpy.loadtxt, at the usual size and at ten times that."""

import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
from timing import RNG, best, machine

from jaxff.io import read_samples

if __name__ == "__main__":
    print(f"{machine()}\n\n| Table | Rows | Time | Over numpy.loadtxt | Peak memory over the file's size |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        clean, untidy = Path(folder) / "clean.csv", Path(folder) / "untidy.csv"
        for rows in (2000, 20_000):
            header = ",".join(f"001/A1/{n}" for n in range(50))
            np.savetxt(clean, RNG.normal(0.4, 0.01, (rows, 50)), "%.15g", ",", header=header, comments="")
            untidy.write_text(clean.read_text().replace(",", ";").replace(".", ","))
            numpy = best(lambda: np.loadtxt(clean, delimiter=",", skiprows=1))
            for name, path in (("Clean", clean), ("With decimal commas", untidy)):
                seconds = best(
                    lambda path=path: read_samples(path, resampling="bootstrap").rows, 5 if path is clean else 1
                )
                tracemalloc.start()
                read_samples(path, resampling="bootstrap")
                memory = tracemalloc.get_traced_memory()[1] / path.stat().st_size
                tracemalloc.stop()
                print(
                    f"| {name} | {rows} | {1e3 * seconds:.0f} ms | {seconds / numpy:.1f} | {memory:.1f} |", flush=True
                )
