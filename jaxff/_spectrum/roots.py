"""The levels, as the roots of the quantization condition, and their derivatives.

**The search.** `condition.py` defines a count N(e) = (negative eigenvalues of H) + (known jumps at the poles below e),
which steps by one at each level and nowhere else. A level is therefore named by its count, and a bracket with different
counts at its ends holds one, however near a pole it lies. Each step of the search diagonalises H at one energy. The
count there says on which side the level lies, which shrinks the bracket. It also says which eigenvalue λ has to cross
0, and Newton's step −λ/λ′ for that eigenvalue is taken if it stays in the bracket. Otherwise the bracket is halved.

**The derivative.** Nothing is differentiated through the search. With the null vector v of H, the level of a parameter
p moves by

    ∂e/∂p = −v† (∂H/∂p) v / v† (∂H/∂e) v.

Every driver of levels takes its steps by `advance`, and its derivatives by `differentiable`. All of them work on a list
of levels at once.
"""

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
_NEWTON_STEPS = 12  # After so many steps every second one is a bisection, which bounds the effort.
_SMALL_EIGENVALUE = 100  # A last step needs an eigenvalue of the balanced H below this multiple of `last_step`.
_POLE_DISTANCES = 1e3  # Beside a pole, a last step is measured against this multiple of its distance, and not e.
_STEPS_TO_AN_END = 9  # So many steps take a search from anywhere to either end of its range.


class Wanted(NamedTuple):
    """The levels to look for. Each array has the shape (levels,)."""

    counts: Array  # The level is where the count steps from one less to this. NaN asks only for a `Look` at `start`.
    rising: Array  # False for a root of negative norm, at which the count falls
    low: Array  # the bracket
    high: Array
    start: Array


class Look(NamedTuple):
    """What H says at the last energies that a search has tried. Each array has the shape (levels,)."""

    e: Array
    counts: Array  # of the levels below; NaN where H is not finite
    distance: Array  # to the nearest level, by one Newton step


class NullVector(NamedTuple):
    """v = D · unit solves H v = 0. Both arrays are (levels, rows of H)."""

    unit: Array  # the unit null vector of the balanced matrix D H D. It is stored as complex, even if H is real.
    scale: Array  # the diagonal of D


class SearchState(NamedTuple):
    """The state of the search for each level."""

    e: Array  # the energy to try next, or the level once it is found
    low: Array  # the bracket
    high: Array
    reach: Array  # the longest step. It starts small, to keep the search near its start, and doubles when it binds.
    null: NullVector  # at `e`, once the level is found
    steps: Array  # how many have been taken
    is_open: Array  # whether the search goes on
    is_found: Array
    look: Look


class Roots(NamedTuple):
    """What a search has found, with all that `differentiable` needs. Each array has one entry for each level."""

    e: Array
    offset: Array  # from e to where H may be evaluated, clear of the poles of B
    null: NullVector
    guard: Array  # 1, or NaN for a level that was not found


def initial_state(condition: Condition, wanted: Wanted, reach: float) -> SearchState:
    """The state before the first step, which will cover at most the fraction `reach` of a bracket."""
    # Zeros that follow the start are batched under vmap as all later states are, which spares the loop a second trace.
    zeros = jnp.where(jnp.isnan(wanted.start), 0.0, 0.0)
    zero_vectors = jnp.broadcast_to(zeros[:, None], (len(zeros), condition.size))
    return SearchState(
        e=wanted.start,
        low=wanted.low,
        high=wanted.high,
        reach=reach * (wanted.high - wanted.low),
        null=NullVector(zero_vectors + 0j, zero_vectors),
        steps=zeros.astype(int),
        is_open=zeros == 0,
        is_found=zeros != 0,
        look=Look(zeros, zeros, zeros),
    )


class _NewtonStep(NamedTuple):
    """Newton's step for the eigenvalue λ of H that has to cross 0. Each array has the shape (levels,)."""

    branch: jax.Array  # the place of λ among the ascending eigenvalues
    value: jax.Array  # λ
    from_pole: jax.Array  # e − p, for the nearest pole p of B that has a residue
    step: jax.Array
    is_inside: jax.Array  # whether that λ exists, and the step ends within the bracket
    distance: jax.Array  # a cautious estimate of how far the root is


