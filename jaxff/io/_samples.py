"""Samples of levels and matrix elements, from and to files.

    files → `read_any` → Contents → `as_samples` → Samples

A reader gives the columns under the file's own names, with what the file says of its rows. Here they are renamed, and
become `Samples` in one of three ways:

    samples     are taken as they are, once it is known whether they are of a bootstrap or a jackknife;
    bins        are averaged in groups, and resampled;
    means       get their covariance from their errors, and perhaps from a file of correlations.

The user and the file may both state a fact, such as the kind of resampling. Neither wins: a conflict is refused.
"""

import csv
import hashlib
import io
import os
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from types import UnionType
from typing import TypeVar

import numpy as np

from jaxff._data.conventions import checked_convention, from_hadspec
from jaxff._data.labels import looks_like_label, standard_name
from jaxff._data.samples import RESAMPLINGS
from jaxff._runtime.process import warn
from jaxff.fitting import Samples
from jaxff.io._atomic import FilePath, replacing
from jaxff.io._readers.contents import (
    MAX_COLUMNS,
    MAX_MEANS,
    MAX_VALUE,
    Contents,
    Options,
    check_count,
    look_like_errors,
)
from jaxff.io._readers.correlation import Means, read_covariance
from jaxff.io._readers.folders import DataSet, Paths, read_any
from jaxff.io._readers.listing import LISTING, LONG_TABLE
from jaxff.io._readers.statements import FORMAT_VERSION

Fact = TypeVar("Fact")


# What the rows are


def _agreed(path: str, name: str, by_user: Fact | None, by_file: Fact | None) -> Fact | None:
    """A fact that the user, the file or both state; None if neither does."""
    if by_user is not None and by_file is not None and by_user != by_file:
        raise ValueError(f"{path} states {name} = {by_file!r}, but {by_user!r} was given: drop one of the two")
    return by_file if by_user is None else by_user


def kind_of(contents: Contents, options: Options) -> str:
    """Whether the rows are "samples", "bins" or "means". They are samples unless file or user says otherwise."""
    return contents.kind or ("bins" if options.says_bins else "samples")


def resampling_of(data: DataSet, options: Options) -> str | None:
    """The resampling that the user or the file states, or else that of a remark such as "1500 bootstrap samples"."""
    remarks = data.contents.remarks.lower()
    mentioned = {kind for kind in RESAMPLINGS if kind in remarks}
    stated = _agreed(data.name, "resampling", options.resampling, data.contents.resampling)
    if stated:
        if mentioned and stated not in mentioned:
            warn(f"a remark in {data.name} speaks of the {mentioned.pop()}, but its rows are taken as {stated} samples")
        return stated
    # A remark counts only if the phrase starts a line or follows a number, and if the other kind is never mentioned.
    phrase = re.search(r"(?m)(?:^\W*+|[0-9] )(bootstrap|jackknife) (?:re)?samples\b", remarks)
    return phrase[1] if phrase and len(mentioned) == 1 else None


# From each kind of rows to Samples. These errors speak of "it", and the caller puts the file's name before them.


def _from_means(data: DataSet, renaming: Mapping[str, str], options: Options) -> Samples:
    contents = data.contents
    if options.says_bins or options.first_row_central is not None:
        raise ValueError("it holds means with their errors, and no rows: drop bins, bin_size and first_row_central")
    if options.resampling is not None:
        warn(f"{data.name} holds means with their errors, so nothing is resampled: {options.resampling} is not used")
    check_count("it", len(renaming), MAX_MEANS, "means")

    # The means keep the order of the file, whatever that of `columns` is.
    kept = {name: renaming[name] for name in contents.columns if name in renaming}
    places = [n for n, name in enumerate(contents.columns) if name in kept]
    stated = np.asarray(contents.covariance)
    if stated.ndim == 2:
        if options.correlation is not None:
            raise ValueError("it has correlations of its own: drop correlation")
        covariance = stated[np.ix_(places, places)]
    elif options.correlation is not None:
        wanted = Means(list(contents.columns), kept, errors=stated[places])
        covariance = read_covariance(Path(options.correlation).expanduser(), wanted, options)
    else:
        covariance = stated[places]  # `from_covariance` takes a list as the errors of independent means.

    means = {new: float(contents.columns[old][0]) for old, new in kept.items()}
    samples = Samples.from_covariance(means, covariance)
    return samples._with_origin(method=contents.method) if contents.method else samples


