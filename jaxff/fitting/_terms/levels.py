"""Measured energies as a term of a fit."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxff._data.columns import same_level
from jaxff._data.ensemble import Ensemble
from jaxff._data.samples import deviations
from jaxff._runtime.batching import filled, on_device
from jaxff._runtime.watched import Watched
from jaxff._scattering.amplitude import Amplitude
from jaxff._spectrum.levels import EDGES, brackets
from jaxff._spectrum.roots import Wanted
from jaxff._spectrum.tables import Tables, shared_tables
from jaxff.fitting._batches import Size, Workload, row_of
from jaxff.fitting._model import Known, Model
from jaxff.fitting._terms import level_kernels as kernels
from jaxff.fitting._terms.b_tables import Room, irreps_of, search_range, tabulate, tabulated_volume
from jaxff.fitting._terms.level_kernels import Memory, Problem, Spectrum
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
        self._filled = filled(np.arange(len(self.names)), room.levels)

        irrep = self._irrep[self._filled]
        self._columns = [np.flatnonzero(irrep == n) for n in range(len(self._irreps))]  # of a problem, by irrep
        directions = np.eye(len(start), len(known.behind(start)))
        slots = jax.tree.map(lambda *x: np.stack(x)[irrep], *(own.slots for own in tables))
        matrices = room.levels * slots.l.shape[1] ** 2 * (room.terms + 64 + 16 * len(start))
        size = Size(matrices + 2048, on_cpu={1: 64, 2: 8}.get(slots.l.shape[1], 4))
        self._blocks = len(amplitude(known.behind(start)).blocks)
        self._solve = work.batched(kernels.answer, "the fit of levels", size)
        example = self._looking(start[None], self.data[:1, self._filled])
        by_sample = tabulate(
            ensemble,
            tables,
            room,
            lambda shapes: self._solve.prepare(Spectrum(amplitude, shapes, irrep, slots, directions), example),
        )
        self._poles = jax.tree.map(lambda x: x[0], by_sample.b.poles)  # of the central box, by irrep
        self.reach = np.array([self._gap(e, n) for e, n in zip(self.data[0], self._irrep, strict=True)])
        self._spectrum = on_device(Spectrum(amplitude, by_sample, irrep, slots, directions))

    def _free(self, irrep: int) -> np.ndarray:
        """The free levels that the waves see."""
        return np.sort(self._poles.e[irrep][self._poles.rank[irrep] > 0])

    def _gap(self, e: float, irrep: int) -> float:
        """Between the free levels on either side of an energy, or the ends of the range."""
        walls = np.unique(np.clip(np.r_[self._range, self._free(irrep)], *self._range))
        return float(np.diff(walls)[np.clip(np.searchsorted(walls, e) - 1, 0, len(walls) - 2)])

    def _looking(self, x: np.ndarray, e: np.ndarray) -> Problem:
        """Problems that search for nothing, and look at the energies (problems, levels) in the central box."""
        memory = Memory(np.full(e.shape, np.nan), np.ones(e.shape, bool), np.full((len(x), self._blocks), np.nan))
        return Problem(self._known.behind(x), np.zeros(len(x), int), e, memory)

    def _packed(self, lists: Sequence[np.ndarray], filler: float) -> tuple[np.ndarray, list[np.ndarray]]:
        """A problem has a column for each datum, and can do any other job of that irrep there.

        From a list (sets, jobs) for each irrep to (sets, problems, columns), with the flat place of each job.
        """
        width = len(self._filled)
        places = []
        for jobs, columns in zip(lists, self._columns, strict=True):
            problem, column = np.divmod(np.arange(jobs.shape[1]), len(columns))
            places.append(problem * width + columns[column])
        count = 1 + max(own.max(initial=0) for own in places) // width
        packed = np.full((len(lists[0]), count * width), filler)
        for jobs, own in zip(lists, places, strict=True):
            packed[:, own] = jobs
        return packed.reshape(len(packed), count, width), places

    def _brackets(self, x: np.ndarray, edges: np.ndarray) -> tuple[list[Wanted], np.ndarray]:
        """For each irrep, the levels (sets, most) that lie between the edges; and the angles that they go with."""
        low, high = self._range
        e, places = self._packed([np.tile(low + (high - low) * edges, (len(x), 1))] * len(self._irreps), low)
        looking = self._looking(np.repeat(x, e.shape[1], axis=0), e.reshape(-1, e.shape[2]))
        answer = self._solve(self._spectrum, looking)
        seen_e, seen_counts = (np.reshape(part, (len(x), -1)) for part in (answer.look.e, answer.look.counts))
        wanted = []
        for own in places:
            counts = seen_counts[:, own]
            most = np.nansum(np.abs(np.diff(_without_gaps(counts), axis=1)), axis=1).max()
            each = [_between(*pair, max(int(most), 1)) for pair in zip(seen_e[:, own], counts, strict=True)]
            wanted.append(Wanted(*map(np.array, zip(*each, strict=True))))
        return wanted, np.asarray(answer.memory.angles)[:: e.shape[1]]

    def _candidates(self, x: np.ndarray, edges: np.ndarray = EDGES) -> tuple[list[_Candidates], np.ndarray]:
        """For each irrep, at the parameters (sets, parameters); and the angles that their counts go with."""
        wanted, angles = self._brackets(x, edges)
        counts, places = self._packed([np.asarray(own.counts) for own in wanted], np.nan)
        rising, _ = self._packed([np.asarray(own.rising) for own in wanted], True)
        start, _ = self._packed([np.asarray(own.start) for own in wanted], self._range[0])
        sets = np.repeat(np.arange(len(x)), counts.shape[1])
        counts, rising, start = (part.reshape(len(sets), -1) for part in (counts, rising, start))
        problems = Problem(self._known.behind(x[sets]), 0 * sets, start, Memory(counts, rising, angles[sets]))
        e = np.reshape(self._solve(self._spectrum, problems).e, (len(x), -1))
        found = []
        for own, asked in zip(places, wanted, strict=True):
            order = np.argsort(e[:, own], axis=1)
            parts = e[:, own], np.asarray(asked.counts), np.asarray(asked.rising)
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
        memory = Memory(count[:, self._filled], rising[:, self._filled], angles)
        return self.predict(x, np.zeros(len(x), int), start, memory, None)

    def predict(
        self, x: np.ndarray, rows: np.ndarray, guess: np.ndarray, memory: Memory, levels: Prediction | None
    ) -> Prediction[Memory]:
        answer = self._solve(self._spectrum, Problem(self._known.behind(x, rows), rows, guess[:, self._filled], memory))
        own = slice(len(self.names))
        return Prediction(np.asarray(answer.e)[:, own], np.asarray(answer.jacobian)[:, own], answer.memory)

    def central(self, x: jax.Array, near: Prediction[Memory], levels: jax.Array | None) -> jax.Array:
        memory = row_of(near.memory, 0)
        problem = Problem(self._known.behind(x), np.array(0), near.values[0, self._filled], memory)
        return kernels.energies(self._spectrum, problem)[0][: len(self.names)]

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
        problems = self._looking(x, np.tile(self.data[0, self._filled], (len(x), 1)))
        return np.asarray(self._solve(self._spectrum, problems).look.distance)[:, : len(self.names)]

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
