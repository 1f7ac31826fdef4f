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
    """[h(x_f) − h(x_i)]/(x_f − x_i) from a `stencil`, smooth through x_f = x_i. h varies on `scale`, but for poles.

    The quotient loses its digits as the ends meet. The mean slope between them then takes its place, by Gauss's rule,
    unless h bends too much for that rule, as it does beside a pole of any strength and width.
    """
    change = values[0] - values[1]
    slope = (slopes[2] + slopes[3]) / 2
    # The slopes at the ends agree also on either side of a pole, so each is compared with that in between. A weak pole
    # on a steep background shows in their mean, which for a smooth h differs from it only in second order.
    bend_f, bend_i = slopes[0] - slope, slopes[1] - slope
    is_straight = jnp.maximum(jnp.abs(bend_f), jnp.abs(bend_i)) <= 5e-3 * jnp.abs(slope)
    is_straight &= jnp.abs(bend_f + bend_i) <= 4e-5 * jnp.abs(slope)
    # Where the slope is about 0, nothing looks straight, and the change may be all rounding. Its quotient is then 0 or
    # far above every slope. That of a pole never is: it is the geometric mean of the slopes at the ends.
    steepest = jnp.max(jnp.abs(slopes), axis=0)
    is_rounding = (change == 0) | (jnp.abs(change) > 2 * steepest * jnp.abs(gap))
    distance = jnp.abs(gap) / jnp.abs(scale)
    is_near = (distance < 1e-4) & (is_straight | (is_rounding & (distance < 1e-9)))
    return jnp.where(is_near, slope, change / jnp.where(is_near, 1.0, gap))
