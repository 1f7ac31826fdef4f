"""Elongated and twisted boxes in analysis files, in the readers, and in stored maps and results."""

import dataclasses
import json
import pickle

import numpy as np
import pytest
from helpers import ROOT, approx

import jaxff
from jaxff import Box, Twisted, fitting, io
from jaxff.fitting import Ensemble, Samples
from jaxff.fitting._results.record import record_of

SAMPLES = ROOT / "tests" / "samples"
BOXES = ROOT / "tests" / "inputs" / "boxes"
PI = np.pi
LONG = Box(6, 1, eta=(1, 1, 2))
NAMES = ["001~a/A1/0", "-1-1-1~B-2.x/A1g/1", "001~a/A1/0/0<J0>pi@000~b", "001/A1/0"]
ROWS = np.random.default_rng(0).normal(2.5, 0.01, (6, len(NAMES)))


def bootstrap(*names):
    return Samples(dict(zip(names, ROWS.T, strict=False)), "bootstrap", first_row_central=True)


@pytest.mark.parametrize(
    ("text", "angle"),
    [("pi", PI), ("-pi/2", -PI / 2), ("2pi/3", 2 * PI / 3), ("0.1 pi", 0.1 * PI), ("−2*π", -2 * PI), ("1e-2", 0.01)],
)
def test_angles_as_text(text, angle):
    _, twists = io.parse_shape({"theta1": [0, text, 0], "theta2": f"0,0,{text}"})
    assert twists[""] == twists["theta"] == Twisted(theta1=(0, angle, 0), theta2=(0, 0, angle))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        *(({"theta1": [0, 0, text]}, "write a number") for text in ("", "pi pi", "1/0", "*pi", "2**3", "np.pi")),
        ({"theta1": [0, 0, True]}, "not a finite number"),
        ({"theta2": [0, 0.3]}, "three entries"),
        ({"theta1": [0, 0, 180]}, "not degrees"),
        ({"eta": [24, 24, 48]}, "multiples of L"),
        ({"twists": {"a": {"theta": [0, 0, 1]}}}, "twists.a has the unknown"),
        ({"twists": {"a/b": {}}}, "cannot be called"),
        ({"theta1": [0, 0, 1], "twists": {"theta": {}}}, "new name"),
        ({"theta1": "0,0,1;0,0,2"}, "differs between the channels"),
    ],
)
def test_faulty_shapes(keys, message):
    with pytest.raises(ValueError, match=message):
        io.parse_shape(keys)


def test_the_keys_of_format_version_5_give_the_momenta_and_the_record():
    ensemble = io.read_settings(SAMPLES / "analysis-v5.toml").ensembles[2]
    momenta = np.array([0, (2 * PI + 0.3) / 8, (-2 * PI + 0.6 * PI) / 6])
    assert ensemble.energies[0] == approx(np.sqrt(np.array([2.45, 2.55, 2.62]) ** 2 - momenta**2))
    record = json.loads(json.dumps(record_of(ensemble)))
    box = Box(6, 1, 1.2, eta=record["eta"])
    rebuilt = Ensemble(box, ensemble.samples, box_frame=True, twists=record["twists"])
    assert record["eta"] == [1, 1, 4 / 3] and np.array_equal(rebuilt.energies, ensemble.energies)


def test_shared_keys_an_anisotropy_and_the_shortest_side():
    shared = {"file": SAMPLES / "twists.csv", "eta": [1, 0.4, 2], "twists": {"a": {"theta1": [0, 0, 0.3]}}}
    own = {"L": 4, "anisotropy": 1.5, "m1": 1.1, "box_frame": True, "twists": {"b-2": {"theta2": [0, 3, 0]}}}
    document = {"waves": {"0": "scattering-length"}, "every_ensemble": shared, "ensemble": [own]}
    (ensemble,) = io.read_settings(document).ensembles
    momenta = np.array([0, (2 * PI + 0.3) / 12, (3 - 2 * PI) / 2.4])
    assert ensemble.energies[0] == approx(np.sqrt(np.array([2.45, 2.55, 2.62]) ** 2 - momenta**2))
    assert ensemble.box.e_min < ensemble.energies.min() and any("2.64" in text for text in ensemble.warnings)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"theta1": "pi,pi,pi", "theta2": "pi,pi,pi"}, "theta2 = -pi,-pi,-pi.* -1-1-1~theta/A1g/0"),
        ({"theta1": "0,0,pi", "theta2": "0,0,pi", "irrep": "A1g"}, "theta2 = 0,0,-pi.* d = 00-1"),
        ({"theta1": [3.1416] * 3, "theta2": [-3.1416] * 3}, "identical particles.* nearly but not exactly"),
        ({"theta1": [3.1416] * 3, "theta2": [-3.1416] * 3, "identical": False}, "not an irrep.* nearly but not"),
        ({"theta1": "pi,pi,pi"}, "identical particles have one boundary condition"),
        ({"columns": {"000/A1g/0": "000/B1g/0"}}, "give its sides as eta"),
        ({"columns": {"000/A1g/0": "000/A1/0"}, "theta1": "0,0,1"}, "as in 000~theta/A1/0"),
        ({"columns": {"000/A1g/0": "000~a/A1/0"}}, "twist 'a', which is not defined"),
    ],
)
def test_a_missing_irrep_is_refused_with_its_cause(keys, message):
    with pytest.raises(ValueError, match=message):
        io.load_ensemble({"file": BOXES / "twisted.csv", "L": 24, "m1": 0.17, "identical": True} | keys)


