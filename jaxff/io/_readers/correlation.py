"""The correlations of means, from a file of their own: a correlation or covariance matrix, whole or as a triangle."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxff._data.labels import looks_like_label, standard_name
from jaxff.io._readers.contents import MAX_MEANS, Contents, Options, check_count
from jaxff.io._readers.hadspec import is_hadspec, read_hadspec
from jaxff.io._readers.text import (
    COMMENT,
    NUMBER,
    Cell,
    cells_of,
    filled_rows,
    is_data,
    likeliest_separator,
    numbers_in,
    read_text,
)

_AGREEMENT = 0.1  # between a mean's error and the root of its variance, both of which may be rounded
_DIGITS = re.compile(r"(?<![\w/])[0-9]++(?!/)")  # of a number, and not of a name such as 001/A1/0
_GAP = re.compile(r"|[-–—.*]+|nan|na", re.IGNORECASE)  # what people write in the half that a triangle leaves out


class Means(NamedTuple):
    """Those whose correlations are wanted."""

    listed: Sequence[str]  # all that their file has, in its order
    renaming: Mapping[str, str]  # of those that are kept, in the same order
    errors: np.ndarray  # of those


class _Written(NamedTuple):
    rows: list[list[float]]
    headings: list[list[str]]  # each line above the numbers, and the names before the rows


def _written(path: Path, lines: list[str], decimal: str | None) -> _Written:
    # An upper triangle ends in a single number, so the fullest of the last rows has to tell the separator.
    last = list(filter(is_data, lines))[-3:]
    fullest = max(last, key=lambda line: len(_DIGITS.findall(line)), default="")
    separator = likeliest_separator(fullest)
    rows = []
    labels = []
    for n, cells in filled_rows(lines, separator):
        cells = [cell for cell in cells if not _GAP.fullmatch(cell)]
        label = cells.pop(0) if cells and not NUMBER.fullmatch(cells[0]) else ""
        has_numbers = bool(cells and NUMBER.fullmatch(cells[0]))
        if has_numbers:
            rows.append([Cell(n, str(k + 1), text) for k, text in enumerate(cells)])
        if has_numbers or (label and not cells):  # Without a diagonal, one row is only its name.
            labels.append((label, has_numbers))
    if not rows:
        raise ValueError(f"{path} has no numbers, so it is no matrix of correlations: it may be damaged or cut short")
    check_count(path, len(rows), MAX_MEANS, "rows")
    values = iter(numbers_in(path, [cell for row in rows for cell in row], decimal))

    above = [line[mark.end() :] if (mark := COMMENT.match(line)) else line for line in lines[: rows[0][0].row - 1]]
    headings = [[cell for cell in cells_of(line, separator) if cell] for line in reversed(above[-1000:])]
    headings = [cells for cells in headings if len(cells) > 1 or not any(label for label, is_row in labels if is_row)]
    headings.append([label for label, _ in labels if label])
    return _Written([[next(values) for _ in row] for row in rows], headings)


def _symmetric(path: Path, rows: list[list[float]], has_diagonal: bool) -> np.ndarray:
    """The whole matrix. A triangle without its diagonal gets 1 there."""
    lengths = list(map(len, rows))
    rising = list(range(1, len(rows) + 1))
    size = len(rows) + (not has_diagonal)
    if lengths == [size] * size:
        matrix = np.array(rows)
    elif lengths in (rising, rising[::-1]):
        offset = int(not has_diagonal)
        matrix = np.eye(size)
        places = np.tril_indices(size, -offset) if lengths == rising else np.triu_indices(size, offset)
        matrix[places] = np.concatenate(rows)
    else:
        raise ValueError(
            f"{path} is neither a square matrix nor a triangle of one: it is damaged or cut short, or has a stray row"
        )
    upper, lower = np.triu(matrix, 1), np.tril(matrix, -1)
    if not (upper.any() and lower.any()):  # One half is left out, or is filled with zeros.
        return matrix + upper.T + lower.T
    scale = np.sqrt(np.abs(np.diag(matrix)))
    if np.any(np.abs(matrix - matrix.T) > 1e-6 * np.outer(scale, scale)):
        raise ValueError(f"{path} is cut short, or is no correlation matrix: it is not symmetric")
    return (matrix + matrix.T) / 2


def _named_order(path: Path, headings: list[str], renaming: Mapping[str, str]) -> list[int] | None:
    """The place of each mean among headings that are its names in the file, or those it is renamed to.

    None if the headings are other text.
    """

    def spelling(name: str) -> str:
        return standard_name(name).lower()

    orders = set()
    for key in (standard_name, spelling):  # an exact name wins over one in another letter case
        given = list(map(key, headings))
        for names in (list(map(key, renaming)), list(map(key, renaming.values()))):
            if all(given.count(name) == 1 for name in names) and len(set(names)) == len(names):
                orders.add(tuple(map(given.index, names)))
        if orders:
            break
    if len(orders) > 1:
        raise ValueError(
            f"the names in {path} could be those before or after renaming, in two orders: rename to others"
        )
    known = set(map(spelling, [*renaming, *renaming.values()]))
    if not orders and any(spelling(name) in known or looks_like_label(name) for name in headings):
        raise ValueError(
            f"{path} has to be headed by a name for each of its columns, with all of {', '.join(renaming)}"
        )
    return list(orders.pop()) if orders else None


def _order(path: Path, size: int, candidates: list[list[str]], means: Means) -> list[int]:
    """The row of each mean in a matrix of this size: by the names above or before the numbers, or else by its place."""
    for headings in candidates:
        if (order := _named_order(path, headings[-size:], means.renaming)) is None:
            continue
        if len(headings) < size:
            raise ValueError(f"{path} has to be headed by a name for each of its {size} columns")
        return order
    if size == len(means.renaming):
        return list(range(size))
    if size == len(means.listed):
        return [n for n, name in enumerate(means.listed) if name in means.renaming]
    raise ValueError(
        f"{path} has a matrix of {size} rows for {len(means.renaming)} means: it is cut short, or needs their names "
        "as a heading"
    )


def _agree(variances: np.ndarray, errors: np.ndarray) -> np.ndarray:
    return np.abs(np.sqrt(np.maximum(variances, 0)) - errors) <= _AGREEMENT * errors


def _checked_covariance(path: Path, covariance: np.ndarray, means: Means) -> np.ndarray:
    """A matrix with other variances than those of the means belongs to other data, or has another normalisation."""
    if not (agree := _agree(np.diag(covariance), means.errors)).all():
        n = int(np.argmin(agree))
        raise ValueError(
            f"{path} is no correlation matrix, with 1 on its diagonal, and no covariance of these means: it has "
            f"{covariance[n, n]:.4g} for {list(means.renaming)[n]!r}, whose squared error is {means.errors[n] ** 2:.4g}"
        )
    return covariance


def _lacks_diagonal(path: Path, rows: list[list[float]], means: Means) -> bool:
    """Whether this is a triangle whose longest diagonal holds neither ones nor the means' variances."""
    if len(rows) > 1 and len(rows[0]) == len(rows[-1]):
        return False
    edge = np.array([row[0 if len(rows[0]) > 1 else -1] for row in rows])
    if np.all(np.abs(edge - 1) <= 1e-6):
        return False
    # The rows may stand in any order if they have names, and there may be more of them than means are kept.
    agree = _agree(edge[:, None], means.errors)
    if agree.any(axis=0).all() or agree.any(axis=1).all():
        return False
    largest = np.abs(np.concatenate(rows)).max()
    if 0 < largest < min(0.01, 2 * means.errors.max() ** 2):
        raise ValueError(
            f"{path} looks like a triangle of covariances, but not with the means' variances on its diagonal"
        )
    return largest <= 1


def _from_levels(path: Path, levels: Contents, means: Means) -> np.ndarray:
    """From a file that lists the levels again, with their errors and correlations."""
    if levels.covariance is None or levels.covariance.ndim < 2:
        raise ValueError(f"{path} lists levels, but no correlations")
    order = _order(path, len(levels.columns), [list(levels.columns)], means)
    return _checked_covariance(path, levels.covariance[np.ix_(order, order)], means)


def read_covariance(path: Path, means: Means, options: Options) -> np.ndarray:
    """Of the means that are kept. Correlations are scaled by their errors, and a covariance is taken as it stands."""
    lines = read_text(path, any_code_page=True).split("\n")
    if is_hadspec(lines):
        return _from_levels(path, read_hadspec(path, lines, options), means)
    rows, headings = _written(path, lines, options.decimal)
    matrix = _symmetric(path, rows, has_diagonal=not _lacks_diagonal(path, rows, means))
    order = _order(path, len(matrix), headings, means)
    kept = matrix[np.ix_(order, order)]
    if np.all(np.abs(np.diag(matrix) - 1) <= 1e-6):
        return kept * np.outer(means.errors, means.errors)
    return _checked_covariance(path, kept, means)
