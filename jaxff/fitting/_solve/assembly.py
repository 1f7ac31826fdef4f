"""The terms of a fit, from its ensembles and its model."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxff._data.columns import same_level
from jaxff._data.ensemble import Ensemble, levels_of, prefix_of
from jaxff._data.labels import Element
from jaxff._data.samples import deviations
from jaxff._runtime.user_code import Watched
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.k_poles import Effort
from jaxff._spectrum.free_levels import free_levels
from jaxff._spectrum.interpolation import Interpolated
from jaxff.fitting._batches import Workload
from jaxff.fitting._model import Model
from jaxff.fitting._solve.level_search import LevelSearch
from jaxff.fitting._solve.predictions import Predictions
from jaxff.fitting._terms.at_energies import AtEnergies
from jaxff.fitting._terms.at_levels import AtLevels
from jaxff.fitting._terms.elements import Elements, Layout
from jaxff.fitting._terms.levels import Levels, tabulated
from jaxff.fitting._terms.term import Term

PLACES = ("model", "measured")
_NEAR = 5.0  # errors between a measured level and a free energy


class Entry(NamedTuple):
    """A term in its place."""

    term: Term
    source: int
    prefix: str  # of its labels
    span: slice = slice(0)  # among all data


class Terms(NamedTuple):
    entries: list[Entry]  # by ensemble, with the levels first in each
    predictions: Predictions
    search: LevelSearch | None  # if the levels are fitted
    doubts: list[str]

    @property
    def effort(self) -> Effort:
        """Of the surveys, which the search for levels raises when it meets a narrow resonance."""
        return (self.search or self).predictions.tables.effort

    def with_small_search(self) -> "Terms":
        """For a predictor, which would otherwise wait for the compilation of a joint fit that it does not make."""
        if self.search is None:
            return self
        return self._replace(
            search=LevelSearch(self.search.levels, self.predictions.without_elements(), self.search.outline)
        )

    def of_levels(self) -> "Terms":
        assert self.search is not None
        entries = [entry for entry in self.entries if isinstance(entry.term, Levels)]
        return self._replace(entries=entries, predictions=self.search.predictions)


def _errors(ensemble: Ensemble, e: np.ndarray) -> np.ndarray:
    return np.linalg.norm(deviations(e[1:], ensemble.samples.resampling), axis=0)


def _near_free_energies(ensemble: Ensemble, layout: Layout) -> list[str]:
    """There G has a pole, which cancels only on an exact level. Only 2 → 2 elements hold G."""
    used = {level for label in layout.labels if isinstance(label, Element) for level in levels_of(label)}
    errors = _errors(ensemble, ensemble.energies)
    found = []
    for level in sorted(set(map(same_level, used))):
        column = ensemble.column_of(level)
        free = np.asarray(free_levels(ensemble.central_box, level.d, level.irrep).e)
        gap = np.abs(free - ensemble.energies[0, column]).min(initial=np.inf)
        if gap < _NEAR * errors[column]:
            found.append(
                f"{level} lies {gap / errors[column]:.1f} errors from a free energy, where elements at measured "
                'energies are biased and scatter too much: use elements_at="model" (--elements-at model)'
            )
    return found


def _fixed_levels(
    ensemble: Ensemble, layout: Layout, model: Model, start: np.ndarray, work: Workload
) -> tuple[np.ndarray, list[str]]:
    """The energies (rows, levels), with those of the elements' irreps taken from an amplitude that is not fitted."""
    irreps = sorted({str(same_level(level).tower) for level in layout.states.levels})
    columns = [n for n, level in enumerate(ensemble.levels) if str(same_level(level).tower) in irreps]
    kept = {str(same_level(ensemble.levels[n])) for n in columns}
    pins = {str(level): e for level, e in ensemble.pinned.items() if str(level) in kept}
    own = dataclasses.replace(ensemble, irreps=irreps, pins=pins)
    known = model.known(own)
    outline = layout.amplitude(known.behind(start))
    levels, _ = tabulated([own], outline, [known.varies], {})
    search = LevelSearch(levels, Predictions(layout.amplitude, [known], levels, {}, work), outline)
    found = search.in_every_sample(start, _errors(own, own.energies) + 1e-12 * own.energies[0])
    e = ensemble.energies.copy()
    e[:, columns] = found[:, [own.levels.index(ensemble.levels[n]) for n in columns]]
    if not np.isfinite(e).all():
        raise ValueError(f"the fixed amplitude lacks a level in some samples: {search.levels[0].why_not_finite(0)}")
    gaps = np.abs(e - ensemble.energies)[0] / (_errors(ensemble, e - ensemble.energies) + 1e-9 * e[0])
    if gaps[worst := int(np.argmax(gaps))] < _NEAR:
        return e, []
    return e, [
        f"{ensemble.levels[worst]} lies {gaps[worst]:.1f} errors from the fixed amplitude's level, where its elements "
        'are predicted: fit the amplitude too, or use elements_at="measured"'
    ]


def assembled(
    ensembles: Sequence[Ensemble],
    layouts: Sequence[Layout | None],
    model: Model,
    amplitude: Watched[Amplitude],
    start: np.ndarray,
    work: Workload,
    *,
    elements_at: str,
    progress: bool,
) -> Terms:
    with_elements = {n: layout for n, layout in enumerate(layouts) if layout}
    for n, layout in with_elements.items():
        layout.check(ensembles[n], model.known(ensembles[n]).behind(start))
    known = list(map(model.known, ensembles))
    outline = amplitude(known[0].behind(start))
    levels: list[Levels] = []
    b_of_states: dict[int, Interpolated] = {}
    if model.fits_energies:
        states = {n: layout.states for n, layout in with_elements.items() if elements_at == "model"}
        levels, b_of_states = tabulated(ensembles, outline, [own.varies for own in known], states)

    elements: dict[int, Elements] = {}
    doubts = []
    for n, layout in with_elements.items():
        if n in b_of_states:
            elements[n] = AtLevels(ensembles[n], layout, b_of_states[n], work.devices)
            continue
        if elements_at == "model":
            e, own = _fixed_levels(ensembles[n], layout, model, start, work)
        else:
            e, own = ensembles[n].energies, _near_free_energies(ensembles[n], layout)
        elements[n] = AtEnergies(ensembles[n], layout, e, work.devices, progress)
        doubts += [prefix_of(ensembles, n) + text for text in own]

    entries = []
    for n in range(len(ensembles)):
        terms: list[Term] = [*levels[n : n + 1], *([elements[n]] if n in elements else [])]
        entries += [Entry(term, n, prefix_of(ensembles, n)) for term in terms]
    predictions = Predictions(amplitude, known, levels, elements, work)
    return Terms(
        entries, predictions, LevelSearch(levels, predictions.of_levels(), outline) if levels else None, doubts
    )
