"""Levels and the three kinds of element in elongated and twisted boxes."""

import numpy as np
import pytest
from helpers import METRIC, REST, Z, approx, difference, relative

import jaxff
from jaxff import (
    Amplitude,
    Block,
    Box,
    BreitWigner,
    Channel,
    Dipole,
    Dirac,
    EffectiveRange,
    Monopole,
    Multipoles,
    OnShell,
    PoleSum,
    Smooth,
    State,
    Twisted,
    VectorCurrent,
    Wave,
    groups,
    levels,
    matrix_element,
)

pytestmark = pytest.mark.slow

PI = np.pi
THETA1, THETA2 = np.array([0.4, -1.1, 2.3]), np.array([1.3, 0.7, -2.2])
GENERIC = Twisted((0, 1, 0), THETA1, THETA2)
BOX = Box(5.0, 1, 1.3, eta=(1, 1.17, 1.41), scheme="covariant", e_max=3.4)
S_AND_P = Amplitude({0: EffectiveRange(-2.5), 1: BreitWigner(3.0, 4.0)})
FIRST = VectorCurrent(Monopole(2.5))  # It strikes particle 1.


def four_momentum(box, e, d):
    p = (2 * PI * np.array(d.d) + d.theta1 + d.theta2) / (box.L * np.array(box.eta))
    return np.r_[np.sqrt(e**2 + p @ p), p]


def state(box, amplitude, d, irrep, n=0, row=0):
    return State(np.asarray(levels(box, amplitude, d, irrep))[n], d, irrep, row)


def conserved(box, amplitude, current):
    return OnShell(box, amplitude, current, Smooth(conserved=True))


def test_a_bound_state_against_its_poisson_sum():
    """At rest and below threshold, q cot δ = −κ + Σ cos(w·θ₂) e^(−κ|u|)/|u|, over u = ηwL."""
    box, d = Box(7.0, 1, 1.3, eta=(1, 1.17, 1.41)), Twisted(REST, -THETA2, THETA2)
    kappa = np.sqrt(-box.channels[0].q2(np.asarray(levels(box, Amplitude({0: EffectiveRange(-2.0)}), d, "A1"))[0]))
    w = np.array([n for n in np.ndindex(21, 21, 21) if n != (10, 10, 10)]) - 10
    distances = 7 * np.linalg.norm(w * box.eta, axis=1)
    assert -kappa + np.sum(np.cos(w @ THETA2) * np.exp(-kappa * distances) / distances) == approx(-0.5, rel=1e-8)


@pytest.mark.parametrize(
    ("d", "eta"), [(REST, (1, 1, 1.4)), (REST, (1, 1.2, 1.5)), ((1, 0, 0), (1, 1, 1.4)), (GENERIC, (1, 1.17, 1.41))]
)
def test_the_irreps_hold_all_zeros_of_the_determinant(d, eta):
    """On each level 1 + FM is singular, as often as the irrep has rows. A weak force shifts them little."""
    box = Box(5.0, 1, 1.3, eta=eta, e_max=3.6)
    weak = Amplitude({0: EffectiveRange(-0.05), 1: lambda e, q2: -100.0 + 0 * q2})
    for irrep, rows in groups.irreps(d, eta=eta).items():
        slots = sum(len(groups.subduction(d, irrep, l, eta=eta)) for l in (0, 1))
        if not slots:
            continue
        e = np.asarray(levels(box, weak, d, irrep))
        free, multiplicity = jaxff.free_levels(box, d, irrep)
        assert e == approx(np.repeat(free, np.minimum(multiplicity, slots)), abs=0.02)
        above = e[e > 2.31]
        q = np.sqrt(box.channels[0].q2(above))[:, None]
        cotangents = np.c_[-20 / q, np.tile(-100 / q**3, 3)]
        m = 8 * PI * above[:, None] / (q * (cotangents - 1j))
        singular = np.linalg.svd(np.eye(4) + np.asarray(jaxff.f_function(box, above, d, lmax=1)) * m[:, None])[1]
        assert np.all(np.sum(singular < 1e-7, axis=1) == rows)


