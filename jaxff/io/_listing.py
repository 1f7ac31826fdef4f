"""Lists of means with errors, one quantity to a row."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxff._labels import looks_like_label
from jaxff.io._contents import Contents, Options
from jaxff.io._pycalq import pycalq_names
from jaxff.io._table import Header, Row, rows_below
from jaxff.io._text import (
    COMMENT,
    NUMBER,
    SEPARATORS,
    Cell,
    cells_of,
    filled_rows,
    last_line,
    likeliest_separator,
    numbers_in,
)

LISTING = "list of means and errors"
_NAME = r"levels?|obs|observables?|names?|labels?|quantity|state"
_MEAN = r"means?|val|values?|energy|e|e\*|ecm|central"
_ERROR = r"err|errors?|sigma|sdev|std|uncertainty"
_FRAME, _SQUARE, _NUMBER = r"d|p|frame|mom|momentum", r"psq|dsq|[dp](\^?2|²)", r"levels?|n|state"
_SET = r"ensemble|l|l/a|volume"  # rows that differ in one of these never belong together
_FIELD = r"\{([^{}]+)\}"
_ADVICE = (
    "say which columns give a row's level, its mean and its error, as in --label 'PSQ{d2}/{irrep}/{n}' --value E "
    "--error dE (label=, value=, error=)"
)


class Listing(NamedTuple):
    """Where everything stands in a row, by the places of the columns."""

    header: Header
    label: tuple[str | int, ...]  # the name, as pieces of text and places
    mean: int
    error: int
    where: dict[int, str]  # what a row has to hold there, to be kept


def _place(cells: list[str], pattern: str) -> int | None:
    """Of the one heading that matches."""
    places = [k for k, cell in enumerate(cells) if re.fullmatch(pattern, cell, re.IGNORECASE)]
    return places[0] if len(places) == 1 else None


def _named(cells: list[str], name: str) -> int | None:
    """An exact name wins over one in another letter case."""
    return cells.index(name) if cells.count(name) == 1 else _place(cells, re.escape(name.strip()))


def _label(cells: list[str], template: str | None) -> list[str | int | None]:
    """None stands for a column that is missing."""
    if template is not None:
        return [_named(cells, piece) if n % 2 else piece for n, piece in enumerate(re.split(_FIELD, template))]
    irrep, frame, name = (_place(cells, pattern) for pattern in ("irrep", _FRAME, _NAME))
    frames = [frame] if frame is not None else ["PSQ", _place(cells, _SQUARE)]
    in_parts = [*frames, "/", irrep, "/", _place(cells, _NUMBER)]
    return [name] if None in in_parts else in_parts


def _listing_under(header: Header, options: Options) -> Listing | None:
    cells, label = header.names, _label(header.names, options.label)
    mean = _place(cells, _MEAN) if options.value is None else _named(cells, options.value)
    error = _place(cells, _ERROR) if options.error is None else _named(cells, options.error)
    where = {_named(cells, name): str(text) for name, text in (options.where or {}).items()}
    if mean is None or error is None or None in label or None in where:
        return None
    pieces = tuple(piece for piece in label if piece is not None)
    return Listing(header, pieces, mean, error, {place: text for place, text in where.items() if place is not None})


def listing_in(path: Path, lines: list[str], options: Options) -> Listing | None:
    """If the options, or a header such as level,mean,error or d,irrep,level,mean,error, announce one."""
    headers = []
    for n, line in enumerate(lines[:50]):
        if len(line) > 10_000 or not (options.says_listing or re.search(_ERROR, line, re.IGNORECASE)):
            continue
        comment = COMMENT.match(line)
        for separator in SEPARATORS:
            header = Header(n, separator, cells_of(line[comment.end() :] if comment else line, separator))
            listing = _listing_under(header, options)
            is_prose = comment and listing and len(header.names) > len(_places(listing)) and not options.says_listing
            if listing and not is_prose:
                return listing
            headers += [] if comment else [header.names]
    if options.says_listing:
        raise _lacking(path, headers, options)
    with_irrep = [cells for cells in headers if len(cells) > 3 and _place(cells, "irrep") is not None]
    if with_irrep and options.columns is None and options.names is None and not _has_labels(lines[:50]):
        raise ValueError(f"{path} has a level in each row: {_ADVICE}. Its columns are {', '.join(with_irrep[-1])}")
    return None


def _has_labels(lines: list[str]) -> bool:
    return any(looks_like_label(cell) for line in lines for mark in SEPARATORS for cell in cells_of(line, mark))


def _places(listing: Listing) -> set[int]:
    return {listing.mean, listing.error, *(piece for piece in listing.label if isinstance(piece, int))}


def _lacking(path: Path, headers: list[list[str]], options: Options) -> ValueError:
    asked = [*re.findall(_FIELD, options.label or ""), *filter(None, [options.value, options.error])]
    asked += list(options.where or {})

    def missing(cells: list[str]) -> list[str]:
        return [name for name in asked if _named(cells, name) is None]

    cells = min(headers, key=lambda cells: (len(missing(cells)), -len(cells)), default=[])
    problem = f"has no single column {missing(cells)[0]!r}" if missing(cells) else f"needs more: {_ADVICE}"
    return ValueError(f"{path} {problem}. Its columns are {', '.join(cells)[:1000]}")


def bare_listing(lines: list[str]) -> Listing | None:
    """Rows of a name and two numbers, with no header that we know."""
    separator = likeliest_separator(last_line(lines))
    rows = filled_rows(lines, separator)
    fit = [n for n, cells in rows if [bool(NUMBER.fullmatch(cell)) for cell in cells if cell] == [False, True, True]]
    if not fit or re.fullmatch(_ERROR, rows[-1][1][0].lower()):  # a last row called "error" lies below the means
        return None
    return Listing(Header(fit[0] - 2, separator, ["name", "mean", "error"], is_line=False), (0,), 1, 2, {})


def _same(cell: str, text: str) -> bool:
    """As text, or as decimal numbers. 001 and 1 are different frames."""
    are_decimal = all(NUMBER.fullmatch(x) and not re.search(r"[dD]|^[+-]?0[0-9]", x) for x in (cell, text))
    return (
        float(cell.replace(",", ".")) == float(text.replace(",", ".")) if are_decimal else cell.lower() == text.lower()
    )


def _chosen(path: Path, rows: list[Row], listing: Listing) -> list[Row]:
    for place, text in listing.where.items():
        present = dict.fromkeys(row.cells[place] for row in rows)
        rows = [row for row in rows if _same(row.cells[place], text.strip())]
        if not rows:
            heading = listing.header.names[place]
            raise ValueError(
                f"{path} has no such row with {heading} = {text!r}: choose from {', '.join(present)[:300]}"
            )
    for place, heading in enumerate(listing.header.names):
        present = dict.fromkeys(row.cells[place] for row in rows if re.fullmatch(_SET, heading, re.IGNORECASE))
        if len(present.keys() - {""}) > 1 and place not in _places(listing) | set(listing.where):
            raise ValueError(
                f"{path} has rows with {heading} = {', '.join(present)[:300]}: choose one, as in "
                f"--where {heading}={next(iter(present))} (where=)"
            )
    return rows


def _name(path: Path, row: Row, listing: Listing) -> str:
    def entry(place: int) -> str:
        if not row.cells[place]:
            heading = listing.header.names[place]
            raise ValueError(
                f"{path}, row {row.number}, column {heading!r}: the entry is missing; mend it, or remove it"
            )
        return re.sub(r"^([0-9]+)[.,]0*$", r"\1", row.cells[place])  # a whole number may have been saved as 1.0

    return "".join(piece if isinstance(piece, str) else entry(piece) for piece in listing.label)


def _repeated(path: Path, name: str, first: Row, second: Row, listing: Listing) -> ValueError:
    differing = [k for k, cell in enumerate(first.cells) if cell != second.cells[k] and k not in _places(listing)]
    hint = ""
    if differing:
        place = differing[0]
        hint = f", or choose rows, as in --where {listing.header.names[place]}={first.cells[place]} (where=)"
    return ValueError(f"{path}, row {second.number}: {name!r} appears again with other numbers: keep one{hint}")


def read_listing(path: Path, lines: list[str], listing: Listing, options: Options) -> Contents:
    rows = _chosen(path, rows_below(path, lines, listing.header)[0], listing)
    named = [(_name(path, row, listing), row) for row in rows]
    listed = list(dict.fromkeys(name for name, _ in named))
    is_pycalq = any(re.search(r"/(ecm|elab)_[0-9]+(_ref)?$", name, re.IGNORECASE) for name in listed)
    ours = pycalq_names(path, listed, options) if is_pycalq else {name: name for name in listed}
    named = [(name, row) for name, row in named if name in ours]

    places, headings = (listing.mean, listing.error), listing.header.names
    cells = [Cell(row.number, headings[k], row.cells[k]) for _, row in named for k in places]
    pairs = np.reshape(numbers_in(path, cells, options.decimal), (-1, 2))
    first: dict[str, int] = {}
    for n, (name, row) in enumerate(named):
        if (pairs[first.setdefault(name, n)] != pairs[n]).any():
            raise _repeated(path, name, named[first[name]][1], row, listing)
    means, errors = pairs[[first[name] for name in ours]].T

    columns = {new: np.array([mean]) for new, mean in zip(ours.values(), means, strict=True)}
    used = _places(listing) | set(listing.where)
    ignored = [name for name in listed if name not in ours] + [x for k, x in enumerate(headings) if x and k not in used]
    return Contents(LISTING, columns, "means", covariance=errors, ignored=tuple(ignored))
