"""Resampled data, and the error formula of each kind of resampling.

For n samples x_s with the mean x̄, every covariance is C = w Σ_s (x_s − x̄)(x_s − x̄)ᵀ. Only the weight w differs:

    bootstrap    w = 1/(n − 1)       The samples scatter as the mean itself does.
    jackknife    w = (n − 1)/n       Each sample lacks one bin, and moves by only 1/(n − 1) of that bin's deviation.
    gaussian     w = 1/(2 STEP²)     The samples are two steps, of ±STEP standard deviations, along each mode of C.

"Gaussian" samples stand for data that come as means with a covariance. Their steps are small, so a function of them
gets the error of linear propagation, by central differences. All else in jaxff can then treat the three kinds alike.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxff._data.conventions import checked_convention, from_hadspec
from jaxff._data.labels import is_spelled_by_square, listed_name, standard_name
from jaxff._runtime.checks import integer, numbers
from jaxff._runtime.types import Array

RESAMPLINGS = ("bootstrap", "jackknife")
STEP = 0.05  # "gaussian" samples are steps of ±STEP standard deviations, which propagate a covariance linearly
# Rounding n² correlations to two decimals moves their eigenvalues by about 0.006 √n. More than _ROUNDING √n is a fault.
_ROUNDING = 0.015
_ARITHMETIC_NOISE = 1e-8  # an asymmetry or a negative eigenvalue of the correlations that is too small to matter
# A bootstrap of bins has 1000 samples. They are drawn in batches, as each needs a count for every bin.
_BOOTSTRAP_BATCHES = 20
_BOOTSTRAP_BATCH_SIZE = 50


def deviations(values: np.ndarray, kind: str) -> np.ndarray:
    """The rows D_s = √w (x_s − x̄), whose covariance is DᵀD. `values` is (samples, …), without the central value.

    A sample that is not finite, such as a failed refit, gets a row of zeros, and the weight of the others grows to make
    up for it. Gaussian samples cannot do that, as each pair alone carries its mode, so then all rows are NaN.
    """
    is_finite = np.isfinite(values).reshape(len(values), -1).all(axis=1)
    n = len(values)
    n_finite = int(is_finite.sum())
    if n_finite < 2 or (kind == "gaussian" and n_finite < n):
        return np.full(values.shape, np.nan)
    weight_of_kind = {"bootstrap": 1 / (n - 1), "jackknife": (n - 1) / n, "gaussian": 1 / (2 * STEP**2)}
    weight = weight_of_kind[kind] * (n - 1) / (n_finite - 1)
    rows = np.zeros_like(values)
    rows[is_finite] = (values[is_finite] - values[is_finite].mean(axis=0)) * weight**0.5
    return rows


def _modes_of(covariance: Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The errors, and the rising eigenvalues and the eigenvectors of the correlations. A faulty matrix is refused."""
    errors = np.sqrt(np.abs(np.diag(covariance)))
    scales = np.where(errors > 0, errors, 1.0)
    correlation = covariance / np.outer(scales, scales)
    eigenvalues, modes = np.linalg.eigh(correlation)
    if np.abs(correlation - correlation.T).max() > _ARITHMETIC_NOISE or np.diag(covariance).min() < 0:
        raise ValueError("covariance is not symmetric and positive semi-definite: check how it was built")
    if eigenvalues[0] < -_ROUNDING * len(errors) ** 0.5:
        raise ValueError(
            f"covariance is not positive semi-definite: its correlations have the eigenvalue {eigenvalues[0]:.3g}, "
            "which is more than rounding explains; check how it was built"
        )
    return errors, eigenvalues, modes


def _bootstrap_means(bins: np.ndarray, seed: int) -> np.ndarray:
    """The means (samples, columns) of as many bins as there are, drawn with replacement from `bins` (bins, columns)."""
    count = len(bins)
    generator = np.random.default_rng(seed)
    chances = np.full(count, 1 / count)
    batches = []
    for _ in range(_BOOTSTRAP_BATCHES):
        times_drawn = generator.multinomial(count, chances, _BOOTSTRAP_BATCH_SIZE)  # (samples, bins)
        batches.append(times_drawn @ bins / count)
    return np.concatenate(batches)


