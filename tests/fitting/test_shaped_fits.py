"""Fits in elongated and twisted boxes: their columns, their predictions and their closure."""

import json

import numpy as np
import pytest
from helpers import approx, centred
from true_models import TRUE_MODELS, bound_pair

from jaxff import (
    Amplitude,
    Box,
    BreitWigner,
    Channel,
    Monopole,
    OnShell,
    Photoproduction,
    Smooth,
    Timelike,
    Twisted,
    VectorCurrent,
    free_levels,
)
from jaxff.examples import EXAMPLES
from jaxff.fitting import Analysis, Convention, Ensemble, Samples, add_noise, exact_data, find_pole, phase_shifts, radii
from jaxff.io import load_analysis

PI = np.pi
LONG = Box(5, 1, 1.2, eta=(1, 1, 1.5))
TWISTS = {"a": Twisted(theta1=(0, 0, 0.9)), "b": {"theta1": (0.7, 0, 0)}}
RHO = {"mass": 3.0, "coupling": 6.0}


def rho(p):
    return Amplitude({1: BreitWigner(p["mass"], p["coupling"])})


def measured(values):
    return Samples.from_covariance(values, np.full(len(values), 1e-3))


def test_energies_in_the_frame_of_the_box_lose_the_twisted_momentum():
    momentum = np.array([2 * PI / 5, 0, (2 * PI + 0.9) / 7.5])
    in_box = measured({"101~A/A1/0": np.hypot(2.6, np.linalg.norm(momentum))})
    assert Ensemble(LONG, in_box, twists=TWISTS, box_frame=True).energies[0] == approx([2.6], rel=1e-14)
    unnamed = Ensemble(LONG, in_box.select({"101~A/A1/0": "101/A1/0"}), twists={"": TWISTS["a"]}, box_frame=True)
    assert unnamed.energies[0] == approx([2.6], rel=1e-14)


def test_shifts_are_counted_from_the_twisted_free_levels():
    ensemble = Ensemble(LONG, measured({"000~b/B2/1": 0.01}), twists=TWISTS, shifts=True)
    free = np.repeat(*free_levels(LONG, Twisted(**TWISTS["b"]), "B2"))
    assert ensemble.energies[0] == approx([free[1] + 0.01], rel=1e-12)


def test_the_free_levels_of_each_channel_are_counted_in_the_group_of_all_twists():
    """The first channel is periodic, and alone it would have more symmetry and other irreps."""
    box = Box(6, channels=[Channel(1, 1.2), Channel(1.3, 1.5)], e_min=2, e_max=3.7)
    twist = Twisted("001", [(0, 0, 0), (0.7, 0, 0)], [(0, 0, 0), (-0.7, 0, 0)])
    periodic = [np.repeat(*free_levels(box.channel(0), "001", irrep)) for irrep in ("A1", "B1", "E")]
    assert np.repeat(*free_levels(box, twist, "A1", channel=0)) == approx(np.sort(np.concatenate(periodic)))
    shifts = measured({f"001~a/A1/{n}": 0.01 for n in range(7)})
    ensemble = Ensemble(box, shifts, twists={"a": twist}, shifts=True)
    assert ensemble.energies[0] == approx(np.repeat(*free_levels(box, twist, "A1"))[:7] + 0.01, rel=1e-12)


def test_irreps_choose_a_level_in_any_orientation_of_the_box():
    samples = measured({"100/B1/0": 3.0, "010/B1/1": 3.5, "001/B1/0": 3.1, "001~a/B1/0": 3.2})
    chosen = [Ensemble(LONG, samples, twists=TWISTS, irreps=[text]).levels for text in ("0-10/B1", "001~a/B1", "B1")]
    assert [" ".join(map(str, levels)) for levels in chosen[:2]] == ["100/B1/0 010/B1/1", "001~a/B1/0"]
    assert len(chosen[2]) == 4


