"""Measured matrix elements of every kind as a term of a fit. They are predicted at each sample's measured energies."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._data.columns import Factor, Sample
from jaxff._data.ensemble import Ensemble, levels_of, samples_of
from jaxff._data.labels import Element, Produced
from jaxff._runtime.arrays import xp
from jaxff._runtime.batching import on_device
from jaxff._runtime.checks import positive
from jaxff._runtime.programs import program
from jaxff._runtime.progress import progress_bar
from jaxff._runtime.spread import spread
from jaxff._runtime.types import Array, Number
from jaxff._runtime.watched import Watched
from jaxff._scattering.amplitude import Amplitude
from jaxff._spectrum.wavefunction import Wavefunction
from jaxff.fitting._batches import Devices, Size, Workload, row_of, with_jacobian
from jaxff.fitting._model import Model
from jaxff.fitting._terms.produced import Productions
from jaxff.fitting._terms.states import InBox, Signs, States
from jaxff.fitting._terms.term import Prediction
from jaxff.fitting._terms.two_to_two import TwoToTwo

InTables = TypeVar("InTables")
Own = TypeVar("Own")


class Group(Protocol[InTables, Own]):
    """Elements of one kind and current. `Own` is what it computes once for each sample.

    A group is part of the key of programs that other ensembles share. So it is compared by value, and holds no
    ensemble: the two methods that run outside of those programs are handed one.
    """

    @property
    def labels(self) -> Sequence[Element | Produced]: ...

    def check(self, ensemble: Ensemble, x: np.ndarray) -> None:
        """Refuse columns or an ansatz that do not suit each other."""

    def in_box(self, ensemble: Ensemble, samples: Sample, devices: Devices) -> InTables:
        """The part of that which needs the tables of this very box, for a block of concrete samples."""

    def fixed(self, sample: Sample, in_box: InTables) -> Own: ...

    def values(self, fixed: Own, sample: Sample, x: Array, wave: Wavefunction) -> Array:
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


class Memory(NamedTuple):
    signs: Signs
    imaginary: Array  # (elements,): that part of the model, which a plain heading leaves out


def fitted_labels(ensemble: Ensemble, model: Model) -> list[Element | Produced]:
    """The columns for which the model has an ansatz."""
    return [*(ensemble.elements if model.fits_elements else ()), *(ensemble.produced if model.fits_sources else ())]


def part_of(values: Array, parts: Sequence[str]) -> jax.Array:
    """The real part, the imaginary part or the modulus of each. That of 0 grows along the real axis."""
    part = np.array(parts)
    is_zero = values == 0
    modulus = xp.where(is_zero, values.real, abs(xp.where(is_zero, 1, values)))
    return xp.where(part == "abs", modulus, xp.where(part == "im", values.imag, values.real))


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    """Which states and groups an ensemble's columns are. Ensembles with equal layouts share their programs."""

    labels: tuple[Element | Produced, ...]
    states: States
    amplitude: Watched[Amplitude]
    groups: tuple[Group, ...]
    renormalisations: tuple[Factor, ...]  # one for each group
    parameters: tuple[str, ...]

    def renormalisation(self, group: int, x: Array, columns: Array) -> Number:
        current = self.groups[group].labels[0].current
        parameters = dict(zip(self.parameters, x, strict=True))
        return self.states.columns.renormalisation(current, self.renormalisations[group], columns, parameters)


def layout_of(ensemble: Ensemble, model: Model, amplitude: Watched[Amplitude], start: np.ndarray) -> Layout | None:
    """With the ensemble's current and the model as they are now; None if no element of it is fitted."""
    if not (labels := fitted_labels(ensemble, model)):
        return None
    columns = ensemble._columns
    levels = frozenset(level for label in labels for level in levels_of(label))
    states = States(columns, amplitude(start).partial_waves, levels)
    groups: list[Group] = []
    for letter in dict.fromkeys(label.current for label in labels if isinstance(label, Element)):
        elements = tuple(label for label in ensemble.elements if label.current == letter)
        currents = columns.current_now(ensemble.current, letter)
        ansatz = model.ansatz_now(letter)
        groups.append(TwoToTwo(elements, states, amplitude, currents, ansatz, model.on_shell, len(start)))
    for letter, particle in dict.fromkeys((x.current, x.particle) for x in labels if isinstance(x, Produced)):
        produced = tuple(x for x in ensemble.produced if (x.current, x.particle) == (letter, particle))
        source = model.source_now(letter, particle, ensemble.central_box.channels)
        mass = None if particle is None else ensemble.particles.get(particle, particle)
        mass = mass if isinstance(mass, str | None) else float(positive(f"the mass of {particle}", mass))
        groups.append(Productions(produced, states, amplitude, source, mass))
    renormalisations = tuple(ensemble.renormalisation_of(group.labels[0].current) for group in groups)
    return Layout(tuple(labels), states, amplitude, tuple(groups), renormalisations, model.names)


