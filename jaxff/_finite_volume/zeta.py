"""Lüscher's zeta function by Ewald's split, with 𝒴 = r^l Y_lm and r = γ̂⁻¹(k − αp):

    Z = Σ_k 𝒴(r) e^(−Λ(r²−x²))/(r² − x²) + γv Σ_u e^(iφ) ∫₀^Λ dt (π/t)^(3/2) 𝒴(iπγ̂u/t) e^(tx² − π²(γ̂u)²/t)

This comes from 1/(r² − x²) = ∫₀^∞ dt e^(−t(r²−x²)). The part t > Λ is the *direct* sum. The part t < Λ is rewritten by
Poisson's formula, as a sum over the *dual* lattice u = ηw, for integer w. Both converge like Gaussians. Here
x = q*L/2π, vL³ is the volume, α = a/2s is the share of particle 2 in the total momentum, and φ = 2πα u·p − w·θ₂.

The term u = 0 is a series in Λx². In the others, 1/t is integrated by Gauss-Laguerre.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._finite_volume.axial import Rings, common_orders, rings
from jaxff._finite_volume.box import Box, frame_in, unpack
from jaxff._finite_volume.design import Design, Leaves, energies, kept_on_device
from jaxff._finite_volume.lattice import ball, orbits
from jaxff._finite_volume.leg import Leg, leg
from jaxff._geometry.frames import Frame, LatticeFrame
from jaxff._geometry.harmonics import to_real
from jaxff._geometry.kinematics import momentum_squared, powers
from jaxff._geometry.twists import ZERO, as_vector
from jaxff._runtime.checks import integer
from jaxff._runtime.devices import capacity, on_device, room_for
from jaxff._runtime.pointwise import pointwise
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array, Number, Numbers, mixes_types

MAX_WAVE = 12
_LARGEST_EXPONENT = 6.0  # of Λ|x²|, since terms of the size e^(Λx²) cancel
_MAX_DIGITS = 34.0  # e^(−34) is about the rounding error.
# ∫₀^Λ dt t^(−3/2) e^(tx²) = Λ^(−1/2) Σ_k (Λx²)^k / (k! (k − ½)), by analytic continuation. The highest k comes first.
_SERIES = np.array([1 / (math.factorial(k) * (k - 0.5)) for k in range(38, -1, -1)])


@pytree()
@dataclass(frozen=True)
class Zeta:
    """The tables of Lüscher's zeta function in one frame."""

    rings: Rings  # the momenta k of the direct sum, each with the weight 1/v
    dual: Rings  # the vectors u ≠ 0, with the `phase` w·θ₂
    width: Number  # Λ
    side: Number  # the shortest of the η_j
    volume: Number  # v

    @property
    def cost(self) -> int:
        """About how many array entries one energy holds while the sums are evaluated."""
        return (self.rings.entries + 12 * self.dual.entries) * (1 + min(self.rings.lmax, 2))

    def __call__(self, box: Leaves, state: Leg) -> jax.Array:
        """−√(4π) Z_lm/γv for real harmonics, which is the real part of the paper's Z⁽¹⁾ up to O(e^(−mL))."""
        gamma = state.e_box / state.e
        shift = state.d_norm * state.a / (2 * state.e**2)  # α|p|

        def direct_sum(rings: Rings) -> jax.Array:
            z = (rings.along[None] - shift[:, None]) * (1 / gamma)[:, None]
            r2 = z * z + rings.across[None]
            gap = r2 - state.q2[:, None]
            return rings.sum(jnp.exp(-self.width * gap) / state.snap(gap), z, r2)

        direct = self.rings.accumulated(direct_sum, len(gamma)) / gamma[:, None]
        at_origin = np.pi**1.5 / jnp.sqrt(self.width) * jnp.polyval(_SERIES, self.width * state.q2, unroll=64)
        is_s_wave = np.arange(direct.shape[1]) == 0  # The term u = 0 has no other wave.
        return -direct - at_origin[:, None] * is_s_wave[None] - self._dual_sum(state, gamma, shift)

    def _dual_sum(self, state: Leg, gamma: jax.Array, shift: jax.Array) -> jax.Array:
        """The terms u ≠ 0, without their factor γv. With ν = 1/t = 1/Λ + y/(πη)² for the shortest side η, each is

        Re[iˡ e^(iφ)] 𝒴(γ̂u) ∫₀^∞ dy η⁻² (πν)^(l − ½) exp[x²/ν − π²(γ̂u)² ν].

        The real part is all that remains in the sum of u and −u.
        """
        lmax = self.dual.lmax
        y, weights = np.polynomial.laguerre.laggauss(8 + lmax // 2)
        nu = 1 / self.width + y / (np.pi * self.side) ** 2
        measure = (weights * np.exp(y) / (jnp.sqrt(np.pi * nu) * self.side**2))[:, None] * powers(
            np.pi * nu, lmax
        ).T  # (nodes, l)

        z = gamma[:, None] * self.dual.along[None]
        r2 = z * z + self.dual.across[None]
        exponential = jnp.exp(state.q2[:, None, None] / nu[None, None] - np.pi**2 * r2[..., None] * nu[None, None])

        assert self.dual.phase is not None
        angle = 2 * np.pi * shift[:, None] * self.dual.along[None] - self.dual.phase[None]
        cos = jnp.cos(angle)
        sin = jnp.sin(angle)
        by_wave = []
        for l in range(lmax + 1):
            phase = (cos, -sin, -cos, sin)[l % 4]  # Re[iˡ e^(i·angle)]
            by_wave.append(phase * (exponential @ measure[:, l]))
        return self.dual.sum(jnp.ones_like(z), z, r2, by_wave)


def of_one_shape(tables: Sequence[Zeta], *, any_frame: bool) -> list[Zeta]:
    """Pad tables of one lmax to a common shape. With `any_frame` it suits all frames and most volumes."""
    all_rings = [lattice for table in tables for lattice in (table.rings, table.dual)]
    orders = common_orders(all_rings, any_frame=any_frame)
    # The padding of the direct sum is skipped, so it can be generous.
    direct = capacity(max(len(table.rings.along) for table in tables), 4096)
    dual = capacity(max(len(table.dual.along) for table in tables), 32 if any_frame else 16)
    return [
        replace(
            table,
            rings=table.rings.widened(orders, direct, skip_filler=True),
            dual=table.dual.widened(orders, dual, skip_filler=False),
        )
        for table in tables
    ]


@lru_cache(maxsize=128)
def zeta_tables(design: Design, frame: LatticeFrame, lmax: int) -> Zeta:
    """Choose Λ, and keep the terms of both sums that can exceed e^(−digits) anywhere in the box's range."""
    m1, m2, e = design.corners(17)
    x2 = momentum_squared(e, m1, m2)
    largest_x2 = max(x2.max(), 0)
    digits = min(6 - math.log(design.tol), _MAX_DIGITS)
    side = design.shortest_side
    width = min(side**2, _LARGEST_EXPONENT / np.abs(x2).max())

    # A dual term falls as exp[Λx² − π²u²/Λ], and its harmonic adds a factor of the order (2π/Λ)^l.
    dual_digits = digits + width * largest_x2 + lmax * math.log(2 * np.pi * side**2 / width)
    dual_lattice = LatticeFrame(ZERO, eta=as_vector(1 / np.array(frame.eta)))
    dual = ball(dual_lattice, math.sqrt(width * dual_digits) / np.pi)
    dual = dual[dual.any(axis=1)]

    # A direct term falls as r^l exp[−Λ(r² − x²)]. Iterate for the `reach` r² − x² at which that is e^(−digits).
    reach = digits / width
    for _ in range(3):
        reach = (digits + lmax / 2 * math.log((reach + largest_x2) * side**2)) / width

    # For each corner that is an ellipsoid around αp, stretched by γ along p. Take a ball that holds them all.
    d_norm = frame.p_norm
    gamma = np.hypot(e, d_norm) / e
    alpha = (1 + (m2**2 - m1**2) / e**2) / 2
    largest_r2 = np.maximum(x2, 0) + reach
    mean_alpha = alpha.mean()
    radius = float(np.max(gamma * np.sqrt(largest_r2) + np.abs(alpha - mean_alpha) * d_norm))
    candidates = ball(frame, radius, mean_alpha * frame.p)

    # Keep the momenta that lie inside any of the ellipsoids.
    keys, class_of = orbits(candidates, frame.p)
    along = keys[:, 1:] / (d_norm or 1)
    r2 = keys[:, :1] - along**2 + ((along - alpha * d_norm) / gamma) ** 2  # (classes, corners)
    direct = candidates[np.any(r2 < largest_r2, axis=1)[class_of]]

    direct_rings = rings(direct, np.full(len(direct), 1 / frame.volume), frame.p, lmax)
    dual_rings = rings(dual, np.ones(len(dual)), frame.p, lmax, wave=2 * np.pi * np.divide(frame.twist, frame.eta))
    return on_device(Zeta(direct_rings, dual_rings, *map(np.float64, (width, side, frame.volume))))


@mixes_types
def luscher_zeta(box: Box, e: Numbers, d: Frame, *, lmax: int = 0) -> jax.Array:
    r"""Lüscher's zeta function.

    $$ Z_{\ell m} = \sum_{\mathbf{k}} \frac{r^\ell \, Y_{\ell m}(\hat{\mathbf{r}})}{r^2 - x^2}, \qquad x = \frac{q^\star
    L}{2\pi}, \qquad \mathbf{r} = \hat\gamma^{-1} \left[ \mathbf{k} - \frac{\mathbf{p}}{2} \left( 1 + \frac{m_2^2 -
    m_1^2}{E^{\star 2}} \right) \right] $$

    The momenta are in units of 2π/L: k = (n + θ₂/2π)/η for integer n, and p = (d + (θ₁ + θ₂)/2π)/η. No factor of the
    volume is taken out. Z is not finite on a free level. At rest in the periodic cube, Z₀₀ vanishes at
    x² = 0.472894247.

    Args:
        box: A `Box`.
        e: C.m. energies E* in the unit of the masses, of any shape.
        d: The total momentum, such as "001" or (0, 0, 1), or a `Twisted`.
        lmax: The highest ℓ, up to 12.

    Returns:
        Shape e.shape + ((lmax + 1)²,), at the index ℓ² + ℓ + m; dimensionless.

    Example::

        >>> print(jaxff.luscher_zeta(box, 2.3, "000").real)
        [-1.8284]
    """
    design, leaves = unpack(box, allow_spin=True)
    frame = frame_in(box, d)
    lmax = integer("lmax", lmax, 0, MAX_WAVE)
    e = energies(design, "e", e)
    room_for(f"luscher_zeta at {e.size} energies", e.size * (lmax + 1) ** 2)
    tables = zeta_tables(design, frame, lmax)
    if e.ndim == 0:  # One value has a program of its own, since users call it in loops.
        return _luscher_zeta.single(e, kept_on_device(design, leaves), tables)
    return _luscher_zeta.over(e.shape, tables.cost, entries=(lmax + 1) ** 2)(e, leaves, tables)


@pointwise("the zeta function")
def _luscher_zeta(e: Array, box: Leaves, tables: Zeta) -> jax.Array:
    state = leg(box, e, tables.rings.d)
    factor = -state.guard * tables.volume * state.e_box / (state.e * np.sqrt(4 * np.pi))  # −γv/√(4π)
    return (tables(box, state) * factor[:, None]) @ to_real(tables.rings.lmax).conj()
