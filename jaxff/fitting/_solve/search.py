"""The central fit: the lowest minimum from one start or from many, and the verdict on it.

χ² has false minima, mostly where a measured level is matched to the wrong one of the model. A search from many starts
takes a rough descent from each in one batch, and spends the whole solver only on those that may yet be the best.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from jaxff._runtime.batching import put, take
from jaxff.fitting._solve.central import Settled, descended, finished, from_start, led_by_levels, settled
from jaxff.fitting._solve.descent import Status
from jaxff.fitting._solve.diagnosis import refuse_far_levels, refuse_loose_parameters
from jaxff.fitting._solve.objective import Objective
from jaxff.fitting._solve.problems import Minimum, Prediction
from jaxff.fitting._solve.quadratic import TINY
from jaxff.fitting._solve.starts import spread_starts
from jaxff.fitting._solve.wrong_signs import WrongSigns, wrong_signs
from jaxff.fitting._terms.elements import Elements
from jaxff.fitting._terms.matching import Match
from jaxff.fitting._wording import some

POOR = 0.001  # a p-value that brings a warning
SUSPICIOUS = 0.05  # a p-value from which a fit looks for a slip of convention. A Z applied twice may leave no less.
_SAME_VALUES = 0.1  # Two fits have found one minimum if all predictions agree within this fraction of an error,
_SAME_CHI2 = 0.1  # and their χ² within this.
_TIED_CHI2 = 1e-3  # Among the copies of one minimum, those within this of the lowest χ² are equally good.
_PROMISING = 10.0  # A rough fit that has stopped within this of the least χ² is carried on.
_MOST_CARRIED_ON = 24  # distinct minima
_MOST_FINALISTS = 3  # minima that are finished in turn, because finishing one may change which is the lowest


@dataclass(frozen=True)
class LocalMinimum:
    """One of `Result.minima`. Minima that differ by a symmetry, such as the sign of a coupling, are one.

    Attributes:
        chi2: χ² at this minimum.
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


class CentralFit(NamedTuple):
    """The best fit of the central data, with what a result says of it."""

    best: Minimum
    matches: list[Match]
    minima: tuple[LocalMinimum, ...]
    doubts: list[str]
    blame: str  # why the fit is poor, if the matrix elements show that


class SearchOutcome(NamedTuple):
    best: Settled  # a batch of one, which need not have converged
    ends: Minimum  # where each start has ended


def _grouped(objective: Objective, ends: Minimum, rows: np.ndarray) -> list[np.ndarray]:
    """These rows, in one group for each minimum. The groups, and the rows in each, ascend in χ².

    Predictions are compared and not parameters, because a symmetry such as a coupling's sign changes only the latter.
    """
    chi2 = objective.chi2(ends)
    values = ends.prediction.values / objective.errors
    remaining = rows[np.argsort(chi2[rows], kind="stable")]
    groups = []
    while len(remaining):
        lowest = remaining[0]
        has_same_values = np.all(np.abs(values[remaining] - values[lowest]) < _SAME_VALUES, axis=1)
        is_same = has_same_values & (chi2[remaining] < chi2[lowest] + _SAME_CHI2)
        groups.append(remaining[is_same])
        remaining = remaining[~is_same]
    return groups


def _converged_groups(objective: Objective, ends: Minimum) -> list[np.ndarray]:
    return _grouped(objective, ends, np.flatnonzero(ends.status == Status.CONVERGED))


def _nearest_to_start(objective: Objective, ends: Minimum, group: np.ndarray) -> int:
    """The row of that copy of one minimum which lies nearest to the user's start, and so has the user's signs."""
    start = objective.start[objective.free]
    values = objective.all_parameters(ends.x[group])[:, objective.free]
    relative_distances = np.abs(values - start) / (np.abs(values).max(axis=0) + np.abs(start) + TINY)
    # With rounded distances, the lowest of the copies that have the same signs is taken.
    distances = relative_distances.sum(axis=1).round(2)
    chi2 = objective.chi2(ends)[group]
    is_lowest = chi2 < chi2[0] + _TIED_CHI2
    return int(group[np.argmin(np.where(is_lowest, distances, np.inf))])


def _ends_of_many_starts(objective: Objective, count: int, seed: int) -> Minimum:
    """Rough fits from all starts. Those that have not converged, and may yet be the best, then get the whole solver."""
    x = led_by_levels(objective, spread_starts(objective, count, seed), is_search=True)
    ends = descended(objective, x, is_search=True, is_thorough=False).minimum
    chi2 = objective.chi2(ends)
    is_open = ~np.isin(ends.status, (Status.CONVERGED, Status.LOST))
    promising = np.flatnonzero(is_open & (chi2 < chi2.min() + _PROMISING))
    groups = _grouped(objective, ends, promising)[:_MOST_CARRIED_ON]
    if not groups:
        return ends

    # Only the lowest fit of each group is carried on, and its end then stands for the whole group.
    leaders = take(ends, np.array([group[0] for group in groups]))
    carried_on = settled(objective, objective.minimised(leaders.x, leaders.prediction), is_search=True).minimum
    leader_of_row = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    return put(ends, np.concatenate(groups), take(carried_on, leader_of_row))


