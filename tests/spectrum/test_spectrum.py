import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import REST, Z, approx, difference, reference, relative
from scipy.optimize import brentq

import jaxff
from jaxff import Amplitude, Box, BreitWigner, EffectiveRange, KMatrix, box_matrix, f_function, free_levels, levels

BOX = Box(6, 1)
RHO = Amplitude({1: BreitWigner(3.0, 6.0)})


def test_box_matrix_against_two_hadrons_in_box():
    for case in reference("peer_box_matrix"):
        box = Box(case["L"], case["m1"], case["m2"], e_min=5, e_max=22)
        b = np.asarray(box_matrix(box, case["e"], case["d"], case["irrep"], lmax=3))
        waves = np.array(case["partial_waves"])
        b = b[: len(waves), : len(waves)] / (2 * np.pi) ** (waves[:, None] + waves + 1)
        assert relative(np.linalg.eigvalsh(b), case["eigenvalues"]) < 1e-8, case


@pytest.mark.parametrize("a", [-0.05, 0.05])
def test_threshold_expansion(a):
    L, reduced = 40.0, 2 / 3
    e = levels(Box(L, 1, 2, e_min=2.99, e_max=3.005), Amplitude({0: EffectiveRange(a)}), REST, "A1g")
    shift = -2 * np.pi * a / (reduced * L**3) * (1 - 2.837297 * a / L + 6.375183 * (a / L) ** 2)
    assert e - 3 == approx([shift], rel=3e-6)


@pytest.mark.parametrize(
    ("box", "d", "irrep", "l", "lost"),
    [(Box(6, 1, 1 + 1e-9), Z, "A1", 0, 0), (BOX, Z, "A1", 0, 1), (Box(6, 1, identical=True), Z, "A1", 0, 0)],
    ids=["nearly degenerate", "degenerate", "identical"],
)
@pytest.mark.parametrize("a", [1e-6, -1e-13])
def test_weak_coupling_gives_one_level_for_each_free_level(box, d, irrep, l, lost, a):
    free = free_levels(box, d, irrep)
    assert np.all(free.multiplicity == 1 + lost)  # one wave couples to one combination at most
    e = np.asarray(levels(box, Amplitude({l: EffectiveRange(a)}), d, irrep))
    assert e == approx(free.e, abs=max(abs(a), 1e-12))


def test_weak_coupling_with_two_waves_and_free_levels_that_do_not_couple():
    weak = Amplitude({0: EffectiveRange(1e-7), 1: EffectiveRange(-1e-7)})
    free = free_levels(BOX, Z, "A1")
    assert levels(BOX, weak, Z, "A1") == approx(np.repeat(free.e, free.multiplicity), abs=1e-6)
    at_rest = 2 * np.sqrt(1 + np.arange(3) * (np.pi / 3) ** 2)
    assert levels(BOX, weak, REST, "T1u") == approx(at_rest[1:], abs=1e-6)
    assert free_levels(BOX, REST).multiplicity.tolist() == [1, 6, 12]
    assert free_levels(BOX, REST, "T2g").e == approx(at_rest[2:])


@pytest.mark.parametrize("d", [REST, (1, 0, 1)])
def test_irreps_together_hold_the_roots_of_the_whole_determinant(d):
    box = Box(5, 1, 1.4, e_max=4)
    waves = {0: EffectiveRange(-2.5, 0.3), 1: BreitWigner(3.2, 5.0), 2: EffectiveRange(0.03)}
    found = []
    for irrep, dimension in jaxff.groups.irreps(d).items():
        if any(len(jaxff.groups.subduction(d, irrep, l)) for l in waves):
            found += list(levels(box, Amplitude(waves), d, irrep)) * dimension

    def eigenvalues(e):
        q2 = (e**2 - 2.4**2) * (e**2 - 0.4**2) / (4 * e**2)
        inverse = np.stack(
            [waves[l](e, q2) - 1j * np.sqrt(q2 + 0j) * q2**l for l in (0, 1, 1, 1, 2, 2, 2, 2, 2)], axis=1
        )
        f = np.asarray(f_function(box, e, d, lmax=2, barrier=False))
        return np.linalg.eigvalsh(inverse[:, None] * np.eye(9) + 8 * np.pi * e[:, None, None] * f)

    ends, roots = np.r_[box.e_min, free_levels(box, d).e, box.e_max], []
    for low, high in zip(ends[:-1] + 1e-7, ends[1:] - 1e-7, strict=True):
        e = np.linspace(low, high, 400)
        for cell, n in zip(*np.nonzero(np.diff(eigenvalues(e) < 0, axis=0)), strict=True):
            roots.append(brentq(lambda x, n=n: eigenvalues(np.array([x]))[0, n], e[cell], e[cell + 1], xtol=1e-13))
    assert np.sort(found) == approx(np.sort(roots), abs=1e-9)
    assert min(found) < 2.4


@pytest.mark.parametrize("coupling", [1e-2, 1e-5])
def test_narrow_resonances(coupling):
    assert np.abs(levels(BOX, Amplitude({1: BreitWigner(3.123, coupling)}), REST, "T1u") - 3.123).min() < coupling**2
    model = KMatrix((2.5, 2.5001, 3.3), (coupling,) * 3, (0.4,))
    background = np.asarray(levels(BOX, Amplitude({0: KMatrix(polynomial=(0.4,))}), REST, "A1g"))
    known = levels(BOX, Amplitude({0: model}), REST, "A1g")
    assert known == approx(np.sort(np.r_[background, 2.5, 2.5001, 3.3]), abs=10 * coupling**2)
    assert levels(BOX, Amplitude({0: lambda e, q2: model(e, q2)}), REST, "A1g") == approx(known, abs=1e-13)


