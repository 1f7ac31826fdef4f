"""The errors of a minimum, from a refit of every sample.

Refit s minimises

    χ²_s(x) = |W (model_s(x) − data_s)|²

with the W of the central fit. The data are those of sample s, and the model takes that sample's L, masses and other
columns. `covariance.schedule` says which sample of each ensemble a refit has. Every refit starts at the central
minimum, with the matching of levels and the signs of states that hold there, and follows these by continuity. All
refits are one batch for `solver.minimise`. A refit that does not converge gives NaN, and a reason.

With errors="linear", each refit is instead solved to first order, which needs no further prediction.
"""

from typing import NamedTuple

import numpy as np

from jaxff._data.samples import STEP
from jaxff._runtime.batching import take
from jaxff.fitting._estimate import block_deviations, estimate
from jaxff.fitting._solve.descent import Status
from jaxff.fitting._solve.diagnosis import linear_errors
from jaxff.fitting._solve.flat import flat_curvatures, profile
from jaxff.fitting._solve.objective import Objective
from jaxff.fitting._solve.problems import Minimum, Prediction, Problems
from jaxff.fitting._solve.quadratic import TINY
from jaxff.fitting._solve.solver import minimise

_NEAR_INFINITY = 5  # A reciprocal parameter that lies within so many errors of infinity may pass it in a refit.
_STUCK_SCATTER = 0.1  # Refits that scatter by less than this fraction of a parameter's error have not moved it.


class Refits(NamedTuple):
    """The fields of `Result` that have these names."""

    samples: np.ndarray  # (refits, parameters); NaN for a refit that has failed
    blocks: tuple[tuple[str, int], ...]  # the kind and the number of the refits in each independent block
    failures: dict[int, str]  # the reason for each refit that has failed
    flat: tuple[str, ...]  # the parameters whose error comes from a profile of χ²


def refits(
    objective: Objective,
    best: Minimum,
    names: tuple[str, ...],
    *,
    is_linear: bool,
    inflation: np.ndarray | None,
    progress: bool,
) -> Refits:
    """Refit every sample from the central minimum. `inflation` holds a factor on the scatter of each source."""
    blocks = objective.schedule.blocks
    fits = np.arange(1, len(objective.data))  # Row 0 of the schedule is the central fit.
    if not objective.free.any():
        return Refits(objective.all_parameters(best.x)[np.zeros_like(fits)], blocks, {}, ())

    # A parameter is *flat* if the model has no slope in it. `curvatures` holds the curvature of χ²/2 in each such
    # parameter, and 0 for all others.
    curvatures = flat_curvatures(objective, best)
    model = objective.in_every_sample(best)
    residuals = objective.data - model.values
    fluctuations = np.nan_to_num(residuals[1:] - residuals[0])  # (refits, data)

    failures: dict[int, str] = {}
    if is_linear:
        samples = _to_first_order(objective, best, fluctuations, is_flat=curvatures > 0)
    else:
        data = objective.data[1:]
        if inflation is not None:
            # Only data minus model is inflated, so that the part of the data that follows the masses stays as it is.
            data = data + (inflation[objective.source_of] - 1) * fluctuations
        problems = objective.problems(fits)._replace(data=data, stiffness=curvatures)
        samples, failures = _in_full(objective, best, problems, take(model, fits), names, progress)
    return _with_flat_parameters(objective, best, names, Refits(samples, blocks, failures, ()), curvatures)


def _in_full(
    objective: Objective, best: Minimum, problems: Problems, first: Prediction, names: tuple[str, ...], progress: bool
) -> tuple[np.ndarray, dict[int, str]]:
    """The parameters of each refit, and the reason for each failure. `first` is each sample's model at the start."""
    starts = best.x[np.zeros_like(problems.fits)]
    minima = minimise(problems, starts, first, progress=progress)
    has_converged = minima.status == Status.CONVERGED
    samples = np.where(has_converged[:, None], objective.all_parameters(minima.x), np.nan)

    # If a refit has run away, the parameter that has moved by most errors is named.
    distances = np.abs(minima.x - best.x) / linear_errors(objective, best)
    furthest = np.array(names)[objective.free][np.argmax(distances, axis=1)]
    failed = np.flatnonzero(~has_converged).tolist()
    return samples, {n: objective.reason(minima.status[n], minima.culprit[n], furthest[n]) for n in failed}


