"""A value with its error, from refits.

The refits come in independent *blocks*, each given as (kind, count), where the kind is "bootstrap", "jackknife" or
"gaussian". Each block has its own formula for the variance, and the variances of the blocks add.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxff._data.samples import deviations
from jaxff._data.units import MEV, Spacing, SpacingLike, Unit, checked_spacing, factor_to, fm, gev, in_quadrature
from jaxff._runtime.checks import integer

_FEWEST_DRAWS = 20  # Fewer bootstrap refits give no percentiles.
_ONE_SIGMA = (0.158655, 0.841345)  # the quantiles of a Gaussian at one standard deviation below and above its mean


def _compact(value: float, *errors: float) -> str:
    """The notation 0.39678(133), 884.7(3.0) or 0.775(12)(17), with a power of ten for very large or small numbers."""
    error = math.hypot(*errors)
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.6g}" + ("" if error == 0 else f"({error})")
    exponent = math.floor(math.log10(max(abs(value), error)))
    if not -5 < exponent < 6:
        return f"{_compact(*(x / 10**exponent for x in (value, *errors)))}e{exponent:+03d}"
    error_exponent = math.floor(math.log10(error))
    error_digits = 3 if error < 2 * 10.0**error_exponent else 2  # An error that starts with a 1 gets a third digit.
    places = max(0, error_digits - 1 - error_exponent)
    if 0 < min(errors) < 10.0**-places:  # The smaller of two errors gets one more place in which to show.
        places += 1
    digits = (f"{x:.{places}f}" if x >= 1 else f"{round(x * 10**places)}" for x in errors)
    return f"{value:.{places}f}" + "".join(f"({text})" for text in digits)


class _Pair(NamedTuple):
    value: Any  # a real or complex number, or an array of either
    error: Any


class Estimate(_Pair):
    """A value with its error.

    Args:
        value: A number or an array.
        error: Its error, of the same shape. A complex one holds the errors of the real and the imaginary part.

    Attributes:
        unit: Such as "GeV" or "fm^2", if it has been converted with a lattice spacing.

    Example::

        >>> mass = fitting.Estimate(0.39678, 0.00133)
        >>> print(mass, mass.in_mev(0.0885), mass.in_mev((0.0885, 0.0004)))
        0.39678(133) 884.7(3.0) 884.7(5.0)
    """

    unit = ""
    _parts: tuple[np.ndarray, np.ndarray] | None = None  # the statistical and the scale error, after a conversion
    _percentiles: tuple[Any, Any] | None = None  # known only where it comes from bootstrap refits
    _draws = 0  # the number of those refits

    @property
    def statistical(self) -> np.ndarray:
        """The error without that of the lattice spacing."""
        return self.error if self._parts is None else self._parts[0]

    @property
    def scale(self) -> np.ndarray:
        """The error that comes from the lattice spacing. The whole error is √(statistical² + scale²)."""
        return np.zeros_like(self.error)[()] if self._parts is None else self._parts[1]

    @property
    def interval(self) -> tuple[Any, Any]:
        """The central 68 % of the refits, as (low, high). Without bootstrap refits it is value ± error."""
        return self._percentiles or (self.value - self.error, self.value + self.error)

    @property
    def is_skewed(self) -> bool:
        """Whether value ± error misstates the `interval`, by more than the number of refits explains."""
        if self._percentiles is None:
            return False
        # Percentiles from n draws are themselves uncertain, in proportion to 1/√n.
        tolerance = max(0.4, 9 / math.sqrt(self._draws))
        for part in (np.real, np.imag):
            value, error, low, high = part(np.array([self.value, self.error, *self._percentiles]))
            is_lopsided = np.abs(high + low - 2 * value) > tolerance * error
            has_long_tails = error > (1 + tolerance) * ((high - low) / 2)
            is_above_rounding = error > 1e-9 * np.abs(self.value)
            if np.any((is_lopsided | has_long_tails) & is_above_rounding):
                return True
        return False

    @property
    def _is_real(self) -> bool:
        """Whether the imaginary part of this number, and its error, are 0 or of the size of rounding."""
        value, error = complex(self.value), complex(self.error)
        rounding = 1e-9 * max(abs(value), error.real)
        return not np.iscomplexobj(self.value) or (abs(value.imag) <= rounding and error.imag <= rounding)

    def _with_interval(self, low: Any, high: Any, draws: int) -> "Estimate":
        self._percentiles = low, high
        self._draws = draws
        return self

    def _remark_on_skew(self) -> str:
        """The interval in words if the estimate is a single number and skewed, and else nothing."""
        if not self.is_skewed or np.ndim(self.value) or not 0 < abs(self.error) < math.inf:
            return ""
        digits = max(3, math.ceil(math.log10(abs(self.value) / abs(self.error) + 1)) + 2)
        low, high = np.real(self.interval) if self._is_real else self.interval
        return f"skewed: 68 % in [{low:.{digits}g}, {high:.{digits}g}]"

    def _described(self) -> str:
        return f"{self}   {self._remark_on_skew()}".rstrip()

    def _as_json(self) -> dict[str, object]:
        document = self._asdict() | ({"interval": self.interval} if self.is_skewed else {})
        if self._parts is not None:
            document |= {"statistical": self.statistical, "scale": self.scale, "unit": self.unit}
        return document

    def physical(self, spacing: SpacingLike, dimension: int) -> "Estimate":
        r"""A quantity of mass dimension d, from lattice units to a power of GeV, or of fm if d is negative.

        $$ x \to x \, (\hbar c / a)^d, \qquad \sigma^2 = \sigma_\text{statistical}^2 + (d \, x \, \sigma_a / a)^2 $$

        Args:
            spacing: a in fm, or (a, its error).
            dimension: d, such as 1 for a mass and −1 for a scattering length.

        Example::

            >>> length = fitting.Estimate(-20.0, 0.5).physical((0.09, 0.002), -1)
            >>> print(length, length.unit)
            -1.800(60) fm
        """
        dimension = integer("dimension", dimension, -30, 30)
        return self._converted(checked_spacing(spacing), gev(dimension) if dimension > 0 else fm(-dimension))

    def in_mev(self, spacing: SpacingLike) -> "Estimate":
        """An energy in units of 1/a, in MeV. The error is that of `physical`.

        Args:
            spacing: a in fm, or (a, its error).
        """
        return self._converted(checked_spacing(spacing), MEV)

    def in_fm2(self, spacing: SpacingLike) -> "Estimate":
        """A squared radius in units of a², in fm². The error is that of `physical`.

        Args:
            spacing: a in fm, or (a, its error).
        """
        return self._converted(checked_spacing(spacing), fm(2))

    def _converted(self, spacing: Spacing, unit: Unit, response: np.ndarray | None = None) -> "Estimate":
        """The estimate in a physical unit. `response` replaces d × value in the error from the spacing."""
        if self.unit:
            raise ValueError(f"this estimate is in {self.unit} already: convert the one in lattice units")
        factor = factor_to(unit, spacing)
        value = self.value * factor
        statistical = self.error * factor
        shift = (unit.dimension * self.value if response is None else response) * factor * spacing.error / spacing.value
        scale = np.abs(np.real(shift)) + 1j * np.abs(np.imag(shift)) if np.iscomplexobj(shift) else np.abs(shift)

        converted = Estimate(value, in_quadrature(statistical, scale))
        converted.unit = str(unit)
        converted._parts = statistical, scale
        if self._percentiles is None:
            return converted
        low, high = (end * factor for end in self._percentiles)
        if spacing.error:  # Each side of the interval widens as the error does.
            low, high = value - in_quadrature(value - low, scale), value + in_quadrature(high - value, scale)
        return converted._with_interval(low, high, self._draws)

    def _entry(self, n: int) -> "Estimate":
        """One number of an array."""
        entry = Estimate(self.value[n], self.error[n])
        entry.unit = self.unit
        entry._parts = self._parts and (self.statistical[n], self.scale[n])
        return entry

    def _written(self, *errors: complex) -> str:
        """One number, with each of these errors in brackets of its own."""
        value = complex(self.value)
        rounding = 1e-12 * abs(value)
        real = _compact(value.real, *(0.0 if error.real < rounding else error.real for error in errors))
        if self._is_real:
            return real
        imaginary = _compact(abs(value.imag), *(error.imag for error in errors))
        return f"{real} {'-' if value.imag < 0 else '+'} {imaginary}i"

    def _in_parts(self) -> str:
        """One number as value(statistical)(scale)."""
        return self._written(complex(self.statistical), complex(self.scale))

    def __str__(self) -> str:
        if np.ndim(self.value):
            return "[" + ", ".join(str(Estimate(*pair)) for pair in zip(self.value, self.error, strict=True)) + "]"
        return self._written(complex(self.error))

    def __repr__(self) -> str:
        return str(self)


def estimate(central: np.ndarray, samples: np.ndarray, blocks: tuple[tuple[str, int], ...]) -> Estimate:
    """The central value with the error from its values (refits, …) in the refits."""
    scatter = block_deviations(samples, blocks)
    error = np.linalg.norm(scatter.real, axis=0)
    if np.iscomplexobj(scatter):
        error = error + 1j * np.linalg.norm(scatter.imag, axis=0)
    symmetric = Estimate(central[()], np.asarray(error)[()])  # The index () turns an array without axes into a number.

    draws = max((count for kind, count in blocks if kind == "bootstrap"), default=0)
    if draws < _FEWEST_DRAWS:
        return symmetric
    interval = _percentiles(np.real(central), samples.real, blocks, draws)
    if np.iscomplexobj(samples):
        interval = interval + 1j * _percentiles(np.imag(central), samples.imag, blocks, draws)
    low, high = interval
    return symmetric._with_interval(low, high, draws)


def _by_block(samples: np.ndarray, blocks: tuple[tuple[str, int], ...]) -> list[tuple[str, np.ndarray]]:
    """The kind and the samples of each block."""
    ends = np.cumsum([count for _, count in blocks])
    return [(kind, block) for (kind, _), block in zip(blocks, np.split(samples, ends[:-1]), strict=True)]


def _has_succeeded(samples: np.ndarray) -> np.ndarray:
    """Whether all values of each refit are finite."""
    return np.isfinite(samples).reshape(len(samples), -1).all(axis=1)


def _percentiles(
    central: np.ndarray, samples: np.ndarray, blocks: tuple[tuple[str, int], ...], draws: int
) -> np.ndarray:
    """The ends (2, …) of the central 68 % of the sum of the blocks' fluctuations, from so many draws of that sum.

    Only a bootstrap shows the shape of its distribution. The other blocks count as Gaussian.
    """
    fluctuations = np.zeros((draws, *samples.shape[1:]))
    gaussian_variance = np.zeros(samples.shape[1:])
    for kind, block in _by_block(samples, blocks):
        good = block[_has_succeeded(block)]
        if kind == "bootstrap" and len(good):
            # A block with fewer refits than draws repeats them evenly.
            fluctuations += good[np.arange(draws) * len(good) // draws] - central
        else:
            gaussian_variance += np.sum(deviations(block, kind) ** 2, axis=0)

    # Evenly spaced quantiles of a Gaussian, in a fixed random order, add less noise than random numbers would.
    quantiles = ndtri((np.arange(draws) + 0.5) / draws)
    normal = np.random.default_rng(0).permutation(quantiles)
    fluctuations += np.multiply.outer(normal, np.sqrt(gaussian_variance))
    with np.errstate(invalid="ignore"):
        return central + np.quantile(fluctuations, _ONE_SIGMA, axis=0)


def block_deviations(samples: np.ndarray, blocks: tuple[tuple[str, int], ...]) -> np.ndarray:
    """Rows D (refits, …) such that DᵀD is the covariance, summed over the blocks."""
    # With one refit subtracted first, a quantity that does not vary has an error of exactly 0.
    reference = samples[_has_succeeded(samples).argmax()]
    return np.concatenate([deviations(block, kind) for kind, block in _by_block(samples - reference, blocks)])
