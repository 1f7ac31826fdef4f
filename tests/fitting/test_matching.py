"""Which level of the model a datum is fitted to, and what a fit says of it."""

import json
import re
import shutil

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import REST, ROOT, Z, approx, centred

import jaxff
from jaxff import Amplitude, Block, Box, BreitWigner, Channel, EffectiveRange, PoleSum, Wave, levels
from jaxff.fitting import Analysis, Ensemble, Samples, add_noise, exact_data

pytestmark = pytest.mark.slow

INPUTS = ROOT / "tests" / "inputs"
ERE = "--L 23.259 --m1 1 --identical --wave 0=effective-range:a=-2,r=0.75 --json".split()
ACROSS = "--L 48 --m1 0.0975 --wave 1=breit-wigner:mass=0.29,coupling=5.3".split()


def ere(p):
    return Amplitude({0: EffectiveRange(**p)})


def test_a_bound_state_that_crosses_e_min_renumbers_nothing(cli):
    code, out, _ = cli("fit", INPUTS / "ere_edge.csv", *ERE)
    printed = json.loads(out)
    assert code == 0 and not printed["failed"]
    assert list(printed["parameters"]["a"].values()) == approx([-2, 0.156], abs=2e-3)
    assert list(printed["parameters"]["r"].values()) == approx([0.75, 0.56], abs=1e-2)


@pytest.mark.parametrize("seed", range(2))
def test_a_fit_does_not_move_with_the_range(seed):
    rng = np.random.default_rng(seed)
    m2, true = rng.uniform(1.1, 1.6), {"a": rng.uniform(-2.5, -1.5), "r": rng.uniform(0, 0.5)}
    columns = ["000/A1g/1", "000/A1g/2", "010/A1/1", "110/A1/2"]
    samples = add_noise(exact_data(Box(8, 1, m2), ere(true), columns), samples=60, seed=seed)
    bound = float(levels(Box(8, 1, m2), ere(true), REST, "A1g")[0])
    low, high = samples.rows.min(), samples.rows.max()
    ranges = [(None, None), (bound, high + 1e-9), (low - 1e-9, 6)]
    fits = [Analysis(Ensemble(Box(8, 1, m2, e_min=a, e_max=b), samples), true, amplitude=ere).fit() for a, b in ranges]
    for fit in fits:
        assert not fit.failed and fit.samples == approx(fits[0].samples, rel=1e-9)
    assert abs(fits[0]["a"].value - true["a"]) < 4 * fits[0]["a"].error


@pytest.mark.parametrize("wave", [EffectiveRange, lambda a: lambda e, q2: 1 / a], ids=["stated", "plain"])
def test_a_scattering_length_that_passes_zero(wave):
    """The levels cross their free energies, and 1/a passes infinity. Each refit is checked by the 1/L expansion."""
    shifts = np.r_[1e-5, np.random.default_rng(0).normal(1e-5, 4e-5, 40)]
    samples = Samples({"000/A1g/0": 3 + shifts}, "bootstrap", first_row_central=True)
    fit = Analysis(Ensemble(Box(8, 1, 2), samples), {"a": 0.1}, amplitude=lambda p: Amplitude({0: wave(p["a"])})).fit()
    assert fit.samples[:, 0] == approx(-shifts[1:] * (2 / 3) * 8**3 / (2 * np.pi), rel=5e-3)
    assert (fit.samples > 0).sum() > 5 and not fit.failed


def test_a_match_across_a_free_level_is_shown_and_can_be_pinned(cli):
    code, out, err = cli("fit", INPUTS / "match_across.csv", *ACROSS, "--out", "fit.json", "--long")
    assert code == 0 and "across the free level 0.3264" in err and "across a free level" in out
    with open("fit.json") as file:
        saved = json.load(file)
    match = saved["matches"][2]
    assert match["e"] < match["crossed"] == match["free_above"] == approx(0.3264, abs=1e-4) and match["model"] > 0.3264
    loaded = jaxff.io.load_result("fit.json")
    assert saved["warnings"] and all(str(x) in out for x in (loaded["mass"], *loaded.warnings))
    assert "across a free level" in str(loaded)

    code, out, err = cli("fit", INPUTS / "match_across.csv", *ACROSS, "--pin", "002/E/0=0.29", "--json")
    match = json.loads(out)["matches"][2]
    assert code == 0 and match["pinned"] and match["model"] < 0.3264 and "across" not in err


