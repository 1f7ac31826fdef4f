"""A value with its error, from refits."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxff._data.samples import deviations
from jaxff._runtime.checks import positive

HBAR_C = 197.3269804  # MeV fm
_FEWEST = 20  # bootstrap refits that have percentiles


def _compact(value: float, error: float) -> str:
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.6g}" + ("" if error == 0 else f"({error})")
    exponent = math.floor(math.log10(max(abs(value), error)))
    if not -5 < exponent < 6:
        return f"{_compact(value / 10**exponent, error / 10**exponent)}e{exponent:+03d}"
    leading = math.floor(math.log10(error))
    places = max(0, 1 - leading + (error < 2 * 10.0**leading))  # two digits of the error, or three after a leading 1
    digits = f"{error:.{places}f}" if error >= 1 else f"{round(error * 10**places)}"
    return f"{value:.{places}f}({digits})"


class _Pair(NamedTuple):
    value: Any  # a real or complex number, or an array of either
    error: Any


class Estimate(_Pair):
    """A value with its error.

    Args:
        value: A number or an array.
        error: Of the same shape. A complex one holds those of the two parts.

    Example::

        >>> mass = fitting.Estimate(0.39678, 0.00133)
        >>> print(mass, mass.in_mev(0.0885))
        0.39678(133) 884.7(3.0)
    """

    _percentiles: tuple[Any, Any] | None = None  # known only where it comes from bootstrap refits
    _draws = 0

    @property
    def interval(self) -> tuple[Any, Any]:
        """The central 68 % of the refits, as (low, high). Without bootstrap refits it is value ± error."""
        return self._percentiles or (self.value - self.error, self.value + self.error)

    @property
    def is_skewed(self) -> bool:
        """Whether value ± error misstates the `interval`, by more than the number of refits explains."""
        if self._percentiles is None:
            return False
        tolerance = max(0.4, 9 / math.sqrt(self._draws))
        for part in (np.real, np.imag):
            value, error, low, high = part(np.array([self.value, self.error, *self._percentiles]))
            half = (high - low) / 2
            is_off = (np.abs(high + low - 2 * value) > tolerance * error) | (error > (1 + tolerance) * half)
            if np.any(is_off & (error > 1e-9 * np.abs(self.value))):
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
        """With its interval, if that is needed."""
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
    """Independent blocks of samples, each (kind, count), add in variance."""
    rows = block_deviations(samples, blocks)
    error = np.linalg.norm(rows.real, axis=0) + (1j * np.linalg.norm(rows.imag, axis=0) if np.iscomplexobj(rows) else 0)
    found = Estimate(central[()], np.asarray(error)[()])
    draws = max((count for kind, count in blocks if kind == "bootstrap"), default=0)
    if draws < _FEWEST:
        return found
    low, high = _percentiles(np.real(central), samples.real, blocks, draws)
    if np.iscomplexobj(samples):
        low, high = np.array([low, high]) + 1j * _percentiles(np.imag(central), samples.imag, blocks, draws)
    return found._with_interval(low, high, draws)


def _percentiles(
    central: np.ndarray, samples: np.ndarray, blocks: tuple[tuple[str, int], ...], draws: int
) -> np.ndarray:
    """Of the sum of independent blocks. Only a bootstrap shows its shape; the others count as Gaussian."""
    total = np.zeros((draws, *samples.shape[1:]))
    variance = np.zeros(samples.shape[1:])
    for part, (kind, _) in zip(np.split(samples, np.cumsum([n for _, n in blocks])[:-1]), blocks, strict=True):
        good = part[np.isfinite(part).reshape(len(part), -1).all(axis=1)]
        if kind == "bootstrap" and len(good):
            total += good[np.arange(draws) * len(good) // draws] - central
        else:
            variance += np.sum(deviations(part, kind) ** 2, axis=0)
    normal = np.random.default_rng(0).permutation(ndtri((np.arange(draws) + 0.5) / draws))
    total += np.multiply.outer(normal, np.sqrt(variance))
    with np.errstate(invalid="ignore"):
        return central + np.quantile(total, [0.158655, 0.841345], axis=0)


def block_deviations(samples: np.ndarray, blocks: tuple[tuple[str, int], ...]) -> np.ndarray:
    parts = np.split(
        samples - samples[np.isfinite(samples).reshape(len(samples), -1).all(axis=1).argmax()],
        np.cumsum([n for _, n in blocks])[:-1],
    )
    return np.concatenate([deviations(part, kind) for part, (kind, _) in zip(parts, blocks, strict=True)])
