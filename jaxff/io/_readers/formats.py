"""Which reader a file needs. Its content tells."""

import re
from pathlib import Path

from jaxff._runtime.process import warn
from jaxff.io._readers.contents import Contents, Options
from jaxff.io._readers.hadspec import is_hadspec, read_hadspec
from jaxff.io._readers.hdf5 import read_hdf5
from jaxff.io._readers.jack import is_jack, read_jack
from jaxff.io._readers.listing import listing_in, read_long_table
from jaxff.io._readers.means import ends_in_errors, read_means
from jaxff.io._readers.npz import ONE_ARRAY, read_arrays, read_npy
from jaxff.io._readers.pyerrors import GZIP, read_pyerrors
from jaxff.io._readers.sigmond import is_sigmond, read_sigmond
from jaxff.io._readers.table import read_table
from jaxff.io._readers.text import encoding_of, read_text
from jaxff.io._readers.xml import read_xml


def _start(path: Path) -> bytes:
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is no regular file: give the name of a file, or of a folder of files")
    with path.open("rb") as file:
        return file.read(400)


def _with_own_names(path: Path, contents: Contents, options: Options) -> Contents:
    if options.names is not None:
        message = f"{path} names its own columns, so names is not used: rename them with columns (--column OLD=NEW)"
        warn(message)
    return contents


def _read_text(path: Path, options: Options, may_lack_names: bool) -> Contents:
    lines = read_text(path, any_code_page=True).split("\n")
    if is_jack(path, lines):
        return read_jack(path, lines, options)
    if is_hadspec(lines):
        return _with_own_names(path, read_hadspec(path, lines, options), options)
    listing = listing_in(path, lines, options)
    if listing and listing.sample is not None:
        return read_long_table(path, lines, listing, options)
    if listing or options.says_means or ends_in_errors(lines):
        return read_means(path, lines, listing, options)
    return read_table(path, lines, options, may_lack_names=may_lack_names)


def read_file(path: Path, options: Options, *, may_lack_names: bool = False) -> Contents:
    """With `may_lack_names`, a table in which no name is ours is read under its own names, or under numbers."""
    start = _start(path)
    text = start.decode(encoding_of(start), errors="replace").lstrip("\ufeff \t\r\n")
    if not start:
        raise ValueError(f"{path} is empty, with no header and no rows: it may have been cut short")
    if start.startswith(b"\x89HDF"):
        contents = read_hdf5(path, options)
        return contents if contents.format == ONE_ARRAY else _with_own_names(path, contents, options)
    if start.startswith(b"PK\x03\x04"):
        contents = read_arrays(path, options)
        return contents if contents.format == ONE_ARRAY else _with_own_names(path, contents, options)
    if start.startswith(b"\x93NUMPY"):
        return read_npy(path, options, may_lack_names=may_lack_names)
    if is_sigmond(start):
        return _with_own_names(path, read_sigmond(path, options), options)
    if start.startswith(GZIP) or re.match(r'\{\s*("|$)', text):
        return read_pyerrors(path, options)
    if re.match(r"<(\?xml|!|\w+>\s*<)", text):
        return _with_own_names(path, read_xml(path, options), options)
    return _read_text(path, options, may_lack_names)
