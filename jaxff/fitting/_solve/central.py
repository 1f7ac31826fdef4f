"""From starting values to minima of the central data's χ², with the discrete choices made anew on the way."""

from typing import NamedTuple

import numpy as np

from jaxff._runtime.batching import put, take
from jaxff.fitting._solve.descent import Status
from jaxff.fitting._solve.flat import flat_curvatures, profile
from jaxff.fitting._solve.objective import Lead, Objective
from jaxff.fitting._solve.solver import Minimum

_MAX_CHOICES = 8
_POOR = 3.0  # χ² for each datum
_NEAR_INFINITY = 100.0  # times the scale of a reciprocal parameter


class Settled(NamedTuple):
    found: Minimum
    is_conventional: np.ndarray  # False where the data prefer the signs of states that were carried from elsewhere


def settled(objective: Objective, found: Minimum, *, is_search: bool, is_thorough: bool = True) -> Settled:
    """Make the choices anew at each minimum, and descend again, until that changes nothing."""
    is_conventional = np.ones(len(found.x), bool)
    rows = np.arange(len(found.x))
    for _ in range(_MAX_CHOICES):
        if not len(rows := rows[~np.isin(found.status[rows], (Status.NOT_FINITE, Status.LOST))]):
            break
        fresh = objective.choose(found.x[rows], is_search)
        changed = np.flatnonzero(objective.differ(fresh, take(found.prediction, rows)))
        if not len(rows := rows[changed]):
            break
        old = take(found, rows)
        fresh = take(fresh, changed)

        # A new match of levels is always taken, at first with the old signs. New signs have to lower χ².
        rematched = objective.mixed(old.x, fresh, old.prediction)
        is_rematched = objective.differ(rematched, old.prediction)
        first = put(fresh, is_rematched, take(rematched, is_rematched))
        trial = objective.descend(old.x, first, is_thorough)
        is_taken = is_rematched | (objective.chi2(trial) < objective.chi2(old))
        is_conventional[rows[~is_taken]] = False
        rows = rows[is_taken]
        found = put(found, rows, take(trial, is_taken))
    return Settled(found, is_conventional)


def descended(objective: Objective, x: np.ndarray, *, is_search: bool, is_thorough: bool = True) -> Settled:
    found = objective.descend(x, objective.choose(x, is_search), is_thorough)
    return settled(objective, found, is_search=is_search, is_thorough=is_thorough)


def by_levels(objective: Objective, x: np.ndarray, *, is_search: bool) -> np.ndarray:
    """Better starts for a fit with elements. The signs of states are then chosen near the truth, as the data's were."""
    if not objective.has_conventions or (binding := objective.binding()) is None:
        return x
    rough = descended(binding, x, is_search=is_search, is_thorough=False).found
    is_usable = np.isin(rough.status, (Status.CONVERGED, Status.OUT_OF_STEPS))
    chi2 = np.where(is_usable, binding.chi2(rough), np.inf)
    if chi2.min() < objective.lead.chi2 - 0.1:  # Of equal minima the first is kept, which is from the user's start.
        objective.lead = Lead(rough.x[np.argmax(chi2 < chi2.min() + 0.1), None], float(chi2.min()))
    return np.where(is_usable[:, None], rough.x, x)


def _cost(objective: Objective, one: Settled) -> tuple[bool, float]:
    return one.found.status[0] != Status.CONVERGED, objective.chi2(one.found)[0]


def from_start(objective: Objective) -> Settled:
    """One minimum. A poor one is tried again: without the levels' lead, and from a scattering length's infinity."""
    start = objective.start[None, objective.free]
    chart = objective.chart
    x = chart.coordinates(start)
    led = by_levels(objective, x, is_search=False)
    best = descended(objective, led, is_search=False)
    others = [] if led is x else [x]
    if chart.is_reciprocal.any():
        others.append(chart.coordinates(np.where(chart.is_reciprocal, _NEAR_INFINITY * chart.scales, start)))
    for other in others:
        if _cost(objective, best) < (False, _POOR * len(objective.labels)):
            break
        other = other if other is x else by_levels(objective, other, is_search=True)
        trial = descended(objective, other, is_search=True)
        is_worthless = trial.found.status[0] == Status.LOST and best.found.status[0] == Status.CONVERGED
        if objective.chi2(trial.found)[0] < objective.chi2(best.found)[0] and not is_worthless:
            best = trial
    return best


def _off_a_saddle(objective: Objective, best: Settled) -> Settled:
    """A coupling at 0 is a stationary point whatever the data. χ² may be lower further out."""
    for _ in range(_MAX_CHOICES):
        if best.found.status[0] != Status.CONVERGED or not objective.free.any():
            break
        curvatures = flat_curvatures(objective, best.found)
        scans = [profile(objective, best.found, n, curvatures[n] ** -0.5) for n in np.flatnonzero(curvatures).tolist()]
        if not (lower := [scan.lowest for scan in scans if scan.rises.min() < -0.01]):
            break
        lowest = min(lower, key=lambda found: objective.chi2(found)[0])
        trial = settled(
            objective, objective.descend(lowest.x, objective.moved(lowest.x, lowest.prediction)), is_search=True
        )
        if not _cost(objective, trial) < _cost(objective, best):
            break
        best = trial
    return best


def finished(objective: Objective, best: Settled) -> Settled:
    """One minimum, with the covariance that belongs to it."""
    best = _off_a_saddle(objective, best)
    for _ in range(2 * objective.varies_by_sample):
        if best.found.status[0] != Status.CONVERGED:
            break
        objective.reweigh(best.found)
        best = settled(objective, objective.descend(best.found.x, best.found.prediction), is_search=False)
    return best
