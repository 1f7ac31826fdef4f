"""What the plots share."""

import re

import numpy as np
from matplotlib.axes import Axes
from matplotlib.container import Container
from matplotlib.lines import Line2D

from jaxff._finite_volume.box import Box, frame_in, unpack
from jaxff._finite_volume.free import free_energies
from jaxff._geometry.frames import Frame
from jaxff._runtime.types import Numbers

PARTS = {"real": ("Re", np.real), "imag": ("Im", np.imag)}


def axes_or_new(ax: Axes | None) -> Axes:
    """The given axes, or new ones. Only the latter need pyplot, which is therefore imported late."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def literal(text: object) -> str:
    """A name from a file, in a form that matplotlib shows as it is and does not read as mathematics."""
    return str(text).replace("$", r"\$")


def legend(ax: Axes) -> None:
    """`Axes.legend`, also for a name that starts with an underscore, which matplotlib would take for a hidden one."""
    automatic_label = re.compile(r"_nolegend_|_(child|container)[0-9]+|")
    artists: list[Line2D | Container] = [*ax.lines, *ax.containers]
    named = [artist for artist in artists if not automatic_label.fullmatch(str(artist.get_label() or ""))]
    if named:
        # The legend is made with blank labels, which matplotlib does not filter, and gets its names afterwards.
        blank_legend = ax.legend(named, [" "] * len(named), fontsize="small")
        for text, artist in zip(blank_legend.get_texts(), named, strict=True):
            text.set_text(artist.get_label())


def part_of(values: Numbers, part: str, shape: tuple[int, ...]) -> np.ndarray:
    """The real or imaginary part of one component, with NaN where the value is not finite."""
    if part not in PARTS:
        raise ValueError(f"part = {part!r}: choose 'real' or 'imag'")
    values = np.asarray(values)
    if values.shape[: len(shape)] != shape or values.size != np.prod(shape):
        raise ValueError(f"values have shape {values.shape}: pick one component, of shape {shape}")
    values = values.reshape(shape)
    return np.where(np.isfinite(values), PARTS[part][1](values), np.nan)


def free_level_energies(box: Box, d: Frame) -> np.ndarray:
    """The distinct free E* of a frame within the box's range, at which finite-volume functions have their poles."""
    design, leaves = unpack(box)
    return free_energies(design, frame_in(box, d), float(leaves.L), float(leaves.m1), float(leaves.m2))[0]


def with_gaps(x: np.ndarray, y: np.ndarray, gaps: Numbers) -> tuple[np.ndarray, np.ndarray]:
    """A sorted curve with NaN put in at `gaps`, so that no line is drawn across them."""
    gaps = np.asarray(gaps, float)
    gaps = gaps[(gaps > x.min()) & (gaps < x.max())]
    x, y = np.r_[x, gaps], np.r_[y, np.full(len(gaps), np.nan)]
    order = np.argsort(x, kind="stable")
    return x[order], y[order]
