"""The making of `Windows`, on the host and by value only.

The plane of a pair of irreps is first cut halfway between their free energies. A cell is evaluated only when a level
needs it. If its series has converged it becomes a window, and otherwise it is halved, as it must be beside the
current's own threshold, or beside a singularity of G where no 𝒢 cancels it.
"""

import copy
import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import jax
import numpy as np

from jaxff._data.ensemble import Ensemble, samples_of, with_range
from jaxff._geometry.quadrature import chebyshev
from jaxff._runtime.batching import capacity
from jaxff._runtime.devices import room_for
from jaxff._runtime.pytrees import packed
from jaxff._transitions.stages import Kinematic
from jaxff.fitting._batches import Devices, row_of
from jaxff.fitting._terms.elements import prepared
from jaxff.fitting._terms.free_energies import Axis, Poles
from jaxff.fitting._terms.members import ONLY_CENTRAL, features_of, members_of
from jaxff.fitting._terms.two_to_two import TwoToTwo
from jaxff.fitting._terms.windows import Outline, Windows

_ORDER = 12  # nodes in each energy. All of a window's make one block of the programs.
_NODES, _TO_COEFFICIENTS = chebyshev(_ORDER)
_GRID = np.stack(np.meshgrid(_NODES, _NODES, indexing="ij"), axis=-1).reshape(-1, 2)
_TAIL = 1e-7  # the last coefficients of a series, over its largest. Its error is less.
_NOISY_TAIL = 1e-4  # the same, if halving a cell does not halve its tail: then G itself has no more digits
_MOST_HALVINGS = 16
_MEMBER_TOLERANCES = (1e-6, 1e-8)  # of the features. The next is taken if a witness disagrees.
_SAMPLE_ERROR = 3e-4  # of a sample's loop: a hundredth of the 3 % to which an element may be measured
_SPARE_BYTES = 2**22  # for windows that are yet to be made. More windows than fit in need a new compilation.


@dataclass(frozen=True, eq=False)
class _Cell:
    final: Axis
    initial: Axis
    halvings: int = 0
    tail_before: float = np.inf  # of the cell that it is a part of
    coefficients: np.ndarray | None = None  # once it is a window: (kinds of its pair, members so far, order, order, …)
    guards: tuple[float, float] = (0.0, 0.0)  # see `Windows`

    @property
    def outline(self) -> Outline:
        return Outline(*map(np.array, zip(self.final, self.initial, strict=True)))

    def halves(self, tails: np.ndarray) -> list["_Cell"]:
        """Cut along each side whose series has not converged."""
        sides = zip((self.final, self.initial), tails > max(_TAIL, tails.max() / 30), strict=True)
        parts = itertools.product(*(axis.halves() if is_cut else [axis] for axis, is_cut in sides))
        return [_Cell(final, initial, self.halvings + 1, tails.max()) for final, initial in parts]


