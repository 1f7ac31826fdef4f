"""The JSON of pyerrors, plain or gzipped, as that package reads it."""

import json
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxff._runtime.checks import extra
from jaxff._runtime.process import warn
from jaxff.fitting._results.adapters import gamma_covariance
from jaxff.io._readers.contents import Contents, Options, check_bytes, check_count, damaged, most_bytes, read_bytes
from jaxff.io._readers.text import decoded

if TYPE_CHECKING:
    from pyerrors import Obs

MAX_OBSERVABLES = 200  # their correlations take n² runs of the Γ-method
MAX_SPAN = 10**7  # of a replica's numbers of configurations, whose gaps are filled up
GZIP = b"\x1f\x8b"


def _text(path: Path) -> str:
    data = read_bytes(path)
    if data.startswith(GZIP):
        inflater = zlib.decompressobj(wbits=31)
        try:
            data = inflater.decompress(data, most_bytes() + 1)
        except zlib.error as error:
            raise damaged(path, error) from None
        check_bytes(path, len(data))
        if not inflater.eof:
            raise damaged(path, "its compressed data stop early")
    text = decoded(path, data, any_code_page=True)
    if not text.lstrip().startswith("{"):
        raise ValueError(f"{path} is compressed, and is not pyerrors' JSON: unpack it first")
    return text


def _keys(description: object, prefix: str = "") -> Iterator[tuple[str, str]]:
    """A dumped dict stands in the description, with DICTOBS0, DICTOBS1, … for its values."""
    for key, value in description.items() if isinstance(description, dict) else ():
        if isinstance(value, str):
            yield value, prefix + str(key)
        yield from _keys(value, f"{prefix}{key}/")


def _observables(path: Path) -> Iterator[tuple[str, "Obs | None"]]:
    """Each by its key in a dumped dict, by its tag, or else by its place. None stands for a correlator."""
    try:
        document = json.loads(text := _text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise damaged(path, f"it is not valid JSON: {error}") from None
    if document.get("format") == "jaxff fit":
        raise ValueError(f"{path} is the result of a fit, and holds no data to fit: jaxff.io.load_result reads it")
    if not isinstance(document.get("obsdata"), list):
        raise ValueError(f"{path} is JSON, but not that of pyerrors, which has the list obsdata; or it is damaged")
    pyerrors = extra("pyerrors", "pyerrors")
    try:
        with warnings.catch_warnings(action="ignore"):
            items = pyerrors.input.json.import_json_string(text, verbose=False, full_output=True)["obsdata"]
    except Exception as error:  # it raises any kind
        raise damaged(path, f"pyerrors cannot read it: {error!r}") from None
    description = document.get("description")
    keys = dict(_keys(description.get("OBSDICT") if isinstance(description, dict) else None))
    for n, item in enumerate(items):
        name = keys.get(f"DICTOBS{n}")
        if isinstance(item, pyerrors.Corr):
            yield name or (item.tag if isinstance(item.tag, str) and item.tag else f"obs {n}"), None
            continue
        members = list(np.ravel(np.array(item, object))) if isinstance(item, list | np.ndarray) else [item]
        for k, member in enumerate(own for own in members if isinstance(own, pyerrors.Obs)):
            tag = member.tag if isinstance(member.tag, str) and member.tag else None
            yield (name or tag or f"obs {n}") if member is item else (tag or f"{name or f'obs {n}'}/{k}"), member


def _bins(path: Path, observables: dict[str, "Obs"]) -> dict[str, np.ndarray]:
    first = next(iter(observables.values()))
    layout = {name: list(first.idl[name]) for name in first.deltas}
    for own in observables.values():
        if len(own.e_names) > 1 or own.cov_names or {name: list(own.idl[name]) for name in own.deltas} != layout:
            raise ValueError(
                f"{path}: bins need one ensemble and the same configurations throughout: drop bins and bin_size"
            )
    return {
        name: np.concatenate([own.deltas[replica] + own.r_values[replica] for replica in sorted(layout)])
        for name, own in observables.items()
    }


def read_pyerrors(path: Path, options: Options) -> Contents:
    """Means with the covariance of the Γ-method or, if asked for, bins."""
    found = list(_observables(path))
    listed = [(name, own) for name, own in found if own is not None]
    correlators = [f"{name} (a Corr)" for name, own in found if own is None]
    if correlators:
        unread = f"{path}: {', '.join(correlators)[:300]} is not read: save the entries that you need as Obs"
        if not listed:
            raise ValueError(unread)
        warn(unread)
    if options.names is not None:
        if len(options.names) != len(listed):
            raise ValueError(f"{path} has {len(listed)} observables, but there are {len(options.names)} names")
        listed = [(name, own) for name, (_, own) in zip(options.names, listed, strict=True) if name]
    if len(every := dict(listed)) < len(listed) or not every:
        raise ValueError(f"{path} has no observable, or two of one name: name them in order (--names, names=)")
    wanted = options.renaming(path, every)
    chosen = {name: own for name, own in every.items() if name in wanted}
    ignored = (*(name for name in every if name not in chosen), *correlators)
    if options.says_bins:
        return Contents("pyerrors JSON", _bins(path, chosen), "bins", ignored=ignored)
    check_count(path, len(chosen), MAX_OBSERVABLES, "observables")
    for own in chosen.values():
        check_count(path, max((n[-1] - n[0] for n in own.idl.values()), default=0), MAX_SPAN, "configurations")
    try:
        with np.errstate(all="raise", under="ignore"):
            for own in chosen.values():
                own.gamma_method(S=2.0, tau_exp=0)
            covariance = gamma_covariance(list(chosen.values()))
    except Exception as error:
        raise damaged(path, f"the Γ-method fails on it: {error!r}") from None
    means = {name: np.array([own.value], float) for name, own in chosen.items()}
    method = "the covariance is that of pyerrors' Gamma method, with S = 2"
    return Contents("pyerrors JSON", means, "means", covariance=covariance, method=method, ignored=ignored)
