import json
import shutil

import numpy as np
import pytest
from helpers import ROOT, Z, approx, centred

import jaxff
from jaxff import Amplitude, Box, BreitWigner
from jaxff.fitting import add_noise, exact_data, find_pole, form_factors

BOX, RHO = Box(6, 1), Amplitude({1: BreitWigner(3.0, 6.0)})
SHORT = "levels.csv --L 6 --m1 1 --resampling bootstrap".split()


@pytest.fixture
def table(tmp_path):
    samples = add_noise(exact_data(BOX, RHO, [f"001/A1/{n}" for n in range(4)]), samples=100)
    np.savetxt(tmp_path / "levels.csv", samples.rows[1:], delimiter=",", header=",".join(samples.names), comments="")
    return samples.rows[1:]


def test_levels(cli, tmp_path):
    wave = "1=breit-wigner:mass=3,coupling=6"
    code, out, _ = cli(
        *"levels --L 6 --m1 1 --d PSQ1 --irrep a1 --json --plot l.png --L-range 5.9 6.1 --wave".split(), wave
    )
    assert code == 0 and (tmp_path / "l.png").exists()
    assert [row["e"] for row in json.loads(out)["levels"]] == approx(jaxff.levels(BOX, RHO, Z, "A1"))


def test_phase_shifts(cli, table, tmp_path):
    code, out, _ = cli("phase-shifts", *SHORT, "--l", 1, "--json", "--plot", "delta.svg")
    assert code == 0 and (tmp_path / "delta.svg").exists()
    delta = json.loads(out)["levels"][1]["delta"]
    assert delta["value"] == approx(jaxff.phase_shift(BOX, table[:, 1].mean(), Z, "A1", 1))
    assert delta["error"] == approx(np.std(jaxff.phase_shift(BOX, table[:, 1], Z, "A1", 1), ddof=1))


def test_phase_shifts_with_a_sample_below_threshold(cli):
    arguments = (
        ROOT / "tests/inputs/near_threshold.csv",
        *"--L 23.259 --m1 1 --l 0 --identical --resampling bootstrap".split(),
    )
    (row,) = json.loads(cli("phase-shifts", *arguments, "--json")[1])["levels"]
    box, e = Box(23.259, 1, identical=True), np.loadtxt(arguments[0], skiprows=1)
    assert row["delta"]["value"] == approx(jaxff.phase_shift(box, e.mean(), "000", "A1g", 0))
    assert row["cotangent"]["error"] == approx(np.std(jaxff.box_matrix(box, e, "000", "A1g", lmax=0), ddof=1))
    assert row["below_threshold"] == 1 and "1 of 6 samples below threshold" in cli("phase-shifts", *arguments)[1]


@pytest.mark.quick
def test_fit_in_short_form(cli, table, tmp_path):
    code, out, _ = cli(
        "fit", *SHORT, *"--wave 1=breit-wigner --json --out r.json --plot fit.png --report r.txt".split()
    )
    printed = json.loads(out)
    assert code == 0 and printed["dof"] == 2 and printed["chi2"] < 15 and printed["poles"][-1]["sheet"] == 2
    for name, true in (("mass", 3), ("coupling", 6)):
        assert abs(printed["parameters"][name]["value"] - true) < 4 * printed["parameters"][name]["error"] < 0.1 * true
    assert str(jaxff.io.load_result("r.json")["coupling"]) in (tmp_path / "r.txt").read_text()
    assert (tmp_path / "fit.png").exists()


def test_analysis_file_of_format_version_1(cli, tmp_path):
    """Its matrix elements were made with A = 0.02, from single-particle form factors that vary by sample."""
    for name in ("analysis-v1.toml", "elements-v1.csv"):
        shutil.copy(ROOT / "tests" / "samples" / name, tmp_path)
    code, out, _ = cli("fit", "analysis-v1.toml", "--json")
    constant = json.loads(out)["parameters"]["constant"]
    assert code == 0 and abs(constant["value"] - 0.02) < 3 * constant["error"] < 0.005


