"""What a result says of each ensemble: a name that no other has, its box and twists, and its convention."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxff._data.element_convention import in_words
from jaxff._data.ensemble import Ensemble, prefix_of
from jaxff._geometry.frames import CUBE
from jaxff._geometry.twists import Angles
from jaxff._scattering.validity import lightest_mass
from jaxff.fitting._wording import some


def name_of(ensembles: Sequence[Ensemble], n: int) -> str:
    """The name of ensemble n as the labels have it, which is empty for a single ensemble without a name."""
    return prefix_of(ensembles, n).removesuffix(": ")


def size_in_words(ensemble: Ensemble) -> str:
    """Such as "L = 6" for a cube, and "L = 6x6x12" for an elongated box."""
    sides = ensemble.sizes[0] * np.array(ensemble.box.eta)
    return "L = " + "x".join(f"{side:g}" for side in (sides if np.ptp(sides) else sides[:1]))


def with_distinct_names(ensembles: Sequence[Ensemble]) -> list[Ensemble]:
    """The ensembles, renamed where two have one name.

    A datum's label starts with its ensemble's name, and everything in a result is found by that label. So ensembles of
    one name get their size after it, or their number if that does not tell them apart.
    """
    ensembles = list(ensembles)
    while True:  # A new name may be one that the user has given to a third ensemble.
        names = [name_of(ensembles, n) for n in range(len(ensembles))]
        repeated = next((name for name in names if names.count(name) > 1), None)
        if repeated is None:
            return ensembles
        numbers = [n for n, name in enumerate(names) if name == repeated]
        marks = [size_in_words(ensembles[n]) for n in numbers]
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


def vectors_in_words(vectors: Angles, digits: int = 8) -> str:
    """One vector, or one for each channel."""
    return ", ".join("(" + ", ".join(f"{x:.{digits}g}" for x in vector) + ")" for vector in np.atleast_2d(vectors))


def _shape_of(ensemble: Ensemble) -> list[str]:
    """A line for the sides of a box that is no cube, and one for each twist."""
    lines = []
    if ensemble.box.eta != CUBE:
        eta, sides = vectors_in_words(ensemble.box.eta), size_in_words(ensemble).removeprefix("L = ")
        lines.append(f"eta = {eta}, so the box is {sides}; mL is for its shortest side")
    for name, twist in ensemble._shape.twists:
        whose = f"twist {name}" if name else "twist of the states that name none"
        lines.append(f"{whose}: theta1 = {vectors_in_words(twist.theta1)}, theta2 = {vectors_in_words(twist.theta2)}")
    return lines


def shapes_of(ensembles: Sequence[Ensemble]) -> list[str]:
    """The lines that name each ensemble's eta and twists. There are none for a periodic cube."""
    return [prefix_of(ensembles, n) + line for n, ensemble in enumerate(ensembles) for line in _shape_of(ensemble)]


def _convention_of(ensemble: Ensemble) -> str:
    """How an ensemble's matrix elements were understood. It is empty if they are in jaxff's own convention."""
    if not ensemble._measurements:
        return ""
    phrases = in_words(ensemble.convention, is_cube=ensemble.box.eta == CUBE)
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
