"""A covariance that rounding has left with negative eigenvalues, as an SVD cut mends it."""

from dataclasses import replace

import numpy as np

from jaxff._data.ensemble import Ensemble
from jaxff._data.labels import standard_name
from jaxff._data.samples import STEP, deviations


def mended_by_cut(ensemble: Ensemble, svd_cut: float) -> Ensemble:
    """The ensemble itself, unless its covariance had such eigenvalues.

    A cut otherwise changes only the weights of χ², and the errors follow from the data's own covariance. Here the data
    have no known variance along their lowest modes, on which a fit leans most, so what the cut adds has to count in
    the errors too. It goes into the second half of the samples, as one step up and one down each raised mode, so that
    their number does not depend on the cut. The weights come from the first half alone, or the cut would act twice.
    """
    samples = ensemble.samples
    count = samples.origin.rounded_rows
    if count is None or not 0 < svd_cut < 1:
        return ensemble
    names = list(map(standard_name, samples.names))
    fitted = [names.index(str(label)) for label in (*ensemble.levels, *ensemble.elements, *ensemble.produced)]
    stated = samples.rows[: 1 + count]
    rows = deviations(stated[1:, fitted], "gaussian")
    errors = np.linalg.norm(rows, axis=0)
    scaled = rows / np.where(errors > 0, errors, 1.0)
    values, vectors = np.linalg.eigh(scaled.T @ scaled)

    added = np.maximum(svd_cut * values[-1] - values, 0)[: count // 2]
    steps = np.zeros((count // 2, len(names)))
    steps[: len(added), fitted] = STEP * (vectors[:, : len(added)] * np.sqrt(added)).T * errors
    every = np.r_[stated, samples.central + steps, samples.central - steps]
    mended = samples._like(samples.names, list(every.T))._with_origin(gvars=(), gvar_rows=None)
    return replace(ensemble, samples=mended)
