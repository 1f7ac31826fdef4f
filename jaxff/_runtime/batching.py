"""Work on many points: in chunks of bounded memory, and with a rule for the derivative of a costly kernel."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxff._runtime.devices import spread, workspace_entries
from jaxff._runtime.pytrees import structure_key
from jaxff._runtime.types import KEPT, Array, Devices, Number, mixes_types

Tree = TypeVar("Tree")
Result = TypeVar("Result")
Points = TypeVar("Points")
Shared = TypeVar("Shared")
_MOST_INPUTS = 8  # of `by_slopes`. With more, one pass in reverse is cheaper than a slope for each.


def chunked(function: Callable[..., Result], *arrays: Array, cost: int, devices: Devices = None) -> Result:
    """Apply a row-wise `function` along the first axis; one row holds about `cost` entries while it is worked on."""
    if devices:
        return spread(partial(chunked, function, cost=cost), devices)(*arrays)
    size = len(arrays[0])
    rows = max(1, workspace_entries() // cost)
    if size <= rows:
        return function(*arrays)
    # A divisor of the size, if one is near, saves a padded copy of the result.
    divisors = (n for n in range(rows, rows // 2, -1) if size % n == 0)
    evenly = math.ceil(size / math.ceil(size / rows))
    rows = next(divisors, evenly)
    count = math.ceil(size / rows)
    filler = count * rows - size
    blocks = [
        jnp.pad(a, [(0, filler)] + [(0, 0)] * (a.ndim - 1), "edge").reshape(count, rows, *a.shape[1:]) for a in arrays
    ]
    # Reverse mode works each chunk out again, which bounds its memory too, but for what is marked as worth keeping.
    evaluate = jax.checkpoint(function, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names(KEPT))
    parts = jax.lax.map(lambda block: evaluate(*block), blocks)
    return jax.tree.map(lambda part: part.reshape(count * rows, *part.shape[2:])[:size], parts)


def elementwise(function: Callable[..., Result], *arrays: Number, cost: int, devices: Devices = None) -> Result:
    """`chunked` over the broadcast of `arrays`; `function` takes flat arrays and may append axes."""
    shape = np.broadcast_shapes(*(np.shape(array) for array in arrays))
    flat = chunked(function, *(jnp.broadcast_to(array, shape).ravel() for array in arrays), cost=cost, devices=devices)
    return jax.tree.map(lambda part: part.reshape(shape + part.shape[1:]), flat)


def take(arrays: Tree, rows: Array | np.intp | slice) -> Tree:
    """These rows of each array of a tree."""
    return jax.tree.map(lambda array: array[rows], arrays)


def overwrite(arrays: Tree, rows: np.ndarray, new: Tree) -> None:
    """Replace some rows of each NumPy array of a tree, in place."""
    for array, values in zip(jax.tree.leaves(arrays), jax.tree.leaves(new), strict=True):
        array[rows] = values


def put(arrays: Tree, rows: np.ndarray, new: Tree) -> Tree:
    """A copy of a tree of NumPy arrays, with some rows replaced."""
    copy = jax.tree.map(np.array, arrays)
    overwrite(copy, rows, new)
    return copy


def outline_of(tree: object) -> Hashable:
    """What a tree's compiled code depends on: its structure, and the shape and kind of each leaf."""
    leaves, structure = jax.tree.flatten(tree)
    return structure_key(structure), tuple((np.shape(leaf), np.iscomplexobj(leaf)) for leaf in leaves)


def are_alike(trees: Sequence[object]) -> bool:
    """Whether the trees have one outline, so that they can be stacked."""
    return len(set(map(outline_of, trees))) == 1


def for_each(function: Callable[[Tree], Result], trees: Sequence[Tree]) -> list[Result]:
    """function(tree) for each tree. If the trees `are_alike`, the function is traced and compiled only once."""
    if len(trees) < 2 or not are_alike(trees):
        return list(map(function, trees))
    results = jax.lax.map(function, jax.tree.map(lambda *parts: jnp.stack(parts), *trees))
    return [take(results, np.intp(n)) for n in range(len(trees))]


