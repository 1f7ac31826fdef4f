"""The outer Feynman integral of the triangle, for flat arrays of invariants.

With b = M1² + m2² − W² and c = b/(2 M1 m2), J = f(c)/(M1 m2), where f(c) = arccos(c)/√(1 − c²). Where Re b < 0
this is written −f(−c)/(M1 m2) + 2πi/√λ. The first term is smooth and is integrated over x; the second is the
singular part. b is linear in x, so at most two pieces of [0, 1] arise.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.arithmetic import inverse, logarithm, modulus, square_root
from jaxff._geometry.kinematics import upper_root
from jaxff._geometry.quadrature import double_exponential
from jaxff._runtime.batching import anywhere
from jaxff._runtime.checks import poison
from jaxff._runtime.types import Array, Number
from jaxff.loops._bubble import Node, Triangle, horner, inverse_moments, kernels, log_moments
from jaxff.loops._singular import checked_singular
from jaxff.loops._structures import integrate

LOOP = 1 / (16 * np.pi**2)


def angle_ratio(c: jax.Array, halvings: int = 7) -> jax.Array:
    """f(c) = θ/sin θ at c = cos θ, by halving θ and then a series. Analytic but for the cut c < −1."""

    def halve(state: tuple[jax.Array, jax.Array], _: None) -> tuple[tuple[jax.Array, jax.Array], None]:
        cosine = square_root((1 + state[0]) * 0.5)
        return (cosine, state[1] * cosine), None

    # A few steps are fused with what follows. More stay a loop, or the compiler would copy them into each use.
    state = jnp.asarray(c), jnp.ones_like(c)
    for _ in range(halvings if halvings <= 5 else 0):
        state = halve(state, None)[0]
    c, product = state if halvings <= 5 else jax.lax.scan(halve, state, length=halvings)[0]
    series = [2**k * math.factorial(k) ** 2 / math.factorial(2 * k + 1) for k in range(10)]
    return horner(series, 1 - c) * inverse(product)


def with_roots(s_f: Number, s_i: Number, Q2: Number, m1: Number, m2: Number) -> tuple[Triangle, jax.Array, jax.Array]:
    """The invariants, and √λ = 2E*q* on the physical sheet for the final and the initial state."""
    r_f, r_i = (upper_root((s - (m1 + m2) ** 2) * (s - (m1 - m2) ** 2)) for s in (s_f, s_i))
    return Triangle(s_f, s_i, Q2, m1**2, m2**2), r_f, r_i


def _by_quadrature(a: jax.Array, m1_2: jax.Array, m2_2: jax.Array, count: int) -> jax.Array:
    """∫yⁿ dy/M² directly, for W² so small that the recursion in n would lose its digits."""

    def add(total: jax.Array, node: tuple[Array, Array, Array]) -> tuple[jax.Array, None]:
        y, rest, weights = node
        value = inverse(m2_2 * rest**2 + (2 * m2_2 - a) * y * rest + m1_2 * y**2)
        return total + weights[:, None, None] * value[None], None

    y, weights = double_exponential()
    nodes = (y, y[::-1], weights[:, None] * y[:, None] ** np.arange(count))
    return jax.lax.scan(add, jnp.zeros((count, *a.shape), complex), nodes)[0]


class _Split(NamedTuple):
    """Where along 0 ≤ x ≤ 1 the singular part is split off, which is where b < 0; arrays (points,)."""

    b_f: jax.Array  # b at x = 1
    b_i: jax.Array  # b at x = 0
    crosses: jax.Array  # whether b has a zero in between
    cut: jax.Array  # that zero, or else any point

    @classmethod
    def of(cls, loop: Triangle, signs: Array) -> "_Split":
        b_f, b_i = (jax.lax.stop_gradient(loop.m1_2 + loop.m2_2 - s).real for s in (loop.s_f, loop.s_i))
        # A sheet shows in the singular part alone, so off the physical one that is split off everywhere.
        is_physical = (signs[0] > 0) & (signs[1] > 0)
        b_f, b_i = (jnp.where(is_physical, b, -1.0) for b in (b_f, b_i))
        crosses = (b_f < 0) != (b_i < 0)
        return cls(b_f, b_i, crosses, jnp.where(crosses, b_i / jnp.where(crosses, b_i - b_f, 1.0), 0.25))


class _Part(NamedTuple):
    coefficients: jax.Array  # (structures, points)
    error: jax.Array  # (points,): by how much the scalar one differs on every other node


def _contour(loop: Triangle, split: _Split) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Nodes x and weights on three pieces, which meet at ½ and at the cut; and where b < 0. Each is (nodes, points)."""
    cut = split.cut
    edges = jnp.stack([0 * cut, jnp.minimum(cut, 0.5), jnp.maximum(cut, 0.5), 0 * cut + 1])[:, None]
    middle = (edges[1:] + edges[:-1]) / 2
    length = edges[1:] - edges[:-1]

    # Near and past the threshold of the current, M1² has zeros: pass them on the side that its −iε asks for.
    timelike = jnp.less(loop.Q2.real, -3 * loop.m1_2.real)
    t, weights = (values[None, :, None] for values in double_exponential())
    bulge = 1j * jnp.where(middle < 0.5, 1.0, -1.0) * timelike[None, None]
    x = (edges[:-1] + length * (t + bulge * t * (1 - t))).reshape(-1, len(cut))
    weights = (length * weights * (1 + bulge * (1 - 2 * t))).reshape(x.shape)
    b = split.b_i[None] + middle[:, 0] * (split.b_f - split.b_i)[None]
    return x, weights, jnp.repeat(b < 0, t.size, axis=0)


