"""`Box`: the volume and the masses, and the ranges from which every array size follows."""

import itertools
import math
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._checks import numbers, poison, positive, refuse, require_x64, traced
from jaxff._geometry.kinematics import momentum_squared

SCHEMES = ("luscher", "kss", "covariant")
HEADROOM = 0.1
MAX_RADIUS = 50
SIZES = (0.5, 1000.0)
TOLERANCES = (1e-14, 1e-2)
_LEAVES = ("L", "m1", "m2")
_UNITS = (
    "Are the units mixed? L must be in the inverse unit of the masses: L/a with a·m, or L[fm]/197.327 with m in MeV"
)


class Design(NamedTuple):
    """The static part of a box: the values that its tables are built for."""

    L: float
    m1: float
    m2: float
    identical: bool
    e_min: float
    e_max: float
    tol: float
    scheme: str

    def limits(self) -> np.ndarray:
        """Rows (low, high) for L, m1, m2 and the energy. The masses keep e_min clear of |m1 − m2|."""
        cap = 0.3 * (self.e_min - abs(self.m1 - self.m2))
        room = np.array([HEADROOM * self.L, min(HEADROOM * self.m1, cap), min(HEADROOM * self.m2, cap)])
        centre = np.array([self.L, self.m1, self.m2])
        limits = np.array([np.r_[centre - room, self.e_min], np.r_[centre + room, self.e_max]])
        return limits * np.array([[1 - 1e-12], [1 + 1e-12]])

    def corners(self, energies: int = 9) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """m1, m2 and E* in units of 2π/L, as flat arrays over the extremes that the tables have to serve."""
        limits = self.limits().T
        L, m1, m2, e = np.array(
            list(itertools.product(*limits[:3], np.linspace(limits[3, 0], limits[3, 1], energies)))
        ).T
        return m1 * L / (2 * np.pi), m2 * L / (2 * np.pi), e * L / (2 * np.pi)


class Leaves(NamedTuple):
    """What compiled kernels get of a box. Nothing in it is static, so boxes with tables of equal size share code."""

    L: Any
    m1: Any
    m2: Any
    limits: Any
    xi: Any

    @property
    def unit(self) -> Any:
        """2π/L, the unit of momentum in which the kernels work."""
        return 2 * np.pi / self.L

    def guard(self, e: Any) -> jax.Array:
        """1 for each energy that the tables serve at these leaves, else NaN."""
        low, high = self.limits
        values = jnp.stack([self.L, self.m1, self.m2])
        ok = jnp.all((values >= low[:3]) & (values <= high[:3])) & ((self.xi == 1) | (self.m1 == self.m2))
        return poison(ok & (e >= low[3]) & (e <= high[3]))


def _scalar(name: str, value: Any) -> float:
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


@jax.tree_util.register_pytree_with_keys_class
class Box:
    """A periodic cube of side `L` that holds two spinless particles of masses `m1` and `m2` (default: `m1`).

    Any unit serves, with `L` in its inverse. `L`, `m1` and `m2` are the differentiable leaves of this immutable
    pytree; the rest fixes array sizes. With m = min(m1, m2), c.m. energies may run from `e_min` (default
    m1 + m2 − m/2) to `e_max` (default m1 + m2 + 2m). `tol` is the accuracy asked of G. `scheme` picks the form
    of F: "luscher", "kss" or "covariant", which differ by O(e^(−mL)).
    """

    __slots__ = ("L", "m1", "m2", "_design")
    L: Any
    m1: Any
    m2: Any
    _design: Design

    def __init__(
        self,
        L: Any,
        m1: Any,
        m2: Any = None,
        *,
        identical: bool = False,
        e_min: float | None = None,
        e_max: float | None = None,
        tol: float = 1e-8,
        scheme: str = "luscher",
    ) -> None:
        given = (L, m1, m1 if m2 is None else m2)
        L, m1, m2 = values = [_scalar(name, value) for name, value in zip(_LEAVES, given, strict=True)]
        light = min(m1, m2)
        e_min = m1 + m2 - light / 2 if e_min is None else _scalar("e_min", e_min)
        e_max = m1 + m2 + 2 * light if e_max is None else _scalar("e_max", e_max)
        if not isinstance(identical, bool | np.bool_):
            raise ValueError(f"identical = {identical!r}: give True or False")
        design = Design(L, m1, m2, bool(identical), e_min, e_max, _scalar("tol", tol), scheme)
        _check_design(design)
        leaves = [numbers(name, a) if traced(a) else b for name, a, b in zip(_LEAVES, given, values, strict=True)]
        self._fill(design, leaves)

    def _fill(self, design: Design, leaves: Any) -> "Box":
        for name, value in zip(self.__slots__, (*leaves, design), strict=True):
            object.__setattr__(self, name, value)
        return self

    identical = property(lambda self: self._design.identical, doc="Whether the particles are identical (ξ = ½).")
    e_min = property(lambda self: self._design.e_min, doc="The lowest c.m. energy served.")
    e_max = property(lambda self: self._design.e_max, doc="The highest c.m. energy served.")
    tol = property(lambda self: self._design.tol, doc="The accuracy asked for.")
    scheme = property(lambda self: self._design.scheme, doc="The form of F.")

    def replace(self, *, L: Any = None, m1: Any = None, m2: Any = None) -> "Box":
        """The same resolution and energy range with new leaves, which may be traced.

        Each may differ by up to 10 % from the value the box was built with (less for a heavy partner).
        For identical particles, one mass sets both.
        """
        if self.identical:
            m1, m2 = m2 if m1 is None else m1, m1 if m2 is None else m2
        leaves = [
            getattr(self, name) if value is None else positive(name, value)[()]
            for name, value in zip(_LEAVES, (L, m1, m2), strict=True)
        ]
        _check_leaves(self._design, leaves)
        return self.tree_unflatten(self._design, leaves)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Design]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _LEAVES], self._design

    @classmethod
    def tree_unflatten(cls, design: Design, leaves: Any) -> "Box":
        return object.__new__(cls)._fill(design, leaves)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.tree_unflatten, (self._design, (self.L, self.m1, self.m2))

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("a Box is immutable: use box.replace(...) or build a new one")

    def __repr__(self) -> str:
        fields = self._design._replace(L=self.L, m1=self.m1, m2=self.m2)._asdict()
        return "Box(" + ", ".join(f"{k}={v!r}" if k == "scheme" else f"{k}={v}" for k, v in fields.items()) + ")"


