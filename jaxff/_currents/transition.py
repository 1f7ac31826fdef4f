"""The kinematics of a 2 + J → 2 transition, and arrays (4,)*rank + (n, n) over its Lorentz indices and harmonics."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxff._geometry.kinematics import dot, expand
from jaxff._runtime.types import AnyArray, Array

WDf = Callable[[jax.Array, jax.Array], Array]


class Pair(NamedTuple):
    """The total four-momenta of a transition, and their invariants."""

    p_f: Array
    p_i: Array
    s_f: Array
    s_i: Array
    Q2: Array


class Invariants(NamedTuple):
    s_f: Array
    s_i: Array
    Q2: Array


def pair(p_f: Array, p_i: Array) -> Pair:
    return Pair(p_f, p_i, dot(p_f, p_f), dot(p_i, p_i), -dot(p_f - p_i, p_f - p_i))


def evaluated(w_df: WDf, pair: Pair, rank: int, size: int, name: str = "w_df") -> jax.Array:
    return checked_shape(jnp.asarray(w_df(jnp.asarray(pair.p_f), jnp.asarray(pair.p_i))), 0, rank, size, name)


def checked_shape(value: AnyArray, axes: int, rank: int, size: int, name: str = "w_df") -> AnyArray:
    """`axes` of them run over pairs."""
    if value.shape[axes:] != (shape := (4,) * rank + (size, size)):
        raise ValueError(
            f"{name} returns shape {value.shape[axes:]}, but rank {rank} with the amplitude's channels and waves needs "
            f"{shape}"
        )
    return value


def _beside(side: Array, axes: int, rank: int, middle: Array) -> Array:
    """With room for the Lorentz indices of `middle`, before the last few `axes`."""
    return expand(side.reshape(side.shape[:-axes] + (1,) * rank + side.shape[-axes:]), middle.ndim + axes - 2)


def sandwich(final: Array, middle: Array, initial: Array, rank: int) -> Array:
    """Σ final[..., x, a] middle[..., 4, …, 4, a, b] initial[..., y, b]."""
    return _beside(final, 2, rank, middle) @ middle @ _beside(initial, 2, rank, middle).swapaxes(-1, -2)


def between(final: Array, middle: Array, initial: Array, rank: int) -> Array:
    """The same for vectors (..., n); shape (..., 4, …, 4). XLA fuses these sums, unlike a matrix product."""
    applied = (middle * _beside(initial, 1, rank, middle)[..., None, :]).sum(axis=-1)
    return (_beside(final, 1, rank, middle) * applied).sum(axis=-1)


def by_blocks(blocks: list[jax.Array]) -> jax.Array:
    """A matrix that is diagonal in the channel, from one (..., n, n) for each."""
    size = blocks[0].shape[-1]
    leading = [(0, 0)] * (blocks[0].ndim - 1)
    rows = [jnp.pad(block, [*leading, (n * size, (len(blocks) - 1 - n) * size)]) for n, block in enumerate(blocks)]
    return blocks[0] if len(blocks) == 1 else jnp.concatenate(rows, axis=-2)
