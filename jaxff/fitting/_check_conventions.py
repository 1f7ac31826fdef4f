"""`check_conventions`, the door to the diagnosis of `_slips`.

Beyond what a poor fit tries by itself, it takes the steps that need an analysis of other data: it gives errors to
columns of zeros, and it exchanges B1 and B2 in the headings of matrix elements, which compiles the fit anew.
"""

import copy
import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxff._data.ensemble import Ensemble, prefix_of
from jaxff._data.samples import Samples, deviations
from jaxff._runtime.process import doing
from jaxff._runtime.types import mixes_types
from jaxff.fitting._analysis import Analysis
from jaxff.fitting._slips import irreps, remedies
from jaxff.fitting._slips.catalogue import EUCLIDEAN, LEAST_GAIN, spatial_indices
from jaxff.fitting._slips.diagnosis import AS_GIVEN, diagnosis, tried_exchanges
from jaxff.fitting._slips.irreps import Exchange, PlainFit
from jaxff.fitting._slips.outcome import ConventionCheck, Finding, Row
from jaxff.fitting._solve.options import FitOptions, PriorsByName
from jaxff.fitting._wording import some

_ROUNDING = 1e-8  # A column that stays below this fraction of the ensemble's largest element holds zeros.
_NO_FIT = Row(None, AS_GIVEN, chi2=np.inf, gain=0.0, dof=0, p_value=0.0)
_STARTS = 32  # for levels that fit poorly from the user's one start


def _columns_of_zeros(ensemble: Ensemble) -> list[str]:
    sizes = {column.name: np.abs(ensemble.samples[column.name]).max() for column in ensemble._measurements}
    largest = max(sizes.values(), default=0.0)
    return [name for name, size in sizes.items() if size <= _ROUNDING * largest]


def _with_errors_for(ensemble: Ensemble, zeros: Sequence[str]) -> Samples:
    """The samples with these columns as 0, with the median error of the other elements and no correlation."""
    samples = ensemble.samples
    others = [column.name for column in ensemble._measurements if column.name not in zeros]
    if not zeros or not others:
        return samples
    draws = np.random.default_rng(0).normal(size=(len(samples), len(zeros)))
    draws *= np.median(samples.select(others).errors) / np.linalg.norm(deviations(draws, samples.resampling), axis=0)
    return samples.assign({name: np.r_[0.0, column] for name, column in zip(zeros, draws.T, strict=True)})


def _without_any_element(ensembles: Sequence[Ensemble], zeros: Sequence[Sequence[str]]) -> ConventionCheck | None:
    """The check if an ensemble's elements are all spatial and all exactly 0, so that there is nothing to fit."""
    for n, ensemble in enumerate(ensembles):
        columns = ensemble._measurements
        is_spatial = all(spatial_indices(term) % 2 for column in columns for term in column.terms)
        if columns and is_spatial and len(zeros[n]) == len(columns):
            where = remedies.where(ensembles, [n], len(ensembles))
            text = f"the elements{where} are all 0, as the real parts of {EUCLIDEAN} are"
            euclidean = remedies.typed(dataclasses.replace(ensemble.convention, current="euclidean"))
            finding = Finding("spatial", text, (n,), None, "", f"{remedies.TAKE_IMAGINARY}. Then give {euclidean}")
            return ConventionCheck((finding,), (_NO_FIT,))
    return None


def _checked(analysis: Analysis, options: FitOptions) -> ConventionCheck:
    objective = analysis._objective(options)
    levels = objective.of_levels()
    of_levels = None
    if levels is not None:
        of_levels = irreps.fit_by_search(levels, options.starts, options.seed)
        # A false minimum of the levels must not be taken for a slip.
        if options.starts == 1 and not of_levels.is_good:
            of_levels = irreps.better(of_levels, irreps.fit_by_search(levels, _STARTS, options.seed))
    return diagnosis(objective, options, of_levels, None, tries_irreps=True)


