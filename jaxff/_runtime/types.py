"""Names for what functions take, and the rule by which their types mix. Compiled kernels take `jax.Array`."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import ParamSpec, TypeVar

import jax
import numpy as np

Array = jax.Array | np.ndarray
AnyArray = TypeVar("AnyArray", bound=Array)  # of NumPy or of JAX, and a result of the same kind
Number = float | Array  # one number, which may be traced
Numbers = complex | Array | Sequence["Numbers"]  # whatever users write for an array
Integers = Sequence[int] | Array
Devices = str | int | Sequence[jax.Device] | None
KEPT = "kept"  # the name that marks an array which reverse mode is to store, and not to work out again


Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def mixes_types(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a public function, and for a rule for derivatives, which JAX runs long after that function has returned."""

    @wraps(function)
    def wrapped(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if jax.config.jax_numpy_dtype_promotion == "standard":  # type: ignore[attr-defined]
            return function(*arguments, **keywords)  # to set it would add a tenth to a call of one value
        with jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **keywords)

    return wrapped
