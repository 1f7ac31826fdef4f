"""The picture of one of a report's form factors, which shows how far the data reach."""

import numpy as np
from matplotlib.axes import Axes

from jaxff._data.units import MILLIBARN, Spacing
from jaxff.fitting._results.curves import Curve
from jaxff.plot._common import literal
from jaxff.plot._spectrum import form_factor
from jaxff.plot._units import with_unit


def _mark_data(ax: Axes, curve: Curve) -> None:
    """Put a tick at the x of each matrix element, and hatch the parts of the curve that lie outside their range."""
    if curve.measured is None:
        return
    first, last = curve.x[0], curve.x[-1]
    if len(curve.measured):
        heights = np.zeros(len(curve.measured))  # in units of the axes' height
        label = f"${curve.axis.symbol.math}$ of the data"
        ax.plot(
            curve.measured, heights, marker=2, ms=7, ls="", color="0.1", transform=ax.get_xaxis_transform(), label=label
        )
    low = min(curve.measured.min(initial=last), last)
    high = max(curve.measured.max(initial=first), low, first)
    spans = [span for span, end in (((first, low), 0), ((high, last), -1)) if curve.extrapolated[end]]
    for n, (start, stop) in enumerate(span for span in spans if span[0] < span[1]):
        label = "extrapolation" if n == 0 else "_nolegend_"
        ax.axvspan(start, stop, facecolor="0.96", edgecolor="0.82", hatch="///", linewidth=0, zorder=0, label=label)


def _y_label(curve: Curve, spacing: Spacing | None) -> str:
    if curve.meaning is None:
        return literal(curve.name)
    symbol, unit = curve.meaning
    return with_unit(f"${symbol.math}$ {literal(symbol.words)}".strip(), unit, spacing)


def draw_curve(ax: Axes, curve: Curve, title: str, spacing: Spacing | None) -> None:
    """Draw a curve that is in lattice units with its band, the points that the data imply, and where the data lie."""
    curve = curve.physical(spacing)
    form_factor(curve.x, curve.y, ax=ax)
    if curve.points:
        x, y, error = np.array(curve.points).T
        label = "data" if curve.against == "E" else "data, carried to the pole"
        ax.errorbar(x, y, error, fmt="o", markersize=3, linewidth=1, color="0.15", label=label)
    _mark_data(ax, curve)
    # A cross section grows as 1/v towards its threshold. Its band may reach below 0, and so sets no limit.
    if curve.meaning and curve.meaning.unit == MILLIBARN and np.all(curve.y.value > 0):
        ax.set_yscale("log")
        ax.set_ylim(curve.y.value.min() / 2, 2 * np.nanmax(curve.y.value + np.nan_to_num(curve.y.error)))
    else:
        ax.margins(y=0.08)  # This keeps the curve clear of the ticks of the data.
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.locator_params(axis="x", nbins=6)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    x_label = with_unit(f"${curve.axis.symbol.math}$", curve.axis.unit, spacing)
    ax.set(title=literal(title), xlabel=x_label, ylabel=_y_label(curve, spacing))
