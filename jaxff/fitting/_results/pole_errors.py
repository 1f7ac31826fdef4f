"""The errors of poles, from the refits."""

from typing import NamedTuple

import numpy as np

from jaxff._data.ensemble import Ensemble
from jaxff._runtime.process import warn
from jaxff._runtime.types import Array
from jaxff._scattering.amplitude import locate
from jaxff._scattering.channels import Wave
from jaxff._scattering.poles import Pole, search
from jaxff._scattering.surface import Reached, surface_point
from jaxff.fitting._batches import Workload
from jaxff.fitting._estimate import Estimate, estimate
from jaxff.fitting._model import Model
from jaxff.fitting._results.pole_search import PoleSearch
from jaxff.fitting._results.result import Result


class PoleEstimate(NamedTuple):
    """A `pole` at the best fit, and its properties with their errors."""

    pole: Pole
    e: Estimate
    mass: Estimate
    width: Estimate
    couplings: Estimate  # one for each of pole.waves
    moduli: Estimate  # of the couplings


def prepare_poles(model: Model, ensemble: Ensemble, x: np.ndarray, work: Workload) -> None:
    amplitude = model.amplitude_now(complex)
    x = model.known(ensemble).behind(x)
    for number, block in enumerate(amplitude(x).blocks):
        PoleSearch(amplitude, number, block, ensemble._columns.species, work).prepare(x, ensemble.mass_samples[0])


def _with_errors(pole: Pole, followed: Reached, result: Result) -> PoleEstimate:
    is_fitted = np.isfinite(result.samples).all(axis=1)
    if lost := np.sum(is_fitted & ~np.isfinite(followed.e)):
        message = f"the pole at {pole.e:.6g} was not found in {lost} refits, which its errors leave out"
        warn(message)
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
    model: Model, ensemble: Ensemble, result: Result, rows: np.ndarray, wave: Wave | int | None, work: Workload
) -> list[PoleEstimate]:
    """`rows` holds the ensemble's sample in each refit."""
    box = ensemble.central_box
    amplitude_of = model.amplitude_now(complex)
    known = model.known(ensemble)
    best = known.behind(result.values)
    amplitude = amplitude_of(best)
    refits = known.behind(np.where(np.isfinite(result.samples), result.samples, result.values), rows)

    def of_block(own: Wave | int) -> list[PoleEstimate]:
        _, block, index = locate(box, amplitude, own)
        reach = PoleSearch(amplitude_of, amplitude.blocks.index(block), block, ensemble._columns.species, work)

        def at_best_fit(starts: np.ndarray) -> Reached:
            central = np.zeros(len(starts), int)
            return reach(best[None][central], ensemble.mass_samples[central], starts)

        def followed(pole: Pole) -> Reached:
            starts = np.tile(surface_point(block, box.channels, complex(pole.e), pole.signs), (len(rows), 1))
            return reach(refits, ensemble.mass_samples[rows], starts)

        return [_with_errors(pole, followed(pole), result) for pole in search(box, block, index, at_best_fit)]

    waves = [block.waves[0] for block in amplitude.blocks] if wave is None else [wave]
    return [found for own in waves for found in of_block(own)]
