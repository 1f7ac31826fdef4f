"""One fit, from an objective to a `Result`, with all that the result says of its data and of its own making.

The docstring of `fitting/_solve` lists the steps of a fit.
"""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial

import jax
import numpy as np

from jaxff._data.ensemble import Ensemble, prefix_of
from jaxff._runtime.process import doing
from jaxff._scattering.amplitude import Amplitude
from jaxff.fitting._results import noise as few_bins
from jaxff.fitting._results.bounds import bounds
from jaxff.fitting._results.correlations import with_correlations
from jaxff.fitting._results.ensembles import conventions_of, extents_of, shapes_of
from jaxff.fitting._results.record import plain, record_of, versions
from jaxff.fitting._results.result import Result
from jaxff.fitting._slips.diagnosis import advice_for_fit
from jaxff.fitting._solve.objective import Objective
from jaxff.fitting._solve.options import FitOptions
from jaxff.fitting._solve.problems import Minimum
from jaxff.fitting._solve.refits import refits
from jaxff.fitting._solve.search import POOR, central_fit
from jaxff.fitting._terms.elements import Elements
from jaxff.fitting._terms.levels import Levels
from jaxff.fitting._terms.matching import Untaken

_DOUBTFUL = 0.02  # a p-value that brings a note
_SEARCH = "fit(starts=64), or --starts 64, searches for a better minimum"


def central_result(objective: Objective, names: tuple[str, ...], point: Minimum) -> Result:
    """The result at one point of the central data. It has no refits yet, and so no errors of the parameters."""
    return Result(
        names=names,
        values=objective.all_parameters(point.x)[0],
        samples=np.zeros((0, len(names))),
        blocks=(),
        fixed=tuple(name for name, is_free in zip(names, objective.free, strict=True) if not is_free),
        chi2=float(objective.chi2(point)[0]),
        labels=tuple(objective.labels),
        data=objective.data[0],
        model=point.prediction.values[0],
        errors=objective.errors,
        svd_modes=int(objective.raised.sum()),
    )


def fitted(objective: Objective, names: tuple[str, ...], options: FitOptions, progress: bool) -> Result:
    """Fit the central values, refit every sample, and collect the outcome."""
    data_count = len(objective.labels)
    free_count = objective.free.sum()
    if free_count > data_count:
        raise ValueError(f"{data_count} data cannot fix {free_count} free parameters: add priors, or change fixed")

    what = f"searching from {options.starts} starts" if options.starts > 1 else "fitting the central values"
    with doing(what, progress):
        blame_for_slips = partial(advice_for_fit, objective, options)
        central = central_fit(objective, names, options.starts, options.seed, blame_for_slips)
    best, matches, minima, doubts, blame = central

    # A covariance from few bins is noisy itself, which makes the errors too small and distorts the p-value.
    noise = few_bins.noise_of(objective, best)
    noise_factor = few_bins.widest_pull(noise)
    corrected_p_value = few_bins.corrected_p_value(noise, data_count - free_count)
    inflation = few_bins.inflation(noise) if options.errors == "inflated" else None
    if inflation is None and noise_factor >= few_bins.NOTICEABLE:
        doubts.append(few_bins.warning(noise, corrected_p_value))

    is_linear = options.errors == "linear"
    refitted = refits(objective, best, names, is_linear=is_linear, inflation=inflation, progress=progress)

    result = dataclasses.replace(
        central_result(objective, names, best),
        **refitted._asdict(),
        matches=tuple(matches),
        untaken=_untaken_levels(objective, best),
        doubts=tuple(doubts),
        notes=_notes_on_elements(objective, best),
        minima=minima,
        starts=options.starts if objective.free.any() else 1,
        method=options.errors,
        noise_factor=noise_factor,
        corrected_p_value=corrected_p_value,
        noise=tuple(noise[:-1] if options.priors else noise),  # The priors are the last source.
    )
    inverted, unbounded = bounds(objective, best, result)
    result = dataclasses.replace(result, inverted=inverted, unbounded=unbounded)
    return _with_advice(with_correlations(result, objective), blame)


