"""Matrix elements at the model's own levels, which move with the parameters.

There the zero of a state's M r cancels the pole of G, as it does not at a measured energy with its noise.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._data.columns import Sample
from jaxff._data.ensemble import Ensemble, samples_of, with_range
from jaxff._geometry.kinematics import trail
from jaxff._runtime.batching import on_device
from jaxff._runtime.types import Array
from jaxff._spectrum.interpolation import Interpolated
from jaxff._spectrum.tables import shared_tables
from jaxff._transitions.two_to_two import Kinematic
from jaxff.fitting._batches import Workload, row_of, with_jacobian
from jaxff.fitting._model import Known
from jaxff.fitting._terms.b_tables import Room, search_range, tabulate, tabulated_volume
from jaxff.fitting._terms.elements import Elements, Layout, Memory, prepared
from jaxff.fitting._terms.patches import Patches, Tabulated, free_energies
from jaxff.fitting._terms.states import with_sign_of
from jaxff.fitting._terms.term import Choosing, Prediction
from jaxff.fitting._terms.two_to_two import TwoToTwo


class _Shared(NamedTuple):
    layout: Layout
    samples: Sample
    b: Interpolated  # with leading axes over the samples, or of length 1, and over the states' irreps


class _Signs(NamedTuple):
    """The states at the last step. Zeros ask for the convention."""

    directions: Array  # (states, slots)
    inverse_gaps: Array  # (states, poles): 1/(e − free energy)


class _Problem(NamedTuple):
    x: Array
    row: Array
    e: Array  # (levels,)
    e_slopes: Array  # (levels, parameters)
    tabulated: tuple[Tabulated | None, ...]  # for each group that has loops
    signs: _Signs


def _values(
    shared: _Shared, x: Array, row: Array, sample: Sample, fixed: Sequence[object], signs: _Signs
) -> tuple[jax.Array, Memory[_Signs]]:
    layout = shared.layout
    b = jax.tree.map(lambda table: table[layout.states.irrep_numbers], row_of(shared.b, row))
    e = jnp.asarray(sample.e[layout.states.energy_columns])
    wave = layout.states.unsigned(layout.amplitude(x), sample, *jax.jvp(b, (e,), (jnp.ones_like(e),)))

    # A state's amplitudes on the free states are y·direction/(e − pole), and B's residues are −Σ y†y. Their overlap
    # with the last step's keeps its sign as the level crosses a free energy, which that of the directions does not.
    inverse_gaps = jnp.where(b.poles.rank > 0, 1 / (e[:, None] - b.poles.e), 0.0)
    metric = -jnp.sum(b.residues * (signs.inverse_gaps * inverse_gaps)[:, None, None], axis=3)
    wave = with_sign_of(wave, jnp.einsum("sa,sab,sb->s", signs.directions.conj(), metric, wave.direction))

    values, imaginary = layout.values(fixed, sample, x, wave)
    return values, Memory(_Signs(wave.direction + 0j, inverse_gaps), imaginary)


def _moved(group: TwoToTwo, tabulated: Tabulated, sample: Sample, change: Array) -> Kinematic:
    """The kinematic stage, to first order in a change of the levels."""
    of_states = change[group.states.energy_columns]
    final, initial = of_states[group.listed.final], of_states[group.listed.initial]

    def linear(part: Array) -> Array:
        return part[0] + part[1] * trail(final, 2) + part[2] * trail(initial, 2)

    return Kinematic(group.pairs(sample), *jax.tree.map(linear, tabulated))


def _with_jacobian(shared: _Shared, problem: _Problem) -> tuple[jax.Array, jax.Array, Memory[_Signs]]:
    """The levels and the loops come with their slopes. So the change below is 0, and only its derivative counts."""
    count = problem.e_slopes.shape[1]

    def at(x: jax.Array) -> tuple[jax.Array, Memory[_Signs]]:
        change = problem.e_slopes @ (x - problem.x)[:count]
        sample = row_of(shared.samples, problem.row)._replace(e=problem.e + change)
        fixed = [
            _moved(group, own, sample, change) if isinstance(group, TwoToTwo) and own else group.fixed(sample, None)
            for group, own in zip(shared.layout.groups, problem.tabulated, strict=True)
        ]
        return _values(shared, x, problem.row, sample, fixed, problem.signs)

    return with_jacobian(at, problem.x, np.eye(count, len(problem.x)))


def tables_of_states(ensembles: Sequence[Ensemble], layouts: Sequence[Layout]) -> list[Interpolated]:
    """B for each ensemble's states, in the waves that do not interact too, which the table of the levels lacks.

    All have one shape, so that they share their programs.
    """
    volumes, terms = zip(*map(tabulated_volume, ensembles), strict=True)
    requests = [layout.states.requests(volume).values() for layout, volume in zip(layouts, volumes, strict=True)]
    tables = iter(shared_tables(tuple(request for own in requests for request in own)))
    found = []
    for ensemble, layout, own in zip(ensembles, layouts, requests, strict=True):
        b = tabulate(ensemble, [next(tables) for _ in own], Room(0, len(own), max(terms))).b
        used = np.s_[:, :, : layout.states.slots.l.shape[1], : layout.states.slots.l.shape[1]]
        found.append(dataclasses.replace(b, residues=b.residues[used], coefficients=b.coefficients[used]))
    return found


class AtLevels(Elements):
    """The memory holds the sign of each state, which follows its level."""

    def __init__(self, ensemble: Ensemble, layout: Layout, known: Known, b: Interpolated, work: Workload) -> None:
        super().__init__(ensemble, layout, known)
        self._ensemble = ensemble
        self._predict = work.batched(_with_jacobian, "the fit of matrix elements", self._size, is_bulky=True)
        self._shared = on_device(_Shared(layout, samples_of(ensemble), b))

        irreps = layout.states.irrep_numbers
        free = free_energies(ensemble, np.asarray(b.poles.e)[:, irreps], np.asarray(b.poles.rank)[0, irreps] > 0)
        self._poles = b.poles.e.shape[2]
        self._patches = [
            Patches(group, ensemble, free, work.devices) if isinstance(group, TwoToTwo) else None
            for group in layout.groups
        ]
        # Any column that is no datum may be a mass, a form factor or a renormalisation.
        has_columns = any("/" not in name for name in ensemble.samples.names)
        self.varies_by_sample = has_columns or any(own.varies for own in self._patches if own)

    def forget(self) -> None:
        for own in filter(None, self._patches):
            own.forget()

    def choose(self, x: np.ndarray, how: Choosing, levels: Prediction | None) -> Prediction[Memory[_Signs]]:
        shape = (len(x), *self._layout.states.slots.l.shape)
        signs = _Signs(np.zeros(shape, complex), np.zeros((*shape[:2], self._poles)))
        blank = Memory(signs, np.zeros((len(x), len(self.names))))
        return self.predict(x, np.zeros(len(x), int), self.data[:1], blank, levels)

    def predict(
        self, x: np.ndarray, rows: np.ndarray, guess: np.ndarray, memory: Memory[_Signs], levels: Prediction | None
    ) -> Prediction[Memory[_Signs]]:
        assert levels is not None
        of_states = levels.values[:, self._layout.states.energy_columns]
        tabulated = tuple(own(rows, of_states) if own else None for own in self._patches)
        problems = _Problem(self._known.behind(x, rows), rows, levels.values, levels.jacobian, tabulated, memory.signs)
        values, jacobian, memory = self._predict(self._shared, problems)
        return Prediction(np.asarray(values), np.asarray(jacobian), memory)

    def central(self, x: jax.Array, near: Prediction[Memory[_Signs]], levels: jax.Array | None) -> jax.Array:
        """A sampler may go anywhere, so this evaluates the loops themselves."""
        assert levels is not None
        ensemble = with_range(self._ensemble, *search_range(self._ensemble))
        block = row_of(samples_of(ensemble), np.zeros(1, int))._replace(e=levels[None])
        fixed = [row_of(prepared(group, ensemble, block, None), 0) for group in self._layout.groups]
        signs = row_of(near.memory.signs, 0)
        return _values(self._shared, self._known.behind(x), np.array(0), row_of(block, 0), fixed, signs)[0]
