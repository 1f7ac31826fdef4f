"""Fits of matrix elements with spin."""

import dataclasses
import json
import re

import numpy as np
import pytest
from helpers import approx, centred
from true_models import TRUE_MODELS

import jaxff
from jaxff import Amplitude, Block, Box, Channel, Dipole, Dirac, Multipole, Multipoles, OnShell, VectorCurrent, Wave
from jaxff._data.labels import parse_label
from jaxff.examples import EXAMPLES
from jaxff.fitting import Analysis, Ensemble, Samples, add_noise, exact_data, find_phases, find_signs
from jaxff.io import load_analysis, read_samples, read_settings, save_samples

pytestmark = pytest.mark.slow

TRIPLET = Wave(0, spin=1)
TRUE = {"c0": -0.13, "magnetic": 0.007}
LEVELS = ["000/T1g/0", "000/T1g/1", "001/A2/0", "001/A2/1", "001/E/0"]


def box(m1=1.0):
    return Box(18, channels=[Channel(m1, 1.05, spins=(0.5, 0.5), name="pn")], e_min=1.95, e_max=2.3)


def current(row):
    return VectorCurrent(Dirac(Dipole(0.9), Dipole(0.9, row["kappa"])), Dirac(f2=Dipole(0.9, -1.91)))


def amplitude(p):
    return Amplitude([Block([TRIPLET], k_inverse=lambda e, q2: p["c0"] + q2[0])])


def smooth(p):
    return Multipoles({Multipole("M", 1, TRIPLET, TRIPLET): p["magnetic"]}, conserved=True)


def exact(columns, m1=1.0, kappa=1.79):
    own = box().replace(masses=[(m1, 1.05)]), amplitude(TRUE)
    coupling = current({"kappa": kappa})
    return exact_data(*own, LEVELS + columns, coupling, OnShell(*own, coupling, smooth(TRUE)))


def assert_cross_sections(curves, pole):
    """The deuteron's tables of capture, against each other and against the non-relativistic M1 and E1 formulas."""
    total, of_triplet = curves["sigma from pn"], curves["sigma from pn 3S1"]
    q = np.sqrt(np.array(total["E"]) ** 2 / 4 - 1)
    gamma = np.sqrt(1 - pole["mass"]["value"] ** 2 / 4)
    residue = pole["|coupling|"]["value"] ** 2 / (64 * np.pi * pole["mass"]["value"] * gamma)  # 1/(1 − γr)
    electric = q / (q**2 + gamma**2)
    magnetic = 2.35**2 * (q**2 + gamma**2) / q  # from the free ¹S₀ wave, with (μ_p − μ_n)/2 = 2.35
    dipoles = 4 * np.pi / 137.036 * gamma * residue * (electric + magnetic)
    assert np.subtract(total["value"], of_triplet["value"])[:5] == approx(dipoles[:5], rel=0.05)
    assert pole["v sigma from pn"]["value"] == approx(2 * q[0] * total["value"][0], rel=0.02)
    assert pole["held_at_zero"]["v sigma from pn"] == ["E2 3S1", "O2 3S1"]
    assert "takes the wave 1S0 as free" in pole["warnings"][0]
    assert min(total["error"]) > 0 and len(curves["|capture| at Q^2=0 from pn 3S1"]["value"]) == len(q)


