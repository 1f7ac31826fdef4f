"""One fit of an objective: its choices, its steps in order, and what it has to say."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxff._runtime.checks import integer, numbers, positive, refuse
from jaxff._runtime.process import doing
from jaxff.fitting._parameters import names_under
from jaxff.fitting._results import noise as few_bins
from jaxff.fitting._results.bounds import bounds
from jaxff.fitting._results.correlations import with_correlations
from jaxff.fitting._results.result import Result
from jaxff.fitting._solve.assembly import Terms
from jaxff.fitting._solve.objective import Objective
from jaxff.fitting._solve.refits import refits
from jaxff.fitting._solve.search import POOR, central_fit
from jaxff.fitting._solve.solver import usual_limit
from jaxff.fitting._terms.elements import Elements
from jaxff.fitting._terms.levels import Levels
from jaxff.fitting._terms.matching import Untaken
from jaxff.fitting._terms.term import Priors

PriorsByName = Mapping[str, Sequence[float]]
METHODS = ("refits", "linear", "inflated")
MAX_STARTS = 100_000
_DOUBTFUL = 0.02  # a p-value that brings a note
_SEARCH = "fit(starts=64), or --starts 64, searches for a better minimum"


class Choices(NamedTuple):
    """The arguments of `Analysis.fit`."""

    priors: PriorsByName
    fixed: Sequence[str]
    svd_cut: float
    starts: int
    seed: int
    errors: str
    max_steps: int | None

    def checked(self, names: Sequence[str]) -> "Choices":
        """With each prior and each fixed name for single numbers."""
        given = [self.fixed] if isinstance(self.fixed, str) else self.fixed
        fixed = list(dict.fromkeys(name for subtree in given for name in names_under(subtree, names)))
        priors: dict[str, tuple[float, float]] = {}
        for subtree, prior in self.priors.items():
            own = names_under(subtree, names)
            if np.shape(prior) != (2,) or set(own) <= set(fixed):
                fault = "is on a fixed parameter" if np.shape(prior) == (2,) else f"has the shape {np.shape(prior)}"
                raise ValueError(
                    f"the prior of {subtree} {fault}: give (mean, width), for a parameter that is not fixed"
                )
            mean = float(numbers(f"the prior of {subtree}", prior[0]))
            width = float(positive(f"the prior width of {subtree}", prior[1]))
            # A prior on a part of this subtree takes precedence there.
            parts = [other for other in self.priors if other != subtree and set(names_under(other, names)) < set(own)]
            taken = {*fixed, *(name for part in parts for name in names_under(part, names))}
            priors |= {name: (mean, width) for name in own if name not in taken}
        cut = self.svd_cut
        refuse("svd_cut", cut, not 0 <= numbers("svd_cut", cut) < 1, "is out of range: give 0 ≤ svd_cut < 1")
        if self.errors not in METHODS:
            raise ValueError(f"errors = {self.errors!r}: choose from {', '.join(METHODS)}")
        starts = integer("starts", self.starts, 1, MAX_STARTS)
        steps = None if self.max_steps is None else integer("max_steps", self.max_steps, 1, 10**9)
        return Choices(priors, fixed, cut, starts, integer("seed", self.seed, 0, 2**63), self.errors, steps)


def objective_of(
    terms: Terms, names: tuple[str, ...], start: np.ndarray, scales: np.ndarray, choices: Choices
) -> Objective:
    priors = Priors(choices.priors, names) if choices.priors else None
    free = np.array([name not in choices.fixed for name in names], bool)
    limit = choices.max_steps or usual_limit(int(free.sum()))
    return Objective(terms, priors, start, free, scales, choices.svd_cut, limit)


def _with_advice(result: Result, blame: str) -> Result:
    """A fit from one start cannot know that its minimum is the lowest. `blame` is a reason that is known."""
    p = np.fmax(result.p_value, result.corrected_p_value)
    if blame:
        doubt = f"p = {p:.2g} is poor, because " * bool(p < POOR) + blame
        return dataclasses.replace(result, doubts=(*result.doubts, doubt))
    if len(result.fixed) == len(result.names):
        return result
    is_plain = result.starts == 1
    if p < POOR:
        doubt = f"p = {p:.2g} is poor, so the model is wrong" + f" or this minimum is false: {_SEARCH}" * is_plain
        return dataclasses.replace(result, doubts=(*result.doubts, doubt))
    if is_plain and (result.untaken or p < _DOUBTFUL):
        sign = "the model has levels that no datum took" if result.untaken else "p is small"
        note = f"{sign}, as in a false minimum: {_SEARCH}"
        return dataclasses.replace(result, notes=(*result.notes, note))
    return result


def fitted(objective: Objective, names: tuple[str, ...], choices: Choices, progress: bool) -> Result:
    if (free := objective.free.sum()) > (data := len(objective.labels)):
        raise ValueError(f"{data} data cannot fix {free} free parameters: add priors, or change fixed")
    what = f"searching from {choices.starts} starts" if choices.starts > 1 else "fitting the central values"
    with doing(what, progress):
        best, matches, minima, doubts, blame = central_fit(objective, names, choices.starts, choices.seed)
    x = objective.whole(best.x)[0]
    values = best.prediction.values[0]

    noise = few_bins.noise_of(objective, best)
    factor = few_bins.widest_pull(noise)
    p_value = few_bins.corrected_p_value(noise, len(values) - objective.free.sum())
    inflation = few_bins.inflation(noise) if choices.errors == "inflated" else None
    if inflation is None and factor >= few_bins.NOTICEABLE:
        doubts.append(few_bins.warning(noise, p_value))
    refitted = refits(
        objective, best, names, is_linear=choices.errors == "linear", inflation=inflation, progress=progress
    )

    untaken: list[Untaken] = []
    notes = []
    candidates = objective.terms.search.candidates(x[None])[0] if objective.terms.search else []
    for term, source, prefix, span in objective.entries:
        if isinstance(term, Levels):
            untaken += term.untaken(prefix, candidates[source], values[span])
        if isinstance(term, Elements):
            notes += term.notes(prefix, (values + 1j * best.prediction.imaginary[0])[span], objective.errors[span])
    result = Result(
        names=names,
        values=x,
        **refitted._asdict(),
        fixed=tuple(name for name, is_free in zip(names, objective.free, strict=True) if not is_free),
        chi2=float(objective.chi2(best)[0]),
        labels=tuple(objective.labels),
        data=objective.data[0],
        model=values,
        errors=objective.errors,
        svd_modes=int(objective.raised.sum()),
        matches=tuple(matches),
        untaken=tuple(untaken),
        doubts=tuple(doubts),
        notes=tuple(notes),
        minima=minima,
        starts=choices.starts if objective.free.any() else 1,
        method=choices.errors,
        noise_factor=factor,
        corrected_p_value=p_value,
        noise=tuple(noise[:-1] if choices.priors else noise),
    )
    inverted, unbounded = bounds(objective, best, result)
    result = dataclasses.replace(result, inverted=inverted, unbounded=unbounded)
    return _with_advice(with_correlations(result, objective), blame)
