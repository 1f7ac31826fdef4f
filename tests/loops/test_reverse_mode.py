"""Reverse mode through the choice among the triangle's rules."""

import jax
import numpy as np
import pytest
from helpers import difference, relative

from jaxff import triangle

pytestmark = pytest.mark.slow


def real_part(x):
    return triangle(*x, 1.0, 1.3).real


@pytest.mark.parametrize(("sheets", "most"), [((1, 1), 1000), ((1, 2), 50_000)], ids=["any rule", "general rule"])
def test_nothing_is_kept_for_a_rule_that_may_not_run(sheets, most):
    """The general rule has 423 nodes in x, and at worst 141 in y for each: one array over both has 59,643 entries."""

    def pullback(x):
        return jax.vjp(lambda x: triangle(*x, 1.0, 1.3, sheets=sheets), x)[1]

    kept = jax.tree.leaves(jax.eval_shape(pullback, np.ones(3)))
    assert 0 < max(array.size for array in kept) < most


def test_gradients_of_easy_and_hard_points_together():
    points = np.array([[6.0, 5.0, 1.0], [9.0, 1.0, -1.0], [0.01, 0.02, 0.01]])  # the last needs the nodes in y
    numeric = [[difference(lambda h, x=x, n=n: real_part(x + h * n), 0.0) for n in np.eye(3)] for x in points]
    for found, expected in zip(jax.jit(jax.vmap(jax.grad(real_part)))(points), np.array(numeric), strict=True):
        assert relative(found, expected) < 1e-7
