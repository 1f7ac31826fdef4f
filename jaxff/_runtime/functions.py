"""Users' functions and numbers as arguments of compiled code."""

from typing import TypeVar

import jax
import numpy as np

from jaxff._runtime.checks import on_host
from jaxff._runtime.pytrees import Function as Function
from jaxff._runtime.pytrees import Plain
from jaxff._runtime.types import Array

Tree = TypeVar("Tree")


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
