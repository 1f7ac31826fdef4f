"""The cubic group, the little groups of a momentum, and the irreps of their double covers.

A group element is a 3 × 3 integer matrix r, and an irrep is a function that gives its matrix for r. The momenta fall
into families with one little group each, named by the pattern of their components: 000, 00n, 0nn, nnn, 0nm, nnm and
nmp. The irreps are written down for that standard orientation of d, and carried to the others by one stated rotation.
"""

import itertools
import re
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxff._geometry.momenta import Momentum
from jaxff._geometry.spin import rotation_about, wigner

Irreps = dict[str, Callable[[np.ndarray], complex | np.ndarray]]  # each irrep's matrix for a group element

# These two rows span the plane across (1, 1, 1), in which the permutations of the axes act as the irrep E.
_DOUBLET = np.array([[-1, -1, 2], [1, -1, 0]]) / np.sqrt([[6], [2]])
_ROTATIONS = 24  # how many of the 48 `elements` are rotations


def _det(r: np.ndarray) -> int:
    """1 for a rotation, and −1 for a rotation times the inversion."""
    return round(np.linalg.det(r))


def _swap(r: np.ndarray) -> int:
    """The sign of the permutation of the axes."""
    return _det(np.abs(r))


def _with_parity(even: Irreps) -> Irreps:
    """The irreps at rest: each even one as "g", and its product with the determinant as "u"."""

    def odd(name: str) -> Callable[[np.ndarray], complex | np.ndarray]:
        return lambda r: _det(r) * even[name](r)

    return {f"{name}g": even[name] for name in even} | {f"{name}u": odd(name) for name in even}


def _spinor(r: np.ndarray) -> np.ndarray:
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
_MIRROR: Irreps = {"A1": lambda r: 1, "A2": _det}
_BOSONIC: dict[str, Irreps] = {
    "000": _with_parity(_EVEN),
    "00n": _MIRROR | {"B1": _swap, "B2": lambda r: _swap(r) * _det(r), "E": lambda r: r[:2, :2]},
    "0nn": _MIRROR | {"B1": lambda r: r[0, 0], "B2": lambda r: r[0, 0] * _det(r)},
    "nnn": _MIRROR | {"E": lambda r: _DOUBLET @ r @ _DOUBLET.T},
    "0nm": _MIRROR,
    "nnm": _MIRROR,
    "nmp": {"A1": lambda r: 1},
}
_TWO_SPINORS: Irreps = {"G1": _spinor, "G2": lambda r: _swap(r) * _spinor(r)}
_FERMIONIC: dict[str, Irreps] = {
    "000": _with_parity(_TWO_SPINORS | {"H": lambda r: wigner(r, 1.5)[::-1, ::-1]}),
    "00n": _TWO_SPINORS,
    "0nn": {"G": _spinor},
    "nnn": {"G": _spinor} | _mirror_pair((1, -1, 0), 1.5),
    "0nm": _mirror_pair((1, 0, 0), 0.5),
    "nnm": _mirror_pair((1, -1, 0), 0.5),
    "nmp": {"F": lambda r: 1},
}


class Orientation(NamedTuple):
    """How a momentum d is related to the standard orientation of its family."""

    family: str  # such as "0nn"
    standard: np.ndarray  # the momentum in the standard orientation
    turn: np.ndarray  # the first of `elements` that is a rotation from `standard` to d


@cache
def elements() -> np.ndarray:
    """All 48 matrices: rotations first, by growing angle, then in descending order of their entries."""
    matrices = []
    for order in itertools.permutations(range(3)):
        for signs in itertools.product((1, -1), repeat=3):
            matrices.append(np.eye(3, dtype=int)[list(order)] * signs)
    return np.array(sorted(matrices, key=lambda r: (-_det(r), -np.trace(r), *-r.ravel())))


def _family(a: int, b: int, c: int) -> str:
    """The pattern of the components 0 ≤ a ≤ b ≤ c."""
    if c == 0:
        return "000"
    if b == 0:
        return "00n"
    if a == 0:
        return "0nn" if b == c else "0nm"
    distinct = len({a, b, c})
    return {1: "nnn", 2: "nnm", 3: "nmp"}[distinct]


