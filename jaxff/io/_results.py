"""The files of a fit: its result as JSON, and its report as text, LaTeX, CSV or HTML.

The JSON is the `summary` that --json prints, with the refits and the covariances added. A key that came after the first
release is read with a default, so that every older file still opens.
"""

import dataclasses
import json
import shlex
from pathlib import Path
from typing import Any

import numpy as np

from jaxff._data.samples import RESAMPLINGS
from jaxff._runtime.checks import integer, known_version
from jaxff.fitting import Comparison, LocalMinimum, Report, Result
from jaxff.fitting._parameters import Parameters, flatten
from jaxff.fitting._results.formats import as_csv, as_html
from jaxff.fitting._results.latex import as_comments
from jaxff.fitting._results.noise import Noise
from jaxff.fitting._results.record import shapes_in
from jaxff.fitting._results.tables import Table
from jaxff.fitting._terms.matching import Match, Untaken
from jaxff.fitting._wording import some
from jaxff.io._atomic import FilePath, replacing
from jaxff.io._json import FORMAT_VERSION, summary, to_json
from jaxff.io._readers.text import read_text

JsonObject = dict[str, Any]  # as `json.loads` gives it; each value is converted, and so checked, where it is read


def save_result(path: FilePath, result: Result) -> None:
    """Write a result with all its refits, atomically.

    Args:
        path: Of the file.
        result: From `Analysis.fit`.

    Example::

        >>> jaxff.io.save_result("fit.json", result)
    """
    saved = summary(result) | {
        "names": result.names,
        "samples": result.samples,
        "joint_covariance": result.joint_covariance,
        "noise": [noise._asdict() for noise in result.noise],
    }
    with replacing(path) as file:
        file.write(to_json(saved).encode())


def _float_or_nan(value: float | None) -> float:
    """A number that was not finite is saved as null."""
    return float(np.array(value, float))


def _match(row: JsonObject) -> Match:
    energies = [_float_or_nan(row[key]) for key in ("e", "error", "model", "free_below", "free_above")]
    e, error, model, below, above = energies
    return Match(str(row["label"]), e, error, model, below, above, bool(row["pinned"]))


def _minimum(row: JsonObject) -> LocalMinimum:
    values = {str(name): float(value) for name, value in dict(row["values"]).items()}
    return LocalMinimum(float(row["chi2"]), values, int(row["count"]))


def _noise(row: JsonObject) -> Noise:
    size = int(row["data"])
    return Noise(
        prefix=str(row["prefix"]),
        resampling=str(row["resampling"]),
        samples=integer("samples", row["samples"], 2, 10**12),
        bins=None if row["bins"] is None else integer("bins", row["bins"], 2, 10**12),
        data=size,
        left=float(row["left"]),
        chi2=float(row["chi2"]),
        shares=np.array(row["shares"], float),
        covariance=np.array(row["covariance"], float).reshape(size, size),
    )


def _result(saved: JsonObject) -> Result:
    """The result in a file. Its entries are checked against each other, since a damaged file may be valid JSON."""
    known_version("it", saved["format_version"], FORMAT_VERSION)
    names = tuple(saved["names"])
    blocks = tuple((str(kind), int(count)) for kind, count in saved["blocks"])  # the kinds of refits, and their counts
    values = np.array([saved["parameters"][name]["value"] for name in names], float)
    samples = np.array(saved["samples"], float)
    if samples.shape != (sum(count for _, count in blocks), len(names)):
        raise ValueError(f"its samples have the shape {samples.shape}")
    if not np.isfinite(values).all():
        raise ValueError(f"its value of {names[np.argmin(np.isfinite(values))]} is not finite")
    if unknown := {kind for kind, _ in blocks} - {*RESAMPLINGS, "gaussian"}:
        raise ValueError(f"it has refits of the kind {unknown.pop()!r}")

    def column(key: str) -> np.ndarray:
        return np.array([row[key] for row in saved["data"]], float)

    def texts(key: str) -> tuple[str, ...]:
        return tuple(map(str, saved.get(key, ())))

    data = column("value")
    joint_covariance = saved.get("joint_covariance")
    if joint_covariance is not None:
        size = len(names) + len(data)
        joint_covariance = np.array(joint_covariance, float).reshape(size, size)
    result = Result(
        names=names,
        values=values,
        samples=samples,
        blocks=blocks,
        fixed=tuple(saved["fixed"]),
        chi2=float(saved["chi2"]),
        labels=tuple(str(row["label"]) for row in saved["data"]),
        data=data,
        model=column("model"),
        errors=column("error"),
        svd_modes=int(saved["svd_modes"]),
        matches=tuple(map(_match, saved.get("matches", ()))),
        untaken=tuple(Untaken(str(row["irrep"]), float(row["e"])) for row in saved.get("untaken", ())),
        flat=texts("flat"),
        inverted=tuple(name for name in names if f"1/{name}" in saved.get("inverses", ())),
        unbounded={str(name): str(text) for name, text in dict(saved.get("unbounded", {})).items()},
        failures={int(row["refit"]): str(row["reason"]) for row in saved.get("failures", ())},
        remarks=texts("remarks"),
        doubts=texts("doubts"),
        notes=texts("notes"),
        minima=tuple(map(_minimum, saved.get("minima", ()))),
        starts=int(saved.get("starts", 1)),
        method=str(saved.get("method", "refits")),
        noise_factor=float(saved.get("noise_factor", 1.0) or np.inf),  # Here null stands for infinity.
        corrected_p_value=_float_or_nan(saved.get("corrected_p_value")),
        record=dict(saved.get("record", {})),
        joint_covariance=joint_covariance,
        noise=tuple(map(_noise, saved.get("noise", ()))),
    )
    if result.noise and sum(noise.data for noise in result.noise) != np.sum(~result._is_prior):
        raise ValueError("its noise is that of other data")
    if not all(extent.L > 0 and extent.mass > 0 for extent in result.extents):
        raise ValueError("an ensemble's L or mass is not positive")
    shapes_in(result.record)  # This refuses sides and twists that are damaged.
    return result


