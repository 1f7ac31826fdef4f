"""Forecasts, the search for slips, reports and pictures, for a bound state in boxes that are elongated and twisted."""

import json

import numpy as np
import pytest
from helpers import approx
from matplotlib.figure import Figure

import jaxff
from jaxff import Amplitude, Box, Twisted, fitting, plot
from jaxff.fitting._slips import irreps, remedies

pytestmark = pytest.mark.slow

TRUE = {"a": -2.5, "r": 0.4, "t": 0.001}
CURRENT = jaxff.VectorCurrent(jaxff.Monopole(2.5))
# Both boxes have one L, and both have a twist called a, but with different angles.
BOXES = {"$long": Box(6, 1, 1.3, eta=(1, 1, 1.5)), "cube": Box(6, 1, 1.3)}
TWISTS = {"$long": {"a": Twisted(theta1=(0, 0, 2.0))}, "cube": {"a": Twisted(theta1=(0, 0, 1.2))}}
LEVELS = ["000/A1g/0", "000/A1g/1", "000~a/A1/0", "000~a/A1/1"]
ELEMENTS = [f"000~a/A1/{f}/0<J0>000/A1g/{i}/0" for f, i in ((0, 0), (1, 1), (1, 0))]


def amplitude(p):
    return Amplitude({0: jaxff.EffectiveRange(p["a"], p["r"])})


def smooth(p):
    return jaxff.Smooth({"SS:T": p["t"]}, conserved=True)


@pytest.fixture(scope="module")
def exact():
    """Only the long box has elements."""
    model = amplitude(TRUE)
    w_df = jaxff.OnShell(BOXES["$long"], model, CURRENT, smooth(TRUE))
    columns = {"$long": LEVELS + ELEMENTS, "cube": LEVELS}
    return {
        name: fitting.exact_data(box, model, columns[name], CURRENT, w_df, twists=TWISTS[name])
        for name, box in BOXES.items()
    }


def analysis_of(exact, factor=1.0, **options):
    ensembles = []
    for seed, (name, values) in enumerate(exact.items()):
        scaled = {column: x * (factor if "<" in column else 1) for column, x in values.items()}
        samples = fitting.add_noise(scaled, noise=0.03, energy_noise=0.003, samples=200, seed=seed)
        ensembles.append(
            fitting.Ensemble(BOXES[name], samples, current=CURRENT, twists=TWISTS[name], name=name, **options)
        )
    return fitting.Analysis(ensembles, TRUE, amplitude=amplitude, smooth=smooth)


def test_a_forecast_tells_volumes_and_twists_apart(exact):
    analysis = analysis_of(exact)
    planned = fitting.forecast(analysis, lambda p: p["a"])

    def sizes(by):
        return {cost.name: cost.data for cost in planned.ranking(by)}

    assert sizes("volume") == {"L = 6x6x9": 7, "L = 6": 4}
    assert sizes("twist") == {"twist = a": 7, "twist = none": 7}
    assert sizes("frame") == {"000~a": 7, "000": 7} and sizes("frames") == {"000~a <- 000": 3}
    assert planned.only("L=6x6x9", "twist=none").labels == ["$long: 000/A1g/0", "$long: 000/A1g/1"]
    result = analysis.fit(errors="linear")
    assert planned.error == approx(result["a"].error, rel=0.15)

    lines = str(result).splitlines()
    assert "$long: eta = (1, 1, 1.5), so the box is 6x6x9; mL is for its shortest side" in lines
    assert "cube: twist a: theta1 = (0, 0, 1.2), theta2 = (0, 0, 0)" in lines
    assert [extent.exponential for extent in result.extents] == approx([np.exp(-6)] * 2)


@pytest.mark.parametrize(
    ("factor", "norm", "resembles", "remedy"),
    [
        (324.0, "unit", "V", 'Convention(norm="volume")'),
        (216.0, "unit", "L³", "divide the elements by L³"),
        (216.0, "volume", "L³/V", "V = η₁η₂η₃L³, and not L³"),
        (1.5, "unit", "V/L³", "divide the elements by V/L³"),
    ],
)
def test_the_volume_is_told_from_the_cube_of_l(exact, factor, norm, resembles, remedy):
    check = fitting.check_conventions(analysis_of(exact, factor, convention=fitting.Convention(norm=norm)))
    (finding,) = check.findings
    assert finding.resembles == resembles and remedy in finding.remedy and check.is_good


