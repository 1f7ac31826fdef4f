"""The diagrams of a current: which particle is struck, and with which vertex."""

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
from jaxff._runtime.arrays import xp
from jaxff._runtime.checks import refuse
from jaxff._runtime.process import warn
from jaxff._runtime.types import Array, Number
from jaxff._scattering.channels import Channel, Channels, Wave


class Kind(NamedTuple):
    """All that the numerator's program needs to know of a diagram. Its waves are stripped of their channel."""

    final: tuple[Wave, ...]
    initial: tuple[Wave, ...]
    struck: float  # its spin
    spectator: float

    @property
    def lmax(self) -> int:
        return max((wave.l for wave in self.final + self.initial), default=0)

    @property
    def rank(self) -> int:
        """The powers of k in the numerator, beyond those of the two harmonics."""
        return 1 + round(2 * (self.struck + self.spectator))

    @property
    def degree(self) -> int:
        return self.rank + 2 * self.lmax


def spins_at(channels: Channels, place: Place) -> tuple[float, float]:
    """Of the struck particle, and of the spectator."""
    first, second = channels[place.channel].spins
    return (first, second) if place.particle == 1 else (second, first)


def masses_at(channels: Channels, place: Place) -> tuple[Number, Number]:
    return masses(channels[place.channel], place.particle)


def waves_at(scattering: Scattering, place: Place) -> tuple[Wave, ...]:
    return tuple(wave for wave in scattering.amplitude.partial_waves if wave.channel == place.channel)


def kind_of(scattering: Scattering, line: Line) -> Kind:
    final, initial = (
        tuple(Wave(wave.l, j=wave.j, spin=wave.spin) for wave in waves_at(scattering, place))
        for place in (line.final, line.initial)
    )
    return Kind(final, initial, *spins_at(scattering.channels, line.initial))


def exchange_sign(channels: Channels, place: Place, wave: Wave) -> int:
    """A diagram has its spectator in the place of particle 2. This is the sign from putting it there."""
    first, second = channels[place.channel].spins
    return 1 if place.particle == 1 else (-1) ** round(wave.l + first + second - wave.spin + 4 * first * second)


def every_line(channels: Channels, currents: Currents) -> list[Line]:
    lines = []
    for n, (channel, current) in enumerate(zip(channels, currents.each, strict=True)):
        if current is not None:
            lines += [Line(current, x, Place(n, x), Place(n, x)) for x in struck(current, channel.identical)]
    return [*lines, *currents.transitions]


def lines_of(scattering: Scattering, currents: Currents) -> list[Line]:
    """Those whose two channels interact."""
    every = every_line(scattering.channels, currents)
    return [line for line in every if waves_at(scattering, line.final) and waves_at(scattering, line.initial)]


def form_factor_of(line: Line) -> FormFactor:
    """Of a scalar or vector current."""
    return line.current.form_factors[line.factors - 1][0]


def parities(currents: Currents) -> set[int]:
    """1 if the current has a scalar or vector part, and −1 if it has an axial one."""
    every = [*filter(None, currents.each), *(line.current for line in currents.transitions)]
    factors = [f for current in every for own in current.form_factors for f in own if f is not None]
    is_axial = any(isinstance(f, Dirac) and f._has_axial for f in factors)
    is_natural = not is_axial or any(not isinstance(f, Dirac) or f._has_vector for f in factors)
    return {sign for sign, is_there in ((1, is_natural), (-1, is_axial)) if is_there}


def _named_particles(channel: Channel) -> list[str] | None:
    """The two that a channel's name spells, as "pn" and "K_pi" do."""
    name = channel.name or ""
    parts = list(name) if len(name) == 2 and name.isalpha() else re.split("[_ ]", name)
    return parts if len(parts) == 2 and (parts[0] == parts[1]) == channel.identical else None


def _check_spectator(channels: Channels, line: Line, name: str) -> None:
    """It must be one particle in both channels. Where masses are equal, little else can show that it is not."""
    after, before = (masses_at(channels, place)[1] for place in (line.final, line.initial))
    reason = f"differs from its mass before {name} is struck: the spectator must be one particle in both channels"
    refuse("the spectator's mass", after, xp.abs(after - before) > 1e-10 * before, reason)

    final, initial = (channels[place.channel] for place in (line.final, line.initial))
    if line.final.channel == line.initial.channel and line.final != line.initial and not final.identical:
        raise ValueError(
            f"the spectator changes from particle {3 - line.initial.particle} to particle {3 - line.final.particle} of "
            f"channel {line.final.channel}, which are not identical: give final and initial the same particle"
        )
    # A name is only a label, and may list the particles in either order. So it is no ground for a refusal.
    later, earlier = _named_particles(final), _named_particles(initial)
    if later and earlier and set(later) & set(earlier):
        new, old = later[2 - line.final.particle], earlier[2 - line.initial.particle]
        if new != old:
            warn(
                f"the spectator changes from {old} to {new}, if the names {initial.name!r} and {final.name!r} list the "
                "particles in order: in a TransitionCurrent, final and initial give the particle that is struck"
            )


def check_lines(scattering: Scattering, currents: Currents) -> None:
    channels = scattering.channels
    if currents.rank > 1:
        raise ValueError(
            f"a current of rank {currents.rank}, such as a TensorCurrent, is served only without spin, Multipoles and "
            "changes of species: those take scalar, vector and axial currents"
        )
    for line in every_line(channels, currents):
        name = f"particle {line.initial.particle} of channel {line.initial.channel}"
        final, initial = (channels[place.channel] for place in (line.final, line.initial))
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
    """F1, or the form factor for spin 0: what the Ward identity holds."""
    factor = form_factor_of(line) if isinstance(line.current, VectorCurrent) else None
    return value_of(factor.f1 if isinstance(factor, Dirac) else factor, Q2)


class Vertex(NamedTuple):
    gamma: Array  # Γ as a polynomial in k: (1, components, 4, 4) for spin ½, and (5, components, 1, 1) for spin 0
    charge: Array
    masses: Array  # (3,): of the struck particle, final and initial, and of the spectator


def vertex_of(channels: Channels, line: Line, pair: Pair) -> Vertex:
    """At one pair of momenta."""
    (final, spectator), (initial, _) = (masses_at(channels, place) for place in (line.final, line.initial))
    factor = form_factor_of(line)
    if isinstance(factor, Dirac):
        gamma = factor._gamma(pair.p_f - pair.p_i, pair.Q2, final + initial)[None]
    elif spins_at(channels, line.initial)[0]:
        gamma = value_of(factor, pair.Q2) * np.eye(4)[None, None]
    else:
        terms = expansion(line.current, line.factors, pair.p_f, pair.p_i, pair.Q2)
        terms = terms.reshape(-1, terms.shape[-1]).T
        gamma = jnp.pad(terms, ((0, 5 - len(terms)), (0, 0)))[..., None, None]
    return Vertex(gamma + 0j, charge_of(line, pair.Q2) + 0j, jnp.array([final, initial, spectator]))
