"""Levels that are given as shifts from free levels, or as q*²."""

import json

import numpy as np
import pytest
from helpers import INPUTS, approx

from jaxff import Box, Channel, io
from jaxff.fitting import Ensemble, Samples

SHIFTS = INPUTS / "shifts" / "shifts.csv"


def free(L, m1, m2, first, second, d2):
    """E* of particles with these squared momenta."""
    unit2 = (2 * np.pi / L) ** 2
    return np.sqrt((np.sqrt(m1**2 + first * unit2) + np.sqrt(m2**2 + second * unit2)) ** 2 - d2 * unit2)


def shifted(box, names, **settings):
    """The central E* of levels whose shifts are all 0.01."""
    samples = Samples.from_covariance(dict.fromkeys(names, 0.01), np.full(len(names), 1e-3))
    return Ensemble(box, samples, shifts=True, **settings).energies[0]


def test_free_levels_are_counted_within_their_irrep():
    names = ["000/A1g/0", "000/A1g/2", "000/T1u/0", "010/A1/0", "010/A1/1"]
    momenta = [(0, 0, 0), (2, 2, 0), (1, 1, 0), (0, 1, 1), (1, 0, 1)]
    assert shifted(Box(6, 1, 1.3, e_max=5), names) == approx([free(6, 1, 1.3, *n) + 0.01 for n in momenta])
    # Distinct particles of one mass have the first free level of 001/A1 twice.
    for identical, pair in ((False, (0, 1)), (True, (1, 2))):
        assert shifted(Box(6, 1, identical=identical), ["001/A1/1"]) == approx([free(6, 1, 1, *pair, 1) + 0.01])


def test_free_levels_are_counted_over_the_channels():
    box = Box(6, channels=[Channel(1, 1.3, name="a"), Channel(1.25, name="b")])
    expected = [free(6, 1.25, 1.25, 0, 0, 0), free(6, 1, 1.3, 1, 1, 0), free(6, 1.25, 1.25, 1, 1, 0)]
    assert shifted(box, ["000/A1g/1", "000/A1g/2", "b:000/A1g/1"]) - 0.01 == approx(expected)
    assert shifted(box, ["000/A1g/0"], shift_from={"000/A1g/0": ("b", 1, 1)}) - 0.01 == approx(expected[2:])


def test_another_free_level_is_named(cli):
    box = Box(6, 1, 1.3)
    expected = [2.3, free(6, 1, 1.3, 1, 0, 1)]
    named = {"000/A1g/1": 0, "PSQ1/A1/0": (1, 0)}
    assert shifted(box, ["000/A1g/1", "100/A1/0"], shift_from=named) - 0.01 == approx(expected)
    for wrong, message in (((1, 1), "add up to d"), (-1, "give the number"), ("pi", "give the number"), (999, "only")):
        with pytest.raises(ValueError, match=message):
            shifted(box, ["001/A1/0"], shift_from={"001/A1/0": wrong})
    flags = "--L 24 --m1 0.19 --l 0 --shifts --shift-from 000/A1g/0=1,1 --shift-from 000/A1g/1=0 --irrep A1g --json"
    levels = json.loads(cli("phase-shifts", SHIFTS, *flags.split())[1])["levels"]
    expected = [free(24, 0.19, 0.19, 1, 1, 0) + 0.011867, 0.38 + 0.029362]
    assert [level["e"]["value"] for level in levels] == approx(expected)


@pytest.mark.parametrize("box_frame", [False, True])
def test_each_sample_has_its_own_free_level(box_frame):
    shift, m1, m2, L = np.random.default_rng(0).normal([0.02, 1, 1.3, 6], [0.002, 0.01, 0.01, 0.03], (9, 4)).T
    samples = Samples({"001/A1/0": shift, "m1": m1, "m2": m2, "L": L}, "bootstrap", first_row_central=True)
    ensemble = Ensemble(Box(6, 1, 1.3), samples, shifts=True, box_frame=box_frame)
    p2 = (2 * np.pi / L) ** 2
    expected = np.sqrt((m1 + np.sqrt(m2**2 + p2) + shift) ** 2 - p2) if box_frame else free(L, m1, m2, 0, 1, 1) + shift
    assert ensemble.energies[:, 0] == approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "far from the threshold.*--shifts"),
        ({"shifts": True, "q2": True}, "drop q2"),
        ({"shift_from": {"000/A1g/0": 1}}, "add shifts"),
        ({"shifts": True, "shift_from": {"000/A1g/7": 1}}, "none of the levels"),
        ({"shifts": True, "file": INPUTS / "triangle" / "levels.csv"}, "look like energies"),
    ],
)
def test_mistakes_with_shifts_are_named(keys, message):
    with pytest.raises(ValueError, match=message):
        io.load_ensemble({"file": SHIFTS, "L": 24, "m1": 0.19} | keys)


@pytest.mark.slow
def test_a_fit_of_shifts(cli):
    flags = "--L 24 --m1 0.19 --identical --wave 0=scattering-length:a=-1 --shifts --json"
    printed = json.loads(cli("fit", SHIFTS, *flags.split())[1])
    a = printed["parameters"]["a"]
    assert (a["value"], a["error"]) == approx((-1.9010, 0.0111), abs=1e-4) and printed["chi2"] == approx(
        7.693, abs=1e-3
    )
    assert printed["record"]["ensembles"][0]["shifts"] is True


@pytest.mark.slow
def test_the_advice_for_a_nonrelativistic_level_works(cli):
    arguments = "fit", INPUTS / "nonrelativistic" / "q2.csv", *"--q2 --L 1.2 --wave 0=scattering-length:a=-0.3".split()
    for mass in (4, 4.55):  # κ is 4.53, so the second has an E*, but one far below threshold
        assert "heavy stand-in mass such as m1 = 417" in cli(*arguments, "--m1", mass)[2]
    printed = json.loads(cli(*arguments, "--m1", 417, "--json")[1])
    assert printed["inverses"]["1/a"]["value"] == approx(-4.5, abs=1e-5)
