"""Two-particle channels, and their partial waves."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple, Protocol

import jax
import numpy as np

from jaxff._geometry.kinematics import Value, momentum_squared
from jaxff._geometry.spin import sums_of
from jaxff._runtime.arrays import xp
from jaxff._runtime.checks import as_number, half_integer, integer, positive, refuse, require_x64, sign
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array, Number

MAX_WAVE = 6
MAX_SPIN = 2
MAX_CHANNELS = 16


class Species(NamedTuple):
    """All of a channel but its masses."""

    identical: bool
    spins: tuple[float, float]
    parity: int

    @property
    def total_spins(self) -> tuple[float, ...]:
        return sums_of(*self.spins)

    @property
    def fermionic(self) -> bool:
        return bool(sum(self.spins) % 1)

    def orbital_waves(self, lmax: int, spin: float = 0) -> range:
        """The l ≤ lmax that go with this total spin. For identical particles l + S is even."""
        return range(int(spin) % 2, lmax + 1, 2) if self.identical else range(lmax + 1)


def _mass(name: str, value: Number) -> Number:
    return as_number(positive(name, value))


@pytree()
class Channel:
    """Two particles. Their masses are the leaves of this immutable pytree.

    The relative momentum is that of particle 2.

    Args:
        m1, m2: The masses; `m2` defaults to `m1`.
        identical: Identical particles have ξ = ½, and only waves of even l + S.
        spins: Of particles 1 and 2.
        parity: The product of their intrinsic parities.
        name: For reports, and for columns such as "pp:000/A1g/0".

    Example::

        >>> pion_nucleon = jaxff.Channel(0.14, 0.94, spins=(0, 0.5), parity=-1)
        >>> print(f"{pion_nucleon.threshold:.2f}")
        1.08
    """

    __slots__ = ("m1", "m2", "species", "name")
    m1: Number
    m2: Number
    species: Species
    name: str | None

    def __init__(
        self,
        m1: Number,
        m2: Number | None = None,
        *,
        identical: bool = False,
        spins: Sequence[float] = (0, 0),
        parity: int = 1,
        name: str | None = None,
    ) -> None:
        m1, m2 = _mass("m1", m1), _mass("m2", m1 if m2 is None else m2)
        if not isinstance(identical, bool | np.bool_):
            raise ValueError(f"identical = {identical!r}: give True or False")
        if np.shape(spins) != (2,):
            raise ValueError(f"spins = {spins!r}: give the spins of the two particles, such as (0.5, 0)")
        if not isinstance(name, str | None):
            raise ValueError(f"name = {name!r}: give a string")
        first, second = (half_integer("spins", spin, 4) for spin in spins)
        species = Species(bool(identical), (first, second), sign("parity", parity))
        if identical and (first != second or parity != 1):
            raise ValueError(f"identical = True needs equal spins and parity = 1, not {spins} and {parity}")
        if identical:
            reason = "differs from m1, but identical = True needs equal masses: leave out m2"
            refuse("m2", m2, xp.not_equal(m1, m2), reason)
        self._fill(m1, m2, species, name)

    def _fill(self, m1: Number, m2: Number, species: Species, name: str | None) -> "Channel":
        """Set the fields, past the `__setattr__` that keeps a Channel immutable."""
        for slot, value in zip(self.__slots__, (m1, m2, species, name), strict=True):
            object.__setattr__(self, slot, value)
        return self

    identical = property(lambda self: self.species.identical, doc="Whether the particles are identical.")
    spins = property(lambda self: self.species.spins, doc="The spins of the two particles.")
    parity = property(lambda self: self.species.parity, doc="The product of the two intrinsic parities.")

    @property
    def xi(self) -> float:
        """The symmetry factor ξ."""
        return 0.5 if self.identical else 1.0

    @property
    def threshold(self) -> Number:
        """m1 + m2."""
        return self.m1 + self.m2

    def q2(self, e: Value) -> Value:
        """q*², in mass².

        Args:
            e: C.m. energies E* in the unit of the masses, of any shape.
        """
        return momentum_squared(e, self.m1, self.m2)

    def replace(self, *, m1: Number | None = None, m2: Number | None = None) -> "Channel":
        """The same particles with new masses, which may be traced.

        Args:
            m1, m2: None for no change. For identical particles, one sets both.
        """
        if self.identical and m1 is None:
            m1 = m2
        if self.identical and m2 is None:
            m2 = m1
        m1 = self.m1 if m1 is None else m1
        m2 = self.m2 if m2 is None else m2
        return Channel(m1, m2, **self.species._asdict(), name=self.name)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[object, Number]], tuple[Species, str | None]]:
        key = jax.tree_util.GetAttrKey
        return [(key("m1"), self.m1), (key("m2"), self.m2)], (self.species, self.name)

    @classmethod
    def tree_unflatten(cls, static: tuple[Species, str | None], masses: Sequence[Number]) -> "Channel":
        m1, m2 = masses
        return object.__new__(cls)._fill(m1, m2, *static)

    def __reduce__(self) -> tuple[object, ...]:
        return self.tree_unflatten, ((self.species, self.name), (self.m1, self.m2))

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a Channel is immutable: use channel.replace(...) or build a new one")

    def __repr__(self) -> str:
        fields = self.species._asdict() | {"name": self.name}
        return f"Channel({self.m1}, {self.m2}, " + ", ".join(f"{k}={v!r}" for k, v in fields.items()) + ")"


Channels = tuple[Channel, ...]


def channels_with(species: Iterable[Species], masses: Iterable[Sequence[Number] | Array]) -> Channels:
    """Channels without any check, for use inside a program, where the masses are traced and were checked before."""
    pairs = zip(species, masses, strict=True)
    return tuple(Channel.tree_unflatten((particles, None), (m1, m2)) for particles, (m1, m2) in pairs)


class Particles(Protocol):
    """What infinite-volume physics needs of a `Box`."""

    @property
    def channels(self) -> Channels: ...
    @property
    def e_min(self) -> Number: ...
    @property
    def e_max(self) -> Number: ...


def channels_of(box: Particles) -> Channels:
    """The channels of a user's box, once each mass has been found to be one positive number."""
    require_x64()
    if not hasattr(box, "channels"):
        raise TypeError(f"box = {box!r}: the first argument must be a jaxff.Box")
    for channel in box.channels:
        for mass in (channel.m1, channel.m2):
            is_plainly_valid = isinstance(mass, float) and 0 < mass < math.inf  # This spares the slower check.
            if not is_plainly_valid and positive("a mass", mass).ndim:
                raise ValueError("box holds arrays of L or masses: use jax.vmap over them, with box.replace inside")
    return box.channels


