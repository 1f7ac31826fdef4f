"""The functions Z⁽ⁿ⁾_JM of arXiv:1812.10504, with the cutoff removed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._finite_volume.axial import Rings, common_orders, rings
from jaxff._finite_volume.box import Box, unpack
from jaxff._finite_volume.design import Design, Leaves, energies
from jaxff._finite_volume.lattice import ball
from jaxff._finite_volume.leg import Leg, leg
from jaxff._finite_volume.nodes import MEASURE, Radial, radial_rule, weightless
from jaxff._finite_volume.resolution import resolve
from jaxff._finite_volume.zeta import MAX_WAVE
from jaxff._geometry.arithmetic import inverse
from jaxff._geometry.harmonics import to_real
from jaxff._geometry.momenta import Momentum, frame
from jaxff._geometry.quadrature import gauss
from jaxff._runtime.batching import bucket, capacity, on_device
from jaxff._runtime.checks import integer, poison
from jaxff._runtime.devices import room_for
from jaxff._runtime.pointwise import pointwise
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array, Frame, Numbers, mixes_types

MAX_ORDER = 6


@pytree("order")
@dataclass(frozen=True)
class Z:
    rings: Rings
    radial: Radial
    cosines: Array
    weights: Array
    order: int

    @property
    def cost(self) -> int:
        nodes = len(self.cosines) * (len(self.radial.k) + 3 * len(self.radial.t))
        return (self.rings.azimuthal.size + nodes) * (1 + min(self.rings.lmax, 2))

    def __call__(self, box: Leaves, state: Leg) -> jax.Array:
        """Z⁽ⁿ⁾_JM for real harmonics, less its term in an odd power of x; shape (energies, n)."""
        m2 = box.m2 / box.unit
        n = self.order
        x2 = state.q2[:, None]
        pole = jnp.abs(state.a / (2 * state.e))[:, None]

        omega = jnp.sqrt(m2**2 + self.rings.along**2 + self.rings.across)
        energy, z, r2 = state.starred(omega, self.rings.along, self.rings.across)
        total = self.rings.sum(energy / (omega[None] * state.snap(x2 - r2) ** n), z, r2)

        # ω*/(x² − k*²)ⁿ has poles at ω* = ±pole. The arc avoids those at +, and the real axis those at −.
        def fraction(energy: jax.Array) -> jax.Array:
            over = inverse(pole - energy)
            return sum((c * (2 * pole) ** (j + 1 - 2 * n) * over**j for c, j in _fractions(n)), 0 * over)

        for (k, omega, weight), integrand in (
            (self.radial.shells(m2), lambda energy, r2: energy / (x2 - r2) ** n),
            (self.radial.arc(m2), lambda energy, r2: fraction(energy)),
            (self.radial.arc(m2, real=True), lambda energy, r2: -fraction(-energy)),
        ):
            along, across = (
                (k[:, None] * self.cosines[None]).ravel(),
                ((k * k)[:, None] * (1 - self.cosines**2)[None]).ravel(),
            )
            energy, z, r2 = state.starred(jnp.repeat(omega, len(self.cosines)), along, across)
            weight = (weight[:, None] / MEASURE * self.weights[None]).reshape(1, -1)
            total += self.rings.symmetric(weight * integrand(energy, r2), z, r2)
        return total * poison((n == 1) | (pole > 0.02 * m2))  # the partial fractions cancel as ω* → 0


def _fractions(n: int) -> list[tuple[float, int]]:
    """Pairs (c, j) with w/(p² − w²)ⁿ = Σ c (2p)^(j+1−2n) [(p − w)^(−j) − (p + w)^(−j)]."""
    terms = {1: 0.5}
    for order in range(1, n):  # apply −∂/∂p² and divide by the order
        new = dict.fromkeys(range(1, order + 2), 0.0)
        for j, c in terms.items():
            new[j] += 2 * c * (2 * order - 1 - j) / order
            new[j + 1] += c * j / order
        terms = new
    return [(c, j) for j, c in terms.items() if c]


def of_one_shape(tables: Sequence[Z], *, any_frame: bool) -> list[Z]:
    orders = common_orders([table.rings for table in tables], any_frame=any_frame)
    sizes = np.max([(len(x.rings.along), len(x.radial.k), len(x.radial.t), len(x.cosines)) for x in tables], axis=0)
    classes, shells, arc, cosines = map(capacity, sizes.tolist(), (2048, 32, 32, 32) if any_frame else (256, 4, 4, 4))
    return [
        Z(
            table.rings.widened(orders, classes, skip_filler=False),
            table.radial.widened(shells, arc),
            *weightless(table.cosines, table.weights, cosines),
            table.order,
        )
        for table in tables
    ]


@lru_cache(maxsize=128)
def z_tables(design: Design, d: Momentum, jmax: int, order: int) -> Z:
    resolution = resolve(design, (d,), 0, jmax, order)
    points = ball(resolution.window.outer)
    squares, shell = np.unique(np.sum(points**2, axis=1), return_inverse=True)
    lattice = rings(points, resolution.window(np.sqrt(squares))[shell], d, jmax)
    cosines, weights = gauss(bucket(resolution.degree // 2 + 1))
    return on_device(Z(lattice, radial_rule(resolution), cosines, weights / 2, order))


def threshold_term(x: jax.Array, order: int) -> jax.Array:
    """−∫d³r/(x² − r² + iε)ⁿ = 2π²i (−∂/∂x²)^(n−1) x/(n − 1)!."""
    return 2j * np.pi**2 * math.prod((k - 0.5) / (k + 1) for k in range(order - 1)) * x ** (3 - 2 * order)


@mixes_types
def z_function(box: Box, e: Numbers, d: Frame, *, jmax: int = 0, n: int = 1) -> jax.Array:
    r"""The zeta functions of arXiv:1812.10504, with r* = k*L/2π and x = q*L/2π.

    $$ Z^{(n)}_{JM} = \left[ \sum_{\mathbf{r}} \frac{\omega^\star_{k2}}{\omega_{k2}} - \int d^3 r^\star \right]
    \frac{\sqrt{4\pi} \, r^{\star J} \, Y_{JM}(\hat{\mathbf{r}}^\star)}{(x^2 - r^{\star 2} + i\epsilon)^n} $$

    It is not finite on a free level nor, for n > 1 and J = 0, at threshold.

    Args:
        box: A `Box`.
        e: C.m. energies E* in the unit of the masses, of any shape.
        d: The total momentum in units of 2π/L, such as "001" or (0, 0, 1).
        jmax: The highest J, up to 12.
        n: The power of the denominator, up to 6.

    Returns:
        Shape e.shape + ((jmax + 1)²,), at the index J² + J + M; dimensionless.

    Example::

        >>> print(jaxff.z_function(box, 2.3, "000", n=2))
        [35.8461-18.1997j]
    """
    design, leaves = unpack(box, allow_spin=True)
    d = frame(d)
    e = energies(design, "e", e)
    jmax, n = integer("jmax", jmax, 0, MAX_WAVE), integer("n", n, 1, MAX_ORDER)
    room_for(f"z_function at {e.size} energies", e.size * (jmax + 1) ** 2)
    tables = z_tables(design, d, jmax, n)
    return _z_function.over(e.shape, tables.cost, entries=(jmax + 1) ** 2)(e, leaves, tables)


@pointwise("Z")
def _z_function(e: Array, box: Leaves, tables: Z) -> jax.Array:
    state = leg(box, e, tables.rings.d)
    values = tables(box, state) @ to_real(tables.rings.lmax).conj()
    return values.at[:, 0].add(threshold_term(state.q, tables.order)) * state.guard[:, None]
