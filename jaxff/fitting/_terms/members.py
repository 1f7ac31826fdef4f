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

_DEGREE = 3  # of the monomials
_SENSITIVITY = 3.0  # about the most by which the loop changes, relatively, for a relative change of L or a mass
_PROBES = 8  # values of Q²


class Members(NamedTuple):
    rows: np.ndarray  # (members,), with the central sample first
    weights: np.ndarray  # (rows or 1, members)
    witness: int | None  # the sample that they describe worst, on which each window is checked; None if that is exact


ONLY_CENTRAL = Members(np.zeros(1, int), np.ones((1, 1)), None)


def _box_features(ensemble: Ensemble) -> np.ndarray:
    """(rows, monomials), of which the first is 1."""
    count = len(ensemble.sizes)
    masses = ensemble.mass_samples.reshape(count, -1)
    changes = [ensemble.sizes[:, None] / ensemble.sizes[0] - 1, masses / masses[0] - 1]
    # The thresholds of heavy channels move against each other by much of the gap between two free energies.
    thresholds = ensemble.mass_samples.sum(axis=2)
    gap = (2 * np.pi / ensemble.sizes[0]) ** 2 / masses[0].min()
    moved = thresholds - thresholds[0]
    changes.append((moved - moved[:, :1]) / gap)

    # Masses that are one column, or that do not vary, add no direction.
    left, sizes, _ = np.linalg.svd(_SENSITIVITY * np.concatenate(changes, axis=1), full_matrices=False)
    directions = (left * sizes)[:, sizes > 1e-9].T
    every = (itertools.combinations_with_replacement(directions, degree) for degree in range(1, _DEGREE + 1))
    return np.column_stack([np.ones(count), *(np.prod(factors, axis=0) for own in every for factors in own)])


@program("the current of each sample", work="little")
def _form_factors(currents: Watched[Currents], rows: Array, Q2: Array) -> list[jax.Array]:
    """All that a program can see of each sample's current; each array is (rows, Q², …)."""

    def at(row: Array, Q2: Array) -> list[jax.Array]:
        return list(map(jnp.asarray, jax.tree.leaves(vertices(currents(row), jnp.full(4, Q2), jnp.ones(4)))))

    return jax.vmap(jax.vmap(at, (None, 0)), (0, None))(rows, Q2)


def _current_features(group: TwoToTwo, ensemble: Ensemble) -> np.ndarray:
    """(rows, features), each relative to the largest value of its form factor; the first is 1."""
    count = len(ensemble.sizes)
    if not group.currents.reads_argument:
        return np.ones((count, 1))
    measured = np.asarray(group.pairs(row_of(samples_of(ensemble), np.arange(count))).Q2)
    Q2 = np.linspace(measured.min(), measured.max() + 0.1 * (2 * np.pi / ensemble.sizes[0]) ** 2, _PROBES)
    values = [np.nan_to_num(own).reshape(count, -1) for own in _form_factors(group.currents, ensemble._rows, Q2)]
    varying = [(own - own[0]) / np.abs(own).max() for own in values if np.ptp(own, axis=0).any()]
    return np.concatenate([np.ones((count, 1)), *(own.real / _PROBES**0.5 for own in varying)], axis=1)


def features_of(group: TwoToTwo, ensemble: Ensemble) -> np.ndarray:
    """(rows, features), each about as large as its share in the loop."""
    of_current, of_box = _current_features(group, ensemble), _box_features(ensemble)
    return (of_current[:, :, None] * of_box[:, None]).reshape(len(of_box), -1)


def members_of(features: np.ndarray, tolerance: float) -> Members:
    """By Gram-Schmidt: each next member is the sample of whose features the earlier ones leave most unexplained."""
    rows = [0]
    unexplained = features
    while True:
        direction = unexplained[rows[-1]] / np.linalg.norm(unexplained[rows[-1]])
        unexplained = unexplained - np.outer(unexplained @ direction, direction)
        sizes = np.linalg.norm(unexplained, axis=1)
        worst = int(np.argmax(sizes))
        if sizes[worst] < tolerance:
            break
        rows.append(worst)
    is_exact = sizes[worst] < 1e-12
    if len(rows) == 1 and is_exact:
        return ONLY_CENTRAL
    weights = np.linalg.lstsq(features[rows].T, features.T, rcond=1e-14)[0].T
    weights[rows] = np.eye(len(rows))
    return Members(np.array(rows), weights, None if is_exact else worst)
