"""Users' functions and numbers as parts of pytrees."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, TypeVar

import jax
import numpy as np
from jax.tree_util import GetAttrKey

from jaxff._runtime.checks import on_host
from jaxff._runtime.types import Array, Number

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Function = Callable[..., Number]
Tree = TypeVar("Tree")
Record = TypeVar("Record", bound="DataclassInstance")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plain:
    """A function with no parameters of its own, as a pytree without leaves."""

    function: Function = field(metadata={"static": True})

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


def _hashable(value: object) -> object:
    return tuple(np.ravel(value).tolist()) if isinstance(value, list | np.ndarray) else value


def pytree(*static: str) -> Callable[[type[Record]], type[Record]]:
    """Make a dataclass a pytree, with these fields static. Any other field may hold a plain function.

    JAX's own `register_dataclass` would run the class's checks on whatever a transformation puts in for the leaves.
    """

    def register(cls: type[Record]) -> type[Record]:
        dynamic = [own.name for own in fields(cls) if own.name not in static]

        def flatten(record: Record) -> tuple[list[tuple[GetAttrKey, object]], tuple[object, ...]]:
            values = vars(record)
            children = [(GetAttrKey(x), as_pytree(x, values[x]) if callable(values[x]) else values[x]) for x in dynamic]
            return children, tuple(_hashable(values[name]) for name in static)

        def unflatten(fixed: tuple[object, ...], children: Iterable[object]) -> Record:
            record = object.__new__(cls)
            own = (child.function if isinstance(child, Plain) else child for child in children)
            vars(record).update(zip((*dynamic, *static), (*own, *fixed), strict=True))
            return record

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
        return cls

    return register


def is_foreign(node: object) -> bool:
    """Whether it runs a user's code."""
    is_ours = type(node).__module__.startswith("jaxff.") and not isinstance(node, Plain)
    return callable(node) and not (is_ours and getattr(node, "is_ready", True))


def as_floats(tree: Tree) -> Tree:
    """3, 3.0 and numpy.float64(3) are three types to jit, and would each be compiled for."""

    def promoted(leaf: Array) -> Array:
        leaf = on_host(leaf)
        return leaf * np.float64(1) if isinstance(leaf, np.ndarray) else leaf

    return jax.tree.map(promoted, tree)
