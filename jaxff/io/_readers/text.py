"""Text as people save it: encodings, separators and decimal marks."""

import codecs
import csv
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxff.io._atomic import FilePath
from jaxff.io._readers.contents import damaged, read_bytes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
SEPARATORS = ("\t", ";", ",", "|", " ")
# A cell such as #DIV/0! or #N/A starts no comment.
COMMENT = re.compile(r'\s*+"?(?!#[\w/]++[!?]|#N/?[AVD]\b|#++[,;\t]\s*+[-+.0-9])(#+|%|//|```)\s*')
NUMBER = re.compile(r"[+-]?([0-9]++[.,]?[0-9]*+|[.,][0-9]++)([ed][+-]?[0-9]++)?", re.IGNORECASE)


_PLAIN = r"(?:[0-9]++[.,]?[0-9]*+|[.,][0-9]++)"
_EXPONENT = r"(?:[ed][+-]?[0-9]{1,3})?"
_PLUS_MINUS = r"(?:±|\+/?-|\\pm)"
_IN_PARENTHESES = re.compile(rf"([+-]?{_PLAIN})({_EXPONENT}) ?\(({_PLAIN})\)({_EXPONENT})", re.IGNORECASE)
_WITH_SIGN = re.compile(rf"([+-]?{_PLAIN}{_EXPONENT})\s*{_PLUS_MINUS}\s*({_PLAIN}{_EXPONENT})", re.IGNORECASE)
_SEVERAL_ERRORS = re.compile(rf"[+-]?{_PLAIN}(?: ?\([-+0-9.,/ ]++\))++{_EXPONENT}", re.IGNORECASE)
_SPACED_ERROR = re.compile(rf"(?<=[0-9.])(?:\s*+{_PLUS_MINUS}\s*+(?=[0-9.])|\s++(?=\([0-9.,]++\)))")


def mean_and_error(text: str) -> tuple[str, str] | None:
    """The two numbers of 0.3791(12), 1.5(1.2)e-3 or 0.3791 ± 0.0012, as text."""
    if match := _WITH_SIGN.fullmatch(text):
        return match[1], match[2]
    if not (match := _IN_PARENTHESES.fullmatch(text)) or (match[2] and match[4]):
        return None
    mean = match[1]
    error = match[3]
    exponent = match[2] or match[4]
    if error.isdigit() and (parts := re.fullmatch(r"[+-]?[0-9]*([.,])([0-9]+)", mean)):  # in units of the last digit
        digits = error.zfill(len(parts[2]) + 1)
        error = digits[: -len(parts[2])] + parts[1] + digits[-len(parts[2]) :]
    return mean + exponent, error + exponent


def encoding_of(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:400].count(0) > len(data[:400]) // 4:  # UTF-16 without its mark
        return "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    return encoding


def decoded(path: FilePath, data: bytes, *, any_code_page: bool = False) -> str:
    """A code page cannot be told from the bytes, so it is accepted only where all that matters is ASCII."""
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise damaged(path, f"it is not valid {encoding} text at byte {error.start}") from None
        if not any_code_page:
            raise ValueError(f"{path} is not valid {encoding} text: save it again as UTF-8") from None
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file, nor of another format that jaxff reads; or it is damaged")
    for old, new in (("\ufeff", ""), ("\u200b", ""), ("\x1a", ""), ("\r\n", "\n"), ("\r", "\n")):
        text = text.replace(old, new) if old[0] in text else text
    return text


def read_text(path: FilePath, *, any_code_page: bool = False) -> str:
    return decoded(path, read_bytes(path), any_code_page=any_code_page)


def cells_of(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = _SPACED_ERROR.sub(lambda match: match[0].strip(), line)  # a mean and its error stay one cell
        cells = [quoted or bare for quoted, bare in re.findall(r'"([^"]*+)"|(\S+)', line)]
    else:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            cells = [line]
    return [cell.strip().strip("'\"").strip().replace("−", "-") for cell in cells]


def without_remark(line: str) -> str:
    return re.sub(r"(?<=\s)#.*", "", line) if "#" in line else line


def filled_rows(lines: list[str], separator: str) -> list[tuple[int, list[str]]]:
    """The number, from 1, and the cells of each line that is neither blank nor a comment."""
    numbered = ((n + 1, line) for n, line in enumerate(lines) if not COMMENT.match(line))
    return [(n, cells) for n, line in numbered if any(cells := cells_of(without_remark(line), separator))]


def is_data(line: str) -> bool:
    return bool(line.strip(" \t,;|")) and not COMMENT.match(line)


def last_line(lines: list[str]) -> str:
    return next(filter(is_data, reversed(lines)), "")


def likeliest_separator(line: str) -> str:
    """For a row that ends in numbers, where there is no header to tell. "1,5" is left as one cell."""

    def score(separator: str) -> tuple[bool, int]:
        cells = [cell for cell in cells_of(without_remark(line), separator) if cell]
        numbers = [cell for cell in cells if (NUMBER.fullmatch(cell) or mean_and_error(cell)) and cell[-1] != ","]
        return len(numbers) == len(cells) and separator != ",", len(numbers)

    return max(("\t", ";", "|", " ", ","), key=score)


class Cell(NamedTuple):
    row: int  # from 1
    column: str
    text: str


def numbers_in(path: FilePath, cells: Sequence[Cell], decimal: str | None) -> list[float]:
    commas = [cell for cell in cells if "," in cell.text]
    may_be_thousands = all(re.fullmatch(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}", cell.text) for cell in commas)
    if decimal is None and commas and may_be_thousands:
        row, name, text = commas[0]
        raise ValueError(
            f"{path}, row {row}, column {name!r}: the comma in {text} may mark thousands: "
            "if it is decimal, say so (--decimal , or decimal=',')"
        )
    decimal = decimal or ("," if len(commas) > sum("." in cell.text for cell in cells) else ".")
    values = []
    other = {".": ",", ",": "."}[decimal]
    for row, name, text in cells:
        is_number = NUMBER.fullmatch(text) and other not in text
        values.append(float(text.replace(",", ".").lower().replace("d", "e")) if is_number else math.nan)
        if not is_number and (mean_and_error(text) or _SEVERAL_ERRORS.fullmatch(text)):
            remedy = "give each mean in this form and no column of errors" if mean_and_error(text) else "combine them"
            count = "its error, where a plain number is expected" if mean_and_error(text) else "several errors"
            raise ValueError(f"{path}, row {row}, column {name!r}: {text[:40]!r} is a number with {count}: {remedy}")
        if not math.isfinite(values[-1]):
            problem = f"{text[:40]!r} is not a finite number with the decimal mark {decimal!r}"
            problem = problem if text else "the value is missing"
            cause = "the file is damaged or cut short" if row == cells[-1].row else "the row is damaged"
            raise ValueError(f"{path}, row {row}, column {name!r}: {problem}, so {cause}; mend it, or remove it")
    return values


def means_and_errors_in(path: FilePath, cells: Sequence[Cell], decimal: str | None) -> np.ndarray:
    """From cells that hold both; shape (cells, 2)."""
    parts = []
    for cell in cells:
        if (both := mean_and_error(cell.text)) is None:
            numbers_in(path, [cell], decimal or ("," if "," in cell.text else "."))  # which refuses any other fault
            raise ValueError(
                f"{path}, row {cell.row}, column {cell.column!r}: {cell.text} has no error: write it as in 0.3791(12)"
            )
        parts += [cell._replace(text=text) for text in both]
    return np.reshape(numbers_in(path, parts, decimal), (-1, 2))
