"""The master formula of 2 + J → 2 for a list of elements, in two stages.

The kinematic stage holds all that follows from the energies, the box and the one-body current. A fit tabulates it.
`model_stage` adds the amplitude and the ansatz. Both are plain JAX, so energies may be traced.
"""

from collections.abc import Collection, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.multipoles.loops import in_index_of_r
from jaxff._currents.multipoles.scheme import DRESSED, Sides, Tensors, coefficients_at, combined, tensors_at
from jaxff._currents.multipoles.structures import Structure
from jaxff._currents.multipoles.terms import Multipoles
from jaxff._currents.named.smooth import Smooth, Term, by_term, of_kinematics, of_model
from jaxff._currents.named.structures import tensor
from jaxff._currents.operator import Currents
from jaxff._currents.scattering import Scattering
from jaxff._currents.transition import Invariants, Pair, WDf, evaluated
from jaxff._currents.triangle_term import ByDiagram, triangle_term
from jaxff._geometry.hermitian import product
from jaxff._runtime.types import Array, Number
from jaxff._spectrum.wavefunction import Wavefunction
from jaxff._transitions.two_to_two import Kernel, in_slots, master_formula


class Listed(NamedTuple):
    """Where each of a list of elements finds its parts. Components and rows of one *transition* share their loops."""

    transition: np.ndarray  # (elements,)
    component: np.ndarray  # (elements,): the Lorentz indices, flattened
    basis_f: np.ndarray  # (elements, slots, n)
    basis_i: np.ndarray
    state_f: np.ndarray  # (transitions,)
    state_i: np.ndarray
    sorting: np.ndarray  # (states, slots, l, occurrence, channel): 1 where a slot is that one
    waves: np.ndarray  # (states, slots, waves): the same for the amplitude's waves

    @property
    def lmax(self) -> int:
        return self.sorting.shape[2] - 1

    @property
    def final(self) -> np.ndarray:
        """The state of each element."""
        return self.state_f[self.transition]

    @property
    def initial(self) -> np.ndarray:
        return self.state_i[self.transition]

    def picked(self, values: Array) -> Array:
        """From (transitions, 4, …, 4, n, n) to (elements, slots, slots). A matrix of one channel serves all pairs."""
        n = values.shape[-1]
        own = values.reshape(len(values), -1, n, n)[self.transition, self.component]
        final, initial = (x.reshape(*x.shape[:2], -1, n).sum(axis=2) for x in (self.basis_f, self.basis_i))
        return in_slots(final, own, initial)


class Integrals(NamedTuple):
    """The loops of each transition, with each monomial of k."""

    g: ByDiagram
    triangles: ByDiagram  # none if W_df is given as a whole


class Kinematic(NamedTuple):
    """What depends neither on the amplitude nor on the ansatz. Each array has a leading axis over the elements."""

    loop: Array  # (slots, slots): Σ C f (G + 𝒢), with what a conserved `Smooth` adds between two M
    of_ward: Mapping[Sides, Array]  # (slots, slots): what that adds between other legs
    structures: Mapping[str, Array]  # (occurrences, occurrences): those of a `Smooth`, by name
    multipoles: Tensors | None = None  # between the slots, and with one component


def with_named_structures(
    listed: Listed,
    outline: Scattering,
    currents: Currents,
    pairs: Pair,
    integrals: Integrals,
    terms: Collection[Term],
    conserved: bool,
) -> Kinematic:
    """The kinematic stage for a `Smooth` whose part `of_model` has these terms. Only the waves of `outline` matter."""

    def of_transition(pair: Pair, own: Integrals) -> tuple[jax.Array, dict[Term, jax.Array]]:
        loop = triangle_term(currents, pair, own.triangles, listed.lmax, own.g)
        return loop, by_term(of_kinematics(outline, currents, pair.s_f, pair.s_i, pair.Q2)) if conserved else {}

    loop, of_ward = jax.vmap(of_transition)(pairs, integrals)
    by_name = {term.structure: term for term in (*terms, *of_ward)}
    structures = {name: _structure(listed, term, pairs, currents.traceless) for name, term in by_name.items()}

    parts = {DRESSED: listed.picked(loop)}
    for term, matrices in of_ward.items():
        # The slots a and b are the occurrences o and p in the channels c and d.
        final, initial = listed.sorting[listed.final, :, term.l_f], listed.sorting[listed.initial, :, term.l_i]
        factors = structures[term.structure][:, :, None, :, None] * matrices[listed.transition][:, None, :, None]
        part = jnp.einsum("eaoc,eocpd,ebpd->eab", final, factors, initial)
        parts[term.final, term.initial] = parts.get((term.final, term.initial), 0) + part
    return Kinematic(parts.pop(DRESSED), parts, {term.structure: structures[term.structure] for term in terms})


