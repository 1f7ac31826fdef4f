"""The triangle on short Gauss rules, in the notation of `_bubble.py` and `_feynman.py`.

With spacelike Q² and both s above the pseudo-threshold, the singular part can be split off over all of 0 ≤ x ≤ 1.
What is left is singular only on the real axis outside of it. So the rule that is needed follows from the distance to
the nearest such point, and no check of convergence is needed.

`in_passes` is the rule for real invariants. It sums its nodes in *passes* of a fixed length, and the number of passes
is an argument, so one compiled loop serves easy and hard points. `AT_POLES` is the rule for complex invariants.

`passes_needed` and `AT_POLES.serves` say where each may be used. The numbers in those conditions are not derived. They
bound regions in which the tests compare the rule with the general one.
"""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.arithmetic import computed_once, inverse, logarithm, square_root
from jaxff._geometry.quadrature import gauss, half_gauss
from jaxff._runtime.arrays import xp
from jaxff._runtime.types import Array, Number
from jaxff.loops._bubble import Triangle, inverse_moments, y_integrals
from jaxff.loops._feynman import LOOP, TOLERATED_LOSS, angle_ratio, with_roots
from jaxff.loops._singular import checked_singular, quick_singular
from jaxff.loops._structures import YIntegrals, integrands, integrate, structures
from jaxff.loops._sums import Arguments, Nodes, summed


class _Level(NamedTuple):
    """What a number of passes can do to eleven digits."""

    closeness: float  # the most that `_closeness` may be
    hardness: float  # the most that `_hardness` may be
    crowding: float  # v, where the nodes σ of the singular part are moved to τ = tanh(vσ)/tanh v


# These are for one pass, two passes, and so on.
_LEVELS = (
    _Level(closeness=16, hardness=3, crowding=0.8),
    _Level(closeness=5e3, hardness=20, crowding=1.1),
    _Level(closeness=3e5, hardness=64, crowding=1.5),
    _Level(closeness=1e7, hardness=700, crowding=1.9),
    _Level(closeness=1e7, hardness=np.inf, crowding=2.3),
)
_NODES = 24  # of the smooth part, in one pass
_PAIRS = 16  # of nodes of the singular part, in one pass
TOO_MANY = np.int8(len(_LEVELS) + 1)  # passes
_LARGEST_TRANSFER = 300  # the most that (Q² + |s_f − s_i|)/s may be, since the singular part has a pole at W² = 0


def _is_near_threshold(s_f: Array, s_i: Array, Q2: Array, m1: Array, m2: Array) -> Array:
    """Whether real invariants lie where all singular points are well away. Q² may be a little timelike there."""
    gap = xp.abs(s_f - s_i)
    low = xp.minimum(s_f, s_i)
    # The bounds on Q² keep the zeros of M1² and of W² away. The last one keeps the √A of `_singular.py` real.
    has_small_transfer = (Q2 >= -2.5 * m1**2) & (Q2 <= 12 * m1**2) & (Q2 <= 2.5 * low) & (4 * m2**2 * Q2 >= -(gap**2))
    return (
        has_small_transfer
        & (low >= m1**2 + m2**2)  # So b ≤ 0 for all x.
        & (gap <= 3 * (low - (m1 - m2) ** 2))  # At Q² = 0, the pseudo-threshold is at least ⅓ away in x.
        & (low + gap <= 400 * m1 * m2)  # This bounds |c|, for which `angle_ratio` has few halvings.
    )


def _closeness(s_f: Number, s_i: Number, Q2: Number, m1: Number, m2: Number) -> Array:
    """An estimate of 1/(the distance in x from the ends of [0, 1] to the nearest singular point).

    Those points are where M1² = 0, W² = (M1 − m2)² or W² = 0.
    """
    spacelike = xp.maximum(Q2, 0.0)
    above = xp.minimum(s_f, s_i) - (m1 - m2) ** 2  # the distance from the pseudo-threshold
    of_mass = spacelike / m1**2
    of_pseudo_threshold = (xp.abs(s_f - s_i) + spacelike * xp.maximum(2 * m2 / m1, 1.0)) / above
    return xp.maximum(of_mass, of_pseudo_threshold)


