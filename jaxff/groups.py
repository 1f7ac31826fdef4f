"""Little groups, irreps and subduction. Momenta and irreps may be spelled as in data files ("PSQ1", "T1up").

A momentum may be a `Twisted`, and `eta` gives the sides of a box that is no cube.
"""

import numpy as np

from jaxff._geometry import little_groups
from jaxff._geometry.cubic import rows_of
from jaxff._geometry.frames import CUBE, Frame, LatticeFrame, checked_eta, frame_of
from jaxff._geometry.harmonics import rotation_matrix, to_real
from jaxff._geometry.kinematics import axes_along
from jaxff._geometry.momenta import checked_momentum, momentum_label
from jaxff._geometry.spin import wigner
from jaxff._geometry.subduction import subduce
from jaxff._geometry.twists import Twisted
from jaxff._runtime.checks import half_integer, integer, sign
from jaxff._runtime.types import Integers, Numbers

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


def _frame(d: Frame, eta: Numbers) -> LatticeFrame:
    return frame_of(d, checked_eta(eta))


def momentum(d: str | Integers | Twisted, name: str = "d") -> tuple[int, int, int]:
    """The three integers of a total momentum, without any twists.

    Args:
        d: In any spelling.
        name: What an error calls it.

    Returns:
        A tuple.

    Example::

        >>> jaxff.groups.momentum("PSQ2")
        (0, 1, 1)
    """
    x, y, z = d.d if isinstance(d, Twisted) else checked_momentum(d, name)
    return x, y, z


def label(d: str | Integers | Twisted, irrep: str | None = None, *, eta: Numbers = CUBE) -> str:
    """A momentum, or an irrep with its momentum, as the names of columns spell it.

    A heading holds only the name of a twist, and that of a `Twisted` is written as "theta".

    Args:
        d, irrep: In any spelling.
        eta: The sides of the box in units of L.

    Returns:
        A string.

    Example::

        >>> jaxff.groups.label("PSQ0", "t1up")
        '000/T1u'
    """
    frame = _frame(d, eta)
    twist = "~theta" if isinstance(d, Twisted) and d.turns.any() else ""
    return momentum_label(momentum(d)) + twist + ("" if irrep is None else f"/{little_groups.irrep_name(frame, irrep)}")


def little_group(d: Frame, *, eta: Numbers = CUBE) -> np.ndarray:
    """The elements of the cubic group, reflections included, that keep the momentum, the box and the twists.

    Args:
        d: The total momentum, such as "001" or (0, 0, 1), or a `Twisted`.
        eta: The sides of the box in units of L.

    Returns:
        Integer matrices (order, 3, 3).

    Example::

        >>> len(jaxff.groups.little_group("001"))
        8
    """
    return little_groups.little_group(_frame(d, eta))


def spin_rotations(d: Frame, j: float, *, eta: Numbers = CUBE) -> np.ndarray:
    """exp(−iθ n·J) on the states m = −j … j, for the rotation in each element of `little_group(d)`.

    The angle runs from 0 to π. For half-integer j these matrices and their negatives make up the double cover.

    Args:
        d: The total momentum, such as "001" or (0, 0, 1), or a `Twisted`.
        j: A whole or half integer.
        eta: The sides of the box in units of L.

    Returns:
        Shape (order, 2j + 1, 2j + 1).

    Example::

        >>> jaxff.groups.spin_rotations("001", 0.5).shape
        (8, 2, 2)
    """
    return np.array([wigner(r, half_integer("j", j, 8)) for r in little_group(d, eta=eta)])


def irreps(d: Frame, *, fermionic: bool = False, eta: Numbers = CUBE) -> dict[str, int]:
    """The irreps of the little group.

    Args:
        d: The total momentum, such as "001" or (0, 0, 1), or a `Twisted`.
        fermionic: Those that its double cover adds, in their place.
        eta: The sides of the box in units of L.

    Returns:
        A dict from each name to its dimension.

    Example::

        >>> jaxff.groups.irreps("001")
        {'A1': 1, 'A2': 1, 'B1': 1, 'B2': 1, 'E': 2}
        >>> list(jaxff.groups.irreps("100", eta=(1, 1, 2)))
        ['A1', 'A2', 'B1', 'B2']
    """
    return {name: rows_of(name) for name in little_groups.irrep_names(_frame(d, eta), fermionic)}


