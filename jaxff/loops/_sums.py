"""The quadratures of all tensor coefficients in one pass over the nodes.

The coefficients share most of their integrands. As one reduction with many results, XLA evaluates all of them in a
single loop, and stores little for each node. That *fused* form is quick to run, but slow to compile and to
differentiate. So the caller also gives a *compact* form of the same sums, and `summed` takes for each order of
derivative the form that suits it. This file holds no physics.

XLA may leave a reduction with many results without vector instructions. So the callers mark the roots, logarithms and
exponentials of their integrands as `computed_once`. Those then get vectorised loops of their own.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero

from jaxff._geometry.kinematics import expand
from jaxff._runtime.types import KEPT, Array, Number, mixes_types
from jaxff.loops._structures import Structure, with_complements

_HIGHEST_RANK = 4  # Above it, one loop over all coefficients takes too long to compile.
_FEW_POINTS = 32  # For no more points than this, a fused loop for the derivatives is not worth its compilation.

Result = TypeVar("Result")
Arguments = Sequence[Number]
Nodes = Sequence[Array]  # the nodes of a rule and their weights, which may be traced
Tangents = Sequence[jax.Array | SymbolicZero]


def _moving(tangents: Tangents) -> list[int]:
    """The places of the arguments in which a derivative is being taken."""
    return [n for n, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]


def _of_some(function: Callable[..., Result], x: Arguments, chosen: list[int]) -> Callable[..., Result]:
    """`function` of the `chosen` arguments alone, with all others held at x."""

    def restricted(*values: Number) -> Result:
        replacements = dict(zip(chosen, values, strict=True))
        return function(*(replacements.get(n, fixed) for n, fixed in enumerate(x)))

    return restricted


def _plain_jvp(function: Callable[..., jax.Array], x: Arguments, tangents: Tangents) -> tuple[jax.Array, jax.Array]:
    """The value and the change of `function` by JAX's own rules, for tangents of which some are symbolic zeros."""
    moving = _moving(tangents)
    return jax.jvp(_of_some(function, x, moving), [x[n] for n in moving], [tangents[n] for n in moving])


def _sum_each(terms: list[jax.Array]) -> jax.Array:
    """Sum each of the terms over its first axis, all in one reduction; shape (terms, ...)."""
    zeros = [jnp.zeros((), term.dtype) for term in terms]
    sums = jax.lax.reduce(list(jnp.broadcast_arrays(*terms)), zeros, lambda a, b: list(map(jnp.add, a, b)), (0,))
    return jnp.stack(sums)


def summed(
    integrands: Callable[..., list[jax.Array]],
    compact: Callable[..., jax.Array],
    rule: Nodes,
    arguments: Sequence[Number],
    rows: tuple[Structure, ...],
) -> jax.Array:
    """compact(rule, *arguments), of shape (rows, points), but about three times as fast.

    integrands(rule, *arguments) gives the weighted `_structures.integrands`: one array (nodes, points) for each row.
    Each point's result may depend only on that point's arguments. First derivatives join the same loop, so that
    reverse mode stores nothing for each node. Higher ones, and those of a few points, are left to `compact`, whose
    graph stays small.
    """
    if max(row.final for row in rows) > _HIGHEST_RANK:
        return compact(rule, *arguments)
    are_few = max(map(jnp.size, arguments)) <= _FEW_POINTS

    # The rule may be traced, so it passes through the rules for derivatives as two more arguments, which never move.
    def terms_at(*x: Number) -> list[jax.Array]:
        return integrands(x[:2], *x[2:])

    def compact_at(*x: Number) -> jax.Array:
        return compact(x[:2], *x[2:])

    def fused(moving: list[int], *x: Number) -> jax.Array:
        """The value, then its derivative in each of the `moving` arguments; shape (1 + moving, rows, points)."""
        if moving:  # One linearisation serves all directions. XLA would not merge the values of several.
            terms, slope = jax.linearize(_of_some(terms_at, x, moving), *(x[n] for n in moving))
            for direction in moving:
                terms += slope(*(jnp.full_like(x[n], n == direction) for n in moving))
        else:
            terms = terms_at(*x)
        value_and_slopes = jnp.split(_sum_each(terms), len(moving) + 1)
        return jnp.stack([with_complements(sums, rows) for sums in value_and_slopes])

    def unfused(moving: list[int], *x: Number) -> jax.Array:
        """The result of `fused`, from the compact form."""

        def along(direction: jax.Array) -> tuple[jax.Array, jax.Array]:
            tangents = [step * jnp.ones_like(x[n]) for step, n in zip(direction, moving, strict=True)]
            return jax.jvp(_of_some(compact_at, x, moving), [x[n] for n in moving], tangents)

        value, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(moving)))
        return jnp.concatenate([value[None], slopes])

    @mixes_types
    def second_derivative(moving: list[int], x: Arguments, tangents: Tangents) -> tuple[jax.Array, jax.Array]:
        """The rule by which fused(moving, …) is differentiated."""
        return _plain_jvp(partial(unfused, moving), x, tangents)

    @mixes_types
    def first_derivative(x: Arguments, tangents: Tangents) -> tuple[jax.Array, jax.Array]:
        """The rule by which the result is differentiated: its change is Σ_n slope_n · tangent_n."""
        if are_few:
            return _plain_jvp(compact_at, x, tangents)
        moving = _moving(tangents)
        with_slopes = jax.custom_jvp(lambda *x: fused(moving, *x))
        with_slopes.defjvp(lambda x, tangents: second_derivative(moving, x, tangents), symbolic_zeros=True)
        stacked = with_slopes(*x)
        # Reverse mode over chunks keeps what is marked, and does not work it out again. Only real arrays can be marked.
        if jnp.iscomplexobj(stacked):
            stacked = jax.lax.complex(checkpoint_name(stacked.real, KEPT), checkpoint_name(stacked.imag, KEPT))
        value, *slopes = stacked
        terms = (slope * expand(jnp.asarray(tangents[n]), slope.ndim) for n, slope in zip(moving, slopes, strict=True))
        return value, sum(terms, jnp.zeros_like(value))

    value = jax.custom_jvp(lambda *x: fused([], *x)[0])
    value.defjvp(first_derivative, symbolic_zeros=True)
    return value(*rule, *arguments)
