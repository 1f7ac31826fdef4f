"""Fits that cannot succeed end soon, and say why in few words."""

import warnings

import numpy as np
import pytest
from helpers import approx

import jaxff
from jaxff import Amplitude, Box
from jaxff.fitting import Analysis, Ensemble, Samples
from jaxff.fitting._solve.objective import Objective

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def fusion(tmp_path_factory):
    path = jaxff.examples.write("pp-fusion", tmp_path_factory.mktemp("fusion"), samples=50)
    return jaxff.io.load_analysis(path)


def outcome(analysis, factor, monkeypatch):
    """All that is said of a fit with each element times factor(ensemble, column), and how many steps it takes."""
    samples = [
        own.samples.assign({name: factor(n, name) * own.samples[name] for name in own.samples.names if "<" in name})
        for n, own in enumerate(analysis.ensembles)
    ]
    calls = []
    descend = Objective._on_device

    def counted(*given):
        found, steps = descend(*given)
        calls.append(1 + steps.max())
        return found, steps

    monkeypatch.setattr(Objective, "_on_device", counted)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        try:
            said = "\n".join(analysis.with_samples(samples).fit(errors="linear").warnings)
        except ValueError as error:
            said = str(error)
    return said, sum(calls)


@pytest.mark.parametrize(
    ("turned", "ensembles", "named"),
    [
        ("pn:000/T1g/0/2<", (0, 1), "the states L16: pn:000/T1g/0/2, L20: pn:000/T1g/0/2,"),
        (">pp:000/A1g/1", (1,), "the state L20: pp:000/A1g/1/0,"),
        ("0/2<A3>pp:000/A1g/1", (0,), "the element L16: re(pn:000/T1g/0/2<A3>pp:000/A1g/1/0),"),
    ],
)
def test_a_wrong_sign_is_named_after_few_steps(fusion, turned, ensembles, named, monkeypatch):
    said, steps = outcome(fusion, lambda n, name: -1 if turned in name and n in ensembles else 1, monkeypatch)
    assert named in said and "find_signs" in said and "starts" not in said and steps < 200
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the covariance is noisy")
        right = fusion.fit(errors="linear")
    assert float(said.split("χ² would be ")[1].split(". ")[0]) == approx(right.chi2, abs=0.1)


def test_elements_of_a_wrong_size_are_not_blamed_on_signs(fusion, monkeypatch):
    said, steps = outcome(fusion, lambda n, name: 10 if "0/2<A3>pp:000/A1g/1" in name else 1, monkeypatch)
    assert "cannot describe the matrix elements together" in said and "other sign" not in said and steps < 200


def test_messages_on_many_parameters_are_short():
    def model(p):
        return Amplitude({0: lambda e, q2: p["w"].sum()})

    samples = Samples.from_covariance({"000/A1g/0": 2.02, "000/A1g/1": 2.97}, [1e-3, 1e-3])
    analysis = Analysis(Ensemble(Box(6, 1), samples), {"w": np.full(45, -0.07)}, amplitude=model)
    for choices, reason in (
        ({"fixed": ["v"]}, "'v' is no parameter"),
        ({"priors": {"w[0]": np.zeros(500)}}, "the prior of w.0. has the shape"),
        ({"priors": {f"w[{n}]": (0, 1e9) for n in range(45)}}, "the data do not determine"),
    ):
        with pytest.raises(ValueError, match=f"^{reason}") as error:
            analysis.fit(**choices)
        assert len(str(error.value)) < 200


def test_a_fit_that_does_not_converge_gives_the_reason_first():
    def model(p):
        return Amplitude({0: lambda e, q2: p["w"].sum()})

    samples = Samples.from_covariance({"000/A1g/0": 2.02, "000/A1g/1": 2.97}, [1e-3, 1e-3])
    analysis = Analysis(Ensemble(Box(6, 1), samples), {"w": np.full(45, -0.2)}, amplitude=model)
    with pytest.raises(ValueError, match=r"^the fit did not converge, because χ² still falls.*41 more$") as error:
        analysis.fit(priors={f"w[{n}]": (0, 1) for n in range(45)}, max_steps=1)
    assert len(str(error.value)) < 350
