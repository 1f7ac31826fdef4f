"""The current's coupling to one particle inside the loop, Σ C f 𝒢, in the scheme of named structures.

One particle of momentum k looks on, while the other is struck with the vertex w(P_f − k, P_i − k). That vertex is a
polynomial in k. With the harmonics 𝒴 = √(4π) k*^ℓ Y_ℓm(k̂*) of the two c.m. frames, and without barrier factors,

    w = Σ_μ (C f)_μ k^μ,      𝒢^μ = ∫ 𝒴_f k^μ 𝒴*_i / (three propagators)

where k^μ runs over the monomials of k. G is the sum minus the integral of the same integrand, so one set of weights
C f serves both. The 𝒴 are polynomials in k too, which makes 𝒢 a contraction of the tensor integrals I_A of `loops`.

Those integrals are the costly part, and `triangles` evaluates them for many pairs of momenta at once. `triangle_term`
then puts in the harmonics and the vertex for one pair at a time.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.one_body import Current, expansion, struck
from jaxff._currents.operator import Currents
from jaxff._currents.transition import Invariants, Pair, by_blocks
from jaxff._geometry.harmonics import waves
from jaxff._geometry.tensors import boosted_harmonics, contract
from jaxff._runtime.types import Array, Number
from jaxff._scattering.channels import Channel, Channels
from jaxff.loops._assembly import assemble
from jaxff.loops._triangle import coefficients


class StruckParticle(NamedTuple):
    """The label of one triangle diagram."""

    channel: int
    particle: int  # 1 or 2


ByDiagram = Mapping[StruckParticle, Array]


def diagrams(channels: Channels, currents: Currents) -> Iterator[tuple[StruckParticle, Current]]:
    """Each diagram, with the current of its channel."""
    for n, (channel, current) in enumerate(zip(channels, currents.each, strict=True)):
        if current is not None:
            for particle in struck(current, channel.identical):
                yield StruckParticle(n, particle), current


def masses(channel: Channel, particle: int) -> tuple[Number, Number]:
    """The mass of the struck particle, and of the spectator."""
    return (channel.m1, channel.m2) if particle == 1 else (channel.m2, channel.m1)


def triangles(
    channels: Channels,
    currents: Currents,
    pairs: Pair | Invariants,
    lmax: int,
    signs: Sequence[Sequence[int]] | None = None,
    devices: tuple[jax.Device, ...] | None = None,
    is_quick: bool = False,
) -> ByDiagram:
    """The tensor coefficients of I_A for each diagram, in MS-bar at its channel's m1.

    `signs` are those of Im q* in each channel, as (final, initial). The default is the physical sheet.
    """
    signs_f, signs_i = signs or [(1,) * len(channels)] * 2
    by_diagram = {}
    for diagram, current in diagrams(channels, currents):
        channel = channels[diagram.channel]
        struck_mass, spectator_mass = masses(channel, diagram.particle)
        scale = channel.m1
        by_diagram[diagram] = coefficients(
            pairs.s_f,
            pairs.s_i,
            pairs.Q2,
            struck_mass,
            spectator_mass,
            scale,
            rank=current.degree + 2 * lmax,  # the powers of k in the vertex and in the two harmonics
            signs=(signs_f[diagram.channel], signs_i[diagram.channel]),
            devices=devices,
            is_quick=is_quick,
        )
    return by_diagram


def _current_of(currents: Currents, diagram: StruckParticle) -> Current:
    current = currents.each[diagram.channel]
    assert current is not None
    return current


def _with_harmonics(currents: Currents, pair: Pair, triangles: ByDiagram, lmax: int) -> ByDiagram:
    """𝒢 of each diagram for each monomial of k, from the coefficients of I_A; shapes (monomials, n, n)."""
    harmonics_f = boosted_harmonics(pair.p_f, lmax)
    harmonics_i = boosted_harmonics(pair.p_i, lmax, conjugate=True)
    loops = {}
    for diagram, tensor_coefficients in triangles.items():
        degree = _current_of(currents, diagram).degree
        moments = assemble(tensor_coefficients, pair.p_f, pair.p_i, degree + 2 * lmax)
        loops[diagram] = contract(moments, harmonics_f, harmonics_i, lmax, degree, every_rank=True)
    return loops


def _with_vertices(currents: Currents, pair: Pair, loops: ByDiagram, lmax: int) -> jax.Array:
    """Σ C f · loop, over the diagrams and the monomials of k; shape (4,)*rank + (size, size)."""
    harmonics = (lmax + 1) ** 2
    blocks = [jnp.zeros((4,) * currents.rank + (harmonics, harmonics), complex) for _ in currents.each]
    for diagram, loop in loops.items():
        weights = expansion(_current_of(currents, diagram), diagram.particle, pair.p_f, pair.p_i, pair.Q2)
        # When particle 2 is struck the harmonics follow the other momentum, which brings (−1)^(ℓf+ℓi).
        sign = (1.0 if diagram.particle == 1 else -1.0) ** waves(lmax)
        blocks[diagram.channel] += jnp.tensordot(weights, loop * np.outer(sign, sign)[None], 1)
    return by_blocks(blocks)


def triangle_term(
    currents: Currents, pair: Pair, triangles: ByDiagram, lmax: int, g: ByDiagram | None = None
) -> jax.Array:
    """Σ C f (𝒢 + G) at one pair of momenta; shape (4,)*rank + (size, size).

    `g` is G for each monomial of k. Without it the result has 𝒢 alone, and with empty `triangles` it has G alone.
    """
    loops = dict(_with_harmonics(currents, pair, triangles, lmax)) if triangles else {}
    for diagram, in_box in (g or {}).items():
        loops[diagram] = loops[diagram] + in_box if diagram in loops else in_box
    return _with_vertices(currents, pair, loops, lmax)
