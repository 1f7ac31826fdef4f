"""Text as people save it: encodings, separators and decimal marks.

All readers of text go through the same three steps:

    bytes                 → `decoded`    → lines
    '000/A1g/0; 2,1e-1'   → `cells_of`   → ['000/A1g/0', '2,1e-1']
    '2,1e-1'              → `numbers_in` → 0.21

A number may have a decimal comma, and Fortran's d for its exponent. A cell may also hold a mean with its error, as
0.3791(12) or 0.3791 ± 0.0012. A cell that could be read as two different numbers is refused.

The patterns use possessive quantifiers (++ and *+), so that a long damaged line causes no backtracking.
"""

import codecs
import csv
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxff.io._atomic import FilePath
from jaxff.io._readers.contents import damaged, read_bytes

START_BYTES = 400  # from which a file's encoding and format are told
# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A byte order mark, a space of zero width and DOS's end of file are dropped, and every end of a line becomes \n.
_REPLACEMENTS = (("\ufeff", ""), ("\u200b", ""), ("\x1a", ""), ("\r\n", "\n"), ("\r", "\n"))

SEPARATORS = ("\t", ";", ",", "|", " ")
# A spreadsheet's failed cell, such as #DIV/0!, #N/A or ####, starts no comment: its row would be dropped in silence.
COMMENT = re.compile(r'\s*+"?(?!#[\w/]++[!?]|#N/?[AVD]\b|#++[,;\t]\s*+[-+.0-9])(#+|%|//|```)\s*')
NUMBER = re.compile(r"[+-]?([0-9]++[.,]?[0-9]*+|[.,][0-9]++)([ed][+-]?[0-9]++)?", re.IGNORECASE)
_MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")  # 1,234

_PLAIN = r"(?:[0-9]++[.,]?[0-9]*+|[.,][0-9]++)"
_EXPONENT = r"(?:[ed][+-]?[0-9]{1,3})?"
_PLUS_MINUS = r"(?:±|\+/?-|\\pm)"
# 0.3791(12), 1.5e-3(12) or 1.5(1.2)e-3
_IN_PARENTHESES = re.compile(rf"([+-]?{_PLAIN})({_EXPONENT}) ?\(({_PLAIN})\)({_EXPONENT})", re.IGNORECASE)
# 0.3791 ± 0.0012
_WITH_SIGN = re.compile(rf"([+-]?{_PLAIN}{_EXPONENT})\s*{_PLUS_MINUS}\s*({_PLAIN}{_EXPONENT})", re.IGNORECASE)
# 0.3791(12)(5) or 0.3791(+12/-5), which are recognised only to be refused
_SEVERAL_ERRORS = re.compile(rf"[+-]?{_PLAIN}(?: ?\([-+0-9.,/ ]++\))++{_EXPONENT}", re.IGNORECASE)
# What stands between a mean and its error, with the spaces
_SPACED_ERROR = re.compile(rf"(?<=[0-9.])(?:\s*+{_PLUS_MINUS}\s*+(?=[0-9.])|\s++(?=\([0-9.,]++\)))")


# From bytes to lines


def encoding_of(data: bytes) -> str:
    """The encoding that a byte order mark names, or else UTF-16 if there are many zero bytes, or else UTF-8."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:START_BYTES]
    if start.count(0) <= len(start) // 4:
        return "utf-8"
    # In UTF-16 an ASCII character has a zero as its high byte, which little-endian order puts second.
    return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"


def decoded(path: FilePath, data: bytes, *, any_code_page: bool = False) -> str:
    """The text of these bytes.

    A code page cannot be told from the bytes. So `any_code_page` is only for files in which all that matters is ASCII.
    """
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
    for old, new in _REPLACEMENTS:
        if old[0] in text:  # The search for one character is quicker than that for two.
            text = text.replace(old, new)
    return text


def read_text(path: FilePath, *, any_code_page: bool = False) -> str:
    return decoded(path, read_bytes(path), any_code_page=any_code_page)


def read_lines(path: FilePath) -> list[str]:
    """The lines of a file of data. The last one is empty if the file ends in a line break."""
    return read_text(path, any_code_page=True).split("\n")


# From lines to cells


def cells_of(line: str, separator: str) -> list[str]:
    """The cells of a line, without quotes and outer spaces. The separator " " stands for any run of white space."""
    if separator == " ":
        line = _SPACED_ERROR.sub(lambda match: match[0].strip(), line)  # A mean and its error stay one cell.
        cells = [quoted or bare for quoted, bare in re.findall(r'"([^"]*+)"|(\S+)', line)]
    else:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            cells = [line]
    return [cell.strip().strip("'\"").strip().replace("−", "-") for cell in cells]


def without_remark(line: str) -> str:
    """The line without a trailing remark, which starts with white space and #."""
    return re.sub(r"(?<=\s)#.*", "", line) if "#" in line else line


def uncommented(line: str) -> str:
    """The line without a leading mark of a comment. NumPy and others write a header as a comment."""
    mark = COMMENT.match(line)
    return line[mark.end() :] if mark else line


class Row(NamedTuple):
    number: int  # of its line, from 1
    cells: list[str]


def filled_rows(lines: list[str], separator: str) -> list[Row]:
    """The lines that are neither blank nor comments."""
    rows = []
    for number, line in enumerate(lines, 1):
        if COMMENT.match(line):
            continue
        cells = cells_of(without_remark(line), separator)
        if any(cells):
            rows.append(Row(number, cells))
    return rows


def is_blank(line: str) -> bool:
    """Whether a line holds separators at most, as a spreadsheet's empty row does."""
    return not line.strip(" \t,;|")


