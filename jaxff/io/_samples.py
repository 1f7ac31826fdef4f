"""Samples of levels and matrix elements, from and to files."""

import csv
import io
import re
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxff._checks import known_version
from jaxff._labels import looks_like_label
from jaxff.fitting import Samples
from jaxff.io._atomic import FilePath, replacing
from jaxff.io._hdf5 import read_hdf5
from jaxff.io._maps import read_npz
from jaxff.io._text import read_table
from jaxff.io._xml import read_xml

FORMAT_VERSION = 1
_STATEMENTS = {
    "resampling": r"\b(?:resampling)\s*[:=]\s*(\w+)",
    "first_row": r"\bfirst[ _]row\s*[:=]\s*(\w+)",
    "format_version": r"\bjaxff samples,? format version ([0-9]+)",
}


def _agreed(path: FilePath, name: str, given: Any, stated: Any) -> Any:
    if None not in (given, stated) and given != stated:
        raise ValueError(f"{path} states {name} = {stated!r}, but {given!r} was given: drop one of the two")
    return stated if given is None else given


def _checked(path: FilePath, name: str, values: np.ndarray) -> np.ndarray:
    if np.ndim(values) != 1 or values.dtype.kind not in "iuf":
        raise ValueError(
            f"{path}, column {name!r}: a {values.dtype} array of shape {values.shape} is no list of real samples"
        )
    if not np.isfinite(values).all():
        row = int(np.argmin(np.isfinite(values)))
        raise ValueError(
            f"{path}, row {row} (from 0), column {name!r}: {values[row]} is not finite; mend it or leave it out"
        )
    return values


def _renaming(path: FilePath, present: Collection[str], columns: Mapping[str, str] | None) -> dict[str, str]:
    """From the file's names to ours. An exact name wins over one in another letter case."""
    if columns is None:
        return {name: name for name in present}
    renaming = {}
    for old, new in columns.items():
        alike = {name for name in present if name.lower() == old.strip().lower()}
        alike = {old.strip()} & alike or alike
        if len(alike) != 1:
            reason = f"; it has {' and '.join(map(repr, sorted(alike)))}: give one exactly" if alike else ""
            raise ValueError(f"{path} has no column {old!r}{reason}")
        renaming[alike.pop()] = new
    if len(set(renaming.values())) < len(columns):
        raise ValueError(f"columns = {dict(columns)} gives two columns one name, or one column two")
    return renaming


def _is_xml(start: bytes) -> bool:
    return bool(re.match(rb"\s*<(\?xml|!|\w+>\s*<)", start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")))


def read_samples(
    path: FilePath,
    *,
    resampling: str | None = None,
    first_row_central: bool | None = None,
    columns: Mapping[str, str] | None = None,
    names: Sequence[str] | None = None,
    decimal: str | None = None,
    channel: str | None = None,
    quantity: str = "ecm",
) -> Samples:
    """Read a CSV or whitespace table, an .npz file, PyCALQ's or Sigmond's HDF5, or XML levels; the content tells which.

    `resampling` must be given unless the file states it. Sigmond's bins are resampled, by default with the jackknife.
    In a table or .npz file every row is a sample, unless the file or `first_row_central` says that the first is the
    central value. `columns` maps the file's names to ours and keeps only those. For tables, `names` stands in for a
    missing header and `decimal` settles "1,234". `channel` picks a top-level group of HDF5 or a volume of XML, and
    `quantity` PyCALQ's "ecm", "elab", "ecm_ref" or "elab_ref".
    """
    path, resampling = Path(path).expanduser(), resampling.lower() if isinstance(resampling, str) else resampling
    with path.open("rb") as file:
        start = file.read(256)
    if _is_xml(start):
        if resampling is not None or first_row_central is not None:
            raise ValueError(
                f"{path} holds means with their covariance, not samples: drop resampling and first_row_central"
            )
        samples = read_xml(path, channel)
        return samples.select(_renaming(path, samples.names, columns))

    stated: dict[str, Any]
    are_bins = False
    if start.startswith(b"\x89HDF\r\n\x1a\n"):
        table, kind, are_bins = read_hdf5(path, channel, quantity)
        stated = {"resampling": kind, "first_row": "sample" if are_bins else "central"}
    elif start.startswith(b"PK\x03\x04"):
        table = read_npz(path)
        if any(name.endswith(".xml") for name in table):
            raise ValueError(f"{path} is a spreadsheet: save it as CSV")
        stated = {
            key.lower(): str(table.pop(key).astype(str)).lower() for key in list(table) if key.lower() in _STATEMENTS
        }
    else:
        asked = {old.strip().lower() for old in columns or {}}
        is_name = (lambda name: name.lower() in asked) if columns else looks_like_label
        table, notes = read_table(path, is_name, names, partial(_renaming, path, columns=columns), decimal)
        stated = {key: match[1] for key, pattern in _STATEMENTS.items() if (match := re.search(pattern, notes.lower()))}

    known_version(path, int(stated.get("format_version", 1)), FORMAT_VERSION)
    if stated.get("first_row") not in (None, "central", "sample"):
        raise ValueError(f"{path} states first row: {stated['first_row']}; write 'central' or 'sample'")
    stated_central = {"central": True, "sample": False}.get(stated.get("first_row", ""))
    central = _agreed(path, "first_row_central", first_row_central, stated_central)
    resampling = _agreed(path, "resampling", resampling, stated.get("resampling"))
    if resampling is None and not are_bins:
        raise ValueError(
            f"{path} does not state its kind of resampling: give it, bootstrap or jackknife (--resampling, resampling=)"
        )
    renaming = _renaming(path, table, columns)
    kept = {renaming[name]: _checked(path, name, values) for name, values in table.items() if name in renaming}
    try:
        if are_bins:
            return Samples.from_bins(kept, resampling or "jackknife")
        return Samples(kept, str(resampling), first_row_central=False if central is None else central)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def save_samples(path: FilePath, samples: Samples) -> None:
    """Write a CSV table that states its resampling, and that `read_samples` reads back exactly."""
    if samples.resampling == "gaussian":
        raise ValueError("these are means with a covariance, not samples: there is no table to write")
    text = io.StringIO()
    text.write(
        f"# jaxff samples format version {FORMAT_VERSION}\n# resampling: {samples.resampling}\n# first row: central\n"
    )
    for name in samples.names:
        if not name.isprintable() or name != name.strip(" '\"") or re.match("[#%]|//|$", name):
            raise ValueError(f"column {name!r} would not read back from a table: rename it")
    # A leading quote keeps a spreadsheet from taking a name for a formula. The reader drops it.
    header = ["'" + name if name[0] in "=+-@" else name for name in samples.names]
    csv.writer(text, lineterminator="\n").writerows([header, *samples.rows.tolist()])
    with replacing(path) as file:
        file.write(text.getvalue().encode())
