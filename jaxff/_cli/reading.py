"""The flags that say how a file is read."""

import argparse
import re
from collections.abc import Sequence

# The keywords of `read_samples`, each of which has a flag
READING = (
    *("resampling", "first_row_central", "columns", "names", "decimal", "channel", "quantity", "pattern", "field"),
    *("means", "correlation", "bins", "bin_size", "seed", "label", "value", "error", "where", "sample"),
    *("n_bins", "lower", "upper", "confidence", "irreps"),
)
_RESAMPLINGS = ("bootstrap", "jackknife")
_QUANTITIES = ("ecm", "elab", "ecm_ref", "elab_ref")


def _names(text: str) -> list[str]:
    """The names of --names, separated by commas or else by spaces. A dash, or nothing, skips a column."""
    # A comma within parentheses, as in (0,0,1)/A1/0, belongs to its name.
    names = re.split(r",(?![^()]*\))", text) if "," in text else text.split()
    return ["" if name.strip() in ("-", "_") else name.strip() for name in names]


def add_reading(parser: argparse.ArgumentParser, file_help: str) -> None:
    parser.add_argument("file", nargs="+", help=file_help)
    add = parser.add_argument_group("the file (jaxff inspect shows what is found in it)").add_argument
    add("--resampling", type=str.lower, choices=_RESAMPLINGS, help="needed for samples, unless the file states it")
    add("--first-row-central", action="store_true", default=None, help="the first row is the central value")
    add("--bins", action="store_true", help="the rows are configurations, to be resampled (default: jackknife)")
    add("--bin-size", type=int, metavar="N", help="the same, with each N rows averaged first")
    add("--n-bins", type=int, metavar="N", help="from how many independent bins a bootstrap or a covariance was made")
    add("--seed", type=int, help="of a bootstrap of bins, and of a search (default 0)")
    add("--means", action="store_true", help="the numbers are means and errors")
    add("--correlation", metavar="FILE", help="their correlation or covariance matrix, whole or as a triangle")
    add("--label", help="in a table with a level in each row, how its columns name it: 'PSQ{d2}/{irrep}/{n}'")
    add("--value", metavar="COLUMN", help="the column of the means in such a table")
    add("--error", metavar="COLUMN", help="that of their errors")
    add("--lower", metavar="COLUMN", help="or those of an interval's lower end")
    add("--upper", metavar="COLUMN", help="and upper end")
    add("--confidence", type=float, help="of that interval, such as 0.95")
    add("--sample", metavar="COLUMN", help="or, if each row is one sample of a level, that of the samples' numbers")
    add("--where", action="append", metavar="COLUMN=ENTRY", help="read only such rows of it; may be repeated")
    add("--names", type=_names, metavar="A,B,...", help="of the columns, where there is no header; - skips one")
    add("--column", action="append", dest="columns", metavar="OLD=NEW", help="read only such columns; may be repeated")
    add("--irreps", type=str.lower, metavar="NAMES", help="whose names the irreps have: jaxff (default) or hadspec")
    add("--pattern", help="how a file's name gives its level or irrep (default D{d2}_{irrep}_p{d}_{level}.*)")
    add("--field", type=int, metavar="N", help="the column of such a file that holds it, from 1")
    add("--decimal", choices=[".", ","], help="the decimal mark, where a table leaves it open")
    add("--channel", help="the top-level group of an HDF5 file, or a volume such as V20")
    add("--quantity", type=str.lower, choices=_QUANTITIES, default="ecm", help="PyCALQ's energies (default ecm)")


def pairs(texts: Sequence[str] | None, flag: str, form: str) -> dict[str, str] | None:
    """The NAME=VALUE of each use of a repeated flag, as a dict; None if it is not used. A name may hold a = itself."""
    if texts is None:
        return None
    if not all("=" in text for text in texts):
        raise ValueError(f"{flag} = {texts}: write each as {form}")
    return {name: value for name, _, value in (text.rpartition("=") for text in texts)}


def reading(options: argparse.Namespace) -> dict[str, object]:
    """The keywords of `read_samples` that the flags stand for."""
    keywords = {key: getattr(options, key) for key in READING}
    keywords["seed"] = options.seed or 0
    keywords["columns"] = pairs(options.columns, "--column", "OLD=NEW")
    keywords["where"] = pairs(options.where, "--where", "COLUMN=ENTRY")
    return keywords
