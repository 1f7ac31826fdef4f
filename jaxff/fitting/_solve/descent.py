"""Levenberg-Marquardt for a batch of least-squares problems, as one JAX function that stays on the device.

    χ² = |W (model − data)|² + Σ ((parameter − mean)/width)²

In the notation of `quadratic.py`, each *turn* of the loop does this:

1. It evaluates the model and its Jacobian (`evaluation.py`) at the best point plus the step δ that the last turn chose.
2. It keeps that point if χ² is lower there, and adjusts the damping λ by how well the fall in χ² was foreseen.
3. It chooses the next step δ = −(H + λM)⁻¹g.
4. It stops if the full step would lower χ² by less than `TOLERANCE`, or for another reason in `Status`.

The first turn has δ = 0, so with a limit of no steps the program is a mere prediction. The model's curvature S would
cost second derivatives, and is instead learnt from the change of the Jacobian along the steps.

What this loop cannot settle goes back to the host: a problem that is slow, as on a kink (`solver.py`), and one whose
levels have left the *windows*, the rectangles in the two energies over which G is tabulated (`predictions.py`).
All but `descend` is written for a single problem.
"""

from enum import IntEnum
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.hermitian import applied, eigh, embedded, outer
from jaxff._geometry.kinematics import trail
from jaxff._runtime.types import Array
from jaxff._spectrum.roots import Look
from jaxff.fitting._solve.evaluation import Evaluation, Evaluator, Trial
from jaxff.fitting._solve.quadratic import RIDGE, TINY, Linearised, next_damping, quadratic_form
from jaxff.fitting._solve.reciprocals import Chart
from jaxff.fitting._tables import Memory, Tables

# A point that lies n errors from the minimum has a χ² that is higher by n².
TOLERANCE = 1e-7  # A fit has converged when a full step would lower χ² by less.
LOOSE_TOLERANCE = 1e-2  # This is enough if rounding in the model lets no step lower χ².
LARGE_CHI2 = 100  # Above this χ², the tolerance grows in proportion to χ².
STUCK_DAMPING = 1e12  # At this damping no step is left.
TRIAL_STEPS = 6  # A search that seems lost has so many steps to halve its χ².
_HARD_DAMPING = 1e3  # A problem that needs more damping is left to the host's solver.
_IDLE_GAIN = 3e-3  # A step that changes χ² by less is idle.
_IDLE_CHI2 = 30  # Above this χ², that bound grows in proportion to χ².
_IDLE_STEPS = 3  # A rough search stops after so many idle steps in a row.
_OPEN = -1  # the status of a problem that is still being worked on


class Status(IntEnum):
    """Why the work on a problem has ended."""

    CONVERGED = 0
    NOT_FINITE = 1  # The model is not finite at the start.
    BLOCKED = 2  # The steps that would lower χ² lead to where the model is not finite.
    STALLED = 3  # No step lowers χ², although the gradient does not vanish.
    OUT_OF_STEPS = 4  # The limit is reached, or the device has stopped early; see `DescentRules.is_rough`.
    LOST = 5  # χ² falls slowly, in a place where no acceptable minimum lies.
    LACKS_WINDOW = 6  # A level has moved to where G has not been tabulated yet.


class DescentRules(NamedTuple):
    """What the problems of a batch share. All are arrays, so that one compiled program serves every setting.

    The *data* of this program are the model's entries (see `_tables.py`), and then a prior's mean for each parameter.
    """

    white: Array  # W: (entries, entries)
    prior_weights: Array  # (parameters,): 1/width, or 0 without a prior
    chart: Chart
    is_free: Array  # (parameters,)
    stiffness: Array  # (parameters,): a known diagonal part of the curvature S; see `flat.py`
    lost_weights: Array  # (data,). A search is lost where Σ (lost_weights · (model − data))² exceeds 1.
    has_elements: Array  # False skips the matrix elements, so a fit of the levels alone needs no second program.
    limit: Array  # the most steps
    is_rough: Array  # True stops once χ² hardly changes. False stops once the problem proves hard.
    asks_for_windows: Array  # If False, a point without a window counts as one where the model is not finite.


class Pace(NamedTuple):
    """What a problem keeps if it is interrupted for a window."""

    steps: Array  # how many have been tried
    damping: Array
    earlier_chi2: Array  # χ² at the last multiple of `TRIAL_STEPS` steps


