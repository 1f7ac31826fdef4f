"""The current's coupling to one particle inside the loop, Σ C f 𝒢, without barrier factors."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._amplitudes.channels import Channel
from jaxff._amplitudes.currents import Current, expansion, struck
from jaxff._amplitudes.transition import Pair, each
from jaxff._geometry.harmonics import waves
from jaxff._geometry.kinematics import expand
from jaxff._geometry.tensors import boosted_harmonics, contract
from jaxff._types import Number
from jaxff.loops._assembly import assemble
from jaxff.loops._triangle import coefficients


def _parity(particle: int, lmax: int) -> np.ndarray:
    """When particle 2 is struck the harmonics follow the other momentum, which brings (−1)^(ℓf+ℓi)."""
    sign = (1.0 if particle == 1 else -1.0) ** waves(lmax)
    return np.outer(sign, sign)


def coupled(current: Current, particle: int, lmax: int, pairs: Pair, loop: jax.Array) -> jax.Array:
    weights = each(lambda pair: expansion(current, particle, pair.p_f, pair.p_i, pair.Q2), pairs)
    flat = weights.reshape(*jnp.shape(pairs.Q2), 4**current.rank, weights.shape[-1])
    total = jnp.einsum("...rs,...sab->...rab", flat, loop * expand(_parity(particle, lmax), loop.ndim))
    return total.reshape(weights.shape[:-1] + loop.shape[-2:])


def zeros(current: Current, lmax: int, pairs: Pair) -> jax.Array:
    return jnp.zeros(jnp.shape(pairs.Q2) + (4,) * current.rank + ((lmax + 1) ** 2,) * 2, complex)


@partial(jax.jit, static_argnums=(2, 3))
def _triangle(values: list[jax.Array], pairs: Pair, lmax: int, degree: int) -> jax.Array:
    sides = boosted_harmonics(pairs.p_f, lmax), boosted_harmonics(pairs.p_i, lmax, conjugate=True)
    return contract(assemble(values, pairs.p_f, pairs.p_i, degree + 2 * lmax), *sides, lmax, degree, every_rank=True)


def masses(channel: Channel, particle: int) -> tuple[Number, Number]:
    """The mass of the struck particle, and of the spectator."""
    return (channel.m1, channel.m2) if particle == 1 else (channel.m2, channel.m1)


def triangle_term(
    channel: Channel, current: Current, pairs: Pair, lmax: int, sheets: tuple[int, int] = (1, 1)
) -> jax.Array:
    """𝒢 is I_A with the numerators of G, in MS-bar at the scale m1."""
    total = zeros(current, lmax, pairs)
    for particle in struck(current, channel.identical):
        values = coefficients(
            pairs.s_f,
            pairs.s_i,
            pairs.Q2,
            *masses(channel, particle),
            channel.m1,
            rank=current.degree + 2 * lmax,
            sheets=sheets,
        )
        loop = _triangle(values, pairs, lmax, current.degree)
        total += coupled(current, particle, lmax, pairs, loop)
    return total
