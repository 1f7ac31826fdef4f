"""B over a range of energies, as a few poles plus a smooth rest:

    B(e) = Σ_p residue_p/(e − pole_p) + Σ_n coefficient_n T_n(x),        x from −1 to 1 over the range.

The poles and residues are known exactly, from `free_states.py`. With those in the range and somewhat above it taken
out, the rest is analytic in an ellipse around the range, so its Chebyshev series converges geometrically. A fit then
needs no sum over the lattice, and since B is held as arrays, its solver is one small program for every irrep.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._finite_volume.design import Leaves, Volume
from jaxff._geometry.hermitian import outer
from jaxff._geometry.lapack import solve
from jaxff._geometry.quadrature import chebyshev_basis, convergence_rate
from jaxff._runtime.batching import chunked
from jaxff._runtime.devices import capacity
from jaxff._runtime.programs import Program
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array
from jaxff._spectrum.free_states import FreePoles
from jaxff._spectrum.tables import Tables

_MARGIN = 0.3  # Poles up to this fraction of the range above its end are taken out too.
_E_FOLDS = 27.0  # The series is made long enough for its terms to fall by e^(−27), which is 2e-12.
_TERMS_STEP = 16  # Its length is a multiple of this, so that similar ranges share a program.
_SHIFTS = np.array([0.0, -0.15, 0.15, -0.3, 0.3])  # the shifts that a node may take, in units of the nodes' spacing


@pytree()
@dataclass(frozen=True)
class Interpolated:
    """B = Σ residues/(e − poles) + Σ coefficients T_n(x), with x from −1 at `low` to 1 at `high`.

    To be called, each array needs a leading axis with one entry for each energy.
    """

    poles: FreePoles
    residues: Array  # (slots, slots, poles)
    coefficients: Array  # (slots, slots, terms)
    low: Array
    high: Array

    def __call__(self, e: jax.Array) -> jax.Array:
        x = (2 * e - (self.low + self.high)) / (self.high - self.low)
        polynomials = chebyshev_basis(x, self.coefficients.shape[-1], axis=1)
        fractions = 1 / (e[:, None] - self.poles.e)
        smooth = jnp.einsum("eabn,en->eab", self.coefficients, polynomials)
        return smooth + jnp.einsum("eabp,ep->eab", self.residues, fractions)

    def without_unseen_poles(self) -> "Interpolated":
        """The tables without most of the poles that have no residue.

        This is for tables on the host, with a first axis over boxes. A pole with a residue in any box is kept in all.
        """
        is_seen = np.any(np.asarray(self.poles.rank) > 0, axis=0, keepdims=True)
        room = capacity(int(is_seen.sum(axis=-1).max()), 8)  # Similar data then find the same program.
        kept = np.argsort(~is_seen, axis=-1, kind="stable")[..., :room]  # The poles with a residue come first.
        poles = jax.tree.map(lambda field: np.take_along_axis(field, kept, axis=-1), self.poles)
        residues = np.take_along_axis(np.asarray(self.residues), kept[..., None, None, :], axis=-1)
        return Interpolated(poles, residues, self.coefficients, self.low, self.high)


def for_range(volume: Volume, low: float, high: float, masses: np.ndarray) -> tuple[Volume, int]:
    """The volume whose tables serve an interpolation over this range, and the number of terms that it needs.

    `masses` (samples, channels, 2) are those at which it is wanted.
    """
    top = high + _MARGIN * (high - low)
    bottom = max(abs(design.m1 - design.m2) for design in volume.designs)  # where the formalism ends
    # The series converges as fast as the nearest singularity allows: a pole above `top`, or one near `bottom`.
    singular = np.array([top, bottom + 0.1 * (low - bottom)])
    rate = convergence_rate((2 * singular - (low + high)) / (high - low)).min()
    terms = _TERMS_STEP * max(2, math.ceil(_E_FOLDS / rate / _TERMS_STEP))
    designs = []
    for channel, design in enumerate(volume.designs):
        m1, m2 = masses[:, channel].T
        designs.append(design._replace(e_min=low, e_max=top, mass_room=0.0).serving(m1, m2))
    return volume._replace(designs=tuple(designs)), terms


def _interpolate(tables: Tables, low: Array, high: Array, terms: int, boxes: Sequence[Leaves]) -> Interpolated:
    """The interpolation for one box, from B at as many nodes as the series has terms."""
    poles, residues = tables.poles(boxes)

    # Close to a pole the subtraction would lose digits, so each Chebyshev node takes the shift that is farthest away.
    x = np.cos(np.pi * (np.arange(terms)[:, None] + 0.5 + _SHIFTS[None]) / terms)  # (nodes, shifts)
    energies = (low + high + (high - low) * x) / 2
    clearance = jnp.min(jnp.abs(energies[..., None] - poles.e[None, None]), axis=2)
    is_chosen = np.arange(len(_SHIFTS))[None] == jnp.argmax(clearance, axis=1)[:, None]
    e = jnp.sum(energies * is_chosen, axis=1)
    polynomials = jnp.sum(np.polynomial.chebyshev.chebvander(x, terms - 1) * is_chosen[..., None], axis=1)

    # Shifted nodes have no orthogonality relation, so the coefficients come from Σ_n T_n(x) c_n = rest at each node.
    b = tables.b(boxes, e)
    rest = b - jnp.tensordot(1 / (e[:, None] - poles.e[None]), residues.of_b, 1)
    coefficients = solve(polynomials, rest.reshape(terms, -1)).reshape(rest.shape)
    return Interpolated(poles, jnp.moveaxis(residues.of_b, 0, 2), jnp.moveaxis(coefficients, 0, 2), low, high)


def _in_each_box(tables: Tables, boxes: Sequence[Leaves], low: Array, high: Array, terms: int) -> Interpolated:
    leaves, structure = jax.tree.flatten(boxes)

    def in_box(*leaves: jax.Array) -> Interpolated:
        return _interpolate(tables, low, high, terms, jax.tree.unflatten(structure, leaves))

    return chunked(jax.vmap(in_box), *leaves, cost=terms * tables.cost)


# A single box is done long before an optimised program would have been compiled.
_for_one_box = Program(_in_each_box, "the table of B", static=("terms",), work="little")
_for_many_boxes = Program(_in_each_box, "the table of B", static=("terms",), work="steps")


def interpolate(tables: Tables, boxes: Sequence[Leaves], low: Array, high: Array, terms: int) -> Interpolated:
    """Interpolate B in each of a list of boxes, whose leaves have a leading axis. Each has its own exact poles."""
    compiled = _for_one_box if np.size(boxes[0].L) == 1 else _for_many_boxes
    return compiled(tables, boxes, low, high, terms)


def has_converged(table: Interpolated, tol: float) -> bool:
    """Whether the last terms of concrete tables are negligible, on the scale of B in each slot."""
    coefficients = np.abs(table.coefficients)
    width = np.asarray(table.high - table.low)[..., None, None]
    size = 1 + coefficients.max(axis=-1) + np.abs(table.residues).sum(axis=-1) / width
    root = np.sqrt(np.diagonal(size, axis1=-2, axis2=-1))  # Entry (a, b) is measured against √(size_aa size_bb).
    tail = coefficients[..., -2:].max(axis=-1)  # One term alone could be small by symmetry.
    return bool(np.all(tail < 100 * max(tol, 1e-8) * outer(root, root)))
