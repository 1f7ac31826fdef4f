"""The steps of a diagnosis: first the irreps, by the levels alone, and then the slips of the matrix elements."""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxff._data.ensemble import Ensemble
from jaxff.fitting._slips import irreps, remedies
from jaxff.fitting._slips.catalogue import ONE_FACTOR, OPPOSITE, STATE_SIGNS, TURNED, Measured, measured_in
from jaxff.fitting._slips.charges import charges_in, wrong_charges
from jaxff.fitting._slips.irreps import Exchange, PlainFit
from jaxff.fitting._slips.outcome import ConventionCheck, Row
from jaxff.fitting._slips.search import Findings, findings_of
from jaxff.fitting._slips.trials import Trial
from jaxff.fitting._solve.objective import LevelFit, Objective
from jaxff.fitting._solve.options import FitOptions
from jaxff.fitting._solve.problems import Minimum
from jaxff.fitting._solve.search import POOR, SUSPICIOUS

AS_GIVEN = "nothing"


class Exchanges(NamedTuple):
    """The trials of B1 and B2."""

    as_given: PlainFit
    fits: dict[Exchange, PlainFit]

    @property
    def named(self) -> Exchange | None:
        """The best of those that pay their price and give a good fit."""
        scores = {exchange: fit.evidence + exchange.price for exchange, fit in self.fits.items() if fit.is_good}
        paying = [exchange for exchange, score in scores.items() if score < self.as_given.evidence]
        return min(paying, key=scores.__getitem__, default=None)

    def rows(self, ensembles: Sequence[Ensemble], of_what: str = "") -> list[Row]:
        return [
            Row(
                "irreps",
                remedies.title_of_exchange(exchange, ensembles) + of_what,
                fit.chi2,
                self.as_given.chi2 - fit.chi2,
                fit.dof,
                fit.p_value,
                is_named=exchange == self.named,
            )
            for exchange, fit in self.fits.items()
        ]


def _row_of(fit: PlainFit, title: str) -> Row:
    return Row(None, title, fit.chi2, 0.0, fit.dof, fit.p_value)


def tried_exchanges(
    as_given: PlainFit, exchanges: Sequence[Exchange], fit_of: Callable[[Exchange], PlainFit]
) -> Exchanges:
    """Try each exchange, and then in some ensembles only if neither fit is above suspicion."""

    def attempt(exchange: Exchange) -> PlainFit:
        try:
            return fit_of(exchange)
        except ValueError as error:  # The other irrep may hold none of the waves.
            return PlainFit(refusal=str(error))

    fits: dict[Exchange, PlainFit] = {}
    for exchange in exchanges:
        fit = fits[exchange] = attempt(exchange)
        is_settled = as_given.p_value > SUSPICIOUS or fit.p_value > SUSPICIOUS
        if not is_settled and (partial := irreps.in_some_ensembles(exchange, as_given, fit)):
            fits[partial] = attempt(partial)
    return Exchanges(as_given, fits)


def _exchanges_of_levels(levels: Objective, as_given: PlainFit, options: FitOptions) -> Exchanges:
    ensembles = [term.ensemble for term, _ in levels.level_spans()]

    def fit_of(exchange: Exchange) -> PlainFit:
        renamed = levels.with_levels_of(irreps.exchanged(ensembles, exchange))
        fit = PlainFit() if as_given.x is None else irreps.fit_from(renamed, as_given.x)
        if fit.is_good or as_given.is_good:
            return fit
        return irreps.better(fit, irreps.fit_by_search(renamed, options.starts, options.seed))

    tried = tried_exchanges(as_given, irreps.exchanges_of(ensembles), fit_of)
    if tried.named is None:
        return tried
    # The data as given may only have been in a false minimum, which the other fit has avoided.
    x = tried.fits[tried.named].x
    assert x is not None
    return tried._replace(as_given=irreps.better(as_given, irreps.fit_from(levels, x)))


def _rows_of_elements(found: Findings, ensembles: Sequence[Ensemble], among: int) -> list[Row]:
    def row_of(trial: Trial) -> Row:
        return Row(
            suspect=trial.repair[0].suspect if trial.repair else None,
            slip=remedies.title_of(trial.repair, ensembles, among) or AS_GIVEN,
            chi2=trial.chi2,
            gain=found.as_given.chi2 - trial.chi2,
            dof=found.judge.dof - trial.freedom,
            p_value=found.judge.p_value(trial.residual, trial.freedom),
            factors=trial.estimates,
            is_refitted=trial.point is not None,
            is_named=trial is found.named,
        )

    rows = list(map(row_of, [found.as_given, *found.rows]))
    # If no turn helps, the best signs are those that the data have.
    if not any(row.slip.startswith(STATE_SIGNS) for row in rows):
        rows.append(rows[0]._replace(suspect="signs", slip=STATE_SIGNS))
    return rows


