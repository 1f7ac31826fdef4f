"""Roots of the quantization condition. A bracket with different counts at its ends holds one, however near a pole."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxff._checks import poison
from jaxff._geometry.hermitian import eigenvector, eigh, entry, expectation
from jaxff._spectrum.condition import Condition, Jumps, balanced, levels_below
from jaxff._types import Array

_EPS = np.finfo(float).eps
_MAX_STEPS = 150


class Wanted(NamedTuple):
    """Levels to look for; each array has one entry for each."""

    count: Array  # of `levels_below`: it steps between count − 1 and count. NaN stands for no level.
    rising: Array  # False for a root of negative norm, at which the count falls
    low: Array
    high: Array
    start: Array


class _Search(NamedTuple):
    e: jax.Array
    low: jax.Array
    high: jax.Array
    reach: jax.Array  # the longest step. It grows from a small one, so that the search stays near its start.
    branch: jax.Array  # which eigenvalue of H has to cross 0
    is_open: jax.Array
    found: jax.Array


def _advance(
    condition: Condition, jumps: Jumps, wanted: Wanted, last_step: float, state: _Search, turn: jax.Array
) -> _Search:
    near = jumps.free.nearest(state.e)
    e = near.cleared(state.e, state.low, state.high)
    matrix, slope, scale = jax.jvp(condition.matrix, (e,), (jnp.ones_like(e),), has_aux=True)
    matrix = balanced(matrix, scale)
    values, vectors = eigh(matrix)
    known = jumps.below(condition.interaction, e)
    count = levels_below(matrix, values, known)
    is_past = (count >= wanted.count) == wanted.rising
    low, high = jnp.where(is_past, state.low, e), jnp.where(is_past, e, state.high)

    # Newton's step for the eigenvalue that has to cross, with the nearest pole of B divided out.
    needed = wanted.count - known - 1
    branch = jnp.clip(needed, 0, values.shape[1] - 1).astype(int)
    value, vector = entry(values, branch), entry(vectors, branch) * scale
    pole = jumps.free.nearest(e, jumps.free.rank > 0).e
    step = -value / (expectation(slope, vector) + value / (e - pole))
    is_inside = (branch == needed) & (e + step >= low) & (e + step <= high)

    is_close = (jnp.abs(value) < 100 * last_step) & (jnp.abs(step) < last_step * e) | (jnp.abs(step) < 2 * _EPS * e)
    on_pole = (low >= near.e - 1.01 * near.guard) & (high <= near.e + 1.01 * near.guard)
    is_finite = jnp.isfinite(count)
    found = ((is_inside & is_close) | on_pole | (high - low < 4 * _EPS * e)) & is_finite
    by_newton = is_inside & (found | (turn < 8) | (turn % 2 == 0))  # bisection bounds the effort
    target = jnp.clip(jnp.where(by_newton, e + step, (low + high) / 2), e - state.reach, e + state.reach)
    new = _Search(target, low, high, 2 * state.reach, branch, is_finite & ~found, found)
    return jax.tree.map(lambda new, old: jnp.where(state.is_open, new, old), new, state)


@jax.custom_jvp
def _implicit(condition: Condition, e: jax.Array, offset: jax.Array, branch: jax.Array) -> jax.Array:
    """The roots e as functions of the condition. H is looked at in e + offset, which is clear of the poles."""
    return e


def _implicit_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    """With the null vector v of H, de = −v†(dH)v / v†(∂H/∂e)v."""
    condition, _, offset, branch = primals
    e = _implicit(*primals)
    matrix, slope, scale = jax.jvp(condition.matrix, (e + offset,), (jnp.ones_like(e),), has_aux=True)
    vector = eigenvector(balanced(matrix, scale), branch) * scale

    leaves, structure = jax.tree.flatten(condition)
    moving = {n: t for n, t in enumerate(jax.tree.leaves(tangents[0])) if not isinstance(t, SymbolicZero)}

    def matrix_at(moved: dict[int, jax.Array]) -> jax.Array:
        return structure.unflatten([moved.get(n, leaf) for n, leaf in enumerate(leaves)]).matrix(e + offset)[0]

    change = jax.jvp(matrix_at, ({n: leaves[n] for n in moving},), (moving,))[1]
    return e, -expectation(change, vector) / expectation(slope, vector)


_implicit.defjvp(_implicit_jvp, symbolic_zeros=True)


def solve(
    condition: Condition, jumps: Jumps, wanted: Wanted, *, reach: float = 1.0, last_step: float = 1e-9
) -> jax.Array:
    """The wanted levels, or NaN. They are differentiable in the condition, implicitly and to any order.

    The first step covers at most the fraction `reach` of a bracket. The last is below `last_step` times e, which
    leaves an error of about its square.
    """
    frozen, jumps, wanted = jax.lax.stop_gradient((condition, jumps, wanted))
    first = _Search(
        e=jnp.asarray(wanted.start),
        low=jnp.asarray(wanted.low),
        high=jnp.asarray(wanted.high),
        reach=jnp.asarray(reach * (wanted.high - wanted.low)),
        branch=jnp.zeros(wanted.count.shape, int),
        is_open=jnp.isfinite(wanted.count),
        found=jnp.zeros(wanted.count.shape, bool),
    )
    last, _ = jax.lax.while_loop(
        lambda carry: jnp.any(carry[0].is_open) & (carry[1] < _MAX_STEPS),
        lambda carry: (_advance(frozen, jumps, wanted, last_step, *carry), carry[1] + 1),
        (first, jnp.int64(0)),
    )
    offset = jumps.free.nearest(last.e).cleared(last.e) - last.e
    return _implicit(condition, last.e, offset, last.branch) * poison(last.found)