def _inverse_square_root(covariance: np.ndarray) -> np.ndarray:
    """C^(−1/2). A direction in which C vanishes is left as it is."""
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    largest = eigenvalues.max(initial=0.0)  # C is empty if every free parameter is flat.
    eigenvalues = np.where(eigenvalues > 1e-12 * largest, eigenvalues, 1.0)
    return (eigenvectors * eigenvalues**-0.5) @ eigenvectors.T


def _to_first_order(objective: Objective, best: Minimum, fluctuations: np.ndarray, is_flat: np.ndarray) -> np.ndarray:
    """The parameters (refits, parameters) of each refit, for a model that is linear around the best fit.

    With the whitened Jacobian J = QR, a fluctuation Δ of data minus model moves the minimum by

        δ = (JᵀJ)⁻¹ Jᵀ W Δ = R⁻¹ z,     z = Qᵀ W Δ

    If z has unit covariance, then that of δ is exactly (JᵀJ)⁻¹. A flat parameter has no slope, and is not moved.
    """
    slope = objective.white @ best.prediction.jacobian[0][:, ~is_flat]
    column_norms = np.linalg.norm(slope, axis=0)  # These take out the units of the parameters.
    q, r = np.linalg.qr(slope / column_norms)
    z = fluctuations @ objective.white.T @ q
    # Chance correlations between ensembles, and an SVD cut, leave z a little off unit covariance.
    scatter = block_deviations(z, objective.schedule.blocks)
    z = z @ _inverse_square_root(scatter.T @ scatter)
    steps = np.zeros((len(z), len(is_flat)))
    steps[:, ~is_flat] = np.linalg.solve(r, z.T).T / column_norms

    # The steps are in the coordinates of the chart. They are carried over to the parameters to first order too, except
    # for a scattering length that may be infinite, which is linear in its angle alone.
    chart = objective.chart
    best_values = objective.all_parameters(best.x)[:, objective.free]
    linear_values = best_values + steps * chart.slopes(best_values)
    widest_angles = np.abs(chart.angles(best_values)) + _NEAR_INFINITY * linear_errors(objective, best) / chart.scales
    samples = objective.all_parameters(best.x + steps)
    samples[:, objective.free] = np.where(widest_angles > np.pi / 2, samples[:, objective.free], linear_values)
    return samples


def _with_flat_parameters(
    objective: Objective, best: Minimum, names: tuple[str, ...], refitted: Refits, curvatures: np.ndarray
) -> Refits:
    """The refits, with two more for each parameter that they have left on a stationary point or a kink.

    The scatter of such a parameter says nothing of its error, which is taken from the profile of χ² instead. The two
    further refits are a "gaussian" block that carries this error into all derived quantities.
    """
    parameters = objective.all_parameters(best.x)  # (1, parameters)
    free_places = np.flatnonzero(objective.free)
    chart_slopes = objective.chart.slopes(parameters[0, free_places])

    # These errors are all in the coordinates of the chart.
    scatter = estimate(parameters[0], refitted.samples, refitted.blocks).error[free_places] / chart_slopes
    is_flat = curvatures > 0
    local_errors = np.where(is_flat, np.maximum(curvatures, TINY) ** -0.5, linear_errors(objective, best))
    is_suspect = is_flat | (scatter < _STUCK_SCATTER * local_errors)

    for n in np.flatnonzero(is_suspect).tolist():
        profile_error = profile(objective, best, n, local_errors[n]).error
        error = max(local_errors[n] * is_flat[n], profile_error)
        if scatter[n] < _STUCK_SCATTER * error:
            direction = np.arange(len(names)) == free_places[n]
            step = STEP * error * chart_slopes[n] * direction
            refitted = refitted._replace(
                samples=np.r_[refitted.samples, parameters + step, parameters - step],
                blocks=(*refitted.blocks, ("gaussian", 2)),
                flat=(*refitted.flat, names[free_places[n]]),
            )
    return refitted
