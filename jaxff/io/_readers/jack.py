"""The Hadron Spectrum Collaboration's .jack files, each with one quantity on every configuration.

478 1 0 0 1       the number of configurations, the number of time slices, 1 if complex, and always 0 1
0 0.213701        the time slice and the value, for each configuration
0 0.213655
"""

import re
from pathlib import Path

import numpy as np

from jaxff.io._readers.contents import Contents, Options, damaged
from jaxff.io._readers.table import Header, warn_if_cut
from jaxff.io._readers.text import Cell, Row, numbers_in

_HEAD = re.compile(r"\s*([0-9]{1,9})\s+([0-9]{1,6})\s+([01])\s+0\s+1\s*")


def is_jack(path: Path, lines: list[str]) -> bool:
    """Whether a file starts as this format does, or has its ending. The ending brings a damaged file to this reader."""
    first = [line for line in lines[:20] if line.strip()][:2]
    has_its_shape = len(first) == 2 and _HEAD.fullmatch(first[0][:100]) and len(first[1].split()) in (2, 3)
    return bool(has_its_shape) or path.suffix.lower() == ".jack"


def read_jack(path: Path, lines: list[str], options: Options) -> Contents:
    """The bins of one quantity. Whatever the format's name says, the rows are no jackknife samples."""
    filled = [Row(n, line.split()) for n, line in enumerate(lines, 1) if line.strip() and line.lstrip()[0] != "#"]
    head = _HEAD.fullmatch(" ".join(filled[0].cells)[:100]) if filled else None
    if not head:
        raise damaged(path, 'a .jack file starts with a line such as "478 1 0 0 1"')
    configurations, time_slices, is_complex = map(int, head.groups())
    rows = filled[1:]
    if time_slices != 1 or is_complex:
        raise ValueError(
            f"{path} holds a correlator or complex numbers: give a file of one real number, such as a level"
        )
    if len(rows) != configurations:
        raise damaged(path, f"it has {len(rows)} of the {head[1]} configurations that it states")
    if wrong := [number for number, cells in rows if len(cells) != 2 or cells[0] != "0"]:
        raise damaged(path, f'row {wrong[0]} is not "0 value"')
    if options.names is not None and len(options.names) != 1:
        raise ValueError(f"{path} holds one quantity: give one name, not {len(options.names)}")
    if rows:
        warn_if_cut(path, lines, Header.above_row(rows[0].number, " ", []))
    name = options.names[0] if options.names else path.stem
    values = numbers_in(path, [Cell(number, name, cells[1]) for number, cells in rows], options.decimal)
    return Contents(".jack ensemble", {name: np.array(values)}, "bins", is_hadspec=True)
