"""Symmetric tensors k^μ…k^ν, stored as monomials of k, and their contraction with boosted harmonics.

A table of *moments* has one row for each monomial (k⁰)^α₀ (k¹)^α₁ (k²)^α₂ (k³)^α₃ up to some degree.
Any linear functional of the numerator 𝒴(k*_f) k^μ…k^ν 𝒴*(k*_i) follows from its moments. That is because a solid
harmonic 𝒴 of the boosted momentum k* = Λk is itself a polynomial in k. So a loop is computed once for each monomial,
and `contract` then supplies the harmonics of any waves.

The coefficients of those polynomials are built wave by wave, from products alone. So the small ones keep their relative
accuracy. That matters for heavy particles, where k⁰ is large and its coefficients are powers of a small velocity.
"""

import itertools
import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.harmonics import raising, solid, to_real
from jaxff._geometry.kinematics import METRIC, boost, expand, powers
from jaxff._runtime.types import AnyArray, Array

MAX_DEGREE = 10  # of the numerator of G, beyond which rounding leaves no digits


@cache
def monomials(degree: int, variables: int = 4) -> np.ndarray:
    """Exponents (count, variables) of all monomials up to `degree`, lowest degree first."""
    rows = [
        np.bincount(np.array(factors, int), minlength=variables)
        for n in range(degree + 1)
        for factors in itertools.combinations_with_replacement(range(variables), n)
    ]
    return np.array(rows)


def position(exponents: np.ndarray, degree: int) -> np.ndarray:
    """Rows of `monomials(degree)` that hold the given exponents."""
    table = monomials(degree, exponents.shape[-1])
    lookup = np.full((degree + 1,) * exponents.shape[-1], -1)
    lookup[tuple(table.T)] = np.arange(len(table))
    return lookup[tuple(np.moveaxis(exponents, -1, 0))]


def static_monomials(vectors: np.ndarray, degree: int) -> np.ndarray:
    """All monomials of a table of vectors, along the last axis."""
    table = vectors[..., None] ** np.arange(degree + 1)
    exponents = monomials(degree, vectors.shape[-1])
    values = table[..., 0, exponents[:, 0]]
    for axis in range(1, vectors.shape[-1]):
        values = values * table[..., axis, exponents[:, axis]]
    return values


def monomials_of(k: Array, degree: int) -> jax.Array:
    """All monomials of four-vectors (..., 4), along a new first axis."""
    table = powers(jnp.moveaxis(k, -1, 0), degree)
    return table[monomials(degree), np.arange(4)[None]].prod(axis=1)


def _of_degree(degree: int) -> slice:
    """The rows of `monomials` that have exactly this degree."""
    return slice(math.comb(degree + 3, 4), math.comb(degree + 4, 4))


@cache
def _collecting(degree: int) -> np.ndarray:
    """A matrix of 0 and 1 that takes each product k^μ · (a monomial of degree − 1) to its monomial of this degree."""
    table = monomials(degree)
    products = table[_of_degree(1), None] + table[_of_degree(degree - 1)]
    return np.eye(len(table))[position(products, degree).ravel(), _of_degree(degree)]


def harmonic_polynomials(p: jax.Array, lmax: int) -> jax.Array:
    """Coefficients (..., n, monomials) of the real solid harmonics of k* in the frame of p, as polynomials in k."""
    return _real_harmonics_along(boost(p)[..., 1:, :], lmax)


def _real_harmonics_along(axes: AnyArray, lmax: int) -> AnyArray:
    """Coefficients (..., n, monomials) of the real solid harmonics of k* = axes @ k, for NumPy or JAX axes (..., 3, 4).

    Each wave is y_l = Σ raising(l) k* y_(l−1), and is homogeneous in k. So it is a block (..., 2l + 1, its monomials).
    """
    arrays = axes.__array_namespace__()
    batch = axes.shape[:-2]
    blocks = [arrays.ones((*batch, 1, 1), dtype=axes.dtype)]
    if lmax > 0:
        blocks.append(np.sqrt(3) * arrays.roll(axes, -1, axis=-2))  # The real P wave is √3 (y, z, x).
    for l in range(2, lmax + 1):
        products = axes[..., :, None, :, None] * blocks[-1][..., None, :, None, :]  # (..., 3, 2l − 1, 4, monomials)
        products = products.reshape(*batch, raising(l).shape[1], len(_collecting(l)))
        blocks.append(raising(l) @ products @ _collecting(l))

    def among_all_monomials(l: int) -> AnyArray:
        before, after = _of_degree(l).start, _of_degree(lmax).stop - _of_degree(l).stop
        return arrays.pad(blocks[l], [(0, 0)] * (axes.ndim - 1) + [(before, after)])

    return arrays.concatenate([among_all_monomials(l) for l in range(lmax + 1)], axis=-2)


