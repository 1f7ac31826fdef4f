"""A file that is cut short, damaged or too large gives one clear error."""

import contextlib
import gzip
import io
import tracemalloc
import zipfile

import numpy as np
import pytest
from formats import BINS, hadspec_levels, jack, sigmond, table, written, xml_levels
from helpers import ROOT

from jaxff.fitting import Samples
from jaxff.io import inspect, load_map, load_result, read_samples, save_samples

SAMPLES = ROOT / "tests" / "samples"


def npz(**arrays):
    np.savez_compressed(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def long_table():
    rows = (f"000/T1u/{n},{sample},{value:.6f}" for (sample, n), value in np.ndenumerate(BINS))
    return "# resampling: bootstrap\nlevel,sample,E\n" + "\n".join(rows) + "\n"


def own_table(folder):
    save_samples(
        folder / "own", Samples({"001/A1/0": BINS[:, 0], "m1": BINS[:, 1]}, "jackknife", first_row_central=True)
    )
    return (folder / "own").read_bytes()


def hdf5(folder):
    with pytest.importorskip("h5py").File(folder / "h", "w") as file:
        file["PSQ1/A1/ecm_0"] = BINS[:, 0]
    return (folder / "h").read_bytes()


def pyerrors_json(folder):
    pyerrors = pytest.importorskip("pyerrors")
    return pyerrors.input.json.create_json_string([pyerrors.Obs([BINS[:, 0]], ["A"])], indent=0).encode()


FILES = {
    "own table": (own_table, read_samples),
    "jack": (lambda _: jack(BINS[:, 0]).encode(), read_samples),
    "sigmond": (lambda _: sigmond({("E", 0, False): BINS[:, 0], ("pion", 1, False): BINS[:, 1]}), read_samples),
    "checksums": (lambda _: sigmond({("E", 0, False): BINS[:, 0]}, checksums=True), read_samples),
    "npy": (lambda _: npy(BINS), lambda path: read_samples(path, names=["x", "y"], resampling="bootstrap")),
    "xml": (lambda _: xml_levels().encode(), read_samples),
    "npz": (lambda _: npz(**{"001/A1/0": BINS[:, 0], "resampling": "bootstrap"}), read_samples),
    "hdf5": (hdf5, inspect),
    "pyerrors": (pyerrors_json, read_samples),
    "gzip": (lambda folder: gzip.compress(pyerrors_json(folder)), read_samples),
    "map": (lambda _: (SAMPLES / "map-v1.npz").read_bytes(), load_map),
    "twisted map": (lambda _: (SAMPLES / "map-v2.npz").read_bytes(), load_map),
    "result": (lambda _: (SAMPLES / "result-v1-matches.json").read_bytes(), lambda path: str(load_result(path))),
}
OTHERS = {
    "table": (lambda _: ("# title\n" + table(BINS)).encode(), lambda path: read_samples(path, resampling="bootstrap")),
    "no header": (lambda _: table(BINS, "").encode(), lambda path: repr(inspect(path))),
    "means": (lambda _: b"obs,val,err\nPSQ0/T1u/ecm_0,0.379,0.002\nsingle_hadrons/pi(0),0.1,0.004\n", read_samples),
    "levels by rows": (
        lambda _: b"L d irrep n aE err\n24 001 A1 0 0.379 0.002\n32 000 T1u 1 0.498 0.004\n",
        lambda path: read_samples(path, value="aE", where={"L": 24}),
    ),
    "compact means": (lambda _: "level,E\n000/T1u/0,0.3791(12)\n001/A1/0,0.34 ± 0.01\n".encode(), read_samples),
    "long table": (lambda _: long_table().encode(), read_samples),
    "rows of means": (lambda _: b"000/T1u/0;m1\n0,379;0,1\n0,002;0,004\n", lambda path: read_samples(path, means=True)),
    "hadspec log": (
        lambda _: hadspec_levels(log=True).encode(),
        lambda path: read_samples(path, channel="V20", irreps="hadspec"),
    ),
    "triangle": (
        lambda folder: written(folder / "m", "name,mean,error\nx,1,1\ny,2,1\nz,3,1\n") and b"1 0.25 0.1\n1 0.5\n1\n",
        lambda path: read_samples(path.with_name("m"), correlation=path),
    ),
    "one irrep": (
        lambda _: b"# L E error\n24 0.352643 0.0005\n24 0.654853 0.0005\n",
        lambda path: read_samples(path.replace(path.with_name("000_A1g")), means=True, pattern="{d}_{irrep}"),
    ),
    "correlation": (
        lambda folder: written(folder / "m", "name,mean,error\nx,1,1\ny,2,1\n") and b"x y\n1 0.25\n0.25 1\n",
        lambda path: read_samples(path.with_name("m"), correlation=path),
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_that_is_cut_short_is_named_as_such(tmp_path, name):
    make, read = FILES[name]
    content = make(tmp_path)
    read(written(tmp_path / "file", content))
    for fraction in (0.3, 0.5, 0.7, 0.9):
        with pytest.raises(ValueError, match="file.*cut short"):
            read(written(tmp_path / "file", content[: int(fraction * len(content))]))


def test_a_cut_within_the_last_number_brings_a_warning(tmp_path):
    for content in (table(BINS), "# resampling: bootstrap\n" + table(BINS), jack(BINS[:, 0])):
        with pytest.warns(RuntimeWarning, match="may be cut short"):
            read_samples(written(tmp_path / "a", content[:-9]), resampling="bootstrap")


def mutated(rng, content):
    data = bytearray(content)
    for _ in range(rng.integers(1, 4)):
        start = rng.integers(len(data) + 1)
        end = start + rng.choice([0, 1, 1, 2, 8, 64])
        pieces = [
            b"",
            rng.bytes(end - start),
            b"\xff" * (end - start),
            data[:start][-20:],
            b"\n",
            b",",
            b" ",
            b'"',
            b"-",
        ]
        pieces += [b"9e999", b"1e200", b"nan", b"null", b"[]", b"0", b"99999999999", b"#", b"/", "²".encode()]
        data[start:end] = pieces[rng.integers(len(pieces))]
    return bytes(data)


@pytest.mark.filterwarnings("ignore:.*(cut short|name no momentum|speaks of the):RuntimeWarning")
@pytest.mark.parametrize("name", [name for name in FILES | OTHERS if name != "hdf5"])
def test_fuzzing_gives_data_or_an_error_that_names_the_file(tmp_path, name):
    make, read = (FILES | OTHERS)[name]
    content, rng, refused = make(tmp_path), np.random.default_rng(0), 0
    for _ in range(300):
        try:
            found = read(written(tmp_path / "file", mutated(rng, content)))
        except ValueError as error:
            assert type(error).__module__ in ("builtins", "jaxff.io._readers.contents") and str(tmp_path) in str(error)
            refused += 1
        else:
            assert not isinstance(found, Samples) or np.isfinite(found.errors).all()
    assert refused > 15


def claiming_npz():
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("001/A1/0.npy", header.getvalue())
    return buffer.getvalue()


def test_sizes_are_checked_before_allocating(tmp_path):
    with written(tmp_path / "sparse", table(BINS)).open("ab") as file:
        file.truncate(2**39)
    paths = [tmp_path / "sparse", written(tmp_path / "npz", claiming_npz())]
    paths.append(written(tmp_path / "means", "name,mean,error\n" + "".join(f"x{n},1,1\n" for n in range(5000))))
    with contextlib.suppress(ImportError):
        import h5py

        with h5py.File(tmp_path / "h", "w") as file:
            file.create_dataset("PSQ1/A1/ecm_0", (10**12,), float, chunks=(1000,))
        paths.append(tmp_path / "h")
    tracemalloc.start()
    for path in paths:
        with pytest.raises(ValueError, match="past the limit|shorter than its shape"):
            read_samples(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7
