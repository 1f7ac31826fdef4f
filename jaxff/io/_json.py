"""Strict JSON of results, reports and tables."""

import dataclasses
import json
import math

from jaxff._data.shape import Shape
from jaxff._version import __version__
from jaxff.fitting import Comparison, PhaseShifts, Report, Result
from jaxff.fitting._planning.outcome import Forecast
from jaxff.fitting._results.record import shapes_in
from jaxff.fitting._slips.outcome import ConventionCheck

# That of a fit. A release that knows only version 1 would compare an elongated or twisted box as if it were a periodic
# cube. So such fits are written as version 2, and all others as version 1, which every release reads.
FORMAT_VERSION = 2


def summary(result: Result) -> dict[str, object]:
    """A result as plain data, without its refits."""

    def attributes(*names: str) -> dict[str, object]:
        return {name: getattr(result, name) for name in names}

    rows = zip(result.labels, result.data, result.errors, result.model, result.pulls, strict=True)
    return {
        "format": "jaxff fit",
        "format_version": 1 if all(shape == Shape() for shape in shapes_in(result.record)) else FORMAT_VERSION,
        "jaxff_version": __version__,
        "parameters": {name: result[name]._as_json() for name in result.names},
        **attributes("chi2", "dof", "p_value", "aic", "fixed", "svd_modes", "blocks", "failed"),
        "data": [dict(zip(("label", "value", "error", "model", "pull"), row, strict=True)) for row in rows],
        "matches": [match._asdict() | {"crossed": match.crossed} for match in result.matches],
        "untaken": [level._asdict() for level in result.untaken],
        "failures": [{"refit": refit, "reason": reason} for refit, reason in result.failures.items()],
        "flat": result.flat,
        "inverses": {f"1/{name}": result[f"1/{name}"]._asdict() for name in result.inverted},
        "unbounded": dict(result.unbounded),
        **attributes("warnings", "errors_from", "remarks", "doubts", "notes"),
        "minima": [dataclasses.asdict(minimum) for minimum in result.minima],
        **attributes("starts", "method", "noise_factor", "corrected_p_value"),
        "record": dict(result.record),
    }


def _plain(x: object) -> object:
    """The same data in JSON's types. Strict JSON has no NaN or infinity, so those become None."""
    if isinstance(x, dict):
        return {key: _plain(item) for key, item in x.items()}
    if isinstance(x, list | tuple):
        return [_plain(item) for item in x]
    if hasattr(x, "tolist"):
        return _plain(x.tolist())
    if isinstance(x, complex):
        return {"re": _plain(x.real), "im": _plain(x.imag)}
    return None if isinstance(x, float) and not math.isfinite(x) else x


def to_json(value: object) -> str:
    """The text that the commands print with --json. What is not finite becomes null, and a complex number a dict.

    Args:
        value: A `Report`, a `Result` (without its refits), `PhaseShifts`, a `Comparison`, a `Forecast`, a
            `ConventionCheck`, or plain data.

    Returns:
        A string.

    Example::

        >>> jaxff.io.to_json([1 + 2j, np.nan]).count("null")
        1
    """
    if isinstance(value, Report):
        value = summary(value.result) | value._as_json()
    elif isinstance(value, Result):
        value = summary(value)
    elif isinstance(value, PhaseShifts | Comparison | Forecast | ConventionCheck):
        value = value._as_json()
    return json.dumps(_plain(value), indent=1, allow_nan=False)
