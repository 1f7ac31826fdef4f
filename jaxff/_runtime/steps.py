"""When two traced programs compute the same, so that one may run the other's compiled code.

A program's text does not settle that. It leaves out the arrays in it, the functions that it calls back, and the rules
that it was given for its derivatives.
"""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxff._runtime.checks import traced
from jaxff._runtime.types import Array

_WITH_RULE = "custom_jvp_call"


@dataclass(frozen=True)
class Steps:
    """A program as a key."""

    fingerprint: str  # of its text and its arrays
    settings: tuple[object, ...] = field(hash=False)  # of each step: axes, types, callbacks and so on
    jaxpr: Jaxpr = field(compare=False)

    @property
    def is_reverse_only(self) -> bool:
        return any(equation.primitive.name.startswith("custom_vjp") for equation in _equations(self.jaxpr))


def _parameters(equation: JaxprEqn) -> Iterator[object]:
    for parameter in equation.params.values():
        yield from parameter if isinstance(parameter, tuple) else (parameter,)


def _inner_programs(jaxpr: Jaxpr) -> Iterator[ClosedJaxpr | Jaxpr]:
    for equation in jaxpr.eqns:
        yield from (inner for inner in _parameters(equation) if isinstance(inner, ClosedJaxpr | Jaxpr))


def _opened(program: ClosedJaxpr | Jaxpr) -> Jaxpr:
    return program.jaxpr if isinstance(program, ClosedJaxpr) else program


def _equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """At every depth."""
    yield from jaxpr.eqns
    for inner in _inner_programs(jaxpr):
        yield from _equations(_opened(inner))


def _arrays(program: ClosedJaxpr | Jaxpr) -> Iterator[Array]:
    jaxpr = _opened(program)
    yield from getattr(program, "consts", ())
    operands = [*jaxpr.outvars, *(operand for equation in jaxpr.eqns for operand in equation.invars)]
    yield from (operand.val for operand in operands if isinstance(operand, Literal) and np.ndim(operand.val))
    for inner in _inner_programs(jaxpr):
        yield from _arrays(inner)


def has_arrays(jaxpr: Jaxpr) -> bool:
    return any(True for _ in _arrays(jaxpr))


def _derivative(jaxpr: Jaxpr) -> ClosedJaxpr | None:
    """The program of the derivative in all inputs, where the rules show as steps. None if there is none."""

    def with_slope(*inputs: jax.Array) -> object:
        directions = [x if x.dtype.kind in "fc" else np.zeros(x.shape, jax.dtypes.float0) for x in inputs]
        return jax.jvp(partial(jax.core.eval_jaxpr, jaxpr, []), inputs, tuple(directions))

    try:
        return jax.make_jaxpr(with_slope)(*(variable.aval for variable in jaxpr.invars))
    except Exception:  # if the derivative is needed, taking it there will say why
        return None


def steps_of(jaxpr: Jaxpr) -> Steps:
    """The key of a program that has no constants of its own at the top."""
    has_rules = any(equation.primitive.name == _WITH_RULE for equation in _equations(jaxpr))
    derivative = _derivative(jaxpr) if has_rules else None
    digest = hashlib.sha256()
    settings: list[object] = []
    programs: list[ClosedJaxpr | Jaxpr] = [jaxpr] if derivative is None else [jaxpr, derivative]
    for program in programs:
        digest.update(str(program).encode())
        for array in _arrays(program):
            if traced(array):
                settings.append(object())  # its value is unknown, so this program equals no other
            else:
                digest.update(np.asarray(array).tobytes())
        for equation in _equations(_opened(program)):
            if equation.primitive.name == _WITH_RULE and derivative is not None:
                continue  # a rule is a new object at every trace, and the derivative stands for it
            settings += [x for x in _parameters(equation) if not isinstance(x, ClosedJaxpr | Jaxpr)]
    return Steps(digest.hexdigest(), tuple(settings), jaxpr)
