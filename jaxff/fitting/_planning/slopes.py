"""The one Jacobian of a forecast, from the tables and the formulas of a fit."""

import jax
import numpy as np

from jaxff._runtime.programs import program
from jaxff._runtime.types import Array
from jaxff.fitting._solve.objective import Objective
from jaxff.fitting._solve.problems import Minimum, Prediction
from jaxff.fitting._tables import Tables


@program("the slopes of the matrix elements", work="little")
def _elements(tables: Tables, x: Array, levels: Array, directions: tuple[Array, Array]) -> tuple[jax.Array, jax.Array]:
    """The central elements, and their slopes (elements, directions) along directions in x and the levels."""

    def values(x: Array, levels: Array) -> Array:
        return tables.elements(x, np.zeros(len(levels), int), levels, tables.no_signs()).values

    return jax.vmap(lambda direction: jax.jvp(values, (x, levels), direction), out_axes=(None, 1))(directions)


def _by_the_fit(objective: Objective, x: np.ndarray) -> Prediction:
    """The prediction of the fit's own program, which also gives the covariance of data minus model."""
    prediction = objective.choose(x, is_search=False)
    if objective.varies_by_sample and np.isfinite(prediction.values).all():
        objective.reweigh(Minimum(x, prediction, status=np.zeros(1, int), culprit=np.zeros(1, int)))
    return prediction


def _levels_then_elements(objective: Objective, of_levels: Objective, x: np.ndarray) -> Prediction:
    """The same prediction in two programs. Another choice of elements then compiles only the small second one."""
    predictions = objective.predictions
    first = of_levels.choose(x, is_search=False)
    levels = of_levels.levels_in(first.values)  # (1, ensembles, levels)
    if not np.isfinite(levels).all():
        raise ValueError(f"{of_levels.not_finite(int(np.argmin(np.isfinite(first.values[0]))))}; start elsewhere")
    predictions._make_windows(np.zeros(levels.shape[:2], int), levels)

    # There is a direction for every parameter, so that the program does not change with the choice of the fixed ones.
    parameters = objective.start
    free = objective.free
    directions = np.zeros((len(free), len(free)))  # Row n is ∂parameters/∂x_n.
    directions[free, free] = objective.chart.slopes(parameters[free])
    level_slopes = np.zeros((len(free), *levels.shape[1:]))
    level_slopes[free] = of_levels.levels_in(first.jacobian[0].T)
    elements, slopes = _elements(predictions.tables, parameters, levels[0], (directions, level_slopes))

    # The model's entries are the levels and then the elements, and the priors follow the measured data.
    entries = predictions.entry_of_datum
    values = np.r_[np.r_[levels.ravel(), elements][entries], parameters[objective.prior_places]]
    of_entries = np.r_[level_slopes.reshape(len(free), -1).T, slopes]
    jacobian = np.r_[of_entries[entries], directions[objective.prior_places]][:, free]
    return Prediction(values[None], jacobian[None], np.zeros((1, len(values))), first.memory)


def at_start(objective: Objective) -> Minimum:
    """The model and its Jacobian at the objective's start. Its weights become those that a fit would have there."""
    x = objective.chart.coordinates(objective.start[None, objective.free])
    of_levels = objective.of_levels()
    if of_levels is None or of_levels is objective or objective.varies_by_sample:
        prediction = _by_the_fit(objective, x)
    else:
        prediction = _levels_then_elements(objective, of_levels, x)
    is_finite = np.isfinite(prediction.values[0]) & np.isfinite(prediction.jacobian[0]).all(axis=1)
    if not is_finite.all():
        raise ValueError(f"{objective.not_finite(int(np.argmin(is_finite)))}; start elsewhere")
    return Minimum(x, prediction, status=np.zeros(1, int), culprit=np.zeros(1, int))
