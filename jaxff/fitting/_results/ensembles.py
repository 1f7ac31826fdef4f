"""What a result says of each ensemble: a name that no other has, how large its box is, and its convention."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxff._data.element_convention import in_words
from jaxff._data.ensemble import Ensemble, prefix_of
from jaxff._scattering.validity import lightest_mass
from jaxff.fitting._wording import some


def name_of(ensembles: Sequence[Ensemble], n: int) -> str:
    """The name of ensemble n as the labels have it, which is empty for a single ensemble without a name."""
    return prefix_of(ensembles, n).removesuffix(": ")


def with_distinct_names(ensembles: Sequence[Ensemble]) -> list[Ensemble]:
    """The ensembles, renamed where two have one name.

    A datum's label starts with its ensemble's name, and everything in a result is found by that label. So ensembles of
    one name get their L after it, or their number if that does not tell them apart.
    """
    ensembles = list(ensembles)
    while True:  # A new name may be one that the user has given to a third ensemble.
        names = [name_of(ensembles, n) for n in range(len(ensembles))]
        repeated = next((name for name in names if names.count(name) > 1), None)
        if repeated is None:
            return ensembles
        numbers = [n for n, name in enumerate(names) if name == repeated]
        marks = [f"L = {ensembles[n].sizes[0]:g}" for n in numbers]
        if len(set(marks)) < len(marks):
            marks = [f"ensemble {n}" for n in numbers]
        for n, mark in zip(numbers, marks, strict=True):
            ensembles[n] = dataclasses.replace(ensembles[n], name=f"{repeated} ({mark})")


class Extent(NamedTuple):
    """An ensemble's box in units of the range of its forces. The formalism drops terms of the order e^(−mL)."""

    ensemble: str  # its name
    L: float  # the shortest side
    mass: float  # the lightest that the ensemble shows: of its channels, or the one that they exchange

    @property
    def exponential(self) -> float:
        """e^(−mL)."""
        return math.exp(-self.mass * self.L)

    def __str__(self) -> str:
        prefix = f"{self.ensemble}: " if self.ensemble else ""
        return f"{prefix}e^(-mL) = {self.exponential:.2g} at mL = {self.mass * self.L:.3g}"


def extents_of(ensembles: Sequence[Ensemble]) -> tuple[Extent, ...]:
    """The `Extent` of each ensemble, at its central L and masses."""
    extents = []
    for n, ensemble in enumerate(ensembles):
        lightest = float(lightest_mass(ensemble.central_box.channels, ensemble.exchange))
        extents.append(Extent(name_of(ensembles, n), float(ensemble.sizes[0] * min(ensemble.box.eta)), lightest))
    return tuple(extents)


def _convention_of(ensemble: Ensemble) -> str:
    """How an ensemble's matrix elements were understood. It is empty if they are in jaxff's own convention."""
    if not ensemble._measurements:
        return ""
    phrases = in_words(ensemble.convention)
    z = ensemble.renormalisation
    if isinstance(z, Mapping):
        phrases += [f"Z({key}) = {x if isinstance(x, str) else format(float(x), 'g')}" for key, x in z.items()]
    elif isinstance(z, str) or z != 1:
        phrases.append(f"Z = {z if isinstance(z, str) else format(float(z), 'g')}")
    if combined := dict.fromkeys(column.combination for column in ensemble._measurements if column.combination):
        phrases.append(f"the combination{'s' if len(combined) > 1 else ''} {some(combined, 3)}")
    return "matrix elements with " + "; ".join(phrases) if phrases else ""


def conventions_of(ensembles: Sequence[Ensemble]) -> list[str]:
    """A line for each ensemble whose elements are not in jaxff's convention. What holds for all is said once."""
    lines = list(map(_convention_of, ensembles))
    if len(set(lines)) == 1:
        return [line for line in lines[:1] if line]
    return [prefix_of(ensembles, n) + line for n, line in enumerate(lines) if line]
