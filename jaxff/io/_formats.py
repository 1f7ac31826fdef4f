"""Which reader a file needs. Its content tells."""

import re
from pathlib import Path

from jaxff.io._contents import Contents, Options
from jaxff.io._hdf5 import read_hdf5
from jaxff.io._jack import is_jack, read_jack
from jaxff.io._listing import listing_in
from jaxff.io._means import read_means
from jaxff.io._npz import read_arrays
from jaxff.io._pyerrors import GZIP, read_pyerrors
from jaxff.io._sigmond import is_sigmond, read_sigmond
from jaxff.io._table import read_table
from jaxff.io._text import encoding_of, read_text
from jaxff.io._xml import read_xml


def _start(path: Path) -> bytes:
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is no regular file: give the name of a file, or of a folder of files")
    with path.open("rb") as file:
        return file.read(400)


def read_file(path: Path, options: Options, *, may_lack_names: bool = False) -> Contents:
    """With `may_lack_names`, a table in which no name is ours is read under its own names, or under numbers."""
    start = _start(path)
    text = start.decode(encoding_of(start), errors="replace").lstrip("\ufeff \t\r\n")
    if not start:
        raise ValueError(f"{path} is empty, with no header and no rows: it may have been cut short")
    if start.startswith(b"\x89HDF"):
        return read_hdf5(path, options)
    if start.startswith(b"PK\x03\x04"):
        return read_arrays(path, options)
    if is_sigmond(start):
        return read_sigmond(path, options)
    if start.startswith(GZIP) or re.match(r'\{\s*("|$)', text):
        return read_pyerrors(path, options)
    if re.match(r"<(\?xml|!|\w+>\s*<)", text):
        return read_xml(path, options)
    lines = read_text(path, any_code_page=True).split("\n")
    if is_jack(path, lines):
        return read_jack(path, lines, options)
    listing = listing_in(path, lines, options)
    if listing or options.means or options.correlation is not None:
        return read_means(path, lines, listing, options)
    return read_table(path, lines, options, may_lack_names=may_lack_names)
