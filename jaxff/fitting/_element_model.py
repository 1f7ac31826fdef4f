"""The model's matrix elements for one ensemble. G and 𝒢 are evaluated once, at the measured energies."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from jaxff._finite_volume.box import Box, unpack
from jaxff._geometry.kinematics import on_shell
from jaxff._spectrum.amplitude import Amplitude
from jaxff._spectrum.state import State, row_tables, wavefunction
from jaxff._transitions.currents import Current
from jaxff._transitions.elements import evaluated
from jaxff._transitions.loop_terms import Pair, finite_volume_term, pair, triangle_term
from jaxff._transitions.smooth import Smooth, invariants
from jaxff._transitions.structures import tensor
from jaxff.fitting._ensemble import Ensemble, standard

_BLOCK = 64  # samples whose loop terms are held in memory at a time
_slopes = jax.jit(lambda row, box, e: row.terms(box, e))
_tensors = jax.jit(
    lambda pairs, names, lmax, traceless: jax.vmap(lambda p: jnp.stack([tensor(n, p, lmax, traceless) for n in names]))(
        pairs
    ),
    static_argnums=(1, 2, 3),
)


def current_for(ensemble: Ensemble, columns: Any) -> Current:
    if ensemble.current is None:
        raise ValueError("matrix elements need the single-particle form factors: give the Ensemble a current")
    if isinstance(ensemble.current, Current):
        return ensemble.current
    return ensemble.current(dict(zip(ensemble.samples.names, columns, strict=True)))


class ElementModel:
    """`on_shell` says whether the ansatz is A rather than W_df; `structures` are the names that a `Smooth` A uses."""

    def __init__(self, ensemble: Ensemble, waves: tuple[int, ...], on_shell: bool, structures: tuple[str, ...]) -> None:
        design, self.ensemble = unpack(ensemble.box)[0], ensemble
        self.lmax, self.on_shell, self.structures = max(waves), on_shell, structures
        elements, self.rank = ensemble.elements, current_for(ensemble, ensemble.samples.central).rank
        for element in elements:
            if len(element.component) != self.rank:
                raise ValueError(
                    f"column {element} has {len(element.component)} Lorentz indices, but the current has {self.rank}"
                )
        self.component = np.array([np.ravel_multi_index((0, *e.component), (1,) + (4,) * self.rank) for e in elements])

        ends = [[(e.final, e.row_f) for e in elements], [(e.initial, e.row_i) for e in elements]]
        self.ends = np.array([[ensemble.column_of(level) for level, _ in side] for side in ends])
        rows = [
            [row_tables(design, level.d, level.irrep, State(1.0, *level[:2], row).row, waves) for level, row in side]
            for side in ends
        ]
        self.size = max(len(row.basis) for side in rows for row in side)
        self.basis = np.array(
            [[np.pad(row.basis, ((0, self.size - len(row.basis)), (0, 0))) for row in side] for side in rows]
        )

        groups = defaultdict(list)
        for column in np.unique(self.ends):
            groups[standard(ensemble.levels[column].d), ensemble.levels[column].irrep].append(column)
        self.states = [(row_tables(design, *key, 0, waves), np.array(columns)) for key, columns in groups.items()]
        slot = {column: n for n, column in enumerate(np.concatenate([columns for _, columns in self.states]))}
        self.slots = np.vectorize(slot.get)(self.ends)

        # Components and rows of one transition share their loop terms.
        keys = [(e.final.d, e.initial.d, f, i) for e, (f, i) in zip(elements, self.ends.T.tolist(), strict=True)]
        self.transitions = sorted(set(keys))
        self.transition = np.array([self.transitions.index(key) for key in keys])

    def _projected(self, values: jax.Array) -> jax.Array:
        """From (transitions, ..., 4, …, 4, n, n) to (elements, ..., occurrences, occurrences)."""
        values = values.reshape(values.shape[: values.ndim - 2 - self.rank] + (-1,) + values.shape[-2:])
        values = jnp.moveaxis(values, -3, 1)[self.transition, self.component]
        return jnp.einsum("eal,e...lm,ebm->e...ab", self.basis[0], values, self.basis[1].conj())

    def _fixed_parts(self, leaves: Any, e: jax.Array, columns: jax.Array) -> dict[str, Any]:
        box, current = self.ensemble.box.replace(**leaves), current_for(self.ensemble, columns)
        d_f, d_i, f, i = (np.array(column) for column in zip(*self.transitions, strict=True))
        pairs = pair(on_shell(e[f], 2 * np.pi / box.L * d_f), on_shell(e[i], 2 * np.pi / box.L * d_i))
        loops = []
        for frames in sorted({key[:2] for key in self.transitions}):
            chosen = np.array([key[:2] == frames for key in self.transitions])
            loops.append(finite_volume_term(box, current, e[f[chosen]], e[i[chosen]], *frames, self.lmax))
        loop = jnp.concatenate(loops) + (triangle_term(box, current, pairs, self.lmax) if self.on_shell else 0)
        parts = {"pairs": pairs, "e": e, "columns": columns, "loop": self._projected(loop)}
        parts["b"] = [_slopes(row, unpack(box)[1], e[chosen]) for row, chosen in self.states]
        if self.structures:
            parts["structures"] = self._projected(_tensors(pairs, self.structures, self.lmax, current.traceless)).real
        return parts

    def prepare(self, ensemble: Ensemble, progress: bool) -> Any:
        """What does not depend on the parameters, for every sample."""
        rows, blocks = len(ensemble.energies), []
        arguments = ensemble.leaves, ensemble.energies, ensemble.samples.rows
        for start in tqdm(range(0, rows, _BLOCK), desc="G", delay=2, leave=False, disable=not progress):
            chosen = np.minimum(start + np.arange(_BLOCK), rows - 1)
            blocks.append(jax.vmap(self._fixed_parts)(*jax.tree.map(lambda x, chosen=chosen: x[chosen], arguments)))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:rows], *blocks)

    def predict(self, box: Box, amplitude: Amplitude, ansatz: Smooth | Callable[..., Any], fixed: Any) -> jax.Array:
        leaves, inner, outer = unpack(box)[1], [], []
        for (row, columns), b in zip(self.states, fixed["b"], strict=True):
            d = row.channel.matrix.d
            wave = wavefunction(leaves, amplitude, row.channel.waves, d @ d, fixed["e"][columns], *b)
            inner.append(jnp.pad(wave.inner, ((0, 0), (0, self.size - len(row.basis)))))
            outer.append(jnp.pad(wave.outer, ((0, 0), (0, self.size - len(row.basis)))))

        def between(vectors: list[jax.Array], middle: jax.Array) -> jax.Array:
            f, i = jnp.concatenate(vectors)[self.slots]
            return jnp.sum(f[:, :, None] * middle * i[:, None], axis=(1, 2)).real / box.L**3

        pairs: Pair = fixed["pairs"]
        total = between(inner, fixed["loop"])
        if isinstance(ansatz, Smooth):
            terms = invariants(ansatz, box, amplitude, current_for(self.ensemble, fixed["columns"]), *pairs[2:])
            if 0 not in amplitude.waves:  # a Smooth holds the M of an S wave that does not interact
                s_wave = [np.arange(self.size) < row.channel.waves.count(0) for row, _ in self.states]
                inner = [jnp.where(s[None], b, a) for s, a, b in zip(s_wave, inner, outer, strict=True)]
            for n, name in enumerate(self.structures):
                total += jnp.broadcast_to(terms[name], pairs.Q2.shape)[self.transition] * between(
                    inner, fixed["structures"][:, n]
                )
            return total
        values = jax.vmap(lambda p: evaluated(ansatz, p, self.rank, self.lmax, "the ansatz"))(pairs)
        return total + between(inner if self.on_shell else outer, self._projected(values))
