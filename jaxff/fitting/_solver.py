"""Levenberg-Marquardt for a batch of least-squares problems."""

from collections.abc import Callable
from enum import IntEnum
from typing import Generic, NamedTuple

import jax
import numpy as np

from jaxff._geometry.hermitian import outer
from jaxff._runtime.progress import progress_bar
from jaxff.fitting._terms.term import Memory, Prediction

TOLERANCE = 1e-7  # a fit has converged when a full step would lower χ² by less
_ROUGH = 1e-2  # the same, a tenth of an error away, if rounding in the model lets no step lower χ²
_SHORT = 1e-6  # a step of a thousandth of an error, along which a smooth model keeps its slope
MAX_STEPS = 100
_PATIENCE = 16  # steps after which the model's curvature is measured


class Status(IntEnum):
    CONVERGED = 0
    NOT_FINITE = 1  # at the start
    BLOCKED = 2  # the steps that would lower χ² lead to where the model is not finite
    STALLED = 3
    OUT_OF_STEPS = 4
    KINKED = 5  # stalled or out of steps where the slope of one datum's model jumps


class Minimum(NamedTuple, Generic[Memory]):
    x: np.ndarray  # (problems, parameters)
    prediction: Prediction[Memory]
    status: np.ndarray
    culprit: np.ndarray  # the datum that last had no prediction, or that has the kink; else −1


# model(problems, x, guess, memory), for the problems that are still open; `guess` estimates the values.
Model = Callable[[np.ndarray, np.ndarray, np.ndarray, Memory], Prediction[Memory]]


def take(arrays: Memory, rows: np.ndarray) -> Memory:
    return jax.tree.map(lambda array: array[rows], arrays)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _first_not_finite(prediction: Prediction[Memory]) -> np.ndarray:
    is_bad = ~np.isfinite(prediction.values) | ~np.isfinite(prediction.jacobian).all(axis=2)
    return np.where(is_bad.any(axis=1), is_bad.argmax(axis=1), -1)


def _kinked(here: Prediction[Memory], trial: Prediction[Memory], step: np.ndarray) -> np.ndarray:
    """The datum whose slope along a very short step differs most at its two ends; −1 if all are smooth."""
    jump = np.abs(_times(trial.jacobian - here.jacobian, step))
    share = np.nan_to_num(jump / (_times(np.abs(here.jacobian), np.abs(step)) + 1e-300))
    return np.where(share.max(axis=1) > 0.01, share.argmax(axis=1), -1)


def _diagonal(hessian: np.ndarray) -> np.ndarray:
    """With 1 for a parameter that nothing depends on."""
    diagonal = np.diagonal(hessian, axis1=1, axis2=2)
    return np.where(diagonal > 0, diagonal, 1.0)


def _step(hessian: np.ndarray, gradient: np.ndarray, damping: np.ndarray) -> np.ndarray:
    extra = np.eye(gradient.shape[1]) * ((damping[:, None] + 1e-14) * _diagonal(hessian))[:, None]
    return -np.linalg.solve(hessian + extra, gradient[..., None])[..., 0]


