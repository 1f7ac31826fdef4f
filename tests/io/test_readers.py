import numpy as np
import pytest
from formats import xml_levels
from helpers import ROOT, lattice_data

from jaxff.fitting import Samples
from jaxff.io import read_samples, save_samples

CLEAN = "000/T1u/0,001/A1/0,m1\n0.391,0.32,0.14\n0.3952,0.331,0.141\n0.4,0.3125,0.139\n"
VALUES = [[0.391, 0.32, 0.14], [0.3952, 0.331, 0.141], [0.4, 0.3125, 0.139]]
SEMICOLONS = CLEAN.replace(",", ";")


def read(tmp_path, content, **options):
    path = tmp_path / "levels.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_samples(path, **{"resampling": "bootstrap"} | options)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        ("Données ρ\n".replace("ρ", "é") + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        SEMICOLONS,
        "sep=;\n" + SEMICOLONS.replace(".", ","),
        CLEAN.replace(",", "\t"),
        "# " + CLEAN.replace(",", "   "),
        CLEAN.replace(",", " ").replace(".", ","),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", "\n\n,,\n"),
        "Levels of 001/A1/0 and others, 2026\n# a comment\n" + CLEAN + "# the end",
        "\n".join('"' + line.replace(",", '","') + '"' for line in CLEAN.splitlines()),
        CLEAN.replace("\n", ",checked\n"),
        CLEAN.upper(),
        CLEAN.lower(),
        CLEAN.replace("000/T1u", "PSQ0/T1up").replace("0.4,", '"4D-1",'),
        "\n".join(f"{n or ''},{line}" for n, line in enumerate(CLEAN.splitlines())),
    ],
    ids=lambda content: repr(content[:24]),
)
def test_files_as_people_save_them(tmp_path, content):
    samples = read(tmp_path, content)
    assert samples.names == ("000/T1u/0", "001/A1/0", "m1") and samples.rows[1:].tolist() == VALUES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.331", ""), r"levels.csv, row 3, column '001/A1/0': the value is missing"),
        (CLEAN.replace("0.331", "NaN"), r"row 3, column '001/A1/0': 'NaN'"),
        (CLEAN.replace("0.391", "#DIV/0!"), r"row 2, column '000/T1u/0'"),
        (CLEAN.replace("0.391", "#N/A"), r"row 2, column '000/T1u/0'"),
        (CLEAN.replace("0.391", "=1+1"), r"row 2, column '000/T1u/0'"),
        (CLEAN.replace(",0.139", ""), r"row 4, column 'm1'"),
        (CLEAN.replace(".", ","), "decimal commas"),
        (SEMICOLONS.replace("0.32;", "0,32;"), "row 2.*decimal mark"),
        ("001/A1/0\n1,234\n1,250\n", "thousands"),
        (CLEAN.replace("000/T1u/0", "p001/a1/0"), "twice"),
        (CLEAN.split("\n", 1)[1], "no header"),
        (CLEAN.split("\n")[0], "no rows"),
        ("", "no header"),
        (b"\x00\x01\x02" + b"x" * 50, "not a text file"),
        ("# resampling: jackknife\n" + CLEAN, "states resampling"),
        ("# jaxff samples format version 2\n" + CLEAN, "upgrade"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_resampling_and_the_central_row_are_never_guessed(tmp_path):
    with pytest.raises(ValueError, match="does not state its kind of resampling"):
        read(tmp_path, CLEAN, resampling=None)
    assert read(tmp_path, CLEAN).central.tolist() == np.mean(VALUES, axis=0).tolist()
    assert read(tmp_path, CLEAN, first_row_central=True).rows.tolist() == VALUES


def test_other_headers_and_none(tmp_path):
    assert read(tmp_path, "m1,001/A1/0\n1,2\n1,3\n").names == ("m1", "001/A1/0")
    assert read(tmp_path, "cfg,E\nx,1.5\ny,2.5\n", columns={"e": "001/A1/0"})["001/A1/0"].tolist() == [2, 1.5, 2.5]
    assert read(tmp_path, "1.5 9\n2.5 9\n", names=["001/A1/0", ""]).rows.tolist() == [[2], [1.5], [2.5]]
    assert read(tmp_path, "001/A1/0\n1,234\n1,250\n", decimal=",").rows[1, 0] == 1.234


def test_format_version_1_and_a_round_trip(tmp_path):
    stored = read_samples(ROOT / "tests" / "samples" / "levels-v1.csv")
    assert (stored.resampling, len(stored), stored.central.tolist()) == ("jackknife", 4, [2.011, 2.231, 1.0])
    more = stored.assign({"100/E/0/1<jz>000/T1u/0": stored["m1"] / 3, "=cmd": stored["m1"]})
    save_samples(tmp_path / "a.csv", more)
    again = read_samples(tmp_path / "a.csv")
    assert again.names == more.names and np.array_equal(again.rows, more.rows)
    assert "100/E/0/1<J3>000/T1u/0/0" in again.names and ",=cmd" not in (tmp_path / "a.csv").read_text()


def test_npz(tmp_path):
    np.savez(tmp_path / "a.npz", **{"001/a1/0": [1.0, 2, 4], "resampling": "Jackknife", "first_row": "central"})
    samples = read_samples(tmp_path / "a.npz")
    assert (samples.names, samples.resampling, samples.covariance[0, 0]) == (
        ("001/A1/0",),
        "jackknife",
        pytest.approx(1),
    )
    np.savez(tmp_path / "a.npz", L=6.0, **{"001/A1/0": [1.0, 2, 4]})
    with pytest.raises(ValueError, match="column 'L'.*no list of real samples"):
        read_samples(tmp_path / "a.npz", resampling="bootstrap")
    np.savez(tmp_path / "a.npz", **{"001/A1/0": [1.0, np.nan]})
    with pytest.raises(ValueError, match="a.npz, row 1.*001/A1/0"):
        read_samples(tmp_path / "a.npz", resampling="bootstrap")
    with pytest.raises(ValueError, match="at least 2"):
        Samples({"x": [1, 2]}, "bootstrap", first_row_central=True)


@pytest.mark.quick
def test_hdf5_layouts(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "old.h5", "w") as file:
        for n in (10, 2):
            file[f"PSQ1/A1/ecm_{n}"], file[f"PSQ1/A1/elab_{n}"] = [n, 1.0, 2.0], [0.5, 1.0, 2.0]
        file["single_hadrons/pi(0)"] = [0.1, 0.2, 0.3]
    samples = read_samples(tmp_path / "old.h5", resampling="bootstrap")
    assert (samples.names, samples.central.tolist()) == (("001/A1/2", "001/A1/10", "pi(0)"), [2, 10, 0.1])
    with h5py.File(tmp_path / "sigmond.h5", "w") as file:
        file["root/Header"] = "<MCSamplingInfo><Bootstrapper/></MCSamplingInfo>"
        file["root/Values/<MCObservable><Info>E 3 n re<|Info><|MCObservable>"] = [5.0, 1.0, 2.0]
    samples = read_samples(tmp_path / "sigmond.h5", columns={"E 3": "000/A1g/3"})
    assert (samples.names, samples.resampling, samples.central[0]) == (("000/A1g/3",), "bootstrap", 5)


def test_real_hdf5_files():
    pytest.importorskip("h5py")
    pycalq = read_samples(lattice_data("layouts") / "pycalq.hdf5", resampling="bootstrap")
    assert len(pycalq) == 800 and {"PSQ0/G1g/0", "pi(0)"} <= set(pycalq.names)
    sigmond = read_samples(lattice_data("layouts") / "sigmond.hdf5")
    assert (len(sigmond), sigmond.resampling, sigmond.names[0]) == (200, "jackknife", "E_cm_0 0")


def test_an_exact_name_wins(tmp_path):
    table = "e,E,Ecm,ecm\n1,5,0,0\n3,7,0,0\n"
    assert read(tmp_path, table, columns={"E": "001/A1/0"}).central.tolist() == [6]
    assert read(tmp_path, table, columns={"e": "x", "E": "y"}).central.tolist() == [2, 6]
    with pytest.raises(ValueError, match="'Ecm' and 'ecm': give one exactly"):
        read(tmp_path, table, columns={"ECM": "x"})


def write_sigmond(path, kind, columns):
    with pytest.importorskip("h5py").File(path, "w") as file:
        file["Info/FIdentifier"], file["root/Header"] = f"Sigmond--{kind}File", "<Jackknife/>"
        for name, values in columns.items():
            file[f"root/Values/<MCObservable><Info>{name} 0 n re<|Info><|MCObservable>"] = values


def test_sigmond_names_and_bins(tmp_path):
    bins = np.random.default_rng(0).normal(0.4, 0.1, 200)
    write_sigmond(tmp_path / "a.h5", "Samplings", {"E": bins, "e": 2 * bins})
    assert read_samples(tmp_path / "a.h5", columns={"E 0": "x"}).central == bins[0]
    write_sigmond(tmp_path / "a.h5", "Bins", {"E": bins})
    for resampling, tolerance in ((None, 1e-12), ("bootstrap", 0.1)):
        samples = read_samples(tmp_path / "a.h5", resampling=resampling)
        assert samples.central[0] == pytest.approx(bins.mean())
        assert samples.covariance[0, 0] == pytest.approx(bins.var(ddof=1) / 200, rel=tolerance)


def test_pycalq_references_and_other_names_of_frames(tmp_path):
    with pytest.importorskip("h5py").File(tmp_path / "a.h5", "w") as file:
        for name in ("P001/A1/ecm_0", "Pref011/A1/ecm_0", "moving/A1/ecm_0", "single_hadrons/pi(0)"):
            file[f"{name}_ref"] = [1.0, 2.0, 3.0]
        file["single_hadrons/ref"] = [0.1, 0.2, 0.3]
    with pytest.warns(RuntimeWarning, match="'moving' name no momentum"):
        samples = read_samples(tmp_path / "a.h5", resampling="bootstrap", quantity="ecm_ref")
    assert set(samples.names) == {"001/A1/0", "011/A1/0", "pi(0)_ref", "ref"}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_xml_levels(tmp_path, encoding):
    samples = read(tmp_path, xml_levels().encode(encoding), resampling=None)
    assert samples.names == ("001/A1/0", "001/A1/3") and samples.central.tolist() == [2, 3]
    np.testing.assert_allclose(samples.covariance, [[4e-4, 3e-4], [3e-4, 9e-4]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (xml_levels()[:-40], "cut short"),
        (xml_levels().replace("CORR", "X"), "lacks the correlation of 001/A1/0 with 001/A1/3"),
        (xml_levels().replace(">2.0<", ">two<"), "volume V16.*two"),
        (xml_levels().replace("\n<Ecm", '\n<!DOCTYPE a [<!ENTITY b "c">]><Ecm'), "never expanded"),
    ],
    ids=["cut", "correlation", "number", "entity"],
)
def test_damaged_xml_is_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, resampling=None)
