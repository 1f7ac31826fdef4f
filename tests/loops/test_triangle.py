import jax
import numpy as np
import pytest
from helpers import approx, difference, reference, relative
from scipy.integrate import quad

from jaxff import loops, triangle
from jaxff.loops import triangle_coefficients
from jaxff.loops._quick import AT_POLES, TOO_MANY, passes_needed

pytestmark = pytest.mark.slow

LOOP = 16 * np.pi**2


def by_feynman_parameters(s_f, s_i, Q2, m1, m2, eps=0.0, key=(0, 0, 0), n=300):
    """The two-dimensional Feynman integral as it stands, for a denominator that keeps away from zero."""
    t, w = np.polynomial.legendre.leggauss(n)
    u, v = np.meshgrid((t + 1) / 2, (t + 1) / 2)
    x, y = u * v, u * (1 - v)
    m = (
        (1 - x - y) * m2**2
        + (x + y) * m1**2
        - x * (1 - x) * s_f
        - y * (1 - y) * s_i
        + x * y * (Q2 + s_f + s_i)
        - 1j * eps
    )
    p, a, b = key
    kernel = (
        1 / m if p == 0 else m ** (p - 1) * (np.log(m) - sum(1 / np.arange(1, p))) / (2**p * np.prod(np.arange(1, p)))
    )
    return np.sum(np.outer(w, w) / 4 * u * x**a * y**b * kernel) / LOOP


@pytest.mark.parametrize("together", [True, False], ids=["general rule", "rule chosen per point"])
def test_reference_values(together):
    cases = reference("peer_triangle")
    for group in [cases] if together else [[case] * 33 for case in cases]:  # fewer points take the general rule
        values = triangle_coefficients(
            *([case[name] for case in group] for name in ("s_f", "s_i", "Q2", "m1", "m2")), rank=3
        )
        for n, case in enumerate(group if together else group[:1]):
            for name, (re, im) in case["coefficients"].items():
                assert -LOOP * values[name][n] == approx(re + 1j * im, rel=1e-9), (case["tag"], name)


@pytest.mark.parametrize(
    "point",
    [
        (0, 0, 0, 1, 1),
        (0, 3.5, 2, 1, 1),
        (-7, 1, 30, 1, 2),
        (1, 1, 0.3, 1, 2),
        (3, 0.5, -3.5, 1, 1),
        (60, 70, 3, 8, 1),
        (2, 3, 200, 1, 1),
    ],
)
@pytest.mark.quick
def test_below_threshold(point):
    assert triangle(*point) == approx(by_feynman_parameters(*point), rel=1e-10)


def test_high_rank():
    values = triangle_coefficients(3.0, 2.5, 0.8, 1.0, 1.2, rank=8)
    for key in [(0, 5, 3), (1, 2, 3), (2, 1, 1), (3, 0, 2), (4, 0, 0)]:
        name = "00" * key[0] + "f" * key[1] + "i" * key[2]
        assert values[name] == approx(by_feynman_parameters(3.0, 2.5, 0.8, 1.0, 1.2, key=key), rel=1e-8)


@pytest.mark.parametrize(
    "point", [(5, 4.5, 3, 1, 1), (15, 2.3, -5.5, 1, 1), (9, 1, 2, 1, 1.3), (120, 73, -5, 1, 8), (3, 3.2, -3.5, 1, 1)]
)
def test_finite_epsilon_and_its_limit(point):
    assert triangle(*point, eps=0.5) == approx(by_feynman_parameters(*point, eps=0.5, n=600), rel=1e-9)
    assert triangle(*point, eps=1e-11) == approx(triangle(*point), rel=1e-8)


def test_symmetry_among_the_three_channels():
    """For equal masses s_f, s_i and −Q² are interchangeable, which takes each through its own threshold."""
    values = triangle([15, 5.5, 1, 9], [2.3, 15, 1, 1], [-5.5, -2.3, -9, -1], 1, 1)
    assert relative(values[::2], values[1::2]) < 1e-10


