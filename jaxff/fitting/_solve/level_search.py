"""All levels of the model in the irreps of the data, among which the data are matched.

The count of the quantization condition steps by one at each level (see `_spectrum/condition.py`). So two passes find
every level. The first takes a *look* at the count on a grid of energies, the *edges*, which brackets the levels. The
second solves for the level in each bracket.

Both passes use the compiled program of the fit, with a limit of no steps, so that nothing more has to be compiled. Its
problems are simply given other levels to look for than those of the data. A *set* is one set of parameters.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._runtime.batching import take
from jaxff._runtime.devices import filled
from jaxff._runtime.programs import program
from jaxff._runtime.types import Array
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.k_poles import EFFORTS, Effort
from jaxff._spectrum.levels import EDGES, brackets
from jaxff._spectrum.roots import Look, Wanted
from jaxff.fitting._solve.descent import DescentEnd
from jaxff.fitting._solve.predictions import Predictions
from jaxff.fitting._tables import Memory, Tables
from jaxff.fitting._terms.levels import Candidates, Levels
from jaxff.fitting._terms.spectra import Spectrum, WhichLevels

_FEW_EDGES = EDGES[np.r_[0, 9:256:16, 257]]  # every sixteenth edge and both ends, for a search from many starts


class _Queries(NamedTuple):
    """Levels to look for in one ensemble, as in `WhichLevels`. Each array has the shape (sets, queries)."""

    irreps: np.ndarray
    counts: np.ndarray  # NaN asks for a mere look at `start`
    rising: np.ndarray
    start: np.ndarray


class _Answers(NamedTuple):
    """The answers to one ensemble's `_Queries`, in the same shape."""

    e: np.ndarray  # the levels
    look: Look


def _looks(irreps: np.ndarray, e: np.ndarray, sets: int) -> _Queries:
    """Queries for a look at each energy in its irrep, the same for every set."""
    shape = (sets, len(e))
    return _Queries(np.tile(irreps, (sets, 1)), np.full(shape, np.nan), np.ones(shape, bool), np.tile(e, (sets, 1)))


def _without_gaps(counts: np.ndarray) -> np.ndarray:
    """The counts (sets, edges), where each that is NaN, as on a pole of the amplitude, takes the value before it."""
    last_finite = np.maximum.accumulate(np.isfinite(counts) * np.arange(counts.shape[1]), axis=1)
    return np.take_along_axis(counts, last_finite, axis=1)


def _bracketed(e: np.ndarray, counts: np.ndarray) -> Wanted:
    """The levels (sets, most) between the edges e (sets, edges) of one irrep, filled up with NaN."""
    steps = np.abs(np.diff(_without_gaps(counts), axis=1))
    most = max(1, int(np.nansum(steps, axis=1).max()))

    def of_set(e: np.ndarray, counts: np.ndarray) -> Wanted:
        is_finite = np.isfinite(counts)
        if is_finite.sum() < 2:  # A constant count gives no levels.
            return brackets(e, np.zeros(len(e)), np.arange(most))
        return brackets(e[is_finite], counts[is_finite], np.arange(most))

    by_set = list(map(of_set, e, counts))
    return Wanted(*(np.array(field) for field in zip(*by_set, strict=True)))


def _looks_at_edges(levels: Levels, edges: np.ndarray, sets: int) -> _Queries:
    """The first pass for one ensemble, irrep after irrep. The edges are fractions of its range."""
    low, high = levels.spectrum.low, levels.spectrum.high
    e = low + (high - low) * edges
    irreps = len(levels.irreps)
    return _looks(np.repeat(np.arange(irreps), len(e)), np.tile(e, irreps), sets)


def _levels_between_edges(look: Look, irreps: int) -> _Queries:
    """The second pass for one ensemble, from the looks of the first."""
    e_by_irrep = np.split(np.asarray(look.e), irreps, axis=1)
    counts_by_irrep = np.split(np.asarray(look.counts), irreps, axis=1)
    by_irrep = list(map(_bracketed, e_by_irrep, counts_by_irrep))
    irrep_numbers = np.repeat(np.arange(irreps), [wanted.counts.shape[1] for wanted in by_irrep])
    joined = jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=1), *by_irrep)
    return _Queries(np.tile(irrep_numbers, (len(look.e), 1)), joined.counts, joined.rising, joined.start)


@program("the poles of the amplitude", static=("effort",), work="little")
def _poles_in_range(tables: Tables, x: Array, effort: Effort) -> list[Array]:
    """How many poles a survey finds, in each central box, of each block that does not state them."""

    def of_ensemble(spectrum: Spectrum, known: Array) -> list[Array]:
        amplitude = tables.amplitude(jnp.concatenate([x, known[0]]))
        interaction = spectrum.condition(amplitude, np.array(0), np.zeros(1, int)).interaction
        surveys = interaction.surveys(spectrum.low, spectrum.high, effort)
        return [survey.passed[-1] for survey in surveys if survey]

    assert tables.spectra is not None
    return tables.spectra.map(of_ensemble, tables.known)