class WindowMaker:
    """For one group of elements in one ensemble."""

    def __init__(self, group: TwoToTwo, ensemble: Ensemble, poles: Poles, devices: Devices) -> None:
        self._group = group
        self._ensemble = with_range(ensemble, *poles.range)
        self._poles = poles
        self._devices = devices
        listed = group.tabulated.listed
        states = np.c_[listed.state_f, listed.state_i]
        self._irreps = group.states.irrep_numbers[states]  # (pairs, 2)
        self._kinds = [np.flatnonzero(listed.transition == pair) for pair in range(len(states))]
        self._measured = ensemble.energies[:, group.states.energy_columns[states]]  # (rows, pairs, 2)
        self._cells = [
            [_Cell(final, initial) for final, initial in itertools.product(*map(poles.axes, irreps))]
            for irreps in self._irreps
        ]
        self._features = features_of(group, ensemble)
        self._tolerances = list(_MEMBER_TOLERANCES)
        self._members = members_of(self._features, self._tolerances.pop(0))

        # One evaluation shows which entries there are, and how large a loop is that no symmetry forbids.
        example = self._kinematic(0, np.tile(self._measured[0], (len(_GRID), 1, 1)))
        self._example = packed(example, 2)  # Its first entries are the real and the imaginary parts of the loop.
        sizes = np.abs(example.loop[0] * self._slot_units(np.arange(len(listed.transition)))).max(axis=(1, 2))
        self._typical = float(np.median(np.nan_to_num(sizes[sizes > 1e-8 * np.nanmax(sizes)]))) if sizes.any() else 0.0

    @property
    def varies(self) -> bool:
        """Whether the tables differ between the samples."""
        return self._members is not ONLY_CENTRAL

    def _kinematic(self, row: int, e: np.ndarray) -> Kinematic:
        """Exactly, in one sample and at the energies (points, pairs, 2)."""
        samples = row_of(samples_of(self._ensemble), np.full(len(e), row))._replace(e=e.reshape(len(e), -1))
        return jax.device_get(prepared(self._group.tabulated, self._ensemble, samples, self._devices))

    def _slot_units(self, kinds: np.ndarray) -> np.ndarray:
        """What gives all entries (kinds, slots, slots) of a loop one dimension."""
        listed = self._group.tabulated.listed
        powers = (2 * np.pi / self._ensemble.sizes[0]) ** -self._group.states.slots.l.astype(float)
        return powers[listed.final[kinds], :, None] * powers[listed.initial[kinds], None]

    def _series(self, cells: dict[int, _Cell], row: int) -> dict[int, np.ndarray]:
        """For a cell of each of some pairs, the coefficients (kinds of the pair, order, order, entries) of a sample."""
        free = row_of(self._poles.free, row)
        e = np.tile(self._measured[row], (len(_GRID), 1, 1))
        factors = {}
        for pair, cell in cells.items():
            outline = cell.outline
            irreps = self._irreps[pair]
            poles = free.e[irreps[:, None], outline.poles]  # (2, 4)
            e[:, pair] = poles[:, 0] + outline.centre + outline.half_width * _GRID
            projectors = free.projectors[irreps, outline.poles[:, 0]]
            factors[pair] = outline.pole_factors(e[:, pair, :, None] - poles, projectors[None], 1)[:, :, None]
        kinematic = self._kinematic(row, e)
        found = {}
        for pair, own in factors.items():
            part = jax.tree.map(lambda table, pair=pair: table[:, self._kinds[pair]], kinematic)
            held = own[:, 0] @ part.loop @ own[:, 1].conj().swapaxes(-1, -2)
            values = packed(part._replace(loop=held), 2).numbers.reshape(_ORDER, _ORDER, len(self._kinds[pair]), -1)
            found[pair] = np.einsum("af,bi,fikx->kabx", _TO_COEFFICIENTS, _TO_COEFFICIENTS, values, optimize=True)
        return found

    def _relative(self, pair: int, cell: _Cell, part: np.ndarray, whole: np.ndarray) -> np.ndarray:
        """The sizes (order, order) of some of the loop's coefficients, over the largest of a whole series."""
        units = np.tile(self._slot_units(self._kinds[pair]).reshape(len(whole), 1, 1, -1), 2)
        part, whole = (np.abs(own[..., : units.shape[-1]] * units).max(axis=(0, 3)) for own in (part, whole))
        # A loop that symmetry forbids is rounding alone, so it is judged by the others.
        return np.nan_to_num(part / (whole.max() + 1e-4 * self._typical + 1e-300), nan=1.0)

    def _of_other_entries(self, series: np.ndarray) -> np.ndarray:
        """The same for the arrays beside the loop, each judged by its own size. One that vanishes is rounding alone."""
        others = jax.tree.leaves(dataclasses.replace(self._example, numbers=series).unpacked())[1:]
        sizes = [np.abs(own).reshape(*own.shape[:3], -1).max(axis=(0, 3)) for own in others]
        is_rounding = [own[-1, -1] > 1e-3 * own.max() for own in sizes]
        relative = [
            own / (own.max() + 1e-300) for own, is_noise in zip(sizes, is_rounding, strict=True) if not is_noise
        ]
        return np.nan_to_num(np.max([np.zeros((_ORDER, _ORDER)), *relative], axis=0), nan=1.0)

    def _settle(self, cells: dict[int, _Cell]) -> None:
        """Evaluate a cell of each of some pairs in the central sample, and keep it as a window or halve it."""
        for pair, series in self._series(cells, 0).items():
            cell = cells[pair]
            sizes = self._relative(pair, cell, series, series)
            sizes = np.maximum(sizes, self._of_other_entries(series))
            tails = np.array([sizes[-1].max(), sizes[:, -1].max()])
            has_converged = tails.max() <= _TAIL or cell.tail_before / 2 < tails.max() < _NOISY_TAIL
            if has_converged or cell.halvings == _MOST_HALVINGS:
                guards = (1.0, 0.0 if self.varies else 1.0) if has_converged else (np.nan, np.nan)
                self._replace(pair, cell, [dataclasses.replace(cell, coefficients=series[:, None], guards=guards)])
            else:
                self._replace(pair, cell, cell.halves(tails))

    def _add_members(self, cells: dict[int, _Cell]) -> None:
        """Make a window of each of some pairs serve all samples."""
        members = self._members
        others = [self._series(cells, row) for row in members.rows[1:].tolist()]
        witnessed = None if members.witness is None else self._series(cells, members.witness)
        for pair, cell in cells.items():
            assert cell.coefficients is not None
            central = cell.coefficients[:, 0]
            series = np.stack([central, *(own[pair] for own in others)], axis=1)
            tails = self._relative(pair, cell, np.abs(series).max(axis=1), central)
            error = max(tails[-1].max(), tails[:, -1].max())
            if witnessed is not None and error < _SAMPLE_ERROR:
                combined = np.tensordot(members.weights[members.witness], series, (0, 1))
                error = self._relative(pair, cell, combined - witnessed[pair], central).max()
                if error > _SAMPLE_ERROR and self._tolerances:
                    return self._take_more_members()
            guards = (1.0, 1.0 if error < _SAMPLE_ERROR else np.nan)
            self._replace(pair, cell, [dataclasses.replace(cell, coefficients=np.nan_to_num(series), guards=guards)])

    def _take_more_members(self) -> None:
        self._members = members_of(self._features, self._tolerances.pop(0))
        self._cells = [list(map(_central_alone, cells)) for cells in self._cells]

    def _replace(self, pair: int, cell: _Cell, new: list[_Cell]) -> None:
        self._cells[pair] = [other for other in self._cells[pair] if other is not cell] + new

    def _make(self, wanted: Callable[[int], Iterator[_Cell]], how: Callable[[dict[int, _Cell]], None]) -> bool:
        """One cell of each pair at a time, until none is wanted; and tell whether any was."""
        pairs = range(len(self._cells))
        has_made = False
        while cells := {pair: cell for pair in pairs for cell in itertools.islice(wanted(pair), 1)}:
            with np.errstate(all="ignore"):
                how(cells)
            has_made = True
        return has_made

    def _of_pairs(self, by_state: np.ndarray) -> list[np.ndarray]:
        """From (points, states, …) to (transitions, points, 2, …) for each pair."""
        listed = self._group.listed
        pairs = self._group.tabulated.listed.transition[self._group.kinds]
        states = np.c_[listed.final, listed.initial]
        return [by_state[:, np.unique(states[pairs == n], axis=0)].swapaxes(0, 1) for n in range(len(self._cells))]

    def cover(self, rows: np.ndarray, e: np.ndarray) -> bool:
        """Make the windows for the energies (points, states) of these samples, and tell whether any was missing."""
        free = row_of(self._poles.free.e, rows)[..., self._group.states.irrep_numbers, :]
        distances = self._of_pairs(e[..., None] - free)  # (transitions, points, 2, poles)

        def holding(pair: int, cells: Sequence[_Cell], points: np.ndarray) -> Iterator[_Cell]:
            own = distances[pair][:, points]
            for cell in cells:
                u = np.stack([own[..., 0, cell.final.poles[0]], own[..., 1, cell.initial.poles[0]]], axis=-1)
                if cell.outline.holds(u).any():
                    yield cell

        def unsettled(pair: int) -> Iterator[_Cell]:
            return holding(pair, [cell for cell in self._cells[pair] if cell.guards[0] == 0], rows >= 0)

        def central_only(pair: int) -> Iterator[_Cell]:
            return holding(pair, [cell for cell in self._cells[pair] if cell.guards == (1, 0)], rows > 0)

        return self._make(unsettled, self._settle) | self._make(central_only, self._add_members)

    def whole(self, e: np.ndarray, errors: np.ndarray) -> Windows:
        """The central sample's windows for all energies that the levels at `e` (states,) can reach.

        Where cells do not converge, they are halved down to half of the levels' `errors` nearby, and less far away.
        """
        maker = copy.copy(self)
        maker._members = ONLY_CENTRAL
        maker._cells = [list(map(_central_alone, cells)) for cells in self._cells]
        maker.cover(np.zeros(1, int), e[None])
        irreps = self._group.states.irrep_numbers
        reach = np.array([self._poles.reach(irrep, own) for irrep, own in zip(irreps, e, strict=True)])
        by_pair = self._of_pairs(np.c_[e, errors, reach][None])

        def wanted(pair: int) -> Iterator[_Cell]:
            level, error, low, high = np.moveaxis(by_pair[pair][:, 0], -1, 0)  # each (transitions, 2)
            for cell in (cell for cell in maker._cells[pair] if cell.guards[0] == 0):
                poles, centre, half_width = cell.outline
                centre = centre + self._poles.free.e[0, self._irreps[pair], poles[:, 0]]
                is_reached = np.all((centre + half_width > low) & (centre - half_width < high), axis=1)
                distance = np.maximum(np.abs(centre - level) - half_width, 0).max(axis=1, keepdims=True)
                is_large = np.any(2 * half_width > error / 2 + distance / 8, axis=1)
                if np.any(is_reached & (is_large | (cell.halvings == 0))):
                    yield cell

        maker._make(wanted, maker._settle)
        return maker.windows(spare_bytes=0)

    def windows(self, spare_bytes: int = _SPARE_BYTES) -> Windows:
        """Those that have been made so far."""
        made = [[cell for cell in cells if cell.coefficients is not None] for cells in self._cells]
        members = self._members
        shape = (len(members.rows), _ORDER, _ORDER, self._example.numbers.shape[-1])
        kinds = sum(map(len, self._kinds))
        room = max(1, *map(len, made))
        if spare_bytes:
            room = capacity(max(room, min(64, spare_bytes // (8 * kinds * int(np.prod(shape))))), 8)
        room_for("the tables of G", kinds * room * np.prod(shape) / 2, "fit fewer matrix elements, or fewer waves")

        sides = (len(made), room, 2)
        outlines = Outline(np.zeros((*sides, 4), int), np.zeros(sides), np.ones(sides))
        guards = np.zeros(sides)
        coefficients = np.zeros((kinds, room, *shape))
        for pair, cells in enumerate(made):
            for n, cell in enumerate(cells):
                assert cell.coefficients is not None
                for table, values in zip((*outlines, guards), (*cell.outline, cell.guards), strict=True):
                    table[pair, n] = values
                coefficients[self._kinds[pair], n, : cell.coefficients.shape[1]] = np.nan_to_num(cell.coefficients)
        series = dataclasses.replace(self._example, numbers=coefficients)
        return Windows(outlines, guards, series, members.weights, np.array(len(members.weights)))


def _central_alone(cell: _Cell) -> _Cell:
    if cell.coefficients is None or cell.guards[0] != 1:
        return cell
    return dataclasses.replace(cell, coefficients=cell.coefficients[:, :1], guards=(1.0, 0.0))