@cache
def static_harmonics(l: int) -> np.ndarray:
    """Coefficients (monomials, m) of √(4π) |k|^l Y_lm of the spatial part of k."""
    return (_real_harmonics_along(np.eye(4)[1:], l).T @ to_real(l).conj())[:, l * l :]


@cache
def component_rows(rank: int) -> np.ndarray:
    """The row of `monomials(rank)` for each set of `rank` Lorentz indices; shape (4,)*rank."""
    indices = np.indices((4,) * rank, dtype=np.int8)
    exponents = np.stack([np.sum(indices == mu, axis=0, dtype=np.int8) for mu in range(4)], axis=-1)
    return np.asarray(position(exponents, rank))


@cache
def product_rows(lmax: int, rank: int) -> np.ndarray:
    """The row of the product of three monomials, as a table [the current's, the final one, the initial one]."""
    side = monomials(lmax)
    return position(monomials(rank)[:, None, None] + side[:, None] + side, rank + 2 * lmax)


def boosted_harmonics(p: Array, lmax: int, *, conjugate: bool = False) -> jax.Array:
    """Coefficients (..., n, monomials) of √(4π) k*^l Y_lm, or with Y*_lm, for k* in the rest frame of p.

    `conjugate` conjugates the harmonic and not p, so the result stays analytic in a complex p.
    """
    if lmax == 0:
        return jnp.ones((*p.shape[:-1], 1, 1))
    return harmonics_along(boost(jnp.asarray(p))[..., 1:, :], lmax, conjugate=conjugate)


def harmonics_along(axes: Array, lmax: int, *, conjugate: bool = False) -> jax.Array:
    """The coefficients of `boosted_harmonics` for any frame, in which k* = axes @ k with axes (..., 3, 4)."""
    if lmax == 0:
        return jnp.ones((*axes.shape[:-2], 1, 1))
    from_real = to_real(lmax).T if conjugate else to_real(lmax).conj().T
    return jnp.einsum("lr,...ra->...la", from_real, _real_harmonics_along(jnp.asarray(axes), lmax))


def _between_written_out(final: jax.Array, table: jax.Array, initial: jax.Array) -> jax.Array:
    """final · table · initialᵀ for S and P waves, which is several times quicker than batched matrix products."""
    final = expand(final[..., None, :, :], table.ndim)
    initial = expand(initial[..., None, :, :], table.ndim)
    with_initial = jnp.sum(table[..., :, None, :] * initial[..., None, :, :], axis=-1)
    by_monomial = zip(jnp.unstack(final, axis=-1), jnp.unstack(with_initial, axis=-2), strict=True)
    first_term, *others = (left[..., :, None] * right[..., None, :] for left, right in by_monomial)
    return sum(others, first_term)


def contract(
    moments: jax.Array, final: jax.Array, initial: jax.Array, lmax: int, rank: int, *, every_rank: bool = False
) -> jax.Array:
    """The loop with the numerator final_l(k) k^μ…k^ν initial_m(k); shape (..., 4, …, 4, n, n).

    It is Σ_ab final[l, a] moments[a · k^μ…k^ν · b] initial[m, b], for moments (monomials, ...) and two sets of
    polynomials (..., n, monomials). With `every_rank`, one axis over `monomials(rank)` replaces the Lorentz indices.
    """
    # Each distinct product k^μ…k^ν is contracted once. Those of lower degree come first, and may be skipped.
    first_row = 0 if every_rank else component_rows(rank).min()
    table = jnp.moveaxis(moments, 0, -1)[..., product_rows(lmax, rank)[first_row:]]  # (..., products, a, b)
    if lmax == 0:
        tensor = table * (final * initial)[..., None]
    elif lmax == 1:
        tensor = _between_written_out(final, table, initial)
    else:
        with_initial = jnp.einsum("...sab,...mb->...sam", table, initial)
        tensor = jnp.einsum("...la,...sam->...slm", final, with_initial)
    if rank == 1 or every_rank:  # No component repeats.
        return tensor
    return tensor[..., component_rows(rank) - first_row, :, :]


def polarisation(p: Array, *, conjugate: bool = False) -> jax.Array:
    """ε^μ_m, or its conjugate, for a P wave of total momentum p; shape (4, 3).

    It is defined by √(4π) k* Y_1m(k̂*) = √3 ε_m·k, where k* = Λk is the momentum in the rest frame of p.
    """
    at_rest = solid(np.eye(3), 1)[:, 1:] / np.sqrt(3)  # (3, m): what multiplies each component of k*
    axes = boost(jnp.asarray(p))[1:] * METRIC[None]  # (3, μ), with the index raised
    return axes.T @ (at_rest.conj() if conjugate else at_rest)
