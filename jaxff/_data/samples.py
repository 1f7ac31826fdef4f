"""Resampled data, and the error formula of each kind of resampling."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxff._data.conventions import checked_convention, from_hadspec
from jaxff._data.labels import listed_name, standard_name
from jaxff._runtime.checks import integer, numbers

RESAMPLINGS = ("bootstrap", "jackknife")
STEP = 0.05  # "gaussian" samples are steps of ±STEP standard deviations, which propagate a covariance linearly
# Rounding n² correlations to two decimals moves their eigenvalues by about 0.006 √n. More than _ROUNDING √n is a fault.
_ROUNDING = 0.015


def deviations(values: np.ndarray, kind: str) -> np.ndarray:
    """Rows D with covariance DᵀD. Samples that are NaN stand at the mean, and the others make up for them."""
    good = np.isfinite(values).reshape(len(values), -1).all(axis=1)
    n = len(values)
    left = int(good.sum())
    if left < 2 or (kind == "gaussian" and left < n):
        return np.full(values.shape, np.nan)
    weight = (
        {"bootstrap": 1 / (n - 1), "jackknife": (n - 1) / n, "gaussian": 1 / (2 * STEP**2)}[kind] * (n - 1) / (left - 1)
    )
    result = np.zeros_like(values)
    result[good] = (values[good] - values[good].mean(axis=0)) * weight**0.5
    return result


class Origin(NamedTuple):
    """Where samples came from."""

    method: str = ""  # how they were made, if their kind and number do not say it
    files: Mapping[str, str] = {}  # the SHA-256 of each
    options: Mapping[str, object] = {}  # of the reader
    gvars: tuple[object, ...] = ()  # that they stand for
    gvar_rows: np.ndarray | None = None  # the rows of those
    bins: int | None = None  # how many independent ones lie behind them, if that was stated
    rounded_rows: int | None = None  # if their covariance had negative eigenvalues, how many samples stand for it


def counted(resampling: str, count: int) -> str:
    return "a covariance" if resampling == "gaussian" else f"{count} {resampling} samples"


class Samples:
    """Named columns of correlated samples. `samples[name]` has the central value first.

    Args:
        columns: From each name to its samples.
        resampling: "bootstrap" or "jackknife".
        first_row_central: Whether entry 0 is the value on the full ensemble. Otherwise every entry is a sample, and
            their mean is the central value.
        bins: From how many independent bins a bootstrap was drawn. A fit needs that to judge its own errors.

    Example::

        >>> few = fitting.Samples({"000/A1g/0": [2.00, 2.01, 1.99, 2.02, 1.98]}, "bootstrap", first_row_central=True)
        >>> print(few.central, few.errors)
        [2.] [0.0183]
    """

    origin = Origin()

    def __init__(
        self, columns: Mapping[str, ArrayLike], resampling: str, *, first_row_central: bool, bins: int | None = None
    ) -> None:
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
        self._with_bins(bins)

    def _fill(self, names: Sequence[str], rows: np.ndarray, resampling: str) -> "Samples":
        self.names = tuple(listed_name(str(name)) for name in names)
        self._column = {standard_name(name): n for n, name in enumerate(self.names)}
        if twice := [name for n, name in enumerate(self.names) if self._column[standard_name(name)] != n]:
            raise ValueError(f"column {twice[0]!r} appears twice: keep one")
        self.rows, self.resampling = rows, resampling  # row 0 is the central value
        self.rows.flags.writeable = False
        return self

    def _with_origin(self, **fields: Any) -> "Samples":
        self.origin = self.origin._replace(**fields)
        return self

    def _with_bins(self, bins: int | None) -> "Samples":
        if bins is None:
            return self
        count = integer("bins", bins, 2, 10**12)
        if self.resampling == "jackknife" and count > len(self):
            raise ValueError(f"a jackknife has a sample for each bin, so {len(self)} cannot come from {count} bins")
        return self._with_origin(bins=count)

    def _like(self, names: Sequence[str], columns: Sequence[np.ndarray]) -> "Samples":
        other = object.__new__(Samples)._fill(names, np.stack(columns, axis=1), self.resampling)
        return other._with_origin(**self.origin._asdict())

    @classmethod
    def from_covariance(
        cls, means: Mapping[str, float], covariance: ArrayLike, *, bins: int | None = None
    ) -> "Samples":
        """Means with their covariance. Errors propagate linearly.

        Rounding can leave a correlation matrix with slightly negative eigenvalues. Those are taken as 0. A fit then
        needs an `svd_cut`, and takes its errors from the raised eigenvalues.

        Args:
            means: From each name to its value.
            covariance: A matrix, or a list of uncorrelated errors.
            bins: From how many it was estimated. By default it counts as exact.
        """
        mean, matrix = numbers("means", list(means.values())), numbers("covariance", covariance)
        matrix = np.diag(matrix**2) if matrix.ndim == 1 else matrix
        if matrix.shape != (len(mean),) * 2:
            raise ValueError(f"covariance has shape {matrix.shape}, but there are {len(mean)} means")
        errors = np.sqrt(np.abs(np.diag(matrix)))
        correlation = matrix / np.outer(*[np.where(errors > 0, errors, 1.0)] * 2)
        values, vectors = np.linalg.eigh(correlation)
        if np.abs(correlation - correlation.T).max() > 1e-8 or np.diag(matrix).min() < 0:
            raise ValueError("covariance is not symmetric and positive semi-definite: check how it was built")
        if values[0] < -_ROUNDING * len(mean) ** 0.5:
            raise ValueError(
                f"covariance is not positive semi-definite: its correlations have the eigenvalue {values[0]:.3g}, "
                "which is more than rounding explains; check how it was built"
            )
        steps = STEP * (vectors * np.sqrt(values.clip(0))).T * errors
        rows = mean + np.r_[0 * steps[:1], steps, -steps]
        rounded_rows = None
        is_bare = len(mean) > 1 and np.ndim(covariance) == 1
        method = "means with errors alone: correlations are absent" if is_bare else ""
        if values[0] < -1e-8:
            # As many samples again stand at the mean, until `mended_by_cut` moves them.
            rounded_rows = len(rows) - 1
            rows = np.r_[rows, np.tile(mean, (rounded_rows, 1))]
            method = f"the correlations have the eigenvalue {values[0]:.2g}, as if they were rounded"
        samples = object.__new__(cls)._fill(list(means), rows, "gaussian")
        return samples._with_origin(method=method, rounded_rows=rounded_rows)._with_bins(bins)

    @classmethod
    def from_bins(
        cls, columns: Mapping[str, ArrayLike], resampling: str = "jackknife", *, bin_size: int = 1, seed: int = 0
    ) -> "Samples":
        """The means of bins, resampled.

        Args:
            columns: From each name to its value on every configuration.
            resampling: "jackknife" for all such samples, or "bootstrap" for 1000.
            bin_size: So many rows in turn are averaged first, to make the bins independent. Rows left over are dropped.
            seed: Of the random numbers.
        """
        table = cls(columns, resampling, first_row_central=False)
        size, seed = integer("bin_size", bin_size, 1, len(table) // 2), integer("seed", seed, 0, 2**63)
        count, left = divmod(len(table), size)
        bins = table.rows[1 : 1 + count * size].reshape(count, size, -1).mean(axis=1)
        mean = bins.mean(axis=0)
        method = f"resampled from {count} bins of size {size}"
        if resampling == "jackknife":
            rows = mean + (mean - bins) / (count - 1)
        else:
            draw = np.random.default_rng(seed).multinomial
            chances = np.full(count, 1 / count)
            rows = np.concatenate([draw(count, chances, 50) @ bins / count for _ in range(20)])
            method += f" with seed {seed}"
        method += f", without the last {left} of {len(table)} rows" if left else ""
        return table._fill(table.names, np.r_[mean[None], rows], resampling)._with_origin(method=method, bins=count)

    def __len__(self) -> int:
        return len(self.rows) - 1

    def __getitem__(self, name: str) -> np.ndarray:
        """One column, with its central value first."""
        if standard_name(name) not in self._column:
            raise ValueError(f"there is no column {name!r}: choose from {', '.join(self.names)}")
        return self.rows[:, self._column[standard_name(name)]]

    @property
    def bins(self) -> int | None:
        """How many independent bins lie behind the samples; None if that is not known."""
        return self.origin.bins or (len(self) if self.resampling == "jackknife" else None)

    @property
    def central(self) -> np.ndarray:
        """The central value of each column."""
        return self.rows[0]

    @property
    def errors(self) -> np.ndarray:
        """The error of each column."""
        return np.linalg.norm(deviations(self.rows[1:], self.resampling), axis=0)

    @property
    def errors_from(self) -> str:
        """How the errors are made, in words."""
        return counted(self.resampling, len(self)) + (f" ({self.origin.method})" if self.origin.method else "")

    @property
    def covariance(self) -> np.ndarray:
        """Of the columns."""
        rows = deviations(self.rows[1:], self.resampling)
        return rows.T @ rows

    def select(self, names: Sequence[str] | Mapping[str, str]) -> "Samples":
        """Some of the columns.

        Args:
            names: A list, or a dict {old: new} to rename them too.
        """
        new = list(names.values()) if isinstance(names, Mapping) else list(names)
        return self._like(new, [self[name] for name in names])

    def with_irreps(self, convention: str) -> "Samples":
        """The same samples, whose columns name their irreps by another convention, under jaxff's names.

        Only the names of irreps change. The rows and phases of states in matrix elements must be jaxff's.

        Args:
            convention: "hadspec" for the Hadron Spectrum Collaboration's, or "jaxff", which changes nothing.

        Returns:
            `Samples`.

        Example::

            >>> theirs = fitting.Samples.from_covariance({"011/B1/0": 0.371, "001/E1/0": 0.52}, [0.002, 0.003])
            >>> print(*theirs.with_irreps("hadspec").names)
            011/B2/0 001/G1/0
        """
        if checked_convention(convention) == "jaxff":
            return self
        return self.select({name: from_hadspec(name) for name in self.names})

    def assign(self, columns: Mapping[str, ArrayLike]) -> "Samples":
        """Add or replace columns.

        Args:
            columns: From names to arrays, each with its central value first, as indexing gives them.
        """
        table = {name: self[name] for name in self.names}
        for name, values in columns.items():
            place = self._column.get(standard_name(name))
            table[listed_name(name) if place is None else self.names[place]] = np.asarray(
                numbers(f"column {name!r}", values)
            )
            if np.shape(values) != self.rows.shape[:1]:
                raise ValueError(
                    f"column {name!r} has shape {np.shape(values)}: give the central value and {len(self)} samples"
                )
        return self._like(list(table), list(table.values()))

    def __repr__(self) -> str:
        return f"<{len(self)} {self.resampling} samples of {', '.join(self.names)}>"
