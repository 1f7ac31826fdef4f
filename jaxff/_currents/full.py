"""The full 2 + J → 2 amplitude W, with the poles that W_df leaves out."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.on_shell import at_pairs
from jaxff._currents.one_body import Currents, CurrentsLike, by_channel, struck
from jaxff._currents.spinless import Spinless, spinless
from jaxff._currents.transition import Pair, WDf, pair
from jaxff._currents.triangle_term import masses
from jaxff._geometry.harmonics import solid
from jaxff._geometry.kinematics import boost, dot, on_shell, reflect
from jaxff._runtime.arrays import xp
from jaxff._runtime.checks import four_vectors, integer, numbers, poison, refuse
from jaxff._runtime.pointwise import broadcast, each_point, returns_jax_arrays
from jaxff._runtime.types import Array, Numbers
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.channels import Channel, Particles


class _End(NamedTuple):
    """The final or the initial state."""

    number: int
    channel: Channel
    p: jax.Array
    e: jax.Array
    y: Array  # the harmonics of its direction
    second: jax.Array  # the four-momentum of particle 2


def _end(number: int, channel: Channel, given: Array, direction: Array, lmax: int) -> _End:
    p = jnp.asarray(given)
    e = jnp.sqrt(dot(p, p))
    second = boost(reflect(p)) @ on_shell(channel.m2, jnp.sqrt(channel.q2(e)) * direction)
    return _End(number, channel, p, e, solid(direction, lmax), second)


def _unit_vectors(side: str, direction: Numbers) -> Array:
    vectors = numbers(f"direction_{side}", direction)
    if vectors.shape[-1:] != (3,):
        raise ValueError(f"direction_{side} has shape {vectors.shape}: give three components")
    length = xp.sqrt((vectors**2).sum(axis=-1, keepdims=True))
    refuse(f"the length of direction_{side}", length, length == 0, "points nowhere: give a vector that is not 0")
    return vectors / length


@returns_jax_arrays
def full_amplitude(
    box: Particles,
    amplitude: Amplitude,
    current: CurrentsLike,
    w_df: WDf,
    p_f: Numbers,
    p_i: Numbers,
    direction_f: Numbers,
    direction_i: Numbers,
    *,
    channels: tuple[int, int] = (0, 0),
) -> jax.Array:
    """W between states of total four-momenta p_i and p_f, above threshold; shape broadcast(directions) + (4,)*rank.

    The directions (..., 3), of any length, are those of particle 2 in the two c.m. frames. Only the box's particles
    matter, not its size. With k and k' the initial and final momenta of particle 2,

        W = W_df − M̄(P_f) w₁/((P_f − k)² − m1²) − w₁ M̄(P_i)/((P_i − k')² − m1²),

    and two more such terms if particle 2 couples or is identical. M̄ has a barrier factor (k*/q*)^ℓ on the leg that
    is off shell. W is not finite where that leg goes on shell. `channels` are the final and the initial one.
    """
    scattering = spinless(box, amplitude)
    count = len(scattering.channels)
    currents = by_channel(current, count)
    kinematics = pair(*four_vectors(p_f, p_i))
    if np.shape(channels) != (2,):
        raise ValueError(f"channels = {channels!r}: give the numbers of the final and the initial channel")
    a, b = (integer("channels", number, 0, count - 1) for number in channels)
    for side, s, number in (("f", kinematics.s_f, a), ("i", kinematics.s_i, b)):
        low = s <= scattering.channels[number].threshold ** 2
        refuse(f"p_{side}²", s, low, "is not above threshold, so there is no scattering state")
    divergence_free = at_pairs(w_df, kinematics, currents.rank, scattering.size)
    directions = broadcast(_unit_vectors("f", direction_f), _unit_vectors("i", direction_i))
    kernel = _with_poles.over(directions[0].shape[:-1], entries=4**currents.rank)
    return kernel(directions, scattering, currents, kinematics, divergence_free, a=a, b=b)


def _entry(matrix: Array, row: int, column: int, lmax: int) -> Array:
    """Between two channels."""
    n = (lmax + 1) ** 2
    return matrix[..., row * n : (row + 1) * n, column * n : (column + 1) * n]


def _poles(
    scattering: Spinless, currents: Currents, Q2: Array, near: _End, far: _End, near_is_final: bool
) -> jax.Array:
    """The particles rescatter on the near side, and the current acts on the far one."""
    own = currents.each[far.number]
    channel = far.channel
    total = jnp.zeros((4,) * currents.rank, complex)
    if own is None:
        return total
    particles = struck(own, channel.identical)
    lmax = scattering.lmax
    outgoing = near.y.conj() @ _entry(scattering.dressed(near.e), near.number, far.number, lmax)
    for particle in [1, 2] if channel.identical and particles else particles:
        spectator = far.second if particle == 1 else far.p - far.second
        inner, outer = near.p - spectator, far.p - spectator
        starred = (boost(near.p) @ (spectator if particle == 1 else inner))[1:]
        momenta = (inner, outer) if near_is_final else (outer, inner)
        vertex = own._vertex(*momenta, Q2, 1 if channel.identical else particle)
        gap = dot(inner, inner) - masses(channel, particle)[0] ** 2
        total -= outgoing @ solid(starred, lmax) * vertex / (gap * (jnp.abs(gap) > 4e-15 * near.p[0] ** 2))
    return total


@each_point("W")
def _with_poles(
    directions: list[Array], scattering: Spinless, currents: Currents, at: Pair, w_df: Array, *, a: int, b: int
) -> jax.Array:
    """From channel b to channel a."""
    n_f, n_i = directions
    channels = scattering.channels
    lmax = scattering.lmax
    final, initial = _end(a, channels[a], at.p_f, n_f, lmax), _end(b, channels[b], at.p_i, n_i, lmax)
    poles = partial(_poles, scattering, currents, at.Q2)
    total = (
        final.y.conj() @ _entry(w_df, a, b, lmax) @ initial.y
        + poles(final, initial, True)
        + poles(initial, final, False)
    )
    return total * poison((at.s_f > channels[a].threshold ** 2) & (at.s_i > channels[b].threshold ** 2))
