"""Fits share compiled programs. A result must not depend on what was fitted before it, or beside it."""

import jax
import numpy as np
import pytest
from helpers import approx, centred, compilations
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxff
from jaxff import Amplitude, Box, BreitWigner, EffectiveRange, Monopole, OnShell, ScalarCurrent, Smooth
from jaxff.fitting import Analysis, Ensemble, Samples, add_noise, exact_data

pytestmark = pytest.mark.slow

COLUMNS = ["000/A1g/0", "000/A1g/1", "000/A1g/0<J>000/A1g/0", "000/A1g/0<J>000/A1g/1"]
TRUTH = {"a": -0.4, "c": 0.02}


def amplitude(p):
    return Amplitude({0: EffectiveRange(p["a"])})


def smooth(p):
    return Smooth({"SS:1": p["c"]})


class Couplings:
    def soft(self, columns):
        return ScalarCurrent(Monopole(1.5))

    def hard(self, columns):
        return ScalarCurrent(Monopole(4.0, 2.0))


def ensemble(box, current, seed, **options):
    own = current(None)
    exact = exact_data(box, amplitude(TRUTH), COLUMNS, own, OnShell(box, amplitude(TRUTH), own, smooth(TRUTH)))
    exact |= {name: value / options.get("renormalisation", 1) for name, value in exact.items() if "<" in name}
    samples = add_noise(exact, noise=0.03, energy_noise=0.0003, samples=40, seed=seed)
    return Ensemble(box, centred(samples, exact), current=current, name=f"e{seed}", **options)


@pytest.fixture(scope="module")
def ensembles():
    """They have the same columns, and differ in one thing each."""
    couplings = Couplings()
    return [
        ensemble(Box(6, 1), couplings.soft, 0),
        ensemble(Box(6, 1), couplings.hard, 1),
        ensemble(Box(6, 1, identical=True), couplings.soft, 2),
        ensemble(Box(5.5, 1, 1.2), couplings.soft, 3),
    ]


def fitted(ensembles):
    return Analysis(ensembles, {"a": -0.3, "c": 0.0}, amplitude=amplitude, smooth=smooth).fit()


@settings(max_examples=2)  # Each order of four unlike ensembles is a large program of its own.
@given(order=st.permutations(range(4)), before=st.integers(0, 3))
def test_a_fit_depends_neither_on_earlier_ones_nor_on_the_order_of_its_ensembles(ensembles, order, before):
    fitted(ensembles[before])
    result, expected = fitted([ensembles[n] for n in order]), fitted(ensembles)
    assert result.chi2 < 1e-6 and result.values == approx(list(TRUTH.values()), rel=1e-5)
    assert result.samples == approx(expected.samples, rel=1e-5)


def test_an_equal_analysis_compiles_nothing(ensembles):
    fitted(ensemble(Box(6, 1), Couplings().soft, 6))  # This worker may have let go of the programs of `ensembles`.
    with compilations() as compiled:
        fitted(ensemble(Box(6, 1), Couplings().soft, 7))
    assert compiled == []


def test_changed_globals_are_seen_by_the_next_fit(ensembles):
    state = {"a": 1.0, "c": 1.0, "charge": 1.0}
    data = Ensemble(Box(6, 1), ensembles[0].samples, current=lambda _: ScalarCurrent(Monopole(1.5, state["charge"])))
    analysis = Analysis(
        data,
        {"a": -0.3, "c": 0.0},
        amplitude=lambda p: Amplitude({0: lambda e, q2: state["a"] / p["a"]}),
        smooth=lambda p: Smooth({"SS:1": lambda *_: state["c"] * p["c"]}),
    )
    assert analysis.fit().values == approx([-0.4, 0.02], rel=1e-5)
    state.update(a=2.0, c=4.0)
    assert analysis.fit().values == approx([-0.8, 0.005], rel=1e-5)
    state.update(charge=3.0)
    with pytest.warns(RuntimeWarning, match="is poor|cannot describe the matrix elements"):
        assert analysis.fit().chi2 > 10


