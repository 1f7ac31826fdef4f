"""PyCALQ's names, in its HDF5 files and its lists of estimates."""

import re
from collections.abc import Collection
from typing import NamedTuple

from jaxff._geometry.momenta import parse_momentum
from jaxff._runtime.process import warn
from jaxff.io._atomic import FilePath
from jaxff.io._readers.contents import Options, choose_group

QUANTITIES = ("ecm", "elab", "ecm_ref", "elab_ref")


class _Level(NamedTuple):
    channel: str
    frame: str
    irrep: str
    number: int
    name: str


def _frame(group: str) -> str | None:
    """A group's momentum in a spelling that columns take: PSQ1 and P001 as they are, and Pref011 as P011."""
    if square := re.fullmatch("psq([0-9]+)", group, re.IGNORECASE):
        return f"PSQ{square[1]}"
    spelling = re.sub("^pref[_=]?", "P", group, flags=re.IGNORECASE)
    try:
        parse_momentum(spelling)
    except ValueError:
        return None
    return spelling


def is_pycalq(names: Collection[str], options: Options) -> bool:
    """Whether these are PyCALQ's names. Energies in groups that name no momentum can still be renamed by `columns`."""
    found = (re.search(r"([^/]+)/[^/]+/(?:ecm|elab)_[0-9]+(?:_ref)?$", name, re.IGNORECASE) for name in names)
    return any(match and (options.columns is None or _frame(match[1])) for match in found)


def pycalq_names(path: FilePath, names: Collection[str], options: Options) -> dict[str, str]:
    """From [channel/]PSQ1/A1/ecm_0 and single_hadrons/pi(0) to the names of columns, for the quantity that is asked."""
    if options.quantity not in QUANTITIES:
        raise ValueError(f"quantity = {options.quantity!r}: choose from {', '.join(QUANTITIES)}")
    energy = options.quantity.removesuffix("_ref")
    suffix = "_ref" if options.quantity.endswith("_ref") else ""
    levels = []
    skipped = set()
    for name in names:
        *groups, last = name.split("/")
        if len(groups) >= 2 and (match := re.fullmatch(rf"{energy}_([0-9]{{1,6}}){suffix}", last, re.IGNORECASE)):
            if frame := _frame(groups[-2]):
                levels.append(_Level("/".join(groups[:-2]), frame, groups[-1], int(match[1]), name))
            else:
                skipped.add(groups[-2])
    unread = f"the groups {', '.join(map(ascii, sorted(skipped)))} name no momentum, as PSQ1, P001 or Pref011 do"
    if not levels:
        expected = f"Sigmond's Values nor PyCALQ's PSQ<n>/<irrep>/{energy}_<level>{suffix}"
        raise ValueError(f"{path} holds neither {expected}" + (f": {unread}" if skipped else ""))
    if skipped:
        warn(f"{path}: {unread}, and are not read")
    channel = choose_group(path, {level.channel for level in levels}, options.channel)
    levels.sort(key=lambda level: (len(level.frame), level))
    ours = {x.name: f"{x.frame}/{x.irrep}/{x.number}" for x in levels if x.channel == channel}
    for name in names:
        own = name.split("/")[-1]
        if name.lower().startswith("single_hadrons/") and (own.endswith("_ref") == bool(suffix) or own == "ref"):
            ours[name] = own
    return ours
