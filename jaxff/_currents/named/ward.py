"""The part of A that the Ward identity fixes, for the vector and the conserved rank-two current.

Let the current give q·w = n(k) [(P_f − k)² − (P_i − k)²] on one particle, where k is the spectator's momentum. Then
q·𝒢 is a difference of two bubbles, whose threshold singularities are those of M⁻¹, and the identity asks for

    q·A = ⟨y_f n y_i*⟩_i − ⟨y_f n y_i*⟩_f

where ⟨…⟩ is K⁻¹ times the mean over on-shell directions, less the smooth part of the bubble. If all particles have one
form factor, that has a solution without a pole at Q² = 0. What the form factors differ by vanishes there, and so has
one too. Coefficients are columns over the channels, and stand for diagonal matrices, unless a name says otherwise.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.dirac import value_of
from jaxff._currents.named.symbols import ONE, P, Sum, divergence, ee, f, fq, g, i, iq, q, symbol
from jaxff._currents.operator import Currents
from jaxff._currents.scattering import Scattering
from jaxff._geometry.arithmetic import square_root
from jaxff._geometry.differences import divided_difference, stencil, with_slopes
from jaxff._geometry.kinematics import momentum_squared
from jaxff._runtime.checks import poison, surely
from jaxff._runtime.pointwise import each_point
from jaxff._runtime.types import Number
from jaxff._scattering.blocks import KParts
from jaxff.loops._feynman import Bubble, smooth_bubble

K_FINAL, K_INITIAL, BARE = "K_f", "K_i", "k"  # factors that stand for K⁻¹ on one side, and for k⁻¹ on both
_PARITY = (1.0, -1.0)  # of a P wave when particle 1 or 2 is struck
_ROOT_3 = 3**0.5


class _Moments(NamedTuple):
    """⟨…⟩ on one side of total momentum p, for one struck particle."""

    one: Sum  # in the S wave: ⟨1⟩
    p: Sum  # ⟨k⟩ = p · this
    pp: Sum  # ⟨kk⟩ = pp · this + g · metric
    metric: Sum
    e: Sum  # in the P wave: ⟨k (ε·k)⟩ = ε · this
    ep: Sum  # ⟨kk (ε·k)⟩ = (εp + pε) · this


class _AtEnergy(NamedTuple):
    """All that depends on s. Each array but those of K has the shape (struck particles, channels, 1)."""

    bubble: Bubble  # times ξ
    share: jax.Array  # of the spectator in the total momentum
    q2: jax.Array
    k: dict[int, KParts]  # for each l


def _at_energy(scattering: Scattering, s: jax.Array) -> _AtEnergy:
    m1, m2 = (jnp.array([[getattr(channel, name)] for channel in scattering.channels]) for name in ("m1", "m2"))
    struck, spectator = jnp.stack([m1, m2]), jnp.stack([m2, m1])
    xi = np.array([[[channel.xi] for channel in scattering.channels]])
    return _AtEnergy(
        bubble=jax.tree.map(lambda x: x * xi, smooth_bubble(s, struck, spectator, m1[None])),
        share=(s + spectator**2 - struck**2) / (2 * s),
        q2=momentum_squared(square_root(s), struck, spectator),
        k={l: scattering.parts(l, s) for l in scattering.ls},
    )


def _moments(on_stencil: _AtEnergy, points: jax.Array, side: str, particle: int) -> _Moments:
    end = (K_FINAL, K_INITIAL).index(side)
    k_inverse = symbol(side)
    bubble, share, q2, _ = jax.tree.map(lambda x: x[end, particle - 1], on_stencil._replace(k={}))
    return _Moments(
        one=k_inverse - bubble.scalar,
        p=k_inverse * share - bubble.vector,
        pp=k_inverse * (share**2 + q2 / (3 * points[end])) - bubble.tensor,
        metric=k_inverse * (-q2 / 3) - bubble.metric,
        e=k_inverse * (-1 / 3) - bubble.metric,
        ep=k_inverse * (-share / 3) - bubble.metric_vector,
    )


def _slope(scattering: Scattering, l: int, values: _AtEnergy, slopes: _AtEnergy, s_f: Number, s_i: Number) -> Sum:
    """The divided difference of `one` in the S wave, or of 3 `e` in the P wave; matrices over the channels."""
    if l not in scattering.ls:
        return Sum()
    sign = (-1.0) ** l
    diagonal = np.eye(len(scattering.channels))[None]

    def smooth(at: _AtEnergy) -> jax.Array:
        return sign * at.k[l].inverse - diagonal * (3 * at.bubble.metric if l else at.bubble.scalar)[:, 0]

    slope = ONE * divided_difference(smooth(values), smooth(slopes), s_f - s_i, s_f)
    if not scattering.by_k(l):
        return slope
    of_k = divided_difference(jnp.asarray(values.k[l].k), jnp.asarray(slopes.k[l].k), s_f - s_i, s_f)
    has_digits = jnp.max(jnp.abs(of_k * s_f ** (l + 1))) < 1e15  # not if both energies are on a pole of K
    return slope - symbol(BARE) * (sign * of_k * poison(has_digits))


class _Kinematics(NamedTuple):
    final: list[_Moments]  # for each struck particle
    initial: list[_Moments]
    slope_s: Sum
    slope_p: Sum
    diagonal: np.ndarray
    delta: Number
    Q2: Number


def _vector(at: _Kinematics, factors: jax.Array, common: jax.Array, rest: jax.Array | None) -> Sum:
    """`factors` are those of the two particles. Their sum is common + q² · rest."""
    final, initial = at.final[0], at.initial[0]
    local = Sum()
    for n, parity in enumerate(_PARITY):
        local -= (f * at.initial[n].p + i * at.final[n].p) * (parity * _ROOT_3 * factors[n])
    if rest is not None:
        local += q * (initial.one - final.one + 3 * ee * (initial.e - final.e)) * rest[0]
    return local * at.diagonal - P * (at.slope_s + ee * at.slope_p) * common


def _flux(moments: _Moments, parity: float, p: Sum, own: Sum, other: Sum, other_p: Sum) -> Sum:
    """⟨y_f (P/2 − k) y_i*⟩ on the side of momentum p and polarisation `own`; `other_p` is other·p."""
    from_s = P * moments.one / 2 - p * moments.p
    mixed = other_p * (P * moments.p / 2 - p * moments.pp) - other * moments.metric - own * moments.e
    from_p = ee * P * moments.e / 2 - (ee * p + other_p * own) * moments.ep
    return from_s + parity * _ROOT_3 * mixed + 3 * from_p


def _tensor(at: _Kinematics, common: jax.Array, rest: jax.Array) -> Sum:
    """Each particle's form factor A is common + q² · rest."""
    (final, final_2), (initial, initial_2) = at.final, at.initial
    both_s = final.one + initial.one
    both_p = 3 * (final.e + initial.e)
    mixed = iq * (final.p - final_2.p) - fq * (initial.p - initial_2.p)
    local = g * (both_s + ee * both_p + _ROOT_3 * mixed) / 2 + f * i * both_p
    slopes = P * P * (at.slope_s + ee * at.slope_p) / 2 + P * (fq * i - iq * f) * at.slope_p

    vector = Sum()
    for n, parity in enumerate(_PARITY):
        on_initial = _flux(at.initial[n], parity, (P - q) / 2, i, f, -fq)
        on_final = _flux(at.final[n], parity, (P + q) / 2, f, i, iq)
        vector += (on_initial - on_final) * rest[n]
    differing = 2 * q * vector - g * divergence(vector, at.delta, at.Q2)
    return (local * at.diagonal - slopes) * common + differing * at.diagonal


