"""The terms of W in which the current strikes an outer leg, in the scheme of named structures.

The two particles rescatter on one side of the current, the *near* side. One of them then travels off shell to the
current, and leaves it as a particle of the outer state on the *far* side. With k the momentum of the spectator,

    W ∋ − M(P_near) q*^(−ℓ) · N/D,      N = k*^ℓ √(4π) Y_ℓm(k̂*) w,      D = (P_near − k)² − m²

where k* is the momentum of particle 2 in the near c.m. frame, and w is the one-body vertex. N is the numerator of G,
so it belongs to the scheme. This one serves a current of any rank, but no spin. `multipoles/legs.py` has the other.
"""

import jax.numpy as jnp
import numpy as np

from jaxff._currents.multipoles.lines import waves_at
from jaxff._currents.multipoles.numerator import couplings
from jaxff._currents.one_body import struck
from jaxff._currents.operator import Currents, Place
from jaxff._currents.scattering import Scattering
from jaxff._currents.transition import Pair
from jaxff._currents.triangle_term import masses
from jaxff._geometry.arithmetic import contraction
from jaxff._geometry.harmonics import solid
from jaxff._geometry.kinematics import boost, dot
from jaxff._geometry.spin import multiplicity
from jaxff._runtime.types import Array, Number
from jaxff._scattering.channels import Channel, Wave

_ROUNDING = 4e-15  # A denominator below this fraction of the squared energy has no digits.


def wave_function(channel: Channel, wave: Wave, momentum: Array) -> Array:
    """Σ ⟨l m_l; S μ|j m⟩ ⟨s1 σ1; s2 σ2|S μ⟩ √(4π) k^l Y_lm_l(k̂) at c.m. momenta (..., 3); shape (..., m, σ1, σ2)."""
    clebsch_gordan = couplings((wave,), *channel.spins)  # (harmonics, m, σ1, σ2)
    flat = solid(momentum, wave.l) @ clebsch_gordan.reshape(len(clebsch_gordan), -1)
    return flat.reshape(momentum.shape[:-1] + clebsch_gordan.shape[1:])


def wave_functions(scattering: Scattering, channel: int, momentum: Array) -> Array:
    """The wave function of each entry of the index of R, at one c.m. momentum of particle 2; shape (size, σ1, σ2).

    It holds solid harmonics, and so a factor |momentum|^ℓ. The entries of other channels are 0.
    """
    index = scattering.r_index
    if not index.has_spin:
        # Without spin the rows of that index carry Y, where with spin they carry Y*.
        is_this_channel = np.eye(len(scattering.channels))[channel]
        return jnp.kron(is_this_channel, solid(momentum, scattering.lmax).conj())[:, None, None]

    particles = scattering.channels[channel]
    total = jnp.zeros((index.size, *map(multiplicity, particles.spins)), complex)
    for wave in waves_at(scattering, Place(channel, 1)):
        to_index = index.places([wave])[0]  # (m, size)
        total += contraction("mst,mn->nst", wave_function(particles, wave, momentum), to_index)
    return total


def pole_denominator(momentum: Array, mass: Number, energy: Number) -> Array:
    """D = p² − m². It is exactly 0 within rounding of the mass shell, so that W is not finite there."""
    denominator = dot(momentum, momentum) - mass**2
    return denominator * (jnp.abs(denominator) > _ROUNDING * energy**2)


def pole_with_barriers(
    scattering: Scattering, currents: Currents, pair: Pair, channel: int, second: Array, *, is_initial: bool
) -> Array:
    """Σ N/D over the particles that can be struck; see `Scheme.amputated_pole`."""
    total = jnp.zeros((4**currents.rank, scattering.size), complex)
    current = currents.each[channel]
    if current is None:
        return total[..., None, None]

    p_near, p_far = map(jnp.asarray, (pair.p_f, pair.p_i) if is_initial else (pair.p_i, pair.p_f))
    is_identical = scattering.channels[channel].identical
    particles = struck(current, is_identical)
    if is_identical and particles:
        particles = [1, 2]  # In an outer state either one can be struck, with the form factor of particle 1.

    for particle in particles:
        spectator = second if particle == 1 else p_far - second
        inner = p_near - spectator  # the struck particle between M and the current, where it is off shell
        outer = p_far - spectator
        momenta = (inner, outer) if is_initial else (outer, inner)
        vertex = current._vertex(*momenta, pair.Q2, 1 if is_identical else particle)

        k_star = (boost(p_near) @ (spectator if particle == 1 else inner))[1:]
        harmonics = jnp.asarray(wave_functions(scattering, channel, k_star)[:, 0, 0])
        numerator = jnp.outer(vertex, jnp.conj(harmonics) if is_initial else harmonics)
        struck_mass, _ = masses(scattering.channels[channel], particle)
        total += numerator / pole_denominator(inner, struck_mass, p_near[0])
    return total[..., None, None]
