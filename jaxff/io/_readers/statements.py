"""What the remarks of a file state about its rows. `save_samples` writes these lines, and anyone may:

    # jaxff samples format version 1
    # resampling: bootstrap (500 samples)     or jackknife; or bins or none, for rows that are not resampled
    # first row: central                      or sample
    # independent bins: 200

The numbers cannot show whether they are bootstrap or jackknife samples, and the errors of N samples differ by a factor
of about √N between the two. So the kind is never guessed from them.
"""

import re
from pathlib import Path

from jaxff._runtime.checks import known_version
from jaxff.io._readers.contents import Contents, damaged

FORMAT_VERSION = 1
STATEMENTS = {
    "resampling": r"\b(?:resampling)\s*+[:=]\s*+(\w+)",
    "first_row": r"\bfirst[ _]row\s*+[:=]\s*+(\w+)",
    "bins": r"\bindependent bins\s*+[:=]\s*+([0-9]{1,12})\b",
    "format_version": r"\bjaxff samples,? format version ([0-9]{1,9})",
}
_SAMPLE_COUNT = r"\bresampling\s*+[:=]\s*+\w++ \(([0-9]{1,12}) samples\)"


def _check_sample_count(path: Path, contents: Contents, first_row_central: bool | None) -> None:
    """A file that is cut at the end of a row looks sound, so only a stated count can show the loss."""
    stated = re.search(_SAMPLE_COUNT, contents.remarks.lower())
    if not stated or not contents.columns:
        return
    rows = len(next(iter(contents.columns.values())))
    samples = rows - 1 if first_row_central else rows
    if samples < int(stated[1]):
        raise damaged(
            path, f"it has {samples} of the {stated[1]} samples that it states; if that is meant, mend the count"
        )


def with_statements(path: Path, contents: Contents) -> Contents:
    """The contents, with the kind of rows that their remarks state."""
    remarks = contents.remarks.lower()
    stated = {}
    for key, pattern in STATEMENTS.items():
        if match := re.search(pattern, remarks):
            stated[key] = match[1]
    known_version(path, int(stated.get("format_version", 1)), FORMAT_VERSION)

    first_row = stated.get("first_row")
    if first_row not in (None, "central", "sample"):
        raise ValueError(f"{path} states first row: {first_row}; write 'central' or 'sample'")
    first_row_central = None if first_row is None else first_row == "central"
    _check_sample_count(path, contents, first_row_central)

    resampling = stated.get("resampling")
    if resampling in ("bins", "none"):
        return contents._replace(kind="bins")
    return contents._replace(
        kind=contents.kind if resampling is None else "samples",
        resampling=resampling,
        first_row_central=first_row_central,
        bins=int(stated["bins"]) if "bins" in stated else None,
    )
