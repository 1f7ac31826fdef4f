"""The diagrams of a current: which particle is struck, and with which vertex.

Each triangle diagram is known by the `Line` of its struck particle, which runs from an initial `Place` (a channel, and
particle 1 or 2 of it) to a final one. The other particle of those channels is the spectator.
"""

import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.dirac import Dirac, value_of
from jaxff._currents.one_body import FormFactor, ScalarCurrent, VectorCurrent, expansion, struck
from jaxff._currents.operator import Currents, Line, Place
from jaxff._currents.scattering import Scattering
from jaxff._currents.transition import Pair
from jaxff._currents.triangle_term import masses
from jaxff._geometry.tensors import MAX_DEGREE
from jaxff._runtime.checks import refuse
from jaxff._runtime.process import warn
from jaxff._runtime.types import Array, Number
from jaxff._scattering.channels import Channel, Channels, Wave

_MASS_TOLERANCE = 1e-10  # the fraction by which the spectator's mass may differ between its two channels
_LINEAR_TERMS = 5  # the monomials of a polynomial of degree 1: the constant, and k⁰ … k³


class DiagramKind(NamedTuple):
    """All that the numerator's program needs to know of a diagram.

    The waves are stripped of their channel, so that diagrams which differ only in that share one compiled program.
    """

    final: tuple[Wave, ...]
    initial: tuple[Wave, ...]
    struck: float  # the struck particle's spin
    spectator: float  # the spectator's spin

    @property
    def lmax(self) -> int:
        return max((wave.l for wave in self.final + self.initial), default=0)

    @property
    def rank(self) -> int:
        """The powers of k in the numerator, beyond those of the two harmonics.

        A struck particle of spin 0 brings one in its vertex, and one of spin ½ brings two in its propagators. A
        spectator of spin ½ brings one more.
        """
        return 1 + round(2 * (self.struck + self.spectator))

    @property
    def degree(self) -> int:
        return self.rank + 2 * self.lmax


def spins_at(channels: Channels, place: Place) -> tuple[float, float]:
    """The spin of the struck particle, and that of the spectator."""
    first, second = channels[place.channel].spins
    return (first, second) if place.particle == 1 else (second, first)


def masses_at(channels: Channels, place: Place) -> tuple[Number, Number]:
    """The mass of the struck particle, and that of the spectator."""
    return masses(channels[place.channel], place.particle)


def waves_at(scattering: Scattering, place: Place) -> tuple[Wave, ...]:
    """The amplitude's waves in the channel of this place."""
    return tuple(wave for wave in scattering.amplitude.partial_waves if wave.channel == place.channel)


def kind_of(scattering: Scattering, line: Line) -> DiagramKind:
    def without_channel(place: Place) -> tuple[Wave, ...]:
        return tuple(Wave(wave.l, j=wave.j, spin=wave.spin) for wave in waves_at(scattering, place))

    struck_spin, spectator_spin = spins_at(scattering.channels, line.initial)
    return DiagramKind(without_channel(line.final), without_channel(line.initial), struck_spin, spectator_spin)


def exchange_sign(channels: Channels, place: Place, wave: Wave) -> int:
    """The sign of a wave from putting the spectator in the place of particle 2, where every diagram has it.

    Exchanging the particles gives (−1)^l from the harmonic, (−1)^(s1 + s2 − S) from the coupling of the spins, and −1
    if both are fermions, which is when 4 s1 s2 = 1.
    """
    if place.particle == 1:
        return 1
    s1, s2 = channels[place.channel].spins
    return (-1) ** round(wave.l + s1 + s2 - wave.spin + 4 * s1 * s2)


def every_line(channels: Channels, currents: Currents) -> list[Line]:
    """All diagrams: first those within each channel, and then those of each `TransitionCurrent`."""
    lines = []
    for n, (channel, current) in enumerate(zip(channels, currents.each, strict=True)):
        if current is not None:
            for particle in struck(current, channel.identical):
                lines.append(Line(current, particle, Place(n, particle), Place(n, particle)))
    return [*lines, *currents.transitions]


def lines_of(scattering: Scattering, currents: Currents) -> list[Line]:
    """The diagrams that can close into a loop, because the amplitude has waves in both of their channels."""
    lines = every_line(scattering.channels, currents)
    return [line for line in lines if waves_at(scattering, line.final) and waves_at(scattering, line.initial)]


def form_factor_of(line: Line) -> FormFactor:
    """The struck particle's form factor, or its `Dirac`. A scalar or a vector current has just one."""
    return line.current.form_factors[line.factors - 1][0]


def parities(currents: Currents) -> set[int]:
    """A set that holds 1 if the current has a scalar or vector part, and −1 if it has an axial one."""
    one_body_currents = [*filter(None, currents.each), *(line.current for line in currents.transitions)]
    form_factors: list[FormFactor] = []
    for current in one_body_currents:
        for of_particle in current.form_factors:
            form_factors += [factor for factor in of_particle if factor is not None]
    if not any(isinstance(factor, Dirac) and factor._has_axial for factor in form_factors):
        return {1}
    has_vector = any(not isinstance(factor, Dirac) or factor._has_vector for factor in form_factors)
    return {1, -1} if has_vector else {-1}


