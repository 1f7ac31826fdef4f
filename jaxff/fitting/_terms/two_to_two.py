"""The 2 + J → 2 elements of one current. G and 𝒢 are evaluated once, at each sample's measured energies."""

import itertools
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.named.smooth import Smooth, check_smooth, invariants, term_of
from jaxff._currents.named.structures import BLOCKS, tensor
from jaxff._currents.named.symbols import Factors, waves_of
from jaxff._currents.one_body import Currents
from jaxff._currents.spinless import spinless
from jaxff._currents.transition import Pair, WDf, evaluated, pair
from jaxff._currents.triangle_term import ByDiagram, triangles, with_numerators, with_vertices
from jaxff._data.columns import Sample
from jaxff._data.ensemble import Ensemble
from jaxff._data.labels import Element
from jaxff._finite_volume.box import Box
from jaxff._form_factors.moments import Moments
from jaxff._geometry.hermitian import applied, product
from jaxff._geometry.kinematics import expand, on_shell, trail
from jaxff._geometry.momenta import Momentum
from jaxff._runtime.checks import namespace, poison, traced
from jaxff._runtime.functions import as_floats
from jaxff._runtime.programs import program
from jaxff._runtime.spread import spread
from jaxff._runtime.types import Array, Number
from jaxff._runtime.watched import Watched
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.channels import Particles
from jaxff._spectrum.wavefunction import Wavefunction
from jaxff._transitions.loop_terms import loops_in_box
from jaxff.fitting._batches import Devices
from jaxff.fitting._model import Ansatz
from jaxff.fitting._terms.states import States


class _Transition(NamedTuple):
    """Components and rows of one transition share their loop terms."""

    d_f: Momentum
    d_i: Momentum
    column_f: int
    column_i: int


class Integrals(NamedTuple):
    """Each array has an axis over the transitions."""

    g: ByDiagram
    triangles: ByDiagram  # none if W_df is given directly


class Loops(NamedTuple):
    """What does not depend on the parameters, for one sample."""

    pairs: Pair  # (transitions,)
    loop: jax.Array  # (elements, slots, slots)
    structures: dict[str, jax.Array]  # (elements, occurrences, occurrences), for each that a Smooth has


class _Places(NamedTuple):
    """Where each element finds its parts; arrays (elements, ...) unless stated."""

    transitions: list[_Transition]
    transition: np.ndarray
    component: np.ndarray  # its Lorentz indices, flattened
    final: np.ndarray  # the number of its state
    initial: np.ndarray
    basis_f: np.ndarray  # (elements, slots, n)
    basis_i: np.ndarray
    state_f: np.ndarray  # (transitions,)
    state_i: np.ndarray


