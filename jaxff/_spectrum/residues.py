"""The residue R of a level, and its factors."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._finite_volume.box import Box, unpack_all
from jaxff._finite_volume.design import Leaves, Volume, energies
from jaxff._geometry.hermitian import applied
from jaxff._geometry.kinematics import expand
from jaxff._geometry.momenta import Momentum
from jaxff._geometry.subduction import subduce
from jaxff._runtime.arrays import xp
from jaxff._runtime.checks import broadcast_shape, numbers, on_host, poison, refuse, surely
from jaxff._runtime.pointwise import FEW, has_room, pointwise, returns_jax_arrays
from jaxff._runtime.process import warn
from jaxff._runtime.types import Array, Number
from jaxff._scattering.amplitude import Amplitude, checked, compiled_form, coupled_to
from jaxff._scattering.channels import Wave
from jaxff._scattering.index import index_of
from jaxff._spectrum.condition import Interaction
from jaxff._spectrum.doubts import warn_outside_formalism
from jaxff._spectrum.state import State
from jaxff._spectrum.tables import Padding, Request, Tables, every_wave, tables_for
from jaxff._spectrum.wavefunction import Wavefunction, aligned, free_amplitudes, wavefunction

MISMATCH = 1e-3  # how far from singular, relatively, the quantization condition may be at a level
EXACT = 1e-9  # the same for one that was computed, and is no sample


def row_request(
    volume: Volume, waves: tuple[Wave, ...], d: Momentum, irrep: str, row: int, channels: tuple[int, ...] = ()
) -> Request:
    """Without spin, R holds every wave up to the highest of those that interact."""
    lmax = max(wave.l for wave in waves)
    if any(any(species.spins) for species in volume.species):
        return Request(volume, d, irrep, waves, (), row, channels)
    every = (wave for n, species in enumerate(volume.species) for wave in every_wave(species, lmax, 0, n))
    return Request(volume, d, irrep, waves, tuple(wave for wave in every if wave not in waves), row, channels)


@lru_cache(maxsize=256)
def row_basis(request: Request) -> np.ndarray:
    """Each slot's state in the index of R; shape (slots, n)."""
    species = request.volume.species
    listed = request.waves + request.idle
    index = index_of(species, listed)
    blocks = []
    for wave in filter(request.occurrences, listed):
        states = subduce(request.d, request.irrep, wave.j, wave.parity(species[wave.channel]))[:, request.row]
        blocks.append(states @ index.places([wave])[0])
    return np.concatenate(blocks)


def bra_basis(request: Request) -> np.ndarray:
    """What meets the rows of a matrix in that index. They carry Y* with spin, and Y without."""
    has_spin = any(any(species.spins) for species in request.volume.species)
    return row_basis(request).conj() if has_spin else row_basis(request)


def wavefunctions(e: Array, tables: Tables, boxes: Sequence[Leaves], amplitude: Amplitude) -> Wavefunction:
    interaction = Interaction(amplitude, tables.channels(boxes), boxes[0].unit, tables.slots.for_all())
    b, b_slope = jax.jvp(lambda e: tables.b(boxes, e), (e,), (jnp.ones_like(e),))
    return wavefunction(interaction, tables.d @ tables.d, e, b, b_slope, tables.active).times(tables.guard(boxes, e))


_wavefunctions = pointwise("the states", is_costly=True)(wavefunctions)


def _at_levels(request: Request, boxes: Sequence[Leaves], amplitude: Amplitude, e: Array) -> Wavefunction:
    """A few energies take tables that share their program with other frames and irreps."""
    is_few = has_room(e.size, boxes, amplitude, e, room=FEW)
    slots = len(request.slot_waves)
    (tables,) = tables_for([request], Padding.ANY_IRREP if is_few else Padding.LEAST)
    found = _wavefunctions.over(e.shape, 2 * tables.cost, entries=8 * slots, on_host=True)(e, tables, boxes, amplitude)
    return jax.tree.map(lambda part: part[..., :slots] if is_few and part.ndim > e.ndim else part, found)


@pointwise("the signs of the states", work="little")
def _free_parts(state: tuple[Array, Array], tables: Tables, boxes: Sequence[Leaves]) -> jax.Array:
    e, direction = state
    amplitudes = applied(free_amplitudes(tables, boxes, e), direction)
    return amplitudes / jnp.linalg.norm(amplitudes, axis=1, keepdims=True)


def _on_free_states(request: Request, boxes: Sequence[Leaves], e: Array, direction: Array) -> Array:
    """Unit vectors of `free_amplitudes`; shape e.shape + (amplitudes,)."""
    (tables,) = tables_for([request], Padding.LEAST)
    entries = sum(part.free.states.shape[1] * len(part.free.momenta) for part in tables.by_channel.values())
    kernel = _free_parts.over(e.shape, entries * direction.shape[-1], entries=entries, on_host=True)
    return kernel((e, direction), tables, boxes)