def test_the_charge_and_the_slope_of_a_level_in_the_twist():
    """V⟨J⁰⟩ is the charge, and ∂E/∂θ₁ⱼ = V⟨J₁ʲ⟩/Lⱼ, which for an S wave and an A that is not transverse is exact."""
    amplitude = Amplitude({0: EffectiveRange(-2.5)})
    e = np.asarray(levels(BOX, amplitude, GENERIC, "A1"))[:3]
    states = State(e, GENERIC, "A1")
    elements = BOX.volume * np.asarray(
        matrix_element(BOX, amplitude, FIRST, conserved(BOX, amplitude, FIRST), states, states)
    )
    assert elements[:, 0] == approx(1, abs=1e-7)

    def energies(step, axis):
        d = Twisted(GENERIC.d, THETA1 + step * np.eye(3)[axis], THETA2)
        return np.array([four_momentum(BOX, e, d)[0] for e in np.asarray(levels(BOX, amplitude, d, "A1"))[:3]])

    for axis in (0, 2):
        slopes = difference(lambda step, axis=axis: energies(step, axis), 0.0, h=1e-2)
        assert elements[:, 1 + axis] / (BOX.L * BOX.eta[axis]) == approx(slopes, rel=1e-5)


def test_a_current_between_two_twists_is_conserved_whichever_particle_is_called_the_first():
    """Conservation holds up to e^(−mL), so the box is large."""
    options = {"eta": BOX.eta, "scheme": "covariant", "e_max": 2.8}
    box = Box(14.0, 1, 1.3, **options)
    final = state(box, S_AND_P, Twisted(GENERIC.d, THETA1 + (0.3, 0.1, -0.2), THETA2), "A1", 1)
    initial = state(box, S_AND_P, GENERIC, "A1")
    element = np.asarray(matrix_element(box, S_AND_P, FIRST, conserved(box, S_AND_P, FIRST), final, initial))
    q = four_momentum(box, final.e, final.d) - four_momentum(box, initial.e, initial.d)
    assert abs((METRIC * q) @ element) < 1e-7 * np.abs(q * element).max()

    box = Box(14.0, 1.3, 1, **options)
    second = VectorCurrent(None, Monopole(2.5))
    final, initial = (State(s.e, Twisted(s.d.d, s.d.theta2, s.d.theta1), "A1") for s in (final, initial))
    swapped = matrix_element(box, S_AND_P, second, conserved(box, S_AND_P, second), final, initial)
    assert relative(abs(swapped), abs(element)) < 1e-7
    with pytest.raises(ValueError, match="strikes particle 2 alone"):
        matrix_element(box, S_AND_P, FIRST, conserved(box, S_AND_P, FIRST), final, initial)


def test_a_current_that_changes_both_twists_has_no_g_term():
    amplitude, current = Amplitude({0: EffectiveRange(-2.5)}), jaxff.ScalarCurrent(None)
    final, initial = state(BOX, amplitude, GENERIC, "A1", 1), state(BOX, amplitude, Twisted(Z), "A1", 1)
    element = matrix_element(BOX, amplitude, current, lambda p_f, p_i: np.ones((1, 1)), final, initial)
    r_f, r_i = (jaxff.residue_factor(BOX, amplitude, s)[0] for s in (final, initial))
    assert element == approx(r_f * r_i / BOX.volume, rel=1e-10)


def test_production_in_weak_coupling_has_the_norm_of_free_waves():
    """One free state has the elements of plane waves, with 1/√(2ωV) for each particle."""
    box, weak = Box(5.0, 1, 1.3, eta=BOX.eta), Amplitude({0: EffectiveRange(1e-6)})
    d = Twisted(REST, THETA1, THETA2)
    level = state(box, weak, d, "A1")
    sides = box.L * np.array(box.eta)
    norm = 4 * np.hypot(1, np.linalg.norm(THETA1 / sides)) * np.hypot(1.3, np.linalg.norm(THETA2 / sides))
    volume = sides.prod()
    assert abs(jaxff.transition_element(box, weak, level, [1.0])) == approx(norm**-0.5 / volume, rel=1e-5)
    found = jaxff.transition_element(box, weak, level, [1.0], single=1.7)
    assert abs(found) == approx((2 * 1.7 * norm) ** -0.5 / volume**1.5, rel=1e-5)


