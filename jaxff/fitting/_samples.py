"""Resampled data, and the error formula of each kind of resampling."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxff._checks import numbers
from jaxff._labels import listed_name, standard_name

RESAMPLINGS = ("bootstrap", "jackknife")
STEP = 0.05  # "gaussian" samples are steps of ±STEP standard deviations, which propagate a covariance linearly


def deviations(values: np.ndarray, kind: str) -> np.ndarray:
    """Rows D with covariance DᵀD. Samples that are NaN stand at the mean, and the others make up for them."""
    good = np.isfinite(values).reshape(len(values), -1).all(axis=1)
    n, left = len(values), int(good.sum())
    if left < 2 or (kind == "gaussian" and left < n):
        return np.full(values.shape, np.nan)
    weight = (
        {"bootstrap": 1 / (n - 1), "jackknife": (n - 1) / n, "gaussian": 1 / (2 * STEP**2)}[kind] * (n - 1) / (left - 1)
    )
    result = np.zeros_like(values)
    result[good] = (values[good] - values[good].mean(axis=0)) * weight**0.5
    return result


class Samples:
    """Named columns of correlated samples: {name: samples}.

    `resampling` is "bootstrap" or "jackknife". With `first_row_central`, entry 0 of each column is the value on the
    full ensemble; otherwise every entry is a sample, and their mean is the central value.
    """

    def __init__(self, columns: Mapping[str, Any], resampling: str, *, first_row_central: bool) -> None:
        if resampling not in RESAMPLINGS:
            raise ValueError(f"resampling = {resampling!r}: state 'bootstrap' or 'jackknife'")
        if not isinstance(first_row_central, bool):
            raise ValueError(f"first_row_central = {first_row_central!r}: state True or False")
        arrays = [numbers(f"column {name!r}", values) for name, values in columns.items()]
        if not arrays or any(a.ndim != 1 or len(a) != len(arrays[0]) for a in arrays):
            shapes = {name: a.shape for name, a in zip(columns, arrays, strict=True)}
            raise ValueError(f"the columns have shapes {shapes}: give one list for each, all of one length")
        rows = np.stack(arrays, axis=1)
        if len(rows) - first_row_central < 2:
            raise ValueError(f"{len(rows) - first_row_central} samples give no error: supply at least 2")
        self._fill(list(columns), rows if first_row_central else np.r_[rows.mean(axis=0)[None], rows], resampling)

    def _fill(self, names: Sequence[str], rows: np.ndarray, resampling: str) -> "Samples":
        self.names = tuple(listed_name(str(name)) for name in names)
        self._column = {standard_name(name): n for n, name in enumerate(self.names)}
        if twice := [name for n, name in enumerate(self.names) if self._column[standard_name(name)] != n]:
            raise ValueError(f"column {twice[0]!r} appears twice: keep one")
        self.rows, self.resampling = rows, resampling  # row 0 is the central value
        self.rows.flags.writeable = False
        return self

    @classmethod
    def from_covariance(cls, means: Mapping[str, float], covariance: Any) -> "Samples":
        """Means with their covariance matrix, or with a list of uncorrelated errors. Errors propagate linearly."""
        mean, matrix = numbers("means", list(means.values())), numbers("covariance", covariance)
        matrix = np.diag(matrix**2) if matrix.ndim == 1 else matrix
        if matrix.shape != (len(mean),) * 2:
            raise ValueError(f"covariance has shape {matrix.shape}, but there are {len(mean)} means")
        errors = np.sqrt(np.abs(np.diag(matrix)))
        correlation = matrix / np.outer(*[np.where(errors > 0, errors, 1.0)] * 2)
        values, vectors = np.linalg.eigh(correlation)
        if np.abs(correlation - correlation.T).max() > 1e-8 or values[0] < -1e-8:
            raise ValueError("covariance is not symmetric and positive semi-definite: check how it was built")
        steps = STEP * (vectors * np.sqrt(values.clip(0))).T * errors
        return object.__new__(cls)._fill(list(means), mean + np.r_[0 * steps[:1], steps, -steps], "gaussian")

    @classmethod
    def from_bins(cls, columns: Mapping[str, Any], resampling: str = "jackknife") -> "Samples":
        """The means of independent bins, resampled: all jackknife samples, or 1000 bootstrap ones of a fixed seed."""
        table = cls(columns, resampling, first_row_central=False)
        mean, bins = table.rows[0], table.rows[1:]
        if resampling == "jackknife":
            rows = mean + (mean - bins) / (len(bins) - 1)
        else:
            rows = (
                np.random.default_rng(0).multinomial(len(bins), np.full(len(bins), 1 / len(bins)), 1000)
                @ bins
                / len(bins)
            )
        return table._fill(table.names, np.r_[mean[None], rows], resampling)

    def __len__(self) -> int:
        return len(self.rows) - 1

    def __getitem__(self, name: str) -> np.ndarray:
        """One column, with its central value first."""
        if standard_name(name) not in self._column:
            raise ValueError(f"there is no column {name!r}: choose from {', '.join(self.names)}")
        return self.rows[:, self._column[standard_name(name)]]

    @property
    def central(self) -> np.ndarray:
        return self.rows[0]

    @property
    def covariance(self) -> np.ndarray:
        rows = deviations(self.rows[1:], self.resampling)
        return rows.T @ rows

    def select(self, names: Sequence[str] | Mapping[str, str]) -> "Samples":
        """Some of the columns; a dict {old: new} renames them too."""
        new = list(names.values()) if isinstance(names, Mapping) else list(names)
        return object.__new__(Samples)._fill(new, np.stack([self[name] for name in names], axis=1), self.resampling)

    def assign(self, columns: Mapping[str, Any]) -> "Samples":
        """Add or replace columns, each with its central value first, as indexing gives them."""
        table = {name: self[name] for name in self.names}
        for name, values in columns.items():
            place = self._column.get(standard_name(name))
            table[listed_name(name) if place is None else self.names[place]] = numbers(f"column {name!r}", values)
            if np.shape(values) != self.rows.shape[:1]:
                raise ValueError(
                    f"column {name!r} has shape {np.shape(values)}: give the central value and {len(self)} samples"
                )
        return object.__new__(Samples)._fill(list(table), np.stack(list(table.values()), axis=1), self.resampling)

    def __repr__(self) -> str:
        return f"<{len(self)} {self.resampling} samples of {', '.join(self.names)}>"
