"""The flags of elongated and twisted boxes."""

import json

import numpy as np
import pytest
from helpers import ROOT, approx

import jaxff
from jaxff import Box, Twisted, fitting, io

BOXES = ROOT / "tests" / "inputs" / "boxes"
PIONS = "--L 24 --m1 0.17 --identical".split()
START = "--wave 0=scattering-length:a=-1 --json".split()
PI = np.pi


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "flags", "keys", "eta", "twist"),
    [
        (
            "twisted",
            "--theta1 pi,pi,pi --theta2 -pi,-pi,-pi",
            'theta1 = ["pi", "pi", "pi"]\ntheta2 = ["-pi", "-pi", "-pi"]',
            (1, 1, 1),
            Twisted(theta1=(PI, PI, PI), theta2=(-PI, -PI, -PI)),
        ),
        ("elongated", "--eta 1 1 2", "eta = [1, 1, 2]", (1, 1, 2), Twisted()),
    ],
    ids=["twisted", "elongated"],
)
def test_a_scattering_length_by_flags_by_toml_and_in_python(cli, tmp_path, name, flags, keys, eta, twist):
    file = BOXES / f"{name}.csv"  # An independent code made its level from a = −1.9.
    ensemble = f"[[ensemble]]\nfile = '{file}'\nL = 24\nm1 = 0.17\nidentical = true\n{keys}\n"
    (tmp_path / "a.toml").write_text(f'format_version = 5\n[waves]\n0 = "scattering-length:a=-1"\n{ensemble}')
    for arguments in ((*flags.split(), file, *PIONS, *START), ("a.toml", "--json")):
        assert json.loads(cli("fit", *arguments)[1])["parameters"]["a"]["value"] == pytest.approx(-1.9, abs=1e-5)
    assert "does not go with a TOML file" in cli("fit", "a.toml", *flags.split())[2]

    box = Box(24, 0.17, identical=True, eta=eta)
    shifts = fitting.phase_shifts(fitting.Ensemble(box, io.read_samples(file), twists={"": twist}), 0)
    (row,) = json.loads(io.to_json(shifts))["levels"]
    assert 1 / row["cotangent"]["value"] == pytest.approx(-1.9, abs=1e-5)


@pytest.mark.slow
def test_the_levels_that_are_printed_are_read_back(cli, tmp_path):
    box = "--L 6 --m1 1 --m2 1.2 --eta 1,1,4/3 --theta1 -0.4,0,0 --theta2 0.1,0,0 --twist b=0,0,pi/2:0,0,0.2".split()
    code, out, _ = cli("levels", *box, *"--wave 0=scattering-length:a=-1 --e-max 3 --d 000 --d 00-1~b".split())
    names, e, e_box = np.array([line.split() for line in out.splitlines()[1:]]).T
    assert code == 0 and {name.rpartition("/")[0] for name in names} == {"000~theta/A1", "00-1~b/A1"}
    momenta = [0.3 / 6 if name.startswith("000") else (1.5 * PI - 0.2) / 8 for name in names]
    assert e_box.astype(float) == pytest.approx(np.hypot(e.astype(float), momenta), abs=1e-10)

    rows = [f"{name},{energy},0.001" for name, energy in zip(names, e_box, strict=True)]
    (tmp_path / "levels.csv").write_text("\n".join(["level,mean,error", *rows, ""]))
    printed = json.loads(cli("phase-shifts", "levels.csv", *box, "--box-frame", "--l", 0, "--json")[1])
    assert [row["cotangent"]["value"] for row in printed["levels"]] == pytest.approx([-1] * len(names), abs=1e-6)


@pytest.mark.slow
def test_a_map_with_twists(cli, tmp_path):
    flags = "--eta 1,1,2 --m2 1.2 --theta1-f 0 0 0.3 --theta2 0.2,0,0 --e-f 2.3 2.9 --e-i 2.25 2.8 --points 3"
    assert cli("map", *flags.split())[0] == 0
    made, stored = io.load_map(tmp_path / "map.npz"), io.load_map(ROOT / "tests" / "samples" / "map-v2.npz")
    assert (made.d_f, made.d_i) == (Twisted("001", (0, 0, 0.3), (0.2, 0, 0)), Twisted(theta2=(0.2, 0, 0)))
    assert made.G == pytest.approx(stored.G, rel=1e-7)
    assert made.G[1, 2] == approx(jaxff.g_function(made.box, made.e_f[1], made.e_i[2], made.d_f, made.d_i), rel=1e-7)


@pytest.mark.slow
def test_the_elements_between_twists(cli, tmp_path):
    common = "--below 2.4 --d 000 --d-i 000~a".split()
    flags = "--L 6 --m1 1 --m2 1.2 --wave 0=scattering-length:a=-1 --current scalar --theta1 0,0,0.5 --twist a=0,0,-0.3"
    assert cli("elements", *flags.split(), *common)[1].split() == ["000~theta/A1/0/0<J>000~a/A1/0/0"]
    (tmp_path / "a.csv").write_text("level,mean,error\n000~a/A1/0,2.25,0.01\n")
    (tmp_path / "a.toml").write_text(
        '[waves]\n0 = "scattering-length:a=-1"\n[current]\nkind = "scalar"\nf1 = "monopole:mass=3"\n[[ensemble]]\n'
        'file = "a.csv"\nL = 6\nm1 = 1\nm2 = 1.2\ntheta1 = [0, 0, 0.5]\ntwists.a.theta1 = [0, 0, -0.3]\n'
    )
    assert cli("elements", "a.toml", *common)[1].split() == ["000~theta/A1/0/0<J>000~a/A1/0/0"]


def test_inspect_writes_the_shape_into_its_draft(cli, tmp_path):
    flags = "--L 6 --m1 1 --eta 1,1.5,2 --twist a=0,0,0.3 --twist B-2=:0,-pi/2,0 --toml a.toml".split()
    code, out, err = cli("inspect", ROOT / "tests" / "samples" / "twists.csv", *flags)
    assert code == 0 and "d = (0, -1, 0) with the twist B-2" in out and "check its waves" in err
    (ensemble,) = io.read_settings(tmp_path / "a.toml").ensembles
    assert ensemble.box.eta == (1, 1.5, 2) and ensemble.twists["B-2"] == Twisted(theta2=(0, -PI / 2, 0))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("levels --d PSQ1 --eta 1,1,2", "give the components"),
        ("levels --d PSQ1 --theta1 0,0,1", "give the components"),
        ("levels --d 001~a", "add --twist a="),
        ("levels --eta 2", "three entries"),
        ("levels --twist a=0,0,1 --twist a=0,0,2", "each name once"),
        ("levels --identical --theta1 0,0,1", "identical particles have one boundary condition"),
        ("map --d-f PSQ1 --eta 1,1,2", "give the components"),
        ("map --d-f 001~a --twist a=0,0,1 --theta1-f 0,0,2", "keep one"),
    ],
)
def test_refusals(cli, arguments, message):
    wave = ["--wave", "0=scattering-length:a=-1"] if arguments.startswith("levels") else []
    code, _, err = cli(*arguments.split(), "--L", 6, "--m1", 1, *wave)
    assert code == 2 and message in err
