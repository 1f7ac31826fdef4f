"""Real and complex numbers, and integers, mix freely in our formulas, whatever the user asks of their own code."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import jax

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