def test_the_shortest_side_is_warned_of():
    assert "mL = 2.5" in Ensemble(Box(5, 1, eta=(1, 0.5, 2)), measured({"000/Ag/0": 2.1})).warnings[0]


@pytest.mark.parametrize(
    ("column", "options", "message"),
    [
        ("000/T1u/0", {}, "column 000/T1u/0: .*not an irrep.*eta"),
        ("000~a/A1g/0", {}, "not an irrep.*choose from G1, G2"),
        ("000~z/A1/0", {}, "twist 'z', which is not defined: choose from a, b"),
        ("000~a/A1p/0", {}, "write a parity as g or u"),
        ("PSQ1~a/A1/0", {}, "only d²"),
        ("000~a/A1/0", {"box": Box(5, 1, identical=True)}, "one boundary condition"),
        ("000~a/A1/0", {"twists": {"a": (0, 0, 0.3)}}, "give theta1 and theta2"),
        ("000~a/A1/0", {"twists": {"a/b": Twisted()}}, "cannot be called"),
        ("000~a/A1/0", {"twists": [Twisted()]}, "give a dict"),
        ("000~a/A1/0", {"shifts": True, "shift_from": {"000~a/A1/0": (0, 0)}}, "only in the periodic cube"),
    ],
)
def test_a_column_without_meaning_is_refused(column, options, message):
    with pytest.raises(ValueError, match=message):
        samples = measured({column: 0.01 if options.get("shifts") else 2.6})
        Ensemble(**{"box": LONG, "samples": samples, "twists": TWISTS} | options)


def test_a_fit_names_the_column_whose_spectator_would_change_its_twist():
    samples = measured({"000/A2u/0": 2.9, "000~a/A1/0": 2.8, "000~a/A1/0<J0>000/A2u/0": 0.004})
    ensemble = Ensemble(LONG, samples, twists=TWISTS, current=VectorCurrent(Monopole(2.8), Monopole(2.8)))
    with pytest.raises(ValueError, match="column 000~a/A1/0/0<J0>000/A2u/0/0: the spectator's twist changes"):
        Analysis(ensemble, {"c": 0.0}, amplitude=rho(RHO), smooth=lambda p: Smooth({"PP:M": p["c"]})).fit()


@pytest.mark.slow
def test_noisy_levels_of_several_shapes_close():
    """Each of the three new groups, a twist, two orientations of one level, and masses that vary by sample."""
    brick = Box(4.5, 1, 1.2, eta=(1, 1.2, 1.5))
    columns = {
        LONG: ["000/A2u/0", "000/A2u/1", "000/Eu/0", "100/B1/0", "0-10/B2/0", "100/B2/1", "000~a/A1/1", "000~a/E/0"],
        brick: ["000/B1u/0", "000/B2u/0", "000/B3u/0", "000~b/B1/0"],
    }
    exact = {box: exact_data(box, rho(RHO), names, twists=TWISTS) for box, names in columns.items()}

    def ensembles(seed):
        samples = [
            add_noise(values, energy_noise=0.003, samples=400, seed=seed + n) for n, values in enumerate(exact.values())
        ]
        masses = np.r_[1.2, np.random.default_rng(seed).normal(1.2, 0.001, 400)]
        samples[1] = samples[1].assign({"m2": masses})
        return [Ensemble(box, of_box, twists=TWISTS) for box, of_box in zip(exact, samples, strict=True)]

    analysis = Analysis(ensembles(0), {"mass": 2.8, "coupling": 5.0}, amplitude=rho)
    assert analysis.predictor(at=RHO)(RHO) == approx(
        [e for values in exact.values() for e in values.values()], rel=1e-8
    )
    fits = [
        analysis.with_samples([x.samples for x in ensembles(2 * n)]).fit(errors="linear", starts=1) for n in range(12)
    ]
    pulls = np.array([[(fit[key].value - true) / fit[key].error for key, true in RHO.items()] for fit in fits])
    assert np.abs(pulls.mean(axis=0)).max() < 3 / np.sqrt(12) and pulls.std() == approx(1, abs=0.35)

    # One wave gives a phase shift at each level.
    points = phase_shifts(Ensemble(LONG, measured(exact[LONG]), twists=TWISTS), 1).points
    e = np.array(list(exact[LONG].values()))
    assert [point.delta.value for point in points] == approx(
        np.asarray(rho(RHO).phase_shift(LONG, e, 1)) % PI, rel=1e-6
    )


