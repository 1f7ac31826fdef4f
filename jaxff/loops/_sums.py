"""Many quadratures on the same nodes, in one pass."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero

from jaxff._batching import KEPT
from jaxff._geometry.kinematics import expand


def summed(integrands: Callable[..., list[jax.Array]]) -> Callable[..., jax.Array]:
    """A function that sums each of `integrands(*arguments)` over its first axis, and stacks the sums.

    Each point's integrands may depend only on that point's arguments, and analytically on complex ones. One loop
    serves them all, about three times as fast as a sum for each. Their derivatives join the same loop, so that
    reverse mode stores nothing for each node.
    """

    @jax.custom_jvp
    def sums(*arguments: Any) -> jax.Array:
        terms = jnp.broadcast_arrays(*integrands(*arguments))
        zeros = [jnp.zeros((), term.dtype) for term in terms]
        return jnp.stack(jax.lax.reduce(terms, zeros, lambda a, b: [x + y for x, y in zip(a, b, strict=True)], (0,)))

    def derivative(arguments: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        moving = [n for n, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

        def extended(*x: Any) -> list[jax.Array]:
            terms = integrands(*x)
            for n in moving:
                terms += jax.jvp(lambda y, n=n: integrands(*x[:n], y, *x[n + 1 :]), (x[n],), (jnp.ones_like(x[n]),))[1]
            return terms

        both = summed(extended)(*arguments)
        if jnp.iscomplexobj(both):  # only real arrays can be marked
            both = jax.lax.complex(checkpoint_name(both.real, KEPT), checkpoint_name(both.imag, KEPT))
        value, *slopes = jnp.split(both, len(moving) + 1)
        change = (slope * expand(jnp.asarray(tangents[n]), slope.ndim) for n, slope in zip(moving, slopes, strict=True))
        return value, sum(change, jnp.zeros_like(value))

    sums.defjvp(derivative, symbolic_zeros=True)
    return sums
