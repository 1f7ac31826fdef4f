"""The correlations of a fit's parameters with its data, and with any GVars that those came from.

Every refit has its parameters and the data that it was fitted to. Their deviations over the refits form a matrix D of
shape (refits, parameters + data), and the joint covariance is DᵀD.
"""

import dataclasses

import numpy as np

from jaxff.fitting._estimate import block_deviations
from jaxff.fitting._results.result import Link, Result
from jaxff.fitting._solve.objective import Objective


def _link(gvars: tuple[object, ...], gvar_deviations: np.ndarray, fit_deviations: np.ndarray) -> Link:
    """The linear response R of the parameters and data to the GVars, by least squares of D ≈ G Rᵀ.

    G (refits, gvars) holds the deviations of the GVars, and D (refits, parameters + data) those of the fit.
    """
    # In units of their errors, GVars of very different sizes are treated alike by the cut on singular values.
    errors = np.linalg.norm(gvar_deviations, axis=0) + 1e-300
    scaled_response = np.linalg.lstsq(gvar_deviations / errors, fit_deviations, rcond=1e-10)[0]
    response = (scaled_response / errors[:, None]).T
    explained = gvar_deviations @ response.T
    return Link(gvars, response, explained.T @ explained)


def with_correlations(result: Result, objective: Objective) -> Result:
    """The result with its `joint_covariance`, and with a link for each ensemble whose samples came from GVars."""
    # Row 0 of the objective's data is the central fit, so refit n had row n + 1.
    data_rows = np.arange(1, len(result.samples) + 1)
    data_rows[data_rows >= len(objective.data)] = 0  # The further refits of a flat parameter have the central data.
    fit_deviations = block_deviations(np.c_[result.samples, objective.data[data_rows]], result.blocks)

    links = []
    for source, sample_rows in zip(objective.sources, objective.schedule.rows[data_rows].T, strict=True):
        origin = source.origin
        if origin.gvar_rows is not None and np.isfinite(fit_deviations).all():
            gvar_deviations = block_deviations(origin.gvar_rows[sample_rows], result.blocks)
            links.append(_link(origin.gvars, gvar_deviations, fit_deviations))
    return dataclasses.replace(result, joint_covariance=fit_deviations.T @ fit_deviations, links=tuple(links))