def rho(p):
    return Amplitude({1: BreitWigner(**p)})


def test_one_level_in_two_orientations_is_one_level():
    ensemble = Ensemble(Box(32, 0.1415), jaxff.io.read_samples(INPUTS / "two_orientations.csv"))
    fit = Analysis(ensemble, {"mass": 0.4, "coupling": 6.0}, amplitude=rho).fit()
    assert fit.model[0] == fit.model[1] == approx(0.3224, abs=1e-3) and fit.chi2 < 9


def test_levels_that_no_datum_took_are_listed():
    box, true = Box(6, 1), {"mass": 3.0, "coupling": 6.0}
    samples = add_noise(exact_data(box, rho(true), ["001/A1/0", "001/A1/2", "001/E/0"]), samples=50)
    fit = Analysis(Ensemble(box, samples), true, amplitude=rho).fit()
    ((irrep, e),) = fit.untaken
    assert (irrep, e) == ("001/A1", approx(levels(box, rho(fit.parameters), Z, "A1")[1], abs=1e-9))
    assert "no datum took" in str(fit)


def test_a_refit_that_fails_carries_its_reason(tmp_path):
    """The model ends at a = −0.61, which some samples would pass."""
    box = Box(6, 1)
    truth = exact_data(box, ere({"a": -0.6}), ["000/A1g/0", "000/A1g/1"])
    samples = centred(add_noise(truth, samples=40, seed=1), truth)

    def limited(p):
        return ere({"a": p["a"] + 0 * jnp.sqrt(p["a"] + 0.61)})

    with pytest.warns(RuntimeWarning, match="of 40 refits failed.*not finite for 000/A1g/0"):
        fit = Analysis(Ensemble(box, samples), {"a": -0.5}, amplitude=limited).fit()
    free = Analysis(Ensemble(box, samples), {"a": -0.5}, amplitude=ere).fit()
    assert fit.failed == list(fit.failures) == np.flatnonzero(free.samples[:, 0] < -0.61).tolist()
    jaxff.io.save_result(tmp_path / "fit.json", fit)
    assert jaxff.io.load_result(tmp_path / "fit.json").failures == fit.failures and np.isfinite(fit["a"].error)


S_WAVES = [Wave(0), Wave(0, channel=1)]
COUPLED = {"mass": 2.75, "g0": 0.55, "g1": 0.9}


def flatte(p):
    return Amplitude([Block(S_WAVES, k=PoleSum([p["mass"]], [[p["g0"], p["g1"]]], [[[0.25, 0.1], [0.1, 0.3]]]))])


@pytest.mark.filterwarnings("ignore:the covariance is noisy")
def test_every_mass_and_the_anisotropy_vary_by_sample():
    """The energies follow each sample's box, so that only a twentieth of their scatter is noise."""
    rng, box = np.random.default_rng(0), Box(5, channels=[Channel(1, 1.1), Channel(1.4, 1.5)], e_min=1.8, e_max=4.2)
    varied = {
        name: x * np.r_[1, rng.normal(1, 0.004, 40)] for name, x in zip("ABCDX", (1, 1.1, 1.4, 1.5, 3.5), strict=True)
    }
    boxes = [
        box.replace(L=5 * x / 3.5, masses=[(a, b), (c, d)]) for a, b, c, d, x in zip(*varied.values(), strict=True)
    ]
    e = np.array(
        [np.r_[levels(b, flatte(COUPLED), REST, "A1g")[:4], levels(b, flatte(COUPLED), Z, "A1")[:4]] for b in boxes]
    )
    e[1:] += rng.normal(0, 3e-4, (40, 8))
    names = [f"{irrep}/{n}" for irrep in ("000/A1g", "001/A1") for n in range(4)]
    columns = dict(zip(names, e.T, strict=True)) | {"000/A1g/9": 9 + e[:, 0], "011/B2/0": e[:, 3]} | varied
    ensemble = Ensemble(
        box,
        Samples(columns, "bootstrap", first_row_central=True),
        masses=[("A", "B"), ("C", "D")],
        anisotropy="X",
        irreps=["A1g", "100/A1"],
        window=(0, 4),
    )
    analysis = Analysis(ensemble, {"mass": 2.8, "g0": 0.5, "g1": 1.0}, amplitude=flatte)
    fit = analysis.fit()
    assert list(fit.labels) == names and fit.parameters == pytest.approx(COUPLED, rel=1e-6)
    assert fit.errors == approx(3e-4, rel=0.35)

    found = analysis.poles(fit)[0]
    moved = [
        jaxff.fitting.find_pole(
            own, flatte(dict(zip(fit.names, x, strict=True))), S_WAVES[0], found.pole.e, signs=found.pole.signs
        )
        for own, x in zip(boxes[1:], fit.samples, strict=True)
    ]
    assert found.width.error == approx(np.std([pole.width for pole in moved], ddof=1), rel=1e-6)
    assert found.moduli.error == approx(np.std([np.abs(pole.couplings) for pole in moved], axis=0, ddof=1), rel=1e-6)


