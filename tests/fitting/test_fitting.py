import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import REST, ROOT, Z, approx, difference, relative
from scipy.optimize import least_squares
from scipy.signal import lfilter
from scipy.stats import chi2

import jaxff
from jaxff import Amplitude, Box, BreitWigner, EffectiveRange, levels
from jaxff.fitting import Analysis, Ensemble, Estimate, Samples, add_noise, exact_data

pytestmark = pytest.mark.slow

BOX = Box(6, 1)
TRUE = {"a": -0.6, "r": 0.8}
COLUMNS = ["000/A1g/0", "000/A1g/1", "000/A1g/2", "100/A1/0", "100/A1/1"]


def amplitude(p):
    return Amplitude({0: EffectiveRange(p["a"], p["r"])})


def spectrum(x, box=BOX):
    model = amplitude(dict(zip("ar", x, strict=True)))
    return np.r_[levels(box, model, REST, "A1g")[:3], levels(box, model, Z, "A1")[:2]]


@pytest.fixture(scope="module")
def samples():
    return add_noise(exact_data(BOX, amplitude(TRUE), COLUMNS), samples=200, seed=3)


@pytest.fixture(scope="module")
def analysis(samples):
    return Analysis(Ensemble(BOX, samples), {"a": -0.2, "r": 0.0}, amplitude=amplitude)


@pytest.fixture(scope="module")
def result(analysis):
    return analysis.fit()


def by_scipy(data, covariance, extra=lambda x: []):
    white = np.linalg.inv(np.linalg.cholesky(covariance))
    return least_squares(
        lambda x: np.r_[white @ (spectrum(x) - data), extra(x)], [-0.5, 0.5], jac="3-point", xtol=1e-12, ftol=1e-12
    )


@pytest.mark.oldest
def test_against_scipy(samples, result):
    covariance = np.cov(samples.rows[1:].T)
    best = by_scipy(samples.central, covariance)
    errors = np.array([result[name].error for name in "ar"])
    assert np.abs((result.values - best.x) / errors).max() < 1e-3
    assert (result.chi2, result.dof, result.aic) == approx((2 * best.cost, 3, 2 * best.cost + 4), rel=1e-6)
    assert np.abs((result.samples[7] - by_scipy(samples.rows[8], covariance).x) / errors).max() < 1e-3
    assert result.pulls == approx((samples.central - spectrum(best.x)) / np.sqrt(np.diag(covariance)), abs=1e-3)
    assert result.p_value == approx(chi2.sf(2 * best.cost, 3), rel=1e-5) and str(result["a"]) in str(result)


@pytest.fixture(scope="module")
def centred(samples):
    """The samples moved onto the model, where the covariance of the parameters is (JᵀC⁻¹J)⁻¹."""
    columns = (samples.rows - samples.central + spectrum([-0.6, 0.8])).T
    return samples.assign(dict(zip(samples.names, columns, strict=True)))


def test_each_kind_of_error_gives_the_same(centred, analysis):
    rows = centred.central + (centred.rows[1:] - centred.rows[1:].mean(axis=0)) * np.sqrt(200) / 199
    columns = dict(zip(centred.names, np.r_[centred.rows[:1], rows].T, strict=True))
    jackknife = Samples(columns, "jackknife", first_row_central=True)
    gaussian = Samples.from_covariance(dict(zip(centred.names, centred.central, strict=True)), centred.covariance)
    jacobian = by_scipy(centred.central, centred.covariance).jac
    for samples, limit in ((centred, 0.05), (jackknife, 0.005), (gaussian, 0.001)):  # the bootstrap feels curvature
        fit = analysis.with_samples(samples).fit()
        assert fit.values == approx([-0.6, 0.8], rel=1e-5)
        assert relative(fit.covariance, np.linalg.inv(jacobian.T @ jacobian)) < limit


@pytest.mark.filterwarnings("ignore:.*is poor")
def test_priors_and_fixed_parameters(samples, centred, analysis):
    fit = analysis.fit(priors={"r": (1.0, 0.02)})
    best = by_scipy(samples.central, samples.covariance, lambda x: [(x[1] - 1) / 0.02])
    assert fit.values == approx(best.x, rel=1e-5) and fit.dof == 4
    jacobian = by_scipy(centred.central, centred.covariance, lambda x: [(x[1] - 0.8) / 0.02]).jac
    error = analysis.with_samples(centred).fit(priors={"r": (0.8, 0.02)})["r"].error
    assert error == approx(np.linalg.inv(jacobian.T @ jacobian)[1, 1] ** 0.5, rel=0.01)
    with pytest.warns(RuntimeWarning, match="is poor.*starts=64"):
        held = analysis.fit(fixed=["r"])
    assert held["r"] == (0, 0) and held.dof == 4 and held.chi2 > fit.chi2


