"""Least squares for a batch of problems: on the device where that settles them, and else on the host.

`minimise` gives each problem up to three tries:

1. The program of `descent.py` settles nearly all of them in a few steps.
2. The host goes on with the rest, by the same damped steps. It measures the model's curvature at each point, where the
   device only estimates it. It also notices a kink of χ², and then steps along the kink instead of across it.
3. A problem that ends on a kink is started again from either side, in case χ² is lower behind the kink.

The notation is that of `quadratic.py`.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxff._geometry.hermitian import applied
from jaxff._runtime.batching import overwrite, put, take
from jaxff._runtime.process import progress_bar
from jaxff.fitting._solve.descent import LARGE_CHI2, LOOSE_TOLERANCE, STUCK_DAMPING, TOLERANCE, TRIAL_STEPS, Status
from jaxff.fitting._solve.problems import Attempt, Minimum, Prediction, Problems
from jaxff.fitting._solve.quadratic import (
    TINY,
    Kink,
    Linearised,
    best_step,
    kink_between,
    metric_of,
    newton_step,
    next_damping,
    positive_part,
    quadratic_form,
)

_KINK_TOLERANCE = 1e-5  # This replaces `TOLERANCE` on a kink, where steps do not converge quadratically.
_SHORT_STEP = 1e-3  # δᵀJᵀJδ for a step of a thirtieth of an error, along which a smooth model keeps its slope
_SLOPE_JUMP = 0.02  # A slope that changes by this fraction along such a step shows a kink.
_HOP_LENGTHS = np.array([1.0, 4.0])  # away from a kink, in full steps
_HOP_DAMPING = 1e-6  # It keeps a hop finite in a direction that one side does not determine.
_HOP_GAIN = 1e-3  # A hop replaces a minimum that has converged only if it lowers χ² by this much.
_ROUGH_STEPS = 40  # the most steps of a search that is not thorough
_HOST_STEPS = 84  # With the device's 16, a fit of a few parameters has 100 steps by default.


def _device_steps(parameters: int) -> int:
    """The steps after which a problem counts as hard.

    A step on the host costs a prediction for each parameter, so with many parameters the device keeps trying longer.
    """
    return max(16, parameters**2 // 4)


def usual_limit(parameters: int) -> int:
    """The default for the most steps of one fit with so many free parameters."""
    return _device_steps(parameters) + _HOST_STEPS


def _slope_jumps(here: Prediction, trial: Prediction, step: np.ndarray) -> np.ndarray:
    """Whether some datum's slope along a very short step differs at its two ends."""
    jumps = np.abs(applied(trial.jacobian - here.jacobian, step))
    slopes = applied(np.abs(here.jacobian), np.abs(step))
    return np.nan_to_num(jumps / (slopes + TINY)).max(axis=1) > _SLOPE_JUMP


def measured_curvature(problems: Problems, x: np.ndarray, here: Prediction) -> np.ndarray:
    """The curvature S (problems, parameters, parameters) at x, from differences of exact Jacobians.

        S_ab = Σ_k r_k [J_kb(x + h_a e_a) − J_kb(x)] / h_a

    Steps that leave S out never settle where it dominates JᵀJ, as at a coupling whose best square would be negative.
    """
    count, parameters = x.shape
    linearised = problems.linearised(here)
    # The shift h is small beside the parameter's error, and beside its value, because the error may be huge.
    by_error = 1e-3 / np.sqrt(metric_of(linearised.normal))
    by_value = 1e-4 * np.maximum(np.abs(x), 1e-2)
    shifts = np.minimum(by_error, by_value)  # (problems, parameters)

    # One batch holds each problem once for each shifted parameter.
    rows = np.repeat(np.arange(count), parameters)
    steps = (np.eye(parameters) * shifts[:, None]).reshape(-1, parameters)
    guess = here.values[rows] + applied(here.jacobian[rows], steps)
    shifted = problems.taken(rows).predict(x[rows] + steps, guess, take(here.memory, rows))

    shifted_slopes = (problems.white @ shifted.jacobian).reshape(count, parameters, -1, parameters)
    slope_changes = shifted_slopes - linearised.slope[:, None]
    curvature = np.nan_to_num(np.einsum("pd,padb->pab", linearised.residual, slope_changes) / shifts[:, :, None])
    return (curvature + curvature.swapaxes(1, 2)) / 2


