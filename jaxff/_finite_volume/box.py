"""`Box`: the volume and the masses, as users give them. Kernels take it apart by `unpack`; see `design.py`."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxff._finite_volume.design import Design, Leaves, Volume, check_design, check_twists, default_range, limits_of
from jaxff._geometry.frames import CUBE, Frame, LatticeFrame, checked_eta, frame_of
from jaxff._geometry.twists import Twisted
from jaxff._runtime.checks import integer, numbers, pinned, positive, refuse, require_x64, traced
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array, Number, Numbers
from jaxff._scattering.channels import MAX_CHANNELS, Channel, Channels, Species, channels_of, only_channel

_LEAVES = ("L", "m1", "m2")


def _scalar(name: str, value: Number) -> float:
    """One positive number from which array sizes follow. It may be differentiated, but its value must be known."""
    if isinstance(value, jax.core.Tracer):
        value = value.to_concrete_value()
        if value is None:
            raise ValueError(
                f"{name} is traced, but a new Box sizes its arrays from it: "
                "build the Box outside jit or vmap, and use box.replace(L=..., m1=..., m2=...) inside"
            )
    array = positive(name, value)
    if array.ndim:
        raise ValueError(f"{name} has shape {array.shape}: give one number, and vmap over box.replace for several")
    return float(array)


@pytree()
class Box:
    """A box of side `L` that holds a list of `channels`, or two spinless particles of masses `m1` and `m2`.

    Any unit serves, with `L` in its inverse. `L` and the masses are the differentiable leaves of this immutable pytree,
    and the rest fixes array sizes. So build it outside `jit`, and use `replace` inside.

    Args:
        L: The side, in inverse mass.
        m1, m2: The masses. A current strikes particle 1 in G; `m2` defaults to `m1`.
        identical: Whether the two are identical, which makes ξ = ½.
        e_min, e_max: The c.m. energies to serve. With m = min(m1, m2) in the lightest channel, the defaults are m1 + m2
            − m/2 and m1 + m2 + 2m.
        tol: The accuracy asked of G.
        scheme: The form of F in `f_function`: "luscher", "kss" or "covariant".
        channels: `Channel`s, in place of the masses.
        eta: The three sides in units of `L`, such as (1, 1, 2). A momentum d then means P_j = 2π d_j/(eta_j L).

    Example::

        >>> lattice = jaxff.Box(L=32, m1=0.14)  # in lattice units
        >>> print(f"{lattice.e_min:.2f} to {lattice.e_max:.2f}")
        0.21 to 0.56
        >>> print(lattice.replace(L=33).L)
        33.0
    """

    __slots__ = ("L", "channels", "_designs", "_unpacked")
    L: Number
    channels: Channels
    _designs: tuple[Design, ...]  # one for each channel
    _unpacked: "tuple[Volume, tuple[Leaves, ...]] | None"  # the result of `unpack_all`, once it is known

    def __init__(
        self,
        L: Number,
        m1: Number | None = None,
        m2: Number | None = None,
        *,
        identical: bool = False,
        e_min: float | None = None,
        e_max: float | None = None,
        tol: float = 1e-8,
        scheme: str = "luscher",
        channels: Sequence[Channel] | None = None,
        eta: Numbers = CUBE,
    ) -> None:
        nominal_L = _scalar("L", L)
        if channels is None and m1 is not None:
            channels = (Channel(m1, m2, identical=identical),)
        elif channels is None or m1 is not None or m2 is not None or identical:
            raise ValueError("give a Box either m1 (with m2 and identical, if need be) or channels")
        channels = _checked_channels(channels)
        masses = [(_scalar("m1", channel.m1), _scalar("m2", channel.m2)) for channel in channels]
        lightest_channel = min(masses, key=sum)
        default_min, default_max = default_range(*lightest_channel)
        e_min = default_min if e_min is None else _scalar("e_min", e_min)
        e_max = default_max if e_max is None else _scalar("e_max", e_max)
        designs = tuple(
            Design(nominal_L, *pair, channel.identical, e_min, e_max, _scalar("tol", tol), scheme, eta=checked_eta(eta))
            for pair, channel in zip(masses, channels, strict=True)
        )
        for design in designs:
            check_design(design)
        # L stays an array if it carries a derivative, or if the user has put it on a device.
        self._fill(numbers("L", L) if traced(L) or pinned(L) else nominal_L, channels, designs)

    def _fill(self, L: Number, channels: Channels, designs: tuple[Design, ...]) -> "Box":
        """Set the attributes, without checks, past the `__setattr__` that makes a Box immutable."""
        for name, value in zip(self.__slots__, (L, channels, designs, None), strict=True):
            object.__setattr__(self, name, value)
        return self

    def _only(self, name: str) -> Channel:
        """The one channel, for the attribute `name` that only a box of one channel has."""
        if len(self.channels) > 1:
            raise AttributeError(f"a Box of several channels has no one {name}: use box.channels[n].{name}")
        return self.channels[0]

    m1 = property(lambda self: self._only("m1").m1, doc="The mass of particle 1, if there is one channel.")
    m2 = property(lambda self: self._only("m2").m2, doc="The mass of particle 2, if there is one channel.")
    identical = property(lambda self: self._only("identical").identical, doc="Whether the particles are identical.")
    e_min = property(lambda self: self._designs[0].e_min, doc="The lowest c.m. energy served.")
    e_max = property(lambda self: self._designs[0].e_max, doc="The highest c.m. energy served.")
    tol = property(lambda self: self._designs[0].tol, doc="The accuracy asked for.")
    scheme = property(lambda self: self._designs[0].scheme, doc="The form of F.")
    eta = property(lambda self: self._designs[0].eta, doc="The sides in units of L.")
    volume = property(lambda self: math.prod(self.eta) * self.L**3, doc="The product of the three sides.")

    def replace(
        self,
        *,
        L: Number | None = None,
        m1: Number | None = None,
        m2: Number | None = None,
        masses: Sequence[Sequence[Number | None]] | Array | None = None,
        channels: Sequence[Channel] | None = None,
    ) -> "Box":
        """The same resolution and energy range with new leaves, which may be traced.

        Each may differ by up to 10 % from the value that the box was built with, and less for a heavy partner. Heavy
        particles in a narrow range have less room for a traced mass, at least half the width of the range; a concrete
        one beyond that gets larger tables.

        Args:
            L: The new side.
            m1, m2: New masses. For identical particles, one sets both.
            masses: With several channels, a pair for each, with None for no change.
            channels: Or new `Channel`s of the same particles.

        Returns:
            A `Box`.
        """
        has_single_masses = m1 is not None or m2 is not None
        if has_single_masses + (masses is not None) + (channels is not None) > 1:
            raise ValueError("give new masses in one way: as m1 and m2, as masses, or as channels")
        # Each way of giving masses is turned into the next: m1 and m2, then `masses`, then `channels`.
        if has_single_masses:
            masses = [(m1, m2)]
        if masses is not None:
            if len(masses) != len(self.channels) or any(len(pair) != 2 for pair in masses):
                raise ValueError(f"give masses=[(m1, m2), ...] with a pair for each of {len(self.channels)} channels")
            channels = [old.replace(m1=masses[n][0], m2=masses[n][1]) for n, old in enumerate(self.channels)]
        channels = self.channels if channels is None else _checked_channels(channels)
        if [new.species for new in channels] != [old.species for old in self.channels]:
            raise ValueError("the new channels differ from the old in more than their masses: build a new Box")
        designs = tuple(
            design if traced(channel) else design.serving(channel.m1, channel.m2)
            for design, channel in zip(self._designs, channels, strict=True)
        )
        new_L = self.L if L is None else positive("L", L)[()]
        box = _assembled(new_L, channels, designs)
        _check_leaves(box)
        return box

    def channel(self, n: int) -> "Box":
        """The box that holds channel `n` alone.

        Args:
            n: Its number, from 0.
        """
        n = integer("channel", n, 0, len(self.channels) - 1)
        return _assembled(self.L, (self.channels[n],), (self._designs[n],))

    def tree_flatten_with_keys(self) -> tuple[list[tuple[object, object]], "_Static"]:
        # The leaves of one channel are L, m1 and m2, so that a gradient has those attributes too.
        labels = tuple((channel.species, channel.name) for channel in self.channels)
        names = _LEAVES if len(self.channels) == 1 else ("L", "channels")
        children: list[tuple[object, object]] = [(jax.tree_util.GetAttrKey(x), getattr(self, x)) for x in names]
        return children, _Static(self._designs, labels)

    @classmethod
    def tree_unflatten(cls, static: "_Static", children: Sequence) -> "Box":
        L, *rest = children
        channels = (Channel.tree_unflatten(static.labels[0], rest),) if len(static.designs) == 1 else tuple(rest[0])
        return object.__new__(cls)._fill(L, channels, static.designs)

    def __reduce__(self) -> tuple[object, ...]:
        children, static = self.tree_flatten_with_keys()
        return self.tree_unflatten, (static, [child for _, child in children])

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a Box is immutable: use box.replace(...) or build a new one")

    def __repr__(self) -> str:
        first, *others = self.channels
        particles = f"m1={first.m1}, m2={first.m2}, identical={first.identical}"
        if others or any(first.spins) or first.parity < 0 or first.name:
            particles = f"channels={list(self.channels)}"
        design = f"e_min={self.e_min}, e_max={self.e_max}, tol={self.tol}, scheme={self.scheme!r}"
        sides = "" if self.eta == CUBE else f", eta={self.eta}"
        return f"Box(L={self.L}{sides}, {particles}, {design})"


class _Static(NamedTuple):
    """The part of a Box that JAX does not trace; `labels` holds the species and the name of each channel."""

    designs: tuple[Design, ...]
    labels: tuple[tuple[Species, str | None], ...]


def _assembled(L: Number, channels: Channels, designs: tuple[Design, ...]) -> Box:
    """A Box with existing designs, where `Box(...)` would make new ones."""
    return object.__new__(Box)._fill(L, channels, designs)


def _checked_channels(channels: Sequence[Channel]) -> Channels:
    if not isinstance(channels, Sequence) or not channels or not all(isinstance(c, Channel) for c in channels):
        raise ValueError(f"channels = {channels!r}: give a list of jaxff.Channel")
    if len(channels) > MAX_CHANNELS:
        raise ValueError(f"{len(channels)} channels are past the limit of {MAX_CHANNELS}: leave some out")
    if len({channel.species.fermionic for channel in channels}) > 1:
        raise ValueError("channels of whole and of half-integer total spin never mix: give each kind its own Box")
    return tuple(channels)


def _check_leaves(box: Box) -> None:
    """Refuse a concrete L or mass that lies outside the headroom of the box's tables."""
    for design, channel in zip(box._designs, box.channels, strict=True):
        values = box.L, channel.m1, channel.m2
        limits = limits_of(design).T[:3]
        for name, value, (low, high) in zip(_LEAVES, values, limits, strict=True):
            reason = f"is outside {low:.6g} to {high:.6g}, which this Box's tables serve: build a new Box for it"
            refuse(name, value, (value < low) | (value > high), reason)
        if design.identical:
            refuse("m2", channel.m2, channel.m1 != channel.m2, "differs from m1, but the particles are identical")


