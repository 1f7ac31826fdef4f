"""A few matrix elements in two program calls, for users who ask for them in their own loops.

All that follows from the box and the frames stays on the device, and all other numbers go there as one array. The
steps are those of `matrix_element`, but traced, so their checks cost nothing and give NaN. A NaN is then left to the
step-by-step route, which raises the error, gives the warning or finds the value.
"""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.named.smooth import Smooth
from jaxff._currents.on_shell import Checked, OnShell, form_behind
from jaxff._currents.operator import Currents, CurrentsLike, Place, by_channel
from jaxff._currents.ranges import LARGE
from jaxff._currents.scattering import Scattering, scattering_of
from jaxff._currents.transition import WDf, checked_shape, pair
from jaxff._currents.triangle_term import Diagram, diagrams, triangle_term, triangles
from jaxff._finite_volume.box import Box, unpack_all
from jaxff._finite_volume.design import Leaves
from jaxff._finite_volume.g import Resident
from jaxff._finite_volume.g_plan import KEPT_DEGREE
from jaxff._geometry.kinematics import on_shell
from jaxff._runtime.arrays import xp
from jaxff._runtime.batching import are_alike, filled, looped, on_device, take
from jaxff._runtime.checks import poison, surely, traced
from jaxff._runtime.functions import is_foreign
from jaxff._runtime.packing import Packed, packed
from jaxff._runtime.pointwise import FEW, chunk_in, has_room, poll
from jaxff._runtime.programs import program
from jaxff._runtime.types import Array
from jaxff._scattering.amplitude import Amplitude, compiled_form, coupled_to
from jaxff._scattering.channels import Particles
from jaxff._spectrum.residues import EXACT, MISMATCH, bra_basis, row_request, separate_spectra, wavefunctions
from jaxff._spectrum.state import State
from jaxff._spectrum.tables import Tables, tables_of_any_irrep
from jaxff._spectrum.wavefunction import Wavefunction
from jaxff._transitions.loop_terms import struck_first
from jaxff._transitions.two_to_two import Side, between_states

_COST = 2**16  # about the entries that one element holds while it is worked on


class _Given(NamedTuple):
    """What may change from call to call. It holds no Box, whose range would be part of a program's key."""

    scattering: Scattering
    currents: Currents
    w_df: Checked
    e: Array  # (2, FEW): final and initial, filled up
    used: Array  # how many of them
    mismatch: Array  # (2,): the most that each state may have


class _ForStates(NamedTuple):
    tables: Tables  # with a leading axis: final, initial
    boxes: tuple[Leaves, ...]


class _ForElement(NamedTuple):
    L: Array
    frames: Array  # (2, 3)
    bases: Array  # (2, slots, n)
    g: Mapping[Diagram, Resident]


@program("the states", static=("chunk",))
def _states(kept: _ForStates, numbers: Packed[_Given], chunk: int) -> tuple[Packed[_Given], Packed[Wavefunction]]:
    """The states are (2, FEW). It hands the numbers on, so that they are sent once."""
    given = numbers.unpacked()
    amplitude = compiled_form(given.scattering.amplitude)

    def of_side(side: tuple[Tables, jax.Array]) -> Packed[Wavefunction]:
        tables, e = side
        return looped(
            lambda e: packed(wavefunctions(e, tables, kept.boxes, amplitude), 1), e, given.used.astype(int), chunk
        )

    return numbers, jax.lax.map(of_side, (kept.tables, given.e))


def _element(kept: _ForElement, given: _Given, e: jax.Array, waves: Wavefunction) -> jax.Array:
    """For one pair; e and the waves have an axis over the two sides."""
    scattering, currents, form = given[:3]
    momenta = 2 * np.pi / kept.L * kept.frames
    pairs = pair(on_shell(e[0], momenta[0]), on_shell(e[1], momenta[1]))

    g = {diagram: own.monomials(e[0], e[1]) for diagram, own in kept.g.items()}
    loop = triangle_term(currents, pairs, {}, scattering.lmax, g)
    loops = triangles(form.scattering.channels, form.currents, pairs, form.scattering.lmax, is_quick=True)
    w_df = form.dressed(pairs, form.with_triangles(pairs, loops), form.physical)
    checked_shape(w_df, 0, currents.rank, scattering.size)

    final, initial = (Side(take(waves, np.intp(n)), kept.bases[n]) for n in (0, 1))
    element = between_states(final, initial, loop=loop, w_df=w_df, L=kept.L, rank=currents.rank)
    return jnp.asarray(element * poison(jnp.all(waves.mismatch <= given.mismatch)))


@program("a matrix element", static=("chunk",))
def _elements(
    kept: _ForElement, numbers: Packed[_Given], states: Packed[Wavefunction], chunk: int
) -> tuple[jax.Array, jax.Array]:
    """All, and the first alone, which then need not go back to the device."""
    given = numbers.unpacked()
    each = jax.vmap(lambda pair: _element(kept, given, pair[0], pair[1].unpacked()))
    elements = looped(each, jax.tree.map(lambda x: x.swapaxes(0, 1), (given.e, states)), given.used.astype(int), chunk)
    return elements, elements[0]


class _Key:
    """The arguments of a call, which equal another's if they differ in `_Given` numbers alone."""

    def __init__(self, box: Box, given: _Given, w_df: OnShell, states: tuple[State, State], structure: object) -> None:
        self.arguments = box, given, w_df, states
        places = tuple((state.d, state.irrep, state.row, state.channel) for state in states)
        leaves, outline = jax.tree.flatten(box)
        self._key = (structure, places, outline, *map(float, leaves))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self._key == other._key


