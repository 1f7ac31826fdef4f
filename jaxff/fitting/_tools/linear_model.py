"""Matrix elements as a linear function of the constants in A, by which the states' signs and phases are judged.

Signs have to be known before a fit, and judging them needs a model. With the amplitude fixed by the levels, the
elements are linear in the smooth function A. For a conserved current, the Ward identity fixes the longitudinal part of
A, and each transverse structure is given one unknown constant c:

    elements = base + slopes · c,        c = 0 ± 1.

Minimising χ² over the c, with that prior, leaves

    χ² = rᵀ (V + slopes slopesᵀ)⁻¹ r,        r = data − base,

where V holds the variances of the data. So each choice of signs or phases costs one quadratic form, and no fit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxff._currents.multipoles.lines import parities
from jaxff._currents.multipoles.scheme import needs_multipoles
from jaxff._currents.multipoles.terms import Multipoles, is_antisymmetric
from jaxff._currents.named.smooth import Smooth
from jaxff._currents.named.structures import BLOCKS
from jaxff._currents.on_shell import OnShell
from jaxff._currents.one_body import TensorCurrent, VectorCurrent
from jaxff._currents.operator import CurrentsLike, by_channel
from jaxff._currents.scattering import scattering_of
from jaxff._currents.transition import WDf
from jaxff._data.columns import current_of
from jaxff._data.element_convention import parity_of_currents
from jaxff._data.ensemble import Ensemble, element_factors, with_range
from jaxff._data.labels import Element, Level, levels_of
from jaxff._data.readout import Measurement, Readout, weights_of
from jaxff._finite_volume.box import Box
from jaxff._scattering.amplitude import Amplitude
from jaxff.fitting._terms.b_tables import search_range
from jaxff.fitting._terms.matching import assign
from jaxff.fitting._tools.synthetic import element_values, levels_in
from jaxff.fitting._wording import some

RULED_OUT = 9.0  # the rise in χ², of three standard deviations, from which other signs or phases are ruled out
_MODEL_ERROR = 0.05  # the relative error of each element, for what constant coefficients cannot describe
_LEAST_ERROR = 1e-6  # relative to the largest datum; it keeps V invertible if an element is exactly 0
_PRIOR_WIDTH = 3.0  # the largest element that a structure gives at c = 1, over the largest datum
_UNSEEN = 1e-9  # a structure whose elements are this far below those of the strongest one is mere rounding


class LinearModel(NamedTuple):
    """The elements as base + slopes · c, where each c has the prior 0 ± 1."""

    base: np.ndarray  # (elements,)
    slopes: np.ndarray  # (elements, structures)


def with_model_error(variances: np.ndarray, data: np.ndarray) -> np.ndarray:
    """The diagonal of V: the variances of the data, and what is allowed for the roughness of the model."""
    sizes = np.abs(data)
    return variances + (_MODEL_ERROR * sizes) ** 2 + (_LEAST_ERROR * sizes.max()) ** 2


def highest_allowed_chi2(best_chi2: float, dof: int) -> float:
    """The χ² from which a choice is ruled out. If even the best fits poorly, the model is rough, and it takes more."""
    return best_chi2 + RULED_OUT * max(1.0, best_chi2 / dof)


def _model_energies(ensemble: Ensemble, amplitude: Amplitude, wanted: set[Level]) -> dict[Level, float]:
    """The energy of the model's level that each measured level is matched to, as in a fit.

    The model's elements are taken there, since at a noisy energy an element may have the wrong sign.
    """
    box = with_range(ensemble, *search_range(ensemble)).central_box
    measured = {
        ensemble._shape.same_level(level): e for level, e in zip(ensemble.levels, ensemble.energies[0], strict=True)
    }
    matched: dict[Level, float] = {}
    for tower in {ensemble._shape.same_level(level).tower for level in wanted}:
        levels = [level for level in measured if level.tower == tower]
        model_levels = levels_in(box, ensemble._shape, amplitude, tower)
        if len(model_levels) < len(levels):
            raise ValueError(f"the amplitude has too few levels for {some(levels)}: fit it to them first")
        energies = np.array([measured[level] for level in levels])
        pins = np.array([ensemble.pinned.get(level, np.nan) for level in levels])
        # With equal errors and no free levels to respect, the match is that of the least squared distance.
        equal_errors = np.full(len(levels), (box.e_max - box.e_min) / 256)
        chosen = assign(energies, equal_errors, pins, model_levels, np.zeros(0))
        if chosen is None:
            raise ValueError(f"two of {some(levels)} are pinned to one level of the model")
        matched |= dict(zip(levels, model_levels[chosen].tolist(), strict=True))
    return matched


def _none_and_each_alone(count: int) -> np.ndarray:
    """Values (1 + count, count) of so many constants: first all are 0, and then each in turn is 1."""
    return np.eye(count + 1)[:, 1:]


def _smooth_parts(box: Box, amplitude: Amplitude, coupling: CurrentsLike) -> list[Smooth] | list[Multipoles]:
    """The conserved A without transverse structures, and then with each of those in turn at the coefficient 1."""
    currents = by_channel(coupling, len(box.channels))
    if not (currents.all_are(VectorCurrent) or currents.all_are(TensorCurrent)) or parities(currents) != {1}:
        raise ValueError("only a conserved current has a model without parameters: give a rough w_df for this one")

    if needs_multipoles(scattering_of(box, amplitude), currents):
        all_terms = Multipoles.terms(box, amplitude, coupling, conserved=True)
        terms = [term for term in all_terms if not is_antisymmetric(currents, term)]
        settings = _none_and_each_alone(len(terms))
        return [Multipoles(dict(zip(terms, constants, strict=True)), conserved=True) for constants in settings]

    # A named structure starts with the letters of its two waves, and its coefficient is a matrix in the channels.
    ls = {wave.l for wave in amplitude.partial_waves}
    names = [name for name in Smooth.structures(coupling, conserved=True) if set(BLOCKS[name[:2]]) <= ls]
    channels = len(box.channels)
    settings = _none_and_each_alone(len(names) * channels**2).reshape(-1, len(names), channels, channels)
    return [Smooth(dict(zip(names, matrices, strict=True)), conserved=True) for matrices in settings]


def is_modelled(column: Measurement, letter: str) -> bool:
    """Whether a column is linear in the 2 → 2 elements of the current with this letter, and holds no others."""
    return column.is_linear and all(isinstance(term, Element) and term.current == letter for term in column.terms)


def linear_model(
    ensemble: Ensemble, amplitude: Amplitude, w_df: WDf | None, columns: Sequence[Measurement]
) -> LinearModel:
    """The model of some columns of one current, as they were measured: in their convention, and not renormalised.

    A given `w_df` is the whole model, which then has no slopes.
    """
    readout = Readout.of(columns)
    elements = [element for element in readout.elements if isinstance(element, Element)]
    letter = elements[0].current
    coupling = current_of(ensemble.current, ensemble._central_columns, letter)
    smooths = _smooth_parts(ensemble.central_box, amplitude, coupling) if w_df is None else []
    energies = _model_energies(ensemble, amplitude, {level for element in elements for level in levels_of(element)})
    box = with_range(ensemble, min(energies.values()), max(energies.values())).central_box

    # A renormalisation that names no column is a parameter of the later fit, and counts as 1 here.
    named = {str(ensemble.renormalisation_of(letter, element.component)) for element in elements}
    ones = dict.fromkeys(named - set(ensemble._central_columns), 1.0)
    parity = parity_of_currents(box.channels, by_channel(coupling, len(box.channels)))
    factors = np.array([element_factors(ensemble, element, parity, ones)[0] for element in elements])

    def bare_elements(w_df: WDf) -> np.ndarray:
        values = element_values(
            box,
            ensemble._shape,
            amplitude,
            coupling,
            w_df,
            elements,
            lambda level: energies[ensemble._shape.same_level(level)],
        )
        return np.asarray(readout.columns(factors * [values[element] for element in elements], weights_of(columns)))

    if w_df is not None:
        return LinearModel(bare_elements(w_df), np.zeros((len(columns), 0)))

    # The elements are linear in each constant, so a finite difference is the exact slope.
    base, *with_one_structure = (bare_elements(OnShell(box, amplitude, coupling, smooth)) for smooth in smooths)
    slopes = (np.reshape(with_one_structure, (-1, len(base))) - base).T

    # The structures have different units, so each is scaled to make c = ±1 a wide prior.
    sizes = np.abs(slopes).max(axis=0)
    is_seen = sizes > _UNSEEN * sizes.max(initial=0.0)
    largest_datum = max(abs(ensemble.samples[column.name][0]) for column in columns)
    return LinearModel(base, slopes[:, is_seen] / sizes[is_seen] * _PRIOR_WIDTH * largest_datum)
