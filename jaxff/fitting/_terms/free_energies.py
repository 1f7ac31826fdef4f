"""The free energies of an ensemble's states, and the intervals around them from which windows start.

See `windows.py` for the variables u and the projectors P. A *box* is the L and the masses of one sample. There is only
one if they do not vary, and box 0 is the central one.
"""

from typing import NamedTuple

import numpy as np

from jaxff._data.ensemble import Ensemble
from jaxff._spectrum.interpolation import Interpolated
from jaxff.fitting._terms.b_tables import search_range
from jaxff.fitting._terms.states import States
from jaxff.fitting._terms.windows import FreeEnergies

_NEIGHBOURS = 3  # how many free energies a window multiplies out, besides the one that u is taken from
_FAR = 8.0  # A pole that lies more half widths from a window's centre does it no harm.
_WIDEST = 0.3  # the largest half width, in units of the lightest mass, on which scale the loop varies
_CROWDED = 4.0  # the largest half width, in units of the distance from the window's end to the next free energy


class WindowSide(NamedTuple):
    """The interval of a window in one of its two energies, with the fields of an `Outline`."""

    poles: tuple[int, ...]
    centre: float
    half_width: float

    def halves(self) -> list["WindowSide"]:
        half = self.half_width / 2
        return [self._replace(centre=self.centre + sign * half, half_width=half) for sign in (-1, 1)]


