"""What lies outside the range of the formalism brings a warning, wherever the masses show it."""

import numpy as np
import pytest
from helpers import REST, approx

import jaxff
from jaxff import Amplitude, Box, Channel, EffectiveRange, State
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
    box = Box(4, channels=[channel], e_min=6.6, e_max=8)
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
