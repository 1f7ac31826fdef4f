"""The compiled programs of fits, each of which solves any number of problems.

All fits share them. So a program closes over nothing: the model, and whatever it needs of an ensemble, are arguments.

Compiled code has fixed shapes, but the number of problems varies from 1 to thousands. Three sizes reconcile that:

    room    the problems that one call can take, which is the shape that is compiled
    chunk   the problems that are solved at once. A loop in the program stops after the last chunk that is needed.
    piece   a part of the room that is sent to the device as one array, and only if it holds problems
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from concurrent.futures import Future
from functools import lru_cache
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._runtime.batching import looped
from jaxff._runtime.devices import CACHE_ENTRIES, bucket, capacity, filled, on_device, spread, workspace_entries
from jaxff._runtime.process import progress_bar
from jaxff._runtime.programs import Program, Work, compile_ahead, explained
from jaxff._runtime.pytrees import Packed, packed
from jaxff._runtime.types import Array

Shared = TypeVar("Shared")
Problem = TypeVar("Problem")
Answer = TypeVar("Answer")
Made = TypeVar("Made")
Devices = tuple[jax.Device, ...] | None
_LEAST_POINTS = 1024  # the least room for small problems, which is enough to hide the cost of a call
_LEAST_REFITS = 512  # Programs are sized for at least so many, so that analyses with fewer samples share them.
_CHUNKS_ON_CPU = 16  # in one call of a fit
_FIRST_PIECE = 32  # problems


class ProblemSize(NamedTuple):
    """The size of one problem."""

    entries: int  # about how many numbers it holds while it is worked on
    on_cpu: int  # how many problems make a chunk on a CPU. The central fit pays for a whole chunk.

    def problems(self, most: int) -> int:
        """How many problems make a chunk. A workspace beyond a CPU's cache takes all, if it holds them."""
        available = workspace_entries()
        if available > CACHE_ENTRIES:
            return min(most, max(self.on_cpu, available // self.entries))
        return max(1, self.on_cpu * available // CACHE_ENTRIES)


class Batched(Generic[Shared, Problem, Answer]):
    """The function solve(shared, problems) for any number of problems, as one compiled program.

    The arrays of the problems and of the answers have a first axis over the problems. The central fit, all samples and
    the few that are slow to converge need no compilation of their own. The problems travel as rows of numbers, in a few
    pieces that grow fourfold. A piece that a call does not use stays on the device, and so do its answers.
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
        # The room is cut into pieces only if the chunks are large, as on an accelerator, where sending data is dear.
        possible_cuts = [_FIRST_PIECE * 4**n for n in range(8)] if chunk > _FIRST_PIECE else []
        self._cuts = [cut for cut in possible_cuts if 2 * cut <= room]
        self._compiled = Program(self._loop, what, work=work)
        self._compiling: Future[None] | None = None

    def _loop(self, shared: Shared, pieces: list[Packed[Problem]], count: Array) -> list[Packed[Answer]]:
        """The compiled program: the answers to the first `count` problems of the room, in the same pieces."""

        def solve(problems: Packed[Problem]) -> Packed[Answer]:
            return packed(self._solve(shared, problems.unpacked()), 1)

        # The rest of the last chunk repeats the last problem, since one of zeros might take many steps.
        numbers = jnp.concatenate([piece.numbers for piece in pieces])
        rows = jnp.minimum(np.arange(self._room), count - 1)
        problems = dataclasses.replace(pieces[0], numbers=numbers[rows])
        answers = looped(spread(solve, self._devices), problems, count, self.chunk)
        return [dataclasses.replace(answers, numbers=piece) for piece in jnp.split(answers.numbers, self._cuts)]

    def _arguments(self, problems: Packed[Problem], first: int) -> tuple[list[Packed[Problem]], np.ndarray]:
        """The pieces and the count for one call, which takes the problems from the number `first` on."""
        rows = np.asarray(problems.numbers)[first : first + self._room]
        pieces = []
        for start, end in itertools.pairwise([0, *self._cuts, self._room]):
            used = rows[start:end]
            numbers = filled(used, end - start) if len(used) else _unused_piece(end - start, rows.shape[1])
            pieces.append(dataclasses.replace(problems, numbers=numbers))
        return pieces, np.array(len(rows))

    def prepare(self, shared: Shared, problems: Problem) -> Answer:
        """Start compiling for arguments of these shapes, and return at once, with one answer of zeros."""
        lowered = self._compiled.lower(shared, *self._arguments(packed(problems, 1), 0))
        self._compiling = compile_ahead(lowered)
        first_piece = lowered.out_info[0]
        return jax.tree.map(lambda numbers: np.zeros((1, numbers.shape[1])), first_piece).unpacked()

    def __call__(self, shared: Shared, problems: Problem, *, progress: bool = False) -> Answer:
        if compiling := self._compiling:
            compiling.result()
        packed_problems = packed(jax.tree.map(np.asarray, problems), 1)
        count = len(packed_problems.numbers)
        answer_rows = []
        with progress_bar(total=count, desc="fits", shown=progress) as bar:
            for first in range(0, count, self._room):
                pieces, used = self._arguments(packed_problems, first)
                with explained(self._what):
                    answers = jax.block_until_ready(self._compiled(shared, pieces, used))
                for piece, start in zip(answers, [0, *self._cuts], strict=True):
                    if start < used:
                        answer_rows.append(np.asarray(piece.numbers))
                bar.update(int(used))
        return dataclasses.replace(answers[0], numbers=np.concatenate(answer_rows)[:count]).unpacked()


@lru_cache(maxsize=32)
def _unused_piece(rows: int, width: int) -> Array:
    """Zeros that stay on the device, to stand in for a piece that holds no problem."""
    return on_device(np.zeros((rows, width)))


_shared_program = lru_cache(maxsize=64)(Batched)


class Workload(NamedTuple):
    """How many problems an analysis has, and where they are solved."""

    refits: int
    devices: Devices

    def batched(
        self, solve: Callable[[Shared, Problem], Answer], what: str, size: ProblemSize
    ) -> Batched[Shared, Problem, Answer]:
        """The program for one problem for each refit. It is looked up by `solve`, which must not be a local function.

        An accelerator takes all refits in one call. A CPU takes a few chunks, so that a progress bar can follow.
        """
        device_count = len(self.devices or [None])
        most_per_device = bucket(max(self.refits, _LEAST_REFITS) / device_count)
        chunk_per_device = size.problems(most_per_device)
        is_cpu = workspace_entries() <= CACHE_ENTRIES
        chunks = _CHUNKS_ON_CPU if is_cpu else math.ceil(most_per_device / chunk_per_device)
        chunk = chunk_per_device * device_count
        return _shared_program(solve, what, chunk, chunk * chunks, self.devices, "steps")

    def of_points(
        self,
        solve: Callable[[Shared, Problem], Answer],
        what: str,
        size: ProblemSize,
        each: int,
        *,
        work: Work = "steps",
    ) -> Batched[Shared, Problem, Answer]:
        """A program like that of `batched`, for small problems, of which a refit has about `each`."""
        device_count = len(self.devices or [None])
        most_per_device = bucket(max(self.refits, _LEAST_REFITS) * each / device_count)
        chunk = size.problems(most_per_device) * device_count
        room = chunk * math.ceil(_LEAST_POINTS / chunk)
        return _shared_program(solve, what, chunk, room, self.devices, work)


def with_spare_rows(arrays: Made) -> Made:
    """Arrays over the samples, filled up to a standard number. A few samples more or less then compile nothing."""
    return jax.tree.map(lambda array: filled(array, capacity(len(array), _LEAST_REFITS)), arrays)


def row_of(arrays: Made, row: Array | int) -> Made:
    """One sample of each array. An array that does not vary has a single row, which serves for every sample."""
    return jax.tree.map(lambda array: array[row if len(array) > 1 else 0], arrays)
