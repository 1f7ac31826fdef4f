"""Measured matrix elements of every kind as a term of a fit. They are predicted at each sample's measured energies."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._batching import on_device
from jaxff._checks import namespace
from jaxff._labels import Element, Produced
from jaxff._programs import Program
from jaxff._progress import progress_bar
from jaxff._spectrum.wavefunction import Wavefunction
from jaxff._spread import spread
from jaxff._types import Array, Number
from jaxff.fitting._ensemble import Ensemble
from jaxff.fitting._model import Batched, Model, Size, row_of, with_jacobian
from jaxff.fitting._produced import Productions
from jaxff.fitting._states import InBox, Sample, Signs, States, samples_of
from jaxff.fitting._term import Prediction
from jaxff.fitting._two_to_two import TwoToTwo

InTables = TypeVar("InTables")
Own = TypeVar("Own")


class Group(Protocol[InTables, Own]):
    """Elements of one kind and current. `Own` is what it computes once for each sample."""

    @property
    def labels(self) -> Sequence[Element | Produced]: ...

    def in_box(self, samples: Sample) -> InTables:
        """The part of that which needs the tables of this very box, for a block of concrete samples."""

    def fixed(self, sample: Sample, in_box: InTables) -> Own: ...

    def values(self, fixed: Own, sample: Sample, x: Array, wave: Wavefunction) -> jax.Array:
        """Of the renormalised current; they may be complex."""


class _Fixed(NamedTuple):
    """What does not depend on the parameters, for one sample."""

    sample: Sample
    in_box: InBox
    groups: tuple[object, ...]


class _Problem(NamedTuple):
    x: Array
    row: Array
    signs: Signs


def fitted_labels(ensemble: Ensemble, model: Model) -> list[Element | Produced]:
    """The columns for which the model has an ansatz."""
    return [*(ensemble.elements if model.fits_elements else ()), *(ensemble.produced if model.fits_sources else ())]


def part_of(values: Array, parts: Sequence[str]) -> jax.Array:
    """The real part, the imaginary part or the modulus of each. That of 0 grows along the real axis."""
    xp, part, is_zero = namespace(values), np.array(parts), values == 0
    modulus = xp.where(is_zero, values.real, abs(xp.where(is_zero, 1, values)))
    return xp.where(part == "abs", modulus, xp.where(part == "im", values.imag, values.real))


class _Layout:
    """Which states and groups an ensemble's columns are, and the programs for that."""

    def __init__(self, ensemble: Ensemble, model: Model, start: np.ndarray) -> None:
        self._ensemble, self._model, self.labels = ensemble, model, fitted_labels(ensemble, model)
        elements, produced = defaultdict(list), defaultdict(list)
        for label in self.labels:
            if isinstance(label, Element):
                elements[label.current].append(label)
            else:
                produced[label.current, label.particle].append(label)
        levels = [label.final for label in self.labels] + [e.initial for own in elements.values() for e in own]
        self.states = States(ensemble, model.amplitude(start), levels)
        self._groups: list[Group] = [TwoToTwo(ensemble, own, self.states, model, start) for own in elements.values()]
        self._groups += [Productions(ensemble, own, self.states, model, start) for own in produced.values()]
        grouped = [label for group in self._groups for label in group.labels]
        self._order = np.array([grouped.index(label) for label in self.labels])
        for group in self._groups:
            self._renormalisation(group.labels[0].current, start, ensemble.samples.central)

        # These two take the box as data, so ensembles with the same columns share them.
        current = id(getattr(ensemble.current, "__self__", ensemble.current))
        settings = repr((ensemble.particles, ensemble.renormalisation, ensemble.levels))
        key = (ensemble.samples.names, tuple(self.labels), current, settings)
        size = Size(256 * len(self.labels) * (1 + len(start)), on_cpu=8)
        self._with_currents = model.kept(
            ("currents", key), lambda: Program(self._of_groups, "the currents", is_hot=False)
        )
        self.predict = model.kept(
            ("elements", key),
            lambda: Batched(self._with_jacobian, "the fit of matrix elements", size, model.room, model.devices),
        )

    def _renormalisation(self, current: str, x: Array, columns: Array) -> Number:
        return self._ensemble.renormalisation_in(current, columns, dict(zip(self._model.names, x, strict=True)))

    def _of_groups(self, samples: Sample, in_box: tuple[object, ...]) -> tuple[object, ...]:
        def one(sample: Sample, in_box: tuple[object, ...]) -> tuple[object, ...]:
            return tuple(group.fixed(sample, own) for group, own in zip(self._groups, in_box, strict=True))

        return spread(jax.vmap(one), self._model.devices)(samples, in_box)

    def prepare(self, samples: Sample) -> _Fixed:
        """For a block of samples."""
        groups = self._with_currents(samples, tuple(group.in_box(samples) for group in self._groups))
        return _Fixed(samples, self.states.in_box(samples, self._model.devices), groups)

    def values(self, every: _Fixed, problem: _Problem) -> tuple[jax.Array, Signs]:
        """The bare matrix elements, and what their signs go with."""
        fixed, x = row_of(every, problem.row), problem.x
        wave, own = self.states.wavefunction(self._model.amplitude(x), fixed.sample, fixed.in_box, problem.signs)
        signs = jax.tree.map(partial(jnp.where, problem.row == 0), own, problem.signs)
        parts = []
        for group, prepared in zip(self._groups, fixed.groups, strict=True):
            z = self._renormalisation(group.labels[0].current, x, fixed.sample.columns)
            parts.append(part_of(group.values(prepared, fixed.sample, x, wave) / z, [e.part for e in group.labels]))
        return jnp.concatenate(parts)[self._order], signs

    def _with_jacobian(self, every: _Fixed, problem: _Problem) -> tuple[jax.Array, jax.Array, Signs]:
        return with_jacobian(lambda x: self.values(every, problem._replace(x=x)), problem.x)