@jax.tree_util.register_static
@dataclass(frozen=True)
class TwoToTwo:
    """See `Group`. Its fields are its key, and all that it knows."""

    labels: tuple[Element, ...]
    states: States
    amplitude: Watched[Amplitude]
    currents: Watched[Currents]  # of a sample's columns
    ansatz: Watched[Ansatz]
    on_shell: bool  # whether the ansatz is A, rather than W_df
    parameters: int

    def check(self, ensemble: Ensemble, x: np.ndarray) -> None:
        box = ensemble.central_box
        scattering = spinless(box, self.amplitude(x))
        currents = self.currents(ensemble.samples.central)
        for element in self.labels:
            if len(element.component) != currents.rank:
                raise ValueError(
                    f"column {element} has {len(element.component)} Lorentz indices, but the current has "
                    f"{currents.rank}"
                )
        if isinstance(smooth := self._explicit(x, box, currents), Smooth):
            check_smooth(smooth, scattering, currents)

    @cached_property
    def _lmax(self) -> int:
        return max(wave.l for wave in self.states.waves)

    @cached_property
    def _at(self) -> _Places:
        elements, states, column_of = self.labels, self.states, self.states.columns.column_of
        keys = [_Transition(e.final.d, e.initial.d, column_of(e.final), column_of(e.initial)) for e in elements]
        transitions = sorted(set(keys))
        first = np.array([keys.index(key) for key in transitions])
        final = np.array([states.number(e.final) for e in elements])
        initial = np.array([states.number(e.initial) for e in elements])
        lorentz = (1,) + (4,) * len(elements[0].component)
        return _Places(
            transitions=transitions,
            transition=np.array([transitions.index(key) for key in keys]),
            component=np.array([np.ravel_multi_index((0, *e.component), lorentz) for e in elements]),
            final=final,
            initial=initial,
            basis_f=np.array([states.basis(e.final, e.row_f) for e in elements]),
            basis_i=np.array([states.basis(e.initial, e.row_i) for e in elements]),
            state_f=final[first],
            state_i=initial[first],
        )

    @cached_property
    def _sorting(self) -> np.ndarray:
        """A structure is the same in every channel, so its legs are sorted: (states, slots, l, occurrence, channel)."""
        slots = self.states.slots
        sizes = self._lmax + 1, int(slots.occurrence.max()) + 1, len(self.states.columns.species)
        one_hot = (np.eye(size)[x] for size, x in zip(sizes, (slots.l, slots.occurrence, slots.channel), strict=True))
        return np.einsum("sa,sal,sao,sac->saloc", self.states.is_used, *one_hot)

    def _explicit(self, x: Array, particles: Particles, currents: Currents) -> Smooth | WDf:
        ansatz = self.ansatz(x)
        return ansatz.smooth(particles, self.amplitude(x), currents.each) if isinstance(ansatz, Moments) else ansatz

    def _structure_names(self, sample: Sample) -> list[str]:
        """Those that the ansatz has, whatever its parameters."""

        def terms(x: jax.Array) -> dict[Factors, Number]:
            particles = self.states.columns.particles(sample)
            currents = self.currents(sample.columns)
            if not isinstance(smooth := self._explicit(x, particles, currents), Smooth):
                return {}
            s = sample.e[0] ** 2
            return invariants(smooth, spinless(particles, self.amplitude(x)), currents, s, s, s).terms

        return sorted({term_of(factors).structure for factors in jax.eval_shape(terms, np.zeros(self.parameters))})

    def _projected(self, values: jax.Array) -> jax.Array:
        """From (transitions, 4, …, 4, n, n) to (elements, slots, slots). A matrix of one channel serves all pairs."""
        at = self._at
        values = values.reshape((len(values), -1) + values.shape[-2:])[at.transition, at.component]
        final, initial = (x.reshape(*x.shape[:2], -1, values.shape[-1]).sum(axis=2) for x in (at.basis_f, at.basis_i))
        return jnp.einsum("eal,elm,ebm->eab", final, values, initial.conj())

    def _structure(self, name: str, pairs: Pair, traceless: bool) -> jax.Array:
        """Between the occurrences of its two waves; shape (elements, occurrences, occurrences)."""
        values = self._projected(jax.vmap(partial(tensor, name, lmax=self._lmax, traceless=traceless))(pairs))
        l_f, l_i = BLOCKS[name[:2]]
        final = self._sorting[self._at.final, :, l_f].sum(axis=3)
        initial = self._sorting[self._at.initial, :, l_i].sum(axis=3)
        means = (x / np.maximum(x.sum(axis=1, keepdims=True), 1) for x in (final, initial))
        return jnp.einsum("eab,eao,ebp->eop", values.real, *means)  # the rows of an irrep are real functions

    def _pairs(self, sample: Sample) -> Pair:
        """With any leading axes, and then one over the transitions."""
        d_f, d_i, column_f, column_i = (np.array(values) for values in zip(*self._at.transitions, strict=True))
        unit, axes = 2 * np.pi / trail(sample.L, 2), sample.e.ndim + 1
        final = on_shell(sample.e[..., column_f], unit * expand(d_f, axes))
        return pair(final, on_shell(sample.e[..., column_i], unit * expand(d_i, axes)))

    def g(self, box: Box, currents: Currents, e: Array, devices: Devices) -> ByDiagram:
        """From the energies (..., levels); shape (..., transitions, monomials, n, n)."""
        parts = []
        for frames, group in itertools.groupby(self._at.transitions, key=lambda key: (key.d_f, key.d_i)):
            column_f, column_i = np.array([(key.column_f, key.column_i) for key in group]).T
            e_f, e_i = e[..., column_f], e[..., column_i]
            parts.append(loops_in_box(box, currents, e_f, e_i, *frames, self._lmax, devices))
        parts = jax.tree.map(lambda part: part if traced(part) else np.asarray(part), parts)
        return jax.tree.map(lambda *x: namespace(x).concatenate(x, axis=e.ndim - 1), *parts)

    def in_box(self, ensemble: Ensemble, samples: Sample, devices: Devices) -> Integrals:
        box = ensemble.central_box
        currents = self.currents(ensemble.samples.central)  # the loops depend only on which particles it couples to
        if ensemble.box_varies:
            g = _g_in_own_boxes(self, as_floats(box), samples, devices)
        else:
            g = self.g(box, currents, samples.e, devices)
        if not self.on_shell:
            return Integrals(g, {})
        masses = samples.masses.transpose(1, 2, 0)[..., None]  # (channels, 2, samples, 1)
        channels = tuple(own.replace(m1=m1, m2=m2) for own, (m1, m2) in zip(box.channels, masses, strict=True))
        return Integrals(g, triangles(channels, currents, self._pairs(samples), self._lmax, devices=devices))

    def fixed(self, sample: Sample, in_box: Integrals) -> Loops:
        currents = self.currents(sample.columns)
        pairs = self._pairs(sample)

        def loop_term(one: Pair, own: Integrals) -> jax.Array:
            covariant = with_numerators(currents, one, own.triangles, self._lmax)
            loops = {diagram: g + covariant.get(diagram, 0) for diagram, g in own.g.items()}
            return with_vertices(currents, one, loops, self._lmax)

        loop = jax.vmap(loop_term)(pairs, in_box)
        structures = {name: self._structure(name, pairs, currents.traceless) for name in self._structure_names(sample)}
        return Loops(pairs, self._projected(loop), structures)

    def values(self, fixed: Loops, sample: Sample, x: Array, wave: Wavefunction) -> jax.Array:
        at, pairs = self._at, fixed.pairs
        particles = self.states.columns.particles(sample)
        currents = self.currents(sample.columns)
        scattering = spinless(particles, self.amplitude(x))
        ansatz = self._explicit(x, particles, currents)

        def between(final: jax.Array, middle: jax.Array, initial: jax.Array) -> jax.Array:
            return jnp.sum(final[at.final] * applied(middle, initial[at.initial]), axis=1) / sample.L**3

        if not isinstance(ansatz, Smooth):
            given = jax.vmap(lambda one: evaluated(ansatz, one, currents.rank, scattering.size, "the ansatz"))(pairs)
            legs = wave.inner if self.on_shell else wave.outer
            return between(wave.inner, fixed.loop, wave.inner) + between(legs, self._projected(given), legs)
        terms = jax.vmap(lambda one: invariants(ansatz, scattering, currents, one.s_f, one.s_i, one.Q2).terms)(pairs)
        legs = jax.tree.map(lambda leg: leg.real * poison(leg.imag == 0), wave.legs)  # NaN for a negative norm
        total = between(legs.dressed, fixed.loop, legs.dressed)
        sorted_legs = {kind: jnp.einsum("sa,saloc->sloc", leg, self._sorting) for kind, leg in legs._asdict().items()}
        of_smooth = jnp.zeros(len(self.labels))
        for factors, matrices in terms.items():
            (name, kind_f, kind_i), (l_f, l_i) = term_of(factors), waves_of(factors)
            final, initial = sorted_legs[kind_f][at.state_f, l_f], sorted_legs[kind_i][at.state_i, l_i]
            reduced = product(product(final, jnp.asarray(matrices)), initial.swapaxes(1, 2))
            of_smooth += jnp.sum(reduced[at.transition] * fixed.structures[name], axis=(1, 2))
        return total + of_smooth / sample.L**3


@program("G for each sample's masses", static=("devices",))
def _g_in_own_boxes(group: TwoToTwo, box: Box, samples: Sample, devices: Devices) -> ByDiagram:
    def one(sample: Sample) -> ByDiagram:
        own = box.replace(L=sample.L, masses=sample.masses)
        return group.g(own, group.currents(sample.columns), sample.e, None)

    return spread(jax.vmap(one), devices)(samples)
