"""What an ensemble says of its levels and its box if they lie outside the range of the two-particle formalism.

The quantization condition holds between the highest cut below threshold and the lowest threshold that the box lacks,
and up to terms that fall as e^(−mL). `_scattering/validity.py` has those limits, which are applied here to the data.
"""

from collections.abc import Mapping

import numpy as np

from jaxff._data.columns import channel_of
from jaxff._data.labels import Level
from jaxff._scattering.channels import Channels
from jaxff._scattering.validity import above_inelastic, below_cut, pair_threshold, small_volume


def range_warnings(
    channels: Channels, L: float, energies: Mapping[Level, float], exchange: float | None, inelastic: float | None
) -> list[str]:
    """Warnings of a small box, and of levels below a cut or above `inelastic`. `energies` are the central E*."""
    messages = small_volume(channels, L, exchange)

    # A level that names its channel feels only the cut of that channel. The key None collects all other levels.
    channel_names = [channel.name for channel in channels]
    by_channel: dict[int | None, dict[str, float]] = {}
    for level, e in energies.items():
        by_channel.setdefault(channel_of(level.tower, channel_names), {})[str(level)] = e
    for number, levels in by_channel.items():
        felt = channels if number is None else channels[number : number + 1]
        for text in below_cut(felt, levels, exchange):
            messages.append(f"{text}: leave them out (window=, --window)")

    for text in above_inelastic({str(level): e for level, e in energies.items()}, inelastic):
        messages.append(f"{text}: leave them out (window=, --window), or add the channel")
    return messages


def four_particle_notes(
    channels: Channels, energies: np.ndarray, exchange: float | None, inelastic: float | None
) -> list[str]:
    """A note on the central E* (levels,) at which four particles can be made, unless `inelastic` has been stated."""
    threshold = pair_threshold(channels, exchange)
    above = int(np.sum(energies > threshold))
    if inelastic is not None or not above:
        return []
    return [
        f"{above} of the levels {'lie' if above > 1 else 'lies'} above E* = {threshold:.6g}, where two more of the "
        "lightest particles can be made. The formalism takes those states to be uncoupled"
    ]
