"""The general rule for the outer Feynman integral of the triangle, in the notation of `_bubble.py`.

With b = M1² + m2² − W² and c = b/(2 M1 m2), J = f(c)/(M1 m2), where f(c) = arccos(c)/√(1 − c²). Where Re b < 0
this is written −f(−c)/(M1 m2) + 2πi/√λ. The first term is smooth and is integrated over x; the second is the
singular part. Either way f is evaluated away from its cut at c < −1. b is linear in x, so at most two pieces of [0, 1]
arise. Both parts take a double-exponential rule, whose every other node gives an estimate of the error.

The invariants are flat arrays (points,).
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.arithmetic import anywhere, computed_once, inverse, logarithm, modulus, square_root
from jaxff._geometry.kinematics import upper_root
from jaxff._geometry.quadrature import double_exponential
from jaxff._runtime.checks import poison
from jaxff._runtime.types import Array, Number
from jaxff.loops._bubble import InnerBubble, Triangle, horner, inverse_moments, log_moments, y_integrals
from jaxff.loops._singular import checked_singular
from jaxff.loops._structures import integrate

LOOP = 1 / (16 * np.pi**2)

_I_EPSILON = 1e-200j  # the iε of M1², which only chooses the side of a cut
_MOST_UNROLLED = 5  # halvings of θ. More stay a loop, or the compiler would copy them into each use.
# θ/sin θ as a series in 1 − cos θ.
_ANGLE_SERIES = [2**k * math.factorial(k) ** 2 / math.factorial(2 * k + 1) for k in range(10)]

# The recursion for the moments J_n magnifies rounding errors by some factor. Above the first of these limits the
# moments are integrated directly, if that is possible. Above the second, the recursion is not trusted at all.
TOLERATED_LOSS = 1e3
_FATAL_LOSS = 1e8
_WIDEST_ANGLE = 2.8  # of |arg(1 + c)|. The cut of f(c) is at π.
_COARSE_TOLERANCE = 2e-5  # Twice the nodes about square the error of this rule, so the coarse one need not be good.


def angle_ratio(c: jax.Array, halvings: int = 7) -> jax.Array:
    """f(c) = θ/sin θ at c = cos θ. It is analytic but for the cut c < −1.

    f(cos θ) = f(cos ½θ)/cos ½θ, so θ is halved until a short series serves. No case needs to be told apart at c = 1.
    """

    def halve(state: tuple[jax.Array, jax.Array], _: None) -> tuple[tuple[jax.Array, jax.Array], None]:
        cosine, product = state
        of_half_angle = square_root((1 + cosine) * 0.5)
        return (of_half_angle, product * of_half_angle), None

    state = jnp.asarray(c), jnp.ones_like(c)
    if halvings <= _MOST_UNROLLED:  # A few steps are fused with what follows.
        for _ in range(halvings):
            state = halve(state, None)[0]
    else:
        state = jax.lax.scan(halve, state, length=halvings)[0]
    cosine, product = state
    return horner(_ANGLE_SERIES, 1 - cosine) * inverse(product)


def with_roots(s_f: Number, s_i: Number, Q2: Number, m1: Number, m2: Number) -> tuple[Triangle, jax.Array, jax.Array]:
    """The invariants, and r = √λ = 2E*q* on the physical sheet for the final and the initial state."""
    r_f, r_i = (upper_root((s - (m1 + m2) ** 2) * (s - (m1 - m2) ** 2)) for s in (s_f, s_i))
    return Triangle(s_f, s_i, Q2, m1**2, m2**2), r_f, r_i


def _moments_by_quadrature(a: jax.Array, m1_2: jax.Array, m2_2: jax.Array, count: int) -> jax.Array:
    """J_n = ∫yⁿ dy/M² directly, for W² so small that the recursion in n would lose its digits."""

    def add_node(total: jax.Array, node: tuple[Array, Array, Array]) -> tuple[jax.Array, None]:
        y, one_minus_y, weighted_powers = node
        # In this form M² keeps its digits at both ends.
        integrand = inverse(m2_2 * one_minus_y**2 + (2 * m2_2 - a) * y * one_minus_y + m1_2 * y**2)
        return total + weighted_powers[:, None, None] * integrand[None], None

    y, weights = double_exponential()
    nodes = (y, y[::-1], weights[:, None] * y[:, None] ** np.arange(count))  # The rule is symmetric.
    return jax.lax.scan(add_node, jnp.zeros((count, *a.shape), complex), nodes)[0]


class _SignOfB(NamedTuple):
    """Where along 0 ≤ x ≤ 1 the singular part is split off, which is where b < 0; arrays (points,)."""

    b_f: jax.Array  # Re b at x = 1
    b_i: jax.Array  # Re b at x = 0
    crosses: jax.Array  # whether it has a zero in between
    zero: jax.Array  # the x of that zero, or else an arbitrary one

    @classmethod
    def of(cls, loop: Triangle, signs: Array) -> "_SignOfB":
        # The sum of the two parts does not depend on where they are split, so that place needs no derivative.
        b_f, b_i = (jax.lax.stop_gradient(loop.m1_2 + loop.m2_2 - s).real for s in (loop.s_f, loop.s_i))
        # A sheet shows in the singular part alone, so off the physical one that is split off everywhere.
        is_physical = (signs[0] > 0) & (signs[1] > 0)
        b_f, b_i = (jnp.where(is_physical, b, -1.0) for b in (b_f, b_i))
        crosses = (b_f < 0) != (b_i < 0)
        zero = jnp.where(crosses, b_i / jnp.where(crosses, b_i - b_f, 1.0), 0.25)
        return cls(*map(computed_once, (b_f, b_i, crosses, zero)))


class _CheckedIntegral(NamedTuple):
    """The smooth or the singular part of the triangle."""

    coefficients: jax.Array  # (structures, points)
    error: jax.Array  # (points,): by how much the scalar coefficient differs if only every other node is used


def _contour(loop: Triangle, split: _SignOfB) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Nodes x, their weights, and whether b < 0 there; each (nodes, points).

    The rule crowds towards the ends of three pieces, which meet at ½ and at the zero of b.
    """
    zero = split.zero
    edges = jnp.stack([0 * zero, jnp.minimum(zero, 0.5), jnp.maximum(zero, 0.5), 0 * zero + 1])[:, None]
    middle = (edges[1:] + edges[:-1]) / 2  # (pieces, 1, points)
    length = edges[1:] - edges[:-1]

    # Near and past the current's threshold at Q² = −4 m1², M1² has zeros on either side of x = ½. Each piece then
    # bulges into the complex plane, to the side on which Im M1² < 0, as its −iε asks.
    is_timelike = jnp.less(loop.Q2.real, -3 * loop.m1_2.real)
    t, plain_weights = (values[None, :, None] for values in double_exponential())
    bulge = 1j * jnp.where(middle < 0.5, 1.0, -1.0) * is_timelike[None, None]
    x = (edges[:-1] + length * (t + bulge * t * (1 - t))).reshape(len(length) * t.size, len(zero))
    weights = (length * plain_weights * (1 + bulge * (1 - 2 * t))).reshape(x.shape)

    b_of_piece = split.b_i[None] + middle[:, 0] * (split.b_f - split.b_i)[None]
    return computed_once(x), computed_once(weights), jnp.repeat(b_of_piece < 0, t.size, axis=0)


