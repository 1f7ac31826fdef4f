"""Listings: tables with one quantity in each row. A row holds a mean and its error,

    level,     mean,   error              d,   irrep, level, E
    000/A1g/0, 2.1034, 0.0012             000, A1g,   0,     2.1034(12)
    001/A1/0,  2.1571, 0.0019             001, A1,    0,     2.1571(19)

or one sample, which makes a long table:

    level,     sample, value
    000/A1g/0, 1,      2.1031
    000/A1g/0, 2,      2.1047

`listing_header.py` finds which column holds what. One file often lists several ensembles or several fits, which must
not be mixed. So the option `where` chooses rows, and a name that appears again with other numbers is refused.
"""

import re
from pathlib import Path
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxff._runtime.process import warn
from jaxff.io._readers.contents import Contents, Options, damaged
from jaxff.io._readers.listing_header import ENSEMBLE_HEADING, NO_TWIST, TWIST_HEADING, Listing, is_chosen
from jaxff.io._readers.pycalq import pycalq_names
from jaxff.io._readers.statements import with_statements
from jaxff.io._readers.table import rows_below, warn_if_cut
from jaxff.io._readers.text import Cell, Row, means_and_errors_in, numbers_in

LISTING = "list of means and errors"
LONG_TABLE = "list of samples"


class _Selection(NamedTuple):
    """The rows of a listing that are read."""

    rows: list[Row]
    names: list[str]  # of each row, as the file spells it
    column_names: dict[str, str]  # from each such name to that of its column, which differs only for PyCALQ
    ignored: tuple[str, ...]  # the quantities and the headings that are left out


def _chosen_rows(path: Path, rows: list[Row], listing: Listing) -> list[Row]:
    """The rows that `where` keeps. They must all be of one ensemble."""
    for place, text in listing.where.items():
        entries = dict.fromkeys(row.cells[place] for row in rows)
        rows = [row for row in rows if is_chosen(row.cells, {place: text})]
        if not rows:
            heading = listing.header.names[place]
            raise ValueError(
                f"{path} has no such row with {heading} = {text!r}: choose from {', '.join(entries)[:300]}"
            )
    used = listing.places | set(listing.where)
    for place, heading in enumerate(listing.header.names):
        if place in used or not re.fullmatch(ENSEMBLE_HEADING, heading, re.IGNORECASE):
            continue
        entries = dict.fromkeys(row.cells[place] for row in rows)
        if len(entries.keys() - {""}) > 1:
            raise ValueError(
                f"{path} has rows with {heading} = {', '.join(entries)[:300]}: choose one, as in "
                f"--where {heading}={next(iter(entries))} (where=)"
            )
    return rows


def _name_of_row(path: Path, row: Row, listing: Listing) -> str:
    def entry(place: int) -> str:
        if not row.cells[place]:
            heading = listing.header.names[place]
            raise ValueError(
                f"{path}, row {row.number}, column {heading!r}: the entry is missing; mend it, or remove it"
            )
        return re.sub(r"^([0-9]+)[.,]0*$", r"\1", row.cells[place])  # A whole number may have been saved as 1.0.

    name = ""
    for piece in listing.label:
        if isinstance(piece, str):
            name += piece
        elif name.endswith("~") and row.cells[piece] in NO_TWIST:
            name = name.removesuffix("~")
        else:
            name += entry(piece)
    return name


def _warn_of_unread_twists(path: Path, rows: list[Row], names: list[str], listing: Listing) -> None:
    """A row whose twist does not reach its name would be fitted as if it were periodic."""
    for place, heading in enumerate(listing.header.names):
        if place in listing.places | set(listing.where) or not re.fullmatch(TWIST_HEADING, heading, re.IGNORECASE):
            continue
        for row, name in zip(rows, names, strict=True):
            if row.cells[place] not in (*NO_TWIST, "0") and "~" not in name:
                warn(
                    f"{path}, row {row.number}: the twist {row.cells[place]!r} is not part of the name {name!r}, and "
                    "so is not used. Name it after the momentum, as in 001~a/A1/0"
                )
                return


def _has_gap(row: Row, listing: Listing) -> bool:
    """Whether a cell that should hold a number has no digit, as with a dash for a mean that was not measured."""
    places = [place for place in (listing.mean, listing.error, listing.lower) if place is not None]
    return not all(re.search("[0-9]", row.cells[place]) for place in places)


def _selection(path: Path, rows: list[Row], listing: Listing, options: Options) -> _Selection:
    rows = _chosen_rows(path, rows, listing)
    names = [_name_of_row(path, row, listing) for row in rows]
    _warn_of_unread_twists(path, rows, names, listing)
    distinct = list(dict.fromkeys(names))
    is_pycalq = any(re.search(r"/(ecm|elab)_[0-9]+(_ref)?$", name, re.IGNORECASE) for name in distinct)
    column_names = pycalq_names(path, distinct, options) if is_pycalq else {name: name for name in distinct}

    # A quantity that is not asked for may have gaps. One that has none stays, because the places in a file of
    # correlations may count it.
    if options.columns is not None:
        with_gaps = {name for name, row in zip(names, rows, strict=True) if _has_gap(row, listing)}
        asked = options.renaming(path, list(column_names.values()))
        column_names = {
            name: column for name, column in column_names.items() if column in asked or name not in with_gaps
        }

    used = listing.places | set(listing.where)
    unused_headings = [heading for k, heading in enumerate(listing.header.names) if heading and k not in used]
    unused_names = [name for name in distinct if name not in column_names]
    return _Selection(
        rows=[row for name, row in zip(names, rows, strict=True) if name in column_names],
        names=[name for name in names if name in column_names],
        column_names=column_names,
        ignored=(*unused_names, *unused_headings),
    )