def assert_as_general(points, **sheets):
    """An ε, even of 0, asks for the general rule."""
    quick = triangle_coefficients(*points, rank=3, **sheets)
    general = triangle_coefficients(*points, rank=3, eps=0.0, **sheets)
    for name in ("C0", "fff", "fii", "00i"):
        size = np.maximum(np.abs(general[name]), np.abs(general["C0"]) / 10)
        assert np.max(np.abs(quick[name] - general[name]) / size) < 1e-9


def anywhere(count):
    """From just above the pseudo-threshold, with mass ratios up to 7 and Q² up to 300 s."""
    rng = np.random.default_rng(0)
    m2 = np.exp(rng.uniform(-2, 2, count))
    s_f, s_i = (1 - m2) ** 2 + 4 * m2 * 10 ** rng.uniform(-3, 1.5, (2, count))
    Q2 = np.where(rng.random(count) < 0.3, rng.uniform(-3, 13, count), s_i * 10 ** rng.uniform(-3, 2.5, count))
    return np.array([s_f, s_i, Q2, 1 + 0 * m2, m2])


@pytest.mark.parametrize("passes", [1, 2, 3, 4])
def test_the_quick_rule_agrees_with_the_general_one_wherever_it_is_used(passes):
    points = anywhere(40000)
    needs_these = passes_needed(*points, rank=3) == passes
    assert needs_these.sum() > 450
    assert_as_general(points[:, needs_these][:, :450])


def test_the_quick_rule_keeps_its_digits_beside_the_triangle_singularity():
    """At s_f = s_i that lies at Q² = λ/m2², where the path of the singular part grows long."""
    s, distance = (grid.ravel() for grid in np.meshgrid([7.0, 12.0, 41.0, 400.0], [1e-2, -1e-3, 1e-4, -1e-5, 1e-6]))
    m1, m2 = np.ones_like(s), np.full_like(s, 1.25)
    Q2 = (s - (m1 + m2) ** 2) * (s - (m1 - m2) ** 2) / m2**2 * (1 + distance)
    points = np.array([s, s, Q2, m1, m2])
    passes = passes_needed(*points, rank=3)
    assert passes.max() == TOO_MANY - 1
    for count in np.unique(passes):  # In one call, all would take the passes of the hardest.
        assert_as_general(np.repeat(points[:, passes == count], 33, axis=1))


@pytest.mark.parametrize("sheet", [1, 2])
def test_the_rule_for_poles_agrees_with_the_general_one(sheet):
    s, _, Q2, m1, m2 = anywhere(8000)
    rng = np.random.default_rng(1)
    s = s * (1 - 0.5j * rng.random(len(s)) ** 3)
    rows = np.flatnonzero(AT_POLES.serves(s, s, Q2, m1, m2, 3))[:600]
    assert len(rows) == 600
    assert_as_general([x[rows] for x in (s, s, Q2, m1, m2)], sheets=(sheet, sheet))


def test_a_few_hard_points_among_many_keep_their_places_also_under_jit():
    rng = np.random.default_rng(2)
    s_f, s_i, Q2 = rng.uniform(1.17, 2, (3, 70, 60))  # a pion beside a nucleon
    Q2[::9, ::7] = -0.1  # past the threshold of the current
    expected = triangle(s_f[::3, ::7], s_i[::3, ::7], Q2[::3, ::7], 0.14, 0.939, eps=0.0)
    for function in (triangle, jax.jit(triangle)):
        assert relative(function(s_f, s_i, Q2, 0.14, 0.939)[::3, ::7], expected) < 1e-10


def test_pauli_villars_removes_the_scale():
    one, other = (triangle_coefficients(5, 4.5, 1, 1, 1.2, rank=4, subtractions=2, mu=mu) for mu in (1.0, 7.0))
    for name in ("00", "00fi", "0000"):
        assert one[name] == approx(other[name], rel=1e-9)