@program("the currents", static=("devices",), is_hot=False)
def _of_groups(layout: Layout, samples: Sample, in_box: tuple[object, ...], devices: Devices) -> tuple[object, ...]:
    def one(sample: Sample, in_box: tuple[object, ...]) -> tuple[object, ...]:
        return tuple(group.fixed(sample, own) for group, own in zip(layout.groups, in_box, strict=True))

    return spread(jax.vmap(one), devices)(samples, in_box)


def prepare(layout: Layout, ensemble: Ensemble, samples: Sample, devices: Devices) -> _Fixed:
    """For a block of the ensemble's samples."""
    in_box = tuple(group.in_box(ensemble, samples, devices) for group in layout.groups)
    groups = _of_groups(layout, samples, in_box, devices)
    return _Fixed(samples, layout.states.in_box(ensemble, samples, devices), groups)


def _values(layout: Layout, every: _Fixed, problem: _Problem) -> tuple[jax.Array, Memory]:
    """The bare matrix elements."""
    fixed = row_of(every, problem.row)
    x = problem.x
    wave, own = layout.states.wavefunction(layout.amplitude(x), fixed.sample, fixed.in_box, problem.signs)
    signs = jax.tree.map(partial(jnp.where, problem.row == 0), own, problem.signs)
    parts = [
        group.values(prepared, fixed.sample, x, wave) / layout.renormalisation(n, x, fixed.sample.columns)
        for n, (group, prepared) in enumerate(zip(layout.groups, fixed.groups, strict=True))
    ]
    grouped = [label for group in layout.groups for label in group.labels]
    values = jnp.concatenate(parts)[np.array([grouped.index(label) for label in layout.labels])]
    return part_of(values, [label.part for label in layout.labels]), Memory(signs, values.imag)


def _with_jacobian(shared: tuple[Layout, _Fixed], problem: _Problem) -> tuple[jax.Array, jax.Array, Memory]:
    return with_jacobian(lambda x: _values(*shared, problem._replace(x=x)), problem.x)


class Elements:
    """The matrix elements of one ensemble; see `Term`. Its memory holds the sign of each state."""

    varies_by_sample = True
    choice_is_binding = False

    def __init__(self, ensemble: Ensemble, layout: Layout, start: np.ndarray, work: Workload, progress: bool) -> None:
        layout.states.tables(ensemble)
        for n, group in enumerate(layout.groups):
            group.check(ensemble, start)
            layout.renormalisation(n, start, ensemble._rows[0])
        self._layout = layout
        self.source = ensemble.samples
        self.names = list(map(str, layout.labels))
        self.data = np.stack([ensemble.samples[name] for name in self.names], axis=1)
        size = Size(256 * len(self.names) * (1 + len(start)), on_cpu=8)
        self._predict = work.batched(_with_jacobian, "the fit of matrix elements", size)

        count = len(self.data)
        length = Size(4096 * len(self.names), on_cpu=64).problems(count) * len(work.devices or [None])
        blocks = []
        for first in progress_bar(range(0, count, length), desc="matrix elements", shown=progress):
            rows = np.minimum(first + np.arange(length), count - 1)
            blocks.append(prepare(layout, ensemble, row_of(samples_of(ensemble), rows), work.devices))
        self._fixed = on_device(jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *blocks))

    def choose(self, x: np.ndarray, errors: np.ndarray) -> Prediction[Memory]:
        shape = (1, *self._layout.states.slots.l.shape)
        blank = Memory(Signs(np.zeros(shape, complex), np.zeros(shape[:2])), np.zeros((1, len(self.names))))
        return self.predict(x[None], np.zeros(1, int), self.data[:1], blank)

    def predict(self, x: np.ndarray, rows: np.ndarray, guess: np.ndarray, memory: Memory) -> Prediction[Memory]:
        values, jacobian, memory = self._predict((self._layout, self._fixed), _Problem(x, rows, memory.signs))
        return Prediction(np.asarray(values), np.asarray(jacobian), memory)

    def central(self, x: jax.Array, near: Prediction[Memory]) -> jax.Array:
        return _values(self._layout, self._fixed, _Problem(x, np.array(0), row_of(near.memory.signs, 0)))[0]

    def notes(self, prefix: str, best: Prediction[Memory], errors: np.ndarray) -> list[str]:
        """Of a plain heading whose model loses more than the error with its imaginary part. One stands for all."""
        values = best.values[0] + 1j * best.memory.imaginary[0]
        is_plain = np.array([not label.part for label in self._layout.labels])
        losses = (np.abs(values) - np.abs(values.real)) / errors * is_plain
        if not losses[worst := int(np.argmax(losses))] > 1:
            return []
        return [
            f"the model of {prefix}{self.names[worst]} is complex, {values[worst]:.4g}, and a plain heading means its "
            "real part. If the data are moduli, head them with abs(…); a physical W_df has the phases of M"
        ]

    def why_not_finite(self, index: int) -> str:
        if isinstance(self._layout.labels[index], Element):
            return "an energy is on a free level, the triangle singularity or a pole of K, or a norm is negative"
        return (
            "the model's element is complex, so head the column with re(…), im(…) or abs(…); or the source is not "
            "finite there, as an Omnès function is near its cutoff"
        )
