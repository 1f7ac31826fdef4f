"""The matrix element of a current between two poles, or between a pole and a scattering state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.multipoles.legs import pole_term_at_rest
from jaxff._currents.multipoles.scheme import has_seagull
from jaxff._currents.on_shell import Checked, OnShell, between_legs, breit
from jaxff._currents.scattering import Legs, Scattering, scattering_of
from jaxff._currents.transition import Pair, sandwich
from jaxff._geometry.kinematics import four_vector, integer_powers
from jaxff._production.production import Production, tensor_at_pole
from jaxff._runtime.arrays import xp
from jaxff._runtime.checks import on_host, poison, surely
from jaxff._runtime.pointwise import each_point, returns_jax_arrays
from jaxff._runtime.types import Array, Number, Numbers
from jaxff._scattering.amplitude import Amplitude, locate
from jaxff._scattering.channels import Particles, Wave
from jaxff._scattering.index import Index
from jaxff._scattering.poles import Pole, couplings_of, residue_of


class OnPole(NamedTuple):
    """What the legs of W_df leave on a pole."""

    s: Array
    legs: Legs  # each (waves,). The dressed one is couplings/q*^l.
    waves: tuple[Wave, ...]
    signs: tuple[int, ...]  # of Im q* in every channel of the box

    @property
    def channels(self) -> list[int]:
        return sorted({wave.channel for wave in self.waves})

    def legs_in(self, index: Index) -> Legs:
        """Each (m, size)."""
        return Legs(*(xp.tensordot(leg, index.places(self.waves), 1) for leg in self.legs))


@each_point("a pole's couplings")
def _legs(pole: tuple[Array, Array], scattering: Scattering, *, number: int, signs: tuple[int, ...]) -> Legs:
    """M K⁻¹ = 1 + iMρ, of which the pole is in the second term alone."""
    e, g = pole
    block = scattering.amplitude.blocks[number]
    channels = np.array([wave.channel for wave in block.waves])
    barriers = integer_powers(scattering.momenta(e, signs)[channels], 2 * block.ls)
    contact = 1j * g * scattering.phase_space(e, signs)[channels] * barriers
    inverse, k = scattering.block_parts(block, e)
    if k is None:
        return Legs(jnp.asarray(g), contact, contact)
    has_digits = jnp.max(jnp.abs(k * e ** np.add.outer(block.ls, block.ls))) < 1e7 * 1e3 ** np.ptp(block.ls)
    return Legs(jnp.asarray(g), contact, (contact - g @ inverse) * poison(has_digits))


def on_pole(box: Particles, amplitude: Amplitude, pole: Pole) -> OnPole:
    scattering = scattering_of(box, amplitude)
    found = residue_of(box, amplitude, pole)
    own = sorted({wave.channel for wave in found.block.waves})
    signs = tuple(dict(zip(own, found.signs, strict=True)).get(n, 1) for n in range(len(scattering.channels)))
    e = on_host(pole.e) + 0j
    number = amplitude.blocks.index(found.block)
    legs = _legs.over((), on_host=True)((e, couplings_of(found)), scattering, number=number, signs=signs)
    return OnPole(e**2, legs, found.block.waves, signs)


def checked_pole(w_df: OnShell, pole: Pole) -> tuple[Checked, OnPole]:
    if not isinstance(w_df, OnShell):
        raise TypeError("w_df must be an OnShell or a Production: only those forms are known at complex energies")
    form = w_df._checked()
    at = on_pole(w_df.box, w_df.amplitude, pole)
    # A Smooth inverts the K of a lone wave, and so needs no bare leg for it.
    needs_bare = getattr(form.smooth, "conserved", False) and (form.has_multipoles or len(at.waves) > 1)
    if needs_bare and surely(xp.isnan(at.legs.bare)):
        raise ValueError(
            f"the pole at {pole.e} lies on a pole of K, where the conserved part of A has no digits left: "
            "move subtract_at off that pole, or give the block by k_inverse"
        )
    return form, at._replace(legs=at.legs if needs_bare else at.legs._replace(bare=at.legs.contact))


@returns_jax_arrays
def pole_matrix_element(
    w_df: OnShell | Production, pole: Pole, Q2: Numbers = 0.0, *, initial: Pole | None = None
) -> Array:
    """⟨pole, m′|J(0)|initial, m⟩ for any current and any j.

    The frame has P_f + P_i at rest and P_f along +z. The states have the relativistic norm, so the forward vector
    element is 2P^μ times the charge. Each one's sign makes coupling/q*^l of its block's first wave positive. Without
    spin the basis is conjugated: the index m stands for the wave function Y*_lm, which is (−1)^m |l, −m⟩.

    For a `Production` it is ⟨pole, m|J(0)|…⟩, with the pole at rest and any initial particle along +z; shape
    components + (2j + 1,).

    Args:
        w_df: An `OnShell` or a `Production`.
        pole: From `find_pole` or `poles`.
        Q2: One Q², in mass².
        initial: Another pole of the same amplitude; by default `pole` itself.

    Returns:
        Shape (4,)*rank + (2j′ + 1, 2j + 1).

    Example::

        >>> forward = fitting.pole_matrix_element(w_df, pole)
        >>> print((forward[0].diagonal() / (2 * pole.e)).real)
        [1. 1. 1.]
    """
    if isinstance(w_df, Production):
        if initial is not None:
            raise ValueError("a Production starts from the vacuum or one particle: leave out initial")
        return tensor_at_pole(w_df, pole, Q2)
    form, final = checked_pole(w_df, pole)
    before = final if initial is None else checked_pole(w_df, initial)[1]
    kinematics = breit(final.s, before.s, Q2)
    form.check_transfer(kinematics)
    parts = form.amputated(kinematics, (final.signs, before.signs), (final.channels, before.channels))
    index = form.scattering.r_index
    return between_legs(final.legs_in(index), parts, before.legs_in(index), form.currents.rank)


@each_point("the amplitude")
def _scattering_legs(e: Array, scattering: Scattering) -> Legs:
    return scattering.legs(e, (1,) * len(scattering.channels))


def capture_amplitude(w_df: OnShell, pole: Pole, wave: Wave, e: Array) -> Array:
    """⟨pole, m′|J(0)|wave, m, in⟩ with both at rest, for a list of real energies; shape (energies, 4…, m′, m).

    It is the whole amplitude, with the term in which the two particles do not scatter before they are struck.
    """
    form, final = checked_pole(w_df, pole)
    scattering = form.scattering
    rest = np.zeros((len(e), 3))
    p_f, p_i = four_vector(on_host(pole.e) + 0j * e, rest), four_vector(e + 0j, rest)
    pairs = Pair(p_f, p_i, final.s + 0 * e, e**2 + 0j, -((on_host(pole.e).real - e) ** 2))
    physical = (1,) * len(scattering.channels)
    initial = [own.channel for own in locate(w_df.box, w_df.amplitude, wave)[1].waves]
    parts = form.amputated(pairs, (final.signs, physical), (final.channels, initial))
    every = _scattering_legs.over(e.shape, on_host=True)(e, scattering)
    places = scattering.r_index.places([wave])[0]
    own = Legs(*(xp.einsum("mx,exy->emy", places, leg) for leg in every))
    bound = Legs(*(leg[None] for leg in final.legs_in(scattering.r_index)))
    rank = form.currents.rank
    direct = pole_term_at_rest(scattering, form.currents, pairs, wave, has_seagull(form.smooth))
    return between_legs(bound, parts, own, rank) + sandwich(bound.dressed, direct, places[None], rank)


def clearance(form: Checked, at: OnPole) -> Array:
    """How far the triangles are analytic around Q² = 0: up to the anomalous threshold, the current's, and Q² = −4s."""
    distances: list[Number] = [xp.abs(at.s)]
    for channel in (form.scattering.channels[n] for n in at.channels):
        kallen = xp.abs((at.s - channel.threshold**2) * (at.s - (channel.m1 - channel.m2) ** 2))
        distances += [kallen / channel.m1**2, kallen / channel.m2**2, 3 * channel.m1**2, 3 * channel.m2**2]
    return jax.lax.stop_gradient(xp.min(xp.asarray(distances)))
