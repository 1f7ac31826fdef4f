"""Newton's method for poles, for many starts and many refits at once.

The steps are those of `_scattering/surface.py`, but the loop over them runs on the host, and each step is two programs.
A small one evaluates the user's model, and gives K̃ and its slope as a `NumericBlock`. A large one takes the step from
those numbers. It knows no model, so it is compiled once for all models with the same waves.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._runtime.batching import overwrite, take
from jaxff._runtime.programs import Work
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array
from jaxff._runtime.user_code import Watched
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.blocks import Block
from jaxff._scattering.channels import Channels, Species, channels_with
from jaxff._scattering.numeric import NumericBlock
from jaxff._scattering.scattering import channel_numbers
from jaxff._scattering.surface import Newton, ReachedPole, advance, needed_energies, reached
from jaxff.fitting._batches import ProblemSize, Workload


@pytree(has_leaves=False)
@dataclass(frozen=True)
class _BlockKey:
    """One block of the model, as the key of its program."""

    amplitude: Watched[Amplitude]
    number: int


class _ModelPoint(NamedTuple):
    """Where one search needs the model."""

    x: Array  # the parameters
    channels: Channels
    u: Array  # (channels of the block,): the point on the Riemann surface


@partial(jax.vmap, in_axes=(None, 0))
def _block_at(key: _BlockKey, point: _ModelPoint) -> NumericBlock:
    """The model's block, at all the energies that one step from this point may need."""
    block = key.amplitude(point.x).blocks[key.number].compiled(complex)
    return NumericBlock.of(block, point.channels, needed_energies(block, point.channels, jnp.asarray(point.u)))


class _StepInput(NamedTuple):
    block: NumericBlock
    channels: Channels
    state: Newton


@partial(jax.vmap, in_axes=(None, 0))
def _pole_step(_: None, step: _StepInput) -> tuple[Newton, ReachedPole]:
    """The next state of a search, and the pole that it stands for if it is the last."""
    state = advance(step.block, step.channels, step.state)
    return state, reached(step.block, step.channels, state)


class PoleSearch:
    """The search in the model's block of this `number`. `outline` is that block at any parameters."""

    def __init__(
        self, amplitude: Watched[Amplitude], number: int, outline: Block, species: tuple[Species, ...], work: Workload
    ) -> None:
        self._key = _BlockKey(amplitude, number)
        self._outline = outline
        self._species = species
        work = work._replace(devices=None)
        size = ProblemSize(1024 * len(outline.waves) ** 2, on_cpu=32)
        kind: Work = "steps" if len(outline.waves) > 1 else "little"
        self._model = work.of_points(_block_at, "the amplitude", size, 1, work=kind)
        self._step = work.of_points(_pole_step, "the search for poles", size, 1, work=kind)

    def _channels(self, masses: np.ndarray) -> Channels:
        return channels_with(self._species, np.moveaxis(masses, 0, -1))

    def prepare(self, x: np.ndarray, masses: np.ndarray) -> None:
        """Start compiling, and return at once."""
        channels = self._channels(masses[None])
        state = Newton.first(self._outline, np.zeros((1, len(channel_numbers(self._outline))), complex))
        block = self._model.prepare(self._key, _ModelPoint(x[None], channels, state.u))
        self._step.prepare(None, _StepInput(block, channels, state))

    def __call__(self, x: np.ndarray, masses: np.ndarray, starts: np.ndarray) -> ReachedPole:
        """The pole that each search reaches, or NaN.

        The arguments have a row for each search: its parameters, its masses (channels, 2) and its starting point u.
        """

        def step(rows: np.ndarray, state: Newton) -> tuple[Newton, ReachedPole]:
            channels = self._channels(masses[rows])
            block = self._model(self._key, _ModelPoint(x[rows], channels, state.u))
            return self._step(None, _StepInput(block, channels, state))

        state, poles = step(np.arange(len(starts)), Newton.first(self._outline, starts))
        # A search that has ended is left out of the later steps.
        open_rows = np.flatnonzero(state.is_open)
        while len(open_rows):
            overwrite((state, poles), open_rows, step(open_rows, take(state, open_rows)))
            open_rows = np.flatnonzero(state.is_open)
        return poles
