"""The tables behind the quantization condition in one row of one irrep.

The matrices K̃ and B run over *slots*: one for each occurrence of the irrep in each partial wave. A slot is a fixed
combination of the states |S σ⟩ Y_ℓm of its wave, which subduction gives. The tables hold these combinations, the sums
over the lattice that give B between them, and the free momenta at which B has its poles. They are built once in NumPy,
from a `Request`, and serve all energies, masses and L that the box's design allows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np

from jaxff._finite_volume.design import Leaves, Volume, check_twists
from jaxff._finite_volume.f import BoxMatrix, projected, sums_of_one_shape, wave_limit
from jaxff._finite_volume.lattice import SMALLER_RANGE
from jaxff._finite_volume.leg import leg
from jaxff._geometry.cubic import is_fermionic
from jaxff._geometry.frames import LatticeFrame, frame_of
from jaxff._geometry.little_groups import irrep_names
from jaxff._geometry.spin import multiplicity, sums_of
from jaxff._geometry.subduction import occurrences, wave_states
from jaxff._runtime.batching import chunked, for_each
from jaxff._runtime.devices import bucket, capacity, on_device, room_for
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array, Number
from jaxff._scattering.channels import MAX_WAVE, Channels, Species, Wave, channels_with, check_wave
from jaxff._spectrum.free_states import FreePoles, FreeResidues, FreeStates, free_poles, free_states

MAX_SLOTS = 128
_USUAL_FRAMES = ((0, 0, 0), (0, 0, 1), (0, 1, 1), (1, 1, 1))
_MOST_FILLED = 16  # slots; filling up to more would cost more time than a compilation


class Request(NamedTuple):
    """What tables are built for."""

    volume: Volume
    frame: LatticeFrame
    irrep: str
    waves: tuple[Wave, ...]  # those that interact, in the amplitude's order
    idle: tuple[Wave, ...] = ()  # further waves in which B is wanted
    row: int = 0
    channels: tuple[int, ...] = ()  # those of one spectrum, if the others are to be left out

    def occurrences(self, wave: Wave) -> int:
        """How often the irrep occurs in a wave; 0 if the wave's channel is left out."""
        if self.channels and wave.channel not in self.channels:
            return 0
        return occurrences(self.frame, self.irrep, wave.j, wave.parity(self.volume.species[wave.channel]))

    @property
    def slot_waves(self) -> tuple[Wave, ...]:
        """The wave of each slot. The waves that interact come first."""
        return tuple(wave for wave in self.waves + self.idle for _ in range(self.occurrences(wave)))


class Slots(NamedTuple):
    """The labels of the slots, as arrays (slots,) or (irreps, slots). A filler slot has wave −1."""

    wave: Array  # its place in the amplitude; −1 if it does not interact
    occurrence: Array  # which occurrence of the irrep in that wave, from 0
    l: Array
    channel: Array

    def for_all(self) -> "Slots":
        """The labels as a single row, which serves all energies."""
        return Slots(*(labels[None] for labels in self))


class ChannelTables(NamedTuple):
    """One channel's share of B, and of its poles. Both run over all slots, and are 0 in those of other channels."""

    b: BoxMatrix
    free: FreeStates


