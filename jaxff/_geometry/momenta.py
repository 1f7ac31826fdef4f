"""Total momenta d, with P = 2πd/L, as people write them."""

import re
from functools import lru_cache

import numpy as np

from jaxff._runtime.checks import refuse_traced
from jaxff._runtime.types import Frame, Integers

Momentum = tuple[int, int, int]
MAX_MOMENTUM = 20


def _components(name: str, value: Integers) -> Momentum:
    """Three integers d, with P = 2πd/L."""
    if type(value) is tuple and len(value) == 3 and all(type(n) is int and abs(n) <= MAX_MOMENTUM for n in value):
        return value
    refuse_traced(value, f"{name} fixes array sizes and cannot be traced: pass a tuple, and mark it static under jit")
    try:
        array = np.asarray(value)
        good = array.shape == (3,) and array.dtype.kind in "iuf" and bool(np.all(array == np.round(array)))
    except ValueError:
        good = False
    if not good:
        raise ValueError(f"{name} = {value!r}: give three integers, such as (0, 0, 1), with P = 2πd/L")
    if np.abs(array).max() > MAX_MOMENTUM:
        raise ValueError(f"{name} = {value!r} is past the limit: keep each component within ±{MAX_MOMENTUM}")
    return int(array[0]), int(array[1]), int(array[2])


@lru_cache(maxsize=256)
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
    return _components(name, [int(part) for part in parts])


def momentum_label(d: Momentum) -> str:
    return ("" if all(abs(n) < 10 for n in d) else "_").join(map(str, d))


def frame(d: Frame, name: str = "d") -> Momentum:
    """Three integers, or any spelling that `parse_momentum` reads."""
    return parse_momentum(d, name) if isinstance(d, str) else _components(name, d)
