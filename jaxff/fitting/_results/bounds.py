"""Parameters that the data do not bound: those that run away, and those that may be infinite.

The error of such a parameter is finite and means nothing, so a result has to say so. There are four signs:

1. A reciprocal parameter, such as a scattering length, lies within a few errors of infinity.
2. χ² hardly rises when the parameter alone is moved very far out.
3. The parameter has a large error, and ended very far from its start.
4. Its refits scatter much more than the curvature of χ² says.
"""

from typing import NamedTuple

import numpy as np

from jaxff.fitting._estimate import estimate
from jaxff.fitting._results.result import Result
from jaxff.fitting._solve.diagnosis import linear_errors
from jaxff.fitting._solve.objective import Objective
from jaxff.fitting._solve.problems import Minimum

_SIGMAS = 3.0  # the number of errors within which a value counts as allowed by the data
_FAR = 30.0  # times a parameter's size or error: a χ² that has not risen by _SIGMAS² there has no bound
_WIDER = 10.0  # how much more refits may scatter than the curvature of χ² says
_MOVED = 1e3  # the ratio of a parameter to its start from which it has run away
_REMEDY = "give it a prior, fix it, or fit its inverse"


class Bounds(NamedTuple):
    """The fields of `Result` of these names."""

    inverted: tuple[str, ...]  # the parameters whose inverse is reported too
    unbounded: dict[str, str]  # from each parameter that cannot be trusted to its warning


def _of_reciprocals(objective: Objective, result: Result) -> Bounds:
    """The verdict on the reciprocal parameters, a = scale × tan(angle).

    They are judged by their angles, which are 0 where the parameter is 0, and ±π/2 where it is infinite.
    """
    chart = objective.chart
    names = np.array(result.names)[objective.free].tolist()
    angles = chart.angles(result.values[objective.free])
    changes = chart.angles(result.samples[:, objective.free]) - angles
    changes = changes - np.pi * np.round(changes / np.pi)  # A refit that has passed through infinity is close by.
    reach = _SIGMAS * estimate(angles, changes, result.blocks).error

    inverted = []
    unbounded = {}
    for n in np.flatnonzero(chart.is_reciprocal):
        name = names[n]
        may_be_zero = abs(angles[n]) < reach[n]
        may_be_infinite = np.pi / 2 - abs(angles[n]) < reach[n]
        if may_be_infinite or not may_be_zero:  # Otherwise it is the inverse that means nothing.
            inverted.append(name)
        if may_be_infinite:
            remedy = "the data hardly determine either" if may_be_zero else f"quote 1/{name}"
            unbounded[name] = f"the data allow {name} to be infinite, so its own error means little: {remedy}"
    return Bounds(tuple(inverted), unbounded)


def bounds(objective: Objective, best: Minimum, result: Result) -> Bounds:
    """Which parameters are better told by their inverse, and which have a value or an error that cannot be trusted."""
    if not objective.free.any():
        return Bounds((), {})
    inverted, unbounded = _of_reciprocals(objective, result)
    names = np.array(result.names)[objective.free].tolist()
    values = result.values[objective.free]
    # The curvature of χ² gives errors in the coordinates of the search, and the slopes convert those to the parameters.
    errors = linear_errors(objective, best) * objective.chart.slopes(values)
    is_judged = np.array([name not in unbounded and name not in result.flat for name in names])

    # A parameter whose error rivals its size is either compatible with 0, which is harmless, or with infinity.
    suspects = np.flatnonzero(is_judged & ~objective.chart.is_reciprocal & (errors > np.abs(values) / _SIGMAS))
    if len(suspects):
        sizes = np.minimum(np.maximum(np.abs(values), errors), 1e100)  # An error may be infinite.
        far = np.copysign(_FAR * sizes, values)
        x = np.where(np.eye(len(names))[suspects] > 0, far, best.x)  # Each row has one suspect moved far out.
        rises = objective.central(len(x)).chi2(objective.moved(x, best.prediction)) - result.chi2
        start = np.abs(objective.start[objective.free])
        for n, rise in zip(suspects, rises, strict=True):
            if rise < _SIGMAS**2:
                unbounded[names[n]] = f"{names[n]} runs away, as χ² hardly rises however far it goes: {_REMEDY}"
            elif abs(values[n]) > _MOVED * start[n] > 0:
                # χ² does rise if it moves alone, but it may run along with another, as a pole's mass and coupling do.
                unbounded[names[n]] = f"{names[n]} runs away from its start to {values[n]:.3g}: {_REMEDY}"

    for n in np.flatnonzero(is_judged):
        name = names[n]
        if name not in unbounded and result[name].error > _WIDER * errors[n]:
            furthest = np.nanmax(np.abs(result.samples[:, result.names.index(name)] - values[n]))
            unbounded[name] = (
                f"{name} runs away in some refits, by up to {furthest:.3g}, and those set its error; the "
                f"curvature of χ² gives {errors[n]:.3g}: {_REMEDY}"
            )
    return Bounds(inverted, unbounded)
