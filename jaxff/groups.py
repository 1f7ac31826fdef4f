"""Little groups, irreps and subduction. Momenta and irreps may be spelled as in data files ("PSQ1", "T1up")."""

from typing import Any

import numpy as np

from jaxff._checks import integer
from jaxff._geometry import cubic
from jaxff._geometry.harmonics import rotation_matrix, to_real
from jaxff._geometry.kinematics import axes_along
from jaxff._labels import frame

__all__ = ["helicity_basis", "irreps", "little_group", "representation", "rotation", "subduction"]


def little_group(d: Any) -> np.ndarray:
    """The integer matrices (order, 3, 3) of the cubic group, reflections included, that leave d fixed."""
    return cubic.little_group(frame(d)).copy()


def irreps(d: Any) -> dict[str, int]:
    """The name and dimension of each irrep of the little group."""
    return {name: representation(d, name).shape[1] for name in cubic.irrep_names(frame(d))}


def representation(d: Any, irrep: str) -> np.ndarray:
    """Real matrices Γ for the elements R of `little_group(d)`: the rows obey f_μ(R k) = Σ_ν Γ_μν f_ν(k)."""
    d = frame(d)
    return cubic.representation(d, cubic.irrep_name(d, irrep)).copy()


def rotation(d: Any) -> np.ndarray:
    """The rotation R from the standard orientation to d. The rows for d are f(R⁻¹k), with f those of the standard."""
    return cubic.orientation(frame(d))[2].copy()


def subduction(d: Any, irrep: str, l: int) -> np.ndarray:
    """S[occurrence, row, m + l] for l ≤ 6: each row is the real function Σ_m S Y_lm(k̂*).

    A matrix with Y on its rows and Y* on its columns, such as F or G, is projected as S_f · matrix · S_i†.
    """
    d, l = frame(d), integer("l", l, 0, 6)
    return cubic.subduce(d, cubic.irrep_name(d, irrep), l) @ to_real(l)[l * l :, l * l :]


def helicity_basis(d: Any, l: int) -> np.ndarray:
    """H[λ + l, m + l] with Y_lλ(R⁻¹k̂) = Σ_m H Y_lm(k̂), where R takes ẑ to d̂; it projects as `subduction` does.

    R is R_z(φ) R_y(θ) to the standard orientation of d, followed by `rotation(d)`.
    """
    _, standard, turn = cubic.orientation(frame(d))
    l = integer("l", l, 0, 6)
    axes = axes_along(standard, (0, 0, -1) if standard[:2].any() else None) @ turn.T
    u = to_real(l)
    return (u.conj().T @ rotation_matrix(axes, l) @ u)[l * l :, l * l :]
