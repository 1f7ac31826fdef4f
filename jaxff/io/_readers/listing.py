"""Tables with one quantity in each row: its mean and error, or one of its samples."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from pathlib import Path
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxff._data.labels import looks_like_label
from jaxff.io._readers.contents import Contents, Options, damaged
from jaxff.io._readers.pycalq import pycalq_names
from jaxff.io._readers.table import Header, Row, given_header, rows_below, warn_if_cut, with_statements
from jaxff.io._readers.text import (
    COMMENT,
    NUMBER,
    SEPARATORS,
    Cell,
    cells_of,
    filled_rows,
    is_data,
    last_line,
    likeliest_separator,
    mean_and_error,
    means_and_errors_in,
    numbers_in,
    without_remark,
)

LISTING = "list of means and errors"
LONG_TABLE = "list of samples"
_NAME = r"levels?|obs|observables?|names?|labels?|quantity|state"
_MEAN = r"means?|val|values?|energy|e|e\*|ecm|central"
_ERROR = r"err|errors?|sigma|sdev|std|uncertainty"
_SAMPLE = r"samples?|resample|boot|bootstrap|jack|jackknife|bin|cfg|config|configuration"
_FRAME = r"d|p|frame|mom|momentum"
_SQUARE = r"psq|dsq|[dp](\^?2|²)"
LEVEL_NUMBER = r"levels?|n|state"
SET = r"ensemble|l|l/a|volume"  # rows that differ in one of these never belong together
_FIELD = r"\{([^{}]+)\}"
_ADVICE = (
    "say which columns give a row's level, its mean and its error, as in --label 'PSQ{d2}/{irrep}/{n}' --value E "
    "--error dE (label=, value=, error=); or, for samples, which gives their number, as in --sample n (sample=)"
)


class Listing(NamedTuple):
    """Where everything stands in a row, by the places of the columns."""

    header: Header
    label: tuple[str | int, ...]  # the name, as pieces of text and places
    mean: int
    error: int | None  # None if each mean holds its own, or if the rows are samples
    where: dict[int, str]  # what a row has to hold there, to be kept
    sample: int | None = None
    lower: int | None = None  # of an interval, whose upper end is then at `error`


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
    in_parts = [*frames, "/", irrep, "/", _place(cells, LEVEL_NUMBER)]
    return [name] if None in in_parts else in_parts


def _holding_errors(rows: Iterable[list[str]], width: int, where: Mapping[int, str]) -> list[int]:
    """The columns whose entries hold their errors, as 0.3791(12) does.

    A column's first number tells, since a dash may stand for one that was not measured. Chosen rows come first.
    """
    padded = [cells[:width] + [""] * (width - len(cells)) for cells in rows]
    padded.sort(key=lambda cells: not _is_chosen(cells, where))
    firsts = (
        next((x for x in column if NUMBER.fullmatch(x) or mean_and_error(x)), "")
        for column in zip(*padded, strict=True)
    )
    return [k for k, cell in enumerate(firsts) if mean_and_error(cell)]


def listing_under(header: Header, rows: Iterable[list[str]], options: Options) -> Listing | None:
    """None if the header lacks a column that is needed. `rows` are the cells of some rows below it."""
    cells = header.names
    label = _label(header.names, options.label)
    where = {_named(cells, name): str(text) for name, text in (options.where or {}).items()}
    if None in label or None in where:
        return None
    chosen = {place: text for place, text in where.items() if place is not None}
    with_errors = _holding_errors(rows, len(cells), chosen)
    mean = _place(cells, _MEAN) if options.value is None else _named(cells, options.value)
    if mean is None and options.value is None and len(with_errors) == 1:
        (mean,) = with_errors
    if mean is None:
        return None

    # The errors are in a column, in the means' own cells, or in the scatter of samples. What is named comes first.
    error = sample = lower = None
    if options.lower is not None and options.upper is not None:
        lower, error = _named(cells, options.lower), _named(cells, options.upper)
        if lower is None or error is None:
            return None
    elif options.error is not None:
        error = _named(cells, options.error)
    elif options.sample is not None:
        sample = _named(cells, options.sample)
    elif mean not in with_errors:
        error = _place(cells, _ERROR)
        sample = _place(cells, _SAMPLE) if error is None else None
    if error is None and sample is None and (options.error or options.sample or mean not in with_errors):
        return None
    pieces = tuple(piece for piece in label if piece is not None)
    return Listing(header, pieces, mean, error, chosen, sample, lower)


def _cells_in(lines: Iterable[str], separator: str) -> Iterable[list[str]]:
    """Of the first rows among the lines. They are split only when they are looked at."""
    return (cells_of(without_remark(line)[:10_000], separator) for line in islice(filter(is_data, lines), 200))


def _under_names(path: Path, lines: list[str], names: Sequence[str], options: Options) -> Listing | None:
    """With `names` for a header. A title, or a header of the file's own, may stand above the rows."""
    header = given_header(lines, names)
    last_row = cells_of(without_remark(last_line(lines)), header.separator)
    listing = listing_under(header, _cells_in(reversed(lines), header.separator), options)
    if listing is None:
        if options.says_listing:
            raise _lacking(path, [header.names], options)
        return None

    def numbers_among(cells: list[str]) -> int:
        return sum(bool(NUMBER.fullmatch(cell) or mean_and_error(cell)) for cell in cells)

    # A row with one damaged cell is still a row, and must not pass for a title.
    least = max(1, numbers_among(last_row) - 1)
    for number, cells in filled_rows(lines[:1000], header.separator):
        if (len(cells) >= len(names) and numbers_among(cells) >= least) or any(map(looks_like_label, cells)):
            return listing._replace(header=header._replace(line=number - 2))
    return listing


