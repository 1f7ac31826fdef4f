"""The [particles] and [channels] of a TOML file."""

from collections.abc import Mapping
from typing import NamedTuple

from jaxff._geometry.spin import sums_of
from jaxff._runtime.checks import half_integer, sign
from jaxff._scattering.channels import Channel, Wave
from jaxff.fitting import Samples
from jaxff.io._toml.tables import FLAG, LIST, NUMBER, TEXT, WHOLE, Table, checked_table

Mass = float | str  # a number, or the name of a column
WAVE = {"channel": TEXT, "l": WHOLE, "j": NUMBER, "spin": NUMBER}


class Particle(NamedTuple):
    mass: Mass | None  # None if each ensemble gives its own
    spin: float
    parity: int


class Pair(NamedTuple):
    first: str
    second: str
    identical: bool


class Content(NamedTuple):
    """The particles of an analysis, and its channels in order."""

    particles: dict[str, Particle]
    pairs: dict[str, Pair]

    def masses(self, own: Mapping[str, object]) -> list[tuple[Mass, Mass]]:
        """For each channel, with an ensemble's `own` in place of the common ones."""
        for name, mass in own.items():
            if name not in self.particles or type(mass) not in NUMBER + TEXT:
                raise ValueError(
                    f"masses has {name} = {mass!r}: give a number or a column for {', '.join(self.particles)}"
                )

        def mass_of(name: str) -> Mass:
            if not isinstance(mass := own.get(name, self.particles[name].mass), int | float | str):
                raise ValueError(
                    f"particle {name} has no mass: give it under [particles], or in each ensemble's masses"
                )
            return mass

        return [(mass_of(pair.first), mass_of(pair.second)) for pair in self.pairs.values()]

    def spins(self, channel: str) -> tuple[float, float]:
        return self.particles[self.pairs[channel].first].spin, self.particles[self.pairs[channel].second].spin

    def channels(self, masses: list[tuple[Mass, Mass]], samples: Samples) -> list[Channel]:
        """With the central masses."""
        found = []
        for (name, pair), own in zip(self.pairs.items(), masses, strict=True):
            m1, m2 = (samples[mass][0] if isinstance(mass, str) else mass for mass in own)
            parity = self.particles[pair.first].parity * self.particles[pair.second].parity
            found.append(Channel(m1, m2, identical=pair.identical, spins=self.spins(name), parity=parity, name=name))
        return found


def wave_from(where: str, entry: object, content: Content | None) -> Wave:
    """`content` is None for the one spinless channel of [waves]."""
    if content is None:
        return Wave(checked_table(where, entry, {"l": WHOLE}, ("l",))["l"])
    table = checked_table(where, entry, WAVE, ("l",))
    names = list(content.pairs)
    channel = table.get("channel", names[0] if len(names) == 1 else None)
    if channel not in names:
        raise ValueError(f"{where}: channel = {channel!r}: choose from {', '.join(names)}")
    spins = sums_of(*content.spins(channel))
    if "spin" not in table and len(spins) > 1:
        raise ValueError(f"{where}: give the total spin of {channel}, from {list(spins)}")
    return Wave(table["l"], j=table.get("j"), spin=table.get("spin", spins[0]), channel=names.index(channel))


def read_content(where: str, particles: Table, channels: Table) -> Content:
    content = Content({}, {})
    for name, entry in particles.items():
        place = f"{where} [particles] {name}"
        entry = checked_table(place, entry, {"mass": NUMBER + TEXT, "spin": NUMBER, "parity": NUMBER}, ("parity",))
        spin = half_integer(f"{place}: spin", entry.get("spin", 0), 4)
        parity = sign(f"{place}: parity", entry["parity"])
        content.particles[name] = Particle(entry.get("mass"), spin, parity)
    for name, entry in channels.items():
        place = f"{where} [channels] {name}"
        entry = {"particles": entry} if isinstance(entry, list) else entry
        entry = checked_table(place, entry, {"particles": LIST, "identical": FLAG}, ("particles",))
        if len(entry["particles"]) != 2 or not all(isinstance(p, str) and p in particles for p in entry["particles"]):
            raise ValueError(f"{place} = {entry['particles']}: name two of the particles {', '.join(particles)}")
        first, second = entry["particles"]
        content.pairs[name] = Pair(first, second, entry.get("identical", first == second))
    if not content.pairs:
        raise ValueError(f'{where} has no [channels]: give one, such as piK = ["pi", "K"]')
    return content
