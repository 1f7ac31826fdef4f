"""The correlations of a fit's parameters with its data, and with any GVars that those came from."""

import dataclasses

import numpy as np

from jaxff.fitting._estimate import block_deviations
from jaxff.fitting._results.result import Link, Result
from jaxff.fitting._solve.objective import Objective


def _link(gvars: tuple[object, ...], theirs: np.ndarray, ours: np.ndarray) -> Link:
    """From the deviations of both over the refits."""
    errors = np.linalg.norm(theirs, axis=0) + 1e-300
    response = (np.linalg.lstsq(theirs / errors, ours, rcond=1e-10)[0] / errors[:, None]).T
    explained = theirs @ response.T
    return Link(gvars, response, explained.T @ explained)


def with_correlations(result: Result, objective: Objective) -> Result:
    fits = np.arange(1, len(result.samples) + 1)
    fits[fits >= len(objective.data)] = 0  # the refits of a flat parameter have the central data
    rows = block_deviations(np.c_[result.samples, objective.data[fits]], result.blocks)
    links = []
    for source, used in zip(objective.sources, objective.schedule.rows[fits].T, strict=True):
        if source.origin.gvar_rows is not None and np.isfinite(rows).all():
            links.append(
                _link(source.origin.gvars, block_deviations(source.origin.gvar_rows[used], result.blocks), rows)
            )
    return dataclasses.replace(result, joint_covariance=rows.T @ rows, links=tuple(links))
