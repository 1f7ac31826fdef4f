"""The plan of G for one box and one pair of frames: its nodes, sorted into near and far. It is made once, in NumPy.

A lattice momentum gives G a pole at its free energy, in E*_f and in E*_i. It is *near* if either of those can lie below
e_max plus a margin. All other momenta, and all nodes of the integral, are *far*. Their sum is analytic in each energy
from the pseudo-threshold |m1 − m2| up to the end of that margin. So its Chebyshev series over the box's range converges
geometrically, at a rate that these two ends set.

At high degree in a very wide range, the near and the far sum cancel to more digits than floats have. All nodes are
then far, and they are summed at each pair of energies, in extended precision.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxff._finite_volume.design import Design
from jaxff._finite_volume.lattice import free_energy
from jaxff._finite_volume.moments import nodes_for
from jaxff._finite_volume.nodes import NodeCounts, Nodes, Points, room_for_all, select
from jaxff._finite_volume.resolution import checked_count, feynman_nodes, resolve, wanted_digits
from jaxff._geometry.extended import rounded
from jaxff._geometry.frames import LatticeFrame
from jaxff._geometry.quadrature import convergence_rate
from jaxff._runtime.devices import capacity, on_device
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array
from jaxff.loops._assembly import assembly_matrix

_MARGIN = 0.6  # Poles within this many half-ranges above e_max are summed term by term, and never interpolated.
_OVERHANG = 0.02  # the share of the range by which the table reaches below e_min
_ALWAYS_TABULATED_DEGREE = 4  # Up to this rank + 2·lmax, even one value is taken from a table of the far nodes.

# The least sizes to which `shared_plan` pads. They are generous, so that most frames and volumes fit.
_SHARED_NEAR = 256
_SHARED_FEYNMAN = 32
_SHARED_FAR = NodeCounts(lattice=16384, directions=2048, shells=64, arc=64)


@pytree("lmax", "rank", "feynman_nodes", "needs_complex_root")
@dataclass(frozen=True)
class Near:
    """What is evaluated at every pair of energies: the near nodes, and the singular part."""

    d_f: Array
    d_i: Array
    points: Points  # the lattice momenta with a pole in or near the range of energies
    assembly: Array  # the `assembly_matrix`, from the singular part's tensor coefficients to its moments
    overhang: Array  # as in `Far`
    lmax: int
    rank: int
    feynman_nodes: int  # half the nodes of the singular part's Gauss rule, or 0 if it needs none
    needs_complex_root: bool  # The singular part takes the root of (s_f − s_i)² + 4 m2² Q². Can that be negative?

    @property
    def degree(self) -> int:
        return self.rank + 2 * self.lmax


@pytree("degree", "chebyshev")
@dataclass(frozen=True)
class Far:
    """The far nodes, whose sum is smooth in both energies."""

    d_f: Array
    d_i: Array
    nodes: Nodes
    in_use: NodeCounts | None  # if the nodes are padded, how many of them come before the padding
    overhang: Array  # by how much the table begins below e_min
    degree: int
    chebyshev: int  # the number of Chebyshev points in each energy, or 0 if these are all nodes and have no table


class GPlan(NamedTuple):
    near: Near
    far: Far


def is_always_tabulated(degree: int, initial: Design | None) -> bool:
    """Whether a concrete box makes the table of its far nodes even for one pair of energies."""
    return degree <= _ALWAYS_TABULATED_DEGREE or initial is not None


@lru_cache(maxsize=128)
def plan(
    design: Design, d_f: LatticeFrame, d_i: LatticeFrame, lmax: int, rank: int, initial: Design | None = None
) -> GPlan:
    """The nodes of G, on the device.

    With an `initial` design, which may differ in m1, the plan is for the sum over nodes alone, without a singular part.
    """
    frames = d_f, d_i
    degree = rank + 2 * lmax
    resolution = resolve(design, frames, rank, harmonics=2 * lmax, order=2, initial=initial)
    nodes = nodes_for(resolution, frames, degree)
    lattice = nodes.lattice

    # The plan serves every L and mass within the headroom. The axes are (leg, low or high, [L, m1, m2, E*]).
    limits = np.array([design.limits(), (initial or design).limits()])
    is_near = _lowest_poles(lattice, frames, limits) < _end_of_margin(design)
    is_near &= resolution.allows_near_nodes
    chebyshev = _chebyshev_points(design, limits, degree) if resolution.allows_near_nodes else 0
    far_nodes = nodes._replace(lattice=select(lattice, ~is_near))
    near_points = Points(*map(rounded, select(lattice, is_near)))

    singular_degree = degree if initial is None else 0
    assembly = assembly_matrix(d_f.p, d_i.p, singular_degree)
    feynman = feynman_nodes(design, d_f, d_i, degree) if singular_degree else 0
    # Q² ≥ −(E*_f − E*_i)², so (s_f − s_i)² + 4 m2² Q² can be negative only if E*_f + E*_i < 2 m2.
    heaviest_m2 = limits[:, 1, 2].max()
    needs_complex_root = bool(feynman and design.e_min < heaviest_m2)

    # At the very end of a series of n terms, the slope magnifies rounding errors by n². At e_min, where G is small,
    # that would show. So the table begins a little lower.
    overhang = np.array(_OVERHANG * min(design.e_max - design.e_min, design.e_min - _pseudo_threshold(limits)))

    vectors = d_f.p, d_i.p
    near = Near(*vectors, near_points, assembly, overhang, lmax, rank, feynman, needs_complex_root)
    far = Far(*vectors, far_nodes, None, overhang, degree, chebyshev)
    return on_device(GPlan(near, far))


def _end_of_margin(design: Design) -> float:
    """The E* below which no far node has a pole."""
    half_range = (design.e_max - design.e_min) / 2
    return design.e_max + _MARGIN * half_range


def _lowest_poles(lattice: Points, frames: tuple[LatticeFrame, LatticeFrame], limits: np.ndarray) -> np.ndarray:
    """For each class of momenta, the lowest free E* that it can have in either frame."""
    # Free energies fall as L grows and as the masses fall.
    _, m1, m2, _ = limits[:, 0].min(axis=0)
    unit = 2 * np.pi / limits[:, 1, 0].max()
    n2, n_dot_d_f, n_dot_d_i = rounded(lattice.keys).T
    d_f, d_i = frames
    final = unit * free_energy(n2, n_dot_d_f, d_f.p @ d_f.p, m1 / unit, m2 / unit)
    initial = unit * free_energy(n2, n_dot_d_i, d_i.p @ d_i.p, m1 / unit, m2 / unit)
    return np.minimum(final, initial)


def _pseudo_threshold(limits: np.ndarray) -> float:
    """The highest |m1 − m2| of either leg within the headroom of the masses. The sum is singular there."""
    return float(max(max(high[1] - low[2], high[2] - low[1]) for low, high in limits))


def _chebyshev_points(design: Design, limits: np.ndarray, degree: int) -> int:
    """How many points the table needs in each energy. With n of them, its error is about exp(−n · rate)."""
    singularities = np.array([_end_of_margin(design), _pseudo_threshold(limits)])
    centre = (design.e_max + design.e_min) / 2
    half_range = (design.e_max - design.e_min) / 2
    rate = convergence_rate((singularities - centre) / half_range).min()
    spare_digits = 3 + 0.5 * degree
    return checked_count("interpolation points", (spare_digits + wanted_digits(design)) / rate)


@lru_cache(maxsize=32)
def shared_plan(
    design: Design, d_f: LatticeFrame, d_i: LatticeFrame, lmax: int, rank: int, initial: Design | None = None
) -> GPlan:
    """The `plan`, padded to shapes that most frames and volumes have in common, so that they share compiled code.

    The loop over padded far nodes stops at a traced count, so it has no reverse-mode derivative.
    """
    near, far = plan(design, d_f, d_i, lmax, rank, initial)
    points = near.points.widened(capacity(len(near.points.keys), _SHARED_NEAR))
    feynman = capacity(near.feynman_nodes, _SHARED_FEYNMAN) if near.feynman_nodes else 0
    near = replace(near, points=points, feynman_nodes=feynman)
    if is_always_tabulated(far.degree, initial) and not far.nodes.is_extended:
        room = room_for_all([far.nodes], _SHARED_FAR)
        in_use = NodeCounts(*map(np.array, far.nodes.counts))
        far = replace(far, nodes=far.nodes.widened(room), in_use=in_use)
    return on_device(GPlan(near, far))