def _hardness(s_f: Array, s_i: Array, Q2: Array, m1: Array, m2: Array) -> Array:
    """An estimate of 1/(the distance in τ from the path of `_singular.py` to the poles of its integrand at W² = 0).

    A pole lies about δx = s/(Q² + |s_f − s_i|) beyond each end. On the way √λ goes from r to ±a, so that distance is
    δτ ≈ (√A/|u|) δx/(|r| + |a|). Near the triangle singularity |u| grows, and x(τ) itself is steep. For very different
    s the poles move alongside the path.
    """
    gap = xp.abs(s_f - s_i)
    kallen_f, kallen_i = ((s - (m1 + m2) ** 2) * (s - (m1 - m2) ** 2) for s in (s_f, s_i))
    r_f, r_i = xp.sqrt(xp.abs(kallen_f)), xp.sqrt(xp.abs(kallen_i))  # Each is imaginary where its λ is negative.
    real_r = r_f * (kallen_f > 0) + r_i * (kallen_i > 0)
    imaginary_r = r_f + r_i - real_r
    root = xp.sqrt(xp.maximum(gap**2 + 4 * m2**2 * Q2, 1e-100))  # √A
    u = xp.log1p(2 * root / xp.sqrt((real_r - root) ** 2 + imaginary_r**2)) / 2  # about |artanh(√A/(r_f + r_i))|

    at_final, at_initial = ((r + xp.abs(s + m2**2 - m1**2)) / s for r, s in ((r_f, s_f), (r_i, s_i)))
    of_ends = xp.maximum(at_final, at_initial) * (xp.abs(Q2) + gap) / root
    return u * (1 + of_ends) + gap / (2 * xp.minimum(s_f, s_i))


@cache
def _rules_of_passes(rank: int) -> tuple[np.ndarray, np.ndarray]:
    """The rules of the smooth and of the singular part; each has the shape (levels, passes, 2, nodes of a pass).

    The axis of length 2 holds the nodes and their weights. A level of k passes has one Gauss rule, cut into k pieces.
    """
    more = rank // 4 * 4  # The integrand has up to `rank` more powers of x.
    smooth, singular = (np.zeros((len(_LEVELS), len(_LEVELS), 2, nodes + more)) for nodes in (_NODES, _PAIRS))
    for passes, level in enumerate(_LEVELS, start=1):
        smooth[passes - 1, :passes] = np.split(np.array(gauss(passes * (_NODES + more))), passes, axis=1)
        sigma, weights = half_gauss(passes * (_PAIRS + more))
        v = level.crowding
        crowded = np.array([np.tanh(v * sigma), weights * v / np.cosh(v * sigma) ** 2]) / np.tanh(v)
        singular[passes - 1, :passes] = np.split(crowded, passes, axis=1)
    return smooth, singular


def _smooth_y_integrals(x: jax.Array, arguments: Arguments, rank: int, halvings: int) -> YIntegrals:
    """The integrals over y that follow from J = −f(−c)/(M1 m2), at the nodes x (nodes, points or 1)."""
    s_f, s_i, Q2, m1, m2, mu = arguments
    bubble = Triangle(s_f, s_i, Q2, m1**2, m2**2).at(x)
    over_masses = inverse(square_root(bubble.m1_2 * bubble.m2_2))
    minus_c = (bubble.a / 2 - bubble.m2_2) * over_masses
    # The costly functions are stored, for the reason given in `_sums.py`.
    j = computed_once(-angle_ratio(minus_c, halvings) * over_masses)
    log_ratio = computed_once(logarithm(bubble.m1_2 * (1 / bubble.m2_2)))
    moments = inverse_moments(bubble, j, rank + 2, log_ratio)
    return y_integrals(bubble, moments, log_ratio + 2 * jnp.log(m2 / mu)[None])


def _crowded(rule: Nodes, closeness: Array) -> tuple[jax.Array, jax.Array]:
    """From a rule in τ on [−1, 1] to the nodes x of the smooth part and their weights, each (nodes, points).

    With 2x − 1 = tanh(uτ)/tanh u, every point beyond a distance from the ends is moved to |Im uτ| = π/2. That distance
    falls as u grows, so u follows from the closeness. The integral does not depend on it.
    """
    tau, weights = (values[:, None] for values in rule)
    at_end = 5 + jax.lax.stop_gradient(closeness)[None] / 4  # e^(2u)
    two_u = jnp.log(at_end)
    stretch = (at_end + 1) / (at_end - 1)  # 1/tanh u
    logistic = 1 / (1 + jnp.exp(two_u * tau))  # (1 − tanh uτ)/2
    x = 0.5 + (0.5 - logistic) * stretch
    return x, weights * two_u * stretch * logistic * (1 - logistic)


def _smooth_part(arguments: Arguments, rank: int, rule: Nodes) -> jax.Array:
    """The smooth part's coefficients (structures, points) at real invariants, in the fast loop of `summed`."""

    def integrand(rule: Nodes, *arguments: Number) -> tuple[jax.Array, jax.Array, YIntegrals]:
        x, weights = _crowded(rule, _closeness(*arguments[:5]))
        return x, weights, _smooth_y_integrals(x, arguments, rank, halvings=5)

    def terms(rule: Nodes, *arguments: Number) -> list[jax.Array]:
        x, weights, integrals = integrand(rule, *arguments)
        return integrands(x, [[weights * integral for integral in row] for row in integrals])

    def compact(rule: Nodes, *arguments: Number) -> jax.Array:
        return integrate(*integrand(rule, *arguments))

    return LOOP * summed(terms, compact, rule, arguments, structures(rank))


