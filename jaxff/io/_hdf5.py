"""The HDF5 layouts of PyCALQ and Sigmond. In both, entry 0 is the value on the full ensemble."""

import re
import warnings
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxff._checks import extra
from jaxff._labels import parse_momentum
from jaxff.io._atomic import FilePath

if TYPE_CHECKING:
    from h5py import Dataset

QUANTITIES = ("ecm", "elab", "ecm_ref", "elab_ref")


class Contents(NamedTuple):
    columns: dict[str, np.ndarray]
    resampling: str | None = None  # if the file states it
    are_bins: bool = False  # then there is no entry for the full ensemble, and nothing has been resampled yet


def read_hdf5(path: FilePath, channel: str | None, quantity: str) -> Contents:
    h5py, datasets = extra("h5py", "hdf5"), {}

    def collect(name: str, item: "Dataset") -> None:
        if isinstance(item, h5py.Dataset) and not item.external and not item.is_virtual:
            datasets[name] = item

    try:
        with h5py.File(path, "r") as file:
            file.visititems(collect)
            if any("/Values/<MCObservable>" in name for name in datasets):
                return _sigmond(path, datasets, channel)
            return Contents(_pycalq(path, datasets, channel, quantity))
    except OSError as error:
        raise ValueError(f"{path} is damaged or cut short ({error})") from None


def choose_group(path: FilePath, groups: set[str], channel: str | None) -> str:
    if channel is None and len(groups) == 1:
        return groups.pop()
    if channel not in groups:
        raise ValueError(f"{path}: channel = {channel!r}: choose from {', '.join(sorted(groups))}")
    return channel


def _sigmond(path: FilePath, datasets: dict[str, "Dataset"], channel: str | None) -> Contents:
    root = choose_group(path, {name.split("/Values/")[0] for name in datasets if "/Values/" in name}, channel)
    header, identifier = (
        str(datasets[key][()]).lower() if key in datasets else "" for key in (f"{root}/Header", "Info/FIdentifier")
    )
    pattern = re.escape(root) + r"/Values/<MCObservable><Info>(\S+) ([0-9]+) \S+ (re|im)<\|Info>.*"
    found = [match for name in datasets if (match := re.fullmatch(pattern, name))]
    found.sort(key=lambda match: (match[1], int(match[2])))
    columns = {f"{m[1]} {m[2]}" + (" im" if m[3] == "im" else ""): datasets[m[0]][()] for m in found}
    if "binsfile" in identifier or "<sigmondbinsfile" in header:
        return Contents(columns, are_bins=True)
    kind = re.search("<(jackknife|bootstrap)", header)
    return Contents(columns, kind[1] if kind else None)


class _Level(NamedTuple):
    channel: str
    frame: str
    irrep: str
    number: int
    dataset: str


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


def _pycalq(
    path: FilePath, datasets: dict[str, "Dataset"], channel: str | None, quantity: str
) -> dict[str, np.ndarray]:
    if quantity not in QUANTITIES:
        raise ValueError(f"quantity = {quantity!r}: choose from {', '.join(QUANTITIES)}")
    energy, suffix = quantity.removesuffix("_ref"), "_ref" if quantity.endswith("_ref") else ""
    levels, skipped = [], set()
    for name in datasets:
        if match := re.fullmatch(rf"(?:(.+)/)?([^/]+)/([^/]+)/{energy}_([0-9]+){suffix}", name, re.IGNORECASE):
            if frame := _frame(match[2]):
                levels.append(_Level(match[1] or "", frame, match[3], int(match[4]), name))
            else:
                skipped.add(match[2])
    unread = f"the groups {', '.join(map(ascii, sorted(skipped)))} name no momentum, as PSQ1, P001 or Pref011 do"
    if not levels:
        expected = f"Sigmond's Values nor PyCALQ's PSQ<n>/<irrep>/{energy}_<level>{suffix}"
        raise ValueError(f"{path} holds neither {expected}" + (f": {unread}" if skipped else ""))
    if skipped:
        warnings.warn(f"{path}: {unread}, and are not read", RuntimeWarning, stacklevel=4)

    channel = choose_group(path, {level.channel for level in levels}, channel)
    levels.sort(key=lambda level: (len(level.frame), level))
    columns = {f"{x.frame}/{x.irrep}/{x.number}": datasets[x.dataset][()] for x in levels if x.channel == channel}
    for name in datasets:
        own = name.split("/")[-1]
        if name.startswith("single_hadrons/") and (own.endswith("_ref") == bool(suffix) or own == "ref"):
            columns[own] = datasets[name][()]
    return columns
