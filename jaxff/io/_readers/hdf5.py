"""HDF5 files: plain arrays, and the layouts of PyCALQ and Sigmond, whose entry 0 is the value on the full ensemble."""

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
from jaxff.io._readers.sigmond import Key, column_names, described

if TYPE_CHECKING:
    from h5py import Dataset

Datasets = Mapping[str, "Dataset"]

_STATEMENTS = ("resampling", "first_row")  # of a plain file, as attributes or as strings
_AFTER_A_CHECKSUM = 0x2144DF1C  # the CRC-32 of any bytes that end in their own CRC-32


def _in_use(path: Path, error: Exception) -> ValueError | None:
    """The library refuses a sound file too, if it cannot lock it or if a writer has marked it as open."""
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
        return Contents("PyCALQ HDF5", _loaded(path, datasets, names), "samples", None, True, ignored=ignored)


def _loaded(path: Path, datasets: Datasets, names: Mapping[str, str]) -> dict[str, np.ndarray]:
    """A small file can declare a dataset of any size."""
    with _faults_named(path):
        size = sum(datasets[name].nbytes for name in names)
    check_bytes(path, size)
    with _faults_named(path):
        return {ours: np.asarray(datasets[name][()]) for name, ours in names.items()}


def _asked(path: Path, present: Mapping[str, str], columns: Mapping[str, str]) -> dict[str, str]:
    """From each dataset that `columns` names to that name, which is its path or an end that no other path has."""
    found = {}
    for old in columns:
        wanted = old.strip().strip("/")
        alike = [name for name, own in present.items() if own == wanted]
        alike = alike or [name for name, own in present.items() if f"/{own}".lower().endswith(f"/{wanted}".lower())]
        if len(alike) != 1:
            choices = ", ".join(present[name] for name in alike or present)[:500]
            raise ValueError(f"{path} has {'several arrays' if alike else 'no array'} {old!r}: choose from {choices}")
        found[alike[0]] = old.strip()
    return found


def _plain(path: Path, datasets: Datasets, attributes: Mapping[str, np.ndarray], options: Options) -> Contents:
    """One array for each quantity, named by its path below the group that `channel` picks."""
    prefix = ""
    if options.channel is not None:
        groups = {name.split("/")[0] for name in datasets if "/" in name}
        prefix = choose_group(path, groups, options.channel.strip("/")) + "/"
    with _faults_named(path):
        shapes = {name: own.shape or () for name, own in datasets.items() if own.dtype.kind in "iufc"}
    arrays = {name: name.removeprefix(prefix) for name, shape in shapes.items() if name.startswith(prefix) and shape}
    lengths = {name: max(shapes[name]) for name in arrays if sum(n > 1 for n in shapes[name]) == 1}

    if options.names is not None and len(arrays) == 1:
        names = arrays
    elif options.columns is not None:
        names = _asked(path, arrays, options.columns)
    elif lengths:  # An array of another length, such as a list of time slices, is no sample unless its name says so.
        usual = Counter(lengths.values()).most_common(1)[0][0]
        names = {name: own for name, own in arrays.items() if lengths.get(name) == usual or looks_like_label(own)}
    else:
        raise ValueError(
            f"{path} holds neither lists of samples, nor Sigmond's Values, nor PyCALQ's PSQ<n>/<irrep>/ecm_<level>: "
            "if it is one matrix, name its quantities in order (--names, names=)"
        )
    table = {name: array.squeeze() for name, array in _loaded(path, datasets, names).items()}
    texts = {name: name for name in datasets if name.lower() in _STATEMENTS}
    contents = named_arrays(path, "HDF5", table | dict(attributes) | _loaded(path, datasets, texts), options)
    return contents._replace(ignored=(*contents.ignored, *(name for name in datasets if name not in names | texts)))


def _check_sums(path: Path, datasets: Datasets, root: str, values: Mapping[str, np.ndarray]) -> None:
    """A checksum is the CRC-32 of the record, carried on from whatever Sigmond wrote just before it.

    That is nothing, the header, or an earlier record with its checksum. Other histories cannot be ruled out, so a
    mismatch brings only a warning.
    """
    places = {name.replace("/Values/", "/Checksums/", 1): name for name in values}
    sums = _loaded(path, datasets, {place: name for place, name in places.items() if place in datasets})
    if not sums:
        return
    header = _loaded(path, datasets, {name: "header" for name in [f"{root}/Header"] if name in datasets})
    starts = 0, zlib.crc32(np.asarray(header.get("header", b"")).tobytes() + b"Y"), _AFTER_A_CHECKSUM
    for name, stated in sums.items():
        record = values[name].astype(values[name].dtype.newbyteorder("<")).tobytes()
        if np.ravel(stated).tolist() not in ([zlib.crc32(record, start)] for start in starts):
            message = f"{path} may be damaged: {name.split('/Values/')[1]!r} does not match its checksum"
            warn(message)


def _sigmond(path: Path, datasets: Datasets, channel: str | None) -> Contents:
    root = choose_group(path, {name.split("/Values/")[0] for name in datasets if "/Values/" in name}, channel)
    texts = {name: name for name in (f"{root}/Header", "Info/FIdentifier") if name in datasets}
    stated = {name: str(text[()]) for name, text in _loaded(path, datasets, texts).items()}
    pattern = re.escape(root) + r"/Values/<MCObservable><Info>(\S+) ([0-9]{1,9}) (\S+) (re|im)<\|Info>.*"
    found = [match for name in datasets if (match := re.fullmatch(pattern, name))]
    found.sort(key=lambda match: (match[1], int(match[2])))
    keys = [Key(match[1], int(match[2]), match[3] == "s", match[4] == "im") for match in found]
    if len(set(keys)) < len(keys):
        raise damaged(path, "it has an observable twice")
    names = dict(zip((match[0] for match in found), column_names(keys), strict=True))
    ignored = tuple(name for name in datasets if "/Values/" in name and name not in names)
    contents = Contents("Sigmond HDF5", _loaded(path, datasets, names), ignored=ignored)
    _check_sums(path, datasets, root, {name: contents.columns[ours] for name, ours in names.items()})
    return described(path, contents, stated.get("Info/FIdentifier", ""), stated.get(f"{root}/Header", ""))
