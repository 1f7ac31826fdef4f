"""Where the triangle singularity lies, and how large its step is."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxff._runtime.arrays import xp
from jaxff._runtime.checks import broadcast_shape, numbers, poison, positive
from jaxff._runtime.pointwise import broadcast, pointwise
from jaxff._runtime.types import Array, Numbers, mixes_types

_FIRST_STEP = 16.0  # of the bisection in the rapidity
_HALVINGS = 60  # They bring that step down to the rounding error.


def invariants(
    s_f: Numbers, s_i: Numbers, Q2: Numbers, m1: Numbers, m2: Numbers, *, allow_complex: bool = False
) -> list[Array]:
    """The five arguments, checked and broadcast against each other."""
    named = {
        "s_f": numbers("s_f", s_f, allow_complex=allow_complex),
        "s_i": numbers("s_i", s_i, allow_complex=allow_complex),
        "Q2": numbers("Q2", Q2),
        "m1": positive("m1", m1),
        "m2": positive("m2", m2),
    }
    shape = broadcast_shape(**named)
    return [xp.broadcast_to(value, shape) for value in named.values()]


@mixes_types
def landau(s_f: Numbers, s_i: Numbers, Q2: Numbers, m1: Numbers, m2: Numbers) -> jax.Array:
    r"""The Landau function of arXiv:1812.10504, whose zeros are the candidates for the triangle singularity.

    $$ X = m_1^2 \left[ (s_f - s_i)^2 + Q^2 (2 m_2^2 - m_1^2 + s_f + s_i) \right] - Q^2 \left[ m_2^4 - m_2^2 (Q^2 + s_f
    + s_i) + s_f s_i \right] $$

    Args:
        s_f, s_i: P_f² and P_i², in mass².
        Q2: Q² = −(P_f − P_i)², in mass².
        m1, m2: The masses of the struck particle and of the spectator.

    Returns:
        The broadcast shape, in mass⁶.

    Example::

        >>> print(jaxff.loops.landau(5.0, 5.0, 5.0, 1, 1))
        0.0
    """
    s_f, s_i, Q2, m1, m2 = invariants(s_f, s_i, Q2, m1, m2)
    first = m1**2 * ((s_f - s_i) ** 2 + Q2 * (2 * m2**2 - m1**2 + s_f + s_i))
    second = Q2 * (m2**4 - m2**2 * (Q2 + s_f + s_i) + s_f * s_i)
    return (first - second) * poison((m1 > 0) & (m2 > 0))


@mixes_types
def critical_point(
    s_f: Numbers, s_i: Numbers, Q2: Numbers, m1: Numbers, m2: Numbers
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Where the Feynman denominator of the triangle is stationary.

    The triangle is singular where `landau` vanishes and `inside` holds. At zero Gram determinant there is no point.

    Args:
        s_f, s_i: P_f² and P_i², in mass².
        Q2: Q² = −(P_f − P_i)², in mass².
        m1, m2: The masses of the struck particle and of the spectator.

    Returns:
        x, y, and `inside`: whether x > 0, y > 0 and x + y < 1. Each has the broadcast shape.

    Example::

        >>> x, y, inside = jaxff.loops.critical_point(5.0, 5.0, 5.0, 1, 1)
        >>> print(f"{x:.3f} {y:.3f}", inside)
        0.200 0.200 True
    """
    s_f, s_i, Q2, m1, m2 = invariants(s_f, s_i, Q2, m1, m2)
    # The denominator is m2² − x a_f − y a_i + (x P_f + y P_i)². Its stationary point solves two linear equations.
    product = (s_f + s_i + Q2) / 2  # P_f·P_i
    a_f = s_f + m2**2 - m1**2
    a_i = s_i + m2**2 - m1**2
    over_gram = poison((m1 > 0) & (m2 > 0)) / (2 * (product**2 - s_f * s_i))
    x = (product * a_i - s_i * a_f) * over_gram
    y = (product * a_f - s_f * a_i) * over_gram
    return x, y, (x > 0) & (y > 0) & (x + y < 1)


