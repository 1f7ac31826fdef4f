"""The picture of a forecast."""

import math

import numpy as np
from matplotlib.axes import Axes

from jaxff._runtime.checks import integer, positive
from jaxff.fitting._planning.outcome import Forecast, Groups
from jaxff.plot._common import axes_or_new, literal

_USUAL = ("volume", "ensemble", "frame", "frames", "twist", "kind", "component")


def forecast(
    forecast: Forecast, by: Groups | None = None, *, goal: float | None = None, most: int = 12, ax: Axes | None = None
) -> Axes:
    """The error of a forecast's `target` with all data, and with each group of them left out.

    Args:
        forecast: From `fitting.forecast`.
        by: As for `Forecast.ranking`. By default the volumes, frames, twists, kinds and components are all shown.
        goal: A relative error to mark, such as 0.1.
        most: How many of the dearest groups of a grouping are shown.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Example::

        >>> ax = jaxff.plot.forecast(fitting.forecast(analysis, lambda p: p["coupling"]), "datum", goal=0.01)
    """
    if not isinstance(forecast, Forecast):
        raise TypeError(f"forecast = {forecast!r}: give what fitting.forecast returns")
    name, (value, error) = forecast.target
    if not 0 < error < math.inf:
        raise ValueError(f"the error of {name} is {error:g}, so no datum changes it: choose another with ranked_for")
    if goal is not None and not value:
        raise ValueError(f"goal is a fraction of {name}, which is 0: leave it out")
    most = integer("most", most, 1, 10**4)
    usual: list[Groups] = [grouping for grouping in forecast._telling_groupings() if grouping in _USUAL]
    groupings = [by] if by is not None else usual or ["datum"]
    rankings = [forecast.ranking(grouping)[:most] for grouping in groupings]
    costs = [cost for ranking in rankings for cost in ranking]

    unit = abs(value) / 100 if value else 1.0
    marks = [error / unit] if goal is None else [error / unit, 100 * float(positive("goal", goal))]
    # One dear group would squeeze all others, so the axis ends at five times the present error or the goal.
    finite = [cost.error / unit for cost in costs if cost.error < math.inf]
    longest = min(max(finite + marks), 5 * max(marks))
    end = 1.3 * longest

    is_new = ax is None
    ax = axes_or_new(ax)
    gaps = np.repeat(np.arange(len(rankings)), list(map(len, rankings)))
    rows = np.arange(len(costs)) + 0.5 * gaps
    for row, grouping, cost in zip(rows, gaps, costs, strict=True):
        length = cost.error / unit
        is_cut = length > longest
        ax.barh(
            row, end if length == math.inf else min(length, end), color=f"C{grouping}", alpha=0.35 if is_cut else 0.8
        )
        text = "not determined" if length == math.inf else f"{length:.3g}"
        ax.text(
            0.99 * end if is_cut else length + 0.01 * end,
            row,
            text,
            ha="right" if is_cut else "left",
            va="center",
            size="small",
        )
    ax.axvline(marks[0], color="black", linewidth=1, label=f"all data: {marks[0]:.3g}")
    if goal is not None:
        ax.axvline(marks[1], color="black", linewidth=1, linestyle="--", label="goal")
    ax.set_yticks(rows, [f"{literal(cost.name)}  ({cost.data})" for cost in costs])
    ax.set(xlim=(0, end), ylim=(rows.max(initial=0) + 0.7, -0.7), ylabel="left out (number of data)")
    ax.set_xlabel(f"error of {literal(name)}" + (" in %" if value else ""))
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, fontsize="small")
    if is_new:
        ax.figure.set_figheight(max(3.0, 1.2 + 0.25 * len(costs)))  # type: ignore[union-attr]
    return ax
