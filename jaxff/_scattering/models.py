"""Ready forms of K̃ and K̃⁻¹. Each is a pytree of its parameters, and is called as f(e, q2).

A function may have two more methods, which spare jaxff a search for its poles:

- poles_below(e, q2): how often, up to a constant, an eigenvalue has jumped from −∞ to +∞ below e, less the jumps back;
- denominator(e, q2): an analytic function that vanishes on those poles, as often as their rank, and nowhere else.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._runtime.checks import numbers
from jaxff._runtime.promotion import mixes_types
from jaxff._runtime.types import Number, Numbers
from jaxff._scattering.chew_mandelstam import artanh_ratio


class Ready:
    """A function that reads nothing but its own fields, so that compiled code for it stays right. It has no poles."""

    def poles_below(self, e: Number, q2: Number) -> Number:
        """The count of its poles below e, up to a constant."""
        return 0

    def denominator(self, e: Number, q2: Number) -> Number:
        """An analytic function that vanishes on its poles."""
        return 1.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EffectiveRange(Ready):
    """q*^(2ℓ+1) cot δ = 1/a + r q*²/2 + higher[0] q*⁴ + higher[1] q*⁶ + …. Weak attraction has a > 0."""

    a: Number
    r: Number = 0.0
    higher: Sequence[Number] = ()

    @mixes_types
    def __call__(self, e: Number, q2: Number) -> jax.Array:
        return jnp.divide(1.0, self.a) + self.r * q2 / 2 + sum(c * q2 ** (n + 2) for n, c in enumerate(self.higher))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BreitWigner(Ready):
    """q*³ cot δ = 6π e (mass² − e²)/coupling², a P wave. For another wave `l` it is multiplied by mass^(2l−2)."""

    mass: Number
    coupling: Number
    l: int = field(default=1, kw_only=True, metadata={"static": True})

    @mixes_types
    def __call__(self, e: Number, q2: Number) -> jax.Array:
        p_wave = jnp.divide(6 * np.pi * e * (self.mass - e) * (self.mass + e), self.coupling**2)
        return p_wave * self.mass ** (2 * self.l - 2)


def _h(s: Number, m2: Number) -> jax.Array:
    """h of `GounarisSakurai`, as a function that is analytic at threshold."""
    z = jnp.asarray(1 - 4 * m2 / s)
    return z * artanh_ratio(z) / np.pi


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GounarisSakurai(Ready):
    """The P wave of two particles of one mass m, after Phys. Rev. Lett. 21, 244, as in arXiv:1306.2532:

        (q*³/e) cot δ = q*² h(e) − q_R² h(mass) + b (q*² − q_R²),     h = (2/π) (q*/e) log[(e + 2q*)/2m]

    q_R is q* at e = mass, and b is such that dδ/de = 2/width there. `Timelike` has its form factor.

    Args:
        mass: Where δ passes 90°.
        width: Γ, for a mass above threshold.
        coupling: g in its place, with Γ = g² q_R³/(6π mass²). That serves any mass.

    Example::

        rho = jaxff.Amplitude({1: jaxff.GounarisSakurai(0.773, 0.130)})
    """

    mass: Number
    width: Number | None = None
    coupling: Number | None = field(default=None, kw_only=True)

    def _line(self, m2: Number) -> tuple[jax.Array, jax.Array]:
        """c and b of (q*³/e) cot δ = q*² h + c + b s/4, for particles of the squared mass m2."""
        if (self.width is None) == (self.coupling is None):
            raise ValueError("give GounarisSakurai one of width and coupling")
        s = jnp.asarray(self.mass**2) * np.float64(1)
        q2 = s / 4 - m2
        h, h_slope = jax.jvp(lambda s: _h(s, m2), (s,), (jnp.ones_like(s),))
        if self.width is None:
            inverse_width = 6 * np.pi / jnp.square(jnp.asarray(self.coupling))
        else:
            inverse_width = q2 * jnp.sqrt(q2) / (s * self.width)
        b = -h - 4 * (inverse_width + q2 * h_slope)
        return -q2 * h - b * s / 4, b

    def _at_zero(self, m: Number) -> tuple[jax.Array, jax.Array]:
        """(q*³/e)(cot δ − i) at s = 0 on the physical sheet, where it has no singularity; and its slope in s."""
        constant, b = self._line(m**2)
        return constant - m**2 / np.pi, b / 4 + 1 / (3 * np.pi)

    @mixes_types
    def __call__(self, e: Number, q2: Number) -> jax.Array:
        m2 = e * e / 4 - q2
        constant, b = self._line(m2)
        return (constant + b * e * e / 4 + _h(e * e, m2) * q2) * e


def _ranks(masses: Sequence[Number], couplings: Sequence[jax.Array]) -> list[jax.Array]:
    """Whether each term g gᵀ/(mass² − s) adds a pole: not if g is 0, or adds no direction at the same mass."""
    directions: list[jax.Array] = []
    for mass, coupling in zip(masses, jax.lax.stop_gradient(list(couplings)), strict=True):
        rest = coupling
        for other, direction in zip(masses, directions, strict=False):
            rest = rest - (other**2 == mass**2) * direction * (direction @ rest)
        # Gram-Schmidt among the poles of one mass: a coupling within their span only changes a residue.
        is_new = rest @ rest > 1e-26 * (coupling @ coupling)
        directions.append(jnp.where(is_new, rest / jnp.sqrt(rest @ rest), 0.0))
    return [jnp.any(direction != 0) for direction in directions]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PoleSum(Ready):
    """The matrix Σ g gᵀ/(mass² − s) + Σ_n polynomial[n] (s − s0)ⁿ over the waves of a Block, with s = e².

    `couplings` holds a vector g for each of `masses`, and `polynomial` a symmetric matrix for each power.
    """

    masses: Sequence[Number] = ()
    couplings: Sequence[Numbers] = ()
    polynomial: Sequence[Numbers] = ()
    s0: Number = 0.0

    def _vectors(self, size: int) -> list[jax.Array]:
        if len(self.masses) != len(self.couplings):
            raise ValueError(f"there are {len(self.masses)} masses but {len(self.couplings)} couplings: give one each")
        return [_sized("a vector of couplings", coupling, (size,)) for coupling in self.couplings]

    @mixes_types
    def __call__(self, e: Number, q2: Number) -> jax.Array:
        size = np.size(q2)
        total = jnp.zeros((size, size))
        for mass, g in zip(self.masses, self._vectors(size), strict=True):
            total = total + jnp.outer(g, g) / ((mass - e) * (mass + e))
        for n, term in enumerate(self.polynomial):
            total = total + _sized("a term of the polynomial", term, (size, size)) * (e * e - self.s0) ** n
        return total

    def poles_below(self, e: Number, q2: Number) -> Number:
        ranks = _ranks(self.masses, self._vectors(np.size(q2)))
        return -sum(rank * (jnp.abs(mass) < e) * 1 for mass, rank in zip(self.masses, ranks, strict=True))

    def denominator(self, e: Number, q2: Number) -> Number:
        product: Number = 1.0
        for mass, rank in zip(self.masses, _ranks(self.masses, self._vectors(np.size(q2))), strict=True):
            product = product * jnp.where(rank, (mass - e) * (mass + e), 1.0)
        return product


def _sized(what: str, value: Numbers, shape: tuple[int, ...]) -> jax.Array:
    array = jnp.asarray(numbers(what, value))
    if array.shape != shape and not array.size == np.prod(shape) == 1:
        raise ValueError(f"{what} has shape {array.shape}, but a block of {shape[0]} waves needs {shape}")
    return array.reshape(shape)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class KMatrix(Ready):
    """q*^(2ℓ+1) cot δ = e/(2K), with K = Σ couplings²/(masses² − s) + polynomial[0] + polynomial[1] s + …."""

    masses: Sequence[Number] = ()
    couplings: Sequence[Number] = ()
    polynomial: Sequence[Number] = ()

    def _fraction(self, e: Number) -> tuple[Number, Number]:
        """K as numerator and denominator, which are finite on its poles."""
        if len(self.masses) != len(self.couplings):
            raise ValueError(
                f"KMatrix has {len(self.masses)} masses but {len(self.couplings)} couplings: give one each"
            )
        top: Number = sum(c * e ** (2 * n) for n, c in enumerate(self.polynomial))
        bottom: Number = 1.0
        for mass, coupling in zip(self.masses, self.couplings, strict=True):
            gap = (mass - e) * (mass + e)
            top = top * gap + coupling**2 * bottom
            bottom = bottom * gap
        return top, bottom

    @mixes_types
    def __call__(self, e: Number, q2: Number) -> jax.Array:
        top, bottom = self._fraction(e)
        return jnp.divide(e * bottom, 2 * top)

    def poles_below(self, e: Number, q2: Number) -> Number:
        """Between two poles of K lies a zero, which is a pole of 1/K."""
        return -PoleSum(self.masses, self.couplings).poles_below(e, 0.0) - (self(e, q2) < 0) * 1

    def denominator(self, e: Number, q2: Number) -> Number:
        top, bottom = self._fraction(e)
        return top / bottom * PoleSum(self.masses, self.couplings).denominator(e, 0.0)
