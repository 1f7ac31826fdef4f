"""The part of the triangle that holds its threshold and triangle singularities: (i/8π) ∫₀¹ dx (…)/√(λ(x) + iε).

λ(x) = r_i² + Bx + Ax² with r = 2E*q* and A = (s_f − s_i)² + 4 m2² Q². In t = ∫dx/√λ the roots of λ
are gone. The path is the straight line to t₁ = 2u/√A, tanh u = √A/(r_f + r_i), on which, for −1 ≤ τ ≤ 1,

    x = ½ + sinh(uτ)/(2 sinh u) + (r_f − r_i) (cosh uτ − cosh u)/(2 √A sinh u).
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.kinematics import trail
from jaxff.loops._bubble import integrands, inverse, inverse_moments

_SERIES = 1e-3  # below this |tanh² u|, series in u² keep values and derivatives right through A = 0


def _horner(coefficients: list[float], z: Any) -> Any:
    value: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * z + coefficient
    return value


def _artanh(root: jax.Array, r: jax.Array) -> jax.Array:
    """artanh(root/r), where a real r stands for r + iε on the physical sheet and for −(|r| + iε) on the second."""
    if jnp.iscomplexobj(root):
        ratio = (r + root) / (r - root)
        u = jnp.log(ratio) / 2
        on_cut = (ratio.imag == 0) & (ratio.real < 0)
        side = jnp.where((r.real < 0) == (root.real < 0), -1.0, 1.0)
        return jnp.where(on_cut, jnp.log(-ratio) / 2 + 0.5j * np.pi * side, u)
    rho, kappa = r.real, r.imag  # both ≥ 0: real energies on the physical sheet
    real = jnp.log1p(4 * rho * root / ((rho - root) ** 2 + kappa**2)) / 4
    return jax.lax.complex(real, -jnp.arctan2(2 * kappa * root, (rho - root) * (rho + root) + kappa**2) / 2)


def rapidity(square: jax.Array, r: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """For tanh u = √square/r: whether u is small, u/√square, and u and √square where it is not small.

    A real `square` must not be negative beyond rounding, and needs Re r ≥ 0 and Im r ≥ 0.
    """
    small = jnp.abs(square) <= _SERIES * (r.real**2 + r.imag**2)
    over = inverse(jnp.where(small, r, 1.0))
    series = over * _horner([1 / (2 * k + 1) for k in range(6)], jnp.where(small, square, 0.0) * over * over)
    root = jnp.sqrt(jnp.where(small, 1.0, square))
    u = _artanh(root, jnp.where(small, 2.0, r))
    return small, jnp.where(small, series, u * inverse(root)), u, root


def singular_scalar(e_f: Any, e_i: Any, omega: Any, q: Any, q2_transfer: Any) -> jax.Array:
    """The scalar case in closed form; `omega` is ω*_f + ω*_i of particle 2, and `q` is q*_f + q*_i.

    It is (i/8π√Δ) artanh(tanh(Y/2) omega/q), with Y the relative rapidity and Δ = (P_f·P_i)² − s_f s_i.
    """
    over = 1 / (q2_transfer + (e_f + e_i) ** 2)
    tanh2 = (q2_transfer + (e_f - e_i) ** 2) * over
    return (0.25j / np.pi) * (omega * over) * rapidity(tanh2 * omega**2, q)[1]


def _path(square: jax.Array, r_f: jax.Array, r_i: jax.Array, tau: np.ndarray) -> tuple[jax.Array, jax.Array]:
    """x at τ and at −τ, for τ ≥ 0, along a new first axis; and t₁/2."""
    small, half, u, root = rapidity(square, r_f + r_i)
    nodes = trail(tau, u.ndim)

    grow, edge = jnp.exp(u[None] * nodes), jnp.exp(u)
    shrink, edge_inverse = inverse(grow), inverse(edge)
    over = 0.5 * inverse(edge - edge_inverse)
    odd = (grow - shrink) * over[None]
    even = (grow + shrink - (edge + edge_inverse)[None]) * (over * (r_f - r_i) * inverse(root))[None]

    u2 = jnp.where(small, square * half**2, 0.0)
    sinh = [1 / math.factorial(2 * k + 1) for k in range(4)]
    cosh = [1 / math.factorial(2 * k + 2) for k in range(4)]
    over = 0.5 * inverse(_horner(sinh, u2))
    odd_series = _horner([c * nodes ** (2 * k + 1) for k, c in enumerate(sinh)], u2[None]) * over[None]
    even_series = _horner([c * (nodes ** (2 * k + 2) - 1) for k, c in enumerate(cosh)], u2[None])
    even_series = even_series * (over * (r_f - r_i) * half)[None]

    odd, even = jnp.where(small[None], odd_series, odd), jnp.where(small[None], even_series, even)
    return 0.5 + jnp.concatenate([even + odd, even - odd]), half


def singular_integrands(
    s_f: Any,
    s_i: Any,
    q2_transfer: Any,
    m1_2: Any,
    m2_2: Any,
    r_f: jax.Array,
    r_i: jax.Array,
    rank: int,
    tau: np.ndarray,
    ends: tuple[Any, Any] | None = None,
) -> tuple[list[jax.Array], jax.Array]:
    """Each tensor coefficient's integrand at the nodes (τ, −τ), and the factor that multiplies ∫₋₁¹ dτ.

    With `ends`, x runs from ends[0] to ends[1], where √λ is r_i and r_f.
    """
    square = (s_f - s_i) ** 2 + 4 * m2_2 * q2_transfer
    if ends is None:
        x, half = _path(square, r_f, r_i, tau)
    else:
        length = ends[1] - ends[0]
        x, half = _path(square * length**2, r_f, r_i, tau)
        x, half = ends[0][None] + length[None] * x, half * length
    s_f, s_i, q2_transfer, m1_2, m2_2 = (jnp.broadcast_to(v, half.shape)[None] for v in (s_f, s_i, q2_transfer, m1_2, m2_2))
    s_x = s_i + x * (s_f - s_i)
    a, w2 = s_x + (m2_2 - m1_2), s_x + x * (1 - x) * q2_transfer
    return integrands(x, a, w2, m2_2, inverse_moments(a, w2, m2_2, 1.0, rank + 2), rank), half * (0.125j / np.pi)


def weighted_sums(values: list[jax.Array], weights: Any) -> jax.Array:
    """Σ weights · values over the first axis of each, stacked along a new first axis."""
    return jnp.stack([jnp.sum(trail(weights, value.ndim - weights.ndim) * value, axis=0) for value in values])
