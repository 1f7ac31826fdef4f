"""The tables behind G for one box and one pair of frames."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxff._finite_volume.design import Design
from jaxff._finite_volume.lattice import free_energy
from jaxff._finite_volume.moments import Counts, Nodes, room_for_all
from jaxff._finite_volume.nodes import Points, directions, lattice_points, radial_rule, select
from jaxff._finite_volume.resolution import count, feynman_nodes, resolve, wanted_digits
from jaxff._geometry.momenta import Momentum
from jaxff._geometry.quadrature import convergence_rate
from jaxff._runtime.batching import capacity, on_device
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array
from jaxff.loops._assembly import assembly_matrix

_MARGIN = 0.6  # poles within this many half-ranges above e_max are summed term by term, never interpolated
KEPT_DEGREE = 4  # up to this rank + 2·lmax, even one value is taken from a table of the far nodes


@pytree("lmax", "rank", "feynman", "euclidean")
@dataclass(frozen=True)
class Near:
    """What every pair of energies goes through."""

    d_f: Array
    d_i: Array
    points: Points  # lattice momenta with a pole in or near the energy range
    assembly: Array
    lmax: int
    rank: int
    feynman: int
    euclidean: bool  # whether A = (s_f − s_i)² + 4 m2² Q² can be negative

    @property
    def degree(self) -> int:
        return self.rank + 2 * self.lmax


@pytree("degree", "chebyshev")
@dataclass(frozen=True)
class Far:
    """All other nodes. Their sum is smooth in both energies."""

    d_f: Array
    d_i: Array
    nodes: Nodes
    used: Counts | None  # if the nodes are `widened`
    degree: int
    chebyshev: int


class Plan(NamedTuple):
    near: Near
    far: Far


@lru_cache(maxsize=128)
def plan(design: Design, d_f: Momentum, d_i: Momentum, lmax: int, rank: int, initial: Design | None = None) -> Plan:
    """With an `initial` design, which may differ in m1, it is for the sum over nodes alone."""
    frames = d_f, d_i
    degree = rank + 2 * lmax
    resolution = resolve(design, frames, rank, 2 * lmax, 2, initial)
    lattice = lattice_points(resolution, frames, degree)

    # Free energies fall as L grows and as the masses fall.
    limits = np.array([own.limits() for own in (design, initial or design)])
    (_, m1, m2, _), (L, _, m2_high, _) = limits[:, 0].min(axis=0), limits[:, 1].max(axis=0)
    unit = 2 * np.pi / L
    centre, half = (design.e_max + design.e_min) / 2, (design.e_max - design.e_min) / 2
    poles = [
        unit * free_energy(lattice.keys[:, 0], lattice.keys[:, n + 1], np.dot(d, d), m1 / unit, m2 / unit)
        for n, d in enumerate(frames)
    ]
    near = np.minimum(*poles) < design.e_max + _MARGIN * half
    # The sum is singular at each leg's own pseudo-threshold |m1 − m2|, which the headroom of the masses may raise.
    pseudo_threshold = max(max(high[1] - low[2], high[2] - low[1]) for low, high in limits)
    singular = [design.e_max + _MARGIN * half, pseudo_threshold]
    rate = convergence_rate((np.array(singular) - centre) / half).min()
    chebyshev = count("interpolation points", (3 + 0.5 * degree + wanted_digits(design)) / rate)

    vectors = np.array(d_f, float), np.array(d_i, float)
    nodes = Nodes(select(lattice, ~near), directions(resolution, frames, degree), radial_rule(resolution))
    assembly = assembly_matrix(np.array(d_f), np.array(d_i), 0 if initial else degree)
    feynman = feynman_nodes(design, d_f, d_i, degree) if degree and not initial else 0
    euclidean = bool(feynman and design.e_min < m2_high)
    return on_device(
        Plan(
            Near(*vectors, select(lattice, near), assembly, lmax, rank, feynman, euclidean),
            Far(*vectors, nodes, None, degree, chebyshev),
        )
    )


@lru_cache(maxsize=32)
def shared_plan(
    design: Design, d_f: Momentum, d_i: Momentum, lmax: int, rank: int, initial: Design | None = None
) -> Plan:
    """In arrays whose shape is that of most frames and volumes. The far part has no reverse-mode derivative."""
    near, far = plan(design, d_f, d_i, lmax, rank, initial)
    points = near.points.widened(capacity(len(near.points.keys), 256))
    near = replace(near, points=points, feynman=near.feynman and capacity(near.feynman, 32))
    if far.degree <= KEPT_DEGREE or initial:
        room = room_for_all([far.nodes], Counts(lattice=16384, directions=2048, shells=64, arc=64))
        far = replace(far, nodes=far.nodes.widened(room), used=Counts(*map(np.array, far.nodes.counts)))
    return on_device(Plan(near, far))
