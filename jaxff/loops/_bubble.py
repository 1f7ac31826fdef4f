"""The inner Feynman integral of the triangle, which is that of a two-particle bubble.

Joining the two propagators of particle 1 with a parameter x leaves a bubble with total momentum
P_x = x P_f + (1−x) P_i and masses M1² = m1² + x(1−x)Q² and m2². Its denominator is

    M²(y) = m2² − a y + W² y²,     W² = P_x²,     a = W² + m2² − M1²,     λ = a² − 4 m2² W².

The scalar triangle is (1/16π²) ∫₀¹ dx ∫₀¹ dy y/M². Each factor of k in the numerator brings y P_x, and a pair of them
may also bring a metric, with a logarithm of M² (`y_integrals`; `_structures.py` has the integral over x).

All integrals over y are linear in J = ∫dy/M² = J_regular + 2πi/√λ. The last term holds every singularity. So the
triangle is a *smooth part*, from J_regular (`_feynman.py`, `_quick.py`), plus a *singular part* (`_singular.py`).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxff._geometry.arithmetic import inverse
from jaxff._geometry.kinematics import expand
from jaxff._runtime.types import Number
from jaxff.loops._structures import YIntegrals


class InnerBubble(NamedTuple):
    """The bubble that the triangle leaves, at an array of x."""

    a: jax.Array
    w2: jax.Array  # W²
    m1_2: jax.Array  # M1²
    m2_2: jax.Array  # m2²


class Triangle(NamedTuple):
    """The invariants of a triangle, with squared masses."""

    s_f: Number
    s_i: Number
    Q2: Number
    m1_2: Number
    m2_2: Number
    change: Number = 0.0  # the final m1² less the initial one, which is m1_2. Only the singular part allows for it.

    def at(self, x: jax.Array) -> InnerBubble:
        """The bubble at x (nodes, ...), whose later axes are those of the invariants. x = 0 is the initial state."""
        s_f, s_i, Q2, m1_2, m2_2 = (expand(jnp.asarray(value), x.ndim) for value in self[:5])
        if not isinstance(self.change, float):  # A plain float is the default, that the mass does not change.
            m1_2 = m1_2 + x * expand(self.change, x.ndim)
        s_x = s_i + x * (s_f - s_i)
        of_transfer = x * (1 - x) * Q2  # It adds to both W² and M1², and so drops out of a.
        return InnerBubble(a=s_x + (m2_2 - m1_2), w2=s_x + of_transfer, m1_2=m1_2 + of_transfer, m2_2=m2_2)


def horner(coefficients: Sequence[Number], z: jax.Array) -> jax.Array:
    """Σ coefficients[n] zⁿ, for two or more coefficients."""
    value = coefficients[-1] * z + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        value = value * z + coefficient
    return jnp.asarray(value)


def inverse_moments(bubble: InnerBubble, j: Number, count: int, log_ratio: jax.Array) -> list[jax.Array]:
    """J_n = ∫₀¹ yⁿ dy/M² for n < count, from J_0 = `j` and `log_ratio` = log(M1²/m2²).

        W² J_1 = (a J_0 + log(M1²/m2²))/2,        W² J_(n+1) = a J_n − m2² J_(n−1) + 1/n

    The first is the integral of d(log M²)/dy, and the second uses W² y² = M² + a y − m2².
    """
    over_w2 = inverse(bubble.w2)
    root_sum = bubble.a * over_w2  # the sum and the product of the two zeros of M²(y)
    root_product = bubble.m2_2 * over_w2

    moments = [jnp.asarray(j), root_sum * (0.5 * j) + 0.5 * log_ratio * over_w2]
    for n in range(1, count - 1):
        moments.append(root_sum * moments[n] - root_product * moments[n - 1] + over_w2 * (1 / n))
    return moments


def log_moments(bubble: InnerBubble, moments: list[jax.Array], log_m1: jax.Array) -> dict[tuple[int, int], jax.Array]:
    """L[p, n] = 2⁻ᵖ/p! ∫₀¹ yⁿ M²ᵖ (log M²/μ² − 1 − ½ … − 1/p) dy, as far as the `inverse_moments` reach.

    `log_m1` is log M1²/μ². These are the MS-bar coefficients of a bubble with p metrics and n momenta, times 16π².
    """
    a, w2, _, m2_2 = bubble

    def times_denominator(integrals: Sequence[Number]) -> list[jax.Array]:
        """From the integrals of yⁿ f(y) to those of yⁿ M² f(y), which are two fewer."""
        return [m2_2 * integrals[n] - a * integrals[n + 1] + w2 * integrals[n + 2] for n in range(len(integrals) - 2)]

    # For the present p, these are the integrals of yⁿ M²ᵖ without and with the bracket that holds the logarithm.
    plain: Sequence[Number] = [1 / (n + 1) for n in range(len(moments) - 2)]
    # By parts, (n + 1) ∫yⁿ log M² = log M1² + a J_(n+1) − 2W² J_(n+2).
    with_log = [(a * moments[n + 1] - 2 * w2 * moments[n + 2] + log_m1) * plain[n] for n in range(len(plain))]

    result = {}
    p = 0
    while with_log:
        for n, integral in enumerate(with_log):
            result[p, n] = integral * (1 / (2**p * math.factorial(p)))
        p += 1
        plain = times_denominator(plain)
        raised = times_denominator(with_log)
        with_log = [integral - without * (1 / p) for integral, without in zip(raised, plain, strict=True)]
    return result


def y_integrals(bubble: InnerBubble, moments: list[jax.Array], log_m1: jax.Array) -> YIntegrals:
    """The integrals Y of `_structures.py`, from rank + 2 `inverse_moments` J_n and their `log_moments` L.

    Y[0][m] = J_(m+1), and Y[p][m] = ½ L[p − 1, m + 1] for p ≥ 1. The extra power of y is the triangle's Jacobian.
    """
    rank = len(moments) - 2
    logs = log_moments(bubble, moments, log_m1)
    integrals = [moments[1:]]
    for p in range(1, rank // 2 + 1):
        integrals.append([0.5 * logs[p - 1, m + 1] for m in range(rank - 2 * p + 1)])
    return integrals
