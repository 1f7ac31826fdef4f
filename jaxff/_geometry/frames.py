"""The momenta that a box and its boundary conditions allow, at one total momentum.

In units of 2π/L, in a box with the sides η_j L and with the twists θ₁ and θ₂, particle 2 and the pair have

    k = (n + θ₂/2π)/η,        p = (d + (θ₁ + θ₂)/2π)/η,

by component and for integer n. A sum over k is divided by the volume vL³, with v = η₁η₂η₃. The periodic cube is the
case η = 1 and θ = 0, in which p is d. A `LatticeFrame` holds all of this, and is the key of every table.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxff._geometry.momenta import BySquare, Momentum, checked_momentum
from jaxff._geometry.twists import ROUNDING, ZERO, Twisted, Vector, as_vector
from jaxff._runtime.checks import positive, refuse_traced
from jaxff._runtime.types import Integers, Numbers

CUBE: Vector = (1.0, 1.0, 1.0)
_SIDES = (0.1, 16.0)  # the range of each η_j. The tables take 2π/L for the scale of the momenta.


def _without_rounding(components: np.ndarray) -> Vector:
    """Make exact the halves, and the equal moduli, that rounding has blurred. Symmetries can then be tested by ==."""
    halves = np.round(2 * components) / 2
    components = np.where(np.abs(components - halves) < ROUNDING, halves, components)
    moduli = np.abs(components)
    first_equal = np.argmax(np.abs(moduli[:, None] - moduli) < ROUNDING, axis=1)
    return as_vector(np.sign(components) * moduli[first_equal])


def _reduced(turns: np.ndarray) -> Vector:
    """A twist modulo one turn, within (−½, ½]."""
    return _without_rounding(turns - np.ceil(turns - 0.5 - ROUNDING))


def are_equal_twists(first: Vector, second: Vector) -> bool:
    """Whether two twists, in turns, give the same boundary condition."""
    return not any(_reduced(np.subtract(first, second)))


class LatticeFrame(NamedTuple):
    """A total momentum, with the lattice of the momenta k of particle 2. Equal physics gives equal frames."""

    turns: Vector  # d + (θ₁ + θ₂)/2π
    eta: Vector = CUBE
    twists: tuple[Vector, ...] = (ZERO,)  # θ₂/2π modulo 1: one for all channels, or one for each

    @property
    def p(self) -> np.ndarray:
        """The total momentum in units of 2π/L; shape (3,)."""
        return np.divide(self.turns, self.eta)

    @property
    def p_norm(self) -> float:
        return math.hypot(*self.p)

    @property
    def volume(self) -> float:
        """v, the volume in units of L³."""
        return math.prod(self.eta)

    @property
    def twist(self) -> Vector:
        """θ₂/2π, for a frame of one channel."""
        (twist,) = self.twists
        return twist

    @property
    def is_periodic(self) -> bool:
        return self.twists == (ZERO,) and all(n.is_integer() for n in self.turns)

    def of_channel(self, channel: int) -> "LatticeFrame":
        return self._replace(twists=(self.twists[channel],)) if len(self.twists) > 1 else self

    def exchanged(self) -> "LatticeFrame":
        """The frame with the roles of the two particles swapped, whose lattice is that of particle 1."""
        return self._replace(twists=tuple(_reduced(np.subtract(self.turns, twist)) for twist in self.twists))

    @property
    def has_equal_twists(self) -> bool:
        """Whether θ₁ ≡ θ₂ in a frame of one channel. Only then is p − k a lattice momentum if k is one."""
        return are_equal_twists(self.twist, self.exchanged().twist)

    def turned(self, r: np.ndarray) -> "LatticeFrame":
        """The frame, with its box, after the element r of the cubic group."""
        twists = tuple(_reduced(r @ twist) for twist in self.twists)
        return LatticeFrame(as_vector(r @ self.turns), as_vector(np.abs(r) @ self.eta), twists)

    def __str__(self) -> str:
        def shown(vector: Numbers) -> str:
            return "(" + ", ".join(f"{x:.8g}" for x in np.asarray(vector)) + ")"

        text = f"d = {shown(self.turns)}"
        if not self.is_periodic:
            angles = ", ".join(shown(2 * np.pi * np.array(twist)) for twist in self.twists)
            text = f"d + (θ1 + θ2)/2π = {shown(self.turns)} with θ2 = {angles}"
        return text if self.eta == CUBE else f"{text} in a box of eta = {shown(self.eta)}"


Frame = str | Integers | Twisted | LatticeFrame  # a total momentum d, in any spelling


def checked_eta(eta: Numbers) -> Vector:
    """The sides of a box in units of L."""
    if eta is CUBE:
        return CUBE
    refuse_traced(eta, "eta fixes the lattice momenta and their symmetry, and cannot be traced: pass numbers")
    sides = np.asarray(positive("eta", eta))
    if sides.shape != (3,):
        raise ValueError(f"eta = {eta!r}: give the three sides in units of L, such as (1, 1, 2)")
    if sides.min() < _SIDES[0] or sides.max() > _SIDES[1]:
        raise ValueError(
            f"eta = {eta!r} is outside {_SIDES[0]:g} to {_SIDES[1]:g}: give the sides as multiples of L, such as "
            "L = 24 and eta = (1, 1, 2) for 24 × 24 × 48"
        )
    return _without_rounding(sides)


@lru_cache(maxsize=1024)
def twisted_frame(d: Momentum, angles: Twisted, eta: Vector) -> LatticeFrame:
    """The frame of the integers d with the twists of `angles`."""
    twists = tuple(map(_reduced, angles.turns[:, 1]))
    turns = _without_rounding(np.add(d, angles.turns[0].sum(axis=0)))
    return LatticeFrame(turns, eta, twists[:1] if len(set(twists)) == 1 else twists)


def frame_of(d: Frame, eta: Vector = CUBE, name: str = "d") -> LatticeFrame:
    """The frame of a user's `d`, in a box of these sides."""
    if isinstance(d, LatticeFrame):
        return d
    momentum = d.d if isinstance(d, Twisted) else checked_momentum(d, name)
    if isinstance(momentum, BySquare) and len(set(eta)) > 1:
        raise ValueError(
            f"{name} is given by its square, but the directions of a box with eta = {eta} differ: give the components"
        )
    if isinstance(d, Twisted):
        return twisted_frame(d.d, d, eta)
    x, y, z = momentum
    return LatticeFrame((float(x), float(y), float(z)), eta)
