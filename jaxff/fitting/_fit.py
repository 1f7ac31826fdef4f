"""One fit of an objective: its choices, its steps in order, and what it has to say."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._runtime.checks import integer, numbers, positive, refuse
from jaxff._runtime.progress import doing, warn
from jaxff._runtime.promotion import mixes_types
from jaxff.fitting import _noise
from jaxff.fitting._correlations import with_correlations
from jaxff.fitting._diagnosis import bounds
from jaxff.fitting._objective import Entry, Objective
from jaxff.fitting._parameters import Parameters, in_order
from jaxff.fitting._refits import refits
from jaxff.fitting._result import Result
from jaxff.fitting._search import POOR, central_fit
from jaxff.fitting._terms.at_levels import AtLevels
from jaxff.fitting._terms.levels import Levels
from jaxff.fitting._terms.matching import Untaken
from jaxff.fitting._terms.term import Priors
from jaxff.fitting._wording import some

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

    def checked(self, names: Sequence[str]) -> "Choices":
        fixed = [self.fixed] if isinstance(self.fixed, str) else list(self.fixed)
        for name in [*self.priors, *fixed]:
            if name not in names:
                raise ValueError(f"{name!r} is no parameter: choose from {some(names, 12)}")
        priors = {}
        for name, prior in self.priors.items():
            if np.shape(prior) != (2,) or name in fixed:
                fault = "is on a fixed parameter" if name in fixed else f"has the shape {np.shape(prior)}"
                raise ValueError(f"the prior of {name} {fault}: give (mean, width), for a parameter that is not fixed")
            mean = float(numbers(f"the prior of {name}", prior[0]))
            priors[name] = mean, float(positive(f"the prior width of {name}", prior[1]))
        cut = self.svd_cut
        refuse("svd_cut", cut, not 0 <= numbers("svd_cut", cut) < 1, "is out of range: give 0 ≤ svd_cut < 1")
        if self.errors not in METHODS:
            raise ValueError(f"errors = {self.errors!r}: choose from {', '.join(METHODS)}")
        starts = integer("starts", self.starts, 1, MAX_STARTS)
        return Choices(priors, fixed, cut, starts, integer("seed", self.seed, 0, 2**63), self.errors)


def objective_of(
    entries: Sequence[Entry], names: tuple[str, ...], start: np.ndarray, scales: np.ndarray, choices: Choices
) -> Objective:
    """With the priors as one more source."""
    if choices.priors:
        entries = [*entries, Entry(Priors(choices.priors, names), entries[-1].source + 1, "")]
    free = np.array([name not in choices.fixed for name in names], bool)
    data = sum(len(entry.term.names) for entry in entries)
    if free.sum() > data:
        raise ValueError(f"{data} data cannot fix {free.sum()} free parameters: add priors, or change fixed")
    for entry in entries:
        if isinstance(entry.term, AtLevels):
            entry.term.forget()
    return Objective(entries, start, free, scales, choices.svd_cut)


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
    what = f"searching from {choices.starts} starts" if choices.starts > 1 else "fitting the central values"
    with doing(what, progress):
        best, matches, minima, doubts, blame = central_fit(objective, names, choices.starts, choices.seed)
    x = objective.whole(best.x)[0]
    values = best.prediction.values[0]

    noise = _noise.noise_of(objective, best)
    factor = _noise.widest_pull(noise)
    p_value = _noise.corrected_p_value(noise, len(values) - objective.free.sum())
    inflation = _noise.inflation(noise) if choices.errors == "inflated" else None
    if inflation is None and factor >= _noise.NOTICEABLE:
        doubts.append(_noise.warning(noise, p_value))
    refitted = refits(
        objective, best, names, is_linear=choices.errors == "linear", inflation=inflation, progress=progress
    )

    untaken: list[Untaken] = []
    notes = []
    for (term, _, prefix, span), own in objective.of_terms(best):
        untaken += term.untaken(prefix, x, values[span]) if isinstance(term, Levels) else []
        notes += term.notes(prefix, own, objective.errors[span])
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


def density_of(objective: Objective, names: tuple[str, ...], choices: Choices) -> Callable[[Parameters], jax.Array]:
    """`Analysis.log_density`."""
    central = central_fit(objective, names, choices.starts, choices.seed)
    for message in filter(None, [central.blame, *central.doubts]):
        warn(message)
    near = objective.of_terms(central.best)

    @jax.jit
    @mixes_types
    def log_density(parameters: Parameters) -> jax.Array:
        x = in_order(names, parameters)
        parts = []
        levels: dict[int, jax.Array] = {}
        for entry, prediction in near:
            parts.append(entry.term.central(x, prediction, levels.get(entry.source)))
            levels.setdefault(entry.source, parts[-1])
        residual = objective.white @ (jnp.concatenate(parts) - objective.data[0])
        return jnp.where(jnp.isfinite(residual).all(), -(residual @ residual) / 2, -jnp.inf)

    return log_density
