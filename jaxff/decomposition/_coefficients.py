"""The numerator of G in spherical harmonics or in Lorentz tensors, and G at P_f = P_i from Z⁽¹⁾ and Z⁽²⁾.

At P_f = P_i both harmonics are in the same c.m. frame. There each monomial of k* is expanded in solid harmonics, whose
sums are the Z_JM. The moments are then boosted to the frame of the box, and contracted as those of `g_function` are.
"""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._finite_volume.box import Box, frame_in, unpack
from jaxff._finite_volume.components import OutputForm, components
from jaxff._finite_volume.design import Leaves, energies
from jaxff._finite_volume.g import indices
from jaxff._finite_volume.leg import leg
from jaxff._finite_volume.z import Z, threshold_term, z_tables
from jaxff._geometry.frames import Frame
from jaxff._geometry.harmonics import real_gaunt, real_solid, to_real, waves
from jaxff._geometry.kinematics import METRIC, boost, dot, four_vector, momentum_squared, powers, reflect, upper_root
from jaxff._geometry.quadrature import exact_sphere
from jaxff._geometry.tensors import (
    boosted_harmonics,
    component_rows,
    contract,
    monomials,
    static_monomials,
)
from jaxff._runtime.batching import elementwise
from jaxff._runtime.checks import four_vectors, integer, numbers, poison, positive, refuse
from jaxff._runtime.devices import room_for
from jaxff._runtime.programs import program
from jaxff._runtime.types import Array, Number, Numbers, mixes_types
from jaxff.decomposition._transform import transformed


def b_coefficients(lmax: int) -> np.ndarray:
    r"""The integrals of three harmonics.

    $$ B_{JM}^{\ell m; \ell' m'} = \sqrt{4\pi} \int d\Omega \, Y^*_{JM} \, Y_{\ell m} \, Y^*_{\ell' m'} $$

    Args:
        lmax: The highest ℓ, up to 6.

    Returns:
        Shape ((2·lmax + 1)², n, n), with n = (lmax + 1)².

    Example::

        >>> jaxff.decomposition.b_coefficients(1).shape
        (9, 4, 4)
    """
    lmax = integer("lmax", lmax, 0, 6)
    # Each index of the integrals of three real harmonics is changed to the complex basis.
    basis = to_real(lmax)
    between_complex = basis.conj().T @ real_gaunt(lmax) @ basis
    return np.tensordot(to_real(2 * lmax).T, between_complex, 1).real


