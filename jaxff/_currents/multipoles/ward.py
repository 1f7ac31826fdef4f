"""The part of A that the Ward identity fixes in the scheme of `Multipoles`, for any waves, spins and channels.

`_currents/ward_identity.py` has the idea, and the steps that both schemes share. With the seagull, q·(G + 𝒢) is a
difference of two sums with one pole each, and on a level each of those is −K⁻¹. So the identity asks for

    q·A = U [(c_f/c_i) X K_i⁻¹ − K_f⁻¹ X′ (c_i/c_f)]

U is the Wigner rotation from P_i to P_f, and c the spin factor of `numerator.py`. X and X′ are the diagrams' F1 as a
matrix over the waves, divided by the symmetry factor of its columns or of its rows. If X K⁻¹ = K⁻¹ X′, a solution is

    A = −(P_f + P_i) U X c_f Δh c_i,    h = K⁻¹/(c c)

No bubble appears, because this scheme's 𝒢 has no smooth part. Everything here is a matrix over the waves, which
`scheme.py` multiplies by U and by the four-vector.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents import ward_identity
from jaxff._currents.dirac import Dirac
from jaxff._currents.multipoles.lines import charge_of, exchange_sign, form_factor_of, lines_of, masses_at
from jaxff._currents.multipoles.numerator import spin_factor
from jaxff._currents.operator import Currents, Line, Place
from jaxff._currents.scattering import Scattering
from jaxff._geometry.arithmetic import square_root
from jaxff._geometry.differences import stencil, with_slopes
from jaxff._geometry.hermitian import block_diagonal, outer
from jaxff._runtime.checks import poison
from jaxff._runtime.types import Number

_STEEP = 1e9  # the `steepness` from which a lone wave's k is inverted before its difference is taken
_ALLOWANCE_PER_L = 1e3  # Each unit of the highest l raises the limit `STEEPEST_K` by this factor.

# A change of species is conserved if the masses, and the two sides of X K⁻¹ = K⁻¹ X′, agree to these fractions.
_MASS_TOLERANCE = 1e-10
_K_TOLERANCE = 1e-9


class WardTerm(NamedTuple):
    """The label of a matrix: which four-vector multiplies it, and the fields of `Legs` that it stands between."""

    vector: str  # "P" for P_f + P_i, or "q" for P_f − P_i
    final: str
    initial: str


class _PartsOfH(NamedTuple):
    """h = K⁻¹/(c c) = inverse + k⁻¹. On a stencil, each array has one more leading axis."""

    c: jax.Array  # (waves,)
    inverse: jax.Array  # (waves, waves)
    k: jax.Array  # (waves, waves), and 0 in a block that is given by K⁻¹


def _parts_of_h(scattering: Scattering, s: jax.Array) -> _PartsOfH:
    by_channel = [spin_factor(s, (channel.m1, channel.m2), channel.spins) for channel in scattering.channels]
    c = jnp.stack(by_channel)[_channels_of_waves(scattering)]
    blocks = [scattering.block_parts(block, square_root(s)) for block in scattering.amplitude.blocks]
    k = block_diagonal([jnp.zeros_like(block.inverse) if block.k is None else block.k for block in blocks])
    inverse = block_diagonal([block.inverse for block in blocks])
    return _PartsOfH(c, inverse / outer(c, c), k * outer(c, c))


def _channels_of_waves(scattering: Scattering) -> np.ndarray:
    return np.array([wave.channel for wave in scattering.amplitude.partial_waves])


def _ls_of_waves(scattering: Scattering) -> np.ndarray:
    return np.array([wave.l for wave in scattering.amplitude.partial_waves])


def _xi_of_waves(scattering: Scattering) -> np.ndarray:
    return np.array([scattering.channels[wave.channel].xi for wave in scattering.amplitude.partial_waves])


def _with_steep_k_inverted(
    scattering: Scattering, values: _PartsOfH, slopes: _PartsOfH, s: Number
) -> tuple[_PartsOfH, _PartsOfH]:
    """On a `stencil`, move the k of a lone wave into `inverse`, if an end lies beside a narrow pole of it.

    At a distance δ from the pole, the rounding of s changes k by a fraction 1e-16 s/δ, while k⁻¹ is smooth there.
    The scheme of `Smooth` inverts every lone wave. This one cannot, because it serves free waves, whose k is 0.
    """
    is_lone = [len(block.waves) == 1 and block.form.by_k for block in scattering.amplitude.blocks for _ in block.waves]
    if not any(is_lone):
        return values, slopes
    slope_at_ends = jnp.max(jnp.abs(slopes.k[:2]), axis=0)
    is_steep = ward_identity.steepness(slope_at_ends, s, _ls_of_waves(scattering), values.c[0]) > _STEEP
    is_moved = (np.diag(is_lone) & is_steep & jnp.all(values.k != 0, axis=0))[None]
    k_inverse = jnp.where(is_moved, 1 / jnp.where(is_moved, values.k, 1), 0)
    return (
        _PartsOfH(values.c, values.inverse + k_inverse, jnp.where(is_moved, 0, values.k)),
        _PartsOfH(slopes.c, slopes.inverse - k_inverse**2 * slopes.k, jnp.where(is_moved, 0, slopes.k)),
    )


def _charged_lines(scattering: Scattering, currents: Currents) -> tuple[list[Line], list[Line]]:
    """The diagrams that have an F1: those that keep the struck particle's species, and those that change it."""
    keeping: list[Line] = []
    changing: list[Line] = []
    for line in lines_of(scattering, currents):
        form_factor = form_factor_of(line)
        if isinstance(form_factor, Dirac) and form_factor.f1 is None:
            continue
        (keeping if line.final == line.initial else changing).append(line)
    return keeping, changing