class Factorised(NamedTuple):
    """A state, with R = |ket⟩⟨bra|."""

    request: Request
    wave: Wavefunction
    side: Number  # the sign of the gain at the central value

    def standard(self) -> "Factorised":
        """With the norm 1/∂(δ + φ)/∂E off a level too, for a use in which no G takes part."""
        return self._replace(wave=self.wave.times(self.oriented.gain))

    @property
    def oriented(self) -> Wavefunction:
        """With a gain that is positive at the central value."""
        return self.wave._replace(gain=self.wave.gain * self.side)

    @property
    def basis(self) -> np.ndarray:
        return row_basis(self.request)

    @property
    def has_spin(self) -> bool:
        return any(any(species.spins) for species in self.request.volume.species)

    @property
    def bra_basis(self) -> np.ndarray:
        return bra_basis(self.request)

    @property
    def ket(self) -> jax.Array:
        """r. Without spin its index goes with Y*, as the columns of F do."""
        return self.wave.outer @ self.bra_basis.conj()

    @property
    def bra(self) -> jax.Array:
        """r̃: the null vector and the basis are conjugated, but not the phases of scattering."""
        return self.wave.outer_bra @ self.bra_basis


def _carried(box: Box, amplitude: Amplitude, state: State, found: Factorised, name: str) -> Factorised:
    """The state with the sign that it has at its central value."""
    assert state.like is not None
    volume, boxes = unpack_all(box)
    central = state.like
    central_volume, central_boxes = unpack_all(box if central.box is None else central.box)
    central_amplitude = amplitude if central.amplitude is None else compiled_form(central.amplitude)
    if central_volume != volume or central_amplitude.partial_waves != amplitude.partial_waves:
        raise ValueError(f"{name}.like must have the waves of the amplitude, and the Box that box.replace started from")
    e = energies(volume.designs[0], f"{name}.like", central.e)
    if broadcast_shape(**{f"{name}.e": state.e, f"{name}.like": e}) != np.shape(state.e):
        raise ValueError(f"{name}.like has shape {e.shape}: give one central energy, or one for each column of samples")
    if central.box is central.amplitude is None and surely(xp.array_equal(e, state.e)):
        return found
    request = found.request._replace(row=0)
    at_centre = _at_levels(request, central_boxes, central_amplitude, e)
    reference = _on_free_states(request, central_boxes, e, at_centre.direction)
    own = _on_free_states(request, boxes, numbers("e", state.e), found.wave.direction)
    overlap = (expand(reference, own.ndim).conj() * own).sum(axis=-1)
    return found._replace(wave=aligned(found.wave, overlap), side=expand(at_centre.side, overlap.ndim))


def _warn_of_flips(request: Request, boxes: Sequence[Leaves], state: State, wave: Wavefunction, name: str) -> None:
    """Neighbours in energy that are nearly the same state, but for the sign, are samples on two sides of a flip."""
    if np.size(state.e) < 2 or not surely(on_host(wave.mismatch) > EXACT):
        return
    order = np.argsort(e := np.ravel(state.e))
    states = _on_free_states(request, boxes, numbers("e", state.e), wave.direction)
    states = np.asarray(states).reshape(len(e), -1)[order]
    light = min(float(mass) for box in boxes for mass in (box.m1, box.m2))
    flips = (np.sum(states[1:].conj() * states[:-1], axis=1).real < -0.5) & (np.diff(e[order]) < 0.05 * light)
    if flips.any():
        warn(
            f"the sign of {name} flips near e = {e[order][np.argmax(flips)]:.8g}, at a free energy or where another "
            "wave takes the lead. If these are samples of one level, give State(..., like=its central energy)"
        )


def separate_spectra(request: Request, amplitude: Amplitude) -> list[Request]:
    """One for each group of channels that has levels in it, and is coupled to no other."""
    count = len(request.volume.species)
    groups = {coupled_to(amplitude, count, wave.channel) for wave in filter(request.occurrences, request.waves)}
    return [request._replace(channels=group) for group in sorted(groups)]


def _is_in_two_spectra(request: Request, boxes: Sequence[Leaves], amplitude: Amplitude, e: Array) -> Array:
    """Then the null vector is any mixture of the two states."""
    if len(spectra := separate_spectra(request, amplitude)) < 2:
        return np.zeros(np.shape(e), bool)
    return xp.stack([_at_levels(own, boxes, amplitude, e).mismatch < 1e-8 for own in spectra]).sum(axis=0) > 1


