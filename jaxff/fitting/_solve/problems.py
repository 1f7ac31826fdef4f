"""A batch of least-squares problems as the host sees it, and what a solver returns for it.

Here the *data* are the measured values followed by the priors, and x holds the free parameters alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxff.fitting._solve.quadratic import Linearised
from jaxff.fitting._tables import Memory


class Prediction(NamedTuple):
    """The model at one point of each problem."""

    values: np.ndarray  # (problems, data); NaN where there is no prediction
    jacobian: np.ndarray  # (problems, data, free parameters)
    imaginary: np.ndarray  # (problems, data): the imaginary part of an element, which a plain heading leaves out
    memory: Memory  # the matching of the levels and the signs of the states, on which the values rest

    def first_not_finite(self) -> np.ndarray:
        """For each problem, the first datum whose value or slope is not finite; else −1."""
        is_bad = ~np.isfinite(self.values) | ~np.isfinite(self.jacobian).all(axis=2)
        return np.where(is_bad.any(axis=1), is_bad.argmax(axis=1), -1)


class Minimum(NamedTuple):
    """The best point that was reached for each problem. It is a true minimum where the status is `CONVERGED`."""

    x: np.ndarray  # (problems, free parameters)
    prediction: Prediction
    status: np.ndarray  # (problems,): a `Status`
    culprit: np.ndarray  # (problems,): the datum that last had no prediction; else −1

    @classmethod
    def at(cls, x: np.ndarray, prediction: Prediction) -> "Minimum":
        """One point that no descent has led to, for code that reads only x and the prediction of a `Minimum`."""
        return cls(x, prediction, status=np.zeros(1, int), culprit=np.zeros(1, int))


class Attempt(NamedTuple):
    """How far the device is to go; see `DescentRules`. The default takes no step, and so only predicts."""

    limit: int = 0
    is_rough: bool = False
    progress: bool = False


class Problems(NamedTuple):
    """χ² = |W (model − data)|² for each of a batch. The problems share W and the model, and differ in their sample."""

    # on_device(problems, x, guess, memory, attempt) runs the program of `descent.py` from x, where `guess` estimates
    # the model's values. It returns the number of steps that each problem has taken too.
    on_device: Callable[["Problems", np.ndarray, np.ndarray, Memory, Attempt], tuple[Minimum, np.ndarray]]
    fits: np.ndarray  # (problems,): the row of each in the `Schedule`, which tells its sample of each ensemble
    data: np.ndarray  # (problems, data)
    white: np.ndarray  # W: (data, data)
    limit: int  # the most steps, on the device and on the host together
    stiffness: np.ndarray | float = 0.0  # for each parameter, a curvature of χ²/2 that the Jacobian does not show
    is_moved: np.ndarray | bool = True  # for each parameter; False holds it at its start
    lost_weights: np.ndarray | float = 0.0  # (data,); see `is_lost`

    def taken(self, rows: np.ndarray) -> "Problems":
        """The problems of these numbers, which may repeat."""
        return self._replace(fits=self.fits[rows], data=self.data[rows])

    def predict(self, x: np.ndarray, guess: np.ndarray, memory: Memory) -> Prediction:
        """The model at x. The search for each level starts from its value in `guess` (problems, data)."""
        unmoved, _ = self.on_device(self, x, guess, memory, Attempt())
        return unmoved.prediction

    def linearised(self, prediction: Prediction) -> Linearised:
        """The whitened residuals r = W (model − data), and their Jacobian."""
        return Linearised((prediction.values - self.data) @ self.white.T, self.white @ prediction.jacobian)

    def chi2(self, prediction: Prediction) -> np.ndarray:
        """χ² of each problem. It is infinite where there is no prediction."""
        with np.errstate(over="ignore", invalid="ignore"):
            residuals = (prediction.values - self.data) @ self.white.T
            chi2 = np.sum(residuals**2, axis=1)
        return np.where(np.isnan(chi2), np.inf, chi2)

    def is_lost(self, values: np.ndarray) -> np.ndarray:
        """Whether each prediction is in a place where no acceptable minimum lies; see `Objective.central`."""
        return np.sum((self.lost_weights * (values - self.data)) ** 2, axis=1) > 1
