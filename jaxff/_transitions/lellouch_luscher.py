"""The Lellouch-Lüscher factor: conversions of single 0 → 2 and 1 → 2 elements, with no model of their source.

A state in a box has norm 1, and a scattering state does not. The two are related by the residue of the level,

    R = lim (E − E_n)/(F⁻¹ + M) = r ⊗ r̃

where E is the energy in the frame of the box. R has rank one, because on a level F⁻¹ + M has one null vector. So r is
that vector, divided by the root of the slope in E of its eigenvalue, and r̃ is the same from the left null vector.
`_spectrum/wavefunction.py` computes both, from the equivalent condition det[K̃⁻¹ − B] = 0 and its derivative.
With h the amplitude in infinite volume, a vector over the waves,

    ⟨n|J|0⟩ = r̃·h/√V,      ⟨n|J|1⟩ = r̃·h/(V √(2E₁)),      in a box of the volume V

If the state holds only one wave, r̃ is one number, and |r̃|² = |R| is inversely proportional to ∂(δ + φ)/∂E. The
formula can then be solved for h, and the factor that it takes is `normalisation`/r̃. With more waves, one element fixes
only the combination r̃·h.

A measured energy is no exact level. `Factorised.standard` continues r off the level such that it stays finite.
"""

import math

import jax
import numpy as np

from jaxff._finite_volume.box import Box
from jaxff._geometry.kinematics import expand, trail
from jaxff._runtime.arrays import xp
from jaxff._runtime.checks import broadcast_shape, numbers, on_host, poison, positive, surely
from jaxff._runtime.devices import room_for
from jaxff._runtime.pointwise import returns_jax_arrays
from jaxff._runtime.types import Number, Numbers
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.channels import Wave, as_wave
from jaxff._spectrum.residues import Factorised, factorised
from jaxff._spectrum.state import State


def _check_room(what: str, **arrays: Number) -> None:
    room_for(what, math.prod(broadcast_shape(**arrays)), "ask for fewer energies at a time")


def normalisation(volume: Number, single: Numbers | None) -> Number:
    """What r̃·h is divided by: √V from the vacuum, or V √(2E₁) from one particle of the energy `single`."""
    if single is None:
        return volume**0.5
    energy = positive("single", single)
    return (2 * energy) ** 0.5 * volume * poison(energy > 0)


@returns_jax_arrays
def lellouch_luscher_vector(
    box: Box, amplitude: Amplitude, state: State, *, single: Numbers | None = None, strict: bool = True
) -> jax.Array:
    """The weights w for which `transition_element` is Σ w·h, for any channels, spins and mixing.

    Args:
        box: A `Box`.
        amplitude: An `Amplitude` for its particles.
        state: A `State`, whose energy may be an array.
        single: For 1 → 2, the energy of the initial particle in the frame of the box.
        strict: Refuse an energy that is not a level. Pass False for measured ones.

    Returns:
        Shape state.e.shape + (n,), in the index of `residue`.

    Example::

        >>> print(1000 * abs(jaxff.lellouch_luscher_vector(box, rho, at_rest)))
        [0.     1.7971 0.     1.7971]
    """
    return _weights(box, amplitude, state, single, strict)


def _weights(box: Box, amplitude: Amplitude, state: State, single: Numbers | None, strict: bool) -> jax.Array:
    """r̃/`normalisation`; shape broadcast(state.e, single) + (n,)."""
    bra = factorised(box, amplitude, state, strict).standard().bra
    norm = trail(normalisation(box.volume, single), 1)
    _check_room("the weights", **{"state.e": bra, "single": norm})
    return expand(bra, norm.ndim) / expand(norm, bra.ndim)


@returns_jax_arrays
def transition_element(
    box: Box, amplitude: Amplitude, state: State, h: Numbers, *, single: Numbers | None = None, strict: bool = True
) -> jax.Array:
    r"""A 0 → 2 or 1 → 2 matrix element between states of unit norm, from its infinite-volume amplitude.

    $$ \langle n | J | 0 \rangle = \frac{\tilde r \cdot h}{\sqrt V}, \qquad \langle n | J | 1 \rangle = \frac{\tilde r
    \cdot h}{V \sqrt{2 E_1}} $$

    Args:
        box: A `Box`.
        amplitude: An `Amplitude` for its particles.
        state: A `State`, whose energy may be an array.
        h: Shape (..., n), in the index of `residue`: the amplitude ⟨k̂*, out|J|…⟩ is √(4π) Σ h_ℓm Y*_ℓm(k̂*).
        single: For 1 → 2, the energy of the initial particle in the frame of the box.
        strict: Refuse an energy that is not a level. Pass False for measured ones.

    Returns:
        The broadcast shape of state.e and h[..., 0].

    Example::

        >>> print(f"{abs(jaxff.transition_element(box, rho, at_rest, np.array([0, 1, 0, 0]))):.6f}")
        0.001797
    """
    weights = _weights(box, amplitude, state, single, strict)
    h = numbers("h", h, allow_complex=True)
    if h.shape[-1:] != weights.shape[-1:]:
        raise ValueError(
            f"h has shape {h.shape}: its last axis must hold the {weights.shape[-1]} entries of `residue`'s index"
        )
    _check_room("the elements", **{"the state's weights": weights, "h": h})
    return (expand(weights, h.ndim) * expand(h, weights.ndim)).sum(axis=-1)


