"""Divided differences that stay exact, and differentiable, where their two points meet.

    [h(x_f) − h(x_i)]/(x_f − x_i) = ∫₀¹ dt h′(x_i + t (x_f − x_i))

The left side loses its digits as the points meet. The right side, by Gauss's rule with two nodes, gains them just then.
A caller evaluates h and h′ once with `with_slopes` on the `stencil`, and `divided_difference` picks the better form.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.arithmetic import computed_once
from jaxff._runtime.types import Number

Tree = TypeVar("Tree")

_NEAR = 1e-4  # Ends that are further apart than this fraction of the scale always take the quotient.
_TOUCHING = 1e-9  # Only ends within this fraction of the scale are suspected of differing by rounding alone.

# h counts as straight if its slope at each end, and the sum of both deviations, is within these fractions of the mean.
_BEND_AT_ONE_END = 5e-3
_BEND_OF_BOTH_ENDS = 4e-5


def stencil(x_f: Number, x_i: Number) -> jax.Array:
    """The two ends, and then the two nodes of Gauss's rule between them; shape (4,)."""
    gap = x_f - x_i
    middle = (x_f + x_i) / 2
    return jnp.stack([x_f, x_i, middle + gap / np.sqrt(12), middle - gap / np.sqrt(12)])


def with_slopes(function: Callable[[jax.Array], Tree], points: jax.Array) -> tuple[Tree, Tree]:
    """The values and the derivatives of a function of one number, with a leading axis over the points."""
    return jax.jvp(jax.vmap(function), (points,), (jnp.ones_like(points),))


def _size(z: Number) -> jax.Array:
    """|z| to within √2. That suffices for a threshold, and takes far less code than a complex modulus."""
    return jnp.abs(jnp.real(z)) + jnp.abs(jnp.imag(z)) if jnp.iscomplexobj(z) else jnp.abs(z)


def divided_difference(values: jax.Array, slopes: jax.Array, gap: Number, scale: Number) -> jax.Array:
    """[h(x_f) − h(x_i)]/(x_f − x_i) from a `stencil`, smooth through x_f = x_i. h varies on `scale`, but for poles.

    The quotient loses its digits as the ends meet. The mean slope between them then takes its place, by Gauss's rule,
    unless h bends too much for that rule, as it does beside a pole of any strength and width.
    """
    values, slopes = computed_once(values), computed_once(slopes)
    change = values[0] - values[1]
    mean_slope = (slopes[2] + slopes[3]) / 2

    # The slopes at the ends agree also on either side of a pole, so each is compared with that in between. A weak pole
    # on a steep background shows in their mean, which for a smooth h differs from it only in second order.
    bend_f = slopes[0] - mean_slope
    bend_i = slopes[1] - mean_slope
    is_straight = jnp.maximum(_size(bend_f), _size(bend_i)) <= _BEND_AT_ONE_END * _size(mean_slope)
    is_straight &= _size(bend_f + bend_i) <= _BEND_OF_BOTH_ENDS * _size(mean_slope)

    # Where the slope is about 0, nothing looks straight, and the change may be all rounding. Its quotient is then 0 or
    # far above every slope. That of a pole never is: it is the geometric mean of the slopes at the ends.
    steepest = jnp.max(_size(slopes), axis=0)
    is_rounding = (change == 0) | (_size(change) > 2 * steepest * _size(gap))

    distance = _size(gap) / _size(scale)
    takes_slope = (distance < _NEAR) & (is_straight | (is_rounding & (distance < _TOUCHING)))
    # The inner `where` keeps a gap of 0 out of the quotient, whose NaN would reach the gradient even if unused.
    return computed_once(jnp.where(takes_slope, mean_slope, change / jnp.where(takes_slope, 1.0, gap)))
