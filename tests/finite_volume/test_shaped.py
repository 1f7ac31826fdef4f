"""Zeta functions, F and G in elongated and twisted boxes: reference values, and exact identities."""

import itertools

import jax
import numpy as np
import pytest
from helpers import METRIC, REST, Z, approx, array, g_error, reference, relative

import jaxff
from jaxff import Box, Twisted, f_function, g_function, luscher_zeta, z_function

PI = np.pi
ETA = (1.0, 1.17, 1.41)
THETA1, THETA2 = np.array([0.4, -1.1, 2.3]), np.array([1.3, 0.7, -2.2])
GENERIC = Twisted((0, 1, 0), THETA1, THETA2)


def some_quick(cases, *quick):
    return [pytest.param(case, id=str(n), marks=[] if n in quick else pytest.mark.slow) for n, case in enumerate(cases)]


def momentum(box, d):
    return (2 * PI * np.array(d.d) + d.theta1 + d.theta2) / (box.L * np.array(box.eta))


@pytest.mark.parametrize("case", some_quick(reference("shaped_zeta"), 19))
def test_zeta_against_ewald_sums(case):
    e = case["e"]
    box = Box(case["L"], case["m1"], case["m2"], eta=case["eta"], e_min=e - 0.1, e_max=e + 0.5)
    found = luscher_zeta(box, e, Twisted(case["d"], case["theta1"], case["theta2"]), lmax=4)
    assert relative(found, array(case["zeta"])) < 1e-9


@pytest.mark.parametrize("setup", some_quick(reference("shaped_g"), 3))
def test_g_against_its_definition(setup):
    box = Box(setup["L"], setup["m1"], setup["m2"], eta=setup["eta"])
    final, initial = (Twisted(setup[f"d_{side}"], setup[f"theta1_{side}"], setup["theta2"]) for side in "fi")
    e_f, e_i = np.array([(case["e_f"], case["e_i"]) for case in setup["cases"]]).T
    found = g_function(box, e_f, e_i, final, initial, lmax=setup["lmax"], rank=setup["rank"])
    for value, case in zip(found, setup["cases"], strict=True):
        assert g_error(value, array(case["G"]), 1.0, setup["rank"]) < box.tol + 3 * case["uncertainty"], case["tag"]


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["luscher", "kss", "covariant"])
def test_a_large_cube_is_the_mean_over_the_twists_of_a_small_box(scheme):
    """The cube of side 2L has the momenta of all boxes L × L × 2L with θ₂ = 0 or π across their short sides."""
    options = {"m1": 1.0, "m2": 1.4, "scheme": scheme, "e_max": 3.3}
    cube, small = Box(7.0, **options), Box(3.5, eta=(1, 1, 2), **options)
    e_f, e_i = np.array([2.2, 2.77, 3.21]), np.array([2.95, 2.31, 2.6])
    f, g = [], []
    for twist in itertools.product((0, PI), (0, PI), [0]):
        final = Twisted(Z, np.subtract((PI, 0, 0), twist), twist)  # d = (1, 0, 1) of the cube
        f.append(f_function(small, e_f, final, lmax=1))
        if scheme == "covariant":
            g.append(g_function(small, e_f, e_i, final, Twisted(REST, np.negative(twist), twist), rank=1))
    assert relative(np.mean(f, axis=0), f_function(cube, e_f, (1, 0, 1), lmax=1)) < 1e-8
    if g:
        assert relative(np.mean(g, axis=0), g_function(cube, e_f, e_i, (1, 0, 1), REST, rank=1)) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("scale", [0.3, 4.0])
def test_only_the_sides_and_the_momenta_matter(scale):
    """Neither (L, η) → (cL, η/c) nor (θ, d) → (θ + 2π, d − 1) changes anything."""

    def values(box, final, initial):
        e = np.array([2.9, 3.37, 4.4])
        return f_function(box, e, final, lmax=1), g_function(box, e, e[::-1], final, initial, rank=1)

    turn = np.array([0, 2 * PI, 0])
    expected = values(Box(4.3, 1, 2.1, eta=ETA), GENERIC, Twisted(Z, theta2=THETA2))
    rescaled = Box(4.3 * scale, 1, 2.1, eta=np.divide(ETA, scale))
    found = values(rescaled, Twisted(REST, THETA1 + turn, THETA2), Twisted((0, 1, 1), theta2=THETA2 - turn))
    assert max(map(relative, found, expected)) < 1e-8


