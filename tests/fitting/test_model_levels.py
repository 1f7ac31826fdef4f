"""Matrix elements at the model's own levels, against `exact_data`, which takes them from `matrix_element`."""

import jax
import numpy as np
import pytest
from helpers import ROOT, approx, centred, difference, relative

import jaxff
from jaxff import Amplitude, Box, BreitWigner, EffectiveRange, Monopole, OnShell, ScalarCurrent, Smooth, VectorCurrent
from jaxff.fitting import Analysis, Ensemble, Samples, add_noise, exact_data, find_signs

pytestmark = pytest.mark.slow

RHO = {"PP:M": 0.05, "PP:Q": 0.002, "PP:T": -0.001, "coupling": 6.0, "mass": 2.8}
PHOTON = VectorCurrent(Monopole(2.8))
KINDS = [("A1", 0, 2), ("A1", 1, 0), ("E", 0, 0), ("E", 1, 2)]
ELEMENTS = [f"001/{irrep}/{n}/0<J{mu}>000/T1u/0/{row}" for n in (0, 1) for irrep, mu, row in KINDS]


def rho(p):
    return Amplitude({1: BreitWigner(p["mass"], p["coupling"])})


def smooth(p):
    return Smooth({name: p[name] for name in RHO if ":" in name}, conserved=True)


def rho_data(L, p=RHO):
    box = Box(L, 1)
    return exact_data(box, rho(p), ["000/T1u/1", *ELEMENTS], PHOTON, OnShell(box, rho(p), PHOTON, smooth(p)))


def with_errors(exact, rng=None):
    errors = np.abs([x * (0.03 if "<" in name else 0.003) for name, x in exact.items()])
    values = list(exact.values()) if rng is None else rng.normal(list(exact.values()), errors)
    return Samples.from_covariance(dict(zip(exact, values, strict=True)), errors)


def test_the_jacobian_holds_the_slope_of_g_and_noise_across_a_free_energy_does_no_harm():
    """At L = 7, the level 001/A1/0 lies 1.3 errors below its free energy."""
    exact = rho_data(7)
    samples = with_errors(exact)
    ensemble = Ensemble(Box(7, 1), samples, current=PHOTON)
    plain = {"PP:M": 0.0, "PP:Q": 0.0, "PP:T": 0.0, "coupling": 5.0, "mass": 2.7}
    analysis = Analysis(ensemble, plain, amplitude=rho, smooth=smooth)
    result = analysis.fit(errors="linear")
    assert result.parameters == pytest.approx(RHO, rel=1e-5) and result.model == approx(samples.central, rel=1e-6)

    def slope(name):
        return difference(lambda x: np.array(list(rho_data(7, RHO | {name: x}).values())), RHO[name]) / samples.errors

    slopes = np.array(list(map(slope, RHO)))
    assert result.covariance == approx(np.linalg.inv(slopes @ slopes.T), rel=1e-4)

    rng, free = np.random.default_rng(1), jaxff.free_levels(Box(7, 1), "001", "A1").e[0]
    pulls = []
    for _ in range(12):
        noisy = with_errors(exact, rng)
        noisy = noisy.assign({"001/A1/0": noisy["001/A1/0"] - noisy["001/A1/0"][0] + free + rng.normal(0, 0.002)})
        fit = analysis.with_samples(noisy).fit()
        assert not fit.failed and fit.p_value > 0.001
        pulls.append([(fit[name].value - true) / fit[name].error for name, true in RHO.items()])
    assert np.std(pulls) == approx(1, abs=0.3)


@pytest.mark.parametrize("L", [5, 6])
def test_right_signs_stay_and_whole_states_are_flipped(L):
    samples = with_errors(rho_data(L), np.random.default_rng(0))
    found = find_signs(Ensemble(Box(L, 1), samples, current=PHOTON), rho(RHO))
    assert set(found.signs.values()) == {1} and np.array_equal(found.samples.rows, samples.rows) and not found.conflicts
    assert ("cannot tell" in str(found)) == (len(found.groups) > 1)

    flipped = samples.assign({name: -samples[name] for name in ELEMENTS if name.startswith("001/E/1")})
    w_df = OnShell(Box(L, 1), rho(RHO), PHOTON, smooth(RHO))
    found = find_signs(Ensemble(Box(L, 1), flipped, current=PHOTON), rho(RHO), w_df)
    assert np.array_equal(found.samples.rows, samples.rows) and len(found.groups) == 1


