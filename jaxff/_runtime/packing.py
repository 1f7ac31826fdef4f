"""Many small arrays as one. Each array that goes into a program, or comes out, is a transfer to wait for."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array

Tree = TypeVar("Tree")
_SMALL = 512  # entries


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
        """On the host if the numbers are."""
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
    """real + 1j * imaginary would spread a NaN or an infinity to the other part."""
    if isinstance(real, jax.Array):
        return jax.lax.complex(real, imaginary)
    return np.stack([real, imaginary], axis=-1).view(complex)[..., 0]


def packed(tree: Tree, axes: int = 0) -> Packed[Tree]:
    """The leaves share their first `axes` axes. The result is on the host if they all are."""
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
    """The tree has to hold at least one such array."""
    leaves, structure = jax.tree.flatten(tree)
    is_small = [isinstance(leaf, np.ndarray | np.generic | float) and np.size(leaf) <= _SMALL for leaf in leaves]
    small = [leaf for leaf, own in zip(leaves, is_small, strict=True) if own]
    others = [None if own else leaf for leaf, own in zip(leaves, is_small, strict=True)]
    return Bundle(packed(small), others, structure)