def test_two_twists_mix_the_odd_and_even_waves_of_equal_masses():
    box, rho = Box(5.0, 1), Amplitude({1: BreitWigner(2.8, 6.0)})
    alike, unlike = Twisted(Z, (0, 0, 0.4), (0, 0, 0.4)), Twisted(Z, (0, 0, 0.8))
    assert np.isfinite(jaxff.lellouch_luscher(box, rho, state(box, rho, alike, "A1")))
    with pytest.raises(ValueError, match="mix in state"):
        jaxff.lellouch_luscher(box, rho, state(box, rho, unlike, "A1"))


def test_each_channel_has_its_own_twists():
    """Without coupling, the levels are those of each channel in a box of its own."""
    twists = [((0, 0, 0.9), (0, 0, -0.2)), ((0, 0, 0.35), (0, 0, 0.35))]
    channels = [Channel(1, 1.2), Channel(1.2, identical=True)]
    box = Box(5.0, channels=channels, eta=(1, 1, 1.5), e_max=3.5)
    k = PoleSum(polynomial=[np.diag([0.4, -0.7])])
    both = levels(
        box, Amplitude([Block([Wave(0), Wave(0, channel=1)], k=k)]), Twisted(Z, *zip(*twists, strict=True)), "A1"
    )
    alone = [
        levels(box.channel(n), Amplitude([Block([Wave(0)], k=PoleSum(polynomial=[c]))]), Twisted(Z, *twists[n]), "A1")
        for n, c in enumerate((0.4, -0.7))
    ]
    assert both == approx(np.sort(np.concatenate(alone)), rel=1e-10)
    with pytest.raises(ValueError, match="one boundary condition"):
        levels(box, Amplitude([Block([Wave(0), Wave(0, channel=1)], k=k)]), Twisted(Z, *twists[0]), "A1")


def test_charge_and_conservation_with_spin_in_the_new_groups():
    box = Box(
        14.0,
        channels=[Channel(3.8, 1, spins=(0.5, 0), parity=-1)],
        eta=(1, 1, 1.3),
        e_min=4.6,
        e_max=5.2,
        scheme="covariant",
    )
    amplitude = Amplitude([Block([Wave(0, spin=0.5)], k=PoleSum(polynomial=[3.0]))])
    current = VectorCurrent(Dirac(Dipole(3.4), Dipole(3.4, 1.79)))
    w_df = OnShell(box, amplitude, current, Multipoles({}, conserved=True))
    initial = state(box, amplitude, Twisted(), "G1u")
    final = state(box, amplitude, Twisted(theta1=(0.7, 0, 0)), "G", 1, row=1)
    for level in (initial, final):
        assert box.volume * matrix_element(box, amplitude, current, w_df, level, level)[0] == approx(1, abs=1e-6)
    element = np.asarray(matrix_element(box, amplitude, current, w_df, final, initial))
    q = four_momentum(box, final.e, final.d) - four_momentum(box, initial.e, initial.d)
    assert abs((METRIC * q) @ element) < 1e-6 * np.abs(q * element).max()


def test_a_state_checks_its_irrep_once_the_box_is_known():
    level = State(2.5, REST, "T1u")
    with pytest.raises(ValueError, match=r"not an irrep of d = \(0, 0, 0\) in a box of eta.*B3u"):
        jaxff.residue(BOX, S_AND_P, level, strict=False)
    with pytest.raises(ValueError, match="give the components"):
        jaxff.residue(BOX, S_AND_P, State(2.5, "PSQ1", "A1"), strict=False)
    assert State(2.5, REST, "b3U").irrep == "B3u"
