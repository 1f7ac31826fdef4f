"""From the levels as they were measured to the c.m. energies that the quantization condition takes.

A level's column passes through those of these steps that the ensemble's settings ask for, in every sample:

    shifts                   E = ΔE + E_free
    box_frame                E*² = E² − P², with P = 2π p/L; on the lattice, cosh E* = cosh E − 2 Σ sin²(P_i/2)
    lattice dispersion       q*² from E* = E₁ + E₂, with cosh E_n = cosh m_n + 2 sin²(q*/2)
    that, or q2              E* = √(m₁² + q*²) + √(m₂² + q*²)

So with the lattice's dispersion relation the result is the continuum energy that has the same q*, which is what the
quantization condition depends on.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxff._data.arguments import check_by_name, listed_irreps
from jaxff._data.labels import Level, parse_label, parse_label_momentum
from jaxff._data.samples import Samples
from jaxff._data.shape import Shape
from jaxff._data.shifts import Reference, checked_references, free_energy_of
from jaxff._geometry.little_groups import irrep_name
from jaxff._runtime.checks import numbers
from jaxff._runtime.types import Number
from jaxff._scattering.channels import Channel

DISPERSIONS = ("continuum", "lattice")
_STAND_IN = 500.0  # mL of a mass that makes a level nonrelativistic, well within what a Box takes


class Boxes(NamedTuple):
    """The box of each sample. One row may stand for all."""

    L: np.ndarray  # (rows,)
    channels: Sequence[Channel]
    masses: np.ndarray  # (rows, channels, 2)
    shape: Shape


class Given(NamedTuple):
    """What the numbers in a level's column are. The fields are those of `Ensemble`."""

    box_frame: bool = False
    q2: bool = False
    dispersion: str = "continuum"
    shifts: bool = False
    shift_from: Mapping[str, Reference] | None = None

    def check(self, channels: int, is_anisotropic: bool) -> None:
        """Refuse settings of the wrong type, and those that contradict each other. `channels` is their number."""
        for name, flag in (("box_frame", self.box_frame), ("q2", self.q2), ("shifts", self.shifts)):
            if not isinstance(flag, int | np.bool_ | None):
                raise ValueError(f"{name} = {flag!r}: give True or False")
        if self.shift_from is not None:
            check_by_name("shift_from", self.shift_from, '{"000/A1g/1": 0}')
        if self.shift_from and not self.shifts:
            raise ValueError("shift_from names the free levels of shifts: add shifts (--shifts), or drop it")
        if not isinstance(self.dispersion, str) or self.dispersion not in DISPERSIONS:
            raise ValueError(f"dispersion = {self.dispersion!r}: choose from {', '.join(DISPERSIONS)}")
        if self.q2 and (self.box_frame or self.dispersion == "lattice"):
            raise ValueError("levels that are given as q*² have no frame and need no dispersion relation: drop those")
        if self.shifts and (self.q2 or self.dispersion == "lattice"):
            raise ValueError("shifts are added to the continuum's free energies: drop q2 and the lattice dispersion")
        if self.dispersion == "lattice" and (channels > 1 or is_anisotropic):
            raise ValueError("the lattice dispersion relation serves one channel on an isotropic lattice: drop it")


def _at_rest(e: np.ndarray, level: Level, L: Number, shape: Shape, dispersion: str) -> np.ndarray:
    """E* from an energy in the frame of the box."""
    momentum = np.multiply.outer(2 * np.pi / np.asarray(L), shape.p(level.d))
    if dispersion == "lattice":
        # cosh E* = cosh E − 2 Σ sin²(P_i/2), in half angles, which keep the digits of a small energy.
        square = np.sinh(e / 2) ** 2 - np.sum(np.sin(momentum / 2) ** 2, axis=-1)
    else:
        square = e**2 - np.sum(momentum**2, axis=-1)
    if np.any(square <= 0):
        raise ValueError(
            f"{level} = {e[np.argmin(square)]:.6g} is below its own momentum, so it is no energy in the frame of the "
            "box: if these are c.m. energies, drop box_frame (--box-frame); otherwise check L"
        )
    return 2 * np.arcsinh(np.sqrt(square)) if dispersion == "lattice" else np.sqrt(square)


def in_box_frame(e: np.ndarray, p: np.ndarray, L: np.ndarray, dispersion: str) -> np.ndarray:
    """The energy in the frame of the box of a state with the rest energy e and P = 2π p/L. It undoes `_at_rest`."""
    momentum = np.multiply.outer(2 * np.pi / L, p)
    if dispersion == "lattice":
        return 2 * np.arcsinh(np.sqrt(np.sinh(e / 2) ** 2 + np.sum(np.sin(momentum / 2) ** 2, axis=-1)))
    return np.sqrt(e**2 + np.sum(momentum**2, axis=-1))


def lattice_rest_energy(values: np.ndarray, level: Level, settings: Given, L: np.ndarray, shape: Shape) -> np.ndarray:
    """The rest energy that a level's column has on the lattice, before it is turned into that of the continuum."""
    return _at_rest(values, level, L, shape, "lattice") if settings.box_frame else values


