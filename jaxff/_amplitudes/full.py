"""The full 2 + J → 2 amplitude W, with the poles that W_df leaves out."""

import jax
import jax.numpy as jnp

from jaxff._amplitudes.amplitude import Amplitude
from jaxff._amplitudes.channels import Particles
from jaxff._amplitudes.currents import Current, struck
from jaxff._amplitudes.elastic import elastic
from jaxff._amplitudes.transition import WDf, evaluated, pair
from jaxff._amplitudes.triangle_term import masses
from jaxff._checks import four_vectors, numbers, poison, refuse
from jaxff._geometry.harmonics import solid
from jaxff._geometry.kinematics import boost, dot, on_shell, reflect
from jaxff._types import Numbers


def full_amplitude(
    box: Particles,
    amplitude: Amplitude,
    current: Current,
    w_df: WDf,
    p_f: Numbers,
    p_i: Numbers,
    direction_f: Numbers,
    direction_i: Numbers,
) -> jax.Array:
    """W between states of total four-momenta p_i and p_f, above threshold; shape broadcast(directions) + (4,)*rank.

    The directions (..., 3), of any length, are those of particle 2 in the two c.m. frames. Only the box's particles
    matter, not its size. With k and k' the initial and final momenta of particle 2,

        W = W_df − M̄(P_f) w₁/((P_f − k)² − m1²) − w₁ M̄(P_i)/((P_i − k')² − m1²),

    and two more such terms if particle 2 couples or is identical. M̄ has a barrier factor (k*/q*)^ℓ on the leg that
    is off shell. W is not finite where that leg goes on shell.
    """
    scattering = elastic(box, amplitude)
    channel = scattering.channel
    p_f, p_i = four_vectors(p_f, p_i)
    kinematics, lmax, guard = pair(p_f, p_i), amplitude.lmax, 1.0
    directions = []
    for side, s, direction in (("f", kinematics.s_f, direction_f), ("i", kinematics.s_i, direction_i)):
        direction = jnp.asarray(numbers(f"direction_{side}", direction))
        if direction.shape[-1:] != (3,):
            raise ValueError(f"direction_{side} has shape {direction.shape}: give three components")
        length, low = jnp.linalg.norm(direction, axis=-1, keepdims=True), s <= channel.threshold**2
        refuse(f"the length of direction_{side}", length, length == 0, "points nowhere: give a vector that is not 0")
        refuse(f"p_{side}²", s, low, "is not above threshold, so there is no scattering state")
        directions.append(direction / length)
        guard = guard * poison(~low)  # type: ignore[assignment]
    particles = struck(current, channel.identical)
    divergence_free = evaluated(w_df, kinematics, current.rank, lmax)

    def one(n_f: jax.Array, n_i: jax.Array) -> jax.Array:
        y_f, y_i = solid(n_f, lmax), solid(n_i, lmax)
        total = y_f.conj() @ divergence_free @ y_i
        ends = [(p, jnp.sqrt(dot(p, p)), n, y) for p, n, y in ((p_f, n_f, y_f), (p_i, n_i, y_i))]
        second = [boost(reflect(p)) @ on_shell(channel.m2, jnp.sqrt(channel.q2(e)) * n) for p, e, n, _ in ends]
        for near, far in ((0, 1), (1, 0)):  # the particles rescatter on the near side, and the current acts on the far
            (p, e, _, y), p_far = ends[near], ends[far][0]
            for particle in [1, 2] if channel.identical and particles else particles:
                spectator = second[far] if particle == 1 else p_far - second[far]
                inner, outer = p - spectator, p_far - spectator
                starred = (boost(p) @ (spectator if particle == 1 else inner))[1:]
                rescattering = jnp.sum(scattering.legs(e).dressed * y.conj() * solid(starred, lmax))
                momenta = (inner, outer) if near == 0 else (outer, inner)
                vertex = current._vertex(*momenta, kinematics.Q2, 1 if channel.identical else particle)
                gap = dot(inner, inner) - masses(channel, particle)[0] ** 2
                total -= rescattering * vertex / (gap * (jnp.abs(gap) > 4e-15 * p[0] ** 2))
        return total * guard

    n_f, n_i = jnp.broadcast_arrays(*directions)
    values = jax.vmap(one)(n_f.reshape(-1, 3), n_i.reshape(-1, 3))
    return values.reshape(n_f.shape[:-1] + values.shape[1:])
