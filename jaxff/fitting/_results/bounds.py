"""Parameters that the data do not bound: those that run away, and those that may be infinite."""

from typing import NamedTuple

import numpy as np

from jaxff.fitting._estimate import estimate
from jaxff.fitting._results.result import Result
from jaxff.fitting._solve.diagnosis import linear_errors
from jaxff.fitting._solve.objective import Objective
from jaxff.fitting._solve.solver import Minimum

_SIGMAS = 3.0  # within which a value counts as allowed by the data
_FAR = 30.0  # errors: a χ² that has not risen by _SIGMAS² there has no bound
_WIDER = 10.0  # how much more refits may scatter than the curvature of χ² says
_MOVED = 1e3  # times the start


class Bounds(NamedTuple):
    """The fields of `Result` of these names."""

    inverted: tuple[str, ...]
    unbounded: dict[str, str]


def _of_reciprocals(objective: Objective, result: Result) -> Bounds:
    """Judged by their angles, which are 0 where the parameter is, and ±π/2 where it is infinite."""
    chart = objective.chart
    names = np.array(result.names)[objective.free].tolist()
    angles = chart.angles(result.values[objective.free])
    changes = chart.angles(result.samples[:, objective.free]) - angles
    reach = _SIGMAS * estimate(angles, changes - np.pi * np.round(changes / np.pi), result.blocks).error
    found = Bounds((), {})
    for n in np.flatnonzero(chart.is_reciprocal):
        name = names[n]
        may_be_zero = abs(angles[n]) < reach[n]
        may_be_infinite = np.pi / 2 - abs(angles[n]) < reach[n]
        if may_be_infinite or not may_be_zero:  # otherwise it is the inverse that means nothing
            found = found._replace(inverted=(*found.inverted, name))
        if may_be_infinite:
            remedy = "the data hardly determine either" if may_be_zero else f"quote 1/{name}"
            found.unbounded[name] = f"the data allow {name} to be infinite, so its own error means little: {remedy}"
    return found


def bounds(objective: Objective, best: Minimum, result: Result) -> Bounds:
    """Which parameters are better told by their inverse, and which have a value or an error that cannot be trusted."""
    if not objective.free.any():
        return Bounds((), {})
    found = _of_reciprocals(objective, result)
    names = np.array(result.names)[objective.free].tolist()
    values = result.values[objective.free]
    errors = linear_errors(objective, best) * objective.chart.slopes(values)
    is_judged = np.array([name not in found.unbounded and name not in result.flat for name in names])
    remedy = "give it a prior, fix it, or fit its inverse"

    # A parameter whose error rivals its size is either compatible with 0, which is harmless, or with infinity.
    suspects = np.flatnonzero(is_judged & ~objective.chart.is_reciprocal & (errors > np.abs(values) / _SIGMAS))
    if len(suspects):
        far = np.copysign(_FAR * np.minimum(np.maximum(np.abs(values), errors), 1e100), values)
        x = np.where(np.eye(len(names))[suspects] > 0, far, best.x)
        rises = objective.central(len(x)).chi2(objective.moved(x, best.prediction)) - result.chi2
        start = np.abs(objective.start[objective.free])
        for n, rise in zip(suspects, rises, strict=True):
            if rise < _SIGMAS**2:
                found.unbounded[names[n]] = f"{names[n]} runs away, as χ² hardly rises however far it goes: {remedy}"
            elif abs(values[n]) > _MOVED * start[n] > 0:  # together with another, as a pole's mass and coupling do
                found.unbounded[names[n]] = f"{names[n]} runs away from its start to {values[n]:.3g}: {remedy}"

    for n in np.flatnonzero(is_judged):
        if names[n] not in found.unbounded and result[names[n]].error > _WIDER * errors[n]:
            furthest = np.nanmax(np.abs(result.samples[:, result.names.index(names[n])] - values[n]))
            found.unbounded[names[n]] = (
                f"{names[n]} runs away in some refits, by up to {furthest:.3g}, and those set its error; the "
                f"curvature of χ² gives {errors[n]:.3g}: {remedy}"
            )
    return found
