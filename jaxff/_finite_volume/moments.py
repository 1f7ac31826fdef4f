"""Moments Σ w k^α / (A_f A_i) over the nodes, with A = (P − k)² − m1² = a − 2P·k."""

from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._finite_volume.leg import Leg
from jaxff._finite_volume.nodes import MEASURE, Points, Radial, weightless
from jaxff._geometry.arithmetic import inverse
from jaxff._geometry.kinematics import powers
from jaxff._geometry.tensors import monomials, position
from jaxff._runtime.batching import capacity
from jaxff._runtime.devices import workspace_entries
from jaxff._runtime.types import Array, Number


class Counts(NamedTuple):
    lattice: int | Array
    directions: int | Array
    shells: int | Array
    arc: int | Array


class Nodes(NamedTuple):
    lattice: Points
    sphere: Points
    radial: Radial

    @property
    def counts(self) -> Counts:
        return Counts(len(self.lattice.keys), len(self.sphere.keys), len(self.radial.k), len(self.radial.t))

    @property
    def size(self) -> int:
        return len(self.lattice.keys) + len(self.sphere.keys) * (len(self.radial.k) + 2 * len(self.radial.t))

    def widened(self, room: Counts) -> "Nodes":
        """The same sums in arrays of a given shape, so that frames and volumes can share compiled code."""
        lattice, directions, shells, arc = map(int, room)
        sphere = Points(*weightless(self.sphere.keys, self.sphere.weights, directions))
        return Nodes(self.lattice.widened(lattice), sphere, self.radial.widened(shells, arc))


def room_for_all(every: Sequence[Nodes], least: Counts) -> Counts:
    largest = np.array([nodes.counts for nodes in every]).max(axis=0).tolist()
    return Counts(*map(capacity, largest, map(int, least)))


