"""The levels of two particles that do not interact: the poles of F and G."""

from functools import lru_cache

import numpy as np

from jaxff._finite_volume.design import Design
from jaxff._finite_volume.lattice import ball, free_energy
from jaxff._geometry.frames import LatticeFrame
from jaxff._geometry.kinematics import largest_box_momentum, momentum_squared

# These relative differences of energy allow for rounding.
_AT_THE_END = 1e-14  # A level that is this little outside the range counts as inside.
_DEGENERATE = 1e-13  # Levels that are this close are one.


def energies_of(points: np.ndarray, frame: LatticeFrame, L: float | np.ndarray, m1: float, m2: float) -> np.ndarray:
    """E* with particle 2 at each of these lattice momenta."""
    unit = 2 * np.pi / L
    return unit * free_energy(np.sum(points**2, axis=1), points @ frame.p, frame.p @ frame.p, m1 / unit, m2 / unit)


@lru_cache(maxsize=128)
def free_momenta(design: Design, frame: LatticeFrame) -> np.ndarray:
    """The momenta k of particle 2 whose free level can lie below e_max, within the headroom of the box."""
    m1, m2, e = design.corners()
    q = np.sqrt(np.maximum(momentum_squared(e, m1, m2), 0))
    candidates = ball(frame, largest_box_momentum(q, m2, e, frame.p_norm) + 1 / design.shortest_side)

    # Free energies are lowest in the largest box, with the lightest masses.
    (_, lightest_m1, lightest_m2, _), (largest_L, _, _, e_max) = design.limits()
    return candidates[energies_of(candidates, frame, largest_L, lightest_m1, lightest_m2) <= e_max]


def free_energies(design: Design, frame: LatticeFrame, L: float, m1: float, m2: float) -> tuple[np.ndarray, np.ndarray]:
    """The distinct free E* in the box's range, and for each of `free_momenta` the index of its level, or −1."""
    energy = energies_of(free_momenta(design, frame), frame, L, m1, m2)
    is_inside = (energy >= design.e_min * (1 - _AT_THE_END)) & (energy <= design.e_max * (1 + _AT_THE_END))
    ordered = np.sort(energy[is_inside])
    levels = ordered[np.diff(ordered, prepend=0) > _DEGENERATE * ordered]
    level_of = np.searchsorted(levels, energy, side="right") - 1
    return levels, np.where(is_inside, level_of, -1)
