"""The part of A that the Ward identity fixes, for any waves, spins and channels.

With the seagull, q·(G + 𝒢) is a difference of two sums with one pole each, and those are −K⁻¹ on a level. So it needs

    q·A = U [(c_f/c_i) X K_i⁻¹ − K_f⁻¹ X′ (c_i/c_f)]

X and X′ are the diagrams' F1 as a matrix over the waves, over the symmetry factor of its columns or rows. If they
commute with K, then A = −(P_f + P_i) U X c_f Δh/Δs c_i, with h = K⁻¹/(c c). What the form factors of coupled channels
differ by vanishes at Q² = 0, and goes along q. Everything here is a matrix over the waves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.dirac import Dirac
from jaxff._currents.multipoles.lines import charge_of, exchange_sign, form_factor_of, lines_of, masses_at
from jaxff._currents.multipoles.numerator import spin_factor
from jaxff._currents.operator import Currents, Line
from jaxff._currents.scattering import Scattering
from jaxff._geometry.arithmetic import square_root
from jaxff._geometry.differences import divided_difference, stencil, with_slopes
from jaxff._geometry.hermitian import block_diagonal, outer
from jaxff._runtime.checks import poison, surely
from jaxff._runtime.pointwise import each_point
from jaxff._runtime.types import Number


class WardTerm(NamedTuple):
    """A matrix times U and a four-vector, and the fields of `Legs` that it stands between."""

    vector: str  # "P" or "q"
    final: str
    initial: str


class _AtEnergy(NamedTuple):
    c: jax.Array  # (waves,)
    inverse: jax.Array  # h = inverse + k⁻¹
    k: jax.Array


def _at_energy(scattering: Scattering, s: jax.Array) -> _AtEnergy:
    by_channel = jnp.stack([spin_factor(s, (own.m1, own.m2), own.spins) for own in scattering.channels])
    c = by_channel[np.array([wave.channel for wave in scattering.amplitude.partial_waves])]
    parts = [scattering.block_parts(block, square_root(s)) for block in scattering.amplitude.blocks]
    k = block_diagonal([jnp.zeros_like(inverse) if k is None else k for inverse, k in parts])
    return _AtEnergy(c, block_diagonal([part.inverse for part in parts]) / outer(c, c), k * outer(c, c))


def _dimensionless(scattering: Scattering, slope: jax.Array, s: Number, c: jax.Array) -> jax.Array:
    """The modulus of a slope of k in s, times s^(l + 1)/c²."""
    ls = np.array([wave.l for wave in scattering.amplitude.partial_waves])
    scales = jnp.abs(s) ** ((ls + 1) / 2) / jnp.abs(c)
    return jnp.abs(slope) * outer(scales, scales)


def _steep_ones_inverted(
    scattering: Scattering, values: _AtEnergy, slopes: _AtEnergy, s: Number
) -> tuple[_AtEnergy, _AtEnergy]:
    """On a `stencil`, move the k of a lone wave into `inverse`, if an end lies beside a narrow pole of it.

    At a distance Δ from the pole, the rounding of s changes k by a fraction 1e-16 s/Δ, while k⁻¹ is smooth there.
    """
    is_lone = [len(block.waves) == 1 and block.form.by_k for block in scattering.amplitude.blocks for _ in block.waves]
    if not any(is_lone):
        return values, slopes
    steepness = _dimensionless(scattering, jnp.max(jnp.abs(slopes.k[:2]), axis=0), s, values.c[0])
    is_moved = (np.diag(is_lone) & (steepness > 1e9) & jnp.all(values.k != 0, axis=0))[None]
    inverse = jnp.where(is_moved, 1 / jnp.where(is_moved, values.k, 1), 0)
    return (
        _AtEnergy(values.c, values.inverse + inverse, jnp.where(is_moved, 0, values.k)),
        _AtEnergy(slopes.c, slopes.inverse - inverse**2 * slopes.k, jnp.where(is_moved, 0, slopes.k)),
    )


def _xi(scattering: Scattering) -> np.ndarray:
    return np.array([scattering.channels[wave.channel].xi for wave in scattering.amplitude.partial_waves])


def _charged(scattering: Scattering, currents: Currents) -> tuple[list[Line], list[Line]]:
    """The diagrams that have an F1: those within a channel, and those between two."""
    factors = ((line, form_factor_of(line)) for line in lines_of(scattering, currents))
    lines = [line for line, factor in factors if not isinstance(factor, Dirac) or factor.f1 is not None]
    within = [line for line in lines if line.final == line.initial]
    return within, [line for line in lines if line.final != line.initial]


def _common_and_excess(scattering: Scattering, lines: list[Line], Q2: Number) -> tuple[jax.Array, jax.Array]:
    """For each wave, the total form factor of its channel's leader, and what its own channel's adds to that."""
    totals = jnp.zeros(len(scattering.channels)) * Q2
    for line in lines:
        channel = line.final.channel
        totals += charge_of(line, Q2) * np.eye(len(totals))[channel] / scattering.channels[channel].xi
    channels = np.array([wave.channel for wave in scattering.amplitude.partial_waves])
    common = totals[scattering.leaders[channels]]
    return common, totals[channels] - common


def _between_channels(scattering: Scattering, lines: list[Line], Q2: Number) -> jax.Array:
    waves = scattering.amplitude.partial_waves
    channels = scattering.channels
    total = jnp.zeros((len(waves),) * 2)
    is_same = np.array([[(a.l, a.spin, a.j) == (b.l, b.spin, b.j) for b in waves] for a in waves])
    for line in lines:
        final, initial = (
            [(wave.channel == place.channel) * exchange_sign(channels, place, wave) for wave in waves]
            for place in (line.final, line.initial)
        )
        total += charge_of(line, Q2) * (np.outer(final, initial) * is_same)
    return total


def _is_symmetric(s: Number, scattering: Scattering, currents: Currents) -> tuple[jax.Array, jax.Array]:
    """Whether coupled channels have one charge; and whether a change of species keeps the masses and K, at this s."""
    within, between = _charged(scattering, currents)
    common, excess = _common_and_excess(scattering, within, 0.0)
    has_one_charge = jnp.max(jnp.abs(excess)) <= 1e-12 * (1 + jnp.max(jnp.abs(common)))
    if not between:
        return has_one_charge, jnp.ones((), bool)
    masses = jnp.array([[masses_at(scattering.channels, x)[0] for x in (line.final, line.initial)] for line in between])
    is_kept = jnp.all(jnp.abs(masses[:, 0] - masses[:, 1]) <= 1e-10 * masses[:, 0])
    _, inverse, k = _at_energy(scattering, jnp.asarray(s))
    charges = _between_channels(scattering, between, 0.1 * masses[0, 0] ** 2)
    left, right = charges / _xi(scattering)[None], charges / _xi(scattering)[:, None]
    for first, second in ((left @ inverse, inverse @ right), (right @ k, k @ left)):
        is_kept &= jnp.max(jnp.abs(first - second)) <= 1e-9 * jnp.max(jnp.abs(first))
    return has_one_charge, is_kept


_compared = each_point("the charges")(_is_symmetric)


def check_conserved(scattering: Scattering, currents: Currents) -> None:
    if len(scattering.channels) == 1 and not currents.transitions:
        return
    s = np.float64(1.0123) * scattering.channels[0].threshold ** 2
    has_one_charge, is_kept = _compared.over((), on_host=True)(s + np.zeros(()), scattering, currents)
    if surely(~has_one_charge):
        raise ValueError("a conserved current needs the same total charge in channels that are coupled")
    if surely(~is_kept):
        raise ValueError(
            "a current that changes the species is conserved only between equal masses, and with one K in the same "
            "form on both sides: set conserved = False"
        )


def ward_part(
    scattering: Scattering, currents: Currents, s_f: Number, s_i: Number, Q2: Number
) -> dict[WardTerm, jax.Array]:
    """At one point."""
    values, slopes = with_slopes(lambda s: _at_energy(scattering, s), stencil(s_f, s_i))
    values, slopes = _steep_ones_inverted(scattering, values, slopes, s_f)
    c_f, c_i = values.c[:2]
    within, between = _charged(scattering, currents)
    guard = poison(jnp.logical_and(*_is_symmetric(s_f, scattering, currents)))
    common = jnp.diag(_common_and_excess(scattering, within, Q2)[0])
    changing = _between_channels(scattering, between, Q2)
    xi = _xi(scattering)

    of_inverse = divided_difference(values.inverse, slopes.inverse, s_f - s_i, s_f)
    found = {
        WardTerm("P", "dressed", "dressed"): -guard * outer(c_f, c_i) * ((common + changing / xi[None]) @ of_inverse)
    }
    if any(block.form.by_k for block in scattering.amplitude.blocks):
        # Δ(k⁻¹) = −k_f⁻¹ Δk k_i⁻¹, and the legs take the two inverses. So K may be singular.
        of_k = divided_difference(values.k, slopes.k, s_f - s_i, s_f)
        # On a pole of K the difference has no digits.
        of_k = of_k * poison(jnp.max(_dimensionless(scattering, of_k, s_f, c_f)) < 1e15 * 1e3**scattering.lmax)
        found[WardTerm("P", "bare", "bare")] = ((common + changing / xi[:, None]) @ of_k) / outer(c_f, c_i)
    if len(set(scattering.leaders)) < len(scattering.channels):
        excess = with_slopes(lambda Q2: _common_and_excess(scattering, within, Q2)[1], stencil(Q2, 0.0 * Q2))
        rest = -divided_difference(*excess, Q2, scattering.channels[0].m1 ** 2)
        found[WardTerm("q", "dressed", "contact")] = jnp.diag(rest * c_f / c_i)
        found[WardTerm("q", "contact", "dressed")] = -jnp.diag(rest * c_i / c_f)
    return found