def load_result(path: FilePath, *, like: Parameters = None) -> Result:
    """Read what `save_result` wrote.

    Args:
        path: Of the file.
        like: A pytree shaped as the fitted parameters. Without it they are a flat dict.

    Returns:
        A `fitting.Result`.

    Example::

        >>> jaxff.io.save_result("fit.json", result)
        >>> print(jaxff.io.load_result("fit.json")["mass"])
        2.8016(44)
    """
    try:
        saved = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON, so it is damaged or cut short: {error}") from None
    if not isinstance(saved, dict) or saved.get("format") != "jaxff fit":
        raise ValueError(f"{path} is not a fit result written by jaxff")
    version = saved.get("format_version")
    if type(version) is int:  # A newer file is refused as such here, and not as a damaged one below.
        known_version(path, version, FORMAT_VERSION)
    try:
        result = _result(saved)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{path} is damaged, or is only the summary that --json prints ({error!r})") from None
    if like is None:
        return result
    names, _, unravel = flatten(like)
    if names != result.names:
        raise ValueError(f"like has the parameters {some(names)}, but {path} has {some(result.names)}")
    return dataclasses.replace(result, unravel=unravel)


def _provenance(record: JsonObject) -> list[str]:
    """The command, each input with its SHA-256, and the versions. The result's JSON has the settings too."""
    files = {}
    if "analysis" in record:
        files[record["analysis"]["file"]] = record["analysis"]["sha256"]
    for ensemble in record.get("ensembles", ()):
        files |= ensemble["files"]
    lines = [shlex.join(record["command"])] if "command" in record else []
    lines += [f"{digest}  {name}" for name, digest in files.items()]
    lines.append(", ".join(f"{name} {version}" for name, version in record.get("versions", {}).items()))
    return lines


def _in_format(report: Report | Comparison, suffix: str) -> str:
    """The whole file for a name with this ending."""
    results = [report.result] if isinstance(report, Report) else report.results.values()
    provenance = list(dict.fromkeys(line for result in results for line in _provenance(dict(result.record))))
    record = Table("record", notes=provenance)
    if suffix == ".tex":
        return f"{report.to_latex()}\n{as_comments(provenance)}"
    if suffix == ".csv":
        return as_csv([*report._tables(long=True), record], report._stamp)
    if suffix in (".html", ".htm"):
        head = '<!DOCTYPE html>\n<meta charset="utf-8">\n<title>jaxff report</title>\n'
        style = "<style>body {font-family: sans-serif} td, th {padding-right: 1.5em}</style>\n"
        return head + style + as_html([*report._tables(report.long), record], report._stamp)
    return "\n\n".join([report._stamp, str(report), "\n".join(provenance)]) + "\n"


def save_report(path: FilePath, report: Report | Comparison) -> None:
    """Write a report atomically, followed by the hashes of its inputs and the versions.

    Args:
        path: Of the file. The endings .tex, .csv and .html choose those formats, and any other gives text.
        report: From `Analysis.report`, or from `fitting.compare`. A CSV file has the long tables in any case.

    Example::

        >>> jaxff.io.save_report("report.tex", report)
    """
    if not isinstance(report, Report | Comparison):
        raise TypeError(f"report is a {type(report).__name__}: give analysis.report(result)")
    text = _in_format(report, Path(path).suffix.lower())
    with replacing(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def save_comparison(path: FilePath, comparison: Comparison) -> None:
    """Write the JSON of a comparison atomically. It holds no refits, and is for reading by people and their scripts.

    Args:
        path: Of the file.
        comparison: From `fitting.compare`.

    Example::

        >>> jaxff.io.save_comparison("models.json", fitting.compare({"first": result, "second": result}))
    """
    if not isinstance(comparison, Comparison):
        raise TypeError(f"comparison is a {type(comparison).__name__}: give what fitting.compare returns")
    with replacing(path) as file:
        file.write(to_json(comparison).encode())
