"""The states of free particles in one irrep. They are the poles of B:

    B_ab → −Σ_k E y*_a(k) y_b(k) / (4π² ω1 ω2 (e − e_k))        in units of 2π/L

where y_a(k) is state a's solid harmonic at the c.m. momentum of k, and the sum runs over its spins too.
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
from jaxff._geometry.harmonics import real_solid
from jaxff._geometry.hermitian import eigh
from jaxff._geometry.momenta import Momentum
from jaxff._runtime.types import Array, Number

_FAR = 1e5  # n² of the filler, which lies above every energy


class FreeStates(NamedTuple):
    """The tables of one channel."""

    d: Array
    momenta: Array  # (momenta, 3), of particle 2
    orbit: Array  # (momenta,): the class of each; the filler's is past the last
    keys: Array  # (classes, 2): n² and n·d
    states: Array  # (states, spins, real harmonics)

    def widened(self, momenta: int, classes: int) -> "FreeStates":
        spare = momenta - len(self.momenta)
        return self._replace(
            momenta=np.pad(self.momenta, ((0, spare), (0, 0))),
            orbit=np.pad(self.orbit, (0, spare), constant_values=10**8),
            keys=np.r_[self.keys, np.tile([_FAR, 0], (classes - len(self.keys), 1))],
        )


def free_states(design: Design, d: Momentum, states: np.ndarray) -> FreeStates:
    momenta = free_momenta(design, d)
    keys, orbit = orbits(momenta, d)
    return FreeStates(np.array(d, float), momenta.astype(float), orbit, keys, states)


class Couplings(NamedTuple):
    """How the states of an irrep see each free momentum, in units of 2π/L."""

    e: jax.Array  # (momenta,)
    weight: jax.Array  # (momenta,): E/(4π² ω1 ω2)
    y: jax.Array  # (momenta, 2, spins, states): y, then the same without k*^l

    @property
    def solid(self) -> jax.Array:
        return self.y[:, 0]


def couplings(free: FreeStates, box: Leaves) -> Couplings:
    n = free.momenta
    d = free.d[None]
    omega_1 = jnp.sqrt((box.m1 / box.unit) ** 2 + jnp.sum((d - n) ** 2, axis=1))
    omega_2 = jnp.sqrt((box.m2 / box.unit) ** 2 + jnp.sum(n * n, axis=1))
    time = omega_1 + omega_2
    e = jnp.sqrt(time**2 - jnp.sum(d * d))
    starred = n + d * ((jnp.sum(n * d, axis=1) / (time + e) - omega_2) / e)[:, None]
    size = jnp.sqrt(jnp.sum(starred**2, axis=1, keepdims=True))
    lmax = math.isqrt(free.states.shape[-1]) - 1
    direction = jnp.where(size > 1e-7, starred / size, 0.0)  # at threshold there is none, and only the S wave is left
    harmonics = real_solid(jnp.stack([starred, direction], axis=1), lmax) * (free.orbit < len(free.keys))[:, None, None]
    return Couplings(e, time / (4 * np.pi**2 * omega_1 * omega_2), jnp.einsum("knl,asl->knsa", harmonics, free.states))


class FreePoles(NamedTuple):
    """The free energies. Of several equal ones, one has the rank of all.

    The methods need a leading axis: one row for each energy, or for all.
    """

    e: jax.Array
    rank: jax.Array  # of B's residue
    guard: jax.Array  # B is not evaluated closer to a pole than this, where rounding would decide the side

    def for_all(self) -> "FreePoles":
        return FreePoles(*(x[None] for x in self))

    def passed(self, e: Array) -> jax.Array:
        """The ranks of the poles below e."""
        return jnp.sum(jnp.where(self.e < e[:, None], self.rank, 0), axis=1)

    def nearest(self, e: jax.Array) -> "Nearest":
        distance = jnp.abs(self.e - e[:, None])
        pole, guard = jnp.broadcast_to(self.e, distance.shape), jnp.broadcast_to(self.guard, distance.shape)
        _, pole, guard = _at_least(distance, pole, guard)
        return Nearest(pole, guard)

    def nearest_seen(self, e: jax.Array) -> jax.Array:
        """The same among the poles that have a residue."""
        distance = jnp.where(self.rank > 0, jnp.abs(self.e - e[:, None]), jnp.inf)
        return _at_least(distance, jnp.broadcast_to(self.e, distance.shape))[1]


def _at_least(keys: jax.Array, *values: jax.Array) -> tuple[jax.Array, ...]:
    """The least key of each row, and the values that go with it, in one pass."""

    def lesser(first: tuple[jax.Array, ...], second: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        return tuple(jax.lax.select(first[0] <= second[0], a, b) for a, b in zip(first, second, strict=True))

    return jax.lax.reduce((keys, *values), (np.float64(np.inf),) * (1 + len(values)), lesser, (1,))


class Nearest(NamedTuple):
    """The nearest pole to each of a list of energies."""

    e: jax.Array
    guard: jax.Array

    def cleared(self, e: jax.Array, low: Number = -np.inf, high: Number = np.inf) -> jax.Array:
        """e, moved out of the guard to a side inside (low, high)."""
        up = (self.e - self.guard <= low) | ((e >= self.e) & (self.e + self.guard < high))
        return jnp.where(jnp.abs(e - self.e) < self.guard, jnp.where(up, self.e + self.guard, self.e - self.guard), e)


class Residues(NamedTuple):
    """Matrices (poles, states, states) for each of `FreePoles`."""

    of_b: jax.Array  # B → of_b/(e − pole), with B in units of 2π/L and e in the box's unit
    span: jax.Array  # the same range, with entries of order 1


def free_poles(channels: Sequence[tuple[FreeStates, Leaves]]) -> tuple[FreePoles, Residues]:
    """The poles of B, over the channels that the irrep holds. They carry no derivatives."""
    energies = []
    guards = []
    terms = []
    classes = []
    earlier = 0
    for free, box in jax.lax.stop_gradient(list(channels)):
        d2 = jnp.sum(free.d**2)
        m1 = box.m1 / box.unit
        m2 = box.m2 / box.unit
        classes.append(free.orbit + earlier)
        earlier += len(free.keys)
        e = free_energy(free.keys[:, 0], free.keys[:, 1], d2, m1, m2)
        energies.append(e * box.unit)
        guards.append(32 * np.finfo(float).eps * (e**2 + d2) ** 1.5 / (e * jnp.minimum(m1, m2)) * box.unit)
        seen = couplings(free, box)
        y = seen.y * jnp.sqrt(jnp.where(np.array([[True, False]]), seen.weight[:, None] * box.unit, 1))[..., None, None]
        terms.append(jnp.sum(y.conj()[..., None] * y[..., None, :], axis=2))

    # Energies that rounding cannot tell apart are one pole, whose guard covers them all.
    e, guard = jnp.concatenate(energies), jnp.concatenate(guards)
    first = _first_of_equals(e, guard)
    low = jax.ops.segment_min(e - guard, first, len(e))[first]
    high = jax.ops.segment_max(e + guard, first, len(e))[first]
    summed = jax.ops.segment_sum(jnp.concatenate(terms), first.at[jnp.concatenate(classes)].get(mode="clip"), len(e))
    rank = jnp.sum(eigh(summed[:, 1])[0] > 1e-10, axis=1)
    return FreePoles((low + high) / 2, rank, (high - low) / 2), Residues(-summed[:, 0], summed[:, 1])


def _first_of_equals(e: jax.Array, guard: jax.Array) -> jax.Array:
    """For each energy, the place of the lowest of those within its guard. Sorting spares a table of all pairs."""
    places = jnp.arange(len(e))
    ascending, guards, order = jax.lax.sort((e, guard, places), num_keys=1)
    is_new = jnp.concatenate([np.array([True]), jnp.diff(ascending) > 1.5 * (guards[1:] + guards[:-1])])
    leaders = order[jax.lax.cummax(jnp.where(is_new, places, 0))]
    return jnp.zeros_like(places).at[order].set(leaders, unique_indices=True)
