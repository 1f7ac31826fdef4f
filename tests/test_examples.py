"""The stored values of the synthetic examples, and the files that are made of them."""

import numpy as np
import pytest
from true_models import TRUE_MODELS

import jaxff
from jaxff.examples import EXAMPLES

ROUNDING = 1e-14  # An element is a sum of terms up to about 0.01, however nearly they cancel.


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_stored_values_are_those_of_the_true_model(name):
    """If the change is meant, `python tests/true_models.py` stores the new ones."""
    for L in EXAMPLES[name].sizes:
        stored, computed = EXAMPLES[name].exact(L), TRUE_MODELS[name].measure(L)
        assert list(stored) == list(computed)  # The order of the columns decides their noise.
        assert stored == pytest.approx(computed, rel=1e-8, abs=ROUNDING)


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_files_scatter_around_the_stored_values(name, tmp_path):
    folder = jaxff.examples.write(name, tmp_path).parent
    for L in EXAMPLES[name].sizes:
        exact, samples = EXAMPLES[name].exact(L), jaxff.io.read_samples(folder / f"L{L}.csv")
        values = np.array([exact[column] for column in samples.names])
        noise = np.array([0.01 if "<" in column else 0.001 for column in samples.names])
        assert len(values) == len(exact) and samples.errors == pytest.approx(noise * np.abs(values), rel=0.25)
        assert 0.3 < np.abs((samples.central - values) / samples.errors).max() < 4.5