class Origin(NamedTuple):
    """Where samples came from."""

    method: str = ""  # how they were made, if their kind and number do not say it
    files: Mapping[str, str] = {}  # from each file that was read to its SHA-256
    options: Mapping[str, object] = {}  # the options that the reader was given
    gvars: tuple[object, ...] = ()  # the GVars that the samples stand for
    gvar_rows: np.ndarray | None = None  # (rows, gvars): their values in each row, whichever columns are kept later
    bins: int | None = None  # how many independent bins lie behind the samples, if that was stated
    rounded_rows: int | None = None  # if their covariance had negative eigenvalues, how many samples stand for it
    is_hadspec: bool = False  # whether the irreps were translated from the Hadron Spectrum Collaboration's names


def counted(resampling: str, count: int) -> str:
    """A set of samples in words, such as "500 bootstrap samples"."""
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
    # From a column's standard name to the name that it was given, if that had only d². Only a periodic cube takes it.
    _by_square: Mapping[str, str] = {}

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
        sample_count = len(rows) - 1 if first_row_central else len(rows)
        if sample_count < 2:
            raise ValueError(f"{sample_count} samples give no error: supply at least 2")
        if not first_row_central:
            rows = np.r_[rows.mean(axis=0)[None], rows]
        self._fill(list(columns), rows, resampling)
        self._with_bins(bins)

    def _fill(self, names: Sequence[str], rows: np.ndarray, resampling: str) -> "Samples":
        """Set the columns in place, from `rows` (1 + samples, columns). Any spelling of a name finds its column."""
        self.names = tuple(listed_name(str(name)) for name in names)
        self._column = {standard_name(name): n for n, name in enumerate(self.names)}
        if twice := [name for n, name in enumerate(self.names) if self._column[standard_name(name)] != n]:
            raise ValueError(f"column {twice[0]!r} appears twice: keep one")
        self._by_square = {standard_name(name): name for name in map(str, names) if is_spelled_by_square(name)}
        self.rows = rows  # Row 0 is the central value.
        self.resampling = resampling
        self.rows.flags.writeable = False
        return self

    def _as_given(self, name: str) -> str:
        """A column's name with its d², if it was given so."""
        return self._by_square.get(standard_name(name), name)

    def _with_origin(self, **fields: object) -> "Samples":
        """Set those fields of `origin` in place."""
        self.origin = self.origin._replace(**fields)  # type: ignore[arg-type]
        return self

    def _remembering(self, spellings: Mapping[str, str]) -> "Samples":
        """Note in place which columns were given by d², from a dict of their names to what was given."""
        by_square = {standard_name(name): given for name, given in spellings.items() if is_spelled_by_square(given)}
        self._by_square = {**self._by_square, **by_square}
        return self

    def _with_bins(self, bins: int | None) -> "Samples":
        """Set the number of bins in place, if one is stated."""
        if bins is None:
            return self
        count = integer("bins", bins, 2, 10**12)
        if self.resampling == "jackknife" and count > len(self):
            raise ValueError(f"a jackknife has a sample for each bin, so {len(self)} cannot come from {count} bins")
        return self._with_origin(bins=count)

    def _like(self, names: Sequence[str], columns: Sequence[np.ndarray]) -> "Samples":
        """New samples with other columns, of the same resampling and origin."""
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
            bins: From how many bins the covariance was estimated. By default it counts as exact.
        """
        mean = numbers("means", list(means.values()))
        matrix = numbers("covariance", covariance)
        if matrix.ndim == 1:
            matrix = np.diag(matrix**2)
        if matrix.shape != (len(mean),) * 2:
            raise ValueError(f"covariance has shape {matrix.shape}, but there are {len(mean)} means")
        errors, eigenvalues, modes = _modes_of(matrix)

        # Step a is STEP √λ_a v_a in units of the errors, so that Σ_a step_a step_aᵀ = STEP² × covariance.
        steps = STEP * (modes * np.sqrt(eigenvalues.clip(0))).T * errors
        rows = mean + np.r_[0 * steps[:1], steps, -steps]
        rounded_rows = None
        lacks_correlations = len(mean) > 1 and np.ndim(covariance) == 1
        method = "means with errors alone: correlations are absent" if lacks_correlations else ""
        if eigenvalues[0] < -_ARITHMETIC_NOISE:
            # As many samples again stand at the mean, until `mended_by_cut` moves them.
            rounded_rows = len(rows) - 1
            rows = np.r_[rows, np.tile(mean, (rounded_rows, 1))]
            method = f"the correlations have the eigenvalue {eigenvalues[0]:.2g}, as if they were rounded"
        samples = object.__new__(cls)._fill(list(means), np.asarray(rows), "gaussian")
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
            seed: The seed of the bootstrap's random numbers.
        """
        table = cls(columns, resampling, first_row_central=False)
        size = integer("bin_size", bin_size, 1, len(table) // 2)
        seed = integer("seed", seed, 0, 2**63)
        count, left_over = divmod(len(table), size)
        bins = table.rows[1 : 1 + count * size].reshape(count, size, -1).mean(axis=1)
        mean = bins.mean(axis=0)
        method = f"resampled from {count} bins of size {size}"
        if resampling == "jackknife":
            rows = mean + (mean - bins) / (count - 1)  # the mean without each bin in turn
        else:
            rows = _bootstrap_means(bins, seed)
            method += f" with seed {seed}"
        if left_over:
            method += f", without the last {left_over} of {len(table)} rows"
        return table._fill(list(columns), np.r_[mean[None], rows], resampling)._with_origin(method=method, bins=count)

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
        """The covariance matrix of the columns."""
        rows = deviations(self.rows[1:], self.resampling)
        return rows.T @ rows

    def select(self, names: Sequence[str] | Mapping[str, str]) -> "Samples":
        """Some of the columns.

        Args:
            names: A list, or a dict {old: new} to rename them too.
        """
        new = list(names.values()) if isinstance(names, Mapping) else list(names)
        selected = self._like(new, [self[name] for name in names])
        not_renamed = [old for old, name in zip(names, new, strict=True) if name == old]
        return selected._remembering({name: self._as_given(name) for name in not_renamed})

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
        if twisted := [name for name in self.names if "~" in name and "/" in name]:
            raise ValueError(
                f"{twisted[0]} names a twist, but the Hadron Spectrum Collaboration's names of irreps are defined for "
                'the periodic cube only: give the columns jaxff\'s names, and drop irreps = "hadspec"'
            )
        ours = self.select({name: from_hadspec(name) for name in self.names})._with_origin(is_hadspec=True)
        return ours._remembering({from_hadspec(name): from_hadspec(self._as_given(name)) for name in self.names})

    def assign(self, columns: Mapping[str, ArrayLike]) -> "Samples":
        """Add or replace columns.

        Args:
            columns: From names to arrays, each with its central value first, as indexing gives them.
        """
        table = {name: self[name] for name in self.names}
        for name, values in columns.items():
            place = self._column.get(standard_name(name))
            heading = name if place is None else self.names[place]  # A column keeps its spelling.
            table[heading] = np.asarray(numbers(f"column {name!r}", values))
            if np.shape(values) != self.rows.shape[:1]:
                raise ValueError(
                    f"column {name!r} has shape {np.shape(values)}: give the central value and {len(self)} samples"
                )
        return self._like(list(table), list(table.values()))._remembering(self._by_square)

    def __repr__(self) -> str:
        return f"<{len(self)} {self.resampling} samples of {', '.join(self.names)}>"
