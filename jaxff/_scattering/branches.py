"""A function on every refit, with its angles and signs carried continuously from the central fit.

The refits are mapped over an axis that has a name, and the central fit comes first in every chunk. So code deep inside
the function can ask what a value is there. `over_refits` sets a context that says so; outside of it, `continuous` and
`with_central_sign` change nothing.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._runtime.devices import filled
from jaxff._runtime.programs import run_once

Rows = TypeVar("Rows")
Result = TypeVar("Result")

_AXIS = "jaxff refits"
_is_over_refits = jax.make_user_context(False)  # jit traces anew when this changes
_PERIODS = (np.pi, 2 * np.pi, 180.0, 360.0)
_ROOM_STEP = 128  # Refits are filled up to a multiple of this, so that a few more or less compile nothing.
_FEWEST = 20  # refits; fewer could fall into the pattern of a wrapped angle by chance


def over_refits(function: Callable[[Rows], Result], rows: Rows, chunk_for: Callable[[int], int]) -> Result:
    """function(row) for each row of some arrays, of which the first is the central fit; on the host.

    chunk_for(count) says how many of so many rows to take at once.
    """
    count = len(jax.tree.leaves(rows)[0])
    room = count + -count % _ROOM_STEP
    chunk = chunk_for(room)
    others = filled(np.arange(count), room + -room % chunk).reshape(-1, chunk)
    places = np.c_[np.zeros(len(others), int), others]  # (chunks, 1 + chunk)

    def in_chunks(chunks: Rows) -> Result:
        with _is_over_refits(True):
            return jax.lax.map(jax.vmap(function, axis_name=_AXIS), chunks)

    results = run_once(in_chunks, jax.tree.map(lambda column: column[places], rows), "a function of the parameters")
    return jax.tree.map(lambda part: np.concatenate(np.asarray(part)[:, 1:])[:count], results)


def _in_central_fit(value: jax.Array) -> jax.Array:
    """What `value` is in the first row of the chunk. Only that row adds to the sum over the named axis."""
    is_central = jax.lax.axis_index(_AXIS) == 0
    return jax.lax.psum(jnp.where(is_central, jax.lax.stop_gradient(value), 0), _AXIS)


def continuous(angle: jax.Array, period: float) -> jax.Array:
    """The angle on the branch that lies nearest to the central fit's."""
    if not _is_over_refits.value:
        return angle
    turns = jnp.round((angle - _in_central_fit(angle)) / period)
    return angle - period * jnp.nan_to_num(turns)


def with_central_sign(vector: jax.Array) -> jax.Array:
    """A vector whose common sign is free, with the sign that it has in the central fit."""
    if not _is_over_refits.value:
        return vector
    return jnp.where(jnp.vdot(_in_central_fit(vector), vector).real < 0, -vector, vector)


def without_wraps(values: np.ndarray) -> np.ndarray:
    """Values (1 + refits, ...), with each angle that the user's own code has wrapped put on the central fit's branch.

    `continuous` never sees such an angle, as from `jnp.angle`, so it has to be recognised by its values alone.
    They lie in a usual window of one period, crowd at both its ends, and leave more than half of it empty in between.
    """
    if np.iscomplexobj(values) or len(values) < _FEWEST:
        return values
    central = np.where(np.isfinite(values[:1]), values[:1], 0.0)
    known = np.where(np.isfinite(values), values, central)  # A failed refit must not decide.
    low = known.min(axis=0)
    high = known.max(axis=0)
    widest_gap = np.diff(np.sort(known, axis=0), axis=0).max(axis=0)
    result = values
    for period in _PERIODS:
        spread = period - widest_gap  # of the refits, once they are on one branch
        edge = 1e-12 * period
        is_from_zero = (low >= -edge) & (high <= period + edge)
        is_around_zero = np.maximum(-low, high) <= period / 2 + edge
        is_wrapped = (is_from_zero | is_around_zero) & (spread < period / 2)
        # The step across the end of the window must not be all of that spread, or these are just two clusters.
        is_wrapped &= period - (high - low) < 0.75 * spread
        turns = np.round((known - central) / period)
        result = np.where(is_wrapped, values - period * turns, result)
    return result