def _common_and_excess(scattering: Scattering, keeping: list[Line], Q2: Number) -> tuple[jax.Array, jax.Array]:
    """The diagonal of X from the diagrams that keep the species, split into two arrays (waves,)."""
    totals = jnp.zeros(len(scattering.channels)) * Q2  # The product gives it the type of Q².
    for line in keeping:
        channel = line.final.channel
        # Two identical particles have one diagram, and 1/ξ = 2 counts both of their charges.
        totals += charge_of(line, Q2) * np.eye(len(totals))[channel] / scattering.channels[channel].xi
    common, excess = ward_identity.common_and_excess(scattering, totals[None])
    channels = _channels_of_waves(scattering)
    return common[channels], excess[0][channels]


def _changing_charges(scattering: Scattering, changing: list[Line], Q2: Number) -> jax.Array:
    """F1 of the diagrams that change the species, as a matrix over the waves. It joins waves of equal l, S and j."""
    waves = scattering.amplitude.partial_waves

    def signs_at(place: Place) -> list[int]:
        return [(wave.channel == place.channel) * exchange_sign(scattering.channels, place, wave) for wave in waves]

    labels = [(wave.l, wave.spin, wave.j) for wave in waves]
    is_same_wave = np.array([[final == initial for initial in labels] for final in labels])
    total = jnp.zeros((len(waves), len(waves)))
    for line in changing:
        signs = np.outer(signs_at(line.final), signs_at(line.initial))
        total += charge_of(line, Q2) * (signs * is_same_wave)
    return total


