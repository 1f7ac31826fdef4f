"""The making of `Windows`, on the host and by value only.

The plane of a pair of irreps is first cut halfway between their free energies. A cell is evaluated only when a level
needs it. If its series has converged it becomes a window, and otherwise it is halved, as it must be beside the
current's own threshold, or beside a singularity of G where no 𝒢 cancels it.

So a *cell* passes through up to three stages:

1. It has only an outline.
2. `_settle` has computed its series in the central sample, and it is a window for the central fit.
3. `_add_members` has computed the series of the other members too, and it is a window for all refits.

The *tail* of a series is the size of its last coefficients, over that of its largest. One call of the compiled programs
evaluates a cell of every pair of irreps at once, so cells are handed around as a dict by the number of their pair.
"""

import copy
import dataclasses
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxff._data.ensemble import Ensemble, samples_of, with_range
from jaxff._geometry.quadrature import chebyshev
from jaxff._runtime.devices import capacity, room_for
from jaxff._runtime.pytrees import packed
from jaxff._transitions.stages import KinematicStage
from jaxff.fitting._batches import Devices, row_of
from jaxff.fitting._terms.elements import prepared
from jaxff.fitting._terms.free_energies import LoopPoles, WindowSide
from jaxff.fitting._terms.members import ONLY_CENTRAL, features_of, members_of
from jaxff.fitting._terms.two_to_two import TwoToTwo
from jaxff.fitting._terms.windows import Outline, Windows

_ORDER = 12  # Chebyshev nodes in each energy. All nodes of a window make one block of the programs.
_NODES, _TO_COEFFICIENTS = chebyshev(_ORDER)
_GRID = np.stack(np.meshgrid(_NODES, _NODES, indexing="ij"), axis=-1).reshape(-1, 2)  # (t_f, t_i) of each node
_TAIL = 1e-7  # A series with a smaller tail has converged. Its error is less than its tail.
_NOISY_TAIL = 1e-4  # This is enough if halving a cell does not halve its tail, for then G itself has no more digits.
_MINOR_TAIL = 30  # A side is not cut if its tail is smaller than that of the other side by this factor.
_MOST_HALVINGS = 16
_MEMBER_TOLERANCES = (1e-6, 1e-8)  # for `members_of`. The next is taken if a witness disagrees.
_SAMPLE_ERROR = 3e-4  # allowed in a sample's loop: a hundredth of the 3 % to which an element may be measured
_SPARE_BYTES = 2**22  # kept free for windows that are yet to be made. More windows than fit in need a new compilation.
_MOST_SPARE_WINDOWS = 64  # of one pair
_TINY = 1e-300  # added to a denominator, so that 0/0 gives 0

# The values of a guard; see `Windows`.
_NOT_MADE = 0.0
_SERVES = 1.0
_FAILED = np.nan


class _Guards(NamedTuple):
    central: float = _NOT_MADE
    others: float = _NOT_MADE  # for all other samples


@dataclass(frozen=True, eq=False)
class _Cell:
    """A rectangle in the plane of one pair of irreps. It is a window once it has coefficients."""

    final: WindowSide
    initial: WindowSide
    halvings: int = 0
    parent_tail: float = np.inf  # the tail of the cell from which it was cut
    coefficients: np.ndarray | None = None  # (kinds of its pair, members so far, order, order, entries)
    guards: _Guards = _Guards()

    @property
    def outline(self) -> Outline:
        return Outline(*map(np.array, zip(self.final, self.initial, strict=True)))

    @property
    def is_unsettled(self) -> bool:
        return self.guards.central == _NOT_MADE

    @property
    def lacks_members(self) -> bool:
        return self.guards == (_SERVES, _NOT_MADE)

    def halves(self, tails: np.ndarray) -> list["_Cell"]:
        """The two or four parts, after a cut of each side whose tail (final, initial) is too large."""
        cuts_final, cuts_initial = tails > max(_TAIL, tails.max() / _MINOR_TAIL)
        finals = self.final.halves() if cuts_final else [self.final]
        initials = self.initial.halves() if cuts_initial else [self.initial]
        return [_Cell(final, initial, self.halvings + 1, tails.max()) for final in finals for initial in initials]

    def without_members(self) -> "_Cell":
        """The cell as it was before `_add_members`."""
        if self.coefficients is None or self.guards.central != _SERVES:
            return self
        return dataclasses.replace(self, coefficients=self.coefficients[:, :1], guards=_Guards(_SERVES, _NOT_MADE))


