"""The phases of the states in complex matrix elements, from a model that is fitted along with them."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.sparse.csgraph import connected_components

from jaxff._currents.transition import WDf
from jaxff._data.ensemble import Ensemble
from jaxff._data.labels import Element, Produced
from jaxff._data.samples import Samples
from jaxff._runtime.types import mixes_types
from jaxff._scattering.amplitude import Amplitude
from jaxff.fitting._tools.linear_model import MODEL_ERROR, linear_model

_STARTS = 64
_SURE = 9.0  # the rise in χ² from which other phases are ruled out
_APART = 0.5  # radians, from which two solutions count as different


@dataclass(frozen=True, repr=False)
class Phases:
    """The outcome of `find_phases`; print it for a report.

    Attributes:
        phases: By d/irrep/level/row, the angle θ in radians for which jaxff's state is e^(iθ) times that of the data.
        samples: The data in jaxff's convention.
        groups: The states whose relative phases are fixed. With more than one group, some are open.
        chi2, dof: Of the fit that found them.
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


def _parts(label: Element | Produced) -> list[str]:
    return [str(label._replace(part=part)) for part in ("re", "im")]


def _complex(samples: Samples, label: Element | Produced) -> np.ndarray:
    """(rows,)."""
    if not set(_parts(label)) <= set(samples.names):
        raise ValueError(
            f"a phase mixes the real and the imaginary part, so {' and '.join(_parts(label))} must both be columns. "
            "Real data have signs alone, for find_signs, and abs(…) needs neither"
        )
    real, imaginary = (samples[name] for name in _parts(label))
    return real + 1j * imaginary


def _ends(label: Element | Produced) -> list[str]:
    """Its final state, and its initial one if that has two particles."""
    return [f"{label.final}/{label.row_f}", *([f"{label.initial}/{label.row_i}"] if isinstance(label, Element) else [])]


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
    labels: list[Element | Produced] = [*ensemble.elements, *ensemble.produced]
    every = {x._replace(part=""): _complex(samples, x) for x in labels if x.part != "abs"}
    if not (deciding := [x for x in every if isinstance(x, Element) and x.current == current.upper()]):
        raise ValueError(f"no column is a complex element of {current}, headed as in re(001/E/0/0<J1>000/T1g/0/2)")
    parts = [label._replace(part=part) for part in ("re", "im") for label in deciding]
    base, slopes = linear_model(ensemble, amplitude, w_df, parts)
    data = np.array([every[label][0] for label in deciding])
    variances = np.mean(samples.select(list(map(str, parts))).errors.reshape(2, -1) ** 2, axis=0)
    variances = variances + (MODEL_ERROR * np.abs(data)) ** 2 + (1e-6 * np.abs(data).max()) ** 2
    whitening = np.linalg.inv(np.linalg.cholesky(np.diag(np.tile(variances, 2)) + slopes @ slopes.T))

    states = sorted({state for label in every for state in _ends(label)})
    final, initial = np.array([list(map(states.index, _ends(label))) for label in deciding]).T
    links = np.zeros((len(states),) * 2)
    is_felt = np.abs(data) ** 2 > _SURE * variances
    links[final[is_felt], initial[is_felt]] = 1
    count, group_of = connected_components(links, directed=False)
    is_free = np.array([group in group_of[:n] for n, group in enumerate(group_of)])
    placed = np.eye(len(states))[:, is_free]

    def residuals(free: np.ndarray) -> np.ndarray:
        turned = data * np.exp(1j * ((placed[initial] - placed[final]) @ free))
        return whitening @ (np.r_[turned.real, turned.imag] - base)

    starts = np.random.default_rng(0).uniform(-np.pi, np.pi, (_STARTS, is_free.sum()))
    found = [least_squares(residuals, start).x if len(start) else start for start in starts]
    chi2 = np.array([np.sum(residuals(free) ** 2) for free in found])
    best = found[np.argmin(chi2)]
    is_other = np.abs(np.angle(np.exp(1j * (np.array(found) - best)))).max(axis=1, initial=0.0) > _APART
    dof = len(base) - len(best)
    is_unique = not np.any(is_other & (chi2 < chi2.min() + _SURE * max(1.0, chi2.min() / max(dof, 1))))

    phases = dict(zip(states, np.angle(np.exp(1j * (placed @ best))).tolist(), strict=True))
    columns: dict[str, np.ndarray] = {}
    for label, values in every.items():
        after, *before = (phases[state] for state in _ends(label))
        turned = values * np.exp(1j * (sum(before) - after))
        columns |= dict(zip(_parts(label), (turned.real, turned.imag), strict=True))
    groups = [[state for state, own in zip(states, group_of, strict=True) if own == n] for n in range(count)]
    return Phases(phases, samples.assign(columns), groups, float(chi2.min()), dof, is_unique)
