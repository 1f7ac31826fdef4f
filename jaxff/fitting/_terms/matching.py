"""Which level of the model each datum is, and the account of it that a result gives."""

from typing import NamedTuple

import numpy as np

_ACROSS = 9.0  # what a free level between a datum and its level costs, in χ²


def digits_for(value: float, error: float) -> int:
    """Six, or more if the error needs them, as for heavy particles."""
    return int(np.clip(np.log10(abs(value) / error + 1) + 2.5, 6, 12)) if error > 0 else 6


class Match(NamedTuple):
    """A measured level beside the model's level that it was fitted to. The free levels are the datum's neighbours."""

    label: str
    e: float
    error: float
    model: float
    free_below: float  # NaN if there is none nearby
    free_above: float
    pinned: bool

    @property
    def crossed(self) -> float | None:
        """The free level between datum and model, if the datum is further from it than its error."""
        free = self.free_above if self.model > self.e else self.free_below
        is_between = abs(free - self.e) < abs(self.model - self.e)
        return free if is_between and abs(free - self.e) > self.error else None

    def warning(self) -> str:
        e, model, free = (f"{x:.{digits_for(self.e, self.error)}g}" for x in (self.e, self.model, self.crossed))
        return (
            f"{self.label} at {e} is matched to the model's level at {model}, across the free level {free}: "
            "check the match, and pin it (pins=, --pin) or leave the level out"
        )


class Untaken(NamedTuple):
    """A level of the model between the data of its irrep that no datum is matched to."""

    irrep: str
    e: float


def assign(
    data: np.ndarray, errors: np.ndarray, pins: np.ndarray, levels: np.ndarray, free: np.ndarray
) -> np.ndarray | None:
    """Give each datum of one irrep its own index into the ascending `levels`; None if the pins leave no way.

    A datum with a finite pin takes the level nearest to that. The others take the rest in order, at the least χ², and
    prefer levels between the same free levels.
    """
    cost = ((data[:, None] - levels) / errors[:, None]) ** 2
    cost += _ACROSS * (np.searchsorted(free, data)[:, None] != np.searchsorted(free, levels))
    is_pinned = np.isfinite(pins)
    chosen = np.zeros(len(data), int)
    chosen[is_pinned] = np.argmin(np.abs(pins[is_pinned, None] - levels), axis=1)
    left = np.setdiff1d(np.arange(len(levels)), chosen[is_pinned])
    if len(left) + is_pinned.sum() > len(levels):
        return None
    others = np.flatnonzero(~is_pinned)[np.argsort(data[~is_pinned])]
    chosen[others] = left[_in_order(cost[np.ix_(others, left)])]
    return chosen


def _in_order(cost: np.ndarray) -> np.ndarray:
    """Ascending columns, one for each row, of the least total cost."""
    totals = cost.copy()  # the least cost of all rows so far, if this row takes this column
    for row in range(1, len(cost)):
        totals[row] += np.r_[np.inf, np.minimum.accumulate(totals[row - 1])[:-1]]
    chosen = np.zeros(len(cost), int)
    end = cost.shape[1]
    for row in reversed(range(len(cost))):
        chosen[row] = end = int(np.argmin(totals[row, :end]))
    return chosen
