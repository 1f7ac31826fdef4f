"""Forecasts, the search for slips, reports and pictures, for a bound state in boxes that are elongated and twisted."""

import json

import numpy as np
import pytest
from helpers import approx
from matplotlib.figure import Figure

import jaxff
from jaxff import Amplitude, Box, Twisted, fitting, plot
from jaxff.fitting._slips import irreps, remedies
from jaxff.fitting._slips.catalogue import catalogue, measured_in

pytestmark = pytest.mark.slow

TRUE = {"a": -2.5, "r": 0.4}
# Both boxes have one L, and both have a twist called a, but with different angles.
BOXES = {"$long": Box(6, 1, 1.3, eta=(1, 1, 1.5)), "cube": Box(6, 1, 1.3)}
TWISTS = {"$long": {"a": Twisted(theta1=(0, 0, 2.0))}, "cube": {"a": Twisted(theta1=(0, 0, 1.2))}}
LEVELS = ["000/A1g/0", "000/A1g/1", "000~a/A1/0", "000~a/A1/1"]


def amplitude(p):
    return Amplitude({0: jaxff.EffectiveRange(p["a"], p["r"])})


@pytest.fixture(scope="module")
def analysis():
    """Its masses are less precise than the binding energy."""
    ensembles = []
    for seed, (name, box) in enumerate(BOXES.items()):
        exact = fitting.exact_data(box, amplitude(TRUE), LEVELS, twists=TWISTS[name])
        samples = fitting.add_noise(exact, energy_noise=3e-4, samples=200, seed=seed)
        shift = np.r_[0, np.random.default_rng(10 + seed).normal(0, 0.01, 200)]
        samples = samples.assign({x: samples[x] + shift for x in LEVELS} | {"m1": 1 + shift})
        ensembles.append(fitting.Ensemble(box, samples, twists=TWISTS[name], name=name))
    return fitting.Analysis(ensembles, TRUE, amplitude=amplitude)


@pytest.fixture(scope="module")
def report(analysis):
    return analysis.report(analysis.fit(errors="linear"), spacing=(0.1, 0.01))


def test_a_forecast_tells_volumes_and_twists_apart(analysis, report):
    planned = fitting.forecast(analysis, lambda p: p["a"])

    def sizes(by):
        return {cost.name: cost.data for cost in planned.ranking(by)}

    assert sizes("volume") == {"L = 6x6x9": 4, "L = 6": 4}
    assert sizes("twist") == {"twist = a": 4, "twist = none": 4} and sizes("frame") == {"000~a": 4, "000": 4}
    assert planned.only("L=6x6x9", "twist=none").labels == ["$long: 000/A1g/0", "$long: 000/A1g/1"]
    assert planned.error == approx(report.result["a"].error, rel=0.05)


def test_a_result_names_the_sides_and_the_twists(report):
    lines = str(report.result).splitlines()
    assert "$long: eta = (1, 1, 1.5), so the box is 6x6x9; mL is for its shortest side" in lines
    assert "cube: twist a: theta1 = (0, 0, 1.2), theta2 = (0, 0, 0)" in lines
    assert [extent.exponential for extent in report.result.extents] == approx([np.exp(-6)] * 2)


def test_the_volume_is_told_from_the_cube_of_l():
    samples = fitting.add_noise({"000/A1g/0": 2.1, "000/A1g/0/0<J>000/A1g/0/0": 0.01})

    def slips_in(box):
        """The factor and the remedy of each slip of the norm."""
        ensemble = fitting.Ensemble(box, samples, current=jaxff.ScalarCurrent(None))
        analysis = fitting.Analysis(ensemble, TRUE, amplitude=amplitude, smooth=lambda p: jaxff.Smooth())
        measured = measured_in(analysis._objective(analysis._options()))
        slips = [slip for slip in catalogue(measured) if slip.family == "norm"]
        findings = [remedies._Wording((slip,), measured, [ensemble]).findings(slip, ())[0] for slip in slips]
        return {finding.resembles: (finding.factor.value, finding.remedy) for finding in findings}

    long, cube = map(slips_in, BOXES.values())
    assert [long[name][0] for name in ("V", "L³", "L³/V", "V/L³", "2E V")] == approx(
        [324, 216, 2 / 3, 1.5, 2 * samples["000/A1g/0"][0] * 324]
    )
    assert 'norm="volume"' in long["V"][1] and "V = η₁η₂η₃L³, and not L³" in long["L³"][1]
    assert 'norm="volume"' in cube["L³"][1] and not any("V" in name for name in cube)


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
