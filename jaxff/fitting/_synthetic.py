"""Synthetic lattice data from a known model."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jaxff._amplitudes.amplitude import Amplitude
from jaxff._amplitudes.currents import Current
from jaxff._amplitudes.transition import WDf
from jaxff._checks import integer, positive, refuse
from jaxff._finite_volume.box import Box
from jaxff._labels import Element, Level, parse_label
from jaxff._spectrum.levels import levels
from jaxff._spectrum.state import State
from jaxff._transitions.elements import matrix_element
from jaxff.fitting._ensemble import same_level
from jaxff.fitting._samples import Samples


def element_values(
    box: Box,
    amplitude: Amplitude,
    current: Current,
    w_df: WDf,
    elements: Sequence[Element],
    energy: Callable[[Level], float],
) -> dict[str, float]:
    """The model's matrix elements with the states at these energies, each in the convention at its own energy."""
    groups = defaultdict(list)
    for e in elements:
        groups[(e.final.d, e.final.irrep, e.row_f), (e.initial.d, e.initial.irrep, e.row_i)].append(e)
    values: dict[str, float] = {}
    for (final, initial), group in groups.items():
        e_f, e_i = np.array([(energy(e.final), energy(e.initial)) for e in group]).T
        states = State(e_f, *final, like=e_f), State(e_i, *initial, like=e_i)
        result = np.real(matrix_element(box, amplitude, current, w_df, *states, strict=False))
        values |= {str(e): float(row[e.component]) for e, row in zip(group, result, strict=True)}
    return values


def exact_data(
    box: Box, amplitude: Amplitude, columns: Sequence[str], current: Current | None = None, w_df: WDf | None = None
) -> dict[str, float]:
    """The values of the named levels and matrix elements, and of the levels that those need.

    Level n of an irrep is the n-th above the box's e_min, from 0.
    """
    labels = [parse_label(name) for name in columns]
    elements = [label for label in labels if isinstance(label, Element)]
    wanted = [label for label in labels if isinstance(label, Level)]
    wanted += [same_level(level) for element in elements for level in (element.final, element.initial)]
    irreps = {(level.d, level.irrep) for level in map(same_level, wanted)}
    spectra = {key: np.asarray(levels(box, amplitude, *key)) for key in irreps}

    def energy(level: Level) -> float:
        spectrum = spectra[same_level(level).d, level.irrep]
        if level.number >= len(spectrum):
            raise ValueError(
                f"{level} does not exist, as that irrep has {len(spectrum)} levels in the box's range: raise e_max"
            )
        return float(spectrum[level.number])

    distinct = {same_level(level): level for level in reversed(wanted)}
    values = {str(level): energy(level) for level in sorted(distinct.values())}
    if not elements:
        return values
    if current is None or w_df is None:
        raise ValueError(f"{elements[0]} is a matrix element: give current and w_df")
    return values | element_values(box, amplitude, current, w_df, elements, energy)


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

    Energies get Gaussian errors of `energy_noise` times their value, and other columns of `noise` times theirs.
    Columns i and j have the correlation `correlation`^|i − j|.
    """
    refuse("correlation", correlation, not -1 < correlation < 1, "is out of range: give a value between −1 and 1")
    mean, n = np.array(list(values.values())), np.arange(len(values))
    is_level = np.array(["/" in name and isinstance(parse_label(name), Level) for name in values])
    errors = np.abs(mean) * np.where(is_level, positive("energy_noise", energy_noise), positive("noise", noise))
    factor = np.linalg.cholesky(correlation ** np.abs(n[:, None] - n))
    draws = np.random.default_rng(integer("seed", seed, 0, 2**63)).normal(
        size=(integer("samples", samples, 2, 10**6) + 1, len(n))
    )
    draws[1:] += draws[0]
    return Samples(
        dict(zip(values, (mean + errors * (draws @ factor.T)).T, strict=True)), "bootstrap", first_row_central=True
    )
