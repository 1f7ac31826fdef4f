"""Which level of the model each datum is, and the account of it that a result gives.

A column's number in its irrep cannot tell that, because the data may skip levels and the model may have further ones.
So the data of an irrep are matched by their energies: to distinct levels, in ascending order, at the least χ².
"""

from typing import NamedTuple

import numpy as np

_CROSSING_COST = 9.0  # what a free level between a datum and its level costs, in χ²


def digits_for(value: float, error: float) -> int:
    """How many digits of an energy to print: six, or more if the error needs them, as for heavy particles."""
    return int(np.clip(np.log10(abs(value) / error + 1) + 2.5, 6, 12)) if error > 0 else 6


class Match(NamedTuple):
    """A measured level beside the model's level that it was fitted to. The free levels are the datum's neighbours."""

    label: str
    e: float  # the measured energy
    error: float
    model: float  # the energy of the model's level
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
        """The message for a match that has `crossed` a free level."""
        digits = digits_for(self.e, self.error)
        e, model, free = (f"{energy:.{digits}g}" for energy in (self.e, self.model, self.crossed))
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
    cost = ((data[:, None] - levels) / errors[:, None]) ** 2  # (data, levels)
    is_across = np.searchsorted(free, data)[:, None] != np.searchsorted(free, levels)
    cost += _CROSSING_COST * is_across

    is_pinned = np.isfinite(pins)
    chosen = np.zeros(len(data), int)
    chosen[is_pinned] = np.argmin(np.abs(pins[is_pinned, None] - levels), axis=1)
    remaining_levels = np.setdiff1d(np.arange(len(levels)), chosen[is_pinned])
    if len(remaining_levels) + is_pinned.sum() > len(levels):  # Two pins have taken the same level.
        return None

    unpinned = np.flatnonzero(~is_pinned)[np.argsort(data[~is_pinned])]
    chosen[unpinned] = remaining_levels[_cheapest_ascending(cost[np.ix_(unpinned, remaining_levels)])]
    return chosen


def _cheapest_ascending(cost: np.ndarray) -> np.ndarray:
    """A column for each row, strictly ascending, with the least total cost. It is found by dynamic programming."""
    # totals[row, column] is the least cost of the rows up to this one, if this one takes that column:
    #     totals[row, column] = cost[row, column] + min(totals[row − 1, :column])
    totals = cost.copy()
    for row in range(1, len(cost)):
        totals[row] += np.r_[np.inf, np.minimum.accumulate(totals[row - 1])[:-1]]

    # From the last row back, each takes its best column below that of the row after it.
    chosen = np.zeros(len(cost), int)
    end = cost.shape[1]
    for row in reversed(range(len(cost))):
        end = int(np.argmin(totals[row, :end]))
        chosen[row] = end
    return chosen