@pytree("species", "active")
@dataclass(frozen=True)
class Tables:
    """What gives B and its poles in one irrep. The methods take `boxes`: the masses and L of each channel."""

    d: Array  # the total momentum in units of 2π/L
    slots: Slots
    by_channel: dict[int, ChannelTables]
    species: tuple[Species, ...]
    active: int  # no slot past these interacts

    @property
    def cost(self) -> int:
        """The memory that B takes at one energy, as `chunked` counts it."""
        return sum(channel.b.cost for channel in self.by_channel.values())

    def channels(self, boxes: Sequence[Leaves]) -> Channels:
        return channels_with(self.species, [(box.m1, box.m2) for box in boxes])

    def guard(self, boxes: Sequence[Leaves], e: Number) -> jax.Array:
        """1 for each energy that the tables serve at these leaves, else NaN."""
        first, *others = (box.guard(e) for box in boxes)
        return sum(others, first) / len(boxes)

    def b(self, boxes: Sequence[Leaves], e: Array) -> jax.Array:
        """B in units of 2π/L at a list of energies; shape (energies, slots, slots)."""

        def evaluate(e: jax.Array) -> jax.Array:
            def of_channel(matrix_and_box: tuple[BoxMatrix, Leaves]) -> jax.Array:
                matrix, box = matrix_and_box
                return matrix(box, leg(box, e, self.d))

            channels = [(channel.b, boxes[n]) for n, channel in self.by_channel.items()]
            first, *others = for_each(of_channel, channels)
            return sum(others, first)

        return chunked(evaluate, e, cost=self.cost)

    def poles(self, boxes: Sequence[Leaves]) -> tuple[FreePoles, FreeResidues]:
        """The poles of B, and its residues there."""
        return free_poles([(channel.free, boxes[n]) for n, channel in self.by_channel.items()])


def every_wave(species: Species, lmax: int, spin: float, channel: int = 0) -> tuple[Wave, ...]:
    """All waves of one total spin, by ascending l and then j."""
    ls = species.orbital_waves(lmax, spin)
    return tuple(Wave(l, j=j, spin=spin, channel=channel) for l in ls for j in sums_of(l, spin))


def irreps_holding(volume: Volume, frame: LatticeFrame, waves: tuple[Wave, ...]) -> list[str]:
    names = irrep_names(frame, volume.species[0].fermionic)
    return [name for name in names if Request(volume, frame, name, waves).slot_waves]


def check_irrep(volume: Volume, frame: LatticeFrame, irrep: str) -> None:
    """Refuse a bosonic irrep for a fermionic pair of particles, and the reverse."""
    fermionic = volume.species[0].fermionic
    if is_fermionic(irrep) != fermionic:
        kinds = ("bosonic", "fermionic")
        raise ValueError(
            f"irrep = {irrep!r} is {kinds[not fermionic]}, but particles of spins {volume.species[0].spins} form a "
            f"{kinds[fermionic]} state: choose from {', '.join(irrep_names(frame, fermionic))}"
        )


def _check(request: Request) -> None:
    """Refuse waves that the box cannot have, an irrep that holds none of them, and a matrix that is too large."""
    volume = request.volume
    frame = request.frame
    irrep = request.irrep
    waves = request.waves
    for wave in waves:
        check_wave(wave, volume.species)
        wave_limit(volume.designs[wave.channel], wave.l, "l")
        if wave.channel in (request.channels or [wave.channel]):
            check_twists(volume.designs[wave.channel], frame.of_channel(wave.channel))
    check_irrep(volume, frame, irrep)
    if not any(map(request.occurrences, waves)):
        waves = tuple(wave for wave in waves if wave.channel in (request.channels or [wave.channel]))
        others = () if any(volume.species[0].spins) else every_wave(volume.species[0], MAX_WAVE, 0)
        held = [wave.l for wave in others if request.occurrences(wave)]
        raise ValueError(
            f"irrep = {irrep!r} of {frame} holds none of the waves ({', '.join(map(str, waves))}): "
            f"choose from {', '.join(irreps_holding(volume, frame, waves))}"
            + (f", or a wave from l = {held}" if held else "")
        )
    size = len(request.slot_waves)
    if size > MAX_SLOTS:
        raise ValueError(
            f"irrep = {irrep!r} of {frame} needs a matrix of size {size}, past the limit of {MAX_SLOTS}: "
            "take fewer waves"
        )


