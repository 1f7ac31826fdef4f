"""Users' functions as arguments of compiled code."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plain:
    """A function with no parameters of its own, as a pytree without leaves."""

    function: Callable[..., Any] = field(metadata={"static": True})

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


@dataclass(frozen=True)
class _Program:
    function: int  # its id; `jaxpr` holds on to the function itself, so that the id is not used again
    text: str
    jaxpr: Any = field(compare=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Snapshot:
    """What a function of real scalars computes now, with the arrays that it closes over as leaves."""

    constants: list[Any]
    program: _Program = field(metadata={"static": True})

    def __call__(self, *arguments: Any) -> jax.Array:
        return jnp.vectorize(lambda *x: jax.core.eval_jaxpr(self.program.jaxpr[0], self.constants, *x)[0])(
            *jnp.broadcast_arrays(*arguments)
        )


def as_pytree(name: str, function: Any) -> Any:
    """A callable pytree as it is; any other callable wrapped so that it can sit inside one."""
    if not callable(function):
        raise ValueError(f"{name} = {function!r} is not a function")
    return (
        Plain(function)
        if jax.tree_util.treedef_is_leaf(jax.tree.structure(function)) and jax.tree.leaves(function)
        else function
    )


def snapshot(name: str, function: Any, arguments: int) -> Any:
    """Trace a plain function afresh. Keyed on the function alone, compiled code would miss a changed global."""
    if not isinstance(function, Plain):
        return function
    try:
        closed = jax.make_jaxpr(lambda *x: jnp.asarray(function(*x)) * jnp.float64(1))(*[jnp.float64(1)] * arguments)
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            f"{name} is not a JAX function: use jax.numpy for numpy and math, and jnp.where for if"
        ) from error
    if closed.out_avals[0].shape:
        raise ValueError(f"{name} returns shape {closed.out_avals[0].shape} for scalars: return one number for each")
    return Snapshot(list(closed.consts), _Program(id(function.function), str(closed.jaxpr), (closed.jaxpr, function)))