@pytest.mark.slow
def test_all_three_kinds_of_element_close_in_a_relativistic_norm():
    box, current = Box(5, 1, eta=(1, 1, 1.5), e_max=3.5), VectorCurrent(Monopole(2.8))
    truth = {"magnetic": 0.05, "timelike": 0.02, "transition": 0.05}
    model = {
        "smooth": lambda p: Smooth({"PP:M": p["magnetic"]}, conserved=True),
        "sources": lambda p: [Timelike(p["timelike"]), Photoproduction(p["transition"], particle="pi")],
    }
    amplitude = rho({"mass": 2.8, "coupling": 6.0})
    options = {"twists": TWISTS, "particles": {"pi": 1.0}, "convention": Convention(norm="relativistic")}
    charge = "000/A2u/0/0<J0>000/A2u/0/0"
    columns = [
        charge,
        "000~b/B2/0<J0>000/A2u/0",
        "000~b/A1/1<J3>000/A2u/0",
        "000~b/B2/0<J3>vac",
        "000/A2u/0<J2>pi@000~b",
    ]
    w_df = OnShell(box, amplitude, current, model["smooth"](truth))
    exact = exact_data(box, amplitude, columns, current, w_df, sources=model["sources"](truth), **options)
    assert exact[charge] == approx(2 * exact["000/A2u/0"], rel=0.01)  # up to e^(−mL)

    samples = centred(add_noise(exact, noise=0.03, energy_noise=0.003, samples=100), exact)
    ensemble = Ensemble(box, samples, current=current, **options)
    result = Analysis(ensemble, dict.fromkeys(truth, 0.01), amplitude=amplitude, **model).fit(errors="linear")
    assert result.chi2 < 1e-6 and result.parameters == pytest.approx(truth, rel=1e-4)


@pytest.mark.slow
def test_the_example_recovers_the_radius_of_a_bound_state(cli):
    assert cli("synthetic", "--example", "twisted-radius")[0] == 0
    code, out, _ = cli("fit", "demo/analysis.toml", "--json")
    box, w_df = bound_pair(8)
    true = float(radii(w_df, find_pole(box, w_df.amplitude, 0, 2.9, sheet=1))["charge"].real)
    (pole,) = json.loads(out)["poles"]
    radius = pole["<r^2> charge"]
    assert code == 0 and abs(radius["value"]["re"] - true) < 3 * radius["error"]["re"] < 0.06 * true
    assert f"<r^2> = {true:.3f}" in EXAMPLES["twisted-radius"].analysis

    # With the noise of a real calculation, the pulls have unit width.
    analysis = load_analysis("demo/analysis.toml")
    exact = [EXAMPLES["twisted-radius"].exact(L) for L in (8, 10)]
    parameters = TRUE_MODELS["twisted-radius"].parameters
    pulls = []
    for seed in range(12):
        noisy = [
            add_noise(x, noise=0.03, energy_noise=0.003, samples=200, seed=2 * seed + n) for n, x in enumerate(exact)
        ]
        fit = analysis.with_samples(noisy).fit(starts=1)
        pulls.append([(fit[key].value - value) / fit[key].error for key, value in parameters.items()])
    assert np.abs(np.mean(pulls, axis=0)).max() < 3 / np.sqrt(12) and np.std(pulls) == approx(1, abs=0.35)
