"""Two-body kinematics and four-vectors, with the metric (+, −, −, −). A star marks the c.m. frame.

A function that uses only arithmetic serves NumPy tables and JAX arrays alike, and returns the kind that it is given.
"""

from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.arithmetic import square_root
from jaxff._runtime.arrays import xp
from jaxff._runtime.types import AnyArray, Array, Integers, Number

Value = TypeVar("Value", bound=Number)
METRIC = np.array([1.0, -1.0, -1.0, -1.0])


def momentum_squared(e: Value, m1: Number, m2: Number) -> Value:
    """q*² = λ(E*², m1², m2²)/4E*², in the factored form that keeps its digits near threshold."""
    return cast(Value, (e - (m1 + m2)) * (e + (m1 + m2)) * (e - (m1 - m2)) * (e + (m1 - m2)) / (4 * e * e))


def shifted_energy(e: float, change: float, m1: float, m2: float) -> float:
    """The E* whose q*² is larger by `change` than that of e.

    q*² stops at minus the lighter mass squared, since that particle's energy √(m² + q*²) is 0 there.
    """
    q2 = max(momentum_squared(e, m1, m2) + change, -(min(m1, m2) ** 2))
    return (m1**2 + q2) ** 0.5 + (m2**2 + q2) ** 0.5


def largest_box_momentum(k: np.ndarray, mass: np.ndarray, e: np.ndarray, p: Number) -> float:
    """The largest box-frame momentum of a particle with c.m. momentum k, over tables of E* and total momentum p.

    The particle is fastest if it moves along the boost, and then has γ(k + βω*) = (E k + p ω*)/E*.
    """
    return float(np.max((np.hypot(e, p) * k + p * np.hypot(k, mass)) / e))


def upper_root(x: Number) -> jax.Array:
    """The square root with Im ≥ 0: √(x + iε) for real x, and the physical sheet for complex x."""
    if jnp.iscomplexobj(x):
        root = square_root(x)
        return jnp.where(root.imag < 0, -root, root)
    root = jnp.sqrt(jnp.abs(x))
    return jax.lax.complex(jnp.where(x < 0, 0.0, root), jnp.where(x < 0, root, 0.0))


def dot(p: AnyArray, k: Array) -> AnyArray:
    """The Minkowski product over the last axis."""
    return cast(AnyArray, p[..., 0] * k[..., 0] - p[..., 1] * k[..., 1] - p[..., 2] * k[..., 2] - p[..., 3] * k[..., 3])


def four_vector(time: Number, space: Array) -> Array:
    """Join times (...) and three-vectors (..., 3), which are broadcast against each other, into (..., 4)."""
    shape = np.broadcast_shapes(np.shape(time), np.shape(space)[:-1])
    return xp.concatenate([xp.broadcast_to(time, shape)[..., None], xp.broadcast_to(space, (*shape, 3))], axis=-1)


def on_shell_energy(mass: Number, space: Array) -> Array:
    """√(mass² + |space|²), for three-momenta (..., 3)."""
    return xp.sqrt(mass**2 + (space**2).sum(axis=-1))


def on_shell(mass: Number, space: Array) -> Array:
    """The four-vector of the given mass and three-momentum."""
    return four_vector(on_shell_energy(mass, space), space)


def boost(p: Array) -> jax.Array:
    """The pure boost Λ^μ_ν into the rest frame of p, shape p.shape + (4,). Its inverse is the boost of p·METRIC."""
    # With the four-velocity (γ, v), Λ = [[γ, −v], [−v, 1 + v vᵀ/(1 + γ)]].
    u = p / jnp.sqrt(dot(p, p))[..., None]
    gamma, v = u[..., :1], u[..., 1:]
    space = expand(np.eye(3), v.ndim + 1) + v[..., :, None] * v[..., None, :] / (1 + gamma[..., None])
    time_row = jnp.concatenate([gamma, -v], axis=-1)[..., None, :]
    space_rows = jnp.concatenate([-v[..., None], space], axis=-1)
    return jnp.concatenate([time_row, space_rows], axis=-2)


def reflect(p: AnyArray) -> AnyArray:
    """Flip the spatial components, which also lowers an index."""
    return cast(AnyArray, p * expand(METRIC, p.ndim))


def expand(array: AnyArray, ndim: int) -> AnyArray:
    """Prepend unit axes up to `ndim`."""
    return cast(AnyArray, array.reshape((1,) * (ndim - array.ndim) + array.shape))


def trail(array: Number, count: int) -> Array:
    """Append `count` unit axes."""
    return xp.reshape(array, np.shape(array) + (1,) * count)


def powers(x: Number, highest: int) -> jax.Array:
    """x⁰ … x^highest along a new first axis, with derivatives that are right at x = 0."""
    values = [jnp.ones_like(x)]
    for _ in range(highest):
        values.append(values[-1] * x)
    return jnp.stack(values)


def integer_powers(x: jax.Array, exponents: np.ndarray | jax.Array, highest: int | None = None) -> jax.Array:
    """x ** exponents, with derivatives that are right at x = 0. Traced exponents need their `highest`."""
    result = jnp.ones_like(x)
    for n in range(int(exponents.max()) if highest is None else highest):
        result = result * jnp.where(exponents > n, x, 1)
    return result


def axes_along(axis: Integers, hint: Integers | None = None) -> np.ndarray:
    """Rows x̂, ŷ, ẑ of a right-handed frame with ẑ along `axis`, and x̂ as near `hint` or a lattice axis as can be."""
    z = np.array(axis if np.any(axis) else (0, 0, 1), float)
    z /= np.linalg.norm(z)
    x = np.eye(3)[np.argmin(np.abs(z))] if hint is None else np.array(hint, float)
    x = x - z * (x @ z)
    x /= np.linalg.norm(x)
    return np.array([x, np.cross(z, x), z])
