"""Capture: two particles that scatter go into a bound state, by way of a current.

The full amplitude W has a pole in s_f at the bound state. Let g be that pole's couplings, and y(k̂) the wave functions
of the initial waves, where k̂ is the direction of particle 2. The residue of W gives

    T(k̂) = ⟨bound, m′|J(0)|k̂ σ1 σ2, in⟩ = gᵀ [A + Σ C f 𝒢] M y*(k̂) − gᵀ Σ N/D_f

In the first term the two particles scatter before they are struck. In the second one of them is struck at once, so
that term has every partial wave, whether it interacts or not.

The pair is at rest, and the bound state recoils along +z. A rotation about that axis only turns T, so T is computed
on the half circle k̂ = (sin θ, 0, cos θ) alone. A partial wave is a projection of T, and σ is its mean square.
"""

import math
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.multipoles.lines import every_line, masses_at, parities
from jaxff._currents.multipoles.terms import Multipole, allowed_terms
from jaxff._currents.on_shell import OnShell, OnShellInputs, between_legs
from jaxff._currents.one_body import VectorCurrent
from jaxff._currents.operator import Currents
from jaxff._currents.pole_terms import wave_function, wave_functions
from jaxff._currents.scattering import Legs, Scattering
from jaxff._currents.schemes import Scheme
from jaxff._currents.transition import Pair
from jaxff._form_factors.elements import checked_pole
from jaxff._geometry.arithmetic import contraction
from jaxff._geometry.kinematics import four_vector, on_shell, trail
from jaxff._geometry.quadrature import gauss
from jaxff._geometry.spin import multiplicity, projections
from jaxff._runtime.arrays import xp
from jaxff._runtime.checks import broadcast_shape, integer, numbers, on_host, poison, positive, refuse
from jaxff._runtime.devices import room_for
from jaxff._runtime.pointwise import each_point, returns_jax_arrays
from jaxff._runtime.types import Array, Number, Numbers
from jaxff._scattering.channels import Channel, Wave, as_wave, channels_of, check_wave
from jaxff._scattering.poles import Pole

ALPHA = 1 / 137.035999  # the fine-structure constant
_ANGLES = 24  # nodes in cos θ, if the bound state recoils
_LEAST_BETA = 1e-8  # The nodes are those of Gauss at this β, and their formula would be 0/0 at 0.
_ROUNDING = 1e-12  # a Q² that is below its least value by this fraction of that value counts as equal to it
_Z = np.array([0.0, 0.0, 1.0])


def _kinematics(mass: Array, e: Array, Q2: Array | None) -> Pair:
    """The momenta of a pair at rest, and of a bound state that recoils along +z. If Q2 is None, that is at rest too.

    The recoil is p² = [(E* − m₀)² + Q²] [(E* + m₀)² + Q²]/4E*², so it vanishes at the least Q², which is −(E* − m₀)².
    """
    least = -((e - mass) ** 2)
    if Q2 is None:
        Q2 = least
        recoil: Array = np.zeros(e.shape)
    else:
        is_too_low = Q2 < least * (1 + _ROUNDING)
        reason = "is below −(e − mass)², where the bound state is at rest: give a larger one, or None for that value"
        refuse("Q2", Q2, is_too_low, reason)
        recoil = xp.sqrt(xp.maximum(Q2 - least, 0) * ((e + mass) ** 2 + Q2)) / (2 * e) * poison(~is_too_low)
    p_f = on_shell(mass, recoil[:, None] * _Z[None])
    p_i = four_vector(e, np.zeros((len(e), 3)))
    return Pair(p_f, p_i, s_f=mass**2 + 0 * e, s_i=e**2, Q2=Q2)


