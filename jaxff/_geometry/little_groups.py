"""The little group of a frame, its irreps, and their names.

The group holds those elements of the cubic group that keep the sides of the box, the total momentum, and every twist
modulo 2π. Ten groups occur. Seven are those of an integer d in the periodic cube, and keep the names and the rows that
they have there. The other three are D4h, D2h, and C2v with its mirrors across the axes. `cubic.py` has the irreps of
each in a standard orientation, and one stated rotation carries them to the frame.
"""

import itertools
import re
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from jaxff._geometry.cubic import BOSONIC, FERMIONIC, ROTATIONS, elements, is_fermionic, spinor, standard_group
from jaxff._geometry.frames import CUBE, Frame, LatticeFrame, frame_of

_SHAPES = (CUBE, (1.0, 1.0, 2.0), (1.0, 2.0, 1.0), (2.0, 1.0, 1.0), (1.0, 2.0, 3.0))  # one η of each symmetry
_SIGN = r"plus|minus|[pm+-]"
_SPELLING = re.compile(rf"(a[12]?|b[123]|e2?|t[12]|[fg][12]?|h)[_^ ]?([gu]|{_SIGN})?({_SIGN})?")


class Orientation(NamedTuple):
    """Which group a frame has, and how that lies in the box."""

    family: str  # a key of `cubic.BOSONIC`, such as "0nn"
    turn_number: int  # the place of `turn` in `elements`

    @property
    def turn(self) -> np.ndarray:
        """The rotation from the standard orientation to this one."""
        return elements()[self.turn_number]

    @property
    def group(self) -> np.ndarray:
        """The elements, in the order of `elements`; shape (order, 3, 3)."""
        in_standard = self.turn.T @ elements() @ self.turn
        is_member = np.all(in_standard[:, None] == standard_group(self.family)[None], axis=(2, 3)).any(axis=1)
        return elements()[is_member]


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


def _of_integers(d: np.ndarray) -> Orientation:
    """That of an integer d in the periodic cube. The turn is the first rotation from the standard momentum to d."""
    a, b, c = sorted(np.abs(d).tolist())
    family = _family(a, b, c)
    # The standard components ascend, except that in nnm the two equal ones come first.
    standard = np.array((b, c, a) if family == "nnm" and b == c else (a, b, c))
    # In the family nmp, no rotation leads to the mirror image of a momentum. So half of them start from −standard.
    images = elements()[:ROTATIONS] @ standard
    is_reached = np.all(np.concatenate([images, -images]) == d, axis=1)
    return Orientation(family, int(np.argmax(is_reached)) % ROTATIONS)


def _keeps(frame: LatticeFrame) -> np.ndarray:
    """Which of the `elements` leave the frame as it is; shape (48,)."""
    keeps_sides = np.all(np.abs(elements()) @ frame.eta == frame.eta, axis=1)
    keeps_momentum = np.all(elements() @ frame.turns == frame.turns, axis=1)
    twists = np.transpose(frame.twists)
    keeps_twists = np.all((elements() @ twists - twists) % 1 == 0, axis=(1, 2))
    return keeps_sides & keeps_momentum & keeps_twists


def _integers_like(frame: LatticeFrame, keeps: np.ndarray) -> np.ndarray | None:
    """The integer d that has the frame's group in the periodic cube and lies nearest to p, if there is one."""
    moduli = np.abs(frame.p)
    pattern = np.sign(frame.p).astype(int) * np.searchsorted(np.sort(moduli), moduli, side="right")
    if np.array_equal(np.all(elements() @ pattern == pattern, axis=1), keeps):
        return pattern  # It has the signs and the order of the components of p, which is all that a turn depends on.
    candidates = np.array(list(itertools.product(range(3, -4, -1), repeat=3)))
    groups = np.all(elements() @ candidates.T == candidates.T, axis=1).T  # (candidates, 48)
    candidates = candidates[np.all(groups == keeps, axis=1)]
    if not len(candidates):
        return None
    along_p = candidates @ frame.p / np.maximum(np.linalg.norm(candidates, axis=1), 1)
    return candidates[np.argmax(along_p.round(9))]


@lru_cache(maxsize=4096)
def orientation(frame: LatticeFrame) -> Orientation:
    keeps = _keeps(frame)
    d = _integers_like(frame, keeps)
    if d is not None:
        return _of_integers(d)

    # The three other groups differ in their order. Each takes the first rotation that gives it the right axes.
    family = {16: "D4h", 8: "D2h", 4: "C2v"}[int(keeps.sum())]

    def has_the_axes(candidate: Orientation) -> bool:
        if not np.array_equal(candidate.group, elements()[keeps]):
            return False
        x_axis, y_axis, _ = np.argmax(np.abs(candidate.turn), axis=0)
        # In C2v, B1 goes as the earlier of the two transverse axes, and z points along p.
        return family != "C2v" or (x_axis < y_axis and candidate.turn[:, 2] @ frame.p >= 0)

    return next(filter(has_the_axes, (Orientation(family, number) for number in range(ROTATIONS))))


