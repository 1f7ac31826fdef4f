"""Nodes and weights for the windowed sum minus its integral. They do not depend on the energies.

The lattice gives the sum. The integral is a set of shells outside the ball |k| < K₀, and the ball itself, taken
along an arc in complex η (|k| = m2 sinh η) that passes clear of every pole. Units are 2π/L.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import csr_array

from jaxff._finite_volume.lattice import SMALLER_RANGE, ball, orbits, padded
from jaxff._finite_volume.resolution import Resolution
from jaxff._geometry.kinematics import axes_along
from jaxff._geometry.momenta import Momentum
from jaxff._geometry.quadrature import Rule, half_gauss, sphere
from jaxff._geometry.tensors import monomials, static_monomials
from jaxff._runtime.batching import bucket, filled
from jaxff._runtime.devices import room_for
from jaxff._runtime.types import Array, Number

MEASURE = 1 / (2 * (2 * np.pi) ** 3)
MAX_ENTRIES = 10**8


class Points(NamedTuple):
    """Classes of points that share their denominators."""

    keys: Array  # rows (n², n·d, …), one product for each frame
    weights: Array  # rows of weighted sums over the class, of each spatial monomial or azimuthal harmonic

    def widened(self, size: int) -> "Points":
        return Points(*padded(np.asarray(self.keys), np.asarray(self.weights), size))


def weightless(nodes: Array, weights: Array, size: int) -> Rule:
    """A rule, filled up with copies of its last node that have no weight."""
    padded_weights = np.zeros((size, *weights.shape[1:]))
    padded_weights[: len(weights)] = weights
    return filled(np.asarray(nodes), size), padded_weights


class Radial(NamedTuple):
    middle: Number
    height: Number
    t: Array
    t_weights: Array
    k: Array
    k_weights: Array

    def widened(self, shells: int, arc: int) -> "Radial":
        t, t_weights = weightless(self.t, self.t_weights, arc)
        return Radial(self.middle, self.height, t, t_weights, *weightless(self.k, self.k_weights, shells))

    def shells(self, m2: Number) -> tuple[jax.Array, jax.Array, jax.Array]:
        """|k|, ω and the weight in −∫d³k/(2π)³2ω."""
        k = jnp.asarray(self.k)
        omega = jnp.sqrt(k**2 + m2**2)
        return k, omega, -4 * np.pi * MEASURE * k**2 * self.k_weights / omega

    def arc(self, m2: Number, *, real: bool = False) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The same for the ball; sums over these nodes need their real part taken. `real` stays on the real axis."""
        eta0 = jnp.arcsinh(self.middle / m2)
        if real:
            eta = eta0 * self.t * (2 / np.pi)
            slope = eta0 * (2 / np.pi)
        else:
            eta = eta0 * jnp.sin(self.t) + 1j * self.height * jnp.cos(self.t)
            slope = eta0 * jnp.cos(self.t) - 1j * self.height * jnp.sin(self.t)
        k = jnp.sinh(eta) * m2
        return k, jnp.cosh(eta) * m2, -4 * np.pi * MEASURE * k**2 * slope * self.t_weights


def radial_rule(resolution: Resolution) -> Radial:
    t, w = np.multiply(half_gauss(resolution.arc), np.pi / 2)  # the integrand is even in t
    window = resolution.window
    return Radial(window.middle, resolution.height, t, w, *window.shells(resolution.shells))


def classes(points: np.ndarray, frames: Sequence[Momentum], degree: int) -> Points:
    keys, index = orbits(points, *frames)
    if len(keys) * len(monomials(degree)) > MAX_ENTRIES:
        raise ValueError(
            f"{len(keys)} classes of momenta at rank + 2·lmax = {degree} are past the limit of {MAX_ENTRIES:.0g} table "
            "entries: lower rank, lmax or the Box's e_max"
        )
    room_for(f"the moments of {len(keys)} classes of momenta", len(keys) * len(monomials(degree)), SMALLER_RANGE)
    weights = np.zeros((len(keys), len(monomials(degree, 3))))
    for part in np.array_split(np.arange(len(points)), 1 + len(points) // 20000):
        members = csr_array((np.ones(len(part)), (index[part], np.arange(len(part)))), shape=(len(keys), len(part)))
        weights += members @ static_monomials(points[part].astype(float), degree)
    return Points(keys, weights)


def lattice_points(resolution: Resolution, frames: Sequence[Momentum], degree: int) -> Points:
    keys, weights = classes(ball(resolution.window.outer), frames, degree)
    squares, shell = np.unique(keys[:, 0], return_inverse=True)
    return Points(keys, weights * resolution.window(np.sqrt(squares))[shell, None])


def directions(resolution: Resolution, frames: Sequence[Momentum], degree: int) -> Points:
    """A rule on the sphere, with the directions merged that the symmetry of the frames makes equivalent."""
    vectors = np.array(frames, float)
    normal = np.cross(vectors[0], vectors[-1])
    count = (resolution.degree // 2 + 2) * (resolution.degree + 1 if normal.any() else degree + 1)
    room_for(f"the moments of {count} directions", count * len(monomials(degree, 3)), SMALLER_RANGE)
    if normal.any():  # pairs of mirror images
        half = resolution.degree // 4 + 1
        points, weights = sphere(2 * half, resolution.degree + 1)
        points, weights = (
            np.stack([array[:half], array[: half - 1 : -1]], axis=2).reshape(-1, 2, *array.shape[2:])
            for array in (points, weights)
        )
        points = points @ axes_along(normal)
    else:  # rings around the common axis
        points, weights = sphere(bucket(resolution.degree // 2 + 1), degree + 1)
        points = points @ axes_along(vectors[np.argmax(np.abs(vectors).sum(axis=1))])
    keys = np.c_[np.ones(len(points)), points[:, 0] @ vectors.T]
    return Points(keys, np.einsum("cp,cpm->cm", weights, static_monomials(points, degree)))


def select(points: Points, chosen: slice | np.ndarray = slice(None)) -> Points:
    return Points(*padded(np.asarray(points.keys)[chosen], np.asarray(points.weights)[chosen]))
