"""What the momenta in an ensemble's headings mean: the sides of its box, and the twists that its columns name.

A heading such as 001~a/A1/0 is read without a box. A `Shape` turns its momentum into a `LatticeFrame`, checks its
irrep, and knows which headings are one level seen in different orientations.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from jaxff._data.labels import Element, Heading, Label, LabelMomentum, Level, Produced, Tower, levels_of
from jaxff._finite_volume.box import Box, frame_in
from jaxff._geometry.cubic import elements
from jaxff._geometry.frames import CUBE, LatticeFrame, frame_of, twisted_frame
from jaxff._geometry.little_groups import irrep_name, orientation, turned_irrep
from jaxff._geometry.momenta import TWIST_NAME, WithTwist, momentum_label
from jaxff._geometry.twists import Twisted, Vector
from jaxff._runtime.types import Number, Numbers

# A twist as a user gives it: a `Twisted`, whose d plays no part; its arguments theta1 and theta2 by name; or that pair.
Twist = Twisted | Mapping[str, Numbers] | Sequence[Numbers]
Twists = Mapping[str, Twist]
_EXAMPLE = '{"a": jaxff.Twisted(theta1=(0, 0, 0.3))}'


def _checked_twist(name: object, twist: Twist) -> Twisted:
    if not isinstance(name, str) or not re.fullmatch(f"({TWIST_NAME})?", name):
        raise ValueError(f"a twist cannot be called {name!r}: use up to 24 letters, digits and the signs _ . + -")
    try:
        if isinstance(twist, Twisted):
            return Twisted(theta1=twist.theta1, theta2=twist.theta2)
        if isinstance(twist, Mapping) and set(twist) <= {"theta1", "theta2"}:
            return Twisted((0, 0, 0), **twist)
        if isinstance(twist, list | tuple) and len(twist) == 2:
            return Twisted((0, 0, 0), twist[0], twist[1])
    except ValueError as error:
        raise ValueError(f"in the twist {name!r}, {error}") from None
    raise ValueError(f"the twist {name!r} is {twist!r}: give theta1 and theta2, as in {_EXAMPLE}")


@dataclass(frozen=True)
class Shape:
    """The sides of a box, and its twists by name. The name "" is that of the states whose headings name none."""

    eta: Vector = CUBE
    twists: tuple[tuple[str, Twisted], ...] = ()

    @classmethod
    def of(cls, eta: Vector, twists: Twists | None) -> "Shape":
        """The shape for a user's argument `twists`."""
        if not isinstance(twists, Mapping | None):
            raise ValueError(f"twists = {twists!r}: give a dict by the names that the columns use, such as {_EXAMPLE}")
        return cls(eta, tuple((name, _checked_twist(name, twist)) for name, twist in (twists or {}).items()))

    def volume(self, L: Number) -> Number:
        return math.prod(self.eta) * L**3

    def _twist_of(self, d: LabelMomentum) -> tuple[str, Twisted]:
        """The name, in our spelling, and the angles of a heading's twist. A spreadsheet may have changed its case."""
        twists = {"": Twisted()} | dict(self.twists)
        name = d.twist if isinstance(d, WithTwist) else ""
        spellings = [name] if name in twists else [other for other in twists if other.casefold() == name.casefold()]
        if len(spellings) != 1:
            known = ", ".join(filter(None, twists))
            raise ValueError(
                f"{momentum_label(d)} names the twist {name!r}, which is not defined: "
                + (f"choose from {known}, or " if known else "")
                + f'give its angles, as twists={{"{name}": jaxff.Twisted(theta1=…)}} (in TOML, twists.{name}; --twist)'
            )
        return spellings[0], twists[spellings[0]]

    def frame(self, d: LabelMomentum) -> LatticeFrame:
        """The frame of a two-particle state."""
        return _frame(self, d)

    def p(self, d: LabelMomentum) -> np.ndarray:
        """The total momentum of a two-particle state, in units of 2π/L."""
        return self.frame(d).p

    def initial_frame(self, label: Heading) -> LatticeFrame:
        """The frame of an element's initial state. A single particle has the sum θ₁ + θ₂ of the twist that it names."""
        if isinstance(label, Element):
            return self.frame(label.initial.d)
        if isinstance(label.d_i, WithTwist):
            return self.frame(label.d_i)
        if label.particle is not None and "" in dict(self.twists):
            raise ValueError(
                f"the levels are twisted, so the initial particle of {label} has to name its own twist, as in "
                f"{label.particle}@{momentum_label(label.d_i)}~b"
            )
        return frame_of(label.d_i, self.eta)

    def check(self, box: Box, label: Label) -> None:
        """Refuse a twist that is not defined or does not suit the particles, and an irrep that the frame lacks."""
        try:
            for level in levels_of(label):
                irrep_name(frame_in(box, self.frame(level.d), "its twist"), level.irrep)
            if isinstance(label, Produced):
                self.initial_frame(label)
        except ValueError as error:
            raise ValueError(f"column {label}: {error}") from None

    def images(self, d: LabelMomentum) -> list[tuple[np.ndarray, LabelMomentum]]:
        """Each element of the cubic group that keeps the box and the twist of d, with the momentum that it gives."""
        frame = self.frame(d)
        name, twist = self._twist_of(d)
        images: list[tuple[np.ndarray, LabelMomentum]] = []
        for r in elements():
            x, y, z = np.rint(r @ frame.turns - twist.turns[0].sum(axis=0)).astype(int).tolist()
            image = WithTwist(x, y, z, name) if name else (x, y, z)
            if _are_close(frame.turned(r), self.frame(image)):
                images.append((r, image))
        return images

    def same_tower(self, tower: Tower) -> Tower:
        """The label that all orientations of one tower share."""
        return _standard(self, tower, with_rows=False)

    def same_level(self, level: Level) -> Level:
        """The label that all orientations of one level share."""
        return self.same_tower(level.tower).level(level.number)

    def same_slots(self, tower: Tower) -> Tower:
        """The orientation from which a rotation carries the rows to this tower. Both have one B between their slots."""
        return _standard(self, tower, with_rows=True)


def _are_close(first: LatticeFrame, second: LatticeFrame) -> bool:
    """Whether two frames are equal but for the rounding of d + (θ₁ + θ₂)/2π."""
    return first[1:] == second[1:] and math.dist(first.turns, second.turns) < 1e-12


@lru_cache(maxsize=8192)
def _frame(shape: Shape, d: LabelMomentum) -> LatticeFrame:
    _, twist = shape._twist_of(d)
    return twisted_frame(d[:3], twist, shape.eta)


_images = lru_cache(maxsize=1024)(Shape.images)  # All irreps of a frame share them.


@lru_cache(maxsize=4096)
def _standard(shape: Shape, tower: Tower, *, with_rows: bool) -> Tower:
    """Among the images of a tower, that whose group is turned least, and whose momentum has the largest components."""
    frame = shape.frame(tower.d)
    turn = orientation(frame).turn
    irrep_name(frame, tower.irrep)  # This refuses an irrep that the frame lacks.
    images = _images(shape, tower.d)
    if with_rows:
        images = [(r, d) for r, d in images if np.array_equal(orientation(shape.frame(d)).turn, r @ turn)]

    def rank(image: tuple[np.ndarray, LabelMomentum]) -> tuple[int, float, LabelMomentum]:
        _, d = image
        return orientation(shape.frame(d)).turn_number, -round(sum(shape.frame(d).turns), 9), d

    r, d = min(images, key=rank)
    return tower._replace(d=d, irrep=turned_irrep(frame, tower.irrep, r))
