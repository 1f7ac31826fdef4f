"""What a report needs of a fit: its model, and its matrix elements with their momenta."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxff._currents.multipoles.scheme import needs_multipoles
from jaxff._currents.operator import by_channel
from jaxff._currents.ranges import doubts
from jaxff._currents.scattering import Scattering
from jaxff._currents.transition import pair
from jaxff._data.columns import current_of
from jaxff._data.element_convention import parity_of_currents
from jaxff._data.ensemble import Ensemble, element_factors, prefix_of
from jaxff._data.labels import Element, Heading, Level, Produced
from jaxff._data.readout import Measurement, Readout, weights_of
from jaxff._data.shape import Shape
from jaxff._data.units import Spacing
from jaxff._finite_volume.box import Box, unpack_all
from jaxff._form_factors.dimensions import SCALAR_DIMENSION
from jaxff._geometry.frames import LatticeFrame
from jaxff._geometry.kinematics import dot
from jaxff._production.production import past_the_cut
from jaxff._runtime.types import Number
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.channels import Wave
from jaxff.fitting._model import Functions
from jaxff.fitting._parameters import Parameters
from jaxff.fitting._results.result import Result

Values = Mapping[str, Number]  # the columns and constants of one sample, by name


class Datum(NamedTuple):
    """One fitted matrix element, with its central kinematics. A combination has one for each kinematics in it.

    If a 2 → 2 label has no `part`, the three numbers are those of its real part in jaxff's convention, over the Z of
    its letter. All others have the numbers of their column, or NaN if that column mixes several kinematics.
    """

    ensemble: Ensemble
    label: Element | Produced
    heading: str  # its label in the result, with the ensemble's name
    p_f: np.ndarray  # (4,): the total four-momenta in the frame of the box
    p_i: np.ndarray
    excess: float  # datum − model
    model: float
    error: float

    @property
    def Q2(self) -> float:
        """Q² = −(P_f − P_i)²."""
        transfer = self.p_f - self.p_i
        return float(-dot(transfer, transfer))


class Fitted(NamedTuple):
    """What a report needs of an analysis and its result."""

    ensembles: Sequence[Ensemble]
    shown: Ensemble  # the one whose poles are reported
    given: Functions  # the user's model, which may still depend on an ensemble's columns
    result: Result
    derive: Callable[[Callable[[Parameters, Box, Values], Parameters]], Parameters]  # `Analysis.derive` for that one
    spacings: tuple[Spacing, ...] = ()  # of each ensemble; there are none if all stays in lattice units
    spacing: Spacing | None = None  # of the one that is shown
    scalar_dimension: int = SCALAR_DIMENSION  # of the operator of a scalar current

    def spacing_of(self, ensemble: Ensemble) -> Spacing | None:
        pairs = zip(self.ensembles, self.spacings, strict=False)
        return next((spacing for other, spacing in pairs if other is ensemble), self.spacing)

    def to_shown(self, ensemble: Ensemble) -> float:
        """The factor that takes an energy from this ensemble's lattice units to those of the one that is shown."""
        spacing = self.spacing_of(ensemble)
        return self.spacing.value / spacing.value if self.spacing and spacing else 1.0

    @property
    def highest_energy(self) -> float:
        """The highest measured E*, in the units of the ensemble that is shown."""
        return max(float(ensemble.energies[0].max()) * self.to_shown(ensemble) for ensemble in self.ensembles)

    @property
    def model(self) -> Functions:
        """The model at the central constants and columns of the ensemble that is shown."""
        return self.given.at(self.shown._central_columns)

    def amplitude_in(self, ensemble: Ensemble) -> Amplitude:
        """The best-fit amplitude, at the central constants and columns of an ensemble."""
        return self.given.at(ensemble._central_columns).amplitude_at(self.result.parameters)

    @property
    def amplitude(self) -> Amplitude:
        return self.amplitude_in(self.shown)

    def every_datum(self) -> Iterator[Datum]:
        """The matrix elements that were fitted."""
        result = self.result
        places = {heading: k for k, heading in enumerate(result.labels)}
        for n, ensemble in enumerate(self.ensembles):
            for column in ensemble._measurements:
                heading = prefix_of(self.ensembles, n) + column.name
                if heading not in places:
                    continue
                k = places[heading]
                labels = list({_kinematics(term, ensemble._shape): term for term in column.terms}.values())
                unit = self._unit_of(ensemble, column)
                part = "" if unit else column.part or "re"
                scale = np.nan if len(labels) > 1 else unit or 1.0
                excess = (result.data[k] - result.model[k]) / scale
                model = result.model[k] / scale
                error = result.errors[k] / abs(scale)
                for label in labels:
                    p_f, p_i = _momenta(ensemble, label)
                    yield Datum(ensemble, label._replace(part=part), heading, p_f, p_i, excess, model, error)

    def _unit_of(self, ensemble: Ensemble, column: Measurement) -> float:
        """The number u for which a column is u × Re(one 2 → 2 element)/(the Z of its letter), or 0 if there is none."""
        readout = Readout.of([column])
        label, *others = readout.elements
        if others or not isinstance(label, Element) or not column.is_linear:
            return 0.0
        channels = ensemble.box.channels
        currents = by_channel(current_of(ensemble.current, ensemble._central_columns, label.current), len(channels))
        parameters = dict(zip(self.result.names, self.result.values, strict=True))
        factor = element_factors(ensemble, label, parity_of_currents(channels, currents), parameters)[:1]
        factor = factor * float(ensemble.renormalisation_in(label.current, ensemble._rows[0], parameters))
        of_real, of_imaginary = (float(readout.columns(z * factor, weights_of([column]))[0]) for z in (1, 1j))
        return 0.0 if of_imaginary else of_real

    def two_to_two_data(self, current: str) -> list[Datum]:
        """The fitted 2 → 2 elements of the current with this letter."""
        return [x for x in self.every_datum() if isinstance(x.label, Element) and x.label.current == current]

    def production_data(self, current: str, particle: str | None) -> list[Datum]:
        """The fitted 1 → 2 elements of this current and initial particle or, without a particle, the 0 → 2 ones."""
        return [
            x
            for x in self.every_datum()
            if isinstance(x.label, Produced) and x.label.current == current and x.label.particle == particle
        ]

    def waves_in(self, ensemble: Ensemble, level: Level) -> tuple[Wave, ...]:
        """The interacting waves that the level's irrep holds, once for each occurrence."""
        return ensemble._columns.request(unpack_all(ensemble.box)[0], level.tower, self.amplitude).slot_waves

    def holds_one_wave(self, ensemble: Ensemble, level: Level) -> bool:
        return len(self.waves_in(ensemble, level)) == 1


