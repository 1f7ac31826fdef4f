"""The frames that a user lists for planning, as the momenta of headings. Each twist among them gets a name."""

import itertools
import string
from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np

from jaxff._data.labels import LabelMomentum, parse_label_momentum
from jaxff._data.shape import Shape, Twists
from jaxff._finite_volume.box import Box, frame_in
from jaxff._geometry.frames import Frame
from jaxff._geometry.momenta import WithTwist, checked_momentum
from jaxff._geometry.twists import ROUNDING, Twisted
from jaxff._runtime.types import Integers


def _letters() -> Iterator[str]:
    """The names a, b, …, z, aa, ab, …"""
    for length in itertools.count(1):
        yield from map("".join, itertools.product(string.ascii_lowercase, repeat=length))


class NamedFrames:
    """The twists of one call by name: those that the user has named, and then those of each new `Twisted`."""

    def __init__(self, box: Box, twists: Twists | None) -> None:
        self._box = box
        self._twists = dict(Shape.of(box.eta, twists).twists)
        for name, twist in self._twists.items():
            frame_in(box, twist, f"the twist {name!r}")

    @property
    def shape(self) -> Shape:
        return Shape.of(self._box.eta, self._twists)

    def momenta(self, argument: str, frames: Sequence[Frame]) -> list[LabelMomentum]:
        """The distinct momenta in a user's list."""
        listed = [frames] if isinstance(frames, str | Twisted) else frames
        if not np.iterable(listed) or not len(listed) or any(isinstance(d, int | np.integer) for d in listed):
            raise ValueError(
                f'{argument} = {frames!r}: give a list of total momenta, such as ["000", "001"] or [(0, 0, 1)]'
            )
        return list(dict.fromkeys(self._momentum(argument, d) for d in listed))

    def _momentum(self, argument: str, given: Frame) -> LabelMomentum:
        if isinstance(given, Twisted):
            frame_in(self._box, given, argument)
            d, name = given.d, self._name_of(given)
        else:
            if isinstance(given, str):
                spelled = parse_label_momentum(given, argument)
            else:
                spelled = checked_momentum(cast(Integers, given), argument)
            name, twist = self.shape._twist_of(spelled)
            d = spelled[:3] if isinstance(spelled, WithTwist) else spelled
            frame_in(self._box, Twisted(d, twist.theta1, twist.theta2), argument)  # This refuses a d² with no meaning.
        return WithTwist(*d, name) if name else d

    def _name_of(self, twist: Twisted) -> str:
        """The first name that has these angles. If there is none, they get the first letter that is free."""
        for name, known in ({"": Twisted()} | self._twists).items():
            if np.abs(known.turns - twist.turns).max() < ROUNDING:
                return name
        taken = {name.casefold() for name in self._twists}
        name = next(letter for letter in _letters() if letter not in taken)
        self._twists[name] = twist
        return name
