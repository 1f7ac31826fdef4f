"""A narrow resonance in a plain function, which does not state its poles, against the same K as a `PoleSum`."""

import numpy as np
import pytest
from helpers import approx, centred

import jaxff
from jaxff import Amplitude, Block, Box, Wave
from jaxff.fitting import Analysis, Ensemble, add_noise, exact_data

pytestmark = pytest.mark.slow

BOX = Box(6, 1)
COLUMNS = [f"{irrep}/{n}" for irrep in ("000/A1g", "001/A1", "011/A1") for n in range(3)]


def ready(p):
    return Amplitude([Block([Wave(0)], k=jaxff.PoleSum([p["m"]], [[p["g"]]], [p["c"]]))])


def plain(p):
    return Amplitude([Block([Wave(0)], k=lambda e, q2: p["g"] ** 2 / (p["m"] ** 2 - e * e) + p["c"])])


@pytest.mark.parametrize("g", [0.15, 0.02, 1e-4])
def test_a_fit_finds_the_levels_that_a_pole_sum_has(g):
    truth = {"m": 2.6, "g": g, "c": 0.5}
    exact = exact_data(BOX, ready(truth), COLUMNS)
    data = Ensemble(BOX, centred(add_noise(exact, energy_noise=0.003, samples=100), exact))
    priors = {"g": (g, 0.2 * g)}
    analyses = [Analysis(data, truth, amplitude=model, priors=priors) for model in (plain, ready)]
    found, expected = (analysis.fit() for analysis in analyses)
    assert found.chi2 < 1e-8 and not found.failed and not expected.failed
    assert np.abs((found.samples - expected.samples) / expected.samples.std(axis=0)).max() < 1e-3
    if g == 0.02:
        moved = truth | {"m": 2.61}
        assert analyses[0].log_density()(moved) == approx(analyses[1].log_density()(moved), rel=1e-8)
