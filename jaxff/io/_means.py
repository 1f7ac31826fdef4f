"""Means with errors, one quantity to a row or to a column, and their correlation matrix."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxff._data.labels import looks_like_label, standard_name
from jaxff.io._contents import MAX_MEANS, Contents, Options, check_count
from jaxff.io._listing import Listing, bare_listing, read_listing
from jaxff.io._table import read_table
from jaxff.io._text import (
    COMMENT,
    NUMBER,
    Cell,
    cells_of,
    filled_rows,
    last_line,
    likeliest_separator,
    mean_and_error,
    numbers_in,
    read_text,
    without_remark,
)


def ends_in_errors(lines: list[str]) -> bool:
    """Whether the last row is of numbers with their errors, as 0.3791(12), after at most a name."""
    line = without_remark(last_line(lines))
    if not re.search(r"[(±]|\+/?-|\\pm", line):
        return False
    cells = [cell for cell in cells_of(line, likeliest_separator(line)) if cell]
    return bool(cells) and all(map(mean_and_error, cells[1:] or cells))


def _by_columns(path: Path, lines: list[str], options: Options) -> Contents:
    table = read_table(path, lines, options)
    if {len(column) for column in table.columns.values()} != {2}:
        raise ValueError(
            f"{path}: means with errors are two rows below the header, or one as in 0.3791(12); "
            "or rows of a name, a mean and an error"
        )
    errors = np.array([column[1] for column in table.columns.values()])
    columns = {name: column[:1] for name, column in table.columns.items()}
    return Contents("table of means and errors", columns, "means", covariance=errors, ignored=table.ignored)


def read_means(path: Path, lines: list[str], listing: Listing | None, options: Options) -> Contents:
    listing = listing or (bare_listing(lines) if options.names is None else None)
    contents = read_listing(path, lines, listing, options) if listing else _by_columns(path, lines, options)
    for name, error in zip(contents.columns, np.ravel(np.asarray(contents.covariance)), strict=True):
        if not 0 <= error < 1e150:
            raise ValueError(f"{path}: the error of {name!r} is {error:g}, which is damaged or is no error: mend it")
    return contents


def _order(path: Path, headings: list[str], renaming: Mapping[str, str]) -> list[int] | None:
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


def read_correlation(path: Path, renaming: Mapping[str, str], decimal: str | None) -> np.ndarray:
    """Over the means that `renaming` keeps: in their order, or in that of names above or before the numbers."""
    lines = read_text(path, any_code_page=True).split("\n")
    separator = likeliest_separator(last_line(lines))
    rows = [(n, [cell for cell in cells if cell]) for n, cells in filled_rows(lines, separator)]
    labelled = [(n, cells[0], cells[not NUMBER.fullmatch(cells[0]) :]) for n, cells in rows]
    labelled = [(n, label, cells) for n, label, cells in labelled if cells and NUMBER.fullmatch(cells[0])]
    check_count(path, size := len(labelled), MAX_MEANS, "rows")
    if any(len(cells) != size for _, _, cells in labelled) or not size:
        raise ValueError(f"{path} is no square matrix of correlations: it is damaged or cut short, or has a stray row")
    cells = [Cell(n, str(k + 1), text) for n, _, row in labelled for k, text in enumerate(row)]
    matrix = np.reshape(numbers_in(path, cells, decimal), (size, size))
    if np.abs(np.diag(matrix) - 1).max() > 1e-6 or np.abs(matrix - matrix.T).max() > 1e-6:
        raise ValueError(f"{path} is cut short, or is no correlation matrix: that is symmetric, with 1 on its diagonal")

    above = [
        line[comment.end() :] if (comment := COMMENT.match(line)) else line for line in lines[: labelled[0][0] - 1]
    ]
    candidates = [[cell for cell in cells_of(line, separator) if cell][-size:] for line in reversed(above[-1000:])]
    candidates.append([label for _, label, _ in labelled])
    for headings in candidates:
        if (order := _order(path, headings, renaming)) is None:
            continue
        if len(headings) < size:
            raise ValueError(f"{path} has to be headed by a name for each of its {size} columns")
        return ((matrix + matrix.T) / 2)[np.ix_(order, order)]
    if size != len(renaming):
        raise ValueError(f"{path} has {size} rows for {len(renaming)} means: head it with their names")
    return (matrix + matrix.T) / 2
