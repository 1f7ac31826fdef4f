"""A frame in all orientations, for telling whether two frames are one but for a rotation or a reflection.

A frame holds the sides of its box, which are turned with it. So two frames of one box have an image in common only if
they are related by an element of the cubic group that keeps those sides.
"""

from functools import lru_cache

import numpy as np

from jaxff._geometry.cubic import elements
from jaxff._geometry.frames import LatticeFrame
from jaxff._geometry.little_groups import turned_irrep
from jaxff._geometry.twists import as_vector

_DIGITS = 12  # Momenta and twists that agree to so many decimals count as equal.


@lru_cache(maxsize=1024)
def images_of(frame: LatticeFrame) -> tuple[LatticeFrame, ...]:
    """The frame after each of the `elements`, of which the first is the identity. They are rounded, to be compared."""

    def rounded(image: LatticeFrame) -> LatticeFrame:
        twists = tuple(map(as_vector, np.round(image.twists, _DIGITS)))
        return LatticeFrame(as_vector(np.round(image.turns, _DIGITS)), image.eta, twists)

    return tuple(rounded(frame.turned(r)) for r in elements())


@lru_cache(maxsize=4096)
def images_with_irrep(frame: LatticeFrame, irrep: str) -> tuple[tuple[LatticeFrame, str], ...]:
    """Each of `images_of` the frame, with the name that the irrep has there. The least names their common levels."""
    return tuple((image, turned_irrep(frame, irrep, r)) for image, r in zip(images_of(frame), elements(), strict=True))
