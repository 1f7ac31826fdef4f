"""From the K matrix of a block to its t, M and S, at one energy. All are matrices over the block's waves.

    t = (E*/2) q*^l (K̃⁻¹ − i q*^(2l+1))⁻¹ q*^l,        M = 16π ξ^(−½) t ξ^(−½),        S = 1 + 2i √ρ t √ρ

with ρ = 2q*/E*. A sheet is chosen by the sign of Im q* in each channel, which is + on the physical sheet.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.hermitian import embedded, outer
from jaxff._geometry.kinematics import integer_powers, upper_root
from jaxff._geometry.lapack import solve
from jaxff._runtime.checks import integer, poison, sign
from jaxff._scattering.blocks import Block
from jaxff._scattering.branches import continuous
from jaxff._scattering.channels import Channels


def channel_numbers(block: Block) -> list[int]:
    """The block's channels, in the order of the box."""
    return sorted({wave.channel for wave in block.waves})


def per_wave(block: Block) -> np.ndarray:
    """For each wave, its place in `channel_numbers`."""
    return np.searchsorted(channel_numbers(block), [wave.channel for wave in block.waves])


def sheet_signs(block: Block, sheet: int | None, signs: Sequence[int] | None) -> tuple[int, ...]:
    """The sign of Im q* in each of the block's channels. Sheet 2 names a sheet only if there is one channel."""
    count = len(channel_numbers(block))
    if signs is not None and sheet is None:
        if np.shape(signs) != (count,):
            raise ValueError(f"signs = {signs!r}: give the sign of Im q* in each of the block's {count} channels")
        return tuple(sign("signs", value) for value in signs)
    if signs is not None or sheet is None:
        raise ValueError("give one of sheet and signs")
    if integer("sheet", sheet, 1, 2) == 2 and count > 1:
        raise ValueError(f"sheet = 2 is ambiguous with {count} channels: give signs=, that of Im q* in each")
    return (1 if sheet == 1 else -1,) * count


def momenta(block: Block, channels: Channels, e: jax.Array, signs: Sequence[int]) -> jax.Array:
    """q* of each wave. A real energy stands for e + iε."""
    return upper_root(block.q2(channels, e)) * np.array(signs)[per_wave(block)]


class MatrixFraction(NamedTuple):
    """(K̃⁻¹ − i q*^(2l+1))⁻¹ = denominator⁻¹ · numerator, which needs no inverse of K̃."""

    denominator: jax.Array
    numerator: jax.Array


def fraction(block: Block, channels: Channels, e: jax.Array, q: jax.Array) -> MatrixFraction:
    """With K̃⁻¹ − i q*^(2l+1) = rest + k⁻¹, the inverse is (1 + k rest)⁻¹ k; or rest⁻¹ if the block has no k."""
    inverse, k = block.parts(channels, e)
    rest = inverse - 1j * embedded(q * integer_powers(q * q, block.ls))
    one = jnp.eye(len(q), dtype=complex)
    return MatrixFraction(rest, one) if k is None else MatrixFraction(one + k @ rest, k + 0j)


def reduced_t(block: Block, channels: Channels, e: jax.Array, q: jax.Array) -> jax.Array:
    """(K̃⁻¹ − i q*^(2l+1))⁻¹, which is finite at threshold."""
    denominator, numerator = fraction(block, channels, e, q)
    return numerator / denominator if len(q) == 1 else solve(denominator, numerator)


def root_xi(block: Block, channels: Channels) -> np.ndarray:
    """√ξ of each wave."""
    return np.sqrt([channels[wave.channel].xi for wave in block.waves])


def m_factors(block: Block, channels: Channels, e: jax.Array, q: jax.Array) -> jax.Array:
    """What multiplies each entry of `reduced_t` in M = 8πE* ξ^(−½) q*^l (K̃⁻¹ − i q*^(2l+1))⁻¹ q*^l ξ^(−½)."""
    legs = integer_powers(q, block.ls) / root_xi(block, channels)
    return 8 * np.pi * e * outer(legs, legs)


def t_matrix(block: Block, channels: Channels, e: jax.Array, signs: Sequence[int]) -> jax.Array:
    """t on the sheet with these signs of Im q*."""
    q = momenta(block, channels, e, signs)
    barrier = integer_powers(q, block.ls)
    return e / 2 * outer(barrier, barrier) * reduced_t(block, channels, e, q)


def s_matrix(block: Block, channels: Channels, e: jax.Array) -> jax.Array:
    """S at a real energy. A closed wave has √ρ = 0, and so S = 1."""
    q2 = block.q2(channels, e)
    # The inner `where` keeps the root of a negative number out of the derivatives.
    root = jnp.where(q2 > 0, jnp.where(q2 > 0, q2, 1.0) ** 0.25, 0.0) * jnp.sqrt(2 / e)  # √ρ
    physical = (1,) * len(channel_numbers(block))
    return jnp.eye(len(q2)) + 2j * outer(root, root) * t_matrix(block, channels, e, physical)


def phase(sine: jax.Array, cosine: jax.Array) -> jax.Array:
    """The angle in [0, π) whose tangent is sine/cosine. In a refit it is the one nearest to the central fit's."""
    angle = jnp.arctan2(sine, cosine)
    angle = angle + np.pi * (angle < 0)
    return continuous(angle - np.pi * (angle >= np.pi), np.pi)


def phase_shift(block: Block, channels: Channels, e: jax.Array, index: int) -> jax.Array:
    """δ of one wave; NaN below its threshold."""
    q2 = block.q2(channels, e)[index]
    if len(block.waves) == 1 and not block.form.by_k:  # this form has the right limit at threshold
        return phase(jnp.sqrt(q2) * q2 ** block.waves[0].l, block.parts(channels, e).inverse[0, 0])
    half = jnp.sqrt(s_matrix(block, channels, e)[index, index])  # S = η e^(2iδ), so this is ±√η e^(iδ).
    return phase(half.imag, half.real) * poison(q2 >= 0)
