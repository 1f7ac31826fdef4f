"""Sums of solid harmonics whose weights are symmetric around the total momentum.

A boost along d leaves the transverse momentum alone, so the azimuthal factor (x + iy)^m is summed over each
class of points once, in NumPy. Only the dependence on the momentum along d is left to evaluate.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._finite_volume.lattice import SMALLER_RANGE, orbits, padded
from jaxff._geometry.harmonics import recurrence, rotation_matrix
from jaxff._geometry.kinematics import axes_along
from jaxff._geometry.momenta import Momentum
from jaxff._runtime.devices import room_for
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array

_BLOCK = 64


@pytree("orders", "lmax")
@dataclass(frozen=True)
class Rings:
    """Classes of lattice momenta with equal n² and n·d."""

    d: Array
    across: Array  # transverse momentum squared
    along: Array
    azimuthal: (
        Array  # (orders, classes): the weighted sum of cos mφ (m ≥ 0) or sin |m|φ (m < 0), with its power of |n⊥|
    )
    to_lattice: Array  # ((lmax + 1) · orders, n): from the frame along d to real harmonics in the lattice's axes
    orders: tuple[int, ...]  # the m whose sums do not vanish; 0 comes first
    lmax: int
    blocks: Array | None = None  # in `widened` tables, how many blocks of classes are in use

    def widened(self, orders: tuple[int, ...], classes: int, *, skip_filler: bool) -> "Rings":
        """The same sums in arrays of a given shape, so that frames and volumes can share compiled code.

        With `skip_filler` the room that is left over costs no time, but there is no reverse-mode derivative.
        """
        places = [orders.index(m) for m in self.orders]
        used = len(self.along)
        azimuthal = np.zeros((len(orders), classes))
        azimuthal[places, :used] = self.azimuthal
        to_lattice = np.zeros((self.lmax + 1, len(orders), (self.lmax + 1) ** 2))
        to_lattice[:, places] = np.asarray(self.to_lattice).reshape(self.lmax + 1, len(places), -1)
        across = np.pad(np.asarray(self.across), (0, classes - used), constant_values=1e5)
        along = np.pad(np.asarray(self.along), (0, classes - used))
        blocks = np.array(-(-used // _BLOCK)) if skip_filler else None
        return Rings(
            self.d, across, along, azimuthal, to_lattice.reshape(-1, to_lattice.shape[2]), orders, self.lmax, blocks
        )

    def accumulated(self, part: Callable[["Rings"], jax.Array], energies: int) -> jax.Array:
        """part(self), which is some `sum` of shape (energies, n), over the blocks that are in use."""
        if self.blocks is None:
            return part(self)

        def add(n: jax.Array, total: jax.Array) -> jax.Array:
            across, along, azimuthal = (
                jax.lax.dynamic_slice_in_dim(table, n * _BLOCK, _BLOCK, -1, allow_negative_indices=False)
                for table in (self.across, self.along, self.azimuthal)
            )
            return total + part(replace(self, across=across, along=along, azimuthal=azimuthal))

        return jax.lax.fori_loop(0, self.blocks, add, jnp.zeros((energies, (self.lmax + 1) ** 2)))

    @property
    def entries(self) -> int:
        """Table entries that are worked on at a time."""
        return len(self.orders) * (len(self.along) if self.blocks is None else _BLOCK)

    def sum(
        self, weight: jax.Array, z: jax.Array, r2: jax.Array, by_wave: Sequence[jax.Array] | None = None
    ) -> jax.Array:
        """Σ weight · √(4π) r^l y_lm(r) for real harmonics, from arrays (energies, classes); shape (energies, n).

        `by_wave` holds a further weight for each l.
        """
        sums = legendre_sums(weight[:, None] * self.azimuthal[None], z, r2, self.orders, self.lmax, by_wave)
        return sums.reshape(len(sums), self.to_lattice.shape[0]) @ self.to_lattice

    def symmetric(self, weight: jax.Array, z: jax.Array, r2: jax.Array) -> jax.Array:
        """The same for nodes that stand for whole circles around d."""
        sums = legendre_sums(weight[:, None], z, r2, (0,), self.lmax)[..., 0].real
        return sums @ self.to_lattice[:: len(self.orders)]


def common_orders(every: Sequence[Rings], *, any_frame: bool) -> tuple[int, ...]:
    lmax = every[0].lmax
    return tuple(sorted(range(-lmax, lmax + 1) if any_frame else {m for own in every for m in own.orders}, key=abs))


def legendre_sums(
    weight: jax.Array,
    z: jax.Array,
    r2: jax.Array,
    orders: tuple[int, ...],
    lmax: int,
    by_wave: Sequence[jax.Array] | None = None,
) -> jax.Array:
    """Σ weight · P_lm(z, r²) over the last axis; shape (energies, l, orders)."""
    a, b, seed = (table[:, None, np.abs(orders), None] for table in recurrence(lmax))
    before = jnp.zeros_like(weight)
    current = seed[0] * weight
    terms = [current]
    for l in range(1, lmax + 1):
        before, current = current, a[l] * z[:, None] * current - b[l] * r2[:, None] * before + seed[l] * weight
        terms.append(current)
    if by_wave is not None:
        terms = [term * factor[:, None] for term, factor in zip(terms, by_wave, strict=True)]
    return jnp.stack([term.sum(axis=-1) for term in terms], axis=1)


def rings(points: np.ndarray, weights: np.ndarray, d: Momentum, lmax: int) -> Rings:
    axis = np.array(d if any(d) else (0, 0, 1))
    axes = axes_along(axis)
    keys, index = orbits(points, axis)
    room_for(f"the sums to l = {lmax} over {len(keys)} classes of momenta", 2 * len(keys) * (lmax + 1), SMALLER_RANGE)
    along = keys[:, 1] / np.linalg.norm(axis)
    transverse = points @ (axes[0] + 1j * axes[1])

    orders = [0]
    columns = [np.bincount(index, weights, len(keys))]
    power = weights + 0j
    for m in range(1, lmax + 1):
        power = power * -transverse
        noise = 1e-11 * np.bincount(index, np.abs(power), len(keys))
        for order, part in ((m, power.real), (-m, power.imag)):
            column = np.sqrt(2) * np.bincount(index, part, len(keys))
            if np.any(np.abs(column) > noise):
                orders.append(order)
                columns.append(np.where(np.abs(column) > noise, column, 0.0))

    rotation = rotation_matrix(axes, lmax)
    to_lattice = [rotation[l * l + l + m] if abs(m) <= l else 0 * rotation[0] for l in range(lmax + 1) for m in orders]
    across = (keys[:, 0] * (axis @ axis) - keys[:, 1] ** 2) / (axis @ axis)
    keys, azimuthal = padded(np.c_[across, along], np.stack(columns, axis=1))
    return Rings(np.array(d, float), keys[:, 0], keys[:, 1], azimuthal.T, np.array(to_lattice), tuple(orders), lmax)
