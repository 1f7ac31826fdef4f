"""How a user's function enters compiled code.

Keyed on the function alone, compiled code would miss a changed global, and a new lambda would be compiled anew. So the
function is traced at every call, and the steps that it takes are the key.

- A `Snapshot` is an argument of a program, and the numbers in the function are its leaves. A function that has none,
  because it needs concrete values, is run step by step.
- A fit's model returns objects that hold further functions, so it cannot be an argument. It is `Watched`: it goes into
  the key with its numbers, by what it computes now.
"""

import hashlib
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._runtime.jaxprs import Split, Steps, split
from jaxff._runtime.pytrees import Function, Plain, pytree, structure_key
from jaxff._runtime.types import Array, Number

Made = TypeVar("Made")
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
    """The snapshot of a function, and of its `method` if it has that, which takes the same arguments."""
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


def _signature(arguments: Iterable[Number]) -> Signature:
    return tuple((jnp.shape(x), jnp.result_type(x).name) for x in arguments)


def noting(function: Function, signatures: set[Signature]) -> Function:
    """The same function, which also adds to `signatures` how it is called."""

    def noted(*arguments: Number) -> Number:
        signatures.add(_signature(arguments))
        return function(*arguments)

    return Plain(noted)


@pytree()
@dataclass(frozen=True)
class Snapshots:
    """One `Snapshot` for each way in which a kernel calls a function, as with a real and with a complex Q²."""

    by_signature: dict[Signature, Snapshot]

    def __call__(self, *arguments: Number) -> jax.Array:
        if (signature := _signature(arguments)) not in self.by_signature:
            raise NotImplementedError(f"there is no snapshot for the arguments {signature}")
        return self.by_signature[signature](*arguments)


def snapshots_of(function: Function, signatures: Iterable[Signature]) -> Snapshots | None:
    """The snapshots of a function for these ways to call it.

    There are none for a function that needs concrete values, holds programs with tables of their own, or has no key.
    """
    by_signature = {}
    for signature in signatures:
        try:
            steps, numbers, _ = _traced(function, [np.ones(*argument) for argument in signature])
        except Exception:  # If the function is at fault, running it step by step will say so.
            return None
        if steps.has_arrays or not steps.fingerprint:
            return None
        by_signature[signature] = Snapshot(numbers, steps)
    return Snapshots(by_signature)


def is_foreign(node: object) -> bool:
    """Whether a node of a pytree runs a user's code."""
    is_ours = type(node).__module__.startswith("jaxff.") and not isinstance(node, Plain)
    return callable(node) and not (is_ours and getattr(node, "is_ready", True))


@pytree(has_leaves=False)
@dataclass(frozen=True)
class Facts:
    """What a probe has to tell besides arrays: kinds, names and flags."""

    values: tuple[object, ...]


@pytree(has_leaves=False)
@dataclass(frozen=True)
class Watched(Generic[Made]):
    """A function of one array. Two are equal if their probes took the same steps with the same numbers."""

    function: Callable[[Array], Made] = field(compare=False)
    fingerprint: Hashable
    reads_argument: bool = field(compare=False)  # whether what the probe saw depends on the array at all
    again: Callable[[], Hashable] = field(compare=False)  # takes the fingerprint once more

    def __call__(self, x: Array) -> Made:
        return self.function(x)

    def has_changed(self) -> bool:
        """Whether the function has come to compute something else since it was probed, as through a global."""
        now = self.again()
        # A function that gets a new key at every trace, as one with an unreadable program does, cannot be followed.
        return now != self.fingerprint and now == self.again()


def watched(
    function: Callable[[Array], Made], x: Array, probe: Callable[..., object], *examples: object
) -> Watched[Made]:
    """A function with the fingerprint of what it computes now.

    probe(function(x), *examples) has to call all that a program may call of the result. Only the shapes of x and of the
    examples matter.
    """

    def probed() -> tuple[Steps, str, Hashable]:
        steps, numbers, structure = split(lambda x, *more: probe(function(x), *more), x, *examples)
        digest = hashlib.sha256(b"".join(np.asarray(number).tobytes() for number in numbers))
        return steps, digest.hexdigest(), structure_key(structure)

    fingerprint = probed()
    return Watched(function, fingerprint, fingerprint[0].reads_first, probed)
