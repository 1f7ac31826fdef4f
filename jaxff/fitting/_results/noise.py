"""What a covariance from few bins does to errors, to the p-value and to the weights of models.

A covariance with ν degrees of freedom follows Wishart's distribution. If a fit leaves k of the data's degrees of
freedom, χ² then follows Hotelling's, and a pull is Student's t with ν − k of them, times √((ν + χ²)/(ν − k)).
That is exact for a linear model of one ensemble with Gaussian bins. Several ensembles share the parameters by leverage.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, digamma, fdtrc

from jaxff._data.samples import deviations
from jaxff.fitting._solve.objective import Objective
from jaxff.fitting._solve.solver import Minimum

NOTICEABLE = 1.15  # true errors over stated ones


class Noise(NamedTuple):
    """Of one source's covariance."""

    prefix: str
    resampling: str
    samples: int
    bins: int | None
    data: int
    left: float  # k: its data, less its share of the parameters and the modes that an SVD cut raised
    chi2: float
    shares: np.ndarray  # of each free parameter's variance
    covariance: np.ndarray | None  # of the data alone, before any cut; None if a stored result does not tell it

    @property
    def freedom(self) -> float:
        """ν. A bootstrap adds the noise of its own finite number of samples to that of the bins."""
        of_bins = 0.0 if self.bins is None else 1 / (self.bins - 1)
        of_samples = 1 / (self.samples - 1) if self.resampling == "bootstrap" else 0.0
        inverse = max(of_bins + of_samples - self.left * of_bins * of_samples, of_bins, of_samples)
        return 1 / inverse if inverse else math.inf

    @property
    def bias(self) -> float:
        """The true covariance over the mean of the estimated one."""
        return self.bins / (self.bins - 1) if self.bins and self.resampling == "bootstrap" else 1.0

    def factor(self, chi2: float | None = None) -> float:
        """The width of pulls, for this χ² or on average."""
        nu, k = self.freedom, self.left
        if nu == math.inf:
            return 1.0
        if nu - k <= 2:
            return math.inf
        expected = nu * k / (nu - k - 1) if chi2 is None else chi2 / self.bias
        return math.sqrt(self.bias * (nu + expected) / (nu - k - 2))

    @property
    def effective_chi2(self) -> float:
        """What stands for χ² when models are weighed: k + m [ln(1 + χ²/ν) − ψ((ν + 1)/2) + ψ(m/2)], m = ν − k + 1.

        For a true model, 1/(1 + χ²/ν) follows Beta(m/2, k/2). The two ψ are the mean of the logarithm, so the whole
        has the mean k, as χ² has with an exact covariance. When q needless parameters are added, or q data left out,
        1 + χ²/ν falls by a factor that follows Beta(m/2, q/2). So m times the logarithm falls as a χ² with q degrees
        of freedom does, exactly for q = 2. Plain χ² falls about ν²/m² times as far. NaN if there are too few bins.
        """
        nu, k = self.freedom, self.left
        if nu == math.inf:
            return self.chi2
        m = nu - k + 1
        if m <= 0:
            return math.nan
        mean = digamma((nu + 1) / 2) - digamma(m / 2)
        return float(k + m * (math.log1p(self.chi2 / self.bias / nu) - mean))

    @property
    def cause(self) -> str:
        is_bootstrap = self.resampling == "bootstrap"
        counts = [f"{self.bins} bins"] * bool(self.bins) + [f"{self.samples} bootstrap samples"] * is_bootstrap
        return f"{self.prefix}{self.data} data from {' and '.join(counts) or 'an exact covariance'}"


def noise_of(objective: Objective, best: Minimum) -> list[Noise]:
    slope = objective.white @ best.prediction.jacobian[0]
    slope = slope / (np.linalg.norm(slope, axis=0) + 1e-300)
    response = np.linalg.pinv(slope)  # (parameters, data)
    leverage = np.sum(slope * response.T, axis=1)
    shares = response**2 / (np.sum(response**2, axis=1, keepdims=True) + 1e-300)
    squares = (objective.white @ (best.prediction.values[0] - objective.data[0])) ** 2
    prefixes = {entry.source: entry.prefix for entry in objective.entries}.values()
    found = []
    for n, (prefix, samples) in enumerate(zip(prefixes, objective.sources, strict=True)):
        own = objective.source_of == n
        left = max(own.sum() - leverage[own].sum() - objective.raised[n], 0.0)
        rows = deviations(objective.data[objective.schedule.spans[n]][:, own], samples.resampling)
        noise = Noise(
            prefix=prefix,
            resampling=samples.resampling,
            samples=len(samples),
            bins=samples.bins,
            data=int(own.sum()),
            left=float(left),
            chi2=float(squares[own].sum()),
            shares=shares[:, own].sum(axis=1),
            covariance=rows.T @ rows,
        )
        found.append(noise)
    return found


def widest_pull(noise: Sequence[Noise]) -> float:
    """On average, of the parameter that suffers most."""
    variances = sum(np.where(own.shares > 0, own.factor() ** 2, 0) * own.shares for own in noise)
    return math.sqrt(np.max(variances, initial=1.0))


def corrected_p_value(noise: Sequence[Noise], dof: int) -> float:
    """From the F distribution that has the mean and the variance of the sum of the sources' χ²."""
    chi2 = sum(own.chi2 / own.bias for own in noise)
    nu = np.array([own.freedom for own in noise])
    k = np.array([own.left for own in noise])
    if not dof or k.sum() < 1e-6 or np.any(nu - k + 1 <= 0):
        return math.nan
    if np.isinf(nu).all():
        return float(chdtrc(dof, chi2))
    nu = np.minimum(nu, 1e9)
    total = k.sum()
    if np.any(nu - k <= 3):  # there is no variance, and the noisiest source sets the tail
        second = np.min(nu - k + 1)
        scale = np.sum(nu * k / (nu - k + 1))
    else:
        means = nu * k / (nu - k - 1)
        relative = np.sum(2 * means**2 * (nu - 1) / (np.maximum(k, 1e-12) * (nu - k - 3))) / means.sum() ** 2
        second = 4 + (total + 2) / max(relative * total / 2 - 1, 1e-9)
        scale = means.sum() * (second - 2) / second
    return float(fdtrc(total, second, chi2 / scale))


def warning(noise: Sequence[Noise], p_value: float) -> str:
    factor = widest_pull(noise)
    worst = [own.cause for own in noise if own.factor() >= NOTICEABLE]
    size = f"by a factor of about {factor:.2f}" if math.isfinite(factor) else "by any factor"
    allowed = f" Allowing for that noise, p = {p_value:.3f}." if math.isfinite(p_value) else ""
    return (
        f"the covariance is noisy ({'; '.join(worst)}), so the errors are too small {size}.{allowed} "
        'Use fit(errors="inflated") or --errors inflated, more bins or samples, or fewer data'
    )


def inflation(noise: Sequence[Noise]) -> np.ndarray:
    """For each source, the factor on its scatter that gives pulls of unit width."""
    if hopeless := [own.cause for own in noise if own.factor() == math.inf]:
        raise ValueError(f"no factor can mend the errors of {hopeless[0]}: use more bins or samples, or fewer data")
    return np.array([own.factor(own.chi2) for own in noise])