def _from_bins(columns: Mapping[str, np.ndarray], first_row_central: bool | None, options: Options) -> Samples:
    if first_row_central:
        raise ValueError("its rows are bins, of which none is central: drop first_row_central")
    if options.n_bins is not None:
        raise ValueError("its rows are bins, which are counted: drop n_bins, or give bin_size")
    bin_size = 1 if options.bin_size is None else options.bin_size
    return Samples.from_bins(columns, options.resampling or "jackknife", bin_size=bin_size, seed=options.seed)


def _from_samples(
    columns: Mapping[str, np.ndarray], resampling: str | None, first_row_central: bool | None, bins: int | None
) -> Samples:
    # Only the energies are looked at, since the samples of a matrix element may differ by any factor.
    levels = [values for name, values in columns.items() if looks_like_label(name) and "<" not in name]
    if levels and all(len(values) == 2 and look_like_errors(values[1], values[0]) for values in levels):
        raise ValueError(
            "its two rows look like means and errors, not samples: if they are, say so (--means, means=True)"
        )
    if resampling is None:
        raise ValueError(
            "it does not state its kind of resampling: give it, bootstrap or jackknife (--resampling, "
            "resampling=), or say that the rows are bins (--bins, bins=True)"
        )
    if first_row_central is None:
        first_row_central = False
    return Samples(columns, resampling, first_row_central=first_row_central, bins=bins)


def _checked_column(path: str, name: str, values: np.ndarray) -> np.ndarray:
    if np.ndim(values) != 1 or values.dtype.kind not in "iuf":
        raise ValueError(
            f"{path}, column {name!r}: a {values.dtype} array of shape {values.shape} is no list of real samples"
        )
    is_sound = np.abs(values.astype(float)) < MAX_VALUE  # which NaN is not
    if not is_sound.all():
        row = int(np.argmin(is_sound))
        raise ValueError(
            f"{path}, row {row} (from 0), column {name!r}: {values[row]} is not finite, or is damaged; "
            "mend it or leave it out"
        )
    return values


def _refuse_unused_options(data: DataSet, kind: str, options: Options) -> None:
    """An option that has no effect shows that the user takes the file for something that it is not."""
    format = data.contents.format
    if (kind == "samples" and options.says_bins) or (kind != "means" and options.says_means):
        raise ValueError(f"{data.name} holds {kind} ({format}): drop the options for bins or for means")
    if options.says_listing and LISTING not in format and LONG_TABLE not in format:
        raise ValueError(
            f"{data.name} is no table with a level in each row: drop label, value, error, sample and where"
        )


def _samples_in_file_convention(data: DataSet, options: Options) -> Samples:
    """The samples, renamed as `columns` says, but with the irreps still in the file's convention."""
    contents = data.contents
    renaming = options.renaming(data.name, contents.columns)
    check_count(data.name, len(renaming), MAX_COLUMNS)
    columns = {
        renaming[name]: _checked_column(data.name, name, values)
        for name, values in contents.columns.items()
        if name in renaming
    }
    if not columns:
        raise ValueError(f"{data.name} has no column of numbers")

    kind = kind_of(contents, options)
    _refuse_unused_options(data, kind, options)
    resampling = resampling_of(data, options) if kind == "samples" else None
    first_row_central = _agreed(data.name, "first_row_central", options.first_row_central, contents.first_row_central)
    bins = _agreed(data.name, "n_bins", options.n_bins, contents.bins)
    try:
        if kind == "means":
            return _from_means(data, renaming, options)._with_bins(bins)
        if kind == "bins":
            return _from_bins(columns, first_row_central, options)
        return _from_samples(columns, resampling, first_row_central, bins)
    except ValueError as error:
        raise ValueError(f"{data.name}: {error}") from None


def _warn_of_hadspec_irreps(data: DataSet, options: Options) -> None:
    """Warn if a level means another irrep in the Hadron Spectrum Collaboration's convention than in ours.

    A format does not prove a convention, so nothing is renamed unasked. Levels that the user renames are skipped.
    """
    for old, new in options.renaming(data.name, data.contents.columns).items():
        is_untouched_level = standard_name(old) == standard_name(new) and "<" not in old
        if is_untouched_level and standard_name(from_hadspec(old)) != standard_name(old):
            warn(
                f"{data.name} is in a format of the Hadron Spectrum Collaboration, whose {old} is jaxff's "
                f'{from_hadspec(old)}: if it has their irreps, give --irreps hadspec (irreps="hadspec"), and '
                "otherwise --irreps jaxff"
            )
            return


