"""Which 2 → 2 elements between two levels are independent, by group theory alone.

The elements between two levels form a tensor T[μ…, a, b] = ⟨f, a|J^μ…|i, b⟩ over the Lorentz indices and the rows. Let
the symmetry O turn the momenta by the matrix r, and take the rows to O|a⟩ = Σ_b |b⟩ U_ba. With Λ = diag(1, r), it says

    U_f† T′ U_i = s Λ…Λ T       if O is an element of the cubic group that keeps the sides of the box,
    U_f† T′ U_i = s Λ…Λ T*      if O is such an element times PT, which is antiunitary and leaves momenta as they are.

T′ is the tensor between the turned momenta. The sign s is 1, except that for an axial current an inversion and PT each
bring a −1. O turns the twists with the momenta, and PT keeps both. If O keeps both frames, T′ is T. If O exchanges the
frames of two equal levels, T′ is T† for a Hermitian current. In these two cases the equation constrains T itself.

Each constraint is an orthogonal map of the real vector (Re T, Im T), and together they form a group. So their mean is
the projector on all tensors that symmetry allows, and its trace counts the independent real numbers.
"""

from collections.abc import Hashable, Iterator, Sequence
from functools import cache, lru_cache, reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, null_space

from jaxff._data.labels import Element, Level
from jaxff._geometry.cubic import elements
from jaxff._geometry.frames import LatticeFrame
from jaxff._geometry.images import images_of, images_with_irrep
from jaxff._geometry.kinematics import METRIC
from jaxff._geometry.spin import rotation_about, wigner
from jaxff._scattering.channels import Species, Wave
from jaxff._scattering.index import index_of

_DIGITS = 6  # Entries of a projector that agree to so many decimals count as equal.
_NO_TRANSFER = 1e-7  # A transfer below this fraction of the energy is the rounding of two equal levels.


class Multiplet(NamedTuple):
    """The states of one energy and momentum that symmetry mixes: the rows of an irrep, or those of F1 and F2."""

    states: list[tuple[Level, int]]  # the level and the row of each
    vectors: np.ndarray  # (n, states): orthonormal columns, in the index of R
    p: np.ndarray  # the four-momentum in the frame of the box
    frame: LatticeFrame


@lru_cache(maxsize=4096)
def _takes(old: LatticeFrame, new: LatticeFrame) -> np.ndarray:
    """Whether each of the `elements` takes the one frame to the other."""
    target = images_of(new)[0]
    return np.array([image == target for image in images_of(old)])


def orbit(final: Multiplet, initial: Multiplet) -> Hashable:
    """A name that two pairs of levels share if a symmetry of the box takes the one pair to the other."""
    (level_f, _), (level_i, _) = final.states[0], initial.states[0]
    finals = images_with_irrep(final.frame, level_f.irrep)
    initials = images_with_irrep(initial.frame, level_i.irrep)
    least = min(zip(finals, initials, strict=True))
    return least, level_f.tower.channel, level_f.number, level_i.tower.channel, level_i.number


class Operator(NamedTuple):
    """All of a current that its symmetries depend on."""

    letter: str
    rank: int  # Two indices are symmetric.
    parities: set[int]  # 1 for a scalar, vector or tensor part, and −1 for an axial one
    traceless: bool
    conserved: bool


class OnStates(NamedTuple):
    """How the symmetries act on a state in the index of R."""

    cubic: np.ndarray  # (48, n, n): D(r) for each of `elements`
    pt: np.ndarray  # (n, n): PT takes the vector ψ to this matrix times ψ*


@cache
def on_states(species: tuple[Species, ...], waves: tuple[Wave, ...]) -> OnStates:
    """The action on these waves. Time reversal is a half turn about y after conjugation, since K is real."""
    index = index_of(species, waves)
    cubic = np.zeros((len(elements()), index.size, index.size), complex)
    pt = np.zeros_like(cubic[0])
    for wave in waves:
        (places,) = index.places([wave])  # (m, n)
        parity = wave.parity(species[wave.channel])
        for n, r in enumerate(elements()):
            cubic[n] += places.T @ wigner(r, wave.j) @ places * (parity if np.linalg.det(r) < 0 else 1)
        pt += places.T @ rotation_about(np.array([0, 1, 0]), np.pi, wave.j) @ places * parity
    return OnStates(cubic, pt)


