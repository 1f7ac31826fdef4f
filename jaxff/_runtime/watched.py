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

from jaxff._runtime.jaxprs import Steps, split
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
    again: Callable[[], Hashable] = field(compare=False)  # takes the fingerprint once more

    def __call__(self, x: Array) -> Made:
        return self.function(x)

    def has_changed(self) -> bool:
        """Whether the function has come to compute something else since it was probed, as through a global."""
        now = self.again()
        # A function that gets a new key at every trace, as one with an unreadable program does, cannot be followed.
        return now != self.fingerprint and now == self.again()


def watched(
    function: Callable[[Array], Made], x: Array, probe: Callable[..., object], *examples: object
) -> Watched[Made]:
    """probe(function(x), *examples) has to call all that a program may call of the result. Only shapes matter."""

    def probed() -> tuple[Steps, str, Hashable]:
        steps, numbers, structure = split(lambda x, *more: probe(function(x), *more), x, *examples)
        digest = hashlib.sha256(b"".join(np.asarray(number).tobytes() for number in numbers))
        return steps, digest.hexdigest(), structure_key(structure)

    fingerprint = probed()
    return Watched(function, fingerprint, fingerprint[0].reads_first, probed)