@mixes_types
def step(s_f: Numbers, s_i: Numbers, Q2: Numbers) -> jax.Array:
    r"""The step of Re I_A across the triangle singularity, towards larger Q².

    $$ \frac{1}{16 \sqrt{(P_f \cdot P_i)^2 - s_f s_i}} $$

    Args:
        s_f, s_i: P_f² and P_i², in mass².
        Q2: Q² = −(P_f − P_i)², in mass².

    Returns:
        The broadcast shape, in mass⁻².

    Example::

        >>> print(f"{jaxff.loops.step(5.0, 5.0, 5.0):.5f}")
        0.01118
    """
    s_f, s_i, Q2, _, _ = invariants(s_f, s_i, Q2, 1.0, 1.0)
    return 1 / (16 * jnp.sqrt((s_f + s_i + Q2) ** 2 / 4 - s_f * s_i))


@mixes_types
def singular_energy(e_i: Numbers, p_f: Numbers, p_i: Numbers, m1: Numbers, m2: Numbers) -> jax.Array:
    """The E_f* of the triangle singularity.

    All three lines are on shell, with the spectator between the two total velocities, where the rapidity of P_f
    relative to P_i is the sum of particle 2's rapidities in the two rest frames. The lowest such E_f* is returned.

    Args:
        e_i: The initial c.m. energy, of any shape.
        p_f, p_i: The two total three-momenta, each (3,), in mass.
        m1, m2: The masses of the struck particle and of the spectator.

    Returns:
        Shaped as e_i; NaN where there is none.

    Example::

        >>> print(f"{jaxff.loops.singular_energy(2.2, [0, 0, 2], [0, 0, 0], 1, 1):.4f}")
        2.1517
    """
    e_i = positive("e_i", e_i)
    m1 = positive("m1", m1)
    m2 = positive("m2", m2)
    p_f = numbers("p_f", p_f)
    p_i = numbers("p_i", p_i)
    if p_f.shape != (3,) or p_i.shape != (3,):
        raise ValueError(f"p_f and p_i have shapes {p_f.shape} and {p_i.shape}: give three components each, 2πd/L")
    shape = broadcast_shape(e_i=e_i, m1=m1, m2=m2)
    return _singular_energy.over(shape)(broadcast(e_i, m1, m2), p_f, p_i)


@pointwise("the triangle singularity")
def _singular_energy(points: list[Array], p_f: Array, p_i: Array) -> jax.Array:
    """Solve cosh(η_f + η_i) = P_f·P_i/(E*_f E*_i) for η_f. Each η is the rapidity of particle 2 in a c.m. frame."""
    e_i, m1, m2 = points

    def energy(eta: jax.Array) -> jax.Array:
        """The E* at which particle 2 has this rapidity."""
        return m2 * jnp.cosh(eta) + jnp.sqrt(m1**2 + (m2 * jnp.sinh(eta)) ** 2)

    is_above_threshold = e_i > m1 + m2
    # Below threshold a harmless value stands in, so that no NaN reaches the gradients of other points.
    eta_i = jnp.arccosh(jnp.where(is_above_threshold, (e_i**2 + m2**2 - m1**2) / (2 * e_i * m2), 2.0))

    def mismatch(eta_f: jax.Array) -> jax.Array:
        e_f = energy(eta_f)
        product = jnp.sqrt((e_f**2 + p_f @ p_f) * (e_i**2 + p_i @ p_i)) - p_f @ p_i  # P_f·P_i
        return jnp.cosh(eta_f + eta_i) - product / (e_f * e_i)

    def bisect(function: Callable[[jax.Array], jax.Array], low: jax.Array) -> jax.Array:
        # A fixed number of halvings needs no test for convergence, and so suits vmap.
        def halve(n: jax.Array, low: jax.Array) -> jax.Array:
            trial = low + _FIRST_STEP * 0.5**n
            return jnp.where(function(trial) < 0, trial, low)

        return jax.lax.fori_loop(0, _HALVINGS, halve, low)

    def solve_linearised(slope: Callable[[jax.Array], jax.Array], y: jax.Array) -> jax.Array:
        """The points are independent, so the equation for the root's derivative is a division."""
        return y / slope(jnp.ones_like(y))

    # There is a root if the mismatch is still negative at the final state's threshold.
    at_threshold = jnp.zeros_like(e_i)
    eta_f = jax.lax.custom_root(mismatch, at_threshold, bisect, solve_linearised)
    return energy(eta_f) * poison(is_above_threshold & (mismatch(at_threshold) < 0) & (m1 > 0) & (m2 > 0))
