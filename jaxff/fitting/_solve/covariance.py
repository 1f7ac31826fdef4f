"""From independent sources of samples to one list of refits, and to the weights of χ²."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxff._data.samples import Samples

_SINGULAR = 1e-12  # A correlation matrix is singular if an eigenvalue is below this fraction of the largest.
_INVOLVED = 0.3  # A message names the data whose weight in the null vector exceeds this fraction of the largest.


class Schedule(NamedTuple):
    """Which sample of each source every fit takes. Row 0 of a source holds its central values.

    Two jackknives of 2 and 3 samples have the `rows` (0, 0), (1, 0), (2, 0), (0, 1), (0, 2), (0, 3).
    """

    rows: np.ndarray  # (1 + refits, sources), with the central fit first
    blocks: tuple[tuple[str, int], ...]  # the kind and the number of the refits in each block, in order
    spans: list[slice]  # for each source, the fits whose scatter gives its covariance


def schedule(sources: Sequence[Samples]) -> Schedule:
    """The refits for these sources, in blocks whose variances add.

    Bootstraps of one length are varied together in one block, since their draws are independent. Any other source has
    a block of its own, in which the rest stay at their central values.
    """
    groups: dict[tuple[str, int], list[int]] = {}
    for n, source in enumerate(sources):
        key = ("together", len(source)) if source.resampling == "bootstrap" else ("alone", n)
        groups.setdefault(key, []).append(n)

    rows = [np.zeros((1, len(sources)), int)]
    blocks = []
    spans: dict[int, slice] = {}
    for varied in groups.values():
        source = sources[varied[0]]
        first_fit = sum(map(len, rows))
        is_varied = np.isin(np.arange(len(sources)), varied)
        rows.append(np.outer(np.arange(1, len(source) + 1), is_varied))
        blocks.append((source.resampling, len(source)))
        # Samples beyond those of a rounded covariance stand for an SVD cut, which `whitening` applies itself.
        count = source.origin.rounded_rows or len(source)
        spans |= dict.fromkeys(varied, slice(first_fit, first_fit + count))
    return Schedule(np.concatenate(rows), tuple(blocks), [spans[n] for n in range(len(sources))])


def whitening(scatter: np.ndarray, labels: Sequence[str], svd_cut: float, is_sampled: bool) -> tuple[np.ndarray, int]:
    """The matrix W with WᵀW = C⁻¹, and how many eigenvalues the SVD cut has raised.

    `scatter` (samples, data) holds the rows D of the covariance C = DᵀD. With the errors σ, and the correlation matrix
    σ⁻¹ C σ⁻¹ = V Λ Vᵀ,

        W = Λ^(−1/2) Vᵀ σ⁻¹

    The cut first raises each eigenvalue to at least `svd_cut` times the largest. `is_sampled` is False if the rows only
    stand for a covariance that was given, so that their number says nothing of its rank.
    """
    if is_sampled and len(scatter) <= len(labels) and not svd_cut:
        raise ValueError(
            f"{len(scatter)} samples cannot give the covariance of {len(labels)} data: "
            "use more samples, fit fewer data, or set an SVD cut (svd_cut, --svd-cut)"
        )
    errors = np.linalg.norm(scatter, axis=0)
    if not np.all(errors > 0):
        raise ValueError(
            f"the covariance is singular, as {labels[int(np.argmin(errors > 0))]} does not vary: leave it out"
        )
    correlation = (scatter / errors).T @ (scatter / errors)
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    floor = svd_cut * eigenvalues[-1]
    if max(eigenvalues[0], floor) < _SINGULAR * eigenvalues[-1]:
        weights = np.abs(eigenvectors[:, 0])
        involved = ", ".join(labels[int(n)] for n in np.flatnonzero(weights > _INVOLVED * weights.max()))
        raise ValueError(
            f"the covariance is singular, as {involved} depend on each other, or their correlations are rounded: "
            "leave one out, or set an SVD cut (svd_cut, --svd-cut)"
        )
    white = (eigenvectors / np.sqrt(np.maximum(eigenvalues, floor))).T / errors
    return white, int(np.sum(eigenvalues < floor))
