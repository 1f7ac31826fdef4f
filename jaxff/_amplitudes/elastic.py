"""One channel without spin, as currents and matrix elements need it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._amplitudes.amplitude import Amplitude, at_each, checked
from jaxff._amplitudes.blocks import Block
from jaxff._amplitudes.channels import Channel, Channels, Particles, only_channel
from jaxff._amplitudes.scattering import momenta, reduced_t
from jaxff._geometry.harmonics import waves
from jaxff._geometry.kinematics import upper_root
from jaxff._types import Number


class Legs(NamedTuple):
    """What a term without barrier factors is multiplied by on one side; each has the harmonics as its last axis.

    A wave that does not interact needs no case of its own. It is the limit K̃ → 0, where M is 0 and M K⁻¹ is 1.
    """

    dressed: jax.Array  # M/q*^ℓ
    contact: jax.Array  # the same, but with M K⁻¹ = 1 + iρM in the S wave, for a term that holds that wave's K⁻¹


def _over_barrier(block: Block, channels: Channels, e: jax.Array, sign: int) -> jax.Array:
    q = momenta(block, channels, e, (sign,))
    return 8 * np.pi * e / channels[0].xi * q[0] ** block.waves[0].l * reduced_t(block, channels, e, q)[0, 0]


def _inverse_k(block: Block, channels: Channels, e: jax.Array) -> jax.Array:
    inverse, k = block.parts(channels, e)
    return (inverse if k is None else inverse + 1 / k)[0, 0] / (8 * np.pi * e)


class Elastic(NamedTuple):
    channel: Channel
    blocks: dict[int, Block]  # of the waves l that interact

    @property
    def lmax(self) -> int:
        return max(self.blocks)

    def inverse_k(self, l: int, s: Number) -> jax.Array:
        """q*^(2l+1) cot δ/(8πE*)."""
        return at_each(_inverse_k, self.blocks[l], (self.channel,), jnp.sqrt(s))

    def legs(self, e: Number, sheet: int = 1) -> Legs:
        e, sign = jnp.asarray(e), 3 - 2 * sheet
        by_wave = {l: at_each(_over_barrier, block, (self.channel,), e, sign) for l, block in self.blocks.items()}
        dressed = jnp.stack([by_wave.get(l, 0 * e) for l in range(self.lmax + 1)], axis=-1)
        phase_space = self.channel.xi * sign * upper_root(self.channel.q2(e)) / (8 * np.pi * e)
        contact = dressed.at[..., 0].set(1 + 1j * phase_space * dressed[..., 0])
        return Legs(dressed[..., waves(self.lmax)], contact[..., waves(self.lmax)])


def elastic(box: Particles, amplitude: Amplitude) -> Elastic:
    """Refuses spin and several channels."""
    channel = only_channel(box)
    checked(box, amplitude)
    return Elastic(channel, {block.waves[0].l: block for block in amplitude.blocks})
