import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import METRIC, REST, Z, approx, array, difference, g_error, reference, relative, total_momentum
from scipy.special import erfc, sph_harm_y

from jaxff import Box, f_function, g_function, g_grid, loops

BOX = Box(6, 1)
COVARIANT = Box(5, 1, 1.6, scheme="covariant", tol=1e-10)
D_F, D_I = (0, 1, 1), (1, 0, 0)


@pytest.mark.parametrize("setup", reference("g"), ids=lambda s: f"{s['d_f']}-{s['d_i']}-m2={s['m2']}")
def test_reference_values(setup):
    box, cases = Box(setup["L"], setup["m1"], setup["m2"]), setup["cases"]
    arguments = ([c["e_f"] for c in cases], [c["e_i"] for c in cases], setup["d_f"], setup["d_i"])
    indices = {"lmax": setup["lmax"], "rank": setup["rank"]}
    pairs, grid = g_function(box, *arguments, **indices), g_grid(box, *arguments, **indices)
    for n, case in enumerate(cases):
        for value in (pairs[n], grid[n, n]):
            assert g_error(value, array(case["G"]), 1.0, setup["rank"]) < box.tol + 3 * case["uncertainty"], case["tag"]


def by_definition(L, m1, m2, e_f, e_i, d_f, d_i, lm_f, lm_i, mu):
    """One component below threshold, where the sum and the integral can be taken as they stand."""

    def summand(k):
        k = np.c_[np.sqrt(m2**2 + np.sum(k * k, axis=1)), k]
        value = (
            np.prod(k[:, list(mu)], axis=1) / (2 * k[:, 0]) * erfc((np.linalg.norm(k[:, 1:], axis=1) * L - 60) / 10) / 2
        )
        for e, d, (l, m), conjugate in ((e_f, d_f, lm_f, False), (e_i, d_i, lm_i, True)):
            p = total_momentum(e, d, L)
            pk = k @ (METRIC * p)
            star = k[:, 1:] - np.outer((pk + e * k[:, 0]) / (e * (e + p[0])), p[1:])
            r = np.linalg.norm(star, axis=1)
            y = sph_harm_y(l, m, np.arccos(star[:, 2] / (r + 1e-300)), np.arctan2(star[:, 1], star[:, 0]))
            q = np.sqrt((e**2 + m2**2 - m1**2) ** 2 / (4 * e**2) - m2**2 + 0j)
            value = value * np.sqrt(4 * np.pi) * (y.conj() if conjugate else y) * (r / q) ** l
            value = value / (e**2 + m2**2 - m1**2 - 2 * pk)
        return value

    total = summand(2 * np.pi / L * (np.indices((41,) * 3).reshape(3, -1).T - 20.0)).sum() / L**3
    (x, w), (c, v) = np.polynomial.legendre.leggauss(240), np.polynomial.legendre.leggauss(40)
    r, c, phi = np.meshgrid((x + 1) * 62 / L, c, np.arange(64) * np.pi / 32, indexing="ij")
    s = np.sqrt(1 - c * c)
    k = np.stack([r * s * np.cos(phi), r * s * np.sin(phi), r * c], axis=-1).reshape(-1, 3)
    weights = (w[:, None, None] * 62 / L * v[:, None] * np.pi / 32 * r * r).ravel()
    return total - weights @ summand(k) / (2 * np.pi) ** 3


@pytest.mark.parametrize(
    ("box", "e_f", "e_i", "lmax", "mu", "lm_f", "lm_i", "limit"),
    [
        (Box(6, 1), 1.7, 1.8, 2, (0, 3), (2, 1), (1, -1), 1e-6),
        (Box(6, 1), 1.7, 1.8, 0, (0, 1, 2, 3, 3), (0, 0), (0, 0), 1e-6),
        (Box(8, 1, 2, e_min=1.6, e_max=3.5), 1.7, 2.2, 1, (2,), (1, 0), (1, 1), 1e-8),
    ],
    ids=["degree 6", "rank 5", "below the mass of particle 2"],
)
def test_against_the_definition(box, e_f, e_i, lmax, mu, lm_f, lm_i, limit):
    g = g_function(box, e_f, e_i, D_F, D_I, lmax=lmax, rank=len(mu))
    value = g[(*mu, *(l * l + l + m for l, m in (lm_f, lm_i)))]
    exact = by_definition(box.L, box.m1, box.m2, e_f, e_i, D_F, D_I, lm_f, lm_i, mu)
    assert abs(exact) > 100 * limit / (16 * np.pi**2)
    assert abs(value - exact) < limit * max(np.abs(g).max(), 1 / (16 * np.pi**2))


