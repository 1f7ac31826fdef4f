"""The user's model as functions of a flat vector of parameters, and the programs that are compiled for it."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Generic, NamedTuple, TypeVar, cast

import jax
import numpy as np

from jaxff._amplitudes.amplitude import Amplitude
from jaxff._amplitudes.moments import Moments
from jaxff._amplitudes.smooth import Smooth
from jaxff._amplitudes.sources import Source, source_for
from jaxff._amplitudes.transition import WDf
from jaxff._batching import bucket, filled, looped
from jaxff._memory import CACHE_ENTRIES, workspace_entries
from jaxff._programs import Program, compile_ahead
from jaxff._spread import spread
from jaxff._types import Array
from jaxff.fitting._ensemble import by_letter
from jaxff.fitting._parameters import Parameters, Unravel

Shared = TypeVar("Shared")
Problem = TypeVar("Problem")
Answer = TypeVar("Answer")
Made = TypeVar("Made")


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

    The arrays have room for at least `room` problems, and a loop stops after those that are given. So the central fit,
    all samples and the few that are slow to converge need no compilation of their own.
    """

    def __init__(
        self,
        one: Callable[[Shared, Problem], Answer],
        what: str,
        size: Size,
        room: int,
        devices: tuple[jax.Device, ...] | None,
        *,
        is_hot: bool = True,
    ) -> None:
        self._one, self._devices, count = one, devices, len(devices or [None])
        self.chunk = size.problems(bucket(max(room, 512) / count)) * count
        self._room = bucket(max(room, 512) / self.chunk) * self.chunk
        self._compiled = Program(self._loop, what, is_hot=is_hot)
        self._compiling: Future[None] | None = None

    def _loop(self, shared: Shared, problems: Problem, count: Array) -> Answer:
        return looped(spread(jax.vmap(partial(self._one, shared)), self._devices), problems, count, self.chunk)

    def _round(self, problems: Problem, first: int) -> tuple[Problem, np.ndarray]:
        count = min(len(jax.tree.leaves(problems)[0]) - first, self._room)
        return jax.tree.map(lambda x: filled(np.asarray(x)[first : first + count], self._room), problems), np.array(
            count
        )

    def lower(self, shared: Shared, problems: Problem) -> jax.stages.Lowered:
        return self._compiled.lower(shared, *self._round(problems, 0))

    def prepare(self, shared: Shared, problems: Problem) -> None:
        """Start compiling for arguments of these shapes, and return at once."""
        self._compiling = self._compiling or compile_ahead(self.lower(shared, problems))

    def __call__(self, shared: Shared, problems: Problem) -> Answer:
        if self._compiling:
            self._compiling.result()
        count = len(jax.tree.leaves(problems)[0])
        rounds = [self._compiled(shared, *self._round(problems, first)) for first in range(0, count, self._room)]
        return jax.tree.map(lambda *x: np.concatenate([np.asarray(part)[:count] for part in x])[:count], *rounds)


def row_of(arrays: Made, row: Array | int) -> Made:
    """One sample of each array; what does not vary has a single row."""
    return jax.tree.map(lambda x: x[row if len(x) > 1 else 0], arrays)


def with_jacobian(
    function: Callable[[jax.Array], tuple[jax.Array, Made]], x: Array
) -> tuple[jax.Array, jax.Array, Made]:
    """The values of function(x) = (values, more), their Jacobian, and the rest."""

    def along(direction: Array) -> tuple[jax.Array, jax.Array, Made]:
        return jax.jvp(function, (x,), (direction,), has_aux=True)

    return jax.vmap(along, out_axes=(None, 1, None))(np.eye(len(x)))


Ansatz = Smooth | Moments | WDf


class Functions(NamedTuple):
    """What `Analysis` was given, each as a function of the parameters."""

    amplitude: Amplitude | Callable[[Parameters], Amplitude]
    smooth: Callable[[Parameters], Ansatz | Mapping[str, Ansatz]] | None
    w_df: Callable[[Parameters, jax.Array, jax.Array], Array] | None
    sources: Callable[[Parameters], Source | Sequence[Source]] | None


class Model:
    def __init__(
        self,
        names: tuple[str, ...],
        unravel: Unravel,
        given: Functions,
        devices: tuple[jax.Device, ...] | None,
        room: int,
    ) -> None:
        if given.smooth is not None and given.w_df is not None:
            raise ValueError("give either smooth (A of the on-shell form) or w_df, not both")
        if given.sources is not None and not callable(given.sources):
            raise TypeError(f"sources = {given.sources!r}: give a function from the parameters to a list of sources")
        self.names, self._unravel, self._given = names, unravel, given
        self.fits_energies, self.on_shell = callable(given.amplitude), given.w_df is None
        self.fits_elements, self.fits_sources = bool(given.smooth or given.w_df), given.sources is not None
        self.devices, self.room = devices, room  # `room` is about the number of refits
        self._kept: dict[Hashable, object] = {}

    def amplitude(self, x: Array) -> Amplitude:
        given = self._given.amplitude
        made = given(self._unravel(x)) if callable(given) else given
        if not isinstance(made, Amplitude):
            raise TypeError(f"amplitude gives {made!r}: pass an Amplitude, or a function from the parameters to one")
        return made

    def ansatz(self, x: Array, current: str) -> Ansatz:
        """A if `on_shell`, else W_df."""
        if self._given.w_df is not None:
            return by_letter("w_df", partial(self._given.w_df, self._unravel(x)), current)
        assert self._given.smooth is not None
        return cast(Ansatz, by_letter("smooth", self._given.smooth(self._unravel(x)), current))

    def source(self, x: Array, current: str, particle: str | None) -> Source:
        assert self._given.sources is not None
        return source_for(self._given.sources(self._unravel(x)), current, particle)

    def kept(self, key: Hashable, make: Callable[[], Made]) -> Made:
        """make(), once for each key, so that ensembles and new samples share their programs."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]  # type: ignore[return-value]
