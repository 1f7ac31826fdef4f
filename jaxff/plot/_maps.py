"""Contour maps and slices of functions with poles."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter

from jaxff._finite_volume.box import Box, frame_in
from jaxff._geometry.frames import Frame, LatticeFrame
from jaxff._runtime.types import Numbers
from jaxff.loops import singular_energy
from jaxff.plot._common import PARTS, axes_or_new, free_level_energies, part_of, with_gaps
from jaxff.plot._titles import of_sides, of_twist, of_twists, set_title

_MARKS: dict[str, dict[str, Any]] = {
    "free level": {"color": "0.25", "linestyle": "--", "linewidth": 0.7},
    "threshold": {"color": "black", "linestyle": ":", "linewidth": 1.2},
    "triangle singularity": {"color": "tab:green", "linestyle": "-", "linewidth": 1.6},
}


def _triangle(box: Box, e_i: np.ndarray, d_f: LatticeFrame, d_i: LatticeFrame) -> np.ndarray:
    """The E_f* of the triangle singularity at each E_i*."""
    unit = 2 * np.pi / box.L
    return np.asarray(singular_energy(e_i, unit * d_f.p, unit * d_i.p, box.m1, box.m2))


def _colour_scale(field: np.ndarray, values: Numbers) -> tuple[float, float]:
    """The size up to which the colours are linear, and that at which they saturate. `field` is one part of `values`."""
    moduli = part_of(np.abs(np.asarray(values)), "real", field.shape)
    sizes = np.abs(field[np.isfinite(field)])
    # A part that vanishes in some region leaves rounding there, which must not set the scale.
    sizes = sizes[sizes > 1e-12 * np.nanmedian(moduli)]
    if not sizes.size:
        return 1.0, 1.0
    return np.median(sizes) / 2, np.quantile(sizes, 0.98)


def _filled_contours(ax: Axes, e_f: np.ndarray, e_i: np.ndarray, field: np.ndarray, values: Numbers) -> None:
    """Draw the field with its colour bar. The contours are even in asinh(field/linear)."""
    linear, top = _colour_scale(field, values)

    def at_fractions(fractions: np.ndarray) -> np.ndarray:
        """The values of the field at these places on the colour bar, which runs from −1 to 1."""
        return linear * np.sinh(fractions * np.arcsinh(top / linear))

    contours = at_fractions(np.linspace(-1, 1, 30))
    norm = AsinhNorm(linear, -top, top)
    filled = ax.contourf(e_f, e_i, field.T, levels=contours, norm=norm, cmap="RdBu_r", extend="both")
    ticks = [float(f"{value:.1g}") for value in at_fractions(np.linspace(-0.92, 0.92, 7))]  # rounded to one digit
    ticks[3] = 0.0  # The middle one may be off by rounding.
    bar = ax.figure.colorbar(filled, ax=ax, ticks=ticks, format=FuncFormatter(lambda value, _: f"{value:g}"))
    bar.minorticks_off()


def contour_map(
    box: Box,
    e_f: Numbers,
    e_i: Numbers,
    d_f: Frame,
    d_i: Frame,
    values: Numbers,
    *,
    part: str = "real",
    ax: Axes | None = None,
    name: str = "G",
    legend: bool = True,
) -> Axes:
    """Filled contours of one component of `g_grid`, with E_f* across and E_i* up.

    The colours are linear up to the median size and logarithmic beyond, so poles do not wash out the rest.
    Free levels, thresholds and the triangle singularity are marked. The title names any eta and twists.

    Args:
        box: A `Box`.
        e_f, e_i: Two lists of c.m. energies.
        d_f, d_i: The final and initial total momentum, such as "001" or (0, 0, 1), or a `Twisted`.
        values: Shape (len(e_f), len(e_i)).
        part: "real" or "imag".
        ax: The axes to draw on; by default new ones.
        name: What the colour bar calls them.
        legend: Whether to explain the marks.

    Returns:
        The axes.

    Example::

        >>> e = np.linspace(2.05, 3.5, 100)
        >>> g = jaxff.g_grid(box, e, e[:50], "001", "000")
        >>> ax = jaxff.plot.contour_map(box, e, e[:50], "001", "000", g[..., 0, 0], part="imag")
    """
    e_f, e_i = np.asarray(e_f, float), np.asarray(e_i, float)
    if min(e_f.size, e_i.size) < 2:
        raise ValueError("a contour map needs at least two energies along each axis: use slice_plot for one")
    of_shape = [*of_sides(box.eta), *of_twists(d_f, d_i)]
    d_f, d_i = frame_in(box, d_f, "d_f"), frame_in(box, d_i, "d_i")
    field = part_of(values, part, (e_f.size, e_i.size))
    ax = axes_or_new(ax)
    _filled_contours(ax, e_f, e_i, field, values)

    threshold = float(box.m1 + box.m2)
    for draw_line, d in ((ax.axvline, d_f), (ax.axhline, d_i)):
        draw_line(threshold, **_MARKS["threshold"])
        for level in free_level_energies(box, d):
            draw_line(level, **_MARKS["free level"])
    # The singularity moves with q*, so the squared spacing follows it closely near threshold.
    along = threshold + max(e_i.max() - threshold, 0) * np.linspace(1e-5, 1, 2000) ** 2
    ax.plot(_triangle(box, along, d_f, d_i), along, **_MARKS["triangle singularity"])
    ax.set(xlim=(e_f.min(), e_f.max()), ylim=(e_i.min(), e_i.max()), xlabel=r"$E_f^\star$", ylabel=r"$E_i^\star$")
    set_title(ax, f"{PARTS[part][0]} {name}", of_shape)
    if legend:
        handles = [Line2D([], [], label=label, **style) for label, style in _MARKS.items()]
        ax.legend(handles=handles, loc="upper right", fontsize="x-small")
    return ax


def _title_slice(ax: Axes, phrases: list[str]) -> None:
    """Name the box and the twist of a new slice. That title goes again if a later slice has others."""
    earlier = ax.get_title()
    if phrases and not earlier and not ax.lines:
        set_title(ax, "", phrases)
    elif earlier.startswith(("η = (", "θ₁ = (", "θ₂ = (")) and earlier.replace("\n", ",  ") != ",  ".join(phrases):
        ax.set_title("")


def slice_plot(
    box: Box,
    e: Numbers,
    d: Frame,
    values: Numbers,
    *,
    part: str = "real",
    breaks: Numbers = (),
    ax: Axes | None = None,
    label: str | None = None,
    **style: Any,
) -> Axes:
    """One component of a finite-volume function along a line, with no curve across a pole.

    The curve is broken at the frame's free levels and at threshold. The vertical range ignores the poles. The title
    names any eta and twist, unless the axes have a title of yours, or slices of different ones.

    Args:
        box: A `Box`.
        e: A list of c.m. energies.
        d: The total momentum, such as "001" or (0, 0, 1), or a `Twisted`.
        values: One for each.
        part: "real" or "imag".
        breaks: Further energies to break it at, such as the other frame's levels, or `loops.singular_energy`.
        ax: The axes to draw on; by default new ones.
        label: For the legend.
        style: Further arguments for `Axes.plot`.

    Returns:
        The axes.

    Example::

        >>> e = np.linspace(2.2, 3.5, 100)
        >>> ax = jaxff.plot.slice_plot(box, e, "001", jaxff.f_function(box, e, "001")[:, 0, 0])
    """
    e = np.asarray(e, float)
    curve = part_of(values, part, e.shape)
    levels = free_level_energies(box, d)
    ax = axes_or_new(ax)
    _title_slice(ax, [*of_sides(box.eta), *of_twist(d)])
    earlier_range = ax.get_ylim() if ax.lines else (0.0, 0.0)
    gaps = np.r_[levels, float(box.m1 + box.m2), np.asarray(breaks).ravel()]
    ax.plot(*with_gaps(e, curve, gaps), label=label, **style)
    for level in levels:
        ax.axvline(level, color="0.75", linestyle="--", linewidth=0.7, zorder=0)
    if np.isfinite(curve).any():
        # Quantiles ignore the poles. The range is widened from those, but never far past the curve's own extremes.
        low, high = np.nanquantile(curve, [0.12, 0.88])
        margin = 1.2 * (high - low)
        low = max(low - margin, np.nanmin(curve) - margin / 10)
        high = min(high + margin, np.nanmax(curve) + margin / 10)
        if high > low:
            ax.set_ylim(min(low, earlier_range[0]), max(high, earlier_range[1]))
    ax.set(xlim=(e.min(), e.max()), xlabel=r"$E^\star$")
    return ax
