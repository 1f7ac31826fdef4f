"""From synthetic data back to the amplitudes and form factors that made them."""

import json

import numpy as np
import pytest
from helpers import approx, centred
from true_models import TRUE_MODELS

from jaxff import (
    Amplitude,
    Box,
    BreitWigner,
    EffectiveRange,
    Monopole,
    OnShell,
    Photoproduction,
    Production,
    ScalarCurrent,
    Smooth,
    Timelike,
    VectorCurrent,
)
from jaxff.examples import EXAMPLES
from jaxff.fitting import Analysis, Ensemble, Samples, add_noise, exact_data, find_pole, form_factors
from jaxff.io import load_analysis

pytestmark = pytest.mark.slow

TRUE = {"mass": 2.8, "coupling": 6.0, "magnetic": 0.05, "quadrupole": 0.002}
CURRENT = VectorCurrent(Monopole(2.8))


def amplitude(p):
    return Amplitude({1: BreitWigner(p["mass"], p["coupling"])})


def smooth(p):
    return Smooth({"PP:M": p["magnetic"], "PP:Q": p["quadrupole"]}, conserved=True)


def true_at_the_pole(name):
    """What the report must give, from the model that made the data."""
    box, rho = Box(6, 1), amplitude(TRUE)
    pole = find_pole(box, rho, 1, 2.8 - 0.1j, sheet=2)
    if name == "timelike":
        return "decay constant", form_factors(Production(box, rho, Timelike(lambda s: 1 + 0.01 * s, omnes=8)), pole)
    if name == "photoproduction":
        source = Photoproduction(lambda s, Q2: 0.05 + 0.001 * (s - 8), particle="pi")
        return "transition_pi(0)", form_factors(Production(box, rho, source), pole)
    return "magnetic(0)", {"magnetic": form_factors(OnShell(box, rho, CURRENT, smooth(TRUE)), pole)["magnetic"]}


def on_oldest(name):
    return pytest.param(name, marks=pytest.mark.oldest)


@pytest.mark.filterwarnings("ignore:.*across the free level")
@pytest.mark.parametrize("name", ["rho-form-factors", *map(on_oldest, ["timelike", "photoproduction"]), "coupled"])
def test_each_example_closes_with_pulls_of_unit_width(name, cli, tmp_path, monkeypatch):
    example = EXAMPLES[name]
    truth = {L: example.exact(L) for L in example.sizes[: 2 if name == "photoproduction" else 1]}
    monkeypatch.setitem(EXAMPLES, name, example._replace(sizes=tuple(truth)))
    assert cli("synthetic", "--example", name, "--samples", 127)[0] == 0
    code, out, _ = cli("fit", "demo/analysis.toml", "--json", "--spacing", "0.7,0.01", "--report", "report.txt")
    assert code == 0 and (tmp_path / "demo/fit.png").exists() and "<r^2>" in (tmp_path / "report.txt").read_text()

    printed = json.loads(out)
    pole = next(pole for pole in printed["poles"] if pole["sheet"] == 2)
    key, expected = ("charge(0)", {"charge": 1}) if name == "coupled" else true_at_the_pole(name)
    (value,) = expected.values()
    assert abs(pole[key]["value"]["re"] - np.real(value)) < 3 * pole[key]["error"]["re"] + 1e-9 < 0.1 * abs(value)
    unit, power = {"timelike": ("GeV", 1), "photoproduction": ("GeV^-1", -1)}.get(name, ("", 0))
    physical = pole[key]["physical"]
    assert physical["unit"] == unit and physical["value"]["re"] == approx(np.real(value) * 0.281896**power, rel=0.1)
    curve = (printed["timelike"] if name == "timelike" else pole)["form_factors"][0]
    assert len(curve["value"]) > 5 and bool(curve["data"]) == (name in ("timelike", "photoproduction"))

    def draw(values):
        """With its exact covariance, which spares the pulls the noise of an estimated one."""
        errors = np.abs([x * (0.01 if "<" in key else 0.001) for key, x in values.items()])
        return Samples.from_covariance(
            dict(zip(values, rng.normal(list(values.values()), errors), strict=True)), errors
        )

    rng = np.random.default_rng(0)
    analysis = load_analysis("demo/analysis.toml")
    fits = [analysis.with_samples(list(map(draw, truth.values()))).fit(starts=1) for _ in range(20)]
    parameters = TRUE_MODELS[name].parameters
    pulls = np.array([[(fit[key].value - true) / fit[key].error for key, true in parameters.items()] for fit in fits])
    assert np.abs(pulls.mean(axis=0)).max() < 3 / np.sqrt(20) and pulls.std() == approx(1, abs=0.25)
    assert np.mean([fit.chi2 for fit in fits]) == approx(fits[0].dof, rel=0.3)


