"""A rule for the derivative of a costly kernel, each of whose points depends on a few numbers only."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxff._runtime.promotion import mixes_types
from jaxff._runtime.types import Array

Points = TypeVar("Points")
Shared = TypeVar("Shared")
Result = TypeVar("Result")
_MOST_INPUTS = 8  # With more, one pass in reverse is cheaper than a slope for each.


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
