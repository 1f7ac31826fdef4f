"""One χ²: its data in every sample, its covariance and its predictions.

    χ² = |W (model − data)|²,     WᵀW = C⁻¹

A *source* is one independent set of samples: an ensemble, or the priors. So C has a block for each source. The central
fit and all refits use the same W.

A prediction rests on two kinds of discrete choice. The matching of the measured levels to the model's is *binding*:
the fit has to take it as it comes out. The signs of the states are a *convention*, which the data may follow or not.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxff._data.ensemble import Ensemble
from jaxff._data.samples import deviations
from jaxff._runtime.batching import take
from jaxff.fitting._solve.assembly import PlacedTerm, Terms
from jaxff.fitting._solve.covariance import schedule, whitening
from jaxff.fitting._solve.descent import DescentEnd, DescentRules, Status
from jaxff.fitting._solve.problems import Attempt, Minimum, Prediction, Problems
from jaxff.fitting._solve.reciprocals import Chart
from jaxff.fitting._solve.solver import minimise
from jaxff.fitting._tables import Memory
from jaxff.fitting._terms.elements import Elements
from jaxff.fitting._terms.levels import Levels
from jaxff.fitting._terms.spectra import WhichLevels
from jaxff.fitting._terms.term import Priors

_RUINED = 25.0  # the χ² for each level from which a joint fit has given up the levels for the matrix elements
_SAME_VALUE = 0.01  # Two predictions that agree within this fraction of each error rest on the same choices.


class LevelFit(NamedTuple):
    """The best fit to the levels alone so far, or the start if there is none."""

    x: np.ndarray  # (1, free parameters)
    chi2: float = np.inf  # of the levels and the priors


def _scattered(values: np.ndarray | float, places: np.ndarray, length: int) -> np.ndarray:
    """An array (..., length) that holds the values at these places, and is 0 elsewhere."""
    scattered = np.zeros((*np.shape(values)[:-1], length))
    scattered[..., places] = values
    return scattered


class Objective:
    """χ² of the data of the `terms`, followed by any `priors`. The parameters that are not `free` keep their `start`.

    Every x holds the free parameters alone, in the coordinates of the `chart`, and every Jacobian is in those too.

    Attributes:
        entries: Each term with its span among the data.
        sources: The samples of each source. `source_of` (data,) tells the source of each datum.
        data: The data (fits, data) of each fit in the `schedule`. Row 0 is the central fit.
        white: W, of the shape (data, data).
        errors: The square roots of the diagonal of C.
        raised: For each source, how many eigenvalues of its correlation matrix the SVD cut has raised.
        prior_places: The number of each prior's parameter, among all parameters.
    """

    def __init__(
        self,
        terms: Terms,
        priors: Priors | None,
        start: np.ndarray,
        free: np.ndarray,
        scales: np.ndarray,
        svd_cut: float,
        limit: int,
    ) -> None:
        self.terms = terms
        self.predictions = terms.predictions
        self.start = start
        self.free = free
        self.svd_cut = svd_cut
        self.limit = limit
        self._scales = scales
        self.chart = Chart(scales[free])
        self.level_fit = LevelFit(self.chart.coordinates(start[None, free]))
        self._priors = priors
        self.prior_places = np.zeros(0, int) if priors is None else priors.places

        # The priors are one more source, whose number follows those of the ensembles.
        ensembles = self.predictions.ensembles
        prior_entries = [] if priors is None else [PlacedTerm(priors, ensembles, "")]
        self.entries: list[PlacedTerm] = []
        self.labels: list[str] = []
        for entry in terms.entries + prior_entries:
            first = len(self.labels)
            self.labels += [entry.prefix + name for name in entry.term.names]
            self.entries.append(entry._replace(span=slice(first, len(self.labels))))
        lengths = [len(entry.term.names) for entry in self.entries]
        self._is_binding = np.repeat([entry.term.choice_is_binding for entry in self.entries], lengths)

        samples_by_number = {entry.source: entry.term.source for entry in self.entries}
        source_numbers = list(samples_by_number)
        self.sources = list(samples_by_number.values())
        self.source_of = np.repeat([source_numbers.index(entry.source) for entry in self.entries], lengths)

        self.schedule = schedule(self.sources)
        rows_of_source = dict(zip(source_numbers, self.schedule.rows.T, strict=True))
        self.data = np.concatenate([entry.term.data[rows_of_source[entry.source]] for entry in self.entries], axis=1)
        # An ensemble none of whose data are fitted stays in its central sample.
        central_rows = np.zeros(len(self.schedule.rows), int)
        self._sample_rows = np.column_stack([rows_of_source.get(n, central_rows) for n in range(ensembles)])

        # Each sample's prediction minus the central one, when last seen. It tells where to look for the levels.
        self._offsets = np.zeros(self.data.shape)
        for term, _, prefix, _ in self.entries:
            if isinstance(term, Elements):
                term.refuse_zeros(prefix)
        self.weigh(self.data - self.data[:1])

    def weigh(self, residuals: np.ndarray) -> None:
        """Set W and the errors from the scatter of the residuals (fits, data) over the fits of each source."""
        count = len(self.labels)
        self.white = np.zeros((count, count))
        self.errors = np.zeros(count)
        self.raised = np.zeros(len(self.sources), int)
        for n, (source, fits) in enumerate(zip(self.sources, self.schedule.spans, strict=True)):
            columns = np.flatnonzero(self.source_of == n)
            scatter = deviations(residuals[fits][:, columns], source.resampling)
            labels = [self.labels[column] for column in columns]
            is_sampled = source.resampling != "gaussian"
            block, self.raised[n] = whitening(scatter, labels, self.svd_cut, is_sampled)
            self.white[np.ix_(columns, columns)] = block
            self.errors[columns] = np.linalg.norm(scatter, axis=0)

    def reweigh(self, best: Minimum) -> None:
        """Take the covariance of data minus model at the best fit, as is needed if the model varies by sample."""
        self.weigh(self.data - self.in_every_sample(best).values)

    def all_parameters(self, x: np.ndarray) -> np.ndarray:
        """The values (problems, parameters) of the fixed and the free parameters, from the coordinates x."""
        parameters = np.tile(self.start, (len(x), 1))
        parameters[:, self.free] = self.chart.parameters(x)
        return parameters

    @property
    def has_conventions(self) -> bool:
        """Whether some data are matrix elements, which depend on the signs of the states."""
        return not all(entry.term.choice_is_binding for entry in self.entries)

    @property
    def varies_by_sample(self) -> bool:
        """Whether the prediction for given parameters differs between the samples, as it does if the masses do."""
        return any(entry.term.varies_by_sample for entry in self.entries)

    def of_levels(self) -> "Objective | None":
        """The χ² of the levels and priors alone, which is cheap and needs no signs; None if no levels are fitted."""
        if self.terms.search is None:
            return None
        if not self.has_conventions:
            return self
        return self._of(self.terms.of_levels())

    def with_levels_of(self, ensembles: Sequence[Ensemble]) -> "Objective":
        """The χ² of the levels and priors alone, if the columns of the ensembles had these other headings."""
        return self._of(self.terms.with_levels_of(ensembles))

    def _of(self, terms: Terms) -> "Objective":
        return Objective(terms, self._priors, self.start, self.free, self._scales, self.svd_cut, self.limit)

    def with_factors(self, factors: Mapping[int, np.ndarray]) -> "Objective":
        """The χ² with the same data and W, and with the model's elements as in `Predictions.with_factors`."""
        other = copy.copy(self)
        other.predictions = self.predictions.with_factors(factors)
        return other

    def level_spans(self) -> list[tuple[Levels, slice]]:
        """Each ensemble's levels, with their span among the data."""
        return [(entry.term, entry.span) for entry in self.entries if isinstance(entry.term, Levels)]

    def levels_in(self, values: np.ndarray) -> np.ndarray:
        """The levels among the values (problems, data), filled up to the shape (problems, ensembles, levels)."""
        ensembles, levels = self.predictions.ensembles, self.predictions.levels
        columns = self.predictions.datum_of_entry[: ensembles * levels]
        return values[:, columns].reshape(len(values), ensembles, levels)

    # The compiled program has its own order, so that it does not change with the priors or the fixed parameters. It
    # takes all parameters, and its data are the model's entries and then one prior for each parameter. The next three
    # methods translate to that order and back.

    def _on_device(
        self, problems: Problems, x: np.ndarray, guess: np.ndarray, memory: Memory, attempt: Attempt
    ) -> tuple[Minimum, np.ndarray]:
        """Run the compiled program from x. This is `Problems.on_device`."""
        predictions = self.predictions
        places = np.r_[predictions.entry_of_datum, predictions.entries + self.prior_places]
        rules = self._rules(problems, attempt, places)
        coordinates = np.tile(self.start, (len(x), 1))
        coordinates[:, self.free] = x
        data = _scattered(problems.data, places, predictions.entries + len(self.start))
        rows = self._sample_rows[problems.fits]
        starts = predictions.starts(coordinates, rows, self.levels_in(guess), memory, data)
        ends = predictions(rules, starts, progress=attempt.progress)
        return self._minimum(ends, rules), np.asarray(ends.pace.steps)

    def _rules(self, problems: Problems, attempt: Attempt, places: np.ndarray) -> DescentRules:
        """What the problems share, in the program's order. `places` tells where each datum stands in that order."""
        predictions = self.predictions
        parameters = len(self.start)
        entries = predictions.entry_of_datum
        measured = len(entries)
        white = np.zeros((predictions.entries, predictions.entries))
        white[np.ix_(entries, entries)] = problems.white[:measured, :measured]
        return predictions.no_steps(parameters)._replace(
            white=white,
            prior_weights=_scattered(1 / self.errors[measured:], self.prior_places, parameters),
            chart=Chart(np.where(self.free, self._scales, np.inf)),
            is_free=_scattered(problems.is_moved, self.free, parameters) > 0,
            stiffness=_scattered(problems.stiffness, self.free, parameters),
            lost_weights=_scattered(problems.lost_weights, places, predictions.entries + parameters),
            limit=np.array(attempt.limit),
            is_rough=np.array(attempt.is_rough),
        )

    def _minimum(self, ends: DescentEnd, rules: DescentRules) -> Minimum:
        """The program's answer, for our data and the free parameters."""
        best = ends.best
        entries = self.predictions.entry_of_datum

        # The "model" of a prior is its parameter.
        parameters = rules.chart.parameters(best.x)
        slopes = rules.chart.slopes(parameters) * rules.is_free
        prior_jacobian = np.eye(len(self.start))[self.prior_places] * slopes[:, None]
        prediction = Prediction(
            values=np.c_[best.values[:, entries], parameters[:, self.prior_places]],
            jacobian=np.concatenate([best.jacobian[:, entries], prior_jacobian], axis=1)[..., self.free],
            imaginary=np.pad(best.imaginary[:, entries], ((0, 0), (0, len(self.prior_places)))),
            memory=best.memory,
        )
        culprit = np.where(ends.culprit < 0, -1, self.predictions.datum_of_entry[ends.culprit])
        return Minimum(np.asarray(best.x)[:, self.free], prediction, np.asarray(ends.status), culprit)

    def problems(self, fits: np.ndarray) -> Problems:
        """One problem for each of these rows of the schedule."""
        return Problems(self._on_device, fits, self.data[fits], self.white, self.limit)

    def central(self, count: int) -> Problems:
        """So many problems, which all have the central data.

        Such a search is lost if the levels fit far worse than they do without the matrix elements. Elements that the
        model cannot describe drag the amplitude anywhere, and each step there needs new tables of G.
        """
        # A search is lost where the uncorrelated χ² of the levels and the priors exceeds this.
        worst_chi2 = _RUINED * self._is_binding.sum() + 4 * self.level_fit.chi2
        lost_weights = self._is_binding / self.errors / np.sqrt(worst_chi2 or 1.0)
        return self.problems(np.zeros(count, int))._replace(lost_weights=lost_weights)

    def moved(self, x: np.ndarray, near: Prediction) -> Prediction:
        """The central prediction at each row of x, with the choices carried over from the one prediction `near`."""
        near = take(near, np.zeros(len(x), int))
        return self.central(len(x)).predict(x, near.values, near.memory)

    def matched(self, x: np.ndarray, is_search: bool) -> tuple[WhichLevels | None, np.ndarray]:
        """The model's levels that the data are matched to at each row of x, and their energies.

        See `LevelSearch.choose`, which also explains `is_search`.
        """
        if self.terms.search is None:
            return None, np.zeros((len(x), self.predictions.ensembles, 0))
        errors = [self.errors[span] for _, span in self.level_spans()]
        which, levels = self.terms.search.choose(self.all_parameters(x), errors, is_search)
        # The matching may have met a narrow resonance, which every later prediction has to resolve too.
        self.predictions.survey_with(self.terms.effort)
        return which, levels

    def choose(self, x: np.ndarray, is_search: bool) -> Prediction:
        """The central prediction at each row of x, with the levels matched there and the signs of the convention."""
        which, levels = self.matched(x, is_search)
        guess = np.zeros((len(x), len(self.labels)))
        level_columns = self.predictions.datum_of_entry[: levels[0].size]
        guess[:, level_columns] = levels.reshape(len(x), -1)
        return self.central(len(x)).predict(x, guess, Memory(which, self.predictions.no_signs(len(x))))

    def mixed(self, x: np.ndarray, matching_from: Prediction, signs_from: Prediction) -> Prediction:
        """The central prediction at x, with the matching of one prediction there and the signs of another."""
        if not self.has_conventions:
            return matching_from
        memory = Memory(matching_from.memory.levels, signs_from.memory.signs)
        return self.central(len(x)).predict(x, matching_from.values, memory)

    def differ(self, first: Prediction, second: Prediction) -> np.ndarray:
        """Whether two predictions at the same parameters differ, which shows that their choices do."""
        return np.any(np.abs(first.values - second.values) > _SAME_VALUE * self.errors, axis=1)

    def chi2(self, minimum: Minimum) -> np.ndarray:
        """χ² of the central data at each point."""
        return self.central(len(minimum.x)).chi2(minimum.prediction)

    def minimised(self, x: np.ndarray, first: Prediction, is_thorough: bool = True) -> Minimum:
        """Central fits from each row of x, which keep the choices of the `first` prediction there."""
        if self.free.any():
            return minimise(self.central(len(x)), x, first, is_thorough=is_thorough)
        is_finite = np.isfinite(first.values)
        status = np.where(is_finite.all(axis=1), Status.CONVERGED, Status.NOT_FINITE)
        return Minimum(x, first, status, np.argmin(is_finite, axis=1))

    def in_every_sample(self, best: Minimum) -> Prediction:
        """The prediction at the parameters of one minimum, for each fit of the schedule."""
        fits = np.arange(len(self.data))
        x, central = take((best.x, best.prediction), np.zeros_like(fits))
        if not self.varies_by_sample:
            return central
        guess = central.values + np.nan_to_num(self._offsets)
        prediction = self.problems(fits).predict(x, guess, central.memory)
        self._offsets = prediction.values - central.values
        return prediction

    def reason(self, status: int, culprit: int, furthest: str) -> str:
        """Why a fit failed. `furthest` names the parameter that has moved most."""
        if status == Status.STALLED:
            return "no step lowers χ², although it is not at a minimum"
        if status == Status.OUT_OF_STEPS:
            return f"χ² still falls after {self.limit} steps, as if {furthest} ran away"
        return self.not_finite(culprit)

    def not_finite(self, culprit: int) -> str:
        """The message for a datum that has no prediction."""
        entry = next(entry for entry in self.entries if culprit < entry.span.stop)
        cause = entry.term.why_not_finite(culprit - entry.span.start)
        return f"the model is not finite for {self.labels[culprit]}: {cause}"
