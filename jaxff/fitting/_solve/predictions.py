"""The host's side of the compiled program that predicts and descends.

The host keeps the program's `Tables`, sends it the problems, and makes the windows of G that they lack. A window costs
far more than a step, so one is made only when a level has moved to where there is none. The program then returns that
problem unfinished, and is called again with the larger tables.

The program's *entries* (see `_tables.py`) have another order than a fit's data, and include fillers. `Predictions`
holds the map between the two.
"""

import copy
import dataclasses
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from jaxff._runtime.batching import overwrite, take
from jaxff._runtime.devices import on_device
from jaxff._runtime.user_code import Watched
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.k_poles import EFFORTS, Effort
from jaxff.fitting._batches import ProblemSize, Workload, with_spare_rows
from jaxff.fitting._model import Known
from jaxff.fitting._solve.descent import DescentEnd, DescentRules, DescentStart, Pace, Status, descend
from jaxff.fitting._solve.reciprocals import Chart
from jaxff.fitting._tables import Memory, Spectra, Stack, Tables, stackable_groups, stacked
from jaxff.fitting._terms.elements import Conversion, Elements, ElementTables
from jaxff.fitting._terms.levels import Levels

# Costs are rough, in units of a level with one slot.
_CHUNK_COST = 512  # what the problems of one chunk may cost together on a CPU
_LARGEST_CHUNK = 16  # problems on a CPU
_NUMBERS_PER_COST = 1024  # a guess of the memory that a unit of cost takes, for a value or for one derivative


@dataclasses.dataclass
class _SharedTables:
    """The latest tables. A `Predictions` shares this with its copies, so that each sees the others' new windows."""

    latest: Tables


