"""Levels and matrix elements as people write them."""

import re
from typing import NamedTuple

from jaxff._geometry.cubic import irrep_name, is_fermionic
from jaxff._geometry.momenta import Momentum, momentum_label, parse_momentum


class Tower(NamedTuple):
    """The levels that are counted together: those of one irrep, in all channels or in one and those coupled to it."""

    d: Momentum
    irrep: str
    channel: str = ""  # its name or number

    def __str__(self) -> str:
        return f"{self.channel}{':' * bool(self.channel)}{momentum_label(self.d)}/{self.irrep}"

    def level(self, number: int) -> "Level":
        return _OfChannel(self.d, self.irrep, number, self.channel) if self.channel else Level(*self[:2], number)


class Level(NamedTuple):
    """A column of energies, headed d/irrep/level or channel:d/irrep/level."""

    d: Momentum
    irrep: str
    number: int

    @property
    def tower(self) -> Tower:
        return Tower(self.d, self.irrep, *self[3:])

    def __str__(self) -> str:
        return f"{self.tower}/{self.number}"


class _OfChannel(Level):
    """The channel is a fourth entry here alone, so that other levels unpack into three."""

    def __new__(cls, d: Momentum, irrep: str, number: int, channel: str) -> "_OfChannel":
        return tuple.__new__(cls, (d, irrep, number, channel))

    def __repr__(self) -> str:
        return f"{self.tower!r}.level({self.number})"


def _heading(final: Level, row: int, current: str, component: tuple[int, ...], initial: str, part: str) -> str:
    text = f"{final}/{row}<{current}{''.join(map(str, component))}>{initial}"
    return f"{part}({text})" if part else text


class Element(NamedTuple):
    """A column of matrix elements, headed final<Jμ…>initial, where a state is d/irrep/level or d/irrep/level/row."""

    final: Level
    row_f: int
    component: tuple[int, ...]
    initial: Level
    row_i: int
    current: str = "J"
    part: str = ""  # "re", "im" or "abs", if the heading is wrapped in one

    def __str__(self) -> str:
        return _heading(self.final, self.row_f, self.current, self.component, f"{self.initial}/{self.row_i}", self.part)


class Produced(NamedTuple):
    """A column of 0 → 2 elements, headed final<Jμ…>vac, or of 1 → 2 ones, headed final<Jμ…>particle@d[/row]."""

    final: Level
    row_f: int
    component: tuple[int, ...]
    particle: str | None
    d_i: Momentum
    row_i: int
    current: str
    part: str

    def __str__(self) -> str:
        row = f"/{self.row_i}" if self.row_i else ""
        initial = "vac" if self.particle is None else f"{self.particle}@{momentum_label(self.d_i)}{row}"
        return _heading(self.final, self.row_f, self.current, self.component, initial, self.part)


Label = Level | Element | Produced
_LEVEL = r"([^/<>]+)/([^/<>]+)/\s*([0-9]{1,6})\s*"
_ROW = r"(?:/\s*([0-9])\s*)?"
_WRAPPED = r"\s*(re|im|abs)\s*\((.*>.*)\)\s*"
_VACUUM = r"\s*(?:vac|vacuum|0)\s*"


def unwrapped(text: str) -> tuple[str, str]:
    match = re.fullmatch(_WRAPPED, text, re.IGNORECASE)
    return (match[1].lower(), match[2]) if match else ("", text)


def looks_like_label(text: str) -> bool:
    """Whether a column's name has the form of a level or a matrix element, be it valid or not."""
    state = (
        r"([^\s/<>:(),;]+:)?(psq|[pd])?[-+−0-9(\[=_][-+−0-9_,()\[\] ]*/\s*[a-z][\w+^−-]*\s*/\s*[0-9]+(\s*/\s*[0-9]+)?"
    )
    initial = rf"({state}|{_VACUUM}|[^/<>@]+@[^<>]+)"
    if len(text) > 200 or "/" not in text:
        return False
    return bool(re.fullmatch(rf"{state}(\s*<\s*\w+\s*>\s*{initial})?", unwrapped(text)[1].strip(), re.IGNORECASE))


def _level(d: str, irrep: str, number: str) -> Level:
    channel, _, frame = d.rpartition(":")
    vector = parse_momentum(frame)
    return Tower(vector, irrep_name(vector, irrep), channel.strip()).level(int(number))


def _element(text: str) -> Element | Produced | None:
    part, text = unwrapped(text)
    if not (match := re.fullmatch(rf"{_LEVEL}{_ROW}<\s*([a-z])([0-3txyz]*)\s*>(.*)", text, re.IGNORECASE)):
        return None
    d, irrep, number, row, current, indices, initial = match.groups()
    ends = _level(d, irrep, number), int(row or 0), tuple("0123txyz".index(letter) % 4 for letter in indices.lower())
    if re.fullmatch(_VACUUM, initial, re.IGNORECASE):
        return Produced(*ends, None, (0, 0, 0), 0, current.upper(), part)
    if single := re.fullmatch(rf"\s*([^/<>@\s]+)\s*@([^/<>]+){_ROW}", initial):
        return Produced(*ends, single[1], parse_momentum(single[2]), int(single[3] or 0), current.upper(), part)
    if state := re.fullmatch(_LEVEL + _ROW, initial):
        return Element(*ends, _level(state[1], state[2], state[3]), int(state[4] or 0), current.upper(), part)
    return None


def parse_label(text: str) -> Label:
    if len(text) > 200:
        raise ValueError(f"column {text[:40]!r}… has a name of more than 200 characters")
    try:
        if match := re.fullmatch(_LEVEL, text):
            return _level(*match.groups())
        if element := _element(text):
            return element
    except ValueError as error:
        raise ValueError(f"column {text!r}: {error}") from None
    raise ValueError(
        f"column {text!r} is neither a level, such as 001/A1/0, nor an element, such as 001/E/0/1<J2>000/T1u/0/2, "
        "001/E/0/1<J2>vac or abs(001/E/0/1<J1>pi@000)"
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
