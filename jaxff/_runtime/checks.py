"""Validation of arguments: errors for concrete values, NaN for traced ones."""

import importlib
import math
import operator
from numbers import Real
from types import ModuleType
from typing import SupportsIndex, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._runtime.arrays import xp
from jaxff._runtime.types import Array, Number, Numbers

Tree = TypeVar("Tree")


def require_x64() -> None:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise RuntimeError("jaxff needs JAX's 64-bit mode, which is off: jax.config.update('jax_enable_x64', True)")


def traced(*trees: object) -> bool:
    """Whether any value is known only symbolically, as under jit, vmap or grad."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def pinned(value: object) -> bool:
    """Whether this is an array that the user has put on one device, where results must then follow."""
    return isinstance(value, jax.Array) and not traced(value) and value.committed and len(value.devices()) == 1


def on_host(array: Array) -> Array:
    """The array as one of NumPy, unless it is traced or `pinned`."""
    return array if isinstance(array, jax.core.Tracer) or pinned(array) else np.asarray(array)


def as_number(value: Array) -> Number:
    """A plain float, unless it is an array, traced or `pinned`."""
    return value if traced(value) or pinned(value) or value.ndim else float(value)


def surely(flags: bool | np.bool_ | Array) -> bool:
    """Whether any flag is known to be set. A traced one is not, so its check has to `poison` the result as well."""
    return not traced(flags) and bool(np.any(flags))


def refuse_traced(values: object, message: str) -> None:
    """Refuse traced values where they would decide the size of an array."""
    if traced(values):
        raise ValueError(message)


def numbers(name: str, value: object, *, allow_complex: bool = False) -> Array:
    """Promote to 64 bits: a JAX array if traced or `pinned`, else a NumPy array. Concrete values must be finite."""
    require_x64()
    if isinstance(value, float) and math.isfinite(value):
        return np.array(value)
    is_traced = isinstance(value, jax.core.Tracer) or (isinstance(value, list | tuple) and traced(value))
    try:
        array: Array = jnp.asarray(value) if is_traced or pinned(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} = {value!r} is not an array of numbers") from error
    if array.dtype.kind not in ("iufc" if allow_complex else "iuf"):
        kind = "numbers" if allow_complex else "real numbers"
        raise ValueError(f"{name} = {value!r}: give {kind}")
    array = array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)
    if not is_traced:
        refuse(name, array, ~np.isfinite(np.asarray(array)), "is not finite: give finite numbers")
    return array


def refuse(name: str, value: Number, bad: bool | np.bool_ | Array, reason: str) -> None:
    """Raise for the first element of `value` that is `bad`, unless either is traced."""
    if not traced(value, bad) and np.asarray(bad).any():
        value, bad = np.broadcast_arrays(value, bad)
        raise ValueError(f"{name} = {value[bad].flat[0]:.12g} {reason}")


def positive(name: str, value: object) -> Array:
    array = numbers(name, value)
    refuse(name, array, array <= 0, "is not positive: give a positive, finite number")
    return array


def integer(name: str, value: object, low: int, high: int) -> int:
    try:
        number = operator.index(cast(SupportsIndex, value))
    except TypeError:
        number = low - 1
    if isinstance(value, bool) or not low <= number <= high:
        raise ValueError(f"{name} = {value!r}: give a plain integer from {low} to {high} (static under jit)")
    return number


def half_integer(name: str, value: float, high: float) -> float:
    """Check a spin, and return it as an int if it is whole."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and 0 <= value <= high and 2 * value % 1 == 0):
        raise ValueError(f"{name} = {value!r}: give one of 0, 0.5, 1, … up to {high:g}")
    return float(value) if value % 1 else int(value)


def sign(name: str, value: int) -> int:
    if not isinstance(value, Real) or isinstance(value, bool) or value not in (1, -1):
        raise ValueError(f"{name} = {value!r}: give 1 or -1")
    return int(value)


def four_vectors(p_f: Numbers, p_i: Numbers) -> tuple[Array, Array]:
    """Check one pair of total four-momenta."""
    p_f, p_i = numbers("p_f", p_f), numbers("p_i", p_i)
    if p_f.shape != (4,) or p_i.shape != (4,):
        raise ValueError(f"p_f and p_i have shapes {p_f.shape} and {p_i.shape}: give one four-vector each, and vmap")
    return p_f, p_i


def broadcast_shape(**arrays: Number) -> tuple[int, ...]:
    distinct = {np.shape(array) for array in arrays.values()}
    try:
        return distinct.pop() if len(distinct) == 1 else np.broadcast_shapes(*distinct)
    except ValueError:
        shapes = ", ".join(f"{name} has shape {np.shape(array)}" for name, array in arrays.items())
        raise ValueError(f"{shapes}: these do not broadcast against each other") from None


def known_version(path: object, version: int, newest: int) -> None:
    if version > newest:
        raise ValueError(f"{path} has format version {version}: upgrade jaxff to read it")


def extra(module: str, name: str) -> ModuleType:
    """Import an optional dependency."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module}: run pip install {module}, or install jaxff with its [{name}] extra"
        ) from error


def poison(ok: bool | np.bool_ | Array) -> Array:
    """1 where `ok`, else NaN. As a factor it spoils a result and its gradient; `where` would leave a gradient of 0."""
    return xp.where(ok, 1.0, jnp.nan)


def as_floats(tree: Tree) -> Tree:
    """A tree with 64-bit floats for numbers. To jit, 3, 3.0 and numpy.float64(3) would be three programs."""

    def promoted(leaf: Array) -> Array:
        leaf = on_host(leaf)
        return leaf * np.float64(1) if isinstance(leaf, np.ndarray) else leaf

    return jax.tree.map(promoted, tree)
