"""G, F and Z at high degree, where the sum and the integral cancel to more digits than a float has."""

import itertools
from fractions import Fraction
from functools import partial

import jax
import numpy as np
import pytest
from helpers import REST, Z, approx, g_error, reference, relative

from jaxff import Box, Twisted, f_function, g_function, g_grid
from jaxff._finite_volume.box import frame_in, unpack
from jaxff._finite_volume.g import node_moments
from jaxff._finite_volume.resolution import resolve
from jaxff._geometry.extended import arcsinh, differentiable, extended, rounded, sinh_cosh, sqrt, stack


def exactly(x):
    return np.vectorize(Fraction)(np.asarray(x.hi)) + np.vectorize(Fraction)(np.asarray(x.lo))


@pytest.mark.oldest
def test_the_arithmetic_survives_the_compiler():
    """Constants and products stand beside sums here, which invites the compiler to reorder and to fuse them."""
    a, b = np.random.default_rng(0).uniform(0.5, 2, (2, 5, 5))

    def formula(a):
        x = extended(a)
        return (((x + 0.1) + 1e5 - 1e5) * b / (x + 3)) @ sqrt(x) ** 2

    p, q = exactly(extended(a)), exactly(extended(b))
    expected = ((p + Fraction(0.1)) * q / (p + 3)) @ p
    for found in (formula(a), jax.jit(formula)(a)):
        assert np.abs(exactly(found) / expected - 1).max() < 1e-26


@pytest.mark.oldest
def test_derivatives_cancel_to_as_many_digits_as_values():
    @differentiable
    def nearly_cancelling(inputs, _):
        x = extended(inputs[0])
        sinh, cosh = sinh_cosh(arcsinh(x))
        return rounded((stack([sinh * x, -cosh * sqrt(x * x + 1)]).sum(0) + 1) * 1e15 + x**3)

    def cube(x):
        return nearly_cancelling([x], None)

    assert jax.jit(jax.value_and_grad(jax.grad(cube)))(1.7) == approx([3 * 1.7**2, 6 * 1.7], rel=1e-12)


def test_only_what_needs_it_is_extended():
    def precision_of(box, d_f, d_i, lmax, rank):
        frames = frame_in(box, d_f), frame_in(box, d_i)
        return resolve(unpack(box)[0], frames, rank, 2 * lmax, order=2).is_extended

    assert not precision_of(Box(4, 1), "011", "100", 2, 0)
    assert not precision_of(Box(30, 1, e_min=1.98, e_max=2.06), "001", "000", 2, 3)  # two nucleons in the D wave
    assert precision_of(Box(4, 1), "011", "100", 3, 0)
    assert precision_of(Box(4, 1, tol=1e-11), "011", "100", 2, 0)


def test_only_fast_boosts_bring_a_warning():
    def resolved(box, d):
        return resolve(unpack(box)[0], (frame_in(box, d),) * 2, 0, 10, order=2)

    assert resolved(Box(2.5, 1, tol=1e-10), Z).is_extended  # γ = 1.95
    with pytest.warns(RuntimeWarning, match="beyond γ = 2.*rounding.*raise the Box's e_min"):
        resolved(Box(3, 1), (0, 0, 2))


@pytest.mark.slow
@pytest.mark.parametrize("case", [case for case in reference("high_g") if case["lmax"] == 5], ids=lambda c: c["e_f"])
def test_reference_values(case):
    box = Box(case["L"], case["m1"], case["m2"], e_min=case["e_min"], e_max=case["e_max"])
    at = case["e_f"], case["e_i"], case["d_f"], case["d_i"]
    found = np.ravel(g_function(box, *at, lmax=case["lmax"], rank=case["rank"]))
    expected = np.array(case["re"]) + 1j * np.array(case["im"])
    assert g_error(found[case["places"]], expected, rank=case["rank"]) < 1e-9


@pytest.mark.slow
@pytest.mark.oldest
def test_derivatives_in_the_box_against_differences():
    """Sums of floats would be good to 1e-6 here, and their differences to 1e-3."""
    box = Box(6, 1, 1.2, e_min=2.0, e_max=3.0)
    frames = frame_in(box, Z), frame_in(box, REST)

    def moment(x):
        varied = box.replace(L=x[0], m1=x[1], m2=x[2])
        return node_moments(varied, varied, x[3], 2.1, *frames, 5, 0)[-1]  # of k_z¹⁰

    at, direction = np.array([6, 1, 1.2, 2.05]), np.array([1.0, 0.3, -0.2, 0.5])
    steps = 1e-3 * np.array([-3, -2, -1, 1, 2, 3])
    values = jax.jit(jax.vmap(moment))(at + steps[:, None] * direction)
    slope = values @ np.array([-1, 9, -45, 45, -9, 1]) / 60e-3
    assert jax.jit(jax.grad(moment))(at) @ direction == approx(slope, rel=1e-8)


@pytest.mark.slow
def test_a_map_of_a_very_wide_range_is_as_good_near_threshold_as_that_of_a_narrow_one():
    """The first is summed at each pair of energies, and the second is read from a table."""
    e = np.linspace(1.99, 2.03, 12)
    boxes = (Box(30, 1, e_min=1.99, e_max=e_max, tol=1e-10) for e_max in (4.5, 2.05))
    wide, narrow = (np.asarray(g_grid(box, e, e, REST, REST, lmax=4)) for box in boxes)
    assert max(g_error(wide[pair], narrow[pair]) for pair in itertools.product(range(12), repeat=2)) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "lmax"), [("covariant", 4), ("kss", 5)])
def test_the_schemes_of_f_agree_for_high_waves_in_a_twisted_box(scheme, lmax):
    """At mL = 40 they differ by e^(−40). Lüscher's is an Ewald sum, in which little cancels."""
    e = np.array([1.98, 2.005, 2.04])
    box = partial(Box, 40, 1, e_min=1.97, e_max=2.1, eta=(1, 1.1, 1.3))
    d = Twisted((0, 1, 1), (0.3, 0.2, -1), (1, 0.4, 0.1))
    expected = f_function(box(tol=1e-12), e, d, lmax=lmax)
    assert max(map(relative, f_function(box(scheme=scheme), e, d, lmax=lmax), expected)) < 1e-8


@pytest.mark.slow
def test_a_twisted_and_elongated_box_is_the_mean_over_twists_of_a_shorter_one():
    """At fixed total momenta, the lattice of the longer box is the union of two lattices of the shorter."""
    theta, turn = np.array([0.4, -1.1, 0.7]), np.array([0, 0, np.pi])

    def moments(height, theta2):
        box = Box(5, 1, 1.3, eta=(1, 1.1, height), e_min=2.1, e_max=2.6, tol=1e-10)
        totals = np.array([[0, 2.1, 3.3], [1.2, 0, -0.5]]) * box.eta
        frames = (frame_in(box, Twisted(REST, total - theta2, theta2)) for total in totals)
        return node_moments(box, box, np.array([2.15, 2.55]), np.array([2.2, 2.5]), *frames, 3, 0)

    halves = [moments(0.9, theta + n * turn) for n in (0, 1)]
    assert relative(np.mean(halves, axis=0), moments(1.8, theta * [1, 1, 2])) < 1e-11
