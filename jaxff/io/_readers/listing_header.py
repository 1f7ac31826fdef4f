"""Which column of a listing holds what. `listing.py` shows the layouts, and reads the rows.

A column that the user names is taken at its word. Any other is recognised by its heading, and only if exactly one
heading fits: between two columns such as E and energy, a guess could pick the wrong numbers.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from jaxff._data.labels import looks_like_label
from jaxff.io._readers.contents import Options
from jaxff.io._readers.table import MAX_TITLE_LINES, Header, given_header
from jaxff.io._readers.text import (
    COMMENT,
    NUMBER,
    SEPARATORS,
    cells_of,
    filled_rows,
    is_data,
    is_numeric,
    last_line,
    likeliest_separator,
    mean_and_error,
    uncommented,
    without_remark,
)

# The headings that are recognised, in any letter case
_NAME = r"levels?|obs|observables?|names?|labels?|quantity|state"
_MEAN = r"means?|val|values?|energy|e|e\*|ecm|central"
_ERROR = r"err|errors?|sigma|sdev|std|uncertainty"
_SAMPLE = r"samples?|resample|boot|bootstrap|jack|jackknife|bin|cfg|config|configuration"
_MOMENTUM = r"d|p|frame|mom|momentum"
_MOMENTUM_SQUARED = r"psq|dsq|[dp](\^?2|²)"
TWIST_HEADING = r"twist"
NO_TWIST = ("", "-", "–", "—")  # the entries of such a column that name none
LEVEL_NUMBER = r"levels?|n|state"
ENSEMBLE_HEADING = r"ensemble|l|l/a|volume"  # Rows that differ in such a column never belong together.

_FIELD = r"\{([^{}]+)\}"  # a heading within a label, such as {irrep}
_ADVICE = (
    "say which columns give a row's level, its mean and its error, as in --label 'PSQ{d2}/{irrep}/{n}' --value E "
    "--error dE (label=, value=, error=); or, for samples, which gives their number, as in --sample n (sample=)"
)

# Every text file is searched for a listing's header, so these bound the work on a large one.
_HEADER_LINES = 50  # The header stands among so many first lines.
_PREVIEW_ROWS = 200  # So many rows are looked at, to see which columns hold their own errors.
_PREVIEW_LINES = 1000  # Those rows stand within so many lines of the header.
_LONGEST_LINE = 10_000  # in characters


class Listing(NamedTuple):
    """Where everything stands in a row. A place is the index of a column, from 0."""

    header: Header
    label: tuple[str | int, ...]  # the row's name, as pieces of text and places: ("PSQ", 0, "/", 1, "/", 2)
    mean: int  # or the value of a sample
    error: int | None  # None if each mean holds its own error, or if the rows are samples
    where: dict[int, str]  # what a row has to hold at these places, to be kept
    sample: int | None = None  # of the sample's number
    lower: int | None = None  # of an interval's lower end; its upper end is then at `error`

    @property
    def places(self) -> set[int]:
        """The places that give a row's name and numbers."""
        entries = self.mean, self.error, self.sample, self.lower, *self.label
        return {entry for entry in entries if isinstance(entry, int)}


def _same_entry(cell: str, text: str) -> bool:
    """Whether two entries are equal as decimal numbers, or else as text. 001 and 1 are different frames."""

    def is_decimal(entry: str) -> bool:
        return bool(NUMBER.fullmatch(entry)) and not re.search(r"[dD]|^[+-]?0[0-9]", entry)

    if is_decimal(cell) and is_decimal(text):
        return float(cell.replace(",", ".")) == float(text.replace(",", "."))
    return cell.lower() == text.lower()


def is_chosen(cells: list[str], where: Mapping[int, str]) -> bool:
    """Whether a row has each entry that `where` asks for."""
    return all(_same_entry(cells[place], text.strip()) for place, text in where.items())


# The columns under one header


def _place_matching(headings: list[str], pattern: str) -> int | None:
    """The place of the one heading that matches; None if none does, or several do."""
    places = [k for k, heading in enumerate(headings) if re.fullmatch(pattern, heading, re.IGNORECASE)]
    return places[0] if len(places) == 1 else None


def _place_named(headings: list[str], name: str) -> int | None:
    """The place of the one heading with this name. An exact name wins over one in another letter case."""
    if headings.count(name) == 1:
        return headings.index(name)
    return _place_matching(headings, re.escape(name.strip()))