def _newton_step(
    values: jax.Array,
    rates: jax.Array,
    needed: jax.Array,
    jumps: Jumps,
    e: jax.Array,
    bracket: tuple[jax.Array, jax.Array],
) -> _NewtonStep:
    """The step for the eigenvalue number `needed`, from all eigenvalues (levels, rows) and their slopes `rates`.

    Beside a pole p of B, λ is far from linear but (e − p) λ is not. So there are two candidates: the plain step −λ/λ′,
    and the step −λ/(λ′ + λ/(e − p)) for that product.
    """
    low, high = bracket
    rows = values.shape[1]
    branch = jnp.clip(needed, 0, rows - 1).astype(int)
    value = entry(values, branch)
    rate = entry(rates, branch)
    from_pole = e - jumps.free.nearest_with_residue(e)
    plain = -value / rate
    without_pole = -value / (rate + value / from_pole)

    def lands_inside(step: jax.Array) -> jax.Array:
        return (branch == needed) & (e + step >= low) & (e + step <= high)

    # The second step is the better one, unless the pole belongs to another eigenvalue. Then the product has a false
    # root on the pole, into which that step would dive. The sign of this is a plain step that passes the pole.
    passes_pole = (plain / from_pole < -1) & (rows > 1)
    takes_plain = lands_inside(plain) & (passes_pole | ~lands_inside(without_pole))
    step = jnp.where(takes_plain, plain, without_pole)
    is_inside = lands_inside(step)
    distance = jnp.maximum(jnp.abs(plain), jnp.abs(without_pole))
    return _NewtonStep(branch, value, from_pole, step, is_inside, distance)


def _is_last_step(newton: _NewtonStep, e: jax.Array, last_step: float) -> jax.Array:
    """Whether both the eigenvalue and Newton's step are so small that this step ends on the level.

    Beside a pole, any eigenvalue can be small and its step short. So the root must be much closer than the pole is.
    """
    is_small = jnp.abs(newton.value) < _SMALL_EIGENVALUE * last_step
    energy_scale = jnp.minimum(e, _POLE_DISTANCES * jnp.abs(newton.from_pole))
    return is_small & (newton.distance < last_step * energy_scale)


def _perturbed_eigenvector(values: jax.Array, vectors: jax.Array, branch: jax.Array, change: jax.Array) -> jax.Array:
    """The eigenvector u number `branch` of a matrix M, after a small change dM. `change` (levels, rows) is dM u.

    To first order it is u + Σ_k u_k (u_k† dM u)/(λ − λ_k), over the other eigenvectors u_k. So the last step of a
    search needs no further eigensystem.
    """
    couplings = applied(vectors.conj().swapaxes(1, 2), change)
    gaps = entry(values, branch)[:, None] - values
    # This is coupling/gap, but it stays small where two eigenvalues are equal, and it is 0 for u itself.
    admixtures = couplings * gaps / (gaps**2 + (couplings * couplings.conj()).real + 1e-300)
    return entry(vectors, branch) + applied(vectors, admixtures)


def advance(condition: Condition, jumps: Jumps, wanted: Wanted, last_step: float, state: SearchState) -> SearchState:
    """Take one step for each level that is still open. A step below `last_step` times e is the last one."""
    # Diagonalise H, at an energy that is clear of the poles of B. The slope of an eigenvalue is u† (∂H/∂e) u.
    pole = jumps.free.nearest(jnp.asarray(state.e))
    e = pole.cleared(jnp.asarray(state.e), state.low, state.high)
    matrix, slope, scale = jax.jvp(condition.matrix, (e,), (jnp.ones_like(e),), has_aux=True)
    matrix = balanced(matrix, scale)
    # A level that is found waits for the slowest. LAPACK is done with a matrix of zeros in a tenth of the time.
    values, vectors = eigh(jnp.where(state.is_open[:, None, None], matrix, 0))
    slope_on_vectors = product(balanced(slope, scale), vectors)
    rates = jnp.sum(vectors.conj() * slope_on_vectors, axis=1).real

    # The count says on which side of e the level lies.
    jumps_below = jumps.below(condition.interaction, e)
    count = jnp.sum(values < 0, axis=1) + jumps_below
    count = count * poison(jnp.isfinite(jnp.sum(matrix, axis=(1, 2))))
    is_past = (count >= wanted.counts) == wanted.rising
    low = jnp.where(is_past, state.low, e)
    high = jnp.where(is_past, e, state.high)

    # The wanted count needs `counts − jumps_below` negative eigenvalues. The highest of those is 0 on the level.
    needed = wanted.counts - jumps_below - 1
    newton = _newton_step(values, rates, needed, jumps, e, (low, high))

    # The search ends when Newton's method has converged, or when the bracket has shrunk to rounding. That includes a
    # bracket within the guard of a pole, where the level is as good as free.
    is_last_step = _is_last_step(newton, e, last_step)
    is_on_pole = (low >= pole.e - 1.01 * pole.guard) & (high <= pole.e + 1.01 * pole.guard)
    is_cornered = is_on_pole | (high - low < 4 * _EPS * e)
    has_converged = newton.is_inside & (is_last_step | (newton.distance < 2 * _EPS * e))
    is_found = (has_converged | is_cornered) & jnp.isfinite(count)

    by_newton = newton.is_inside & (is_found | (state.steps < _NEWTON_STEPS) | (state.steps % 2 == 0))
    move = jnp.where(by_newton, newton.step, (low + high) / 2 - e)
    next_e = e + jnp.clip(move, -state.reach, state.reach)
    reach = jnp.where(jnp.abs(move) > state.reach, 2 * state.reach, state.reach)
    look = Look(e, count, distance=jnp.min(jnp.abs(values / rates), axis=1))
    is_open = jnp.isfinite(count + wanted.counts) & ~is_found

    # The null vector is wanted at the end of Newton's step, and the eigenvector belongs to its start.
    change = entry(slope_on_vectors, newton.branch) * jnp.where(newton.is_inside, newton.step, 0.0)[:, None]
    null = NullVector(_perturbed_eigenvector(values, vectors, newton.branch, change) + 0j, scale)
    advanced = SearchState(next_e, low, high, reach, null, state.steps + 1, is_open, is_found, look)

    def where_open(after: jax.Array, before: jax.Array) -> jax.Array:
        return jnp.where(trail(state.is_open, after.ndim - 1), after, before)

    return jax.tree.map(where_open, advanced, state)


