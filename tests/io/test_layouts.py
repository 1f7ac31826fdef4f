"""Means written with their errors, long tables, plain arrays, and what files say of their own making."""

import formats
import h5py
import numpy as np
import pyerrors
import pytest
from formats import written
from helpers import INPUTS, approx

from jaxff import fitting
from jaxff.io import inspect, read_samples

NAMES = ("000/T1u/0", "001/A1/0")


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("parentheses.csv", "0.37910(120) 0.4982(21) 0.34020(90)"),
        (
            "long_samples.txt --label PSQ{psq}/{irrep}/{level} --value E --sample sample --resampling bootstrap",
            "0.37863(85) 0.49806(93) 0.33968(87)",
        ),
        ("long_samples.txt --resampling bootstrap", "0.37863(85) 0.49806(93) 0.33968(87)"),
        ("samples.npy --names 000/T1u/0,000/T1u/1 --resampling jackknife", "0.37900(119) 0.49804(140)"),
        (
            "rows_no_header.dat --names L,dx,dy,dz,n,E,dE --label {dx}{dy}{dz}/A1/{n} --value E --error dE",
            "0.4412(21) 0.5873(44) 0.5209(30)",
        ),
    ],
)
def test_inspect(cli, arguments, expected):
    name, *flags = arguments.split()
    code, out, _ = cli("inspect", INPUTS / name, *flags)
    assert code == 0 and [line.split()[1] for line in out.splitlines() if " level " in line] == expected.split()


@pytest.mark.parametrize(
    "text",
    [
        "level,E\n000/T1u/0,0.3791(12)\n001/A1/0,1.25(1.10)\n",
        "Levels of A40\nlevel;aE\n000/T1u/0;0,3791 (12)\n\n001/A1/0;1,25(110)\n",
        "000/T1u/0  0.3791 ± 0.0012\n001/A1/0  1.25 +/- 1.1\n",
        "d irrep level E\n000 T1u 0 3.791(12)e-1\n001 A1 0 1.25 +- 1.1  # rough\n",
        "000/T1u/0,001/A1/0\n3.791e-1(12),1.25±1.1\n",
    ],
)
def test_means_that_hold_their_errors(tmp_path, text):
    samples = read_samples(written(tmp_path / "a.txt", text))
    assert samples.names == NAMES and np.r_[samples.central, samples.errors] == approx([0.3791, 1.25, 0.0012, 1.1])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("level,E\n000/T1u/0,0.3791(12)\n001/A1/0,0.34\n", {}, "row 3.*0.34 has no error"),
        ("level,E\n000/T1u/0,0.3791(12)\n001/A1/0,0.34(1)(2)\n", {}, "row 3.*several errors"),
        ("level,sample,E\n000/T1u/0,1,2.1\n000/T1u/0,2,2.2\n001/A1/0,1,2.3\n", {}, "'001/A1/0' lacks sample 2"),
        ("level,sample,E\n000/T1u/0,1,2.1\n000/T1u/0,1,2.2\n", {}, "sample 1 of 000/T1u/0.* again"),
        ("level,n,E\n000/T1u/0,1,2.1\n", {"sample": "k"}, "no single column 'k'"),
        ("000/T1u/0,n/a\n001/A1/0,0.34(1)\n", {}, "row 1.*'n/a' is not a finite number"),
        ("0 n/a 0.1\n1 2.1 0.1\n", {"names": ["n", "E", "error"], "label": "001/A1/{n}"}, "row 1.*'n/a' is not"),
        ("0 1 2.1 0.1\n", {"names": ["d", "n", "E", "dE"], "label": "{d}/A1/{k}"}, "no single column 'k'"),
    ],
)
def test_faults_are_named(tmp_path, text, options, message):
    with pytest.raises(ValueError, match=message):
        read_samples(written(tmp_path / "a.txt", text), **options)


def test_the_rows_of_a_long_table_stand_in_any_order(tmp_path):
    rows = [f"{name},{n},{value}" for n, row in enumerate(formats.BINS) for name, value in zip(NAMES, row, strict=True)]
    text = "# resampling: jackknife\nstate,k,E\n" + "\n".join(np.random.default_rng(0).permutation(rows))
    samples = read_samples(written(tmp_path / "a.csv", text), sample="k", first_row_central=True)
    assert samples.resampling == "jackknife" and np.array_equal(samples.select(NAMES).rows, formats.BINS)


def test_the_names_tell_the_axes_of_an_array(tmp_path):
    np.save(tmp_path / "rows.npy", formats.BINS)
    np.save(tmp_path / "columns.npy", formats.BINS.T)
    np.savez(tmp_path / "one.npz", formats.BINS)
    for name in ("rows.npy", "columns.npy", "one.npz"):
        assert np.array_equal(read_samples(tmp_path / name, names=NAMES, resampling="bootstrap").rows[1:], formats.BINS)
    for array, message in ((np.eye(2), "square"), (np.ones((3, 4)), "shape"), (np.array([{}]), "pickled")):
        np.save(tmp_path / "bad.npy", array)
        with pytest.raises(ValueError, match=message):
            read_samples(tmp_path / "bad.npy", names=NAMES, resampling="bootstrap")
    with pytest.warns(RuntimeWarning, match="names is not used"):
        read_samples(written(tmp_path / "a.xml", formats.xml_levels()), names=NAMES)


