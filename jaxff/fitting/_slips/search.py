"""Which repair of the matrix elements the data call for.

Each repair has the score

    effective χ² + Σ prices of its slips,

and the lowest wins. The data as given compete with a price of 0. Every slip is tried alone, and the best repairs are
then extended by one more slip at a time. Only a refitted trial can win.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxff.fitting._slips.catalogue import (
    EACH_FACTOR,
    KNOWN_PRICE,
    LEAST_GAIN,
    LIKE_Z,
    NORM_CHANGES,
    ONE_FACTOR,
    TWO_FACTORS,
    Measured,
    Repair,
    Slip,
    can_join,
    catalogue,
)
from jaxff.fitting._slips.judge import Judge
from jaxff.fitting._slips.trials import Evaluated, Trial, Trials
from jaxff.fitting._solve.objective import Objective
from jaxff.fitting._solve.problems import Minimum
from jaxff.fitting._solve.search import POOR, SUSPICIOUS

_MOST_SLIPS = 3  # in one repair
_MOST_MOVES = 3  # of the point around which the trials are screened
_MOST_REFITS = 4  # around each such point
_NEAR = 25.0  # A screened trial is refitted if its score is within this of the best, or within half of that score.
_ROUGHNESS = 4.0  # A refit may lower a screened χ² by up to this factor.
_AS_GOOD = 4.0  # A rival whose χ² is within this of the named repair's explains the data as well.
_FAR_BETTER = 20.0  # the ratio of χ² from which a slip is named although the fit stays poor
_SLIGHT = 0.1  # A free factor that differs from 1 by less has to give a fit above all suspicion.
_GROSS = 3.0  # A free factor beyond this, or below its inverse, is more than a poor model can account for.


class Findings(NamedTuple):
    as_given: Trial
    rows: list[Trial]  # the best trial of each single slip, and of several together if that is better
    named: Trial | None  # the one of them that the data call for
    rivals: list[Trial]  # those of other suspects that explain the data as well
    untestable: list[Slip]  # those that the parameters would absorb
    judge: Judge
    model: np.ndarray  # (data,): the model in the stated convention, at the parameters of the best trial


def _is_gross(trial: Trial) -> bool:
    """Whether a repair is one that the faults of a model cannot imitate, so that it may be named in a poor fit."""
    return all(
        slip.suspect == "scale" and np.abs(np.log(trial.factors)).max() > np.log(_GROSS)
        if slip.groups
        else not slip.elements
        for slip in trial.repair
    )


def _least_p_value(trial: Trial) -> float:
    """From where a repair counts as a good fit. A factor near 1 takes up a part of almost any fault of a model."""
    is_slight = trial.freedom and np.abs(trial.factors - 1).max() < _SLIGHT
    return SUSPICIOUS if is_slight else POOR


def _is_contrived(trial: Trial) -> bool:
    """Whether a repair uses freedom that its slips do not stand for."""
    # With a temporal factor of 1, only the spatial components are off, and those have slips of their own.
    if any(slip.name == TWO_FACTORS for slip in trial.repair) and abs(trial.factors[0] - 1) < 3 * trial.errors[0]:
        return True
    # If a free factor takes most of a norm back, the rest only supplies a slope that the model lacks.
    norms = [NORM_CHANGES[slip.name] for slip in trial.repair if slip.family == "norm"]
    if not norms or not trial.freedom:
        return False
    is_like_z = bool(np.all((LIKE_Z < np.abs(trial.factors)) & (np.abs(trial.factors) < 1 / LIKE_Z)))
    return not (is_like_z and all(of_volume for of_volume, _, _ in norms))


class _Search:
    def __init__(self, objective: Objective, measured: dict[int, Measured], x: np.ndarray) -> None:
        self._slips = catalogue(measured)
        self.trials = Trials(objective, measured, x)
        (culprit,) = self.trials.point.prediction.first_not_finite()
        if culprit >= 0:
            raise ValueError(f"{objective.not_finite(culprit)}; start from other parameters")
        self._renew_judge()
        self._refitted: dict[Repair, Trial] = {}

    def _renew_judge(self) -> None:
        self.judge = Judge(self.trials.objective, Minimum.at(*self.trials.point), self.trials.point.x.size)

    def score(self, trial: Trial) -> float:
        """A further slip pays a surcharge, so that it has to gain `LEAST_GAIN`, as `named` asks of the first."""
        if _is_contrived(trial):
            return np.inf
        surcharge = (LEAST_GAIN - KNOWN_PRICE) * max(len(trial.repair) - 1, 0)
        return self.judge.evidence(trial.residual) + sum(slip.price for slip in trial.repair) + surcharge

    def is_good(self, trial: Trial) -> bool:
        return self.judge.p_value(trial.residual, trial.freedom) >= POOR

    def _with_a_listed_slip(self, repair: Repair) -> list[Trial]:
        return [self.trials.screened((*repair, slip)) for slip in self._slips if can_join(repair, slip)]

    def _with_signs(self, trial: Trial) -> list[Trial]:
        has_signs = any(slip.family == "signs" for slip in trial.repair)
        with_signs = None if has_signs else self.trials.with_best_signs(trial)
        return [with_signs] if with_signs else []

    def _extended(self, trial: Trial) -> list[Trial]:
        """The screened trials with one slip more."""
        return self._with_a_listed_slip(trial.repair) + self._with_signs(trial)

    def _reconsidered(self, trial: Trial) -> Trial:
        """The trial with a first slip that was chosen again, or left out, now that the others are known."""
        others = trial.repair[1:]
        return min([trial, self.trials.screened(others), *self._with_a_listed_slip(others)], key=self.score)

    def _best_of_each_sort(self, trials: Iterable[Trial]) -> list[Trial]:
        """The best of those whose last slips have the same family and suspect."""
        worst_first = sorted(trials, key=self.score, reverse=True)
        return list({(trial.repair[-1].family, trial.repair[-1].suspect): trial for trial in worst_first}.values())

    def _screened(self, *, is_first: bool) -> list[Trial]:
        """The data as given, each single slip, and the best repair of several if that is better."""
        as_given = self.trials.screened(())
        singles = self._extended(as_given)
        best = min([as_given, *singles], key=self.score)
        latest = singles
        for _ in range(1, _MOST_SLIPS):
            # A further slip cannot gain more than there is. At first the model is too rough to tell.
            if is_first or not best.repair or self.judge.evidence(best.residual) < LEAST_GAIN:
                break
            # While one slip is left, the gain of undoing the other says little. So the best of each sort goes on.
            parents = [best] if self.is_good(best) else self._best_of_each_sort(latest)
            if len(best.repair) == 1 and not self.is_good(best):
                # At a wrong scale the right phase may even raise χ². There are few phases, so each goes on.
                phases = [trial for trial in singles if trial.repair[0].family == "phase"]
                everywhere = [trial for trial in phases if trial.repair[0].ensembles == self._slips[0].ensembles]
                parents = list({trial.repair: trial for trial in (*parents, *everywhere)}.values())
            latest = [child for parent in parents for child in self._extended(parent)]
            if len(best.repair) == 1 and not self.is_good(best):
                # The signs can only be judged at about the right scale, whose own χ² the wrong signs have spoilt.
                scales = [trial for trial in singles if trial.repair[0].name in (ONE_FACTOR, EACH_FACTOR)]
                latest += [child for trial in scales for child in self._with_signs(trial)]
            better = min([best, *latest], key=self.score)
            if better is best:
                break
            best = self._reconsidered(better)
        return [as_given, *singles, *([best] if len(best.repair) > 1 else [])]

    def _keep(self, trial: Trial) -> None:
        """Keep a refitted trial, unless its repair has had a better fit."""
        if trial.chi2 <= self._refitted.get(trial.repair, trial).chi2:
            self._refitted[trial.repair] = trial

    @property
    def best(self) -> Trial:
        return min(self._refitted.values(), key=self.score)

    def _refit(self, screened: Trial) -> None:
        """Refit a trial, unless it has no model, or has been refitted as well as its screening promises."""
        known = self._refitted.get(screened.repair)
        if np.isfinite(screened.chi2) and (known is None or screened.chi2 < known.chi2 - 0.1):
            self._keep(self.trials.refitted(screened))

    def _reweigh(self) -> None:
        self.trials.reweigh(self.best)
        self._renew_judge()
        for repair, _, factors, errors, point in list(self._refitted.values()):
            assert point is not None
            self._refitted[repair] = self.trials.at(repair, point, factors, errors)

    def _is_worth_refitting(self, trial: Trial, as_given: Trial) -> bool:
        """Whether a screened trial could come to be named, or is the fit from which a gain would be measured."""
        if not trial.repair:
            return trial.chi2 < _FAR_BETTER * self.best.chi2
        least = self.score(self.best)
        is_near_the_best = self.score(trial) < least + max(_NEAR, least / 2)
        return is_near_the_best and self._could_be_named(trial, as_given)

    def _could_be_named(self, trial: Trial, as_given: Trial) -> bool:
        could_be_good = self.judge.evidence(trial.residual) < _ROUGHNESS * self.judge.dof + _NEAR
        return could_be_good or trial.chi2 < _ROUGHNESS * as_given.chi2 / _FAR_BETTER

    def rows(self, found: Minimum | None) -> list[Trial]:
        """The data as given and then all trials, of which all that could win have been refitted."""
        # The start may be far from the truth in the parameters of the currents, so one fit comes first.
        as_given, *singles = self._screened(is_first=True)
        first = min([as_given, *singles], key=self.score)
        if found is None or self._could_be_named(first, as_given):
            self._refit(first)
        fit = (
            None
            if found is None
            else self.trials.at((), Evaluated(found.x, found.prediction), np.zeros(0), np.zeros(0))
        )
        if fit is not None:
            self._keep(fit)

        for _ in range(_MOST_MOVES):
            if self.trials.objective.varies_by_sample and self.best is not fit:
                self._reweigh()
            leader = self.best
            # A poor fit may have dragged the parameters anywhere.
            if leader.point and self._could_be_named(leader, as_given):
                self.trials.move_to(leader.point.x)
            screened = self._screened(is_first=False)
            for trial in (*sorted(screened[1:], key=self.score)[:_MOST_REFITS], screened[0]):
                if self._is_worth_refitting(trial, screened[0]):
                    self._refit(trial)
                    # A free factor beside other slips may only have made up for the error of the first order.
                    without_factors = tuple(slip for slip in trial.repair if not slip.groups)
                    if without_factors not in ((), trial.repair):
                        self._refit(self.trials.screened(without_factors))
            if self.best.repair == leader.repair:
                break
        rows = {trial.repair: self._refitted.get(trial.repair, trial) for trial in screened}
        return list((rows | {self.best.repair: self.best}).values())

    def untestable(self, last: Trial) -> list[Slip]:
        """The slips of all ensembles that could be added to the last repair at no cost in χ²."""
        if self.judge.p_value(last.residual, last.freedom) < POOR:
            return []
        everywhere = self._slips[0].ensembles
        slips = [slip for slip in self._slips if slip.ensembles == everywhere and can_join(last.repair, slip)]
        # That the repair's own free factor would absorb a norm goes without saying.
        slips = [slip for slip in slips if slip.family != "norm" or not last.freedom]
        reference = self.judge.evidence(self.trials.screened(last.repair).residual)

        def is_absorbed(slip: Slip) -> bool:
            if slip.groups and slip.name != ONE_FACTOR:
                return False
            trial = self.trials.screened((*last.repair, slip))
            if slip.groups:
                return not trial.freedom
            return abs(self.judge.evidence(trial.residual) - reference) < _AS_GOOD

        return list(filter(is_absorbed, slips))

    def named(self, as_given: Trial, rows: Sequence[Trial]) -> Trial | None:
        """The repair that the data call for: one that pays its price and gives a good fit, or else a far better one."""
        least_evidence = self.judge.evidence(as_given.residual) - LEAST_GAIN
        paying = [
            trial
            for trial in sorted(rows, key=self.score)
            if trial.point
            and self.score(trial) < self.score(as_given)
            and self.judge.evidence(trial.residual) < least_evidence
        ]
        if paying and self.judge.p_value(paying[0].residual, paying[0].freedom) >= _least_p_value(paying[0]):
            return paying[0]
        # The model is then poor as well, and a second slip might only make up for that.
        for trial in sorted(paying, key=lambda trial: len(trial.repair)):
            if trial.chi2 < as_given.chi2 / _FAR_BETTER and _is_gross(trial):
                return trial
        return None


def _table_rows(
    as_given: Trial, trials: Sequence[Trial], named: Trial | None, score: Callable[[Trial], float]
) -> list[Trial]:
    """One trial of each slip. That is the plain one, unless its inverse or a single ensemble does much better."""
    variants: dict[object, list[Trial]] = {}  # The catalogue has the plain one first.
    for trial in trials:
        name = trial.repair[0].name
        key = tuple(map(abs, NORM_CHANGES[name])) if name in NORM_CHANGES else name
        variants.setdefault(key if len(trial.repair) == 1 else trial.repair, []).append(trial)

    def shown(of_slip: list[Trial]) -> Trial:
        best = next((trial for trial in of_slip if trial is named), None) or min(of_slip, key=score)
        return best if best is named or best.chi2 < as_given.chi2 / 2 else of_slip[0]

    return list(map(shown, variants.values()))


def _rivals(rows: Sequence[Trial], named: Trial | None) -> list[Trial]:
    """Turning single elements can stand for any slip of sign, so that is no rival."""
    if named is None:
        return []
    suspects = {slip.suspect for slip in named.repair}
    others = [trial for trial in rows if trial.repair[0].suspect not in suspects and not trial.repair[-1].elements]
    return [trial for trial in others if trial.chi2 < named.chi2 + _AS_GOOD and trial.freedom <= named.freedom]


def findings_of(objective: Objective, measured: dict[int, Measured], x: np.ndarray, found: Minimum | None) -> Findings:
    """Try all slips, starting from an x that describes the levels. `found` is a fit of the data as given, if any."""
    search = _Search(objective, measured, x)
    as_given, *rows = search.rows(found if found is not None and np.isfinite(found.prediction.values).all() else None)
    named = search.named(as_given, rows)
    model = search.trials.point.prediction.values[0]
    rows = _table_rows(as_given, rows, named, search.score)
    return Findings(
        as_given, rows, named, _rivals(rows, named), search.untestable(named or as_given), search.judge, model
    )
