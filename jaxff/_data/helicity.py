"""Rows of irreps that are built from helicity states, as sums of jaxff's rows.

The construction is that of Thomas, Edwards and Dudek, arXiv:1107.1930. A state of spin J and helicity λ is

    |d; J λ⟩ = Σ_m D^J_mλ(R) |d; J m⟩,        R = R_lat R_ref.

R_ref turns ẑ to the standard orientation of d, and the lattice rotation R_lat turns that to d. A row of an irrep is a
sum of the helicities ±λ. jaxff's rows are sums of the same states |J m⟩, so one set follows from the other by overlaps.
"""

import itertools
import re
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxff._data.labels import Element, Heading, Level
from jaxff._data.measurements import checked_terms
from jaxff._geometry.cubic import is_fermionic
from jaxff._geometry.frames import Frame, frame_of
from jaxff._geometry.little_groups import orientation
from jaxff._geometry.momenta import Momentum, checked_momentum, momentum_label
from jaxff._geometry.spin import multiplicity, projections, rotation_about, wigner
from jaxff._geometry.subduction import subduce
from jaxff._runtime.checks import integer, numbers

Helicities = float | Mapping[float, complex]
Angles = Sequence[float]
_HIGHEST_SPIN = 8
_ROUNDING = 1e-12  # a weight below this fraction of the largest is 0
_TOLERANCE = 1e-4  # of angles and amplitudes, which a user may have rounded
_Y, _Z = np.eye(3)[1:]


class _Spin(NamedTuple):
    j: float
    parity: int


def _spin(text: object) -> _Spin:
    match = re.fullmatch(r"\s*([0-9]{1,2})(/2)?\s*\^?([-+−])\s*", text) if isinstance(text, str) else None
    if match is None or (j := int(match[1]) / (2 if match[2] else 1)) > _HIGHEST_SPIN:
        raise ValueError(f'jp has {text!r}: give a spin up to {_HIGHEST_SPIN} and a parity, such as "1-" or "3/2+"')
    return _Spin(j, 1 if match[3] == "+" else -1)


def _euler(angles: Angles, j: float) -> np.ndarray:
    """D^j of the active rotation R_z(φ) R_y(θ) R_z(ψ)."""
    phi, theta, psi = angles
    return rotation_about(_Z, phi, j) @ rotation_about(_Y, theta, j) @ rotation_about(_Z, psi, j)


def _reference_angles(d: Momentum) -> Angles:
    """The Euler angles of R_ref, from the polar angles θ and φ of the standard orientation of d."""
    oriented = orientation(frame_of(d))
    family = oriented.family
    x, y, z = oriented.turn.T @ d
    theta = np.arctan2(np.hypot(x, y), z)
    phi = np.arctan2(y, x)
    by_family = {"0nn": (phi, theta, -phi), "nnm": (phi - np.pi, -theta, 0.0)}
    return by_family.get(family, (phi, theta, 0.0))


def _checked_rotations(rotations: Mapping[Frame, Angles] | None) -> dict[Momentum, Angles]:
    if not isinstance(rotations, Mapping | None):
        raise ValueError(f'rotations = {rotations!r}: give Euler angles by momentum, such as {{"010": (φ, θ, ψ)}}')
    checked: dict[Momentum, Angles] = {}
    for written, angles in (rotations or {}).items():
        d = checked_momentum(written)
        values = np.asarray(numbers(f"the rotation of {momentum_label(d)}", angles))
        if values.shape != (3,):
            raise ValueError(f"the rotation of {momentum_label(d)} is {angles!r}: give three Euler angles in radians")
        phi, theta, _ = values
        axis = np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
        if np.linalg.norm(axis * np.linalg.norm(d) - d) > _TOLERANCE * np.linalg.norm(d):
            raise ValueError(
                f"the rotation of {momentum_label(d)} turns the z axis to {axis.round(3)}: give the Euler angles, in "
                "radians, of the whole R_z(φ) R_y(θ) R_z(ψ) that turns it to this momentum"
            )
        checked[d] = values.tolist()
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


