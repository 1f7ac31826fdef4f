"""What follows from a fit, as an object that prints."""

from collections.abc import Sequence
from dataclasses import dataclass

from jaxff._data.ensemble import Ensemble, named_columns
from jaxff._runtime.process import warn
from jaxff._scattering.channels import Channels, Wave
from jaxff._scattering.poles import Pole
from jaxff._scattering.validity import above_inelastic, below_cut
from jaxff.fitting._estimate import Estimate
from jaxff.fitting._results import fit_tables, names
from jaxff.fitting._results.curves import Curve
from jaxff.fitting._results.fitted import Fitted, out_of_range
from jaxff.fitting._results.form_factor_tables import of_pole, timelike
from jaxff.fitting._results.formats import Tabulated
from jaxff.fitting._results.pole_errors import PoleEstimate
from jaxff.fitting._results.pole_tables import FormFactors
from jaxff.fitting._results.result import Result
from jaxff.fitting._results.section import Section
from jaxff.fitting._results.tables import Table, hint_at_long


@dataclass(frozen=True, eq=False, repr=False)
class Report(Tabulated):
    """What `Analysis.report` gives. It prints as `jaxff fit` does, and a notebook shows it as HTML.

    Attributes:
        result: The fit.
        poles: A `Section` for each pole.
        timelike: The `Section` of the timelike form factors, which is empty if there is none.
        spacing, spacing_error: The lattice spacing in fm, or None; and its error.
        long: Whether it prints its long tables too.

    Example::

        >>> print(report.poles[0].quantities["width"])
        0.2209(48)
        >>> table = analysis.report(result, spacing=(0.5, 0.01)).to_latex()
        >>> print(*(line for line in table.splitlines() if "width" in line))
        $\\Gamma$ (width) & $0.0872(26)$ & GeV & $0.0872(19)(17)$ \\\\
    """

    result: Result
    poles: list[Section]
    timelike: Section
    spacing: float | None
    _fitted: Fitted
    _of_data: tuple[str, ...] = ()  # warnings of elements outside the formalism's range
    spacing_error: float = 0.0
    long: bool = False

    @property
    def warnings(self) -> list[str]:
        """The result's warnings, and those of poles, elements and form factors outside the formalism's range."""
        return [*self.result.warnings, *self._own_warnings]

    @property
    def _own_warnings(self) -> list[str]:
        """The warnings that the report adds to those of its result."""
        return [*self._of_data, *(message for section in self.poles for message in section._caveats.warnings)]

    @property
    def constants(self) -> dict[str, float]:
        """The constants and central columns for which the poles and form factors are given, if the model reads any."""
        columns = named_columns(self._fitted.shown) if self._fitted.given.with_row else {}
        return {name: float(column[0]) for name, column in columns.items()}

    @property
    def _sections(self) -> list[Section]:
        return [*self.poles, self.timelike]

    def _context(self) -> list[str]:
        """The line that says for which constants the poles and form factors are, if the model reads any."""
        values = ", ".join(f"{name} = {x:g}" for name, x in self.constants.items())
        return [f"the poles and form factors are at {values}"] if values else []

    def _on_scalars(self) -> list[str]:
        """The note that a scalar current needs, since its dimension cannot be read from the data."""
        fitted = self._fitted
        has_scalar = any(not label.component for ensemble in fitted.ensembles for label in ensemble.elements)
        if not has_scalar:
            return []
        return [
            f"note: a scalar current is taken to have the mass dimension {fitted.scalar_dimension}. That is 4 with a "
            "quark mass in it, and 3 without: state it as scalar_dimension. No radius depends on it"
        ]

    def _tables(self, long: bool) -> list[Table]:
        """The results come first, then χ² with the warnings, then how they were made, and last the long tables."""
        fitted, result = self._fitted, self.result
        tables = [Table("", notes=self._context())]
        tables += [section._results() for section in self._sections if section.quantities]
        tables.append(fit_tables.goodness(result, [*result.warnings, *self._of_data]))
        tables.append(fit_tables.parameters(result, has_spacing=fitted.spacing is not None))
        tables.append(fit_tables.untaken(fitted))
        if fitted.spacing:
            tables.append(fit_tables.units(fitted))
        notes = [*result._on_data(), *(self._on_scalars() if fitted.spacing else [])]
        tables.append(Table("", notes=notes))
        tables = [table for table in tables if table.rows or table.notes]
        if not long:
            has_curves = any(section.form_factors for section in self._sections)
            return [*tables, hint_at_long("the form factors and the data" if has_curves else "the data")]
        curves = [table for section in self._sections for table in section._curve_tables()]
        return [*tables, *curves, *fit_tables.data(fitted)]

    def _physical_json(self) -> dict[str, object]:
        """The ensembles and the levels in GeV and fm. The poles and form factors have entries of their own."""
        fitted = self._fitted
        return {
            "ensembles": [
                {"name": name, "a": a._as_json(), "L": L._as_json(), "sides": [side._as_json() for side in sides]}
                for name, a, L, sides in fit_tables.sizes(fitted)
            ],
            "matches": [match._asdict() | {"unit": "GeV"} for match in fit_tables.converted_matches(fitted)],
            "untaken": [level._asdict() | {"unit": "GeV"} for level in fit_tables.converted_untaken(fitted)],
            "scalar_dimension": fitted.scalar_dimension,
        }

    def _as_json(self) -> dict[str, object]:
        """The entries that a report adds to the JSON of its result."""
        poles = [section._as_json() for section in self.poles]
        return {
            "warnings": self.warnings,
            "poles": poles,
            "timelike": self.timelike._as_json(),
            "spacing": self.spacing,
            "spacing_error": self.spacing_error,
            "physical": self._physical_json() if self._fitted.spacing else None,
            "constants": self.constants,
        }


