"""The master formula of 2 + J → 2 for a fit's list of elements, in two stages.

    ⟨f|J(0)|i⟩ = (M r)_f† [Σ C f (G + 𝒢) + Σ_k c_k T_k] (M r)_i/V,      A = Σ_k c_k T_k

The loops and the tensors T_k follow from the energies, the box and the one-body current alone. They are the *kinematic
stage*, which is costly, and which a fit computes once or tabulates in the energies. Each scheme has its own:
`with_named_structures` and `with_multipoles`. Only the states and the coefficients c_k depend on the fit's parameters.
`model_stage` puts those in, at each step of the fit. Both stages are plain JAX, so energies may be traced.

A *transition* is a pair of levels. Its *elements*, for each Lorentz component and each two rows, share their loops.
"""

from collections.abc import Collection, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.multipoles.loops import in_index_of_r
from jaxff._currents.multipoles.scheme import (
    DRESSED,
    MultipoleTensors,
    Sides,
    coefficients_at,
    smooth_by_legs,
    tensors_at,
)
from jaxff._currents.multipoles.structures import MultipoleStructure
from jaxff._currents.multipoles.terms import Multipoles
from jaxff._currents.named.smooth import Smooth, SmoothTerm, by_term, of_kinematics, of_model
from jaxff._currents.named.structures import tensors
from jaxff._currents.operator import Currents
from jaxff._currents.scattering import Scattering
from jaxff._currents.transition import Invariants, Pair, WDf, evaluated
from jaxff._currents.triangle_term import ByDiagram, triangle_term
from jaxff._geometry.arithmetic import contraction
from jaxff._geometry.hermitian import product
from jaxff._runtime.types import Array, Number
from jaxff._spectrum.wavefunction import Wavefunction
from jaxff._transitions.two_to_two import SlotTerms, in_slots, master_formula


class Listed(NamedTuple):
    """Where each of a list of elements finds its transition, its component and its states."""

    transition: np.ndarray  # (elements,)
    component: np.ndarray  # (elements,): the Lorentz indices, flattened
    basis_f: np.ndarray  # (elements, slots, n): each slot of the final row, in the index of R
    basis_i: np.ndarray
    state_f: np.ndarray  # (transitions,): the number of the final state
    state_i: np.ndarray
    sorting: np.ndarray  # (states, slots, l, occurrence, channel): 1 where a slot has those three labels, and else 0
    waves: np.ndarray  # (states, slots, waves): 1 where a slot is in that wave of the amplitude, and else 0

    @property
    def lmax(self) -> int:
        return self.sorting.shape[2] - 1

    @property
    def final(self) -> np.ndarray:
        """The number of the final state of each element."""
        return self.state_f[self.transition]

    @property
    def initial(self) -> np.ndarray:
        return self.state_i[self.transition]

    def picked(self, values: Array) -> Array:
        """Each element's component of its transition's matrix, between its slots.

        The shape goes from (transitions, 4, …, 4, n, n) to (elements, slots, slots). A matrix whose n is that of one
        channel stands for the same matrix between every two channels.
        """
        n = values.shape[-1]
        matrices = values.reshape(len(values), -1, n, n)[self.transition, self.component]

        def summed_over_channels(basis: np.ndarray) -> np.ndarray:
            return basis.reshape(*basis.shape[:2], -1, n).sum(axis=2)

        return in_slots(summed_over_channels(self.basis_f), matrices, summed_over_channels(self.basis_i))


class Integrals(NamedTuple):
    """The loops of each transition before the vertex is put in, in the scheme of named structures."""

    g: ByDiagram  # for each monomial of k
    triangles: ByDiagram  # their tensor coefficients; empty if W_df is given as a whole


class KinematicStage(NamedTuple):
    """What depends neither on the amplitude nor on the ansatz. Each array has a leading axis over the elements."""

    loop: Array  # (slots, slots): Σ C f (G + 𝒢), with what a conserved `Smooth` adds between two M
    of_ward: Mapping[Sides, Array]  # (slots, slots): what a conserved `Smooth` adds between other legs
    structures: Mapping[str, Array]  # (occurrences, occurrences): the T_k of a `Smooth`, by name
    multipoles: MultipoleTensors | None = None  # the T_k of `Multipoles`, between the slots and with one component


