"""The convention of a lattice calculation's matrix elements, as one complex factor for each element.

    column = phase × norm × ⟨f|J^μ…(0)|i⟩ / Z

The element on the right is jaxff's: between states of unit norm, with upper Minkowski indices. The phase comes from the
components and from the signs of γ5 and of the momenta, and the norm from the states. Z is in renormalisation.py.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np

from jaxff._currents.multipoles.lines import every_line, parities
from jaxff._currents.operator import Currents
from jaxff._data.energies import in_box_frame
from jaxff._data.labels import Element, Heading, Level
from jaxff._data.shape import Shape
from jaxff._production.sources import Photoproduction, PWaveSource, Source
from jaxff._runtime.checks import integer, sign
from jaxff._scattering.channels import Channels

CURRENTS = ("minkowski", "euclidean")
NORMS = ("unit", "volume", "relativistic")


@dataclass(frozen=True)
class Convention:
    r"""What the columns of matrix elements hold, in terms of jaxff's Minkowski elements between states of unit norm.

    $$ V_4 = V^0, \qquad V_j = -i V^j, \qquad | n \rangle_\mathrm{volume} = \sqrt{V} \, | n \rangle, \qquad
    | n \rangle_\mathrm{relativistic} = \sqrt{2 E_n V} \, | n \rangle $$

    Args:
        current: "minkowski" for upper indices 0 to 3. Or "euclidean" for the indices 1 to 4, with γ₄ = γ⁰ and
            γ_j = −iγ^j. Each spatial index then brings a factor −i, for any rank.
        norm: "unit", "volume" or "relativistic". E is each sample's measured energy in the frame of the box. An initial
            particle counts as a state, and the vacuum has no factor. V is the volume of the box.
        gamma5: 1 if your γ₅ is iγ⁰γ¹γ²γ³ = γ₄γ₁γ₂γ₃, and −1 if it is γ₁γ₂γ₃γ₄. If it is not stated, it counts as 1,
            and a fit of a Euclidean axial current says so.
        momentum_sign: −1 if every momentum in your operators is the opposite of its label, as happens when the sink
            is projected with e^(+ip·x).
        tensor_sign: −1 if your current of rank two has T₄₄ = −T⁰⁰, as the Euclidean ψ̄ γ_μ D_ν ψ has.
        axial: The letters of the currents that hold a γ₅. jaxff asks for them only if a sign depends on it, and the
            model is a `Source` or a `Current` of your own.
        sites: The number of sites along the length L, if your current is a density per site, a_s³ J, and your volumes
            count sites. By default all is in the unit of the energies, which on an anisotropic lattice is a_t.

    Example::

        >>> theirs = fitting.Convention(current="euclidean", norm="volume")
        >>> charge = "000/T1u/0/0<J4>000/T1u/0/0"
        >>> print(f"{fitting.exact_data(box, rho, [charge], photon, w_df, convention=theirs)[charge]:.2f}")
        1.00
    """

    current: str = "minkowski"
    norm: str = "unit"
    _: KW_ONLY
    gamma5: int | None = None
    momentum_sign: int = 1
    tensor_sign: int = 1
    axial: Sequence[str] | None = None
    sites: int | None = None

    def __post_init__(self) -> None:
        checked: dict[str, object] = {
            "current": _choice("current", self.current, CURRENTS),
            "norm": _choice("norm", self.norm, NORMS),
            "gamma5": None if self.gamma5 is None else sign("gamma5", self.gamma5),
            "momentum_sign": sign("momentum_sign", self.momentum_sign),
            "tensor_sign": sign("tensor_sign", self.tensor_sign),
            "axial": None if self.axial is None else _letters(self.axial),
            "sites": None if self.sites is None else integer("sites", self.sites, 2, 10**4),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)


def _choice(name: str, value: object, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value.strip().lower() not in choices:
        raise ValueError(f"the convention has {name} = {value!r}: choose from {', '.join(choices)}")
    return value.strip().lower()


def _letters(axial: object) -> tuple[str, ...]:
    letters = list(axial) if isinstance(axial, Sequence) else [axial]
    if not all(isinstance(letter, str) and re.fullmatch("[A-Za-z]", letter) for letter in letters):
        raise ValueError(f'axial = {axial!r}: give the letters of the currents that hold a γ5, such as ["A", "P"]')
    return tuple(sorted({str(letter).upper() for letter in letters}))


def checked_element_convention(convention: object) -> Convention:
    """The argument `convention`, for which None means jaxff's own."""
    if not isinstance(convention, Convention | None):
        raise ValueError(
            f"convention = {convention!r}: give a fitting.Convention, such as "
            'Convention(current="euclidean", norm="relativistic")'
        )
    return convention or Convention()


def in_words(convention: Convention, *, is_cube: bool) -> list[str]:
    """Each way in which the convention differs from jaxff's own, or states what that leaves open."""
    volume, length = ("L^3", "a side") if is_cube else ("V", "the length L")
    phrases = {
        "Euclidean components": convention.current == "euclidean",
        f"states of norm {volume}": convention.norm == "volume",
        f"states of norm 2E {volume}": convention.norm == "relativistic",
        f"densities and volumes in sites, of {convention.sites} to {length}": convention.sites is not None,
        "gamma5 = i gamma^0 gamma^1 gamma^2 gamma^3": convention.gamma5 == 1,
        "gamma5 = -i gamma^0 gamma^1 gamma^2 gamma^3": convention.gamma5 == -1,
        "momenta opposite to their labels": convention.momentum_sign < 0,
        "the opposite sign of rank two": convention.tensor_sign < 0,
    }
    return [phrase for phrase, applies in phrases.items() if applies]