class DescentStart(NamedTuple):
    """One problem, and where its descent begins."""

    x: Array  # (parameters,), in the coordinates of the chart
    rows: Array  # (ensembles,): the sample of each ensemble, which sets its L, masses and other columns
    guess: Array  # (ensembles, levels): where the search for each level starts
    memory: Memory
    data: Array  # (data,)
    pace: Pace


class DescentEnd(NamedTuple):
    """Where a descent has ended, and why."""

    best: Evaluation
    status: Array
    culprit: Array  # the entry that last had no prediction; else −1
    pace: Pace
    levels: Array  # (ensembles, levels) at the last point that was tried, which may lack a window
    look: Look | None  # what the quantization condition says at that point


class _LoopState(NamedTuple):
    """What one turn hands to the next."""

    end: DescentEnd  # the outcome, if this turn is the last
    is_first: Array
    step: Array  # δ, from the best point to the one that is tried next
    hessian: Array  # the H with which that step was chosen
    metric: Array  # the diagonal of M
    curvature: Array  # S, as far as the steps have shown it
    idle_steps: Array  # how many steps in a row have changed χ² by little


def _misses(rules: DescentRules, start: DescentStart, at: Evaluation) -> jax.Array:
    """model − data, and then parameter − prior's mean."""
    return jnp.concatenate([at.values, rules.chart.parameters(at.x)]) - start.data


def _linearised(rules: DescentRules, start: DescentStart, at: Evaluation) -> Linearised:
    """The whitened residuals r and their Jacobian J, with the priors last."""
    model_misses, prior_misses = jnp.split(_misses(rules, start, at), [len(at.values)])
    prior_slopes = rules.prior_weights * rules.chart.slopes(rules.chart.parameters(at.x)) * rules.is_free
    residual = jnp.concatenate([applied(rules.white, model_misses), rules.prior_weights * prior_misses])
    slope = jnp.concatenate([rules.white @ at.jacobian, embedded(prior_slopes)])
    # `Linearised` is annotated for the host's solver, but its formulas work on traced arrays too.
    return Linearised(cast(np.ndarray, residual), cast(np.ndarray, slope))


def _learnt_curvature(curvature: Array, step: Array, before: Linearised, after: Linearised) -> jax.Array:
    """The curvature S after a step δ, by the secant update of Dennis, Gay and Welsch. It needs no new prediction.

    The step has measured Sδ ≈ z = (J_after − J_before)ᵀ r_after. This symmetric correction makes S agree with that:

        S → S + m vᵀ + v mᵀ − (m·δ) v vᵀ,     m = z − Sδ,     v = Δg / (Δg·δ)
    """
    measured = applied((after.slope - before.slope).T, after.residual)
    # S is proportional to the residuals, which shrink as the fit goes on. So an S that is too large is scaled down.
    shrinkage = jnp.abs(step @ measured) / (jnp.abs(quadratic_form(curvature, step)) + TINY)
    curvature = curvature * jnp.minimum(shrinkage, 1.0)
    m = cast(jax.Array, measured - applied(curvature, step))
    gradient_change = after.gradient - before.gradient
    # Where χ² is not convex along the step, v is 0 and nothing is learnt.
    v = gradient_change / jnp.where(gradient_change @ step > 0, gradient_change @ step, np.inf)
    return curvature + outer(m, v) + outer(v, m) - (m @ step) * outer(v, v)


class _NextSteps(NamedTuple):
    """The steps from the best point, and the Hessian H = D V diag(eigenvalues) Vᵀ D behind them, where D² = M."""

    full: Array
    damped: Array
    promised_gain: Array  # gᵀH⁻¹g, by which the full step is expected to lower χ²
    scales: jax.Array  # the diagonal of D
    eigenvalues: Array
    eigenvectors: Array

    @property
    def hessian(self) -> Array:
        return (self.eigenvectors * self.eigenvalues[None]) @ self.eigenvectors.T * outer(self.scales, self.scales)


