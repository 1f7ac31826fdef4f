"""Matrix elements at the model's own levels, which move with the parameters.

G has a pole at each free energy, and a weakly shifted level lies right beside one. Off the level, an element stays
finite, since M r vanishes at that pole, but it changes by its own size between the level and the free energy. The noise
of a measured energy would therefore bias it. At the model's level there is no such noise. The price is that all must be
known as a function of the energies: B by interpolation, and the loops over the windows of `windows.py`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._data.columns import Sample
from jaxff._data.ensemble import Ensemble, named_columns, samples_of
from jaxff._data.samples import deviations
from jaxff._runtime.types import Array
from jaxff._spectrum.interpolation import Interpolated
from jaxff._spectrum.signs import carried, metric_from_residues
from jaxff._spectrum.wavefunction import Wavefunction
from jaxff.fitting._batches import Devices, with_spare_rows
from jaxff.fitting._terms.elements import ElementLayout, Elements, OwnElements
from jaxff.fitting._terms.free_energies import LoopPoles
from jaxff.fitting._terms.two_to_two import TwoToTwo
from jaxff.fitting._terms.window_maker import WindowMaker
from jaxff.fitting._terms.windows import FreeEnergies, Windows

_AROUND = 4.0  # errors on either side of the measured levels, for which windows are made before a fit asks


class _LastStates(NamedTuple):
    """The states at the last step, from which the next ones take their signs. Zeros ask for the convention."""

    directions: Array  # (states, slots)
    inverse_gaps: Array  # (states, poles): 1/(e − free energy)


class LevelTables(NamedTuple):
    """What one ensemble's elements need besides the model; see `ElementTables`."""

    samples: Sample  # with a leading axis over the rows
    b: Interpolated  # with leading axes over the boxes and over the states' irreps
    free: FreeEnergies
    boxes: Array  # how many there are
    windows: tuple[Windows | None, ...]  # for each group that has loops

    def no_signs(self, layout: ElementLayout) -> _LastStates:
        states, slots = layout.states.slots.l.shape
        return _LastStates(np.zeros((states, slots), complex), np.zeros((states, self.b.poles.e.shape[-1])))

    def _sample(self, row: Array, levels: Array) -> Sample:
        """One sample, with the model's levels in the place of its measured energies."""
        sample = jax.tree.map(lambda table: table[row], self.samples)
        return sample._replace(e=levels[: len(sample.e)])

    def states(
        self, layout: ElementLayout, x: Array, row: Array, levels: Array, signs: _LastStates
    ) -> tuple[Wavefunction, _LastStates]:
        """The states at the model's levels for the parameters x, and the reference for the signs of the next step."""
        box = jnp.minimum(row, self.boxes - 1)  # If the box does not vary, all samples share one.
        b = jax.tree.map(lambda table: table[box, layout.states.irrep_numbers], self.b)
        sample = self._sample(row, levels)
        e = jnp.asarray(sample.e[layout.states.energy_columns])
        amplitude = layout.amplitude(x)
        b_at_levels, b_slope = jax.jvp(b, (e,), (jnp.ones_like(e),))
        wave = layout.states.unsigned(amplitude, sample, b_at_levels, b_slope)

        e = jax.lax.stop_gradient(e)
        inverse_gaps = jnp.where(b.poles.rank > 0, 1 / (e[:, None] - b.poles.e), 0.0)
        metric = metric_from_residues(b.residues, signs.inverse_gaps, inverse_gaps)
        wave = carried(wave, signs.directions, metric)
        return wave, _LastStates(jax.lax.stop_gradient(wave.direction) + 0j, inverse_gaps)

    def predict(self, layout: ElementLayout, x: Array, row: Array, levels: Array, signs: _LastStates) -> OwnElements:
        """The matrix elements of one sample at the model's levels, and whether a level lies outside all windows."""
        wave, signs = self.states(layout, x, row, levels, signs)
        sample = self._sample(row, levels)
        free = jax.tree.map(lambda table: table[jnp.minimum(row, self.boxes - 1)], self.free)
        fixed: list[object] = []  # for each group, the factors that depend on the energies but not on the model
        lacks_window = jnp.array(False)
        for group, windows in zip(layout.groups, self.windows, strict=True):
            if isinstance(group, TwoToTwo) and windows is not None:
                kinematic, is_lacking = windows.look_up(group, free, row, sample.e[layout.states.energy_columns])
                fixed.append(kinematic)
                lacks_window |= is_lacking
            else:
                fixed.append(group.fixed(sample, None))
        return OwnElements(*layout.values(fixed, sample, x, wave), signs, lacks_window)


class AtLevels(Elements):
    """One ensemble's elements, with the windows that have been made for them so far."""

    def __init__(self, ensemble: Ensemble, layout: ElementLayout, b: Interpolated, devices: Devices) -> None:
        super().__init__(ensemble, layout)
        poles = LoopPoles(ensemble, layout.states, b)
        self._tables = LevelTables(with_spare_rows(samples_of(ensemble)), b, poles.free, np.array(len(b.low)), ())
        self._makers = [
            WindowMaker(group, ensemble, poles, devices) if isinstance(group, TwoToTwo) else None
            for group in layout.groups
        ]
        # Any column that is no datum may be a mass, a form factor or a renormalisation. A relativistic norm varies too,
        # since it holds the measured energies.
        has_other_columns = bool(named_columns(ensemble).keys() - ensemble.constants.keys())
        self.varies_by_sample = has_other_columns or bool(np.any(self.conversion.factors != self.conversion.factors[0]))
        self._errors = np.linalg.norm(deviations(ensemble.energies[1:], ensemble.samples.resampling), axis=0)
        around = ensemble.energies[0] + np.array([[-_AROUND], [0.0], [_AROUND]]) * self._errors
        self.cover(np.zeros(len(around), int), around)

    def tables(self) -> LevelTables:
        return self._tables._replace(windows=tuple(maker.windows() if maker else None for maker in self._makers))

    def cover(self, rows: np.ndarray, levels: np.ndarray) -> bool:
        """Make the windows that these samples lack at these levels (rows, levels), and say whether any was made."""
        e = levels[:, self.layout.states.energy_columns]
        # This is a list, so that every maker is asked even after one has made a window.
        has_grown = [maker.cover(rows, e) for maker in self._makers if maker]
        return any(has_grown)

    def central_tables(self, levels: np.ndarray) -> LevelTables:
        """The tables of the central sample alone, with windows wherever these levels can go."""
        columns = self.layout.states.energy_columns
        e = levels[columns]
        errors = self._errors[columns]
        windows = tuple(maker.whole(e, errors) if maker else None for maker in self._makers)
        by_sample = (self._tables.samples, self._tables.b, self._tables.free)
        samples, b, free = jax.tree.map(lambda table: table[:1], by_sample)
        return LevelTables(samples, b, free, np.array(1), windows)
