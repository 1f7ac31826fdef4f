"""Python does all that the command does."""

import dataclasses
import json

import numpy as np
import pytest
from helpers import approx
from matplotlib import pyplot

import jaxff
from jaxff import Amplitude, Box, BreitWigner, Monopole, OnShell, Smooth, VectorCurrent, examples, fitting, io

pytestmark = pytest.mark.slow

CHOICES = 'format_version = 4\nfixed = ["coupling"]\nsvd_cut = 0.1\nspacing = 0.1\n[priors]\nmass = [2.81, 0.002]\n'


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    path = examples.write("rho", tmp_path_factory.mktemp("rho") / "demo", samples=63)
    text = path.read_text().replace("format_version = 4\n", CHOICES)
    path.write_text(text.replace('"breit-wigner"', '"breit-wigner:coupling=6"').replace('plot = "fit.png"', ""))
    return path


@pytest.mark.quick
def test_an_analysis_file_gives_what_the_command_prints(cli, demo, tmp_path):
    analysis = io.load_analysis(demo)
    report = analysis.report(result := analysis.fit())
    assert result.fixed == ("coupling",) and "prior: mass" in result.labels and result.svd_modes
    assert cli("fit", demo)[1] == f"{report}\n" and "GeV" in str(report)

    printed = json.loads(cli("fit", demo, "--json")[1])
    assert printed["record"].pop("command")[:2] == ["jaxff", "fit"]
    assert printed == json.loads(io.to_json(report))
    io.save_report(tmp_path / "report.txt", report)
    assert result.record["analysis"]["sha256"] in (tmp_path / "report.txt").read_text()


def test_arguments_replace_the_choices_of_the_file(demo):
    result = io.load_analysis(demo).fit(priors={}, fixed=[], svd_cut=0)
    assert (result.fixed, result.svd_modes, len(result.labels)) == ((), 0, 18)
    assert result["mass"].value == approx(2.8, abs=3 * result["mass"].error)
    settings = io.read_settings(demo)
    assert dataclasses.replace(settings, ensembles=settings.ensembles[:1]).analysis().fit().dof == 6


def test_a_dict_serves_as_a_file(demo):
    ensemble = {"file": demo.with_name("L6.csv"), "L": np.float64(6), "m1": 1, "m2": None, "window": (2, 4)}
    result = io.load_analysis({"waves": {1: "breit-wigner"}, "ensemble": [ensemble]}).fit()
    by_hand = fitting.Analysis(
        fitting.Ensemble(Box(6, 1), io.read_samples(ensemble["file"])),
        {"mass": 2.8, "coupling": 6.0},
        amplitude=lambda p: Amplitude({1: BreitWigner(**p)}),
    )
    assert result.values == approx(by_hand.fit().values, rel=1e-6)
    with pytest.raises(ValueError, match="unknown or repeated key 'size'"):
        io.load_ensemble(ensemble | {"size": 6})


def test_the_table_of_phase_shifts(cli, demo):
    file = demo.with_name("L6.csv")
    table = fitting.phase_shifts(io.load_ensemble({"file": file, "L": 6, "m1": 1}), 1)
    true = io.parse_waves({1: "breit-wigner:mass=2.8,coupling=6"})
    for point in table.points:
        assert point.delta.value == approx(true.phase_shift(Box(6, 1), point.e.value, 1), abs=6 * point.delta.error)
    assert cli("phase-shifts", file, *"--L 6 --m1 1 --l 1".split())[1] == f"{table}\n"
    assert len(jaxff.plot.measured_phase_shifts(table).containers) == 3
    pyplot.close("all")


def test_a_draft_fits_and_replaces_nothing(demo, tmp_path):
    ensemble = {"file": demo.with_name("L6.csv"), "m1": 1}
    assert not io.draft_analysis(tmp_path / "open.toml", ensemble)
    assert io.draft_analysis(tmp_path / "a.toml", ensemble | {"L": 6})
    assert io.load_analysis(tmp_path / "a.toml").names == ("coupling", "mass")
    with pytest.raises(ValueError, match="never replaces"):
        io.draft_analysis(tmp_path / "a.toml", ensemble)


def test_the_report_of_a_model_in_python():
    box, current = Box(6, 1), VectorCurrent(Monopole(2.8))

    def amplitude(p):
        return Amplitude({1: BreitWigner(p["mass"], 6.0)})

    def smooth(p):
        return Smooth({"PP:M": p["m"]}, conserved=True)

    true = {"mass": 2.8, "m": 0.05}
    w_df = OnShell(box, amplitude(true), current, smooth(true))
    columns = ["001/A1/0/0<J0>000/T1u/0/2", "001/E/0/0<J1>000/T1u/0/2", "001/E/1/0<J1>000/T1u/0/2"]
    samples = fitting.add_noise(fitting.exact_data(box, amplitude(true), columns, current, w_df), samples=63)
    ensemble = fitting.Ensemble(box, samples, current=current)
    analysis = fitting.Analysis(ensemble, true, amplitude=amplitude, smooth=smooth)
    report = analysis.report(analysis.fit())

    (section,) = (section for section in report.poles if section.pole.pole.width > 0)
    table = section.form_factors["magnetic"]
    expected = jaxff.form_factors(w_df, jaxff.find_pole(box, w_df.amplitude, 1, 2.8 - 0.1j, sheet=2), table.x)
    assert np.all(np.abs(table.y.value - expected["magnetic"]) < 4 * np.abs(table.y.error))
    assert section.quantities["charge(0)"].value == approx(1, abs=1e-9)
    titles = [ax.get_title() for ax in jaxff.plot.fit(report).axes if "form factor" in ax.get_title()]
    assert len(set(titles)) == len(titles) == 3 * len(report.poles)
    assert len(jaxff.plot.fitted_levels(report).axes) == 3
    for ax in jaxff.plot.fitted_levels(analysis.report(report.result, spacing=0.5)).axes:
        L, e = (x.astype(float) for x in ax.containers[0].lines[0].get_data())
        assert (
            L == approx(3) and ax.get_xlabel() == "$L$ (fm)" and ax.get_ylim()[0] < min(e) <= max(e) < ax.get_ylim()[1]
        )
        assert np.isclose(ensemble.energies[0] * 0.1973269804 / 0.5, e[0]).any()
    pyplot.close("all")
