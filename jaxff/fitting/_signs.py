"""The signs of the states in measured matrix elements, from a model without parameters."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxff._currents.named.smooth import Smooth
from jaxff._currents.on_shell import OnShell
from jaxff._currents.one_body import TensorCurrent, VectorCurrent, by_channel
from jaxff._currents.transition import WDf
from jaxff._data.columns import current_of
from jaxff._data.ensemble import Ensemble
from jaxff._data.labels import Element
from jaxff._data.samples import Samples
from jaxff._runtime.promotion import mixes_types
from jaxff._scattering.amplitude import Amplitude
from jaxff.fitting._result import Estimate
from jaxff.fitting._synthetic import element_values

_SURE = 1.0  # the weight from which an element's sign is trusted


class Evidence(NamedTuple):
    """What one element between two different states says."""

    element: str
    final: str
    initial: str
    data: Estimate
    model: float

    @property
    def weight(self) -> float:
        """Positive if the signs agree. It is large only if the moduli agree too, and differ from 0."""
        value, error = self.data
        return value * self.model / (9 * error**2 + (abs(value) - abs(self.model)) ** 2 + 0.01 * self.model**2 + 1e-300)


@dataclass(frozen=True, repr=False)
class Signs:
    """The outcome of `find_signs`; print it for a report."""

    signs: dict[str, int]  # the factor that takes each state d/irrep/level/row of the data to jaxff's convention
    samples: Samples  # the data with those factors applied
    groups: list[list[str]]  # states whose relative signs are fixed. With more than one group, some are open.
    conflicts: list[Evidence]  # trusted elements whose sign is wrong all the same

    def __repr__(self) -> str:
        lines = [f"{state:<20} {'kept' if sign > 0 else 'flipped'}" for state, sign in self.signs.items()]
        if len(self.groups) > 1:
            lines.append("no element fixes the signs between these groups, so fit both ways:")
            lines += ["  " + ", ".join(group) for group in self.groups]
        lines += [f"conflict: {e.element} is {e.data}, and the model has {e.model:.6g}" for e in self.conflicts]
        return "\n".join(lines)


def _ends(element: Element) -> tuple[str, str]:
    return f"{element.final}/{element.row_f}", f"{element.initial}/{element.row_i}"


@mixes_types
def find_signs(ensemble: Ensemble, amplitude: Amplitude, w_df: WDf | None = None, *, current: str = "J") -> Signs:
    """Find the sign that each state has in an ensemble's matrix elements, relative to jaxff's convention.

    The central values are compared with the conserved model `OnShell(..., Smooth(conserved=True))`, which has no
    parameters, or with `w_df`. States are joined along the elements that the model describes best. In each group that
    results, as few states as possible are flipped. The 2 → 2 elements of the `current` of this letter decide, and all
    signed elements are flipped. A renormalisation that is to be fitted counts as 1.
    """
    box = ensemble.central_box
    samples = ensemble.samples
    letter = current.upper()
    coupling = current_of(ensemble.current, ensemble._central_columns, letter)
    if not ensemble.elements:
        raise ValueError("no column is a matrix element, headed as in 001/A1/0<J0>000/A1g/0, so there are no signs")
    if w_df is None and not any(map(by_channel(coupling).all_are, (VectorCurrent, TensorCurrent))):
        raise ValueError("only a conserved current has a model without parameters: give a rough w_df for this one")
    w_df = OnShell(box, amplitude, coupling, Smooth(conserved=True)) if w_df is None else w_df
    signed = [element for element in ensemble.elements if element.part != "abs"]
    linking = [element for element in signed if element.current == letter and len(set(_ends(element))) == 2]
    model = element_values(
        box, amplitude, coupling, w_df, linking, lambda level: ensemble.energies[0, ensemble.column_of(level)]
    )
    fitted = {str(ensemble.renormalisation_of(letter))} - set(samples.names)
    z = float(ensemble.renormalisation_in(letter, samples.central, dict.fromkeys(fitted, 1.0)))
    errors = dict(zip(samples.names, samples.errors, strict=True))
    evidence = [
        Evidence(str(e), *_ends(e), Estimate(samples[str(e)][0], errors[str(e)]), model[str(e)] / z) for e in linking
    ]
    trusted = sorted((e for e in evidence if abs(e.weight) > _SURE), key=lambda e: -abs(e.weight))

    signs = dict.fromkeys(sorted(state for element in ensemble.elements for state in _ends(element)), 1)
    group_of = {state: [state] for state in signs}
    for link in trusted:
        joining, joined = group_of[link.final], group_of[link.initial]
        if joining is not joined:
            factor = 1 if link.weight * signs[link.final] * signs[link.initial] > 0 else -1
            joined += joining
            for state in joining:
                signs[state] = signs[state] * factor
                group_of[state] = joined
    groups = [list(group) for group in sorted({tuple(sorted(group)) for group in group_of.values()})]
    for group in groups:
        factor = int(np.sign(sum(signs[state] for state in group)) or signs[group[0]])
        signs |= {state: signs[state] * factor for state in group}

    flipped = {str(e): samples[str(e)] * np.prod([signs[end] for end in _ends(e)]) for e in signed}
    for label in (label for label in ensemble.produced if label.part != "abs"):
        flipped[str(label)] = samples[str(label)] * signs.get(f"{label.final}/{label.row_f}", 1)
    conflicts = [e for e in trusted if e.weight * signs[e.final] * signs[e.initial] < 0]
    return Signs(signs, samples.assign(flipped), groups, conflicts)