@lru_cache(maxsize=256)
def _kept(key: _Key) -> tuple[_ForStates, _ForElement] | None:
    """None for what the step-by-step route has to do."""
    box, given, w_df, states = key.arguments
    if any(map(is_foreign, jax.tree.leaves(given, is_leaf=is_foreign))):
        return None
    amplitude = given.scattering.amplitude
    scattering = scattering_of(box, amplitude)
    currents = given.currents
    if form_behind(w_df, scattering, currents).has_multipoles or w_df._checked().has_multipoles:
        return None
    listed = list(diagrams(box.channels, currents))
    if any(current.degree + 2 * scattering.lmax > KEPT_DEGREE for _, current in listed):
        return None

    volume, boxes = unpack_all(box)
    waves = amplitude.partial_waves
    requests = [
        row_request(volume, waves, own.d, own.irrep, own.row, coupled_to(amplitude, len(boxes), own.channel))
        for own in states
    ]
    tables = [tables_of_any_irrep(request._replace(row=0)) for request in requests]
    if not are_alike(tables) or any(len(separate_spectra(request, amplitude)) > 1 for request in requests):
        return None

    slots = len(tables[0].slots.l)
    bases = np.array([np.pad(basis, ((0, slots - len(basis)), (0, 0))) for basis in map(bra_basis, requests)], complex)
    frames = states[0].d, states[1].d
    g = {
        diagram: Resident.of(struck_first(box, Place(*diagram)), *frames, scattering.lmax, current.degree)
        for diagram, current in listed
    }
    both = jax.tree.map(lambda *parts: np.stack(parts), *tables)
    return on_device((_ForStates(both, boxes), _ForElement(np.array(box.L, float), np.array(frames, float), bases, g)))


def _most_mismatch(state: State, strict: bool, signed: bool) -> float:
    """Beyond it the state is refused, or its samples are searched for a flip of the sign."""
    if signed and state.like is None and np.size(state.e) > 1:
        return EXACT
    return MISMATCH if strict else np.finfo(float).max


def _is_its_own_centre(state: State) -> bool:
    like = state.like
    return like is None or (like.amplitude is None and like.box is None and surely(xp.array_equal(like.e, state.e)))


def _may_be_out_of_range(box: Box, e: np.ndarray, states: tuple[State, State]) -> bool:
    """Whether Q² could need a warning. It lies between −(E_f* − E_i*)² and the square of the spatial transfer."""
    lightest = min(min(channel.m1, channel.m2) for channel in box.channels)
    low, high = e.min(), e.max()
    spatial = (2 * np.pi / box.L * math.dist(states[0].d, states[1].d)) ** 2
    return bool(high - low >= 2 * lightest or spatial + high**2 >= (LARGE + 1) * low**2)


def _unchecked(box: Particles, amplitude: Amplitude, current: CurrentsLike) -> tuple[Scattering, Currents]:
    """Their structure is checked once, in `_kept`. This is the one check of their numbers that leaves no NaN."""
    for block in amplitude.blocks:
        block.check_subtraction(box.channels)
    return Scattering(box.channels, amplitude), by_channel(current, len(box.channels))


def few_elements(
    box: Box, amplitude: Amplitude, current: CurrentsLike, w_df: WDf, final: State, initial: State, strict: bool
) -> Array | None:
    """`matrix_element` for a few concrete energies and the ready models without spin; else None."""
    states = final, initial
    if type(w_df) is not OnShell or type(w_df.smooth) is not Smooth or not isinstance(box, Box):
        return None
    if not all(isinstance(state, State) and _is_its_own_centre(state) for state in states):
        return None
    leaves = jax.tree.leaves((box, amplitude, current, w_df, states))
    if traced(leaves) or not has_room(1, leaves) or jax.config.jax_debug_nans:  # type: ignore[attr-defined]
        return None
    try:
        if not 0 < np.broadcast(final.e, initial.e).size <= FEW:
            return None
        e = np.array(np.broadcast_arrays(final.e, initial.e))
        if e.min() < box.e_min or e.max() > box.e_max or _may_be_out_of_range(box, e, states):
            return None
        most = np.array([_most_mismatch(state, strict, final is not initial) for state in states])
        form = Checked(*_unchecked(w_df.box, w_df.amplitude, w_df.current), w_df.smooth)
        rows = filled(e.reshape(2, -1).T, FEW).T
        given = _Given(*_unchecked(box, amplitude, current), form, rows, np.array(e[0].size), most)
        is_on_host = not any(isinstance(leaf, jax.Array) for leaf in leaves)
        numbers = packed(given if is_on_host else jax.device_get(given)).as_floats()
        key = _Key(box, given, w_df, states, numbers.structure)
    except (AttributeError, TypeError, ValueError):  # bad arguments, or a leaf that is no number
        return None
    if not np.isfinite(numbers.numbers).all() or not (kept := _kept(key)):
        return None
    chunk = chunk_in(FEW, _COST)
    elements, first = _elements(kept[1], *_states(kept[0], numbers, chunk=chunk), chunk=chunk)
    poll(elements)
    found = np.asarray(elements)[: e[0].size]
    if not np.isfinite(found).all():
        return None
    return first if e.ndim == 1 else found.reshape(e.shape[1:] + found.shape[1:])
