"""The loops with spin, at arrays of pairs of momenta.

A diagram's numerator is a polynomial N(k) = Σ_α N_α k^α in the spectator's momentum. So any loop with it is

    Σ_α N_α · (the loop with the numerator k^α)

The second factors are the *moments*. They know nothing of spin, and come from `singular_moments` for 𝒢, or from the
sums over nodes for G + 𝒢. `sum_of_diagrams` applies N to either. So a box, W_df and its poles all share these few
programs.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxff._currents.multipoles.lines import DiagramKind, Vertex, exchange_sign, kind_of, lines_of, vertex_of, waves_at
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
from jaxff._runtime.types import Array, Number
from jaxff._scattering.channels import Channels
from jaxff._scattering.index import wave_index
from jaxff.loops._assembly import assemble
from jaxff.loops._bubble import Triangle
from jaxff.loops._singular import singular_coefficients


def as_complex(pairs: Pair) -> Pair:
    """The same pairs with complex entries, so that real energies and poles are served by one compiled program."""
    return Pair(*(on_host(part) + 0j for part in pairs))


@each_point("the current's vertex")
def _vertices(pair: Pair, channels: Channels, lines: list[Line]) -> list[Vertex]:
    return [vertex_of(channels, line, pair) for line in lines]


def vertices_at(channels: Channels, lines: list[Line], pairs: Pair) -> list[Vertex]:
    """The vertex of each diagram, with the axes of the pairs in front."""
    kernel = _vertices.over(np.shape(pairs.Q2), entries=64 * len(lines), on_host=True)  # Γ has up to 4 · 4 · 4 entries.
    return kernel(pairs, channels, lines)


@pointwise("the singular part of the loop")
def _singular(points: tuple[Pair, Array], signs: Array, *, degree: int) -> jax.Array:
    pair, masses = points
    m_f, m_i, m2 = masses.T

    def root_of_kallen(sign: jax.Array, s: Number, m: Array) -> jax.Array:
        """√λ(s, m², m2²) = 2√s q*, on the sheet that the sign selects."""
        return sign * upper_root((s - (m + m2) ** 2) * (s - (m - m2) ** 2))

    sign_f, sign_i = signs
    r_f = root_of_kallen(sign_f, pair.s_f, m_f)
    r_i = root_of_kallen(sign_i, pair.s_i, m_i)
    loop = Triangle(pair.s_f, pair.s_i, pair.Q2, m_i**2, m2**2, (m_f - m_i) * (m_f + m_i))
    coefficients = singular_coefficients(loop, r_f, r_i, degree)
    return assemble(coefficients.T, pair.p_f, pair.p_i, degree).T


def singular_moments(kind: DiagramKind, pairs: Pair, vertex: Vertex, signs: tuple[int, int] = (1, 1)) -> Array:
    """𝒢 for each monomial of k; shape (..., monomials). `signs` are those of Im q*, final and initial."""
    monomial_count = math.comb(kind.degree + 4, 4)
    kernel = _singular.over(np.shape(pairs.Q2), 64 * monomial_count, entries=monomial_count, on_host=True)
    moments = kernel((as_complex(pairs), vertex.masses), np.array(signs, float), degree=kind.degree)
    return moments * within_the_loops(pairs)[..., None]


class _LoopPoint(NamedTuple):
    """What one diagram's loop needs at each pair of momenta."""

    p_f: Array
    p_i: Array
    vertex: Vertex
    moments: Array


@pointwise("the numerator of the loop")
def _applied(points: _LoopPoint, *, kind: DiagramKind, has_seagull: bool) -> jax.Array:
    def one(point: _LoopPoint) -> jax.Array:
        return Diagram.of(kind, point.p_f, point.p_i, point.vertex, has_seagull).applied(point.moments)

    return jax.vmap(one)(points)


def placement(scattering: Scattering, place: Place) -> np.ndarray:
    """The matrix (states, size) from a diagram's states on one side to the index of waves, with the exchange signs."""
    index = wave_index(scattering.amplitude.partial_waves)
    waves = waves_at(scattering, place)
    return np.concatenate([exchange_sign(scattering.channels, place, wave) * index.places([wave])[0] for wave in waves])


def _in_other_index(matrix: Array, of_rows: np.ndarray, of_columns: np.ndarray) -> Array:
    """of_rowsᵀ · matrix · of_columns, over the last two axes."""
    return xp.einsum("...ax,ab->...bx", xp.tensordot(matrix, of_columns, 1), of_rows)


def sum_of_diagrams(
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
    for line, vertex, line_moments in zip(lines, vertices, moments, strict=True):
        kind = kind_of(scattering, line)
        final = placement(scattering, line.final)
        initial = placement(scattering, line.initial)
        # The memory goes to each side's polynomial, with up to 4 · 4 · 4 entries for each state and monomial.
        cost = 64 * len(final) * math.comb(kind.lmax + kind.rank + 3, 4)
        kernel = _applied.over(shape, cost, entries=4 * len(final) * len(initial), on_host=True)
        loop = kernel(_LoopPoint(p_f, p_i, vertex, line_moments + 0j), kind=kind, has_seagull=has_seagull)
        total = total + _in_other_index(loop, final, initial)
    return total


def singular_term(
    scattering: Scattering,
    currents: Currents,
    pairs: Pair,
    signs: Sequence[Sequence[int]],
    has_seagull: bool,
    between: tuple[Sequence[int], Sequence[int]] | None = None,
) -> Array:
    """𝒢 of all diagrams, or of those `between` some final and some initial channels; in the shape of `sum_of_diagrams`.

    `signs` select the sheet. They are those of Im q* in each channel, for the final and for the initial side.
    """
    lines = lines_of(scattering, currents)
    if between is not None:
        final_channels, initial_channels = between
        lines = [
            line for line in lines if line.final.channel in final_channels and line.initial.channel in initial_channels
        ]
    vertices = vertices_at(scattering.channels, lines, pairs) if lines else []
    moments = []
    for line, vertex in zip(lines, vertices, strict=True):
        line_signs = signs[0][line.final.channel], signs[1][line.initial.channel]
        moments.append(singular_moments(kind_of(scattering, line), pairs, vertex, line_signs))
    return sum_of_diagrams(scattering, lines, pairs, vertices, moments, rank=currents.rank, has_seagull=has_seagull)


def to_index_of_r(scattering: Scattering) -> np.ndarray:
    """The matrix (size, size of R) from the index of waves to that of the residue R.

    With spin the two are one. Without spin the rows of R carry Y and not Y*, and Y*_lm = (−1)^m Y_l,−m.
    """
    index = scattering.r_index
    if index.has_spin:
        return np.eye(index.size)
    blocks = []
    for wave in scattering.amplitude.partial_waves:
        at_minus_m = index.places([wave])[0, ::-1]
        blocks.append((-1.0) ** projections(wave.j)[:, None] * at_minus_m)
    return np.concatenate(blocks)


def in_index_of_r(scattering: Scattering, matrix: Array, rank: int) -> Array:
    """Take a matrix (..., components, size, size) to the index of R. A scalar current loses the axis of components."""
    if not scattering.r_index.has_spin:
        change = to_index_of_r(scattering)
        matrix = _in_other_index(matrix, change, change)
    return matrix if rank else matrix[..., 0, :, :]