def test_a_deeply_bound_state_is_at_its_pole():
    e = levels(Box(30, 1, e_max=2.01), Amplitude({0: lambda e, q2: -0.6}), REST, "A1g")
    assert e[0] == approx(1.6, abs=1e-7)


def test_a_changed_global_is_noticed():
    parameters = {"a": 0.3}
    amplitude = Amplitude({0: lambda e, q2: 1 / parameters["a"]})
    for parameters["a"] in (0.3, -0.2):
        expected = levels(BOX, Amplitude({0: EffectiveRange(parameters["a"])}), REST, "A1g")
        assert levels(BOX, amplitude, REST, "A1g") == approx(expected, abs=1e-13)


TABLE = np.array([0.3, 0.5])


def from_table(q2):
    return jnp.polyval(jnp.asarray(TABLE), q2)


@pytest.mark.parametrize(
    "wave",
    [
        lambda e, q2: jax.jit(lambda q2: from_table(q2))(q2),
        lambda e, q2, kept=jax.jit(from_table): kept(q2),  # noqa: B008
        jax.tree_util.Partial(lambda scale, e, q2: scale * from_table(q2), 1.0),
    ],
    ids=["a new jit", "a kept jit", "a pytree"],
)
@pytest.mark.quick
def test_a_changed_global_array_is_noticed(wave, monkeypatch):
    for table in ([0.3, 0.5], [0.1, -2.0]):
        monkeypatch.setitem(globals(), "TABLE", np.array(table))
        expected = levels(BOX, Amplitude({0: EffectiveRange(1 / table[1], 2 * table[0])}), REST, "A1g")
        assert levels(BOX, Amplitude({0: wave}), REST, "A1g") == approx(expected, abs=1e-12)


@pytest.mark.slow
def test_fixed_size_and_derivatives():
    box = Box(6, 1, 1.2)

    def spectrum(x, size=None):
        amplitude = Amplitude({0: lambda e, q2: 1 / x[0] + 0 * e, 1: BreitWigner(x[1], 6.0)})
        return levels(box.replace(L=x[2], m1=x[3]), amplitude, Z, "A1", size=size)

    x, fixed = np.array([0.5, 3.0, 6.0, 1.0]), jax.jit(lambda x: spectrum(x, 16))
    every = spectrum(x)
    assert fixed(x)[: len(every)] == approx(every, abs=1e-13) and np.isnan(fixed(x)[len(every) :]).all()
    numeric = np.array([difference(lambda h, n=n: fixed(x + h * n)[: len(every)], 0.0) for n in np.eye(4)])
    assert relative(jax.grad(lambda x: spectrum(x).sum())(x), numeric.sum(axis=1)) < 1e-8
    batch = jax.vmap(fixed)(np.array([x, x * [1, 1, 1, 2]]))
    assert batch[0, 0] == approx(every[0], abs=1e-13) and np.isnan(batch[1]).all()


@pytest.mark.slow
def test_second_derivative():
    def level(mass):
        return levels(BOX, Amplitude({1: BreitWigner(mass, 6.0)}), REST, "T1u", size=1)[0]

    slope = jax.jit(jax.jacfwd(level))
    assert jax.jacfwd(slope)(3.0) == approx(difference(slope, 3.0), rel=1e-8)


def test_phase_shifts_invert_levels():
    for d, irrep in [(Z, "A1"), ((1, 1, 0), "B2")]:
        e = levels(BOX, RHO, d, irrep)
        delta = RHO.phase_shift(BOX, e, 1)
        assert jaxff.phase_shift(BOX, e, d, irrep, 1) == approx(delta, abs=1e-10)
        assert delta + jaxff.pseudo_phase(BOX, e, d, irrep, 1) == approx(np.pi * np.arange(1, len(e) + 1), abs=1e-9)
        q = np.sqrt(e**2 / 4 - 1)
        assert RHO.scattering(BOX, e, 1) == approx(8 * np.pi * e / q * np.exp(1j * delta) * np.sin(delta))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: levels(BOX, RHO, REST, "A1g"), r"choose from T1u, or a wave from l = \[0, 4, 6\]"),
        (lambda: levels(BOX, RHO, Z, "T1u"), "A1, A2, B1, B2, E"),
        (lambda: levels(Box(6, 1, identical=True), RHO, Z, "A1"), "identical"),
        (lambda: levels(BOX, Amplitude({0: lambda e, q2: jnp.sqrt(q2)}), Z, "A1"), "NaN at e = 1.5"),
        (lambda: levels(BOX, Amplitude({0: lambda e, q2: np.sqrt(e)}), Z, "A1"), "not a JAX function"),
        (lambda: levels(BOX, Amplitude({0: lambda e, q2: 1j * e}), Z, "A1"), "complex"),
        (lambda: jax.jit(lambda box: levels(box, RHO, Z, "A1"))(BOX), "size="),
        (lambda: jaxff.phase_shift(BOX, 4.5, Z, "A1", 1), "1.5 to 4"),
        (lambda: jaxff.phase_shift(BOX, 1.9, Z, "A1", 1), "below threshold"),
        (lambda: jaxff.phase_shift(BOX, 2.5, Z, "E", 3), "branch"),
        (lambda: Amplitude({7: BreitWigner(3, 6)}), "l = 7"),
        (lambda: Amplitude({0: 1.5}), "not a function"),
        (lambda: jaxff.State(2.5, Z, "E", 2), "row = 2"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
