"""The roots of an analytic function from a fixed set of starts, in arrays of a fixed size."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._runtime.types import Number

_MOST_STEPS = 40

Analytic = Callable[[jax.Array], jax.Array]  # of one s, and real on some part of the real axis


class Roots(NamedTuple):
    """Those of a real analytic function, one of each conjugate pair. Arrays (starts,)."""

    s: jax.Array
    is_real: jax.Array
    is_found: jax.Array

    def polynomial(self, s: Number) -> jax.Array:
        """It vanishes on the roots and their conjugates, and is 1 at s = 0."""
        factors = (1 - s / self.s) * jnp.where(self.is_real, 1, 1 - s / self.s.conj())
        return jnp.prod(jnp.where(self.is_found, factors, 1))


def _newton_step(function: Analytic, s: jax.Array) -> jax.Array:
    value, slope = jax.jvp(jax.vmap(function), (s,), (jnp.ones_like(s),))
    return -value / slope


def roots(function: Analytic, starts: jax.Array, is_wanted: Analytic, harmless: jax.Array) -> Roots:
    """The distinct roots that Newton's method reaches. At the point `harmless` the function has to be regular."""

    def advance(_: int, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        s = state[0]
        step = jax.lax.stop_gradient(_newton_step(function, s))
        step = jnp.where(jnp.isfinite(step), step, jnp.where(state[1] < 1e-5, 0.0, jnp.nan))  # exactly on the root
        size = jnp.abs(step / s)
        return s + step / jnp.maximum(1.0, 2 * size), size

    first = jax.lax.stop_gradient(starts), jnp.ones(len(starts))
    s, last_step = jax.lax.fori_loop(0, _MOST_STEPS, advance, first)
    s = jax.lax.complex(s.real, jnp.abs(s.imag))
    is_real = s.imag < 1e-7 * jnp.abs(s)
    s = jnp.where(is_real, s.real + 0j, s)
    is_found = (last_step < 1e-9) & is_wanted(s)
    is_same = (jnp.abs(s[:, None] - s[None]) < 1e-7 * jnp.abs(s)[None]) & is_found[None]
    is_found &= ~jnp.any(is_same & np.tri(len(s), k=-1, dtype=bool), axis=1)

    # Two more steps, this time with derivatives, give those of the roots up to the third order. Each starts just beside
    # the root, as the function may be the inverse of one that has a pole there.
    def polish(_: int, s: jax.Array) -> jax.Array:
        beside = s * (1 + 1e-11)
        return jnp.where(is_found, beside + _newton_step(function, beside), s)

    s = jnp.where(is_found, s, jax.lax.stop_gradient(harmless))
    return Roots(jax.lax.fori_loop(0, 2, polish, s), is_real, is_found)
