"""Parameters that pass through infinity or run away, poles that are no states, and angles that wrap."""

import json
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import INPUTS, approx, centred

import jaxff
from jaxff import Amplitude, Block, Box, BreitWigner, EffectiveRange, KMatrix, Monopole, OnShell, Wave, fitting, plot
from jaxff._scattering.branches import without_wraps
from jaxff.fitting import Analysis, Ensemble, add_noise, exact_data

pytestmark = pytest.mark.slow

UNITARY = Box(48, 0.7, 0.75, e_min=1.43, e_max=1.47)
LEVELS = ["000/A1g/0", "001/A1/0", "011/A1/0", "111/A1/0"]


def effective_range(p):
    return Amplitude({0: EffectiveRange(p["a"], p["r"])})


def by_hand(p):
    return Amplitude({0: lambda e, q2: -1 / (-p["a"]) + p["r"] * q2 / 2})


@pytest.mark.parametrize("model", [effective_range, by_hand])
def test_the_search_passes_through_infinity(model):
    ensemble = Ensemble(UNITARY, jaxff.io.read_samples(INPUTS / "near_unitarity.csv"))
    for start in (0.1, 10.0, 300.0, -5.0, -1.0):
        result = Analysis(ensemble, {"a": start, "r": 0.0}, amplitude=model).fit()
        assert (result["1/a"].value, result["r"].value, result.chi2) == approx((-0.004, 6, 0), rel=1e-4, abs=1e-6)
    assert result["a"].error == approx(result["1/a"].error * 250**2, rel=0.01)
    assert "1/a = -0.00400(116)" in str(result)


def test_the_command_reports_the_inverse(cli):
    flags = "--L 48 --m1 0.7 --m2 0.75 --wave 0=effective-range --json --out result.json"
    printed = json.loads(cli("fit", INPUTS / "near_unitarity.csv", *flags.split())[1])
    assert list(printed["parameters"]) == ["a", "r"] and printed["inverses"]["1/a"]["value"] == approx(-0.004, rel=1e-4)
    assert [1.4499 < pole["mass"]["value"] < 1.45 for pole in printed["poles"] if not pole["flaw"]] == [True]
    assert jaxff.io.load_result("result.json").inverted == ("a",)


def noisy(box, amplitude, columns, noise):
    exact = exact_data(box, amplitude, columns)
    return Ensemble(box, centred(add_noise(exact, energy_noise=noise, samples=100, correlation=0), exact))


def test_refits_on_both_sides_of_infinity(tmp_path):
    ensemble = noisy(UNITARY, effective_range({"a": -1000.0, "r": 6.0}), LEVELS, 2e-4)
    with pytest.warns(RuntimeWarning, match="allow a to be infinite.*quote 1/a"):
        result = Analysis(ensemble, {"a": -50.0, "r": 0.0}, amplitude=effective_range).fit()
    direct = Analysis(
        ensemble, {"b": 0.01, "r": 0.0}, amplitude=lambda p: Amplitude({0: lambda e, q2: p["b"] + p["r"] * q2 / 2})
    )
    assert 10 < np.sum(result.samples[:, 0] > 0) < 90 and not result.failed
    assert 1 / result.samples[:, 0] == approx(direct.fit().samples[:, 0], abs=1e-5)
    jaxff.io.save_result(tmp_path / "result.json", result)
    assert jaxff.io.load_result(tmp_path / "result.json").warnings == result.warnings


@pytest.fixture(scope="module")
def weak():
    """A scattering length that is compatible with 0."""
    ensemble = noisy(Box(6, 1), Amplitude({0: EffectiveRange(-0.01)}), ["000/A1g/0", "000/A1g/1"], 0.003)
    return Analysis(ensemble, {"a": -0.2}, amplitude=lambda p: Amplitude({0: EffectiveRange(p["a"])})).fit()


def test_refits_on_both_sides_of_zero(weak):
    assert 10 < np.sum(weak.samples > 0) < 90 and not weak.failed and "1/a" not in str(weak)


