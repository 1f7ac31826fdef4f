"""F in its three schemes, and the Hermitian box matrix B behind it.

F_(ℓm;ℓ'm') = (ξ/8πE*) [i q*^(2ℓ+1) δ − B] / q*^(ℓ+ℓ')
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._finite_volume import moments, z, zeta
from jaxff._finite_volume.box import Box, unpack
from jaxff._finite_volume.design import Design, Leaves, energies
from jaxff._finite_volume.leg import Leg, leg, per_wave
from jaxff._finite_volume.nodes import directions, lattice_points, radial_rule, select
from jaxff._finite_volume.resolution import resolve
from jaxff._finite_volume.z import Z, z_tables
from jaxff._finite_volume.zeta import Zeta, zeta_tables
from jaxff._geometry.harmonics import real_gaunt, to_real, waves
from jaxff._geometry.momenta import Momentum, frame
from jaxff._geometry.tensors import contract, harmonic_polynomials, monomials, product_rows
from jaxff._runtime.batching import on_device
from jaxff._runtime.checks import integer
from jaxff._runtime.devices import room_for
from jaxff._runtime.pointwise import pointwise
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array, Frame, Numbers, mixes_types

MAX_WAVE = {"luscher": 6, "kss": 6, "covariant": 5}
Sums = Zeta | Z | moments.Nodes


@pytree("lmax")
@dataclass(frozen=True)
class BoxMatrix:
    """One channel's B between chosen states, in units of 2π/L. It is a fixed combination of real `_features`."""

    d: Array
    sums: Sums
    coupling: Array | None  # (1 or 2, features, states, states): the real part, then any imaginary part
    lmax: int

    @property
    def cost(self) -> int:
        entries = 4 * (self.lmax + 1) ** 4 if self.coupling is None else 4 * self.coupling.shape[-1] ** 2
        if isinstance(self.sums, moments.Nodes):
            radii = 6 * len(self.sums.radial.t) * len(monomials(2 * self.lmax))
            return self.sums.size + radii + product_rows(self.lmax, 0).size + entries
        return self.sums.cost + entries

    def _features(self, box: Leaves, state: Leg) -> jax.Array:
        """Z_JM times powers of q*² or, in the covariant scheme, B between all real harmonics; (energies, features)."""
        if isinstance(self.sums, moments.Nodes):
            total = moments.paired(self.sums, box.m2 / box.unit, [state], 2 * self.lmax)
            side = harmonic_polynomials(state.p, self.lmax)
            full = -8 * np.pi * state.e[:, None, None] * contract(total, side, side, self.lmax, 0)
            return full.reshape(len(full), (self.lmax + 1) ** 4)
        sums = self.sums(box, state)
        return jnp.concatenate([sums[:, :count] * state.q2[:, None] ** p for p, count in _powers(self.lmax)], axis=1)

    def __call__(self, box: Leaves, state: Leg) -> jax.Array:
        """Shape (energies, states, states). Without a coupling, the states are the real harmonics."""
        features = self._features(box, state)
        if self.coupling is None:
            return features.reshape(len(features), *[(self.lmax + 1) ** 2] * 2)
        parts = [jnp.tensordot(features, part, 1) for part in self.coupling]
        return parts[0] if len(parts) == 1 else jax.lax.complex(*parts)


def _powers(lmax: int) -> list[tuple[int, int]]:
    """Each power (l + l′ − J)/2 of q*², and the number of Z_JM that it can multiply."""
    return [(p, (2 * (lmax - p) + 1) ** 2) for p in range(lmax + 1)]


def wave_limit(design: Design, lmax: int, name: str = "lmax") -> int:
    return integer(name, lmax, 0, MAX_WAVE[design.scheme])


@lru_cache(maxsize=128)
def _sums(design: Design, d: Momentum, lmax: int) -> Sums:
    if design.scheme == "luscher":
        return zeta_tables(design, d, 2 * lmax)
    if design.scheme == "kss":
        return z_tables(design, d, 2 * lmax, 1)
    resolution = resolve(design, (d,), 0, 2 * lmax, 1)
    lattice = select(lattice_points(resolution, (d,), 2 * lmax))
    return on_device(moments.Nodes(lattice, directions(resolution, (d,), 2 * lmax), radial_rule(resolution)))


def sums_of_one_shape(every: Sequence[Sums], *, any_frame: bool) -> list[Sums]:
    """Of one scheme and lmax. With `any_frame` the shape is that of all frames and most volumes."""
    zetas, zs = [x for x in every if isinstance(x, Zeta)], [x for x in every if isinstance(x, Z)]
    if zetas:
        return list(zeta.of_one_shape(zetas, any_frame=any_frame))
    if zs:
        return list(z.of_one_shape(zs, any_frame=any_frame))
    nodes = [x for x in every if isinstance(x, moments.Nodes)]
    least = moments.Counts(2048, 32, 32, 32) if any_frame else moments.Counts(256, 4, 4, 4)
    room = moments.room_for_all(nodes, least)
    return [own.widened(room) for own in nodes]


