"""From starting values to minima of the central data's χ².

A descent keeps the discrete choices of its start: the matching of the levels and the signs of the states. At the
minimum, other choices may be the right ones. So they are made anew there, and the descent is repeated until they stay.

`is_search` marks work on one of several starts, which is done less closely and never refused; see `LevelSearch.choose`.
"""

from typing import NamedTuple

import numpy as np

from jaxff._runtime.batching import put, take
from jaxff.fitting._solve.descent import Status
from jaxff.fitting._solve.flat import flat_curvatures, profile
from jaxff.fitting._solve.objective import LevelFit, Objective
from jaxff.fitting._solve.problems import Minimum

_MOST_ROUNDS = 8  # of making the choices anew, or of leaving a saddle
_POOR_CHI2 = 3.0  # From this χ² for each datum, a fit is tried again from other starts.
_NEAR_INFINITY = 100.0  # times its scale: a start for a reciprocal parameter that stands for infinity
_EQUAL_CHI2 = 0.1  # Fits of the levels whose χ² differ by less count as equal.
_SADDLE_DROP = 0.01  # A profile of χ² that falls by more shows a stationary point to be no minimum.
_REWEIGHINGS = 2  # how often a covariance that depends on the model is taken again at the minimum


class Settled(NamedTuple):
    """Minima at which the discrete choices no longer change."""

    minimum: Minimum
    is_conventional: np.ndarray  # False where the data prefer the signs of states that were carried from elsewhere


def settled(objective: Objective, minimum: Minimum, *, is_search: bool, is_thorough: bool = True) -> Settled:
    """Make the choices anew at each minimum, and descend again, until that changes nothing."""
    is_conventional = np.ones(len(minimum.x), bool)
    rows = np.arange(len(minimum.x))  # the problems whose choices may still change
    for _ in range(_MOST_ROUNDS):
        rows = rows[~np.isin(minimum.status[rows], (Status.NOT_FINITE, Status.LOST))]
        if not len(rows):
            break
        fresh = objective.choose(minimum.x[rows], is_search)
        changed = np.flatnonzero(objective.differ(fresh, take(minimum.prediction, rows)))
        rows = rows[changed]
        if not len(rows):
            break
        old = take(minimum, rows)
        fresh = take(fresh, changed)

        # A new matching of the levels is always taken, at first with the old signs. New signs have to lower χ².
        rematched = objective.mixed(old.x, matching_from=fresh, signs_from=old.prediction)
        is_rematched = objective.differ(rematched, old.prediction)
        first = put(fresh, is_rematched, take(rematched, is_rematched))
        trial = objective.minimised(old.x, first, is_thorough)
        is_taken = is_rematched | (objective.chi2(trial) < objective.chi2(old))
        is_conventional[rows[~is_taken]] = False
        rows = rows[is_taken]
        minimum = put(minimum, rows, take(trial, is_taken))
    return Settled(minimum, is_conventional)


def descended(objective: Objective, x: np.ndarray, *, is_search: bool, is_thorough: bool = True) -> Settled:
    """The settled minimum that a descent reaches from each row of x."""
    minimum = objective.minimised(x, objective.choose(x, is_search), is_thorough)
    return settled(objective, minimum, is_search=is_search, is_thorough=is_thorough)


def led_by_levels(objective: Objective, x: np.ndarray, *, is_search: bool) -> np.ndarray:
    """Better starts for a joint fit, from a rough fit of the levels alone. For any other fit it returns x itself.

    The signs of the states are then chosen near the true amplitude, as those of the data were. The best of these rough
    fits is kept as `objective.level_fit`.
    """
    of_levels = objective.of_levels() if objective.has_conventions else None
    if of_levels is None:
        return x
    rough = descended(of_levels, x, is_search=is_search, is_thorough=False).minimum
    is_usable = np.isin(rough.status, (Status.CONVERGED, Status.OUT_OF_STEPS))
    chi2 = np.where(is_usable, of_levels.chi2(rough), np.inf)
    if chi2.min() < objective.level_fit.chi2 - _EQUAL_CHI2:
        # Of equal minima the first is kept, which is that from the user's start.
        first_best = np.argmax(chi2 < chi2.min() + _EQUAL_CHI2)
        objective.level_fit = LevelFit(rough.x[first_best, None], float(chi2.min()))
    return np.where(is_usable[:, None], rough.x, x)


def _rank(objective: Objective, fit: Settled) -> tuple[bool, float]:
    """A key that sorts single fits from the best: those that have converged come first, and then χ² decides."""
    return fit.minimum.status[0] != Status.CONVERGED, objective.chi2(fit.minimum)[0]


def from_start(objective: Objective) -> Settled:
    """One minimum, from the user's start.

    A poor one is tried again in up to two ways: without a fit of the levels first, and with each scattering length
    started near infinity.
    """
    start = objective.start[None, objective.free]
    chart = objective.chart
    x = chart.coordinates(start)
    led = led_by_levels(objective, x, is_search=False)
    best = descended(objective, led, is_search=False)

    retries = []  # each a start, and whether the levels are fitted first
    if led is not x:
        retries.append((x, False))
    if chart.is_reciprocal.any():
        near_infinity = np.where(chart.is_reciprocal, _NEAR_INFINITY * chart.scales, start)
        retries.append((chart.coordinates(near_infinity), True))

    good_enough = (False, _POOR_CHI2 * len(objective.labels))
    for other_start, is_led in retries:
        if _rank(objective, best) < good_enough:
            break
        if is_led:
            other_start = led_by_levels(objective, other_start, is_search=True)
        trial = descended(objective, other_start, is_search=True)
        is_worthless = trial.minimum.status[0] == Status.LOST and best.minimum.status[0] == Status.CONVERGED
        if objective.chi2(trial.minimum)[0] < objective.chi2(best.minimum)[0] and not is_worthless:
            best = trial
    return best


def _off_a_saddle(objective: Objective, best: Settled) -> Settled:
    """The fit, or a lower one along a flat parameter.

    A coupling at 0 is a stationary point whatever the data, so a descent stays there even if χ² is lower further out.
    """
    for _ in range(_MOST_ROUNDS):
        if best.minimum.status[0] != Status.CONVERGED or not objective.free.any():
            break
        curvatures = flat_curvatures(objective, best.minimum)
        flat_parameters = np.flatnonzero(curvatures).tolist()
        profiles = [profile(objective, best.minimum, n, curvatures[n] ** -0.5) for n in flat_parameters]
        lower_points = [scan.lowest for scan in profiles if scan.rises.min() < -_SADDLE_DROP]
        if not lower_points:
            break
        lowest = min(lower_points, key=lambda point: objective.chi2(point)[0])
        # The profile has held one parameter, so its Jacobian lacks that column and the prediction is made again.
        released = objective.minimised(lowest.x, objective.moved(lowest.x, lowest.prediction))
        trial = settled(objective, released, is_search=True)
        if not _rank(objective, trial) < _rank(objective, best):
            break
        best = trial
    return best


def finished(objective: Objective, best: Settled) -> Settled:
    """One fit after its last steps: it is moved off a saddle, and given the covariance that belongs to its minimum."""
    best = _off_a_saddle(objective, best)
    for _ in range(_REWEIGHINGS if objective.varies_by_sample else 0):
        if best.minimum.status[0] != Status.CONVERGED:
            break
        objective.reweigh(best.minimum)
        reweighed = objective.minimised(best.minimum.x, best.minimum.prediction)
        best = settled(objective, reweighed, is_search=False)
    return best
