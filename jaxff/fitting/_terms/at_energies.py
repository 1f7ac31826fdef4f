"""Matrix elements at energies that the parameters do not move: the measured ones, or the levels of a fixed amplitude.

G and 𝒢 are then evaluated once for each sample, and need no windows.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._data.columns import Sample
from jaxff._data.ensemble import Ensemble, samples_of, with_range
from jaxff._runtime.process import progress_bar
from jaxff._runtime.types import Array
from jaxff._spectrum.wavefunction import Wavefunction
from jaxff.fitting._batches import Devices, ProblemSize, row_of
from jaxff.fitting._terms.elements import ElementLayout, Elements, OwnElements, prepared
from jaxff.fitting._terms.states import CentralStates, StatesInBox


class EnergyTables(NamedTuple):
    """What does not depend on the parameters, with a leading axis over the samples; see `ElementTables`."""

    sample: Sample
    in_box: StatesInBox
    groups: tuple[object, ...]  # for each group, the factors that do not depend on the model

    def no_signs(self, layout: ElementLayout) -> CentralStates:
        shape = layout.states.slots.l.shape
        return CentralStates(np.zeros(shape, complex), np.zeros(shape[0]))

    def states(
        self, layout: ElementLayout, x: Array, row: Array, levels: Array, signs: CentralStates
    ) -> tuple[Wavefunction, CentralStates]:
        """The states of one sample for the parameters x, and the reference for their signs. `levels` is not needed."""
        sample, in_box = jax.tree.map(lambda table: table[row], (self.sample, self.in_box))
        wave, as_central = layout.states.wavefunction(layout.amplitude(x), sample, in_box, signs)
        # Each sample's metric refers to the central sample, which is row 0. So only that row may renew the reference.
        return wave, jax.tree.map(partial(jnp.where, row == 0), jax.lax.stop_gradient(as_central), signs)

    def predict(self, layout: ElementLayout, x: Array, row: Array, levels: Array, signs: CentralStates) -> OwnElements:
        wave, signs = self.states(layout, x, row, levels, signs)
        sample, groups = jax.tree.map(lambda table: table[row], (self.sample, self.groups))
        return OwnElements(*layout.values(groups, sample, x, wave), signs, jnp.array(False))


class AtEnergies(Elements):
    """One ensemble's elements at the energies `e` (rows, levels)."""

    varies_by_sample = True

    def __init__(
        self, ensemble: Ensemble, layout: ElementLayout, e: np.ndarray, devices: Devices, progress: bool
    ) -> None:
        super().__init__(ensemble, layout)
        ensemble = with_range(ensemble, e.min(), e.max())
        count = len(self.data)

        # The samples are taken in blocks of one length, which bounds the memory and needs one program. The last block
        # is filled up with copies of the last sample.
        length = ProblemSize(4096 * len(self.names), on_cpu=64).problems(count) * len(devices or [None])
        blocks = []
        for first in progress_bar(range(0, count, length), desc="matrix elements", shown=progress):
            rows = np.minimum(first + np.arange(length), count - 1)
            samples = row_of(samples_of(ensemble)._replace(e=e), rows)
            groups = tuple(prepared(group, ensemble, samples, devices) for group in layout.groups)
            blocks.append(EnergyTables(samples, layout.states.in_box(ensemble, samples, e[0], devices), groups))
        self._tables = jax.tree.map(lambda *of_blocks: np.concatenate(of_blocks)[:count], *blocks)

    def tables(self) -> EnergyTables:
        return self._tables

    def cover(self, rows: np.ndarray, levels: np.ndarray) -> bool:
        """No window is ever lacking, since there are none."""
        return False

    def central_tables(self, levels: np.ndarray) -> EnergyTables:
        return jax.tree.map(lambda table: table[:1], self._tables)
