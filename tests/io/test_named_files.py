"""A file for each irrep, an array for each level, and rows with gaps."""

import json
import subprocess
import sys

import h5py
import numpy as np
import pytest
from formats import BINS, table, written
from helpers import INPUTS, approx

from jaxff.io import read_samples

BY_IRREP = {"means": True, "pattern": "E.{d}_{irrep}"}


def test_a_file_for_each_irrep():
    samples = read_samples(INPUTS / "layouts" / "by_irrep", **BY_IRREP)
    assert samples.names == ("000/A1g/0", "000/A1g/1", "001/A1/0", "001/A1/1")
    assert samples.central.tolist() == [0.352643, 0.654853, 0.423208, 0.705637] and samples.errors == approx([5e-4] * 4)


@pytest.mark.slow
def test_their_fit(cli):
    flags = "--means --pattern E.{d}_{irrep} --L 24 --m1 0.17 --identical --wave 0=scattering-length:a=-1 --json"
    printed = json.loads(cli("fit", INPUTS / "layouts" / "by_irrep", *flags.split())[1])
    assert printed["parameters"]["a"]["value"] == approx(-1.9, abs=1e-4)


@pytest.mark.parametrize(
    ("text", "options", "numbers"),
    [
        ("0.4 0.001\n0.6 0.002\n", {}, (0, 1)),
        ("Energies\n0.400(1)\n0.600(2)\n", {}, (0, 1)),
        ("1 0.4 0.001\n3 0.6 0.002\n", {}, (1, 3)),
        ("2.4e+01 4e-01 1e-03\n2.4e+01 6e-01 2e-03\n", {}, (0, 1)),
        ("20 0.5 0.1\n24 0.4 0.001\n20 - -\n24 0.6 0.002\n", {"where": {"L": 24}}, (0, 1)),
        ("24 2 0.400(1)\n24 1 0.600(2)\n", {}, (2, 1)),
        ("err;E;L;\n0,001;0,4;24;\n0,002;0,6;24;\n", {}, (0, 1)),
        ("L,E,err,\n24,0.4,0.001,\n24,0.6,0.002,\n", {}, (0, 1)),
        ("# aE daE chi2\n0.4 0.001 1.2\n0.6 0.002 0.8\n", {"value": "aE", "error": "daE"}, (0, 1)),
        ("0.4 0.001 1.2\n0.6 0.002 0.8\n", {"names": ["mean", "error", ""]}, (0, 1)),
    ],
)
def test_the_rows_of_one_irrep(tmp_path, text, options, numbers):
    path = written(tmp_path / "E.001_A1", text)
    for given in (path, tmp_path):
        samples = read_samples(given, **BY_IRREP, **options)
        assert samples.names == tuple(f"001/A1/{n}" for n in numbers)
        assert np.r_[samples.central, samples.errors] == approx([0.4, 0.6, 0.001, 0.002])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("20 0.5 0.1\n24 0.4 0.001\n", BY_IRREP, "--where L=20"),
        ("20 0.5 0.1\n", BY_IRREP, "L = 20.*has 24.*no one ensemble"),
        ("0.4 0.001 0.002\n", BY_IRREP, "--names"),
        ("24 0.4\n24 0.6\n", BY_IRREP, "--names"),
        ("24 0.4 0.001\n24 n/a 0.002\n", BY_IRREP, "row 2.*'n/a'"),
        ("24 0.4 0.001\n", BY_IRREP | {"where": {"L": 32}}, "no file .* has a row"),
        ("24 0.4 0.001\n", BY_IRREP | {"means": False, "resampling": "bootstrap"}, "--means"),
    ],
)
def test_doubtful_rows_are_refused(tmp_path, text, options, message):
    written(tmp_path / "E.000_A1g", "24 0.35 0.001\n24 0.65 0.001\n")
    written(tmp_path / "E.001_A1", text)
    with pytest.raises(ValueError, match=message):
        read_samples(tmp_path, **options)


