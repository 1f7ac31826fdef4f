"""The range of volumes and energies in which the formalism holds, as far as the masses show it.

Lüscher's condition and its extensions to currents neglect terms of order e^(−mL). They also need a K matrix that is
real and free of cuts, which it is between the highest cut from the exchange of a particle and the lowest threshold of
more than two particles.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from jaxff._scattering.channels import Channel, Channels

SMALLEST_ML = 3.0  # There e^(−mL) is 5 %.


class Cut(NamedTuple):
    """The c.m. energy below which an exchange makes the partial waves singular."""

    e: float
    cause: str


def _cuts(channel: Channel, exchange: float | None) -> list[Cut]:
    """The upper ends of the cuts that the masses and spins of one channel imply."""
    m1, m2 = float(channel.m1), float(channel.m2)
    light, heavy = sorted((m1, m2))

    def of_t_channel(mass: float, cause: str) -> Cut:
        """The pole of 1/(mass² − t) enters the range −4q*² ≤ t ≤ 0 of the partial waves at q*² = −mass²/4."""
        kappa = min(mass / 2, light)
        return Cut(math.sqrt(m1**2 - kappa**2) + math.sqrt(m2**2 - kappa**2), cause)

    # A particle and its antiparticle can always be exchanged, whatever their quantum numbers.
    cuts = [of_t_channel(2 * light, "two of the lighter particles")]
    if exchange is not None:
        cuts.append(of_t_channel(exchange, f"a particle of mass {exchange:.6g}"))
    # A particle with spin can emit a light boson and stay itself, as in N → Nπ. Its exchange in the u channel has a cut
    # that ends at s = M² + 2m².
    light_spin, heavy_spin = channel.spins if m1 <= m2 else channel.spins[::-1]
    if light < heavy and heavy_spin > 0 and light_spin % 1 == 0:
        cuts.append(Cut(math.sqrt(heavy**2 + 2 * light**2), "the heavier particle"))
    return cuts


def exchange_cut(channels: Channels, exchange: float | None = None) -> Cut:
    """The highest cut of the channel in which that lies lowest.

    The other channels do not count, since a closed heavy channel is usually taken far below its own cut.
    """
    return min(max(_cuts(channel, exchange)) for channel in channels)


def lightest_mass(channels: Channels, exchange: float | None = None) -> float:
    """The lightest of the channels' particles, and of the one that is exchanged."""
    masses = [float(mass) for channel in channels for mass in (channel.m1, channel.m2)]
    return min([exchange or math.inf, *masses])


def pair_threshold(channels: Channels, exchange: float | None) -> float:
    """The energy at which the lightest channel can make one more pair of the lightest particle."""
    return min(float(channel.threshold) for channel in channels) + 2 * lightest_mass(channels, exchange)


def small_volume(channels: Channels, L: float, exchange: float | None = None) -> list[str]:
    """A warning, if the box is too small. L is its shortest side."""
    size = lightest_mass(channels, exchange) * L
    if size >= SMALLEST_ML * (1 - 1e-9):
        return []
    return [
        f"mL = {size:.3g} is below {SMALLEST_ML:g}, and the formalism neglects terms of order e^(-mL) = "
        f"{math.exp(-size):.2g}: take a larger box, or count them as an error"
    ]


def _subject(names: Sequence[str]) -> str:
    """The start of a sentence on where these energies lie."""
    return ", ".join(names) + (" lie" if len(names) > 1 else " lies")


def below_cut(channels: Channels, energies: dict[str, float], exchange: float | None = None) -> list[str]:
    """A warning, if any of these named energies lies below the `exchange_cut`."""
    cut = exchange_cut(channels, exchange)
    below = [name for name, e in energies.items() if e < cut.e]
    if not below:
        return []
    return [
        f"{_subject(below)} below the cut at E* = {cut.e:.6g} from the exchange of {cut.cause}, where the formalism "
        "fails"
    ]


def above_inelastic(energies: dict[str, float], inelastic: float | None) -> list[str]:
    """A warning, if any of these named energies lies above a threshold that the user has stated."""
    above = [name for name, e in energies.items() if e > (inelastic or math.inf)]
    if not above:
        return []
    return [f"{_subject(above)} above the inelastic threshold {inelastic:.6g}, where this formalism fails"]
