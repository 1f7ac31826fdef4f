"""Subduction: the combinations of states of one angular momentum that form the rows of an irrep."""

from functools import cache

import numpy as np

from jaxff._geometry.cubic import is_fermionic, little_group, orientation, representation
from jaxff._geometry.harmonics import rotation_matrix, to_real
from jaxff._geometry.momenta import Momentum
from jaxff._geometry.spin import clebsch_gordan, multiplicity, projections, wigner


def _action(matrix: np.ndarray, j: float, parity: int) -> np.ndarray:
    """How an orthogonal matrix acts on the real harmonics of whole j, or on the states |j m⟩ of half-integer j."""
    inversion = round(np.linalg.det(matrix))
    if j % 1:
        return wigner(matrix, j) * (parity if inversion < 0 else 1)
    l = int(j)
    return rotation_matrix(matrix * inversion, l)[l * l :, l * l :] * (parity if inversion < 0 else 1)


@cache
def _actions(d: Momentum, j: float, parity: int) -> np.ndarray:
    return np.array([_action(matrix, j, parity) for matrix in little_group(d)])


@cache
def _rows(d: Momentum, irrep: str, j: float, parity: int) -> np.ndarray:
    """Orthonormal coefficients [occurrence, row, m] of the states that `_action` acts on.

    In the standard orientation, row 0 of each occurrence is the projection of the first state, in the order of
    growing |m| with +m before −m, that gives something new. It has a positive coefficient there.
    """
    gamma = representation(d, irrep)
    size = multiplicity(j)
    found = np.zeros((0, gamma.shape[1], size))
    if is_fermionic(irrep) != bool(j % 1):
        return found
    _, standard, turn = orientation(d)
    if not np.array_equal(standard, d):
        return _rows(tuple(standard.tolist()), irrep, j, parity) @ _action(turn, j, parity).T

    # transfer[row] takes row 0 of the irrep to that row, and all else to 0.
    transfer = np.einsum("gr,gmn->rmn", gamma[:, :, 0].conj(), _actions(d, j, parity)) * gamma.shape[1] / len(gamma)
    m = projections(j)
    for start in np.lexsort((-m, np.abs(m))):
        rows = transfer[:, :, start]
        rows = rows - np.tensordot(found[:, 0].conj() @ rows[0], found, 1)
        if (norm := np.linalg.norm(rows[0])) > 1e-8:
            found = np.concatenate([found, rows[None] / norm])
    return found


def occurrences(d: Momentum, irrep: str, j: float, parity: int) -> int:
    return len(_rows(d, irrep, j, parity))


def subduce(d: Momentum, irrep: str, j: float, parity: int) -> np.ndarray:
    """S[occurrence, row, m]: each row is the state Σ_m S |j m⟩. `parity` is that of the whole state."""
    rows = _rows(d, irrep, j, parity)
    if j % 1:
        return rows
    l = int(j)
    return rows @ to_real(l)[l * l :, l * l :]


def wave_states(d: Momentum, irrep: str, row: int, l: int, spin: float, j: float, parity: int) -> np.ndarray:
    """One row of each occurrence in a partial wave, as coefficients [occurrence, σ, m] of |S σ⟩ × real harmonic.

    They are real if there is no spin.
    """
    coupled = np.einsum("oj,msj->osm", subduce(d, irrep, j, parity)[:, row], clebsch_gordan(l, spin, j))
    states = coupled @ to_real(l)[l * l :, l * l :].conj().T
    return states if spin else states.real
