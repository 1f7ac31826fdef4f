"""The poles of K̃ or K̃⁻¹ on the real axis. Counting levels has to know of them.

A block enters the quantization condition through A = K̃⁻¹ or A = −K̃. The angle Θ = Σ arctan(eigenvalues of A)
is smooth but for a step of π wherever an eigenvalue jumps from −∞ to +∞. Those steps are what is counted.

A ready model states them by its `poles_below`. For any other function a *survey* takes Θ on a grid. Its change across
a cell is a smooth part plus π for each step, and the grid is refined where the two are hard to tell apart.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.hermitian import angle_sum
from jaxff._runtime.types import Array, Number
from jaxff._scattering.blocks import HUGE, Block
from jaxff._scattering.channels import Channels

# Grids are offset by this fraction of a cell, 2 minus the golden ratio. They then avoid round numbers, where a user's
# pole or threshold is likely to lie.
OFF_ROUND = 0.381966
_REFINED = 12  # Each round divides so many cells,
_PIECES = 8  # each into so many pieces.
_TREND = 0.45 * np.pi  # If Θ rises at both ends of a cell, its smooth change is taken to lie from −0.05π to 0.95π.


class Effort(NamedTuple):
    """How closely a survey looks."""

    cells: int  # at first
    rounds: int  # of refinement


# Each of these resolves far narrower resonances than the one before. The last reaches the rounding of the energy.
EFFORTS = (Effort(64, 0), Effort(64, 2), Effort(64, 5), Effort(512, 14))
CLOSEST = EFFORTS[-1]


class Survey(NamedTuple):
    """Θ on a grid, for a function that says nothing of its poles."""

    e: Array  # (points,), ascending
    angle: Array  # (points,)
    passed: Array  # (points,): the steps below each point
    trend: Array  # (cells,): the middle of the range of width π in which Θ's smooth change lies

    def steps(self, e: jax.Array, angles: jax.Array) -> jax.Array:
        """The steps below each energy, at which Θ has these `angles`: those below its cell, and those within it."""
        cells = jnp.clip(jnp.searchsorted(self.e, e, side="right") - 1, 0, len(self.e) - 2)
        return self.passed[cells] + _steps(angles - self.angle[cells], self.trend[cells])


def angle(block: Block, channels: Channels, unit: Number, e: jax.Array) -> jax.Array:
    """Θ at a list of energies, with momenta measured in `unit`."""
    inverse, k = jax.vmap(lambda e: block.parts(channels, e))(e)
    powers = np.add.outer(block.ls, block.ls)[None] + 1
    a = inverse / unit**powers if k is None else -k * unit**powers
    return angle_sum(jnp.clip(a, -HUGE, HUGE))


def survey(block: Block, channels: Channels, unit: Number, low: Number, high: Number, effort: Effort) -> Survey | None:
    """Find the steps of Θ from `low` to `high`; None if the function states its poles.

    A narrow resonance on a background is a zero and a pole side by side, with no change of Θ across the pair.
    Its tails show, though, as a mismatch between a cell's change of Θ and the slopes at its ends, so each
    round divides the cells where that mismatch is largest.
    """
    if block.states("poles_below"):
        return None
    points_per_round = _REFINED * (_PIECES - 1)

    def with_slope(e: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(lambda e: angle(block, channels, unit, e), (e,), (jnp.ones_like(e),))

    def refine(_: int, e: jax.Array) -> jax.Array:
        theta, slope = with_slope(e)
        width = jnp.diff(e)
        smooth_change = jnp.diff(theta) - np.pi * jnp.round(jnp.diff(theta) / np.pi)
        by_slopes = width * (slope[1:] + slope[:-1]) / 2
        mismatch = jnp.nan_to_num(jnp.abs(smooth_change - by_slopes), nan=1.0)
        priority = jnp.where(width > 4e-15 * high, mismatch, -1.0)  # A cell as narrow as the rounding is left alone.
        # A CPU picks the largest of 32-bit numbers without sorting them all.
        cells = jax.lax.top_k(priority.astype(np.float32), _REFINED)[1]
        added = e[cells, None] + width[cells, None] * (np.arange(1, _PIECES) / _PIECES)[None]
        return jnp.sort(e.at[-points_per_round:].set(added.ravel()))

    # The grid has a fixed length. So its upper end is repeated, and each round overwrites some of those copies.
    inner = (np.arange(effort.cells) + OFF_ROUND) / effort.cells
    fractions = np.r_[0.0, inner, np.ones(1 + effort.rounds * points_per_round)]
    e = jnp.asarray(low + (high - low) * fractions)
    e = jax.lax.fori_loop(0, effort.rounds, refine, e) if effort.rounds else e
    theta, slope = with_slope(e)
    sense = jnp.sign(jnp.nan_to_num(slope))
    trend = _TREND * jnp.where(sense[1:] == sense[:-1], sense[1:], 0.0)
    steps_in_cells = _steps(jnp.diff(theta), trend)
    passed = jnp.pad(jnp.cumsum(steps_in_cells), (1, 0))
    return Survey(e, theta, passed, trend)


def _steps(change: Array, trend: Array) -> jax.Array:
    """How many steps of π a change of Θ holds, if its smooth part lies within π/2 of `trend`."""
    return jnp.nan_to_num(jnp.round((change - trend) / np.pi))


def direction(block: Block) -> float:
    """The step of Θ at a pole that `poles_below` counts."""
    return -1.0 if block.form.by_k else 1.0


def steps_below(block: Block, channels: Channels, unit: Number, surveyed: Survey | None, e: jax.Array) -> Array:
    """The steps of Θ below each of a list of energies, up to a constant."""
    if surveyed is None:
        return jax.vmap(lambda e: block.stated("poles_below", channels, e))(e) * direction(block)
    return surveyed.steps(e, angle(block, channels, unit, e))
