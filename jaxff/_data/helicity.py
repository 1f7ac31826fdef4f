"""Rows of irreps that are built from helicity states, as sums of jaxff's rows.

The construction is that of Thomas, Edwards and Dudek, arXiv:1107.1930. A state of spin J and helicity λ is

    |d; J λ⟩ = Σ_m D^J_mλ(R) |d; J m⟩,        R = R_lat R_ref.

R_ref turns ẑ to the direction of the total momentum p in the standard orientation of its group, and the lattice
rotation R_lat turns that to p itself. A row of an irrep is a sum of the helicities ±λ. jaxff's rows are sums of the
same states |J m⟩, so one set follows from the other by overlaps.

The sides of the box and the twists change both the direction of p and the group. So each heading of the result
remembers what it was made for, and `check_helicity_weights` refuses it in a box where that differs.
"""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxff._data.labels import Element, Heading, LabelMomentum, Level, is_by_square, levels_of, parse_label_momentum
from jaxff._data.measurements import Combinations, checked_terms
from jaxff._data.shape import Shape, Twists
from jaxff._geometry.cubic import is_fermionic
from jaxff._geometry.frames import CUBE, Frame, LatticeFrame, checked_eta, frame_of
from jaxff._geometry.little_groups import Orientation, irrep_name, orientation
from jaxff._geometry.momenta import checked_momentum, momentum_label
from jaxff._geometry.spin import multiplicity, projections, rotation_about, wigner
from jaxff._geometry.subduction import subduce
from jaxff._geometry.twists import Twisted
from jaxff._runtime.checks import integer, numbers
from jaxff._runtime.types import Numbers

Helicities = float | Mapping[float, complex]
Angles = Sequence[float]
_HIGHEST_SPIN = 8
_ROUNDING = 1e-12  # a weight below this fraction of the largest is 0
_TOLERANCE = 1e-4  # of angles and amplitudes, which a user may have rounded
_Y, _Z = np.eye(3)[1:]


class _Spin(NamedTuple):
    j: float
    parity: int


class _Axes(NamedTuple):
    """All of a frame that helicity rows depend on."""

    oriented: Orientation
    direction: tuple[float, ...]  # of p, or 0 at rest

    @classmethod
    def of(cls, frame: LatticeFrame) -> "_Axes":
        return cls(orientation(frame), tuple((frame.p / (frame.p_norm or 1)).tolist()))

    def serve(self, frame: LatticeFrame) -> bool:
        other = _Axes.of(frame)
        return self.oriented == other.oriented and math.dist(self.direction, other.direction) < _ROUNDING


class _HelicityHeading(str):
    """A heading that remembers the axes of its states. As a key, it keeps them when weights are scaled or merged."""

    made_for: dict[LabelMomentum, _Axes]


def check_helicity_weights(combinations: Combinations | None, shape: Shape) -> None:
    """Refuse a combination with weights that `helicity_weights` has made for other sides or other twists."""
    for name, terms in (combinations or {}).items():
        for heading in terms:
            for d, axes in heading.made_for.items() if isinstance(heading, _HelicityHeading) else ():
                if not axes.serve(shape.frame(d)):
                    raise ValueError(
                        f"the helicity weights of {name!r} were made for another box, in which {momentum_label(d)} "
                        "has another direction or other rows: give helicity_weights the eta and the twists of this one"
                    )


def _spin(text: object) -> _Spin:
    match = re.fullmatch(r"\s*([0-9]{1,2})(/2)?\s*\^?([-+−])\s*", text) if isinstance(text, str) else None
    if match is None or (j := int(match[1]) / (2 if match[2] else 1)) > _HIGHEST_SPIN:
        raise ValueError(f'jp has {text!r}: give a spin up to {_HIGHEST_SPIN} and a parity, such as "1-" or "3/2+"')
    return _Spin(j, 1 if match[3] == "+" else -1)


