"""A traced function, split into its steps and its numbers. This is the only file that reads JAX's traced programs.

Two functions with equal steps may run each other's compiled code, each with its own numbers. A program's text does not
settle that. It leaves out the arrays in it, the functions that it calls back, and the rules that it was given for its
derivatives. So those are compared too.

JAX does not promise to keep the form of its traced programs. If they cannot be read, each trace gets steps that equal
no others. Every call is then compiled anew, which is slow but right.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import NamedTuple, cast

import jax
import numpy as np
from jax.extend import core

from jaxff._runtime.checks import traced
from jaxff._runtime.types import Array, Number

_WITH_RULE = "custom_jvp_call"


@dataclass(frozen=True)
class Steps:
    """What a function does, as a key for compiled code. The last four fields take no part in a comparison."""

    fingerprint: str  # of the program's text and of the arrays in its inner programs
    settings: tuple[object, ...] = field(hash=False)  # of each step: axes, types, callbacks and so on
    run: Callable[..., Sequence[jax.Array]] = field(compare=False)  # from the numbers and the arguments' leaves
    has_arrays: bool = field(default=False, compare=False)  # whether an inner program holds a table of its own
    is_reverse_only: bool = field(default=False, compare=False)  # whether it has no derivative in forward mode
    reads_first: bool = field(default=True, compare=False)  # whether the result may depend on the first argument


class Split(NamedTuple):
    """`steps.run(*numbers, *leaves of the arguments)` gives the leaves of the function's result."""

    steps: Steps
    numbers: list[Array]  # those written in the function, and those that it closes over
    structure: jax.tree_util.PyTreeDef  # of the result


def split(function: Callable[..., object], *examples: object, keeps_literals: bool = False) -> Split:
    """Trace a function for arguments like the examples.

    With `keeps_literals`, only the arrays that it closes over become numbers. That is quicker for a long program.
    """
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    structure = jax.tree.structure(shapes)
    if _can_read_programs():
        try:
            return Split(*_read(program, keeps_literals), structure)
        except Exception:  # The function has been traced already, so the fault is not the user's.
            pass
    return Split(*_unread(function, examples), structure)


def _unread(function: Callable[..., object], examples: tuple[object, ...]) -> tuple[Steps, list[Array]]:
    """The function as it is, by JAX's public interface. Its numbers are the traced values that it closes over."""
    leaves, structure = jax.tree.flatten(examples)
    converted, numbers = jax.closure_convert(
        lambda *x: jax.tree.leaves(function(*jax.tree.unflatten(structure, x))), *leaves
    )

    def run(*given: Number) -> Sequence[jax.Array]:
        return converted(*given[len(numbers) :], *given[: len(numbers)])

    return Steps("", (object(),), run), list(numbers)


@cache
def _can_read_programs() -> bool:
    """Whether this JAX's programs are read rightly: a number must be found, and so must a table in an inner program."""

    def example(number: float, table: float) -> tuple[Steps, list[Array]]:
        inner = jax.jit(lambda x: jax.lax.mul(x, np.full(2, table)))
        return _read(jax.make_jaxpr(lambda x: jax.lax.add(inner(x), number))(np.ones(2)), False)

    try:
        steps, numbers = example(2.0, 3.0)
        other_steps, other_numbers = example(2.0, 5.0)
        jax.eval_shape(steps.run, *numbers, np.ones(2))
        sees_table = steps != other_steps or not all(map(np.array_equal, numbers, other_numbers))
        return sees_table and any(np.array_equal(number, 2.0) for number in numbers)
    except Exception:
        return False


def _read(program: core.Jaxpr | object, keeps_literals: bool) -> tuple[Steps, list[Array]]:
    jaxpr, numbers = _with_numbers_lifted(program, keeps_literals)
    run = partial(jax.core.eval_jaxpr, jaxpr, [])
    if keeps_literals:  # Such a program runs once, so it needs no key.
        return Steps("", (object(),), run), numbers
    primitives = {equation.primitive.name for equation in _equations(jaxpr)}
    steps = Steps(
        *_key(jaxpr, _derivative(jaxpr) if _WITH_RULE in primitives else None),
        run,
        has_arrays=any(True for _ in _arrays(jaxpr)),
        is_reverse_only=any(name.startswith("custom_vjp") for name in primitives),
        reads_first=_is_read(jaxpr, len(numbers)),
    )
    return steps, numbers


