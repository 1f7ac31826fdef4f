"""A form factor against Q² or E*: its values, where its data lie, and both in GeV and fm.

A table in physical units holds x_physical fixed, and a change of the spacing a moves the x in lattice units to which
that belongs. So if y has the dimension d, and x has d_x, the error of a gives y the error

    σ_scale = |d y − d_x x dy/dx| (ħc/a)ᵈ σ_a/a

Even a form factor without a dimension has such an error, except at Q² = 0. The slope is taken from the table itself.
"""

from typing import NamedTuple

import numpy as np

from jaxff._data.units import Spacing, factor_to, gev
from jaxff.fitting._estimate import Estimate
from jaxff.fitting._results.tables import ERROR_PARTS, ErrorParts, Figure, Heading, Meaning, Symbol, Table

Q_SQUARED = Meaning(Symbol("Q^2", "Q^2"), gev(2))
ENERGY = Meaning(Symbol("E*", r"E^\star"), gev(1))
_ROWS = 20  # A table of more has only some of them printed.
_ROUNDING = 1e-9  # of an x, relative to the range of the table


class Point(NamedTuple):
    """The value y of a form factor at x that one datum implies."""

    x: float
    y: float
    error: float


class Curve(NamedTuple):
    """A form factor `y` against `x`, and the data that each fix one value of its real part."""

    name: str
    against: str  # "Q2" or "E"
    x: np.ndarray
    y: Estimate
    points: list[Point]
    measured: np.ndarray | None = None  # the x of the matrix elements that bear on it
    meaning: Meaning | None = None
    origin: float = 0.0  # the threshold, if its errors are those at a fixed distance from that
    x_unit: str = ""  # empty for lattice units

    @property
    def axis(self) -> Meaning:
        """What x is."""
        return Q_SQUARED if self.against == "Q2" else ENERGY

    @property
    def symbol(self) -> str | Symbol:
        return self.name if self.meaning is None else self.meaning.symbol

    def is_outside(self, x: np.ndarray) -> np.ndarray:
        """Whether each of these x lies outside the range of the data."""
        if self.measured is None:
            return np.zeros(np.shape(x), bool)
        margin = _ROUNDING * np.ptp(self.x)
        return (x < self.measured.min(initial=np.inf) - margin) | (x > self.measured.max(initial=-np.inf) + margin)

    @property
    def extrapolated(self) -> np.ndarray:
        """Whether each of `x` lies outside the range of the data, so that y rests on the model's form alone."""
        return self.is_outside(self.x)

    def _logarithmic_slope(self) -> np.ndarray:
        """(x − origin) dy/dx."""
        x = self.x - self.origin
        y = self.y.value
        # A cross section goes as a power near its threshold, which differences of logarithms follow best.
        if np.all(x > 0) and np.isrealobj(y) and np.all(y > 0):
            return y * np.gradient(np.log(y), np.log(x), edge_order=2)
        return x * np.gradient(y, x, edge_order=2)

    def physical(self, spacing: Spacing | None) -> "Curve":
        """The curve in GeV and fm, by the formula at the top of this file. Without a spacing it stays as it is."""
        if spacing is None or self.meaning is None:
            return self
        unit, x_unit = self.meaning.unit, self.axis.unit
        to_y, to_x = factor_to(unit, spacing), factor_to(x_unit, spacing)
        response = unit.dimension * self.y.value - x_unit.dimension * self._logarithmic_slope()
        return self._replace(
            x=self.x * to_x,
            y=self.y._converted(spacing, unit, response),
            points=[Point(x * to_x, y * to_y, error * to_y) for x, y, error in self.points],
            measured=None if self.measured is None else self.measured * to_x,
            origin=self.origin * to_x,
            x_unit=str(x_unit),
        )

    def range_of_data(self) -> str:
        """Where the data lie, in words."""
        if self.measured is None or not len(self.measured):
            return f"no {self.axis.symbol.text} that bears on it"
        low, high = self.measured.min(), self.measured.max()
        span = f"= {low:.3g}" if f"{low:.3g}" == f"{high:.3g}" else f"from {low:.3g} to {high:.3g}"
        return f"{self.axis.symbol.text} {span} {self.x_unit}".strip()

    def table(self, title: str) -> Table:
        """The long table of this curve."""
        has_units = bool(self.x_unit) and self.meaning is not None
        headings = [
            Heading(self.axis.symbol, self.axis.unit if has_units else None),
            Heading(self.symbol, self.meaning.unit if has_units and self.meaning else None),
            ERROR_PARTS,
            Heading(""),
        ]
        # Near a threshold the steps are far smaller than x itself.
        digits = max(5, int(np.log10(np.abs(self.x).max() / np.diff(self.x).min())) + 3)
        has_scale_error = bool(np.any(self.y.scale))
        rows = []
        for n, is_outside in enumerate(self.extrapolated):
            y = self.y._entry(n)
            parts = ErrorParts(y) if has_scale_error else ""
            rows.append([Figure(self.x[n], f".{digits}g"), y, parts, "extrapolated" if is_outside else ""])
        notes = [] if self.measured is None else [f"the data have {self.range_of_data()}"]
        return Table(title, headings, rows, notes, stride=max(1, len(rows) // _ROWS))

    def _numbers(self) -> dict[str, object]:
        points = [point._asdict() for point in self.points]
        return {self.against: self.x, **self.y._as_json(), "data": points, "measured": self.measured}

    def as_json(self, spacing: Spacing | None = None) -> dict[str, object]:
        document = {"name": self.name, **self._numbers(), "extrapolated": self.extrapolated}
        if self.meaning is not None:
            document["dimension"] = self.meaning.unit.dimension
            if spacing is not None:
                document["physical"] = self.physical(spacing)._numbers() | {"x_unit": str(self.axis.unit)}
        return document
