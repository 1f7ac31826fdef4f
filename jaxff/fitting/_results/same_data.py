"""Whether several fits weigh the same data in the same way, and how many data each leaves out.

A difference in χ² says something about two models only if the data, their covariance and the SVD cut are the same. The
fits may list their ensembles in any order and under any names, so ensembles are recognised by their values. The same
numbers in boxes of other sides or twists are other data.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxff._data.labels import looks_like_label, momenta_of, parse_label
from jaxff._data.shape import Shape
from jaxff.fitting._results.noise import Noise
from jaxff.fitting._results.record import shapes_in
from jaxff.fitting._results.result import Result
from jaxff.fitting._results.stored_noise import noise_in, svd_cut_of

_SAME_VALUE = 1e-9  # relative
_SAME_COVARIANCE = 1e-3  # in units of the two errors
_SAME_NOISE = 0.05  # in data/ν, which is about the share by which noise raises χ²


# Two ensembles are as alike as the number of values in which they agree. These smaller scores only settle ties.
_SCORE_OF_BOX = 1e-1
_SCORE_OF_COVARIANCE = 1e-2
_SCORE_OF_NAME = 1e-4


class _FittedEnsemble(NamedTuple):
    """One ensemble, as one fit has it."""

    fit: str  # the name of the fit
    values: dict[str, float]  # by column
    noise: Noise
    knows_bins: bool  # A stored result without an account of its noise may not.
    shape: Shape


def _ensembles_of(name: str, result: Result) -> list[_FittedEnsemble]:
    """The data of a result, cut into its ensembles."""
    columns = [label.rpartition(": ")[2] for label in result.labels]
    ensembles = []
    low = 0
    noises = noise_in(result)
    shapes = shapes_in(result.record)
    if len(shapes) != len(noises):  # An early result has no record, and is of periodic cubes.
        shapes = [Shape()] * len(noises)
    for noise, shape in zip(noises, shapes, strict=True):
        high = low + noise.data
        values = dict(zip(columns[low:high], result.data[low:high].tolist(), strict=True))
        ensembles.append(_FittedEnsemble(name, values, noise, bool(result.noise or noise.bins), shape))
        low = high
    return ensembles


def _agreement(first: _FittedEnsemble, second: _FittedEnsemble) -> dict[str, bool]:
    """For each column that both have, whether it has one value."""
    shared = (column for column in first.values if column in second.values)
    return {x: abs(first.values[x] - second.values[x]) <= _SAME_VALUE * abs(first.values[x]) for x in shared}


def _covariance_of(ensemble: _FittedEnsemble, columns: list[str]) -> np.ndarray | None:
    """The covariance of some of its columns, or None if the result does not tell it."""
    if ensemble.noise.covariance is None:
        return None
    places = [list(ensemble.values).index(column) for column in columns]
    return ensemble.noise.covariance[np.ix_(places, places)]


def _covariance_gap(first: _FittedEnsemble, second: _FittedEnsemble) -> tuple[float, list[str]]:
    """The largest |C_ij − C'_ij|/(σ_i σ_j) over the shared columns, and the one or two columns i and j that have it."""
    shared = list(_agreement(first, second))
    if not shared:
        return 0.0, []
    of_first = _covariance_of(first, shared)
    of_second = _covariance_of(second, shared)
    if of_first is None or of_second is None:
        return 0.0, []
    errors = np.sqrt(np.maximum(np.diag(of_first), np.diag(of_second))) + 1e-150
    gaps = np.abs(of_first - of_second) / np.outer(errors, errors)
    i, j = np.unravel_index(np.argmax(gaps), gaps.shape)
    return float(gaps.max()), [shared[n] for n in sorted({int(i), int(j)})]


def _box_difference(first: _FittedEnsemble, second: _FittedEnsemble) -> str:
    """How the boxes of the shared columns differ, in words. It is empty if they do not."""
    if first.shape.eta != second.shape.eta:
        return f"eta = {first.shape.eta} and {second.shape.eta}"
    if first.shape == second.shape:
        return ""
    for column in filter(looks_like_label, _agreement(first, second)):
        for d in momenta_of(parse_label(column)):
            if first.shape.frame(d) != second.shape.frame(d):
                return f"other twists in {column}"
    return ""


def _likeness(first: _FittedEnsemble, second: _FittedEnsemble) -> float:
    """A score for these being one ensemble. It rests on the data, as a name may change when an ensemble is left out."""
    agreeing = sum(_agreement(first, second).values())
    is_weighed_alike = agreeing > 0 and _covariance_gap(first, second)[0] <= _SAME_COVARIANCE
    is_named_alike = first.noise.prefix == second.noise.prefix
    is_in_one_box = agreeing > 0 and not _box_difference(first, second)
    ties = _SCORE_OF_BOX * is_in_one_box + _SCORE_OF_COVARIANCE * is_weighed_alike + _SCORE_OF_NAME * is_named_alike
    return agreeing + ties


