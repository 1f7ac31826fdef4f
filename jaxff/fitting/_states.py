"""The finite-volume states between which an ensemble's matrix elements are measured."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._amplitudes.amplitude import Amplitude, compiled_form
from jaxff._checks import Momentum, integer
from jaxff._finite_volume.box import Box, unpack_all
from jaxff._finite_volume.design import Leaves
from jaxff._geometry.cubic import orientation, representation
from jaxff._geometry.hermitian import applied
from jaxff._labels import Level
from jaxff._pointwise import broadcast, pointwise
from jaxff._spectrum.condition import Interaction
from jaxff._spectrum.residues import row_basis, row_request
from jaxff._spectrum.tables import Tables, shared_tables
from jaxff._spectrum.wavefunction import Wavefunction, aligned, free_amplitudes, wavefunction
from jaxff._types import Array
from jaxff.fitting._ensemble import Ensemble


class Sample(NamedTuple):
    """One row of an ensemble, or several."""

    e: Array  # (levels,)
    columns: Array
    L: Array
    masses: Array  # (channels, 2)


def samples_of(ensemble: Ensemble) -> Sample:
    return Sample(ensemble.energies, ensemble.samples.rows, ensemble.sizes, ensemble.mass_samples)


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


class _Point(NamedTuple):
    """One state in one sample."""

    e: Array
    central_e: Array
    L: Array
    masses: Array


@pointwise("the box matrix")
def _in_box(points: _Point, tables: Tables, central: Sequence[Leaves]) -> InBox:
    def one(point: _Point) -> InBox:
        boxes = [box._replace(L=point.L, m1=m1, m2=m2) for box, (m1, m2) in zip(central, point.masses, strict=True)]
        (b,), (b_slope,) = jax.jvp(partial(tables.b, boxes), (point.e[None],), (np.ones(1),))
        (reference,) = free_amplitudes(tables, central, point.central_e[None])
        (own,) = free_amplitudes(tables, boxes, point.e[None])
        return InBox(b, b_slope, reference.conj().T @ own)

    return jax.vmap(one)(points)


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
        return self._box.replace(L=sample.L, masses=sample.masses)

    def in_box(self, samples: Sample, devices: tuple[jax.Device, ...] | None) -> InBox:
        """For a block of samples, with a leading axis over them."""
        parts, (_, central) = [], unpack_all(self._box)
        for key, tables in self._tables.items():
            columns = np.array([state.column for state in self._states if (state.d, state.irrep) == key])
            e, central_e, L = broadcast(samples.e[:, columns], self._ensemble.energies[:1, columns], samples.L[:, None])
            points = _Point(e, central_e, L, np.repeat(samples.masses[:, None], len(columns), axis=1))
            entries = 3 * len(tables.slots.l) ** 2
            kernel = _in_box.over(e.shape, 4 * tables.cost, entries=entries, devices=devices, on_host=True)
            parts.append(kernel(points, tables, central))
        return jax.tree.map(lambda *x: np.concatenate(x, axis=1), *parts)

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
        sides = jnp.where(signs.sides == 0, wave.side, signs.sides)
        return wave._replace(gain=wave.gain * sides), Signs(wave.direction + 0j, sides)
