"""Matrix elements at energies that the parameters do not move: the measured ones, or the levels of a fixed amplitude.

G and 𝒢 are then evaluated once for each sample.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._data.columns import Sample
from jaxff._data.ensemble import Ensemble, samples_of, with_range
from jaxff._runtime.batching import on_device
from jaxff._runtime.progress import progress_bar
from jaxff._runtime.types import Array
from jaxff.fitting._batches import Size, Workload, row_of, with_jacobian
from jaxff.fitting._model import Known
from jaxff.fitting._terms.elements import Elements, Layout, Memory, prepared
from jaxff.fitting._terms.states import InBox, Signs
from jaxff.fitting._terms.term import Choosing, Prediction


class _Fixed(NamedTuple):
    """What does not depend on the parameters, for one sample."""

    sample: Sample
    in_box: InBox
    groups: tuple[object, ...]


class _Problem(NamedTuple):
    x: Array
    row: Array
    signs: Signs


def _values(layout: Layout, every: _Fixed, problem: _Problem) -> tuple[jax.Array, Memory[Signs]]:
    fixed = row_of(every, problem.row)
    wave, own = layout.states.wavefunction(layout.amplitude(problem.x), fixed.sample, fixed.in_box, problem.signs)
    signs = jax.tree.map(partial(jnp.where, problem.row == 0), own, problem.signs)
    values, imaginary = layout.values(fixed.groups, fixed.sample, problem.x, wave)
    return values, Memory(signs, imaginary)


def _with_jacobian(shared: tuple[Layout, _Fixed], problem: _Problem) -> tuple[jax.Array, jax.Array, Memory[Signs]]:
    directions = np.eye(len(shared[0].parameters), len(problem.x))
    return with_jacobian(lambda x: _values(*shared, problem._replace(x=x)), problem.x, directions)


class AtEnergies(Elements):
    """`e` (rows, levels) are the energies. The memory holds the sign of each state."""

    varies_by_sample = True

    def __init__(
        self,
        ensemble: Ensemble,
        layout: Layout,
        known: Known,
        work: Workload,
        e: np.ndarray,
        progress: bool,
    ) -> None:
        super().__init__(ensemble, layout, known)
        self._predict = work.batched(_with_jacobian, "the fit of matrix elements", self._size)
        ensemble = with_range(ensemble, e.min(), e.max())
        count = len(self.data)
        length = Size(4096 * len(self.names), on_cpu=64).problems(count) * len(work.devices or [None])
        blocks = []
        for first in progress_bar(range(0, count, length), desc="matrix elements", shown=progress):
            rows = np.minimum(first + np.arange(length), count - 1)
            samples = row_of(samples_of(ensemble)._replace(e=e), rows)
            groups = tuple(prepared(group, ensemble, samples, work.devices) for group in layout.groups)
            blocks.append(_Fixed(samples, layout.states.in_box(ensemble, samples, e[0], work.devices), groups))
        self._fixed = on_device(jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *blocks))

    def choose(self, x: np.ndarray, how: Choosing, levels: Prediction | None) -> Prediction[Memory[Signs]]:
        shape = (len(x), *self._layout.states.slots.l.shape)
        blank = Memory(Signs(np.zeros(shape, complex), np.zeros(shape[:2])), np.zeros((len(x), len(self.names))))
        return self.predict(x, np.zeros(len(x), int), self.data[:1], blank, levels)

    def predict(
        self, x: np.ndarray, rows: np.ndarray, guess: np.ndarray, memory: Memory[Signs], levels: Prediction | None
    ) -> Prediction[Memory[Signs]]:
        problems = _Problem(self._known.behind(x, rows), rows, memory.signs)
        values, jacobian, memory = self._predict((self._layout, self._fixed), problems)
        return Prediction(np.asarray(values), np.asarray(jacobian), memory)

    def central(self, x: jax.Array, near: Prediction[Memory[Signs]], levels: jax.Array | None) -> jax.Array:
        problem = _Problem(self._known.behind(x), np.array(0), row_of(near.memory.signs, 0))
        return _values(self._layout, self._fixed, problem)[0]
