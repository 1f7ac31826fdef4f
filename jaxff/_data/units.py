"""From lattice units to GeV and fm.

A quantity of mass dimension d has the value x in units of a⁻ᵈ, where a is the lattice spacing. So

    x_physical = x (ħc/a)ᵈ,        σ_scale = |d x_physical| σ_a/a

The spacing counts as independent of the data, so σ_scale and the statistical error add in quadrature. On an
anisotropic lattice the energies are in units of 1/a_t and L in those of a_t, so the spacing is a_t.
"""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np

HBAR_C = 0.1973269804  # GeV fm

SpacingLike = float | Sequence[float]  # a in fm, or (a, its error)
Spacings = SpacingLike | Mapping[str, SpacingLike]  # one for all ensembles, or one for each by its name


class Unit(NamedTuple):
    """A physical unit, such as fm²."""

    base: str  # such as "fm"
    power: int
    dimension: int  # in mass
    size: float  # in GeV^dimension

    def __str__(self) -> str:
        return {0: "", 1: self.base}.get(self.power, f"{self.base}^{self.power}")

    @property
    def latex(self) -> str:
        """The form for LaTeX's text mode, which matplotlib reads too."""
        return {0: "", 1: self.base}.get(self.power, f"{self.base}$^{{{self.power}}}$")


def gev(power: int) -> Unit:
    """GeV to a power. The power 0 is the unit of a pure number."""
    return Unit("GeV", power, power, 1.0)


def fm(power: int) -> Unit:
    """fm to a power."""
    return Unit("fm", power, -power, HBAR_C**-power)


MEV = Unit("MeV", 1, 1, 1e-3)
MILLIBARN = Unit("mb", 1, -2, 0.1 * fm(2).size)


class Spacing(NamedTuple):
    """The lattice spacing a and its error, in fm."""

    value: float
    error: float


def factor_to(unit: Unit, spacing: Spacing | None) -> float:
    """The factor from lattice units to this unit. Without a spacing all stays in lattice units, and it is 1."""
    return 1.0 if spacing is None else (HBAR_C / spacing.value) ** unit.dimension / unit.size


def checked_spacing(given: object, name: str = "spacing") -> Spacing:
    """The `Spacing` of a number, or of a pair of a number and its error."""
    plain = given.tolist() if hasattr(given, "tolist") else given
    pair: list = list(plain) if isinstance(plain, list | tuple) else [plain, 0.0]
    pair = [x.tolist() if hasattr(x, "tolist") else x for x in pair]
    if len(pair) != 2 or not all(isinstance(x, Real) and not isinstance(x, bool) for x in pair):
        raise ValueError(f"{name} = {given!r}: give a in fm, or a pair of a and its error, such as (0.09, 0.002)")
    value, error = float(pair[0]), float(pair[1])
    if not 0 < value < math.inf:
        raise ValueError(f"{name} = {given!r} is not positive and finite: give a in fm")
    if not 0 <= error < value:
        raise ValueError(
            f"{name} = {given!r}: the second number is the error of a, and must lie between 0 and a. Ensembles with "
            "different spacings need a dict by their names"
        )
    return Spacing(value, error)


def spacing_of_each(given: Spacings | None, names: Sequence[str]) -> tuple[Spacing, ...]:
    """The spacing of each of the ensembles of these names. There are none if nothing is given."""
    if given is None:
        return ()
    if not isinstance(given, Mapping):
        return (checked_spacing(given),) * len(names)
    if set(given) != set(names):
        raise ValueError(f"spacing has the ensembles {list(given)}: give one spacing, or one for each of {list(names)}")
    return tuple(checked_spacing(given[name], f"the spacing of {name}") for name in names)


def in_quadrature(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The sum of two independent errors. A complex error holds those of the real and of the imaginary part."""
    total = np.hypot(np.real(first), np.real(second))
    if np.iscomplexobj(first) or np.iscomplexobj(second):
        return total + 1j * np.hypot(np.imag(first), np.imag(second))
    return total
