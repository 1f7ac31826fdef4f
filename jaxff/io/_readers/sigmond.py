"""Sigmond's binary files of samplings and of bins.

A byte L or B for the byte order and a name of 32 bytes are followed by the data, whose positions count from there:
the position of the index (8 bytes), Y or N for checksums, and an XML header after its length (4 bytes). A record is
its size (8 bytes), a count (4 bytes) and that many doubles; and, with checksums, the CRC-32 of all three (4 bytes). The
index is the number of records and the size of a key (8 bytes each), the keys, and the records' positions (8 each).
"""

import re
import zlib
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxff.io._readers.contents import MAX_COLUMNS, Contents, Options, check_bytes, check_count, damaged, read_bytes

_START = 33


def is_sigmond(start: bytes) -> bool:
    return start[:1] in (b"L", b"B") and start[1:10] == b"Sigmond--"


class Key(NamedTuple):
    """Of a named observable. A simple one is the mean of its bins, and the others are functions of such means."""

    name: str
    number: int
    is_simple: bool
    is_imaginary: bool


def column_names(keys: Sequence[Key]) -> list[str]:
    """ "E 0" or "E 0 im". Only keys that differ in nothing else get Sigmond's s or n, for simple or not."""
    counts = Counter(key._replace(is_simple=False) for key in set(keys))

    def name(key: Key) -> str:
        kind = "" if counts[key._replace(is_simple=False)] == 1 else " s" if key.is_simple else " n"
        return f"{key.name} {key.number}{kind}" + (" im" if key.is_imaginary else "")

    return list(map(name, keys))


def _provenance(header: str) -> dict[str, str]:
    """What fixes the meaning of each row. Sigmond leaves out a tag that has its default."""

    def text(tag: str) -> str | None:
        found = re.search(f"<{tag}>([^<]{{0,2000}})<", header)
        return " ".join(found[1].split()) if found else None

    facts = {"ensemble": text("mcensembleinfo"), "number of measurements": text("numberofmeasurements")}
    if "<mcbinsinfo" in header or text("rebin"):
        facts |= {"rebinning": text("rebin") or "1", "omitted configurations": text("omissions") or "none"}
        facts |= {"first configuration": text("keepfirst") or "0", "last configuration": text("keeplast") or "of all"}
    if seed := text("seed"):
        facts |= {"bootstrap seed": seed, "bootstrap skip": text("bootskip") or "0"}
    return {fact: value for fact, value in facts.items() if value}


def described(path: Path, contents: Contents, identifier: str, header: str) -> Contents:
    """With what the file's name for itself, and its XML header, say of the rows. Entry 0 of a sampling is central."""
    header = header.lower()
    contents = contents._replace(provenance=_provenance(header))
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
        self.path = path
        self.identifier = data[1:_START].decode("latin-1").strip(" \0")
        self._order = "<" if data[:1] == b"L" else ">"
        self._data = memoryview(data)[_START:]

    def array(self, position: int, kind: str, count: int = 1) -> np.ndarray:
        dtype = np.dtype(self._order + kind)
        if position + count * dtype.itemsize > len(self._data):
            raise damaged(self.path, f"it ends at byte {len(self._data) + _START}, before data that it lists")
        return np.frombuffer(self._data, dtype, count, position)

    def number(self, position: int, kind: str) -> int:
        return int(self.array(position, kind)[0])


def _key(path: Path, key: np.ndarray) -> Key | None:
    """A key is its length in words, a word of flags and the index, and the name; None for a correlator's key."""
    length, flags = int(key[0]), int(key[1])
    if not 0 < length < len(key):
        raise damaged(path, "a key of its index has no possible length")
    is_named = bool(flags & 4)
    name = key[2 : 1 + length].astype(">u4").tobytes().replace(b"\0", b"").replace(b" ", b"")
    if is_named and not re.fullmatch(b"[!-~]+", name):
        raise damaged(path, "a name in its index is no text")
    return Key(name.decode(), flags >> 3, is_simple=not flags & 2, is_imaginary=bool(flags & 1)) if is_named else None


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
    has_checksums = file.number(8, "u1") == ord("Y")
    records = {}
    unnamed = 0
    for key, position in zip(keys, file.array(index + 16 + count * key_size, "u8", count).tolist(), strict=True):
        size, length = file.number(position, "u8"), file.number(position + 8, "u4")
        end = position + 8 + size
        if size != 4 + 8 * length or end > index:
            raise damaged(path, f"the record at byte {position + _START} contradicts its own size")
        if (named := _key(path, key)) is None:
            unnamed += 1
        elif named in records:
            raise damaged(path, f"its index has {column_names([named])[0]!r} twice")
        elif has_checksums and zlib.crc32(file.array(position, "u1", 8 + size).data) != file.number(end, "u4"):
            raise damaged(path, f"the record of {column_names([named])[0]!r} does not match its checksum")
        else:
            records[named] = file.array(position + 12, "f8", length)
    columns = dict(zip(column_names(list(records)), records.values(), strict=True))
    check_bytes(path, sum(column.nbytes for column in columns.values()))
    ignored = (f"{unnamed} correlators or expectation values",) if unnamed else ()
    return described(path, Contents("Sigmond binary", columns, ignored=ignored), file.identifier, header)
