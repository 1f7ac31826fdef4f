"""The current's coupling to one particle inside the loop in a box, Σ C f G, without barrier factors.

G is the sum minus the integral of a loop with three propagators. Its numerator is a polynomial in the spectator's
momentum k. So each scheme takes two steps. The first is costly and needs no form factor: it sums the loop for every
monomial of k. The second weights those *sums* with the coefficients of the numerator.

                  the sums hold                          the second step puts in
    named         G, with both harmonics                 the vertex
    multipoles    G + 𝒢, of the bare monomials           the whole numerator, after 𝒢 is subtracted

A fit takes the first step through `BoxLoops.sums` too. For an on-shell form it needs G + 𝒢, and subtracts nothing.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import jax
import numpy as np

from jaxff._currents.multipoles.lines import Vertex, kind_of, lines_of
from jaxff._currents.multipoles.loops import in_index_of_r, singular_moments, sum_of_diagrams, vertices_at
from jaxff._currents.on_shell import OnShellInputs
from jaxff._currents.operator import Currents, Place
from jaxff._currents.scattering import Scattering
from jaxff._currents.schemes import MultipoleScheme, Scheme, entries_of_w_df
from jaxff._currents.transition import Pair, pair
from jaxff._currents.triangle_term import ByDiagram, diagrams, triangle_term
from jaxff._finite_volume.box import Box, exchanged
from jaxff._finite_volume.g import g_monomials, node_moments, with_one_spectator
from jaxff._geometry.frames import LatticeFrame
from jaxff._geometry.kinematics import on_shell
from jaxff._runtime.pointwise import broadcast, each_point
from jaxff._runtime.types import Array, Devices, Number

# The sums of each diagram. Their shapes are broadcast(e_f, e_i) + (monomials, n, n) in the scheme of named structures,
# and broadcast(e_f, e_i) + (monomials,) in that of multipoles, where they are in the order of `lines_of`.
Sums = ByDiagram | list[Array]
EnergiesAndFrames = tuple[Number, Number, LatticeFrame, LatticeFrame]  # E_f*, E_i*, d_f and d_i


class BoxLoops(Protocol):
    """The two steps to the G term in one scheme. Of the amplitude in `scattering`, only the waves matter."""

    def sums(
        self, box: Box, scattering: Scattering, currents: Currents, at: EnergiesAndFrames, devices: Devices = None
    ) -> Sums:
        """The loop of each diagram for each monomial of k."""

    def g_term(self, box: Box, scattering: Scattering, currents: Currents, pairs: Pair, sums: Sums) -> Array:
        """Σ C f G in the index of R; shape pairs + (4,)*rank + (n, n)."""


def loops_in(scheme: Scheme) -> BoxLoops:
    return _MultipoleLoops(scheme.has_seagull) if isinstance(scheme, MultipoleScheme) else _NamedLoops()


def g_term(box: Box, form: OnShellInputs, e_f: Number, e_i: Number, d_f: LatticeFrame, d_i: LatticeFrame) -> Array:
    """Σ C f G in the scheme of this form; shape broadcast(e_f, e_i) + (4,)*rank + (n, n)."""
    loops = loops_in(form.scheme)
    pairs = momenta_in_box(box, e_f, e_i, d_f, d_i)
    sums = loops.sums(box, form.scattering, form.currents, (e_f, e_i, d_f, d_i))
    return loops.g_term(box, form.scattering, form.currents, pairs, sums)


def momenta_in_box(box: Box, e_f: Number, e_i: Number, d_f: LatticeFrame, d_i: LatticeFrame) -> Pair:
    """The total four-momenta in the frame of the box, from the c.m. energies and the frames."""
    final, initial = broadcast(e_f, e_i)
    p_f = on_shell(final, 2 * np.pi / box.L * d_f.p)
    p_i = on_shell(initial, 2 * np.pi / box.L * d_i.p)
    return pair(p_f, p_i)


def _struck_first(box: Box, frame: LatticeFrame, place: Place) -> tuple[Box, LatticeFrame]:
    """The box and the frame of one channel, with the struck particle as particle 1, which G strikes."""
    of_channel = box if len(box.channels) == 1 else box.channel(place.channel)
    frame = frame.of_channel(place.channel)
    return (of_channel, frame) if place.particle == 1 else (exchanged(of_channel), frame.exchanged())


def check_spectators(
    box: Box, scattering: Scattering, currents: Currents, d_f: LatticeFrame, d_i: LatticeFrame
) -> None:
    """Refuse a current that has a diagram in which the spectator's twist would change."""
    for line in lines_of(scattering, currents):
        _, final = _struck_first(box, d_f, line.final)
        _, initial = _struck_first(box, d_i, line.initial)
        with_one_spectator(final, initial)