@pytest.mark.slow
def test_highest_rank_traces_down_to_lower_ones():
    """k² = m2² on shell, so a trace over two of ten indices gives the tensor of rank eight."""
    box = Box(10, 1, e_max=3)
    high, low = (np.asarray(g_function(box, 2.3, 2.6, Z, REST, rank=rank)) for rank in (10, 8))
    assert relative(np.einsum("mm...,m->...", high, METRIC), low) < 1e-6


@pytest.mark.quick
def test_ward_identity():
    e_f, e_i = np.array([2.3, 3.1, 4.2]), np.array([3.7, 2.5, 2.9])
    scalar, vector = (g_function(COVARIANT, e_f, e_i, D_F, D_I, rank=rank)[..., 0, 0] for rank in (0, 1))
    right = (f_function(COVARIANT, e_i, D_I) - f_function(COVARIANT, e_f, D_F))[:, 0, 0]
    for n in range(3):
        p_f, p_i = total_momentum(e_f[n], D_F, 5), total_momentum(e_i[n], D_I, 5)
        assert abs(((p_f - p_i) * METRIC) @ ((p_f + p_i) * scalar[n] - 2 * vector[n]) - right[n]) < 1e-10


@pytest.mark.parametrize("d", [REST, D_F])
def test_forward_limit_is_the_mass_derivative_of_f(d):
    e = np.array([2.3, 3.1, 4.2])
    slope = jax.jacfwd(lambda m: f_function(COVARIANT.replace(m1=jnp.sqrt(m)), e, d))(1.0)
    assert relative(g_function(COVARIANT, e, e, d, d), slope) < 1e-9


def test_step_across_the_triangle_singularity():
    p_i = total_momentum(2.05, REST, 6)
    e = float(loops.singular_energy(2.05, [0, 0, np.pi / 3], [0, 0, 0], 1, 1))
    assert e == approx(2.069772128, abs=1e-9)
    below, above = g_function(BOX, [e - 1e-10, e + 1e-10], 2.05, Z, REST)[:, 0, 0].real
    product = total_momentum(e, Z, 6) @ (METRIC * p_i)
    assert above - below == approx(1 / (16 * np.sqrt(product**2 - (e * 2.05) ** 2)), rel=1e-6)


def test_covariance_under_the_cubic_group():
    g = np.asarray(g_function(BOX, 2.6, 3.3, D_F, D_I, lmax=1, rank=1))
    cartesian = np.zeros((4, 4), complex)  # Y_lm → (1, x, y, z)
    cartesian[0, 0], cartesian[3, 2] = 1, 1
    cartesian[1:3, 1], cartesian[1:3, 3] = np.array([1, 1j]) / np.sqrt(2), np.array([-1, 1j]) / np.sqrt(2)
    for order, signs in itertools.product([(1, 2, 0), (1, 0, 2)], [(1, 1, 1), (-1, 1, 1), (-1, -1, -1)]):
        r = np.eye(4)
        r[1:, 1:] = np.eye(3)[list(order)] * signs
        turned = g_function(BOX, 2.6, 3.3, r[1:, 1:] @ D_F, r[1:, 1:] @ D_I, lmax=1, rank=1)
        wigner = cartesian.conj().T @ r @ cartesian
        assert g_error(turned, np.einsum("mn,ab,nbc,dc->mad", r, wigner, g, wigner.conj()), rank=1) < BOX.tol


def test_exchange_of_final_and_initial():
    """Y*_lm = (−1)^m Y_l,−m, and nothing else tells the two legs apart."""
    forward = g_function(BOX, 1.8, 3.3, D_F, D_I, lmax=1, rank=1)
    backward = np.asarray(g_function(BOX, 3.3, 1.8, D_I, D_F, lmax=1, rank=1))
    flip, sign = [0, 3, 2, 1], np.array([1, -1, 1, -1])
    assert g_error(forward, backward[:, flip][:, :, flip].swapaxes(1, 2) * np.outer(sign, sign), rank=1) < BOX.tol


def test_other_units():
    m = 139.57
    for barrier, unit in ((True, 1), (False, np.outer(*[[1, m, m, m]] * 2))):
        options = {"lmax": 1, "rank": 1, "barrier": barrier}
        scaled = np.asarray(g_function(Box(6 / m, m), 2.6 * m, 3.3 * m, D_F, D_I, **options))
        assert relative(scaled * m / unit, g_function(BOX, 2.6, 3.3, D_F, D_I, **options)) < 1e-9