def _form(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.sum(vectors * _times(matrices, vectors), axis=1)


def _positive(hessian: np.ndarray) -> np.ndarray:
    """With the signs of its eigenvalues dropped."""
    root = np.sqrt(_diagonal(np.abs(hessian)))
    values, vectors = np.linalg.eigh(hessian / outer(root, root))
    return (vectors * np.abs(values)[:, None]) @ vectors.swapaxes(1, 2) * outer(root, root)


class _Point(NamedTuple):
    """χ² = |residual|² around one point of each problem; the Hessian of χ²/2 is `normal` plus the model's curvature."""

    residual: np.ndarray  # (problems, data), whitened
    slope: np.ndarray  # (problems, data, parameters)

    @property
    def chi2(self) -> np.ndarray:
        return np.sum(self.residual**2, axis=1)

    @property
    def gradient(self) -> np.ndarray:
        return _times(self.slope.swapaxes(1, 2), self.residual)

    @property
    def normal(self) -> np.ndarray:
        return self.slope.swapaxes(1, 2) @ self.slope


def _point(prediction: Prediction[Memory], data: np.ndarray, white: np.ndarray) -> _Point:
    return _Point((prediction.values - data) @ white.T, white @ prediction.jacobian)


def measured_curvature(
    model: Model[Memory],
    problems: np.ndarray,
    x: np.ndarray,
    here: Prediction[Memory],
    data: np.ndarray,
    white: np.ndarray,
) -> np.ndarray:
    """Σ residual · ∂²residual, from differences of exact Jacobians.

    Gauss-Newton steps never settle where this dominates, as at a coupling whose best square would be negative.
    """
    count, size = x.shape
    point = _point(here, data, white)
    shifts = np.minimum(1e-3 / np.sqrt(_diagonal(point.normal)), 1e-4 * np.maximum(np.abs(x), 1e-2))
    rows = np.repeat(np.arange(count), size)
    steps = (np.eye(size) * shifts[:, None]).reshape(-1, size)
    guess = here.values[rows] + _times(here.jacobian[rows], steps)
    nearby = model(problems[rows], x[rows] + steps, guess, take(here.memory, rows))
    change = (white @ nearby.jacobian).reshape(count, size, -1, size) - point.slope[:, None]
    curvature = np.nan_to_num(np.einsum("pd,padb->pab", point.residual, change) / shifts[:, :, None])
    return (curvature + curvature.swapaxes(1, 2)) / 2


def _learnt_curvature(curvature: np.ndarray, step: np.ndarray, before: _Point, after: _Point) -> np.ndarray:
    """The same, estimated for free from a step that was taken: the secant update of Dennis, Gay and Welsch."""
    seen = _times((after.slope - before.slope).swapaxes(1, 2), after.residual)
    ratio = np.abs(np.sum(step * seen, axis=1)) / (np.abs(_form(curvature, step)) + 1e-300)
    curvature = curvature * np.minimum(ratio, 1.0)[:, None, None]
    missing = seen - _times(curvature, step)
    change = after.gradient - before.gradient
    along = np.sum(change * step, axis=1, keepdims=True)
    change = change / np.where(along > 0, along, np.inf)
    overlap = np.sum(missing * step, axis=1)[:, None, None]
    return curvature + outer(missing, change) + outer(change, missing) - overlap * outer(change, change)


def _next_damping(damping: np.ndarray, hessian: np.ndarray, step: np.ndarray, success: np.ndarray) -> np.ndarray:
    """`success` is the fall in χ² over that which was expected. After a poor step the next is half as long, or less."""
    stiffness = damping + _form(hessian, step) / np.sum(_diagonal(hessian) * step**2 + 1e-300, axis=1)
    shortening = np.clip(np.nan_to_num(1 - success, nan=3.0), 1.0, 4.0)
    return np.where(success > 0.25, damping / np.where(success > 0.75, 5, 1.5), damping + shortening * stiffness)


class _Local(NamedTuple, Generic[Memory]):
    """The quadratic model of χ² at the best points of some problems."""

    rows: np.ndarray
    here: Prediction[Memory]
    point: _Point
    hessian: np.ndarray


class _Search(Generic[Memory]):
    """The state of `minimise`. Each array has a row for each problem, and the methods act on the `rows` given."""

    def __init__(
        self,
        model: Model[Memory],
        problems: np.ndarray,
        x: np.ndarray,
        first: Prediction[Memory],
        data: np.ndarray,
        white: np.ndarray,
        stiffness: np.ndarray | None,
    ) -> None:
        count, size = x.shape
        self._model = model
        self._problems = problems
        self._data = data
        self._white = white
        self._known = np.diag(np.zeros(size) if stiffness is None else stiffness)
        self.x = x.copy()
        self.best = jax.tree.map(np.array, first)  # the prediction at x, as copies that may be written to
        self.culprit = _first_not_finite(first)
        self.status = np.where(self.culprit < 0, Status.OUT_OF_STEPS, Status.NOT_FINITE)
        self._kink = np.full(count, -1)
        self._damping = np.zeros(count)
        self._curvature = np.zeros((count, size, size))  # the model's, which the Jacobian does not show
        self._is_curved = np.zeros(count, bool)  # whether the next step takes it into account
        self._is_hard = np.zeros(count, bool)  # whether it is measured at each step, rather than learnt

    def measure_hard_ones(self, rows: np.ndarray, turn: int) -> None:
        """That costs a prediction for each parameter, so only slow or heavily damped problems get it."""
        newly_hard = rows[~self._is_hard[rows] & ((turn >= _PATIENCE) | (self._damping[rows] > 1e3))]
        self._is_hard[newly_hard] = True
        self._damping[newly_hard] = 0.0
        if len(hard := rows[self._is_hard[rows]]):
            at = self._problems[hard], self.x[hard], take(self.best, hard), self._data[hard]
            self._curvature[hard] = measured_curvature(self._model, *at, self._white) - self._known
            self._is_curved[hard] = True

    def local(self, rows: np.ndarray) -> _Local[Memory]:
        here = take(self.best, rows)
        point = _point(here, self._data[rows], self._white)
        hessian = point.normal + self._known
        curved = self._is_curved[rows]
        hessian[curved] = _positive(hessian[curved] + self._curvature[rows[curved]])
        return _Local(rows, here, point, hessian)

    def finish(self, local: _Local[Memory]) -> np.ndarray:
        """Settle those that have converged or are stuck, and tell which are still open."""
        rows, here, point, hessian = local
        full = _step(hessian, point.gradient, np.zeros(len(rows)))
        promised = _form(hessian, full)  # the fall in χ²

        # The last step is so short that it is taken on trust, with no new prediction.
        is_done = promised < TOLERANCE * np.maximum(1.0, point.chi2 / 100)
        self.x[rows[is_done]] += full[is_done]
        self.best.values[rows[is_done]] += _times(here.jacobian, full)[is_done]
        self.status[rows[is_done]] = Status.CONVERGED

        is_stuck = ~is_done & (self._damping[rows] > 1e12)
        is_near = (promised < _ROUGH) & (self.culprit[rows] < 0)
        self.status[rows[is_stuck]] = np.where(is_near[is_stuck], Status.CONVERGED, Status.STALLED)
        return ~is_done & ~is_stuck

    def try_step(self, local: _Local[Memory]) -> None:
        """One damped step, which is kept where it lowers χ²."""
        rows, here, point, hessian = local
        damping = self._damping[rows]
        step = _step(hessian, point.gradient, damping)
        guess = here.values + _times(here.jacobian, step)
        trial = self._model(self._problems[rows], self.x[rows] + step, guess, here.memory)
        after = _point(trial, self._data[rows], self._white)

        # For the reason of a failure: a datum without a prediction stays to blame while the steps stay short.
        missing = _first_not_finite(trial)
        self.culprit[rows] = np.where(missing >= 0, missing, np.where(damping > 1, self.culprit[rows], -1))
        if len(short := np.flatnonzero(self._is_hard[rows] & (_form(point.normal, step) < _SHORT))):
            seen = _kinked(*take((here, trial, step), short))
            self._kink[rows[short]] = np.where(seen >= 0, seen, self._kink[rows[short]])

        gain = np.where(missing < 0, point.chi2 - after.chi2, np.nan)
        linear = -2 * np.sum(step * point.gradient, axis=1)
        self._damping[rows] = _next_damping(damping, hessian, step, gain / (linear - _form(hessian, step)))

        # The curvature is used for as long as it would have improved the forecast of the gain.
        surprise = linear - _form(point.normal + self._known, step) - gain
        self._is_curved[rows] = np.abs(surprise - _form(self._curvature[rows], step)) < np.abs(surprise)

        better = np.flatnonzero(gain > 0)
        moved = rows[better]
        self._curvature[moved] = _learnt_curvature(self._curvature[moved], *take((step, point, after), better))
        self.x[moved] += step[better]
        for kept, new in zip(jax.tree.leaves(self.best), jax.tree.leaves(trial), strict=True):
            kept[moved] = new[better]

    def minimum(self) -> Minimum[Memory]:
        """With the cause of each failure, as far as one was seen."""
        status = np.where((self.status >= Status.STALLED) & (self.culprit >= 0), Status.BLOCKED, self.status)
        is_kinked = (status >= Status.STALLED) & (self._kink >= 0)
        culprit = np.where(is_kinked, self._kink, self.culprit)
        return Minimum(self.x, self.best, np.where(is_kinked, Status.KINKED, status), culprit)


def minimise(
    model: Model[Memory],
    problems: np.ndarray,
    x: np.ndarray,
    first: Prediction[Memory],
    data: np.ndarray,
    white: np.ndarray,
    progress: bool = False,
    stiffness: np.ndarray | None = None,
) -> Minimum[Memory]:
    """Minimise |white · (model − data)|² for each row of x, at which the model gives `first`.

    All problems step together, and each leaves when it is settled, so a turn costs one batch of predictions.
    `stiffness` is a curvature for each parameter that is known in advance, and that the Jacobian does not show.
    """
    search = _Search(model, problems, x, first, data, white, stiffness)
    rows = np.flatnonzero(search.culprit < 0)
    with progress_bar(total=len(x), desc="samples fitted", shown=progress) as bar:
        for turn in range(MAX_STEPS if len(rows) else 0):
            search.measure_hard_ones(rows, turn)
            local = search.local(rows)
            is_open = search.finish(local)
            bar.update(int(np.sum(~is_open)))
            if not is_open.any():
                break
            search.try_step(take(local, np.flatnonzero(is_open)))
            rows = rows[is_open]
    return search.minimum()
