"""The kinematics of a 2 + J → 2 transition, and arrays (4,)*rank + (n, n) over its Lorentz indices and harmonics."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxff._geometry.kinematics import dot, expand, four_vector, on_shell_energy
from jaxff._runtime.types import AnyArray, Array

WDf = Callable[[jax.Array, jax.Array], Array]


class Pair(NamedTuple):
    """The total four-momenta (..., 4) of a transition, and their `Invariants` (...)."""

    p_f: Array
    p_i: Array
    s_f: Array
    s_i: Array
    Q2: Array


class Invariants(NamedTuple):
    """s_f = P_f², s_i = P_i² and Q² = −(P_f − P_i)²."""

    s_f: Array
    s_i: Array
    Q2: Array


def pair(p_f: Array, p_i: Array) -> Pair:
    return Pair(p_f, p_i, dot(p_f, p_f), dot(p_i, p_i), -dot(p_f - p_i, p_f - p_i))


def on_shell_pair(e_f: Array, space_f: Array, e_i: Array, space_i: Array) -> Pair:
    """The pair with the c.m. energies (...) and the three-momenta (..., 3). Its invariants need no four-vectors."""
    time_f = on_shell_energy(e_f, space_f)
    time_i = on_shell_energy(e_i, space_i)
    Q2 = ((space_f - space_i) ** 2).sum(axis=-1) - (time_f - time_i) ** 2
    return Pair(four_vector(time_f, space_f), four_vector(time_i, space_i), e_f**2, e_i**2, Q2)


def evaluated(w_df: WDf, pair: Pair, rank: int, size: int, name: str = "w_df") -> jax.Array:
    """A user's function at one pair of momenta. `name` is what an error calls it."""
    value = w_df(jnp.asarray(pair.p_f), jnp.asarray(pair.p_i))
    return checked_shape(jnp.asarray(value), 0, rank, size, name)


def checked_shape(value: AnyArray, axes: int, rank: int, size: int, name: str = "w_df") -> AnyArray:
    """The value, if it has the shape of W_df after its first `axes` axes, which run over pairs of momenta."""
    shape = (4,) * rank + (size, size)
    if value.shape[axes:] != shape:
        raise ValueError(
            f"{name} returns shape {value.shape[axes:]}, but rank {rank} with the amplitude's channels and waves needs "
            f"{shape}"
        )
    return value


def _beside(side: Array, axes: int, rank: int, middle: Array) -> Array:
    """A vector (`axes` = 1) or a matrix (2), with unit axes such that it broadcasts against `middle`."""
    with_lorentz_axes = side.reshape(side.shape[:-axes] + (1,) * rank + side.shape[-axes:])
    return expand(with_lorentz_axes, middle.ndim + axes - 2)


def sandwich(final: Array, middle: Array, initial: Array, rank: int) -> Array:
    """Σ_ab final[..., x, a] middle[..., 4, …, 4, a, b] initial[..., y, b]; shape (..., 4, …, 4, x, y)."""
    return _beside(final, 2, rank, middle) @ middle @ _beside(initial, 2, rank, middle).swapaxes(-1, -2)


def between(final: Array, middle: Array, initial: Array, rank: int) -> Array:
    """Σ_ab final[..., a] middle[..., 4, …, 4, a, b] initial[..., b]; shape (..., 4, …, 4).

    It is written as products and sums, which XLA fuses, unlike a matrix product.
    """
    applied = (middle * _beside(initial, 1, rank, middle)[..., None, :]).sum(axis=-1)
    return (_beside(final, 1, rank, middle) * applied).sum(axis=-1)


def by_blocks(blocks: list[jax.Array]) -> jax.Array:
    """A matrix that is diagonal in the channels, from one block (..., n, n) for each."""
    size = blocks[0].shape[-1]
    leading_axes = [(0, 0)] * (blocks[0].ndim - 1)
    rows = []
    for n, block in enumerate(blocks):
        before = n * size
        after = (len(blocks) - 1 - n) * size
        rows.append(jnp.pad(block, [*leading_axes, (before, after)]))
    return blocks[0] if len(blocks) == 1 else jnp.concatenate(rows, axis=-2)
