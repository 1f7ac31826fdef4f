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
from jaxff._geometry.tensors import monomials, static_monomials
from jaxff._runtime.types import Array, Number
from jaxff.decomposition._cutoff import exprel
from jaxff.decomposition._transform import transformed


class SphericalRule(NamedTuple):
    """The rule in |k| and cos θ. The radial weights are those of k² dk."""

    inner: Array  # the radii at which the cutoff H matters
    inner_weights: Array
    outer: Array  # the radii beyond them
    outer_weights: Array
    cosines: Array
    weights: Array


def spherical_rule(lightest: float, edge: float, far: float, radial: int, polar: int) -> SphericalRule:
    """A rule with `radial` nodes up to the `edge` at which H has died out, and `polar` nodes in cos θ.

    `far` lies above every mass, so that beyond it the integrand is a series in 1/k².
    """
    # Up to the edge, the variable is η with k = lightest · sinh η.
    eta, eta_weights = gauss(radial, 0.0, float(np.arcsinh(edge / lightest)))
    inner = lightest * np.sinh(eta)
    inner_weights = eta_weights * lightest * np.cosh(eta)

    # From there to `far` it is log k, and beyond that u = far²/k².
    log_k, log_weights = gauss(8 + int(12 * np.log(far / edge)), float(np.log(edge)), float(np.log(far)))
    u, u_weights = gauss(5, 0.0, 1.0)
    outer = np.r_[np.exp(log_k), far / u**0.5]
    outer_weights = np.r_[log_weights * np.exp(log_k), u_weights * far / (2 * u**1.5)]
    return SphericalRule(inner, inner_weights * inner**2, outer, outer_weights * outer**2, *gauss(polar))


@cache
def _azimuthal_averages(degree: int) -> np.ndarray:
    """The average over φ of each monomial of (1, cos φ, sin φ, 1). Equal steps are exact for it."""
    phi = 2 * np.pi * np.arange(degree + 1) / (degree + 1)
    ones = np.ones_like(phi)
    vectors = np.stack([ones, np.cos(phi), np.sin(phi), ones], axis=1)
    averages = static_monomials(vectors, degree).mean(axis=0)
    return np.where(np.abs(averages) < 1e-14, 0.0, averages)


def _residues(inside: list[jax.Array], outside: list[jax.Array], degree: int) -> jax.Array:
    """The sum of the residues of zᵖ/Π(z − pole) at the poles `inside`, for p ≤ degree along a new first axis.

    That is the divided difference of f = zᵖ/Π_outside(z − pole) on the poles inside. It is built up factor by factor,
    by Leibniz's rule: g = (z − c) f has g[z_0 … z_n] = (z_n − c) f[z_0 … z_n] + f[z_0 … z_(n−1)]. No difference of two
    poles inside is divided by.
    """
    differences: list[Number] = [1.0, *[0.0] * (len(inside) - 1)]  # f[z_0], f[z_0, z_1], …, at first for f = 1
    for pole in outside:  # Divide f by z − pole.
        for n, z in enumerate(inside):
            differences[n] = (differences[n] - (differences[n - 1] if n else 0.0)) / (z - pole)
    by_power = [differences[-1]]
    for _ in range(degree):  # Multiply f by z.
        differences = [z * differences[n] + (differences[n - 1] if n else 0.0) for n, z in enumerate(inside)]
        by_power.append(differences[-1])
    return jnp.stack(by_power)


def _frame(final: Leg, initial: Leg, axes: Array, collinear: bool) -> tuple[jax.Array, jax.Array]:
    """The frame of the integral, which is the rest frame of P_i with z along P_f.

    Returns the Lorentz matrix (points, 4, 4) from that frame to the box's, and P_f (points, 4) in that frame.
    """
    boosted_p_f = jnp.einsum("pmn,pn->pm", boost(initial.p), final.p)
    x, y, z = (jnp.broadcast_to(axis, boosted_p_f[:, 1:].shape) for axis in axes)
    if not collinear:  # Then x is normal to both frames, and P_f never comes to rest.
        z = boosted_p_f[:, 1:] / jnp.linalg.norm(boosted_p_f[:, 1:], axis=1, keepdims=True)
        y = jnp.cross(z, x)
    rotation = jnp.zeros((len(z), 4, 4)).at[:, 0, 0].set(1.0).at[:, 1:, 1:].set(jnp.stack([x, y, z], axis=-1))
    return boost(reflect(initial.p)) @ rotation, jnp.einsum("pmn,pm->pn", rotation, boosted_p_f)


