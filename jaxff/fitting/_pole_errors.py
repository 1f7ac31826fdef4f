"""The errors of poles, from the refits."""

import warnings
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxff._amplitudes.amplitude import locate
from jaxff._amplitudes.channels import Channels, Wave
from jaxff._amplitudes.poles import Pole, search
from jaxff._amplitudes.scattering import channel_numbers
from jaxff._amplitudes.surface import Reached, reach, surface_point
from jaxff._types import Array
from jaxff.fitting._ensemble import Ensemble
from jaxff.fitting._model import Batched, Model, Size
from jaxff.fitting._result import Estimate, Result, estimate


class PoleEstimate(NamedTuple):
    """A `pole` at the best fit, and its properties with their errors."""

    pole: Pole
    e: Estimate
    mass: Estimate
    width: Estimate
    couplings: Estimate  # one for each of pole.waves
    moduli: Estimate  # of the couplings


class _Problem(NamedTuple):
    x: Array
    masses: Array  # (channels, 2)
    start: Array


def _reach(model: Model, number: int, channels: Channels, _: None, problem: _Problem) -> Reached:
    own = tuple(channel.replace(m1=m1, m2=m2) for channel, (m1, m2) in zip(channels, problem.masses, strict=True))
    return reach(model.amplitude(problem.x).blocks[number].compiled(complex), own, jnp.asarray(problem.start))


def _program(model: Model, ensemble: Ensemble, number: int) -> Batched[None, _Problem, Reached]:
    """It serves both the search for the poles of one block and their refits."""
    channels = ensemble.box.channels
    key = ("poles", number, tuple(channel.species for channel in channels))
    one = partial(_reach, model, number, channels)
    size = Size(1024 * len(channels) ** 2, on_cpu=64)
    return model.kept(
        key, lambda: Batched(one, "the search for poles", size, model.room, None, is_hot=len(channels) > 1)
    )


def prepare_poles(model: Model, ensemble: Ensemble, x: np.ndarray) -> None:
    for number, block in enumerate(model.amplitude(x).blocks):
        start = np.zeros((1, len(channel_numbers(block))), complex)
        _program(model, ensemble, number).prepare(None, _Problem(x[None], ensemble.mass_samples[:1], start))


def _with_errors(pole: Pole, followed: Reached, result: Result) -> PoleEstimate:
    is_fitted = np.isfinite(result.samples).all(axis=1)
    if lost := np.sum(is_fitted & ~np.isfinite(followed.e)):
        message = f"the pole at {pole.e:.6g} was not found in {lost} refits, which its errors leave out"
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    central = np.asarray(pole.couplings)
    signs = np.where((followed.couplings @ central.conj()).real < 0, -1, 1)  # the couplings' common sign is free
    e = followed.e * np.where(is_fitted, 1.0, np.nan)
    couplings = followed.couplings * np.where(is_fitted, signs, np.nan)[:, None]

    def of(value: Array, samples: Array) -> Estimate:
        return estimate(np.asarray(value), np.asarray(samples), result.blocks)

    moduli = of(np.abs(central), np.abs(couplings))
    return PoleEstimate(
        pole, of(pole.e, e), of(pole.mass, e.real), of(pole.width + 0.0, -2 * e.imag), of(central, couplings), moduli
    )


def pole_estimates(
    model: Model, ensemble: Ensemble, result: Result, rows: np.ndarray, wave: Wave | int | None
) -> list[PoleEstimate]:
    """`rows` holds the ensemble's sample in each refit."""
    box, amplitude = ensemble.central_box, model.amplitude(result.values)
    refits = np.where(np.isfinite(result.samples), result.samples, result.values)

    def of_block(own: Wave | int) -> list[PoleEstimate]:
        _, block, index = locate(box, amplitude, own)
        program = _program(model, ensemble, amplitude.blocks.index(block))

        def at_best_fit(starts: np.ndarray) -> Reached:
            central = np.zeros(len(starts), int)
            return program(None, _Problem(result.values[None][central], ensemble.mass_samples[central], starts))

        def followed(pole: Pole) -> Reached:
            starts = np.tile(surface_point(block, box.channels, complex(pole.e), pole.signs), (len(rows), 1))
            return program(None, _Problem(refits, ensemble.mass_samples[rows], starts))

        return [_with_errors(pole, followed(pole), result) for pole in search(box, block, index, at_best_fit)]

    waves = [block.waves[0] for block in amplitude.blocks] if wave is None else [wave]
    return [found for own in waves for found in of_block(own)]
