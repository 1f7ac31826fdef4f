"""Levenberg-Marquardt for a batch of least-squares problems, as one JAX function.

It minimises χ² = |white · (model − data)|² + Σ ((parameter − mean)/width)². Each turn evaluates the model and its
Jacobian once, so with a limit of no steps it is a mere prediction. What it cannot settle goes back to the host: a
problem that needs a new window, and one that is slow, as on a kink.
"""

from enum import IntEnum
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.hermitian import applied, eigh, embedded, outer
from jaxff._runtime.types import Array
from jaxff._spectrum.roots import Look
from jaxff.fitting._solve.quadratic import Point, form, next_damping
from jaxff.fitting._solve.reciprocals import Chart
from jaxff.fitting._tables import Memory, Tables
from jaxff.fitting._terms.elements import Predicted

TOLERANCE = 1e-7  # A fit has converged when a full step would lower χ² by less.
ROUGH = 1e-2  # the same, a tenth of an error away, if rounding in the model lets no step lower χ²
STUCK = 1e12  # a damping at which no step is left
TRIAL = 6  # steps within which a search that seems lost has to halve its χ²
_HEAVY = 1e3  # a damping that shows a problem to be hard
_IDLE = 3e-3  # a change of χ² that hardly counts
_OPEN = -1  # the status of a problem that is still being worked on


class Status(IntEnum):
    CONVERGED = 0
    NOT_FINITE = 1  # at the start
    BLOCKED = 2  # The steps that would lower χ² lead to where the model is not finite.
    STALLED = 3
    OUT_OF_STEPS = 4
    LOST = 5  # χ² falls slowly, in a place where no acceptable minimum lies.
    LACKS_WINDOW = 6


class Rules(NamedTuple):
    """What the problems of a batch share. Its *data* are the model's entries, and then one for each parameter."""

    white: Array  # (entries, entries)
    prior_weights: Array  # (parameters,): 1/width, or 0
    chart: Chart
    is_free: Array  # (parameters,)
    stiffness: Array  # (parameters,): a curvature that the Jacobian does not show
    lost_weights: Array  # (data,). A search is lost where Σ (these · (model − data))² exceeds 1.
    has_elements: Array  # Otherwise they are skipped, so that a fit of the levels alone needs no program of its own.
    limit: Array  # of the steps
    is_rough: Array  # Whether to stop once χ² hardly changes. Otherwise a hard problem stops, for the host's solver.
    asks_for_windows: Array  # Otherwise a point without a window is one where the model is not finite.


class Pace(NamedTuple):
    """What a problem keeps if it is interrupted for a window."""

    steps: Array
    damping: Array
    mark: Array  # χ² at the last multiple of `TRIAL` steps


class Start(NamedTuple):
    x: Array  # (parameters,), in the coordinates of the chart
    rows: Array  # (ensembles,)
    guess: Array  # (ensembles, levels): where the search for each level starts
    memory: Memory
    data: Array
    pace: Pace


class Reached(NamedTuple):
    """One point, with all that the model gives there."""

    x: Array
    values: Array  # (entries,)
    jacobian: Array  # (entries, parameters), in the coordinates of the chart
    imaginary: Array
    memory: Memory


class End(NamedTuple):
    best: Reached
    status: Array
    culprit: Array  # the entry that last had no prediction; else −1
    pace: Pace
    levels: Array  # (ensembles, levels) at the last point that was tried, which may lack a window
    look: Look | None  # there too


class _State(NamedTuple):
    end: End
    is_first: Array
    step: Array  # from the best point to the one that is tried next
    hessian: Array  # of χ²/2, in the model that chose that step
    metric: Array  # what the damping multiplies
    curvature: Array  # Σ residual · ∂²residual, as far as the steps have shown it
    idle: Array  # steps in a row that have changed χ² by little


