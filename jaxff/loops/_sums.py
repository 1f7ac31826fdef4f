"""The quadratures of all tensor coefficients in one pass over the nodes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero

from jaxff._geometry.kinematics import expand
from jaxff._runtime.batching import KEPT
from jaxff._runtime.types import Number, mixes_types
from jaxff.loops._structures import Structure, with_complements

_HIGHEST_RANK = 4  # above it, one loop over all coefficients takes too long to compile
_FEW_POINTS = 32  # So does the loop with the derivatives in it, if there are no more points than this.

Result = TypeVar("Result")
Arguments = Sequence[Number]
Tangents = Sequence[jax.Array | SymbolicZero]


def _moving(tangents: Tangents) -> list[int]:
    return [n for n, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]


def _of_some(function: Callable[..., Result], x: Arguments, chosen: list[int]) -> Callable[..., Result]:
    """`function` with all but the chosen arguments held at x."""
    return lambda *y: function(*(y[chosen.index(n)] if n in chosen else value for n, value in enumerate(x)))


def summed(
    integrands: Callable[..., list[jax.Array]],
    compact: Callable[..., jax.Array],
    arguments: Sequence[Number],
    rows: tuple[Structure, ...],
) -> jax.Array:
    """compact(*arguments), about three times as fast, from `integrands(*arguments)` at each node.

    Each point's result may depend only on that point's arguments. First derivatives join the same loop, so that
    reverse mode stores nothing for each node. Higher ones, and those of a few points, are left to `compact`, whose
    graph stays small.
    """
    if max(row.final for row in rows) > _HIGHEST_RANK:
        return compact(*arguments)

    def fused(moving: list[int], *x: Number) -> jax.Array:
        """The value, then its derivative in each of the `moving` arguments."""
        if moving:  # one linearisation serves all: XLA would not merge the values of several
            terms, slope = jax.linearize(_of_some(integrands, x, moving), *(x[n] for n in moving))
        else:
            terms = integrands(*x)
        for along in moving:
            terms += slope(*(jnp.full_like(x[n], n == along) for n in moving))
        zeros = [jnp.zeros((), term.dtype) for term in terms]
        sums = jax.lax.reduce(list(jnp.broadcast_arrays(*terms)), zeros, lambda a, b: list(map(jnp.add, a, b)), (0,))
        return jnp.stack([with_complements(part, rows) for part in jnp.split(jnp.stack(sums), len(moving) + 1)])

    def unfused(moving: list[int], *x: Number) -> jax.Array:
        def along(direction: jax.Array) -> tuple[jax.Array, jax.Array]:
            tangents = [step * jnp.ones_like(x[n]) for step, n in zip(direction, moving, strict=True)]
            return jax.jvp(_of_some(compact, x, moving), [x[n] for n in moving], tangents)

        value, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(moving)))
        return jnp.concatenate([value[None], slopes])

    @mixes_types
    def second_derivative(first: list[int], x: Arguments, tangents: Tangents) -> tuple[jax.Array, jax.Array]:
        moving = _moving(tangents)
        return jax.jvp(
            _of_some(partial(unfused, first), x, moving), [x[n] for n in moving], [tangents[n] for n in moving]
        )

    @mixes_types
    def first_derivative(x: Arguments, tangents: Tangents) -> tuple[jax.Array, jax.Array]:
        moving = _moving(tangents)
        if max(map(jnp.size, x)) <= _FEW_POINTS:
            return jax.jvp(_of_some(compact, x, moving), [x[n] for n in moving], [tangents[n] for n in moving])
        with_slopes = jax.custom_jvp(lambda *x: fused(moving, *x))
        with_slopes.defjvp(lambda x, tangents: second_derivative(moving, x, tangents), symbolic_zeros=True)
        both = with_slopes(*x)
        if jnp.iscomplexobj(both):  # only real arrays can be marked
            both = jax.lax.complex(checkpoint_name(both.real, KEPT), checkpoint_name(both.imag, KEPT))
        value, *slopes = both
        change = (slope * expand(jnp.asarray(tangents[n]), slope.ndim) for n, slope in zip(moving, slopes, strict=True))
        return value, sum(change, jnp.zeros_like(value))

    value = jax.custom_jvp(lambda *x: fused([], *x)[0])
    value.defjvp(first_derivative, symbolic_zeros=True)
    return value(*arguments)
