"""The HDF5 layouts of PyCALQ and Sigmond. In both, entry 0 is the value on the full ensemble."""

import re
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxff._runtime.checks import extra
from jaxff._runtime.progress import warn
from jaxff.io._contents import Contents, Options, check_bytes, choose_group, damaged
from jaxff.io._pycalq import pycalq_names
from jaxff.io._sigmond import Key, column_names, described

if TYPE_CHECKING:
    from h5py import Dataset

Datasets = Mapping[str, "Dataset"]

_AFTER_A_CHECKSUM = 0x2144DF1C  # the CRC-32 of any bytes that end in their own CRC-32


@contextmanager
def _faults_named(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError, KeyError, TypeError, ValueError, OverflowError) as error:
        raise damaged(path, error) from None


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
        if any("/Values/<MCObservable>" in name for name in datasets):
            return _sigmond(path, datasets, options.channel)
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