def _half_circle(beta: Array, count: int) -> tuple[jax.Array, jax.Array]:
    """Directions (count, 3) with y = 0, and weights for the mean over cos θ of a function with poles at cos θ = ±1/β.

    Gauss's rule is taken in t, where β cos θ = tanh(t artanh β). That sends both poles to infinity.
    """
    t, weights = gauss(count)
    rapidity = jnp.arctanh(beta)
    cos_theta = jnp.tanh(rapidity * t) / beta
    slope = rapidity / (beta * jnp.cosh(rapidity * t) ** 2)  # d cos θ/dt
    directions = jnp.stack([jnp.sqrt(1 - cos_theta**2), jnp.zeros(count), cos_theta], axis=-1)
    return directions, weights * slope / 2


def _largest_beta(
    scattering: Scattering, currents: Currents, pair: Pair, channel: int, bound: tuple[int, ...]
) -> Array:
    """The largest β in D_f ∝ 1 ± β cos θ, over the diagrams from a channel to those of the bound state.

    A stable state cannot emit the spectator and leave the struck particle on shell. So D_f has no zero, and β < 1.
    """
    channels = scattering.channels
    q = jnp.sqrt(channels[channel].q2(pair.p_i[0]))
    betas: list[Number] = [_LEAST_BETA]
    for line in every_line(channels, currents):
        if line.initial.channel == channel and line.final.channel in bound:
            struck_mass, spectator_mass = masses_at(channels, line.final)
            omega = jnp.sqrt(spectator_mass**2 + q**2)
            mean_d_f = pair.s_f + spectator_mass**2 - struck_mass**2 - 2 * pair.p_f[0] * omega
            betas.append(jnp.abs(2 * pair.p_f[3] * q / mean_d_f))
    # An integral does not depend on where its nodes lie, so they need no derivative.
    return jax.lax.stop_gradient(jnp.max(jnp.array(betas)))


@each_point("the amplitude")
def _scattering_legs(e: Array, scattering: Scattering) -> Legs:
    return scattering.legs(e, (1,) * len(scattering.channels))


