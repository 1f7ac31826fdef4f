"""Measured energies as a term of a fit, and their matching to the model's levels."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxff._data.ensemble import Ensemble, sampled_leaves
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.channels import channels_with
from jaxff._spectrum.interpolation import Interpolated
from jaxff._spectrum.tables import Padding, Request, Slots, slots_of, tables_for
from jaxff.fitting._terms.b_tables import irreps_of, search_range, tabulate, tabulated_volume
from jaxff.fitting._terms.matching import Match, Untaken, assign
from jaxff.fitting._terms.spectra import Spectrum
from jaxff.fitting._terms.states import States
from jaxff.fitting._wording import some

_MATCHING_FLOOR = 256  # A matching adds the range, divided by this, to each error in quadrature.


def tabulated(
    ensembles: Sequence[Ensemble], outline: Amplitude, model_varies: Sequence[bool], states: Mapping[int, States]
) -> tuple[list["Levels"], dict[int, Interpolated]]:
    """The term for the levels of each ensemble, and the table of B for the `states` of some ensembles, by number.

    The states need their own B, because a current couples to the waves that do not interact too. `outline` is the
    amplitude at any parameters. `model_varies` tells for each ensemble if the model reads a column that varies.
    """
    volumes, series_lengths = zip(*map(tabulated_volume, ensembles), strict=True)
    state_requests = {n: list(of_ensemble.requests(volumes[n]).values()) for n, of_ensemble in states.items()}
    level_requests = [
        [ensemble._columns.request(volume, tower, outline) for tower in irreps_of(ensemble)]
        for ensemble, volume in zip(ensembles, volumes, strict=True)
    ]

    # All tables get one shape, so that one program makes them.
    distinct = tuple(dict.fromkeys(itertools.chain(*state_requests.values(), *level_requests)))
    tables = dict(zip(distinct, tables_for(distinct, Padding.COMMON), strict=True))

    def b_of(n: int, requests: Sequence[Request], slots: int) -> Interpolated:
        return tabulate(ensembles[n], [tables[request] for request in requests], max(series_lengths), slots)

    most_slots = max(len(request.slot_waves) for request in itertools.chain(*level_requests))
    levels = []
    for n, requests in enumerate(level_requests):
        b = b_of(n, requests, most_slots)
        slots = [slots_of(request, most_slots) for request in requests]
        levels.append(Levels(ensembles[n], b, slots, model_varies[n]))
    b_of_states = {n: b_of(n, requests, states[n].slots.l.shape[1]) for n, requests in state_requests.items()}
    return levels, b_of_states


class Candidates(NamedTuple):
    """Levels of the model for several sets of parameters. Each array is (sets, levels), filled up with NaN."""

    e: np.ndarray
    counts: np.ndarray  # These two identify a level at other parameters; see `WhichLevels`.
    rising: np.ndarray

    def columns(self, is_kept: np.ndarray) -> "Candidates":
        return Candidates(*(array[:, is_kept] for array in self))

    def ascending(self) -> "Candidates":
        order = np.argsort(self.e, axis=1)
        return Candidates(*(np.take_along_axis(array, order, axis=1) for array in self))


class Levels:
    """The measured levels of one ensemble, as a `Term`.

    Attributes:
        irreps: The distinct irreps of the data, each with its frame.
        irrep_numbers: For each datum, the place of its irrep among those.
        spectrum: The tables from which compiled code predicts the levels.
    """

    choice_is_binding = True

    def __init__(self, ensemble: Ensemble, b: Interpolated, slots: Sequence[Slots], model_varies: bool) -> None:
        self.ensemble = ensemble
        self.source = ensemble.samples
        self.data = ensemble.energies
        self.names = list(map(str, ensemble.levels))
        self.varies_by_sample = ensemble.box_varies or model_varies
        self.irreps = irreps_of(ensemble)
        self._range = search_range(ensemble)
        # Columns whose frames are rotations of each other measure one level.
        self._level_of_column = [ensemble._shape.same_level(level) for level in ensemble.levels]
        self.irrep_numbers = np.array([self.irreps.index(level.tower) for level in self._level_of_column])

        box_count = len(b.low)
        boxes = sampled_leaves(ensemble, box_count)
        channels = channels_with(ensemble._columns.species, [(box.m1, box.m2) for box in boxes])
        slots_by_irrep = jax.tree.map(lambda *arrays: np.stack(arrays), *slots)
        low, high = map(np.array, self._range)
        self.spectrum = Spectrum(b, channels, boxes[0].unit, np.array(box_count), slots_by_irrep, low, high)
        self._central_poles = jax.tree.map(lambda table: table[0], b.poles)  # (irreps, poles)
        self.reach: np.ndarray = np.array(list(map(self._gap, self.data[0], self.irrep_numbers)))

    def _free_levels(self, irrep: int | np.integer) -> np.ndarray:
        """The free energies at which B has a pole in the amplitude's waves, ascending."""
        poles = self._central_poles
        return np.sort(poles.e[irrep][poles.rank[irrep] > 0])

    def _gap(self, e: float, irrep: int | np.integer) -> float:
        """The distance between the free levels on either side of an energy. The ends of the range count as such."""
        walls = np.unique(np.clip(np.r_[self._range, self._free_levels(irrep)], *self._range))
        interval = np.clip(np.searchsorted(walls, e) - 1, 0, len(walls) - 2)
        return float(np.diff(walls)[interval])

    def _places(self, irrep: int, model: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """For each column of an irrep, the place of its level among the model's ascending energies."""
        low, high = self._range
        columns = np.flatnonzero(self.irrep_numbers == irrep)
        levels = [self._level_of_column[n] for n in columns]
        distinct = sorted(set(levels))
        if len(model) < len(distinct):
            raise ValueError(
                f"the model has {len(model)} levels from E* = {low:.6g} to {high:.6g} for the {len(distinct)} "
                f"data {some(distinct)}, or is not finite there: start from other parameters, add a "
                "wave or a resonance, or leave out a level"
            )

        # The columns of one level are matched together, by their weighted mean.
        level_numbers = np.array([distinct.index(level) for level in levels])
        is_column_of = np.arange(len(distinct))[:, None] == level_numbers  # (distinct, columns)
        weights = is_column_of / errors[columns] ** 2
        means = weights @ self.data[0, columns] / weights.sum(axis=1)
        errors_of_means = weights.sum(axis=1) ** -0.5

        # The model may still be far off, so a very precise level must not decide the matching alone.
        widened = np.hypot(errors_of_means, (high - low) / _MATCHING_FLOOR)
        pins = np.array([self.ensemble.pinned.get(level, np.nan) for level in distinct])
        chosen = assign(means, widened, pins, model, self._free_levels(irrep))
        if chosen is None:
            raise ValueError(f"two of {some(distinct)} are pinned to one level of the model")
        return chosen[level_numbers]

    def matched(self, candidates: Sequence[Candidates], errors: np.ndarray, is_search: bool) -> Candidates:
        """The model's level (sets, data) for each datum, from the candidates of each irrep.

        A set of parameters that allows no matching is refused. In a search it gets counts that are NaN instead.
        """
        sets = len(candidates[0].e)
        shape = (sets, len(self.names))
        chosen = Candidates(np.tile(self.data[0], (sets, 1)), np.full(shape, np.nan), np.ones(shape, bool))
        for irrep, model in enumerate(candidates):
            is_in_irrep = self.irrep_numbers == irrep
            for n, e in enumerate(model.e):
                try:
                    places = self._places(irrep, e[np.isfinite(e)], errors)
                except ValueError:
                    if not is_search:
                        raise
                    continue
                for of_data, of_model in zip(chosen, model, strict=True):
                    of_data[n, is_in_irrep] = of_model[n, places]
        return chosen

    def why_not_finite(self, index: int) -> str:
        low, high = self._range
        return f"its level has left the range {low:.6g} to {high:.6g} around the data, or the amplitude is not finite"

    def free_distances(self, e: np.ndarray) -> np.ndarray:
        """For an energy for each datum, the distance to the nearest free level of its irrep."""
        distances = [
            np.abs(self._free_levels(irrep) - energy).min(initial=np.inf)
            for energy, irrep in zip(e, self.irrep_numbers, strict=True)
        ]
        return np.array(distances)

    def matches(self, labels: Sequence[str], values: np.ndarray, errors: np.ndarray) -> list[Match]:
        """The account of each datum, where `values` are the model's levels at the best fit."""
        matches = []
        for n, label in enumerate(labels):
            e = float(self.data[0, n])
            free = self._free_levels(self.irrep_numbers[n])
            below = int(np.searchsorted(free, e))  # how many free levels lie below the datum
            free_below, free_above = np.r_[np.nan, free, np.nan][below : below + 2].tolist()
            is_pinned = self._level_of_column[n] in self.ensemble.pinned
            matches.append(Match(label, e, float(errors[n]), float(values[n]), free_below, free_above, is_pinned))
        return matches

    def untaken(self, prefix: str, candidates: Sequence[Candidates], values: np.ndarray) -> list[Untaken]:
        """The model's levels that lie among the data, and that no datum has taken. The data have taken the `values`."""
        untaken = []
        for irrep, (tower, model) in enumerate(zip(self.irreps, candidates, strict=True)):
            is_in_irrep = self.irrep_numbers == irrep
            taken = values[is_in_irrep]
            # The candidates come from another search than the values, so each value removes the one nearest to it.
            remaining = list(model.e[np.isfinite(model.e)])
            for e in np.unique(taken)[: len(remaining)]:
                remaining.pop(int(np.argmin(np.abs(np.array(remaining) - e))))
            spanned = np.r_[taken, self.data[0, is_in_irrep]]
            untaken += [Untaken(f"{prefix}{tower}", float(e)) for e in remaining if spanned.min() < e < spanned.max()]
        return untaken
