"""Capture into a bound state, against non-relativistic results and exact identities."""

import jax
import numpy as np
import pytest
from helpers import METRIC, approx, difference, relative

import jaxff
from jaxff import Amplitude, Block, Box, Channel, Dirac, Monopole, Multipole, Multipoles, OnShell, VectorCurrent, Wave
from jaxff._form_factors.capture import capture_amplitude, capture_cross_section
from jaxff.fitting import find_pole

ALPHA = 1 / 137.035999
MB = 0.3893794  # 1/GeV² in mb
TRIPLET, SINGLET = Wave(0, spin=1), Wave(0)
P_WAVES = [Wave(1, spin=1, j=j) for j in (0, 1, 2)]
M_P, M_N = 0.938272, 0.939565  # in GeV
GAMMA = 0.0457  # the deuteron's binding momentum
A_SINGLET = -120.18  # −23.714 fm


def energy(box, q):
    channel = box.channels[0]
    return np.hypot(channel.m1, q) + np.hypot(channel.m2, q)


def nucleons(gamma=GAMMA, a=A_SINGLET, r=0.0, two_body=0.0):
    """np with point-like nucleons, and its deuteron. Both waves have the effective range r."""
    box = Box(100, channels=[Channel(M_P, M_N, spins=(0.5, 0.5))], e_min=1.85, e_max=1.9)
    triplet = Block([TRIPLET], k_inverse=lambda e, q2: -gamma + r * (q2[0] + gamma**2) / 2)
    singlet = Block([SINGLET], k_inverse=lambda e, q2: -1 / a + r * q2[0] / 2)
    amplitude = Amplitude([triplet, singlet])
    photon = VectorCurrent(Dirac(1.0, 1.793), Dirac(f2=-1.913))
    smooth = Multipoles({Multipole("M", 1, TRIPLET, SINGLET): two_body}, conserved=True)
    pole = find_pole(box, amplitude, TRIPLET, M_P + M_N - gamma**2 / M_P, sheet=1)
    return OnShell(box, amplitude, photon, smooth), pole


def assert_conserved(w_df, pole, wave, e, Q2):
    mass = float(pole.mass)
    e_f = (e**2 + mass**2 + Q2) / (2 * e)
    q = np.array([e_f - e, 0, 0, np.sqrt(e_f**2 - mass**2)])
    terms = (q * METRIC)[:, None, None] * np.asarray(capture_amplitude(w_df, pole, wave, e, Q2))
    assert np.abs(terms).max() > 1e-6
    assert np.abs(terms.sum(axis=0)).max() < 1e-8 * np.abs(terms).max()


