"""The part of the triangle that holds its threshold and triangle singularities: (i/8π) ∫₀¹ dx (…)/√(λ(x) + iε).

λ(x) = r_i² + Bx + Ax² with r = 2E*q* and A = (a_f − a_i)² + 4 m2² Q². In t = ∫dx/√λ the roots of λ
are gone. The path is the straight line to t₁ = 2u/√A, tanh u = √A/(r_f + r_i), on which, for −1 ≤ τ ≤ 1,

    x = ½ + sinh(uτ)/(2 sinh u) + (r_f − r_i) (cosh uτ − cosh u)/(2 √A sinh u).
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.arithmetic import inverse, logarithm, modulus_squared, square_root
from jaxff._geometry.kinematics import expand, trail
from jaxff._geometry.quadrature import Rule, half_gauss
from jaxff._runtime.checks import poison
from jaxff._runtime.types import Array, Number, mixes_types
from jaxff.loops._bubble import Triangle, horner, inverse_moments
from jaxff.loops._structures import Kernels, Structure, integrands, integrate, structures
from jaxff.loops._sums import summed

_NODES = 32
_CUT = 0.125j / np.pi
_SERIES = 1e-3  # below this |tanh² u|, series in u² keep values and derivatives right through A = 0


def _artanh(root: jax.Array, r: jax.Array) -> jax.Array:
    """artanh(root/r). On the cut, r comes from within the first quadrant (physical sheet) or the third (second)."""
    if jnp.iscomplexobj(root):
        ratio = (r + root) * inverse(r - root)
        u = logarithm(ratio) / 2
        on_cut = (ratio.imag == 0) & (ratio.real < 0)
        side = jnp.where((r.real + r.imag < 0) == (root.real < root.imag), -1.0, 1.0)
        return jax.lax.complex(u.real, jnp.where(on_cut, 0.5 * np.pi * side, u.imag))
    rho, kappa = r.real, r.imag  # both ≥ 0: real energies on the physical sheet
    real = jnp.log1p(4 * rho * root / ((rho - root) ** 2 + kappa**2)) / 4
    return jax.lax.complex(real, -jnp.arctan2(2 * kappa * root, (rho - root) * (rho + root) + kappa**2) / 2)


def rapidity(square: jax.Array, r: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """For tanh u = √square/r: whether u is small, u/√square, and u and √square where it is not small.

    A real `square` must not be negative beyond rounding, and needs Re r ≥ 0 and Im r ≥ 0.
    """
    small = jnp.abs(square) <= _SERIES * modulus_squared(r)
    over = inverse(jnp.where(small, r, 1.0))
    series = over * horner([1 / (2 * k + 1) for k in range(6)], jnp.where(small, square, 0.0) * over * over)
    root = square_root(jnp.where(small, 1.0, square))
    u = _artanh(root, jnp.where(small, 2.0, r))
    return small, jnp.where(small, series, u * inverse(root)), u, root


def singular_scalar(
    e_f: jax.Array, e_i: jax.Array, omega: jax.Array, q: jax.Array, q2_transfer: jax.Array
) -> jax.Array:
    """The scalar case in closed form; `omega` is ω*_f + ω*_i of particle 2, and `q` is q*_f + q*_i.

    It is (i/8π√Δ) artanh(tanh(Y/2) omega/q), with Y the relative rapidity and Δ = (P_f·P_i)² − s_f s_i.
    """
    over = 1 / (q2_transfer + (e_f + e_i) ** 2)
    tanh2 = (q2_transfer + (e_f - e_i) ** 2) * over
    return (0.25j / np.pi) * (omega * over) * rapidity(tanh2 * omega**2, q)[1]


@jax.custom_jvp
def _hyperbolic(z: jax.Array) -> tuple[jax.Array, jax.Array]:
    """2 sinh z and 2 cosh z. As |Im z| ≤ π/2, short series give its sine and cosine, and they vectorise."""
    cos = horner([(-1) ** k / math.factorial(2 * k) for k in range(11)], z.imag**2)
    sin = horner([(-1) ** k / math.factorial(2 * k + 1) for k in range(11)], z.imag**2) * z.imag
    grow = jnp.exp(z.real)
    plus, minus = grow + 1 / grow, grow - 1 / grow
    return jax.lax.complex(minus * cos, plus * sin), jax.lax.complex(plus * cos, minus * sin)


@_hyperbolic.defjvp
@mixes_types
def _hyperbolic_jvp(z: tuple[jax.Array], dz: tuple[jax.Array]) -> tuple[tuple, tuple]:
    sinh, cosh = _hyperbolic(*z)
    return (sinh, cosh), (cosh * dz[0], sinh * dz[0])


def _path(square: jax.Array, r_f: jax.Array, r_i: jax.Array, tau: np.ndarray) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The parts of x that are even and odd in τ, along a new first axis; and t₁/2."""
    small, half, u, root = rapidity(square, r_f + r_i)
    nodes = trail(tau, u.ndim)

    (sinh, cosh), (sinh_end, cosh_end) = _hyperbolic(u[None] * nodes), _hyperbolic(u)
    over = 0.5 * inverse(sinh_end)
    odd = sinh * over[None]
    even = (cosh - cosh_end[None]) * (over * (r_f - r_i) * inverse(root))[None]

    u2 = jnp.where(small, square * half**2, 0.0)
    sines, cosines = ([1 / math.factorial(2 * k + n) for k in range(4)] for n in (1, 2))
    over = 0.5 * inverse(horner(sines, u2))
    odd_series = horner([c * nodes ** (2 * k + 1) for k, c in enumerate(sines)], u2[None]) * over[None]
    even_series = horner([c * (nodes ** (2 * k + 2) - 1) for k, c in enumerate(cosines)], u2[None])
    even_series = even_series * (over * (r_f - r_i) * half)[None]
    return 0.5 + jnp.where(small[None], even_series, even), jnp.where(small[None], odd_series, odd), half


