"""The sharpest test of a scale: the Ward identity fixes the diagonal elements of a conserved current, whatever A is.

    V ⟨n|J⁰|n⟩ = the charge, up to e^(−mL)

These data are part of every χ², where they decide the free factor. Here they are listed for the user to see.
They also name a wrong scale if the model is too poor for any repair to give a good fit.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxff._data.ensemble import samples_of
from jaxff._data.labels import Element, Heading
from jaxff._data.readout import Measurement
from jaxff.fitting._batches import row_of
from jaxff.fitting._estimate import Estimate
from jaxff.fitting._slips.catalogue import Measured
from jaxff.fitting._slips.outcome import Charge
from jaxff.fitting._solve.objective import Objective
from jaxff.fitting._terms.two_to_two import TwoToTwo

_WRONG = 5.0  # errors, from which the charges of an ensemble show a wrong scale
_LEAST_CHARGE = 0.1  # A state with less is neutral, and shows no scale.
_NEUTRAL = 1e-9  # A column whose weights add up to less measures no charge.


def _conserved_letters(elements: Measured) -> set[str]:
    sample = row_of(samples_of(elements.ensemble), 0)
    groups = [group for group in elements.term.layout.groups if isinstance(group, TwoToTwo) and group.on_shell]
    conserved = [
        group for group in groups if group.read_from_ansatz(sample, lambda a, *_: getattr(a, "conserved", False))
    ]
    return {group.labels[0].current for group in conserved}


def _is_diagonal(label: Heading) -> bool:
    is_between_equals = isinstance(label, Element) and (label.final, label.row_f) == (label.initial, label.row_i)
    return is_between_equals and label.component == (0,)


def _is_of_charges(column: Measurement) -> bool:
    return column.is_linear and column.part != "im" and all(map(_is_diagonal, column.terms))


def charges_in(objective: Objective, measured: Mapping[int, Measured], model: np.ndarray) -> tuple[Charge, ...]:
    """The charge from each column of diagonal elements whose Z is known. `model` holds all data's values as stated."""
    charges = []
    for number, elements in measured.items():
        term = elements.term
        diagonal = [n for n, column in enumerate(term.measurements) if _is_of_charges(column)]
        conserved = _conserved_letters(elements) if diagonal else set()
        for n in diagonal:
            places = term.layout.readout.places[n]
            is_known = all(term.layout.fitted_z[place] is None for place in places)
            # This is the column of a unit charge, times V.
            factors = term.conversion.factors[0, places]
            weight = np.sum(term.conversion.weights[n] * factors).real
            is_conserved = {label.current for label in term.measurements[n].terms} <= conserved
            if is_known and is_conserved and abs(weight) > _NEUTRAL * abs(factors[0]):
                unit = float(weight / elements.ensemble.central_box.volume)
                place = elements.span.start + n
                charge = Estimate(float(objective.data[0, place]) / unit, float(objective.errors[place]) / abs(unit))
                charges.append(Charge(objective.labels[place], number, charge, float(model[place]) / unit))
    return tuple(charges)


def wrong_charges(charges: Sequence[Charge]) -> dict[int, Estimate]:
    """Measured over expected, for each ensemble in which that is not 1. With medians, an outlier cannot decide it."""
    charged = [charge for charge in charges if abs(charge.expected) > _LEAST_CHARGE]
    wrong = {}
    for number in sorted({charge.ensemble for charge in charged}):
        own = [charge for charge in charged if charge.ensemble == number]
        ratio = float(np.median([charge.measured.value / charge.expected for charge in own]))
        error = float(np.median([charge.measured.error / abs(charge.expected) for charge in own]))
        if ratio > 0 and abs(ratio - 1) > _WRONG * error:
            wrong[number] = Estimate(ratio, error)
    return wrong
