"""The finite-volume states between which an ensemble's matrix elements are measured.

`States` lists them, and lays out their slots in arrays (states, slots), so that one call of `wavefunction` computes all
of them, whatever their irreps. That call needs B and its slope at each state's energy. `at_levels.py` takes these from
an interpolation. For energies that the parameters do not move, `States.in_box` computes them once for each sample.
"""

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
from jaxff._geometry.cubic import rows_of
from jaxff._runtime.checks import integer
from jaxff._runtime.pointwise import broadcast, pointwise
from jaxff._runtime.types import Array
from jaxff._scattering.amplitude import Amplitude, compiled_form
from jaxff._scattering.blocks import Block
from jaxff._scattering.channels import Wave
from jaxff._spectrum.condition import Interaction
from jaxff._spectrum.residues import bra_basis, row_basis, row_request, why_degenerate
from jaxff._spectrum.signs import carried, metric_from_tables
from jaxff._spectrum.tables import Padding, Request, Slots, Tables, slots_of, tables_for
from jaxff._spectrum.wavefunction import Wavefunction, wavefunction
from jaxff.fitting._batches import Devices


class StatesInBox(NamedTuple):
    """What the states of one sample need of the box. Each array has the shape (states, slots, slots)."""

    b: jax.Array
    b_slope: jax.Array  # ∂B/∂E*
    metric: jax.Array  # of the overlap with the central sample's state; see `_spectrum/signs.py`


class CentralStates(NamedTuple):
    """The states of the central sample, from which all others take their signs. Zeros ask for the convention."""

    directions: Array  # (states, slots)
    sides: Array  # (states,): the sign of the gain


class _StateLabel(NamedTuple):
    tower: Tower  # in the standard orientation, which gives the same wave function as every other
    column: int  # of its energy


class _SampledState(NamedTuple):
    """One state in one sample."""

    e: Array
    central_e: Array
    L: Array
    masses: Array  # (channels, 2)


@pointwise("the box matrix")
def _in_box(states: _SampledState, tables: Tables, central: Sequence[Leaves]) -> StatesInBox:
    """`StatesInBox` for a list of states of one irrep. `central` is the box of the central sample."""

    def of_state(state: _SampledState) -> StatesInBox:
        boxes = [box._replace(L=state.L, m1=m1, m2=m2) for box, (m1, m2) in zip(central, state.masses, strict=True)]
        (b,), (b_slope,) = jax.jvp(partial(tables.b, boxes), (state.e[None],), (np.ones(1),))
        return StatesInBox(b, b_slope, metric_from_tables(tables, central, state.central_e, boxes, state.e))

    return jax.vmap(of_state)(states)


def _no_interaction(e: Array, q2: Array) -> np.ndarray:
    return np.zeros((len(q2), len(q2)))


