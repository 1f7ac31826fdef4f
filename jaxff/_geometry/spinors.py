"""Dirac matrices, and the rest frame of a pair with its spinors. All is analytic in the momenta, which may be complex.

γ5 = iγ⁰γ¹γ²γ³, and spin projections run from −½ to ½.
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
    return jnp.tensordot(p, LOWERED_GAMMA, 1)


def velocity(p: Array) -> jax.Array:
    return jnp.asarray(p) / square_root(jnp.asarray(dot(p, p)))


def lorentz_boost(to: Array, start: Array) -> jax.Array:
    """Λ^μ_ν of the boost without rotation from one four-velocity to another."""
    both = jnp.add(to, start)
    return jnp.eye(4) - jnp.outer(both, both * METRIC) / (1 + dot(to, start)) + 2 * jnp.outer(to, start * METRIC)


def _dirac_boost(to: Array, start: Array) -> jax.Array:
    return (jnp.eye(4) + slash(to) @ slash(start)) / square_root(jnp.asarray(2 + 2 * dot(to, start)))


class Frame(NamedTuple):
    """A frame of rest with its orientation."""

    velocity: Array  # (4,)
    axes: Array  # (3, 4): a momentum k has the components axes @ k there
    u: Array  # (4, 2): the spinors at rest in it, of unit norm
    u_bar: Array  # (2, 4)

    def boosted(self, to: Array) -> "Frame":
        """Without rotation, to another four-velocity."""
        return Frame(
            to,
            self.axes @ lorentz_boost(self.velocity, to),
            _dirac_boost(to, self.velocity) @ self.u,
            self.u_bar @ _dirac_boost(self.velocity, to),
        )


def frame_of(p: Array) -> Frame:
    """The standard frame of a momentum: that of the box, boosted purely."""
    u = np.eye(4)[:, [1, 0]]
    return Frame(AT_REST, np.eye(4)[1:], u, u.T).boosted(velocity(p))


def wigner_rotations(to: Array, start: Array, highest: float) -> dict[float, jax.Array]:
    """D^j for j = 0, ½ … highest, of the rotation that the pure boost between two momenta makes of their frames."""
    final = frame_of(to)
    half = jnp.asarray(final.u_bar @ frame_of(start).boosted(final.velocity).u)
    found = {0.0: jnp.ones((1, 1), complex), 0.5: half}
    for j in np.arange(1, highest + 0.25, 0.5).tolist():
        coupling = clebsch_gordan(j - 0.5, 0.5, j).reshape(-1, round(2 * j) + 1)
        found[j] = coupling.T @ jnp.kron(found[j - 0.5], half) @ coupling
    return found