@pytest.mark.filterwarnings("ignore:.*across the free level")
@pytest.mark.filterwarnings("ignore:.*takes the wave 1S0 as free")
@pytest.mark.parametrize("name", [pytest.param("deuteron", marks=pytest.mark.oldest), "pp-fusion", "delta"])
def test_each_example_closes_on_realistic_noise(name, cli, tmp_path, monkeypatch):
    example = EXAMPLES[name]
    L = example.sizes[0]
    truth = example.exact(L)
    monkeypatch.setitem(EXAMPLES, name, example._replace(sizes=(L,)))
    assert cli("synthetic", "--example", name, "--samples", 127)[0] == 0
    code, out, _ = cli("fit", "demo/analysis.toml", "--json", *["--capture"] * (name == "deuteron"))
    assert code == 0 and (tmp_path / "demo/fit.png").exists()
    curves = {curve["name"]: curve for pole in json.loads(out)["poles"] for curve in pole["form_factors"]}
    if name == "pp-fusion":
        assert len(curves["|capture_A| from pp 1S0"]["value"]) == 40
    else:
        assert len(curves) == (4 if name == "delta" else 6)
        assert curves["charge"]["value"][0]["re"] == approx(2 if name == "delta" else 1, abs=1e-6)
        (pole,) = (pole for pole in json.loads(out)["poles"] if pole["form_factors"])
        assert "<r^2> charge" not in pole["held_at_zero"]  # C0 is fitted
        assert pole["held_at_zero"]["quadrupole(0)"] == ["E2 2P3/2" if name == "delta" else "E2 3S1"]
    if name == "deuteron":
        assert_cross_sections(curves, pole)
        file = tmp_path / "demo/analysis.toml"
        file.write_text("capture = true\n" + file.read_text())

    rng = np.random.default_rng(0)
    errors = np.abs([x * (0.03 if "<" in key else 0.003) for key, x in truth.items()])
    draws = (dict(zip(truth, rng.normal(list(truth.values()), errors), strict=True)) for _ in range(12))
    analysis = load_analysis("demo/analysis.toml")
    assert analysis.capture == (name == "deuteron")
    fits = [analysis.with_samples(Samples.from_covariance(x, errors)).fit(errors="linear") for x in draws]
    parameters = TRUE_MODELS[name].parameters
    pulls = np.array([[(fit[key].value - true) / fit[key].error for key, true in parameters.items()] for fit in fits])
    assert np.abs(pulls.mean(axis=0)).max() < 3 / np.sqrt(12) and pulls.std() == approx(1, abs=0.35)


@pytest.mark.filterwarnings("ignore:.*errors from a free energy")
@pytest.mark.parametrize("elements_at", ["model", "measured"])
def test_each_sample_has_its_own_mass_and_form_factor(elements_at):
    """Samples that are exact for their own columns all refit to the truth, from moduli too."""
    columns = ["abs(001/A2/1/0<J1>000/T1g/0/0)", "re(001/A2/0/0<J2>000/T1g/0/1)", "001/A2/1/0<J0>000/T1g/0/2"]
    rng = np.random.default_rng(0)
    own = [{"m1": 1.0, "kappa": 1.79}]
    own += [{"m1": rng.normal(1, 1e-3), "kappa": rng.normal(1.79, 0.05)} for _ in range(3)]
    rows = [exact(columns, **x) | x for x in own]
    noisy = centred(add_noise(rows[0], samples=60), rows[0])
    table = {name: np.r_[[row[name] for row in rows], noisy[name][4:]] for name in rows[0]}
    table |= {name: np.r_[table[name][:4], np.full(57, rows[0][name])] for name in ("m1", "kappa")}
    ensemble = Ensemble(box(), Samples(table, "bootstrap", first_row_central=True), current=current)
    start = {"c0": -0.12, "magnetic": 0.005}
    result = Analysis(ensemble, start, amplitude=amplitude, smooth=smooth, elements_at=elements_at).fit()
    assert result.samples[:3] == approx([[TRUE[name] for name in result.names]] * 3, rel=1e-5)


def test_a_moment_as_the_parameter():
    truth = exact(["001/A2/1/0<J1>000/T1g/0/0", "001/A2/0/0<J1>000/T1g/0/0"])
    coupling = current({"kappa": 1.79})
    fixed = amplitude(TRUE)
    pole = jaxff.find_pole(box(), fixed, TRIPLET, 2.026, sheet=1)
    expected = jaxff.form_factors(OnShell(box(), fixed, coupling, smooth(TRUE)), pole)["magnetic"].real
    ensemble = Ensemble(box(), centred(add_noise(truth, samples=60), truth), current=coupling)
    analysis = Analysis(
        ensemble, {"mu": 1.0}, amplitude=fixed, smooth=lambda p: jaxff.Moments({"magnetic": p["mu"]}, TRIPLET, 2.026)
    )
    assert analysis.fit()["mu"].value == approx(expected, rel=1e-5)


def test_a_plain_w_df_is_fitted_in_its_own_scheme_and_the_report_names_what_was_held():
    truth = exact(["001/A2/1/0<J1>000/T1g/0/0", "001/A2/0/0<J1>000/T1g/0/0"])
    coupling, fixed = current({"kappa": 1.79}), amplitude(TRUE)
    ensemble = Ensemble(box(), centred(add_noise(truth, samples=60), truth), current=coupling)

    def w_df(p, p_f, p_i):
        return OnShell(box(), fixed, coupling, smooth(p))(p_f, p_i)

    wrapped = Analysis(ensemble, {"magnetic": 0.0}, amplitude=fixed, w_df=w_df).fit(errors="linear")
    assert wrapped["magnetic"].value == approx(TRUE["magnetic"], rel=1e-5)

    analysis = Analysis(ensemble, {"magnetic": 0.0}, amplitude=fixed, smooth=smooth)
    report = analysis.report(analysis.fit())
    (section,) = (section for section in report.poles if section.form_factors)
    lacking = {"<r^2> charge": ["C0 3S1"], "quadrupole(0)": ["E2 3S1"], "<r^2> quadrupole": ["E2 3S1"]}
    assert section.held_at_zero == lacking
    assert re.search(r"held at 0.*\n(    .*\n)*    <r\^2> charge +C0 3S1\n", str(report))
    assert section.quantities["<r^2> charge"].value.imag == 0 and not re.search(r"[\d)]i\b", str(section))