def looped(function: Callable[[Tree], Result], rows: Tree, count: Array, chunk: int) -> Result:
    """Apply a row-wise function to the first `count` rows, `chunk` at a time. One program serves every count."""
    room = len(jax.tree.leaves(rows)[0])
    if chunk == room:
        return function(rows)

    @jax.jit  # traced once, for the shapes and for the loop
    def from_row(start: Array) -> Result:
        cut = partial(jax.lax.dynamic_slice_in_dim, start_index=start, slice_size=chunk, allow_negative_indices=False)
        return function(jax.tree.map(cut, rows))

    def store(n: jax.Array, results: Result) -> Result:
        start = n * np.int64(chunk)
        put = partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0, allow_negative_indices=False)
        return jax.tree.map(put, results, from_row(start))

    shapes = from_row.eval_shape(np.int64(0))
    empty = jax.tree.map(lambda part: jnp.zeros((room, *part.shape[1:]), part.dtype), shapes)
    return jax.lax.fori_loop(0, jax.lax.div(count + chunk - 1, chunk), store, empty)


def by_slopes(kernel: Callable[[Points, Shared], Result], points: Points, shared: Shared) -> Result:
    """kernel(points, shared), where the arrays of `points` and of the result have one row for each point.

    Its change is Σ_n (∂kernel/∂x_n) dx_n, over the few inputs x_n that change at all, such as two energies. The slopes
    are found in forward mode, so reverse mode only has to undo this sum. It neither transposes the kernel nor stores
    its steps.
    """
    leaves, structure = jax.tree.flatten((points, shared))
    # The number of axes of an input that is one number for each point, or one for all.
    axes = [1] * len(jax.tree.leaves(points)) + [0] * len(jax.tree.leaves(shared))

    @jax.jit  # It is traced once, for the value and for the rule.
    def of_leaves(leaves: list[jax.Array]) -> Result:
        return kernel(*jax.tree.unflatten(structure, leaves))

    @mixes_types
    def rule(primals: tuple[list[jax.Array]], tangents: tuple[list[jax.Array]]) -> tuple[Result, Result]:
        (leaves,) = primals
        changes = {n: change for n, change in enumerate(tangents[0]) if not isinstance(change, SymbolicZero)}
        moving = {n: leaves[n] for n in changes}

        def of_moving(moved: dict[int, jax.Array]) -> Result:
            return of_leaves([moved.get(n, leaf) for n, leaf in enumerate(leaves)])

        # A whole table or a complex number may change too. JAX's own rule then serves.
        are_numbers = all(jnp.ndim(x) == axes[n] and not jnp.iscomplexobj(x) for n, x in moving.items())
        if not are_numbers or not 0 < len(moving) <= _MOST_INPUTS:
            return jax.jvp(of_moving, (moving,), (changes,))

        def along(chosen: Array) -> tuple[Result, Result]:
            direction = {n: jnp.full_like(x, chosen == n) for n, x in moving.items()}
            value, slope = jax.jvp(of_moving, (moving,), (direction,))
            return value, jax.tree.map(lambda part: None if part.dtype == jax.dtypes.float0 else part, slope)

        def change_of(value: jax.Array, slopes: jax.Array | None) -> jax.Array | np.ndarray:
            if slopes is None:  # a flag or an index
                return np.zeros(value.shape, jax.dtypes.float0)
            steps = jnp.stack([jnp.broadcast_to(change, value.shape[:1]) for change in changes.values()])
            return jnp.sum(slopes * steps.reshape(steps.shape + (1,) * (value.ndim - 1)), axis=0)

        value, slopes = jax.vmap(along, out_axes=(None, 0))(np.array(list(moving)))  # slopes: (inputs, points, ...)
        return value, jax.tree.map(change_of, value, slopes)

    with_rule = jax.custom_jvp(lambda leaves: of_leaves(leaves))
    with_rule.defjvp(rule, symbolic_zeros=True)
    return with_rule(leaves)
