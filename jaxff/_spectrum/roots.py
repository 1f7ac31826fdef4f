"""Roots of the quantization condition, found by counting.

With H = diag(q*^(2ℓ+1) cot δ_ℓ) − B, the number of negative eigenvalues of H changes only at a level, at a pole
of B or at a pole of a wave. Adding the known jumps at the poles leaves a count that steps by one at each level
and nowhere else. A bracket with different counts at its ends therefore holds a level, however close to a pole.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._checks import poison
from jaxff._spectrum.channel import Poles, balanced, bordered, eigh, embedded

_EPS = np.finfo(float).eps


class Condition(NamedTuple):
    """One quantization condition for each of a list of energies."""

    terms: Callable[[jax.Array], tuple[jax.Array, jax.Array]]  # the waves (energies, n), and B (energies, n, n)
    wave_poles: Callable[[jax.Array], Any]
    poles: Poles  # with a leading axis of the length of the list, or of 1

    def jumps(self, e: jax.Array) -> jax.Array:
        return jnp.sum(self.poles.rank * (self.poles.e < e[:, None]), axis=1) + self.wave_poles(e)

    def levels_below(self, e: jax.Array) -> jax.Array:
        """The number of levels below e, up to a constant; NaN where H is not finite."""
        values = eigh(balanced(*self.terms(e))[0])[0]
        return (jnp.sum(values < 0, axis=1) + self.jumps(e)) * poison(jnp.all(jnp.isfinite(values), axis=1))


class _Search(NamedTuple):
    e: jax.Array
    low: jax.Array
    high: jax.Array
    vector: jax.Array
    done: jax.Array
    intercept: jax.Array  # with `slope`, the tangent to B at the last energy tried
    slope: jax.Array
    steps: Any


def _iterate(
    condition: Condition, start: jax.Array, low: Any, high: Any, index: jax.Array, rising: Any, last_step: float
) -> _Search:
    def advance(state: _Search) -> _Search:
        e = condition.poles.off_poles(state.e, state.low, state.high)
        (diagonal, b), (diagonal_slope, b_slope) = jax.jvp(condition.terms, (e,), (jnp.ones_like(e),))
        matrix, scale = balanced(diagonal, b)
        values, vectors = eigh(matrix)
        jumps = condition.jumps(e)
        past = (jnp.sum(values < 0, axis=1) + jumps >= index) == rising
        low, high = jnp.where(past, state.low, e), jnp.where(past, e, state.high)

        # Newton's step for the eigenvalue that has to cross, with the nearest pole of B divided out.
        branch = (index - jumps - 1).astype(int)
        chosen = np.arange(values.shape[1])[None] == jnp.clip(branch, 0, values.shape[1] - 1)[:, None]
        value, vector = jnp.sum(values * chosen, axis=1), jnp.sum(vectors * chosen[:, None], axis=2)
        slope = jnp.einsum("pa,pab,pb->p", vector * scale, embedded(diagonal_slope) - b_slope, vector * scale)
        step = -value / (slope + value / (e - condition.poles.nearest(e, condition.poles.rank > 0)[0]))
        usable = (branch >= 0) & (branch < values.shape[1]) & (e + step >= low) & (e + step <= high)
        close = (jnp.abs(value) < 100 * last_step) & (jnp.abs(step) < last_step * e) | (jnp.abs(step) < 2 * _EPS * e)
        pole, guard = condition.poles.nearest(e)
        cornered = (high - low < 4 * _EPS * e) | ((low >= pole - 1.01 * guard) & (high <= pole + 1.01 * guard))
        done = ((usable & close) | cornered) & jnp.isfinite(value)
        newton = usable & (done | (state.steps < 8) | (state.steps % 2 == 0))  # bisection bounds the effort
        new = (
            jnp.where(newton, e + step, (low + high) / 2),
            low,
            high,
            vector,
            done,
            b - e[:, None, None] * b_slope,
            b_slope,
        )
        kept = (
            jnp.where(state.done.reshape((-1,) + (1,) * (a.ndim - 1)), a, b) for a, b in zip(state, new, strict=False)
        )
        return _Search(*kept, state.steps + 1)  # type: ignore[call-arg]

    vector, b = (jnp.zeros(term.shape) for term in jax.eval_shape(condition.terms, start))
    first = _Search(start, low + 0 * start, high + 0 * start, vector, jnp.zeros(start.shape, bool), b, b, 0)
    return jax.lax.while_loop(
        lambda state: ~jnp.all(state.done | jnp.isnan(index)) & (state.steps < 130), advance, first
    )


def solve(
    build: Callable[[Any], Condition],
    parameters: Any,
    start: Any,
    low: Any,
    high: Any,
    index: Any,
    rising: Any,
    *,
    exact: bool = True,
) -> jax.Array:
    """The energies in [low, high] at which the count of `build(parameters)` steps between index − 1 and index.

    They are differentiable in the parameters, implicitly and to any order, and NaN where the search fails.
    Without `exact`, B is replaced by its tangent: quicker, and right for first derivatives in the waves alone.
    """
    frozen = build(jax.lax.stop_gradient(parameters))
    found = _iterate(frozen, *jax.lax.stop_gradient((start, low, high, index)), rising, 1e-9 if exact else 1e-7)
    offset, terms = frozen.poles.off_poles(found.e) - found.e, build(parameters).terms

    def residual(e: jax.Array) -> jax.Array:
        diagonal, b = terms(e + offset)
        b = b if exact else found.intercept + (e + offset)[:, None, None] * found.slope
        return bordered(balanced(diagonal, b)[0], found.vector)[1]

    root = jax.lax.custom_root(residual, found.e, lambda _, e: e, lambda slope, y: y / slope(jnp.ones_like(y)))
    return root * poison(found.done)