def _lattice_q2(e: np.ndarray, level: Level, m1: Number, m2: Number) -> np.ndarray:
    """q*² from E* = E₁ + E₂, with cosh E_n = cosh m_n + 2 sin²(q*/2)."""
    # cosh E₁ − cosh E₂ = cosh m₁ − cosh m₂ is known, and equals 2 sinh(E*/2) sinh((E₁ − E₂)/2).
    e1 = e / 2 + np.arcsinh((np.cosh(m1) - np.cosh(m2)) / (2 * np.sinh(e / 2)))
    # sin²(q*/2) = (cosh E₁ − cosh m₁)/2, as a product, which keeps its digits near threshold.
    sine_squared = np.sinh((e1 + m1) / 2) * np.sinh((e1 - m1) / 2)
    if not np.all(sine_squared <= 1):
        raise ValueError(f"{level} lies above every momentum of the lattice: give energies and masses in lattice units")
    # Below threshold q* = iκ, and sin²(q*/2) = −sinh²(κ/2).
    modulus = np.sqrt(np.abs(sine_squared))
    above_threshold = np.arcsin(np.minimum(modulus, 1)) ** 2
    below_threshold = -(np.arcsinh(modulus) ** 2)
    return 4 * np.where(sine_squared >= 0, above_threshold, below_threshold)


def stand_in_advice(L: float) -> str:
    """The remedy for values of q*² that no relativistic pair of the given masses can have."""
    return (
        f"if the theory is nonrelativistic, give a heavy stand-in mass such as m1 = {_STAND_IN / L:.3g} (--m1), with "
        "the true ratio m2/m1, since q* cot δ then does not depend on it; otherwise give q*² in the unit of the "
        "squared masses"
    )


def _with_momentum(q2: np.ndarray, level: Level, L: np.ndarray, m1: Number, m2: Number) -> np.ndarray:
    """E* = √(m₁² + q*²) + √(m₂² + q*²)."""
    if np.any(q2 <= -(np.minimum(m1, m2) ** 2)):
        raise ValueError(f"{level} has q*² = {q2.min():.6g}, below −m², where E* is not real: {stand_in_advice(L[0])}")
    return np.sqrt(m1**2 + q2) + np.sqrt(m2**2 + q2)


def _cm_energy(values: np.ndarray, level: Level, settings: Given, boxes: Boxes) -> np.ndarray:
    """E* (rows,) from the column of one level, to which any free energy has already been added."""
    m1, m2 = boxes.masses[:, 0].T
    if settings.q2:
        return _with_momentum(values, level, boxes.L, m1, m2)
    e = _at_rest(values, level, boxes.L, boxes.shape, settings.dispersion) if settings.box_frame else values
    if settings.dispersion == "lattice":
        return _with_momentum(_lattice_q2(e, level, m1, m2), level, boxes.L, m1, m2)
    return e


def _from_shifts(
    shifts: Mapping[Level, np.ndarray], references: Mapping[Level, Reference], box_frame: bool, boxes: Boxes
) -> dict[Level, np.ndarray]:
    """Each shift plus its free energy, in the frame in which the shifts are given."""
    threshold = boxes.masses[0].sum(axis=1).min()
    if shifts and all(values[0] > threshold / 2 for values in shifts.values()):
        raise ValueError(
            f"every shift exceeds half the threshold {threshold:.6g}, so these look like energies: drop shifts "
            "(--shifts), or give the masses in the unit of the shifts"
        )
    energies = {}
    for level, shift in shifts.items():
        reference = references.get(boxes.shape.same_level(level), level.number)
        free = free_energy_of(level, reference, boxes.L, boxes.channels, boxes.masses, boxes.shape)
        momentum = 2 * np.pi / boxes.L * boxes.shape.frame(level.d).p_norm
        energies[level] = shift + (np.hypot(free, momentum) if box_frame else free)
    return energies


def chosen_levels(
    samples: Samples,
    settings: Given,
    boxes: Boxes,
    irreps: Sequence[str] | None,
    window: Sequence[float] | None,
) -> dict[Level, np.ndarray]:
    """E* (rows,) of each level that lies in one of `irreps`, with its central value in `window`."""
    labels = [parse_label(name) for name in samples.names if "/" in name]
    levels = [label for label in labels if isinstance(label, Level)]
    if not levels:
        raise ValueError(f"no column is a level, headed as in 001/A1/0: found {', '.join(samples.names)}")
    references = checked_references(settings.shift_from or {}, levels, boxes.shape)
    if irreps is not None:
        wanted = [_levels_in(text, levels, boxes.shape) for text in listed_irreps(irreps)]
        levels = [level for level in levels if any(level in group for group in wanted)]
    measured = {level: samples[str(level)] for level in levels}
    if settings.shifts:
        measured = _from_shifts(measured, references, settings.box_frame, boxes)
    energies = {level: _cm_energy(values, level, settings, boxes) for level, values in measured.items()}
    if window is not None:
        if numbers("window", window).shape != (2,):
            raise ValueError(f"window = {window!r}: give the lowest and the highest c.m. energy")
        low, high = window
        energies = {level: e for level, e in energies.items() if low <= e[0] <= high}
    if not energies:
        raise ValueError(f"no level is left by irreps = {irreps} and window = {window}: widen them")
    return energies


def _levels_in(text: str, levels: list[Level], shape: Shape) -> list[Level]:
    """The levels that "G1", "001/G1" or "np:001/E" names, in any orientation."""
    channel, _, rest = text.rpartition(":")
    frame, _, name = rest.rpartition("/")
    d = parse_label_momentum(frame) if frame else None

    def is_named(level: Level) -> bool:
        if channel not in ("", level.tower.channel):
            return False
        try:
            named_d = d or level.d
            tower = level.tower._replace(d=named_d, irrep=irrep_name(shape.frame(named_d), name))
            return shape.same_tower(tower) == shape.same_tower(level.tower)
        except ValueError:  # that frame has no such irrep
            return False

    named = list(filter(is_named, levels))
    if not named:
        present = dict.fromkeys(str(level).rpartition("/")[0] for level in levels)
        raise ValueError(f"irreps has {text!r}, in which there is no level: choose from {', '.join(present)}")
    return named
