"""The kinematics of a 2 + J → 2 transition, and arrays (4,)*rank + (n, n) over its Lorentz indices and harmonics."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxff._geometry.kinematics import dot, expand
from jaxff._types import Array

WDf = Callable[[jax.Array, jax.Array], Array]


class Pair(NamedTuple):
    """The total four-momenta of a transition, and their invariants."""

    p_f: jax.Array
    p_i: jax.Array
    s_f: jax.Array
    s_i: jax.Array
    Q2: jax.Array


def pair(p_f: jax.Array, p_i: jax.Array) -> Pair:
    return Pair(p_f, p_i, dot(p_f, p_f), dot(p_i, p_i), -dot(p_f - p_i, p_f - p_i))


def each(function: Callable[[Pair], jax.Array], pairs: Pair) -> jax.Array:
    """Apply a function of one pair to an array of them."""
    for _ in range(jnp.ndim(pairs.Q2)):
        function = jax.vmap(function)
    return function(pairs)


def evaluated(w_df: WDf, pair: Pair, rank: int, size: int, name: str = "w_df") -> jax.Array:
    value, shape = jnp.asarray(w_df(pair.p_f, pair.p_i)), (4,) * rank + (size, size)
    if value.shape != shape:
        raise ValueError(
            f"{name} returns shape {value.shape}, but rank {rank} with the amplitude's channels and waves needs {shape}"
        )
    return value


def sandwich(final: jax.Array, middle: jax.Array, initial: jax.Array, rank: int) -> jax.Array:
    """Σ final[..., x, a] middle[..., 4, …, 4, a, b] initial[..., y, b]."""
    final, initial = (
        expand(x.reshape(x.shape[:-2] + (1,) * rank + x.shape[-2:]), middle.ndim) for x in (final, initial)
    )
    return final @ middle @ initial.swapaxes(-1, -2)


def between(final: jax.Array, middle: jax.Array, initial: jax.Array, rank: int) -> jax.Array:
    """The same for vectors (..., n); shape (..., 4, …, 4)."""
    return sandwich(final[..., None, :], middle, initial[..., None, :], rank)[..., 0, 0]


def by_blocks(blocks: list[jax.Array]) -> jax.Array:
    """A matrix that is diagonal in the channel, from one (..., n, n) for each."""
    size, leading = blocks[0].shape[-1], [(0, 0)] * (blocks[0].ndim - 1)
    rows = [jnp.pad(block, [*leading, (n * size, (len(blocks) - 1 - n) * size)]) for n, block in enumerate(blocks)]
    return blocks[0] if len(blocks) == 1 else jnp.concatenate(rows, axis=-2)