def wave_name(wave: Wave, channels: Channels) -> str:
    """A wave in words, with the name of its channel if that has one."""
    name = channels[wave.channel].name
    return str(wave) if name is None else f"{name} {wave.term}"


def _by_name(curves: Sequence[Curve]) -> dict[str, Curve]:
    """The curves by their names. Unnamed channels give their curves one name, so a repeated one gets its number."""
    all_names = [curve.name for curve in curves]
    return {x.name if all_names.count(x.name) == 1 else f"{x.name} {n}": x for n, x in enumerate(curves)}


def _outside_formalism(ensemble: Ensemble, pole: Pole) -> list[str]:
    """Warnings of a pole below an exchange cut or above an inelastic threshold, of which the model knows nothing."""
    channels = tuple(ensemble.central_box.channels[wave.channel] for wave in pole.waves)
    mass = {f"the pole at {float(pole.mass):.6g}": float(pole.mass)}
    return below_cut(channels, mass, ensemble.exchange) + above_inelastic(mass, ensemble.inelastic)


def _section(fitted: Fitted, title: str, contents: FormFactors, pole: PoleEstimate | None) -> Section:
    spacing, spacing_error = fitted.spacing or (None, 0.0)
    meanings = {meaning.symbol.text: meaning for meaning in contents.estimates}
    curves = _by_name(contents.curves)
    return Section(title, contents.quantities, curves, pole, spacing, contents.caveats, spacing_error, meanings)


def _of_pole(fitted: Fitted, estimate: PoleEstimate, capture: bool) -> Section:
    """The section of one pole: its mass, width and couplings and, if it is a state, its form factors."""
    pole = estimate.pole
    waves = [wave_name(wave, fitted.shown.box.channels) for wave in pole.waves]
    title = f"pole of {', '.join(waves)} on sheet {pole.sheet}"
    if len(pole.signs) > 1:
        title += f", signs of Im q ({', '.join('+' if sign > 0 else '-' for sign in pole.signs)})"
    if pole.flaw:
        title += f"\n  warning: this is no state, and has no form factors. It is {pole.flaw}"

    keys = [names.COUPLING] if len(waves) == 1 else [names.followed_by(names.COUPLING, wave) for wave in waves]
    moduli, errors = estimate.moduli
    couplings = dict(zip(keys, map(Estimate, moduli, errors), strict=True))
    form_factors = FormFactors({}, []) if pole.flaw else of_pole(fitted, pole, capture)
    estimates = {names.MASS: estimate.mass, names.WIDTH: estimate.width, **couplings, **form_factors.estimates}
    warnings = [*_outside_formalism(fitted.shown, pole), *form_factors.caveats.warnings]
    caveats = form_factors.caveats._replace(warnings=warnings)
    return _section(fitted, title, FormFactors(estimates, form_factors.curves, caveats), estimate)


def report_of(fitted: Fitted, poles: Sequence[PoleEstimate], *, capture: bool, long: bool) -> Report:
    """The report of a fit with these poles. The warnings that the fit has not already issued are issued here."""
    sections = [_of_pole(fitted, pole, capture) for pole in poles]
    of_timelike = _section(fitted, "timelike form factor", timelike(fitted), None)
    spacing, spacing_error = fitted.spacing or (None, 0.0)
    of_data = tuple(out_of_range(fitted))
    report = Report(fitted.result, sections, of_timelike, spacing, fitted, of_data, spacing_error, long)
    for message in report._own_warnings:
        warn(message)
    return report
