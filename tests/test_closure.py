"""From synthetic data in three volumes back to the W_df and the resonance form factors that made them."""

import itertools

import numpy as np
import pytest
from helpers import approx

from jaxff import Amplitude, Box, BreitWigner, Monopole, OnShell, Smooth, VectorCurrent
from jaxff.fitting import Analysis, Ensemble, Samples, add_noise, exact_data, find_pole, form_factors

TRUE = {"mass": 2.8, "coupling": 6.0, "magnetic": 0.05, "quadrupole": 0.002}
BOXES = [Box(6, 1, e_min=2.1, e_max=3.6).replace(L=L) for L in (5.5, 6, 6.5)]
CURRENT = VectorCurrent(Monopole(2.8))
COLUMNS = [
    f"001/E/{f}/0<J{mu}>000/T1u/{i}/{row}" for f, i, (mu, row) in itertools.product((0, 1), (0, 1), [(0, 0), (1, 2)])
]


def amplitude(p):
    return Amplitude({1: BreitWigner(p["mass"], p["coupling"])})


def smooth(p):
    return Smooth({"PP:M": p["magnetic"], "PP:Q": p["quadrupole"]}, conserved=True)


def w_df(p):
    return OnShell(BOXES[0], amplitude(p), CURRENT, smooth(p))


@pytest.fixture(scope="module")
def truth():
    return [exact_data(box, amplitude(TRUE), COLUMNS, CURRENT, w_df(TRUE)) for box in BOXES]


def draw(truth, seed):
    return [add_noise(values, noise=0.01, samples=127, seed=3 * seed + n) for n, values in enumerate(truth)]


def test_pulls_have_unit_width(truth):
    ensembles = [Ensemble(box, samples, current=CURRENT) for box, samples in zip(BOXES, draw(truth, 0), strict=True)]
    start = {"mass": 2.75, "coupling": 5.5, "magnetic": 0.0, "quadrupole": 0.0}
    analysis = Analysis(ensembles, start, amplitude=amplitude, smooth=smooth)
    fits = [analysis.with_samples(draw(truth, seed)).fit() for seed in range(20)]
    pulls = np.array([[(fit[name].value - value) / fit[name].error for name, value in TRUE.items()] for fit in fits])
    assert np.abs(pulls.mean(axis=0)).max() < 3 / np.sqrt(20) and pulls.std() == approx(1, abs=0.25)
    assert np.mean([fit.chi2 for fit in fits]) == approx(fits[0].dof, rel=0.3)

    def magnetic(p):
        return form_factors(w_df(p), find_pole(BOXES[0], amplitude(p), 1, 2.8 - 0.1j, sheet=2), 0.5)["magnetic"]

    value, error = fits[0].derive(magnetic)
    assert abs((value - magnetic(TRUE)).real) < 3 * error.real < 0.05 * abs(value)


def test_leaving_out_g_gives_a_bias(truth):
    """The same W_df, as a function of the momenta, fitted with the loop's coupling to the current and without."""
    fixed, base, scale = amplitude(TRUE), w_df(TRUE), {}
    for name, current in (("with G", CURRENT), ("without", VectorCurrent(None))):
        ensemble = Ensemble(BOXES[1], draw(truth, 0)[1], current=current)
        scale[name] = Analysis(
            ensemble, {"scale": 0.5}, amplitude=fixed, w_df=lambda p, f, i: p["scale"] * base(f, i)
        ).fit()
    assert abs(scale["with G"]["scale"].value - 1) < 3 * scale["with G"]["scale"].error
    assert abs(scale["without"]["scale"].value - 1) > 10 * scale["without"]["scale"].error


def test_the_fit_predicts_what_matrix_element_gives_where_waves_mix():
    """Unequal masses in flight: the S wave enters the state although it does not interact."""
    box, columns = Box(6, 1, 1.4, e_max=3.4), ["001/A1/1<J0>000/T1u/0/2", "001/A1/1<J1>000/T1u/0/0"]
    truth = exact_data(box, amplitude(TRUE), columns, CURRENT, OnShell(box, amplitude(TRUE), CURRENT, smooth(TRUE)))
    ensemble = Ensemble(box, Samples.from_covariance(truth, [1e-4, 1e-4, 1e-6, 1e-6]), current=CURRENT)
    fit = Analysis(ensemble, {"magnetic": 0.0, "quadrupole": 0.0}, amplitude=amplitude(TRUE), smooth=smooth)
    result = fit.fit(priors={"magnetic": (0.05, 1.0)})
    assert result.chi2 < 1e-6 and result["quadrupole"].value == approx(0.002, rel=1e-5)
