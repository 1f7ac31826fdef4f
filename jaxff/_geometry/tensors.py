"""Symmetric tensors k^μ…k^ν, stored as monomials of k, and their contraction with boosted harmonics.

A table of *moments* has one row for each monomial (k⁰)^α₀ (k¹)^α₁ (k²)^α₂ (k³)^α₃ up to some degree.
Any linear functional of the numerator 𝒴(k*_f) k^μ…k^ν 𝒴*(k*_i) follows from its moments.
"""

import itertools
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.harmonics import real_solid, solid, to_real, waves
from jaxff._geometry.kinematics import METRIC, boost, expand, powers
from jaxff._runtime.types import Array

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


@cache
def _interpolation(lmax: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Four-vectors, and the map from a homogeneous polynomial's values there to its coefficients."""
    degrees = monomials(lmax).sum(axis=1)
    points = np.eye(4)
    if lmax > 1:
        points = np.random.default_rng(0).normal(size=(2 * np.sum(degrees == lmax), 4))
        points /= np.linalg.norm(points, axis=1, keepdims=True)
    values = static_monomials(points, lmax)
    inverse = np.concatenate([np.linalg.pinv(values[:, degrees == l]) for l in range(lmax + 1)])
    return points, inverse, waves(lmax)[:, None] == degrees


def harmonic_polynomials(p: jax.Array, lmax: int) -> jax.Array:
    """Coefficients (..., n, monomials) of the real solid harmonics of k* in the frame of p, as polynomials in k."""
    return _along(boost(p)[..., 1:, :], lmax)


def _along(axes: Array, lmax: int) -> jax.Array:
    points, inverse, same_degree = _interpolation(lmax)
    starred = jnp.einsum("...am,jm->...ja", axes, points)
    coefficients = jnp.einsum("...jl,aj->...la", real_solid(starred, lmax), inverse)
    return coefficients * jnp.broadcast_to(same_degree, coefficients.shape)


@cache
def static_harmonics(l: int) -> np.ndarray:
    """Coefficients (monomials, m) of √(4π) |k|^l Y_lm of the spatial part of k."""
    points, inverse, _ = _interpolation(max(l, 1))
    values = solid(points[:, 1:], l)[:, l * l :]
    return (inverse @ values)[: len(monomials(l))] * (monomials(l).sum(axis=1) == l)[:, None]


def transformed(moments: jax.Array, matrix: jax.Array, degree: int) -> jax.Array:
    """The moments (monomials, ...) of k' = matrix · k from those of k; the matrices are (..., 4, 4)."""
    if degree == 0:
        return moments
    points, inverse, _ = _interpolation(degree)
    degrees = monomials(degree).sum(axis=1)
    weights = jnp.einsum("naj,a...->n...j", (degrees == np.arange(degree + 1)[:, None])[..., None] * inverse, moments)
    return jnp.sum(monomials_of(jnp.einsum("...mn,jn->...jm", matrix, points), degree) * weights[degrees], axis=-1)


@cache
def component_rows(rank: int) -> np.ndarray:
    """The row of `monomials(rank)` for each set of `rank` Lorentz indices; shape (4,)*rank."""
    indices = np.indices((4,) * rank, dtype=np.int8)
    exponents = np.stack([np.sum(indices == mu, axis=0, dtype=np.int8) for mu in range(4)], axis=-1)
    return np.asarray(position(exponents, rank))


@cache
def product_rows(lmax: int, rank: int) -> np.ndarray:
    """Moment rows [monomial of the current, final monomial, initial monomial]."""
    side = monomials(lmax)
    return position(monomials(rank)[:, None, None] + side[:, None] + side, rank + 2 * lmax)


def boosted_harmonics(p: Array, lmax: int, *, conjugate: bool = False) -> jax.Array:
    """As `harmonic_polynomials`, for √(4π) k*^l Y_lm or for √(4π) k*^l Y*_lm."""
    if lmax == 0:
        return jnp.ones((*p.shape[:-1], 1, 1))
    return harmonics_along(boost(jnp.asarray(p))[..., 1:, :], lmax, conjugate=conjugate)


def harmonics_along(axes: Array, lmax: int, *, conjugate: bool = False) -> jax.Array:
    """The same for k* = axes @ k, with axes (..., 3, 4)."""
    if lmax == 0:
        return jnp.ones((*axes.shape[:-2], 1, 1))
    matrix = to_real(lmax).T if conjugate else to_real(lmax).conj().T
    return jnp.einsum("lr,...ra->...la", matrix, _along(axes, lmax))


def contract(
    moments: jax.Array, final: jax.Array, initial: jax.Array, lmax: int, rank: int, *, every_rank: bool = False
) -> jax.Array:
    """From moments (monomials, ...) and two sets of polynomials (..., n, monomials) to (..., 4, …, 4, n, n).

    With `every_rank`, one axis over `monomials(rank)` stands in place of the Lorentz indices.
    """
    first = 0 if every_rank else component_rows(rank).min()
    tensor = jnp.moveaxis(moments, 0, -1)[..., product_rows(lmax, rank)[first:]]
    if lmax == 1:  # products this small are several times quicker written out than as batched matrix products
        final, initial = (expand(side[..., None, :, :], tensor.ndim) for side in (final, initial))
        half = jnp.sum(tensor[..., :, None, :] * initial[..., None, :, :], axis=-1)
        factors = zip(jnp.unstack(final, axis=-1), jnp.unstack(half, axis=-2), strict=True)
        first_term, *others = (left[..., :, None] * right[..., None, :] for left, right in factors)
        tensor = sum(others, first_term)
    elif lmax:
        tensor = jnp.einsum("...sab,...mb->...sam", tensor, initial)
        tensor = jnp.einsum("...la,...sam->...slm", final, tensor)
    else:
        tensor = tensor * (final * initial)[..., None]
    if rank == 1 or every_rank:  # no component repeats
        return tensor
    return tensor[..., component_rows(rank) - first, :, :]


def polarisation(p: Array, *, conjugate: bool = False) -> jax.Array:
    """ε^μ_m, or its conjugate, for a P wave of total momentum p; shape (4, 3).

    It is defined by √(4π) k* Y_1m(k̂*) = √3 ε_m·k, where k* = Λk is the momentum in the rest frame of p.
    """
    at_rest = solid(np.eye(3), 1)[:, 1:] / np.sqrt(3)  # (3, m): what multiplies each component of k*
    axes = boost(jnp.asarray(p))[1:] * METRIC[None]  # (3, μ), with the index raised
    return axes.T @ (at_rest.conj() if conjugate else at_rest)
