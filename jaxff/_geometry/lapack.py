"""The factorisations of matrices that JAX hands to LAPACK. No other file calls them.

On a CPU, jaxlib before 0.12.1 shares a large batch of matrices among its threads, and blocks one of those threads until
the others are done. If as many such calls run as there are cores, none is left to do the work, and the process hangs.
A small batch is not shared. So there, a large batch is cut into small ones that take their turns.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np

from jaxff._runtime.types import mixes_types

Result = TypeVar("Result")
_SHARED_FROM = 200_000  # jaxlib's estimate of the operations in a batch, from which on it shares the batch
_PER_CUBE = 12  # Its estimate for one matrix of size n stays below this times n³.


@cache
def _may_hang() -> bool:
    version = tuple(int(part) for part in jaxlib.__version__.split(".")[:3] if part.isdecimal())
    return version < (0, 12, 1) and jax.default_backend() == "cpu"


def _in_turns(factorise: Callable[..., Result], *matrices: jax.Array) -> Result:
    """factorise(*matrices), for matrices (..., rows, columns) with the same leading axes. It has no derivative."""
    matrices = jax.lax.stop_gradient(matrices)
    if not _may_hang():
        return factorise(*matrices)
    size = matrices[0].shape[-1]
    columns = max(size, matrices[-1].shape[-1])  # The right-hand side of `solve` may be wider than the matrix.
    most_per_turn = max(1, _SHARED_FROM // (_PER_CUBE * size**2 * columns))

    @jax.custom_batching.custom_vmap
    def of_batch(*matrices: jax.Array) -> Result:
        leading = matrices[0].shape[:-2]
        count = math.prod(leading)
        if count <= most_per_turn:
            return factorise(*matrices)
        turns = math.ceil(count / most_per_turn)
        per_turn = math.ceil(count / turns)

        def by_turn(array: jax.Array) -> jax.Array:
            """Split the leading axes into (turns, per_turn). Zero matrices fill up the last turn."""
            flat = array.reshape(count, *array.shape[-2:])
            padded = jnp.pad(flat, ((0, turns * per_turn - count), (0, 0), (0, 0)))
            return padded.reshape(turns, per_turn, *array.shape[-2:])

        def joined(array: jax.Array) -> jax.Array:
            """Drop the results of the filling, and restore the leading axes."""
            return array.reshape(turns * per_turn, -1)[:count].reshape(leading + array.shape[2:])

        results = jax.lax.map(lambda batch: factorise(*batch), [by_turn(array) for array in matrices])
        return jax.tree.map(joined, results)

    @of_batch.def_vmap
    def under_vmap(length: int, is_mapped: list[bool], *matrices: jax.Array) -> tuple[Result, object]:
        # An axis of vmap would multiply the size of each turn, so it is made one more of the leading axes.
        pairs = zip(matrices, is_mapped, strict=True)
        results = of_batch(*(array if mapped else jax.lax.broadcast(array, (length,)) for array, mapped in pairs))
        return results, jax.tree.map(lambda _: True, results)

    return of_batch(*matrices)


def eigensystem(matrices: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Ascending eigenvalues of Hermitian matrices, and eigenvectors as columns. They carry no derivatives."""
    return tuple(_in_turns(partial(jnp.linalg.eigh, symmetrize_input=False), matrices))  # type: ignore[return-value]


def singular_values(matrices: jax.Array) -> jax.Array:
    """The singular values of square matrices. They carry no derivatives."""
    return _in_turns(jnp.linalg.svdvals, matrices)


def solve(a: jax.Array, b: jax.Array) -> jax.Array:
    """The x with a x = b, for a (..., n, n) and b (..., n, m) with the same leading axes."""
    dtype = jnp.promote_types(a.dtype, b.dtype)
    return _solve(a.astype(dtype), b.astype(dtype))


@jax.custom_jvp
def _solve(a: jax.Array, b: jax.Array) -> jax.Array:
    return _in_turns(jnp.linalg.solve, a, b)


@_solve.defjvp
@mixes_types
def _solve_jvp(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    """dx = a⁻¹ (db − da x)."""
    a, b = primals
    da, db = tangents
    x = _solve(a, b)
    return x, inverse(a) @ (db - da @ x)


@jax.custom_jvp
def inverse(matrices: jax.Array) -> jax.Array:
    """The inverses of square matrices (..., n, n)."""
    return _in_turns(jnp.linalg.inv, matrices)


@inverse.defjvp
def _inverse_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    """d(a⁻¹) = −a⁻¹ da a⁻¹."""
    result = inverse(primals[0])
    return result, -result @ tangents[0] @ result


def determinant(matrices: jax.Array) -> jax.Array:
    """The determinants of square matrices, by Gauss's elimination down to the sizes for which JAX has closed forms.

    Unlike det(a) a⁻¹, the derivative of these steps stays finite on a singular matrix, which is where poles lie.
    """
    factor: jax.Array | float = 1.0
    while (size := matrices.shape[-1]) > 3:
        # The row with the largest first entry changes places with the first row, and then clears the first column.
        row = jnp.argmax(jnp.abs(matrices[..., 0]), axis=-1)
        is_chosen = (np.arange(size).reshape((1,) * row.ndim + (size,)) == row[..., None])[..., None]
        chosen = jnp.sum(jnp.where(is_chosen, matrices, 0), axis=-2, keepdims=True)  # (..., 1, size)
        others = jnp.where(is_chosen, matrices[..., :1, :], matrices)[..., 1:, :]  # (..., size − 1, size)
        pivot = chosen[..., :1]
        sign_of_exchange = jnp.where(row == 0, 1, -1)
        factor = factor * sign_of_exchange * pivot[..., 0, 0]
        matrices = others[..., 1:] - others[..., :1] / jnp.where(pivot == 0, 1, pivot) * chosen[..., 1:]
    return factor * (matrices[..., 0, 0] if size == 1 else jnp.linalg.det(matrices))
