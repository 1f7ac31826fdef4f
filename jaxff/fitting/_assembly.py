"""The terms of a fit, from its ensembles and its model."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxff._data.columns import same_level
from jaxff._data.ensemble import Ensemble, levels_of, prefix_of
from jaxff._data.labels import Element
from jaxff._data.samples import deviations
from jaxff._runtime.watched import Watched
from jaxff._scattering.amplitude import Amplitude
from jaxff._spectrum.free_levels import free_levels
from jaxff.fitting._batches import Workload
from jaxff.fitting._model import Model
from jaxff.fitting._objective import Entry
from jaxff.fitting._terms.at_energies import AtEnergies
from jaxff.fitting._terms.at_levels import AtLevels, tables_of_states
from jaxff.fitting._terms.elements import Layout
from jaxff.fitting._terms.levels import Levels, level_terms

PLACES = ("model", "measured")
_NEAR = 5.0  # errors between a measured level and a free energy


class Terms(NamedTuple):
    entries: list[Entry]
    levels: list[Levels]  # for each ensemble, if they are fitted
    doubts: list[str]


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
    (levels,) = level_terms([own], model, layout.amplitude, start, work)
    e = ensemble.energies.copy()
    e[:, columns] = levels.in_every_sample(start)[:, [own.levels.index(ensemble.levels[n]) for n in columns]]
    if not np.isfinite(e).all():
        raise ValueError(f"the fixed amplitude lacks a level in some samples: {levels.why_not_finite(0)}")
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
    levels = level_terms(ensembles, model, amplitude, start, work) if model.fits_energies else []
    found = Terms([], levels, [])
    with_elements = {n: layout for n, layout in enumerate(layouts) if layout}
    for n, own in with_elements.items():
        own.check(ensembles[n], model.known(ensembles[n]).behind(start))
    tables = {}
    if elements_at == "model" and levels and with_elements:
        every = tables_of_states([ensembles[n] for n in with_elements], list(with_elements.values()))
        tables = dict(zip(with_elements, every, strict=True))
    for n, (ensemble, layout) in enumerate(zip(ensembles, layouts, strict=True)):
        prefix = prefix_of(ensembles, n)
        if levels:
            found.entries.append(Entry(levels[n], n, prefix))
        if layout is None:
            continue
        known = model.known(ensemble)
        if tables:
            found.entries.append(Entry(AtLevels(ensemble, layout, known, tables[n], work), n, prefix))
            continue
        if elements_at == "model":
            e, doubts = _fixed_levels(ensemble, layout, model, start, work)
        else:
            e, doubts = ensemble.energies, _near_free_energies(ensemble, layout)
        found.entries.append(Entry(AtEnergies(ensemble, layout, known, work, e, progress), n, prefix))
        found.doubts.extend(prefix + text for text in doubts)
    return found
