"""HDF5 files, in three layouts that the paths of their datasets tell apart.

    Sigmond    <root>/Values/<MCObservable><Info>E 0 n re<|Info>…     beside <root>/Header and <root>/Checksums/…
    PyCALQ     [channel/]PSQ1/A1/ecm_0                                 see pycalq.py
    plain      [channel/]001/A1/0                                      any other path is the name of its column

In the samplings of Sigmond and PyCALQ, entry 0 is the value on the full ensemble. External and virtual datasets are
never read, since their numbers lie in other files, which the record of a fit would not cover.
"""

import errno
import re
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxff._data.labels import looks_like_label
from jaxff._runtime.checks import extra
from jaxff._runtime.process import warn
from jaxff.io._readers.contents import Contents, Options, check_bytes, choose_group, damaged
from jaxff.io._readers.npz import named_arrays
from jaxff.io._readers.pycalq import is_pycalq, pycalq_names
from jaxff.io._readers.sigmond import Observable, column_names, with_sigmond_header

if TYPE_CHECKING:
    from h5py import Dataset

Datasets = Mapping[str, "Dataset"]

_STATEMENTS = ("resampling", "first_row")  # of a plain file, as attributes or as strings
_AFTER_A_CHECKSUM = 0x2144DF1C  # the CRC-32 of any bytes that end in their own CRC-32


def _in_use(path: Path, error: Exception) -> ValueError | None:
    """The error for a sound file that HDF5 cannot lock, or that a writer has marked as open; None for other faults."""
    is_held = getattr(error, "errno", None) in (errno.EAGAIN, errno.EACCES) and "lock" in str(error)
    if is_held or "already open" in str(error):
        return ValueError(f"{path} is locked, as a program has it open for writing: close it there, or read a copy")
    if re.search(r"unable to lock|file locking", str(error), re.IGNORECASE):
        return ValueError(
            f"{path} cannot be locked on this file system: if no program is writing to it, set "
            "HDF5_USE_FILE_LOCKING=FALSE in the environment"
        )
    return None


@contextmanager
def _faults_named(path: Path) -> Iterator[None]:
    """Turn the errors of h5py into ones that name the file. Our own refusals must stay outside of this context."""
    try:
        yield
    except (OSError, RuntimeError, KeyError, TypeError, ValueError, OverflowError) as error:
        raise _in_use(path, error) or damaged(path, error) from None


def read_hdf5(path: Path, options: Options) -> Contents:
    h5py = extra("h5py", "hdf5")
    datasets = {}

    def collect(name: str, item: "Dataset") -> None:
        if isinstance(name, str) and isinstance(item, h5py.Dataset) and not item.external and not item.is_virtual:
            datasets[name] = item

    with _faults_named(path):
        file = h5py.File(path, "r")
    with file:
        with _faults_named(path):
            file.visititems(collect)
            stated = {key: np.asarray(file.attrs[key]) for key in file.attrs if key.lower() in _STATEMENTS}
        if any("/Values/<MCObservable>" in name for name in datasets):
            return _sigmond(path, datasets, options.channel)
        if not is_pycalq(datasets, options):
            return _plain(path, datasets, stated, options)
        names = pycalq_names(path, datasets, options)
        ignored = tuple(name for name in datasets if name not in names)
        columns = _loaded(path, datasets, names)
        return Contents("PyCALQ HDF5", columns, "samples", first_row_central=True, ignored=ignored)


def _loaded(path: Path, datasets: Datasets, names: Mapping[str, str]) -> dict[str, np.ndarray]:
    """The datasets that are the keys of `names`, under its values. A small file can declare a dataset of any size."""
    with _faults_named(path):
        size = sum(datasets[name].nbytes for name in names)
    check_bytes(path, size)
    with _faults_named(path):
        return {ours: np.asarray(datasets[name][()]) for name, ours in names.items()}


def _asked(path: Path, present: Mapping[str, str], columns: Mapping[str, str]) -> dict[str, str]:
    """The datasets that `columns` asks for, each with the name by which it does.

    That name is a dataset's path within its channel, which `present` gives, or an end that no other such path has.
    """
    names = {}
    for old in columns:
        wanted = old.strip().strip("/")
        matches = [name for name, inner in present.items() if inner == wanted]
        if not matches:
            matches = [name for name, inner in present.items() if f"/{inner}".lower().endswith(f"/{wanted}".lower())]
        if len(matches) != 1:
            choices = ", ".join(present[name] for name in matches or present)[:500]
            raise ValueError(f"{path} has {'several arrays' if matches else 'no array'} {old!r}: choose from {choices}")
        names[matches[0]] = old.strip()
    return names


