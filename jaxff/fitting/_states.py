"""The finite-volume states between which an ensemble's matrix elements are measured."""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._amplitudes.amplitude import Amplitude, compiled_form
from jaxff._checks import Momentum, integer
from jaxff._finite_volume.box import Box, unpack_all
from jaxff._geometry.cubic import orientation, representation
from jaxff._geometry.hermitian import applied
from jaxff._labels import Level
from jaxff._spectrum.condition import Interaction
from jaxff._spectrum.residues import row_basis, row_request
from jaxff._spectrum.tables import shared_tables
from jaxff._spectrum.wavefunction import Wavefunction, aligned, free_amplitudes, wavefunction
from jaxff._types import Array
from jaxff.fitting._ensemble import Ensemble


class Sample(NamedTuple):
    """One row of an ensemble, or all of them."""

    e: Array  # (levels,)
    columns: Array
    L: Array | None  # None if the box does not vary
    masses: Array | None


class InBox(NamedTuple):
    """What the states need of one sample. Each has the shape (states, slots, slots)."""

    b: jax.Array
    b_slope: jax.Array
    overlaps: jax.Array  # from a direction here to one at the central values


class Signs(NamedTuple):
    """What the signs go with, at the central values. Zeros ask for the convention."""

    directions: Array  # (states, slots)
    sides: Array  # (states,): the sign of the gain


class _State(NamedTuple):
    d: Momentum  # in the standard orientation, which gives the same wave function as every other
    irrep: str
    column: int  # of its energy


class States:
    def __init__(self, ensemble: Ensemble, amplitude: Amplitude, levels: Iterable[Level]) -> None:
        self._ensemble, self._box = ensemble, ensemble.central_box
        self._request = partial(row_request, unpack_all(self._box)[0], amplitude)
        self._states = sorted(set(map(self._state, levels)))
        irreps = sorted({(state.d, state.irrep) for state in self._states})
        tables = shared_tables(tuple(self._request(d, irrep, 0) for d, irrep in irreps))
        self._tables = dict(zip(irreps, tables, strict=True))
        self.slots = jax.tree.map(lambda *x: np.stack(x), *(self._tables[s.d, s.irrep].slots for s in self._states))
        counts = [len(self._request(state.d, state.irrep, 0).slot_waves) for state in self._states]
        self.is_used = np.arange(self.slots.l.shape[1]) < np.array(counts)[:, None]  # the other slots are filler

    def _state(self, level: Level) -> _State:
        x, y, z = orientation(level.d).standard.tolist()
        return _State((x, y, z), level.irrep, self._ensemble.column_of(level))

    def number(self, level: Level) -> int:
        return self._states.index(self._state(level))

    def basis(self, level: Level, row: int) -> np.ndarray:
        """Each slot in the index of R; shape (slots, n)."""
        row = integer("row", row, 0, representation(level.d, level.irrep).shape[1] - 1)
        own = row_basis(self._request(level.d, level.irrep, row))
        return np.pad(own, ((0, self.slots.l.shape[1] - len(own)), (0, 0)))

    def box(self, sample: Sample) -> Box:
        return self._box if sample.masses is None else self._box.replace(L=sample.L, masses=sample.masses)

    def in_box(self, central: Sample, sample: Sample) -> InBox:
        boxes, central_boxes = unpack_all(self.box(sample))[1], unpack_all(self.box(central))[1]
        parts = []
        for key, tables in self._tables.items():
            columns = np.array([state.column for state in self._states if (state.d, state.irrep) == key])
            e = jnp.asarray(sample.e[columns])
            b, b_slope = jax.jvp(partial(tables.b, boxes), (e,), (jnp.ones_like(e),))
            reference = free_amplitudes(tables, central_boxes, central.e[columns]).conj()
            parts.append(InBox(b, b_slope, jnp.einsum("ska,skb->sab", reference, free_amplitudes(tables, boxes, e))))
        return jax.tree.map(lambda *x: jnp.concatenate(x), *parts)

    def wavefunction(
        self, amplitude: Amplitude, sample: Sample, in_box: InBox, signs: Signs
    ) -> tuple[Wavefunction, Signs]:
        """At the measured energies; and what its signs go with, if this sample is the central one."""
        box = self.box(sample)
        interaction = Interaction(compiled_form(amplitude), box.channels, 2 * np.pi / box.L, self.slots)
        d2 = np.array([np.dot(state.d, state.d) for state in self._states])
        e = sample.e[np.array([state.column for state in self._states])]
        wave = wavefunction(
            interaction, d2, e, in_box.b, in_box.b_slope, int(np.max(np.sum(self.slots.wave >= 0, axis=1)))
        )
        overlap = jnp.sum(signs.directions.conj() * applied(in_box.overlaps, wave.direction), axis=1)
        if not jnp.iscomplexobj(wave.direction):
            overlap = overlap.real
        wave = aligned(wave, jax.lax.stop_gradient(jnp.where(overlap == 0, 1.0, overlap)))
        sides = jnp.where(signs.sides == 0, jnp.sign(wave.gain), signs.sides)
        return wave._replace(gain=wave.gain * sides), Signs(wave.direction + 0j, sides)