def test_twists_that_no_column_names_are_noted(capsys, monkeypatch):
    monkeypatch.delenv("JAXFF_QUIET", raising=False)
    io.load_ensemble({"file": BOXES / "elongated.csv", "L": 24, "m1": 0.17, "twists": {"a": {"theta1": "0,0,1"}}})
    assert "not using the twists a" in capsys.readouterr().err


# Headings with twists


def test_twists_survive_tables_and_arrays(tmp_path):
    samples = bootstrap(*NAMES)
    io.save_samples(tmp_path / "a.csv", samples)
    np.savez(tmp_path / "a.npz", **dict(zip(NAMES, ROWS.T, strict=True)))
    for name in ("a.csv", "a.npz"):
        read = io.read_samples(tmp_path / name, resampling="bootstrap", first_row_central=True)
        assert list(read.names) == NAMES and np.array_equal(read.rows, ROWS)
    meanings = [column.meaning for column in io.inspect(tmp_path / "a.csv").columns]
    assert meanings[0].endswith("d = (0, 0, 1) with the twist a") and "from pi with the twist b" in meanings[2]


def test_twists_survive_hdf5(tmp_path):
    h5py = pytest.importorskip("h5py")
    for name, path in (("plain.h5", "001~a/A1/0"), ("pycalq.h5", "P001~a/A1/ecm_0")):
        with h5py.File(tmp_path / name, "w") as file:
            file[path] = ROWS[:, 0]
        assert io.read_samples(tmp_path / name, resampling="bootstrap").names == ("001~a/A1/0",)


@pytest.mark.parametrize(
    ("name", "pattern"),
    [
        ("D1_A1_p00-1~a_b_0.dat", None),
        ("E_00-1~a_b_A1.dat", "E_{d}_{irrep}.dat"),
        ("a_b.00-1.A1.0", "{twist}.{d}.{irrep}.{level}"),
    ],
)
def test_twists_in_the_names_of_files(tmp_path, name, pattern):
    np.savetxt(tmp_path / name, ROWS[:, 0])
    assert io.read_samples(tmp_path, pattern=pattern, resampling="bootstrap").names == ("00-1~a_b/A1/0",)


def test_a_column_of_twists_and_named_correlations(tmp_path):
    (tmp_path / "m.csv").write_text("d,twist,irrep,level,mean,error\n001,a,A1,0,2.5,0.1\n001,,A1,0,2.4,0.2\n")
    (tmp_path / "c.txt").write_text("001/A1/0 001~a/A1/0\n0.04 0.01\n0.01 0.01\n")
    samples = io.read_samples(tmp_path / "m.csv", correlation=tmp_path / "c.txt")
    assert samples.names == ("001~a/A1/0", "001/A1/0")
    assert samples.covariance == approx(np.array([[0.01, 0.01], [0.01, 0.04]]))
    assert io.read_samples(tmp_path / "m.csv", where={"twist": "a"}).names == ("001/A1/0",)


def test_a_column_of_twists_beside_whole_names_is_warned_of(tmp_path):
    (tmp_path / "m.csv").write_text("level,twist,mean,error\n001~b/A1/0,b,2.4,0.2\n001/A1/0,a,2.5,0.1\n")
    with pytest.warns(RuntimeWarning, match="row 3: the twist 'a' is not part of the name"):
        io.read_samples(tmp_path / "m.csv")


def test_a_draft_asks_for_the_twists_and_sides_that_it_lacks(tmp_path):
    table = {"file": SAMPLES / "twists.csv", "L": 6, "m1": 1}
    twists = {"a": {"theta1": "0,0,0.3"}, "B-2": {"theta1": [0, "pi/2", 0]}}
    assert not io.draft_analysis(tmp_path / "a.toml", table)
    assert '# twists = { "a" = ' in (tmp_path / "a.toml").read_text()
    assert not io.draft_analysis(tmp_path / "b.toml", table | {"twists": twists})
    assert "no irrep 000/Ag" in (tmp_path / "b.toml").read_text()
    assert io.draft_analysis(tmp_path / "c.toml", table | {"twists": twists, "eta": (1, 1.5, 2)})
    settings = io.read_settings(tmp_path / "c.toml")
    assert settings.names == ["a"] and settings.ensembles[0].twists["B-2"].theta1 == (0, PI / 2, 0)


# What only the periodic cube has


def is_refused(samples, box=LONG, **arguments):
    try:
        Ensemble(box, samples, **arguments)
    except ValueError as error:
        assert "periodic cube" in str(error)
        return True
    return False