def _slot_states(request: Request, channel: int, lmax: int, size: int) -> np.ndarray:
    """Each slot in terms of |S σ⟩ × real harmonics, for one channel; shape (size, spins, harmonics).

    The axis of spins runs over the channel's total spins S, and over σ in each. Slots of other channels are 0.
    """
    waves = request.waves + request.idle
    spins = sorted({wave.spin for wave in waves if wave.channel == channel})
    multiplicities = [multiplicity(spin) for spin in spins]
    start_of_spin = dict(zip(spins, np.cumsum([0, *multiplicities]), strict=False))
    states = np.zeros((size, max(1, sum(multiplicities)), (lmax + 1) ** 2), complex)
    slot = 0
    for wave in waves:
        count = request.occurrences(wave)
        if count and wave.channel == channel:
            parity = wave.parity(request.volume.species[channel])
            subduced = wave_states(request.frame, request.irrep, request.row, wave.l, wave.spin, wave.j, parity)
            start = start_of_spin[wave.spin]
            of_spin = slice(start, start + subduced.shape[1])
            of_l = slice(wave.l**2, (wave.l + 1) ** 2)
            states[slot : slot + count, of_spin, of_l] = subduced
        slot += count
    couples_spin_to_l = any(wave.l and wave.spin for wave in waves)
    if couples_spin_to_l:
        return states

    # Only S waves have spin here. In those the spin is a mere label, and B is diagonal in it. So each occurrence may be
    # given a single σ, which keeps all matrices real.
    slot_waves = request.slot_waves
    for slot, wave in enumerate(slot_waves):
        if wave.spin and wave.channel == channel:
            occurrence = slot - slot_waves.index(wave)
            states[slot] = 0
            states[slot, start_of_spin[wave.spin] + occurrence, 0] = 1
    return states.real


def slots_of(request: Request, size: int) -> Slots:
    """The labels of a request's slots, filled up to `size`."""
    waves = request.slot_waves
    spare = size - len(waves)
    places = [request.waves.index(wave) if wave in request.waves else -1 for wave in waves]
    occurrence_numbers = [slot - waves.index(wave) for slot, wave in enumerate(waves)]
    return Slots(
        wave=np.array(places + [-1] * spare),
        occurrence=np.array(occurrence_numbers + [0] * spare),
        l=np.array([wave.l for wave in waves] + [0] * spare),
        channel=np.array([wave.channel for wave in waves] + [0] * spare),
    )


def _build(request: Request, size: int, lmax: dict[int, int]) -> Tables:
    """Tables of `size` slots, with the harmonics up to `lmax` in each of its channels."""
    slots = slots_of(request, size)
    by_channel = {}
    for channel, highest in lmax.items():
        design = request.volume.designs[channel]
        states = _slot_states(request, channel, highest, size)
        frame = request.frame.of_channel(channel)
        free = free_states(design, frame, states)
        # Each free momentum brings its harmonics, and its share of a residue for every spin.
        _, spins, harmonics = states.shape
        entries = 2 * len(free.momenta) * (harmonics + spins * size**2)
        room_for(f"the residues of {len(free.momenta)} free states", entries * len(lmax), SMALLER_RANGE)
        by_channel[channel] = ChannelTables(projected(design, frame, states, slots.l), free)
    return Tables(request.frame.p, slots, by_channel, request.volume.species, active=size)


def _highest_l(waves: Sequence[Wave]) -> dict[int, int]:
    """The highest ℓ in each channel that has any of these waves."""
    channels = sorted({wave.channel for wave in waves})
    return {channel: max(wave.l for wave in waves if wave.channel == channel) for channel in channels}


class Padding(Enum):
    """How far the arrays of `Tables` are padded.

    Tables of one shape share their compiled programs, but every padded entry costs time at each energy. All paddings
    but `LEAST` have forward-mode derivatives only.
    """

    # The smallest tables, which are the quickest for many energies and serve every transformation of JAX.
    LEAST = auto()
    # One shape for all the requests of the call, which must have the same waves. A fit takes these for its irreps.
    COMMON = auto()
    # A shape that depends on the number of slots alone, except in very large volumes or fast frames.
    ANY_FRAME = auto()
    # The shape of `ANY_FRAME`, with as many slots as any irrep of the usual frames has.
    ANY_IRREP = auto()