def why_degenerate(request: Request, amplitude: Amplitude) -> str:
    """What a level that has two states is, with the remedy."""
    if len(separate_spectra(request, amplitude)) > 1:
        remedy = "give the State its channel=, or if one channel has both states, "
    else:
        remedy = ""
    held = ", ".join(str(wave) for wave in request.slot_waves if wave in request.waves)
    return (
        f"a degenerate level, so that its state is any mixture of two. {request.irrep} of d = {request.d} holds the "
        f"waves {held}, and this amplitude gives two of them the same energy: {remedy}add the interaction that splits "
        "them, such as the mixing of ³S₁ with ³D₁, or take an irrep that holds each wave once"
    )


def factorised(
    box: Box, amplitude: Amplitude, state: State, strict: bool, name: str = "state", *, signed: bool = True
) -> Factorised:
    """`strict` refuses, or poisons, an energy that is no level. `signed` says whether the state's sign matters.

    A degenerate level is always refused, or poisoned.
    """
    volume, boxes = unpack_all(box)
    checked(box, amplitude)
    if not isinstance(state, State):
        raise TypeError(f"{name} = {state!r}: give a jaxff.State(e, d, irrep)")
    amplitude = compiled_form(amplitude)
    e = energies(volume.designs[0], f"{name}.e", state.e)
    channels = coupled_to(amplitude, len(boxes), state.channel)
    request = row_request(volume, amplitude.partial_waves, state.d, state.irrep, state.row, channels)
    wave = _at_levels(request._replace(row=0), boxes, amplitude, e)
    if strict:
        reason = (
            "is not a level of this amplitude: take it from levels(...), or pass strict=False for a measured energy"
        )
        refuse(f"{name}.e", e, wave.mismatch > MISMATCH, reason)
        is_double = _is_in_two_spectra(request._replace(row=0), boxes, amplitude, e)
        refuse(f"{name}.e", e, is_double, "is a level of two channels that do not mix: give the State its channel=")
        wave = wave.times(poison((wave.mismatch <= MISMATCH) & ~is_double))
    if surely(wave.is_degenerate):
        refuse(f"{name}.e", e, wave.is_degenerate, f"is {why_degenerate(request, amplitude)}")
    warn_outside_formalism(box, e, channels)
    found = Factorised(request, wave, wave.side)
    if signed and state.like is not None:
        return _carried(box, amplitude, state, found, name)
    if signed:
        _warn_of_flips(request._replace(row=0), boxes, state, wave, name)
    return found


@returns_jax_arrays
def residue(box: Box, amplitude: Amplitude, state: State, *, strict: bool = True) -> jax.Array:
    r"""The residue of a level, for one row of its irrep. E is the energy in the frame of the box.

    $$ R = \lim_{E \to E_n} \frac{E - E_n}{F^{-1} + M} $$

    For one wave, R = e^(−2iδ) ξ q*/(8πE*) / [∂(φ + δ)/∂E].

    Args:
        box: A `Box`.
        amplitude: An `Amplitude` for its particles.
        state: A `State`, whose energy may be an array.
        strict: Refuse an energy that is not a level. Pass False for measured ones.

    Returns:
        Shape state.e.shape + (n, n), in mass. Without spin the index is channel·(lmax + 1)² + ℓ² + ℓ + m, up to the
        highest wave. With spin it runs over `amplitude.partial_waves`, and over m = −j … j in each.

    Example::

        >>> print(f"{jaxff.residue(box, rho, at_rest).trace():.6f}")
        0.000048-0.001394j
    """
    found = factorised(box, amplitude, state, strict, signed=False).standard()
    return found.ket[..., None] * found.bra[..., None, :]


@returns_jax_arrays
def residue_factor(box: Box, amplitude: Amplitude, state: State, *, strict: bool = True) -> jax.Array:
    r"""The vector r into which the residue factorises.

    $$ R = r \otimes \tilde r $$

    Without spin, r̃_ℓm = (−1)^m r_ℓ,−m.

    r is M⁻¹ q*^ℓ times a combination of the irrep's `groups.subduction` states, whose largest term is positive, with
    each channel's terms weighted by √ξ; see `State` for samples. For one wave above threshold that makes
    r = |R|^½ e^(−iδ) S*, with δ in [0, π).

    Args:
        box: A `Box`.
        amplitude: An `Amplitude` for its particles.
        state: A `State`, whose energy may be an array.
        strict: Refuse an energy that is not a level. Pass False for measured ones.

    Returns:
        Shape state.e.shape + (n,), in the index of `residue` and in mass^½.

    Example::

        >>> print(abs(jaxff.residue_factor(box, rho, at_rest)))
        [0.     0.0264 0.     0.0264]
    """
    return factorised(box, amplitude, state, strict).standard().ket
