"""Levenberg-Marquardt for a batch of least-squares problems."""

from collections.abc import Callable
from enum import IntEnum
from typing import Generic, NamedTuple

import jax
import numpy as np

from jaxff._runtime.batching import overwrite, put, take
from jaxff._runtime.progress import progress_bar
from jaxff.fitting._quadratic import (
    Crease,
    Point,
    best_step,
    crease_between,
    diagonal_of,
    form,
    learnt_curvature,
    newton_step,
    next_damping,
    positive_part,
    times,
)
from jaxff.fitting._terms.term import Memory, Prediction

TOLERANCE = 1e-7  # a fit has converged when a full step would lower χ² by less
_ROUGH = 1e-2  # the same, a tenth of an error away, if rounding in the model lets no step lower χ²
_ON_KINK = 1e-5  # the same on a kink, where steps do not converge quadratically
_SHORT = 1e-3  # a step of a thirtieth of an error, along which a smooth model keeps its slope
_HOPS = np.array([1.0, 4.0])  # away from a kink, in full steps
MAX_STEPS = 100
_FEW_STEPS = 40
_IDLE = 3e-3  # in χ²
_PATIENCE = 16  # steps after which the model's curvature is measured
_TRIAL = 6  # steps within which a search that seems lost has to halve its χ²


class Status(IntEnum):
    CONVERGED = 0
    NOT_FINITE = 1  # at the start
    BLOCKED = 2  # the steps that would lower χ² lead to where the model is not finite
    STALLED = 3
    OUT_OF_STEPS = 4
    LOST = 5  # χ² falls slowly, in a place where no acceptable minimum lies


class Minimum(NamedTuple, Generic[Memory]):
    x: np.ndarray  # (problems, parameters)
    prediction: Prediction[Memory]
    status: np.ndarray
    culprit: np.ndarray  # the datum that last had no prediction; else −1


# model(problems, x, guess, memory), for the problems that are still open; `guess` estimates the values.
Model = Callable[[np.ndarray, np.ndarray, np.ndarray, Memory], Prediction[Memory]]
# From the predictions (problems, data): whether each is in a place where no acceptable minimum lies.
IsLost = Callable[[np.ndarray], np.ndarray]


class Problems(NamedTuple, Generic[Memory]):
    """χ² = |white · (model − data)|² for each of a batch."""

    model: Model[Memory]
    numbers: np.ndarray  # (problems,): by which the model knows them
    data: np.ndarray  # (problems, data)
    white: np.ndarray
    stiffness: np.ndarray | None = None  # a curvature for each parameter that the Jacobian does not show

    def taken(self, rows: np.ndarray) -> "Problems[Memory]":
        return self._replace(numbers=self.numbers[rows], data=self.data[rows])

    def chi2(self, prediction: Prediction[Memory]) -> np.ndarray:
        """Infinite where there is no prediction."""
        with np.errstate(over="ignore", invalid="ignore"):
            chi2 = np.sum(((prediction.values - self.data) @ self.white.T) ** 2, axis=1)
        return np.where(np.isnan(chi2), np.inf, chi2)


def _first_not_finite(prediction: Prediction[Memory]) -> np.ndarray:
    is_bad = ~np.isfinite(prediction.values) | ~np.isfinite(prediction.jacobian).all(axis=2)
    return np.where(is_bad.any(axis=1), is_bad.argmax(axis=1), -1)


def _slope_jumps(here: Prediction[Memory], trial: Prediction[Memory], step: np.ndarray) -> np.ndarray:
    """Whether some datum's slope along a very short step differs at its two ends."""
    jump = np.abs(times(trial.jacobian - here.jacobian, step))
    return np.nan_to_num(jump / (times(np.abs(here.jacobian), np.abs(step)) + 1e-300)).max(axis=1) > 0.02


def _point(prediction: Prediction[Memory], data: np.ndarray, white: np.ndarray) -> Point:
    return Point((prediction.values - data) @ white.T, white @ prediction.jacobian)


