"""Files whose names say which irrep, or which level, they hold."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxff._geometry.momenta import momentum_label, parse_momentum
from jaxff.io._readers.contents import Contents, Options
from jaxff.io._readers.listing import LEVEL_NUMBER, SET, listing_under, read_rows, rows_where
from jaxff.io._readers.means import checked_errors
from jaxff.io._readers.table import Header, Row, given_header, rows_below
from jaxff.io._readers.text import (
    COMMENT,
    NUMBER,
    cells_of,
    filled_rows,
    last_line,
    likeliest_separator,
    mean_and_error,
)

PATTERN = "D{d2}_{irrep}_p{d}_{level}.*"
_FIELDS = {
    "{d}": r"(?P<d>(?:-?[0-9]){3}|-?[0-9]{1,2}(?:[,_]-?[0-9]{1,2}){2})",
    "{d2}": r"(?P<d2>[0-9]{1,3})",
    "{irrep}": r"(?P<irrep>[a-z][a-z0-9+-]{0,11})",
    "{level}": r"(?P<level>[0-9]{1,6})",
    "*": ".*",
}
_SMALLEST_VOLUME = 4  # in sites; a column of whole numbers that starts lower counts levels
_ADVICE = "name its columns in order, as in --names L,level,mean,error (names=), where - skips one"


class Named(NamedTuple):
    """What a file's name says."""

    tower: str  # d/irrep
    level: int | None  # None if the file holds all levels of its irrep

    def label(self, number: int = 0) -> str:
        return f"{self.tower}/{number if self.level is None else self.level}"


def expression_of(pattern: str) -> re.Pattern[str]:
    parts = re.split(r"(\{\w*\}|\*+)", pattern)
    fields = Counter(part for part in parts if part.startswith("{"))
    is_complete = "{irrep}" in fields and set(fields) & {"{d}", "{d2}"}
    if not is_complete or not set(fields) <= set(_FIELDS) or max(fields.values()) > 1 or pattern.count("*") > 3:
        raise ValueError(
            f"pattern = {pattern!r}: give a file's name with {{irrep}} and {{d}} or {{d2}} in it once, {{level}} if it "
            f"holds one level, and at most three *, as in {PATTERN}"
        )
    return re.compile("".join(_FIELDS.get(part, re.escape(part)) for part in parts), re.IGNORECASE)


def named_by(path: Path, expression: re.Pattern[str]) -> Named | None:
    if not (match := expression.fullmatch(path.name)):
        return None
    fields = match.groupdict()
    d = parse_momentum(fields.get("d") or f"PSQ{fields['d2']}", f"the momentum of {path}")
    if "d2" in fields and int(fields["d2"]) != np.dot(d, d):
        raise ValueError(f"the name of {path} has d = {d}, but d² = {fields['d2']}: mend it, or the pattern")
    return Named(f"{momentum_label(d)}/{fields['irrep']}", int(fields["level"]) if "level" in fields else None)


def samples_of_irrep(path: Path, contents: Contents, named: Named) -> Contents:
    """Each column that is no count of the rows is a level, in order from 0."""
    chosen = [name for name, column in contents.columns.items() if np.ndim(column) == 1 and np.any(column % 1)]
    columns = [contents.columns[name] for name in chosen]
    if contents.kind == "means" or not columns:
        raise ValueError(f"{path} has no column of samples or bins for {named.tower}: if it lists means, say --means")
    # No level is five times lower than the one before it, but an error is.
    if any(np.all((after >= 0) & (after < before / 5)) for before, after in zip(columns, columns[1:], strict=False)):
        raise ValueError(f"{path} looks like means and errors, not samples: if it is, say so (--means, means=True)")
    ignored = tuple(f"column {name} of each file" for name in contents.columns if name not in chosen)
    return contents._replace(columns={named.label(n): column for n, column in enumerate(columns)}, ignored=ignored)


def _number(cell: str) -> float:
    """NaN for any other text."""
    return float(cell.replace(",", ".").lower().replace("d", "e")) if NUMBER.fullmatch(cell) else np.nan


def _is_whole(cell: str) -> bool:
    return _number(cell).is_integer()


