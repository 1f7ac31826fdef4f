"""Users' functions as arguments of compiled code."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxff._checks import on_host, traced
from jaxff._types import Array, Number

Function = Callable[..., Number]
Tree = TypeVar("Tree")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plain:
    """A function with no parameters of its own, as a pytree without leaves."""

    function: Function = field(metadata={"static": True})

    def __call__(self, *arguments: Number) -> Number:
        return self.function(*arguments)


@dataclass(frozen=True)
class _Program:
    fingerprint: str
    jaxpr: Jaxpr = field(compare=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Snapshot:
    """What a function computes now, for arguments of one shape and type. The arrays that it closes over are leaves."""

    function: Function
    constants: list[Array]
    program: _Program = field(metadata={"static": True})

    def __call__(self, *arguments: Number) -> jax.Array:
        return jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *jax.tree.leaves(self.function), *arguments)[0]


def as_pytree(name: str, function: Function) -> Function:
    """A callable pytree as it is; any other callable wrapped so that it can sit inside one."""
    if not callable(function):
        raise ValueError(f"{name} = {function!r} is not a function")
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(function)) and jax.tree.leaves(function)
    return Plain(function) if is_leaf else function


def original(function: Function) -> Function:
    """The user's own object, with whatever methods it has."""
    while isinstance(function, Plain | Snapshot):
        function = function.function
    return function


def _is_foreign(node: object) -> bool:
    """Whether it runs a user's code."""
    is_ours = type(node).__module__.startswith("jaxff.") and not isinstance(node, Plain)
    return callable(node) and not (is_ours and getattr(node, "is_ready", True))


def runs_foreign_code(tree: object) -> bool:
    return any(map(_is_foreign, jax.tree.leaves(tree, is_leaf=_is_foreign)))


def as_floats(tree: Tree) -> Tree:
    """3, 3.0 and numpy.float64(3) are three types to jit, and would each be compiled for."""

    def promoted(leaf: Array) -> Array:
        leaf = on_host(leaf)
        return leaf * np.float64(1) if isinstance(leaf, np.ndarray) else leaf

    return jax.tree.map(promoted, tree)


def _embedded_arrays(jaxpr: Jaxpr) -> Iterator[Array]:
    """The arrays that are part of a program, and that its text does not show."""
    operands = [*jaxpr.outvars, *(operand for equation in jaxpr.eqns for operand in equation.invars)]
    yield from (operand.val for operand in operands if isinstance(operand, Literal) and np.ndim(operand.val))
    for equation in jaxpr.eqns:
        for parameter in equation.params.values():
            for inner in parameter if isinstance(parameter, tuple) else (parameter,):
                if isinstance(inner, ClosedJaxpr | Jaxpr):
                    yield from getattr(inner, "consts", ())
                    yield from _embedded_arrays(inner.jaxpr if isinstance(inner, ClosedJaxpr) else inner)


def snapshot(name: str, function: Function, *examples: np.ndarray) -> Snapshot:
    """Trace a function afresh. Keyed on the function alone, compiled code would miss a changed global."""

    def trace() -> ClosedJaxpr:
        return jax.make_jaxpr(lambda f, *x: jnp.asarray(f(*x)) * np.float64(1))(function, *examples)

    try:
        closed = trace()
        if any(True for _ in _embedded_arrays(closed.jaxpr)):
            with jax.disable_jit():  # an inner jit would hand back its own, older trace
                closed = trace()
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            f"{name} is not a JAX function: use jax.numpy for numpy and math, and jnp.where for if"
        ) from error
    digest = hashlib.sha256(str(closed.jaxpr).encode())
    for array in _embedded_arrays(closed.jaxpr):
        digest.update(repr(id(array)).encode() if traced(array) else np.asarray(array).tobytes())
    return Snapshot(function, list(closed.consts), _Program(digest.hexdigest(), closed.jaxpr))
