"""How one coefficient of A enters one form factor of a pole."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxff._currents.named.smooth import Coefficient
from jaxff._runtime.types import Array


class Dependence(NamedTuple):
    """A coefficient c(Q²) of A adds c(Q²) R(Q²) to a form factor. R is called the response."""

    term: str  # the name of the coefficient
    form_factor: str
    reaches_value: bool  # whether R(0) ≠ 0
    reaches_slope: bool  # whether R′(0) ≠ 0
    has_value: bool  # whether c(0) ≠ 0, at the pole
    has_slope: bool  # whether c′(0) ≠ 0


def value_and_slope(coefficient: Coefficient, s: Array) -> tuple[jax.Array, jax.Array]:
    """A coefficient at s_f = s_i = s and Q² = 0, and its slope in Q² there."""
    if not callable(coefficient):
        return jnp.asarray(coefficient), jnp.zeros(())
    at_pole = jnp.asarray(s)
    return jax.jvp(lambda Q2: jnp.asarray(coefficient(at_pole, at_pole, Q2)) + 0j, (0.0,), (1.0,))
