"""Text files as people save them: encodings, separators and decimal marks."""

import codecs
import csv
import re
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxff.io._atomic import FilePath

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A cell such as #DIV/0! or #N/A starts no comment.
_COMMENT = re.compile(r'\s*"?(?!#[\w/]+[!?]|#N/?[AVD]\b|#+[,;\t]\s*[-+.0-9])(#+|%|//|```)\s*')
_BOX = ("l", "m1", "m2")
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([ed][+-]?[0-9]+)?", re.IGNORECASE)


def read_text(path: FilePath, *, any_code_page: bool = False) -> str:
    """A code page cannot be told from the bytes, so it is accepted only where all that matters is ASCII."""
    data = Path(path).expanduser().read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:400].count(0) > len(data[:400]) // 4:  # UTF-16 without its mark
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8" or not any_code_page:
            raise ValueError(f"{path} is not valid {encoding} text: save it again as UTF-8") from None
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file: save the table as CSV")
    return re.sub("[\ufeff\u200b\x1a]", "", text).replace("\r\n", "\n").replace("\r", "\n")


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|(\S+)', line)]
    else:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            cells = [line]
    return [cell.strip().strip("'\"").strip().replace("−", "-") for cell in cells]


class Table(NamedTuple):
    columns: dict[str, np.ndarray]
    notes: str  # the lines that are not the header or data


def _header(lines: list[str], is_name: Callable[[str], bool]) -> tuple[int, str, list[str]] | None:
    """The line, and the separator, that give the most known names; a header may be a comment, as NumPy writes it."""
    best, found = (0, 0.0, False), None
    for n, line in enumerate(lines[:1000]):
        comment = _COMMENT.match(line)
        for separator in ("\t", ";", ",", "|", " "):
            cells = _cells(line[comment.end() :] if comment else line, separator)
            known = sum(map(is_name, cells))
            score = (known, known / max(len([cell for cell in cells if cell]), 1), not comment)
            if known and (score > best or (score == best and len(cells) == 1 and found and found[0] == n)):
                best, found = score, (n, separator, cells)
    return found


def read_table(
    path: FilePath,
    is_name: Callable[[str], bool],
    names: Sequence[str] | None,
    wanted: Callable[[list[str]], Collection[str]],
    decimal: str | None,
) -> Table:
    """The columns wanted(header). The header is the line with names that `is_name` knows, unless `names` is given."""
    lines = read_text(path, any_code_page=True).split("\n")
    if names is not None:
        start, header = -1, list(names)
        body = [line.strip() for line in lines if line.strip() and not _COMMENT.match(line)]
        fitting = [s for s in ("\t", ";", " ", ",", "|") if body and len(_cells(body[-1], s)) == len(header)]
        separator = fitting[0] if fitting and not (fitting[0] == " " and ", " in body[-1]) else ","
    elif found := _header(lines, is_name):
        start, separator, header = found
    else:
        raise ValueError(
            f"{path} has no header with a level such as 001/A1/0: add one, or name the columns (names=, columns=)"
        )

    rows, notes = [], []
    for n, line in enumerate(lines):
        cells = _cells(line, separator)
        if n == start or not any(cells):
            continue
        if _COMMENT.match(line) or n < start:
            if n < start and len(cells) == len(header) > 1 and all(_NUMBER.fullmatch(cell) for cell in cells):
                raise ValueError(
                    f"{path}, row {n + 1}: there are numbers above the header in row {start + 1}: move the header up"
                )
            notes.append(line)
            continue
        cells = _cells(re.sub(r"\s+#.*", "", line), separator)
        if any(cells[len(header) :]):
            hint = " (decimal commas need quotes or a ; between columns)" if separator == "," else ""
            raise ValueError(
                f"{path}, row {n + 1}: {len(cells)} values, but the header has {len(header)} columns{hint}"
            )
        rows.append((n + 1, cells + [""] * (len(header) - len(cells))))
    if not rows:
        raise ValueError(
            f"{path} has no rows of numbers below its header: each column is one quantity, and each row a sample"
        )

    asked = wanted(header)
    chosen = [k for k, name in enumerate(header) if name and name in asked]
    # A column of remarks, with no number in it and no name that we know, is no data.
    chosen = [
        k
        for k in chosen
        if is_name(header[k]) or header[k].lower() in _BOX or any(_NUMBER.fullmatch(cells[k]) for _, cells in rows)
    ]
    if twice := [header[k] for k in chosen if header.count(header[k]) > 1]:
        raise ValueError(f"{path}: column {twice[0]!r} appears twice: keep one")
    cells_by_place = [(row, header[k], cells[k]) for row, cells in rows for k in chosen]
    values = np.array(_numbers(path, cells_by_place, decimal)).reshape(len(rows), len(chosen))
    return Table({header[k]: column for k, column in zip(chosen, values.T, strict=True)}, "\n".join(notes))


def _numbers(path: FilePath, cells: list[tuple[int, str, str]], decimal: str | None) -> list[float]:
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal = {decimal!r}: give '.' or ','")
    commas = [cell for cell in cells if "," in cell[2]]
    if (
        decimal is None
        and commas
        and all(re.fullmatch(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}", text) for _, _, text in commas)
    ):
        row, name, text = commas[0]
        raise ValueError(
            f"{path}, row {row}, column {name!r}: the comma in {text} may mark thousands: "
            "if it is decimal, say so (--decimal , or decimal=',')"
        )
    decimal = decimal or ("," if len(commas) > sum("." in text for _, _, text in cells) else ".")
    values = []
    for row, name, text in cells:
        good = _NUMBER.fullmatch(text) and {".": ",", ",": "."}[decimal] not in text
        values.append(float(text.replace(",", ".").lower().replace("d", "e")) if good else np.nan)
        if not np.isfinite(values[-1]):
            problem = (
                f"{text!r} is not a finite number with the decimal mark {decimal!r}" if text else "the value is missing"
            )
            raise ValueError(f"{path}, row {row}, column {name!r}: {problem}; mend it, or remove the row or column")
    return values
