"""The tables of an analysis file that describe currents and sources."""

import re
import tomllib

import numpy as np
import pytest
from helpers import ROOT, approx

from jaxff import Amplitude, Block, Dipole, Dirac, Multipole, PoleSum, Wave
from jaxff.io._toml.particles import read_content
from jaxff.io._toml.transitions import read_transitions

AMPLITUDE = Amplitude([Block([Wave(1), Wave(1, channel=1)], k=PoleSum([2.8], [[0.8, 0.5]]))])
TABLES = (ROOT / "tests" / "samples" / "transitions-v2.toml").read_text(encoding="utf-8")


def read(text, channels=("pipi", "KK"), spin=0):
    content = (
        read_content("a.toml", {"x": {"parity": 1, "spin": spin}}, {name: ["x", "x"] for name in channels})
        if channels
        else None
    )
    return read_transitions("a.toml", tomllib.loads(text), lambda _: AMPLITUDE, ["mass"], content)


def test_transitions_of_format_version_2():
    found = read(TABLES)
    assert found.start == {"Z": 1, "mixing": 0.5, "D0_T": -1, "f": 0.2, "a": 0.1, "b": 0} and found.columns == ["m_phi"]
    p = found.start | {"b": 0.3}
    vector, tensor = found.current({"m_phi": 3.5}).values()
    assert [own.form_factors[0][0].mass for own in vector] == [2.8, 3.5] and tensor[1].rank == 2
    smooth = found.smooth(p)
    assert smooth["V"].coefficients["PP:M"](9.0, 7.0, 2.0) == approx(np.array([[0, 1.0], [1.0, 0]]))
    assert (smooth["T"].values, smooth["T"].guess, smooth["T"].signs) == ({"D0": -1}, 2.7 - 0.03j, [-1, 1])
    timelike, photo = found.sources(p)
    assert (timelike.current, photo.current, photo.particle) == ("V", "J", "pi")
    assert timelike.smooth(9.0) == approx([1, 1.8]) and photo.smooth(9.0, 4.0) == approx([0.05, 0.6])


def test_spin_in_format_version_4():
    text = (ROOT / "tests" / "samples" / "spin-v4.toml").read_text(encoding="utf-8")
    found = read(text, ["pn", "pp"], 0.5)
    assert found.start == {"m1": 0.007, "magnetic_V": 1.7, "l1a": 0.02} and found.columns == ["m_V"]
    vector, axial = found.current({"m_V": 0.9}).values()
    assert vector[0].form_factors == ((Dirac(Dipole(0.9), 1.79),), (Dirac(f2=-1.91),))
    assert "Dirac(f1=None, f2=None, g_a=1.27, g_p=None), final=(0, 2), initial=(1, 1))" in repr(axial)
    moments, smooth = found.smooth(found.start).values()
    assert moments.l == Wave(0, spin=1) and moments.rest.conserved
    assert smooth.coefficients[Multipole("G", 1, Wave(0, spin=1), Wave(0, channel=1))](4.0, 4.0, 0.5) == approx(0.01)


def test_the_manual_reads():
    blocks = re.findall(r"```toml\n(.*?)```", (ROOT / "docs" / "command.md").read_text(encoding="utf-8"), re.DOTALL)
    first, more, spin, sources = (block for block in blocks if re.search(r"\[(current|source)\]", block))
    assert list(read(first, ()).start) == ["magnetic"] and list(read(more).start) == ["Z", "mixing", "r2_V"]
    assert list(read(spin, ["pn", "pp"], 0.5).start) == ["two_body_axial"]
    assert list(read(sources, ["pipi"]).start) == ["slope", "a", "b"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('letter = "T"', 'letter = "V"', "a letter of its own"),
        ('letter = "T"', 'letter = "T1"', "the one letter"),
        ("channels.KK = { f1", "channels.KKbar = { f1", "'KKbar' is no channel"),
        ('kind = "vector"', 'kind = "vector"\nf1 = "monopole:mass=2"', "give each channel its form factors"),
        ('channels = [["pipi", "KK"], ["KK", "pipi"]]', "", r"channels = \[final, initial\]"),
        ('name = "mixing"', 'name = "mass"', "give a new name"),
        ("pole = [2.7, -0.03]", "pole = [1, 2, 3]", "near the true one"),
        ('form = "timelike"', 'form = "__import__(1)"', "choose from timelike, photoproduction"),
        ('particle = "pi"', "", "lacks particle"),
        ("value = 1,", 'value = 1, name = "c",', "a name, to fit it, or a value"),
    ],
)
def test_mistakes(old, new, message):
    assert old in TABLES
    with pytest.raises(ValueError, match=message):
        read(TABLES.replace(old, new))
