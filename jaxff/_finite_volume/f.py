"""F in its three schemes, and the real symmetric box matrix B behind it.

F_(ℓm;ℓ'm') = (ξ/8πE*) [i q*^(2ℓ+1) δ − B] / q*^(ℓ+ℓ')
"""

from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._batching import elementwise, on_device
from jaxff._checks import Momentum, integer, momentum, room_for
from jaxff._finite_volume import moments
from jaxff._finite_volume.box import Box, Design, Leaves, energies, unpack
from jaxff._finite_volume.leg import Leg, leg, per_wave
from jaxff._finite_volume.nodes import directions, lattice_points, radial_rule, select
from jaxff._finite_volume.resolution import resolve
from jaxff._finite_volume.z import Z, z_tables
from jaxff._finite_volume.zeta import Zeta, zeta_tables
from jaxff._geometry.harmonics import real_gaunt, to_real, waves
from jaxff._geometry.kinematics import powers
from jaxff._geometry.tensors import contract, harmonic_polynomials, monomials, product_rows

MAX_WAVE = {"luscher": 6, "kss": 6, "covariant": 5}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BoxMatrix:
    """B between chosen real combinations of harmonics, in units of 2π/L."""

    d: Any
    sums: Zeta | Z | moments.Nodes
    coupling: Any  # the combinations (covariant scheme), or the Gaunt coefficients between them
    waves: tuple[int, ...] = field(metadata={"static": True})

    @property
    def cost(self) -> int:
        if isinstance(self.sums, moments.Nodes):
            lmax = max(self.waves)
            radii = 6 * len(self.sums.radial.t) * len(monomials(2 * lmax))
            return self.sums.size + radii + product_rows(lmax, 0).size
        return self.sums.cost + 4 * len(self.waves) ** 2

    def __call__(self, box: Leaves, state: Leg) -> jax.Array:
        """Shape (energies, combinations, combinations)."""
        lmax = max(self.waves)
        if isinstance(self.sums, moments.Nodes):
            total = moments.paired(self.sums, box.m2 / box.unit, [state], 2 * lmax)
            side = jnp.einsum("al,plm->pam", self.coupling, harmonic_polynomials(state.p, lmax))
            return -8 * np.pi * state.e[:, None, None] * contract(total, side, side, lmax, 0)
        z, q2 = self.sums(box, state), powers(state.q2, lmax).T
        total = jnp.zeros((len(z), *self.coupling.shape[1:]))
        for j in range(2 * lmax + 1):
            block = slice(j * j, (j + 1) ** 2)
            power = np.maximum(np.add.outer(self.waves, self.waves) - j, 0) // 2
            total += jnp.tensordot(z[:, block], self.coupling[block], 1) * q2[:, power]
        return total * (-0.5 / np.pi**2)


def wave_limit(design: Design, lmax: Any, name: str = "lmax") -> int:
    return integer(name, lmax, 0, MAX_WAVE[design.scheme])


@lru_cache(maxsize=128)
def _sums(design: Design, d: Momentum, lmax: int) -> Zeta | Z | moments.Nodes:
    if design.scheme == "luscher":
        return zeta_tables(design, d, 2 * lmax)
    if design.scheme == "kss":
        return z_tables(design, d, 2 * lmax, 1)
    resolution = resolve(design, (d,), 0, 2 * lmax, 1)
    lattice = select(lattice_points(resolution, (d,), 2 * lmax))
    return on_device(moments.Nodes(lattice, directions(resolution, (d,), 2 * lmax), radial_rule(resolution)))


def projected(design: Design, d: Momentum, basis: np.ndarray, basis_waves: tuple[int, ...]) -> BoxMatrix:
    """The tables for B between the rows of `basis`, each a combination of the real harmonics of one wave."""
    lmax = max(basis_waves)
    basis = basis[:, : (lmax + 1) ** 2]
    coupling = basis if design.scheme == "covariant" else basis @ real_gaunt(lmax) @ basis.T
    return on_device(BoxMatrix(np.array(d, float), _sums(design, d, lmax), coupling, basis_waves))


@lru_cache(maxsize=128)
def unprojected(design: Design, d: Momentum, lmax: int) -> BoxMatrix:
    return projected(design, d, np.eye((lmax + 1) ** 2), tuple(waves(lmax).tolist()))


def f_function(box: Box, e: Any, d: Any, *, lmax: int = 0, barrier: bool = True) -> jax.Array:
    """F of the quantization condition det[M⁻¹ + F] = 0, in the box's scheme; shape e.shape + (n, n), dimensionless.

        "covariant":  F = ξ [1/L³ Σ_k − ∫d³k/(2π)³] 𝒴_ℓm(k*) 𝒴*_ℓ'm'(k*) / (2ω_k2 ((P − k)² − m1² + iε))
        "kss":        F = ξ/(8π² L E*) Σ_JM B_JM (2π/q*L)^J Z⁽¹⁾_JM,   B_JM = √(4π) ∫dΩ Y*_JM Y_ℓm Y*_ℓ'm'
        "luscher":    the same with Z⁽¹⁾_JM → −√(4π) luscher_zeta_JM/γ + 2π²ix δ_J0

    ξ is ½ for identical particles, else 1. F is not finite on a free level nor, for ℓ > 0, at threshold.
    `barrier=False` gives q*^ℓ F q*^ℓ', which stays finite at threshold.
    """
    design, leaves = unpack(box)
    d, lmax, e = momentum("d", d), wave_limit(design, lmax), energies(design, "e", e)
    room_for(f"F at {e.size} energies", e.size * (lmax + 1) ** 4)
    return _f_function(leaves, unprojected(design, d, lmax), e, bool(barrier))


@partial(jax.jit, static_argnames="barrier")
def _f_function(box: Leaves, matrix: BoxMatrix, e: Any, barrier: bool) -> jax.Array:
    lmax = max(matrix.waves)
    u = to_real(lmax)

    def evaluate(e: jax.Array) -> jax.Array:
        state = leg(box, e, matrix.d)
        diagonal = 1j * state.q[:, None] * per_wave(state.q2, lmax)
        values = diagonal[..., None] * np.eye(len(u))[None] - jnp.einsum(
            "al,pab,bm->plm", u.conj(), matrix(box, state), u
        )
        scale = 1 / state.barrier(lmax) if barrier else per_wave(box.unit, lmax)[None]
        factor = state.guard * box.xi / (8 * np.pi * state.e)
        return values * (scale * factor[:, None])[..., None] * scale[:, None]

    return elementwise(evaluate, e, cost=matrix.cost)
