"""`Twisted`: a total momentum together with the twisted boundary conditions of the two particles."""

from dataclasses import dataclass

import numpy as np

from jaxff._geometry.momenta import BySquare, Momentum, checked_momentum
from jaxff._runtime.checks import numbers, refuse_traced
from jaxff._runtime.types import Integers, Numbers

Vector = tuple[float, float, float]
Angles = Vector | tuple[Vector, ...]  # for all channels, or for each
ZERO: Vector = (0.0, 0.0, 0.0)
ROUNDING = 1e-13  # Twists, in turns of 2π, that differ by less are taken to be equal.
_LARGEST_ANGLE = 8 * np.pi  # A larger one is most likely in degrees.


def as_vector(components: np.ndarray) -> Vector:
    x, y, z = (components + 0.0).tolist()  # Adding 0 turns −0.0 into 0.0.
    return x, y, z


def _checked_angles(name: str, value: Numbers) -> Angles:
    refuse_traced(value, f"{name} fixes the lattice momenta and their symmetry, and cannot be traced: pass numbers")
    angles = np.asarray(numbers(name, value))
    if angles.shape[-1:] != (3,) or angles.ndim > 2 or not angles.size:
        raise ValueError(
            f"{name} = {value!r}: give three angles in radians, such as (0, 0, 0.3), or three for each channel"
        )
    if np.abs(angles).max() > _LARGEST_ANGLE:
        raise ValueError(f"{name} = {value!r} is beyond 8π: give radians, not degrees, and put whole turns into d")
    return as_vector(angles) if angles.ndim == 1 else tuple(map(as_vector, angles))


@dataclass(frozen=True, init=False)
class Twisted:
    r"""A total momentum with twisted boundary conditions. It serves wherever a `d` does.

    A particle with the twist θ picks up the phase exp(iθ_j) across the side L_j. Particle 2 and the pair then have

    $$ k_j = \frac{2\pi n_j + \theta_{2j}}{L_j}, \qquad P_j = \frac{2\pi d_j + \theta_{1j} + \theta_{2j}}{L_j} $$

    Identical particles need equal twists modulo 2π, and the channels of one state need one θ₁ + θ₂. The angles are
    static, as d is. The irreps are those of the symmetries that keep P, the box and both twists.

    Args:
        d: The integer part of the total momentum, such as "001" or (0, 0, 1).
        theta1, theta2: The twists of particles 1 and 2 in radians: three angles, or a list with three for each channel.

    Example::

        >>> d = jaxff.Twisted("000", theta1=(0, 0, 0.3))
        >>> print(jaxff.free_levels(box, d, "A1").e[:3])
        [2.0006 2.8598 2.8964]
    """

    d: Momentum
    theta1: Angles
    theta2: Angles

    def __init__(self, d: str | Integers = (0, 0, 0), theta1: Numbers = ZERO, theta2: Numbers = ZERO) -> None:
        momentum = checked_momentum(d)
        angles = _checked_angles("theta1", theta1), _checked_angles("theta2", theta2)
        vars(self).update(d=momentum, theta1=angles[0], theta2=angles[1])  # The class is frozen.
        if len({len(of_particle) for of_particle in angles if np.ndim(of_particle) == 2} - {1}) > 1:
            raise ValueError(
                f"theta1 is for {len(angles[0])} channels and theta2 for {len(angles[1])}: give equally many"
            )
        sums = self.turns.sum(axis=1)
        if np.ptp(sums, axis=0).max() > ROUNDING:
            raise ValueError(
                f"theta1 + theta2 differs between the channels, as {(2 * np.pi * sums).round(6).tolist()}, so they "
                "have no common total momentum: make the sums equal, by a turn of 2π if need be, or give channels "
                "that do not mix a Twisted each"
            )
        if isinstance(momentum, BySquare) and self.turns.any():
            raise ValueError(f"d = {d!r} gives only d², but a twist tells the directions apart: give the components")

    @property
    def turns(self) -> np.ndarray:
        """θ/2π; shape (1 or channels, 2 particles, 3).

        :meta private:
        """
        return np.stack(np.broadcast_arrays(np.atleast_2d(self.theta1), np.atleast_2d(self.theta2)), 1) / (2 * np.pi)
