"""Covariances from few bins, and refits that are skewed."""

import json

import numpy as np
import pytest
from helpers import approx, centred
from scipy.stats import f as fisher

import jaxff
from jaxff import Amplitude, Box, EffectiveRange
from jaxff.fitting import Analysis, Ensemble, Samples, add_noise, exact_data

pytestmark = pytest.mark.slow

BOX = Box(8, 1)
TRUTH = {"a": -0.6, "r": 0.8}
COLUMNS = [f"{irrep}/{n}" for irrep in ("000/A1g", "001/A1", "011/A1") for n in range(3)]


def ere(p):
    return Amplitude({0: EffectiveRange(p["a"], p["r"])})


def binned(exact, count, resampling, rng):
    values = rng.normal(list(exact.values()), 5e-4 * count**0.5, (count, len(exact)))
    return Samples.from_bins(dict(zip(exact, values.T, strict=True)), resampling)


@pytest.mark.filterwarnings("ignore:.*is poor")
@pytest.mark.parametrize("resampling", ["jackknife", pytest.param("bootstrap", marks=pytest.mark.slow)])
def test_few_bins_bring_a_warning_and_inflated_errors_restore_the_pulls(resampling):
    exact, rng = exact_data(BOX, ere(TRUTH), COLUMNS), np.random.default_rng(0)
    analysis = Analysis(Ensemble(BOX, binned(exact, 16, resampling, rng)), TRUTH, amplitude=ere)
    with pytest.warns(RuntimeWarning, match=r"9 data from 16 bins.* too small by a factor of about 2\.[23]"):
        plain = analysis.fit()
    if resampling == "jackknife":  # Hotelling's distribution, for 7 degrees of freedom of 15
        assert plain.corrected_p_value == approx(fisher.sf(plain.chi2 * 9 / (15 * 7), 7, 9), rel=1e-6)
        ratio = analysis.fit(errors="inflated")["a"].error / plain["a"].error
        assert ratio == approx(np.sqrt((15 + plain.chi2) / 6), rel=0.01)
    fits = [analysis.with_samples(binned(exact, 16, resampling, rng)).fit(errors="inflated") for _ in range(50)]
    pulls = [(fit[name].value - true) / fit[name].error for fit in fits for name, true in TRUTH.items()]
    assert np.std(pulls) == approx(1, abs=0.25) and np.mean([fit.corrected_p_value for fit in fits]) == approx(
        0.5, abs=0.12
    )
    with pytest.raises(ValueError, match="no factor can mend the errors of 9 data from 10 bins"):
        analysis.with_samples(binned(exact, 10, resampling, rng)).fit(errors="inflated")


def test_the_number_of_bins_stays_with_the_samples(cli, tmp_path):
    exact = exact_data(BOX, ere(TRUTH), COLUMNS)
    samples = binned(exact, 30, "bootstrap", np.random.default_rng(0))
    assert samples.select(COLUMNS[:2]).assign({"x": samples[COLUMNS[0]]}).bins == 30
    jaxff.io.save_samples(tmp_path / "stated.csv", samples)
    assert jaxff.io.read_samples(tmp_path / "stated.csv").bins == 30
    with pytest.raises(ValueError, match="states n_bins = 30"):
        jaxff.io.read_samples(tmp_path / "stated.csv", n_bins=31)

    jaxff.io.save_samples(tmp_path / "bare.csv", add_noise(exact, samples=200))
    flags = "fit bare.csv --L 8 --m1 1 --wave 0=effective-range:a=-0.5,r=1 --json".split()
    assert "bins" not in cli(*flags)[2]
    _, out, err = cli(*flags, "--n-bins", 30)
    printed = json.loads(out)
    assert "30 bins and 200 bootstrap samples" in err and printed["corrected_p_value"] > printed["p_value"]


def test_a_pole_near_threshold_gets_a_percentile_interval():
    """Its binding is the square of a number that is compatible with 0."""
    box, truth = Box(8, 1), {"inverse": -0.01}

    def model(p):
        return Amplitude({0: lambda e, q2: p["inverse"]})

    exact = exact_data(box, model(truth), COLUMNS[:1])
    samples = centred(add_noise(exact, energy_noise=0.001, samples=400), exact)
    analysis = Analysis(Ensemble(box, samples), truth, amplitude=model)
    result = analysis.fit()
    report = analysis.report(result)
    mass = report.poles[0].quantities["mass"]
    expected = np.percentile(2 * np.sqrt(1 - result.samples[:, 0] ** 2), [15.8655, 84.1345])
    assert mass.is_skewed and mass.interval == approx(expected, abs=1e-9) and not result["inverse"].is_skewed
    assert "skewed: 68 % in [1.99" in str(report) and mass.in_mev(0.1).interval == approx(expected * 1973.269804)
    assert json.loads(jaxff.io.to_json(report))["poles"][0]["mass"]["interval"] == approx(expected, abs=1e-9)
    assert result.derive(lambda p: p["inverse"] ** 2).is_skewed


def test_noise_takes_absolute_errors():
    level, small, large = "001/E/0", "001/E/0/0<J1>001/E/0/0", "001/E/0/0<J0>001/E/0/0"
    values = {level: 2.7, small: 0.0, large: 5e-3, "Z": 0.8}
    common = add_noise(values, errors=1e-4, samples=4000)
    np.testing.assert_allclose(common.errors, [2.7e-3, 1e-4, 1e-4, 8e-3], rtol=0.05)
    by_column = add_noise(values, errors={"001/E/0<Jx>001/E/0": 2e-4, level: 0.01}, samples=4000)
    np.testing.assert_allclose(by_column.errors, [0.01, 2e-4, 5e-5, 8e-3], rtol=0.05)
    with pytest.raises(ValueError, match="none of the columns"):
        add_noise(values, errors={"000/T1u/0": 0.01})
