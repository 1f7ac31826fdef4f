"""Symmetric tensors k^μ…k^ν, stored as monomials of k, and their contraction with boosted harmonics.

A table of *moments* has one row for each monomial (k⁰)^α₀ (k¹)^α₁ (k²)^α₂ (k³)^α₃ up to some degree.
Any linear functional of the numerator 𝒴(k*_f) k^μ…k^ν 𝒴*(k*_i) follows from its moments.
"""

import itertools
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.harmonics import real_solid, to_real, waves
from jaxff._geometry.kinematics import boost, powers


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


def monomials_of(k: jax.Array, degree: int) -> jax.Array:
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
    """Coefficients (..., n, monomials) of the real solid harmonics of k* in the rest frame of p, as polynomials in k."""
    points, inverse, same_degree = _interpolation(lmax)
    starred = jnp.einsum("...am,jm->...ja", boost(p)[..., 1:, :], points)
    coefficients = jnp.einsum("...jl,aj->...la", real_solid(starred, lmax), inverse)
    return coefficients * jnp.broadcast_to(same_degree, coefficients.shape)


@cache
def product_rows(lmax: int, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Moment rows [symmetric Lorentz component, final monomial, initial monomial], and each full index's component."""
    side, lorentz = monomials(lmax), monomials(rank)
    first = np.sum(lorentz.sum(axis=1) < rank)
    rows = position(lorentz[first:, None, None] + side[:, None] + side, rank + 2 * lmax)
    indices = np.indices((4,) * rank, dtype=np.int8)
    exponents = np.stack([np.sum(indices == mu, axis=0, dtype=np.int8) for mu in range(4)], axis=-1)
    return rows, np.asarray(position(exponents, rank) - first)


def boosted_harmonics(p: jax.Array, lmax: int, *, conjugate: bool = False) -> jax.Array:
    """As `harmonic_polynomials`, for √(4π) k*^l Y_lm or for √(4π) k*^l Y*_lm."""
    if lmax == 0:
        return jnp.ones((*p.shape[:-1], 1, 1))
    matrix = to_real(lmax).T if conjugate else to_real(lmax).conj().T
    return jnp.einsum("lr,...ra->...la", matrix, harmonic_polynomials(p, lmax))


def contract(moments: jax.Array, final: jax.Array, initial: jax.Array, lmax: int, rank: int) -> jax.Array:
    """From moments (monomials, ...) and two sets of polynomials (..., n, monomials) to (..., 4, …, 4, n, n)."""
    rows, component = product_rows(lmax, rank)
    tensor = jnp.moveaxis(moments, 0, -1)[..., rows]
    if lmax:
        tensor = jnp.einsum("...sab,...mb->...sam", tensor, initial)
        tensor = jnp.einsum("...la,...sam->...slm", final, tensor)
    else:
        tensor = tensor * (final * initial)[..., None]
    return tensor[..., component, :, :]
