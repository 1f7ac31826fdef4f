"""The usual form factors of j = ½, and the terms of A that each moment depends on."""

import numpy as np
import pytest
from helpers import approx

import jaxff
from jaxff import Amplitude, Block, Box, Channel, Dipole, Dirac, Multipoles, OnShell, Smooth, VectorCurrent, Wave
from jaxff._form_factors.held import held_at_zero
from jaxff._geometry.spinors import GAMMA, GAMMA_5, frame_of
from jaxff.fitting import Estimate, Section, pole_matrix_element

S = Wave(0, spin=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "ours"), [("G_A", "axial"), ("G_S", "scalar")])
def test_the_form_factors_of_spin_one_half_multiply_dirac_bilinears(name, ours):
    box = Box(20, channels=[Channel(1.0, 0.8, spins=(0.5, 0))])
    amplitude = Amplitude([Block([S], k_inverse=lambda e, q2: -0.2)])
    current = VectorCurrent(Dirac(g_a=Dipole(1.1, 1.27))) if name == "G_A" else jaxff.ScalarCurrent(Dipole(1.1))
    w_df = OnShell(box, amplitude, current, Multipoles())
    pole = jaxff.find_pole(box, amplitude, S, 1.75, sheet=1)
    mass, Q = float(pole.mass), 1.3
    final, initial = (frame_of(np.array([np.hypot(mass, Q / 2), 0, 0, z])) for z in (Q / 2, -Q / 2))
    bilinear = 2 * mass * final.u_bar @ (GAMMA[1] @ GAMMA_5 if name == "G_A" else np.eye(4)) @ initial.u
    element = pole_matrix_element(w_df, pole, Q**2)
    assert (element[1] if name == "G_A" else element) == approx(
        jaxff.form_factors(w_df, pole, Q**2)[name] * bilinear, abs=1e-10
    )
    radii = jaxff.radii(w_df, pole)
    assert radii[name] - radii[ours] == approx(3 / (4 * mass**2), rel=1e-6) and radii[name].imag == 0

    given = OnShell(box, amplitude, current, jaxff.Moments({name: 0.9}, S, 1.75))
    assert jaxff.form_factors(given, pole)[name] == approx(0.9, rel=1e-8)


def test_a_report_prints_the_usual_form_factors_and_keeps_ours():
    names = ["axial_A(0)", "G_A_A(0)", "<r^2> axial_A", "<r^2> G_A_A", "scalar(0)"]
    section = Section("pole", dict.fromkeys(names, Estimate(1.0, 0.1)), {}, None, None)
    assert [name for name in names if name in str(section)] == ["G_A_A(0)", "<r^2> G_A_A", "scalar(0)"]
    assert set(names) <= section._as_json().keys()


def test_an_imaginary_part_of_the_size_of_rounding_is_not_printed():
    assert str(Estimate(23.93 - 5.2e-11j, 0.72 + 2.3e-11j)) == "23.93(72)"
    assert str(Estimate(23.93 - 5.2e-6j, 0.72 + 2.3e-6j)) == "23.93(72) - 5.2(2.3)e-06i"


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["spin", "spinless"])
def test_the_terms_that_are_named_are_those_that_move_a_moment(scheme):
    if scheme == "spin":
        wave, guess = Wave(1, j=1.5, spin=0.5), 8.8 - 0.1j
        box = Box(4, channels=[Channel(6.73, 1, spins=(0.5, 0), parity=-1)], e_min=7.6, e_max=9.3)
        amplitude = Amplitude([Block([wave], k=jaxff.PoleSum([8.83], [[1.5]]))])
        current = VectorCurrent(Dirac(Dipole(6), Dipole(6, 1.79)), jaxff.Monopole(5.5))
        every = {term.name: term for term in Multipoles.terms(box, amplitude, current, conserved=True)}
    else:
        box, wave, guess = Box(6, 1), 1, 2.8 - 0.1j
        amplitude, current = Amplitude({1: jaxff.BreitWigner(2.8, 6.0)}), VectorCurrent(jaxff.Monopole(2.5))
        every = {name: name for name in Smooth.structures(current, conserved=True) if name.startswith("PP")}
    pole = jaxff.find_pole(box, amplitude, wave, guess, sheet=2)

    def form(chosen):
        # A term that is odd in s_f − s_i has to get such a coefficient.
        coefficients = {
            term: jaxff.Polynomial({(0, int("O" in name), 0): 0.01 * (name == chosen)}) for name, term in every.items()
        }
        smooth = (Multipoles if scheme == "spin" else Smooth)(coefficients, conserved=True)
        return OnShell(box, amplitude, current, smooth)

    def moments(chosen):
        return jaxff.form_factors(form(chosen), pole), jaxff.radii(form(chosen), pole)

    base, moved = moments(None), {name: moments(name) for name in every}
    held = held_at_zero(form(None)._checked(), pole, None)
    for factor in base[0]:
        for n, named in enumerate(held[factor][:2]):
            moving = [name for name in every if abs(moved[name][n][factor] / base[n][factor] - 1) > 1e-6]
            assert [name for name in named if "O" not in name] == moving, factor
            assert not any("O" in name for name in named), factor
    magnetic = "M1 2P3/2" if scheme == "spin" else "PP:M"
    assert held_at_zero(form(magnetic)._checked(), pole, None)["magnetic"].constant == [magnetic]
