"""Measured matrix elements as a term of a fit. G and 𝒢 are evaluated once, at each sample's measured energies."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._amplitudes.amplitude import compiled_form
from jaxff._amplitudes.elastic import elastic
from jaxff._amplitudes.smooth import Smooth, invariants
from jaxff._amplitudes.structures import tensor
from jaxff._amplitudes.transition import Pair, evaluated, pair
from jaxff._amplitudes.triangle_term import triangle_term
from jaxff._batching import on_device
from jaxff._checks import Momentum, integer
from jaxff._finite_volume.box import Box, unpack_all
from jaxff._geometry.cubic import orientation, representation
from jaxff._geometry.hermitian import applied
from jaxff._geometry.kinematics import on_shell
from jaxff._labels import Level
from jaxff._progress import progress_bar
from jaxff._spectrum.condition import Interaction
from jaxff._spectrum.residues import row_basis, row_request
from jaxff._spectrum.tables import shared_tables
from jaxff._spectrum.wavefunction import aligned, free_amplitudes, wavefunction
from jaxff._spread import spread
from jaxff._transitions.loop_terms import finite_volume_term
from jaxff._types import Array
from jaxff.fitting._ensemble import Ensemble, current_for
from jaxff.fitting._model import Batched, Model, row_of, with_jacobian
from jaxff.fitting._term import Prediction

_BLOCK = 64  # samples whose loop terms one device holds in memory at a time
_CHUNK = 32


class _State(NamedTuple):
    d: Momentum  # in the standard orientation, which gives the same wave function as every other
    irrep: str
    column: int  # of its energy


class _Transition(NamedTuple):
    """Components and rows of one transition share their loop terms."""

    d_f: Momentum
    d_i: Momentum
    column_f: int
    column_i: int


class _Sample(NamedTuple):
    e: Array  # (levels,)
    columns: Array
    L: Array | None  # None if the box does not vary
    masses: Array | None


class _Fixed(NamedTuple):
    """What does not depend on the parameters, for one sample. Matrices run over slots."""

    sample: _Sample
    pairs: Pair  # (transitions,)
    b: jax.Array  # (states, slots, slots)
    b_slope: jax.Array
    overlaps: jax.Array  # (states, slots, slots): from a direction here to one at the central values
    loop: jax.Array  # (elements, slots, slots)
    structures: jax.Array | None  # (elements, structures, slots, slots), for a Smooth


class _Problem(NamedTuple):
    x: Array
    row: Array
    memory: Array  # (states, slots): the directions at the central values that the signs go with; 0 for the convention


def _sample_of(ensemble: Ensemble) -> _Sample:
    """All rows."""
    box = (ensemble.sizes, ensemble.mass_samples) if ensemble.box_varies else (None, None)
    return _Sample(ensemble.energies, ensemble.samples.rows, *box)


class _Layout:
    """Which states, transitions and components an ensemble's columns are, and the programs for that."""

    def __init__(self, ensemble: Ensemble, model: Model, start: np.ndarray) -> None:
        self.ensemble, self.model, self.box = ensemble, model, ensemble.central_box
        amplitude, ansatz, elements = model.amplitude(start), model.ansatz(start), ensemble.elements
        scattering, current = elastic(self.box, amplitude), current_for(ensemble, ensemble.samples.central)
        self.lmax, self.rank = amplitude.lmax, current.rank
        self.structures: tuple[str, ...] = ()
        if isinstance(ansatz, Smooth):
            s = jax.ShapeDtypeStruct((), float)
            self.structures = tuple(jax.eval_shape(partial(invariants, ansatz, scattering, current), s, s, s).dressed)
        for element in elements:
            if len(element.component) != self.rank:
                raise ValueError(
                    f"column {element} has {len(element.component)} Lorentz indices, but the current has {self.rank}"
                )
        self.component = np.array([np.ravel_multi_index((0, *e.component), (1,) + (4,) * self.rank) for e in elements])

        finals, initials = [self._state(e.final) for e in elements], [self._state(e.initial) for e in elements]
        self.states = sorted({*finals, *initials})
        self.final, self.initial = (
            np.array([self.states.index(state) for state in side]) for side in (finals, initials)
        )
        keys = [
            _Transition(e.final.d, e.initial.d, f.column, i.column)
            for e, f, i in zip(elements, finals, initials, strict=True)
        ]
        self.transitions = sorted(set(keys))
        self.transition = np.array([self.transitions.index(key) for key in keys])

        request = partial(row_request, unpack_all(self.box)[0], amplitude)
        irreps = sorted({(state.d, state.irrep) for state in self.states})
        self.tables = dict(zip(irreps, shared_tables(tuple(request(d, irrep, 0) for d, irrep in irreps)), strict=True))
        self.slots = jax.tree.map(lambda *x: np.stack(x), *(self.tables[s.d, s.irrep].slots for s in self.states))

        def basis(level: Level, row: int) -> np.ndarray:
            row = integer("row", row, 0, representation(level.d, level.irrep).shape[1] - 1)
            own = row_basis(request(level.d, level.irrep, row))
            return np.pad(own, ((0, self.slots.l.shape[1] - len(own)), (0, 0)))

        self.basis_f = np.array([basis(e.final, e.row_f) for e in elements])
        self.basis_i = np.array([basis(e.initial, e.row_i) for e in elements])
        self.prepare = jax.jit(
            lambda central, block: spread(jax.vmap(partial(self._fixed, central)), model.devices)(block)
        )
        self.predict = Batched(self._with_jacobian, _CHUNK, model.room, model.devices)

    def _state(self, level: Level) -> _State:
        x, y, z = orientation(level.d).standard.tolist()
        return _State((x, y, z), level.irrep, self.ensemble.column_of(level))

    def _box(self, sample: _Sample) -> Box:
        return self.box if sample.masses is None else self.box.replace(L=sample.L, masses=sample.masses)

    def _projected(self, values: jax.Array) -> jax.Array:
        """From (transitions, ..., 4, …, 4, n, n) to (elements, ..., slots, slots)."""
        values = values.reshape(values.shape[: values.ndim - 2 - self.rank] + (-1,) + values.shape[-2:])
        values = jnp.moveaxis(values, -3, 1)[self.transition, self.component]
        return jnp.einsum("eal,e...lm,ebm->e...ab", self.basis_f, values, self.basis_i.conj())

    def _of_states(self, central: _Sample, sample: _Sample) -> list[jax.Array]:
        """B, its slope, and the overlaps."""
        boxes, central_boxes = unpack_all(self._box(sample))[1], unpack_all(self._box(central))[1]
        parts = []
        for key, tables in self.tables.items():
            columns = np.array([state.column for state in self.states if (state.d, state.irrep) == key])
            e = jnp.asarray(sample.e[columns])
            b, b_slope = jax.jvp(partial(tables.b, boxes), (e,), (jnp.ones_like(e),))
            reference = free_amplitudes(tables, central_boxes, central.e[columns])
            parts.append((b, b_slope, jnp.einsum("ska,skb->sab", reference, free_amplitudes(tables, boxes, e))))
        return [jnp.concatenate(arrays) for arrays in zip(*parts, strict=True)]

    def _fixed(self, central: _Sample, sample: _Sample) -> _Fixed:
        box, current = self._box(sample), current_for(self.ensemble, sample.columns)
        d_f, d_i, column_f, column_i = (np.array(values) for values in zip(*self.transitions, strict=True))
        e_f, e_i, unit = sample.e[column_f], sample.e[column_i], 2 * np.pi / box.L
        pairs = pair(on_shell(e_f, unit * d_f), on_shell(e_i, unit * d_i))
        loops = []
        for frames in sorted({(key.d_f, key.d_i) for key in self.transitions}):
            chosen = np.array([(key.d_f, key.d_i) == frames for key in self.transitions])
            loops.append(finite_volume_term(box, current, e_f[chosen], e_i[chosen], *frames, self.lmax))
        loop = jnp.concatenate(loops)
        if self.model.on_shell:
            loop += triangle_term(box.channels[0], current, pairs, self.lmax)

        def tensors(one: Pair) -> jax.Array:
            return jnp.stack([tensor(name, one, self.lmax, current.traceless) for name in self.structures])

        structures = self._projected(jax.vmap(tensors)(pairs)).real if self.structures else None
        b, b_slope, overlaps = self._of_states(central, sample)
        return _Fixed(sample, pairs, b, b_slope, overlaps, self._projected(loop), structures)

    def values(self, every: _Fixed, problem: _Problem) -> tuple[jax.Array, jax.Array]:
        """The matrix elements, and the memory."""
        fixed = row_of(every, problem.row)
        box, amplitude, ansatz = self._box(fixed.sample), self.model.amplitude(problem.x), self.model.ansatz(problem.x)
        interaction = Interaction(compiled_form(amplitude), box.channels, 2 * np.pi / box.L, self.slots)
        d2 = np.array([np.dot(state.d, state.d) for state in self.states])
        e = fixed.sample.e[np.array([state.column for state in self.states])]
        wave = wavefunction(interaction, d2, e, fixed.b, fixed.b_slope)
        overlap = jax.lax.stop_gradient(jnp.sum(problem.memory * applied(fixed.overlaps, wave.direction), axis=1))
        wave = aligned(wave, jnp.where(overlap == 0, 1.0, overlap))
        memory = jnp.where(problem.row == 0, wave.direction, problem.memory)

        def between(vectors: jax.Array, middle: jax.Array) -> jax.Array:
            return jnp.sum(vectors[self.final] * applied(middle, vectors[self.initial]), axis=1).real / box.L**3

        total, pairs = between(wave.inner, fixed.loop), fixed.pairs
        if not isinstance(ansatz, Smooth):
            given = jax.vmap(lambda one: evaluated(ansatz, one, self.rank, self.lmax, "the ansatz"))(pairs)
            return total + between(wave.inner if self.model.on_shell else wave.outer, self._projected(given)), memory
        current = current_for(self.ensemble, fixed.sample.columns)
        smooth = invariants(ansatz, elastic(box, amplitude), current, pairs.s_f, pairs.s_i, pairs.Q2)
        for legs, coefficients in ((wave.inner, smooth.dressed), (wave.contact, smooth.contact)):
            for name, coefficient in coefficients.items():
                assert fixed.structures is not None
                structure = between(legs, fixed.structures[:, self.structures.index(name)])
                total += jnp.broadcast_to(coefficient, pairs.Q2.shape)[self.transition] * structure
        return total, memory

    def _with_jacobian(self, every: _Fixed, problem: _Problem) -> tuple[jax.Array, jax.Array, jax.Array]:
        return with_jacobian(lambda x: self.values(every, problem._replace(x=x)), problem.x)


