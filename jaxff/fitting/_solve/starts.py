"""Starting values: the best of many candidates, or a spread of them around the user's."""

import numpy as np

from jaxff.fitting._solve.level_search import LevelSearch
from jaxff.fitting._solve.objective import Objective

_LADDER = 4.0 ** np.arange(-7, 8)  # trial changes, times a parameter's value, or times 1 if that is 0
_LARGE = 0.15  # of a datum's `reach`
_WIDTHS = (0.3, 3.0)  # of the narrowest and the widest starts, in units of the scales
_USUAL_ERROR = 0.003  # of a level, relatively. It keeps very precise levels from deciding alone.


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
    return np.concatenate([entry.term.reach for entry in objective.entries])


def _by_trial(objective: Objective, x: np.ndarray) -> np.ndarray:
    """The least change of each parameter that moves some datum by much, or by half of all that it can; NaN if none.

    A derivative would not do: a coupling at 0 has none.
    """
    size = x.shape[1]
    changes = np.where(x[0] == 0, 1.0, np.abs(x[0]))[:, None] * _LADDER  # (parameters, steps)
    steps = np.eye(size)[:, None] * changes[..., None]
    here = objective.choose(x, is_search=True)
    moved = objective.moved(x + np.concatenate([steps, -steps]).reshape(-1, size), here).values
    shifts = np.abs(moved - here.values) / _reach(objective)
    shifts = np.where(np.isnan(shifts), 1.0, shifts).max(axis=1).reshape(2, size, -1).max(axis=0)
    shifts = np.maximum.accumulate(shifts, axis=1) + 1e-12 * np.arange(1, len(_LADDER) + 1)
    wanted = np.minimum(_LARGE, shifts[:, -1] / 2)
    logs = [np.interp(*map(np.log, own)) for own in zip(wanted, shifts, changes, strict=True)]
    return np.where((shifts[:, -1] > 1e-8) & np.isfinite(here.values).all(), np.exp(logs), np.nan)


def _scales(objective: Objective, x: np.ndarray) -> np.ndarray:
    binding = objective.binding()
    scales = np.full(x.shape[1], np.nan) if binding is None else _by_trial(binding, x)
    if np.isnan(scales).any():  # those of the currents, in which the model is mostly linear
        slopes = np.abs(objective.choose(x, is_search=True).jacobian[0]) / _reach(objective)[:, None]
        steepest = np.nan_to_num(slopes).max(axis=0)
        linear = np.divide(_LARGE, steepest, out=np.where(x[0] == 0, 1.0, np.abs(x[0]) / 4), where=steepest > 0)
        scales = np.where(np.isnan(scales), linear, scales)
    return scales


def spread_starts(objective: Objective, count: int, seed: int) -> np.ndarray:
    """(count, free parameters), in the coordinates of the search. The first is the user's own."""
    x = objective.chart.coordinates(objective.start[None, objective.free])
    scales = _scales(objective, x)
    rng = np.random.default_rng(seed)
    shape = (count, x.shape[1])
    starts = x + np.geomspace(*_WIDTHS, count)[:, None] * scales * rng.normal(size=shape)

    # A parameter that the model feels less than a mass, such as a coupling, may have the other sign.
    starts = np.where((np.abs(x) < 8 * scales) & (rng.random(shape) < 0.25), -starts, starts)
    starts[0] = x[0]
    return starts
