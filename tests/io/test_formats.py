"""Users' files as they are: folders, means, bins, and other programs' formats."""

import json

import numpy as np
import pytest
from formats import BINS, jack, sigmond, table, written
from helpers import approx, lattice_data
from scipy.signal import lfilter

from jaxff.io import inspect, read_samples

LEVELS = ("000/T1u/0", "000/T1u/1")
BY_ROWS = """set L psq irrep id aE aE_err
A 24 0 T1u 0 0.379 0.002
A 24 0 T1u 1 0.498 0.004
B 32 1 E 0 0.384 NA
"""
ROWS = {"label": "PSQ{psq}/{irrep}/{id}", "value": "aE", "error": "aE_err"}
OF_THE_MEAN = np.cov(BINS.T) / len(BINS)


@pytest.fixture
def folder(tmp_path):
    for name, values in zip(("D0_T1u_p000_1.txt", "D2_B1_p110_3.txt"), BINS.T, strict=True):
        written(tmp_path / "A" / name, "".join(f"{value:.17g} 1.5\n" for value in values))
    written(tmp_path / "A" / "metadata.js", '{"extent_space": 32}')
    return tmp_path / "A"


def test_a_folder_a_list_and_wildcards(folder):
    for given in (folder, sorted(folder.glob("*.txt")), str(folder / "D*.txt")):
        samples = read_samples(given, resampling="bootstrap")
        assert samples.names == ("000/T1u/1", "110/B1/3") and np.array_equal(samples.rows[1:], BINS)
    assert read_samples(folder / "D0_T1u_p000_1.txt", resampling="bootstrap", field=2).central == [1.5]
    assert inspect(folder).ignored == ("metadata.js", "column 2 of each file")


def test_a_pattern_a_count_of_rows_and_a_mass(tmp_path):
    for name, values in zip(("E_0-11_A1_0.dat", "pion.dat"), BINS.T, strict=True):
        written(tmp_path / name, "cfg;E\n" + "".join(f"{4 * n};{value:.17g}\n" for n, value in enumerate(values)))
    columns = {"0-11/A1/0": "0-11/A1/0", "pion": "m1"}
    samples = read_samples(tmp_path, pattern="E_{d}_{irrep}_{level}.dat", bins=True, columns=columns)
    assert samples.names == ("0-11/A1/0", "m1") and samples.covariance == approx(OF_THE_MEAN)


@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        ("D1_E_p001_1.txt", "0.4 1\n0.5 1\n", {}, "D1_E_p001_1.txt has 2 rows where other files have 12: one is cut"),
        ("D1_E_p011_1.txt", "0.4 1\n", {}, "d² = 1"),
        ("D0_T1u_p000_1.bak", "0.4 1\n" * 12, {}, "as another file"),
        ("x", "", {"pattern": "{irrep}.txt"}, "give a file's name with"),
        ("x", "", {"pattern": "{d}{irrep}{level}.dat"}, "no file in"),
    ],
)
def test_what_is_wrong_with_a_folder_is_named(folder, name, content, options, message):
    written(folder / name, content)
    with pytest.raises(ValueError, match=message):
        read_samples(folder, resampling="bootstrap", **options)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("level,mean,error\n000/T1u/0,0.379,0.002\n000/T1u/1,0.498,0.004\n", {}),
        ("Title\nERR;Level;Value\n0,002;000/t1u/0;0,379\n\n0,004;000/T1u/1;0,498\n0,004;000/T1u/1;0,498", {}),
        ("000/T1u/0 0.379 0.002\n000/T1u/1 0.498 0.004\n", {"means": True}),
        ("000/T1u/0,000/T1u/1\n0.379,0.498\n0.002,0.004\n", {"means": True}),
        (",000/T1u/0,000/T1u/1\nmean,0.379,0.498\nerror,0.002,0.004\n", {"means": True}),
        ("0.379 0.498\n0.002 0.004\n", {"means": True, "names": LEVELS}),
        ("obs,val,err\nPSQ0/T1u/ecm_1,0.498,0.004\nPSQ0/T1u/ecm_0,0.379,0.002\nPSQ0/T1u/elab_0,9,nan\n", {}),
        ("d,irrep,level,E,err\n000,T1u,0,0.379,0.002\n000,T1u,1,0.498,0.004\n", {}),
        ("Irrep;n;Energy;Error;P;note\nT1u;0;0,379;0,002;(0,0,0);\nT1u;1;0,498;0,004;[000];two states\n", {}),
        ('"d2" "irrep" "level" "mean" "err"\n"1" 0 "T1u" 0 0.379 0.002\n"2" 0 "T1u" 1 0.498 0.004\n', {}),
        (BY_ROWS, ROWS | {"where": {"L": 24}}),
        (BY_ROWS.replace(" 0 ", " 0.0 "), ROWS | {"where": {"L": 24}}),
        (BY_ROWS, ROWS | {"where": {"l": "24.0", "SET": "a"}}),
    ],
)
def test_means_with_errors(tmp_path, content, options):
    samples = read_samples(written(tmp_path / "a.csv", content), **options)
    assert (samples.names, samples.central.tolist()) == (LEVELS, [0.379, 0.498])
    assert samples.covariance == approx(np.diag([4e-6, 16e-6])) and "correlations are absent" in samples.errors_from


