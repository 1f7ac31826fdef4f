"""The part of the triangle that holds its threshold and triangle singularities: (i/8π) ∫₀¹ dx (…)/√(λ(x) + iε).

It is the term 2πi/√λ of J in `_bubble.py`, and is also what the nodes of G leave out of G's integral.

λ(x) = r_i² + Bx + Ax² with r = 2E*q* and A = (a_f − a_i)² + 4 m2² Q². In t = ∫dx/√λ the roots of λ
are gone. The path is the straight line to t₁ = 2u/√A, tanh u = √A/(r_f + r_i), on which, for −1 ≤ τ ≤ 1,

    x = ½ + sinh(uτ)/(2 sinh u) + (r_f − r_i) (cosh uτ − cosh u)/(2 √A sinh u).

So the part is (i/8π) (t₁/2) ∫dτ (…), whose integrand is smooth. The singularities are all in u: the triangle
singularity is at √A = r_f + r_i. Both x and t₁ are even in √A, so nothing is singular at P_f = P_i, where A = 0.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.arithmetic import computed_once, inverse, logarithm, modulus_squared, square_root
from jaxff._geometry.kinematics import expand, trail
from jaxff._geometry.quadrature import Rule, half_gauss
from jaxff._runtime.checks import poison
from jaxff._runtime.types import Array, Number, mixes_types
from jaxff.loops._bubble import InnerBubble, Triangle, horner
from jaxff.loops._structures import YIntegrals, integrands, integrate, structures
from jaxff.loops._sums import Nodes, summed

_PREFACTOR = 0.125j / np.pi  # 2πi/16π²
_SMALL = 1e-3  # Below this |tanh² u|, series in u² keep values and derivatives right through A = 0.
_PAIRS = 32  # of Gauss nodes, in `singular_coefficients`
_LARGEST_TRANSFER = 25  # the largest (|Q²| + |s_f − s_i|)/|s| that those nodes serve

# The coefficients of series in the square of the argument.
_ARTANH = [1 / (2 * k + 1) for k in range(6)]  # artanh(z)/z
_COS = [(-1) ** k / math.factorial(2 * k) for k in range(11)]
_SIN = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]  # sin(z)/z
_SINH = [1 / math.factorial(2 * k + 1) for k in range(4)]  # sinh(z)/z
_COSH = [1 / math.factorial(2 * k + 2) for k in range(4)]  # (cosh z − 1)/z²


def _artanh(root: jax.Array, r: jax.Array) -> jax.Array:
    """artanh(root/r) = ½ log[(r + root)/(r − root)].

    On the cut of the logarithm, r is the limit from within the first quadrant (physical sheet) or the third (second).
    """
    if jnp.iscomplexobj(root):
        ratio = (r + root) * inverse(r - root)
        u = logarithm(ratio) / 2
        is_on_cut = (ratio.imag == 0) & (ratio.real < 0)
        side = jnp.where((r.real + r.imag < 0) == (root.real < root.imag), -1.0, 1.0)
        return jax.lax.complex(u.real, jnp.where(is_on_cut, 0.5 * np.pi * side, u.imag))

    # A real root means real energies on the physical sheet, where r = ρ + iκ has ρ, κ ≥ 0. Past the triangle
    # singularity, the arctangent gives Im u = −π/2.
    rho, kappa = r.real, r.imag
    real = jnp.log1p(4 * rho * root / ((rho - root) ** 2 + kappa**2)) / 4
    imaginary = -jnp.arctan2(2 * kappa * root, (rho - root) * (rho + root) + kappa**2) / 2
    return jax.lax.complex(real, imaginary)


class _Rapidity(NamedTuple):
    """u = artanh(√A/r)."""

    is_small: jax.Array
    u_over_root: jax.Array  # u/√A, which is t₁/2, at any A
    u: jax.Array  # Where u is small, this and the root are harmless stand-ins.
    root: jax.Array  # √A


@jax.jit  # It is traced once for all its uses.
def _rapidity(A: jax.Array, r: jax.Array) -> _Rapidity:
    """Solve tanh u = √A/r. A real A must not be negative beyond rounding, and needs Re r ≥ 0 and Im r ≥ 0."""
    is_small = jnp.abs(A) <= _SMALL * modulus_squared(r)
    # Each branch gets harmless values where it is not taken, since a NaN there would reach the derivatives.
    over_r = inverse(jnp.where(is_small, r, 1.0))
    series = over_r * horner(_ARTANH, jnp.where(is_small, A, 0.0) * over_r * over_r)
    root = square_root(jnp.where(is_small, 1.0, A))
    u = _artanh(root, jnp.where(is_small, 2.0, r))
    return _Rapidity(is_small, jnp.where(is_small, series, u * inverse(root)), u, root)


def singular_scalar(e_f: jax.Array, e_i: jax.Array, omega: jax.Array, q: jax.Array, Q2: jax.Array) -> jax.Array:
    """The scalar case in closed form; `omega` is ω*_f + ω*_i of particle 2, and `q` is q*_f + q*_i.

    It is (i/8π√Δ) artanh(tanh(Y/2) omega/q), with Y the relative rapidity and Δ = (P_f·P_i)² − s_f s_i. In terms of
    D = Q² + (E*_f + E*_i)², tanh²(Y/2) = [Q² + (E*_f − E*_i)²]/D and √Δ = ½ D tanh(Y/2).
    """
    over_d = 1 / (Q2 + (e_f + e_i) ** 2)
    tanh_squared = (Q2 + (e_f - e_i) ** 2) * over_d
    return (0.25j / np.pi) * (omega * over_d) * _rapidity(tanh_squared * omega**2, q).u_over_root


@jax.custom_jvp
def _hyperbolic(z: jax.Array) -> tuple[jax.Array, jax.Array]:
    """2 sinh z and 2 cosh z. As |Im z| ≤ π/2, short series give its sine and cosine, and they vectorise."""
    cos = computed_once(horner(_COS, z.imag**2))
    sin = computed_once(horner(_SIN, z.imag**2) * z.imag)
    exponential = jnp.exp(z.real)
    two_cosh = exponential + 1 / exponential
    two_sinh = exponential - 1 / exponential
    return jax.lax.complex(two_sinh * cos, two_cosh * sin), jax.lax.complex(two_cosh * cos, two_sinh * sin)


@_hyperbolic.defjvp
@mixes_types
def _hyperbolic_jvp(z: tuple[jax.Array], dz: tuple[jax.Array]) -> tuple[tuple, tuple]:
    sinh, cosh = _hyperbolic(*z)
    return (sinh, cosh), (cosh * dz[0], sinh * dz[0])


def _path(A: jax.Array, r_f: jax.Array, r_i: jax.Array, tau: Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The parts of x(τ) that are even and odd in τ, each (nodes, ...), and t₁/2. So x(±τ) = even ± odd."""
    is_small, half_t1, u, root = map(computed_once, _rapidity(A, r_f + r_i))
    nodes = trail(tau, u.ndim)

    # The parts are x_odd = of_odd · sinh uτ and x_even = ½ + of_even · (cosh uτ − cosh u).
    sinh_at_end, cosh_at_end = _hyperbolic(u)
    of_odd = 0.5 * inverse(sinh_at_end)
    of_even = of_odd * (r_f - r_i) * inverse(root)

    # For small u, series in u² stand for sinh(uτ)/u and (cosh uτ − cosh u)/u². The powers of u and of √A then cancel.
    u2 = jnp.where(is_small, A * half_t1**2, 0.0)
    of_odd = jnp.where(is_small, 0.5 * inverse(horner(_SINH, u2)), of_odd)
    of_even = jnp.where(is_small, of_odd * (r_f - r_i) * half_t1, of_even)

    # What all nodes share is stored, since XLA would otherwise work it out again at each of them.
    of_odd, of_even, cosh_at_end, u2 = (computed_once(value)[None] for value in (of_odd, of_even, cosh_at_end, u2))

    sinh, cosh = _hyperbolic(u[None] * nodes)
    odd_series = horner([c * nodes ** (2 * k + 1) for k, c in enumerate(_SINH)], u2)
    even_series = horner([c * (nodes ** (2 * k + 2) - 1) for k, c in enumerate(_COSH)], u2)
    odd = of_odd * jnp.where(is_small[None], odd_series, sinh)
    even = 0.5 + of_even * jnp.where(is_small[None], even_series, cosh - cosh_at_end)
    return even, odd, half_t1


