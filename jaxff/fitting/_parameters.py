"""A pytree of parameters as one named vector."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxff._checks import numbers, traced
from jaxff._types import Array

Parameters = Any  # whatever pytree the user chose: JAX has no narrower type for one
Unravel = Callable[[Array], Parameters]


def flatten(parameters: Parameters) -> tuple[tuple[str, ...], np.ndarray, Unravel]:
    """Names and values of a pytree's numbers, and the way back."""
    with_paths, structure = jax.tree.flatten_with_path(parameters)
    names, arrays = [], []
    for path, leaf in with_paths:
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        arrays.append(np.asarray(numbers(f"parameter {name}", leaf)))
        names += [name + (str(list(index)) if index else "") for index in np.ndindex(arrays[-1].shape)]
    ends = np.cumsum([array.size for array in arrays], dtype=int)

    def unravel(x: Array) -> Parameters:
        leaves = [x[end - array.size : end].reshape(array.shape) for end, array in zip(ends, arrays, strict=True)]
        return jax.tree.unflatten(structure, leaves if traced(x) else jax.device_put(leaves))

    return tuple(names), np.concatenate([np.zeros(0), *map(np.ravel, arrays)]), unravel