@pytest.mark.slow
def test_permuting_the_axes_rotates_and_reversing_all_gives_the_parity():
    box, e = Box(4.3, 1, 2.1, eta=ETA), 3.6
    zeta = np.asarray(luscher_zeta(box, e, GENERIC, lmax=4))
    reversed_zeta = luscher_zeta(box, e, Twisted((0, -1, 0), -THETA1, -THETA2), lmax=4)
    assert relative(reversed_zeta, zeta * (-1.0) ** np.floor(np.sqrt(np.arange(25)))) < 1e-12

    order = [2, 0, 1]
    g = np.asarray(g_function(box, e, 3.3, GENERIC, Twisted(Z, theta2=THETA2), rank=1))
    final = Twisted(np.array(GENERIC.d)[order], THETA1[order], THETA2[order])
    initial = Twisted(np.array(Z)[order], theta2=THETA2[order])
    turned = g_function(Box(4.3, 1, 2.1, eta=np.array(ETA)[order]), e, 3.3, final, initial, rank=1)
    assert relative(turned, g[[0, 3, 1, 2]]) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("step", [0.3, 1e-3])
def test_the_ward_identity_between_two_twists(step):
    """q·(P_f + P_i − 2k) = A_f − A_i, so that this contraction of G is F_i − F_f."""
    box = Box(4.3, 1, 2.1, eta=ETA, scheme="covariant")
    final = Twisted(GENERIC.d, THETA1 + step * np.array([1, 0.5, -1]), THETA2)
    e_f, e_i = 3.41, 3.27
    p_f, p_i = (
        np.r_[np.hypot(e, np.linalg.norm(p)), p]
        for e, p in ((e_f, momentum(box, final)), (e_i, momentum(box, GENERIC)))
    )
    q = METRIC * (p_f - p_i)
    scalar, vector = (np.asarray(g_function(box, e_f, e_i, final, GENERIC, rank=rank))[..., 0, 0] for rank in (0, 1))
    difference = f_function(box, e_i, GENERIC) - f_function(box, e_f, final)
    assert q @ (p_f + p_i) * scalar - 2 * q @ vector == approx(difference[0, 0], rel=1e-7)


@pytest.mark.slow
def test_g_at_equal_momenta_is_the_slope_of_f_in_the_mass():
    box = Box(4.3, 1, 2.1, eta=ETA, scheme="covariant")
    slope = jax.jacfwd(lambda m1_squared: f_function(box.replace(m1=m1_squared**0.5), 3.41, GENERIC))(1.0)
    assert relative(g_function(box, 3.41, 3.41, GENERIC, GENERIC), slope) < 1e-7


@pytest.mark.slow
def test_the_papers_zeta_function_meets_luschers_in_a_large_box():
    box, e = Box(24, 1, 1.3, eta=(1.2, 1, 1.5), e_min=2.28, e_max=2.4), 2.345
    gamma = np.hypot(e, np.linalg.norm(momentum(box, GENERIC))) / e
    expected = -np.sqrt(4 * PI) * luscher_zeta(box, e, GENERIC, lmax=2) / (gamma * 1.8)
    assert relative(z_function(box, e, GENERIC, jmax=2)[1:], expected[1:]) < 1e-7


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Box(6, 1, eta=(1, 2)), "give the three sides"),
        (lambda: Box(1, 0.2, eta=(24, 24, 48)), "multiples of L"),
        (lambda: Box(6, 1, eta=(1, 1, 0)), "eta"),
        (lambda: Twisted(Z, theta1=0.3), "three angles"),
        (lambda: Twisted(Z, theta1=(0, 0, 180)), "not degrees"),
        (lambda: Twisted(Z, theta2=(0, 0, np.nan)), "theta2"),
        (lambda: Twisted("PSQ1", theta1=(0, 0, 1)), "only d²"),
        (lambda: Twisted(Z, theta1=[(0, 0, 1), (0, 0, 2)]), "differs between the channels"),
        (lambda: jax.jit(lambda angle: Twisted(Z, (0, 0, angle)))(0.3), "cannot be traced"),
        (lambda: f_function(Box(6, 1, eta=(1, 1, 2)), 2.5, "PSQ1"), "give the components"),
        (lambda: f_function(Box(6, 1), 2.5, "001~a"), "Twisted"),
        (lambda: f_function(Box(6, 1), 2.5, Twisted(Z, [(0, 0, 1), (0, 0, 1)])), "twists for 2 channels"),
        (lambda: f_function(Box(6, 1, identical=True), 2.5, Twisted(Z, (0, 0, 1))), "one boundary condition"),
        (lambda: g_function(Box(6, 1), 2.5, 2.5, GENERIC, REST), "spectator's twist changes"),
        (lambda: jaxff.decomposition.z_cutoff(Box(6, 1), 2.5, GENERIC, alpha=0.1), "periodic cube only"),
    ],
)
def test_what_has_no_meaning_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