@pytest.mark.slow
def test_one_amplitude_is_drawn_with_its_data_and_fitted_by_its_moment(cli, tmp_path):
    """A bound state's scalar form factor. Each element fixes one value of it; one is made 3σ too large."""
    box, amplitude = Box(6, 1), jaxff.Amplitude({0: jaxff.EffectiveRange(-2.0)})
    current, columns = jaxff.ScalarCurrent(jaxff.Monopole(2.5)), [f"001/A1/{n}<S>000/A1g/0" for n in (0, 1)]
    w_df = jaxff.OnShell(box, amplitude, current, jaxff.Smooth({"SS:1": 0.002}))
    truth = exact_data(box, amplitude, columns, {"S": current}, {"S": w_df})
    samples = centred(add_noise(truth, energy_noise=1e-6, samples=63), truth)
    jaxff.io.save_samples(tmp_path / "a.csv", samples.assign({columns[-1]: 1.03 * samples[columns[-1]]}))
    (tmp_path / "a.toml").write_text(
        """waves = { 0 = "scattering-length:a=-2" }
        current = { kind = "scalar", letter = "S", f1 = "monopole:mass=2.5" }
        moments = { l = 0, pole = 1.7, start = { scalar = 1 } }
        ensemble = [{ file = "a.csv", L = 6, m1 = 1 }]"""
    )
    printed = json.loads(cli("fit", "a.toml", "--json")[1])
    (pole,), fitted = printed["poles"], printed["parameters"]["scalar_S"]
    true = form_factors(w_df, find_pole(box, amplitude, 0, 1.7, sheet=1))["scalar"].real
    assert (
        pole["scalar_S(0)"]["value"]["re"] == approx(fitted["value"])
        and abs(fitted["value"] - true) < 4 * fitted["error"]
    )

    (curve,), pulls = pole["form_factors"], [row["pull"] for row in printed["data"] if "<" in row["label"]]
    on_curve = np.interp([point["x"] for point in curve["data"]], curve["Q2"], [y["re"] for y in curve["value"]])
    assert np.abs([(p["y"] - y) / p["error"] for p, y in zip(curve["data"], on_curve, strict=True)]) == approx(
        np.abs(pulls)
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("levels --L 6 --m1 1 --wave 1=breit-wigner", "lacks a value for mass, coupling"),
        ("levels --L 6 --m1 1 --wave 1=breit-wigner:mass=3,coupling=6 --irrep A1g", "choose from T1u"),
        ("levels --L 6 --m1 1 --wave 1=__import__('os')", "a model from"),
        ("levels --m1 1 --wave 0=scattering-length:a=1", "--L is missing"),
        ("fit levels.csv --L 6 --m1 1 --wave 1=breit-wigner", "resampling"),
        ("fit absent.csv --L 6 --m1 1 --wave 1=breit-wigner", "absent.csv"),
        ("fit levels.csv --L 0.04 --m1 139.57 --wave 1=breit-wigner --resampling bootstrap", "unit of the energies"),
        ("fit levels.csv --L 6 --m1 1 --wave 1=breit-wigner --resampling bootstrap --out levels.csv", "is an input"),
        ("fit levels.csv --L 6 --m1 1 --wave 1=breit-wigner --resampling bootstrap --fix mass", "has no value"),
        ("fit typo.toml", "unknown or repeated key 'svdcut'"),
        ("synthetic --out .", "not an empty folder"),
    ],
)
def test_bad_input_is_one_line(cli, table, tmp_path, arguments, message):
    (tmp_path / "typo.toml").write_text("svdcut = 0.1")
    code, out, err = cli(*arguments.split())
    assert (code, out, err.count("\n")) == (2, "", 1) and message in err


@pytest.mark.slow
def test_the_limit_on_steps_as_a_key_and_as_a_flag(cli, tmp_path):
    assert cli("synthetic", "--out", "demo")[0] == 0
    path = tmp_path / "demo" / "analysis.toml"
    path.write_text("max_steps = 1\n" + path.read_text(encoding="utf-8"), encoding="utf-8")
    assert "still falls after 1 steps" in cli("fit", path)[2]
    code, _, said = cli("fit", path, "--max-steps", 50)
    assert code == 0 and "still falls" not in said