@pytest.mark.filterwarnings("ignore:.*is poor")
def test_leaving_out_g_gives_a_bias():
    """The same W_df, as a function of the momenta, fitted with the loop's coupling to the current and without."""
    box, fixed, scale = Box(6, 1), Amplitude({0: EffectiveRange(-0.6)}), {}
    columns = ["001/A1/0<J0>000/A1g/0", "001/A1/1<J0>000/A1g/1"]

    def w_df(p, p_f, p_i):
        return p["scale"] * 20 * (p_f + p_i)[:, None, None]

    samples = add_noise(exact_data(box, fixed, columns, CURRENT, lambda *p: w_df({"scale": 1}, *p)), samples=63)
    for name, current in (("with G", CURRENT), ("without", VectorCurrent(None))):
        ensemble = Ensemble(box, samples, current=current)
        scale[name] = Analysis(ensemble, {"scale": 0.5}, amplitude=fixed, w_df=w_df).fit()["scale"]
    assert abs(scale["with G"].value - 1) < 3 * scale["with G"].error
    assert abs(scale["without"].value - 1) > 10 * scale["without"].error


@pytest.mark.quick
def test_a_joint_fit_of_levels_and_elements():
    box, truth, current = Box(6, 1, 1.2), {"a": -0.4, "c": 0.02}, ScalarCurrent(Monopole(2.5))
    model = {
        "amplitude": lambda p: Amplitude({0: EffectiveRange(p["a"])}),
        "smooth": lambda p: Smooth({"SS:1": p["c"]}),
    }
    true_amplitude = model["amplitude"](truth)
    w_df = OnShell(box, true_amplitude, current, model["smooth"](truth))
    exact = exact_data(box, true_amplitude, ["000/A1g/0<J>000/A1g/0", "000/A1g/0<J>000/A1g/1"], current, w_df)
    samples = centred(add_noise(exact, noise=0.03, energy_noise=0.003, samples=100), exact)
    result = Analysis(Ensemble(box, samples, current=current), {"a": -0.2, "c": 0.0}, **model).fit()
    assert result.parameters == pytest.approx(truth, rel=1e-5) and not result.failed


@pytest.mark.oldest
def test_the_fit_predicts_what_matrix_element_gives_where_waves_mix():
    """Unequal masses in flight: the S wave enters the state although it does not interact."""
    box, columns = Box(6, 1, 1.4, e_max=3.4), ["001/A1/1<J0>000/T1u/0/2", "001/A1/1<J1>000/T1u/0/0"]
    truth = exact_data(box, amplitude(TRUE), columns, CURRENT, OnShell(box, amplitude(TRUE), CURRENT, smooth(TRUE)))
    ensemble = Ensemble(box, Samples.from_covariance(truth, [1e-4, 1e-4, 1e-6, 1e-6]), current=CURRENT)
    fit = Analysis(ensemble, {"magnetic": 0.0, "quadrupole": 0.0}, amplitude=amplitude(TRUE), smooth=smooth)
    result = fit.fit(priors={"magnetic": (0.05, 1.0)})
    assert result.chi2 < 1e-6 and result["quadrupole"].value == approx(0.002, rel=1e-5)
