"""The central fit: from the user's start, or the best of many."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from jaxff._runtime.batching import put, take
from jaxff.fitting._solve.central import Settled, by_levels, descended, finished, from_start, settled
from jaxff.fitting._solve.descent import Status
from jaxff.fitting._solve.diagnosis import refuse_far_levels, refuse_loose_parameters
from jaxff.fitting._solve.objective import Objective
from jaxff.fitting._solve.solver import Minimum
from jaxff.fitting._solve.starts import spread_starts
from jaxff.fitting._solve.wrong_signs import WrongSigns, wrong_signs
from jaxff.fitting._terms.levels import Levels
from jaxff.fitting._terms.matching import Match
from jaxff.fitting._wording import some

_SAME = 0.1  # errors: two fits whose predictions all agree so well have found one minimum
_PROMISING = 10.0  # in χ² above the least: a fit that was cut short there is carried on
_MOST_CARRIED_ON = 24
POOR = 0.001  # a p-value that brings a warning


@dataclass(frozen=True)
class LocalMinimum:
    """One of `Result.minima`. Minima that differ by a symmetry, such as the sign of a coupling, are one.

    Attributes:
        chi2: There.
        values: The parameters, by name.
        count: How many starts have ended there.

    Example::

        >>> best = analysis.fit(starts=8).minima[0]
        >>> print(f"{best.chi2:.2f}", sorted(best.values))
        0.19 ['coupling', 'mass']
    """

    chi2: float
    values: dict[str, float]
    count: int


class Central(NamedTuple):
    best: Minimum
    matches: list[Match]
    minima: tuple[LocalMinimum, ...]
    doubts: list[str]
    blame: str  # why the fit is poor, if the matrix elements show that


def _groups(objective: Objective, found: Minimum, rows: np.ndarray) -> list[np.ndarray]:
    """Some rows by their minimum, from the lowest. A symmetry, such as a coupling's sign, changes no prediction."""
    chi2 = objective.chi2(found)
    values = found.prediction.values / objective.errors
    left = rows[np.argsort(chi2[rows], kind="stable")]
    groups = []
    while len(left):
        is_same = np.all(np.abs(values[left] - values[left[0]]) < _SAME, axis=1) & (chi2[left] < chi2[left[0]] + _SAME)
        groups.append(left[is_same])
        left = left[~is_same]
    return groups


def _from_many(objective: Objective, count: int, seed: int) -> Settled:
    """Quick fits from all starts. Those that have not converged, and may yet be the best, then get the whole solver."""
    x = by_levels(objective, spread_starts(objective, count, seed), is_search=True)
    every = descended(objective, x, is_search=True, is_thorough=False)
    found = every.found
    chi2 = objective.chi2(found)
    is_open = ~np.isin(found.status, (Status.CONVERGED, Status.LOST))
    unsettled = np.flatnonzero(is_open & (chi2 < chi2.min() + _PROMISING))
    if not (groups := _groups(objective, found, unsettled)[:_MOST_CARRIED_ON]):
        return every
    leaders = take(found, np.array([group[0] for group in groups]))
    carried = settled(objective, objective.descend(leaders.x, leaders.prediction), is_search=True)
    own = np.repeat(np.arange(len(groups)), list(map(len, groups)))
    return put(every, np.concatenate(groups), take(carried, own))


def _nearest_to_start(objective: Objective, found: Minimum, group: np.ndarray) -> int:
    """Of one minimum's copies, that with the user's signs."""
    start = objective.start[objective.free]
    values = objective.whole(found.x[group])[:, objective.free]
    distances = np.abs(values - start) / (np.abs(values).max(axis=0) + np.abs(start) + 1e-300)
    is_lowest = objective.chi2(found)[group] < objective.chi2(found)[group[0]] + 1e-3
    return int(group[np.argmin(np.where(is_lowest, distances.sum(axis=1).round(2), np.inf))])


def _minima(objective: Objective, found: Minimum) -> list[np.ndarray]:
    return _groups(objective, found, np.flatnonzero(found.status == Status.CONVERGED))


def _searched(objective: Objective, count: int, seed: int) -> tuple[Settled, Minimum]:
    """The best minimum, and where each start has ended."""
    every = _from_many(objective, count, seed)
    for _ in range(3):
        groups = _minima(objective, every.found)
        if not groups:  # the plain fit has more patience, and tells the reason if it fails too
            best = finished(objective, from_start(objective))
            return best, put(every.found, np.zeros(1, int), best.found)
        chosen = take(every, np.array([_nearest_to_start(objective, every.found, groups[0])]))
        best = finished(objective, settled(objective, chosen.found, is_search=False))
        if objective.varies_by_sample:  # the covariance has changed, and all minima are compared under the new one
            rows = np.concatenate(groups[:_MOST_CARRIED_ON])
            again = objective.descend(every.found.x[rows], take(every.found.prediction, rows))
            stale = every.found._replace(status=np.full(count, Status.OUT_OF_STEPS))
            every = every._replace(found=put(stale, rows, again))
        every = every._replace(found=put(every.found, groups[0], take(best.found, 0 * groups[0])))
        groups = _minima(objective, every.found)
        if groups and objective.chi2(best.found)[0] < objective.chi2(every.found)[groups[0][0]] + _SAME:
            break
    return best, every.found