def smooth_moments(
    rule: SphericalRule,
    axes: Array,
    collinear: bool,
    final: Leg,
    initial: Leg,
    masses: tuple[Number, Number],
    regulators: list[tuple[float, jax.Array]],
    alpha: Number,
    degree: int,
) -> jax.Array:
    """The moments (monomials, points) of I_N, in units of 2π/L. `regulators` are the Pauli-Villars `mass_shifts`."""
    # Until the sums at the end, the axes are (powers of k⁰ if any, points, radii, cosines).
    to_box, p_f = _frame(final, initial, axes, collinear)
    p_f_time, p_f_z, e_f, e_i, a_f, a_i = (
        value[:, None, None] for value in (p_f[:, 0], p_f[:, 3], final.e, initial.e, final.a, initial.a)
    )
    cosine = rule.cosines[None, None]

    def poles(k: Array, shift: Number) -> tuple[list[jax.Array], list[jax.Array]]:
        """The poles in k⁰ below and above the contour: those of particle 2, and of the final and initial particle 1."""
        m1_2, m2_2 = (m**2 + shift for m in masses)
        centres_and_squares: list[tuple[Number, Number]] = [
            (0.0, k * k + m2_2),
            (p_f_time, k * k - 2 * k * p_f_z * cosine + p_f_z**2 + m1_2),
            (e_i, k * k + m1_2),
        ]
        below = [jnp.sqrt(square) + centre for centre, square in centres_and_squares]
        above = [-jnp.sqrt(square) + centre for centre, square in centres_and_squares]
        return below, above

    # Inside the edge, the physical term is (H − 1) D N − K_r.
    k = rule.inner[None, :, None]
    below, above = poles(k, 0.0)
    omega = below[0]  # This is also ω*_i.
    omega_f = (p_f_time * omega - p_f_z * k * cosine) / e_f  # ω*_f
    on_shell_f = a_f / (2 * e_f)
    on_shell_i = a_i / (2 * e_i)
    # For each leg, A = −2E* (ω* − on_shell) and k*² − q*² = (ω* + on_shell)(ω* − on_shell). So the zeros of H − 1
    # cancel the poles of D = 1/(2ω A_f A_i).
    slope = alpha * (omega_f + on_shell_f) * (omega + on_shell_i)
    cut_off = -slope * exprel(-slope * (omega_f - on_shell_f) * (omega - on_shell_i)) / (8 * omega * e_f * e_i)
    inner = cut_off[None] * powers(omega, degree) - _residues(below[1:], [omega, *above], degree)

    # Outside it H = 0, which leaves −(D N + K_r). The Pauli-Villars terms have that form everywhere.
    outer = -_residues(*poles(rule.outer[None, :, None], 0.0), degree)
    integrand = jnp.concatenate([inner, outer], axis=2)
    radii = jnp.r_[rule.inner, rule.outer]
    radial_weights = jnp.r_[rule.inner_weights, rule.outer_weights]
    for c, shift in regulators:
        integrand -= c * _residues(*poles(radii[None, :, None], shift), degree)

    # A monomial is (k⁰)^α₀ |k|^(α₁+α₂+α₃) (sin θ)^(α₁+α₂) (cos θ)^α₃ times a function of φ, and d³k/(2π)³ is
    # k² dk d(cos θ)/4π² times the average over φ.
    exponents = monomials(degree)
    sines = powers(jnp.sqrt(1 - rule.cosines**2), degree)[exponents[:, 1] + exponents[:, 2]]
    transverse = _azimuthal_averages(degree)[:, None] * sines
    angular = transverse * powers(rule.cosines, degree)[exponents[:, 3]] * rule.weights[None]
    radial_factors = powers(radii, degree) * radial_weights[None] / (4 * np.pi**2)
    radial = jnp.einsum("tpkc,nk->tnpc", integrand, radial_factors)  # t and n are the powers of k⁰ and of |k|.
    moments = jnp.sum(radial[exponents[:, 0], exponents[:, 1:].sum(axis=1)] * angular[:, None], axis=-1)
    return transformed(moments, to_box, degree)
