"""What the Ward identity asks of A in both schemes.

Contracted with q = P_f − P_i, a conserved vertex cancels one of the struck particle's two propagators, so the triangle
becomes a difference of two bubbles. Apart from factors that depend on the scheme, the current is then conserved if

    q·A = F(Q²) [K⁻¹(s_i) − K⁻¹(s_f)]

where F is the total form factor of a channel. Since q·(P_f + P_i) = s_f − s_i, a solution with no pole at Q² = 0 is

    A = −F (P_f + P_i) ΔK⁻¹,    Δh = [h(s_f) − h(s_i)]/(s_f − s_i)

Two things complicate this, and both are handled here.

K may be singular. A block gives K⁻¹ = inverse + k⁻¹, and Δ(k⁻¹) = −k_f⁻¹ Δk k_i⁻¹. So only Δk is computed. Each k⁻¹ is
multiplied into the M beside it, where the product (`Legs.bare`) is finite.

Coupled channels may have different form factors, which do not commute with K. They do have one charge. So each F is
split into a part that is *common* to the coupled channels, which goes as above, and an *excess* that vanishes at
Q² = 0. The excess is solved along q, as A = q (excess/q²) [K⁻¹(s_i) − K⁻¹(s_f)], which again has no pole.

The schemes differ because their 𝒢 do. In `named/ward.py`, 𝒢 is the whole MS-bar triangle, so A also has to cancel the
smooth parts of the bubbles, and the terms that mix S and P waves. In `multipoles/ward.py`, 𝒢 is the singular part alone
and has a seagull, which leaves neither; but there spin brings factors of its own, and a Wigner rotation.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.scattering import Scattering
from jaxff._geometry.differences import divided_difference, stencil, with_slopes
from jaxff._geometry.hermitian import outer
from jaxff._runtime.checks import poison
from jaxff._runtime.types import Number

_CHARGE_TOLERANCE = 1e-12  # Charges are equal if they differ by no more than rounding.
STEEPEST_K = 1e15  # A `steepness` beyond this means that both energies lie on a pole of k, to within rounding.


def difference_in_s(values: jax.Array, slopes: jax.Array, s_f: Number, s_i: Number) -> jax.Array:
    """Δh, from the values and the slopes of h on `stencil(s_f, s_i)`."""
    return divided_difference(values, slopes, gap=s_f - s_i, scale=s_f)


def steepness(slope: jax.Array, s: Number, ls: np.ndarray, c: Number = 1.0) -> jax.Array:
    """A slope of k in s as a pure number: |slope_ab| s^((l_a + l_b)/2 + 1)/|c_a c_b|.

    `ls` holds the l of each row. `c` is any factor that the caller has multiplied into the rows and columns of k.
    """
    scales = jnp.abs(s) ** ((ls + 1) / 2) / jnp.abs(c)
    return jnp.abs(slope) * outer(scales, scales)


def difference_of_k(
    values: jax.Array,
    slopes: jax.Array,
    s_f: Number,
    s_i: Number,
    ls: np.ndarray,
    c: Number = 1.0,
    steepest: float = STEEPEST_K,
) -> jax.Array:
    """Δk, from k on the stencil. It is NaN if both energies are on a pole of k, where it would have no digits."""
    difference = difference_in_s(values, slopes, s_f, s_i)
    has_digits = jnp.max(steepness(difference, s_f, ls, c)) < steepest
    return difference * poison(has_digits)


def has_coupled_channels(scattering: Scattering) -> bool:
    """Whether any channel has another as its leader, which is the one that stands for a set of coupled channels."""
    return len(set(scattering.leaders)) < len(scattering.channels)


def common_and_excess(scattering: Scattering, form_factors: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Split form factors (n, channels, ...) that have to agree at Q² = 0, both along n and among coupled channels.

    The common part (channels, ...) is the mean over n in the channel's leader. The excess has the shape of the input.
    """
    common = form_factors.mean(axis=0)[scattering.leaders]
    return common, form_factors - common[None]


def vanishes(excess: jax.Array, scale: jax.Array) -> jax.Array:
    """Whether the excess at Q² = 0 is only the rounding of charges of this scale. A conserved current needs that."""
    return jnp.max(jnp.abs(excess)) <= _CHARGE_TOLERANCE * scale


def excess_over_q2(scattering: Scattering, excess_at: Callable[[Number], jax.Array], Q2: Number) -> jax.Array:
    """excess(Q²)/q², with q² = −Q². It is taken as a divided difference from Q² = 0, so that it is smooth there."""
    values, slopes = with_slopes(excess_at, stencil(Q2, 0.0 * Q2))
    return -divided_difference(values, slopes, gap=Q2, scale=scattering.channels[0].m1 ** 2)
