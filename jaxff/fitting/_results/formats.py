"""Tables as printed text, as HTML and as CSV, and the methods by which a report offers each format."""

import csv
import html
import io
import re
import unicodedata
from collections.abc import Iterator, Sequence

import numpy as np

from jaxff._data.units import Unit
from jaxff.fitting._estimate import Estimate
from jaxff.fitting._results.latex import as_latex
from jaxff.fitting._results.tables import Cell, Figure, Heading, Symbol, Table

FORMAT_VERSION = 2  # of a report in any format. Version 1 had only text, which began with the parameters.
_CSV_COLUMNS = ("table", "by", "row", "column", "part", "value", "error", "statistical", "scale", "unit", "text")


def _plain(cell: Cell | Heading) -> str:
    if isinstance(cell, Heading):
        return _plain(cell.name) + (f" ({cell.unit})" if cell.unit and cell.unit.power else "")
    return cell.text if isinstance(cell, Symbol) else str(cell)


def _text_lines(table: Table) -> Iterator[str]:
    """The lines of one table, with numbers aligned to the right and all else to the left."""
    if table.as_line or table.title:
        yield table.as_line or table.title
    if table.rows and not table.as_line:
        is_list = [_plain(heading) for heading in table.headings if _plain(heading)][1:] == ["value"]
        shown = table.rows if is_list else [table.headings, *table.rows]  # Names with values need no headings.
        rows = [list(map(_plain, row)) for row in shown]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        sides = [">" if isinstance(cell, Figure) else "<" for cell in table.rows[0]]
        for row in rows:
            padded = (f"{text:{side}{width}}" for text, side, width in zip(row, sides, widths, strict=True))
            yield "  " + "  ".join(padded).rstrip()
    indent = "  " if table.title and not table.as_line else ""
    yield from (indent + note for note in table.notes)


def as_text(tables: Sequence[Table]) -> str:
    return "\n\n".join("\n".join(_text_lines(table.for_people())) for table in tables)


def _in_html(cell: Cell | Heading) -> str:
    """The escaped text. In a unit, or a symbol without any name of a user's, a power is raised."""
    if isinstance(cell, Heading):
        return _in_html(cell.name) + (f" ({_in_html(cell.unit)})" if cell.unit and cell.unit.power else "")
    text = html.escape(_plain(cell))
    if isinstance(cell, Unit) or (isinstance(cell, Symbol) and not cell.words):
        return re.sub(r"\^(-?[0-9])", r"<sup>\1</sup>", text)
    return text


def _html_lines(table: Table) -> Iterator[str]:
    if table.title:
        yield f"<h4>{_in_html(table.title)}</h4>"
    if table.rows:
        yield "<table>"
        for tag, row in [("th", table.headings), *(("td", row) for row in table.rows)]:
            cells = (f'<{tag} style="text-align: left">{_in_html(cell)}</{tag}>' for cell in row)
            yield f"<tr>{''.join(cells)}</tr>"
        yield "</table>"
    elif table.as_line:
        yield f"<p><i>{_in_html(table.as_line)}</i></p>"
    for note in table.notes:
        yield f"<p><b>{_in_html(note)}</b></p>" if note.startswith("warning") else f"<p>{_in_html(note)}</p>"


def as_html(tables: Sequence[Table], stamp: str) -> str:
    lines = [line for table in tables for line in _html_lines(table.for_people())]
    # These two classes keep a notebook from typesetting what stands between two dollar signs in a name.
    return "\n".join([f"<!-- {stamp} -->", '<div class="tex2jax_ignore mathjax_ignore">', *lines, "</div>"]) + "\n"


def _inert(entry: str | float) -> str | float:
    """A spreadsheet runs text that starts with one of = + − @ as a formula, unless an apostrophe comes first."""
    if not isinstance(entry, str):
        return entry if np.isfinite(entry) else ""
    start = unicodedata.normalize("NFKC", entry).lstrip()[:1]
    return f"'{entry}" if start in ("=", "+", "-", "@") or entry[:1] in ("\t", "\r", "\n") else entry


def _csv_entries(cell: Cell, heading: Heading) -> Iterator[dict[str, str | float]]:
    """The entries for one cell. A complex number has two, and a cell that only repeats an estimate's has none."""
    if isinstance(cell, Estimate):
        numbers = {"value": cell.value, "error": cell.error, "statistical": cell.statistical, "scale": cell.scale}
        parts = {"": np.real} if cell._is_real else {"re": np.real, "im": np.imag}
        for name, part in parts.items():
            yield {"part": name, "unit": cell.unit} | {key: float(part(x)) for key, x in numbers.items()}
    elif isinstance(cell, Figure):
        yield {"value": float(cell.value), "unit": str(heading.unit or "")}
    elif isinstance(cell, str) and cell:
        yield {"text": cell}


def _csv_rows(table: Table) -> Iterator[dict[str, str | float]]:
    for name, *cells in table.rows:
        row = float(name.value) if isinstance(name, Figure) else _plain(name)
        place: dict[str, str | float] = {"table": table.title, "by": _plain(table.headings[0]), "row": row}
        for cell, heading in zip(cells, table.headings[1:], strict=True):
            yield from (place | {"column": _plain(heading.name)} | entry for entry in _csv_entries(cell, heading))
    for note in table.notes:
        yield {"table": table.title, "column": "note", "text": note.strip()}


def as_csv(tables: Sequence[Table], stamp: str) -> str:
    """One line for each number or note, so that all tables share one set of columns."""
    text = io.StringIO()
    writer = csv.DictWriter(text, _CSV_COLUMNS, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writeheader()
    for table in [Table("format", notes=[stamp]), *tables]:
        writer.writerows({key: _inert(entry) for key, entry in row.items()} for row in _csv_rows(table))
    return text.getvalue()


class Tabulated:
    """What has a list of tables, and so can be printed, shown in a notebook and written in each format."""

    long = False  # whether the long tables are given unless a call says otherwise
    _stamp = f"jaxff fit report, format version {FORMAT_VERSION}"

    def _tables(self, long: bool) -> list[Table]:
        raise NotImplementedError

    def _chosen(self, long: bool | None) -> list[Table]:
        return self._tables(self.long if long is None else long)

    def to_text(self, *, long: bool | None = None) -> str:
        """What `print` shows.

        Args:
            long: Whether to add the long tables: the form factors against Q² or E*, and each datum with its pull.
        """
        return as_text(self._chosen(long))

    def to_latex(self, *, long: bool | None = None) -> str:
        """The tables as `tabular` environments in ASCII, which need no package.

        Args:
            long: As for `to_text`.
        """
        return as_latex(self._chosen(long), self._stamp)

    def to_html(self, *, long: bool | None = None) -> str:
        """The tables as a fragment of HTML, which is what a notebook shows.

        Args:
            long: As for `to_text`.
        """
        return as_html(self._chosen(long), self._stamp)

    def to_csv(self, *, long: bool = True) -> str:
        """The tables as one CSV table, with a line for each number and all its digits.

        Args:
            long: False leaves out the long tables.
        """
        return as_csv(self._chosen(long), self._stamp)

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()