def _euler(angles: Angles, j: float) -> np.ndarray:
    """D^j of the active rotation R_z(φ) R_y(θ) R_z(ψ)."""
    phi, theta, psi = angles
    return rotation_about(_Z, phi, j) @ rotation_about(_Y, theta, j) @ rotation_about(_Z, psi, j)


def _default_rotation(frame: LatticeFrame, j: float) -> np.ndarray:
    """D^j of R_lat R_ref, from the polar angles θ and φ of p in the standard orientation. At rest, m is along z."""
    if not frame.p.any():
        return np.eye(multiplicity(j))
    oriented = orientation(frame)
    x, y, z = oriented.turn.T @ frame.p + 0.0  # Adding 0 turns −0.0, which would give φ = ±π, into 0.0.
    theta = np.arctan2(np.hypot(x, y), z)
    phi = np.arctan2(y, x)
    by_family = {"0nn": (phi, theta, -phi), "nnm": (phi - np.pi, -theta, 0.0)}
    return wigner(oriented.turn, j) @ _euler(by_family.get(oriented.family, (phi, theta, 0.0)), j)


def _frame_of_key(written: Frame, shape: Shape) -> LatticeFrame:
    """The frame of a key of `rotations`, which is a `Twisted` or is written as in a heading."""
    if isinstance(written, Twisted | LatticeFrame):
        return frame_of(written, shape.eta)
    return shape.frame(parse_label_momentum(written) if isinstance(written, str) else checked_momentum(written))


def _checked_rotations(rotations: Mapping[Frame, Angles] | None, shape: Shape) -> dict[LatticeFrame, Angles]:
    if not isinstance(rotations, Mapping | None):
        raise ValueError(f'rotations = {rotations!r}: give Euler angles by momentum, such as {{"010": (φ, θ, ψ)}}')
    checked: dict[LatticeFrame, Angles] = {}
    for written, angles in (rotations or {}).items():
        frame = _frame_of_key(written, shape)
        values = np.asarray(numbers(f"the rotation of {written}", angles))
        if values.shape != (3,):
            raise ValueError(f"the rotation of {written} is {angles!r}: give three Euler angles in radians")
        phi, theta, _ = values
        axis = np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
        if np.linalg.norm(axis * frame.p_norm - frame.p) > _TOLERANCE * frame.p_norm:
            raise ValueError(
                f"the rotation of {written} turns the z axis to {axis.round(3)}: give the Euler angles, in radians, of "
                f"the whole R_z(φ) R_y(θ) R_z(ψ) that turns it to this momentum, along {frame.p.round(4)}"
            )
        checked[frame] = values.tolist()
    return checked


def _amplitudes(helicities: Helicities, j: float) -> np.ndarray:
    """A user's helicity, or sum of helicities, as amplitudes over λ = −j … j."""
    amplitudes = np.zeros(multiplicity(j), complex)
    for written, amplitude in helicities.items() if isinstance(helicities, Mapping) else [(helicities, 1.0)]:
        is_fraction = re.fullmatch(r"[-+]?[0-9]{1,2}(\.[0-9]{1,3}|/2)?", str(written))
        helicity = float(Fraction(str(written))) if is_fraction else np.nan
        if helicity not in projections(j):
            raise ValueError(f"spin {j:g} has no helicity {written!r}: give one from {-j:g} to {j:g}")
        value = numbers(f"the amplitude of the helicity {written}", amplitude, allow_complex=True)
        if value.ndim:
            raise ValueError(f"the amplitude of the helicity {written} is {amplitude!r}: give one number")
        amplitudes[round(helicity + j)] += complex(value)
    return amplitudes


