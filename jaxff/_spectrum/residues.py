"""The residue R = r ⊗ r̃ of a level, and its factors, for the public functions that take a `State`.

`wavefunction.py` has the formula, which gives r over the slots of the irrep. This file checks the state, runs that
formula, gives the result its sign by the rule of `signs.py`, and takes it from the slots to the index of R, which runs
over the channels, the waves and their m. The coefficients over the slots are the same in every row of an irrep, so they
are always computed for row 0. Only the basis depends on the row.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._finite_volume.box import Box, frame_in, unpack_all
from jaxff._finite_volume.design import Leaves, Volume, energies
from jaxff._geometry.frames import LatticeFrame
from jaxff._geometry.hermitian import applied
from jaxff._geometry.kinematics import expand
from jaxff._geometry.little_groups import irrep_name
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
from jaxff._spectrum.signs import aligned, free_amplitudes
from jaxff._spectrum.state import State
from jaxff._spectrum.tables import Padding, Request, Tables, every_wave, tables_for
from jaxff._spectrum.wavefunction import Wavefunction, wavefunction

# These three bound `Wavefunction.mismatch`, which says how far from singular the quantization condition is.
MISMATCH = 1e-3  # Up to this, an energy is accepted as a level.
EXACT = 1e-9  # Up to this, an energy is taken to be a computed level, and no sample.
_SHARED_LEVEL = 1e-8  # Up to this in each of two spectra, an energy is a level of both.

# Two neighbouring energies are taken for samples of one state with a flipped sign if their overlap is below the first
# of these, and their distance is below the second, in units of the lightest mass.
_FLIPPED_OVERLAP = -0.5
_NEIGHBOURING = 0.05


def _has_spin(volume: Volume) -> bool:
    return any(any(species.spins) for species in volume.species)


def row_request(
    volume: Volume, waves: tuple[Wave, ...], frame: LatticeFrame, irrep: str, row: int, channels: tuple[int, ...] = ()
) -> Request:
    """The request for a state's tables. Without spin, R holds every wave up to the highest of those that interact."""
    if _has_spin(volume):
        return Request(volume, frame, irrep, waves, (), row, channels)
    lmax = max(wave.l for wave in waves)
    idle: list[Wave] = []
    for channel, species in enumerate(volume.species):
        idle += [wave for wave in every_wave(species, lmax, 0, channel) if wave not in waves]
    return Request(volume, frame, irrep, waves, tuple(idle), row, channels)


@lru_cache(maxsize=256)
def row_basis(request: Request) -> np.ndarray:
    """Each slot's state in the index of R; shape (slots, n)."""
    species = request.volume.species
    waves = request.waves + request.idle
    index = index_of(species, waves)
    of_waves = []
    for wave in filter(request.occurrences, waves):
        parity = wave.parity(species[wave.channel])
        states = subduce(request.frame, request.irrep, wave.j, parity)[:, request.row]  # (occurrences, m)
        of_waves.append(states @ index.places([wave])[0])
    return np.concatenate(of_waves)


def bra_basis(request: Request) -> np.ndarray:
    """The matrix β (slots, n) that takes a matrix W in the index of R to the slots, as β_f W β_i†.

    With S = `row_basis`, β is S without spin and S* with it. The two cases follow different conventions. Without spin,
    W_ab = ∫ Y_a W Y_b* as in arXiv:1812.10504. With spin, W_ab = ⟨a|W|b⟩, whose row carries Y* and whose column Y.
    """
    return row_basis(request).conj() if _has_spin(request.volume) else row_basis(request)


def wavefunctions(e: Array, tables: Tables, boxes: Sequence[Leaves], amplitude: Amplitude) -> Wavefunction:
    """The states at a list of energies; NaN where the tables do not serve."""
    interaction = Interaction(amplitude, tables.channels(boxes), boxes[0].unit, tables.slots.for_all())
    b, b_slope = jax.jvp(lambda e: tables.b(boxes, e), (e,), (jnp.ones_like(e),))
    wave = wavefunction(interaction, tables.d @ tables.d, e, b, b_slope, tables.active)
    return wave.times(tables.guard(boxes, e))


_wavefunctions = pointwise("the states", slopes_up_to=np.inf)(wavefunctions)