def _refuse_unlike(first: _FittedEnsemble, second: _FittedEnsemble) -> None:
    """Refuse two fits of one ensemble that differ in a value, the box, the covariance or the number of bins."""
    both = f"{first.fit} and {second.fit}"
    prefix = second.noise.prefix
    agreement = _agreement(first, second)
    if column := next((column for column, agrees in agreement.items() if not agrees), None):
        raise ValueError(
            f"{both} disagree on {prefix}{column}, which is {first.values[column]:.10g} and "
            f"{second.values[column]:.10g}: only fits of the same data can be compared. If these are different "
            "ensembles, give each its own name"
        )
    if agreement and (difference := _box_difference(first, second)):
        raise ValueError(
            f"{both} take the same numbers to be from different boxes ({prefix}{difference}): only fits of the same "
            "data can be compared, so give both the sides and twists of the lattice"
        )
    gap, columns = _covariance_gap(first, second)
    if gap > _SAME_COVARIANCE:
        raise ValueError(
            f"{both} have different covariances, so their χ² cannot be compared: that of {prefix}"
            f"{' with '.join(columns)} differs by {gap:.2g} in units of the errors. Fit both to the same samples"
        )
    # A bootstrap's ν depends on the k that a model leaves, so both are taken at k = 0.
    inverse_nu = [1 / ensemble.noise._replace(left=0.0).freedom for ensemble in (first, second)]
    noise_gap = len(agreement) * abs(inverse_nu[0] - inverse_nu[1])
    if first.knows_bins and second.knows_bins and noise_gap > _SAME_NOISE:
        raise ValueError(
            f"{both} disagree on the noise of the covariance ({first.noise.cause}; {second.noise.cause}), so their "
            "χ² cannot be compared: state the same number of bins for both"
        )


def _refuse_unlike_cuts(results: Mapping[str, Result]) -> None:
    """Refuse different SVD cuts. A cut raises eigenvalues of the covariance, and so lowers χ² whatever the model."""
    cuts = {cut: name for name, result in results.items() if (cut := svd_cut_of(result)) is not None}
    uncut = [name for name, result in results.items() if svd_cut_of(result) == 0]
    unknown = [name for name, result in results.items() if svd_cut_of(result) is None]
    stated = [f"svd_cut = {cut:g} in {name}" for cut, name in cuts.items()]
    if len(cuts) > 1 or (uncut and unknown):
        first, second, *_ = stated + [f"some cut in {name}" for name in unknown]
        raise ValueError(
            f"the fits have different SVD cuts ({first}, and {second}), so their χ² cannot be compared: fit all with "
            "one svd_cut (--svd-cut)"
        )


def _recognised(ensembles: list[_FittedEnsemble], known: list[list[_FittedEnsemble]]) -> dict[int, int]:
    """From the number of each of a fit's ensembles to that of the known ensemble which it is, if there is one."""
    from scipy.optimize import linear_sum_assignment  # It is rarely needed, and would slow `import jaxff`.

    likeness = np.zeros((len(ensembles), len(known)))
    for n, ensemble in enumerate(ensembles):
        for k, in_earlier_fits in enumerate(known):
            likeness[n, k] = max(_likeness(earlier, ensemble) for earlier in in_earlier_fits)
    best_pairs = zip(*linear_sum_assignment(likeness, maximize=True), strict=True)
    return {n: k for n, k in best_pairs if likeness[n, k]}


def data_left_out(results: Mapping[str, Result]) -> dict[str, int]:
    """How many data each fit lacks, of those that any has. Fits whose χ² cannot be compared are refused."""
    _refuse_unlike_cuts(results)
    known: list[list[_FittedEnsemble]] = []  # for each distinct ensemble, how each fit so far has it
    sharing: set[str] = set()  # the fits that share a datum with another
    for name, result in results.items():
        ensembles = _ensembles_of(name, result)
        place_among_known = _recognised(ensembles, known)
        for n, ensemble in enumerate(ensembles):
            if n not in place_among_known:
                known.append([ensemble])
                continue
            in_earlier_fits = known[place_among_known[n]]
            for earlier in in_earlier_fits:
                _refuse_unlike(earlier, ensemble)
                if _agreement(earlier, ensemble):
                    sharing |= {earlier.fit, name}
            in_earlier_fits.append(ensemble)

    alone = [name for name in results if name not in sharing]
    if len(results) > 1 and alone:
        raise ValueError(f"{alone[0]} shares no datum with the other fits, or disagrees on all: fit the same data")
    total = 0
    for in_all_fits in known:
        total += len({column for ensemble in in_all_fits for column in ensemble.values})
    return {name: total - int(np.sum(~result._is_prior)) for name, result in results.items()}
