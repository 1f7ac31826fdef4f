"""The kinematics of one two-particle state, in units of 2π/L."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._finite_volume.design import Leaves
from jaxff._geometry.harmonics import waves
from jaxff._geometry.kinematics import four_vector, momentum_squared, powers, upper_root
from jaxff._runtime.types import Array, Number


class Leg(NamedTuple):
    e: jax.Array  # E*
    time: jax.Array  # E, in the frame of the box
    a: jax.Array  # s + m2² − m1², so that (P − k)² − m1² = a − 2P·k on shell
    q2: jax.Array
    d: Array
    guard: jax.Array  # 1, or NaN where the box does not serve this energy
    given: jax.Array  # E* in the unit of the box

    @property
    def q(self) -> jax.Array:
        return upper_root(self.q2)

    @property
    def p(self) -> jax.Array:
        return jnp.asarray(four_vector(self.time, self.d))

    @property
    def length(self) -> jax.Array:
        """|d|. The square root has no derivative at rest, and d none at all."""
        return jnp.sqrt(jax.lax.stop_gradient(self.d @ self.d))

    def snap(self, denominator: jax.Array) -> jax.Array:
        """Zero for a denominator (..., nodes) that is rounding error alone: on a pole, results are not finite."""
        noise = 4 * np.finfo(float).eps * self.time[..., None] ** 2
        return denominator * (jnp.abs(denominator) > noise)

    def starred(self, omega: jax.Array, along: Array, across: Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """ω*, k* along d and k*², each (energies, nodes), from ω, k along d and the transverse k²."""
        gamma, speed = (self.time / self.e)[:, None], (self.length / self.e)[:, None]
        z = gamma * along[None] - speed * omega[None]
        return gamma * omega[None] - speed * along[None], z, z * z + across[None]

    def barrier(self, lmax: int) -> jax.Array:
        """q*^l for each harmonic, along a new last axis."""
        return per_wave(self.q, lmax) if lmax else jnp.ones((*self.e.shape, 1))


def per_wave(x: Number, lmax: int) -> jax.Array:
    """x^l for each harmonic index, along a new last axis."""
    return jnp.moveaxis(powers(x, lmax), 0, -1)[..., waves(lmax)]


def leg(box: Leaves, e: Array, d: Array) -> Leg:
    e = jnp.asarray(e)
    q2 = momentum_squared(e, box.m1, box.m2) / box.unit**2  # before scaling, which would blur the threshold
    a = (e * e + (box.m2 - box.m1) * (box.m2 + box.m1)) / box.unit**2
    scaled = e / box.unit
    return Leg(scaled, jnp.sqrt(scaled**2 + d @ d), a, q2, d, box.guard(e), e)
