"""The Omnès function Ω(s) = exp[(s/π) ∫ds′ δ(s′)/(s′ (s′ − s))] of a lone wave, as M/q*^(2l) times a smooth function.

δ is the phase of 1/D, with D = q*^(2l)/M. Cauchy's formula then moves the integral from the cut to a contour around it,
which keeps clear of any resonance, however narrow. Inside that contour it gives Ω·D itself, on every sheet.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._amplitudes.blocks import Block
from jaxff._amplitudes.channels import Channels
from jaxff._amplitudes.scattering import momenta, reduced_t
from jaxff._checks import poison
from jaxff._geometry.quadrature import gauss
from jaxff._types import Number

_NODES = 64


def _inverse_m(block: Block, channels: Channels, s: jax.Array) -> jax.Array:
    e, xi = jnp.sqrt(s), channels[block.waves[0].channel].xi
    return xi / (8 * np.pi * e * reduced_t(block, channels, e, momenta(block, channels, e, (1,)))[0, 0])


class Omnes:
    """Above the cutoff Λ, δ = π + (δ(Λ) − π) Λ²/s′. All is NaN if there is a complex pole on the physical sheet."""

    def __init__(self, block: Block, channels: Channels, cutoff: Number) -> None:
        channel = channels[block.waves[0].channel]
        low, high = 2 * jnp.log(jnp.maximum(channel.m1, channel.m2)), 2 * jnp.log(cutoff)
        self._top, self._centre, self._radius = cutoff**2, (high + low) / 2, (high - low) / 2
        self._height = jnp.minimum(self._radius, 1.0)

        # The upper half of an ellipse in log s′, from below threshold to the cutoff, with both ends.
        nodes, weights = gauss(_NODES, 0.0, np.pi)
        cosine, sine = np.cos(np.r_[0, nodes, np.pi]), np.r_[0, np.sin(nodes), 0]
        self._points = jnp.exp(self._centre - self._radius * cosine + 1j * self._height * sine)
        values = jax.vmap(lambda s: _inverse_m(block, channels, s))(self._points)
        logs = jnp.cumsum(jnp.log(values / jnp.concatenate([values[:1], values[:-1]])))
        steps = (self._radius * sine + 1j * self._height * cosine) * np.r_[0, weights, 0]
        self._first, self._terms = values[0].real, logs * steps / (2j * np.pi)
        self._excess = (-logs[-1].imag / np.pi - 1) * poison(jnp.abs(logs[-1].imag) <= np.pi + 1e-9)  # of δ(Λ)/π

    def _contour(self, s: Number) -> jax.Array:
        """(1/2πi) ∫ds′ log D/(s′ (s′ − s)) around the ellipse."""
        return -jnp.sum(self._terms / (self._points - s) + self._terms.conj() / (self._points.conj() - s))

    def over_m(self, s: Number) -> jax.Array:
        """Ω q*^(2l)/M at one s, which may be complex. It is NaN near the cutoff, and far from the real axis."""
        x, place = s / self._top, jnp.log(s + 0j)
        tail = -jnp.log(1 - x) - self._excess * (jnp.log(1 - x) / x + 1)
        is_inside = ((place.real - self._centre) / (0.98 * self._radius)) ** 2 + (
            place.imag / (0.6 * self._height)
        ) ** 2 < 1
        result = self._first * jnp.exp(s * self._contour(s) + tail) * poison(is_inside)
        return result if jnp.iscomplexobj(s) else result.real

    def slope_at_zero(self) -> jax.Array:
        """Ω′(0). Outside the contour, its integral is that along the cut."""
        return self._contour(0.0).real + (1 + self._excess / 2) / self._top
