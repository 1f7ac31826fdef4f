"""Measured energies as a term of a fit."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxff._data.columns import same_level
from jaxff._data.ensemble import Ensemble, sampled_leaves
from jaxff._finite_volume.box import unpack_all
from jaxff._finite_volume.design import SPARE_SQUARES
from jaxff._geometry.kinematics import shifted_energy
from jaxff._geometry.momenta import Momentum, momentum_label
from jaxff._runtime.batching import filled, on_device
from jaxff._runtime.checks import room_for
from jaxff._runtime.programs import compile_ahead
from jaxff._runtime.watched import Watched
from jaxff._scattering.amplitude import Amplitude
from jaxff._spectrum.interpolation import Interpolated, for_range, has_converged, interpolate
from jaxff._spectrum.levels import EDGES, brackets
from jaxff._spectrum.roots import Wanted
from jaxff._spectrum.tables import Request, Tables, shared_tables
from jaxff.fitting._batches import Size, Workload
from jaxff.fitting._terms import level_kernels as kernels
from jaxff.fitting._terms.level_kernels import BySample, Memory, Problem, Spectrum
from jaxff.fitting._terms.matching import Match, Untaken, assign
from jaxff.fitting._terms.term import Prediction

_BEYOND = 1.5  # how far the search reaches past the data, in (q*L/2π)²


def search_range(ensemble: Ensemble) -> tuple[float, float]:
    """Where the model's levels are looked for. It follows from the data, so that a fit ignores the box's range."""
    channels = ensemble.central_box.channels
    unit = 2 * np.pi / ensemble.sizes[0]
    first = min(channels, key=lambda channel: float(channel.threshold))
    m1, m2 = float(first.m1), float(first.m2)

    def moved(e: float, squares: float) -> float:
        return shifted_energy(e, squares * unit**2, m1, m2)

    lowest = min([ensemble.energies.min(), *ensemble.pinned.values()])
    highest = max([ensemble.energies.max(), *ensemble.pinned.values()])
    bottom = np.abs(np.diff(ensemble.mass_samples, axis=2)).max()  # where the formalism ends
    # A bound state does not follow the box's momenta, so it is given more room, as far as that is cheap.
    for_bound_states = min(0.1 * min(m1, m2), lowest - moved(lowest, -SPARE_SQUARES))
    down = min(max(lowest - moved(lowest, -_BEYOND), for_bound_states), min(m1, m2) / 2, (lowest - bottom) / 2)
    up = min(moved(highest, _BEYOND) - highest, min(m1, m2))
    return float(lowest - down), float(highest + max(up, 0.1 * down))


def irreps_of(ensemble: Ensemble) -> list[tuple[Momentum, str]]:
    return sorted({(level.d, level.irrep) for level in map(same_level, ensemble.levels)})


class Room(NamedTuple):
    """The sizes to which the arrays of all ensembles are filled up, so that they share their programs."""

    levels: int
    irreps: int
    terms: int


def level_terms(
    ensembles: Sequence[Ensemble], amplitude: Watched[Amplitude], start: np.ndarray, work: Workload
) -> list["Levels"]:
    requests = []
    terms = []
    waves = amplitude(start).partial_waves
    for ensemble in ensembles:
        volume, count = for_range(unpack_all(ensemble.box)[0], *search_range(ensemble), ensemble.mass_samples)
        requests.append([Request(volume, d, irrep, waves) for d, irrep in irreps_of(ensemble)])
        terms.append(count)
    tables = iter(shared_tables(tuple(request for own in requests for request in own)))
    room = Room(max(len(ensemble.levels) for ensemble in ensembles), max(map(len, requests)), max(terms))
    return [
        Levels(e, amplitude, start, [next(tables) for _ in own], room, work)
        for e, own in zip(ensembles, requests, strict=True)
    ]


def _tabulate(
    ensemble: Ensemble, tables: Sequence[Tables], room: Room, meanwhile: Callable[[BySample], None]
) -> BySample:
    """`meanwhile` gets the shapes of the result while the first table's program compiles."""
    boxes = sampled_leaves(ensemble, len(ensemble.sizes) if ensemble.box_varies else 1)
    low, high = map(np.array, search_range(ensemble))

    def joined(parts: Sequence[Interpolated]) -> BySample:
        b = jax.tree.map(lambda *x: np.stack(x, axis=1)[:, filled(np.arange(len(parts)), room.irreps)], *parts)
        return BySample(b, tables[0].channels(boxes), boxes[0].unit)

    lowered = interpolate.lower(tables[0], boxes, low, high, room.terms)
    entries = room.irreps * sum(math.prod(part.shape) for part in jax.tree.leaves(lowered.out_info))
    remedy = "take a narrower window of levels, fewer waves, or fewer samples"
    room_for(f"the table of B for {len(boxes[0].L)} boxes", entries, remedy)
    compiling = compile_ahead(lowered)
    meanwhile(joined([jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), lowered.out_info)]))
    compiling.result()
    by_sample = joined([interpolate(own, boxes, low, high, room.terms) for own in tables])
    if not has_converged(by_sample.b, ensemble.box.tol):
        raise ValueError(
            f"B cannot be tabulated accurately from E* = {low:.6g} to {high:.6g} in this box: "
            "take a narrower window of levels, or fewer high waves"
        )
    return by_sample