def test_b1_and_b2_are_exchanged_in_the_groups_that_have_them():
    """With the twist, 011 has one mirror and so no B. The frame 000~b has the group of 110 in this box."""
    twists = {"a": Twisted(theta1=(1.0, 0, 0)), "b": Twisted(theta1=(1.0, 1.0, 0))}
    names = ["000/B1g/0", "000~a/B1/0", "100/B2/0", "001/B1/0", "000~b/B2/0", "011/A2/0"]
    samples = fitting.add_noise({name: 2.8 + n / 100 for n, name in enumerate(names)})
    ensembles = [fitting.Ensemble(BOXES["$long"], samples, twists=twists)]
    renamed = {}
    for exchange in irreps.exchanges_of(ensembles)[:-1]:
        (new,) = irreps.exchanged(ensembles, exchange)
        finding = remedies.finding_of_exchange(exchange, ensembles)
        renamed[finding.text.partition("the group is ")[2]] = sorted(set(new.samples.names) - set(names))
        assert "hadspec" not in finding.remedy
    assert renamed == {
        "D4h": ["000/B2g/0"],
        "C2v with axial mirrors": ["000~a/B2/0", "100/B1/0"],
        "C2v with diagonal mirrors": ["000~b/B1/0"],
        "C4v": ["001/B2/0"],
    }


@pytest.fixture(scope="module")
def report(exact):
    """Of the levels alone, with masses that are less precise than the binding energy."""
    ensembles = []
    for seed, (name, values) in enumerate(exact.items()):
        samples = fitting.add_noise({x: values[x] for x in LEVELS}, energy_noise=3e-4, samples=63, seed=seed)
        shift = np.r_[0, np.random.default_rng(seed).normal(0, 0.01, 63)]
        samples = samples.assign({x: samples[x] + shift for x in LEVELS} | {"m1": 1 + shift})
        ensembles.append(fitting.Ensemble(BOXES[name], samples, twists=TWISTS[name], name=name))
    analysis = fitting.Analysis(ensembles, {"a": -2.5, "r": 0.4}, amplitude=amplitude)
    return analysis.report(analysis.fit(errors="linear"), spacing=(0.1, 0.01))


def test_the_units_have_all_sides(report):
    long, cube = json.loads(jaxff.io.to_json(report))["physical"]["ensembles"]
    assert [side["value"] for side in long["sides"] + cube["sides"]] == approx([0.6, 0.6, 0.9, 0.6, 0.6, 0.6])
    assert "L_z" in str(report) and "0.900(90)" in str(report) and "L_z" in report.to_latex()


def test_the_bar_of_a_bound_state_is_the_error_of_its_binding(report):
    (bound,) = (section.pole for section in report.poles if section.pole.pole.sheet == 1)
    ax = plot.poles(BOXES["cube"], [bound], spacing=(0.1, 0.01), ax=Figure().subplots())
    (low, _), (high, _) = ax.containers[0].lines[2][0].get_segments()[0]
    to_gev = 0.1973269804 / 0.1

    # The binding energy of each refit, from 1/a + r q²/2 = −κ at q = iκ.
    a, r = (report.result.samples[:, report.result.names.index(name)] for name in "ar")
    kappa = (1 - np.sqrt(1 + 2 * r / a)) / r
    m1 = report._fitted.shown.samples["m1"][1:]
    binding = m1 + 1.3 - np.sqrt(m1**2 - kappa**2) - np.sqrt(1.3**2 - kappa**2)
    error = np.std(binding, ddof=1)
    assert (high - low) / 2 == approx(error * to_gev, rel=0.05) and error < bound.mass.error / 3
    assert high < 2.3 * to_gev


def test_each_shape_and_each_twist_has_its_own_panel(report):
    axes = plot.fitted_levels(report, figure=Figure()).axes
    assert [ax.get_title() for ax in axes] == [
        "d = 000, A1g",
        "d = 000~a, A1\nθ₁ = (0, 0, 1.2)",
        "d = 000, A1g\nη = (1, 1, 1.5)",
        "d = 000~a, A1\nη = (1, 1, 1.5),  θ₁ = (0, 0, 2)",
    ]
    for ax in axes:  # The two data of each panel lie on its curves, of which the middle dots are at their L.
        data = ax.containers[0].lines[0].get_ydata()
        dots = [line.get_ydata() for line in ax.lines if line.get_marker() == "o" and len(line.get_ydata())]
        assert data == approx((dots[29][:2] + dots[30][:2]) / 2, rel=2e-3)


def test_a_spectrum_takes_a_name_or_angles(report):
    long, cube = report._fitted.ensembles
    model = amplitude(TRUE)
    ax = plot.spectrum([cube, long], model, Twisted(theta1=(0, 0, -2.0)), "A1", ax=Figure().subplots())
    assert ax.containers[0].lines[0].get_ydata() == approx(long.energies[0, 2:]) and "η = (1, 1, 1.5)" in ax.get_title()
    for d, irrep in (("000~a", "A1"), ("000", "A1g")):
        with pytest.raises(ValueError, match="draw each kind of box by itself"):
            plot.spectrum([cube, long], model, d, irrep)
    with pytest.raises(ValueError, match="not defined"):
        plot.spectrum([cube, long], model, "000~b", "A1")
