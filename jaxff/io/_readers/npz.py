"""NumPy's .npy arrays and .npz archives.

    np.savez(path, **{"000/T1u/0": a, "001/A1/0": b}, resampling="bootstrap")     an array for each column
    np.save(path, np.c_[a, b])                                                    one matrix, which needs `names`

A string such as `resampling` states what a table's comments do. Pickled objects are never loaded, since that would run
code from the file.
"""

import math
import zipfile
import zlib
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from tokenize import TokenError
from typing import IO

import numpy as np

from jaxff._runtime.devices import host_memory
from jaxff.io._atomic import FilePath
from jaxff.io._readers.contents import MAX_COLUMNS, Contents, Options, check_bytes, check_count
from jaxff.io._readers.statements import STATEMENTS, with_statements

# What zipfile and NumPy raise for a damaged file
_FAULTS = (ValueError, EOFError, OSError, RuntimeError, SyntaxError, TokenError, zipfile.BadZipFile, zlib.error)
ONE_ARRAY = "NumPy array"


def _array(file: IO[bytes], name: str, size: int) -> np.ndarray:
    """The array in a .npy file of `size` bytes. NumPy allocates what the header claims, so that is checked first."""
    is_version_1 = np.lib.format.read_magic(file) == (1, 0)
    read_header = np.lib.format.read_array_header_1_0 if is_version_1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if math.prod(shape) * dtype.itemsize > size and not dtype.hasobject:
        raise ValueError(f"{name} is shorter than its shape {shape}")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _member(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(entry) as member:
        return _array(member, entry.filename, entry.file_size)


def _unreadable(path: FilePath, error: Exception) -> ValueError:
    return ValueError(f"{path} is damaged, is cut short or holds pickled objects, which are never loaded ({error})")


def read_npz(path: FilePath, *, is_map: bool = False) -> dict[str, np.ndarray]:
    """All arrays of an .npz file. Pickled objects are refused. Only a map may fill the whole memory."""
    with Path(path).expanduser().open("rb") as file:
        try:
            archive = zipfile.ZipFile(file)
        except _FAULTS:
            raise ValueError(f"{path} is not an .npz file, or is cut short") from None
        if any(name.endswith(".xml") for name in archive.namelist()):  # .xlsx and .ods are zip archives too.
            raise ValueError(f"{path} is a spreadsheet: save it as CSV")
        entries = [entry for entry in archive.infolist() if entry.filename.endswith(".npy")]
        size = sum(entry.file_size for entry in entries)
        if not is_map or size > host_memory():
            check_bytes(path, size)
        try:
            return {entry.filename.removesuffix(".npy"): _member(archive, entry) for entry in entries}
        except _FAULTS as error:
            raise _unreadable(path, error) from None


def read_arrays(path: Path, options: Options) -> Contents:
    """The samples in an .npz file."""
    table = read_npz(path)
    if str(table.get("format")) == "jaxff map":
        raise ValueError(f"{path} is a map of G, and holds no samples: jaxff.io.load_map reads it")
    return named_arrays(path, "NumPy .npz", table, options)


def named_arrays(path: Path, format: str, table: dict[str, np.ndarray], options: Options) -> Contents:
    """The arrays of an archive, as columns or statements. `names` divides a single array into columns."""
    stated = {key.lower(): str(array.astype(str)) for key, array in table.items() if key.lower() in STATEMENTS}
    table = {key: array for key, array in table.items() if key.lower() not in STATEMENTS}
    remarks = []  # the statements, as a table's comments would spell them
    for key, value in stated.items():
        remarks.append(f"{key}: {value}".replace("format_version:", "jaxff samples format version"))
    contents = Contents(format, table)
    if options.names is not None and len(table) == 1:
        contents = _by_columns(path, next(iter(table.values())), options.names)
    return with_statements(path, contents._replace(remarks="\n".join(remarks)))


def _by_columns(path: Path, array: np.ndarray, names: Sequence[str]) -> Contents:
    """A matrix as columns. The number of names tells which axis runs over the quantities. An empty name skips one."""
    table = array[:, None] if array.ndim == 1 else array
    if table.ndim != 2 or len(names) not in table.shape:
        raise ValueError(f"{path} has the shape {array.shape}: give a matrix, and a name for each of its quantities")
    if table.shape[0] == table.shape[1] > 1:
        raise ValueError(
            f"{path} is square, so the names do not tell which axis has the samples: save it as .npz or CSV"
        )
    if twice := [name for name, count in Counter(names).items() if name and count > 1]:
        raise ValueError(f"{path}: column {twice[0]!r} appears twice: keep one")
    by_quantity = table.T if table.shape[1] == len(names) else table  # (quantities, samples)
    columns = {name: samples for name, samples in zip(names, by_quantity, strict=True) if name}
    ignored = tuple(f"column {n + 1}" for n, name in enumerate(names) if not name)
    return Contents(ONE_ARRAY, columns, ignored=ignored)


def read_npy(path: Path, options: Options, *, may_lack_names: bool) -> Contents:
    """One array, which `names` divides into columns unless it has fields of its own."""
    size = path.stat().st_size
    check_bytes(path, size)
    try:
        with path.open("rb") as file:
            array = _array(file, "it", size)
    except _FAULTS as error:
        raise _unreadable(path, error) from None
    if array.dtype.names:
        if options.names is not None:
            raise ValueError(f"{path} names its own columns: rename them with columns (--column OLD=NEW), not names")
        return Contents(ONE_ARRAY, {name: array[name] for name in array.dtype.names})
    if options.names is not None:
        return _by_columns(path, array, options.names)
    if not may_lack_names:
        raise ValueError(f"{path} is one array of shape {array.shape}: name its quantities in order (--names, names=)")
    count = min(array.shape) if array.ndim == 2 else 1  # Samples are taken to outnumber quantities.
    check_count(path, count, MAX_COLUMNS)
    return _by_columns(path, array, [str(n + 1) for n in range(count)])
