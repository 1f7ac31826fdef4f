"""What a file holds, in words."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxff._data.labels import Element, Level, Produced, parse_label
from jaxff._data.samples import RESAMPLINGS
from jaxff.fitting import Estimate, Samples
from jaxff.io._readers.contents import Options, SeveralGroups
from jaxff.io._readers.folders import Paths, read_any
from jaxff.io._samples import as_samples, checked_options, kind_of, resampling_of

_BOX = {"L": "the side of the box", "m1": "the mass of particle 1", "m2": "the mass of particle 2"}
_UNKNOWN = "unknown"
_SHOWN = 12


class Column(NamedTuple):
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
            lines += ["", "unknown: unused, unless renamed or named as a mass, a form factor or a renormalisation"]
        if self.ignored:
            lines += ["", "ignored: " + _summary(self.ignored)]
        return "\n".join(lines)


def _printable(text: str) -> str:
    return text if text.isprintable() else ascii(text)


def _summary(names: tuple[str, ...]) -> str:
    """Many names are counted by their last part, with N for any number."""
    if len(names) > _SHOWN:
        kinds = Counter(re.sub("[0-9]+", "N", name.split("/")[-1]) for name in names).most_common()
        names = tuple(f"{count} × {kind}" if count > 1 else kind for kind, count in kinds)
    more = f", and {len(names) - _SHOWN} further kinds" if len(names) > _SHOWN else ""
    return ", ".join(map(_printable, names[:_SHOWN])) + more


def _meaning(name: str) -> str:
    if name in _BOX:
        return _BOX[name]
    if "/" not in name:
        return _UNKNOWN
    try:
        label = parse_label(name)
    except ValueError as error:
        return "not understood: " + _printable(str(error).removeprefix(f"column {name!r}").lstrip(": "))
    match label:
        case Level():
            channel = f", in the channel {label.tower.channel}" if label.tower.channel else ""
            return f"level {label.number} of the irrep {label.irrep} at d = {label.d}{channel}"
        case Element():
            return f"2 -> 2 element of the current {label.current}, from {label.initial} to {label.final}"
        case Produced():
            start = "0 -> 2 element" if label.particle is None else f"1 -> 2 element from {_printable(label.particle)}"
            return f"{start} of the current {label.current}, to {label.final}"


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
    given = checked_options(Options(**options))  # type: ignore[arg-type]
    read = read_any(path, given, may_lack_names=True)
    kind = kind_of(read.contents, given)
    stated = resampling_of(read, given) if kind == "samples" else given.resampling
    is_open = kind == "samples" and stated is None
    read = read._replace(contents=read.contents._replace(remarks=""))
    readings: list[Samples] = [
        as_samples(read, given._replace(resampling=x)) for x in (RESAMPLINGS if is_open else [stated])
    ]
    first = readings[0]
    errors = np.transpose([own.errors for own in readings]).tolist()
    columns = [
        Column(name, _meaning(name), mean, {own.resampling: error for own, error in zip(readings, row, strict=True)})
        for name, mean, row in zip(first.names, first.central.tolist(), errors, strict=True)
    ]
    asked = given.renaming(read.name, read.contents.columns)
    source = (
        f"{len(first)} rows of a kind that is not stated: give --resampling, or --bins"
        if is_open
        else first.errors_from
    )
    return Inspection(
        name=read.name,
        format=read.contents.format,
        kind=kind,
        resampling=None if is_open else first.resampling,
        samples=0 if kind == "means" else len(first),
        errors_from=source,
        columns=columns,
        ignored=read.contents.ignored + tuple(name for name in read.contents.columns if name not in asked),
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
        found = {name: inspect(path, **options | {"channel": name}) for name in several.groups}
        return {name: own._replace(name=f"{own.name}, channel {name}") for name, own in found.items()}
