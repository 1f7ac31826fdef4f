"""The Omnès function of a lone wave, as M/q*^(2l) times a smooth function.

    Ω(s) = exp[(s/π) ∫ds′ δ(s′)/(s′ (s′ − s))]

δ is continuous from threshold. It is the amplitude's up to a cutoff Λ, and π + (δ(Λ) − π) Λ²/s′ above, where the
integral has a closed form. On the cut below Λ, a narrow resonance would need very many nodes, so the integral is moved.

Let D be q*^(2l)/M with its poles and zeros divided out. Then δ is the phase of 1/D, and log D has no singularity near
the cut but the cut itself. By Cauchy's formula the integral can be taken around an ellipse instead, which stays on the
physical sheet, and so keeps clear of any resonance. With s₀ the left end of the ellipse, for s inside it

    Ω(s) D(s) = D(s₀) exp[(s/2πi) ∮ds′ log(D(s′)/D(s₀))/(s′ (s′ − s)) + the part above Λ]

This is smooth across the cut, so it holds on every sheet. Only a bound state is left in D, and becomes a pole of Ω.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.quadrature import gauss
from jaxff._geometry.roots import ComplexRoots, roots
from jaxff._runtime.checks import as_floats, poison
from jaxff._runtime.programs import program
from jaxff._runtime.types import Array, Number
from jaxff._scattering import k_poles
from jaxff._scattering.blocks import Block
from jaxff._scattering.channels import Channels
from jaxff._scattering.scattering import MatrixFraction, fraction, momenta

_NODES = 64  # on the upper half of the ellipse; the lower half is its mirror image
_MOST_REAL_POLES = 8  # how many places on the real axis are searched for a narrow pole of the block's function
_REACH = 1.5  # Poles and zeros are divided out of D up to this multiple of the ellipse's size.
_PHASE_TOLERANCE = 0.1  # in radians, between δ(Λ) from the ellipse and from the real axis. A real failure is π.

# The nodes resolve 1/(s′ − s) only if s keeps clear of the ellipse: within these fractions of its two axes.
_TRUSTED_ACROSS, _TRUSTED_ALONG = 0.6, 0.98

# Where Newton's method starts, with the contour mapped to the unit circle: inside it, on it, and on the real axis.
_STARTS = np.r_[
    0.5 * np.exp(1j * np.pi * (np.arange(4) + 0.5) / 4), np.exp(1j * np.pi * (np.arange(8) + 0.5) / 8), -0.95, -0.6
]


class Omnes(NamedTuple):
    """What Ω is made of, as an argument of compiled code."""

    at_real: Block  # the block, for real energies
    at_complex: Block  # the same block, for complex energies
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
    """log D on the ellipse, and the integrals over it. Every result is NaN if the ellipse does not reproduce δ(Λ)."""

    def __init__(self, at_real: Block, block: Block, channels: Channels, cutoff: Number) -> None:
        self._at_real = at_real
        self._block = block
        self._channels = channels
        self._channel = channel = channels[block.waves[0].channel]
        self._unit = jnp.minimum(channel.m1, channel.m2)  # of momentum, for the survey
        self._cutoff_squared = cutoff**2

        # The ellipse lies in the plane of log s′. It reaches from s₀, the heavier mass squared, to Λ².
        low = 2 * jnp.log(jnp.maximum(channel.m1, channel.m2))
        high = 2 * jnp.log(cutoff)
        self._centre = (high + low) / 2
        self._radius = (high - low) / 2
        self._height = jnp.minimum(self._radius, 1.0)

        # The points run over its upper half from left to right. Both ends are included, with a weight of 0.
        angles, weights = gauss(_NODES, 0.0, np.pi)
        cosine = np.cos(np.r_[0, angles, np.pi])
        sine = np.r_[0, np.sin(angles), 0]
        self._points = self._from_circle(-cosine + 1j * sine)

        # Find what has to be divided out of D. The survey counts the poles of the block's function on the real axis.
        survey = k_poles.survey(at_real, channels, self._unit, jnp.exp(low / 2), 1.1 * cutoff, k_poles.CLOSEST)
        survey = jax.lax.stop_gradient(survey)
        self._poles = None if block.states("denominator") else self._poles_of_function(survey)
        self._zeros, bound_states = self._zeros_that_are_no_states()

        # Adding up the logarithms of the ratios between neighbours keeps log(D/D(s₀)) on one branch.
        d = jax.vmap(self._d)(self._points)
        d_before = jnp.concatenate([d[:1], d[:-1]])
        log_d = jnp.cumsum(jnp.log(d / d_before))
        steps = (self._radius * sine + 1j * self._height * cosine) * np.r_[0, weights, 0]  # ds′/s′
        self._d_at_start = d[0].real
        self._weighted_logs = log_d * steps / (2j * np.pi)

        # A pole or zero that the search has missed would show as a further multiple of π in δ(Λ). On the real axis, δ
        # starts from π for each bound state, as in Levinson's theorem.
        delta = -log_d[-1].imag
        delta_on_axis = np.pi * bound_states + self._rise_of_delta(survey, cutoff)
        self._tail_strength = (delta / np.pi - 1) * poison(jnp.abs(delta - delta_on_axis) < _PHASE_TOLERANCE)

    def _from_circle(self, z: np.ndarray) -> jax.Array:
        """The s of a point z, in the map that takes the unit circle to the ellipse."""
        return jnp.exp(self._centre + self._radius * z.real + 1j * self._height * z.imag)

    def _distance(self, s: Number, across: float = 1.0, along: float = 1.0) -> jax.Array:
        """A distance from the centre that is 1 on the ellipse, once its two axes are shrunk by these factors."""
        log_s = jnp.log(s + 0j)
        return jnp.hypot((log_s.real - self._centre) / (along * self._radius), log_s.imag / (across * self._height))

    def _fraction(self, s: Number) -> MatrixFraction:
        """(K̃⁻¹ − i q*^(2l+1))⁻¹ on the physical sheet, as a denominator and a numerator that are single numbers."""
        e = jnp.sqrt(s)
        matrices = fraction(self._block, self._channels, e, momenta(self._block, self._channels, e, (1,)))
        return MatrixFraction(matrices.denominator[0, 0], matrices.numerator[0, 0])

    def _poles_of_function(self, survey: k_poles.Survey | None) -> ComplexRoots:
        """The poles of the block's function near the ellipse, for a block that does not state them."""
        starts = self._from_circle(_STARTS)
        if survey is not None:
            # Newton's method would miss a narrow pole, so it also starts in each cell where the survey counted one.
            cells = jax.lax.top_k(jnp.abs(jnp.diff(survey.passed)), _MOST_REAL_POLES)[1]
            middles = (survey.e[cells] + survey.e[cells + 1]) / 2
            starts = jnp.concatenate([starts, middles**2 + 0j])

        def inverse(s: jax.Array) -> jax.Array:
            return 1 / self._block.given(self._channels, jnp.sqrt(s))[0, 0]

        def is_wanted(s: jax.Array) -> jax.Array:
            return self._distance(s) < _REACH

        return roots(inverse, starts, is_wanted, harmless=self._points[_NODES // 2])

    def _against_poles(self, s: Number) -> jax.Array:
        """A factor that vanishes on the poles of the block's function."""
        if self._poles is None:
            return self._block.stated("denominator", self._channels, jnp.sqrt(s))
        return self._poles.polynomial(s)

    def _without_poles(self, s: Number) -> jax.Array:
        """The fraction's denominator with its poles cancelled. Its zeros are the poles of M."""
        return self._fraction(s).denominator * self._against_poles(s)

    def _zeros_that_are_no_states(self) -> tuple[ComplexRoots, jax.Array]:
        """The poles of M on the physical sheet that are ghosts or not causal; and the number of bound states."""
        threshold = self._channel.threshold**2

        def is_wanted(s: jax.Array) -> jax.Array:
            is_resonance = (s.imag == 0) & (s.real > threshold)  # so narrow that it seems to lie on the axis
            return (self._distance(s) < _REACH) & ~is_resonance

        zeros = roots(self._without_poles, self._from_circle(_STARTS), is_wanted, harmless=self._points[_NODES // 2])
        s = jax.lax.stop_gradient(zeros.s)
        values, slopes = jax.jvp(jax.vmap(self._fraction), (s,), (jnp.ones_like(s),))
        # At a bound state M → g²/(s_bound − s), so 1/M falls through 0. At a ghost it rises.
        has_positive_norm = (slopes.denominator / values.numerator).real < 0
        is_bound = zeros.is_found & zeros.is_real & has_positive_norm & (self._distance(s) < 1)
        return zeros._replace(is_found=zeros.is_found & ~is_bound), jnp.sum(is_bound)

    def _d(self, s: Number) -> jax.Array:
        """D, which has no poles near the ellipse, and no zeros but the bound states."""
        return self._without_poles(s) / self._zeros.polynomial(s)

    def _rise_of_delta(self, survey: k_poles.Survey | None, cutoff: Number) -> jax.Array:
        """δ(Λ) − δ(threshold), along the real axis. Each pole of the block's function adds or takes π."""
        just_above_threshold = self._channel.threshold * (1 + 1e-12)
        ends = jnp.stack([just_above_threshold, jnp.asarray(cutoff, float)])
        principal_value = -jnp.angle(jax.vmap(self._fraction)(ends**2 + 0j).denominator)
        poles_passed = k_poles.steps_below(self._at_real, self._channels, self._unit, survey, ends)
        return jax.lax.stop_gradient(jnp.diff(principal_value + np.pi * poles_passed)[0])

    def _integral(self, s: Number) -> jax.Array:
        """(1/2πi) ∮ds′ log(D/D(s₀))/(s′ (s′ − s)). The minus sign is there because the points run clockwise."""
        upper_half = self._weighted_logs / (self._points - s)
        lower_half = self._weighted_logs.conj() / (self._points.conj() - s)
        return -jnp.sum(upper_half + lower_half)

    def over_m(self, s: Number) -> jax.Array:
        # The part of log Ω from above the cutoff, where δ/π = 1 + tail_strength · Λ²/s′.
        x = s / self._cutoff_squared
        tail = -jnp.log(1 - x) - self._tail_strength * (jnp.log(1 - x) / x + 1)
        omnes_times_d = self._d_at_start * jnp.exp(s * self._integral(s) + tail)

        # What was divided out of D goes back in. It has a pole where M vanishes, since Ω does not.
        divided_out = self._zeros.polynomial(s) / (self._against_poles(s) * self._fraction(s).numerator)
        units = self._channel.xi / (8 * np.pi * jnp.sqrt(s))  # M/q*^(2l) is the fraction times 8π√s/ξ.
        result = omnes_times_d * divided_out * units
        return result * poison(self._distance(s, across=_TRUSTED_ACROSS, along=_TRUSTED_ALONG) < 1)

    def slope_at_zero(self) -> jax.Array:
        """Ω′(0) = (1/π) ∫ds′ δ/s′². Since s = 0 lies outside the ellipse, its integral equals that along the cut."""
        return self._integral(0.0).real + (1 + self._tail_strength / 2) / self._cutoff_squared
