"""Means with errors, one quantity to a row or to a column, and their correlation matrix."""

from pathlib import Path

import numpy as np

from jaxff._labels import standard_name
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
    numbers_in,
    read_text,
)


def _by_columns(path: Path, lines: list[str], options: Options) -> Contents:
    table = read_table(path, lines, options)
    if {len(column) for column in table.columns.values()} != {2}:
        raise ValueError(
            f"{path}: means with errors are two rows below the header, or rows of a name, a mean and an error"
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


def read_correlation(path: Path, names: list[str], decimal: str | None) -> np.ndarray:
    """Over `names`: in their order, or in that of a line of names above the numbers."""
    lines = read_text(path, any_code_page=True).split("\n")
    separator, ours = likeliest_separator(last_line(lines)), list(map(standard_name, names))
    uncommented = [line[comment.end() :] if (comment := COMMENT.match(line)) else line for line in lines[:1000]]
    headers = ([standard_name(cell) for cell in cells_of(line, separator) if cell] for line in uncommented)
    header = next((cells for cells in headers if set(cells) & set(ours)), None)
    rows = [(n, [cell for cell in cells if cell]) for n, cells in filled_rows(lines, separator)]
    rows = [(n, cells[not NUMBER.fullmatch(cells[0]) :]) for n, cells in rows]
    rows = [(n, cells) for n, cells in rows if cells and NUMBER.fullmatch(cells[0])]
    check_count(path, size := len(rows), MAX_MEANS, "rows")
    if any(len(cells) != size for _, cells in rows) or not size:
        raise ValueError(f"{path} is no square matrix of correlations: it is damaged or cut short, or has a stray row")
    cells = [Cell(n, str(k + 1), text) for n, row in rows for k, text in enumerate(row)]
    matrix = np.reshape(numbers_in(path, cells, decimal), (size, size))
    if np.abs(np.diag(matrix) - 1).max() > 1e-6 or np.abs(matrix - matrix.T).max() > 1e-6:
        raise ValueError(f"{path} is cut short, or is no correlation matrix: that is symmetric, with 1 on its diagonal")
    if header is None and size != len(names):
        raise ValueError(f"{path} has {size} rows for {len(names)} means: head it with their names")
    if header is not None and (len(header) < size or not set(ours) <= set(header[-size:])):
        raise ValueError(f"{path} has to be headed by a name for each of its columns, with all of {', '.join(names)}")
    order = list(range(size)) if header is None else [header[-size:].index(name) for name in ours]
    return ((matrix + matrix.T) / 2)[np.ix_(order, order)]
