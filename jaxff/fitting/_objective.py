"""One χ²: its terms and covariance, and the search for its minimum."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxff._data.samples import deviations
from jaxff._runtime.progress import warn
from jaxff.fitting._covariance import schedule, whitening
from jaxff.fitting._reciprocals import Chart
from jaxff.fitting._solver import MAX_STEPS, Minimum, Status, measured_curvature, minimise, take
from jaxff.fitting._terms.term import Prediction, Term

Memories = tuple[object, ...]  # one for each term
_MAX_CHOICES = 8
_POOR = 3.0  # χ² for each datum
_NEAR_INFINITY = 100.0  # times the scale of a reciprocal parameter


class Entry(NamedTuple):
    """A term in its place."""

    term: Term
    source: int
    prefix: str  # of its labels
    span: slice = slice(0)  # among all data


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
        sources = {entry.source: entry.term.source for entry in entries}
        self.sources = list(sources.values())
        self.schedule = schedule(list(sources.values()))
        self._rows = [self.schedule.rows[:, list(sources).index(entry.source)] for entry in entries]
        self._source_of = np.concatenate([[list(sources).index(e.source)] * len(e.term.names) for e in entries])
        self.data = np.concatenate([e.term.data[rows] for e, rows in zip(entries, self._rows, strict=True)], axis=1)
        self._offsets = np.zeros(self.data.shape)  # of each sample's prediction from the central one, when last seen
        self._weigh(self.data - self.data[:1])

    def _weigh(self, residuals: np.ndarray) -> None:
        self.white = np.zeros((len(self.labels),) * 2)
        self.errors = np.zeros(len(self.labels))
        self.svd_modes = 0
        for n, (source, fits) in enumerate(zip(self.sources, self.schedule.spans, strict=True)):
            own = np.flatnonzero(self._source_of == n)
            rows = deviations(residuals[fits][:, own], source.resampling)
            labels = [self.labels[k] for k in own]
            is_counted = source.resampling != "gaussian"
            self.white[np.ix_(own, own)], raised = whitening(rows, labels, self.svd_cut, is_counted)
            self.errors[own] = np.linalg.norm(rows, axis=0)
            self.svd_modes += raised

    def whole(self, x: np.ndarray) -> np.ndarray:
        """All parameters, from the coordinates (problems, free)."""
        whole = np.tile(self.start, (len(x), 1))
        whole[:, self.free] = self.chart.parameters(x)
        return whole

    def _joined(self, whole: np.ndarray, parts: Sequence[Prediction]) -> Prediction[Memories]:
        values, jacobian = (np.concatenate(x, axis=1) for x in ([p.values for p in parts], [p.jacobian for p in parts]))
        jacobian = jacobian[..., self.free] * self.chart.slopes(whole[:, self.free])[:, None]
        return Prediction(values, jacobian, tuple(part.memory for part in parts))

    def _predict(
        self, problems: np.ndarray, x: np.ndarray, guess: np.ndarray, memories: Memories
    ) -> Prediction[Memories]:
        parts = zip(self.entries, self._rows, memories, strict=True)
        whole = self.whole(x)
        return self._joined(
            whole, [e.term.predict(whole, rows[problems], guess[:, e.span], memory) for e, rows, memory in parts]
        )

    def _choose(self, x: np.ndarray) -> Prediction[Memories]:
        whole = self.whole(x)
        return self._joined(whole, [entry.term.choose(whole[0], self.errors[entry.span]) for entry in self.entries])

    def _mixed(
        self, x: np.ndarray, binding: Prediction[Memories], others: Prediction[Memories]
    ) -> Prediction[Memories]:
        """The central prediction at x, with the binding choices of one prediction and the rest of another."""
        pairs = zip(self.entries, binding.memory, others.memory, strict=True)
        memories = tuple(first if entry.term.choice_is_binding else second for entry, first, second in pairs)
        return self._predict(np.zeros(1, int), x, binding.values, memories)

    def _differ(self, first: Prediction[Memories], second: Prediction[Memories]) -> bool:
        return bool(np.any(np.abs(first.values - second.values) > 0.01 * self.errors))

    def chi2(self, best: Minimum[Memories]) -> float:
        return float(np.nan_to_num(np.sum((self.white @ (best.prediction.values[0] - self.data[0])) ** 2), nan=np.inf))

    def _descend(
        self, x: np.ndarray, first: Prediction[Memories], white: np.ndarray | None = None
    ) -> Minimum[Memories]:
        if not self.free.any():
            status = Status.CONVERGED if np.isfinite(first.values).all() else Status.NOT_FINITE
            return Minimum(x, first, np.array([status]), np.argmin(np.isfinite(first.values), axis=1))
        white = self.white if white is None else white
        return minimise(self._predict, np.zeros(1, int), x, first, self.data[:1], white)

    def _first_minimum(self) -> Minimum[Memories]:
        """A start on the wrong side of a scattering length's infinity may lead astray: a poor fit tries from there."""
        start = self.start[None, self.free]
        best = self._minimum_from(self.chart.coordinates(start))
        is_poor = best.status[0] != Status.CONVERGED or self.chi2(best) > _POOR * len(self.labels)
        if not (is_poor and self.chart.is_reciprocal.any()):
            return best
        near_infinity = np.where(self.chart.is_reciprocal, _NEAR_INFINITY * self.chart.scales, start)
        try:
            return min(best, self._minimum_from(self.chart.coordinates(near_infinity)), key=self.chi2)
        except ValueError:  # the model has too few levels there
            return best

    def _minimum_from(self, x: np.ndarray) -> Minimum[Memories]:
        """A convention may differ at the start and at the truth, which the binding terms come near: try both."""
        first = self._choose(x)
        best = self._descend(x, first)
        is_binding = np.concatenate([[entry.term.choice_is_binding] * len(entry.term.names) for entry in self.entries])
        if is_binding.any() and not is_binding.all():
            rough = self._descend(x, first, np.diag(is_binding / self.errors))
            other = self._mixed(x, first, self._choose(rough.x)) if rough.status[0] == Status.CONVERGED else first
            if self._differ(first, other):
                best = min(best, self._descend(x, other), key=self.chi2)
        return best

    def _settled(self, best: Minimum[Memories]) -> tuple[Minimum[Memories], bool]:
        """Make the choices anew at the minimum until that changes nothing; and whether the conventions hold there."""
        for _ in range(_MAX_CHOICES):
            if best.status[0] == Status.NOT_FINITE:
                break
            fresh = self._choose(best.x)
            if not self._differ(fresh, best.prediction):
                break
            if self._differ(binding := self._mixed(best.x, fresh, best.prediction), best.prediction):
                best = self._descend(best.x, binding)
            elif self.chi2(trial := self._descend(best.x, fresh)) < self.chi2(best):
                best = trial
            else:
                return best, False
        return best, True

    def fit_central(self) -> Minimum[Memories]:
        best, is_conventional = self._settled(self._first_minimum())

        # Where the model itself varies by sample, the covariance is that of data minus model, near the best fit.
        for _ in range(2 * any(entry.term.varies_by_sample for entry in self.entries)):
            if best.status[0] != Status.CONVERGED:
                break
            self._weigh(self.data - self._in_every_sample(best).values)
            best, is_conventional = self._settled(self._descend(best.x, best.prediction))
        if not is_conventional:
            warn(
                "the sign convention of a state flips between the start and the best fit, and the data agree better "
                "with that before the flip, which the fit has kept"
            )
        return best

    def _in_every_sample(self, best: Minimum[Memories]) -> Prediction[Memories]:
        problems = np.arange(len(self.data))
        x, near = take((best.x, best.prediction), 0 * problems)
        guess = near.values + np.nan_to_num(self._offsets)
        prediction = self._predict(problems, x, guess, near.memory)
        self._offsets = prediction.values - near.values
        return prediction

    def flat_curvatures(self, best: Minimum[Memories]) -> np.ndarray:
        """The curvature of χ²/2 in each free parameter on which the model depends only in second order.

        That is a coupling at 0, whose refits can all stay there. The others have 0.
        """
        central = np.zeros(1, int)
        here = self._predict(central, best.x, best.prediction.values, best.prediction.memory)
        curvature = measured_curvature(self._predict, central, best.x, here, self.data[:1], self.white)
        second = np.diag(curvature[0])
        first = np.sum((self.white @ here.jacobian[0]) ** 2, axis=0)
        return np.where(second > 100 * first, second, 0.0)

    def fit_samples(self, best: Minimum[Memories], stiffness: np.ndarray, progress: bool) -> Minimum[Memories]:
        problems = np.arange(1, len(self.data))
        varies = any(entry.term.varies_by_sample for entry in self.entries)
        first = take(self._in_every_sample(best), problems) if varies else take(best.prediction, 0 * problems)
        return minimise(
            self._predict, problems, best.x[0 * problems], first, self.data[1:], self.white, progress, stiffness
        )

    def chi2_at(self, x: np.ndarray, best: Minimum[Memories]) -> np.ndarray:
        """Of the central data at each row of x, with the choices of the best fit."""
        central = np.zeros(len(x), int)
        near = take(best.prediction, central)
        residuals = self._predict(central, x, near.values, near.memory).values - self.data[0]
        with np.errstate(over="ignore", invalid="ignore"):
            return np.sum((residuals @ self.white.T) ** 2, axis=1)

    def of_terms(self, best: Minimum[Memories]) -> list[tuple[Entry, Prediction]]:
        """Each term's share of a prediction."""
        values, jacobian, memories = best.prediction
        pairs = zip(self.entries, memories, strict=True)
        return [(entry, Prediction(values[:, entry.span], jacobian[:, entry.span], memory)) for entry, memory in pairs]

    def reason(self, status: int, culprit: int, furthest: str) -> str:
        """Why a fit failed. `furthest` names the parameter that has moved most."""
        if status == Status.STALLED:
            return "no step lowers χ², although it is not at a minimum"
        if status == Status.KINKED:
            return f"the search stops on a kink in the model of {self.labels[culprit]}, as where two levels cross"
        if status == Status.OUT_OF_STEPS:
            return f"χ² still falls after {MAX_STEPS} steps, as if {furthest} ran away"
        return self.not_finite(culprit)

    def not_finite(self, culprit: int) -> str:
        entry = next(entry for entry in self.entries if culprit < entry.span.stop)
        cause = entry.term.why_not_finite(culprit - entry.span.start)
        return f"the model is not finite for {self.labels[culprit]}: {cause}"
