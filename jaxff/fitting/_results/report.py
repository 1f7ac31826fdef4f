"""What follows from a fit, as an object that prints."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

from jaxff._data.ensemble import Ensemble, named_columns
from jaxff._form_factors.multipoles import LITERATURE
from jaxff._runtime.process import warn
from jaxff._scattering.channels import Channels, Wave
from jaxff._scattering.poles import Pole
from jaxff._scattering.validity import above_inelastic, below_cut
from jaxff.fitting._estimate import Estimate
from jaxff.fitting._results.caveats import Caveats
from jaxff.fitting._results.fitted import Fitted, out_of_range
from jaxff.fitting._results.form_factor_tables import Curve, FormFactors, of_pole, timelike
from jaxff.fitting._results.pole_errors import PoleEstimate
from jaxff.fitting._results.result import Result

_ROWS = 20  # a table of more has only some of them printed
Entry = TypeVar("Entry")


def _printed(entries: Mapping[str, Entry]) -> dict[str, Entry]:
    """The entries that a report prints: all but "axial" and "scalar", if the usual ones of j = ½ stand beside them."""

    def has_usual_form(name: str) -> bool:
        return any(ours in name and name.replace(ours, usual) in entries for ours, usual in LITERATURE.items())

    return {name: entry for name, entry in entries.items() if not has_usual_form(name)}


def _physical(name: str, estimate: Estimate, spacing: float | None) -> dict[str, Estimate]:
    """A mass or a width in MeV, or a squared radius in fm², under its unit. It is empty for all else, or no spacing."""
    if spacing and name in ("mass", "width"):
        return {"MeV": estimate.in_mev(spacing)}
    if spacing and name.startswith(("<r^2>", "-6 ")):
        return {"fm^2": estimate.in_fm2(spacing)}
    return {}


@dataclass(frozen=True, eq=False, repr=False)
class Section:
    """One part of a `Report`: a pole, or the timelike form factors.

    Attributes:
        title: As it is printed.
        quantities: Estimates by name, such as "mass", "width", "charge(0)" and "<r^2> charge".
        form_factors: Tables by name. Each has `x` (Q² or E*, as `against` says), the estimate `y`, and the data
            `points` that each fix one value.
        pole: What `Analysis.poles` gives of it; None for the timelike section.
        spacing: The lattice spacing in fm, or None.

    Example::

        >>> print(*report.poles[0].quantities, sep=", ")
        mass, width, |coupling|
    """

    title: str
    quantities: dict[str, Estimate]
    form_factors: dict[str, Curve]
    pole: PoleEstimate | None
    spacing: float | None
    _caveats: Caveats = Caveats({}, {}, [])

    @property
    def held_at_zero(self) -> dict[str, list[str]]:
        """For each of `quantities`, the terms of A that it depends on and that the fit held at 0, if there are any."""
        return dict(self._caveats.held_at_zero)

    def __repr__(self) -> str:
        quantities = _printed(self.quantities)
        width = max([14, *map(len, quantities)])
        lines = [self.title]
        for name, value in quantities.items():
            converted = "".join(f"  =  {x} {unit}" for unit, x in _physical(name, value, self.spacing).items())
            lines.append(f"  {name:<{width}} {value._described()}{converted}")
        lines += self._caveats.lines(quantities, width)
        for curve in _printed(self.form_factors).values():
            lines += ["", f"  {'Q^2' if curve.against == 'Q2' else 'E*':>10}  {curve.name}"]
            stride = max(1, len(curve.x) // _ROWS)
            for n in range(0, len(curve.x), stride):
                lines.append(f"  {curve.x[n]:>10.5g}  {Estimate(curve.y.value[n], curve.y.error[n])}")
        return "\n".join(lines)

    def _as_json(self) -> dict[str, object]:
        document: dict[str, object] = {}
        estimates = self.quantities
        if self.pole is not None:
            pole = self.pole.pole
            waves = [{"l": wave.l, "j": wave.j, "spin": wave.spin, "channel": wave.channel} for wave in pole.waves]
            document |= {"l": pole.l, "sheet": pole.sheet, "signs": pole.signs, "waves": waves}
            document |= {"acausal": bool(pole.acausal), "ghost": pole.ghost, "flaw": pole.flaw}
            document |= self._caveats._asdict()
            estimates = estimates | {"e": self.pole.e, "couplings": self.pole.couplings}
        for name, value in estimates.items():
            converted = {unit: x._as_json() for unit, x in _physical(name, value, self.spacing).items()}
            document[name] = value._as_json() | converted
        return document | {"form_factors": [curve.as_json() for curve in self.form_factors.values()]}


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What `Analysis.report` gives. It prints as `jaxff fit` does.

    Attributes:
        result: The fit.
        poles: A `Section` for each pole.
        timelike: The `Section` of the timelike form factors, which is empty if there is none.
        spacing: The lattice spacing in fm, or None.

    Example::

        >>> print(report.poles[0].quantities["width"])
        0.2209(48)
    """

    result: Result
    poles: list[Section]
    timelike: Section
    spacing: float | None
    _fitted: Fitted
    _of_data: tuple[str, ...] = ()  # warnings of elements outside the formalism's range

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

    def __repr__(self) -> str:
        paragraphs: list[object] = [self.result, *(f"warning: {message}" for message in self._of_data)]
        if self.constants:
            values = ", ".join(f"{name} = {x:g}" for name, x in self.constants.items())
            paragraphs.append(f"what follows is at {values}")
        paragraphs += self.poles
        if self.timelike.form_factors:
            paragraphs.append(self.timelike)
        if self.spacing:
            paragraphs.append(f"MeV and fm are for a = {self.spacing:g} fm, and leave out its error")
        return "\n\n".join(map(str, paragraphs))

    def _as_json(self) -> dict[str, object]:
        """The entries that a report adds to the JSON of its result."""
        poles = [section._as_json() for section in self.poles]
        return {
            "warnings": self.warnings,
            "poles": poles,
            "timelike": self.timelike._as_json(),
            "spacing": self.spacing,
            "constants": self.constants,
        }