def _with_elements_exchanged(analysis: Analysis, options: FitOptions, check: ConventionCheck) -> ConventionCheck:
    """The check of a poor fit, with the trials of B1 and B2 that the levels have not been able to decide."""
    ensembles = analysis.ensembles
    exchanges = irreps.exchanges_of(ensembles, of_elements=True)
    # If the levels speak for their own names, then only the headings of the elements can be wrong.
    level_gains = [row.gain for row in check.rows if row.suspect == "irreps"]
    choices = [False] if level_gains and max(level_gains) < -LEAST_GAIN else [True, False]
    exchanges = [exchange._replace(in_levels=in_levels) for exchange in exchanges for in_levels in choices]

    def fit_of(exchange: Exchange) -> PlainFit:
        renamed = copy.copy(analysis)
        renamed._load(irreps.exchanged(ensembles, exchange))
        return irreps.fit_by_search(renamed._objective(options), options.starts, options.seed)

    # The fit as given is poor, so any good one has gained enough.
    as_given = PlainFit(chi2=check.rows[0].chi2)
    tried = tried_exchanges(as_given, exchanges, fit_of)
    if tried.named is None:
        return dataclasses.replace(check, rows=(*check.rows, *tried.rows(ensembles)))
    rows = (*(row._replace(is_named=False) for row in check.rows), *tried.rows(ensembles))
    return dataclasses.replace(check, findings=(remedies.finding_of_exchange(tried.named, ensembles),), rows=rows)


@mixes_types
def check_conventions(
    analysis: Analysis,
    *,
    priors: PriorsByName | None = None,
    fixed: Sequence[str] | None = None,
    svd_cut: float | None = None,
    starts: int | None = None,
) -> ConventionCheck:
    r"""Refit with each likely slip of convention undone, and name one if the data call for it.

    $$ \mathrm{gain} = \chi^2_\mathrm{as\ given} - \chi^2_\mathrm{undone} $$

    The slips are a wrong scale of the matrix elements (a free factor, the volume V, L³ in place of V, or 2E), spatial
    components that are turned over or Euclidean, B1 and B2 exchanged, and the signs of the states. Each may be in one
    ensemble alone, and up to three may occur together. A slip is named if it gains at least 9, and more if it has many
    rivals or the covariance is noisy, and if the fit is then good. The analysis need not have a fit of its own.

    Args:
        analysis: An `Analysis`, with its ordinary starting values.
        priors, fixed, svd_cut, starts: As for `Analysis.fit`.

    Returns:
        A `ConventionCheck`, which prints as a table. Its `suspect` is None, "scale", "spatial", "irreps" or "signs".

    Example::

        >>> data = fitting.add_noise(fitting.exact_data(box, rho, ["011/B1/0", "011/B1/1", "011/B2/0", "011/B2/1"]))
        >>> theirs = fitting.Ensemble(box, data.with_irreps("hadspec"))
        >>> check = fitting.check_conventions(fitting.Analysis(theirs, {"mass": 2.7, "coupling": 5.0}, amplitude=model))
        >>> print(check.suspect)
        irreps
    """
    if not isinstance(analysis, Analysis):
        raise TypeError(f"analysis is a {type(analysis).__name__}: give the Analysis itself, which need not be fitted")
    options = analysis._options(priors=priors, fixed=fixed, svd_cut=svd_cut, starts=starts)
    ensembles = analysis.ensembles
    fits_elements = analysis._model.fits_elements or analysis._model.fits_sources
    zeros = [_columns_of_zeros(ensemble) if fits_elements else [] for ensemble in ensembles]
    notes = []
    if any(zeros):
        if check := _without_any_element(ensembles, zeros):
            return check
        analysis = analysis.with_samples(list(map(_with_errors_for, ensembles, zeros)))
        names = [prefix_of(ensembles, n) + name for n, of_ensemble in enumerate(zeros) for name in of_ensemble]
        notes.append(
            f"the columns {some(names, 2)} hold only zeros, and have been given the median error of the others"
        )

    with doing("trying other conventions", analysis._progress):
        try:
            check = _checked(analysis, options)
        except ValueError:  # In the wrong irrep all elements may be forbidden, and their loops then have no table.
            check = _with_elements_exchanged(analysis, options, ConventionCheck((), (_NO_FIT,)))
            if not check.findings:
                raise
        if fits_elements and not check.is_good and check.suspect != "irreps":
            check = _with_elements_exchanged(analysis, options, check)
    return dataclasses.replace(check, notes=(*notes, *check.notes))