def _leading_coefficient(loop: Triangle) -> jax.Array:
    """A = (a_f − a_i)² + 4 m2² Q², the coefficient of x² in λ."""
    return jnp.asarray((loop.s_f - loop.s_i - loop.change) ** 2 + 4 * loop.m2_2 * loop.Q2)


def _kallen(A: jax.Array, r_f: jax.Array, r_i: jax.Array, x: jax.Array) -> jax.Array:
    """λ(x) = (1 − x) r_i² + x r_f² − x(1 − x) A. As a² − 4 m2² W², it would cancel the masses down to the momenta."""
    return horner([expand(c, x.ndim) for c in (r_i**2, r_f**2 - r_i**2 - A, A)], x)


def _y_integrals(bubble: InnerBubble, kallen: jax.Array, rank: int, j: Array) -> YIntegrals:
    """The integrals over y for J = `j`. They are proportional to it, so it can hold a weight.

    On the cut the loop momentum lies on a sphere of radius q = √λ/2W about y P_x, with y = a/2W². So

        Y[p][m] = j (−q²/2)ᵖ M_(m+1)/(½)_p,        M_n = Σ_k binom(n, 2k) y^(n−2k) (q²/W²)ᵏ (½)_k/(p + ½)_k,

    with Pochhammer's symbols. Each metric brings its q² as a factor, so no digits are lost if the particles are heavy.
    The M_n are Gegenbauer polynomials, and follow from M_0 = 1 and M_1 = y by

        (n + 2p) M_(n+1) = 2 (n + p) y M_n − n (m2²/W²) M_(n−1).
    """
    over_w2 = inverse(bubble.w2)
    y = 0.5 * bubble.a * over_w2
    mass_ratio = bubble.m2_2 * over_w2
    q2 = 0.25 * kallen * over_w2

    integrals = []
    factor = jnp.asarray(j)  # j (−q²/2)ᵖ/(½)_p
    for p in range(rank // 2 + 1):
        moments = [factor, factor * y]
        for n in range(1, rank - 2 * p + 1):
            ratio = n / (n + 2 * p)
            moments.append((1 + ratio) * y * moments[n] - ratio * mass_ratio * moments[n - 1])
        integrals.append(moments[1:])
        factor = factor * q2 * (-1 / (2 * p + 1))
    return integrals


def checked_singular(
    loop: Triangle, r_f: jax.Array, r_i: jax.Array, rank: int, rule: Rule, ends: tuple[Number, Number]
) -> tuple[jax.Array, jax.Array]:
    """The singular part's tensor coefficients (structures, ...) and, as a check, its scalar from every other node.

    `rule` is the half τ ≥ 0 of a symmetric rule on [−1, 1]. x runs from ends[0] to ends[1], where √λ is r_i and r_f.
    """
    tau, weights = rule
    start, stop = ends
    length = jnp.asarray(stop - start)
    # In the variable (x − start)/length, which runs from 0 to 1, λ has the leading coefficient A·length².
    A = _leading_coefficient(loop) * length**2
    even, odd, half_t1 = _path(A, r_f, r_i, tau)
    fraction = jnp.concatenate([even + odd, even - odd])
    x = expand(jnp.asarray(start), even.ndim) + expand(length, even.ndim) * fraction
    integrals = _y_integrals(loop.at(x), _kallen(A, r_f, r_i, fraction), rank, (_PREFACTOR * half_t1 * length)[None])

    every_other = 2 - 2 * (np.arange(len(weights)) % 2)  # 2, 0, 2, 0, …
    fine_weights = trail(np.tile(weights, 2), half_t1.ndim)
    coarse_weights = trail(np.tile(weights * every_other, 2), half_t1.ndim)
    return integrate(x, fine_weights, integrals), jnp.sum(coarse_weights * integrals[0][0], axis=0)


def quick_singular(
    build: Callable[..., tuple[Triangle, jax.Array, jax.Array]], arguments: Sequence[Number], rank: int, rule: Nodes
) -> jax.Array:
    """The singular part's tensor coefficients (structures, ...) over all of 0 ≤ x ≤ 1, in the fast loop of `summed`.

    build(*arguments) gives (loop, r_f, r_i), point by point. `summed` differentiates in those arguments, so `build`
    must close over nothing that is traced. `rule` is the half τ ≥ 0 of a symmetric rule on [−1, 1].
    """

    def terms(rule: Nodes, *arguments: Number) -> list[jax.Array]:
        tau, weights = rule
        loop, r_f, r_i = build(*arguments)
        A = _leading_coefficient(loop)
        even, odd, _ = _path(A, r_f, r_i, tau)
        even, odd = computed_once(even), computed_once(odd)  # for the reason given in `_sums.py`
        upper, lower = (
            integrands(x, _y_integrals(loop.at(x), _kallen(A, r_f, r_i, x), rank, trail(weights, x.ndim - 1)))
            for x in (even + odd, even - odd)
        )
        return [at_plus + at_minus for at_plus, at_minus in zip(upper, lower, strict=True)]

    def compact(rule: Nodes, *arguments: Number) -> jax.Array:
        tau, weights = rule
        loop, r_f, r_i = build(*arguments)
        A = _leading_coefficient(loop)
        even, odd, _ = _path(A, r_f, r_i, tau)
        x = jnp.concatenate([even + odd, even - odd])
        weights = trail(jnp.tile(weights, 2), x.ndim - 1)
        return integrate(x, 1.0, _y_integrals(loop.at(x), _kallen(A, r_f, r_i, x), rank, weights))

    # The factor t₁/2 is the same at every node, so it stays out of their loop.
    loop, r_f, r_i = build(*arguments)
    half_t1 = _rapidity(_leading_coefficient(loop), r_f + r_i).u_over_root
    return summed(terms, compact, rule, arguments, structures(rank)) * computed_once(_PREFACTOR * half_t1)[None]


def singular_coefficients(loop: Triangle, r_f: jax.Array, r_i: jax.Array, rank: int) -> jax.Array:
    """The tensor coefficients (structures, ...) at any complex invariants; NaN where Q² is too large for the rule."""
    coefficients, _ = checked_singular(loop, r_f, r_i, rank, half_gauss(_PAIRS), (0.0, 1.0))
    # The integrand has poles where P_x² = 0, at about s/Q² from the ends of the path.
    lower_s = jnp.minimum(jnp.abs(loop.s_f), jnp.abs(loop.s_i))
    is_served = jnp.abs(loop.Q2) + jnp.abs(loop.s_f - loop.s_i) < _LARGEST_TRANSFER * lower_s
    return coefficients * poison(is_served)[None]
