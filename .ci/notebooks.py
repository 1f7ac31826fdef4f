"""Run every notebook, two at a time, without changing it. With a folder as argument, save the executed copies there."""

import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def run(path):
    start, notebook = time.perf_counter(), nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, extra_arguments=["--log-level=ERROR"]).execute()
    for folder in sys.argv[1:]:
        nbformat.write(notebook, Path(folder) / path.name)
    return f"{path.name}: {time.perf_counter() - start:.0f} s"


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        for line in pool.map(run, sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"), reverse=True)):
            print(line, flush=True)
