"""Whether a poor fit of matrix elements would be a good one if some of them had the other sign.

The sign of a finite-volume state is a convention, so data often come in another than jaxff's. No parameter makes up for
that, and a fit that tries ends far from anything meaningful. So the signs are judged where the levels alone put the
model: to first order in the parameters, many choices cost nothing, and a fit with the best of them then has to agree.

A *turn* is one change of sign: of a level with all its rows, of one row of a level, or of a single column.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxff._data.labels import Level
from jaxff._data.readout import Measurement
from jaxff._data.shape import Shape
from jaxff._data.state_signs import sign_carriers, states_of, turned_by
from jaxff.fitting._solve.objective import Objective
from jaxff.fitting._solve.problems import Prediction
from jaxff.fitting._solve.quadratic import TINY
from jaxff.fitting._solve.solver import minimise
from jaxff.fitting._terms.elements import Elements
from jaxff.fitting._wording import some

_COST_OF_TURN = 9.0  # what each turn has to gain in χ², to be reported
_TIE_BREAK = 0.5  # added to χ² for each datum that is turned, so that of equal choices the simplest wins
_RANDOM_STARTS = 16  # of the search for the best signs
_ROUNDS = 3  # of choosing signs and fitting with them


def turns_in_words(states: Sequence[str], elements: Sequence[str]) -> str:
    lists = []
    for kind, names in (("state", states), ("element", elements)):
        if names:
            plural = "s" if len(names) > 1 else ""
            lists.append(f"the {kind}{plural} {some(names, 3)}")
    return " and of ".join(lists)


class WrongSigns(NamedTuple):
    """What has to be turned, and the fit that results."""

    states: list[str]
    elements: list[str]
    chi2: float
    x: np.ndarray  # (1, free parameters)

    def __str__(self) -> str:
        named = turns_in_words(self.states, self.elements)
        return (
            f"the signs of the matrix elements do not suit the model: with the other sign of {named}, χ² would be "
            f"{self.chi2:.1f}. Bring the data to jaxff's convention, as fitting.find_signs or find_phases do, or fit "
            "moduli, headed abs(…). If a coupling may have the other sign, start from that"
        )


class Turns(NamedTuple):
    """All possible turns. Those of the states come first, and those of single elements last."""

    names: list[str]
    changes: np.ndarray  # (turns, data): whether a turn changes the sign of a datum
    states: int  # how many of the turns are those of states


def _turns_of_states(columns: Sequence[Measurement], name_of: Callable[[Level, int], str]) -> dict[str, np.ndarray]:
    """From the name of each turn to the columns that it changes. name_of(level, row) is the turn of a state."""
    names = [
        name_of(*state) for column in columns if column.part != "abs" for x in column.terms for state in states_of(x)
    ]
    changes = {name: np.zeros(len(columns), bool) for name in names}
    partial: set[str] = set()  # A turn that changes only some terms of a combination is no sign of that column.
    for n, column in enumerate(columns):
        of_all, of_some = turned_by(column, name_of)
        partial |= of_some
        for name in of_all:
            changes[name][n] = True
    return {name: changed for name, changed in changes.items() if name not in partial}


def _turns_of_levels(columns: Sequence[Measurement], shape: Shape) -> dict[str, np.ndarray]:
    """The turns of whole levels. One that is measured in a single row goes by that row's name, and is left out."""
    carriers = sign_carriers(columns, shape)
    rows = defaultdict(set)
    for column in columns:
        for term in column.terms if column.part != "abs" else ():
            for level, row in states_of(term):
                rows[str(carriers[level])].add((level, row))
    turns = _turns_of_states(columns, lambda level, _: str(carriers[level]))
    return {name: changed for name, changed in turns.items() if len(rows[name]) > 1}


def possible_turns(objective: Objective) -> Turns:
    def among_all_data(changes: dict[str, np.ndarray], prefix: str, span: slice) -> dict[str, np.ndarray]:
        around = span.start, len(objective.labels) - span.stop
        return {prefix + name: np.pad(changed, around) for name, changed in changes.items()}

    # Each of these maps the name of a turn to the data that it changes.
    levels: dict[str, np.ndarray] = {}
    rows: dict[str, np.ndarray] = {}
    elements: dict[str, np.ndarray] = {}
    for term, _, prefix, span in objective.entries:
        if not isinstance(term, Elements):
            continue
        columns = term.measurements
        levels |= among_all_data(_turns_of_levels(columns, term.ensemble._shape), prefix, span)
        rows |= among_all_data(_turns_of_states(columns, lambda level, row: f"{level}/{row}"), prefix, span)
        # A modulus is wrong only if it is negative.
        alone = zip(columns, np.eye(len(columns), dtype=bool), term.data[0], strict=True)
        single = {column.name: changed for column, changed, datum in alone if column.part != "abs" or datum < 0}
        elements |= among_all_data(single, prefix, span)

    turns = levels | rows | elements
    changes = np.reshape(list(turns.values()), (len(turns), len(objective.labels)))
    return Turns(list(turns), changes, len(levels) + len(rows))


