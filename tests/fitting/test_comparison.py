"""The weights of models under a noisy covariance, the fits that can be compared, and ensembles of one name."""

import dataclasses
import json
import math

import numpy as np
import pytest
from helpers import INPUTS, ROOT, approx
from scipy.stats import beta

import jaxff
from jaxff import Amplitude, Box, EffectiveRange
from jaxff.fitting import Analysis, Ensemble, Samples, compare, exact_data, to_gvar
from jaxff.fitting._results.noise import Noise

SAMPLES = ROOT / "tests" / "samples"
COLUMNS = [f"{irrep}/{n}" for irrep in ("000/A1g", "001/A1", "011/A1") for n in range(3)]
TRUTH = {"a": -0.6, "r": 0.8}
few_bins = pytest.mark.filterwarnings("ignore:the covariance is noisy", "ignore:.*is poor")


def whitened(rng, trials, data, bins, resampling):
    """Means around 0, and four powers of a line, both in units of a covariance from so many bins."""
    values = rng.normal(size=(trials, bins, data)) + rng.normal(size=(trials, bins, 1))
    means = values.mean(axis=1, keepdims=True)
    if resampling == "bootstrap":
        scatter = rng.multinomial(bins, np.full(bins, 1 / bins), (trials, 100)) @ values / bins
        scatter = (scatter - scatter.mean(axis=1, keepdims=True)) / 99**0.5
    else:
        scatter = (values - means) / (bins * (bins - 1)) ** 0.5
    white = np.linalg.inv(np.linalg.cholesky(scatter.swapaxes(1, 2) @ scatter))
    return white @ means.swapaxes(1, 2), white @ np.vander(np.linspace(-1, 1, data), 4, increasing=True)


def effective(sources, means, slopes):
    """Σχ²_eff of linear fits, by least squares in NumPy."""
    basis = np.linalg.qr(slopes)[0]
    squares = (means - basis @ (basis.swapaxes(1, 2) @ means))[..., 0] ** 2
    left = 1 - np.sum(basis**2, axis=2)
    total, low = 0, 0
    for data, bins, resampling in sources:
        own = zip(left[:, low : low + data].sum(axis=1), squares[:, low : low + data].sum(axis=1), strict=True)
        noise = [Noise("", resampling, 100, bins, data, k, chi2, np.ones(1), None) for k, chi2 in own]
        total += np.array([part.effective_chi2 for part in noise])
        low += data
    return total


@pytest.mark.parametrize(
    "sources",
    [
        [(18, 40, "jackknife")],
        [(18, 40, "bootstrap")],
        [(18, 24, "jackknife")],
        [(18, 40, "jackknife"), (10, 20, "bootstrap"), (6, 100, "jackknife")],
    ],
)
def test_two_needless_parameters_gain_2_and_the_true_model_is_seldom_lost(sources):
    rng = np.random.default_rng(0)
    parts = [whitened(rng, 2000, *source) for source in sources]
    means, slopes = (np.concatenate(own, axis=1) for own in zip(*parts, strict=True))
    true = effective(sources, means, slopes[..., :2])
    gain = true - effective(sources, means, slopes)
    # Several ensembles gain less, as the fit minimises χ² and not χ²_eff.
    assert (1.8 if len(sources) == 1 else 1.2) < gain.mean() < 2.2
    assert true.mean() == approx(means.shape[1] - 2, rel=0.05)
    assert np.mean(gain - 4 > 2 * np.log(19)) < 0.015  # 0.7 % with an exact covariance

    # A term of 30 errors is still found.
    bent = means + 30 * slopes[..., 2:3] / np.linalg.norm(slopes[..., 2:3], axis=1, keepdims=True).mean()
    gain = effective(sources, bent, slopes[..., :2]) - effective(sources, bent, slopes)
    assert np.mean(gain - 4 > 2 * np.log(19)) > 0.8