def test_new_samples_do_not_take_their_signs_from_the_first():
    """The first data have a level on the other side of its free energy."""
    box, rho = Box(7.2, 1), Amplitude({1: BreitWigner(2.8, 6.0)})
    columns = ["001/A1/0", "000/T1u/0", "001/A1/0<J3>vac"]
    exact = exact_data(box, rho, columns, sources=jaxff.Timelike(0.1))
    later = centred(add_noise(exact, energy_noise=1e-5, samples=20), exact)
    free = jaxff.free_levels(box, "001", "A1").e[0]
    first = later.assign({"001/A1/0": later["001/A1/0"] + 2 * (free - exact["001/A1/0"])})
    assert exact["001/A1/0"] < free < first["001/A1/0"][0]

    def analysis(samples):
        return Analysis(Ensemble(box, samples), {"f": 0.2}, amplitude=rho, sources=lambda p: jaxff.Timelike(p["f"]))

    result = analysis(first).with_samples(later).fit()
    assert result["f"].value == approx(0.1, rel=1e-6) and result.samples == approx(analysis(later).fit().samples)


def test_the_log_density_goes_by_names():
    samples = Samples.from_covariance({"000/A1g/0": 2.02, "000/A1g/1": 2.96}, [0.001, 0.002])
    analysis = Analysis(
        Ensemble(Box(6, 1), samples), {"a": -0.3, "r": 0.0}, amplitude=lambda p: Amplitude({0: EffectiveRange(**p)})
    )
    density = analysis.log_density()
    assert density({"r": 0.1, "a": -0.3}) == density(np.array([-0.3, 0.1])) != density({"a": -0.3, "r": 0.0})
    for wrong in ({"a": -0.3, "range": 0.1}, {"a": -0.3}, {"a": [-0.3, 0.1]}, np.ones(3)):
        with pytest.raises(ValueError, match="the parameters are a, r, but"):
            density(wrong)


def test_other_parametrisations_share_the_tables_and_have_exact_slopes():
    """With up to 6 slots, and with a function that states no poles."""
    box = Box(5, channels=[jaxff.Channel(m, identical=True) for m in (1.0, 1.2, 1.3)])
    s_waves, d_waves = ([jaxff.Wave(l, channel=n) for n in range(3)] for l in (0, 2))

    def model(p):
        g = jax.numpy.array([p["g"], 0.5, 0.3])
        pole = lambda e, q2: jax.numpy.outer(g, g) / (p["m"] ** 2 - e * e) + p.get("c", 0.05) * np.eye(3)  # noqa: E731
        constant = jaxff.PoleSum(polynomial=[0.01 * np.eye(3)])
        return Amplitude([jaxff.Block(s_waves, k=pole), jaxff.Block(d_waves, k=constant)])

    truth = {"g": 0.8, "m": 2.7}
    exact = exact_data(box, model(truth), [f"{irrep}/{n}" for irrep in ("000/A1g", "001/A1") for n in range(3)])
    errors = 0.003 * np.array(list(exact.values()))
    data = Ensemble(box, Samples.from_covariance(exact, errors))
    result = Analysis(data, {"g": 0.75, "m": 2.68}, amplitude=model).fit(errors="linear")
    assert result.values == approx(list(truth.values()), rel=1e-6)

    def shifted(name, step):
        return np.array(list(exact_data(box, model(truth | {name: truth[name] + step}), list(exact)).values()))

    slopes = np.array([(shifted(name, 1e-5) - shifted(name, -1e-5)) / 2e-5 / errors for name in truth])
    assert result.covariance == approx(np.linalg.inv(slopes @ slopes.T), rel=1e-4)
    with compilations() as compiled:
        Analysis(data, truth | {"c": 0.05}, amplitude=model).fit(errors="linear")
    assert len(compiled) <= 4  # the fit, the check of K̃'s symmetry, and two surveys of its poles
