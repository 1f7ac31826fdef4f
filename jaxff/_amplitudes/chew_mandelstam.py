"""The Chew-Mandelstam function I(s), with Im I = −ρ = −2q*/E* above threshold."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._amplitudes.channels import Channel
from jaxff._types import Number
from jaxff.loops._feynman import angle_ratio


def _from_threshold(channel: Channel, e: Number) -> jax.Array:
    """With ξ = 1 − (m1 + m2)²/s:  I + iρ = (2ρ/π) artanh(ξ/ρ) − (ξ/π) (m2 − m1)/(m1 + m2) log(m2/m1)."""
    m1, m2, s = channel.m1, channel.m2, e * e
    xi = (e - channel.threshold) * (e + channel.threshold) / s
    cosh = (s - m1**2 - m2**2) / (2 * m1 * m2)
    artanh_ratio = angle_ratio(jnp.asarray(cosh)) * (cosh + 1) / 2  # artanh(u)/u at u = ξ/ρ
    return xi / np.pi * (2 * artanh_ratio - (m2 - m1) / (m1 + m2) * jnp.log(m2 / m1))


def smooth_part(channel: Channel, e: Number, subtract_at: Number | None) -> jax.Array:
    """I + iρ, which is real and has no cut at threshold. Re I vanishes at `subtract_at`, or else at threshold."""
    if subtract_at is None:
        return _from_threshold(channel, e)
    q2 = channel.q2(subtract_at)
    kappa = jnp.where(q2 < 0, jnp.sqrt(jnp.where(q2 < 0, -q2, 1.0)), 0.0)
    return _from_threshold(channel, e) - _from_threshold(channel, subtract_at) - 2 * kappa / subtract_at
