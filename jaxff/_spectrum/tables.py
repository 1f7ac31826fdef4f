"""The tables behind the quantization condition in one row of one irrep.

Its matrices run over *slots*: one for each occurrence of the irrep in each partial wave.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np

from jaxff._finite_volume.design import Leaves, Volume
from jaxff._finite_volume.f import BoxMatrix, projected, sums_of_one_shape, wave_limit
from jaxff._finite_volume.lattice import SMALLER_RANGE
from jaxff._finite_volume.leg import leg
from jaxff._geometry.cubic import irrep_names, is_fermionic
from jaxff._geometry.momenta import Momentum
from jaxff._geometry.spin import multiplicity, sums_of
from jaxff._geometry.subduction import occurrences, wave_states
from jaxff._runtime.batching import bucket, capacity, chunked, for_each, on_device
from jaxff._runtime.devices import room_for
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array, Number
from jaxff._scattering.channels import MAX_WAVE, Channels, Species, Wave, channels_with, check_wave
from jaxff._spectrum.free_states import FreePoles, FreeStates, Residues, free_poles, free_states

MAX_SLOTS = 128
_USUAL = ((0, 0, 0), (0, 0, 1), (0, 1, 1), (1, 1, 1))
_MOST_FILLED = 16  # slots; filling up to more would cost more time than a compilation


class Request(NamedTuple):
    """What tables are built for."""

    volume: Volume
    d: Momentum
    irrep: str
    waves: tuple[Wave, ...]  # those that interact, in the amplitude's order
    idle: tuple[Wave, ...] = ()  # further waves in which B is wanted
    row: int = 0
    channels: tuple[int, ...] = ()  # those of one spectrum, if the others are to be left out

    def occurrences(self, wave: Wave) -> int:
        if self.channels and wave.channel not in self.channels:
            return 0
        return occurrences(self.d, self.irrep, wave.j, wave.parity(self.volume.species[wave.channel]))

    @property
    def slot_waves(self) -> tuple[Wave, ...]:
        return tuple(wave for wave in self.waves + self.idle for _ in range(self.occurrences(wave)))


class Slots(NamedTuple):
    """Arrays (slots,), or with a leading axis for several irreps. The filler has wave −1."""

    wave: Array  # its place in the amplitude; −1 if it does not interact
    occurrence: Array
    l: Array
    channel: Array

    def for_all(self) -> "Slots":
        return Slots(*(x[None] for x in self))


class ChannelTables(NamedTuple):
    b: BoxMatrix
    free: FreeStates


@pytree("species", "active")
@dataclass(frozen=True)
class Tables:
    d: Array
    slots: Slots
    by_channel: dict[int, ChannelTables]
    species: tuple[Species, ...]
    active: int  # no slot past these interacts

    @property
    def cost(self) -> int:
        return sum(part.b.cost for part in self.by_channel.values())

    def channels(self, boxes: Sequence[Leaves]) -> Channels:
        return channels_with(self.species, [(box.m1, box.m2) for box in boxes])

    def guard(self, boxes: Sequence[Leaves], e: Number) -> jax.Array:
        """1 for each energy that the tables serve at these leaves, else NaN."""
        first, *others = (box.guard(e) for box in boxes)
        return sum(others, first) / len(boxes)

    def b(self, boxes: Sequence[Leaves], e: Array) -> jax.Array:
        """B in units of 2π/L at a list of energies; shape (energies, slots, slots)."""

        def evaluate(e: jax.Array) -> jax.Array:
            def of_channel(own: tuple[BoxMatrix, Leaves]) -> jax.Array:
                matrix, box = own
                return matrix(box, leg(box, e, self.d))

            first, *others = for_each(of_channel, [(part.b, boxes[n]) for n, part in self.by_channel.items()])
            return sum(others, first)

        return chunked(evaluate, e, cost=self.cost)

    def poles(self, boxes: Sequence[Leaves]) -> tuple[FreePoles, Residues]:
        return free_poles([(part.free, boxes[n]) for n, part in self.by_channel.items()])


def every_wave(species: Species, lmax: int, spin: float, channel: int = 0) -> tuple[Wave, ...]:
    """All waves of one total spin, by ascending l and then j."""
    ls = species.orbital_waves(lmax, spin)
    return tuple(Wave(l, j=j, spin=spin, channel=channel) for l in ls for j in sums_of(l, spin))


def irreps_holding(volume: Volume, d: Momentum, waves: tuple[Wave, ...]) -> list[str]:
    names = irrep_names(d, volume.species[0].fermionic)
    return [name for name in names if Request(volume, d, name, waves).slot_waves]


def check_irrep(volume: Volume, d: Momentum, irrep: str) -> None:
    fermionic = volume.species[0].fermionic
    if is_fermionic(irrep) != fermionic:
        kinds = ("bosonic", "fermionic")
        raise ValueError(
            f"irrep = {irrep!r} is {kinds[not fermionic]}, but particles of spins {volume.species[0].spins} form a "
            f"{kinds[fermionic]} state: choose from {', '.join(irrep_names(d, fermionic))}"
        )


def _check(request: Request) -> None:
    volume = request.volume
    d = request.d
    irrep = request.irrep
    waves = request.waves
    for wave in waves:
        check_wave(wave, volume.species)
        wave_limit(volume.designs[wave.channel], wave.l, "l")
    check_irrep(volume, d, irrep)
    if not any(map(request.occurrences, waves)):
        waves = tuple(wave for wave in waves if wave.channel in (request.channels or [wave.channel]))
        others = () if any(volume.species[0].spins) else every_wave(volume.species[0], MAX_WAVE, 0)
        held = [wave.l for wave in others if request.occurrences(wave)]
        raise ValueError(
            f"irrep = {irrep!r} of d = {d} holds none of the waves ({', '.join(map(str, waves))}): "
            f"choose from {', '.join(irreps_holding(volume, d, waves))}"
            + (f", or a wave from l = {held}" if held else "")
        )
    if (size := len(request.slot_waves)) > MAX_SLOTS:
        raise ValueError(
            f"irrep = {irrep!r} of d = {d} needs a matrix of size {size}, past the limit of {MAX_SLOTS}: "
            "take fewer waves"
        )


def _states(request: Request, channel: int, lmax: int, size: int) -> np.ndarray:
    """Each slot in terms of |S σ⟩ × real harmonics, for one channel; shape (size, spins, harmonics)."""
    listed = request.waves + request.idle
    spins = sorted({wave.spin for wave in listed if wave.channel == channel})
    first_spin = dict(zip(spins, np.cumsum([0, *map(multiplicity, spins)]), strict=False))
    is_complex = any(wave.l and wave.spin for wave in listed)
    states = np.zeros((size, max(1, sum(map(multiplicity, spins))), (lmax + 1) ** 2), complex)
    slot = 0
    for wave in listed:
        count = request.occurrences(wave)
        l = wave.l
        if count and wave.channel == channel:
            parity = wave.parity(request.volume.species[channel])
            first = first_spin[wave.spin]
            own = wave_states(request.d, request.irrep, request.row, l, wave.spin, wave.j, parity)
            states[slot : slot + count, first : first + own.shape[1], l * l : (l + 1) ** 2] = own
        slot += count
    if is_complex:
        return states

    # In an S wave the spin is a mere label, and B is diagonal in it.
    for row in np.flatnonzero([wave.spin and wave.channel == channel for wave in request.slot_waves]):
        wave = request.slot_waves[row]
        states[row] = 0
        states[row, first_spin[wave.spin] + row - request.slot_waves.index(wave), 0] = 1
    return states.real


def slots_of(request: Request, size: int) -> Slots:
    """Filled up to `size`."""
    waves = request.slot_waves
    spare = size - len(request.slot_waves)
    return Slots(
        wave=np.array([request.waves.index(wave) if wave in request.waves else -1 for wave in waves] + [-1] * spare),
        occurrence=np.array([n - waves.index(wave) for n, wave in enumerate(waves)] + [0] * spare),
        l=np.array([wave.l for wave in waves] + [0] * spare),
        channel=np.array([wave.channel for wave in waves] + [0] * spare),
    )


def _build(request: Request, size: int, lmax: dict[int, int]) -> Tables:
    """Tables of `size` slots, with the harmonics up to `lmax` in each of its channels."""
    slots = slots_of(request, size)
    by_channel = {}
    for n, highest in lmax.items():
        design = request.volume.designs[n]
        states = _states(request, n, highest, size)
        free = free_states(design, request.d, states)
        # Each free momentum brings its harmonics, and its share of a residue for every spin.
        entries = 2 * len(free.momenta) * (states.shape[2] + states.shape[1] * size**2)
        room_for(f"the residues of {len(free.momenta)} free states", entries * len(lmax), SMALLER_RANGE)
        by_channel[n] = ChannelTables(projected(design, request.d, states, slots.l), free)
    return Tables(np.array(request.d, float), slots, by_channel, request.volume.species, size)


def _highest(waves: Sequence[Wave]) -> dict[int, int]:
    return {n: max(wave.l for wave in waves if wave.channel == n) for n in sorted({wave.channel for wave in waves})}


@lru_cache(maxsize=256)
def tables_for(request: Request) -> Tables:
    """The smallest tables, which are the quickest for many energies and serve every transformation of JAX."""
    _check(request)
    tables = _build(request, len(request.slot_waves), _highest(request.slot_waves))
    by_channel = {
        n: part._replace(
            free=part.free.widened(bucket(max(len(part.free.momenta), 4)), bucket(len(part.free.keys) + 4))
        )
        for n, part in tables.by_channel.items()
    }
    return on_device(replace(tables, by_channel=by_channel, active=int(np.sum(tables.slots.wave >= 0))))


def _of_one_shape(requests: Sequence[Request], size: int, any_frame: bool) -> list[Tables]:
    for request in requests:
        _check(request)
    lmax = _highest(requests[0].waves + requests[0].idle)
    built = [_build(request, size, lmax) for request in requests]
    for highest in set(lmax.values()):  # channels of one shape share their code too
        places = [(tables, n) for tables in built for n in lmax if lmax[n] == highest]
        widened = sums_of_one_shape([tables.by_channel[n].b.sums for tables, n in places], any_frame=any_frame)
        for (tables, n), sums in zip(places, widened, strict=True):
            tables.by_channel[n] = tables.by_channel[n]._replace(b=replace(tables.by_channel[n].b, sums=sums))
    for n in lmax:
        parts = [tables.by_channel[n] for tables in built]
        momenta = capacity(max(len(part.free.momenta) for part in parts), 1024 if any_frame else 64)
        classes = capacity(max(len(part.free.keys) for part in parts) + 1, 256 if any_frame else 16)
        for tables, part in zip(built, parts, strict=True):
            tables.by_channel[n] = part._replace(free=part.free.widened(momenta, classes))
    return built


@lru_cache(maxsize=64)
def shared_tables(requests: tuple[Request, ...], *, any_frame: bool = False) -> tuple[Tables, ...]:
    """Tables for the same waves in several irreps or volumes, of one shape so that they share compiled code.

    With `any_frame`, that shape depends on the number of slots alone, but for very large volumes or fast frames. The
    tables have forward-mode derivatives only.
    """
    return on_device(tuple(_of_one_shape(requests, max(len(r.slot_waves) for r in requests), any_frame)))


@lru_cache(maxsize=64)
def tables_of_any_irrep(request: Request) -> Tables:
    """As with `any_frame`, and with as many slots as any irrep of the usual frames has."""
    fermionic = request.volume.species[0].fermionic
    every = [request, *(request._replace(d=d, irrep=name) for d in _USUAL for name in irrep_names(d, fermionic))]
    size, active = (max(len(r._replace(idle=idle).slot_waves) for r in every) for idle in (request.idle, ()))
    if size > _MOST_FILLED:
        size, active = len(request.slot_waves), len(request._replace(idle=()).slot_waves)
    return on_device(replace(_of_one_shape([request], size, True)[0], active=active))