@cache
def orientation(d: Momentum) -> Orientation:
    a, b, c = sorted(map(abs, d))
    family = _family(a, b, c)
    # The standard components ascend, except that in nnm the two equal ones come first.
    standard = np.array((b, c, a) if family == "nnm" and b == c else (a, b, c))
    # In the family nmp, no rotation leads to the mirror image of a momentum. So half of them start from −standard.
    candidates = [(sign * standard, r) for sign in (1, -1) for r in elements()[:_ROTATIONS]]
    return next(Orientation(family, start, r) for start, r in candidates if np.array_equal(r @ start, d))


def standard_frame(d: Momentum) -> Momentum:
    """The orientation that stands for all that have the same spectrum."""
    x, y, z = np.abs(orientation(d).standard).tolist()
    return x, y, z


@cache
def little_group(d: Momentum) -> np.ndarray:
    """The `elements` that leave d fixed; shape (order, 3, 3)."""
    return elements()[np.all(elements() @ d == d, axis=1)]


def irrep_names(d: Momentum, fermionic: bool = False) -> tuple[str, ...]:
    """The irreps of the little group of d or, if `fermionic`, those that its double cover adds."""
    by_family = _FERMIONIC if fermionic else _BOSONIC
    return tuple(by_family[orientation(d).family])


def is_fermionic(irrep: str) -> bool:
    """Whether a rotation by 2π is −1 in this irrep."""
    return irrep[0] in "FGH"


def _respelled(d: Momentum, text: str) -> str | None:
    """An irrep's name in our spelling, whether or not d has that irrep. It is None if the text cannot be read."""
    sign = r"plus|minus|[pm+-]"
    match = re.fullmatch(
        rf"(a[12]?|b[12]|e2?|t[12]|[fg][12]?|h)[_^ ]?([gu]|{sign})?({sign})?",
        str(text).strip().lower().replace("−", "-"),
    )
    if not match:
        return None
    stem, first_suffix, second_suffix = match.groups()

    if not any(d):
        # At rest the first suffix is the parity, and a second one is the G-parity.
        if not first_suffix:
            return None
        return stem.upper() + ("g" if first_suffix in ("g", "p", "+", "plus") else "u")

    # A moving frame has no parity, so the only suffix that it allows is one sign, for the G-parity.
    if first_suffix in ("g", "u") or second_suffix:
        return None
    if stem == "a" and irrep_names(d) == ("A1",):
        return "A1"
    return "E" if stem == "e2" else stem.upper()


def irrep_name(d: Momentum, text: str) -> str:
    """Our name for an irrep in any case, with PLUS or p for g, MINUS or m for u, E2 for E, or a G-parity suffix."""
    name = _respelled(d, text)
    if name is None or name not in irrep_names(d) + irrep_names(d, True):
        raise ValueError(
            f"irrep = {text!r} is not an irrep of d = {d}: choose from {', '.join(irrep_names(d, True))} for "
            f"half-integer spin, or else from {', '.join(irrep_names(d))}"
        )
    return name


@cache
def representation(d: Momentum, irrep: str) -> np.ndarray:
    """Matrices Γ, one for each of `little_group(d)`, with D(R)|μ⟩ = Σ |ν⟩ Γ_νμ for the rows |μ⟩.

    Those of a bosonic irrep are real. In a fermionic one, R stands for that of its two covers which `wigner` takes.
    """
    family, _, turn = orientation(d)
    matrix_of = (_FERMIONIC if is_fermionic(irrep) else _BOSONIC)[family][irrep]
    in_standard = [turn.T @ r @ turn for r in little_group(d)]
    gamma = np.array([np.atleast_2d(matrix_of(r)) for r in in_standard]) * 1.0
    if not is_fermionic(irrep):
        return gamma

    # Turning an element to the standard orientation can lead to its other cover, which has the opposite sign. The
    # matrices of spin ½ show where that happens: the trace of u† v is ±2 if v = ±u.
    spin_turn = _spinor(turn)
    signs = []
    for r, standard_r in zip(little_group(d), in_standard, strict=True):
        turned_back = spin_turn @ _spinor(standard_r) @ spin_turn.conj().T
        signs.append(round(np.vdot(turned_back, _spinor(r)).real / 2))
    return gamma * np.array(signs)[:, None, None]
