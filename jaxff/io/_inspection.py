"""What a file holds, in words."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxff._data.labels import Element, LabelMomentum, Level, Produced, parse_label
from jaxff._data.measurements import split_part
from jaxff._data.samples import RESAMPLINGS
from jaxff._geometry.momenta import WithTwist
from jaxff.fitting import Estimate, Samples
from jaxff.io._readers.contents import Options, SeveralGroups
from jaxff.io._readers.folders import Paths, read_any
from jaxff.io._samples import as_samples, checked_options, kind_of, resampling_of

_BOX = {"L": "the side of the box", "m1": "the mass of particle 1", "m2": "the mass of particle 2"}
_UNKNOWN = "unknown"
_PARTS = {"re": "the real part", "im": "the imaginary part", "abs": "the modulus"}
EUCLIDEAN = ", with the Euclidean index 4"
_SHOWN = 12  # the most entries in the list of what is ignored


class Column(NamedTuple):
    """One line of an inspection."""

    name: str
    meaning: str
    mean: float
    errors: dict[str, float]  # by the kind of resampling; both, if that is not known


class Inspection(NamedTuple):
    """The outcome of `inspect`; print it for a report.

    Attributes:
        name, format: Of the file.
        kind: What its rows are.
        resampling: As far as it is known.
        samples: How many there are.
        errors_from: How the errors are made, in words.
        columns: Each one, with what it was taken for.
        ignored: What was left out.

    Example::

        >>> jaxff.io.save_samples("levels.csv", samples)
        >>> found = jaxff.io.inspect("levels.csv")
        >>> found.samples, len(found.columns)
        (500, 4)
    """

    name: str
    format: str
    kind: str  # "samples", "bins" or "means"
    resampling: str | None  # None if it has to be stated; "gaussian" for means
    samples: int  # 0 for means
    errors_from: str
    columns: list[Column]
    ignored: tuple[str, ...]

    def __repr__(self) -> str:
        headings = ["mean(error)"] if self.resampling else [f"as {kind}" for kind in RESAMPLINGS]
        table = [["column", *headings, "meaning"]]
        for name, meaning, mean, errors in self.columns:
            table.append([_printable(name), *(str(Estimate(mean, error)) for error in errors.values()), meaning])
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        rows = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
        lines = [f"{_printable(self.name)}: {self.format}", f"errors from {self.errors_from}", "", *rows]
        if any(column.meaning == _UNKNOWN for column in self.columns):
            uses = "a mass, a form factor, a renormalisation or a combination of elements"
            lines += ["", f"unknown: unused, unless renamed or named as {uses}"]
        if self.ignored:
            lines += ["", "ignored: " + _summary(self.ignored)]
        return "\n".join(lines)


def _printable(text: str) -> str:
    return text if text.isprintable() else ascii(text)


def _summary(names: tuple[str, ...]) -> str:
    """The names in one line. If there are many, they are counted by their last part, as in "40 × elab_N"."""
    if len(names) > _SHOWN:
        kinds = Counter(re.sub("[0-9]+", "N", name.split("/")[-1]) for name in names).most_common()
        names = tuple(f"{count} × {kind}" if count > 1 else kind for kind, count in kinds)
    more = f", and {len(names) - _SHOWN} further kinds" if len(names) > _SHOWN else ""
    return ", ".join(map(_printable, names[:_SHOWN])) + more


def _twist_of(d: LabelMomentum) -> str:
    return f" with the twist {d.twist}" if isinstance(d, WithTwist) else ""


def _meaning(name: str) -> str:
    """What a fit takes a column of this name for, in words."""
    if name in _BOX:
        return _BOX[name]
    if "/" not in name:
        part, inside = split_part(name)
        return f"{_PARTS[part]} of a combination {_printable(inside)}, which has to be defined" if part else _UNKNOWN
    try:
        label = parse_label(name)
    except ValueError as error:
        return "not understood: " + _printable(str(error).removeprefix(f"column {name!r}").lstrip(": "))
    euclidean = EUCLIDEAN if not isinstance(label, Level) and 4 in label.component else ""
    match label:
        case Level():
            channel = f", in the channel {label.tower.channel}" if label.tower.channel else ""
            return f"level {label.number} of the irrep {label.irrep} at d = {label.d[:3]}{_twist_of(label.d)}{channel}"
        case Element():
            return f"2 -> 2 element of the current {label.current}, from {label.initial} to {label.final}{euclidean}"
        case Produced():
            start = "0 -> 2 element" if label.particle is None else f"1 -> 2 element from {_printable(label.particle)}"
            return f"{start}{_twist_of(label.d_i)} of the current {label.current}, to {label.final}{euclidean}"


def _columns(readings: list[Samples]) -> list[Column]:
    """The lines of an inspection, from one reading of the rows for each kind of resampling that they may have."""
    first = readings[0]
    resamplings = [reading.resampling for reading in readings]
    errors = np.transpose([reading.errors for reading in readings]).tolist()  # (columns, readings)
    return [
        Column(name, _meaning(name), mean, dict(zip(resamplings, column_errors, strict=True)))
        for name, mean, column_errors in zip(first.names, first.central.tolist(), errors, strict=True)
    ]


def inspect(path: Paths, **options: object) -> Inspection:
    """What `read_samples` would find. It needs neither the kind of resampling nor our names.

    Args:
        path: A file, a folder or a list of files.
        options: Those of `read_samples`.

    Returns:
        An `Inspection`, which prints as `jaxff inspect` does.

    Example::

        >>> jaxff.io.save_samples("levels.csv", samples)
        >>> jaxff.io.inspect("levels.csv").errors_from
        '500 bootstrap samples'
    """
    checked = checked_options(Options(**options))  # type: ignore[arg-type]
    data = read_any(path, checked, may_lack_names=True)
    kind = kind_of(data.contents, checked)
    stated = resampling_of(data, checked) if kind == "samples" else checked.resampling
    is_unstated = kind == "samples" and stated is None

    # Samples of an unknown kind are read as each kind. The remarks have had their say, and would only warn again.
    data = data._replace(contents=data.contents._replace(remarks=""))
    resamplings = RESAMPLINGS if is_unstated else [stated]
    readings = [as_samples(data, checked._replace(resampling=resampling)) for resampling in resamplings]
    first = readings[0]
    if is_unstated:
        errors_from = f"{len(first)} rows of a kind that is not stated: give --resampling, or --bins"
    else:
        errors_from = first.errors_from
    kept = checked.renaming(data.name, data.contents.columns)
    return Inspection(
        name=data.name,
        format=data.contents.format,
        kind=kind,
        resampling=None if is_unstated else first.resampling,
        samples=0 if kind == "means" else len(first),
        errors_from=errors_from,
        columns=_columns(readings),
        ignored=data.contents.ignored + tuple(name for name in data.contents.columns if name not in kept),
    )


def inspect_channels(path: Paths, **options: object) -> dict[str | None, Inspection]:
    """`inspect` for each channel or volume of a file that has several, by its name.

    Args:
        path: A file, a folder or a list of files.
        options: Those of `read_samples`. With a `channel`, or if the file has just one, there is a single entry.

    Returns:
        A dict of `Inspection`s.

    Example::

        >>> jaxff.io.save_samples("levels.csv", samples)
        >>> len(jaxff.io.inspect_channels("levels.csv"))
        1
    """
    chosen = options.get("channel")
    try:
        return {None if chosen is None else str(chosen): inspect(path, **options)}
    except SeveralGroups as several:
        if chosen is not None:
            raise
        inspections: dict[str | None, Inspection] = {}
        for channel in several.groups:
            inspection = inspect(path, **options | {"channel": channel})
            inspections[channel] = inspection._replace(name=f"{inspection.name}, channel {channel}")
        return inspections
