"""I_N, the smooth remainder of the integral in G, by Gauss-Legendre in |k| and cos θ in the rest frame of P_i.

The cutoff function cancels between the paper's three terms, except in the physical one:

    I_N = ∫d³k/(2π)³ [ (H − 1) D N − K_r − Σ_(j≥1) c_j (D N + K_r)_j ]

D N and the two terms of K_r are the residues at three poles in k⁰. Their sums are divided differences, and are
evaluated as such, because each residue of K_r alone has a pole wherever the two poles meet.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._finite_volume.leg import Leg
from jaxff._geometry.kinematics import boost, powers, reflect
from jaxff._geometry.quadrature import gauss
from jaxff._geometry.tensors import monomials, static_monomials, transformed
from jaxff._runtime.types import Array, Number
from jaxff.decomposition._cutoff import exprel


class Grid(NamedTuple):
    """Radial nodes where H matters and beyond, weights of k² dk, and the polar angle's nodes and weights."""

    inner: Array
    inner_weights: Array
    outer: Array
    outer_weights: Array
    cosines: Array
    weights: Array


def grid(light: float, edge: float, far: float, radial: int, polar: int) -> Grid:
    """H has died out at `edge`. Past `far`, above every mass, the integrand is a series in 1/k²."""
    eta, w = gauss(radial, 0.0, float(np.arcsinh(edge / light)))
    inner = light * np.sinh(eta)
    inner_weights = w * light * np.cosh(eta)
    log, w = gauss(8 + int(12 * np.log(far / edge)), float(np.log(edge)), float(np.log(far)))
    u, v = gauss(5, 0.0, 1.0)  # u = far²/k²
    outer, outer_weights = np.r_[np.exp(log), far / u**0.5], np.r_[w * np.exp(log), v * far / (2 * u**1.5)]
    return Grid(inner, inner_weights * inner**2, outer, outer_weights * outer**2, *gauss(polar))


@cache
def _azimuthal(degree: int) -> np.ndarray:
    """The average over φ of each monomial of (1, cos φ, sin φ, 1)."""
    phi = 2 * np.pi * np.arange(degree + 1) / (degree + 1)
    averages = static_monomials(np.stack([1 + 0 * phi, np.cos(phi), np.sin(phi), 1 + 0 * phi], axis=1), degree).mean(
        axis=0
    )
    return np.where(np.abs(averages) < 1e-14, 0.0, averages)


def _residues(inside: list[jax.Array], outside: list[jax.Array], degree: int) -> jax.Array:
    """The sum of the residues of zᵖ/Π(z − pole) at the poles `inside`, for p ≤ degree along a new first axis."""
    row: list[Number] = [1.0, *[0.0] * (len(inside) - 1)]  # divided differences on inside[:1], inside[:2], …
    for pole in outside:
        for n, z in enumerate(inside):
            row[n] = (row[n] - (row[n - 1] if n else 0.0)) / (z - pole)
    values = [row[-1]]
    for _ in range(degree):
        row = [z * row[n] + (row[n - 1] if n else 0.0) for n, z in enumerate(inside)]
        values.append(row[-1])
    return jnp.stack(values)


def _frame(final: Leg, initial: Leg, axes: Array, collinear: bool) -> tuple[jax.Array, jax.Array]:
    """The matrix from the rest frame of P_i, with z along P_f, to the box; and P_f in that frame."""
    moving = jnp.einsum("pmn,pn->pm", boost(initial.p), final.p)
    x, y, z = (jnp.broadcast_to(axis, moving[:, 1:].shape) for axis in axes)
    if not collinear:  # x is normal to both frames, and P_f never comes to rest
        z = moving[:, 1:] / jnp.linalg.norm(moving[:, 1:], axis=1, keepdims=True)
        y = jnp.cross(z, x)
    turn = jnp.zeros((len(z), 4, 4)).at[:, 0, 0].set(1.0).at[:, 1:, 1:].set(jnp.stack([x, y, z], axis=-1))
    return boost(reflect(initial.p)) @ turn, jnp.einsum("pmn,pm->pn", turn, moving)


def smooth_moments(
    nodes: Grid,
    axes: Array,
    collinear: bool,
    final: Leg,
    initial: Leg,
    masses: tuple[Number, Number],
    heavy: list[tuple[float, jax.Array]],
    alpha: Number,
    degree: int,
) -> jax.Array:
    """The moments (monomials, points) of I_N, in units of 2π/L. `heavy` holds the Pauli-Villars c_j and shifts."""
    matrix, p_f = _frame(final, initial, axes, collinear)
    time, along, e_f, e_i, a_f, a_i = (
        value[:, None, None] for value in (p_f[:, 0], p_f[:, 3], final.e, initial.e, final.a, initial.a)
    )
    cosine = nodes.cosines[None, None]

    def poles(k: Array, shift: Number) -> tuple[list[jax.Array], list[jax.Array]]:
        """The poles in k⁰ below and above the contour."""
        m1_2, m2_2 = (m**2 + shift for m in masses)
        pairs: list[tuple[Number, Number]] = [
            (0.0, k * k + m2_2),
            (time, k * k - 2 * k * along * cosine + along**2 + m1_2),
            (e_i, k * k + m1_2),
        ]
        return [jnp.sqrt(square) + e for e, square in pairs], [-jnp.sqrt(square) + e for e, square in pairs]

    k = nodes.inner[None, :, None]
    below, above = poles(k, 0.0)
    omega = below[0]
    star = (time * omega - along * k * cosine) / e_f
    on_f = a_f / (2 * e_f)
    on_i = a_i / (2 * e_i)
    sums = alpha * (star + on_f) * (omega + on_i)
    physical = -sums * exprel(-sums * (star - on_f) * (omega - on_i)) / (8 * omega * e_f * e_i)
    inner = physical[None] * powers(omega, degree) - _residues(below[1:], [omega, *above], degree)
    values = jnp.concatenate([inner, -_residues(*poles(nodes.outer[None, :, None], 0.0), degree)], axis=2)
    k, weights = jnp.r_[nodes.inner, nodes.outer], jnp.r_[nodes.inner_weights, nodes.outer_weights]
    for c, shift in heavy:
        values -= c * _residues(*poles(k[None, :, None], shift), degree)

    exponents = monomials(degree)
    sines = powers(jnp.sqrt(1 - nodes.cosines**2), degree)[exponents[:, 1] + exponents[:, 2]]
    angular = _azimuthal(degree)[:, None] * sines * powers(nodes.cosines, degree)[exponents[:, 3]] * nodes.weights[None]
    radial = jnp.einsum("tpkc,nk->tnpc", values, powers(k, degree) * weights[None] / (4 * np.pi**2))
    moments = jnp.sum(radial[exponents[:, 0], exponents[:, 1:].sum(axis=1)] * angular[:, None], axis=-1)
    return transformed(moments, matrix, degree)
