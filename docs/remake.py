"""Run the notebooks and keep their outputs, and draw the pictures in docs/images again.

    python docs/remake.py [--check]

With --check the notebooks are only run, and nothing is written. It needs jaxff's `docs` extra.
"""

import base64
import doctest
import io
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image
from tqdm import tqdm

DOCS = Path(__file__).resolve().parent
WIDEST = 900  # pixels, in a notebook


def small(png, widest):
    """With a palette, which a plot hardly shows and which takes a third of the bytes."""
    image = Image.open(io.BytesIO(png)).convert("RGB")
    image.thumbnail((widest, 10 * widest), Image.Resampling.LANCZOS)
    image.quantize(256, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE).save(
        out := io.BytesIO(), "png", optimize=True
    )
    return out.getvalue()


def executed(path):
    """Without what belongs to one run: times, versions, and warnings with their paths."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, timeout=600, record_timing=False, coalesce_streams=True).execute(cwd=folder)
    notebook.metadata.language_info = {"name": "python"}
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        for data in (output.data for output in cell.outputs if "image/png" in output.get("data", {})):
            data["image/png"] = base64.b64encode(small(base64.b64decode(data["image/png"]), WIDEST)).decode()
    return notebook


def draw_images():
    """The tutorial saves two of them, `jaxff map` the third, and `jaxff fit` the panel."""
    tutorial = DOCS / "tutorial.md"
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        os.environ["MPLBACKEND"] = "Agg"
        for arguments in ["map", *re.findall(r"(?m)^jaxff (synthetic .*)", tutorial.read_text("utf-8"))]:
            subprocess.run([sys.executable, "-m", "jaxff", *arguments.split()], check=True)
        if doctest.testfile(str(tutorial), module_relative=False, encoding="utf-8").failed:
            sys.exit("the tutorial does not print what it shows")
        flags = "--spacing 0.7,0.01 --panels demo/panel.png".split()
        subprocess.run([sys.executable, "-m", "jaxff", "fit", "demo/analysis.toml", *flags], check=True)
        Path("panel.png").write_bytes(small(Path("demo/panel-quadrupole.png").read_bytes(), 600))
        for picture in Path().glob("*.png"):
            (DOCS / "images" / picture.name).write_bytes(small(picture.read_bytes(), 1600))
        os.chdir(DOCS)


if __name__ == "__main__":
    is_check = sys.argv[1:] == ["--check"]
    if sys.argv[1:] and not is_check:
        sys.exit(__doc__)
    os.environ["JAXFF_QUIET"] = "1"
    os.environ["JAXFF_NO_CACHE"] = "1"  # or the notebooks and the tutorial would write into the home folder
    for path in tqdm(sorted((DOCS.parent / "notebooks").glob("*.ipynb")), disable=None):
        notebook = executed(path)
        if not is_check:
            nbformat.write(notebook, draft := path.with_suffix(".tmp"))
            draft.replace(path)
    if not is_check:
        draw_images()