def _factors(scattering: Scattering, currents: Currents, Q2: Number) -> jax.Array:
    """f, or A, of each particle; shape (2, channels, 1)."""
    rows = []
    for channel, current in zip(scattering.channels, currents.each, strict=True):
        first, second = (None, None) if current is None else (own[0] for own in current.form_factors)
        rows.append([value_of(x, Q2) for x in (first, first if channel.identical else second)])
    return jnp.array(rows).T[..., None]


def _common_and_excess(scattering: Scattering, currents: Currents, Q2: Number) -> tuple[jax.Array, jax.Array]:
    """The form factor of each channel's leader, and what the channel's (vector) or each particle's (rank two) adds."""
    factors = _factors(scattering, currents, Q2)
    own = factors.sum(axis=0, keepdims=True) if currents.rank == 1 else factors
    common = own.mean(axis=0)[scattering.leaders]
    return common, own - common[None]


def _has_excess(scattering: Scattering, currents: Currents) -> bool:
    return currents.rank > 1 or len(set(scattering.leaders)) < len(scattering.channels)


def _charges_agree(Q2: Number, scattering: Scattering, currents: Currents) -> tuple[jax.Array, jax.Array]:
    """At Q² = 0; with the charges."""
    charges = _factors(scattering, currents, Q2)
    excess = _common_and_excess(scattering, currents, Q2)[1]
    return jnp.max(jnp.abs(excess)) <= 1e-12 * jnp.max(jnp.abs(charges)), charges


_compared = each_point("the charges")(_charges_agree)


def check_charges(scattering: Scattering, currents: Currents) -> None:
    if not _has_excess(scattering, currents):
        return
    agree, charges = _compared.over((), on_host=True)(np.zeros(()), scattering, currents)
    if surely(~agree):
        needed = "the same total charge f1(0) + f2(0)" if currents.rank == 1 else "the same A(0) for every particle"
        found = np.asarray(charges)[..., 0].T.tolist()
        raise ValueError(f"a conserved current needs {needed} in channels that are coupled, but they have {found}")


def longitudinal(scattering: Scattering, currents: Currents, s_f: Number, s_i: Number, Q2: Number) -> Sum:
    """At one point, with matrices over the channels as coefficients."""
    points = stencil(s_f, s_i)
    values, slopes = with_slopes(partial(_at_energy, scattering), points)
    at = _Kinematics(
        final=[_moments(values, points, K_FINAL, particle) for particle in (1, 2)],
        initial=[_moments(values, points, K_INITIAL, particle) for particle in (1, 2)],
        slope_s=_slope(scattering, 0, values, slopes, s_f, s_i),
        slope_p=_slope(scattering, 1, values, slopes, s_f, s_i),
        diagonal=np.eye(len(scattering.channels)),
        delta=s_f - s_i,
        Q2=Q2,
    )
    split = partial(_common_and_excess, scattering, currents)
    common = split(Q2)[0] * poison(_charges_agree(0.0, scattering, currents)[0])
    if not _has_excess(scattering, currents):
        return _vector(at, _factors(scattering, currents, Q2), common, None)
    excess = with_slopes(lambda Q2: split(Q2)[1], stencil(Q2, 0.0 * Q2))
    rest = -divided_difference(*excess, Q2, scattering.channels[0].m1 ** 2)
    if currents.rank == 1:
        return _vector(at, _factors(scattering, currents, Q2), common, rest)
    return _tensor(at, common, rest)
