"""The keys of an analysis file and the arguments of an Ensemble: what they set, and what is refused."""

import dataclasses

import pytest
from helpers import ROOT

from jaxff import io
from jaxff.fitting._record import record_of

SAMPLES = ROOT / "tests" / "samples"


def test_an_exchanged_mass_reaches_the_ensemble_and_its_record(cli):
    (ensemble,) = io.read_settings(SAMPLES / "analysis-v5.toml").ensembles
    assert ensemble.exchange == record_of(ensemble)["exchange"] == 0.5
    for wrong in (0, -1, [1, 2], "pi", True):
        with pytest.raises(ValueError, match="exchange = "):
            dataclasses.replace(ensemble, exchange=wrong)
    flags = "--means --L 6 --m1 1 --l 0 --exchange -1".split()
    assert "exchange = -1 is not positive" in cli("phase-shifts", SAMPLES / "means.csv", *flags)[2]
