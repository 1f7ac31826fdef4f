"""The finite-volume states between which an ensemble's matrix elements are measured."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._data.columns import Columns, Sample
from jaxff._data.ensemble import Ensemble
from jaxff._data.labels import Level, Tower
from jaxff._finite_volume.box import unpack_all
from jaxff._finite_volume.design import Leaves, Volume
from jaxff._geometry.cubic import orientation, representation
from jaxff._geometry.hermitian import applied
from jaxff._runtime.checks import integer
from jaxff._runtime.pointwise import broadcast, pointwise
from jaxff._runtime.types import Array
from jaxff._scattering.amplitude import Amplitude, compiled_form
from jaxff._scattering.blocks import Block
from jaxff._scattering.channels import Wave
from jaxff._spectrum.condition import Interaction
from jaxff._spectrum.residues import bra_basis, row_basis, row_request, why_degenerate
from jaxff._spectrum.tables import Padding, Request, Slots, Tables, slots_of, tables_for
from jaxff._spectrum.wavefunction import Wavefunction, aligned, free_amplitudes, wavefunction
from jaxff.fitting._batches import Devices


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
    tower: Tower  # in the standard orientation, which gives the same wave function as every other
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


def with_sign_of(wave: Wavefunction, overlap: jax.Array) -> Wavefunction:
    """The states with positive overlaps with some earlier ones. An overlap of 0 keeps the convention."""
    if not jnp.iscomplexobj(wave.direction):
        overlap = overlap.real
    return aligned(wave, jax.lax.stop_gradient(jnp.where(overlap == 0, 1.0, overlap)))


def _nothing(e: Array, q2: Array) -> np.ndarray:
    return np.zeros((len(q2), len(q2)))


@dataclass(frozen=True)
class States:
    """The states that some `levels` are. It knows no box, and is part of the key of the programs that use it."""

    columns: Columns
    blocks: tuple[tuple[Wave, ...], ...]  # the waves of each of the amplitude's
    levels: frozenset[Level]

    @cached_property
    def outline(self) -> Amplitude:
        """An amplitude with those blocks, for what depends on no number in them."""
        return Amplitude([Block(waves, k=_nothing) for waves in self.blocks])

    def _state(self, level: Level) -> _State:
        x, y, z = orientation(level.d).standard.tolist()
        return _State(level.tower._replace(d=(x, y, z)), self.columns.column_of(level))

    @cached_property
    def _states(self) -> list[_State]:
        return sorted(set(map(self._state, self.levels)))

    def _request(self, tower: Tower, row: int = 0) -> Request:
        """Which slots there are depends on the particles alone, so it needs no designs."""
        plain = self.columns.request(Volume((), self.columns.species), tower, self.outline)
        return row_request(plain.volume, plain.waves, tower.d, tower.irrep, row, plain.channels)

    @cached_property
    def is_used(self) -> np.ndarray:
        """(states, slots); the other slots are filler."""
        counts = np.array([len(self._request(state.tower).slot_waves) for state in self._states])
        return np.arange(counts.max()) < counts[:, None]

    @cached_property
    def slots(self) -> Slots:
        """(states, slots)."""
        each = [slots_of(self._request(state.tower), self.is_used.shape[1]) for state in self._states]
        return jax.tree.map(lambda *x: np.stack(x), *each)

    @cached_property
    def sorting(self) -> np.ndarray:
        """(states, slots, l, occurrence, channel): 1 where a slot is that one."""
        by_l = np.eye(self.outline.lmax + 1)[self.slots.l]
        by_occurrence = np.eye(int(self.slots.occurrence.max()) + 1)[self.slots.occurrence]
        by_channel = np.eye(len(self.columns.species))[self.slots.channel]
        return np.einsum("sa,sal,sao,sac->saloc", self.is_used, by_l, by_occurrence, by_channel)

    def number(self, level: Level) -> int:
        return self._states.index(self._state(level))

    def basis(self, level: Level, row: int, *, as_bra: bool = False) -> np.ndarray:
        """Each slot in the index of R; shape (slots, n). See `row_basis` and `bra_basis`."""
        row = integer("row", row, 0, representation(level.d, level.irrep).shape[1] - 1)
        own = (bra_basis if as_bra else row_basis)(self._request(level.tower, row))
        return np.pad(own, ((0, self.slots.l.shape[1] - len(own)), (0, 0)))

    @property
    def energy_columns(self) -> np.ndarray:
        """Where the energy of each state stands among the levels."""
        return np.array([state.column for state in self._states])

    @property
    def irrep_numbers(self) -> np.ndarray:
        """The place of each state's irrep in `tables`."""
        keys = [state.tower for state in self._states]
        return np.array([sorted(set(keys)).index(key) for key in keys])

    def requests(self, volume: Volume) -> dict[Tower, Request]:
        towers = sorted({state.tower for state in self._states})
        return {tower: self._request(tower)._replace(volume=volume) for tower in towers}

    def tables(self, volume: Volume) -> dict[Tower, Tables]:
        """An irrep that the waves do not reach is refused here."""
        requests = self.requests(volume)
        return dict(zip(requests, tables_for(list(requests.values()), Padding.COMMON), strict=True))

    def check(self, volume: Volume) -> None:
        """Refuse an irrep that the waves do not reach, or whose levels are degenerate whatever the parameters."""
        self.tables(volume)
        for tower, request in self.requests(volume).items():
            # The box does not act on the spin of an S wave, so each occurrence of such a wave has the same levels.
            held = list(filter(request.occurrences, request.waves))
            if all(wave.l == 0 and request.occurrences(wave) > 1 for wave in held):
                raise ValueError(f"each state of {tower} is {why_degenerate(request, self.outline)}")

    def in_box(self, ensemble: Ensemble, samples: Sample, at_centre: np.ndarray, devices: Devices) -> InBox:
        """For a block of the ensemble's samples, with a leading axis over them. `at_centre` are the central levels."""
        volume, central = unpack_all(ensemble.central_box)
        parts = []
        for key, tables in self.tables(volume).items():
            columns = np.array([state.column for state in self._states if state.tower == key])
            e, central_e, L = broadcast(samples.e[:, columns], at_centre[None, columns], samples.L[:, None])
            points = _Point(e, central_e, L, np.repeat(samples.masses[:, None], len(columns), axis=1))
            entries = 3 * len(tables.slots.l) ** 2
            kernel = _in_box.over(e.shape, 4 * tables.cost, entries=entries, devices=devices, on_host=True)
            parts.append(kernel(points, tables, central))
        return jax.tree.map(lambda *x: np.concatenate(x, axis=1), *parts)

    def unsigned(self, amplitude: Amplitude, sample: Sample, b: jax.Array, b_slope: jax.Array) -> Wavefunction:
        """At the sample's energies, each with the sign of the convention there."""
        channels = self.columns.particles(sample).channels
        interaction = Interaction(compiled_form(amplitude), channels, 2 * np.pi / sample.L, self.slots)
        d2 = np.array([np.dot(state.tower.d, state.tower.d) for state in self._states])
        active = int(np.max(np.sum(self.slots.wave >= 0, axis=1)))
        return wavefunction(interaction, d2, sample.e[self.energy_columns], b, b_slope, active)

    def wavefunction(
        self, amplitude: Amplitude, sample: Sample, in_box: InBox, signs: Signs
    ) -> tuple[Wavefunction, Signs]:
        """At energies that need be no levels; and what its signs go with, if this sample is the central one."""
        wave = self.unsigned(amplitude, sample, in_box.b, in_box.b_slope)
        overlap = jnp.sum(signs.directions.conj() * applied(in_box.overlaps, wave.direction), axis=1)
        wave = with_sign_of(wave, overlap)
        sides = jnp.where(signs.sides == 0, wave.side, signs.sides)
        return wave._replace(gain=wave.gain * sides), Signs(wave.direction + 0j, sides)
