"""The phases of the states in complex matrix elements, from a model that is fitted along with them.

If jaxff's state is e^(iθ) times that of the data, an element in jaxff's convention is e^(i(θ_i − θ_f)) times the
measured one. The angles minimise the χ² of linear_model.py, in which real and imaginary parts are separate data:

    χ²(θ) = rᵀ C⁻¹ r,        r = (Re, Im) of e^(i(θ_i − θ_f)) × datum − base,        C = V + slopes slopesᵀ.

Only differences of angles occur, and only between states that an element links. So one state of each linked group keeps
its phase. χ² is periodic and may have several minima, so the search starts from many random angles.

A combination only gets a phase if all its terms get the same one. So the rows and the orientations of a level that a
combination sums over share one angle.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxff._currents.transition import WDf
from jaxff._data.ensemble import Ensemble
from jaxff._data.labels import Level
from jaxff._data.measurements import split_part
from jaxff._data.readout import Measurement
from jaxff._data.samples import Samples
from jaxff._data.shape import Shape
from jaxff._data.state_signs import sign_carriers, states_of
from jaxff._runtime.types import mixes_types
from jaxff._scattering.amplitude import Amplitude
from jaxff.fitting._tools.linear_model import (
    RULED_OUT,
    highest_allowed_chi2,
    is_modelled,
    linear_model,
    with_model_error,
)

_STARTS = 64  # sets of random angles from which χ² is minimised
_APART = 0.5  # radians, from which two solutions count as different


@dataclass(frozen=True, repr=False)
class Phases:
    """The outcome of `find_phases`; print it for a report.

    Attributes:
        phases: By d/irrep/level/row, the angle θ in radians for which jaxff's state is e^(iθ) times that of the data.
            A level whose rows or orientations a combination sums over has one angle, under d/irrep/level.
        samples: The data with jaxff's phases.
        groups: The states whose relative phases are fixed. With more than one group, some are open.
        chi2, dof: χ² and the degrees of freedom of the fit that found the phases.
        is_unique: Whether the data rule out all other phases within the groups.

    Example::

        >>> columns = ["001/E/0/0<J0>000/T1u/0/0", "001/E/0/0<J3>000/T1u/0/0", "001/E/0/0<J1>000/T1u/0/2"]
        >>> exact = fitting.exact_data(box, rho, columns, photon, w_df)
        >>> turned = {name: x for name, x in exact.items() if name not in columns}
        >>> for name in columns:
        ...     turned |= {f"re({name})": 0.6 * exact[name], f"im({name})": 0.8 * exact[name]}
        >>> measured = fitting.Ensemble(box, fitting.add_noise(turned), current=photon)
        >>> found = fitting.find_phases(measured, rho, w_df)
        >>> measured = dataclasses.replace(measured, samples=found.samples)
    """

    phases: dict[str, float]
    samples: Samples
    groups: list[list[str]]
    chi2: float
    dof: int
    is_unique: bool

    def __repr__(self) -> str:
        lines = [f"{state:<20} {np.degrees(angle):7.1f} degrees" for state, angle in self.phases.items()]
        lines.append(f"chi2/dof = {self.chi2:.3g}/{self.dof}")
        if len(self.groups) > 1:
            lines += ["no element fixes the phases between these groups:", *(f"  {', '.join(x)}" for x in self.groups)]
        if not self.is_unique:
            lines.append("other phases fit as well: measure more elements, give a w_df, or fit moduli")
        return "\n".join(lines)


class _ComplexColumn(NamedTuple):
    """An element or a combination whose two parts are both measured."""

    real: Measurement
    imaginary: Measurement
    values: np.ndarray  # (rows,)
    states: list[str]  # the name of the angle of its final state and, for 2 → 2, of its initial one


def _angle_names(measurements: Sequence[Measurement], shape: Shape) -> Callable[[Level, int], str]:
    """A function from a level and a row to the name of that state's angle."""
    carriers = sign_carriers(measurements, shape)
    summed_over = set()
    for column in measurements:
        for of_one_side in zip(*map(states_of, column.terms), strict=True):
            if len(set(of_one_side)) > 1:
                summed_over |= {shape.same_level(level) for level, _ in of_one_side}
    return lambda level, row: str(carriers[level]) if shape.same_level(level) in summed_over else f"{level}/{row}"


def _complex_columns(ensemble: Ensemble) -> list[_ComplexColumn]:
    """The columns that a phase changes, with re(…) and im(…) joined. Any that no phase can be applied to is refused."""
    name_of = _angle_names(ensemble._measurements, ensemble._shape)
    by_sum: dict[object, dict[str, Measurement]] = {}
    for column in ensemble._measurements:
        if all(term.part == "abs" for term in column.terms):
            continue
        states = {tuple(name_of(*state) for state in states_of(term)) for term in column.terms}
        if len(states) > 1 or any(term.part for term in column.terms):
            raise ValueError(
                f"a phase of the states is no factor of {column.name}, whose terms are real parts or imaginary ones, "
                "or lie between different levels: leave it out of this search"
            )
        if column.part != "abs":
            by_sum.setdefault((column.combination, column.terms), {})[column.part] = column

    joined = []
    for parts in by_sum.values():
        column = next(iter(parts.values()))
        if not parts.keys() >= {"re", "im"}:
            name = split_part(column.name)[1]
            raise ValueError(
                f"a phase mixes the real and the imaginary part, so re({name}) and im({name}) must both be columns. "
                "Real data have signs alone, for find_signs, and abs(…) needs neither"
            )
        values = ensemble.samples[parts["re"].name] + 1j * ensemble.samples[parts["im"].name]
        angles = [name_of(*state) for state in states_of(column.terms[0])]
        joined.append(_ComplexColumn(parts["re"], parts["im"], values, angles))
    return joined


