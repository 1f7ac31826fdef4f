"""Users' functions as arguments of compiled code.

Keyed on a function alone, compiled code would miss a changed global, and a new lambda would be compiled anew. So the
function is traced at every call. The steps that it takes are the key, and the numbers in it are arguments.
"""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from jaxff._checks import traced
from jaxff._functions import Function, Plain
from jaxff._types import Array, Number

Signature = tuple[tuple[tuple[int, ...], str], ...]  # the shape and the type of each argument


@dataclass(frozen=True)
class _Steps:
    fingerprint: str
    jaxpr: Jaxpr = field(compare=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Snapshot:
    """What a function computes now, for arguments of one shape and type."""

    numbers: list[Array]  # those written in it, and those that it closes over
    steps: _Steps = field(metadata={"static": True})
    function: Function | None = None  # itself, if its other methods are needed

    def __call__(self, *arguments: Number) -> jax.Array:
        return jax.core.eval_jaxpr(self.steps.jaxpr, [], *self.numbers, *arguments)[0]


def original(function: Function | None) -> Function | None:
    """The user's own object, with whatever methods it has."""
    while isinstance(function, Plain | Snapshot):
        function = function.function
    return function


def _inner_programs(jaxpr: Jaxpr) -> Iterator[ClosedJaxpr | Jaxpr]:
    for equation in jaxpr.eqns:
        for parameter in equation.params.values():
            for inner in parameter if isinstance(parameter, tuple) else (parameter,):
                if isinstance(inner, ClosedJaxpr | Jaxpr):
                    yield inner


def _embedded_arrays(jaxpr: Jaxpr) -> Iterator[Array]:
    """The arrays that are part of a program, and that its text does not show."""
    operands = [*jaxpr.outvars, *(operand for equation in jaxpr.eqns for operand in equation.invars)]
    yield from (operand.val for operand in operands if isinstance(operand, Literal) and np.ndim(operand.val))
    for inner in _inner_programs(jaxpr):
        yield from getattr(inner, "consts", ())
        yield from _embedded_arrays(inner.jaxpr if isinstance(inner, ClosedJaxpr) else inner)


def _traced(function: Function, examples: Iterable[np.ndarray]) -> tuple[Jaxpr, list[Array]]:
    """A program that takes the function's numbers and then its arguments; and those numbers."""
    closed = jax.make_jaxpr(lambda *x: jnp.asarray(function(*x)) * np.float64(1))(*examples)
    variables, numbers = list(closed.jaxpr.constvars), list(closed.consts)

    def lifted(operand: Var | Literal) -> Var | Literal:
        if not isinstance(operand, Literal):
            return operand
        value = np.asarray(operand.val, cast(jax.core.ShapedArray, operand.aval).dtype)
        if value.dtype.kind not in "fc":
            return operand
        variables.append(Var(operand.aval))
        numbers.append(value)
        return variables[-1]

    equations = []
    for equation in closed.jaxpr.eqns:
        count = 1 if equation.primitive.name == "pow" else len(equation.invars)  # a known exponent keeps 0 ** 2.0 exact
        equations.append(equation.replace(invars=[*map(lifted, equation.invars[:count]), *equation.invars[count:]]))
    outputs = list(map(lifted, closed.jaxpr.outvars))
    inputs = [*variables, *closed.jaxpr.invars]
    return closed.jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=equations), numbers


def _has_arrays(jaxpr: Jaxpr) -> bool:
    return any(True for _ in _embedded_arrays(jaxpr))


def _steps(jaxpr: Jaxpr) -> _Steps:
    digest = hashlib.sha256(str(jaxpr).encode())
    for array in _embedded_arrays(jaxpr):
        digest.update(repr(id(array)).encode() if traced(array) else np.asarray(array).tobytes())
    return _Steps(digest.hexdigest(), jaxpr)


def snapshot(name: str, function: Function, *examples: np.ndarray, has_methods: bool) -> Snapshot:
    try:
        jaxpr, numbers = _traced(function, examples)
        if _has_arrays(jaxpr):
            with jax.disable_jit():  # an inner jit would hand back its own, older trace
                jaxpr, numbers = _traced(function, examples)
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            f"{name} is not a JAX function: use jax.numpy for numpy and math, and jnp.where for if"
        ) from error
    return Snapshot(numbers, _steps(jaxpr), function if has_methods else None)


class Unforeseen(Exception):
    """A `StandIn` was called with arguments that it has no snapshot for."""

    def __init__(self, place: int, signature: Signature) -> None:
        self.place, self.signature = place, signature


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StandIn:
    """A function whose arguments are not known in advance. `place` tells it from the others of one call."""

    snapshots: dict[Signature, Snapshot]
    place: int = field(metadata={"static": True})

    def __call__(self, *arguments: Number) -> jax.Array:
        signature = tuple((jnp.shape(x), jnp.result_type(x).name) for x in arguments)
        if signature not in self.snapshots:
            raise Unforeseen(self.place, signature)
        return self.snapshots[signature](*arguments)


def stand_in(function: Function, place: int, signatures: Iterable[Signature]) -> StandIn | None:
    """None for a function that needs concrete values, or that holds compiled programs with tables of their own."""
    snapshots = {}
    for signature in signatures:
        try:
            jaxpr, numbers = _traced(function, [np.ones(*argument) for argument in signature])
        except Exception:  # if the function is at fault, running it step by step will say so
            return None
        if _has_arrays(jaxpr):
            return None
        snapshots[signature] = Snapshot(numbers, _steps(jaxpr))
    return StandIn(snapshots, place)
