"""Against other groups' analyses of real spectra. The data are not ours, so these tests skip where they are absent."""

import csv
import json
import re
import tomllib
import warnings
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import ROOT, approx, lattice_data, run_limited

import jaxff
from jaxff import Amplitude, Box, BreitWigner, EffectiveRange
from jaxff.fitting import Analysis, Ensemble, Samples
from jaxff.io import load_analysis, read_samples

pytestmark = pytest.mark.slow


def etmc(name):
    folder = lattice_data("rho_etmc") / name
    metadata, levels = json.loads((folder / "metadata.js").read_text()), {}
    for path in sorted(folder.glob("D*.txt")):
        _, irrep, d, number = path.stem.split("_")
        levels[f"{d}/{irrep}/{number}"] = np.loadtxt(path).T
    return Box(metadata["extent_space"], metadata["pion_mass_val"], e_max=0.75), levels


@pytest.mark.parametrize("name", ["A30", "A40"])
def test_rho_phase_shifts(name):
    box, levels = etmc(name)
    for label, (e, delta) in levels.items():
        d, irrep, _ = label.split("/")
        assert abs(np.sin(jaxff.phase_shift(box, e.mean(), d, irrep, 1) - delta.mean())) < 0.003, label


def test_rho_fit(cli):
    flags = "--L 32 --m1 0.14154351642 --wave 1=breit-wigner --resampling bootstrap --out result.json"
    assert cli("fit", lattice_data("rho_etmc") / "A40", *flags.split())[0] == 0
    result = jaxff.io.load_result("result.json")
    assert result["mass"] == approx((0.39678, 0.00133), abs=0.000133)
    assert result["coupling"] == approx((5.416, 0.181), abs=0.0181)
    assert (result.chi2, result.dof, result.failed) == (approx(24.55, abs=0.05), 16, [])


def kpi():
    folder = lattice_data("kpi")
    with open(folder / "samples.csv") as file:
        table = dict(zip(next(csv.reader(file)), np.loadtxt(file, delimiter=",").T, strict=True))
    with open(folder / "box_matrix_full_sample.csv") as file:
        entries = list(csv.DictReader(file))
    size, kaon = 32 * table["xi_pion:0"] * table["pion:0"], table["kaon_mpi:0"]
    return Box(size[0], 1, kaon[0]), table, entries, {"L": size, "m2": kaon}


def test_kpi_box_matrix():
    box, _, entries, _ = kpi()
    for entry in entries:
        b = jaxff.box_matrix(box, float(entry["Ecm"]), f"PSQ{entry['Psq']}", entry["irrep"], lmax=1)
        row, column = (min(int(entry[name]), len(b) - 1) for name in ("L_row", "L_col"))
        theirs = complex(float(entry["B_re"]), float(entry["B_im"]))
        assert (b[row, row] if row == column else abs(b[row, column])) == approx(
            theirs.real if row == column else abs(theirs), rel=1e-8, abs=1e-8
        )


def test_kpi_fit():
    box, table, entries, columns = kpi()
    for e in entries:
        columns[f"PSQ{e['Psq']}/{e['irrep']}/{e['level']}"] = table[f"{e['irrep']}_P{e['Psq']}_Elab_mpi:{e['level']}"]
    ensemble = Ensemble(box, Samples(columns, "bootstrap", first_row_central=True), box_frame=True)
    start = Amplitude({0: EffectiveRange(0.3), 1: BreitWigner(3.8, 5.0)})
    result = Analysis(ensemble, start, amplitude=lambda amplitude: amplitude).fit(fixed=["0.r"])
    assert len(result.labels) == 21 and not result.failed
    assert result["1.mass"].value == approx(3.808, abs=3 * 0.018) and result["1.coupling"].value == approx(
        5.33, abs=3 * 0.2
    )


def test_two_pion_scattering_length():
    path = lattice_data("pipi_I2_etmc") / "cm_mass-jackknife-all_fit_methods.txt"
    rows = {
        "label": "PSQ{total_momentum_d_sq}/{irrep}/{correlator_id}",
        "where": {"ensemble": "cA2.09.48", "channel": "2pi_I2"},
    }
    every = read_samples(path, value="cm_mass_over_pion_mass_val", error="cm_mass_over_pion_mass_err", **rows)
    mass = read_samples(path, value="pion_mass_val", error="pion_mass_err", **rows).central[0]
    ensemble = Ensemble(Box(48 * mass, 1, identical=True, e_max=5), every, irreps=["A1", "A1g"], window=(2, 4))
    assert len(ensemble.levels) == 7
    with pytest.warns(RuntimeWarning, match="mL = 2.98 is below 3"):
        result = Analysis(ensemble, {"a": -0.1}, amplitude=lambda p: Amplitude({0: EffectiveRange(**p)})).fit()
    assert abs(result["a"].value + 0.0481) < 2 * np.hypot(result["a"].error, 0.0086)


