"""Against other groups' analyses of real spectra. The data are not ours, so these tests skip where they are absent."""

import csv
import json

import numpy as np
import pytest
from helpers import approx, lattice_data

import jaxff
from jaxff import Amplitude, Box, BreitWigner, EffectiveRange
from jaxff.fitting import Analysis, Ensemble, Samples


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


def test_rho_fit():
    box, levels = etmc("A40")
    samples = Samples({label: e for label, (e, _) in levels.items()}, "bootstrap", first_row_central=False)
    start = {"mass": 0.38, "coupling": 6.0}
    result = Analysis(Ensemble(box, samples), start, amplitude=lambda p: Amplitude({1: BreitWigner(**p)})).fit()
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
    with open(lattice_data("pipi_I2_etmc") / "cm_mass-jackknife-all_fit_methods.txt") as file:
        rows = [
            r for r in csv.DictReader(file, delimiter=" ") if r["channel"] == "2pi_I2" and r["ensemble"] == "cA2.09.48"
        ]
    rows = [r for r in rows if r["irrep"] in ("A1", "A1g") and float(r["cm_mass_over_pion_mass_val"]) < 4]
    means = {
        f"PSQ{r['total_momentum_d_sq']}/{r['irrep']}/{r['correlator_id']}": float(r["cm_mass_over_pion_mass_val"])
        for r in rows
    }
    samples = Samples.from_covariance(means, [float(r["cm_mass_over_pion_mass_err"]) for r in rows])
    box = Box(48 * float(rows[0]["pion_mass_val"]), 1, identical=True, e_max=5)
    result = Analysis(
        Ensemble(box, samples), {"a": -0.1}, amplitude=lambda p: Amplitude({0: EffectiveRange(**p)})
    ).fit()
    assert abs(result["a"].value + 0.0481) < 2 * np.hypot(result["a"].error, 0.0086)
