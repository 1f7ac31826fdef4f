"""The terms of W in which the current strikes an outer leg: −M N/D, with the numerator N of the loops."""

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
from jaxff._currents.multipoles.loops import in_index_of_r, placement, summed, to_index_of_r, vertices_at
from jaxff._currents.multipoles.numerator import Diagram, couplings
from jaxff._currents.operator import Currents, Place
from jaxff._currents.scattering import Scattering
from jaxff._currents.transition import Pair
from jaxff._geometry.kinematics import dot, trail
from jaxff._geometry.spin import multiplicity, sums_of
from jaxff._geometry.tensors import monomials, monomials_of
from jaxff._runtime.arrays import xp
from jaxff._runtime.types import Array
from jaxff._scattering.channels import Channels, Wave


def _to_spins(channels: Channels, place: Place) -> tuple[tuple[Wave, ...], np.ndarray]:
    """The S waves of every total spin, which are complete at one momentum; and their (states, σ1, σ2)."""
    spins = channels[place.channel].spins
    waves = tuple(Wave(0, spin=spin) for spin in sums_of(*spins))
    signs = np.repeat([exchange_sign(channels, place, x) for x in waves], [multiplicity(x.j) for x in waves])
    return waves, signs[:, None, None] * couplings(waves, *spins)[0]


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

    The shape is (components, size, σ1, σ2), with the index of R for the other side, where M is to stand.
    """
    channels = scattering.channels
    near_p, far_p = (pair.p_f, pair.p_i) if is_initial else (pair.p_i, pair.p_f)
    total = jnp.zeros((4**currents.rank, scattering.size, *map(multiplicity, channels[channel].spins)), complex)
    for line in every_line(channels, currents):
        near, far = (line.final, line.initial) if is_initial else (line.initial, line.final)
        if far.channel != channel or not waves_at(scattering, near):
            continue
        for particle in (1, 2) if channels[channel].identical else (far.particle,):
            k = second if particle == 1 else far_p - second
            waves, to_spins = _to_spins(channels, Place(channel, particle))
            kind = kind_of(scattering, line)
            kind = kind._replace(initial=waves) if is_initial else kind._replace(final=waves)
            diagram = Diagram.of(kind, pair.p_f + 0j, pair.p_i + 0j, vertex_of(channels, line, pair), has_seagull)
            numerator = diagram.applied(monomials_of(k, kind.degree))
            gap = dot(near_p - k, near_p - k) - masses_at(channels, near)[0] ** 2
            gap = gap * (jnp.abs(gap) > 4e-15 * near_p[0] ** 2)
            to_r = placement(scattering, near) @ to_index_of_r(scattering)
            total += jnp.einsum(f"m{'ab' if is_initial else 'ba'},an,bst->mnst", numerator, to_r, to_spins) / gap
    return total


def _mean_over_directions(degree: int) -> np.ndarray:
    """Of each monomial, for k = (1, n̂)."""

    def mean(powers: np.ndarray) -> float:
        double = math.prod(math.prod(range(n - 1, 0, -2)) for n in powers) / math.prod(range(powers.sum() + 1, 0, -2))
        return 0.0 if np.any(powers % 2) else double

    return np.array([mean(powers[1:]) for powers in monomials(degree)])


def pole_term_at_rest(scattering: Scattering, currents: Currents, pairs: Pair, wave: Wave, has_seagull: bool) -> Array:
    """−Σ N/D_f, projected on an initial wave, for a list of pairs at rest; shape (pairs, 4 or nothing, n, n)."""
    channels = scattering.channels
    own = channels[wave.channel]
    lines = [line for line in lines_of(scattering, currents) if line.initial.channel == wave.channel]
    e_f, e_i = pairs.p_f[:, 0], pairs.p_i[:, 0]
    q = xp.sqrt(own.q2(e_i))
    moments = []
    for line in lines:
        struck, spectator = masses_at(channels, line.final)
        omega = xp.sqrt(spectator**2 + q**2)
        degree = kind_of(scattering, line).degree
        k = monomials_of(xp.stack([omega, q, q, q], axis=1), degree).T * _mean_over_directions(degree)[None]
        gap = (e_f - omega) ** 2 - q**2 - struck**2
        moments.append(-k / trail(gap * q**wave.l * own.xi, 1))  # either of two identical particles may be struck
    vertices = vertices_at(channels, lines, pairs) if lines else []
    total = summed(scattering, lines, pairs, vertices, moments, rank=currents.rank, has_seagull=has_seagull)
    return in_index_of_r(scattering, total, currents.rank)
