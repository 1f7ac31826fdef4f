"""The null vector of the quantization condition, normalised so that it factorises the residue R."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.scattering import Legs
from jaxff._finite_volume.design import Leaves
from jaxff._geometry.hermitian import applied, eigenvector, eigh, embedded, entry, expectation, inverse, outer, product
from jaxff._geometry.kinematics import integer_powers, upper_root
from jaxff._runtime.arrays import xp
from jaxff._runtime.checks import poison
from jaxff._runtime.types import Array
from jaxff._scattering.blocks import KParts
from jaxff._spectrum.condition import APART, Interaction
from jaxff._spectrum.free_states import couplings
from jaxff._spectrum.tables import Tables

_EQUAL_ANGLES = (1e-11, 1e-8)  # Two angles count as equal within their rounding, which is taken to lie in this range.
_CORE = 0.05  # the weight, beside the free states, of what lies above the box's range


class Wavefunction(NamedTuple):
    """Coefficients (energies, slots), with R_ab = outer_a outer_bra_b.

    A wave that does not interact is the limit K̃ → 0 of one that does: `inner` is 0 there, and the others are not.
    Off a level, `outer` stays M⁻¹ times `inner`, and vanishes with it on a free energy, where G has its pole.
    """

    direction: jax.Array  # the null vector of K̃⁻¹ − B, in units of 2π/L and of any length
    inner: jax.Array  # M outer/q*^ℓ, which multiplies a term without barrier factors. It is real for a positive norm.
    contact: jax.Array  # this and the next are to `inner` as in `Legs`
    bare: jax.Array
    outer: jax.Array  # −F q*^ℓ inner
    outer_bra: jax.Array  # `outer` of the conjugate direction; the same if there is no spin
    gain: jax.Array  # (energies,): 1 on a level. Off one, `outer` times this has the norm 1/∂(δ + φ)/∂E.
    mismatch: jax.Array  # (energies,): how far from singular the condition is, relatively; 0 on a level
    norm_sign: jax.Array  # (energies,): −1 for a ghost, whose legs hold the root of a negative norm
    is_degenerate: jax.Array  # (energies,): whether a second state has the same energy. The legs are then NaN.

    def bra(self, leg: str) -> Array:
        """That field of `legs` for a final state: the direction is conjugated, and the norm is not."""
        return getattr(self.legs, leg).conj() * self.norm_sign[..., None]

    def times(self, factor: Array) -> "Wavefunction":
        """With one factor for each energy."""
        kets = {
            name: getattr(self, name) * factor[..., None] for name in ("direction", "inner", "contact", "bare", "outer")
        }
        return self._replace(**kets, outer_bra=self.outer_bra * factor.conj()[..., None])

    def taken(self, places: np.ndarray) -> "Wavefunction":
        """At these of its energies."""
        return Wavefunction(*(part[places] for part in self))

    def with_real_legs(self) -> "Wavefunction":
        """Without spin they are real, or else the norm is negative and they become NaN."""
        inner, contact, bare = (leg.real * poison(leg.imag == 0) for leg in self.legs)
        return self._replace(inner=inner, contact=contact, bare=bare)

    @property
    def side(self) -> jax.Array:
        return xp.sign(self.gain)

    @property
    def legs(self) -> Legs:
        return Legs(self.inner, self.contact, self.bare)


def _of_slots(interaction: Interaction, by_channel: Sequence[Array | float]) -> jax.Array:
    """From a number, or one for each energy, in each channel; shape (energies or 1, slots)."""
    chosen = (jnp.where(interaction.slots.channel == n, jnp.reshape(x, (-1, 1)), 0) for n, x in enumerate(by_channel))
    return sum(chosen, jnp.zeros(()))


class _Nearest(NamedTuple):
    """The two vectors (v, K̃⁻¹v) and (v, Bv) that are closest to each other. On a level they are the same."""

    direction: jax.Array  # v of the first
    through_k: jax.Array  # K̃⁻¹v
    in_box: jax.Array  # v of the second
    tangent: jax.Array  # (energies,), of the angle between them
    gap: jax.Array  # (energies,): from that tangent to the one of the next nearest two vectors


def _nearest(interaction: Interaction, parts: KParts, b: jax.Array, size: jax.Array) -> _Nearest:
    """With t = (K̃⁻¹ − i)⁻¹ and g = (B − i)⁻¹, the angles are half the eigenphases of (1 + 2it)†(1 + 2ig).

    For one wave that is like δ + φ. Unlike K̃⁻¹ − B, it has no pole at a free energy. Each slot has a unit `size`.
    """
    interacts = jnp.broadcast_to(interaction.slots.wave >= 0, size.shape)
    scale = jax.lax.rsqrt(size)
    one = embedded(jnp.ones(size.shape))
    scales = outer(scale, scale)
    g = inverse(jnp.where(outer(interacts, interacts), b, 0) * scales - 1j * one)
    rest = parts.inverse * scales + embedded(APART * ~interacts) - 1j * one
    if parts.k is None:
        t = inverse(rest)
    else:
        by_k = embedded(jnp.broadcast_to(interaction.by_k, size.shape) * 1.0)
        k = parts.k / scales + one - by_k
        t = product(inverse(by_k + product(k, rest)), k)
    tangents = product(inverse(one + 1j * (g + t)), g - t)
    tangents = (tangents + tangents.conj().swapaxes(1, 2)) / 2

    values, vectors = eigh(jax.lax.stop_gradient(tangents))
    takes_part = jnp.sum(jnp.abs(vectors) ** 2 * interacts[..., None], axis=1) > 0.5
    closest = jnp.argmin(jnp.where(takes_part, jnp.abs(values), np.inf), axis=1)
    is_other = takes_part & (np.arange(values.shape[1])[None] != closest[:, None])
    gap = jnp.min(jnp.where(is_other, jnp.abs(values - entry(values, closest)[:, None]), np.inf), axis=1)
    z = eigenvector(tangents, closest)
    z, tangent = jnp.where(interacts, z, 0), expectation(tangents, z)
    turned = z * ((1 + 1j * tangent) * jax.lax.rsqrt(1 + tangent**2))[:, None]
    v = applied(t, turned)
    return _Nearest(v * scale, (turned + 1j * v) / scale, applied(g, z) * scale, tangent, gap)


def _nearest_among(active: int, interaction: Interaction, parts: KParts, b: jax.Array, size: jax.Array) -> _Nearest:
    """The same if only the first `active` slots can interact. Small matrices have closed forms."""
    slots = jax.tree.map(lambda x: x[:, :active], interaction.slots)
    parts, corner = jax.tree.map(lambda x: x[:, :active, :active], (parts, b))
    found = _nearest(interaction._replace(slots=slots), parts, corner, size[:, :active])
    direction, through_k, in_box = (
        jnp.pad(x, ((0, 0), (0, b.shape[1] - active))) for x in (found.direction, found.through_k, found.in_box)
    )
    return _Nearest(direction, through_k, in_box, found.tangent, found.gap)


def _rate_of_k(parts: KParts, slope: KParts, nearest: _Nearest) -> jax.Array:
    """v† (∂K̃⁻¹/∂e) v."""
    rate = expectation(slope.inverse, nearest.direction)
    if slope.k is None:
        return rate
    return rate - expectation(slope.k, _through_bare_k(parts, nearest))


def _through_bare_k(parts: KParts, nearest: _Nearest) -> jax.Array:
    return nearest.through_k - applied(parts.inverse, nearest.direction)


def _has_digits(parts: KParts, slope: KParts, nearest: _Nearest, rate: jax.Array) -> jax.Array:
    """At a distance Δ from a pole of a matrix K̃, its slope has rounding errors of 1e-16/Δ² in every direction."""
    if slope.k is None:
        return jnp.ones(rate.shape, bool)
    return expectation(jnp.abs(slope.k), jnp.abs(_through_bare_k(parts, nearest))) < 1e12 * jnp.abs(rate)


def _mismatch(nearest: _Nearest, b: jax.Array, rounding: jax.Array) -> jax.Array:
    """Beside a free level the angle is always small, so K̃⁻¹ and B are compared with each other too."""
    v = nearest.direction
    of_k = jnp.sum(v.conj() * nearest.through_k, axis=1).real
    of_b = expectation(b, v)
    relative = jnp.abs(of_k - of_b) / jnp.sqrt(of_k**2 + of_b**2 + jnp.sum(jnp.abs(v) ** 2, axis=1) ** 2)
    return jnp.where(jnp.abs(nearest.tangent) < rounding, 0.0, jnp.maximum(relative, jnp.abs(nearest.tangent)))


def wavefunction(
    interaction: Interaction, d2: Array, e: Array, b: jax.Array, b_slope: jax.Array, active: int
) -> Wavefunction:
    """From B and ∂B/∂E* at a list of energies. The phase is such that the largest term of q*^ℓ · direction is positive.

    A measured energy is no exact level. The result is then that of the nearest one, smooth through a free energy.
    The slots that interact are among the first `active`.
    """
    slots, unit = interaction.slots, interaction.unit
    x2 = _of_slots(interaction, [channel.q2(e) for channel in interaction.channels]) / unit**2
    parts, parts_slope = jax.jvp(interaction.parts, (e,), (jnp.ones_like(e),))
    nearest = _nearest_among(active, interaction, parts, b, (1 + x2**2) ** (slots.l / 2 + 0.25))
    direction = nearest.direction
    boxed = jnp.where(slots.wave >= 0, nearest.through_k, applied(b, direction))  # both are B · direction on a level

    rate_of_k = _rate_of_k(parts, parts_slope, nearest)
    rate = rate_of_k - expectation(b_slope, direction)
    rate_of_angle = rate_of_k - expectation(b_slope, nearest.in_box)
    rounding = jax.lax.stop_gradient(1e-13 * jnp.abs(e * rate_of_angle))  # of the angle, from that of the energy

    # If two angles are equal, every mixture of their vectors is a state. The energy cannot say which one is meant, and
    # both copies of the level would be given the same.
    is_degenerate = nearest.gap < jnp.clip(rounding, *_EQUAL_ANGLES)
    rate = rate * poison(_has_digits(parts, parts_slope, nearest, rate) & ~is_degenerate)
    between = rate_of_k - jnp.sum(nearest.in_box.conj() * applied(b_slope, direction), axis=1).real
    gain = jnp.sign(between * rate) * jnp.sqrt(jnp.abs(rate / rate_of_angle))
    mismatch = jax.lax.stop_gradient(_mismatch(nearest, b, rounding))

    x = upper_root(x2)
    barrier = integer_powers(x, slots.l, interaction.amplitude.lmax)
    leading = entry(direction, jnp.argmax(jnp.abs(direction) * (jnp.abs(barrier) + 1e-30), axis=1))
    phase = (leading.conj() / jnp.abs(leading))[:, None]
    # An eigenvector comes with any phase, so the convention is put in here.
    direction = direction * phase
    boxed = boxed * phase
    in_box = nearest.in_box * phase * jnp.sign(gain)[:, None]
    if not jnp.iscomplexobj(b):
        direction = direction.real
        boxed = boxed.real
        in_box = in_box.real

    time = jnp.sqrt(e**2 + d2 * unit**2)
    norm = upper_root(-8 * np.pi * e**2 / (rate * time * unit))[:, None]
    root_xi = _of_slots(interaction, [channel.xi**0.5 for channel in interaction.channels])
    to_outer = norm * root_xi * (unit / (8 * np.pi * e))[:, None]
    inner = direction * norm / (root_xi * unit**slots.l)
    ket = (boxed / barrier - 1j * x * barrier * direction) * to_outer
    bra = (boxed.conj() / barrier - 1j * x * barrier * direction.conj()) * to_outer
    contact = boxed * to_outer * unit**slots.l
    bare = contact - applied(parts.inverse, direction) * to_outer * unit**slots.l
    return Wavefunction(in_box, inner, contact, bare, ket, bra, gain, mismatch, -jnp.sign(rate), is_degenerate)


def free_amplitudes(tables: Tables, boxes: Sequence[Leaves], e: Array) -> jax.Array:
    """The matrix from a `direction` to the state's amplitudes on free momenta and spins; (energies, amplitudes, slots).

    They are y(k)·direction/(e − e_k). Unlike the direction, they stay finite and keep their sign as a level crosses
    a free energy. Two nearby states have the same sign if these amplitudes have a positive overlap.
    """
    size = len(tables.slots.l)
    rows = [jnp.broadcast_to(_CORE**0.5 * np.eye(size), (len(e), size, size))]
    for n, part in tables.by_channel.items():
        seen = couplings(part.free, boxes[n])
        gaps = e[:, None] / boxes[n].unit - seen.e[None]
        rows.append((seen.solid[None] / gaps[..., None, None]).reshape(len(e), -1, size))
    return jax.lax.stop_gradient(jnp.concatenate(rows, axis=1))


def aligned(wave: Wavefunction, overlap: Array) -> Wavefunction:
    """The state with the phase that makes its overlap ⟨reference|state⟩ positive."""
    return wave.times(overlap.conj() / xp.abs(overlap))
