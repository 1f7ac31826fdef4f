"""Divided differences that stay exact, and differentiable, where their two points meet."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._runtime.types import Number

Tree = TypeVar("Tree")


def stencil(x_f: Number, x_i: Number) -> jax.Array:
    """The two ends, and two Gauss points between them."""
    gap = x_f - x_i
    middle = (x_f + x_i) / 2
    return jnp.stack([x_f, x_i, middle + gap / np.sqrt(12), middle - gap / np.sqrt(12)])


def with_slopes(function: Callable[[jax.Array], Tree], points: jax.Array) -> tuple[Tree, Tree]:
    return jax.jvp(jax.vmap(function), (points,), (jnp.ones_like(points),))


def divided_difference(values: jax.Array, slopes: jax.Array, gap: Number, scale: Number) -> jax.Array:
    """[h(x_f) − h(x_i)]/(x_f − x_i) from a `stencil`, smooth through x_f = x_i. h varies on `scale`, but for poles."""
    change = values[0] - values[1]
    slope = (slopes[2] + slopes[3]) / 2
    # The slopes at the ends agree also on either side of a pole, so each is compared with that in between.
    is_straight = jnp.maximum(jnp.abs(slopes[0] - slope), jnp.abs(slopes[1] - slope)) <= 5e-3 * jnp.abs(slope)
    is_near = (jnp.abs(gap) < 1e-4 * jnp.abs(scale)) & (is_straight | (jnp.abs(gap) < 1e-9 * jnp.abs(scale)))
    return jnp.where(is_near, slope, change / jnp.where(is_near, 1.0, gap))
