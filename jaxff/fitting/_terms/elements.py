"""Measured matrix elements of every kind, in what does not depend on the energies at which they are predicted."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.multipoles.scheme import has_seagull
from jaxff._data.columns import Factor, Sample
from jaxff._data.ensemble import Ensemble, levels_of
from jaxff._data.labels import Element, Produced
from jaxff._finite_volume.box import unpack_all
from jaxff._form_factors.moments import outline_of
from jaxff._runtime.arrays import xp
from jaxff._runtime.checks import positive
from jaxff._runtime.devices import spread
from jaxff._runtime.programs import program
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array, Number
from jaxff._runtime.user_code import Watched
from jaxff._scattering.amplitude import Amplitude
from jaxff._spectrum.wavefunction import Wavefunction
from jaxff.fitting._batches import Devices
from jaxff.fitting._model import Model
from jaxff.fitting._terms.produced import Productions
from jaxff.fitting._terms.states import States
from jaxff.fitting._terms.two_to_two import TwoToTwo
from jaxff.fitting._terms.with_multipoles import WithMultipoles

InTables = TypeVar("InTables")
Own = TypeVar("Own")
Signs = TypeVar("Signs")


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


class Predicted(NamedTuple):
    """The elements of one ensemble."""

    values: Array  # (elements,)
    imaginary: Array  # (elements,): that part of the model, which a plain heading leaves out
    signs: object  # what those of the states go with from here on
    lacks_window: Array


class ElementTables(Protocol[Signs]):
    """A pytree with all that one ensemble's elements need besides the model.

    The methods take the model's argument x, the sample `row`, and the model's levels if those are fitted.
    """

    def no_signs(self, layout: "Layout") -> Signs:
        """What asks for the signs of the convention."""

    def states(self, layout: "Layout", x: Array, row: Array, levels: Array, signs: Signs) -> tuple[Wavefunction, Signs]:
        """Each with the sign that is continuous with `signs`."""

    def predict(self, layout: "Layout", x: Array, row: Array, levels: Array, signs: Signs) -> Predicted: ...


def fitted_labels(ensemble: Ensemble, model: Model) -> list[Element | Produced]:
    """The columns for which the model has an ansatz."""
    return [*(ensemble.elements if model.fits_elements else ()), *(ensemble.produced if model.fits_sources else ())]


def part_of(values: Array, parts: Sequence[str]) -> jax.Array:
    """The real part, the imaginary part or the modulus of each. That of 0 grows along the real axis."""
    part = np.array(parts)
    is_zero = values == 0
    modulus = xp.where(is_zero, values.real, abs(xp.where(is_zero, 1, values)))
    return xp.where(part == "abs", modulus, xp.where(part == "im", values.imag, values.real))


@pytree(has_leaves=False)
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
        parameters = {name: x[n] for n, name in enumerate(self.parameters)}
        return self.states.columns.renormalisation(current, self.renormalisations[group], columns, parameters)

    def check(self, ensemble: Ensemble, x: np.ndarray) -> None:
        """Refuse what is amiss, before anything is compiled."""
        self.states.check(unpack_all(ensemble.central_box)[0])
        for n, group in enumerate(self.groups):
            group.check(ensemble, x)
            self.renormalisation(n, x, ensemble._rows[0])

    def values(
        self, fixed: Sequence[object], sample: Sample, x: Array, wave: Wavefunction
    ) -> tuple[jax.Array, jax.Array]:
        """The bare elements in the order of the labels, from each group's `fixed`; and their imaginary parts."""
        parts = [
            group.values(own, sample, x, wave) / self.renormalisation(n, x, sample.columns)
            for n, (group, own) in enumerate(zip(self.groups, fixed, strict=True))
        ]
        grouped = [label for group in self.groups for label in group.labels]
        values = jnp.concatenate(parts)[np.array([grouped.index(label) for label in self.labels])]
        return part_of(values, [label.part for label in self.labels]), values.imag


