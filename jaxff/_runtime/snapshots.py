"""Users' functions as arguments of compiled code.

Keyed on a function alone, compiled code would miss a changed global, and a new lambda would be compiled anew. So the
function is traced at every call. The steps that it takes are the key, and the numbers in it are arguments.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from jaxff._runtime.functions import Function
from jaxff._runtime.pytrees import Plain, pytree
from jaxff._runtime.steps import Steps, has_arrays, steps_of
from jaxff._runtime.types import Array, Number

Signature = tuple[tuple[tuple[int, ...], str], ...]  # the shape and the type of each argument


@pytree("steps")
@dataclass(frozen=True)
class Snapshot:
    """What a function computes now, for arguments of one shape and type."""

    numbers: list[Array]  # those written in it, and those that it closes over
    steps: Steps
    methods: dict[str, "Snapshot"] = field(default_factory=dict)  # those of its methods that are needed too

    def __call__(self, *arguments: Number) -> jax.Array:
        return jax.core.eval_jaxpr(self.steps.jaxpr, [], *self.numbers, *arguments)[0]

    def __repr__(self) -> str:
        return "<your function>"


def original(function: Function) -> Function:
    """The user's own object, with whatever methods it has."""
    return function.function if isinstance(function, Plain) else function


def method_of(function: Function, name: str) -> Function | None:
    """That method of a function or of its snapshot, if it has one."""
    return function.methods.get(name) if isinstance(function, Snapshot) else getattr(original(function), name, None)


def is_reverse_only(function: Function) -> bool:
    """Whether this is the snapshot of a function that has no derivative in forward mode."""
    return isinstance(function, Snapshot) and function.steps.is_reverse_only


def _traced(function: Function, examples: Iterable[np.ndarray]) -> tuple[Jaxpr, list[Array]]:
    """A program that takes the function's numbers and then its arguments; and those numbers."""
    return with_numbers_lifted(jax.make_jaxpr(lambda *x: jnp.asarray(function(*x)) * np.float64(1))(*examples))


def with_numbers_lifted(closed: ClosedJaxpr) -> tuple[Jaxpr, list[Array]]:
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


def snapshot(name: str, function: Function, *examples: np.ndarray, method: str | None = None) -> Snapshot:
    """Of a function, and of its `method` if it has that, which takes the same arguments."""
    try:
        jaxpr, numbers = _traced(function, examples)
        if has_arrays(jaxpr):
            with jax.disable_jit():  # an inner jit would hand back its own, older trace
                jaxpr, numbers = _traced(function, examples)
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            f"{name} is not a JAX function: use jax.numpy for numpy and math, and jnp.where for if"
        ) from error
    methods = {}
    if method and (bound := method_of(function, method)):
        methods[method] = snapshot(f"{method} of {name}", bound, *examples)
    return Snapshot(numbers, steps_of(jaxpr), methods)


class Unforeseen(Exception):
    """A `StandIn` was called with arguments that it has no snapshot for."""

    def __init__(self, place: int, signature: Signature) -> None:
        self.place = place
        self.signature = signature


@pytree("place")
@dataclass(frozen=True)
class StandIn:
    """A function whose arguments are not known in advance. `place` tells it from the others of one call."""

    snapshots: dict[Signature, Snapshot]
    place: int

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
        if has_arrays(jaxpr):
            return None
        snapshots[signature] = Snapshot(numbers, steps_of(jaxpr))
    return StandIn(snapshots, place)
