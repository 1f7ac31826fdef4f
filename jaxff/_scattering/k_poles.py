"""The poles of K̃ or K̃⁻¹ on the real axis. Counting levels has to know of them.

A block enters the quantization condition through A = K̃⁻¹ or A = −K̃. The angle Θ = Σ arctan(eigenvalues of A)
is smooth but for a step of π wherever an eigenvalue jumps from −∞ to +∞. Those steps are what is counted.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._geometry.hermitian import angle_sum
from jaxff._runtime.arrays import xp
from jaxff._runtime.types import Array, Number
from jaxff._scattering.blocks import HUGE, Block
from jaxff._scattering.channels import Channels

_CELLS = 512
_REFINED = 12
_PIECES = 8
_MOST_REFINED = 128  # cells of one model in one round, on the host
_UNRESOLVED = 0.05  # A cell whose Θ misses its slopes by more than this is divided, however small it is.
_SMALLEST_CELL = 4e-15  # of the energy
ROUNDS = 14
# Of the range. The points between the ends avoid round numbers, where a user's pole is likely to lie.
FRACTIONS = np.r_[0.0, (np.arange(_CELLS) + 0.381966) / _CELLS, 1.0]


class Survey(NamedTuple):
    """Θ on a grid, for a function that says nothing of its poles."""

    e: Array  # (sets, points), ascending
    angle: Array  # (sets, points); each set is a model
    passed: Array  # (sets, points): the steps below each point
    trend: Array  # (sets, cells): the middle of the range of width π in which Θ's smooth change lies

    def cells(self, sets: np.ndarray, e: Array) -> np.ndarray:
        """The cell that holds each energy in the grid of its set. On the host."""
        # NumPy orders complex numbers by their real parts first, so one search serves all the grids.
        count, points = self.e.shape
        grids = np.arange(count)[:, None] + 1j * np.asarray(self.e)
        places = np.searchsorted(grids.ravel(), sets + 1j * np.asarray(e), side="right") - 1
        return np.clip(places - sets * points, 0, points - 2)

    def steps(self, sets: Array | int, cells: Array, angles: Array) -> Array:
        """Those below some energies, which lie in these cells and have these Θ."""
        return self.passed[sets, cells] + _steps(angles - self.angle[sets, cells], self.trend[sets, cells])


def angle(block: Block, channels: Channels, unit: Number, e: jax.Array) -> jax.Array:
    """Θ at a list of energies, with momenta measured in `unit`."""
    inverse, k = jax.vmap(lambda e: block.parts(channels, e))(e)
    powers = np.add.outer(block.ls, block.ls)[None] + 1
    return angle_sum(jnp.clip(inverse / unit**powers if k is None else -k * unit**powers, -HUGE, HUGE))


def _mismatch(e: Array, theta: Array, slope: Array) -> Array:
    """How far each cell's change of Θ, modulo π, is from what the slopes at its ends suggest. Along the last axis."""
    change = xp.diff(theta) - np.pi * xp.round(xp.diff(theta) / np.pi)
    return xp.abs(change - xp.diff(e) * (slope[..., 1:] + slope[..., :-1]) / 2)


