"""The inner Feynman integral of the triangle, which is that of a two-particle bubble.

Joining the two propagators of particle 1 with a parameter x leaves a bubble with total momentum
P_x = x P_f + (1−x) P_i and masses M1² = m1² + x(1−x)Q² and m2². Its denominator is

    M²(y) = m2² − a y + W² y²,     W² = P_x²,     a = W² + m2² − M1²,     λ = a² − 4 m2² W².

All integrals over y are linear in J = ∫dy/M² = J_regular + 2πi/√λ. The last term holds every singularity.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.arithmetic import inverse
from jaxff._geometry.kinematics import expand, powers


class Triangle(NamedTuple):
    """The invariants of a triangle, with squared masses."""

    s_f: Any
    s_i: Any
    Q2: Any
    m1_2: Any
    m2_2: Any

    def at(self, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        """a, W², M1² and m2² at the nodes x, whose first axis is a new one."""
        s_f, s_i, Q2, m1_2, m2_2 = (expand(jnp.asarray(value), x.ndim) for value in self)
        s_x, bend = s_i + x * (s_f - s_i), x * (1 - x) * Q2
        return s_x + (m2_2 - m1_2), s_x + bend, m1_2 + bend, m2_2


def horner(coefficients: list[float], z: Any) -> Any:
    value: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * z + coefficient
    return value


def inverse_moments(a: Any, w2: Any, m2_2: Any, j: Any, count: int, log_ratio: Any = None) -> list[Any]:
    """∫₀¹ yⁿ dy/M² for n < count, from J and log(M1²/m2²). Without that logarithm, only the terms that hold J."""
    over = inverse(w2)
    total, product = a * over, m2_2 * over
    values = [j, 0.5 * (total * j if log_ratio is None else total * j + log_ratio * over)]
    for n in range(1, count - 1):
        value = total * values[n] - product * values[n - 1]
        values.append(value if log_ratio is None else value + over * (1 / n))
    return values


def log_moments(a: Any, w2: Any, m2_2: Any, moments: list[Any], log_m1: Any = None) -> dict[tuple[int, int], Any]:
    """[p, n] → 2⁻ᵖ/p! ∫₀¹ yⁿ M²ᵖ (log M²/μ² − 1 − ½ … − 1/p) dy, as far as `moments` reach; log_m1 is log M1²/μ²."""
    logs = [(a * moments[n + 1] - 2 * w2 * moments[n + 2]) * (1 / (n + 1)) for n in range(len(moments) - 2)]
    plain: list[Any] = [1 / (n + 1) for n in range(len(logs))]
    if log_m1 is not None:
        logs = [value + log_m1 * unit for value, unit in zip(logs, plain, strict=True)]

    def times_m2(values: list[Any]) -> list[Any]:
        return [m2_2 * values[n] - a * values[n + 1] + w2 * values[n + 2] for n in range(len(values) - 2)]

    result, p = {}, 0
    while logs:
        for n, value in enumerate(logs):
            result[p, n] = value * (1 / (2**p * math.factorial(p)))
        p += 1
        logs = times_m2(logs)
        if log_m1 is not None:
            plain = times_m2(plain)
            logs = [value - unit * (1 / p) for value, unit in zip(logs, plain, strict=True)]
    return result


@cache
def structures(rank: int) -> tuple[tuple[int, int, int], ...]:
    """(p, a, b) for the coefficient of p metrics, a factors P_f and b factors P_i, up to 2p + a + b = rank."""
    return tuple(
        (p, a, n - 2 * p - a) for n in range(rank + 1) for p in range(n // 2, -1, -1) for a in range(n - 2 * p, -1, -1)
    )


def kernels(a: Any, w2: Any, m2_2: Any, moments: list[Any], rank: int, log_m1: Any = None) -> list[list[Any]]:
    """[p][m]: 16π² times the integral over y for p metrics and m momenta, from rank + 2 `inverse_moments`."""
    logs = log_moments(a, w2, m2_2, moments, log_m1)
    return [moments[1:]] + [
        [0.5 * logs[p - 1, m + 1] for m in range(rank - 2 * p + 1)] for p in range(1, rank // 2 + 1)
    ]


def integrands(x: Any, values: list[list[Any]]) -> list[jax.Array]:
    """xᵃ · values[p][a + b] for each of `structures`. `with_complements` then supplies the factors (1−x)ᵇ."""
    return [x**a * values[p][a + b] if a else values[p][b] for p, a, b in structures(len(values[0]) - 1)]


def with_complements(sums: jax.Array, rank: int) -> jax.Array:
    rows = dict(zip(structures(rank), sums, strict=True))
    return jnp.stack(
        [sum((-1) ** n * math.comb(b, n) * rows[p, a + n, b - n] for n in range(b + 1)) for p, a, b in rows]
    )


def integrate(x: Any, weights: Any, values: list[list[Any]]) -> jax.Array:
    """Σ weights · xᵃ (1−x)ᵇ · values[p][a + b], for each of `structures`. Slower than `summed`, but compact."""
    rank = len(values[0]) - 1
    p, a, b = np.array(structures(rank)).T
    starts = np.cumsum([0] + [len(row) for row in values])
    table = jnp.stack([weights * value for row in values for value in row])
    return jnp.sum(powers(x, rank)[a] * powers(1 - x, rank)[b] * table[starts[p] + a + b], axis=1)