def _subduced_row(level: Level, frame: LatticeFrame, row: int, spin: _Spin, overlaps: np.ndarray) -> np.ndarray:
    """The amplitudes over λ of one subduced row. `overlaps` (occurrences, rows, λ) are those of ⟨jaxff's row|λ⟩."""
    helicities = projections(spin.j)
    dimension = overlaps.shape[1]
    row = integer(f"the row of {level}", row, 0, dimension - 1)
    is_held = np.linalg.norm(overlaps, axis=(0, 1)) > _TOLERANCE
    lowest = helicities[is_held & (helicities >= 0)].min()
    positive = 1.0 * (helicities == lowest)
    negative = 1.0 * (helicities == -lowest)

    is_at_rest = not frame.p.any()

    if dimension == 1:
        # The row is the part of |+λ⟩ that lies in the irrep. In flight that is |0⟩, or (|λ⟩ ± |−λ⟩)/√2 for whole λ.
        projection = overlaps[:, 0].conj().T @ overlaps[:, 0] @ positive
        share = np.linalg.norm(projection)
        if is_at_rest and orientation(frame).family != "000" and share < 1 - _TOLERANCE:
            raise ValueError(
                f"{level.tower} is at rest, where there is no helicity, and in this box it holds no state of one m: "
                "give the amplitude of each m as final= or initial="
            )
        return projection / share
    if is_at_rest:
        if dimension != multiplicity(spin.j):
            raise ValueError(
                f"{level.tower} holds only a part of spin {spin.j:g}, and no rows are built in for that: give the "
                "amplitude of each m as final= or initial="
            )
        return 1.0 * (helicities == spin.j - row)
    if is_fermionic(level.irrep):
        return (positive, negative)[row]
    eta = spin.parity * (-1) ** round(spin.j)  # η̃ = P (−1)^J
    return (positive + (-1) ** row * eta * negative) / np.sqrt(2)


def _in_our_rows(
    level: Level,
    shape: Shape,
    row: int,
    spin: _Spin,
    helicities: Helicities | None,
    rotations: Mapping[LatticeFrame, Angles],
) -> np.ndarray:
    """The coefficients c (rows,) of a user's state Σ_μ c_μ |level, μ⟩."""
    frame = shape.frame(level.d)
    try:
        irrep = irrep_name(frame, level.irrep)
    except ValueError as error:
        raise ValueError(f"{error}. If your box is elongated or twisted, give its eta and its twists") from None
    our_rows = subduce(frame, irrep, spin.j, spin.parity)  # (occurrences, rows, m)
    if not len(our_rows):
        raise ValueError(f"{level.tower} holds no state of spin {spin.j:g} and parity {spin.parity:+d}: check jp")
    rotation = _euler(rotations[frame], spin.j) if frame in rotations else _default_rotation(frame, spin.j)
    overlaps = our_rows.conj() @ rotation  # (occurrences, rows, λ)
    amplitudes = (
        _subduced_row(level, frame, row, spin, overlaps) if helicities is None else _amplitudes(helicities, spin.j)
    )

    # A state of one level has the same coefficients c in every occurrence of the irrep, up to a factor. The first
    # occurrence that it has a part in sets the phase. A rotation keeps the occurrences, so all orientations agree.
    by_occurrence = overlaps @ amplitudes  # (occurrences, rows)
    norm = np.linalg.norm(amplitudes)
    if not np.linalg.norm(by_occurrence, 2) > (1 - _TOLERANCE) * norm:
        raise ValueError(
            f"that helicity state does not lie in {level.tower} alone, so it is no state of one level: give a sum of "
            "helicities that does, or leave out final= and initial= for the subduced rows"
        )
    first = next(part for part in by_occurrence if np.linalg.norm(part) > _TOLERANCE**0.5 * norm)
    return first * norm / np.linalg.norm(first)


def _by_heading(weights: Mapping[Heading, complex], shape: Shape) -> dict[str, complex]:
    """The weights by heading, without the real and imaginary parts that are mere rounding."""
    rounding = _ROUNDING * max(map(abs, weights.values()))
    cleaned: dict[str, complex] = {}
    for label, weight in weights.items():
        real, imaginary = (float(part) if abs(part) > rounding else 0.0 for part in (weight.real, weight.imag))
        if real or imaginary:
            heading = _HelicityHeading(label)
            heading.made_for = {level.d: _Axes.of(shape.frame(level.d)) for level in levels_of(label)}
            cleaned[heading] = complex(real, imaginary) if imaginary else real
    return cleaned


