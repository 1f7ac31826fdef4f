"""From independent sources of samples to one list of refits, and to the weights of χ²."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxff._data.samples import Samples


class Schedule(NamedTuple):
    rows: np.ndarray  # (1 + refits, sources): the row of each source in each fit, with the central fit first
    blocks: tuple[tuple[str, int], ...]  # the kind and number of the refits, in order
    spans: list[slice]  # the fits whose scatter gives each source's weights


def schedule(sources: Sequence[Samples]) -> Schedule:
    """Bootstraps of one length are varied together. Any other source is varied alone, and the variances add."""
    groups: dict[tuple[str, int], list[int]] = {}
    for n, source in enumerate(sources):
        key = ("together", len(source)) if source.resampling == "bootstrap" else ("alone", n)
        groups.setdefault(key, []).append(n)
    rows = [np.zeros((1, len(sources)), int)]
    blocks = []
    spans: dict[int, slice] = {}
    for members in groups.values():
        source = sources[members[0]]
        start = sum(map(len, rows))
        rows.append(np.outer(np.arange(1, len(source) + 1), np.isin(np.arange(len(sources)), members)))
        blocks.append((source.resampling, len(source)))
        # Samples beyond those of a rounded covariance stand for an SVD cut, which `whitening` applies itself.
        spans |= dict.fromkeys(members, slice(start, start + (source.origin.rounded_rows or len(source))))
    return Schedule(np.concatenate(rows), tuple(blocks), [spans[n] for n in range(len(sources))])


def whitening(rows: np.ndarray, labels: Sequence[str], svd_cut: float, counted: bool) -> tuple[np.ndarray, int]:
    """W with χ² = |W r|² for the covariance rowsᵀrows, and how many eigenvalues of the correlation the cut raised."""
    if counted and len(rows) <= len(labels) and not svd_cut:
        raise ValueError(
            f"{len(rows)} samples cannot give the covariance of {len(labels)} data: "
            "use more samples, fit fewer data, or set an SVD cut (svd_cut, --svd-cut)"
        )
    errors = np.linalg.norm(rows, axis=0)
    if not np.all(errors > 0):
        raise ValueError(
            f"the covariance is singular, as {labels[int(np.argmin(errors > 0))]} does not vary: leave it out"
        )
    values, vectors = np.linalg.eigh((rows / errors).T @ (rows / errors))
    floor = svd_cut * values[-1]
    if max(values[0], floor) < 1e-12 * values[-1]:
        involved = ", ".join(
            labels[int(n)] for n in np.flatnonzero(np.abs(vectors[:, 0]) > 0.3 * np.abs(vectors[:, 0]).max())
        )
        raise ValueError(
            f"the covariance is singular, as {involved} depend on each other, or their correlations are rounded: "
            "leave one out, or set an SVD cut (svd_cut, --svd-cut)"
        )
    return (vectors / np.sqrt(np.maximum(values, floor))).T / errors, int(np.sum(values < floor))