def test_other_kinds_of_named_files(tmp_path):
    written(tmp_path / "irreps" / "E.001_A1", table(np.c_[np.arange(12), BINS], "# n,E0,E1"))
    samples = read_samples(tmp_path / "irreps", pattern="E.{d}_{irrep}", bins=True)
    assert samples.names == ("001/A1/0", "001/A1/1") and samples.central == approx(BINS.mean(axis=0))
    written(tmp_path / "irreps" / "E.001_A1", "24 0.400(1)\n24 0.600(2)\n")
    assert read_samples(tmp_path / "irreps", pattern="E.{d}_{irrep}").errors == approx([0.001, 0.002])
    written(tmp_path / "levels" / "D1_A1_p001_2.dat", "20 0.5 0.1\n24 0.4 0.001\n")
    written(tmp_path / "levels" / "D1_A1_p001_3.dat", "20 0.7 0.1\n")
    samples = read_samples(tmp_path / "levels", means=True, where={"L": 24})
    assert (samples.names, samples.central.tolist()) == (("001/A1/2",), [0.4])


def test_an_array_for_each_level():
    columns = {"E0": "000/A1g/0", "E1": "000/A1g/1"}
    samples = read_samples(INPUTS / "layouts" / "plain.h5", resampling="bootstrap", columns=columns)
    assert np.r_[samples.central, samples.errors] == approx([0.352674, 0.654796, 0.000429, 0.000467], abs=1e-6)


def test_arrays_in_groups(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["L24/000/A1g/0"], file["L24/fits/E1"], file["L32/fits/E1"] = BINS[:, 0], BINS[:, 1:], 2 * BINS[:, 1]
        file["L24/times"], file["L24/L"], file["L24/note"] = np.arange(5), 24, "text"
        file.attrs["resampling"] = "jackknife"
    samples = read_samples(path, channel="L24")
    assert (samples.names, samples.resampling) == (("000/A1g/0", "fits/E1"), "jackknife")
    assert np.array_equal(samples.rows[1:], BINS)
    for options in ({"columns": {"/L24/fits/E1": "x"}}, {"columns": {"e1": "x"}, "channel": "L24"}):
        assert np.array_equal(read_samples(path, **options)["x"][1:], BINS[:, 1])
    with pytest.raises(ValueError, match="several arrays 'E1': choose from L24/fits/E1, L32/fits/E1"):
        read_samples(path, columns={"E1": "x"})
    with h5py.File(path, "w") as file:
        file["energies"], file["resampling"] = BINS.T, "bootstrap"
    assert np.array_equal(read_samples(path, names=["x", "y"]).rows[1:], BINS)


def test_a_file_that_is_being_written_is_not_called_damaged(tmp_path, monkeypatch):
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    path = tmp_path / "a.h5"
    code = (
        f"import h5py; f = h5py.File({str(path)!r}, 'w'); f['x'] = [1.0, 2, 3]; f.flush(); print(flush=True); input()"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        try:
            with pytest.raises(ValueError, match="is locked, as a program has it open"):
                read_samples(path, bins=True)
        finally:
            writer.communicate(b"\n")
    assert read_samples(path, bins=True).central == approx([2])


@pytest.mark.parametrize("gap", ["-", "", "n/a", "—", "nan"])
@pytest.mark.parametrize("order", [1, -1])
def test_a_gap_in_a_row_that_is_not_chosen(tmp_path, gap, order):
    header, *rows = (INPUTS / "gap" / "volumes.csv").read_text().replace("-", gap).splitlines()
    options = {"label": "000/A1g/0", "value": "E"}
    with_header = written(tmp_path / "a.csv", "\n".join([header, *rows[::order]]))
    without = written(tmp_path / "b.csv", "\n".join(rows[::order]))
    for path, names in ((with_header, None), (without, header.split(","))):
        samples = read_samples(path, names=names, where={"L": 16}, **options)
        assert np.r_[samples.central, samples.errors] == approx([0.4188, 0.0009])
    with pytest.raises(ValueError, match="row [24], column 'E'"):
        read_samples(with_header, where={"L": 8}, **options)
    by_name = written(tmp_path / "c.csv", f"level,mean,error\nx,{gap},{gap}\ny,0.4,0.1\n")
    assert read_samples(by_name, columns={"y": "000/A1g/0"}).central == approx([0.4])
