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
    channel: int
    particle: int  # 1 or 2


@pytree("factors", "final", "initial")
@dataclass(frozen=True)
class Line:
    """The struck particle of one diagram."""

    current: Current
    factors: int  # which particle's form factors of that current are its own
    final: Place
    initial: Place


def _place(name: str, given: Sequence[int]) -> Place:
    if np.shape(given) != (2,):
        raise ValueError(f"{name} = {given!r}: give (channel, particle), with the particle 1 or 2")
    channel, particle = given
    return Place(
        integer(f"{name}'s channel", channel, 0, MAX_CHANNELS - 1), integer(f"{name}'s particle", particle, 1, 2)
    )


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
        self._each: tuple[Current | None, ...] = ()

    def tree_flatten(self) -> tuple[tuple[tuple[Line, ...], tuple[Current | None, ...]], None]:
        return (self._lines, self._each), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: tuple[tuple[Line, ...], tuple[Current | None, ...]]) -> "TransitionCurrent":
        current = object.__new__(cls)
        current._lines, current._each = parts
        return current

    def __add__(self, other: "CurrentsLike") -> "TransitionCurrent":
        if isinstance(other, TransitionCurrent):
            lines, each = other._lines, other._each
        elif isinstance(other, Current | list | tuple):
            lines, each = (), (other,) if isinstance(other, Current) else tuple(other)
        else:
            return NotImplemented
        if each and self._each:
            raise ValueError("a sum holds one list of currents that keep the species: join their form factors in it")
        return self.tree_unflatten(None, (self._lines + lines, self._each or each))

    __radd__ = __add__

    def __repr__(self) -> str:
        def written(line: Line) -> str:
            vertex = line.current.form_factors[0][0] if type(line.current) is VectorCurrent else line.current
            return f"TransitionCurrent({vertex!r}, final={tuple(line.final)}, initial={tuple(line.initial)})"

        return " + ".join([repr(list(self._each))] * bool(self._each) + list(map(written, self._lines)))


CurrentsLike = Current | Sequence[Current | None] | TransitionCurrent


@pytree("rank", "traceless")
@dataclass(frozen=True)
class Currents:
    """One current, as the particles of each channel feel it."""

    each: tuple[Current | None, ...]
    rank: int
    traceless: bool
    transitions: tuple[Line, ...] = ()

    @property
    def as_given(self) -> CurrentsLike:
        return TransitionCurrent.tree_unflatten(None, (self.transitions, self.each)) if self.transitions else self.each

    def all_are(self, kind: type[Current]) -> bool:
        return all(isinstance(current, kind | None) for current in (*self.each, *(x.current for x in self.transitions)))

    def only(self, channels: Sequence[int]) -> "Currents":
        return replace(self, each=tuple(own if n in channels else None for n, own in enumerate(self.each)))


def by_channel(current: CurrentsLike, channels: int | None = None) -> Currents:
    """Check a current, or a list with one or None for each of `channels`."""
    lines: tuple[Line, ...] = ()
    each: tuple[Current | None, ...]
    if isinstance(current, TransitionCurrent):
        lines = current._lines
        each = current._each or (None,) * (channels or 0)
    else:
        each = tuple(current) if isinstance(current, Sequence) else (current,)
    if any(isinstance(own, Mapping | list | tuple | TransitionCurrent) for own in each):
        raise ValueError(
            "give a flat list with one current, or None, for each channel. A current that changes a particle's species "
            "is a TransitionCurrent, and those add with +"
        )
    if beyond := [x for line in lines for x in (line.final, line.initial) if channels and x.channel >= channels]:
        raise ValueError(f"a TransitionCurrent has channel {beyond[0].channel}, but the box has {channels}, from 0")
    present = [own for own in each if own is not None] + [line.current for line in lines]
    if not present or not all(isinstance(own, Current) for own in present):
        raise TypeError(
            f"current = {current!r}: give a ScalarCurrent, VectorCurrent, TensorCurrent or Current. "
            "One that couples to no particle is such as ScalarCurrent(None)"
        )
    if channels not in (None, len(each)):
        raise ValueError(f"the box has {channels} channels: give a list with one current, or None, for each")
    if len({(own.rank, own.traceless) for own in present}) > 1:
        raise ValueError("the currents of all channels are one operator: give them the same rank and trace")
    return Currents(each, present[0].rank, present[0].traceless, lines)
