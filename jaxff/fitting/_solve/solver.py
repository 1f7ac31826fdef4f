"""Least squares for a batch of problems: on the device where that settles them, and else on the host.

The host's solver takes only the hard cases. It measures the model's curvature at each step, and copes with kinks.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxff._runtime.batching import overwrite, put, take
from jaxff._runtime.process import progress_bar
from jaxff.fitting._solve.descent import ROUGH, STUCK, TOLERANCE, TRIAL, Status
from jaxff.fitting._solve.quadratic import (
    Crease,
    Point,
    best_step,
    crease_between,
    diagonal_of,
    form,
    newton_step,
    next_damping,
    positive_part,
    times,
)
from jaxff.fitting._tables import Memory

_ON_KINK = 1e-5  # in place of `TOLERANCE` on a kink, where steps do not converge quadratically
_SHORT = 1e-3  # a step of a thirtieth of an error, along which a smooth model keeps its slope
_HOPS = np.array([1.0, 4.0])  # away from a kink, in full steps
_ROUGH_STEPS = 40
_HARD_STEPS = 84  # on the host, by default


def patience(parameters: int) -> int:
    """The steps after which a problem counts as hard. A step on the host costs a prediction for each parameter."""
    return max(16, parameters**2 // 4)


def usual_limit(parameters: int) -> int:
    """Of the steps of one fit."""
    return patience(parameters) + _HARD_STEPS


class Prediction(NamedTuple):
    """For a batch of problems, each of which is one set of parameters and one sample."""

    values: np.ndarray  # (problems, data); NaN where there is no prediction
    jacobian: np.ndarray  # (problems, data, free parameters)
    imaginary: np.ndarray  # (problems, data): that part of an element, which a plain heading leaves out
    memory: Memory


class Minimum(NamedTuple):
    x: np.ndarray  # (problems, free parameters)
    prediction: Prediction
    status: np.ndarray
    culprit: np.ndarray  # the datum that last had no prediction; else −1


class Attempt(NamedTuple):
    """How far the device is to go; see `Rules`."""

    limit: int = 0
    is_rough: bool = False
    progress: bool = False


class Problems(NamedTuple):
    """χ² = |white · (model − data)|² for each of a batch."""

    # descend(problems, x, guess, memory, attempt), where `guess` estimates the values. It gives the steps taken too.
    descend: Callable[["Problems", np.ndarray, np.ndarray, Memory, Attempt], tuple[Minimum, np.ndarray]]
    fits: np.ndarray  # (problems,): the row of each in the schedule
    data: np.ndarray  # (problems, data)
    white: np.ndarray
    limit: int  # of the steps
    stiffness: np.ndarray | float = 0.0  # a curvature for each parameter that the Jacobian does not show
    is_moved: np.ndarray | bool = True  # for each parameter
    lost_weights: np.ndarray | float = 0.0  # (data,)

    def taken(self, rows: np.ndarray) -> "Problems":
        return self._replace(fits=self.fits[rows], data=self.data[rows])

    def predict(self, x: np.ndarray, guess: np.ndarray, memory: Memory) -> Prediction:
        return self.descend(self, x, guess, memory, Attempt())[0].prediction

    def chi2(self, prediction: Prediction) -> np.ndarray:
        """Infinite where there is no prediction."""
        with np.errstate(over="ignore", invalid="ignore"):
            chi2 = np.sum(((prediction.values - self.data) @ self.white.T) ** 2, axis=1)
        return np.where(np.isnan(chi2), np.inf, chi2)

    def is_lost(self, values: np.ndarray) -> np.ndarray:
        """Whether each prediction is in a place where no acceptable minimum lies."""
        return np.sum((self.lost_weights * (values - self.data)) ** 2, axis=1) > 1


def _first_not_finite(prediction: Prediction) -> np.ndarray:
    is_bad = ~np.isfinite(prediction.values) | ~np.isfinite(prediction.jacobian).all(axis=2)
    return np.where(is_bad.any(axis=1), is_bad.argmax(axis=1), -1)


def _slope_jumps(here: Prediction, trial: Prediction, step: np.ndarray) -> np.ndarray:
    """Whether some datum's slope along a very short step differs at its two ends."""
    jump = np.abs(times(trial.jacobian - here.jacobian, step))
    return np.nan_to_num(jump / (times(np.abs(here.jacobian), np.abs(step)) + 1e-300)).max(axis=1) > 0.02


def _point(prediction: Prediction, data: np.ndarray, white: np.ndarray) -> Point:
    return Point((prediction.values - data) @ white.T, white @ prediction.jacobian)


