"""The model's energies for the levels of one ensemble."""

from collections import defaultdict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linear_sum_assignment

from jaxff._checks import poison
from jaxff._finite_volume.box import Box, Leaves, unpack
from jaxff._spectrum.amplitude import Amplitude
from jaxff._spectrum.channel import Channel, Poles, balanced, channel, eigh, embedded, interaction
from jaxff._spectrum.levels import EDGES, brackets, cell_edges
from jaxff._spectrum.roots import Condition, solve
from jaxff._spectrum.wave_poles import pole_counters
from jaxff.fitting._ensemble import Ensemble, standard


@jax.jit
def _fixed_parts(tables: Channel, boxes: Leaves, e: jax.Array) -> tuple[Any, ...]:
    """For each row the free levels, and B at e_min. For row 0, B on `EDGES`, and at the data e with its slope."""

    def at_start(box: Leaves) -> tuple[Poles, jax.Array, jax.Array]:
        poles = tables.poles(box)
        edges = cell_edges(poles.for_all(), box)
        return poles, edges[0], tables.b(box, edges[:1])[0]

    central = jax.tree.map(lambda x: x[0], boxes)
    edges = cell_edges(tables.poles(central).for_all(), central)
    values, slopes = jax.jvp(lambda e: tables.b(central, e), (jnp.r_[edges, e],), (jnp.ones(len(edges) + len(e)),))
    return (
        jax.lax.map(at_start, boxes, batch_size=64),
        edges,
        values[: len(edges)],
        values[len(edges) :],
        slopes[len(edges) :],
    )


class LevelModel:
    """All levels are solved for together, in matrices padded to one size. Each is followed by its count from e_min."""

    def __init__(self, ensemble: Ensemble, waves: tuple[int, ...]) -> None:
        self.design = unpack(ensemble.box)[0]
        groups = defaultdict(list)
        for n, level in enumerate(ensemble.levels):
            groups[standard(level.d), level.irrep].append(n)
        self.columns = [np.array(columns) for columns in groups.values()]
        self.channels = [channel(self.design, d, irrep, waves) for d, irrep in groups]
        self.order = np.argsort(np.concatenate(self.columns))
        self.size, self.waves = max(len(tables.waves) for tables in self.channels), waves
        self.owner = np.concatenate([np.full(len(columns), n) for n, columns in enumerate(self.columns)])[self.order]
        padded = [tables.waves + (-1,) * (self.size - len(tables.waves)) for tables in self.channels]
        self.slots = (np.array(padded)[..., None] == np.array(waves)) * 1.0  # [channel, occurrence, wave]

    def _pad(self, b: Any) -> jax.Array:
        return jnp.pad(b, [(0, 0)] * (b.ndim - 2) + [(0, self.size - b.shape[-1])] * 2)

    def _joined(self, parts: list[Any]) -> jax.Array:
        return jnp.concatenate([self._pad(b) for b in parts])[self.order]

    def prepare(self, ensemble: Ensemble) -> tuple[Any, Any]:
        """What does not depend on the parameters: by sample, and for the central values."""
        _, leaves = unpack(ensemble.box)
        rows = len(ensemble.energies) if ensemble.leaves else 1
        boxes = jax.tree.map(lambda x: np.broadcast_to(x, (rows, *np.shape(x))), leaves)._replace(**ensemble.leaves)
        parts = [_fixed_parts(tables, boxes, ensemble.energies[0]) for tables in self.channels]
        by_sample, edges, on_edges, at_data, slopes = zip(*parts, strict=True)
        poles, lowest, at_lowest = zip(*by_sample, strict=True)
        width = max(p.e.shape[1] for p in poles)
        poles = [Poles(*(np.pad(x, ((0, 0), (0, width - x.shape[1]))) for x in p)) for p in poles]
        stacked = jax.tree.map(
            lambda *x: np.stack(x, axis=1), *zip(poles, lowest, map(self._pad, at_lowest), strict=True)
        )
        at_data, slopes = (
            self._joined([b[c] for b, c in zip(x, self.columns, strict=True)]) for x in (at_data, slopes)
        )
        return stacked, (np.stack(edges), np.stack([self._pad(b) for b in on_edges]), at_data, slopes)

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
            return self._joined([tables.b(leaves, e[c]) for tables, c in zip(self.channels, self.columns, strict=True)])

        frozen = jax.lax.stop_gradient(amplitude)
        first = self._condition(leaves, frozen, poles, self.owner, lambda _: at_lowest[self.owner], 0)
        offset, (low, high) = first.count(lowest[self.owner]), leaves.limits[:, 3]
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
        condition = self._condition(
            unpack(box)[1], amplitude, fixed[0], owner, lambda _: on_edges.reshape(-1, self.size, self.size), 0
        )
        counts = condition.count(edges.ravel()).reshape(edges.shape)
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
        for n, columns in enumerate(self.columns):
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