def _best_of_many_starts(objective: Objective, count: int, seed: int) -> SearchOutcome:
    """Finish the lowest minimum of a search. If another is lower after that, finish that one instead."""
    ends = _ends_of_many_starts(objective, count, seed)
    for _ in range(_MOST_FINALISTS):
        groups = _converged_groups(objective, ends)
        if not groups:
            # The plain fit has more patience, and tells the reason if it fails too.
            best = finished(objective, from_start(objective))
            return SearchOutcome(best, put(ends, np.zeros(1, int), best.minimum))

        finalist = take(ends, np.array([_nearest_to_start(objective, ends, groups[0])]))
        best = finished(objective, settled(objective, finalist, is_search=False))
        if objective.varies_by_sample:
            # Finishing has changed the covariance. Only the minima that are fitted again under the new one still count.
            rows = np.concatenate(groups[:_MOST_CARRIED_ON])
            refitted = objective.minimised(ends.x[rows], take(ends.prediction, rows))
            stale = ends._replace(status=np.full(count, Status.OUT_OF_STEPS))
            ends = put(stale, rows, refitted)
        ends = put(ends, groups[0], take(best.minimum, np.zeros_like(groups[0])))

        groups = _converged_groups(objective, ends)
        if groups and objective.chi2(best.minimum)[0] < objective.chi2(ends)[groups[0][0]] + _SAME_CHI2:
            break
    return SearchOutcome(best, ends)


def lowest_minimum(objective: Objective, starts: int, seed: int) -> SearchOutcome:
    """The best point that is reached from so many starts, whether or not it is an acceptable fit."""
    if starts > 1 and objective.free.any():
        return _best_of_many_starts(objective, starts, seed)
    best = finished(objective, from_start(objective))
    return SearchOutcome(best, best.minimum)


def _by_growth(objective: Objective, parameters: np.ndarray, names: Sequence[str]) -> list[str]:
    """The text "name = value" for each free one of all parameters, beginning with that which has grown most."""
    growth = np.abs(parameters) / np.where(objective.start == 0, np.inf, np.abs(objective.start))
    return [f"{names[n]} = {parameters[n]:.4g}" for n in np.argsort(-growth, kind="stable") if objective.free[n]]


def _contradiction(objective: Objective) -> str:
    """The message for a joint fit that is lost, for no reason that other signs could mend."""
    at_level_fit = objective.choose(objective.level_fit.x, is_search=True)
    pulls = np.abs(at_level_fit.values[0] - objective.data[0]) / objective.errors
    worst = [objective.labels[n] for n in np.argsort(-np.nan_to_num(pulls))[:2]]
    return (
        "the model cannot describe the matrix elements together with the levels, which alone have "
        f"χ² = {objective.level_fit.chi2:.1f}. It misses {' and '.join(worst)} most: check the signs of the states, "
        "the renormalisation and the current, add terms to the model, or start from other parameters"
    )


def _checked_matches(objective: Objective, best: Minimum, names: Sequence[str]) -> list[Match]:
    """The matches of the levels at the best point. A point that is no acceptable fit is refused with the reason."""
    status = best.status[0]
    if status == Status.NOT_FINITE:
        raise ValueError(f"{objective.not_finite(best.culprit[0])}; start from other parameters")
    if status == Status.LOST:
        raise ValueError(_contradiction(objective))

    # These two faults come before a failure to converge, because either may be its cause.
    values = best.prediction.values[0]
    matches = []
    for levels, span in objective.level_spans():
        of_ensemble = levels.matches(objective.labels[span], values[span], objective.errors[span])
        refuse_far_levels(of_ensemble, levels.ensemble, was_fitted=bool(objective.free.any()))
        matches += of_ensemble
    refuse_loose_parameters(objective, best, np.array(names)[objective.free].tolist())

    if status != Status.CONVERGED:
        reached = _by_growth(objective, objective.all_parameters(best.x)[0], names)
        furthest_name = reached[0].rpartition(" = ")[0]
        reason = objective.reason(status, best.culprit[0], furthest_name)
        raise ValueError(
            f"the fit did not converge, because {reason}: add priors, start from other parameters, or search with "
            f"fit(starts=64) or --starts 64. It stopped with χ² = {objective.chi2(best)[0]:.4g} at {some(reached, 4)}"
        )
    return matches


