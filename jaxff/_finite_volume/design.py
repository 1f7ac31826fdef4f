"""A box as the kernels see it: a static `Design`, and `Leaves` that may be traced.

Array sizes must be known when a kernel is compiled, but L and the masses vary between samples and are differentiated.
So all tables are built for a `Design`, which holds nominal values and a range of energies, and they are made large
enough for any L and masses within some *headroom* of those values. The actual values reach a kernel as `Leaves`.
"""

import itertools
import math
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.frames import CUBE, LatticeFrame
from jaxff._geometry.kinematics import momentum_squared
from jaxff._geometry.twists import Vector
from jaxff._runtime.checks import numbers, poison, refuse
from jaxff._runtime.devices import on_device
from jaxff._runtime.types import Array, Number, Numbers
from jaxff._scattering.channels import Species

SCHEMES = ("luscher", "kss", "covariant")
HEADROOM = 0.1  # the share by which L and the masses may differ from those that the tables were built for
SPARE_SQUARES = 6.0  # a change of (q*L/2π)² that costs the tables little
MAX_RADIUS = 50  # the largest q*L/2π that is served
SIZES = (0.5, 1000.0)  # the range of mL that is served
TOLERANCES = (1e-14, 1e-2)
_SLACK = 1e-12  # The limits are wider by this share, so that rounding cannot put a value at their edge outside.
_UNITS = (
    "Are the units mixed? L must be in the inverse unit of the masses: L/a with a·m, or L[fm]/197.327 with m in MeV"
)


