"""The part of A that the Ward identity fixes in the scheme of `Smooth`, for the vector and the rank-two current.

`_currents/ward_identity.py` has the idea, and the steps that both schemes share. Let the current's vertex w on one
particle give q·w = n(k) [(P_f − k)² − (P_i − k)²], where k is the spectator's momentum. Then q·𝒢 is a difference of two
bubbles, whose threshold singularities are those of M⁻¹, and the identity asks for

    q·A = ⟨y_f n y_i*⟩_i − ⟨y_f n y_i*⟩_f

Here y is 1 in an S wave and √3 ε·k in a P wave. n is the form factor for a vector current, and the form factor times
P/2 − k for rank two. The bracket ⟨…⟩ is K⁻¹ times the mean over on-shell directions, less the smooth part of the
bubble, at the initial or the final momentum. That smooth part appears because this scheme's 𝒢 is the whole triangle.

The solution is the sum of two parts. `of_kinematics` knows K⁻¹ only as a symbol, so no parameter of the amplitude
changes it. `of_amplitude` holds the divided difference of K⁻¹. Both are `Sum`s of the symbols of `structures.py`, with
matrices over the channels as coefficients. Along the way a column (channels, 1) stands for a diagonal matrix, since
multiplying by it scales the rows.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents import ward_identity
from jaxff._currents.dirac import value_of
from jaxff._currents.named.symbols import ONE, P, Sum, divergence, ee, f, fq, g, i, iq, q, symbol
from jaxff._currents.operator import Currents
from jaxff._currents.scattering import Scattering
from jaxff._geometry.arithmetic import square_root
from jaxff._geometry.differences import stencil, with_slopes
from jaxff._geometry.kinematics import expand, momentum_squared, trail
from jaxff._runtime.checks import poison
from jaxff._runtime.types import Number
from jaxff.loops._feynman import Bubble, smooth_bubble

# These symbols stand for matrices that are never computed, but are multiplied into the M beside them: see `Legs`.
K_FINAL = "K_f"  # K⁻¹(s_f) on the left
K_INITIAL = "K_i"  # K⁻¹(s_i) on the right
BARE = "k"  # k⁻¹(s_f) on the left and k⁻¹(s_i) on the right

# The sign of a P wave when particle 1 or 2 is struck. The wave is defined by the direction of particle 2.
_P_WAVE_SIGNS = (1.0, -1.0)
_ROOT_3 = 3**0.5


class _Brackets(NamedTuple):
    """The coefficients of ⟨…⟩ for one struck particle, on the side that has the total momentum p."""

    one: Sum  # In the S wave, ⟨1⟩ = one,
    p: Sum  # ⟨k⟩ = p · this,
    pp: Sum  # and ⟨kk⟩ = pp · this + g · metric.
    metric: Sum
    e: Sum  # In the P wave, ⟨k (ε·k)⟩ = ε · this,
    ep: Sum  # and ⟨kk (ε·k)⟩ = (εp + pε) · this.


class _BubbleKinematics(NamedTuple):
    """What the brackets need apart from K. Each array has the shape (stencil, struck particles, channels, 1)."""

    bubble: Bubble  # the smooth part, times the symmetry factor ξ
    share: jax.Array  # the spectator's share ω*/E* of the total momentum
    q2: jax.Array  # q*²


def _bubble_kinematics(scattering: Scattering, s_on_stencil: jax.Array) -> _BubbleKinematics:
    s = trail(s_on_stencil, 3)
    m1 = jnp.array([[channel.m1] for channel in scattering.channels])
    m2 = jnp.array([[channel.m2] for channel in scattering.channels])
    struck = jnp.stack([m1, m2])[None]
    spectator = jnp.stack([m2, m1])[None]
    xi = expand(np.array([[channel.xi] for channel in scattering.channels]), s.ndim)
    scale = expand(m1, s.ndim)  # The MS-bar scale is m1, whichever particle is struck.
    bubble = smooth_bubble(s, struck, spectator, scale)
    return _BubbleKinematics(
        bubble=jax.tree.map(lambda coefficient: coefficient * xi, bubble),
        share=(s + spectator**2 - struck**2) / (2 * s),
        q2=momentum_squared(square_root(s), struck, spectator),
    )


def _brackets(on_stencil: _BubbleKinematics, s: jax.Array, side: str, particle: int) -> _Brackets:
    """The brackets on the side K_FINAL or K_INITIAL. `s` is the stencil, which begins with s_f and s_i.

    On shell k = share · p + k⊥, and the mean of k⊥k⊥ over directions is −(q*²/3)(g − pp/s). A P wave's K⁻¹ already
    holds the factor q*², so there that mean leaves −1/3.
    """
    end = (K_FINAL, K_INITIAL).index(side)
    k_inverse = symbol(side)
    bubble, share, q2 = jax.tree.map(lambda array: array[end, particle - 1], on_stencil)
    return _Brackets(
        one=k_inverse - bubble.scalar,
        p=k_inverse * share - bubble.vector,
        pp=k_inverse * (share**2 + q2 / (3 * s[end])) - bubble.tensor,
        metric=k_inverse * (-q2 / 3) - bubble.metric,
        e=k_inverse * (-1 / 3) - bubble.metric,
        ep=k_inverse * (-share / 3) - bubble.metric_vector,
    )


class _BothSides(NamedTuple):
    """The brackets and the invariants of one pair of momenta."""

    final: list[_Brackets]  # one for each struck particle
    initial: list[_Brackets]
    identity: np.ndarray  # over the channels; a column times this is a diagonal matrix
    delta: Number  # s_f − s_i = q·P
    Q2: Number


def _difference_terms(rank: int, differences: dict[int, Sum]) -> Sum:
    """The terms of A that hold divided differences in s, for a form factor of 1.

    differences[0] is that of the bracket `one`, and differences[1] that of 3 `e`. Since q·P = s_f − s_i, contracting
    with q turns each back into a plain difference of brackets.
    """
    s_wave = differences.get(0, Sum())
    p_wave = differences.get(1, Sum())
    if rank == 1:
        return -P * (s_wave + ee * p_wave)
    return -P * P * (s_wave + ee * p_wave) / 2 - P * (fq * i - iq * f) * p_wave


def _vector_terms(sides: _BothSides, form_factors: jax.Array, excess_over_q2: jax.Array | None) -> Sum:
    """The other terms of a vector current. `form_factors` are those of the two particles."""
    # Between an S and a P wave, q·A is proportional to ε·q. So A is proportional to ε, for any form factors.
    total = Sum()
    for particle, sign in enumerate(_P_WAVE_SIGNS):
        mixing = f * sides.initial[particle].p + i * sides.final[particle].p
        total -= mixing * (sign * _ROOT_3 * form_factors[particle])

    if excess_over_q2 is not None:
        # The brackets `one` and `e` do not depend on which particle is struck.
        final, initial = sides.final[0], sides.initial[0]
        within_waves = initial.one - final.one + 3 * ee * (initial.e - final.e)
        total += q * within_waves * excess_over_q2[0]
    return total * sides.identity


def _flux(brackets: _Brackets, sign: float, p: Sum, epsilon: Sum, other: Sum, other_p: Sum) -> Sum:
    """⟨y_f (P/2 − k) y_i*⟩ on the side that has the momentum p and the polarisation `epsilon`.

    `other` is the polarisation of the other side, and `other_p` its product with p.
    """
    s_to_s = P * brackets.one / 2 - p * brackets.p
    mixed = other_p * (P * brackets.p / 2 - p * brackets.pp) - other * brackets.metric - epsilon * brackets.e
    p_to_p = ee * P * brackets.e / 2 - (ee * p + other_p * epsilon) * brackets.ep
    return s_to_s + sign * _ROOT_3 * mixed + 3 * p_to_p


def _tensor_terms(sides: _BothSides, common: jax.Array, excess_over_q2: jax.Array) -> Sum:
    """The other terms of a rank-two current, in which each particle's form factor A is common + excess."""
    final_1, final_2 = sides.final
    initial_1, initial_2 = sides.initial
    s_to_s = final_1.one + initial_1.one
    p_to_p = 3 * (final_1.e + initial_1.e)
    mixed = iq * (final_1.p - final_2.p) - fq * (initial_1.p - initial_2.p)
    of_common = g * (s_to_s + ee * p_to_p + _ROOT_3 * mixed) / 2 + f * i * p_to_p

    # The excess needs q·A = q² v with this vector v, and A = qv + vq − g (q·v) gives just that.
    v = Sum()
    for particle, sign in enumerate(_P_WAVE_SIGNS):
        on_initial = _flux(sides.initial[particle], sign, p=(P - q) / 2, epsilon=i, other=f, other_p=-fq)
        on_final = _flux(sides.final[particle], sign, p=(P + q) / 2, epsilon=f, other=i, other_p=iq)
        v += (on_initial - on_final) * excess_over_q2[particle]
    of_excess = 2 * q * v - g * divergence(v, sides.delta, sides.Q2)
    return (of_common * common + of_excess) * sides.identity