def test_phases_and_signs_are_found():
    ends = [(f"001/A2/{f}/0", f"000/T1g/{i}/{row}", mu) for f in (0, 1) for i in (0, 1) for mu, row in ((0, 2), (1, 0))]
    names = [f"{final}<J{mu}>{initial}" for final, initial, mu in ends]
    truth = exact(names)
    rng = np.random.default_rng(1)
    angles = {state: rng.uniform(-3, 3) for state in sorted({state for end in ends for state in end[:2]})}
    turned = {name: truth[name] for name in LEVELS}
    for name, (final, initial, _) in zip(names, ends, strict=True):
        value = truth[name] * np.exp(1j * (angles[final] - angles[initial]))
        turned |= {f"re({name})": value.real, f"im({name})": value.imag}
    coupling = current({"kappa": 1.79})
    ensemble = Ensemble(box(), add_noise(turned, noise=0.03, samples=100), current=coupling)
    found = find_phases(
        ensemble, amplitude(TRUE), OnShell(box(), amplitude(TRUE), coupling, smooth({"magnetic": 0.005}))
    )
    assert found.is_unique and len(found.groups) == 1 and "degrees" in repr(found)
    for name in names:
        assert found.samples[f"re({name})"][0] + 1j * found.samples[f"im({name})"][0] == approx(truth[name], rel=0.1)

    flipped = {name: -value if name.startswith("001/A2/1/0<") else value for name, value in truth.items()}
    real = dataclasses.replace(ensemble, samples=add_noise(flipped, samples=100))
    assert [state for state, sign in find_signs(real, amplitude(TRUE)).signs.items() if sign < 0] == ["001/A2/1/0"]
    with pytest.raises(ValueError, match="must both be columns"):
        find_phases(real, amplitude(TRUE))


def test_a_column_names_its_channel(tmp_path):
    name = "re(pn:001/A2/0/0<A3>1:000/A1g/2/0)"
    label = parse_label("RE( pn:001/a2/0 <a3> 1:000/A1g/2 )")
    assert str(label) == name and label.initial.tower.channel == "1" and label.final != parse_label("001/A2/0")
    d, irrep, number = parse_label("001/A2/0")
    assert (d, irrep, number) == ((0, 0, 1), "A2", 0)

    samples = add_noise({"pn:000/T1g/0": 2.02, "PN:001/A2/0": 2.03, name: 1e-4}, samples=20)
    save_samples(tmp_path / "data.csv", samples)
    assert read_samples(tmp_path / "data.csv").names == samples.names
    assert len(Ensemble(box(), samples, irreps=["pn:T1g"]).levels) == 1
    with pytest.raises(ValueError, match="choose from pn, 0"):
        Ensemble(box(), add_noise({"pp:000/A1g/0": 2.02}, samples=20))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('structure = "G1"', 'structure = "G2"', "cannot lead"),
        ('final = ["pn", 2]', 'final = ["pn", 3]', "1 or 2"),
        ('final = ["pn", 2]', 'final = ["nn", 2]', "is no channel"),
        ('final = ["pn", 2]', 'final = ["pn", 1]', "spectator changes from p to n"),
        ('pp = ["p", "p"]', 'pp = ["n", "n"]', "spectator changes from n to p"),
        ("g_a =", "g_t =", "unknown or repeated key"),
        ('structure = "G1"\nwaves', 'structure = "G1"\nchannels', "needs waves"),
    ],
)
def test_mistakes_in_a_toml_file(old, new, message, tmp_path):
    text = EXAMPLES["pp-fusion"].model
    assert old in text
    (tmp_path / "a.toml").write_text(text.replace(old, new) + '[[ensemble]]\nfile = "a.csv"\n')
    with pytest.raises(ValueError, match=message):
        read_settings(tmp_path / "a.toml")
