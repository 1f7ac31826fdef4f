"""Roots of the quantization condition. A bracket with different counts at its ends holds one, however near a pole."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxff._geometry.hermitian import applied, eigh, entry, known_eigenvector, outer, product
from jaxff._geometry.kinematics import trail
from jaxff._runtime.checks import poison
from jaxff._runtime.types import Array, mixes_types
from jaxff._spectrum.condition import Condition, Ingredients, Jumps, balanced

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


class NullVector(NamedTuple):
    """v = D · unit solves H v = 0. Both arrays are (levels, rows of H)."""

    unit: Array  # the unit null vector of the balanced matrix D H D. It is stored as complex, even if H is real.
    scale: Array  # the diagonal of D


class Search(NamedTuple):
    """The state of the search for each level."""

    e: Array
    low: Array
    high: Array
    reach: Array  # the longest step. It grows when it is too short, so that the search stays near its start.
    null: NullVector  # at `e`, once the level is found
    turn: Array
    is_open: Array
    found: Array
    look: Look


def first_search(condition: Condition, wanted: Wanted, reach: float) -> Search:
    """The first step covers at most the fraction `reach` of a bracket."""
    # Zeros that follow the start are batched under vmap as all later states are, which spares the loop a second trace.
    zeros = jnp.where(jnp.isnan(wanted.start), 0.0, 0.0)
    by_row = jnp.broadcast_to(zeros[:, None], (len(zeros), condition.size))
    return Search(
        e=wanted.start,
        low=wanted.low,
        high=wanted.high,
        reach=reach * (wanted.high - wanted.low),
        null=NullVector(by_row + 0j, by_row),
        turn=zeros.astype(int),
        is_open=zeros == 0,
        found=zeros != 0,
        look=Look(zeros, zeros, zeros),
    )


def _carried(values: jax.Array, vectors: jax.Array, branch: jax.Array, change: jax.Array) -> jax.Array:
    """The eigenvector u number `branch` of a matrix M, after a small change dM. `change` (levels, rows) is dM u.

    To first order it is u + Σ_k u_k (u_k† dM u)/(λ − λ_k), over the other eigenvectors u_k. So the last step of a
    search needs no further eigensystem.
    """
    couplings = applied(vectors.conj().swapaxes(1, 2), change)
    gaps = entry(values, branch)[:, None] - values
    # This is coupling/gap, but it stays small where two eigenvalues are equal, and it is 0 for u itself.
    admixtures = couplings * gaps / (gaps**2 + (couplings * couplings.conj()).real + 1e-300)
    return entry(vectors, branch) + applied(vectors, admixtures)


def advance(condition: Condition, jumps: Jumps, wanted: Wanted, last_step: float, state: Search) -> Search:
    """One step for each level that is still open."""
    near = jumps.free.nearest(jnp.asarray(state.e))
    e = near.cleared(jnp.asarray(state.e), state.low, state.high)
    matrix, slope, scale = jax.jvp(condition.matrix, (e,), (jnp.ones_like(e),), has_aux=True)
    matrix = balanced(matrix, scale)
    # A level that is found waits for the slowest. LAPACK is done with a matrix of zeros in a tenth of the time.
    values, vectors = eigh(jnp.where(state.is_open[:, None, None], matrix, 0))
    slope_on_vectors = product(balanced(slope, scale), vectors)
    rates = jnp.sum(vectors.conj() * slope_on_vectors, axis=1).real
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
    null = _carried(values, vectors, branch, entry(slope_on_vectors, branch) * jnp.where(is_inside, step, 0.0)[:, None])
    new = Search(target, low, high, reach, NullVector(null + 0j, scale), state.turn + 1, is_open, found, look)
    return jax.tree.map(lambda new, old: jnp.where(trail(state.is_open, new.ndim - 1), new, old), new, state)


@jax.custom_jvp
def _implicit(condition: Condition, e: jax.Array, offset: jax.Array, null: NullVector) -> jax.Array:
    """The roots e as functions of the condition. H is looked at in e + offset, which is clear of the poles."""
    return e


@mixes_types
def _implicit_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    """With the null vector v of H, de = −v†(dH)v / v†(∂H/∂e)v.

    H is linear in its ingredients, so v†(dH)v = Σ weights · d(ingredients). The weights are found once. A change of the
    parameters then goes through the small K̃ alone, and not through all of H.
    """
    condition, _, offset, null = primals
    e = _implicit(*primals)
    ingredients, slopes = jax.jvp(condition.ingredients, (e + offset,), (jnp.ones_like(e),))
    matrix, weights_of, _ = jax.vjp(condition.matrix_of, ingredients, has_aux=True)

    # The search has left v. It is tied to H here only for derivatives of higher order.
    unit = null.unit if jnp.iscomplexobj(matrix) else null.unit.real
    vector = known_eigenvector(balanced(matrix, null.scale), unit) * null.scale
    (weights,) = weights_of(outer(vector.conj(), vector))

    def weighted(ingredients: Ingredients) -> jax.Array:
        terms = jax.tree.map(lambda weight, own: jnp.sum((weight * own).real, axis=(1, 2)), weights, ingredients)
        return jax.tree.reduce(jnp.add, terms)

    leaves, structure = jax.tree.flatten(condition)
    moving = {n: t for n, t in enumerate(jax.tree.leaves(tangents[0])) if not isinstance(t, SymbolicZero)}

    def weighted_at(moved: dict[int, jax.Array]) -> jax.Array:
        changed = jax.tree.unflatten(structure, [moved.get(n, leaf) for n, leaf in enumerate(leaves)])
        return weighted(changed.ingredients(e + offset))

    change = jax.jvp(weighted_at, ({n: leaves[n] for n in moving},), (moving,))[1]
    return e, -change / weighted(slopes)


_implicit.defjvp(_implicit_jvp, symbolic_zeros=True)


class Roots(NamedTuple):
    """What a search has found, with all that `differentiable` needs. Each array has one entry for each level."""

    e: Array
    offset: Array  # from e to where H may be looked at, clear of the poles of B
    null: NullVector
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
        first_search(condition, wanted, reach),
    )
    e = jnp.asarray(last.e)
    offset = jumps.free.nearest(e).cleared(e) - e
    return Roots(last.e, offset, last.null, poison(last.found & jnp.isfinite(wanted.counts))), last.look


def differentiable(condition: Condition, roots: Roots) -> jax.Array:
    """The levels, or NaN, as functions of the condition. Their derivatives are implicit, and of any order."""
    return _implicit(condition, roots.e, roots.offset, roots.null) * roots.guard


def solve(condition: Condition, jumps: Jumps, wanted: Wanted) -> tuple[jax.Array, Look]:
    """Both steps, for brackets that each hold their level."""
    roots, look = search(condition, jumps, wanted, reach=1.0, last_step=1e-9)
    return differentiable(condition, roots), look
