"""The terms of a fit, from its ensembles and its model. All tables that need no parameters are made here.

An ensemble's matrix elements are predicted in one of three ways:

    elements_at   amplitude   the energies are                        term
    "model"       fitted      the model's levels, which move          `AtLevels`
    "model"       fixed       that amplitude's levels, found once     `AtEnergies`
    "measured"    either      the measured levels of each sample      `AtEnergies`
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxff._data.ensemble import Ensemble, prefix_of
from jaxff._data.labels import Element, levels_of
from jaxff._data.samples import deviations
from jaxff._finite_volume.box import unpack_all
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
from jaxff.fitting._terms.elements import ElementLayout, Elements
from jaxff.fitting._terms.levels import Levels, tabulated
from jaxff.fitting._terms.term import Term

PLACES = ("model", "measured")  # the values of `elements_at`
_SIGMAS = 5.0  # Two energies that lie within so many errors of each other count as near.


class PlacedTerm(NamedTuple):
    """A term, with its place in a fit."""

    term: Term
    source: int  # the number of its ensemble
    prefix: str  # what its labels start with, to tell the ensembles apart
    span: slice = slice(0)  # among all data; `Objective` sets it


class Terms(NamedTuple):
    """All of an analysis that does not depend on the choices of one fit, such as its priors."""

    entries: list[PlacedTerm]  # by ensemble, with the levels first in each
    predictions: Predictions
    search: LevelSearch | None  # None if the levels are not fitted
    doubts: list[str]  # warnings that every fit repeats
    ensembles: Sequence[Ensemble]

    @property
    def effort(self) -> Effort:
        """How closely the amplitude's poles are looked for. The search raises it when it meets a narrow resonance."""
        predictions = self.predictions if self.search is None else self.search.predictions
        return predictions.tables.effort

    def with_small_search(self) -> "Terms":
        """The terms for a predictor, whose search for levels does not wait for the compilation of a joint fit."""
        if self.search is None:
            return self
        levels = self.search.levels
        return self._replace(search=LevelSearch(levels, self.predictions.without_elements(levels), self.search.outline))

    def with_levels_of(self, ensembles: Sequence[Ensemble]) -> "Terms":
        """The terms of the levels alone, for ensembles that differ from ours only in the headings of their columns."""
        assert self.search is not None
        varies = [term.varies_by_sample for term in self.search.levels]
        levels, _ = tabulated(ensembles, self.search.outline, varies, {})
        predictions = self.predictions.without_elements(levels)
        entries = [PlacedTerm(term, n, prefix_of(ensembles, n)) for n, term in enumerate(levels)]
        return Terms(entries, predictions, LevelSearch(levels, predictions, self.search.outline), [], ensembles)

    def of_levels(self) -> "Terms":
        """The terms of the levels alone."""
        assert self.search is not None
        entries = [entry for entry in self.entries if isinstance(entry.term, Levels)]
        return self._replace(entries=entries, predictions=self.search.predictions)


def _errors(ensemble: Ensemble, e: np.ndarray) -> np.ndarray:
    """The errors of energies (rows, levels) that have this ensemble's samples."""
    return np.linalg.norm(deviations(e[1:], ensemble.samples.resampling), axis=0)


def _doubts_near_free_energies(ensemble: Ensemble, layout: ElementLayout) -> list[str]:
    """A warning for each measured level of a 2 → 2 element that lies near a free energy.

    G has a pole there, so an element changes quickly with the energy; see `_terms/at_levels.py`. The other kinds of
    element hold no G.
    """
    two_to_two = [label for label in layout.labels if isinstance(label, Element)]
    levels = {ensemble._shape.same_level(level) for label in two_to_two for level in levels_of(label)}
    errors = _errors(ensemble, ensemble.energies)
    box = ensemble.central_box
    volume, _ = unpack_all(box)
    doubts = []
    for level in sorted(levels):
        column = ensemble.column_of(level)
        request = ensemble._columns.request(volume, level.tower, layout.states.outline)
        channels = request.channels or range(len(box.channels))
        free = np.concatenate([free_levels(box, request.frame, level.irrep, channel=n).e for n in channels])
        gap = np.abs(free - ensemble.energies[0, column]).min(initial=np.inf)
        if gap < _SIGMAS * errors[column]:
            doubts.append(
                f"{level} lies {gap / errors[column]:.1f} errors from a free energy, where elements at measured "
                'energies are biased and scatter too much: use elements_at="model" (--elements-at model)'
            )
    return doubts


