"""The [particles] and [channels] of a TOML file.

    [particles]
    pi = { mass = 1.0, parity = -1 }
    N = { mass = "m_N", spin = 0.5, parity = 1 }             A name stands for a column of the data.

    [channels]
    pi_N = ["pi", "N"]
    NN = { particles = ["N", "N"], identical = false }       Two of one name are identical by default.

The channels are numbered in the order in which they are written.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxff._geometry.spin import sums_of
from jaxff._runtime.checks import half_integer, sign
from jaxff._scattering.channels import Channel, Wave
from jaxff.fitting import Samples
from jaxff.io._toml.tables import FLAG, LIST, NUMBER, TEXT, WHOLE, TomlTable, checked_table

Mass = float | str  # a number, or the name of a column
WAVE = {"channel": TEXT, "l": WHOLE, "j": NUMBER, "spin": NUMBER}
_PARTICLE = {"mass": NUMBER + TEXT, "spin": NUMBER, "parity": NUMBER}
_CHANNEL = {"particles": LIST, "identical": FLAG}


class Particle(NamedTuple):
    mass: Mass | None  # None if each ensemble gives its own
    spin: float
    parity: int


class Pair(NamedTuple):
    """The particles of a channel, by their names."""

    first: str
    second: str
    identical: bool


class Content(NamedTuple):
    """The particles of an analysis, and its channels in order."""

    particles: dict[str, Particle]
    pairs: dict[str, Pair]

    def masses(self, ensemble_masses: Mapping[str, object]) -> list[tuple[Mass, Mass]]:
        """The two masses of each channel. Those that an ensemble gives replace those of [particles]."""
        for name, mass in ensemble_masses.items():
            if name not in self.particles or type(mass) not in NUMBER + TEXT:
                raise ValueError(
                    f"masses has {name} = {mass!r}: give a number or a column for {', '.join(self.particles)}"
                )

        def mass_of(name: str) -> Mass:
            mass = ensemble_masses.get(name, self.particles[name].mass)
            if not isinstance(mass, int | float | str):
                raise ValueError(
                    f"particle {name} has no mass: give it under [particles], or in each ensemble's masses"
                )
            return mass

        return [(mass_of(pair.first), mass_of(pair.second)) for pair in self.pairs.values()]

    def spins(self, channel: str) -> tuple[float, float]:
        pair = self.pairs[channel]
        return self.particles[pair.first].spin, self.particles[pair.second].spin

    def channels(self, masses: list[tuple[Mass, Mass]], samples: Samples) -> list[Channel]:
        """The channels of one ensemble. A mass that names a column takes the column's central value."""
        channels = []
        for (name, pair), pair_masses in zip(self.pairs.items(), masses, strict=True):
            m1, m2 = (samples[mass][0] if isinstance(mass, str) else mass for mass in pair_masses)
            parity = self.particles[pair.first].parity * self.particles[pair.second].parity
            channels.append(Channel(m1, m2, identical=pair.identical, spins=self.spins(name), parity=parity, name=name))
        return channels


def channel_names(content: Content | None) -> list[str]:
    """The names of the channels in order. The one spinless channel of [waves] has no content, and no name."""
    return list(content.pairs) if content else []


def channel_number(where: str, name: object, channels: Sequence[str]) -> int:
    """The index of a name among the `channel_names`. The name may be None if there is only one channel."""
    if name is None and len(channels) <= 1:
        return 0
    if name not in channels:
        raise ValueError(f"{where}: {name!r} is no channel: choose from {', '.join(channels) or 'a [channels] table'}")
    return channels.index(name)


def wave_from(where: str, entry: object, content: Content | None) -> Wave:
    """The wave of a table such as { channel = "pn", l = 0, spin = 1 }. What has only one choice may be left out."""
    if content is None:
        return Wave(checked_table(where, entry, {"l": WHOLE}, ("l",))["l"])
    table = checked_table(where, entry, WAVE, ("l",))
    names = channel_names(content)
    channel = table.get("channel", names[0] if len(names) == 1 else None)
    if channel not in names:
        raise ValueError(f"{where}: channel = {channel!r}: choose from {', '.join(names)}")
    spins = sums_of(*content.spins(channel))
    if "spin" not in table and len(spins) > 1:
        raise ValueError(f"{where}: give the total spin of {channel}, from {list(spins)}")
    return Wave(table["l"], j=table.get("j"), spin=table.get("spin", spins[0]), channel=names.index(channel))


def _particle(where: str, entry: object) -> Particle:
    table = checked_table(where, entry, _PARTICLE, ("parity",))
    spin = half_integer(f"{where}: spin", table.get("spin", 0), 4)
    parity = sign(f"{where}: parity", table["parity"])
    return Particle(table.get("mass"), spin, parity)


def _pair(where: str, entry: object, particles: Mapping[str, Particle]) -> Pair:
    table = checked_table(where, {"particles": entry} if isinstance(entry, list) else entry, _CHANNEL, ("particles",))
    names = table["particles"]
    if len(names) != 2 or not all(isinstance(name, str) and name in particles for name in names):
        raise ValueError(f"{where} = {names}: name two of the particles {', '.join(particles)}")
    first, second = names
    return Pair(first, second, table.get("identical", first == second))


def read_content(where: str, particle_table: TomlTable, channel_table: TomlTable) -> Content:
    particles = {name: _particle(f"{where} [particles] {name}", entry) for name, entry in particle_table.items()}
    pairs = {name: _pair(f"{where} [channels] {name}", entry, particles) for name, entry in channel_table.items()}
    if not pairs:
        raise ValueError(f'{where} has no [channels]: give one, such as piK = ["pi", "K"]')
    return Content(particles, pairs)