def lone_weight(box: Box, state: Factorised, only: Wave | int | None, name: str, advice: str) -> jax.Array:
    """The entry of r̃ in the one wave that a measurement can be converted into. A state with a second wave is refused.

    `only` is the user's word that the amplitudes in all other waves vanish. `name` and `advice` are for the error.
    """
    slot_waves = state.request.slot_waves
    interacting = state.request.waves
    listed = ", ".join(map(str, slot_waves))
    candidates = [as_wave(only, box.channels)] if only is not None else interacting
    slots = [n for n, wave in enumerate(slot_waves) if wave in candidates]
    if not slots:
        raise ValueError(f"only = {only!r} is not in the irrep of {name}, which holds {listed}")
    wave = slot_waves[slots[0]]

    # A wave that does not interact, an *idle* one, still has an entry in r if B mixes it with the one that does.
    # B does so only within a channel, and between even and odd l only if the two masses or the two twists differ.
    idle = []
    if only is None:
        idle = [other for other in slot_waves if other not in interacting and other.channel == wave.channel]
    channel = box.channels[wave.channel]
    have_other_parity = all((other.l - wave.l) % 2 for other in idle)
    are_alike = state.request.frame.of_channel(wave.channel).has_equal_twists and channel.m1 == channel.m2
    is_alone = len(slots) == 1 and have_other_parity and (not idle or are_alike)
    if surely(xp.logical_not(is_alone)):
        bra = on_host(state.wave.outer_bra)
        combination = _written_combination(slot_waves, bra) if isinstance(bra, np.ndarray) else ""
        raise ValueError(
            f"the waves {listed} mix in {name}, whether they interact or not, so one number fixes "
            f"only a combination of their amplitudes{combination}: {advice}"
        )
    return state.wave.outer_bra[..., slots[0]] * poison(is_alone)


def _written_combination(slot_waves: tuple[Wave, ...], bra: np.ndarray) -> str:
    """r̃·h in words, at the first of the state's energies if it has any."""
    first = bra.reshape(-1, len(slot_waves))[:1].ravel()
    terms = (f"({weight:.4g}) × [{wave}]" for weight, wave in zip(first, slot_waves, strict=False))
    return ", " + " + ".join(terms)


@returns_jax_arrays
def lellouch_luscher(
    box: Box,
    amplitude: Amplitude,
    state: State,
    *,
    single: Numbers | None = None,
    strict: bool = True,
    only: Wave | int | None = None,
) -> jax.Array:
    r"""The factor from a finite-volume element to the subduced amplitude S·h, where one wave contributes.

    S is the irrep's row of `groups.subduction` coefficients. The factor inverts `transition_element`. For 0 → 2 and for
    1 → 2 it is

    $$ \frac{\sqrt V \, e^{i\delta}}{|R|^{1/2}}, \qquad \frac{V \sqrt{2 E_1} \, e^{i\delta}}{|R|^{1/2}} $$

    Args:
        box: A `Box`.
        amplitude: An `Amplitude` for its particles.
        state: A `State`, whose energy may be an array.
        single: For 1 → 2, the energy of the initial particle in the frame of the box.
        strict: Refuse an energy that is not a level. Pass False for measured ones.
        only: A wave, to state that h vanishes in all others. Without it, a state whose r has a second wave is refused,
            whether that interacts or not. Without spin, r holds every wave up to the amplitude's highest ℓ. With spin,
            it holds the amplitude's own waves.

    Returns:
        Shape state.e.shape, in mass⁻² or mass⁻³.

    Example::

        >>> print(f"{abs(jaxff.lellouch_luscher(box, rho, at_rest)):.2f}")
        393.47
    """
    advice = "lellouch_luscher_vector gives its weights; or state with only=l that h vanishes in the other waves"
    residue = factorised(box, amplitude, state, strict).standard()
    weight = lone_weight(box, residue, only, "state", advice)  # r̃
    norm = normalisation(box.volume, single)
    _check_room("the factors", **{"state.e": weight, "single": norm})
    return xp.divide(norm, weight)