def test_masses_that_vary_by_sample_and_box_frame_energies():
    """The energies follow each sample's mass, so that only a hundredth of their scatter is noise."""
    rng = np.random.default_rng(0)
    mass = np.r_[1, rng.normal(1, 0.005, 60)]
    e = np.array([spectrum([-0.6, 0.8], BOX.replace(m1=m, m2=m)) for m in mass])
    e[1:] += rng.normal(0, 1e-4, (60, 5))
    e[:, 3:] = np.hypot(e[:, 3:], np.pi / 3)
    table = Samples(dict(zip(COLUMNS, e.T, strict=True)) | {"M1": mass}, "bootstrap", first_row_central=True)
    fit = Analysis(Ensemble(BOX, table, box_frame=True), {"a": -0.5, "r": 0.5}, amplitude=amplitude).fit()
    assert fit.values == approx([-0.6, 0.8], rel=1e-6) and fit.errors == approx(1e-4, rel=0.3)


def test_derived_quantities(result):
    derived = result.derive(lambda p: {"sum": p["a"] + p["r"], "complex": jnp.array([p["a"] + 2j * p["r"]])})
    assert derived["sum"].error == approx(result.covariance.sum() ** 0.5)
    assert derived["complex"].error[0] == approx(result["a"].error + 2j * result["r"].error)
    with pytest.warns(RuntimeWarning, match="not finite on"):
        result.derive(lambda p: jnp.sqrt(p["a"] - result.values[0] + result["a"].error))


@pytest.mark.oldest
def test_log_density(analysis, result):
    density = jax.jit(analysis.log_density())
    assert density(result.parameters) == approx(-result.chi2 / 2, rel=1e-6)
    slope = jax.grad(density)({"a": -0.5, "r": 0.7})["a"]
    assert slope == approx(difference(lambda a: density({"a": a, "r": 0.7}), -0.5), rel=1e-7)
    assert density({"a": np.nan, "r": 0.7}) == -np.inf


def test_messages_say_what_to_do(samples, analysis):
    few = Samples({name: samples[name][:5] for name in samples.names}, "bootstrap", first_row_central=False)
    with pytest.raises(ValueError, match="5 samples cannot give the covariance of 5 data.*SVD cut"):
        analysis.with_samples(few).fit()
    twin = analysis.with_samples(
        samples.assign({"000/A1g/1": samples["000/A1g/0"] + spectrum([-0.6, 0.8])[1] - samples.central[0]})
    )
    with pytest.raises(ValueError, match="singular, as 000/A1g/0, 000/A1g/1 depend.*SVD cut"):
        twin.fit()
    assert twin.fit(svd_cut=0.01).svd_modes == 1
    with pytest.raises(ValueError, match=r"no level near 000/A1g/2 at E.*best fit puts it.*add a wave"):
        analysis.with_samples(samples.assign({"000/A1g/0": samples["000/A1g/0"] + 0.45})).fit()
    with pytest.raises(ValueError, match="choose from a, r"):
        analysis.fit(fixed=["b"])
    with pytest.raises(ValueError, match="state 'bootstrap' or 'jackknife'"):
        Samples({"x": [1, 2]}, None, first_row_central=False)
    with pytest.raises(ValueError, match="holds none of the waves"):
        Analysis(Ensemble(BOX, samples), {"m": 3.0}, amplitude=lambda p: Amplitude({1: BreitWigner(p["m"], 6.0)}))


def test_printing():
    cases = {
        (0.39678, 0.00133): "0.39678(133)",
        (0.253, 0.032): "0.253(32)",
        (770.3, 4.56): "770.3(4.6)",
        (-1234, 56): "-1234(56)",
    }
    cases |= {(3.2e-9, 4e-10): "3.20(40)e-09", (2.0, 0.0): "2", (1 - 2j, 0.5 + 0.25j): "1.00(50) - 2.00(25)i"}
    assert {pair: str(Estimate(*pair)) for pair in cases} == cases


def test_saved_results_open_whole(result, tmp_path):
    jaxff.io.save_result(tmp_path / "fit.json", result)
    loaded = jaxff.io.load_result(tmp_path / "fit.json", like=TRUE)
    assert str(loaded) == str(result) and np.array_equal(loaded.samples, result.samples)
    stored = jaxff.io.load_result(ROOT / "tests" / "samples" / "result-v1.json")
    assert stored.derive(lambda p: 2 * p["a"]).error == approx(2 * stored["a"].error) and stored.dof == 1
    (tmp_path / "fit.json").write_text(
        (tmp_path / "fit.json").read_text().replace('"format_version": 1', '"format_version": 99')
    )
    with pytest.raises(ValueError, match="upgrade"):
        jaxff.io.load_result(tmp_path / "fit.json")


def test_a_saved_result_with_matches_and_failures_opens_whole():
    saved = jaxff.io.load_result(ROOT / "tests" / "samples" / "result-v1-matches.json")
    assert saved.failed == list(saved.failures) == [2] and saved.labels[6] == "L5: abs(000/T1u/0/0<J1>vac)"
    assert (saved.matches[1].label, saved.matches[1].e) == (saved.labels[1], saved.data[1])


