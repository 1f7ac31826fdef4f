"""One χ²: its terms, its covariance and its predictions."""

from typing import NamedTuple

import numpy as np

from jaxff._data.samples import deviations
from jaxff._runtime.batching import take
from jaxff.fitting._solve.assembly import Entry, Terms
from jaxff.fitting._solve.covariance import schedule, whitening
from jaxff.fitting._solve.descent import Status
from jaxff.fitting._solve.reciprocals import Chart
from jaxff.fitting._solve.solver import Attempt, Minimum, Prediction, Problems, minimise
from jaxff.fitting._tables import Memory
from jaxff.fitting._terms.levels import Levels
from jaxff.fitting._terms.spectra import Which
from jaxff.fitting._terms.term import Priors

_RUINED = 25.0  # the χ² for each level from which a joint fit has given up the levels for the matrix elements


class Lead(NamedTuple):
    """The best fit to the levels alone so far, or the start if there is none."""

    x: np.ndarray  # (1, free parameters)
    chi2: float = np.inf  # of the levels and the priors


class Objective:
    """The data of the `terms`, and then any `priors`. The parameters that are not `free` keep their `start`.

    Every x of the search, and every Jacobian, is in the coordinates that the `chart` gives the free parameters.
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
        self.limit = limit
        self._priors = priors
        self.prior_places = np.zeros(0, int) if priors is None else priors.places
        entries = terms.entries + ([] if priors is None else [Entry(priors, self.predictions.ensembles, "")])
        self.chart = Chart(scales[free])
        edges = np.cumsum([0] + [len(entry.term.names) for entry in entries]).tolist()
        self.entries = [entry._replace(span=slice(*edges[n : n + 2])) for n, entry in enumerate(entries)]
        self.labels = [entry.prefix + name for entry in entries for name in entry.term.names]
        self.start = start
        self.free = free
        self.svd_cut = svd_cut
        self._scales = scales
        sources = {entry.source: entry.term.source for entry in entries}
        self.sources = list(sources.values())
        self.schedule = schedule(list(sources.values()))
        rows = dict(zip(sources, self.schedule.rows.T, strict=True))
        central = np.zeros(len(self.schedule.rows), int)
        self._rows = np.column_stack([rows.get(n, central) for n in range(self.predictions.ensembles)])
        self.source_of = np.concatenate([[list(sources).index(e.source)] * len(e.term.names) for e in entries])
        self.data = np.concatenate([entry.term.data[rows[entry.source]] for entry in entries], axis=1)
        self._offsets = np.zeros(self.data.shape)  # of each sample's prediction from the central one, when last seen
        self._weigh(self.data - self.data[:1])
        self.lead = Lead(self.chart.coordinates(start[None, free]))
        self._is_binding = np.concatenate([[e.term.choice_is_binding] * len(e.term.names) for e in entries])

    def _weigh(self, residuals: np.ndarray) -> None:
        self.white = np.zeros((len(self.labels),) * 2)
        self.errors = np.zeros(len(self.labels))
        self.raised = np.zeros(len(self.sources), int)  # modes, by the SVD cut
        for n, (source, fits) in enumerate(zip(self.sources, self.schedule.spans, strict=True)):
            own = np.flatnonzero(self.source_of == n)
            rows = deviations(residuals[fits][:, own], source.resampling)
            labels = [self.labels[k] for k in own]
            is_counted = source.resampling != "gaussian"
            self.white[np.ix_(own, own)], self.raised[n] = whitening(rows, labels, self.svd_cut, is_counted)
            self.errors[own] = np.linalg.norm(rows, axis=0)

    def whole(self, x: np.ndarray) -> np.ndarray:
        """All parameters, from the coordinates (problems, free)."""
        whole = np.tile(self.start, (len(x), 1))
        whole[:, self.free] = self.chart.parameters(x)
        return whole

    @property
    def has_conventions(self) -> bool:
        return not all(entry.term.choice_is_binding for entry in self.entries)

    @property
    def varies_by_sample(self) -> bool:
        return any(entry.term.varies_by_sample for entry in self.entries)

    def binding(self) -> "Objective | None":
        """That of the levels and priors alone, which is cheap and needs no signs; None if no levels are fitted."""
        if self.terms.search is None:
            return None
        if not self.has_conventions:
            return self
        settings = self._priors, self.start, self.free, self._scales, self.svd_cut, self.limit
        return Objective(self.terms.of_levels(), *settings)

    def level_spans(self) -> list[tuple[Levels, slice]]:
        return [(entry.term, entry.span) for entry in self.entries if isinstance(entry.term, Levels)]

    def levels_in(self, values: np.ndarray) -> np.ndarray:
        """From values (problems, data) to the filled-up levels (problems, ensembles, levels)."""
        shape = self.predictions.ensembles, self.predictions.levels
        return values[:, self.predictions.data[: shape[0] * shape[1]]].reshape(len(values), *shape)

    def _descend(
        self, problems: Problems, x: np.ndarray, guess: np.ndarray, memory: Memory, attempt: Attempt
    ) -> tuple[Minimum, np.ndarray]:
        """`Problems.descend`. The program takes the model's entries and all parameters, not the data and free ones."""
        predictions = self.predictions
        size = len(self.start)
        measured = len(predictions.places)
        places = np.r_[predictions.places, predictions.entries + self.prior_places]  # of our data among the program's

        def for_program(values: np.ndarray | float, where: np.ndarray, length: int) -> np.ndarray:
            result = np.zeros((*np.shape(values)[:-1], length))
            result[..., where] = values
            return result

        white = np.zeros((predictions.entries,) * 2)
        white[np.ix_(predictions.places, predictions.places)] = problems.white[:measured, :measured]
        chart = Chart(np.where(self.free, self._scales, np.inf))
        rules = predictions.no_steps(size)._replace(
            white=white,
            prior_weights=for_program(1 / self.errors[measured:], self.prior_places, size),
            chart=chart,
            is_free=for_program(problems.is_moved, self.free, size) > 0,
            stiffness=for_program(problems.stiffness, self.free, size),
            lost_weights=for_program(problems.lost_weights, places, predictions.entries + size),
            limit=np.array(attempt.limit),
            is_rough=np.array(attempt.is_rough),
        )
        coordinates = np.tile(self.start, (len(x), 1))
        coordinates[:, self.free] = x
        data = for_program(problems.data, places, predictions.entries + size)
        starts = predictions.starts(coordinates, self._rows[problems.fits], self.levels_in(guess), memory, data)
        ends = predictions(rules, starts, progress=attempt.progress)

        # Each prior's "model" is its parameter.
        best = ends.best
        parameters = chart.parameters(best.x)
        of_priors = np.eye(size)[self.prior_places] * (chart.slopes(parameters) * rules.is_free)[:, None]
        prediction = Prediction(
            values=np.c_[best.values[:, predictions.places], parameters[:, self.prior_places]],
            jacobian=np.concatenate([best.jacobian[:, predictions.places], of_priors], axis=1)[..., self.free],
            imaginary=np.pad(best.imaginary[:, predictions.places], ((0, 0), (0, len(self.prior_places)))),
            memory=best.memory,
        )
        culprit = np.where(ends.culprit < 0, -1, predictions.data[ends.culprit])
        x, status, steps = map(np.asarray, (best.x, ends.status, ends.pace.steps))
        return Minimum(x[:, self.free], prediction, status, culprit), steps

    def problems(self, fits: np.ndarray) -> Problems:
        """For those rows of the schedule."""
        return Problems(self._descend, fits, self.data[fits], self.white, self.limit)

    def central(self, count: int) -> Problems:
        """So many problems, which all have the central data.

        Such a search is lost if the levels fit far worse than they do without the matrix elements. Elements that the
        model cannot describe drag the amplitude anywhere, and each step there needs new tables of G.
        """
        most = _RUINED * self._is_binding.sum() + 4 * self.lead.chi2
        lost_weights = self._is_binding / self.errors / np.sqrt(most or 1.0)
        return self.problems(np.zeros(count, int))._replace(lost_weights=lost_weights)

    def moved(self, x: np.ndarray, near: Prediction) -> Prediction:
        """The central prediction at each row of x, with the choices of a batch of one."""
        near = take(near, np.zeros(len(x), int))
        return self.central(len(x)).predict(x, near.values, near.memory)

    def matched(self, x: np.ndarray, is_search: bool) -> tuple[Which | None, np.ndarray]:
        """The model's levels that the data are matched to at each row of x; see `LevelSearch.choose`."""
        if self.terms.search is None:
            return None, np.zeros((len(x), self.predictions.ensembles, 0))
        errors = [self.errors[span] for _, span in self.level_spans()]
        found = self.terms.search.choose(self.whole(x), errors, is_search)
        self.predictions.survey_with(self.terms.effort)
        return found

    def choose(self, x: np.ndarray, is_search: bool) -> Prediction:
        """The central prediction at each row of x, with the levels matched there and the signs of the convention."""
        which, levels = self.matched(x, is_search)
        guess = np.zeros((len(x), len(self.labels)))
        guess[:, self.predictions.data[: levels[0].size]] = levels.reshape(len(x), -1)
        return self.central(len(x)).predict(x, guess, Memory(which, self.predictions.no_signs(len(x))))

    def mixed(self, x: np.ndarray, binding: Prediction, others: Prediction) -> Prediction:
        """The central prediction at x, with the matching of one prediction and the signs of another."""
        if not self.has_conventions:
            return binding
        return self.central(len(x)).predict(x, binding.values, Memory(binding.memory.levels, others.memory.signs))

    def differ(self, first: Prediction, second: Prediction) -> np.ndarray:
        return np.any(np.abs(first.values - second.values) > 0.01 * self.errors, axis=1)

    def chi2(self, found: Minimum) -> np.ndarray:
        return self.central(len(found.x)).chi2(found.prediction)

    def descend(self, x: np.ndarray, first: Prediction, is_thorough: bool = True) -> Minimum:
        """Central fits from each row of x."""
        if self.free.any():
            return minimise(self.central(len(x)), x, first, is_thorough=is_thorough)
        is_finite = np.isfinite(first.values)
        status = np.where(is_finite.all(axis=1), Status.CONVERGED, Status.NOT_FINITE)
        return Minimum(x, first, status, np.argmin(is_finite, axis=1))

    def in_every_sample(self, best: Minimum) -> Prediction:
        """At the parameters of one minimum, in each fit of the schedule."""
        fits = np.arange(len(self.data))
        x, near = take((best.x, best.prediction), 0 * fits)
        if not self.varies_by_sample:
            return near
        prediction = self.problems(fits).predict(x, near.values + np.nan_to_num(self._offsets), near.memory)
        self._offsets = prediction.values - near.values
        return prediction

    def reweigh(self, best: Minimum) -> None:
        """Where the model itself varies by sample, the covariance is that of data minus model, near the best fit."""
        self._weigh(self.data - self.in_every_sample(best).values)

    def reason(self, status: int, culprit: int, furthest: str) -> str:
        """Why a fit failed. `furthest` names the parameter that has moved most."""
        if status == Status.STALLED:
            return "no step lowers χ², although it is not at a minimum"
        if status == Status.OUT_OF_STEPS:
            return f"χ² still falls after {self.limit} steps, as if {furthest} ran away"
        return self.not_finite(culprit)

    def not_finite(self, culprit: int) -> str:
        entry = next(entry for entry in self.entries if culprit < entry.span.stop)
        cause = entry.term.why_not_finite(culprit - entry.span.start)
        return f"the model is not finite for {self.labels[culprit]}: {cause}"
