"""How a state keeps its sign from one sample, or one step of a fit, to the next.

A matrix element is linear in each of its states, so their signs must not jump between samples. The convention of
`wavefunction` does jump, where a level crosses a free energy or another wave takes the lead. The state itself is
continuous there. Up to smooth positive weights, its amplitudes on the free states of momentum k are

    ψ(k) = y(k)·u / (e − e_k),

with the `direction` u and the y of `free_states.py`. When the level crosses e_k, y(k)·u changes its sign together with
e − e_k, so ψ stays finite and keeps its sign. Hence the rule:

    A state takes the phase that makes its overlap Σ_k ψ_reference(k)* ψ(k) with a nearby reference state positive.

`aligned` applies the rule, and all callers go through it. The public functions form the amplitudes ψ, and refer to
`State.like`. A fit cannot store so many numbers for each sample, so it sums over k first. The overlap is then
u_reference† W u, with a small *metric* W that depends on the two energies alone; see `carried`.
"""

from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._finite_volume.design import Leaves
from jaxff._geometry.hermitian import applied
from jaxff._runtime.types import Array
from jaxff._spectrum.free_states import couplings
from jaxff._spectrum.tables import Tables
from jaxff._spectrum.wavefunction import Wavefunction

_WEIGHT_ABOVE_RANGE = 0.05  # in the overlap, of the free states above the box's range, which the tables do not list


def aligned(wave: Wavefunction, overlap: Array) -> Wavefunction:
    """The states with the phases that make their overlaps ⟨reference|state⟩ positive."""
    # `abs` serves arrays on the host and traced ones alike.
    return wave.times(overlap.conj() / cast(Array, abs(overlap)))


def carried(wave: Wavefunction, reference: Array, metric: Array) -> Wavefunction:
    """The states, aligned with those of the directions `reference` (states, slots) by a metric (states, slots, slots).

    A reference of zeros keeps the sign of the convention. The choice of a phase has no derivative.
    """
    overlap = jnp.sum(reference.conj() * applied(metric, wave.direction), axis=1)
    if not jnp.iscomplexobj(wave.direction):
        overlap = overlap.real
    return aligned(wave, jax.lax.stop_gradient(jnp.where(overlap == 0, 1.0, overlap)))


def free_amplitudes(tables: Tables, boxes: Sequence[Leaves], e: Array) -> jax.Array:
    """The matrix y(k)/(e − e_k), which takes a direction to its amplitudes ψ; shape (energies, amplitudes, slots).

    The amplitudes run over the channels, the free momenta and the spins. They begin with a multiple of the direction
    itself, which stands for all the free states above the range.
    """
    slots = len(tables.slots.l)
    rows = [jnp.broadcast_to(_WEIGHT_ABOVE_RANGE**0.5 * np.eye(slots), (len(e), slots, slots))]
    for channel, channel_tables in tables.by_channel.items():
        free = couplings(channel_tables.free, boxes[channel])
        gaps = e[:, None] / boxes[channel].unit - free.e[None]  # (energies, momenta)
        amplitudes = free.solid[None] / gaps[..., None, None]  # (energies, momenta, spins, slots)
        rows.append(amplitudes.reshape(len(e), -1, slots))
    return jax.lax.stop_gradient(jnp.concatenate(rows, axis=1))


def metric_from_tables(
    tables: Tables, reference_boxes: Sequence[Leaves], reference_e: Array, boxes: Sequence[Leaves], e: Array
) -> jax.Array:
    """The metric W (slots, slots) between a reference state and another. Each has one energy, and its own box."""
    (of_reference,) = free_amplitudes(tables, reference_boxes, reference_e[None])
    (of_state,) = free_amplitudes(tables, boxes, e[None])
    return of_reference.conj().T @ of_state


def metric_from_residues(residues: Array, reference_inverse_gaps: Array, inverse_gaps: Array) -> jax.Array:
    """The metric W (states, slots, slots) from the residues of B, for a caller that has B only as an `Interpolated`.

    The residue at a free energy is −Σ y†y over its momenta, with positive weights, so that

        W = −Σ_poles residue / [(e_reference − pole) (e − pole)].

    `residues` is (states, slots, slots, poles), and each array of inverse gaps 1/(e − pole) is (states, poles).
    """
    return -jnp.sum(residues * (reference_inverse_gaps * inverse_gaps)[:, None, None], axis=3)
