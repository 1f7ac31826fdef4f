"""The current's coupling to one particle inside the loop, Σ C f 𝒢, without barrier factors."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._amplitudes.channels import Channel, Channels
from jaxff._amplitudes.currents import Current, Currents, expansion, struck
from jaxff._amplitudes.transition import Pair, by_blocks, each
from jaxff._functions import run_compiled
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
    """From a loop with each monomial of k to that with the current's vertex."""
    return run_compiled(_coupled, (particle, lmax), current, pairs, loop)


def _coupled(particle: int, lmax: int, current: Current, pairs: Pair, loop: jax.Array) -> jax.Array:
    weights = each(lambda pair: expansion(current, particle, pair.p_f, pair.p_i, pair.Q2), pairs)
    flat = weights.reshape(*jnp.shape(pairs.Q2), 4**current.rank, weights.shape[-1])
    total = jnp.einsum("...rs,...sab->...rab", flat, loop * expand(_parity(particle, lmax), loop.ndim))
    return total.reshape(weights.shape[:-1] + loop.shape[-2:])


def zeros(rank: int, lmax: int, pairs: Pair) -> jax.Array:
    return jnp.zeros(jnp.shape(pairs.Q2) + (4,) * rank + ((lmax + 1) ** 2,) * 2, complex)


@partial(jax.jit, static_argnums=(2, 3))
def _triangle(values: list[jax.Array], pairs: Pair, lmax: int, degree: int) -> jax.Array:
    sides = boosted_harmonics(pairs.p_f, lmax), boosted_harmonics(pairs.p_i, lmax, conjugate=True)
    return contract(assemble(values, pairs.p_f, pairs.p_i, degree + 2 * lmax), *sides, lmax, degree, every_rank=True)


def masses(channel: Channel, particle: int) -> tuple[Number, Number]:
    """The mass of the struck particle, and of the spectator."""
    return (channel.m1, channel.m2) if particle == 1 else (channel.m2, channel.m1)


def _of_channel(channel: Channel, current: Current, pairs: Pair, lmax: int, sheets: tuple[int, int]) -> jax.Array:
    total = zeros(current.rank, lmax, pairs)
    for particle in struck(current, channel.identical):
        point = pairs.s_f, pairs.s_i, pairs.Q2, *masses(channel, particle), channel.m1
        values = coefficients(*point, rank=current.degree + 2 * lmax, sheets=sheets)
        total += coupled(current, particle, lmax, pairs, _triangle(values, pairs, lmax, current.degree))
    return total


def sheet_of(sign: int) -> int:
    return (3 - sign) // 2


def triangle_term(
    channels: Channels, currents: Currents, pairs: Pair, lmax: int, signs: Sequence[Sequence[int]] | None = None
) -> jax.Array:
    """𝒢 is I_A with the numerators of G, in MS-bar at each channel's m1. `signs` are (final, initial) of Im q*."""
    final, initial = signs or [(1,) * len(channels)] * 2
    blocks = []
    for n, (channel, current) in enumerate(zip(channels, currents.each, strict=True)):
        if current is None:
            blocks.append(zeros(currents.rank, lmax, pairs))
        else:
            blocks.append(_of_channel(channel, current, pairs, lmax, (sheet_of(final[n]), sheet_of(initial[n]))))
    return by_blocks(blocks)
