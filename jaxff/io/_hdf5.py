"""The HDF5 layouts of PyCALQ and Sigmond. In both, entry 0 is the value on the full ensemble."""

import re
from typing import Any

import numpy as np

from jaxff._checks import extra
from jaxff.io._atomic import FilePath

QUANTITIES = ("ecm", "elab", "ecm_ref", "elab_ref")


def read_hdf5(path: FilePath, channel: str | None, quantity: str) -> tuple[dict[str, np.ndarray], str | None]:
    """Columns, and the kind of resampling if the file states it."""
    h5py, datasets = extra("h5py", "hdf5"), {}

    def collect(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not item.external and not item.is_virtual:
            datasets[name] = item

    try:
        with h5py.File(path, "r") as file:
            file.visititems(collect)
            if any("/Values/<MCObservable>" in name for name in datasets):
                return _sigmond(path, datasets, channel)
            return _pycalq(path, datasets, channel, quantity), None
    except OSError as error:
        raise ValueError(f"{path} is damaged or cut short ({error})") from None


def _choose(path: FilePath, groups: set[str], channel: str | None) -> str:
    if channel is None and len(groups) == 1:
        return groups.pop()
    if channel not in groups:
        raise ValueError(f"{path}: channel = {channel!r}: choose from {', '.join(sorted(groups))}")
    return channel


def _sigmond(path: FilePath, datasets: dict[str, Any], channel: str | None) -> tuple[dict[str, np.ndarray], str | None]:
    root = _choose(path, {name.split("/Values/")[0] for name in datasets if "/Values/" in name}, channel)
    kind = (
        re.search("<(jackknife|bootstrap)", str(datasets[f"{root}/Header"][()]).lower())
        if f"{root}/Header" in datasets
        else None
    )
    pattern = re.escape(root) + r"/Values/<MCObservable><Info>(\S+) ([0-9]+) \S+ (re|im)<\|Info>.*"
    found = [match for name in datasets if (match := re.fullmatch(pattern, name))]
    found.sort(key=lambda match: (match[1], int(match[2])))
    return {f"{m[1]} {m[2]}" + " im" * (m[3] == "im"): datasets[m[0]][()] for m in found}, kind[1] if kind else None


def _pycalq(path: FilePath, datasets: dict[str, Any], channel: str | None, quantity: str) -> dict[str, np.ndarray]:
    if quantity not in QUANTITIES:
        raise ValueError(f"quantity = {quantity!r}: choose from {', '.join(QUANTITIES)}")
    energy, suffix = quantity.removesuffix("_ref"), "_ref" * quantity.endswith("_ref")
    pattern = rf"(?:(.+)/)?PSQ([0-9]+)/([^/]+)/{energy}_([0-9]+){suffix}"
    found = [match for name in datasets if (match := re.fullmatch(pattern, name, re.IGNORECASE))]
    if not found:
        raise ValueError(f"{path} holds neither Sigmond's Values nor PyCALQ's PSQ<n>/<irrep>/{energy}_<level>{suffix}")
    channel = _choose(path, {match[1] or "" for match in found}, channel)
    found = sorted((m for m in found if (m[1] or "") == channel), key=lambda m: (int(m[2]), m[3], int(m[4])))
    columns = {f"PSQ{m[2]}/{m[3]}/{m[4]}": datasets[m[0]][()] for m in found}
    singles = [
        name for name in datasets if name.startswith("single_hadrons/") and name.endswith("_ref") == bool(suffix)
    ]
    return columns | {name.split("/")[-1]: datasets[name][()] for name in singles}