def _furthest(objective: Objective, x: np.ndarray, names: Sequence[str]) -> list[str]:
    """The free ones of all parameters x with their values, from that which has grown most."""
    growth = np.abs(x) / np.where(objective.start == 0, np.inf, np.abs(objective.start))
    return [f"{names[n]} = {x[n]:.4g}" for n in np.argsort(-growth, kind="stable") if objective.free[n]]


def _contradiction(objective: Objective) -> str:
    """Of a fit that is lost, for no reason that signs could mend."""
    misses = np.abs(objective.choose(objective.lead.x, is_search=True).values[0] - objective.data[0]) / objective.errors
    worst = (objective.labels[n] for n in np.argsort(-np.nan_to_num(misses))[:2])
    return (
        "the model cannot describe the matrix elements together with the levels, which alone have "
        f"χ² = {objective.lead.chi2:.1f}. It misses {' and '.join(worst)} most: check the signs of the states, the "
        "renormalisation and the current, add terms to the model, or start from other parameters"
    )


def _checked_matches(objective: Objective, best: Minimum, names: Sequence[str]) -> list[Match]:
    """Or the reason that this is no fit."""
    status = best.status[0]
    values = best.prediction.values[0]
    if status == Status.NOT_FINITE:
        raise ValueError(f"{objective.not_finite(best.culprit[0])}; start from other parameters")
    if status == Status.LOST:
        raise ValueError(_contradiction(objective))
    matches = []
    for levels, _, _, span in objective.entries:
        if isinstance(levels, Levels):
            own = levels.matches(objective.labels[span], values[span], objective.errors[span])
            matches += own
            refuse_far_levels(own, levels.ensemble, bool(objective.free.any()))
    free = np.array(names)[objective.free].tolist()
    refuse_loose_parameters(objective, best, free)
    if status != Status.CONVERGED:
        reached = _furthest(objective, objective.whole(best.x)[0], names)
        reason = objective.reason(status, best.culprit[0], reached[0].rpartition(" = ")[0])
        raise ValueError(
            f"the fit did not converge, because {reason}: add priors, start from other parameters, or search with "
            f"fit(starts=64) or --starts 64. It stopped with χ² = {objective.chi2(best)[0]:.4g} at {some(reached, 4)}"
        )
    return matches


def _judged_by_signs(objective: Objective, best: Settled) -> tuple[Settled, WrongSigns | None]:
    """A poor fit of matrix elements with the signs that are to blame; or a good fit that was found on the way."""
    chi2 = float(objective.chi2(best.found)[0])
    dof = max(len(objective.labels) - objective.free.sum(), 1)
    if not objective.has_conventions or chi2 < chdtri(dof, POOR) or not (signs := wrong_signs(objective, chi2)):
        return best, None
    # The convention itself may flip between the fit to the levels and the true minimum. The data are then right.
    there = objective.choose(signs.x, is_search=True)
    if objective.central(1).chi2(there)[0] < 2 * signs.chi2 + dof:
        return finished(objective, descended(objective, signs.x, is_search=True)), None
    return best, signs


def lowest(objective: Objective, starts: int, seed: int) -> tuple[Settled, Minimum]:
    """The best that a search reaches, whether or not it is a fit; and where each start has ended."""
    if starts > 1 and objective.free.any():
        return _searched(objective, starts, seed)
    best = finished(objective, from_start(objective))
    return best, best.found


def central_fit(objective: Objective, names: Sequence[str], starts: int = 1, seed: int = 0) -> Central:
    first, every = lowest(objective, starts, seed)
    (best, is_conventional), signs = _judged_by_signs(objective, first)
    if best is not first.found:
        every = put(every, np.zeros(1, int), best)
    try:
        matches = _checked_matches(objective, best, names)
    except ValueError:
        if signs:  # Whatever else is amiss follows from them.
            raise ValueError(str(signs)) from None
        raise

    chi2 = objective.chi2(every)
    values = objective.whole(every.x)
    minima = []
    for group in _minima(objective, every):
        own = _nearest_to_start(objective, every, group)
        minima.append(LocalMinimum(float(chi2[own]), dict(zip(names, values[own].tolist(), strict=True)), len(group)))
    blame = str(signs or "")
    if not signs and objective.central(1).is_lost(best.prediction.values)[0]:
        blame = _contradiction(objective)
    doubts = []
    if not is_conventional[0] and not signs:
        doubts.append(
            "the sign convention of a state flips between the start and the best fit, and the data agree better "
            "with that before the flip, which the fit has kept"
        )
    if chi2.min() < objective.chi2(best)[0] - _SAME and not signs:
        reached = some(_furthest(objective, values[np.argmin(chi2)], names), 4)
        doubts.append(
            f"a parameter may run away: a fit that does not converge reaches χ² = {chi2.min():.2f} at {reached}"
        )
    return Central(best, matches, tuple(minima), doubts, blame)
