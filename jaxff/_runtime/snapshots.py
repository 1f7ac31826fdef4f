"""Users' functions as arguments of compiled code.

Keyed on a function alone, compiled code would miss a changed global, and a new lambda would be compiled anew. So the
function is traced at every call. The steps that it takes are the key, and the numbers in it are arguments.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._runtime.functions import Function
from jaxff._runtime.jaxprs import Split, Steps, split
from jaxff._runtime.pytrees import Plain, pytree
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
        return self.steps.run(*self.numbers, *arguments)[0]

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


def _traced(function: Function, examples: Iterable[np.ndarray]) -> Split:
    return split(lambda *x: jnp.asarray(function(*x)) * np.float64(1), *examples)


def snapshot(name: str, function: Function, *examples: np.ndarray, method: str | None = None) -> Snapshot:
    """Of a function, and of its `method` if it has that, which takes the same arguments."""
    try:
        steps, numbers, _ = _traced(function, examples)
        if steps.has_arrays:
            with jax.disable_jit():  # an inner jit would hand back its own, older trace
                steps, numbers, _ = _traced(function, examples)
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            f"{name} is not a JAX function: use jax.numpy for numpy and math, and jnp.where for if"
        ) from error
    methods = {}
    if method and (bound := method_of(function, method)):
        methods[method] = snapshot(f"{method} of {name}", bound, *examples)
    return Snapshot(numbers, steps, methods)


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
    """None for a function that needs concrete values, holds programs with tables of their own, or has no key."""
    snapshots = {}
    for signature in signatures:
        try:
            steps, numbers, _ = _traced(function, [np.ones(*argument) for argument in signature])
        except Exception:  # if the function is at fault, running it step by step will say so
            return None
        if steps.has_arrays or not steps.fingerprint:
            return None
        snapshots[signature] = Snapshot(numbers, steps)
    return StandIn(snapshots, place)
