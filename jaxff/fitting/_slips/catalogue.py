"""The likely slips in the convention of matrix elements. Each is a factor by which the data differ from the model:

    column = sign × s × Σ_terms weight × change × (the element in the stated convention)

A *change* is a known complex factor of each element, such as V or −i. The factor s is free, and the sign is that of
the states. Those two multiply whole columns.

Undoing a slip always gains something on noisy data. So each has a *price* in χ², which grows with its freedom and with
the number of its rivals. Chance pays a price of 9 for one free factor in 0.27 % of all data sets.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from jaxff._data.element_convention import NORMS
from jaxff._data.labels import Heading, Produced
from jaxff.fitting._solve.objective import Objective
from jaxff.fitting._terms.elements import Elements

LEAST_GAIN = 9.0  # No slip is named for less. It is also the price of one free factor on all elements.
KNOWN_PRICE = 6.0  # of a slip without freedom. It is lower, so that V is preferred to a free factor that equals it.
LIKE_Z = 0.5  # A factor between this and its inverse may be a renormalisation that nobody has stated.
_RARE_PRICE = 14.0  # of a free factor on some of the elements, which a missing term of the model may imitate
_RARE_CHANCE = 5e-4  # how often chance may pay for several free factors

# A norm is V^a (2E)^b, where each state but the vacuum brings √V and √(2E). These are (a, b).
POWERS_OF_NORM = dict(zip(NORMS, [(0, 0), (1, 0), (1, 1)], strict=True))
# A slip in it is V^a (2E)^b (V/L³)^c, since L³ may stand where V was meant. These are (a, b, c).
_CHANGES_IN_A_CUBE = {
    "a factor L³": (1, 0, -1),
    "a factor 1/L³": (-1, 0, 1),
    "a factor 2E": (0, 1, 0),
    "a factor 1/2E": (0, -1, 0),
    "a factor 2E L³": (1, 1, -1),
    "a factor 1/(2E L³)": (-1, -1, 1),
}
NORM_CHANGES = {
    "a factor V": (1, 0, 0),
    "a factor 1/V": (-1, 0, 0),
    "a factor 2E V": (1, 1, 0),
    "a factor 1/(2E V)": (-1, -1, 0),
    "a factor L³/V": (0, 0, -1),
    "a factor V/L³": (0, 0, 1),
} | _CHANGES_IN_A_CUBE

# The factor of an element with 0, 1 and 2 spatial indices. Any further two bring the last factor again.
TURNED = "spatial components turned over"
EUCLIDEAN = "Euclidean components"
MINKOWSKI = "Minkowski components"
EUCLIDEAN_PARTS = "Euclidean parts that do not vanish"  # Im T₄ⱼ = −T⁰ʲ and Re T_jk = −T^jk
_PHASES = {TURNED: (1, -1, 1), EUCLIDEAN: (1, -1j, -1), MINKOWSKI: (1, 1j, -1), EUCLIDEAN_PARTS: (1, -1, -1)}

ONE_FACTOR = "one free factor"
EACH_FACTOR = "a free factor for each ensemble"
TWO_FACTORS = "free temporal and spatial factors"
SPATIAL_FACTOR = "a free factor on spatial components"
OPPOSITE = "the opposite sign of all elements"
STATE_SIGNS = "the signs of the states"

Columns = tuple[int, ...]  # places among all data of a fit


class Slip(NamedTuple):
    """One mistake, in some of the ensembles."""

    suspect: str  # "scale", "spatial" or "signs"
    name: str
    family: str  # "norm", "phase", "free" or "signs". An ensemble has at most one slip of each family.
    ensembles: tuple[int, ...]
    price: float
    letter: str = ""  # that of the current, if the slip leaves others alone
    groups: tuple[Columns, ...] = ()  # the columns of each free factor
    turned: Columns = ()  # the columns that have the other sign
    states: tuple[str, ...] = ()  # the states whose signs turn them
    elements: tuple[str, ...] = ()  # those that are turned singly

    @property
    def is_change(self) -> bool:
        return self.family in ("norm", "phase")


Repair = tuple[Slip, ...]


def spatial_indices(label: Heading) -> int:
    return sum(index > 0 for index in label.component)


class Measured:
    """The matrix elements of one ensemble, with their place in a fit."""

    def __init__(self, term: Elements, span: slice) -> None:
        self.term = term
        self.ensemble = term.ensemble
        self.labels = term.layout.labels
        self.span = span
        self.elongation = math.prod(self.ensemble.box.eta)  # V/L³

    def columns(self, letter: str = "", *, spatial: bool | None = None) -> Columns:
        """The columns all of whose terms are of this current, and have a spatial index or have none, if so asked."""

        def is_meant(label: Heading) -> bool:
            return letter in ("", label.current) and spatial in (None, spatial_indices(label) > 0)

        numbered = enumerate(self.term.measurements, start=self.span.start)
        return tuple(place for place, column in numbered if all(map(is_meant, column.terms)))

    @cached_property
    def _norms(self) -> tuple[np.ndarray, np.ndarray]:
        """V and 2E of each element, both (rows, elements), as the ratios of the factors of the three norms."""
        stated = self.ensemble.convention

        def factors(norm: str) -> np.ndarray:
            if norm == stated.norm:
                return np.abs(self.term.conversion.factors)
            restated = dataclasses.replace(self.ensemble, convention=dataclasses.replace(stated, norm=norm))
            return np.abs(self.term.layout.factors(restated))

        unit, volume, relativistic = map(factors, NORMS)
        return volume / unit, relativistic / volume

    def change(self, name: str) -> np.ndarray:
        """The factor (rows, elements) of one change. It has a single row if it is the same in all samples."""
        if name in NORM_CHANGES:
            volume, energy = self._norms
            is_from_vacuum = [isinstance(label, Produced) and label.particle is None for label in self.labels]
            elongation = self.elongation ** np.where(is_from_vacuum, 0.5, 1.0)
            of_volume, of_energy, of_elongation = NORM_CHANGES[name]
            return volume**of_volume * energy**of_energy * elongation**of_elongation
        by_count = _PHASES[name]
        counts = [divmod(spatial_indices(label), 2) for label in self.labels]
        phases = np.array([by_count[2] ** pairs * by_count[rest] for pairs, rest in counts], complex)
        # A plain heading of 0 → 2 or 1 → 2 refuses a complex model. Here the real part is just what is to be tried.
        plain = {term for column in self.term.measurements if not column.part for term in column.terms}
        must_be_real = [isinstance(label, Produced) and label in plain for label in self.labels]
        return np.where(must_be_real, phases.real, phases)[None]

    @property
    def phase_changes(self) -> list[str]:
        """The changes of the spatial components that can apply to these elements."""
        most_indices = max(map(spatial_indices, self.labels))
        if not most_indices:
            return []
        if self.ensemble.convention.current == "euclidean":
            return [TURNED, MINKOWSKI]
        return [TURNED, EUCLIDEAN, EUCLIDEAN_PARTS] if most_indices > 1 else [TURNED, EUCLIDEAN]


def measured_in(objective: Objective) -> dict[int, Measured]:
    """The elements of each ensemble that has some, by its number."""
    entries = objective.entries
    return {number: Measured(term, span) for term, number, _, span in entries if isinstance(term, Elements)}


def _slips_in(measured: Mapping[int, Measured], letters: Sequence[str]) -> list[Slip]:
    """The slips that these ensembles may share. `letters` are those of all currents of the fit."""
    numbers = tuple(measured)

    def columns(letter: str = "", *, spatial: bool | None = None) -> Columns:
        return tuple(place for elements in measured.values() for place in elements.columns(letter, spatial=spatial))

    slips = [Slip("scale", ONE_FACTOR, "free", numbers, LEAST_GAIN, groups=(columns(),))]
    changes = _CHANGES_IN_A_CUBE if all(elements.elongation == 1 for elements in measured.values()) else NORM_CHANGES
    slips += [Slip("scale", name, "norm", numbers, KNOWN_PRICE) for name in changes]

    temporal, spatial = columns(spatial=False), columns(spatial=True)
    if temporal and spatial:
        slips.append(Slip("scale", TWO_FACTORS, "free", numbers, _price_of_factors(2), groups=(temporal, spatial)))
        slips.append(Slip("spatial", SPATIAL_FACTOR, "free", numbers, _RARE_PRICE, groups=(spatial,)))
    phases = dict.fromkeys(name for elements in measured.values() for name in elements.phase_changes)
    slips += [Slip("spatial", name, "phase", numbers, KNOWN_PRICE) for name in phases]

    # If all elements are spatial, this sign is the same slip as TURNED. That one is the likelier, and is cheaper.
    slips.append(Slip("signs", OPPOSITE, "signs", numbers, LEAST_GAIN, turned=columns()))

    for letter in letters if len(letters) > 1 else ():
        if own := columns(letter):
            factor, sign = f"a free factor on {letter}", f"the opposite sign of {letter}"
            slips.append(Slip("scale", factor, "free", numbers, _RARE_PRICE, letter, groups=(own,)))
            slips.append(Slip("signs", sign, "signs", numbers, LEAST_GAIN, letter, turned=own))
    return slips


def catalogue(measured: Mapping[int, Measured]) -> list[Slip]:
    """All slips but the signs of the states, which are too many to list. Those in all ensembles come first."""
    letters = sorted({label.current for elements in measured.values() for label in elements.labels})
    slips = _slips_in(measured, letters)
    if len(measured) == 1:
        return slips
    groups = tuple(elements.columns() for elements in measured.values())
    slips.append(Slip("scale", EACH_FACTOR, "free", tuple(measured), _price_of_factors(len(groups)), groups=groups))

    # A slip in one of n ensembles has to be 3n times less likely by chance, and such chances fall as exp(−price/2).
    extra = 2 * math.log(3 * len(measured))
    for number, elements in measured.items():
        slips += [slip._replace(price=slip.price + extra) for slip in _slips_in({number: elements}, letters)]
    return slips


def _price_of_factors(count: int) -> float:
    return float(chdtri(count, _RARE_CHANCE))


def price_of_turn(possible_turns: int) -> float:
    """The price of turning one state or element, of so many that could have been turned."""
    return max(LEAST_GAIN, KNOWN_PRICE + 2 * math.log(possible_turns))


def can_join(repair: Repair, slip: Slip) -> bool:
    """Whether a slip can be added. A repair has at most one with free factors, since several could mend anything."""
    rivals = [other for other in repair if other.family == slip.family]
    if slip.family == "free":
        return not rivals
    return not any(set(other.ensembles) & set(slip.ensembles) for other in rivals)