class _NamedLoops:
    """The `BoxLoops` of the `NamedScheme`."""

    def sums(
        self, box: Box, scattering: Scattering, currents: Currents, at: EnergiesAndFrames, devices: Devices = None
    ) -> ByDiagram:
        e_f, e_i, d_f, d_i = at
        by_diagram = {}
        for diagram, current in diagrams(box.channels, currents):
            struck, final = _struck_first(box, d_f, Place(*diagram))
            _, initial = _struck_first(box, d_i, Place(*diagram))
            by_diagram[diagram] = g_monomials(
                struck, e_f, e_i, final, initial, scattering.lmax, current.degree, devices
            )
        return by_diagram

    def g_term(self, box: Box, scattering: Scattering, currents: Currents, pairs: Pair, sums: Sums) -> Array:
        assert isinstance(sums, Mapping)
        entries = entries_of_w_df(scattering, currents)
        kernel = _summed.over(np.shape(pairs.Q2), 4 * entries, entries=entries, on_host=True)
        return kernel((pairs, sums), currents, lmax=scattering.lmax)


@each_point("the current's vertex")
def _summed(point: tuple[Pair, ByDiagram], currents: Currents, *, lmax: int) -> jax.Array:
    """Σ C f G at one pair of momenta."""
    pair, g = point
    return triangle_term(currents, pair, {}, lmax, g)


@dataclass(frozen=True)
class _MultipoleLoops:
    """The `BoxLoops` of the `MultipoleScheme`."""

    has_seagull: bool

    def sums(
        self, box: Box, scattering: Scattering, currents: Currents, at: EnergiesAndFrames, devices: Devices = None
    ) -> list[Array]:
        e_f, e_i, d_f, d_i = at
        by_line = []
        for line in lines_of(scattering, currents):
            kind = kind_of(scattering, line)
            box_f, final = _struck_first(box, d_f, line.final)
            box_i, initial = _struck_first(box, d_i, line.initial)
            by_line.append(node_moments(box_f, box_i, e_f, e_i, final, initial, kind.lmax, kind.rank, devices))
        return by_line

    def g_term(self, box: Box, scattering: Scattering, currents: Currents, pairs: Pair, sums: Sums) -> Array:
        assert isinstance(sums, list)
        lines = lines_of(scattering, currents)
        vertices = vertices_at(box.channels, lines, pairs) if lines else []
        return with_numerators(scattering, currents, pairs, vertices, sums, seagull=self.has_seagull, is_g_alone=True)


def with_numerators(
    scattering: Scattering,
    currents: Currents,
    pairs: Pair,
    vertices: Sequence[Vertex],
    sums: Sequence[Array],
    *,
    seagull: bool,
    is_g_alone: bool,
) -> Array:
    """Σ C f (G + 𝒢), or Σ C f G, from the sums of the scheme of multipoles; shape pairs + (4,)*rank + (n, n)."""
    lines = lines_of(scattering, currents)
    if is_g_alone:
        sums = [
            with_triangle - singular_moments(kind_of(scattering, line), pairs, vertex)
            for line, vertex, with_triangle in zip(lines, vertices, sums, strict=True)
        ]
    total = sum_of_diagrams(scattering, lines, pairs, vertices, sums, rank=currents.rank, has_seagull=seagull)
    return in_index_of_r(scattering, total, currents.rank)
