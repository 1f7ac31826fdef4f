"""The singular part of the triangle, against a second method in exact arithmetic."""

from fractions import Fraction

import jax
import numpy as np
import pytest

from jaxff._geometry.quadrature import gauss
from jaxff.loops._bubble import Triangle
from jaxff.loops._singular import singular_coefficients
from jaxff.loops._structures import structures

RANK = 10


def by_recursion(s_f, s_i, Q2, m1_2, m2_2, change):
    """The coefficients by a Gauss rule in x itself, which serves if λ has no zero nearby.

    Integration by parts in y gives 2 (2p + m) Y[p][m] = 2 m2² Y[p−1][m] − a Y[p−1][m+1]. That cancels the masses down
    to the momenta, which does no harm to fractions.
    """
    total = np.zeros(len(structures(RANK)))
    for node, weight in zip(*gauss(20, 0.0, 1.0), strict=True):
        x = Fraction(node)
        a = s_i + x * (s_f - s_i - change) + m2_2 - m1_2
        w2 = s_i + x * (s_f - s_i) + x * (1 - x) * Q2
        moments = [1, a / (2 * w2)]
        for _ in range(RANK):
            moments.append((a * moments[-1] - m2_2 * moments[-2]) / w2)
        Y = [moments[1:]]
        for p in range(1, RANK // 2 + 1):
            Y.append([(2 * m2_2 * Y[-1][m] - a * Y[-1][m + 1]) / (4 * p + 2 * m) for m in range(RANK - 2 * p + 1)])
        integrands = [node**f * (1 - node) ** i * float(Y[p][f + i]) for p, f, i in structures(RANK)]
        total += weight * np.array(integrands) / np.sqrt(float(a * a - 4 * m2_2 * w2))
    return 0.125j / np.pi * total


@pytest.mark.parametrize(("m_f", "m_i", "m2"), [(1, 1, 2), (1000, 1000, 1000), (300, 300, 1000), (700, 701, 500)])
@pytest.mark.parametrize(("gap", "Q2"), [(6, 1), (0, 0)], ids=["apart", "forward"])
def test_every_coefficient_keeps_its_digits(m_f, m_i, m2, gap, Q2):
    s_f, s_i = (m_f + m2) ** 2 + 20 + gap, (m_i + m2) ** 2 + 20
    invariants = s_f, s_i, Q2, m_i**2, m2**2, m_f**2 - m_i**2
    r_f, r_i = (np.sqrt([(s - (m + m2) ** 2) * (s - (m - m2) ** 2) + 0j]) for s, m in ((s_f, m_f), (s_i, m_i)))
    loop = Triangle(*(np.array([value], complex) for value in invariants))
    found = jax.jit(singular_coefficients, static_argnums=3)(loop, r_f, r_i, RANK)[:, 0]
    assert np.abs(found / by_recursion(*invariants) - 1).max() < 1e-12