class Predictions:
    """The model of one analysis, ready to be run for any batch of problems.

    Args:
        amplitude: The amplitude as a function of the parameters and of what is `known`.
        known: For each ensemble, the constants and columns that the model reads.
        levels: The levels of every ensemble, or of none if no energies are fitted.
        elements: The matrix elements of the ensembles that have some, by the ensemble's number.
        work: How many problems to expect, and the devices.

    Attributes:
        ensembles: The number of ensembles.
        levels: The number of levels to which those of each ensemble are filled up.
        entries: The number of the program's entries.
        entry_of_datum: For each datum but the priors, its entry.
        datum_of_entry: For each entry, its datum.
    """

    def __init__(
        self,
        amplitude: Watched[Amplitude],
        known: Sequence[Known],
        levels: Sequence[Levels],
        elements: Mapping[int, Elements],
        work: Workload,
    ) -> None:
        self.ensembles = len(known)
        self.levels = max((len(term.names) for term in levels), default=0)
        self._known = known
        self._level_terms = levels
        self._element_terms = elements
        self._work = work
        self._has_elements = True
        self._other_conversions: tuple[Conversion, ...] | None = None  # for each stack; see `with_factors`

        # Ensembles share a stack only if their columns are equal too, which is what a layout describes.
        self._stacked_ensembles = stackable_groups(
            {n: term.tables() for n, term in elements.items()}, lambda n: elements[n].layout
        )
        spectra = Spectra.of([term.spectrum for term in levels]) if levels else None
        known_values = stacked([with_spare_rows(columns.values) for columns in known])
        self._host_tables = Tables(amplitude, known_values, spectra, stacks=(), effort=EFFORTS[1])
        self._shared = _SharedTables(dataclasses.replace(on_device(self._host_tables), stacks=self._latest_stacks()))

        self._first_element = {}  # for each ensemble, the entry of its first matrix element
        self.entries = self.ensembles * self.levels
        for ensembles in self._stacked_ensembles:
            for n in ensembles:
                self._first_element[n] = self.entries
                self.entries += len(elements[n].names)
        self._map_data_to_entries(elements)

    def _map_data_to_entries(self, elements: Mapping[int, Elements]) -> None:
        """Set `entry_of_datum` and `datum_of_entry`. The data go by ensemble, with the levels first in each."""
        entries = []
        for n in range(self.ensembles):
            if self._level_terms:
                entries.append(n * self.levels + np.arange(len(self._level_terms[n].names)))
            if n in elements:
                entries.append(self._first_element[n] + np.arange(len(elements[n].names)))
        self.entry_of_datum = np.concatenate(entries)

        self.datum_of_entry = np.zeros(self.entries, int)
        self.datum_of_entry[self.entry_of_datum] = np.arange(len(self.entry_of_datum))
        # A filler repeats the last level of its ensemble.
        for n, term in enumerate(self._level_terms):
            last_level = n * self.levels + len(term.names) - 1
            self.datum_of_entry[last_level + 1 : (n + 1) * self.levels] = self.datum_of_entry[last_level]

    @property
    def tables(self) -> Tables:
        """The tables on the device, with the windows that have been made so far."""
        tables = self._shared.latest
        if self._other_conversions is None:
            return tables
        pairs = zip(tables.stacks, self._other_conversions, strict=True)
        stacks = tuple(dataclasses.replace(stack, conversion=conversion) for stack, conversion in pairs)
        return dataclasses.replace(tables, stacks=stacks)

    def with_factors(self, factors: Mapping[int, np.ndarray]) -> "Predictions":
        """The predictions with the elements of some ensembles multiplied by factors (rows or 1, elements).

        They need no other program, and share their windows with these.
        """
        conversions = {}
        for n, term in self._element_terms.items():
            multiplied = term.conversion.factors * factors.get(n, 1.0)
            conversions[n] = term.conversion._replace(factors=with_spare_rows(multiplied))
        other = copy.copy(self)
        by_stack = tuple(stacked([conversions[n] for n in ensembles]) for ensembles in self._stacked_ensembles)
        other._other_conversions = on_device(by_stack)
        return other

    def of_levels(self) -> "Predictions":
        """The predictions of the levels alone, by the same program, which is told to skip the elements."""
        other = copy.copy(self)
        other._has_elements = False
        other._map_data_to_entries({})
        return other

    def without_elements(self, levels: Sequence[Levels]) -> "Predictions":
        """The predictions of these levels alone, by a smaller program that compiles sooner."""
        return Predictions(self._host_tables.amplitude, self._known, levels, {}, self._work)

    def _stacks(self, tables: Mapping[int, ElementTables], *, is_central: bool = False) -> tuple[Stack, ...]:
        """The stacks of these tables, which are given by the number of their ensemble."""
        conversions = {}
        for n, term in self._element_terms.items():
            factors = term.conversion.factors
            conversions[n] = term.conversion._replace(factors=factors[:1] if is_central else with_spare_rows(factors))
        stacks = []
        for ensembles in self._stacked_ensembles:
            layout = self._element_terms[ensembles[0]].layout
            conversion = stacked([conversions[n] for n in ensembles])
            stacks.append(Stack(stacked([tables[n] for n in ensembles]), conversion, layout, ensembles))
        return tuple(stacks)

    def _latest_stacks(self) -> tuple[Stack, ...]:
        return on_device(self._stacks({n: term.tables() for n, term in self._element_terms.items()}))

    def survey_with(self, effort: Effort) -> None:
        """Set how closely all later predictions look for the poles of a function that does not state them."""
        self._shared.latest = dataclasses.replace(self._shared.latest, effort=effort)

    def central_tables(self, levels: np.ndarray, effort: Effort) -> Tables:
        """The tables of a `Predictor`: the central sample at all energies that the levels (ensembles, levels) reach."""
        spectra = Spectra.of([term.spectrum.central() for term in self._level_terms]) if self._level_terms else None
        of_elements = {n: term.central_tables(levels[n]) for n, term in self._element_terms.items()}
        stacks = self._stacks(of_elements, is_central=True)
        return on_device(Tables(self._host_tables.amplitude, self._host_tables.known[:, :1], spectra, stacks, effort))

    def no_steps(self, parameters: int) -> DescentRules:
        """The rules of a mere prediction, in which each of so many parameters is its own coordinate."""
        zeros = np.zeros(parameters)
        return DescentRules(
            white=np.zeros((self.entries, self.entries)),
            prior_weights=zeros,
            chart=Chart(np.full(parameters, np.inf)),
            is_free=np.ones(parameters, bool),
            stiffness=zeros,
            lost_weights=np.zeros(self.entries + parameters),
            has_elements=np.array(self._has_elements),
            limit=np.array(0),
            is_rough=np.array(False),
            asks_for_windows=np.array(True),
        )

    def no_signs(self, count: int) -> tuple[object, ...]:
        """The `Memory.signs` that ask for the signs of the convention, in so many problems."""
        return jax.tree.map(lambda zeros: np.broadcast_to(zeros, (count, *zeros.shape)), self.tables.no_signs())

    def starts(
        self, x: np.ndarray, rows: np.ndarray, guess: np.ndarray, memory: Memory, data: np.ndarray
    ) -> DescentStart:
        """Problems that have taken no step yet. Each argument has a leading axis over the problems."""
        zeros = np.zeros(len(x))
        pace = Pace(steps=zeros.astype(int), damping=zeros, earlier_chi2=zeros)
        return DescentStart(x, rows, guess, memory, data, pace)

    def _size(self, parameters: int) -> ProblemSize:
        """The memory of one problem, and how many problems make a chunk on a CPU."""
        slots = max((term.spectrum.slots.l.shape[-1] for term in self._level_terms), default=1)
        # One or two slots have closed forms, and more need LAPACK.
        cost_of_level = slots if slots in (1, 2) else 4 * slots
        cost_of_element = 1 + parameters  # for its value and each derivative
        levels = self.ensembles * self.levels
        cost = levels * cost_of_level + (self.entries - levels) * cost_of_element
        power_of_two = 2 ** np.floor(np.log2(_CHUNK_COST / cost))
        return ProblemSize(
            _NUMBERS_PER_COST * cost * (1 + parameters), on_cpu=int(np.clip(power_of_two, 1, _LARGEST_CHUNK))
        )

    def _make_windows(self, rows: np.ndarray, levels: np.ndarray) -> bool:
        """Make the windows for the levels (problems, ensembles, levels) of these samples, and tell if any was new."""
        is_new = [term.cover(rows[:, n], levels[:, n]) for n, term in self._element_terms.items()]
        if any(is_new):
            self._shared.latest = dataclasses.replace(self._shared.latest, stacks=self._latest_stacks())
        return any(is_new)

    def __call__(self, rules: DescentRules, starts: DescentStart, *, progress: bool = False) -> DescentEnd:
        """Descend from each start. A problem that lacks a window goes on from where it was, once that is made."""
        program = self._work.batched(descend, "the fit", self._size(starts.x.shape[1]))
        ends = program((self.tables, rules), starts, progress=progress)
        while len(waiting := np.flatnonzero(ends.status == Status.LACKS_WINDOW)):
            if not self._make_windows(np.asarray(starts.rows)[waiting], np.asarray(ends.levels)[waiting]):
                # No window can serve these points, so asking again would never end.
                rules = rules._replace(asks_for_windows=np.array(False))
            best = take(ends.best, waiting)
            interrupted = take(starts, waiting)
            best_levels = best.values[:, : starts.guess[0].size].reshape(interrupted.guess.shape)
            pace = take(ends.pace, waiting)
            resumed = interrupted._replace(x=best.x, guess=best_levels, memory=best.memory, pace=pace)
            overwrite(ends, waiting, program((self.tables, rules), resumed))
        return ends
