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
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Number, Numbers, mixes_types
from jaxff._scattering.chew_mandelstam import artanh_ratio


class Ready:
    """A function that reads nothing but its own fields, so that compiled code for it stays right. It has no poles."""

    def poles_below(self, e: Number, q2: Number) -> Number:
        """The count of its poles below e, up to a constant."""
        return 0

    def denominator(self, e: Number, q2: Number) -> Number:
        """An analytic function that vanishes on its poles."""
        return 1.0


@pytree()
@dataclass(frozen=True)
class EffectiveRange(Ready):
    r"""The effective-range expansion of one wave.

    $$ q^{\star 2\ell + 1} \cot\delta = \frac{1}{a} + \frac{r}{2} q^{\star 2} + c_0 \, q^{\star 4} + c_1 \, q^{\star 6}
    + \dots $$

    Args:
        a: The scattering length, in mass^(−2ℓ−1). Weak attraction has a > 0.
        r: The effective range, in mass^(2ℓ−1).
        higher: c₀, c₁, ….

    Example::

        >>> bound = jaxff.Amplitude({0: jaxff.EffectiveRange(a=-2.0)})
        >>> print(f"{jaxff.find_pole(box, bound, 0, 1.7, sheet=1).mass:.4f}")
        1.7321
    """

    a: Number
    r: Number = 0.0
    higher: Sequence[Number] = ()

    @mixes_types
    def __call__(self, e: Number, q2: Number) -> jax.Array:
        leading = jnp.divide(1.0, self.a) + self.r * q2 / 2  # Python's division would raise for a = 0.
        return leading + sum(c * q2 ** (n + 2) for n, c in enumerate(self.higher))


@pytree("l")
@dataclass(frozen=True)
class BreitWigner(Ready):
    r"""A resonance of one wave.

    $$ q^{\star 2\ell + 1} \cot\delta = \frac{6\pi}{g^2} \, E^\star \left( m^2 - E^{\star 2} \right) m^{2\ell - 2} $$

    Args:
        mass: m, where δ passes 90°.
        coupling: The dimensionless g.
        l: The wave that it is used for.

    Example::

        >>> print(np.degrees(jaxff.Amplitude({1: jaxff.BreitWigner(2.8, 6.0)}).phase_shift(box, [2.8], 1)))
        [90.]
    """

    mass: Number
    coupling: Number
    l: int = field(default=1, kw_only=True)

    @mixes_types
    def __call__(self, e: Number, q2: Number) -> jax.Array:
        p_wave = jnp.divide(6 * np.pi * e * (self.mass - e) * (self.mass + e), self.coupling**2)
        return p_wave * self.mass ** (2 * self.l - 2)


def _h(s: Number, m2: Number) -> jax.Array:
    """h of `GounarisSakurai`, as a function that is analytic at threshold.

    With z = (2q*/E*)² = 1 − 4m²/s its logarithm is artanh √z, so h = √z artanh(√z)/π. `m2` is m².
    """
    z = jnp.asarray(1 - 4 * m2 / s)
    return z * artanh_ratio(z) / np.pi


@pytree()
@dataclass(frozen=True)
class GounarisSakurai(Ready):
    r"""The P wave of two particles of one mass m, after Phys. Rev. Lett. 21, 244, as in arXiv:1306.2532:

    $$ \frac{q^{\star 3}}{E^\star} \cot\delta = q^{\star 2} h(E^\star) - q_R^2 \, h(m_R) + b \, (q^{\star 2} - q_R^2),
    \qquad h = \frac{2 q^\star}{\pi E^\star} \log \frac{E^\star + 2q^\star}{2m} $$

    q_R is q* at E* = m_R, and b is such that dδ/dE* = 2/Γ there. `Timelike` has its form factor.

    Args:
        mass: m_R, where δ passes 90°.
        width: Γ, for a mass above threshold.
        coupling: g in its place, with Γ = g² q_R³/(6π mass²). That serves any mass.

    Example::

        >>> print(np.degrees(jaxff.Amplitude({1: jaxff.GounarisSakurai(2.8, 0.2)}).phase_shift(box, [2.7, 2.8], 1)))
        [39.7885 90.    ]
    """

    mass: Number
    width: Number | None = None
    coupling: Number | None = field(default=None, kw_only=True)

    def _line(self, m2: Number) -> tuple[jax.Array, jax.Array]:
        """c and b of (q*³/e) cot δ = q*² h + c + b s/4, for particles of the squared mass m2.

        They follow from two conditions at s = mass². That function vanishes there, and its slope in s is −q*³/(s Γ),
        which makes dδ/dE* = 2/Γ.
        """
        if (self.width is None) == (self.coupling is None):
            raise ValueError("give GounarisSakurai one of width and coupling")
        s = jnp.asarray(self.mass**2) * np.float64(1)
        q2 = s / 4 - m2
        h, h_slope = jax.jvp(lambda s: _h(s, m2), (s,), (jnp.ones_like(s),))
        # This is q*³/(s Γ).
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
        m2 = e * e / 4 - q2  # The particles' m² is not an argument, but q*² = s/4 − m² gives it.
        constant, b = self._line(m2)
        return (constant + b * e * e / 4 + _h(e * e, m2) * q2) * e


