"""What lies outside the range of the formalism brings a warning, wherever the masses show it."""

import json
import re

import numpy as np
import pytest
from helpers import REST, approx

import jaxff
from jaxff import Amplitude, Box, Channel, EffectiveRange, State, fitting
from jaxff._scattering.validity import exchange_cut

NUCLEON_AND_PION = Channel(6.73, 1, spins=(0.5, 0), parity=-1)


def test_each_cut_begins_where_an_exchange_goes_on_shell():
    """t = −2q*²(1 − cos θ) and u = 2m1² + 2m2² − s − t, at their extremes in the angle."""
    nucleons = Channel(6.73, spins=(0.5, 0.5))
    assert -4 * nucleons.q2(exchange_cut([nucleons], exchange=1.0).e) == approx(1)
    assert 2 * 6.73**2 + 2 - exchange_cut([NUCLEON_AND_PION]).e ** 2 == approx(6.73**2)
    kaon_and_pion = Channel(1, 3.54)
    assert -4 * kaon_and_pion.q2(exchange_cut([kaon_and_pion]).e) == approx(2**2)
    assert exchange_cut([Channel(1)]).e == 0


@pytest.mark.parametrize("channel", [NUCLEON_AND_PION, Channel(1, 6.73, spins=(0, 0.5), parity=-1)])
def test_a_level_below_the_nucleons_exchange_cut(channel):
    box = Box(10, channels=[channel], e_min=6.6, e_max=8)
    wave = jaxff.Wave(0, spin=0.5)

    def bound_at(e):
        return Amplitude([jaxff.Block([wave], k_inverse=EffectiveRange(-((-float(channel.q2(e))) ** -0.5)))])

    assert jaxff.levels(box, bound_at(7.2), REST, "G1u")[0] > 6.9
    match = "below the cut at E. = 6.87.* from the exchange of the heavier particle"
    with pytest.warns(RuntimeWarning, match=match):
        e = jaxff.levels(box, bound_at(6.8), REST, "G1u")[0]
    with pytest.warns(RuntimeWarning, match=match):
        jaxff.residue(box, bound_at(6.8), State(e, REST, "G1u"))


def test_a_small_box():
    box, amplitude = Box(1, 1), Amplitude({0: EffectiveRange(-0.05)})
    current = jaxff.ScalarCurrent(jaxff.Monopole(2.5))
    state = State(2.3, REST, "A1g")
    for call in (
        lambda: jaxff.levels(box, amplitude, REST, "A1g"),
        lambda: jaxff.phase_shift(box, np.array([2.3]), REST, "A1g", 0),
        lambda: jaxff.matrix_element(
            box, amplitude, current, jaxff.OnShell(box, amplitude, current), state, state, strict=False
        ),
    ):
        with pytest.warns(RuntimeWarning, match=r"mL = 1 is below 3.*0\.37"):
            call()


@pytest.mark.filterwarnings("default:.*below the cut")
def test_a_fit_says_what_lies_outside_in_python_in_its_report_and_in_its_json(cli, tmp_path):
    """Two particles of mass 1 are bound at q*² = −0.09, and exchange one of mass 0.5, whose cut begins at −0.0625."""
    box = Box(8, 1, e_max=3.6)
    exact = fitting.exact_data(box, Amplitude({0: EffectiveRange(-1 / 0.3)}), [f"000/A1g/{n}" for n in range(4)])
    samples = fitting.Samples.from_covariance(exact, [0.002] * 4)
    jaxff.io.save_samples(tmp_path / "levels.csv", fitting.add_noise(exact, samples=50))
    cut = f"below the cut at E. = {2 * np.sqrt(1 - 0.0625):.6g}"

    def analysis(**settings):
        ensemble = fitting.Ensemble(box, samples, **settings)
        return fitting.Analysis(ensemble, {"a": -3.0}, amplitude=lambda p: Amplitude({0: EffectiveRange(**p)}))

    assert not analysis().fit().warnings and not analysis().fit().notes
    with pytest.warns(RuntimeWarning, match=f"000/A1g/0 lies {cut}"):
        result = analysis(exchange=0.5).fit()
    assert re.search(cut, str(result)) and "above E* = 3, where two more" in result.notes[0]
    with pytest.warns(RuntimeWarning, match=f"the pole at 1.90788 lies {cut}"):
        assert "the pole at 1.90788 lies below" in str(analysis(exchange=0.5).report(result))
    assert "mL = 2.4 is below 3" in fitting.Ensemble(box, samples, exchange=0.3).warnings[0]

    flags = "--L 8 --m1 1 --exchange 0.5 --wave 0=scattering-length:a=-3 --json"
    code, out, err = cli("fit", "levels.csv", *flags.split())
    assert code == 0 and re.search(cut, err)
    assert [bool(re.search(cut, message)) for message in json.loads(out)["warnings"]] == [True, True]