def _label_pieces(headings: list[str], template: str | None) -> list[str | int | None]:
    """The pieces of `Listing.label`, with None for a column that is missing.

    Without a template, the name is d/irrep/level if there are columns for all three, and else one column's entry.
    """
    if template is not None:
        pieces = re.split(_FIELD, template)  # Text and fields alternate.
        return [_place_named(headings, piece) if n % 2 else piece for n, piece in enumerate(pieces)]
    momentum = _place_matching(headings, _MOMENTUM)
    frame = [momentum] if momentum is not None else ["PSQ", _place_matching(headings, _MOMENTUM_SQUARED)]
    composed = [*frame, "/", _place_matching(headings, "irrep"), "/", _place_matching(headings, LEVEL_NUMBER)]
    return [_place_matching(headings, _NAME)] if None in composed else composed


def _with_twist(label: tuple[str | int, ...], place: int | None, rows: list[list[str]]) -> tuple[str | int, ...]:
    """The pieces d/irrep/level with the column of twists after d, unless that holds nothing but zeros."""
    if (
        place is None
        or "/" not in label
        or all(cells[place] in (*NO_TWIST, "0") for cells in rows if len(cells) > place)
    ):
        return label
    after_d = label.index("/")
    return (*label[:after_d], "~", place, *label[after_d:])


def _places_holding_errors(rows: Iterable[list[str]], width: int, where: Mapping[int, str]) -> list[int]:
    """The columns whose entries hold their errors, as 0.3791(12) does.

    A column's first number tells, since a dash may stand for one that was not measured. Chosen rows come first.
    """
    padded = [cells[:width] + [""] * (width - len(cells)) for cells in rows]
    padded.sort(key=lambda cells: not is_chosen(cells, where))
    places = []
    for place, column in enumerate(zip(*padded, strict=True)):
        first_number = next(filter(is_numeric, column), "")
        if mean_and_error(first_number):
            places.append(place)
    return places


def listing_under(header: Header, rows: Iterable[list[str]], options: Options) -> Listing | None:
    """The listing that a header announces; None if it lacks a column. `rows` are the cells of some rows below it."""
    headings = header.names
    pieces = _label_pieces(headings, options.label)
    conditions = {_place_named(headings, name): str(text) for name, text in (options.where or {}).items()}
    if None in pieces or None in conditions:
        return None
    label = tuple(piece for piece in pieces if piece is not None)
    where = {place: text for place, text in conditions.items() if place is not None}
    rows = list(rows)
    twist = _place_matching(headings, TWIST_HEADING)
    if options.label is None and twist not in where:
        label = _with_twist(label, twist, rows)

    holding_errors = _places_holding_errors(rows, len(headings), where)
    if options.value is not None:
        mean = _place_named(headings, options.value)
    else:
        mean = _place_matching(headings, _MEAN)
        if mean is None and len(holding_errors) == 1:
            mean = holding_errors[0]
    if mean is None:
        return None

    # The errors come from an interval, a column, the scatter of samples, or the means' own cells. What the user names
    # comes first.
    error = sample = lower = None
    if options.lower is not None and options.upper is not None:
        lower = _place_named(headings, options.lower)
        error = _place_named(headings, options.upper)
        if lower is None or error is None:
            return None
    elif options.error is not None:
        error = _place_named(headings, options.error)
    elif options.sample is not None:
        sample = _place_named(headings, options.sample)
    elif mean not in holding_errors:
        error = _place_matching(headings, _ERROR)
        if error is None:
            sample = _place_matching(headings, _SAMPLE)
    needs_column = options.error or options.sample or mean not in holding_errors
    if needs_column and error is None and sample is None:
        return None
    return Listing(header, label, mean, error, where, sample, lower)


# The search for a header


def _preview(lines: Iterable[str], separator: str) -> Iterable[list[str]]:
    """The cells of the first rows among the lines. They are split only when they are looked at."""
    rows = islice(filter(is_data, lines), _PREVIEW_ROWS)
    return (cells_of(without_remark(line)[:_LONGEST_LINE], separator) for line in rows)


def _lacking_column(path: Path, candidates: list[list[str]], options: Options) -> ValueError:
    """The error if no header fits the options. It speaks of the candidate that lacks the fewest names."""
    asked = re.findall(_FIELD, options.label or "")
    asked += filter(None, [options.value, options.error, options.sample, options.lower, options.upper])
    asked += options.where or {}

    def missing(headings: list[str]) -> list[str]:
        return [name for name in asked if _place_named(headings, name) is None]

    closest = min(candidates, key=lambda headings: (len(missing(headings)), -len(headings)), default=[])
    problem = f"has no single column {missing(closest)[0]!r}" if missing(closest) else f"needs more: {_ADVICE}"
    return ValueError(f"{path} {problem}. Its columns are {', '.join(closest)[:1000]}")


