"""The source of a 0 → 2 or 1 → 2 amplitude: the vector a in h = M q*^(−l) a.

By unitarity, h has the cuts and poles of M in the final state. So a is real and smooth, and any such a obeys Watson's
theorem. A `Source` takes a from the user, for any waves. `Timelike` and `Photoproduction` build it for P waves, from
one number for each wave and a Lorentz tensor.
"""

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.arithmetic import contraction
from jaxff._geometry.kinematics import dot, reflect
from jaxff._geometry.tensors import polarisation
from jaxff._production.omnes import Omnes, over_m, slope_at_zero
from jaxff._runtime.checks import numbers, poison, positive, refuse
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Number, Numbers
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.channels import Channels, Wave
from jaxff._scattering.index import amplitude_index
from jaxff._scattering.models import GounarisSakurai

# ε^μνρσ is the determinant of the unit vectors μ, ν, ρ and σ, so that ε^0123 = 1.
_LEVI_CIVITA = np.reshape(
    [round(np.linalg.det(np.eye(4)[list(order)])) for order in itertools.product(range(4), repeat=4)], (4,) * 4
)


@pytree("particle", "current")
@dataclass(frozen=True)
class Source:
    """Any 0 → 2 or 1 → 2 amplitude, for any channels, waves and spins, by its real and smooth vector a.

    Args:
        smooth: A JAX function of P_f or, with a `particle`, of (P_f, p_i). It returns the shape components + (n,), in
            the index of `residue`. The components are the current's Lorentz or Dirac indices, and then the row of an
            initial particle that has spin.
        particle: The name of the initial one; None for the vacuum.
        current: The letter that stands for the current in a column's name.

    Example::

        >>> source = jaxff.Source(lambda p_f: np.array([0.0, 1.0, 0.0, -1.0]))
        >>> print(f"{abs(jaxff.production_element(box, rho, source, at_rest)):.4f}")
        0.2059
    """

    smooth: Callable[..., Numbers] | Numbers
    _: KW_ONLY
    particle: str | None = None
    current: str = "J"

    def __post_init__(self) -> None:
        if not isinstance(self.current, str) or not re.fullmatch("[A-Za-z]", self.current):
            raise ValueError(f"current = {self.current!r}: give the one letter that names it in columns, such as J")
        if not isinstance(self.particle, str | None):
            raise ValueError(f"particle = {self.particle!r}: give the initial particle's name, as in pi@001")
        object.__setattr__(self, "current", self.current.upper())

    def vector(self, channels: Channels, amplitude: Amplitude, p_f: jax.Array, p_i: jax.Array | None) -> jax.Array:
        """a at one set of momenta.

        :meta private:
        """
        if not callable(self.smooth):
            raise ValueError(f"smooth = {self.smooth!r} is not a function of the momenta")
        value = jnp.asarray(self.smooth(p_f) if p_i is None else self.smooth(p_f, p_i))
        size = amplitude_index(channels, amplitude).size
        if value.shape[-1:] != (size,):
            raise ValueError(f"the source returns shape {value.shape}: end it with the {size} entries of R's index")
        return value


def check_source(source: Source) -> None:
    if not isinstance(source, Source):
        raise TypeError(f"source = {source!r}: give a Source, Timelike or Photoproduction")


def listed_sources(sources: Source | Sequence[Source]) -> list[Source]:
    listed = [sources] if isinstance(sources, Source) else sources
    if not isinstance(listed, Sequence) or not all(isinstance(source, Source) for source in listed):
        raise TypeError(f"sources gives {sources!r}: return a Source, Timelike or Photoproduction, or a list of them")
    return list(listed)


def source_for(sources: Source | Sequence[Source], current: str, particle: str | None) -> Source:
    """The one source that serves a current and an initial particle."""
    matches = [source for source in listed_sources(sources) if (source.current, source.particle) == (current, particle)]
    if len(matches) != 1:
        raise ValueError(
            f"the elements <{current}>{particle or 'vac'} need one source with current={current!r} and "
            f"particle={particle!r}, and there are {len(matches)}"
        )
    return matches[0]


def p_waves(amplitude: Amplitude) -> list[Wave]:
    """The waves that a `PWaveSource` produces: the amplitude's P waves of total spin 0."""
    waves = [wave for wave in amplitude.partial_waves if (wave.l, wave.spin) == (1, 0)]
    if not waves:
        raise ValueError("Timelike and Photoproduction need a P wave of total spin 0, and the amplitude has none")
    return waves


