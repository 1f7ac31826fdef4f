"""Tables with a column for each quantity, and a row for each sample or bin.

    Levels of A40, second run                 a title, which may have many lines
    # resampling: bootstrap                   comments, anywhere (see statements.py)
    sample, 000/T1u/0, 001/A1/0, remark       the header, which may itself be a comment
    1,      2.7009,    2.7323,   fine         the rows
    2,      2.7013,    2.7319,   refitted     A column of text, such as this last one, is ignored.

The header is the line with the most names that we know, and the separator is the one that brings those names out. A
table with no such line needs its names from the user.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxff._data.labels import looks_like_label
from jaxff._runtime.process import warn
from jaxff.io._readers.contents import MAX_COLUMNS, Contents, Options, check_bytes, check_count
from jaxff.io._readers.statements import with_statements
from jaxff.io._readers.text import (
    COMMENT,
    NUMBER,
    SEPARATORS,
    Cell,
    Row,
    cells_of,
    is_data,
    last_line,
    likeliest_separator,
    mean_and_error,
    means_and_errors_in,
    numbers_in,
    uncommented,
    without_remark,
)

MAX_TITLE_LINES = 1000  # A header or a first row is looked for among these.
_BOX_COLUMNS = ("l", "m1", "m2")
_PLAIN_ROW = re.compile(r"\s*+[-+.0-9][-+.0-9eE,;|\s]*+")  # only numbers and separators
_BYTES_PER_CELL = 64  # roughly, as a Python string in a list
_ROWS_COMPARED = 200  # The last number of a file is compared with those that end so many lines before it,
_FEWEST_COMPARED = 8  # if there are at least so many.


class Header(NamedTuple):
    line: int  # the index, from 0, of the last line before the rows
    separator: str
    names: list[str]
    is_line: bool = True  # False if the names are not taken from that line, which then belongs to the title

    @classmethod
    def above_row(cls, number: int, separator: str, names: Sequence[str]) -> "Header":
        """A header that is no line of the file, for rows that start at the line with this number, from 1."""
        return cls(number - 2, separator, list(names), is_line=False)

    def title(self, lines: list[str]) -> list[str]:
        """The lines above the header."""
        return lines[: self.line if self.is_line else self.line + 1]


# Finding the header


def _header_with_known_names(lines: list[str], is_name: Callable[[str], bool]) -> Header | None:
    """The line and the separator that give the most known names.

    In a tie, the greater share of known names among the cells wins, and then a line that is no comment.
    """
    best_score = 0, 0.0, False
    best = None
    plain_rows = 0  # how many lines in succession have held only numbers
    for n, line in enumerate(lines[:MAX_TITLE_LINES]):
        plain_rows = plain_rows + 1 if _PLAIN_ROW.fullmatch(line) else 0
        if plain_rows > 3 and best:
            break
        if plain_rows > 1:  # The first such line is still tried, since the user may ask for columns named by numbers.
            continue
        is_comment = bool(COMMENT.match(line))
        for separator in SEPARATORS:
            cells = cells_of(uncommented(line), separator)
            known = sum(map(is_name, cells))
            if not known:
                continue
            filled = sum(map(bool, cells))
            score = known, known / max(filled, 1), not is_comment
            # A single name ties under every separator, and the last of them, white space, is kept.
            is_single_name = score == best_score and len(cells) == 1 and best is not None and best.line == n
            if score > best_score or is_single_name:
                best_score = score
                best = Header(n, separator, cells)
    return best


def given_header(lines: list[str], names: Sequence[str]) -> Header:
    """The user's names, with the separator that splits the last row into as many cells."""
    last_row = without_remark(last_line(lines)).strip()
    candidates = (mark for mark in ("\t", ";", " ", ",", "|") if len(cells_of(last_row, mark)) == len(names))
    separator = next(candidates, ",")
    if separator == " " and ", " in last_row:
        separator = ","
    return Header.above_row(1, separator, names)


