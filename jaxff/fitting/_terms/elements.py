"""What all measured matrix elements share in a fit, whatever their kind and the energies at which they are predicted.

An ensemble's columns are made of complex elements, which fall into `Group`s, one for each kind of element and current.
Its `ElementLayout` holds those with the states that they share. A prediction has two steps:

1. The `ElementTables` give jaxff's elements: renormalised, with Minkowski indices, and between states of unit norm.
2. `ElementLayout.columns` turns those into what was measured, by the formula of `_data/readout.py`. All its numbers are
   arrays, in a `Conversion`. So data in another convention, or with other weights, need no other program.

`Elements` is the term of χ². Its subclasses predict at the measured energies (at_energies.py) or at the model's own
levels (at_levels.py).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._data.columns import Factor, Sample
from jaxff._data.element_convention import Parity, parity_of_source, parts_of
from jaxff._data.ensemble import Ensemble, element_factors
from jaxff._data.labels import Element, Heading, Produced, levels_of
from jaxff._data.readout import Measurement, Readout, part_of, weights_of
from jaxff._data.renormalisation import left_at_one
from jaxff._finite_volume.box import unpack_all
from jaxff._form_factors.moments import outline_of
from jaxff._runtime.checks import poison, positive
from jaxff._runtime.devices import spread
from jaxff._runtime.programs import program
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array
from jaxff._runtime.user_code import Watched
from jaxff._scattering.amplitude import Amplitude
from jaxff._spectrum.wavefunction import Wavefunction
from jaxff.fitting._batches import Devices
from jaxff.fitting._model import Model
from jaxff.fitting._terms.produced import Productions
from jaxff.fitting._terms.states import States
from jaxff.fitting._terms.two_to_two import TwoToTwo
from jaxff.fitting._wording import some

InBox = TypeVar("InBox")
Fixed = TypeVar("Fixed")
StateSigns = TypeVar("StateSigns")
_VANISHING = 1e-8  # A model that is below this fraction of its datum is 0 but for rounding.
_SIGNIFICANT = 4.0  # errors, from which a datum is clearly not 0


class Group(Protocol[InBox, Fixed]):
    """Elements of one kind and current. They are computed in three steps, of which only the last needs the model.

    A group is part of the key of programs that other ensembles share. So it is compared by value, and holds no
    ensemble: the two methods that run outside of those programs are handed one.
    """

    @property
    def labels(self) -> Sequence[Heading]: ...

    def parity(self, ensemble: Ensemble) -> Parity:
        """What the model shows of whether the current holds a γ5."""

    def check(self, ensemble: Ensemble, x: np.ndarray) -> None:
        """Refuse columns or an ansatz that do not suit each other."""

    def in_box(self, ensemble: Ensemble, samples: Sample, devices: Devices) -> InBox:
        """What needs the tables of this very box, such as G, for a block of concrete samples."""

    def fixed(self, sample: Sample, in_box: InBox) -> Fixed:
        """All of one sample that depends on the parameters only through the energies, such as momenta and loops."""

    def values(self, fixed: Fixed, sample: Sample, x: Array, wave: Wavefunction) -> tuple[Array, Array]:
        """The elements at the parameters x between these states, which may be complex; and `OwnElements.rounding`."""


class OwnElements(NamedTuple):
    """The model's elements of one ensemble in jaxff's own convention, in the order of `ElementLayout.labels`."""

    values: Array  # (elements,); they may be complex
    rounding: Array  # (elements,): for 0 → 2 and 1 → 2, the size below which an imaginary part is rounding
    signs: object  # as in `Predicted`
    lacks_window: Array


class Conversion(NamedTuple):
    """The numbers that turn `OwnElements` into an ensemble's columns."""

    factors: Array  # (rows, elements), complex: those of the convention, over each Z that is no parameter
    weights: Array  # (columns, terms), complex


class Predicted(NamedTuple):
    """The model's prediction for some columns of matrix elements."""

    values: Array  # (columns,)
    imaginary: Array  # (columns,): the imaginary part of the model, which a plain heading leaves out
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

    def predict(
        self, layout: "ElementLayout", x: Array, row: Array, levels: Array, signs: StateSigns
    ) -> OwnElements: ...


