"""The moments of a loop in another frame.

A monomial of the transformed momentum is a homogeneous polynomial in k. It is not expanded. It is evaluated at a fixed
set of four-vectors, and a fixed matrix takes those values to its coefficients.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.tensors import monomials, monomials_of, static_monomials


@cache
def _interpolation(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """What recovers a homogeneous polynomial of degree n ≤ `degree` from its values.

    Returns the four-vectors (points, 4) at which to evaluate it, and a matrix (monomials, points) whose rows of degree
    n take the values to the coefficients.
    """
    degrees = monomials(degree).sum(axis=1)
    points = np.eye(4)
    if degree > 1:
        # Random directions, twice as many as there are unknowns, give a well-conditioned fit. The seed is fixed.
        points = np.random.default_rng(0).normal(size=(2 * np.sum(degrees == degree), 4))
        points /= np.linalg.norm(points, axis=1, keepdims=True)
    values = static_monomials(points, degree)
    return points, np.concatenate([np.linalg.pinv(values[:, degrees == n]) for n in range(degree + 1)])


def transformed(moments: jax.Array, matrix: jax.Array, degree: int) -> jax.Array:
    """The moments (monomials, ...) of k' = matrix · k from those of k; the matrices are (..., 4, 4).

    On homogeneous polynomials of one degree, the functional behind the moments equals a weighted sum over the points of
    `_interpolation`. Each monomial of k' is such a polynomial in k, so it only has to be evaluated at those points.
    """
    if degree == 0:
        return moments
    points, to_coefficients = _interpolation(degree)
    degrees = monomials(degree).sum(axis=1)
    has_degree = degrees == np.arange(degree + 1)[:, None]  # (degrees, monomials)
    weights = jnp.einsum("naj,a...->n...j", has_degree[..., None] * to_coefficients, moments)  # (degrees, ..., points)
    moved_points = jnp.einsum("...mn,jn->...jm", matrix, points)
    return jnp.sum(monomials_of(moved_points, degree) * weights[degrees], axis=-1)
