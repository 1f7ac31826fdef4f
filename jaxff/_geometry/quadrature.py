"""Quadrature and interpolation rules, built once in NumPy."""

from functools import cache, lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import eigh_tridiagonal

from jaxff._runtime.types import Numbers, mixes_types

Rule = tuple[np.ndarray, np.ndarray]


@lru_cache(maxsize=256)
def gauss(n: int, low: float = -1.0, high: float = 1.0) -> Rule:
    """Gauss-Legendre nodes and weights on [low, high]."""
    x, w = np.polynomial.legendre.leggauss(n)
    return low + (high - low) * (x + 1) / 2, w * (high - low) / 2


def half_gauss(n: int) -> Rule:
    """The n positive nodes of the 2n-point rule on [−1, 1]."""
    x, w = gauss(2 * n)
    return x[n:], w[n:]


def gauss_for_weight(x: np.ndarray, w: np.ndarray, n: int) -> Rule:
    """The n-point Gauss rule of the positive measure that a finer rule (x, w) represents, by Lanczos iteration."""
    vectors = [np.sqrt(w / w.sum())]
    for _ in range(n - 1):
        new = x * vectors[-1]
        basis = np.array(vectors)
        for _ in range(2):
            new = new - basis.T @ (basis @ new)
        vectors.append(new / np.linalg.norm(new))
    basis = np.array(vectors)
    jacobi = (basis * x) @ basis.T
    nodes, modes = eigh_tridiagonal(np.diag(jacobi), np.diag(jacobi, 1))
    return nodes, w.sum() * modes[0] ** 2


@cache
def double_exponential() -> Rule:
    """A rule on [0, 1] for integrands that are nearly singular at the ends. Every other node makes a coarser rule."""
    t = 0.16 * np.arange(-70, 71)
    v = 4 * np.sinh(t / 4)
    return 1 / (1 + np.exp(-v)), 0.16 * np.cosh(t / 4) / (4 * np.cosh(v / 2) ** 2)


def sphere(polar: int, azimuths: int) -> Rule:
    """Directions (polar, azimuths, 3) and their weights, which add up to 1."""
    z, w = gauss(polar)
    phi = 2 * np.pi * (np.arange(azimuths) + 0.5) / azimuths
    s = np.sqrt(1 - z * z)[:, None]
    directions = np.stack(np.broadcast_arrays(s * np.cos(phi), s * np.sin(phi), z[:, None]), axis=-1)
    return directions, np.repeat(w[:, None] / (2 * azimuths), azimuths, axis=1)


def exact_sphere(degree: int) -> Rule:
    """A flat list of directions and weights that averages polynomials of this degree exactly."""
    directions, weights = sphere(degree // 2 + 1, degree + 1)
    return directions.reshape(-1, 3), weights.ravel()


def convergence_rate(z: Numbers) -> np.ndarray:
    """log ρ of the Bernstein ellipse through z: with a pole at z, degree n on [−1, 1] leaves an error ρ⁻ⁿ."""
    return np.abs(np.arccosh(np.asarray(z, complex)).real)


@cache
def chebyshev(n: int) -> Rule:
    """Points in [−1, 1], and the matrix that takes values there to coefficients of T_0 … T_(n−1)."""
    angles = np.pi * (np.arange(n) + 0.5) / n
    matrix = 2 / n * np.cos(np.outer(np.arange(n), angles))
    matrix[0] /= 2
    return np.cos(angles), matrix


def _doubled(x: jax.Array, terms: int, axis: int) -> jax.Array:
    """Each T_n doubles its way up the bits of n, so all are one kernel."""
    x = jnp.expand_dims(x, axis)
    orders = np.arange(terms).reshape([terms if n == axis else 1 for n in range(x.ndim)])
    lower, upper = jnp.ones_like(x), x  # T_k and T_(k+1), where k is the leading bits
    for place in reversed(range((terms - 1).bit_length())):
        is_set = (orders >> place) % 2 == 1
        middle = 2 * lower * upper - x
        doubled = 2 * jnp.where(is_set, upper, lower) ** 2 - 1
        lower, upper = jnp.where(is_set, middle, doubled), jnp.where(is_set, doubled, middle)
    return lower


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def chebyshev_basis(x: jax.Array, terms: int, axis: int = 0) -> jax.Array:
    """T_n(x) for n < terms, along a new axis."""
    return _doubled(x, terms, axis)


@chebyshev_basis.defjvp
@mixes_types
def _with_slope(terms: int, axis: int, x: tuple[jax.Array], dx: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    """Each T′_n is a combination of the lower T_k, so no doubling is differentiated, or undone in reverse mode."""
    values = chebyshev_basis(x[0], terms, axis)
    slopes = jnp.moveaxis(jnp.tensordot(values, _derivative(terms), (axis, 0)), -1, axis)
    return values, slopes * jnp.expand_dims(dx[0], axis)


@cache
def _derivative(terms: int) -> np.ndarray:
    """The matrix from the coefficients of a series to those of its derivative."""
    return np.polynomial.chebyshev.chebder(np.eye(terms + 1))[:, :terms]


@jax.custom_jvp
def chebyshev_surface(coefficients: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    """Σ coefficients[m, a, b] T_a(x) T_b(y) at pairs of points (pairs,); shape (m, pairs)."""
    terms = coefficients.shape[-1]
    return jnp.sum((coefficients @ chebyshev_basis(y, terms)) * chebyshev_basis(x, terms)[None], axis=1)


@mixes_types
def _surface_along(axis: int, dz: jax.Array, coefficients: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    """The slope is another surface on the same basis, so reverse mode has no sum to undo."""
    terms = coefficients.shape[-1]
    derivative = _derivative(terms)
    slope = derivative @ coefficients if axis == 0 else coefficients @ derivative.T
    return chebyshev_surface(slope, x, y) * dz[None]


chebyshev_surface.defjvps(
    lambda change, _, coefficients, x, y: chebyshev_surface.fun(change, x, y),
    lambda dx, _, *point: _surface_along(0, dx, *point),
    lambda dy, _, *point: _surface_along(1, dy, *point),
)
