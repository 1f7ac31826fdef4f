"""Fit results as JSON."""

import dataclasses
import json
import math
from typing import Any

import numpy as np

from jaxff._data.samples import RESAMPLINGS
from jaxff._runtime.checks import known_version
from jaxff._version import __version__
from jaxff.fitting import Result
from jaxff.fitting._parameters import Parameters, flatten
from jaxff.fitting._terms.matching import Match, Untaken
from jaxff.io._atomic import FilePath, replacing
from jaxff.io._text import read_text

FORMAT_VERSION = 1


def to_json(value: object) -> str:
    """Strict JSON: what is not finite becomes null."""

    def plain(x: object) -> object:
        if isinstance(x, dict):
            return {key: plain(item) for key, item in x.items()}
        if isinstance(x, list | tuple):
            return [plain(item) for item in x]
        if hasattr(x, "tolist"):
            return plain(x.tolist())
        if isinstance(x, complex):
            return {"re": plain(x.real), "im": plain(x.imag)}
        return None if isinstance(x, float) and not math.isfinite(x) else x

    return json.dumps(plain(value), indent=1, allow_nan=False)


def summary(result: Result) -> dict[str, object]:
    """Everything but the refits."""
    rows = zip(result.labels, result.data, result.errors, result.model, result.pulls, strict=True)
    return {
        "format": "jaxff fit",
        "format_version": FORMAT_VERSION,
        "jaxff_version": __version__,
        "parameters": {name: result[name]._asdict() for name in result.names},
        **{
            name: getattr(result, name)
            for name in ("chi2", "dof", "p_value", "aic", "fixed", "svd_modes", "blocks", "failed")
        },
        "data": [dict(zip(("label", "value", "error", "model", "pull"), row, strict=True)) for row in rows],
        "matches": [match._asdict() | {"crossed": match.crossed} for match in result.matches],
        "untaken": [level._asdict() for level in result.untaken],
        "failures": [{"refit": refit, "reason": reason} for refit, reason in result.failures.items()],
        "flat": result.flat,
        "inverses": {f"1/{name}": result[f"1/{name}"]._asdict() for name in result.inverted},
        "unbounded": dict(result.unbounded),
        "warnings": result.warnings,
        "errors_from": result.errors_from,
        "remarks": result.remarks,
        "doubts": result.doubts,
        "notes": result.notes,
        "record": dict(result.record),
    }


def save_result(path: FilePath, result: Result) -> None:
    """Write a result with all its refits, atomically."""
    arrays = {"names": result.names, "samples": result.samples, "joint_covariance": result.joint_covariance}
    with replacing(path) as file:
        file.write(to_json(summary(result) | arrays).encode())


def _match(row: dict[str, str | float | None]) -> Match:
    energies = np.array([row[key] for key in ("e", "error", "model", "free_below", "free_above")], float)
    e, error, model, below, above = energies.tolist()
    return Match(str(row["label"]), e, error, model, below, above, bool(row["pinned"]))


def _result(saved: dict[str, Any]) -> Result:
    known_version("it", saved["format_version"], FORMAT_VERSION)
    names, blocks = tuple(saved["names"]), tuple((str(kind), int(n)) for kind, n in saved["blocks"])
    values = np.array([saved["parameters"][name]["value"] for name in names], float)
    samples = np.array(saved["samples"], float)
    if samples.shape != (sum(n for _, n in blocks), len(names)) or not np.isfinite(values).all():
        raise ValueError(f"it has the values {values} and samples of shape {samples.shape}")
    if unknown := {kind for kind, _ in blocks} - {*RESAMPLINGS, "gaussian"}:
        raise ValueError(f"it has refits of the kind {unknown.pop()!r}")
    data, errors, model = (np.array([row[key] for row in saved["data"]], float) for key in ("value", "error", "model"))
    joint = saved.get("joint_covariance")
    return Result(
        names=names,
        values=values,
        samples=samples,
        blocks=blocks,
        fixed=tuple(saved["fixed"]),
        chi2=float(saved["chi2"]),
        labels=tuple(str(row["label"]) for row in saved["data"]),
        data=data,
        model=model,
        errors=errors,
        svd_modes=int(saved["svd_modes"]),
        matches=tuple(map(_match, saved.get("matches", ()))),
        untaken=tuple(Untaken(str(row["irrep"]), float(row["e"])) for row in saved.get("untaken", ())),
        flat=tuple(map(str, saved.get("flat", ()))),
        inverted=tuple(name for name in names if f"1/{name}" in saved.get("inverses", ())),
        unbounded={str(name): str(text) for name, text in dict(saved.get("unbounded", {})).items()},
        failures={int(row["refit"]): str(row["reason"]) for row in saved.get("failures", ())},
        remarks=tuple(map(str, saved.get("remarks", ()))),
        doubts=tuple(map(str, saved.get("doubts", ()))),
        notes=tuple(map(str, saved.get("notes", ()))),
        record=dict(saved.get("record", {})),
        joint_covariance=None if joint is None else np.array(joint, float).reshape((len(names) + len(data),) * 2),
    )


def load_result(path: FilePath, *, like: Parameters = None) -> Result:
    """Read what `save_result` wrote. The parameters are a flat dict, or a pytree shaped `like` the fitted one."""
    try:
        saved = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON, so it is damaged or cut short: {error}") from None
    if not isinstance(saved, dict) or saved.get("format") != "jaxff fit":
        raise ValueError(f"{path} is not a fit result written by jaxff")
    if type(version := saved.get("format_version")) is int:
        known_version(path, version, FORMAT_VERSION)
    try:
        result = _result(saved)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{path} is damaged, or is only the summary that --json prints ({error!r})") from None
    if like is None:
        return result
    names, _, unravel = flatten(like)
    if names != result.names:
        raise ValueError(f"like has the parameters {', '.join(names)}, but {path} has {', '.join(result.names)}")
    return dataclasses.replace(result, unravel=unravel)
