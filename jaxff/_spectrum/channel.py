"""The quantization condition det[diag(q*^(2ℓ+1) cot δ_ℓ) − B] = 0 in one irrep of one frame."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._batching import on_device
from jaxff._checks import Momentum
from jaxff._finite_volume.box import Design, Leaves
from jaxff._finite_volume.f import BoxMatrix, projected, wave_limit
from jaxff._finite_volume.free import free_momenta
from jaxff._finite_volume.lattice import free_energy, orbits, padded
from jaxff._finite_volume.leg import leg
from jaxff._geometry.cubic import irrep_names, row_basis, subduce
from jaxff._geometry.harmonics import real_solid
from jaxff._geometry.kinematics import boost, momentum_squared, on_shell
from jaxff._spectrum.amplitude import Amplitude


class Poles(NamedTuple):
    """The free levels of a frame, and the rank of B's residue at each. The methods need a leading axis."""

    e: jax.Array
    rank: jax.Array
    guard: jax.Array  # B is not evaluated closer to a level than this, where rounding would decide the side

    def for_all(self) -> "Poles":
        return Poles(*(x[None] for x in self))

    def nearest(self, e: jax.Array, among: Any = True) -> tuple[jax.Array, jax.Array]:
        """The nearest free level, and its guard."""
        distance = jnp.where(among, jnp.abs(self.e - e[:, None]), jnp.inf)
        index = jnp.argmin(distance, axis=1, keepdims=True)
        pole, guard = (
            jnp.take_along_axis(jnp.broadcast_to(x, distance.shape), index, 1)[:, 0] for x in (self.e, self.guard)
        )
        return pole, guard

    def off_poles(self, e: jax.Array, low: Any = -jnp.inf, high: Any = jnp.inf) -> jax.Array:
        """e, moved out of the guard around a free level to a side that lies inside (low, high)."""
        pole, guard = self.nearest(e)
        up = (pole - guard <= low) | ((e >= pole) & (pole + guard < high))
        return jnp.where(jnp.abs(e - pole) < guard, jnp.where(up, pole + guard, pole - guard), e)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Channel:
    matrix: BoxMatrix
    basis: Any  # row 0 of each occurrence, in real harmonics
    momenta: Any  # of particle 2 in the free levels
    orbit: Any  # the class of each of those
    keys: Any  # n² and n·d of each class

    @property
    def waves(self) -> tuple[int, ...]:
        return self.matrix.waves

    def b(self, box: Leaves, e: jax.Array) -> jax.Array:
        """B in units of 2π/L; shape (energies, occurrences, occurrences)."""
        return self.matrix(box, leg(box, e, self.matrix.d))

    def poles(self, box: Leaves) -> Poles:
        box = jax.lax.stop_gradient(box)
        d, m1, m2 = self.matrix.d, box.m1 / box.unit, box.m2 / box.unit
        e = free_energy(self.keys[:, 0], self.keys[:, 1], d @ d, m1, m2)
        guard = 32 * np.finfo(float).eps * (e**2 + d @ d) ** 1.5 / (e * jnp.minimum(m1, m2))

        # Each momentum adds y yᵀ to the residue. At threshold there is no direction, and only the S wave has a pole.
        starred = jnp.einsum("pmn,pn->pm", boost(on_shell(e[self.orbit], d[None])), on_shell(m2, self.momenta))[:, 1:]
        size = jnp.linalg.norm(starred, axis=1, keepdims=True)
        y = real_solid(jnp.where(size > 1e-7, starred / size, 0.0), max(self.waves)) @ self.basis.T
        y = y * (jnp.sum(self.momenta**2, axis=1, keepdims=True) < 1e4)  # all but the filler

        order = jnp.argsort(e)
        e, guard = e[order], guard[order]
        first = jnp.diff(e, prepend=0.0) > 3 * guard  # levels that rounding cannot tell apart count as one
        level = jnp.cumsum(first) - 1
        residues = jax.ops.segment_sum(y[:, :, None] * y[:, None], level[jnp.argsort(order)][self.orbit], len(e))
        rank = jnp.sum(eigh(residues)[0] > 1e-10, axis=1)[level] * first
        return Poles(e * box.unit, rank, guard * box.unit)