def listing_in(path: Path, lines: list[str], options: Options) -> Listing | None:
    """If the options, or a header such as level,mean,error or d,irrep,level,mean,error, announce one."""
    if options.error is not None and options.sample is not None:
        raise ValueError("give error for a table of means, or sample for one of samples, but not both")
    if options.names is not None:
        return _under_names(path, lines, options.names, options)
    headers = []
    for n, line in enumerate(lines[:50]):
        if len(line) > 10_000 or not (options.says_listing or re.search(f"{_NAME}|irrep", line, re.IGNORECASE)):
            continue
        comment = COMMENT.match(line)
        for separator in SEPARATORS:
            header = Header(n, separator, cells_of(line[comment.end() :] if comment else line, separator))
            listing = listing_under(header, _cells_in(lines[n + 1 : n + 1000], separator), options)
            is_prose = comment and listing and len(header.names) > len(_places(listing)) and not options.says_listing
            if listing and not is_prose:
                return listing
            headers += [] if comment else [header.names]
    if options.says_listing:
        raise _lacking(path, headers, options)
    with_irrep = [cells for cells in headers if len(cells) > 3 and _place(cells, "irrep") is not None]
    if with_irrep and options.columns is None and not _has_labels(lines[:50]):
        raise ValueError(f"{path} has a level in each row: {_ADVICE}. Its columns are {', '.join(with_irrep[-1])}")
    return None


def _has_labels(lines: list[str]) -> bool:
    return any(looks_like_label(cell) for line in lines for mark in SEPARATORS for cell in cells_of(line, mark))


def _places(listing: Listing) -> set[int]:
    places = listing.mean, listing.error, listing.sample, listing.lower, *listing.label
    return {place for place in places if isinstance(place, int)}


def _lacking(path: Path, headers: list[list[str]], options: Options) -> ValueError:
    asked = [*re.findall(_FIELD, options.label or ""), *filter(None, [options.value, options.error, options.sample])]
    asked += [*filter(None, [options.lower, options.upper]), *(options.where or {})]

    def missing(cells: list[str]) -> list[str]:
        return [name for name in asked if _named(cells, name) is None]

    cells = min(headers, key=lambda cells: (len(missing(cells)), -len(cells)), default=[])
    problem = f"has no single column {missing(cells)[0]!r}" if missing(cells) else f"needs more: {_ADVICE}"
    return ValueError(f"{path} {problem}. Its columns are {', '.join(cells)[:1000]}")


def bare_listing(lines: list[str]) -> Listing | None:
    """Rows of a name and then two numbers, or one with its error; with no header that we know."""
    separator = likeliest_separator(last_line(lines))
    rows = filled_rows(lines, separator)

    def kinds(cells: list[str]) -> list[str]:
        return ["number" if NUMBER.fullmatch(x) else "both" if mean_and_error(x) else "name" for x in cells if x]

    if not rows or re.fullmatch(_ERROR, rows[-1][1][0].lower()):  # a last row called "error" lies below the means
        return None
    for pattern, error in ((["name", "number", "number"], 2), (["name", "both"], None)):
        if fit := [n for n, cells in rows if kinds(cells) == pattern]:
            first = min([fit[0], *(n for n, cells in rows if looks_like_label(cells[0]))])  # which may be damaged
            header = Header(first - 2, separator, ["name", "mean", "error"][: len(pattern)], is_line=False)
            return Listing(header, (0,), 1, error, {})
    return None


def _same(cell: str, text: str) -> bool:
    """As text, or as decimal numbers. 001 and 1 are different frames."""
    are_decimal = all(NUMBER.fullmatch(x) and not re.search(r"[dD]|^[+-]?0[0-9]", x) for x in (cell, text))
    return (
        float(cell.replace(",", ".")) == float(text.replace(",", ".")) if are_decimal else cell.lower() == text.lower()
    )


def _is_chosen(cells: list[str], where: Mapping[int, str]) -> bool:
    return all(_same(cells[place], text.strip()) for place, text in where.items())


def rows_where(rows: list[Row], where: Mapping[int, str]) -> list[Row]:
    return [row for row in rows if _is_chosen(row.cells, where)]


