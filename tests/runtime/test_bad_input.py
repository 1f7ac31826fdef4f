import jax
import numpy as np
import pytest
from helpers import REST, Z, approx

import jaxff
from jaxff import Box, f_function, g_function, g_grid, luscher_zeta, z_function

BOX = Box(6, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Box(-6, 1), "L = -6 is not positive"),
        (lambda: Box(6, np.nan), "m1 = nan is not finite"),
        (lambda: Box(6, 1, "2"), "m2 = '2'"),
        (lambda: Box(32, 139.57), "units mixed"),
        (lambda: Box(2.8, 0.14), "units mixed"),
        (lambda: Box(32, 0.14, e_max=800), "e_max = 800.*units mixed"),
        (lambda: Box(6, 1, 2, identical=True), "equal masses"),
        (lambda: Box(6, 1, scheme="x"), "luscher, kss, covariant"),
        (lambda: Box(6, 1, tol=0.5), "tol = 0.5"),
        (lambda: Box(6, 1, e_min=5), "e_min = 5"),
        (lambda: Box(6, 1, 3, e_min=1.5), "e_min = 1.5"),
        (lambda: BOX.replace(m1=2), "m1 = 2 is outside.*new Box"),
        (lambda: jax.jit(lambda L: Box(L, 1).L)(6.0), "box.replace"),
        (lambda: g_function(BOX, [2.5, 4.5], 2.5, Z, Z), "e_f = 4.5.*e_max"),
        (lambda: g_function(BOX, 2.5, 2.5 + 1j, Z, Z), "e_i.*real"),
        (lambda: g_function(BOX, 2.5, 2.5, (0, 0, 0.5), Z), "d_f.*three integers"),
        (lambda: g_function(BOX, 2.5, 2.5, Z, (0, 1)), "d_i.*three integers"),
        (lambda: g_function(BOX, 2.5, 2.5, Z, Z, lmax=4, rank=3), "limit"),
        (lambda: g_function(BOX, 2.5, 2.5, Z, Z, lmax=1.5), "lmax = 1.5"),
        (lambda: g_function(BOX, [2.5] * 2, [2.5] * 3, Z, Z), "broadcast"),
        (lambda: g_function(BOX.replace(m1=[1, 1.01]), 2.5, 2.5, Z, Z), "vmap"),
        (lambda: g_function(BOX, 2.5, 2.5, (20, 20, 20), Z), "limit"),
        (lambda: g_grid(BOX, 2.5, [2.5], Z, Z), "two lists"),
        (lambda: g_grid(BOX, np.full(10**6, 2.5), np.full(10**6, 2.5), Z, Z), "memory"),
        (lambda: luscher_zeta(BOX, 2.5, Z, lmax=13), "lmax = 13"),
        (lambda: z_function(BOX, 2.5, Z, n=0), "n = 0"),
        (lambda: f_function(BOX, np.inf, Z), "e = inf"),
    ],
)
def test_concrete_bad_values_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    "function",
    [
        lambda box, e: g_function(box, e, 2.4, Z, REST),
        lambda box, e: f_function(box, e, Z),
        lambda box, e: z_function(box, e, Z),
        lambda box, e: luscher_zeta(box, e, Z),
    ],
    ids=["G", "F", "Z", "zeta"],
)
def test_traced_bad_values_spoil_their_own_element_only(function):
    both = jax.value_and_grad(lambda m, e: function(BOX.replace(m1=m), e).real.sum(), (0, 1))
    value, gradients = jax.vmap(both)(np.array([1, 1, -1, 1.5, 1]), np.array([2.5, 4.5, 2.5, 2.5, np.nan]))
    for result in (value, *gradients):
        assert list(np.isnan(result)) == [False, True, True, True, True]


def test_inputs_are_promoted():
    assert g_function(BOX, np.float32(2.5), [3], Z, REST) == g_function(BOX, 2.5, [3.0], Z, REST)


def test_64_bit_mode_is_required():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="64-bit"):
        g_function(BOX, 2.5, 2.5, Z, Z)


def test_box_is_an_immutable_pytree():
    assert jax.tree.leaves(Box(6, 1, 2)) == [6, 1, 2]
    assert (BOX.e_min, BOX.e_max) == (1.5, 4)
    assert Box(6, 1, identical=True).replace(m1=1.02).m2 == 1.02
    with pytest.raises(AttributeError):
        BOX.L = 7
    slope = jax.grad(lambda box: jaxff.f_function(box, 2.5, Z).real.sum())(BOX)
    assert slope.L == approx(jax.grad(lambda L: f_function(Box(L, 1), 2.5, Z).real.sum())(6.0))
