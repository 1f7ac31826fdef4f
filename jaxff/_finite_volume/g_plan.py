"""The tables behind G for one box and one pair of frames."""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from jaxff._batching import on_device
from jaxff._checks import Momentum
from jaxff._finite_volume.box import Design
from jaxff._finite_volume.lattice import free_energy
from jaxff._finite_volume.moments import Nodes
from jaxff._finite_volume.nodes import Points, directions, lattice_points, radial_rule, select
from jaxff._finite_volume.resolution import count, feynman_nodes, resolve
from jaxff._geometry.quadrature import convergence_rate
from jaxff.loops._assembly import assembly_matrix

_MARGIN = 0.6  # poles within this many half-ranges above e_max are summed term by term, never interpolated


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plan:
    d_f: Any
    d_i: Any
    near: Points  # lattice momenta with a pole in or near the energy range
    far: Nodes  # all other nodes: their sum is smooth in both energies
    assembly: Any
    lmax: int = field(metadata={"static": True})
    rank: int = field(metadata={"static": True})
    chebyshev: int = field(metadata={"static": True})
    feynman: int = field(metadata={"static": True})
    euclidean: bool = field(metadata={"static": True})  # whether A = (s_f − s_i)² + 4 m2² Q² can be negative

    @property
    def degree(self) -> int:
        return self.rank + 2 * self.lmax


@lru_cache(maxsize=128)
def plan(design: Design, d_f: Momentum, d_i: Momentum, lmax: int, rank: int) -> Plan:
    frames, degree = (d_f, d_i), rank + 2 * lmax
    resolution = resolve(design, frames, rank, 2 * lmax, 2)
    lattice = lattice_points(resolution, frames, degree)

    # Free energies fall as L grows and as the masses fall.
    (_, m1, m2, _), (L, m1_high, m2_high, _) = design.limits()
    unit = 2 * np.pi / L
    centre, half = (design.e_max + design.e_min) / 2, (design.e_max - design.e_min) / 2
    poles = [
        unit * free_energy(lattice.keys[:, 0], lattice.keys[:, n + 1], np.dot(d, d), m1 / unit, m2 / unit)
        for n, d in enumerate(frames)
    ]
    near = np.minimum(*poles) < design.e_max + _MARGIN * half
    singular = [design.e_max + _MARGIN * half, max(m1_high - m2, m2_high - m1, 0.0)]
    rate = convergence_rate((np.array(singular) - centre) / half).min()
    chebyshev = count("interpolation points", (3 + 0.5 * degree - math.log(design.tol)) / rate)

    tables = Plan(
        np.array(d_f, float),
        np.array(d_i, float),
        select(lattice, near),
        Nodes(select(lattice, ~near), directions(resolution, frames, degree), radial_rule(resolution)),
        assembly_matrix(np.array(d_f), np.array(d_i), degree),
        lmax,
        rank,
        chebyshev,
        feynman_nodes(design, d_f, d_i, degree) if degree else 0,
        bool(degree and design.e_min < m2_high),
    )
    return on_device(tables)