def _evaluated(
    tables: Tables, rules: Rules, start: Start, near: Reached, step: Array
) -> tuple[Reached, Array, Look | None]:
    """At a step from a point, whose Jacobian tells where the levels will be. The second result is `lacks_window`."""
    x = near.x + step
    parameters = rules.chart.parameters(x)
    guess = (near.values + applied(near.jacobian, step))[: start.guess.size].reshape(start.guess.shape)
    found = tables.search(parameters, start.rows, near.memory.levels, guess)
    directions = embedded(rules.chart.slopes(parameters))  # in which each coordinate moves the parameters

    def levels_along(direction: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(lambda parameters: tables.levels(parameters, start.rows, found), (parameters,), (direction,))

    levels, level_slopes = jax.vmap(levels_along, out_axes=(None, 0))(directions)

    def elements_at(parameters: jax.Array, levels: jax.Array) -> tuple[Array, Predicted]:
        predicted = tables.elements(parameters, start.rows, levels, near.memory.signs)
        return predicted.values, predicted

    def with_elements() -> tuple[Predicted, jax.Array]:
        def along(*change: jax.Array) -> tuple[Predicted, jax.Array]:
            _, slopes, predicted = jax.jvp(elements_at, (parameters, levels), change, has_aux=True)
            return predicted, slopes

        return jax.vmap(along, out_axes=(None, 0))(directions, level_slopes)

    def without_elements() -> tuple[Predicted, Array]:
        zeros = np.zeros(len(near.values) - levels.size)
        return Predicted(zeros, zeros, near.memory.signs, np.array(False)), np.zeros((len(x), len(zeros)))

    elements, element_slopes = (
        jax.lax.cond(rules.has_elements, with_elements, without_elements) if tables.stacks else without_elements()
    )
    jacobian = jnp.concatenate([level_slopes.reshape(len(x), levels.size), element_slopes], axis=1).T
    reached = Reached(
        x=x,
        values=jnp.concatenate([levels.ravel(), elements.values]),
        jacobian=jnp.where(rules.is_free[None], jacobian, 0.0),
        imaginary=jnp.pad(elements.imaginary, (levels.size, 0)),
        memory=Memory(found and found.which, cast(tuple, elements.signs)),
    )
    return reached, elements.lacks_window, found and found.look


def _misses(rules: Rules, start: Start, at: Reached) -> jax.Array:
    """model − data."""
    return jnp.concatenate([at.values, rules.chart.parameters(at.x)]) - start.data


def _point(rules: Rules, start: Start, at: Reached) -> Point:
    of_model, of_priors = jnp.split(_misses(rules, start, at), [len(at.values)])
    prior_slopes = rules.prior_weights * rules.chart.slopes(rules.chart.parameters(at.x)) * rules.is_free
    residual = jnp.concatenate([applied(rules.white, of_model), rules.prior_weights * of_priors])
    slope = jnp.concatenate([rules.white @ at.jacobian, embedded(prior_slopes)])
    return Point(cast(np.ndarray, residual), cast(np.ndarray, slope))  # Its formulas serve the host's solver too.


def _learnt(curvature: Array, step: Array, before: Point, after: Point) -> jax.Array:
    """The curvature, estimated for free from a step that was taken: the secant update of Dennis, Gay and Welsch."""
    seen = applied((after.slope - before.slope).T, after.residual)
    curvature = curvature * jnp.minimum(jnp.abs(step @ seen) / (jnp.abs(form(curvature, step)) + 1e-300), 1.0)
    missing = seen - applied(curvature, step)
    change = after.gradient - before.gradient
    change = change / jnp.where(change @ step > 0, change @ step, np.inf)
    return curvature + outer(missing, change) + outer(change, missing) - (missing @ step) * outer(change, change)


def _turn(tables: Tables, rules: Rules, start: Start, state: _State) -> _State:
    """Try one step, keep it if it lowers χ², and choose the next."""
    end, is_first, step = state.end, state.is_first, state.step
    trial, lacks_window, look = _evaluated(tables, rules, start, end.best, step)
    is_missing = ~jnp.isfinite(trial.values + trial.jacobian.sum(axis=1))
    is_finite = ~jnp.any(is_missing)
    is_interrupted = lacks_window & rules.asks_for_windows
    is_judged = ~is_first & ~is_interrupted

    # The damping follows the gain in χ², over that which was expected.
    before, after = _point(rules, start, end.best), _point(rules, start, trial)
    gain = jnp.where(is_finite, before.chi2 - after.chi2, np.nan)
    linear_gain = -2 * before.gradient @ step
    success = gain / (linear_gain - form(state.hessian, step))
    damping = end.pace.damping
    # For the reason of a failure, an entry without a prediction stays to blame while the steps stay short.
    culprit = jnp.where(is_finite, jnp.where(damping > 1, end.culprit, -1), jnp.argmax(is_missing))
    damping = jnp.where(is_judged, next_damping(damping, state.metric, state.hessian, step, success), damping)
    steps = end.pace.steps + is_judged
    idle = jnp.where(is_judged & (jnp.abs(gain) < _IDLE * jnp.maximum(1.0, before.chi2 / 30)), state.idle + 1, 0)

    # The learnt curvature is used for as long as it would have improved the forecast of the gain.
    surprise = linear_gain - form(before.normal + embedded(rules.stiffness), step) - gain
    is_curved = is_judged & (jnp.abs(surprise - form(state.curvature, step)) < jnp.abs(surprise))
    is_better = is_judged & (gain > 0)
    curvature = jnp.where(is_better, _learnt(state.curvature, step, before, after), state.curvature)
    best, here = jax.tree.map(lambda *own: jnp.where(is_first | is_better, *own), (trial, after), (end.best, before))

    # In units of the metric, one eigensystem gives the full and the damped step. A negative curvature is turned round.
    hessian = here.normal + embedded(rules.stiffness)
    # A coupling on its way to 0 loses its slope. In a rough search nothing measures its curvature, so its metric stays.
    metric = jnp.maximum(jnp.diagonal(hessian), state.metric * rules.is_rough)
    root = jnp.sqrt(jnp.where(metric > 0, metric, 1.0))
    scaled = (hessian + jnp.where(is_curved, curvature, 0.0)) / outer(root, root)
    sizes, vectors = eigh(jnp.nan_to_num(scaled))
    sizes = jnp.abs(sizes) + 1e-14
    slopes = applied(vectors.T, here.gradient / root)
    full, damped = (-applied(vectors, slopes / (sizes + extra)) / root * rules.is_free for extra in (0.0, damping))
    promised = jnp.sum(slopes**2 / sizes)  # the fall in χ² by the full step

    is_done = promised < TOLERANCE * jnp.maximum(1.0, here.chi2 / 100)
    is_checked = is_judged & (steps % TRIAL == 0)
    is_lost = is_checked & (here.chi2 > end.pace.mark / 2)
    is_lost &= jnp.sum((rules.lost_weights * _misses(rules, start, best)) ** 2) > 1
    outcomes = [
        (is_interrupted, Status.LACKS_WINDOW),
        (is_first & ~is_finite, Status.NOT_FINITE),
        (rules.limit == 0, Status.OUT_OF_STEPS),
        (is_done | ((damping > STUCK) & (promised < ROUGH) & (culprit < 0)), Status.CONVERGED),
        (damping > STUCK, Status.STALLED),
        (is_lost, Status.LOST),
        ((steps >= rules.limit) | jnp.where(rules.is_rough, idle >= 3, damping > _HEAVY), Status.OUT_OF_STEPS),
    ]
    status = jnp.select([jnp.asarray(flag) for flag, _ in outcomes], [int(own) for _, own in outcomes], _OPEN)

    # The last step is so short that it is taken on trust, with no new prediction.
    last = jnp.where(is_done & (status == Status.CONVERGED), full, 0.0)
    best = best._replace(x=best.x + last, values=best.values + jnp.nan_to_num(applied(best.jacobian, last)))
    mark = jnp.where(is_checked | (steps == 0), here.chi2, end.pace.mark)
    levels = trial.values[: start.guess.size].reshape(start.guess.shape)
    end = End(best, status, culprit, Pace(steps, damping, mark), levels, look)
    positive = (vectors * sizes[None]) @ vectors.T * outer(root, root)
    return _State(end, jnp.array(False), damped, positive, root**2, curvature, idle)


def _first(tables: Tables, rules: Rules, start: Start) -> _State:
    size = len(start.x)
    entries = len(rules.white)
    guess = jnp.pad(start.guess.ravel(), (0, entries - start.guess.size))
    near = Reached(start.x, guess, np.zeros((entries, size)), np.zeros(entries), start.memory)
    look = None if tables.spectra is None else Look(*[np.zeros(start.guess.shape)] * 3)
    end = End(near, np.array(_OPEN), np.array(-1), start.pace, start.guess, look)
    square = np.zeros((size, size))
    return _State(end, np.array(True), np.zeros(size), square, np.zeros(size), square, np.array(0))


def descend(shared: tuple[Tables, Rules], starts: Start) -> End:
    """Take steps until each problem is settled, or has to go back to the host. The problems lie along a first axis."""

    def turn(start: Start, state: _State) -> _State:
        # A problem that is settled repeats its best point, where its levels are found at once, and keeps its state.
        is_open = state.end.status == _OPEN
        new = _turn(*shared, start, state._replace(step=jnp.where(is_open, state.step, 0.0)))
        return jax.tree.map(lambda new, old: jnp.where(is_open, new.astype(old.dtype), old), new, state)

    def is_any_open(states: _State) -> jax.Array:
        return jnp.any(states.end.status == _OPEN)

    first = jax.vmap(partial(_first, *shared))(starts)
    return jax.lax.while_loop(is_any_open, partial(jax.vmap(turn), starts), first).end
