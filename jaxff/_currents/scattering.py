"""Channels and their amplitude, as currents and 2 + J → 2 matrix elements need them."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.arithmetic import square_root
from jaxff._geometry.hermitian import embedded, outer
from jaxff._geometry.kinematics import expand, integer_powers, upper_root
from jaxff._runtime.types import Array, Number
from jaxff._scattering.amplitude import Amplitude, checked, leaders_of
from jaxff._scattering.blocks import Block, KParts
from jaxff._scattering.channels import Channels, Particles, channels_of
from jaxff._scattering.index import Index, amplitude_index, dressed
from jaxff._scattering.scattering import root_xi


class Legs(NamedTuple):
    """What a term without barrier factors is multiplied by on one side. The last axis meets that term.

    With M⁻¹ = K⁻¹ − iρ, a term that holds K⁻¹ hands it to its leg. So a singular K, or a wave that does not interact,
    needs no case of its own: M is then 0, and M K⁻¹ is 1.
    """

    dressed: Array  # M/q*^ℓ
    contact: Array  # dressed · K⁻¹
    bare: Array  # dressed · k⁻¹, for the part k of `Block.parts`


class Scattering(NamedTuple):
    channels: Channels
    amplitude: Amplitude

    @property
    def lmax(self) -> int:
        return self.amplitude.lmax

    @property
    def ls(self) -> set[int]:
        """The waves that interact in some channel."""
        return {wave.l for wave in self.amplitude.partial_waves}

    @property
    def r_index(self) -> Index:
        """That of R and of W_df."""
        return amplitude_index(self.channels, self.amplitude)

    @property
    def size(self) -> int:
        return self.r_index.size

    @property
    def leaders(self) -> np.ndarray:
        return leaders_of(self.amplitude, len(self.channels))

    def block_parts(self, block: Block, e: Number) -> KParts:
        """K⁻¹ = inverse + k⁻¹ over a block's waves, in the units of M and without barrier factors."""
        inverse, k = block.parts(self.channels, jnp.asarray(e))
        root = root_xi(block, self.channels)
        units = outer(root, root) / (8 * np.pi * e)
        return KParts(inverse * units, None if k is None else k / units)

    def are_free(self, *s: Number) -> jax.Array:
        """Whether each of the amplitude's waves has a row of K that is exactly 0, at these s and at one other."""
        # The other one keeps a K that merely passes through 0 from counting.
        energies = square_root(jnp.stack([*s, 1.2345 * self.channels[0].threshold ** 2 + 0 * s[0]]))

        def of_block(block: Block) -> jax.Array:
            if not block.form.by_k:
                return jnp.zeros(len(block.waves), bool)
            k = jax.vmap(partial(block.given, self.channels))(energies)  # (energies, waves, waves)
            return jnp.all(k == 0, axis=(0, 2))

        return jnp.concatenate([of_block(block) for block in self.amplitude.blocks])

    def by_k(self, l: int) -> bool:
        return any(_needs_k(block) for block in self.amplitude.blocks if block.ls[0] == l)

    def parts(self, l: int, s: Number) -> KParts:
        """The same for one l of spinless particles, at one s; matrices over the channels."""
        e = square_root(s)
        count = len(self.channels)
        total_inverse = total_k = jnp.zeros((count, count))
        for block in (block for block in self.amplitude.blocks if block.ls[0] == l):
            inverse, k = self.block_parts(block, e)
            places = np.eye(count)[[wave.channel for wave in block.waves]]
            if k is not None and _needs_k(block):
                total_k += places.T @ k @ places
            elif k is not None:
                inverse = inverse + 1 / k
            total_inverse += places.T @ inverse @ places
        return KParts(total_inverse, total_k)

    def momenta(self, e: Number, signs: Sequence[int]) -> jax.Array:
        """q* of each channel at one energy."""
        return jnp.stack([sign * upper_root(channel.q2(e)) for channel, sign in zip(self.channels, signs, strict=True)])

    def phase_space(self, e: Number, signs: Sequence[int]) -> jax.Array:
        """ρ of each channel at one energy."""
        return np.array([channel.xi for channel in self.channels]) * self.momenta(e, signs) / (8 * np.pi * e)

    def dressed(self, e: Number, signs: Sequence[int] | None = None) -> jax.Array:
        """`Legs.dressed` at any energies; shape e.shape + (size, size)."""
        return dressed(self.channels, self.amplitude, e, signs or (1,) * len(self.channels))

    def legs(self, e: Number, signs: Sequence[int]) -> Legs:
        """At one energy; each has shape (size, size)."""
        ls, channels = self.r_index.labels
        barrier = integer_powers(self.momenta(e, signs)[channels], ls)
        phase_space = self.phase_space(e, signs)[channels] * barrier**2
        first = self.dressed(e, signs)
        contact = bare = embedded(barrier) + 1j * first * expand(phase_space, 2)
        for block in (block for block in self.amplitude.blocks if block.form.by_k):
            bare -= first @ self.r_index.spread(block.waves, self.block_parts(block, e).inverse)
        return Legs(first, contact, bare)


def _needs_k(block: Block) -> bool:
    """A lone wave's K has an inverse, which stays finite on its poles."""
    return block.form.by_k and len(block.waves) > 1


def scattering_of(box: Particles, amplitude: Amplitude) -> Scattering:
    """Refuses the spins that 2 + J → 2 does not serve."""
    if higher := [spin for channel in channels_of(box) for spin in channel.spins if spin > 0.5]:
        raise ValueError(
            f"2 + J → 2 serves particles of spin 0 and ½, and one has spin {higher[0]:g}: levels, residues, poles, "
            "0 → 2 and 1 → 2 serve any"
        )
    return Scattering(checked(box, amplitude), amplitude)
