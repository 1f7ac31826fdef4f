"""The correlations of means, from a file of their own: a correlation or covariance matrix, whole or as a triangle.

         a    b    c           1                    1  0.3  0.1           0.3
    a    1    0.3  0.1         0.3  1                  1    0.2           0.1  0.2
    b    0.3  1    0.2         0.1  0.2  1                  1
    c    0.1  0.2  1

Such a file does not say what it is, so three things are inferred:

- Whether a triangle includes its diagonal. It does if its longest diagonal holds ones, or the means' variances.
- Which row belongs to which mean. Names above or before the numbers tell, and otherwise the order is that of the means.
- Whether it is a correlation ρ, with ones on its diagonal. Then the covariance is C_ij = ρ_ij σ_i σ_j, with the means'
  errors σ. Any other matrix is taken as C, and must have C_ii ≈ σ_i².
"""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxff._data.labels import looks_like_label, standard_name
from jaxff.io._readers.contents import MAX_MEANS, Contents, Options, check_count
from jaxff.io._readers.hadspec import is_hadspec, read_hadspec
from jaxff.io._readers.table import MAX_TITLE_LINES
from jaxff.io._readers.text import (
    NUMBER,
    Cell,
    cells_of,
    filled_rows,
    is_data,
    likeliest_separator,
    numbers_in,
    read_lines,
    uncommented,
)

_AGREEMENT = 0.1  # relative, between a mean's error and the root of its variance, both of which may be rounded
_ROUNDING = 1e-6  # by which a correlation may miss 1 on the diagonal, or its mirror image
_NEGLIGIBLE_CORRELATION = 0.01
_DIGITS = re.compile(r"(?<![\w/~])[0-9]++(?![/~])")  # of a number, and not of a name such as 001/A1/0
_GAP = re.compile(r"|[-–—.*]+|nan|na", re.IGNORECASE)  # what people write in the half that a triangle leaves out


class Means(NamedTuple):
    """The means whose correlations are wanted."""

    listed: Sequence[str]  # all names that their file has, in its order
    renaming: Mapping[str, str]  # from the file's name of each mean that is kept to ours, in the same order
    errors: np.ndarray  # shape (kept,)


# The numbers


def _separator(lines: list[str]) -> str:
    """An upper triangle ends in a single number, so the fullest of the last rows has to tell the separator."""
    last_rows = list(filter(is_data, lines))[-3:]
    fullest = max(last_rows, key=lambda line: len(_DIGITS.findall(line)), default="")
    return likeliest_separator(fullest)


def _rows_and_headings(path: Path, lines: list[str], decimal: str | None) -> tuple[list[list[float]], list[list[str]]]:
    """The numbers of each row, and the lists of words that might name the rows.

    Those lists are the lines above the numbers, the nearest first, and at last the words that stand before the rows.
    """
    separator = _separator(lines)
    rows = []
    row_names = []
    has_named_row = False
    for number, cells in filled_rows(lines, separator):
        cells = [cell for cell in cells if not _GAP.fullmatch(cell)]
        name = cells.pop(0) if cells and not NUMBER.fullmatch(cells[0]) else ""
        has_numbers = bool(cells and NUMBER.fullmatch(cells[0]))
        if has_numbers:
            rows.append([Cell(number, str(k + 1), text) for k, text in enumerate(cells)])
        if name and (has_numbers or not cells):  # In a triangle without its diagonal, one row is only its name.
            row_names.append(name)
            has_named_row = has_named_row or has_numbers
    if not rows:
        raise ValueError(f"{path} has no numbers, so it is no matrix of correlations: it may be damaged or cut short")
    check_count(path, len(rows), MAX_MEANS, "rows")

    # All cells are converted together, so that they share one decimal mark.
    values = iter(numbers_in(path, [cell for row in rows for cell in row], decimal))
    numbers = [[next(values) for _ in row] for row in rows]

    headings = []
    above = lines[: rows[0][0].row - 1]
    for line in reversed(above[-MAX_TITLE_LINES:]):
        words = [cell for cell in cells_of(uncommented(line), separator) if cell]
        if len(words) > 1 or not has_named_row:  # Above named rows, a single word may be the row without numbers.
            headings.append(words)
    return numbers, [*headings, row_names]


def _are_ones(diagonal: np.ndarray) -> bool:
    return bool(np.all(np.abs(diagonal - 1) <= _ROUNDING))


