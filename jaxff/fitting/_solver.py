"""Whitening, and Levenberg-Marquardt for a batch of least-squares problems."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

TOLERANCE = 1e-7  # a fit has converged when a Gauss-Newton step would lower χ² by less
MAX_STEPS = 100


def whitening(rows: np.ndarray, labels: Sequence[str], svd_cut: float, counted: bool) -> tuple[np.ndarray, int]:
    """W with χ² = |W r|² for the covariance rowsᵀrows, and how many eigenvalues of the correlation the cut raised."""
    if counted and len(rows) <= len(labels) and not svd_cut:
        raise ValueError(
            f"{len(rows)} samples cannot give the covariance of {len(labels)} data: "
            "use more samples, fit fewer data, or set an SVD cut (svd_cut, --svd-cut)"
        )
    errors = np.linalg.norm(rows, axis=0)
    if not np.all(errors > 0):
        raise ValueError(
            f"the covariance is singular, as {labels[int(np.argmin(errors > 0))]} does not vary: leave it out"
        )
    values, vectors = np.linalg.eigh((rows / errors).T @ (rows / errors))
    floor = svd_cut * values[-1]
    if max(values[0], floor) < 1e-12 * values[-1]:
        involved = ", ".join(
            labels[int(n)] for n in np.flatnonzero(np.abs(vectors[:, 0]) > 0.3 * np.abs(vectors[:, 0]).max())
        )
        raise ValueError(
            f"the covariance is singular, as {involved} depend on each other: "
            "leave one out, or set an SVD cut (svd_cut, --svd-cut)"
        )
    if counted and not svd_cut and len(rows) < 3 * len(labels):
        warnings.warn(
            f"{len(rows)} samples give a noisy covariance of {len(labels)} data: consider an SVD cut", stacklevel=2
        )
    return (vectors / np.sqrt(np.maximum(values, floor))).T / errors, int(np.sum(values < floor))


class Minimum(NamedTuple):
    x: np.ndarray  # (problems, parameters)
    values: np.ndarray  # of the model
    jacobian: np.ndarray
    converged: np.ndarray


Model = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def minimise(
    model: Model,
    problems: np.ndarray,
    x: np.ndarray,
    guess: np.ndarray,
    data: np.ndarray,
    white: np.ndarray,
    progress: bool,
) -> Minimum:
    """Minimise |white · (model − data)|² for each row of x.

    model(problems, x, guess) returns values and Jacobians for the problems still open; `guess` predicts the values.
    """
    x, (values, jacobian) = x.copy(), model(problems, x, guess)
    damping, converged = np.zeros(len(x)), np.zeros(len(x), bool)
    active = np.flatnonzero(np.isfinite(values).all(axis=1) & np.isfinite(jacobian).all(axis=(1, 2)))
    with tqdm(total=len(x), desc="samples fitted", delay=1, leave=False, disable=not progress) as bar:
        for _ in range(MAX_STEPS):
            residual, slope = (values[active] - data[active]) @ white.T, white @ jacobian[active]
            normal, gradient = slope.swapaxes(1, 2) @ slope, (residual[:, None] @ slope)[:, 0]
            scale = np.eye(x.shape[1]) * (np.diagonal(normal, axis1=1, axis2=2)[:, None] + 1e-300)
            newton, step = (
                -np.linalg.solve(normal + (1e-14 + d)[:, None, None] * scale, gradient[..., None])[..., 0]
                for d in (0 * damping[active], damping[active])
            )
            chi2, fall = np.sum(residual**2, axis=1), -np.sum(gradient * newton, axis=1)
            done = fall < TOLERANCE * np.maximum(1.0, chi2 / 100)
            x[active[done]] += newton[done]
            values[active[done]] += (jacobian[active[done]] @ newton[done, :, None])[..., 0]
            converged[active[done]] = True
            bar.update(int(done.sum()))
            keep = ~done & (damping[active] < 1e12)
            active, step, chi2, normal, gradient = active[keep], step[keep], chi2[keep], normal[keep], gradient[keep]
            if not len(active):
                break

            guess = values[active] + (jacobian[active] @ step[..., None])[..., 0]
            new_values, new_jacobian = model(problems[active], x[active] + step, guess)
            gain = chi2 - np.sum(((new_values - data[active]) @ white.T) ** 2, axis=1)
            better = (gain > 0) & np.isfinite(new_jacobian).all(axis=(1, 2))
            expected = -np.sum(step * (2 * gradient + (normal @ step[..., None])[..., 0]), axis=1)
            moved = active[better]
            x[moved] += step[better]
            values[moved], jacobian[moved] = new_values[better], new_jacobian[better]
            damping[active] = np.where(
                better & (gain > expected / 4), damping[active] / 5, np.maximum(4 * damping[active], 1e-3)
            )
    return Minimum(x, values, jacobian, converged)