def _chosen(path: Path, rows: list[Row], listing: Listing) -> list[Row]:
    for place, text in listing.where.items():
        present = dict.fromkeys(row.cells[place] for row in rows)
        rows = rows_where(rows, {place: text})
        if not rows:
            heading = listing.header.names[place]
            raise ValueError(
                f"{path} has no such row with {heading} = {text!r}: choose from {', '.join(present)[:300]}"
            )
    for place, heading in enumerate(listing.header.names):
        present = dict.fromkeys(row.cells[place] for row in rows if re.fullmatch(SET, heading, re.IGNORECASE))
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


def _named_rows(
    path: Path, rows: list[Row], listing: Listing, options: Options
) -> tuple[list[tuple[str, Row]], dict[str, str], tuple[str, ...]]:
    """The rows that are read, each with its name in the file; our name for each of those; and what is left out."""
    named = [(_name(path, row, listing), row) for row in _chosen(path, rows, listing)]
    listed = list(dict.fromkeys(name for name, _ in named))
    is_pycalq = any(re.search(r"/(ecm|elab)_[0-9]+(_ref)?$", name, re.IGNORECASE) for name in listed)
    ours = pycalq_names(path, listed, options) if is_pycalq else {name: name for name in listed}
    if options.columns is not None:  # A quantity that is not asked for may have gaps, such as a dash for its mean.
        numeric = [place for place in (listing.mean, listing.error, listing.lower) if place is not None]
        with_gaps = {name for name, row in named if not all(re.search("[0-9]", row.cells[k]) for k in numeric)}
        asked = options.renaming(path, list(ours.values()))
        ours = {name: own for name, own in ours.items() if own in asked or name not in with_gaps}
    used = _places(listing) | set(listing.where)
    unused = [heading for k, heading in enumerate(listing.header.names) if heading and k not in used]
    ignored = (*(name for name in listed if name not in ours), *unused)
    return [(name, row) for name, row in named if name in ours], ours, ignored


def _cells(named: list[tuple[str, Row]], listing: Listing, *places: int) -> list[Cell]:
    return [Cell(row.number, listing.header.names[k], row.cells[k]) for _, row in named for k in places]


def read_rows(path: Path, rows: list[Row], listing: Listing, options: Options) -> Contents:
    """Of means."""
    named, ours, ignored = _named_rows(path, rows, listing, options)
    if listing.error is None:
        pairs = means_and_errors_in(path, _cells(named, listing, listing.mean), options.decimal)
    elif listing.lower is not None and options.confidence is not None:
        cells = _cells(named, listing, listing.mean, listing.lower, listing.error)
        mean, lower, upper = np.reshape(numbers_in(path, cells, options.decimal), (-1, 3)).T
        if not (is_inside := (lower <= mean) & (mean <= upper)).all():
            row = named[int(np.argmin(is_inside))][1]
            raise ValueError(f"{path}, row {row.number}: the value does not lie between its lower and its upper end")
        sigmas = NormalDist().inv_cdf((1 + options.confidence) / 2)
        pairs = np.c_[mean, (upper - lower) / (2 * sigmas)]
    else:
        cells = _cells(named, listing, listing.mean, listing.error)
        pairs = np.reshape(numbers_in(path, cells, options.decimal), (-1, 2))
    first: dict[str, int] = {}
    for n, (name, row) in enumerate(named):
        if (pairs[first.setdefault(name, n)] != pairs[n]).any():
            raise _repeated(path, name, named[first[name]][1], row, listing)
    means, errors = pairs[[first[name] for name in ours]].T
    columns = {new: np.array([mean]) for new, mean in zip(ours.values(), means, strict=True)}
    return Contents(LISTING, columns, "means", covariance=errors, ignored=ignored)


def read_long_table(path: Path, lines: list[str], listing: Listing, options: Options) -> Contents:
    """Of samples. They are put in the order of their numbers, so the rows may stand in any order."""
    assert listing.sample is not None
    rows, comments = rows_below(path, lines, listing.header)
    named, ours, ignored = _named_rows(path, rows, listing, options)
    values = numbers_in(path, _cells(named, listing, listing.mean), options.decimal)
    numbers = numbers_in(path, _cells(named, listing, listing.sample), options.decimal)
    found: dict[str, dict[float, int]] = {name: {} for name in ours}  # the place of each sample among the rows
    for n, ((name, row), number) in enumerate(zip(named, numbers, strict=True)):
        first = found[name].setdefault(number, n)
        if values[first] != values[n]:
            raise _repeated(path, f"sample {number:g} of {name}", named[first][1], row, listing)
    every = sorted(set(numbers))
    for name, places in found.items():
        if len(places) < len(every):
            missing = next(number for number in every if number not in places)
            raise damaged(path, f"{name!r} lacks sample {missing:g}, which other levels have")
    columns = {ours[name]: np.array([values[places[number]] for number in every]) for name, places in found.items()}
    remarks = "\n".join([*lines[: listing.header.line + (not listing.header.is_line)], *comments])
    warn_if_cut(path, lines, listing.header)
    return with_statements(path, Contents(LONG_TABLE, columns, remarks=remarks, ignored=ignored))
