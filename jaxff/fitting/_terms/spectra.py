"""The model's levels in every ensemble, as a JAX function of the parameters and of tables of B.

A level is known by its irrep and its *count*, which is its serial number in that irrep (`_spectrum/condition.py`). The
count takes in every pole of B from threshold on. So it does not depend on where the range of the search ends, and is
the same in every sample.

One thing does shift all counts: an eigenvalue of K̃⁻¹ that passes through infinity over the whole range, or at its
lower end. The 1/a of an effective range expansion does so when the scattering length a passes 0. The angle
Θ = Σ arctan(eigenvalues), defined in `_scattering/k_poles.py`, then jumps by π. `WhichLevels.angles` remembers the mean
of Θ over the range, so that such a jump is noticed and taken out of the counts.

A level is found in two stages. `search` takes Newton's steps, and has no derivative. `energies` then gives what it has
found as a function of the parameters, by implicit differentiation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._runtime.checks import poison
from jaxff._runtime.types import Array
from jaxff._scattering import k_poles
from jaxff._scattering.amplitude import Amplitude, compiled_form
from jaxff._scattering.channels import Channels
from jaxff._spectrum import roots
from jaxff._spectrum.condition import Condition, Interaction, Jumps
from jaxff._spectrum.interpolation import Interpolated
from jaxff._spectrum.tables import Slots

_ANGLE_POINTS = (np.arange(16) + k_poles.OFF_ROUND) / 16  # of the range: where the mean of Θ is taken
_REACH = 0.04  # of the range: the longest first step, which keeps a search near its start
_LAST_STEP = 1e-7  # of the energy. A level's error is about the square of its last step, over the gap that it lies in.


class WhichLevels(NamedTuple):
    """Which of the model's levels are meant. With several ensembles, each array has a leading axis over them."""

    irreps: Array  # (levels,): the place of each one's irrep in the `Spectrum`
    counts: Array  # (levels,); NaN asks only for a `Look` at the energy where the search would start
    rising: Array  # (levels,): False for a root of negative norm
    angles: Array  # (blocks,): the mean of Θ that the counts go with, with its steps taken out. NaN takes any.


class FoundLevels(NamedTuple):
    """The result of a search for levels, from which `Spectrum.energies` gives them with their derivatives."""

    which: WhichLevels  # with the angles of these parameters
    roots: roots.Roots
    look: roots.Look


class Spectrum(NamedTuple):
    """All that one ensemble's levels need besides the model.

    `b`, `channels` and `unit` have a leading axis over the *boxes*: one for each sample if L or a mass varies, and
    else a single one.
    """

    b: Interpolated  # Its second axis runs over the irreps.
    channels: Channels
    unit: Array  # 2π/L
    boxes: Array  # how many there are
    slots: Slots  # (irreps, slots)
    low: Array  # the range in which levels are looked for
    high: Array

    def central(self) -> "Spectrum":
        """The spectrum with the central box alone."""
        b, channels, unit = jax.tree.map(lambda table: table[:1], (self.b, self.channels, self.unit))
        return self._replace(b=b, channels=channels, unit=unit, boxes=np.array(1))

    def condition(self, amplitude: Amplitude, row: Array, irreps: Array) -> Condition[Interpolated]:
        """The quantization condition in the sample number `row`, for a list of levels in these irreps."""
        box = jnp.minimum(row, self.boxes - 1)
        channels, unit = jax.tree.map(lambda table: table[box], (self.channels, self.unit))
        b = jax.tree.map(lambda table: table[box, irreps], self.b)
        slots = jax.tree.map(lambda table: table[irreps], self.slots)
        return Condition(Interaction(compiled_form(amplitude), channels, unit, slots), b)

    def search(
        self, amplitude: Amplitude, row: Array, which: WhichLevels, start: Array, effort: k_poles.Effort
    ) -> FoundLevels:
        """Find the levels `which` in the sample number `row`, from the energies `start` (levels,).

        `effort` is that of the survey of a function that does not state its poles.
        """
        condition = self.condition(amplitude, row, which.irreps)
        interaction = condition.interaction
        surveys = interaction.surveys(self.low, self.high, effort)

        # Each π by which a block's mean angle has jumped is a pole that has come in, for each occurrence of the block.
        angles = self._mean_angles(interaction, surveys)
        entered = jnp.nan_to_num(jnp.round((angles - which.angles) / np.pi))  # (blocks,)
        counts = which.counts - jnp.sum(interaction.occurrences * entered[None], axis=1)

        low = jnp.full(start.shape, self.low)
        high = jnp.full(start.shape, self.high)
        wanted = roots.Wanted(counts, which.rising, low, high, jnp.clip(start, low, high))
        levels, look = roots.search(condition, Jumps(condition.b.poles, surveys), wanted, _REACH, _LAST_STEP)
        # The search for a level outside the range stops at an end.
        is_inside = (levels.e > low * (1 + 1e-12)) & (levels.e < high * (1 - 1e-12))
        levels = levels._replace(guard=levels.guard * poison(is_inside))
        return FoundLevels(which._replace(angles=angles - np.pi * entered), levels, look)

    def _mean_angles(self, interaction: Interaction, surveys: list[k_poles.Survey | None]) -> jax.Array:
        """The mean of each block's Θ without its steps, over the points at which it is finite; shape (blocks,)."""
        e = jnp.asarray(self.low + (self.high - self.low) * _ANGLE_POINTS)
        blocks = interaction.amplitude.blocks
        angles = jnp.stack([k_poles.angle(block, interaction.channels, interaction.unit, e) for block in blocks], 1)
        return jnp.nanmean(angles - np.pi * interaction.steps_below(surveys, e), axis=0)

    def energies(self, amplitude: Amplitude, row: Array, found: FoundLevels) -> jax.Array:
        """The levels that were found with this amplitude, with their derivatives in it; NaN for those that were not."""
        return roots.differentiable(self.condition(amplitude, row, found.which.irreps), found.roots)
