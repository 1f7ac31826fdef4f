"""χ² to second order around one point, and the step that this approximation suggests.

With the whitened residuals r, their Jacobian J and a step δ,

    χ²(x + δ) ≈ χ²(x) + 2 g·δ + δᵀHδ,     g = Jᵀr,     H = JᵀJ + S,     S = Σ_k r_k ∂²r_k

so g and H are the gradient and the Hessian of χ²/2. S is called the model's *curvature*. The *full* step δ = −H⁻¹g
leads to the minimum of the approximation. Levenberg and Marquardt's *damped* step δ = −(H + λM)⁻¹g is shorter. Its
*metric* M is the diagonal of H, so that the damping λ is a pure number, whatever the units of the parameters.
The solver on the device knows S only roughly, and leaves it out of M. Both solvers replace the eigenvalues of H by
their moduli, so that every step leads downhill.

Arrays have a first axis over the problems. `quadratic_form`, `Linearised` and `next_damping` also serve the
solver on the device, which calls them with the traced arrays of a single problem.
"""

from typing import NamedTuple

import numpy as np

from jaxff._geometry.hermitian import applied, outer
from jaxff._runtime.arrays import xp
from jaxff._runtime.types import Array

TINY = 1e-300  # added to a denominator, so that 0/0 gives 0
RIDGE = 1e-14  # times the metric, added to a Hessian, so that a singular one can be inverted


def quadratic_form(matrices: Array, vectors: Array) -> Array:
    """vᵀ M v."""
    return (vectors * applied(matrices, vectors)).sum(axis=-1)


def metric_of(hessian: np.ndarray) -> np.ndarray:
    """The diagonal (problems, parameters) of a Hessian, with 1 for a parameter that nothing depends on."""
    diagonal = np.diagonal(hessian, axis1=1, axis2=2)
    return np.where(diagonal > 0, diagonal, 1.0)


def newton_step(hessian: np.ndarray, gradient: np.ndarray, damping_term: np.ndarray | float = 0.0) -> np.ndarray:
    """δ = −(H + λM)⁻¹ g, where `damping_term` (problems, parameters) is the diagonal of λM."""
    diagonal = damping_term + RIDGE * metric_of(hessian)
    added = np.eye(gradient.shape[1]) * diagonal[:, None]
    return -np.linalg.solve(hessian + added, gradient[..., None])[..., 0]


def positive_part(hessian: np.ndarray) -> np.ndarray:
    """The Hessian with each eigenvalue replaced by its modulus, so that a step leads downhill even near a saddle.

    The eigenvalues are taken in units of the metric, which makes the result independent of the parameters' units.
    """
    scales = np.sqrt(metric_of(np.abs(hessian)))
    eigenvalues, eigenvectors = np.linalg.eigh(hessian / outer(scales, scales))
    positive = (eigenvectors * np.abs(eigenvalues)[:, None]) @ eigenvectors.swapaxes(1, 2)
    return positive * outer(scales, scales)


class Linearised(NamedTuple):
    """The whitened residuals to first order around one point of each problem: r(x + δ) ≈ r + Jδ."""

    residual: np.ndarray  # r: (problems, data)
    slope: np.ndarray  # J: (problems, data, parameters)

    @property
    def chi2(self) -> np.ndarray:
        return (self.residual**2).sum(axis=-1)

    @property
    def gradient(self) -> np.ndarray:
        """g = Jᵀr, the gradient of χ²/2."""
        return (self.slope * self.residual[..., None]).sum(axis=-2)

    @property
    def normal(self) -> np.ndarray:
        """JᵀJ, the matrix of the normal equations. It is the Hessian of χ²/2 without the model's curvature."""
        return self.slope.swapaxes(-1, -2) @ self.slope


def next_damping(damping: Array, metric: Array, hessian: Array, step: Array, success: Array) -> Array:
    """The damping λ after a step, whose `success` is the fall in χ² divided by the fall that was expected.

    A good step divides λ by 5 and a fair one by 1.5. After a poor step the next is 2 to 5 times shorter, even if λ
    was 0. The success is NaN for a step to where the model is not finite, which counts as poor.
    """
    # The length of a step is inversely proportional to κ = λ + δᵀHδ / δᵀMδ. Adding s κ to λ divides it by 1 + s.
    kappa = damping + quadratic_form(hessian, step) / (metric * step**2 + TINY).sum(axis=-1)
    shortening = xp.clip(xp.nan_to_num(1 - success, nan=3.0), 1.0, 4.0)
    is_fair = success > 0.25
    lowered = damping / xp.where(success > 0.75, 5, 1.5)
    return xp.where(is_fair, lowered, damping + shortening * kappa)


class Kink(NamedTuple):
    """At a kink, as where two levels cross, χ²/2 is the larger of two smooth *sheets*.

    If q(δ) is the sheet on which the present point lies, the other is taken to be q(δ) + jump·δ − depth.
    """

    jump: np.ndarray  # (problems, parameters); 0 where there is no kink
    depth: np.ndarray  # (problems,)


def kink_between(here: Linearised, beyond: Linearised, offset: np.ndarray) -> Kink:
    """The kink between `here` and a point `beyond` it, where `offset` is x_here − x_beyond."""
    other_sheet = beyond._replace(residual=beyond.residual + applied(beyond.slope, offset))
    gap = np.abs(here.chi2 - other_sheet.chi2)
    # A sheet that was seen far away is not trusted to end a search, so it is put lower.
    least_gap = 0.1 * quadratic_form(here.normal, offset)
    return Kink(jump=other_sheet.gradient - here.gradient, depth=np.maximum(gap, least_gap) / 2)


class ProposedStep(NamedTuple):
    step: np.ndarray  # δ: (problems, parameters)
    linear_gain: np.ndarray  # The expected fall in χ² is this minus δᵀHδ.
    is_along_kink: np.ndarray


def best_step(
    hessian: np.ndarray, gradient: np.ndarray, kink: Kink, damping_term: np.ndarray | float = 0.0
) -> ProposedStep:
    """The step to the minimum of the larger of the two sheets. Without a kink it is `newton_step`.

    It is Newton's step for the gradient g + t · jump. The mixture t is 0 if the minimum lies on the present sheet, and
    1 if it lies on the other. Otherwise t makes the step end on the kink, where jump·δ = depth.
    """
    plain = newton_step(hessian, gradient, damping_term)
    mixture = np.zeros(len(plain))
    step = plain
    if kink.jump.any():
        across = newton_step(hessian, kink.jump, damping_term)
        overshoot = np.sum(kink.jump * plain, axis=1) - kink.depth
        mixture = np.clip(overshoot / (TINY - np.sum(kink.jump * across, axis=1)), 0, 1)
        step = plain + mixture[:, None] * across
    rise_on_this_sheet = np.sum(gradient * step, axis=1)
    excess_of_other_sheet = np.maximum(np.sum(kink.jump * step, axis=1) - kink.depth, 0)
    return ProposedStep(step, -2 * (rise_on_this_sheet + excess_of_other_sheet), mixture > 0)
