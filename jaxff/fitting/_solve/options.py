"""The options of one fit, their checks, and the objective that they make of an analysis's terms."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxff._runtime.checks import integer, numbers, positive, refuse
from jaxff.fitting._parameters import names_under
from jaxff.fitting._solve.assembly import Terms
from jaxff.fitting._solve.objective import Objective
from jaxff.fitting._solve.solver import usual_limit
from jaxff.fitting._terms.term import Priors

PriorsByName = Mapping[str, Sequence[float]]  # (mean, width)
_ERROR_METHODS = ("refits", "linear", "inflated")
_MOST_STARTS = 100_000


class FitOptions(NamedTuple):
    """The arguments of `Analysis.fit`."""

    priors: PriorsByName
    fixed: Sequence[str]
    svd_cut: float
    starts: int
    seed: int
    errors: str
    max_steps: int | None

    def checked(self, names: Sequence[str]) -> "FitOptions":
        """The options for these parameters, with the name of an array or a subtree replaced by those of its numbers."""
        subtrees = [self.fixed] if isinstance(self.fixed, str) else self.fixed
        fixed = list(dict.fromkeys(name for subtree in subtrees for name in names_under(subtree, names)))
        priors = _priors_of_numbers(self.priors, fixed, names)

        is_cut_in_range = 0 <= numbers("svd_cut", self.svd_cut) < 1
        refuse("svd_cut", self.svd_cut, not is_cut_in_range, "is out of range: give 0 ≤ svd_cut < 1")
        if self.errors not in _ERROR_METHODS:
            raise ValueError(f"errors = {self.errors!r}: choose from {', '.join(_ERROR_METHODS)}")
        starts = integer("starts", self.starts, 1, _MOST_STARTS)
        max_steps = None if self.max_steps is None else integer("max_steps", self.max_steps, 1, 10**9)
        seed = integer("seed", self.seed, 0, 2**63)
        return FitOptions(priors, fixed, self.svd_cut, starts, seed, self.errors, max_steps)


def _priors_of_numbers(priors: PriorsByName, fixed: Sequence[str], names: Sequence[str]) -> PriorsByName:
    """The prior of each single parameter that has one and is not fixed, from priors that may name whole subtrees."""
    by_parameter: dict[str, tuple[float, float]] = {}
    for subtree, prior in priors.items():
        covered = names_under(subtree, names)
        is_pair = np.shape(prior) == (2,)
        if not is_pair or set(covered) <= set(fixed):
            fault = "is on a fixed parameter" if is_pair else f"has the shape {np.shape(prior)}"
            raise ValueError(f"the prior of {subtree} {fault}: give (mean, width), for a parameter that is not fixed")
        mean = float(numbers(f"the prior of {subtree}", prior[0]))
        width = float(positive(f"the prior width of {subtree}", prior[1]))

        # A prior on a part of this subtree takes precedence there.
        excluded = set(fixed)
        for other in priors:
            part = set(names_under(other, names))
            if part < set(covered):
                excluded |= part
        by_parameter |= {name: (mean, width) for name in covered if name not in excluded}
    return by_parameter


def objective_of(
    terms: Terms, names: tuple[str, ...], start: np.ndarray, scales: np.ndarray, options: FitOptions
) -> Objective:
    """The χ² of these terms under options that have been `checked`. `scales` are those of a `Chart`."""
    priors = Priors(options.priors, names) if options.priors else None
    free = np.array([name not in options.fixed for name in names], bool)
    limit = options.max_steps or usual_limit(int(free.sum()))
    return Objective(terms, priors, start, free, scales, options.svd_cut, limit)