def _tails(sizes: np.ndarray) -> np.ndarray:
    """The tails in the final and in the initial energy, from the relative sizes (order, order) of the coefficients."""
    return np.array([sizes[-1].max(), sizes[:, -1].max()])


class WindowMaker:
    """The cells of one group of elements in one ensemble, which it turns into windows as they are asked for."""

    def __init__(self, group: TwoToTwo, ensemble: Ensemble, poles: LoopPoles, devices: Devices) -> None:
        self._group = group
        self._ensemble = with_range(ensemble, *poles.range)
        self._poles = poles
        self._devices = devices

        listed = group.tabulated.listed
        states = np.c_[listed.state_f, listed.state_i]  # (pairs, 2): a final and an initial state of each pair
        self._irreps = group.states.irrep_numbers[states]  # (pairs, 2)
        self._kinds = [np.flatnonzero(listed.transition == pair) for pair in range(len(states))]
        self._measured = ensemble.energies[:, group.states.energy_columns[states]]  # (rows, pairs, 2)
        self._cells: list[list[_Cell]] = []  # For each pair, they tile its plane.
        for final_irrep, initial_irrep in self._irreps:
            rectangles = itertools.product(poles.sides(final_irrep), poles.sides(initial_irrep))
            self._cells.append([_Cell(final, initial) for final, initial in rectangles])

        self._features = features_of(group, ensemble)
        self._tolerances_left = list(_MEMBER_TOLERANCES)
        self._members = members_of(self._features, self._tolerances_left.pop(0))

        # One evaluation shows which entries there are, and how large a loop is that no symmetry forbids.
        example = self._kinematic(0, self._at_measured_levels(0))
        self._packing = packed(example, 2)  # Its first entries are the real and the imaginary parts of the loop.
        all_kinds = np.arange(len(listed.transition))
        sizes = np.abs(example.loop[0] * self._slot_units(all_kinds)).max(axis=(1, 2))
        self._typical_loop = 0.0
        if sizes.any():
            is_allowed = sizes > 1e-8 * np.nanmax(sizes)
            self._typical_loop = float(np.median(np.nan_to_num(sizes[is_allowed])))

    @property
    def varies(self) -> bool:
        """Whether the tables differ between the samples."""
        return self._members is not ONLY_CENTRAL

    def _at_measured_levels(self, row: int) -> np.ndarray:
        """Energies (nodes, pairs, 2) that put every node at the measured levels of one sample."""
        return np.tile(self._measured[row], (len(_GRID), 1, 1))

    def _kinematic(self, row: int, e: np.ndarray) -> KinematicStage:
        """The exact kinematic stage (nodes, kinds, …) in one sample, at the energies e (nodes, pairs, 2)."""
        samples = row_of(samples_of(self._ensemble), np.full(len(e), row))
        samples = samples._replace(e=e.reshape(len(e), -1))
        return jax.device_get(prepared(self._group.tabulated, self._ensemble, samples, self._devices))

    def _slot_units(self, kinds: np.ndarray) -> np.ndarray:
        """The factors (2π/L)^(−l_f − l_i) that give all entries (kinds, slots, slots) of a loop one dimension."""
        listed = self._group.tabulated.listed
        powers = (2 * np.pi / self._ensemble.sizes[0]) ** -self._group.states.slots.l.astype(float)
        return powers[listed.final[kinds], :, None] * powers[listed.initial[kinds], None]

    def _series(self, cells: dict[int, _Cell], row: int) -> dict[int, np.ndarray]:
        """The coefficients (kinds of the pair, order, order, entries) of each of these cells, in one sample."""
        free = row_of(self._poles.free, row)
        # The program takes all pairs. One without a cell stays at its measured levels, and its values are not used.
        e = self._at_measured_levels(row)
        pole_factors = {}
        for pair, cell in cells.items():
            outline = cell.outline
            irreps = self._irreps[pair]
            poles = free.e[irreps[:, None], outline.poles]  # (2, 4)
            e[:, pair] = poles[:, 0] + outline.centre + outline.half_width * _GRID
            distances = e[:, pair, :, None] - poles
            projectors = free.projectors[irreps, outline.poles[:, 0]]
            pole_factors[pair] = outline.pole_factors(distances, projectors[None], 1)  # (nodes, 2, slots, slots)
        kinematic = self._kinematic(row, e)

        series = {}
        for pair, factors in pole_factors.items():
            kinds = self._kinds[pair]
            of_pair = jax.tree.map(lambda table, kinds=kinds: table[:, kinds], kinematic)
            d_final, d_initial = factors[:, 0, None], factors[:, 1, None]
            held = d_final @ of_pair.loop @ d_initial.conj().swapaxes(-1, -2)
            values = packed(of_pair._replace(loop=held), 2).numbers.reshape(_ORDER, _ORDER, len(kinds), -1)
            # The nodes f and i become the orders a and b, for each kind k and entry x.
            series[pair] = np.einsum("af,bi,fikx->kabx", _TO_COEFFICIENTS, _TO_COEFFICIENTS, values, optimize=True)
        return series

    def _loop_sizes(self, pair: int, series: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """The sizes (order, order) of the loop's coefficients in a series, over the largest in a reference series."""
        units = self._slot_units(self._kinds[pair]).reshape(len(reference), 1, 1, -1)
        units = np.tile(units, 2)  # for the real and the imaginary parts

        def by_order(coefficients: np.ndarray) -> np.ndarray:
            of_loop = coefficients[..., : units.shape[-1]]
            return np.abs(of_loop * units).max(axis=(0, 3))

        # A loop that symmetry forbids is rounding alone, so it is judged by the size of the others.
        scale = by_order(reference).max() + 1e-4 * self._typical_loop + _TINY
        return np.nan_to_num(by_order(series) / scale, nan=1.0)

    def _other_sizes(self, series: np.ndarray) -> np.ndarray:
        """The sizes (order, order) of the coefficients of the arrays beside the loop, each over its own largest."""
        _, *arrays = jax.tree.leaves(dataclasses.replace(self._packing, numbers=series).unpacked())
        relative_sizes = [np.zeros((_ORDER, _ORDER))]
        for array in arrays:
            sizes = np.abs(array).reshape(*array.shape[:3], -1).max(axis=(0, 3))
            # An array that vanishes is rounding alone, whose coefficients do not fall even in the last corner.
            is_rounding = sizes[-1, -1] > 1e-3 * sizes.max()
            if not is_rounding:
                relative_sizes.append(sizes / (sizes.max() + _TINY))
        return np.nan_to_num(np.max(relative_sizes, axis=0), nan=1.0)

    def _settle(self, cells: dict[int, _Cell]) -> None:
        """Evaluate these cells in the central sample, and keep each as a window or halve it."""
        for pair, series in self._series(cells, 0).items():
            cell = cells[pair]
            tails = _tails(np.maximum(self._loop_sizes(pair, series, series), self._other_sizes(series)))
            is_at_noise = cell.parent_tail / 2 < tails.max() < _NOISY_TAIL
            if tails.max() <= _TAIL or is_at_noise:
                guards = _Guards(_SERVES, _NOT_MADE if self.varies else _SERVES)
            elif cell.halvings == _MOST_HALVINGS:
                guards = _Guards(_FAILED, _FAILED)
            else:
                self._replace_cell(pair, cell, cell.halves(tails))
                continue
            self._replace_cell(pair, cell, [dataclasses.replace(cell, coefficients=series[:, None], guards=guards)])

    def _add_members(self, cells: dict[int, _Cell]) -> None:
        """Make these windows serve all samples.

        Two checks guard that. The series of every member has to converge, and the combination of the members has to
        reproduce the exact series of the witness, which is the sample that they describe worst.
        """
        members = self._members
        of_other_members = [self._series(cells, row) for row in members.rows[1:].tolist()]
        of_witness = None if members.witness is None else self._series(cells, members.witness)
        for pair, cell in cells.items():
            assert cell.coefficients is not None
            central = cell.coefficients[:, 0]
            series = np.stack([central, *(of_member[pair] for of_member in of_other_members)], axis=1)
            error = _tails(self._loop_sizes(pair, np.abs(series).max(axis=1), central)).max()
            if of_witness is not None and error < _SAMPLE_ERROR:
                combined = np.tensordot(members.weights[members.witness], series, (0, 1))
                error = self._loop_sizes(pair, combined - of_witness[pair], central).max()
                if error > _SAMPLE_ERROR and self._tolerances_left:
                    self._take_more_members()
                    return
            guards = _Guards(_SERVES, _SERVES if error < _SAMPLE_ERROR else _FAILED)
            window = dataclasses.replace(cell, coefficients=np.nan_to_num(series), guards=guards)
            self._replace_cell(pair, cell, [window])

    def _take_more_members(self) -> None:
        """Go on with the next tolerance. All windows share one set of members, so each has to get them again."""
        self._members = members_of(self._features, self._tolerances_left.pop(0))
        self._drop_members()

    def _drop_members(self) -> None:
        self._cells = [[cell.without_members() for cell in cells] for cells in self._cells]

    def _replace_cell(self, pair: int, old: _Cell, new: list[_Cell]) -> None:
        self._cells[pair] = [cell for cell in self._cells[pair] if cell is not old] + new

    def _work_through(self, is_wanted: Callable[[int, _Cell], bool], make: Callable[[dict[int, _Cell]], None]) -> bool:
        """Give `make` the first wanted cell of each pair, until none is wanted any more. Tell whether any was."""

        def first_wanted() -> Iterator[tuple[int, _Cell]]:
            for pair, cells in enumerate(self._cells):
                for cell in cells:
                    if is_wanted(pair, cell):
                        yield pair, cell
                        break

        has_made = False
        while wanted := dict(first_wanted()):
            # A node may lie where the loop is not finite. Such a series counts as not converged.
            with np.errstate(all="ignore"):
                make(wanted)
            has_made = True
        return has_made

    def _by_pair(self, by_state: np.ndarray) -> list[np.ndarray]:
        """From (points, states, …) to (transitions, points, 2, …) for each pair. A transition joins two states."""
        listed = self._group.listed
        pair_of_element = self._group.tabulated.listed.transition[self._group.kinds]
        states = np.c_[listed.final, listed.initial]  # (elements, 2)
        by_pair = []
        for pair in range(len(self._cells)):
            transitions = np.unique(states[pair_of_element == pair], axis=0)
            by_pair.append(by_state[:, transitions].swapaxes(0, 1))
        return by_pair

    def cover(self, rows: np.ndarray, e: np.ndarray) -> bool:
        """Make the windows for the energies (points, states) in the samples `rows`, and tell if any was missing."""
        free = row_of(self._poles.free.e, rows)[..., self._group.states.irrep_numbers, :]
        of_all_points = self._by_pair(e[..., None] - free)  # the distances (transitions, points, 2, poles)
        of_refits = [distances[:, rows > 0] for distances in of_all_points]

        def holds_any(cell: _Cell, distances: np.ndarray) -> bool:
            u_final = distances[..., 0, cell.final.poles[0]]
            u_initial = distances[..., 1, cell.initial.poles[0]]
            return bool(cell.outline.holds(np.stack([u_final, u_initial], axis=-1)).any())

        def needs_settling(pair: int, cell: _Cell) -> bool:
            return cell.is_unsettled and holds_any(cell, of_all_points[pair])

        def needs_members(pair: int, cell: _Cell) -> bool:
            return cell.lacks_members and holds_any(cell, of_refits[pair])

        has_settled = self._work_through(needs_settling, self._settle)
        has_added = self._work_through(needs_members, self._add_members)
        return has_settled or has_added

    def whole(self, e: np.ndarray, errors: np.ndarray) -> Windows:
        """The central sample's windows for all energies that the levels at `e` (states,) can reach, for a predictor.

        Cells along a singularity never converge. They are halved down to half of the levels' `errors` near the levels,
        and less often far away. What is left of them has no window.
        """
        maker = copy.copy(self)  # The windows of the fits stay as they are.
        maker._members = ONLY_CENTRAL
        maker._drop_members()
        maker.cover(np.zeros(1, int), e[None])

        irreps = self._group.states.irrep_numbers
        bounds = np.array([self._poles.reach(irrep, level) for irrep, level in zip(irreps, e, strict=True)])
        by_pair = self._by_pair(np.c_[e, errors, bounds][None])

        def needs_settling(pair: int, cell: _Cell) -> bool:
            if not cell.is_unsettled:
                return False
            level, error, low, high = np.moveaxis(by_pair[pair][:, 0], -1, 0)  # each (transitions, 2)
            poles, centre_in_u, half_width = cell.outline
            centre = centre_in_u + self._poles.free.e[0, self._irreps[pair], poles[:, 0]]
            is_reached = np.all((centre + half_width > low) & (centre - half_width < high), axis=1)
            distance = np.maximum(np.abs(centre - level) - half_width, 0).max(axis=1, keepdims=True)
            is_large = np.any(2 * half_width > error / 2 + distance / 8, axis=1)
            return bool(np.any(is_reached & (is_large | (cell.halvings == 0))))

        maker._work_through(needs_settling, maker._settle)
        return maker.windows(spare_bytes=0)

    def windows(self, spare_bytes: int = _SPARE_BYTES) -> Windows:
        """The windows that have been made so far, with room for more, so that a new one seldom changes a shape."""
        made = [[cell for cell in cells if cell.coefficients is not None] for cells in self._cells]
        members = self._members
        kinds = sum(map(len, self._kinds))
        series_shape = (len(members.rows), _ORDER, _ORDER, self._packing.numbers.shape[-1])
        numbers_per_window = kinds * int(np.prod(series_shape))  # for one window of every pair

        room = max(1, *map(len, made))  # windows of each pair
        if spare_bytes:
            affordable = min(_MOST_SPARE_WINDOWS, spare_bytes // (8 * numbers_per_window))
            room = capacity(max(room, affordable), 8)
        # Memory is counted in complex numbers.
        room_for("the tables of G", room * numbers_per_window / 2, "fit fewer matrix elements, or fewer waves")

        by_side = (len(made), room, 2)
        poles = np.zeros((*by_side, 4), int)
        centres = np.zeros(by_side)
        half_widths = np.ones(by_side)
        guards = np.full((len(made), room, len(_Guards())), _NOT_MADE)
        coefficients = np.zeros((kinds, room, *series_shape))
        for pair, cells in enumerate(made):
            for n, cell in enumerate(cells):
                assert cell.coefficients is not None
                poles[pair, n], centres[pair, n], half_widths[pair, n] = cell.outline
                guards[pair, n] = cell.guards
                members_so_far = cell.coefficients.shape[1]
                coefficients[self._kinds[pair], n, :members_so_far] = np.nan_to_num(cell.coefficients)
        series = dataclasses.replace(self._packing, numbers=coefficients)
        outlines = Outline(poles, centres, half_widths)
        return Windows(outlines, guards, series, members.weights, np.array(len(members.weights)))
