"""Lüscher's zeta function by Ewald's split, with 𝒴 = r^l Y_lm and r = γ̂⁻¹(n − αd):

    Z = Σ_n 𝒴(r) e^(−Λ(r²−x²))/(r² − x²) + γ Σ_w e^(2πiα w·d) ∫₀^Λ dt (π/t)^(3/2) 𝒴(iπγ̂w/t) e^(tx² − π²(γ̂w)²/t)

The term w = 0 is a series in Λx². In the others, 1/t is integrated by Gauss-Laguerre.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._finite_volume.axial import Rings, common_orders, rings
from jaxff._finite_volume.box import Box, unpack
from jaxff._finite_volume.design import Design, Leaves, energies, resident
from jaxff._finite_volume.lattice import ball, orbits
from jaxff._finite_volume.leg import Leg, leg
from jaxff._geometry.harmonics import to_real
from jaxff._geometry.kinematics import momentum_squared, powers
from jaxff._geometry.momenta import Momentum, frame
from jaxff._runtime.batching import capacity, on_device
from jaxff._runtime.checks import integer
from jaxff._runtime.devices import room_for
from jaxff._runtime.pointwise import pointwise
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array, Frame, Number, Numbers, mixes_types

MAX_WAVE = 12
_LARGEST_EXPONENT = 6.0  # of Λ|x²|: terms of size e^(Λx²) cancel
_SERIES = np.array([1 / (math.factorial(k) * (k - 0.5)) for k in range(38, -1, -1)])


@pytree()
@dataclass(frozen=True)
class Zeta:
    rings: Rings
    dual: Rings
    width: Number  # Λ

    @property
    def cost(self) -> int:
        return (self.rings.entries + 12 * self.dual.entries) * (1 + min(self.rings.lmax, 2))

    def __call__(self, box: Leaves, state: Leg) -> jax.Array:
        """−√(4π) Z_lm/γ for real harmonics, which is the real part of the paper's Z⁽¹⁾ up to O(e^(−mL))."""
        gamma = state.time / state.e
        shift = state.length * state.a / (2 * state.e**2)

        def direct_sum(rings: Rings) -> jax.Array:
            z = (rings.along[None] - shift[:, None]) * (1 / gamma)[:, None]
            r2 = z * z + rings.across[None]
            gap = r2 - state.q2[:, None]
            return rings.sum(jnp.exp(-self.width * gap) / state.snap(gap), z, r2)

        total = self.rings.accumulated(direct_sum, len(gamma)) / gamma[:, None]
        integral = np.pi**1.5 / jnp.sqrt(self.width) * jnp.polyval(_SERIES, self.width * state.q2, unroll=64)
        return -total - integral[:, None] * (np.arange(total.shape[1]) == 0)[None] - self._dual_sum(state, gamma, shift)

    def _dual_sum(self, state: Leg, gamma: jax.Array, shift: jax.Array) -> jax.Array:
        u, weights = np.polynomial.laguerre.laggauss(8 + self.dual.lmax // 2)
        s = 1 / self.width + u / np.pi**2
        radial = (weights * np.exp(u) / jnp.sqrt(np.pi * s))[:, None] * powers(np.pi * s, self.dual.lmax).T
        z = gamma[:, None] * self.dual.along[None]
        r2 = z * z + self.dual.across[None]
        decay = jnp.exp(state.q2[:, None, None] / s[None, None] - np.pi**2 * r2[..., None] * s[None, None])
        angle = 2 * np.pi * shift[:, None] * self.dual.along[None]
        cos = jnp.cos(angle)
        sin = jnp.sin(angle)
        factors = [(cos, -sin, -cos, sin)[n % 4] * (decay @ radial[:, n]) for n in range(self.dual.lmax + 1)]
        return self.dual.sum(jnp.ones_like(z), z, r2, factors)


def of_one_shape(tables: Sequence[Zeta], *, any_frame: bool) -> list[Zeta]:
    """Tables of one lmax, widened to a common shape. With `any_frame` it is that of all frames and most volumes."""
    orders = common_orders([own for table in tables for own in (table.rings, table.dual)], any_frame=any_frame)
    direct = capacity(max(len(table.rings.along) for table in tables), 4096)
    dual = capacity(max(len(table.dual.along) for table in tables), 32 if any_frame else 16)
    return [
        Zeta(
            table.rings.widened(orders, direct, skip_filler=True),
            table.dual.widened(orders, dual, skip_filler=False),
            table.width,
        )
        for table in tables
    ]


@lru_cache(maxsize=128)
def zeta_tables(design: Design, d: Momentum, lmax: int) -> Zeta:
    m1, m2, e = design.corners(17)
    x2 = momentum_squared(e, m1, m2)
    digits = min(6 - math.log(design.tol), 34.0)
    width = min(1.0, _LARGEST_EXPONENT / np.abs(x2).max())
    dual = ball(math.sqrt(width * (digits + width * max(x2.max(), 0) + lmax * math.log(2 * np.pi / width))) / np.pi)
    dual = dual[dual.any(axis=1)]
    reach = digits / width
    for _ in range(3):
        reach = (digits + lmax / 2 * math.log(reach + max(x2.max(), 0))) / width

    # Keep what lies inside the ellipsoid r² − x² < reach at any of the energies.
    length = math.hypot(*d)
    gamma = np.hypot(e, length) / e
    shift = (1 + (m2**2 - m1**2) / e**2) / 2
    radius2 = np.maximum(x2, 0) + reach
    centre = shift.mean()
    points = ball(float(np.max(gamma * np.sqrt(radius2) + np.abs(shift - centre) * length)), centre * np.array(d))
    keys, index = orbits(points, d)
    along = keys[:, 1:] / max(length, 1)
    inside = np.any(keys[:, :1] - along**2 + ((along - shift * length) / gamma) ** 2 < radius2, axis=1)
    points = points[inside[index]]
    direct, reciprocal = (rings(n, np.ones(len(n)), d, lmax) for n in (points, dual))
    return on_device(Zeta(direct, reciprocal, np.float64(width)))


@mixes_types
def luscher_zeta(box: Box, e: Numbers, d: Frame, *, lmax: int = 0) -> jax.Array:
    r"""Lüscher's zeta function.

    $$ Z_{\ell m} = \sum_{\mathbf{n}} \frac{r^\ell \, Y_{\ell m}(\hat{\mathbf{r}})}{r^2 - x^2}, \qquad x = \frac{q^\star
    L}{2\pi}, \qquad \mathbf{r} = \hat\gamma^{-1} \left[ \mathbf{n} - \frac{\mathbf{d}}{2} \left( 1 + \frac{m_2^2 -
    m_1^2}{E^{\star 2}} \right) \right] $$

    It is not finite on a free level. At rest Z₀₀ vanishes at x² = 0.472894247.

    Args:
        box: A `Box`.
        e: C.m. energies E* in the unit of the masses, of any shape.
        d: The total momentum in units of 2π/L, such as "001" or (0, 0, 1).
        lmax: The highest ℓ, up to 12.

    Returns:
        Shape e.shape + ((lmax + 1)²,), at the index ℓ² + ℓ + m; dimensionless.

    Example::

        >>> print(jaxff.luscher_zeta(box, 2.3, "000").real)
        [-1.8284]
    """
    design, leaves = unpack(box, allow_spin=True)
    d = frame(d)
    lmax = integer("lmax", lmax, 0, MAX_WAVE)
    e = energies(design, "e", e)
    room_for(f"luscher_zeta at {e.size} energies", e.size * (lmax + 1) ** 2)
    tables = zeta_tables(design, d, lmax)
    if e.ndim == 0:
        return _luscher_zeta.single(e, resident(design, leaves), tables)
    return _luscher_zeta.over(e.shape, tables.cost, entries=(lmax + 1) ** 2)(e, leaves, tables)


@pointwise("the zeta function")
def _luscher_zeta(e: Array, box: Leaves, tables: Zeta) -> jax.Array:
    state = leg(box, e, tables.rings.d)
    factor = -state.guard * state.time / (state.e * np.sqrt(4 * np.pi))
    return (tables(box, state) * factor[:, None]) @ to_real(tables.rings.lmax).conj()
