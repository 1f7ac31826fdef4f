"""The compiled programs of fits, each of which solves any number of problems.

All fits share them. So a program closes over nothing: the model, and whatever it needs of an ensemble, are arguments.
"""

from collections.abc import Callable, Hashable
from concurrent.futures import Future
from functools import lru_cache, partial
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np

from jaxff._runtime.batching import bucket, filled, looped
from jaxff._runtime.memory import CACHE_ENTRIES, workspace_entries
from jaxff._runtime.programs import Program, compile_ahead, explained
from jaxff._runtime.spread import spread
from jaxff._runtime.types import Array

Shared = TypeVar("Shared")
Problem = TypeVar("Problem")
Answer = TypeVar("Answer")
Made = TypeVar("Made")
Devices = tuple[jax.Device, ...] | None


class Size(NamedTuple):
    """Of one problem."""

    entries: int  # about what it holds while it is worked on
    on_cpu: int  # how many make a chunk there. The central fit pays for a whole one.

    def problems(self, most: int) -> int:
        """In one chunk. A workspace beyond a CPU's cache takes them all, if it holds them."""
        available = workspace_entries()
        if available > CACHE_ENTRIES:
            return min(most, max(self.on_cpu, available // self.entries))
        return max(1, self.on_cpu * available // CACHE_ENTRIES)


class Batched(Generic[Shared, Problem, Answer]):
    """one(shared, problem) for any number of problems, in chunks, by one compiled program.

    The arrays have `room` for many problems, and a loop stops after those that are given. So the central fit, all
    samples and the few that are slow to converge need no compilation of their own.
    """

    def __init__(
        self, one: Callable[[Shared, Problem], Answer], what: str, chunk: int, room: int, devices: Devices, is_hot: bool
    ) -> None:
        self._one = one
        self._what = what
        self._devices = devices
        self._room = room
        self.chunk = chunk
        self._compiled = Program(self._loop, what, is_hot=is_hot)
        self._compiling: dict[Hashable, Future[None]] = {}  # by the static part of `shared`

    def _loop(self, shared: Shared, problems: Problem, count: Array) -> Answer:
        return looped(spread(jax.vmap(partial(self._one, shared)), self._devices), problems, count, self.chunk)

    def _round(self, problems: Problem, first: int) -> tuple[Problem, np.ndarray]:
        count = min(len(jax.tree.leaves(problems)[0]) - first, self._room)
        rows = jax.tree.map(lambda x: filled(np.asarray(x)[first : first + count], self._room), problems)
        return rows, np.array(count)

    def lower(self, shared: Shared, problems: Problem) -> jax.stages.Lowered:
        return self._compiled.lower(shared, *self._round(problems, 0))

    def prepare(self, shared: Shared, problems: Problem) -> None:
        """Start compiling for arguments of these shapes, and return at once."""
        if (key := jax.tree.structure(shared)) not in self._compiling:
            self._compiling[key] = compile_ahead(self.lower(shared, problems))

    def __call__(self, shared: Shared, problems: Problem) -> Answer:
        if self._compiling and (compiling := self._compiling.pop(jax.tree.structure(shared), None)):
            compiling.result()
        count = len(jax.tree.leaves(problems)[0])
        rounds = [self._compiled(shared, *self._round(problems, first)) for first in range(0, count, self._room)]
        with explained(self._what):
            jax.block_until_ready(rounds)
        return jax.tree.map(lambda *x: np.concatenate([np.asarray(part)[:count] for part in x])[:count], *rounds)


_kept = lru_cache(maxsize=64)(Batched)


class Workload(NamedTuple):
    """How many problems an analysis has, and where they are solved."""

    refits: int
    devices: Devices

    def batched(
        self,
        one: Callable[[Shared, Problem], Answer],
        what: str,
        size: Size,
        *,
        is_hot: bool = True,
        is_bulky: bool = False,
    ) -> Batched[Shared, Problem, Answer]:
        """`one` has to be a function at the top of its module, as it is the key.

        Every call is filled up to the room, so that is kept small if a problem `is_bulky`.
        """
        least = max(self.refits, 512)
        count = len(self.devices or [None])
        chunk = size.problems(bucket(least / count)) * count
        return _kept(one, what, chunk, bucket((64 if is_bulky else least) / chunk) * chunk, self.devices, is_hot)


def row_of(arrays: Made, row: Array | int) -> Made:
    """One sample of each array; what does not vary has a single row."""
    return jax.tree.map(lambda x: x[row if len(x) > 1 else 0], arrays)


def with_jacobian(
    function: Callable[[jax.Array], tuple[jax.Array, Made]], x: Array, directions: Array
) -> tuple[jax.Array, jax.Array, Made]:
    """The values of function(x) = (values, more), their Jacobian along the rows of `directions`, and the rest."""

    def along(direction: Array) -> tuple[jax.Array, jax.Array, Made]:
        return jax.jvp(function, (x,), (direction,), has_aux=True)

    return jax.vmap(along, out_axes=(None, 1, None))(directions)
