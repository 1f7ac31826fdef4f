"""Levels and matrix elements as people write them in the headings of columns.

    001/E/0                         a `Level`: d/irrep/level, perhaps with "channel:" before it
    001~a/A1/0                      the same with the twist "a", which any momentum may name; see shape.py
    001/E/0/1<J2>000/T1u/0/2        an `Element`: final state, current with its Lorentz indices, initial state
    001/E/0/1<J2>vac                a `Produced` from the vacuum
    abs(001/E/0/1<J1>pi@000)        a `Produced` from one particle; re(…), im(…) or abs(…) may wrap any element

The fourth field of a state is its row. `parse_label` accepts many spellings, and `str` gives the standard one. A
heading keeps the Euclidean time index 4, so that an ensemble can refuse it unless its convention is Euclidean.
"""

import re
from functools import lru_cache
from typing import NamedTuple

from jaxff._geometry.cubic import is_fermionic
from jaxff._geometry.little_groups import irrep_name_in_some_box, irrep_name_with_some_twist
from jaxff._geometry.momenta import TWIST_NAME, BySquare, Momentum, WithTwist, momentum_label, parse_momentum

LabelMomentum = Momentum | WithTwist


class Tower(NamedTuple):
    """The levels that are counted together: those of one irrep, in all channels or in one and those coupled to it."""

    d: LabelMomentum
    irrep: str
    channel: str = ""  # the name or number of a channel, or "" for all

    def __str__(self) -> str:
        channel = f"{self.channel}:" if self.channel else ""
        return f"{channel}{momentum_label(self.d)}/{self.irrep}"

    def level(self, number: int) -> "Level":
        """The level of this number in the tower."""
        if self.channel:
            return _OfChannel(self.d, self.irrep, number, self.channel)
        return Level(self.d, self.irrep, number)


class Level(NamedTuple):
    """A column of energies, headed d/irrep/level or channel:d/irrep/level."""

    d: LabelMomentum
    irrep: str
    number: int

    @property
    def tower(self) -> Tower:
        return Tower(self.d, self.irrep, *self[3:])  # Only an `_OfChannel` has a fourth entry.

    def __str__(self) -> str:
        return f"{self.tower}/{self.number}"


class _OfChannel(Level):
    """A level that names its channel. Only this subclass has that fourth entry, so other levels unpack into three."""

    def __new__(cls, d: LabelMomentum, irrep: str, number: int, channel: str) -> "_OfChannel":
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
    particle: str | None  # None for the vacuum
    d_i: LabelMomentum
    row_i: int
    current: str
    part: str

    def __str__(self) -> str:
        row = f"/{self.row_i}" if self.row_i else ""
        initial = "vac" if self.particle is None else f"{self.particle}@{momentum_label(self.d_i)}{row}"
        return _heading(self.final, self.row_f, self.current, self.component, initial, self.part)


Heading = Element | Produced
Label = Level | Element | Produced
_LONGEST = 200  # characters in a heading, which bounds the time that the patterns can take

# The patterns that take a heading apart. They leave it to the parsers of momenta and irreps to say what is wrong.
_LEVEL = r"([^/<>]+)/([^/<>]+)/\s*([0-9]{1,6})\s*"  # groups: [channel:]d, irrep, number
_ROW = r"(?:/\s*([0-9])\s*)?"  # group: the row, if there is one
_CURRENT = r"<\s*([a-z])([0-4txyz]*)\s*>"  # groups: letter, Lorentz indices
_PARTICLE = r"\s*([^/<>@\s]+)\s*@([^/<>]+)"  # groups: name, momentum
_WRAPPED = r"\s*(re|im|abs)\s*\((.*>.*)\)\s*"  # groups: part, element
_VACUUM = r"\s*(?:vac|vacuum|0)\s*"

# The pattern that tells a heading from other text with slashes, such as a path or a ratio.
_LIKE_STATE = (
    r"([^\s/<>:(),;]+:)?"  # channel
    r"(psq|[pd])?[-+−0-9(\[=_][-+−0-9_,()\[\] ]*"  # momentum
    r"(~[^/<>]*)?"  # twist
    r"/\s*[a-z][\w+^−-]*\s*"  # irrep
    r"/\s*[0-9]+"  # level
    r"(\s*/\s*[0-9]+)?"  # row
)
_LIKE_INITIAL = rf"({_LIKE_STATE}|{_VACUUM}|[^/<>@]+@[^<>]+)"
_LIKE_LABEL = rf"{_LIKE_STATE}(\s*<\s*\w+\s*>\s*{_LIKE_INITIAL})?"


def levels_of(label: Label) -> list[Level]:
    """The levels that a column needs."""
    if isinstance(label, Element):
        return [label.final, label.initial]
    return [label if isinstance(label, Level) else label.final]