def _moved_to_ends(wanted: Wanted, reach: float, state: SearchState) -> SearchState:
    """Move a search that is still heading for an end of its range onto that end.

    If the level lies outside the range, it would take fifty bisections to reach the end. One look there settles it.
    """
    e = state.e
    for end, end_of_bracket in ((wanted.low, state.low), (wanted.high, state.high)):
        is_near = jnp.abs(e - end) < reach * (wanted.high - wanted.low)
        is_late = state.is_open & (state.steps == _STEPS_TO_AN_END)
        e = jnp.where(is_late & (end_of_bracket == end) & is_near, end, e)
    return state._replace(e=e)


def search(condition: Condition, jumps: Jumps, wanted: Wanted, reach: float, last_step: float) -> tuple[Roots, Look]:
    """Find the wanted levels, without derivatives.

    The first step covers at most the fraction `reach` of a bracket; if that is less than 1, the bracket may be empty.
    The last step is below `last_step` times e, which leaves an error of about its square.
    """
    condition, jumps, wanted = jax.lax.stop_gradient((condition, jumps, wanted))

    def goes_on(state: SearchState) -> jax.Array:
        return jnp.any(state.is_open & (state.steps < MAX_STEPS))

    def step(state: SearchState) -> SearchState:
        if reach < 1:
            state = _moved_to_ends(wanted, reach, state)
        return advance(condition, jumps, wanted, last_step, state)

    last = jax.lax.while_loop(goes_on, step, initial_state(condition, wanted, reach))
    e = jnp.asarray(last.e)
    offset = jumps.free.nearest(e).cleared(e) - e
    guard = poison(last.is_found & jnp.isfinite(wanted.counts))
    return Roots(last.e, offset, last.null, guard), last.look


@jax.custom_jvp
def _implicit(condition: Condition, e: jax.Array, offset: jax.Array, null: NullVector) -> jax.Array:
    """The roots e as functions of the condition. H is evaluated at e + offset, which is clear of the poles."""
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
    matrix, pull_back, _ = jax.vjp(condition.matrix_of, ingredients, has_aux=True)

    # The search has left v. It is tied to H here only for derivatives of higher order.
    unit = null.unit if jnp.iscomplexobj(matrix) else null.unit.real
    v = known_eigenvector(balanced(matrix, null.scale), unit) * null.scale
    (weights,) = pull_back(outer(v.conj(), v))

    def weighted(ingredients: Ingredients) -> jax.Array:
        """v† H v for each level, without the constant part of H."""
        terms = jax.tree.map(lambda weight, value: jnp.sum((weight * value).real, axis=(1, 2)), weights, ingredients)
        return jax.tree.reduce(jnp.add, terms)

    # Only the leaves that have a tangent are differentiated. In a fit that leaves out all the tables of B.
    leaves, structure = jax.tree.flatten(condition)
    leaf_tangents = jax.tree.leaves(tangents[0])
    moving = {n: tangent for n, tangent in enumerate(leaf_tangents) if not isinstance(tangent, SymbolicZero)}

    def weighted_at(moved_leaves: dict[int, jax.Array]) -> jax.Array:
        moved = jax.tree.unflatten(structure, [moved_leaves.get(n, leaf) for n, leaf in enumerate(leaves)])
        return weighted(moved.ingredients(e + offset))

    _, change = jax.jvp(weighted_at, ({n: leaves[n] for n in moving},), (moving,))
    return e, -change / weighted(slopes)


_implicit.defjvp(_implicit_jvp, symbolic_zeros=True)


def differentiable(condition: Condition, roots: Roots) -> jax.Array:
    """The levels, or NaN, as functions of the condition. Their derivatives are implicit, and of any order."""
    return _implicit(condition, roots.e, roots.offset, roots.null) * roots.guard


def solve(condition: Condition, jumps: Jumps, wanted: Wanted) -> tuple[jax.Array, Look]:
    """The levels with their derivatives, for brackets that each hold their level."""
    roots, look = search(condition, jumps, wanted, reach=1.0, last_step=1e-9)
    return differentiable(condition, roots), look