def _gounaris_sakurai_at_zero(channels: Channels, amplitude: Amplitude) -> tuple[jax.Array, jax.Array]:
    """f₀ = (q*³/E*)(cot δ − i) at s = 0, and the slope of that bracket in s."""
    wave, *others = p_waves(amplitude)
    (block,) = (block for block in amplitude.blocks if wave in block.waves)
    is_standard_inverse = not block.form.by_k and block.form.convention == "standard"
    if others or not is_standard_inverse or not isinstance(block.function, GounarisSakurai):
        raise ValueError("gounaris_sakurai = True needs a lone P wave that is a GounarisSakurai")
    m1, m2 = channels[wave.channel].m1, channels[wave.channel].m2
    refuse("m2", m2, m1 != m2, "differs from m1, but Gounaris and Sakurai's form is for equal masses")
    return block.function._at_zero(m1 * poison(m1 == m2))


@dataclass(frozen=True)
class PWaveSource(Source):
    """⟨k̂*, out|J^μ|…⟩ = F · (a tensor)^μσ k_σ, with F = q*⁻¹ M q*⁻¹ a in the P waves of total spin 0."""

    at_pole: ClassVar[str]  # the name of what `form_factors` gives at a pole
    dimension_at_pole: ClassVar[int]  # its mass dimension. The current has 3, and each particle in a state −1.

    def coefficients(self, channels: Channels, amplitude: Amplitude, s: Number, Q2: Number) -> jax.Array:
        """a for each of `p_waves`.

        :meta private:
        """
        arguments = (s,) if self.particle is None else (s, Q2)
        count = len(p_waves(amplitude))
        value = jnp.asarray(self.smooth(*arguments) if callable(self.smooth) else numbers("smooth", self.smooth))
        if value.size != count:
            raise ValueError(f"the source has shape {value.shape}: give a number for each of the {count} P waves")
        return value.reshape(count)

    def tensor(self, p_f: jax.Array, p_i: jax.Array | None) -> jax.Array:
        """The tensor (4, 4) that multiplies k, with its first index upper and its second lower."""
        raise NotImplementedError

    def scale(self, e: Number) -> Number:
        """The named quantity at a pole, over Σ a · couplings/q*."""
        raise NotImplementedError

    def vector(self, channels: Channels, amplitude: Amplitude, p_f: jax.Array, p_i: jax.Array | None) -> jax.Array:
        index = amplitude_index(channels, amplitude)
        transfer = p_f if p_i is None else p_f - p_i
        a = self.coefficients(channels, amplitude, s=dot(p_f, p_f), Q2=-dot(transfer, transfer))
        # The part of k across P_f is −(q*/√3) Σ_m ε_m √(4π) Y*_1m. These are its coefficients (4, m), over q*. With
        # spin, the index takes the conjugate harmonics.
        k = -polarisation(p_f, conjugate=index.has_spin) / np.sqrt(3)
        by_wave = [self.tensor(p_f, p_i) @ k @ places for places in index.places(p_waves(amplitude))]
        total = a[0] * by_wave[0]
        for n in range(1, len(a)):
            total = total + a[n] * by_wave[n]
        return total


