import numpy as np
import pytest
from helpers import REST, ROOT, Z, approx, relative
from matplotlib.figure import Figure

import jaxff
from jaxff import Box, g_grid
from jaxff._geometry.momenta import parse_momentum
from jaxff.io import load_map, save_map

pytestmark = pytest.mark.slow

SAMPLE = ROOT / "tests" / "samples" / "map-v1.npz"


def test_map_command_writes_a_picture_and_the_values(cli, tmp_path):
    code, out, _ = cli(
        "map", "--m2", 1.5, "--d-f", "-1,0,0", "--mu", "t", "--points", 12, "--e-f", 2.6, 5, "--out", "a.png"
    )
    assert code == 0 and "a.png" in out and "a.npz" in out
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.npz", "a.png"]
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    with np.load(tmp_path / "a.npz") as saved:
        assert saved["format_version"] == 1 and saved["e_f"][-1] == 5 and saved["e_i"][0] == 2
        expected = g_grid(Box(6, 1, 1.5, e_max=5), saved["e_f"], saved["e_i"], (-1, 0, 0), REST, rank=1)
        assert relative(saved["G"], expected) < 1e-12


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--L 32 --m1 139.57", "units mixed"),
        ("--d-f 0.5,0,0", "--d-f"),
        ("--lm-f 1,2", "--lm-f"),
        ("--mu 4", "--mu"),
        ("--points 1", "--points"),
        ("--e-f 3 2", "--e-f"),
        ("--out nowhere/a.png", "does not exist"),
        ("--out a.npz", ".png"),
        ("--L six", "--L"),
    ],
)
def test_map_command_refuses_in_one_line(cli, tmp_path, arguments, message):
    code, _, err = cli("map", *arguments.split())
    assert code == 2 and message in err and err.count("\n") == 1
    assert not list(tmp_path.iterdir())


def test_help_has_an_example(cli):
    assert "jaxff map --L 6" in cli("map", "--help")[1]


def test_momentum_spellings():
    spellings = {
        "001": Z,
        "PSQ1": Z,
        "P1": Z,
        "D2": (0, 1, 1),
        "p110": (1, 1, 0),
        "0-11": (0, -1, 1),
        "(0, 0, 12)": (0, 0, 12),
    }
    assert {text: parse_momentum(text) for text in spellings} == spellings
    with pytest.raises(ValueError, match="0,0,3 or 1,2,2|1,2,2 or 0,0,3"):
        parse_momentum("PSQ9")


def test_format_version_1_still_opens():
    saved = load_map(SAMPLE)
    assert relative(saved.G, g_grid(*saved[:5])) < 1e-8


def test_foreign_files_are_refused(tmp_path):
    with np.load(SAMPLE) as sample:
        np.savez(tmp_path / "new.npz", **(dict(sample) | {"format_version": 99}))
    np.savez(tmp_path / "pickled.npz", G=np.array([{}], dtype=object))
    (tmp_path / "short.npz").write_bytes(SAMPLE.read_bytes()[:500])
    for name, message in (("new", "upgrade"), ("pickled", "pickled"), ("short", "cut short")):
        with pytest.raises(ValueError, match=message):
            load_map(tmp_path / f"{name}.npz")


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(file, **_):
        file.write(b"half")
        raise OSError("no space")

    (tmp_path / "a.npz").write_text("old")
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError):
        save_map(tmp_path / "a.npz", load_map(SAMPLE))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_slices_have_no_line_across_a_pole():
    box, e, ax = Box(6, 1), np.linspace(1.6, 3.9, 200), Figure().subplots()
    assert jaxff.plot.slice_plot(box, e, REST, jaxff.f_function(box, e, REST), ax=ax, label=r"$\bad") is ax
    x, y = ax.lines[0].get_data()
    for n2 in range(3):
        pole = 2 * np.sqrt(1 + n2 * (np.pi / 3) ** 2)
        assert np.isnan(y[np.abs(x - pole) < 1e-9]).any()
    ax.legend().figure.canvas.draw()


def test_titles_name_the_sides_and_the_twists():
    box, d = jaxff.Box(6, 1, eta=(1, 1, 2)), jaxff.Twisted("001", theta1=(0, 0, 0.3))
    e = np.linspace(2.05, 3.0, 5)
    ax = jaxff.plot.slice_plot(box, e, d, e, ax=Figure().subplots())
    assert ax.get_title() == "η = (1, 1, 2),  θ₁ = (0, 0, 0.3)"
    assert [line.get_xdata()[0] for line in ax.lines[1:]] == pytest.approx(jaxff.free_levels(box, d).e)
    assert jaxff.plot.slice_plot(box, e, d, -e, ax=ax).get_title()
    assert not jaxff.plot.slice_plot(box, e, "001", e, ax=ax).get_title()
    ax = jaxff.plot.contour_map(box, e, e, d, "000", np.outer(e, e), ax=Figure().subplots())
    assert ax.get_title() == "Re G\nη = (1, 1, 2),  final θ₁ = (0, 0, 0.3)"


def test_free_curves_follow_the_twist_of_each_channel(monkeypatch):
    """The first channel alone would have a group with parity, and so no irrep A1."""
    box = jaxff.Box(6, channels=[jaxff.Channel(1.0, 1.1), jaxff.Channel(1.2, 1.3)], e_max=3.0)
    d = jaxff.Twisted(theta1=[(0, 0, 0), (0, 0, 1.5)], theta2=[(0, 0, 0), (0, 0, -1.5)])
    monkeypatch.setattr("jaxff.plot._spectrum.levels", lambda *_: [])  # The dots would need a program of their own.
    blocks = [jaxff.Block([jaxff.Wave(0, channel=n)], k=lambda e, q2: 0.5) for n in range(2)]
    ax = jaxff.plot.levels_against_size(box, jaxff.Amplitude(blocks), d, "A1", [5, 6], ax=Figure().subplots())
    ends = {round(line.get_ydata()[-1], 9) for line in ax.lines if line.get_linestyle() == "--"}
    k = np.array([0, 2 * np.pi, 1.5, 1.5 - 2 * np.pi]) / 6
    by_hand = np.hypot([1.0, 1.0, 1.2, 1.2], k) + np.hypot([1.1, 1.1, 1.3, 1.3], k)
    assert sorted(ends) == pytest.approx(sorted(by_hand))


def test_contour_map_marks_the_triangle_singularity():
    box, e, ax = Box(6, 1), np.linspace(1.8, 3, 31), Figure().subplots()
    jaxff.plot.contour_map(box, e, e, Z, REST, g_grid(box, e, e, Z, REST), ax=ax)
    e_f, e_i = ax.lines[-1].get_data()
    assert np.interp(2.05, e_i, e_f) == approx(2.06977, abs=1e-4)
