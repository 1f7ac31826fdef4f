"""The kinematic stage of 2 → 2, looked up in tables. `window_maker.py` makes them.

The loop Σ C f (G + 𝒢) and the Lorentz structures know no model, and cost far more than all else in a prediction. So for
each pair of irreps they are tabulated as Chebyshev series over *windows*, which are rectangles in (E_f*, E_i*).

The loop has a pole at each free energy of either irrep. A window's variables are the distances u from the nearest one,
and it holds

    D_f(u_f) · loop · D_i(u_i)†,     D(u) = (1 − P + P u) Π_n u_n

which is smooth. Here u_n are the distances from the next few free energies, and P projects on the slots in which the
nearest has its pole. A level's M r vanishes as u in just those slots, so the error of the series stays as small in an
element as it is in the table, however close a level comes to a free energy.

If L, the masses or the current vary by sample, a window holds the series of a few samples, which are called its
*members*. That of any other sample is a linear combination of theirs.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.hermitian import product
from jaxff._geometry.kinematics import expand
from jaxff._geometry.quadrature import chebyshev_basis
from jaxff._runtime.arrays import xp
from jaxff._runtime.checks import poison
from jaxff._runtime.pytrees import Packed
from jaxff._runtime.types import Array, mixes_types
from jaxff._transitions.stages import Kinematic
from jaxff.fitting._terms.two_to_two import TwoToTwo

_OVERLAP = 1 + 1e-9  # Neighbouring windows overlap by this much, so that rounding leaves no gap between them.


class FreeEnergies(NamedTuple):
    """The poles of B, with leading axes over the boxes and over the irreps of the states."""

    e: Array  # (..., poles)
    projectors: Array  # (..., poles, slots, slots): P of each


class Outline(NamedTuple):
    """Where a window lies. Each array has an axis over its two sides, final and initial, after any leading ones."""

    poles: Array  # (..., 2, 4): which free energy u is taken from, and then those of the u_n; −1 for none
    centre: Array  # (..., 2), in u
    half_width: Array  # (..., 2)

    def holds(self, u: Array) -> Array:
        return xp.all(xp.abs(u - self.centre) <= self.half_width * _OVERLAP, axis=-1)

    def pole_factors(self, distances: Array, projectors: Array, power: int) -> Array:
        """D, or D⁻¹ for the power −1, from the distances (..., 2, 4) to the `poles`; shape (..., 2, slots, slots)."""
        # In units of the largest |u| in the window, the slots with a pole and those without have like sizes.
        ratios = distances / (xp.abs(self.centre) + self.half_width)[..., None]
        ratios = xp.where(self.poles >= 0, ratios, 1.0) ** power
        unit_matrix = expand(np.eye(projectors.shape[-1]), projectors.ndim)
        of_nearest = unit_matrix + projectors * (ratios[..., 0] - 1)[..., None, None]
        return of_nearest * (ratios[..., 1] * ratios[..., 2] * ratios[..., 3])[..., None, None]


def _series(coefficients: jax.Array, place: jax.Array) -> jax.Array:
    """Σ coefficients[e, a, b, x] T_a(place[e, 0]) T_b(place[e, 1]); shape (e, x)."""
    basis = chebyshev_basis(place, coefficients.shape[1], axis=2)
    over_final = jnp.sum(coefficients * basis[:, 0, :, None, None], axis=1)
    return jnp.sum(over_final * basis[:, 1, :, None], axis=1)


@jax.custom_jvp
def _surface(coefficients: jax.Array, place: jax.Array) -> jax.Array:
    """`_series`, with a derivative in the place alone."""
    return _series(coefficients, place)


@_surface.defjvp
@mixes_types
def _with_slopes(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    """The two slopes are summed once, however many parameters there are, and reverse mode has no sum to undo."""
    coefficients, place = primals

    def along(direction: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(lambda place: _series(coefficients, place), (place,), (jnp.tile(direction, (len(place), 1)),))

    values, slopes = jax.vmap(along, out_axes=(None, 1))(jnp.eye(2))
    return values, jnp.sum(slopes * tangents[1][..., None], axis=1)


class Windows(NamedTuple):
    """The tables of one group of elements. Their *kinds* and pairs of irreps are those of `TwoToTwo.tabulated`."""

    outlines: Outline  # (pairs, windows, …)
    guards: Array  # (pairs, windows, 2), for the central sample and the others: 1, 0 if not made, NaN if not converged
    coefficients: Packed[Kinematic]  # (kinds, windows, members, order, order, entries)
    weights: Array  # (rows or 1, members): of each member in each sample
    rows: Array  # how many of them there are

    def look_up(self, group: TwoToTwo, free: FreeEnergies, row: Array, e: Array) -> tuple[Kinematic, jax.Array]:
        """At the energies (states,) and the free ones of one sample.

        It is NaN for an element that no window serves. The second result says whether one has yet to be made.
        """
        kind = group.kinds
        pair = group.tabulated.listed.transition[kind]
        states = np.c_[group.listed.final, group.listed.initial]  # (elements, 2)
        irreps = group.states.irrep_numbers[states]
        distances = e[states][..., None] - free.e[irreps]  # (elements, 2, poles)
        row = jnp.minimum(row, self.rows - 1)

        candidates = jax.tree.map(lambda table: table[pair], self.outlines)  # (elements, windows, …)
        guards = jnp.where(row == 0, self.guards[pair, :, 0], self.guards[pair, :, 1])
        u = jnp.take_along_axis(jax.lax.stop_gradient(distances)[:, None], candidates.poles[..., :1], axis=3)[..., 0]
        is_inside = candidates.holds(u) & (guards != 0)
        window = jnp.argmax(is_inside, axis=1)
        is_found = jnp.any(is_inside, axis=1)
        outline, guard = jax.tree.map(lambda table: table[np.arange(len(kind)), window], (candidates, guards))

        distances = jnp.take_along_axis(distances, jnp.maximum(outline.poles, 0), axis=2)  # (elements, 2, 4)
        place = (distances[..., 0] - outline.centre) / outline.half_width
        members = self.coefficients.numbers[kind, window]
        coefficients = jnp.sum(members * self.weights[row][None, :, None, None, None], axis=1)
        entries = _surface(coefficients, place) * (guard * poison(is_found))[:, None]
        held = replace(self.coefficients, numbers=entries).unpacked()

        undo = outline.pole_factors(distances, free.projectors[irreps, outline.poles[..., 0]], -1)
        loop = product(product(undo[:, 0], jnp.asarray(held.loop)), undo[:, 1].conj().swapaxes(1, 2))
        return held._replace(loop=loop), jnp.any(~is_found & jnp.isfinite(e[states]).all(axis=1))