def _opened(program: object) -> core.Jaxpr:
    """JAX 0.10 wraps a program that has constants in a second class. From 0.12 on there is only one."""
    return program if isinstance(program, core.Jaxpr) else program.jaxpr  # type: ignore[attr-defined]


def _is_program(parameter: object) -> bool:
    return hasattr(parameter, "eqns")


def _constants(program: object) -> list[Array]:
    return list(getattr(program, "consts", ()))


def _with_numbers_lifted(program: object, keeps_literals: bool) -> tuple[core.Jaxpr, list[Array]]:
    """A program that takes the function's numbers and then its arguments; and those numbers."""
    jaxpr = _opened(program)
    variables = list(jaxpr.constvars)
    numbers = _constants(program)

    def lifted(operand: core.Var | core.Literal) -> core.Var | core.Literal:
        if not isinstance(operand, core.Literal):
            return operand
        value = np.asarray(operand.val, cast(jax.core.ShapedArray, operand.aval).dtype)
        if value.dtype.kind not in "fc":
            return operand
        variables.append(core.Var(operand.aval))
        numbers.append(value)
        return variables[-1]

    def with_lifted_operands(equation: core.JaxprEqn) -> core.JaxprEqn:
        count = 1 if equation.primitive.name == "pow" else len(equation.invars)  # a known exponent keeps 0 ** 2.0 exact
        return equation.replace(invars=[*map(lifted, equation.invars[:count]), *equation.invars[count:]])

    equations = jaxpr.eqns if keeps_literals else list(map(with_lifted_operands, jaxpr.eqns))
    outputs = list(map(lifted, jaxpr.outvars))
    return jaxpr.replace(constvars=[], invars=[*variables, *jaxpr.invars], outvars=outputs, eqns=equations), numbers


def _parameters(equation: core.JaxprEqn) -> Iterator[object]:
    for parameter in equation.params.values():
        yield from parameter if isinstance(parameter, tuple) else (parameter,)


def _inner_programs(program: object) -> Iterator[object]:
    for equation in _opened(program).eqns:
        yield from filter(_is_program, _parameters(equation))


def _equations(program: object) -> Iterator[core.JaxprEqn]:
    """The steps of a program, and those of the programs inside it."""
    yield from _opened(program).eqns
    for inner in _inner_programs(program):
        yield from _equations(inner)


def _arrays(program: object) -> Iterator[Array]:
    """The arrays that a program, or one inside it, holds and that its text does not show."""
    jaxpr = _opened(program)
    yield from _constants(program)
    operands = [*jaxpr.outvars, *(operand for equation in jaxpr.eqns for operand in equation.invars)]
    yield from (operand.val for operand in operands if isinstance(operand, core.Literal) and np.ndim(operand.val))
    for inner in _inner_programs(jaxpr):
        yield from _arrays(inner)


def _is_read(jaxpr: core.Jaxpr, place: int) -> bool:
    """Whether any step on the way to the result takes the input in this place."""
    needed = set(map(id, jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
    return place < len(jaxpr.invars) and id(jaxpr.invars[place]) in needed


def _derivative(jaxpr: core.Jaxpr) -> object | None:
    """The program of the derivative in all inputs, where the rules show as steps. None if there is none."""

    def with_slope(*inputs: jax.Array) -> object:
        directions = [x if x.dtype.kind in "fc" else np.zeros(x.shape, jax.dtypes.float0) for x in inputs]
        return jax.jvp(partial(jax.core.eval_jaxpr, jaxpr, []), inputs, tuple(directions))

    try:
        return jax.make_jaxpr(with_slope)(*(variable.aval for variable in jaxpr.invars))
    except Exception:  # If the derivative is needed, taking it there will say why.
        return None


def _key(jaxpr: core.Jaxpr, derivative: object | None) -> tuple[str, tuple[object, ...]]:
    """The fingerprint and the settings of `Steps`."""
    digest = hashlib.sha256()
    settings: list[object] = []
    for program in [jaxpr] if derivative is None else [jaxpr, derivative]:
        digest.update(str(program).encode())
        for array in _arrays(program):
            if traced(array):
                settings.append(object())  # Its value is unknown, so this program equals no other.
            else:
                digest.update(np.asarray(array).tobytes())
        for equation in _equations(program):
            if equation.primitive.name == _WITH_RULE and derivative is not None:
                continue  # A rule is a new object at every trace, and the derivative stands for it.
            settings += [parameter for parameter in _parameters(equation) if not _is_program(parameter)]
    return digest.hexdigest(), tuple(settings)