def helicity_weights(
    heading: str | Mapping[str, complex],
    jp: str | Sequence[str],
    *,
    final: Helicities | None = None,
    initial: Helicities | None = None,
    rotations: Mapping[Frame, Angles] | None = None,
    eta: Numbers = CUBE,
    twists: Twists | None = None,
) -> dict[str, complex]:
    r"""The weights, for `combinations`, of an element between rows that are built from helicity states.

    $$ | \mathbf{d}; J \lambda \rangle = \sum_m D^J_{m\lambda}(R) \, | \mathbf{d}; J m \rangle, \qquad
    | E, \mathrm{row} \; 0 \; \mathrm{or} \; 1 \rangle = \frac{| {+1} \rangle \pm P (-1)^J | {-1} \rangle}{\sqrt 2} $$

    The rows are those of arXiv:1107.1930, counted from 0. At rest they are m = J, J − 1, …. A doublet of half-integer
    spin has the rows +λ and −λ. One sign for each level stays open, as for any lattice data.

    Args:
        heading: The element, with your rows and with jaxff's names of irreps. Or a dict from such headings to weights,
            for a sum over orientations or over components of the current.
        jp: The spin and parity of the operators, such as "1-" or "3/2+", or a pair for the final and the initial state.
        final, initial: In place of the heading's row, one helicity, or a dict from helicities to their amplitudes in
            the ket. At rest the helicity is m.
        rotations: From a momentum to the Euler angles (φ, θ, ψ) of your R = R_z(φ) R_y(θ) R_z(ψ). By default R is the
            paper's R_ref, followed by `groups.rotation(d)`.
        eta, twists: Those of the `Box` and of the `Ensemble`. R then turns ẑ to the true direction of the momentum. An
            ensemble refuses weights that were made for another direction or another group.

    Returns:
        A dict from headings in jaxff's rows to weights.

    Example::

        >>> for heading, weight in fitting.helicity_weights("001/A1/0<J1>000/T1u/0/0", "1-").items():
        ...     print(heading, f"{weight:.4f}")
        001/A1/0/0<J1>000/T1u/0/0 -0.7071
        001/A1/0/0<J1>000/T1u/0/1 0.0000-0.7071j
    """
    terms = checked_terms("the helicity element", {heading: 1.0} if isinstance(heading, str) else heading)
    both = list(jp) if isinstance(jp, list | tuple) and len(jp) == 2 else [jp, jp]
    spin_f, spin_i = map(_spin, both)
    shape = Shape.of(checked_eta(eta), twists)
    for label in terms:
        if is_by_square(label) and (len(set(shape.eta)) > 1 or shape.twists):
            raise ValueError(f"{label} was written by d², which names a state only in the periodic cube: give d itself")
    angles = _checked_rotations(rotations, shape)

    weights: dict[Heading, complex] = {}
    for label, weight in terms.items():
        if label.part:
            raise ValueError(
                f"{label} is wrapped in {label.part}(…): give the bare heading, and wrap the column's name"
            )
        bra = _in_our_rows(label.final, shape, label.row_f, spin_f, final, angles).conj()
        if isinstance(label, Element):
            ket = dict(enumerate(_in_our_rows(label.initial, shape, label.row_i, spin_i, initial, angles)))
        elif initial is None:
            ket = {label.row_i: 1.0}  # The vacuum has no rows, and those of a particle are defined by its source.
        else:
            raise ValueError(f"{label} does not start from a level: leave out initial")
        for row_f, row_i in itertools.product(range(len(bra)), ket):
            term = label._replace(row_f=row_f, row_i=row_i)
            weights[term] = weights.get(term, 0) + weight * bra[row_f] * ket[row_i]
    return _by_heading(weights, shape)
