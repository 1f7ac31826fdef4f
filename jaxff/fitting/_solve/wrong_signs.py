"""Whether a poor fit of matrix elements would be a good one if some of them had the other sign.

The sign of a finite-volume state is a convention, so data often come in another than jaxff's. No parameter makes up for
that, and a fit that tries ends far from anything meaningful. So the signs are judged where the levels alone put the
model: to first order in the parameters, many choices cost nothing, and a fit with the best of them then has to agree.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from jaxff._data.labels import Element, Produced, parse_label
from jaxff.fitting._solve.objective import Objective
from jaxff.fitting._solve.solver import Prediction, minimise
from jaxff.fitting._wording import some

_COST = 9.0  # what turning one state or element has to gain in χ²
_RANDOM_STARTS = 16
_ROUNDS = 3  # of choosing signs and fitting with them


class WrongSigns(NamedTuple):
    """What has to be turned, and the fit that results."""

    states: list[str]
    elements: list[str]
    chi2: float
    x: np.ndarray  # (1, free parameters)

    def __str__(self) -> str:
        kinds = ("state", self.states), ("element", self.elements)
        named = " and of ".join(f"the {kind}{'s' * (len(own) > 1)} {some(own, 3)}" for kind, own in kinds if own)
        return (
            f"the signs of the matrix elements do not suit the model: with the other sign of {named}, χ² would be "
            f"{self.chi2:.1f}. Bring the data to jaxff's convention, as fitting.find_signs or find_phases do, or fit "
            "moduli, headed abs(…). If a coupling may have the other sign, start from that"
        )


class _Turns(NamedTuple):
    """What can have the other sign: first the states, each with all its rows and then row by row, and then elements."""

    names: list[str]
    changed: np.ndarray  # (turns, data): whether a datum's sign changes with it
    states: int


def _turns(objective: Objective) -> _Turns:
    def nothing() -> np.ndarray:
        return np.zeros(len(objective.labels), bool)

    levels: dict[str, np.ndarray] = defaultdict(nothing)
    rows: dict[str, np.ndarray] = defaultdict(nothing)
    elements: dict[str, np.ndarray] = defaultdict(nothing)
    for term, _, prefix, span in objective.entries:
        for n, name in enumerate([] if term.choice_is_binding else term.names, span.start):
            label = parse_label(name)
            assert isinstance(label, Element | Produced)
            if label.part != "abs" or objective.data[0, n] < 0:  # A modulus is wrong only if it is negative.
                elements[prefix + name][n] = True
            if label.part == "abs":
                continue
            ends = [(label.final, label.row_f)]
            ends += [(label.initial, label.row_i)] if isinstance(label, Element) else []
            for level, row in ends:  # A state at both ends cancels.
                levels[f"{prefix}{level}"][n] ^= True
                rows[f"{prefix}{level}/{row}"][n] ^= True
    # A level that is measured in one row only goes by that row's name, as the headings have it.
    levels = {x: own for x, own in levels.items() if sum(row.rpartition("/")[0] == x for row in rows) > 1}
    every = levels | rows | elements
    changed = np.reshape(list(every.values()), (len(every), len(objective.labels)))
    return _Turns(list(every), changed, len(levels) + len(rows))


def _best_signs(objective: Objective, here: Prediction, turns: _Turns) -> np.ndarray:
    """The factors (data,) that give the least χ², to first order in the parameters and without correlations."""
    data, model = objective.data[0] / objective.errors, here.values[0] / objective.errors
    slope = here.jacobian[0] / objective.errors[:, None]
    basis, sizes, _ = np.linalg.svd(slope / (np.linalg.norm(slope, axis=0) + 1e-300), full_matrices=False)
    basis = basis[:, sizes > 1e-8]

    def cost(signs: np.ndarray) -> np.ndarray:
        """χ² of each row, with what the parameters absorb taken out. Of equal choices, that with fewer turns wins."""
        residual = signs * data - model
        return np.sum((residual - residual @ basis @ basis.T) ** 2, axis=1) + 0.5 * np.sum(signs < 0, axis=1)

    def lowered(signs: np.ndarray) -> np.ndarray:
        """By the best turn, for as long as one helps."""
        while True:
            trials = np.r_[signs[None], np.where(turns.changed, -signs, signs)]
            if not (best := np.argmin(cost(trials).round(6))):
                return signs
            signs = trials[best]

    is_opposed = turns.changed.any(axis=0) & (data * model < 0)
    of_states = np.random.default_rng(0).integers(2, size=(_RANDOM_STARTS, turns.states))
    starts = [np.zeros(len(data)), is_opposed, *(of_states @ turns.changed[: turns.states] % 2)]
    found = np.array([lowered(1.0 - 2 * start) for start in starts])
    return found[np.argmin(cost(found))]


def _fewest_turns(turns: _Turns, is_wrong: np.ndarray, is_felt: np.ndarray) -> list[int]:
    """A short list that changes the wrong signs and no others. Data that are not `is_felt` may have either."""
    taken = []
    while is_wrong[is_felt].any():
        taken.append(int(np.argmin(np.sum((turns.changed ^ is_wrong)[:, is_felt], axis=1))))
        is_wrong = is_wrong ^ turns.changed[taken[-1]]
    return taken


def _fitted(
    objective: Objective, x: np.ndarray, here: Prediction, signs: np.ndarray
) -> tuple[np.ndarray, Prediction, float]:
    """The minimum, its prediction and its χ² with these signs. The model is turned, so that the covariance stays."""
    problem = objective.central(1)
    problem = problem._replace(data=problem.data * signs, white=problem.white * signs)
    if objective.free.any():
        x, here, *_ = minimise(problem, x, here, is_thorough=False)
    return x, here, float(problem.chi2(here)[0])


def wrong_signs(objective: Objective, chi2: float) -> WrongSigns | None:
    """None unless other signs remove most of this χ², which is that of the best fit with the signs as they are."""
    turns = _turns(objective)
    if not turns.names:
        return None
    x = objective.lead.x
    here = objective.choose(x, is_search=True)
    signs = np.ones(len(objective.labels))
    lowest = chi2
    for _ in range(_ROUNDS):
        if not (np.isfinite(here.values).all() and np.isfinite(here.jacobian).all()):
            return None
        better = _best_signs(objective, here, turns)
        if np.array_equal(better, signs):
            break
        signs = better
        x, here, lowest = _fitted(objective, x, here, signs)

    is_felt = np.abs(objective.data[0]) > objective.errors
    taken = _fewest_turns(turns, signs < 0, is_felt)
    is_good = lowest < min(3 * len(signs), chi2 / 2) or lowest < chi2 / 30
    if not (taken and is_good and chi2 - lowest > _COST * len(taken)):
        return None
    states = [turns.names[n] for n in taken if n < turns.states]
    return WrongSigns(states, [turns.names[n] for n in taken if n >= turns.states], lowest, x)
