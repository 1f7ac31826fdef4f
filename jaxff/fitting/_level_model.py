"""The model's energies for the levels of one ensemble."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linear_sum_assignment

from jaxff._batching import chunked
from jaxff._checks import poison
from jaxff._finite_volume.box import Box, Leaves, unpack
from jaxff._finite_volume.f import BoxMatrix, unprojected
from jaxff._finite_volume.leg import leg
from jaxff._spectrum.amplitude import Amplitude
from jaxff._spectrum.channel import Channel, Poles, balanced, channel, eigh, embedded, interaction
from jaxff._spectrum.levels import EDGES, brackets, cell_edges
from jaxff._spectrum.roots import Condition, solve
from jaxff._spectrum.wave_poles import pole_counters
from jaxff.fitting._ensemble import Ensemble, standard


@jax.jit
def _poles(tables: Channel, boxes: Leaves) -> tuple[Poles, jax.Array, jax.Array]:
    """For each of `boxes` the free levels, and the lowest of the cell edges; for the first box, all edges."""

    def one(box: Leaves) -> tuple[Poles, jax.Array]:
        poles = tables.poles(box)
        return poles, cell_edges(poles.for_all(), box)

    poles, edges = jax.vmap(one)(boxes)
    return poles, edges[:, 0], edges[0]


@jax.jit
def _with_slope(matrix: BoxMatrix, boxes: Leaves, rows: jax.Array, e: jax.Array) -> tuple[jax.Array, jax.Array]:
    """B and ∂B/∂E* at each energy, in its own row of `boxes`."""

    def one(row: jax.Array, e: jax.Array) -> tuple[jax.Array, jax.Array]:
        box = jax.tree.map(lambda x: x[row], boxes)
        return jax.jvp(lambda e: matrix(box, leg(box, e[None], matrix.d))[0], (e,), (jnp.ones_like(e),))

    return chunked(jax.vmap(one), rows, e, cost=2 * matrix.cost)


class LevelModel:
    """All levels are solved for together, in matrices padded to one size. Each is followed by its count from e_min.

    B is evaluated for each frame and projected onto each level's irrep, which keeps the compiled code small.
    """

    def __init__(self, ensemble: Ensemble, waves: tuple[int, ...]) -> None:
        self.design, self.waves = unpack(ensemble.box)[0], waves
        keys = [(standard(level.d), level.irrep) for level in ensemble.levels]
        self.keys = sorted(set(keys))
        self.owner = np.array([self.keys.index(key) for key in keys])
        self.channels = [channel(self.design, *key, waves) for key in self.keys]
        self.size, n = max(len(tables.waves) for tables in self.channels), (max(waves) + 1) ** 2
        self.basis = np.array(
            [np.pad(t.basis, np.c_[[0, 0], np.subtract((self.size, n), t.basis.shape)]) for t in self.channels]
        )
        padded = [tables.waves + (-1,) * (self.size - len(tables.waves)) for tables in self.channels]
        self.slots = (np.array(padded)[..., None] == np.array(waves)) * 1.0  # [channel, occurrence, wave]
        self.matrices = {d: unprojected(self.design, d, max(waves)) for d, _ in self.keys}

    def _by_frame(self, owner: np.ndarray, evaluate: Callable[[BoxMatrix, np.ndarray], Any]) -> Any:
        """Join evaluate(matrix, entries) over the frames, and project each entry onto the channel that owns it."""
        entries = [np.flatnonzero([self.keys[n][0] == d for n in owner]) for d in self.matrices]
        order, basis = np.argsort(np.concatenate(entries)), self.basis[owner]
        parts = map(evaluate, self.matrices.values(), entries)
        return jax.tree.map(lambda *b: jnp.einsum("pal,plm,pbm->pab", basis, jnp.concatenate(b)[order], basis), *parts)

    def prepare(self, ensemble: Ensemble) -> tuple[Any, Any]:
        """What does not depend on the parameters.

        By sample and channel: the free levels, the lowest energy, and B there. For the central values: each
        channel's cell edges with B there, and B with its slope at the data.
        """
        rows, count = len(ensemble.energies) if ensemble.leaves else 1, len(self.channels)
        boxes = jax.tree.map(lambda x: np.broadcast_to(x, (rows, *np.shape(x))), unpack(ensemble.box)[1])
        boxes = boxes._replace(**ensemble.leaves)
        parts, firsts, cells = zip(*(jax.device_get(_poles(tables, boxes)) for tables in self.channels), strict=True)
        width = max(part.e.shape[1] for part in parts)
        poles = jax.tree.map(
            lambda *x: np.stack([np.pad(y, ((0, 0), (0, width - y.shape[1]))) for y in x], axis=1), *parts
        )
        lowest, edges = np.stack(firsts, axis=1), np.stack(cells)

        e = np.r_[lowest.ravel(), edges.ravel(), ensemble.energies[0]]
        row = np.r_[np.repeat(np.arange(rows), count), np.zeros(len(e) - lowest.size, int)]
        owner = np.r_[np.tile(np.arange(count), rows), np.repeat(np.arange(count), len(EDGES)), self.owner]
        b, slope = jax.device_get(self._by_frame(owner, lambda matrix, n: _with_slope(matrix, boxes, row[n], e[n])))
        at_lowest, on_edges, at_data = np.split(b, np.cumsum([lowest.size, edges.size]))
        return (poles, lowest, at_lowest.reshape(rows, count, *b.shape[1:])), (
            edges,
            on_edges,
            at_data,
            slope[-len(at_data) :],
        )

    def _condition(
        self, box: Leaves, amplitude: Amplitude, poles: Poles, owner: np.ndarray, b: Any, rounds: int
    ) -> Condition:
        slots, counters = self.slots[owner], pole_counters(box, amplitude, rounds)

        def terms(e: jax.Array) -> tuple[jax.Array, jax.Array]:
            diagonal = jnp.sum(slots * interaction(box, amplitude, self.waves, e)[:, None], axis=2)
            return diagonal + (1 - slots.sum(axis=2)), b(e)

        def wave_poles(e: jax.Array) -> Any:
            return sum(slots[..., n].sum(axis=1) * counters[l](e) for n, l in enumerate(self.waves))

        return Condition(terms, wave_poles, jax.tree.map(lambda x: x[owner], poles))

    def predict(self, box: Box, amplitude: Amplitude, fixed: Any, index: Any, start: Any, exact: bool) -> jax.Array:
        """`index` counts each level from e_min; it is negative for one of negative norm."""
        leaves, (poles, lowest, at_lowest) = unpack(box)[1], fixed

        def b(e: jax.Array) -> jax.Array:
            return self._by_frame(self.owner, lambda matrix, n: matrix(leaves, leg(leaves, e[n], matrix.d)))

        frozen = jax.lax.stop_gradient(amplitude)
        first = self._condition(leaves, frozen, poles, self.owner, lambda _: at_lowest[self.owner], 0)
        offset, (low, high) = first.levels_below(lowest[self.owner]), leaves.limits[:, 3]
        e = solve(
            lambda amplitude: self._condition(leaves, amplitude, poles, self.owner, b, 0),
            amplitude,
            jnp.clip(start, low, high),
            low,
            high,
            offset + index[0],
            index[1] > 0,
            exact=exact,
        )
        return e * poison(
            (e > low * (1 + 1e-12)) & (e < high * (1 - 1e-12))
        )  # a level that left the range stops at its end

    def candidates(self, box: Box, amplitude: Amplitude, fixed: Any, central: Any) -> tuple[jax.Array, ...]:
        """Each channel's levels to the width of a cell: energy, count from e_min and direction."""
        edges, on_edges, _, _ = central
        owner = np.repeat(np.arange(len(self.channels)), edges.shape[1])
        condition = self._condition(unpack(box)[1], amplitude, fixed[0], owner, lambda _: on_edges, 0)
        counts = condition.levels_below(edges.ravel()).reshape(edges.shape)
        size = min(edges.shape[1], 8 + self.size * fixed[0].e.shape[1])
        low, high, index, rising, exists = jax.vmap(lambda e, n: brackets(e, n - n[0], size))(edges, counts)
        return jnp.where(exists, (low + high) / 2, jnp.nan), index, rising * 1.0

    def distances(self, box: Box, amplitude: Amplitude, fixed: Any, central: Any, e: Any) -> jax.Array:
        """One Newton step from each datum to the model's nearest level, with no search."""
        _, _, b, slope = central
        condition = self._condition(unpack(box)[1], amplitude, fixed[0], self.owner, lambda _: b, 0)
        diagonal, rate = jax.jvp(lambda e: condition.terms(e)[0], (e,), (jnp.ones_like(e),))
        matrix, scale = balanced(diagonal, b)
        values, vectors = eigh(matrix)
        vectors = vectors * scale[..., None]
        return jnp.min(
            jnp.abs(values / jnp.einsum("pak,pab,pbk->pk", vectors, embedded(rate) - slope, vectors)), axis=1
        )

    def match(
        self, ensemble: Ensemble, candidates: Any, poles: Poles, errors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give each datum its own level of the model: the nearest, preferring those between the same free levels."""
        data = ensemble.energies[0]
        index, start = np.zeros((2, len(data))), np.zeros(len(data))
        for n in range(len(self.channels)):
            columns = np.flatnonzero(self.owner == n)
            e, count, rising = (np.asarray(x[n])[np.isfinite(candidates[0][n])] for x in candidates)
            if len(e) < len(columns):
                names = ", ".join(str(ensemble.levels[c]) for c in columns)
                raise ValueError(
                    f"the model has {len(e)} levels in the box's range for the {len(columns)} data {names}: start from "
                    "other parameters, add a wave or a resonance, leave out a level, or widen the Box's e_min to e_max"
                )
            free = poles.e[n][poles.rank[n] > 0]
            cell = (self.design.e_max - self.design.e_min) / (len(EDGES) - 2)
            interval = np.searchsorted(free, data[columns])[:, None]
            apart = (interval < np.searchsorted(free, e - cell / 2)) | (interval > np.searchsorted(free, e + cell / 2))
            pulls = (data[columns, None] - e) / np.hypot(errors[columns, None], cell)
            chosen = np.sort(linear_sum_assignment(pulls**2 + 9 * apart)[1])[np.argsort(np.argsort(data[columns]))]
            index[:, columns], start[columns] = (count[chosen], rising[chosen]), e[chosen]
        return index, start