@pytest.mark.parametrize("square", ["PSQ1", "P1", "d1"])
def test_samples_remember_a_momentum_by_its_square(square, tmp_path):
    name = f"{square}/A1/0"
    samples = bootstrap(name, "PSQ0/A1g/0")
    io.save_samples(tmp_path / "a.csv", samples)
    assert samples.names == ("001/A1/0", "000/A1g/0") and not is_refused(samples, Box(6, 1))
    kept = [
        samples,
        samples.select(["001/A1/0"]),
        samples.select({name: name for name in samples.names}),
        samples.assign({"001/A1/0": ROWS[:, 2], "Z": ROWS[:, 3]}),
        bootstrap("000/A1g/0").assign({name: ROWS[:, 1]}),
        pickle.loads(pickle.dumps(samples)),
        Samples.from_bins({name: ROWS[:, 0]}),
        Samples.from_covariance({name: 2.5}, [0.1]),
        io.read_samples(tmp_path / "a.csv"),
    ]
    assert all(map(is_refused, kept))
    assert is_refused(samples.select([name]), Box(6, 1), twists={"": Twisted(theta1=(0, 0, 1))})
    assert not is_refused(samples.select(["000/A1g/0"])) and not is_refused(samples.select({name: "100/A1/0"}))
    assert not is_refused(samples.select({name: "001/A1/0"}))
    assert not is_refused(io.read_samples(tmp_path / "a.csv", columns={name: "001/A1/0"}))


def test_readers_and_settings_that_give_a_square(tmp_path):
    (tmp_path / "m.csv").write_text("d2,irrep,level,mean,error\n1,A1,0,2.5,0.1\n")
    np.savetxt(tmp_path / "E1_A1.dat", ROWS[:, 0])
    named = {"path": tmp_path, "pattern": "E{d2}_{irrep}.dat", "resampling": "bootstrap"}
    assert is_refused(io.read_samples(tmp_path / "m.csv")) and is_refused(io.read_samples(**named))
    assert not is_refused(io.read_samples(**named, columns={"PSQ1/A1/0": "001/A1/0"}))

    samples = bootstrap("001/A1/0", "mean")
    assert is_refused(samples, irreps=["PSQ1/A1"]) and is_refused(samples, pins={"P1/A1/0": 2.5})
    assert is_refused(samples, combinations={"mean": {"001/A1/0<J0>PSQ1/A1/0": 1}})

    # Beside a named twist, a level of the periodic cube still has one spectrum for each d². An element has not.
    twisted = {"box": Box(6, 1), "twists": {"a": Twisted(theta1=(0, 0, 1))}}
    assert not is_refused(bootstrap("PSQ1/A1/0", "000~a/A1/0"), **twisted)
    assert is_refused(bootstrap("001/A1/0", "000~a/A1/0", "000~a/A1/0<J0>PSQ1/A1/0"), **twisted)


def test_the_hadron_spectrum_names_need_the_periodic_cube():
    assert is_refused(bootstrap("011/B1/0").with_irreps("hadspec").select(["011/B2/0"]))
    with pytest.raises(ValueError, match="periodic cube only"):
        bootstrap("011~a/B1/0").with_irreps("hadspec")


# Stored maps and results


def test_a_map_of_format_version_2(tmp_path):
    stored = io.load_map(SAMPLES / "map-v2.npz")
    assert stored.box.eta == (1, 1, 2) and stored.d_f == Twisted("001", (0, 0, 0.3), (0.2, 0, 0))
    assert stored.d_i == Twisted("000", theta2=(0.2, 0, 0))
    io.save_map(tmp_path / "again.npz", stored._replace(d_i="0-10"))
    again = io.load_map(tmp_path / "again.npz")
    assert (again.d_f, again.d_i) == (stored.d_f, (0, -1, 0)) and np.array_equal(again.G, stored.G)
    assert np.load(tmp_path / "again.npz")["format_version"] == 2
    assert io.load_map(SAMPLES / "map-v1.npz").box.eta == (1, 1, 1)


def test_a_result_of_format_version_2(tmp_path):
    stored = io.load_result(SAMPLES / "result-v2.json")
    assert stored["a"].value == pytest.approx(-1.9, abs=1e-5) and json.loads(io.to_json(stored))["format_version"] == 2
    assert json.loads(io.to_json(io.load_result(SAMPLES / "result-v1-record.json")))["format_version"] == 1
    assert fitting.compare({"a": stored, "b": stored}).weights["a"] == approx(0.5)

    def changed(**keys):
        twisted, elongated = stored.record["ensembles"]
        return dataclasses.replace(stored, record={**stored.record, "ensembles": [twisted | keys, elongated]})

    assert fitting.compare({"a": stored, "b": changed(twists={**stored.record["ensembles"][0]["twists"], "x": {}})})
    for other, message in ((changed(eta=[1, 1, 3]), "eta = "), (changed(twists={}), "other twists in 000/A1g/0")):
        with pytest.raises(ValueError, match=f"different boxes.*{message}"):
            fitting.compare({"a": stored, "b": other})
    (tmp_path / "bad.json").write_text((SAMPLES / "result-v2.json").read_text().replace('"theta2": [', '"th": ['))
    with pytest.raises(ValueError, match="damaged"):
        jaxff.io.load_result(tmp_path / "bad.json")
