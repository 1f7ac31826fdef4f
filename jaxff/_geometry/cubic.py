"""The cubic group, the little groups of a momentum, and subduction onto their irreps.

Everything is defined for a standard orientation of d and carried to the others by one stated rotation.
"""

import itertools
import re
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from jaxff._checks import Momentum
from jaxff._geometry.harmonics import rotation_matrix

_DOUBLET = np.array([[-1, -1, 2] / np.sqrt(6), [1, -1, 0] / np.sqrt(2)])


def _det(r: np.ndarray) -> int:
    return round(np.linalg.det(r))


def _swap(r: np.ndarray) -> int:
    """The sign of the permutation of the axes."""
    return _det(np.abs(r))


_EVEN: dict[str, Callable[[np.ndarray], Any]] = {
    "A1": lambda r: 1,
    "A2": _swap,
    "E": lambda r: _DOUBLET @ np.abs(r) @ _DOUBLET.T,
    "T1": lambda r: _det(r) * r,
    "T2": lambda r: _swap(r) * _det(r) * r,
}
_MIRROR: dict[str, Callable[[np.ndarray], Any]] = {"A1": lambda r: 1, "A2": _det}
_IRREPS: dict[str, dict[str, Callable[..., Any]]] = {
    "000": {f"{name}g": f for name, f in _EVEN.items()}
    | {f"{name}u": lambda r, f=f: _det(r) * f(r) for name, f in _EVEN.items()},
    "00n": _MIRROR | {"B1": _swap, "B2": lambda r: _swap(r) * _det(r), "E": lambda r: r[:2, :2]},
    "0nn": _MIRROR | {"B1": lambda r: r[0, 0], "B2": lambda r: r[0, 0] * _det(r)},
    "nnn": _MIRROR | {"E": lambda r: _DOUBLET @ r @ _DOUBLET.T},
    "0nm": _MIRROR,
    "nnm": _MIRROR,
    "nmp": {"A1": lambda r: 1},
}


@cache
def elements() -> np.ndarray:
    """All 48 matrices: rotations first, by growing angle, then in descending order of their entries."""
    signed = itertools.product(itertools.permutations(range(3)), itertools.product((1, -1), repeat=3))
    matrices = [np.eye(3, dtype=int)[list(order)] * signs for order, signs in signed]
    return np.array(sorted(matrices, key=lambda r: (-_det(r), -np.trace(r), *-r.ravel())))


@cache
def orientation(d: Momentum) -> tuple[str, np.ndarray, np.ndarray]:
    """The family of d, its standard orientation, and the first of `elements` that is a rotation from that to d."""
    a, b, c = sorted(map(abs, d))
    if c == 0 or b == 0:
        family = "00n" if c else "000"
    elif a == 0:
        family = "0nn" if b == c else "0nm"
    else:
        family = ("nnn", "nnm", "nmp")[len({a, b, c}) - 1]
    standard = np.array((b, c, a) if family == "nnm" and b == c else (a, b, c))
    candidates = [(sign * standard, r) for sign in (1, -1) for r in elements()[:24]]  # nmp has two mirror images
    return next((family, start, r) for start, r in candidates if np.array_equal(r @ start, d))


@cache
def little_group(d: Momentum) -> np.ndarray:
    return elements()[np.all(elements() @ d == d, axis=1)]


def irrep_names(d: Momentum) -> tuple[str, ...]:
    return tuple(_IRREPS[orientation(d)[0]])


def irrep_name(d: Momentum, text: Any) -> str:
    """Our name for an irrep in any case, with PLUS or p for g, MINUS or m for u, E2 for E, or a G-parity suffix."""
    sign = r"plus|minus|[pm+-]"
    match = re.fullmatch(
        rf"(a[12]?|b[12]|e2?|t[12])[_^ ]?([gu]|{sign})?({sign})?", str(text).strip().lower().replace("−", "-")
    )
    name = ""
    if match and any(d):
        name = "" if match[2] in ("g", "u") or match[3] else {"e2": "E"}.get(match[1], match[1].upper())
        name = "A1" if name == "A" and irrep_names(d) == ("A1",) else name
    elif match and match[2]:
        name = match[1].upper() + ("g" if match[2] in ("g", "p", "+", "plus") else "u")
    if name not in irrep_names(d):
        raise ValueError(f"irrep = {text!r} is not an irrep of d = {d}: choose from {', '.join(irrep_names(d))}")
    return name


@cache
def representation(d: Momentum, irrep: str) -> np.ndarray:
    """Real matrices Γ, one for each of `little_group(d)`, with f_μ(R k) = Σ Γ_μν f_ν(k) for the rows f."""
    family, _, turn = orientation(d)
    return np.array([np.atleast_2d(_IRREPS[family][irrep](turn.T @ r @ turn)) for r in little_group(d)], float)


@cache
def _wave_matrices(d: Momentum, l: int) -> np.ndarray:
    return np.array([rotation_matrix(r, l)[l * l :, l * l :] for r in little_group(d)])


@cache
def subduce(d: Momentum, irrep: str, l: int) -> np.ndarray:
    """Orthonormal coefficients [occurrence, row, m] of the real harmonics of wave l.

    In the standard orientation, row 0 of each occurrence is the projection of the first harmonic in the order
    m = 0, 1, −1, 2, … that gives something new, and has a positive coefficient there.
    """
    _, standard, turn = orientation(d)
    if not np.array_equal(standard, d):
        return subduce(tuple(standard.tolist()), irrep, l) @ rotation_matrix(turn.T, l)[l * l :, l * l :]
    gamma = representation(d, irrep)
    transfer = np.einsum("gr,gmn->rmn", gamma[:, 0], _wave_matrices(d, l)) * gamma.shape[1] / len(gamma)
    found = np.zeros((0, gamma.shape[1], 2 * l + 1))
    for m in sorted(range(-l, l + 1), key=lambda m: (abs(m), -m)):
        rows = transfer[:, l + m] - np.tensordot(found[:, 0] @ transfer[0, l + m], found, 1)
        if (norm := np.linalg.norm(rows[0])) > 1e-8:
            found = np.concatenate([found, rows[None] / norm])
    return found


def row_basis(d: Momentum, irrep: str, row: int, waves: tuple[int, ...]) -> tuple[np.ndarray, tuple[int, ...]]:
    """One row of every occurrence among `waves`, as coefficients of all real harmonics; and the wave of each."""
    size = (max(waves) + 1) ** 2
    blocks = [np.pad(subduce(d, irrep, l)[:, row], ((0, 0), (l * l, size - (l + 1) ** 2))) for l in waves]
    return np.concatenate(blocks), tuple(l for l, block in zip(waves, blocks, strict=True) for _ in block)