def survey(block: Block, channels: Channels, unit: Number, low: Number, high: Number, rounds: int) -> Survey | None:
    """Search from `low` to `high`, unless the function states its poles.

    A narrow resonance on a background is a zero and a pole side by side, with no change of Θ across the pair.
    Its tails show, though, as a mismatch between a cell's change of Θ and the slopes at its ends, so each
    round divides the cells where that mismatch is largest.
    """
    if block.states("poles_below"):
        return None
    fresh = _REFINED * (_PIECES - 1)

    def with_slope(e: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(lambda e: angle(block, channels, unit, e), (e,), (jnp.ones_like(e),))

    def refine(_: int, e: jax.Array) -> jax.Array:
        theta, slope = with_slope(e)
        width = jnp.diff(e)
        mismatch = jnp.nan_to_num(_mismatch(e, theta, slope), nan=1.0)
        cells = jax.lax.top_k(jnp.where(width > _SMALLEST_CELL * high, mismatch, -1.0), _REFINED)[1]
        new = e[cells, None] + width[cells, None] * (np.arange(1, _PIECES) / _PIECES)[None]
        return jnp.sort(e.at[-fresh:].set(new.ravel()))

    e = jnp.asarray(low + (high - low) * np.r_[FRACTIONS, np.ones(rounds * fresh)])
    e = jax.lax.fori_loop(0, rounds, refine, e) if rounds else e
    theta, slope = with_slope(e)
    return surveyed(e[None], theta[None], slope[None])


def surveyed(e: Array, theta: Array, slope: Array) -> Survey:
    """From Θ and its slope, each (sets, points)."""
    sense = xp.sign(xp.nan_to_num(slope))
    trend = 0.45 * np.pi * xp.where(sense[:, 1:] == sense[:, :-1], sense[:, 1:], 0.0)
    passed = xp.cumsum(_steps(xp.diff(theta), trend), axis=1)
    return Survey(e, theta, xp.pad(passed, ((0, 0), (1, 0))), trend)


def surveys_on_host(
    angles_at: Callable[[np.ndarray, np.ndarray], np.ndarray], low: float, high: float, count: int, narrowest: float
) -> list[Survey]:
    """`survey` for `count` models at once, with no more points than they need. There is one for each block.

    angles_at(models, energies) gives Θ and its slope, in the shape (2, blocks, points). A resonance of width Γ that
    hides in a cell of width h leaves a mismatch of more than Γ/h. So a cell is divided until it can hide none that is
    wider than `narrowest` times the range.
    """
    first = low + (high - low) * np.r_[FRACTIONS[:-1:_PIECES], 1.0]
    e = np.tile(first, (count, 1))  # (models, points)
    angles = angles_at(np.repeat(np.arange(count), len(first)), e.ravel())
    angles = angles.reshape(*angles.shape[:2], *e.shape)  # (2, blocks, models, points)
    for _ in range(ROUNDS + 1):
        width = np.diff(e)
        allowed = np.minimum(narrowest * (high - low) / np.maximum(width, _SMALLEST_CELL * high), _UNRESOLVED)
        excess = np.nan_to_num(_mismatch(e, *angles)).max(axis=0) / allowed * (width > _SMALLEST_CELL * high)
        if not (most := min(np.sum(excess > 1, axis=1).max(), _MOST_REFINED)):
            break
        worst = np.argsort(-excess, axis=1)[:, :most]
        models, ranks = np.nonzero(np.take_along_axis(excess, worst, axis=1) > 1)
        cells = worst[models, ranks]
        inside = e[models, cells, None] + width[models, cells, None] * np.arange(1, _PIECES) / _PIECES

        # A model that needs fewer new points than another is filled up with copies of its last point.
        new_e = np.full((count, most, _PIECES - 1), e[0, -1])
        new_e[models, ranks] = inside
        new_angles = np.tile(angles[..., -1:, None], (most, _PIECES - 1))
        found = angles_at(np.repeat(models, _PIECES - 1), inside.ravel())
        new_angles[:, :, models, ranks] = found.reshape(*found.shape[:2], *inside.shape)
        e = np.concatenate([e, new_e.reshape(count, -1)], axis=1)
        angles = np.concatenate([angles, new_angles.reshape(*angles.shape[:3], -1)], axis=3)
        order = np.argsort(e, axis=1, kind="stable")
        e = np.take_along_axis(e, order, axis=1)
        angles = np.take_along_axis(angles, order[None, None], axis=3)
    return [surveyed(e, theta, slope) for theta, slope in zip(*angles, strict=True)]


def _steps(change: Array, trend: Array) -> Array:
    return xp.nan_to_num(xp.round((change - trend) / np.pi))


def direction(block: Block) -> float:
    """The step of Θ at a pole that `poles_below` counts."""
    return -1.0 if block.form.by_k else 1.0


def steps_below(block: Block, channels: Channels, unit: Number, found: Survey | None, e: jax.Array) -> Array:
    """The steps of Θ below each of a list of energies, up to a constant."""
    if found is None:
        return jax.vmap(lambda e: block.stated("poles_below", channels, e))(e) * direction(block)
    cells = jnp.clip(jnp.searchsorted(found.e[0], e, side="right") - 1, 0, found.e.shape[1] - 2)
    return found.steps(0, cells, angle(block, channels, unit, e))
