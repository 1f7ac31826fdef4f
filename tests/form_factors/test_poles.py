import jax
import numpy as np
import pytest
from helpers import approx, difference, relative

from jaxff import Amplitude, Box, BreitWigner, EffectiveRange, Monopole, OnShell, ScalarCurrent, Smooth, VectorCurrent
from jaxff._currents.named.structures import tensors
from jaxff._currents.on_shell import breit
from jaxff._currents.operator import by_channel
from jaxff._currents.triangle_term import triangle_term, triangles
from jaxff.fitting import find_pole, form_factors, pole_matrix_element, poles, radii

pytestmark = pytest.mark.slow

BOX = Box(6, 1)
RHO = Amplitude({1: BreitWigner(2.8, 6.0)})
PHOTON = VectorCurrent(Monopole(2.5))
POINT = VectorCurrent(Monopole(1e9))


def tensor(name, *arguments):
    return tensors([name], *arguments)[name]


def conserved(box, amplitude, current, coefficients=None):
    return OnShell(box, amplitude, current, Smooth(coefficients, conserved=True))


@pytest.mark.parametrize(("a", "sheet"), [(-2.0, 1), (2.0, 2)], ids=["bound", "virtual"])
@pytest.mark.quick
def test_pole_of_a_scattering_length(a, sheet):
    (pole,) = poles(BOX, Amplitude({0: EffectiveRange(a)}), 0)
    assert (pole.sheet, pole.e) == (sheet, approx(np.sqrt(3)))
    assert pole.coupling**2 == approx(-64 * np.pi * np.sqrt(3) / a)


def test_resonance_pole_and_its_coupling():
    (pole,) = [pole for pole in poles(BOX, RHO, 1) if pole.sheet == 2]
    circle = 0.01 * np.exp(2j * np.pi * np.arange(16) / 16)
    assert pole.width > 0 and pole.coupling**2 == approx(
        -np.mean(circle * RHO.scattering(BOX, np.sqrt(pole.e**2 + circle), 1, sheet=2))
    )

    def width(g):
        return find_pole(BOX, Amplitude({1: BreitWigner(2.8, g)}), 1, 2.8, sheet=2).width

    assert width(0.01) == approx(1e-4 * 0.96**1.5 / (6 * np.pi * 2.8**2), rel=1e-5)
    assert jax.grad(width)(6.0) == approx(difference(jax.jit(width), 6.0), rel=1e-8)
    with pytest.raises(ValueError, match="no pole"):
        find_pole(BOX, Amplitude({0: EffectiveRange(2.0)}), 0, 1.8, sheet=1)


@pytest.mark.parametrize(
    ("box", "amplitude", "current", "guess", "sheet", "charge"),
    [
        (
            Box(6, 1, 1.4),
            Amplitude({0: EffectiveRange(-2.0, 0.4)}),
            VectorCurrent(Monopole(2), Monopole(3, 0.5)),
            2.2,
            1,
            1.5,
        ),
        (Box(6, 1, identical=True), Amplitude({0: BreitWigner(2.6, 6.0, l=0)}), PHOTON, 2.6 - 0.2j, 2, 2),
        (BOX, RHO, PHOTON, 2.8 - 0.1j, 2, 1),
    ],
    ids=["bound state", "S-wave resonance", "rho"],
)
def test_charge(box, amplitude, current, guess, sheet, charge):
    pole = find_pole(box, amplitude, amplitude.lmax, guess, sheet=sheet)
    assert form_factors(conserved(box, amplitude, current), pole, 0.0)["charge"] == approx(charge, abs=1e-10)


def test_a_shallow_bound_state_is_as_large_as_its_wave_function():
    for kappa in (0.02, 0.002):
        amplitude = Amplitude({0: EffectiveRange(-1 / kappa)})
        w_df, pole = conserved(BOX, amplitude, POINT), find_pole(BOX, amplitude, 0, 1.99, sheet=1)
        assert radii(w_df, pole)["charge"] == approx(1 / (8 * kappa**2), rel=2 * kappa)
        assert form_factors(w_df, pole, 16 * kappa**2)["charge"] == approx(np.pi / 4, rel=2 * kappa)


def test_named_form_factors_rebuild_the_matrix_element():
    box, Q2 = Box(6, 1, 1.2), 0.7
    pole = find_pole(box, RHO, 1, 2.8 - 0.1j, sheet=2)

    def structure(name):
        return tensor(f"PP:{name}", breit(pole.e**2, pole.e**2, Q2), 1, False)[..., 1:, 1:]

    w_df = conserved(box, RHO, VectorCurrent(Monopole(2), Monopole(3, 0.3)), {"PP:M": 0.05, "PP:Q": 0.01, "PP:T": 0.02})
    g, eta = form_factors(w_df, pole, Q2), Q2 / (4 * pole.e**2)
    g1 = g["charge"] - 2 / 3 * eta * g["quadrupole"]
    g3 = (g["quadrupole"] - g1 + g["magnetic"]) / (1 + eta)
    expected = (
        -g1 * structure("ee*P")
        + g["magnetic"] * (structure("f*iq") - structure("fq*i"))
        + g3 * structure("fq*iq*P") / (2 * pole.e**2)
    )
    assert relative(pole_matrix_element(w_df, pole, Q2), expected) < 1e-10

    w_df = OnShell(box, RHO, ScalarCurrent(Monopole(2)), Smooth({"PP:ee": 0.1}))
    g = form_factors(w_df, pole, Q2)
    expected = -g["scalar"] * structure("ee") + g["tensor"] * structure("fq*iq") / (2 * pole.e**2)
    assert relative(pole_matrix_element(w_df, pole, Q2), expected) < 1e-10


def test_orbital_magnetic_moment():
    """The sheets differ by slow, free particles. With the charge on particle 1 in a P wave, g = m2/m1."""
    box, e = Box(6, 1, 3), 4 + 1e-6 - 1e-12j
    kinematics = breit(e**2, e**2, 1e-9)
    loops = (triangles(box.channels, by_channel(POINT), kinematics, 1, [(sign,)] * 2) for sign in (-1, 1))
    second, first = (triangle_term(by_channel(POINT), kinematics, own, 1) for own in loops)
    cut = (second - first).ravel()
    basis = np.array([tensor(f"PP:{name}", kinematics, 1, False).ravel() for name in ("ee*P", "f*iq", "fq*i")])
    charge, magnetic, _ = np.linalg.lstsq(basis.T, cut)[0]
    assert -magnetic / charge == approx(3, rel=1e-2)


def test_continuation_is_continuous_and_analytic():
    w_df = conserved(BOX, RHO, PHOTON, {"PP:M": 0.05})
    physical = w_df(*(p.real for p in breit(7.5, 6.8, 0.6)[:2]))
    assert relative(w_df.continued(7.5 + 1e-10j, 6.8 + 1e-10j, 0.6), physical) < 1e-8
    assert relative(w_df.continued(7.5 - 1e-10j, 6.8 - 1e-10j, 0.6, sheets=(2, 2)), physical) < 1e-8
    assert relative(w_df.continued(7.5 + 1e-10j, 6.8 - 1e-10j, 0.6, sheets=(1, 2)), physical) < 1e-8
    along, across = (
        difference(lambda h, n=n: w_df.continued(7.5 - 0.9j + h * n, 6.8 - 0.4j, 0.6, sheets=(2, 2)), 0.0)
        for n in (1, 1j)
    )
    assert relative(across, 1j * along) < 1e-8