def is_data(line: str) -> bool:
    return not is_blank(line) and not COMMENT.match(line)


def last_line(lines: list[str]) -> str:
    """The last line of data. Unlike the first, it is not likely to be a title or a header."""
    return next(filter(is_data, reversed(lines)), "")


def likeliest_separator(line: str) -> str:
    """The separator of a row that ends in numbers, where there is no header to tell.

    A separator that leaves only numbers is best, and then the one that leaves the most. The comma never counts as
    leaving only numbers, so that "1,5" stays one cell.
    """

    def score(separator: str) -> tuple[bool, int]:
        cells = [cell for cell in cells_of(without_remark(line), separator) if cell]
        # A split of "1, 2" at its space leaves "1,", which must not pass for a number with a decimal comma.
        numbers = [cell for cell in cells if is_numeric(cell) and cell[-1] != ","]
        return len(numbers) == len(cells) and separator != ",", len(numbers)

    return max(("\t", ";", "|", " ", ","), key=score)  # In a tie the earlier one wins.


# From cells to numbers


class Cell(NamedTuple):
    """The text of a cell, with its position for messages."""

    row: int  # from 1
    column: str
    text: str


def mean_and_error(text: str) -> tuple[str, str] | None:
    """The two numbers of 0.3791(12), 1.5(1.2)e-3 or 0.3791 ± 0.0012; None for any other text.

    They stay text, because the decimal mark is decided later, from all cells together.
    """
    if match := _WITH_SIGN.fullmatch(text):
        return match[1], match[2]
    match = _IN_PARENTHESES.fullmatch(text)
    if not match:
        return None
    mean, exponent_before, error, exponent_after = match.groups()
    if exponent_before and exponent_after:
        return None
    exponent = exponent_before or exponent_after

    # An error with no decimal mark is in units of the mean's last digit: 0.3791(12) has 0.0012.
    fraction = re.fullmatch(r"[+-]?[0-9]*([.,])([0-9]+)", mean)
    if error.isdigit() and fraction:
        decimal_mark = fraction[1]
        decimals = len(fraction[2])
        digits = error.zfill(decimals + 1)
        error = digits[:-decimals] + decimal_mark + digits[-decimals:]
    return mean + exponent, error + exponent


def is_numeric(text: str) -> bool:
    """Whether a cell holds a number, with or without its error."""
    return bool(NUMBER.fullmatch(text) or mean_and_error(text))


def as_float(text: str) -> float:
    """The value of text that matches NUMBER, with either decimal mark."""
    return float(text.replace(",", ".").lower().replace("d", "e"))


def _guessed_decimal_mark(path: FilePath, cells: Sequence[Cell]) -> str:
    """The mark that more cells have. If each comma is like that of 1,234, a guess could be wrong by a factor 1000."""
    with_comma = [cell for cell in cells if "," in cell.text]
    if with_comma and all(_MAY_BE_THOUSANDS.fullmatch(cell.text) for cell in with_comma):
        row, name, text = with_comma[0]
        raise ValueError(
            f"{path}, row {row}, column {name!r}: the comma in {text} may mark thousands: "
            "if it is decimal, say so (--decimal , or decimal=',')"
        )
    with_point = sum("." in cell.text for cell in cells)
    return "," if len(with_comma) > with_point else "."


def _no_number(path: FilePath, cell: Cell, decimal: str, is_in_last_row: bool) -> ValueError:
    """The error for a cell that holds no plain, finite number."""
    row, name, text = cell
    where = f"{path}, row {row}, column {name!r}"
    if mean_and_error(text):
        return ValueError(
            f"{where}: {text[:40]!r} is a number with its error, where a plain number is expected: "
            "give each mean in this form and no column of errors"
        )
    if _SEVERAL_ERRORS.fullmatch(text):
        return ValueError(f"{where}: {text[:40]!r} is a number with several errors: combine them")
    if text:
        problem = f"{text[:40]!r} is not a finite number with the decimal mark {decimal!r}"
    else:
        problem = "the value is missing"
    cause = "the file is damaged or cut short" if is_in_last_row else "the row is damaged"
    return ValueError(f"{where}: {problem}, so {cause}; mend it, or remove it")


def numbers_in(path: FilePath, cells: Sequence[Cell], decimal: str | None) -> list[float]:
    """The finite number in each cell. All must have the same decimal mark, which is guessed if `decimal` is None."""
    decimal = decimal or _guessed_decimal_mark(path, cells)
    other_mark = "," if decimal == "." else "."
    values = []
    for cell in cells:
        is_number = NUMBER.fullmatch(cell.text) and other_mark not in cell.text
        value = as_float(cell.text) if is_number else math.nan
        if not math.isfinite(value):
            raise _no_number(path, cell, decimal, is_in_last_row=cell.row == cells[-1].row)
        values.append(value)
    return values


def means_and_errors_in(path: FilePath, cells: Sequence[Cell], decimal: str | None) -> np.ndarray:
    """The two numbers in each of some cells such as 0.3791(12); shape (cells, 2)."""
    halves = []
    for cell in cells:
        both = mean_and_error(cell.text)
        if both is None:
            # This call refuses every other fault, so the cell is a plain number if it returns.
            numbers_in(path, [cell], decimal or ("," if "," in cell.text else "."))
            raise ValueError(
                f"{path}, row {cell.row}, column {cell.column!r}: {cell.text} has no error: write it as in 0.3791(12)"
            )
        halves += [cell._replace(text=text) for text in both]
    return np.reshape(numbers_in(path, halves, decimal), (-1, 2))