def _levels_of_fixed_amplitude(
    ensemble: Ensemble, layout: ElementLayout, model: Model, start: np.ndarray, work: Workload
) -> np.ndarray:
    """The energies (rows, levels), with those in the elements' irreps taken from an amplitude that is not fitted."""
    # The amplitude need not describe the other irreps, so they are left out of the matching.
    irreps = sorted({str(ensemble._shape.same_level(level).tower) for level in layout.states.levels})
    columns = [n for n, level in enumerate(ensemble.levels) if str(ensemble._shape.same_level(level).tower) in irreps]
    kept_levels = {str(ensemble._shape.same_level(ensemble.levels[n])) for n in columns}
    pins = {str(level): e for level, e in ensemble.pinned.items() if str(level) in kept_levels}
    reduced = dataclasses.replace(ensemble, irreps=irreps, pins=pins)

    known = model.known(reduced)
    outline = layout.amplitude(known.behind(start))
    levels, _ = tabulated([reduced], outline, [known.varies], {})
    search = LevelSearch(levels, Predictions(layout.amplitude, [known], levels, {}, work), outline)
    # The matching divides by the errors, and levels that are not fitted may have none.
    errors = _errors(reduced, reduced.energies) + 1e-12 * reduced.energies[0]
    model_levels = search.in_every_sample(start, errors)

    e = ensemble.energies.copy()
    e[:, columns] = model_levels[:, [reduced.levels.index(ensemble.levels[n]) for n in columns]]
    if not np.isfinite(e).all():
        raise ValueError(f"the fixed amplitude lacks a level in some samples: {search.levels[0].why_not_finite(0)}")
    return e


def _doubts_of_fixed_amplitude(ensemble: Ensemble, e: np.ndarray) -> list[str]:
    """A warning if the levels e (rows, levels) of a fixed amplitude contradict the measured ones."""
    differences = e - ensemble.energies
    pulls = np.abs(differences[0]) / (_errors(ensemble, differences) + 1e-9 * e[0])
    worst = int(np.argmax(pulls))
    if pulls[worst] < _SIGMAS:
        return []
    return [
        f"{ensemble.levels[worst]} lies {pulls[worst]:.1f} errors from the fixed amplitude's level, where its elements "
        'are predicted: fit the amplitude too, or use elements_at="measured"'
    ]


def assembled(
    ensembles: Sequence[Ensemble],
    layouts: Sequence[ElementLayout | None],
    model: Model,
    amplitude: Watched[Amplitude],
    start: np.ndarray,
    work: Workload,
    *,
    elements_at: str,
    progress: bool,
) -> Terms:
    """The terms of these ensembles. `layouts` describes the matrix elements of each, or is None if none are fitted."""
    with_elements = {n: layout for n, layout in enumerate(layouts) if layout}
    known = [model.known(ensemble) for ensemble in ensembles]
    for n, layout in with_elements.items():
        layout.check(ensembles[n], known[n].behind(start))
    outline = amplitude(known[0].behind(start))

    levels: list[Levels] = []
    b_of_states: dict[int, Interpolated] = {}  # for the ensembles whose elements follow the model's levels
    if model.fits_energies:
        states = {n: layout.states for n, layout in with_elements.items() if elements_at == "model"}
        levels, b_of_states = tabulated(ensembles, outline, [columns.varies for columns in known], states)

    elements: dict[int, Elements] = {}
    doubts = []
    for n, layout in with_elements.items():
        ensemble = ensembles[n]
        if n in b_of_states:
            elements[n] = AtLevels(ensemble, layout, b_of_states[n], work.devices)
            continue
        if elements_at == "model":
            e = _levels_of_fixed_amplitude(ensemble, layout, model, start, work)
            warnings = _doubts_of_fixed_amplitude(ensemble, e)
        else:
            e = ensemble.energies
            warnings = _doubts_near_free_energies(ensemble, layout)
        elements[n] = AtEnergies(ensemble, layout, e, work.devices, progress)
        doubts += [prefix_of(ensembles, n) + warning for warning in warnings]

    entries = []
    for n in range(len(ensembles)):
        if levels:
            entries.append(PlacedTerm(levels[n], n, prefix_of(ensembles, n)))
        if n in elements:
            entries.append(PlacedTerm(elements[n], n, prefix_of(ensembles, n)))
    predictions = Predictions(amplitude, known, levels, elements, work)
    search = LevelSearch(levels, predictions.of_levels(), outline) if levels else None
    return Terms(entries, predictions, search, doubts, ensembles)