def _next_steps(
    rules: DescentRules, here: Linearised, last_metric: Array, curvature: Array, is_curved: Array, damping: Array
) -> _NextSteps:
    """δ = −(H + λM)⁻¹g for λ = 0 and for the damping. H includes the learnt curvature only if `is_curved`."""
    hessian = here.normal + embedded(rules.stiffness)
    # A coupling on its way to 0 loses its slope, and so its damping. In a rough search nothing measures its curvature,
    # so there the metric never shrinks.
    metric = jnp.maximum(jnp.diagonal(hessian), last_metric * rules.is_rough)
    scales = jnp.sqrt(jnp.where(metric > 0, metric, 1.0))

    # In units of the metric, λM is a multiple of the unit matrix. So one eigensystem gives both steps.
    scaled_hessian = (hessian + jnp.where(is_curved, curvature, 0.0)) / outer(scales, scales)
    eigenvalues, eigenvectors = eigh(jnp.nan_to_num(scaled_hessian))
    # With the modulus of a negative eigenvalue, the step leads downhill in that direction too.
    eigenvalues = jnp.abs(eigenvalues) + RIDGE
    gradient = applied(eigenvectors.T, here.gradient / scales)

    def step_with(damping: Array | float) -> Array:
        return -applied(eigenvectors, gradient / (eigenvalues + damping)) / scales * rules.is_free

    return _NextSteps(
        full=step_with(0.0),
        damped=step_with(damping),
        promised_gain=jnp.sum(gradient**2 / eigenvalues),
        scales=scales,
        eigenvalues=eigenvalues,
        eigenvectors=eigenvectors,
    )


def _is_stuck_at_minimum(damping: Array, promised_gain: Array, culprit: Array) -> Array:
    """Whether no step lowers χ² because of rounding: little is left to gain, and no NaN is in the way."""
    return (damping > STUCK_DAMPING) & (promised_gain < LOOSE_TOLERANCE) & (culprit < 0)


def _stops_early(rules: DescentRules, idle_steps: Array, damping: Array) -> Array:
    """Whether a rough search has come near enough, or a thorough one is better left to the host."""
    return jnp.where(rules.is_rough, idle_steps >= _IDLE_STEPS, damping > _HARD_DAMPING)


def _judged(rules: DescentRules, start: DescentStart, state: _LoopState, tried: Trial) -> _LoopState:
    """Keep the step that has been tried if it lowers χ², and choose the next."""
    end, is_first, step = state.end, state.is_first, state.step

    # 1. Look at the model there. Neither the start nor a point that waits for a window is judged as a step.
    trial, lacks_window, look = tried
    is_missing = ~jnp.isfinite(trial.values + trial.jacobian.sum(axis=1))
    is_finite = ~jnp.any(is_missing)
    is_interrupted = lacks_window & rules.asks_for_windows
    is_judged = ~is_first & ~is_interrupted

    # 2. Compare the gain, which is the fall in χ², with the −2 g·δ − δᵀHδ that was expected.
    before = _linearised(rules, start, end.best)
    after = _linearised(rules, start, trial)
    gain = jnp.where(is_finite, before.chi2 - after.chi2, np.nan)
    linear_gain = -2 * before.gradient @ step
    success = gain / (linear_gain - quadratic_form(state.hessian, step))
    damping = end.pace.damping
    # A failure is reported with its reason. An entry without a prediction stays to blame while the steps stay short.
    earlier_culprit = jnp.where(damping > 1, end.culprit, -1)
    culprit = jnp.where(is_finite, earlier_culprit, jnp.argmax(is_missing))
    damping = jnp.where(is_judged, next_damping(damping, state.metric, state.hessian, step, success), damping)
    steps = end.pace.steps + is_judged
    is_idle = is_judged & (jnp.abs(gain) < _IDLE_GAIN * jnp.maximum(1.0, before.chi2 / _IDLE_CHI2))
    idle_steps = jnp.where(is_idle, state.idle_steps + 1, 0)

    # The learnt curvature is used for the next step only if it improves the forecast of this step's gain.
    error_without = linear_gain - quadratic_form(before.normal + embedded(rules.stiffness), step) - gain
    error_with = error_without - quadratic_form(state.curvature, step)
    is_curved = is_judged & (jnp.abs(error_with) < jnp.abs(error_without))
    is_better = is_judged & (gain > 0)
    curvature = jnp.where(is_better, _learnt_curvature(state.curvature, step, before, after), state.curvature)
    best, here = jax.tree.map(
        lambda new, old: jnp.where(is_first | is_better, new, old), (trial, after), (end.best, before)
    )

    # 3. Choose the next step.
    proposal = _next_steps(rules, here, state.metric, curvature, is_curved, damping)

    # 4. Decide whether to stop. The first outcome that applies is the status.
    is_done = proposal.promised_gain < TOLERANCE * jnp.maximum(1.0, here.chi2 / LARGE_CHI2)
    is_trial_over = is_judged & (steps % TRIAL_STEPS == 0)
    is_slow = is_trial_over & (here.chi2 > end.pace.earlier_chi2 / 2)
    is_lost = is_slow & (jnp.sum((rules.lost_weights * _misses(rules, start, best)) ** 2) > 1)
    outcomes = [
        (is_interrupted, Status.LACKS_WINDOW),
        (is_first & ~is_finite, Status.NOT_FINITE),
        (rules.limit == 0, Status.OUT_OF_STEPS),
        (is_done | _is_stuck_at_minimum(damping, proposal.promised_gain, culprit), Status.CONVERGED),
        (damping > STUCK_DAMPING, Status.STALLED),
        (is_lost, Status.LOST),
        ((steps >= rules.limit) | _stops_early(rules, idle_steps, damping), Status.OUT_OF_STEPS),
    ]
    conditions = [jnp.asarray(condition) for condition, _ in outcomes]
    status = jnp.select(conditions, [int(outcome) for _, outcome in outcomes], _OPEN)

    # The last step is so short that it is taken on trust, with no new prediction.
    last_step = jnp.where(is_done & (status == Status.CONVERGED), proposal.full, 0.0)
    best = best._replace(x=best.x + last_step, values=best.values + jnp.nan_to_num(applied(best.jacobian, last_step)))
    earlier_chi2 = jnp.where(is_trial_over | (steps == 0), here.chi2, end.pace.earlier_chi2)
    levels = trial.values[: start.guess.size].reshape(start.guess.shape)
    return _LoopState(
        end=DescentEnd(best, status, culprit, Pace(steps, damping, earlier_chi2), levels, look),
        is_first=jnp.array(False),
        step=proposal.damped,
        hessian=proposal.hessian,
        metric=proposal.scales**2,
        curvature=curvature,
        idle_steps=idle_steps,
    )


