"""Parameters whose error the slopes of the model do not tell.

A parameter is *flat* if the model depends on it only in second order, as on a coupling at 0. The Hessian of χ²/2 is
then the model's curvature S alone, without the usual JᵀJ (see `quadratic.py`). Such a parameter, like one that sits on
a kink, takes its error from the *profile* of χ²: it is held at a ladder of values while the others are fitted.
"""

from typing import NamedTuple

import numpy as np

from jaxff._runtime.batching import take
from jaxff.fitting._solve.objective import Objective
from jaxff.fitting._solve.problems import Minimum
from jaxff.fitting._solve.solver import measured_curvature, minimise

_FLAT_RATIO = 100  # A parameter is flat if its diagonal entry of S exceeds that of JᵀJ by this factor.
_LADDER = 2.0 ** np.arange(-2, 18)  # the distances of a profile, in units of a first guess of the error


def flat_curvatures(objective: Objective, best: Minimum) -> np.ndarray:
    """The curvature of χ²/2 in each free parameter that is flat, and 0 for the others."""
    here = objective.moved(best.x, best.prediction)
    curvature = measured_curvature(objective.central(1), best.x, here)[0]
    of_second_order = np.abs(np.diag(curvature))
    of_first_order = np.sum((objective.white @ here.jacobian[0]) ** 2, axis=0)
    return np.where(of_second_order > _FLAT_RATIO * of_first_order, of_second_order, 0.0)


class Profile(NamedTuple):
    """χ² with one parameter held on either side of its best value, and the others fitted."""

    distances: np.ndarray  # (steps,), from the best value
    rises: np.ndarray  # (2, steps): χ² minus the best χ², above and below the best value
    lowest: Minimum  # the point of the profile with the least χ²

    @property
    def error(self) -> float:
        """The furthest distance at which χ² has risen by 1, so that a narrow well in a plain is no precision."""
        # With these ends, the rise always passes 1 between two points.
        rises = np.r_[0.0, self.rises.min(axis=0), np.inf]
        distances = np.r_[0.0, self.distances, self.distances[-1]]
        last_below = np.flatnonzero(rises <= 1)[-1]
        bracket = slice(last_below, last_below + 2)
        # For a parabola, the square root of the rise is linear in the distance.
        root_rises = np.sqrt(np.clip(rises[bracket], 0, 1e6))
        return float(np.interp(1.0, root_rises, distances[bracket]))


def profile(objective: Objective, best: Minimum, held: int, scale: float) -> Profile:
    """The profile in the free parameter of the number `held`, where `scale` is a first guess of its error."""
    is_held = np.arange(best.x.shape[1]) == held
    x = best.x + np.outer(np.r_[_LADDER, -_LADDER] * scale, is_held)
    central = np.zeros(len(x), int)
    problems = objective.problems(central)._replace(is_moved=~is_held)
    minima = minimise(problems, x, take(best.prediction, central), is_thorough=False)
    rises = objective.chi2(minima) - objective.chi2(best)
    return Profile(_LADDER * scale, rises.reshape(2, -1), take(minima, np.argmin(rises, keepdims=True)))