def _form_factors(scattering: Scattering, currents: Currents, Q2: Number) -> jax.Array:
    """Each particle's f for a vector current, or its A for rank two; shape (2, channels, 1)."""
    rows = []
    for channel, current in zip(scattering.channels, currents.each, strict=True):
        first, second = (None, None) if current is None else (of_particle[0] for of_particle in current.form_factors)
        if channel.identical:
            second = first
        rows.append([value_of(first, Q2), value_of(second, Q2)])
    return jnp.array(rows).T[..., None]


def _common_and_excess(scattering: Scattering, currents: Currents, Q2: Number) -> tuple[jax.Array, jax.Array]:
    """The split of the form factors, into the shapes (channels, 1) and (1 or 2, channels, 1).

    A vector current conserves the charge of a channel, so only the sum over its two particles is split. A rank-two
    current conserves momentum, which the particles exchange, so each one's form factor has to agree with all others.
    """
    form_factors = _form_factors(scattering, currents, Q2)
    if currents.rank == 1:
        form_factors = form_factors.sum(axis=0, keepdims=True)
    return ward_identity.common_and_excess(scattering, form_factors)


def may_have_excess(scattering: Scattering, currents: Currents) -> bool:
    """Whether there are several form factors that have to agree at Q² = 0."""
    return currents.rank > 1 or ward_identity.has_coupled_channels(scattering)