def wave_name(wave: Wave, channels: Channels) -> str:
    """A wave in words, with the name of its channel if that has one."""
    name = channels[wave.channel].name
    return str(wave) if name is None else f"{name} {wave.term}"


def _by_name(curves: Sequence[Curve]) -> dict[str, Curve]:
    """The curves by their names. Unnamed channels give their curves one name, so a repeated one gets its number."""
    names = [curve.name for curve in curves]
    return {x.name if names.count(x.name) == 1 else f"{x.name} {n}": x for n, x in enumerate(curves)}


def _outside_formalism(ensemble: Ensemble, pole: Pole) -> list[str]:
    """Warnings of a pole below an exchange cut or above an inelastic threshold, of which the model knows nothing."""
    channels = tuple(ensemble.central_box.channels[wave.channel] for wave in pole.waves)
    mass = {f"the pole at {float(pole.mass):.6g}": float(pole.mass)}
    return below_cut(channels, mass, ensemble.exchange) + above_inelastic(mass, ensemble.inelastic)


def _of_pole(fitted: Fitted, estimate: PoleEstimate, spacing: float | None, capture: bool) -> Section:
    """The section of one pole: its mass, width and couplings and, if it is a state, its form factors."""
    pole = estimate.pole
    names = [wave_name(wave, fitted.shown.box.channels) for wave in pole.waves]
    title = f"pole of {', '.join(names)} on sheet {pole.sheet}"
    if len(pole.signs) > 1:
        title += f", signs of Im q ({', '.join('+' if sign > 0 else '-' for sign in pole.signs)})"
    if pole.flaw:
        title += f"\n  warning: this is no state, and has no form factors. It is {pole.flaw}"

    keys = ["|coupling|"] if len(names) == 1 else [f"|coupling| {name}" for name in names]
    moduli, errors = estimate.moduli
    couplings = dict(zip(keys, map(Estimate, moduli, errors), strict=True))
    form_factors = FormFactors({}, []) if pole.flaw else of_pole(fitted, pole, capture)
    quantities = {"mass": estimate.mass, "width": estimate.width, **couplings, **form_factors.quantities}
    warnings = [*_outside_formalism(fitted.shown, pole), *form_factors.caveats.warnings]
    caveats = form_factors.caveats._replace(warnings=warnings)
    return Section(title, quantities, _by_name(form_factors.curves), estimate, spacing, caveats)


def report_of(fitted: Fitted, poles: Sequence[PoleEstimate], spacing: float | None, capture: bool = False) -> Report:
    """The report of a fit with these poles. The warnings that the fit has not already issued are issued here."""
    sections = [_of_pole(fitted, pole, spacing, capture) for pole in poles]
    quantities, curves, _ = timelike(fitted)
    of_timelike = Section("timelike form factor", quantities, _by_name(curves), None, spacing)
    report = Report(fitted.result, sections, of_timelike, spacing, fitted, tuple(out_of_range(fitted)))
    for message in report._own_warnings:
        warn(message)
    return report