class _Expansion(NamedTuple):
    """χ² to second order at the best points of some problems."""

    rows: np.ndarray  # the numbers of those problems
    here: Prediction
    linearised: Linearised
    hessian: np.ndarray
    kink: Kink


class _HostSolver:
    """It goes on from where the device has stopped. Each array has a row for each problem, and is updated in place."""

    def __init__(self, problems: Problems, start: Minimum) -> None:
        count, parameters = start.x.shape
        self._problems = problems
        self._stiffness = np.diag(np.broadcast_to(problems.stiffness, parameters))
        self._x, self._best, self._status, self._culprit = jax.tree.map(np.array, start)  # writable copies
        self._damping = np.zeros(count)
        self._curvature = np.full((count, parameters, parameters), np.nan)  # NaN until it has been measured at x

        # Once a problem has met a kink, the last point that was seen on the other side stands for the other sheet.
        self._has_met_kink = np.zeros(count, bool)
        self._x_beyond = self._x.copy()
        self.beyond = Linearised(np.zeros(self._best.values.shape), np.zeros(self._best.jacobian.shape))
        self.is_on_kink = np.zeros(count, bool)

    def run(self, device_steps: np.ndarray, progress: bool) -> Minimum:
        """Take steps for the problems that the device has left open, after so many steps of its own."""
        limit = self._problems.limit
        rows = np.flatnonzero((self._status == Status.OUT_OF_STEPS) & (device_steps < limit))
        history: list[np.ndarray] = []  # χ² of all problems before each step
        with progress_bar(total=len(rows), desc="hard fits", shown=progress) as bar:
            while len(rows):
                expansion = self._expansion(rows)
                is_open = self._settle(expansion) & (device_steps[rows] + len(history) < limit)

                chi2 = expansion.linearised.chi2
                history.append(put(np.zeros(len(self._x)), rows, chi2))
                if len(history) > TRIAL_STEPS:
                    is_slow = chi2 > history[-1 - TRIAL_STEPS][rows] / 2
                    gives_up = is_open & is_slow & self._problems.taken(rows).is_lost(expansion.here.values)
                    self._status[rows[gives_up]] = Status.LOST
                    self.is_on_kink[rows[gives_up]] = False
                    is_open &= ~gives_up

                bar.update(int(np.sum(~is_open)))
                if is_open.any():
                    self._try_step(take(expansion, np.flatnonzero(is_open)))
                rows = rows[is_open]
        return _with_blocked_status(Minimum(self._x, self._best, self._status, self._culprit))

    def _curvature_at(self, rows: np.ndarray) -> np.ndarray:
        """S at the best points. It costs a prediction for each parameter, so it is kept until a step succeeds."""
        stale = rows[np.isnan(self._curvature[rows]).any(axis=(1, 2))]
        if len(stale):
            problems = self._problems.taken(stale)
            self._curvature[stale] = measured_curvature(problems, self._x[stale], take(self._best, stale))
        return self._curvature[rows]

    def _expansion(self, rows: np.ndarray) -> _Expansion:
        here = take(self._best, rows)
        linearised = self._problems.taken(rows).linearised(here)

        # At a kink the slope jumps, and a difference of Jacobians would mistake that for a curvature.
        offset = (self._x - self._x_beyond)[rows]
        is_beside_kink = self._has_met_kink[rows] & (quadratic_form(linearised.normal, offset) < _SHORT_STEP)
        hessian = linearised.normal + self._stiffness
        smooth = np.flatnonzero(~self.is_on_kink[rows] & ~is_beside_kink)
        if len(smooth):
            hessian[smooth] = positive_part(linearised.normal[smooth] + self._curvature_at(rows[smooth]))

        kink = Kink(np.zeros(linearised.gradient.shape), np.zeros(len(rows)))
        kinked = np.flatnonzero(self._has_met_kink[rows])
        if len(kinked):
            between = kink_between(take(linearised, kinked), take(self.beyond, rows[kinked]), offset[kinked])
            kink = put(kink, kinked, between)
        return _Expansion(rows, here, linearised, hessian, kink)

    def _settle(self, expansion: _Expansion) -> np.ndarray:
        """Give a status to the problems that have converged or are stuck, and tell which are still open."""
        rows, here, linearised, hessian, kink = expansion
        full_step, linear_gain, is_on_kink = best_step(hessian, linearised.gradient, kink)
        promised_gain = linear_gain - quadratic_form(hessian, full_step)
        self.is_on_kink[rows] = is_on_kink

        tolerance = np.where(is_on_kink, _KINK_TOLERANCE, TOLERANCE) * np.maximum(1.0, linearised.chi2 / LARGE_CHI2)
        is_done = promised_gain < tolerance
        self._status[rows[is_done]] = Status.CONVERGED
        # The last step is so short that it is taken on trust, with no new prediction, unless it meets a kink.
        is_trusted = is_done & ~is_on_kink
        self._x[rows[is_trusted]] += full_step[is_trusted]
        self._best.values[rows[is_trusted]] += applied(here.jacobian, full_step)[is_trusted]

        # A problem that is stuck beside a kink sits on it, as on a cusp, whose slope is infinite.
        is_stuck = ~is_done & (self._damping[rows] > STUCK_DAMPING)
        self.is_on_kink[rows] |= is_stuck & self._has_met_kink[rows]
        is_at_minimum = ((promised_gain < LOOSE_TOLERANCE) | self.is_on_kink[rows]) & (self._culprit[rows] < 0)
        self._status[rows[is_stuck]] = np.where(is_at_minimum[is_stuck], Status.CONVERGED, Status.STALLED)
        return ~is_done & ~is_stuck

    def _try_step(self, expansion: _Expansion) -> None:
        """Take one damped step, and keep it where it lowers χ²."""
        rows, here, before, hessian, kink = expansion
        problems = self._problems.taken(rows)
        damping = self._damping[rows]
        metric = metric_of(hessian)
        step, linear_gain, _ = best_step(hessian, before.gradient, kink, damping[:, None] * metric)
        guess = here.values + applied(here.jacobian, step)
        trial = problems.predict(self._x[rows] + step, guess, here.memory)
        after = problems.linearised(trial)

        # A failure is reported with its reason. A datum without a prediction stays to blame while the steps stay short.
        missing = trial.first_not_finite()
        earlier_culprit = np.where(damping > 1, self._culprit[rows], -1)
        self._culprit[rows] = np.where(missing >= 0, missing, earlier_culprit)

        gain = np.where(missing < 0, before.chi2 - after.chi2, np.nan)
        self._watch_for_kinks(expansion, trial, after, step, gain)
        success = gain / (linear_gain - quadratic_form(hessian, step))
        self._damping[rows] = next_damping(damping, metric, hessian, step, success)

        better = np.flatnonzero(gain > 0)
        moved = rows[better]
        self._x[moved] += step[better]
        self._curvature[moved] = np.nan
        overwrite(self._best, moved, take(trial, better))

    def _watch_for_kinks(
        self, expansion: _Expansion, trial: Prediction, after: Linearised, step: np.ndarray, gain: np.ndarray
    ) -> None:
        """Notice a kink by a very short step that fails and changes the slope. From then on, keep a point beyond it."""
        rows, before = expansion.rows, expansion.linearised
        has_failed = gain <= 0
        is_short = quadratic_form(before.normal, step) < _SHORT_STEP
        self._has_met_kink[rows] |= is_short & has_failed & _slope_jumps(expansion.here, trial, step)

        # A step that succeeds has crossed the kink if its end has the slopes of the other side.
        unlike_this_side = np.abs(after.slope - before.slope).sum(axis=(1, 2))
        unlike_other_side = np.abs(after.slope - self.beyond.slope[rows]).sum(axis=(1, 2))
        has_crossed = (gain > 0) & (unlike_other_side < unlike_this_side)

        def keep_as_beyond(is_beyond: np.ndarray, x: np.ndarray, linearised: Linearised) -> None:
            kept = np.flatnonzero(is_beyond & self._has_met_kink[rows])
            self._x_beyond[rows[kept]] = x[kept]
            overwrite(self.beyond, rows[kept], take(linearised, kept))

        # The other side is where a failed step has ended, or where a step that has crossed began.
        keep_as_beyond(has_failed, self._x[rows] + step, after)
        keep_as_beyond(has_crossed, self._x[rows], before)


