"""Synthetic lattice data from a known model.

The values come from the public functions `levels`, `matrix_element` and `production_element`, and not from the
predictor of a fit. So a fit that recovers the model from them tests the one route against the other.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import NamedTuple, cast

import numpy as np

from jaxff._currents.operator import CurrentsLike, by_channel
from jaxff._currents.transition import WDf
from jaxff._data.arguments import check_factors
from jaxff._data.columns import NamedCurrents, by_letter, channel_of
from jaxff._data.element_convention import (
    Convention,
    NormInputs,
    Parity,
    checked_element_convention,
    factor_of,
    parity_of_currents,
    parity_of_source,
)
from jaxff._data.helicity import check_helicity_weights
from jaxff._data.labels import Element, Heading, Level, Produced, Tower, levels_of, parse_label, standard_name
from jaxff._data.measurements import Combinations, measurements_of, split_part
from jaxff._data.readout import Measurement, Readout, part_of, weights_of
from jaxff._data.renormalisation import check_currents, factor_for
from jaxff._data.samples import Samples
from jaxff._data.shape import Shape, Twists
from jaxff._finite_volume.box import Box
from jaxff._production.sources import Source, source_for
from jaxff._runtime.checks import integer, positive, refuse
from jaxff._runtime.types import mixes_types
from jaxff._scattering.amplitude import Amplitude
from jaxff._spectrum.levels import levels
from jaxff._spectrum.state import Like, State
from jaxff._transitions.elements import matrix_element
from jaxff._transitions.production import production_element
from jaxff.fitting._terms.produced import component_of
from jaxff.fitting._wording import some

# An imaginary part counts as rounding below this fraction of an element's largest component, plus the absolute floor.
_RELATIVE_ROUNDING = 1e-7
_ABSOLUTE_ROUNDING = 1e-14


def _channel_number(box: Box, tower: Tower) -> int | None:
    return channel_of(tower, [channel.name for channel in box.channels])


def levels_in(box: Box, shape: Shape, amplitude: Amplitude, tower: Tower) -> np.ndarray:
    """The model's E* in one tower, within the box's range."""
    return np.asarray(levels(box, amplitude, shape.frame(tower.d), tower.irrep, channel=_channel_number(box, tower)))


def _state(box: Box, shape: Shape, e: np.ndarray, tower: Tower, row: int, like: Like | None = None) -> State:
    return State(e, shape.frame(tower.d), tower.irrep, row, like=like, channel=_channel_number(box, tower))


def _rows_of(element: Element) -> tuple[Tower, int, Tower, int]:
    """Elements between the same two rows of the same two towers differ only in their energies, and share one call."""
    return element.final.tower, element.row_f, element.initial.tower, element.row_i


def element_values(
    box: Box,
    shape: Shape,
    amplitude: Amplitude,
    current: CurrentsLike,
    w_df: WDf,
    elements: Sequence[Element],
    energy: Callable[[Level], float],
) -> dict[Element, complex]:
    """The model's complex elements with the states at these energies, each with the sign that it has there."""
    groups = defaultdict(list)
    for element in elements:
        groups[_rows_of(element)].append(element)
    values = {}
    for (tower_f, row_f, tower_i, row_i), group in groups.items():
        e_f, e_i = np.array([(energy(element.final), energy(element.initial)) for element in group]).T
        # `Like` makes each energy a central value of its own, and not a sample of the first.
        final = _state(box, shape, e_f, tower_f, row_f, Like(e_f))
        initial = _state(box, shape, e_i, tower_i, row_i, Like(e_i))
        tensors = np.asarray(matrix_element(box, amplitude, current, w_df, final, initial, strict=False))
        for element, tensor in zip(group, tensors, strict=True):
            if len(element.component) != tensor.ndim:
                raise ValueError(
                    f"column {element} has {len(element.component)} Lorentz indices, but the current has {tensor.ndim}"
                )
            values[element] = complex(tensor[element.component])
    return values


class _Exact(NamedTuple):
    """One of the model's elements, in jaxff's convention."""

    value: complex
    parity: Parity
    rounding: float = np.inf  # the largest imaginary part that a plain heading may leave out


def _two_to_two(
    box: Box,
    shape: Shape,
    amplitude: Amplitude,
    current: NamedCurrents | None,
    w_df: WDf | Mapping[str, WDf] | None,
    elements: Sequence[Element],
    energy: Callable[[Level], float],
) -> dict[Heading, _Exact]:
    exact: dict[Heading, _Exact] = {}
    for letter in sorted({element.current for element in elements}):
        if current is None or w_df is None:
            raise ValueError(f"{elements[0]} is a matrix element: give current and w_df")
        of_current = [element for element in elements if element.current == letter]
        coupling = cast(CurrentsLike, by_letter("current", current, letter))
        values = element_values(box, shape, amplitude, coupling, by_letter("w_df", w_df, letter), of_current, energy)
        parity = parity_of_currents(box.channels, by_channel(coupling, len(box.channels)))
        exact |= {element: _Exact(value, parity) for element, value in values.items()}
    return exact