@pytest.mark.parametrize(
    "matrix",
    [
        "1 0.5 0\n0.5 1 0.1\n0 0.1 1\n",
        "# m1,000/T1u/1,000/t1u/0\n1,0.1,0\n0.1,1,0.5\n0,0.5,1\n",
        ",m1,000/T1u/1,000/T1u/0\nm1,1,0.1,0\n000/T1u/1,0.1,1,0.5\n000/T1u/0,0,0.5,1\n",
    ],
)
def test_a_correlation_matrix(tmp_path, matrix):
    means = written(tmp_path / "a.csv", "level,mean,error\n000/T1u/0,4,1\n000/T1u/1,5,2\nm1,1,3\n")
    samples = read_samples(means, correlation=written(tmp_path / "c.txt", matrix))
    assert samples.covariance == approx([[1, 1, 0], [1, 4, 0.6], [0, 0.6, 9]], abs=1e-12)
    assert "absent" not in samples.errors_from and len(samples.origin.files) == 2


@pytest.mark.parametrize(
    ("content", "matrix", "message"),
    [
        ("000/T1u/0,000/T1u/1\n0.379,0.498\n0.002,0.004\n", None, "look like means and errors.*--means"),
        ("level,mean,error\nx,1,0.1\nx,2,0.1\n", None, "row 3: 'x' appears again"),
        ("level,mean,error\nx,1,-0.1\n", None, "the error of 'x'"),
        ("level,mean,error\nx,1,0.1\ny,2", None, "row 3, column 'error'.*cut short"),
        ("level,mean,error\nx,1,0.1\ny,2,0.1\n", "0.04 0\n0 0.01\n", "no correlation matrix"),
        ("level,mean,error\nx,1,0.1\ny,2,0.1\n", "1 2\n2 1\n", "positive semi-definite"),
        ("level,mean,error\nx,1,0.1\ny,2,0.1\n", "1 0\n0", "cut short"),
    ],
)
def test_what_is_wrong_with_means_is_named(tmp_path, content, matrix, message):
    correlation = matrix and written(tmp_path / "c.txt", matrix)
    with pytest.raises(ValueError, match=message):
        read_samples(written(tmp_path / "a.csv", content), correlation=correlation)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (BY_ROWS, {}, "a level in each row.*--label.*columns are set, L, psq"),
        (BY_ROWS, {"value": "aE"}, "needs more.*--label"),
        (BY_ROWS, ROWS | {"label": "{irrep.__class__}"}, "has no single column 'irrep.__class__'"),
        (BY_ROWS, ROWS, "rows with L = 24, 32.*--where L=24"),
        (BY_ROWS, ROWS | {"where": {"L": 48}}, "L = '48': choose from 24, 32"),
        (BY_ROWS, ROWS | {"where": {"L": 32}}, "row 4, column 'aE_err'"),
        (BY_ROWS + "C 24 0 T1u 1 0.5 0.1\n", ROWS | {"where": {"L": 24}}, "row 5.*again.*--where set=A"),
        (BY_ROWS + "A 24 0 T1u 2 0 0.5 0.1\n", ROWS | {"where": {"L": 24}}, "row 5: 8 values"),
        ("d,irrep,n,E,err\n000,T1u,0,1,1\nTotal,,0,1,1\n", {}, "row 3, column 'irrep'.*missing"),
        (jack(BINS[:, 0]), ROWS, "no table with a level in each row"),
    ],
)
def test_what_is_wrong_with_rows_of_levels_is_named(tmp_path, content, options, message):
    with pytest.raises(ValueError, match=message):
        read_samples(written(tmp_path / "a.txt", content), **options)


def test_a_title_that_speaks_of_an_irrep_leaves_samples_as_they_are(tmp_path):
    path = written(tmp_path / "a.csv", "Levels of the irrep T1u without errors\n" + table(BINS))
    assert len(read_samples(path, resampling="bootstrap")) == len(BINS)


def test_rows_of_levels_from_the_command_to_an_analysis(cli, tmp_path):
    written(
        tmp_path / "a.txt", "set psq irrep id aE aE_err\nA 0 A1g 1 2.02 0.002\nA 1 A1 1 2.25 0.004\nB 0 A1g 1 3 1\n"
    )
    flags = ["--label", ROWS["label"], "--value", "aE", "--error", "aE_err", "--where", "set=A"]
    flags += ["--L", "6", "--m1", "1", "--identical"]
    assert cli("inspect", "a.txt", *flags, "--toml", "a.toml")[0] == 0
    from_toml = json.loads(cli("fit", "a.toml", "--json")[1])
    from_flags = json.loads(cli("fit", "a.txt", *flags, "--wave", "0=scattering-length", "--json")[1])
    assert [(row["value"], row["error"]) for row in from_toml["data"]] == [(2.02, approx(0.002)), (2.25, approx(0.004))]
    assert from_toml["parameters"] == from_flags["parameters"]