def _states_at(request: Request, boxes: Sequence[Leaves], amplitude: Amplitude, e: Array) -> Wavefunction:
    """The states at an array of energies of any shape, with the sign of the convention."""
    # For a few energies the compilation is what takes time, so they share one program with other frames and irreps.
    is_few = has_room(e.size, boxes, amplitude, e, room=FEW)
    slots = len(request.slot_waves)
    (tables,) = tables_for([request], Padding.ANY_IRREP if is_few else Padding.LEAST)
    kernel = _wavefunctions.over(e.shape, 2 * tables.cost, entries=8 * slots, on_host=True)
    wave = kernel(e, tables, boxes, amplitude)

    def without_filler(field: Array) -> Array:
        return field[..., :slots] if is_few and field.ndim > e.ndim else field

    return jax.tree.map(without_filler, wave)


@pointwise("the signs of the states", work="little")
def _free_parts(state: tuple[Array, Array], tables: Tables, boxes: Sequence[Leaves]) -> jax.Array:
    e, direction = state
    amplitudes = applied(free_amplitudes(tables, boxes, e), direction)
    return amplitudes / jnp.linalg.norm(amplitudes, axis=1, keepdims=True)


def _on_free_states(request: Request, boxes: Sequence[Leaves], e: Array, direction: Array) -> Array:
    """The amplitudes ψ of `signs.py`, as unit vectors; shape e.shape + (amplitudes,)."""
    (tables,) = tables_for([request], Padding.LEAST)
    amplitudes = sum(free.states.shape[1] * len(free.momenta) for _, free in tables.by_channel.values())
    kernel = _free_parts.over(e.shape, amplitudes * direction.shape[-1], entries=amplitudes, on_host=True)
    return kernel((e, direction), tables, boxes)


class Factorised(NamedTuple):
    """A state, with R = |ket⟩⟨bra|."""

    request: Request
    wave: Wavefunction
    side: Number  # the sign of the gain at the central value, which is divided out of the gain of every sample

    def standard(self) -> "Factorised":
        """The state with a norm that stays finite at a free energy, for a use in which no G takes part.

        On a level, both this norm and the one before are that of Lellouch and Lüscher, 1/∂(δ + φ)/∂E.
        """
        return self._replace(wave=self.wave.times(self.oriented.gain))

    @property
    def oriented(self) -> Wavefunction:
        """The wave function, with a gain that is positive at the central value."""
        return self.wave._replace(gain=self.wave.gain * self.side)

    @property
    def basis(self) -> np.ndarray:
        return row_basis(self.request)

    @property
    def has_spin(self) -> bool:
        return _has_spin(self.request.volume)

    @property
    def bra_basis(self) -> np.ndarray:
        return bra_basis(self.request)

    @property
    def ket(self) -> jax.Array:
        """r in the index of R, which is β† times r over the slots. It meets the columns of W."""
        return self.wave.outer @ self.bra_basis.conj()

    @property
    def bra(self) -> jax.Array:
        """r̃ in the index of R, which meets the rows of W. It has v and the basis conjugated, but not e^(−iδ)."""
        return self.wave.outer_bra @ self.bra_basis


def _with_central_sign(box: Box, amplitude: Amplitude, state: State, factors: Factorised, name: str) -> Factorised:
    """The samples of a state, each aligned with the central state that `state.like` describes."""
    assert state.like is not None
    volume, boxes = unpack_all(box)
    like = state.like
    central_volume, central_boxes = unpack_all(box if like.box is None else like.box)
    central_amplitude = amplitude if like.amplitude is None else compiled_form(like.amplitude)
    if central_volume != volume or central_amplitude.partial_waves != amplitude.partial_waves:
        raise ValueError(f"{name}.like must have the waves of the amplitude, and the Box that box.replace started from")
    e = energies(volume.designs[0], f"{name}.like", like.e)
    if broadcast_shape(**{f"{name}.e": state.e, f"{name}.like": e}) != np.shape(state.e):
        raise ValueError(f"{name}.like has shape {e.shape}: give one central energy, or one for each column of samples")
    if like.box is None and like.amplitude is None and surely(xp.array_equal(e, state.e)):
        return factors  # The state is its own reference.

    request = factors.request._replace(row=0)
    central = _states_at(request, central_boxes, central_amplitude, e)
    of_central = _on_free_states(request, central_boxes, e, central.direction)
    of_samples = _on_free_states(request, boxes, numbers("e", state.e), factors.wave.direction)
    overlap = (expand(of_central, of_samples.ndim).conj() * of_samples).sum(axis=-1)
    wave = aligned(factors.wave, overlap)
    return factors._replace(wave=wave, side=expand(xp.sign(central.gain), overlap.ndim))