def ere(p):
    return Amplitude({0: EffectiveRange(p["a"], p["r"])})


def binned(L, bins, resampling="jackknife", seed=0, **options):
    exact, rng = exact_data(Box(L, 1), ere(TRUTH), COLUMNS), np.random.default_rng(seed)
    noise = 5e-4 * bins**0.5 * (rng.normal(size=(bins, 9)) + rng.normal(size=(bins, 1)))
    columns = {name: x + own for (name, x), own in zip(exact.items(), noise.T, strict=True)}
    return Ensemble(Box(L, 1), Samples.from_bins(columns, resampling), **options)


def fit(*ensembles, **choices):
    return Analysis(ensembles, TRUTH, amplitude=ere).fit(**choices)


def with_samples(ensemble, samples):
    return dataclasses.replace(ensemble, samples=samples)


@pytest.mark.slow
@few_bins
def test_the_criterion_of_real_fits_with_a_cut_and_with_a_prior():
    ensemble = binned(8, 16)
    fewer = with_samples(ensemble, ensemble.samples.select(COLUMNS[:6]))
    results = {"both": fit(ensemble), "a": fit(ensemble, fixed=["r"]), "cut": fit(fewer)}
    for (name, result), penalty in zip(results.items(), (4, 2, 4 + 6), strict=True):
        m = 15 - result.dof + 1
        mean = beta(m / 2, result.dof / 2).expect(lambda x: -np.log(x))
        assert compare(results).aic[name] == approx(result.dof + m * (np.log1p(result.chi2 / 15) - mean) + penalty)

    exact = Samples.from_covariance(
        dict(zip(COLUMNS, ensemble.samples.central, strict=True)), ensemble.samples.covariance
    )
    prior = fit(with_samples(ensemble, exact), priors={"r": (0.5, 0.05)})
    residual = prior.data[:9] - prior.model[:9]
    chi2 = residual @ np.linalg.solve(exact.covariance, residual)
    assert prior.chi2 > chi2 + 3 and (prior.aic, compare({"prior": prior}).aic["prior"]) == approx([chi2 + 4] * 2)


@pytest.mark.slow
@few_bins
def test_fits_with_unlike_covariances_are_refused():
    ensemble = binned(8, 16)
    samples = ensemble.samples
    means = dict(zip(COLUMNS, samples.central, strict=True))
    for other, message in (
        (fit(ensemble, svd_cut=0.05), "different SVD cuts .*0 in plain.*0.05 in other"),
        (fit(with_samples(ensemble, Samples.from_covariance(means, samples.errors))), "different covariances"),
        (fit(with_samples(ensemble, Samples.from_covariance(means, samples.covariance))), "same number of bins"),
    ):
        with pytest.raises(ValueError, match=message):
            compare({"plain": fit(ensemble), "other": other})
    same = fit(with_samples(ensemble, Samples.from_covariance(means, samples.covariance, bins=16)))
    assert compare({"plain": fit(ensemble), "other": same}).weights["other"] == approx(0.5, abs=1e-4)


@pytest.mark.slow
@few_bins
@pytest.mark.parametrize("kinds", [["bootstrap"], ["jackknife", "bootstrap"]])
def test_stored_results_keep_their_weights_also_without_an_account_of_their_noise(kinds, tmp_path):
    ensembles = [binned(8, 16 + 14 * n, kind, seed=n, name="x") for n, kind in enumerate(kinds)]
    results = {"both": fit(*ensembles), "prior": fit(*ensembles, priors={"r": (0.7, 0.05)})}
    expected = compare(results).aic
    for name, result in results.items():
        jaxff.io.save_result(tmp_path / "fit.json", result)
        assert compare(results | {name: jaxff.io.load_result(tmp_path / "fit.json")}).aic == pytest.approx(expected)
        saved = json.loads((tmp_path / "fit.json").read_text())
        del saved["noise"]
        (tmp_path / "fit.json").write_text(json.dumps(saved))
        without = compare(results | {name: jaxff.io.load_result(tmp_path / "fit.json")})
        assert without.aic == pytest.approx(expected, abs=0.3)


