"""The panels of a fit's picture: all in one figure, or each alone for a column of a paper."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxff._runtime.checks import positive
from jaxff.fitting import Report
from jaxff.fitting._results.section import shown
from jaxff.io._atomic import FilePath, writable
from jaxff.plot._amplitudes import poles
from jaxff.plot._curves import draw_curve
from jaxff.plot._figures import panels, save
from jaxff.plot._fit import draw_block, fitted_of
from jaxff.plot._spectrum import LABELLED_PULLS, pulls

Drawing = Callable[[Axes], object]

_COLUMN = 3.4  # inches, in a journal of two columns
_FONT = 9.6  # points. Legends are five sixths of that, which is 8.
_SMALL_FONT = 8
_LINE = 0.13  # inches for one label of a datum
_CHARACTERS = 10.5  # the longest label of a datum, for each inch of a figure's width
_DPI = 300  # of a panel in a format of pixels


def _drawings(report: Report) -> dict[str, Drawing]:
    """What draws each panel, by its name. Panels that would share a name are numbered from 1."""
    fitted = fitted_of(report)
    spacing = fitted.spacing
    listed: list[tuple[str, Drawing]] = []
    for block in fitted.amplitude.blocks:
        listed.append(("amplitude", partial(draw_block, report=report, waves=block.waves)))
    for name, curve in shown(report.timelike.form_factors).items():
        listed.append((name, partial(draw_curve, curve=curve, title=f"timelike form factor {name}", spacing=spacing)))

    estimates = [section.pole for section in report.poles if section.pole]
    for section, estimate in zip(report.poles, estimates, strict=True):
        e = f"{estimate.e.physical(spacing, 1)} GeV" if spacing else estimate.e
        for name, curve in shown(section.form_factors).items():
            subject = f"{name} form factor" if curve.against == "Q2" else name
            title = f"{subject}, on sheet {estimate.pole.sheet}\nat the pole {e}"
            listed.append((name, partial(draw_curve, curve=curve, title=title, spacing=spacing)))
    if estimates:
        listed.append(("poles", lambda ax: poles(fitted.shown.central_box, estimates, spacing=spacing, ax=ax)))
    listed.append(("pulls", lambda ax: pulls(fitted.result, ax=ax)))

    names = [name for name, _ in listed]
    return {
        name if names.count(name) == 1 else f"{name} #{names[: n + 1].count(name)}": drawing
        for n, (name, drawing) in enumerate(listed)
    }


def fit(report: Report, *, figure: Figure | None = None) -> Figure:
    """The picture of `jaxff fit --plot`: a panel for each block and each form factor, the poles and the pulls.

    If the report has a spacing, the axes are in GeV and fm. A form factor has a tick at the Q² of each matrix element,
    and is hatched outside their range.

    Args:
        report: From `Analysis.report`.
        figure: An empty figure to fill; by default a new one of pyplot.

    Returns:
        The figure.

    Example::

        >>> jaxff.plot.fit(report).savefig("fit.png")
    """
    drawings = _drawings(report)
    figure, axes = panels(len(drawings), figure=figure)
    for ax, draw in zip(axes, drawings.values(), strict=True):
        draw(ax)
    return figure


def panel_names(report: Report) -> list[str]:
    """The names by which `panel` knows the panels of `fit`, in the order of that picture.

    Args:
        report: From `Analysis.report`.

    Returns:
        A list. A form factor has the name of its table, and panels of one name get " #1", " #2" and so on.

    Example::

        >>> jaxff.plot.panel_names(report)
        ['amplitude', 'poles', 'pulls']
    """
    return list(_drawings(report))


def _in_a_column(figure: Figure, report: Report, name: str, width: float) -> Axes:
    """Fill an empty figure with one panel. It has no title, since a paper has a caption."""
    labels = report.result.labels
    has_labels = len(labels) <= LABELLED_PULLS and max(map(len, labels)) <= _CHARACTERS * width
    height = 0.78 * width
    if name == "pulls" and has_labels:
        height = max(height, 0.6 + _LINE * len(labels))
    figure.set_size_inches(width, height)
    figure.set_layout_engine("constrained")
    with matplotlib.rc_context({"font.size": _FONT, "lines.linewidth": 1.2}):
        ax = figure.subplots()
        _drawings(report)[name](ax)
    ax.set_title("")
    ax.tick_params(labelsize=_SMALL_FONT)
    if name == "pulls" and has_labels:
        ax.tick_params(axis="y", labelsize=_SMALL_FONT - 1)
    elif name == "pulls":  # Long labels would leave no room for the pulls themselves.
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.set_ylabel("datum, in the order of the report", fontsize=_SMALL_FONT)
    return ax


def panel(report: Report, name: str, *, width: float = _COLUMN, ax: Axes | None = None) -> Axes:
    """One panel of `fit`, in a figure as wide as a column of a paper.

    Args:
        report: From `Analysis.report`.
        name: One of `panel_names`, such as "amplitude", "charge", "poles" or "pulls".
        width: Of the new figure, in inches. Its fonts have the right size if the paper does not scale it.
        ax: Axes to draw on in place of a new figure. They keep their size and their fonts.

    Returns:
        The axes.

    Example::

        >>> jaxff.plot.save(jaxff.plot.panel(report, "amplitude").figure, "phase-shift.pdf")
    """
    drawings = _drawings(report)
    if name not in drawings:
        raise ValueError(f"name = {name!r} is no panel of this report: choose from {', '.join(map(repr, drawings))}")
    if ax is not None:
        drawings[name](ax)
        return ax
    from matplotlib import pyplot

    width = float(positive("width", width))
    return _in_a_column(pyplot.figure(), report, name, width)


def save_panels(report: Report, path: FilePath, *, width: float = _COLUMN) -> dict[str, Path]:
    """Write each `panel` of a report atomically to a file of its own, as `jaxff fit --panels` does.

    Args:
        report: From `Analysis.report`.
        path: The pattern of the files. "fit.pdf" gives fit-amplitude.pdf, fit-charge.pdf and so on.
        width: Of each figure, in inches.

    Returns:
        The path of each panel, by its name.

    Example::

        >>> jaxff.plot.save_panels(report, "fit.pdf")["poles"].name
        'fit-poles.pdf'
    """
    pattern = writable(path)
    width = float(positive("width", width))
    paths: dict[str, Path] = {}
    for name in panel_names(report):
        # A name may hold a user's text, of which only letters and digits go into that of a file.
        stem = "-".join([pattern.stem, *re.findall(r"[A-Za-z0-9]+", name)])[:200]
        while stem.lower() in (other.stem.lower() for other in paths.values()):
            stem += "_"
        paths[name] = pattern.with_name(stem + pattern.suffix)
        figure = Figure()
        _in_a_column(figure, report, name, width)
        save(figure, paths[name], dpi=_DPI)
    return paths
