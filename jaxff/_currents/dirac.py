"""The vertex of a current on a particle of spin ½."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.spinors import GAMMA, GAMMA_5, slash
from jaxff._runtime.checks import numbers
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array, Number

Factor = Number | Callable[[jax.Array], Number] | None


def value_of(factor: "Factor | Dirac", Q2: Number) -> jax.Array:
    """A form factor at Q², whether it is a function, a constant or None. A constant is broadcast against Q²."""
    if isinstance(factor, Dirac):
        raise ValueError("a Dirac is the vertex of a particle of spin ½: give the box's Channel its spins")
    value = factor(jnp.asarray(Q2)) if callable(factor) else factor
    return jnp.asarray(0.0 if value is None else value) + 0.0 * Q2


@pytree()
@dataclass(frozen=True)
class Dirac:
    r"""The form factors of a particle of spin ½, for a `VectorCurrent` or a `TransitionCurrent`. With q = p_f − p_i,

    $$ \Gamma^\mu = f_1 \gamma^\mu + f_2 \frac{i \sigma^{\mu\nu} q_\nu}{m_f + m_i} + \left[ g_A \gamma^\mu + g_P
    \frac{q^\mu}{m_f + m_i} \right] \gamma_5, \qquad \gamma_5 = i \gamma^0 \gamma^1 \gamma^2 \gamma^3 $$

    Args:
        f1, f2: Dirac's and Pauli's. Each of the four is a number, a function of Q², or None for 0.
        g_a, g_p: The axial and the induced pseudoscalar one.

    Example::

        >>> proton = jaxff.Dirac(f1=jaxff.Dipole(0.843), f2=jaxff.Dipole(0.843, 1.793))
        >>> jaxff.VectorCurrent(proton).rank
        1
    """

    f1: Factor = None
    f2: Factor = None
    g_a: Factor = None
    g_p: Factor = None

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            factor = getattr(self, name)
            if factor is not None and not callable(factor) and numbers(name, factor).ndim:
                raise ValueError(f"{name} = {factor!r}: give one number, or a function of Q²")

    @property
    def _has_vector(self) -> bool:
        return self.f1 is not None or self.f2 is not None

    @property
    def _has_axial(self) -> bool:
        return self.g_a is not None or self.g_p is not None

    def _gamma(self, q: Array, Q2: Number, masses: Number) -> jax.Array:
        """Γ^μ, of shape (4, 4, 4) with the Lorentz index first. `masses` is m_f + m_i."""
        f1, f2, g_a, g_p = (value_of(factor, Q2) for factor in (self.f1, self.f2, self.g_a, self.g_p))
        pauli = (slash(q)[None] @ GAMMA - GAMMA @ slash(q)[None]) / 2  # iσ^μν q_ν = [q̸, γ^μ]/2
        along_q = q[:, None, None] * GAMMA_5[None]  # q^μ γ5
        return f1 * GAMMA + g_a * np.array(GAMMA @ GAMMA_5) + (f2 * pauli + g_p * along_q) / masses