def measured_curvature(problem: Problems[Memory], x: np.ndarray, here: Prediction[Memory]) -> np.ndarray:
    """Σ residual · ∂²residual, from differences of exact Jacobians.

    Gauss-Newton steps never settle where this dominates, as at a coupling whose best square would be negative.
    """
    model, problems, data, white, _ = problem
    count, size = x.shape
    point = _point(here, data, white)
    shifts = np.minimum(1e-3 / np.sqrt(diagonal_of(point.normal)), 1e-4 * np.maximum(np.abs(x), 1e-2))
    rows = np.repeat(np.arange(count), size)
    steps = (np.eye(size) * shifts[:, None]).reshape(-1, size)
    guess = here.values[rows] + times(here.jacobian[rows], steps)
    nearby = model(problems[rows], x[rows] + steps, guess, take(here.memory, rows))
    change = (white @ nearby.jacobian).reshape(count, size, -1, size) - point.slope[:, None]
    curvature = np.nan_to_num(np.einsum("pd,padb->pab", point.residual, change) / shifts[:, :, None])
    return (curvature + curvature.swapaxes(1, 2)) / 2


class _Local(NamedTuple, Generic[Memory]):
    """The quadratic model of χ² at the best points of some problems."""

    rows: np.ndarray
    here: Prediction[Memory]
    point: Point
    hessian: np.ndarray
    crease: Crease


