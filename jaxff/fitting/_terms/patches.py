"""The kinematic stage of 2 → 2 at energies that move with the parameters.

G and the triangle cost too much to be evaluated, with their derivatives, for every sample at every step. So each
transition has Chebyshev *patches*, which are made where a fit asks for them. A patch's variables are the distances u
of the two levels from their nearest free energies, and it holds u_f u_i times the loop, which has no pole there.

A patch is made in the central sample. If the masses, L or the current vary, another sample is evaluated exactly at the
first energies that it asks for, and the patch gives only the change from there.
"""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from numpy.polynomial import chebyshev

from jaxff._data.ensemble import Ensemble, samples_of, with_range
from jaxff._transitions.two_to_two import Kinematic
from jaxff.fitting._batches import Devices, row_of
from jaxff.fitting._terms.b_tables import search_range
from jaxff.fitting._terms.elements import prepared
from jaxff.fitting._terms.two_to_two import TwoToTwo

_ORDER = 8  # nodes in each energy. All of them make one block of the program.
_NODES = np.cos(np.pi * (np.arange(_ORDER) + 0.5) / _ORDER)
_GRID = np.stack(np.meshgrid(_NODES, _NODES, indexing="ij"), axis=-1).reshape(-1, 2)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _ORDER - 1))
_TO_SLOPE = np.r_[chebyshev.chebder(np.eye(_ORDER)), np.zeros((1, _ORDER))]
_TAIL = 3e-7  # the last coefficients of a patch, over its first. Its error is ten times less.
_NOISY_TAIL = 1e-4  # the same, if a smaller patch does no better: then G itself has no more digits
_MOST_SHRINKINGS = 10


class Tabulated(NamedTuple):
    """The fields of `Kinematic` of these names."""

    loop: np.ndarray
    structures: dict[str, np.ndarray]


class FreeEnergies(NamedTuple):
    """The poles of each state's B."""

    e: np.ndarray  # (rows or 1, states, poles)
    is_seen: np.ndarray  # (states, poles)


def free_energies(ensemble: Ensemble, e: np.ndarray, is_seen: np.ndarray) -> FreeEnergies:
    """A deep bound state may have none in its range. So one more stands above the range, and moves with the masses."""
    low, high = search_range(ensemble)
    threshold = ensemble.mass_samples[: len(e)].sum(axis=2).min(axis=1)
    beyond = np.broadcast_to((2 * high - low + threshold - threshold[0])[:, None, None], (*e.shape[:2], 1))
    return FreeEnergies(np.concatenate([e, beyond], axis=2), np.c_[is_seen, np.ones(len(is_seen), bool)])


@dataclass
class _Patch:
    poles: np.ndarray  # (2,): which free energy each of the two distances is taken from
    centre: np.ndarray  # (2,)
    width: np.ndarray  # (2,): from the centre to an edge
    coefficients: np.ndarray = dataclasses.field(init=False)  # (order, order, elements, entries)
    offsets: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)  # of a sample from the central one

    def at(self, u: np.ndarray) -> np.ndarray:
        """The value and its two slopes at the distances (points, 2); shape (points, 3, elements, entries)."""
        final, initial = chebyshev.chebvander(((u - self.centre) / self.width).T, _ORDER - 1)
        left = np.stack([final, final @ _TO_SLOPE / self.width[0], final], axis=1)
        right = np.stack([initial, initial, initial @ _TO_SLOPE / self.width[1]], axis=1)
        return np.tensordot(left[..., None] * right[..., None, :], self.coefficients, 2)