def _symmetries(
    action: OnStates, parities: set[int], numbers: np.ndarray
) -> Iterator[tuple[int, np.ndarray, bool, int]]:
    """For these `elements`, alone and times PT: the number, the matrix on states, whether it conjugates, and s."""
    for n in numbers.tolist():
        is_inverted = bool(np.linalg.det(elements()[n]) < 0)
        for has_pt in (False, True):
            signs = {parity ** (is_inverted + has_pt) for parity in parities}
            if len(signs) == 1:  # A sum such as V − A has only those symmetries on which its parts agree.
                yield n, action.cubic[n] @ action.pt if has_pt else action.cubic[n], has_pt, signs.pop()


def _as_real(matrix: np.ndarray) -> np.ndarray:
    """A complex matrix as it acts on the real vector (Re T, Im T)."""
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def _mean_of_constraints(
    final: Multiplet, initial: Multiplet, operator: Operator, action: OnStates, is_own_reverse: bool
) -> np.ndarray:
    """The mean of the maps T → s Λ⁻¹…Λ⁻¹ U_f† T′ U_i, of which those with PT are conjugated."""
    places = np.arange(4**operator.rank * len(final.states) * len(initial.states))
    conjugation = np.repeat([1, -1], len(places))
    maps = []
    for is_exchanged in (False, True) if is_own_reverse else (False,):
        new_final, new_initial = (initial, final) if is_exchanged else (final, initial)
        fits = _takes(final.frame, new_final.frame) & _takes(initial.frame, new_initial.frame)
        for n, on_vectors, has_pt, sign in _symmetries(action, operator.parities, np.flatnonzero(fits)):
            u_f, u_i = (
                new.vectors.conj().T @ on_vectors @ (old.vectors.conj() if has_pt else old.vectors)
                for new, old in ((new_final, final), (new_initial, initial))
            )
            inverse_lorentz = np.eye(4)
            inverse_lorentz[1:, 1:] = elements()[n].T
            matrix = sign * reduce(np.kron, [inverse_lorentz] * operator.rank + [u_f.conj().T, u_i.T])
            if is_exchanged:  # T′ = T†
                transposed = places.reshape(-1, len(u_f), len(u_i)).swapaxes(1, 2).ravel()
                real_map = _as_real(matrix[:, transposed]) * conjugation
            else:
                real_map = _as_real(matrix)
            maps.append(conjugation[:, None] * real_map if has_pt else real_map)
    return np.mean(maps, axis=0)


def _on_components(operator: Operator, final: Multiplet, initial: Multiplet) -> np.ndarray:
    """The projector on the Lorentz tensors that are symmetric and, if the current is so, traceless or transverse."""
    size = 4**operator.rank
    conditions = [np.zeros((1, size))]  # rows c with c·T = 0
    if operator.rank == 2:
        conditions.append(np.eye(size) - np.eye(size).reshape(4, 4, size).swapaxes(0, 1).reshape(size, size))
    if operator.traceless:
        conditions.append(np.diag(METRIC).reshape(1, size))
    q = final.p - initial.p
    if operator.conserved and np.linalg.norm(q) > _NO_TRANSFER * final.p[0]:
        conditions.append(np.kron(METRIC * q / np.linalg.norm(q), np.eye(size // 4)))
    allowed = null_space(np.concatenate(conditions))
    return allowed @ allowed.T


def _pivots(projector: np.ndarray) -> list[int]:
    """Coordinates that fix every vector in a projector's range. Each is the one that those before leave most open."""
    chosen = []
    for _ in range(round(np.trace(projector))):
        n = int(np.argmax(np.diag(projector).round(_DIGITS)))
        chosen.append(n)
        projector = projector - np.outer(projector[n], projector[n]) / projector[n, n]
    return chosen


def independent_between(
    final: Multiplet, initial: Multiplet, operator: Operator, action: OnStates, *, is_own_reverse: bool
) -> Sequence[Element]:
    """One label for each independent real number among the elements between two multiplets.

    `is_own_reverse` says that the levels are equal and the current is Hermitian.
    """
    shape = (4,) * operator.rank + (len(final.states), len(initial.states))
    size = int(np.prod(shape))
    on_components = np.kron(_on_components(operator, final, initial), np.eye(shape[-2] * shape[-1]))
    projector = _mean_of_constraints(final, initial, operator, action, is_own_reverse)
    projector = projector @ block_diag(on_components, on_components)
    is_real = np.diag(projector)[size:].round(_DIGITS) == 0

    labels = []
    for place, is_imaginary in sorted((n % size, n >= size) for n in _pivots(projector)):
        *component, a, b = map(int, np.unravel_index(place, shape))
        part = "im" if is_imaginary else "" if is_real[place] else "re"
        labels.append(Element(*final.states[a], tuple(component), *initial.states[b], operator.letter, part))
    return labels
