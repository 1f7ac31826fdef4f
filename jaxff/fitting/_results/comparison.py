"""Several models of the same data: their weights by Akaike's criterion, and averages over them (arXiv:2008.01069).

Model i has the weight w_i ∝ exp(−AIC_i/2), with AIC = χ²_eff + 2 (free parameters + data left out). A datum that is
left out costs as much as a parameter, since leaving it out is the same as giving it a parameter of its own. χ²_eff
allows for the noise of the covariance, and is derived in noise.py. A quantity x_i ± σ_i then has

    x̄ = Σ w_i x_i,        σ² = Σ w_i σ_i² + Σ w_i (x_i − x̄)²,

where the second sum is the systematic error from the choice of the model.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jaxff._data.units import Spacing, SpacingLike, checked_spacing
from jaxff._runtime.types import Array
from jaxff._scattering.poles import Pole
from jaxff._version import __version__
from jaxff.fitting._estimate import Estimate
from jaxff.fitting._parameters import Parameters
from jaxff.fitting._results.curves import Curve
from jaxff.fitting._results.fit_tables import CHI2, P_VALUE, on_spacing
from jaxff.fitting._results.formats import FORMAT_VERSION, Tabulated
from jaxff.fitting._results.names import MASS, WIDTH
from jaxff.fitting._results.pole_errors import PoleEstimate
from jaxff.fitting._results.report import Report
from jaxff.fitting._results.result import Result
from jaxff.fitting._results.same_data import data_left_out
from jaxff.fitting._results.section import Section
from jaxff.fitting._results.stored_noise import noise_in
from jaxff.fitting._results.tables import Cell, Figure, Heading, Meaning, Symbol, Table, hint_at_long
from jaxff.fitting._wording import some


@dataclass(frozen=True, eq=False, repr=False)
class AveragedPole(Tabulated):
    """One pole, as several models have it.

    Attributes:
        members: The `PoleEstimate` of each model that has it.
        weight: Of those models together. The averages are over them alone.
        quantities: "mass", "width" and whatever else all their reports give, by name and in lattice units.
        form_factors: The tables that all their reports share, by name.

    Example::

        >>> (averaged,) = fitting.compare({"free": report, "the same": report}).poles()
        >>> print(f"{averaged.weight:.1f}", averaged.quantities["mass"])
        1.0 2.7808(39)
    """

    members: dict[str, PoleEstimate]
    weight: float
    quantities: dict[str, Estimate]
    form_factors: dict[str, Curve]
    _title: str
    _spacing: Spacing | None = None
    _meanings: Mapping[str, Meaning] | None = None  # of the quantities

    @property
    def _section(self) -> Section:
        title = f"{self._title}: in {', '.join(self.members)}, of weight {self.weight:.3f}"
        return _of_averages(title, self.quantities, self.form_factors, self._meanings, self._spacing)

    @property
    def physical_quantities(self) -> dict[str, Estimate]:
        """As for `Section`. The models share the spacing, so its error is added once, after the average."""
        return self._section.physical_quantities

    @property
    def physical_form_factors(self) -> dict[str, Curve]:
        """As for `Section`."""
        return self._section.physical_form_factors

    def _tables(self, long: bool) -> list[Table]:
        return self._section._tables(long)

    def _as_json(self) -> dict[str, object]:
        return {"title": self._title, "models": list(self.members), "weight": self.weight, **self._section._as_json()}


def _of_averages(
    title: str,
    quantities: dict[str, Estimate],
    curves: dict[str, Curve],
    meanings: Mapping[str, Meaning] | None,
    spacing: Spacing | None,
) -> Section:
    value, error = spacing or (None, 0.0)
    return Section(title, quantities, curves, None, value, spacing_error=error, _meanings=meanings)


def _akaike_weights(aic: np.ndarray) -> np.ndarray:
    """w ∝ exp(−AIC/2), with the sum 1. The lowest AIC is subtracted so that not all of them can underflow."""
    weights = np.exp((aic.min() - aic) / 2)
    return weights / weights.sum()


def _averaged(estimates: Sequence[Estimate], weights: np.ndarray) -> Estimate:
    """x̄ = Σ w x and σ² = Σ w (σ² + (x − x̄)²). The real and the imaginary part each have an error of their own."""
    if len({np.shape(estimate.value) for estimate in estimates}) > 1:
        raise ValueError("the estimates have different shapes: give the same quantity for each model")
    values = np.array([estimate.value for estimate in estimates])  # (models, …)
    errors = np.array([estimate.error for estimate in estimates])
    mean = np.tensordot(weights, values, 1)
    offsets = values - mean
    error = np.sqrt(np.tensordot(weights, errors.real**2 + offsets.real**2, 1))
    if np.iscomplexobj(values):
        error = error + 1j * np.sqrt(np.tensordot(weights, errors.imag**2 + offsets.imag**2, 1))
    return Estimate(mean[()], error[()])


def _quantum_numbers_and_sheet(pole: Pole) -> tuple[object, ...]:
    return pole.waves[0].j, pole.l % 2, pole.sheet, tuple(pole.signs)


def _distance(first: PoleEstimate, second: PoleEstimate, data_range: float) -> float:
    """The distance of two models' poles, in units of how far apart they may lie and still be one state.

    That unit is four combined errors, half the mean width and a twentieth of the range of the measured energies.
    Poles of other quantum numbers or sheets are infinitely far apart.
    """
    if _quantum_numbers_and_sheet(first.pole) != _quantum_numbers_and_sheet(second.pole):
        return np.inf
    combined_error = np.nan_to_num(np.hypot(abs(first.e.error), abs(second.e.error)))
    mean_width = (abs(first.width.value) + abs(second.width.value)) / 2
    tolerance = 4 * combined_error + mean_width / 2 + data_range / 20
    return float(abs(first.e.value - second.e.value) / tolerance)


def _matched(sections: Mapping[str, Sequence[Section]], data_range: float) -> list[dict[str, Section]]:
    """The poles of all models in groups, each of which is one state and has its sections by the model's name.

    Each model in turn gives its poles to the nearest groups, at most one to each, and the rest start new ones.
    """
    groups: list[dict[str, Section]] = []
    founders: list[PoleEstimate] = []  # the pole that started each group, from which distances are measured
    for name, of_model in sections.items():
        unmatched = {
            n: section.pole for n, section in enumerate(of_model) if section.pole and not section.pole.pole.flaw
        }
        candidates = [
            (_distance(founder, pole, data_range), group, n)
            for group, founder in enumerate(founders)
            for n, pole in unmatched.items()
        ]
        for distance, group, n in sorted(candidates):
            if distance < 1 and name not in groups[group] and n in unmatched:
                groups[group][name] = of_model[n]
                del unmatched[n]
        groups += [{name: of_model[n]} for n in unmatched]
        founders += unmatched.values()
    return groups


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Tabulated):
    """What `compare` gives. It prints as `jaxff compare` does, and has the same formats as a `Report`.

    Attributes:
        results: By name.
        left_out: How many data each fit lacks, of those that any has.
        aic: The χ²_eff of `compare` + 2 × (free parameters + left_out).
        weights: ∝ exp(−AIC/2), with the sum 1.
        reports: Those that were given in place of results.
        spacing, spacing_error: The lattice spacing in fm, or None; and its error.
        long: Whether it prints the tables of the averaged form factors too.

    Example::

        >>> comparison = fitting.compare({"plain": result, "prior": analysis.fit(priors={"coupling": (6, 0.1)})})
        >>> print(comparison.average({name: fit["mass"] for name, fit in comparison.results.items()}))
        2.8016(43)
    """

    results: dict[str, Result]
    left_out: dict[str, int]
    aic: dict[str, float]
    weights: dict[str, float]
    reports: dict[str, Report]
    spacing: float | None = None
    spacing_error: float = 0.0
    long: bool = False
    _stamp = f"jaxff comparison report, format version {FORMAT_VERSION}"

    @property
    def _spacing(self) -> Spacing | None:
        return None if self.spacing is None else Spacing(self.spacing, self.spacing_error)

    @property
    def _has_all_reports(self) -> bool:
        return set(self.reports) == set(self.results)

    def _among(self, estimates: Mapping[str, Estimate]) -> Estimate:
        """The average over the models that have an estimate, with the weights normalised among those."""
        weights = _akaike_weights(np.array([self.aic[name] for name in estimates]))
        return _averaged([Estimate(*pair) for pair in estimates.values()], weights)

    def _check_names(self, by_model: Mapping[str, object]) -> None:
        if not isinstance(by_model, Mapping) or set(by_model) != set(self.results):
            raise ValueError(f"give a dict with an entry for each of the models {some(self.results, 12)}")

    def average(self, estimates: Mapping[str, Estimate]) -> Estimate:
        """The weighted mean of one quantity, from its estimate in each model. Their scatter is part of the error.

        Args:
            estimates: An `Estimate` for each model, by its name.
        """
        self._check_names(estimates)
        return self._among(estimates)

    def derive(self, functions: Mapping[str, Callable[[Parameters], Array]]) -> Estimate:
        """The `average` of `Result.derive`.

        Args:
            functions: A function of the parameters for each model, by its name.
        """
        self._check_names(functions)
        return self._among({name: self.results[name].derive(function) for name, function in functions.items()})

    def _shared(self, sections: Mapping[str, Section]) -> tuple[dict[str, Estimate], dict[str, Curve]]:
        """The averages of the quantities that all these sections hold, and of the curves that all hold on one grid."""
        first, *others = sections.values()
        quantities = {}
        for key in first.quantities:
            if all(key in other.quantities for other in others):
                quantities[key] = self._among({name: section.quantities[key] for name, section in sections.items()})
        curves = {}
        for key, curve in first.form_factors.items():
            if all(
                key in other.form_factors and np.array_equal(other.form_factors[key].x, curve.x) for other in others
            ):
                y = self._among({name: section.form_factors[key].y for name, section in sections.items()})
                of_models = [section.form_factors[key].measured for section in sections.values()]
                measured = np.unique(np.concatenate([np.zeros(0), *(x for x in of_models if x is not None)]))
                curves[key] = curve._replace(y=y, points=[], measured=measured)
        return quantities, curves

    def poles(self, found: Mapping[str, Sequence[PoleEstimate]] | None = None) -> list[AveragedPole]:
        """Match the poles of the models, and average them.

        Two are one state if they share j, parity and sheet, and lie within four errors, half a width and a twentieth of
        the data's range. A pole that is no state is left out.

        Args:
            found: What `Analysis.poles` gives for each model, by its name. Reports need none.

        Returns:
            A list of `AveragedPole`s.
        """
        if found is not None:
            self._check_names(found)
            sections = {name: list(map(_bare_section, poles)) for name, poles in found.items()}
        elif self._has_all_reports:
            sections = {name: report.poles for name, report in self.reports.items()}
        else:
            raise ValueError("poles need more than results: give {name: analysis.poles(result)}, or compare reports")
        energies = [match.e for result in self.results.values() for match in result.matches]
        data_range = np.ptp(energies or [0.0])
        # The best model goes first, so that its poles found the groups and give them their titles.
        best_first = {name: sections[name] for name in sorted(sections, key=self.aic.__getitem__)}

        averaged = []
        for group in _matched(best_first, data_range):
            members = {name: section.pole for name, section in group.items() if section.pole}
            weight = sum(self.weights[name] for name in group)
            quantities, curves = self._shared(group)
            best = next(iter(group.values()))
            averaged.append(
                AveragedPole(members, weight, quantities, curves, best.title, self._spacing, best._meanings)
            )
        return sorted(averaged, key=lambda pole: pole.quantities["mass"].value)

    def _timelike(self) -> Section:
        """The average of the reports' timelike form factors."""
        averages = self._shared({name: report.timelike for name, report in self.reports.items()})
        meanings = next(iter(self.reports.values())).timelike._meanings
        return _of_averages("timelike form factor", *averages, meanings, self._spacing)

    def _rows(self) -> Iterator[dict[str, object]]:
        """The entry of each model in the JSON file."""
        for name, result in self.results.items():
            yield {
                "name": name,
                **{key: getattr(result, key) for key in ("chi2", "data_chi2", "dof", "p_value", "warnings")},
                "effective_chi2": _effective_chi2(name, result),
                "left_out": self.left_out[name],
                "aic": self.aic[name],
                "weight": self.weights[name],
                "parameters": {key: result[key]._as_json() for key in result.names},
                "record": dict(result.record),
            }

    def _as_json(self) -> dict[str, object]:
        document: dict[str, object] = {
            "format": "jaxff comparison",
            "format_version": 1,
            "jaxff_version": __version__,
            "models": [*self._rows()],
            "spacing": self.spacing,
            "spacing_error": self.spacing_error,
        }
        if self._has_all_reports:
            document["poles"] = [pole._as_json() for pole in self.poles()]
            document["timelike"] = self._timelike()._as_json()
        return document

    def _weights(self) -> Table:
        """The table of the models, with the warnings of each below it."""
        effective = Symbol("chi2_eff", r"\chi^2_\mathrm{eff}")
        columns: list[str | Symbol] = ["model", CHI2, "dof", P_VALUE, effective, "left out", "AIC", "weight"]
        formats = (".2f", "d", ".3f", ".2f", "d", ".2f", ".3f")
        rows: list[list[Cell]] = []
        notes = ["chi2_eff leaves out the priors, and allows for the noise of the covariance"]
        if any(result.svd_modes for result in self.results.values()):
            notes.append("note: an SVD cut has raised modes, so the weights are only a guide")
        for name, result in self.results.items():
            of_fit = result.chi2, result.dof, result.p_value, _effective_chi2(name, result)
            numbers = *of_fit, self.left_out[name], self.aic[name], self.weights[name]
            rows.append([name, *map(Figure, numbers, formats)])
            notes += [f"warning: {name}: {message}" for message in self.reports.get(name, result).warnings]
        return Table("models", list(map(Heading, columns)), rows, notes)

    def _tables(self, long: bool) -> list[Table]:
        sections = [*(pole._section for pole in self.poles()), self._timelike()] if self._has_all_reports else []
        tables = [section._results() for section in sections if section.quantities]
        tables.append(self._weights())
        notes: list[str] = []
        if sections and self._spacing:
            notes += on_spacing(self._spacing)
            notes += dict.fromkeys(note for report in self.reports.values() for note in report._on_scalars())
        elif sections and any(report.spacing for report in self.reports.values()):
            notes.append("note: the reports have different spacings, so all is in lattice units: give compare one")
        curves = [table for section in sections for table in section._curve_tables()]
        if notes:
            tables.append(Table("", notes=notes))
        return [*tables, hint_at_long("the form factors")] if curves and not long else tables + curves


