"""Levels against the volume, phase shifts, and the bands and pulls of a fit."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from tqdm import tqdm

from jaxff._checks import positive
from jaxff._finite_volume.box import Box
from jaxff._finite_volume.free import free_momenta
from jaxff._finite_volume.lattice import free_energy
from jaxff._geometry.cubic import irrep_name
from jaxff._labels import frame, momentum_label
from jaxff._spectrum.amplitude import Amplitude
from jaxff._spectrum.levels import free_levels, levels
from jaxff.fitting import Result
from jaxff.plot._common import axes_or_new, literal


def levels_against_size(
    box: Box, amplitude: Amplitude, d: Any, irrep: str, sizes: Any, *, ax: Axes | None = None
) -> Axes:
    """The levels of one irrep at each L in `sizes`, as dots, over the free levels, dashed. The box gives all but L."""
    d, sizes = frame(d), np.sort(positive("sizes", sizes).ravel())
    ax, nearby = axes_or_new(ax), None

    def resized(L: float) -> Box:
        return Box(**box._design._replace(L=L, m1=float(box.m1), m2=float(box.m2))._asdict())

    for L in tqdm(sizes[::-1], desc="volumes", delay=2, leave=False):
        if nearby is None or L < 0.9 * nearby.L:  # one box serves 10 % either way
            nearby = resized(L / 1.099)
        e = np.asarray(levels(nearby.replace(L=L), amplitude, d, irrep))
        ax.plot(np.full(len(e), L), e, "o", color="tab:blue", markersize=3)

    largest, along = resized(sizes[-1]), np.linspace(sizes[0], sizes[-1], 200)[:, None]
    n, unit = free_momenta(largest._design, d), 2 * np.pi / along
    keys = np.unique(np.c_[np.sum(n * n, axis=1), n @ d], axis=0)
    free = unit * free_energy(keys[:, 0], keys[:, 1], np.dot(d, d), largest.m1 / unit, largest.m2 / unit)
    present = np.isclose(free[-1][:, None], free_levels(largest, d, irrep).e, rtol=1e-12).any(axis=1)
    ax.plot(along, free[:, present], "--", color="0.5", linewidth=0.7, zorder=0)
    ax.set(xlabel="$L$", ylabel=r"$E^\star$", ylim=(box.e_min, box.e_max))
    ax.set_title(f"d = {momentum_label(d)}, {irrep_name(d, irrep)}")
    return ax


def phase_shifts(
    e: Any,
    delta: Any,
    e_error: Any = None,
    delta_error: Any = None,
    *,
    label: str | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Phase shifts, given in radians and drawn in degrees, with error bars; `style` goes to `Axes.errorbar`."""
    ax = axes_or_new(ax)
    options: dict[str, Any] = {"fmt": "o", "markersize": 4, "linewidth": 1, "label": label and literal(label)} | style
    ax.errorbar(e, np.degrees(delta), None if delta_error is None else np.degrees(delta_error), e_error, **options)
    ax.set(xlabel=r"$E^\star$", ylabel=r"$\delta$ (degrees)")
    return ax


def band(
    result: Result,
    x: Any,
    function: Callable[[Any], Any],
    *,
    label: str | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """The curve function(parameters), which has a real value for each of x, with its 1σ band."""
    value, error = result.derive(function)
    if np.iscomplexobj(value) or np.shape(value) != np.shape(x):
        raise ValueError(
            f"function returns {np.asarray(value).dtype} of shape {np.shape(value)}: return a real value for each x"
        )
    ax = axes_or_new(ax)
    (line,) = ax.plot(x, value, label=label and literal(label), **style)
    ax.fill_between(x, value - error, value + error, color=line.get_color(), alpha=0.25, linewidth=0)
    return ax


def pulls(result: Result, *, ax: Axes | None = None) -> Axes:
    """(data − model)/error for each datum. Up to 45 are labelled."""
    ax, n = axes_or_new(ax), np.arange(len(result.labels))
    for width, shade in ((2, "0.94"), (1, "0.85")):
        ax.axvspan(-width, width, color=shade, zorder=0)
    ax.plot(result.pulls, n, "o", markersize=4)
    if len(n) <= 45:
        ax.set_yticks(n, [literal(label) for label in result.labels], fontsize="x-small")
    else:
        ax.set_ylabel("datum, in the order of the report")
    ax.set(xlabel="(data − model)/error", ylim=(len(n) - 0.5, -0.5), title=f"χ²/dof = {result.chi2:.1f}/{result.dof}")
    return ax
