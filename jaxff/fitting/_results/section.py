"""One part of a report: a pole, or the timelike form factors."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from jaxff._data.units import MEV, Spacing, fm
from jaxff._form_factors.multipoles import LITERATURE
from jaxff.fitting._estimate import Estimate
from jaxff.fitting._results.caveats import Caveats
from jaxff.fitting._results.curves import ENERGY, Curve
from jaxff.fitting._results.formats import Tabulated
from jaxff.fitting._results.names import COUPLING, MASS, WIDTH
from jaxff.fitting._results.pole_errors import PoleEstimate
from jaxff.fitting._results.tables import ERROR_PARTS, Cell, ErrorParts, Heading, Meaning, Table

Entry = TypeVar("Entry")


def shown(entries: Mapping[str, Entry]) -> dict[str, Entry]:
    """What a report prints and draws: all but "axial" and "scalar", if the usual ones of j = ½ stand beside them."""

    def has_usual_form(name: str) -> bool:
        return any(ours in name and name.replace(ours, usual, 1) in entries for ours, usual in LITERATURE.items())

    return {name: entry for name, entry in entries.items() if not has_usual_form(name)}


@dataclass(frozen=True, eq=False, repr=False)
class Section(Tabulated):
    """One part of a `Report`: a pole, or the timelike form factors. It has the same formats as a report.

    Attributes:
        title: As it is printed.
        quantities: Estimates in lattice units by name, such as "mass", "width", "charge(0)" and "<r^2> charge".
        form_factors: Tables in lattice units by name. Each has `x` (Q² or E*, as `against` says), the estimate `y`, and
            the data `points` that each fix one value. `measured` holds the x of the matrix elements, and `extrapolated`
            marks each of `x` that lies outside their range.
        pole: What `Analysis.poles` gives of it; None for the timelike section.
        spacing, spacing_error: The lattice spacing in fm, or None; and its error.

    Example::

        >>> print(*report.poles[0].quantities, sep=", ")
        mass, width, |coupling|
        >>> mass = analysis.report(result, spacing=(0.5, 0.01)).poles[0].physical_quantities["mass"]
        >>> print(mass, mass.unit, f"{mass.statistical:.4f} {mass.scale:.4f}")
        1.097(22) GeV 0.0015 0.0219
    """

    title: str
    quantities: dict[str, Estimate]
    form_factors: dict[str, Curve]
    pole: PoleEstimate | None
    spacing: float | None
    _caveats: Caveats = Caveats({}, {}, [])
    spacing_error: float = 0.0
    _meanings: Mapping[str, Meaning] | None = None  # of the quantities

    @property
    def held_at_zero(self) -> dict[str, list[str]]:
        """For each of `quantities`, the terms of A that it depends on and that the fit held at 0, if there are any."""
        return dict(self._caveats.held_at_zero)

    @property
    def _spacing(self) -> Spacing | None:
        return None if self.spacing is None else Spacing(self.spacing, self.spacing_error)

    def _stated_spacing(self) -> Spacing:
        if self._spacing is None:
            raise ValueError("GeV and fm need the lattice spacing: give it as in analysis.report(result, spacing=0.09)")
        return self._spacing

    def _meaning_of(self, name: str) -> Meaning | None:
        return (self._meanings or {}).get(name)

    @property
    def physical_quantities(self) -> dict[str, Estimate]:
        """`quantities` in GeV and fm. Each has its `unit`, and the `statistical` and `scale` parts of its error."""
        spacing = self._stated_spacing()
        meanings = self._meanings or {}
        return {
            name: x._converted(spacing, meanings[name].unit) for name, x in self.quantities.items() if name in meanings
        }

    @property
    def physical_form_factors(self) -> dict[str, Curve]:
        """`form_factors` in GeV and fm. The unit of `x` is `x_unit`, and that of `y` is `y.unit`."""
        spacing = self._stated_spacing()
        return {name: curve.physical(spacing) for name, curve in self.form_factors.items()}

    @property
    def _shown_curves(self) -> dict[str, Curve]:
        """The curves that are printed and drawn, in the units of the report."""
        return {name: curve.physical(self._spacing) for name, curve in shown(self.form_factors).items()}

    def _row(self, name: str, estimate: Estimate) -> list[Cell]:
        meaning = self._meaning_of(name)
        unit: Cell = "in lattice units" if self._spacing else ""
        if meaning and self._spacing:
            estimate = estimate._converted(self._spacing, meaning.unit)
            unit = meaning.unit
        parts = ErrorParts(estimate) if np.any(estimate.scale) else ""
        return [meaning.symbol if meaning else name, estimate, unit, parts, estimate._remark_on_skew()]

    def _extrapolations(self) -> Iterator[str]:
        """Notes on the form factors whose data do not reach Q² = 0, where their moments and radii are taken."""
        by_range: dict[str, list[str]] = {}
        for name, curve in self._shown_curves.items():
            if curve.against != "Q2" or curve.measured is None:
                continue
            if curve.is_outside(np.zeros(())):
                by_range.setdefault(curve.range_of_data(), []).append(name)
            elif not curve.measured.any():
                yield f"note: all data of {name} have Q^2 = 0, so its radius is an extrapolation"
        for span, names in by_range.items():
            yield f"note: Q^2 = 0 is an extrapolation for {', '.join(names)}, whose data have {span}"

    def _results(self) -> Table:
        """The table of the single numbers, with all that has to be said of them."""
        title, *flaws = self.title.split("\n  ")
        quantities = shown(self.quantities)
        headings = [Heading("quantity"), Heading("value"), Heading(""), ERROR_PARTS, Heading("")]
        rows = [self._row(name, estimate) for name, estimate in quantities.items()]
        notes = [*flaws, *self._extrapolations(), *self._caveats.lines(quantities)]
        return Table(title, headings, rows, notes)

    def _curve_tables(self) -> list[Table]:
        place = "timelike" if self.title.startswith("timelike") else f"at the {self._results().title}"
        return [curve.table(f"{name}, {place}") for name, curve in self._shown_curves.items()]

    def _tables(self, long: bool) -> list[Table]:
        return [self._results(), *(self._curve_tables() if long else [])]

    def _entry(self, estimate: Estimate, meaning: Meaning | None) -> dict[str, object]:
        """The JSON of one quantity. It is in lattice units, and has the physical ones under further keys."""
        entry = estimate._as_json()
        if meaning is None:
            return entry
        entry["dimension"] = meaning.unit.dimension
        if self._spacing is None:
            return entry
        entry["physical"] = estimate._converted(self._spacing, meaning.unit)._as_json()
        if meaning in (MASS, WIDTH):
            entry["MeV"] = estimate._converted(self._spacing, MEV)._as_json()
        if meaning.unit == fm(2):
            entry["fm^2"] = entry["physical"]
        return entry

    def _as_json(self) -> dict[str, object]:
        document: dict[str, object] = {}
        if self.pole is not None:
            pole = self.pole.pole
            waves = [{"l": wave.l, "j": wave.j, "spin": wave.spin, "channel": wave.channel} for wave in pole.waves]
            document |= {"l": pole.l, "sheet": pole.sheet, "signs": pole.signs, "waves": waves}
            document |= {"acausal": bool(pole.acausal), "ghost": pole.ghost, "flaw": pole.flaw}
            document |= self._caveats._asdict()
        document |= {name: self._entry(x, self._meaning_of(name)) for name, x in self.quantities.items()}
        if self.pole is not None:
            document |= {"e": self._entry(self.pole.e, ENERGY), "couplings": self._entry(self.pole.couplings, COUPLING)}
        return document | {"form_factors": [curve.as_json(self._spacing) for curve in self.form_factors.values()]}
