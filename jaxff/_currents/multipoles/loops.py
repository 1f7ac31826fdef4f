"""The loops with spin, at arrays of pairs of momenta. A box, W_df and its poles all share these few programs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxff._currents.multipoles.lines import Kind, Vertex, exchange_sign, kind_of, lines_of, vertex_of, waves_at
from jaxff._currents.multipoles.numerator import Diagram
from jaxff._currents.operator import Currents, Line, Place
from jaxff._currents.ranges import within_the_loops
from jaxff._currents.scattering import Scattering
from jaxff._currents.transition import Pair
from jaxff._geometry.kinematics import upper_root
from jaxff._geometry.spin import projections
from jaxff._runtime.arrays import xp
from jaxff._runtime.checks import on_host
from jaxff._runtime.pointwise import each_point, pointwise
from jaxff._runtime.types import Array
from jaxff._scattering.channels import Channels
from jaxff._scattering.index import wave_index
from jaxff.loops._assembly import assemble
from jaxff.loops._bubble import Triangle
from jaxff.loops._singular import singular_coefficients


def as_complex(pairs: Pair) -> Pair:
    """So that real energies and poles take one program."""
    return Pair(*(on_host(part) + 0j for part in pairs))


@each_point("the current's vertex")
def _vertices(pair: Pair, channels: Channels, lines: list[Line]) -> list[Vertex]:
    return [vertex_of(channels, line, pair) for line in lines]


def vertices_at(channels: Channels, lines: list[Line], pairs: Pair) -> list[Vertex]:
    return _vertices.over(np.shape(pairs.Q2), entries=64 * len(lines), on_host=True)(pairs, channels, lines)


@pointwise("the singular part of the loop")
def _singular(points: tuple[Pair, Array], signs: Array, *, degree: int) -> jax.Array:
    pair, (m_f, m_i, m2) = points[0], points[1].T
    r_f, r_i = (
        sign * upper_root((s - (m + m2) ** 2) * (s - (m - m2) ** 2))
        for sign, s, m in zip(signs, (pair.s_f, pair.s_i), (m_f, m_i), strict=True)
    )
    loop = Triangle(pair.s_f, pair.s_i, pair.Q2, m_i**2, m2**2, (m_f - m_i) * (m_f + m_i))
    return assemble(singular_coefficients(loop, r_f, r_i, degree).T, pair.p_f, pair.p_i, degree).T


def singular_moments(kind: Kind, pairs: Pair, vertex: Vertex, signs: tuple[int, int] = (1, 1)) -> Array:
    """𝒢 for each monomial of k; shape (..., monomials). `signs` are those of Im q*, final and initial."""
    count = math.comb(kind.degree + 4, 4)
    kernel = _singular.over(np.shape(pairs.Q2), 64 * count, entries=count, on_host=True)
    moments = kernel((as_complex(pairs), vertex.masses), np.array(signs, float), degree=kind.degree)
    return moments * within_the_loops(pairs)[..., None]


class _Point(NamedTuple):
    p_f: Array
    p_i: Array
    vertex: Vertex
    moments: Array


@pointwise("the numerator of the loop")
def _applied(points: _Point, *, kind: Kind, has_seagull: bool) -> jax.Array:
    def one(point: _Point) -> jax.Array:
        return Diagram.of(kind, point.p_f, point.p_i, point.vertex, has_seagull).applied(point.moments)

    return jax.vmap(one)(points)


def placement(scattering: Scattering, place: Place) -> np.ndarray:
    """From a diagram's states on one side to the index of waves; shape (states, size)."""
    index = wave_index(scattering.amplitude.partial_waves)
    waves = waves_at(scattering, place)
    return np.concatenate([exchange_sign(scattering.channels, place, x) * index.places([x])[0] for x in waves])


def summed(
    scattering: Scattering,
    lines: Sequence[Line],
    pairs: Pair,
    vertices: Sequence[Vertex],
    moments: Sequence[Array],
    *,
    rank: int,
    has_seagull: bool,
) -> Array:
    """The loops of all diagrams, each from its moments; shape (..., components, size, size)."""
    shape = np.shape(pairs.Q2)
    size = wave_index(scattering.amplitude.partial_waves).size
    p_f, p_i, *_ = as_complex(pairs)
    total: Array = np.zeros((*shape, 4**rank, size, size), complex)
    for line, vertex, own in zip(lines, vertices, moments, strict=True):
        kind = kind_of(scattering, line)
        final, initial = placement(scattering, line.final), placement(scattering, line.initial)
        cost = 64 * len(final) * math.comb(kind.lmax + kind.rank + 3, 4)
        kernel = _applied.over(shape, cost, entries=4 * len(final) * len(initial), on_host=True)
        loop = kernel(_Point(p_f, p_i, vertex, own + 0j), kind=kind, has_seagull=has_seagull)
        total = total + xp.einsum("...ax,ab->...bx", xp.tensordot(loop, initial, 1), final)
    return total


def singular_term(
    scattering: Scattering,
    currents: Currents,
    pairs: Pair,
    signs: Sequence[Sequence[int]],
    has_seagull: bool,
    between: tuple[Sequence[int], Sequence[int]] | None = None,
) -> Array:
    """𝒢 of all diagrams, or of those `between` some final and initial channels. `signs` are (final, initial)."""
    lines = lines_of(scattering, currents)
    if between is not None:
        lines = [line for line in lines if line.final.channel in between[0] and line.initial.channel in between[1]]
    vertices = vertices_at(scattering.channels, lines, pairs) if lines else []
    moments = [
        singular_moments(
            kind_of(scattering, x), pairs, vertex, (signs[0][x.final.channel], signs[1][x.initial.channel])
        )
        for x, vertex in zip(lines, vertices, strict=True)
    ]
    return summed(scattering, lines, pairs, vertices, moments, rank=currents.rank, has_seagull=has_seagull)


def to_index_of_r(scattering: Scattering) -> np.ndarray:
    """From the index of waves to that of R; shape (size, size of R). Without spin, the rows of R carry Y and not Y*."""
    index = scattering.r_index
    waves = scattering.amplitude.partial_waves
    if index.has_spin:
        return np.eye(index.size)
    return np.concatenate([(-1.0) ** projections(x.j)[:, None] * index.places([x])[0, ::-1] for x in waves])


def in_index_of_r(scattering: Scattering, matrix: Array, rank: int) -> Array:
    """From (..., components, size, size) to (..., 4 or nothing, n, n)."""
    if not scattering.r_index.has_spin:
        change = to_index_of_r(scattering)
        matrix = xp.einsum("...ax,ab->...bx", xp.tensordot(matrix, change, 1), change)
    return matrix if rank else matrix[..., 0, :, :]