def example(name, data, tmp_path):
    """The text of an analysis from the manual, in a folder that holds its data."""
    (tmp_path / data.name).symlink_to(data)
    return (ROOT / "docs" / "examples" / f"{name}.toml").read_text(encoding="utf-8")


def test_the_kk_scattering_length_from_its_authors_files(cli, tmp_path):
    folder = lattice_data("kk_hadspec")
    (tmp_path / "levels.log").symlink_to(folder / "levels.log")
    (tmp_path / "a.toml").write_text(example("kk_hadspec", folder / "discrete.data", tmp_path), encoding="utf-8")
    for path in ("a.toml", folder / "analysis.toml"):  # The second reads tables that were converted from those files.
        printed = json.loads(cli("fit", path, "--json")[1])
        inverse = printed["inverses"]["1/a"]
        assert (printed["chi2"], printed["dof"]) == (approx(37.43, abs=0.005), 19)
        assert (inverse["value"], inverse["error"]) == approx((-0.2465, 0.0043), abs=5e-5)
        assert inverse["value"] == approx(-0.2441, abs=0.0042)  # the authors' own


def test_the_two_poles_of_lambda_1405(cli, tmp_path):
    folder = lattice_data("lambda1405_published")
    (tmp_path / "a.toml").write_text(example("lambda1405", folder / "levels.hdf5", tmp_path), encoding="utf-8")
    printed = json.loads(cli("fit", folder / "analysis.toml", "--json")[1])
    assert (printed["chi2"], printed["dof"]) == (approx(8.05, abs=0.005), 11)
    virtual, resonance = [p for p in printed["poles"] if p["signs"] == [-1, 1] and p["mass"]["value"] < 0.47]
    found = [[x["value"], x["error"]] for x in (virtual["mass"], resonance["mass"], resonance["width"])]
    in_mev = 197.327 / 0.0633 * np.array(found)
    assert in_mev == approx([[1392.3, 7.6], [1454.9, 13.6], [2 * 11.5, 2 * 6.1]], abs=0.15)
    assert virtual["width"]["value"] == 0

    # The manual's example is the same analysis, with other names for the parameters.
    ours = load_analysis(tmp_path / "a.toml").fit(errors="linear")
    theirs = [printed["parameters"][name]["value"] for name in ("A00", "A11", "A01", "B01s")]
    assert [ours[name].value for name in "abcd"] == approx(theirs, rel=1e-4) and ours.chi2 == approx(printed["chi2"])


def test_other_levels_of_lambda_1405_against_a_separate_fit():
    """That fit had the πΣ momentum in place of s − s0, and 011/G/4 in place of 000/G1u/3."""
    tables = tomllib.loads((ROOT / "docs" / "examples" / "lambda1405.toml").read_text(encoding="utf-8"))
    tables["parameters"] |= {"a": -5, "d": -3000}
    tables["block"][0]["terms"][1] |= {"s": 0, "q2": 1, "channel": "piSigma"}
    chosen = {"columns": None, "irrep": ["G1u", "G1", "G"], "window": [0.43, 0.4941]}
    tables["ensemble"][0] |= chosen | {"file": lattice_data("lambda1405") / "levels.hdf5"}
    analysis = load_analysis(tables)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of acausal poles, far from the data
        printed = json.loads(jaxff.io.to_json(analysis.report(analysis.fit())))
    assert printed["dof"] == 11 and printed["chi2"] < 33.32 and len(printed["failed"]) < 8
    for name, (value, error) in {"a": (-6.4, 3.7), "b": (-11.0, 1.5), "c": (11.2, 1.7), "d": (-3324, 366)}.items():
        assert printed["parameters"][name]["value"] == approx(value, abs=0.25 * error)
    virtual, resonance = [p for p in printed["poles"] if p["signs"] == [-1, 1] and p["mass"]["value"] < 0.47]
    assert (virtual["mass"]["value"], virtual["width"]["value"]) == approx((0.44646, 0), abs=3e-4)
    assert (resonance["mass"]["value"], resonance["width"]["value"] / 2) == approx((0.46305, 0.00360), abs=3e-4)


def test_ddbar_at_its_authors_parameters_and_refitted(tmp_path):
    path = lattice_data("ddbar") / "fit.xml"
    text = example("ddbar", path, tmp_path)
    entries = ElementTree.parse(path).find("Minimum/MinimumParams/GlobalParams/VALUES")
    values = [entry.findtext("Val/value") for entry in entries if entry.findtext("Val/fixed") != "true"]
    for name, value in zip("g0 g1 c_D c_psi m0 m1 g3_D g3_psi c3_D c3_psi m3".split(), values, strict=True):
        text = re.sub(rf"(?m)^{name} = .*", f"{name} = {value}", text)
    (tmp_path / "a.toml").write_text(text, encoding="utf-8")
    analysis = load_analysis(tmp_path / "a.toml")
    with pytest.warns(RuntimeWarning, match="across the free level"):
        theirs = analysis.fit(fixed=analysis.names)
    assert len(theirs.labels) == 25 and theirs.chi2 == approx(22.852, abs=0.005)
    with pytest.warns(RuntimeWarning, match="across the free level|g3_D in first order"):
        ours = analysis.fit(starts=12, errors="linear")
    assert ours.chi2 < 16.15 and ours.minima[-1].chi2 > 18 and ours.dof == 14 and ours["g3_D"].error > 2


