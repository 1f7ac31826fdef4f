"""The kinematics of a *leg*, which is the initial or the final two-particle state of a loop, in units of 2π/L."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._finite_volume.design import Leaves
from jaxff._geometry.extended import like, rounded, sqrt
from jaxff._geometry.harmonics import waves
from jaxff._geometry.kinematics import four_vector, momentum_squared, powers, upper_root
from jaxff._runtime.types import Array, Number


class Leg(NamedTuple):
    """Two-particle states of one total momentum, at an array of energies."""

    e: jax.Array  # E*
    e_box: jax.Array  # E, in the frame of the box
    a: jax.Array  # s + m2² − m1², so that (P − k)² − m1² = a − 2P·k on shell
    at_rest: jax.Array  # a − 2E m2, which is that denominator at k = 0
    q2: jax.Array  # q*²
    d: Array  # (3,): the total momentum p, which in the periodic cube is the integer d
    guard: jax.Array  # 1, or NaN where the box does not serve this energy
    e_unscaled: jax.Array  # E* in the unit of the masses

    @property
    def q(self) -> jax.Array:
        """q*, which is i|q*| below threshold."""
        return upper_root(self.q2)

    @property
    def p(self) -> jax.Array:
        """The total four-momentum; shape (..., 4)."""
        return jnp.asarray(four_vector(self.e_box, self.d))

    @property
    def d_norm(self) -> jax.Array:
        """|d|. The square root has no derivative at rest, and d none at all."""
        return jnp.sqrt(jax.lax.stop_gradient(self.d @ self.d))

    def snap(self, denominator: jax.Array) -> jax.Array:
        """Set a denominator (..., nodes) to zero where it is rounding error alone."""
        return snapped(denominator, self.e_box[..., None])

    def starred(self, omega: jax.Array, along: Array, across: Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Boost momenta to the c.m. frame, from their ω, their component `along` d and their square `across` it.

        Returns ω*, the component of k* along d, and k*², each of shape (energies, nodes).
        """
        gamma = (self.e_box / self.e)[:, None]
        gamma_beta = (self.d_norm / self.e)[:, None]
        return boosted(gamma, gamma_beta, omega[None], along[None], across[None])

    def barrier(self, lmax: int) -> jax.Array:
        """q*^l for each harmonic, along a new last axis."""
        return per_wave(self.q, lmax) if lmax else jnp.ones((*self.e.shape, 1))


def boosted(
    gamma: jax.Array, gamma_beta: jax.Array, omega: Array, along: Array, across: Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """ω*, the component of k* along the boost, and k*², as in `Leg.starred`. The arguments broadcast."""
    along_star = gamma * along - gamma_beta * omega
    omega_star = gamma * omega - gamma_beta * along
    return omega_star, along_star, along_star * along_star + across


def denominator(at_rest: Array, e_box: jax.Array, kinetic: Array, k_dot_d: Array) -> jax.Array:
    """A = (P − k)² − m1² = A(k = 0) − 2E(ω − m2) + 2 k·d, for particle 2 on shell. The arguments broadcast.

    This equals a − 2Eω + 2 k·d, but for heavy particles it does not cancel terms of order m² down to q*².
    """
    return at_rest - 2 * e_box * kinetic + 2 * k_dot_d


def snapped(denominator: Array, e_box: Array) -> jax.Array:
    """Set a denominator to zero where the rounding of the energy could have made it so.

    On a free level the result is then not finite, where it would otherwise be large and meaningless.
    """
    noise = 4 * np.finfo(float).eps * rounded(e_box) ** 2
    is_resolved = jnp.abs(rounded(denominator)) > noise
    return jax.tree.map(lambda part: part * is_resolved, denominator)


def on_shell(k2: Array, m2: Number) -> tuple[jax.Array, jax.Array]:
    """The energy ω of particle 2, and its kinetic energy ω − m2."""
    omega = sqrt(k2 + m2**2)
    return omega, like(omega, k2) / (omega + m2)


def per_wave(x: Number, lmax: int) -> jax.Array:
    """x^l for each harmonic index, along a new last axis."""
    return jnp.moveaxis(powers(x, lmax), 0, -1)[..., waves(lmax)]


def leg(box: Leaves, e: Array, d: Array) -> Leg:
    """The kinematics at the c.m. energies `e`, which are in the unit of the masses."""
    e = jnp.asarray(e)
    q2 = momentum_squared(e, box.m1, box.m2) / box.unit**2  # To scale the energy first would blur the threshold.
    a = (e * e + (box.m2 - box.m1) * (box.m2 + box.m1)) / box.unit**2
    scaled = e / box.unit
    e_box = jnp.sqrt(scaled**2 + d @ d)
    # a − 2E m2 = (a − 2E* m2) − 2 m2 (E − E*), and each bracket has a form in which nothing cancels.
    in_own_frame = (e - (box.m1 + box.m2)) * (e + (box.m1 - box.m2)) / box.unit**2
    at_rest = in_own_frame - 2 * box.m2 / box.unit * (d @ d) / (e_box + scaled)
    return Leg(scaled, e_box, a, at_rest, q2, d, box.guard(e), e)
