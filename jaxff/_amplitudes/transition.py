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


def evaluated(w_df: WDf, pair: Pair, rank: int, lmax: int, name: str = "w_df") -> jax.Array:
    value, shape = jnp.asarray(w_df(pair.p_f, pair.p_i)), (4,) * rank + ((lmax + 1) ** 2,) * 2
    if value.shape != shape:
        raise ValueError(
            f"{name} returns shape {value.shape}, but rank {rank} with waves up to l = {lmax} needs {shape}"
        )
    return value


def sandwich(final: jax.Array, middle: jax.Array, initial: jax.Array, rank: int) -> jax.Array:
    """Multiply rows and columns of (..., 4, …, 4, n, n) by vectors (..., n)."""
    final, initial = (x.reshape(x.shape[:-1] + (1,) * rank + x.shape[-1:]) for x in (final, initial))
    return expand(final[..., None], middle.ndim) * middle * expand(initial[..., None, :], middle.ndim)