def little_group(frame: LatticeFrame) -> np.ndarray:
    """The `elements` that leave the frame as it is; shape (order, 3, 3)."""
    return elements()[_keeps(frame)]


def irrep_names(frame: LatticeFrame, fermionic: bool = False) -> tuple[str, ...]:
    """The irreps of the little group or, if `fermionic`, those that its double cover adds."""
    by_family = FERMIONIC if fermionic else BOSONIC
    return tuple(by_family[orientation(frame).family])


def _respelled(text: str, *, has_parity: bool) -> str | None:
    """An irrep's name in our spelling, whether or not a group has that irrep. It is None if the text cannot be read."""
    match = _SPELLING.fullmatch(str(text).strip().lower().replace("−", "-"))
    if not match:
        return None
    stem, first_suffix, second_suffix = match.groups()

    if has_parity:
        # The first suffix is the parity, and a second one is the G-parity.
        if not first_suffix:
            return None
        return stem.upper() + ("g" if first_suffix in ("g", "p", "+", "plus") else "u")

    # Without a parity, the only suffix is one sign, for the G-parity.
    if first_suffix in ("g", "u") or second_suffix:
        return None
    return "E" if stem == "e2" else stem.upper()


def irrep_name(frame: LatticeFrame, text: str) -> str:
    """Our name for an irrep in any case, with PLUS or p for g, MINUS or m for u, E2 for E, or a G-parity suffix."""
    bosonic = irrep_names(frame)
    name = _respelled(text, has_parity=bosonic[0].endswith("g"))
    if name == "A" and bosonic == ("A1",):
        return "A1"
    if name is None or name not in bosonic + irrep_names(frame, True):
        raise ValueError(
            f"irrep = {text!r} is not an irrep of {frame}: choose from {', '.join(irrep_names(frame, True))} for "
            f"half-integer spin, or else from {', '.join(bosonic)}"
        )
    return name


def irrep_name_in_some_box(d: Frame, text: str) -> str:
    """`irrep_name` before the sides of the box are known. Only a name that suits no box is refused, as in the cube."""
    for eta in _SHAPES:
        try:
            return irrep_name(frame_of(d, eta), text)
        except ValueError:
            continue
    return irrep_name(frame_of(d), text)


def irrep_name_with_some_twist(text: str) -> str:
    """`irrep_name` before the twists are known. It is then open whether a sign after a name is the parity."""
    known = {name for by_family in (BOSONIC, FERMIONIC) for irreps in by_family.values() for name in irreps}
    match = _SPELLING.fullmatch(str(text).strip().lower().replace("−", "-"))
    if match and match[2] not in (None, "g", "u"):
        raise ValueError(f"irrep = {text!r}: with a twist, write a parity as g or u, and leave out a G-parity")
    name = _respelled(text, has_parity=bool(match and match[2]))
    name = "A1" if name == "A" else name
    if name is None or name not in known:
        raise ValueError(f"irrep = {text!r} is not an irrep of any box: choose from {', '.join(sorted(known))}")
    return name


@cache
def matrices_of(oriented: Orientation, irrep: str) -> np.ndarray:
    """Matrices Γ, one for each element of the group, with D(R)|μ⟩ = Σ |ν⟩ Γ_νμ for the rows |μ⟩.

    Those of a bosonic irrep are real. In a fermionic one, R stands for that of its two covers which `wigner` takes.
    """
    turn = oriented.turn
    matrix_of = (FERMIONIC if is_fermionic(irrep) else BOSONIC)[oriented.family][irrep]
    in_standard = [turn.T @ r @ turn for r in oriented.group]
    gamma = np.array([np.atleast_2d(matrix_of(r)) for r in in_standard]) * 1.0
    if not is_fermionic(irrep):
        return gamma

    # Turning an element to the standard orientation can lead to its other cover, which has the opposite sign. The
    # matrices of spin ½ show where that happens: the trace of u† v is ±2 if v = ±u.
    spin_turn = spinor(turn)
    signs = []
    for r, standard_r in zip(oriented.group, in_standard, strict=True):
        turned_back = spin_turn @ spinor(standard_r) @ spin_turn.conj().T
        signs.append(round(np.vdot(turned_back, spinor(r)).real / 2))
    return gamma * np.array(signs)[:, None, None]


def representation(frame: LatticeFrame, irrep: str) -> np.ndarray:
    """The `matrices_of` an irrep, one for each of `little_group(frame)`."""
    return matrices_of(orientation(frame), irrep)


def turned_irrep(frame: LatticeFrame, irrep: str, r: np.ndarray) -> str:
    """The irrep of `frame.turned(r)` that has the same levels. B1, B2 and B3 are named by axes, and so may change."""
    if not irrep.startswith("B"):
        return irrep
    image = frame.turned(r)
    turned_group = r @ little_group(frame) @ r.T
    places = np.all(turned_group[:, None] == little_group(image)[None], axis=(2, 3)).argmax(axis=1)
    characters = representation(frame, irrep)  # Each B has one row.
    return next(name for name in irrep_names(image) if np.array_equal(representation(image, name)[places], characters))