class _Search(Generic[Memory]):
    """The state of `minimise`. Each array has a row for each problem, and the methods act on the `rows` given."""

    def __init__(
        self, problem: Problems[Memory], x: np.ndarray, first: Prediction[Memory], is_thorough: bool = True
    ) -> None:
        count, size = x.shape
        self._problem = problem
        self._model, self._problems, self._data, self._white, stiffness = problem
        self._known = np.diag(np.zeros(size) if stiffness is None else stiffness)
        self.x = x.copy()
        self.best = jax.tree.map(np.array, first)  # the prediction at x, as copies that may be written to
        self.culprit = _first_not_finite(first)
        self.status = np.where(self.culprit < 0, Status.OUT_OF_STEPS, Status.NOT_FINITE)
        self.has_kink = np.zeros(count, bool)  # whether one was met; the next two are then a point on its other side
        self._x_beyond = x.copy()
        self.beyond = Point(np.zeros(first.values.shape), np.zeros(first.jacobian.shape))
        self.is_on_kink = np.zeros(count, bool)
        self._is_thorough = is_thorough
        self._damping = np.zeros(count)
        self._metric = np.zeros((count, size))  # what the damping multiplies
        self._idle = np.zeros(count, int)  # steps in a row that have changed χ² by little
        self._curvature = np.zeros((count, size, size))  # the model's, which the Jacobian does not show
        self._is_curved = np.zeros(count, bool)  # whether the next step takes it into account
        self._is_hard = np.zeros(count, bool)  # whether it is measured at each step, rather than learnt

    def measure_hard_ones(self, rows: np.ndarray, turn: int) -> None:
        """That costs a prediction for each parameter, so only slow or heavily damped problems get it."""
        newly_hard = rows[~self._is_hard[rows] & ((turn >= _PATIENCE) | (self._damping[rows] > 1e3))]
        self._is_hard[newly_hard] = True
        self._damping[newly_hard] = 0.0
        self._is_curved[rows[self.is_on_kink[rows]]] = False  # a jump of the slope is no curvature
        if len(hard := rows[self._is_hard[rows] & ~self.is_on_kink[rows]]):
            measured = measured_curvature(self._problem.taken(hard), self.x[hard], take(self.best, hard))
            self._curvature[hard] = measured - self._known
            self._is_curved[hard] = True

    def local(self, rows: np.ndarray) -> _Local[Memory]:
        here = take(self.best, rows)
        point = _point(here, self._data[rows], self._white)
        hessian = point.normal + self._known
        curved = self._is_curved[rows]
        hessian[curved] = positive_part(hessian[curved] + self._curvature[rows[curved]])
        crease = Crease(np.zeros(point.gradient.shape), np.zeros(len(rows)))
        if len(met := np.flatnonzero(self.has_kink[rows])):
            offset = (self.x - self._x_beyond)[rows[met]]
            crease = put(crease, met, crease_between(take(point, met), take(self.beyond, rows[met]), offset))
        return _Local(rows, here, point, hessian, crease)

    def finish(self, local: _Local[Memory]) -> np.ndarray:
        """Settle those that have converged or are stuck, and tell which are still open."""
        rows, here, point, hessian, crease = local
        full, linear, is_on_kink = best_step(hessian, point.gradient, crease)
        promised = linear - form(hessian, full)  # the fall in χ²
        self.is_on_kink[rows] = is_on_kink

        # The last step is so short that it is taken on trust, with no new prediction.
        is_done = promised < np.where(is_on_kink, _ON_KINK, TOLERANCE) * np.maximum(1.0, point.chi2 / 100)
        is_trusted = is_done & ~is_on_kink
        self.x[rows[is_trusted]] += full[is_trusted]
        self.best.values[rows[is_trusted]] += times(here.jacobian, full)[is_trusted]
        self.status[rows[is_done]] = Status.CONVERGED

        is_stuck = ~is_done & (self._damping[rows] > 1e12)
        self.is_on_kink[rows] |= is_stuck & self.has_kink[rows]  # as on a cusp, whose slope is infinite
        is_near = ((promised < _ROUGH) | self.is_on_kink[rows]) & (self.culprit[rows] < 0)
        self.status[rows[is_stuck]] = np.where(is_near[is_stuck], Status.CONVERGED, Status.STALLED)
        return ~is_done & ~is_stuck & (self._is_thorough | (self._idle[rows] < 3))

    def try_step(self, local: _Local[Memory]) -> None:
        """One damped step, which is kept where it lowers χ²."""
        rows, here, point, hessian, crease = local
        damping = self._damping[rows]
        # A coupling on its way to 0 loses its slope. If its curvature is not measured, it keeps its old damping.
        metric = diagonal_of(hessian) if self._is_thorough else np.maximum(diagonal_of(hessian), self._metric[rows])
        self._metric[rows] = metric
        step, linear, _ = best_step(hessian, point.gradient, crease, damping[:, None] * metric)
        guess = here.values + times(here.jacobian, step)
        trial = self._model(self._problems[rows], self.x[rows] + step, guess, here.memory)
        after = _point(trial, self._data[rows], self._white)

        # For the reason of a failure: a datum without a prediction stays to blame while the steps stay short.
        missing = _first_not_finite(trial)
        self.culprit[rows] = np.where(missing >= 0, missing, np.where(damping > 1, self.culprit[rows], -1))

        gain = np.where(missing < 0, point.chi2 - after.chi2, np.nan)
        self._idle[rows] = np.where(np.abs(gain) < _IDLE * np.maximum(1.0, point.chi2 / 30), self._idle[rows] + 1, 0)
        if self._is_hard[rows].any():
            self._watch_for_kinks(local, trial, after, step, gain)
        self._damping[rows] = next_damping(damping, metric, hessian, step, gain / (linear - form(hessian, step)))

        # The curvature is used for as long as it would have improved the forecast of the gain.
        surprise = linear - form(point.normal + self._known, step) - gain
        self._is_curved[rows] = np.abs(surprise - form(self._curvature[rows], step)) < np.abs(surprise)

        better = np.flatnonzero(gain > 0)
        moved = rows[better]
        self._curvature[moved] = learnt_curvature(self._curvature[moved], *take((step, point, after), better))
        self.x[moved] += step[better]
        overwrite(self.best, moved, take(trial, better))

    def _watch_for_kinks(
        self, local: _Local[Memory], trial: Prediction[Memory], after: Point, step: np.ndarray, gain: np.ndarray
    ) -> None:
        """Of a step's two ends, keep the one that is left behind, if it lies on the other side of a kink."""
        rows, here, point = local.rows, local.here, local.point
        is_short = self._is_hard[rows] & (form(point.normal, step) < _SHORT)
        self.has_kink[rows] |= is_short & (gain <= 0) & _slope_jumps(here, trial, step)
        from_here, from_beyond = (
            np.abs(after.slope - x).sum(axis=(1, 2)) for x in (point.slope, self.beyond.slope[rows])
        )
        has_crossed = (gain > 0) & (from_beyond < from_here)
        for is_left, x, end in ((gain <= 0, self.x[rows] + step, after), (has_crossed, self.x[rows], point)):
            own = np.flatnonzero(is_left & self.has_kink[rows])
            self._x_beyond[rows[own]] = x[own]
            self.beyond.residual[rows[own]], self.beyond.slope[rows[own]] = take(end, own)

    def run(self, progress: bool = False, is_lost: IsLost | None = None) -> Minimum[Memory]:
        rows = np.flatnonzero(self.culprit < 0)
        steps = MAX_STEPS if self._is_thorough else _FEW_STEPS
        history = np.full((steps, len(self.x)), np.inf)  # χ² before each step
        with progress_bar(total=len(self.x), desc="fits", shown=progress) as bar:
            for turn in range(steps if len(rows) else 0):
                if self._is_thorough:
                    self.measure_hard_ones(rows, turn)
                local = self.local(rows)
                is_open = self.finish(local)
                history[turn, rows] = local.point.chi2
                if is_lost and turn >= (_PATIENCE + _TRIAL if self._is_thorough else _TRIAL):
                    is_slow = local.point.chi2 > history[turn - _TRIAL, rows] / 2
                    gives_up = is_open & is_slow & is_lost(local.here.values)
                    self.status[rows[gives_up]] = Status.LOST
                    is_open &= ~gives_up
                bar.update(int(np.sum(~is_open)))
                if not is_open.any():
                    break
                self.try_step(take(local, np.flatnonzero(is_open)))
                rows = rows[is_open]
        is_blocked = np.isin(self.status, (Status.STALLED, Status.OUT_OF_STEPS)) & (self.culprit >= 0)
        status = np.where(is_blocked, Status.BLOCKED, self.status)
        return Minimum(self.x, self.best, status, self.culprit)


