"""The free energies of an ensemble's states, and the intervals around them from which windows start."""

from typing import NamedTuple

import numpy as np

from jaxff._data.ensemble import Ensemble
from jaxff._spectrum.interpolation import Interpolated
from jaxff.fitting._terms.b_tables import search_range
from jaxff.fitting._terms.states import States
from jaxff.fitting._terms.windows import FreeEnergies

_NEIGHBOURS = 3  # the free energies besides its own that a window multiplies out
_FAR = 8.0  # half widths from its centre, beyond which a pole does a window no harm
_WIDEST = 0.3  # the most that a half width may be, in the lightest mass, on which scale the loop varies
_CROWDED = 4.0  # the most that a half width may be, in distances from the next free energy


class Axis(NamedTuple):
    """One side of an `Outline`."""

    poles: tuple[int, ...]
    centre: float
    half_width: float

    def halves(self) -> list["Axis"]:
        half = self.half_width / 2
        return [self._replace(centre=self.centre + sign * half, half_width=half) for sign in (-1, 1)]


class Poles:
    """Those of `b`, which has leading axes over the boxes and over the irreps of the `states`."""

    def __init__(self, ensemble: Ensemble, states: States, b: Interpolated) -> None:
        low, high = search_range(ensemble)
        boxes = len(b.poles.e)
        first_states = np.unique(states.irrep_numbers, return_index=True)[1]
        self._interacting = np.sum(states.slots.wave[first_states] >= 0, axis=1)

        # A deep bound state may have no free energy in its range. So one more, without a pole, stands above the range
        # and moves with the masses.
        threshold = ensemble.mass_samples[:boxes].sum(axis=2).min(axis=1)
        above = np.broadcast_to((2 * high - low + threshold - threshold[0])[:, None, None], (*b.poles.e.shape[:2], 1))
        e = np.concatenate([b.poles.e, above], axis=2)
        ranks = np.pad(b.poles.rank, ((0, 0), (0, 0), (0, 1)))
        self._is_seen = np.any(ranks > 0, axis=0)  # (irreps, poles)
        self._is_seen[:, -1] = ~self._is_seen.any(axis=1)
        self._e = e
        self._widest = _WIDEST * ensemble.mass_samples[0].min()

        # A window moves with its free energy, so its ends lie beyond the range in some samples.
        moves = np.ptp(e, axis=0)[self._is_seen].max()
        pseudo_threshold = np.abs(np.diff(ensemble.mass_samples, axis=2)).max()
        self.range = max(low - moves, (low + pseudo_threshold) / 2), high + moves

        units = (2 * np.pi / ensemble.sizes[:boxes, None, None]) ** states.slots.l[first_states]
        residues = np.pad(np.moveaxis(np.asarray(b.residues), -1, 2), ((0, 0), (0, 0), (0, 1), (0, 0), (0, 0)))
        self.free = FreeEnergies(e, self._projectors(residues, ranks, units))

    def _projectors(self, residues: np.ndarray, ranks: np.ndarray, units: np.ndarray) -> np.ndarray:
        """On the range of each of B's residues (boxes, irreps, poles, slots, slots), which the loop's pole has too.

        `units` (boxes, irreps, slots) are the powers (2π/L)^l by which the loop's slots differ from those of B.
        """
        slots = residues.shape[-1]
        vectors = np.linalg.eigh(residues)[1]  # A residue is negative, so its range comes first.
        vectors = vectors * (np.arange(slots) < ranks[..., None])[..., None, :]
        projectors = vectors @ vectors.conj().swapaxes(-1, -2)
        # Free energies that meet in some sample share their residues there, and P would jump. P = 1 serves any pole.
        for irrep, pole in zip(*np.nonzero(self._is_seen), strict=True):
            gaps = self._e[:, irrep, self._others(irrep, pole)] - self._e[:, irrep, pole, None]
            if np.ptp(ranks[:, irrep, pole]) or np.any(gaps.min(axis=0) * gaps.max(axis=0) <= 0):
                projectors[:, irrep, pole] = np.eye(slots)
        return units[:, :, None, :, None] * projectors / units[:, :, None, None, :]

    def _others(self, irrep: int, pole: int) -> np.ndarray:
        seen = np.flatnonzero(self._is_seen[irrep])
        return seen[seen != pole]

    def axes(self, irrep: int) -> list[Axis]:
        """Intervals that cover the range in every sample. Each reaches halfway to the next free energies."""
        seen = np.flatnonzero(self._is_seen[irrep])
        seen = seen[np.argsort(self._e[0, irrep, seen])]
        e = self._e[:, irrep, seen]
        half_gaps = np.abs(np.diff(e, axis=1)).max(axis=0) / 2
        lows = np.maximum(np.r_[-np.inf, -half_gaps], self.range[0] - e.min(axis=0))
        highs = np.minimum(np.r_[half_gaps, np.inf], self.range[1] - e.max(axis=0))
        ends = zip(seen.tolist(), lows, highs, strict=True)
        return [axis for pole, low, high in ends if low < high for axis in self._uncrowded(irrep, pole, low, high)]

    def _uncrowded(self, irrep: int, pole: int, low: float, high: float) -> list[Axis]:
        """An interval in u, cut so that no factor u_n is much smaller at one end of a part than at the other."""
        others = self._others(irrep, pole)
        places = self._e[:, irrep, others] - self._e[:, irrep, pole, None]  # (boxes, others), in u
        centre, half_width = (low + high) / 2, (high - low) / 2
        distances = np.abs(places[0] - centre)
        clearance = np.maximum(distances - half_width, np.ptp(places, axis=0)).min(initial=np.inf)
        if half_width > min(_CROWDED * clearance, self._widest):
            return self._uncrowded(irrep, pole, low, centre) + self._uncrowded(irrep, pole, centre, high)
        nearest = [int(others[n]) for n in np.argsort(distances) if distances[n] < _FAR * half_width]
        return [Axis((pole, *[*nearest, *[-1] * _NEIGHBOURS][:_NEIGHBOURS]), centre, half_width)]

    def reach(self, irrep: int, e: float) -> tuple[float, float]:
        """The energies that a level at e can have. It may cross one free energy for each slot that interacts."""
        free = np.sort(self._e[0, irrep, self._is_seen[irrep]])
        count = self._interacting[irrep] + 1
        walls = np.r_[[-np.inf] * count, free, [np.inf] * count]
        above = np.searchsorted(walls, e)
        return walls[above - count], walls[above + count - 1]