def with_multipoles(
    listed: Listed,
    outline: Scattering,
    rank: int,
    pairs: Pair,
    loop: Array,
    structures: tuple[Structure, ...],
    conserved: bool,
) -> Kinematic:
    """The kinematic stage for these structures of `Multipoles`, from each transition's loop in the index of R."""

    def in_slots_of_elements(values: Array) -> Array:
        return listed.picked(in_index_of_r(outline, values, rank))[:, None]

    waves = outline.amplitude.partial_waves
    at_pair = partial(tensors_at, structures=structures, waves=waves, rank=rank, conserved=conserved)
    own, ward = jax.vmap(at_pair)(pairs.p_f, pairs.p_i)
    own = None if own is None else jax.vmap(in_slots_of_elements, 1, 1)(own)
    return Kinematic(listed.picked(loop), {}, {}, Tensors(own, jax.tree.map(in_slots_of_elements, ward)))


def _structure(listed: Listed, term: Term, pairs: Pair, traceless: bool) -> jax.Array:
    """A structure is the same in every channel, so it is kept between the occurrences of its two waves alone."""
    values = listed.picked(jax.vmap(partial(tensor, term.structure, lmax=listed.lmax, traceless=traceless))(pairs))
    final = listed.sorting[listed.final, :, term.l_f].sum(axis=3)  # (elements, slots, occurrences)
    initial = listed.sorting[listed.initial, :, term.l_i].sum(axis=3)
    over_channels = (x / np.maximum(x.sum(axis=1, keepdims=True), 1) for x in (final, initial))
    return jnp.einsum("eab,eao,ebp->eop", values.real, *over_channels)  # the rows of an irrep are real functions


def model_stage(
    listed: Listed,
    pairs: Pair,
    kinematic: Kinematic,
    scattering: Scattering,
    currents: Currents,
    ansatz: Smooth | Multipoles | WDf,
    states: Wavefunction,
    L: Number,
    *,
    on_shell: bool,
) -> Array:
    """The elements. The ansatz is A if `on_shell`, and else W_df."""
    of_smooth: Number = 0.0
    invariants = Invariants(pairs.s_f, pairs.s_i, pairs.Q2)
    if isinstance(ansatz, Smooth):
        states = states.with_real_legs()  # which halves the work
        terms = jax.vmap(lambda at: by_term(of_model(ansatz, scattering, currents, *at)))(invariants)
        of_smooth = _of_smooth(listed, kinematic, terms, states)
        kernel = Kernel(kinematic.loop, None, kinematic.of_ward)
    elif isinstance(ansatz, Multipoles):
        assert kinematic.multipoles is not None
        coefficients = jax.vmap(lambda at: coefficients_at(at, scattering, currents, ansatz))(invariants)
        of_elements = jax.tree.map(lambda values: values[listed.transition], coefficients)
        found = combined(of_elements, kinematic.multipoles, listed.waves[listed.final], listed.waves[listed.initial])
        parts = {sides: part[:, 0] for sides, part in found.items()}
        kernel = Kernel(kinematic.loop + parts.pop(DRESSED, 0), None, parts)
    else:
        at_pair = partial(evaluated, ansatz, rank=currents.rank, size=scattering.size, name="the ansatz")
        given = listed.picked(jax.vmap(at_pair)(pairs))
        kernel = Kernel(kinematic.loop + given) if on_shell else Kernel(kinematic.loop, given)
    return master_formula(states.taken(listed.final), kernel, states.taken(listed.initial), L, of_smooth=of_smooth)


def _of_smooth(
    listed: Listed, kinematic: Kinematic, terms: Mapping[Term, jax.Array], states: Wavefunction
) -> jax.Array:
    """The channels are summed for each transition, and only the few occurrences for each element."""
    legs = {kind: jnp.einsum("sa,saloc->sloc", leg, listed.sorting) for kind, leg in states.legs._asdict().items()}
    total = jnp.zeros(len(listed.transition))
    for term, matrices in terms.items():
        final = legs[term.final][listed.state_f, term.l_f]  # (transitions, occurrences, channels)
        initial = legs[term.initial][listed.state_i, term.l_i]
        by_occurrence = product(product(final, matrices), initial.swapaxes(1, 2))
        total += jnp.sum(by_occurrence[listed.transition] * kinematic.structures[term.structure], axis=(1, 2))
    return total