@pytest.mark.slow
@few_bins
@pytest.mark.parametrize(
    ("names", "distinct"),
    [
        (["x", "x"], ["x (ensemble 0)", "x (ensemble 1)"]),
        (["ensemble 1", ""], ["ensemble 1 (ensemble 0)", "ensemble 1 (ensemble 1)"]),
        (["", ""], ["ensemble 0", "ensemble 1"]),
        (["prior", "x"], ["prior", "x"]),
    ],
)
def test_ensembles_are_told_apart_whatever_their_names(names, distinct):
    first, second = (binned(8, 16, seed=n, name=name) for n, name in enumerate(names))
    both = fit(first, second)
    assert both.labels == tuple(f"{name}: {column}" for name in distinct for column in COLUMNS)
    others = {"turned": fit(second, first), "second": fit(second)}
    comparison = compare({"both": both, **others})
    assert comparison.left_out == {"both": 0, "turned": 0, "second": 9}
    assert comparison.aic["turned"] == approx(comparison.aic["both"], abs=1e-4)


@pytest.mark.slow
def test_two_ensembles_of_one_file(cli):
    code, out, _ = cli("fit", INPUTS / "same_name" / "a.toml", "--long")
    rows = [line.split() for line in out.splitlines() if line.startswith("  levels (L = 24): 00")]
    unit = 2 * np.pi / 24
    one, two = np.hypot(0.17, unit * np.sqrt([1, 2]))
    free = [2 * one, 2 * two, np.sqrt((one + two) ** 2 - unit**2)]
    assert code == 0 and [float(row[-1]) for row in rows] == approx(free, abs=1e-6)
    assert "levels (L = 32): e^(-mL) = 0.0043 at mL = 5.44" in out
    code, out, _ = cli("compare", *(INPUTS / "same_name" / name for name in ("a.toml", "b.toml")), "--json")
    one, two = json.loads(out)["models"]
    assert code == 0 and one["weight"] / two["weight"] == approx(np.exp(1 - (one["chi2"] - two["chi2"]) / 2))


def test_a_stored_result_whose_labels_repeat():
    old, new = (jaxff.io.load_result(SAMPLES / f"result-v1-{name}.json") for name in ("same-name", "noise"))
    assert str(old).splitlines()[-6].endswith("0.624304") and str(old).splitlines()[-3].endswith("0.519435")
    comparison = compare({"old": old, "new": new})
    assert comparison.left_out == {"old": 0, "new": 0} and comparison.weights["old"] == approx(0.5)
    assert [extent.exponential for extent in new.extents] == approx(np.exp(-0.17 * np.array([24, 32])))
    pytest.importorskip("gvar")
    with pytest.raises(ValueError, match="labels repeat"):
        to_gvar(old, data=True)


@pytest.mark.parametrize("name", ["result-v1", "result-v1-matches", "result-v1-record"])
def test_every_stored_result_can_be_compared(name):
    result = jaxff.io.load_result(SAMPLES / f"{name}.json")
    assert compare({"one": result, "two": result}).weights == {"one": 0.5, "two": 0.5}


@pytest.mark.slow
def test_a_result_tells_the_range_of_the_formalism():
    ensemble = binned(8, 400, exchange=0.9, inelastic=2.9)
    with pytest.warns(RuntimeWarning) as seen:
        result = fit(ensemble)
    printed = json.loads(jaxff.io.to_json(result))
    assert printed["record"]["extents"][0]["exp(-mL)"] == approx(math.exp(-7.2)) and "e^(-mL) = 0.00075" in str(result)
    assert ensemble.warnings and [str(own.message) for own in seen] == result.warnings == printed["warnings"]
    assert all(text in result.warnings and text in str(result) for text in ensemble.warnings)
