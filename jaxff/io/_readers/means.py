"""Means with errors. Each quantity has a row, as `listing.py` shows, or a column:

    000/A1g/0  001/A1/0              000/A1g/0   001/A1/0
    2.1034     2.1571                2.1034(12)  2.1571(19)
    0.0012     0.0019

The table on the left looks like one of two samples, so it is read as means only if the user says so.
"""

import re
from pathlib import Path

import numpy as np

from jaxff.io._readers.contents import MAX_VALUE, Contents, Options
from jaxff.io._readers.listing import read_listed_means
from jaxff.io._readers.listing_header import Listing, bare_listing
from jaxff.io._readers.table import read_table, rows_below
from jaxff.io._readers.text import cells_of, last_line, likeliest_separator, mean_and_error, without_remark


def ends_in_errors(lines: list[str]) -> bool:
    """Whether the last row is of numbers with their errors, as 0.3791(12), after at most a name."""
    line = without_remark(last_line(lines))
    if not re.search(r"[(±]|\+/?-|\\pm", line):  # This spares the splitting of a long row of samples.
        return False
    cells = [cell for cell in cells_of(line, likeliest_separator(line)) if cell]
    after_name = cells[1:] or cells
    return bool(cells) and all(map(mean_and_error, after_name))


def checked_errors(path: Path, contents: Contents) -> Contents:
    """The same uncorrelated means, unless an error is negative or absurdly large."""
    errors = np.ravel(np.asarray(contents.covariance))
    for name, error in zip(contents.columns, errors, strict=True):
        if not 0 <= error < MAX_VALUE:
            raise ValueError(f"{path}: the error of {name!r} is {error:g}, which is damaged or is no error: mend it")
    return contents


def _means_in_columns(path: Path, lines: list[str], options: Options) -> Contents:
    table = read_table(path, lines, options)
    if {len(column) for column in table.columns.values()} != {2}:
        raise ValueError(
            f"{path}: means with errors are two rows below the header, or one as in 0.3791(12); "
            "or rows of a name, a mean and an error"
        )
    means = {name: column[:1] for name, column in table.columns.items()}
    errors = np.array([column[1] for column in table.columns.values()])
    return Contents("table of means and errors", means, "means", covariance=errors, ignored=table.ignored)


def read_means(path: Path, lines: list[str], listing: Listing | None, options: Options) -> Contents:
    """The means and errors of a text file. `listing` is the one that its header announces, if there is any."""
    if listing is None and options.names is None:
        listing = bare_listing(lines)
    if listing is None:
        return checked_errors(path, _means_in_columns(path, lines, options))
    rows, _ = rows_below(path, lines, listing.header)
    return checked_errors(path, read_listed_means(path, rows, listing, options))