def _wrapped(angles: np.ndarray) -> np.ndarray:
    """The same angles, between −π and π."""
    return np.angle(np.exp(1j * angles))


def _linked_groups(final: np.ndarray, initial: np.ndarray, state_count: int) -> tuple[int, np.ndarray]:
    """The number of groups, and the group of each state, if the states final[n] and initial[n] are linked."""
    from scipy.sparse.csgraph import connected_components  # It is rarely needed, and would slow `import jaxff`.

    links = np.zeros((state_count, state_count))
    links[final, initial] = 1
    return connected_components(links, directed=False)


def _best_angles(residuals: Callable[[np.ndarray], np.ndarray], count: int, dof: int) -> tuple[np.ndarray, float, bool]:
    """The `count` angles with the least sum of squared residuals, that χ², and whether all others are ruled out."""
    from scipy.optimize import least_squares  # It is rarely needed, and would slow `import jaxff`.

    starts = np.random.default_rng(0).uniform(-np.pi, np.pi, (_STARTS, count))
    minima = np.array([least_squares(residuals, start).x if count else start for start in starts])
    chi2 = np.array([np.sum(residuals(angles) ** 2) for angles in minima])
    best = minima[np.argmin(chi2)]
    is_elsewhere = np.abs(_wrapped(minima - best)).max(axis=1, initial=0.0) > _APART
    is_allowed = chi2 < highest_allowed_chi2(chi2.min(), max(dof, 1))
    return best, float(chi2.min()), not np.any(is_elsewhere & is_allowed)


def _with_phases(samples: Samples, columns: Sequence[_ComplexColumn], phases: dict[str, float]) -> Samples:
    """The samples with each of these complex columns multiplied by e^(i(θ_i − θ_f)). Only 2 → 2 has a θ_i."""
    turned_columns: dict[str, np.ndarray] = {}
    for column in columns:
        theta_f, *theta_i = (phases[state] for state in column.states)
        turned = column.values * np.exp(1j * (sum(theta_i) - theta_f))
        turned_columns |= {column.real.name: turned.real, column.imaginary.name: turned.imag}
    return samples.assign(turned_columns)


@mixes_types
def find_phases(ensemble: Ensemble, amplitude: Amplitude, w_df: WDf | None = None, *, current: str = "J") -> Phases:
    """Bring complex matrix elements to jaxff's convention, with one phase for each row of each state.

    The phases are fitted to the central values, along with the model of `find_signs`. So each of them takes one degree
    of freedom from a later fit, which does not know of it. The first state of each group keeps its phase.

    Args:
        ensemble: With columns re(…) and im(…) for every element that is no modulus.
        amplitude: One that fits its levels.
        w_df: A rough model. A conserved current needs none.
        current: The letter of the one whose 2 → 2 elements decide. Those of all currents are turned.

    Returns:
        `Phases`.

    Example::

        >>> columns = ["001/E/0/0<J0>000/T1u/0/0", "001/E/0/0<J3>000/T1u/0/0", "001/E/0/0<J1>000/T1u/0/2"]
        >>> exact = fitting.exact_data(box, rho, columns, photon, w_df)
        >>> turned = {name: x for name, x in exact.items() if name not in columns}
        >>> for name in columns:
        ...     turned |= {f"re({name})": 0.6 * exact[name], f"im({name})": 0.8 * exact[name]}
        >>> measured = fitting.Ensemble(box, fitting.add_noise(turned), current=photon)
        >>> len(fitting.find_phases(measured, rho, w_df).phases)
        3
    """
    samples = ensemble.samples
    columns = _complex_columns(ensemble)
    deciding = [column for column in columns if is_modelled(column.real, current.upper())]
    if not deciding:
        raise ValueError(f"no column is a complex element of {current}, headed as in re(001/E/0/0<J1>000/T1g/0/2)")

    # The residuals list all real parts, and then all imaginary parts.
    both_parts = [column.real for column in deciding] + [column.imaginary for column in deciding]
    base, slopes = linear_model(ensemble, amplitude, w_df, both_parts)
    data = np.array([column.values[0] for column in deciding])
    # A phase mixes the two parts, so both get the mean of their variances, and C does not depend on the angles.
    errors = samples.select([part.name for part in both_parts]).errors.reshape(2, -1)
    variances = with_model_error(np.mean(errors**2, axis=0), data)
    covariance = np.diag(np.tile(variances, 2)) + slopes @ slopes.T
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))

    states = sorted({state for column in columns for state in column.states})
    final, initial = np.array([list(map(states.index, column.states)) for column in deciding]).T
    # An element that is compatible with 0 has no phase, and so links nothing.
    is_significant = np.abs(data) ** 2 > RULED_OUT * variances
    group_count, group_of = _linked_groups(final[is_significant], initial[is_significant], len(states))
    is_free = np.array([group in group_of[:n] for n, group in enumerate(group_of)])  # all but each group's first state
    from_free = np.eye(len(states))[:, is_free]  # (states, free angles): θ = from_free @ free angles

    def residuals(free_angles: np.ndarray) -> np.ndarray:
        turned = data * np.exp(1j * ((from_free[initial] - from_free[final]) @ free_angles))
        return whitening @ (np.r_[turned.real, turned.imag] - base)

    free_count = int(is_free.sum())
    dof = len(base) - free_count
    best, chi2, is_unique = _best_angles(residuals, free_count, dof)

    phases = dict(zip(states, _wrapped(from_free @ best).tolist(), strict=True))
    groups: list[list[str]] = [[] for _ in range(group_count)]
    for state, group in zip(states, group_of, strict=True):
        groups[group].append(state)
    return Phases(phases, _with_phases(samples, columns, phases), groups, chi2, dof, is_unique)