def eigh(matrices: jax.Array) -> tuple[jax.Array, jax.Array]:
    return (matrices[..., 0], jnp.ones_like(matrices)) if matrices.shape[-1] == 1 else jnp.linalg.eigh(matrices)


def interaction(box: Leaves, amplitude: Amplitude, waves: tuple[int, ...], e: jax.Array) -> jax.Array:
    """q*^(2ℓ+1) cot δ_ℓ in units of 2π/L for each of `waves`, along a new last axis."""
    q2 = momentum_squared(e, box.m1, box.m2)
    values = {l: amplitude.waves[l](e, q2) / box.unit ** (2 * l + 1) for l in set(waves)}
    for l, value in values.items():
        if jnp.iscomplexobj(value):
            raise ValueError(f"wave {l} is complex: q*^(2l+1) cot δ must be real, as the scattering is elastic")
    return jnp.clip(jnp.stack([jnp.broadcast_to(values[l], e.shape) for l in waves], axis=-1), -1e100, 1e100)


def balanced(diagonal: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
    """D (diag − B) D with entries of order 1, and D. It keeps the roots and the signs of the eigenvalues."""
    scale = (diagonal**2 + jnp.diagonal(b, axis1=-2, axis2=-1) ** 2 + 1) ** -0.25
    return (embedded(diagonal) - b) * scale[..., None] * scale[..., None, :], scale


def embedded(diagonal: jax.Array) -> jax.Array:
    return diagonal[..., None] * np.eye(diagonal.shape[-1]).reshape(
        (1,) * (diagonal.ndim - 1) + (diagonal.shape[-1],) * 2
    )


def bordered(matrix: jax.Array, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
    """x and f with matrix · x = f · vector and vector · x = 1. Both are smooth at a singular matrix, where f is 0."""
    if matrix.shape[-1] == 1:
        return 1 / vector, matrix[..., 0, 0] / vector[..., 0] ** 2
    border = jnp.concatenate([vector, jnp.zeros_like(vector[..., :1])], axis=-1)
    system = jnp.concatenate([jnp.concatenate([matrix, -vector[..., None]], axis=-1), border[..., None, :]], axis=-2)
    solution = jnp.linalg.solve(system, jnp.zeros_like(border).at[..., -1].set(1.0)[..., None])[..., 0]
    return solution[..., :-1], solution[..., -1]


def allowed(design: Design, lmax: int) -> tuple[int, ...]:
    return tuple(range(0, lmax + 1, 2 if design.identical else 1))


@lru_cache(maxsize=256)
def channel(design: Design, d: Momentum, irrep: str, waves: tuple[int, ...]) -> Channel:
    wave_limit(design, max(waves), "l")
    if not set(waves) <= set(allowed(design, max(waves))):
        raise ValueError(
            f"waves l = {list(waves)} include an odd one, but identical particles have only l = 0, 2, 4, 6"
        )
    basis, basis_waves = row_basis(d, irrep, 0, waves)
    if not basis_waves:
        others = [name for name in irrep_names(d) if any(len(subduce(d, name, l)) for l in waves)]
        held = [l for l in allowed(design, 6) if len(subduce(d, irrep, l))]
        raise ValueError(
            f"irrep = {irrep!r} of d = {d} holds none of the waves l = {list(waves)}: "
            f"choose from {', '.join(others)}, or a wave from l = {held}"
        )
    momenta = free_momenta(design, d)
    keys, orbit = orbits(momenta, d)
    keys, _ = padded(np.r_[keys, [[1e5, 0]]], np.zeros((len(keys) + 1, 0)))
    momenta, orbit = padded(momenta.astype(float), orbit[:, None])
    basis = basis[:, : (max(basis_waves) + 1) ** 2]
    return on_device(Channel(projected(design, d, basis, basis_waves), basis, momenta, orbit[:, 0], keys))
