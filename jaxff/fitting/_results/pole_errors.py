"""The errors of poles, from the refits.

The poles are listed at the best fit, by a search of all sheets. Each is then followed into every refit by Newton's
method, which starts from its place at the best fit. It may pass through a threshold onto another sheet on the way.
"""

from typing import NamedTuple

import numpy as np

from jaxff._data.ensemble import Ensemble
from jaxff._runtime.process import warn
from jaxff._runtime.types import Array
from jaxff._scattering.amplitude import locate
from jaxff._scattering.channels import Wave
from jaxff._scattering.poles import Pole, search
from jaxff._scattering.surface import ReachedPole, surface_point
from jaxff.fitting._batches import Workload
from jaxff.fitting._estimate import Estimate, estimate
from jaxff.fitting._model import Model
from jaxff.fitting._results.pole_search import PoleSearch
from jaxff.fitting._results.result import Result


class _Properties(NamedTuple):
    pole: Pole
    e: Estimate
    mass: Estimate
    width: Estimate
    couplings: Estimate  # one for each of pole.waves
    moduli: Estimate  # of the couplings


class PoleEstimate(_Properties):
    """A `pole` at the best fit, and its `e`, `mass`, `width`, `couplings` and their `moduli`, each with its error."""

    # The error of Re E less the nearest threshold. It is the smaller one if the masses vary and the pole follows them.
    _error_from_threshold: float | None = None


def prepare_poles(model: Model, ensemble: Ensemble, x: np.ndarray, work: Workload) -> None:
    """Start compiling the search for the poles of every block, and return at once."""
    amplitude = model.amplitude_now(complex)
    x = model.known(ensemble).behind(x)
    for number, block in enumerate(amplitude(x).blocks):
        PoleSearch(amplitude, number, block, ensemble._columns.species, work).prepare(x, ensemble.mass_samples[0])


def _with_errors(pole: Pole, followed: ReachedPole, result: Result, thresholds: np.ndarray) -> PoleEstimate:
    """A pole at the best fit, with the errors from where it was `followed` to in each refit.

    `thresholds` (1 + refits, channels) holds the central ones, and then those of each refit.
    """
    is_fitted = np.isfinite(result.samples).all(axis=1)
    lost = np.sum(is_fitted & ~np.isfinite(np.asarray(followed.e)))
    if lost:
        warn(f"the pole at {pole.e:.6g} was not found in {lost} refits, which its errors leave out")

    # The common sign of a pole's couplings is free, so each refit takes that of the best fit.
    central_couplings = np.asarray(pole.couplings)
    signs = np.where((followed.couplings @ central_couplings.conj()).real < 0, -1, 1)
    e = followed.e * np.where(is_fitted, 1.0, np.nan)
    couplings = followed.couplings * np.where(is_fitted, signs, np.nan)[:, None]

    def estimated(central: Array, refits: Array) -> Estimate:
        return estimate(np.asarray(central), np.asarray(refits), result.blocks)

    with_errors = PoleEstimate(
        pole=pole,
        moduli=estimated(np.abs(central_couplings), np.abs(couplings)),
        e=estimated(pole.e, e),
        mass=estimated(pole.mass, e.real),
        width=estimated(pole.width + 0.0, -2 * e.imag),  # Adding 0 turns a bound state's −0.0 into 0.0.
        couplings=estimated(central_couplings, couplings),
    )
    nearest = thresholds[:, np.argmin(np.abs(thresholds[0] - pole.mass))]
    with_errors._error_from_threshold = float(estimated(pole.mass - nearest[0], e.real - nearest[1:]).error)
    return with_errors


def pole_estimates(
    model: Model, ensemble: Ensemble, result: Result, rows: np.ndarray, wave: Wave | int | None, work: Workload
) -> list[PoleEstimate]:
    """The poles of the block that holds `wave`, or of all blocks. `rows` holds the ensemble's sample in each refit."""
    box = ensemble.central_box
    amplitude_of = model.amplitude_now(complex)
    known = model.known(ensemble)
    best = known.behind(result.values)
    amplitude = amplitude_of(best)
    # A refit that has failed is searched at the best fit's parameters, and left out afterwards.
    refits = known.behind(np.where(np.isfinite(result.samples), result.samples, result.values), rows)
    thresholds = ensemble.mass_samples[np.r_[0, rows]].sum(axis=2)

    def of_block(block_wave: Wave | int) -> list[PoleEstimate]:
        _, block, index = locate(box, amplitude, block_wave)
        reach = PoleSearch(amplitude_of, amplitude.blocks.index(block), block, ensemble._columns.species, work)

        def at_best_fit(starts: np.ndarray) -> ReachedPole:
            central = np.zeros(len(starts), int)
            return reach(best[None][central], ensemble.mass_samples[central], starts)

        def followed(pole: Pole) -> ReachedPole:
            start = surface_point(block, box.channels, complex(pole.e), pole.signs)
            starts = np.tile(start, (len(rows), 1))
            return reach(refits, ensemble.mass_samples[rows], starts)

        found = search(box, block, index, at_best_fit)
        return [_with_errors(pole, followed(pole), result, thresholds) for pole in found]

    waves = [block.waves[0] for block in amplitude.blocks] if wave is None else [wave]
    estimates = []
    for block_wave in waves:
        estimates += of_block(block_wave)
    return estimates
