"""Synthetic lattice data from a known model."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import cast

import numpy as np

from jaxff._currents.operator import CurrentsLike
from jaxff._currents.transition import WDf
from jaxff._data.columns import NamedCurrents, by_letter, channel_of, same_level
from jaxff._data.ensemble import levels_of
from jaxff._data.labels import Element, Level, Produced, Tower, parse_label
from jaxff._data.samples import Samples
from jaxff._finite_volume.box import Box
from jaxff._production.sources import Source, source_for
from jaxff._runtime.checks import integer, positive, refuse
from jaxff._runtime.types import mixes_types
from jaxff._scattering.amplitude import Amplitude
from jaxff._spectrum.levels import levels
from jaxff._spectrum.state import Like, State
from jaxff._transitions.elements import matrix_element
from jaxff._transitions.production import production_element
from jaxff.fitting._terms.elements import part_of
from jaxff.fitting._terms.produced import component_of


def levels_in(box: Box, amplitude: Amplitude, tower: Tower) -> np.ndarray:
    channel = channel_of(tower, [own.name for own in box.channels])
    return np.asarray(levels(box, amplitude, tower.d, tower.irrep, channel=channel))


def _state(box: Box, e: np.ndarray, tower: Tower, row: int, like: Like | None = None) -> State:
    channel = channel_of(tower, [own.name for own in box.channels])
    return State(e, tower.d, tower.irrep, row, like=like, channel=channel)


def element_values(
    box: Box,
    amplitude: Amplitude,
    current: CurrentsLike,
    w_df: WDf,
    elements: Sequence[Element],
    energy: Callable[[Level], float],
) -> dict[str, float]:
    """The model's matrix elements with the states at these energies, each in the convention at its own energy."""
    groups = defaultdict(list)
    for e in elements:
        groups[(e.final.tower, e.row_f), (e.initial.tower, e.row_i)].append(e)
    values: dict[str, float] = {}
    for (final, initial), group in groups.items():
        e_f, e_i = np.array([(energy(e.final), energy(e.initial)) for e in group]).T
        states = _state(box, e_f, *final, Like(e_f)), _state(box, e_i, *initial, Like(e_i))
        result = np.asarray(matrix_element(box, amplitude, current, w_df, *states, strict=False))
        values |= _by_label(group, [row[e.component] for e, row in zip(group, result, strict=True)])
    return values


def _by_label(labels: Sequence[Element | Produced], values: Sequence[complex]) -> dict[str, float]:
    return dict(zip(map(str, labels), part_of(np.array(values), [x.part for x in labels]).tolist(), strict=True))


def _produced_values(
    box: Box,
    amplitude: Amplitude,
    sources: Source | Sequence[Source],
    particles: Mapping[str, float],
    labels: Sequence[Produced],
    energy: Callable[[Level], float],
) -> dict[str, float]:
    @cache
    def every_component(label: Produced) -> np.ndarray:
        source = source_for(sources, label.current, label.particle)
        mass = particles.get(label.particle or "")
        final = _state(box, np.array(energy(label.final)), label.final.tower, label.row_f)
        return np.asarray(production_element(box, amplitude, source, final, mass=mass, d=label.d_i))

    values = []
    for label in labels:
        if label.particle is not None and label.particle not in particles:
            raise ValueError(f"{label} needs the mass of {label.particle}: give it in particles")
        every = every_component(label._replace(component=(), row_i=0, part=""))
        values.append(every[component_of(label, every.shape)])
        if not label.part and abs(values[-1].imag) > 1e-7 * np.abs(every).max() + 1e-14:
            raise ValueError(f"{label} is complex, {values[-1]:.6g}: head the column with re(…), im(…) or abs(…)")
    return _by_label(labels, values)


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
) -> dict[str, float]:
    """The values of the named levels and matrix elements, and of the levels that those need.

    Args:
        box: A `Box`.
        amplitude: An `Amplitude` for its particles.
        columns: Headings as for `Ensemble`. Level n of an irrep is the n-th above the box's e_min, from 0.
        current, w_df: For 2 → 2 elements; or dicts of them by letter.
        sources: For 0 → 2 and 1 → 2 elements.
        particles: The mass of each initial particle.

    Returns:
        A dict by column.

    Example::

        >>> for name, value in fitting.exact_data(box, rho, ["001/E/0/0<J0>000/T1u/0/0"], photon, w_df).items():
        ...     print(name, f"{value:.5f}")
        000/T1u/0 2.70060
        001/E/0 2.73084
        001/E/0/0<J0>000/T1u/0/0 0.00374
    """
    labels = [parse_label(name) for name in columns]
    elements = [label for label in labels if isinstance(label, Element)]
    wanted = [label for label in labels if isinstance(label, Level)]
    wanted += [same_level(level) for label in labels if not isinstance(label, Level) for level in levels_of(label)]
    spectra = {tower: levels_in(box, amplitude, tower) for tower in {same_level(level).tower for level in wanted}}

    def energy(level: Level) -> float:
        spectrum = spectra[same_level(level).tower]
        if level.number >= len(spectrum):
            raise ValueError(
                f"{level} does not exist, as that irrep has {len(spectrum)} levels in the box's range: raise e_max"
            )
        return float(spectrum[level.number])

    distinct = {same_level(level): level for level in reversed(wanted)}
    values = {str(level): energy(level) for level in sorted(distinct.values())}
    for name in sorted({element.current for element in elements}):
        if current is None or w_df is None:
            raise ValueError(f"{elements[0]} is a matrix element: give current and w_df")
        own = [element for element in elements if element.current == name]
        coupling = cast(CurrentsLike, by_letter("current", current, name))
        values |= element_values(box, amplitude, coupling, by_letter("w_df", w_df, name), own, energy)
    produced = [label for label in labels if isinstance(label, Produced)]
    return values | _produced_values(box, amplitude, sources, particles or {}, produced, energy)


def add_noise(
    values: Mapping[str, float],
    *,
    noise: float = 0.01,
    energy_noise: float = 0.001,
    correlation: float = 0.5,
    samples: int = 500,
    seed: int = 0,
) -> Samples:
    """One simulated measurement of `values`, with bootstrap-like samples around it.

    Args:
        values: By column, as from `exact_data`.
        noise: The relative Gaussian error of all but the levels.
        energy_noise: That of the levels.
        correlation: Columns i and j have this to the power |i − j|.
        samples: How many.
        seed: Of the random numbers.

    Returns:
        `Samples`.

    Example::

        >>> print(fitting.add_noise({"000/T1u/0": 2.7}, energy_noise=0.003).errors)
        [0.0082]
    """
    refuse("correlation", correlation, not -1 < correlation < 1, "is out of range: give a value between −1 and 1")
    mean = np.array(list(values.values()))
    n = np.arange(len(values))
    is_level = np.array(["/" in name and isinstance(parse_label(name), Level) for name in values])
    errors = np.abs(mean) * np.where(is_level, positive("energy_noise", energy_noise), positive("noise", noise))
    factor = np.linalg.cholesky(correlation ** np.abs(n[:, None] - n))
    draws = np.random.default_rng(integer("seed", seed, 0, 2**63)).normal(
        size=(integer("samples", samples, 2, 10**6) + 1, len(n))
    )
    # As in a bootstrap, the samples scatter around the measurement and not around the truth.
    draws[1:] += draws[0]
    return Samples(
        dict(zip(values, (mean + errors * (draws @ factor.T)).T, strict=True)), "bootstrap", first_row_central=True
    )
