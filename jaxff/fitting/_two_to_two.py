"""The 2 + J → 2 elements of one current. G and 𝒢 are evaluated once, at each sample's measured energies."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._amplitudes.currents import Currents, by_channel
from jaxff._amplitudes.moments import Moments
from jaxff._amplitudes.smooth import Smooth, check_smooth, invariants, term_of
from jaxff._amplitudes.spinless import spinless
from jaxff._amplitudes.structures import BLOCKS, tensor
from jaxff._amplitudes.symbols import waves_of
from jaxff._amplitudes.transition import Pair, WDf, evaluated, pair
from jaxff._amplitudes.triangle_term import ByDiagram, triangles, with_numerators, with_vertices
from jaxff._checks import Momentum, namespace, poison, traced
from jaxff._finite_volume.box import Box
from jaxff._geometry.hermitian import applied, product
from jaxff._geometry.kinematics import expand, on_shell, trail
from jaxff._labels import Element
from jaxff._programs import Program
from jaxff._spectrum.wavefunction import Wavefunction
from jaxff._spread import spread
from jaxff._transitions.loop_terms import loops_in_box
from jaxff._types import Array, Devices
from jaxff.fitting._ensemble import Ensemble, current_for
from jaxff.fitting._model import Model
from jaxff.fitting._states import Sample, States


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


class TwoToTwo:
    def __init__(
        self, ensemble: Ensemble, elements: Sequence[Element], states: States, model: Model, start: np.ndarray
    ) -> None:
        self._ensemble, self._states, self._model, self.labels = ensemble, states, model, elements
        self._name, box = elements[0].current, ensemble.central_box
        scattering, currents = spinless(box, model.amplitude(start)), self._currents(ensemble.samples.central)
        self._lmax, self._rank, self._central_currents = scattering.lmax, currents.rank, currents
        self._g_by_sample = Program(self._g_in_own_boxes, "G for each sample's masses")
        for element in elements:
            if len(element.component) != self._rank:
                raise ValueError(
                    f"column {element} has {len(element.component)} Lorentz indices, but the current has {self._rank}"
                )
        self._component = np.array(
            [np.ravel_multi_index((0, *e.component), (1,) + (4,) * self._rank) for e in elements]
        )

        self._structures: list[str] = []
        if isinstance(smooth := self._ansatz(start, box, currents), Smooth):
            check_smooth(smooth, scattering, currents)
            terms = jax.eval_shape(lambda s: invariants(smooth, scattering, currents, s, s, s).terms, 1.0)
            self._structures = sorted({term_of(factors).structure for factors in terms})

        keys = [
            _Transition(e.final.d, e.initial.d, ensemble.column_of(e.final), ensemble.column_of(e.initial))
            for e in elements
        ]
        self._transitions = sorted(set(keys))
        self._transition = np.array([self._transitions.index(key) for key in keys])
        self._final = np.array([states.number(e.final) for e in elements])
        self._initial = np.array([states.number(e.initial) for e in elements])
        self._basis_f = np.array([states.basis(e.final, e.row_f) for e in elements])
        self._basis_i = np.array([states.basis(e.initial, e.row_i) for e in elements])

        # A structure is the same in every channel, so its legs are sorted by wave, occurrence and channel.
        first = np.array([keys.index(key) for key in self._transitions])
        self._state_f, self._state_i, slots = self._final[first], self._initial[first], states.slots
        sizes = self._lmax + 1, slots.occurrence.max() + 1, len(scattering.channels)
        one_hot = (np.eye(size)[x] for size, x in zip(sizes, (slots.l, slots.occurrence, slots.channel), strict=True))
        self._sorting = np.einsum("sa,sal,sao,sac->saloc", states.is_used, *one_hot)

    def _currents(self, columns: Array) -> Currents:
        return by_channel(current_for(self._ensemble, columns, self._name), len(self._ensemble.box.channels))

    def _ansatz(self, x: Array, box: Box, currents: Currents) -> Smooth | WDf:
        ansatz = self._model.ansatz(x, self._name)
        return ansatz.smooth(box, self._model.amplitude(x), currents.each) if isinstance(ansatz, Moments) else ansatz

    def _projected(self, values: jax.Array) -> jax.Array:
        """From (transitions, 4, …, 4, n, n) to (elements, slots, slots). A matrix of one channel serves all pairs."""
        values = values.reshape((len(values), -1) + values.shape[-2:])[self._transition, self._component]
        final, initial = (
            x.reshape(*x.shape[:2], -1, values.shape[-1]).sum(axis=2) for x in (self._basis_f, self._basis_i)
        )
        return jnp.einsum("eal,elm,ebm->eab", final, values, initial.conj())

    def _structure(self, name: str, pairs: Pair, traceless: bool) -> jax.Array:
        """Between the occurrences of its two waves; shape (elements, occurrences, occurrences)."""
        values = self._projected(jax.vmap(partial(tensor, name, lmax=self._lmax, traceless=traceless))(pairs)).real
        l_f, l_i = BLOCKS[name[:2]]
        final, initial = (
            self._sorting[self._final, :, l_f].sum(axis=3),
            self._sorting[self._initial, :, l_i].sum(axis=3),
        )
        means = (x / np.maximum(x.sum(axis=1, keepdims=True), 1) for x in (final, initial))
        return jnp.einsum("eab,eao,ebp->eop", values, *means)

    def _pairs(self, sample: Sample) -> Pair:
        """With any leading axes, and then one over the transitions."""
        d_f, d_i, column_f, column_i = (np.array(values) for values in zip(*self._transitions, strict=True))
        unit, axes = 2 * np.pi / trail(sample.L, 2), sample.e.ndim + 1
        final = on_shell(sample.e[..., column_f], unit * expand(d_f, axes))
        return pair(final, on_shell(sample.e[..., column_i], unit * expand(d_i, axes)))

    def _g(self, box: Box, e: Array, devices: Devices) -> ByDiagram:
        """From the energies (..., levels); shape (..., transitions, monomials, n, n)."""
        parts = []
        for frames, group in itertools.groupby(self._transitions, key=lambda key: (key.d_f, key.d_i)):
            column_f, column_i = np.array([(key.column_f, key.column_i) for key in group]).T
            e_f, e_i = e[..., column_f], e[..., column_i]
            parts.append(loops_in_box(box, self._central_currents, e_f, e_i, *frames, self._lmax, devices))
        parts = jax.tree.map(lambda part: part if traced(part) else np.asarray(part), parts)
        return jax.tree.map(lambda *x: namespace(x).concatenate(x, axis=e.ndim - 1), *parts)

    def _g_in_own_boxes(self, samples: Sample) -> ByDiagram:
        each = jax.vmap(lambda sample: self._g(self._states.box(sample), sample.e, None))
        return spread(each, self._model.devices)(samples)

    def in_box(self, samples: Sample) -> Integrals:
        devices, box = self._model.devices, self._ensemble.central_box
        g = self._g_by_sample(samples) if self._ensemble.box_varies else self._g(box, samples.e, devices)
        if not self._model.on_shell:
            return Integrals(g, {})
        masses = samples.masses.transpose(1, 2, 0)[..., None]  # (channels, 2, samples, 1)
        channels = tuple(own.replace(m1=m1, m2=m2) for own, (m1, m2) in zip(box.channels, masses, strict=True))
        return Integrals(
            g, triangles(channels, self._central_currents, self._pairs(samples), self._lmax, devices=devices)
        )

    def fixed(self, sample: Sample, in_box: Integrals) -> Loops:
        currents, pairs = self._currents(sample.columns), self._pairs(sample)

        def loop_term(one: Pair, own: Integrals) -> jax.Array:
            covariant = with_numerators(currents, one, own.triangles, self._lmax)
            loops = {diagram: g + covariant.get(diagram, 0) for diagram, g in own.g.items()}
            return with_vertices(currents, one, loops, self._lmax)

        loop = jax.vmap(loop_term)(pairs, in_box)
        structures = {name: self._structure(name, pairs, currents.traceless) for name in self._structures}
        return Loops(pairs, self._projected(loop), structures)

    def values(self, fixed: Loops, sample: Sample, x: Array, wave: Wavefunction) -> jax.Array:
        box, currents, pairs = self._states.box(sample), self._currents(sample.columns), fixed.pairs
        scattering, ansatz = spinless(box, self._model.amplitude(x)), self._ansatz(x, box, currents)

        def between(final: jax.Array, middle: jax.Array, initial: jax.Array) -> jax.Array:
            return jnp.sum(final[self._final] * applied(middle, initial[self._initial]), axis=1).real / box.L**3

        if not isinstance(ansatz, Smooth):
            given = jax.vmap(lambda one: evaluated(ansatz, one, self._rank, scattering.size, "the ansatz"))(pairs)
            legs = wave.inner if self._model.on_shell else wave.outer
            return between(wave.inner, fixed.loop, wave.inner) + between(legs, self._projected(given), legs)

        terms = jax.vmap(lambda one: invariants(ansatz, scattering, currents, one.s_f, one.s_i, one.Q2).terms)(pairs)
        legs = jax.tree.map(lambda leg: leg.real * poison(leg.imag == 0), wave.legs)  # NaN for a negative norm
        total = between(legs.dressed, fixed.loop.real, legs.dressed)
        sorted_legs = {kind: jnp.einsum("sa,saloc->sloc", leg, self._sorting) for kind, leg in legs._asdict().items()}
        for factors, matrices in terms.items():
            (name, kind_f, kind_i), (l_f, l_i) = term_of(factors), waves_of(factors)
            final, initial = sorted_legs[kind_f][self._state_f, l_f], sorted_legs[kind_i][self._state_i, l_i]
            reduced = product(product(final, jnp.asarray(matrices)), initial.swapaxes(1, 2))
            total += jnp.sum(reduced[self._transition] * fixed.structures[name], axis=(1, 2)) / box.L**3
        return total
