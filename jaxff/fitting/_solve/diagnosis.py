"""What is wrong with a minimum: the reasons to refuse it."""

from collections.abc import Sequence

import numpy as np

from jaxff._data.ensemble import Ensemble
from jaxff.fitting._solve.objective import Objective
from jaxff.fitting._solve.solver import Minimum
from jaxff.fitting._terms.matching import Match
from jaxff.fitting._wording import some


def refuse_far_levels(matches: Sequence[Match], ensemble: Ensemble, was_fitted: bool) -> None:
    light = ensemble.mass_samples[0].min()
    far = [m for m in matches if not m.pinned and abs(m.model - m.e) > max(5 * m.error, 0.15 * light)]
    if was_fitted and far:
        named = ", nor ".join(f"{m.label} at E* = {m.e:.6g} (the best fit puts it at {m.model:.6g})" for m in far[:4])
        raise ValueError(
            f"the model has no level near {named}: add a wave or a resonance, search with fit(starts=64) or "
            "--starts 64, check the units and whether the energies are c.m. ones, or leave the level out"
        )


def _modes(objective: Objective, best: Minimum) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lengths of the whitened Jacobian's columns; and its singular values and directions, once those are 1."""
    slope = objective.white @ best.prediction.jacobian[0]
    lengths = np.linalg.norm(slope, axis=0) + 1e-300
    _, sizes, directions = np.linalg.svd(slope / lengths, full_matrices=False)
    return lengths, sizes, directions


def refuse_loose_parameters(objective: Objective, best: Minimum, names: Sequence[str]) -> None:
    """`names` are those of the free parameters."""
    if not names:
        return
    _, sizes, directions = _modes(objective, best)
    if sizes[-1] < 1e-6:
        loose = some(name for name, weight in zip(names, directions[-1], strict=True) if abs(weight) > 0.1)
        raise ValueError(f"the data do not determine {loose}: fix a parameter, give it a prior, or add data")


def linear_errors(objective: Objective, best: Minimum) -> np.ndarray:
    """Of the coordinates of the search, from the curvature of χ²."""
    lengths, sizes, directions = _modes(objective, best)
    return np.linalg.norm(directions / sizes[:, None], axis=0) / lengths
