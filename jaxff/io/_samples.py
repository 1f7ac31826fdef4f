"""Samples of levels and matrix elements, from and to files."""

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
from jaxff.io._readers.contents import MAX_COLUMNS, MAX_MEANS, Contents, Options, check_count
from jaxff.io._readers.correlation import Means, read_covariance
from jaxff.io._readers.folders import Paths, Read, read_any
from jaxff.io._readers.listing import LISTING, LONG_TABLE
from jaxff.io._readers.table import FORMAT_VERSION

Value = TypeVar("Value")


def _warn(message: str) -> None:
    warn(message)


def _agreed(path: str, name: str, given: Value | None, stated: Value | None) -> Value | None:
    if given is not None and stated is not None and given != stated:
        raise ValueError(f"{path} states {name} = {stated!r}, but {given!r} was given: drop one of the two")
    return stated if given is None else given


def _checked(path: str, name: str, values: np.ndarray) -> np.ndarray:
    if np.ndim(values) != 1 or values.dtype.kind not in "iuf":
        raise ValueError(
            f"{path}, column {name!r}: a {values.dtype} array of shape {values.shape} is no list of real samples"
        )
    if not (is_sound := np.abs(values.astype(float)) < 1e150).all():
        row = int(np.argmin(is_sound))
        raise ValueError(
            f"{path}, row {row} (from 0), column {name!r}: {values[row]} is not finite, or is damaged; "
            "mend it or leave it out"
        )
    return values


def resampling_of(read: Read, options: Options) -> str | None:
    """Of rows that are samples: as stated by the user, the file, or a remark such as "1500 bootstrap samples"."""
    remarks = read.contents.remarks.lower()
    mentioned = {kind for kind in RESAMPLINGS if kind in remarks}
    kind = _agreed(read.name, "resampling", options.resampling, read.contents.resampling)
    if kind and mentioned and kind not in mentioned:
        _warn(f"a remark in {read.name} speaks of the {mentioned.pop()}, but its rows are taken as {kind} samples")
    named = re.search(r"(?m)(?:^\W*+|[0-9] )(bootstrap|jackknife) (?:re)?samples\b", remarks)
    return kind or (named[1] if named and len(mentioned) == 1 else None)


def _from_means(read: Read, renaming: Mapping[str, str], options: Options) -> Samples:
    contents = read.contents
    if options.says_bins or options.first_row_central is not None:
        raise ValueError("it holds means with their errors, and no rows: drop bins, bin_size and first_row_central")
    if options.resampling is not None:
        _warn(f"{read.name} holds means with their errors, so nothing is resampled: {options.resampling} is not used")
    check_count("it", len(renaming), MAX_MEANS, "means")
    places = [n for n, name in enumerate(contents.columns) if name in renaming]
    covariance = np.asarray(contents.covariance)
    if options.correlation is not None and covariance.ndim == 2:
        raise ValueError("it has correlations of its own: drop correlation")
    covariance = covariance[np.ix_(*[places] * covariance.ndim)]
    if options.correlation is not None:
        kept = {name: renaming[name] for name in contents.columns if name in renaming}
        wanted = Means(list(contents.columns), kept, covariance)
        covariance = read_covariance(Path(options.correlation).expanduser(), wanted, options)
    means = {renaming[name]: float(values[0]) for name, values in contents.columns.items() if name in renaming}
    samples = Samples.from_covariance(means, covariance)
    return samples._with_origin(method=contents.method) if contents.method else samples


def _refuse_means_as_samples(columns: Mapping[str, np.ndarray]) -> None:
    """No two samples of an energy are five times apart."""
    levels = [values for name, values in columns.items() if looks_like_label(name) and "<" not in name]
    if levels and all(len(values) == 2 and 0 <= values[1] < values[0] / 5 for values in levels):
        raise ValueError(
            "its two rows look like means and errors, not samples: if they are, say so (--means, means=True)"
        )


def kind_of(contents: Contents, options: Options) -> str:
    return contents.kind or ("bins" if options.says_bins else "samples")


def _warn_of_their_irreps(read: Read, options: Options) -> None:
    """A format does not prove a convention, so nothing is renamed unasked. What the user has renamed is the user's."""
    renaming = options.renaming(read.name, read.contents.columns)
    theirs = [old for old, new in renaming.items() if standard_name(old) == standard_name(new) and "<" not in old]
    if differing := [name for name in theirs if standard_name(from_hadspec(name)) != standard_name(name)]:
        warn(
            f"{read.name} is in a format of the Hadron Spectrum Collaboration, whose {differing[0]} is jaxff's "
            f'{from_hadspec(differing[0])}: if it has their irreps, give --irreps hadspec (irreps="hadspec"), and '
            "otherwise --irreps jaxff"
        )


def as_samples(read: Read, options: Options) -> Samples:
    samples = _under_its_names(read, options)
    if options.irreps is None and read.contents.is_hadspec:
        _warn_of_their_irreps(read, options)
    try:
        return samples.with_irreps(options.irreps or "jaxff")
    except ValueError as error:
        raise ValueError(f"{read.name}: {error}") from None


