"""Means with errors, one quantity to a row or to a column."""

import re
from pathlib import Path

import numpy as np

from jaxff.io._readers.contents import Contents, Options
from jaxff.io._readers.listing import Listing, bare_listing, read_rows
from jaxff.io._readers.table import read_table, rows_below
from jaxff.io._readers.text import cells_of, last_line, likeliest_separator, mean_and_error, without_remark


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
    if listing is None:
        return checked_errors(path, _by_columns(path, lines, options))
    return checked_errors(path, read_rows(path, rows_below(path, lines, listing.header)[0], listing, options))


def checked_errors(path: Path, contents: Contents) -> Contents:
    for name, error in zip(contents.columns, np.ravel(np.asarray(contents.covariance)), strict=True):
        if not 0 <= error < 1e150:
            raise ValueError(f"{path}: the error of {name!r} is {error:g}, which is damaged or is no error: mend it")
    return contents
