"""The command on users' files: `jaxff inspect`, TOML keys, and what a report says of its making."""

import hashlib
import json
import shutil
import signal
import subprocess
import sys
import tomllib

import jax
import numpy as np
import pytest
from formats import BINS, jack, table, written, xml_levels
from helpers import ROOT, approx

import jaxff
from jaxff.fitting import Estimate

pytestmark = pytest.mark.slow

SAMPLES = ROOT / "tests" / "samples"


def test_inspect_needs_neither_names_nor_the_resampling(cli, tmp_path):
    written(
        tmp_path / "a.csv", "cfg,001/A1/0,001/T1u/0,abs(001/E/0<J1>vac),m1,pi\na,1,1,1,1,1\nb,2,2,2,2,2\nc,3,3,3,3,3\n"
    )
    code, out, _ = cli("inspect", "a.csv")
    assert code == 0 and "3 rows of a kind that is not stated" in out and "ignored: cfg" in out
    for text in ("level 0 of the irrep A1", "not understood", "0 -> 2", "particle 1", "unknown: unused"):
        assert text in out
    assert "001/A1/0 2.00(1.00) 2.00(1.15)" in " ".join(out.split())
    written(tmp_path / "a.txt", "0.3 1.5\n0.5 1.7\n")
    (found,) = json.loads(cli("inspect", "a.txt", "--bins", "--json")[1])["contents"]
    assert [(c["name"], c["mean"], c["errors"]["jackknife"]) for c in found["columns"]] == [
        ("1", approx(0.4), approx(0.1)),
        ("2", approx(1.6), approx(0.1)),
    ]


def test_inspect_shows_every_volume_and_writes_no_file_over(cli, tmp_path):
    volume = xml_levels().split("<Energy_Levels>")[1].split("</Energy_Levels>")[0]
    written(tmp_path / "a.xml", xml_levels().replace(volume, volume + volume.replace("V16", 'V"20')))
    code, out, _ = cli("inspect", "a.xml", "--toml", "a.toml")
    ensembles = tomllib.loads((tmp_path / "a.toml").read_text())["ensemble"]
    assert code == 0 and out.count("XML levels") == 2 and {e["channel"] for e in ensembles} == {"V16", 'V"20'}
    assert "new file" in cli("inspect", "a.xml", "--toml", "a.toml")[2] and "--L is missing" in cli("fit", "a.toml")[2]


@pytest.mark.quick
def test_from_a_folder_of_bins_to_a_report_that_can_be_reproduced(cli, tmp_path):
    box, rng = jaxff.Box(32, 0.14), np.random.default_rng(0)
    levels = np.asarray(jaxff.levels(box, jaxff.Amplitude({1: jaxff.BreitWigner(0.4, 6.0)}), "001", "A1"))[:4]
    paths = [
        written(tmp_path / "A" / f"D1_A1_p001_{n}.jack", jack(rng.normal(e, 0.003, 80))) for n, e in enumerate(levels)
    ]
    assert cli(*"inspect A --bin-size 2 --L 32 --m1 0.14 --toml a.toml".split())[0] == 0
    text = (tmp_path / "a.toml").read_text().replace('0 = "scattering-length"', '1 = "breit-wigner"')
    written(tmp_path / "a.toml", text.replace("L = 32.0", "L = 32\ninelastic = 0.45").replace('plot = "fit.png"', ""))
    code, out, err = cli("fit", "a.toml", "--spacing", 0.08, "--report", "report.txt")
    result, report = jaxff.io.load_result("result.json"), (tmp_path / "report.txt").read_text()
    assert code == 0 and abs(result["mass"].value - 0.4) < 4 * result["mass"].error < 0.004
    assert "errors from 40 jackknife samples (resampled from 40 bins of size 2)" in out and str(result["mass"]) in out
    assert "001/A1/2 lies" in err and all("above the inelastic threshold 0.45" in text for text in (out, err))

    _, mass, unit = out.splitlines()[1].split()
    amplitude = jaxff.Amplitude({1: jaxff.BreitWigner(**result.parameters)})
    pole = jaxff.find_pole(box, amplitude, 1, 0.4 - 0.02j, sheet=2)
    assert unit == "GeV" and float(mass.split("(")[0]) == approx(pole.mass * 0.197327 / 0.08, rel=1e-4)
    hashes = {path.relative_to(tmp_path).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest() for path in paths}
    (ensemble,) = result.record["ensembles"]
    assert ensemble["files"] == hashes and ensemble["reader"] == {"bin_size": 2} and "L=32" in ensemble["box"]
    assert result.record["versions"]["jax"] == jax.__version__ and all(x in report for x in hashes.values())
    written(tmp_path / "a.toml", result.record["analysis"]["text"])
    assert cli(*result.record["command"][1:])[1] == out
    assert "is an input" in cli("fit", "a.toml", "--out", paths[0])[2]


def test_analysis_file_of_format_version_3(cli, tmp_path):
    """Its levels were made with a = −0.3."""
    for name in ("analysis-v3.toml", "means.csv", "correlation.txt"):
        shutil.copy(SAMPLES / name, tmp_path)
    printed = json.loads(cli("fit", "analysis-v3.toml", "--json")[1])
    assert printed["parameters"]["a"]["value"] == approx(-0.3, abs=1e-3) and printed["spacing"] == 0.1
    assert len(printed["record"]["ensembles"][0]["files"]) == 2 and printed["errors_from"] == "a covariance"


@pytest.mark.parametrize(
    ("content", "flags", "said"),
    [
        (table(BINS, ""), "--names 000/T1u/0,- --resampling jackknife", "errors from 12 jackknife samples"),
        (jack(BINS[:, 0]), "--names 000/T1u/0", "resampled from 12 bins"),
        (
            "000/T1u/0,000/T1u/1\n0.379,0.498\n0.002,0.004\n",
            "--means --resampling bootstrap",
            "correlations are absent",
        ),
    ],
    ids=["no header", "jack", "means"],
)
def test_phase_shifts_say_how_their_errors_were_made(cli, tmp_path, content, flags, said):
    code, out, _ = cli("phase-shifts", written(tmp_path / "a", content), *f"--L 32 --m1 0.1415 --l 1 {flags}".split())
    assert code == 0 and "000/T1u/0" in out and said in out


def test_exact_values_and_physical_units():
    assert str(Estimate(0.99999999999999978 - 1.04e-15j, 2.9e-16 + 1.85e-16j)) == "1"
    assert str(Estimate(0.4, 0.001).in_mev(0.08)) == "986.6(2.5)" and str(Estimate(50, 3).in_fm2(0.1)) == "0.500(30)"


def test_a_stored_result_with_its_record():
    result = jaxff.io.load_result(SAMPLES / "result-v1-record.json")
    assert result.record["command"][:2] == ["jaxff", "fit"] and result.joint_covariance[0, 0] == approx(
        result.covariance
    )


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_during_start_up_is_one_line(request):
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    command = [sys.executable, "-X", "importtime", "-m", "jaxff", "--version"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if "jaxff._runtime.process" in line)
        process.send_signal(signal.SIGINT)
        said = [line for line in process.stderr if not line.startswith("import time")]
    assert (process.returncode, said) == (130, ["jaxff: interrupted\n"])


def test_a_name_with_a_leading_underscore_stays_in_the_legend():
    from jaxff.plot._common import legend

    ax = jaxff.plot.phase_shifts([2.5], [1.0], [0.1], [0.1], label="_A40")
    ax.plot([2, 3], [0, 1])
    legend(ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_A40"]
