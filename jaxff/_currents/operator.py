"""One current as all channels of a box feel it, with the parts that lead from one channel to another."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxff._currents.one_body import Current, FormFactor, VectorCurrent
from jaxff._runtime.checks import integer
from jaxff._runtime.pytrees import pytree
from jaxff._scattering.channels import MAX_CHANNELS


class Place(NamedTuple):
    """One particle of one channel."""

    channel: int
    particle: int  # 1 or 2


@pytree("factors", "final", "initial")
@dataclass(frozen=True)
class Line:
    """The line of the struck particle in one diagram: what it is before and after, and the vertex between."""

    current: Current
    factors: int  # 1 or 2: the particle of `current` whose form factors the vertex has
    final: Place
    initial: Place


def _place(name: str, place: Sequence[int]) -> Place:
    """A user's (channel, particle), checked."""
    if np.shape(place) != (2,):
        raise ValueError(f"{name} = {place!r}: give (channel, particle), with the particle 1 or 2")
    channel, particle = place
    return Place(
        channel=integer(f"{name}'s channel", channel, 0, MAX_CHANNELS - 1),
        particle=integer(f"{name}'s particle", particle, 1, 2),
    )


_PerChannel = tuple[Current | None, ...]


@pytree()
class TransitionCurrent:
    """A current that turns one particle into another, as p → n or K → π, while the second looks on.

    Count one for each choice of the spectator's species and of the struck ones, also if particles are identical. Such
    currents add with +, to each other and to a list with a `Current` or None for each channel.

    Args:
        vertex: A `Dirac` for spin ½. For spin 0, the form factor f₊(Q²) of (p_f + p_i)^μ. Or any `Current` of rank 0 or
            1, such as a `ScalarCurrent`, whose form factors of particle 1 are taken.
        final, initial: The struck particle, as (channel, 1 or 2).

    Example::

        >>> weak = jaxff.TransitionCurrent(jaxff.Dirac(g_a=1.27), final=(0, 2), initial=(1, 1))  # pp → pn
    """

    def __init__(self, vertex: FormFactor | Current, *, final: Sequence[int], initial: Sequence[int]) -> None:
        current = vertex if isinstance(vertex, Current) else VectorCurrent(vertex)
        if vertex is None or any(f is not None for f in current.form_factors[1]):
            raise ValueError(f"vertex = {vertex!r}: give the form factors of the one particle that is struck")
        self._lines: tuple[Line, ...] = (Line(current, 1, _place("final", final), _place("initial", initial)),)
        self._each: _PerChannel = ()  # the currents that keep the species, if a list of them has been added

    def tree_flatten(self) -> tuple[tuple[tuple[Line, ...], _PerChannel], None]:
        return (self._lines, self._each), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[tuple[Line, ...], _PerChannel]) -> "TransitionCurrent":
        current = object.__new__(cls)
        current._lines, current._each = children
        return current

    def __add__(self, other: "CurrentsLike") -> "TransitionCurrent":
        lines: tuple[Line, ...] = ()
        if isinstance(other, TransitionCurrent):
            lines = other._lines
            per_channel = other._each
        elif isinstance(other, Current):
            per_channel = (other,)
        elif isinstance(other, list | tuple):
            per_channel = tuple(other)
        else:
            return NotImplemented
        if per_channel and self._each:
            raise ValueError("a sum holds one list of currents that keep the species: join their form factors in it")
        return self.tree_unflatten(None, (self._lines + lines, self._each or per_channel))

    __radd__ = __add__

    def __repr__(self) -> str:
        def written(line: Line) -> str:
            vertex = line.current.form_factors[0][0] if type(line.current) is VectorCurrent else line.current
            return f"TransitionCurrent({vertex!r}, final={tuple(line.final)}, initial={tuple(line.initial)})"

        kept_species = [repr(list(self._each))] if self._each else []
        return " + ".join([*kept_species, *map(written, self._lines)])


CurrentsLike = Current | Sequence[Current | None] | TransitionCurrent


@pytree("rank", "traceless")
@dataclass(frozen=True)
class Currents:
    """One current, as the particles of each channel feel it."""

    each: _PerChannel  # the part that keeps the species: a current, or None, for each channel
    rank: int
    traceless: bool
    transitions: tuple[Line, ...] = ()  # the parts that change a species

    @property
    def as_given(self) -> CurrentsLike:
        """The argument that `by_channel` would turn into these."""
        if not self.transitions:
            return self.each
        return TransitionCurrent.tree_unflatten(None, (self.transitions, self.each))

    def all_are(self, kind: type[Current]) -> bool:
        every = (*self.each, *(line.current for line in self.transitions))
        return all(isinstance(current, kind | None) for current in every)

    def only(self, channels: Sequence[int]) -> "Currents":
        """These currents, with the part that keeps the species switched off outside of some channels."""
        return replace(self, each=tuple(current if n in channels else None for n, current in enumerate(self.each)))


def by_channel(current: CurrentsLike, channels: int | None = None) -> Currents:
    """The `Currents` of a user's argument, checked. `channels` is their number, if that is known."""
    lines: tuple[Line, ...] = ()
    per_channel: _PerChannel
    if isinstance(current, TransitionCurrent):
        lines = current._lines
        per_channel = current._each or (None,) * (channels or 0)
    else:
        per_channel = tuple(current) if isinstance(current, Sequence) else (current,)

    if any(isinstance(entry, Mapping | list | tuple | TransitionCurrent) for entry in per_channel):
        raise ValueError(
            "give a flat list with one current, or None, for each channel. A current that changes a particle's species "
            "is a TransitionCurrent, and those add with +"
        )
    for line in lines:
        for place in (line.final, line.initial):
            if channels and place.channel >= channels:
                raise ValueError(f"a TransitionCurrent has channel {place.channel}, but the box has {channels}, from 0")

    present = [entry for entry in per_channel if entry is not None] + [line.current for line in lines]
    if not present or not all(isinstance(entry, Current) for entry in present):
        raise TypeError(
            f"current = {current!r}: give a ScalarCurrent, VectorCurrent, TensorCurrent or Current. "
            "One that couples to no particle is such as ScalarCurrent(None)"
        )
    if channels not in (None, len(per_channel)):
        raise ValueError(f"the box has {channels} channels: give a list with one current, or None, for each")
    if len({(entry.rank, entry.traceless) for entry in present}) > 1:
        raise ValueError("the currents of all channels are one operator: give them the same rank and trace")
    return Currents(per_channel, present[0].rank, present[0].traceless, lines)
