"""From the moments of a loop, in units of 2π/L, to an array that is laid out as G, in the unit of the masses.

A solid harmonic of k* = Λk is a polynomial in the components of k. So 𝒴_f k^μ…k^ν 𝒴*_i is a sum of monomials, and the
loop with that numerator is the same sum of its moments.
"""

from typing import NamedTuple

import jax

from jaxff._finite_volume.design import Leaves
from jaxff._finite_volume.leg import Leg, per_wave
from jaxff._geometry.kinematics import expand, trail
from jaxff._geometry.tensors import boosted_harmonics, contract, monomials


class OutputForm(NamedTuple):
    """The variants of G that callers ask for."""

    barrier: bool = True  # whether to divide by q*_f^ℓf q*_i^ℓi
    every_rank: bool = False  # whether one axis over all monomials of k up to the rank replaces the Lorentz indices


def components(
    box: Leaves, moments: jax.Array, final: Leg, initial: Leg, lmax: int, rank: int, form: OutputForm
) -> jax.Array:
    """Contract `moments` (monomials, ...) to (..., 4, …, 4, n, n). That is NaN at energies outside the box's range."""

    def harmonics(leg: Leg, factor: jax.Array, *, conjugate: bool) -> jax.Array:
        """The coefficients (..., n, monomials) of one leg's harmonics, times a `factor` for each energy."""
        # (k*/q*)^ℓ has no dimension. Without the barrier factor, k*^ℓ needs its unit.
        scale = 1 / leg.barrier(lmax) if form.barrier else expand(per_wave(box.unit, lmax), factor.ndim + 1)
        return boosted_harmonics(leg.p, lmax, conjugate=conjugate) * (scale * trail(factor, 1))[..., None]

    # The guards and the unit of G, mass^(rank − 2), go into the harmonics, which are smaller arrays than the result.
    harmonics_f = harmonics(final, final.guard * box.unit ** (rank - 2), conjugate=False)
    harmonics_i = harmonics(initial, initial.guard, conjugate=True)
    result = contract(moments, harmonics_f, harmonics_i, lmax, rank, every_rank=form.every_rank)
    if form.every_rank:  # Monomials below the full rank have fewer powers of the unit.
        units = box.unit ** (monomials(rank).sum(axis=1) - rank)
        result = result * expand(trail(units, 2), result.ndim)
    return result