def _with_blocked_status(minimum: Minimum) -> Minimum:
    """A problem that has failed beside a point without a prediction was blocked by that point."""
    is_blocked = np.isin(minimum.status, (Status.STALLED, Status.OUT_OF_STEPS)) & (minimum.culprit >= 0)
    return minimum._replace(status=np.where(is_blocked, Status.BLOCKED, minimum.status))


def _on_device_then_host(
    problems: Problems, x: np.ndarray, near: Prediction, progress: bool = False
) -> tuple[Minimum, _HostSolver]:
    """The minima, and the host's solver, which knows the kinks that were met."""
    attempt = Attempt(min(_device_steps(x.shape[1]), problems.limit), progress=progress)
    # Only the host may give up a thorough search as lost.
    never_lost = problems._replace(lost_weights=0.0)
    reached, steps = problems.on_device(never_lost, x, near.values, near.memory, attempt)
    solver = _HostSolver(problems, reached)
    return solver.run(steps, progress), solver


def _hopped_off_kinks(problems: Problems, solver: _HostSolver, minimum: Minimum) -> Minimum:
    """The minima, with each that lies on a kink replaced by a lower one nearby, if there is one.

    A cusp can hold a search although χ² is lower behind it. So the full step of either sheet is taken, uphill or not,
    and a new search starts from there.
    """
    rows = np.flatnonzero(solver.is_on_kink)
    this_side = problems.taken(rows).linearised(take(minimum.prediction, rows))
    other_side = take(solver.beyond, rows)
    hops = []
    for side in (this_side, other_side):
        full_step = newton_step(side.normal, side.gradient, _HOP_DAMPING * metric_of(side.normal))
        hops += [length * full_step for length in _HOP_LENGTHS]

    origins = np.tile(rows, len(hops))
    hopping = problems.taken(origins)
    x = minimum.x[origins] + np.concatenate(hops)
    landed, _ = _on_device_then_host(hopping, x, take(minimum.prediction, origins))
    chi2 = np.where(landed.status == Status.CONVERGED, hopping.chi2(landed.prediction), np.inf)
    chi2 = chi2.reshape(len(hops), len(rows))

    # If the search on the kink has not converged, a true minimum is preferred even with a slightly higher χ².
    needed_gain = np.where(minimum.status[rows] == Status.CONVERGED, _HOP_GAIN, -LOOSE_TOLERANCE)
    is_better = chi2.min(axis=0) < this_side.chi2 - needed_gain
    best_hops = chi2.argmin(axis=0) * len(rows) + np.arange(len(rows))
    return put(minimum, rows[is_better], take(landed, best_hops[is_better]))


def minimise(
    problems: Problems, x: np.ndarray, near: Prediction, *, progress: bool = False, is_thorough: bool = True
) -> Minimum:
    """Minimise χ² from each row of x. `near` holds the discrete choices there, and an estimate of the model's values.

    A search that `is_thorough` also copes with kinks, and with parameters on which the model depends in second order.
    Any other is *rough*: it stays on the device, and stops, converged or not, once χ² hardly changes. Either gives up
    if it is slow and `Problems.is_lost`.
    """
    if not is_thorough:
        attempt = Attempt(min(_ROUGH_STEPS, problems.limit), is_rough=True)
        minimum, _ = problems.on_device(problems, x, near.values, near.memory, attempt)
        return _with_blocked_status(minimum)
    minimum, solver = _on_device_then_host(problems, x, near, progress)
    return _hopped_off_kinks(problems, solver, minimum) if solver.is_on_kink.any() else minimum
