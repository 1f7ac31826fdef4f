"""One χ²: its terms, its covariance and its predictions."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxff._data.samples import deviations
from jaxff._runtime.batching import take
from jaxff.fitting._covariance import schedule, whitening
from jaxff.fitting._reciprocals import Chart
from jaxff.fitting._solver import MAX_STEPS, Minimum, Problems, Status, minimise
from jaxff.fitting._terms.levels import Levels
from jaxff.fitting._terms.term import Choosing, Prediction, Term

Memories = tuple[object, ...]  # one for each term
_RUINED = 25.0  # the χ² for each level from which a joint fit has given up the levels for the matrix elements


class Entry(NamedTuple):
    """A term in its place."""

    term: Term
    source: int
    prefix: str  # of its labels
    span: slice = slice(0)  # among all data


class Lead(NamedTuple):
    """The best fit to the levels alone so far, or the start if there is none."""

    x: np.ndarray  # (1, free parameters)
    chi2: float = np.inf  # of the levels and the priors


class Objective:
    """`entries` are in the order of their sources. The parameters that are not `free` keep their `start`.

    Every x of the search, and every Jacobian, is in the coordinates that the `chart` gives the free parameters.
    """

    def __init__(
        self, entries: Sequence[Entry], start: np.ndarray, free: np.ndarray, scales: np.ndarray, svd_cut: float
    ) -> None:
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
        self._rows = [self.schedule.rows[:, list(sources).index(entry.source)] for entry in entries]
        self.source_of = np.concatenate([[list(sources).index(e.source)] * len(e.term.names) for e in entries])
        self.data = np.concatenate([e.term.data[rows] for e, rows in zip(entries, self._rows, strict=True)], axis=1)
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
        entries = [entry for entry in self.entries if entry.term.choice_is_binding]
        if not any(isinstance(entry.term, Levels) for entry in entries):
            return None
        return Objective(entries, self.start, self.free, self._scales, self.svd_cut) if self.has_conventions else self

    def _of_all(
        self, x: np.ndarray, of_term: Callable[[int, np.ndarray, Prediction | None], Prediction]
    ) -> Prediction[Memories]:
        """of_term(number of the entry, all parameters, the prediction for its ensemble's levels)."""
        whole = self.whole(x)
        parts: list[Prediction] = []
        levels: dict[int, Prediction] = {}
        for n, entry in enumerate(self.entries):
            parts.append(of_term(n, whole, levels.get(entry.source)))
            levels.setdefault(entry.source, parts[-1])  # they come first in their ensemble
        values = np.concatenate([part.values for part in parts], axis=1)
        jacobian = np.concatenate([part.jacobian for part in parts], axis=1)
        jacobian = jacobian[..., self.free] * self.chart.slopes(whole[:, self.free])[:, None]
        return Prediction(values, jacobian, tuple(part.memory for part in parts))

    def predict(self, fits: np.ndarray, x: np.ndarray, guess: np.ndarray, memories: Memories) -> Prediction[Memories]:
        """For those rows of the schedule."""

        def of_term(n: int, whole: np.ndarray, levels: Prediction | None) -> Prediction:
            term, _, _, span = self.entries[n]
            return term.predict(whole, self._rows[n][fits], guess[:, span], memories[n], levels)

        return self._of_all(x, of_term)

    def moved(self, x: np.ndarray, near: Prediction[Memories]) -> Prediction[Memories]:
        """The central prediction at each row of x, with the choices of a batch of one."""
        central = np.zeros(len(x), int)
        near = take(near, central)
        return self.predict(central, x, near.values, near.memory)

    def choose(self, x: np.ndarray, is_search: bool) -> Prediction[Memories]:
        def of_term(n: int, whole: np.ndarray, levels: Prediction | None) -> Prediction:
            term, _, _, span = self.entries[n]
            return term.choose(whole, Choosing(self.errors[span], is_search), levels)

        return self._of_all(x, of_term)

    def mixed(self, x: np.ndarray, binding: Prediction[Memories], others: Prediction[Memories]) -> Prediction[Memories]:
        """The central prediction at x, with the binding choices of one prediction and the rest of another."""
        if not self.has_conventions:
            return binding
        pairs = zip(self.entries, binding.memory, others.memory, strict=True)
        memories = tuple(first if entry.term.choice_is_binding else second for entry, first, second in pairs)
        return self.predict(np.zeros(len(x), int), x, binding.values, memories)

    def differ(self, first: Prediction[Memories], second: Prediction[Memories]) -> np.ndarray:
        return np.any(np.abs(first.values - second.values) > 0.01 * self.errors, axis=1)

    def central(self, count: int) -> Problems[Memories]:
        """So many problems, which all have the central data."""
        central = np.zeros(count, int)
        return Problems(self.predict, central, self.data[central], self.white)

    def chi2(self, found: Minimum[Memories]) -> np.ndarray:
        return self.central(len(found.x)).chi2(found.prediction)

    def is_lost(self, values: np.ndarray) -> np.ndarray:
        """For predictions (problems, data): whether the levels fit far worse than they do without the matrix elements.

        Elements that the model cannot describe drag the amplitude anywhere, and each step there needs new tables of G.
        """
        pulls = ((values - self.data[0]) / self.errors)[:, self._is_binding]
        return np.sum(pulls**2, axis=1) > _RUINED * pulls.shape[1] + 4 * self.lead.chi2

    def descend(self, x: np.ndarray, first: Prediction[Memories], is_thorough: bool = True) -> Minimum[Memories]:
        """Central fits from each row of x."""
        if self.free.any():
            return minimise(self.central(len(x)), x, first, is_thorough=is_thorough, is_lost=self.is_lost)
        is_finite = np.isfinite(first.values)
        status = np.where(is_finite.all(axis=1), Status.CONVERGED, Status.NOT_FINITE)
        return Minimum(x, first, status, np.argmin(is_finite, axis=1))

    def in_every_sample(self, best: Minimum[Memories]) -> Prediction[Memories]:
        """At the parameters of one minimum, in each fit of the schedule."""
        fits = np.arange(len(self.data))
        x, near = take((best.x, best.prediction), 0 * fits)
        if not self.varies_by_sample:
            return near
        prediction = self.predict(fits, x, near.values + np.nan_to_num(self._offsets), near.memory)
        self._offsets = prediction.values - near.values
        return prediction

    def reweigh(self, best: Minimum[Memories]) -> None:
        """Where the model itself varies by sample, the covariance is that of data minus model, near the best fit."""
        self._weigh(self.data - self.in_every_sample(best).values)

    def of_terms(self, best: Minimum[Memories]) -> list[tuple[Entry, Prediction]]:
        """Each term's share of a prediction."""
        values, jacobian, memories = best.prediction
        pairs = zip(self.entries, memories, strict=True)
        return [(entry, Prediction(values[:, entry.span], jacobian[:, entry.span], memory)) for entry, memory in pairs]

    def reason(self, status: int, culprit: int, furthest: str) -> str:
        """Why a fit failed. `furthest` names the parameter that has moved most."""
        if status == Status.STALLED:
            return "no step lowers χ², although it is not at a minimum"
        if status == Status.OUT_OF_STEPS:
            return f"χ² still falls after {MAX_STEPS} steps, as if {furthest} ran away"
        return self.not_finite(culprit)

    def not_finite(self, culprit: int) -> str:
        entry = next(entry for entry in self.entries if culprit < entry.span.stop)
        cause = entry.term.why_not_finite(culprit - entry.span.start)
        return f"the model is not finite for {self.labels[culprit]}: {cause}"
