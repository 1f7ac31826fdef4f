"""What is wrong with a minimum: reasons to refuse it, and parameters that run away."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxff._data.ensemble import Ensemble
from jaxff.fitting._estimate import estimate
from jaxff.fitting._objective import Objective
from jaxff.fitting._result import Result
from jaxff.fitting._solver import Minimum
from jaxff.fitting._terms.matching import Match
from jaxff.fitting._wording import some

_SIGMAS = 3.0  # within which a value counts as allowed by the data
_FAR = 30.0  # errors: a χ² that has not risen by _SIGMAS² there has no bound
_WIDER = 10.0  # how much more refits may scatter than the curvature of χ² says
_MOVED = 1e3  # times the start


def refuse_far_levels(matches: Sequence[Match], ensemble: Ensemble, was_fitted: bool) -> None:
    light = ensemble.mass_samples[0].min()
    far = [m for m in matches if not m.pinned and abs(m.model - m.e) > max(5 * m.error, 0.15 * light)]
    if was_fitted and far:
        named = ", nor ".join(f"{m.label} at E* = {m.e:.6g} (the best fit puts it at {m.model:.6g})" for m in far[:4])
        raise ValueError(
            f"the model has no level near {named}: add a wave or a resonance, search with fit(starts=64) or "
            "--starts 64, check the units and whether the energies are c.m. ones, or leave the level out"
        )


def _modes(objective: Objective, best: Minimum) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lengths of the whitened Jacobian's columns; and its singular values and directions, once those are 1."""
    slope = objective.white @ best.prediction.jacobian[0]
    lengths = np.linalg.norm(slope, axis=0) + 1e-300
    _, sizes, directions = np.linalg.svd(slope / lengths, full_matrices=False)
    return lengths, sizes, directions


def refuse_loose_parameters(objective: Objective, best: Minimum, names: Sequence[str]) -> None:
    """`names` are those of the free parameters."""
    if not names:
        return
    _, sizes, directions = _modes(objective, best)
    if sizes[-1] < 1e-6:
        loose = some(name for name, weight in zip(names, directions[-1], strict=True) if abs(weight) > 0.1)
        raise ValueError(f"the data do not determine {loose}: fix a parameter, give it a prior, or add data")


def linear_errors(objective: Objective, best: Minimum) -> np.ndarray:
    """Of the coordinates of the search, from the curvature of χ²."""
    lengths, sizes, directions = _modes(objective, best)
    return np.linalg.norm(directions / sizes[:, None], axis=0) / lengths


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