def _numbered_header(path: Path, lines: list[str]) -> Header:
    """The names "1", "2" and so on, for a table that has none of ours.

    Lines of text may come first, so the middle line is taken as the typical row.
    """
    filled = [n for n, line in enumerate(lines) if is_data(line)]
    middle = lines[filled[len(filled) // 2]] if filled else ""
    separator = likeliest_separator(middle)

    def are_numbers(line: str) -> list[bool]:
        cells = cells_of(without_remark(line).rstrip(" \t,;|"), separator)
        return [bool(NUMBER.fullmatch(cell)) for cell in cells]

    typical = are_numbers(middle)
    if not any(typical):
        raise ValueError(f"{path} has no rows of numbers: it is empty, damaged, or of no format that jaxff reads")

    def is_row(line: str) -> bool:
        """A damaged row that starts with a decimal fraction must not pass for a title."""
        return are_numbers(line) == typical or bool(re.match(r"\s*[-+]?[0-9]*[.,][0-9]", line))

    first = next(n for n in filled if is_row(lines[n]))
    return Header.above_row(first + 1, separator, [str(k + 1) for k in range(len(typical))])


def _foreign_header(path: Path, lines: list[str]) -> Header:
    """The file's own names, if the line above the numbers has a different one for each column; else their numbers."""
    numbered = _numbered_header(path, lines)
    above = [n for n in range(numbered.line + 1) if lines[n].strip()]
    if not above:
        return numbered
    line = lines[above[-1]]
    cells = cells_of(uncommented(line), numbered.separator)
    is_mere_comment = COMMENT.match(line) and len(cells) == 1
    if len(cells) == len(set(cells)) == len(numbered.names) and not is_mere_comment:
        return Header(above[-1], numbered.separator, cells)
    return numbered


# Reading the rows


def _read_by_numpy(lines: list[str], header: Header) -> tuple[np.ndarray, list[str]] | None:
    """The numbers, of shape (rows, columns), and the comments. This is the quick way, for a table with no oddity.

    Any fault gives None, so that the slow way, cell by cell, can say where it is.
    """

    def is_comment(line: str) -> bool:
        return line[:1] == "#" and bool(COMMENT.match(line))

    body = lines[header.line + 1 :]
    comments = [line for line in body if is_comment(line)]
    rows = [line for line in body if line and not is_comment(line)]
    if not rows or not is_data(rows[0]):
        return None
    delimiter = None if header.separator == " " else header.separator
    try:
        values = np.loadtxt(rows, delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        return None
    is_sound = values.shape[1] == len(header.names) and np.isfinite(values).all()
    return (values, comments) if is_sound else None


def _has_row_names(rows: list[Row], lines: list[str], header: Header) -> bool:
    """Whether each row starts with a name for which the header has no column, as R's write.table has it.

    A wrong yes would shift every column by one. So the first cells must count 1, 2, …, or be quoted and no fractions.
    """
    has_one_more = all(len(row.cells) == len(header.names) + 1 and row.cells[-1] for row in rows)
    if not header.is_line or not has_one_more:
        return False
    first_cells = [row.cells[0] for row in rows]
    are_counted = first_cells == [str(n + 1) for n in range(len(rows))]
    are_quoted = all(lines[row.number - 1].lstrip().startswith('"') for row in rows)
    has_fraction = any("." in cell and NUMBER.fullmatch(cell) for cell in first_cells)
    return are_counted or (are_quoted and not has_fraction)


def rows_below(path: Path, lines: list[str], header: Header) -> tuple[list[Row], list[str]]:
    """The rows below the header, each padded to a cell for each name; and the comments among them."""
    rows = []
    comments = []
    width = len(header.names)
    for n in range(header.line + 1, len(lines)):
        if COMMENT.match(lines[n]):
            comments.append(lines[n])
            continue
        cells = cells_of(without_remark(lines[n]), header.separator)
        if any(cells):
            rows.append(Row(n + 1, cells))
    if not rows:
        raise ValueError(
            f"{path} has no rows of numbers below its header, as if cut short: each column is one quantity, and each "
            "row a sample"
        )
    if _has_row_names(rows, lines, header):
        rows = [row._replace(cells=row.cells[1:]) for row in rows]
    for row in rows:
        if any(row.cells[width:]):
            hint = " (decimal commas need quotes or a ; between columns)" if header.separator == "," else ""
            raise ValueError(
                f"{path}, row {row.number}: {len(row.cells)} values, but the header has {width} columns{hint}"
            )
    check_bytes(path, _BYTES_PER_CELL * len(rows) * width)
    padded = [row._replace(cells=row.cells + [""] * (width - len(row.cells))) for row in rows]
    return padded, comments


def _checked_title(path: Path, lines: list[str], header: Header) -> list[str]:
    """The lines above the header. A whole row of numbers among them would be a sample that is lost in silence."""
    title = header.title(lines)
    for n, line in enumerate(title):
        cells = cells_of(line, header.separator)
        if len(cells) == len(header.names) > 1 and all(map(NUMBER.fullmatch, cells)):
            raise ValueError(
                f"{path}, row {n + 1}: there are numbers above the header in row {header.line + 1}: move the header up"
            )
    return title


def warn_if_cut(path: Path, lines: list[str], header: Header) -> None:
    """Warn if the file has no final line break, and its last number is shorter than all those above it.

    A file that stops within its last number can still be read, and nothing else would show the loss.
    """
    if not _PLAIN_ROW.fullmatch(lines[-1]):
        return
    start = max(header.line + 1, len(lines) - _ROWS_COMPARED)
    lengths = [len(cells_of(line, header.separator)[-1]) for line in lines[start:-1] if is_data(line)]
    if len(lengths) < _FEWEST_COMPARED:
        return
    last = cells_of(lines[-1], header.separator)[-1]
    if len(last) < min(lengths):
        warn(f"{path} may be cut short: it ends in {last}, which is shorter than the numbers above it")


def _read_by_cells(
    path: Path,
    rows: list[Row],
    names: list[str],
    places: list[int],
    is_name: Callable[[str], bool],
    decimal: str | None,
) -> tuple[np.ndarray, list[int]]:
    """The numbers, of shape (rows, columns), and those of the `places` that they come from.

    A column with no number in it is one of remarks, and is dropped. Under a name that we know, it is refused instead.
    """
    # A single row of cells such as 0.3791(12) stands for two rows: the means, and the errors.
    has_errors = len(rows) == 1 and any(mean_and_error(rows[0].cells[k]) for k in places)
    is_number = mean_and_error if has_errors else NUMBER.fullmatch

    def holds_data(k: int) -> bool:
        is_known = is_name(names[k]) or names[k].lower() in _BOX_COLUMNS
        return is_known or any(is_number(row.cells[k]) for row in rows)

    places = list(filter(holds_data, places))
    cells = [Cell(row.number, names[k], row.cells[k]) for row in rows for k in places]
    if has_errors:
        return means_and_errors_in(path, cells, decimal).T, places
    return np.array(numbers_in(path, cells, decimal)).reshape(len(rows), len(places)), places


def _read_columns(
    path: Path, lines: list[str], header: Header, is_name: Callable[[str], bool], options: Options
) -> Contents:
    """The columns that the options ask for, or else all that have a name and hold numbers."""
    names = header.names
    wanted = set(options.renaming(path, names)) - {""}
    title = _checked_title(path, lines, header)
    check_count(path, len(names), MAX_COLUMNS)
    places = [k for k, name in enumerate(names) if name in wanted]

    quick = None if options.decimal == "," else _read_by_numpy(lines, header)
    if quick:
        every_value, comments = quick
        values = every_value[:, places]
    else:
        rows, comments = rows_below(path, lines, header)
        values, places = _read_by_cells(path, rows, names, places, is_name, options.decimal)

    counts = Counter(names)
    if twice := [names[k] for k in places if counts[names[k]] > 1]:
        raise ValueError(f"{path}: column {twice[0]!r} appears twice: keep one")
    columns = {names[k]: column for k, column in zip(places, values.T, strict=True)}
    ignored = tuple(name or f"column {k + 1}" for k, name in enumerate(names) if name not in columns)
    contents = with_statements(path, Contents("table", columns, remarks="\n".join(title + comments), ignored=ignored))
    warn_if_cut(path, lines, header)
    return contents


def read_table(path: Path, lines: list[str], options: Options, *, may_lack_names: bool = False) -> Contents:
    """A table under the user's names, or else under the line with names that we know.

    With `may_lack_names`, a table that has neither is read under its own names, or under numbers.
    """
    asked = options.asked

    def is_name(name: str) -> bool:
        return name.lower() in asked if options.columns else looks_like_label(name)

    if options.names is not None:
        header = given_header(lines, options.names)
    elif known_header := _header_with_known_names(lines, is_name):
        header = known_header
    elif may_lack_names:
        header = _foreign_header(path, lines)
    else:
        raise ValueError(
            f"{path} has no header with a level such as 001/A1/0: add one, name its columns in order (--names, "
            "names=), or rename those of its own header (--column, columns=)"
        )
    return _read_columns(path, lines, header, is_name, options)
