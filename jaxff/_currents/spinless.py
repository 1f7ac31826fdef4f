"""Channels without spin, as currents and 2 + J → 2 matrix elements need them."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.arithmetic import square_root
from jaxff._geometry.harmonics import waves
from jaxff._geometry.hermitian import embedded, outer
from jaxff._geometry.kinematics import expand, integer_powers, upper_root
from jaxff._runtime.types import Number
from jaxff._scattering.amplitude import Amplitude, checked
from jaxff._scattering.blocks import Block, KParts
from jaxff._scattering.channels import Channels, Particles, channels_of
from jaxff._scattering.index import dressed
from jaxff._scattering.scattering import root_xi


class Legs(NamedTuple):
    """What a term without barrier factors is multiplied by on one side. The last axis meets that term.

    With M⁻¹ = K⁻¹ − iρ, a term that holds K⁻¹ hands it to its leg. So a singular K, or a wave that does not interact,
    needs no case of its own: M is then 0, and M K⁻¹ is 1.
    """

    dressed: jax.Array  # M/q*^ℓ
    contact: jax.Array  # dressed · K⁻¹
    bare: jax.Array  # dressed · k⁻¹, for the part k of `Spinless.parts`


class Spinless(NamedTuple):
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
    def size(self) -> int:
        """Of the index channel·(lmax + 1)² + l² + l + m."""
        return len(self.channels) * (self.lmax + 1) ** 2

    @property
    def leaders(self) -> np.ndarray:
        """For each channel, the first of those that it is coupled to, directly or not."""
        leaders = np.arange(len(self.channels))
        for block in self.amplitude.blocks:
            joined = leaders[[wave.channel for wave in block.waves]]
            leaders[np.isin(leaders, joined)] = joined.min()
        return leaders

    def by_k(self, l: int) -> bool:
        return any(_needs_k(block) for block in self.amplitude.blocks if block.ls[0] == l)

    def parts(self, l: int, s: Number) -> KParts:
        """K⁻¹ = inverse + k⁻¹ of one wave at one s, without barrier factors; matrices over the channels."""
        e = square_root(s)
        count = len(self.channels)
        total_inverse = total_k = jnp.zeros((count, count))
        for block in (block for block in self.amplitude.blocks if block.ls[0] == l):
            inverse, k = block.parts(self.channels, e)
            root = root_xi(block, self.channels)
            places = np.eye(count)[[wave.channel for wave in block.waves]]
            units = outer(root, root) / (8 * np.pi * e)
            if k is not None and _needs_k(block):
                total_k += places.T @ (k / units) @ places
            elif k is not None:
                inverse = inverse + 1 / k
            total_inverse += places.T @ (inverse * units) @ places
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
        harmonics = len(waves(self.lmax))
        ls = np.tile(waves(self.lmax), len(self.channels))
        barrier = integer_powers(jnp.repeat(self.momenta(e, signs), harmonics), ls)
        phase_space = jnp.repeat(self.phase_space(e, signs), harmonics) * barrier**2
        first = self.dressed(e, signs)
        contact = bare = embedded(barrier) + 1j * first * expand(phase_space, 2)
        for l in filter(self.by_k, self.ls):
            bare -= first @ jnp.kron(self.parts(l, e**2).inverse, np.diag(waves(self.lmax) == l))
        return Legs(first, contact, bare)


def _needs_k(block: Block) -> bool:
    """A lone wave's K has an inverse, which stays finite on its poles."""
    return block.form.by_k and len(block.waves) > 1


def spinless(box: Particles, amplitude: Amplitude) -> Spinless:
    """Refuses spin."""
    if spins := [channel.spins for channel in channels_of(box) if any(channel.spins)]:
        raise ValueError(
            f"2 + J → 2 does not serve spin yet, and the particles have spins {spins[0]}: levels, residues, poles, "
            "0 → 2 and 1 → 2 do"
        )
    return Spinless(checked(box, amplitude), amplitude)
