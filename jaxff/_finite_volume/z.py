"""The functions Z⁽ⁿ⁾_JM of arXiv:1812.10504, with the cutoff removed. In units of 2π/L, with x = q* and V = vL³,

    Z⁽ⁿ⁾_JM = [v⁻¹ Σ_k − ∫d³k] (ω*/ω) √(4π) k*^J Y_JM / (x² − k*² + iε)ⁿ.

This takes the lattice, the shells and the arc of `nodes.py`, with one complication. With p = |a|/2E*, the denominator
is x² − k*² = p² − ω*², and its second pole ω* = −p lies near the end of the arc. So partial fractions separate the two.
The pole at +p is integrated along the arc, and that at −p along the real axis. What the arc leaves out is the
`threshold_term`. At high J the same sums are taken in extended precision, by `extended_z.py`.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache, partial, reduce

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._finite_volume import extended_nodes, extended_z
from jaxff._finite_volume.axial import Rings, common_orders, rings
from jaxff._finite_volume.box import Box, frame_in, unpack
from jaxff._finite_volume.design import Design, Leaves, energies
from jaxff._finite_volume.lattice import ball
from jaxff._finite_volume.leg import Leg, leg
from jaxff._finite_volume.nodes import MEASURE, Radial, padded_rule, radial_rule
from jaxff._finite_volume.resolution import resolve
from jaxff._finite_volume.zeta import MAX_WAVE
from jaxff._geometry import extended_rules
from jaxff._geometry.arithmetic import inverse
from jaxff._geometry.extended import Complex, Extended, extended
from jaxff._geometry.frames import Frame, LatticeFrame
from jaxff._geometry.harmonics import to_real
from jaxff._geometry.quadrature import gauss
from jaxff._runtime.checks import integer, poison
from jaxff._runtime.devices import bucket, capacity, on_device, room_for
from jaxff._runtime.pointwise import pointwise
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array, Numbers, mixes_types

MAX_ORDER = 6
_LOWEST_POLE = 0.02  # times m2. For n > 1 the partial fractions cancel as p → 0, and below this the result is NaN.


@pytree("order")
@dataclass(frozen=True)
class Z:
    """The tables of Z⁽ⁿ⁾ in one frame."""

    rings: Rings  # the lattice, weighted by the window
    radial: Radial
    cosines: Array  # the Gauss rule for the average over the angle to d
    weights: Array
    order: int  # n

    @property
    def is_extended(self) -> bool:
        return isinstance(self.cosines, Extended)

    def as_extended(self) -> "Z":
        """These tables as extended numbers, so that they can share compiled code with others that are."""
        z = jax.device_get(self)
        across, along, azimuthal = map(extended, (z.rings.across, z.rings.along, z.rings.azimuthal))
        lattice = replace(z.rings, across=across, along=along, azimuthal=azimuthal)
        return Z(lattice, z.radial.as_extended(), extended(z.cosines), extended(z.weights), z.order)

    @property
    def cost(self) -> int:
        """About how many array entries one energy holds while Z is evaluated."""
        nodes = len(self.cosines) * (len(self.radial.k) + 3 * len(self.radial.t))
        if self.is_extended:
            return (len(self.rings.along) + 2 * nodes) * (self.rings.lmax + 2) ** 2
        return (self.rings.azimuthal.size + nodes) * (1 + min(self.rings.lmax, 2))

    def __call__(self, box: Leaves, state: Leg) -> jax.Array:
        """Z⁽ⁿ⁾_JM for real harmonics, without its `threshold_term`; shape (energies, harmonics)."""
        m2 = box.m2 / box.unit
        n = self.order
        x2 = state.q2[:, None]
        pole = jnp.abs(state.a / (2 * state.e))[:, None]  # p
        guard = poison((n == 1) | (pole > _LOWEST_POLE * m2))
        if self.is_extended:
            tables = self.rings, self.radial, self.cosines, self.weights
            return extended_z.z_sums(tables, m2, state, pole, n, partial(_positive_pole, n)) * guard

        positive_pole = partial(_positive_pole, n, pole)
        omega = jnp.sqrt(m2**2 + self.rings.along**2 + self.rings.across)
        omega_star, z_star, k2_star = state.starred(omega, self.rings.along, self.rings.across)
        total = self.rings.sum(omega_star / (omega[None] * state.snap(x2 - k2_star) ** n), z_star, k2_star)

        # The weights of these rules hold the factor −1/ω.
        rules_and_integrands = (
            (self.radial.shells(m2), lambda omega_star, k2_star: omega_star / (x2 - k2_star) ** n),
            (self.radial.arc(m2), lambda omega_star, k2_star: positive_pole(omega_star)),
            (self.radial.arc(m2, real=True), lambda omega_star, k2_star: -positive_pole(-omega_star)),
        )
        for (k, omega, _, radial_weights), integrand in rules_and_integrands:
            along = (k[:, None] * self.cosines[None]).ravel()
            across = ((k * k)[:, None] * (1 - self.cosines**2)[None]).ravel()
            omega_star, z_star, k2_star = state.starred(jnp.repeat(omega, len(self.cosines)), along, across)
            weights = (radial_weights[:, None] / MEASURE * self.weights[None]).reshape(1, -1)
            total += self.rings.symmetric(weights * integrand(omega_star, k2_star), z_star, k2_star)
        return total * guard


def _positive_pole(n: int, pole: jax.Array, omega_star: jax.Array) -> jax.Array:
    """The partial fractions of ω*/(p² − ω*²)ⁿ that have their pole at ω* = p."""
    gap = pole - omega_star
    over_gap = gap.inverse() if isinstance(gap, Complex) else inverse(gap)
    terms = [c * (2 * pole) ** (j + 1 - 2 * n) * over_gap**j for c, j in _partial_fractions(n)]
    return reduce(operator.add, terms)


def _partial_fractions(n: int) -> list[tuple[float, int]]:
    """Pairs (c, j) with w/(p² − w²)ⁿ = Σ c (2p)^(j+1−2n) [(p − w)^(−j) − (p + w)^(−j)]."""
    coefficients = {1: Fraction(1, 2)}
    # Each step raises the power by one: it applies −∂/∂p², and divides by the power.
    for power in range(1, n):
        raised = dict.fromkeys(range(1, power + 2), Fraction(0))
        for j, c in coefficients.items():
            raised[j] += 2 * c * (2 * power - 1 - j) / power
            raised[j + 1] += c * j / power
        coefficients = raised
    return [(float(c), j) for j, c in coefficients.items() if c]


def of_one_shape(tables: Sequence[Z], *, any_frame: bool) -> list[Z]:
    """Pad tables of one jmax to a common shape. With `any_frame` it suits all frames and most volumes."""
    if any(table.is_extended for table in tables):
        tables = [table.as_extended() for table in tables]
    orders = common_orders([table.rings for table in tables], any_frame=any_frame)
    least_classes, least_nodes = (2048, 32) if any_frame else (256, 4)
    classes = capacity(max(len(table.rings.along) for table in tables), least_classes)
    shells = capacity(max(len(table.radial.k) for table in tables), least_nodes)
    arc = capacity(max(len(table.radial.t) for table in tables), least_nodes)
    cosines = capacity(max(len(table.cosines) for table in tables), least_nodes)
    return [
        Z(
            table.rings.widened(orders, classes, skip_filler=False),
            table.radial.widened(shells, arc),
            *padded_rule(table.cosines, table.weights, cosines),
            table.order,
        )
        for table in tables
    ]


@lru_cache(maxsize=128)
def z_tables(design: Design, frame: LatticeFrame, jmax: int, order: int) -> Z:
    """The tables of Z⁽ⁿ⁾ for n = `order`, on the device."""
    resolution = resolve(design, (frame,), rank=0, harmonics=jmax, order=order)
    count = bucket(resolution.sphere_degree // 2 + 1)
    if resolution.is_extended:
        lattice = extended_z.lattice_rings(frame, resolution.window, jmax)
        x, w = extended_rules.gauss(count)
        return on_device(Z(lattice, extended_nodes.radial_rule(resolution), x, w / 2, order))

    points = ball(frame, resolution.window.outer)
    distinct_n2, radius_of = np.unique(np.sum(points**2, axis=1), return_inverse=True)
    window = resolution.window(np.sqrt(distinct_n2))
    lattice = rings(points, window[radius_of] / frame.volume, frame.p, jmax)
    cosines, weights = gauss(count)
    return on_device(Z(lattice, radial_rule(resolution), cosines, weights / 2, order))


def threshold_term(x: jax.Array, order: int) -> jax.Array:
    """The part of Z⁽ⁿ⁾_00 that is odd in x: −∫d³r/(x² − r² + iε)ⁿ = 2π²i (−∂/∂x²)^(n−1) x/(n − 1)!."""
    return 2j * np.pi**2 * math.prod((k - 0.5) / (k + 1) for k in range(order - 1)) * x ** (3 - 2 * order)


@mixes_types
def z_function(box: Box, e: Numbers, d: Frame, *, jmax: int = 0, n: int = 1) -> jax.Array:
    r"""The zeta functions of arXiv:1812.10504, with r* = k*L/2π and x = q*L/2π.

    $$ Z^{(n)}_{JM} = \left[ \sum_{\mathbf{r}} \frac{\omega^\star_{k2}}{\omega_{k2}} - \int d^3 r^\star \right]
    \frac{\sqrt{4\pi} \, r^{\star J} \, Y_{JM}(\hat{\mathbf{r}}^\star)}{(x^2 - r^{\star 2} + i\epsilon)^n} $$

    The sum is divided by the product of the box's `eta`. Z is not finite on a free level nor, for n > 1 and J = 0, at
    threshold.

    Args:
        box: A `Box`.
        e: C.m. energies E* in the unit of the masses, of any shape.
        d: The total momentum, such as "001" or (0, 0, 1), or a `Twisted`.
        jmax: The highest J, up to 12.
        n: The power of the denominator, up to 6.

    Returns:
        Shape e.shape + ((jmax + 1)²,), at the index J² + J + M; dimensionless.

    Example::

        >>> print(jaxff.z_function(box, 2.3, "000", n=2))
        [35.8461-18.1997j]
    """
    design, leaves = unpack(box, allow_spin=True)
    frame = frame_in(box, d)
    e = energies(design, "e", e)
    jmax = integer("jmax", jmax, 0, MAX_WAVE)
    n = integer("n", n, 1, MAX_ORDER)
    room_for(f"z_function at {e.size} energies", e.size * (jmax + 1) ** 2)
    tables = z_tables(design, frame, jmax, n)
    return _z_function.over(e.shape, tables.cost, entries=(jmax + 1) ** 2)(e, leaves, tables)


@pointwise("Z")
def _z_function(e: Array, box: Leaves, tables: Z) -> jax.Array:
    state = leg(box, e, tables.rings.d)
    values = tables(box, state) @ to_real(tables.rings.lmax).conj()
    return values.at[:, 0].add(threshold_term(state.q, tables.order)) * state.guard[:, None]