def only_channel(channels: Channels, *, allow_spin: bool = False) -> Channel:
    """The channel of a box, for a function that serves no more than one."""
    first, *others = channels
    if others:
        raise ValueError(
            f"this function does not serve several channels yet, and the box has {len(others) + 1}: "
            "box.channel(n) is the box of one of them"
        )
    if any(first.spins) and not allow_spin:
        raise ValueError(
            f"this function does not serve spin, and the particles have spins {first.spins}: "
            "levels, box_matrix, phase_shift, residues, poles and all matrix elements do"
        )
    return first


@dataclass(frozen=True, init=False)
class Wave:
    """A partial wave of one channel.

    Args:
        l: The orbital angular momentum.
        j: The total one. It may be left out where l and the spin fix it.
        spin: The total spin S.
        channel: Its number among the box's channels, from 0.

    Example::

        >>> jaxff.Wave(2, j=1, spin=1).term
        '3D1'
    """

    l: int
    j: float
    spin: float
    channel: int

    def __init__(self, l: int, *, j: float | None = None, spin: float = 0, channel: int = 0) -> None:
        l = integer("l", l, 0, MAX_WAVE)
        spin = half_integer("spin", spin, MAX_SPIN)
        possible = sums_of(l, spin)
        j = possible[0] if j is None and len(possible) == 1 else j
        if j is None or j not in possible:
            choices = ", ".join(f"{value:g}" for value in possible)
            raise ValueError(f"j = {j!r} with l = {l} and spin = {spin:g}: choose j from {choices}")
        channel = integer("channel", channel, 0, MAX_CHANNELS - 1)
        vars(self).update(l=l, j=half_integer("j", j, MAX_WAVE + MAX_SPIN), spin=spin, channel=channel)

    def parity(self, species: Species) -> int:
        """(−1)^l times the intrinsic parities.

        :meta private:
        """
        return species.parity * (-1) ** self.l

    @property
    def term(self) -> str:
        """The spectroscopic name, such as 3D1 or 2P3/2."""
        return f"{round(2 * self.spin) + 1}{'SPDFGHI'[self.l]}{Fraction(self.j)}"

    def __str__(self) -> str:
        return (self.term if self.spin else f"l = {self.l}") + (f" of channel {self.channel}" if self.channel else "")


def check_wave(wave: Wave, species: Sequence[Species]) -> None:
    """Refuse a wave that the particles cannot form."""
    if wave.channel >= len(species):
        raise ValueError(f"{wave!r} is in no channel of this box, which has {len(species)}: count them from 0")
    particles = species[wave.channel]
    if wave.spin not in particles.total_spins:
        choices = ", ".join(f"{spin:g}" for spin in particles.total_spins)
        raise ValueError(
            f"particles of spins {particles.spins} cannot form {wave!r}: "
            f"give a Wave whose total spin is one of {choices}"
        )
    if wave.l not in particles.orbital_waves(MAX_WAVE, wave.spin):
        raise ValueError(f"identical particles cannot form {wave!r}: they have only waves of even l + spin")


def as_wave(wave: Wave | int, channels: Channels) -> Wave:
    """The wave that an argument names. An integer l must have only one meaning for these particles."""
    if isinstance(wave, Wave):
        return wave
    spins = channels[0].species.total_spins
    if len(channels) > 1 or len(spins) > 1 or (spins[0] and wave):
        raise ValueError(f"l = {wave!r} does not name one wave of these particles: give a Wave(l, j=, spin=, channel=)")
    return Wave(wave, spin=spins[0])