class Elements:
    """The matrix elements of one ensemble; see `Term`. Its memory holds the sign of each state."""

    varies_by_sample, choice_is_binding = True, False

    def __init__(self, ensemble: Ensemble, number: int, model: Model, start: np.ndarray, progress: bool) -> None:
        self.source, self.names = ensemble.samples, list(map(str, fitted_labels(ensemble, model)))
        self.data = np.stack([ensemble.samples[name] for name in self.names], axis=1)
        fixed_box = None if ensemble.box_varies else tuple(map(float, jax.tree.leaves(ensemble.central_box)))
        key = (number, tuple(ensemble.levels), tuple(self.names), fixed_box)
        self._layout = model.kept(key, lambda: _Layout(ensemble, model, start))

        samples, blocks = samples_of(ensemble), []
        size = Size(4096 * len(self.names), on_cpu=64).problems(len(self.data)) * len(model.devices or [None])
        for first in progress_bar(range(0, len(self.data), size), desc="matrix elements", shown=progress):
            blocks.append(
                self._layout.prepare(row_of(samples, np.minimum(first + np.arange(size), len(self.data) - 1)))
            )
        self._fixed = on_device(jax.tree.map(lambda *parts: np.concatenate(parts)[: len(self.data)], *blocks))

    def choose(self, x: np.ndarray, errors: np.ndarray) -> Prediction[Signs]:
        shape = (1, *self._layout.states.slots.l.shape)
        return self.predict(
            x[None], np.zeros(1, int), self.data[:1], Signs(np.zeros(shape, complex), np.zeros(shape[:2]))
        )

    def predict(self, x: np.ndarray, rows: np.ndarray, guess: np.ndarray, memory: Signs) -> Prediction[Signs]:
        values, jacobian, memory = self._layout.predict(self._fixed, _Problem(x, rows, memory))
        return Prediction(np.asarray(values), np.asarray(jacobian), memory)

    def central(self, x: jax.Array, near: Prediction[Signs]) -> jax.Array:
        return self._layout.values(self._fixed, _Problem(x, np.array(0), row_of(near.memory, 0)))[0]

    def why_not_finite(self, index: int) -> str:
        if isinstance(self._layout.labels[index], Element):
            return "an energy is on a free level, the triangle singularity or a pole of K, or a norm is negative"
        return (
            "the model's element is complex, so head the column with re(…), im(…) or abs(…); or the source is not "
            "finite there, as an Omnès function is near its cutoff"
        )
