"""Reverse mode through G, and through the choice among the triangle's rules."""

import jax
import numpy as np
import pytest
from helpers import difference, relative

from jaxff import Box, g_function, triangle
from jaxff.loops._quick import in_passes

pytestmark = pytest.mark.slow


def real_part(x):
    return triangle(*x, 1.0, 1.3).real


@pytest.mark.parametrize(
    "kernel",
    [
        lambda x: triangle(*x, 1.0, 1.3),
        lambda x: triangle(*x, 1.0, 1.3, sheets=(1, 2)),
        lambda x: g_function(Box(6, 1), x[0], x[1], "001", "000"),
    ],
    ids=["any rule", "general rule", "G"],
)
def test_reverse_mode_keeps_only_the_slopes(kernel):
    """A kernel that was transposed would keep arrays over its nodes, of which the shortest rule has 24."""
    kept = jax.tree.leaves(jax.eval_shape(lambda x: jax.vjp(kernel, x)[1], np.ones(3)))
    assert 0 < max(array.size for array in kept) <= 3


def test_gradients_of_easy_and_hard_points_together():
    points = np.array([[6.0, 5.0, 1.0], [9.0, 1.0, -1.0], [0.01, 0.02, 0.01]])  # the last needs the nodes in y
    numeric = [[difference(lambda h, x=x, n=n: real_part(x + h * n), 0.0) for n in np.eye(3)] for x in points]
    for found, expected in zip(jax.jit(jax.vmap(jax.grad(real_part)))(points), np.array(numeric), strict=True):
        assert relative(found, expected) < 1e-7


def test_the_loop_over_passes_can_be_transposed():
    """Reverse mode of a gradient needs that. A loop whose length is traced would not allow it."""

    def total(x, passes):
        return in_passes(*x, rank=0, passes=passes).real.sum()

    assert jax.eval_shape(jax.grad(total), np.ones((6, 1)), np.int8(2)).shape == (6, 1)