@pytest.mark.parametrize("names", [["001/A1/0", "000/T1u/1", "000/T1u/0"], ["c", "B", "a"]])
@pytest.mark.parametrize("in_rows", [False, True])
def test_a_correlation_file_goes_by_either_names(tmp_path, names, in_rows):
    means = written(tmp_path / "means.csv", "name,mean,error\na,2.1,1\nb,2.5,1\nc,2.3,1\n")
    columns = {"a": "000/T1u/0", "b": "000/T1u/1", "c": "001/A1/0"}
    rows = ["1,0.1,0.2", "0.1,1,0.3", "0.2,0.3,1"]
    lines = list(map(",".join, zip(names, rows, strict=True))) if in_rows else [",".join(names), *rows]
    samples = read_samples(means, columns=columns, correlation=written(tmp_path / "c.csv", "\n".join(lines)))
    assert samples.covariance == approx([[1, 0.3, 0.2], [0.3, 1, 0.1], [0.2, 0.1, 1]])
    with pytest.raises(ValueError, match="has to be headed"):
        other = written(tmp_path / "c.csv", "\n".join(["011/A1/0,011/A1/1,011/A1/2", *rows]))
        read_samples(means, columns=columns, correlation=other)


@pytest.mark.parametrize(
    ("first", "second", "fact"),
    [
        ("<Seed>1</Seed>", "<Seed>2</Seed>", "bootstrap seed"),
        ("<Seed>1</Seed><BootSkip>3</BootSkip>", "<Seed>1</Seed>", "bootstrap skip"),
        ("<MCBinsInfo></MCBinsInfo>", "<MCBinsInfo><Rebin>2</Rebin></MCBinsInfo>", "rebinning"),
        ("<MCEnsembleInfo>a</MCEnsembleInfo>", "<MCEnsembleInfo>b</MCEnsembleInfo>", "ensemble"),
    ],
)
def test_sigmond_files_of_other_resamplings_are_not_joined(tmp_path, first, second, fact):
    def files(*headers):
        contents = (formats.sigmond({("Ecm", n, False): formats.BINS[:, n]}, more=x) for n, x in enumerate(headers))
        return [written(tmp_path / f"{n}.smp", content) for n, content in enumerate(contents)]

    assert read_samples(files(first, first)).names == ("Ecm 0", "Ecm 1")
    with pytest.raises(ValueError, match=f"has the {fact} .* do not correspond"):
        read_samples(files(first, second))


def test_sigmonds_checksums_and_kinds_of_key(tmp_path):
    columns = {("Ecm", 0, False, False): [1.0, 2.0, 3.0], ("Ecm", 0, False, True): [4.0, 5.0, 6.5]}
    data = formats.sigmond(columns, checksums=True)
    assert bytes.fromhex("131c3d39") in data  # what Sigmond itself writes after the first record
    samples = read_samples(written(tmp_path / "a.smp", data))
    assert (samples.names, samples.central.tolist()) == (("Ecm 0 n", "Ecm 0 s"), [1, 4])
    with pytest.raises(ValueError, match="'Ecm 0' does not match its checksum"):
        read_samples(written(tmp_path / "a.smp", data.replace(np.float64(6.5).tobytes(), np.float64(6.6).tobytes())))

    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file["r/Header"] = np.bytes_("<H/>")
        for kind, values, stated in zip("ns", columns.values(), (3012435195, 3316897755), strict=True):  # Sigmond's
            key = f"<MCObservable><Info>Ecm 0 {kind} re<|Info><|MCObservable>"
            file[f"r/Values/{key}"], file[f"r/Checksums/{key}"] = values, np.array([stated], np.uint32)
    assert read_samples(tmp_path / "a.hdf5", resampling="bootstrap").rows.tolist() == samples.rows.tolist()
    with h5py.File(tmp_path / "a.hdf5", "r+") as file:
        file[f"r/Values/{key}"][1] = 5.1
    with pytest.warns(RuntimeWarning, match="Ecm 0 s.*does not match its checksum"):
        read_samples(tmp_path / "a.hdf5", resampling="bootstrap")


def test_partly_overlapping_configurations_keep_every_mode():
    rng = np.random.default_rng(0)
    common = rng.normal(size=600)
    ranges = range(1, 601), range(1, 301), range(201, 601), range(1, 601, 2)
    observables = [
        pyerrors.Obs([2 + common[np.array(own) - 1] + 0.05 * rng.normal(size=len(own))], ["a"], idl=[own])
        for own in ranges
    ]
    observables.append(observables[1] + pyerrors.Obs([rng.normal(size=80)], ["b"]) + pyerrors.cov_Obs(1, 0.01, "Z"))
    for x in observables:
        x.gamma_method(S=0)
    covariance = fitting.from_pyerrors({f"x{n}": x for n, x in enumerate(observables)}).covariance
    for weights in (*np.linalg.eigh(covariance)[1].T, *rng.normal(size=(5, 5))):
        total = sum(w * x for w, x in zip(weights, observables, strict=True))
        total.gamma_method(S=0)
        assert np.sqrt(weights @ covariance @ weights) == approx(total.dvalue, rel=0.03)


def test_a_correlator_of_pyerrors_is_not_skipped_in_silence(tmp_path):
    first, second = (pyerrors.Obs([column], ["a"]) for column in formats.BINS.T)
    pyerrors.input.json.dump_dict_to_json({"mass": first, "C": pyerrors.Corr([first, second])}, str(tmp_path / "a"))
    with pytest.warns(RuntimeWarning, match=r"C \(a Corr\) is not read"):
        assert inspect(tmp_path / "a.json.gz").ignored == ("C (a Corr)",)
