"""Rules for quadrature in the precision of `extended.py`. Like those of `quadrature.py`, they are built in NumPy.

A Gauss rule follows from the recurrence of its measure's monic orthogonal polynomials,

    p_(j+1) = (x − α_j) p_j − β_j p_(j−1),        where β_0 is the total weight.

Its nodes are the zeros of p_n, and its weights are β_0 ⋯ β_(n−1)/(p_(n−1) p′_n) at those zeros.
"""

from fractions import Fraction
from functools import lru_cache

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from jaxff._geometry.extended import PI, Extended, extended, from_fractions, rounded, sin_cos, sqrt, stack

ExtendedRule = tuple[Extended, Extended]  # nodes and weights


def _gauss_from_recurrence(alpha: Extended, beta: Extended) -> ExtendedRule:
    """The nodes are found as floats, as the eigenvalues of the recurrence's matrix. Newton's method refines them."""
    x = extended(eigvalsh_tridiagonal(rounded(alpha), np.sqrt(rounded(beta)[1:])))
    # Dividing by about √β at each step keeps the polynomials from underflowing, however many steps there are.
    scales = 1 / np.sqrt(rounded(beta))
    for _ in range(3):  # The last pass gives the weights at the refined nodes.
        before = extended(np.zeros((2, len(x))))
        current = extended(np.outer([1.0, 0.0], np.ones(len(x))))  # The two rows are p_j and p′_j.
        norm = extended(1.0)
        for j, scale in enumerate(scales):
            from_product_rule = current.rearranged(lambda part: np.stack([0 * part[0], part[0]]))
            following = (x - alpha[j]) * current - beta[j] * before + from_product_rule
            before, current = current * scale, following * scale
            norm = norm * beta[j] * scale * scale
        x = x - current[0] / current[1]
    return x, norm / (before[0] * current[1])


@lru_cache(maxsize=64)
def gauss(n: int) -> ExtendedRule:
    """Gauss-Legendre nodes and weights on [−1, 1]."""
    beta = from_fractions(Fraction(j * j, 4 * j * j - 1) if j else Fraction(2) for j in range(n))
    return _gauss_from_recurrence(extended(np.zeros(n)), beta)


def gauss_for_weight(x: Extended, w: Extended, n: int) -> ExtendedRule:
    """The n-point Gauss rule of the measure that a much finer rule (x, w) represents, by the method of Stieltjes."""
    alpha, beta = [], []
    before, current = extended(np.zeros(len(x))), extended(np.ones(len(x)))
    last_norm = extended(1.0)
    for _ in range(n):
        density = w * current**2
        norm = density.sum(0)
        alpha.append((x * density).sum(0) / norm)
        beta.append(norm / last_norm)
        before, current, last_norm = current, (x - alpha[-1]) * current - beta[-1] * before, norm
    return _gauss_from_recurrence(stack(alpha), stack(beta))


def azimuths(count: int, half_turns: int, highest_mode: int) -> ExtendedRule:
    """Even steps in φ from 0 to half_turns·π, and the weights (count, j) that average a function times cos jφ."""
    steps = half_turns * (2 * np.arange(count) + 1)  # φ in units of π/2count
    multiples = np.outer(steps, np.arange(highest_mode + 1)) % (4 * count)  # jφ, modulo 2π
    return PI * steps / (2 * count), sin_cos(PI * multiples / (2 * count))[1] / count


def cross(a: Extended, b: Extended) -> Extended:
    """The cross product of two vectors."""
    return a[[1, 2, 0]] * b[[2, 0, 1]] - a[[2, 0, 1]] * b[[1, 2, 0]]


def axes_along(axis: Extended, hint: Extended) -> Extended:
    """Rows x̂, ŷ, ẑ of a right-handed frame with ẑ along `axis`, and x̂ as near `hint` as can be."""
    z = axis / sqrt((axis**2).sum(0))
    x = hint - z * (hint * z).sum(0)
    x = x / sqrt((x**2).sum(0))
    return stack([x, cross(z, x), z])
