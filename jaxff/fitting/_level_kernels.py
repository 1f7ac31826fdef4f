"""The compiled side of a fit to energies. One program serves every irrep, ensemble and sample of an analysis.

A level is known by its count. That takes in every pole of B from threshold on, so it has nothing to do with where a
range ends, and is the same in every sample. Only a pole of a block's function that comes in from outside shifts it,
as 1/a does when a passes 0. The block's mean angle then jumps by π, and so `Memory.angles` takes that shift out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._amplitudes import k_poles
from jaxff._amplitudes.amplitude import compiled_form
from jaxff._amplitudes.channels import Channels
from jaxff._checks import poison
from jaxff._geometry.hermitian import eigh, expectation
from jaxff._spectrum.condition import Condition, Interaction, Jumps, balanced, levels_below
from jaxff._spectrum.interpolation import Interpolated
from jaxff._spectrum.roots import Wanted, solve
from jaxff._spectrum.tables import Slots
from jaxff._types import Array
from jaxff.fitting._model import Model, row_of, with_jacobian

_ANGLE_POINTS = (np.arange(16) + 0.381966) / 16


class BySample(NamedTuple):
    """Each array has a leading axis over the samples, of length 1 if the box does not vary."""

    b: Interpolated  # then an axis over the irreps
    channels: Channels
    unit: Array


class Spectrum(NamedTuple):
    """All that one ensemble's levels need besides the parameters."""

    by_sample: BySample
    irrep: Array  # (levels,): which one each level is in
    slots: Slots  # (levels, slots)


class Memory(NamedTuple):
    count: Array  # (levels,)
    rising: Array  # (levels,)
    angles: Array  # (blocks,): the mean over the range of Θ, with its steps taken out


class Problem(NamedTuple):
    x: Array
    row: Array
    e: Array  # (levels,): where to look
    memory: Memory | None


class Probe(NamedTuple):
    count: Array  # (levels,): of the levels below each energy
    distance: Array  # (levels,): one Newton step to the nearest level
    angles: Array


class _Setting(NamedTuple):
    condition: Condition
    jumps: Jumps
    angles: jax.Array
    b: Interpolated


def _setting(model: Model, spectrum: Spectrum, x: Array, row: Array | int) -> _Setting:
    sample = row_of(spectrum.by_sample, row)
    b = jax.tree.map(lambda table: table[spectrum.irrep], sample.b)
    interaction = Interaction(compiled_form(model.amplitude(x)), sample.channels, sample.unit, spectrum.slots)
    frozen, low, high = jax.lax.stop_gradient(interaction), b.low[0], b.high[0]
    surveys, e = frozen.surveys(low, high, 0), low + (high - low) * _ANGLE_POINTS
    angles = jnp.stack([k_poles.angle(block, sample.channels, sample.unit, e) for block in frozen.amplitude.blocks], 1)
    smooth = angles - np.pi * frozen.steps_below(surveys, e)
    return _Setting(Condition(interaction, b), Jumps(b.poles, surveys), jnp.nanmean(smooth, axis=0), b)


def energies(model: Model, spectrum: Spectrum, problem: Problem) -> tuple[jax.Array, Memory]:
    """The levels that a memory names; NaN for one that is not in the range."""
    assert problem.memory is not None
    condition, jumps, angles, b = _setting(model, spectrum, problem.x, problem.row)
    shifts = jnp.nan_to_num(jnp.round((angles - problem.memory.angles) / np.pi))
    count = problem.memory.count - jnp.sum(condition.interaction.occurrences * shifts[None], axis=1)
    wanted = Wanted(count, problem.memory.rising, b.low, b.high, jnp.clip(problem.e, b.low, b.high))
    e = solve(condition, jumps, wanted, reach=0.02, last_step=1e-8)
    is_inside = (e > b.low * (1 + 1e-12)) & (e < b.high * (1 - 1e-12))  # a search for one outside stops at an end
    return e * poison(is_inside), problem.memory._replace(angles=angles - np.pi * shifts)


def predict(model: Model, spectrum: Spectrum, problem: Problem) -> tuple[jax.Array, jax.Array, Memory]:
    return with_jacobian(lambda x: energies(model, spectrum, problem._replace(x=x)), problem.x)


def probe(model: Model, spectrum: Spectrum, problem: Problem) -> Probe:
    """A look at given energies in the central box, with no search. They must be clear of the poles of B."""
    condition, jumps, angles, _ = _setting(model, spectrum, problem.x, 0)
    e = jnp.asarray(problem.e)
    matrix, slope, scale = jax.jvp(condition.matrix, (e,), (jnp.ones_like(e),), has_aux=True)
    matrix = balanced(matrix, scale)
    values, vectors = eigh(matrix)
    rates = expectation(slope[:, None], vectors.swapaxes(1, 2) * scale[:, None])
    count = levels_below(matrix, values, jumps.below(condition.interaction, e))
    return Probe(count, jnp.min(jnp.abs(values / rates), axis=1), angles)
