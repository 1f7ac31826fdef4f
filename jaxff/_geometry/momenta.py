"""Total momenta d, with P = 2πd/L, as people write them."""

import re
from functools import lru_cache
from typing import NamedTuple, cast

import numpy as np

from jaxff._runtime.checks import refuse_traced
from jaxff._runtime.types import Integers

Momentum = tuple[int, int, int]
MAX_MOMENTUM = 20
TWIST_NAME = r"[A-Za-z0-9][A-Za-z0-9_.+-]{0,23}"  # a pattern


class BySquare(tuple[int, int, int]):
    """A momentum that was given as d². That names a spectrum only in the periodic cube."""


class WithTwist(NamedTuple):
    """A momentum with the name of a twist, as in the heading 001~a/A1/0. An ensemble says what the name means."""

    x: int
    y: int
    z: int
    twist: str


def _components(name: str, value: Integers) -> Momentum:
    """Check that a value holds three integers within the limit, and return those as a tuple."""
    if (
        type(value) in (tuple, BySquare)
        and len(value) == 3
        and all(type(n) is int and abs(n) <= MAX_MOMENTUM for n in value)
    ):
        return cast(Momentum, value)  # The usual case needs no NumPy.
    refuse_traced(value, f"{name} fixes array sizes and cannot be traced: pass a tuple, and mark it static under jit")
    try:
        array = np.asarray(value)
        is_valid = array.shape == (3,) and array.dtype.kind in "iuf" and bool(np.all(array == np.round(array)))
    except ValueError:  # NumPy refuses a ragged list.
        is_valid = False
    if not is_valid:
        raise ValueError(f"{name} = {value!r}: give three integers, such as (0, 0, 1), with P = 2πd/L")
    if np.abs(array).max() > MAX_MOMENTUM:
        raise ValueError(f"{name} = {value!r} is past the limit: keep each component within ±{MAX_MOMENTUM}")
    return int(array[0]), int(array[1]), int(array[2])


def _with_square(d2: int) -> list[Momentum]:
    """Every momentum with this d² and with components 0 ≤ a ≤ b ≤ c within the limit."""
    return [
        (a, b, c)
        for c in range(MAX_MOMENTUM + 1)
        for b in range(c + 1)
        for a in range(b + 1)
        if a * a + b * b + c * c == d2
    ]


@lru_cache(maxsize=256)
def parse_momentum(text: str, name: str = "d") -> Momentum:
    """Read 001, 0-11, 0,0,1, (0 0 1), p001 or P100 as given, and PSQ1, P1 or D1 as d² in its standard orientation."""
    if "~" in text:
        raise ValueError(f"{name} = {text!r} names a twist, as only a column can: give jaxff.Twisted(d, theta1=…)")
    body = text.strip().lower().replace("−", "-")
    if square := re.fullmatch(r"(?:psq[_=]?([0-9]{1,3})|[pd]([0-9]{1,2}))", body):
        d2 = int(square[1] or square[2])
        momenta = _with_square(d2)
        if len(momenta) != 1:
            choices = " or ".join(",".join(map(str, d)) for d in momenta)
            reason = f"could be {choices}: give the components" if momenta else "is no sum of three squares"
            raise ValueError(f"{name} = {text!r}: d² = {d2} {reason}")
        return BySquare(momenta[0]) if d2 else momenta[0]

    body = re.sub(r"^[pd]\s*=?\s*", "", body).strip("()[] ")  # without a prefix such as "p" or "d =", and brackets
    components = re.split(r"[,;_\s]+", body)
    if len(components) == 1:
        components = re.findall(r"[+-]?.", body)  # Without separators, each component is one digit with its sign.
    if len(components) != 3 or not all(re.fullmatch(r"[+-]?[0-9]{1,6}", component) for component in components):
        raise ValueError(f"{name} = {text!r}: give three integers, such as 001 or 0,-1,2, or d² as in PSQ1")
    return _components(name, [int(component) for component in components])


def momentum_label(d: Momentum | WithTwist) -> str:
    """A momentum as columns spell it: 0-11, or 0_1_10 if a component has two digits, and then ~ with any twist."""
    separator = "" if all(abs(n) < 10 for n in d[:3]) else "_"
    return separator.join(map(str, d[:3])) + (f"~{d.twist}" if isinstance(d, WithTwist) else "")


def checked_momentum(d: str | Integers, name: str = "d") -> Momentum:
    """A checked momentum, from three integers or from any spelling that `parse_momentum` reads."""
    return parse_momentum(d, name) if isinstance(d, str) else _components(name, d)
