"""The Hadron Spectrum Collaboration's names of irreps."""

import itertools
import json

import numpy as np
import pytest
from formats import BINS, table, written
from helpers import INPUTS, approx, lattice_data

import jaxff
from jaxff import Box, fitting, groups, io

XML = INPUTS / "b1_b2" / "levels.xml"


def ours(*names):
    samples = fitting.Samples.from_covariance(dict.fromkeys(names, 1.0), np.ones(len(names)))
    return samples.with_irreps("hadspec").names


@pytest.mark.parametrize(
    ("theirs", "expected"),
    [
        ("PSQ2/B1/0", "011/B2/0"),
        ("pn:(2,0,-2)/b2m/1", "pn:20-2/B1/1"),
        ("110/D2B1P/0", "110/B2/0"),
        ("001/B1/0", "001/B1/0"),
        ("001/E2/0", "001/E/0"),
        ("111/E2/0", "111/E/0"),
        ("000/Ep/0", "000/Eg/0"),
        ("001/E1/0", "001/G1/0"),
        ("002/E3/0", "002/G2/0"),
        ("011/E/0", "011/G/0"),
        ("111/E1/0", "111/G/0"),
        ("111/B2/0", "111/F2/0"),
        ("012/E/0", "012/F1/0"),
        ("112/B/0", "112/A2/0"),
        ("011/B1/0<J2>101/B2/1", "011/B2/0/0<J2>101/B1/1/0"),
        ("abs(011/B1/0<J1>pi@011)", "abs(011/B2/0/0<J1>pi@011)"),
        ("im(011/B2/0<J1>vac)", "im(011/B1/0/0<J1>vac)"),
        ("m1", "m1"),
    ],
)
def test_names(theirs, expected):
    assert ours(theirs) == (expected,)


def test_their_b1_holds_the_pair_along_the_axes_in_every_orientation():
    """With d = (1, 1, 0), the pair (1, 0, 0), (0, 1, 0) lies in their A1 and B1."""
    box = Box(6, 1)
    e = np.sqrt(4 * (1 + (np.pi / 3) ** 2) - 2 * (np.pi / 3) ** 2)
    for d in {*itertools.permutations((0, 1, 1)), *itertools.permutations((0, 1, -1)), (-1, -1, 0)}:
        (name,) = ours(groups.label(d, "B1") + "/0")
        assert jaxff.free_levels(box, d, name.split("/")[1]).e[0] == approx(e)


def test_their_own_free_levels():
    box = Box(20 * 3.45, 0.097, e_max=0.31)  # with the ξ and the mass that their levels at rest show
    listed = {}
    for line in (lattice_data("kk_hadspec") / "S2I1p_energies_L20").read_text().splitlines():
        _, tower, e, *_ = line.split()
        listed.setdefault(tower.replace("_", "/") + "/0", set()).add(float(e))
    for theirs, energies in listed.items():
        d, irrep, _ = ours(theirs)[0].split("/")
        assert jaxff.free_levels(box, d, irrep).e[: len(energies)] == approx(sorted(energies), abs=1e-4), theirs


def test_what_cannot_be_translated_is_refused():
    with pytest.raises(ValueError, match="F1 or of F2"):
        ours("111/B1/0<J0>111/B1/0")
    with pytest.raises(ValueError, match="choose from jaxff, hadspec.*--irrep"):
        io.read_samples(XML, irreps="B1")
    with pytest.raises(ValueError, match="give it to read_samples"):
        fitting.Ensemble(Box(32, 0.14), io.read_samples(XML, irreps="jaxff"), irreps="hadspec")


def test_any_format_is_translated_and_only_theirs_warns(tmp_path):
    path = written(tmp_path / "a.csv", table(BINS, "011/B1/0,E"))
    assert io.read_samples(path, bins=True).names == ("011/B1/0", "E")
    samples = io.read_samples(path, bins=True, irreps="HadSpec", columns={"011/B1/0": "011/B1/0", "E": "011/B2/0"})
    assert samples["011/B2/0"][0] == approx(BINS[:, 0].mean()) and samples["011/B1/0"][0] == approx(BINS[:, 1].mean())
    with pytest.warns(RuntimeWarning, match="--irreps hadspec"):
        assert io.read_samples(XML)["011/B1/0"][0] == io.read_samples(XML, irreps="jaxff")["011/B1/0"][0] == 0.370956


def test_an_analysis_file_has_both_a_convention_and_a_choice(tmp_path):
    shared = {"file": XML, "L": 32, "m1": 0.14, "irreps": "hadspec"}
    choices = [{"irreps": ["B2"], "name": "a"}, {"irrep": "B2", "name": "b"}]
    settings = io.read_settings({"waves": {1: "breit-wigner"}, "every_ensemble": shared, "ensemble": choices})
    assert [own.energies[0].tolist() for own in settings.ensembles] == [[0.370956]] * 2
    assert io.draft_analysis(tmp_path / "a.toml", shared)
    assert io.read_settings(tmp_path / "a.toml").ensembles[0].samples["011/B2/0"][0] == 0.370956


@pytest.mark.slow
def test_a_fit_of_their_levels(cli):
    flags = "--L 32 --m1 0.14 --wave 1=breit-wigner:mass=0.4,coupling=6 --irreps hadspec --errors linear --json"
    code, out, err = cli("fit", XML, *flags.split())
    printed = json.loads(out)
    mass, coupling = (printed["parameters"][name] for name in ("mass", "coupling"))
    assert (code, err, printed["chi2"]) == (0, "", approx(0.614, abs=1e-3))
    assert (mass["value"], mass["error"]) == approx((0.39953, 0.00104), abs=1e-5)
    assert (coupling["value"], coupling["error"]) == approx((5.54, 0.42), abs=0.005)
