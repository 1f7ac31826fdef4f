"""`forecast` against finite differences of the public functions, against designs made anew, and against real fits."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxff
from jaxff import fitting

pytestmark = pytest.mark.slow

# A bound state of unequal masses. Its scattering length is a reciprocal parameter, which a fit maps to an angle.
TRUE = {"a": -2.5, "r": 0.4, "t": 0.001}
BOXES = [jaxff.Box(6, 1, 1.3), jaxff.Box(7, 1, 1.3)]
CURRENT = jaxff.VectorCurrent(jaxff.Monopole(2.5))
HEADINGS = ["001/A1/0/0<J0>000/A1g/0/0", "001/A1/1/0<J0>000/A1g/0/0", "001/A1/1/0<J3>000/A1g/1/0"]
TOML = """format_version = 5
[waves]
0 = "effective-range:a=-2.5,r=0.4"
[current]
kind = "vector"
f1 = "monopole:mass=2.5"
conserved = true
[[smooth]]
name = "t"
structure = "SS:T"
[every_ensemble]
m1 = 1
m2 = 1.3
[[ensemble]]
file = "L6.csv"
L = 6
[[ensemble]]
file = "L7.csv"
L = 7
"""


def amplitude(p):
    return jaxff.Amplitude({0: jaxff.EffectiveRange(p["a"], p["r"])})


def smooth(p):
    return jaxff.Smooth({"SS:T": p["t"] + p.get("u", 0)}, conserved=True)


def exact(box, p):
    return fitting.exact_data(
        box, amplitude(p), HEADINGS, CURRENT, jaxff.OnShell(box, amplitude(p), CURRENT, smooth(p))
    )


def analysis_of(samples, fixed=("u",), **options):
    """The parameter u does just what t does, and is fixed in most tests."""
    ensembles = [
        fitting.Ensemble(box, x, current=CURRENT, name=f"L{box.L:g}") for box, x in zip(BOXES, samples, strict=True)
    ]
    return fitting.Analysis(ensembles, TRUE | {"u": 0.0}, amplitude=amplitude, smooth=smooth, fixed=fixed, **options)


def noisy(values, seed, **options):
    return [
        fitting.add_noise(x, noise=0.03, energy_noise=0.003, seed=2 * seed + n, **options) for n, x in enumerate(values)
    ]


def vector(p):
    return jnp.stack([p[name] for name in TRUE])


@pytest.fixture(scope="module")
def values():
    return [exact(box, TRUE) for box in BOXES]


@pytest.fixture(scope="module")
def samples(values):
    return noisy(values, 0)


@pytest.fixture(scope="module")
def planned(samples):
    return fitting.forecast(analysis_of(samples), vector)


@pytest.fixture(scope="module")
def by_hand(samples, planned):
    """The errors from (JᵀC⁻¹J)⁻¹, with J by differences of `levels` and `matrix_element`."""

    def data(name, step):
        return np.array([x for box in BOXES for x in exact(box, TRUE | {name: TRUE[name] + step}).values()])

    jacobian = np.array([(data(name, 1e-5) - data(name, -1e-5)) / 2e-5 for name in TRUE]).T
    labels = [f"L{box.L:g}: {name}" for box, x in zip(BOXES, samples, strict=True) for name in x.names]
    whole = np.kron(np.diag([1, 0]), samples[0].covariance) + np.kron(np.diag([0, 1]), samples[1].covariance)

    def errors(is_kept=lambda label: True, factors=1.0, covariance=whole, priors=(0, 0, 0), free=slice(None)):
        kept = [n for n, label in enumerate(labels) if is_kept(label)]
        scaled = covariance * np.outer(factors, factors)
        j = jacobian[kept][:, free]
        information = j.T @ np.linalg.solve(scaled[np.ix_(kept, kept)], j) + np.diag(priors)[free, free]
        return np.sqrt(np.diag(np.linalg.inv(information)))

    assert labels == planned.labels
    return errors


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_the_errors_are_those_of_the_public_functions(planned, by_hand):
    close(planned.value, list(TRUE.values()))
    close(planned.error, by_hand())
    close([planned.parameters[name].error for name in TRUE], by_hand())


def test_priors_fixed_parameters_and_the_cut(samples, by_hand):
    with_prior = fitting.forecast(analysis_of(samples, priors={"a": (-2.4, 0.05)}), vector)
    close(with_prior.error, by_hand(priors=(0.05**-2, 0, 0)))
    close(with_prior.without("priors").error, by_hand())
    close(with_prior.only("L6").scaled(2).error, by_hand(lambda label: "L6" in label, 2.0, priors=(0.05**-2, 0, 0)))
    close(fitting.forecast(analysis_of(samples, fixed=["a", "u"]), vector).error, [0, *by_hand(free=slice(1, 3))])

    covariance = 0
    for place, x in zip(np.eye(2), samples, strict=True):
        eigenvalues, modes = np.linalg.eigh(x.covariance / np.outer(x.errors, x.errors))
        raised = (modes * eigenvalues.clip(0.3 * eigenvalues[-1])) @ modes.T
        covariance = covariance + np.kron(np.diag(place), raised * np.outer(x.errors, x.errors))
    close(fitting.forecast(analysis_of(samples, svd_cut=0.3), vector).error, by_hand(covariance=covariance))


def test_other_designs_by_linear_algebra(samples, planned, by_hand):
    close(planned.without("L=7", "J3").error, by_hand(lambda label: "L6" in label and "J3" not in label))
    close(planned.only("J0").error, by_hand(lambda label: "J3" not in label))
    close(planned.without(["001/a1/1"]).error, by_hand(lambda label: not label.endswith(" 001/A1/1")))
    assert planned.only("L7", "000").labels == ["L7: 000/A1g/0", "L7: 000/A1g/1"]
    is_element = np.array(["<" in label for label in planned.labels])
    close(planned.scaled({"2 -> 2": 0.5}).error, by_hand(factors=np.where(is_element, 0.5, 1)))
    errors = np.concatenate([x.errors for x in samples])
    close(planned.with_errors({"2 -> 2": 1e-4}).error, by_hand(factors=np.where(is_element, 1e-4 / errors, 1)))


def test_the_ranking(planned, by_hand):
    for_t = planned.ranked_for("t")
    costs = for_t.ranking()
    close([cost.error for cost in costs], [by_hand(cost.name.__ne__)[2] for cost in costs])
    assert [cost.ratio for cost in costs] == sorted(
        (cost.error / for_t.target[1].error for cost in costs), reverse=True
    )
    assert {cost.name: cost.data for cost in for_t.ranking("frame")} == {"000": 10, "001": 10}
    (own,) = for_t.ranking({"mine": ["J3", "L6: 000/A1g/0"]})
    close(own.error, by_hand(lambda label: "J3" not in label and label != "L6: 000/A1g/0")[2])


def test_what_the_data_do_not_determine(samples, planned, by_hand):
    of_levels = planned.without("2 -> 2")
    close(of_levels.error, [*by_hand(lambda label: "<" not in label, free=slice(2)), np.inf])
    assert of_levels.undetermined == {"value[2]": "no datum depends on t in first order"}
    assert planned.ranked_for("t").ranking("kind")[0][:3] == ("2 -> 2", 6, np.inf)
    assert np.isinf(planned.only("L6: 000/A1g/0").error).all() and np.isinf(planned.without("L6", "L7").error).all()

    # Only the sum of t and u enters. That sum is determined all the same.
    twice = analysis_of(samples, fixed=())
    found = fitting.forecast(twice, lambda p: {"sum": p["t"] + p["u"], "z": p["a"] + 1j * p["u"], "one": 1})
    assert found.error == {
        "sum": pytest.approx(by_hand()[2]),
        "z": complex(found.parameters["a"].error, np.inf),
        "one": 0,
    }
    assert found.undetermined == {"z": "no datum depends on a combination of t, u in first order"}
    assert found.undetermined["z"] in str(found)
    assert json.loads(jaxff.io.to_json(found))["quantities"]["z"]["error"]["im"] is None


def test_the_forecast_is_the_scatter_of_real_fits(values, samples, planned):
    """Samples that are centred on the truth are 500 experiments, and their refits real fits.

    `benchmarks/planning.py` has the long study, in which each experiment has a covariance of its own.
    """
    centred = [
        x.assign({name: x[name] - x[name][0] + truth[name] for name in truth})
        for x, truth in zip(samples, values, strict=True)
    ]
    result = analysis_of(centred).fit()
    np.testing.assert_allclose([result[name].error for name in TRUE], planned.error, rtol=0.1)


def test_few_samples_do_not_flatter_the_forecast(values, samples, planned):
    analysis = analysis_of(samples)
    with pytest.warns(RuntimeWarning, match="the covariance is noisy"):
        errors = [
            fitting.forecast(analysis.with_samples(noisy(values, seed, samples=12)), vector).error for seed in range(8)
        ]
    # The noisy weights make real fits worse than those with the exact covariance, while they claim to be better.
    assert np.all(np.sqrt(np.mean(np.square(errors), axis=0)) > planned.error)
    for count, message in [(8, "too noisy for a forecast"), (6, "6 samples cannot give the covariance")]:
        with pytest.raises(ValueError, match=message):
            fitting.forecast(analysis.with_samples(noisy(values, 0, samples=count)), vector)


def test_bad_input(values, samples, planned):
    analysis = analysis_of(samples)
    for call, message in [
        (lambda: fitting.forecast(analysis, lambda p: np.sqrt(p["r"])), "not a JAX function"),
        (lambda: fitting.forecast(analysis, lambda p: {"root": jnp.sqrt(p["a"])}), "root, or its slope, is not finite"),
        (lambda: fitting.forecast(analysis, lambda p: None), "return a number"),
        (lambda: fitting.forecast(analysis, vector, at={"b": 1.0}), "'b', which is no parameter"),
        (lambda: fitting.forecast(analysis_of(samples, fixed=[*TRUE, "u"]), vector), "all parameters are fixed"),
        (lambda: planned.without("011"), "choose from L6, L7"),
        (lambda: planned.scaled({"J0": -1}), "J0"),
        (lambda: planned.ranking("colour"), "choose from ensemble"),
        (lambda: planned.ranked_for("b"), "no quantity"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert "errors from the data" in fitting.forecast(analysis, vector, at={"a": -1.5}).warnings[0]
    precise = analysis.with_samples(noisy(values, 0, errors={HEADINGS[0]: 1e-9}))
    assert f"the errors of L6: {HEADINGS[0]}" in str(fitting.forecast(precise, vector)) and not planned.warnings


def test_the_picture(planned):
    ax = jaxff.plot.forecast(
        planned.ranked_for("t"), {"$mine": ["J3"], "all": ["2 -> 2"]}, goal=0.1, ax=Figure().subplots()
    )
    assert [label.get_text() for label in ax.get_yticklabels()] == ["all  (6)", r"\$mine  (2)"]
    assert ax.texts[0].get_text() == "not determined"
    close(ax.patches[1].get_width(), 100 * planned.without("J3").error[2] / TRUE["t"])


def test_the_command_forecasts_what_a_report_gives(cli, tmp_path, values):
    """Its design is a table of errors, in which the elements need no values."""
    (tmp_path / "plan.toml").write_text("spacing = 0.1\n" + TOML)
    for box, truth in zip(BOXES, values, strict=True):
        rows = [f"{name},0,1e-4" if "<" in name else f"{name},{e},0.005" for name, e in truth.items()]
        (tmp_path / f"L{box.L:g}.csv").write_text("\n".join(["level,mean,error", *rows]))
    code, out, error = cli(*"forecast plan.toml --start t=0.001 --scale levels:2 --json --plot plan.png".split())
    assert code == 0 and (tmp_path / "plan.png").exists(), error
    document = json.loads(out)
    assert (document["format_version"], document["ranked_for"]) == (1, "<r^2> charge")
    assert document["quantities"]["charge(0)"] == {"value": pytest.approx(1), "error": 0}

    def radius(x):
        p = dict(zip(TRUE, x, strict=True))
        pole = jaxff.find_pole(BOXES[0], amplitude(p), 0, guess=2.1, sheet=1)
        return jaxff.radii(jaxff.OnShell(BOXES[0], amplitude(p), CURRENT, smooth(p)), pole)["charge"].real

    start = np.array(list(TRUE.values()))
    gradient = np.array([(radius(start + step) - radius(start - step)) / 2e-5 for step in 1e-5 * np.eye(3)])
    analysis = jaxff.io.load_analysis(tmp_path / "plan.toml")
    expected = fitting.forecast(analysis, lambda p: gradient @ vector(p), at=TRUE).scaled({"levels": 2})
    close(list(document["quantities"]["<r^2> charge"].values()), [radius(start), expected.error])
    *in_fm2, unit = document["physical"]["<r^2> charge"].values()
    close(in_fm2, [0.01 * radius(start), 0.01 * expected.error])
    printed = str(fitting.forecast(analysis, at=TRUE).scaled({"levels": 2}))
    assert unit == "fm^2" and f"{fitting.Estimate(*in_fm2)} fm^2" in printed and "<r^2> charge in fm^2 if" in printed

    # The only term of A starts at 0. It is held there only if it is fixed.
    assert not [text for text in fitting.forecast(analysis, at=TRUE | {"t": 0.0}).warnings if "SS:T" in text]
    (tmp_path / "held.toml").write_text('fixed = ["t"]\n' + TOML)
    held = fitting.forecast(jaxff.io.load_analysis(tmp_path / "held.toml"), at=TRUE | {"t": 0.0})
    assert any("held at 0" in text and "SS:T" in text for text in held.warnings)

    code, out, _ = cli(*"elements plan.toml --ensemble 1 --d 000 --d 001 --below 2.9".split())
    assert out.split() == fitting.independent_elements(BOXES[1], amplitude(TRUE), CURRENT, ["000", "001"], 2.9)
    assert cli("forecast", "plan.toml", "--scale", "half")[0] == 2
