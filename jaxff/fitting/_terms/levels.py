"""Measured energies as a term of a fit."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxff._data.columns import same_level
from jaxff._data.ensemble import Ensemble
from jaxff._data.samples import deviations
from jaxff._runtime.batching import filled
from jaxff._runtime.types import Array
from jaxff._runtime.watched import Watched
from jaxff._scattering.amplitude import Amplitude
from jaxff._spectrum.levels import EDGES, brackets
from jaxff._spectrum.roots import Wanted
from jaxff._spectrum.tables import Tables, shared_tables
from jaxff.fitting._batches import Workload, row_of
from jaxff.fitting._model import Known, Model
from jaxff.fitting._terms.b_tables import Room, irreps_of, search_range, tabulate, tabulated_volume
from jaxff.fitting._terms.level_search import Answer, LevelSearch, Memory, Problem
from jaxff.fitting._terms.matching import Match, Untaken, assign
from jaxff.fitting._terms.term import Choosing, Prediction

_FEW_EDGES = EDGES[np.r_[0, 9:256:16, 257]]  # for a search


def level_terms(
    ensembles: Sequence[Ensemble], model: Model, amplitude: Watched[Amplitude], start: np.ndarray, work: Workload
) -> list["Levels"]:
    requests = []
    terms = []
    at_start = amplitude(model.known(ensembles[0]).behind(start))
    for ensemble in ensembles:
        volume, count = tabulated_volume(ensemble)
        requests.append([ensemble._columns.request(volume, tower, at_start) for tower in irreps_of(ensemble)])
        terms.append(count)
    tables = iter(shared_tables(tuple(request for own in requests for request in own)))
    room = Room(max(len(ensemble.levels) for ensemble in ensembles), max(map(len, requests)), max(terms))
    return [
        Levels(e, model.known(e), amplitude, start, [next(tables) for _ in own], room, work)
        for e, own in zip(ensembles, requests, strict=True)
    ]


class _Candidates(NamedTuple):
    """All levels of the model in one irrep; each (sets, most), ascending and filled up with NaN."""

    e: np.ndarray
    counts: np.ndarray
    rising: np.ndarray


def _without_gaps(counts: np.ndarray) -> np.ndarray:
    """A count (sets, edges) that is NaN, as on a pole of the amplitude, takes the value before it."""
    last_finite = np.maximum.accumulate(np.isfinite(counts) * np.arange(counts.shape[1]), axis=1)
    return np.take_along_axis(counts, last_finite, axis=1)


def _between(e: np.ndarray, counts: np.ndarray, most: int) -> Wanted:
    is_finite = np.isfinite(counts)
    if is_finite.sum() < 2:
        return brackets(e, np.zeros(len(e)), np.arange(most))
    return brackets(e[is_finite], counts[is_finite], np.arange(most))


class Levels:
    """The levels of one ensemble; see `Term`."""

    choice_is_binding = True

    def __init__(
        self,
        ensemble: Ensemble,
        known: Known,
        amplitude: Watched[Amplitude],
        start: np.ndarray,
        tables: Sequence[Tables],
        room: Room,
        work: Workload,
    ) -> None:
        self.ensemble = ensemble
        self.source = ensemble.samples
        self.data = ensemble.energies
        self.names = list(map(str, ensemble.levels))
        self.varies_by_sample = ensemble.box_varies or known.varies
        self._known = known
        self._irreps = irreps_of(ensemble)
        self._range = search_range(ensemble)
        self._same = [same_level(level) for level in ensemble.levels]
        self._irrep = np.array([self._irreps.index(level.tower) for level in self._same])

        slots = jax.tree.map(lambda *x: filled(np.stack(x), room.irreps), *(own.slots for own in tables))
        self._search = LevelSearch(amplitude, known.behind(start), slots, self._range, room.levels, work)
        by_sample = tabulate(ensemble, tables, room, self._search.prepare)
        self._search.load(by_sample)
        self._poles = jax.tree.map(lambda x: x[0], by_sample.b.poles)  # of the central box, by irrep
        self.reach = np.array([self._gap(e, n) for e, n in zip(self.data[0], self._irrep, strict=True)])

    def _free(self, irrep: int) -> np.ndarray:
        """The free levels that the waves see."""
        return np.sort(self._poles.e[irrep][self._poles.rank[irrep] > 0])

    def _gap(self, e: float, irrep: int) -> float:
        """Between the free levels on either side of an energy, or the ends of the range."""
        walls = np.unique(np.clip(np.r_[self._range, self._free(irrep)], *self._range))
        return float(np.diff(walls)[np.clip(np.searchsorted(walls, e) - 1, 0, len(walls) - 2)])

    def _looks(self, x: np.ndarray, e: np.ndarray, irreps: np.ndarray) -> Answer:
        """Search for nothing, and look at the energies (levels,) in the central box, for each row of x."""
        e = np.tile(e, (len(x), 1))
        angles = np.full((len(x), len(self._search.blocks)), np.nan)
        memory = Memory(np.full(e.shape, np.nan), np.ones(e.shape, bool), angles)
        return self._search(Problem(self._known.behind(x), np.zeros(len(x), int), e, memory), irreps)

    def _brackets(self, x: np.ndarray, edges: np.ndarray) -> tuple[list[Wanted], Array]:
        """For each irrep, the levels (sets, most) that lie between the edges; and the angles that they go with."""
        low, high = self._range
        irreps = np.repeat(np.arange(len(self._irreps)), len(edges))
        answer = self._looks(x, np.tile(low + (high - low) * edges, len(self._irreps)), irreps)
        wanted = []
        for irrep in range(len(self._irreps)):
            e, counts, _ = (np.asarray(part)[:, irreps == irrep] for part in answer.look)
            most = np.nansum(np.abs(np.diff(_without_gaps(counts), axis=1)), axis=1).max()
            each = [_between(*pair, max(int(most), 1)) for pair in zip(e, counts, strict=True)]
            wanted.append(Wanted(*map(np.array, zip(*each, strict=True))))
        return wanted, answer.memory.angles

    def _candidates(self, x: np.ndarray, edges: np.ndarray = EDGES) -> tuple[list[_Candidates], Array]:
        """For each irrep, at the parameters (sets, parameters); and the angles that their counts go with."""
        wanted, angles = self._brackets(x, edges)
        irreps = np.repeat(np.arange(len(wanted)), [own.counts.shape[1] for own in wanted])
        every = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *wanted)
        memory = Memory(every.counts, every.rising, angles)
        e = self._search(Problem(self._known.behind(x), np.zeros(len(x), int), every.start, memory), irreps).e
        found = []
        for irrep in range(len(wanted)):
            parts = [part[:, irreps == irrep] for part in (e, every.counts, every.rising)]
            order = np.argsort(parts[0], axis=1)
            found.append(_Candidates(*(np.take_along_axis(part, order, axis=1) for part in parts)))
        return found, angles

    def _matched(self, irrep: int, model: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """For each column of an irrep, its place among the model's levels. Orientations of one level take the same."""
        low, high = self._range
        columns = np.flatnonzero(self._irrep == irrep)
        distinct = sorted({self._same[n] for n in columns})
        if len(model) < len(distinct):
            raise ValueError(
                f"the model has {len(model)} levels from E* = {low:.6g} to {high:.6g} for the {len(distinct)} "
                f"data {', '.join(map(str, distinct))}, or is not finite there: start from other parameters, add a "
                "wave or a resonance, or leave out a level"
            )
        holds = np.array([[level == self._same[n] for n in columns] for level in distinct])  # (distinct, columns)
        weights = holds / errors[columns] ** 2
        data = weights @ self.data[0, columns] / weights.sum(axis=1)
        error = weights.sum(axis=1) ** -0.5
        pins = np.array([self.ensemble.pinned.get(level, np.nan) for level in distinct])
        chosen = assign(data, np.hypot(error, (high - low) / 256), pins, model, self._free(irrep))
        if chosen is None:
            raise ValueError(f"two of {', '.join(map(str, distinct))} are pinned to one level of the model")
        return chosen[holds.argmax(axis=0)]

    def choose(self, x: np.ndarray, how: Choosing, levels: Prediction | None) -> Prediction[Memory]:
        if not how.is_search:
            self._search.look_closely(self._known.behind(x))
        candidates, angles = self._candidates(x, _FEW_EDGES if how.is_search else EDGES)
        count = np.full((len(x), len(self.names)), np.nan)
        start = np.tile(self.data[0], (len(x), 1))
        rising = np.ones(count.shape, bool)
        for (irrep, model), n in itertools.product(enumerate(candidates), range(len(x))):
            try:
                chosen = self._matched(irrep, model.e[n][np.isfinite(model.e[n])], how.errors)
            except ValueError:
                if not how.is_search:
                    raise
                continue
            for taken, values in zip((start, count, rising), model, strict=True):
                taken[n, self._irrep == irrep] = values[n, chosen]
        return self.predict(x, np.zeros(len(x), int), start, Memory(count, rising, angles), None)

    def predict(
        self, x: np.ndarray, rows: np.ndarray, guess: np.ndarray, memory: Memory, levels: Prediction | None
    ) -> Prediction[Memory]:
        answer = self._search(Problem(self._known.behind(x, rows), rows, guess, memory), self._irrep, has_jacobian=True)
        return Prediction(answer.e, answer.jacobian[..., : x.shape[1]], answer.memory)

    def central(self, x: jax.Array, near: Prediction[Memory], levels: jax.Array | None) -> jax.Array:
        problem = Problem(self._known.behind(x), np.array(0), near.values[0], row_of(near.memory, 0))
        return self._search.in_jax(problem, self._irrep)

    def in_every_sample(self, x: np.ndarray) -> np.ndarray:
        """The levels (rows, levels) that the data are matched to, at one set of parameters."""
        errors = np.linalg.norm(deviations(self.data[1:], self.source.resampling), axis=0)
        central = self.choose(x[None], Choosing(errors + 1e-12 * self.data[0], False), None)
        rows = np.arange(len(self.data))
        near = jax.tree.map(lambda part: part[0 * rows], central)
        if not self.varies_by_sample:
            return near.values
        return self.predict(np.tile(x, (len(rows), 1)), rows, near.values, near.memory, None).values

    def notes(self, prefix: str, best: Prediction[Memory], errors: np.ndarray) -> list[str]:
        return []

    def why_not_finite(self, index: int) -> str:
        return "its level has left the range {:.6g} to {:.6g} around the data, or the amplitude is not finite".format(
            *self._range
        )

    def distances(self, x: np.ndarray) -> np.ndarray:
        """From each datum to the model's nearest level, roughly, for many sets of parameters; (sets, levels)."""
        return np.asarray(self._looks(x, self.data[0], self._irrep).look.distance)

    def matches(self, labels: Sequence[str], values: np.ndarray, errors: np.ndarray) -> list[Match]:
        found = []
        for n, label in enumerate(labels):
            e = float(self.data[0, n])
            free = np.r_[np.nan, self._free(self._irrep[n]), np.nan]
            above = int(np.searchsorted(free[1:-1], e)) + 1
            is_pinned = self._same[n] in self.ensemble.pinned
            found.append(
                Match(
                    label, e, float(errors[n]), float(values[n]), float(free[above - 1]), float(free[above]), is_pinned
                )
            )
        return found

    def untaken(self, prefix: str, x: np.ndarray, values: np.ndarray) -> list[Untaken]:
        found = []
        for n, (tower, model) in enumerate(zip(self._irreps, self._candidates(x[None])[0], strict=True)):
            taken = values[self._irrep == n]
            left = list(model.e[np.isfinite(model.e)])
            for e in np.unique(taken)[: len(left)]:
                left.pop(int(np.argmin(np.abs(np.array(left) - e))))
            spanned = np.r_[taken, self.data[0, self._irrep == n]]
            found += [Untaken(f"{prefix}{tower}", float(e)) for e in left if spanned.min() < e < spanned.max()]
        return found