def _untaken_levels(objective: Objective, best: Minimum) -> tuple[Untaken, ...]:
    """The levels of the best fit that lie among the data, and that no datum is matched to."""
    if objective.terms.search is None:
        return ()
    candidates, _ = objective.terms.search.candidates(objective.all_parameters(best.x))
    untaken = []
    for term, ensemble, prefix, span in objective.entries:
        if isinstance(term, Levels):
            untaken += term.untaken(prefix, candidates[ensemble], best.prediction.values[0, span])
    return tuple(untaken)


def _notes_on_elements(objective: Objective, best: Minimum) -> tuple[str, ...]:
    values = best.prediction.values[0] + 1j * best.prediction.imaginary[0]
    notes = []
    for term, _, prefix, span in objective.entries:
        if isinstance(term, Elements):
            notes += term.notes(prefix, values[span], objective.errors[span])
    return tuple(notes)


def _with_advice(result: Result, blame: str) -> Result:
    """The result, with a warning or a note if the fit is poor. `blame` is the reason for that, if one is known."""
    p = np.fmax(result.p_value, result.corrected_p_value)
    if blame:
        doubt = f"p = {p:.2g} is poor, because {blame}" if p < POOR else blame
        return dataclasses.replace(result, doubts=(*result.doubts, doubt))
    if len(result.fixed) == len(result.names):
        return result

    # A fit from one start cannot know that its minimum is the lowest.
    has_one_start = result.starts == 1
    if p < POOR:
        doubt = f"p = {p:.2g} is poor, so the model is wrong"
        if has_one_start:
            doubt += f" or this minimum is false: {_SEARCH}"
        return dataclasses.replace(result, doubts=(*result.doubts, doubt))
    if has_one_start and (result.untaken or p < _DOUBTFUL):
        symptom = "the model has levels that no datum took" if result.untaken else "p is small"
        note = f"{symptom}, as in a false minimum: {_SEARCH}"
        return dataclasses.replace(result, notes=(*result.notes, note))
    return result


def messages_of(ensembles: Sequence[Ensemble], read: Callable[[Ensemble], Iterable[str]]) -> tuple[str, ...]:
    """The messages that `read` gives for each ensemble, with the ensemble's name in front if there are several."""
    return tuple(prefix_of(ensembles, n) + text for n, ensemble in enumerate(ensembles) for text in read(ensemble))


def sampling_methods(ensembles: Sequence[Ensemble]) -> tuple[str, ...]:
    """How the samples were made, as far as that is known. What holds for all ensembles is said once."""

    def method_of(ensemble: Ensemble) -> tuple[str, ...]:
        method = ensemble.samples.origin.method
        return (method,) if method else ()

    if len({ensemble.samples.origin.method for ensemble in ensembles}) == 1:
        return method_of(ensembles[0])
    return messages_of(ensembles, method_of)


def record_of_fit(
    ensembles: Sequence[Ensemble],
    start: Mapping[str, float],
    amplitude_at_start: Amplitude,
    options: FitOptions,
    elements_at: str,
) -> dict[str, object]:
    """`Result.record`, which holds what is needed to repeat a fit, in a form that JSON can store."""
    settings = {
        "start": start,
        **options._asdict(),
        "elements_at": elements_at,
        "amplitude_at_start": jax.tree.map(plain, amplitude_at_start),
    }
    return {
        "ensembles": list(map(record_of, ensembles)),
        "extents": [extent._asdict() | {"exp(-mL)": extent.exponential} for extent in extents_of(ensembles)],
        "shapes": shapes_of(ensembles),
        "conventions": conventions_of(ensembles),
        "settings": plain(settings),
        "versions": versions(),
    }