def _warn_of_flips(request: Request, boxes: Sequence[Leaves], state: State, wave: Wavefunction, name: str) -> None:
    """Warn of samples on two sides of a flip: neighbours in energy that are nearly the same state, but for the sign."""
    if np.size(state.e) < 2 or not surely(on_host(wave.mismatch) > EXACT):
        return
    order = np.argsort(np.ravel(state.e))
    e = np.ravel(state.e)[order]
    amplitudes = _on_free_states(request, boxes, numbers("e", state.e), wave.direction)
    amplitudes = np.asarray(amplitudes).reshape(len(e), -1)[order]
    overlaps = np.sum(amplitudes[1:].conj() * amplitudes[:-1], axis=1).real
    lightest = min(float(mass) for box in boxes for mass in (box.m1, box.m2))
    flips = (overlaps < _FLIPPED_OVERLAP) & (np.diff(e) < _NEIGHBOURING * lightest)
    if flips.any():
        warn(
            f"the sign of {name} flips near e = {e[np.argmax(flips)]:.8g}, at a free energy or where another "
            "wave takes the lead. If these are samples of one level, give State(..., like=its central energy)"
        )


def separate_spectra(request: Request, amplitude: Amplitude) -> list[Request]:
    """A request for each group of channels that has levels in it, and is coupled to no other."""
    count = len(request.volume.species)
    groups = {coupled_to(amplitude, count, wave.channel) for wave in filter(request.occurrences, request.waves)}
    return [request._replace(channels=group) for group in sorted(groups)]


def _is_in_two_spectra(request: Request, boxes: Sequence[Leaves], amplitude: Amplitude, e: Array) -> Array:
    """Whether each energy is a level of two spectra that do not mix. The null vector is then any mixture of the two."""
    spectra = separate_spectra(request, amplitude)
    if len(spectra) < 2:
        return np.zeros(np.shape(e), bool)
    is_level = [_states_at(spectrum, boxes, amplitude, e).mismatch < _SHARED_LEVEL for spectrum in spectra]
    return xp.stack(is_level).sum(axis=0) > 1


def why_degenerate(request: Request, amplitude: Amplitude) -> str:
    """The end of the message that refuses a level with two states, with the remedy."""
    if len(separate_spectra(request, amplitude)) > 1:
        remedy = "give the State its channel=, or if one channel has both states, "
    else:
        remedy = ""
    held = ", ".join(str(wave) for wave in request.slot_waves if wave in request.waves)
    return (
        f"a degenerate level, so that its state is any mixture of two. {request.irrep} of {request.frame} holds the "
        f"waves {held}, and this amplitude gives two of them the same energy: {remedy}add the interaction that splits "
        "them, such as the mixing of ³S₁ with ³D₁, or take an irrep that holds each wave once"
    )


def factorised(
    box: Box, amplitude: Amplitude, state: State, strict: bool, name: str = "state", *, signed: bool = True
) -> Factorised:
    """Check a user's state, which messages call `name`, and compute its factors.

    With `strict`, an energy that is no level is refused, or under jit gives NaN. A degenerate level always is. `signed`
    says whether the state's sign matters to the caller.
    """
    volume, boxes = unpack_all(box)
    checked(box, amplitude)
    if not isinstance(state, State):
        raise TypeError(f"{name} = {state!r}: give a jaxff.State(e, d, irrep)")
    amplitude = compiled_form(amplitude)
    e = energies(volume.designs[0], f"{name}.e", state.e)
    channels = coupled_to(amplitude, len(boxes), state.channel)
    frame = frame_in(box, state.d, f"{name}.d")
    request = row_request(volume, amplitude.partial_waves, frame, irrep_name(frame, state.irrep), state.row, channels)
    first_row = request._replace(row=0)
    wave = _states_at(first_row, boxes, amplitude, e)
    if strict:
        reason = (
            "is not a level of this amplitude: take it from levels(...), or pass strict=False for a measured energy"
        )
        refuse(f"{name}.e", e, wave.mismatch > MISMATCH, reason)
        is_double = _is_in_two_spectra(first_row, boxes, amplitude, e)
        refuse(f"{name}.e", e, is_double, "is a level of two channels that do not mix: give the State its channel=")
        wave = wave.times(poison((wave.mismatch <= MISMATCH) & ~is_double))
    if surely(wave.is_degenerate):
        refuse(f"{name}.e", e, wave.is_degenerate, f"is {why_degenerate(request, amplitude)}")
    warn_outside_formalism(box, e, channels)
    factors = Factorised(request, wave, side=xp.sign(wave.gain))
    if signed and state.like is not None:
        return _with_central_sign(box, amplitude, state, factors, name)
    if signed:
        _warn_of_flips(first_row, boxes, state, wave, name)
    return factors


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
    factors = factorised(box, amplitude, state, strict, signed=False).standard()
    return factors.ket[..., None] * factors.bra[..., None, :]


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
