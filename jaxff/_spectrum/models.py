"""Ready partial waves. Each is a pytree of its parameters, and called as wave(e, q2) gives q*^(2ℓ+1) cot δ_ℓ.

A wave may have a method `poles_below(e, q2)`: how often, up to a constant, its value has jumped from −∞ to +∞
below e, less the jumps back. It spares `levels` a search for those poles.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EffectiveRange:
    """1/a + r q*²/2 + higher[0] q*⁴ + higher[1] q*⁶ + …. Weak attraction has a > 0."""

    a: Any
    r: Any = 0.0
    higher: Any = ()

    def __call__(self, e: Any, q2: Any) -> jax.Array:
        return jnp.divide(1.0, self.a) + self.r * q2 / 2 + sum(c * q2 ** (n + 2) for n, c in enumerate(self.higher))

    def poles_below(self, e: Any, q2: Any) -> Any:
        return 0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BreitWigner:
    """6π e (mass² − e²)/coupling², a P wave. For another wave `l` it is multiplied by mass^(2l−2)."""

    mass: Any
    coupling: Any
    l: int = field(default=1, kw_only=True, metadata={"static": True})

    def __call__(self, e: Any, q2: Any) -> jax.Array:
        return jnp.divide(6 * np.pi * e * (self.mass - e) * (self.mass + e), self.coupling**2) * self.mass ** (
            2 * self.l - 2
        )

    def poles_below(self, e: Any, q2: Any) -> Any:
        return 0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class KMatrix:
    """e/(2K), with K = Σ couplings²/(masses² − s) + polynomial[0] + polynomial[1] s + … and s = e²."""

    masses: Any = ()
    couplings: Any = ()
    polynomial: Any = ()

    def __call__(self, e: Any, q2: Any) -> jax.Array:
        if len(self.masses) != len(self.couplings):
            raise ValueError(
                f"KMatrix has {len(self.masses)} masses but {len(self.couplings)} couplings: give one each"
            )
        top: Any = sum(c * e ** (2 * n) for n, c in enumerate(self.polynomial))
        bottom: Any = 1.0
        for mass, coupling in zip(self.masses, self.couplings, strict=True):  # one fraction, finite on the poles of K
            gap = (mass - e) * (mass + e)
            top, bottom = top * gap + coupling**2 * bottom, bottom * gap
        return jnp.divide(e * bottom, 2 * top)

    def poles_below(self, e: Any, q2: Any) -> Any:
        passed = sum(
            (jnp.abs(mass) < e) * (coupling != 0) * 1
            for mass, coupling in zip(self.masses, self.couplings, strict=True)
        )
        return passed - (self(e, q2) < 0) * 1
