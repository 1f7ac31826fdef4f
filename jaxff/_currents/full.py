"""The full 2 + J → 2 amplitude W, with the poles that W_df leaves out."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.multipoles.legs import amputated_pole
from jaxff._currents.multipoles.lines import waves_at
from jaxff._currents.multipoles.numerator import couplings
from jaxff._currents.multipoles.scheme import has_seagull
from jaxff._currents.on_shell import at_pairs, form_behind
from jaxff._currents.one_body import struck
from jaxff._currents.operator import Currents, CurrentsLike, Place, by_channel
from jaxff._currents.scattering import Scattering, scattering_of
from jaxff._currents.transition import Pair, WDf, pair
from jaxff._currents.triangle_term import masses
from jaxff._geometry.harmonics import solid
from jaxff._geometry.kinematics import boost, dot, on_shell, reflect
from jaxff._geometry.spin import multiplicity
from jaxff._runtime.arrays import xp
from jaxff._runtime.checks import broadcast_shape, four_vectors, integer, numbers, poison, refuse
from jaxff._runtime.devices import room_for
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
    y: Array  # (size, σ1, σ2): the wave function of each entry of the index of R
    second: jax.Array  # the four-momentum of particle 2


def _wave_functions(scattering: Scattering, number: int, direction: Array) -> Array:
    index = scattering.r_index
    harmonics = solid(direction, scattering.lmax)
    if not index.has_spin:  # the rows of that index carry Y, where they carry Y* with spin
        return jnp.kron(np.eye(len(scattering.channels))[number], harmonics.conj())[:, None, None]
    spins = scattering.channels[number].spins
    total = jnp.zeros((index.size, *map(multiplicity, spins)), complex)
    for wave in waves_at(scattering, Place(number, 1)):
        own = couplings((wave,), *spins)
        total += jnp.einsum("h,hmst,mn->nst", harmonics[: len(own)], own, index.places([wave])[0])
    return total


def _end(scattering: Scattering, number: int, given: Array, direction: Array) -> _End:
    channel = scattering.channels[number]
    p = jnp.asarray(given)
    e = jnp.sqrt(dot(p, p))
    second = boost(reflect(p)) @ on_shell(channel.m2, jnp.sqrt(channel.q2(e)) * direction)
    return _End(number, channel, p, e, _wave_functions(scattering, number, direction), second)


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
    r"""W between two scattering states, above threshold.

    With k and k' the initial and final momenta of particle 2,

    $$ W = W_\mathrm{df} - \frac{\bar M(P_f) \, w_1}{(P_f - k)^2 - m_1^2} - \frac{w_1 \, \bar M(P_i)}{(P_i - k')^2 -
    m_1^2} $$

    and two more such terms if particle 2 couples or is identical. M̄ has a barrier factor (k*/q*)^ℓ on the leg that is
    off shell. W is not finite where that leg goes on shell. With spin, `Multipoles` or a change of species, the pole
    terms have the numerator of G in that scheme, with the seagull if `w_df` has one.

    Args:
        box: A `Box`, of which only the particles matter.
        amplitude: An `Amplitude` for its particles.
        current: A `Current` or, with several channels, a list with one or None for each.
        w_df: An `OnShell`, or a function of two four-vectors as in `matrix_element`.
        p_f, p_i: The total four-momenta, each (4,).
        direction_f, direction_i: Of particle 2 in the two c.m. frames; shape (..., 3), of any length.
        channels: The final and the initial one.

    Returns:
        Shape broadcast(directions) + (4,)*rank. With spin there are four more axes, for σ1 and σ2 of the final state
        and then of the initial one. Each runs from −s to s, along z in that c.m. frame.

    Example::

        >>> p_f, p_i = np.array([3.0, 0.0, 0.0, 1.0]), np.array([2.7, 0.0, 0.0, 0.0])
        >>> w = jaxff.full_amplitude(box, rho, photon, w_df, p_f, p_i, [1, 0, 1], [1, 1, 0])
        >>> print(abs(w @ ((p_f - p_i) * [1, -1, -1, -1])) < 1e-8)  # the current is conserved
        True
    """
    scattering = scattering_of(box, amplitude)
    count = len(scattering.channels)
    currents = by_channel(current, count)
    kinematics = pair(*four_vectors(p_f, p_i))
    if np.shape(channels) != (2,):
        raise ValueError(f"channels = {channels!r}: give the numbers of the final and the initial channel")
    a, b = (integer("channels", number, 0, count - 1) for number in channels)
    for side, s, number in (("f", kinematics.s_f, a), ("i", kinematics.s_i, b)):
        low = s <= scattering.channels[number].threshold ** 2
        refuse(f"p_{side}²", s, low, "is not above threshold, so there is no scattering state")
    unit_f, unit_i = _unit_vectors("f", direction_f), _unit_vectors("i", direction_i)
    points = math.prod(broadcast_shape(direction_f=unit_f, direction_i=unit_i)[:-1])
    spins = math.prod(multiplicity(spin) for number in (a, b) for spin in scattering.channels[number].spins)
    room_for(f"W at {points} pairs of directions", points * (4**currents.rank * spins + 3), "ask for fewer at a time")
    directions = broadcast(unit_f, unit_i)
    form = form_behind(w_df, scattering, currents, kinematics)
    divergence_free = at_pairs(w_df, kinematics, currents.rank, scattering.size)
    kernel = _with_poles.over(directions[0].shape[:-1], entries=4**currents.rank * (4096 if form.has_multipoles else 1))
    seagull = has_seagull(form.smooth) if form.has_multipoles else None
    return kernel(directions, scattering, currents, kinematics, divergence_free, a=a, b=b, seagull=seagull)


def _with_barriers(
    scattering: Scattering, currents: Currents, at: Pair, near_p: jax.Array, far: _End, *, is_initial: bool
) -> Array:
    """As `amputated_pole`, in the scheme of `Smooth`."""
    own = currents.each[far.number]
    channel = far.channel
    total = jnp.zeros((4**currents.rank, scattering.size), complex)
    particles = [] if own is None else struck(own, channel.identical)
    for particle in [1, 2] if channel.identical and particles else particles:
        assert own is not None
        spectator = far.second if particle == 1 else far.p - far.second
        inner, outer = near_p - spectator, far.p - spectator
        starred = (boost(near_p) @ (spectator if particle == 1 else inner))[1:]
        momenta = (inner, outer) if is_initial else (outer, inner)
        vertex = own._vertex(*momenta, at.Q2, 1 if channel.identical else particle)
        gap = dot(inner, inner) - masses(channel, particle)[0] ** 2
        y = _wave_functions(scattering, far.number, starred)[:, 0, 0]
        total += jnp.outer(vertex, jnp.conj(y) if is_initial else jnp.asarray(y)) / (
            gap * (jnp.abs(gap) > 4e-15 * near_p[0] ** 2)
        )
    return total[..., None, None]


@each_point("W")
def _with_poles(
    directions: list[Array],
    scattering: Scattering,
    currents: Currents,
    at: Pair,
    w_df: Array,
    *,
    a: int,
    b: int,
    seagull: bool | None,
) -> jax.Array:
    """From channel b to channel a. `seagull` is None in the scheme of `Smooth`."""
    final, initial = _end(scattering, a, at.p_f, directions[0]), _end(scattering, b, at.p_i, directions[1])

    def struck_leg(near: _End, far: _End, is_initial: bool) -> Array:
        """The particles rescatter on the near side, and the current acts on the far one."""
        if seagull is None:
            return _with_barriers(scattering, currents, at, near.p, far, is_initial=is_initial)
        given = scattering, currents, at, far.number, far.second
        return amputated_pole(*given, is_initial=is_initial, has_seagull=seagull)

    # In subscripts, s and t are the final spins, u and v the initial ones, and m is the current's component.
    size = scattering.size
    total = (
        jnp.einsum("ast,mab,buv->mstuv", final.y, w_df.reshape(-1, size, size), initial.y.conj())
        - jnp.einsum("ast,ab,mbuv->mstuv", final.y, scattering.dressed(final.e), struck_leg(final, initial, True))
        - jnp.einsum(
            "auv,ab,mbst->mstuv", initial.y.conj(), scattering.dressed(initial.e), struck_leg(initial, final, False)
        )
    )
    total = total.reshape((4,) * currents.rank + (total.shape[1:] if scattering.r_index.has_spin else ()))
    return total * poison((at.s_f > final.channel.threshold**2) & (at.s_i > initial.channel.threshold**2))
