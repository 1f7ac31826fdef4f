"""The Chew-Mandelstam function I(s), with Im I = −ρ = −2q*/E* above threshold. Masses are arrays over waves."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.kinematics import momentum_squared
from jaxff._runtime.types import Number

# artanh(√z)/√z = Σ zⁿ/(2n + 1), with the highest power first. For |z| < 0.005 these seven terms reach the rounding.
_SERIES = 1 / (2.0 * np.arange(6, -1, -1) + 1)


def artanh_ratio(z: jax.Array) -> jax.Array:
    """artanh(√z)/√z, which is analytic at 0."""
    is_small = jnp.abs(z) < 0.005
    away = jnp.where(is_small, 0.25, z)  # A harmless value keeps 0/0 out of the derivatives.
    if jnp.iscomplexobj(z):
        root = jnp.sqrt(away)
        value = jnp.log((1 + root) / (1 - root)) / (2 * root)
    else:
        # For z < 0 the function is arctan(√−z)/√−z.
        root = jnp.sqrt(jnp.abs(away))
        value = jnp.where(away > 0, jnp.arctanh(jnp.where(away > 0, root, 0)), jnp.arctan(root)) / root
    return jnp.where(is_small, jnp.polyval(_SERIES, z, unroll=8), value)


def _from_threshold(m1: jax.Array, m2: jax.Array, e: Number) -> jax.Array:
    """With ξ = 1 − (m1 + m2)²/s:  I + iρ = (2ρ/π) artanh(ξ/ρ) − (ξ/π) (m2 − m1)/(m1 + m2) log(m2/m1)."""
    above = (e - (m1 + m2)) * (e + (m1 + m2))  # ξ s
    # The argument is z = (ξ/ρ)², so that ρ artanh(ξ/ρ) = ξ artanh(√z)/√z.
    ratio = artanh_ratio(above / (e * e - (m1 - m2) ** 2))
    return above / (np.pi * e * e) * (2 * ratio - (m2 - m1) / (m1 + m2) * jnp.log(m2 / m1))


@jax.jit  # so that it is traced once, and not for every model
def smooth_part(m1: jax.Array, m2: jax.Array, e: Number, subtract_at: Number | None) -> jax.Array:
    """I + iρ, which is real and has no cut at threshold. Re I vanishes at `subtract_at`, or else at threshold."""
    if subtract_at is None:
        return _from_threshold(m1, m2, e)
    # Below threshold q* = iκ, so there Re I is the smooth part plus 2κ/E*. Above it, Re I is the smooth part.
    q2 = momentum_squared(subtract_at, m1, m2)
    kappa = jnp.where(q2 < 0, jnp.sqrt(jnp.where(q2 < 0, -q2, 1.0)), 0.0)
    return _from_threshold(m1, m2, e) - (_from_threshold(m1, m2, subtract_at) + 2 * kappa / subtract_at)
