"""Evaluation in chunks of bounded memory, and arrays that are shared between compiled calls."""

import math
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._spread import spread, without_mesh

Tree = TypeVar("Tree")
WORKSPACE = 2**20  # array entries that one chunk may hold: a few MB, which stays in cache
KEPT = "kept"


def chunked(function: Callable[..., Any], *arrays: Any, cost: int, devices: Any = None) -> Any:
    """Apply a row-wise `function` along the first axis; one row holds about `cost` entries while it is worked on."""
    if devices:
        return spread(partial(chunked, function, cost=cost), devices)(*arrays)
    size = len(arrays[0])
    rows = max(1, WORKSPACE // cost)
    if size <= rows:
        return function(*arrays)
    # A divisor of the size, if one is near, saves a padded copy of the result.
    rows = next((n for n in range(rows, rows // 2, -1) if size % n == 0), math.ceil(size / math.ceil(size / rows)))
    count = math.ceil(size / rows)
    filler = count * rows - size
    blocks = [
        jnp.pad(a, [(0, filler)] + [(0, 0)] * (a.ndim - 1), "edge").reshape(count, rows, *a.shape[1:]) for a in arrays
    ]
    # Reverse mode works each chunk out again, which bounds its memory too, but for what is marked as worth keeping.
    evaluate = jax.checkpoint(function, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names(KEPT))
    parts = jax.lax.map(lambda block: evaluate(*block), blocks)
    return jax.tree.map(lambda part: part.reshape(count * rows, *part.shape[2:])[:size], parts)


def elementwise(function: Callable[..., Any], *arrays: Any, cost: int, devices: Any = None) -> Any:
    """`chunked` over the broadcast of `arrays`; `function` takes flat arrays and may append axes."""
    shape = np.broadcast_shapes(*(np.shape(array) for array in arrays))
    flat = chunked(function, *(jnp.broadcast_to(array, shape).ravel() for array in arrays), cost=cost, devices=devices)
    return jax.tree.map(lambda part: part.reshape(shape + part.shape[1:]), flat)


@jax.custom_batching.custom_vmap
def anywhere(flags: jax.Array) -> jax.Array:
    """`any` that also reduces over vmapped axes, so that a `cond` on it still runs one branch only."""
    return jnp.any(flags)


@anywhere.def_vmap
def _anywhere_batched(size: int, batched: Any, flags: jax.Array) -> tuple[jax.Array, bool]:
    return anywhere(flags), False


def on_device(tree: Tree) -> Tree:
    """Turn NumPy tables into JAX arrays that are safe to cache, also under a trace or a mesh."""
    with jax.ensure_compile_time_eval():
        return without_mesh(lambda: jax.device_put(tree))


def compile_ahead(lowered: jax.stages.Lowered) -> Future[jax.stages.Compiled]:
    """Compile on another core, while Python goes on to trace the next program. A later call finds the result."""
    worker = ThreadPoolExecutor(1)
    compiling = worker.submit(lowered.compile)
    worker.shutdown(wait=jax.process_count() > 1)  # several processes have to compile in one order
    return compiling


def bucket(size: float) -> int:
    """Round up to 4, 5, 6 or 7 times a power of two, so that similar boxes share compiled code."""
    size = max(1, math.ceil(size))
    step = 2 ** max(0, size.bit_length() - 3)
    return -(-size // step) * step


def capacity(size: int, least: int) -> int:
    """`least` times the first power of two that holds `size`: coarser than `bucket`, for room that costs little."""
    return least * 2 ** max(0, math.ceil(math.log2(max(size, 1) / least)))
