"""Several models of the same data: their weights by Akaike's criterion, and averages over them (arXiv:2008.01069)."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jaxff._runtime.types import Array
from jaxff._version import __version__
from jaxff.fitting._estimate import Estimate
from jaxff.fitting._parameters import Parameters
from jaxff.fitting._results.form_factor_tables import Curve
from jaxff.fitting._results.pole_errors import PoleEstimate
from jaxff.fitting._results.report import Report, Section
from jaxff.fitting._results.result import Result
from jaxff.fitting._results.same_data import data_left_out
from jaxff.fitting._results.stored_noise import noise_in
from jaxff.fitting._wording import some


@dataclass(frozen=True, eq=False, repr=False)
class AveragedPole:
    """One pole, as several models have it.

    Attributes:
        members: The `PoleEstimate` of each model that has it.
        weight: Of those models together. The averages are over them alone.
        quantities: "mass", "width" and whatever else all their reports give, by name.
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

    def __repr__(self) -> str:
        title = f"{self._title}: in {', '.join(self.members)}, of weight {self.weight:.3f}"
        return str(Section(title, self.quantities, self.form_factors, None, None))

    def _as_json(self) -> dict[str, object]:
        averages = Section(self._title, self.quantities, self.form_factors, None, None)._as_json()
        return {"title": self._title, "models": list(self.members), "weight": self.weight, **averages}


def _averaged(estimates: Sequence[Estimate], weights: np.ndarray) -> Estimate:
    """The variance is the mean of the models' own, plus that of their values."""
    if len({np.shape(estimate.value) for estimate in estimates}) > 1:
        raise ValueError("the estimates have different shapes: give the same quantity for each model")
    values = np.array([estimate.value for estimate in estimates])
    errors = np.array([estimate.error for estimate in estimates])
    mean = np.tensordot(weights, values, 1)
    real, imaginary = (
        np.sqrt(np.tensordot(weights, part(errors) ** 2 + part(values - mean) ** 2, 1)) for part in (np.real, np.imag)
    )
    return Estimate(mean[()], (real + 1j * imaginary if np.iscomplexobj(values) else real)[()])


def _distance(first: PoleEstimate, second: PoleEstimate, span: float) -> float:
    """In units of how far apart one state may lie in two models; infinite for other quantum numbers or sheets."""
    kinds = [(own.pole.waves[0].j, own.pole.l % 2, own.pole.sheet, tuple(own.pole.signs)) for own in (first, second)]
    if kinds[0] != kinds[1]:
        return np.inf
    errors = np.nan_to_num(np.hypot(abs(first.e.error), abs(second.e.error)))
    widths = (abs(first.width.value) + abs(second.width.value)) / 2
    return float(abs(first.e.value - second.e.value) / (4 * errors + widths / 2 + span / 20))