def layout_of(ensemble: Ensemble, model: Model, amplitude: Watched[Amplitude], start: np.ndarray) -> Layout | None:
    """With the ensemble's current and the model as they are now; None if no element of it is fitted."""
    if not (labels := fitted_labels(ensemble, model)):
        return None
    columns = ensemble._columns
    start = model.known(ensemble).behind(start)
    levels = frozenset(level for label in labels for level in levels_of(label))
    states = States(columns, tuple(block.waves for block in amplitude(start).blocks), levels)
    groups: list[Group] = []
    for letter in dict.fromkeys(label.current for label in labels if isinstance(label, Element)):
        elements = tuple(label for label in ensemble.elements if label.current == letter)
        currents = columns.current_now(ensemble.current, letter)
        ansatz = model.ansatz_now(letter)
        form = outline_of(ensemble.central_box, amplitude(start), currents(ensemble._rows[0]), ansatz(start))
        kind = partial(WithMultipoles, has_seagull=has_seagull(form.smooth)) if form.has_multipoles else TwoToTwo
        groups.append(kind(elements, states, amplitude, currents, ansatz, model.on_shell, len(start)))
    for letter, particle in dict.fromkeys((x.current, x.particle) for x in labels if isinstance(x, Produced)):
        produced = tuple(x for x in ensemble.produced if (x.current, x.particle) == (letter, particle))
        source = model.source_now(letter, particle, ensemble.central_box.channels)
        mass = None if particle is None else ensemble.particles.get(particle, particle)
        mass = mass if isinstance(mass, str | None) else float(positive(f"the mass of {particle}", mass))
        groups.append(Productions(produced, states, amplitude, source, mass))
    renormalisations = tuple(ensemble.renormalisation_of(group.labels[0].current) for group in groups)
    return Layout(tuple(labels), states, amplitude, tuple(groups), renormalisations, model.names)


@program("the currents", static=("devices",), work="little")
def _fixed(group: Group, samples: Sample, in_box: object, devices: Devices) -> object:
    return spread(jax.vmap(group.fixed), devices)(samples, in_box)


def prepared(group: Group[InTables, Own], ensemble: Ensemble, samples: Sample, devices: Devices) -> Own:
    """`Group.fixed` for a block of samples, with a leading axis over them."""
    return cast(Own, _fixed(group, samples, group.in_box(ensemble, samples, devices), devices))


class Elements(ABC):
    """An ensemble's matrix elements, whatever the energies at which they are predicted; see `Term`."""

    choice_is_binding = False
    varies_by_sample: bool

    def __init__(self, ensemble: Ensemble, layout: Layout) -> None:
        self.layout = layout
        self.source = ensemble.samples
        self.names = list(map(str, layout.labels))
        self.data = np.stack([ensemble.samples[name] for name in self.names], axis=1)
        self.reach = np.full(len(self.names), np.abs(self.data[0]).max() + np.ptp(self.data, axis=0).min())

    @abstractmethod
    def tables(self) -> ElementTables:
        """For all samples, as far as they have been made."""

    @abstractmethod
    def cover(self, rows: np.ndarray, levels: np.ndarray) -> bool:
        """Make the tables serve the levels (points, levels) in these samples, and tell whether they have changed."""

    @abstractmethod
    def central_tables(self, levels: np.ndarray) -> ElementTables:
        """For the central sample alone, and for all energies that these levels can reach."""

    def notes(self, prefix: str, values: np.ndarray, errors: np.ndarray) -> list[str]:
        """Of a plain heading whose model loses more than the error with its imaginary part. One stands for all."""
        is_plain = np.array([not label.part for label in self.layout.labels])
        losses = (np.abs(values) - np.abs(values.real)) / errors * is_plain
        if not losses[worst := int(np.argmax(losses))] > 1:
            return []
        return [
            f"the model of {prefix}{self.names[worst]} is complex, {values[worst]:.4g}, and a plain heading means its "
            "real part. Head the data with re(…) and im(…), or moduli with abs(…); a physical W_df has the phases of M"
        ]

    def why_not_finite(self, index: int) -> str:
        if isinstance(self.layout.labels[index], Element):
            return (
                "an energy is on a free level, the triangle singularity or a pole of K, a level is degenerate, or a "
                "norm is negative"
            )
        return (
            "the model's element is complex, so head the column with re(…), im(…) or abs(…); or the source is not "
            "finite there, as an Omnès function is near its cutoff; or the level is degenerate"
        )
