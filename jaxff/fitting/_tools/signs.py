"""The signs of the states in measured matrix elements, from a model that is fitted along with them.

A lattice calculation fixes each state only up to a sign s = ±1, so an element in jaxff's convention is s_f s_i times
the measured one. Each choice of signs is judged by the χ² of linear_model.py,

    χ²(s) = rᵀ C⁻¹ r,        r = s_f s_i × datum − base,        C = V + slopes slopesᵀ.

There are 2^(states − 1) choices, as the sign common to all states drops out. They are built up one state at a time, and
only the best are carried on. Signs in which the choices that survive differ are reported as open.

A combination counts as an element if all its terms have the same two signs; see `_data/state_signs.py`.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxff._currents.transition import WDf
from jaxff._data.columns import current_of
from jaxff._data.ensemble import Ensemble
from jaxff._data.labels import Element, Heading, Level, levels_of
from jaxff._data.samples import Samples
from jaxff._data.state_signs import sign_carriers, states_of, turned_by
from jaxff._runtime.types import mixes_types
from jaxff._scattering.amplitude import Amplitude
from jaxff.fitting._estimate import Estimate
from jaxff.fitting._tools.linear_model import (
    RULED_OUT,
    highest_allowed_chi2,
    is_modelled,
    linear_model,
    with_model_error,
)
from jaxff.fitting._wording import some

_MISTAKE = 12.0  # what it costs, in χ², to say that one element has a wrong sign of its own
_KEPT = 4096  # how many choices of signs are carried on; with up to 13 states that is all of them


class Evidence(NamedTuple):
    """What one element between two different states says."""

    element: str
    final: str
    initial: str
    data: Estimate
    model: float


@dataclass(frozen=True, repr=False)
class Signs:
    """The outcome of `find_signs`; print it for a report."""

    signs: dict[str, int]  # by d/irrep/level/row, the factor to jaxff's convention. All rows of a state share it.
    samples: Samples  # the data with those factors applied
    groups: list[list[str]]  # states whose relative signs are fixed. With more than one group, some are open.
    conflicts: list[Evidence]  # elements whose sign is wrong all the same

    def __repr__(self) -> str:
        lines = [f"{state:<20} {'kept' if sign > 0 else 'flipped'}" for state, sign in self.signs.items()]
        if len(self.groups) > 1:
            lines.append("cannot tell the signs between these groups, which are kept as they are; fit both ways:")
            lines += ["  " + ", ".join(group) for group in self.groups]
        lines += [f"conflict: {e.element} is {e.data}, and the model has {e.model:.6g}" for e in self.conflicts]
        return "\n".join(lines)


def _row_names(element: Heading) -> list[str]:
    """The final and the initial state, each as d/irrep/level/row."""
    return [f"{level}/{row}" for level, row in states_of(element)]


class _SignProblem(NamedTuple):
    """χ² as a function of the states' signs, with the model's constants fitted."""

    data: np.ndarray  # (elements,)
    base: np.ndarray  # (elements,)
    covariance: np.ndarray  # C, of the data's errors and the constants' priors together
    ends: np.ndarray  # (elements, 2): the numbers of the final and the initial state

    def chi2_and_flips(self, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """χ² (choices,), and its change (choices, elements) if a single element had the other sign.

        `signs` is (choices, states), and may cover only the first few states. Then only the elements between those
        count. Flipping the datum d_n takes r_n to r_n − 2 d_n, and changes χ² by 4 d_n (d_n (C⁻¹)_nn − (C⁻¹ r)_n).
        """
        covered = np.flatnonzero(self.ends.max(axis=1) < signs.shape[1])
        inverse_covariance = np.linalg.inv(self.covariance[np.ix_(covered, covered)])
        data = self.data[covered] * signs[:, self.ends[covered]].prod(axis=2)
        residuals = data - self.base[covered]
        weighted = residuals @ inverse_covariance
        chi2 = np.sum(residuals * weighted, axis=1)
        flip_changes = 4 * data * (data * np.diag(inverse_covariance) - weighted)
        return chi2, flip_changes

    def forgiving_chi2(self, signs: np.ndarray) -> np.ndarray:
        """χ² if one element may be flipped at a price, so that one mistake in the data does not turn states over."""
        chi2, flip_changes = self.chi2_and_flips(signs)
        return chi2 + np.min(flip_changes + _MISTAKE, axis=1, initial=0.0)


def _allowed(problem: _SignProblem, state_count: int) -> np.ndarray:
    """The choices of signs (choices, states) that the data do not rule out, the best first."""
    signs = np.ones((1, 1), int)  # The first state keeps its sign.
    for _ in range(1, state_count):
        # Every choice so far goes on with both signs of the next state.
        sign_of_next = np.repeat([1, -1], len(signs))
        signs = np.c_[np.r_[signs, signs], sign_of_next]
        best_first = np.argsort(problem.forgiving_chi2(signs), kind="stable")
        signs = signs[best_first[:_KEPT]]
    chi2 = problem.forgiving_chi2(signs)
    return signs[chi2 < highest_allowed_chi2(chi2[0], len(problem.data))]


def _fewest_flips(allowed: np.ndarray) -> np.ndarray:
    """The allowed choice that flips the fewest states. A choice and its negative give the same elements."""
    flips = np.minimum(np.sum(allowed < 0, axis=1), np.sum(allowed > 0, axis=1))
    signs = allowed[np.argmin(flips)]
    return -signs if signs.sum() < 0 else signs


def _fixed_groups(allowed: np.ndarray) -> list[list[int]]:
    """The groups of states whose relative signs are the same in all allowed choices."""
    groups: dict[bytes, list[int]] = {}
    for state, signs in enumerate(allowed.T):
        # Two states belong together if their signs over the choices are equal up to one common factor.
        pattern = signs * signs[0]
        groups.setdefault(pattern.tobytes(), []).append(state)
    return list(groups.values())


def _conflict(problem: _SignProblem, signs: np.ndarray, variances: np.ndarray) -> tuple[int, float] | None:
    """The number of an element that clearly fits better with its own sign flipped, and its model in that fit."""
    _, (flip_changes,) = problem.chi2_and_flips(signs[None])
    worst = int(np.argmin(flip_changes))
    if not flip_changes[worst] < -RULED_OUT:
        return None
    data = problem.data * signs[problem.ends].prod(axis=1)
    data[worst] *= -1
    # With the best constants, the model is base + slopes slopesᵀ C⁻¹ r, which equals data − V C⁻¹ r.
    model = data - variances * np.linalg.solve(problem.covariance, data - problem.base)
    return worst, float(model[worst])


def _with_signs(ensemble: Ensemble, sign_of: dict[Level, int]) -> Samples:
    """The samples with the signs applied to the elements of all currents. A modulus has no sign to change."""
    samples = ensemble.samples
    columns = {}
    for column in ensemble._measurements:
        term_signs = {
            1 if term.part == "abs" else math.prod(sign_of.get(level, 1) for level in levels_of(term))
            for term in column.terms
        }
        if len(term_signs) > 1:
            flipped = sorted(str(level) for level, sign in sign_of.items() if sign < 0)
            raise ValueError(
                f"the states {some(flipped)} have the other sign, which turns over only some terms of {column.name}: "
                "put those signs into its weights, and leave it out of this search"
            )
        if column.part != "abs":
            columns[column.name] = samples[column.name] * term_signs.pop()
    return samples.assign(columns)


def _levels_by_row(elements: list[Element]) -> dict[str, Level]:
    """From each d/irrep/level/row that occurs in the elements to its level, in alphabetical order."""
    level_of: dict[str, Level] = {}
    for element in elements:
        level_of.update(zip(_row_names(element), levels_of(element), strict=True))
    return dict(sorted(level_of.items()))


@mixes_types
def find_signs(ensemble: Ensemble, amplitude: Amplitude, w_df: WDf | None = None, *, current: str = "J") -> Signs:
    """Find the sign that each state has in an ensemble's matrix elements, relative to jaxff's convention.

    For every choice of signs, the central values are fitted at the amplitude's own levels, with a conserved A that has
    a constant for each structure. Or they are compared with `w_df`. Of the choices that are not ruled out, that with
    the fewest flips is taken, and `groups` tells which signs stay open.

    All signed elements are flipped. A renormalisation that is to be fitted counts as 1. For complex data with any
    phases there is `find_phases`. The orientations of a level that a combination averages over share one sign.

    Args:
        ensemble: With 2 → 2 elements.
        amplitude: One that fits its levels.
        w_df: A rough model. A conserved current needs none.
        current: The letter of the one whose 2 → 2 elements decide.

    Returns:
        A record that prints as a report. Its `samples` are the data with jaxff's signs.

    Example::

        >>> columns = ["001/E/0/0<J0>000/T1u/0/0", "001/E/0/0<J3>000/T1u/0/0", "001/E/0/0<J1>000/T1u/0/2"]
        >>> exact = fitting.exact_data(box, rho, columns, photon, w_df)
        >>> flipped = {name: -x if name in columns else x for name, x in exact.items()}
        >>> found = fitting.find_signs(fitting.Ensemble(box, fitting.add_noise(flipped), current=photon), rho, w_df)
        >>> print(found.samples[columns[0]][0] * exact[columns[0]] > 0)
        True
    """
    samples = ensemble.samples
    letter = current.upper()
    current_of(ensemble.current, ensemble._central_columns, letter)  # A missing current is the first thing to refuse.
    carriers = sign_carriers(ensemble._measurements, ensemble._shape)
    deciding = []
    for column in ensemble._measurements:
        _, of_some_terms = turned_by(column, lambda level, _: carriers[level])
        if is_modelled(column, letter) and not of_some_terms:
            deciding.append(column)
    if not deciding:
        raise ValueError("no column is a matrix element, headed as in 001/A1/0<J0>000/A1g/0, so there are no signs")

    data = np.array([samples[column.name][0] for column in deciding])
    errors = samples.select([column.name for column in deciding]).errors
    base, slopes = linear_model(ensemble, amplitude, w_df, deciding)
    variances = with_model_error(errors**2, data)

    states = sorted({carriers[level] for element in ensemble.elements for level in levels_of(element)})
    ends = np.array([[states.index(carriers[level]) for level in levels_of(column.terms[0])] for column in deciding])
    problem = _SignProblem(data, base, np.diag(variances) + slopes @ slopes.T, ends)
    allowed = _allowed(problem, len(states))
    signs = _fewest_flips(allowed)
    sign_of = {level: int(signs[states.index(carrier)]) for level, carrier in carriers.items() if carrier in states}

    conflicts = []
    if conflict := _conflict(problem, signs, variances):
        n, model = conflict
        final, initial = _row_names(deciding[n].terms[0])
        conflicts.append(Evidence(deciding[n].name, final, initial, Estimate(data[n], errors[n]), model))

    # The report names every row of a state, although they all share its sign.
    level_of = _levels_by_row(ensemble.elements)
    sign_by_row = {row: sign_of[level] for row, level in level_of.items()}
    groups = []
    for group in _fixed_groups(allowed):
        groups.append([row for row, level in level_of.items() if states.index(carriers[level]) in group])
    return Signs(sign_by_row, _with_signs(ensemble, sign_of), groups, conflicts)