def energy_of(ensemble: Ensemble, level: Level) -> float:
    """The central E* of a measured level."""
    return float(ensemble.energies[0, ensemble.column_of(level)])


def _kinematics(label: Heading, shape: Shape) -> tuple[object, ...]:
    """What is equal for elements of one current that have the same energies and the same Q²."""
    if isinstance(label, Element):
        initial: object = shape.same_level(label.initial)
    else:
        initial = label.particle
    p_f = shape.p(label.final.d)
    p_i = shape.initial_frame(label).p
    return label.current, shape.same_level(label.final), initial, round(p_i @ p_i, 12), round(p_f @ p_i, 12)


def _momenta(ensemble: Ensemble, label: Element | Produced) -> tuple[np.ndarray, np.ndarray]:
    """The central four-momenta P_f and P_i of an element. The vacuum has P_i = 0."""

    def four_vector(mass: Number, frame: LatticeFrame) -> np.ndarray:
        space = 2 * np.pi / ensemble.sizes[0] * frame.p
        return np.r_[np.sqrt(mass**2 + space @ space), space]

    final = four_vector(energy_of(ensemble, label.final), ensemble._shape.frame(label.final.d))
    initial_frame = ensemble._shape.initial_frame(label)
    if isinstance(label, Element):
        return final, four_vector(energy_of(ensemble, label.initial), initial_frame)
    mass = 0.0 if label.particle is None else ensemble.mass_of(label.particle, ensemble._rows[0])
    return final, four_vector(mass, initial_frame)


def _past_a_limit(fitted: Fitted, datum: Datum) -> list[str]:
    """The warnings that the Q² of one element earns."""
    ensemble, label = datum.ensemble, datum.label
    channels = ensemble.central_box.channels
    if isinstance(label, Element):
        currents = by_channel(current_of(ensemble.current, ensemble._central_columns, label.current), len(channels))
        has_triangle = fitted.given.w_df is None or needs_multipoles(Scattering(channels, fitted.amplitude), currents)
        return doubts(channels, currents, pair(datum.p_f, datum.p_i), has_triangle=has_triangle)
    if not label.particle:  # A 0 → 2 element has no Q² apart from its energy.
        return []
    initial_mass = np.sqrt(dot(datum.p_i, datum.p_i))
    doubt = past_the_cut(channels, initial_mass, datum.Q2)
    return [doubt] if doubt else []


def out_of_range(fitted: Fitted) -> list[str]:
    """Warnings of fitted elements whose Q² is outside the formalism's range. One stands for all on its side of 0."""
    messages = []
    furthest_first = sorted(fitted.every_datum(), key=lambda datum: -abs(datum.Q2))
    for is_timelike in (True, False):
        on_this_side = [datum for datum in furthest_first if (datum.Q2 < 0) == is_timelike]
        doubtful = [(datum, doubt) for datum in on_this_side for doubt in _past_a_limit(fitted, datum)]
        if doubtful:
            furthest, doubt = doubtful[0]
            others = f", the furthest of {len(doubtful)} such elements" if len(doubtful) > 1 else ""
            messages.append(f"{doubt}. That is {furthest.heading}{others}")
    return messages
