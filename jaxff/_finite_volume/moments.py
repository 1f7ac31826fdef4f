"""The moments Σ w k^α / (A_f A_i) over the nodes of `nodes.py`, in units of 2π/L. F has one denominator only.

    A = (P − k)² − m1² = a − 2Eω + 2 k·d,        k^α = ω^α₀ k_x^α₁ k_y^α₂ k_z^α₃

A class of lattice momenta holds the sum of each spatial monomial, which leaves the power of ω to be put in. A node of
the integral is a radius times a direction n̂, and its monomial is ω^α₀ |k|^(α₁+α₂+α₃) times that of n̂.

`over_nodes` takes the energies of the legs in pairs. `at_all_pairs` takes every pair from two lists, for G's table.
Both hand nodes in extended precision on to `extended_moments.py`.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._finite_volume import extended_moments, extended_nodes
from jaxff._finite_volume.extended_moments import Energies
from jaxff._finite_volume.leg import Leg, denominator, on_shell
from jaxff._finite_volume.nodes import (
    MEASURE,
    NodeCounts,
    Nodes,
    Points,
    Radii,
    lattice_points,
    radial_rule,
    sphere_rule,
)
from jaxff._finite_volume.resolution import Resolution
from jaxff._geometry.arithmetic import inverse
from jaxff._geometry.frames import LatticeFrame
from jaxff._geometry.kinematics import powers
from jaxff._geometry.tensors import monomials, position
from jaxff._runtime.devices import workspace_entries
from jaxff._runtime.types import Array, Number

_SHORTEST_BLOCK = 16  # of nodes, however little memory there is


def nodes_for(resolution: Resolution, frames: Sequence[LatticeFrame], degree: int) -> Nodes:
    """All nodes, on the host and in the precision that the resolution asks for."""
    given = resolution, frames, degree
    if not resolution.is_extended:
        return Nodes(lattice_points(*given), sphere_rule(*given), radial_rule(resolution))
    sphere, modes = extended_nodes.sphere_rule(*given)
    return Nodes(extended_nodes.lattice_points(*given), sphere, extended_nodes.radial_rule(resolution), modes)


class _Exponents(NamedTuple):
    """How each monomial k^α factorises; arrays (monomials,)."""

    of_omega: np.ndarray  # α₀
    spatial_row: np.ndarray  # the place of (α₁, α₂, α₃) among the spatial monomials
    of_radius: np.ndarray  # α₁ + α₂ + α₃


@cache
def _exponents(degree: int) -> _Exponents:
    alpha = monomials(degree)
    return _Exponents(alpha[:, 0], position(alpha[:, 1:], degree), alpha[:, 1:].sum(axis=1))


def _denominator(leg: Leg, kinetic: jax.Array, k_dot_d: Array) -> jax.Array:
    """A, of shape (energies, nodes), from arrays (nodes,)."""
    return denominator(leg.at_rest[:, None], leg.e_box[:, None], kinetic[None], k_dot_d[None])


def _denominator_on_spheres(leg: Leg, radii: Radii, sphere: Points, column: int) -> jax.Array:
    """A, of shape (energies, radii, directions). That `column` of the sphere's keys holds n̂·d for this leg."""
    k_dot_d = radii.k[:, None] * sphere.keys[None, :, column]
    return denominator(
        leg.at_rest[:, None, None], leg.e_box[:, None, None], radii.kinetic[None, :, None], k_dot_d[None]
    )


def lattice_terms(points: Points, m2: Number, legs: Sequence[Leg], degree: int) -> tuple[list[jax.Array], jax.Array]:
    """The denominators A (energies, classes) of each leg, and the numerators w k^α (monomials, classes)."""
    exponents = _exponents(degree)
    omega, kinetic = on_shell(points.keys[:, 0], m2)
    denominators = [
        leg.snap(_denominator(leg, kinetic, points.keys[:, column])) for column, leg in enumerate(legs, start=1)
    ]
    spatial = points.weights.T[exponents.spatial_row]
    weighted_powers = powers(omega, degree) * (MEASURE / omega)[None]
    return denominators, spatial * weighted_powers[exponents.of_omega]


def _radial_factors(radii: Radii, degree: int) -> jax.Array:
    """The part of w k^α that does not depend on the direction; shape (monomials, radii)."""
    exponents = _exponents(degree)
    k, omega, _, weight = radii
    return weight[None] * powers(omega, degree)[exponents.of_omega] * powers(k, degree)[exponents.of_radius]


def over_lattice(points: Points, m2: Number, legs: Sequence[Leg], degree: int) -> jax.Array:
    """The moments (monomials, energies) of lattice momenta, for one leg or for two with as many energies."""
    denominators, numerators = lattice_terms(points, m2, legs, degree)
    return jnp.einsum("mk,pk->mp", numerators, 1 / reduce(jnp.multiply, denominators))


