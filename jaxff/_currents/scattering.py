"""Channels and their amplitude, as currents and 2 + J → 2 matrix elements need them.

    M⁻¹ = K⁻¹ − iρ,      ρ = ξ q*/(8πE*),      ξ = ½ for identical particles, and else 1

A, 𝒢 and G are all kept without their barrier factors q*^(−ℓ), which diverge at threshold. The `Legs` carry those
instead: M vanishes there as q*^(2ℓ), so each leg is finite.
"""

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
from jaxff._scattering.amplitude import Amplitude, checked, first_coupled_channels
from jaxff._scattering.blocks import Block, KParts
from jaxff._scattering.channels import Channels, Particles, channels_of
from jaxff._scattering.index import Index, amplitude_index, dressed
from jaxff._scattering.scattering import root_xi

_GENERIC_S = 1.2345  # an s in units of the squared threshold, at which no model is likely to have a zero of K


class Legs(NamedTuple):
    """What a term without barrier factors is multiplied by on one side. The last axis meets that term.

    A conserved A has terms that hold K⁻¹. Such a term hands its K⁻¹ to its leg, where M K⁻¹ = 1 + iMρ. So a singular K,
    or a wave that does not interact, needs no case of its own: M is then 0, and M K⁻¹ is 1.
    """

    dressed: Array  # M/q*^ℓ
    contact: Array  # dressed · K⁻¹
    bare: Array  # dressed · k⁻¹, where K⁻¹ = inverse + k⁻¹ as in `Block.parts`


class Scattering(NamedTuple):
    """An amplitude, together with the particles that it scatters."""

    channels: Channels
    amplitude: Amplitude

    @property
    def lmax(self) -> int:
        return self.amplitude.lmax

    @property
    def ls(self) -> set[int]:
        """The orbital angular momenta that interact in some channel."""
        return {wave.l for wave in self.amplitude.partial_waves}

    @property
    def r_index(self) -> Index:
        """The index over channels, waves and projections that the residue R and W_df are matrices in."""
        return amplitude_index(self.channels, self.amplitude)

    @property
    def size(self) -> int:
        """The length of the index of R, which shapes also call n."""
        return self.r_index.size

    @property
    def leaders(self) -> np.ndarray:
        return first_coupled_channels(self.amplitude, len(self.channels))

    def block_parts(self, block: Block, e: Number) -> KParts:
        """K⁻¹ = inverse + k⁻¹ over a block's waves, in the units of M and without barrier factors."""
        inverse, k = block.parts(self.channels, jnp.asarray(e))
        root = root_xi(block, self.channels)
        units = outer(root, root) / (8 * np.pi * e)  # K⁻¹ = √ξ K̃⁻¹ √ξ/(8πE*)
        return KParts(inverse * units, None if k is None else k / units)

    def are_free(self, *s: Number) -> jax.Array:
        """Whether each of the amplitude's waves has a row of K that is exactly 0; shape (waves,).

        K is looked at in these s and in a generic one, so that a K which merely passes through 0 does not count.
        """
        generic = _GENERIC_S * self.channels[0].threshold ** 2 + 0 * s[0]
        energies = square_root(jnp.stack([*s, generic]))

        def of_block(block: Block) -> jax.Array:
            if not block.form.by_k:
                return jnp.zeros(len(block.waves), bool)
            k = jax.vmap(partial(block.given, self.channels))(energies)  # (energies, waves, waves)
            return jnp.all(k == 0, axis=(0, 2))

        return jnp.concatenate([of_block(block) for block in self.amplitude.blocks])

    def _blocks_of(self, l: int) -> list[Block]:
        """Without spin, all waves of a block have one l."""
        return [block for block in self.amplitude.blocks if block.ls[0] == l]

    def by_k(self, l: int) -> bool:
        """Whether `parts` keeps a matrix k for this l."""
        return any(map(_needs_k, self._blocks_of(l)))

    def parts(self, l: int, s: Number) -> KParts:
        """K⁻¹ = inverse + k⁻¹ of spinless particles in one l and at one s; both have shape (channels, channels)."""
        e = square_root(s)
        count = len(self.channels)
        total_inverse = total_k = jnp.zeros((count, count))
        for block in self._blocks_of(l):
            inverse, k = self.block_parts(block, e)
            to_channels = np.eye(count)[[wave.channel for wave in block.waves]]  # (waves, channels)
            if k is not None and _needs_k(block):
                total_k += to_channels.T @ k @ to_channels
            elif k is not None:
                inverse = inverse + 1 / k
            total_inverse += to_channels.T @ inverse @ to_channels
        return KParts(total_inverse, total_k)

    def momenta(self, e: Number, signs: Sequence[int]) -> jax.Array:
        """q* of each channel at one energy, on the sheet where Im q* has these signs."""
        return jnp.stack([sign * upper_root(channel.q2(e)) for channel, sign in zip(self.channels, signs, strict=True)])

    def phase_space(self, e: Number, signs: Sequence[int]) -> jax.Array:
        """ρ of each channel at one energy."""
        xi = np.array([channel.xi for channel in self.channels])
        return self.momenta(e, signs) * xi / (8 * np.pi * e)

    def dressed(self, e: Number, signs: Sequence[int] | None = None) -> jax.Array:
        """`Legs.dressed` at any energies, by default on the physical sheet; shape e.shape + (size, size)."""
        return dressed(self.channels, self.amplitude, e, signs or (1,) * len(self.channels))

    def legs(self, e: Number, signs: Sequence[int]) -> Legs:
        """The three legs at one energy; each has shape (size, size).

        Without its barrier factors K⁻¹ is q*^ℓ K⁻¹ q*^ℓ. So M K⁻¹ = 1 + iMρ gives

            contact = q*^ℓ + i · dressed · ρ q*^(2ℓ),      bare = contact − dressed · inverse
        """
        ls, channels = self.r_index.labels
        barrier = integer_powers(self.momenta(e, signs)[channels], ls)
        phase_space = self.phase_space(e, signs)[channels] * barrier**2
        dressed_leg = self.dressed(e, signs)
        contact = embedded(barrier) + 1j * dressed_leg * expand(phase_space, 2)
        bare = contact
        for block in self.amplitude.blocks:
            if block.form.by_k:
                bare = bare - dressed_leg @ self.r_index.spread(block.waves, self.block_parts(block, e).inverse)
        return Legs(dressed_leg, contact, bare)


def _needs_k(block: Block) -> bool:
    """Whether a block's k must be kept as it is. That of a lone wave has an inverse, which is finite on its poles."""
    return block.form.by_k and len(block.waves) > 1


def scattering_of(box: Particles, amplitude: Amplitude) -> Scattering:
    """The `Scattering` of a user's arguments. Spins that 2 + J → 2 does not serve are refused."""
    if higher := [spin for channel in channels_of(box) for spin in channel.spins if spin > 0.5]:
        raise ValueError(
            f"2 + J → 2 serves particles of spin 0 and ½, and one has spin {higher[0]:g}: levels, residues, poles, "
            "0 → 2 and 1 → 2 serve any"
        )
    return Scattering(checked(box, amplitude), amplitude)
