"""Matrix elements as a linear function of the constants in A, by which the states' signs and phases are judged."""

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
from jaxff._data.columns import current_of, same_level
from jaxff._data.ensemble import Ensemble, levels_of, with_range
from jaxff._data.labels import Element, Level
from jaxff._finite_volume.box import Box
from jaxff._scattering.amplitude import Amplitude
from jaxff.fitting._terms.b_tables import search_range
from jaxff.fitting._terms.matching import assign
from jaxff.fitting._tools.synthetic import element_values, levels_in
from jaxff.fitting._wording import some

MODEL_ERROR = 0.05  # of each element, for what constant coefficients lack
_WIDE = 3.0  # the prior of a structure's largest element, over the largest datum


class Linear(NamedTuple):
    """The elements as base + slopes · c, where each c has the prior 0 ± 1."""

    base: np.ndarray
    slopes: np.ndarray  # (elements, structures)


def _model_energies(ensemble: Ensemble, amplitude: Amplitude, wanted: set[Level]) -> dict[Level, float]:
    """The model's level that each is matched to, as in a fit. At a noisy energy an element may have the wrong sign."""
    box = with_range(ensemble, *search_range(ensemble)).central_box
    measured = {same_level(level): e for level, e in zip(ensemble.levels, ensemble.energies[0], strict=True)}
    found: dict[Level, float] = {}
    for tower in {same_level(level).tower for level in wanted}:
        own = [level for level in measured if level.tower == tower]
        model = levels_in(box, amplitude, tower)
        if len(model) < len(own):
            raise ValueError(f"the amplitude has too few levels for {some(own)}: fit it to them first")
        data = np.array([measured[level] for level in own])
        pins = np.array([ensemble.pinned.get(level, np.nan) for level in own])
        chosen = assign(data, np.full(len(own), (box.e_max - box.e_min) / 256), pins, model, np.zeros(0))
        if chosen is None:
            raise ValueError(f"two of {some(own)} are pinned to one level of the model")
        found |= dict(zip(own, model[chosen].tolist(), strict=True))
    return found


def _smooth_parts(box: Box, amplitude: Amplitude, coupling: CurrentsLike) -> list[Smooth] | list[Multipoles]:
    """The conserved A; and then that with each transverse structure in turn."""
    currents = by_channel(coupling, len(box.channels))
    if not any(map(currents.all_are, (VectorCurrent, TensorCurrent))) or parities(currents) != {1}:
        raise ValueError("only a conserved current has a model without parameters: give a rough w_df for this one")
    if needs_multipoles(scattering_of(box, amplitude), currents):
        every = Multipoles.terms(box, amplitude, coupling, conserved=True)
        terms = [term for term in every if not is_antisymmetric(currents, term)]
        settings = np.eye(len(terms) + 1)[:, 1:]
        return [Multipoles(dict(zip(terms, own, strict=True)), conserved=True) for own in settings]
    ls = {wave.l for wave in amplitude.partial_waves}
    names = [name for name in Smooth.structures(coupling, conserved=True) if set(BLOCKS[name[:2]]) <= ls]
    channels = len(box.channels)
    settings = np.eye(len(names) * channels**2 + 1)[:, 1:].reshape(-1, len(names), channels, channels)
    return [Smooth(dict(zip(names, own, strict=True)), conserved=True) for own in settings]


def linear_model(ensemble: Ensemble, amplitude: Amplitude, w_df: WDf | None, elements: Sequence[Element]) -> Linear:
    """For bare elements of one current. Without w_df, A is the conserved one plus a constant for each structure."""
    letter = elements[0].current
    coupling = current_of(ensemble.current, ensemble._central_columns, letter)
    smooths = _smooth_parts(ensemble.central_box, amplitude, coupling) if w_df is None else []
    e = _model_energies(ensemble, amplitude, {level for element in elements for level in levels_of(element)})
    box = with_range(ensemble, min(e.values()), max(e.values())).central_box
    fitted = {str(ensemble.renormalisation_of(letter))} - set(ensemble._central_columns)
    z = float(ensemble.renormalisation_in(letter, ensemble._rows[0], dict.fromkeys(fitted, 1.0)))

    def values(w_df: WDf) -> np.ndarray:
        found = element_values(box, amplitude, coupling, w_df, elements, lambda level: e[same_level(level)])
        return np.array([found[str(element)] for element in elements]) / z

    if w_df is not None:
        return Linear(values(w_df), np.zeros((len(elements), 0)))
    base, *shifted = (values(OnShell(box, amplitude, coupling, smooth)) for smooth in smooths)
    slopes = (np.reshape(shifted, (-1, len(base))) - base).T
    sizes = np.abs(slopes).max(axis=0)
    is_seen = sizes > 1e-9 * sizes.max(initial=0.0)
    largest = max(abs(ensemble.samples[str(element)][0]) for element in elements)
    return Linear(base, slopes[:, is_seen] / sizes[is_seen] * _WIDE * largest)
