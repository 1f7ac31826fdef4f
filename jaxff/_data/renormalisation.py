"""Which factor Z an element has. The renormalised element is Z times the measured one.

A key of `renormalisation` is a current's letter, perhaps with indices:

    J           every component of J
    J0, J4, Jt  the time component; J1 or Jx is a spatial one
    Js          all spatial components. In rank two, s stands for any one spatial index, as in T0s and Tss.

The key with the fewest s wins, and the bare letter comes last. T12 serves T21 too, unless that has a key of its own.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxff._data.columns import Factor
from jaxff._data.labels import Heading, parse_indices
from jaxff._runtime.checks import numbers, refuse

Renormalisation = Factor | Mapping[str, Factor]


class _Key(NamedTuple):
    letter: str
    indices: str  # each is 0, 1, 2, 3 or s

    def covers(self, component: Sequence[int]) -> bool:
        if len(component) != len(self.indices):
            return False
        pairs = zip(self.indices, component, strict=True)
        return all(wanted == str(index) or (wanted == "s" and index > 0) for wanted, index in pairs)


def _key(text: object) -> _Key:
    match = re.fullmatch(r"\s*([a-z])([0-4txyzs]{0,6})\s*", str(text).lower())
    if not match:
        raise ValueError(
            f"renormalisation has {text!r}: give a current's letter, such as J, or that with a component, such as J0 "
            "or T12, or Js for all spatial ones"
        )
    indices = [index if index == "s" else str(parse_indices(index)[0] % 4) for index in match[2]]
    return _Key(match[1].upper(), "".join(indices))


def by_key(renormalisation: Renormalisation) -> dict[_Key, Factor]:
    """The entries of a dict of factors, with their keys checked. One factor for all currents has no entries."""
    factors: dict[_Key, Factor] = {}
    for text, factor in renormalisation.items() if isinstance(renormalisation, Mapping) else ():
        if factors.setdefault(_key(text), factor) != factor:
            raise ValueError(f"renormalisation has {text!r} twice, in two spellings and with two factors: keep one")
    return factors


def check_currents(renormalisation: Renormalisation, labels: Sequence[Heading]) -> None:
    """Refuse a key that suits no current of these elements. It may name a component that they lack."""
    present = {(label.current, len(label.component)) for label in labels}
    letters = sorted({letter for letter, _ in present})
    for text in renormalisation if isinstance(renormalisation, Mapping) else ():
        letter, indices = _key(text)
        if letter not in letters:
            raise ValueError(f"renormalisation has {text!r}, but the currents are {', '.join(letters)}")
        if indices and (letter, len(indices)) not in present:
            raise ValueError(
                f"renormalisation has {text!r}, but no element of {letter} has that many indices: give the letter "
                "alone, or with the indices that its headings have"
            )


def _stated(factors: Mapping[_Key, Factor], letter: str, component: Sequence[int]) -> Factor | None:
    """The factor of the most specific key that covers a component, or None if no key does."""
    candidates = []
    for key, factor in factors.items():
        if key.letter == letter and (key.covers(component) or key.covers(component[::-1])):
            vagueness = key.indices.count("s"), not key.covers(component)
            candidates.append((vagueness, factor))
    if not candidates:
        return factors.get(_Key(letter, ""))
    least = min(vagueness for vagueness, _ in candidates)
    best, *others = {factor for vagueness, factor in candidates if vagueness == least}
    if others:
        name = letter + "".join(map(str, component))
        raise ValueError(f"two keys of renormalisation cover {name} equally well: give it a key of its own")
    return best


def factor_for(renormalisation: Renormalisation, letter: str, component: Sequence[int]) -> Factor:
    """The number, column or parameter that is the Z of one component, whose time index is 0."""
    if isinstance(renormalisation, Mapping):
        stated = _stated(by_key(renormalisation), letter, component)
        factor = 1.0 if stated is None else stated
    else:
        factor = renormalisation
    if isinstance(factor, str):
        return factor
    z = float(numbers("renormalisation", factor))
    refuse("renormalisation", z, z == 0, "leaves no current: give a factor that is not 0")
    return z


def left_at_one(renormalisation: Renormalisation, labels: Sequence[Heading]) -> list[str]:
    """The components among these elements that no key covers, although others of their current have one."""
    factors = by_key(renormalisation)
    letters = {key.letter for key in factors}
    components = sorted({(label.current, label.component) for label in labels if label.current in letters})
    return [
        letter + "".join(map(str, component))
        for letter, component in components
        if _stated(factors, letter, component) is None
    ]
