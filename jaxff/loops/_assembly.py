"""From tensor coefficients of g, P_f and P_i to moments of k."""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import factorial

from jaxff._geometry.kinematics import powers, trail
from jaxff._geometry.tensors import monomials, monomials_of, position, static_monomials
from jaxff._runtime.types import Array
from jaxff.loops._structures import structures


@cache
def _terms(degree: int) -> tuple[np.ndarray, ...]:
    """Moment α gets α!/(β! γ! δ! 2^|δ|) g^δ P_f^β P_i^γ C[|δ|, |β|, |γ|] for each way to write α = β + γ + 2δ."""
    table = monomials(degree)
    orders = table.sum(axis=1)
    blocks = []
    for index, (p, a, b) in enumerate(structures(degree)):
        grids = np.meshgrid(*(np.flatnonzero(orders == n) for n in (p, a, b)), indexing="ij")
        blocks.append(np.stack([np.full(grids[0].size, index), *(grid.ravel() for grid in grids)]))
    coefficient, metric, final, initial = np.concatenate(blocks, axis=1)
    alpha = table[final] + table[initial] + 2 * table[metric]
    counts = factorial(table).prod(axis=1)
    row = position(alpha, degree)
    sign = (-1.0) ** table[metric, 1:].sum(axis=1)
    weight = sign * counts[row] / (counts[final] * counts[initial] * counts[metric] * 2.0 ** orders[metric])
    return row, coefficient, final, initial, weight


def assemble(coefficients: Array, p_f: Array, p_i: Array, degree: int) -> jax.Array:
    """Moments (monomials, ...) from the coefficients (..., structures) and four-vectors (..., 4)."""
    row, coefficient, final, initial, weight = _terms(degree)
    vectors = monomials_of(p_f, degree)[final] * monomials_of(p_i, degree)[initial]
    terms = jnp.moveaxis(coefficients, -1, 0)[coefficient] * (trail(weight, vectors.ndim - 1) * vectors)
    return jax.ops.segment_sum(terms, row, math.comb(degree + 4, 4))


@cache
def _energy_terms(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct products C · E_f^u · E_i^v as rows (C, u, v), and the one that each term holds."""
    _, coefficient, final, initial, _ = _terms(degree)
    time = monomials(degree)[:, 0]
    products, index = np.unique(
        np.stack([coefficient, time[final], time[initial]], axis=1), axis=0, return_inverse=True
    )
    return products, index.ravel()


def assembly_matrix(space_f: np.ndarray, space_i: np.ndarray, degree: int) -> np.ndarray:
    """For fixed three-momenta, `assemble` is this matrix times the products C · E_f^u · E_i^v."""
    row, _, final, initial, weight = _terms(degree)
    products, index = _energy_terms(degree)
    f, i = (static_monomials(np.r_[1.0, space], degree) for space in (space_f, space_i))
    matrix = np.zeros((math.comb(degree + 4, 4), len(products)))
    np.add.at(matrix, (row, index), weight * f[final] * i[initial])
    return matrix


def assemble_by(matrix: Array, coefficients: jax.Array, time_f: jax.Array, time_i: jax.Array, degree: int) -> jax.Array:
    """Moments (monomials, ...) from an `assembly_matrix`, the coefficients (structures, ...) and the two energies."""
    coefficient, u, v = _energy_terms(degree)[0].T
    repeat = np.eye(len(coefficients))[coefficient]  # XLA would work a coefficient out again for each gathered copy
    energies = powers(time_f, degree)[u] * powers(time_i, degree)[v]

    def of_part(part: jax.Array) -> jax.Array:
        return jnp.tensordot(matrix, jnp.tensordot(repeat, part, 1) * energies, 1)

    return jax.lax.complex(of_part(coefficients.real), of_part(coefficients.imag))
