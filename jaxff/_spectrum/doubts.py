"""The warnings of the public functions that give or take levels."""

import numpy as np

from jaxff._finite_volume.box import Box
from jaxff._runtime.checks import traced
from jaxff._runtime.process import warn
from jaxff._runtime.types import Array
from jaxff._scattering.validity import below_cut, small_volume


def warn_outside_formalism(box: Box, e: Array, channels: tuple[int, ...] = ()) -> None:
    """Of what a concrete box, and concrete energies in it, show. `channels` are those of the levels, if not all."""
    if traced(box):
        return
    messages = small_volume(box.channels, float(box.L))
    if not traced(e) and np.isfinite(e).any():
        lowest = float(np.nanmin(e))
        own = tuple(box.channels[n] for n in channels) or box.channels
        messages += below_cut(own, {f"the level at E* = {lowest:.6g}": lowest})
    for message in messages:
        warn(message)
