"""The JSON of pyerrors, plain or gzipped, as that package reads it.

    {"description": {"OBSDICT": {"000/T1u/0": "DICTOBS0", …}},      only in a dumped dict
     "obsdata": [{"type": "Obs", "tag": …, …}, …]}                  each an Obs, a list or an array of them, or a Corr

An Obs holds its fluctuation on each configuration. So it can give a mean, with a covariance from the Γ-method that
allows for autocorrelations, or else bins.
"""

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
    """The JSON as text. A small gzip file can inflate to any size, so that is stopped at the limit."""
    data = read_bytes(path)
    if data.startswith(GZIP):
        inflater = zlib.decompressobj(wbits=31)  # which is gzip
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
    """Each placeholder DICTOBS0, DICTOBS1, … of a dumped dict, with its key. Nested keys are joined by /."""
    if not isinstance(description, dict):
        return
    for key, value in description.items():
        if isinstance(value, str):
            yield value, prefix + str(key)
        yield from _keys(value, f"{prefix}{key}/")


def _tag(item: object) -> str | None:
    """The tag of an Obs or a Corr, if it is text that can serve as a name."""
    tag = getattr(item, "tag", None)
    return tag if isinstance(tag, str) and tag else None


def _observables(path: Path) -> Iterator[tuple[str, "Obs | None"]]:
    """Each Obs with a name: its key in a dumped dict, its tag, or else its place. None stands for a correlator."""
    text = _text(path)
    try:
        document = json.loads(text)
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
        key = keys.get(f"DICTOBS{n}")
        if isinstance(item, pyerrors.Corr):
            yield key or _tag(item) or f"obs {n}", None
        elif isinstance(item, pyerrors.Obs):
            yield key or _tag(item) or f"obs {n}", item
        elif isinstance(item, list | np.ndarray):
            members = [member for member in np.ravel(np.array(item, object)) if isinstance(member, pyerrors.Obs)]
            list_name = key or f"obs {n}"
            for k, member in enumerate(members):
                yield _tag(member) or f"{list_name}/{k}", member


def _configurations(obs: "Obs") -> dict[str, list[int]]:
    """The numbers of the configurations of each replica."""
    return {replica: list(obs.idl[replica]) for replica in obs.deltas}


def _bins(path: Path, observables: dict[str, "Obs"]) -> dict[str, np.ndarray]:
    """The value on each configuration, which is its fluctuation plus its replica's mean; replica after replica."""
    configurations = _configurations(next(iter(observables.values())))
    bins = {}
    for name, obs in observables.items():
        if len(obs.e_names) > 1 or obs.cov_names or _configurations(obs) != configurations:
            raise ValueError(
                f"{path}: bins need one ensemble and the same configurations throughout: drop bins and bin_size"
            )
        bins[name] = np.concatenate([obs.deltas[replica] + obs.r_values[replica] for replica in sorted(configurations)])
    return bins


def _covariance(path: Path, observables: list["Obs"]) -> np.ndarray:
    """The covariance by the Γ-method, with pyerrors' default S = 2 and no exponential tail."""
    check_count(path, len(observables), MAX_OBSERVABLES, "observables")
    for obs in observables:
        span = max((numbers[-1] - numbers[0] for numbers in obs.idl.values()), default=0)
        check_count(path, span, MAX_SPAN, "configurations")
    try:
        with np.errstate(all="raise", under="ignore"):
            for obs in observables:
                obs.gamma_method(S=2.0, tau_exp=0)
            return gamma_covariance(observables)
    except Exception as error:
        raise damaged(path, f"the Γ-method fails on it: {error!r}") from None


def read_pyerrors(path: Path, options: Options) -> Contents:
    """Means with the covariance of the Γ-method or, if asked for, bins."""
    entries = list(_observables(path))
    named = [(name, obs) for name, obs in entries if obs is not None]
    correlators = [f"{name} (a Corr)" for name, obs in entries if obs is None]
    if correlators:
        unread = f"{path}: {', '.join(correlators)[:300]} is not read: save the entries that you need as Obs"
        if not named:
            raise ValueError(unread)
        warn(unread)
    if options.names is not None:
        if len(options.names) != len(named):
            raise ValueError(f"{path} has {len(named)} observables, but there are {len(options.names)} names")
        named = [(name, obs) for name, (_, obs) in zip(options.names, named, strict=True) if name]
    observables = dict(named)
    if not observables or len(observables) < len(named):
        raise ValueError(f"{path} has no observable, or two of one name: name them in order (--names, names=)")

    wanted = options.renaming(path, observables)
    chosen = {name: obs for name, obs in observables.items() if name in wanted}
    ignored = (*(name for name in observables if name not in chosen), *correlators)
    if options.says_bins:
        return Contents("pyerrors JSON", _bins(path, chosen), "bins", ignored=ignored)
    covariance = _covariance(path, list(chosen.values()))
    means = {name: np.array([obs.value], float) for name, obs in chosen.items()}
    method = "the covariance is that of pyerrors' Gamma method, with S = 2"
    return Contents("pyerrors JSON", means, "means", covariance=covariance, method=method, ignored=ignored)
