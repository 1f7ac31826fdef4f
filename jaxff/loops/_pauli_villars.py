"""Pauli-Villars terms: copies of a loop with heavier masses, whose weights cancel its divergences.

Both squared masses grow by the same amount. The Feynman denominator then shifts by a constant, so the same weights
serve unequal masses.
"""

import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._runtime.checks import integer, positive, refuse
from jaxff._runtime.types import Number, mixes_types


@mixes_types
def pauli_villars(n: int, scale: float = 3) -> np.ndarray:
    r"""The weights of Pauli-Villars terms at Λ_j = 2^(j−1) · scale · m.

    $$ 1 + \sum_{j=1}^{n} c_j \, (\Lambda_j / m)^{2k} = 0, \qquad k < n $$

    Args:
        n: How many terms.
        scale: Above 1.

    Returns:
        c_1 … c_n.

    Example::

        >>> print(27 * jaxff.decomposition.pauli_villars(2))
        [-35.   8.]
    """
    n = integer("n", n, 0, 12)
    refuse("scale", scale, positive("scale", scale) <= 1, "does not lie above the physical mass: give a scale above 1")
    # −c_j is Lagrange's weight for extrapolating from the squares (Λ_j/m)² to 1. The terms cancel to many digits, so
    # the weights are found in exact fractions.
    squares = [Fraction(float(scale)) ** 2 * 4**j for j in range(n)]

    def lagrange_weight(square: Fraction) -> Fraction | int:
        return math.prod((1 - other) / (square - other) for other in squares if other != square)

    return np.array([float(-lagrange_weight(square)) for square in squares])


def mass_shifts(n: int, scale: float, m1: Number, m2: Number) -> list[tuple[float, jax.Array]]:
    """For each of n terms, its weight c_j and the shift Λ_j² − m² of both squared masses; m is the lighter mass."""
    lighter = jnp.where(m1 <= m2, m1, m2)
    weights = pauli_villars(n, scale).tolist()
    return [(weight, (scale**2 * 4**j - 1) * lighter**2) for j, weight in enumerate(weights)]
