"""All levels of the model in the irreps of the data, among which the data are matched.

The program of the fit serves here too. Its problems are given other levels to look for than those of the data.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._runtime.batching import filled, take
from jaxff._runtime.programs import program
from jaxff._runtime.types import Array
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.k_poles import EFFORTS, Effort
from jaxff._spectrum.levels import EDGES, brackets
from jaxff._spectrum.roots import Look, Wanted
from jaxff.fitting._solve.descent import End
from jaxff.fitting._solve.predictions import Predictions
from jaxff.fitting._tables import Memory, Tables
from jaxff.fitting._terms.levels import Candidates, Levels
from jaxff.fitting._terms.spectra import Spectrum, Which

_FEW_EDGES = EDGES[np.r_[0, 9:256:16, 257]]  # for a search from many starts


class _Points(NamedTuple):
    """Levels to look for in one ensemble, for several sets of parameters. Each array is (sets, points)."""

    irreps: np.ndarray
    counts: np.ndarray  # NaN for a mere look
    rising: np.ndarray
    start: np.ndarray


def _looks(irreps: np.ndarray, e: np.ndarray, sets: int) -> _Points:
    return _Points(*(np.tile(own, (sets, 1)) for own in (irreps, np.nan * e, e == e, e)))


def _without_gaps(counts: np.ndarray) -> np.ndarray:
    """A count (sets, edges) that is NaN, as on a pole of the amplitude, takes the value before it."""
    last_finite = np.maximum.accumulate(np.isfinite(counts) * np.arange(counts.shape[1]), axis=1)
    return np.take_along_axis(counts, last_finite, axis=1)


def _between(e: np.ndarray, counts: np.ndarray) -> Wanted:
    """The levels (sets, most) between the edges e (sets, edges) of one irrep, filled up with NaN."""
    most = max(1, int(np.nansum(np.abs(np.diff(_without_gaps(counts), axis=1)), axis=1).max()))

    def of_set(e: np.ndarray, counts: np.ndarray) -> Wanted:
        is_finite = np.isfinite(counts)
        if is_finite.sum() < 2:
            return brackets(e, np.zeros(len(e)), np.arange(most))
        return brackets(e[is_finite], counts[is_finite], np.arange(most))

    return Wanted(*map(np.array, zip(*map(of_set, e, counts), strict=True)))


@program("the poles of the amplitude", static=("effort",), work="little")
def _poles_in_range(tables: Tables, x: Array, effort: Effort) -> list[Array]:
    """How many poles a survey finds, in each central box, of each block that does not state them."""

    def of_ensemble(spectrum: Spectrum, known: Array) -> list[Array]:
        amplitude = tables.amplitude(jnp.concatenate([x, known[0]]))
        interaction = spectrum.condition(amplitude, np.array(0), np.zeros(1, int)).interaction
        return [found.passed[-1] for found in interaction.surveys(spectrum.low, spectrum.high, effort) if found]

    assert tables.spectra is not None
    return tables.spectra.map(of_ensemble, tables.known)


class LevelSearch:
    """`predictions` are those of these `levels` alone. `outline` is the amplitude at any parameters."""

    def __init__(self, levels: Sequence[Levels], predictions: Predictions, outline: Amplitude) -> None:
        self.outline = outline
        self.levels = levels
        self.predictions = predictions
        self._blocks = len(outline.blocks)
        self._needs_survey = not all(block.states("poles_below") for block in outline.blocks)

    def look_closely(self, x: np.ndarray) -> None:
        """Find the narrowest resonance at these parameters, and survey all later ones closely enough for it.

        To look as closely as `levels` does at every step of every refit would take long, for most models in vain.
        """
        tables = self.predictions.tables
        if not self._needs_survey or tables.effort == EFFORTS[-1]:
            return
        bare = dataclasses.replace(tables, stacks=(), effort=EFFORTS[0])
        every = _poles_in_range(bare, x, effort=EFFORTS[-1])
        # An effort serves if the one before it finds all poles too, since a refit may have a narrower resonance.
        place = EFFORTS.index(tables.effort)
        while place < len(EFFORTS) - 1 and not np.array_equal(
            _poles_in_range(bare, x, effort=EFFORTS[place - 1]), every
        ):
            place += 1
        self.predictions.survey_with(EFFORTS[place])

    def _ends(self, x: np.ndarray, rows: np.ndarray, start: np.ndarray, which: Which) -> End:
        """A mere prediction, for which there need be no data."""
        predictions = self.predictions
        no_data = np.zeros((len(x), predictions.entries + x.shape[1]))
        starts = predictions.starts(x, rows, start, Memory(which, predictions.no_signs(len(x))), no_data)
        return predictions(predictions.no_steps(x.shape[1]), starts)

    def _answers(
        self, x: np.ndarray, points: Sequence[_Points], angles: np.ndarray | None = None
    ) -> tuple[list[tuple[np.ndarray, Look]], np.ndarray]:
        """For each ensemble, the levels and the looks (sets, points) in the central box; and the `Which.angles`."""
        sets, room = len(x), self.predictions.levels
        each = -(-max(own.start.shape[1] for own in points) // room)  # problems for each set

        def by_problem(*arrays: np.ndarray) -> np.ndarray:
            """From (sets, points) for each ensemble to (sets · each, ensembles, room)."""
            return np.stack([filled(array.T, each * room).T.reshape(-1, room) for array in arrays], axis=1)

        irreps, counts, rising, start = jax.tree.map(by_problem, *points)
        angles = np.full((sets, len(points), self._blocks), np.nan) if angles is None else angles
        which = Which(irreps, counts, rising, np.repeat(angles, each, axis=0))
        ends = self._ends(np.repeat(x, each, axis=0), np.zeros(start.shape[:2], int), start, which)
        assert ends.best.memory.levels is not None

        def of_ensemble(n: int) -> tuple[np.ndarray, Look]:
            count = points[n].start.shape[1]
            return jax.tree.map(lambda array: array[:, n].reshape(sets, -1)[:, :count], (ends.levels, ends.look))

        return list(map(of_ensemble, range(len(points)))), np.asarray(ends.best.memory.levels.angles)[::each]

    def candidates(self, x: np.ndarray, edges: np.ndarray = EDGES) -> tuple[list[list[Candidates]], np.ndarray]:
        """For each ensemble and irrep, at the parameters (sets, parameters); and the angles that the counts go with."""
        at_edges = []
        for own in self.levels:
            e = own.spectrum.low + (own.spectrum.high - own.spectrum.low) * edges
            at_edges.append(_looks(np.repeat(np.arange(len(own.irreps)), len(e)), np.tile(e, len(own.irreps)), len(x)))
        answers, angles = self._answers(x, at_edges)

        # The count steps by one at each level, so the looks at the edges bracket them all.
        points = []
        for own, (_, look) in zip(self.levels, answers, strict=True):
            by_irrep = (np.split(np.asarray(array), len(own.irreps), axis=1) for array in (look.e, look.counts))
            wanted = list(map(_between, *by_irrep))
            irreps = np.repeat(np.arange(len(wanted)), [part.counts.shape[1] for part in wanted])
            every = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *wanted)
            points.append(_Points(np.tile(irreps, (len(x), 1)), every.counts, every.rising, every.start))
        found = []
        for own, asked, (e, _) in zip(self.levels, points, self._answers(x, points, angles)[0], strict=True):
            parts = e, asked.counts, asked.rising
            by_irrep = ([part[:, asked.irreps[0] == irrep] for part in parts] for irrep in range(len(own.irreps)))
            found.append([Candidates(*parts).ascending() for parts in by_irrep])
        return found, angles

    def choose(self, x: np.ndarray, errors: Sequence[np.ndarray], is_search: bool) -> tuple[Which, np.ndarray]:
        """Match the data, which have these errors in each ensemble, at each row of x; with the levels' energies.

        A search looks less closely, and gives NaN for parameters that would otherwise be refused.
        """
        if not is_search:
            self.look_closely(x[0])
        candidates, angles = self.candidates(x, _FEW_EDGES if is_search else EDGES)
        each = zip(self.levels, candidates, errors, strict=True)
        chosen = [own.matched(found, error, is_search) for own, found, error in each]
        irreps = [np.tile(own.irrep_numbers, (len(x), 1)) for own in self.levels]

        def by_ensemble(*arrays: np.ndarray) -> np.ndarray:
            return np.stack([filled(array.T, self.predictions.levels).T for array in arrays], axis=1)

        e, counts, rising = jax.tree.map(by_ensemble, *chosen)
        return Which(by_ensemble(*irreps), counts, rising, angles), e

    def in_every_sample(self, x: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """For one ensemble whose data have these errors: the levels (rows, levels) that they are matched to at x."""
        (own,) = self.levels
        rows = np.arange(len(own.data))
        which, e = take(self.choose(x[None], [errors], is_search=False), 0 * rows)
        if not own.varies_by_sample:
            return e[:, 0]
        return np.asarray(self._ends(np.tile(x, (len(rows), 1)), rows[:, None], e, which).levels[:, 0])

    def distances(self, x: np.ndarray) -> list[np.ndarray]:
        """From each datum to the model's nearest level, roughly; (sets, levels) for each ensemble."""
        answers, _ = self._answers(x, [_looks(own.irrep_numbers, own.data[0], len(x)) for own in self.levels])
        return [np.asarray(look.distance) for _, look in answers]
