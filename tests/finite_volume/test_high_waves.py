"""D and F waves of heavy particles, where a power of k* is a small difference of powers of the masses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import METRIC, REST, difference, reference, relative, total_momentum

from jaxff import Box, f_function, g_function
from jaxff._geometry.harmonics import solid
from jaxff._geometry.tensors import boosted_harmonics, static_harmonics, static_monomials

L, M1, M2 = 10.0, 60.0, 100.0


def energy(x2):
    """E* at (q*L/2π)² = x2."""
    q2 = np.asarray(x2) * (2 * np.pi / L) ** 2
    return np.sqrt(M1**2 + q2) + np.sqrt(M2**2 + q2)


BOX = Box(L, M1, M2, e_min=energy(-0.6), e_max=energy(2.25), scheme="covariant")
E_F, E_I = energy([-0.1, 0.3, 1.6]), energy([0.6, -0.2, 1.3])


def test_boosted_harmonics_keep_their_digits_beside_a_large_energy():
    """A particle of mass 1000 has momenta of order 1, in a frame as slow as itself."""
    space = np.random.default_rng(0).normal(size=(20, 3))
    k = np.c_[np.sqrt(1e6 + np.sum(space**2, axis=1)), space]
    mass, d = 2000.0, np.array([1.0, -2.0, 0.5])
    p = np.r_[np.sqrt(mass**2 + d @ d), d]
    k_star = space + np.outer((space @ d / (p[0] + mass) - k[:, 0]) / mass, d)
    coefficients = jax.jit(boosted_harmonics, static_argnums=1)(p, 5)
    assert relative(static_monomials(k, 5) @ np.asarray(coefficients).T, solid(k_star, 5)) < 1e-13
    assert relative(static_monomials(k, 10) @ static_harmonics(10), solid(space, 10)[:, 100:]) < 1e-13


@pytest.mark.slow
@pytest.mark.parametrize("case", [case for case in reference("high_g") if case["L"] == 1000], ids=lambda c: c["e_f"])
def test_reference_values_of_f_waves(case):
    box = Box(case["L"], case["m1"], case["m2"], e_min=case["e_min"], e_max=case["e_max"])
    g = g_function(box, case["e_f"], case["e_i"], case["d_f"], case["d_i"], lmax=case["lmax"], rank=case["rank"])
    assert relative(np.ravel(g)[case["places"]], np.array(case["re"]) + 1j * np.array(case["im"])) < box.tol


@pytest.mark.slow
def test_ward_identity():
    """(P_f − P_i)·(P_f + P_i − 2k) = A_f − A_i. At rest both legs have the same harmonics, which are those of F."""
    options = {"lmax": 2, "barrier": False}
    scalar, vector = (np.asarray(g_function(BOX, E_F, E_I, REST, REST, rank=rank, **options)) for rank in (0, 1))
    f_f, f_i = (np.asarray(f_function(BOX, e, REST, **options)) for e in (E_F, E_I))
    for n in range(len(E_F)):
        p_f, p_i = total_momentum(E_F[n], REST, L), total_momentum(E_I[n], REST, L)
        current = np.multiply.outer(p_f + p_i, scalar[n]) - 2 * vector[n]
        assert relative(np.tensordot((p_f - p_i) * METRIC, current, 1), f_i[n] - f_f[n]) < BOX.tol


@pytest.mark.slow
def test_forward_limit_is_the_mass_derivative_of_f():
    d, options = (0, 1, 1), {"lmax": 3, "barrier": False}
    slope = jax.jacfwd(lambda m: f_function(BOX.replace(m1=jnp.sqrt(m)), E_F, d, **options))(M1**2)
    for g, exact in zip(g_function(BOX, E_F, E_F, d, d, **options), slope, strict=True):
        assert relative(g, exact) < BOX.tol


@pytest.mark.slow
@pytest.mark.parametrize(("of_final", "of_initial"), [(1.0, 0.0), (0.0, 1.0)], ids=["final", "initial"])
def test_derivatives_in_both_energies(of_final, of_initial):
    """The differences themselves have about seven digits. A power of 2 is a step that the energies take exactly."""

    def g(step):
        return g_function(BOX, E_F + step * of_final, E_I + step * of_initial, "011", "100", lmax=2, barrier=False)

    _, slopes = jax.jvp(g, (0.0,), (1.0,))
    for slope, expected in zip(slopes, difference(g, 0.0, 2.0**-20), strict=True):
        assert relative(slope, expected) < 1e-6