@each_point("the capture amplitude")
def _on_half_circle(
    point: tuple[Pair, Array],
    scattering: Scattering,
    currents: Currents,
    g: Array,
    *,
    channel: int,
    bound: tuple[int, ...],
    scheme: Scheme,
    count: int,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The directions, their weights and T at one energy. The point has gᵀ [A + 𝒢] M, of shape (4, …, m′, size)."""
    pair, rescattered = point
    particles = scattering.channels[channel]
    q = jnp.sqrt(particles.q2(pair.p_i[0]))

    def at(direction: Array) -> jax.Array:
        # In subscripts, c is the current's component, m is m′, x the index of R, and s and t the two spins.
        y = wave_functions(scattering, channel, direction)
        second = on_shell(particles.m2, q * direction)
        struck_at_once = scheme.amputated_pole(scattering, currents, pair, channel, second, is_initial=True)
        scattered_first = contraction("cmx,xst->cmst", rescattered.reshape(-1, *g.shape), y.conj())
        return scattered_first - contraction("mx,cxst->cmst", g, struck_at_once)

    directions, weights = _half_circle(_largest_beta(scattering, currents, pair, channel, bound), count)
    return directions, weights, jax.vmap(at)(directions)


def _mean_over_azimuth(rank: int, m_f: np.ndarray, m_i: np.ndarray) -> np.ndarray:
    """The mean over φ of e^(i(m − m′)φ) R(φ), where R turns every Lorentz index about z; shape (m′, m, 4^rank, 4^rank).

    It keeps the components of the current that carry the J_z by which the two states differ.
    """
    count = len(m_f) + len(m_i) + rank  # This exceeds the highest frequency, so even steps in φ are exact.
    phi = 2 * np.pi * np.arange(count) / count
    rotations = []
    for cos, sin in zip(np.cos(phi), np.sin(phi), strict=True):
        of_vector = np.array([[1, 0, 0, 0], [0, cos, -sin, 0], [0, sin, cos, 0], [0, 0, 0, 1]])
        factors: list[np.ndarray] = [np.eye(1), *[of_vector] * rank]
        rotations.append(reduce(np.kron, factors))
    phases = np.exp(1j * np.multiply.outer(phi, m_i[None] - m_f[:, None]))  # (φ, m′, m)
    return np.einsum("pab,pcd->abcd", phases, rotations) / count


class Capture(NamedTuple):
    """T(k̂) from one channel, at a list of energies."""

    form: OnShellInputs
    particles: Channel  # the initial ones
    pairs: Pair
    directions: Array  # (energies, angles, 3)
    weights: Array  # (energies, angles), for the mean over cos θ
    values: Array  # (energies, angles, components, m′, σ1, σ2)

    def of_wave(self, wave: Wave) -> Array:
        """The mean of Σ_σ T(k̂) y_m(k̂) over all directions; shape (energies, components, m′, m)."""
        y = wave_function(self.particles, wave, self.directions)  # (energies, angles, m, σ1, σ2)
        m_f = projections((self.values.shape[3] - 1) / 2)
        m_i = projections(wave.j)
        if not self.form.scattering.r_index.has_spin:
            # Without spin the index m stands for the wave function Y*_lm, whose J_z is −m.
            y, m_f, m_i = y.conj(), -m_f, -m_i
        on_half_circle = xp.einsum("encast,enbst->ecab", self.values, y * trail(self.weights, 3))
        return xp.einsum("abcd,edab->ecab", _mean_over_azimuth(self.form.currents.rank, m_f, m_i), on_half_circle)

    def cross_section(self, alpha: Number, wave: Wave | None = None) -> Array:
        """σ from all waves or from one, for kinematics with Q² = 0; shape (energies,)."""
        # The photon moves along −z, so the sum over its two polarisations is that over J^x and J^y.
        if wave is None:
            transverse = self.values[:, :, 1:3]
            at_each_angle = (transverse * transverse.conj()).real.sum(axis=(2, 3, 4, 5))
            squared = (self.weights * at_each_angle).sum(axis=1)
        else:
            transverse = self.of_wave(wave)[:, 1:3]
            squared = (transverse * transverse.conj()).real.sum(axis=(1, 2, 3))
        e = self.pairs.p_i[:, 0]
        photon_energy = self.pairs.p_f[:, 3]
        flux = 4 * e * xp.sqrt(self.particles.q2(e))
        phase_space = photon_energy / (4 * np.pi * e)
        spin_states = math.prod(map(multiplicity, self.particles.spins))
        return 4 * np.pi * alpha * squared / spin_states * phase_space / flux


def capture_from(w_df: OnShell, pole: Pole, channel: int, e: Array, Q2: Array | None, l: int = 0) -> Capture:
    """T(k̂) at lists of E* and Q². With Q2 = None, it has only the angles that the waves up to this `l` need."""
    form, final = checked_pole(w_df, pole)
    scattering, currents, _ = form
    particles = scattering.channels[channel]
    is_open = e > particles.threshold
    refuse("e", e, ~is_open, f"is not above the threshold of channel {channel}, so there is no scattering state")
    pairs = _kinematics(on_host(pole.e).real, e, Q2)
    form.check_transfer(pairs)

    count = _ANGLES
    if Q2 is None:
        # Without recoil D_f is constant, and T is a polynomial in k̂. Three propagators add to the vertex's degree.
        of_vertex = max((line.current.degree for line in every_line(scattering.channels, currents)), default=0)
        count = (l + scattering.lmax + of_vertex + 3) // 2 + 1
    final_legs = final.legs_in(scattering.r_index)
    spin_states = math.prod(map(multiplicity, particles.spins))
    entries = count * 4**currents.rank * len(final_legs.dressed) * spin_states
    room_for(f"capture at {len(e)} points", len(e) * (entries + math.prod(form.shape)), "ask for fewer at a time")

    # The two particles may first scatter into any channel that is coupled to theirs.
    coupled = np.flatnonzero(scattering.leaders == scattering.leaders[channel]).tolist()
    amputated = form.amputated(pairs, (final.signs, form.physical_signs[1]), (final.channels, coupled))
    initial_legs = _scattering_legs.over(e.shape, entries=3 * scattering.size**2, on_host=True)(e, scattering)
    rescattered = between_legs(Legs(*(leg[None] for leg in final_legs)), amputated, initial_legs, currents.rank)

    kernel = _on_half_circle.over(e.shape, 16 * entries, entries=entries, on_host=True)
    directions, weights, values = kernel(
        (pairs, rescattered),
        scattering,
        currents,
        final_legs.dressed,
        channel=channel,
        bound=tuple(final.channels),
        scheme=form.scheme,
        count=count,
    )
    return Capture(form, particles, pairs, directions, weights, values * trail(poison(is_open), 5))


def why_no_photon(form: OnShellInputs) -> str | None:
    """Why a real photon cannot couple to this current; None if it can. An A that is a plain function is trusted."""
    if not form.currents.all_are(VectorCurrent) or parities(form.currents) != {1}:
        return "a photon couples to a vector current without an axial part: capture_amplitude serves any other"
    if not getattr(form.smooth, "conserved", True):
        return "a photon's current is conserved, or else the cross section depends on the gauge: give A conserved=True"
    return None


def multipoles_from(form: OnShellInputs, pole: Pole, wave: Wave) -> list[Multipole]:
    """The terms of A that symmetry allows between one of the amplitude's waves and a pole. Without any, T vanishes."""
    allowed = allowed_terms(form.scattering, form.currents, getattr(form.smooth, "conserved", False))
    ends = [{wave, of_pole} for of_pole in pole.waves]  # A term may be listed by its reverse.
    return [term for term in allowed if {term.final, term.initial} in ends]


def _check_bound(w_df: OnShell, pole: Pole) -> None:
    if not isinstance(w_df, OnShell):
        raise TypeError("w_df must be an OnShell: only that form is known at the pole of a bound state")
    if not isinstance(pole, Pole):
        raise TypeError(f"pole = {pole!r}: give a Pole, from find_pole or poles")
    if pole.sheet != 1:
        raise ValueError(
            f"the pole lies on sheet {pole.sheet}, so it is a resonance or a virtual state, and no final state of a "
            "capture: give a bound state, which find_pole finds with sheet=1"
        )


def _checked_wave(w_df: OnShell, wave: Wave | int) -> Wave:
    channels = channels_of(w_df.box)
    wave = as_wave(wave, channels)
    check_wave(wave, [channel.species for channel in channels])
    return wave


@returns_jax_arrays
def capture_amplitude(w_df: OnShell, pole: Pole, wave: Wave | int, e: Numbers, Q2: Numbers | None = 0.0) -> Array:
    r"""⟨bound, m′|J(0)|wave, m, in⟩: the amplitude for a current to take two particles into a bound state.

    $$ T_{m' m} = g^T \left[ A + \sum f \cdot \mathcal{G} \right] M - g^T \sum \left\langle N / D_f \right\rangle $$

    g holds the pole's couplings. In the second term a particle is struck before the two have scattered, and ⟨…⟩
    projects on the wave. The pair is at rest, and the bound state recoils along +z. Every particle and the bound state
    have the relativistic norm, and the wave function √(4π) Y_lm has a mean square of 1 over directions, as in M. So T
    is dimensionless for a vector or an axial current. The signs and the basis are those of `pole_matrix_element`.

    Args:
        w_df: An `OnShell`, with any current.
        pole: A bound state, from `find_pole` or `poles`.
        wave: The initial `Wave`, of any channel. One that the amplitude lacks does not interact.
        e: C.m. energies E* above that channel's threshold, of any shape.
        Q2: Q² in mass², which is broadcast against `e`. It is 0 for a real photon. None stands for the least value,
            −(E* − m₀)², at which the bound state of mass m₀ is at rest too.

    Returns:
        Shape broadcast(e, Q2) + (4,)*rank + (2j′ + 1, 2j + 1).

    Example::

        >>> shallow = jaxff.Amplitude({0: lambda e, q2: -0.2})
        >>> bound = jaxff.find_pole(box, shallow, 0, guess=1.95, sheet=1)
        >>> form = jaxff.OnShell(box, shallow, photon, jaxff.Multipoles(conserved=True))
        >>> print(abs(fitting.capture_amplitude(form, bound, 1, 2.05)[1]))  # J^x, from the free P wave
        [[9.086 0.    9.086]]
    """
    _check_bound(w_df, pole)
    wave = _checked_wave(w_df, wave)
    energies = numbers("e", e)
    transfer = None if Q2 is None else numbers("Q2", Q2)
    shape = energies.shape if transfer is None else broadcast_shape(e=energies, Q2=transfer)

    def listed(values: Array) -> Array:
        return xp.broadcast_to(values, shape).reshape(-1)

    listed_Q2 = None if transfer is None else listed(transfer)
    capture = capture_from(w_df, pole, wave.channel, listed(energies), listed_Q2, wave.l)
    values = capture.of_wave(wave)
    return values.reshape(shape + (4,) * capture.form.currents.rank + values.shape[-2:])


@returns_jax_arrays
def capture_cross_section(
    w_df: OnShell,
    pole: Pole,
    e: Numbers,
    *,
    channel: int | None = None,
    wave: Wave | int | None = None,
    alpha: Number = ALPHA,
) -> Array:
    r"""The cross section of radiative capture, such as np → dγ, for unpolarised particles.

    $$ \sigma = \frac{\alpha \, \omega}{4 q^\star E^{\star 2}} \, \frac{1}{(2 s_1 + 1)(2 s_2 + 1)} \sum_\mathrm{waves}
    \sum_{m' m} \left( |T^x_{m' m}|^2 + |T^y_{m' m}|^2 \right), \qquad \omega = \frac{E^{\star 2} - m_0^2}{2 E^\star} $$

    T is `capture_amplitude` at Q² = 0, m₀ the bound state's mass, and ω the photon's energy. The sum has every wave of
    the channel, with no limit on l: those that the amplitude lacks are free. Identical particles need no further
    factor, since T counts that either one may be struck. The Coulomb force is left out.

    Args:
        w_df: An `OnShell` with a conserved vector current, whose charges are in units of the proton's.
        pole: A bound state, from `find_pole` or `poles`.
        e: C.m. energies E* above the channel's threshold and above m₀, of any shape.
        channel: The number of the initial channel. It may be left out if the box has one, or if `wave` is given.
        wave: One initial `Wave`, for its share of the cross section.
        alpha: The fine-structure constant.

    Returns:
        Shape e.shape, in mass⁻². With masses in GeV, the unit is 0.3894 mb.

    Example::

        >>> shallow = jaxff.Amplitude({0: lambda e, q2: -0.2})
        >>> bound = jaxff.find_pole(box, shallow, 0, guess=1.95, sheet=1)
        >>> form = jaxff.OnShell(box, shallow, photon, jaxff.Multipoles(conserved=True))
        >>> print(fitting.capture_cross_section(form, bound, [2.01, 2.05]))
        [0.0475 0.0569]
    """
    _check_bound(w_df, pole)
    if reason := why_no_photon(w_df._outline()):
        raise ValueError(reason)
    count = len(channels_of(w_df.box))
    wave = None if wave is None else _checked_wave(w_df, wave)
    if channel is None and wave is None and count > 1:
        raise ValueError(f"the box has {count} channels: give the number of the initial one as channel")
    if channel is None:
        channel = 0 if wave is None else wave.channel
    channel = integer("channel", channel, 0, count - 1)
    if wave is not None and wave.channel != channel:
        raise ValueError(f"{wave!r} is not in channel {channel}: leave out channel")
    alpha = positive("alpha", alpha)
    if alpha.ndim:
        raise ValueError(f"alpha has shape {alpha.shape}: give one number")

    energies = numbers("e", e)
    can_radiate = energies > on_host(pole.e).real
    refuse("e", energies, ~can_radiate, "is not above the bound state's mass, so no photon can be emitted")
    capture = capture_from(w_df, pole, channel, energies.reshape(-1), np.zeros(energies.size))
    return capture.cross_section(alpha, wave).reshape(energies.shape) * poison(can_radiate & (alpha > 0))