@pytest.mark.parametrize(
    ("model", "start", "name"),
    [
        (lambda p: Amplitude({0: lambda e, q2: 1 / p["length"] ** 2 + 3 * q2}), {"length": 10.0}, "length"),
        (lambda p: Amplitude({0: lambda e, q2: jnp.exp(-p["decay"]) + 3 * q2}), {"decay": 3.0}, "decay"),
        (lambda p: Amplitude({0: lambda e, q2: -0.004 + 3 * q2 - 1 / (e**2 - p["mass"] ** 2)}), {"mass": 30.0}, "mass"),
    ],
    ids=["a square", "an exponent", "a pole's mass"],
)
def test_any_parameter_that_runs_away_is_named(model, start, name):
    """The data ask for a sign that the model cannot have."""
    ensemble = Ensemble(UNITARY, jaxff.io.read_samples(INPUTS / "near_unitarity.csv"))
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        try:
            messages = Analysis(ensemble, start, amplitude=model).fit().warnings
        except ValueError as refusal:
            messages = [str(refusal)]
    assert any(name in message for message in messages)
    assert all(str(warning.message) in messages for warning in seen)


def test_a_phase_shift_that_passes_zero(weak):
    box, e = Box(6, 1), np.array([2.2, 2.6])

    def delta(p):
        return Amplitude({0: EffectiveRange(p["a"])}).phase_shift(box, e, 0)

    exact = np.arctan(weak.samples * np.sqrt(e**2 / 4 - 1))
    expected = exact.std(axis=0, ddof=1)
    assert weak.derive(delta).error == approx(expected)
    assert weak.derive(lambda p: jnp.sin(delta(p))).error == approx(np.sin(exact).std(axis=0, ddof=1))
    assert weak.derive(lambda p: jnp.arctan2(np.sqrt(e**2 / 4 - 1), 1 / p["a"])).error == approx(expected)
    ax = plot.band(weak, e, lambda p: jnp.degrees(delta(p)))
    assert np.ptp(ax.collections[0].get_paths()[0].vertices[:, 1]) < 10

    def mixing(p):
        k = jnp.array([[1.0, 0.0], [0.0, 0.0]]) * p["a"] + np.array([[0.0, 0.02], [0.02, 0.1]])
        waves = [Wave(0, spin=1), Wave(2, spin=1, j=1)]
        particles = Box(6, channels=[jaxff.Channel(1, spins=(0.5, 0.5))])
        return Amplitude([Block(waves, k=lambda e, q2: k)]).mixing_angle(particles, 2.6, waves[0])

    angle = weak.derive(mixing)
    assert angle.error < 0.01 * abs(angle.value)


def test_only_angles_are_unwrapped():
    rng = np.random.default_rng(0)
    angles = np.r_[3.1, rng.normal(3.1, 0.2, 200)]
    assert without_wraps(np.angle(np.exp(1j * angles))) == approx(angles)
    assert without_wraps(np.degrees(angles) % 180) == approx(np.degrees(angles))
    for size in (3, 20, 300):
        others = rng.standard_t(3, (size, 2000)) * np.geomspace(0.01, 100, 2000)
        assert np.array_equal(without_wraps(others), others)
    two_clusters = np.r_[rng.normal(0.3, 0.01, 50), rng.normal(2.9, 0.01, 50)]
    assert np.array_equal(without_wraps(two_clusters), two_clusters)


def test_a_ghost_is_marked_and_has_no_form_factors(cli):
    box, amplitude = Box(16, 1.2), Amplitude({0: EffectiveRange(-11.0, 4.2)})
    with pytest.warns(RuntimeWarning, match="2.29328.* is a ghost"):
        ghost, bound = fitting.poles(box, amplitude, 0)
    assert (ghost.ghost, bound.ghost, bound.flaw) == (True, False, None) and bound.e == approx(2.387495, abs=1e-6)
    w_df = OnShell(box, amplitude, jaxff.VectorCurrent(Monopole(2.0)), jaxff.Smooth(conserved=True))
    for function in (fitting.form_factors, fitting.radii, fitting.pole_matrix_element):
        with pytest.raises(ValueError, match="no state"):
            function(w_df, ghost)
    flags = "--L 16 --m1 1.2 --wave 0=effective-range --json --report report.txt"
    printed = json.loads(cli("fit", INPUTS / "wrong_sign_pole.csv", *flags.split())[1])
    assert [pole["ghost"] for pole in printed["poles"]] == [True, False]
    with open("report.txt", encoding="utf-8") as report:
        assert "wrong sign" in report.read().split("pole of l = 0")[1]


def test_bound_states_of_odd_waves_are_no_ghosts():
    for l, wave in ((1, BreitWigner(1.9, 3.0)), (2, KMatrix([1.9], [0.1]))):
        assert fitting.find_pole(Box(6, 1), Amplitude({l: wave}), l, 1.89, sheet=1).flaw is None
    wrong = Amplitude({1: lambda e, q2: -BreitWigner(1.9, 3.0)(e, q2)})
    assert fitting.find_pole(Box(6, 1), wrong, 1, 1.89, sheet=1).ghost