def momenta_of(label: Label) -> list[LabelMomentum]:
    """The momenta in a heading, with that of an initial particle."""
    return [level.d for level in levels_of(label)] + ([label.d_i] if isinstance(label, Produced) else [])


def is_by_square(label: Label) -> bool:
    """Whether the heading gave some momentum only as d², as PSQ1 does. Its `str` has the components."""
    return any(isinstance(d, BySquare) for d in momenta_of(label))


def unwrapped(text: str) -> tuple[str, str]:
    """The part ("re", "im", "abs" or "") that a heading asks for, and the heading inside that wrapper."""
    match = re.fullmatch(_WRAPPED, text, re.IGNORECASE)
    return (match[1].lower(), match[2]) if match else ("", text)


def looks_like_label(text: str) -> bool:
    """Whether a column's name has the form of a level or a matrix element, be it valid or not."""
    if len(text) > _LONGEST or "/" not in text:
        return False
    _, inside = unwrapped(text)
    return bool(re.fullmatch(_LIKE_LABEL, inside.strip(), re.IGNORECASE))


def parse_label_momentum(text: str, name: str = "d") -> LabelMomentum:
    """A momentum in any spelling, perhaps followed by ~ and the name of a twist."""
    integers, tilde, twist = text.partition("~")
    d = parse_momentum(integers, name)
    if not tilde:
        return d
    if not re.fullmatch(TWIST_NAME, twist.strip()):
        raise ValueError(f"{name} = {text!r}: after ~, name a twist by up to 24 letters, digits and the signs _ . + -")
    if isinstance(d, BySquare):
        raise ValueError(
            f"{name} = {text!r} gives only d², but a twist tells the directions apart: give the components"
        )
    return WithTwist(*d, twist.strip())


def spelled_irrep(d: LabelMomentum, text: str) -> str:
    """Our name for the irrep of a heading. Whether the frame has it is known only once there is a box."""
    return irrep_name_with_some_twist(text) if isinstance(d, WithTwist) else irrep_name_in_some_box(d, text)


def _level(d: str, irrep: str, number: str) -> Level:
    channel, _, frame = d.rpartition(":")
    vector = parse_label_momentum(frame)
    return Tower(vector, spelled_irrep(vector, irrep), channel.strip()).level(int(number))


def parse_indices(text: str) -> tuple[int, ...]:
    """A current's Lorentz indices, of which t, x, y and z stand for 0, 1, 2 and 3."""
    return tuple(int(index) if index.isdigit() else "txyz".index(index) for index in text.lower())


def with_time_as_zero(label: Heading) -> Heading:
    """The element with 0 in place of the Euclidean time index 4."""
    return label._replace(component=tuple(index % 4 for index in label.component))


def _element(text: str) -> Element | Produced | None:
    """The matrix element with this heading, or None if the text does not have the form of one."""
    part, text = unwrapped(text)
    match = re.fullmatch(rf"{_LEVEL}{_ROW}{_CURRENT}(.*)", text, re.IGNORECASE)
    if not match:
        return None
    d, irrep, number, row, letter, indices, initial = match.groups()
    final = _level(d, irrep, number)
    row_f = int(row or 0)
    component = parse_indices(indices)
    current = letter.upper()

    if re.fullmatch(_VACUUM, initial, re.IGNORECASE):
        return Produced(final, row_f, component, None, (0, 0, 0), 0, current, part)
    if one_particle := re.fullmatch(_PARTICLE + _ROW, initial):
        particle, d_i, row_i = one_particle.groups()
        return Produced(final, row_f, component, particle, parse_label_momentum(d_i), int(row_i or 0), current, part)
    if two_particles := re.fullmatch(_LEVEL + _ROW, initial):
        d_i, irrep_i, number_i, row_i = two_particles.groups()
        return Element(final, row_f, component, _level(d_i, irrep_i, number_i), int(row_i or 0), current, part)
    return None


@lru_cache(maxsize=4096)  # An ensemble asks for each heading many times.
def parse_label(text: str) -> Label:
    """The level or matrix element with this heading. Any other text is refused."""
    if len(text) > _LONGEST:
        raise ValueError(f"column {text[:40]!r}… has a name of more than {_LONGEST} characters")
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


def is_spelled_by_square(text: str) -> bool:
    """`is_by_square` for a column's name, which need not be one of ours."""
    try:
        return "/" in text and is_by_square(parse_label(text))
    except ValueError:
        return False


def listed_name(text: str) -> str:
    """The name under which `Samples` lists a column.

    That is `standard_name`, except that a level in a fermionic irrep stays as its file spells it, since users' programs
    pick those columns by that spelling.
    """
    name = standard_name(text)
    is_respelled_label = looks_like_label(name) and name != text
    return text if is_respelled_label and is_fermionic(name.split("/")[1]) else name
