"""The one way in which a class of this package becomes a pytree.

JAX finds compiled code by comparing the structures of the arguments. In JAX 0.10, two classes that are registered with
`register_dataclass` have equal structures if their fields are laid out alike, so that a `Dipole` could run the program
of a `Monopole`. A class that is registered with its own functions to flatten it equals no other class.
"""

import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, fields
from functools import lru_cache
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import GetAttrKey

from jaxff._runtime.types import Array, Number

Function = Callable[..., Number]
Class = TypeVar("Class", bound=type)


def pytree(*static: str, has_leaves: bool = True) -> Callable[[Class], Class]:
    """Register a class with JAX.

    The fields of a dataclass are its children, except those named in `static`, which are part of its structure. A child
    may be a plain function. Any other class says what its children are, by `tree_flatten` or `tree_flatten_with_keys`,
    and by `tree_unflatten`. With `has_leaves=False` the whole object is structure, and is compared by its own `==`.
    """

    def register(cls: Class) -> Class:
        if not has_leaves:
            jax.tree_util.register_pytree_node(cls, lambda whole: ((), whole), lambda whole, _: whole)
        elif hasattr(cls, "tree_flatten_with_keys") and not hasattr(cls, "tree_flatten"):
            jax.tree_util.register_pytree_with_keys_class(cls)
        elif hasattr(cls, "tree_flatten"):
            jax.tree_util.register_pytree_node_class(cls)
        else:
            _register_fields(cls, static)
        return cls

    return register


def _register_fields(cls: type, static: tuple[str, ...]) -> None:
    dynamic = tuple(field.name for field in fields(cls) if field.name not in static)
    keys = tuple(map(GetAttrKey, dynamic))

    def flatten(record: object) -> tuple[list[object], tuple[object, ...]]:
        values = vars(record)
        children = [as_pytree(name, values[name]) if callable(values[name]) else values[name] for name in dynamic]
        return children, tuple(_hashable(values[name]) for name in static)

    def flatten_with_keys(record: object) -> tuple[list[tuple[GetAttrKey, object]], tuple[object, ...]]:
        children, fixed = flatten(record)
        return list(zip(keys, children, strict=True)), fixed

    def unflatten(fixed: tuple[object, ...], children: Iterable[object]) -> object:
        # The constructor is passed over, since its checks would fail on what a transformation puts in for the leaves.
        record: object = object.__new__(cls)
        unwrapped = (child.function if isinstance(child, Plain) else child for child in children)
        vars(record).update(zip((*dynamic, *static), (*unwrapped, *fixed), strict=True))
        return record

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)


def _hashable(value: object) -> object:
    return tuple(np.ravel(value).tolist()) if isinstance(value, list | np.ndarray) else value


@pytree("function")
@dataclass(frozen=True)
class Plain:
    """A function with no parameters of its own, as a pytree without leaves."""

    function: Function

    def __call__(self, *arguments: Number) -> Number:
        return self.function(*arguments)

    def __repr__(self) -> str:
        return repr(self.function)


def as_pytree(name: str, function: Function) -> Function:
    """A callable pytree as it is; any other callable wrapped so that it can sit inside one."""
    if not callable(function):
        raise ValueError(f"{name} = {function!r} is not a function")
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(function)) and jax.tree.leaves(function)
    return Plain(function) if is_leaf else function


def structure_key(structure: jax.tree_util.PyTreeDef) -> Hashable:
    """A structure as a key that also tells apart a user's classes, which may come from `register_dataclass`."""
    return structure, hash(structure)  # the hash has the classes in it, which == leaves out


# Many small arrays as one. Each array that goes into a program, or comes out, is a transfer to wait for.

Tree = TypeVar("Tree")
_SMALL = 512  # entries, up to which copying an array into a bundle is quicker than sending it alone


class _Leaf(NamedTuple):
    shape: tuple[int, ...]  # of one row
    dtype: np.dtype


@pytree("structure", "leaves")
@dataclass(frozen=True)
class Packed(Generic[Tree]):
    """The leaves of a tree side by side, as 64-bit floats. A complex one gives its real parts, then its imaginary."""

    numbers: Array  # (..., width), with the axes that all leaves begin with
    structure: jax.tree_util.PyTreeDef
    leaves: tuple[_Leaf, ...]

    def unpacked(self) -> Tree:
        """The tree again. Its arrays are on the host if the numbers are."""
        leading = self.numbers.shape[:-1]
        arrays = []
        for leaf, (start, size) in zip(self.leaves, _places(self.leaves), strict=True):
            part = self.numbers[..., start : start + size]
            if leaf.dtype.kind == "c":
                part = _complex(part, self.numbers[..., start + size : start + 2 * size])
            arrays.append(part.reshape(leading + leaf.shape).astype(leaf.dtype))
        return jax.tree.unflatten(self.structure, arrays)


@lru_cache(maxsize=256)
def _places(leaves: tuple[_Leaf, ...]) -> list[tuple[int, int]]:
    """Where each leaf starts, and how many entries it has."""
    sizes = [math.prod(leaf.shape) for leaf in leaves]
    widths = [size * (2 if leaf.dtype.kind == "c" else 1) for size, leaf in zip(sizes, leaves, strict=True)]
    return list(zip(np.cumsum([0, *widths[:-1]]).tolist(), sizes, strict=True))


def _complex(real: Array, imaginary: Array) -> Array:
    """Complex numbers from their parts. `real + 1j * imaginary` would spread a NaN or an infinity to both."""
    if isinstance(real, jax.Array):
        return jax.lax.complex(real, imaginary)
    return np.stack([real, imaginary], axis=-1).view(complex)[..., 0]


def packed(tree: Tree, axes: int = 0) -> Packed[Tree]:
    """A tree as one array. Its leaves share their first `axes` axes. The result is on the host if they all are."""
    arrays, structure = jax.tree.flatten(tree)
    xp = jnp if any(isinstance(array, jax.Array) for array in arrays) else np
    leaves = []
    parts = []
    for array in map(xp.asarray, arrays):
        leaves.append(_Leaf(array.shape[axes:], array.dtype))
        flat = array.reshape(*array.shape[:axes], math.prod(array.shape[axes:]))
        parts += [flat.real, flat.imag] if array.dtype.kind == "c" else [flat]
    return Packed(xp.concatenate(parts, axis=-1, dtype=float), structure, tuple(leaves))


@pytree("structure")
@dataclass(frozen=True)
class Bundle(Generic[Tree]):
    """Any arguments of a program, with all their small arrays on the host as one."""

    small: Packed[list[Array]]
    others: list[Array | None]  # None for each small one
    structure: jax.tree_util.PyTreeDef

    def opened(self) -> Tree:
        small = iter(self.small.unpacked())
        return jax.tree.unflatten(self.structure, [next(small) if leaf is None else leaf for leaf in self.others])


def bundled(tree: Tree) -> Bundle[Tree]:
    """A tree as a `Bundle`. It has to hold at least one small array on the host."""
    leaves, structure = jax.tree.flatten(tree)
    is_small = [isinstance(leaf, np.ndarray | np.generic | float) and np.size(leaf) <= _SMALL for leaf in leaves]
    small = [leaf for leaf, goes_in in zip(leaves, is_small, strict=True) if goes_in]
    others = [None if goes_in else leaf for leaf, goes_in in zip(leaves, is_small, strict=True)]
    return Bundle(packed(small), others, structure)
