"""The levels of particles that do not interact.

The free states of one energy carry a representation of the little group. An irrep Λ occurs in it

    Σ_g χ_Λ(g)* χ(g) / |group|

times. Only the states that g maps onto themselves add to the trace χ(g), so it is a sum over the momenta.
"""

from typing import NamedTuple

import numpy as np

from jaxff._finite_volume.box import Box, frame_in, unpack_all
from jaxff._finite_volume.design import check_twists
from jaxff._finite_volume.free import free_energies, free_momenta
from jaxff._geometry.frames import Frame, LatticeFrame
from jaxff._geometry.little_groups import irrep_name, little_group, representation
from jaxff._geometry.spin import wigner
from jaxff._runtime.checks import integer, refuse_traced
from jaxff._runtime.types import mixes_types
from jaxff._scattering.channels import Channel
from jaxff._spectrum.tables import check_irrep

_SAME_MOMENTUM = 1e-9  # This is far above rounding, and far below the distance between lattice momenta.


class FreeLevels(NamedTuple):
    e: np.ndarray
    multiplicity: np.ndarray


def _characters(channel: Channel, frame: LatticeFrame, group: np.ndarray, n: np.ndarray) -> np.ndarray:
    """What each momentum n of particle 2, with its spins, adds to the trace of each element; shape (group, momenta)."""
    spin_1, spin_2 = (np.array([wigner(g, spin) for g in group]) for spin in channel.spins)  # (group, m, m)
    parity = np.where(np.linalg.det(group) < 0, channel.parity, 1)
    images = n @ group.swapaxes(1, 2)  # (group, momenta, 3)

    # A momentum that g leaves alone adds tr D₁ · tr D₂, with the intrinsic parity if g is a reflection.
    is_fixed = np.linalg.norm(images - n, axis=2) < _SAME_MOMENTUM
    direct = is_fixed * (np.einsum("gaa,gbb->g", spin_1, spin_2) * parity)[:, None]
    if not channel.identical:
        return direct

    # Identical particles are projected by (1 ± exchange)/2. The second term is tr(D₁ D₂), where g swaps the momenta.
    statistics = -1 if channel.spins[0] % 1 else 1
    is_swapped = np.linalg.norm(images - (frame.p - n), axis=2) < _SAME_MOMENTUM
    exchange = is_swapped * np.einsum("gab,gba->g", spin_1, spin_2)[:, None]
    return (direct + statistics * exchange) / 2


def levels_of_channel(alone: Box, frame: LatticeFrame, number: int, irrep: str | None) -> FreeLevels:
    """The free levels of one channel, also those that do not hold the irrep. `alone` is the box of that channel.

    `frame` has the twists of all channels, since the irrep is one of the group that keeps them all.
    """
    (design,), (channel,) = unpack_all(alone)[0].designs, alone.channels
    own_frame = frame.of_channel(number)
    check_twists(design, own_frame)
    if irrep is None:  # The trivial group counts every state.
        group = np.eye(3, dtype=int)[None]
        characters = np.ones(1)
    else:
        group = little_group(frame)
        characters = np.trace(representation(frame, irrep), axis1=1, axis2=2)

    e, level = free_energies(design, own_frame, float(alone.L), float(channel.m1), float(channel.m2))
    is_in_range = level >= 0  # `level` is the place of each momentum's energy in e.
    momenta = free_momenta(design, own_frame)[is_in_range]
    shares = characters.conj() @ _characters(channel, frame, group, momenta) / len(group)
    return FreeLevels(e, np.rint(np.bincount(level[is_in_range], shares.real, len(e))).astype(int))


@mixes_types
def free_levels(box: Box, d: Frame, irrep: str | None = None, *, channel: int | None = None) -> FreeLevels:
    """The c.m. energies of free particles in the box's range; not for jit.

    Args:
        box: A `Box`.
        d: The total momentum, such as "001" or (0, 0, 1), or a `Twisted`.
        irrep: Its name. None counts all states, spins included.
        channel: Only those of the channel with this number; by default those of all.

    Returns:
        The energies `e`, and the `multiplicity` of the irrep at each.

    Example::

        >>> print(*jaxff.free_levels(box, "000", "T1u"))
        [2.8959 3.5739] [1 1]
    """
    volume, boxes = unpack_all(box)
    refuse_traced(
        boxes, "the number of free levels is not known for a traced box: call free_levels outside jit and grad"
    )
    frame = frame_in(box, d)
    if irrep is not None:
        irrep = irrep_name(frame, irrep)
        check_irrep(volume, frame, irrep)
    numbers = range(len(boxes)) if channel is None else [integer("channel", channel, 0, len(boxes) - 1)]
    energies, multiplicities = zip(*(levels_of_channel(box.channel(n), frame, n, irrep) for n in numbers), strict=True)

    # Energies of different channels that agree to rounding are one level.
    order = np.argsort(np.concatenate(energies))
    ascending = np.concatenate(energies)[order]
    is_new = np.diff(ascending, prepend=0) > 1e-13 * ascending
    multiplicity = np.bincount(np.cumsum(is_new) - 1, np.concatenate(multiplicities)[order]).astype(int)
    occurs = multiplicity > 0
    return FreeLevels(ascending[is_new][occurs], multiplicity[occurs])
