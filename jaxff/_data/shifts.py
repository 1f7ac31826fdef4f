"""The free levels from which measured shifts are counted.

A column may hold ΔE = E − E_free in place of an energy. A free level is a pair of momenta, p − n and n in units of
2π/L, so its energy can be rebuilt in every sample from that sample's L and masses. The user names the pair by its
squared momenta, or by its place among the free levels of the irrep.
"""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import NamedTuple

import numpy as np

from jaxff._data.columns import channel_of
from jaxff._data.labels import Level, parse_label
from jaxff._data.shape import Shape
from jaxff._finite_volume.box import Box, unpack_all
from jaxff._finite_volume.free import energies_of, free_momenta
from jaxff._finite_volume.lattice import ball
from jaxff._geometry.cubic import is_fermionic
from jaxff._geometry.frames import CUBE, LatticeFrame
from jaxff._geometry.kinematics import shifted_energy
from jaxff._scattering.channels import Channel
from jaxff._spectrum.free_levels import levels_of_channel

# A free level as a user names it: its number, or ([channel,] n₁², n₂²) with the squared momenta of the two particles.
Reference = int | Sequence[int | str]
_REACHES = (4, 16, 64)  # of (q*L/2π)², within which free levels are listed until there are enough


class FreeState(NamedTuple):
    """Two free particles in one channel."""

    channel: int
    n: np.ndarray  # (3,): the momentum of particle 2 in units of 2π/L; particle 1 has p − n


def _is_count(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and 0 <= int(value) < 1000


def _is_pair_of_momenta(reference: object) -> bool:
    """Whether it has the form ([channel,] n₁², n₂²)."""
    return isinstance(reference, list | tuple) and len(reference) in (2, 3) and all(map(_is_count, reference[-2:]))


def checked_references(
    shift_from: Mapping[str, Reference], present: Sequence[Level], shape: Shape
) -> dict[Level, Reference]:
    """`shift_from`, under the label that all orientations of a level share."""
    references = {}
    for name, reference in shift_from.items():
        level = parse_label(name.strip())
        if not isinstance(level, Level) or shape.same_level(level) not in map(shape.same_level, present):
            raise ValueError(f"shift_from has {name!r}, which is none of the levels {', '.join(map(str, present))}")
        if not (_is_pair_of_momenta(reference) or _is_count(reference)):
            raise ValueError(
                f"shift_from has {name} = {reference!r}: give the number of a free level, from 0, or the squared "
                "momenta of its two particles in units of 2π/L, such as [1, 0]"
            )
        references[shape.same_level(level)] = reference
    return references


def _states_below(
    top: float, irrep: str, frame: LatticeFrame, L: float, channels: Mapping[int, Channel]
) -> list[FreeState]:
    """The free states of an irrep up to E* = top, by rising energy. A level stands as often as the irrep lies in it."""
    energies = []
    states = []
    for number, channel in channels.items():
        threshold = float(channel.threshold)
        if threshold >= top:
            continue
        # The range starts just below threshold, so that it holds the level of two particles at rest.
        box = Box(L, channels=[channel], e_min=threshold * (1 - 1e-9), e_max=top, eta=frame.eta)
        of_channel = frame.of_channel(number)
        momenta = free_momenta(unpack_all(box)[0].designs[0], of_channel)
        of_momenta = energies_of(momenta, of_channel, L, float(channel.m1), float(channel.m2))
        # Each level stands as often as it holds the irrep, and takes a pair of momenta that has its energy.
        for e in np.repeat(*levels_of_channel(box, frame, number, irrep)):
            energies.append(e)
            states.append(FreeState(number, momenta[np.argmin(np.abs(of_momenta - e))]))
    return [states[k] for k in np.argsort(energies, kind="stable")]


def _numbered(level: Level, frame: LatticeFrame, number: int, L: float, channels: Sequence[Channel]) -> FreeState:
    """The free state of this number in a level's irrep, from 0, over all channels or in the one that it names."""
    named = channel_of(level.tower, [channel.name for channel in channels])
    counted = {}
    for n, channel in enumerate(channels):
        has_half_integer_spin = bool(sum(channel.spins) % 1)
        if named in (None, n) and has_half_integer_spin == is_fermionic(level.irrep):
            counted[n] = channel
    if not counted:
        raise ValueError(f"{level} has no free level, as the spins of the particles do not allow its irrep")
    lowest = min(counted.values(), key=lambda channel: float(channel.threshold))
    masses = float(lowest.m1), float(lowest.m2)
    for reach in _REACHES:
        top = shifted_energy(sum(masses), reach * (2 * np.pi / (L * min(frame.eta))) ** 2, *masses)
        states = _states_below(top, level.irrep, frame, L, counted)
        if number < len(states):
            return states[number]
    raise ValueError(
        f"{level} is counted from free level {number}, but its irrep has only {len(states)} below E* = {top:.6g}: "
        "name another (shift_from, --shift-from)"
    )


def _with_momenta(
    level: Level, frame: LatticeFrame, reference: Sequence[int | str], channels: Sequence[Channel]
) -> FreeState:
    """A free state with (d − n)² = n₁² and n² = n₂², for the reference ([channel,] n₁², n₂²)."""
    *channel_name, square_1, square_2 = reference
    tower = level.tower._replace(channel=str(channel_name[0])) if channel_name else level.tower
    number = channel_of(tower, [channel.name for channel in channels])
    if number is None and len(channels) > 1:
        raise ValueError(f"shift_from has {level} = {reference!r}: with several channels, name one before the momenta")
    if frame.eta != CUBE or not frame.of_channel(number or 0).is_periodic:
        raise ValueError(
            f"shift_from has {level} = {reference!r}, but squared momenta name a free level only in the periodic cube: "
            "give its number"
        )
    n = ball(frame.of_channel(number or 0), int(square_2) ** 0.5 + 0.5)
    has_squares = (np.sum((frame.p - n) ** 2, axis=1) == square_1) & (np.sum(n**2, axis=1) == square_2)
    if not has_squares.any():
        raise ValueError(f"shift_from has {level} = {reference!r}, but no two momenta of those squares add up to d")
    return FreeState(number or 0, n[np.argmax(has_squares)])  # All such pairs have one energy, so the first will do.


def free_energy_of(
    level: Level, reference: Reference, L: np.ndarray, channels: Sequence[Channel], masses: np.ndarray, shape: Shape
) -> np.ndarray:
    """The free E* (rows,) from which a level's shift is counted, for L (rows,) and masses (rows, channels, 2).

    The free state is chosen at the central values, in row 0. Every other row has the same momenta with its own L and
    masses, so a sample's shift is added to that sample's free level.
    """
    frame = shape.frame(level.d)
    if isinstance(reference, Sequence):
        state = _with_momenta(level, frame, reference, channels)
    else:
        central = [
            channel.replace(m1=m1, m2=m2) for channel, (m1, m2) in zip(channels, masses[0].tolist(), strict=True)
        ]
        state = _numbered(level, frame, reference, float(L[0]), central)
    m1, m2 = masses[:, state.channel].T
    return energies_of(state.n[None], frame, L, m1, m2)
