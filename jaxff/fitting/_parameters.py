"""A pytree of parameters as one named vector."""

import itertools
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
    """From a vector back to the pytree. Unlike a closure, it can be pickled."""

    structure: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]

    def __call__(self, x: Array) -> Parameters:
        sizes = [math.prod(shape) for shape in self.shapes]
        pieces = zip(itertools.accumulate(sizes), sizes, self.shapes, strict=True)
        leaves = [x[end - size : end].reshape(shape) for end, size, shape in pieces]
        return jax.tree.unflatten(self.structure, leaves if traced(x) else jax.device_put(leaves))


def _names(path: jax.tree_util.KeyPath, shape: tuple[int, ...]) -> list[str]:
    """Of the numbers in one leaf."""
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    return [name + (str(list(index)) if index else "") for index in np.ndindex(shape)]


def names_under(name: str, names: Sequence[str]) -> list[str]:
    """That parameter, or all those of the array or the subtree of this name."""
    found = [name] if name in names else [own for own in names if own.startswith((f"{name}.", f"{name}["))]
    if not found:
        raise ValueError(f"{name!r} is no parameter: choose from {some(names, 12)}")
    return found


def in_order(names: tuple[str, ...], parameters: Parameters) -> jax.Array:
    """The vector of the parameters of these `names`. A plain array or list of numbers has to be in their order."""
    with_paths = jax.tree.leaves_with_path(parameters)
    given = [name for path, leaf in with_paths for name in _names(path, np.shape(leaf))]
    has_keys = not all(isinstance(key, jax.tree_util.SequenceKey) for path, _ in with_paths for key in path)
    if len(given) != len(names) or (has_keys and set(given) != set(names)):
        found = some(given) if has_keys else f"{len(given)} numbers"
        missing = some(name for name in names if has_keys and name not in given)
        lack = f", without {missing}" * bool(missing)
        raise ValueError(f"the parameters are {some(names)}, but {found} were given{lack}")
    x = jnp.concatenate([jnp.ravel(leaf) * np.float64(1) for _, leaf in with_paths])
    return x[np.array([given.index(name) for name in names])] if has_keys else x


def flatten(parameters: Parameters) -> tuple[tuple[str, ...], np.ndarray, Unravel]:
    """Names and values of a pytree's numbers, and the way back."""
    with_paths, structure = jax.tree.flatten_with_path(parameters)
    names = []
    arrays = []
    for path, leaf in with_paths:
        arrays.append(np.asarray(numbers(f"parameter {_names(path, ())[0]}", leaf)))
        names += _names(path, arrays[-1].shape)
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"two parameters have the name {twice[0]!r}, which joins their keys with dots: rename one")
    unravel = Unravel(structure, tuple(array.shape for array in arrays))
    return tuple(names), np.concatenate([np.zeros(0), *map(np.ravel, arrays)]), unravel
