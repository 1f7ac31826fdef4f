"""The kinematics of one two-particle state, in units of 2π/L."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._finite_volume.box import Leaves
from jaxff._geometry.harmonics import waves
from jaxff._geometry.kinematics import four_vector, momentum_squared, powers, upper_root


class Leg(NamedTuple):
    e: jax.Array  # E*
    time: jax.Array  # E, in the frame of the box
    a: jax.Array  # s + m2² − m1², so that (P − k)² − m1² = a − 2P·k on shell
    q2: jax.Array
    d: jax.Array

    @property
    def q(self) -> jax.Array:
        return upper_root(self.q2)

    @property
    def p(self) -> jax.Array:
        return four_vector(self.time, self.d)

    def snap(self, denominator: jax.Array) -> jax.Array:
        """Zero for a denominator (..., nodes) that is rounding error alone: on a pole, results are not finite."""
        noise = 4 * np.finfo(float).eps * self.time[..., None] ** 2
        return denominator * (jnp.abs(denominator) > noise)

    def barrier(self, lmax: int) -> jax.Array:
        """q*^l for each harmonic, along a new last axis."""
        return per_wave(self.q, lmax) if lmax else jnp.ones((*self.e.shape, 1))


def per_wave(x: Any, lmax: int) -> jax.Array:
    """x^l for each harmonic index, along a new last axis."""
    return jnp.moveaxis(powers(x, lmax), 0, -1)[..., waves(lmax)]


def leg(box: Leaves, e: Any, d: jax.Array) -> Leg:
    q2 = momentum_squared(e, box.m1, box.m2) / box.unit**2  # before scaling, which would blur the threshold
    a = (e * e + (box.m2 - box.m1) * (box.m2 + box.m1)) / box.unit**2
    e = e / box.unit
    return Leg(e, jnp.sqrt(e * e + d @ d), a, q2, d)
