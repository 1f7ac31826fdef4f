"""Many ensembles, with constants and other ways to give their levels; and many models."""

import dataclasses
import json

import numpy as np
import pytest
from helpers import INPUTS, ROOT, approx, centred
from scipy.optimize import brentq
from scipy.special import digamma

import jaxff
from jaxff import Amplitude, Box, EffectiveRange, fitting
from jaxff.fitting import Analysis, Ensemble, Estimate, Samples, add_noise, exact_data

pytestmark = pytest.mark.slow

SPACINGS = ROOT / "tests" / "samples" / "analysis-v4.toml"
COLUMNS = ["000/A1g/0", "000/A1g/1", "001/A1/0"]


def bound_state(inverse):
    """Of q cot δ = inverse + q², for two masses of 1.2."""
    kappa = (1 - np.sqrt(1 + 4 * inverse)) / 2
    return 2 * np.sqrt(1.2**2 - kappa**2)


def test_a_toml_file_states_terms_in_the_spacing_and_asks_for_the_continuum(cli):
    for flags, inverse in (([], -0.05), (["--at", "a=0.1", "--plot", "a.png", "--plot-levels", "b.png"], -0.13)):
        code, out, _ = cli("fit", SPACINGS, "--json", *flags)
        printed = json.loads(out)
        values = {name: own["value"] for name, own in printed["parameters"].items()}
        assert (
            code == 0 and printed["chi2"] < 1e-6 and values == pytest.approx({"a": -20, "r": 2, "slope": -8}, rel=1e-4)
        )
        (pole,) = (pole for pole in printed["poles"] if pole["sheet"] == 1 and not pole["flaw"])
        assert pole["mass"]["value"] == approx(bound_state(inverse), abs=1e-6)
    assert printed["constants"] == {"a": 0.1} and "'b' is no constant" in cli("fit", SPACINGS, "--at", "b=0")[2]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('of = "1/a"', 'of = "1/b"', "choose a parameter"),
        ('name = "slope"', 'name = "r"', "is taken"),
        ("{ a = 2 }", "{ a = 2.5 }", "plain integer"),
        ("constants = { a = 0.1 }", "", "the model reads 'a'"),
        ("constants = { a = 0.1 }", 'constants = { a = "0.1" }', "give real numbers"),
        ('errors = "refits"', 'errors = "quick"', "choose from refits"),
    ],
)
def test_mistakes_in_version_4(cli, tmp_path, old, new, message):
    text = SPACINGS.read_text(encoding="utf-8").replace("../inputs", INPUTS.as_posix())
    (tmp_path / "a.toml").write_text(text.replace(old, new), encoding="utf-8")
    code, _, err = cli("fit", "a.toml")
    assert code == 2 and message in err


def test_a_model_reads_the_column_of_each_sample():
    """The levels follow a column exactly, so that what is left is the little noise that is added."""

    def model(p, row):
        return Amplitude({0: lambda e, q2: p["c"] + p["d"] * row["x"] * row["a"]})

    rng, truth, ensembles = np.random.default_rng(0), {"c": -2.0, "d": 0.5}, []
    for a in (1.0, 2.0):
        x = np.r_[1.0, rng.normal(1, 0.05, 30)]
        e = np.array([jaxff.levels(Box(6, 1), model(truth, {"x": own, "a": a}), "000", "A1g")[:2] for own in x])
        e[1:] += rng.normal(0, 1e-5, (30, 2))
        samples = Samples(dict(zip(COLUMNS, e.T, strict=False)) | {"x": x}, "bootstrap", first_row_central=True)
        ensembles.append(Ensemble(Box(6, 1), samples, constants={"a": a}))
    analysis = Analysis(ensembles, {"c": -1.5, "d": 0.0}, amplitude=model)
    result = analysis.fit()
    assert result.parameters == pytest.approx(truth, rel=1e-6) and result.errors == approx(1e-5, rel=0.4)
    derived = analysis.derive(result, lambda p, box, row: p["d"] * row["x"] * row["a"], ensemble=1, constants={"x": 3})
    assert derived == approx(6 * np.array(result["d"]))


def test_the_lattice_dispersion_relation(cli):
    flags = "--L 12 --m1 0.4 --box-frame --wave 0=scattering-length --dispersion lattice --json"
    printed = json.loads(cli("fit", INPUTS / "lattice_dispersion.csv", *flags.split())[1])
    assert printed["chi2"] < 1e-4 and printed["parameters"]["a"]["value"] == approx(-1, abs=1e-4)


@pytest.mark.parametrize("q2", [-0.02, 0.0, 0.3])
def test_levels_as_q2_and_on_the_lattice_for_unequal_masses(q2):
    masses, box = np.array([0.4, 0.7]), Box(12, 0.4, 0.7, e_max=1.8)
    on_lattice = np.sum(np.arccosh(np.cosh(masses) + 2 * np.sin(np.sqrt(q2 + 0j) / 2) ** 2).real)
    in_flight = brentq(lambda e: np.cosh(e) - 4 * np.sin(np.pi / 12) ** 2 - np.cosh(on_lattice), 0.5, 3, xtol=1e-14)
    for value, options in (
        (q2, {"q2": True}),
        (on_lattice, {"dispersion": "lattice"}),
        (in_flight, {"dispersion": "lattice", "box_frame": True}),
    ):
        ensemble = Ensemble(box, Samples.from_covariance({"011/A1/0": value}, [1e-3]), **options)
        assert ensemble.energies[0, 0] == approx(np.sqrt(masses**2 + q2).sum(), rel=1e-11)
    with pytest.raises(ValueError, match="have no frame"):
        Ensemble(box, ensemble.samples, q2=True, box_frame=True)


