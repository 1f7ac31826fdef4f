"""Kernels that work point by point, compiled once for any small number of points.

JAX compiles a function anew for each shape of its arguments, and that takes seconds. So outside jit, vmap and grad, the
points are filled up on the host to a fixed length, which is called a *room*. A loop in the program stops after the
points that were given, so the filler costs nothing. The results can stay on the host, where the little arithmetic
between two kernels needs no compiler.

Traced points, and more points than the larger room holds, are compiled for their own shape and taken in chunks.
"""

import math
import time
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache, partial, wraps
from typing import Generic, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._runtime.arrays import xp
from jaxff._runtime.batching import by_slopes, chunked, looped, outline_of
from jaxff._runtime.checks import as_floats, pinned
from jaxff._runtime.devices import CACHE_ENTRIES, filled, workspace_entries
from jaxff._runtime.programs import Program, Work, at_top_level
from jaxff._runtime.pytrees import Bundle, Function, Plain, bundled
from jaxff._runtime.types import Array, Number, mixes_types
from jaxff._runtime.user_code import Signature, is_foreign, noting, snapshots_of

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Tree = TypeVar("Tree")
Shape = tuple[int, ...]
FEW = 32  # points in the smaller room, which a CPU works through one at a time
SOME = 2048  # points in the larger room
_CHUNKS_IN_A_ROOM = 32  # on a CPU
_POLLING = 5e-4  # seconds for which a result is polled


def broadcast(*arrays: Number) -> list[Array]:
    """The arrays in their common shape. Those that are on the host stay there."""
    if len({np.shape(array) for array in arrays}) == 1:
        return [array if isinstance(array, jax.Array) else np.asarray(array) for array in arrays]
    return list(xp.broadcast_arrays(*arrays))


