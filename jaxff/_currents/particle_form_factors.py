"""Single-particle form factors f(Q²). Each is a pytree of its parameters, and f(0) is `charge`."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array, Number, mixes_types


@pytree()
@dataclass(frozen=True)
class Monopole:
    r"""A form factor of one particle.

    $$ f(Q^2) = \frac{f(0)}{1 + Q^2 / m^2} $$

    Args:
        mass: m.
        charge: f(0).

    Example::

        >>> print(jaxff.Monopole(mass=2.0)(4.0))
        0.5
    """

    mass: Number
    charge: Number = 1.0

    @mixes_types
    def __call__(self, Q2: Number) -> jax.Array:
        return jnp.divide(self.charge * self.mass**2, self.mass**2 + Q2)


@pytree()
@dataclass(frozen=True)
class Dipole:
    r"""A form factor of one particle.

    $$ f(Q^2) = \frac{f(0)}{(1 + Q^2 / m^2)^2} $$

    Args:
        mass: m.
        charge: f(0).

    Example::

        >>> print(jaxff.Dipole(mass=2.0)(4.0))
        0.25
    """

    mass: Number
    charge: Number = 1.0

    @mixes_types
    def __call__(self, Q2: Number) -> jax.Array:
        return Monopole(self.mass)(Q2) ** 2 * self.charge


@pytree()
@dataclass(frozen=True)
class ZExpansion:
    r"""A form factor of one particle, as a series in z.

    $$ f(Q^2) = f(0) + \sum_{n \ge 1} a_n \left[ z(Q^2)^n - z(0)^n \right], \qquad z = \frac{\sqrt{t_c + Q^2} -
    \sqrt{t_c - t_0}}{\sqrt{t_c + Q^2} + \sqrt{t_c - t_0}} $$

    Args:
        coefficients: a₁, a₂, ….
        t_cut: t_c, where the cut begins, in mass².
        t0: Where z vanishes, in mass².
        charge: f(0).

    Example::

        >>> print(f"{jaxff.ZExpansion([-2.0], t_cut=4.0)(5.0):.2f}")
        0.60
    """

    coefficients: Sequence[Number] | Array
    t_cut: Number
    t0: Number = 0.0
    charge: Number = 1.0

    @mixes_types
    def __call__(self, Q2: Number) -> jax.Array:
        centre = jnp.sqrt(self.t_cut - self.t0)
        root = jnp.sqrt(self.t_cut + Q2)
        root_at_zero = jnp.sqrt(self.t_cut)
        z = (root - centre) / (root + centre)
        z0 = (root_at_zero - centre) / (root_at_zero + centre)
        constant = self.charge + 0 * z  # It has the shape of Q² even if there are no coefficients.
        return constant + sum(a * (z**n - z0**n) for n, a in enumerate(self.coefficients, 1))
