"""The errors of a minimum: a refit of every sample, or the same to first order."""

from typing import NamedTuple

import numpy as np

from jaxff._data.samples import STEP
from jaxff._runtime.batching import take
from jaxff.fitting._estimate import block_deviations, estimate
from jaxff.fitting._solve.descent import Status
from jaxff.fitting._solve.diagnosis import linear_errors
from jaxff.fitting._solve.flat import flat_curvatures, profile
from jaxff.fitting._solve.objective import Objective
from jaxff.fitting._solve.solver import Minimum, Prediction, Problems, minimise


class Refits(NamedTuple):
    """The fields of `Result` of these names."""

    samples: np.ndarray
    blocks: tuple[tuple[str, int], ...]
    failures: dict[int, str]
    flat: tuple[str, ...]


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.where(values > 1e-12 * values[-1], values, 1.0) ** exponent @ vectors.T


def _to_first_order(objective: Objective, best: Minimum, residuals: np.ndarray, is_flat: np.ndarray) -> np.ndarray:
    """The parameters of each refit. Their covariance is exactly the inverse of the curvature of χ²/2."""
    slope = objective.white @ best.prediction.jacobian[0][:, ~is_flat]
    lengths = np.linalg.norm(slope, axis=0)
    basis, triangle = np.linalg.qr(slope / lengths)
    standard = np.nan_to_num(residuals[1:] - residuals[0]) @ objective.white.T @ basis
    # Chance correlations between ensembles, and an SVD cut, leave these a little off unit covariance.
    rows = block_deviations(standard, objective.schedule.blocks)
    standard = standard @ _power(rows.T @ rows, -0.5)
    steps = np.zeros((len(standard), len(is_flat)))
    steps[:, ~is_flat] = np.linalg.solve(triangle, standard.T).T / lengths

    # A scattering length that may be infinite is linear in its angle alone.
    chart = objective.chart
    values = objective.whole(best.x)[:, objective.free]
    reach = np.abs(chart.angles(values)) + 5 * linear_errors(objective, best) / chart.scales
    samples = objective.whole(best.x + steps)
    samples[:, objective.free] = np.where(
        reach > np.pi / 2, samples[:, objective.free], values + steps * chart.slopes(values)
    )
    return samples


def _in_full(
    objective: Objective,
    best: Minimum,
    problem: Problems,
    first: Prediction,
    free: np.ndarray,
    progress: bool,
) -> tuple[np.ndarray, dict[int, str]]:
    """The parameters of each refit, and the reason for each that failed. `free` holds the names of the free ones."""
    found = minimise(problem, best.x[0 * problem.fits], first, progress=progress)
    samples = np.where(found.status[:, None] == Status.CONVERGED, objective.whole(found.x), np.nan)
    furthest = free[np.argmax(np.abs(found.x - best.x) / linear_errors(objective, best), axis=1)]
    failed = np.flatnonzero(found.status).tolist()
    return samples, {n: objective.reason(found.status[n], found.culprit[n], furthest[n]) for n in failed}


def _with_flat_ones(
    objective: Objective, best: Minimum, names: tuple[str, ...], made: Refits, curvatures: np.ndarray
) -> Refits:
    """Refits that stay on a stationary point or a kink say nothing of its error. Two more stand for the profile's."""
    x = objective.whole(best.x)
    places = np.flatnonzero(objective.free)
    slopes = objective.chart.slopes(x[0, places])
    scatter = estimate(x[0], made.samples, made.blocks).error[places] / slopes
    local = np.where(curvatures > 0, np.maximum(curvatures, 1e-300) ** -0.5, linear_errors(objective, best))
    for n in np.flatnonzero((curvatures > 0) | (scatter < 0.1 * local)).tolist():
        error = max(local[n] * (curvatures[n] > 0), profile(objective, best, n, local[n]).error)
        if scatter[n] < 0.1 * error:
            step = STEP * error * slopes[n] * (np.arange(len(names)) == places[n])
            samples = np.r_[made.samples, x + step, x - step]
            made = Refits(samples, (*made.blocks, ("gaussian", 2)), made.failures, (*made.flat, names[places[n]]))
    return made


def refits(
    objective: Objective,
    best: Minimum,
    names: tuple[str, ...],
    *,
    is_linear: bool,
    inflation: np.ndarray | None,
    progress: bool,
) -> Refits:
    """`inflation` holds a factor on the scatter of each source."""
    blocks = objective.schedule.blocks
    fits = np.arange(1, len(objective.data))
    if not objective.free.any():
        return Refits(objective.whole(best.x)[0 * fits], blocks, {}, ())
    curvatures = flat_curvatures(objective, best)
    model = objective.in_every_sample(best)
    residuals = objective.data - model.values
    if is_linear:
        made = Refits(_to_first_order(objective, best, residuals, curvatures > 0), blocks, {}, ())
        return _with_flat_ones(objective, best, names, made, curvatures)

    data = objective.data[1:]
    if inflation is not None:  # of data minus model, so that what follows the masses stays as it is
        data = data + (inflation[objective.source_of] - 1) * np.nan_to_num(residuals[1:] - residuals[0])
    problem = objective.problems(fits)._replace(data=data, stiffness=curvatures)
    free = np.array(names)[objective.free]
    samples, failures = _in_full(objective, best, problem, take(model, fits), free, progress)
    return _with_flat_ones(objective, best, names, Refits(samples, blocks, failures, ()), curvatures)
