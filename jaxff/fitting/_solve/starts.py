"""Starting values: the best of many candidates, or a spread of them around the user's.

A spread needs a *scale* for each parameter. Its value cannot give one, since it may be 0, and a mass matters far more
than a coupling does. So the scale is the change of the parameter that moves some datum by the fraction `_LARGE` of its
`Term.reach`. For a level, the reach is the gap between the free energies on either side.
"""

import numpy as np

from jaxff.fitting._solve.level_search import LevelSearch
from jaxff.fitting._solve.objective import Objective

_LADDER = 4.0 ** np.arange(-7, 8)  # trial changes, times a parameter's value, or times 1 if that is 0
_LARGE = 0.15
_NO_EFFECT = 1e-8  # A parameter that moves no datum by more of its reach has no scale by trial.
_WIDTHS = (0.3, 3.0)  # of the narrowest and the widest starts, in units of the scales
_NEAR_ZERO = 8  # A parameter within so many scales of 0 may be started with the other sign.
_TURNED_SHARE = 0.25  # the share of the starts in which it is
_USUAL_ERROR = 0.003  # the relative error of a level. It keeps very precise levels from deciding alone.


def nearest_candidate(search: LevelSearch, candidates: np.ndarray) -> np.ndarray:
    """The row of `candidates` (count, parameters) with the least Σ log(1 + (distance/error)²) over the levels.

    The distance is from a datum to the model's nearest level. The logarithm forgives a few levels that are far off.
    """
    loss = np.zeros(len(candidates))
    for levels, distances in zip(search.levels, search.distances(candidates), strict=True):
        errors = _USUAL_ERROR * levels.data[0] + levels.data[1:].std(axis=0)
        loss += np.sum(np.log1p((distances / errors) ** 2), axis=1)
    return candidates[np.argmin(np.nan_to_num(loss, nan=np.inf))]


def _reach(objective: Objective) -> np.ndarray:
    """`Term.reach` for all data."""
    return np.concatenate([entry.term.reach for entry in objective.entries])


def _scales_by_trial(objective: Objective, x: np.ndarray) -> np.ndarray:
    """The scale of each parameter at x (1, parameters), from a ladder of changes; NaN for one that has no effect.

    A derivative would not do, because a coupling at 0 has none. A parameter that cannot move any datum far gets the
    change that achieves half of all that it can.
    """
    parameters = x.shape[1]
    changes = np.where(x[0] == 0, 1.0, np.abs(x[0]))[:, None] * _LADDER  # (parameters, rungs)
    steps = np.eye(parameters)[:, None] * changes[..., None]  # (parameters, rungs, parameters)
    both_ways = np.concatenate([steps, -steps]).reshape(-1, parameters)
    here = objective.choose(x, is_search=True)
    moved = objective.moved(x + both_ways, here)

    # A change's effect is the largest shift of any datum, in either direction. A level that is lost has moved fully.
    shifts = np.abs(moved.values - here.values) / _reach(objective)
    shifts = np.where(np.isnan(shifts), 1.0, shifts)
    effects = shifts.max(axis=1).reshape(2, parameters, -1).max(axis=0)  # (parameters, rungs)
    # The interpolation needs effects that are positive and rise strictly.
    effects = np.maximum.accumulate(effects, axis=1) + 1e-12 * np.arange(1, len(_LADDER) + 1)

    wanted = np.minimum(_LARGE, effects[:, -1] / 2)
    log_scales = [np.interp(np.log(wanted[n]), np.log(effects[n]), np.log(changes[n])) for n in range(parameters)]
    has_scale = (effects[:, -1] > _NO_EFFECT) & np.isfinite(here.values).all()
    return np.where(has_scale, np.exp(log_scales), np.nan)


def _scales(objective: Objective, x: np.ndarray) -> np.ndarray:
    """The scale of each free parameter at x (1, parameters)."""
    of_levels = objective.of_levels()
    scales = np.full(x.shape[1], np.nan) if of_levels is None else _scales_by_trial(of_levels, x)
    if not np.isnan(scales).any():
        return scales

    # The parameters that move no level belong to the currents. The model is mostly linear in them, so a slope will do.
    slopes = np.abs(objective.choose(x, is_search=True).jacobian[0]) / _reach(objective)[:, None]
    steepest = np.nan_to_num(slopes).max(axis=0)
    without_slope = np.where(x[0] == 0, 1.0, np.abs(x[0]) / 4)
    by_slope = np.divide(_LARGE, steepest, out=without_slope, where=steepest > 0)
    return np.where(np.isnan(scales), by_slope, scales)


def spread_starts(objective: Objective, count: int, seed: int) -> np.ndarray:
    """Random starts (count, free parameters) in the coordinates of the chart. The first is the user's own."""
    x = objective.chart.coordinates(objective.start[None, objective.free])
    scales = _scales(objective, x)
    rng = np.random.default_rng(seed)
    shape = (count, x.shape[1])
    widths = np.geomspace(*_WIDTHS, count)[:, None] * scales
    starts = x + widths * rng.normal(size=shape)

    # A coupling may have the other sign. A mass lies many scales from 0, and keeps its sign.
    is_turned = (np.abs(x) < _NEAR_ZERO * scales) & (rng.random(shape) < _TURNED_SHARE)
    starts = np.where(is_turned, -starts, starts)
    starts[0] = x[0]
    return starts
