"""How a column of matrix elements changes if the signs of its states do.

An element gets the signs of its final and of its initial state. A sum of elements only gets a sign if all its terms get
the same one. An average over orientations has the relative signs of its terms built into its weights, so there all
orientations of a level have to share one sign.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

from jaxff._data.labels import Element, Heading, Level
from jaxff._data.readout import Measurement
from jaxff._data.shape import Shape

Carrier = TypeVar("Carrier", bound=Hashable)


def states_of(label: Heading) -> list[tuple[Level, int]]:
    """The two-particle states of an element, each as a level and a row: the final one, and any initial one."""
    final = label.final, label.row_f
    return [final, (label.initial, label.row_i)] if isinstance(label, Element) else [final]


def sign_carriers(measurements: Sequence[Measurement], shape: Shape) -> dict[Level, Level]:
    """From each level to the level whose sign it has: itself, or the standard orientation if it is averaged over."""
    same_level = shape.same_level
    levels: set[Level] = set()
    averaged = set()
    for column in measurements:
        of_terms = {frozenset(level for level, _ in states_of(term)) for term in column.terms}
        of_column = frozenset.union(*of_terms)
        levels |= of_column
        if len(of_terms) > 1:
            averaged |= set(map(same_level, of_column))
    return {level: same_level(level) if same_level(level) in averaged else level for level in levels}


def turned_by(column: Measurement, carrier_of: Callable[[Level, int], Carrier]) -> tuple[set[Carrier], set[Carrier]]:
    """The carriers whose sign is a factor of the whole column, and those whose sign changes some of its terms only.

    carrier_of(level, row) names what carries the sign of a state.
    """
    of_terms = []
    for term in column.terms:
        carriers: set[Carrier] = set()
        if term.part != "abs":
            for state in states_of(term):
                carriers ^= {carrier_of(*state)}  # The sign of a state that stands at both ends cancels.
        of_terms.append(carriers)
    of_all = set.intersection(*of_terms)
    of_some = set.union(*of_terms) - of_all
    return (set() if column.part == "abs" else of_all), of_some