def measured_curvature(problem: Problems, x: np.ndarray, here: Prediction) -> np.ndarray:
    """Σ residual · ∂²residual, from differences of exact Jacobians.

    Gauss-Newton steps never settle where this dominates, as at a coupling whose best square would be negative.
    """
    data, white = problem.data, problem.white
    count, size = x.shape
    point = _point(here, data, white)
    shifts = np.minimum(1e-3 / np.sqrt(diagonal_of(point.normal)), 1e-4 * np.maximum(np.abs(x), 1e-2))
    rows = np.repeat(np.arange(count), size)
    steps = (np.eye(size) * shifts[:, None]).reshape(-1, size)
    guess = here.values[rows] + times(here.jacobian[rows], steps)
    nearby = problem.taken(rows).predict(x[rows] + steps, guess, take(here.memory, rows))
    change = (white @ nearby.jacobian).reshape(count, size, -1, size) - point.slope[:, None]
    curvature = np.nan_to_num(np.einsum("pd,padb->pab", point.residual, change) / shifts[:, :, None])
    return (curvature + curvature.swapaxes(1, 2)) / 2


class _Local(NamedTuple):
    """The quadratic model of χ² at the best points of some problems."""

    rows: np.ndarray
    here: Prediction
    point: Point
    hessian: np.ndarray
    crease: Crease


class _Search:
    """The host's solver. Each array has a row for each problem, and the methods act on the `rows` given."""

    def __init__(self, problem: Problems, start: Minimum) -> None:
        count, size = start.x.shape
        self._problem = problem
        self._data, self._white = problem.data, problem.white
        self._known = np.diag(np.broadcast_to(problem.stiffness, size))
        self.x, self.best, self.status, self.culprit = jax.tree.map(np.array, start)  # copies that may be written to
        self.has_kink = np.zeros(count, bool)  # whether one was met; the next two are then a point on its other side
        self._x_beyond = self.x.copy()
        self.beyond = Point(np.zeros(self.best.values.shape), np.zeros(self.best.jacobian.shape))
        self.is_on_kink = np.zeros(count, bool)
        self._damping = np.zeros(count)
        self._curvature = np.full((count, size, size), np.nan)  # at x; NaN until it has been measured there

    def _curvature_at(self, rows: np.ndarray) -> np.ndarray:
        """It costs a prediction for each parameter, so it is kept for as long as no step succeeds."""
        if len(new := rows[np.isnan(self._curvature[rows]).any(axis=(1, 2))]):
            self._curvature[new] = measured_curvature(self._problem.taken(new), self.x[new], take(self.best, new))
        return self._curvature[rows]

    def local(self, rows: np.ndarray) -> _Local:
        here = take(self.best, rows)
        point = _point(here, self._data[rows], self._white)
        hessian = point.normal + self._known
        # On a kink the slope jumps, which is no curvature.
        if len(smooth := np.flatnonzero(~self.is_on_kink[rows])):
            hessian[smooth] = positive_part(point.normal[smooth] + self._curvature_at(rows[smooth]))
        crease = Crease(np.zeros(point.gradient.shape), np.zeros(len(rows)))
        if len(met := np.flatnonzero(self.has_kink[rows])):
            offset = (self.x - self._x_beyond)[rows[met]]
            crease = put(crease, met, crease_between(take(point, met), take(self.beyond, rows[met]), offset))
        return _Local(rows, here, point, hessian, crease)

    def finish(self, local: _Local) -> np.ndarray:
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

        is_stuck = ~is_done & (self._damping[rows] > STUCK)
        self.is_on_kink[rows] |= is_stuck & self.has_kink[rows]  # as on a cusp, whose slope is infinite
        is_near = ((promised < ROUGH) | self.is_on_kink[rows]) & (self.culprit[rows] < 0)
        self.status[rows[is_stuck]] = np.where(is_near[is_stuck], Status.CONVERGED, Status.STALLED)
        return ~is_done & ~is_stuck

    def try_step(self, local: _Local) -> None:
        """One damped step, which is kept where it lowers χ²."""
        rows, here, point, hessian, crease = local
        damping = self._damping[rows]
        metric = diagonal_of(hessian)
        step, linear, _ = best_step(hessian, point.gradient, crease, damping[:, None] * metric)
        guess = here.values + times(here.jacobian, step)
        trial = self._problem.taken(rows).predict(self.x[rows] + step, guess, here.memory)
        after = _point(trial, self._data[rows], self._white)

        # For the reason of a failure: a datum without a prediction stays to blame while the steps stay short.
        missing = _first_not_finite(trial)
        self.culprit[rows] = np.where(missing >= 0, missing, np.where(damping > 1, self.culprit[rows], -1))

        gain = np.where(missing < 0, point.chi2 - after.chi2, np.nan)
        self._watch_for_kinks(local, trial, after, step, gain)
        self._damping[rows] = next_damping(damping, metric, hessian, step, gain / (linear - form(hessian, step)))

        better = np.flatnonzero(gain > 0)
        moved = rows[better]
        self.x[moved] += step[better]
        self._curvature[moved] = np.nan
        overwrite(self.best, moved, take(trial, better))

    def _watch_for_kinks(
        self, local: _Local, trial: Prediction, after: Point, step: np.ndarray, gain: np.ndarray
    ) -> None:
        """Of a step's two ends, keep the one that is left behind, if it lies on the other side of a kink."""
        rows, here, point = local.rows, local.here, local.point
        is_short = form(point.normal, step) < _SHORT
        self.has_kink[rows] |= is_short & (gain <= 0) & _slope_jumps(here, trial, step)
        from_here, from_beyond = (
            np.abs(after.slope - x).sum(axis=(1, 2)) for x in (point.slope, self.beyond.slope[rows])
        )
        has_crossed = (gain > 0) & (from_beyond < from_here)
        for is_left, x, end in ((gain <= 0, self.x[rows] + step, after), (has_crossed, self.x[rows], point)):
            own = np.flatnonzero(is_left & self.has_kink[rows])
            self._x_beyond[rows[own]] = x[own]
            self.beyond.residual[rows[own]], self.beyond.slope[rows[own]] = take(end, own)

    def run(self, steps_taken: np.ndarray, progress: bool) -> Minimum:
        """Go on with the problems that the device has left open."""
        rows = np.flatnonzero((self.status == Status.OUT_OF_STEPS) & (steps_taken < self._problem.limit))
        history: list[np.ndarray] = []  # χ² before each step
        with progress_bar(total=len(rows), desc="hard fits", shown=progress) as bar:
            while len(rows):
                local = self.local(rows)
                is_open = self.finish(local) & (steps_taken[rows] + len(history) < self._problem.limit)
                history.append(put(np.zeros(len(self.x)), rows, local.point.chi2))
                if len(history) > TRIAL:
                    is_slow = local.point.chi2 > history[-1 - TRIAL][rows] / 2
                    gives_up = is_open & is_slow & self._problem.taken(rows).is_lost(local.here.values)
                    self.status[rows[gives_up]] = Status.LOST
                    self.is_on_kink[rows[gives_up]] = False
                    is_open &= ~gives_up
                bar.update(int(np.sum(~is_open)))
                if is_open.any():
                    self.try_step(take(local, np.flatnonzero(is_open)))
                rows = rows[is_open]
        return _with_blame(Minimum(self.x, self.best, self.status, self.culprit))


