"""A box as the kernels see it: the static ranges from which every array size follows, and the leaves."""

import itertools
import math
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.kinematics import momentum_squared
from jaxff._runtime.batching import on_device
from jaxff._runtime.checks import numbers, poison, refuse
from jaxff._runtime.types import Array, Number, Numbers
from jaxff._scattering.channels import Species

SCHEMES = ("luscher", "kss", "covariant")
HEADROOM = 0.1  # the share by which L and the masses may differ from those that the tables were built for
SPARE_SQUARES = 6.0  # a change of (q*L/2π)² that costs the tables little
MAX_RADIUS = 50
SIZES = (0.5, 1000.0)
TOLERANCES = (1e-14, 1e-2)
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

    @property
    def spare_energy(self) -> float:
        """The energy that adds `SPARE_SQUARES` near threshold. It is tiny beside the masses if they are heavy."""
        reduced_mass = self.m1 * self.m2 / (self.m1 + self.m2)
        return SPARE_SQUARES * (2 * np.pi / self.L) ** 2 / (2 * reduced_mass)

    def limits(self) -> np.ndarray:
        """Rows (low, high) for L, m1, m2 and the energy."""
        # Lighter masses raise q* at e_max, and the tables grow with it. So the threshold may move by the width of the
        # range, or by what is cheap, and not by a share of a heavy mass.
        affordable = max(self.e_max - self.e_min, self.spare_energy) / 2
        clear_of_pseudo_threshold = 0.3 * (self.e_min - abs(self.m1 - self.m2))
        cap = min(max(affordable, self.mass_room), clear_of_pseudo_threshold)
        room = np.array([HEADROOM * self.L, min(HEADROOM * self.m1, cap), min(HEADROOM * self.m2, cap)])
        centre = np.array([self.L, self.m1, self.m2])
        limits = np.array([np.r_[centre - room, self.e_min], np.r_[centre + room, self.e_max]])
        return limits * np.array([[1 - 1e-12], [1 + 1e-12]])

    def serving(self, m1: Number, m2: Number) -> "Design":
        """With room for these concrete masses, as far as `HEADROOM` allows. Mostly that is the design itself."""
        change = float(max(np.max(np.abs(np.subtract(m1, self.m1))), np.max(np.abs(np.subtract(m2, self.m2)))))
        # Rounded up to a power of two, so that similar masses find the same tables.
        wider = self._replace(mass_room=2.0 ** math.ceil(math.log2(change))) if change > 0 else self
        (low, high), widest = limits_of(self), limits_of(wider)
        is_served = all(np.all((mass >= low[n]) & (mass <= high[n])) for n, mass in ((1, m1), (2, m2)))
        return self if is_served or np.all(widest[1] <= high) else wider

    def corners(self, energies: int = 9) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """m1, m2 and E* in units of 2π/L, as flat arrays over the extremes that the tables have to serve."""
        limits = self.limits().T
        L, m1, m2, e = np.array(
            list(itertools.product(*limits[:3], np.linspace(limits[3, 0], limits[3, 1], energies)))
        ).T
        return m1 * L / (2 * np.pi), m2 * L / (2 * np.pi), e * L / (2 * np.pi)


class Leaves(NamedTuple):
    """What compiled kernels get of a box. Nothing in it is static, so boxes with tables of equal size share code."""

    L: Array
    m1: Array
    m2: Array
    limits: Array
    xi: Array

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
        ok = jnp.all((values >= low[:3]) & (values <= high[:3])) & ((self.xi == 1) | (self.m1 == self.m2))
        return jnp.asarray(poison(ok & (e >= low[3]) & (e <= high[3])))


class Volume(NamedTuple):
    """The static part of a box of any channels."""

    designs: tuple[Design, ...]
    species: tuple[Species, ...]


limits_of = lru_cache(maxsize=256)(Design.limits)


def default_range(m1: float, m2: float) -> tuple[float, float]:
    return m1 + m2 - min(m1, m2) / 2, m1 + m2 + 2 * min(m1, m2)


def check_size(L: float, m1: float, m2: float) -> None:
    size = min(m1, m2) * L
    if not SIZES[0] <= size <= SIZES[1]:
        raise ValueError(
            f"L = {L:g} with mass {min(m1, m2):g} gives mL = {size:.4g}, outside {SIZES[0]:g} to {SIZES[1]:g}. {_UNITS}"
        )


def check_design(design: Design) -> None:
    L, m1, m2, identical, e_min, e_max, tol, scheme, _ = design
    check_size(L, m1, m2)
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
    radius = math.sqrt(max(0.0, momentum_squared(e_max, m1, m2))) * L / (2 * np.pi)
    if not radius <= MAX_RADIUS:
        raise ValueError(
            f"L = {L:g} with e_max = {e_max:g} gives q*L/2π = {radius:.4g}, past the limit of {MAX_RADIUS}: "
            f"lower e_max. Heavy particles need e_min and e_max close to their threshold. {_UNITS}"
        )


@lru_cache(maxsize=256)
def leaves_at(design: Design, L: float, m1: float, m2: float) -> Leaves:
    """On the device."""
    xi = 0.5 if design.identical else 1.0
    return on_device(Leaves(np.array(L), np.array(m1), np.array(m2), limits_of(design), np.array(xi)))


def resident(design: Design, box: Leaves) -> Leaves:
    """The same leaves, for a call of one value, which would spend most of its time on sending them to the device."""
    if all(isinstance(value, np.ndarray) for value in (box.L, box.m1, box.m2)):
        return leaves_at(design, float(box.L), float(box.m1), float(box.m2))
    return box


def energies(design: Design, name: str, e: Numbers) -> Array:
    """Check c.m. energies against the range of the box."""
    e = numbers(name, e)
    low, high = limits_of(design)[:, 3].tolist()
    if not isinstance(e, jax.core.Tracer) and (e.ndim or not low <= float(e) <= high):
        reason = f"is outside the box's range {design.e_min:g} to {design.e_max:g}: set e_min and e_max in Box"
        refuse(name, e, (e < low) | (e > high), reason)
    return e
