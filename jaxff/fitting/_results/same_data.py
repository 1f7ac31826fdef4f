"""Whether several fits weigh the same data in the same way, and how many data each leaves out."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from jaxff.fitting._results.noise import Noise
from jaxff.fitting._results.result import Result
from jaxff.fitting._results.stored_noise import noise_in, svd_cut_of

_SAME_VALUE = 1e-9  # relative
_SAME_COVARIANCE = 1e-3  # in units of the two errors
_SAME_NOISE = 0.05  # in data/ν, which is about the share by which noise raises χ²


class _Seen(NamedTuple):
    """One ensemble, as one fit has it."""

    fit: str
    values: dict[str, float]  # by column
    noise: Noise
    knows_bins: bool  # A stored result without an account of its noise may not.


def _ensembles_of(name: str, result: Result) -> list[_Seen]:
    columns = [label.rpartition(": ")[2] for label in result.labels]
    found = []
    low = 0
    for noise in noise_in(result):
        high = low + noise.data
        values = dict(zip(columns[low:high], result.data[low:high].tolist(), strict=True))
        found.append(_Seen(name, values, noise, bool(result.noise or noise.bins)))
        low = high
    return found


def _agreement(first: _Seen, second: _Seen) -> dict[str, bool]:
    """For each column that both have, whether it has one value."""
    shared = (column for column in first.values if column in second.values)
    return {x: abs(first.values[x] - second.values[x]) <= _SAME_VALUE * abs(first.values[x]) for x in shared}


def _covariance_gap(first: _Seen, second: _Seen) -> tuple[float, list[str]]:
    """The largest difference between their covariances, and the one or two columns that it is of."""
    shared = list(_agreement(first, second))
    matrices = []
    for own in (first, second):
        if own.noise.covariance is None or not shared:
            return 0.0, []
        places = list(map(list(own.values).index, shared))
        matrices.append(own.noise.covariance[np.ix_(places, places)])
    errors = np.sqrt(np.maximum(*map(np.diag, matrices))) + 1e-150
    gaps = np.abs(matrices[0] - matrices[1]) / np.outer(errors, errors)
    worst = np.unravel_index(np.argmax(gaps), gaps.shape)
    return float(gaps.max()), [shared[n] for n in sorted(set(map(int, worst)))]


def _likeness(first: _Seen, second: _Seen) -> float:
    """An ensemble is known by its data, as its name may change when another is left out. The rest settles ties."""
    agreeing = sum(_agreement(first, second).values())
    is_weighed_alike = agreeing > 0 and _covariance_gap(first, second)[0] <= _SAME_COVARIANCE
    return agreeing + 1e-2 * is_weighed_alike + 1e-4 * (first.noise.prefix == second.noise.prefix)


def _refuse_unlike(first: _Seen, second: _Seen) -> None:
    both = f"{first.fit} and {second.fit}"
    prefix = second.noise.prefix
    agreement = _agreement(first, second)
    if column := next((column for column, agrees in agreement.items() if not agrees), None):
        raise ValueError(
            f"{both} disagree on {prefix}{column}, which is {first.values[column]:.10g} and "
            f"{second.values[column]:.10g}: only fits of the same data can be compared. If these are different "
            "ensembles, give each its own name"
        )
    gap, columns = _covariance_gap(first, second)
    if gap > _SAME_COVARIANCE:
        raise ValueError(
            f"{both} have different covariances, so their χ² cannot be compared: that of {prefix}"
            f"{' with '.join(columns)} differs by {gap:.2g} in units of the errors. Fit both to the same samples"
        )
    noise = [1 / own.noise._replace(left=0.0).freedom for own in (first, second)]
    if first.knows_bins and second.knows_bins and len(agreement) * abs(noise[0] - noise[1]) > _SAME_NOISE:
        raise ValueError(
            f"{both} disagree on the noise of the covariance ({first.noise.cause}; {second.noise.cause}), so their "
            "χ² cannot be compared: state the same number of bins for both"
        )


def _refuse_unlike_cuts(results: Mapping[str, Result]) -> None:
    """A cut raises eigenvalues of the covariance, and so lowers χ² whatever the model."""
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


def data_left_out(results: Mapping[str, Result]) -> dict[str, int]:
    """How many data each fit lacks, of those that any has. Fits whose χ² cannot be compared are refused."""
    _refuse_unlike_cuts(results)
    ensembles: list[list[_Seen]] = []  # each as all fits so far have it
    sharing: set[str] = set()
    for name, result in results.items():
        own = _ensembles_of(name, result)
        likeness = np.array([[max(_likeness(x, new) for x in known) for known in ensembles] for new in own])
        pairs = {n: k for n, k in zip(*linear_sum_assignment(likeness, maximize=True), strict=True) if likeness[n, k]}
        for n, new in enumerate(own):
            if n not in pairs:
                ensembles.append([new])
                continue
            for earlier in ensembles[pairs[n]]:
                _refuse_unlike(earlier, new)
                sharing |= {earlier.fit, name} if _agreement(earlier, new) else set()
            ensembles[pairs[n]].append(new)
    if len(results) > 1 and (alone := [name for name in results if name not in sharing]):
        raise ValueError(f"{alone[0]} shares no datum with the other fits, or disagrees on all: fit the same data")
    total = sum(len({column for seen in known for column in seen.values}) for known in ensembles)
    return {name: total - int(np.sum(~result._is_prior)) for name, result in results.items()}
