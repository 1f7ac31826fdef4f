"""Conversions of single 0 → 2 and 1 → 2 matrix elements, with no model of their source."""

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


def normalisation(L: Number, single: Numbers | None) -> Number:
    if single is None:
        return L**1.5
    energy = positive("single", single)
    return (2 * energy) ** 0.5 * L**3 * poison(energy > 0)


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
    bra = factorised(box, amplitude, state, strict).standard().bra
    norm = trail(normalisation(box.L, single), 1)
    _check_room("the weights", **{"state.e": bra, "single": norm})
    return expand(bra, norm.ndim) / expand(norm, bra.ndim)


@returns_jax_arrays
def transition_element(
    box: Box, amplitude: Amplitude, state: State, h: Numbers, *, single: Numbers | None = None, strict: bool = True
) -> jax.Array:
    r"""A 0 → 2 or 1 → 2 matrix element between states of unit norm, from its infinite-volume amplitude.

    $$ \langle n | J | 0 \rangle = \frac{\tilde r \cdot h}{L^{3/2}}, \qquad \langle n | J | 1 \rangle = \frac{\tilde r
    \cdot h}{L^3 \sqrt{2 E_1}} $$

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
    given = numbers("h", h, allow_complex=True)
    if given.shape[-1:] != weights.shape[-1:]:
        raise ValueError(
            f"h has shape {given.shape}: its last axis must hold the {weights.shape[-1]} entries of `residue`'s index"
        )
    _check_room("the elements", **{"the state's weights": weights, "h": given})
    return (expand(weights, given.ndim) * expand(given, weights.ndim)).sum(axis=-1)


def lone_weight(box: Box, state: Factorised, only: Wave | int | None, name: str, advice: str) -> jax.Array:
    """The entry of r̃ in the one wave that a measurement can be converted into. With a second wave in r there is none.

    `only` is the user's word that the amplitudes in all other waves vanish.
    """
    slots, interacting = state.request.slot_waves, state.request.waves
    candidates = [as_wave(only, box.channels)] if only is not None else interacting
    chosen = [n for n, wave in enumerate(slots) if wave in candidates]
    if not chosen:
        raise ValueError(f"only = {only!r} is not in the irrep of {name}, which holds {', '.join(map(str, slots))}")
    wave = slots[chosen[0]]

    # An idle wave is reached through B alone: within the channel, and from the other parity only for unequal masses.
    idle = [] if only is not None else [w for w in slots if w not in interacting and w.channel == wave.channel]
    channel = box.channels[wave.channel]
    is_alone = len(chosen) == 1 and all((w.l - wave.l) % 2 for w in idle) and (not idle or channel.m1 == channel.m2)
    if surely(xp.logical_not(is_alone)):
        known = on_host(state.wave.outer_bra)
        weights = _combination(slots, known) if isinstance(known, np.ndarray) else ""
        raise ValueError(
            f"the waves {', '.join(map(str, slots))} mix in {name}, whether they interact or not, so one number fixes "
            f"only a combination of their amplitudes{weights}: {advice}"
        )
    return state.wave.outer_bra[..., chosen[0]] * poison(is_alone)


def _combination(slots: tuple[Wave, ...], weights: np.ndarray) -> str:
    first = weights.reshape(-1, len(slots))[:1]
    terms = (f"({weight:.4g}) × [{wave}]" for row in first for weight, wave in zip(row, slots, strict=True))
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

    It inverts `transition_element`. For 0 → 2 and for 1 → 2 it is

    $$ \frac{L^{3/2} \, e^{i\delta}}{|R|^{1/2}}, \qquad \frac{L^3 \sqrt{2 E_1} \, e^{i\delta}}{|R|^{1/2}} $$

    Args:
        box: A `Box`.
        amplitude: An `Amplitude` for its particles.
        state: A `State`, whose energy may be an array.
        single: For 1 → 2, the energy of the initial particle in the frame of the box.
        strict: Refuse an energy that is not a level. Pass False for measured ones.
        only: A wave, to state that h vanishes in all others. Without it, a state whose r has a second wave is refused,
            whether that interacts or not.

    Returns:
        Shape state.e.shape, in mass⁻² or mass⁻³.

    Example::

        >>> print(f"{abs(jaxff.lellouch_luscher(box, rho, at_rest)):.2f}")
        393.47
    """
    advice = "lellouch_luscher_vector gives its weights; or state with only=l that h vanishes in the other waves"
    weight = lone_weight(box, factorised(box, amplitude, state, strict).standard(), only, "state", advice)
    norm = normalisation(box.L, single)
    _check_room("the factors", **{"state.e": weight, "single": norm})
    return xp.divide(norm, weight)
