"""The Omnès function Ω(s) = exp[(s/π) ∫ds′ δ(s′)/(s′ (s′ − s))] of a lone wave, as M/q*^(2l) times a smooth function.

δ is continuous from threshold. It is the phase of 1/D, if D is q*^(2l)/M with its poles and zeros taken out. Cauchy's
formula then moves the integral from the cut to a contour around it, which keeps clear of any resonance, however narrow.
Inside that contour it gives Ω·D itself, on every sheet. Only a bound state is left in D, and becomes a pole of Ω.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.quadrature import gauss
from jaxff._geometry.roots import Roots, roots
from jaxff._runtime.checks import as_floats, poison
from jaxff._runtime.programs import program
from jaxff._runtime.types import Array, Number
from jaxff._scattering import k_poles
from jaxff._scattering.blocks import Block
from jaxff._scattering.channels import Channels
from jaxff._scattering.scattering import Fraction, fraction, momenta

_NODES = 64
_MOST_REAL_POLES = 8

# Where Newton's method starts, with the contour mapped to the unit circle: inside it, on it, and on the real axis.
_STARTS = np.r_[
    0.5 * np.exp(1j * np.pi * (np.arange(4) + 0.5) / 4), np.exp(1j * np.pi * (np.arange(8) + 0.5) / 8), -0.95, -0.6
]


class Omnes(NamedTuple):
    """What Ω is made of, as an argument of compiled code."""

    at_real: Block  # the block, for real energies
    at_complex: Block
    channels: Channels
    cutoff: Array

    @classmethod
    def of(cls, block: Block, channels: Channels, cutoff: Array) -> "Omnes":
        return cls(block.compiled(), block.compiled(complex), as_floats(channels), cutoff)


@program("the Omnès function")
def over_m(omnes: Omnes, s: Number) -> jax.Array:
    """Ω q*^(2l)/M at one s, which may be complex. It is NaN near the cutoff, and far from the real axis."""
    result = _Contour(*omnes).over_m(jnp.asarray(s, complex))
    return result if jnp.iscomplexobj(s) else result.real


@program("the Omnès function", work="little")
def slope_at_zero(omnes: Omnes) -> jax.Array:
    """Ω′(0)."""
    return _Contour(*omnes).slope_at_zero()


class _Contour:
    """Above the cutoff Λ, δ = π + (δ(Λ) − π) Λ²/s′. All is NaN if the contour does not reproduce δ(Λ)."""

    def __init__(self, at_real: Block, block: Block, channels: Channels, cutoff: Number) -> None:
        self._at_real = at_real
        self._block = block
        self._channels = channels
        self._channel = channel = channels[block.waves[0].channel]
        self._unit = jnp.minimum(channel.m1, channel.m2)  # of momentum, for the survey
        self._top = cutoff**2
        low = 2 * jnp.log(jnp.maximum(channel.m1, channel.m2))
        high = 2 * jnp.log(cutoff)
        self._centre = (high + low) / 2
        self._radius = (high - low) / 2
        self._height = jnp.minimum(self._radius, 1.0)

        # The upper half of an ellipse in log s′, from below threshold to the cutoff, with both ends.
        nodes, weights = gauss(_NODES, 0.0, np.pi)
        cosine = np.cos(np.r_[0, nodes, np.pi])
        sine = np.r_[0, np.sin(nodes), 0]
        self._points = self._from_circle(-cosine + 1j * sine)

        survey = k_poles.survey(at_real, channels, self._unit, jnp.exp(low / 2), 1.1 * cutoff, k_poles.CLOSEST)
        survey = jax.lax.stop_gradient(survey)
        self._poles = None if block.states("denominator") else self._poles_of_function(survey)
        self._zeros, bound_states = self._zeros_that_are_no_states()

        values = jax.vmap(self._regular)(self._points)
        logs = jnp.cumsum(jnp.log(values / jnp.concatenate([values[:1], values[:-1]])))
        steps = (self._radius * sine + 1j * self._height * cosine) * np.r_[0, weights, 0]
        self._first = values[0].real
        self._terms = logs * steps / (2j * np.pi)

        # A pole or zero that the search has missed would show as a further multiple of π.
        delta = -logs[-1].imag
        on_axis = np.pi * bound_states + self._rise_of_delta(survey, cutoff)
        self._excess = (delta / np.pi - 1) * poison(jnp.abs(delta - on_axis) < 0.1)

    def _from_circle(self, z: np.ndarray) -> jax.Array:
        return jnp.exp(self._centre + self._radius * z.real + 1j * self._height * z.imag)

    def _distance(self, s: Number, across: float = 1.0, along: float = 1.0) -> jax.Array:
        """1 on the contour, once that is shrunk by these factors."""
        place = jnp.log(s + 0j)
        return jnp.hypot((place.real - self._centre) / (along * self._radius), place.imag / (across * self._height))

    def _fraction(self, s: Number) -> Fraction:
        """Of (K̃⁻¹ − i q*^(2l+1))⁻¹ on the physical sheet, as two numbers."""
        e = jnp.sqrt(s)
        parts = fraction(self._block, self._channels, e, momenta(self._block, self._channels, e, (1,)))
        return Fraction(parts.denominator[0, 0], parts.numerator[0, 0])

    def _poles_of_function(self, survey: k_poles.Survey | None) -> Roots:
        """For a block that does not state them. The survey finds those on the real axis that are too narrow to hit."""
        starts = self._from_circle(_STARTS)
        if survey is not None:
            cells = jax.lax.top_k(jnp.abs(jnp.diff(survey.passed)), _MOST_REAL_POLES)[1]
            starts = jnp.concatenate([starts, ((survey.e[cells] + survey.e[cells + 1]) / 2) ** 2 + 0j])

        def inverse(s: jax.Array) -> jax.Array:
            return 1 / self._block.given(self._channels, jnp.sqrt(s))[0, 0]

        return roots(inverse, starts, lambda s: self._distance(s) < 1.5, self._points[_NODES // 2])

    def _against_poles(self, s: Number) -> jax.Array:
        """A factor that vanishes on the poles of the block's function."""
        if self._poles is None:
            return self._block.stated("denominator", self._channels, jnp.sqrt(s))
        return self._poles.polynomial(s)

    def _without_poles(self, s: Number) -> jax.Array:
        return self._fraction(s).denominator * self._against_poles(s)

    def _zeros_that_are_no_states(self) -> tuple[Roots, jax.Array]:
        """The poles of M on the physical sheet that are ghosts or not causal; and the number of bound states."""
        threshold = self._channel.threshold**2

        def is_wanted(s: jax.Array) -> jax.Array:
            is_resonance = (s.imag == 0) & (s.real > threshold)  # so narrow that it seems to lie on the axis
            return (self._distance(s) < 1.5) & ~is_resonance

        zeros = roots(self._without_poles, self._from_circle(_STARTS), is_wanted, self._points[_NODES // 2])
        s = jax.lax.stop_gradient(zeros.s)
        (_, numerators), (slopes, _) = jax.jvp(jax.vmap(self._fraction), (s,), (jnp.ones_like(s),))
        has_positive_norm = (slopes / numerators).real < 0  # as M → g²/(s_bound − s)
        is_bound = zeros.is_found & zeros.is_real & has_positive_norm & (self._distance(s) < 1)
        return zeros._replace(is_found=zeros.is_found & ~is_bound), jnp.sum(is_bound)

    def _regular(self, s: Number) -> jax.Array:
        """D."""
        return self._without_poles(s) / self._zeros.polynomial(s)

    def _rise_of_delta(self, survey: k_poles.Survey | None, cutoff: Number) -> jax.Array:
        """From threshold to the cutoff, along the real axis. Each pole of the block's function adds or takes π."""
        e = jnp.stack([self._channel.threshold * (1 + 1e-12), jnp.asarray(cutoff, float)])
        principal = -jnp.angle(jax.vmap(self._fraction)(e**2 + 0j).denominator)
        passed = k_poles.steps_below(self._at_real, self._channels, self._unit, survey, e)
        return jax.lax.stop_gradient(jnp.diff(principal + np.pi * passed)[0])

    def _contour(self, s: Number) -> jax.Array:
        """(1/2πi) ∫ds′ log D/(s′ (s′ − s)) around the ellipse."""
        return -jnp.sum(self._terms / (self._points - s) + self._terms.conj() / (self._points.conj() - s))

    def over_m(self, s: Number) -> jax.Array:
        x = s / self._top
        tail = -jnp.log(1 - x) - self._excess * (jnp.log(1 - x) / x + 1)
        omnes_times_d = self._first * jnp.exp(s * self._contour(s) + tail)
        # What was taken out of D goes back in. It has a pole where M vanishes, since Ω does not.
        taken_out = self._zeros.polynomial(s) / (self._against_poles(s) * self._fraction(s).numerator)
        units = self._channel.xi / (8 * np.pi * jnp.sqrt(s))
        return omnes_times_d * taken_out * units * poison(self._distance(s, across=0.6, along=0.98) < 1)

    def slope_at_zero(self) -> jax.Array:
        """Outside the contour, its integral is that along the cut."""
        return self._contour(0.0).real + (1 + self._excess / 2) / self._top
