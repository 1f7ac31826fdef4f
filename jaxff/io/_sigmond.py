"""Sigmond's binary files of samplings and of bins.

A byte L or B for the byte order and a name of 32 bytes are followed by the data, whose positions count from there:
the position of the index (8 bytes), Y or N for checksums, and an XML header after its length (4 bytes). A record is
its size (8 bytes), a count (4 bytes) and that many doubles. The index is the number of records and the size of a key
(8 bytes each), the keys, and the records' positions (8 bytes each).
"""

import re
from pathlib import Path

import numpy as np

from jaxff.io._contents import MAX_COLUMNS, Contents, Options, check_bytes, check_count, damaged, read_bytes

_START = 33


def is_sigmond(start: bytes) -> bool:
    return start[:1] in (b"L", b"B") and start[1:10] == b"Sigmond--"


def column_name(name: str, index: int | str, is_imaginary: bool) -> str:
    return f"{name} {index}" + (" im" if is_imaginary else "")


def described(path: Path, contents: Contents, identifier: str, header: str) -> Contents:
    """With what the file's name for itself, and its XML header, say of the rows. Entry 0 of a sampling is central."""
    header = header.lower()
    if "binsfile" in identifier.lower() or "<sigmondbinsfile" in header:
        return contents._replace(kind="bins")
    kind, stated = re.search("<(jackknife|bootstrap)", header), re.search("<numberresamplings>([0-9]{1,9})<", header)
    lengths = {np.size(column) for column in contents.columns.values()}
    if len(lengths) > 1 or (stated and lengths - {int(stated[1]) + 1}):
        raise damaged(path, "its samplings differ in length from each other, or from what its header states")
    return contents._replace(kind="samples", resampling=kind[1] if kind else None, first_row_central=True)


class _Bytes:
    def __init__(self, path: Path) -> None:
        data = read_bytes(path)
        self.path, self.identifier = path, data[1:_START].decode("latin-1").strip(" \0")
        self._order, self._data = "<" if data[:1] == b"L" else ">", memoryview(data)[_START:]

    def array(self, position: int, kind: str, count: int = 1) -> np.ndarray:
        dtype = np.dtype(self._order + kind)
        if position + count * dtype.itemsize > len(self._data):
            raise damaged(self.path, f"it ends at byte {len(self._data) + _START}, before data that it lists")
        return np.frombuffer(self._data, dtype, count, position)

    def number(self, position: int, kind: str) -> int:
        return int(self.array(position, kind)[0])


def _key_name(path: Path, key: np.ndarray) -> str | None:
    """A key is its length in words, a word of flags and the index, and the name; None for a correlator's key."""
    length, flags = int(key[0]), int(key[1])
    if not 0 < length < len(key):
        raise damaged(path, "a key of its index has no possible length")
    is_imaginary, is_named = bool(flags & 1), bool(flags & 4)
    name = key[2 : 1 + length].astype(">u4").tobytes().replace(b"\0", b"").replace(b" ", b"")
    if is_named and not re.fullmatch(b"[!-~]+", name):
        raise damaged(path, "a name in its index is no text")
    return column_name(name.decode(), flags >> 3, is_imaginary) if is_named else None


def read_sigmond(path: Path, options: Options) -> Contents:
    file = _Bytes(path)
    index = file.number(0, "u8")
    if file.identifier not in ("Sigmond--SamplingsFile", "Sigmond--BinsFile"):
        raise ValueError(f"{path} is a {file.identifier!r}, or is damaged: only samplings and bins are read")
    header = file.array(13, "u1", file.number(9, "u4")).tobytes().decode("latin-1")
    count, key_size = file.number(index, "u8"), file.number(index + 8, "u8")
    if key_size % 4 or key_size < 8 or not count:
        raise damaged(path, "its index is empty or malformed")
    keys = file.array(index + 16, "u4", count * key_size // 4).reshape(count, -1)
    check_count(path, count, 10 * MAX_COLUMNS, "records")
    columns, unnamed = {}, 0
    for key, position in zip(keys, file.array(index + 16 + count * key_size, "u8", count).tolist(), strict=True):
        size, length = file.number(position, "u8"), file.number(position + 8, "u4")
        if size != 4 + 8 * length or position + 8 + size > index:
            raise damaged(path, f"the record at byte {position + _START} contradicts its own size")
        if (name := _key_name(path, key)) is None:
            unnamed += 1
        elif name in columns:
            raise damaged(path, f"its index has {name!r} twice")
        else:
            columns[name] = file.array(position + 12, "f8", length)
    check_bytes(path, sum(column.nbytes for column in columns.values()))
    ignored = (f"{unnamed} correlators or expectation values",) if unnamed else ()
    return described(path, Contents("Sigmond binary", columns, ignored=ignored), file.identifier, header)
