"""A few samples whose tables of the loop give those of all others, as linear combinations.

The loop is linear in the current's form factors. At fixed distances from the free energies it is also a smooth function
of L and the masses, which vary by a few per cent at most. So to a good approximation it is linear in the *features*

    (1, or a form factor at some Q²) × (a monomial in the changes of L and the masses)

If a sample's features are a combination of those of the *members*, then its table is the same combination of theirs.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.operator import Currents
from jaxff._data.columns import vertices
from jaxff._data.ensemble import Ensemble, samples_of
from jaxff._runtime.programs import program
from jaxff._runtime.types import Array
from jaxff._runtime.user_code import Watched
from jaxff.fitting._batches import row_of
from jaxff.fitting._terms.two_to_two import TwoToTwo

_DEGREE = 3  # the highest degree of a monomial
_SENSITIVITY = 3.0  # about the most by which the loop changes, relatively, for a relative change of L or a mass
_PROBES = 8  # values of Q² at which the form factors are compared
_EXACT = 1e-12  # Features that are left unexplained by less than this are rounding.


class Members(NamedTuple):
    """The table of sample s is Σ_m weights[s, m] × the table of sample rows[m]."""

    rows: np.ndarray  # (members,), with the central sample first
    weights: np.ndarray  # (samples, members); a single row if all samples are alike
    witness: int | None  # the sample that is described worst, on which each window is checked; None if all are exact


ONLY_CENTRAL = Members(np.zeros(1, int), np.ones((1, 1)), None)


def _box_features(ensemble: Ensemble) -> np.ndarray:
    """The monomials (samples, monomials) in the changes of L and the masses. The first is 1."""
    count = len(ensemble.sizes)
    masses = ensemble.mass_samples.reshape(count, -1)
    size_changes = ensemble.sizes[:, None] / ensemble.sizes[0] - 1
    mass_changes = masses / masses[0] - 1

    # The thresholds of heavy channels move against each other by much of the gap between two free energies, which is
    # about (2π/L)²/m. So their changes are measured in that gap.
    thresholds = ensemble.mass_samples.sum(axis=2)
    gap = (2 * np.pi / ensemble.sizes[0]) ** 2 / masses[0].min()
    moves = thresholds - thresholds[0]
    threshold_changes = (moves - moves[:, :1]) / gap

    # Only the independent combinations count: masses that are one column, or that do not vary, add none.
    changes = _SENSITIVITY * np.concatenate([size_changes, mass_changes, threshold_changes], axis=1)
    patterns, singular_values, _ = np.linalg.svd(changes, full_matrices=False)
    variables = (patterns * singular_values)[:, singular_values > 1e-9].T  # (variables, samples)

    monomials = [np.ones(count)]
    for degree in range(1, _DEGREE + 1):
        for factors in itertools.combinations_with_replacement(variables, degree):
            monomials.append(np.prod(factors, axis=0))
    return np.column_stack(monomials)


@program("the current of each sample", work="little")
def _form_factors(currents: Watched[Currents], rows: Array, Q2: Array) -> list[jax.Array]:
    """All that a program can see of each sample's current; each array is (samples, Q², …)."""

    def at(row: Array, Q2: Array) -> list[jax.Array]:
        return list(map(jnp.asarray, jax.tree.leaves(vertices(currents(row), jnp.full(4, Q2), jnp.ones(4)))))

    return jax.vmap(jax.vmap(at, (None, 0)), (0, None))(rows, Q2)


def _current_features(group: TwoToTwo, ensemble: Ensemble) -> np.ndarray:
    """The change (samples, features) of each form factor at each Q², over its largest value. The first feature is 1."""
    count = len(ensemble.sizes)
    features = [np.ones((count, 1))]
    if not group.currents.reads_argument:
        return features[0]

    # The probes span the Q² of the elements, and a little more, so that they differ even if all Q² are equal.
    measured_Q2 = np.asarray(group.pairs(row_of(samples_of(ensemble), np.arange(count))).Q2)
    margin = 0.1 * (2 * np.pi / ensemble.sizes[0]) ** 2
    Q2 = np.linspace(measured_Q2.min(), measured_Q2.max() + margin, _PROBES)
    for form_factor in _form_factors(group.currents, ensemble._rows, Q2):
        values = np.nan_to_num(form_factor).reshape(count, -1)
        if np.ptp(values, axis=0).any():
            changes = (values - values[0]) / np.abs(values).max()
            features.append(changes.real / _PROBES**0.5)  # All probes together weigh as much as one feature.
    return np.concatenate(features, axis=1)


def features_of(group: TwoToTwo, ensemble: Ensemble) -> np.ndarray:
    """The features (samples, features) of a group's loop, each about as large as its share in the loop."""
    of_current = _current_features(group, ensemble)
    of_box = _box_features(ensemble)
    return (of_current[:, :, None] * of_box[:, None]).reshape(len(of_box), -1)


def members_of(features: np.ndarray, tolerance: float) -> Members:
    """Members whose features give those of every sample within the tolerance.

    They are picked by Gram-Schmidt: each next member is the sample of which the earlier ones leave most unexplained.
    """
    rows = [0]
    unexplained = features
    while True:
        direction = unexplained[rows[-1]] / np.linalg.norm(unexplained[rows[-1]])
        unexplained = unexplained - np.outer(unexplained @ direction, direction)
        remainders = np.linalg.norm(unexplained, axis=1)
        worst = int(np.argmax(remainders))
        if remainders[worst] < tolerance:
            break
        rows.append(worst)

    is_exact = remainders[worst] < _EXACT
    if len(rows) == 1 and is_exact:
        return ONLY_CENTRAL
    # The weights solve features = weights @ features[rows]. A member takes exactly its own table.
    weights = np.linalg.lstsq(features[rows].T, features.T, rcond=1e-14)[0].T
    weights[rows] = np.eye(len(rows))
    return Members(np.array(rows), weights, witness=None if is_exact else worst)
