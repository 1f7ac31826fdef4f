"""The triangle on short Gauss rules, in the notation of `_bubble.py` and `_feynman.py`.

With spacelike Q² and both s above the pseudo-threshold, the singular part can be split off over all of 0 ≤ x ≤ 1.
What is left is singular only on the real axis outside of it. So the rule that is needed follows from the distance to
the nearest such point, and no check of convergence is needed.

Each rule says by `serves` where it may be used. The numbers in those conditions are not derived. They bound regions in
which the tests compare the rule with the general one.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.arithmetic import inverse, logarithm, square_root
from jaxff._geometry.quadrature import gauss, half_gauss
from jaxff._runtime.arrays import xp
from jaxff._runtime.types import Array, Number
from jaxff.loops._bubble import Triangle, inverse_moments, y_integrals
from jaxff.loops._feynman import LOOP, TOLERATED_LOSS, angle_ratio, with_roots
from jaxff.loops._singular import checked_singular, quick_singular
from jaxff.loops._structures import YIntegrals, integrands, integrate, structures
from jaxff.loops._sums import summed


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


def _is_near_real(s_f: Array, s_i: Array, Q2: Array, m1: Array, m2: Array) -> Array:
    """Whether complex invariants are close to that region: at a pole on any sheet, and on a small circle around Q² = 0.

    Two different complex s could lie on either side of the cut, where the singular part needs more nodes.
    """
    above = s_f.real - (m1 - m2) ** 2  # the distance from the pseudo-threshold
    is_narrow = (s_f == s_i) & (xp.abs(s_f.imag) <= above / 2)
    is_small = (Q2.real >= -(m1**2)) & (xp.abs(Q2.imag) <= m1**2) & (Q2.real >= -above * xp.minimum(m1 / m2, 1.0) / 8)
    return is_narrow & is_small & _is_near_threshold(s_f.real, s_i.real, xp.abs(Q2), m1, m2)


def _closeness(s_f: Number, s_i: Number, Q2: Number, m1: Number, m2: Number) -> Array:
    """An estimate of 1/(the distance in x from the ends of [0, 1] to the nearest singular point).

    Those points are where M1² = 0, W² = (M1 − m2)² or W² = 0.
    """
    spacelike = xp.maximum(Q2, 0.0)
    above = xp.minimum(s_f, s_i) - (m1 - m2) ** 2  # the distance from the pseudo-threshold
    of_mass = spacelike / m1**2
    of_pseudo_threshold = (xp.abs(s_f - s_i) + spacelike * xp.maximum(2 * m2 / m1, 1.0)) / above
    return xp.maximum(of_mass, of_pseudo_threshold)


@dataclass(frozen=True)
class QuickRule:
    """A Gauss rule, and how far beyond the neighbourhood of threshold it keeps eleven digits."""

    nodes: int  # for the smooth part
    pairs: int  # of nodes, for the singular part
    closeness: float = 0.0  # the most that `_closeness` may be; with 0 the rule serves only near threshold
    transfer: float = 0.0  # the most that (Q² + |s_f − s_i|)/s may be, since the singular part has a pole at W² = 0

    @property
    def cost(self) -> int:
        """The number of nodes of both parts."""
        return self.nodes + 2 * self.pairs

    def serves(self, s_f: Array, s_i: Array, Q2: Array, m1: Array, m2: Array, rank: int) -> Array:
        """For each point, whether this rule is accurate there."""
        if any(map(np.iscomplexobj, (s_f, s_i, Q2))):
            return _is_near_real(s_f, s_i, Q2, m1, m2) & (self == AT_POLES)
        is_near = _is_near_threshold(s_f, s_i, Q2, m1, m2)
        if not self.closeness:
            return is_near

        low = xp.minimum(s_f, s_i)
        high = xp.maximum(s_f, s_i)
        # At the pseudo-threshold both parts are infinite, and cancel.
        is_inside = (Q2 >= 0) & (low - (m1 - m2) ** 2 >= 1e-4 * (m1 + m2) ** 2) & (high <= 1e4 * m1 * m2)
        is_clear = (_closeness(s_f, s_i, Q2, m1, m2) <= self.closeness) & (Q2 + high - low <= self.transfer * low)
        # The recursion for the moments divides by W² at each of its rank + 2 steps, which magnifies rounding errors.
        loss_per_step = xp.maximum(xp.abs(low + m2**2 - m1**2), m2 * xp.sqrt(xp.abs(low))) / low
        return is_near | (is_inside & is_clear & (loss_per_step <= TOLERATED_LOSS ** (1 / (rank + 2))))

    def _contour(self, rank: int, *invariants: Number) -> tuple[Array, Array]:
        """The nodes x of the smooth part and their weights, each (nodes, points or 1)."""
        count = self.nodes + rank // 4 * 4  # The integrand has up to `rank` more powers of x.
        tau, weights = (values[:, None] for values in gauss(count, -1.0, 1.0))
        if not self.closeness:
            return (1 + tau) / 2, weights / 2

        # With 2x − 1 = tanh(uτ)/tanh u, every point beyond a distance from the ends is moved to |Im uτ| = π/2. That
        # distance falls as u grows, so u follows from the closeness. The integral does not depend on it.
        closeness = jnp.maximum(jax.lax.stop_gradient(_closeness(*invariants)), 0.01)
        u = jnp.arcsinh(jnp.sqrt(closeness) / 2)[None]
        exponential = jnp.exp(2 * u * tau)
        logistic = 1 / (1 + exponential)  # (1 − tanh uτ)/2
        stretch = 1 / jnp.tanh(u)
        x = 0.5 + (0.5 - logistic) * stretch
        return x, 2 * weights * u * stretch * exponential * logistic**2

    def _smooth_integrand(
        self, rank: int, s_f: Number, s_i: Number, Q2: Number, m1: Number, m2: Number, mu: Number
    ) -> tuple[Array, Array, YIntegrals]:
        """The nodes x, their weights, and the integrals over y that follow from J = −f(−c)/(M1 m2)."""
        x, weights = self._contour(rank, s_f, s_i, Q2, m1, m2)
        bubble = Triangle(s_f, s_i, Q2, m1**2, m2**2).at(jnp.asarray(x))
        over_masses = inverse(square_root(bubble.m1_2 * bubble.m2_2))
        log_ratio = logarithm(bubble.m1_2 * (1 / bubble.m2_2))
        minus_c = (bubble.a / 2 - bubble.m2_2) * over_masses
        j = -angle_ratio(minus_c, halvings=5 if self.closeness else 4) * over_masses
        moments = inverse_moments(bubble, j, rank + 2, log_ratio)
        return x, weights, y_integrals(bubble, moments, log_ratio + 2 * jnp.log(m2 / mu)[None])

    def __call__(
        self, s_f: Number, s_i: Number, Q2: Number, m1: Number, m2: Number, mu: Number, rank: int, signs: Array
    ) -> jax.Array:
        """The tensor coefficients (structures, points), at the points that it `serves`.

        `signs` are those of Im q*, final and initial. Real invariants are always on the physical sheet.
        """

        def smooth_terms(*arguments: Number) -> list[jax.Array]:
            x, weights, integrals = self._smooth_integrand(rank, *arguments)
            return [term * weights for term in integrands(x, integrals)]

        def smooth_part(*arguments: Number) -> jax.Array:
            return integrate(*self._smooth_integrand(rank, *arguments))

        invariants = s_f, s_i, Q2, m1, m2
        if np.iscomplexobj(s_f):  # Poles are few, so they take the forms that compile quickly.
            loop, r_f, r_i = with_roots(*invariants)
            rule = half_gauss(self.pairs)
            singular, _ = checked_singular(loop, r_f * signs[0], r_i * signs[1], rank, rule, (0.0, 1.0))
            return LOOP * smooth_part(*invariants, mu) + singular
        smooth = LOOP * summed(smooth_terms, smooth_part, (*invariants, mu), structures(rank))
        return smooth + quick_singular(with_roots, invariants, rank, half_gauss(self.pairs + rank // 2))


# For real invariants, each of these three serves all that the one before it does.
NEAR = QuickRule(nodes=22, pairs=17)
WIDE = QuickRule(nodes=40, pairs=28, closeness=1e3, transfer=20.0)
FAR = QuickRule(nodes=96, pairs=96, closeness=1e7, transfer=300.0)

AT_POLES = QuickRule(nodes=24, pairs=32)  # the only one for complex invariants