class LevelSearch:
    """The search for the model's levels in all ensembles. Its methods take all parameters, not only the free ones.

    `predictions` are those of these `levels` alone. `outline` is the amplitude at any parameters.
    """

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
        all_poles = _poles_in_range(bare, x, effort=EFFORTS[-1])
        # An effort serves if the one before it finds all poles too, since a refit may have a narrower resonance.
        place = EFFORTS.index(tables.effort)
        while place < len(EFFORTS) - 1:
            if np.array_equal(_poles_in_range(bare, x, effort=EFFORTS[place - 1]), all_poles):
                break
            place += 1
        self.predictions.survey_with(EFFORTS[place])

    def _predict(self, x: np.ndarray, rows: np.ndarray, start: np.ndarray, which: WhichLevels) -> DescentEnd:
        """Run the fit's program for a mere prediction, for which there need be no data."""
        predictions = self.predictions
        count, parameters = x.shape
        no_data = np.zeros((count, predictions.entries + parameters))
        starts = predictions.starts(x, rows, start, Memory(which, predictions.no_signs(count)), no_data)
        return predictions(predictions.no_steps(parameters), starts)

    def _ask(
        self, x: np.ndarray, queries: Sequence[_Queries], angles: np.ndarray | None = None
    ) -> tuple[list[_Answers], np.ndarray]:
        """The answers for each ensemble in its central box, and the `WhichLevels.angles` (sets, ensembles, blocks).

        A problem of the program has room for only as many levels as the data have, so each set takes several problems.
        """
        sets = len(x)
        room = self.predictions.levels
        lengths = [of_ensemble.start.shape[1] for of_ensemble in queries]
        problems_per_set = math.ceil(max(lengths) / room)

        def by_problem(*arrays: np.ndarray) -> np.ndarray:
            """From (sets, queries) for each ensemble to (problems, ensembles, room)."""
            return np.stack([filled(array.T, problems_per_set * room).T.reshape(-1, room) for array in arrays], axis=1)

        irreps, counts, rising, start = jax.tree.map(by_problem, *queries)
        if angles is None:
            angles = np.full((sets, len(queries), self._blocks), np.nan)
        which = WhichLevels(irreps, counts, rising, np.repeat(angles, problems_per_set, axis=0))
        central_rows = np.zeros(start.shape[:2], int)
        ends = self._predict(np.repeat(x, problems_per_set, axis=0), central_rows, start, which)

        def answers_of(n: int) -> _Answers:
            answers = _Answers(np.asarray(ends.levels), cast(Look, ends.look))
            return jax.tree.map(lambda array: array[:, n].reshape(sets, -1)[:, : lengths[n]], answers)

        assert ends.best.memory.levels is not None
        angles_of_sets = np.asarray(ends.best.memory.levels.angles)[::problems_per_set]
        return [answers_of(n) for n in range(len(queries))], angles_of_sets

    def candidates(self, x: np.ndarray, edges: np.ndarray = EDGES) -> tuple[list[list[Candidates]], np.ndarray]:
        """All levels by ensemble and irrep at the parameters x (sets, parameters), and the angles of their counts."""
        at_edges, angles = self._ask(x, [_looks_at_edges(levels, edges, len(x)) for levels in self.levels])
        queries = [
            _levels_between_edges(answers.look, len(levels.irreps))
            for levels, answers in zip(self.levels, at_edges, strict=True)
        ]
        solved, _ = self._ask(x, queries, angles)

        by_ensemble = []
        for levels, asked, answers in zip(self.levels, queries, solved, strict=True):
            of_all_irreps = Candidates(answers.e, asked.counts, asked.rising)
            by_irrep = [of_all_irreps.columns(asked.irreps[0] == irrep) for irrep in range(len(levels.irreps))]
            by_ensemble.append([candidates.ascending() for candidates in by_irrep])
        return by_ensemble, angles

    def choose(self, x: np.ndarray, errors: Sequence[np.ndarray], is_search: bool) -> tuple[WhichLevels, np.ndarray]:
        """Match the data, which have these errors in each ensemble, to the model's levels at each row of x.

        The second result holds the energies (sets, ensembles, levels). With `is_search`, as for one of many starts, the
        levels are looked for less closely, and parameters that would otherwise be refused get NaN.
        """
        if not is_search:
            self.look_closely(x[0])
        candidates, angles = self.candidates(x, _FEW_EDGES if is_search else EDGES)
        chosen = [levels.matched(candidates[n], errors[n], is_search) for n, levels in enumerate(self.levels)]
        irreps = [np.tile(levels.irrep_numbers, (len(x), 1)) for levels in self.levels]

        def by_ensemble(*arrays: np.ndarray) -> np.ndarray:
            """From (sets, its levels) for each ensemble to (sets, ensembles, levels)."""
            return np.stack([filled(array.T, self.predictions.levels).T for array in arrays], axis=1)

        e, counts, rising = jax.tree.map(by_ensemble, *chosen)
        return WhichLevels(by_ensemble(*irreps), counts, rising, angles), e

    def in_every_sample(self, x: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """The model's levels (rows, levels) at x that are matched to a single ensemble's data, with these errors."""
        (levels,) = self.levels
        rows = np.arange(len(levels.data))
        which, e = take(self.choose(x[None], [errors], is_search=False), np.zeros_like(rows))
        if not levels.varies_by_sample:
            return e[:, 0]
        ends = self._predict(np.tile(x, (len(rows), 1)), rows[:, None], e, which)
        return np.asarray(ends.levels[:, 0])

    def distances(self, x: np.ndarray) -> list[np.ndarray]:
        """For each ensemble, the distances (sets, levels) from the data to the model's levels, by one Newton step."""
        at_data, _ = self._ask(x, [_looks(levels.irrep_numbers, levels.data[0], len(x)) for levels in self.levels])
        return [np.asarray(answers.look.distance) for answers in at_data]