def test_bins_with_a_size_and_a_seed(tmp_path):
    series = 0.4 + 0.01 * lfilter([1], [1, -0.8], np.random.default_rng(1).normal(size=(4003, 2)), axis=0)
    path = written(tmp_path / "a.csv", table(series))
    assert read_samples(path, bins=True).covariance == approx(np.cov(series.T) / 4003)
    blocked = read_samples(path, bin_size=50)
    assert len(blocked) == 80 and blocked.errors == approx([0.01 / 0.2 / 4000**0.5] * 2, rel=0.2)
    assert (
        blocked.errors_from
        == "80 jackknife samples (resampled from 80 bins of size 50, without the last 3 of 4003 rows)"
    )
    first, again, other = (read_samples(path, bin_size=50, resampling="bootstrap", seed=n) for n in (1, 1, 2))
    assert np.array_equal(first.rows, again.rows) and not np.array_equal(first.rows, other.rows)
    assert first.errors == approx(blocked.errors, rel=0.1)
    with pytest.raises(ValueError, match="bin_size = 3000"):
        read_samples(path, bin_size=3000)


def test_jack_files_hold_bins(tmp_path):
    paths = [written(tmp_path / f"E_000_T1u_{n}.jack", jack(values)) for n, values in enumerate(BINS.T)]
    for options in ({"pattern": "E_{d}_{irrep}_{level}.jack"}, {"names": LEVELS}):
        samples = read_samples(paths, **options)
        assert samples.names == LEVELS and samples.covariance == approx(OF_THE_MEAN)
    assert read_samples(paths[0]).names == ("E_000_T1u_0",)


@pytest.mark.parametrize("options", [{}, {"order": ">"}, {"checksums": True}], ids=str)
def test_sigmond_binary_files(tmp_path, options):
    columns = {("E_cm_P0", 3, False): BINS[:, 0], ("pion", 0, True): BINS[:, 1], (None, 0, False): BINS[:, 1]}
    samples = read_samples(path := written(tmp_path / "a.smp", sigmond(columns, **options)))
    assert (samples.names, samples.resampling) == (("E_cm_P0 3", "pion 0 im"), "bootstrap")
    assert np.array_equal(samples.rows, BINS) and inspect(path).ignored == ("1 correlators or expectation values",)
    assert read_samples(written(path, sigmond(columns, bins=True, **options))).covariance == approx(OF_THE_MEAN)


def test_pyerrors_json(tmp_path):
    pyerrors = pytest.importorskip("pyerrors")
    series = lfilter([1], [1, -0.8], np.random.default_rng(2).normal(size=(2, 2000)))
    x, y = (pyerrors.Obs([1 + 0.01 * values], ["A"]) for values in (series[0], series[0] + series[1]))
    pyerrors.input.json.dump_dict_to_json(dict(zip(LEVELS, (x, y), strict=True)), str(tmp_path / "dict"))
    x.tag, y.tag = LEVELS
    pyerrors.input.json.dump_to_json([[x, y]], str(tmp_path / "list"), gz=False)
    total = x - y
    for observable in (x, y, total):
        observable.gamma_method()
    for name in ("dict.json.gz", "list.json"):
        samples = read_samples(tmp_path / name)
        assert samples.names == LEVELS and samples.errors == approx([x.dvalue, y.dvalue])
        assert np.sqrt([1, -1] @ samples.covariance @ [1, -1]) == approx(total.dvalue, rel=0.1)
    assert read_samples(tmp_path / "list.json", bin_size=50).errors == approx(samples.errors, rel=0.25)


def test_r_row_names_and_remarks_on_the_resampling(tmp_path):
    text = '"000/T1u/0" "000/T1u/1"\n"1" 0.370 0.490\n"2" 0.371 0.491\n"3" 0.372 0.492\n'
    assert read_samples(written(tmp_path / "a", text), resampling="bootstrap").central == approx([0.371, 0.491])
    path = written(tmp_path / "a", "# 12 jackknife samples\n" + table(BINS))
    assert read_samples(path).resampling == "jackknife"
    with pytest.warns(RuntimeWarning, match="speaks of the jackknife, but its rows are taken as bootstrap"):
        assert read_samples(path, resampling="bootstrap").resampling == "bootstrap"


def test_real_files():
    layouts, decoded = lattice_data("layouts"), lattice_data("kpi") / "samples.csv"
    samples = read_samples(layouts / "sigmond.smp")
    names = decoded.read_text().split("\n", 1)[0].replace(":", " ").split(",")
    assert np.array_equal(samples.select(names).rows, np.loadtxt(decoded, delimiter=",", skiprows=1))
    ensemble = read_samples(layouts / "ensemble.jack")
    assert (ensemble.central[0], ensemble.errors[0]) == approx((0.6704, 0.0009), abs=5e-5)
    estimates = read_samples(layouts / "estimates.csv")
    assert estimates["001/G2/0"][0] == 0.5150970121721008 and "pi(0)" in estimates.names