class Patches:
    """Of one group in one ensemble. `varies` tells whether its kinematic stage differs between the samples."""

    def __init__(self, group: TwoToTwo, ensemble: Ensemble, free: FreeEnergies, devices: Devices) -> None:
        self.varies = ensemble.box_varies or group.currents.reads_argument
        self._group = dataclasses.replace(group, is_unshared=True)
        self._ensemble = ensemble
        self._range = search_range(ensemble)
        self._free = free
        self._devices = devices
        listed = group.listed
        self._states = np.c_[listed.state_f, listed.state_i]  # (transitions, 2)
        self._elements = [np.flatnonzero(listed.transition == n) for n in range(len(self._states))]
        self._measured = ensemble.energies[0, group.states.energy_columns][self._states]
        self.forget()
        # One evaluation shows the shapes. An element's entries are those of its loop, and then of its structures.
        example = self._kinematic(np.zeros(1, int), self._measured[None])
        leaves, self._structure = jax.tree.flatten(example)
        self._shapes = [(leaf.shape[2:], leaf.dtype) for leaf in leaves]
        self._edges = np.cumsum([leaf[0, 0].size for leaf in leaves])
        self._is_loop = np.arange(self._edges[-1]) < self._edges[0]

    def forget(self) -> None:
        """So that a fit's last digits do not depend on the fits before it."""
        self._patches: list[list[_Patch]] = [[] for _ in self._states]

    def _kinematic(self, rows: np.ndarray, e: np.ndarray) -> Tabulated:
        """Exactly, in these samples and at the energies (points, transitions, 2)."""
        if e.min() < self._ensemble.box.e_min or e.max() > self._ensemble.box.e_max:
            self._ensemble = with_range(self._ensemble, *self._range)
        every = samples_of(self._ensemble)
        blocks = []
        for first in range(0, len(rows), len(_GRID)):
            own = np.minimum(first + np.arange(len(_GRID)), len(rows) - 1)
            samples = row_of(every, rows[own])._replace(e=e[own].reshape(len(own), -1))
            found: Kinematic = prepared(self._group, self._ensemble, samples, self._devices)
            blocks.append((found.loop, dict(found.structures)))
        return Tabulated(*jax.tree.map(lambda *parts: np.concatenate(parts)[: len(rows)], *blocks))

    def _exact(self, rows: np.ndarray, e: np.ndarray) -> np.ndarray:
        """The same as one array (points, elements, entries)."""
        leaves = jax.tree.leaves(self._kinematic(rows, e))
        return np.concatenate([leaf.reshape(*leaf.shape[:2], -1) for leaf in leaves], axis=2)

    def _distances(self, transition: int, patch: _Patch, rows: np.ndarray, e: np.ndarray) -> np.ndarray:
        return e - row_of(self._free.e[:, self._states[transition], patch.poles], rows)

    def _factor(self, u: np.ndarray) -> np.ndarray:
        """What a patch holds, over what is wanted; shape (points, 1, entries)."""
        return np.where(self._is_loop, np.prod(u, axis=1)[:, None, None], 1.0)

    def _outline(self, transition: int, row: int, e: np.ndarray) -> _Patch:
        """Around one pair of energies, and as wide as the free energies allow."""
        states = self._states[transition]
        gaps = np.where(self._free.is_seen[states], e[:, None] - row_of(self._free.e, row)[states], np.inf)
        poles = np.argmin(np.abs(gaps), axis=1)
        centre = gaps[[0, 1], poles]
        next_nearest = np.sort(np.abs(gaps), axis=1)[:, 1]
        low, high = self._range
        central = centre + self._free.e[0, states, poles]
        # It stays clear of its own pole too: an entry that lacks that pole would lose digits in the division by u.
        limits = [0.75 * np.abs(centre), next_nearest / 7, central - low, high - central, np.full(2, (high - low) / 20)]
        return _Patch(poles, centre, np.min(limits, axis=0))

    def _fill(self, new: dict[int, _Patch]) -> None:
        """Patches by their transition. Each shrinks until it has converged, as it must beside a threshold."""
        before = dict.fromkeys(new, np.inf)
        for _ in range(_MOST_SHRINKINGS):
            e = np.tile(self._measured, (len(_GRID), 1, 1))
            for n, patch in new.items():
                e[:, n] = self._free.e[0, self._states[n], patch.poles] + patch.centre + patch.width * _GRID
            values = self._exact(np.zeros(len(_GRID), int), e)
            # An element that symmetry forbids is rounding alone, and is judged by the others.
            largest = np.nan_to_num(np.abs(values[..., self._is_loop])).min(axis=0).max()
            for n, patch in list(new.items()):
                u = self._distances(n, patch, np.zeros(len(_GRID), int), e[:, n])
                held = (values[:, self._elements[n]] * self._factor(u)).reshape(_ORDER, _ORDER, -1, values.shape[2])
                patch.coefficients = np.einsum(
                    "af,bi,fiec->abec", _TO_COEFFICIENTS, _TO_COEFFICIENTS, held, optimize=True
                )
                sizes = np.abs(patch.coefficients[..., self._is_loop]).max(axis=(2, 3))
                scale = sizes.max() + 1e-4 * largest * abs(np.prod(patch.centre)) + 1e-300
                tails = np.nan_to_num(np.array([sizes[-1].max(), sizes[:, -1].max()]) / scale, nan=1.0)
                if tails.max() < _TAIL or before[n] / 2 < tails.max() < _NOISY_TAIL:
                    del new[n]
                else:
                    before[n] = tails.max()
                    new[n].width = np.where(tails < _TAIL, patch.width, patch.width / 3)
            if not new:
                return
        for patch in new.values():  # on a singularity
            patch.coefficients = patch.coefficients * np.nan

    def _covering(self, rows: np.ndarray, e: np.ndarray) -> np.ndarray:
        """The number of the patch for each point and transition, with new ones where needed; −1 if there is none."""
        chosen = np.full(e.shape[:2], -1)
        is_open = np.isfinite(e).all(axis=(1, 2))[:, None] & (chosen < 0)
        tried = np.zeros(len(self._patches), int)
        while is_open.any():
            new = {}
            for n, patches in enumerate(self._patches):
                for number, patch in enumerate(patches[tried[n] :], tried[n]):
                    u = self._distances(n, patch, rows, e[:, n])
                    is_inside = is_open[:, n] & np.all(np.abs(u - patch.centre) <= patch.width, axis=1)
                    chosen[is_inside, n] = number
                    is_open[is_inside, n] = False
                tried[n] = len(patches)
                if is_open[:, n].any():
                    first = int(np.argmax(is_open[:, n]))
                    is_open[first, n] = False
                    if np.all((patch := self._outline(n, rows[first], e[first, n])).width > 0):
                        chosen[first, n] = len(patches)
                        patches.append(patch)
                        new[n] = patch
            if new:
                self._fill(new)
        return chosen

    def _anchor(self, rows: np.ndarray, e: np.ndarray, chosen: np.ndarray) -> None:
        """Give each patch the offsets of the samples that it meets for the first time."""
        is_new = np.zeros(chosen.shape, bool)
        for n, patch, points in self._in_use(chosen):
            is_new[points, n] = ~np.isin(rows[points], [0, *patch.offsets])
        if not len(new := np.flatnonzero(is_new.any(axis=1))):
            return
        rows, e = rows[new], e[new]
        exact = self._exact(rows, e)
        for n, patch, points in self._in_use(np.where(is_new, chosen, -1)[new]):
            u = self._distances(n, patch, rows[points], e[points, n])
            offsets = exact[points][:, self._elements[n]] * self._factor(u) - patch.at(u)[:, 0]
            patch.offsets.update(zip(rows[points].tolist(), offsets, strict=True))

    def _in_use(self, chosen: np.ndarray) -> list[tuple[int, _Patch, np.ndarray]]:
        """Each patch with its transition, and the points that it serves."""
        pairs = ((n, number) for n in range(chosen.shape[1]) for number in np.unique(chosen[:, n]) if number >= 0)
        return [(n, self._patches[n][number], np.flatnonzero(chosen[:, n] == number)) for n, number in pairs]

    def __call__(self, rows: np.ndarray, e: np.ndarray) -> Tabulated:
        """At the energies (points, states). Each array is (points, 3, elements, …): the value, ∂/∂E_f* and ∂/∂E_i*."""
        e = e[:, self._states]
        chosen = self._covering(rows, e)
        if self.varies:
            self._anchor(rows, e, chosen)
        flat = np.full((len(rows), 3, len(self._group.labels), len(self._is_loop)), np.nan, complex)
        for n, patch, points in self._in_use(chosen):
            u = self._distances(n, patch, rows[points], e[points, n])
            held = patch.at(u)
            if self.varies:
                zero = np.zeros(held.shape[2:])
                held[:, 0] += [patch.offsets.get(row, zero) for row in rows[points].tolist()]
            held[:, 1:] -= held[:, :1] / u[..., None, None] * self._is_loop  # the slopes of 1/(u_f u_i)
            flat[np.ix_(points, np.arange(3), self._elements[n])] = held / self._factor(u)[:, None]
        leaves = []
        for part, (shape, dtype) in zip(np.split(flat, self._edges[:-1], axis=3), self._shapes, strict=True):
            leaves.append((part if dtype.kind == "c" else part.real).reshape(*flat.shape[:3], *shape))
        return jax.tree.unflatten(self._structure, leaves)
