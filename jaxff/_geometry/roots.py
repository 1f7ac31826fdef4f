"""The roots of an analytic function, by Newton's method from a fixed set of starts.

Compiled code needs arrays of a fixed size. So there is one entry for each start, and a flag says whether that entry
holds a root that no earlier start has reached.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._runtime.types import Number

_MOST_STEPS = 40

# All of these are fractions of |s|.
_CONVERGED = 1e-9  # A search has found a root if its last step was smaller than this.
_NEARLY_CONVERGED = 1e-5  # After so small a step, one that is not finite means that s is exactly on the root.
_RESOLUTION = 1e-7  # Two roots within this distance are one, and a root this near to the axis is real.
_BESIDE = 1e-11  # The last steps start this far from the root.

Analytic = Callable[[jax.Array], jax.Array]  # of one s, and real on some part of the real axis


class ComplexRoots(NamedTuple):
    """The roots of a real analytic function, one of each conjugate pair. Each array has the shape (starts,)."""

    s: jax.Array
    is_real: jax.Array
    is_found: jax.Array

    def polynomial(self, s: Number) -> jax.Array:
        """The polynomial that vanishes on the roots and their conjugates, and is 1 at s = 0."""
        factors = (1 - s / self.s) * jnp.where(self.is_real, 1, 1 - s / self.s.conj())
        return jnp.prod(jnp.where(self.is_found, factors, 1))


def _newton_step(function: Analytic, s: jax.Array) -> jax.Array:
    value, slope = jax.jvp(jax.vmap(function), (s,), (jnp.ones_like(s),))
    return -value / slope


def roots(function: Analytic, starts: jax.Array, is_wanted: Analytic, harmless: jax.Array) -> ComplexRoots:
    """The distinct roots that Newton's method reaches, and that `is_wanted` accepts.

    Entries without a root are set to the point `harmless`. The function has to be regular there, so that those entries
    put no NaN into a derivative.
    """

    def advance(_: int, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        s, last_size = state
        step = jax.lax.stop_gradient(_newton_step(function, s))
        step = jnp.where(jnp.isfinite(step), step, jnp.where(last_size < _NEARLY_CONVERGED, 0.0, jnp.nan))
        size = jnp.abs(step / s)
        return s + step / jnp.maximum(1.0, 2 * size), size  # No step is longer than |s|/2.

    initial_state = jax.lax.stop_gradient(starts), jnp.ones(len(starts))
    s, last_size = jax.lax.fori_loop(0, _MOST_STEPS, advance, initial_state)

    # Of each conjugate pair, keep the root above the axis.
    s = jax.lax.complex(s.real, jnp.abs(s.imag))
    is_real = s.imag < _RESOLUTION * jnp.abs(s)
    s = jnp.where(is_real, s.real + 0j, s)
    is_found = (last_size < _CONVERGED) & is_wanted(s)

    # A root that several starts have reached counts only for the first of them.
    is_same = (jnp.abs(s[:, None] - s[None]) < _RESOLUTION * jnp.abs(s)[None]) & is_found[None]
    is_earlier = np.tri(len(s), k=-1, dtype=bool)
    is_found &= ~jnp.any(is_same & is_earlier, axis=1)

    # Two more steps, this time with derivatives, give those of the roots up to the third order. Each starts just beside
    # the root, as the function may be the inverse of one that has a pole there.
    def polish(_: int, s: jax.Array) -> jax.Array:
        beside = s * (1 + _BESIDE)
        return jnp.where(is_found, beside + _newton_step(function, beside), s)

    s = jnp.where(is_found, s, jax.lax.stop_gradient(harmless))
    return ComplexRoots(jax.lax.fori_loop(0, 2, polish, s), is_real, is_found)