def _cells_at(rows: list[Row], listing: Listing, *places: int) -> list[Cell]:
    """The cells at these places, row after row."""
    return [Cell(row.number, listing.header.names[k], row.cells[k]) for row in rows for k in places]


def _repeated(path: Path, name: str, first: Row, second: Row, listing: Listing) -> ValueError:
    """The error for two rows of one name. If a further column tells them apart, it suggests a choice by that."""
    differing = [k for k, cell in enumerate(first.cells) if cell != second.cells[k] and k not in listing.places]
    hint = ""
    if differing:
        place = differing[0]
        hint = f", or choose rows, as in --where {listing.header.names[place]}={first.cells[place]} (where=)"
    return ValueError(f"{path}, row {second.number}: {name!r} appears again with other numbers: keep one{hint}")


def _means_and_errors(path: Path, rows: list[Row], listing: Listing, options: Options) -> np.ndarray:
    """The mean and the error in each row; shape (rows, 2)."""
    if listing.error is None:
        return means_and_errors_in(path, _cells_at(rows, listing, listing.mean), options.decimal)
    if listing.lower is None or options.confidence is None:
        cells = _cells_at(rows, listing, listing.mean, listing.error)
        return np.reshape(numbers_in(path, cells, options.decimal), (-1, 2))

    cells = _cells_at(rows, listing, listing.mean, listing.lower, listing.error)
    mean, lower, upper = np.reshape(numbers_in(path, cells, options.decimal), (-1, 3)).T
    is_inside = (lower <= mean) & (mean <= upper)
    if not is_inside.all():
        row = rows[int(np.argmin(is_inside))]
        raise ValueError(f"{path}, row {row.number}: the value does not lie between its lower and its upper end")
    # A Gaussian has the probability p within ±zσ, with z = Φ⁻¹((1 + p)/2). So σ = (upper − lower)/2z.
    z = NormalDist().inv_cdf((1 + options.confidence) / 2)
    return np.c_[mean, (upper - lower) / (2 * z)]


def read_listed_means(path: Path, rows: list[Row], listing: Listing, options: Options) -> Contents:
    """The means of a listing, with their errors. A row that repeats an earlier one exactly does no harm."""
    rows, names, column_names, ignored = _selection(path, rows, listing, options)
    numbers = _means_and_errors(path, rows, listing, options)
    first_rows: dict[str, int] = {}  # the index of the first row of each name
    for n, name in enumerate(names):
        first = first_rows.setdefault(name, n)
        if (numbers[first] != numbers[n]).any():
            raise _repeated(path, name, rows[first], rows[n], listing)
    means, errors = numbers[[first_rows[name] for name in column_names]].T
    columns = {column: np.array([mean]) for column, mean in zip(column_names.values(), means, strict=True)}
    return Contents(LISTING, columns, "means", covariance=errors, ignored=ignored)


def read_long_table(path: Path, lines: list[str], listing: Listing, options: Options) -> Contents:
    """The samples of a listing. They are put in the order of their numbers, so the rows may stand in any order."""
    assert listing.sample is not None
    every_row, comments = rows_below(path, lines, listing.header)
    rows, names, column_names, ignored = _selection(path, every_row, listing, options)
    values = numbers_in(path, _cells_at(rows, listing, listing.mean), options.decimal)
    sample_numbers = numbers_in(path, _cells_at(rows, listing, listing.sample), options.decimal)

    row_of_sample: dict[str, dict[float, int]] = {name: {} for name in column_names}
    for n, (name, sample) in enumerate(zip(names, sample_numbers, strict=True)):
        first = row_of_sample[name].setdefault(sample, n)
        if values[first] != values[n]:
            raise _repeated(path, f"sample {sample:g} of {name}", rows[first], rows[n], listing)

    # Correlations come from samples of the same number, so every quantity needs every sample.
    samples = sorted(set(sample_numbers))
    columns = {}
    for name, row_of in row_of_sample.items():
        if missing := [sample for sample in samples if sample not in row_of]:
            raise damaged(path, f"{name!r} lacks sample {missing[0]:g}, which other levels have")
        columns[column_names[name]] = np.array([values[row_of[sample]] for sample in samples])

    remarks = "\n".join(listing.header.title(lines) + comments)
    warn_if_cut(path, lines, listing.header)
    return with_statements(path, Contents(LONG_TABLE, columns, remarks=remarks, ignored=ignored))