@cache
def _projection(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Each monomial's spatial part as Σ c (k²)ᵖ y_JM(k) in real solid harmonics: c and p, both [monomial, JM]."""
    directions, weights = exact_sphere(2 * degree)
    on_sphere = static_monomials(np.c_[np.ones(len(weights)), directions], degree)
    overlap = (on_sphere.T * weights) @ real_solid(directions, degree)
    twice_power = np.subtract.outer(monomials(degree)[:, 1:].sum(axis=1), waves(degree))  # the spatial degree less J
    # The other overlaps vanish but for rounding.
    return overlap * (twice_power >= 0) * (twice_power % 2 == 0), np.maximum(twice_power, 0) // 2


def _starred_moments(k2: jax.Array, m2: Number, degree: int) -> jax.Array:
    """The coefficient of y_JM in each monomial of k* on shell, at k*² = `k2`; shape (monomials, points, JM)."""
    overlap, power = _projection(degree)
    of_omega = powers(jnp.sqrt(k2 + m2**2), degree)[monomials(degree)[:, 0]]
    return overlap[:, None] * of_omega[..., None] * powers(k2, degree // 2)[power].swapaxes(1, 2)


def _starred_moments_and_slopes(k2: jax.Array, m2: Number, degree: int) -> tuple[jax.Array, jax.Array]:
    """`_starred_moments`, and their derivative in k*²."""
    return jax.jvp(lambda k2: _starred_moments(k2, m2, degree), (k2,), (jnp.ones_like(k2),))


@mixes_types
def c_coefficients(
    beta: Numbers, k2: Numbers, m2: Numbers, *, lmax: int = 0, rank: int = 0, derivative: bool = False
) -> jax.Array:
    r"""The numerator of G, for equal momenta, in harmonics of k*.

    $$ 4\pi \, k^{\star \ell_f + \ell_i} \, Y_{\ell_f m_f} \, k^\mu \cdots k^\nu \, Y^*_{\ell_i m_i} = \sqrt{4\pi}
    \sum_{JM} C_{\sigma, JM} \, k^{\star J} \, Y_{JM} $$

    Args:
        beta: The velocity P/E; shape (..., 3).
        k2: k*² in mass², which may be negative.
        m2: The spectator's mass.
        lmax: The highest ℓ. There are n = (lmax + 1)² harmonics, at the index ℓ² + ℓ + m.
        rank: How many factors k^μ there are.
        derivative: Whether to give ∂C/∂k*² at fixed β.

    Returns:
        Shape broadcast(beta[..., 0], k2) + (4,)*rank + (n, n) + ((rank + 2·lmax + 1)²,).

    Example::

        >>> jaxff.decomposition.c_coefficients([0, 0, 0.3], 0.5, 1.0, rank=1).shape
        (4, 1, 1, 4)
    """
    lmax, rank = indices(lmax, rank)
    beta = numbers("beta", beta)
    k2 = numbers("k2", k2)
    m2 = positive("m2", m2)
    if beta.shape[-1:] != (3,):
        raise ValueError(f"beta has shape {beta.shape}: give three components, P/E")
    speed = (beta**2).sum(axis=-1) ** 0.5
    refuse("|beta|", speed, speed >= 1, "is not below the speed of light: give P/E")
    refuse("k2", k2, k2 <= -(m2**2), "is not above −m2², so ω* is not real")
    size = math.prod(np.broadcast_shapes(speed.shape, k2.shape, m2.shape))
    room_for("C", size * 4**rank * (lmax + 1) ** 4 * (rank + 2 * lmax + 1) ** 2)
    return _c_coefficients(beta, k2, m2, lmax, rank, bool(derivative))


@program("C", static=("lmax", "rank", "derivative"), work="little")
def _c_coefficients(beta: Array, k2: Array, m2: Array, lmax: int, rank: int, derivative: bool) -> jax.Array:
    degree = rank + 2 * lmax

    def evaluate(k2: jax.Array, m2: jax.Array, *beta: jax.Array) -> jax.Array:
        p = four_vector(1.0, jnp.stack(beta, axis=-1))[:, None]  # Only the direction of P matters to a boost.
        value, slope = _starred_moments_and_slopes(k2, m2, degree)
        starred = (slope if derivative else value) * poison(m2 > 0)[None, :, None]
        in_box = transformed(starred, boost(reflect(p)), degree)
        harmonics_f = boosted_harmonics(p, lmax)
        harmonics_i = boosted_harmonics(p, lmax, conjugate=True)
        real_jm_last = jnp.moveaxis(contract(in_box, harmonics_f, harmonics_i, lmax, rank), 1, -1)
        return real_jm_last @ to_real(degree)

    cost = (len(monomials(degree)) * (degree + 1)) ** 2
    return elementwise(evaluate, k2, m2, *jnp.moveaxis(beta, -1, 0), cost=cost)


@mixes_types
def g_from_zeta(box: Box, e: Numbers, d: Frame, *, lmax: int = 0, rank: int = 0) -> jax.Array:
    r"""G(P, P, L) from Z⁽¹⁾ and Z⁽²⁾. It differs from `g_function` by O(e^(−mL)).

    $$ G = \frac{\omega^\star_{q2}}{2 E^{\star 2} q^{\star \ell_f + \ell_i}} \sum_{n=1}^{2} \sum_{JM}
    \frac{(2\pi/L)^{J-2n}}{L^3} \, Z^{(n)}_{JM} \left( -\frac{\partial}{\partial q^{\star 2}} \right)^{2-n} C_{\sigma,
    JM} $$

    It needs s > m1² − m2², and is NaN below.

    Args:
        box: A `Box`.
        e: C.m. energies E* in the unit of the masses, of any shape.
        d: The total momentum in units of 2π/L, such as "001" or (0, 0, 1).
        lmax: The highest ℓ. There are n = (lmax + 1)² harmonics, at the index ℓ² + ℓ + m.
        rank: How many factors k^μ there are.

    Returns:
        Shaped as `g_function`.

    Example::

        >>> print(jaxff.decomposition.g_from_zeta(box, 2.3, "001"))
        [[0.1089-0.0076j]]
    """
    design, leaves = unpack(box)
    frame = frame_in(box, d)
    e = energies(design, "e", e)
    lmax, rank = indices(lmax, rank)
    room_for(f"G at {e.size} energies", e.size * 4**rank * (lmax + 1) ** 4)
    single, double = (z_tables(design, frame, rank + 2 * lmax, n) for n in (1, 2))
    return _g_from_zeta(leaves, single, double, e, lmax, rank)


@program("G from Z", static=("lmax", "rank"), work="little")
def _g_from_zeta(box: Leaves, single: Z, double: Z, e: Array, lmax: int, rank: int) -> jax.Array:
    degree = rank + 2 * lmax

    def evaluate(e: jax.Array) -> jax.Array:
        state = leg(box, e, single.rings.d)
        z1, z2 = ((z(box, state) + 0j).at[:, 0].add(threshold_term(state.q, z.order)) for z in (single, double))
        # The double pole of G meets C at k* = q*. What is left, (C(k*) − C(q*))/(k*² − q*²), has a single pole.
        c, slope = _starred_moments_and_slopes(state.q2, box.m2 / box.unit, degree)
        # This is ω*/(2E*² L³) with ω* = a/2E* and L = 2π. Where a < 0, the pole of Z is not that of G.
        factor = poison(state.a > 0) * state.a / (4 * state.e**3 * (2 * np.pi) ** 3)
        starred = jnp.sum(c * z2[None] - slope * z1[None], axis=-1) * factor[None]
        in_box = transformed(starred, boost(reflect(state.p)), degree)
        return components(box, in_box, state, state, lmax, rank, OutputForm())

    return elementwise(evaluate, e, cost=single.cost + double.cost + 3 * len(monomials(degree)) ** 2)


@mixes_types
def m_tensor(p_f: Numbers, p_i: Numbers, m1: Numbers, m2: Numbers, l_f: int, l_i: int, *, rank: int = 0) -> jax.Array:
    r"""The numerator of G as a symmetric tensor, of rank N = rank + ℓf + ℓi.

    $$ M_\sigma^{\nu_1 \dots \nu_N} k_{\nu_1} \cdots k_{\nu_N} = \mathcal{Y}_{\ell_f m_f}(\mathbf{k}^\star_f) \, k^\mu
    \cdots k^\nu \, \mathcal{Y}^*_{\ell_i m_i}(\mathbf{k}^\star_i) $$

    Args:
        p_f, p_i: The total four-momenta, each (4,).
        m1, m2: The masses of the struck particle and of the spectator.
        l_f, l_i: The two waves.
        rank: How many factors k^μ there are.

    Returns:
        Shape (4,)*rank + (2ℓf + 1, 2ℓi + 1) + (4,)*N, with all indices upper.

    Example::

        >>> jaxff.decomposition.m_tensor([3, 0, 0, 1], [2.7, 0, 0, 0], 1, 1, l_f=1, l_i=0).shape
        (3, 1, 4)
    """
    p_f, p_i = four_vectors(p_f, p_i)
    m1 = positive("m1", m1)
    m2 = positive("m2", m2)
    lmax, rank = indices(max(integer("l_f", l_f, 0, 5), integer("l_i", l_i, 0, 5)), rank)
    tensor_rank = rank + l_f + l_i
    room_for("M", 4 ** (rank + tensor_rank) * (lmax + 1) ** 4)

    def harmonics(p: Array, l: int, *, conjugate: bool) -> jax.Array:
        """The 𝒴_lm of one wave, as polynomials in k; shape (1, 2l + 1, monomials)."""
        q = upper_root(momentum_squared(jnp.sqrt(dot(p, p)), m1, m2))
        return boosted_harmonics(jnp.asarray(p), lmax, conjugate=conjugate)[None, l * l : (l + 1) ** 2] / q**l

    harmonics_f = harmonics(p_f, l_f, conjugate=False)
    harmonics_i = harmonics(p_i, l_i, conjugate=True)

    # The numerator is homogeneous in k. To contract it with moments that are 1 for one monomial, and 0 for all others,
    # gives that monomial's coefficient.
    exponents = monomials(rank + 2 * lmax)
    occurs = exponents.sum(axis=1) == tensor_rank
    monomial_of_component = component_rows(tensor_rank) - component_rows(tensor_rank).min()
    # A monomial is shared evenly among the components that hold it, and the metric raises their indices.
    signs = np.prod(METRIC ** exponents[occurs], axis=1)
    unit_moments = np.eye(len(exponents))[:, occurs] * signs / np.bincount(monomial_of_component.ravel())
    by_monomial = contract(jnp.asarray(unit_moments), harmonics_f, harmonics_i, lmax, rank)
    return jnp.moveaxis(by_monomial, 0, -1)[..., monomial_of_component]
