"""The state of a level: the vector r into which its residue factorises, R = lim (E − E_n)/(F⁻¹ + M) = r ⊗ r̃.

**On a level**, K̃⁻¹ − B has a null vector v, so that near it (K̃⁻¹ − B)⁻¹ = v v†/[(E − E_n) v† ∂(K̃⁻¹ − B)/∂E v].
Here E is the energy in the frame of the box, and K̃⁻¹, B and x = q*L/2π are in units of 2π/L. All are matrices over the
slots, one for each occurrence of the irrep in a wave. In units of the masses, M and F are

    M = 8πE* ξ^(−½) q*^ℓ (K̃⁻¹ − i q*^(2ℓ+1))⁻¹ q*^ℓ ξ^(−½),      F = ξ^½ q*^(−ℓ) (i q*^(2ℓ+1) − B) q*^(−ℓ) ξ^½/(8πE*),

so that M⁻¹ + F is K̃⁻¹ − B between two diagonal factors. Putting this into the residue gives

    N² = −8πE* / [(2π/L) v† ∂(K̃⁻¹ − B)/∂E v]                 the norm; N² > 0 for a physical state
    M r/q*^ℓ = N v / [√ξ (2π/L)^ℓ]                            `inner`
    r = N √ξ (2π/L)/(8πE*) · x^(−ℓ) (K̃⁻¹ − i x^(2ℓ+1)) v      `outer`

For one wave, K̃⁻¹ = x^(2ℓ+1) cot δ and B = −x^(2ℓ+1) cot φ, and this is the Lellouch-Lüscher factor,

    R = r² = e^(−2iδ) ξ q*/(8πE*) / [∂(δ + φ)/∂E].

**Off a level**, as at a measured energy, there is no null vector. The least eigenvalue of K̃⁻¹ − B is no substitute,
since B has a pole at each free energy, and a weakly shifted level lies right beside one. For one wave we use the angle

    θ = arctan(K̃⁻¹/s) − arctan(B/s)   modulo π,

which is 0 on a level, and passes smoothly through a pole of B or of K̃⁻¹. With s = x^(2ℓ+1) it would be −(δ + φ). We
take a scale s of that size which does not vanish at threshold. θ is the angle between the two lines (v, K̃⁻¹v/s) and
(u, Bu/s). With several slots those lines become subspaces, and `_closest_pair` finds the unit vectors, one in each,
with the smallest angle between them. On a level v is the null vector. Off one, the formulas above take this v.

Off a level there are then two norms, from two rates that agree on a level, where u = v:

    v† (∂K̃⁻¹/∂E*) v − v† (∂B/∂E*) v     It diverges at a free energy, so r vanishes there and cancels the pole of G.
    v† (∂K̃⁻¹/∂E*) v − u† (∂B/∂E*) u     This is ∂θ/∂E* at fixed s. It stays finite, as ∂(δ + φ)/∂E does.

The state takes the first, which suits a 2 → 2 element. The *gain* is the root of their ratio. It converts the state to
the second norm, which suits every use without G. That norm equals the one of Lellouch and Lüscher on a level. Off one,
it differs from it in first order of the distance, as any two ways to continue it do. How a state keeps its sign is the
subject of `signs.py`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.scattering import Legs
from jaxff._geometry.hermitian import applied, eigenvector, eigh, embedded, entry, expectation, inverse, outer, product
from jaxff._geometry.kinematics import integer_powers, upper_root
from jaxff._runtime.checks import poison
from jaxff._runtime.types import Array
from jaxff._scattering.blocks import KParts
from jaxff._spectrum.condition import APART, Interaction

_ENERGY_ROUNDING = 1e-13  # the relative error that is allowed for in the energy of a computed level
_EQUAL_ANGLES = (1e-11, 1e-8)  # Two angles count as equal within their rounding, which is taken to lie in this range.
_MOST_CANCELLATION = 1e12  # A sum that is smaller than its terms by this factor has only four digits left.


class Wavefunction(NamedTuple):
    """The states at a list of energies, as coefficients (energies, slots), with R_ab = outer_a outer_bra_b.

    A wave that does not interact is the limit K̃ → 0 of one that does: `inner` is 0 there, and the others are not.
    Off a level, `outer` stays M⁻¹ q*^ℓ `inner`, and vanishes with it on a free energy, where G has its pole.
    """

    direction: jax.Array  # ±u, which on a level is the null vector of K̃⁻¹ − B; in units of 2π/L and of any length
    inner: jax.Array  # M r/q*^ℓ, which multiplies a term without barrier factors. It is real for a positive norm.
    contact: jax.Array  # √ξ K̃⁻¹ √ξ inner/(8πE*), for a term that holds K̃⁻¹; see `Legs`
    bare: jax.Array  # `contact` with the part k⁻¹ of K̃⁻¹ alone; see `KParts`
    outer: jax.Array  # r, which on a level is −F q*^ℓ inner
    outer_bra: jax.Array  # r̃, which is `outer` of the conjugate v. Without spin the two are equal in each slot.
    gain: jax.Array  # (energies,): 1 on a level. Off one, `outer` times this has the norm 1/∂θ/∂E.
    mismatch: jax.Array  # (energies,): how far from singular the condition is, relatively; 0 on a level
    norm_sign: jax.Array  # (energies,): the sign of N². It is −1 for a ghost, whose legs are then imaginary.
    is_degenerate: jax.Array  # (energies,): whether a second state has the same energy. The legs are then NaN.

    @property
    def legs(self) -> Legs:
        """The three vectors that a term without barrier factors can be multiplied by. `inner` is the "dressed" one."""
        return Legs(self.inner, self.contact, self.bare)

    def bra(self, leg: str) -> Array:
        """The field of `legs` with this name, for a final state: v is conjugated, and the norm N is not."""
        return getattr(self.legs, leg).conj() * self.norm_sign[..., None]

    def times(self, factor: Array) -> "Wavefunction":
        """The states multiplied by one factor for each energy. The bra takes the conjugate factor."""
        names = ("direction", "inner", "contact", "bare", "outer")
        kets = {name: getattr(self, name) * factor[..., None] for name in names}
        return self._replace(**kets, outer_bra=self.outer_bra * factor.conj()[..., None])

    def taken(self, places: np.ndarray) -> "Wavefunction":
        """The states at these places in the list of energies."""
        return Wavefunction(*(field[places] for field in self))

    def with_real_legs(self) -> "Wavefunction":
        """The states with legs of a real type, for particles without spin. The legs of a ghost become NaN."""
        inner, contact, bare = (leg.real * poison(leg.imag == 0) for leg in self.legs)
        return self._replace(inner=inner, contact=contact, bare=bare)


class _ClosestPair(NamedTuple):
    """The vectors (v, K̃⁻¹v) and (u, Bu) with the smallest angle θ between them. On a level they are equal."""

    v: jax.Array  # (energies, slots)
    k_inverse_v: jax.Array  # (energies, slots): K̃⁻¹v, which is finite even where K̃ has no inverse
    u: jax.Array  # (energies, slots)
    tangent: jax.Array  # (energies,): tan θ
    gap: jax.Array  # (energies,): from tan θ to the nearest tangent of another pair


def _closest_pair(interaction: Interaction, k_parts: KParts, b: jax.Array, size: jax.Array) -> _ClosestPair:
    """The closest pair, for K̃ and B of shape (energies, slots, slots). Both are measured in `size` (energies, slots).

    Let t = (K̃⁻¹ − i)⁻¹ and g = (B − i)⁻¹, which have no poles on the real axis. For a unit vector w, v = t w gives a
    unit vector (v, K̃⁻¹v) = (v, w + iv), and u = g w gives a unit vector (u, Bu). The angles between the two planes are
    half the eigenphases of the unitary matrix (1 + 2it)†(1 + 2ig), which for one wave is like e^(−2iδ) e^(−2iφ). Their
    tangents are the eigenvalues of its Cayley transform, the Hermitian matrix

        T = [1 + i(g + t)]⁻¹ (g − t).

    If T z = z tan θ, the pair is u = g z and v = t z e^(iθ).
    """
    interacts = jnp.broadcast_to(interaction.slots.wave >= 0, size.shape)
    scale = jax.lax.rsqrt(size)
    one = embedded(jnp.ones(size.shape))
    scales = outer(scale, scale)
    scaled_b = jnp.where(outer(interacts, interacts), b, 0) * scales
    g = inverse(scaled_b - 1j * one)

    # A slot that does not interact has B = 0 and K̃⁻¹ = APART, which gives it an angle of its own, away from 0.
    rest = k_parts.inverse * scales + embedded(APART * ~interacts) - 1j * one
    if k_parts.k is None:
        t = inverse(rest)
    else:
        # t = (rest + k⁻¹)⁻¹ = (1 + k rest)⁻¹ k needs no inverse of k. A slot without a k⁻¹ takes (0 + 1 rest)⁻¹ 1.
        by_k = embedded(jnp.broadcast_to(interaction.by_k, size.shape) * 1.0)
        k = k_parts.k / scales + one - by_k
        t = product(inverse(by_k + product(k, rest)), k)
    cayley = product(inverse(one + 1j * (g + t)), g - t)
    cayley = (cayley + cayley.conj().swapaxes(1, 2)) / 2  # It was Hermitian only up to rounding.

    # Choose the smallest angle among the eigenvectors that lie in the interacting slots. A choice has no derivative.
    tangents, vectors = eigh(jax.lax.stop_gradient(cayley))
    takes_part = jnp.sum(jnp.abs(vectors) ** 2 * interacts[..., None], axis=1) > 0.5
    closest = jnp.argmin(jnp.where(takes_part, jnp.abs(tangents), np.inf), axis=1)
    is_other = takes_part & (np.arange(tangents.shape[1])[None] != closest[:, None])
    distances = jnp.abs(tangents - entry(tangents, closest)[:, None])
    gap = jnp.min(jnp.where(is_other, distances, np.inf), axis=1)

    eigenstate = eigenvector(cayley, closest)
    z = jnp.where(interacts, eigenstate, 0)
    tangent = expectation(cayley, eigenstate)
    rotation = (1 + 1j * tangent) * jax.lax.rsqrt(1 + tangent**2)  # e^(iθ)
    w = z * rotation[:, None]
    v = applied(t, w)
    return _ClosestPair(
        v=v * scale, k_inverse_v=(w + 1j * v) / scale, u=applied(g, z) * scale, tangent=tangent, gap=gap
    )


def _closest_pair_among(
    active: int, interaction: Interaction, k_parts: KParts, b: jax.Array, size: jax.Array
) -> _ClosestPair:
    """`_closest_pair` in the first `active` slots, with zeros in the others. Small matrices have closed forms."""
    active_slots = jax.tree.map(lambda labels: labels[:, :active], interaction.slots)
    active_k, active_b = jax.tree.map(lambda matrices: matrices[:, :active, :active], (k_parts, b))
    pair = _closest_pair(interaction._replace(slots=active_slots), active_k, active_b, size[:, :active])

    def padded(vectors: jax.Array) -> jax.Array:
        return jnp.pad(vectors, ((0, 0), (0, b.shape[1] - active)))

    return pair._replace(v=padded(pair.v), k_inverse_v=padded(pair.k_inverse_v), u=padded(pair.u))


def _bare_inverse_v(k_parts: KParts, pair: _ClosestPair) -> jax.Array:
    """k⁻¹v, from K̃⁻¹ = inverse + k⁻¹."""
    return pair.k_inverse_v - applied(k_parts.inverse, pair.v)


def _rate_of_k(k_parts: KParts, k_slope: KParts, pair: _ClosestPair) -> jax.Array:
    """v† (∂K̃⁻¹/∂E*) v. The part k⁻¹ adds −(k⁻¹v)† (∂k/∂E*) (k⁻¹v), which needs no inverse of k."""
    rate = expectation(k_slope.inverse, pair.v)
    if k_slope.k is None:
        return rate
    return rate - expectation(k_slope.k, _bare_inverse_v(k_parts, pair))


def _has_digits(k_parts: KParts, k_slope: KParts, pair: _ClosestPair, rate: jax.Array) -> jax.Array:
    """Whether the rate stands out from the rounding of the terms that it is the sum of.

    At a distance Δ from a pole of a matrix K̃, the slope of K̃ has rounding errors of 1e-16/Δ² in every direction.
    """
    if k_slope.k is None:
        return jnp.ones(rate.shape, bool)
    size_of_terms = expectation(jnp.abs(k_slope.k), jnp.abs(_bare_inverse_v(k_parts, pair)))
    return size_of_terms < _MOST_CANCELLATION * jnp.abs(rate)


def _mismatch(pair: _ClosestPair, b: jax.Array, angle_rounding: jax.Array) -> jax.Array:
    """How far each energy is from a level: the larger of |tan θ| and the relative difference of v†K̃⁻¹v and v†Bv.

    The angle alone would not do, because for a weak interaction it is small everywhere beside a free energy.
    """
    of_k = jnp.sum(pair.v.conj() * pair.k_inverse_v, axis=1).real
    of_b = expectation(b, pair.v)
    difference = jnp.abs(of_k - of_b)
    size = jnp.sqrt(of_k**2 + of_b**2 + jnp.sum(jnp.abs(pair.v) ** 2, axis=1) ** 2)
    relative = difference / size
    is_exact = jnp.abs(pair.tangent) < angle_rounding
    return jnp.where(is_exact, 0.0, jnp.maximum(relative, jnp.abs(pair.tangent)))


def _conventional_phase(v: jax.Array, barrier: jax.Array) -> jax.Array:
    """The phase (energies, 1) that makes v positive in the slot where |x^ℓ v| is largest."""
    weights = jnp.abs(v) * (jnp.abs(barrier) + 1e-30)  # The small term decides at threshold, where x = 0.
    leading = entry(v, jnp.argmax(weights, axis=1))
    return (leading.conj() / jnp.abs(leading))[:, None]


def _in_slots(interaction: Interaction, by_channel: Sequence[Array | float]) -> jax.Array:
    """Give each slot the value of its channel, which is a number or one for each energy; (energies or 1, slots)."""
    channel_of_slot = interaction.slots.channel
    terms = (jnp.where(channel_of_slot == n, jnp.reshape(value, (-1, 1)), 0) for n, value in enumerate(by_channel))
    return sum(terms, jnp.zeros(()))


def wavefunction(
    interaction: Interaction, d2: Array, e: Array, b: jax.Array, b_slope: jax.Array, active: int
) -> Wavefunction:
    """The states at a list of c.m. energies, by the formulas at the top of this file.

    `b` and `b_slope` are B and ∂B/∂E*, of shape (energies, slots, slots). `d2` is the square of the total momentum in
    units of 2π/L. The slots that interact are among the first `active`.
    """
    slots = interaction.slots
    unit = interaction.unit
    x2 = _in_slots(interaction, [channel.q2(e) for channel in interaction.channels]) / unit**2
    k_parts, k_slope = jax.jvp(interaction.parts, (e,), (jnp.ones_like(e),))
    # The natural size of K̃⁻¹ and B is |x|^(2ℓ+1). This form of it is smooth, and does not vanish at threshold.
    size = (1 + x2**2) ** (slots.l / 2 + 0.25)
    pair = _closest_pair_among(active, interaction, k_parts, b, size)
    v = pair.v
    # In a slot that does not interact, K̃⁻¹v is ∞ · 0. Its limit is Bv, which K̃⁻¹v equals on a level.
    k_inverse_v = jnp.where(slots.wave >= 0, pair.k_inverse_v, applied(b, v))

    rate_of_k = _rate_of_k(k_parts, k_slope, pair)
    rate = rate_of_k - expectation(b_slope, v)  # v† ∂(K̃⁻¹ − B)/∂E* v
    rate_of_angle = rate_of_k - expectation(b_slope, pair.u)  # ∂θ/∂E*
    angle_rounding = jax.lax.stop_gradient(_ENERGY_ROUNDING * jnp.abs(e * rate_of_angle))

    # If two angles are equal, every mixture of their vectors is a state. The energy cannot say which one is meant, and
    # both copies of the level would be given the same.
    is_degenerate = pair.gap < jnp.clip(angle_rounding, *_EQUAL_ANGLES)
    rate = rate * poison(_has_digits(k_parts, k_slope, pair, rate) & ~is_degenerate)

    # Near a free energy e_k, ∂B/∂E* goes as 1/(e − e_k)² and u as e − e_k, so the root below goes as 1/|e − e_k|. We
    # want 1/(e − e_k), since samples of one level may lie on both sides of e_k, and |e − e_k| has a kink there. The
    # mixed rate, with u on one side and v on the other, goes as 1/(e − e_k). It is needed only for its sign.
    mixed_rate = rate_of_k - jnp.sum(pair.u.conj() * applied(b_slope, v), axis=1).real
    gain = jnp.sign(mixed_rate * rate) * jnp.sqrt(jnp.abs(rate / rate_of_angle))
    mismatch = jax.lax.stop_gradient(_mismatch(pair, b, angle_rounding))

    # An eigenvector comes with any phase, so the convention is put in here.
    x = upper_root(x2)
    barrier = integer_powers(x, slots.l, interaction.amplitude.lmax)  # x^ℓ
    phase = _conventional_phase(v, barrier)
    v = v * phase
    k_inverse_v = k_inverse_v * phase
    # `signs.py` chooses the sign of each sample's state such that this vector stays continuous. Since the gain's sign
    # is in it, the samples beyond e_k get the other sign. Their r then goes as e − e_k and not as |e − e_k|.
    direction = pair.u * phase * jnp.sign(gain)[:, None]
    if not jnp.iscomplexobj(b):
        v = v.real
        k_inverse_v = k_inverse_v.real
        direction = direction.real

    # N² needs the slope in E, which is E/E* times that in E*.
    e_in_box = jnp.sqrt(e**2 + d2 * unit**2)
    norm = upper_root(-8 * np.pi * e**2 / (rate * e_in_box * unit))[:, None]
    root_xi = _in_slots(interaction, [channel.xi**0.5 for channel in interaction.channels])
    outer_norm = norm * root_xi * (unit / (8 * np.pi * e))[:, None]  # N √ξ (2π/L)/(8πE*)
    inner = v * norm / (root_xi * unit**slots.l)
    ket = (k_inverse_v / barrier - 1j * x * barrier * v) * outer_norm
    bra = (k_inverse_v.conj() / barrier - 1j * x * barrier * v.conj()) * outer_norm
    contact = k_inverse_v * outer_norm * unit**slots.l
    bare = contact - applied(k_parts.inverse, v) * outer_norm * unit**slots.l
    return Wavefunction(
        direction=direction,
        inner=inner,
        contact=contact,
        bare=bare,
        outer=ket,
        outer_bra=bra,
        gain=gain,
        mismatch=mismatch,
        norm_sign=-jnp.sign(rate),
        is_degenerate=is_degenerate,
    )