def _matched(sections: Mapping[str, Sequence[Section]], span: float) -> list[dict[str, Section]]:
    """Each model in turn gives its poles to the nearest groups, at most one to each, and the rest start new ones."""
    groups: list[dict[str, Section]] = []
    leaders: list[PoleEstimate] = []
    for name, own in sections.items():
        states = {n: section.pole for n, section in enumerate(own) if section.pole and not section.pole.pole.flaw}
        pairs = sorted((_distance(x, pole, span), k, n) for k, x in enumerate(leaders) for n, pole in states.items())
        for distance, k, n in pairs:
            if distance < 1 and name not in groups[k] and n in states:
                groups[k][name] = own[n]
                del states[n]
        groups += [{name: own[n]} for n in states]
        leaders += states.values()
    return groups


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` gives. It prints as `jaxff compare` does.

    Attributes:
        results: By name.
        left_out: How many data each fit lacks, of those that any has.
        aic: The χ²_eff of `compare` + 2 × (free parameters + left_out).
        weights: ∝ exp(−AIC/2), with the sum 1.
        reports: Those that were given in place of results.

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

    def _among(self, estimates: Mapping[str, Estimate]) -> Estimate:
        aic = np.array([self.aic[name] for name in estimates])
        weights = np.exp((aic.min() - aic) / 2)
        return _averaged([Estimate(*pair) for pair in estimates.values()], weights / weights.sum())

    def _check_names(self, given: Mapping[str, object]) -> None:
        if not isinstance(given, Mapping) or set(given) != set(self.results):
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
        """The averages of what all these sections hold."""
        first, *others = sections.values()
        quantities = {
            key: self._among({name: own.quantities[key] for name, own in sections.items()})
            for key in first.quantities
            if all(key in own.quantities for own in others)
        }
        curves = {}
        for key, curve in first.form_factors.items():
            if all(key in own.form_factors and np.array_equal(own.form_factors[key].x, curve.x) for own in others):
                y = self._among({name: own.form_factors[key].y for name, own in sections.items()})
                curves[key] = curve._replace(y=y, points=[])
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
            sections = {name: list(map(_bare_section, own)) for name, own in found.items()}
        elif set(self.reports) == set(self.results):
            sections = {name: report.poles for name, report in self.reports.items()}
        else:
            raise ValueError("poles need more than results: give {name: analysis.poles(result)}, or compare reports")
        span = np.ptp([match.e for result in self.results.values() for match in result.matches] or [0.0])
        averaged = []
        for group in _matched({name: sections[name] for name in sorted(sections, key=self.aic.__getitem__)}, span):
            members = {name: section.pole for name, section in group.items() if section.pole}
            weight = sum(self.weights[name] for name in group)
            averaged.append(AveragedPole(members, weight, *self._shared(group), next(iter(group.values())).title))
        return sorted(averaged, key=lambda pole: pole.quantities["mass"].value)

    def _timelike(self) -> Section:
        averages = self._shared({name: report.timelike for name, report in self.reports.items()})
        return Section("timelike form factor", *averages, None, None)

    def _rows(self) -> Iterator[dict[str, object]]:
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
        found = {
            "format": "jaxff comparison",
            "format_version": 1,
            "jaxff_version": __version__,
            "models": [*self._rows()],
        }
        if set(self.reports) != set(self.results):
            return {**found}
        return {**found, "poles": [pole._as_json() for pole in self.poles()], "timelike": self._timelike()._as_json()}

    def __repr__(self) -> str:
        width = max(map(len, ["model", *self.results]))
        lines = [
            f"{'model':<{width}}  {'chi2':>9}  {'dof':>4}  {'p':>5}  {'chi2_eff':>9}  left out  {'AIC':>9}  weight"
        ]
        for name, result in self.results.items():
            lines.append(
                f"{name:<{width}}  {result.chi2:9.2f}  {result.dof:4}  {result.p_value:5.3f}  "
                f"{_effective_chi2(name, result):9.2f}  {self.left_out[name]:8}  "
                f"{self.aic[name]:9.2f}  {self.weights[name]:6.3f}" + "  (has warnings)" * bool(result.warnings)
            )
        lines.append("chi2_eff leaves out the priors, and allows for the noise of the covariance")
        if any(result.svd_modes for result in self.results.values()):
            lines.append("note: an SVD cut has raised modes, so the weights are only a guide")
        parts: list[object] = ["\n".join(lines)]
        if set(self.reports) == set(self.results):
            parts += [*self.poles(), *filter(lambda section: section.form_factors, [self._timelike()])]
        return "\n\n".join(map(str, parts))


def _bare_section(found: PoleEstimate) -> Section:
    title = f"pole of {', '.join(map(str, found.pole.waves))} on sheet {found.pole.sheet}"
    return Section(title, {"mass": found.mass, "width": found.width}, {}, found, None)


def _effective_chi2(name: str, result: Result) -> float:
    parts = noise_in(result)
    if hopeless := [part.cause for part in parts if np.isnan(part.effective_chi2)]:
        raise ValueError(
            f"the covariance of {name} is too noisy to weigh models ({hopeless[0]}): use more bins, or fewer data"
        )
    return sum(part.effective_chi2 for part in parts)


def compare(results: Mapping[str, Result | Report]) -> Comparison:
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

    Returns:
        A `Comparison`.

    Example::

        >>> weights = fitting.compare({"free": result, "prior": analysis.fit(priors={"coupling": (6.2, 0.1)})}).weights
        >>> print(f"{weights['free']:.3f}")
        0.591
    """
    is_dict = isinstance(results, Mapping) and all(isinstance(name, str) for name in results)
    if not is_dict or not results or not all(isinstance(own, Result | Report) for own in results.values()):
        raise TypeError("give a dict from names to the results of fits, or to their reports")
    fits = {name: own.result if isinstance(own, Report) else own for name, own in results.items()}
    left_out = data_left_out(fits)
    aic = {
        name: _effective_chi2(name, fit) + 2 * (len(fit.names) - len(fit.fixed) + left_out[name])
        for name, fit in fits.items()
    }
    weights = np.exp((min(aic.values()) - np.array(list(aic.values()))) / 2)
    reports = {name: own for name, own in results.items() if isinstance(own, Report)}
    return Comparison(fits, left_out, aic, dict(zip(fits, (weights / weights.sum()).tolist(), strict=True)), reports)
