"""Which G a W_df belongs to, free waves, narrow poles of K, and the range of Q²."""

import json
from functools import partial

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
    Channel,
    Dipole,
    Dirac,
    InScheme,
    Monopole,
    Multipole,
    Multipoles,
    OnShell,
    PoleSum,
    Smooth,
    State,
    TransitionCurrent,
    VectorCurrent,
    Wave,
    fitting,
)
from jaxff._geometry.differences import divided_difference, stencil, with_slopes

slow = pytest.mark.slow

P, S = Wave(1, j=1.5, spin=0.5), Wave(0, spin=0.5)
PHOTON = VectorCurrent(Dirac(Dipole(6), Dipole(6, 1.79)), Monopole(5.5))
CONSERVED = Multipoles(conserved=True)
RESONANT = Block([P], k=PoleSum([8.83], [[1.5]]))
DELTA = Amplitude([RESONANT])

PIONS = Box(6, 1)
RHO = Amplitude({1: jaxff.BreitWigner(2.8, 6.0)})
PION = VectorCurrent(Monopole(2.5))


def n_pi(L=4):
    return Box(L, channels=[Channel(6.73, 1, spins=(0.5, 0), parity=-1)], e_min=7.6, e_max=9.3)


def state(box, amplitude, d, irrep, number=0, row=0):
    return State(jaxff.levels(box, amplitude, d, irrep)[number], d, irrep, row)


@slow
def test_a_function_that_calls_an_on_shell_keeps_its_seagull():
    box = n_pi()
    w_df = OnShell(box, DELTA, PHOTON, CONSERVED)
    ends = state(box, DELTA, Z, "G1"), state(box, DELTA, REST, "Hg")
    momenta = [total_momentum(x.e, x.d, box.L) for x in ends]
    compiled = jax.jit(lambda p_f, p_i: w_df(p_f, p_i))
    stored = np.asarray(compiled(*momenta))  # so the jit has a trace already

    def element(given):
        return box.L**3 * complex(jaxff.matrix_element(box, DELTA, PHOTON, given, *ends)[1])

    wrappers = [
        w_df,
        lambda p_f, p_i: w_df(p_f, p_i),
        partial(OnShell.__call__, w_df),
        compiled,
        compiled,
        lambda p_f, p_i: np.asarray(w_df(np.asarray(p_f), np.asarray(p_i))),
        InScheme(lambda p_f, p_i: stored, seagull=True),
    ]
    assert [element(given) for given in wrappers] == approx([-0.0579] * len(wrappers), abs=5e-5)
    without = [lambda p_f, p_i: stored, InScheme(compiled, seagull=False), partial(InScheme(w_df, seagull=False))]
    assert [element(given).real for given in without] == approx([-0.0033] * 3, abs=5e-5)

    plain = OnShell(box, DELTA, PHOTON, Multipoles())
    assert element(lambda p_f, p_i: plain(p_f, p_i)) == approx(element(plain), rel=1e-12)


@slow
def test_every_door_has_the_seagull_without_spin():
    w_df = OnShell(PIONS, RHO, PION, CONSERVED)

    def wrapped(p_f, p_i):
        return w_df(p_f, p_i)

    p_f, p_i = total_momentum(3.0, Z, 6), total_momentum(2.7, REST, 6)
    full = jaxff.full_amplitude(PIONS, RHO, PION, wrapped, p_f, p_i, [1, 0, 1], [1, 1, 0])
    assert abs(full @ ((p_f - p_i) * METRIC)) < 1e-9 * np.abs(full).max()
    first, second = (jaxff.w_l_df(PIONS, RHO, PION, given, 3.0, 2.7, Z, REST) for given in (wrapped, w_df))
    assert relative(first, second) < 1e-12

    ends = state(PIONS, RHO, Z, "A1"), state(PIONS, RHO, REST, "T1u", row=2)
    element = jaxff.matrix_element(PIONS, RHO, PION, w_df, *ends)
    direct = w_df(*(total_momentum(x.e, x.d, 6) for x in ends))
    weights, value = jaxff.fixed_combination(PIONS, RHO, PION, element, *ends, seagull=True)
    assert relative(value, np.tensordot(direct, weights, 2)) < 1e-9
    assert relative(jaxff.fixed_combination(PIONS, RHO, PION, element, *ends).value, value) > 1e-4

    with pytest.raises(ValueError, match="seagull = True needs a vector current"):
        jaxff.extract(PIONS, RHO, jaxff.ScalarCurrent(Monopole(2.5)), 1.0, *ends, seagull=True)