SCALAR = ["000/A1g/0<J>000/A1g/0", "000/A1g/0<J>000/A1g/1", "000/A1g/1<J>000/A1g/1"]


def s_wave(p):
    return Amplitude({0: EffectiveRange(p["a"])})


def contact(p):
    return Smooth({"SS:1": p["c"]})


def scalar_data(box, p, mass=2.5):
    current = ScalarCurrent(Monopole(mass))
    return exact_data(box, s_wave(p), SCALAR, current, OnShell(box, s_wave(p), current, contact(p)))


def test_a_level_that_crosses_its_free_energy_keeps_its_sign():
    """Each sample is the exact model at an `a` of its own. The convention flips at a = 0, but samples do not."""
    box, source = Box(6, 1, 1.2), jaxff.Source(lambda p_f: np.ones(1))
    drawn = np.r_[-0.002, np.random.default_rng(0).normal(-0.002, 0.003, 40)]
    rows = [exact_data(box, s_wave({"a": a}), ["000/A1g/0<J>vac"], sources=source) for a in drawn]
    level, element = (np.array([row[name] for row in rows]) for name in rows[0])
    assert np.all(element * element[0] > 0) and np.sum(drawn > 0) > 5
    noise = np.r_[0, np.random.default_rng(1).normal(0, 1e-4, 40)]
    columns = dict(zip(rows[0], (level + noise, -np.sign(drawn) * element), strict=True))
    ensemble = Ensemble(box, Samples(columns, "bootstrap", first_row_central=True))
    result = Analysis(ensemble, {"a": -0.1}, amplitude=s_wave, sources=lambda p: source).fit()
    assert np.abs(result.samples[:, 0] - drawn[1:]).max() < 0.2 * 0.003


@pytest.mark.oldest
def test_each_sample_has_its_own_masses_and_form_factor():
    """Each sample is the exact model at parameters of its own, which its refit has to find."""
    rng, box = np.random.default_rng(0), Box(6, 1, 1.3)
    centres, widths = np.array([-0.4, 0.02, 1.3, 2.5]), np.array([0.02, 0.002, 0.004, 0.05])
    drawn = centres + np.r_[0, np.ones(12)][:, None] * rng.normal(0, widths, (13, 4))
    rows = [scalar_data(box.replace(m2=m), {"a": a, "c": c}, pole) | {"m2": m, "pole": pole} for a, c, m, pole in drawn]
    samples = Samples({name: [row[name] for row in rows] for name in rows[0]}, "bootstrap", first_row_central=True)
    ensemble = Ensemble(box, samples, current=lambda row: ScalarCurrent(Monopole(row["pole"])))
    analysis = Analysis(ensemble, {"a": -0.3, "c": 0.0}, amplitude=s_wave, smooth=contact, svd_cut=0.01)
    result = analysis.fit()
    assert np.abs((np.r_[[result.values], result.samples] - drawn[:, :2]) / widths[:2]).max() < 0.02

    density = analysis.log_density()
    moved = {"a": -0.41, "c": 0.021}
    assert density(moved) < -0.01 < density(result.parameters)
    assert jax.grad(density)(moved)["a"] == approx(difference(lambda a: density(moved | {"a": a}), -0.41), rel=1e-5)


def test_measured_energies_are_kept_for_old_files_and_warn_near_a_free_energy():
    for version, place in ((1, "measured"), (3, "measured"), (4, "model")):
        assert jaxff.io.read_settings(ROOT / f"tests/samples/analysis-v{version}.toml").elements_at == place
    box, truth = Box(6, 1, 1.2), {"a": -0.1, "c": 0.02}
    exact = scalar_data(box, truth)
    samples = centred(add_noise(exact, noise=0.03, energy_noise=0.001, samples=100), exact)
    ensemble = Ensemble(box, samples, current=ScalarCurrent(Monopole(2.5)))
    with pytest.warns(RuntimeWarning, match="000/A1g/0 lies .* errors from a free energy"):
        result = Analysis(ensemble, {"c": 0.0}, amplitude=s_wave(truth), smooth=contact, elements_at="measured").fit()
    better = Analysis(ensemble, {"c": 0.0}, amplitude=s_wave(truth), smooth=contact).fit()
    assert relative([result.values, better.values], 0.02) < 1e-5 and better["c"].error < result["c"].error
