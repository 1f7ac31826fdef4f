"""The fit of the data with one repair.

    χ² = |W (F model(x) − data)|²

It is the model that is multiplied, so W stays that of the data, and no factor is biased towards 0. The diagonal F holds
the signs and the free factors of the columns. The changes of single elements are in the model itself.

There are hundreds of repairs, so each is first *screened* on the host, with the model to first order around one point.
The elements are linear in most parameters of A, and the levels hold the amplitude in place, so that is nearly exact.
Only the few that matter are then *refitted*, by the program that the fit has compiled anyway.
"""

import operator
from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from jaxff.fitting._estimate import Estimate
from jaxff.fitting._slips.catalogue import STATE_SIGNS, Columns, Measured, Repair, Slip, price_of_turn
from jaxff.fitting._solve.objective import Objective
from jaxff.fitting._solve.problems import Minimum, Prediction
from jaxff.fitting._solve.quadratic import TINY
from jaxff.fitting._solve.wrong_signs import best_signs, fewest_turns, fit_with_factors, possible_turns

_UNDETERMINED = 1e-6  # A free factor is absorbed by the parameters if less than this fraction of its effect remains.
_SETTLED = 0.02  # The free factors have converged when a step would gain less in χ².
_MOST_STEPS = 12  # for the free factors of a screening
_MOST_ROUNDS = 4  # of refitting the parameters and then the free factors
_SHORTENINGS = (1.0, 0.4, 0.1)  # of a step that fails
_SIGNIFICANT = 2.0  # errors, below which a datum may have either sign

Changes = tuple[str, ...]  # the names of those in one ensemble


class Evaluated(NamedTuple):
    """A point in the parameters, with the model that has been evaluated there."""

    x: np.ndarray  # (1, free parameters)
    prediction: Prediction  # with the changes of its repair, but without F


class Trial(NamedTuple):
    """The best fit with one repair."""

    repair: Repair
    residual: np.ndarray  # (data,), whitened. It is NaN if the model is not finite.
    factors: np.ndarray  # the free factors of the repair
    errors: np.ndarray  # theirs; infinite for one that the parameters absorb, which stays at 1
    point: Evaluated | None = None  # the minimum, once the trial has been refitted

    @property
    def chi2(self) -> float:
        return float(np.nan_to_num(self.residual @ self.residual, nan=np.inf))

    @property
    def estimates(self) -> tuple[Estimate, ...]:
        return tuple(map(Estimate, self.factors.tolist(), self.errors.tolist()))

    @property
    def freedom(self) -> int:
        """How many free factors it has fitted."""
        return int(np.isfinite(self.errors).sum())


def _groups(repair: Repair) -> list[Columns]:
    return [group for slip in repair for group in slip.groups]


def _column_factors(repair: Repair, factors: np.ndarray, length: int) -> np.ndarray:
    """The diagonal of F."""
    diagonal = np.ones(length)
    for group, factor in zip(_groups(repair), factors, strict=True):
        diagonal[list(group)] = factor
    for slip in repair:
        diagonal[list(slip.turned)] *= -1
    return diagonal