@pytree(has_leaves=False)
@dataclass(frozen=True)
class ElementLayout:
    """Which states and groups an ensemble's columns are. Ensembles with equal layouts share their programs."""

    names: tuple[str, ...]  # of the columns
    readout: Readout
    states: States
    amplitude: Watched[Amplitude]
    groups: tuple[Group, ...]
    fitted_z: tuple[int | None, ...]  # for each of `labels`, the number of the parameter that is its Z, if one is
    parameters: tuple[str, ...]

    @property
    def labels(self) -> list[Heading]:
        """The distinct complex elements that the columns are made of."""
        return self.readout.elements

    def parities(self, ensemble: Ensemble) -> dict[Heading, Parity]:
        """The `Parity` of each of the `labels`."""
        parities: dict[Heading, Parity] = {}
        for group in self.groups:
            parities |= dict.fromkeys(group.labels, group.parity(ensemble))
        return parities

    def factors(self, ensemble: Ensemble) -> np.ndarray:
        """`Conversion.factors` of an ensemble. A Z that is fitted counts as 1 in them."""
        parities = self.parities(ensemble)
        ones = dict.fromkeys(self.parameters, 1.0)
        return np.column_stack([element_factors(ensemble, label, parities[label], ones) for label in self.labels])

    def check(self, ensemble: Ensemble, x: np.ndarray) -> None:
        """Refuse what is amiss, before anything is compiled."""
        self.states.check(unpack_all(ensemble.central_box)[0])
        for group in self.groups:
            group.check(ensemble, x)
        self.factors(ensemble)

    def values(
        self, fixed: Sequence[object], sample: Sample, x: Array, wave: Wavefunction
    ) -> tuple[jax.Array, jax.Array]:
        """The `values` and the `rounding` of `OwnElements`, from each group's `fixed`."""
        by_group = [group.values(part, sample, x, wave) for group, part in zip(self.groups, fixed, strict=True)]
        grouped_labels = [label for group in self.groups for label in group.labels]
        order = np.array([grouped_labels.index(label) for label in self.labels])
        values, rounding = (jnp.concatenate(arrays)[order] for arrays in zip(*by_group, strict=True))
        return values, rounding

    def columns(self, own: OwnElements, conversion: Conversion, x: Array, row: Array) -> Predicted:
        """What the columns of the sample `row` hold, if the model's elements are these."""
        readout = self.readout
        factors = conversion.factors[row]
        is_fitted = np.array([number is not None for number in self.fitted_z])
        if is_fitted.any():
            numbers = np.array([number or 0 for number in self.fitted_z])
            factors = factors / jnp.where(is_fitted, x[numbers], 1.0)
        sums = readout.sums(factors * own.values, conversion.weights)

        # A plain column of 0 → 2 or 1 → 2 is real. To drop the model's imaginary part in silence would fit a wrong
        # phase convention.
        is_produced = np.array([isinstance(terms[0], Produced) for terms in readout.terms])
        must_be_real = is_produced & (np.array(readout.parts) == "")
        if must_be_real.any():
            rounding = jnp.abs(conversion.weights * (factors * own.rounding)[readout.places]).sum(axis=1)
            sums = sums * poison(~(must_be_real & (jnp.abs(sums.imag) > rounding)))
        return Predicted(part_of(sums, readout.parts), sums.imag, own.signs, own.lacks_window)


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
    fitted = [
        column
        for column in ensemble._measurements
        if (model.fits_elements if isinstance(column.terms[0], Element) else model.fits_sources)
    ]
    if not fitted:
        return None
    readout = Readout.of(fitted)
    labels = readout.elements
    columns = ensemble._columns
    start = model.known(ensemble).behind(start)
    levels = frozenset(level for label in labels for level in levels_of(label))
    states = States(columns, tuple(block.waves for block in amplitude(start).blocks), levels)

    # A current is known by the letter that heads its columns.
    groups: list[Group] = []
    for letter in dict.fromkeys(label.current for label in labels if isinstance(label, Element)):
        elements = tuple(label for label in labels if isinstance(label, Element) and label.current == letter)
        currents = columns.current_now(ensemble.current, letter)
        ansatz = model.ansatz_now(letter)
        scheme = outline_of(ensemble.central_box, amplitude(start), currents(ensemble._rows[0]), ansatz(start)).scheme
        groups.append(TwoToTwo(elements, states, amplitude, currents, ansatz, scheme, model.on_shell, len(start)))

    all_produced = [label for label in labels if isinstance(label, Produced)]
    for letter, particle in dict.fromkeys((label.current, label.particle) for label in all_produced):
        produced = tuple(label for label in all_produced if (label.current, label.particle) == (letter, particle))
        source = model.source_now(letter, particle, ensemble.central_box.channels)
        mass = _initial_mass(ensemble, particle)
        groups.append(Productions(produced, states, amplitude, source, mass, parity_of_source(source(start))))

    numbers: dict[Factor, int] = {name: n for n, name in enumerate(model.names)}
    fitted_z = tuple(numbers.get(ensemble.renormalisation_of(label.current, label.component)) for label in labels)
    names = tuple(column.name for column in fitted)
    return ElementLayout(names, readout, states, amplitude, tuple(groups), fitted_z, model.names)


@program("the currents", static=("devices",), work="little")
def _fixed(group: Group, samples: Sample, in_box: object, devices: Devices) -> object:
    return spread(jax.vmap(group.fixed), devices)(samples, in_box)


