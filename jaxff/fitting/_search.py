"""The central fit and the refits of an objective, with the reasons for which they fail."""

from typing import NamedTuple

import numpy as np

from jaxff._data.samples import STEP
from jaxff.fitting._diagnosis import linear_errors, refuse_far_levels, refuse_loose_parameters
from jaxff.fitting._objective import Memories, Objective
from jaxff.fitting._result import estimate
from jaxff.fitting._solver import Minimum, Status
from jaxff.fitting._terms.levels import Levels
from jaxff.fitting._terms.matching import Match


class Refits(NamedTuple):
    """The fields of `Result` of these names."""

    samples: np.ndarray
    blocks: tuple[tuple[str, int], ...]
    failures: dict[int, str]
    flat: tuple[str, ...]


def central_fit(objective: Objective, names: tuple[str, ...]) -> tuple[Minimum[Memories], list[Match]]:
    """The central fit, or the reason that there is none."""
    best = objective.fit_central()
    status = best.status[0]
    values = best.prediction.values[0]
    if status == Status.NOT_FINITE:
        raise ValueError(f"{objective.not_finite(best.culprit[0])}; start from other parameters")
    matches = []
    for levels, _, _, span in objective.entries:
        if isinstance(levels, Levels):
            own = levels.matches(objective.labels[span], values[span], objective.errors[span])
            matches += own
            refuse_far_levels(own, levels.ensemble, bool(objective.free.any()))
    free = np.array(names)[objective.free].tolist()
    refuse_loose_parameters(objective, best, free)
    if status != Status.CONVERGED:
        x = objective.whole(best.x)[0, objective.free]
        start = objective.start[objective.free]
        reached = ", ".join(f"{name} = {value:.6g}" for name, value in zip(free, x, strict=True))
        furthest = free[np.argmax(np.abs(x) / np.where(start == 0, np.inf, np.abs(start)))]
        raise ValueError(
            f"the fit did not converge, and stopped at {reached}, because "
            f"{objective.reason(status, best.culprit[0], furthest)}; start from other parameters, or add priors"
        )
    return best, matches


def refits(objective: Objective, best: Minimum[Memories], names: tuple[str, ...], progress: bool) -> Refits:
    x = objective.whole(best.x)
    blocks = objective.schedule.blocks
    if not objective.free.any():
        return Refits(np.tile(x, (len(objective.data) - 1, 1)), blocks, {}, ())
    curvatures = objective.flat_curvatures(best)
    found = objective.fit_samples(best, curvatures, progress)
    samples = np.where(found.status[:, None] == Status.CONVERGED, objective.whole(found.x), np.nan)
    free = np.array(names)[objective.free]
    furthest = free[np.argmax(np.abs(found.x - best.x) / linear_errors(objective, best), axis=1)]
    failures = {
        int(n): objective.reason(found.status[n], found.culprit[n], furthest[n]) for n in np.flatnonzero(found.status)
    }

    # Refits that stay on a stationary point say nothing of its error. Two more stand for the curvature's.
    errors = np.zeros(len(names))
    errors[objective.free] = np.where(curvatures > 0, curvatures, np.inf) ** -0.5
    errors[objective.free] *= objective.chart.slopes(x[0, objective.free])
    flat = np.flatnonzero(estimate(x[0], samples, blocks).error < 0.1 * errors)
    for step in STEP * np.diag(errors)[flat]:
        samples = np.r_[samples, x + step, x - step]
        blocks = (*blocks, ("gaussian", 2))
    return Refits(samples, blocks, failures, tuple(names[n] for n in flat))
