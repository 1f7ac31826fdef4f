"""The states of free particles in one irrep. They are the poles of B:

    B_ab → −Σ_k E y*_a(k) y_b(k) / (4π² v ω1 ω2 (e − e_k))        in units of 2π/L, and in a volume of vL³

where y_a(k) is state a's solid harmonic at the c.m. momentum of k, and the sum runs over its spins too. E = ω1 + ω2
is the energy in the frame of the box, and e_k that in the c.m. frame. The momenta of one *orbit* share k² and k·p, and
so have the same e_k for all masses. Counting levels needs each pole's place, and the rank of its residue.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._finite_volume.design import Design, Leaves
from jaxff._finite_volume.free import free_momenta
from jaxff._finite_volume.lattice import free_energy, orbits
from jaxff._geometry.frames import LatticeFrame
from jaxff._geometry.harmonics import real_solid
from jaxff._geometry.hermitian import eigh
from jaxff._runtime.types import Array, Number

_FAR = 1e5  # n² of a filler orbit, which lies above every energy
_NO_ORBIT = 10**8  # the orbit of a filler momentum, which is past the last
_GUARD_ROUNDINGS = 32  # the half width of a pole's guard, in units of the rounding error of its place
_LEAST_EIGENVALUE = 1e-10  # A residue of order 1 has as many states as eigenvalues above this.


class FreeStates(NamedTuple):
    """The free momenta of one channel, and the slots of the irrep. Nothing here depends on the masses or on L."""

    d: Array  # the total momentum p
    volume: Number  # v
    momenta: Array  # (momenta, 3), of particle 2
    orbit: Array  # (momenta,): the place of each one's orbit in `keys`
    keys: Array  # (orbits, 2): k² and k·p
    states: Array  # (slots, spins, real harmonics)

    def widened(self, momenta: int, orbits: int) -> "FreeStates":
        """The tables filled up to so many momenta and orbits. The filler adds no residue, and no pole in any range."""
        spare_momenta = momenta - len(self.momenta)
        filler_keys = np.tile([_FAR, 0], (orbits - len(self.keys), 1))
        return self._replace(
            momenta=np.pad(self.momenta, ((0, spare_momenta), (0, 0))),
            orbit=np.pad(self.orbit, (0, spare_momenta), constant_values=_NO_ORBIT),
            keys=np.concatenate([self.keys, filler_keys]),
        )


def free_states(design: Design, frame: LatticeFrame, states: np.ndarray) -> FreeStates:
    momenta = free_momenta(design, frame)
    keys, orbit = orbits(momenta, frame.p)
    return FreeStates(frame.p, np.float64(frame.volume), momenta, orbit, keys, states)


class FreeCouplings(NamedTuple):
    """How the slots of an irrep couple to each free momentum, in units of 2π/L."""

    e: jax.Array  # (momenta,): e_k
    weight: jax.Array  # (momenta,): E/(4π² v ω1 ω2)
    y: jax.Array  # (momenta, 2, spins, slots): the solid harmonics y, and then y without its factor k*^ℓ

    @property
    def solid(self) -> jax.Array:
        """y; shape (momenta, spins, slots)."""
        return self.y[:, 0]


def couplings(free: FreeStates, box: Leaves) -> FreeCouplings:
    """The factors of the formula at the top of this file, for the masses and L of a box."""
    n = free.momenta
    d = free.d[None]
    omega_1 = jnp.sqrt((box.m1 / box.unit) ** 2 + jnp.sum((d - n) ** 2, axis=1))
    omega_2 = jnp.sqrt((box.m2 / box.unit) ** 2 + jnp.sum(n * n, axis=1))
    e_in_box = omega_1 + omega_2
    e = jnp.sqrt(e_in_box**2 - jnp.sum(d * d))

    # The boost to the c.m. frame is k* = n + d [n·d/(E + e) − ω2]/e.
    along_d = (jnp.sum(n * d, axis=1) / (e_in_box + e) - omega_2) / e
    k_star = n + d * along_d[:, None]
    length = jnp.sqrt(jnp.sum(k_star**2, axis=1, keepdims=True))
    direction = jnp.where(length > 1e-7, k_star / length, 0.0)  # At threshold there is none: only the S wave is left.

    lmax = math.isqrt(free.states.shape[-1]) - 1
    harmonics = real_solid(jnp.stack([k_star, direction], axis=1), lmax)
    is_listed = free.orbit < len(free.keys)  # False for the filler
    harmonics = harmonics * is_listed[:, None, None]
    weight = e_in_box / (4 * np.pi**2 * free.volume * omega_1 * omega_2)
    return FreeCouplings(e, weight, jnp.einsum("knl,asl->knsa", harmonics, free.states))


class NearestPole(NamedTuple):
    """The nearest pole of B to each of a list of energies, with its guard."""

    e: jax.Array
    guard: jax.Array

    def cleared(self, e: jax.Array, low: Number = -np.inf, high: Number = np.inf) -> jax.Array:
        """The energies, with those inside the guard moved to its edge: to the nearer one that lies in (low, high)."""
        has_no_room_below = self.e - self.guard <= low
        goes_up = has_no_room_below | ((e >= self.e) & (self.e + self.guard < high))
        is_in_guard = jnp.abs(e - self.e) < self.guard
        edge = jnp.where(goes_up, self.e + self.guard, self.e - self.guard)
        return jnp.where(is_in_guard, edge, e)


class FreePoles(NamedTuple):
    """The free energies, in the unit of the masses. Of several equal ones, one has the rank of all and the others 0.

    Each array is (poles,). The methods need a leading axis too: one row for each energy, or a single row for all.
    """

    e: jax.Array
    rank: jax.Array  # of B's residue, which is the number of free states of the irrep that these waves couple to
    guard: jax.Array  # B is not evaluated closer to a pole than this, where rounding would decide the side.

    def for_all(self) -> "FreePoles":
        """The poles as a single row, which serves all energies."""
        return FreePoles(*(field[None] for field in self))

    def passed(self, e: Array) -> jax.Array:
        """The sum of the ranks of the poles below each energy."""
        return jnp.sum(jnp.where(self.e < e[:, None], self.rank, 0), axis=1)

    def nearest(self, e: jax.Array) -> NearestPole:
        """The nearest pole to each energy, whatever its rank."""
        distances = jnp.abs(self.e - e[:, None])
        poles = jnp.broadcast_to(self.e, distances.shape)
        guards = jnp.broadcast_to(self.guard, distances.shape)
        _, pole, guard = _at_minimum(distances, poles, guards)
        return NearestPole(pole, guard)

    def nearest_with_residue(self, e: jax.Array) -> jax.Array:
        """The place of the nearest pole to each energy, among those of a rank above 0."""
        distances = jnp.where(self.rank > 0, jnp.abs(self.e - e[:, None]), jnp.inf)
        _, pole = _at_minimum(distances, jnp.broadcast_to(self.e, distances.shape))
        return pole


def _at_minimum(keys: jax.Array, *values: jax.Array) -> tuple[jax.Array, ...]:
    """The least key of each row, and the values that go with it, in one pass."""

    def lesser(first: tuple[jax.Array, ...], second: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        return tuple(jax.lax.select(first[0] <= second[0], a, b) for a, b in zip(first, second, strict=True))

    infinities = (np.float64(np.inf),) * (1 + len(values))
    return jax.lax.reduce((keys, *values), infinities, lesser, dimensions=(1,))


class FreeResidues(NamedTuple):
    """Matrices (poles, slots, slots), one for each of the `FreePoles`."""

    of_b: jax.Array  # B → of_b/(e − pole), with B in units of 2π/L and e in the unit of the masses
    span: jax.Array  # Σ y†y without the weights and k*^ℓ. It has the rank of `of_b`, and entries of order 1.


def free_poles(channels: Sequence[tuple[FreeStates, Leaves]]) -> tuple[FreePoles, FreeResidues]:
    """The poles of B, one for each orbit of each channel that the irrep holds. They carry no derivatives."""
    energies = []  # for each channel, (orbits,)
    guards = []  # (orbits,)
    terms = []  # (momenta, 2, slots, slots): what each momentum adds to −`of_b` and to `span`
    orbit_numbers = []  # (momenta,), counted through all channels
    earlier_orbits = 0
    for free, box in jax.lax.stop_gradient(list(channels)):
        d2 = jnp.sum(free.d**2)
        m1 = box.m1 / box.unit
        m2 = box.m2 / box.unit
        orbit_numbers.append(free.orbit + earlier_orbits)
        earlier_orbits += len(free.keys)
        e = free_energy(free.keys[:, 0], free.keys[:, 1], d2, m1, m2)
        energies.append(e * box.unit)

        # The guard allows for an error of ε E³/(e m) in the pole, which grows with the boost and for a light particle.
        guard = _GUARD_ROUNDINGS * np.finfo(float).eps * (e**2 + d2) ** 1.5 / (e * jnp.minimum(m1, m2))
        guards.append(guard * box.unit)

        coupled = couplings(free, box)
        is_solid = np.array([[True, False]])  # Only the solid harmonics, which make `of_b`, take the weight.
        weights = jnp.where(is_solid, coupled.weight[:, None] * box.unit, 1)
        y = coupled.y * jnp.sqrt(weights)[..., None, None]
        terms.append(jnp.sum(y.conj()[..., None] * y[..., None, :], axis=2))

    # Energies that rounding cannot tell apart are one pole, whose guard covers them all. The first takes the residue.
    e = jnp.concatenate(energies)
    guard = jnp.concatenate(guards)
    first = _first_of_equals(e, guard)
    low = jax.ops.segment_min(e - guard, first, len(e))[first]
    high = jax.ops.segment_max(e + guard, first, len(e))[first]
    all_terms = jnp.concatenate(terms)
    pole_of_momentum = first.at[jnp.concatenate(orbit_numbers)].get(mode="clip")  # The filler adds 0 to the last.
    summed = jax.ops.segment_sum(all_terms, pole_of_momentum, len(e))
    eigenvalues, _ = eigh(summed[:, 1])
    rank = jnp.sum(eigenvalues > _LEAST_EIGENVALUE, axis=1)
    poles = FreePoles(e=(low + high) / 2, rank=rank, guard=(high - low) / 2)
    return poles, FreeResidues(of_b=-summed[:, 0], span=summed[:, 1])


def _first_of_equals(e: jax.Array, guard: jax.Array) -> jax.Array:
    """For each energy, the place of the lowest of its group, in which neighbours' guards nearly touch.

    Sorting spares a table of all pairs.
    """
    places = jnp.arange(len(e))
    ascending, guards, order = jax.lax.sort((e, guard, places), num_keys=1)
    is_apart = jnp.diff(ascending) > 1.5 * (guards[1:] + guards[:-1])
    starts_group = jnp.concatenate([np.array([True]), is_apart])
    start_of_group = jax.lax.cummax(jnp.where(starts_group, places, 0))
    leaders = order[start_of_group]
    return jnp.zeros_like(places).at[order].set(leaders, unique_indices=True)