def _agree(variances: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Where √variance ≈ error."""
    return np.abs(np.sqrt(np.maximum(variances, 0)) - errors) <= _AGREEMENT * errors


def _lacks_diagonal(path: Path, rows: list[list[float]], means: Means) -> bool:
    """Whether this is a triangle of correlations whose longest diagonal holds neither ones nor the means' variances."""
    is_square = len(rows) > 1 and len(rows[0]) == len(rows[-1])
    if is_square:
        return False
    is_upper = len(rows[0]) > 1
    longest_diagonal = np.array([row[0] if is_upper else row[-1] for row in rows])
    if _are_ones(longest_diagonal):
        return False

    # The rows may stand in any order if they have names, and there may be more of them than means are kept. So it is
    # enough that each mean agrees with some row, or each row with some mean.
    agree = _agree(longest_diagonal[:, None], means.errors)  # (rows, means)
    if agree.any(axis=0).all() or agree.any(axis=1).all():
        return False

    # Covariances are tiny numbers. If they were taken for correlations, the means would pass for independent.
    largest = np.abs(np.concatenate(rows)).max()
    if 0 < largest < min(_NEGLIGIBLE_CORRELATION, 2 * means.errors.max() ** 2):
        raise ValueError(
            f"{path} looks like a triangle of covariances, but not with the means' variances on its diagonal"
        )
    return largest <= 1


def _symmetric_matrix(path: Path, rows: list[list[float]], has_diagonal: bool) -> np.ndarray:
    """The whole matrix. A triangle without its diagonal gets 1 there."""
    lengths = list(map(len, rows))
    rising = list(range(1, len(rows) + 1))
    offset = 0 if has_diagonal else 1
    size = len(rows) + offset
    if lengths == [size] * size:
        matrix = np.array(rows)
    elif lengths in (rising, rising[::-1]):
        matrix = np.eye(size)
        triangle = np.tril_indices(size, -offset) if lengths == rising else np.triu_indices(size, offset)
        matrix[triangle] = np.concatenate(rows)
    else:
        raise ValueError(
            f"{path} is neither a square matrix nor a triangle of one: it is damaged or cut short, or has a stray row"
        )

    upper = np.triu(matrix, 1)
    lower = np.tril(matrix, -1)
    if not (upper.any() and lower.any()):  # One half is left out, or is filled with zeros.
        return matrix + upper.T + lower.T
    scale = np.sqrt(np.abs(np.diag(matrix)))
    if np.any(np.abs(matrix - matrix.T) > _ROUNDING * np.outer(scale, scale)):
        raise ValueError(f"{path} is cut short, or is no correlation matrix: it is not symmetric")
    return (matrix + matrix.T) / 2


# Which row belongs to which mean


def _in_lower_case(name: str) -> str:
    return standard_name(name).lower()


def _order_by_names(path: Path, headings: list[str], renaming: Mapping[str, str]) -> list[int] | None:
    """The place of each mean among the headings, which are its names before or after renaming.

    None if the headings are other text, such as a title.
    """
    orders = set()
    for spelling in (standard_name, _in_lower_case):  # An exact name wins over one in another letter case.
        spelled_headings = list(map(spelling, headings))
        for names in (renaming.keys(), renaming.values()):
            spelled = list(map(spelling, names))
            are_distinct = len(set(spelled)) == len(spelled)
            if are_distinct and all(spelled_headings.count(name) == 1 for name in spelled):
                orders.add(tuple(map(spelled_headings.index, spelled)))
        if orders:
            break
    if len(orders) > 1:
        raise ValueError(
            f"the names in {path} could be those before or after renaming, in two orders: rename to others"
        )
    if orders:
        return list(orders.pop())

    # Headings that name some of the means, or other levels, show that the order by place cannot be trusted.
    known = set(map(_in_lower_case, [*renaming, *renaming.values()]))
    if any(_in_lower_case(name) in known or looks_like_label(name) for name in headings):
        raise ValueError(
            f"{path} has to be headed by a name for each of its columns, with all of {', '.join(renaming)}"
        )
    return None


def _order(path: Path, size: int, candidates: list[list[str]], means: Means) -> list[int]:
    """The row of each mean in a matrix of this size: by the first candidate that names them, or else by its place."""
    for headings in candidates:
        order = _order_by_names(path, headings[-size:], means.renaming)  # A word may stand in the corner.
        if order is None:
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


# The covariance


def _checked_covariance(path: Path, covariance: np.ndarray, means: Means) -> np.ndarray:
    """A matrix with other variances than those of the means belongs to other data, or has another normalisation."""
    agree = _agree(np.diag(covariance), means.errors)
    if not agree.all():
        n = int(np.argmin(agree))
        raise ValueError(
            f"{path} is no correlation matrix, with 1 on its diagonal, and no covariance of these means: it has "
            f"{covariance[n, n]:.4g} for {list(means.renaming)[n]!r}, whose squared error is {means.errors[n] ** 2:.4g}"
        )
    return covariance


def _covariance_of_levels(path: Path, levels: Contents, means: Means) -> np.ndarray:
    """The covariance from a file that lists the levels again, with their errors and correlations."""
    if levels.covariance is None or levels.covariance.ndim < 2:
        raise ValueError(f"{path} lists levels, but no correlations")
    order = _order(path, len(levels.columns), [list(levels.columns)], means)
    return _checked_covariance(path, levels.covariance[np.ix_(order, order)], means)


def read_covariance(path: Path, means: Means, options: Options) -> np.ndarray:
    """The covariance of the means that are kept, in their order; shape (kept, kept)."""
    lines = read_lines(path)
    if is_hadspec(lines):
        return _covariance_of_levels(path, read_hadspec(path, lines, options), means)
    rows, headings = _rows_and_headings(path, lines, options.decimal)
    matrix = _symmetric_matrix(path, rows, has_diagonal=not _lacks_diagonal(path, rows, means))
    order = _order(path, len(matrix), headings, means)
    kept = matrix[np.ix_(order, order)]
    if _are_ones(np.diag(matrix)):
        return kept * np.outer(means.errors, means.errors)
    return _checked_covariance(path, kept, means)