def _subduced_row(level: Level, row: int, spin: _Spin, overlaps: np.ndarray) -> np.ndarray:
    """The amplitudes over λ of one subduced row. `overlaps` (occurrences, rows, λ) are those of ⟨jaxff's row|λ⟩."""
    helicities = projections(spin.j)
    dimension = overlaps.shape[1]
    row = integer(f"the row of {level}", row, 0, dimension - 1)
    is_held = np.linalg.norm(overlaps, axis=(0, 1)) > _TOLERANCE
    lowest = helicities[is_held & (helicities >= 0)].min()
    positive = 1.0 * (helicities == lowest)
    negative = 1.0 * (helicities == -lowest)

    if dimension == 1:
        # The row is the part of |+λ⟩ that lies in the irrep. In flight that is |0⟩, or (|λ⟩ ± |−λ⟩)/√2 for whole λ.
        projection = overlaps[:, 0].conj().T @ overlaps[:, 0] @ positive
        return projection / np.linalg.norm(projection)
    if not any(level.d):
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
    level: Level, row: int, spin: _Spin, helicities: Helicities | None, rotations: Mapping[Momentum, Angles]
) -> np.ndarray:
    """The coefficients c (rows,) of a user's state Σ_μ c_μ |level, μ⟩."""
    our_rows = subduce(frame_of(level.d), level.irrep, spin.j, spin.parity)  # (occurrences, rows, m)
    if not len(our_rows):
        raise ValueError(f"{level.tower} holds no state of spin {spin.j:g} and parity {spin.parity:+d}: check jp")
    if level.d in rotations:
        rotation = _euler(rotations[level.d], spin.j)
    else:
        rotation = wigner(orientation(frame_of(level.d)).turn, spin.j) @ _euler(_reference_angles(level.d), spin.j)
    overlaps = our_rows.conj() @ rotation  # (occurrences, rows, λ)
    amplitudes = _subduced_row(level, row, spin, overlaps) if helicities is None else _amplitudes(helicities, spin.j)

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


def _rounded(weights: Mapping[Heading, complex]) -> dict[str, complex]:
    """The weights by heading, without the real and imaginary parts that are mere rounding."""
    rounding = _ROUNDING * max(map(abs, weights.values()))
    cleaned = {}
    for label, weight in weights.items():
        real, imaginary = (float(part) if abs(part) > rounding else 0.0 for part in (weight.real, weight.imag))
        if real or imaginary:
            cleaned[str(label)] = complex(real, imaginary) if imaginary else real
    return cleaned


def helicity_weights(
    heading: str | Mapping[str, complex],
    jp: str | Sequence[str],
    *,
    final: Helicities | None = None,
    initial: Helicities | None = None,
    rotations: Mapping[Frame, Angles] | None = None,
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
    angles = _checked_rotations(rotations)

    weights: dict[Heading, complex] = {}
    for label, weight in terms.items():
        if label.part:
            raise ValueError(
                f"{label} is wrapped in {label.part}(…): give the bare heading, and wrap the column's name"
            )
        bra = _in_our_rows(label.final, label.row_f, spin_f, final, angles).conj()
        if isinstance(label, Element):
            ket = dict(enumerate(_in_our_rows(label.initial, label.row_i, spin_i, initial, angles)))
        elif initial is None:
            ket = {label.row_i: 1.0}  # The vacuum has no rows, and those of a particle are defined by its source.
        else:
            raise ValueError(f"{label} does not start from a level: leave out initial")
        for row_f, row_i in itertools.product(range(len(bra)), ket):
            term = label._replace(row_f=row_f, row_i=row_i)
            weights[term] = weights.get(term, 0) + weight * bra[row_f] * ket[row_i]
    return _rounded(weights)