def test_errors_from_the_ends_of_an_interval(tmp_path):
    (tmp_path / "a.csv").write_text("frame,n,q2 [GeV],from,to\nP000,0,0.10,0.08,0.14\nP001,0,0.2,0.1,0.3\n")
    options = {"label": "{frame}/A1+/{n}", "value": "q2 [GeV]", "lower": "from", "upper": "to"}
    samples = jaxff.io.read_samples(tmp_path / "a.csv", confidence=0.95, **options)
    assert samples.names == ("000/A1g/0", "001/A1/0") and samples.errors == approx([0.03 / 1.96, 0.1 / 1.96], rel=1e-4)
    with pytest.raises(ValueError, match="confidence such as"):
        jaxff.io.read_samples(tmp_path / "a.csv", confidence=95.0, **options)
    with pytest.raises(ValueError, match="row 2: the value does not lie between"):
        jaxff.io.read_samples(tmp_path / "a.csv", confidence=0.95, **options | {"lower": "to", "upper": "from"})


def ere(p):
    return Amplitude({0: EffectiveRange(p["a"], p["r"])})


@pytest.fixture(scope="module")
def samples():
    exact = exact_data(Box(6, 1), ere({"a": -3.0, "r": 0.05}), COLUMNS)
    return centred(add_noise(exact, energy_noise=0.002, samples=100), exact)


def allowing_for_noise(fit):
    """χ²_eff for 100 bootstrap samples. A prior determines the share (error/width)² of its parameter."""
    has_prior = fit.labels[-1] == "prior: r"
    chi2 = fit.chi2 - has_prior * fit.pulls[-1] ** 2
    k = fit.noise[0].left
    assert k == approx(fit.dof - has_prior * (1 - fit["r"].error ** 2), abs=0.01)
    return k + (100 - k) * (np.log1p(chi2 / 99) - digamma(50) + digamma(50 - k / 2))


def test_weights_and_averages(samples):
    def analysis(own):
        return Analysis(Ensemble(Box(6, 1), own), {"a": -2.0, "r": 0.0}, amplitude=ere)

    whole, fewer = analysis(samples), analysis(samples.select(COLUMNS[:2]))
    results = {"both": whole.fit(), "a": whole.fit(fixed=["r"]), "prior": fewer.fit(priors={"r": (0, 1)})}
    comparison = fitting.compare(results)
    aic = np.array([allowing_for_noise(fit) for fit in results.values()]) + [4, 2, 4 + 2]
    weights = np.exp(-aic / 2) / np.exp(-aic / 2).sum()
    assert list(comparison.weights.values()) == approx(weights) and f"{weights[0]:.3f}" in str(comparison)

    values, errors = np.array([fit["a"] for fit in results.values()]).T
    expected = weights @ values, np.sqrt(weights @ (errors**2 + values**2) - (weights @ values) ** 2)
    assert comparison.average({name: fit["a"] for name, fit in results.items()}) == approx(expected)
    imaginary = comparison.derive(dict.fromkeys(results, lambda p: 1j * p["a"]))
    assert imaginary == approx(1j * np.array(expected))

    found = {name: own.poles(results[name]) for name, own in zip(results, (whole, whole, fewer), strict=True)}
    (pole,) = comparison.poles(found)
    assert pole.weight == approx(1) and pole.quantities["mass"] == comparison.average(
        {n: x[0].mass for n, x in found.items()}
    )
    (pole,) = comparison.poles(found | {"a": []})
    assert pole.weight == approx(1 - weights[1])

    with pytest.raises(ValueError, match="both and other disagree on 000/A1g/0"):
        fitting.compare(
            {"both": results["both"], "other": dataclasses.replace(results["a"], data=results["a"].data + 1e-6)}
        )
    with pytest.raises(ValueError, match="an entry for each of the models"):
        comparison.average({"both": Estimate(1.0, 0.1)})


def test_jaxff_compare(cli, samples, tmp_path):
    jaxff.io.save_samples(tmp_path / "levels.csv", samples)
    for name, wave in (("one", "scattering-length"), ("two", "effective-range")):
        text = f'format_version = 4\n[waves]\n0 = "{wave}"\n[[ensemble]]\nfile = "levels.csv"\nL = 6\nm1 = 1\n'
        (tmp_path / f"{name}.toml").write_text(text)
    code, out, _ = cli("compare", "one.toml", "two.toml", "--starts", 4, "--plot", "a.png", "--out", "a.json")
    saved = json.loads((tmp_path / "a.json").read_text())
    assert code == 0 and (tmp_path / "a.png").exists() and "in two, one, of weight 1.000" in out
    one, two = saved["models"]
    assert one["weight"] / two["weight"] == approx(np.exp(1 - one["effective_chi2"] / 2 + two["effective_chi2"] / 2))
    assert one["effective_chi2"] == approx(one["chi2"], rel=0.05, abs=0.05)
    true = jaxff.find_pole(Box(6, 1), ere({"a": -3.0, "r": 0.05}), 0, 1.9, sheet=1).mass
    assert abs(saved["poles"][0]["mass"]["value"] - true) < saved["poles"][0]["mass"]["error"]
    assert "two or more different" in cli("compare", "one.toml", "./one.toml")[2]
