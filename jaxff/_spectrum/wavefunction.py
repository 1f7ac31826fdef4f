"""The null vector of the quantization condition, normalised so that it factorises the residue R."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._finite_volume.box import Leaves
from jaxff._geometry.hermitian import applied, eigenvector, eigh, entry, expectation
from jaxff._geometry.kinematics import integer_powers, upper_root
from jaxff._spectrum.condition import Interaction, balanced
from jaxff._spectrum.free_states import couplings
from jaxff._spectrum.tables import Tables
from jaxff._types import Array

_CORE = 0.05  # the weight, beside the free states, of what lies above the box's range


class Wavefunction(NamedTuple):
    """Coefficients (energies, slots), with R_ab = outer_a outer_bra_b.

    A wave that does not interact is the limit K̃ → 0 of one that does: `inner` is 0 there, and the others are not.
    """

    direction: jax.Array  # the null vector of K̃⁻¹ − B, in units of 2π/L and of any length
    inner: jax.Array  # M outer/q*^ℓ, which multiplies a term without barrier factors. It is real for a positive norm.
    contact: jax.Array  # K⁻¹ inner in an S wave, and `inner` in the others; see `Legs`
    outer: jax.Array  # −F q*^ℓ inner
    outer_bra: jax.Array  # `outer` of the conjugate direction; the same if there is no spin
    mismatch: jax.Array  # (energies,): how far from singular the condition is, relatively; 0 on a level

    def times(self, factor: Array) -> "Wavefunction":
        """With one factor for each energy."""
        vectors = (self.direction, self.inner, self.contact, self.outer)
        direction, inner, contact, outer = (vector * factor[..., None] for vector in vectors)
        return Wavefunction(direction, inner, contact, outer, self.outer_bra * factor.conj()[..., None], self.mismatch)


def _of_slots(interaction: Interaction, by_channel: Sequence[Array | float]) -> jax.Array:
    """From a number, or one for each energy, in each channel; shape (energies or 1, slots)."""
    chosen = (jnp.where(interaction.slots.channel == n, jnp.reshape(x, (-1, 1)), 0) for n, x in enumerate(by_channel))
    return sum(chosen, jnp.zeros(()))


def wavefunction(interaction: Interaction, d2: Array, e: jax.Array, b: jax.Array, b_slope: jax.Array) -> Wavefunction:
    """From B and ∂B/∂E* at a list of energies. Off a level, the eigenvector nearest to zero is taken.

    The phase is such that the largest term of q*^ℓ · direction is positive.
    """
    slots, unit, size = interaction.slots, interaction.unit, b.shape[-1]
    parts, parts_slope = jax.jvp(interaction.parts, (e,), (jnp.ones_like(e),))
    matrix, slope, scale = jax.jvp(interaction.matrix, (parts, b), (parts_slope, b_slope), has_aux=True)
    matrix = balanced(matrix, scale)
    distances = jnp.abs(eigh(jax.lax.stop_gradient(matrix))[0])
    null = eigenvector(matrix, jnp.argmin(distances, axis=1)) * scale
    rate, distance = expectation(slope, null), jnp.min(distances, axis=1)
    mismatch = jnp.where(distance < 1e-13 * jnp.abs(e * rate), 0.0, distance)  # all that the rounding of e allows

    interacts = slots.wave >= 0
    direction = jnp.where(interacts, null[:, :size], 0)
    through_k = applied(parts.inverse, direction) + (0 if parts.k is None else null[:, size:])
    boxed = jnp.where(interacts, through_k, applied(b, direction))  # both are B · direction on a level

    x = upper_root(_of_slots(interaction, [channel.q2(e) for channel in interaction.channels])) / unit
    barrier = integer_powers(x, slots.l, interaction.amplitude.lmax)
    leading = entry(direction, jnp.argmax(jnp.abs(direction) * (jnp.abs(barrier) + 1e-30), axis=1))
    phase = (leading.conj() / jnp.abs(leading))[:, None]
    direction, boxed = direction * phase, boxed * phase

    time = jnp.sqrt(e**2 + d2 * unit**2)
    norm = upper_root(-8 * np.pi * e**2 / (rate * time * unit))[:, None]
    root_xi = _of_slots(interaction, [channel.xi**0.5 for channel in interaction.channels])
    to_outer = norm * root_xi * (unit / (8 * np.pi * e))[:, None]
    inner = direction * norm / (root_xi * unit**slots.l)
    outer = (boxed / barrier - 1j * x * barrier * direction) * to_outer
    outer_bra = (boxed.conj() / barrier - 1j * x * barrier * direction.conj()) * to_outer
    contact = jnp.where(slots.l == 0, boxed * to_outer, inner)
    return Wavefunction(direction, inner, contact, outer, outer_bra, mismatch)


def free_amplitudes(tables: Tables, boxes: Sequence[Leaves], e: jax.Array) -> jax.Array:
    """The matrix from a `direction` to the state's amplitudes on free momenta and spins; (energies, amplitudes, slots).

    They are y(k)·direction/(e − e_k). Unlike the direction, they stay finite and keep their sign as a level crosses
    a free energy. Two nearby states have the same sign if these amplitudes have a positive overlap.
    """
    size = len(tables.slots.l)
    rows = [jnp.broadcast_to(_CORE**0.5 * np.eye(size), (len(e), size, size))]
    for n, part in tables.by_channel.items():
        seen = couplings(part.free, boxes[n])
        gaps = e[:, None] / boxes[n].unit - seen.e[None]
        rows.append((seen.solid[None] / gaps[..., None, None]).reshape(len(e), -1, size))
    return jax.lax.stop_gradient(jnp.concatenate(rows, axis=1))


def aligned(wave: Wavefunction, overlap: jax.Array) -> Wavefunction:
    """The state with the phase that makes its overlap ⟨reference|state⟩ positive."""
    return wave.times(overlap.conj() / jnp.abs(overlap))
