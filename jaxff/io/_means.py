"""Means with errors, one quantity to a row or to a column, and their correlation matrix."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxff._labels import standard_name
from jaxff.io._contents import MAX_MEANS, Contents, Options, check_count
from jaxff.io._pycalq import pycalq_names
from jaxff.io._table import read_table
from jaxff.io._text import (
    COMMENT,
    NUMBER,
    SEPARATORS,
    Cell,
    cells_of,
    likeliest_separator,
    numbers_in,
    read_text,
    without_remark,
)

_HEADINGS = (
    r"levels?|obs|observables?|names?|labels?|quantity|state",
    r"means?|val|values?|energy|e|e\*|ecm|central",
    r"err|errors?|sigma|sdev|std|uncertainty",
)


class Listing(NamedTuple):
    """Where the name, the mean and the error stand in each row."""

    start: int  # the first line after any header
    separator: str
    places: tuple[int, ...]


def listing_in(lines: list[str]) -> Listing | None:
    """If a header such as level,mean,error announces one."""
    for n, line in enumerate(lines[:50]):
        if len(line) > 1000 or not re.search(_HEADINGS[2], line, re.IGNORECASE):
            continue
        comment = COMMENT.match(line)
        for separator in SEPARATORS:
            cells = [cell.lower() for cell in cells_of(line[comment.end() :] if comment else line, separator)]
            found = [[k for k, cell in enumerate(cells) if re.fullmatch(heading, cell)] for heading in _HEADINGS]
            if all(len(places) == 1 for places in found) and (not comment or len(cells) == 3):
                return Listing(n + 1, separator, tuple(places[0] for places in found))
    return None


def _rows(lines: list[str], start: int, separator: str) -> list[tuple[int, list[str]]]:
    numbered = ((n + 1, line) for n, line in enumerate(lines) if n >= start and not COMMENT.match(line))
    return [(n, cells) for n, line in numbered if any(cells := cells_of(without_remark(line), separator))]


def _last_line(lines: list[str]) -> str:
    return next((line for line in reversed(lines) if line.strip(" \t,;|") and not COMMENT.match(line)), "")


def _bare_listing(lines: list[str]) -> Listing | None:
    """Rows of a name and two numbers, with no header that we know."""
    separator = likeliest_separator(_last_line(lines))
    rows = _rows(lines, 0, separator)
    fit = [n for n, cells in rows if [bool(NUMBER.fullmatch(cell)) for cell in cells if cell] == [False, True, True]]
    is_labelled_row = rows and re.fullmatch(_HEADINGS[2], rows[-1][1][0].lower())
    return Listing(fit[0] - 1, separator, (0, 1, 2)) if fit and not is_labelled_row else None


def _by_rows(path: Path, lines: list[str], listing: Listing, options: Options) -> Contents:
    rows = [
        (n, [cells[k] if k < len(cells) else "" for k in listing.places]) for n, cells in _rows(lines, *listing[:2])
    ]
    if not rows:
        raise ValueError(f"{path} has no rows below its header, as if cut short")
    listed = list(dict.fromkeys(name for _, (name, _, _) in rows))
    is_pycalq = any(re.search(r"/(ecm|elab)_[0-9]+(_ref)?$", name, re.IGNORECASE) for name in listed)
    ours = pycalq_names(path, listed, options) if is_pycalq else {name: name for name in listed}
    rows = [(n, row) for n, row in rows if row[0] in ours]
    cells = [
        Cell(n, heading, text) for n, row in rows for heading, text in zip(("mean", "error"), row[1:], strict=True)
    ]
    found: dict[str, list[float]] = {}
    for (n, row), pair in zip(
        rows, np.reshape(numbers_in(path, cells, options.decimal), (-1, 2)).tolist(), strict=True
    ):
        if found.setdefault(row[0], pair) != pair:
            raise ValueError(f"{path}, row {n}: {row[0]!r} appears again with other numbers: keep one")
    columns = {new: np.array(found[old][:1]) for old, new in ours.items()}
    errors, ignored = np.array([found[old][1] for old in ours]), tuple(name for name in listed if name not in ours)
    return Contents("list of means and errors", columns, "means", covariance=errors, ignored=ignored)


def _by_columns(path: Path, lines: list[str], options: Options) -> Contents:
    table = read_table(path, lines, options)
    if {len(column) for column in table.columns.values()} != {2}:
        raise ValueError(
            f"{path}: means with errors are two rows below the header, or rows of a name, a mean and an error"
        )
    errors = np.array([column[1] for column in table.columns.values()])
    columns = {name: column[:1] for name, column in table.columns.items()}
    return Contents("table of means and errors", columns, "means", covariance=errors, ignored=table.ignored)


def read_means(path: Path, lines: list[str], options: Options) -> Contents:
    listing = listing_in(lines) or (_bare_listing(lines) if options.names is None else None)
    contents = _by_rows(path, lines, listing, options) if listing else _by_columns(path, lines, options)
    for name, error in zip(contents.columns, np.ravel(np.asarray(contents.covariance)), strict=True):
        if not 0 <= error < 1e150:
            raise ValueError(f"{path}: the error of {name!r} is {error:g}, which is damaged or is no error: mend it")
    return contents


def read_correlation(path: Path, names: list[str], decimal: str | None) -> np.ndarray:
    """Over `names`: in their order, or in that of a line of names above the numbers."""
    lines = read_text(path, any_code_page=True).split("\n")
    separator, ours = likeliest_separator(_last_line(lines)), list(map(standard_name, names))
    uncommented = [line[comment.end() :] if (comment := COMMENT.match(line)) else line for line in lines[:1000]]
    headers = ([standard_name(cell) for cell in cells_of(line, separator) if cell] for line in uncommented)
    header = next((cells for cells in headers if set(cells) & set(ours)), None)
    rows = [(n, [cell for cell in cells if cell]) for n, cells in _rows(lines, 0, separator)]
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
