"""The part of A that the Ward identity fixes, for the vector and the conserved rank-two current.

Let the current give q·w = n(k) [(P_f − k)² − (P_i − k)²] on one particle, where k is the spectator's momentum. Then
q·𝒢 is a difference of two bubbles, whose threshold singularities are those of M⁻¹, and the identity asks for

    q·A = ⟨y_f n y_i*⟩_i − ⟨y_f n y_i*⟩_f

where ⟨…⟩ is K⁻¹ times the mean over on-shell directions, less the smooth part of the bubble. If all particles have one
form factor, that has a solution without a pole at Q² = 0. What the form factors differ by vanishes there, and so has
one too. The solution has a part `of_kinematics`, which knows K⁻¹ only as a symbol, and a part `of_amplitude`, which
holds its divided difference. Coefficients are columns over the channels, and stand for diagonal matrices, unless a name
says otherwise.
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
    """All but K that depends on s. Each array has the shape (struck particles, channels, 1)."""

    bubble: Bubble  # times ξ
    share: jax.Array  # of the spectator in the total momentum
    q2: jax.Array


def _at_energy(scattering: Scattering, s: jax.Array) -> _AtEnergy:
    m1, m2 = (jnp.array([[getattr(channel, name)] for channel in scattering.channels]) for name in ("m1", "m2"))
    struck, spectator = jnp.stack([m1, m2]), jnp.stack([m2, m1])
    xi = np.array([[[channel.xi] for channel in scattering.channels]])
    return _AtEnergy(
        bubble=jax.tree.map(lambda x: x * xi, smooth_bubble(s, struck, spectator, m1[None])),
        share=(s + spectator**2 - struck**2) / (2 * s),
        q2=momentum_squared(square_root(s), struck, spectator),
    )


def _moments(on_stencil: _AtEnergy, points: jax.Array, side: str, particle: int) -> _Moments:
    end = (K_FINAL, K_INITIAL).index(side)
    k_inverse = symbol(side)
    bubble, share, q2 = jax.tree.map(lambda x: x[end, particle - 1], on_stencil)
    return _Moments(
        one=k_inverse - bubble.scalar,
        p=k_inverse * share - bubble.vector,
        pp=k_inverse * (share**2 + q2 / (3 * points[end])) - bubble.tensor,
        metric=k_inverse * (-q2 / 3) - bubble.metric,
        e=k_inverse * (-1 / 3) - bubble.metric,
        ep=k_inverse * (-share / 3) - bubble.metric_vector,
    )


def _with_slopes_of(rank: int, slope: dict[int, Sum]) -> Sum:
    """The terms with the divided differences in s, by l: of `one` in the S wave, and of 3 `e` in the P wave."""
    slope_s, slope_p = slope.get(0, Sum()), slope.get(1, Sum())
    if rank == 1:
        return -P * (slope_s + ee * slope_p)
    return -P * P * (slope_s + ee * slope_p) / 2 - P * (fq * i - iq * f) * slope_p


class _Kinematics(NamedTuple):
    final: list[_Moments]  # for each struck particle
    initial: list[_Moments]
    diagonal: np.ndarray
    delta: Number
    Q2: Number


def _vector(at: _Kinematics, factors: jax.Array, rest: jax.Array | None) -> Sum:
    """`factors` are those of the two particles. Their sum is the common form factor, plus q² · rest."""
    final, initial = at.final[0], at.initial[0]
    local = Sum()
    for n, parity in enumerate(_PARITY):
        local -= (f * at.initial[n].p + i * at.final[n].p) * (parity * _ROOT_3 * factors[n])
    if rest is not None:
        local += q * (initial.one - final.one + 3 * ee * (initial.e - final.e)) * rest[0]
    return local * at.diagonal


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

    vector = Sum()
    for n, parity in enumerate(_PARITY):
        on_initial = _flux(at.initial[n], parity, (P - q) / 2, i, f, -fq)
        on_final = _flux(at.final[n], parity, (P + q) / 2, f, i, iq)
        vector += (on_initial - on_final) * rest[n]
    differing = 2 * q * vector - g * divergence(vector, at.delta, at.Q2)
    return (local * common + differing) * at.diagonal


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


def _common(scattering: Scattering, currents: Currents, Q2: Number) -> jax.Array:
    """The form factor that all coupled channels share; NaN if their charges differ."""
    return _common_and_excess(scattering, currents, Q2)[0] * poison(_charges_agree(0.0, scattering, currents)[0])


def of_kinematics(scattering: Scattering, currents: Currents, s_f: Number, s_i: Number, Q2: Number) -> Sum:
    """At one point, with matrices over the channels as coefficients. It reads the amplitude's waves, and no number."""
    points = stencil(s_f, s_i)
    values, slopes = with_slopes(partial(_at_energy, scattering), points)
    at = _Kinematics(
        final=[_moments(values, points, K_FINAL, particle) for particle in (1, 2)],
        initial=[_moments(values, points, K_INITIAL, particle) for particle in (1, 2)],
        diagonal=np.eye(len(scattering.channels)),
        delta=s_f - s_i,
        Q2=Q2,
    )

    def slope_of_bubble(l: int) -> Sum:
        bubble, slope = ((3 * own.bubble.metric if l else own.bubble.scalar)[:, 0] for own in (values, slopes))
        return ONE * (-at.diagonal * divided_difference(bubble, slope, s_f - s_i, s_f))

    common = _common(scattering, currents, Q2)
    total = _with_slopes_of(currents.rank, {l: slope_of_bubble(l) for l in scattering.ls}) * common
    rest = None
    if _has_excess(scattering, currents):
        excess = with_slopes(lambda Q2: _common_and_excess(scattering, currents, Q2)[1], stencil(Q2, 0.0 * Q2))
        rest = -divided_difference(*excess, Q2, scattering.channels[0].m1 ** 2)
    if currents.rank == 1 or rest is None:
        return total + _vector(at, _factors(scattering, currents, Q2), rest)
    return total + _tensor(at, common, rest)


def of_amplitude(scattering: Scattering, currents: Currents, s_f: Number, s_i: Number, Q2: Number) -> Sum:
    """The rest, in the same form."""

    def slope_of_k_inverse(l: int) -> Sum:
        """With K⁻¹ = inverse + k⁻¹, and Δ(k⁻¹) = −k_f⁻¹ Δk k_i⁻¹."""
        values, slopes = with_slopes(partial(scattering.parts, l), stencil(s_f, s_i))
        slope = ONE * divided_difference(values.inverse, slopes.inverse, s_f - s_i, s_f)
        if not scattering.by_k(l):
            return slope
        of_k = divided_difference(jnp.asarray(values.k), jnp.asarray(slopes.k), s_f - s_i, s_f)
        has_digits = jnp.max(jnp.abs(of_k * s_f ** (l + 1))) < 1e15  # not if both energies are on a pole of K
        return slope - symbol(BARE) * (of_k * poison(has_digits))

    slopes = {l: slope_of_k_inverse(l) * (-1.0) ** l for l in scattering.ls}
    return _with_slopes_of(currents.rank, slopes) * _common(scattering, currents, Q2)
