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
*members*. That of any other sample is a linear combination of theirs; see `members.py`.

A look-up therefore finds the window that holds (u_f, u_i), combines the members, sums the series

    held = Σ_ab c_ab T_a(t_f) T_b(t_i),     t = (u − centre) / half_width

and returns loop = D_f⁻¹ · held · D_i⁻¹†. Elements that differ only in which levels of two irreps they join are of one
*kind*, and share their tables.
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
from jaxff._transitions.stages import KinematicStage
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
        """Whether the window holds the point u (..., 2)."""
        return xp.all(xp.abs(u - self.centre) <= self.half_width * _OVERLAP, axis=-1)

    def pole_factors(self, distances: Array, projectors: Array, power: int) -> Array:
        """D of both sides for the power 1, or D⁻¹ for the power −1, in the shape (..., 2, slots, slots).

        `distances` (..., 2, 4) are those to the `poles`. Since P is a projector, (1 − P + P u)⁻¹ = 1 − P + P/u.
        """
        # In units of the largest |u| in the window, the slots with a pole and those without have like sizes.
        ratios = distances / (xp.abs(self.centre) + self.half_width)[..., None]
        ratios = xp.where(self.poles >= 0, ratios, 1.0) ** power
        unit_matrix = expand(np.eye(projectors.shape[-1]), projectors.ndim)
        of_nearest = unit_matrix + projectors * (ratios[..., 0] - 1)[..., None, None]
        of_neighbours = ratios[..., 1] * ratios[..., 2] * ratios[..., 3]
        return of_nearest * of_neighbours[..., None, None]


def _series(coefficients: jax.Array, place: jax.Array) -> jax.Array:
    """The double Chebyshev series (elements, entries) at the `place` (elements, 2), which holds t_f and t_i.

    The coefficients have the shape (elements, order, order, entries).
    """
    basis = chebyshev_basis(place, coefficients.shape[1], axis=2)  # (elements, 2, order)
    over_final = jnp.sum(coefficients * basis[:, 0, :, None, None], axis=1)
    return jnp.sum(over_final * basis[:, 1, :, None], axis=1)


@jax.custom_jvp
def _surface(coefficients: jax.Array, place: jax.Array) -> jax.Array:
    """`_series`, with a derivative in the place alone. The coefficients never depend on the parameters."""
    return _series(coefficients, place)


@_surface.defjvp
@mixes_types
def _with_slopes(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    """The two slopes are summed once, however many parameters there are, and reverse mode has no sum to undo."""
    coefficients, place = primals
    _, place_tangent = tangents

    def along(direction: jax.Array) -> tuple[jax.Array, jax.Array]:
        for_each_element = jnp.tile(direction, (len(place), 1))
        return jax.jvp(lambda place: _series(coefficients, place), (place,), (for_each_element,))

    values, slopes = jax.vmap(along, out_axes=(None, 1))(jnp.eye(2))  # The slopes are (elements, 2, entries).
    return values, jnp.sum(slopes * place_tangent[..., None], axis=1)


class Windows(NamedTuple):
    """The tables of one group of elements. Their kinds and pairs of irreps are those of `TwoToTwo.tabulated`.

    A *guard* multiplies what is looked up. It is 1 if the window serves, NaN if its series has not converged, and 0 if
    it has not been made. The *entries* are the real numbers of one `KinematicStage`, side by side.
    """

    outlines: Outline  # with the leading axes (pairs, windows)
    guards: Array  # (pairs, windows, 2): for the central sample, and for all others
    coefficients: Packed[KinematicStage]  # (kinds, windows, members, order, order, entries)
    weights: Array  # (rows, members): the weight of each member in each sample
    rows: Array  # how many rows `weights` has before it is filled up; 1 if all samples are alike

    def look_up(self, group: TwoToTwo, free: FreeEnergies, row: Array, e: Array) -> tuple[KinematicStage, jax.Array]:
        """The kinematic stage of each element, for the energies e (states,) and the `free` ones of the sample `row`.

        It is NaN for an element that no window serves. The second result says whether a window has yet to be made.
        """
        kinds = group.kinds  # (elements,)
        pairs = group.tabulated.listed.transition[kinds]
        states = np.c_[group.listed.final, group.listed.initial]  # (elements, 2)
        irreps = group.states.irrep_numbers[states]
        distances = e[states][..., None] - free.e[irreps]  # (elements, 2, poles)
        row = jnp.minimum(row, self.rows - 1)

        # Each element takes the first window of its pair that holds it. Each window has its own origin of u.
        candidates = jax.tree.map(lambda table: table[pairs], self.outlines)  # (elements, windows, …)
        guards = jnp.where(row == 0, self.guards[pairs, :, 0], self.guards[pairs, :, 1])
        frozen_distances = jax.lax.stop_gradient(distances)[:, None]
        u = jnp.take_along_axis(frozen_distances, candidates.poles[..., :1], axis=3)[..., 0]  # (elements, windows, 2)
        is_inside = candidates.holds(u) & (guards != 0)
        windows = jnp.argmax(is_inside, axis=1)
        has_window = jnp.any(is_inside, axis=1)
        outline, guard = jax.tree.map(lambda table: table[np.arange(len(kinds)), windows], (candidates, guards))

        # Combine the members to this sample's series, and sum that.
        distances = jnp.take_along_axis(distances, jnp.maximum(outline.poles, 0), axis=2)  # (elements, 2, 4)
        place = (distances[..., 0] - outline.centre) / outline.half_width
        of_members = self.coefficients.numbers[kinds, windows]
        coefficients = jnp.sum(of_members * self.weights[row][None, :, None, None, None], axis=1)
        entries = _surface(coefficients, place) * (guard * poison(has_window))[:, None]
        held = replace(self.coefficients, numbers=entries).unpacked()

        # Put the poles back: loop = D_f⁻¹ · held · D_i⁻¹†.
        inverse_d = outline.pole_factors(distances, free.projectors[irreps, outline.poles[..., 0]], -1)
        with_final_poles = product(inverse_d[:, 0], jnp.asarray(held.loop))
        loop = product(with_final_poles, inverse_d[:, 1].conj().swapaxes(1, 2))

        # No window would help a level that is not finite.
        lacks_window = jnp.any(~has_window & jnp.isfinite(e[states]).all(axis=1))
        return held._replace(loop=loop), lacks_window