def _smooth_part(loop: Triangle, split: _Split, mu: Array, rank: int) -> tuple[_Part, jax.Array]:
    """And whether its integrand can be trusted at every node."""
    x, weights, is_split = _contour(loop, split)
    a, w2, m1_2, m2_2 = node = loop.at(x)
    m1_2 = m1_2 - 1e-200j
    over = jnp.where(is_split, -1.0, 1.0) * inverse(square_root(m1_2) * square_root(m2_2))
    c = (m2_2 - 0.5 * a) * over
    logs = logarithm(m1_2 * mu[None] ** -2), logarithm(m2_2 * mu[None] ** -2)

    # The recursion for the moments divides by W² at each step. Where that costs three digits, they are integrated.
    loss = (jnp.maximum(modulus(a), jnp.sqrt(modulus(m2_2 * w2))) / modulus(w2)) ** (rank + 2)
    direct = ~(loss < 1e3) & ~is_split & (m1_2.real > 0)
    recursive = node._replace(w2=jnp.where(direct, 1.0, w2))
    moments = jnp.stack(inverse_moments(recursive, angle_ratio(c) * over, rank + 2, logs[0] - logs[1]))

    # Without the checkpoint, reverse mode would set aside arrays for each node in y, also where none is used.
    @partial(jax.checkpoint, prevent_cse=False)
    def mended(moments: jax.Array) -> jax.Array:
        return jnp.where(direct[None], _by_quadrature(a, m1_2, m2_2, rank + 2), moments)

    moments = jax.lax.cond(anywhere(direct), mended, lambda moments: moments, moments)
    values = kernels(node, list(moments), logs[0])
    total = LOOP * integrate(x, weights, values)
    odd = np.tile(np.arange(len(x) // 3) % 2 * 2.0, 3)[:, None]
    coarse = LOOP * jnp.sum(weights * odd * values[0][0], axis=0)

    has_digits = direct | (loss < 1e8)
    is_clear_of_cut = 1 + c.real > np.cos(2.8) * modulus(1 + c)  # that of f(c), at c < −1
    is_sound = has_digits & is_clear_of_cut & (~is_split | (w2.real > 0))
    return _Part(total, jnp.abs(total[0] - coarse)), jnp.all(is_sound, axis=0)


def _singular_part(loop: Triangle, split: _Split, roots: tuple[jax.Array, jax.Array], rank: int) -> _Part:
    """∫dx (…)/√λ over the piece with b < 0. `roots` are √λ at x = 1 and at x = 0."""
    b_f, b_i, crosses, cut = split
    ends = jnp.where(b_i < 0, 0.0, cut), jnp.where(b_f < 0, 1.0, cut)

    # At an end that is the cut, √λ = 2i √(M1² m2² − b²/4). Only the real part of b vanishes there.
    product = square_root(loop.at(cut[None]).m1_2[0] - 1e-200j) * square_root(loop.m2_2)
    b_cut = loop.m1_2 + loop.m2_2 - loop.s_i - cut * (loop.s_f - loop.s_i)
    root_cut = 2j * product * square_root(1 - jnp.where(crosses, b_cut * inverse(2 * product), 0.0) ** 2)
    r_f, r_i = (jnp.where(b < 0, root, root_cut) for b, root in zip((b_f, b_i), roots, strict=True))

    # Where there is no such piece, a NaN would survive the factor 0.
    present = (b_f < 0) | (b_i < 0)
    harmless = Triangle(*(jnp.where(present, value, 1.0) for value in loop))

    # The integral is folded about its middle, so it takes half of the rule.
    tau, weights = (values[len(values) // 2 :] for values in double_exponential())
    weights = weights * np.r_[1.0, np.full(len(tau) - 1, 2.0)]
    total, coarse = checked_singular(harmless, r_f, r_i, rank, (2 * tau - 1, weights), ends)
    total = total * present[None]
    return _Part(total, jnp.abs(total[0] - coarse * present))


def general(
    s_f: Number, s_i: Number, Q2: Number, m1: Number, m2: Number, mu: Array, rank: int, signs: Array
) -> jax.Array:
    """Any kinematics, on a rule that crowds towards x = 0, ½, 1 and the zero of b. NaN where it does not converge.

    `signs` (2,) are those of Im q*, final and initial.
    """
    loop, r_f, r_i = with_roots(s_f, s_i, Q2, m1, m2)
    loop = Triangle(*(jnp.asarray(value, complex) for value in loop))
    split = _Split.of(loop, signs)
    smooth, is_sound = _smooth_part(loop, split, mu, rank)
    singular = _singular_part(loop, split, (r_f * signs[0], r_i * signs[1]), rank)

    # Twice the nodes about square the error of this rule, so the coarse one need not be good.
    size = jnp.abs(smooth.coefficients[0]) + jnp.abs(singular.coefficients[0])
    has_converged = smooth.error + singular.error <= 2e-5 * size
    return (smooth.coefficients + singular.coefficients) * poison(is_sound & has_converged)[None]


class Bubble(NamedTuple):
    """The coefficients of 1, P, g, PP and each placement of gP."""

    scalar: jax.Array
    vector: jax.Array
    metric: jax.Array
    tensor: jax.Array
    metric_vector: jax.Array


def smooth_bubble(s: Number, m1: Number, m2: Number, mu: Number) -> Bubble:
    """The bubble less its threshold singularity; analytic for s > (m1 − m2)²."""
    node = Node(*map(jnp.asarray, (s + m2**2 - m1**2, s, m1**2, m2**2)))
    j = angle_ratio((0.5 * node.a - m2**2) * (1 / (m1 * m2))) * (-1 / (m1 * m2))
    logs = log_moments(node, inverse_moments(node, j, 6, 2 * jnp.log(m1 / m2)), 2 * jnp.log(m1 / mu))
    return Bubble(*(LOOP * logs[key] for key in ((0, 0), (0, 1), (1, 0), (0, 2), (1, 1))))
