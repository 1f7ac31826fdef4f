"""From the tensor coefficients C[p, a, b] of g, P_f and P_i to the moments of k.

With exponents that are four-vectors of integers, the moment of the monomial k^α is

    I_α = Σ α!/(β! γ! δ! 2^|δ|) g^δ P_f^β P_i^γ C[|δ|, |β|, |γ|],

summed over all ways to write α = β + γ + 2δ. The factorials count the placements of the indices, and g^δ is the sign
that the diagonal of the metric gives.
"""

import math
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import factorial

from jaxff._geometry.arithmetic import computed_once
from jaxff._geometry.kinematics import powers, trail
from jaxff._geometry.tensors import monomials, monomials_of, position, static_monomials
from jaxff._runtime.types import Array
from jaxff.loops._structures import structures


class _MomentTerms(NamedTuple):
    """The terms of that sum, as arrays (terms,). Exponents are given by their rows in `monomials`."""

    moment: np.ndarray  # α
    coefficient: np.ndarray  # the row of C in `structures`
    final: np.ndarray  # β
    initial: np.ndarray  # γ
    weight: np.ndarray  # the factorials and the sign


@cache
def _terms(degree: int) -> _MomentTerms:
    exponents = monomials(degree)
    degrees = exponents.sum(axis=1)

    # A structure (p, a, b) takes every combination of exponents δ, β and γ of those degrees.
    blocks = []
    for index, structure in enumerate(structures(degree)):
        choices = [np.flatnonzero(degrees == n) for n in structure]
        delta, beta, gamma = (grid.ravel() for grid in np.meshgrid(*choices, indexing="ij"))
        blocks.append(np.stack([np.full(delta.size, index), delta, beta, gamma]))
    coefficient, delta, beta, gamma = np.concatenate(blocks, axis=1)
    alpha = position(exponents[beta] + exponents[gamma] + 2 * exponents[delta], degree)

    factorials = factorial(exponents).prod(axis=1)
    sign = (-1.0) ** exponents[delta, 1:].sum(axis=1)
    repeats = factorials[beta] * factorials[gamma] * factorials[delta] * 2.0 ** degrees[delta]
    return _MomentTerms(alpha, coefficient, beta, gamma, sign * factorials[alpha] / repeats)


def assemble(coefficients: Array, p_f: Array, p_i: Array, degree: int) -> jax.Array:
    """Moments (monomials, ...) from the coefficients (..., structures) and four-vectors (..., 4)."""
    terms = _terms(degree)
    momenta = monomials_of(p_f, degree)[terms.final] * monomials_of(p_i, degree)[terms.initial]
    values = jnp.moveaxis(coefficients, -1, 0)[terms.coefficient] * (trail(terms.weight, momenta.ndim - 1) * momenta)
    return jax.ops.segment_sum(values, terms.moment, math.comb(degree + 4, 4))


@cache
def _energy_products(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct products C · E_f^u · E_i^v as rows (C, u, v), and for each of the `_terms` the one that it holds."""
    terms = _terms(degree)
    power_of_energy = monomials(degree)[:, 0]
    rows = np.stack([terms.coefficient, power_of_energy[terms.final], power_of_energy[terms.initial]], axis=1)
    products, product_of = np.unique(rows, axis=0, return_inverse=True)
    return products, product_of.ravel()


def assembly_matrix(space_f: np.ndarray, space_i: np.ndarray, degree: int) -> np.ndarray:
    """For fixed three-momenta, `assemble` is this matrix (monomials, products) times the products C · E_f^u · E_i^v."""
    terms = _terms(degree)
    products, product_of = _energy_products(degree)
    spatial_f = static_monomials(np.r_[1.0, space_f], degree)
    spatial_i = static_monomials(np.r_[1.0, space_i], degree)
    matrix = np.zeros((math.comb(degree + 4, 4), len(products)))
    np.add.at(matrix, (terms.moment, product_of), terms.weight * spatial_f[terms.final] * spatial_i[terms.initial])
    return matrix


def assemble_by(matrix: Array, coefficients: jax.Array, time_f: jax.Array, time_i: jax.Array, degree: int) -> jax.Array:
    """Moments (monomials, ...) from an `assembly_matrix`, the coefficients (structures, ...), and P_f⁰ and P_i⁰."""
    products, _ = _energy_products(degree)
    coefficient, u, v = products.T
    energies = powers(time_f, degree)[u] * powers(time_i, degree)[v]

    def assemble_real(real_coefficients: jax.Array) -> jax.Array:
        # They are stored, since XLA would work a coefficient out again for each copy that the gather makes.
        return jnp.tensordot(matrix, computed_once(real_coefficients)[coefficient] * energies, 1)

    # Real matrix products are much quicker than complex ones.
    return jax.lax.complex(assemble_real(coefficients.real), assemble_real(coefficients.imag))