def charges_agree(Q2: Number, scattering: Scattering, currents: Currents) -> tuple[jax.Array, jax.Array]:
    """Whether the form factors have no excess at this Q², which callers set to 0; and those form factors."""
    charges = _form_factors(scattering, currents, Q2)
    _, excess = _common_and_excess(scattering, currents, Q2)
    return ward_identity.vanishes(excess, scale=jnp.max(jnp.abs(charges))), charges


def _common_form_factor(scattering: Scattering, currents: Currents, Q2: Number) -> jax.Array:
    """The form factor that all coupled channels share. It is NaN if their charges differ."""
    common, _ = _common_and_excess(scattering, currents, Q2)
    agree, _ = charges_agree(0.0, scattering, currents)
    return common * poison(agree)


def of_kinematics(scattering: Scattering, currents: Currents, s_f: Number, s_i: Number, Q2: Number) -> Sum:
    """The terms without a difference of K⁻¹, at one point. They read the amplitude's waves, and none of its numbers."""
    s = stencil(s_f, s_i)
    on_stencil = _bubble_kinematics(scattering, s)
    sides = _BothSides(
        final=[_brackets(on_stencil, s, K_FINAL, particle) for particle in (1, 2)],
        initial=[_brackets(on_stencil, s, K_INITIAL, particle) for particle in (1, 2)],
        identity=np.eye(len(scattering.channels)),
        delta=s_f - s_i,
        Q2=Q2,
    )

    def bubble_difference(l: int) -> Sum:
        """The divided difference of what the bubble subtracts from `one` (l = 0) or from 3 `e` (l = 1)."""
        bubble = on_stencil.bubble
        value, slope = (bubble.metric, bubble.metric_slope) if l else (bubble.scalar, bubble.scalar_slope)
        # Neither coefficient depends on which particle is struck.
        difference = ward_identity.difference_in_s(value[:, 0], slope[:, 0], s_f, s_i)
        return ONE * (-(3**l) * sides.identity * difference)

    def excess_at(Q2: Number) -> jax.Array:
        return _common_and_excess(scattering, currents, Q2)[1]

    common = _common_form_factor(scattering, currents, Q2)
    differences = {l: bubble_difference(l) for l in scattering.ls}
    total = _difference_terms(currents.rank, differences) * common

    excess_over_q2 = None
    if may_have_excess(scattering, currents):
        excess_over_q2 = ward_identity.excess_over_q2(scattering, excess_at, Q2)
    if currents.rank == 1 or excess_over_q2 is None:
        return total + _vector_terms(sides, _form_factors(scattering, currents, Q2), excess_over_q2)
    return total + _tensor_terms(sides, common, excess_over_q2)


def of_amplitude(scattering: Scattering, currents: Currents, s_f: Number, s_i: Number, Q2: Number) -> Sum:
    """The terms with the divided difference of K⁻¹, at one point."""

    def k_inverse_difference(l: int) -> Sum:
        """ΔK⁻¹ = Δinverse − k_f⁻¹ Δk k_i⁻¹."""
        values, slopes = with_slopes(partial(scattering.parts, l), stencil(s_f, s_i))
        of_inverse = ONE * ward_identity.difference_in_s(values.inverse, slopes.inverse, s_f, s_i)
        if not scattering.by_k(l):
            return of_inverse
        ls = np.full(len(scattering.channels), l)
        of_k = ward_identity.difference_of_k(jnp.asarray(values.k), jnp.asarray(slopes.k), s_f, s_i, ls)
        return of_inverse - symbol(BARE) * of_k

    # The bracket `one` holds +K⁻¹, and 3 `e` holds −K⁻¹.
    differences = {l: k_inverse_difference(l) * (-1.0) ** l for l in scattering.ls}
    return _difference_terms(currents.rank, differences) * _common_form_factor(scattering, currents, Q2)
