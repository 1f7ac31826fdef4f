"""The current's coupling to one particle inside the loop: Σ C f G in a box, and Σ C f 𝒢 in infinite volume.

Both come without barrier factors, as arrays (4,)*rank + (n, n).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._checks import Momentum
from jaxff._finite_volume.box import Box, exchanged
from jaxff._finite_volume.g import g_monomials
from jaxff._geometry.harmonics import waves
from jaxff._geometry.kinematics import dot, expand, on_shell
from jaxff._geometry.tensors import boosted_harmonics, contract
from jaxff._transitions.currents import Current, expansion, struck
from jaxff.loops._assembly import assemble
from jaxff.loops._triangle import coefficients


class Pair(NamedTuple):
    """The total four-momenta of a transition, and their invariants."""

    p_f: jax.Array
    p_i: jax.Array
    s_f: Any
    s_i: Any
    Q2: Any


def pair(p_f: jax.Array, p_i: jax.Array) -> Pair:
    return Pair(p_f, p_i, dot(p_f, p_f), dot(p_i, p_i), -dot(p_f - p_i, p_f - p_i))


def in_box(box: Box, e_f: Any, e_i: Any, d_f: Momentum, d_i: Momentum) -> Pair:
    e_f, e_i = jnp.broadcast_arrays(e_f, e_i)
    return pair(*(on_shell(e, 2 * np.pi / box.L * np.array(d)) for e, d in ((e_f, d_f), (e_i, d_i))))


def each(function: Callable[[Pair], Any], pairs: Pair) -> Any:
    """Apply a function of one pair to an array of them."""
    for _ in range(jnp.ndim(pairs.Q2)):
        function = jax.vmap(function)
    return function(pairs)


def _parity(particle: int, lmax: int) -> np.ndarray:
    """When particle 2 is struck the harmonics follow the other momentum, which brings (−1)^(ℓf+ℓi)."""
    sign = (1.0 if particle == 1 else -1.0) ** waves(lmax)
    return np.outer(sign, sign)


def _coupled(current: Current, particle: int, lmax: int, pairs: Pair, loop: jax.Array) -> jax.Array:
    weights = each(lambda pair: expansion(current, particle, pair.p_f, pair.p_i, pair.Q2), pairs)
    flat = weights.reshape(*jnp.shape(pairs.Q2), 4**current.rank, weights.shape[-1])
    total = jnp.einsum("...rs,...sab->...rab", flat, loop * expand(_parity(particle, lmax), loop.ndim))
    return total.reshape(weights.shape[:-1] + loop.shape[-2:])


def _zeros(current: Current, lmax: int, pairs: Pair) -> jax.Array:
    return jnp.zeros(jnp.shape(pairs.Q2) + (4,) * current.rank + ((lmax + 1) ** 2,) * 2, complex)


def finite_volume_term(
    box: Box, current: Current, e_f: Any, e_i: Any, d_f: Momentum, d_i: Momentum, lmax: int
) -> jax.Array:
    pairs = in_box(box, e_f, e_i, d_f, d_i)
    total = _zeros(current, lmax, pairs)
    for particle in struck(current, box.identical):
        g = g_monomials(box if particle == 1 else exchanged(box), e_f, e_i, d_f, d_i, lmax, current.degree)
        total += _coupled(current, particle, lmax, pairs, g)
    return total


@partial(jax.jit, static_argnums=(2, 3))
def _triangle(values: list[jax.Array], pairs: Pair, lmax: int, degree: int) -> jax.Array:
    sides = boosted_harmonics(pairs.p_f, lmax), boosted_harmonics(pairs.p_i, lmax, conjugate=True)
    return contract(assemble(values, pairs.p_f, pairs.p_i, degree + 2 * lmax), *sides, lmax, degree, every_rank=True)


def masses(box: Box, particle: int) -> tuple[Any, Any]:
    """The mass of the struck particle, and of the spectator."""
    return (box.m1, box.m2) if particle == 1 else (box.m2, box.m1)


def triangle_term(box: Box, current: Current, pairs: Pair, lmax: int, sheets: tuple[int, int] = (1, 1)) -> jax.Array:
    """𝒢 is I_A with the numerators of G, in MS-bar at the scale m1."""
    total = _zeros(current, lmax, pairs)
    for particle in struck(current, box.identical):
        values = coefficients(*pairs[2:], *masses(box, particle), box.m1, rank=current.degree + 2 * lmax, sheets=sheets)
        loop = _triangle(values, pairs, lmax, current.degree)
        total += _coupled(current, particle, lmax, pairs, loop)
    return total


def legs(box: Box, amplitude: Any, e: Any, sheet: int = 1) -> jax.Array:
    """M_ℓ/q*^ℓ for each harmonic, along a new last axis: what multiplies a term without barrier factors."""
    ratios = [
        amplitude._over_barrier(box, e, l, sheet) if l in amplitude.waves else jnp.zeros_like(e)
        for l in range(amplitude.lmax + 1)
    ]
    return jnp.stack(ratios, axis=-1)[..., waves(amplitude.lmax)]


def sandwich(final: jax.Array, middle: jax.Array, initial: jax.Array, rank: int) -> jax.Array:
    """Multiply rows and columns of (..., 4, …, 4, n, n) by vectors (..., n)."""
    final, initial = (x.reshape(x.shape[:-1] + (1,) * rank + x.shape[-1:]) for x in (final, initial))
    return expand(final[..., None], middle.ndim) * middle * expand(initial[..., None, :], middle.ndim)
