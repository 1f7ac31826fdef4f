"""The Hadron Spectrum Collaboration's ensembles: a line "N 1 0 0 1", then "0 value" for each configuration."""

import re
from pathlib import Path

import numpy as np

from jaxff.io._readers.contents import Contents, Options, damaged
from jaxff.io._readers.table import Header, warn_if_cut
from jaxff.io._readers.text import Cell, numbers_in

_HEAD = re.compile(r"\s*([0-9]{1,9})\s+([0-9]{1,6})\s+([01])\s+0\s+1\s*")


def is_jack(path: Path, lines: list[str]) -> bool:
    first = [line for line in lines[:20] if line.strip()][:2]
    has_its_shape = len(first) == 2 and _HEAD.fullmatch(first[0][:100]) and len(first[1].split()) in (2, 3)
    return bool(has_its_shape) or path.suffix.lower() == ".jack"


def read_jack(path: Path, lines: list[str], options: Options) -> Contents:
    """Whatever the name says, the rows are bins and no jackknife samples."""
    rows = [(n + 1, line.split()) for n, line in enumerate(lines) if line.strip() and line.lstrip()[0] != "#"]
    if not rows or not (head := _HEAD.fullmatch(" ".join(rows.pop(0)[1])[:100])):
        raise damaged(path, 'a .jack file starts with a line such as "478 1 0 0 1"')
    if (int(head[2]), int(head[3])) != (1, 0):
        raise ValueError(
            f"{path} holds a correlator or complex numbers: give a file of one real number, such as a level"
        )
    if len(rows) != int(head[1]):
        raise damaged(path, f"it has {len(rows)} of the {head[1]} configurations that it states")
    if wrong := [n for n, cells in rows if len(cells) != 2 or cells[0] != "0"]:
        raise damaged(path, f'row {wrong[0]} is not "0 value"')
    if options.names is not None and len(options.names) != 1:
        raise ValueError(f"{path} holds one quantity: give one name, not {len(options.names)}")
    warn_if_cut(path, lines, Header(rows[0][0] - 2 if rows else 0, " ", []))
    name = options.names[0] if options.names else path.stem
    values = numbers_in(path, [Cell(n, name, cells[1]) for n, cells in rows], options.decimal)
    return Contents(".jack ensemble", {name: np.array(values)}, "bins", is_hadspec=True)
