"""The reasons to refuse a minimum, and the errors that the slopes of the model give there."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxff._data.ensemble import Ensemble
from jaxff.fitting._solve.objective import Objective
from jaxff.fitting._solve.problems import Minimum
from jaxff.fitting._solve.quadratic import TINY
from jaxff.fitting._terms.matching import Match
from jaxff.fitting._wording import some

# A model's level is far from its datum if the distance exceeds both of these.
_FAR_IN_ERRORS = 5
_FAR_IN_LIGHTEST_MASS = 0.15
_UNDETERMINED = 1e-6  # The data do not determine a direction whose singular value is smaller.
_INVOLVED = 0.1  # A message names the parameters with a larger component in that direction.


def refuse_far_levels(matches: Sequence[Match], ensemble: Ensemble, was_fitted: bool) -> None:
    """Refuse a fit that has no level near some datum. Pinned levels are exempt, as is a fit with nothing free."""
    far_in_mass = _FAR_IN_LIGHTEST_MASS * ensemble.mass_samples[0].min()
    far = [
        match
        for match in matches
        if not match.pinned and abs(match.model - match.e) > max(_FAR_IN_ERRORS * match.error, far_in_mass)
    ]
    if was_fitted and far:
        named = ", nor ".join(
            f"{match.label} at E* = {match.e:.6g} (the best fit puts it at {match.model:.6g})" for match in far[:4]
        )
        raise ValueError(
            f"the model has no level near {named}: add a wave or a resonance, search with fit(starts=64) or "
            "--starts 64, check the units and whether the energies are c.m. ones, or leave the level out"
        )


class _SingularModes(NamedTuple):
    """The whitened Jacobian as J = U Σ Vᵀ N. The diagonal N takes out the units of the parameters."""

    column_norms: np.ndarray  # N
    singular_values: np.ndarray  # Σ, descending
    directions: np.ndarray  # Vᵀ: (modes, free parameters)


def _singular_modes(objective: Objective, best: Minimum) -> _SingularModes:
    slope = objective.white @ best.prediction.jacobian[0]
    # The slopes in a parameter that has run away may be too small to be squared. They count as 0.
    slope = slope * (np.linalg.norm(slope, axis=0) > 0)
    column_norms = np.linalg.norm(slope, axis=0) + TINY
    _, singular_values, directions = np.linalg.svd(slope / column_norms, full_matrices=False)
    return _SingularModes(column_norms, singular_values, directions)


def refuse_loose_parameters(objective: Objective, best: Minimum, free_names: Sequence[str]) -> None:
    """Refuse a fit in which some combination of the free parameters changes no prediction."""
    if not free_names:
        return
    modes = _singular_modes(objective, best)
    if modes.singular_values[-1] < _UNDETERMINED:
        components = zip(free_names, modes.directions[-1], strict=True)
        loose = some(name for name, component in components if abs(component) > _INVOLVED)
        raise ValueError(f"the data do not determine {loose}: fix a parameter, give it a prior, or add data")


def linear_errors(objective: Objective, best: Minimum) -> np.ndarray:
    """The errors of the coordinates x: the square roots of the diagonal of (JᵀJ)⁻¹ = N⁻¹ V Σ⁻² Vᵀ N⁻¹."""
    modes = _singular_modes(objective, best)
    return np.linalg.norm(modes.directions / modes.singular_values[:, None], axis=0) / modes.column_norms