def test_the_h_dibaryon_in_the_continuum(cli, tmp_path):
    text = example("h_dibaryon", lattice_data("h_dibaryon") / "p_square_spin_zero.csv", tmp_path)
    (tmp_path / "a.toml").write_text(text, encoding="utf-8")
    printed = json.loads(cli("fit", "a.toml", "--json")[1])
    (bound,) = (pole for pole in printed["poles"] if pole["sheet"] == 1 and not pole["flaw"])
    assert printed["dof"] == 31 and printed["p_value"] > 0.01 and printed["constants"] == {"a": 0}
    assert 1000 * (2 * 1.19 - bound["mass"]["value"]) == approx(4.56, abs=1.13)


EFT_ANALYSIS = """
[waves]
0 = "effective-range"
[current]
kind = "vector"
f1 = "monopole:mass=1e6"
conserved = true
[[smooth]]
name = "t"
structure = "SS:T"
"""


def eft_analysis(coupling, folder):
    """From the authors' table: two particles of mass 50, with q*² of the lowest level and L³⟨d|J⁰|000⟩."""
    with open(lattice_data("lattice_eft") / "table.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["c"] == coupling]
    text = EFT_ANALYSIS
    for L in (6, 8, 10):
        lines = ["level,mean,error"]
        for row in (row for row in rows if int(row["L"]) == L):
            level = f"{row['d']}/{'A1g' if row['d'] == '000' else 'A1'}/0"
            e = 2 * np.sqrt(50**2 + float(row["p2"]))
            lines.append(f"{level},{e},{2 * float(row['p2_err']) / e}")
            lines.append(f"{level}<J0>000/A1g/0,{float(row['ME']) / L**3},{float(row['ME_err']) / L**3}")
        (folder / f"L{L}.csv").write_text("\n".join(lines))
        text += f'[[ensemble]]\nfile = "L{L}.csv"\nL = {L}\nm1 = 50\n'
    (folder / "a.toml").write_text(text)
    return float(rows[0]["ere_a"]), float(rows[0]["ere_a_err"]), float(rows[0]["ere_b"])


@pytest.mark.parametrize("coupling", ["0.5", "0.44"])
def test_the_bound_state_of_a_lattice_effective_theory(cli, tmp_path, coupling):
    theirs, error, half_range = eft_analysis(coupling, tmp_path)
    code, out, _ = cli("fit", "a.toml", "--json", "--plot", "fit.png")
    printed = json.loads(out)
    assert code == 0 and printed["dof"] == 21 and printed["chi2"] < 21 and (tmp_path / "fit.png").exists()
    assert printed["inverses"]["1/a"]["value"] == approx(theirs, abs=2 * error)
    assert printed["parameters"]["r"]["value"] == approx(2 * half_range, abs=2 * printed["parameters"]["r"]["error"])
    (bound,) = (pole for pole in printed["poles"] if pole["sheet"] == 1 and not pole["flaw"])
    assert bound["charge(0)"]["value"]["re"] == approx(1, abs=1e-9)
    # With no range and a point-like charge, ⟨r²⟩ = 1/8κ² over 1 − κr. The fitted two-body term adds little.
    kappa2 = 50**2 - bound["mass"]["value"] ** 2 / 4
    expected = 1 / (8 * kappa2 * (1 - kappa2**0.5 * printed["parameters"]["r"]["value"]))
    assert bound["<r^2> charge"]["value"]["re"] == approx(expected, rel=0.1)


def test_the_effective_theory_fits_in_two_gigabytes(tmp_path):
    arguments = [
        "fit",
        str(lattice_data("lattice_eft/c0.5/analysis.toml")),
        "--json",
        "--plot",
        str(tmp_path / "a.png"),
    ]
    run = run_limited("DATA", 2, f"from jaxff.__main__ import main; main({arguments})")
    printed = json.loads(run.stdout)
    assert printed["inverses"]["1/a"]["value"] == approx(-0.317, abs=0.024) and (tmp_path / "a.png").exists()
    (bound,) = (pole for pole in printed["poles"] if pole["sheet"] == 1 and not pole["flaw"])
    assert bound["<r^2> charge"]["value"]["re"] == approx(1.235, abs=0.02)