def as_samples(data: DataSet, options: Options) -> Samples:
    """The samples of what was read, with our names of columns and of irreps."""
    samples = _samples_in_file_convention(data, options)
    if options.columns is None:  # Otherwise the user has named each column anew.
        samples._remembering(data.by_square)
    if options.irreps is None and data.contents.is_hadspec:
        _warn_of_hadspec_irreps(data, options)
    try:
        return samples.with_irreps(options.irreps or "jaxff")
    except ValueError as error:
        raise ValueError(f"{data.name}: {error}") from None


# The options


def _check_types(options: Options) -> None:
    expected: dict[str, tuple[type | UnionType, str]] = {
        **dict.fromkeys(("resampling", "decimal", "channel", "pattern"), (str, "text")),
        **dict.fromkeys(("means", "bins"), (int | np.bool_, "True or False")),
        "names": (Collection, "a list of names"),
        "columns": (Mapping, "a dict from the file's names to new ones"),
        "correlation": (str | os.PathLike, "the name of a file"),
    }
    for name, (kind, noun) in expected.items():
        value = getattr(options, name)
        if value is not None and not isinstance(value, kind):
            raise ValueError(f"{name} = {value!r}: give {noun}")


def _check_listing_options(options: Options) -> None:
    if not all(isinstance(text, str | None) for text in (options.label, options.value, options.error, options.sample)):
        raise ValueError("label, value, error and sample must be text, made of the headings of columns")
    if any(option is not None for option in (options.lower, options.upper, options.confidence)):
        has_ends = isinstance(options.lower, str) and isinstance(options.upper, str)
        has_confidence = isinstance(options.confidence, float) and 0 < options.confidence < 1
        if not has_ends or not has_confidence:
            raise ValueError("an interval needs the headings lower and upper, and a confidence such as 0.95 or 0.68")
        if options.error is not None or options.sample is not None:
            raise ValueError("give lower and upper in place of error or sample, and not beside them")
    if not isinstance(options.where, Mapping | None) or not all(isinstance(name, str) for name in options.where or {}):
        raise ValueError(f"where = {options.where!r}: give the entry that each named column must have")


def checked_options(options: Options) -> Options:
    """The options in the spelling that the readers expect. A single name becomes a list of one."""
    _check_types(options)
    if options.decimal not in (None, ".", ","):
        raise ValueError(f"decimal = {options.decimal!r}: give '.' or ','")
    names = [options.names] if isinstance(options.names, str) else options.names
    columns = options.columns or {}
    if not all(isinstance(text, str) for text in [*(names or ()), *columns.keys(), *columns.values()]):
        raise ValueError(f"names = {options.names!r} and columns = {options.columns!r} must hold text alone")
    _check_listing_options(options)
    return options._replace(
        resampling=None if options.resampling is None else options.resampling.strip().lower(),
        names=names,
        irreps=None if options.irreps is None else checked_convention(options.irreps),
        quantity=str(options.quantity).lower(),
    )


