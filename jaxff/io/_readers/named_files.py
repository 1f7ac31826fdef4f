"""Files whose names say which irrep, or which level, they hold. A pattern tells how:

    D{d2}_{irrep}_p{d}_{level}.*      D1_A1_p001_0.dat holds the level 001/A1/0.
    E_{d}_{irrep}.dat                 E_001_A1.dat holds all levels of 001/A1, and E_001~a_A1.dat those of 001~a/A1.
    E_{d}_{twist}_{irrep}.dat         E_001_a_A1.dat holds those too.

A file of a whole irrep has a column of samples for each level, or a row with the mean and the error of each:

    sample  level 0  level 1          L   level  mean    error          The columns of L and of the level's number
    1       2.7323   3.1926           24  0      2.7321  0.0011         may be missing, and so may the header.
    2       2.7319   3.1931           24  1      3.1928  0.0024
"""

import re
from collections import Counter
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxff._geometry.momenta import TWIST_NAME, momentum_label, parse_momentum
from jaxff.io._readers.contents import Contents, Options, look_like_errors
from jaxff.io._readers.listing import read_listed_means
from jaxff.io._readers.listing_header import ENSEMBLE_HEADING, LEVEL_NUMBER, is_chosen, listing_under
from jaxff.io._readers.means import checked_errors
from jaxff.io._readers.table import Header, given_header, rows_below
from jaxff.io._readers.text import (
    NUMBER,
    Row,
    as_float,
    cells_of,
    filled_rows,
    is_blank,
    is_numeric,
    last_line,
    likeliest_separator,
    mean_and_error,
    uncommented,
)

PATTERN = "D{d2}_{irrep}_p{d}_{level}.*"
_MOMENTUM = r"(?:-?[0-9]){3}|-?[0-9]{1,2}(?:[,_]-?[0-9]{1,2}){2}"  # 00-1, 0,0,-1 or 0_0_-1
_FIELDS = {
    "{d}": rf"(?P<d>{_MOMENTUM})(?:~(?P<twist_of_d>{TWIST_NAME}))?",
    "{twist}": rf"(?P<twist>{TWIST_NAME})",
    "{d2}": r"(?P<d2>[0-9]{1,3})",
    "{irrep}": r"(?P<irrep>[a-z][a-z0-9+-]{0,11})",
    "{level}": r"(?P<level>[0-9]{1,6})",
    "*": ".*",
}
_MOST_WILDCARDS = 3  # Each one multiplies the time that a failing match takes.
_SMALLEST_VOLUME = 4  # in sites; a column of whole numbers that starts lower counts levels
_ADVICE = "name its columns in order, as in --names L,level,mean,error (names=), where - skips one"


class FileLabel(NamedTuple):
    """What a file's name says."""

    tower: str  # d/irrep
    level: int | None  # None if the file holds all levels of its irrep
    square: str = ""  # such as PSQ1, if the name gives only d²

    def column_name(self, number: int = 0) -> str:
        """The name of the file's level, or of the level with this number if the file holds several."""
        return f"{self.tower}/{number if self.level is None else self.level}"


def expression_of(pattern: str) -> re.Pattern[str]:
    """The regular expression for a pattern, with a named group for each field."""
    pieces = re.split(r"(\{\w*\}|\*+)", pattern)
    fields = Counter(piece for piece in pieces if piece.startswith("{"))
    is_complete = "{irrep}" in fields and ("{d}" in fields or "{d2}" in fields)
    are_known_and_single = all(field in _FIELDS and count == 1 for field, count in fields.items())
    if not is_complete or not are_known_and_single or pattern.count("*") > _MOST_WILDCARDS:
        raise ValueError(
            f"pattern = {pattern!r}: give a file's name with {{irrep}} and {{d}} or {{d2}} in it once, {{level}} if it "
            f"holds one level, perhaps {{twist}}, and at most three *, as in {PATTERN}"
        )
    if "{twist}" in fields and "{d}" not in fields:
        raise ValueError(f"pattern = {pattern!r} gives only d², but a twist tells the directions apart: use {{d}}")
    return re.compile("".join(_FIELDS.get(piece, re.escape(piece)) for piece in pieces), re.IGNORECASE)


def label_of_file(path: Path, expression: re.Pattern[str]) -> FileLabel | None:
    """The irrep and the level in a file's name; None if the name does not fit the pattern."""
    match = expression.fullmatch(path.name)
    if not match:
        return None
    fields = match.groupdict()
    d = parse_momentum(fields.get("d") or f"PSQ{fields['d2']}", f"the momentum of {path}")
    if "d2" in fields and int(fields["d2"]) != np.dot(d, d):
        raise ValueError(f"the name of {path} has d = {d}, but d² = {fields['d2']}: mend it, or the pattern")
    level = int(fields["level"]) if "level" in fields else None
    twist = fields.get("twist") or fields.get("twist_of_d")
    momentum = momentum_label(d) + (f"~{twist}" if twist else "")
    square = "" if "d" in fields else f"PSQ{fields['d2']}"
    return FileLabel(f"{momentum}/{fields['irrep']}", level, square)


# A column for each level


def has_fractions(column: np.ndarray) -> bool:
    """Whether a column can hold measurements. One of whole numbers is taken to count the rows."""
    return bool(np.any(column % 1))


