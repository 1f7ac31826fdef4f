"""Which G a W_df belongs to: the one with the seagull of conserved `Multipoles`, or the one without.

The *seagull* is the part of the loop's numerator in which the current couples to a vertex of the two particles, and not
to one of them. It moves a term of order 1/L³ between W_df and M G M, so the two must agree on whether they have it.

An `OnShell` and an `InScheme` know the answer. A plain function has the seagull if it calls one of those that has it.
To find that out, `calls_seagull` sets a flag and traces the function. Whatever knows its scheme evaluates itself within
`answering`, which sees the flag and raises `_HasSeagull` through the user's code.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import KW_ONLY, dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.transition import Pair, WDf
from jaxff._runtime.programs import at_top_level
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array

# This flag is part of the key of every jit. So a user's jit around an OnShell cannot answer from an older trace.
_is_asked = jax.make_user_context(False)


class _HasSeagull(BaseException):
    """The answer yes. It is raised, because a jit would keep a finished trace, and would not answer a second time.

    It is no `Exception`, so that a user's `except Exception` lets it pass.
    """


def is_asked() -> bool:
    """Whether this call comes from within `calls_seagull`."""
    return bool(_is_asked.value)


@contextmanager
def answering(has_seagull: bool) -> Iterator[None]:
    """The context in which a W_df that knows its scheme is evaluated. Whatever it calls in turn is not asked."""
    if is_asked() and has_seagull:
        raise _HasSeagull
    with _is_asked(False) if is_asked() else nullcontext():
        yield


def calls_seagull(w_df: WDf, pairs: Pair | None) -> bool:
    """Whether this function calls a W_df that has the seagull. `pairs` are those at which it is going to be used."""
    try:
        # A fault of the function itself is left to show where it is used, after the checks of the other arguments.
        with _is_asked(True), suppress(Exception):
            try:
                jax.eval_shape(lambda p_f, p_i: w_df(p_f, p_i), np.ones(4), np.ones(4))
            except Exception:
                # The function cannot be traced. It may need concrete momenta, and then serves one pair at a time.
                if pairs is not None and not np.ndim(pairs.Q2) and at_top_level():
                    w_df(jnp.asarray(pairs.p_f), jnp.asarray(pairs.p_i))
    except _HasSeagull:
        return True
    return False


@pytree("seagull")
@dataclass(frozen=True)
class InScheme:
    """A plain W_df, with the statement of which G it belongs to.

    An `OnShell` with conserved `Multipoles` belongs to the G with the seagull, and so does any function that calls one.
    Every other function is taken to belong to the G without. State the scheme if the numbers come from elsewhere, as
    from a table of such an `OnShell`.

    Args:
        function: W_df, as `matrix_element` or the `w_df` of `fitting.Analysis` takes it. Or A, as `OnShell` does.
        seagull: Whether G, 𝒢 and the pole terms of `full_amplitude` have the seagull.

    Returns:
        A function with the same arguments and values.

    Example::

        >>> stored = np.zeros((4, 4, 4))
        >>> stated = jaxff.InScheme(lambda p_f, p_i: stored, seagull=True)
        >>> stated([3.0, 0.0, 0.0, 1.0], [2.7, 0.0, 0.0, 0.0]).shape
        (4, 4, 4)
    """

    function: Callable[..., Array]
    _: KW_ONLY
    seagull: bool

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise ValueError(f"function = {self.function!r} is not a function")
        if not isinstance(self.seagull, bool | np.bool_):
            raise ValueError(f"seagull = {self.seagull!r}: give True or False")
        vars(self).update(seagull=bool(self.seagull))

    def __call__(self, *arguments: object) -> Array:
        with answering(self.seagull):
            return self.function(*arguments)

    def __getattr__(self, name: str) -> Callable[..., Array]:
        # An Analysis reads from the signature whether the function takes a sample's row, and `inspect` looks here.
        if name == "__wrapped__":
            return self.function
        raise AttributeError(f"InScheme has no attribute {name!r}")
