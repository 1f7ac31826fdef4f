"""Tables with a column for each quantity, and a row for each sample or bin."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxff._data.labels import looks_like_label
from jaxff._runtime.checks import known_version
from jaxff._runtime.process import warn
from jaxff.io._readers.contents import MAX_COLUMNS, Contents, Options, check_bytes, check_count, damaged
from jaxff.io._readers.text import (
    COMMENT,
    NUMBER,
    SEPARATORS,
    Cell,
    cells_of,
    is_data,
    last_line,
    likeliest_separator,
    mean_and_error,
    means_and_errors_in,
    numbers_in,
    without_remark,
)

FORMAT_VERSION = 1
_BOX = ("l", "m1", "m2")
_PLAIN_ROW = re.compile(r"\s*+[-+.0-9][-+.0-9eE,;|\s]*+")
STATEMENTS = {
    "resampling": r"\b(?:resampling)\s*+[:=]\s*+(\w+)",
    "first_row": r"\bfirst[ _]row\s*+[:=]\s*+(\w+)",
    "bins": r"\bindependent bins\s*+[:=]\s*+([0-9]{1,12})\b",
    "format_version": r"\bjaxff samples,? format version ([0-9]{1,9})",
}
_COUNT = r"\bresampling\s*+[:=]\s*+\w++ \(([0-9]{1,12}) samples\)"


class Header(NamedTuple):
    line: int  # the last one before the rows, from 0
    separator: str
    names: list[str]
    is_line: bool = True  # False if the names are not the file's


class Row(NamedTuple):
    number: int  # from 1
    cells: list[str]


def _found_header(lines: list[str], is_name: Callable[[str], bool]) -> Header | None:
    """The line, and the separator, that give the most known names; a header may be a comment, as NumPy writes it."""
    best = 0, 0.0, False
    found = None
    plain_rows = 0
    for n, line in enumerate(lines[:1000]):
        plain_rows = plain_rows + 1 if _PLAIN_ROW.fullmatch(line) else 0
        if plain_rows > 3 and found:
            break
        comment = COMMENT.match(line)
        for separator in SEPARATORS if plain_rows < 2 else ():
            cells = cells_of(line[comment.end() :] if comment else line, separator)
            known = sum(map(is_name, cells))
            score = (known, known / max(len([cell for cell in cells if cell]), 1), not comment)
            if known and (score > best or (score == best and len(cells) == 1 and found and found.line == n)):
                best = score
                found = Header(n, separator, cells)
    return found


def given_header(lines: list[str], names: Sequence[str]) -> Header:
    last = without_remark(last_line(lines)).strip()
    fitting = [s for s in ("\t", ";", " ", ",", "|") if len(cells_of(last, s)) == len(names)]
    separator = fitting[0] if fitting and not (fitting[0] == " " and ", " in last) else ","
    return Header(-1, separator, list(names), is_line=False)


def numbered_header(path: Path, lines: list[str]) -> Header:
    """Names for the columns of a table that has none of ours: "1", "2" and so on. Lines of text may come first."""
    body = [n for n, line in enumerate(lines) if is_data(line)]
    separator = likeliest_separator(lines[body[len(body) // 2]]) if body else " "

    def kinds(n: int) -> list[bool]:
        cells = cells_of(without_remark(lines[n]).rstrip(" \t,;|"), separator)
        return [bool(NUMBER.fullmatch(cell)) for cell in cells]

    typical = kinds(body[len(body) // 2]) if body else []
    if not any(typical):
        raise ValueError(f"{path} has no rows of numbers: it is empty, damaged, or of no format that jaxff reads")
    first = next(n for n in body if kinds(n) == typical or re.match(r"\s*[-+]?[0-9]*[.,][0-9]", lines[n]))
    return Header(first - 1, separator, [str(k + 1) for k in range(len(typical))], is_line=False)


def _plain_body(lines: list[str], header: Header) -> tuple[np.ndarray, list[str]] | None:
    """The numbers and the comments, if NumPy can read the rest as it stands."""
    body = lines[header.line + 1 :]
    comments = [line for line in body if line[:1] == "#" and COMMENT.match(line)]
    rows = [line for line in body if line and not (line[0] == "#" and COMMENT.match(line))]
    if not any(map(is_data, rows[:1])):
        return None
    try:
        values = np.loadtxt(rows, delimiter=header.separator.strip(" ") or None, comments=None, ndmin=2)
    except ValueError:
        return None
    return (values, comments) if values.shape[1] == len(header.names) and np.isfinite(values).all() else None


def _has_row_names(rows: list[Row], lines: list[str], header: Header) -> bool:
    """R's write.table heads no column for them."""
    if not header.is_line or any(len(row.cells) != len(header.names) + 1 or not row.cells[-1] for row in rows):
        return False
    are_quoted = all(lines[row.number - 1].lstrip().startswith('"') for row in rows)
    are_counted = [row.cells[0] for row in rows] == [str(n + 1) for n in range(len(rows))]
    return are_counted or (
        are_quoted and not any("." in row.cells[0] and NUMBER.fullmatch(row.cells[0]) for row in rows)
    )


def rows_below(path: Path, lines: list[str], header: Header) -> tuple[list[Row], list[str]]:
    """Those below the header, each with a cell for each name; and the comments among them."""
    rows = []
    comments = []
    width = len(header.names)
    for n in range(header.line + 1, len(lines)):
        if COMMENT.match(lines[n]):
            comments.append(lines[n])
        elif any(cells := cells_of(without_remark(lines[n]), header.separator)):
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
    check_bytes(path, 64 * len(rows) * width)
    return [row._replace(cells=row.cells + [""] * (width - len(row.cells))) for row in rows], comments