def _produced(
    box: Box,
    shape: Shape,
    amplitude: Amplitude,
    sources: Source | Sequence[Source],
    particles: Mapping[str, float],
    labels: Sequence[Produced],
    energy: Callable[[Level], float],
) -> dict[Heading, _Exact]:
    """The model's 0 → 2 and 1 → 2 elements. `particles` has the mass of each initial particle."""

    @cache
    def every_component(label: Produced) -> np.ndarray:
        source = source_for(sources, label.current, label.particle)
        mass = particles.get(label.particle or "")
        final = _state(box, shape, np.array(energy(label.final)), label.final.tower, label.row_f)
        return np.asarray(production_element(box, amplitude, source, final, mass=mass, d=shape.initial_frame(label)))

    exact: dict[Heading, _Exact] = {}
    for label in labels:
        if label.particle is not None and label.particle not in particles:
            raise ValueError(f"{label} needs the mass of {label.particle}: give it in particles")
        # Elements that differ only in their component or initial row share one cached evaluation.
        tensor = every_component(label._replace(component=(), row_i=0))
        parity = parity_of_source(source_for(sources, label.current, label.particle))
        rounding = _RELATIVE_ROUNDING * np.abs(tensor).max() + _ABSOLUTE_ROUNDING
        exact[label] = _Exact(complex(tensor[component_of(label, tensor.shape)]), parity, rounding)
    return exact


def _in_order_of_calls(measurements: Sequence[Measurement]) -> list[Measurement]:
    """The columns of 2 → 2 by their current and their rows, and then all others. Seeded noise depends on this order."""
    by_call = defaultdict(list)
    others = []
    for column in measurements:
        first = column.terms[0]
        if isinstance(first, Element):
            by_call[first.current, _rows_of(first)].append(column)
        else:
            others.append(column)
    calls = sorted(by_call, key=lambda call: call[0])
    return [column for call in calls for column in by_call[call]] + others


def _as_measured(
    measurements: Sequence[Measurement],
    exact: Mapping[Heading, _Exact],
    convention: Convention,
    renormalisation: float | Mapping[str, float],
    measured: NormInputs,
) -> dict[str, float]:
    """What each column holds, in a convention and before renormalisation."""
    readout = Readout.of(measurements)
    check_currents(renormalisation, readout.elements)
    factors = np.zeros(len(readout.elements), complex)
    for n, label in enumerate(readout.elements):
        z = factor_for(renormalisation, label.current, label.component)
        if isinstance(z, str):
            raise ValueError(f"renormalisation has {z!r}, but exact data have no columns or parameters: give a number")
        factors[n] = factor_of(convention, label, exact[label].parity, measured) / z
    values = np.array([exact[label].value for label in readout.elements])
    sums = np.asarray(readout.sums(factors * values, weights_of(measurements)))

    rounding = np.abs(factors) * [exact[label].rounding for label in readout.elements]
    for column, total, places in zip(measurements, sums, readout.places, strict=True):
        is_complex = abs(total.imag) > rounding[places].max() * np.abs(column.weights).sum()
        if is_complex and not column.part:
            raise ValueError(f"{column.name} is complex, {total:.6g}: head the column with re(…), im(…) or abs(…)")
    return dict(zip((column.name for column in measurements), part_of(sums, readout.parts).tolist(), strict=True))