@dataclass(frozen=True)
class States:
    """The distinct states among some `levels`. This knows no box, and is part of the key of the programs that use it.

    Levels that differ only in the orientation of their momentum, and share their energy, are one state.
    """

    columns: Columns
    blocks: tuple[tuple[Wave, ...], ...]  # the waves of each of the amplitude's blocks
    levels: frozenset[Level]

    @cached_property
    def outline(self) -> Amplitude:
        """An amplitude with those blocks, for what depends on no number in them."""
        return Amplitude([Block(waves, k=_no_interaction) for waves in self.blocks])

    def _state(self, level: Level) -> _StateLabel:
        return _StateLabel(self.columns.shape.same_slots(level.tower), self.columns.column_of(level))

    @cached_property
    def _states(self) -> list[_StateLabel]:
        return sorted(set(map(self._state, self.levels)))

    def _request(self, tower: Tower, row: int = 0) -> Request:
        """The request of an irrep, in a volume without designs. Its slots depend on the particles alone."""
        plain = self.columns.request(Volume((), self.columns.species), tower, self.outline)
        return row_request(plain.volume, plain.waves, plain.frame, tower.irrep, row, plain.channels)

    @cached_property
    def is_used(self) -> np.ndarray:
        """Which slots each state has; shape (states, slots). The other slots are filler."""
        counts = np.array([len(self._request(state.tower).slot_waves) for state in self._states])
        return np.arange(counts.max()) < counts[:, None]

    @cached_property
    def slots(self) -> Slots:
        """The labels of each state's slots; shape (states, slots)."""
        size = self.is_used.shape[1]
        of_states = [slots_of(self._request(state.tower), size) for state in self._states]
        return jax.tree.map(lambda *labels: np.stack(labels), *of_states)

    @cached_property
    def sorting(self) -> np.ndarray:
        """The array (states, slots, l, occurrence, channel) that is 1 where a slot has those labels, and else 0."""
        by_l = np.eye(self.outline.lmax + 1)[self.slots.l]
        by_occurrence = np.eye(int(self.slots.occurrence.max()) + 1)[self.slots.occurrence]
        by_channel = np.eye(len(self.columns.species))[self.slots.channel]
        return np.einsum("sa,sal,sao,sac->saloc", self.is_used, by_l, by_occurrence, by_channel)

    def number(self, level: Level) -> int:
        """The place of a level's state in the list of states."""
        return self._states.index(self._state(level))

    def basis(self, level: Level, row: int, *, as_bra: bool = False) -> np.ndarray:
        """Each slot in the index of R; shape (slots, n). See `row_basis` and `bra_basis`."""
        row = integer("row", row, 0, rows_of(level.irrep) - 1)
        request = self._request(level.tower, row)
        basis = bra_basis(request) if as_bra else row_basis(request)
        filler = self.slots.l.shape[1] - len(basis)
        return np.pad(basis, ((0, filler), (0, 0)))

    @property
    def energy_columns(self) -> np.ndarray:
        """Where the energy of each state stands among the levels."""
        return np.array([state.column for state in self._states])

    @property
    def irrep_numbers(self) -> np.ndarray:
        """The place of each state's irrep in `tables`."""
        return np.array([self._towers.index(state.tower) for state in self._states])

    @property
    def _towers(self) -> list[Tower]:
        return sorted({state.tower for state in self._states})

    def requests(self, volume: Volume) -> dict[Tower, Request]:
        """The request of each irrep, in this volume."""
        return {tower: self._request(tower)._replace(volume=volume) for tower in self._towers}

    def tables(self, volume: Volume) -> dict[Tower, Tables]:
        """The tables of each irrep, all of one shape. An irrep that the waves do not reach is refused here."""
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

    def in_box(self, ensemble: Ensemble, samples: Sample, central_levels: np.ndarray, devices: Devices) -> StatesInBox:
        """What the states need of the box, for a block of the ensemble's samples, with a leading axis over those."""
        volume, central_boxes = unpack_all(ensemble.central_box)
        of_irreps = []
        for tower, tables in self.tables(volume).items():
            columns = np.array([state.column for state in self._states if state.tower == tower])
            e, central_e, L = broadcast(samples.e[:, columns], central_levels[None, columns], samples.L[:, None])
            masses = np.repeat(samples.masses[:, None], len(columns), axis=1)
            entries = 3 * len(tables.slots.l) ** 2
            kernel = _in_box.over(e.shape, 4 * tables.cost, entries=entries, devices=devices, on_host=True)
            of_irreps.append(kernel(_SampledState(e, central_e, L, masses), tables, central_boxes))
        # The states are sorted by irrep, so this is their order.
        return jax.tree.map(lambda *fields: np.concatenate(fields, axis=1), *of_irreps)

    def unsigned(self, amplitude: Amplitude, sample: Sample, b: jax.Array, b_slope: jax.Array) -> Wavefunction:
        """The states at the sample's energies, each with the sign that the convention gives it there."""
        channels = self.columns.particles(sample).channels
        interaction = Interaction(compiled_form(amplitude), channels, 2 * np.pi / sample.L, self.slots)
        d2 = np.array([self.columns.shape.frame(state.tower.d).p_norm ** 2 for state in self._states])
        active = int(np.max(np.sum(self.slots.wave >= 0, axis=1)))
        return wavefunction(interaction, d2, sample.e[self.energy_columns], b, b_slope, active)

    def wavefunction(
        self, amplitude: Amplitude, sample: Sample, in_box: StatesInBox, central: CentralStates
    ) -> tuple[Wavefunction, CentralStates]:
        """The states at the sample's energies, which need be no levels, with the signs of the central states.

        The second result takes the place of `central` if this sample is the central one.
        """
        wave = self.unsigned(amplitude, sample, in_box.b, in_box.b_slope)
        wave = carried(wave, central.directions, in_box.metric)
        # The gain is made positive in the central sample, as in `Factorised.oriented`.
        sides = jnp.where(central.sides == 0, jnp.sign(wave.gain), central.sides)
        return wave._replace(gain=wave.gain * sides), CentralStates(wave.direction + 0j, sides)
