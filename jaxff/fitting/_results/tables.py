"""The tables of a report, before they take a format. `formats.py` and `latex.py` write them.

A plain string in a table may hold a user's names, so each format escapes it. Only a `Symbol` has mathematics.
"""

from collections.abc import Sequence
from typing import NamedTuple

from jaxff._data.units import Unit
from jaxff.fitting._estimate import Estimate


class Symbol(NamedTuple):
    """The name of a quantity, in plain text and as it stands in a paper."""

    text: str  # such as "<r^2> charge_A"
    math: str  # in LaTeX that matplotlib reads too; it never holds a user's text
    words: str = ""  # what follows the mathematics, such as the name of a channel


class Meaning(NamedTuple):
    """What a number is, as the code that computes it knows. Its unit is the one that it gets with a spacing."""

    symbol: Symbol
    unit: Unit


class Heading(NamedTuple):
    """The name of a column, with the unit of all its numbers if they share one."""

    name: str | Symbol
    unit: Unit | None = None


class Figure(NamedTuple):
    """A number without an error, and the format in which people read it."""

    value: float
    format: str

    def __str__(self) -> str:
        return "-" if self.value != self.value else format(self.value, self.format)


class ErrorParts(NamedTuple):
    """An estimate once more, as value(statistical)(scale)."""

    estimate: Estimate

    def __str__(self) -> str:
        return self.estimate._in_parts()


Cell = str | Symbol | Unit | Figure | Estimate | ErrorParts


class Table(NamedTuple):
    """One table, whose first column names its rows. It may consist of notes alone."""

    title: str
    headings: Sequence[Heading] = ()
    rows: Sequence[Sequence[Cell]] = ()
    notes: Sequence[str] = ()
    stride: int = 1  # People are shown one row in so many. A CSV file has them all.
    as_line: str = ""  # what a printed report has in place of the title and the rows

    def for_people(self) -> "Table":
        """The table with the rows that are shown, and without the columns that are empty in all of those."""
        rows = self.rows[:: self.stride]
        kept = [n for n in range(len(self.headings)) if any(str(row[n]) for row in rows)]
        headings = [self.headings[n] for n in kept]
        return self._replace(headings=headings, rows=[[row[n] for n in kept] for row in rows], stride=1)


def hint_at_long(what: str) -> Table:
    """The line that tells a reader at a screen what a short report leaves out. It does not go into a paper."""
    return Table("", as_line=f"long=True, or --long, adds the tables of {what}")


ERROR_PARTS = Heading("with (statistical)(scale) errors")
