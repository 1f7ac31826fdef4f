"""Poles for many starts and many refits. A small program gives the model's K̃, and a shared one takes Newton's step."""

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
from jaxff._scattering.surface import Newton, Reached, advance, needed_energies, reached
from jaxff.fitting._batches import Size, Workload


@pytree(has_leaves=False)
@dataclass(frozen=True)
class _Block:
    """One block of the model, as the key of its program."""

    amplitude: Watched[Amplitude]
    number: int


class _Place(NamedTuple):
    x: Array
    channels: Channels
    u: Array


@partial(jax.vmap, in_axes=(None, 0))
def _block_at(key: _Block, place: _Place) -> NumericBlock:
    block = key.amplitude(place.x).blocks[key.number].compiled(complex)
    return NumericBlock.of(block, place.channels, needed_energies(block, place.channels, jnp.asarray(place.u)))


class _Step(NamedTuple):
    block: NumericBlock
    channels: Channels
    state: Newton


@partial(jax.vmap, in_axes=(None, 0))
def _pole_step(_: None, step: _Step) -> tuple[Newton, Reached]:
    """The next state; and, for the case that it is the last, the pole."""
    state = advance(*step)
    return state, reached(step.block, step.channels, state)


class PoleSearch:
    """For the block of the model that has this `number`, and of which `outline` is an example."""

    def __init__(
        self, amplitude: Watched[Amplitude], number: int, outline: Block, species: tuple[Species, ...], work: Workload
    ) -> None:
        self._key = _Block(amplitude, number)
        self._outline = outline
        self._species = species
        work = work._replace(devices=None)
        size = Size(1024 * len(outline.waves) ** 2, on_cpu=32)
        kind: Work = "steps" if len(outline.waves) > 1 else "little"
        self._model = work.of_points(_block_at, "the amplitude", size, 1, work=kind)
        self._step = work.of_points(_pole_step, "the search for poles", size, 1, work=kind)

    def _channels(self, masses: np.ndarray) -> Channels:
        return channels_with(self._species, np.moveaxis(masses, 0, -1))

    def prepare(self, x: np.ndarray, masses: np.ndarray) -> None:
        """Start compiling, and return at once."""
        channels = self._channels(masses[None])
        state = Newton.first(self._outline, np.zeros((1, len(channel_numbers(self._outline))), complex))
        block = self._model.prepare(self._key, _Place(x[None], channels, state.u))
        self._step.prepare(None, _Step(block, channels, state))

    def __call__(self, x: np.ndarray, masses: np.ndarray, starts: np.ndarray) -> Reached:
        """Each has a row for each search; masses is (searches, channels, 2). A search leaves when it has ended."""

        def step(rows: np.ndarray, state: Newton) -> tuple[Newton, Reached]:
            channels = self._channels(masses[rows])
            block = self._model(self._key, _Place(x[rows], channels, state.u))
            return self._step(None, _Step(block, channels, state))

        state, poles = step(np.arange(len(starts)), Newton.first(self._outline, starts))
        while len(rows := np.flatnonzero(state.is_open)):
            overwrite((state, poles), rows, step(rows, take(state, rows)))
        return poles
