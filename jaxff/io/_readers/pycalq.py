"""PyCALQ's names, in its HDF5 files and its lists of estimates.

    isosinglet/PSQ1/A1/ecm_0         becomes PSQ1/A1/0, if `channel` is isosinglet and `quantity` is ecm
    isosinglet/PSQ1/A1/elab_0        the same level in the frame of the box
    isosinglet/PSQ1/A1/ecm_0_ref     the same level in units of a reference mass
    single_hadrons/pi(0)             becomes pi(0)

One quantity is read at a time, and only the masses in the same unit come with it.
"""

import re
from collections.abc import Collection
from typing import NamedTuple

from jaxff._data.labels import parse_label_momentum
from jaxff._runtime.process import warn
from jaxff.io._atomic import FilePath
from jaxff.io._readers.contents import Options, choose_group

QUANTITIES = ("ecm", "elab", "ecm_ref", "elab_ref")


class _PycalqLevel(NamedTuple):
    channel: str
    frame: str
    irrep: str
    number: int
    name: str  # in the file


def _frame(group: str) -> str | None:
    """A group's momentum in a spelling that columns take: PSQ1, P001 and P001~a as they are, and Pref011 as P011."""
    if square := re.fullmatch("psq([0-9]+)", group, re.IGNORECASE):
        return f"PSQ{square[1]}"
    spelling = re.sub("^pref[_=]?", "P", group, flags=re.IGNORECASE)
    try:
        parse_label_momentum(spelling)
    except ValueError:
        return None
    return spelling


def is_pycalq(names: Collection[str], options: Options) -> bool:
    """Whether these are PyCALQ's names. Energies in groups that name no momentum can still be renamed by `columns`."""
    matches = (re.search(r"([^/]+)/[^/]+/(?:ecm|elab)_[0-9]+(?:_ref)?$", name, re.IGNORECASE) for name in names)
    return any(match and (options.columns is None or _frame(match[1])) for match in matches)


def pycalq_names(path: FilePath, names: Collection[str], options: Options) -> dict[str, str]:
    """The name of the column for each of the file's names that is read."""
    if options.quantity not in QUANTITIES:
        raise ValueError(f"quantity = {options.quantity!r}: choose from {', '.join(QUANTITIES)}")
    energy = options.quantity.removesuffix("_ref")
    suffix = "_ref" if options.quantity.endswith("_ref") else ""
    levels = []
    skipped = set()
    for name in names:
        *groups, last = name.split("/")
        match = re.fullmatch(rf"{energy}_([0-9]{{1,6}}){suffix}", last, re.IGNORECASE)
        if len(groups) < 2 or not match:
            continue
        *channel_groups, momentum, irrep = groups
        if frame := _frame(momentum):
            levels.append(_PycalqLevel("/".join(channel_groups), frame, irrep, int(match[1]), name))
        else:
            skipped.add(momentum)
    unread = f"the groups {', '.join(map(ascii, sorted(skipped)))} name no momentum, as PSQ1, P001 or Pref011 do"
    if not levels:
        expected = f"Sigmond's Values nor PyCALQ's PSQ<n>/<irrep>/{energy}_<level>{suffix}"
        raise ValueError(f"{path} holds neither {expected}" + (f": {unread}" if skipped else ""))
    if skipped:
        warn(f"{path}: {unread}, and are not read")
    channel = choose_group(path, {level.channel for level in levels}, options.channel)
    levels = [level for level in levels if level.channel == channel]
    levels.sort(key=lambda level: (len(level.frame), level))  # The length puts PSQ2 before PSQ10.
    column_names = {level.name: f"{level.frame}/{level.irrep}/{level.number}" for level in levels}
    for name in names:
        hadron = name.split("/")[-1]
        has_same_unit = hadron.endswith("_ref") == bool(suffix)
        if name.lower().startswith("single_hadrons/") and (has_same_unit or hadron == "ref"):
            column_names[name] = hadron
    return column_names
