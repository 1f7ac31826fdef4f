"""Measured energies as a term of a fit, and their matching to the model's levels."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxff._data.columns import same_level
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


def tabulated(
    ensembles: Sequence[Ensemble], outline: Amplitude, model_varies: Sequence[bool], states: Mapping[int, States]
) -> tuple[list["Levels"], dict[int, Interpolated]]:
    """The levels of each ensemble; and B for the `states` of some, which holds the waves that do not interact too.

    `outline` is the amplitude at any parameters. `model_varies` tells if it reads a column that varies by sample.
    """
    volumes, terms = zip(*map(tabulated_volume, ensembles), strict=True)
    of_states = {n: list(own.requests(volumes[n]).values()) for n, own in states.items()}
    of_levels = [
        [ensemble._columns.request(volume, tower, outline) for tower in irreps_of(ensemble)]
        for ensemble, volume in zip(ensembles, volumes, strict=True)
    ]
    # All tables get one shape, so that one program makes them.
    every = tuple(dict.fromkeys(request for own in (*of_states.values(), *of_levels) for request in own))
    tables = dict(zip(every, tables_for(every, Padding.COMMON), strict=True))

    def b_of(n: int, requests: Sequence[Request], slots: int) -> Interpolated:
        return tabulate(ensembles[n], [tables[request] for request in requests], max(terms), slots)

    size = max(len(request.slot_waves) for own in of_levels for request in own)
    levels = [
        Levels(ensembles[n], b_of(n, own, size), [slots_of(request, size) for request in own], model_varies[n])
        for n, own in enumerate(of_levels)
    ]
    return levels, {n: b_of(n, own, states[n].slots.l.shape[1]) for n, own in of_states.items()}


class Candidates(NamedTuple):
    """Levels of the model for several sets of parameters. Each array is (sets, levels), filled up with NaN."""

    e: np.ndarray
    counts: np.ndarray
    rising: np.ndarray

    def ascending(self) -> "Candidates":
        order = np.argsort(self.e, axis=1)
        return Candidates(*(np.take_along_axis(part, order, axis=1) for part in self))


class Levels:
    """The levels of one ensemble; see `Term`."""

    choice_is_binding = True

    def __init__(self, ensemble: Ensemble, b: Interpolated, slots: Sequence[Slots], model_varies: bool) -> None:
        self.ensemble = ensemble
        self.source = ensemble.samples
        self.data = ensemble.energies
        self.names = list(map(str, ensemble.levels))
        self.varies_by_sample = ensemble.box_varies or model_varies
        self.irreps = irreps_of(ensemble)
        self._range = search_range(ensemble)
        self._same = [same_level(level) for level in ensemble.levels]
        self.irrep_numbers = np.array([self.irreps.index(level.tower) for level in self._same])

        boxes = sampled_leaves(ensemble, len(b.low))
        channels = channels_with(ensemble._columns.species, [(box.m1, box.m2) for box in boxes])
        by_irrep = jax.tree.map(lambda *x: np.stack(x), *slots)
        self.spectrum = Spectrum(
            b, channels, boxes[0].unit, np.array(len(b.low)), by_irrep, *map(np.array, self._range)
        )
        self._poles = jax.tree.map(lambda x: x[0], b.poles)  # of the central box, by irrep
        self.reach = np.array([self._gap(e, n) for e, n in zip(self.data[0], self.irrep_numbers, strict=True)])

    def _free(self, irrep: int) -> np.ndarray:
        """The free levels that the waves see."""
        return np.sort(self._poles.e[irrep][self._poles.rank[irrep] > 0])

    def _gap(self, e: float, irrep: int) -> float:
        """Between the free levels on either side of an energy, or the ends of the range."""
        walls = np.unique(np.clip(np.r_[self._range, self._free(irrep)], *self._range))
        return float(np.diff(walls)[np.clip(np.searchsorted(walls, e) - 1, 0, len(walls) - 2)])

    def _places(self, irrep: int, model: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """For each column of an irrep, its place among the model's levels. Orientations of one level take the same."""
        low, high = self._range
        columns = np.flatnonzero(self.irrep_numbers == irrep)
        distinct = sorted({self._same[n] for n in columns})
        if len(model) < len(distinct):
            raise ValueError(
                f"the model has {len(model)} levels from E* = {low:.6g} to {high:.6g} for the {len(distinct)} "
                f"data {some(distinct)}, or is not finite there: start from other parameters, add a "
                "wave or a resonance, or leave out a level"
            )
        holds = np.array([[level == self._same[n] for n in columns] for level in distinct])  # (distinct, columns)
        weights = holds / errors[columns] ** 2
        data = weights @ self.data[0, columns] / weights.sum(axis=1)
        error = weights.sum(axis=1) ** -0.5
        pins = np.array([self.ensemble.pinned.get(level, np.nan) for level in distinct])
        chosen = assign(data, np.hypot(error, (high - low) / 256), pins, model, self._free(irrep))
        if chosen is None:
            raise ValueError(f"two of {some(distinct)} are pinned to one level of the model")
        return chosen[holds.argmax(axis=0)]

    def matched(self, candidates: Sequence[Candidates], errors: np.ndarray, is_search: bool) -> Candidates:
        """The model's level for each datum, from all those of each irrep. In a search, a set without any gets NaN."""
        shape = (len(candidates[0].e), len(self.names))
        chosen = Candidates(np.tile(self.data[0], (shape[0], 1)), np.full(shape, np.nan), np.ones(shape, bool))
        for irrep, model in enumerate(candidates):
            for n, e in enumerate(model.e):
                try:
                    places = self._places(irrep, e[np.isfinite(e)], errors)
                except ValueError:
                    if not is_search:
                        raise
                    continue
                for taken, values in zip(chosen, model, strict=True):
                    taken[n, self.irrep_numbers == irrep] = values[n, places]
        return chosen

    def why_not_finite(self, index: int) -> str:
        return "its level has left the range {:.6g} to {:.6g} around the data, or the amplitude is not finite".format(
            *self._range
        )

    def free_distances(self, e: np.ndarray) -> np.ndarray:
        """From an energy for each level to the nearest free one of its irrep."""
        pairs = zip(e, self.irrep_numbers, strict=True)
        return np.array([np.abs(self._free(irrep) - own).min(initial=np.inf) for own, irrep in pairs])

    def matches(self, labels: Sequence[str], values: np.ndarray, errors: np.ndarray) -> list[Match]:
        found = []
        for n, label in enumerate(labels):
            e = float(self.data[0, n])
            free = np.r_[np.nan, self._free(self.irrep_numbers[n]), np.nan]
            above = int(np.searchsorted(free[1:-1], e)) + 1
            is_pinned = self._same[n] in self.ensemble.pinned
            found.append(
                Match(
                    label, e, float(errors[n]), float(values[n]), float(free[above - 1]), float(free[above]), is_pinned
                )
            )
        return found

    def untaken(self, prefix: str, candidates: Sequence[Candidates], values: np.ndarray) -> list[Untaken]:
        """The model's levels that lie among the data, and that none of those has taken."""
        found = []
        for n, (tower, model) in enumerate(zip(self.irreps, candidates, strict=True)):
            taken = values[self.irrep_numbers == n]
            left = list(model.e[np.isfinite(model.e)])
            for e in np.unique(taken)[: len(left)]:
                left.pop(int(np.argmin(np.abs(np.array(left) - e))))
            spanned = np.r_[taken, self.data[0, self.irrep_numbers == n]]
            found += [Untaken(f"{prefix}{tower}", float(e)) for e in left if spanned.min() < e < spanned.max()]
        return found
