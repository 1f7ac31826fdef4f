"""F in its three schemes, and the Hermitian box matrix B behind it.

    F_(ℓm;ℓ'm') = (ξ/8πE*) [i q*^(2ℓ+1) δ − B] / q*^(ℓ+ℓ')

B has no threshold singularity, and its only poles are the free levels, so the quantization condition works with B. In
units of 2π/L, and between real solid harmonics y, it is

    "covariant":         B = −8πE* Σ_nodes w y(k*) y′(k*) / A,                   on the nodes of `nodes.py`
    "kss", "luscher":    B = −(1/2π²) Σ_JM ⟨y y′ y_JM⟩ q*^(ℓ+ℓ'−J) Z_JM,          with ⟨…⟩ the average over directions

where Z_JM is what `z.Z` or `zeta.Zeta` gives. The second is −√(4π)/γv times Lüscher's zeta function, in a volume vL³.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._finite_volume import moments, z, zeta
from jaxff._finite_volume.box import Box, frame_in, unpack
from jaxff._finite_volume.design import Design, Leaves, energies
from jaxff._finite_volume.leg import Leg, leg, per_wave
from jaxff._finite_volume.nodes import NodeCounts, Nodes, room_for_all, select
from jaxff._finite_volume.resolution import resolve
from jaxff._finite_volume.z import Z, z_tables
from jaxff._finite_volume.zeta import Zeta, zeta_tables
from jaxff._geometry.arithmetic import contraction
from jaxff._geometry.frames import Frame, LatticeFrame
from jaxff._geometry.harmonics import real_gaunt, to_real, waves
from jaxff._geometry.tensors import contract, harmonic_polynomials, monomials, product_rows
from jaxff._runtime.checks import integer
from jaxff._runtime.devices import on_device, room_for
from jaxff._runtime.pointwise import pointwise
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array, Numbers, mixes_types

MAX_WAVE = {"luscher": 6, "kss": 6, "covariant": 5}
Sums = Zeta | Z | Nodes  # the tables of those three schemes

# The least sizes to which the covariant scheme's nodes are padded, to serve some given frames or any frame.
_ROOM_FOR_SOME_FRAMES = NodeCounts(lattice=256, directions=4, shells=4, arc=4)
_ROOM_FOR_ANY_FRAME = NodeCounts(lattice=2048, directions=32, shells=32, arc=32)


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
        """About how many array entries one energy holds while B is evaluated."""
        entries = 4 * (self.lmax + 1) ** 4 if self.coupling is None else 4 * self.coupling.shape[-1] ** 2
        if isinstance(self.sums, Nodes):
            on_arc = 6 * len(self.sums.radial.t) * len(monomials(2 * self.lmax))
            return self.sums.size + on_arc + product_rows(self.lmax, 0).size + entries
        return self.sums.cost + entries

    def _features(self, box: Leaves, state: Leg) -> jax.Array:
        """Z_JM times powers of q*² or, in the covariant scheme, B between all real harmonics; (energies, features)."""
        if isinstance(self.sums, Nodes):
            node_sum = moments.over_nodes(self.sums, box.m2 / box.unit, [state], 2 * self.lmax)
            harmonics = harmonic_polynomials(state.p, self.lmax)
            b = -8 * np.pi * state.e[:, None, None] * contract(node_sum, harmonics, harmonics, self.lmax, 0)
            return b.reshape(len(b), (self.lmax + 1) ** 4)
        z_jm = self.sums(box, state)
        by_power = [z_jm[:, :count] * state.q2[:, None] ** power for power, count in _powers_of_q2(self.lmax)]
        return jnp.concatenate(by_power, axis=1)

    def __call__(self, box: Leaves, state: Leg) -> jax.Array:
        """B, of shape (energies, states, states). Without a coupling, the states are the real harmonics."""
        features = self._features(box, state)
        if self.coupling is None:
            harmonics = (self.lmax + 1) ** 2
            return features.reshape(len(features), harmonics, harmonics)
        real, *imaginary = [jnp.tensordot(features, coupling, 1) for coupling in self.coupling]
        return jax.lax.complex(real, *imaginary) if imaginary else real


def _powers_of_q2(lmax: int) -> list[tuple[int, int]]:
    """Each power (l + l′ − J)/2 of q*², and the number of Z_JM that it can multiply."""
    return [(power, (2 * (lmax - power) + 1) ** 2) for power in range(lmax + 1)]


def wave_limit(design: Design, lmax: int, name: str = "lmax") -> int:
    """Check that the box's scheme serves waves up to `lmax`."""
    return integer(name, lmax, 0, MAX_WAVE[design.scheme])


@lru_cache(maxsize=128)
def _sums(design: Design, frame: LatticeFrame, lmax: int) -> Sums:
    """The tables of the box's scheme. The product of two harmonics reaches J = 2·lmax."""
    degree = 2 * lmax
    if design.scheme == "luscher":
        return zeta_tables(design, frame, degree)
    if design.scheme == "kss":
        return z_tables(design, frame, degree, 1)
    resolution = resolve(design, (frame,), rank=0, harmonics=degree, order=1)
    nodes = moments.nodes_for(resolution, (frame,), degree)
    return on_device(nodes._replace(lattice=select(nodes.lattice)))


