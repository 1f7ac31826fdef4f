"""The host's side of the program that predicts and descends: it sends the problems, and makes the windows they lack."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from jaxff._runtime.batching import on_device, overwrite, take
from jaxff._runtime.user_code import Watched
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.k_poles import EFFORTS, Effort
from jaxff.fitting._batches import Size, Workload
from jaxff.fitting._model import Known
from jaxff.fitting._solve.descent import End, Pace, Rules, Start, Status, descend
from jaxff.fitting._solve.reciprocals import Chart
from jaxff.fitting._tables import Memory, Spectra, Stack, Tables, stacked
from jaxff.fitting._terms.elements import Elements, ElementTables, Layout
from jaxff.fitting._terms.levels import Levels


class Predictions:
    """For the `levels` of every ensemble or of none, and for the `elements` of some ensembles, by their numbers."""

    def __init__(
        self,
        amplitude: Watched[Amplitude],
        known: Sequence[Known],
        levels: Sequence[Levels],
        elements: Mapping[int, Elements],
        work: Workload,
    ) -> None:
        self.ensembles = len(known)
        self.levels = max((len(own.names) for own in levels), default=0)  # to which each ensemble's are filled up
        self._elements = elements
        self._stacks: dict[tuple[Layout, object], list[int]] = {}
        for n, own in elements.items():
            self._stacks.setdefault((own.layout, jax.tree.structure(own.tables())), []).append(n)
        spectra = Spectra.of([own.spectrum for own in levels]) if levels else None
        bare = Tables(amplitude, stacked([own.values for own in known]), spectra, (), EFFORTS[1])
        self._bare = bare
        # The tables stand in a list of one, so that the copies which `of_levels` makes see each new window too.
        self._now = [dataclasses.replace(on_device(bare), stacks=self._on_device())]
        self._has_elements = True

        self._work = work
        self._levels = levels
        self._known = known
        self._first_entries = {}  # of each ensemble's elements
        self.entries = self.ensembles * self.levels
        for n in (n for members in self._stacks.values() for n in members):
            self._first_entries[n] = self.entries
            self.entries += len(elements[n].names)
        self._order(levels, elements)

    def _order(self, levels: Sequence[Levels], elements: Mapping[int, Elements]) -> None:
        """The data are ordered by ensemble, with the levels first in each.

        `places` tells the model's entry for each datum, and `data` the datum for each entry.
        """
        places = []
        for n in range(self.ensembles):
            places += [n * self.levels + np.arange(len(levels[n].names))] if levels else []
            places += [self._first_entries[n] + np.arange(len(elements[n].names))] if n in elements else []
        self.places = np.concatenate(places)
        self.data = np.zeros(self.entries, int)
        self.data[self.places] = np.arange(len(self.places))
        for n, own in enumerate(levels):  # The filler repeats its ensemble's last level.
            entries = self.data[n * self.levels : (n + 1) * self.levels]
            entries[len(own.names) :] = entries[len(own.names) - 1]

    @property
    def tables(self) -> Tables:
        """On the device, with the windows that have been made so far."""
        return self._now[0]

    def of_levels(self) -> "Predictions":
        """The same program, with the elements skipped, and so with the levels as its only data."""
        other = copy.copy(self)
        other._has_elements = False
        other._order(self._levels, {})
        return other

    def without_elements(self) -> "Predictions":
        """Those of the levels, by a smaller program of their own."""
        return Predictions(self._bare.amplitude, self._known, self._levels, {}, self._work)

    def _stacked(self, tables: Mapping[int, ElementTables]) -> tuple[Stack, ...]:
        return tuple(Stack(stacked([tables[n] for n in own]), key[0], tuple(own)) for key, own in self._stacks.items())

    def _on_device(self) -> tuple[Stack, ...]:
        return on_device(self._stacked({n: own.tables() for n, own in self._elements.items()}))

    def survey_with(self, effort: Effort) -> None:
        self._now[0] = dataclasses.replace(self.tables, effort=effort)

    def central_tables(self, levels: np.ndarray, effort: Effort) -> Tables:
        """For the central sample alone, and for all energies that the levels (ensembles, levels) can reach."""
        spectra = Spectra.of([own.spectrum.central() for own in self._levels]) if self._levels else None
        stacks = self._stacked({n: own.central_tables(levels[n]) for n, own in self._elements.items()})
        return on_device(Tables(self._bare.amplitude, self._bare.known[:, :1], spectra, stacks, effort))

    def no_steps(self, parameters: int) -> Rules:
        """The rules of a mere prediction, at the parameters themselves."""
        zeros = np.zeros(parameters)
        return Rules(
            white=np.zeros((self.entries, self.entries)),
            prior_weights=zeros,
            chart=Chart(np.full(parameters, np.inf)),
            is_free=zeros == 0,
            stiffness=zeros,
            lost_weights=np.zeros(self.entries + parameters),
            has_elements=np.array(self._has_elements),
            limit=np.array(0),
            is_rough=np.array(False),
            asks_for_windows=np.array(True),
        )

    def no_signs(self, count: int) -> tuple[object, ...]:
        """What asks for the signs of the convention, in so many problems."""
        return jax.tree.map(lambda own: np.broadcast_to(own, (count, *own.shape)), self.tables.no_signs())

    def starts(self, x: np.ndarray, rows: np.ndarray, guess: np.ndarray, memory: Memory, data: np.ndarray) -> Start:
        """Each argument has a leading axis over the problems."""
        zeros = np.zeros(len(x))
        return Start(x, rows, guess, memory, data, Pace(zeros.astype(int), zeros, zeros))

    def _size(self, parameters: int) -> Size:
        """The memory and the chunk of one problem, from a rough cost in units of a level with one slot.

        A level costs 2 with two slots, which have closed forms, and 4 for each slot once it needs LAPACK. An element
        costs 1 for its value and for each derivative. A CPU's chunk holds 1 to 16 problems, up to a cost of 512.
        """
        slots = max((own.spectrum.slots.l.shape[-1] for own in self._levels), default=1)
        elements = self.entries - self.ensembles * self.levels
        cost = self.ensembles * self.levels * {1: 1, 2: 2}.get(slots, 4 * slots) + elements * (1 + parameters)
        return Size(1024 * cost * (1 + parameters), on_cpu=int(np.clip(2 ** np.floor(np.log2(512 / cost)), 1, 16)))

    def __call__(self, rules: Rules, starts: Start, *, progress: bool = False) -> End:
        """Descend from each start. A problem that lacks a window goes on from where it was, once that is made."""
        program = self._work.batched(descend, "the fit", self._size(starts.x.shape[1]))
        ends = program((self.tables, rules), starts, progress=progress)
        while len(waiting := np.flatnonzero(ends.status == Status.LACKS_WINDOW)):
            rows, levels = np.asarray(starts.rows)[waiting], np.asarray(ends.levels)[waiting]
            if any([own.cover(rows[:, n], levels[:, n]) for n, own in self._elements.items()]):
                self._now[0] = dataclasses.replace(self.tables, stacks=self._on_device())
            else:
                rules = rules._replace(asks_for_windows=np.array(False))
            best = take(ends.best, waiting)
            again = take(starts, waiting)._replace(x=best.x, pace=take(ends.pace, waiting), memory=best.memory)
            again = again._replace(guess=best.values[:, : starts.guess[0].size].reshape(again.guess.shape))
            overwrite(ends, waiting, program((self.tables, rules), again))
        return ends