def representation(d: Frame, irrep: str, *, eta: Numbers = CUBE) -> np.ndarray:
    """Matrices Γ for the elements R of `little_group(d)`.

    Those of a bosonic irrep are real, and its rows obey f_μ(R k) = Σ_ν Γ_μν f_ν(k). Those of a fermionic irrep
    belong to the covers in `spin_rotations`, and its rows obey D(R)|μ⟩ = Σ_ν |ν⟩ Γ_νμ.

    Args:
        d: The total momentum, such as "001" or (0, 0, 1), or a `Twisted`.
        irrep: Its name, such as "A1".
        eta: The sides of the box in units of L.

    Returns:
        Shape (order, rows, rows).

    Example::

        >>> jaxff.groups.representation("001", "E").shape
        (8, 2, 2)
    """
    frame = _frame(d, eta)
    return little_groups.representation(frame, little_groups.irrep_name(frame, irrep)).copy()


def rotation(d: Frame, *, eta: Numbers = CUBE) -> np.ndarray:
    """The rotation R from the standard orientation to d. The rows for d are f(R⁻¹k), with f those of the standard.

    Args:
        d: The total momentum, such as "001" or (0, 0, 1), or a `Twisted`.
        eta: The sides of the box in units of L.

    Returns:
        An integer matrix (3, 3).

    Example::

        >>> print(jaxff.groups.rotation("100") @ [0, 0, 1])
        [1 0 0]
    """
    return little_groups.orientation(_frame(d, eta)).turn.copy()


def subduction(d: Frame, irrep: str, l: float, *, parity: int | None = None, eta: Numbers = CUBE) -> np.ndarray:
    r"""The coefficients S of an irrep's rows in one wave.

    $$ | \mathrm{row} \rangle = \sum_m S_m \, | \ell \, m \rangle $$

    Without spin, Σ S_m Y_ℓm(k̂*) is a real function. A matrix with Y on its rows and Y* on its columns, such as F or G,
    is projected as S_f · matrix · S_i†.

    Args:
        d: The total momentum, such as "001" or (0, 0, 1), or a `Twisted`.
        irrep: Its name, such as "A1".
        l: The wave or, with spin, the total j ≤ 8.
        parity: Of the whole state. For whole j it defaults to (−1)^j.
        eta: The sides of the box in units of L.

    Returns:
        Shape (occurrences, rows, 2l + 1).

    Example::

        >>> print(abs(jaxff.groups.subduction("001", "A1", 1)))
        [[[0. 1. 0.]]]
    """
    frame = _frame(d, eta)
    j = half_integer("l", l, 8)
    if parity is None and j % 1:
        raise ValueError(f"l = {l} has no natural parity: give parity=1 or -1")
    name = little_groups.irrep_name(frame, irrep)
    parity = (-1) ** int(j) if parity is None else sign("parity", parity)
    return subduce(frame, name, j, parity).copy()


def helicity_basis(d: Frame, l: int, *, eta: Numbers = CUBE) -> np.ndarray:
    r"""The matrix H from m to the helicity λ. It projects as `subduction` does.

    $$ Y_{\ell\lambda}(R^{-1} \hat k) = \sum_m H_{\lambda m} \, Y_{\ell m}(\hat k) $$

    R takes ẑ to d̂: it is R_z(φ) R_y(θ) to the standard orientation of d, followed by `rotation(d)`.

    Args:
        d: The total momentum, such as "001" or (0, 0, 1), or a `Twisted`.
        l: The wave.
        eta: The sides of the box in units of L.

    Returns:
        Shape (2l + 1, 2l + 1), at [λ + l, m + l].

    Example::

        >>> print(abs(jaxff.groups.helicity_basis("011", 1)[1]))
        [0.5    0.7071 0.5   ]
    """
    frame = _frame(d, eta)
    turn = little_groups.orientation(frame).turn
    standard = turn.T @ frame.p
    l = integer("l", l, 0, 6)
    # R_z(φ) R_y(θ) takes x̂ to the direction of growing θ, which is the one across d that is nearest to −ẑ.
    towards_x = (0, 0, -1) if standard[:2].any() else None
    axes = axes_along(standard, towards_x) @ turn.T  # The rows are R x̂, R ŷ and R ẑ, so this matrix is R⁻¹.
    u = to_real(l)  # `rotation_matrix` acts on the real harmonics.
    return (u.conj().T @ rotation_matrix(axes, l) @ u)[l * l :, l * l :]
