"""The tensors of g, P_f and P_i into which the triangle is decomposed, and how their coefficients are summed over x."""

import math
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.kinematics import powers
from jaxff._runtime.types import Number

Kernels = list[list[jax.Array]]  # [p][m]: the integral over y for p metrics and m momenta, at each node x


class Structure(NamedTuple):
    """How many factors of each kind a tensor has."""

    metrics: int
    final: int
    initial: int


@cache
def structures(rank: int, *, with_metric: bool = True) -> tuple[Structure, ...]:
    """All with 2·metrics + final + initial ≤ rank, lowest rank first."""
    return tuple(
        Structure(p, a, n - 2 * p - a)
        for n in range(rank + 1)
        for p in range(n // 2 if with_metric else 0, -1, -1)
        for a in range(n - 2 * p, -1, -1)
    )


def _served_by(kernels: Kernels) -> tuple[Structure, ...]:
    return structures(len(kernels[0]) - 1, with_metric=len(kernels) > 1)


def integrands(x: Number, kernels: Kernels) -> list[jax.Array]:
    """xᵃ · kernels[p][a + b] for each structure (p, a, b). `with_complements` then supplies the factors (1−x)ᵇ."""
    terms: dict[tuple[int, int, int], jax.Array] = {}
    for p, a, b in sorted(_served_by(kernels)):
        terms[p, a, b] = terms[p, a - 1, b + 1] * x if a else kernels[p][b]
    return [terms[row] for row in _served_by(kernels)]


def with_complements(sums: jax.Array, rows: tuple[Structure, ...]) -> jax.Array:
    known = dict(zip(rows, sums, strict=True))
    return jnp.stack(
        [sum((-1) ** n * math.comb(b, n) * known[Structure(p, a + n, b - n)] for n in range(b + 1)) for p, a, b in rows]
    )


def integrate(x: Number, weights: Number, kernels: Kernels) -> jax.Array:
    """Σ weights · xᵃ (1−x)ᵇ · kernels[p][a + b], for each structure. Slower than `summed`, but compact."""
    rank = len(kernels[0]) - 1
    p, a, b = np.array(_served_by(kernels)).T
    starts = np.cumsum([0] + [len(row) for row in kernels])
    table = jnp.stack([weights * value for row in kernels for value in row])
    return jnp.sum(powers(x, rank)[a] * powers(1 - x, rank)[b] * table[starts[p] + a + b], axis=1)
