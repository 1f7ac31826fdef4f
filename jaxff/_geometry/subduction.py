"""Subduction: the combinations of states of one angular momentum that form the rows of an irrep.

Let the little group G act on those states by D(R), and let the irrep Γ have n rows. Then the operator

    T_μ = (n/|G|) Σ_R Γ*_μ0(R) D(R)

takes a state in row 0 of the irrep to its partner in row μ, and all else to 0. So applied to any state, the T_μ give
all rows of one occurrence of the irrep, with their relative phases, or nothing. Trying each state in turn finds all.
"""

from functools import cache

import numpy as np

from jaxff._geometry.cubic import is_fermionic
from jaxff._geometry.frames import LatticeFrame
from jaxff._geometry.harmonics import rotation_matrix, to_real
from jaxff._geometry.little_groups import Orientation, matrices_of, orientation
from jaxff._geometry.spin import clebsch_gordan, multiplicity, projections, wigner


def _action(matrix: np.ndarray, j: float, parity: int) -> np.ndarray:
    """How an orthogonal matrix acts on the real harmonics of whole j, or on the states |j m⟩ of half-integer j."""
    inversion = round(np.linalg.det(matrix))
    sign = parity if inversion < 0 else 1
    if j % 1:
        return wigner(matrix, j) * sign
    l = int(j)
    return rotation_matrix(matrix * inversion, l)[l * l :, l * l :] * sign


@cache
def _actions(oriented: Orientation, j: float, parity: int) -> np.ndarray:
    return np.array([_action(matrix, j, parity) for matrix in oriented.group])


@cache
def _rows(oriented: Orientation, irrep: str, j: float, parity: int) -> np.ndarray:
    """Orthonormal coefficients [occurrence, row, m] of the states that `_action` acts on.

    In the standard orientation, row 0 of each occurrence is the projection of the first state, in the order of
    growing |m| with +m before −m, that gives something new. It has a positive coefficient there.
    """
    gamma = matrices_of(oriented, irrep)
    order, dimension = gamma.shape[:2]
    basis = np.zeros((0, dimension, multiplicity(j)))
    if is_fermionic(irrep) != bool(j % 1):
        return basis
    standard = oriented._replace(turn_number=0)
    if oriented != standard:
        return _rows(standard, irrep, j, parity) @ _action(oriented.turn, j, parity).T

    transfer = np.einsum("gr,gmn->rmn", gamma[:, :, 0].conj(), _actions(oriented, j, parity)) * dimension / order  # T_μ
    m = projections(j)
    for start in np.lexsort((-m, np.abs(m))):
        rows = transfer[:, :, start]
        # Take out the earlier occurrences. Their overlap with this one is the same in every row.
        overlaps = basis[:, 0].conj() @ rows[0]
        rows = rows - np.tensordot(overlaps, basis, 1)
        norm = np.linalg.norm(rows[0])
        if norm > 1e-8:  # Anything less is rounding.
            basis = np.concatenate([basis, rows[None] / norm])
    return basis


def occurrences(frame: LatticeFrame, irrep: str, j: float, parity: int) -> int:
    """How often the irrep occurs among the states of this j and parity."""
    return len(_rows(orientation(frame), irrep, j, parity))


def subduce(frame: LatticeFrame, irrep: str, j: float, parity: int) -> np.ndarray:
    """S[occurrence, row, m]: each row is the state Σ_m S |j m⟩. `parity` is that of the whole state."""
    rows = _rows(orientation(frame), irrep, j, parity)
    if j % 1:
        return rows
    l = int(j)
    return rows @ to_real(l)[l * l :, l * l :]  # from real harmonics to the states |l m⟩


def wave_states(frame: LatticeFrame, irrep: str, row: int, l: int, spin: float, j: float, parity: int) -> np.ndarray:
    """One row of each occurrence in a partial wave, as coefficients [occurrence, σ, m] of |S σ⟩ × real harmonic.

    They are real if there is no spin.
    """
    in_j = subduce(frame, irrep, j, parity)[:, row]  # (occurrences, m_j)
    in_l_and_spin = np.einsum("oj,msj->osm", in_j, clebsch_gordan(l, spin, j))  # (occurrences, σ, m_l)
    states = in_l_and_spin @ to_real(l)[l * l :, l * l :].conj().T
    return states if spin else states.real
