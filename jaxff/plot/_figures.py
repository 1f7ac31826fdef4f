"""Figures of several panels, and their files."""

import math
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxff._runtime.checks import integer
from jaxff.io._atomic import FilePath, replacing, writable


def panels(count: int, *, figure: Figure | None = None) -> tuple[Figure, Sequence[Axes]]:
    """A figure with axes in rows of up to three.

    Args:
        count: How many axes.
        figure: An empty figure to fill; by default a new one of pyplot.

    Returns:
        The figure, and a list of its axes.

    Example::

        >>> figure, (left, right) = jaxff.plot.panels(2)
    """
    count = integer("count", count, 1, 1000)
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure.set_size_inches(6 * columns, 5 * rows)
    figure.set_layout_engine("constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).ravel())
    for spare in axes[count:]:
        spare.set_axis_off()
    return figure, axes[:count]


def save(figure: Figure, path: FilePath, *, dpi: float = 130) -> None:
    """Write a figure atomically.

    Args:
        figure: Any figure of matplotlib.
        path: Its ending gives the format, such as .png, .pdf or .svg.
        dpi: The dots per inch of a format of pixels.

    Example::

        >>> jaxff.plot.save(jaxff.plot.pulls(result).figure, "pulls.pdf")
    """
    path = writable(path)
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=dpi)
