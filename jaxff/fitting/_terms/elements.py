"""What all measured matrix elements share in a fit, whatever their kind and the energies at which they are predicted.

An ensemble's columns fall into `Group`s, one for each kind of element and current. Its `ElementLayout` holds those with
the states that they share, and divides their values by the renormalisation to give bare elements. `Elements` is the
term of χ². Its subclasses predict at the measured energies (at_energies.py) or at the model's own levels
(at_levels.py).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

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

InBox = TypeVar("InBox")
Fixed = TypeVar("Fixed")
StateSigns = TypeVar("StateSigns")


class Group(Protocol[InBox, Fixed]):
    """Elements of one kind and current. They are computed in three steps, of which only the last needs the model.

    A group is part of the key of programs that other ensembles share. So it is compared by value, and holds no
    ensemble: the two methods that run outside of those programs are handed one.
    """

    @property
    def labels(self) -> Sequence[Element | Produced]: ...

    def check(self, ensemble: Ensemble, x: np.ndarray) -> None:
        """Refuse columns or an ansatz that do not suit each other."""

    def in_box(self, ensemble: Ensemble, samples: Sample, devices: Devices) -> InBox:
        """What needs the tables of this very box, such as G, for a block of concrete samples."""

    def fixed(self, sample: Sample, in_box: InBox) -> Fixed:
        """All of one sample that depends on the parameters only through the energies, such as momenta and loops."""

    def values(self, fixed: Fixed, sample: Sample, x: Array, wave: Wavefunction) -> Array:
        """The elements of the renormalised current at the parameters x, between these states. They may be complex."""


class Predicted(NamedTuple):
    """The model's prediction for the elements of one ensemble."""

    values: Array  # (elements,)
    imaginary: Array  # (elements,): the imaginary part of the model, which a plain heading leaves out
    signs: object  # the reference with which the signs of the states are to stay continuous from here on
    lacks_window: Array  # whether a level lies outside the energies that have been tabulated


class ElementTables(Protocol[StateSigns]):
    """A pytree with all that one ensemble's elements need besides the model.

    The methods take the model's argument x, the sample `row`, and the model's levels if those are fitted.
    """

    def no_signs(self, layout: "ElementLayout") -> StateSigns:
        """The value of `signs` that gives each state the sign of the convention, and follows no earlier one."""

    def states(
        self, layout: "ElementLayout", x: Array, row: Array, levels: Array, signs: StateSigns
    ) -> tuple[Wavefunction, StateSigns]:
        """The states, each with the sign that is continuous with `signs`, and the reference for the next call."""

    def predict(self, layout: "ElementLayout", x: Array, row: Array, levels: Array, signs: StateSigns) -> Predicted: ...


def fitted_labels(ensemble: Ensemble, model: Model) -> list[Element | Produced]:
    """The columns for which the model has an ansatz."""
    return [*(ensemble.elements if model.fits_elements else ()), *(ensemble.produced if model.fits_sources else ())]


def part_of(values: Array, parts: Sequence[str]) -> jax.Array:
    """The real part, the imaginary part ("im") or the modulus ("abs") of each value.

    The modulus has no derivative at 0, where a fit may well start. There it is given that of the real part.
    """
    part = np.array(parts)
    is_zero = values == 0
    modulus = xp.where(is_zero, values.real, abs(xp.where(is_zero, 1, values)))
    return xp.where(part == "abs", modulus, xp.where(part == "im", values.imag, values.real))


@pytree(has_leaves=False)
@dataclass(frozen=True)
class ElementLayout:
    """Which states and groups an ensemble's columns are. Ensembles with equal layouts share their programs."""

    labels: tuple[Element | Produced, ...]
    states: States
    amplitude: Watched[Amplitude]
    groups: tuple[Group, ...]
    renormalisations: tuple[Factor, ...]  # one for each group
    parameters: tuple[str, ...]

    def renormalisation(self, group: int, x: Array, columns: Array) -> Number:
        """The factor Z of one group's current, for which the renormalised element is Z times the bare one."""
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
        by_group = [
            group.values(fixed_of_group, sample, x, wave) / self.renormalisation(n, x, sample.columns)
            for n, (group, fixed_of_group) in enumerate(zip(self.groups, fixed, strict=True))
        ]
        grouped_labels = [label for group in self.groups for label in group.labels]
        order = np.array([grouped_labels.index(label) for label in self.labels])
        values = jnp.concatenate(by_group)[order]
        return part_of(values, [label.part for label in self.labels]), values.imag