@pytree("particle", "current", "gounaris_sakurai")
@dataclass(frozen=True)
class Timelike(PWaveSource):
    r"""The timelike form factor. k is the part of particle 2's momentum that lies across P_f.

    $$ \langle \hat k^\star, \mathrm{out} | J^\mu | 0 \rangle = 2 k^\mu F(s), \qquad F = \mathrm{smooth} \cdot
    \frac{M}{q^{\star 2}} $$

    That is the K-matrix form, and two arguments choose others. At a pole, ⟨pole|J^μ|0⟩ = e ε^μ × "decay constant".

    Args:
        smooth: A number, or a function of s. With coupled P waves, it has an entry for each.
        particle: None: it starts from the vacuum.
        current: The letter that stands for the current in a column's name.
        omnes: An energy well above the data, for F = smooth · Ω(s) in a lone wave, so that smooth = 1 gives F(0) = 1. Ω
            takes the amplitude's δ up to there, and π + (δ − π) omnes²/s beyond.
        gounaris_sakurai: For a wave that is a `GounarisSakurai`: F = smooth · f₀/[(q*³/E*)(cot δ − i)], where f₀ is
            that bracket at s = 0.

    Example::

        >>> amplitude = jaxff.Amplitude({1: jaxff.GounarisSakurai(2.8, 0.2)})
        >>> source = jaxff.Timelike(1.0, gounaris_sakurai=True)
        >>> print(abs(jaxff.Production(box, amplitude, source).form_factor(2.8)))
        [14.3697]
    """

    _: KW_ONLY
    omnes: Number | None = None
    gounaris_sakurai: bool = False
    at_pole = "decay constant"
    dimension_at_pole = 1  # ⟨pole|J|0⟩ has 2, and e takes 1 of that.

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.particle is not None:
            raise ValueError("a timelike form factor starts from the vacuum: leave out particle")
        if self.gounaris_sakurai and self.omnes is not None:
            raise ValueError("give one of omnes and gounaris_sakurai: each fixes F(0) in its own way")

    def __repr__(self) -> str:
        form = "gounaris_sakurai=True" if self.gounaris_sakurai else f"omnes={self.omnes!r}"
        return f"Timelike(smooth={self.smooth!r}, particle=None, current={self.current!r}, {form})"

    def coefficients(self, channels: Channels, amplitude: Amplitude, s: Number, Q2: Number) -> jax.Array:
        a = super().coefficients(channels, amplitude, s, Q2)
        if self.gounaris_sakurai:
            # M/q*² = 8π/[(q*³/E*)(cot δ − i)], so this makes F = smooth at s = 0.
            f_0, _ = _gounaris_sakurai_at_zero(channels, amplitude)
            return a * f_0 / (8 * np.pi)
        if self.omnes is not None:
            return a * over_m(self._omnes(channels, amplitude), s)  # Ω q*²/M, so that F = smooth · Ω
        return a

    def _omnes(self, channels: Channels, amplitude: Amplitude) -> Omnes:
        if self.omnes is None:
            raise ValueError("the K-matrix form does not reach s = 0, so it has no radius: give omnes")
        wave, *others = p_waves(amplitude)
        (block,) = (block for block in amplitude.blocks if wave in block.waves)
        if others or len(block.waves) > 1:
            raise ValueError("the Omnès function is that of one elastic wave: leave out omnes for coupled channels")
        cutoff = positive("omnes", self.omnes)
        refuse("omnes", cutoff, cutoff <= channels[wave.channel].threshold, "is not above threshold: give an energy")
        return Omnes.of(block, channels, cutoff)

    def radius(self, channels: Channels, amplitude: Amplitude) -> jax.Array:
        """⟨r²⟩ = 6 F'(0)/F(0).

        :meta private:
        """
        # F is `smooth` times f₀/bracket or times Ω, and the logarithmic slopes of the factors add.
        smooth = partial(PWaveSource.coefficients, self, channels, amplitude, Q2=0.0)
        value, slope = jax.jvp(lambda s: smooth(s)[0], (0.0,), (1.0,))
        if self.gounaris_sakurai:
            bracket, bracket_slope = _gounaris_sakurai_at_zero(channels, amplitude)
            return 6 * (slope / value - bracket_slope / bracket)
        return 6 * (slope / value + slope_at_zero(self._omnes(channels, amplitude)))

    def tensor(self, p_f: jax.Array, p_i: jax.Array | None) -> jax.Array:
        return 2 * jnp.eye(4)

    def scale(self, e: Number) -> Number:
        return 2 / (np.sqrt(3) * e)


@pytree("particle", "current")
@dataclass(frozen=True)
class Photoproduction(PWaveSource):
    r"""A pseudoscalar of momentum p and a vector current into a P wave, as πγ* → ππ and Kγ* → Kπ:

    $$ \langle \hat k^\star, \mathrm{out} | J^\mu | p \rangle = \epsilon^{\mu\nu\rho\sigma} p_\nu P_{f\rho} k_\sigma \,
    F(s, Q^2), \qquad F = \mathrm{smooth} \cdot \frac{M}{q^{\star 2}} $$

    k is the momentum of particle 2, ε^0123 = 1, and the usual factor i is left out. At a pole, the polarisation takes
    the place of k, and "transition" that of F.

    Args:
        smooth: A number or a function of (s, Q²), with an entry for each P wave.
        particle: The pseudoscalar's name, as in the columns.
        current: The letter that stands for the current in a column's name.

    Example::

        >>> source = jaxff.Photoproduction(lambda s, Q2: 0.01 / (1 + Q2 / 8), particle="pi")
        >>> print(abs(jaxff.Production(box, rho, source).form_factor(2.8, Q2=1.0)))
        [0.665]
    """

    at_pole = "transition"
    dimension_at_pole = -1  # ⟨pole|J|p⟩ has 1, and the two momenta take 2.

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.particle is None:
            raise ValueError('name the initial particle, as particle="pi" for columns such as 001/E/0/0<J2>pi@000')

    def tensor(self, p_f: jax.Array, p_i: jax.Array | None) -> jax.Array:
        assert p_i is not None
        both_upper = contraction("mnrs,n,r->ms", _LEVI_CIVITA, reflect(p_i), reflect(p_f))  # ε^μνρσ p_ν P_ρ
        return reflect(both_upper)

    def scale(self, e: Number) -> Number:
        return 1 / np.sqrt(3)
