"""What a covariance from few bins does to errors, to the p-value and to the weights of models.

A fit weighs its data with a covariance that is itself estimated, with ν degrees of freedom (bins − 1 for a jackknife).
Such an estimate follows Wishart's distribution, and its inverse is too large on average. If the fit leaves k of the
data's degrees of freedom, then in place of the textbook distributions

    χ²    follows  ν k/(ν − k + 1) × F(k, ν − k + 1)          (Hotelling's distribution),
    pull  follows  √((ν + χ²)/(ν − k)) × t(ν − k)             (Student's distribution),

where a pull is (fitted − true parameter)/(stated error). Both become the textbook ones as ν → ∞.

That is exact for a linear model of one ensemble with Gaussian bins. With several ensembles, each has a ν and a k of its
own: its k is the number of its data less their leverage, which is their share in determining the parameters.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, digamma, fdtrc

from jaxff._data.samples import deviations
from jaxff.fitting._solve.objective import Objective
from jaxff.fitting._solve.problems import Minimum

NOTICEABLE = 1.15  # the ratio of true to stated errors from which a fit warns of noise
_TINY = 1e-300  # keeps a division by a norm finite if that norm is 0
_NEARLY_EXACT = 1e9  # the ν that stands for an exact covariance beside noisy ones, where ∞ would give NaN


class Noise(NamedTuple):
    """The noise of the covariance of one source of samples, such as an ensemble, and that source's part in the fit."""

    prefix: str  # with which the labels of its data start
    resampling: str
    samples: int
    bins: int | None  # the number of independent bins behind the samples, if that is known
    data: int  # the number of its fitted data
    left: float  # k: its data, less its share of the parameters and the modes that an SVD cut raised
    chi2: float  # its part of χ²
    shares: np.ndarray  # (free parameters,): the fraction of each parameter's variance that comes from this source
    covariance: np.ndarray | None  # of the data alone, before any cut; None if a stored result does not tell it

    @property
    def freedom(self) -> float:
        """The degrees of freedom ν of the covariance, which are infinite if it is exact.

        A bootstrap adds the noise of its finite number of samples to that of the bins. With ν_b = bins − 1 and
        ν_s = samples − 1, the two combine as 1 − k/ν = (1 − k/ν_b)(1 − k/ν_s), and ν is never more than either.
        """
        inverse_of_bins = 0.0 if self.bins is None else 1 / (self.bins - 1)
        inverse_of_samples = 1 / (self.samples - 1) if self.resampling == "bootstrap" else 0.0
        combined = inverse_of_bins + inverse_of_samples - self.left * inverse_of_bins * inverse_of_samples
        inverse = max(combined, inverse_of_bins, inverse_of_samples)
        return 1 / inverse if inverse else math.inf

    @property
    def bias(self) -> float:
        """The true covariance over the mean of the estimated one. A bootstrap of N bins is too small by (N − 1)/N."""
        return self.bins / (self.bins - 1) if self.bins and self.resampling == "bootstrap" else 1.0

    def factor(self, chi2: float | None = None) -> float:
        """The true error over the stated one, which is the width of the pulls: √(bias × (ν + χ²)/(ν − k − 2)).

        That follows from the variance (ν − k)/(ν − k − 2) of Student's t, which is infinite for ν − k ≤ 2. If no χ² is
        given, its mean ν k/(ν − k − 1) is taken.
        """
        nu, k = self.freedom, self.left
        if nu == math.inf:
            return 1.0
        if nu - k <= 2:
            return math.inf
        unbiased_chi2 = nu * k / (nu - k - 1) if chi2 is None else chi2 / self.bias
        return math.sqrt(self.bias * (nu + unbiased_chi2) / (nu - k - 2))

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
        mean_logarithm = digamma((nu + 1) / 2) - digamma(m / 2)
        return float(k + m * (math.log1p(self.chi2 / self.bias / nu) - mean_logarithm))

    @property
    def cause(self) -> str:
        """The source as a warning names it, such as "12 data from 40 bins"."""
        counts = []
        if self.bins:
            counts.append(f"{self.bins} bins")
        if self.resampling == "bootstrap":
            counts.append(f"{self.samples} bootstrap samples")
        return f"{self.prefix}{self.data} data from {' and '.join(counts) or 'an exact covariance'}"