def best_signs(objective: Objective, here: Prediction, turns: Turns) -> np.ndarray:
    """The signs s (data,) that give the least χ², to first order in the parameters and without correlations.

    In units of the errors, that is |(1 − UUᵀ)(s · data − model)|², where the columns of U span those of the Jacobian.
    """
    data = objective.data[0] / objective.errors
    model = here.values[0] / objective.errors
    slope = here.jacobian[0] / objective.errors[:, None]
    basis, singular_values, _ = np.linalg.svd(slope / (np.linalg.norm(slope, axis=0) + TINY), full_matrices=False)
    basis = basis[:, singular_values > 1e-8]

    def cost(signs: np.ndarray) -> np.ndarray:
        """That χ² for each row of signs (choices, data)."""
        residual = signs * data - model
        unabsorbed = residual - residual @ basis @ basis.T
        return np.sum(unabsorbed**2, axis=1) + _TIE_BREAK * np.sum(signs < 0, axis=1)

    def improved(signs: np.ndarray) -> np.ndarray:
        """The signs after taking the best turn for as long as one helps."""
        while True:
            # The first trial is no turn. It wins a tie, and the costs are rounded so that noise cannot cause a cycle.
            trials = np.r_[signs[None], np.where(turns.changes, -signs, signs)]
            best = np.argmin(cost(trials).round(6))
            if best == 0:
                return signs
            signs = trials[best]

    # That greedy search starts from no turn, from every datum that opposes the model, and from random turns of states.
    is_opposed = turns.changes.any(axis=0) & (data * model < 0)
    is_state_turned = np.random.default_rng(0).integers(2, size=(_RANDOM_STARTS, turns.states))
    turned_at_random = (is_state_turned @ turns.changes[: turns.states]) % 2
    starts = [np.zeros(len(data)), is_opposed, *turned_at_random]
    local_minima = np.array([improved(1.0 - 2 * is_turned) for is_turned in starts])
    return local_minima[np.argmin(cost(local_minima))]


def fewest_turns(turns: Turns, is_wrong: np.ndarray, is_significant: np.ndarray) -> list[int]:
    """A short list of turns that changes the wrong signs and no others. An insignificant datum may have either."""
    taken = []
    while is_wrong[is_significant].any():
        wrong_after = turns.changes ^ is_wrong  # (turns, data)
        best = int(np.argmin(np.sum(wrong_after[:, is_significant], axis=1)))
        taken.append(best)
        is_wrong = wrong_after[best]
    return taken


def fit_with_factors(
    objective: Objective, x: np.ndarray, here: Prediction, factors: np.ndarray
) -> tuple[np.ndarray, Prediction, float]:
    """The minimum, its prediction and its χ² with a factor s on each datum's model, such as a sign.

    It is the model that is multiplied, so that the covariance stays: W (s · model − data) = W s (model − data/s).
    """
    problem = objective.central(1)
    problem = problem._replace(data=problem.data / factors, white=problem.white * factors)
    if objective.free.any():
        minimum = minimise(problem, x, here, is_thorough=False)
        x, here = minimum.x, minimum.prediction
    return x, here, float(problem.chi2(here)[0])


def wrong_signs(objective: Objective, chi2: float) -> WrongSigns | None:
    """The turns that remove most of this χ², which is that of the best fit with the signs as they are; else None."""
    turns = possible_turns(objective)
    if not turns.names:
        return None
    x = objective.level_fit.x
    here = objective.choose(x, is_search=True)
    signs = np.ones(len(objective.labels))
    turned_chi2 = chi2
    for _ in range(_ROUNDS):
        if not (np.isfinite(here.values).all() and np.isfinite(here.jacobian).all()):
            return None
        better = best_signs(objective, here, turns)
        if np.array_equal(better, signs):
            break
        signs = better
        x, here, turned_chi2 = fit_with_factors(objective, x, here, signs)

    is_significant = np.abs(objective.data[0]) > objective.errors
    taken = fewest_turns(turns, signs < 0, is_significant)

    # Some choice of signs improves almost any poor fit. So they are blamed only if they halve χ² and make it
    # acceptable, or if they lower it thirtyfold.
    is_acceptable = turned_chi2 < min(3 * len(signs), chi2 / 2)
    is_far_better = turned_chi2 < chi2 / 30
    is_worth_the_turns = chi2 - turned_chi2 > _COST_OF_TURN * len(taken)
    if not (taken and (is_acceptable or is_far_better) and is_worth_the_turns):
        return None
    states = [turns.names[n] for n in taken if n < turns.states]
    elements = [turns.names[n] for n in taken if n >= turns.states]
    return WrongSigns(states, elements, turned_chi2, x)
