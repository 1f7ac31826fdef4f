"""Sums of solid harmonics whose weights are symmetric around the total momentum.

With z along d, a solid harmonic factorises: √(4π) r^l Y_lm = P_lm(z, r²) (x + iy)^m, where P_lm is a polynomial. A
boost along d leaves x + iy alone, and the weights depend only on n² and n·d. So (x + iy)^m is summed over each class of
equal n² and n·d once, in NumPy, and only P_lm is left to evaluate at each energy. The sums are then rotated to the
lattice's axes. Those that vanish by the symmetry of the frame are left out.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._finite_volume.lattice import SMALLER_RANGE, orbits, padded, with_zeros
from jaxff._geometry.extended import stack
from jaxff._geometry.harmonics import recurrence, rotation_matrix
from jaxff._geometry.kinematics import axes_along
from jaxff._runtime.devices import room_for
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array

_BLOCK = 64  # Padded tables are worked through in blocks of this many classes.
_VANISHING = 1e-11  # A sum that is below this share of its terms' moduli vanishes by symmetry.


@pytree("orders", "lmax")
@dataclass(frozen=True)
class Rings:
    """Classes of lattice momenta with equal n² and n·d. The members of a class lie on a ring around d."""

    d: Array
    across: Array  # (classes,): the square of the momentum across d
    along: Array  # (classes,): the momentum along d
    # (orders, classes): the weighted sum over the class of 1 for m = 0, and else of √2 (−x − iy)^|m|. A positive m
    # takes its real part, and a negative one its imaginary part.
    azimuthal: Array
    to_lattice: Array  # ((lmax + 1) · orders, n): from the frame along d to real harmonics in the lattice's axes
    orders: tuple[int, ...]  # the m whose sums do not vanish; 0 comes first
    lmax: int
    blocks: Array | None = None  # in `widened` tables, how many blocks of classes are in use
    phase: Array | None = None  # (classes,): see `rings`

    def widened(self, orders: tuple[int, ...], classes: int, *, skip_filler: bool) -> "Rings":
        """These tables, padded to given orders and classes, so that frames and volumes can share compiled code.

        With `skip_filler` the padding costs no time in `accumulated`, but there is no reverse-mode derivative.
        """
        places = [orders.index(m) for m in self.orders]
        used = len(self.along)
        harmonics = (self.lmax + 1) ** 2

        rings = jax.device_get(self)
        positions, sums = padded(stack([rings.across, rings.along], 1), rings.azimuthal.T, classes)
        # An order that this frame does not have takes a row of zeros.
        rows = [self.orders.index(m) if m in self.orders else -1 for m in orders]
        azimuthal = with_zeros(sums.T, len(self.orders) + 1)[rows]
        to_lattice = np.zeros((self.lmax + 1, len(orders), harmonics))
        to_lattice[:, places] = np.asarray(self.to_lattice).reshape(self.lmax + 1, len(places), harmonics)
        blocks = np.array(math.ceil(used / _BLOCK)) if skip_filler else None
        phase = None if self.phase is None else with_zeros(rings.phase, classes)
        matrix = to_lattice.reshape(-1, harmonics)
        return Rings(self.d, positions[:, 0], positions[:, 1], azimuthal, matrix, orders, self.lmax, blocks, phase)

    def accumulated(self, sum_over: Callable[["Rings"], jax.Array], energies: int) -> jax.Array:
        """sum_over(self), which is some `sum` of shape (energies, n), but taken only over the blocks in use."""
        if self.blocks is None:
            return sum_over(self)

        def add(n: jax.Array, total: jax.Array) -> jax.Array:
            across, along, azimuthal = (
                jax.lax.dynamic_slice_in_dim(table, n * _BLOCK, _BLOCK, -1, allow_negative_indices=False)
                for table in (self.across, self.along, self.azimuthal)
            )
            return total + sum_over(replace(self, across=across, along=along, azimuthal=azimuthal))

        return jax.lax.fori_loop(0, self.blocks, add, jnp.zeros((energies, (self.lmax + 1) ** 2)))

    @property
    def entries(self) -> int:
        """How many entries of `azimuthal` are worked on at a time."""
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
        """The real part of `sum` for nodes that stand for whole circles around d, to which only m = 0 contributes."""
        sums = legendre_sums(weight[:, None], z, r2, (0,), self.lmax)[..., 0].real
        return sums @ self.to_lattice[:: len(self.orders)]


def common_orders(tables: Sequence[Rings], *, any_frame: bool) -> tuple[int, ...]:
    """The orders m that any of these tables has or, with `any_frame`, could have; 0 comes first."""
    lmax = tables[0].lmax
    orders = range(-lmax, lmax + 1) if any_frame else {m for table in tables for m in table.orders}
    return tuple(sorted(orders, key=abs))


def legendre_sums(
    weight: jax.Array,
    z: jax.Array,
    r2: jax.Array,
    orders: tuple[int, ...],
    lmax: int,
    by_wave: Sequence[jax.Array] | None = None,
) -> jax.Array:
    """Σ weight · P_lm(z, r²) over the classes; shape (energies, l, orders).

    `weight` has the shape (energies, orders, classes). It is carried through the recurrence
    P_l = a z P_(l−1) − b r² P_(l−2) + seed, whose seed is not zero only at l = |m|.
    """
    a, b, seed = (table[:, None, [abs(m) for m in orders], None] for table in recurrence(lmax))
    before = jnp.zeros_like(weight)
    current = seed[0] * weight
    terms = [current]
    for l in range(1, lmax + 1):
        following = a[l] * z[:, None] * current - b[l] * r2[:, None] * before + seed[l] * weight
        before, current = current, following
        terms.append(current)
    if by_wave is not None:
        terms = [term * factor[:, None] for term, factor in zip(terms, by_wave, strict=True)]
    return jnp.stack([term.sum(axis=-1) for term in terms], axis=1)


def rings(points: np.ndarray, weights: np.ndarray, d: np.ndarray, lmax: int, wave: np.ndarray | None = None) -> Rings:
    """The tables for sums to `lmax` over lattice vectors (count, 3), each with a fixed weight, around the momentum d.

    With a vector `wave`, the members of a class agree in their product with it too, which is kept as `phase`.
    """
    axis = ring_axis(d)
    axes = axes_along(axis)
    keys, class_of = orbits(points, axis, np.zeros(3) if wave is None else wave)
    classes = len(keys)
    room_for(f"the sums to l = {lmax} over {classes} classes of momenta", 2 * classes * (lmax + 1), SMALLER_RANGE)
    n2, n_dot_axis, phase = keys.T
    along = n_dot_axis / np.linalg.norm(axis)
    across = (n2 * (axis @ axis) - n_dot_axis**2) / (axis @ axis)

    def by_class(values: np.ndarray) -> np.ndarray:
        return np.bincount(class_of, values, classes)

    # The minus in (−x − iy)^m cancels the Condon-Shortley sign of P_lm, which real harmonics do not have.
    transverse = points @ (axes[0] + 1j * axes[1])
    sums = {0: by_class(weights)}
    terms = weights + 0j
    for m in range(1, lmax + 1):
        terms = terms * -transverse
        noise = _VANISHING * by_class(np.abs(terms))
        for order, real_terms in ((m, terms.real), (-m, terms.imag)):
            total = np.sqrt(2) * by_class(real_terms)
            is_nonzero = np.abs(total) > noise
            if is_nonzero.any():
                sums[order] = np.where(is_nonzero, total, 0.0)
    return rings_from_sums(d, across, along, sums, lmax, None if wave is None else phase)


def ring_axis(d: np.ndarray) -> np.ndarray:
    """The axis of the rings: d or, at rest, the z axis."""
    return d if d.any() else np.array([0.0, 0.0, 1.0])


def rings_from_sums(
    d: np.ndarray, across: Array, along: Array, sums: Mapping[int, Array], lmax: int, phase: Array | None = None
) -> Rings:
    """`Rings` of a standard size, from the azimuthal sums (classes,) of each order m."""
    orders = tuple(sums)
    rotation = rotation_matrix(axes_along(ring_axis(d)), lmax)
    to_lattice = [rotation[l * l + l + m] if abs(m) <= l else 0 * rotation[0] for l in range(lmax + 1) for m in orders]
    positions, azimuthal = padded(stack([across, along], 1), stack(list(sums.values()), 1))
    phase = None if phase is None else with_zeros(phase, len(positions))
    return Rings(d, positions[:, 0], positions[:, 1], azimuthal.T, np.array(to_lattice), orders, lmax, phase=phase)
