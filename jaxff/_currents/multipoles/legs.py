"""The terms of W in which the current strikes an outer particle: −M N/D.

On the *outer* side two particles enter or leave. One is the spectator, with the fixed momentum k. The other absorbs the
current, and propagates with D = (P − k)² − m² to the *inner* side, where the pair has the momentum P and scatters with
M. N is the numerator of the loops, which has to be the same here because its form off shell is part of the definition
of W_df. So the code of the loops serves: in place of the integral of each monomial of k, it is given its value.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.multipoles.lines import (
    every_line,
    exchange_sign,
    kind_of,
    lines_of,
    masses_at,
    vertex_of,
    waves_at,
)
from jaxff._currents.multipoles.loops import in_index_of_r, placement, sum_of_diagrams, to_index_of_r, vertices_at
from jaxff._currents.multipoles.numerator import Diagram, couplings
from jaxff._currents.operator import Currents, Place
from jaxff._currents.pole_terms import pole_denominator
from jaxff._currents.scattering import Scattering
from jaxff._currents.transition import Pair
from jaxff._geometry.arithmetic import contraction
from jaxff._geometry.kinematics import trail
from jaxff._geometry.spin import multiplicity, sums_of
from jaxff._geometry.tensors import monomials, monomials_of
from jaxff._runtime.arrays import xp
from jaxff._runtime.types import Array
from jaxff._scattering.channels import Channels, Wave


def _outer_states(channels: Channels, place: Place) -> tuple[tuple[Wave, ...], np.ndarray]:
    """Waves that describe the outer particles, and the matrix (states, σ1, σ2) from their states to the two spins.

    At a fixed k only the spins are left to describe, and the S waves of every total spin are a complete set for those.
    """
    spins = channels[place.channel].spins
    waves = tuple(Wave(0, spin=spin) for spin in sums_of(*spins))
    sign_of_wave = [exchange_sign(channels, place, wave) for wave in waves]
    sign_of_state = np.repeat(sign_of_wave, [multiplicity(wave.j) for wave in waves])
    return waves, sign_of_state[:, None, None] * couplings(waves, *spins)[0]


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
        for particle in struck_particles:
            k = second if particle == 1 else outer_p - second
            outer_waves, to_spins = _outer_states(channels, Place(channel, particle))
            kind = kind_of(scattering, line)
            kind = kind._replace(initial=outer_waves) if is_initial else kind._replace(final=outer_waves)
            diagram = Diagram.of(kind, pair.p_f + 0j, pair.p_i + 0j, vertex_of(channels, line, pair), has_seagull)
            numerator = diagram.applied(monomials_of(k, kind.degree))  # (components, final, initial)

            struck_mass, _ = masses_at(channels, inner)
            d = pole_denominator(inner_p - k, struck_mass, inner_p[0])

            to_r = placement(scattering, inner) @ to_index_of_r(scattering)
            subscripts = "mab,an,bst->mnst" if is_initial else "mba,an,bst->mnst"  # a is inner, and b is outer.
            total += contraction(subscripts, numerator, to_r, to_spins) / d
    return total


def _double_factorial(n: int) -> int:
    return math.prod(range(n, 0, -2))


def _mean_over_directions(degree: int) -> np.ndarray:
    """The mean of each monomial of k = (1, n̂) over the directions n̂.

    ⟨x^a y^b z^c⟩ = (a − 1)!! (b − 1)!! (c − 1)!!/(a + b + c + 1)!! if all three powers are even, and else it is 0.
    """

    def mean(powers: np.ndarray) -> float:
        if np.any(powers % 2):
            return 0.0
        return math.prod(_double_factorial(n - 1) for n in powers) / _double_factorial(powers.sum() + 1)

    return np.array([mean(exponents[1:]) for exponents in monomials(degree)])


def pole_term_at_rest(scattering: Scattering, currents: Currents, pairs: Pair, wave: Wave, has_seagull: bool) -> Array:
    """−Σ N/D_f, projected on an initial wave, for a list of pairs at rest; shape (pairs, 4 or nothing, n, n).

    With both momenta at rest, D_f does not depend on the spectator's direction. The projection is then the mean of N
    over directions, which the code of the loops takes if it is given the mean of each monomial.
    """
    channels = scattering.channels
    channel = channels[wave.channel]
    lines = [line for line in lines_of(scattering, currents) if line.initial.channel == wave.channel]
    e_f, e_i = pairs.p_f[:, 0], pairs.p_i[:, 0]
    q = xp.sqrt(channel.q2(e_i))
    moments = []
    for line in lines:
        struck_mass, spectator_mass = masses_at(channels, line.final)
        omega = xp.sqrt(spectator_mass**2 + q**2)
        degree = kind_of(scattering, line).degree
        magnitudes = monomials_of(xp.stack([omega, q, q, q], axis=1), degree).T  # (pairs, monomials)
        means = magnitudes * _mean_over_directions(degree)[None]
        d_f = (e_f - omega) ** 2 - q**2 - struck_mass**2
        # q*^l takes the barrier factor out of N. The 1/ξ counts that either of two identical particles may be struck.
        moments.append(-means / trail(d_f * q**wave.l * channel.xi, 1))
    vertices = vertices_at(channels, lines, pairs) if lines else []
    total = sum_of_diagrams(scattering, lines, pairs, vertices, moments, rank=currents.rank, has_seagull=has_seagull)
    return in_index_of_r(scattering, total, currents.rank)
