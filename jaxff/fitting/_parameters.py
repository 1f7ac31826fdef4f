"""A pytree of parameters as one named vector.

The name of a number joins its keys with dots, and ends with its index if it stands in an array: "net.weights[0, 2]".
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._runtime.checks import numbers, traced
from jaxff._runtime.types import Array
from jaxff.fitting._wording import some

Parameters = Any  # whatever pytree the user chose: JAX has no narrower type for one


@dataclass(frozen=True)
class Unravel:
    """The function from a vector back to the pytree. Unlike a closure, it can be pickled."""

    structure: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]

    def __call__(self, x: Array) -> Parameters:
        """The pytree of the first numbers of x. Any further ones are ignored."""
        leaves = []
        start = 0
        for shape in self.shapes:
            end = start + math.prod(shape)
            leaves.append(x[start:end].reshape(shape))
            start = end
        return jax.tree.unflatten(self.structure, leaves if traced(x) else jax.device_put(leaves))


def _names(path: jax.tree_util.KeyPath, shape: tuple[int, ...]) -> list[str]:
    """The names of the numbers in one leaf."""
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    return [name + (str(list(index)) if index else "") for index in np.ndindex(shape)]


def names_under(name: str, names: Sequence[str]) -> list[str]:
    """The parameter of this name, or all those of the array or the subtree of this name."""
    if name in names:
        return [name]
    below = [other for other in names if other.startswith((f"{name}.", f"{name}["))]
    if not below:
        raise ValueError(f"{name!r} is no parameter: choose from {some(names, 12)}")
    return below


def in_order(names: tuple[str, ...], parameters: Parameters) -> jax.Array:
    """The vector of the parameters of these `names`. A plain array or list of numbers has to be in their order."""
    with_paths = jax.tree.leaves_with_path(parameters)
    given_names = [name for path, leaf in with_paths for name in _names(path, np.shape(leaf))]
    is_plain = all(isinstance(key, jax.tree_util.SequenceKey) for path, _ in with_paths for key in path)
    if is_plain and len(given_names) != len(names):
        raise ValueError(f"the parameters are {some(names)}, but {len(given_names)} numbers were given")
    if not is_plain and sorted(given_names) != sorted(names):
        missing = some(name for name in names if name not in given_names)
        lack = f", without {missing}" if missing else ""
        raise ValueError(f"the parameters are {some(names)}, but {some(given_names)} were given{lack}")

    # The factor turns integers and 32-bit numbers into 64-bit floats.
    x = jnp.concatenate([jnp.ravel(leaf) * np.float64(1) for _, leaf in with_paths])
    return x if is_plain else x[np.array([given_names.index(name) for name in names])]


def flatten(parameters: Parameters) -> tuple[tuple[str, ...], np.ndarray, Unravel]:
    """The names and the values of a pytree's numbers, and the way back to the pytree."""
    with_paths, structure = jax.tree.flatten_with_path(parameters)
    names = []
    arrays = []
    for path, leaf in with_paths:
        (leaf_name,) = _names(path, ())
        array = np.asarray(numbers(f"parameter {leaf_name}", leaf))
        arrays.append(array)
        names += _names(path, array.shape)
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise ValueError(f"two parameters have the name {repeated[0]!r}, which joins their keys with dots: rename one")
    values = np.concatenate([np.zeros(0), *map(np.ravel, arrays)])
    return tuple(names), values, Unravel(structure, tuple(array.shape for array in arrays))


def flatten_candidates(candidates: Parameters, unravel: Unravel, start: np.ndarray) -> np.ndarray:
    """The vectors (candidates, parameters) of a pytree that is like that of the start, with one more leading axis."""
    # The start's structure tells where the leaves are, so that a list of numbers in a leaf's place becomes one array.
    arrays = jax.tree.map(lambda _, leaf: np.asarray(leaf), jax.eval_shape(unravel, start), candidates)
    columns = [np.reshape(array, (len(array), -1)) for array in jax.tree.leaves(arrays)]
    vectors = np.concatenate(columns, axis=1) * 1.0
    if vectors.shape[1] != len(start):
        raise ValueError("the candidates need the shapes of the parameters, with one more leading axis")
    return vectors
