"""Polynomials in a four-vector k whose coefficients are arrays. The first axis runs over `monomials`.

Each operation is a gather and a product, so a program does not grow with the degree.
"""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.tensors import monomials, position
from jaxff._runtime.types import Array


def degree_of(polynomial: Array) -> int:
    """The degree n of a polynomial, from its length: there are C(n + 4, 4) monomials up to that degree."""
    return next(degree for degree in range(len(polynomial)) if math.comb(degree + 4, 4) == len(polynomial))


@cache
def quotients(degree: int) -> np.ndarray:
    """A table [M, L] of the row of M/L in `monomials(degree)`, for M up to degree + 1 and for L in 1, k⁰ … k³.

    Where the quotient is not among those monomials, the entry is one past the last row.
    """
    exponents = monomials(degree + 1)[:, None] - monomials(1)[None]
    exists = np.all(exponents >= 0, axis=2) & (exponents.sum(axis=2) <= degree)
    return np.where(exists, position(exponents * exists[..., None], degree), len(monomials(degree)))


def times_linear(subscripts: str, linear: Array, polynomial: Array) -> jax.Array:
    """The product of a polynomial of degree 1 with another. `subscripts` are those of einsum, for the coefficients.

    Its coefficient of a monomial M is Σ_L linear[L] polynomial[M/L]. An appended 0 stands in where there is no M/L.
    """
    first, second, result = subscripts.replace("->", ",").split(",")
    with_zero = jnp.concatenate([polynomial, jnp.zeros_like(polynomial[:1])])
    at_quotients = with_zero[quotients(degree_of(polynomial))]
    return jnp.einsum(f"L{first},ML{second}->M{result}", linear, at_quotients)


@cache
def _products(left: int, right: int) -> np.ndarray:
    """A table [A, B] of the row of the product A·B, for the monomials up to these two degrees."""
    return position(monomials(left)[:, None] + monomials(right)[None], left + right)


def integrated(subscripts: str, left: Array, moments: Array, right: Array) -> jax.Array:
    """A linear functional of the product of two polynomials, from its `moments`, which are its values on monomials.

    It is Σ_AB left[A] moments[A·B] right[B], so the product is never formed. `subscripts` are as in `times_linear`.
    """
    first, second, result = subscripts.replace("->", ",").split(",")
    table = jnp.asarray(moments)[_products(degree_of(left), degree_of(right))]
    return jnp.einsum(f"A{first},A{second}->{result}", left, jnp.tensordot(table, right, 1))