def projected(design: Design, d: Momentum, states: np.ndarray, ls: Array) -> BoxMatrix:
    """The tables for B between `states` [state, spin, real harmonic], each of which has one orbital momentum in `ls`.

    Spin is a spectator. B is real if the states are.
    """
    lmax = math.isqrt(states.shape[-1]) - 1
    if design.scheme == "covariant":
        coupling = np.einsum("asl,bsm->lmab", states.conj(), states, optimize=True).reshape(-1, *[len(states)] * 2)
    else:
        gaunt = sum(spin.conj() @ real_gaunt(lmax) @ spin.T for spin in states.swapaxes(0, 1))
        # y_l y_l′ holds y_JM times (k*²)^((l + l′ − J)/2), and that power is put on shell.
        twice_power = np.add.outer(ls, ls) - waves(2 * lmax)[:, None, None]
        coupling = np.concatenate([(gaunt * (twice_power == 2 * p))[:count] for p, count in _powers(lmax)])
        coupling = coupling * (-0.5 / np.pi**2)
    parts = np.stack([coupling.real, coupling.imag]) if np.iscomplexobj(coupling) else coupling[None]
    return BoxMatrix(np.array(d, float), _sums(design, d, lmax), parts, lmax)


@lru_cache(maxsize=128)
def unprojected(design: Design, d: Momentum, lmax: int) -> BoxMatrix:
    if design.scheme == "covariant":
        return on_device(BoxMatrix(np.array(d, float), _sums(design, d, lmax), None, lmax))
    return on_device(projected(design, d, np.eye((lmax + 1) ** 2)[:, None], waves(lmax)))


@mixes_types
def f_function(box: Box, e: Numbers, d: Frame, *, lmax: int = 0, barrier: bool = True) -> jax.Array:
    r"""F of the quantization condition det[M⁻¹ + F] = 0, in the box's scheme.

    The "covariant" one has the denominator A and the harmonics of `g_function`:

    $$ F = \xi \left[ \frac{1}{L^3} \sum_{\mathbf{k}} - \int \frac{d^3 k}{(2\pi)^3} \right] \frac{\mathcal{Y}_{\ell
    m}(\mathbf{k}^\star) \, \mathcal{Y}^*_{\ell' m'}(\mathbf{k}^\star)}{2 \omega_{k2} \, A} $$

    The "kss" one comes from `z_function` and `decomposition.b_coefficients`:

    $$ F = \frac{\xi}{8 \pi^2 L E^\star} \sum_{JM} B_{JM} \left( \frac{2\pi}{q^\star L} \right)^J Z^{(1)}_{JM} $$

    The "luscher" one has −√(4π) `luscher_zeta`/γ + 2π²ix δ_J0 in place of Z⁽¹⁾. They differ by O(e^(−mL)). ξ is ½ for
    identical particles, else 1. F is not finite on a free level nor, for ℓ > 0, at threshold.

    Args:
        box: A `Box`.
        e: C.m. energies E* in the unit of the masses, of any shape.
        d: The total momentum in units of 2π/L, such as "001" or (0, 0, 1).
        lmax: The highest ℓ. There are n = (lmax + 1)² harmonics, at the index ℓ² + ℓ + m.
        barrier: False leaves out the factors 1/q*^ℓ, so that the result stays finite at threshold.

    Returns:
        Shape e.shape + (n, n); dimensionless.

    Example::

        >>> print(jaxff.f_function(box, 2.3, "001"))
        [[0.024+0.0098j]]
    """
    design, leaves = unpack(box)
    d = frame(d)
    lmax = wave_limit(design, lmax)
    e = energies(design, "e", e)
    room_for(f"F at {e.size} energies", e.size * (lmax + 1) ** 4)
    matrix = unprojected(design, d, lmax)
    return _f_function.over(e.shape, matrix.cost, entries=(lmax + 1) ** 4)(e, leaves, matrix, barrier=bool(barrier))


@pointwise("F")
def _f_function(e: Array, box: Leaves, matrix: BoxMatrix, *, barrier: bool) -> jax.Array:
    lmax = matrix.lmax
    u = to_real(matrix.lmax)
    state = leg(box, e, matrix.d)
    diagonal = 1j * state.q[:, None] * per_wave(state.q2, lmax)
    b = jnp.einsum("al,pab,bm->plm", u.conj(), matrix(box, state), u)
    values = diagonal[..., None] * np.eye(len(u))[None] - b
    scale = 1 / state.barrier(lmax) if barrier else per_wave(box.unit, lmax)[None]
    factor = state.guard * box.xi / (8 * np.pi * state.e)
    return values * (scale * factor[:, None])[..., None] * scale[:, None]