def _title(path: Path, lines: list[str], header: Header) -> list[str]:
    """The lines above the header."""
    above = lines[: header.line + (not header.is_line)]
    for n, line in enumerate(above):
        cells = cells_of(line, header.separator)
        if len(cells) == len(header.names) > 1 and all(map(NUMBER.fullmatch, cells)):
            raise ValueError(
                f"{path}, row {n + 1}: there are numbers above the header in row {header.line + 1}: move the header up"
            )
    return above


def warn_if_cut(path: Path, lines: list[str], header: Header) -> None:
    """A file that stops within its last number still reads."""
    if lines[-1] and _PLAIN_ROW.fullmatch(lines[-1]):
        earlier = [line for line in lines[max(header.line + 1, len(lines) - 200) : -1] if is_data(line)]
        lengths = [len(cells_of(line, header.separator)[-1]) for line in earlier]
        if len(lengths) >= 8 and len(last := cells_of(lines[-1], header.separator)[-1]) < min(lengths):
            message = f"{path} may be cut short: it ends in {last}, which is shorter than the numbers above it"
            warn(message)


def read_columns(
    path: Path,
    lines: list[str],
    header: Header,
    asked: Sequence[str],
    is_name: Callable[[str], bool],
    decimal: str | None,
) -> Contents:
    """A column of remarks, with no number in it and no name that we know, is no data."""
    names = header.names
    remarks = _title(path, lines, header)
    wanted = set(asked) - {""}
    check_count(path, len(names), MAX_COLUMNS)
    chosen = [k for k, name in enumerate(names) if name in wanted]
    if decimal != "," and (plain := _plain_body(lines, header)):
        values = plain[0][:, chosen]
        comments = plain[1]
    else:
        rows, comments = rows_below(path, lines, header)
        known = {k for k in chosen if is_name(names[k]) or names[k].lower() in _BOX}
        has_errors = len(rows) == 1 and any(mean_and_error(rows[0].cells[k]) for k in chosen)
        is_number = mean_and_error if has_errors else NUMBER.fullmatch
        chosen = [k for k in chosen if k in known or any(is_number(row.cells[k]) for row in rows)]
        cells = [Cell(row.number, names[k], row.cells[k]) for row in rows for k in chosen]
        if has_errors:  # this is a row of means and one of errors, written as one
            values = means_and_errors_in(path, cells, decimal).T
        else:
            values = np.array(numbers_in(path, cells, decimal)).reshape(len(rows), len(chosen))
    counts = Counter(names)
    if twice := [names[k] for k in chosen if counts[names[k]] > 1]:
        raise ValueError(f"{path}: column {twice[0]!r} appears twice: keep one")
    columns = {names[k]: column for k, column in zip(chosen, values.T, strict=True)}
    ignored = tuple(name or f"column {k + 1}" for k, name in enumerate(names) if name not in columns)
    contents = Contents("table", columns, remarks="\n".join(remarks + comments), ignored=ignored)
    contents = with_statements(path, contents)
    warn_if_cut(path, lines, header)
    return contents


def with_statements(path: Path, contents: Contents) -> Contents:
    """With what its remarks state."""
    remarks = contents.remarks.lower()
    stated = {key: match[1] for key, pattern in STATEMENTS.items() if (match := re.search(pattern, remarks))}
    known_version(path, int(stated.get("format_version", 1)), FORMAT_VERSION)
    if stated.get("first_row") not in (None, "central", "sample"):
        raise ValueError(f"{path} states first row: {stated['first_row']}; write 'central' or 'sample'")
    central = {"central": True, "sample": False}.get(stated.get("first_row", ""))
    found = len(next(iter(contents.columns.values()), ())) - bool(central)
    if (count := re.search(_COUNT, remarks)) and contents.columns and found < int(count[1]):
        raise damaged(
            path, f"it has {found} of the {count[1]} samples that it states; if that is meant, mend the count"
        )
    if stated.get("resampling") in ("bins", "none"):
        return contents._replace(kind="bins")
    kind = "samples" if "resampling" in stated else contents.kind
    bins = int(stated["bins"]) if "bins" in stated else None
    return contents._replace(kind=kind, resampling=stated.get("resampling"), first_row_central=central, bins=bins)


def read_table(path: Path, lines: list[str], options: Options, *, may_lack_names: bool = False) -> Contents:
    """The header is the line with names that we know, unless `options` gives them."""
    asked = options.asked
    is_name = (lambda name: name.lower() in asked) if options.columns else looks_like_label
    if options.names is not None:
        header = given_header(lines, options.names)
    elif found := _found_header(lines, is_name):
        header = found
    elif may_lack_names:
        header = _foreign_header(path, lines)
    else:
        raise ValueError(
            f"{path} has no header with a level such as 001/A1/0: add one, name its columns in order (--names, "
            "names=), or rename those of its own header (--column, columns=)"
        )
    return read_columns(path, lines, header, list(options.renaming(path, header.names)), is_name, options.decimal)


def _foreign_header(path: Path, lines: list[str]) -> Header:
    """The file's own names if a line above the numbers has one for each column, else their numbers."""
    header = numbered_header(path, lines)
    if above := [n for n in range(header.line + 1) if lines[n].strip()]:
        line = lines[above[-1]]
        comment = COMMENT.match(line)
        cells = cells_of(line[comment.end() :] if comment else line, header.separator)
        if len(cells) == len(set(cells)) == len(header.names) and not (comment and len(cells) == 1):
            return Header(above[-1], header.separator, cells)
    return header