def _listing_under_names(path: Path, lines: list[str], names: Sequence[str], options: Options) -> Listing | None:
    """The listing with the user's `names` for a header. A title, or the file's own header, may stand above the rows."""
    header = given_header(lines, names)
    listing = listing_under(header, _preview(reversed(lines), header.separator), options)
    if listing is None:
        if options.says_listing:
            raise _lacking_column(path, [header.names], options)
        return None

    # The rows start at the first line that is like the last one. A row with one damaged cell is still a row, and must
    # not pass for a title.
    last_row = cells_of(without_remark(last_line(lines)), header.separator)
    fewest_numbers = max(1, sum(map(is_numeric, last_row)) - 1)
    for number, cells in filled_rows(lines[:MAX_TITLE_LINES], header.separator):
        is_like_last_row = len(cells) >= len(names) and sum(map(is_numeric, cells)) >= fewest_numbers
        if is_like_last_row or any(map(looks_like_label, cells)):
            return listing._replace(header=Header.above_row(number, header.separator, names))
    return listing


def _has_labels(lines: list[str]) -> bool:
    """Whether any cell, under any separator, is a name such as 001/A1/0."""
    cells = (cell for line in lines for separator in SEPARATORS for cell in cells_of(line, separator))
    return any(map(looks_like_label, cells))


def listing_in(path: Path, lines: list[str], options: Options) -> Listing | None:
    """The listing that the options announce, or a header such as level,mean,error or d,irrep,level,mean,error."""
    if options.error is not None and options.sample is not None:
        raise ValueError("give error for a table of means, or sample for one of samples, but not both")
    if options.names is not None:
        return _listing_under_names(path, lines, options.names, options)

    candidates = []  # the lines that were tried in vain, for the messages
    for n, line in enumerate(lines[:_HEADER_LINES]):
        if len(line) > _LONGEST_LINE:
            continue
        if not options.says_listing and not re.search(f"{_NAME}|irrep", line, re.IGNORECASE):
            continue
        is_comment = bool(COMMENT.match(line))
        for separator in SEPARATORS:
            header = Header(n, separator, cells_of(uncommented(line), separator))
            listing = listing_under(header, _preview(lines[n + 1 : n + _PREVIEW_LINES], separator), options)
            if listing:
                # A comment such as "# each level has its mean and error" has the right words, but others too.
                is_prose = is_comment and len(header.names) > len(listing.places) and not options.says_listing
                if not is_prose:
                    return listing
            if not is_comment:
                candidates.append(header.names)
    if options.says_listing:
        raise _lacking_column(path, candidates, options)

    # A column of irreps shows that each row is a level, so the file must not go on to be read as a table of samples.
    with_irrep = [names for names in candidates if len(names) > 3 and _place_matching(names, "irrep") is not None]
    if with_irrep and options.columns is None and not _has_labels(lines[:_HEADER_LINES]):
        raise ValueError(f"{path} has a level in each row: {_ADVICE}. Its columns are {', '.join(with_irrep[-1])}")
    return None


def _kind_of_cell(cell: str) -> str:
    if NUMBER.fullmatch(cell):
        return "number"
    return "number with error" if mean_and_error(cell) else "name"


def bare_listing(lines: list[str]) -> Listing | None:
    """The listing of rows such as "000/A1g/0 2.1034 0.0012" or "000/A1g/0 2.1034(12)", under no header that we know."""
    separator = likeliest_separator(last_line(lines))
    rows = filled_rows(lines, separator)
    # A last row that is called "error" lies below a row of means, so the quantities are the columns.
    if not rows or re.fullmatch(_ERROR, rows[-1].cells[0].lower()):
        return None
    for kinds, error in ((["name", "number", "number"], 2), (["name", "number with error"], None)):
        fitting = [row.number for row in rows if [_kind_of_cell(cell) for cell in row.cells if cell] == kinds]
        if not fitting:
            continue
        # A row that starts with one of our names is no title, even if the rest of it is damaged.
        labelled = [row.number for row in rows if looks_like_label(row.cells[0])]
        header = Header.above_row(min(fitting + labelled), separator, ["name", "mean", "error"][: len(kinds)])
        return Listing(header, label=(0,), mean=1, error=error, where={})
    return None