def with_named_structures(
    listed: Listed,
    outline: Scattering,
    currents: Currents,
    pairs: Pair,
    integrals: Integrals,
    terms: Collection[SmoothTerm],
    conserved: bool,
) -> KinematicStage:
    """The kinematic stage for a `Smooth` whose part `of_model` has these terms. Only the waves of `outline` matter."""

    def of_transition(pair: Pair, loops: Integrals) -> tuple[jax.Array, dict[SmoothTerm, jax.Array]]:
        loop = triangle_term(currents, pair, loops.triangles, listed.lmax, loops.g)
        if not conserved:
            return loop, {}
        # The Ward identity adds terms to A. Those whose coefficients need no amplitude belong to this stage.
        return loop, by_term(of_kinematics(outline, currents, pair.s_f, pair.s_i, pair.Q2))

    loop, ward_terms = jax.vmap(of_transition)(pairs, integrals)
    structures = _structures(listed, [*terms, *ward_terms], pairs, currents.traceless)

    by_legs = {DRESSED: listed.picked(loop)}
    for term, over_channels in ward_terms.items():
        # In subscripts, e is the element. Its slots a and b are the occurrences o and p in the channels c and d.
        sorting_f = listed.sorting[listed.final, :, term.l_f]
        sorting_i = listed.sorting[listed.initial, :, term.l_i]
        structure = structures[term.structure][:, :, None, :, None]
        coefficient = over_channels[listed.transition][:, None, :, None]
        between_slots = contraction("eaoc,eocpd,ebpd->eab", sorting_f, structure * coefficient, sorting_i)
        sides = term.final, term.initial
        by_legs[sides] = by_legs.get(sides, 0) + between_slots

    between_two_m = by_legs.pop(DRESSED)
    return KinematicStage(between_two_m, by_legs, {term.structure: structures[term.structure] for term in terms})


def _structures(listed: Listed, terms: Collection[SmoothTerm], pairs: Pair, traceless: bool) -> dict[str, jax.Array]:
    """The tensor of each term's structure for each element; shapes (elements, occurrences, occurrences).

    It is the same in every channel, so it is kept between the occurrences of the irreps in its two waves alone.
    """
    by_name = {term.structure: term for term in terms}
    if not by_name:
        return {}

    def of_transition(pair: Pair) -> jax.Array:
        return jnp.stack(list(tensors(by_name, pair, listed.lmax, traceless).values()))

    def mean_over_channels(states: np.ndarray, l: int) -> np.ndarray:
        is_occurrence = listed.sorting[states, :, l].sum(axis=3)  # (elements, slots, occurrences)
        return is_occurrence / np.maximum(is_occurrence.sum(axis=1, keepdims=True), 1)

    # In subscripts, t is the structure and e the element. Its slots a and b are the occurrences o and p.
    of_transitions = jax.vmap(of_transition)(pairs)  # (transitions, structures, 4, …, 4, n, n)
    between_slots = jax.vmap(listed.picked, in_axes=1)(of_transitions).real  # The rows of an irrep are real functions.
    final = np.stack([mean_over_channels(listed.final, term.l_f) for term in by_name.values()])
    initial = np.stack([mean_over_channels(listed.initial, term.l_i) for term in by_name.values()])
    between_occurrences = jnp.einsum("teab,teao,tebp->teop", between_slots, final, initial)
    return dict(zip(by_name, between_occurrences, strict=True))


def with_multipoles(
    listed: Listed,
    outline: Scattering,
    rank: int,
    pairs: Pair,
    loop: Array,
    structures: tuple[MultipoleStructure, ...],
    conserved: bool,
) -> KinematicStage:
    """The kinematic stage for these structures of `Multipoles`, from each transition's loop in the index of R."""

    def in_slots_of_elements(values: Array) -> Array:
        return listed.picked(in_index_of_r(outline, values, rank))[:, None]

    waves = outline.amplitude.partial_waves
    at_pair = partial(tensors_at, structures=structures, waves=waves, rank=rank, conserved=conserved)
    tensors, ward = jax.vmap(at_pair)(pairs.p_f, pairs.p_i)
    if tensors is not None:
        tensors = jax.vmap(in_slots_of_elements, 1, 1)(tensors)  # Axis 1 runs over the structures.
    return KinematicStage(
        listed.picked(loop), {}, {}, MultipoleTensors(tensors, jax.tree.map(in_slots_of_elements, ward))
    )


