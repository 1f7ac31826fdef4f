"""The sums of Z⁽ⁿ⁾ in extended precision, for high J.

With z along d, the polynomial P_JM(z, r²) of `axial.py` is a sum of terms z^a r^2j. The sum minus the integral is
taken for each such term, where it is a matrix product. Only then is it rounded, and combined into harmonics.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._finite_volume.axial import Rings, ring_axis, rings_from_sums
from jaxff._finite_volume.extended_nodes import by_class, momenta_within, orbits, volume_of, window_of_squares
from jaxff._finite_volume.leg import Leg, boosted, snapped
from jaxff._finite_volume.nodes import MEASURE, Radial
from jaxff._finite_volume.resolution import Window
from jaxff._geometry import extended_rules as rules
from jaxff._geometry.extended import (
    Complex,
    as_complex,
    concatenate,
    differentiable,
    extended,
    powers,
    rounded,
    sqrt,
    stack,
)
from jaxff._geometry.frames import LatticeFrame
from jaxff._geometry.harmonics import recurrence
from jaxff._geometry.kinematics import axes_along
from jaxff._runtime.types import Array, Number

_BLOCK = 256  # of classes in one matrix product
Tables = tuple[Rings, Radial, Array, Array]  # The last two are the cosines of the angle to d, and their weights.
PositivePole = Callable[[jax.Array, jax.Array], jax.Array]  # the partial fractions of `z.py`, from p and ω*


def lattice_rings(frame: LatticeFrame, window: Window, jmax: int) -> Rings:
    """The `rings` of all lattice momenta inside the window, weighted by H/v."""
    axis = ring_axis(frame.p)
    axes = rules.axes_along(extended(axis), extended(axes_along(axis)[0]))
    k = momenta_within(frame, window.outer)
    x, y, z = ((k * unit_vector).sum(1) for unit_vector in axes)
    k2 = (k * k).sum(1)
    first, class_of = orbits(stack([k2, (k * axis).sum(1)], 1))

    terms = as_complex(window_of_squares(window, k2) / volume_of(frame))
    sums, moduli = {0: by_class(terms.real, class_of)}, {}
    for m in range(1, jmax + 1):
        terms = terms * Complex(-x, -y)
        sums[m], sums[-m] = (np.sqrt(2) * by_class(part, class_of) for part in (terms.real, terms.imag))
        moduli[m] = np.bincount(class_of, np.hypot(terms.real.hi, terms.imag.hi))
    # Sums that vanish by the symmetry of the frame are left out.
    sums = {m: total for m, total in sums.items() if not m or np.abs(total.hi).max() > 1e-27 * moduli[abs(m)].max()}
    return rings_from_sums(frame.p, (k2 - z**2)[first], z[first], sums, jmax)


def z_sums(tables: Tables, m2: Number, state: Leg, pole: Array, order: int, positive_pole: PositivePole) -> jax.Array:
    """Z⁽ⁿ⁾_JM as `Z` gives it, from p = `pole` (energies, 1)."""
    rings = tables[0]
    inputs = [jnp.asarray(m2), *(x.reshape(-1, 1, 1) for x in (pole, state.d_norm / state.e))]
    by_term = differentiable(partial(_term_sums, order=order, positive_pole=positive_pole))(
        inputs, (tables, state.e_box)
    )
    coefficients = _coefficients(rings.lmax)[:, [abs(m) for m in rings.orders]]
    sums = jnp.einsum("eto,lot->elo", by_term, coefficients)
    return sums.reshape(len(sums), rings.to_lattice.shape[0]) @ rings.to_lattice


def _term_sums(inputs: list[Array], fixed: tuple[Tables, Array], order: int, positive_pole: PositivePole) -> jax.Array:
    """The sum minus the integral for each term z^a r^2j; shape (energies, terms, orders)."""
    (rings, radial, cosines, cosine_weights), e_box = fixed
    m2 = extended(inputs[0])
    pole, gamma_beta = (extended(x[:, 0]) for x in inputs[1:])
    # The partial fractions need x² − k*² = p² − ω*² to all digits. So γ and x² are derived from γβ and p.
    gamma = sqrt(1 + gamma_beta**2)
    x2 = pole**2 - m2**2

    omega = sqrt(m2**2 + rings.along**2 + rings.across)
    omega_star, z_star, k2_star = boosted(gamma, gamma_beta, omega, rings.along, rings.across)
    weight = omega_star / (omega * snapped(x2 - k2_star, e_box[:, None]) ** order)
    # The largest entry of a row sets the error of a matrix product. So the window, which tames the powers of r, is
    # moved from the columns to the rows, and each block of classes has a product of its own.
    window = abs(rounded(rings.azimuthal[0])) + 1e-60
    terms = _terms(weight * window, z_star, k2_star, rings.lmax)
    block = math.gcd(len(window), _BLOCK)
    rows = terms.reshape(-1, len(window) // block, block).swapaxes(0, 1)
    columns = (rings.azimuthal / window).T.reshape(-1, block, len(rings.orders))
    lattice = (rows @ columns).sum(0).reshape(*terms.shape[:2], len(rings.orders))

    # The arc takes the pole at ω* = p, the real path that at −p, and the shells take both.
    shells = radial.shells(m2)
    paths = shells, radial.arc(m2), shells, radial.arc(m2, real=True)
    k, omega_at_radii, _, radial_weights = (
        concatenate(list(map(as_complex, parts))) for parts in zip(*paths, strict=True)
    )
    sign = np.repeat([1.0, 1.0, -1.0, -1.0], [len(path.k) * len(cosines) for path in paths])

    along = (k[:, None] * cosines).reshape(-1)
    across = ((k**2)[:, None] * (1 - cosines**2)).reshape(-1)
    omega = omega_at_radii[np.repeat(np.arange(len(k)), len(cosines))]
    omega_star, z_star, k2_star = boosted(gamma, gamma_beta, omega, along, across)
    weight = (radial_weights[:, None] * (cosine_weights / MEASURE)).reshape(-1) * sign
    integral = _terms(weight * positive_pole(pole, omega_star * sign), z_star, k2_star, rings.lmax).real.sum(-1)

    # Only m = 0 has an integral.
    return rounded(concatenate([lattice[..., :1] + integral[..., None], lattice[..., 1:]], -1))


@cache
def _exponents(jmax: int) -> np.ndarray:
    """The rows a and j of the terms z^a r^2j, up to the degree `jmax`."""
    return np.array([(a, j) for a in range(jmax + 1) for j in range((jmax - a) // 2 + 1)]).T


def _terms(weight: jax.Array, z: jax.Array, r2: jax.Array, jmax: int) -> jax.Array:
    """weight · z^a r^2j, of shape (energies, terms, nodes), from arrays (energies, nodes)."""
    a, j = _exponents(jmax)
    return (powers(z, jmax)[a] * (weight * powers(r2, jmax // 2))[j]).swapaxes(0, 1)


@cache
def _coefficients(jmax: int) -> np.ndarray:
    """The coefficients [J, |M|, term] of P_JM, from the recurrence P_J = a z P_(J−1) − b r² P_(J−2) + seed."""
    a, b, seed = recurrence(jmax)
    table = np.zeros((jmax + 3, jmax + 1, jmax + 1, jmax // 2 + 1))  # The last two rows stand for J = −2 and −1.
    for l in range(jmax + 1):
        table[l, :, 0, 0] = seed[l]
        table[l, :, 1:] += a[l, :, None, None] * table[l - 1, :, :-1]
        table[l, :, :, 1:] -= b[l, :, None, None] * table[l - 2, :, :, :-1]
    return table[:-2, :, *_exponents(jmax)]
