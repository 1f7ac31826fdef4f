"""A value with its error, from refits.

The refits come in independent *blocks*, each given as (kind, count), where the kind is "bootstrap", "jackknife" or
"gaussian". Each block has its own formula for the variance, and the variances of the blocks add.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxff._data.samples import deviations
from jaxff._runtime.checks import positive

HBAR_C = 197.3269804  # MeV fm
_FEWEST_DRAWS = 20  # Fewer bootstrap refits give no percentiles.
_ONE_SIGMA = (0.158655, 0.841345)  # the quantiles of a Gaussian at one standard deviation below and above its mean


def _compact(value: float, error: float) -> str:
    """The notation 0.39678(133) or 884.7(3.0), with a power of ten behind it if the numbers are very large or small."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.6g}" + ("" if error == 0 else f"({error})")
    exponent = math.floor(math.log10(max(abs(value), error)))
    if not -5 < exponent < 6:
        return f"{_compact(value / 10**exponent, error / 10**exponent)}e{exponent:+03d}"
    error_exponent = math.floor(math.log10(error))
    error_digits = 3 if error < 2 * 10.0**error_exponent else 2  # An error that starts with a 1 gets a third digit.
    places = max(0, error_digits - 1 - error_exponent)
    digits = f"{error:.{places}f}" if error >= 1 else f"{round(error * 10**places)}"
    return f"{value:.{places}f}({digits})"


class _Pair(NamedTuple):
    value: Any  # a real or complex number, or an array of either
    error: Any


class Estimate(_Pair):
    """A value with its error.

    Args:
        value: A number or an array.
        error: Its error, of the same shape. A complex one holds the errors of the real and the imaginary part.

    Example::

        >>> mass = fitting.Estimate(0.39678, 0.00133)
        >>> print(mass, mass.in_mev(0.0885))
        0.39678(133) 884.7(3.0)
    """

    _percentiles: tuple[Any, Any] | None = None  # known only where it comes from bootstrap refits
    _draws = 0  # the number of those refits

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

    def _described(self) -> str:
        """The printed form, followed by the interval if the estimate is a single number and skewed."""
        if not self.is_skewed or np.ndim(self.value) or not 0 < abs(self.error) < math.inf:
            return str(self)
        digits = max(3, math.ceil(math.log10(abs(self.value) / abs(self.error) + 1)) + 2)
        low, high = np.real(self.interval) if self._is_real else self.interval
        return f"{self}   skewed: 68 % in [{low:.{digits}g}, {high:.{digits}g}]"

    def _as_json(self) -> dict[str, object]:
        return self._asdict() | ({"interval": self.interval} if self.is_skewed else {})

    def in_mev(self, spacing: float) -> "Estimate":
        """An energy in units of 1/a, for the lattice spacing a in fm. The error of a is not included.

        Args:
            spacing: a, in fm.
        """
        return self._times(HBAR_C / float(positive("spacing", spacing)))

    def in_fm2(self, spacing: float) -> "Estimate":
        """A squared radius in units of a², for the lattice spacing a in fm. The error of a is not included.

        Args:
            spacing: a, in fm.
        """
        return self._times(float(positive("spacing", spacing)) ** 2)

    def _times(self, factor: float) -> "Estimate":
        scaled = Estimate(self.value * factor, self.error * factor)
        if self._percentiles is None:
            return scaled
        return scaled._with_interval(self._percentiles[0] * factor, self._percentiles[1] * factor, self._draws)

    def __str__(self) -> str:
        if np.ndim(self.value):
            return "[" + ", ".join(str(Estimate(*pair)) for pair in zip(self.value, self.error, strict=True)) + "]"
        value = complex(self.value)
        error = complex(self.error)
        rounding = 1e-12 * abs(self.value)
        real = _compact(value.real, 0.0 if error.real < rounding else error.real)
        if self._is_real:
            return real
        return f"{real} {'-' if value.imag < 0 else '+'} {_compact(abs(value.imag), error.imag)}i"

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
