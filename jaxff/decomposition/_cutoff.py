"""Z⁽ⁿ⁾_JM at a finite cutoff α, and its integral Ξ⁽ⁿ⁾.

    Z⁽ⁿ⁾_JM = Σ_r (ω*/ω) √(4π) r*^J Y_JM h/(x² − r*²)ⁿ − δ_J0 Ξ⁽ⁿ⁾,        h = exp[−α (r*² − x²)^power]

The cutoff h is isotropic in the c.m. frame, so the integral is radial, and only J = 0 has one.
"""

import math
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import factorial, poch

from jaxff._finite_volume.axial import Rings, rings
from jaxff._finite_volume.box import Box, unpack
from jaxff._finite_volume.design import Design, Leaves, energies
from jaxff._finite_volume.lattice import ball
from jaxff._finite_volume.leg import leg
from jaxff._finite_volume.z import MAX_ORDER, threshold_term
from jaxff._finite_volume.zeta import MAX_WAVE
from jaxff._geometry.frames import Frame, LatticeFrame
from jaxff._geometry.harmonics import to_real
from jaxff._geometry.kinematics import largest_box_momentum, momentum_squared, upper_root
from jaxff._geometry.quadrature import half_gauss
from jaxff._runtime.arrays import xp
from jaxff._runtime.batching import elementwise
from jaxff._runtime.checks import broadcast_shape, integer, numbers, poison, positive, refuse, refuse_traced
from jaxff._runtime.devices import on_device
from jaxff._runtime.pointwise import broadcast, pointwise
from jaxff._runtime.programs import program
from jaxff._runtime.types import Array, Numbers, mixes_types
from jaxff.decomposition._cube import frame_in_cube

_LARGEST_EXPONENT = 12.0  # of α|x²|^power, the size of the cutoff's exponent at r = 0
_SERIES_TERMS = 70.0  # of the series in αx², which must converge up to that exponent
_RADIAL_NODES = 160
_DIED_OUT = 40  # Where its exponent is beyond this, h is taken for 0.


def _power(cutoff: str, n: int) -> int:
    """The power of r² − x² in the exponent of the cutoff."""
    if cutoff not in ("power", "gaussian"):
        raise ValueError(f"cutoff = {cutoff!r}: choose 'power', exp[−α(r² − x²)ⁿ], or 'gaussian', exp[−α(r² − x²)]")
    return n if cutoff == "power" else 1


def exprel(z: jax.Array) -> jax.Array:
    """(e^z − 1)/z, smooth through z = 0."""
    small = jnp.abs(z) < 1e-4
    safe = jnp.where(small, 1.0, z)
    return jnp.where(small, 1 + z * (1 / 2 + z * (1 / 6 + z / 24)), jnp.expm1(safe) / safe)


def _refuse_wide_exponent(alpha: Array, x2: Array, power: int) -> None:
    """Refuse an α for which h varies by a large factor between r = 0 and the pole."""
    refuse("alpha", alpha, alpha * xp.abs(x2) ** power > _LARGEST_EXPONENT, "cuts inside the pole: lower it")


def _xi(x2: jax.Array, alpha: jax.Array, n: int, power: int) -> jax.Array:
    """Ξ⁽ⁿ⁾ for flat arrays of x² and α."""
    x = upper_root(x2)
    guard = poison((alpha > 0) & (alpha * jnp.abs(x2) ** power <= _LARGEST_EXPONENT))
    if power == 1:
        return _gaussian_xi(x, x2, alpha, n) * guard
    return _power_xi(x, x2, alpha, n) * guard


def _gaussian_xi(x: jax.Array, x2: jax.Array, alpha: jax.Array, n: int) -> jax.Array:
    """Ξ⁽ⁿ⁾ for h = exp[α(x² − r²)]. The first n Taylor terms of h keep a pole, and each gives a `threshold_term`.

    The rest is π^(3/2) α^(n − 3/2) Σ_k (αx²)^k / [k! (k − ½)(k + ½) … (k + n − 3/2)].
    """
    k = np.arange(_SERIES_TERMS)[::-1]
    rest = np.pi**1.5 * alpha ** (n - 1.5) * jnp.polyval(1 / (factorial(k) * poch(k - 0.5, n)), alpha * x2)
    return rest - sum(alpha**j / math.factorial(j) * threshold_term(x, n - j) for j in range(n))


def _power_xi(x: jax.Array, x2: jax.Array, alpha: jax.Array, n: int) -> jax.Array:
    """Ξ⁽ⁿ⁾ for h = exp[−α(r² − x²)ⁿ] with n > 1. In h = 1 + (h − 1), the 1 gives the `threshold_term`.

    (h − 1)/(r² − x²)ⁿ has no pole. It is integrated in r = edge·t up to the edge at which h has died out, and in
    r = edge/t beyond that.
    """
    edge = jax.lax.stop_gradient(jnp.sqrt(4 * jnp.abs(x2) + (_DIED_OUT / alpha) ** (1 / n)))[:, None]
    t, weights = (values[None] for values in half_gauss(_RADIAL_NODES))
    inner = (edge * t) ** 2 * exprel(-alpha[:, None] * ((edge * t) ** 2 - x2[:, None]) ** n) * alpha[:, None]
    outer = edge**2 * t ** (2 * n - 4) / (edge**2 - x2[:, None] * t**2) ** n
    return -threshold_term(x, n) - 4 * np.pi * (-1) ** n * jnp.sum(edge * weights * (inner + outer), axis=1)


