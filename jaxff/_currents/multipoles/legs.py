"""The terms of W in which the current strikes an outer particle: −M N/D.

On the *outer* side two particles enter or leave. One is the spectator, with the fixed momentum k. The other absorbs the
current, and propagates with D = (P − k)² − m² to the *inner* side, where the pair has the momentum P and scatters with
M. N is the numerator of the loops, which has to be the same here because its form off shell is part of the definition
of W_df. So the code of the loops serves: in place of the integral of each monomial of k, it is given its value.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.multipoles.lines import (
    every_line,
    exchange_sign,
    kind_of,
    masses_at,
    vertex_of,
    waves_at,
)
from jaxff._currents.multipoles.loops import placement, to_index_of_r
from jaxff._currents.multipoles.numerator import Diagram, couplings
from jaxff._currents.operator import Currents, Place
from jaxff._currents.pole_terms import pole_denominator
from jaxff._currents.scattering import Scattering
from jaxff._currents.transition import Pair
from jaxff._geometry.arithmetic import contraction
from jaxff._geometry.kinematics import trail
from jaxff._geometry.spin import multiplicity, sums_of
from jaxff._geometry.tensors import monomials_of
from jaxff._runtime.types import Array
from jaxff._scattering.channels import Channel, Channels, Wave


def _outer_waves(channel: Channel) -> tuple[Wave, ...]:
    """Waves that describe the outer particles.

    At a fixed k only the spins are left to describe, and the S waves of every total spin are a complete set for those.
    """
    return tuple(Wave(0, spin=spin) for spin in sums_of(*channel.spins))


def _to_spins(channels: Channels, place: Place) -> np.ndarray:
    """The matrix (states, σ1, σ2) from the states of `_outer_waves` to the two spins, if this particle is struck."""
    channel = channels[place.channel]
    waves = _outer_waves(channel)
    sign_of_wave = [exchange_sign(channels, place, wave) for wave in waves]
    sign_of_state = np.repeat(sign_of_wave, [multiplicity(wave.j) for wave in waves])
    return sign_of_state[:, None, None] * couplings(waves, *channel.spins)[0]


def amputated_pole(
    scattering: Scattering,
    currents: Currents,
    pair: Pair,
    channel: int,
    second: Array,
    *,
    is_initial: bool,
    has_seagull: bool,
) -> jax.Array:
    """Σ N/D for an outer state of this channel, whose particle 2 has the four-momentum `second`.

    The shape is (components, size, σ1, σ2), with the index of R for the inner side, where M is to stand. `is_initial`
    says whether the outer state is the initial one.
    """
    channels = scattering.channels
    inner_p, outer_p = (pair.p_f, pair.p_i) if is_initial else (pair.p_i, pair.p_f)
    spin_states = map(multiplicity, channels[channel].spins)
    total = jnp.zeros((4**currents.rank, scattering.size, *spin_states), complex)
    for line in every_line(channels, currents):
        inner, outer = (line.final, line.initial) if is_initial else (line.initial, line.final)
        if outer.channel != channel or not waves_at(scattering, inner):
            continue
        # Identical particles have one diagram, but either of the two outer ones may be struck.
        struck_particles = (1, 2) if channels[channel].identical else (outer.particle,)
        k = jnp.stack([second if particle == 1 else outer_p - second for particle in struck_particles])
        to_spins = np.stack([_to_spins(channels, Place(channel, particle)) for particle in struck_particles])

        outer_waves = _outer_waves(channels[channel])
        kind = kind_of(scattering, line)
        kind = kind._replace(initial=outer_waves) if is_initial else kind._replace(final=outer_waves)
        diagram = Diagram.of(kind, pair.p_f + 0j, pair.p_i + 0j, vertex_of(channels, line, pair), has_seagull)
        numerators = jax.vmap(diagram.applied)(monomials_of(k, kind.degree).T)  # (struck, components, final, initial)

        struck_mass, _ = masses_at(channels, inner)
        d = pole_denominator(inner_p[None] - k, struck_mass, inner_p[0])

        to_r = placement(scattering, inner) @ to_index_of_r(scattering)
        subscripts = "pmab,an,pbst->mnst" if is_initial else "pmba,an,pbst->mnst"  # a is inner, and b is outer.
        total += contraction(subscripts, numerators / trail(d, 3), to_r, to_spins)
    return total