def _plain(path: Path, datasets: Datasets, attributes: Mapping[str, np.ndarray], options: Options) -> Contents:
    """One array for each quantity, named by its path below the group that `channel` picks."""
    prefix = ""
    if options.channel is not None:
        groups = {name.split("/")[0] for name in datasets if "/" in name}
        prefix = choose_group(path, groups, options.channel.strip("/")) + "/"
    with _faults_named(path):
        shapes = {name: dataset.shape or () for name, dataset in datasets.items() if dataset.dtype.kind in "iufc"}
    # The numeric arrays of the channel, each with its path within it; and the lengths of those with one long axis.
    arrays = {name: name.removeprefix(prefix) for name, shape in shapes.items() if name.startswith(prefix) and shape}
    lengths = {name: max(shapes[name]) for name in arrays if sum(n > 1 for n in shapes[name]) == 1}

    if options.names is not None and len(arrays) == 1:
        names = arrays
    elif options.columns is not None:
        names = _asked(path, arrays, options.columns)
    elif lengths:  # An array of another length, such as a list of time slices, is no sample unless its name says so.
        usual = Counter(lengths.values()).most_common(1)[0][0]
        names = {name: inner for name, inner in arrays.items() if lengths.get(name) == usual or looks_like_label(inner)}
    else:
        raise ValueError(
            f"{path} holds neither lists of samples, nor Sigmond's Values, nor PyCALQ's PSQ<n>/<irrep>/ecm_<level>: "
            "if it is one matrix, name its quantities in order (--names, names=)"
        )
    columns = {name: array.squeeze() for name, array in _loaded(path, datasets, names).items()}
    statement_names = {name: name for name in datasets if name.lower() in _STATEMENTS}
    statements = dict(attributes) | _loaded(path, datasets, statement_names)
    contents = named_arrays(path, "HDF5", columns | statements, options)
    unread = [name for name in datasets if name not in names and name not in statement_names]
    return contents._replace(ignored=(*contents.ignored, *unread))


def _check_sums(path: Path, datasets: Datasets, root: str, values: Mapping[str, np.ndarray]) -> None:
    """Warn of each of Sigmond's records that does not match its checksum.

    A checksum is the CRC-32 of the record, carried on from whatever Sigmond wrote just before it. That is nothing, the
    header, or an earlier record with its checksum. Other histories cannot be ruled out, so a mismatch is no error.
    """
    records = {name.replace("/Values/", "/Checksums/", 1): name for name in values}  # by the paths of their checksums
    checksums = _loaded(path, datasets, {checksum: name for checksum, name in records.items() if checksum in datasets})
    if not checksums:
        return
    header = b""
    if f"{root}/Header" in datasets:
        header = _loaded(path, datasets, {f"{root}/Header": "header"})["header"].tobytes()
    starts = 0, zlib.crc32(header + b"Y"), _AFTER_A_CHECKSUM
    for name, stated in checksums.items():
        little_endian = values[name].dtype.newbyteorder("<")
        record = values[name].astype(little_endian).tobytes()
        possible = [[zlib.crc32(record, start)] for start in starts]
        if np.ravel(stated).tolist() not in possible:
            warn(f"{path} may be damaged: {name.split('/Values/')[1]!r} does not match its checksum")


def _sigmond(path: Path, datasets: Datasets, channel: str | None) -> Contents:
    """The named observables under one root, sorted by name and number. Correlators are ignored."""
    roots = {name.split("/Values/")[0] for name in datasets if "/Values/" in name}
    root = choose_group(path, roots, channel)
    text_names = {name: name for name in (f"{root}/Header", "Info/FIdentifier") if name in datasets}
    texts = {name: str(text[()]) for name, text in _loaded(path, datasets, text_names).items()}

    pattern = re.escape(root) + r"/Values/<MCObservable><Info>(\S+) ([0-9]{1,9}) (\S+) (re|im)<\|Info>.*"
    observables = {}
    for name in datasets:
        if match := re.fullmatch(pattern, name):
            observables[name] = Observable(match[1], int(match[2]), match[3] == "s", match[4] == "im")
    if len(set(observables.values())) < len(observables):
        raise damaged(path, "it has an observable twice")
    in_order = sorted(observables, key=lambda name: (observables[name].name, observables[name].number))
    names = dict(zip(in_order, column_names([observables[name] for name in in_order]), strict=True))

    ignored = tuple(name for name in datasets if "/Values/" in name and name not in names)
    contents = Contents("Sigmond HDF5", _loaded(path, datasets, names), ignored=ignored)
    _check_sums(path, datasets, root, {name: contents.columns[column] for name, column in names.items()})
    return with_sigmond_header(path, contents, texts.get("Info/FIdentifier", ""), texts.get(f"{root}/Header", ""))
