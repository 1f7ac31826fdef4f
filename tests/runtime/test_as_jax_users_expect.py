"""Pytrees, printing, pickling, strict types and spellings."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import REST, ROOT, Z, approx

import jaxff
from jaxff import (
    Amplitude,
    Box,
    BreitWigner,
    Moments,
    Monopole,
    OnShell,
    Photoproduction,
    Production,
    Smooth,
    State,
    Timelike,
    VectorCurrent,
    decomposition,
    fitting,
    loops,
)

pytestmark = pytest.mark.slow

BOX = Box(6, 1)
RHO = Amplitude({1: BreitWigner(2.8, 6.0)})
CURRENT = VectorCurrent(Monopole(2.8))
P_F, P_I = np.array([3.0, 0, 0, 1]), np.array([2.7, 0, 0, 0])
WRITTEN = [
    "VectorCurrent(f1=Monopole(mass=2.8, charge=1.0))",
    "ScalarCurrent(f1=None, f2=Dipole(mass=2.0, charge=0.5))",
    "TensorCurrent(a1=Monopole(mass=2.8, charge=1.0), d2=Dipole(mass=2.0, charge=0.5), traceless=True)",
    "Smooth({'PP:M': 0.05, 'PP:T': Polynomial(terms={(0, 0, 1): 2.0}, s0=8.0)}, conserved=True)",
    "Moments(values={'magnetic': 2.0}, l=1, guess=(2.8-0.1j), sheet=None, signs=(-1,), rest=None)",
    "Timelike(smooth=1.0, particle=None, current='J', omnes=8.0)",
    "Photoproduction(smooth=0.05, particle='pi', current='V')",
    "Amplitude({1: BreitWigner(mass=2.8, coupling=6.0, l=1)})",
]


@pytest.mark.parametrize("text", WRITTEN)
def test_a_model_prints_as_it_was_written_and_passes_through_jit(text):
    model = eval(text, vars(jaxff).copy())
    assert repr(model) == text == repr(jax.tree.map(lambda x: x, model))
    assert jax.tree.leaves(jax.jit(lambda x: x)(model)) == jax.tree.leaves(model) != []


def test_a_plain_function_in_a_model_stays_itself():
    def smooth(s):
        return 1 + s

    assert jax.jit(lambda x: x)(Timelike(smooth, omnes=8.0)).smooth is smooth
    assert repr(VectorCurrent(smooth)) == f"VectorCurrent(f1={smooth!r})"


def test_sources_and_moments_are_arguments_of_jit_and_grad():
    def modulus(production):
        return jnp.abs(production.form_factor(2.6, 0.5))[0]

    production = Production(BOX, RHO, Photoproduction(0.05, particle="pi"), 1.0)
    assert jax.jit(jax.grad(modulus))(production).source.smooth == approx(modulus(production) / 0.05)
    timelike = Production(BOX, RHO, Timelike(lambda s: 1 + 0.01 * s, omnes=8.0))
    assert jax.jit(modulus)(timelike) == approx(modulus(timelike))

    @jax.jit
    def magnetic(moments):
        pole = jaxff.find_pole(BOX, RHO, 1, moments.guess, sheet=2)
        return jaxff.form_factors(OnShell(BOX, RHO, CURRENT, moments), pole)["magnetic"].real

    assert magnetic(Moments({"magnetic": 2.0}, 1, 2.8 - 0.1j, signs=[-1])) == approx(2)
    assert "smooth=Moments(" in repr(OnShell(BOX, RHO, CURRENT, Moments({"magnetic": 2.0}, 1, 2.8 - 0.1j)))


def rho_analysis():
    columns = ["000/T1u/0", "000/T1u/1", "001/E/0", "001/E/1"]
    samples = fitting.add_noise(fitting.exact_data(BOX, RHO, columns), samples=40)
    start = {"rho": {"mass": 2.8, "coupling": np.array([6.0])}}
    model = lambda p: Amplitude({1: BreitWigner(p["rho"]["mass"], p["rho"]["coupling"][0])})  # noqa: E731
    return fitting.Analysis(fitting.Ensemble(BOX, samples), start, amplitude=model)


def test_a_result_survives_pickle():
    result = rho_analysis().fit()
    again = pickle.loads(pickle.dumps(result))
    assert str(again) == str(result) and again.parameters["rho"]["coupling"].shape == (1,)
    assert again.derive(lambda p: p["rho"]["mass"]).error == approx(result["rho.mass"].error)


SPELT = {
    "g_function": lambda d: jaxff.g_function(BOX, 2.3, 2.5, d, REST),
    "g_grid": lambda d: jaxff.g_grid(BOX, [2.3], [2.5], REST, d),
    "f_function": lambda d: jaxff.f_function(BOX, 2.3, d),
    "z_function": lambda d: jaxff.z_function(BOX, 2.3, d),
    "luscher_zeta": lambda d: jaxff.luscher_zeta(BOX, 2.3, d),
    "g_from_zeta": lambda d: decomposition.g_from_zeta(BOX, 2.3, d),
    "g_from_split": lambda d: decomposition.g_from_split(BOX, 2.3, 2.5, d, REST, alpha_bar=1 / 9),
    "z_cutoff": lambda d: decomposition.z_cutoff(BOX, 2.3, d, alpha=0.1),
}


@pytest.mark.parametrize("name", SPELT)
def test_a_momentum_may_be_spelt(name):
    assert np.array_equal(SPELT[name]("001"), SPELT[name](Z))


def w_df(mass):
    return OnShell(BOX, Amplitude({1: BreitWigner(mass, 6.0)}), CURRENT, Smooth({"PP:M": 0.05}, conserved=True))


def at_pole(function, mass):
    model = w_df(mass)
    return function(model, jaxff.find_pole(BOX, model.amplitude, 1, 2.8 - 0.1j, sheet=2))["magnetic"]


def element(e):
    states = State(e, Z, "E"), State(2.7, REST, "T1u")
    return jaxff.matrix_element(BOX, RHO, CURRENT, w_df(2.8), *states, strict=False)


# Each is a function of one number near 2.8.
CALLS = {
    "g_function": lambda e: jaxff.g_function(BOX, e, 2.5, Z, REST, rank=1),
    "f_function": lambda e: jaxff.f_function(BOX, e, Z, lmax=1),
    "z_function": lambda e: jaxff.z_function(BOX, e, Z, n=2),
    "phase_shift": lambda e: jaxff.phase_shift(BOX, e, Z, "E", 1),
    "scattering": lambda e: RHO.scattering(BOX, e, 1),
    "a wave": lambda e: jaxff.KMatrix([2], [1], [1])(e + 0.1j, e) + jaxff.EffectiveRange(1, 2)(e, e + 0j),
    "triangle": lambda e: loops.triangle(e**2, 5, 1, 1, 1),
    "levels": lambda mass: jaxff.levels(BOX, Amplitude({1: BreitWigner(mass, 6)}), Z, "E", size=2),
    "production_element": lambda e: jaxff.production_element(BOX, RHO, Timelike(1), State(e, Z, "E"), strict=False),
    "matrix_element": element,
    "form_factors": lambda mass: at_pole(jaxff.form_factors, mass),
}


@pytest.mark.parametrize("name", CALLS)
def test_strict_promotion_changes_no_value(name):
    with jax.numpy_dtype_promotion("strict"):
        strict = CALLS[name](2.8)
    assert np.array_equal(strict, CALLS[name](2.8)) and np.isfinite(strict).all()


@pytest.mark.parametrize("name", CALLS)
def test_strict_promotion_serves_derivatives(name):
    def total(x):
        return jnp.sum(CALLS[name](x).real)

    with jax.numpy_dtype_promotion("strict"):
        slope = jax.jit(jax.grad(total))(2.8)
    assert slope == approx((total(2.8 + 1e-6) - total(2.8 - 1e-6)) / 2e-6, rel=1e-5)


def test_a_fit_under_strict_promotion():
    with jax.numpy_dtype_promotion("strict"):
        analysis = rho_analysis()
        strict = str(analysis.report(analysis.fit()))
    assert strict == str(analysis.report(analysis.fit())) and "pole of" in strict


@pytest.mark.parametrize("name", CALLS)
def test_these_work_under_debug_nans(name):
    with jax.debug_nans(True):
        assert np.isfinite(CALLS[name](2.8)).all()


def test_what_version_0_3_pickled_still_loads():
    """The sample holds pairs of an object and of what it printed then. A pickle names private modules and classes."""
    stored = pickle.loads((ROOT / "tests" / "samples" / "objects-0.3.pickle").read_bytes())
    (ensemble, _), (comparison, _) = stored.pop("ensemble"), stored.pop("comparison")
    assert {name: str(value) for name, (value, _) in stored.items()} == {
        name: text for name, (_, text) in stored.items()
    }
    result = stored["result"][0]
    assert result.derive(lambda p: p["mass"]).error == approx(result["mass"].error)
    assert sum(comparison.weights.values()) == approx(1) and "prior" in str(comparison)
    assert str(fitting.phase_shifts(ensemble, 1)) == stored["phase_shifts"][1]
