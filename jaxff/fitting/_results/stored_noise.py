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


def svd_cut_of(result: Result) -> float | None:
    """None if the result is too old to say."""
    settings = cast(dict[str, float], result.record.get("settings", {}))
    return settings.get("svd_cut", None if result.svd_modes else 0.0)


def _edges(labels: Sequence[str]) -> list[int]:
    """Where each ensemble's labels start, and where the last ones end. Ensembles could share a name."""
    prefixes = [label.rpartition(": ")[0] for label in labels]
    edges = [0]
    for n in range(1, len(labels)):
        if prefixes[n] != prefixes[n - 1]:
            edges.append(n)
        elif labels[n] in labels[edges[-1] : n]:
            # A label comes again, so another ensemble has begun: most likely where the labels last started over.
            first = labels.index(labels[n], edges[-1])
            edges.append(max(k for k in range(first + 1, n + 1) if labels[k] <= labels[k - 1]))
    return [*edges, len(labels)]


def _resampling(result: Result, number: int, causes: list[str]) -> tuple[str, int, int | None]:
    """The kind of samples, their number and the bins of one ensemble. `causes` is how a warning would name each."""
    records = cast(list[dict[str, object]], result.record.get("ensembles", []))
    record = records[number] if len(records) == len(causes) else {}
    made = str(record.get("errors_from", ""))
    if stated := re.match(r"(\d+) (bootstrap|jackknife)", made):
        kind, samples = stated[2], int(stated[1])
    else:
        kind, samples = ("gaussian", 0) if made else result.blocks[min(number, len(result.blocks) - 1)]

    # The bins may stand in the account of the samples, among the reader's options, or in the warning of few bins.
    bins = re.findall(r"resampled from (\d+) bins", made)
    bins += filter(None, [cast(dict[str, int], record.get("reader", {})).get("n_bins")])
    warned = re.findall(rf"(?:\(|; ){re.escape(causes[number])} from (\d+) bins", " ".join(result.doubts))
    if len(warned) == causes.count(causes[number]):
        bins.append(warned[causes[:number].count(causes[number])])
    bins += [samples] * (kind == "jackknife")
    return kind, samples, int(bins[0]) if bins else None


def _with_bins_of_factor(part: Noise, noise_factor: float) -> Noise:
    """Of a lone ensemble whose bins were stated nowhere else. The factor on its errors falls with their number."""
    if part.bins or not widest_pull([part]) * 1.001 < noise_factor < np.inf:
        return part
    candidates = [part._replace(bins=bins) for bins in np.unique(np.geomspace(3, 1e4, 1000).astype(int)).tolist()]
    return min(candidates, key=lambda own: abs(widest_pull([own]) - noise_factor))


def _rebuilt(result: Result) -> list[Noise]:
    count = int(np.sum(~result._is_prior))
    labels = result.labels[:count]
    # A prior determines the share variance/width² of its parameter. The ensembles share the rest by their sizes.
    widths = zip(result.labels[count:], result.errors[count:], strict=True)
    of_priors = sum(np.fmin(result[label.removeprefix("prior: ")].error / width, 1) ** 2 for label, width in widths)
    taken = len(result.names) - len(result.fixed) - of_priors + result.svd_modes
    spans = list(itertools.pairwise(_edges(labels)))
    prefixes = ["".join(labels[low].rpartition(": ")[:2]) for low, _ in spans]
    causes = [f"{prefix}{high - low} data" for prefix, (low, high) in zip(prefixes, spans, strict=True)]
    parts = []
    for number, (low, high) in enumerate(spans):
        size = high - low
        covariance = None
        correlation = np.eye(size)
        if result.joint_covariance is not None and np.isfinite(result.joint_covariance).all():
            own = slice(len(result.names) + low, len(result.names) + high)
            seen = result.joint_covariance[own, own]
            errors = np.sqrt(np.diag(seen)) + 1e-150
            correlation = seen / np.outer(errors, errors)
            covariance = None if result.failed else seen  # It lacks the samples whose refits failed.
        values, vectors = np.linalg.eigh(correlation)
        floor = max(svd_cut_of(result) or 0.0, 1e-12) * max(values[-1], 1.0)
        chi2 = float(np.sum((result.pulls[low:high] @ vectors) ** 2 / np.maximum(values, floor)))
        left = size * max(1 - taken / count, 0.0)
        made = _resampling(result, number, causes)
        parts.append(Noise(prefixes[number], *made, size, left, chi2, np.ones(1), covariance))
    return [_with_bins_of_factor(parts[0], result.noise_factor)] if len(parts) == 1 else parts


def noise_in(result: Result) -> list[Noise]:
    """For each ensemble that has fitted data, in their order. The parts add up to the χ² of the data."""
    parts = list(result.noise) or _rebuilt(result)
    total = sum(part.chi2 for part in parts)
    shares = [part.chi2 / total if total else 1 / len(parts) for part in parts]
    return [part._replace(chi2=share * result.data_chi2) for part, share in zip(parts, shares, strict=True)]
