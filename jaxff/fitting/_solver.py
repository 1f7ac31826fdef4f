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
    (count, size), point = x.shape, _point(here, data, white)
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
    missing, change = seen - _times(curvature, step), after.gradient - before.gradient
    along = np.sum(change * step, axis=1, keepdims=True)
    change = change / np.where(along > 0, along, np.inf)
    overlap = np.sum(missing * step, axis=1)[:, None, None]
    return curvature + outer(missing, change) + outer(change, missing) - overlap * outer(change, change)


def _next_damping(damping: np.ndarray, hessian: np.ndarray, step: np.ndarray, success: np.ndarray) -> np.ndarray:
    """`success` is the fall in χ² over that which was expected. After a poor step the next is half as long, or less."""
    stiffness = damping + _form(hessian, step) / np.sum(_diagonal(hessian) * step**2 + 1e-300, axis=1)
    shortening = np.clip(np.nan_to_num(1 - success, nan=3.0), 1.0, 4.0)
    return np.where(success > 0.25, damping / np.where(success > 0.75, 5, 1.5), damping + shortening * stiffness)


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

    `stiffness` is a curvature for each parameter that is known in advance, and that the Jacobian does not show.
    """
    x, best = x.copy(), jax.tree.map(np.array, first)
    damping, culprit = np.zeros(len(x)), _first_not_finite(first)
    curvature, is_curved = np.zeros((*x.shape, x.shape[1])), np.zeros(len(x), bool)
    is_hard, known = np.zeros(len(x), bool), np.diag(np.zeros(x.shape[1]) if stiffness is None else stiffness)
    status = np.where(culprit < 0, Status.OUT_OF_STEPS, Status.NOT_FINITE)
    active, kink = np.flatnonzero(culprit < 0), np.full(len(x), -1)
    with progress_bar(total=len(x), desc="samples fitted", shown=progress) as bar:
        for turn in range(MAX_STEPS):
            if not len(active):
                break
            here = take(best, active)
            newly_hard = active[~is_hard[active] & ((turn >= _PATIENCE) | (damping[active] > 1e3))]
            is_hard[newly_hard], damping[newly_hard] = True, 0.0
            if len(hard := active[is_hard[active]]):
                measured = measured_curvature(model, problems[hard], x[hard], take(best, hard), data[hard], white)
                curvature[hard], is_curved[hard] = measured - known, True
            point = _point(here, data[active], white)
            hessian, curved = point.normal + known, is_curved[active]
            hessian[curved] = _positive(hessian[curved] + curvature[active[curved]])

            full = _step(hessian, point.gradient, np.zeros(len(active)))
            is_done = _form(hessian, full) < TOLERANCE * np.maximum(1.0, point.chi2 / 100)
            x[active[is_done]] += full[is_done]
            best.values[active[is_done]] += _times(here.jacobian, full)[is_done]
            status[active[is_done]] = Status.CONVERGED
            bar.update(int(is_done.sum()))
            is_stuck = ~is_done & (damping[active] > 1e12)
            is_near = (_form(hessian, full) < _ROUGH) & (culprit[active] < 0)
            status[active[is_stuck]] = np.where(is_near[is_stuck], Status.CONVERGED, Status.STALLED)
            active, here, point, hessian = take((active, here, point, hessian), np.flatnonzero(~is_done & ~is_stuck))
            if not len(active):
                break

            step = _step(hessian, point.gradient, damping[active])
            trial = model(problems[active], x[active] + step, here.values + _times(here.jacobian, step), here.memory)
            missing, after = _first_not_finite(trial), _point(trial, data[active], white)
            culprit[active] = np.where(missing >= 0, missing, np.where(damping[active] > 1, culprit[active], -1))
            if len(short := np.flatnonzero(is_hard[active] & (_form(point.normal, step) < _SHORT))):
                seen = _kinked(*take((here, trial, step), short))
                kink[active[short]] = np.where(seen >= 0, seen, kink[active[short]])
            gain = np.where(missing < 0, point.chi2 - after.chi2, np.nan)
            linear = -2 * np.sum(step * point.gradient, axis=1)
            damping[active] = _next_damping(damping[active], hessian, step, gain / (linear - _form(hessian, step)))

            # The curvature is used for as long as it would have improved the forecast of the gain.
            surprise = linear - _form(point.normal + known, step) - gain
            is_curved[active] = np.abs(surprise - _form(curvature[active], step)) < np.abs(surprise)
            better = np.flatnonzero(gain > 0)
            moved = active[better]
            curvature[moved] = _learnt_curvature(curvature[moved], *take((step, point, after), better))
            x[moved] += step[better]
            for kept, new in zip(jax.tree.leaves(best), jax.tree.leaves(trial), strict=True):
                kept[moved] = new[better]
    status[(status >= Status.STALLED) & (culprit >= 0)] = Status.BLOCKED
    is_kinked = (status >= Status.STALLED) & (kink >= 0)
    return Minimum(x, best, np.where(is_kinked, Status.KINKED, status), np.where(is_kinked, kink, culprit))
