"""Conventions and combinations of matrix elements in files, in TOML and as flags."""

import json
import pickle
import tomllib

import numpy as np
import pytest
from helpers import INPUTS, ROOT, approx

from jaxff import io
from jaxff.fitting import Convention, helicity_weights

FILE = INPUTS / "euclidean.csv"
UP = "001/A1/0<J3>000/A1g/0"


def loaded(**keys):
    return io.load_ensemble({"file": FILE, "L": 6, "m1": 1, "convention": {"current": "Euclidean"}} | keys)


def test_the_keys_of_the_sample_reach_the_ensemble():
    ensemble = io.read_settings(ROOT / "tests" / "samples" / "analysis-v5.toml").ensembles[-1]
    assert ensemble.convention == Convention(
        "euclidean", "relativistic", gamma5=-1, momentum_sign=-1, axial=(), sites=6
    )
    assert [ensemble.renormalisation_of("J", (mu,)) for mu in (0, 2)] == [0.8, "Z_s"]
    assert list(ensemble.combinations["circular"].values()) == [0.5j, 0.5 - 0.5j]
    assert ensemble.combinations["helicity"] == pytest.approx({"010/A1/0/0<J2>000/A1g/0/0": 1})
    assert pickle.loads(pickle.dumps(ensemble)).elements == ensemble.elements


def test_a_header_in_capitals_names_the_same_combinations(tmp_path):
    (tmp_path / "capitals.csv").write_text(FILE.read_text().replace("mean,re(circular)", "MEAN,RE(CIRCULAR)"))
    combinations = {"mean": {"001/A1/0<J4>000/A1g/0": 1}, "circular": {UP: [0, 1]}}
    assert loaded(file=tmp_path / "capitals.csv", combinations=combinations).elements == (
        loaded(combinations=combinations).elements
    )
    with pytest.raises(ValueError, match="has no column"):
        loaded(file=tmp_path / "capitals.csv", combinations={"mean": {UP: [0, 1]}, "Mean": {UP: [0, 2]}})


def test_helicity_rows_and_complex_weights_in_a_table():
    heading = "001/E/0<J4>000/T1u/0/2"
    written = {"jp": "1-", "final": {"1": 0.6, "-1": {"im": 0.8}}, heading: np.complex128(2j)}
    expected = helicity_weights({heading: 2j}, "1-", final={1: 0.6, -1: 0.8j})
    assert loaded(combinations={"circular": written}).combinations == {"circular": expected}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"convention": {}}, "--current euclidean"),
        ({"convention": "euclidean"}, "must be a table"),
        ({"convention": {"nrom": "unit"}}, "unknown or repeated key 'nrom'"),
        ({"convention": {"sites": True}, "L": 6.5}, "give sites a number"),
        ({"combinations": {"mean": 1}}, "must be a table"),
        ({"combinations": {"mean": {UP: "1/2"}}}, r"\[re, im\]"),
        ({"combinations": {"mean": {UP: True}}}, r"\[re, im\]"),
        ({"combinations": {"mean": {UP: 1, "final": 0}}}, "lacks jp"),
        ({"combinations": {"mean": {UP: 1, "jp": "1-"}}}, "in the combination 'mean', 000/A1g holds no state"),
    ],
)
def test_faulty_keys(keys, message):
    with pytest.raises(ValueError, match=message):
        loaded(**keys)


def test_files_keep_the_index_4_and_the_columns_of_combinations(tmp_path):
    samples = io.read_samples(FILE)
    io.save_samples(tmp_path / "again.csv", samples)
    np.savez(tmp_path / "again.npz", **{name: samples[name] for name in samples.names})
    rows = [f"{name},{samples[name][0]},0.01" for name in samples.names]
    (tmp_path / "means.csv").write_text("\n".join(["name,mean,error", *rows]) + "\n")
    stated = {"resampling": "bootstrap", "first_row_central": True}
    for name, options in (("again.csv", {}), ("again.npz", stated), ("means.csv", {"means": True})):
        again = io.read_samples(tmp_path / name, **options)
        assert again.names == samples.names and again.central == approx(samples.central)
    assert samples["000/a1g/0<j4>000/A1g/0"][0] == 5.05 and samples["re(circular)"][0] == 0.81


def test_flags_stand_for_the_keys(cli, tmp_path):
    code, out, _ = cli("inspect", FILE, "--L", 6, "--m1", 1, "--toml", "guessed.toml")
    assert code == 0 and "with the Euclidean index 4" in out and "the real part of a combination circular" in out
    assert io.read_settings(tmp_path / "guessed.toml").ensembles[0].convention == Convention("euclidean")

    flags = ["--L", 6, "--m1", 1, "--current", "euclidean", "--norm", "volume", "--gamma5", -1, "--axial", "AP"]
    flags += ["--renormalisation", "J4=0.8", "--renormalisation", "Js=Z_s", "--combination", "mean", UP, "-0.5i"]
    assert cli("inspect", FILE, *flags, "--toml", "stated.toml")[0] == 0
    assert tomllib.loads((tmp_path / "stated.toml").read_text())["ensemble"][0]["renormalisation"]["J4"] == 0.8
    ensemble = io.read_settings(tmp_path / "stated.toml").ensembles[0]
    assert ensemble.convention == Convention("euclidean", "volume", gamma5=-1, axial=["A", "P"])
    assert ensemble.combinations == {"mean": {UP: -0.5j}}

    code, out, _ = cli("phase-shifts", FILE, "--l", 0, *flags, "--json")
    assert code == 0 and '"norm": "volume"' in json.dumps(json.loads(out)["record"])
    assert "does not go with a TOML file" in cli("fit", "stated.toml", "--norm", "unit")[2]