def _recorded_options(options: Options) -> dict[str, object]:
    """The options that differ from their defaults, as plain data for the record of a fit."""
    recorded = {}
    for key, value in options._asdict().items():
        if value != Options._field_defaults[key]:
            recorded[key] = os.fspath(value) if isinstance(value, os.PathLike) else value
    return recorded


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def read_samples(
    path: Paths,
    *,
    resampling: str | None = None,
    first_row_central: bool | None = None,
    columns: Mapping[str, str] | None = None,
    names: Sequence[str] | None = None,
    decimal: str | None = None,
    channel: str | None = None,
    quantity: str = "ecm",
    pattern: str | None = None,
    field: int | None = None,
    means: bool = False,
    correlation: FilePath | None = None,
    bins: bool = False,
    bin_size: int | None = None,
    seed: int = 0,
    label: str | None = None,
    value: str | None = None,
    error: str | None = None,
    where: Mapping[str, str | float] | None = None,
    sample: str | None = None,
    n_bins: int | None = None,
    lower: str | None = None,
    upper: str | None = None,
    confidence: float | None = None,
    irreps: str | None = None,
) -> Samples:
    """Read samples, bins or means. The content tells the format.

    Tables, .npy, .npz, .jack, plain HDF5 and that of PyCALQ, Sigmond's HDF5 and binary files, pyerrors' JSON, and the
    Hadron Spectrum Collaboration's XML and lists of levels are read.

    Args:
        path: A file, a folder, a name with wildcards or a list of files.
        resampling: "bootstrap" or "jackknife". Samples need it unless the file states it, and bins default to the
            jackknife.
        first_row_central: Whether the first row is the central value. By default it is a sample, unless the file says
            otherwise.
        columns: From the file's names to ours; only those are kept.
        names: They stand in for a missing header.
        decimal: "." or ",", to settle "1,234".
        channel: A top-level group of HDF5, or a volume of the Hadron Spectrum Collaboration's levels.
        quantity: Of PyCALQ: "ecm", "elab", "ecm_ref" or "elab_ref".
        pattern: For files of one level each, how a file's name gives it; by default "D{d2}_{irrep}_p{d}_{level}.*".
            Without {level}, each file holds all levels of an irrep.
        field: Which of their columns holds it, from 1.
        means: Whether the numbers are means and errors. A mean may hold its error, as 0.3791(12) or 0.3791 ± 0.0012.
        correlation: A file with their correlation or covariance matrix, whole or as a triangle.
        bins, bin_size: Either says that the rows are configurations, to be averaged in groups of `bin_size` and
            resampled.
        seed: Of such a bootstrap.
        label: In a table with a level in each row, how its name follows from the columns, as in "PSQ{d2}/{irrep}/{n}".
        value, error: That table's columns of the numbers.
        where: A dict of the entries that its rows must have to be kept.
        sample: If each row is one sample of a level, the column of the samples' numbers, in place of `error`.
        n_bins: From how many independent bins a bootstrap or a covariance was made.
        lower, upper, confidence: In place of `error`, the columns of the ends of an interval, and the chance that it
            holds the true value, such as 0.95.
        irreps: Whose names the irreps have: "jaxff", the default, or "hadspec" for the Hadron Spectrum Collaboration's,
            in which B1 and B2 are exchanged at d = (0, n, n). The samples have jaxff's names.

    Returns:
        `fitting.Samples`.

    Example::

        >>> jaxff.io.save_samples("levels.csv", samples)
        >>> print(jaxff.io.read_samples("levels.csv").central)
        [2.7009 3.0266 2.7323 3.1926]
    """
    arguments = locals()  # Each keyword is a field of Options.
    options = checked_options(Options(**{key: arguments[key] for key in Options._fields}))
    data = read_any(path, options)
    samples = as_samples(data, options)
    files = data.files + ([] if correlation is None else [Path(correlation).expanduser()])
    hashes = {str(file): sha256(file) for file in files}
    return samples._with_origin(files=hashes, options=_recorded_options(options))


def save_samples(path: FilePath, samples: Samples) -> None:
    """Write a CSV table that states its resampling, and that `read_samples` reads back exactly.

    Args:
        path: Of the file.
        samples: `fitting.Samples`.

    Example::

        >>> jaxff.io.save_samples("levels.csv", samples)
    """
    if samples.resampling == "gaussian":
        raise ValueError("these are means with a covariance, not samples: there is no table to write")
    text = io.StringIO()
    text.write(f"# jaxff samples format version {FORMAT_VERSION}\n")
    text.write(f"# resampling: {samples.resampling} ({len(samples)} samples)\n# first row: central\n")
    if samples.origin.bins:
        text.write(f"# independent bins: {samples.origin.bins}\n")
    for name in samples.names:
        is_comment_or_empty = re.match("[#%]|//|$", name)
        if not name.isprintable() or name != name.strip(" '\"") or is_comment_or_empty:
            raise ValueError(f"column {name!r} would not read back from a table: rename it")
    # A leading quote keeps a spreadsheet from taking a name for a formula. The reader drops it.
    names = map(samples._as_given, samples.names)  # A momentum that is known only by its square stays so.
    header = ["'" + name if name[0] in "=+-@" else name for name in names]
    csv.writer(text, lineterminator="\n").writerows([header, *samples.rows.tolist()])
    with replacing(path) as file:
        file.write(text.getvalue().encode())