def _with_blame(found: Minimum) -> Minimum:
    is_blocked = np.isin(found.status, (Status.STALLED, Status.OUT_OF_STEPS)) & (found.culprit >= 0)
    return found._replace(status=np.where(is_blocked, Status.BLOCKED, found.status))


def _searched(problem: Problems, x: np.ndarray, near: Prediction, progress: bool = False) -> tuple[Minimum, _Search]:
    """On the device, and then on the host. Only the host gives up a search that is lost."""
    attempt = Attempt(min(patience(x.shape[1]), problem.limit), progress=progress)
    found, steps = problem.descend(problem._replace(lost_weights=0.0), x, near.values, near.memory, attempt)
    search = _Search(problem, found)
    return search.run(steps, progress), search


def _hopped(problem: Problems, search: _Search, found: Minimum) -> Minimum:
    """A cusp can hold a search although χ² is lower behind it. So each side's own step is taken, uphill or not."""
    rows = np.flatnonzero(search.is_on_kink)
    sides = _point(take(found.prediction, rows), problem.data[rows], problem.white), take(search.beyond, rows)
    full = [newton_step(side.normal, side.gradient, 1e-6 * diagonal_of(side.normal)) for side in sides]
    steps = np.concatenate([length * step for step in full for length in _HOPS])
    each = np.tile(rows, len(steps) // len(rows))
    hops = problem.taken(each)
    landed, _ = _searched(hops, found.x[each] + steps, take(found.prediction, each))

    chi2 = np.where(landed.status == Status.CONVERGED, hops.chi2(landed.prediction), np.inf).reshape(-1, len(rows))
    is_better = chi2.min(axis=0) < sides[0].chi2 - np.where(found.status[rows] == Status.CONVERGED, 1e-3, -ROUGH)
    places = (chi2.argmin(axis=0) * len(rows) + np.arange(len(rows)))[is_better]
    return put(found, rows[is_better], take(landed, places))


def minimise(
    problem: Problems, x: np.ndarray, near: Prediction, *, progress: bool = False, is_thorough: bool = True
) -> Minimum:
    """Minimise χ² from each row of x. `near` holds the choices there, and an estimate of the values.

    A search that `is_thorough` also copes with kinks, and with parameters on which the model depends in second order.
    Any other stays on the device, and stops, converged or not, once χ² hardly changes. Either gives up if it is slow
    and `Problems.is_lost`.
    """
    if not is_thorough:
        attempt = Attempt(min(_ROUGH_STEPS, problem.limit), is_rough=True)
        return _with_blame(problem.descend(problem, x, near.values, near.memory, attempt)[0])
    found, search = _searched(problem, x, near, progress)
    return _hopped(problem, search, found) if search.is_on_kink.any() else found