class Design(NamedTuple):
    """The static part of one channel in a box: the values that its tables are built for."""

    L: float
    m1: float
    m2: float
    identical: bool
    e_min: float
    e_max: float
    tol: float
    scheme: str
    mass_room: float = 0.0  # a change of either mass that is asked for, beyond what `limits` grants anyway
    eta: Vector = CUBE  # the sides in units of L

    @property
    def shortest_side(self) -> float:
        """The shortest side in units of L. It sets how far apart the lattice momenta are, and the size of e^(−mL)."""
        return min(self.eta)

    @property
    def spare_energy(self) -> float:
        """The energy that adds `SPARE_SQUARES` near threshold. It is tiny beside the masses if they are heavy."""
        reduced_mass = self.m1 * self.m2 / (self.m1 + self.m2)
        return SPARE_SQUARES * (2 * np.pi / (self.L * self.shortest_side)) ** 2 / (2 * reduced_mass)

    def limits(self) -> np.ndarray:
        """What the tables serve; shape (2, 4), with the rows low and high, and the columns L, m1, m2 and E*."""
        # Lighter masses raise q* at e_max, and the tables grow with it. So the threshold may move by the width of the
        # range, or by what is cheap, and not by a share of a heavy mass.
        affordable = max(self.e_max - self.e_min, self.spare_energy) / 2
        # Even if both masses move apart by this much, |m1 − m2| stays well below e_min.
        clear_of_pseudo_threshold = 0.3 * (self.e_min - abs(self.m1 - self.m2))
        largest_change = min(max(affordable, self.mass_room), clear_of_pseudo_threshold)

        room_m1 = min(HEADROOM * self.m1, largest_change)
        room_m2 = min(HEADROOM * self.m2, largest_change)
        room = np.array([HEADROOM * self.L, room_m1, room_m2])
        nominal = np.array([self.L, self.m1, self.m2])
        low = np.r_[nominal - room, self.e_min] * (1 - _SLACK)
        high = np.r_[nominal + room, self.e_max] * (1 + _SLACK)
        return np.array([low, high])

    def serving(self, m1: Number, m2: Number) -> "Design":
        """A design with room for these concrete masses, as far as `HEADROOM` allows. Mostly that is this one."""
        change_of_m1 = np.max(np.abs(np.subtract(m1, self.m1)))
        change_of_m2 = np.max(np.abs(np.subtract(m2, self.m2)))
        change = float(max(change_of_m1, change_of_m2))
        # The room is rounded up to a power of two, so that similar masses find the same tables.
        wider = self._replace(mass_room=2.0 ** math.ceil(math.log2(change))) if change > 0 else self

        low, high = limits_of(self)
        is_served = np.all((m1 >= low[1]) & (m1 <= high[1])) and np.all((m2 >= low[2]) & (m2 <= high[2]))
        gains_nothing = np.all(limits_of(wider)[1] <= high)
        return self if is_served or gains_nothing else wider

    def corners(self, energies: int = 9) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The extremes that the tables have to serve: every combination of the `limits` of L, m1 and m2, at so many
        energies across the range. Returns m1, m2 and E* in units of 2π/L, as flat arrays.
        """
        L_limits, m1_limits, m2_limits, (e_low, e_high) = self.limits().T
        combinations = itertools.product(L_limits, m1_limits, m2_limits, np.linspace(e_low, e_high, energies))
        L, m1, m2, e = np.array(list(combinations)).T
        return m1 * L / (2 * np.pi), m2 * L / (2 * np.pi), e * L / (2 * np.pi)


class Leaves(NamedTuple):
    """What compiled kernels get of a box. Nothing in it is static, so boxes with tables of equal size share code."""

    L: Array
    m1: Array
    m2: Array
    limits: Array  # `Design.limits`
    xi: Array  # the symmetry factor ξ: ½ for identical particles, else 1

    @property
    def unit(self) -> Array:
        """2π/L, the unit of momentum in which the kernels work."""
        return 2 * np.pi / self.L

    @property
    def e_min(self) -> Number:
        return self.limits[0, 3]

    @property
    def e_max(self) -> Number:
        return self.limits[1, 3]

    def guard(self, e: Number) -> jax.Array:
        """1 for each energy that the tables serve at these leaves, else NaN."""
        low, high = self.limits
        values = jnp.stack([self.L, self.m1, self.m2])
        is_within_headroom = jnp.all((values >= low[:3]) & (values <= high[:3]))
        masses_are_allowed = (self.xi == 1) | (self.m1 == self.m2)  # Identical particles need equal masses.
        is_served = is_within_headroom & masses_are_allowed & (e >= low[3]) & (e <= high[3])
        return jnp.asarray(poison(is_served))


class Volume(NamedTuple):
    """The static part of a box, with one entry for each of its channels."""

    designs: tuple[Design, ...]
    species: tuple[Species, ...]


limits_of = lru_cache(maxsize=256)(Design.limits)


def default_range(m1: float, m2: float) -> tuple[float, float]:
    """e_min and e_max: from half the lighter mass below threshold to twice that mass above it."""
    return m1 + m2 - min(m1, m2) / 2, m1 + m2 + 2 * min(m1, m2)


def check_size(L: float, m1: float, m2: float) -> None:
    """Refuse an mL so extreme that the units are probably mixed."""
    size = min(m1, m2) * L
    if not SIZES[0] <= size <= SIZES[1]:
        raise ValueError(
            f"L = {L:g} with mass {min(m1, m2):g} gives mL = {size:.4g}, outside {SIZES[0]:g} to {SIZES[1]:g}. {_UNITS}"
        )


def check_design(design: Design) -> None:
    """Refuse a design that is inconsistent, or whose tables would be too large."""
    L, m1, m2, identical, e_min, e_max, tol, scheme, _, _ = design
    check_size(L * design.shortest_side, m1, m2)
    if identical and m1 != m2:
        raise ValueError(f"identical = True needs equal masses, but m1 = {m1:g} and m2 = {m2:g}: leave out m2")
    if scheme not in SCHEMES:
        raise ValueError(f"scheme = {scheme!r} is unknown: choose from {', '.join(SCHEMES)}")
    if not TOLERANCES[0] <= tol <= TOLERANCES[1]:
        raise ValueError(f"tol = {tol:g} is out of range: choose from {TOLERANCES[0]:g} to {TOLERANCES[1]:g}")
    if e_min >= e_max:
        raise ValueError(f"e_min = {e_min:g} is not below e_max = {e_max:g}: set both, in the unit of the masses")
    if e_min <= abs(m1 - m2):
        raise ValueError(
            f"e_min = {e_min:g} is not above |m1 − m2| = {abs(m1 - m2):g}, where the formalism ends: raise it. "
            "All channels of a Box share one range, so lower levels of a lighter channel need a Box without this one"
        )
    mean_side = L * math.prod(design.eta) ** (1 / 3)
    radius = math.sqrt(max(0.0, momentum_squared(e_max, m1, m2))) * mean_side / (2 * np.pi)
    if not radius <= MAX_RADIUS:
        raise ValueError(
            f"L = {L:g} with e_max = {e_max:g} gives q*L/2π = {radius:.4g}, past the limit of {MAX_RADIUS}: "
            f"lower e_max. Heavy particles need e_min and e_max close to their threshold. {_UNITS}"
        )


def check_twists(design: Design, frame: LatticeFrame) -> None:
    """Refuse identical particles with two boundary conditions. The frame is that of their channel."""
    if design.identical and not frame.is_periodic and not frame.has_equal_twists:
        raise ValueError(
            f"identical particles have one boundary condition, but θ1 and θ2 differ at {frame}: make them equal modulo "
            "2π, or drop identical"
        )


@lru_cache(maxsize=256)
def leaves_at(design: Design, L: float, m1: float, m2: float) -> Leaves:
    """The leaves of a concrete box, which are sent to the device once and then kept."""
    xi = 0.5 if design.identical else 1.0
    return on_device(Leaves(np.array(L), np.array(m1), np.array(m2), limits_of(design), np.array(xi)))


def kept_on_device(design: Design, box: Leaves) -> Leaves:
    """Swap leaves on the host for their kept copy. A call of one value would spend most of its time on sending them."""
    if all(isinstance(value, np.ndarray) for value in (box.L, box.m1, box.m2)):
        return leaves_at(design, float(box.L), float(box.m1), float(box.m2))
    return box


def energies(design: Design, name: str, e: Numbers) -> Array:
    """Check c.m. energies against the range of the box."""
    e = numbers(name, e)
    low, high = limits_of(design)[:, 3].tolist()
    if isinstance(e, jax.core.Tracer):  # `Leaves.guard` then gives NaN outside the range.
        return e
    if e.ndim == 0 and low <= float(e) <= high:  # a short cut for calls of one value
        return e
    reason = f"is outside the box's range {design.e_min:g} to {design.e_max:g}: set e_min and e_max in Box"
    refuse(name, e, (e < low) | (e > high), reason)
    return e