def _hopped(problem: Problems[Memory], search: _Search[Memory], found: Minimum[Memory]) -> Minimum[Memory]:
    """A cusp can hold a search although χ² is lower behind it. So each side's own step is taken, uphill or not."""
    rows = np.flatnonzero(search.is_on_kink)
    sides = _point(take(found.prediction, rows), problem.data[rows], problem.white), take(search.beyond, rows)
    full = [newton_step(side.normal, side.gradient, 1e-6 * diagonal_of(side.normal)) for side in sides]
    steps = np.concatenate([length * step for step in full for length in _HOPS])
    each = np.tile(rows, len(steps) // len(rows))
    hops = problem.taken(each)
    near = take(found.prediction, each)
    first = hops.model(hops.numbers, found.x[each] + steps, near.values, near.memory)
    landed = _Search(hops, found.x[each] + steps, first).run()

    chi2 = np.where(landed.status == Status.CONVERGED, hops.chi2(landed.prediction), np.inf).reshape(-1, len(rows))
    is_better = chi2.min(axis=0) < sides[0].chi2 - np.where(found.status[rows] == Status.CONVERGED, 1e-3, -_ROUGH)
    places = (chi2.argmin(axis=0) * len(rows) + np.arange(len(rows)))[is_better]
    return put(found, rows[is_better], take(landed, places))


def minimise(
    problem: Problems[Memory],
    x: np.ndarray,
    first: Prediction[Memory],
    *,
    progress: bool = False,
    is_thorough: bool = True,
    is_lost: IsLost | None = None,
) -> Minimum[Memory]:
    """Minimise χ² from each row of x, at which the model gives `first`.

    All problems step together, and each leaves when it is settled, so a turn costs one batch of predictions.
    One that `is_thorough` also copes with kinks, and with parameters on which the model depends in second order.
    Any other stops, converged or not, once χ² hardly changes. Either gives up a slow search that `is_lost`.
    """
    search = _Search(problem, x, first, is_thorough)
    found = search.run(progress, is_lost)
    search.is_on_kink &= found.status != Status.LOST
    return _hopped(problem, search, found) if search.is_on_kink.any() else found
