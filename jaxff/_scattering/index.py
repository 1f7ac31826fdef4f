"""The index of R, of W_df and of production amplitudes, over channels, waves and their m."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxff._geometry import harmonics
from jaxff._geometry.hermitian import outer
from jaxff._geometry.kinematics import integer_powers
from jaxff._geometry.spin import multiplicity
from jaxff._runtime.arrays import xp
from jaxff._runtime.types import Array, Number
from jaxff._scattering.amplitude import Amplitude, at_each
from jaxff._scattering.blocks import Block
from jaxff._scattering.channels import Channels, Species, Wave
from jaxff._scattering.scattering import channel_numbers, momenta, reduced_t, root_xi


class Index(NamedTuple):
    """Without spin it is channel·(lmax + 1)² + l² + l + m. With spin it runs over the waves, and m = −j … j in each."""

    starts: dict[Wave, int]
    size: int
    has_spin: bool
    labels: np.ndarray  # (2, size): the l and the channel of each entry

    def places(self, waves: Sequence[Wave]) -> np.ndarray:
        """1 where each m of each of these waves of one j stands; shape (waves, m, size)."""
        return np.array([np.eye(multiplicity(wave.j), self.size, self.starts[wave]) for wave in waves])

    def spread(self, waves: Sequence[Wave], matrix: Array) -> jax.Array:
        """From a matrix (..., waves, waves) over those, which is the same for every m, to (..., size, size)."""
        places = self.places(waves)
        return xp.tensordot(matrix, np.einsum("amx,bmy->abxy", places, places), 2)


def wave_index(waves: Sequence[Wave]) -> Index:
    """The one with spin, whether there is any or not."""
    sizes = [multiplicity(wave.j) for wave in waves]
    *starts, size = np.cumsum([0, *sizes]).tolist()
    labels = np.repeat([(wave.l, wave.channel) for wave in waves], sizes, axis=0).T
    return Index(dict(zip(waves, starts, strict=True)), size, True, labels)


def index_of(species: Sequence[Species], waves: Sequence[Wave]) -> Index:
    if any(any(own.spins) for own in species):
        return wave_index(waves)
    ls = harmonics.waves(max(wave.l for wave in waves))
    labels = np.array([np.tile(ls, len(species)), np.repeat(np.arange(len(species)), len(ls))])
    return Index({wave: wave.channel * len(ls) + wave.l**2 for wave in waves}, labels.shape[1], False, labels)


def amplitude_index(channels: Channels, amplitude: Amplitude) -> Index:
    return index_of([channel.species for channel in channels], amplitude.partial_waves)


def _reduced_m(
    block: Block, channels: Channels, e: jax.Array, signs: tuple[int, ...], keeps_barrier: bool
) -> jax.Array:
    q = momenta(block, channels, e, signs)
    root = root_xi(block, channels)
    barrier = integer_powers(q, block.ls * keeps_barrier)
    return 8 * np.pi * e * outer(barrier / root, 1 / root) * reduced_t(block, channels, e, q)


def _over_index(
    channels: Channels, amplitude: Amplitude, e: Number, signs: Sequence[int], keeps_barrier: bool
) -> jax.Array:
    index = amplitude_index(channels, amplitude)
    parts = []
    for block in amplitude.blocks:
        own = tuple(signs[n] for n in channel_numbers(block))
        matrix = at_each(_reduced_m, block, channels, e, own, keeps_barrier, on_host=True)
        parts.append(index.spread(block.waves, matrix))
    return sum(parts[1:], parts[0])


def dressed(channels: Channels, amplitude: Amplitude, e: Number, signs: Sequence[int]) -> jax.Array:
    """M q*^(−l), which is finite at threshold; shape e.shape + (size, size). `signs` has an entry for each channel."""
    return _over_index(channels, amplitude, e, signs, True)


def over_barriers(channels: Channels, amplitude: Amplitude, e: Number) -> jax.Array:
    """q*^(−l) M q*^(−l) on the physical sheet."""
    return _over_index(channels, amplitude, e, (1,) * len(channels), False)