def _smooth_part(loop: Triangle, split: _SignOfB, mu: Array, rank: int) -> tuple[_CheckedIntegral, jax.Array]:
    """The smooth part, and for each point whether its integrand can be trusted at every node."""
    x, weights, is_split = _contour(loop, split)
    bubble = loop.at(x)
    a, w2, m1_2, m2_2 = bubble
    m1_2 = m1_2 - _I_EPSILON
    # J is f(c)/(M1 m2) or, where the singular part is split off, the same with the opposite sign of M1 m2.
    over_masses = computed_once(jnp.where(is_split, -1.0, 1.0) * inverse(square_root(m1_2) * square_root(m2_2)))
    c = (m2_2 - 0.5 * a) * over_masses
    log_m1 = logarithm(m1_2 * mu[None] ** -2)
    log_m2 = logarithm(m2_2 * mu[None] ** -2)

    # Each step of the recursion magnifies an error by about the larger zero of M²(y), which grows as W² → 0.
    loss = (jnp.maximum(modulus(a), jnp.sqrt(modulus(m2_2 * w2))) / modulus(w2)) ** (rank + 2)
    is_direct = ~(loss < TOLERATED_LOSS) & ~is_split & (m1_2.real > 0)
    finite_bubble = bubble._replace(w2=jnp.where(is_direct, 1.0, w2))  # A NaN would survive in the derivatives.
    moments = jnp.stack(inverse_moments(finite_bubble, angle_ratio(c) * over_masses, rank + 2, log_m1 - log_m2))

    # Without the checkpoint, reverse mode would set aside arrays for each node in y, also where none is used.
    @partial(jax.checkpoint, prevent_cse=False)
    def with_direct_moments(moments: jax.Array) -> jax.Array:
        return jnp.where(is_direct[None], _moments_by_quadrature(a, m1_2, m2_2, rank + 2), moments)

    moments = jax.lax.cond(anywhere(is_direct), with_direct_moments, lambda moments: moments, moments)
    integrals = y_integrals(bubble, list(moments), log_m1)
    total = LOOP * integrate(x, weights, integrals)
    every_other = np.tile(np.arange(len(x) // 3) % 2 * 2.0, 3)[:, None]  # 0, 2, 0, 2, … on each of the three pieces
    coarse = LOOP * jnp.sum(weights * every_other * integrals[0][0], axis=0)

    has_digits = is_direct | (loss < _FATAL_LOSS)
    is_clear_of_cut = 1 + c.real > np.cos(_WIDEST_ANGLE) * modulus(1 + c)
    # Where the parts are split, each has a pole at W² = 0.
    is_sound = has_digits & is_clear_of_cut & (~is_split | (w2.real > 0))
    return _CheckedIntegral(total, jnp.abs(total[0] - coarse)), jnp.all(is_sound, axis=0)


def _singular_part(loop: Triangle, split: _SignOfB, roots: tuple[jax.Array, jax.Array], rank: int) -> _CheckedIntegral:
    """∫dx (…)/√λ over the piece with b < 0. `roots` are √λ at x = 1 and at x = 0."""
    b_f, b_i, crosses, zero = split
    ends = jnp.where(b_i < 0, 0.0, zero), jnp.where(b_f < 0, 1.0, zero)

    # If the piece ends at the zero of Re b, it needs √λ = 2i M1 m2 √(1 − c²) there. Im b need not vanish.
    masses = square_root(loop.at(zero[None]).m1_2[0] - _I_EPSILON) * square_root(loop.m2_2)
    b_at_zero = loop.m1_2 + loop.m2_2 - loop.s_i - zero * (loop.s_f - loop.s_i)
    masses = computed_once(masses)
    root_at_zero = 2j * masses * square_root(1 - jnp.where(crosses, b_at_zero * inverse(2 * masses), 0.0) ** 2)
    r_f = computed_once(jnp.where(b_f < 0, roots[0], root_at_zero))
    r_i = computed_once(jnp.where(b_i < 0, roots[1], root_at_zero))

    # Where there is no such piece, harmless invariants stand in, since a NaN would survive the factor 0.
    is_present = (b_f < 0) | (b_i < 0)
    harmless = Triangle(*(jnp.where(is_present, value, 1.0) for value in loop))

    # `checked_singular` takes the upper half of a rule on [−1, 1], and mirrors it. The change of interval doubles the
    # weights, but for that of the middle node, which is its own mirror image.
    t, weights = (values[len(values) // 2 :] for values in double_exponential())
    weights = weights * np.r_[1.0, np.full(len(t) - 1, 2.0)]
    total, coarse = checked_singular(harmless, r_f, r_i, rank, (2 * t - 1, weights), ends)
    total = total * is_present[None]
    return _CheckedIntegral(total, jnp.abs(total[0] - coarse * is_present))


def general(
    s_f: Number, s_i: Number, Q2: Number, m1: Number, m2: Number, mu: Array, rank: int, signs: Array
) -> jax.Array:
    """The tensor coefficients (structures, points) at any kinematics, or NaN where the rule does not converge.

    `signs` (2,) are those of Im q*, final and initial.
    """
    loop, r_f, r_i = with_roots(s_f, s_i, Q2, m1, m2)
    loop = Triangle(*(jnp.asarray(value, complex) for value in loop))
    split = _SignOfB.of(loop, signs)
    smooth, is_sound = _smooth_part(loop, split, mu, rank)
    roots = computed_once(r_f * signs[0]), computed_once(r_i * signs[1])
    singular = _singular_part(loop, split, roots, rank)

    size = jnp.abs(smooth.coefficients[0]) + jnp.abs(singular.coefficients[0])
    has_converged = smooth.error + singular.error <= _COARSE_TOLERANCE * size
    return (smooth.coefficients + singular.coefficients) * poison(is_sound & has_converged)[None]


class Bubble(NamedTuple):
    """The coefficients of 1, P, g, PP and each placement of gP in a two-particle bubble, and two of their slopes."""

    scalar: jax.Array
    vector: jax.Array
    metric: jax.Array
    tensor: jax.Array
    metric_vector: jax.Array
    scalar_slope: jax.Array  # in s
    metric_slope: jax.Array


def smooth_bubble(s: Number, m1: Number, m2: Number, mu: Number) -> Bubble:
    """The bubble less its threshold singularity, from J = −f(−c)/(m1 m2). It is analytic for s > (m1 − m2)².

    Since ∂M²/∂s = y² − y, the slopes need no further integrals:

        ∂L[0, 0]/∂s = J_2 − J_1,        ∂L[1, 0]/∂s = (L[0, 2] − L[0, 1])/2
    """
    bubble = InnerBubble(*map(jnp.asarray, (s + m2**2 - m1**2, s, m1**2, m2**2)))
    minus_c = (0.5 * bubble.a - m2**2) * (1 / (m1 * m2))
    j = computed_once(angle_ratio(minus_c) * (-1 / (m1 * m2)))
    moments = inverse_moments(bubble, j, 6, 2 * jnp.log(m1 / m2))  # Six reach the coefficient of gP.
    logs = log_moments(bubble, moments, 2 * jnp.log(m1 / mu))
    return Bubble(
        scalar=LOOP * logs[0, 0],
        vector=LOOP * logs[0, 1],
        metric=LOOP * logs[1, 0],
        tensor=LOOP * logs[0, 2],
        metric_vector=LOOP * logs[1, 1],
        scalar_slope=LOOP * (moments[2] - moments[1]),
        metric_slope=LOOP / 2 * (logs[0, 2] - logs[0, 1]),
    )
