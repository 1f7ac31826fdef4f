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
    return next(degree for degree in range(len(polynomial)) if math.comb(degree + 4, 4) == len(polynomial))


@cache
def quotients(degree: int) -> np.ndarray:
    """For each monomial up to degree + 1 and each of 1, k⁰ … k³: their quotient's row, or one past the last if none."""
    exponents = monomials(degree + 1)[:, None] - monomials(1)[None]
    exists = np.all(exponents >= 0, axis=2) & (exponents.sum(axis=2) <= degree)
    return np.where(exists, position(exponents * exists[..., None], degree), len(monomials(degree)))


def times_linear(subscripts: str, linear: Array, polynomial: Array) -> jax.Array:
    """The product with a polynomial of degree 1. `subscripts` are those of einsum, for the coefficients."""
    first, second, result = subscripts.replace("->", ",").split(",")
    with_zero = jnp.concatenate([polynomial, jnp.zeros_like(polynomial[:1])])
    return jnp.einsum(f"L{first},ML{second}->M{result}", linear, with_zero[quotients(degree_of(polynomial))])


@cache
def _products(left: int, right: int) -> np.ndarray:
    return position(monomials(left)[:, None] + monomials(right)[None], left + right)


def integrated(subscripts: str, left: Array, moments: Array, right: Array) -> jax.Array:
    """A linear functional of the product of two polynomials, from its value on each monomial."""
    first, second, result = subscripts.replace("->", ",").split(",")
    table = jnp.asarray(moments)[_products(degree_of(left), degree_of(right))]
    return jnp.einsum(f"A{first},A{second}->{result}", left, jnp.tensordot(table, right, 1))