def tables_for(requests: Sequence[Request], padding: Padding) -> tuple[Tables, ...]:
    """The tables of each request, on the device. They are cached. An irrep that holds none of the waves is refused."""
    if padding is Padding.LEAST:
        return tuple(_smallest(request) for request in requests)
    return _of_one_shape(tuple(requests), padding)


@lru_cache(maxsize=256)
def _smallest(request: Request) -> Tables:
    """The tables without filler slots. Only the lists of free states are rounded up, so that similar boxes agree."""
    _check(request)
    tables = _build(request, len(request.slot_waves), _highest_l(request.slot_waves))
    by_channel = {}
    for channel, (b, free) in tables.by_channel.items():
        momenta = bucket(max(len(free.momenta), 4))
        orbits = bucket(len(free.keys) + 4)
        by_channel[channel] = ChannelTables(b, free.widened(momenta, orbits))
    interacting = int(np.sum(tables.slots.wave >= 0))
    return on_device(replace(tables, by_channel=by_channel, active=interacting))


@lru_cache(maxsize=128)
def _of_one_shape(requests: tuple[Request, ...], padding: Padding) -> tuple[Tables, ...]:
    """The tables of requests for the same waves, with their slots, sums and free states padded to one shape."""
    for request in requests:
        _check(request)
    if padding is Padding.ANY_IRREP:
        size, active = _slots_of_any_irrep(requests)
    else:
        size = active = _most_slots(requests)
    lmax = _highest_l(requests[0].waves + requests[0].idle)
    built = [_build(request, size, lmax) for request in requests]
    any_frame = padding is not Padding.COMMON
    _pad_sums(built, lmax, any_frame)
    _pad_free_states(built, any_frame)
    return on_device(tuple(replace(tables, active=active) for tables in built))


def _most_slots(requests: Sequence[Request]) -> int:
    return max(len(request.slot_waves) for request in requests)


def _slots_of_any_irrep(requests: Sequence[Request]) -> tuple[int, int]:
    """The most slots, and the most interacting slots, that the waves have in any irrep of the usual frames."""
    first = requests[0]
    fermionic = first.volume.species[0].fermionic
    served = list(requests)
    for frame in map(frame_of, _USUAL_FRAMES):
        served += [first._replace(frame=frame, irrep=irrep) for irrep in irrep_names(frame, fermionic)]
    if _most_slots(served) > _MOST_FILLED:
        served = list(requests)
    return _most_slots(served), _most_slots([request._replace(idle=()) for request in served])


def _pad_sums(built: Sequence[Tables], lmax: dict[int, int], any_frame: bool) -> None:
    """Pad the sums over the lattice in place. Channels of the same lmax get one shape, and so share their code too."""
    for highest in set(lmax.values()):
        channels = [channel for channel in lmax if lmax[channel] == highest]
        places = [(tables.by_channel, channel) for tables in built for channel in channels]
        unpadded = [by_channel[channel].b.sums for by_channel, channel in places]
        padded = sums_of_one_shape(unpadded, any_frame=any_frame)
        for (by_channel, channel), sums in zip(places, padded, strict=True):
            b, free = by_channel[channel]
            by_channel[channel] = ChannelTables(replace(b, sums=sums), free)


def _pad_free_states(built: Sequence[Tables], any_frame: bool) -> None:
    """Pad each channel's lists of free momenta and of their orbits in place."""
    least_momenta, least_orbits = (1024, 256) if any_frame else (64, 16)
    for channel in built[0].by_channel:
        unpadded = [tables.by_channel[channel].free for tables in built]
        momenta = capacity(max(len(free.momenta) for free in unpadded), least_momenta)
        orbits = capacity(max(len(free.keys) for free in unpadded) + 1, least_orbits)
        for tables, free in zip(built, unpadded, strict=True):
            tables.by_channel[channel] = tables.by_channel[channel]._replace(free=free.widened(momenta, orbits))
