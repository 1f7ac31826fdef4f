"""NumPy's .npz archives."""

import math
import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError

import numpy as np

from jaxff._memory import host_memory
from jaxff.io._atomic import FilePath
from jaxff.io._contents import Contents, Options, check_bytes
from jaxff.io._table import STATEMENTS, with_statements

_FAULTS = (ValueError, EOFError, OSError, RuntimeError, SyntaxError, TokenError, zipfile.BadZipFile, zlib.error)


def _array(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> np.ndarray:
    """NumPy allocates what the header claims, so that is first compared with what is there."""
    with archive.open(entry) as member:
        is_old = np.lib.format.read_magic(member) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if is_old else np.lib.format.read_array_header_2_0)(
            member
        )
    if math.prod(shape) * dtype.itemsize > entry.file_size and not dtype.hasobject:
        raise ValueError(f"{entry.filename} is shorter than its shape {shape}")
    with archive.open(entry) as member:
        return np.lib.format.read_array(member, allow_pickle=False)


def read_npz(path: FilePath, *, is_map: bool = False) -> dict[str, np.ndarray]:
    """All arrays of an .npz file. Pickled objects are refused. Only a map may fill the whole memory."""
    with Path(path).expanduser().open("rb") as file:
        try:
            archive = zipfile.ZipFile(file)
        except _FAULTS:
            raise ValueError(f"{path} is not an .npz file, or is cut short") from None
        if any(name.endswith(".xml") for name in archive.namelist()):
            raise ValueError(f"{path} is a spreadsheet: save it as CSV")
        entries = [entry for entry in archive.infolist() if entry.filename.endswith(".npy")]
        size = sum(entry.file_size for entry in entries)
        if not is_map or size > host_memory():
            check_bytes(path, size)
        try:
            return {entry.filename.removesuffix(".npy"): _array(archive, entry) for entry in entries}
        except _FAULTS as error:
            raise ValueError(f"{path} is damaged or holds pickled objects, which are never loaded ({error})") from None


def read_arrays(path: Path, options: Options) -> Contents:
    """One array for each column. Strings state what a table's comments do."""
    table = read_npz(path)
    if str(table.get("format")) == "jaxff map":
        raise ValueError(f"{path} is a map of G, and holds no samples: jaxff.io.load_map reads it")
    stated = {key.lower(): str(table.pop(key).astype(str)) for key in list(table) if key.lower() in STATEMENTS}
    remarks = [
        f"{key}: {value}".replace("format_version:", "jaxff samples format version") for key, value in stated.items()
    ]
    return with_statements(path, Contents("NumPy .npz", table, remarks="\n".join(remarks)))