def _square(loop: Triangle) -> jax.Array:
    return jnp.asarray((loop.s_f - loop.s_i - loop.change) ** 2 + 4 * loop.m2_2 * loop.Q2)


def _kernels(loop: Triangle, x: jax.Array, rank: int, weight: Array) -> Kernels:
    """Those without a metric."""
    return [inverse_moments(loop.at(x), weight, rank + 2)[1:]]


def _with_metrics(loop: Triangle, plain: jax.Array, rank: int) -> jax.Array:
    """All coefficients (structures, ...) from those without a metric. On the cut, integration by parts in y gives

    2 (2p + a + b) C[p, a, b] = 2 m2² C[p−1, a, b] − a_f C[p−1, a+1, b] − a_i C[p−1, a, b+1],   a = s + m2² − m1².
    """
    a_f, a_i = loop.ends
    known = dict(zip(structures(rank, with_metric=False), plain, strict=True))
    for p, a, b in structures(rank):
        if p:
            same, final, initial = (known[Structure(p - 1, a + f, b + i)] for f, i in ((0, 0), (1, 0), (0, 1)))
            known[Structure(p, a, b)] = (2 * loop.m2_2 * same - a_f * final - a_i * initial) * (0.5 / (2 * p + a + b))
    return jnp.stack([known[row] for row in structures(rank)])


def checked_singular(
    loop: Triangle, r_f: jax.Array, r_i: jax.Array, rank: int, rule: Rule, ends: tuple[Number, Number]
) -> tuple[jax.Array, jax.Array]:
    """The tensor coefficients (structures, ...), from the half τ ≥ 0 of a symmetric rule on [−1, 1]; and the scalar
    one from every second node. x runs from ends[0] to ends[1], where √λ is r_i and r_f.
    """
    length = jnp.asarray(ends[1] - ends[0])
    even, odd, half = _path(_square(loop) * length**2, r_f, r_i, rule[0])
    x = expand(jnp.asarray(ends[0]), even.ndim) + expand(length, even.ndim) * jnp.concatenate([even + odd, even - odd])
    values = _kernels(loop, x, rank, (_CUT * half * length)[None])
    fine, coarse = (trail(np.tile(rule[1] * w, 2), half.ndim) for w in (1, 2 - 2 * (np.arange(len(rule[1])) % 2)))
    return _with_metrics(loop, integrate(x, fine, values), rank), jnp.sum(coarse * values[0][0], axis=0)


def quick_singular(
    build: Callable[..., tuple[Triangle, jax.Array, jax.Array]], arguments: Sequence[Number], rank: int, rule: Rule
) -> jax.Array:
    """The same coefficients, for build(*arguments) = (loop, r_f, r_i), where `build` acts point by point."""

    def terms(*arguments: Number) -> list[jax.Array]:
        loop, r_f, r_i = build(*arguments)
        even, odd, _ = _path(_square(loop), r_f, r_i, rule[0])
        up, down = (
            integrands(x, _kernels(loop, x, rank, trail(rule[1], x.ndim - 1))) for x in (even + odd, even - odd)
        )
        return [a + b for a, b in zip(up, down, strict=True)]

    def compact(*arguments: Number) -> jax.Array:
        loop, r_f, r_i = build(*arguments)
        even, odd, _ = _path(_square(loop), r_f, r_i, rule[0])
        x = jnp.concatenate([even + odd, even - odd])
        return integrate(x, 1.0, _kernels(loop, x, rank, trail(np.tile(rule[1], 2), x.ndim - 1)))

    loop, r_f, r_i = build(*arguments)
    half = rapidity(_square(loop), r_f + r_i)[1]  # it is the same at every node, and stays out of their loop
    plain = summed(terms, compact, arguments, structures(rank, with_metric=False))
    return _with_metrics(loop, plain, rank) * (_CUT * half)[None]


def singular_coefficients(loop: Triangle, r_f: jax.Array, r_i: jax.Array, rank: int) -> jax.Array:
    """The tensor coefficients (structures, ...) at any complex invariants; NaN where Q² is too large for the rule."""
    coefficients, _ = checked_singular(loop, r_f, r_i, rank, half_gauss(_NODES), (0.0, 1.0))
    # The integrand has poles where P_x² = 0, at about s/Q² from the ends of the path.
    least = jnp.minimum(jnp.abs(loop.s_f), jnp.abs(loop.s_i))
    return coefficients * poison(jnp.abs(loop.Q2) + jnp.abs(loop.s_f - loop.s_i) < 25 * least)[None]
