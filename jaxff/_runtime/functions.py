"""Users' functions and numbers as parts of pytrees."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import jax
import numpy as np

from jaxff._runtime.checks import on_host
from jaxff._runtime.types import Array, Number

Function = Callable[..., Number]
Tree = TypeVar("Tree")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plain:
    """A function with no parameters of its own, as a pytree without leaves."""

    function: Function = field(metadata={"static": True})

    def __call__(self, *arguments: Number) -> Number:
        return self.function(*arguments)


def as_pytree(name: str, function: Function) -> Function:
    """A callable pytree as it is; any other callable wrapped so that it can sit inside one."""
    if not callable(function):
        raise ValueError(f"{name} = {function!r} is not a function")
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(function)) and jax.tree.leaves(function)
    return Plain(function) if is_leaf else function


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