def _guessed_headings(path: Path, rows: list[list[str]]) -> list[str]:
    """A row ends in a mean and its error. Before those, whole numbers are a volume L or the level's number."""
    fullest = max(rows, key=len)
    last = ["mean"] if any(mean_and_error(cells[-1]) for cells in rows) else ["mean", "error"]
    leading = len(fullest) - len(last)
    are_whole = [all(_is_whole(cells[k]) for cells in rows if len(cells) > k) for k in range(len(fullest))]
    if leading < 0 or not all(are_whole[:leading]) or are_whole[leading]:
        raise ValueError(f"{path} is not rows of a mean and its error, after at most L and a level's number: {_ADVICE}")
    lowest = [min(_number(cells[k]) for cells in rows if len(cells) > k) for k in range(leading)]
    first = ["L" if value >= _SMALLEST_VOLUME else "level" for value in lowest]
    if len(set(first)) < len(first):
        raise ValueError(f"{path} has several columns of whole numbers, which could each be L or a level: {_ADVICE}")
    return first + last


def _header(path: Path, lines: list[str], options: Options) -> Header:
    """The user's names; or the line above the numbers, if it tells which are the mean and the error; or a guess."""
    separator = likeliest_separator(last_line(lines))
    if options.names is not None:
        separator = given_header(lines, options.names).separator

    def is_numeric(cell: str) -> bool:
        return bool(NUMBER.fullmatch(cell) or mean_and_error(cell))

    # A row with one damaged cell is still a row, and must not pass for a title.
    filled = [(n, [cell for cell in cells if cell]) for n, cells in filled_rows(lines, separator)]
    starts = [n for n, cells in filled if 2 * sum(map(is_numeric, cells)) >= len(cells)]
    if not starts:
        raise ValueError(f"{path} has no rows of numbers: it is empty, damaged or cut short")
    above = starts[0] - 2
    if options.names is not None:
        return Header(above, separator, list(options.names), is_line=False)
    rows = [cells for n, cells in filled if n >= starts[0]]
    title = next((line for line in reversed(lines[: above + 1]) if line.strip(" \t,;|")), "")
    own = cells_of(title[mark.end() :] if (mark := COMMENT.match(title)) else title, separator)
    header = Header(above, separator, [cell for cell in own if cell], is_line=False)
    is_telling = options.value or listing_under(header, rows, options._replace(label="", where=None))
    if len(header.names) == max(map(len, rows)) and is_telling:
        return header
    return header._replace(names=_guessed_headings(path, rows))


def means_of_irrep(path: Path, lines: list[str], named: Named, options: Options) -> Contents | None:
    """One level in each row, numbered by a column or else in order from 0. None if `where` leaves no row."""
    header = _header(path, lines, options)
    rows = rows_below(path, lines, header)[0]
    listing = listing_under(header, [row.cells for row in rows], options._replace(label=""))
    if listing is None or listing.sample is not None:
        raise ValueError(
            f"{path} has the columns {', '.join(header.names)}: say which hold the mean and its error (--value, "
            f"--error), and use those names in --where; or {_ADVICE}"
        )
    if not (rows := rows_where(rows, listing.where)):
        return None

    # The level's name becomes one more cell of its row.
    numbers = [k for k, name in enumerate(header.names) if re.fullmatch(LEVEL_NUMBER, name, re.IGNORECASE)]
    if named.level is None and len(numbers) == 1:
        listing = listing._replace(label=(f"{named.tower}/", numbers[0]))
    else:
        rows = [Row(row.number, [*row.cells[: len(header.names)], named.label(n)]) for n, row in enumerate(rows)]
        listing = listing._replace(header=header._replace(names=[*header.names, ""]), label=(len(header.names),))
    contents = checked_errors(path, read_rows(path, rows, listing, options._replace(columns=None)))
    sets = [k for k, name in enumerate(header.names) if re.fullmatch(SET, name, re.IGNORECASE)]
    cells = {header.names[k]: rows[0].cells[k] for k in sets}
    stated = {name: f"{_number(cell):g}" if _is_whole(cell) else cell for name, cell in cells.items()}
    return contents._replace(provenance=stated)