def unpack_all(box: Box) -> tuple[Volume, tuple[Leaves, ...]]:
    """Check a box, and split it into what sizes the tables and what the kernels take for each channel."""
    if not isinstance(box, Box):
        raise TypeError(f"box = {box!r}: the first argument must be a jaxff.Box")
    require_x64()
    masses = [mass for channel in box.channels for mass in (channel.m1, channel.m2)]
    if not all(isinstance(value, float) for value in (box.L, *masses)):
        return _unpacked(box)
    if box._unpacked is None:  # Plain numbers cannot change, so they are checked once.
        object.__setattr__(box, "_unpacked", _unpacked(box))
    assert box._unpacked is not None
    return box._unpacked


def _unpacked(box: Box) -> tuple[Volume, tuple[Leaves, ...]]:
    channels = channels_of(box)
    L = positive("L", box.L)
    if L.ndim:
        raise ValueError("box holds arrays of L or masses: use jax.vmap over them, with box.replace inside")
    _check_leaves(box)
    leaves = tuple(
        Leaves(L, numbers("m1", channel.m1), numbers("m2", channel.m2), limits_of(design), np.array(channel.xi))
        for design, channel in zip(box._designs, channels, strict=True)
    )
    return Volume(box._designs, tuple(channel.species for channel in channels)), leaves


