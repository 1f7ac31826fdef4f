"""The current's coupling to one particle inside the loop in a box, Σ C f G, without barrier factors."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._amplitudes.currents import Currents, struck
from jaxff._amplitudes.transition import Pair, by_blocks, pair
from jaxff._amplitudes.triangle_term import coupled, zeros
from jaxff._checks import Momentum
from jaxff._finite_volume.box import Box, exchanged
from jaxff._finite_volume.g import g_monomials
from jaxff._geometry.kinematics import on_shell
from jaxff._types import Number


def in_box(box: Box, e_f: Number, e_i: Number, d_f: Momentum, d_i: Momentum) -> Pair:
    e_f, e_i = jnp.broadcast_arrays(e_f, e_i)
    return pair(*(on_shell(e, 2 * np.pi / box.L * np.array(d)) for e, d in ((e_f, d_f), (e_i, d_i))))


def finite_volume_term(
    box: Box, currents: Currents, e_f: Number, e_i: Number, d_f: Momentum, d_i: Momentum, lmax: int
) -> jax.Array:
    pairs, blocks = in_box(box, e_f, e_i, d_f, d_i), []
    for n, current in enumerate(currents.each):
        own, total = box.channel(n), zeros(currents.rank, lmax, pairs)
        if current is not None:
            for particle in struck(current, own.identical):
                g = g_monomials(own if particle == 1 else exchanged(own), e_f, e_i, d_f, d_i, lmax, current.degree)
                total += coupled(current, particle, lmax, pairs, g)
        blocks.append(total)
    return by_blocks(blocks)