def prepared(group: Group[InBox, Fixed], ensemble: Ensemble, samples: Sample, devices: Devices) -> Fixed:
    """`Group.fixed` for a block of samples, with a leading axis over them."""
    return cast(Fixed, _fixed(group, samples, group.in_box(ensemble, samples, devices), devices))


def _open_choices(ensemble: Ensemble, layout: ElementLayout) -> list[str]:
    """A note on each default that the user may have overlooked, since the other settings make it matter."""
    notes = []
    if components := left_at_one(ensemble.renormalisation, layout.labels):
        notes.append(
            f"renormalisation has no factor for {some(components)}, which keep Z = 1 unlike other components of their "
            f'current. The key "{components[0][0]}" covers all that have none, and s any spatial index, as in "Js"'
        )
    convention = ensemble.convention
    if convention.current == "euclidean" and convention.gamma5 is None:
        parities = layout.parities(ensemble).items()
        axial = {label.current for label, parity in parities if parts_of(convention, label.current, parity) != {1}}
        if axial:
            notes.append(
                f"any γ5 in the Euclidean current {some(sorted(axial))} is taken as γ4γ1γ2γ3, which is jaxff's. State "
                "gamma5=1 in the convention if yours is that, and gamma5=-1 if it is γ1γ2γ3γ4"
            )
    return notes


class Elements(ABC):
    """An ensemble's matrix elements, whatever the energies at which they are predicted; see `Term`."""

    choice_is_binding = False
    varies_by_sample: bool

    def __init__(self, ensemble: Ensemble, layout: ElementLayout) -> None:
        self.ensemble = ensemble
        self.layout = layout
        self.source = ensemble.samples
        self.names = list(layout.names)
        by_name = {column.name: column for column in ensemble._measurements}
        self.measurements: list[Measurement] = [by_name[name] for name in self.names]
        self.conversion = Conversion(layout.factors(ensemble), weights_of(self.measurements))
        self._open_choices = _open_choices(ensemble, layout)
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

    def refuse_zeros(self, prefix: str) -> None:
        """Refuse a spatial component that is exactly 0 in every sample, with its likely cause."""
        for column, samples in zip(self.measurements, self.data.T, strict=True):
            if not samples.any() and all(any(term.component) for term in column.terms):
                raise ValueError(
                    f"the covariance is singular, as {prefix}{column.name} does not vary: it is 0 in every sample, as "
                    "the real part of a Euclidean spatial component is. Take the imaginary part, head it im(…) and "
                    'give convention=fitting.Convention(current="euclidean"); or leave it out if it has to vanish'
                )

    def notes(self, prefix: str, values: np.ndarray, errors: np.ndarray) -> list[str]:
        """The notes of a fit whose model has these complex values."""
        return [prefix + note for note in self._open_choices] + self._note_on_imaginary_parts(prefix, values, errors)

    def blame_for_zeros(self, prefix: str, values: np.ndarray, errors: np.ndarray) -> str:
        """The message for a large datum whose complex model cancels, or lies in the other part."""
        sizes = np.abs(self.data[0])
        is_missed = (sizes > _SIGNIFICANT * errors) & (np.abs(values.real) < _VANISHING * sizes)
        for n in np.flatnonzero(is_missed):
            column = self.measurements[n]
            if abs(values[n].imag) > _VANISHING * sizes[n]:
                return (
                    f"the model of {prefix}{column.name} is purely imaginary, but that column stands for the real "
                    "part: head it with im(…) if it holds the imaginary one"
                )
            if column.combination:
                return (
                    f"the model of {prefix}{column.name} vanishes, although the datum does not: its terms cancel or "
                    "are forbidden by symmetry, so check their rows, the signs of their weights and the column's part"
                )
        return ""

    def _note_on_imaginary_parts(self, prefix: str, values: np.ndarray, errors: np.ndarray) -> list[str]:
        """A note on the worst plain column, if dropping its model's imaginary part loses more than its error."""
        is_plain = np.array([not column.part for column in self.measurements])
        losses = (np.abs(values) - np.abs(values.real)) / errors * is_plain
        worst = int(np.argmax(losses))
        if not losses[worst] > 1:
            return []
        return [
            f"the model of {prefix}{self.names[worst]} is complex, {values[worst]:.4g}, and a plain heading means its "
            "real part. Head the data with re(…) and im(…), or moduli with abs(…); a physical W_df has the phases of M"
        ]

    def why_not_finite(self, index: int) -> str:
        if isinstance(self.measurements[index].terms[0], Element):
            return (
                "an energy is on a free level, the triangle singularity or a pole of K, a level is degenerate, or a "
                "norm is negative"
            )
        return (
            "the model's element is complex, so head the column with re(…), im(…) or abs(…); or the source is not "
            "finite there, as an Omnès function is near its cutoff; or the level is degenerate"
        )