class LoopPoles:
    """The poles that the loop has in either energy, which are those of B.

    `b` has leading axes over the boxes and over the irreps of the `states`.

    Attributes:
        free: The energy and the projector of each pole.
        range: The energies that windows may cover, in any sample.
    """

    def __init__(self, ensemble: Ensemble, states: States, b: Interpolated) -> None:
        low, high = search_range(ensemble)
        boxes, irreps, _ = b.poles.e.shape
        _, state_of_irrep = np.unique(states.irrep_numbers, return_index=True)
        self._interacting_slots = np.sum(states.slots.wave[state_of_irrep] >= 0, axis=1)  # (irreps,)
        self._widest = _WIDEST * ensemble.mass_samples[0].min()

        # A window needs a free energy to measure u from, but a deep bound state may have none in its range. So one
        # more, without a pole, stands above the range and moves with the lowest threshold.
        threshold = ensemble.mass_samples[:boxes].sum(axis=2).min(axis=1)
        stand_in = 2 * high - low + threshold - threshold[0]
        stand_in = np.broadcast_to(stand_in[:, None, None], (boxes, irreps, 1))
        self._e = np.concatenate([b.poles.e, stand_in], axis=2)  # (boxes, irreps, poles)
        ranks = np.pad(b.poles.rank, ((0, 0), (0, 0), (0, 1)))
        # An irrep sees the free energies at which its B has a pole in some box, or else the stand-in.
        self._is_seen = np.any(ranks > 0, axis=0)  # (irreps, poles)
        self._is_seen[:, -1] = ~self._is_seen.any(axis=1)

        # A window moves with its free energy, so its ends lie beyond the range in some samples. They must stay above
        # |m1 − m2|, where the formalism ends.
        largest_move = np.ptp(self._e, axis=0)[self._is_seen].max()
        pseudo_threshold = np.abs(np.diff(ensemble.mass_samples, axis=2)).max()
        self.range = max(low - largest_move, (low + pseudo_threshold) / 2), high + largest_move

        units = (2 * np.pi / ensemble.sizes[:boxes, None, None]) ** states.slots.l[state_of_irrep]
        residues = np.moveaxis(np.asarray(b.residues), -1, 2)
        residues = np.pad(residues, ((0, 0), (0, 0), (0, 1), (0, 0), (0, 0)))
        self.free = FreeEnergies(self._e, self._projectors(residues, ranks, units))

    def _projectors(self, residues: np.ndarray, ranks: np.ndarray, units: np.ndarray) -> np.ndarray:
        """The projector P on the range of each of B's residues (boxes, irreps, poles, slots, slots).

        The loop's pole has the same range, but for the `units` (boxes, irreps, slots). These are the powers (2π/L)^l by
        which the loop's slots differ from those of B.
        """
        slots = residues.shape[-1]
        _, eigenvectors = np.linalg.eigh(residues)
        # A residue is negative semidefinite, so the first `rank` eigenvectors span its range.
        is_in_range = np.arange(slots) < ranks[..., None]
        basis = eigenvectors * is_in_range[..., None, :]
        projectors = basis @ basis.conj().swapaxes(-1, -2)

        # Free energies that meet in some sample share their residues there, and P would jump. P = 1 serves any pole.
        for irrep, pole in zip(*np.nonzero(self._is_seen), strict=True):
            _, offsets = self._neighbours(irrep, pole)
            rank_varies = np.ptp(ranks[:, irrep, pole]) > 0
            meets_another = np.any(offsets.min(axis=0) * offsets.max(axis=0) <= 0)
            if rank_varies or meets_another:
                projectors[:, irrep, pole] = np.eye(slots)
        return units[:, :, None, :, None] * projectors / units[:, :, None, None, :]

    def _neighbours(self, irrep: int, pole: int) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of an irrep's other poles, and their energies (boxes, others) minus that of this pole."""
        seen = np.flatnonzero(self._is_seen[irrep])
        others = seen[seen != pole]
        return others, self._e[:, irrep, others] - self._e[:, irrep, pole, None]

    def sides(self, irrep: int) -> list[WindowSide]:
        """Intervals that cover the range in every sample. Those of one pole reach halfway to the next free energies."""
        poles = np.flatnonzero(self._is_seen[irrep])
        poles = poles[np.argsort(self._e[0, irrep, poles])]
        e = self._e[:, irrep, poles]  # (boxes, poles)
        half_gaps = np.abs(np.diff(e, axis=1)).max(axis=0) / 2
        # These are the ends in u, the distance from each pole.
        lows = np.maximum(np.r_[-np.inf, -half_gaps], self.range[0] - e.min(axis=0))
        highs = np.minimum(np.r_[half_gaps, np.inf], self.range[1] - e.max(axis=0))
        sides = []
        for pole, low, high in zip(poles.tolist(), lows, highs, strict=True):
            if low < high:
                sides += self._uncrowded(irrep, pole, low, high)
        return sides

    def _uncrowded(self, irrep: int, pole: int, low: float, high: float) -> list[WindowSide]:
        """An interval in u, halved until no factor u_n is much smaller at one end of a part than at the other.

        A look-up divides by the u_n, and would magnify the error of the series where one of them is small.
        """
        others, offsets = self._neighbours(irrep, pole)
        centre = (low + high) / 2
        half_width = (high - low) / 2
        distances = np.abs(offsets[0] - centre)
        # A neighbour counts as no nearer than it moves between the samples. Otherwise the halving might never end.
        clearance = np.maximum(distances - half_width, np.ptp(offsets, axis=0)).min(initial=np.inf)
        if half_width > min(_CROWDED * clearance, self._widest):
            return self._uncrowded(irrep, pole, low, centre) + self._uncrowded(irrep, pole, centre, high)

        nearest = [int(others[n]) for n in np.argsort(distances) if distances[n] < _FAR * half_width]
        multiplied_out = (nearest + [-1] * _NEIGHBOURS)[:_NEIGHBOURS]
        return [WindowSide((pole, *multiplied_out), centre, half_width)]

    def reach(self, irrep: int, e: float) -> tuple[float, float]:
        """The bounds of a level that is now at e. It may cross one free energy for each slot that interacts."""
        free = np.sort(self._e[0, irrep, self._is_seen[irrep]])
        steps = self._interacting_slots[irrep] + 1  # to the first free energy that it cannot cross
        walls = np.r_[[-np.inf] * steps, free, [np.inf] * steps]
        above = np.searchsorted(walls, e)
        return walls[above - steps], walls[above + steps - 1]
