"""Angular momentum j, whole or half: rotations and Clebsch-Gordan coefficients. Projections run from −j to j."""

from functools import cache

import numpy as np


def multiplicity(j: float) -> int:
    return round(2 * j) + 1


def projections(j: float) -> np.ndarray:
    return np.arange(multiplicity(j)) - j


def sums_of(j1: float, j2: float) -> tuple[float, ...]:
    """|j1 − j2|, …, j1 + j2."""
    return tuple(abs(j1 - j2) + n for n in range(multiplicity(min(j1, j2))))


def _raising(j: float) -> np.ndarray:
    """The matrix of J₊, with J₊|j m⟩ = √((j − m)(j + m + 1)) |j, m + 1⟩."""
    m = projections(j)[:-1]
    return np.diag(np.sqrt((j - m) * (j + m + 1)), -1)


def rotation_about(axis: np.ndarray, angle: float, j: float) -> np.ndarray:
    """D = exp(−iθ n·J), the active and right-handed rotation. Its period is 4π."""
    x, y, z = axis / np.linalg.norm(axis)
    raising = _raising(j)
    generator = ((x - 1j * y) * raising + (x + 1j * y) * raising.T) / 2 + z * np.diag(projections(j))  # n·J
    m, states = np.linalg.eigh(generator)
    return (states * np.exp(-1j * angle * m)) @ states.conj().T


def wigner(matrix: np.ndarray, j: float) -> np.ndarray:
    """The matrix D^j of the rotation in an orthogonal matrix. If that holds the inversion, the inversion is dropped.

    For half-integer j that fixes D up to a sign. We take the angle from 0 to π, and at π the axis whose first
    non-zero component is positive.
    """
    rotation = matrix * round(np.linalg.det(matrix))
    cosine = (np.trace(rotation) - 1) / 2
    axial_vector = (rotation - rotation.T)[[2, 0, 1], [1, 2, 0]]  # 2 n sin θ, for the axis n
    twice_sine = np.linalg.norm(axial_vector)
    if twice_sine > 1e-9:
        return rotation_about(axial_vector, np.arctan2(twice_sine / 2, cosine), j)
    if cosine > 0:
        return np.eye(multiplicity(j), dtype=complex)

    # At θ = π, R + 1 = 2 n nᵀ. Its first row that is not 0 is the axis, with the sign that we want.
    dyad = rotation + np.eye(3)
    first_row = np.argmax(np.diag(dyad) > 1e-9)
    return rotation_about(dyad[first_row], np.pi, j)


@cache
def clebsch_gordan(j1: float, j2: float, j: float) -> np.ndarray:
    """⟨j1 m1; j2 m2|j m⟩ in Condon and Shortley's phases; shape (m1, m2, m)."""
    n1, n2 = multiplicity(j1), multiplicity(j2)
    raising = np.kron(_raising(j1), np.eye(n2)) + np.kron(np.eye(n1), _raising(j2))

    # The state m = j is the one that J₊ annihilates. Its term of the highest m1 is positive.
    at_top = np.flatnonzero(np.add.outer(projections(j1), projections(j2)).ravel() == j)
    top = np.zeros(n1 * n2)
    top[at_top] = np.linalg.svd(raising[:, at_top])[2][-1]  # The last right singular vector is the null vector.
    states = [top * np.sign(top[at_top[-1]])]

    # J₋ leads from there to all other m.
    while len(states) < multiplicity(j):
        lowered = raising.T @ states[-1]
        states.append(lowered / np.linalg.norm(lowered))
    return np.stack(states[::-1], axis=1).reshape(n1, n2, -1)