@pointwise("Ξ")
def _xi_at(points: list[Array], *, n: int, power: int) -> jax.Array:
    x2, alpha = map(jnp.asarray, points)
    return _xi(x2, alpha, n, power)


@mixes_types
def xi(x2: Numbers, alpha: Numbers, *, n: int = 1, cutoff: str = "power") -> jax.Array:
    r"""The integral in `z_cutoff`, with its cutoff function h.

    $$ \Xi^{(n)} = 4\pi \int_0^\infty dr \, \frac{r^2 \, h}{(x^2 - r^2 + i\epsilon)^n} $$

    Args:
        x2: x² = (q*L/2π)².
        alpha: The dimensionless α.
        n: The power of the denominator, up to 6.
        cutoff: "power" or "gaussian", as in `z_cutoff`.

    Returns:
        Shape broadcast(x2, alpha).

    Example::

        >>> print(f"{jaxff.decomposition.xi(0.5, 0.1):.4f}")
        -33.4415-13.9577j
    """
    n = integer("n", n, 1, MAX_ORDER)
    x2 = numbers("x2", x2)
    alpha = positive("alpha", alpha)
    power = _power(cutoff, n)
    shape = broadcast_shape(x2=x2, alpha=alpha)
    _refuse_wide_exponent(alpha, x2, power)
    return _xi_at.over(shape, cost=500)(broadcast(x2, alpha), n=n, power=power)


@lru_cache(maxsize=16)
def _lattice(design: Design, frame: LatticeFrame, jmax: int, reach: float) -> Rings:
    """The lattice momenta that can have r*² − x² < `reach` anywhere in the box's range."""
    m1, m2, e = design.corners()
    k = np.sqrt(np.maximum(momentum_squared(e, m1, m2), 0) + reach)
    points = ball(frame, largest_box_momentum(k, m2, e, frame.p_norm))
    return on_device(rings(points, np.ones(len(points)), frame.p, jmax))


@mixes_types
def z_cutoff(
    box: Box, e: Numbers, d: Frame, *, alpha: Numbers, jmax: int = 0, n: int = 1, cutoff: str = "power"
) -> jax.Array:
    """`z_function` with its summand and integrand multiplied by a cutoff function h.

    Args:
        box: A `Box`.
        e: C.m. energies E* in the unit of the masses, of any shape.
        d: The total momentum in units of 2π/L, such as "001" or (0, 0, 1).
        alpha: The dimensionless α, which broadcasts against e. The smallest sizes the sum, so it cannot be traced.
        jmax: The highest J, up to 12.
        n: The power of the denominator, up to 6.
        cutoff: With "power", the paper's h = exp[−α(r*² − x²)ⁿ], whose effect is O(α e^(−mL)). With "gaussian",
            exp[−α(r*² − x²)], which for n > 1 adds α Z⁽ⁿ⁻¹⁾ + O(α²).

    Returns:
        Shape broadcast(e, alpha) + ((jmax + 1)²,).

    Example::

        >>> print(jaxff.decomposition.z_cutoff(box, 2.3, "000", alpha=0.1))
        [6.4815+10.7045j]
    """
    design, leaves = unpack(box)
    frame = frame_in_cube(box, d)
    e = energies(design, "e", e)
    alpha = positive("alpha", alpha)
    jmax = integer("jmax", jmax, 0, MAX_WAVE)
    n = integer("n", n, 1, MAX_ORDER)
    refuse_traced(alpha, "alpha sizes the sum and cannot be traced: pass plain numbers")
    power = _power(cutoff, n)
    broadcast_shape(e=e, alpha=alpha)
    x2 = momentum_squared(e, leaves.m1, leaves.m2) / leaves.unit**2
    _refuse_wide_exponent(alpha, x2, power)
    # The sum stops where h = e^(−digits). Higher harmonics grow faster, and so need more.
    digits = 32 + 3 * jmax
    reach = (digits / alpha.min()) ** (1 / power)
    return _z_cutoff(leaves, _lattice(design, frame, jmax, reach), e, alpha, n, power)


@program("Z at a cutoff", static=("n", "power"), work="little")
def _z_cutoff(box: Leaves, lattice: Rings, e: Array, alpha: Array, n: int, power: int) -> jax.Array:
    def evaluate(e: jax.Array, alpha: jax.Array) -> jax.Array:
        state = leg(box, e, lattice.d)
        omega = jnp.sqrt((box.m2 / box.unit) ** 2 + lattice.along**2 + lattice.across)
        omega_star, z_star, r2_star = state.starred(omega, lattice.along, lattice.across)
        gap = state.q2[:, None] - r2_star
        cutoff = jnp.exp(-alpha[:, None] * (-gap) ** power)
        summand = omega_star * cutoff / (omega[None] * state.snap(gap) ** n)
        total = lattice.sum(summand, z_star, r2_star) @ to_real(lattice.lmax).conj()
        return total.at[:, 0].add(-_xi(state.q2, alpha, n, power)) * state.guard[:, None]

    return elementwise(evaluate, e, alpha, cost=3 * lattice.azimuthal.size)
