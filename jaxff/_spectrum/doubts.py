"""The warnings of the public functions that give or take levels."""

import numpy as np

from jaxff._finite_volume.box import Box
from jaxff._runtime.checks import traced
from jaxff._runtime.process import warn
from jaxff._runtime.types import Array
from jaxff._scattering.validity import below_cut, small_volume


def warn_outside_formalism(box: Box, e: Array, channels: tuple[int, ...] = ()) -> None:
    """Warn of a box that is too small, and of energies below the cut from an exchange, as far as they are concrete.

    `channels` are those of the levels, or () for all.
    """
    if traced(box):
        return
    messages = small_volume(box.channels, float(box.L) * min(box.eta))
    if not traced(e) and np.isfinite(np.asarray(e)).any():
        lowest = float(np.nanmin(e))
        of_levels = tuple(box.channels[n] for n in channels) or box.channels
        messages += below_cut(of_levels, {f"the level at E* = {lowest:.6g}": lowest})
    for message in messages:
        warn(message)