class _Candidates(NamedTuple):
    """All levels of the model in one irrep, ascending."""

    e: np.ndarray
    counts: np.ndarray
    rising: np.ndarray


class Levels:
    """The levels of one ensemble; see `Term`."""

    choice_is_binding = True

    def __init__(
        self,
        ensemble: Ensemble,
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
        self.varies_by_sample = ensemble.box_varies
        self._irreps = irreps_of(ensemble)
        self._range = search_range(ensemble)
        self._same = [same_level(level) for level in ensemble.levels]
        self._irrep = np.array([self._irreps.index((level.d, level.irrep)) for level in self._same])
        self._filled = filled(np.arange(len(self.names)), room.levels)

        irrep = self._irrep[self._filled]
        slots = jax.tree.map(lambda *x: np.stack(x)[irrep], *(own.slots for own in tables))
        matrices = room.levels * slots.l.shape[1] ** 2 * (room.terms + 64 + 16 * len(start))
        size = Size(matrices + 2048, on_cpu={1: 64, 2: 8}.get(slots.l.shape[1], 4))
        self._blocks = len(amplitude(start).blocks)
        self._solve = work.batched(kernels.answer, "the fit of levels", size)
        example = self._looking(start[None], self.data[:1, self._filled])
        by_sample = _tabulate(
            ensemble,
            tables,
            room,
            lambda shapes: self._solve.prepare(Spectrum(amplitude, shapes, irrep, slots), example),
        )
        self._poles = jax.tree.map(lambda x: x[0], by_sample.b.poles)  # of the central box, by irrep
        self._spectrum = on_device(Spectrum(amplitude, by_sample, irrep, slots))

    def _free(self, irrep: int) -> np.ndarray:
        """The free levels that the waves see."""
        return np.sort(self._poles.e[irrep][self._poles.rank[irrep] > 0])

    def _looking(self, x: np.ndarray, e: np.ndarray) -> Problem:
        """Problems that search for nothing, and look at the energies (problems, levels) in the central box."""
        memory = Memory(np.full(e.shape, np.nan), np.ones(e.shape, bool), np.full((len(x), self._blocks), np.nan))
        return Problem(x, np.zeros(len(x), int), e, memory)

    def _candidates(self, x: np.ndarray) -> tuple[list[_Candidates], np.ndarray]:
        """For each irrep; and the angles that their counts go with."""
        low, high = self._range
        edges = np.outer(low + (high - low) * EDGES, np.ones(len(self._filled)))
        answer = self._solve(self._spectrum, self._looking(np.tile(x, (len(edges), 1)), edges))
        seen = answer.look
        angles = np.asarray(answer.memory.angles[0])
        columns = [int(np.argmax(self._irrep == n)) for n in range(len(self._irreps))]
        wanted: list[Wanted] = []
        for column in columns:
            is_finite = np.isfinite(seen.counts[:, column])
            if is_finite.sum() < 2:
                raise ValueError(
                    f"the amplitude is not finite around {self.names[column]}: start from other parameters"
                )
            counts = seen.counts[is_finite, column]
            wanted.append(brackets(seen.e[is_finite, column], counts, np.arange(int(np.abs(np.diff(counts)).sum()))))

        # Problem k asks for level k of every irrep.
        most = max(1, *(len(own.counts) for own in wanted))
        count, start = np.full((most, len(self._filled)), np.nan), np.full((most, len(self._filled)), low)
        rising = np.ones(count.shape, bool)
        for column, own in zip(columns, wanted, strict=True):
            rows = slice(len(own.counts))
            count[rows, column] = own.counts
            rising[rows, column] = own.rising
            start[rows, column] = own.start
        memory = Memory(count, rising, np.tile(angles, (most, 1)))
        problems = Problem(np.tile(x, (most, 1)), np.zeros(most, int), start, memory)
        e = np.asarray(self._solve(self._spectrum, problems).e)
        orders = [np.argsort(e[:, column])[: np.isfinite(e[:, column]).sum()] for column in columns]
        pairs = zip(orders, columns, strict=True)
        return [_Candidates(e[pair], count[pair], rising[pair]) for pair in pairs], angles

    def choose(self, x: np.ndarray, errors: np.ndarray) -> Prediction[Memory]:
        """Columns that hold one level in several orientations take the same level of the model."""
        low, high = self._range
        candidates, angles = self._candidates(x)
        count, start = np.zeros((2, len(self.names)))
        rising = np.ones(len(self.names), bool)
        for n, model in enumerate(candidates):
            distinct = sorted({level for level, irrep in zip(self._same, self._irrep, strict=True) if irrep == n})
            if len(model.e) < len(distinct):
                raise ValueError(
                    f"the model has {len(model.e)} levels from E* = {low:.6g} to {high:.6g} for the {len(distinct)} "
                    f"data {', '.join(map(str, distinct))}: start from other parameters, add a wave or a resonance, "
                    "or leave out a level"
                )
            holds = np.array([[level == own for own in self._same] for level in distinct])  # (distinct, columns)
            weights = holds / errors**2
            data = weights @ self.data[0] / weights.sum(axis=1)
            error = weights.sum(axis=1) ** -0.5
            pins = np.array([self.ensemble.pinned.get(level, np.nan) for level in distinct])
            chosen = assign(data, np.hypot(error, (high - low) / 256), pins, model.e, self._free(n))
            if chosen is None:
                raise ValueError(f"two of {', '.join(map(str, distinct))} are pinned to one level of the model")
            taken, columns = np.nonzero(holds)
            start[columns], count[columns], rising[columns] = (values[chosen[taken]] for values in model)
        memory = Memory(count[None, self._filled], rising[None, self._filled], angles[None])
        return self.predict(x[None], np.zeros(1, int), start[None], memory)

    def predict(self, x: np.ndarray, rows: np.ndarray, guess: np.ndarray, memory: Memory) -> Prediction[Memory]:
        answer = self._solve(self._spectrum, Problem(x, rows, guess[:, self._filled], memory))
        own = slice(len(self.names))
        return Prediction(np.asarray(answer.e)[:, own], np.asarray(answer.jacobian)[:, own], answer.memory)

    def central(self, x: jax.Array, near: Prediction[Memory]) -> jax.Array:
        problem = Problem(x, np.array(0), near.values[0, self._filled], jax.tree.map(lambda x: x[0], near.memory))
        return kernels.energies(self._spectrum, problem)[0][: len(self.names)]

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
        for n, ((d, irrep), model) in enumerate(zip(self._irreps, self._candidates(x)[0], strict=True)):
            taken = values[self._irrep == n]
            left = list(model.e)
            for e in np.unique(taken)[: len(left)]:
                left.pop(int(np.argmin(np.abs(np.array(left) - e))))
            spanned = np.r_[taken, self.data[0, self._irrep == n]]
            name = f"{prefix}{momentum_label(d)}/{irrep}"
            found += [Untaken(name, float(e)) for e in left if spanned.min() < e < spanned.max()]
        return found