class Elements:
    """The matrix elements of one ensemble; see `Term`. Its memory holds the sign of each state."""

    varies_by_sample, choice_is_binding = True, False

    def __init__(self, ensemble: Ensemble, number: int, model: Model, start: np.ndarray, progress: bool) -> None:
        self.source, self.names = ensemble.samples, list(map(str, ensemble.elements))
        self.data = np.stack([ensemble.samples[name] for name in self.names], axis=1)
        fixed_box = None if ensemble.box_varies else tuple(map(float, jax.tree.leaves(ensemble.central_box)))
        key = (number, tuple(ensemble.levels), tuple(self.names), fixed_box)
        self._layout = model.kept(key, lambda: _Layout(ensemble, model, start))

        samples, blocks = _sample_of(ensemble), []
        size = _BLOCK * len(model.devices or [None])
        for first in progress_bar(range(0, len(self.data), size), desc="G", shown=progress):
            rows = np.minimum(first + np.arange(size), len(self.data) - 1)
            blocks.append(self._layout.prepare(row_of(samples, 0), row_of(samples, rows)))
        self._fixed = on_device(jax.tree.map(lambda *parts: np.concatenate(parts)[: len(self.data)], *blocks))

    def choose(self, x: np.ndarray, errors: np.ndarray) -> Prediction[np.ndarray]:
        return self.predict(x[None], np.zeros(1, int), self.data[:1], np.zeros((1, *self._layout.slots.l.shape)))

    def predict(self, x: np.ndarray, rows: np.ndarray, guess: np.ndarray, memory: np.ndarray) -> Prediction[np.ndarray]:
        values, jacobian, memory = map(np.asarray, self._layout.predict(self._fixed, _Problem(x, rows, memory)))
        return Prediction(values, jacobian, memory)

    def central(self, x: jax.Array, near: Prediction[np.ndarray]) -> jax.Array:
        return self._layout.values(self._fixed, _Problem(x, np.array(0), near.memory[0]))[0]

    def why_not_finite(self, index: int) -> str:
        return "an energy is on a free level or on the triangle singularity, or the model is not finite there"
