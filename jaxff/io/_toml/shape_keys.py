"""The keys of an [[ensemble]] that give the sides of its box and its twists.

    eta = [1, 1, "4/3"]                           the sides in units of L
    theta1 = ["pi", "pi", "pi"]                   the twists of the states whose headings name none, or name "theta"
    twists.a = { theta1 = [0, 0, 0.3] }           those of headings such as 001~a/A1/0
    twists.b = { theta2 = [[0, 0, 1], [0, 0, 1]] }        with a list for each channel

An entry may be text, because a symmetry needs an exact π or an exact ratio. Three entries may also be one text, such as
"0,0,pi/2", with semicolons between channels. That is how the flags of the command give them.
"""

import math
import re
from collections.abc import Mapping

from jaxff._data.shape import Shape
from jaxff._geometry.frames import CUBE, checked_eta
from jaxff._geometry.twists import Twisted, Vector
from jaxff.io._toml.tables import LIST, TABLE, TEXT, TomlTable, as_toml, checked_table, number

_ANGLES = dict.fromkeys(("theta1", "theta2"), LIST + TEXT)
SHAPE_KEYS = {"eta": LIST + TEXT, **_ANGLES, "twists": TABLE}
_DECIMAL = r"(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:e[+-]?[0-9]{1,3})?"
_ENTRY = re.compile(
    rf"(?P<sign>[+-]?)\s*+(?P<factor>{_DECIMAL})?\s*+(?P<pi>(?:(?<=[0-9.\s])\*\s*+)?(?:pi|π))?"
    rf"\s*+(?:/\s*+(?P<divisor>{_DECIMAL}))?"
)


def _entry(written: str | float, what: str) -> float:
    """A number, or text of the form [sign] [factor] [pi] [/ divisor]."""
    if not isinstance(written, str):
        return number(written, f"an entry of {what}")
    match = _ENTRY.fullmatch(written.strip().lower().replace("−", "-"))
    if not match or not (match["factor"] or match["pi"]) or not float(match["divisor"] or 1):
        raise ValueError(f'{what} has {written!r}: write a number, or text such as "4/3", "pi", "-pi/2" or "0.1 pi"')
    factor = float(match["sign"] + (match["factor"] or "1"))
    return factor * (math.pi if match["pi"] else 1.0) / float(match["divisor"] or 1)


def _three(written: object, what: str) -> list[float]:
    """One entry for each axis, from a list, or from a text that has commas or else spaces between them."""
    entries = written
    if isinstance(written, str):
        inside = written.strip("()[] ")
        entries = inside.split(",") if "," in inside else inside.split()
    if not isinstance(entries, list) or len(entries) != 3:
        raise ValueError(f"{what} = {written!r}: give three entries with commas between them, for x, y and z")
    return [_entry(entry, what) for entry in entries]


def _angles(written: str | list[object], what: str) -> list[float] | list[list[float]]:
    """The three angles of one particle, or three for each channel."""
    if isinstance(written, str) and ";" in written:
        return [_three(of_channel, what) for of_channel in written.split(";")]
    if isinstance(written, list) and written and isinstance(written[0], list):
        return [_three(of_channel, what) for of_channel in written]
    return _three(written, what)


def _twist(table: TomlTable, prefix: str = "") -> dict[str, list[float] | list[list[float]]]:
    return {key: _angles(table[key], prefix + key) for key in _ANGLES if key in table}


def shape_of(table: TomlTable) -> Shape:
    """The sides and the twists of an ensemble's table."""
    eta = checked_eta(_three(table["eta"], "eta")) if "eta" in table else CUBE
    twists = {}
    for name, written in table.get("twists", {}).items():
        twists[name] = _twist(checked_table(f"twists.{name}", written, _ANGLES), f"twists.{name}.")
    if unnamed := _twist(table):
        # A heading without a twist can have only the irreps of a periodic box. So these angles need a name as well.
        if any(name.casefold() in ("", "theta") for name in twists):
            raise ValueError('theta1 and theta2 define the twists "" and "theta": give the other twist a new name')
        twists |= {"": unnamed, "theta": unnamed}
    return Shape.of(eta, twists)


def parse_shape(table: Mapping[str, object]) -> tuple[Vector, dict[str, Twisted]]:
    """The sides of a box and its twists, as an analysis file or the flags of the command write them.

    Args:
        table: Any of the keys `eta`, `theta1`, `theta2` and `twists` of an [[ensemble]].

    Returns:
        The `eta` of a `Box`, and the `twists` of an `Ensemble`. The keys `theta1` and `theta2` give both the twist "",
        which is that of the headings that name none, and the twist "theta".

    Example::

        >>> eta, twists = jaxff.io.parse_shape({"eta": "1,1,2", "twists": {"a": {"theta1": [0, 0, "pi/2"]}}})
        >>> print(eta, np.round(twists["a"].theta1, 4))
        (1.0, 1.0, 2.0) [0.     0.     1.5708]
    """
    shape = shape_of(checked_table("the shape", as_toml(table), SHAPE_KEYS))
    return shape.eta, dict(shape.twists)
