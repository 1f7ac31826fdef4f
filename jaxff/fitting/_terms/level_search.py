"""The levels of one ensemble for a batch of problems, each of which is one set of parameters and one sample.

A level is known by its count. That takes in every pole of B from threshold on, so it has nothing to do with where a
range ends, and is the same in every sample. Only a pole of a block's function that comes in from outside shifts it,
as 1/a does when a passes 0. The block's mean angle then jumps by π, and so `Memory.angles` takes that shift out.

All levels take their Newton steps together, and each leaves when it is found. So a slow one holds up no other.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._runtime.arrays import xp
from jaxff._runtime.batching import capacity, on_device, overwrite, take
from jaxff._runtime.checks import poison
from jaxff._runtime.memory import workspace_entries
from jaxff._runtime.types import Array
from jaxff._runtime.watched import Watched
from jaxff._scattering import k_poles
from jaxff._scattering.amplitude import Amplitude, compiled_form
from jaxff._scattering.blocks import KParts
from jaxff._scattering.numeric import NumericBlock
from jaxff._spectrum.condition import Interaction, Jumps
from jaxff._spectrum.roots import MAX_STEPS, Look, Search, Wanted, first_search, solve
from jaxff._spectrum.tables import Slots
from jaxff.fitting._batches import Size, Workload
from jaxff.fitting._terms import level_kernels as kernels
from jaxff.fitting._terms.level_kernels import BySample, Evaluated, Place, Sensitive, Spectrum, Step

Surveys = list[k_poles.Survey | None]  # by block
_ANGLE_POINTS = (np.arange(16) + 0.381966) / 16
_REACH = 0.04  # of the range: the first step
_NARROWEST = (1e-5, 1e-7, 1e-9, 1e-11, 1e-13)  # widths of a resonance, over the range, that a survey may look for
_LATE = 9  # steps, which take a search to either end


class Memory(NamedTuple):
    counts: Array  # (levels,)
    rising: Array  # (levels,)
    angles: Array  # (blocks,): the mean over the range of Θ, with its steps taken out. NaN takes them as they come.


class Problem(NamedTuple):
    x: Array
    row: Array
    e: Array  # (levels,): where to start
    memory: Memory


class Answer(NamedTuple):
    e: np.ndarray  # (levels,); NaN for a level that is not in the range
    jacobian: np.ndarray  # (levels, entries of x)
    memory: Memory
    look: Look


def _unshifted(memory: Memory, angles: Array, occurrences: Array) -> tuple[Array, Memory]:
    """The counts at these mean angles (..., blocks), and the next memory. `occurrences` is (levels, blocks)."""
    shifts = xp.round((angles - memory.angles) / np.pi)
    shifts = xp.where(xp.isnan(shifts), 0, shifts)
    return memory.counts - shifts @ occurrences.T, memory._replace(angles=angles - np.pi * shifts)


def _mean(angles: Array, steps: Array) -> Array:
    """Over the last axis, of those that are finite."""
    smooth = angles - np.pi * steps
    return xp.nansum(smooth, axis=-1) / xp.sum(~xp.isnan(smooth), axis=-1)


class LevelSearch:
    """`slots` is (irreps, slots). `start` is a typical x, `most` the number of levels in a problem."""

    def __init__(
        self,
        amplitude: Watched[Amplitude],
        start: np.ndarray,
        slots: Slots,
        limits: tuple[float, float],
        most: int,
        work: Workload,
    ) -> None:
        self._amplitude = amplitude
        self._start = start
        self._slots = slots
        self._low, self._high = limits
        self._narrowest = _NARROWEST[1]
        outline = amplitude(start)
        self.blocks = outline.blocks
        self._occurrences = np.asarray(Interaction(outline, (), 1.0, slots).occurrences)
        size = slots.l.shape[1]
        # A step costs as the square of the size or more. From 6 slots on, the smaller irreps repay their own program.
        smaller = 2 * size // 3 if size >= 6 else size
        self._sizes = np.where(np.sum(slots.wave >= 0, axis=1) <= smaller, smaller, size)  # by irrep
        waves = len(outline.partial_waves)
        self._model = work.of_points(kernels.model_at, "the amplitude", Size(64 * waves**2, 128), 16 * most)
        self._gradient = work.of_points(kernels.gradient, "the amplitude", Size(8 * len(start) * waves**2, 64), most)
        self._step = work.of_points(
            kernels.newton_step, "the fit of levels", Size(256 * size**2, {1: 128, 2: 32}.get(size, 16)), most
        )

    def _spectra_of(self, by_sample: BySample) -> dict[int, Spectrum]:
        """By size. Each step sums over the poles, of which an irrep sees few."""
        seen = np.sum(np.asarray(by_sample.b.poles.rank) > 0, axis=-1).max()
        whole = Spectrum(by_sample._replace(b=by_sample.b.with_poles(capacity(int(seen), 64))), self._slots)
        return {size: whole.cut(size) for size in np.unique(self._sizes).tolist()}

    def prepare(self, shapes: BySample) -> None:
        """Start compiling, for tables of these shapes."""
        first = np.zeros(1, int)
        channels, unit = take((shapes.channels, shapes.unit), first)
        place = Place(self._start[None], channels, unit, np.ones(1))
        blocks = self._with_counts(self._model.prepare(self._amplitude, place), [np.zeros(1)] * len(self.blocks))
        wanted = self._wanted(np.zeros(1), np.ones(1, bool), np.ones(1))
        step = Step(first, first, wanted, first_search(wanted, _REACH), blocks)
        for spectrum in self._spectra_of(shapes).values():
            _, weights = self._step.prepare(spectrum, step)
        self._gradient.prepare(self._amplitude, Sensitive(place, weights))

    def load(self, by_sample: BySample) -> None:
        self._boxes = jax.device_get((by_sample.channels, by_sample.unit))
        self._spectra = on_device(self._spectra_of(by_sample))

    def _stepped(self, step: Step) -> tuple[Search, list[KParts]]:
        """Each point by the program of its size."""
        sizes = self._sizes[step.irrep]
        if np.ptp(sizes) == 0:
            return self._step(self._spectra[int(sizes[0])], step)
        parts = [self._step(spectrum, take(step, sizes == size)) for size, spectrum in self._spectra.items()]
        places = np.argsort(np.argsort(sizes, kind="stable"))
        return jax.tree.map(lambda *own: np.concatenate(own)[places], *parts)

    def _wanted(self, counts: Array, rising: Array, start: Array) -> Wanted:
        low = np.full(start.shape, self._low)
        high = np.full(start.shape, self._high)
        return Wanted(counts, rising, low, high, xp.clip(start, low, high))

    def _inside(self, e: Array) -> Array:
        """1 or NaN. A search for a level outside the range stops at an end."""
        return poison((e > self._low * (1 + 1e-12)) & (e < self._high * (1 - 1e-12)))

    def _place(self, x: Array, rows: Array, e: Array) -> Place:
        """For points, each of which has its parameters, its sample and its energy."""
        channels, unit = take(self._boxes, rows if len(self._boxes[1]) > 1 else 0 * rows)
        return Place(x, channels, unit, e)

    def _at(self, x: Array, rows: Array, e: Array) -> Evaluated:
        return self._model(self._amplitude, self._place(x, rows, e))

    def _surveys(self, x: Array, rows: Array, narrowest: float) -> Surveys:
        """For the blocks that do not state their poles; with a leading axis over the problems."""
        silent = [n for n, block in enumerate(self.blocks) if not block.states("poles_below")]
        if not silent:
            return [None] * len(self.blocks)

        def angles_at(owners: np.ndarray, e: np.ndarray) -> np.ndarray:
            model = self._at(x[owners], rows[owners], e)
            return np.array([model.angles.T[silent], model.angle_slopes.T[silent]])

        found = k_poles.surveys_on_host(angles_at, self._low, self._high, len(x), narrowest)
        return [found[silent.index(n)] if n in silent else None for n in range(len(self.blocks))]

    def look_closely(self, x: np.ndarray) -> None:
        """Find the narrowest resonance at these parameters, and survey all later ones finely enough for it.

        To look that closely at every step of every refit would take fifty times as long, for most models in vain.
        """
        in_central_box = np.zeros(len(x), int)

        def poles_in_range(narrowest: float) -> list[Array]:
            with np.errstate(all="ignore"):
                return [
                    found.passed[:, -1] for found in self._surveys(x, in_central_box, narrowest) if found is not None
                ]

        every = poles_in_range(_NARROWEST[-1])
        # A width serves if the next larger one finds all the poles too, since a refit may have a narrower resonance.
        serving = (width for wider, width in pairwise(_NARROWEST) if np.array_equal(poles_in_range(wider), every))
        self._narrowest = min(self._narrowest, next(serving, _NARROWEST[-1]))

    def _steps(self, model: Evaluated, surveys: Surveys, owners: np.ndarray, e: Array) -> list[Array]:
        """Of each block's Θ, below each point."""
        return [
            block.values.stated["poles_below"][:, 0] * k_poles.direction(block)
            if found is None
            else found.steps(owners, found.cells(owners, e), model.angles[:, n])
            for n, (block, found) in enumerate(zip(model.blocks, surveys, strict=True))
        ]

    @staticmethod
    def _with_counts(model: Evaluated, steps: Sequence[Array]) -> list[NumericBlock]:
        pairs = zip(model.blocks, steps, strict=True)
        return [block.stating("poles_below", own[:, None] * k_poles.direction(block)) for block, own in pairs]

    def _at_ends(self, search: Search) -> Search:
        """A level outside the range would take fifty bisections to reach its end. One look there settles it."""
        e = search.e
        for end, bound in ((self._low, search.low), (self._high, search.high)):
            is_near = (search.turn == _LATE) & (bound == end) & (np.abs(e - end) < _REACH * (self._high - self._low))
            e = np.where(is_near, end, e)
        return search._replace(e=e)

    def _found(
        self, problems: Problem, surveys: Surveys, owners: np.ndarray, irreps: np.ndarray, wanted: Wanted
    ) -> tuple[Search, list[KParts]]:
        """The last step of each point."""

        def step(points: np.ndarray, search: Search) -> tuple[Search, list[KParts]]:
            own = owners[points]
            model = self._at(problems.x[own], problems.row[own], search.e)
            blocks = self._with_counts(model, self._steps(model, surveys, own, search.e))
            return self._stepped(Step(problems.row[own], irreps[points], take(wanted, points), search, blocks))

        last = step(np.arange(len(owners)), first_search(wanted, _REACH))
        while len(points := np.flatnonzero(last[0].is_open & (last[0].turn < MAX_STEPS))):
            overwrite(last, points, step(points, self._at_ends(take(last[0], points))))
        return last

    def _answer(self, problems: Problem, irreps: np.ndarray, has_jacobian: bool) -> Answer:
        count, levels = problems.e.shape
        surveys = self._surveys(problems.x, problems.row, self._narrowest)
        owners = np.repeat(np.arange(count), len(_ANGLE_POINTS))
        e = np.tile(self._low + (self._high - self._low) * _ANGLE_POINTS, count)
        model = self._at(problems.x[owners], problems.row[owners], e)
        by_block = (len(self.blocks), count, -1)
        angles = _mean(model.angles.T.reshape(by_block), np.reshape(self._steps(model, surveys, owners, e), by_block))
        counts, memory = _unshifted(problems.memory, angles.T, self._occurrences[irreps])

        owners = np.repeat(np.arange(count), levels)
        wanted = self._wanted(counts.ravel(), memory.rising.ravel(), problems.e.ravel())
        search, weights = self._found(problems, surveys, owners, np.tile(irreps, count), wanted)
        guard = poison(search.found & np.isfinite(wanted.counts)) * self._inside(search.e)
        jacobian = np.zeros((len(owners), 0))
        if has_jacobian:  # at the last energy that was looked at, which is within `LAST_STEP` of the level
            level = Sensitive(self._place(problems.x[owners], problems.row[owners], search.look.e), weights)
            jacobian = np.asarray(self._gradient(self._amplitude, level) * guard[:, None])

        def by_problem(part: Array) -> np.ndarray:
            return np.reshape(part, (count, levels, *part.shape[1:]))

        return Answer(by_problem(search.e * guard), by_problem(jacobian), memory, jax.tree.map(by_problem, search.look))

    def __call__(self, problems: Problem, irreps: np.ndarray, *, has_jacobian: bool = False) -> Answer:
        """Each problem has a level in each of `irreps`. So many are taken at once as bounds the memory."""
        size = max(1, workspace_entries() // (4 * max(len(irreps), len(k_poles.FRACTIONS))))
        with np.errstate(all="ignore"):
            parts = [
                self._answer(take(problems, slice(first, first + size)), irreps, has_jacobian)
                for first in range(0, len(problems.x), size)
            ]
        return jax.tree.map(lambda *x: np.concatenate(x), *parts)

    def in_jax(self, problem: Problem, irreps: np.ndarray) -> jax.Array:
        """The levels of one problem as a JAX function, with the model inside the loop."""
        spectrum = self._spectra[max(self._spectra)]
        condition = spectrum.condition(compiled_form(self._amplitude(problem.x)), problem.row, irreps)
        frozen = jax.lax.stop_gradient(condition.interaction)
        surveys = frozen.surveys(self._low, self._high, k_poles.ROUNDS)
        e = jnp.asarray(self._low + (self._high - self._low) * _ANGLE_POINTS)
        angles = jnp.stack([k_poles.angle(block, frozen.channels, frozen.unit, e) for block in frozen.amplitude.blocks])
        means = _mean(angles, frozen.steps_below(surveys, e).T)
        counts, memory = _unshifted(problem.memory, means, self._occurrences[irreps])
        wanted = self._wanted(counts, memory.rising, problem.e)
        e, _ = solve(condition, Jumps(condition.b.poles, surveys), wanted, reach=_REACH, last_step=kernels.LAST_STEP)
        return e * self._inside(e)
