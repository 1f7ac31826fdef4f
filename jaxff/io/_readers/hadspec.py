"""Levels as the Hadron Spectrum Collaboration's programs print them, one to a line. A list of phase shifts has

    V20_d001_A1_#0  ecm = 0.213662 +/- 0.000688  kcm_sq = …

and a log has the upper triangle of their correlations below each volume's levels:

    V20_d001_A1_#0 ::  0.213719 +/- 0.000664 [[ 0.000667 ]] :: …
    V20_d001_A1_#1 ::  0.241052 +/- 0.000912 [[ 0.000915 ]] :: …
    1.00  0.31
          1.00

Of a log's two errors we take the one in brackets, which is the larger in a moving frame.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxff.io._readers.contents import MAX_MEANS, MAX_VALUE, Contents, Options, check_count, choose_group, damaged
from jaxff.io._readers.text import COMMENT, NUMBER, Cell, numbers_in

FORMAT = "Hadron Spectrum levels"
_NAME = re.compile(
    r"\s*+(?P<volume>\S{1,60})_d(?P<d>(?:-?[0-9]){3})_(?P<irrep>[^\s_]{1,12})_#(?P<level>[0-9]{1,6})\b", re.I
)
_VALUE = re.compile(
    r"\s*+(?:::|ecm\s*+=)\s*+(?P<mean>\S+?)\s*+(?:\+/-|±)\s*+(?P<error>[^\s\[]++)"
    r"(?:\s*+\[\[\s*+(?P<total>[^\s\]]++)\s*+\]\]|(?!\s*+\[))",
    re.IGNORECASE,
)


class _PrintedLevel(NamedTuple):
    label: str  # d/irrep/number
    mean: Cell
    error: Cell


def is_hadspec(lines: list[str]) -> bool:
    """Whether one of the first lines has a level's name and then its energy."""
    for line in lines[:200]:
        name = _NAME.match(line)
        if name and _VALUE.match(line, name.end()):
            return True
    return False


def _correlations(path: Path, rows: list[list[Cell]], size: int, decimal: str | None) -> np.ndarray:
    """The matrix of shape (size, size), from the rows of its upper triangle."""
    if list(map(len, rows)) != list(range(size, 0, -1)):
        raise damaged(path, f"the {size} levels of a volume are not followed by a whole triangle of correlations")
    upper = np.zeros((size, size))
    upper[np.triu_indices(size)] = numbers_in(path, [cell for row in rows for cell in row], decimal)
    if np.any(np.diag(upper) != 1) or np.abs(upper).max() > 1:
        raise damaged(path, "a correlation lies beyond ±1, or is not 1 on the diagonal")
    return upper + np.triu(upper, 1).T


def read_hadspec(path: Path, lines: list[str], options: Options) -> Contents:
    """The levels of one volume, such as "V20"."""
    levels: dict[str, list[_PrintedLevel]] = {}  # by volume
    triangles: dict[str, list[list[Cell]]] = {}
    volume = None  # of the latest level, to which any rows of numbers belong
    is_log = False
    for n, line in enumerate(lines, 1):
        cells = line.replace("−", "-").split()
        if COMMENT.match(line) or not cells:
            continue
        if name := _NAME.match(line):
            value = _VALUE.match(line, name.end())
            if not value:
                raise damaged(path, f"row {n} names a level, but lacks its energy or its error")
            volume = name["volume"]
            is_log = is_log or "::" in value[0]
            label = f"{name['d']}/{name['irrep']}/{int(name['level'])}"
            error = value["total"] or value["error"]
            level = _PrintedLevel(label, Cell(n, "energy", value["mean"]), Cell(n, "error", error))
            levels.setdefault(volume, []).append(level)
        elif _VALUE.search(line[:200]):
            raise damaged(path, f"row {n} has an energy, but no name such as V20_d001_A1_#0")
        elif volume and is_log and NUMBER.fullmatch(cells[0]):
            triangles.setdefault(volume, []).append([Cell(n, str(k + 1), text) for k, text in enumerate(cells)])

    volume = choose_group(path, levels, options.channel)
    labels = [level.label for level in levels[volume]]
    check_count(path, len(labels), MAX_MEANS, "levels")
    means = np.array(numbers_in(path, [level.mean for level in levels[volume]], options.decimal))
    errors = np.array(numbers_in(path, [level.error for level in levels[volume]], options.decimal))
    if len(set(labels)) < len(labels) or not np.all((errors >= 0) & (errors < MAX_VALUE)):
        raise damaged(path, f"{volume} has a level twice, or an error that is negative")
    covariance = errors
    if is_log:
        correlations = _correlations(path, triangles.get(volume, []), len(labels), options.decimal)
        covariance = correlations * np.outer(errors, errors)
    columns = dict(zip(labels, means[:, None], strict=True))
    ignored = tuple(f"volume {other}" for other in levels if other != volume)
    return Contents(FORMAT, columns, "means", covariance=covariance, ignored=ignored, is_hadspec=True)