def _is_served(s_f: Array, s_i: Array, Q2: Array, m1: Array, m2: Array, rank: int) -> Array:
    """For each point, whether `in_passes` is accurate there."""
    low = xp.minimum(s_f, s_i)
    high = xp.maximum(s_f, s_i)
    # At the pseudo-threshold both parts are infinite, and cancel.
    is_inside = (Q2 >= 0) & (low - (m1 - m2) ** 2 >= 1e-4 * (m1 + m2) ** 2) & (high <= 1e4 * m1 * m2)
    is_clear = _closeness(s_f, s_i, Q2, m1, m2) <= _LEVELS[-1].closeness
    has_small_transfer = Q2 + high - low <= _LARGEST_TRANSFER * low
    # The recursion for the moments divides by W² at each of its rank + 2 steps, which magnifies rounding errors.
    loss_per_step = xp.maximum(xp.abs(low + m2**2 - m1**2), m2 * xp.sqrt(xp.abs(low))) / low
    has_digits = loss_per_step <= TOLERATED_LOSS ** (1 / (rank + 2))
    return _is_near_threshold(s_f, s_i, Q2, m1, m2) | (is_inside & is_clear & has_small_transfer & has_digits)


def passes_needed(s_f: Array, s_i: Array, Q2: Array, m1: Array, m2: Array, *, rank: int) -> Array:
    """For each point, how many passes `in_passes` needs. It is `TOO_MANY` where that rule does not serve."""
    closeness = _closeness(s_f, s_i, Q2, m1, m2)
    hardness = _hardness(s_f, s_i, Q2, m1, m2)
    is_beyond = [(closeness > level.closeness) | (hardness > level.hardness) for level in _LEVELS[:-1]]
    return xp.where(_is_served(s_f, s_i, Q2, m1, m2, rank), sum(is_beyond, np.int8(1)), TOO_MANY)


def in_passes(
    s_f: Array, s_i: Array, Q2: Array, m1: Array, m2: Array, mu: Array, rank: int, passes: jax.Array
) -> jax.Array:
    """The tensor coefficients (structures, points) at real invariants. All points take the same number of `passes`."""
    invariants = s_f, s_i, Q2, m1, m2

    def with_pass(n: jax.Array, total: jax.Array) -> jax.Array:
        of_smooth, of_singular = (tuple(jnp.asarray(table)[passes - 1, n]) for table in _rules_of_passes(rank))
        smooth = _smooth_part((*invariants, mu), rank, of_smooth)
        return total + smooth + quick_singular(with_roots, invariants, rank, of_singular)

    # Reverse mode needs a loop of a fixed length, so the passes that are not needed are skipped within it.
    def step(n: jax.Array, total: jax.Array) -> jax.Array:
        return jax.lax.cond(n < passes, partial(with_pass, n), lambda total: total, total)

    return jax.lax.fori_loop(0, len(_LEVELS), step, jnp.zeros((len(structures(rank)), len(s_f)), complex))


class _PoleRule:
    """The rule for complex invariants, on any sheet. Poles are few, so it takes the forms that compile quickly."""

    def serves(self, s_f: Array, s_i: Array, Q2: Array, m1: Array, m2: Array, rank: int) -> Array:
        """Whether each point is close to threshold: at a pole on any sheet, and on a small circle around Q² = 0.

        Two different complex s could lie on either side of the cut, where the singular part needs more nodes.
        """
        above = s_f.real - (m1 - m2) ** 2  # the distance from the pseudo-threshold
        is_narrow = (s_f == s_i) & (xp.abs(s_f.imag) <= above / 2)
        lowest_Q2 = -xp.minimum(m1**2, above * xp.minimum(m1 / m2, 1.0) / 8)
        is_small = (Q2.real >= lowest_Q2) & (xp.abs(Q2.imag) <= m1**2)
        return is_narrow & is_small & _is_near_threshold(s_f.real, s_i.real, xp.abs(Q2), m1, m2)

    def __call__(
        self, s_f: Array, s_i: Array, Q2: Array, m1: Array, m2: Array, mu: Array, rank: int, signs: Array
    ) -> jax.Array:
        """The tensor coefficients (structures, points). `signs` are those of Im q*, final and initial."""
        x, weights = (jnp.asarray(values[:, None]) for values in gauss(24 + rank // 4 * 4, 0.0, 1.0))
        smooth = integrate(x, weights, _smooth_y_integrals(x, (s_f, s_i, Q2, m1, m2, mu), rank, halvings=4))
        loop, r_f, r_i = with_roots(s_f, s_i, Q2, m1, m2)
        singular, _ = checked_singular(loop, r_f * signs[0], r_i * signs[1], rank, half_gauss(32), (0.0, 1.0))
        return LOOP * smooth + singular


AT_POLES = _PoleRule()