def _least_squares(slope: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The δ for which slope · δ is nearest to the target (data, columns), whatever the units of the parameters."""
    norms = np.linalg.norm(slope, axis=0) + TINY
    return np.linalg.lstsq(slope / norms, target, rcond=1e-10)[0] / norms[:, None]


class _Projected(NamedTuple):
    """The linearised fit at given free factors s, with the parameters at their best."""

    factors: np.ndarray
    residual: np.ndarray
    slopes: np.ndarray  # (data, factors): ∂residual/∂s, less what the parameters can make up for

    @property
    def chi2(self) -> float:
        return float(self.residual @ self.residual)


class _LinearFit:
    """One repair with the model m + Jδ. For given factors δ follows exactly, so only those are iterated."""

    def __init__(self, objective: Objective, repair: Repair, prediction: Prediction) -> None:
        self._objective = objective
        self._repair = repair
        self._values = prediction.values[0]
        self._jacobian = prediction.jacobian[0]
        groups = _groups(repair)
        # Column g is ∂F/∂s_g.
        signs = self._diagonal(np.ones(len(groups)))
        self._masks = np.zeros((len(signs), len(groups)))
        for n, group in enumerate(groups):
            self._masks[list(group), n] = signs[list(group)]
        # A negative factor of all components is a slip of signs, and is tried as that.
        self._is_positive = any(slip.groups and slip.suspect == "scale" for slip in repair)

    def _diagonal(self, factors: np.ndarray) -> np.ndarray:
        return _column_factors(self._repair, factors, len(self._values))

    def _projected(self, factors: np.ndarray) -> _Projected:
        white = self._objective.white
        diagonal = self._diagonal(factors)
        slope = white @ (diagonal[:, None] * self._jacobian)
        residual = white @ (diagonal * self._values - self._objective.data[0])
        step = -_least_squares(slope, residual[:, None])[:, 0]
        of_factors = white @ (self._masks * (self._values + self._jacobian @ step)[:, None])
        if len(factors):
            of_factors -= slope @ _least_squares(slope, of_factors)
        return _Projected(factors, residual + slope @ step, of_factors)

    def _determined(self) -> np.ndarray:
        """Which factors change the model in a way that neither the parameters nor the factors before them can."""
        errors = self._objective.errors[:, None]
        others = self._diagonal(np.ones(self._masks.shape[1]))[:, None] * self._jacobian / errors
        is_determined = []
        for effect in (self._masks * self._values[:, None] / errors).T:
            remainder = effect - others @ _least_squares(others, effect[:, None])[:, 0]
            is_determined.append(np.linalg.norm(remainder) > _UNDETERMINED * np.linalg.norm(effect))
            others = np.c_[others, effect]
        return np.array(is_determined, bool)

    def ratios_of_sizes(self) -> np.ndarray:
        """For each factor, the median of |datum/model|. It is a start that a factor of thousands does not defeat."""
        ratios = np.abs(self._objective.data[0]) / (np.abs(self._values) + TINY)
        is_usable = (self._values != 0) & (ratios > 0)
        usable = [ratios[is_usable & (mask != 0)] for mask in self._masks.T]
        return np.array([np.median(of_group) if len(of_group) else 1.0 for of_group in usable])

    def _stepped(self, here: _Projected, is_free: np.ndarray) -> _Projected | None:
        """A Gauss-Newton step in the factors; None if they have converged."""
        step = np.zeros(len(is_free))
        step[is_free] = -_least_squares(here.slopes[:, is_free], here.residual[:, None])[:, 0]
        if np.sum((here.slopes @ step) ** 2) < _SETTLED * max(1.0, here.chi2 / len(here.residual)):
            return None
        for length in _SHORTENINGS:
            factors = here.factors + length * step
            if self._is_positive and factors.min() <= 0:
                continue
            if (there := self._projected(factors)).chi2 < here.chi2:
                return there
        return None

    def solved(self, start: np.ndarray | None = None) -> Trial:
        count = self._masks.shape[1]
        if not (np.isfinite(self._values).all() and np.isfinite(self._jacobian).all()):
            return Trial(self._repair, np.full(len(self._values), np.nan), np.ones(count), np.full(count, np.inf))
        errors = np.full(count, np.inf)
        is_free = self._determined() if count else np.zeros(0, bool)
        if not is_free.any():
            return Trial(self._repair, self._projected(np.ones(count)).residual, np.ones(count), errors)

        if start is None:
            ratios = self.ratios_of_sizes()
            # If one factor stays at 1, the parameters take over its ratio.
            starts = [np.ones(count), np.where(is_free, ratios / (1.0 if is_free.all() else ratios[~is_free][0]), 1.0)]
        else:
            starts = [start]
        best = min(map(self._projected, starts), key=lambda projected: projected.chi2)
        for _ in range(_MOST_STEPS):
            better = self._stepped(best, is_free)
            if better is None:
                break
            best = better
        errors[is_free] = np.linalg.norm(_least_squares(best.slopes[:, is_free], np.eye(len(best.residual))), axis=1)
        return Trial(self._repair, best.residual, best.factors, errors)


class Trials:
    """The fits of one objective with any repair, from a point that `move_to` sets."""

    def __init__(self, objective: Objective, measured: Mapping[int, Measured], x: np.ndarray) -> None:
        self.objective = objective
        self._measured = measured
        self._turns = possible_turns(objective)
        self.move_to(x)

    def move_to(self, x: np.ndarray) -> None:
        """Expand the model around x, with the levels matched there and the states' signs by the convention."""
        self.point = Evaluated(x, self.objective.choose(x, is_search=True))
        self._predictions: dict[Changes, Prediction] = {(): self.point.prediction}

    def _changes(self, repair: Repair) -> dict[int, Changes]:
        return {
            n: tuple(sorted(slip.name for slip in repair if slip.is_change and n in slip.ensembles))
            for n in self._measured
        }

    def _changed(self, changes: Mapping[int, Changes]) -> Objective:
        factors = {n: [self._measured[n].change(name) for name in names] for n, names in changes.items() if names}
        if not factors:
            return self.objective
        return self.objective.with_factors({n: reduce(operator.mul, each) for n, each in factors.items()})

    def _prediction(self, repair: Repair) -> Prediction:
        """The model at the point. Ensembles are independent, so one call with a change in all serves any subset."""
        x, stated = self.point
        values, jacobian = stated.values.copy(), stated.jacobian.copy()
        for n, names in self._changes(repair).items():
            if names not in self._predictions:
                self._predictions[names] = self._changed(dict.fromkeys(self._measured, names)).moved(x, stated)
            span = self._measured[n].span
            values[:, span] = self._predictions[names].values[:, span]
            jacobian[:, span] = self._predictions[names].jacobian[:, span]
        return stated._replace(values=values, jacobian=jacobian)

    def screened(self, repair: Repair) -> Trial:
        return _LinearFit(self.objective, repair, self._prediction(repair)).solved()

    def with_best_signs(self, trial: Trial) -> Trial | None:
        """The screened trial with the turns of states and elements that pay their price; None if none does."""
        objective, turns = self.objective, self._turns
        if not turns.names or not np.isfinite(trial.chi2):
            return None
        model = self._prediction(trial.repair)
        # Wrong signs drive a fitted scale towards 0, but they leave the sizes alone.
        factors = trial.factors
        if trial.freedom == len(factors) and all(slip.suspect == "scale" for slip in trial.repair if slip.groups):
            factors = _LinearFit(objective, trial.repair, model).ratios_of_sizes()
        diagonal = _column_factors(trial.repair, factors, len(objective.labels))
        scaled = model._replace(values=model.values * diagonal, jacobian=model.jacobian * diagonal[:, None])
        is_significant = np.abs(objective.data[0]) > _SIGNIFICANT * objective.errors
        taken = fewest_turns(turns, best_signs(objective, scaled, turns) < 0, is_significant)
        price = price_of_turn(len(turns.names))

        def with_turns(chosen: list[int]) -> Trial:
            turned = np.flatnonzero(np.logical_xor.reduce(turns.changes[chosen])).tolist()
            numbers = tuple(n for n, elements in self._measured.items() if set(elements.columns()) & set(turned))
            states = tuple(turns.names[n] for n in chosen if n < turns.states)
            singles = tuple(turns.names[n] for n in chosen if n >= turns.states)
            slip = Slip("signs", STATE_SIGNS, "signs", numbers, price * len(chosen))
            slip = slip._replace(turned=tuple(turned), states=states, elements=singles)
            return _LinearFit(objective, (*trial.repair, slip), model).solved(factors)

        if not taken:
            return None
        best = with_turns(taken)
        # The last turns mend the fewest data, and may only have followed the noise.
        while len(taken) > 1 and (fewer := with_turns(taken[:-1])).chi2 < best.chi2 + price:
            best, taken = fewer, taken[:-1]
        return best if best.chi2 < trial.chi2 else None

    def at(self, repair: Repair, point: Evaluated, factors: np.ndarray, errors: np.ndarray) -> Trial:
        """The trial that has ended at this point."""
        objective = self.objective
        model = point.prediction.values[0] * _column_factors(repair, factors, len(objective.labels))
        return Trial(repair, objective.white @ (model - objective.data[0]), factors, errors, point)

    def refitted(self, screened: Trial) -> Trial:
        """The true minimum of a screened trial. The device fits the parameters, and the host the free factors."""
        repair, factors = screened.repair, screened.factors
        changed = self._changed(self._changes(repair))
        point = Evaluated(self.point.x, self._prediction(repair))
        for _ in range(_MOST_ROUNDS):
            diagonal = _column_factors(repair, factors, len(changed.labels))
            x, prediction, chi2 = fit_with_factors(changed, *point, diagonal)
            point = Evaluated(x, prediction)
            linear = _LinearFit(changed, repair, prediction).solved(factors)
            refitted = self.at(repair, point, factors, linear.errors)
            if not linear.freedom or chi2 - linear.chi2 < _SETTLED * max(1.0, chi2 / len(diagonal)):
                break
            factors = linear.factors
        return refitted

    def reweigh(self, trial: Trial) -> None:
        """Take the covariance of data minus model at a refitted trial, as a fit does at its minimum."""
        assert trial.point is not None
        changed = self._changed(self._changes(trial.repair))
        models = changed.in_every_sample(Minimum.at(*trial.point)).values
        if np.isfinite(models[0]).all():
            diagonal = _column_factors(trial.repair, trial.factors, len(changed.labels))
            self.objective.weigh(self.objective.data - diagonal * models)
