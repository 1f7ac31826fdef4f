"""The compiled side of a fit to energies. One program serves every irrep, ensemble and sample of an analysis.

A level is known by its count. That takes in every pole of B from threshold on, so it has nothing to do with where a
range ends, and is the same in every sample. Only a pole of a block's function that comes in from outside shifts it,
as 1/a does when a passes 0. The block's mean angle then jumps by π, and so `Memory.angles` takes that shift out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._runtime.checks import poison
from jaxff._runtime.types import Array
from jaxff._runtime.watched import Watched
from jaxff._scattering import k_poles
from jaxff._scattering.amplitude import Amplitude, compiled_form
from jaxff._scattering.channels import Channels
from jaxff._spectrum.condition import Condition, Interaction, Jumps
from jaxff._spectrum.interpolation import Interpolated
from jaxff._spectrum.roots import Look, Wanted, solve
from jaxff._spectrum.tables import Slots
from jaxff.fitting._batches import row_of, with_jacobian

_ANGLE_POINTS = (np.arange(16) + 0.381966) / 16


class BySample(NamedTuple):
    """Each array has a leading axis over the samples, of length 1 if the box does not vary."""

    b: Interpolated  # then an axis over the irreps
    channels: Channels
    unit: Array


class Spectrum(NamedTuple):
    """All that one ensemble's levels need besides the parameters."""

    amplitude: Watched[Amplitude]
    by_sample: BySample
    irrep: Array  # (levels,): which one each level is in
    slots: Slots  # (levels, slots)
    directions: Array  # of the parameters, within a problem's x


class Memory(NamedTuple):
    counts: Array  # (levels,)
    rising: Array  # (levels,)
    angles: Array  # (blocks,): the mean over the range of Θ, with its steps taken out


class Problem(NamedTuple):
    x: Array
    row: Array
    e: Array  # (levels,): where to start
    memory: Memory


class Answer(NamedTuple):
    e: Array  # (levels,); NaN for a level that is not in the range
    jacobian: Array  # (levels, parameters)
    memory: Memory
    look: Look


def _mean_angles(interaction: Interaction, surveys: list[k_poles.Survey | None], e: jax.Array) -> jax.Array:
    angles = [k_poles.angle(block, interaction.channels, interaction.unit, e) for block in interaction.amplitude.blocks]
    return jnp.nanmean(jnp.stack(angles, axis=1) - np.pi * interaction.steps_below(surveys, e), axis=0)


def energies(spectrum: Spectrum, problem: Problem) -> tuple[jax.Array, tuple[Memory, Look]]:
    """The levels that a memory names. Angles that are NaN in it are taken as they come."""
    sample = row_of(spectrum.by_sample, problem.row)
    memory = problem.memory
    b = jax.tree.map(lambda table: table[spectrum.irrep], sample.b)
    interaction = Interaction(
        compiled_form(spectrum.amplitude(problem.x)), sample.channels, sample.unit, spectrum.slots
    )

    frozen = jax.lax.stop_gradient(interaction)
    low = b.low[0]
    high = b.high[0]
    surveys = frozen.surveys(low, high, 0)
    angles = _mean_angles(frozen, surveys, low + (high - low) * _ANGLE_POINTS)
    shifts = jnp.round((angles - memory.angles) / np.pi)
    shifts = jnp.where(jnp.isnan(shifts), 0, shifts)
    count = memory.counts - jnp.sum(interaction.occurrences * shifts[None], axis=1)

    wanted = Wanted(count, memory.rising, b.low, b.high, jnp.clip(problem.e, b.low, b.high))
    e, look = solve(Condition(interaction, b), Jumps(b.poles, surveys), wanted, reach=0.04, last_step=1e-8)
    is_inside = (e > b.low * (1 + 1e-12)) & (e < b.high * (1 - 1e-12))  # a search for one outside stops at an end
    return e * poison(is_inside), (memory._replace(angles=angles - np.pi * shifts), look)


def answer(spectrum: Spectrum, problem: Problem) -> Answer:
    def at(x: jax.Array) -> tuple[jax.Array, tuple[Memory, Look]]:
        return energies(spectrum, problem._replace(x=x))

    e, jacobian, (memory, look) = with_jacobian(at, problem.x, spectrum.directions)
    return Answer(e, jacobian, memory, look)
