"""Rules for quadrature, which are built once in NumPy, and Chebyshev series, which are evaluated in JAX."""

from functools import cache, lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import eigh_tridiagonal

from jaxff._runtime.types import Numbers, mixes_types

Rule = tuple[np.ndarray, np.ndarray]  # nodes and weights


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
    """The n-point Gauss rule of the positive measure that a finer rule (x, w) represents.

    Lanczos iteration gives the measure's orthonormal polynomials, as vectors √w p(x). In their basis x is a tridiagonal
    matrix. Its eigenvalues are the nodes, and its eigenvectors give the weights (the method of Golub and Welsch).
    """
    polynomials = [np.sqrt(w / w.sum())]
    for _ in range(n - 1):
        higher = x * polynomials[-1]
        basis = np.array(polynomials)
        for _ in range(2):  # The second pass removes what rounding has left of the lower polynomials.
            higher = higher - basis.T @ (basis @ higher)
        polynomials.append(higher / np.linalg.norm(higher))
    basis = np.array(polynomials)
    jacobi = (basis * x) @ basis.T
    nodes, eigenvectors = eigh_tridiagonal(np.diag(jacobi), np.diag(jacobi, 1))
    return nodes, w.sum() * eigenvectors[0] ** 2


@cache
def double_exponential() -> Rule:
    """A rule on [0, 1] for integrands that are nearly singular at the ends. Every other node makes a coarser rule.

    It is the trapezoidal rule in t, with x = 1/(1 + e^(−v)) and v = 4 sinh(t/4). The nodes crowd towards both ends, and
    the outermost come within 1e-14 of them.
    """
    step = 0.16
    t = step * np.arange(-70, 71)
    v = 4 * np.sinh(t / 4)
    nodes = 1 / (1 + np.exp(-v))
    weights = step * np.cosh(t / 4) / (4 * np.cosh(v / 2) ** 2)  # step · dx/dt
    return nodes, weights


def sphere(polar: int, azimuths: int) -> Rule:
    """Directions (polar, azimuths, 3) and their weights, which add up to 1: Gauss's rule in cos θ, even steps in φ."""
    cos_theta, w = gauss(polar)
    phi = 2 * np.pi * (np.arange(azimuths) + 0.5) / azimuths
    sin_theta = np.sqrt(1 - cos_theta * cos_theta)[:, None]
    components = np.broadcast_arrays(sin_theta * np.cos(phi), sin_theta * np.sin(phi), cos_theta[:, None])
    return np.stack(components, axis=-1), np.repeat(w[:, None] / (2 * azimuths), azimuths, axis=1)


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


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def chebyshev_basis(x: jax.Array, terms: int, axis: int = 0) -> jax.Array:
    """T_n(x) for n < terms, along a new axis.

    The usual recurrence would take one step for each n. Instead every n is reached from its leading bit down, with
    T_2k = 2 T_k² − 1 and T_(2k+1) = 2 T_k T_(k+1) − x. All orders take those few steps together, as one kernel.
    """
    x = jnp.expand_dims(x, axis)
    orders = np.arange(terms).reshape([terms if n == axis else 1 for n in range(x.ndim)])
    lower, upper = jnp.ones_like(x), x  # T_k and T_(k+1), where k is the number that the bits so far make
    for bit in reversed(range((terms - 1).bit_length())):
        is_set = (orders >> bit) % 2 == 1
        odd = 2 * lower * upper - x  # T_(2k+1)
        even = 2 * jnp.where(is_set, upper, lower) ** 2 - 1  # T_(2k+2) if the bit is set, and else T_2k
        lower = jnp.where(is_set, odd, even)
        upper = jnp.where(is_set, even, odd)
    return lower


@chebyshev_basis.defjvp
@mixes_types
def _basis_jvp(terms: int, axis: int, x: tuple[jax.Array], dx: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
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
    summed_over_b = coefficients @ chebyshev_basis(y, terms)  # (m, a, pairs)
    return jnp.sum(summed_over_b * chebyshev_basis(x, terms)[None], axis=1)


@mixes_types
def _surface_along(axis: int, dz: jax.Array, coefficients: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    """The change of the surface if x (axis 0) or y (axis 1) changes by dz.

    The slope is another surface on the same basis, so reverse mode has no sum to undo.
    """
    terms = coefficients.shape[-1]
    derivative = _derivative(terms)
    slope = derivative @ coefficients if axis == 0 else coefficients @ derivative.T
    return chebyshev_surface(slope, x, y) * dz[None]


# There is one rule for each argument. The surface is linear in its coefficients.
chebyshev_surface.defjvps(
    lambda change, _, coefficients, x, y: chebyshev_surface.fun(change, x, y),
    lambda dx, _, *point: _surface_along(0, dx, *point),
    lambda dy, _, *point: _surface_along(1, dy, *point),
)