def _bare_section(estimate: PoleEstimate) -> Section:
    """The section of a pole that comes without a report, and so has only its mass and width."""
    title = f"pole of {', '.join(map(str, estimate.pole.waves))} on sheet {estimate.pole.sheet}"
    quantities = {"mass": estimate.mass, "width": estimate.width}
    return Section(title, quantities, {}, estimate, None, _meanings={"mass": MASS, "width": WIDTH})


def _effective_chi2(name: str, result: Result) -> float:
    """χ²_eff of one model, which is the sum over its ensembles."""
    noises = noise_in(result)
    if hopeless := [noise.cause for noise in noises if np.isnan(noise.effective_chi2)]:
        raise ValueError(
            f"the covariance of {name} is too noisy to weigh models ({hopeless[0]}): use more bins, or fewer data"
        )
    return sum(noise.effective_chi2 for noise in noises)


def _common_spacing(reports: Mapping[str, Report]) -> Spacing | None:
    """The spacing of those reports that have one, if they agree on it."""
    spacings = {report._fitted.spacing for report in reports.values()} - {None}
    return spacings.pop() if len(spacings) == 1 else None


def compare(
    results: Mapping[str, Result | Report], *, spacing: SpacingLike | None = None, long: bool | None = None
) -> Comparison:
    r"""Weigh several fits of the same data.

    $$ w \propto e^{-\mathrm{AIC}/2}, \qquad \mathrm{AIC} = \sum_\text{ensembles} \chi^2_\text{eff} + 2 \, (\text{free
    parameters} + \text{data left out}) $$

    $$ \chi^2_\text{eff} = k + m \left[ \ln(1 + \chi^2/\nu) - \psi((\nu + 1)/2) + \psi(m/2) \right], \qquad m = \nu - k
    + 1 $$

    Here χ² is that of an ensemble's data, without the priors (arXiv:2208.14983). The fit leaves k of their degrees of
    freedom, their covariance has ν = bins − 1, and ψ is the digamma function. With an exact covariance, χ²_eff is χ².
    Fits that differ in a datum, in its covariance or in `svd_cut` are refused.

    Args:
        results: By name. With reports in their place, poles and form factors are matched and averaged too.
        spacing: The lattice spacing a in fm, or (a, its error), for averages in GeV and fm; by default the reports'.
        long: Whether to print the tables of the averaged form factors; by default as the reports do.

    Returns:
        A `Comparison`.

    Example::

        >>> weights = fitting.compare({"free": result, "prior": analysis.fit(priors={"coupling": (6.2, 0.1)})}).weights
        >>> print(f"{weights['free']:.3f}")
        0.591
    """
    is_dict = isinstance(results, Mapping) and all(isinstance(name, str) for name in results)
    if not is_dict or not results or not all(isinstance(entry, Result | Report) for entry in results.values()):
        raise TypeError("give a dict from names to the results of fits, or to their reports")
    reports = {name: entry for name, entry in results.items() if isinstance(entry, Report)}
    fits = {name: entry.result if isinstance(entry, Report) else entry for name, entry in results.items()}

    left_out = data_left_out(fits)
    aic = {}
    for name, fit in fits.items():
        free_parameters = len(fit.names) - len(fit.fixed)
        aic[name] = _effective_chi2(name, fit) + 2 * (free_parameters + left_out[name])
    weights = _akaike_weights(np.array(list(aic.values())))
    by_name = dict(zip(fits, weights.tolist(), strict=True))
    value, error = (_common_spacing(reports) if spacing is None else checked_spacing(spacing)) or (None, 0.0)
    long = any(report.long for report in reports.values()) if long is None else long
    return Comparison(fits, left_out, aic, by_name, reports, value, error, long)
