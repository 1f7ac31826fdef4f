"""A covariance that rounding has left with negative eigenvalues, as an SVD cut mends it."""

from dataclasses import replace

import numpy as np

from jaxff._data.ensemble import Ensemble
from jaxff._data.labels import standard_name
from jaxff._data.samples import STEP, deviations


def mended_by_cut(ensemble: Ensemble, svd_cut: float) -> Ensemble:
    """The ensemble with samples that carry what the cut adds, or unchanged if it had no negative eigenvalues.

    A cut otherwise changes only the weights of χ², and the errors follow from the data's own covariance. Here the data
    have no known variance along their lowest modes, on which a fit leans most, so what the cut adds has to count in
    the errors too. It goes into the second half of the samples, as one step up and one down each raised mode, so that
    their number does not depend on the cut. The weights come from the first half alone, or the cut would act twice.
    """
    samples = ensemble.samples
    stated_count = samples.origin.rounded_rows
    if stated_count is None or not 0 < svd_cut < 1:
        return ensemble
    names = list(map(standard_name, samples.names))
    fitted_names = [*map(str, ensemble.levels), *(column.name for column in ensemble._measurements)]
    fitted_columns = list(map(names.index, fitted_names))

    # The cut acts on the correlation matrix of the fitted columns alone.
    stated_rows = samples.rows[: 1 + stated_count]
    rows = deviations(stated_rows[1:, fitted_columns], "gaussian")
    errors = np.linalg.norm(rows, axis=0)
    scaled = rows / np.where(errors > 0, errors, 1.0)
    eigenvalues, modes = np.linalg.eigh(scaled.T @ scaled)

    # It raises each eigenvalue λ to svd_cut × λ_max, and so adds the difference to the variance along that mode.
    step_count = stated_count // 2
    added_variances = np.maximum(svd_cut * eigenvalues[-1] - eigenvalues, 0)[:step_count]
    mode_count = len(added_variances)
    steps = np.zeros((step_count, len(names)))
    steps[:mode_count, fitted_columns] = STEP * (modes[:, :mode_count] * np.sqrt(added_variances)).T * errors
    all_rows = np.r_[stated_rows, samples.central + steps, samples.central - steps]
    # The added variance is no function of any GVars, so the link to those is dropped.
    mended = samples._like(samples.names, list(all_rows.T))._with_origin(gvars=(), gvar_rows=None)
    return replace(ensemble, samples=mended)