def _initial_mass(ensemble: Ensemble, particle: str | None) -> Factor | None:
    """The mass of the initial particle of 1 → 2, as a number or as the name of its column; None for the vacuum."""
    if particle is None:
        return None
    mass = ensemble.particles.get(particle, particle)
    return mass if isinstance(mass, str | None) else float(positive(f"the mass of {particle}", mass))


def layout_of(
    ensemble: Ensemble, model: Model, amplitude: Watched[Amplitude], start: np.ndarray
) -> ElementLayout | None:
    """The layout for the present state of the ensemble's current and of the model; None if no element is fitted."""
    labels = fitted_labels(ensemble, model)
    if not labels:
        return None
    columns = ensemble._columns
    start = model.known(ensemble).behind(start)
    levels = frozenset(level for label in labels for level in levels_of(label))
    states = States(columns, tuple(block.waves for block in amplitude(start).blocks), levels)

    # A current is known by the letter that heads its columns.
    groups: list[Group] = []
    for letter in dict.fromkeys(label.current for label in labels if isinstance(label, Element)):
        elements = tuple(label for label in ensemble.elements if label.current == letter)
        currents = columns.current_now(ensemble.current, letter)
        ansatz = model.ansatz_now(letter)
        scheme = outline_of(ensemble.central_box, amplitude(start), currents(ensemble._rows[0]), ansatz(start)).scheme
        groups.append(TwoToTwo(elements, states, amplitude, currents, ansatz, scheme, model.on_shell, len(start)))

    sources = dict.fromkeys((label.current, label.particle) for label in labels if isinstance(label, Produced))
    for letter, particle in sources:
        produced = tuple(label for label in ensemble.produced if (label.current, label.particle) == (letter, particle))
        source = model.source_now(letter, particle, ensemble.central_box.channels)
        groups.append(Productions(produced, states, amplitude, source, _initial_mass(ensemble, particle)))

    renormalisations = tuple(ensemble.renormalisation_of(group.labels[0].current) for group in groups)
    return ElementLayout(tuple(labels), states, amplitude, tuple(groups), renormalisations, model.names)


@program("the currents", static=("devices",), work="little")
def _fixed(group: Group, samples: Sample, in_box: object, devices: Devices) -> object:
    return spread(jax.vmap(group.fixed), devices)(samples, in_box)


def prepared(group: Group[InBox, Fixed], ensemble: Ensemble, samples: Sample, devices: Devices) -> Fixed:
    """`Group.fixed` for a block of samples, with a leading axis over them."""
    return cast(Fixed, _fixed(group, samples, group.in_box(ensemble, samples, devices), devices))


class Elements(ABC):
    """An ensemble's matrix elements, whatever the energies at which they are predicted; see `Term`."""

    choice_is_binding = False
    varies_by_sample: bool

    def __init__(self, ensemble: Ensemble, layout: ElementLayout) -> None:
        self.layout = layout
        self.source = ensemble.samples
        self.names = list(map(str, layout.labels))
        self.data = np.stack([ensemble.samples[name] for name in self.names], axis=1)
        # A change counts as large if it is as big as the largest element, plus the least spread of any one's samples.
        scale = np.abs(self.data[0]).max() + np.ptp(self.data, axis=0).min()
        self.reach = np.full(len(self.names), scale)

    @abstractmethod
    def tables(self) -> ElementTables:
        """The tables of all samples, as far as they have been made."""

    @abstractmethod
    def cover(self, rows: np.ndarray, levels: np.ndarray) -> bool:
        """Make the tables serve the levels (points, levels) in these samples, and tell whether they have changed."""

    @abstractmethod
    def central_tables(self, levels: np.ndarray) -> ElementTables:
        """The tables of the central sample alone, for all energies that these levels can reach."""

    def notes(self, prefix: str, values: np.ndarray, errors: np.ndarray) -> list[str]:
        """A note on the worst plain column, if dropping its model's imaginary part loses more than its error."""
        is_plain = np.array([not label.part for label in self.layout.labels])
        losses = (np.abs(values) - np.abs(values.real)) / errors * is_plain
        worst = int(np.argmax(losses))
        if not losses[worst] > 1:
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