def _named_particles(channel: Channel) -> list[str] | None:
    """The two particles that a channel's name spells, as "pn" and "K_pi" do; None if it does not seem to."""
    name = channel.name or ""
    particles = list(name) if len(name) == 2 and name.isalpha() else re.split("[_ ]", name)
    is_plausible = len(particles) == 2 and (particles[0] == particles[1]) == channel.identical
    return particles if is_plausible else None


def _check_spectator(channels: Channels, line: Line, name: str) -> None:
    """The spectator must be one particle in both channels. Equal masses leave only its place and its name to tell."""
    _, after = masses_at(channels, line.final)
    _, before = masses_at(channels, line.initial)
    reason = f"differs from its mass before {name} is struck: the spectator must be one particle in both channels"
    tolerance = _MASS_TOLERANCE * before
    refuse("the spectator's mass", after, (after - before > tolerance) | (before - after > tolerance), reason)

    final, initial = channels[line.final.channel], channels[line.initial.channel]
    if line.final.channel == line.initial.channel and line.final != line.initial and not final.identical:
        raise ValueError(
            f"the spectator changes from particle {3 - line.initial.particle} to particle {3 - line.final.particle} of "
            f"channel {line.final.channel}, which are not identical: give final and initial the same particle"
        )
    # A name is only a label, and may list the particles in either order. So it is no ground for a refusal.
    later, earlier = _named_particles(final), _named_particles(initial)
    if later and earlier and set(later) & set(earlier):
        new = later[2 - line.final.particle]  # The spectator of particle 1 is at index 1, and that of 2 at index 0.
        old = earlier[2 - line.initial.particle]
        if new != old:
            warn(
                f"the spectator changes from {old} to {new}, if the names {initial.name!r} and {final.name!r} list the "
                "particles in order: in a TransitionCurrent, final and initial give the particle that is struck"
            )


def check_lines(scattering: Scattering, currents: Currents) -> None:
    """Refuse any diagram that this scheme does not serve."""
    channels = scattering.channels
    if currents.rank > 1:
        raise ValueError(
            f"a current of rank {currents.rank}, such as a TensorCurrent, is served only without spin, Multipoles and "
            "changes of species: those take scalar, vector and axial currents"
        )
    for line in every_line(channels, currents):
        name = f"particle {line.initial.particle} of channel {line.initial.channel}"
        final, initial = channels[line.final.channel], channels[line.initial.channel]
        if spins_at(channels, line.final) != spins_at(channels, line.initial) or final.parity != initial.parity:
            raise ValueError(f"the current on {name} changes a spin or an intrinsic parity: check final and initial")
        _check_spectator(channels, line, name)

        kind = kind_of(scattering, line)
        is_dirac = isinstance(form_factor_of(line), Dirac)
        if kind.struck and not (is_dirac or isinstance(line.current, ScalarCurrent)):
            raise ValueError(f"{name} has spin ½: give it a Dirac in a VectorCurrent, or take a ScalarCurrent")
        if is_dirac and not kind.struck:
            raise ValueError(f"{name} has spin 0, and its vertex is a Dirac: give it a form factor, or its spin")
        if line.current.degree > 1:
            raise ValueError(f"the current on {name} has degree {line.current.degree}, and this scheme serves 1")
        if kind.degree > MAX_DEGREE:
            raise ValueError(
                f"l = {kind.lmax} with these spins needs {kind.degree} powers of k in G, past the limit of "
                f"{MAX_DEGREE}: leave out that wave"
            )


def charge_of(line: Line, Q2: Number) -> jax.Array:
    """The form factor in the Ward identity: F1 for spin ½, and the only one for spin 0. A scalar current has 0."""
    factor = form_factor_of(line) if isinstance(line.current, VectorCurrent) else None
    return value_of(factor.f1 if isinstance(factor, Dirac) else factor, Q2)


class Vertex(NamedTuple):
    """The numbers of one diagram that its `DiagramKind` leaves open."""

    gamma: Array  # Γ as a polynomial in k: (1, components, 4, 4) for spin ½, and (5, components, 1, 1) for spin 0
    charge: Array  # F1, for the seagull
    masses: Array  # (3,): of the struck particle, final and initial, and of the spectator


def vertex_of(channels: Channels, line: Line, pair: Pair) -> Vertex:
    """A diagram's vertex at one pair of momenta."""
    m_f, spectator_mass = masses_at(channels, line.final)
    m_i, _ = masses_at(channels, line.initial)
    struck_spin, _ = spins_at(channels, line.initial)
    factor = form_factor_of(line)
    if isinstance(factor, Dirac):
        gamma = factor._gamma(pair.p_f - pair.p_i, pair.Q2, m_f + m_i)[None]
    elif struck_spin:
        # A scalar current on spin ½ has Γ = F, times the unit matrix.
        gamma = value_of(factor, pair.Q2) * np.eye(4)[None, None]
    else:
        # For spin 0, Γ = F (P_f + P_i − 2k) or Γ = F. Both are padded to degree 1.
        terms = expansion(line.current, line.factors, pair.p_f, pair.p_i, pair.Q2)
        terms = terms.reshape(-1, terms.shape[-1]).T  # (monomials, components)
        gamma = jnp.pad(terms, ((0, _LINEAR_TERMS - len(terms)), (0, 0)))[..., None, None]
    return Vertex(gamma + 0j, charge_of(line, pair.Q2) + 0j, jnp.array([m_f, m_i, spectator_mass]))
