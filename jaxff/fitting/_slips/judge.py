"""χ² as evidence, if the covariance comes from few samples.

Such a covariance inflates χ², and its differences even more. `Noise.effective_chi2` has differences that follow the
textbook distribution again, so the prices of catalogue.py hold for any number of bins.
"""

import math

import numpy as np
from scipy.special import chdtrc

from jaxff.fitting._results.noise import Noise, corrected_p_value, noise_of
from jaxff.fitting._solve.objective import Objective
from jaxff.fitting._solve.problems import Minimum


class Judge:
    """The effective χ² and the p-value of any fit of one objective, from its whitened residuals (data,).

    `near` is one such fit, from which the noise of the covariance is taken. `parameters` counts the free ones.
    """

    def __init__(self, objective: Objective, near: Minimum, parameters: int) -> None:
        self._source_of = objective.source_of
        self._noise = noise_of(objective, near)
        self.dof = len(objective.labels) - parameters
        self.has_too_few_bins = any(math.isnan(source.effective_chi2) for source in self._noise)

    def _with_chi2(self, residual: np.ndarray) -> list[Noise]:
        by_source = np.bincount(self._source_of, residual**2).tolist()
        return [source._replace(chi2=chi2) for source, chi2 in zip(self._noise, by_source, strict=True)]

    def evidence(self, residual: np.ndarray) -> float:
        """The effective χ². It is the plain one if the bins are too few to tell, and infinite if there is no fit."""
        if not np.isfinite(residual).all():
            return math.inf
        if self.has_too_few_bins:
            return float(residual @ residual)
        return sum(source.effective_chi2 for source in self._with_chi2(residual))

    def p_value(self, residual: np.ndarray, factors: int = 0) -> float:
        """The chance of a larger χ² in a fit with so many free factors more; NaN without a degree of freedom."""
        dof = self.dof - factors
        if dof <= 0:
            return math.nan
        if not np.isfinite(residual).all():
            return 0.0
        noise = [source._replace(left=source.left * dof / self.dof) for source in self._with_chi2(residual)]
        return float(np.fmax(chdtrc(dof, residual @ residual), corrected_p_value(noise, dof)))
