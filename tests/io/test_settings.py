"""The keys of an analysis file and the arguments of an Ensemble: what they set, and what is refused."""

import dataclasses
import itertools
import math
import tomllib
import traceback

import pytest
from helpers import ROOT, approx

from jaxff import io
from jaxff.fitting._results.record import record_of
from jaxff.io._toml.ensemble import KEYS

SAMPLES = ROOT / "tests" / "samples"


def test_an_exchanged_mass_reaches_the_ensemble_and_its_record(cli):
    ensemble = io.read_settings(SAMPLES / "analysis-v5.toml").ensembles[0]
    assert ensemble.exchange == record_of(ensemble)["exchange"] == 0.5
    for wrong in (0, -1, [1, 2], "pi", True):
        with pytest.raises(ValueError, match="exchange = "):
            dataclasses.replace(ensemble, exchange=wrong)
    flags = "--means --L 6 --m1 1 --l 0 --exchange -1".split()
    assert "exchange = -1 is not positive" in cli("phase-shifts", SAMPLES / "means.csv", *flags)[2]


def test_the_other_keys_of_format_version_5():
    ensemble = io.read_settings(SAMPLES / "analysis-v5.toml").ensembles[1]
    assert (list(map(str, ensemble.levels)), ensemble.energies[0].tolist()) == (
        ["000/A1g/1"],
        [approx(0.38 + 0.029362)],
    )


@pytest.mark.parametrize(
    ("top", "own", "message"),
    [
        ({"starts": "8"}, {}, "starts = '8' must be a whole number, without quotes"),
        ({"starts": 8.5}, {}, "starts = 8.5 must be a whole number$"),
        ({"fixed": [["a"]]}, {}, r"entry 1 of fixed = \['a'\] must be text"),
        ({"priors": {"a": [1, "2"]}}, {}, "entry 2 of a = '2' must be a number"),
        ({}, {"identical": "true"}, "must be true or false, without quotes"),
        ({}, {"renormalisation": {"A": [1]}}, r"renormalisation.A = \[1\] must be a number or text"),
        ({}, {"irrep": "A1g", "irreps": ["A1g"]}, "both irrep and irreps"),
    ],
)
def test_a_wrong_type_is_named(top, own, message):
    ensemble = {"file": SAMPLES / "means.csv", "L": 6, "m1": 1} | own
    with pytest.raises(ValueError, match=message):
        io.read_settings({"waves": {0: "scattering-length"}, "ensemble": [ensemble]} | top)


def raised_by_jaxff(error):
    """Whether the last line of its traceback is a raise of ours, and not a call that went wrong."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    return last.line.startswith("raise") and "jaxff" in last.filename


@pytest.mark.filterwarnings("ignore:.*is not used:RuntimeWarning")
def test_no_value_of_a_key_or_an_argument_gives_a_raw_error():
    table = {"file": SAMPLES / "means.csv", "L": 6, "m1": 1}
    ensemble = io.load_ensemble(table)
    arguments = [field.name for field in dataclasses.fields(ensemble)][2:]
    calls = [
        lambda x, key=key: io.load_ensemble(table | {key: x}) for key in KEYS if key not in ("file", "correlation")
    ]
    calls += [lambda x, key=key: dataclasses.replace(ensemble, **{key: x}) for key in arguments]
    refused = 0
    for call, wrong in itertools.product(calls, ("8", [1], [[1], [2, 3]], {"A": [1]}, {"000/A1g/0": {}}, True, 1.5)):
        try:
            call(wrong)
        except ValueError as error:
            assert raised_by_jaxff(error), error
            refused += 1
    assert refused > 5 * len(calls)


@pytest.mark.parametrize("flags", ["--L inf", "--m1 nan", "--m2 -1"])
def test_a_draft_takes_no_impossible_box(cli, tmp_path, flags):
    code, _, err = cli("inspect", SAMPLES / "means.csv", *flags.split(), "--toml", "a.toml")
    assert code == 2 and flags[2:].replace(" ", " = ") in err and not (tmp_path / "a.toml").exists()


def test_a_draft_is_toml_whatever_its_numbers(tmp_path):
    io.draft_analysis(tmp_path / "a.toml", {"file": SAMPLES / "means.csv", "window": [1e-7, math.inf]})
    assert tomllib.loads((tmp_path / "a.toml").read_text())["ensemble"][0]["window"] == [1e-7, math.inf]
