"""Parameters on which the model does not depend in first order, as a coupling at 0, or which sit on a kink."""

from typing import NamedTuple

import numpy as np

from jaxff._runtime.batching import take
from jaxff.fitting._solve.objective import Objective
from jaxff.fitting._solve.solver import Minimum, measured_curvature, minimise

_LADDER = 2.0 ** np.arange(-2, 18)  # times the error that the curvature gives


def flat_curvatures(objective: Objective, best: Minimum) -> np.ndarray:
    """The curvature of χ²/2 in each free parameter on which the model depends only in second order; else 0."""
    here = objective.moved(best.x, best.prediction)
    second = np.abs(np.diag(measured_curvature(objective.central(1), best.x, here)[0]))
    first = np.sum((objective.white @ here.jacobian[0]) ** 2, axis=0)
    return np.where(second > 100 * first, second, 0.0)


class Profile(NamedTuple):
    """χ² with one parameter held on either side of its best value, and the others fitted."""

    distances: np.ndarray  # (steps,)
    rises: np.ndarray  # (2, steps), over the best χ²
    lowest: Minimum

    @property
    def error(self) -> float:
        """The furthest distance at which χ² has risen by 1. A narrow well in a plain is no precision."""
        rises = np.r_[0.0, self.rises.min(axis=0), np.inf]
        distances = np.r_[0.0, self.distances, self.distances[-1]]
        last = np.flatnonzero(rises <= 1)[-1]
        roots = np.sqrt(np.clip(rises[last : last + 2], 0, 1e6))
        return float(np.interp(1.0, roots, distances[last : last + 2]))


def profile(objective: Objective, best: Minimum, held: int, scale: float) -> Profile:
    is_free = np.arange(best.x.shape[1]) != held

    x = best.x + np.outer(np.r_[_LADDER, -_LADDER] * scale, ~is_free)
    problem = objective.problems(np.zeros(len(x), int))._replace(is_moved=is_free)
    found = minimise(problem, x, take(best.prediction, np.zeros(len(x), int)), is_thorough=False)
    rises = objective.chi2(found) - objective.chi2(best)
    return Profile(_LADDER * scale, rises.reshape(2, -1), take(found, np.argmin(rises, keepdims=True)))
