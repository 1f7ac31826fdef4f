"""From moments in units of 2π/L to an array laid out as G, in the units of the box."""

from typing import NamedTuple

import jax

from jaxff._finite_volume.design import Leaves
from jaxff._finite_volume.leg import Leg, per_wave
from jaxff._geometry.kinematics import expand, trail
from jaxff._geometry.tensors import boosted_harmonics, contract, monomials


class Form(NamedTuple):
    barrier: bool = True  # divide by q*_f^ℓf q*_i^ℓi
    every_rank: bool = False  # one axis over all monomials of k up to the rank, in place of the Lorentz indices


def components(box: Leaves, values: jax.Array, final: Leg, initial: Leg, lmax: int, rank: int, form: Form) -> jax.Array:
    """The result is NaN where the box does not serve an energy."""

    def side(leg: Leg, factor: jax.Array, conjugate: bool) -> jax.Array:
        scale = 1 / leg.barrier(lmax) if form.barrier else expand(per_wave(box.unit, lmax), factor.ndim + 1)
        return boosted_harmonics(leg.p, lmax, conjugate=conjugate) * (scale * trail(factor, 1))[..., None]

    sides = side(final, final.guard * box.unit ** (rank - 2), False), side(initial, initial.guard, True)
    result = contract(values, *sides, lmax, rank, every_rank=form.every_rank)
    if form.every_rank:
        result = result * expand(trail(box.unit ** (monomials(rank).sum(axis=1) - rank), 2), result.ndim)
    return result
