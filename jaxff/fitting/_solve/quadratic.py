"""χ² around one point of each of a batch of problems, and the step that this suggests.

`Point`, `form` and `next_damping` serve the solver on the device, for one problem, as well as that on the host.
"""

from typing import NamedTuple

import numpy as np

from jaxff._geometry.hermitian import outer
from jaxff._runtime.arrays import xp
from jaxff._runtime.types import Array


def times(matrices: Array, vectors: Array) -> Array:
    return (matrices * vectors[..., None, :]).sum(axis=-1)


def diagonal_of(hessian: np.ndarray) -> np.ndarray:
    """With 1 for a parameter that nothing depends on."""
    diagonal = np.diagonal(hessian, axis1=1, axis2=2)
    return np.where(diagonal > 0, diagonal, 1.0)


def newton_step(hessian: np.ndarray, gradient: np.ndarray, extra: np.ndarray | float = 0.0) -> np.ndarray:
    """`extra` (problems, parameters) is added to the diagonal."""
    added = np.eye(gradient.shape[1]) * (extra + 1e-14 * diagonal_of(hessian))[:, None]
    return -np.linalg.solve(hessian + added, gradient[..., None])[..., 0]


def form(matrices: Array, vectors: Array) -> Array:
    return (vectors * times(matrices, vectors)).sum(axis=-1)


def positive_part(hessian: np.ndarray) -> np.ndarray:
    """With the signs of its eigenvalues dropped."""
    root = np.sqrt(diagonal_of(np.abs(hessian)))
    values, vectors = np.linalg.eigh(hessian / outer(root, root))
    return (vectors * np.abs(values)[:, None]) @ vectors.swapaxes(1, 2) * outer(root, root)


class Point(NamedTuple):
    """χ² = |residual|² around one point of each problem; the Hessian of χ²/2 is `normal` plus the model's curvature."""

    residual: np.ndarray  # (problems, data), whitened
    slope: np.ndarray  # (problems, data, parameters)

    @property
    def chi2(self) -> np.ndarray:
        return (self.residual**2).sum(axis=-1)

    @property
    def gradient(self) -> np.ndarray:
        return (self.slope * self.residual[..., None]).sum(axis=-2)

    @property
    def normal(self) -> np.ndarray:
        return self.slope.swapaxes(-1, -2) @ self.slope


def next_damping(damping: Array, metric: Array, hessian: Array, step: Array, success: Array) -> Array:
    """`success` is the fall in χ² over that which was expected. After a poor step the next is half as long, or less."""
    stiffness = damping + form(hessian, step) / (metric * step**2 + 1e-300).sum(axis=-1)
    shortening = xp.clip(xp.nan_to_num(1 - success, nan=3.0), 1.0, 4.0)
    return xp.where(success > 0.25, damping / xp.where(success > 0.75, 5, 1.5), damping + shortening * stiffness)


class Crease(NamedTuple):
    """At a kink, χ²/2 is the larger of two smooth sheets. This is the other one, beside that on which a point lies."""

    jump: np.ndarray  # (problems, parameters): its gradient less ours; 0 where there is no kink
    depth: np.ndarray  # (problems,): how far it lies below ours


def crease_between(here: Point, beyond: Point, offset: np.ndarray) -> Crease:
    """From a point `beyond` the kink, and the `offset` from there to here."""
    carried = beyond._replace(residual=beyond.residual + times(beyond.slope, offset))
    # A sheet that was seen far away is not trusted to end a search, so it is put lower.
    depth = np.maximum(np.abs(here.chi2 - carried.chi2), 0.1 * form(here.normal, offset)) / 2
    return Crease(carried.gradient - here.gradient, depth)


class Step(NamedTuple):
    x: np.ndarray
    linear_gain: np.ndarray  # the fall in χ², but for the Hessian's term
    is_along_kink: np.ndarray


def best_step(hessian: np.ndarray, gradient: np.ndarray, crease: Crease, extra: np.ndarray | float = 0.0) -> Step:
    """To the least of the larger of the two sheets. If that is on the kink, a mix of their gradients leads there."""
    plain = newton_step(hessian, gradient, extra)
    mixture = np.zeros(len(plain))
    step = plain
    if crease.jump.any():
        across = newton_step(hessian, crease.jump, extra)
        overshoot = np.sum(crease.jump * plain, axis=1) - crease.depth
        mixture = np.clip(overshoot / (1e-300 - np.sum(crease.jump * across, axis=1)), 0, 1)
        step = plain + mixture[:, None] * across
    rise = np.sum(gradient * step, axis=1) + np.maximum(np.sum(crease.jump * step, axis=1) - crease.depth, 0)
    return Step(step, -2 * rise, mixture > 0)