def _check_design(design: Design) -> None:
    L, m1, m2, identical, e_min, e_max, tol, scheme = design
    size = min(m1, m2) * L
    if not SIZES[0] <= size <= SIZES[1]:
        raise ValueError(
            f"L = {L:g} with mass {min(m1, m2):g} gives mL = {size:.4g}, outside {SIZES[0]:g} to {SIZES[1]:g}. {_UNITS}"
        )
    if identical and m1 != m2:
        raise ValueError(f"identical = True needs equal masses, but m1 = {m1:g} and m2 = {m2:g}: leave out m2")
    if scheme not in SCHEMES:
        raise ValueError(f"scheme = {scheme!r} is unknown: choose from {', '.join(SCHEMES)}")
    if not TOLERANCES[0] <= tol <= TOLERANCES[1]:
        raise ValueError(f"tol = {tol:g} is out of range: choose from {TOLERANCES[0]:g} to {TOLERANCES[1]:g}")
    if e_min >= e_max:
        raise ValueError(f"e_min = {e_min:g} is not below e_max = {e_max:g}: set both, in the unit of the masses")
    if e_min <= abs(m1 - m2):
        raise ValueError(f"e_min = {e_min:g} is not above |m1 − m2| = {abs(m1 - m2):g}, where the formalism ends")
    radius = math.sqrt(max(0.0, momentum_squared(e_max, m1, m2))) * L / (2 * np.pi)
    if not radius <= MAX_RADIUS:
        raise ValueError(
            f"L = {L:g} with e_max = {e_max:g} gives q*L/2π = {radius:.4g}, past the limit of {MAX_RADIUS}: "
            f"lower e_max. {_UNITS}"
        )


_limits = lru_cache(maxsize=256)(Design.limits)


def _check_leaves(design: Design, leaves: list[Any]) -> None:
    for name, value, (low, high) in zip(_LEAVES, leaves, _limits(design).T, strict=False):
        reason = f"is outside {low:.6g} to {high:.6g}, which this Box's tables serve: build a new Box for it"
        refuse(name, value, (value < low) | (value > high), reason)
    if design.identical and not traced(leaves[1:]):
        refuse("m2", leaves[2], leaves[1] != leaves[2], "differs from m1, but the particles are identical")


def unpack(box: Box) -> tuple[Design, Leaves]:
    """Check a box, and split it into what sizes the tables and what the kernels take."""
    require_x64()
    if not isinstance(box, Box):
        raise TypeError(f"box = {box!r}: the first argument must be a jaxff.Box")
    design, values = box._design, [positive(name, getattr(box, name)) for name in _LEAVES]
    if any(value.ndim for value in values):
        raise ValueError("box holds arrays of L or masses: use jax.vmap over them, with box.replace inside")
    _check_leaves(design, values)
    L, m1, m2 = values
    return design, Leaves(L, m1, m2, _limits(design), np.float64(0.5 if design.identical else 1.0))


def exchanged(box: Box) -> Box:
    """The same box with the roles of the two particles swapped."""
    design = box._design
    return Box.tree_unflatten(design._replace(m1=design.m2, m2=design.m1), (box.L, box.m2, box.m1))


def energies(design: Design, name: str, e: Any) -> Any:
    """Check c.m. energies against the range of the box."""
    e = numbers(name, e)
    if not traced(e):
        low, high = _limits(design)[:, 3]
        reason = f"is outside the box's range {design.e_min:g} to {design.e_max:g}: set e_min and e_max in Box"
        refuse(name, e, (e < low) | (e > high), reason)
    return e
