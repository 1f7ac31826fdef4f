"""Fit results as JSON."""

import json
import math
from typing import Any

import numpy as np

from jaxff._checks import known_version
from jaxff._version import __version__
from jaxff.fitting import Result
from jaxff.fitting._matching import Match, Untaken
from jaxff.fitting._parameters import flatten
from jaxff.io._atomic import FilePath, replacing
from jaxff.io._text import read_text

FORMAT_VERSION = 1


def to_json(value: Any) -> str:
    """Strict JSON: what is not finite becomes null."""

    def plain(x: Any) -> Any:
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


def summary(result: Result) -> dict[str, Any]:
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
        "warnings": result.warnings,
    }


def save_result(path: FilePath, result: Result) -> None:
    """Write a result with all its refits, atomically."""
    with replacing(path) as file:
        file.write(to_json(summary(result) | {"names": result.names, "samples": result.samples}).encode())


def _match(row: dict[str, str | float | None]) -> Match:
    energies = np.array([row[key] for key in ("e", "error", "model", "free_below", "free_above")], float)
    e, error, model, below, above = energies.tolist()
    return Match(str(row["label"]), e, error, model, below, above, bool(row["pinned"]))


def load_result(path: FilePath, *, like: Any = None) -> Result:
    """Read what `save_result` wrote. The parameters are a flat dict, or a pytree shaped `like` the fitted one."""
    try:
        saved = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None
    if not isinstance(saved, dict) or saved.get("format") != "jaxff fit":
        raise ValueError(f"{path} is not a fit result written by jaxff")
    unravel = None
    try:
        known_version(path, saved["format_version"], FORMAT_VERSION)
        names, blocks = tuple(saved["names"]), tuple((str(kind), int(n)) for kind, n in saved["blocks"])
        if like is not None:
            expected, _, unravel = flatten(like)
            if expected != names:
                raise ValueError(f"like has the parameters {', '.join(expected)}, but {path} has {', '.join(names)}")
        data, errors, model = (
            np.array([row[key] for row in saved["data"]], float) for key in ("value", "error", "model")
        )
        values, samples = (
            np.array([saved["parameters"][name]["value"] for name in names], float),
            np.array(saved["samples"], float),
        )
        if samples.shape != (sum(n for _, n in blocks), len(names)) or not np.isfinite(values).all():
            raise ValueError(f"{path} is damaged: it has the values {values} and samples of shape {samples.shape}")
        labels = tuple(row["label"] for row in saved["data"])
        fixed, chi2, modes = tuple(saved["fixed"]), float(saved["chi2"]), int(saved["svd_modes"])
        return Result(
            *(names, values, samples, blocks, fixed, chi2, labels, data, model, errors, modes, unravel),
            matches=tuple(map(_match, saved.get("matches", ()))),
            untaken=tuple(Untaken(str(row["irrep"]), float(row["e"])) for row in saved.get("untaken", ())),
            flat=tuple(map(str, saved.get("flat", ()))),
            failures={int(row["refit"]): str(row["reason"]) for row in saved.get("failures", ())},
        )
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged, or is only the summary that --json prints ({error!r})") from None
