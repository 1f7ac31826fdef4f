"""The current's coupling to one particle inside the loop in a box, Σ C f G, without barrier factors."""

import jax
import numpy as np

from jaxff._currents.one_body import Currents
from jaxff._currents.transition import Pair, pair
from jaxff._currents.triangle_term import ByDiagram, diagrams, triangle_term
from jaxff._finite_volume.box import Box, exchanged
from jaxff._finite_volume.g import g_monomials
from jaxff._geometry.kinematics import on_shell
from jaxff._geometry.momenta import Momentum
from jaxff._runtime.pointwise import broadcast, each_point
from jaxff._runtime.types import Array, Devices, Number


def in_box(box: Box, e_f: Number, e_i: Number, d_f: Momentum, d_i: Momentum) -> Pair:
    ends = zip(broadcast(e_f, e_i), (d_f, d_i), strict=True)
    return pair(*(on_shell(e, 2 * np.pi / box.L * np.array(d)) for e, d in ends))


def loops_in_box(
    box: Box,
    currents: Currents,
    e_f: Number,
    e_i: Number,
    d_f: Momentum,
    d_i: Momentum,
    lmax: int,
    devices: Devices = None,
) -> ByDiagram:
    """G with each monomial of k; shape broadcast(e_f, e_i) + (monomials, n, n)."""
    found = {}
    for diagram, current in diagrams(box.channels, currents):
        own = box if len(box.channels) == 1 else box.channel(diagram.channel)
        own = own if diagram.particle == 1 else exchanged(own)
        found[diagram] = g_monomials(own, e_f, e_i, d_f, d_i, lmax, current.degree, devices)
    return found


@each_point("the current's vertex")
def _summed(point: tuple[Pair, ByDiagram], currents: Currents, *, lmax: int) -> jax.Array:
    pair, g = point
    return triangle_term(currents, pair, {}, lmax, g)


def finite_volume_term(
    box: Box, currents: Currents, e_f: Number, e_i: Number, d_f: Momentum, d_i: Momentum, lmax: int
) -> Array:
    """Shape broadcast(e_f, e_i) + (4,)*rank + (n, n)."""
    pairs = in_box(box, e_f, e_i, d_f, d_i)
    loops = loops_in_box(box, currents, e_f, e_i, d_f, d_i, lmax)
    entries = 4**currents.rank * (len(box.channels) * (lmax + 1) ** 2) ** 2
    return _summed.over(np.shape(pairs.Q2), 4 * entries, entries=entries, on_host=True)(
        (pairs, loops), currents, lmax=lmax
    )