def samples_of_irrep(path: Path, contents: Contents, label: FileLabel) -> Contents:
    """The same contents, in which each column that is no count of the rows is a level, in order from 0."""
    levels = {name: x for name, x in contents.columns.items() if np.ndim(x) == 1 and has_fractions(x)}
    if contents.kind == "means" or not levels:
        raise ValueError(f"{path} has no column of samples or bins for {label.tower}: if it lists means, say --means")
    if any(look_like_errors(after, before) for before, after in pairwise(levels.values())):
        raise ValueError(f"{path} looks like means and errors, not samples: if it is, say so (--means, means=True)")
    columns = {label.column_name(n): column for n, column in enumerate(levels.values())}
    ignored = tuple(f"column {name} of each file" for name in contents.columns if name not in levels)
    return contents._replace(columns=columns, ignored=ignored)


# A row for each level


def _is_whole(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell)) and as_float(cell).is_integer()


def _guessed_headings(path: Path, rows: list[list[str]]) -> list[str]:
    """Headings for rows that end in a mean and its error. Before those, whole numbers are L or the level's number."""
    width = max(map(len, rows))
    columns = [[cells[k] for cells in rows if len(cells) > k] for k in range(width)]
    are_whole = [all(map(_is_whole, column)) for column in columns]
    means_hold_errors = any(mean_and_error(cells[-1]) for cells in rows)
    last_headings = ["mean"] if means_hold_errors else ["mean", "error"]
    mean = width - len(last_headings)  # the place of that column
    if mean < 0 or not all(are_whole[:mean]) or are_whole[mean]:
        raise ValueError(f"{path} is not rows of a mean and its error, after at most L and a level's number: {_ADVICE}")
    first_headings = ["L" if min(map(as_float, column)) >= _SMALLEST_VOLUME else "level" for column in columns[:mean]]
    if len(set(first_headings)) < len(first_headings):
        raise ValueError(f"{path} has several columns of whole numbers, which could each be L or a level: {_ADVICE}")
    return first_headings + last_headings


def _header(path: Path, lines: list[str], options: Options) -> Header:
    """The user's names; or the line above the numbers, if it tells which are the mean and the error; or a guess."""
    if options.names is None:
        separator = likeliest_separator(last_line(lines))
    else:
        separator = given_header(lines, options.names).separator

    # The rows start where half the cells are numbers. So a row with one damaged cell does not pass for a title.
    filled = [Row(number, list(filter(None, cells))) for number, cells in filled_rows(lines, separator)]
    first_row = next((number for number, cells in filled if 2 * sum(map(is_numeric, cells)) >= len(cells)), None)
    if first_row is None:
        raise ValueError(f"{path} has no rows of numbers: it is empty, damaged or cut short")
    if options.names is not None:
        return Header.above_row(first_row, separator, options.names)

    rows = [cells for number, cells in filled if number >= first_row]
    line_above = next((line for line in reversed(lines[: first_row - 1]) if not is_blank(line)), "")
    words = [cell for cell in cells_of(uncommented(line_above), separator) if cell]
    header = Header.above_row(first_row, separator, words)
    # The empty label asks for no column of names, since the file's name gives those.
    tells_the_mean = options.value or listing_under(header, rows, options._replace(label="", where=None))
    if len(words) == max(map(len, rows)) and tells_the_mean:
        return header
    return header._replace(names=_guessed_headings(path, rows))


def _ensemble_of(row: Row, headings: list[str]) -> dict[str, str]:
    """What a row says of its ensemble, for the comparison with other files. 24 and 24.0 are spelled alike."""
    stated = {}
    for heading, cell in zip(headings, row.cells, strict=False):
        if re.fullmatch(ENSEMBLE_HEADING, heading, re.IGNORECASE):
            stated[heading] = f"{as_float(cell):g}" if _is_whole(cell) else cell
    return stated


def means_of_irrep(path: Path, lines: list[str], label: FileLabel, options: Options) -> Contents | None:
    """One level in each row, numbered by a column or else in order from 0. None if `where` leaves no row."""
    header = _header(path, lines, options)
    rows, _ = rows_below(path, lines, header)
    listing = listing_under(header, [row.cells for row in rows], options._replace(label=""))
    if listing is None or listing.sample is not None:
        raise ValueError(
            f"{path} has the columns {', '.join(header.names)}: say which hold the mean and its error (--value, "
            f"--error), and use those names in --where; or {_ADVICE}"
        )
    rows = [row for row in rows if is_chosen(row.cells, listing.where)]
    if not rows:
        return None

    level_places = [k for k, name in enumerate(header.names) if re.fullmatch(LEVEL_NUMBER, name, re.IGNORECASE)]
    if label.level is None and len(level_places) == 1:
        listing = listing._replace(label=(f"{label.tower}/", level_places[0]))
    else:
        # The level's name becomes one more cell of its row.
        width = len(header.names)
        rows = [Row(row.number, [*row.cells[:width], label.column_name(n)]) for n, row in enumerate(rows)]
        listing = listing._replace(header=header._replace(names=[*header.names, ""]), label=(width,))
    contents = checked_errors(path, read_listed_means(path, rows, listing, options._replace(columns=None)))
    return contents._replace(provenance=_ensemble_of(rows[0], header.names))
