"""The index of R, of W_df and of production amplitudes, over channels, waves and their m."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxff._geometry import harmonics
from jaxff._geometry.kinematics import integer_powers
from jaxff._geometry.spin import multiplicity
from jaxff._runtime.types import Array, Number
from jaxff._scattering.amplitude import Amplitude, at_each
from jaxff._scattering.blocks import Block
from jaxff._scattering.channels import Channels, Species, Wave
from jaxff._scattering.scattering import channel_numbers, momenta, reduced_t, root_xi


class Index(NamedTuple):
    """Where each wave and each m stands in the index.

    Without spin the place is channel·(lmax + 1)² + l² + l + m. With spin the index runs over the listed waves, and over
    m = −j … j in each.
    """

    starts: dict[Wave, int]  # the place of each wave's lowest m
    size: int
    has_spin: bool
    labels: np.ndarray  # (2, size): the l and the channel of each entry

    def places(self, waves: Sequence[Wave]) -> np.ndarray:
        """1 where each m of each of these waves of one j stands; shape (waves, m, size)."""
        return np.array([np.eye(multiplicity(wave.j), self.size, self.starts[wave]) for wave in waves])

    def spread(self, waves: Sequence[Wave], matrix: Array) -> jax.Array:
        """Spread a matrix (..., waves, waves) over the index, as (..., size, size). It is the same for every m."""
        places = self.places(waves)
        # The sum over both waves is written as a matrix product, which serves NumPy's arrays and JAX's alike.
        spread_out = np.einsum("amx,bmy->abxy", places, places)
        pairs = len(places) ** 2
        flat = matrix.reshape(*matrix.shape[:-2], pairs) @ spread_out.reshape(pairs, -1)
        return flat.reshape(matrix.shape[:-2] + spread_out.shape[2:])


def wave_index(waves: Sequence[Wave]) -> Index:
    """The index that runs over these waves and their m. It is the index with spin, whether there is any or not."""
    sizes = [multiplicity(wave.j) for wave in waves]
    *starts, size = np.cumsum([0, *sizes]).tolist()
    labels = np.repeat([(wave.l, wave.channel) for wave in waves], sizes, axis=0).T
    return Index(dict(zip(waves, starts, strict=True)), size, True, labels)


def index_of(species: Sequence[Species], waves: Sequence[Wave]) -> Index:
    """The index for these waves of these particles."""
    if any(any(particles.spins) for particles in species):
        return wave_index(waves)
    ls = harmonics.waves(max(wave.l for wave in waves))  # the l of each of one channel's (lmax + 1)² entries
    l_of_entry = np.tile(ls, len(species))
    channel_of_entry = np.repeat(np.arange(len(species)), len(ls))
    starts = {wave: wave.channel * len(ls) + wave.l**2 for wave in waves}
    return Index(starts, size=len(l_of_entry), has_spin=False, labels=np.array([l_of_entry, channel_of_entry]))


def amplitude_index(channels: Channels, amplitude: Amplitude) -> Index:
    return index_of([channel.species for channel in channels], amplitude.partial_waves)


def _reduced_m(
    block: Block, channels: Channels, e: jax.Array, signs: tuple[int, ...], keeps_barrier: bool
) -> jax.Array:
    """q*^(−l) M q*^(−l) over a block's waves, or with `keeps_barrier` M q*^(−l)."""
    q = momenta(block, channels, e, signs)
    root = root_xi(block, channels)
    barrier = integer_powers(q, block.ls * keeps_barrier)
    return 8 * np.pi * e * (barrier / root)[:, None] / root[None] * reduced_t(block, channels, e, q)


def _over_index(
    channels: Channels, amplitude: Amplitude, e: Number, signs: Sequence[int], keeps_barrier: bool
) -> jax.Array:
    """`_reduced_m` of all blocks, in the index; shape e.shape + (size, size)."""
    index = amplitude_index(channels, amplitude)
    of_blocks = []
    for block in amplitude.blocks:
        block_signs = tuple(signs[n] for n in channel_numbers(block))
        matrix = at_each(_reduced_m, block, channels, e, block_signs, keeps_barrier, on_host=True)
        of_blocks.append(index.spread(block.waves, matrix))
    return sum(of_blocks[1:], of_blocks[0])


def dressed(channels: Channels, amplitude: Amplitude, e: Number, signs: Sequence[int]) -> jax.Array:
    """M q*^(−l), which is finite at threshold; shape e.shape + (size, size). `signs` has an entry for each channel."""
    return _over_index(channels, amplitude, e, signs, keeps_barrier=True)


def over_barriers(channels: Channels, amplitude: Amplitude, e: Number) -> jax.Array:
    """q*^(−l) M q*^(−l) on the physical sheet."""
    return _over_index(channels, amplitude, e, (1,) * len(channels), keeps_barrier=False)
