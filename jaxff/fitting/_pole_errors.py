"""The errors of poles, from the refits."""

import warnings
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxff._amplitudes.amplitude import locate
from jaxff._amplitudes.channels import Channels, Wave
from jaxff._amplitudes.poles import Pole, Reached, poles, reach, surface_point
from jaxff._types import Array
from jaxff.fitting._ensemble import Ensemble
from jaxff.fitting._model import Batched, Model
from jaxff.fitting._result import Estimate, Result, estimate


class PoleEstimate(NamedTuple):
    """A `pole` at the best fit, and its properties with their errors."""

    pole: Pole
    e: Estimate
    mass: Estimate
    width: Estimate
    couplings: Estimate  # one for each of pole.waves
    moduli: Estimate  # of the couplings


class _Refit(NamedTuple):
    x: Array
    channels: Channels


def _follow(model: Model, block: int, start: Array, refit: _Refit) -> Reached:
    return reach(model.amplitude(refit.x).blocks[block].compiled(complex), refit.channels, jax.numpy.asarray(start))


def _with_errors(pole: Pole, followed: Reached, result: Result) -> PoleEstimate:
    is_fitted = np.isfinite(result.samples).all(axis=1)
    if lost := np.sum(is_fitted & ~np.isfinite(followed.e)):
        message = f"the pole at {pole.e:.6g} was not found in {lost} refits, which its errors leave out"
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    central = np.asarray(pole.couplings)
    signs = np.where((followed.couplings @ central.conj()).real < 0, -1, 1)  # the couplings' common sign is free
    e = np.where(is_fitted, followed.e, np.nan)
    couplings = followed.couplings * np.where(is_fitted, signs, np.nan)[:, None]

    def of(value: Array, samples: np.ndarray) -> Estimate:
        return estimate(np.asarray(value), samples, result.blocks)

    moduli = of(np.abs(central), np.abs(couplings))
    return PoleEstimate(
        pole, of(pole.e, e), of(pole.mass, e.real), of(pole.width + 0.0, -2 * e.imag), of(central, couplings), moduli
    )


def pole_estimates(
    model: Model, ensemble: Ensemble, result: Result, rows: np.ndarray, wave: Wave | int | None
) -> list[PoleEstimate]:
    """`rows` holds the ensemble's sample in each refit."""
    box, amplitude = ensemble.central_box, model.amplitude(result.values)
    masses = ensemble.mass_samples[rows].transpose(1, 2, 0)
    channels = tuple(channel.replace(m1=m1, m2=m2) for channel, (m1, m2) in zip(box.channels, masses, strict=True))
    refits = _Refit(np.where(np.isfinite(result.samples), result.samples, result.values), channels)
    found = []
    for own in [block.waves[0] for block in amplitude.blocks] if wave is None else [wave]:
        block = locate(box, amplitude, own)[1]
        number = amplitude.blocks.index(block)
        follow = model.kept(
            ("poles", number), lambda n=number: Batched(partial(_follow, model, n), 64, model.room, None)
        )
        for pole in poles(box, amplitude, own):
            found.append(_with_errors(pole, follow(surface_point(block, box.channels, pole), refits), result))
    return found
