"""Moments Σ w k^α / (A_f A_i) over the nodes, with A = (P − k)² − m1² = a − 2P·k."""

import math
from collections.abc import Sequence
from functools import cache, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._finite_volume.leg import Leg
from jaxff._finite_volume.nodes import MEASURE, Points, Radial
from jaxff._geometry.kinematics import powers
from jaxff._geometry.tensors import monomials, position
from jaxff.loops._bubble import inverse


class Nodes(NamedTuple):
    lattice: Points
    sphere: Points
    radial: Radial

    @property
    def size(self) -> int:
        return len(self.lattice.keys) + len(self.sphere.keys) * (len(self.radial.k) + 2 * len(self.radial.t))


@cache
def _layout(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each monomial: the power of ω, the spatial monomial, and that one's degree."""
    table = monomials(degree)
    return table[:, 0], position(table[:, 1:], degree), table[:, 1:].sum(axis=1)


def _denominator(leg: Leg, omega: jax.Array, along: jax.Array) -> jax.Array:
    """A (energies, nodes), from ω and k·d (nodes,)."""
    return leg.a[:, None] - 2 * leg.time[:, None] * omega[None] + 2 * along[None]


def lattice_terms(points: Points, m2: Any, legs: Sequence[Leg], degree: int) -> tuple[list[jax.Array], jax.Array]:
    """Each leg's denominators (energies, nodes), and the weighted monomials (monomials, nodes)."""
    time, space, _ = _layout(degree)
    omega = jnp.sqrt(points.keys[:, 0] + m2**2)
    denominators = [leg.snap(_denominator(leg, omega, points.keys[:, n + 1])) for n, leg in enumerate(legs)]
    return denominators, points.weights.T[space] * (powers(omega, degree) * (MEASURE / omega)[None])[time]


def _radial_factors(k: jax.Array, omega: jax.Array, weight: jax.Array, degree: int) -> jax.Array:
    time, _, order = _layout(degree)
    return weight[None] * powers(omega, degree)[time] * powers(k, degree)[order]


def paired_lattice(points: Points, m2: Any, legs: Sequence[Leg], degree: int) -> jax.Array:
    """The lattice's moments (monomials, energies), for one leg or two of equal length."""
    denominators, weights = lattice_terms(points, m2, legs, degree)
    return jnp.einsum("mk,pk->mp", weights, 1 / reduce(jnp.multiply, denominators))


def paired(nodes: Nodes, m2: Any, legs: Sequence[Leg], degree: int) -> jax.Array:
    """The same over all nodes."""
    total = paired_lattice(nodes.lattice, m2, legs, degree)
    for k, omega, weight in (nodes.radial.shells(m2), nodes.radial.arc(m2)):
        factors = [
            (leg.a[:, None] - 2 * leg.time[:, None] * omega[None])[..., None]
            + 2 * (k[:, None] * nodes.sphere.keys[None, :, n + 1])[None]
            for n, leg in enumerate(legs)
        ]
        values, radial = inverse(reduce(jnp.multiply, factors)), _radial_factors(k, omega, weight, degree).T[None]
        parts = [(values.real, radial.real), (values.imag, -radial.imag)][: 1 + jnp.iscomplexobj(k)]
        for value, factor in parts:
            total += jnp.sum((value @ nodes.sphere.weights)[..., _layout(degree)[1]] * factor, axis=1).T
    return total


def outer_product(final: jax.Array, weights: jax.Array, initial: jax.Array) -> jax.Array:
    """Σ_k weights[m, k] final[f, k] initial[i, k], as one matrix product; shape (m, f, i)."""
    return jnp.einsum("mfk,ik->mfi", weights[:, None] * final[None], initial)


def outer(nodes: Nodes, m2: Any, final: Leg, initial: Leg, degree: int) -> jax.Array:
    """The moments (monomials, final energies, initial energies) over all nodes, one block of nodes at a time."""
    total = jnp.zeros((len(monomials(degree)), len(final.e), len(initial.e)))

    def add_lattice(total: jax.Array, points: Points) -> tuple[jax.Array, None]:
        (f, i), weights = lattice_terms(points, m2, (final, initial), degree)
        return total + outer_product(1 / f, weights, 1 / i), None

    size = len(nodes.lattice.keys)
    blocks = math.gcd(size, 2 ** int(total[..., 0].size * size // 2**18).bit_length())
    total = jax.lax.scan(
        add_lattice, total, jax.tree.map(lambda x: x.reshape(blocks, size // blocks, -1), nodes.lattice)
    )[0]

    def add_sphere(total: jax.Array, radius: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
        k, omega, factors = radius
        keys = nodes.sphere.keys
        f, i = (inverse(_denominator(leg, omega[None], k * keys[:, n])) for n, leg in ((1, final), (2, initial)))
        left = (factors[:, None] * nodes.sphere.weights.T[_layout(degree)[1]])[:, None] * f[None]
        if jnp.iscomplexobj(k):
            left, i = jnp.concatenate([left.real, -left.imag], axis=2), jnp.concatenate([i.real, i.imag], axis=1)
        return total + jnp.einsum("mfk,ik->mfi", left, i), None

    for k, omega, weight in (nodes.radial.shells(m2), nodes.radial.arc(m2)):
        total = jax.lax.scan(add_sphere, total, (k, omega, _radial_factors(k, omega, weight, degree).T))[0]
    return total
