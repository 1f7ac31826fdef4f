"""The signs of the states in measured matrix elements, from a model that is fitted along with them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxff._currents.transition import WDf
from jaxff._data.columns import current_of
from jaxff._data.ensemble import Ensemble, levels_of
from jaxff._data.labels import Element
from jaxff._data.samples import Samples
from jaxff._runtime.types import mixes_types
from jaxff._scattering.amplitude import Amplitude
from jaxff.fitting._estimate import Estimate
from jaxff.fitting._tools.linear_model import MODEL_ERROR, linear_model

_SURE = 9.0  # the rise in χ² from which other signs are ruled out
_MISTAKE = 12.0  # what it costs, in χ², to say that one element has a wrong sign of its own
_KEPT = 4096  # choices of signs; with up to 13 states that is all of them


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


def _ends(element: Element) -> tuple[str, str]:
    return f"{element.final}/{element.row_f}", f"{element.initial}/{element.row_i}"


class _Problem(NamedTuple):
    """χ² of the data times their states' signs, with the coefficients fitted."""

    data: np.ndarray
    base: np.ndarray
    covariance: np.ndarray  # of the data's errors and the priors together
    ends: np.ndarray  # (elements, 2): the numbers of their states

    def judged(self, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For choices (choices, states) of the first so many states: χ² of the elements between those, and its change
        if one of them had the other sign.
        """
        own = np.flatnonzero(self.ends.max(axis=1) < signs.shape[1])
        weights = np.linalg.inv(self.covariance[np.ix_(own, own)])
        data = self.data[own] * signs[:, self.ends[own]].prod(axis=2)
        weighted = (data - self.base[own]) @ weights
        return np.sum((data - self.base[own]) * weighted, axis=1), 4 * data * (data * np.diag(weights) - weighted)

    def chi2(self, signs: np.ndarray) -> np.ndarray:
        """One mistake in the data should not turn other states over."""
        plain, changes = self.judged(signs)
        return plain + np.min(changes + _MISTAKE, axis=1, initial=0.0)


def _allowed(problem: _Problem, count: int) -> np.ndarray:
    """The choices (choices, states) that the data do not rule out, the best first. States are added one at a time."""
    signs = np.ones((1, 1), int)
    for _ in range(1, count):
        signs = np.c_[np.r_[signs, signs], np.repeat([1, -1], len(signs))]
        signs = signs[np.argsort(problem.chi2(signs), kind="stable")[:_KEPT]]
    chi2 = problem.chi2(signs)
    # If even the best choice fits poorly, the model is rough, and it takes more to rule out another.
    return signs[chi2 < chi2[0] + _SURE * max(1.0, chi2[0] / len(problem.data))]


def _fewest_flips(allowed: np.ndarray) -> tuple[np.ndarray, list[list[int]]]:
    """The allowed signs that change least; and the groups of states whose relative signs are the same in all."""
    flips = np.minimum(np.sum(allowed < 0, axis=1), np.sum(allowed > 0, axis=1))
    signs = allowed[np.argmin(flips)].copy()
    signs *= -1 if signs.sum() < 0 else 1
    groups: dict[bytes, list[int]] = {}
    for n, column in enumerate(allowed.T):
        groups.setdefault((column * column[0]).tobytes(), []).append(n)
    return signs, list(groups.values())


@mixes_types
def find_signs(ensemble: Ensemble, amplitude: Amplitude, w_df: WDf | None = None, *, current: str = "J") -> Signs:
    """Find the sign that each state has in an ensemble's matrix elements, relative to jaxff's convention.

    For every choice of signs, the central values are fitted at the amplitude's own levels, with a conserved A that has
    a constant for each structure. Or they are compared with `w_df`. Of the choices that are not ruled out, that with
    the fewest flips is taken, and `groups` tells which signs stay open.

    All signed elements are flipped. A renormalisation that is to be fitted counts as 1. For complex data with any
    phases there is `find_phases`.

    Args:
        ensemble: With 2 → 2 elements.
        amplitude: One that fits its levels.
        w_df: A rough model. A conserved current needs none.
        current: The letter of the one whose 2 → 2 elements decide.

    Returns:
        A record that prints as a report. Its `samples` are the data in jaxff's convention.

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
    current_of(ensemble.current, ensemble._central_columns, letter)  # one that is missing is the first thing to tell
    signed = [element for element in ensemble.elements if element.part != "abs"]
    if not (deciding := [element for element in signed if element.current == letter]):
        raise ValueError("no column is a matrix element, headed as in 001/A1/0<J0>000/A1g/0, so there are no signs")

    data = np.array([samples[str(element)][0] for element in deciding])
    errors = samples.select(list(map(str, deciding))).errors
    base, slopes = linear_model(ensemble, amplitude, w_df, deciding)
    variances = errors**2 + (MODEL_ERROR * data) ** 2 + (1e-6 * np.abs(data).max()) ** 2

    states = sorted({level for element in ensemble.elements for level in levels_of(element)})
    ends = np.array([list(map(states.index, levels_of(element))) for element in deciding])
    problem = _Problem(data, base, np.diag(variances) + slopes @ slopes.T, ends)
    allowed = _allowed(problem, len(states))
    signs, groups = _fewest_flips(allowed)
    sign_of = dict(zip(states, signs.tolist(), strict=True))

    # The model of an element in conflict is that of a fit in which it has the other sign.
    corrected = data * signs[ends].prod(axis=1)
    changes = problem.judged(signs[None])[1][0]
    conflicts = []
    if changes[n := int(np.argmin(changes))] < -_SURE:
        corrected[n] *= -1
        model = corrected - variances * np.linalg.solve(problem.covariance, corrected - base)
        conflicts.append(Evidence(str(deciding[n]), *_ends(deciding[n]), Estimate(data[n], errors[n]), float(model[n])))

    flipped = {str(e): samples[str(e)] * sign_of[e.final] * sign_of[e.initial] for e in signed}
    for label in (label for label in ensemble.produced if label.part != "abs"):
        flipped[str(label)] = samples[str(label)] * sign_of.get(label.final, 1)
    rows = dict(sorted(pair for e in ensemble.elements for pair in zip(_ends(e), levels_of(e), strict=True)))
    named = [[name for name, level in rows.items() if states.index(level) in group] for group in groups]
    return Signs({name: sign_of[level] for name, level in rows.items()}, samples.assign(flipped), named, conflicts)
