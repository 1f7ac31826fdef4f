"""2 + J → 2 with coupled channels, and the conserved rank-two current."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import METRIC, REST, Z, approx, relative, total_momentum

import jaxff
from jaxff import (
    Amplitude,
    Block,
    Box,
    BreitWigner,
    Channel,
    EffectiveRange,
    Moments,
    Monopole,
    OnShell,
    PoleSum,
    ScalarCurrent,
    Smooth,
    State,
    TensorCurrent,
    VectorCurrent,
    Wave,
    levels,
    matrix_element,
)
from jaxff._currents.named.structures import tensors
from jaxff._currents.on_shell import breit
from jaxff.fitting import find_pole, form_factors, pole_matrix_element, poles, radii

pytestmark = pytest.mark.slow

TWO = Box(5, channels=[Channel(1, 1.2), Channel(1.3, 1.5)], e_min=2, e_max=3.6, scheme="covariant")
S_WAVES, P_WAVES = [Wave(0), Wave(0, channel=1)], [Wave(1), Wave(1, channel=1)]
SCALAR_RESONANCE = Amplitude([Block(S_WAVES, k=PoleSum([2.9], [[0.6, 0.5]], [[[0.3, 0.1], [0.1, -0.2]]]))])
SINGULAR = Amplitude([Block(S_WAVES, k=PoleSum([2.9], [[0.6, 0.5]], [np.zeros((2, 2))]))])
PHOTON = [VectorCurrent(Monopole(2.5)), VectorCurrent(Monopole(3.5))]
GRAVITON = TensorCurrent(Monopole(2.5), Monopole(2.0, -1.0), Monopole(2.5), Monopole(3.0, -0.7))
RHO = Amplitude({1: BreitWigner(2.8, 6.0)})


def tensor(name, *arguments):
    return tensors([name], *arguments)[name]


def conserved(box, amplitude, current, coefficients=None):
    return OnShell(box, amplitude, current, Smooth(coefficients, conserved=True))


def every(box, amplitude, d, irrep):
    return State(levels(box, amplitude, d, irrep), d, irrep)


@pytest.mark.parametrize("amplitude", [SCALAR_RESONANCE, SINGULAR], ids=["generic", "singular K"])
def test_every_level_has_charge_1_and_the_current_is_conserved(amplitude):
    w_df = conserved(TWO, amplitude, PHOTON, {"SS:T": [[0.01, 0.004], [0.004, -0.02]]})
    e = np.asarray(levels(TWO, amplitude, Z, "A1"))[:5]
    final, initial = (State(x.ravel(), Z, "A1") for x in np.meshgrid(e, e))
    element = 5**3 * np.asarray(matrix_element(TWO, amplitude, PHOTON, w_df, final, initial)).reshape(5, 5, 4)
    assert e[-1] > 2.8 and element[..., 0] == approx(np.eye(5), abs=1e-7)

    initial = State(np.full(25, levels(TWO, amplitude, REST, "A1g")[1]), REST, "A1g")
    element = np.asarray(matrix_element(TWO, amplitude, PHOTON, w_df, final, initial))
    q = np.array([total_momentum(e, Z, 5) - total_momentum(initial.e[0], REST, 5) for e in final.e])
    assert np.abs((element * q) @ METRIC).max() < 1e-7 * np.abs(element * q).max()
    assert np.abs(element.imag).max() < 1e-9 * np.abs(element).max()


@pytest.mark.filterwarnings("ignore:.*physical sheet")
def test_every_pole_has_charge_1():
    w_df, found = conserved(TWO, SCALAR_RESONANCE, PHOTON), poles(TWO, SCALAR_RESONANCE, S_WAVES[0])
    assert len({pole.signs for pole in found}) >= 2
    for pole in found:
        assert form_factors(w_df, pole, 0.0)["charge"] == approx(1, abs=1e-9), pole


def test_form_factors_are_the_double_pole_of_w_df():
    w_df = conserved(TWO, SCALAR_RESONANCE, PHOTON, {"SS:T": [[0.01, 0.004], [0.004, -0.02]]})
    pole = find_pole(TWO, SCALAR_RESONANCE, S_WAVES[0], 2.9 - 0.1j, signs=(-1, -1))
    circle = 1e-3 * np.array([1, 1j, -1, -1j])
    around = [w_df.continued(s, s, 0.4, signs=[pole.signs] * 2)[0] for s in pole.e**2 + circle]
    residue = np.tensordot(circle**2, around, 1) / 4
    expected = np.outer(pole.couplings, pole.couplings) * np.sqrt(4 * pole.e**2 + 0.4)
    assert relative(residue, expected * form_factors(w_df, pole, 0.4)["charge"]) < 1e-8


def test_a_level_beside_a_pole_of_k_has_its_digits_or_is_not_finite():
    r = jaxff.residue_factor(
        TWO, SCALAR_RESONANCE, State(2.9 + np.array([-1e-4, 1e-4, 1e-10, 0]), Z, "A1"), strict=False
    )
    assert relative(r[0], r[1]) < 0.01 and np.isnan(r[2:]).all()


def test_a_scalar_current_gives_the_slope_in_the_squared_mass():
    def box(square):
        return TWO.replace(masses=[(None, None), (jnp.sqrt(square), None)])

    def w_df(p_f, p_i):
        e = jnp.sqrt(p_f @ (METRIC * p_f))
        return -16 * np.pi * jax.jacfwd(lambda x: SCALAR_RESONANCE.t_matrix(box(x), e, S_WAVES[0]))(1.69)

    states = State(levels(TWO, SCALAR_RESONANCE, REST, "A1g")[:4], REST, "A1g")
    element = matrix_element(TWO, SCALAR_RESONANCE, [None, ScalarCurrent(Monopole(2))], w_df, states, states)
    slope = jax.jacfwd(lambda x: levels(box(x), SCALAR_RESONANCE, REST, "A1g", size=4))(1.69)
    assert 5**3 * element == approx(slope, rel=1e-7)


def test_one_channel_returns_as_the_other_decouples():
    def transition(box, amplitude, current):
        states = (
            State(np.full(25, levels(box, amplitude, d, irrep)[0]), d, irrep) for d, irrep in [(Z, "A1"), (REST, "A1g")]
        )
        return matrix_element(box, amplitude, current, conserved(box, amplitude, current), *states)

    coupled = Amplitude([Block(S_WAVES, k=PoleSum([2.9], [[0.6, 0.0]], [[[0.3, 1e-5], [1e-5, -0.2]]]))])
    one = transition(TWO.channel(0), Amplitude([Block([Wave(0)], k=PoleSum([2.9], [0.6], [0.3]))]), PHOTON[0])
    assert relative(transition(TWO, coupled, PHOTON), one) < 1e-8


def test_one_channel_returns_as_the_other_closes_far_above():
    """A closed channel leaves K̃ = K̃₁₁ − K̃₁₂²/(K̃₂₂ + 1/κ), which the constants are chosen to keep at 0.3."""

    def w_df(channels, k):
        box, waves = Box(5, channels=channels), S_WAVES[: len(channels)]
        return conserved(box, Amplitude([Block(waves, k=k)]), PHOTON[: len(channels)])([3, 0, 0, 1], [2.5, 0, 0, 0])

    one, errors = w_df([Channel(1, 1.2)], PoleSum([2.9], [0.6], [0.3])), []
    for mass in (6, 24):
        mixing = (0.1 * (1 + 1 / mass)) ** 0.5
        k = PoleSum([2.9], [[0.6, 0.0]], [[[0.4, mixing], [mixing, 1]]])
        errors.append(relative(w_df([Channel(1, 1.2), Channel(mass)], k)[:, :1, :1], one))
    assert errors[1] < errors[0] / 10 < 1e-3


MIXED = Amplitude(
    [
        Block(S_WAVES, k_inverse=PoleSum(polynomial=[[[1.0, 0.4], [0.4, -2.0]], [[0.1, 0.05], [0.05, 0.2]]])),
        Block(P_WAVES, k=PoleSum([3.1], [[0.3, 0.2]]), convention="chew-mandelstam"),
    ]
)
PAIRS = Amplitude([Block(S_WAVES, k=PoleSum([2.9], [[0.6, 0.5]]))])
IDENTICAL = Box(5, channels=[Channel(1, identical=True), Channel(1.3, 1.5)])
HEAVIER = TensorCurrent(Monopole(3.5), None, Monopole(3.5), Monopole(3.0))


@pytest.mark.parametrize(
    ("box", "amplitude", "current"),
    [
        (TWO, MIXED, [VectorCurrent(Monopole(2.5), Monopole(3, -0.4)), VectorCurrent(None, Monopole(4, 0.6))]),
        (TWO, MIXED, [GRAVITON, HEAVIER]),
        (IDENTICAL, PAIRS, [TensorCurrent(Monopole(2), Monopole(3)), HEAVIER]),
    ],
    ids=["vector", "rank two", "identical"],
)
def test_the_full_amplitude_is_conserved_between_any_channels(box, amplitude, current):
    rng = np.random.default_rng(0)
    names = [name for name in Smooth.structures(current, conserved=True) if amplitude.lmax or name[:2] == "SS"]
    w_df = conserved(box, amplitude, current, {name: rng.normal(0, 0.01, (2, 2)) for name in names})
    p_f, p_i, n_f, n_i = np.array([3.6, 0.2, 0.5, 0.9]), np.array([3.1, -0.4, 0.1, 0.3]), *rng.normal(size=(2, 3))
    for channels in [(0, 0), (0, 1), (1, 0), (1, 1)]:
        w = np.asarray(jaxff.full_amplitude(box, amplitude, current, w_df, p_f, p_i, n_f, n_i, channels=channels))
        assert np.abs((METRIC * (p_f - p_i)) @ w).max() < 1e-9 * np.abs(w).max(), channels


def test_unequal_form_factors_conserve_all_but_the_next_wave():
    """With a P wave in the index but none that interacts, the S wave has the entries that it needs."""
    box, current = Box(5, 1, 1.3), TensorCurrent(Monopole(2), None, Monopole(4))
    amplitude = Amplitude({0: EffectiveRange(-0.7), 1: EffectiveRange(1e-12)})
    p_f, p_i = np.array([3.6, 0.2, 0.5, 0.9]), np.array([3.1, -0.4, 0.1, 0.3])
    w = jaxff.full_amplitude(
        box, amplitude, current, conserved(box, amplitude, current), p_f, p_i, [1, 2, 3], [0, 1, -1]
    )
    assert np.abs((METRIC * (p_f - p_i)) @ w).max() < 1e-9 * np.abs(w).max()


def test_transverse_tensors_are_independent():
    from jaxff._currents.named.structures import transverse
    from jaxff._currents.named.symbols import name_of

    kinematics = breit(7.5, 6.1, 0.6)
    found = [
        sum(c * np.asarray(tensor(name_of(factors), kinematics, 1, False)) for factors, c in structure.terms.items())
        for structure in transverse(2, 1.4, 0.6).values()
    ]
    assert np.linalg.matrix_rank(np.reshape(found, (len(found), -1))) == 2 + 3 + 3 + 7


def test_every_level_carries_its_own_momentum():
    """Both particles are struck, so this holds up to e^(−mL)."""
    box = Box(16, 1, 1.2, e_min=2.1, e_max=2.5, scheme="covariant")
    amplitude = Amplitude({0: EffectiveRange(-0.7), 1: BreitWigner(2.4, 6.0)})
    current = TensorCurrent(Monopole(2.5), Monopole(2, -1.0), Monopole(3), None)
    states = every(box, amplitude, Z, "A1")
    element = matrix_element(
        box, amplitude, current, conserved(box, amplitude, current, {"PP:D0": 0.1}), states, states
    )
    assert len(states.e) > 4 and 16**3 * element[:, 0] == approx([total_momentum(e, Z, 16) for e in states.e], abs=1e-6)


def test_gravitational_form_factors():
    box, Q2 = Box(6, 1, 1.2), 0.7
    pole = find_pole(box, RHO, 1, 2.8 - 0.1j, sheet=2)
    w_df = conserved(box, RHO, GRAVITON, dict.fromkeys(["PP:A0", "PP:A1", "PP:J", "PP:D0", "PP:D1", "PP:E"], 0.01))
    named = form_factors(w_df, pole, [0.0, Q2])
    assert (named["A0"][0], named["J"][0]) == approx((1, 1), abs=1e-9)

    def t(name):
        return tensor(f"PP:{name}", breit(pole.e**2, pole.e**2, Q2), 1, False)[..., 1:, 1:]

    g, s = {name: values[1] for name, values in named.items()}, pole.e**2
    expected = -(g["A0"] * t("ee*P*P") + g["A1"] * t("fq*iq*P*P") / (4 * s)) / 2 + g["J"] * (t("f*iq*P") - t("fq*i*P"))
    expected += g["D0"] * (t("ee*q*q") + Q2 * t("ee*g")) / 2 - g["D1"] * (t("fq*iq*q*q") + Q2 * t("fq*iq*g")) / (8 * s)
    expected += g["E"] * (-Q2 * t("f*i") - t("f*iq*q") - t("fq*i*q") + t("fq*iq*g"))
    assert relative(pole_matrix_element(w_df, pole, Q2), expected) < 1e-9


def test_a_coupled_scalar_pole_has_a_of_0_equal_to_1():
    w_df = conserved(TWO, SCALAR_RESONANCE, [GRAVITON, HEAVIER], {"SS:D": 0.01})
    pole = find_pole(TWO, SCALAR_RESONANCE, S_WAVES[0], 2.9 - 0.1j, signs=(-1, -1))
    named, Q2 = form_factors(w_df, pole, [0.0, 0.5]), 0.5
    assert named["A"][0] == approx(1, abs=1e-9)
    expected = (
        np.diag(named["A"][1] * (4 * pole.e**2 + Q2) * np.eye(4)[0] + Q2 * named["D"][1] * np.array([1, -1, -1, 0])) / 2
    )
    assert relative(pole_matrix_element(w_df, pole, Q2)[..., 0, 0], expected) < 1e-9


def test_moments_are_those_of_the_pole():
    box, wanted = Box(6, 1), {"magnetic": 2.0, "quadrupole": -0.4, "r2": 1.3}
    w_df = OnShell(box, RHO, PHOTON[0], Moments(wanted, 1, 2.8 - 0.1j, rest=Smooth({"PP:M": 0.1}, conserved=True)))
    pole = find_pole(box, RHO, 1, 2.8 - 0.1j, sheet=2)
    found = form_factors(w_df, pole) | {"r2": radii(w_df, pole)["charge"]}
    assert [found[name].real for name in wanted] == approx(list(wanted.values()), abs=1e-9)

    narrow = Amplitude({1: BreitWigner(2.8, 0.01)})
    found = form_factors(conserved(box, narrow, PHOTON[0], {"PP:M": 1e3}), find_pole(box, narrow, 1, 2.8, sheet=2))
    assert (found["magnetic"], found["quadrupole"]) == approx((0.4 / 3, 1 - 0.4 / 3), abs=1e-5)


@pytest.mark.parametrize(
    ("box", "amplitude", "current", "message"),
    [
        (TWO, SINGULAR, PHOTON[0], "2 channels: give a list"),
        (TWO, SINGULAR, [PHOTON, PHOTON], "changes a particle's species"),
        (TWO, SINGULAR, [PHOTON[0], GRAVITON], "the same rank"),
        (TWO, SINGULAR, [PHOTON[0], None], "the same total charge"),
        (Box(6, 1), RHO, TensorCurrent(Monopole(2)), r"the same A\(0\)"),
        (Box(6, 1), RHO, TensorCurrent(Monopole(2), traceless=True), "with its trace"),
    ],
)
def test_refusals(box, amplitude, current, message):
    with pytest.raises(ValueError, match=message):
        conserved(box, amplitude, current)([3, 0, 0, 1], [3, 0, 0, 0])