def returns_jax_arrays(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a public function whose last steps may run on the host. As in JAX, what is not finite brings no warning."""

    @wraps(function)
    def wrapped(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with np.errstate(all="ignore"):
            return _to_device(function(*arguments, **keywords))

    return mixes_types(wrapped)


def _to_device(tree: Tree) -> Tree:
    if isinstance(tree, dict):  # jax.tree.map would sort its keys
        return {name: _to_device(value) for name, value in tree.items()}  # type: ignore[return-value]
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf), tree)


def has_room(size: int, *given: object, room: int = SOME) -> bool:
    """Whether a call with these values can be filled up. It cannot if its result must follow them to a device."""
    is_plain = at_top_level() and jax.sharding.get_abstract_mesh().empty
    return 0 < size <= room and is_plain and (jax.device_count() == 1 or not any(map(pinned, jax.tree.leaves(given))))


class _Workflow(NamedTuple):
    """How the points of one call are worked through."""

    shape: Shape  # the leading axes, over the points
    cost: int  # array entries that one point holds while it is worked on
    entries: int  # of one point's result
    devices: tuple[jax.Device, ...] | None
    on_host: bool  # whether a result that was made in a room is left as NumPy arrays


_SINGLE = _Workflow((), 1, 1, None, False)
Static = tuple[tuple[str, Hashable], ...]


class Pointwise(Generic[Arguments, Result]):
    """kernel(points, *shared, **static), where the arrays of `points` and of the result have one row for each point.

    A call of at most `slopes_up_to` points is differentiated `by_slopes`.
    """

    def __init__(self, kernel: Callable[Arguments, Result], what: str, work: Work, slopes_up_to: float = 0) -> None:
        self._kernel: Callable[..., Result] = kernel

        def whole(points: object, shared: tuple, workflow: _Workflow, static: Static) -> Result:
            """The program for points of one shape, which serves every transformation of JAX."""
            size = math.prod(workflow.shape)
            axes = len(workflow.shape)
            leaves, structure = jax.tree.flatten(points)
            rows = [leaf.reshape(size, *leaf.shape[axes:]) for leaf in leaves]

            def evaluate(*rows: jax.Array) -> Result:
                of_rows = partial(self._rows, static=static)
                given = jax.tree.unflatten(structure, rows), shared
                return by_slopes(of_rows, *given) if 0 < size <= slopes_up_to else of_rows(*given)

            flat = chunked(evaluate, *rows, cost=workflow.cost, devices=workflow.devices)
            return jax.tree.map(lambda part: part.reshape(workflow.shape + part.shape[1:]), flat)

        def in_room(given: Bundle[tuple[object, Array, tuple]], chunk: int, static: Static) -> Result:
            """The program for the first `count` points of a room."""
            points, count, shared = given.opened()
            return looped(partial(self._rows, shared=shared, static=static), points, count, chunk)

        whole.__name__ = in_room.__name__ = kernel.__name__
        self._whole = Program(whole, what, static=("workflow", "static"), work=work)
        # A few points are done long before an optimised program would have been compiled.
        self._in_room = {
            FEW: Program(in_room, what, static=("chunk", "static"), work="little"),
            SOME: Program(in_room, what, static=("chunk", "static"), work=work),
        }

    def _rows(self, points: object, shared: tuple, static: Static) -> Result:
        return self._kernel(points, *shared, **dict(static))

    def over(
        self,
        shape: Shape,
        cost: int = 256,
        *,
        entries: int = 64,
        devices: tuple[jax.Device, ...] | None = None,
        on_host: bool = False,
    ) -> Callable[Arguments, Result]:
        """The kernel for points and results whose leading axes are `shape`.

        One point holds about `cost` entries while it is worked on, and its result has about `entries`. With `on_host`,
        a result that was made in a room is left as NumPy arrays.
        """
        return partial(self._call, _Workflow(shape, cost, entries, devices, on_host))

    def _call(self, workflow: _Workflow, points: object, *shared: object, **static: Hashable) -> Result:
        size = math.prod(workflow.shape)
        frozen = tuple(static.items())
        room = FEW if size <= FEW else SOME
        is_too_large = room * workflow.entries > CACHE_ENTRIES  # The results of a full room would be slow to copy.
        if workflow.devices or is_too_large or not has_room(size, points, shared):
            return self._whole(points, shared, workflow, frozen)

        axes = len(workflow.shape)
        rows = jax.tree.map(lambda leaf: filled(np.asarray(leaf).reshape(size, *np.shape(leaf)[axes:]), room), points)
        results = self._in_room[room](bundled((rows, np.array(size), shared)), chunk_in(room, workflow.cost), frozen)
        poll(jax.tree.leaves(results)[-1])
        on_host = jax.tree.map(lambda part: np.asarray(part)[:size].reshape(workflow.shape + part.shape[1:]), results)
        return on_host if workflow.on_host else jax.device_put(on_host)

    def single(self, point: object, *shared: object, **static: Hashable) -> jax.Array:
        """One point and its one array, by a program of its own: for what users call in their own loops."""
        result = self._whole(point, shared, _SINGLE, tuple(static.items()))
        assert isinstance(result, jax.Array)
        poll(result)
        return result


def poll(result: jax.Array) -> None:
    """Wait actively for a moment, because a small kernel is done sooner than a thread could sleep and be woken."""
    if isinstance(result, jax.core.Tracer):
        return
    end = time.perf_counter() + _POLLING
    while not result.is_ready() and time.perf_counter() < end:  # type: ignore[attr-defined]
        pass


def chunk_in(room: int, cost: int) -> int:
    """How many points of a room are worked on at a time, as a power of two.

    A CPU gains little from long rows, and an accelerator takes all that its workspace holds.
    """
    available = workspace_entries()
    longest = room if available > CACHE_ENTRIES else max(1, room // _CHUNKS_IN_A_ROOM)
    return min(longest, 2 ** (max(1, available // cost).bit_length() - 1))


def _not_yet_known(kind: Hashable) -> dict[int, set[Signature]]:
    return {}


class EachPoint(Pointwise[Arguments, Result]):
    """A `Pointwise` made from a function of one point, which may run a user's functions among its `shared` arguments.

    Each of those enters the program as a snapshot. If one has none, the kernel is run step by step.
    """

    def __init__(self, kernel: Callable[Arguments, Result], what: str, work: Work) -> None:
        super().__init__(kernel, what, work)
        # For each kind of call, and each function by its place among the leaves: how the kernel calls it.
        self._signatures: Callable[[Hashable], dict[int, set[Signature]]] = lru_cache(256)(_not_yet_known)

    def _rows(self, points: object, shared: tuple, static: Static) -> Result:
        return jax.vmap(lambda point: self._kernel(point, *shared, **dict(static)))(points)

    def _with_snapshots(self, point: object, shared: tuple, static: Static) -> tuple | None:
        """`shared` with a snapshot in the place of each function, or None. `point` gives the shapes of one point."""
        leaves, structure = jax.tree.flatten(shared, is_leaf=is_foreign)
        functions = {place: leaf for place, leaf in enumerate(leaves) if is_foreign(leaf)}
        others = {place: as_floats(leaf) for place, leaf in enumerate(leaves) if place not in functions}
        if any(hasattr(leaf, "is_ready") for leaf in functions.values()):
            return None  # A general `Current` is more than a function.

        def rebuilt(by_place: Mapping[int, object]) -> tuple:
            return jax.tree.unflatten(structure, [by_place[place] for place in range(len(leaves))])

        # The first call of each kind traces the kernel once, to see which arguments it hands to each function.
        signatures = self._signatures((structure, outline_of((point, others)), static))
        if not signatures:
            seen: dict[int, set[Signature]] = {place: set() for place in functions}
            noted = {place: noting(function, seen[place]) for place, function in functions.items()}
            try:
                jax.eval_shape(lambda x, rest: self._kernel(x, *rebuilt(rest | noted), **dict(static)), point, others)
            except Exception:  # If the function is at fault, running it step by step will say so.
                return None
            signatures.update(seen)

        snapshots = {place: snapshots_of(function, signatures[place]) for place, function in functions.items()}
        return None if None in snapshots.values() else rebuilt(others | snapshots)

    def _call(self, workflow: _Workflow, points: object, *shared: object, **static: Hashable) -> Result:
        if not any(map(is_foreign, jax.tree.leaves(shared, is_leaf=is_foreign))):
            return super()._call(workflow, points, *as_floats(shared), **static)

        axes = len(workflow.shape)
        point = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf)[axes:], jnp.result_type(leaf)), points)
        if at_top_level() and (compiled := self._with_snapshots(point, shared, tuple(static.items()))):
            with suppress(NotImplementedError):  # A callback to the host may have no rule for vmap.
                return super()._call(workflow, points, *compiled, **static)
        return each(lambda point: self._kernel(point, *shared, **static), points, axes)


def each(function: Callable[[Tree], Result], points: Tree, axes: int) -> Result:
    """Apply a function of one point over this many leading axes."""
    for _ in range(axes):
        function = jax.vmap(function)
    return function(_to_device(points))


def pointwise(
    what: str, *, work: Work = "sums", slopes_up_to: float = 0
) -> Callable[[Callable[Arguments, Result]], Pointwise[Arguments, Result]]:
    """Make a `Pointwise` of a kernel. `what` names it in the notice that a user sees while it compiles."""
    return lambda kernel: Pointwise(kernel, what, work, slopes_up_to)


def each_point(what: str) -> Callable[[Callable[Arguments, Result]], EachPoint[Arguments, Result]]:
    """Make an `EachPoint` of a function of one point."""
    return lambda function: EachPoint(function, what, work="little")


@each_point("a model")
def _applied(point: Sequence[Array], function: Function) -> jax.Array:
    return jnp.asarray(function(*point))


def mapped(function: Function, points: Sequence[Array], shape: Shape) -> Array:
    """`each` for a small function that closes over a user's code, as one program. The result may be on the host."""
    return _applied.over(shape, on_host=True)(points, Plain(function))
