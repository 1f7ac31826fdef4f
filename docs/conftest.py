"""`pytest docs` runs the examples of the tutorial and the how-to pages, and compares their outputs."""

import re

import matplotlib
import pytest

from jaxff.__main__ import main

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def folder_with_data(request, tmp_path, monkeypatch):
    """Each page runs in an empty folder, after the `jaxff synthetic` that it gives. It may import a file beside it."""
    monkeypatch.syspath_prepend(request.path.parent)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXFF_NO_CACHE", "1")
    for arguments in re.findall(r"(?m)^jaxff (synthetic .*)", request.path.read_text(encoding="utf-8")):
        assert main(arguments.split()) == 0
