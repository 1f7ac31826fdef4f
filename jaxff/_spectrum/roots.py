"""Roots of the quantization condition. A bracket with different counts at its ends holds one, however near a pole."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxff._geometry.hermitian import eigenvector, eigh, entry, expectation, product
from jaxff._runtime.checks import poison
from jaxff._runtime.promotion import mixes_types
from jaxff._runtime.types import Array
from jaxff._spectrum.condition import Condition, Jumps, balanced

_EPS = np.finfo(float).eps
MAX_STEPS = 150
_LATE = 9  # steps, which take a search from anywhere to either end of its range


class Wanted(NamedTuple):
    """Levels to look for; each array has one entry for each."""

    counts: Array  # the level is where the count steps from one less to this. NaN asks for one look at `start`.
    rising: Array  # False for a root of negative norm, at which the count falls
    low: Array
    high: Array
    start: Array


class Look(NamedTuple):
    """What H says at the last energies that a search has tried."""

    e: Array
    counts: Array  # of the levels below; NaN where H is not finite
    distance: Array  # to the nearest level, by one Newton step


class Search(NamedTuple):
    """The state of the search for each level."""

    e: Array
    low: Array
    high: Array
    reach: Array  # the longest step. It grows when it is too short, so that the search stays near its start.
    branch: Array  # which eigenvalue of H has to cross 0
    turn: Array
    is_open: Array
    found: Array
    look: Look


def first_search(wanted: Wanted, reach: float) -> Search:
    """The first step covers at most the fraction `reach` of a bracket."""
    # Zeros that follow the start are batched under vmap as all later states are, which spares the loop a second trace.
    zeros = jnp.where(jnp.isnan(wanted.start), 0.0, 0.0)
    return Search(
        e=wanted.start,
        low=wanted.low,
        high=wanted.high,
        reach=reach * (wanted.high - wanted.low),
        branch=zeros.astype(int),
        turn=zeros.astype(int),
        is_open=zeros == 0,
        found=zeros != 0,
        look=Look(zeros, zeros, zeros),
    )


def advance(condition: Condition, jumps: Jumps, wanted: Wanted, last_step: float, state: Search) -> Search:
    """One step for each level that is still open."""
    near = jumps.free.nearest(jnp.asarray(state.e))
    e = near.cleared(jnp.asarray(state.e), state.low, state.high)
    matrix, slope, scale = jax.jvp(condition.matrix, (e,), (jnp.ones_like(e),), has_aux=True)
    matrix = balanced(matrix, scale)
    # A level that is found waits for the slowest. LAPACK is done with a matrix of zeros in a tenth of the time.
    values, vectors = eigh(jnp.where(state.is_open[:, None, None], matrix, 0))
    vectors = vectors * scale[..., None]
    rates = jnp.sum(vectors.conj() * product(slope, vectors), axis=1).real
    known = jumps.below(condition.interaction, e)
    count = (jnp.sum(values < 0, axis=1) + known) * poison(jnp.isfinite(jnp.sum(matrix, axis=(1, 2))))
    is_past = (count >= wanted.counts) == wanted.rising
    low, high = jnp.where(is_past, state.low, e), jnp.where(is_past, e, state.high)

    # Newton's step for the eigenvalue that has to cross 0, plain or with the nearest pole of B divided out. The second
    # is the better one, unless it dives into a pole that only another eigenvalue has.
    needed = wanted.counts - known - 1
    branch = jnp.clip(needed, 0, values.shape[1] - 1).astype(int)
    value = entry(values, branch)
    rate = entry(rates, branch)
    from_pole = e - jumps.free.nearest_seen(e)
    plain = -value / rate
    divided = -value / (rate + value / from_pole)

    def lands_inside(step: jax.Array) -> jax.Array:
        return (branch == needed) & (e + step >= low) & (e + step <= high)

    dives = (plain / from_pole < -1) & (values.shape[1] > 1)
    step = jnp.where(lands_inside(plain) & (dives | ~lands_inside(divided)), plain, divided)
    is_inside = lands_inside(step)

    # Beside a pole, any eigenvalue can be small and its step short. A root is much closer than the pole is.
    distance = jnp.maximum(jnp.abs(plain), jnp.abs(divided))
    is_close = (jnp.abs(value) < 100 * last_step) & (distance < last_step * jnp.minimum(e, 1e3 * jnp.abs(from_pole)))
    on_pole = (low >= near.e - 1.01 * near.guard) & (high <= near.e + 1.01 * near.guard)
    is_cornered = on_pole | (high - low < 4 * _EPS * e)
    found = (is_inside & (is_close | (distance < 2 * _EPS * e)) | is_cornered) & jnp.isfinite(count)
    by_newton = is_inside & (found | (state.turn < 12) | (state.turn % 2 == 0))  # bisection bounds the effort
    move = jnp.where(by_newton, step, (low + high) / 2 - e)
    target = e + jnp.clip(move, -state.reach, state.reach)
    reach = jnp.where(jnp.abs(move) > state.reach, 2 * state.reach, state.reach)
    look = Look(e, count, jnp.min(jnp.abs(values / rates), axis=1))
    is_open = jnp.isfinite(count + wanted.counts) & ~found
    new = Search(target, low, high, reach, branch, state.turn + 1, is_open, found, look)
    return jax.tree.map(lambda new, old: jnp.where(state.is_open, new, old), new, state)


@jax.custom_jvp
def _implicit(condition: Condition, e: jax.Array, offset: jax.Array, branch: jax.Array) -> jax.Array:
    """The roots e as functions of the condition. H is looked at in e + offset, which is clear of the poles."""
    return e


@mixes_types
def _implicit_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    """With the null vector v of H, de = −v†(dH)v / v†(∂H/∂e)v."""
    condition, _, offset, branch = primals
    e = _implicit(*primals)
    matrix, slope, scale = jax.jvp(condition.matrix, (e + offset,), (jnp.ones_like(e),), has_aux=True)
    vector = eigenvector(balanced(matrix, scale), branch) * scale

    leaves, structure = jax.tree.flatten(condition)
    moving = {n: t for n, t in enumerate(jax.tree.leaves(tangents[0])) if not isinstance(t, SymbolicZero)}

    def matrix_at(moved: dict[int, jax.Array]) -> jax.Array:
        changed = jax.tree.unflatten(structure, [moved.get(n, leaf) for n, leaf in enumerate(leaves)])
        return changed.matrix(e + offset)[0]

    change = jax.jvp(matrix_at, ({n: leaves[n] for n in moving},), (moving,))[1]
    return e, -expectation(change, vector) / expectation(slope, vector)


_implicit.defjvp(_implicit_jvp, symbolic_zeros=True)


class Roots(NamedTuple):
    """What a search has found, with all that `differentiable` needs. Each array has one entry for each level."""

    e: Array
    offset: Array  # from e to where H may be looked at, clear of the poles of B
    branch: Array
    guard: Array  # 1, or NaN for a level that was not found


def _at_ends(wanted: Wanted, reach: float, state: Search) -> Search:
    """A level outside its range would take fifty bisections to reach the end. One look there settles it."""
    e = state.e
    for end, bound in ((wanted.low, state.low), (wanted.high, state.high)):
        is_near = jnp.abs(e - end) < reach * (wanted.high - wanted.low)
        e = jnp.where(state.is_open & (state.turn == _LATE) & (bound == end) & is_near, end, e)
    return state._replace(e=e)


def search(condition: Condition, jumps: Jumps, wanted: Wanted, reach: float, last_step: float) -> tuple[Roots, Look]:
    """The wanted levels, without derivatives.

    The first step covers at most the fraction `reach` of a bracket; if that is less than 1, the bracket may be empty.
    The last step is below `last_step` times e, which leaves an error of about its square.
    """
    condition, jumps, wanted = jax.lax.stop_gradient((condition, jumps, wanted))

    def step(state: Search) -> Search:
        return advance(condition, jumps, wanted, last_step, _at_ends(wanted, reach, state) if reach < 1 else state)

    last = jax.lax.while_loop(
        lambda state: jnp.any(state.is_open & (state.turn < MAX_STEPS)),
        step,
        first_search(wanted, reach),
    )
    e = jnp.asarray(last.e)
    offset = jumps.free.nearest(e).cleared(e) - e
    return Roots(last.e, offset, last.branch, poison(last.found & jnp.isfinite(wanted.counts))), last.look


def differentiable(condition: Condition, roots: Roots) -> jax.Array:
    """The levels, or NaN, as functions of the condition. Their derivatives are implicit, and of any order."""
    return _implicit(condition, roots.e, roots.offset, roots.branch) * roots.guard


def solve(condition: Condition, jumps: Jumps, wanted: Wanted) -> tuple[jax.Array, Look]:
    """Both steps, for brackets that each hold their level."""
    roots, look = search(condition, jumps, wanted, reach=1.0, last_step=1e-9)
    return differentiable(condition, roots), look