def test_a_coupling_at_zero_gets_the_error_of_its_curvature():
    """The data ask for a negative square of the coupling."""
    box = Box(6, 1)

    def model(p):
        return ere({"a": -0.6 + p["g"] ** 2})

    data = exact_data(box, ere({"a": -0.61}), ["000/A1g/0", "000/A1g/1"])
    analysis = Analysis(Ensemble(box, Samples.from_covariance(data, [1e-3] * 2)), {"g": 0.2}, amplitude=model)
    with pytest.warns(RuntimeWarning, match="does not depend on g in first order"):
        fit = analysis.fit()
    step = 0.01 * fit["g"].error
    rise = analysis.starting_from({"g": [step]}).fit(fixed=["g"]).chi2 - fit.chi2
    assert abs(fit["g"].value) < 1e-4 and rise == approx(1e-4, rel=0.01)


def test_analysis_file_of_format_version_2(cli, tmp_path):
    """Two channels of spin ½ on anisotropic lattices, from g = (0.55, 0.9) and a pole of K at 2.75."""
    for name in ("analysis-v2.toml", "coupled-v1.csv"):
        shutil.copy(ROOT / "tests" / "samples" / name, tmp_path)
    code, out, _ = cli("fit", "analysis-v2.toml", "--json", "--plot", "fit.png", "--plot-levels", "levels.png")
    printed = json.loads(out)
    assert code == 0 and printed["dof"] == 6 and (tmp_path / "fit.png").exists() and (tmp_path / "levels.png").exists()
    for name, true in COUPLED.items():
        assert abs(printed["parameters"][name]["value"] - true) < 3 * printed["parameters"][name]["error"] < 0.1 * true
    assert {tuple(pole["signs"]) for pole in printed["poles"]} >= {(-1, 1), (-1, -1)}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[0.1, 0.3]", "[0.2, 0.3]", "not symmetric"),
        ('"g0", "g1"]', '"g0", "2*g1"]', "'2\\*g1' is neither a number nor"),
        ('["meson", "baryon"]', '["meson", "barion"]', "name two of the particles"),
        ('channel = "heavy", l = 0', 'channel = "heavy", l = 1, j = 0.5', "parities"),
        ('irreps = ["G1u", "G1"]', 'irreps = ["G2"]', "no level: choose from 000/G1u"),
        ("format_version = 2", "format_version = 99", "upgrade"),
        ('mass = "m_meson"', 'mass = "m_pion"', "no column 'm_pion'"),
    ],
)
def test_mistakes_in_an_analysis_file(cli, tmp_path, old, new, message):
    shutil.copy(ROOT / "tests" / "samples" / "coupled-v1.csv", tmp_path)
    text = (ROOT / "tests" / "samples" / "analysis-v2.toml").read_text(encoding="utf-8")
    (tmp_path / "a.toml").write_text(text.replace(old, new), encoding="utf-8")
    code, out, err = cli("fit", "a.toml")
    assert (code, out, err.count("\n")) == (2, "", 1) and re.search(message, err)
