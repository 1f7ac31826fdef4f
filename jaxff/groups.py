"""Little groups, irreps and subduction. Momenta and irreps may be spelled as in data files ("PSQ1", "T1up")."""

import numpy as np

from jaxff._geometry import cubic
from jaxff._geometry.harmonics import rotation_matrix, to_real
from jaxff._geometry.kinematics import axes_along
from jaxff._geometry.momenta import frame, momentum_label
from jaxff._geometry.spin import wigner
from jaxff._geometry.subduction import subduce
from jaxff._runtime.checks import half_integer, integer, sign
from jaxff._runtime.types import Frame

__all__ = [
    "helicity_basis",
    "irreps",
    "label",
    "little_group",
    "momentum",
    "representation",
    "rotation",
    "spin_rotations",
    "subduction",
]


def momentum(d: Frame, name: str = "d") -> tuple[int, int, int]:
    """The three integers of a total momentum.

    Args:
        d: In any spelling.
        name: What an error calls it.

    >>> momentum("PSQ2")
    (0, 1, 1)
    """
    return frame(d, name)


def label(d: Frame, irrep: str | None = None) -> str:
    """A momentum, or an irrep with its momentum, as the names of columns spell it.

    Args:
        d, irrep: In any spelling.

    >>> label("PSQ0", "t1up")
    '000/T1u'
    """
    d = frame(d)
    return momentum_label(d) + ("" if irrep is None else f"/{cubic.irrep_name(d, irrep)}")


def little_group(d: Frame) -> np.ndarray:
    """The integer matrices (order, 3, 3) of the cubic group, reflections included, that leave d fixed."""
    return cubic.little_group(frame(d)).copy()


def spin_rotations(d: Frame, j: float) -> np.ndarray:
    """exp(−iθ n·J) on the states m = −j … j, for the rotation in each element of `little_group(d)`.

    The angle runs from 0 to π. For half-integer j these matrices and their negatives make up the double cover.
    """
    return np.array([wigner(r, half_integer("j", j, 8)) for r in little_group(d)])


def irreps(d: Frame, *, fermionic: bool = False) -> dict[str, int]:
    """The name and dimension of each irrep of the little group or, if `fermionic`, of those that its cover adds."""
    return {name: representation(d, name).shape[1] for name in cubic.irrep_names(frame(d), fermionic)}


def representation(d: Frame, irrep: str) -> np.ndarray:
    """Matrices Γ for the elements R of `little_group(d)`.

    Those of a bosonic irrep are real, and its rows obey f_μ(R k) = Σ_ν Γ_μν f_ν(k). Those of a fermionic irrep
    belong to the covers in `spin_rotations`, and its rows obey D(R)|μ⟩ = Σ_ν |ν⟩ Γ_νμ.
    """
    d = frame(d)
    return cubic.representation(d, cubic.irrep_name(d, irrep)).copy()


def rotation(d: Frame) -> np.ndarray:
    """The rotation R from the standard orientation to d. The rows for d are f(R⁻¹k), with f those of the standard."""
    return cubic.orientation(frame(d)).turn.copy()


def subduction(d: Frame, irrep: str, l: float, *, parity: int | None = None) -> np.ndarray:
    """S[occurrence, row, m + l]: each row is the state Σ_m S |l m⟩, or the real function Σ_m S Y_lm(k̂*).

    A matrix with Y on its rows and Y* on its columns, such as F or G, is projected as S_f · matrix · S_i†.
    With spin, `l` is the total j ≤ 8 and `parity` that of the whole state; for whole j it defaults to (−1)^j.
    """
    d = frame(d)
    j = half_integer("l", l, 8)
    if parity is None and j % 1:
        raise ValueError(f"l = {l} has no natural parity: give parity=1 or -1")
    return subduce(
        d, cubic.irrep_name(d, irrep), j, (-1) ** int(j) if parity is None else sign("parity", parity)
    ).copy()


def helicity_basis(d: Frame, l: int) -> np.ndarray:
    """H[λ + l, m + l] with Y_lλ(R⁻¹k̂) = Σ_m H Y_lm(k̂), where R takes ẑ to d̂; it projects as `subduction` does.

    R is R_z(φ) R_y(θ) to the standard orientation of d, followed by `rotation(d)`.
    """
    _, standard, turn = cubic.orientation(frame(d))
    l = integer("l", l, 0, 6)
    axes = axes_along(standard, (0, 0, -1) if standard[:2].any() else None) @ turn.T
    u = to_real(l)
    return (u.conj().T @ rotation_matrix(axes, l) @ u)[l * l :, l * l :]
