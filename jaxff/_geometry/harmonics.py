"""The solid harmonics √(4π) r^l Y_lm, and their algebra.

They have Condon and Shortley's phases, and stand at the index l² + l + m. They are computed as polynomials in x, y and
z, without angles, so they also serve complex vectors. With the factor √(4π), the mean of |Y|² over directions is 1. So
the coefficients of any polynomial in them are means over the sphere, which `exact_sphere` takes exactly.
"""

from functools import cache
from typing import cast

import numpy as np

from jaxff._geometry.quadrature import exact_sphere
from jaxff._runtime.types import AnyArray


@cache
def waves(lmax: int) -> np.ndarray:
    """The l of each index (l, m) up to lmax."""
    return np.repeat(np.arange(lmax + 1), 2 * np.arange(lmax + 1) + 1)


@cache
def recurrence(lmax: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Tables [l, m ≥ 0] for √(4π) r^l Y_lm = P_lm (x + iy)^m, where P_l = a z P_(l−1) − b r² P_(l−2) + seed."""
    a, b, seed = np.zeros((3, lmax + 1, lmax + 1))
    for m in range(lmax + 1):
        seed[m, m] = 1.0 if m == 0 else -seed[m - 1, m - 1] * np.sqrt((2 * m + 1) / (2 * m))
        for l in range(m + 1, lmax + 1):
            a[l, m] = np.sqrt((4 * l * l - 1) / (l * l - m * m))
            b[l, m] = a[l, m] / a[l - 1, m] if l > m + 1 else 0.0
    return a, b, seed


def solid(vector: AnyArray, lmax: int) -> AnyArray:
    """√(4π) r^l Y_lm of a NumPy or JAX vector (..., 3): polynomials, so smooth at the poles and at r = 0."""
    x = vector[..., 0]
    y = vector[..., 1]
    z = vector[..., 2]
    r2 = x * x + y * y + z * z
    a, b, seed = recurrence(lmax)
    values = {}
    up = down = 0j * x + 1  # (x + iy)^m for +m, and (−1)^m (x − iy)^m for −m
    for m in range(lmax + 1):
        before = 0.0  # P_(l−1)
        current = seed[m, m]  # P_l
        for l in range(m, lmax + 1):
            if l > m:
                before, current = current, a[l, m] * z * current - b[l, m] * r2 * before
            values[l * l + l - m] = current * down
            values[l * l + l + m] = current * up
        up = up * (x + 1j * y)
        down = -down * (x - 1j * y)
    return vector.__array_namespace__().stack([values[index] for index in sorted(values)], axis=-1)


@cache
def to_real(lmax: int) -> np.ndarray:
    """The unitary U for which U·Y is real: index m > 0 goes as cos mφ and m < 0 as sin |m|φ, so l = 1 is (y, z, x)."""
    u = np.zeros(((lmax + 1) ** 2,) * 2, complex)
    for l in range(lmax + 1):
        centre = l * l + l
        u[centre, centre] = 1
        for m in range(1, l + 1):
            u[centre + m, [centre + m, centre - m]] = np.array([(-1) ** m, 1]) / np.sqrt(2)
            u[centre - m, [centre + m, centre - m]] = np.array([(-1) ** m, -1]) / (1j * np.sqrt(2))
    return u


def real_solid(vector: AnyArray, lmax: int) -> AnyArray:
    """The real solid harmonics U·Y. For a complex vector they are the same polynomials, and so are complex."""
    values = solid(vector, lmax) @ to_real(lmax).T
    return cast(AnyArray, values if vector.dtype.kind == "c" else values.real)


def _cleaned(array: np.ndarray) -> np.ndarray:
    """Make exact zeros of the entries that are only the rounding of a quadrature."""
    return np.where(np.abs(array) < 1e-13, 0.0, array)


def rotation_matrix(rotation: np.ndarray, lmax: int) -> np.ndarray:
    """D with y(R v) = D y(v) for the real harmonics y; R may be improper."""
    directions, weights = exact_sphere(2 * lmax)
    rotated = real_solid(directions @ rotation.T, lmax)
    return _cleaned((rotated.T * weights) @ real_solid(directions, lmax))  # D_ab is the mean of y_a(R v) y_b(v).


@cache
def raising(l: int) -> np.ndarray:
    """A matrix c[m, (j, m′)] with y_lm(v) = Σ c v_j y_(l−1)m′(v), for the real solid harmonics y and any vector v.

    The products v_j y_(l−1)m′ hold the waves l and l − 2. Their overlaps with y_lm are Clebsch-Gordan coefficients up
    to a factor. Those are orthogonal, so the same overlaps, normalised, combine the products to y_lm alone.
    """
    directions, weights = exact_sphere(2 * l)
    y = real_solid(directions, l)
    products = directions[:, :, None] * y[:, None, (l - 1) ** 2 : l * l]  # (directions, j, m′)
    overlaps = _cleaned((y[:, l * l :].T * weights) @ products.reshape(len(directions), -1))
    return overlaps / np.sum(overlaps**2, axis=1, keepdims=True)


@cache
def real_gaunt(lmax: int) -> np.ndarray:
    """g[JM, a, b] with y_a y_b = Σ g y_JM on the unit sphere, for real harmonics."""
    directions, weights = exact_sphere(4 * lmax)
    y = real_solid(directions, 2 * lmax)
    low = y[:, : (lmax + 1) ** 2]
    products = low[:, :, None] * low[:, None, :]  # (directions, a, b)
    return _cleaned(np.tensordot(y.T * weights, products, 1))  # g is the mean of y_JM y_a y_b.
