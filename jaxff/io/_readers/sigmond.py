"""Sigmond's binary files of samplings and of bins. The numbers are sizes in bytes.

start      L or B for the byte order (1), and an identifier (32). All positions count from the end of that.
header     the position of the index (8), Y or N for checksums (1), the length of the XML (4), the XML
a record   its size (8), a count (4), that many doubles (8 each); with checksums, the CRC-32 of all three (4)
…
index      the number of records (8), the size of a key (8), the keys, the records' positions (8 each)
"""

import re
import zlib
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxff.io._readers.contents import MAX_COLUMNS, Contents, Options, check_bytes, check_count, damaged, read_bytes

_START = 33  # the bytes before position 0
# The lowest three bits of a key's word of flags. The bits above them hold the observable's number.
_IMAGINARY = 1
_NOT_SIMPLE = 2
_NAMED = 4


def is_sigmond(start: bytes) -> bool:
    return start[:1] in (b"L", b"B") and start[1:10] == b"Sigmond--"


class Observable(NamedTuple):
    """The key of a named record. A simple one is the mean of its bins, and the others are functions of such means."""

    name: str
    number: int
    is_simple: bool
    is_imaginary: bool


def column_names(observables: Sequence[Observable]) -> list[str]:
    """Names such as "E 0" or "E 0 im". Only two that differ in nothing else get Sigmond's s or n, for simple or not."""
    counts = Counter(observable._replace(is_simple=False) for observable in set(observables))
    names = []
    for observable in observables:
        name = f"{observable.name} {observable.number}"
        if counts[observable._replace(is_simple=False)] > 1:
            name += " s" if observable.is_simple else " n"
        if observable.is_imaginary:
            name += " im"
        names.append(name)
    return names


def _provenance(header: str) -> dict[str, str]:
    """What fixes the meaning of each row. Sigmond leaves out a tag that has its default."""

    def text(tag: str) -> str | None:
        match = re.search(f"<{tag}>([^<]{{0,2000}})<", header)
        return " ".join(match[1].split()) if match else None

    facts = {"ensemble": text("mcensembleinfo"), "number of measurements": text("numberofmeasurements")}
    if "<mcbinsinfo" in header or text("rebin"):
        facts |= {"rebinning": text("rebin") or "1", "omitted configurations": text("omissions") or "none"}
        facts |= {"first configuration": text("keepfirst") or "0", "last configuration": text("keeplast") or "of all"}
    if seed := text("seed"):
        facts |= {"bootstrap seed": seed, "bootstrap skip": text("bootskip") or "0"}
    return {fact: value for fact, value in facts.items() if value}


def with_sigmond_header(path: Path, contents: Contents, identifier: str, header: str) -> Contents:
    """The contents, with what the identifier and the XML say of the rows. Entry 0 of a sampling is central."""
    header = header.lower()
    contents = contents._replace(provenance=_provenance(header))
    if "binsfile" in identifier.lower() or "<sigmondbinsfile" in header:
        return contents._replace(kind="bins")
    kind = re.search("<(jackknife|bootstrap)", header)
    resamplings = re.search("<numberresamplings>([0-9]{1,9})<", header)
    lengths = {np.size(column) for column in contents.columns.values()}
    if len(lengths) > 1 or (resamplings and lengths - {int(resamplings[1]) + 1}):
        raise damaged(path, "its samplings differ in length from each other, or from what its header states")
    return contents._replace(kind="samples", resampling=kind[1] if kind else None, first_row_central=True)


class _Bytes:
    """A file in its byte order, which refuses to be read past its end. A `kind` is NumPy's, such as "u8"."""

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


def _observable(path: Path, key: np.ndarray) -> Observable | None:
    """What a key names; None for a correlator or an expectation value.

    A key is made of words of 4 bytes: its length, the flags, and the name with four characters in each word.
    """
    length = int(key[0])
    flags = int(key[1])
    if not 0 < length < len(key):
        raise damaged(path, "a key of its index has no possible length")
    if not flags & _NAMED:
        return None
    padded_name = key[2 : 1 + length].astype(">u4").tobytes()
    name = padded_name.replace(b"\0", b"").replace(b" ", b"")
    if not re.fullmatch(b"[!-~]+", name):
        raise damaged(path, "a name in its index is no text")
    return Observable(
        name.decode(), flags >> 3, is_simple=not flags & _NOT_SIMPLE, is_imaginary=bool(flags & _IMAGINARY)
    )


def _keys_and_positions(file: _Bytes, index: int) -> tuple[np.ndarray, list[int]]:
    """The keys, of shape (records, words), and the position of each record, from the index at this position."""
    count = file.number(index, "u8")
    key_size = file.number(index + 8, "u8")
    if key_size % 4 or key_size < 8 or not count:
        raise damaged(file.path, "its index is empty or malformed")
    keys = file.array(index + 16, "u4", count * key_size // 4).reshape(count, -1)
    check_count(file.path, count, 10 * MAX_COLUMNS, "records")
    return keys, file.array(index + 16 + count * key_size, "u8", count).tolist()


def read_sigmond(path: Path, options: Options) -> Contents:
    file = _Bytes(path)
    index = file.number(0, "u8")
    if file.identifier not in ("Sigmond--SamplingsFile", "Sigmond--BinsFile"):
        raise ValueError(f"{path} is a {file.identifier!r}, or is damaged: only samplings and bins are read")
    header_length = file.number(9, "u4")
    header = file.array(13, "u1", header_length).tobytes().decode("latin-1")
    has_checksums = file.number(8, "u1") == ord("Y")
    keys, positions = _keys_and_positions(file, index)

    records = {}
    unnamed = 0
    for key, position in zip(keys, positions, strict=True):
        size = file.number(position, "u8")
        length = file.number(position + 8, "u4")
        end = position + 8 + size
        if size != 4 + 8 * length or end > index:
            raise damaged(path, f"the record at byte {position + _START} contradicts its own size")
        observable = _observable(path, key)
        if observable is None:
            unnamed += 1
            continue
        if observable in records:
            raise damaged(path, f"its index has {column_names([observable])[0]!r} twice")
        if has_checksums and zlib.crc32(file.array(position, "u1", 8 + size).data) != file.number(end, "u4"):
            raise damaged(path, f"the record of {column_names([observable])[0]!r} does not match its checksum")
        records[observable] = file.array(position + 12, "f8", length)

    columns = dict(zip(column_names(list(records)), records.values(), strict=True))
    check_bytes(path, sum(column.nbytes for column in columns.values()))  # Many keys may point to one large record.
    ignored = (f"{unnamed} correlators or expectation values",) if unnamed else ()
    return with_sigmond_header(path, Contents("Sigmond binary", columns, ignored=ignored), file.identifier, header)
