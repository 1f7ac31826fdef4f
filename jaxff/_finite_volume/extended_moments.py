"""The moments of `moments.py`, summed in extended precision and then rounded to floats.

The sum minus the integral is a well-conditioned function of A(k = 0), E and m2. So these may be floats, provided
that the lattice and the integral see the very same ones.

Extended arithmetic is slow, and two facts save most of it:

1. ω² = k² + m2², so only the moments with ω⁰ and ω¹ are summed. The others follow from them after rounding.
2. The directions lie on rings on which A_f is constant (`extended_nodes.sphere_rule`). So the sum over a ring holds
   the initial energy alone, and the two energies meet only in a matrix product over the radii.

The energies of the two legs have the shapes (batch, final, 1) and (batch, 1, initial). That covers both pairs of
energies, and all pairs from two lists.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._finite_volume.leg import denominator, on_shell, snapped
from jaxff._finite_volume.nodes import MEASURE, Nodes, Points
from jaxff._geometry.extended import (
    Extended,
    as_complex,
    concatenate,
    differentiable,
    extended,
    powers,
    rounded,
    stack,
    where,
)
from jaxff._geometry.tensors import monomials, position
from jaxff._runtime.devices import workspace_entries
from jaxff._runtime.types import Array, Number

_BLOCKS = (128, 1023)  # the least and the most lattice classes in one matrix product


class Energies(NamedTuple):
    """What the denominator of one leg depends on."""

    at_rest: Array
    e_box: Array


def over_nodes(nodes: Nodes, m2: Number, legs: list[Energies], degree: int) -> jax.Array:
    """The moments (monomials, batch, final, initial) of one leg or of two."""
    inputs = [jnp.asarray(m2), *(part for leg in legs for part in leg)]
    return differentiable(partial(_moments, degree=degree))(inputs, nodes)


def _moments(inputs: list[Array], nodes: Nodes, degree: int) -> jax.Array:
    m2, *parts = map(extended, inputs)
    legs = list(zip(parts[::2], parts[1::2], strict=True))
    shape = np.broadcast_shapes(*(part.shape for part in parts))
    total = _over_lattice(nodes.lattice, m2, legs, shape) + _over_integral(nodes, m2, legs, shape, degree)

    # ω^(n+2) k^α = ω^n (m2² + k_x² + k_y² + k_z²) k^α.
    by_power = list(rounded(total).reshape(2, *shape, -1))
    for n in range(degree - 1):
        by_power.append(inputs[0] ** 2 * by_power[n] + by_power[n] @ _times_k_squared(degree))
    alpha = monomials(degree)
    return jnp.stack(by_power)[alpha[:, 0], ..., position(alpha[:, 1:], degree)]


@cache
def _times_k_squared(degree: int) -> np.ndarray:
    """The matrix from the moments of the spatial monomials k^α to those of k² k^α, as far as the degree allows."""
    alpha = monomials(degree, 3)
    difference = alpha[:, None] - alpha[None]
    return sum(np.all(difference == step, axis=-1) * 1.0 for step in 2 * np.eye(3))  # type: ignore[return-value]


def _in_blocks(block_sum: Callable[[Points], Extended], points: Points, block: int) -> Extended:
    """Σ block_sum(some points), over blocks of one size. The last one is filled up with points of no weight."""
    count = len(points.keys)
    blocks = -(-count // block)
    block = -(-count // blocks)

    @jax.jit  # It is traced once, for the shape and for the loop.
    def of_block(n: Array) -> Extended:
        rows = n * block + jnp.arange(block)
        keys, weights = jax.tree.map(lambda table: jnp.take(table, rows, axis=0, mode="clip"), points)
        return block_sum(Points(keys, where((rows < count)[:, None], weights, extended(0.0))))

    zero = extended(np.zeros(of_block.eval_shape(np.int64(0)).shape))
    return jax.lax.scan(lambda total, n: (total + of_block(n), None), zero, np.arange(blocks))[0]


Legs = list[tuple[Extended, Extended]]  # the `Energies` of each leg


def _over_lattice(lattice: Points, m2: Extended, legs: Legs, shape: tuple[int, ...]) -> Extended:
    """The moments of ω⁰ and of ω¹ times each spatial monomial; shape (2 × energies, monomials)."""

    def block_sum(points: Points) -> Extended:
        omega, kinetic = on_shell(points.keys[:, 0], m2)
        terms = stack([MEASURE / omega, extended(np.full(len(omega), MEASURE))])[:, None, None, None]
        for column, (at_rest, e_box) in enumerate(legs, start=1):
            unsnapped = denominator(at_rest[..., None], e_box[..., None], kinetic, points.keys[:, column])
            terms = terms / snapped(unsnapped, e_box[..., None])
        return extended(terms).reshape(-1, len(omega)) @ extended(points.weights)

    block = np.clip(workspace_entries() // (4 * np.prod(shape)), *_BLOCKS)
    return _in_blocks(block_sum, lattice, int(block))


def _over_integral(nodes: Nodes, m2: Extended, legs: Legs, shape: tuple[int, ...], degree: int) -> Extended:
    """The moments of `_over_lattice` for the shells and the arc."""
    batch, finals, initials = shape
    shells = map(as_complex, nodes.radial.shells(m2))
    k, omega, kinetic, weight = (concatenate(parts) for parts in zip(shells, nodes.radial.arc(m2), strict=True))
    radial = (powers(k, degree)[:, None] * stack([weight, weight * omega])).reshape(-1, len(k))  # w ω^α₀ |k|ⁿ
    modes = 1 if nodes.modes is None else nodes.modes.shape[1]
    of_degree, place = _by_degree(degree)

    def over_azimuths(keys: Array) -> Array:
        """The averages of cos jφ/A_i on each ring; shape (rings, batch, radii, initial × j)."""
        shape = len(keys), batch, len(k), initials * modes
        if len(legs) == 1:
            return as_complex(extended(np.ones(shape)))
        at_rest, e_box = (part[..., None] for part in legs[1])
        k_dot_d = k[:, None, None] * keys[:, None, None, None, 2:]
        propagator = 1 / denominator(at_rest, e_box, kinetic[:, None, None], k_dot_d)
        averages = propagator if nodes.modes is None else propagator.reshape(-1, len(nodes.modes)) @ nodes.modes
        return averages.reshape(*shape)

    def block_sum(rings: Points) -> Extended:
        count = len(rings.keys)
        propagator = 1 / denominator(*legs[0], kinetic, k * rings.keys[:, 1, None, None, None])
        left = (propagator[..., None, :] * radial).reshape(count, batch, -1, len(k))
        right = over_azimuths(rings.keys)
        over_radii = concatenate([left.real, -left.imag], -1) @ concatenate([right.real, right.imag], -2)

        # Each power |k|ⁿ goes with the monomials of the direction that have the degree n.
        over_radii = extended(over_radii).reshape(count, batch, finals, degree + 1, 2, initials, modes)
        by_degree = over_radii.rearranged(lambda part: part.transpose(3, 4, 1, 2, 5, 0, 6))
        angular = rings.weights.reshape(count * modes, -1)[:, of_degree].swapaxes(0, 1)
        return by_degree.reshape(degree + 1, -1, count * modes) @ extended(angular)

    azimuths = nodes.sphere.keys.shape[1] - 2
    entries_per_ring = batch * max(2 * len(radial) * finals, azimuths * initials) * len(k)
    block = max(workspace_entries() // (4 * entries_per_ring), -(-24 // modes))
    return _in_blocks(block_sum, nodes.sphere, block)[monomials(degree, 3).sum(axis=1), :, place].T


@cache
def _by_degree(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The spatial monomials in a table with one row for each degree, and the place of each monomial in its row.

    The shorter rows are filled up with the monomials that follow them.
    """
    degrees = monomials(degree, 3).sum(axis=1)
    starts = np.searchsorted(degrees, np.arange(degree + 1))
    return starts[:, None] + np.arange(len(degrees) - starts[-1]), np.arange(len(degrees)) - starts[degrees]
