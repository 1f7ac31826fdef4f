"""Dirac matrices, and the rest frame of a pair with its spinors. All is analytic in the momenta, which may be complex.

The matrices are in Dirac's representation, with γ5 = iγ⁰γ¹γ²γ³. Spin projections run from −½ to ½. The boost without
rotation from a four-velocity v to v′ acts on vectors and on spinors as

    Λ^μ_ν = δ^μ_ν − (v + v′)^μ (v + v′)_ν/(1 + v·v′) + 2 v′^μ v_ν,    B = (1 + v′·γ v·γ)/√(2 + 2 v·v′)

Neither needs an angle or the modulus of a three-vector, so both are smooth at v′ = v.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.arithmetic import square_root
from jaxff._geometry.kinematics import METRIC, dot
from jaxff._geometry.spin import clebsch_gordan
from jaxff._runtime.types import Array

_PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
GAMMA = np.array([np.kron(_PAULI[2], np.eye(2)), *(np.kron(1j * _PAULI[1], sigma) for sigma in _PAULI)])
GAMMA_5 = 1j * GAMMA[0] @ GAMMA[1] @ GAMMA[2] @ GAMMA[3]
LOWERED_GAMMA = METRIC[:, None, None] * GAMMA
AT_REST = np.eye(4)[0]  # a four-velocity


def slash(p: Array) -> jax.Array:
    """p·γ."""
    return jnp.tensordot(p, LOWERED_GAMMA, 1)


def velocity(p: Array) -> jax.Array:
    """The four-velocity p/√(p²)."""
    return jnp.asarray(p) / square_root(jnp.asarray(dot(p, p)))


def lorentz_boost(to: Array, start: Array) -> jax.Array:
    """Λ^μ_ν of the boost without rotation from one four-velocity to another."""
    both = jnp.add(to, start)
    return (
        jnp.eye(4)
        - jnp.outer(both, both * METRIC) / (1 + dot(to, start))
        + 2 * jnp.outer(to, jnp.multiply(start, METRIC))
    )


def _dirac_boost(to: Array, start: Array) -> jax.Array:
    return (jnp.eye(4) + slash(to) @ slash(start)) / square_root(jnp.asarray(2 + 2 * dot(to, start)))


class RestFrame(NamedTuple):
    """A frame of rest with its orientation."""

    velocity: Array  # (4,)
    axes: Array  # (3, 4): a momentum k has the components axes @ k there
    u: Array  # (4, 2): the spinors at rest in it, of unit norm
    u_bar: Array  # (2, 4)

    def boosted(self, to: Array) -> "RestFrame":
        """This frame, boosted without rotation to another four-velocity."""
        return RestFrame(
            velocity=to,
            axes=self.axes @ lorentz_boost(self.velocity, to),
            u=_dirac_boost(to, self.velocity) @ self.u,
            u_bar=self.u_bar @ _dirac_boost(self.velocity, to),
        )


def frame_of(p: Array) -> RestFrame:
    """The standard frame of a momentum: that of the box, boosted purely."""
    u = np.eye(4)[:, [1, 0]]  # Spin down comes first.
    return RestFrame(AT_REST, np.eye(4)[1:], u, u.T).boosted(velocity(p))


def wigner_rotations(to: Array, start: Array, highest: float) -> dict[float, jax.Array]:
    """D^j for j = 0, ½ … highest, of the rotation that the pure boost between two momenta makes of their frames."""
    final = frame_of(to)
    carried = frame_of(start).boosted(final.velocity)
    spin_half = jnp.asarray(final.u_bar @ carried.u)  # Both frames have one velocity, so they differ by a rotation.
    rotations = {0.0: jnp.ones((1, 1), complex), 0.5: spin_half}
    for j in np.arange(1, highest + 0.25, 0.5).tolist():
        # D^j is the part of D^(j − ½) ⊗ D^½ that has the total spin j.
        coupling = clebsch_gordan(j - 0.5, 0.5, j).reshape(-1, round(2 * j) + 1)
        rotations[j] = coupling.T @ jnp.kron(rotations[j - 0.5], spin_half) @ coupling
    return rotations
