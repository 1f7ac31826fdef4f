"""Measured matrix elements of every kind as a term of a fit. They are predicted at each sample's measured energies."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._batching import on_device
from jaxff._labels import Element, Produced
from jaxff._progress import progress_bar
from jaxff._spectrum.wavefunction import Wavefunction
from jaxff._spread import spread
from jaxff._types import Array, Number
from jaxff.fitting._ensemble import Ensemble
from jaxff.fitting._model import Batched, Model, row_of, with_jacobian
from jaxff.fitting._produced import Productions
from jaxff.fitting._states import InBox, Sample, Signs, States
from jaxff.fitting._term import Prediction
from jaxff.fitting._two_to_two import TwoToTwo

_BLOCK = 64  # samples whose loop terms one device holds in memory at a time
_CHUNK = 8  # the central fit pays for a whole chunk
Own = TypeVar("Own")


class Group(Protocol[Own]):
    """Elements of one kind and current. `Own` is what it computes once for each sample."""

    @property
    def labels(self) -> Sequence[Element | Produced]: ...

    def fixed(self, sample: Sample) -> Own: ...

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
    part, is_zero = np.array(parts), values == 0
    modulus = jnp.where(is_zero, values.real, jnp.abs(jnp.where(is_zero, 1, values)))
    return jnp.where(part == "abs", modulus, jnp.where(part == "im", values.imag, values.real))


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

        self.prepare = jax.jit(
            lambda central, block: spread(jax.vmap(partial(self._fixed, central)), model.devices)(block)
        )
        # What depends on the parameters takes the box as data, so ensembles with the same columns share that program.
        current = id(getattr(ensemble.current, "__self__", ensemble.current))
        settings = repr((ensemble.particles, ensemble.renormalisation, ensemble.levels))
        key = ("elements", ensemble.samples.names, tuple(self.labels), current, settings)
        self.predict = model.kept(key, lambda: Batched(self._with_jacobian, _CHUNK, model.room, model.devices))

    def _renormalisation(self, current: str, x: Array, columns: Array) -> Number:
        z, samples, names = self._ensemble.renormalisation_of(current), self._ensemble.samples, self._model.names
        if not isinstance(z, str):
            return z
        if (z in samples.names) == (z in names):
            kinds = "both a column and a parameter" if z in names else "neither a column nor a parameter"
            raise ValueError(f"the renormalisation of {current} is {z!r}, which is {kinds}: name one of the two")
        return x[names.index(z)] if z in names else columns[samples.names.index(z)]

    def _fixed(self, central: Sample, sample: Sample) -> _Fixed:
        box, groups = self.states.box(sample), tuple(group.fixed(sample) for group in self._groups)
        masses = jnp.array([(channel.m1, channel.m2) for channel in box.channels])
        return _Fixed(sample._replace(L=jnp.array(box.L), masses=masses), self.states.in_box(central, sample), groups)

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

        box = (ensemble.sizes, ensemble.mass_samples) if ensemble.box_varies else (None, None)
        samples, blocks = Sample(ensemble.energies, ensemble.samples.rows, *box), []
        size = _BLOCK * len(model.devices or [None])
        for first in progress_bar(range(0, len(self.data), size), desc="matrix elements", shown=progress):
            rows = np.minimum(first + np.arange(size), len(self.data) - 1)
            blocks.append(self._layout.prepare(row_of(samples, 0), row_of(samples, rows)))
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