def _first_state(tables: Tables, rules: DescentRules, start: DescentStart) -> _LoopState:
    """A state from which the first turn evaluates the start itself. Its zeros only give the loop its shapes."""
    parameters = len(start.x)
    entries = len(rules.white)
    guess = jnp.pad(start.guess.ravel(), (0, entries - start.guess.size))
    origin = Evaluation(start.x, guess, np.zeros((entries, parameters)), np.zeros(entries), start.memory)
    by_level = np.zeros(start.guess.shape)
    look = None if tables.spectra is None else Look(by_level, by_level, by_level)
    zero_matrix = np.zeros((parameters, parameters))
    return _LoopState(
        end=DescentEnd(origin, np.array(_OPEN), np.array(-1), start.pace, start.guess, look),
        is_first=np.array(True),
        step=np.zeros(parameters),
        hessian=zero_matrix,
        metric=np.zeros(parameters),
        curvature=zero_matrix,
        idle_steps=np.array(0),
    )


def descend(shared: tuple[Tables, DescentRules], starts: DescentStart) -> DescentEnd:
    """Take steps until each problem is settled, or has to go back to the host. The problems lie along a first axis."""
    tables, rules = shared

    def turn(states: _LoopState) -> _LoopState:
        # All problems of a batch take every turn. One that is settled repeats its best point, where its levels are
        # found at once, and keeps its state.
        is_open = states.end.status == _OPEN
        states = states._replace(step=jnp.where(is_open[:, None], states.step, 0.0))
        model = Evaluator(tables, rules.chart, rules.is_free, rules.has_elements)
        tried = model.after_steps(starts.rows, states.end.best, states.step, starts.guess.shape[1:])
        turned = jax.vmap(partial(_judged, rules))(starts, states, tried)

        def where_open(new: jax.Array, old: jax.Array) -> jax.Array:
            return jnp.where(trail(is_open, new.ndim - 1), new.astype(old.dtype), old)

        return jax.tree.map(where_open, turned, states)

    def is_any_open(states: _LoopState) -> jax.Array:
        return jnp.any(states.end.status == _OPEN)

    first_states = jax.vmap(partial(_first_state, tables, rules))(starts)
    return jax.lax.while_loop(is_any_open, turn, first_states).end