def _dof(objective: Objective) -> int:
    return max(len(objective.labels) - int(objective.free.sum()), 1)


def _is_poor(objective: Objective, best: Minimum, p_value: float) -> bool:
    return not objective.chi2(best)[0] < chdtri(_dof(objective), p_value)


def _judged_by_signs(objective: Objective, best: Settled) -> tuple[Settled, WrongSigns | None]:
    """The fit, and the signs of matrix elements that are to blame if it is poor. The test may find a better fit."""
    if not objective.has_conventions or not _is_poor(objective, best.minimum, POOR):
        return best, None
    signs = wrong_signs(objective, float(objective.chi2(best.minimum)[0]))
    if signs is None:
        return best, None

    # The convention itself may flip between the fit to the levels and the true minimum. The data are then right, and
    # the convention fits them about as well at the new point as the turned signs do.
    by_convention = objective.choose(signs.x, is_search=True)
    if objective.central(1).chi2(by_convention)[0] < 2 * signs.chi2 + _dof(objective):
        return finished(objective, descended(objective, signs.x, is_search=True)), None
    return best, signs


def _blame_for_zeros(objective: Objective, best: Minimum) -> str:
    """The message for a large datum whose model is 0 by the column's own definition, if there is one."""

    def blame_at(prediction: Prediction) -> str:
        values = prediction.values[0] + 1j * prediction.imaginary[0]
        messages = (
            term.blame_for_zeros(prefix, values[span], objective.errors[span])
            for term, _, prefix, span in objective.entries
            if isinstance(term, Elements)
        )
        return next(filter(None, messages), "")

    # A fitted Z that runs away makes a model vanish too. So it has to vanish before the elements are fitted as well.
    blame = blame_at(best.prediction)
    return blame if blame and blame_at(objective.choose(objective.level_fit.x, is_search=True)) else ""


def _local_minima(objective: Objective, ends: Minimum, names: Sequence[str]) -> tuple[LocalMinimum, ...]:
    chi2 = objective.chi2(ends)
    parameters = objective.all_parameters(ends.x)
    minima = []
    for group in _converged_groups(objective, ends):
        row = _nearest_to_start(objective, ends, group)
        values = dict(zip(names, parameters[row].tolist(), strict=True))
        minima.append(LocalMinimum(float(chi2[row]), values, len(group)))
    return tuple(minima)


def _doubts(objective: Objective, best: Settled, ends: Minimum, names: Sequence[str]) -> list[str]:
    """The warnings that the course of the search gives reason for."""
    doubts = []
    if not best.is_conventional[0]:
        doubts.append(
            "the sign convention of a state flips between the start and the best fit, and the data agree better "
            "with that before the flip, which the fit has kept"
        )
    chi2 = objective.chi2(ends)
    if chi2.min() < objective.chi2(best.minimum)[0] - _SAME_CHI2:
        parameters = objective.all_parameters(ends.x)[np.argmin(chi2)]
        reached = some(_by_growth(objective, parameters, names), 4)
        doubts.append(
            f"a parameter may run away: a fit that does not converge reaches χ² = {chi2.min():.2f} at {reached}"
        )
    return doubts


def central_fit(
    objective: Objective,
    names: Sequence[str],
    starts: int,
    seed: int,
    blame_for_slips: Callable[[Minimum | None, str], str],
) -> CentralFit:
    """The best fit of the central data. If there is none, a ValueError says why, and what to try.

    blame_for_slips(best, blame) tells which slip of convention has spoilt a fit, or else returns that blame.
    """
    try:
        searched, ends = lowest_minimum(objective, starts, seed)
    except ValueError:  # Levels in the wrong irrep may find none of the model's to be matched to.
        if blame := blame_for_slips(None, ""):
            raise ValueError(blame) from None
        raise
    fit, signs = _judged_by_signs(objective, searched)
    best = fit.minimum
    if fit is not searched:
        ends = put(ends, np.zeros(1, int), best)

    # If columns or conventions are wrong, whatever else is amiss follows from them, and so only they are reported.
    blame = _blame_for_zeros(objective, best) or (str(signs) if signs else "")
    if _is_poor(objective, best, SUSPICIOUS):
        blame = blame_for_slips(best, blame)
    try:
        matches = _checked_matches(objective, best, names)
    except ValueError:
        if blame:
            raise ValueError(blame) from None
        raise
    minima = _local_minima(objective, ends, names)
    if blame:
        return CentralFit(best, matches, minima, doubts=[], blame=blame)

    is_lost = objective.central(1).is_lost(best.prediction.values)[0]
    blame = _contradiction(objective) if is_lost else ""
    return CentralFit(best, matches, minima, _doubts(objective, fit, ends, names), blame)
