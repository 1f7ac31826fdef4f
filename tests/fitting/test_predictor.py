"""The predictor against `exact_data`, which takes each value from `levels` and `matrix_element` and uses no table."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx, centred, difference, relative

import jaxff
from jaxff import Amplitude, Block, Box, Channel, EffectiveRange, Monopole, OnShell, ScalarCurrent, Smooth, Wave
from jaxff._runtime.programs import Program
from jaxff.fitting import Analysis, Ensemble, Samples, add_noise, exact_data

pytestmark = pytest.mark.slow

TRUTH = {"a": -0.4, "c": 0.02}
CURRENT = ScalarCurrent(Monopole(2.5))
BOXES = Box(6, 1, 1.2), Box(5.5, 1, 1.2)
COLUMNS = (
    ["000/A1g/0", "000/A1g/1", "000/A1g/0<J>000/A1g/0", "abs(000/A1g/0<J>000/A1g/1)"],
    ["000/A1g/0", "000/A1g/1", "001/A1/0", "abs(001/A1/0<J>000/A1g/1)"],
)


def amplitude(p):
    return Amplitude({0: EffectiveRange(p["a"])})


def smooth(p):
    return Smooth({"SS:1": p["c"]})


def exact(p, n, box=None, current=CURRENT):
    box = box or BOXES[n]
    return exact_data(box, amplitude(p), COLUMNS[n], current, OnShell(box, amplitude(p), current, smooth(p)))


def noisy(values, seed=0):
    return centred(add_noise(values, noise=0.03, energy_noise=0.003, samples=60, seed=seed), values)


@pytest.fixture(scope="module")
def analysis():
    """Of two ensembles with different columns."""
    ensembles = [Ensemble(BOXES[n], noisy(exact(TRUTH, n), n), current=CURRENT, name="AB"[n]) for n in (0, 1)]
    return Analysis(ensembles, {"a": -0.3, "c": 0.0}, amplitude=amplitude, smooth=smooth, priors={"c": (0.01, 0.1)})


@pytest.fixture(scope="module")
def predictor(analysis):
    return analysis.predictor()


@pytest.mark.parametrize("a", [-0.4, -1.0, -1e-4, 0.3])
def test_predictions_far_from_the_start_beside_a_free_energy_and_across_it(predictor, a):
    p = {"a": a, "c": 0.05}
    expected = {f"{'AB'[n]}: {name}": x for n in (0, 1) for name, x in exact(p, n).items()}
    found = dict(zip(predictor.labels, np.asarray(predictor(p)), strict=True))
    assert found == pytest.approx(expected, rel=1e-6)


def test_the_residuals_give_the_chi2_of_a_fit(analysis, predictor):
    result = analysis.fit()
    residuals = np.asarray(predictor.residuals(result.parameters))
    assert predictor.labels == result.labels[:-1] and predictor.data == approx(result.data[:-1])
    assert residuals @ residuals == approx(result.chi2, rel=1e-5)
    assert residuals[-1] == approx((result["c"].value - 0.01) / 0.1)


@pytest.mark.oldest
def test_both_modes_of_differentiation_and_vmap(predictor):
    x = np.array([-0.42, 0.025])
    # The predictor is an argument here, and the parameters are a plain vector.
    reverse = jax.jit(jax.vmap(jax.value_and_grad(lambda x, own: own.log_density(x)), (0, None)))
    values, gradients = reverse(np.array([x, [np.nan, 0.0], [-0.51, 1e200]]), predictor)
    jacobian = jax.jit(jax.jacfwd(predictor.residuals))(x)
    residuals = predictor.residuals(x)
    assert values[0] == approx(-residuals @ residuals / 2) and relative(gradients[0], -residuals @ jacobian) < 1e-9
    assert np.all(values[1:] == -np.inf) and np.all(gradients[1:] == 0)
    for n, step in enumerate(np.eye(2)):
        assert relative(jacobian[:, n], difference(lambda t, step=step: predictor.residuals(x + t * step), 0)) < 1e-6


def test_a_level_outside_the_range_is_nan(predictor):
    """At this scattering length the lowest level is bound far more deeply than any datum."""
    p = {"a": -1.05, "c": 0.0}
    assert np.isnan(predictor(p | {"a": np.nan})).all() and np.isfinite(predictor(p)).all()
    deep = Ensemble(Box(6, 1), Samples.from_covariance({"000/A1g/0": 1.9}, [0.005]))
    own = Analysis(deep, {"a": -3.0}, amplitude=amplitude).predictor()
    assert np.isfinite(own({"a": -3.0})).all() and np.isnan(own({"a": -1.2})).all()


def test_a_changed_global_cannot_enter_a_predictors_program():
    scale = {"a": 1.0}
    data = Ensemble(BOXES[0], Samples.from_covariance({"000/A1g/0": 2.22, "000/A1g/1": 3.1}, [0.01, 0.01]))
    predictor = Analysis(data, {"a": -0.3}, amplitude=lambda p: amplitude({"a": scale["a"] * p["a"]})).predictor()
    scale["a"] = 2.0
    with pytest.raises(ValueError, match="has changed since this predictor was made"):
        predictor({"a": -0.3})


def test_a_network_with_priors_converges_and_its_steps_can_be_limited():
    rng = np.random.default_rng(0)
    net = {"w1": rng.normal(0, 0.5, (11, 2)), "b1": rng.normal(0, 0.5, 11), "w2": rng.normal(0, 0.5, 11), "b2": 0.0}

    def of_net(p):
        def coefficient(s_f, s_i, Q2):
            hidden = jnp.tanh(p["net"]["w1"] @ jnp.stack([(s_f + s_i) / 8 - 2, Q2]) + p["net"]["b1"])
            return 0.02 * (p["net"]["w2"] @ hidden + p["net"]["b2"])

        return Smooth({"SS:1": coefficient})

    names = [f"000/A1g/{f}<J>000/A1g/{i}" for f, i in ((0, 0), (0, 1), (1, 1))]
    box = BOXES[0]
    values = exact_data(box, amplitude(TRUTH), names, CURRENT, OnShell(box, amplitude(TRUTH), CURRENT, smooth(TRUTH)))
    ensemble = Ensemble(box, noisy(values), current=CURRENT)
    priors = {"net": (0, 1), "net.b2": (0, 2)}
    analysis = Analysis(ensemble, {"a": -0.3, "net": net}, amplitude=amplitude, smooth=of_net, priors=priors)
    result = analysis.fit()
    assert not result.failed and result.data_chi2 < 0.5 and len(result.labels) == 5 + 45
    assert result.errors[result.labels.index("prior: net.b2")] == approx(2)
    with pytest.raises(ValueError, match="still falls after 2 steps"):
        analysis.fit(max_steps=2)


def test_coupled_channels_with_constants_and_a_source():
    box = Box(5, channels=[Channel(1, 1.1), Channel(1.3, 1.35)], e_max=3.8)
    waves = [Wave(0), Wave(0, channel=1)]
    currents = [jaxff.VectorCurrent(Monopole(2.5)), jaxff.VectorCurrent(Monopole(3.0))]

    def model(p, row):
        return Amplitude([Block(waves, k=jaxff.PoleSum([p["m"] + row["shift"]], [[0.8, p["g"]]], [0.1 * np.eye(2)]))])

    def conserved(p):
        return Smooth({"SS:T": p["t"]}, conserved=True)

    def source(p):
        return jaxff.Source(lambda p_f: jnp.array([p["t"], 0.002]), current="S")

    def values(p):
        names = [*(f"abs(001/A1/{n}<J0>000/A1g/1)" for n in range(3)), "abs(000/A1g/1<S>vac)"]
        own = model(p, {"shift": 0.05})
        return exact_data(box, own, names, currents, OnShell(box, own, currents, conserved(p)), sources=source(p))

    truth = {"m": 2.6, "g": 0.5, "t": 0.001}
    ensemble = Ensemble(box, noisy(values(truth)), current=currents, constants={"shift": 0.05})
    predictor = Analysis(ensemble, truth, amplitude=model, smooth=conserved, sources=source).predictor()
    # With a weak coupling, one channel's levels pass close to the other's free energies.
    for p in (truth, {"m": 2.75, "g": 0.02, "t": -0.002}):
        assert dict(zip(predictor.labels, np.asarray(predictor(p)), strict=True)) == pytest.approx(values(p), rel=1e-6)


@pytest.mark.filterwarnings("ignore:the model does not depend on c in first order")
def test_refits_with_noisy_masses_and_form_factors_beside_a_free_energy():
    """Each sample is the exact model at parameters of its own, on either side of a = 0. Its refit has to find them."""
    rng = np.random.default_rng(0)
    centres, widths = np.array([-0.02, 20.0, 1.2, 2.5]), np.array([0.02, 2.0, 0.012, 0.25])
    drawn = centres + np.r_[0, np.ones(30)][:, None] * rng.normal(0, widths, (31, 4))
    rows = [
        exact({"a": a, "c": c}, 0, BOXES[0].replace(m2=m), ScalarCurrent(Monopole(pole))) | {"m2": m, "pole": pole}
        for a, c, m, pole in drawn
    ]
    samples = Samples({name: [row[name] for row in rows] for name in rows[0]}, "bootstrap", first_row_central=True)
    ensemble = Ensemble(BOXES[0], samples, current=lambda row: ScalarCurrent(Monopole(row["pole"])))
    result = Analysis(ensemble, {"a": -0.03, "c": 15.0}, amplitude=amplitude, smooth=smooth, svd_cut=1e-4).fit()
    assert np.sum(drawn[:, 0] > 0) > 2
    # The elements hold c as a² c, so that is what a refit can find.
    a, c = np.r_[[result.values], result.samples[:30]].T
    assert np.abs(a - drawn[:, 0]).max() < 1e-3 * widths[0]
    assert np.abs(a**2 * (c - drawn[:, 1])).max() < 2e-3 * centres[0] ** 2 * widths[1]


def test_a_repeated_joint_fit_takes_few_calls_in_an_accelerators_workspace(analysis, monkeypatch):
    with jaxff.workspace(2048):
        wide = Analysis(analysis.ensembles[0], {"a": -0.3, "c": 0.0}, amplitude=amplitude, smooth=smooth)
        first = wide.fit()
        uploads = []
        plain = Program.__call__

        def counted(program, *arguments, **keywords):
            uploads.append(sum(leaf.nbytes for leaf in jax.tree.leaves(arguments) if isinstance(leaf, np.ndarray)))
            return plain(program, *arguments, **keywords)

        monkeypatch.setattr(Program, "__call__", counted)
        assert wide.fit().samples == approx(first.samples, rel=1e-7)
    assert len(uploads) <= 50 and sum(uploads) < 5e6
