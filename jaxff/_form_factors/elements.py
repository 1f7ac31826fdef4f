"""The matrix element of a current between two poles.

Near a pole, q*^(−ℓ) M q*^(−ℓ) → g gᵀ/(s_R − s), where g are the couplings without their barrier factors. So
W_df = M [A + Σ C f 𝒢] M has a double pole, and its residue gives

    ⟨R′|J|R⟩ = g′ᵀ [A + Σ C f 𝒢] g

This is the formula of W_df itself, with each leg replaced by what it leaves on the pole. No limit has to be taken.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.on_shell import OnShell, OnShellInputs, between_legs, breit
from jaxff._currents.scattering import Legs, Scattering, scattering_of
from jaxff._geometry.kinematics import integer_powers
from jaxff._production.production import Production, tensor_at_pole
from jaxff._runtime.arrays import xp
from jaxff._runtime.checks import on_host, poison, surely
from jaxff._runtime.pointwise import each_point, returns_jax_arrays
from jaxff._runtime.types import Array, Number, Numbers
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.channels import Particles, Wave
from jaxff._scattering.index import Index
from jaxff._scattering.poles import Pole, couplings_of, residue_of

# These two limit the size of k at a pole, beyond which its bare leg is NaN.
_LARGEST_K = 1e7
_WIDER_FOR_EACH_L = 1e3


class OnPole(NamedTuple):
    """What the legs of W_df leave on a pole."""

    s: Array
    legs: Legs  # Each has the shape (waves,). The dressed one is g = couplings/q*^l.
    waves: tuple[Wave, ...]  # those of the pole's block
    signs: tuple[int, ...]  # of Im q* in every channel of the box

    @property
    def channels(self) -> list[int]:
        return sorted({wave.channel for wave in self.waves})

    def legs_in(self, index: Index) -> Legs:
        """The legs of the pole's state of each projection m, in that index; shapes (m, size)."""
        return Legs(*(xp.tensordot(leg, index.places(self.waves), 1) for leg in self.legs))


@each_point("a pole's couplings")
def _legs(pole: tuple[Array, Array], scattering: Scattering, *, number: int, signs: tuple[int, ...]) -> Legs:
    """`OnPole.legs`, from the energy and the couplings g of a pole in the amplitude's block of this number.

    In M K⁻¹ = 1 + iMρ only the second term has the pole. So of `Scattering.legs` there remains

        dressed = g,      contact = i g ρ q*^(2ℓ),      bare = contact − g · inverse
    """
    e, g = pole
    block = scattering.amplitude.blocks[number]
    channels = np.array([wave.channel for wave in block.waves])
    barriers = integer_powers(scattering.momenta(e, signs)[channels], 2 * block.ls)
    contact = 1j * g * scattering.phase_space(e, signs)[channels] * barriers
    inverse, k = scattering.block_parts(block, e)
    if k is None:
        return Legs(jnp.asarray(g), contact, contact)
    # The bare leg is g k⁻¹, and has no digits left near a pole of k. So there is a limit on the size of k, scaled by
    # powers of the energy. It is wider where the block mixes different ℓ.
    size_of_k = jnp.max(jnp.abs(k * e ** np.add.outer(block.ls, block.ls)))
    has_digits = size_of_k < _LARGEST_K * _WIDER_FOR_EACH_L ** np.ptp(block.ls)
    return Legs(jnp.asarray(g), contact, (contact - g @ inverse) * poison(has_digits))


def on_pole(box: Particles, amplitude: Amplitude, pole: Pole) -> OnPole:
    """The legs of this amplitude on one of its poles."""
    scattering = scattering_of(box, amplitude)
    residue = residue_of(box, amplitude, pole)
    # A channel outside of the pole's block stays on its physical sheet.
    coupled_channels = sorted({wave.channel for wave in residue.block.waves})
    sign_of_channel = dict(zip(coupled_channels, residue.signs, strict=True))
    signs = tuple(sign_of_channel.get(n, 1) for n in range(len(scattering.channels)))
    e = on_host(pole.e) + 0j
    number = amplitude.blocks.index(residue.block)
    legs = _legs.over((), on_host=True)((e, couplings_of(residue)), scattering, number=number, signs=signs)
    return OnPole(e**2, legs, residue.block.waves, signs)


def checked_pole(w_df: OnShell, pole: Pole) -> tuple[OnShellInputs, OnPole]:
    """The checked form of a user's W_df, and its legs on a pole."""
    if not isinstance(w_df, OnShell):
        raise TypeError("w_df must be an OnShell or a Production: only those forms are known at complex energies")
    form = w_df._checked()
    at = on_pole(w_df.box, w_df.amplitude, pole)
    is_conserved = getattr(form.smooth, "conserved", False)
    needs_bare = is_conserved and (len(at.waves) > 1 or not form.scheme.inverts_lone_k)
    if not needs_bare:
        # The bare leg may be NaN, which would spoil even a term that is 0.
        return form, at._replace(legs=at.legs._replace(bare=at.legs.contact))
    if surely(xp.isnan(at.legs.bare)):
        raise ValueError(
            f"the pole at {pole.e} lies on a pole of K, where the conserved part of A has no digits left: "
            "move subtract_at off that pole, or give the block by k_inverse"
        )
    return form, at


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
    amputated = form.amputated(kinematics, (final.signs, before.signs), (final.channels, before.channels))
    index = form.scattering.r_index
    return between_legs(final.legs_in(index), amputated, before.legs_in(index), form.currents.rank)


def clearance(form: OnShellInputs, at: OnPole) -> Array:
    """A distance from Q² = 0 within which the triangles of this pole are analytic.

    With λ the Källén function of s and the two masses, their singularities are the anomalous threshold at
    |Q²| = |λ|/m², the current's threshold at Q² = −4m², and Q² = −4s. The last two are taken with a margin.
    """
    distances: list[Number] = [xp.abs(at.s)]
    for n in at.channels:
        channel = form.scattering.channels[n]
        kallen = xp.abs((at.s - channel.threshold**2) * (at.s - (channel.m1 - channel.m2) ** 2))
        distances += [kallen / channel.m1**2, kallen / channel.m2**2, 3 * channel.m1**2, 3 * channel.m2**2]
    return jax.lax.stop_gradient(xp.min(xp.asarray(distances)))
