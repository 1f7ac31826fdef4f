"""The kinematics of a 2 + J → 2 transition, and arrays (4,)*rank + (n, n) over its Lorentz indices and harmonics."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxff._geometry.kinematics import dot, expand
from jaxff._runtime.types import Array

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


def checked_shape(value: jax.Array, axes: int, rank: int, size: int, name: str = "w_df") -> jax.Array:
    """`axes` of them run over pairs."""
    if value.shape[axes:] != (shape := (4,) * rank + (size, size)):
        raise ValueError(
            f"{name} returns shape {value.shape[axes:]}, but rank {rank} with the amplitude's channels and waves needs "
            f"{shape}"
        )
    return value


def sandwich(final: jax.Array, middle: Array, initial: jax.Array, rank: int) -> jax.Array:
    """Σ final[..., x, a] middle[..., 4, …, 4, a, b] initial[..., y, b]."""
    final, initial = (
        expand(x.reshape(x.shape[:-2] + (1,) * rank + x.shape[-2:]), middle.ndim) for x in (final, initial)
    )
    return final @ middle @ initial.swapaxes(-1, -2)


def between(final: jax.Array, middle: Array, initial: jax.Array, rank: int) -> jax.Array:
    """The same for vectors (..., n); shape (..., 4, …, 4)."""
    return sandwich(final[..., None, :], middle, initial[..., None, :], rank)[..., 0, 0]


def by_blocks(blocks: list[jax.Array]) -> jax.Array:
    """A matrix that is diagonal in the channel, from one (..., n, n) for each."""
    size, leading = blocks[0].shape[-1], [(0, 0)] * (blocks[0].ndim - 1)
    rows = [jnp.pad(block, [*leading, (n * size, (len(blocks) - 1 - n) * size)]) for n, block in enumerate(blocks)]
    return blocks[0] if len(blocks) == 1 else jnp.concatenate(rows, axis=-2)