def model_stage(
    listed: Listed,
    pairs: Pair,
    kinematic: KinematicStage,
    scattering: Scattering,
    currents: Currents,
    ansatz: Smooth | Multipoles | WDf,
    states: Wavefunction,
    volume: Number,
    *,
    on_shell: bool,
) -> Array:
    """The value of each element; shape (elements,). The ansatz is A if `on_shell`, and else the whole of W_df."""
    of_smooth: Number = 0.0
    invariants = Invariants(pairs.s_f, pairs.s_i, pairs.Q2)
    if isinstance(ansatz, Smooth):
        states = states.with_real_legs()  # Real arithmetic halves the work.
        coefficients = jax.vmap(lambda at: by_term(of_model(ansatz, scattering, currents, *at)))(invariants)
        of_smooth = _smooth_between_states(listed, kinematic, coefficients, states)
        terms = SlotTerms(kinematic.loop, of_ward=kinematic.of_ward)
    elif isinstance(ansatz, Multipoles):
        by_legs = _multipoles_between_slots(listed, kinematic, invariants, scattering, currents, ansatz)
        between_two_m = by_legs.pop(DRESSED, 0)
        terms = SlotTerms(kinematic.loop + between_two_m, of_ward=by_legs)
    else:
        at_pair = partial(evaluated, ansatz, rank=currents.rank, size=scattering.size, name="the ansatz")
        of_function = listed.picked(jax.vmap(at_pair)(pairs))
        terms = SlotTerms(kinematic.loop + of_function) if on_shell else SlotTerms(kinematic.loop, whole=of_function)
    return master_formula(states.taken(listed.final), terms, states.taken(listed.initial), volume, of_smooth=of_smooth)


def _multipoles_between_slots(
    listed: Listed,
    kinematic: KinematicStage,
    invariants: Invariants,
    scattering: Scattering,
    currents: Currents,
    smooth: Multipoles,
) -> dict[Sides, Array]:
    """A = Σ_k c_k T_k, by the legs that each part stands between; shapes (elements, slots, slots)."""
    assert kinematic.multipoles is not None
    of_transitions = jax.vmap(lambda at: coefficients_at(at, scattering, currents, smooth))(invariants)
    of_elements = jax.tree.map(lambda values: values[listed.transition], of_transitions)
    by_legs = smooth_by_legs(
        of_elements, kinematic.multipoles, listed.waves[listed.final], listed.waves[listed.initial]
    )
    return {sides: matrix[:, 0] for sides, matrix in by_legs.items()}  # Each element has a single component.


def _smooth_between_states(
    listed: Listed, kinematic: KinematicStage, coefficients: Mapping[SmoothTerm, jax.Array], states: Wavefunction
) -> jax.Array:
    """r̃ M A M r of each element, for a `Smooth` with the coefficients (transitions, channels, channels).

    A term is a matrix over the channels times a tensor over the occurrences. So the channels are summed once for each
    transition, and only the few occurrences for each element.
    """
    if not coefficients:
        return jnp.zeros(len(listed.transition))
    terms = list(coefficients)
    kinds = sorted({kind for term in terms for kind in (term.final, term.initial)})
    # Each kind of leg k of each state s is sorted from the slots a into the waves l, occurrences o and channels c.
    by_slot = jnp.stack([getattr(states.legs, kind) for kind in kinds])
    legs = jnp.einsum("ksa,saloc->ksloc", by_slot, listed.sorting)

    def legs_of(sides: list[tuple[str, int]], state_numbers: np.ndarray) -> jax.Array:
        """From each term's kind of leg and wave on one side; shape (terms, transitions, occurrences, channels)."""
        kind, l = np.array([(kinds.index(kind), l) for kind, l in sides]).T
        return legs[kind[:, None], state_numbers[None], l[:, None]]

    final = legs_of([(term.final, term.l_f) for term in terms], listed.state_f)
    initial = legs_of([(term.initial, term.l_i) for term in terms], listed.state_i)
    over_channels = jnp.stack(list(coefficients.values()))
    by_occurrence = product(product(final, over_channels), initial.swapaxes(2, 3))
    structures = jnp.stack([kinematic.structures[term.structure] for term in terms])  # (terms, elements, …)
    return jnp.sum(by_occurrence[:, listed.transition] * structures, axis=(0, 2, 3))