def test_barrier_factors_and_threshold():
    options = {"lmax": 1, "rank": 1}
    e_f, e_i = np.array([1.8, 2.0, 2.0, 2 + 1e-14]), np.array([2.7, 2.7, 2.0, 2.7])
    bare = np.asarray(g_function(BOX, e_f, e_i, Z, D_I, barrier=False, **options))
    full = np.asarray(g_function(BOX, e_f, e_i, Z, D_I, **options))
    q_f, q_i = (np.sqrt(e**2 / 4 - 1 + 0j) ** np.array([0, 1, 1, 1]) for e in (1.8, 2.7))
    assert relative(full[0] * np.outer(q_f, q_i), bare[0]) < 1e-12
    assert np.isfinite(bare).all() and not np.isfinite(full[1, :, 1:]).any()
    assert relative(bare[1], bare[3]) < 1e-6


def test_not_finite_on_a_free_level():
    g = g_grid(BOX, [2.0, 2 * np.hypot(1, np.pi / 3), 2.5], [2.4], REST, Z)[:, 0, 0, 0]
    assert list(np.isfinite(g)) == [False, False, True]


@pytest.mark.parametrize(
    ("d_f", "d_i", "e_f", "e_i", "lmax"),
    [(D_F, D_I, 2.6, 1.9, 0), (Z, Z, 2.5, 2.5, 1), (REST, REST, 2.5, 2.5, 0)],
    ids=["generic", "P_f = P_i", "at rest"],
)
def test_derivatives(d_f, d_i, e_f, e_i, lmax):
    @jax.jit
    def g(x):
        value = g_function(BOX.replace(L=x[0], m1=x[1], m2=x[2]), x[3], x[4], d_f, d_i, lmax=lmax).sum()
        return value.real + 0.7 * value.imag

    x = np.array([6.0, 1.0, 1.0, e_f, e_i])
    gradient = jax.jit(jax.grad(g))
    assert relative(gradient(x), [difference(lambda h, n=n: g(x + h * n), 0.0) for n in np.eye(5)]) < 1e-7
    if lmax == 0:
        assert relative(jax.jacfwd(g)(x), gradient(x)) < 1e-12
        assert (
            relative(jax.hessian(g)(x), [difference(lambda h, n=n: gradient(x + h * n), 0.0) for n in np.eye(5)]) < 1e-7
        )


def test_every_route_agrees():
    """Tabulated or direct, on a grid or in pairs, concrete or traced, in one chunk or many."""
    rng = np.random.default_rng(0)
    e_f, e_i = rng.uniform(1.5, 4, 700), rng.uniform(1.5, 4, 300)
    grid = np.asarray(g_grid(BOX, e_f, e_i, D_F, D_I))
    np.testing.assert_allclose(g_function(BOX, e_f[:, None], e_i[None], D_F, D_I), grid, rtol=1e-9)
    np.testing.assert_allclose(jax.jit(lambda box: g_grid(box, e_f, e_i, D_F, D_I))(BOX), grid, rtol=1e-9)
    direct = jax.vmap(lambda m, a, b: g_function(BOX.replace(m1=m), a, b, D_F, D_I))(np.ones(9), e_f[:9], e_i[:9])
    np.testing.assert_allclose(direct, grid[range(9), range(9)], rtol=1e-9)
    assert g_grid(BOX, [], [2.5], D_F, D_I).shape == (0, 1, 1, 1)


def test_a_second_call_compiles_nothing(caplog):
    g_grid(Box(6, 1), np.linspace(1.8, 3.5, 7), np.linspace(1.8, 3.4, 7), D_F, D_I)
    with jax.log_compiles(), caplog.at_level("WARNING"):
        g_grid(Box(6.0, 1.0).replace(m1=1.01), np.linspace(1.9, 3.3, 7), list(np.linspace(2, 3, 7)), list(D_F), D_I)
    assert not caplog.records


@pytest.mark.slow
def test_second_derivatives_of_a_tensor_at_p_f_equal_to_p_i():
    gradient = jax.jit(jax.grad(lambda x: g_function(BOX, x[0], x[1], Z, Z, rank=1)[3, 0, 0].imag))
    x = np.array([2.5, 2.5])
    assert (
        relative(jax.jacfwd(gradient)(x), [difference(lambda h, n=n: gradient(x + h * n), 0.0) for n in np.eye(2)])
        < 1e-7
    )
