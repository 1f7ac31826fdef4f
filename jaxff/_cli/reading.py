"""The options that say how a file is read. They are also keys of an ensemble in a TOML file."""

import argparse
import re
from collections.abc import Mapping, Sequence
from typing import Any

from jaxff._data.samples import RESAMPLINGS
from jaxff.io._contents import Options
from jaxff.io._folders import PATTERN
from jaxff.io._pycalq import QUANTITIES
from jaxff.io._toml.tables import FLAG, LIST, NUMBER, TABLE, TEXT

KEYS = {
    **dict.fromkeys(("resampling", "decimal", "channel", "quantity", "pattern", "correlation"), TEXT),
    **dict.fromkeys(("field", "bin_size", "seed"), NUMBER),
    **dict.fromkeys(("first_row_central", "means", "bins"), FLAG),
    **dict.fromkeys(("label", "value", "error", "sample"), TEXT),
    "where": TABLE,
    "file": TEXT + LIST,
    "columns": TABLE,
    "names": LIST,
}


def _names(text: str) -> list[str]:
    """Separated by commas, or else by spaces. A dash, or nothing, skips a column."""
    names = re.split(r",(?![^()]*\))", text) if "," in text else text.split()
    return ["" if name.strip() in ("-", "_") else name.strip() for name in names]


def add_reading(parser: argparse.ArgumentParser, file_help: str) -> None:
    parser.add_argument("file", nargs="+", help=file_help)
    add = parser.add_argument_group("the file (jaxff inspect shows what is found in it)").add_argument
    add("--resampling", type=str.lower, choices=RESAMPLINGS, help="needed for samples, unless the file states it")
    add("--first-row-central", action="store_true", default=None, help="the first row is the central value")
    add("--bins", action="store_true", help="the rows are configurations, to be resampled (default: jackknife)")
    add("--bin-size", type=int, metavar="N", help="the same, with each N rows averaged first")
    add("--seed", type=int, default=0, help="of a bootstrap of bins (default 0)")
    add("--means", action="store_true", help="the numbers are means and errors")
    add("--correlation", metavar="FILE", help="the correlation matrix of those means")
    add("--label", help="in a table with a level in each row, how its columns name it: 'PSQ{d2}/{irrep}/{n}'")
    add("--value", metavar="COLUMN", help="the column of the means in such a table")
    add("--error", metavar="COLUMN", help="that of their errors")
    add("--sample", metavar="COLUMN", help="or, if each row is one sample of a level, that of the samples' numbers")
    add("--where", action="append", metavar="COLUMN=ENTRY", help="read only such rows of it; may be repeated")
    add("--names", type=_names, metavar="A,B,...", help="of the columns, where there is no header; - skips one")
    add("--column", action="append", dest="columns", metavar="OLD=NEW", help="read only such columns; may be repeated")
    add("--pattern", help=f"how the name of a file of one level gives it (default {PATTERN})")
    add("--field", type=int, metavar="N", help="the column of such a file that holds it, from 1")
    add("--decimal", choices=[".", ","], help="the decimal mark, where a table leaves it open")
    add("--channel", help="the top-level group of an HDF5 file, or the volume of an XML file")
    add("--quantity", type=str.lower, choices=QUANTITIES, default="ecm", help="PyCALQ's energies to take (default ecm)")


def pairs(given: Sequence[str] | Mapping[str, str] | None, flag: str, form: str) -> dict[str, str] | None:
    """A table of a TOML file, or a repeated flag."""
    if given is None or isinstance(given, Mapping):
        return None if given is None else dict(given)
    if not all("=" in pair for pair in given):
        raise ValueError(f"{flag} = {given}: write each as {form}")
    return {name: value for name, _, value in (pair.rpartition("=") for pair in given)}


def reading(options: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `read_samples`."""
    given = {key: getattr(options, key) for key in Options._fields}
    given["columns"] = pairs(options.columns, "--column", "OLD=NEW")
    given["where"] = pairs(options.where, "--where", "COLUMN=ENTRY")
    return given


def file_name(options: argparse.Namespace) -> str:
    return str(options.file[0]) + (" and others" if len(options.file) > 1 else "")