@pytest.mark.slow
def test_thermal_neutrons_at_zero_range():
    """σ v = 8πα γ³ κ² (1 − γa)²/M⁵ with κ = (μ_p − μ_n)/2, which is 297 mb at 2200 m/s."""
    w_df, pole = nucleons()
    mass, v = (M_P + M_N) / 2, 2200 / 299792458
    e = energy(w_df.box, mass * v / 2)
    expected = 8 * np.pi * ALPHA * GAMMA**3 * 2.353**2 * (1 - GAMMA * A_SINGLET) ** 2 / (v * mass**5)
    assert expected * MB == approx(297, abs=1)
    assert capture_cross_section(w_df, pole, e) == approx(expected, rel=1e-2)
    assert capture_cross_section(w_df, pole, e, wave=SINGLET) == approx(expected, rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("r", [0.0, 40.0])
def test_the_free_p_waves_give_the_formula_of_bethe_and_peierls(r):
    """σ = 4πα γ q/[M² (q² + γ²) (1 − γr)], where M is the mass of the charged particle."""
    gamma = 0.01
    w_df, pole = nucleons(gamma, r=r)
    q = gamma * np.array([0.3, 1, 2])
    e = energy(w_df.box, q)
    expected = 4 * np.pi * ALPHA * gamma * q / (M_P**2 * (q**2 + gamma**2) * (1 - gamma * r))
    found = sum(capture_cross_section(w_df, pole, e, wave=wave) for wave in P_WAVES)
    assert found == approx(expected, rel=1e-3)


@pytest.mark.slow
def test_the_waves_add_up_and_each_is_conserved():
    w_df, pole = nucleons(r=8.0, two_body=0.02)
    e = energy(w_df.box, 0.15)
    waves = [Wave(l, spin=s, j=j) for l in range(7) for s in (0, 1) for j in range(abs(l - s), l + s + 1)]
    shares = [capture_cross_section(w_df, pole, e, wave=wave) for wave in waves]
    assert sum(shares) == approx(capture_cross_section(w_df, pole, e), rel=1e-9)
    for wave in (TRIPLET, *P_WAVES, Wave(2, spin=1, j=1)):
        for Q2 in (0.0, 0.1):
            assert_conserved(w_df, pole, wave, e, Q2)


@pytest.mark.slow
def test_the_phase_is_that_of_the_initial_wave():
    """Watson's theorem relates the two terms of the amplitude, and holds at the quasi-free peak too."""
    w_df, pole = nucleons(r=8.0, two_body=0.02)
    e = energy(w_df.box, np.array([0.02, 0.15, 0.3]))
    values = np.asarray(capture_amplitude(w_df, pole, SINGLET, e, np.array([[0.0], [0.36]])))
    assert values.shape == (2, 3, 4, 3, 1)
    without_phase = values[..., 1, 2, 0] * np.exp(-1j * np.asarray(w_df.amplitude.phase_shift(w_df.box, e, SINGLET)))
    assert np.abs(without_phase.imag / without_phase.real).max() < 1e-6


def spinless(gamma=0.2, smooth=None, current=None, **particles):
    box = Box(10, **({"m1": 1.0, "m2": 1.6} | particles))
    amplitude = Amplitude({0: jaxff.EffectiveRange(-1 / gamma, 0.0)})
    guess = sum(jax.numpy.sqrt(mass**2 - gamma**2) for mass in (box.m1, box.m2))
    current = current or VectorCurrent(Monopole(1.0), Monopole(2.0, -0.5))
    w_df = OnShell(box, amplitude, current, smooth or Multipoles(conserved=True))
    return w_df, find_pole(box, amplitude, 0, guess, sheet=1)


@pytest.mark.slow
def test_the_dipole_formula_with_unequal_masses_and_charges():
    """σ = (16π/3) α γ q (Z1/m1 − Z2/m2)²/(q² + γ²)."""
    gamma = 0.005
    w_df, pole = spinless(gamma)
    q = gamma * np.array([0.5, 2])
    expected = 16 * np.pi / 3 * 0.1 * gamma * q * (1 + 0.5 / 1.6) ** 2 / (q**2 + gamma**2)
    assert capture_cross_section(w_df, pole, energy(w_df.box, q), alpha=0.1) == approx(expected, rel=1e-3)


@pytest.mark.slow
def test_identical_particles_are_captured_twice_as_often():
    """Their wave function has √2 times the even waves, and two particles of one mass and charge have no others."""
    one = spinless(m2=1.0, identical=True, current=VectorCurrent(Monopole(1.0)))
    two = spinless(m2=1.0, current=VectorCurrent(Monopole(1.0), Monopole(1.0)))
    assert capture_cross_section(*one, 2.3) == approx(2 * capture_cross_section(*two, 2.3), rel=1e-9)


@pytest.mark.slow
def test_both_schemes_agree_at_the_photon_point():
    """Between S waves their A differ by a term that a real photon does not feel."""
    named, multipoles = spinless(smooth=jaxff.Smooth(conserved=True)), spinless()
    assert capture_cross_section(*named, 2.9) == approx(capture_cross_section(*multipoles, 2.9), rel=1e-9)
    for l in range(3):
        assert_conserved(*named, l, 2.9, 0.3)
        assert_conserved(*multipoles, l, 2.9, 0.3)


@pytest.mark.slow
def test_at_rest_is_the_least_transfer():
    w_df, pole = spinless(smooth=Multipoles({Multipole("T", 0, SINGLET, SINGLET): 0.1}))
    for l in range(2):
        at_rest = capture_amplitude(w_df, pole, l, 2.9, None)
        assert np.abs(at_rest).max() > 0.1
        assert relative(capture_amplitude(w_df, pole, l, 2.9, -((2.9 - float(pole.mass)) ** 2)), at_rest) < 1e-9


@pytest.mark.slow
def test_jit_vmap_and_grad():
    w_df, pole = spinless(current=VectorCurrent(Monopole(1.0)))

    def sigma(e):
        return capture_cross_section(w_df, pole, e)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(sigma)))(np.array([2.7, 2.59]))
    assert values[0] == approx(sigma(2.7), rel=1e-10)
    assert slopes[0] == approx(difference(sigma, 2.7), rel=1e-6)
    assert np.isnan(values[1])  # below threshold


def test_refusals():
    w_df, pole = spinless()
    virtual = jaxff.fitting.Pole(pole.e, pole.coupling, 0, sheet=2)
    scalar = OnShell(w_df.box, w_df.amplitude, jaxff.ScalarCurrent(Monopole(1.0)))
    axial = OnShell(w_df.box, w_df.amplitude, VectorCurrent(Dirac(1.0, g_a=1.0)))
    two_channels = Box(10, channels=[Channel(1.0, 1.6), Channel(1.0)])
    with_lighter = OnShell(
        two_channels, Amplitude([Block([SINGLET], k=lambda e, q2: 1.0)]), [w_df.current] * 2, w_df.smooth
    )
    for message, call in {
        "resonance or a virtual state": lambda: capture_cross_section(w_df, virtual, 2.7),
        "give a bound state": lambda: capture_amplitude(w_df, virtual, 0, 2.7),
        "not above the threshold": lambda: capture_cross_section(w_df, pole, [2.7, 2.59]),
        "no scattering state": lambda: capture_amplitude(w_df, pole, 0, 2.6),
        "vector current": lambda: capture_cross_section(scalar, pole, 2.7),
        "without an axial part": lambda: capture_cross_section(axial, pole, 2.7),
        "conserved=True": lambda: capture_cross_section(OnShell(w_df.box, w_df.amplitude, w_df.current), pole, 2.7),
        "where the bound state is at rest": lambda: capture_amplitude(w_df, pole, 0, 2.7, -1.0),
        "cannot form": lambda: capture_amplitude(w_df, pole, TRIPLET, 2.7),
        "alpha = -1": lambda: capture_cross_section(w_df, pole, 2.7, alpha=-1),
        "has 2 channels": lambda: capture_cross_section(with_lighter, pole, 2.7),
        "not in channel 1": lambda: capture_cross_section(with_lighter, pole, 2.7, channel=1, wave=SINGLET),
        "no photon can be emitted": lambda: capture_cross_section(with_lighter, pole, 2.2, channel=1),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
