"""The tensors of g, P_f and P_i into which the triangle is decomposed, and how their coefficients are summed over x.

A *structure* (p, a, b) is the symmetric tensor with p metrics, a factors P_f and b factors P_i. The Feynman parameters
shift the loop momentum by y P_x, with P_x = x P_f + (1 − x) P_i. So the coefficient of a structure is

    C[p, a, b] = (1/16π²) ∫₀¹ dx xᵃ (1 − x)ᵇ Y[p][a + b](x),

where the Y are integrals over y, which `_bubble.py` and `_singular.py` give in closed form.
"""

import math
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.kinematics import powers
from jaxff._runtime.types import Number

YIntegrals = list[list[jax.Array]]  # Y[p][m], for p metrics and m momenta; each has the shape (nodes x, ...)


class Structure(NamedTuple):
    """How many factors of each kind a tensor has."""

    metrics: int
    final: int
    initial: int


@cache
def structures(rank: int) -> tuple[Structure, ...]:
    """The structures with 2·metrics + final + initial ≤ rank, lowest rank first."""
    rows = []
    for indices in range(rank + 1):
        for metrics in range(indices // 2, -1, -1):
            momenta = indices - 2 * metrics
            rows += [Structure(metrics, momenta - initial, initial) for initial in range(momenta + 1)]
    return tuple(rows)


def integrands(x: Number, integrals: YIntegrals) -> list[jax.Array]:
    """xᵃ Y[p][a + b] for each structure (p, a, b). Each takes one multiplication, since (1 − x)ᵇ is left out.

    `with_complements` puts that factor in after the sum over x.
    """
    rows = structures(len(integrals[0]) - 1)
    terms: dict[tuple[int, int, int], jax.Array] = {}
    for p, a, b in sorted(rows):
        terms[p, a, b] = terms[p, a - 1, b + 1] * x if a else integrals[p][b]
    return [terms[row] for row in rows]


def with_complements(sums: jax.Array, rows: tuple[Structure, ...]) -> jax.Array:
    """From the sums of `integrands` to those of xᵃ (1 − x)ᵇ Y[p][a + b], by the binomial expansion of (1 − x)ᵇ."""
    sum_of = dict(zip(rows, sums, strict=True))

    def expanded(p: int, a: int, b: int) -> jax.Array | int:
        return sum((-1) ** n * math.comb(b, n) * sum_of[Structure(p, a + n, b - n)] for n in range(b + 1))

    return jnp.stack([expanded(*row) for row in rows])


def integrate(x: Number, weights: Number, integrals: YIntegrals) -> jax.Array:
    """Σ_x weights · xᵃ (1 − x)ᵇ Y[p][a + b]; shape (structures, ...). It is slower than `summed`, but less code."""
    rank = len(integrals[0]) - 1
    p, a, b = np.array(structures(rank)).T
    # Y[p][m] is the row starts[p] + m of one table.
    starts = np.cumsum([0] + [len(row) for row in integrals])
    table = jnp.stack([weights * value for row in integrals for value in row])
    return jnp.sum(powers(x, rank)[a] * powers(1 - x, rank)[b] * table[starts[p] + a + b], axis=1)
