"""The correlations of means: triangles, covariances, and matrices that rounding has spoilt."""

import json

import numpy as np
import pytest
from formats import hadspec_levels, written
from helpers import INPUTS, approx

import jaxff
from jaxff import fitting
from jaxff._data.rounding import mended_by_cut
from jaxff.io import read_samples

ERRORS = np.array([0.001, 0.002, 0.004])
NAMES = ["000/A1g/0", "000/A1g/1", "001/A1/0"]
CORRELATION = np.array([[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]])
FLAGS = "--L 24 --m1 0.17 --identical --wave 0=scattering-length:a=-1 --json".split()


def read(folder, matrix, **options):
    rows = "".join(f"{name},0.4,{error}\n" for name, error in zip(NAMES, ERRORS, strict=True))
    means = written(folder / "a.csv", "level,mean,error\n" + rows)
    return read_samples(means, correlation=written(folder / "c.txt", matrix), **options)


@pytest.mark.parametrize(
    "matrix",
    [
        "  1.00  0.50 -0.20\n        1.00  0.10\n              1.00\n",
        "1\n0.5 1\n-0.2 0.1 1\n",
        "0.5 -0.2\n0.1\n",
        "Correlations of 3 levels\n0.5\n-0.2,0.1\n",
        "1,0.5,-0.2\n,1,0.1\n,,1\n",
        "1;;\n0,5;1;\n-0,2;0,1;1\n",
        "1 0.5 -0.2\n- 1 0.1\n- - 1\n",
        "1 0.5 -0.2\n0 1 0.1\n0 0 1\n",
        "1 0 0\n0.5 1 0\n-0.2 0.1 1\n",
        "level, 001/A1/0, 000/A1g/0, 000/A1g/1\n001/A1/0,1,-0.2,0.1\n000/A1g/0,,1,0.5\n000/A1g/1,,,1\n",
        "001/A1/0\n000/A1g/0 -0.2\n000/A1g/1 0.1 0.5\n",
        "1e-6 1e-6 -8e-7\n1e-6 4e-6 8e-7\n-8e-7 8e-7 1.6e-5\n",
        "1e-6\n1e-6 4e-6\n-8e-7 8e-7 1.6e-5\n",
        "# 001/A1/0 000/A1g/1 000/A1g/0\n1.6e-5 8e-7 -8e-7\n4e-6 1e-6\n1e-6\n",
    ],
)
def test_every_way_to_write_one_matrix(tmp_path, matrix):
    covariance = CORRELATION * np.outer(ERRORS, ERRORS)
    assert read(tmp_path, matrix).covariance == approx(covariance, rel=1e-8, abs=0)
    ends = read(tmp_path, matrix, columns={name: name for name in NAMES[::2]})
    assert ends.covariance == approx(covariance[::2, ::2], rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ("1\n0.5 1\n", "2 rows for 3 means"),
        ("1e-6\n1e-6 4e-6\n", "2 rows for 3 means"),
        ("1 0.5 -0.2\n1 0.1\n", "neither a square matrix nor a triangle"),
        ("1e-6 -8e-7\n8e-7\n", "triangle of covariances"),
        ("1 0.5 0\n0.4 1 0\n0 0 1\n", "not symmetric"),
        ("1e-4 0 0\n0 4e-4 0\n0 0 1.6e-3\n", "0.0001 for '000/A1g/0', whose squared error is 1e-06"),
        ("0.9 0.9\n-0.9\n", "more than rounding explains"),
    ],
)
def test_a_wrong_matrix_is_refused(tmp_path, matrix, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, matrix)


def test_a_log_of_levels_gives_their_errors_and_correlations(tmp_path):
    levels = written(tmp_path / "discrete.data", hadspec_levels(log=False))
    log = written(tmp_path / "levels.log", hadspec_levels(log=True))
    options = {"channel": "V20", "irreps": "hadspec"}
    alone, both, of_log = (
        read_samples(x, correlation=y, **options) for x, y in ((levels, None), (levels, log), (log, None))
    )
    assert alone.names == both.names == of_log.names == ("000/A1g/0", "011/B2/2")
    assert np.r_[alone.central, both.central, of_log.central] == approx([0.2, 0.3, 0.2, 0.3, 0.2001, 0.3001])
    assert alone.errors == approx([0.00204, 0.00306])
    for samples in (both, of_log):
        assert samples.covariance == approx([[4e-6, 3e-6], [3e-6, 9e-6]])
    with pytest.raises(ValueError, match="cut short"):
        read_samples(written(log, hadspec_levels(log=True)[:-14]), **options)


@pytest.mark.slow
def test_a_fit_with_a_triangle(cli):
    folder = INPUTS / "triangle"
    out = cli("fit", folder / "levels.csv", "--correlation", folder / "correlation.txt", *FLAGS, "--errors", "linear")[
        1
    ]
    printed = json.loads(out)
    assert list(printed["parameters"]["a"].values())[:2] == approx([-1.8745, 0.0329], abs=1e-4)
    assert printed["chi2"] == approx(0.300, abs=1e-3)


@pytest.mark.slow
def test_a_cut_mends_a_rounded_matrix(cli):
    folder = INPUTS / "rounded"
    arguments = "fit", folder / "levels.csv", "--correlation", folder / "correlation.txt", *FLAGS
    code, _, err = cli(*arguments)
    assert code == 2 and "rounded" in err and "--svd-cut" in err
    printed = json.loads(cli(*arguments, "--svd-cut", 0.01)[1])
    assert (printed["chi2"], printed["svd_modes"]) == (approx(3.504, abs=1e-3), 1)
    assert printed["parameters"]["a"]["value"] == approx(-1.8863, abs=1e-4)
    # That is the error from the curvature of χ², which the refits exceed or miss by 1 % with any of these files.
    assert printed["parameters"]["a"]["error"] == approx(0.0198, rel=0.015)
    assert "-0.0032" in printed["remarks"][0]

    samples = read_samples(folder / "levels.csv", correlation=folder / "correlation.txt")
    ensemble = fitting.Ensemble(jaxff.Box(24, 0.17, identical=True, e_max=0.83), samples)
    analysis = fitting.Analysis(
        ensemble, {"a": -1.0}, amplitude=lambda p: jaxff.Amplitude({0: jaxff.EffectiveRange(**p)})
    )
    assert analysis.fit(svd_cut=0.01)["a"].error == approx(printed["parameters"]["a"]["error"], rel=1e-4)


def test_a_mended_covariance_is_the_one_that_the_cut_gives():
    stated = np.loadtxt(INPUTS / "rounded" / "correlation.txt")
    values, vectors = np.linalg.eigh(stated)
    raised = (vectors * np.maximum(values, 0.1 * values[-1])) @ vectors.T
    means = {f"000/A1g/{n}": 2.1 + n / 4 for n in range(4)}
    ensemble = fitting.Ensemble(jaxff.Box(6, 1), fitting.Samples.from_covariance(means, 1e-6 * stated))
    twice = mended_by_cut(mended_by_cut(ensemble, 0.5), 0.1)
    assert 1e6 * twice.samples.covariance == approx(raised, abs=1e-3)