@slow
def test_a_term_on_a_free_wave_has_no_m_on_that_leg():
    """It is the limit of a wave that hardly interacts, with the coefficient divided by that wave's M."""
    box = n_pi()
    term = Multipole("E", 1, P, S)
    ends = state(box, DELTA, Z, "G1"), state(box, DELTA, REST, "Hg")

    def change(k, coefficient):
        amplitude = Amplitude([RESONANT, Block([S], k=lambda e, q2: k)])
        forms = (OnShell(box, amplitude, PHOTON, Multipoles({term: c}, conserved=True)) for c in (coefficient, 0.0))
        with_term, without = (jaxff.matrix_element(box, amplitude, PHOTON, w_df, *ends) for w_df in forms)
        return np.asarray(with_term - without)

    free = change(0.0, 0.1)
    assert np.abs(free).max() > 1e-7
    # The reverse of the term has its S wave in the final state, whose s is its second argument.
    assert relative(change(1e-7, lambda s_f, s_i, Q2: 0.1 / (8 * np.pi * jnp.sqrt(s_i) * 1e-7)), free) < 1e-5


@slow
def test_a_smooth_says_that_it_has_no_free_leg():
    amplitude = Amplitude([Block([Wave(1)], k=PoleSum([2.8], [[1.0]])), Block([Wave(0)], k=lambda e, q2: 0.0)])
    with pytest.raises(ValueError, match="k = 0.*Multipoles"):
        OnShell(PIONS, amplitude, PION, Smooth(conserved=True))._checked()
    with pytest.warns(RuntimeWarning, match="'PS:f' does nothing"):
        OnShell(PIONS, amplitude, PION, Smooth({"PS:f": 1.0}))._checked()


@pytest.mark.parametrize("width", [1e-5, 1e-8, 1e-10, 1e-12])
@pytest.mark.parametrize("ends", [(1.0, -1.001), (0.7, -2.0), (3.0, 1.0)])
@pytest.mark.parametrize(("residue", "background"), [(1.0, 0.0), (1.0, 1.0), (3e-3, 1.0)])
def test_divided_differences_beside_a_narrow_pole(width, ends, residue, background):
    x_f, x_i = (width * end for end in ends)  # the pole is at 0, so that their distances from it are exact
    strength = residue * width**2
    found = divided_difference(*with_slopes(lambda x: background * x - strength / x, stencil(x_f, x_i)), x_f - x_i, 1.0)
    assert found == approx(background + strength / (x_f * x_i), rel=1e-6, abs=1e-12)


@pytest.mark.parametrize("gap", [0.0, 1e-15, 1e-13, 1e-10, 1e-7])
def test_divided_differences_where_the_slope_vanishes(gap):
    """Two form factors of one radius differ in second order, and their difference is all rounding."""
    values = with_slopes(lambda x: 1 / (1 + x) - 1 / (1 + x / 2) ** 2, stencil(gap, 0.0))
    assert divided_difference(*values, gap, 1.0) == approx(gap / 4, abs=1e-8)


@slow
@pytest.mark.filterwarnings("ignore:mL = 2")
@pytest.mark.parametrize("coupling", [1e-5, 1e-6])
def test_a_narrow_resonance_by_k_and_by_its_inverse(coupling):
    box = n_pi(2)

    def elements(block):
        amplitude = Amplitude([block])
        ends = state(box, amplitude, Z, "G1", -1), state(box, amplitude, REST, "Hg", -1, 1)
        return jaxff.matrix_element(box, amplitude, PHOTON, OnShell(box, amplitude, PHOTON, CONSERVED), *ends)

    expected = elements(Block([P], k_inverse=lambda e, q2: (8.83**2 - e**2) / 1e-4**2))
    assert relative(elements(Block([P], k=PoleSum([8.83], [[coupling]]))), expected) < 1e-5


@slow
def test_the_range_of_q2_with_spin():
    w_df = OnShell(n_pi(), DELTA, PHOTON, CONSERVED)
    pole = jaxff.find_pole(n_pi(), DELTA, P, 8.8 - 0.1j, sheet=2)
    s = pole.e**2
    doors = [
        partial(jaxff.form_factors, w_df, pole),
        partial(jaxff.fitting.pole_matrix_element, w_df, pole),
        partial(w_df.continued, s, s),
    ]
    for door in doors:
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(door(-3.9)))
        with pytest.warns(RuntimeWarning, match="two-particle cut, which begins at Q² = -4"):
            door(-9.0)
        with pytest.warns(RuntimeWarning, match="Q² = 1000 is outside the limits"):
            door(1000.0)
        for Q2 in (-390.0, 2340.0):
            with pytest.raises(ValueError, match=f"Q² = {Q2:g} is outside the limits -222.* < Q² < 1850"):
                door(Q2)
    traced = jax.vmap(lambda Q2: jaxff.form_factors(w_df, pole, Q2)["charge"])(jnp.array([-390.0, 0.0, 2340.0]))
    assert np.isnan(traced).tolist() == [True, False, True]


