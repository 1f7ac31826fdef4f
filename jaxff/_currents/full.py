"""The full 2 + J → 2 amplitude W, with the poles that W_df leaves out.

    W = W_df − M(P_f) Σ N/D_f − Σ N/D_i M(P_i)

In the second term the current strikes an incoming particle, and the two then rescatter. In the third they rescatter
first, and an outgoing one is struck. D is the inverse propagator between the current and M. The numerator N must be
that of the G which W_df belongs to, so the scheme supplies N/D. All three terms are matrices in the index of R, and
are contracted with the wave functions of the two scattering states.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.on_shell import at_pairs, form_behind
from jaxff._currents.operator import Currents, CurrentsLike, by_channel
from jaxff._currents.pole_terms import wave_functions
from jaxff._currents.scattering import Scattering, scattering_of
from jaxff._currents.schemes import Scheme
from jaxff._currents.transition import Pair, WDf, pair
from jaxff._geometry.arithmetic import contraction
from jaxff._geometry.kinematics import boost, dot, on_shell, reflect
from jaxff._geometry.spin import multiplicity
from jaxff._runtime.arrays import xp
from jaxff._runtime.checks import broadcast_shape, four_vectors, integer, numbers, poison, refuse
from jaxff._runtime.devices import room_for
from jaxff._runtime.pointwise import broadcast, each_point, returns_jax_arrays
from jaxff._runtime.types import Array, Numbers
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.channels import Channel, Particles


class _ScatteringState(NamedTuple):
    """The final or the initial state: two particles of one channel, with a definite direction."""

    number: int  # of the channel
    channel: Channel
    e: jax.Array  # the c.m. energy
    wave_functions: Array  # (size, σ1, σ2): the wave function of each entry of the index of R
    second: jax.Array  # the four-momentum of particle 2


def _scattering_state(scattering: Scattering, number: int, total_momentum: Array, direction: Array) -> _ScatteringState:
    """`direction` is that of particle 2 in the c.m. frame."""
    channel = scattering.channels[number]
    p = jnp.asarray(total_momentum)
    e = jnp.sqrt(dot(p, p))
    out_of_rest_frame = boost(reflect(p))
    second = out_of_rest_frame @ on_shell(channel.m2, jnp.sqrt(channel.q2(e)) * direction)
    return _ScatteringState(number, channel, e, wave_functions(scattering, number, direction), second)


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
        is_closed = s <= scattering.channels[number].threshold ** 2
        refuse(f"p_{side}²", s, is_closed, "is not above threshold, so there is no scattering state")

    unit_f = _unit_vectors("f", direction_f)
    unit_i = _unit_vectors("i", direction_i)
    points = math.prod(broadcast_shape(direction_f=unit_f, direction_i=unit_i)[:-1])
    spins = math.prod(multiplicity(spin) for number in (a, b) for spin in scattering.channels[number].spins)
    components = 4**currents.rank
    room_for(f"W at {points} pairs of directions", points * (components * spins + 3), "ask for fewer at a time")
    directions = broadcast(unit_f, unit_i)

    scheme = form_behind(w_df, scattering, currents, kinematics).scheme
    divergence_free = at_pairs(w_df, kinematics, currents.rank, scattering.size)
    kernel = _with_poles.over(directions[0].shape[:-1], entries=components * scheme.pole_entries)
    return kernel(directions, scattering, currents, kinematics, divergence_free, a=a, b=b, scheme=scheme)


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
    scheme: Scheme,
) -> jax.Array:
    """W from channel b to channel a, for one final and one initial direction."""
    final = _scattering_state(scattering, a, at.p_f, directions[0])
    initial = _scattering_state(scattering, b, at.p_i, directions[1])
    y_f = final.wave_functions
    y_i = initial.wave_functions.conj()

    # In subscripts, s and t are the final spins, u and v the initial ones, and m is the current's component.
    size = scattering.size
    total = contraction("ast,mab,buv->mstuv", y_f, w_df.reshape(-1, size, size), y_i)

    incoming = scheme.amputated_pole(scattering, currents, at, initial.number, initial.second, is_initial=True)
    total = total - contraction("ast,ab,mbuv->mstuv", y_f, scattering.dressed(final.e), incoming)

    outgoing = scheme.amputated_pole(scattering, currents, at, final.number, final.second, is_initial=False)
    total = total - contraction("auv,ab,mbst->mstuv", y_i, scattering.dressed(initial.e), outgoing)

    spin_axes = total.shape[1:] if scattering.r_index.has_spin else ()
    are_open = (at.s_f > final.channel.threshold**2) & (at.s_i > initial.channel.threshold**2)
    return total.reshape((4,) * currents.rank + spin_axes) * poison(are_open)