def _ranks(masses: Sequence[Number], couplings: Sequence[jax.Array]) -> list[jax.Array]:
    """Whether each term g gᵀ/(mass² − s) adds a pole: not if g is 0, or adds no direction at the same mass."""
    # This is Gram-Schmidt among the poles of one mass: a coupling within their span only changes a residue.
    directions: list[jax.Array] = []
    for mass, coupling in zip(masses, jax.lax.stop_gradient(list(couplings)), strict=True):
        rest = coupling
        for other, direction in zip(masses, directions, strict=False):
            rest = rest - (other**2 == mass**2) * direction * (direction @ rest)
        is_new = rest @ rest > 1e-26 * (coupling @ coupling)
        directions.append(jnp.where(is_new, rest / jnp.sqrt(rest @ rest), 0.0))
    return [jnp.any(direction != 0) for direction in directions]


@pytree()
@dataclass(frozen=True)
class PoleSum(Ready):
    r"""Poles and a polynomial, as the matrix of a `Block`.

    $$ \sum_p \frac{g_p \, g_p^T}{m_p^2 - s} + \sum_n c_n \, (s - s_0)^n $$

    Args:
        masses: Each m_p.
        couplings: A vector g_p (waves,) for each.
        polynomial: A symmetric matrix c_n (waves, waves) for each power.
        s0: In mass².

    Example::

        >>> k = jaxff.PoleSum([3.0], [[1.0, 2.0]], [0.1 * np.eye(2)])
        >>> print(k(2.0, np.zeros(2)))
        [[0.3 0.4]
         [0.4 0.9]]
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
        # At each pole an eigenvalue jumps from +∞ to −∞, which counts −1.
        ranks = _ranks(self.masses, self._vectors(np.size(q2)))
        return -sum(rank * (jnp.abs(mass) < e) * 1 for mass, rank in zip(self.masses, ranks, strict=True))

    def denominator(self, e: Number, q2: Number) -> Number:
        product: Number = 1.0
        for mass, rank in zip(self.masses, _ranks(self.masses, self._vectors(np.size(q2))), strict=True):
            product = product * jnp.where(rank, (mass - e) * (mass + e), 1.0)
        return product


def _sized(what: str, value: Numbers, shape: tuple[int, ...]) -> jax.Array:
    """A parameter as an array of this shape. For a block of one wave, a number will do."""
    array = jnp.asarray(numbers(what, value))
    if array.shape != shape and not array.size == np.prod(shape) == 1:
        raise ValueError(f"{what} has shape {array.shape}, but a block of {shape[0]} waves needs {shape}")
    return array.reshape(shape)


@pytree()
@dataclass(frozen=True)
class KMatrix(Ready):
    r"""Poles and a polynomial, for one wave.

    $$ q^{\star 2\ell + 1} \cot\delta = \frac{E^\star}{2K}, \qquad K = \sum_p \frac{g_p^2}{m_p^2 - s} + \sum_n c_n s^n
    $$

    Args:
        masses: Each m_p.
        couplings: Each g_p, in mass^(1−ℓ).
        polynomial: c₀, c₁, ….

    Example::

        >>> print(np.degrees(jaxff.Amplitude({0: jaxff.KMatrix([2.6], [1.0], [0.1])}).phase_shift(box, [2.4, 2.6], 0)))
        [31.3016 90.    ]
    """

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
            # top/bottom + g²/gap, over their common denominator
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
        # So the poles of K count its zeros, and the sign of K says whether the latest zero has been passed.
        return -PoleSum(self.masses, self.couplings).poles_below(e, 0.0) - (self(e, q2) < 0) * 1

    def denominator(self, e: Number, q2: Number) -> Number:
        top, bottom = self._fraction(e)
        # The poles of 1/K are the zeros of K. The second factor cancels those poles that K does have.
        return top / bottom * PoleSum(self.masses, self.couplings).denominator(e, 0.0)
