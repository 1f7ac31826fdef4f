"""Users' functions as part of a program's key.

A fit's model returns objects that hold further functions, so it cannot be an argument of compiled code as a `Snapshot`
is. It goes into the key instead, by what it computes now: neither its identity nor its name would show that a global
has changed, or tell two methods of one object apart.
"""

import hashlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from jaxff._runtime.jaxprs import split
from jaxff._runtime.pytrees import pytree, structure_key
from jaxff._runtime.types import Array

Made = TypeVar("Made")


@pytree(has_leaves=False)
@dataclass(frozen=True)
class Facts:
    """What a probe has to tell besides arrays: kinds, names and flags."""

    values: tuple[object, ...]


@pytree(has_leaves=False)
@dataclass(frozen=True)
class Watched(Generic[Made]):
    """A function of one array. Two are equal if their probes took the same steps with the same numbers."""

    function: Callable[[Array], Made] = field(compare=False)
    fingerprint: Hashable
    reads_argument: bool = field(compare=False)  # whether what the probe saw depends on the array at all

    def __call__(self, x: Array) -> Made:
        return self.function(x)


def watched(
    function: Callable[[Array], Made], x: Array, probe: Callable[..., object], *examples: object
) -> Watched[Made]:
    """probe(function(x), *examples) has to call all that a program may call of the result. Only shapes matter."""
    steps, numbers, structure = split(lambda x, *more: probe(function(x), *more), x, *examples)
    digest = hashlib.sha256(b"".join(np.asarray(number).tobytes() for number in numbers))
    return Watched(function, (steps, digest.hexdigest(), structure_key(structure)), steps.reads_first)