def test_gvar(samples, result):
    gvar = pytest.importorskip("gvar")
    table = jaxff.fitting.from_gvar(
        dict(zip(samples.names, gvar.gvar(samples.central, samples.covariance), strict=True))
    )
    assert relative(table.covariance, samples.covariance) < 1e-9 and np.array_equal(table.central, samples.central)
    p = jaxff.fitting.to_gvar(result)
    assert (p["a"] + p["r"]).sdev == approx(result.covariance.sum() ** 0.5)
    both, label = jaxff.fitting.to_gvar(result, data=True), result.labels[0]
    assert gvar.evalcov([both["a"], both[label]]) == approx(np.cov(result.samples[:, 0], samples[label][1:]))


def test_parameters_stay_correlated_with_the_gvars_that_were_fitted():
    """A shift of the data along their covariance with the parameter must move it by its variance."""
    gvar, names = pytest.importorskip("gvar"), ["000/A1g/0", "000/A1g/1"]
    y = gvar.gvar([2.02, 2.96], [[4e-6, 3e-6], [3e-6, 25e-6]])

    def ensemble(y):
        return Ensemble(Box(6, 1), jaxff.fitting.from_gvar(dict(zip(names, y, strict=True))).select(names[::-1]))

    analysis = Analysis(ensemble(y), {"a": -0.3}, amplitude=lambda p: Amplitude({0: EffectiveRange(p["a"])}))
    result = analysis.fit(priors={"a": (-0.3, 0.05)})
    found = jaxff.fitting.to_gvar(result, data=True)
    assert (found["a"].mean, found["a"].sdev) == approx(tuple(result["a"])) and (found[names[0]] - y[0]).sdev < 1e-9
    shifted = analysis.with_samples(ensemble(y + [1e-5, 0]).samples).fit(priors={"a": (-0.3, 0.05)})
    assert found["a"].deriv(y[0]) == approx((shifted["a"].value - result["a"].value) / 1e-5, rel=5e-3)


def slow_series(rng, length=8000, memory=0.97):
    return lfilter([1], [1, -memory], rng.normal(size=length))


def test_from_pyerrors_keeps_autocorrelations():
    """x and y share a slow mode, which their difference lacks."""
    pyerrors, rng = pytest.importorskip("pyerrors"), np.random.default_rng(0)
    slow = slow_series(rng)
    x, y, z = (pyerrors.Obs([2 + weight * slow + rng.normal(size=len(slow))], ["A"]) for weight in (1, 1, -0.3))
    with pytest.raises(ValueError, match="gamma_method"):
        jaxff.fitting.from_pyerrors({"x": x})
    for observable in (x, y, z):
        observable.gamma_method()
    covariance = jaxff.fitting.from_pyerrors({"x": x, "y": y, "z": z}).covariance
    assert np.sqrt(np.diag(covariance)) == approx([x.dvalue, y.dvalue, z.dvalue])
    for weights in ([1, -1, 0], [1, 1, 0], [0.3, 0, 1]):
        total = weights[0] * x + weights[1] * y + weights[2] * z
        total.gamma_method()
        assert np.sqrt(weights @ covariance @ weights) == approx(total.dvalue, rel=0.1)
    assert np.sqrt(covariance[0, 0]) > 15 * np.sqrt([1, -1, 0] @ covariance @ [1, -1, 0])


def test_to_pyerrors_keeps_fits_independent(result):
    pytest.importorskip("pyerrors")
    first = jaxff.fitting.to_pyerrors(result)
    other = dataclasses.replace(result, values=result.values + 1e-4, samples=result.samples[::-1] + 1e-4)
    total, difference = first["a"] + first["r"], first["a"] - jaxff.fitting.to_pyerrors(other)["a"]
    for observable in (total, difference):
        observable.gamma_method()
    assert (total.value, total.dvalue) == approx((result.values.sum(), result.covariance.sum() ** 0.5))
    assert difference.dvalue == approx(2**0.5 * result["a"].error)
    jaxff.fitting.to_pyerrors(result, "twice")
    with pytest.warns(RuntimeWarning, match="fully correlated"):
        jaxff.fitting.to_pyerrors(other, "twice")


def test_the_modulus_and_the_parts_of_a_complex_element():
    box, amplitude = Box(6, 1, e_max=4), Amplitude({0: EffectiveRange(-1.0)})
    current = jaxff.ScalarCurrent(jaxff.Monopole(2.5))
    final, initial = (jaxff.State(e, "000", "A1g") for e in np.asarray(jaxff.levels(box, amplitude, "000", "A1g"))[1:3])
    element = complex(jaxff.matrix_element(box, amplitude, current, lambda *_: np.full((1, 1), 30.0), final, initial))
    for part, value in (("abs({})", abs(element)), ("im({})", element.imag), ("{}", element.real)):
        name = part.format("000/A1g/1/0<J>000/A1g/2/0")
        exact = exact_data(box, amplitude, [name], current, lambda *_: np.full((1, 1), 30.0))
        assert exact[name] == approx(value)
        samples = Samples.from_covariance(exact, [1e-6, 1e-6, 0.001 * abs(value)])
        ensemble = Ensemble(box, samples, current=current)
        result = Analysis(ensemble, {"w": 25.0}, amplitude=amplitude, w_df=lambda p, *_: p["w"] * np.ones((1, 1))).fit()
        assert result["w"].value == approx(30, rel=1e-5)
        assert ("plain heading means its real part" in str(result)) == (part == "{}")
