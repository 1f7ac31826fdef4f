"""The search for the least χ², kinks and cusps, and errors from the curvature."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import INPUTS, REST, approx, centred, relative
from scipy.optimize import brentq, minimize

import jaxff
from jaxff import Amplitude, Block, Box, Channel, EffectiveRange, PoleSum, Wave, levels
from jaxff.fitting import Analysis, Ensemble, Samples, add_noise, exact_data

pytestmark = pytest.mark.slow

BOX = Box(5, channels=[Channel(1, 1.1), Channel(1.3, 1.4)], e_min=1.7, e_max=4.4)
WAVES = [Wave(0), Wave(0, channel=1)]
COLUMNS = [f"{irrep}/{n}" for irrep in ("000/A1g", "001/A1") for n in range(5)]
PLAIN = {"mass": 2.8, "g0": 1.0, "g1": 1.0, "c0": 0.0, "c1": 0.0}


def flatte(p):
    return Amplitude([Block(WAVES, k=PoleSum([p["mass"]], [[p["g0"], p["g1"]]], [[[p["c0"], 0], [0, p["c1"]]]]))])


def measured(amplitude, box=BOX, columns=COLUMNS, error=0.003):
    exact = exact_data(box, amplitude, columns)
    return Ensemble(box, Samples.from_covariance(exact, error * np.array(list(exact.values()))))


@pytest.mark.oldest
def test_a_search_finds_random_truths_from_one_plain_start(tmp_path):
    rng, trapped = np.random.default_rng(0), []
    for _ in range(2):
        draws = rng.uniform(2.2, 3.5), *rng.uniform(0.2, 1.5, 2), *rng.uniform(-0.5, 0.5, 2)
        truth = dict(zip(PLAIN, draws, strict=True))
        analysis = Analysis(measured(flatte(truth)), PLAIN, amplitude=flatte)
        result = analysis.fit(starts=32, errors="linear")
        assert result.parameters == pytest.approx(truth, abs=1e-4)  # with the start's signs
        chi2 = [minimum.chi2 for minimum in result.minima]
        assert chi2 == sorted(chi2) and chi2[0] == approx(result.chi2) and np.all(np.diff(chi2) > 1e-3)
        assert result.minima[0].values == pytest.approx(truth, abs=1e-4) and result.minima[0].count > 1
        trapped += [(analysis, minimum) for minimum in result.minima[1:] if 30 < minimum.chi2 < 300]
    assert np.array_equal(analysis.fit(starts=32, errors="linear").values, result.values)
    jaxff.io.save_result(tmp_path / "fit.json", result)
    loaded = jaxff.io.load_result(tmp_path / "fit.json")
    assert loaded.minima == result.minima and str(loaded) == str(result) and "32 starts found" in str(loaded)

    analysis, false = trapped[0]
    with pytest.warns(RuntimeWarning) as seen:
        plain = analysis.starting_from({name: [x] for name, x in false.values.items()}).fit(errors="linear")
    assert plain.chi2 == approx(false.chi2, abs=0.01) and any("fit(starts=64)" in str(w.message) for w in seen)


def ere(p):
    return Amplitude({0: EffectiveRange(p["a"], p["r"])})


def test_the_command_searches_if_it_chooses_the_start(cli):
    flags = ["fit", INPUTS / "near_unitarity.csv", *"--L 48 --m1 0.7 --m2 0.75 --json --wave".split()]
    for more, starts in (
        ("0=effective-range", 64),
        ("0=effective-range:a=1,r=0", 1),
        ("0=effective-range --starts 5", 5),
    ):
        printed = json.loads(cli(*flags, *more.split(), "--errors", "linear")[1])
        assert (printed["starts"], printed["method"]) == (starts, "linear") and printed["minima"][0]["chi2"] < 1e-6
    assert "starts = 0" in cli(*flags, "0=effective-range", "--starts", "0")[2]


def test_linear_errors_are_those_of_the_curvature():
    box, truth, columns = Box(6, 1), {"a": -0.6, "r": 0.8}, ["000/A1g/0", "000/A1g/1", "000/A1g/2"]
    exact = exact_data(box, ere(truth), columns)
    every = [centred(add_noise(exact, samples=100, seed=seed), exact) for seed in (0, 1)]
    result = Analysis([Ensemble(box, own) for own in every], truth, amplitude=ere).fit(errors="linear")

    def slope(name):
        up, down = (exact_data(box, ere(truth | {name: truth[name] + h}), columns) for h in (1e-5, -1e-5))
        return [(up[key] - down[key]) / 2e-5 for key in exact]

    slopes = np.array([slope("a"), slope("r")])
    curvature = sum(slopes @ np.linalg.solve(own.covariance, slopes.T) for own in every)
    assert relative(result.covariance, np.linalg.inv(curvature)) < 1e-6 and "curvature" in result.errors_from


def test_a_fit_ends_on_a_kink_with_the_error_of_its_profile():
    """The data ask for an `a` that the model, which folds back at p = 0, cannot reach."""
    ensemble = measured(ere({"a": -0.89, "r": 0.8}), Box(6, 1), ["000/A1g/0", "000/A1g/1"])

    def folded(p):
        return ere({"a": -0.9 - jnp.abs(p["p"]), "r": 0.8})

    analysis = Analysis(ensemble, {"p": 0.1}, amplitude=folded)
    with pytest.warns(RuntimeWarning, match="has a kink there"):
        result = analysis.fit()
    rise = analysis.starting_from({"p": [result["p"].error]}).fit(fixed=["p"]).chi2 - result.chi2
    assert abs(result["p"].value) < 0.02 * result["p"].error and rise == approx(1, abs=0.1) and not result.failed
    with pytest.warns(RuntimeWarning, match="has a kink there"):
        assert analysis.fit(errors="linear")["p"].error == approx(result["p"].error, rel=0.01)


def test_refits_follow_the_kink_where_two_levels_cross():
    """Two channels that do not mix have a level each, at one energy. Samples that swap the two end on the crossing."""
    box = Box(6, channels=[Channel(1, 1.1), Channel(1.01, 1.115)], e_min=1.6, e_max=3.3)

    def apart(p):
        return Amplitude([Block(WAVES, k=PoleSum([], [], [[[p["first"], 0], [0, p["second"]]]]))])

    def spectrum(first, second):
        return np.asarray(levels(box, apart({"first": first, "second": second}), REST, "A1g"))[:4]

    def alone(channel, k):
        return levels(box.channel(channel), Amplitude({0: EffectiveRange(k)}), REST, "A1g")[0]

    second = brentq(lambda second: alone(0, -0.6) - alone(1, second), -0.6, -0.01)
    exact = dict(zip(COLUMNS, spectrum(-0.6, second), strict=False))
    samples = centred(add_noise(exact, energy_noise=0.001, correlation=0, samples=40), exact)
    result = Analysis(Ensemble(box, samples), {"first": -0.5, "second": second}, amplitude=apart).fit()
    on_kink = [n for n, x in enumerate(result.samples) if np.ptp(spectrum(*x)[:2]) < 2e-5]
    assert not result.failed and len(on_kink) > 5
    white = np.linalg.inv(np.linalg.cholesky(samples.covariance))
    for n in on_kink[:2]:

        def chi2(x, n=n):
            return np.sum((white @ (spectrum(*x) - samples.rows[n + 1])) ** 2)

        assert chi2(result.samples[n]) < minimize(chi2, result.samples[n], method="Nelder-Mead").fun + 1e-3


def test_a_mass_that_is_the_subtraction_point_passes_a_threshold():
    def subtracted(p):
        k = PoleSum([p["mass"]], [[p["g0"], p["g1"]]])
        return Amplitude([Block(WAVES, k=k, convention="chew-mandelstam", subtract_at=p["mass"])])

    for true, starts in ((2.6, (2.72, 2.9)), (2.8, (2.5, 2.69)), (2.69, (2.8,)), (2.71, (2.6,))):  # it lies at 2.7
        truth = {"mass": true, "g0": 1.0, "g1": 2.0}
        ensemble = measured(subtracted(truth))
        for start in starts:
            result = Analysis(ensemble, truth | {"mass": start}, amplitude=subtracted).fit()
            assert result.parameters == pytest.approx(truth, abs=1e-4) and not result.failed


def test_a_coupling_that_starts_at_zero_leaves_it():
    def model(p):
        return ere({"a": -0.6 + p["g"] ** 2, "r": 0.8})

    ensemble = measured(model({"g": 0.4}), Box(6, 1), ["000/A1g/0", "000/A1g/1"], 0.001)
    for starts in (1, 8):
        assert abs(Analysis(ensemble, {"g": 0.0}, amplitude=model).fit(starts=starts)["g"].value) == approx(
            0.4, rel=1e-5
        )