class Parity(NamedTuple):
    """What the model of some elements shows of their behaviour under a reflection of space."""

    parts: frozenset[int]  # It holds 1 for a part without γ5 and −1 for one with it. It is empty if that is unknown.
    intrinsic: int = 1  # the product of the intrinsic parities of all initial and final particles


def parity_of_currents(channels: Channels, currents: Currents) -> Parity:
    """That of 2 → 2 elements. A user's own tensors, or a current that strikes no particle, show nothing."""
    lines = every_line(channels, currents)
    is_known = bool(lines) and all(line.current.is_ready for line in lines)
    return Parity(frozenset(parities(currents) if is_known else ()))


def parity_of_source(source: Source) -> Parity:
    """That of 0 → 2 or 1 → 2 elements. The ready sources have a vector current, and one has three pseudoscalars."""
    parts = frozenset([1] if isinstance(source, PWaveSource) else [])
    return Parity(parts, intrinsic=-1 if isinstance(source, Photoproduction) else 1)


def parts_of(convention: Convention, letter: str, parity: Parity) -> frozenset[int]:
    """`Parity.parts`, with what the convention's `axial` adds to it."""
    if convention.axial is None:
        return parity.parts
    is_listed = letter in convention.axial
    if is_listed and parity.parts == {1}:
        raise ValueError(
            f"the convention lists {letter} as axial, but its model has no γ5: give that current a Dirac with g_a, or "
            "take the letter out of axial"
        )
    return parity.parts or frozenset([-1 if is_listed else 1])


def _sign_of_gamma5(convention: Convention, letter: str, parity: Parity) -> int:
    """The sign that a current gets if it holds a γ5. A reflection of space turns γ5 over, as the other γ5 does."""
    parts = parts_of(convention, letter, parity)
    if (convention.gamma5 or 1) * convention.momentum_sign == 1 or parts == {1}:
        return 1
    if not parts:
        raise ValueError(
            f"the sign of the current {letter} depends on whether it holds a γ5, which its model does not show: list "
            f'the letters that do, as Convention(axial=["{letter}"]), or give axial=[] if none does'
        )
    if len(parts) > 1:
        raise ValueError(
            f"the current {letter} has a vector and an axial part, and the convention turns over the axial one alone: "
            "give the two parts their own letters, and their sum as a combination"
        )
    return -1


def phase_of_components(convention: Convention, label: Heading) -> complex:
    """The factor −i for each spatial index of a Euclidean current, from γ_j = −iγ^j."""
    return (-1j) ** _spatial_indices(label) if convention.current == "euclidean" else 1


def _spatial_indices(label: Heading) -> int:
    return sum(index in (1, 2, 3) for index in label.component)


def _sign(convention: Convention, label: Heading, parity: Parity) -> int:
    """The sign from those of γ5, of the momenta and of a current of rank two.

    A state with all momenta reversed is the mirror image of its label, up to the intrinsic parities of its particles.
    Between two mirror images, each spatial index of the current brings a sign.
    """
    of_momenta = parity.intrinsic * (-1) ** _spatial_indices(label) if convention.momentum_sign < 0 else 1
    of_tensor = convention.tensor_sign if len(label.component) == 2 else 1
    return of_momenta * of_tensor * _sign_of_gamma5(convention, label.current, parity)


class NormInputs(NamedTuple):
    """What the norms of the states are made of. Each number may be an array over the samples."""

    L: np.ndarray
    shape: Shape
    rest_energy: Callable[[Level], np.ndarray]
    mass: Callable[[str], np.ndarray]  # of an initial particle, by its name
    dispersion: str = "continuum"


def _energies(label: Heading, measured: NormInputs) -> list[np.ndarray]:
    """The energy, in the frame of the box, of each state of an element but the vacuum."""
    states = [(measured.rest_energy(label.final), measured.shape.frame(label.final.d))]
    if isinstance(label, Element):
        states.append((measured.rest_energy(label.initial), measured.shape.initial_frame(label)))
    elif label.particle is not None:
        states.append((measured.mass(label.particle), measured.shape.initial_frame(label)))
    return [in_box_frame(e, frame.p, measured.L, measured.dispersion) for e, frame in states]


def _norm(convention: Convention, label: Heading, measured: NormInputs) -> np.ndarray:
    """The factor √V or √(2E V) for each state but the vacuum, times the volume of a site if the current has it."""
    spacing = np.ones_like(measured.L) if convention.sites is None else measured.L / convention.sites  # a_s/a_t
    volume = measured.shape.volume(measured.L / spacing)
    factor = spacing**3
    if convention.norm != "unit":
        for energy in _energies(label, measured):
            squared_norm = 2 * energy * volume if convention.norm == "relativistic" else volume
            factor = factor * np.sqrt(squared_norm)
    return factor


def factor_of(convention: Convention, label: Heading, parity: Parity, measured: NormInputs) -> np.ndarray:
    """The complex factor from jaxff's element to that of the convention, in the shape of `measured.L`."""
    phase = phase_of_components(convention, label) * _sign(convention, label, parity)
    return complex(phase) * _norm(convention, label, measured)
