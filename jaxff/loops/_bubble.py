"""The inner Feynman integral of the triangle, which is that of a two-particle bubble.

Joining the two propagators of particle 1 with a parameter x leaves a bubble with total momentum
P_x = x P_f + (1−x) P_i and masses M1² = m1² + x(1−x)Q² and m2². Its denominator is

    M²(y) = m2² − a y + W² y²,     W² = P_x²,     a = W² + m2² − M1²,     λ = a² − 4 m2² W².

All integrals over y are linear in J = ∫dy/M² = J_regular + 2πi/√λ. The last term holds every singularity.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxff._geometry.arithmetic import inverse
from jaxff._geometry.kinematics import expand
from jaxff._runtime.types import Number
from jaxff.loops._structures import Kernels


class Node(NamedTuple):
    """The bubble at values of x."""

    a: jax.Array
    w2: jax.Array
    m1_2: jax.Array  # M1²
    m2_2: jax.Array


class Triangle(NamedTuple):
    """The invariants of a triangle, with squared masses."""

    s_f: Number
    s_i: Number
    Q2: Number
    m1_2: Number
    m2_2: Number
    change: Number = 0.0  # the final m1² less the initial one, which is m1_2. Only the singular part allows for it.

    @property
    def ends(self) -> tuple[Number, Number]:
        """a = s + m2² − m1², final and initial."""
        return self.s_f + (self.m2_2 - self.m1_2 - self.change), self.s_i + (self.m2_2 - self.m1_2)

    def at(self, x: jax.Array) -> Node:
        """The first axis of x is a new one."""
        s_f, s_i, Q2, m1_2, m2_2 = (expand(jnp.asarray(value), x.ndim) for value in self[:5])
        if not isinstance(self.change, float):
            m1_2 = m1_2 + x * expand(self.change, x.ndim)
        s_x = s_i + x * (s_f - s_i)
        bend = x * (1 - x) * Q2
        return Node(s_x + (m2_2 - m1_2), s_x + bend, m1_2 + bend, m2_2)


def horner(coefficients: Sequence[Number], z: jax.Array) -> jax.Array:
    """Σ coefficients[n] zⁿ, for two or more."""
    value = coefficients[-1] * z + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        value = value * z + coefficient
    return jnp.asarray(value)


def inverse_moments(node: Node, j: Number, count: int, log_ratio: jax.Array | None = None) -> list[jax.Array]:
    """∫₀¹ yⁿ dy/M² for n < count, from J and log(M1²/m2²). Without that logarithm, only the terms that hold J."""
    over = inverse(node.w2)
    total, product = node.a * over, node.m2_2 * over
    first = total * (0.5 * j)
    values = [jnp.asarray(j), first if log_ratio is None else first + 0.5 * log_ratio * over]
    # W² y² = M² − m2² + a y lowers the power of y by one in each step.
    for n in range(1, count - 1):
        value = total * values[n] - product * values[n - 1]
        values.append(value if log_ratio is None else value + over * (1 / n))
    return values


def log_moments(node: Node, moments: list[jax.Array], log_m1: jax.Array) -> dict[tuple[int, int], jax.Array]:
    """[p, n] → 2⁻ᵖ/p! ∫₀¹ yⁿ M²ᵖ (log M²/μ² − 1 − ½ … − 1/p) dy, as far as `moments` reach; log_m1 is log M1²/μ²."""
    a = node.a
    w2 = node.w2
    m2_2 = node.m2_2
    plain: Sequence[Number] = [1 / (n + 1) for n in range(len(moments) - 2)]
    # By parts, the integral of yⁿ log M² becomes two of the moments of 1/M².
    logs = [(a * moments[n + 1] - 2 * w2 * moments[n + 2] + log_m1) * unit for n, unit in enumerate(plain)]

    def times_m2(values: Sequence[Number]) -> list[jax.Array]:
        return [m2_2 * values[n] - a * values[n + 1] + w2 * values[n + 2] for n in range(len(values) - 2)]

    result = {}
    p = 0
    while logs:
        for n, value in enumerate(logs):
            result[p, n] = value * (1 / (2**p * math.factorial(p)))
        p += 1
        plain = times_m2(plain)
        logs = [value - unit * (1 / p) for value, unit in zip(times_m2(logs), plain, strict=True)]
    return result


def kernels(node: Node, moments: list[jax.Array], log_m1: jax.Array) -> Kernels:
    """16π² times the integrals over y, from rank + 2 `inverse_moments`."""
    rank = len(moments) - 2
    logs = log_moments(node, moments, log_m1)
    return [moments[1:]] + [
        [0.5 * logs[p - 1, m + 1] for m in range(rank - 2 * p + 1)] for p in range(1, rank // 2 + 1)
    ]