def noise_of(objective: Objective, best: Minimum) -> list[Noise]:
    """The `Noise` of each source of samples, from the model linearised at the best fit.

    Let J be the Jacobian of the whitened model. A change δ of the whitened data moves the parameters by J⁺ δ, where J⁺
    is the pseudoinverse. So datum i adds (J⁺)²_ai to the variance of parameter a, and has the leverage (J J⁺)_ii. The
    leverages add up to the number of parameters that the data determine.
    """
    jacobian = objective.white @ best.prediction.jacobian[0]  # (data, parameters)
    # Columns of unit length keep the units of the parameters from deciding which singular values count as 0.
    jacobian = jacobian / (np.linalg.norm(jacobian, axis=0) + _TINY)
    response = np.linalg.pinv(jacobian)  # (parameters, data)
    leverage = np.sum(jacobian * response.T, axis=1)
    variance_shares = response**2 / (np.sum(response**2, axis=1, keepdims=True) + _TINY)
    squared_residuals = (objective.white @ (best.prediction.values[0] - objective.data[0])) ** 2

    prefixes = {entry.source: entry.prefix for entry in objective.entries}.values()
    noises = []
    for n, (prefix, samples) in enumerate(zip(prefixes, objective.sources, strict=True)):
        in_source = objective.source_of == n
        k = max(in_source.sum() - leverage[in_source].sum() - objective.raised[n], 0.0)
        resampled_data = objective.data[objective.schedule.spans[n]][:, in_source]
        rows = deviations(resampled_data, samples.resampling)
        noise = Noise(
            prefix=prefix,
            resampling=samples.resampling,
            samples=len(samples),
            bins=samples.bins,
            data=int(in_source.sum()),
            left=float(k),
            chi2=float(squared_residuals[in_source].sum()),
            shares=variance_shares[:, in_source].sum(axis=1),
            covariance=rows.T @ rows,
        )
        noises.append(noise)
    return noises


def widest_pull(noise: Sequence[Noise]) -> float:
    """The mean width of the pull of the parameter that suffers most: the largest √(Σ_sources share × factor²)."""
    # A source with an infinite factor must add 0, and not NaN, to a parameter in which it has no share.
    variances = sum(np.where(source.shares > 0, source.factor() ** 2, 0) * source.shares for source in noise)
    return math.sqrt(np.max(variances, initial=1.0))


def _matching_f_distribution(nu: np.ndarray, k: np.ndarray) -> tuple[float, float]:
    """The scale c and the d for which c × F(Σk, d) stands for the sum of the sources' χ². ν and k are (sources,).

    Hotelling's χ² has the mean μ = ν k/(ν − k − 1) and the variance 2 μ² (ν − 1)/(k (ν − k − 3)), and both add over
    independent sources. F(K, d) has the mean d/(d − 2), and variance/mean² = (2/K) (1 + (K + 2)/(d − 4)). Equating
    the moments gives d and c. For one source that is exact: d = ν − k + 1.
    """
    if np.any(nu - k <= 3):  # There is no variance to match, and the noisiest source sets the tail.
        return np.sum(nu * k / (nu - k + 1)), np.min(nu - k + 1)
    total_k = k.sum()
    means = nu * k / (nu - k - 1)
    variances = 2 * means**2 * (nu - 1) / (np.maximum(k, 1e-12) * (nu - k - 3))
    relative_variance = np.sum(variances) / means.sum() ** 2
    d = 4 + (total_k + 2) / max(relative_variance * total_k / 2 - 1, 1e-9)
    return means.sum() * (d - 2) / d, d


def corrected_p_value(noise: Sequence[Noise], dof: int) -> float:
    """The chance of a larger χ², given the noise of the covariances. It is NaN if there are too few bins or no dof."""
    chi2 = sum(source.chi2 / source.bias for source in noise)
    nu = np.array([source.freedom for source in noise])
    k = np.array([source.left for source in noise])
    if not dof or k.sum() < 1e-6 or np.any(nu - k + 1 <= 0):
        return math.nan
    if np.isinf(nu).all():
        return float(chdtrc(dof, chi2))
    scale, denominator_freedom = _matching_f_distribution(np.minimum(nu, _NEARLY_EXACT), k)
    return float(fdtrc(k.sum(), denominator_freedom, chi2 / scale))


def warning(noise: Sequence[Noise], p_value: float) -> str:
    """The warning that the errors are too small, which names the sources whose noise is noticeable."""
    factor = widest_pull(noise)
    worst = [source.cause for source in noise if source.factor() >= NOTICEABLE]
    size = f"by a factor of about {factor:.2f}" if math.isfinite(factor) else "by any factor"
    allowed = f" Allowing for that noise, p = {p_value:.3f}." if math.isfinite(p_value) else ""
    return (
        f"the covariance is noisy ({'; '.join(worst)}), so the errors are too small {size}.{allowed} "
        'Use fit(errors="inflated") or --errors inflated, more bins or samples, or fewer data'
    )


def inflation(noise: Sequence[Noise]) -> np.ndarray:
    """For each source, the factor on its scatter that gives pulls of unit width."""
    if hopeless := [source.cause for source in noise if source.factor() == math.inf]:
        raise ValueError(f"no factor can mend the errors of {hopeless[0]}: use more bins or samples, or fewer data")
    return np.array([source.factor(source.chi2) for source in noise])