def conservation_holds(s: Number, scattering: Scattering, currents: Currents) -> tuple[jax.Array, jax.Array]:
    """Whether coupled channels have one charge; and whether a change of species keeps the masses and K, at this s."""
    keeping, changing = _charged_lines(scattering, currents)
    common, excess = _common_and_excess(scattering, keeping, 0.0)
    # The 1 is the scale of a neutral channel, whose particles' charges cancel only to rounding.
    has_one_charge = ward_identity.vanishes(excess, scale=1 + jnp.max(jnp.abs(common)))
    if not changing:
        return has_one_charge, jnp.ones((), bool)

    def struck_mass(place: Place) -> Number:
        return masses_at(scattering.channels, place)[0]

    masses = jnp.array([[struck_mass(line.final), struck_mass(line.initial)] for line in changing])
    is_symmetry = jnp.all(jnp.abs(masses[:, 0] - masses[:, 1]) <= _MASS_TOLERANCE * masses[:, 0])

    # X K⁻¹ = K⁻¹ X′ has to hold for both parts of K⁻¹. It is tried away from Q² = 0, where an F1 may vanish.
    _, inverse, k = _parts_of_h(scattering, jnp.asarray(s))
    charges = _changing_charges(scattering, changing, Q2=0.1 * masses[0, 0] ** 2)
    xi = _xi_of_waves(scattering)
    x = charges / xi[None]
    x_prime = charges / xi[:, None]
    for left, right in ((x @ inverse, inverse @ x_prime), (x_prime @ k, k @ x)):
        is_symmetry &= jnp.max(jnp.abs(left - right)) <= _K_TOLERANCE * jnp.max(jnp.abs(left))
    return has_one_charge, is_symmetry


def ward_part(
    scattering: Scattering, currents: Currents, s_f: Number, s_i: Number, Q2: Number
) -> dict[WardTerm, jax.Array]:
    """The matrices (waves, waves) of the Ward part at one point. The first is NaN if the current is not conserved."""
    values, slopes = with_slopes(partial(_parts_of_h, scattering), stencil(s_f, s_i))
    values, slopes = _with_steep_k_inverted(scattering, values, slopes, s_f)
    c_f, c_i = values.c[:2]
    keeping, changing = _charged_lines(scattering, currents)
    nan_unless_conserved = poison(jnp.logical_and(*conservation_holds(s_f, scattering, currents)))
    common = jnp.diag(_common_and_excess(scattering, keeping, Q2)[0])
    changing_charges = _changing_charges(scattering, changing, Q2)
    xi = _xi_of_waves(scattering)
    terms = {}

    # −P X c_f Δ(inverse) c_i
    x = common + changing_charges / xi[None]
    of_inverse = ward_identity.difference_in_s(values.inverse, slopes.inverse, s_f, s_i)
    terms[WardTerm("P", "dressed", "dressed")] = -nan_unless_conserved * outer(c_f, c_i) * (x @ of_inverse)

    if any(block.form.by_k for block in scattering.amplitude.blocks):
        # +P X c_f k_f⁻¹ Δk k_i⁻¹ c_i. X becomes X′ as it passes k_f⁻¹. The legs supply the amplitude's own k⁻¹, which
        # is c² times that of h, so each c turns into 1/c.
        x_prime = common + changing_charges / xi[:, None]
        steepest = ward_identity.STEEPEST_K * _ALLOWANCE_PER_L**scattering.lmax
        of_k = ward_identity.difference_of_k(values.k, slopes.k, s_f, s_i, _ls_of_waves(scattering), c_f, steepest)
        terms[WardTerm("P", "bare", "bare")] = (x_prime @ of_k) / outer(c_f, c_i)

    if ward_identity.has_coupled_channels(scattering):
        # q (excess/q²) [(c_f/c_i) K_i⁻¹ − K_f⁻¹ (c_i/c_f)], where a contact leg supplies the K⁻¹.
        def excess_at(Q2: Number) -> jax.Array:
            return _common_and_excess(scattering, keeping, Q2)[1]

        excess_over_q2 = ward_identity.excess_over_q2(scattering, excess_at, Q2)
        terms[WardTerm("q", "dressed", "contact")] = jnp.diag(excess_over_q2 * c_f / c_i)
        terms[WardTerm("q", "contact", "dressed")] = -jnp.diag(excess_over_q2 * c_i / c_f)
    return terms
