"""The compiled programs of fits, each of which solves any number of problems.

All fits share them. So a program closes over nothing: the model, and whatever it needs of an ensemble, are arguments.
"""

import dataclasses
import itertools
from collections.abc import Callable
from concurrent.futures import Future
from functools import lru_cache
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._runtime.batching import bucket, filled, looped, on_device
from jaxff._runtime.devices import CACHE_ENTRIES, spread, workspace_entries
from jaxff._runtime.process import progress_bar
from jaxff._runtime.programs import Program, Work, compile_ahead, explained
from jaxff._runtime.pytrees import Packed, packed
from jaxff._runtime.types import Array

Shared = TypeVar("Shared")
Problem = TypeVar("Problem")
Answer = TypeVar("Answer")
Made = TypeVar("Made")
Devices = tuple[jax.Device, ...] | None
_LEAST_POINTS = 1024  # of a room: enough to hide the cost of a call
_CHUNKS = 16  # in one call of a fit on a CPU
_FIRST_PIECE = 32  # problems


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
    """solve(shared, problems), whose arrays have a first axis over the problems, for any number of them. It is taken in
    chunks, by one compiled program.

    The program has `room` for many problems, and a loop stops after those that are given. So the central fit, all
    samples and the few that are slow to converge need no compilation of their own. The problems travel as rows of
    numbers, in a few pieces that grow fourfold. A piece that a call does not use stays on the device, and so do its
    answers.
    """

    def __init__(
        self,
        solve: Callable[[Shared, Problem], Answer],
        what: str,
        chunk: int,
        room: int,
        devices: Devices,
        work: Work,
    ) -> None:
        self._solve = solve
        self._what = what
        self._devices = devices
        self._room = room
        self.chunk = chunk
        self._cuts = [
            cut for cut in (_FIRST_PIECE * 4**n for n in range(8)) if 2 * cut <= room and chunk > _FIRST_PIECE
        ]
        self._compiled = Program(self._loop, what, work=work)
        self._compiling: Future[None] | None = None

    def _loop(self, shared: Shared, pieces: list[Packed[Problem]], count: Array) -> list[Packed[Answer]]:
        def solve(problems: Packed[Problem]) -> Packed[Answer]:
            return packed(self._solve(shared, problems.unpacked()), 1)

        # The rest of the last chunk repeats the last problem, since one of zeros might take many steps.
        numbers = jnp.concatenate([piece.numbers for piece in pieces])[jnp.minimum(np.arange(self._room), count - 1)]
        problems = dataclasses.replace(pieces[0], numbers=numbers)
        answers = looped(spread(solve, self._devices), problems, count, self.chunk)
        return [dataclasses.replace(answers, numbers=piece) for piece in jnp.split(answers.numbers, self._cuts)]

    def _arguments(self, problems: Packed[Problem], first: int) -> tuple[list[Packed[Problem]], np.ndarray]:
        rows = np.asarray(problems.numbers)[first : first + self._room]
        pieces = []
        for start, end in itertools.pairwise([0, *self._cuts, self._room]):
            own = rows[start:end]
            numbers = filled(own, end - start) if len(own) else _unused_piece(end - start, rows.shape[1])
            pieces.append(dataclasses.replace(problems, numbers=numbers))
        return pieces, np.array(len(rows))

    def prepare(self, shared: Shared, problems: Problem) -> Answer:
        """Start compiling for arguments of these shapes, and return at once, with one answer of zeros."""
        lowered = self._compiled.lower(shared, *self._arguments(packed(problems, 1), 0))
        self._compiling = compile_ahead(lowered)
        return jax.tree.map(lambda shape: np.zeros((1, shape.shape[1])), lowered.out_info[0]).unpacked()

    def __call__(self, shared: Shared, problems: Problem, *, progress: bool = False) -> Answer:
        if compiling := self._compiling:
            compiling.result()
        given = packed(jax.tree.map(np.asarray, problems), 1)
        count = len(given.numbers)
        parts = []
        with progress_bar(total=count, desc="fits", shown=progress) as bar:
            for first in range(0, count, self._room):
                pieces, used = self._arguments(given, first)
                with explained(self._what):
                    answers = jax.block_until_ready(self._compiled(shared, pieces, used))
                parts += [
                    np.asarray(piece.numbers)
                    for piece, cut in zip(answers, [0, *self._cuts], strict=True)
                    if cut < used
                ]
                bar.update(int(used))
        return dataclasses.replace(answers[0], numbers=np.concatenate(parts)[:count]).unpacked()


@lru_cache(maxsize=32)
def _unused_piece(rows: int, width: int) -> Array:
    return on_device(np.zeros((rows, width)))


_kept = lru_cache(maxsize=64)(Batched)


class Workload(NamedTuple):
    """How many problems an analysis has, and where they are solved."""

    refits: int
    devices: Devices

    def batched(
        self, solve: Callable[[Shared, Problem], Answer], what: str, size: Size
    ) -> Batched[Shared, Problem, Answer]:
        """`solve` has to be a function at the top of its module, as it is the key.

        An accelerator takes all refits in one call. A CPU takes a few chunks, so that a progress bar can follow.
        """
        count = len(self.devices or [None])
        most = bucket(max(self.refits, 512) / count)
        chunk = size.problems(most)
        chunks = _CHUNKS if workspace_entries() <= CACHE_ENTRIES else -(-most // chunk)
        return _kept(solve, what, chunk * count, chunk * count * chunks, self.devices, "steps")

    def of_points(
        self, solve: Callable[[Shared, Problem], Answer], what: str, size: Size, each: int, *, work: Work = "steps"
    ) -> Batched[Shared, Problem, Answer]:
        """The same for small problems, of which a refit has about `each`."""
        count = len(self.devices or [None])
        chunk = size.problems(bucket(max(self.refits, 512) * each / count)) * count
        return _kept(solve, what, chunk, chunk * -(-_LEAST_POINTS // chunk), self.devices, work)


def row_of(arrays: Made, row: Array | int) -> Made:
    """One sample of each array; what does not vary has a single row."""
    return jax.tree.map(lambda x: x[row if len(x) > 1 else 0], arrays)
