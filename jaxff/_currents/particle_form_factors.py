"""Single-particle form factors f(Q²). Each is a pytree of its parameters, and f(0) is `charge`."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from jaxff._runtime.promotion import mixes_types
from jaxff._runtime.types import Array, Number


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Monopole:
    """charge/(1 + Q²/mass²)."""

    mass: Number
    charge: Number = 1.0

    @mixes_types
    def __call__(self, Q2: Number) -> jax.Array:
        return jnp.divide(self.charge * self.mass**2, self.mass**2 + Q2)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dipole:
    """charge/(1 + Q²/mass²)²."""

    mass: Number
    charge: Number = 1.0

    @mixes_types
    def __call__(self, Q2: Number) -> jax.Array:
        return Monopole(self.mass)(Q2) ** 2 * self.charge


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ZExpansion:
    """charge + Σ_(n≥1) coefficients[n−1] (zⁿ − z₀ⁿ), where z₀ is z at Q² = 0 and

    z = (√(t_cut + Q²) − √(t_cut − t0))/(√(t_cut + Q²) + √(t_cut − t0)).
    """

    coefficients: Sequence[Number] | Array
    t_cut: Number
    t0: Number = 0.0
    charge: Number = 1.0

    @mixes_types
    def __call__(self, Q2: Number) -> jax.Array:
        centre = jnp.sqrt(self.t_cut - self.t0)
        z, z0 = ((root - centre) / (root + centre) for root in (jnp.sqrt(self.t_cut + Q2), jnp.sqrt(self.t_cut)))
        return self.charge + 0 * z + sum(c * (z**n - z0**n) for n, c in enumerate(self.coefficients, 1))
