"""Exact identities and known limits of 2 + J → 2 with spin."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import METRIC, REST, Z, approx, difference, relative, total_momentum

import jaxff
from jaxff import (
    Amplitude,
    Block,
    Box,
    Channel,
    Dipole,
    Dirac,
    Monopole,
    Multipole,
    Multipoles,
    OnShell,
    State,
    TransitionCurrent,
    VectorCurrent,
    Wave,
    fitting,
)
from jaxff._form_factors.capture import capture_amplitude

pytestmark = pytest.mark.slow

HALVES = (0.5, 0.5)
TRIPLET = Wave(0, spin=1)
CONSERVED = Multipoles(conserved=True)
PROTON, NEUTRON = Dirac(Dipole(0.9), Dipole(0.9, 1.79)), Dirac(f2=Dipole(0.9, -1.91))
NUCLEONS = VectorCurrent(PROTON, NEUTRON)


def effective_range(wave, c0, c1=0.0):
    return Block([wave], k_inverse=lambda e, q2: c0 + c1 * q2[0])


def pn_box(m1=1.0, m2=1.0, L=20):
    return Box(L, channels=[Channel(m1, m2, spins=HALVES)], e_min=1.9, e_max=2.2)


def with_pp(L=20):
    return Box(L, channels=[Channel(1, spins=HALVES), Channel(1, spins=HALVES, identical=True)], e_min=1.9, e_max=2.2)


def state(box, amplitude, d, irrep, number=0, row=0, channel=None):
    return State(jaxff.levels(box, amplitude, d, irrep, channel=channel)[number], d, irrep, row, channel=channel)


def element(w_df, final, initial):
    found = jaxff.matrix_element(w_df.box, w_df.amplitude, w_df.current, w_df, final, initial)
    return w_df.box.L**3 * np.asarray(found)


def assert_conserved(w_df, final, initial, charge, tol=1e-7):
    """The charge of a state, and q·J = 0."""
    L = w_df.box.L
    assert element(w_df, final, final)[0] == approx(charge, abs=tol)
    terms = (total_momentum(final.e, final.d, L) - total_momentum(initial.e, initial.d, L)) * METRIC
    terms = terms * element(w_df, final, initial)
    assert np.abs(terms).max() > 1e-5
    assert abs(terms.sum()) < tol


DEUTERON = Amplitude([effective_range(TRIPLET, -0.13, 1.0)])


def test_every_conserved_term_keeps_the_ward_identity():
    box = pn_box(1.0, 1.02)
    terms = Multipoles.terms(box, DEUTERON, NUCLEONS, conserved=True)
    assert {f"{term.kind}{term.J}" for term in terms} == {"C0", "M1", "E2", "O2"}
    smooth = Multipoles(dict.fromkeys(terms, lambda s_f, s_i, Q2: 0.02 * (1 + s_f - s_i)), conserved=True)
    w_df = OnShell(box, DEUTERON, NUCLEONS, smooth)
    assert_conserved(w_df, state(box, DEUTERON, Z, "A2", 1), state(box, DEUTERON, REST, "T1g", row=2), 1)


@pytest.mark.parametrize("form", ["k_inverse", "singular k", "chew-mandelstam"])
def test_coupled_channels_with_different_form_factors(form):
    channels = [Channel(1.0, 0.6, spins=(0.5, 0), parity=-1), Channel(0.7, 1.0, spins=(0, 0.5), parity=-1)]
    box = Box(32, channels=channels, e_min=1.55, e_max=1.8)
    waves = [Wave(0, spin=0.5, channel=n) for n in (0, 1)]
    matrix, g = np.array([[0.3, 0.1], [0.1, -0.2]]), np.array([0.7, 0.5])
    block = {
        "k_inverse": lambda: Block(waves, k_inverse=lambda e, q2: matrix * e),
        "singular k": lambda: Block(waves, k=lambda e, q2: np.outer(g, g) / (3.5 - e**2)),
        "chew-mandelstam": lambda: Block(waves, k=lambda e, q2: 3 * matrix * e, convention="chew-mandelstam"),
    }[form]()
    amplitude = Amplitude([block])
    current = [VectorCurrent(PROTON), VectorCurrent(Monopole(0.7), NEUTRON)]
    w_df = OnShell(box, amplitude, current, CONSERVED)
    assert_conserved(w_df, state(box, amplitude, Z, "G1", 2), state(box, amplitude, REST, "G1u", 1), 1, 1e-6)


def test_a_spinless_d_wave_has_a_conserved_current():
    box = Box(18, 1.0, 1.1, e_min=2.05, e_max=2.35)
    amplitude = Amplitude({2: lambda e, q2: 0.01 - 0.05 * q2})
    w_df = OnShell(box, amplitude, VectorCurrent(Monopole(0.9), Monopole(1.3, 2.0)), CONSERVED)
    assert_conserved(w_df, state(box, amplitude, Z, "B1"), state(box, amplitude, REST, "Eg", row=1), 3, 1e-5)


@pytest.mark.parametrize("isospin", [0, 1])
def test_two_nucleons_of_definite_isospin(isospin):
    """np is distinguishable, and the raising operator has the element √2 within the triplet and 0 to the singlet."""
    box = with_pp()
    own = Wave(0, spin=1 - isospin)
    amplitude = Amplitude([effective_range(own, 0.05, 1.5), effective_range(Wave(0, channel=1), 0.05, 1.5)])
    lowering = TransitionCurrent(Dirac(1.0, 3.7), final=(0, 2), initial=(1, 1))
    pp = state(box, amplitude, Z, "A1", channel=1)
    pn = state(box, amplitude, Z, "A1" if isospin else "A2", channel=0)
    assert pn.e == approx(pp.e, abs=1e-11)
    assert abs(element(OnShell(box, amplitude, lowering, CONSERVED), pn, pp)[0]) ** 2 == approx(2 * isospin, abs=1e-7)
    electric = OnShell(box, amplitude, [NUCLEONS, VectorCurrent(PROTON)], CONSERVED)
    assert [element(electric, x, x)[0] for x in (pn, pp)] == approx([1, 2], abs=1e-7)


def test_the_weights_of_isospin_three_halves():
    """One channel with weighted form factors is the I = 3/2 state of the two channels p π⁰ and n π⁺."""
    mix = np.sqrt([2 / 3, 1 / 3])
    one = Channel(1.0, 0.6, spins=(0.5, 0), parity=-1)
    waves = [Wave(0, spin=0.5, channel=n) for n in (0, 1)]
    pion = Monopole(0.8)
    weighted = Dirac(Dipole(0.9, 2 / 3), Dipole(0.9, 2 / 3 * 1.79 - 1.91 / 3))
    forms = [
        ([one], Block(waves[:1], k=lambda e, q2: 2.0), VectorCurrent(weighted, Monopole(0.8, 1 / 3))),
        (
            [one, one],
            Block(waves, k=lambda e, q2: 2.0 * np.outer(mix, mix)),
            [VectorCurrent(PROTON), VectorCurrent(NEUTRON, pion)],
        ),
    ]
    found = []
    for channels, block, current in forms:
        box, amplitude = Box(24, channels=channels, e_min=1.55, e_max=1.75), Amplitude([block])
        ends = state(box, amplitude, Z, "G1"), state(box, amplitude, REST, "G1u", row=1)
        found.append(element(OnShell(box, amplitude, current, Multipoles()), *ends))
    assert np.abs(found[0]).max() > 1e-3
    assert relative(*found) < 1e-8


def test_feynman_hellmann():
    """ū u is the derivative by the struck mass, up to a constant of A that a first level fixes."""
    current = jaxff.ScalarCurrent(lambda Q2: 1.0)
    term = Multipole("T", 0, TRIPLET, TRIPLET)

    def needed(box, d, irrep):
        """The coefficient with which the element is ∂E/∂m1."""
        own = state(box, DEUTERON, d, irrep)
        slope = jax.grad(lambda m: jaxff.levels(box.replace(masses=[(m, 1.02)]), DEUTERON, d, irrep)[0])(1.0)
        at = [element(OnShell(box, DEUTERON, current, Multipoles({term: c})), own, own) for c in (0.0, 1.0)]
        return own.e, (slope * own.e / total_momentum(own.e, d, box.L)[0] - at[0]) / (at[1] - at[0])

    # A is a function of the energy alone: so a second box, whose level has that energy too, needs the same one.
    e, first = needed(pn_box(1.0, 1.02, 24), Z, "E")
    sizes = np.linspace(17.0, 27.0, 3)
    for _ in range(4):
        found = [float(jaxff.levels(pn_box(1.0, 1.02, L), DEUTERON, REST, "T1g")[0]) for L in sizes]
        L = np.polyval(np.polyfit(np.array(found) - e, sizes, 2), 0)
        sizes = L + np.ptp(sizes) / 20 * np.array([-1, 0, 1])
    other_e, second = needed(pn_box(1.0, 1.02, L), REST, "T1g")
    assert other_e == approx(e, abs=1e-9)
    assert first == approx(second, rel=1e-6)


def test_both_schemes_agree_without_spin():
    """Their triangles differ by a smooth function, so one constant matches them at a pair of energies in any box."""
    amplitude = Amplitude({0: jaxff.EffectiveRange(2.0, 1.0)})
    current = VectorCurrent(Monopole(1.5), Monopole(2.0, -0.4))
    term = Multipole("C", 0, Wave(0), Wave(0))
    box = Box(8, 1.0, 1.2)
    ends = total_momentum(2.5, Z, 8), total_momentum(2.3, REST, 8)
    named = OnShell(box, amplitude, current, jaxff.Smooth({"SS:T": 0.003}, conserved=True))
    zero, one = (OnShell(box, amplitude, current, Multipoles({term: c}, conserved=True))(*ends) for c in (0.0, 1.0))
    c = ((named(*ends) - zero) / (one - zero))[0, 0, 0]
    assert abs(c.imag) < 1e-10
    matched = OnShell(box, amplitude, current, Multipoles({term: c.real}, conserved=True))
    assert relative(matched(*ends), named(*ends)) < 1e-10
    first, second = (jaxff.w_l_df(box, amplitude, current, w, 2.5, 2.3, Z, REST) for w in (matched, named))
    assert relative(first, second) < 1e-8


def test_a_change_of_species_without_spin():
    """With equal masses and one K, K π → π π is the diagonal element of one diagram."""
    channels = [Channel(1.0, 1.2), Channel(1.0, 1.2)]
    box = Box(8, channels=channels, e_min=2.1, e_max=3)
    amplitude = Amplitude([effective_range(Wave(0, channel=n), 0.4, 0.3) for n in (0, 1)])
    current = TransitionCurrent(Monopole(1.5), final=(0, 2), initial=(1, 2))
    ends = state(box, amplitude, Z, "A1", channel=0), state(box, amplitude, REST, "A1g", channel=1)
    lone = Amplitude([effective_range(Wave(0), 0.4, 0.3)])
    within = OnShell(Box(8, 1.0, 1.2, e_min=2.1, e_max=3), lone, VectorCurrent(None, Monopole(1.5)), CONSERVED)
    expected = element(within, *(State(x.e, x.d, x.irrep) for x in ends))
    assert relative(element(OnShell(box, amplitude, current, CONSERVED), *ends), expected) < 1e-8


FULL = {
    "pn": ([Channel(1.0, 1.1, spins=HALVES)], [TRIPLET, Wave(1, spin=0, j=1)], VectorCurrent(PROTON, Dirac(0.4, 1.0))),
    "pp": ([Channel(1.0, spins=HALVES, identical=True)], [Wave(0)], VectorCurrent(PROTON)),
    "pi N": ([Channel(0.6, 1.0, spins=(0, 0.5))], [Wave(1, spin=0.5, j=1.5)], VectorCurrent(Monopole(1.0), PROTON)),
    "spinless": ([Channel(0.9, 1.1)], [Wave(0), Wave(1)], VectorCurrent(Monopole(1.0), Monopole(2.0, 0.3))),
}


@pytest.mark.parametrize("name", ["pp", *(pytest.param(x, marks=pytest.mark.slow) for x in FULL if x != "pp")])
def test_the_full_amplitude_is_conserved(name):
    channels, waves, current = FULL[name]
    box = Box(10, channels=channels)
    amplitude = Amplitude([effective_range(wave, 0.1 + 0.1 * n, 0.5) for n, wave in enumerate(waves)])
    p_f, p_i = total_momentum(2.3, (0.3, 0.2, 1), 10), total_momentum(2.2, (0.5, -0.1, 0), 10)
    directions = np.random.default_rng(0).normal(size=(2, 3, 3))
    w = jaxff.full_amplitude(
        box, amplitude, current, OnShell(box, amplitude, current, CONSERVED), p_f, p_i, *directions
    )
    spins = [round(2 * spin) + 1 for spin in channels[0].spins]
    assert w.shape == (3, 4, *spins * 2 * any(channels[0].spins))
    assert np.abs(np.tensordot(w, (p_f - p_i) * METRIC, (1, 0))).max() < 1e-9 * np.abs(w).max()


GAMMA, MASS = 0.0457, 0.939
POINTS = VectorCurrent(Dirac(1.0, 1.793), Dirac(f2=-1.913))


def shallow(smooth=CONSERVED, c1=0.0):
    box = Box(40, channels=[Channel(MASS, spins=HALVES)], e_min=1.85, e_max=1.9)
    amplitude = Amplitude([effective_range(TRIPLET, -GAMMA + c1 * GAMMA**2, c1)])
    return OnShell(box, amplitude, POINTS, smooth), fitting.find_pole(box, amplitude, TRIPLET, 1.8757, sheet=1)


def test_a_shallow_deuteron():
    w_df, pole = shallow()
    Q = GAMMA * np.array([1e-9, 1, 4])
    found = fitting.form_factors(w_df, pole, Q**2)
    assert found["charge"] == approx(4 * GAMMA / Q * np.arctan(Q / (4 * GAMMA)), rel=4e-3)
    assert found["magnetic"][0] * MASS / pole.mass == approx(0.88, rel=2e-3)
    assert fitting.radii(w_df, pole)["charge"] == approx(1 / (8 * GAMMA**2), rel=2e-2)


def test_moments_set_the_multipoles():
    w_df, pole = shallow(jaxff.Moments({"magnetic": 1.714, "quadrupole": 25.8, "r2": 117.0}, TRIPLET, 1.8757), 4.45)
    found = fitting.form_factors(w_df, pole)
    assert [found[name] for name in ("charge", "magnetic", "quadrupole")] == approx([1, 1.714, 25.8], rel=1e-7)
    assert fitting.radii(w_df, pole)["charge"] == approx(117, rel=1e-6)


def test_a_shallow_state_has_the_couplings_of_its_particles():
    def at_zero(spins, wave, current, conserved=False):
        box = Box(40, channels=[Channel(1.0, 0.8, spins=spins)])
        amplitude = Amplitude([effective_range(wave, -0.01)])
        pole = fitting.find_pole(box, amplitude, wave, 1.7999, sheet=1)
        found = fitting.form_factors(OnShell(box, amplitude, current, Multipoles(conserved=conserved)), pole)
        return {name: complex(value) for name, value in found.items()}

    axial = at_zero(HALVES, TRIPLET, VectorCurrent(Dirac(g_a=1.27), Dirac(g_a=-0.4)))
    assert axial == pytest.approx({"axial": 0.87}, rel=1e-2)
    scalar = at_zero(HALVES, TRIPLET, jaxff.ScalarCurrent(lambda Q2: 1.0))
    assert scalar == pytest.approx({"scalar": 2 * 1.8}, rel=1e-2)  # ∂m₀²/∂m1
    vector = at_zero((0.5, 0), Wave(0, spin=0.5), VectorCurrent(PROTON, Monopole(1.0)), True)
    assert vector == pytest.approx({"charge": 2, "magnetic": 2.79 * 1.8}, rel=1e-2)


def test_fusion_at_zero_range():
    """The overlap of e^(−γr)/r with 1 − a/r is 1 − γa times that of a free wave."""
    singlet = Wave(0, channel=1)
    current = TransitionCurrent(Dirac(g_a=1.0), final=(0, 2), initial=(1, 1))

    def size(a):
        amplitude = Amplitude([effective_range(TRIPLET, -0.01), effective_range(singlet, -1 / a)])
        pole = fitting.find_pole(with_pp(), amplitude, TRIPLET, 1.9999, sheet=1)
        w_df = OnShell(with_pp(), amplitude, current)
        return np.linalg.norm(capture_amplitude(w_df, pole, singlet, 2 + 1e-10, Q2=None))

    assert size(-300.0) / size(1e-3) == approx(4, rel=3e-3)


def test_between_two_poles_and_back():
    singlet = Wave(0)
    amplitude = Amplitude([effective_range(TRIPLET, -0.13, 1.0), effective_range(singlet, -0.08, 1.0)])
    box = pn_box()
    w_df = OnShell(box, amplitude, NUCLEONS, Multipoles({Multipole("M", 1, TRIPLET, singlet): 0.01}, conserved=True))
    first, second = (fitting.find_pole(box, amplitude, *x, sheet=1) for x in ((TRIPLET, 1.976), (singlet, 1.992)))
    there = np.asarray(fitting.pole_matrix_element(w_df, first, 0.02, initial=second))
    back = np.asarray(fitting.pole_matrix_element(w_df, second, 0.02, initial=first))
    assert there.shape == (4, 3, 1)
    assert np.abs(there[1:3]).max() > 0.1
    assert np.abs(there[[0, 3]]).max() < 1e-10  # a magnetic transition is transverse
    # Both have P_f along +z, so the reverse has the opposite q, in which the element is odd.
    assert relative(-back.conj().swapaxes(1, 2), there) < 1e-9


def test_jit_vmap_and_grad():
    box = pn_box()
    term = Multipole("M", 1, TRIPLET, TRIPLET)
    initial = state(box, DEUTERON, REST, "T1g")

    def value(e):
        w_df = OnShell(box, DEUTERON, NUCLEONS, Multipoles({term: 0.01 * e}, conserved=True))
        return (
            1e6 * jaxff.matrix_element(box, DEUTERON, NUCLEONS, w_df, State(e, Z, "A2"), initial, strict=False)[1].real
        )

    points = jnp.array([1.974, 2.05])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(points)
    assert values == approx([value(x) for x in points.tolist()], rel=1e-8)
    assert slopes[0] == approx(difference(value, 1.974), rel=1e-5)


def refusals():
    box = pn_box()
    own = State(1.97, REST, "T1g")
    heavy = Box(20, channels=[Channel(1, spins=(1, 0))])
    unequal = Box(20, channels=[Channel(1, spins=HALVES), Channel(1.1, 1, spins=HALVES)])
    two = Amplitude([effective_range(Wave(0, channel=n), 0.1) for n in (0, 1)])
    weak = TransitionCurrent(PROTON, final=(0, 1), initial=(1, 1))

    def called(*given):
        return lambda: OnShell(*given).continued(4.5, 4.4, 0.1)

    return {
        "spin 1": called(heavy, Amplitude([effective_range(TRIPLET, 0.1)]), VectorCurrent(Monopole(1.0))),
        "rank 2": called(box, DEUTERON, jaxff.TensorCurrent(Monopole(1.0))),
        "give it a Dirac": called(box, DEUTERON, VectorCurrent(Monopole(1.0))),
        "give A as Multipoles": called(box, DEUTERON, NUCLEONS, jaxff.Smooth({"SS:T": 1.0}, conserved=True)),
        "parity forbids": called(box, DEUTERON, NUCLEONS, Multipoles({Multipole("G", 1, TRIPLET, TRIPLET): 1.0})),
        "only between equal masses": called(unequal, two, weak, CONSERVED),
        "spectator's mass": called(unequal, two, TransitionCurrent(PROTON, final=(0, 2), initial=(1, 2))),
        "cannot be taken from one element": lambda: jaxff.extract(box, DEUTERON, NUCLEONS, np.ones(4), own, own),
    }


@pytest.mark.parametrize("message", refusals())
def test_refusals(message):
    with pytest.raises(ValueError, match=message):
        refusals()[message]()


def test_levels_that_coincide_need_their_channel():
    box = with_pp()
    amplitude = Amplitude([effective_range(Wave(0, channel=n), 0.05, 1.5) for n in (0, 1)])
    w_df = OnShell(box, amplitude, [NUCLEONS, VectorCurrent(PROTON)], CONSERVED)
    either = state(box, amplitude, Z, "A1")
    with pytest.raises(ValueError, match="channel="):
        element(w_df, either, either)
