"""B as a few poles plus a smooth rest. Held as arrays, it makes the solver one small program for every irrep."""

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
from jaxff._runtime.batching import capacity, chunked
from jaxff._runtime.programs import program
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array
from jaxff._spectrum.free_states import FreePoles
from jaxff._spectrum.tables import Tables

_MARGIN = 0.3  # poles within this many ranges above the range are kept as poles
_DIGITS = 27.0  # as a natural logarithm
_SHIFTS = np.array([0.0, -0.15, 0.15, -0.3, 0.3])  # of a node, in units of the spacing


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
        """For tables on the host, with a first axis over boxes. A pole that has a residue in any box is kept in all."""
        is_seen = np.any(np.asarray(self.poles.rank) > 0, axis=0, keepdims=True)
        room = capacity(int(is_seen.sum(axis=-1).max()), 8)  # Similar data then find the same program.
        order = np.argsort(~is_seen, axis=-1, kind="stable")[..., :room]
        poles = jax.tree.map(lambda part: np.take_along_axis(part, order, axis=-1), self.poles)
        residues = np.take_along_axis(np.asarray(self.residues), order[..., None, None, :], axis=-1)
        return Interpolated(poles, residues, self.coefficients, self.low, self.high)


def for_range(volume: Volume, low: float, high: float, masses: np.ndarray) -> tuple[Volume, int]:
    """The volume whose tables serve an interpolation over this range, and the number of terms that it needs.

    `masses` (samples, channels, 2) are those at which it is wanted.
    """
    top = high + _MARGIN * (high - low)
    bottom = max(abs(design.m1 - design.m2) for design in volume.designs)  # where the formalism ends
    singular = np.array([top, bottom + 0.1 * (low - bottom)])
    rate = convergence_rate((2 * singular - (low + high)) / (high - low)).min()
    designs = tuple(
        design._replace(e_min=low, e_max=top, mass_room=0.0).serving(*masses[:, n].T)
        for n, design in enumerate(volume.designs)
    )
    return volume._replace(designs=designs), 16 * max(2, math.ceil(_DIGITS / rate / 16))


def _interpolate(tables: Tables, low: Array, high: Array, terms: int, boxes: Sequence[Leaves]) -> Interpolated:
    poles, residues = tables.poles(boxes)

    # Close to a pole the subtraction would lose digits, so each Chebyshev node steps aside as far as it can.
    choices = np.cos(np.pi * (np.arange(terms)[:, None] + 0.5 + _SHIFTS[None]) / terms)
    energies = (low + high + (high - low) * choices) / 2
    clearance = jnp.min(jnp.abs(energies[..., None] - poles.e[None, None]), axis=2)
    is_chosen = np.arange(len(_SHIFTS))[None] == jnp.argmax(clearance, axis=1)[:, None]
    e = jnp.sum(energies * is_chosen, axis=1)
    polynomials = jnp.sum(np.polynomial.chebyshev.chebvander(choices, terms - 1) * is_chosen[..., None], axis=1)

    rest = tables.b(boxes, e) - jnp.tensordot(1 / (e[:, None] - poles.e[None]), residues.of_b, 1)
    coefficients = solve(polynomials, rest.reshape(terms, -1)).reshape(rest.shape)
    return Interpolated(poles, jnp.moveaxis(residues.of_b, 0, 2), jnp.moveaxis(coefficients, 0, 2), low, high)


@program("the table of B", static=("terms",), work="steps")
def interpolate(tables: Tables, boxes: Sequence[Leaves], low: Array, high: Array, terms: int) -> Interpolated:
    """For each of a list of boxes, whose leaves have a leading axis. The poles lie exactly where each box has them."""
    leaves, structure = jax.tree.flatten(boxes)

    def one(*leaves: jax.Array) -> Interpolated:
        return _interpolate(tables, low, high, terms, jax.tree.unflatten(structure, leaves))

    return chunked(jax.vmap(one), *leaves, cost=terms * tables.cost)


def has_converged(table: Interpolated, tol: float) -> bool:
    """Whether the last terms of concrete tables are negligible, on the scale of B in each slot."""
    coefficients = np.abs(table.coefficients)
    width = np.asarray(table.high - table.low)[..., None, None]
    size = 1 + coefficients.max(axis=-1) + np.abs(table.residues).sum(axis=-1) / width
    root = np.sqrt(np.diagonal(size, axis1=-2, axis2=-1))
    return bool(np.all(coefficients[..., -2:].max(axis=-1) < 100 * max(tol, 1e-8) * outer(root, root)))