def sums_of_one_shape(tables: Sequence[Sums], *, any_frame: bool) -> list[Sums]:
    """Pad tables of one scheme and lmax to a common shape. With `any_frame` it suits all frames and most volumes."""
    if zetas := [table for table in tables if isinstance(table, Zeta)]:
        return list(zeta.of_one_shape(zetas, any_frame=any_frame))
    if zs := [table for table in tables if isinstance(table, Z)]:
        return list(z.of_one_shape(zs, any_frame=any_frame))
    node_sets = [table for table in tables if isinstance(table, Nodes)]
    if any(nodes.is_extended for nodes in node_sets):
        node_sets = [jax.device_get(nodes).as_extended() for nodes in node_sets]
    room = room_for_all(node_sets, _ROOM_FOR_ANY_FRAME if any_frame else _ROOM_FOR_SOME_FRAMES)
    return [nodes.widened(room) for nodes in node_sets]


def projected(design: Design, frame: LatticeFrame, states: np.ndarray, ls: Array) -> BoxMatrix:
    """The tables for B between `states` [state, spin, real harmonic], each of which has one orbital momentum in `ls`.

    Spin is a spectator. B is real if the states are.
    """
    lmax = math.isqrt(states.shape[-1]) - 1
    if design.scheme == "covariant":
        coupling = np.einsum("asl,bsm->lmab", states.conj(), states, optimize=True)
        coupling = coupling.reshape(-1, len(states), len(states))
    else:
        # The averages of three harmonics, summed over the spin; shape (JM, states, states).
        gaunt = sum(at_spin.conj() @ real_gaunt(lmax) @ at_spin.T for at_spin in states.swapaxes(0, 1))
        # y_l y_l′ holds y_JM times (k*²)^((l + l′ − J)/2), and that power is put on shell.
        twice_power = np.add.outer(ls, ls) - waves(2 * lmax)[:, None, None]
        by_power = [(gaunt * (twice_power == 2 * power))[:count] for power, count in _powers_of_q2(lmax)]
        coupling = np.concatenate(by_power) * (-0.5 / np.pi**2)
    real_couplings = np.stack([coupling.real, coupling.imag]) if np.iscomplexobj(coupling) else coupling[None]
    return BoxMatrix(frame.p, _sums(design, frame, lmax), real_couplings, lmax)


@lru_cache(maxsize=128)
def _unprojected(design: Design, frame: LatticeFrame, lmax: int) -> BoxMatrix:
    """The tables for B between all real harmonics up to `lmax`."""
    if design.scheme == "covariant":
        return on_device(BoxMatrix(frame.p, _sums(design, frame, lmax), None, lmax))
    harmonics = np.eye((lmax + 1) ** 2)[:, None]
    return on_device(projected(design, frame, harmonics, waves(lmax)))


@mixes_types
def f_function(box: Box, e: Numbers, d: Frame, *, lmax: int = 0, barrier: bool = True) -> jax.Array:
    r"""F of the quantization condition det[M⁻¹ + F] = 0, in the box's scheme.

    The "covariant" one has the denominator A and the harmonics of `g_function`:

    $$ F = \xi \left[ \frac{1}{V} \sum_{\mathbf{k}} - \int \frac{d^3 k}{(2\pi)^3} \right] \frac{\mathcal{Y}_{\ell
    m}(\mathbf{k}^\star) \, \mathcal{Y}^*_{\ell' m'}(\mathbf{k}^\star)}{2 \omega_{k2} \, A} $$

    The "kss" one comes from `z_function` and `decomposition.b_coefficients`:

    $$ F = \frac{\xi}{8 \pi^2 L E^\star} \sum_{JM} B_{JM} \left( \frac{2\pi}{q^\star L} \right)^J Z^{(1)}_{JM} $$

    The "luscher" one has −√(4π) `luscher_zeta`/γv + 2π²ix δ_J0 in place of Z⁽¹⁾, where V = vL³. They differ by
    O(e^(−mL)). ξ is ½ for identical particles, else 1. F is not finite on a free level nor, for ℓ > 0, at
    threshold.

    Args:
        box: A `Box`.
        e: C.m. energies E* in the unit of the masses, of any shape.
        d: The total momentum, such as "001" or (0, 0, 1), or a `Twisted`.
        lmax: The highest ℓ. There are n = (lmax + 1)² harmonics, at the index ℓ² + ℓ + m.
        barrier: False leaves out the factors 1/q*^ℓ, so that the result stays finite at threshold.

    Returns:
        Shape e.shape + (n, n); dimensionless.

    Example::

        >>> print(jaxff.f_function(box, 2.3, "001"))
        [[0.024+0.0098j]]
    """
    design, leaves = unpack(box)
    frame = frame_in(box, d)
    lmax = wave_limit(design, lmax)
    e = energies(design, "e", e)
    room_for(f"F at {e.size} energies", e.size * (lmax + 1) ** 4)
    matrix = _unprojected(design, frame, lmax)
    kernel = _f_function.over(e.shape, matrix.cost, entries=(lmax + 1) ** 4)
    return kernel(e, leaves, matrix, barrier=bool(barrier))


@pointwise("F")
def _f_function(e: Array, box: Leaves, matrix: BoxMatrix, *, barrier: bool) -> jax.Array:
    lmax = matrix.lmax
    basis = to_real(lmax)
    state = leg(box, e, matrix.d)
    phase_space = 1j * state.q[:, None] * per_wave(state.q2, lmax)  # i q*^(2ℓ+1)
    b = contraction("al,pab,bm->plm", basis.conj(), matrix(box, state), basis)  # between the complex harmonics
    bracket = phase_space[..., None] * np.eye(len(basis))[None] - b
    # Each side has 1/q*^ℓ or, without the barrier factor, the unit of k*^ℓ.
    scale = 1 / state.barrier(lmax) if barrier else per_wave(box.unit, lmax)[None]
    factor = state.guard * box.xi / (8 * np.pi * state.e)
    return bracket * (scale * factor[:, None])[..., None] * scale[:, None]
