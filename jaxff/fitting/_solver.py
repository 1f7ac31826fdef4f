"""Levenberg-Marquardt for a batch of least-squares problems."""

from collections.abc import Callable
from enum import IntEnum
from typing import Generic, NamedTuple

import jax
import numpy as np

from jaxff._progress import progress_bar
from jaxff.fitting._term import Memory, Prediction

TOLERANCE = 1e-7  # a fit has converged when a full step would lower χ² by less
MAX_STEPS = 100
_PATIENCE = 12  # steps after which the model's own curvature is taken into account


class Status(IntEnum):
    CONVERGED = 0
    NOT_FINITE = 1  # at the start
    BLOCKED = 2  # the steps that would lower χ² lead to where the model is not finite
    STALLED = 3
    OUT_OF_STEPS = 4


class Minimum(NamedTuple, Generic[Memory]):
    x: np.ndarray  # (problems, parameters)
    prediction: Prediction[Memory]
    status: np.ndarray
    culprit: np.ndarray  # the datum that last had no prediction, or −1


# model(problems, x, guess, memory), for the problems that are still open; `guess` estimates the values.
Model = Callable[[np.ndarray, np.ndarray, np.ndarray, Memory], Prediction[Memory]]


def take(arrays: Memory, rows: np.ndarray) -> Memory:
    return jax.tree.map(lambda array: array[rows], arrays)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _first_not_finite(prediction: Prediction[Memory]) -> np.ndarray:
    is_bad = ~np.isfinite(prediction.values) | ~np.isfinite(prediction.jacobian).all(axis=2)
    return np.where(is_bad.any(axis=1), is_bad.argmax(axis=1), -1)


def _diagonal(hessian: np.ndarray) -> np.ndarray:
    """With 1 for a parameter that nothing depends on."""
    diagonal = np.diagonal(hessian, axis1=1, axis2=2)
    return np.where(diagonal > 0, diagonal, 1.0)


def _step(hessian: np.ndarray, gradient: np.ndarray, damping: np.ndarray) -> np.ndarray:
    extra = np.eye(gradient.shape[1]) * ((damping[:, None] + 1e-14) * _diagonal(hessian))[:, None]
    return -np.linalg.solve(hessian + extra, gradient[..., None])[..., 0]


def _with_curvature(
    model: Model[Memory],
    problems: np.ndarray,
    x: np.ndarray,
    here: Prediction[Memory],
    pull: np.ndarray,
    normal: np.ndarray,
) -> np.ndarray:
    """`normal` + Σ pull · ∂²model, from differences of exact Jacobians, made positive.

    Gauss-Newton steps never settle where this matters, as at a coupling whose best square would be negative.
    """
    count, size = x.shape
    shifts = np.minimum(1e-3 / np.sqrt(_diagonal(normal)), 1e-4 * np.maximum(np.abs(x), 1e-2))
    rows = np.repeat(np.arange(count), size)
    displaced = (x[:, None] + np.eye(size) * shifts[:, None]).reshape(-1, size)
    nearby = model(problems[rows], displaced, here.values[rows], take(here.memory, rows))
    change = nearby.jacobian.reshape(count, size, -1, size) - here.jacobian[:, None]
    curvature = np.nan_to_num(np.einsum("pd,padb->pab", pull, change) / shifts[:, :, None])
    hessian = normal + (curvature + curvature.swapaxes(1, 2)) / 2
    root = np.sqrt(_diagonal(np.abs(hessian)))
    scale = root[:, :, None] * root[:, None]
    values, vectors = np.linalg.eigh(hessian / scale)
    return (vectors * np.abs(values)[:, None]) @ vectors.swapaxes(1, 2) * scale


def minimise(
    model: Model[Memory],
    problems: np.ndarray,
    x: np.ndarray,
    first: Prediction[Memory],
    data: np.ndarray,
    white: np.ndarray,
    progress: bool = False,
) -> Minimum[Memory]:
    """Minimise |white · (model − data)|² for each row of x, at which the model gives `first`."""
    x, best = x.copy(), jax.tree.map(np.array, first)
    damping, culprit = np.zeros(len(x)), _first_not_finite(first)
    status = np.where(culprit < 0, Status.OUT_OF_STEPS, Status.NOT_FINITE)
    active = np.flatnonzero(culprit < 0)
    with progress_bar(total=len(x), desc="samples fitted", shown=progress) as bar:
        for turn in range(MAX_STEPS):
            if not len(active):
                break
            here = take(best, active)
            residual, slope = (here.values - data[active]) @ white.T, white @ here.jacobian
            chi2, gradient = np.sum(residual**2, axis=1), _times(slope.swapaxes(1, 2), residual)
            hessian = slope.swapaxes(1, 2) @ slope
            if turn >= _PATIENCE:
                hessian = _with_curvature(model, problems[active], x[active], here, residual @ white, hessian)

            full = _step(hessian, gradient, np.zeros(len(active)))
            is_done = -np.sum(gradient * full, axis=1) < TOLERANCE * np.maximum(1.0, chi2 / 100)
            x[active[is_done]] += full[is_done]
            best.values[active[is_done]] += _times(here.jacobian, full)[is_done]
            status[active[is_done]] = Status.CONVERGED
            bar.update(int(is_done.sum()))
            is_stuck = ~is_done & (damping[active] > 1e12)
            status[active[is_stuck]] = Status.STALLED
            left = np.flatnonzero(~is_done & ~is_stuck)
            active, here, chi2, gradient, hessian = take((active, here, chi2, gradient, hessian), left)
            if not len(active):
                break

            step = _step(hessian, gradient, damping[active])
            trial = model(problems[active], x[active] + step, here.values + _times(here.jacobian, step), here.memory)
            missing = _first_not_finite(trial)
            culprit[active] = np.where(missing >= 0, missing, np.where(damping[active] > 1, culprit[active], -1))
            gain = chi2 - np.sum(((trial.values - data[active]) @ white.T) ** 2, axis=1)
            is_better = (gain > 0) & (missing < 0)
            x[active[is_better]] += step[is_better]
            for kept, new in zip(jax.tree.leaves(best), jax.tree.leaves(trial), strict=True):
                kept[active[is_better]] = new[is_better]
            expected = -np.sum(step * (2 * gradient + _times(hessian, step)), axis=1)
            is_trusted = is_better & (gain > expected / 4)
            damping[active] = np.where(is_trusted, damping[active] / 5, np.maximum(4 * damping[active], 1e-3))
    status[(status >= Status.STALLED) & (culprit >= 0)] = Status.BLOCKED
    return Minimum(x, best, status, culprit)
