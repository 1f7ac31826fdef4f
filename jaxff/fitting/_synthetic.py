"""Synthetic lattice data from a known model."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxff._checks import integer, positive, refuse
from jaxff._finite_volume.box import Box
from jaxff._labels import Element, Level, parse_label
from jaxff._spectrum.amplitude import Amplitude
from jaxff._spectrum.levels import levels
from jaxff._spectrum.state import State
from jaxff._transitions.currents import Current
from jaxff._transitions.elements import matrix_element
from jaxff.fitting._ensemble import standard
from jaxff.fitting._samples import Samples


def exact_data(
    box: Box, amplitude: Amplitude, columns: Sequence[str], current: Current | None = None, w_df: Any = None
) -> dict[str, float]:
    """The values of the named levels and matrix elements, and of the levels that those need.

    Level n of an irrep is the n-th above the box's e_min, from 0.
    """
    labels = [parse_label(name) for name in columns]
    wanted = [label for label in labels if isinstance(label, Level)]
    elements = defaultdict(list)
    for label in labels:
        if isinstance(label, Element):
            wanted += [level._replace(d=standard(level.d)) for level in (label.final, label.initial)]
            elements[label.final[:2], label.row_f, label.initial[:2], label.row_i].append(label)
    spectra = {key: np.asarray(levels(box, amplitude, *key)) for key in {(standard(w.d), w.irrep) for w in wanted}}

    def energy(level: Level) -> float:
        spectrum = spectra[standard(level.d), level.irrep]
        if level.number >= len(spectrum):
            raise ValueError(
                f"{level} does not exist, as that irrep has {len(spectrum)} levels in the box's range: raise e_max"
            )
        return float(spectrum[level.number])

    distinct = {(standard(level.d), *level[1:]): level for level in reversed(wanted)}
    values = {str(level): energy(level) for level in sorted(distinct.values())}
    for (final, row_f, initial, row_i), group in elements.items():
        if current is None or w_df is None:
            raise ValueError(f"{group[0]} is a matrix element: give current and w_df")
        e_f, e_i = np.array([(energy(label.final), energy(label.initial)) for label in group]).T
        result = np.real(
            matrix_element(box, amplitude, current, w_df, State(e_f, *final, row_f), State(e_i, *initial, row_i))
        )
        values |= {str(label): float(row[label.component]) for label, row in zip(group, result, strict=True)}
    return values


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