def over_nodes(nodes: Nodes, m2: Number, legs: Sequence[Leg], degree: int) -> jax.Array:
    """The moments (monomials, energies) of the lattice, the shells and the arc, for legs as in `over_lattice`."""
    if nodes.is_extended:
        energies = [Energies(leg.at_rest[:, None, None], leg.e_box[:, None, None]) for leg in legs]
        return extended_moments.over_nodes(nodes, m2, energies, degree)[..., 0, 0]

    total = over_lattice(nodes.lattice, m2, legs, degree)
    for radii in (nodes.radial.shells(m2), nodes.radial.arc(m2)):
        denominators = [
            _denominator_on_spheres(leg, radii, nodes.sphere, column) for column, leg in enumerate(legs, start=1)
        ]
        propagators = inverse(reduce(jnp.multiply, denominators))  # (energies, radii, directions)
        radial = _radial_factors(radii, degree).T[None]  # (1, radii, monomials)

        # Only the real part of the arc is needed, and real matrix products are much quicker than complex ones.
        # So Re(xy) is taken as Re x Re y − Im x Im y.
        real_pair = propagators.real, radial.real
        imaginary_pair = propagators.imag, -radial.imag
        for propagator, factor in [real_pair, imaginary_pair] if jnp.iscomplexobj(radii.k) else [real_pair]:
            averages = (propagator @ nodes.sphere.weights)[..., _exponents(degree).spatial_row]
            total += jnp.sum(averages * factor, axis=1).T
    return total


def at_all_pairs(nodes: Nodes, in_use: NodeCounts, m2: Number, final: Leg, initial: Leg, degree: int) -> jax.Array:
    """The moments (monomials, final energies, initial energies) of the nodes that are `in_use`.

    Each denominator depends on one energy only, so the sum over a block of nodes is a matrix product.
    """
    if nodes.is_extended:
        rows = Energies(final.at_rest[None, :, None], final.e_box[None, :, None])
        columns = Energies(initial.at_rest[None, None], initial.e_box[None, None])
        return extended_moments.over_nodes(nodes, m2, [rows, columns], degree)[:, 0]

    # Rows are picked out of tables by products with matrices of 0 and 1. XLA would repeat a gather for each energy.
    exponents = _exponents(degree)
    pick_power = np.eye(degree + 1)[exponents.of_omega]
    pick_spatial = np.eye(nodes.sphere.weights.shape[1])[exponents.spatial_row]

    def lattice_block(rows: jax.Array, has_weight: jax.Array) -> jax.Array:
        keys = _take(nodes.lattice.keys, rows)
        spatial = _take(nodes.lattice.weights, rows) * has_weight[:, None]
        omega, kinetic = on_shell(keys[:, 0], m2)
        propagator_f = 1 / _denominator(final, kinetic, keys[:, 1])
        propagator_i = 1 / _denominator(initial, kinetic, keys[:, 2])
        weighted_powers = powers(omega, degree) * (MEASURE / omega)[None]
        numerators = (pick_power @ weighted_powers) * (pick_spatial @ spatial.T)
        return _real_sum(numerators, propagator_f, propagator_i)

    def integral_block(radii: Radii, factors: jax.Array, rows: jax.Array, has_weight: jax.Array) -> jax.Array:
        # The nodes are numbered by their radius first, and then by their direction.
        radius = jax.lax.div(rows, in_use.directions)
        direction = jax.lax.rem(rows, in_use.directions)
        k_dot_d = _take(radii.k, radius)[:, None] * _take(nodes.sphere.keys, direction)
        propagator_f = inverse(_denominator(final, _take(radii.kinetic, radius), k_dot_d[:, 1]))
        propagator_i = inverse(_denominator(initial, _take(radii.kinetic, radius), k_dot_d[:, 2]))

        pick_radius = ((np.arange(len(radii.k))[:, None] == radius[None]) & has_weight[None]) * 1.0
        radial = factors.real @ pick_radius
        if jnp.iscomplexobj(radii.k):
            radial = jax.lax.complex(radial, factors.imag @ pick_radius)
        angular = pick_spatial @ _take(nodes.sphere.weights, direction).T
        return _real_sum(radial * angular, propagator_f, propagator_i)

    total = jnp.zeros((len(monomials(degree)), len(final.e), len(initial.e)))
    total = _add_blocks(lattice_block, total, in_use.lattice, len(nodes.lattice.keys))
    for radii, count in ((nodes.radial.shells(m2), in_use.shells), (nodes.radial.arc(m2), in_use.arc)):
        block_sum = partial(integral_block, radii, _radial_factors(radii, degree))
        total = _add_blocks(block_sum, total, count * in_use.directions, len(radii.k) * len(nodes.sphere.keys))
    return total


def _add_blocks(
    block_sum: Callable[[jax.Array, jax.Array], jax.Array], total: jax.Array, count: int | Array, room: int
) -> jax.Array:
    """total + Σ block_sum(rows, has_weight), over blocks of the first `count` of `room` nodes.

    `count` may be traced.
    """
    monomial_count, energy_count, _ = total.shape
    entries_per_node = 2 * (monomial_count + 8) * energy_count
    block = min(room, max(_SHORTEST_BLOCK, workspace_entries() // entries_per_node))

    # The last block repeats a node with no weight, so that every block has one shape.
    def add_block(n: int | jax.Array, total: jax.Array) -> jax.Array:
        rows = n * block + jnp.arange(block)
        return total + block_sum(jnp.minimum(rows, count - 1), rows < count)

    if block == room:
        return add_block(0, total)
    return jax.lax.fori_loop(0, (count + block - 1) // block, add_block, total)


def _real_sum(numerators: jax.Array, final: jax.Array, initial: jax.Array) -> jax.Array:
    """Re Σ_k numerators[m, k] final[f, k] initial[i, k], by real matrix products; shape (m, f, i)."""
    left = numerators[:, None] * final[None]
    total = jnp.einsum("mfk,ik->mfi", left.real, initial.real)
    if jnp.iscomplexobj(left):
        return total - jnp.einsum("mfk,ik->mfi", left.imag, initial.imag)
    return total


def _take(table: Array, rows: jax.Array) -> jax.Array:
    """table[rows], without the code that JAX adds for rows that are negative or out of bounds."""
    return jnp.asarray(table).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
