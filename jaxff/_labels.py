"""Momenta, levels and matrix elements as people write them."""

import re
from typing import Any, NamedTuple

from jaxff._checks import Momentum, momentum
from jaxff._geometry.cubic import irrep_name, is_fermionic


def parse_momentum(text: str, name: str = "d") -> Momentum:
    """Read 001, 0-11, 0,0,1, (0 0 1), p001 or P100 as given, and PSQ1, P1 or D1 as d² in its standard orientation."""
    body = text.strip().lower().replace("−", "-")
    if square := re.fullmatch(r"(?:psq[_=]?([0-9]{1,3})|[pd]([0-9]{1,2}))", body):
        d2 = int(square[1] or square[2])
        found = [
            (a, b, c) for c in range(21) for b in range(c + 1) for a in range(b + 1) if a * a + b * b + c * c == d2
        ]
        if len(found) != 1:
            choices = " or ".join(",".join(map(str, d)) for d in found)
            reason = f"could be {choices}: give the components" if found else "is no sum of three squares"
            raise ValueError(f"{name} = {text!r}: d² = {d2} {reason}")
        return found[0]
    body = re.sub(r"^[pd]\s*=?\s*", "", body).strip("()[] ")
    parts = re.split(r"[,;_\s]+", body)
    if len(parts) == 1:
        parts = re.findall(r"[+-]?.", body)
    if len(parts) != 3 or not all(re.fullmatch(r"[+-]?[0-9]{1,6}", part) for part in parts):
        raise ValueError(f"{name} = {text!r}: give three integers, such as 001 or 0,-1,2, or d² as in PSQ1")
    return momentum(name, [int(part) for part in parts])


def momentum_label(d: Momentum) -> str:
    return ("" if all(abs(n) < 10 for n in d) else "_").join(map(str, d))


def frame(d: Any, name: str = "d") -> Momentum:
    """Three integers, or any spelling that `parse_momentum` reads."""
    return parse_momentum(d, name) if isinstance(d, str) else momentum(name, d)


class Level(NamedTuple):
    """A column of energies, headed d/irrep/level."""

    d: Momentum
    irrep: str
    number: int

    def __str__(self) -> str:
        return f"{momentum_label(self.d)}/{self.irrep}/{self.number}"


class Element(NamedTuple):
    """A column of matrix elements, headed final<Jμ…>initial, where a state is d/irrep/level or d/irrep/level/row."""

    final: Level
    row_f: int
    component: tuple[int, ...]
    initial: Level
    row_i: int

    def __str__(self) -> str:
        return f"{self.final}/{self.row_f}<J{''.join(map(str, self.component))}>{self.initial}/{self.row_i}"


_LEVEL = r"([^/<>]+)/([^/<>]+)/\s*([0-9]{1,6})\s*"
_STATE = _LEVEL + r"(?:/\s*([0-9])\s*)?"


def looks_like_label(text: str) -> bool:
    """Whether a column's name has the form of a level or a matrix element, be it valid or not."""
    state = r"(psq|[pd])?[-+−0-9(\[=_][-+−0-9_,()\[\] ]*/\s*[a-z][\w+^−-]*\s*/\s*[0-9]+(\s*/\s*[0-9]+)?"
    return bool(re.fullmatch(rf"{state}(\s*<\s*\w+\s*>\s*{state})?", text.strip(), re.IGNORECASE))


def parse_label(text: str) -> Level | Element:
    def level(d: str, irrep: str, number: str) -> Level:
        vector = parse_momentum(d)
        return Level(vector, irrep_name(vector, irrep), int(number))

    try:
        if match := re.fullmatch(_LEVEL, text):
            return level(*match.groups())
        if match := re.fullmatch(rf"{_STATE}<\s*j([0-3txyz]*)\s*>{_STATE}", text, re.IGNORECASE):
            parts = match.groups()
            component = tuple("0123txyz".index(letter) % 4 for letter in parts[4].lower())
            return Element(level(*parts[:3]), int(parts[3] or 0), component, level(*parts[5:8]), int(parts[8] or 0))
    except ValueError as error:
        raise ValueError(f"column {text!r}: {error}") from None
    raise ValueError(
        f"column {text!r} is neither a level, such as 001/A1/0, nor an element, such as 001/E/0/1<J2>000/T1u/0/2"
    )


def standard_name(text: str) -> str:
    """A column's name as we spell it, or unchanged if it is not one of ours."""
    try:
        return str(parse_label(text))
    except ValueError:
        return {"l": "L", "m1": "m1", "m2": "m2"}.get(text.lower(), text)


def listed_name(text: str) -> str:
    """The same, but a level in a fermionic irrep stays as its file spells it: programs pick those by that name."""
    name = standard_name(text)
    is_ours = looks_like_label(name) and name != text
    return text if is_ours and is_fermionic(name.split("/")[1]) else name