@slow
def test_the_range_of_q2_without_spin():
    w_df = OnShell(PIONS, RHO, PION, Smooth(conserved=True))
    pole = jaxff.find_pole(PIONS, RHO, 1, 2.8 - 0.1j, sheet=2)
    with pytest.warns(RuntimeWarning, match="begins at Q² = -4"):
        jaxff.form_factors(w_df, pole, [0.0, -9.0])
    with pytest.warns(RuntimeWarning, match="outside the limits"):
        jaxff.form_factors(w_df, pole, 1e6)
    with pytest.warns(RuntimeWarning, match="not finite at Q² = -2"):
        jaxff.form_factors(OnShell(PIONS, RHO, VectorCurrent(jaxff.ZExpansion([1.0], 1.0))), pole, [0.0, -2.0])
    with pytest.warns(RuntimeWarning, match="two-particle cut"):
        jaxff.matrix_element(PIONS, RHO, PION, w_df, State(3.9, REST, "T1u"), State(1.8, REST, "T1u"), strict=False)
    with pytest.warns(RuntimeWarning, match="two-particle cut"):
        jaxff.full_amplitude(PIONS, RHO, PION, w_df, [5.0, 0, 0, 0], [2.5, 0, 0, 0], [1, 0, 1], [1, 1, 0])
    production = jaxff.Production(PIONS, RHO, jaxff.Photoproduction(0.01, particle="pi"), mass=1.0)
    with pytest.warns(RuntimeWarning, match="begins at Q² = -9"):
        jaxff.form_factors(production, pole, -10.0)


@slow
def test_a_report_warns_of_an_element_past_the_cut():
    box, amplitude = Box(6, 1, e_min=1.5, e_max=4.6), Amplitude({0: jaxff.EffectiveRange(-2.0)})
    names = ["000/A1g/4/0<J0>001/A1/0/0", "001/A1/0/0<J0>000/A1g/0/0"]

    def smooth(p):
        return Smooth({"SS:T": p["c"]}, conserved=True)

    with pytest.warns(RuntimeWarning, match="two-particle cut"):
        exact = fitting.exact_data(box, amplitude, names, PION, OnShell(box, amplitude, PION, smooth({"c": 0.001})))
    ensemble = fitting.Ensemble(box, fitting.add_noise(exact, energy_noise=1e-5, samples=50), current=PION)
    analysis = fitting.Analysis(ensemble, {"c": 0.0}, amplitude=amplitude, smooth=smooth)
    result = analysis.fit()
    with pytest.warns(RuntimeWarning, match="two-particle cut"):
        report = analysis.report(result)
    (message,) = json.loads(jaxff.io.to_json(report))["warnings"]
    assert "begins at Q² = -4" in message and names[0] in message and f"warning: {message}" in str(report)


def test_the_spectator_keeps_its_species():
    def terms(names, final, initial=(1, 1)):
        pair, same = (Channel(1, spins=(0.5, 0.5), identical=bool(n), name=name) for n, name in enumerate(names))
        waves = Wave(0, spin=1), Wave(0, channel=1)
        amplitude = Amplitude([Block([wave], k_inverse=lambda e, q2: 0.1) for wave in waves])
        current = TransitionCurrent(Dirac(g_a=1.27), final=final, initial=initial)
        return [term.name for term in Multipoles.terms(Box(20, channels=[pair, same]), amplitude, current)]

    right = {("pn", "pp"): (0, 2), ("np", "pp"): (0, 1), (None, None): (0, 1), ("NN", "pp"): (0, 1)}
    for names, final in right.items():
        assert "G1 3S1<-1:1S0" in terms(names, final)
    with pytest.warns(RuntimeWarning, match="spectator changes from p to n"):
        terms(("pn", "pp"), (0, 1))
    with pytest.raises(ValueError, match="spectator changes from particle 1 to particle 2"):
        terms((None, None), (0, 1), (0, 2))


def test_terms_have_names_that_tell_them_apart():
    box = Box(18, channels=[Channel(1, spins=(0.5, 0.5))])
    amplitude = Amplitude([Block([wave], k_inverse=lambda e, q2: 0.1) for wave in (Wave(0, spin=1), Wave(0))])
    terms = Multipoles.terms(box, amplitude, VectorCurrent(Dirac(1.0)), conserved=True)
    assert {term.name for term in terms} == {"C0 3S1", "M1 3S1", "E2 3S1", "O2 3S1", "M1 1S0<-3S1", "C0 1S0"}


def test_arrays_that_cannot_fit_are_refused_at_once():
    e = np.linspace(2.2, 2.9, 200_000)
    w_df = OnShell(PIONS, RHO, PION, Smooth(conserved=True))
    ends = State(e[:, None], Z, "E"), State(e, REST, "T1u")
    directions = np.ones((200_000, 3))
    calls = [
        lambda: jaxff.matrix_element(PIONS, RHO, PION, w_df, *ends, strict=False),
        lambda: jaxff.extract(PIONS, RHO, PION, 1.0, *ends, component=0),
        lambda: jaxff.fixed_combination(PIONS, RHO, PION, 1.0, *ends, component=0),
        lambda: jaxff.w_l_df(PIONS, RHO, PION, w_df, e[:, None], e, Z, REST),
        lambda: jaxff.full_amplitude(
            PIONS, RHO, PION, w_df, [3.0, 0, 0, 1], [2.7, 0, 0, 0], directions[:, None], directions
        ),
        lambda: jaxff.Production(PIONS, RHO, jaxff.Timelike(0.02)).form_factor(e[:, None], e),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="past the limit of a third of the memory"):
            call()
