"""Each ensemble's part in a result's χ², also for results that were stored without an account of those parts.

Such a result still holds its labels, the covariance of its data, its record and its warnings, from which the parts
follow closely enough to weigh models.
"""

import itertools
import re
from collections.abc import Sequence
from typing import cast

import numpy as np

from jaxff.fitting._results.noise import Noise, widest_pull
from jaxff.fitting._results.result import Result

_TINY_ERROR = 1e-150  # stands for an error of 0 in a division; its square is still a normal number
_LEAST_EIGENVALUE = 1e-12  # of a correlation matrix that had no SVD cut, relative to the largest


def svd_cut_of(result: Result) -> float | None:
    """The SVD cut of the fit. It is None if modes were raised by a cut that the stored result does not state."""
    settings = cast(dict[str, float], result.record.get("settings", {}))
    return settings.get("svd_cut", None if result.svd_modes else 0.0)


def _edges(labels: Sequence[str]) -> list[int]:
    """Where each ensemble's labels start, and where the last ones end.

    A label is "name: column". In a stored result two ensembles may share a name, so a new name is not the only sign.
    """
    prefixes = [label.rpartition(": ")[0] for label in labels]
    edges = [0]
    for n in range(1, len(labels)):
        if prefixes[n] != prefixes[n - 1]:
            edges.append(n)
        elif labels[n] in labels[edges[-1] : n]:
            # A label comes again, so another ensemble has begun since its first place. That was most likely where the
            # labels last broke their alphabetical order.
            first_place = labels.index(labels[n], edges[-1])
            restarts = [k for k in range(first_place + 1, n + 1) if labels[k] <= labels[k - 1]]
            edges.append(max(restarts))
    return [*edges, len(labels)]


def _bins_in_warning(result: Result, number: int, causes: list[str]) -> int | None:
    """The bins of one ensemble, if the warning of a noisy covariance states them: "(12 data from 40 bins; …)"."""
    cause = causes[number]
    stated_bins = re.findall(rf"(?:\(|; ){re.escape(cause)} from (\d+) bins", " ".join(result.doubts))
    # Ensembles that the warning names alike can be told apart only by their order, and only if it lists them all.
    if len(stated_bins) != causes.count(cause):
        return None
    return int(stated_bins[causes[:number].count(cause)])


def _resampling(result: Result, number: int, causes: list[str]) -> tuple[str, int, int | None]:
    """The kind of samples, their number and the bins of one ensemble. `causes` is how a warning would name each."""
    records = cast(list[dict[str, object]], result.record.get("ensembles", []))
    record = records[number] if len(records) == len(causes) else {}
    errors_from = str(record.get("errors_from", ""))
    if stated := re.match(r"(\d+) (bootstrap|jackknife)", errors_from):
        kind, samples = stated[2], int(stated[1])
    elif errors_from:
        kind, samples = "gaussian", 0
    else:
        kind, samples = result.blocks[min(number, len(result.blocks) - 1)]

    # The bins may stand in the account of the samples, among the reader's options, or in the warning of few bins.
    if resampled := re.search(r"resampled from (\d+) bins", errors_from):
        return kind, samples, int(resampled[1])
    if bins_of_reader := cast(dict[str, int], record.get("reader", {})).get("n_bins"):
        return kind, samples, int(bins_of_reader)
    if (bins := _bins_in_warning(result, number, causes)) is not None:
        return kind, samples, bins
    return kind, samples, int(samples) if kind == "jackknife" else None


def _with_bins_of_factor(noise: Noise, noise_factor: float) -> Noise:
    """The noise of a lone ensemble, with its bins inferred from the stored `noise_factor` if nothing else states them.

    The factor on the errors falls steadily with the number of bins, so the number that reproduces it is searched for.
    """
    if noise.bins:
        return noise
    if not widest_pull([noise]) * 1.001 < noise_factor < np.inf:  # Then the factor says nothing about bins.
        return noise
    bin_counts = np.unique(np.geomspace(3, 1e4, 1000).astype(int)).tolist()
    candidates = [noise._replace(bins=bins) for bins in bin_counts]
    return min(candidates, key=lambda candidate: abs(widest_pull([candidate]) - noise_factor))


def _freedom_taken(result: Result, data_count: int) -> float:
    """How many degrees of freedom the parameters and the SVD cut take from the data of all ensembles together."""
    # A prior determines the share variance/width² of its parameter, and only the rest is taken from the data.
    priors = zip(result.labels[data_count:], result.errors[data_count:], strict=True)
    shares = (np.fmin(result[label.removeprefix("prior: ")].error / width, 1) ** 2 for label, width in priors)
    return len(result.names) - len(result.fixed) - sum(shares) + result.svd_modes


def _chi2_and_covariance(result: Result, low: int, high: int) -> tuple[float, np.ndarray | None]:
    """χ² of the data from `low` to `high`, and their covariance if the result tells it.

    χ² = Σ_i (v_i · pulls)²/λ_i over the modes of the correlation matrix, whose eigenvalues are raised as in the fit.
    Without a stored covariance the data count as uncorrelated.
    """
    covariance = None
    correlation = np.eye(high - low)
    if result.joint_covariance is not None and np.isfinite(result.joint_covariance).all():
        span = slice(len(result.names) + low, len(result.names) + high)  # The parameters come before the data.
        stored = result.joint_covariance[span, span]
        errors = np.sqrt(np.diag(stored)) + _TINY_ERROR
        correlation = stored / np.outer(errors, errors)
        covariance = None if result.failed else stored  # It lacks the samples whose refits failed.
    eigenvalues, modes = np.linalg.eigh(correlation)
    floor = max(svd_cut_of(result) or 0.0, _LEAST_EIGENVALUE) * max(eigenvalues[-1], 1.0)
    chi2 = np.sum((result.pulls[low:high] @ modes) ** 2 / np.maximum(eigenvalues, floor))
    return float(chi2), covariance


def _rebuilt(result: Result) -> list[Noise]:
    """The `Noise` of each ensemble, for a result that was stored without it."""
    data_count = int(np.sum(~result._is_prior))
    labels = result.labels[:data_count]
    taken = _freedom_taken(result, data_count)
    spans = list(itertools.pairwise(_edges(labels)))
    prefixes = ["".join(labels[low].rpartition(": ")[:2]) for low, _ in spans]
    causes = [f"{prefix}{high - low} data" for prefix, (low, high) in zip(prefixes, spans, strict=True)]

    noises = []
    for number, (low, high) in enumerate(spans):
        size = high - low
        chi2, covariance = _chi2_and_covariance(result, low, high)
        # The leverages are not stored, so the ensembles share the loss of freedom by their sizes.
        k = size * max(1 - taken / data_count, 0.0)
        resampling, samples, bins = _resampling(result, number, causes)
        noises.append(Noise(prefixes[number], resampling, samples, bins, size, k, chi2, np.ones(1), covariance))
    if len(noises) == 1:
        return [_with_bins_of_factor(noises[0], result.noise_factor)]
    return noises


def noise_in(result: Result) -> list[Noise]:
    """The `Noise` of each ensemble that has fitted data, in their order, with χ² scaled to add up to `data_chi2`."""
    noises = list(result.noise) or _rebuilt(result)
    total = sum(noise.chi2 for noise in noises)
    shares = [noise.chi2 / total if total else 1 / len(noises) for noise in noises]
    return [noise._replace(chi2=share * result.data_chi2) for noise, share in zip(noises, shares, strict=True)]
