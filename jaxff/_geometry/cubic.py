"""The cubic group, the little groups of a momentum, and the irreps of their double covers.

Everything is defined for a standard orientation of d and carried to the others by one stated rotation.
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

_DOUBLET = np.array([[-1, -1, 2] / np.sqrt(6), [1, -1, 0] / np.sqrt(2)])


def _det(r: np.ndarray) -> int:
    return round(np.linalg.det(r))


def _swap(r: np.ndarray) -> int:
    """The sign of the permutation of the axes."""
    return _det(np.abs(r))


def _with_parity(even: Irreps) -> Irreps:
    def odd(name: str) -> Callable[[np.ndarray], complex | np.ndarray]:
        return lambda r: _det(r) * even[name](r)

    return {f"{name}g": even[name] for name in even} | {f"{name}u": odd(name) for name in even}


def _spinor(r: np.ndarray) -> np.ndarray:
    return wigner(r, 0.5)[::-1, ::-1]  # spin up is row 0


def _mirror_pair(normal: tuple[int, int, int], j: float) -> Irreps:
    """F1 and F2, in which inversion times the rotation by π about `normal` is +i and −i.

    They are combinations of the states m = ±j along (1, 1, 1) if j = 3/2, and of any two if j = 1/2.
    """

    def character(sign: int, r: np.ndarray) -> complex:
        half_turn = rotation_about(np.array(normal), np.pi, j)
        projector = (np.eye(len(half_turn)) - 1j * sign * half_turn) / 2
        if j == 1.5:
            third = rotation_about(np.ones(3), 2 * np.pi / 3, j)
            projector = projector @ (np.eye(4) - third + third @ third) / 3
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
    family: str
    standard: np.ndarray
    turn: np.ndarray  # the first of `elements` that is a rotation from `standard` to d


@cache
def elements() -> np.ndarray:
    """All 48 matrices: rotations first, by growing angle, then in descending order of their entries."""
    signed = itertools.product(itertools.permutations(range(3)), itertools.product((1, -1), repeat=3))
    matrices = [np.eye(3, dtype=int)[list(order)] * signs for order, signs in signed]
    return np.array(sorted(matrices, key=lambda r: (-_det(r), -np.trace(r), *-r.ravel())))


@cache
def orientation(d: Momentum) -> Orientation:
    a, b, c = sorted(map(abs, d))
    if c == 0 or b == 0:
        family = "00n" if c else "000"
    elif a == 0:
        family = "0nn" if b == c else "0nm"
    else:
        family = ("nnn", "nnm", "nmp")[len({a, b, c}) - 1]
    standard = np.array((b, c, a) if family == "nnm" and b == c else (a, b, c))
    candidates = [(sign * standard, r) for sign in (1, -1) for r in elements()[:24]]  # nmp has two mirror images
    return next(Orientation(family, start, r) for start, r in candidates if np.array_equal(r @ start, d))


def standard_frame(d: Momentum) -> Momentum:
    """The orientation that stands for all that have the same spectrum."""
    x, y, z = np.abs(orientation(d).standard).tolist()
    return x, y, z


@cache
def little_group(d: Momentum) -> np.ndarray:
    return elements()[np.all(elements() @ d == d, axis=1)]


def irrep_names(d: Momentum, fermionic: bool = False) -> tuple[str, ...]:
    return tuple((_FERMIONIC if fermionic else _BOSONIC)[orientation(d).family])


def is_fermionic(irrep: str) -> bool:
    """Whether a rotation by 2π is −1 in it."""
    return irrep[0] in "FGH"


def irrep_name(d: Momentum, text: str) -> str:
    """Our name for an irrep in any case, with PLUS or p for g, MINUS or m for u, E2 for E, or a G-parity suffix."""
    sign = r"plus|minus|[pm+-]"
    match = re.fullmatch(
        rf"(a[12]?|b[12]|e2?|t[12]|[fg][12]?|h)[_^ ]?([gu]|{sign})?({sign})?",
        str(text).strip().lower().replace("−", "-"),
    )
    name = ""
    if match and any(d):
        name = "" if match[2] in ("g", "u") or match[3] else {"e2": "E"}.get(match[1], match[1].upper())
        name = "A1" if name == "A" and irrep_names(d) == ("A1",) else name
    elif match and match[2]:
        name = match[1].upper() + ("g" if match[2] in ("g", "p", "+", "plus") else "u")
    if name not in irrep_names(d) + irrep_names(d, True):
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
    gamma = np.array([np.atleast_2d(matrix_of(turn.T @ r @ turn)) for r in little_group(d)]) * 1.0
    if not is_fermionic(irrep):
        return gamma

    # Turning an element to the standard orientation can lead to its other cover.
    spin_turn = _spinor(turn)
    turned = [spin_turn @ _spinor(turn.T @ r @ turn) @ spin_turn.conj().T for r in little_group(d)]
    signs = [round(np.vdot(u, _spinor(r)).real / 2) for u, r in zip(turned, little_group(d), strict=True)]
    return gamma * np.array(signs)[:, None, None]
