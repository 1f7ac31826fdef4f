"""The cubic group, ten of its subgroups, and the irreps of their double covers.

A group element is a 3 × 3 integer matrix r, and an irrep is a function that gives its matrix for r. Seven of the groups
leave an integer momentum fixed, and are named by the pattern of its components: 000, 00n, 0nn, nnn, 0nm, nnm and nmp.
D4h, D2h and C2v occur only in elongated or twisted boxes. Each group is written down in one standard orientation, and
`little_groups.py` carries it to the others.
"""

import itertools
from collections.abc import Callable
from functools import cache

import numpy as np

from jaxff._geometry.spin import rotation_about, wigner

Irreps = dict[str, Callable[[np.ndarray], complex | np.ndarray]]  # each irrep's matrix for a group element

# These two rows span the plane across (1, 1, 1), in which the permutations of the axes act as the irrep E.
_DOUBLET = np.array([[-1, -1, 2], [1, -1, 0]]) / np.sqrt([[6], [2]])
ROTATIONS = 24  # how many of the 48 `elements` are rotations


def _det(r: np.ndarray) -> int:
    """1 for a rotation, and −1 for a rotation times the inversion."""
    return round(np.linalg.det(r))


def _swap(r: np.ndarray) -> int:
    """The sign of the permutation of the axes."""
    return _det(np.abs(r))


def _with_parity(even: Irreps) -> Irreps:
    """The irreps of a group with the inversion: each even one as "g", and its product with the determinant as "u"."""

    def odd(name: str) -> Callable[[np.ndarray], complex | np.ndarray]:
        return lambda r: _det(r) * even[name](r)

    return {f"{name}g": even[name] for name in even} | {f"{name}u": odd(name) for name in even}


def spinor(r: np.ndarray) -> np.ndarray:
    return wigner(r, 0.5)[::-1, ::-1]  # spin up is row 0


def _mirror_pair(normal: tuple[int, int, int], j: float) -> Irreps:
    """The irreps F1 and F2, in which inversion times the rotation by π about `normal` is +i and −i.

    They are combinations of the states m = ±j along (1, 1, 1) if j = 3/2, and of any two if j = 1/2.
    """

    def character(sign: int, r: np.ndarray) -> complex:
        # The irrep has one state. So its number for r is the trace of D(r) with the projector on that state.
        half_turn = rotation_about(np.array(normal), np.pi, j)
        projector = (np.eye(len(half_turn)) - 1j * sign * half_turn) / 2
        if j == 1.5:
            # A third of a turn about (1, 1, 1) is −1 on the states m = ±3/2, and on no others.
            third_turn = rotation_about(np.ones(3), 2 * np.pi / 3, j)
            projector = projector @ (np.eye(4) - third_turn + third_turn @ third_turn) / 3
        return complex(np.trace(projector @ wigner(r, j)))

    return {"F1": lambda r: character(1, r), "F2": lambda r: character(-1, r)}


_EVEN: Irreps = {
    "A1": lambda r: 1,
    "A2": _swap,
    "E": lambda r: _DOUBLET @ np.abs(r) @ _DOUBLET.T,
    "T1": lambda r: _det(r) * r,
    "T2": lambda r: _swap(r) * _det(r) * r,
}
# A2u goes as z, B1g as x² − y², B2g as xy, and Eu as (x, y).
_TETRAGONAL: Irreps = {
    "A1": lambda r: 1,
    "A2": lambda r: _det(r) * r[2, 2],
    "B1": _swap,
    "B2": lambda r: _swap(r) * _det(r) * r[2, 2],
    "E": lambda r: _det(r) * r[:2, :2],
}
# B1u, B2u and B3u go as z, y and x.
_ORTHORHOMBIC: Irreps = {
    "A": lambda r: 1,
    "B1": lambda r: _det(r) * r[2, 2],
    "B2": lambda r: _det(r) * r[1, 1],
    "B3": lambda r: _det(r) * r[0, 0],
}
_MIRROR: Irreps = {"A1": lambda r: 1, "A2": _det}
BOSONIC: dict[str, Irreps] = {
    "000": _with_parity(_EVEN),
    "00n": _MIRROR | {"B1": _swap, "B2": lambda r: _swap(r) * _det(r), "E": lambda r: r[:2, :2]},
    "0nn": _MIRROR | {"B1": lambda r: r[0, 0], "B2": lambda r: r[0, 0] * _det(r)},
    "nnn": _MIRROR | {"E": lambda r: _DOUBLET @ r @ _DOUBLET.T},
    "0nm": _MIRROR,
    "nnm": _MIRROR,
    "nmp": {"A1": lambda r: 1},
    "D4h": _with_parity(_TETRAGONAL),
    "D2h": _with_parity(_ORTHORHOMBIC),
    "C2v": _MIRROR | {"B1": lambda r: r[0, 0], "B2": lambda r: r[1, 1]},
}
_TWO_SPINORS: Irreps = {"G1": spinor, "G2": lambda r: _swap(r) * spinor(r)}
FERMIONIC: dict[str, Irreps] = {
    "000": _with_parity(_TWO_SPINORS | {"H": lambda r: wigner(r, 1.5)[::-1, ::-1]}),
    "00n": _TWO_SPINORS,
    "0nn": {"G": spinor},
    "nnn": {"G": spinor} | _mirror_pair((1, -1, 0), 1.5),
    "0nm": _mirror_pair((1, 0, 0), 0.5),
    "nnm": _mirror_pair((1, -1, 0), 0.5),
    "nmp": {"F": lambda r: 1},
    "D4h": _with_parity(_TWO_SPINORS),
    "D2h": _with_parity({"G": spinor}),
    "C2v": {"G": spinor},
}


@cache
def elements() -> np.ndarray:
    """All 48 matrices: rotations first, by growing angle, then in descending order of their entries."""
    matrices = []
    for order in itertools.permutations(range(3)):
        for signs in itertools.product((1, -1), repeat=3):
            matrices.append(np.eye(3, dtype=int)[list(order)] * signs)
    return np.array(sorted(matrices, key=lambda r: (-_det(r), -np.trace(r), *-r.ravel())))


@cache
def standard_group(family: str) -> np.ndarray:
    """The `elements` of one of the ten groups; shape (order, 3, 3). D4h and C2v have their axis along z."""
    r = elements()
    keeps_each_axis = np.all(np.abs(r) == np.eye(3), axis=(1, 2))
    others = {"D4h": np.abs(r[:, 2, 2]) == 1, "D2h": keeps_each_axis, "C2v": keeps_each_axis & (r[:, 2, 2] == 1)}
    if family in others:
        return r[others[family]]
    d = ["0nmp".index(letter) for letter in family]
    return r[np.all(r @ d == d, axis=1)]


def is_fermionic(irrep: str) -> bool:
    """Whether a rotation by 2π is −1 in this irrep."""
    return irrep[0] in "FGH"


def rows_of(irrep: str) -> int:
    """The dimension of an irrep, which its letter tells in every group."""
    return {"E": 2, "G": 2, "T": 3, "H": 4}.get(irrep[0], 1)
