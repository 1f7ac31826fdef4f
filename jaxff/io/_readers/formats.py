"""Which reader a file needs. Its first bytes tell, since the endings of names, such as .dat, are used for anything.

    \\x89HDF             HDF5               hdf5.py
    PK                  .npz               npz.py
    \\x93NUMPY           .npy               npz.py
    LSigmond--          Sigmond's binary   sigmond.py
    gzip, or {          pyerrors' JSON     pyerrors.py
    <                   XML                xml.py

Anything else is text. Its formats are tried from the strictest to the loosest: jack.py, hadspec.py, listing.py,
means.py and table.py.
"""

import re
from pathlib import Path

from jaxff._runtime.process import warn
from jaxff.io._readers.contents import Contents, Options
from jaxff.io._readers.hadspec import is_hadspec, read_hadspec
from jaxff.io._readers.hdf5 import read_hdf5
from jaxff.io._readers.jack import is_jack, read_jack
from jaxff.io._readers.listing import read_long_table
from jaxff.io._readers.listing_header import listing_in
from jaxff.io._readers.means import ends_in_errors, read_means
from jaxff.io._readers.npz import ONE_ARRAY, read_arrays, read_npy
from jaxff.io._readers.pyerrors import GZIP, read_pyerrors
from jaxff.io._readers.sigmond import is_sigmond, read_sigmond
from jaxff.io._readers.table import read_table
from jaxff.io._readers.text import START_BYTES, encoding_of, read_lines
from jaxff.io._readers.xml import read_xml


def _start(path: Path) -> bytes:
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is no regular file: give the name of a file, or of a folder of files")
    with path.open("rb") as file:
        return file.read(START_BYTES)


def _warning_of_names(path: Path, contents: Contents, options: Options) -> Contents:
    """The same contents, of a format that names its columns. The option `names` would be dropped in silence."""
    if options.names is not None and contents.format != ONE_ARRAY:
        warn(f"{path} names its own columns, so names is not used: rename them with columns (--column OLD=NEW)")
    return contents


def _read_text(path: Path, options: Options, may_lack_names: bool) -> Contents:
    lines = read_lines(path)
    if is_jack(path, lines):
        return read_jack(path, lines, options)
    if is_hadspec(lines):
        return _warning_of_names(path, read_hadspec(path, lines, options), options)
    listing = listing_in(path, lines, options)
    if listing and listing.sample is not None:
        return read_long_table(path, lines, listing, options)
    if listing or options.says_means or ends_in_errors(lines):
        return read_means(path, lines, listing, options)
    return read_table(path, lines, options, may_lack_names=may_lack_names)


def read_file(path: Path, options: Options, *, may_lack_names: bool = False) -> Contents:
    """Read one file. With `may_lack_names`, a table with none of our names is read under its own, or under numbers."""
    start = _start(path)
    text = start.decode(encoding_of(start), errors="replace").lstrip("\ufeff \t\r\n")
    if not start:
        raise ValueError(f"{path} is empty, with no header and no rows: it may have been cut short")
    if start.startswith(b"\x89HDF"):
        return _warning_of_names(path, read_hdf5(path, options), options)
    if start.startswith(b"PK\x03\x04"):
        return _warning_of_names(path, read_arrays(path, options), options)
    if start.startswith(b"\x93NUMPY"):
        return read_npy(path, options, may_lack_names=may_lack_names)
    if is_sigmond(start):
        return _warning_of_names(path, read_sigmond(path, options), options)
    if start.startswith(GZIP) or re.match(r'\{\s*("|$)', text):
        return read_pyerrors(path, options)
    if re.match(r"<(\?xml|!|\w+>\s*<)", text):
        return _warning_of_names(path, read_xml(path, options), options)
    return _read_text(path, options, may_lack_names)