@cache
def _layout(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each monomial: the power of ω, the spatial monomial, and that one's degree."""
    table = monomials(degree)
    return table[:, 0], position(table[:, 1:], degree), table[:, 1:].sum(axis=1)


def _denominator(leg: Leg, omega: jax.Array, along: Array) -> jax.Array:
    """A (energies, nodes), from ω and k·d (nodes,)."""
    return leg.a[:, None] - 2 * leg.time[:, None] * omega[None] + 2 * along[None]


def lattice_terms(points: Points, m2: Number, legs: Sequence[Leg], degree: int) -> tuple[list[jax.Array], jax.Array]:
    """Each leg's denominators (energies, nodes), and the weighted monomials (monomials, nodes)."""
    time, space, _ = _layout(degree)
    omega = jnp.sqrt(points.keys[:, 0] + m2**2)
    denominators = [leg.snap(_denominator(leg, omega, points.keys[:, n + 1])) for n, leg in enumerate(legs)]
    return denominators, points.weights.T[space] * (powers(omega, degree) * (MEASURE / omega)[None])[time]


def _radial_factors(k: jax.Array, omega: jax.Array, weight: jax.Array, degree: int) -> jax.Array:
    time, _, order = _layout(degree)
    return weight[None] * powers(omega, degree)[time] * powers(k, degree)[order]


def paired_lattice(points: Points, m2: Number, legs: Sequence[Leg], degree: int) -> jax.Array:
    """The lattice's moments (monomials, energies), for one leg or two of equal length."""
    denominators, weights = lattice_terms(points, m2, legs, degree)
    return jnp.einsum("mk,pk->mp", weights, 1 / reduce(jnp.multiply, denominators))


def paired(nodes: Nodes, m2: Number, legs: Sequence[Leg], degree: int) -> jax.Array:
    """The same over all nodes."""
    total = paired_lattice(nodes.lattice, m2, legs, degree)
    for k, omega, weight in (nodes.radial.shells(m2), nodes.radial.arc(m2)):
        factors = [
            (leg.a[:, None] - 2 * leg.time[:, None] * omega[None])[..., None]
            + 2 * (k[:, None] * nodes.sphere.keys[None, :, n + 1])[None]
            for n, leg in enumerate(legs)
        ]
        values = inverse(reduce(jnp.multiply, factors))
        radial = _radial_factors(k, omega, weight, degree).T[None]
        # Only the real part of the arc is needed, and real matrix products are much quicker than complex ones.
        parts = [(values.real, radial.real), (values.imag, -radial.imag)][: 1 + jnp.iscomplexobj(k)]
        for value, factor in parts:
            total += jnp.sum((value @ nodes.sphere.weights)[..., _layout(degree)[1]] * factor, axis=1).T
    return total


def _over_blocks(
    add: Callable[[jax.Array, jax.Array], jax.Array], total: jax.Array, count: int | Array, room: int
) -> jax.Array:
    """total + Σ add(nodes, in_use), over blocks of the node numbers below `count` ≤ `room`. It may be traced."""
    monomials, energies, _ = total.shape
    block = min(room, max(16, workspace_entries() // (2 * (monomials + 8) * energies)))

    # The last block repeats a node with no weight, so that every block has one shape.
    def step(n: int | jax.Array, total: jax.Array) -> jax.Array:
        nodes = n * block + jnp.arange(block)
        return total + add(jnp.minimum(nodes, count - 1), nodes < count)

    return step(0, total) if block == room else jax.lax.fori_loop(0, (count + block - 1) // block, step, total)


def _real_sum(weights: jax.Array, final: jax.Array, initial: jax.Array) -> jax.Array:
    """Re Σ_k weights[m, k] final[f, k] initial[i, k], as real matrix products; shape (m, f, i)."""
    left = weights[:, None] * final[None]
    total = jnp.einsum("mfk,ik->mfi", left.real, initial.real)
    return total - jnp.einsum("mfk,ik->mfi", left.imag, initial.imag) if jnp.iscomplexobj(left) else total


def outer(nodes: Nodes, used: Counts, m2: Number, final: Leg, initial: Leg, degree: int) -> jax.Array:
    """The moments (monomials, final energies, initial energies) over the nodes in use.

    Tables are spread over the nodes by products with matrices of 0 and 1. XLA would repeat a gather for each energy.
    """
    time, space, _ = _layout(degree)
    by_power, by_monomial = np.eye(degree + 1)[time], np.eye(nodes.sphere.weights.shape[1])[space]

    def of_lattice(rows: jax.Array, in_use: jax.Array) -> jax.Array:
        keys = _take(nodes.lattice.keys, rows)
        sums = _take(nodes.lattice.weights, rows) * in_use[:, None]
        omega = jnp.sqrt(keys[:, 0] + m2**2)
        f, i = (1 / _denominator(leg, omega, keys[:, n]) for n, leg in ((1, final), (2, initial)))
        return _real_sum((by_power @ (powers(omega, degree) * (MEASURE / omega)[None])) * (by_monomial @ sums.T), f, i)

    def of_spheres(k: jax.Array, omega: jax.Array, factors: jax.Array, rows: jax.Array, in_use: jax.Array) -> jax.Array:
        radius = jax.lax.div(rows, used.directions)
        direction = jax.lax.rem(rows, used.directions)
        along = _take(k, radius)[:, None] * _take(nodes.sphere.keys, direction)
        f, i = (inverse(_denominator(leg, _take(omega, radius), along[:, n])) for n, leg in ((1, final), (2, initial)))
        by_radius = ((np.arange(len(k))[:, None] == radius[None]) & in_use[None]) * 1.0
        radial = factors.real @ by_radius
        radial = jax.lax.complex(radial, factors.imag @ by_radius) if jnp.iscomplexobj(k) else radial
        return _real_sum(radial * (by_monomial @ _take(nodes.sphere.weights, direction).T), f, i)

    total = jnp.zeros((len(monomials(degree)), len(final.e), len(initial.e)))
    total = _over_blocks(of_lattice, total, used.lattice, len(nodes.lattice.keys))
    for (k, omega, weight), radii in ((nodes.radial.shells(m2), used.shells), (nodes.radial.arc(m2), used.arc)):
        add = partial(of_spheres, k, omega, _radial_factors(k, omega, weight, degree))
        total = _over_blocks(add, total, radii * used.directions, len(k) * len(nodes.sphere.keys))
    return total


def _take(table: Array, rows: jax.Array) -> jax.Array:
    return jnp.asarray(table).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