def _notes_on_elements(found: Findings, objective: Objective, measured: dict[int, Measured]) -> list[str]:
    notes = []
    if any(slip.name == ONE_FACTOR for slip in found.untestable):
        notes.append(
            "one factor on all elements is untestable, because a parameter absorbs it, as a fitted renormalisation or "
            "the size of a source does. Such a slip goes into that parameter unseen: fix it, or give it a prior"
        )
        if found.named and any(slip.family == "norm" for slip in found.named.repair):
            notes.append("so only the norm's dependence on E and L was seen, which a missing term might imitate")
    if others := [slip.name for slip in found.untestable if not slip.groups and "1/" not in slip.name]:
        of_magnetic = (
            ". A magnetic term absorbs the sign of spatial components, unless some lie along the momentum transfer"
        )
        notes.append(
            f"these slips are untestable, since the fit is as good with them as without: {'; '.join(others)}"
            + (of_magnetic if TURNED in others and OPPOSITE not in others else "")
        )
    if found.rivals:
        titles = (remedies.title_of(trial.repair, objective.terms.ensembles, len(measured)) for trial in found.rivals)
        notes.append(f"these data cannot tell that slip from {', or from '.join(titles)}")
    if found.named is None:
        spatial = [place for elements in measured.values() for place in elements.columns(spatial=True)]
        pulls = objective.data[0, spatial] / objective.errors[spatial]
        if len(spatial) > 1 and np.mean(pulls**2) < 2:
            notes.append("all spatial components are compatible with 0, as the real parts of Euclidean ones would be")
    if found.judge.has_too_few_bins:
        notes.append("there are too few bins to allow for the noise of the covariance, so the gains are too large")
    return notes


def diagnosis(
    objective: Objective, options: FitOptions, of_levels: PlainFit | None, found: Minimum | None, *, tries_irreps: bool
) -> ConventionCheck:
    """The check of one objective, which is left as it is.

    `of_levels` is the best fit of its levels alone, if they are fitted. `found` is a fit of all data, if there is one.
    """
    objective = copy.copy(objective)  # Its weights may change.
    measured = measured_in(objective)
    ensembles = objective.terms.ensembles
    levels = objective.of_levels()
    level_rows: list[Row] = []
    notes = []
    x = objective.level_fit.x
    if levels is not None and of_levels is not None:
        tried = _exchanges_of_levels(levels, of_levels, options) if tries_irreps else Exchanges(of_levels, {})
        of_levels = tried.as_given
        alone = ", levels alone" if measured else ""
        level_rows = [_row_of(of_levels, AS_GIVEN + alone), *tried.rows(ensembles, alone)]
        if tried.named is not None:
            untested = ["the matrix elements are tested only once the irreps are right: mend those, and check again"]
            finding = remedies.finding_of_exchange(tried.named, ensembles)
            return ConventionCheck((finding,), tuple(level_rows), notes=tuple(untested if measured else ()))
        if of_levels.x is None:
            raise ValueError(of_levels.refusal)
        if not measured:
            nothing = [] if tried.fits else ["there is nothing to test, without matrix elements or levels in B1 or B2"]
            return ConventionCheck((), tuple(level_rows), notes=tuple(nothing))
        if of_levels.p_value < POOR:
            notes.append(
                "the levels alone fit poorly, which no slip of the elements can mend: see to the amplitude first"
            )
        x = of_levels.x
        objective.level_fit = LevelFit(x, of_levels.chi2)

    findings = findings_of(objective, measured, x, found)
    rows = _rows_of_elements(findings, ensembles, len(measured))
    notes += _notes_on_elements(findings, objective, measured)
    named = remedies.findings_in(findings.named, measured, ensembles) if findings.named else []
    charges = charges_in(objective, measured, findings.model)
    if findings.named and findings.named.freedom and not charges:
        notes.append(
            "over a narrow range of Q², a wrong form factor of the single hadron looks like a free factor too. A "
            "diagonal element of a conserved current tells the two apart, since it must give the charge"
        )
    if not named:
        named = remedies.findings_of_charges(wrong_charges(charges), measured, ensembles)
    return ConventionCheck(tuple(named), (*rows, *level_rows), charges, tuple(notes))


def advice_for_fit(objective: Objective, options: FitOptions, found: Minimum | None, otherwise: str) -> str:
    """Why a fit is poor or refused, if a slip is to blame. `otherwise` is the fit's own blame, as on the signs.

    It compiles nothing, except for a fit of the levels alone if those fit poorly and some are in B1 or B2.
    """
    levels = objective.of_levels()
    of_levels = None
    if levels is objective:
        if not irreps.exchanges_of(objective.terms.ensembles):
            return ""
        of_levels = PlainFit() if found is None else irreps.judged(objective, lambda _: found)
    elif levels is not None:
        of_levels = irreps.fit_from(levels, objective.level_fit.x)
    tries_irreps = of_levels is not None and of_levels.p_value < SUSPICIOUS
    try:
        check = diagnosis(objective, options._replace(starts=1), of_levels, found, tries_irreps=tries_irreps)
    except ValueError:  # The model has no value to compare with, and the fit says why.
        return otherwise
    if not check.findings or (otherwise and "signs" in check.suspects and len(check.suspects) == 1):
        return otherwise
    return f"{check._advice}. fitting.check_conventions, or jaxff check-conventions, lists all that was tried"