@mixes_types
def exact_data(
    box: Box,
    amplitude: Amplitude,
    columns: Sequence[str],
    current: NamedCurrents | None = None,
    w_df: WDf | Mapping[str, WDf] | None = None,
    *,
    sources: Source | Sequence[Source] = (),
    particles: Mapping[str, float] | None = None,
    convention: Convention | None = None,
    renormalisation: float | Mapping[str, float] = 1.0,
    combinations: Combinations | None = None,
    twists: Twists | None = None,
) -> dict[str, float]:
    """The values of the named levels and matrix elements, and of the levels that those need.

    Args:
        box: A `Box`.
        amplitude: An `Amplitude` for its particles.
        columns: Headings as for `Ensemble`. Level n of an irrep is the n-th above the box's e_min, from 0.
        current, w_df: For 2 → 2 elements; or dicts of them by letter.
        sources: For 0 → 2 and 1 → 2 elements.
        particles: The mass of each initial particle.
        convention, renormalisation, combinations: As for `Ensemble`, with a number for each Z. The values are those
            that an ensemble with these arguments holds. List the columns of combinations among `columns`.
        twists: As for `Ensemble`.

    Returns:
        A dict by column.

    Example::

        >>> for name, value in fitting.exact_data(box, rho, ["001/E/0/0<J0>000/T1u/0/0"], photon, w_df).items():
        ...     print(name, f"{value:.5f}")
        000/T1u/0 2.70060
        001/E/0 2.73084
        001/E/0/0<J0>000/T1u/0/0 0.00374
    """
    convention = checked_element_convention(convention)
    check_factors("renormalisation", renormalisation)
    has_spin = any(any(channel.spins) for channel in box.channels)
    measurements = _in_order_of_calls(measurements_of(columns, combinations, convention, has_spin))
    of_combinations = {column.name for column in measurements if column.combination}
    labels = [parse_label(name) for name in columns if name not in of_combinations]
    terms = list(dict.fromkeys(term._replace(part="") for column in measurements for term in column.terms))
    shape = Shape.of(box.eta, twists)
    for label in [*labels, *terms]:
        shape.check(box, label)
    check_helicity_weights(combinations, shape)

    wanted = [label for label in labels if isinstance(label, Level)]
    wanted += [shape.same_level(level) for term in terms for level in levels_of(term)]
    spectra = {
        tower: levels_in(box, shape, amplitude, tower) for tower in {shape.same_level(level).tower for level in wanted}
    }

    def energy(level: Level) -> float:
        spectrum = spectra[shape.same_level(level).tower]
        if level.number >= len(spectrum):
            raise ValueError(
                f"{level} does not exist, as that irrep has {len(spectrum)} levels in the box's range: raise e_max"
            )
        return float(spectrum[level.number])

    # Each level gets one column, in the orientation in which it was first named.
    distinct = {shape.same_level(level): level for level in reversed(wanted)}
    values = {str(level): energy(level) for level in sorted(distinct.values())}
    if not measurements:
        return values

    masses = particles or {}
    exact = _two_to_two(
        box, shape, amplitude, current, w_df, [term for term in terms if isinstance(term, Element)], energy
    )
    exact |= _produced(
        box, shape, amplitude, sources, masses, [term for term in terms if isinstance(term, Produced)], energy
    )
    measured = NormInputs(
        L=np.asarray(box.L, float),
        shape=shape,
        rest_energy=lambda level: np.asarray(energy(level)),
        mass=lambda particle: np.asarray(masses[particle]),
    )
    return values | _as_measured(measurements, exact, convention, renormalisation, measured)


def _errors_of(
    values: Mapping[str, float], noise: float, energy_noise: float, absolute: float | Mapping[str, float] | None
) -> np.ndarray:
    """The error of each column: the absolute one if it has one, and otherwise the relative one of its kind."""
    is_level = np.array(["/" in name and isinstance(parse_label(name), Level) for name in values])
    relative = np.where(is_level, positive("energy_noise", energy_noise), positive("noise", noise))
    errors = relative * np.abs(list(values.values()))
    if absolute is None:
        return errors
    if not isinstance(absolute, Mapping):
        is_element = np.array(["/" in name or bool(split_part(name)[0]) for name in values]) & ~is_level
        return np.where(is_element, positive("errors", absolute), errors)

    places = {standard_name(name): n for n, name in enumerate(values)}
    for name, error in absolute.items():
        if standard_name(name) not in places:
            raise ValueError(f"errors has {name!r}, which is none of the columns {some(values)}")
        errors[places[standard_name(name)]] = positive(f"the error of {name}", error)
    return errors


def add_noise(
    values: Mapping[str, float],
    *,
    noise: float = 0.01,
    energy_noise: float = 0.001,
    errors: float | Mapping[str, float] | None = None,
    correlation: float = 0.5,
    samples: int = 500,
    seed: int = 0,
) -> Samples:
    """One simulated measurement of `values`, with bootstrap-like samples around it.

    Args:
        values: By column, as from `exact_data`.
        noise: The relative Gaussian error of all but the levels.
        energy_noise: The relative Gaussian error of the levels.
        errors: Absolute errors in place of those: a dict by column, or one number for all matrix elements. On a
            lattice, a small element is seldom known to the same fraction as a large one. The bare name of a
            combination does not show that it is an element, so it needs the dict.
        correlation: Columns i and j have this to the power |i − j|.
        samples: The number of samples.
        seed: The seed of the random numbers.

    Returns:
        `Samples`.

    Example::

        >>> print(fitting.add_noise({"000/T1u/0": 2.7}, energy_noise=0.003).errors)
        [0.0082]
    """
    refuse("correlation", correlation, not -1 < correlation < 1, "is out of range: give a value between −1 and 1")
    truth = np.array(list(values.values()))
    widths = _errors_of(values, noise, energy_noise, errors)
    n = np.arange(len(values))
    cholesky = np.linalg.cholesky(correlation ** np.abs(n[:, None] - n))

    generator = np.random.default_rng(integer("seed", seed, 0, 2**63))
    sample_count = integer("samples", samples, 2, 10**6)
    draws = generator.normal(size=(sample_count + 1, len(values)))
    # Row 0 is the measurement. As in a bootstrap, the samples scatter around that and not around the truth.
    draws[1:] += draws[0]
    rows = truth + widths * (draws @ cholesky.T)
    return Samples(dict(zip(values, rows.T, strict=True)), "bootstrap", first_row_central=True)