def test_complex_energies_on_both_sheets():
    s_f, s_i = 6 + 0.8j, 5 + 0.5j
    assert triangle(s_f, s_i, 1.5, 1, 1) == approx(by_feynman_parameters(s_f, s_i, 1.5, 1, 1), rel=1e-9)
    assert triangle(6 - 1e-10j, 5 - 1e-10j, 1.5, 1, 1, sheets=(2, 2)) == approx(triangle(6, 5, 1.5, 1, 1), rel=1e-8)

    def cut(x, s=6 - 1.5j, Q2=9.0):  # the two sheets differ by twice the singular part
        w2 = s + x * (1 - x) * Q2
        return 1j / (8 * np.pi) * s / (w2 * np.sqrt(s * s - 4 * w2))

    jump = triangle(6 - 1.5j, 6 - 1.5j, 9, 1, 1, sheets=(2, 2)) - triangle(6 - 1.5j, 6 - 1.5j, 9, 1, 1)
    assert jump == approx(quad(cut, 0, 1, complex_func=True, epsabs=1e-13)[0], rel=1e-9)


@pytest.mark.parametrize(
    "point", [(5.0, 5.0, 0.0, 1.0, 1.0), (9.0, 1.0, 20.0, 1.0, 1.3)], ids=["forward", "general rule"]
)
def test_derivatives(point):
    x = np.array(point)
    numeric = [difference(lambda h, n=n: triangle(*(x + h * n)), 0.0) for n in np.eye(5)]
    assert relative(jax.jacfwd(lambda x: triangle(*x))(x), numeric) < 1e-8
    assert relative(jax.grad(lambda x: triangle(*x).real)(x), np.real(numeric)) < 1e-8


def test_landau_conditions_and_step():
    p = np.pi / 3
    e = float(loops.singular_energy(2.05, [0, 0, p], [0, 0, 0], 1, 1))

    def point(e):
        return e**2, 2.05**2, p**2 - (np.hypot(e, p) - 2.05) ** 2

    assert round(e, 2) == 2.07 and abs(loops.landau(*point(e), 1, 1)) < 1e-13
    assert loops.critical_point(*point(e), 1, 1)[2]
    jump = triangle(*point(e - 1e-10), 1, 1) - triangle(*point(e + 1e-10), 1, 1)
    assert jump.real == approx(loops.step(*point(e)), rel=1e-6)
    assert np.isnan(loops.singular_energy([1.9, 2.5], [0, 0, p], [0, 0, 0], 1, 1)).all()
    # X also vanishes at Q² = s(s − 4) below threshold, where the critical point lies outside.
    assert loops.landau(1, 1, -3, 1, 1) == 0 and not loops.critical_point(1, 1, -3, 1, 1)[2]


def test_discriminant_is_16_x_over_s_cubed():
    """Where the paper prints X = b² − 4ac, and a leading coefficient of 2 for 4."""
    s_f, s_i, Q2, m1, m2 = 7.0, 5.0, 1.3, 1.0, 1.4
    x = np.polynomial.Polynomial([0, 1])
    a = 1 + (m2**2 - m1**2 + x * (-Q2 - s_f - s_i)) / s_i
    c0, c1, c2 = (a**2 - 4 * (m2**2 - x * (m2**2 - m1**2) - x * (1 - x) * s_f) / s_i).coef
    assert c1**2 - 4 * c0 * c2 == approx(16 * loops.landau(s_f, s_i, Q2, m1, m2) / s_i**3)
    assert c2 == approx(4 / (16 * loops.step(s_f, s_i, Q2) * s_i) ** 2)


def test_bad_input():
    with pytest.raises(ValueError, match="m2 = -1"):
        triangle(5, 5, 1, 1, -1)
    assert np.isnan(jax.grad(lambda m: triangle(5.0, 5.0, 1.0, 1.0, m).real)(-1.0))


def test_no_points_give_an_empty_array():
    assert triangle(np.zeros((2, 0)), 5, 1, 1, 1).shape == (2, 0)