def _under_its_names(read: Read, options: Options) -> Samples:
    contents = read.contents
    kind = kind_of(read.contents, options)
    renaming = options.renaming(read.name, contents.columns)
    check_count(read.name, len(renaming), MAX_COLUMNS)
    kept = {renaming[name]: _checked(read.name, name, x) for name, x in contents.columns.items() if name in renaming}
    if not kept:
        raise ValueError(f"{read.name} has no column of numbers")
    if (kind == "samples" and options.says_bins) or (kind != "means" and options.says_means):
        raise ValueError(f"{read.name} holds {kind} ({contents.format}): drop the options for bins or for means")
    if options.says_listing and not any(kind in contents.format for kind in (LISTING, LONG_TABLE)):
        raise ValueError(
            f"{read.name} is no table with a level in each row: drop label, value, error, sample and where"
        )
    resampling = resampling_of(read, options) if kind == "samples" else options.resampling
    central = _agreed(read.name, "first_row_central", options.first_row_central, contents.first_row_central)
    bins = _agreed(read.name, "n_bins", options.n_bins, contents.bins)
    try:
        if kind == "means":
            return _from_means(read, renaming, options)._with_bins(bins)
        if kind == "bins":
            if central:
                raise ValueError("its rows are bins, of which none is central: drop first_row_central")
            if options.n_bins is not None:
                raise ValueError("its rows are bins, which are counted: drop n_bins, or give bin_size")
            size = 1 if options.bin_size is None else options.bin_size
            return Samples.from_bins(kept, resampling or "jackknife", bin_size=size, seed=options.seed)
        _refuse_means_as_samples(kept)
        if resampling is None:
            raise ValueError(
                "it does not state its kind of resampling: give it, bootstrap or jackknife (--resampling, "
                "resampling=), or say that the rows are bins (--bins, bins=True)"
            )
        return Samples(kept, resampling, first_row_central=False if central is None else central, bins=bins)
    except ValueError as error:
        raise ValueError(f"{read.name}: {error}") from None


def _check_types(options: Options) -> None:
    kinds: dict[str, tuple[type | UnionType, str]] = {
        **dict.fromkeys(("resampling", "decimal", "channel", "pattern"), (str, "text")),
        **dict.fromkeys(("means", "bins"), (int | np.bool_, "True or False")),
        "names": (Collection, "a list of names"),
        "columns": (Mapping, "a dict from the file's names to new ones"),
        "correlation": (str | os.PathLike, "the name of a file"),
    }
    for name, (kind, noun) in kinds.items():
        if (given := getattr(options, name)) is not None and not isinstance(given, kind):
            raise ValueError(f"{name} = {given!r}: give {noun}")


def checked_options(options: Options) -> Options:
    _check_types(options)
    if options.decimal not in (None, ".", ","):
        raise ValueError(f"decimal = {options.decimal!r}: give '.' or ','")
    names = [options.names] if isinstance(options.names, str) else options.names
    texts = [*(names or ()), *(options.columns or {}), *(options.columns or {}).values()]
    if not all(isinstance(text, str) for text in texts):
        raise ValueError(f"names = {options.names!r} and columns = {options.columns!r} must hold text alone")
    if not all(isinstance(text, str | None) for text in (options.label, options.value, options.error, options.sample)):
        raise ValueError("label, value, error and sample must be text, made of the headings of columns")
    interval = options.lower, options.upper, options.confidence
    if any(part is not None for part in interval):
        if not all(map(isinstance, interval, (str, str, float))) or not 0 < (options.confidence or 0) < 1:
            raise ValueError("an interval needs the headings lower and upper, and a confidence such as 0.95 or 0.68")
        if options.error is not None or options.sample is not None:
            raise ValueError("give lower and upper in place of error or sample, and not beside them")
    if not isinstance(options.where, Mapping | None) or not all(isinstance(name, str) for name in options.where or {}):
        raise ValueError(f"where = {options.where!r}: give the entry that each named column must have")
    resampling = options.resampling.strip().lower() if isinstance(options.resampling, str) else options.resampling
    irreps = None if options.irreps is None else checked_convention(options.irreps)
    return options._replace(resampling=resampling, names=names, irreps=irreps, quantity=str(options.quantity).lower())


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
    options = checked_options(Options(**{key: given for key, given in locals().items() if key in Options._fields}))
    read = read_any(path, options)
    samples = as_samples(read, options)
    files = read.files + ([] if correlation is None else [Path(correlation).expanduser()])
    given = {key: value for key, value in options._asdict().items() if value != Options._field_defaults[key]}
    given = {key: os.fspath(value) if isinstance(value, os.PathLike) else value for key, value in given.items()}
    return samples._with_origin(files={str(file): sha256(file) for file in files}, options=given)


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
        if not name.isprintable() or name != name.strip(" '\"") or re.match("[#%]|//|$", name):
            raise ValueError(f"column {name!r} would not read back from a table: rename it")
    # A leading quote keeps a spreadsheet from taking a name for a formula. The reader drops it.
    header = ["'" + name if name[0] in "=+-@" else name for name in samples.names]
    csv.writer(text, lineterminator="\n").writerows([header, *samples.rows.tolist()])
    with replacing(path) as file:
        file.write(text.getvalue().encode())