def unpack(box: Box, *, allow_spin: bool = False) -> tuple[Design, Leaves]:
    """Check and split a box for a function that serves one channel only."""
    volume, leaves = unpack_all(box)
    only_channel(box.channels, allow_spin=allow_spin)
    return volume.designs[0], leaves[0]


def frame_in(box: Box, d: Frame, name: str = "d") -> LatticeFrame:
    """The frame of a user's `d` in this box."""
    frame = frame_of(d, box.eta, name)
    count = len(d.turns) if isinstance(d, Twisted) else len(frame.twists)
    if count not in (1, len(box.channels)):
        raise ValueError(
            f"{name} has twists for {count} channels, but the box has {len(box.channels)}: give three angles for each "
            "of its channels, or three for all"
        )
    if len(box.channels) == 1:  # With more, only those channels matter that take part in a state.
        check_twists(box._designs[0], frame)
    return frame


def rebuilt(box: Box, *, L: float | None = None, e_min: float | None = None, e_max: float | None = None) -> Box:
    """A box with tables for its present leaves, and for another size or range."""
    e_min, e_max = e_min or box.e_min, e_max or box.e_max
    return Box(L or box.L, channels=box.channels, e_min=e_min, e_max=e_max, tol=box.tol, scheme=box.scheme, eta=box.eta)


def with_tables_of(box: Box, other: Box) -> Box:
    """The leaves of one box, with the tables of another that `replace` made from it."""
    return _assembled(box.L, box.channels, other._designs)


def exchanged(box: Box) -> Box:
    """A box of one channel with the roles of the two particles swapped."""
    (design,), (channel,) = box._designs, box.channels
    swapped = channel.replace(m1=channel.m2, m2=channel.m1)
    return _assembled(box.L, (swapped,), (design._replace(m1=design.m2, m2=design.m1),))
