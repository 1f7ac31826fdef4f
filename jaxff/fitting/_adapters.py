"""To and from gvar and pyerrors, which are optional. Means and covariances carry over; samples do not."""

from collections.abc import Mapping
from typing import Any

from jaxff._checks import extra
from jaxff.fitting._result import Result
from jaxff.fitting._samples import Samples


def from_gvar(columns: Mapping[str, Any]) -> Samples:
    """From {name: GVar}."""
    gvar = extra("gvar", "gvar")
    return Samples.from_covariance(
        {name: gvar.mean(x) for name, x in columns.items()}, gvar.evalcov(list(columns.values()))
    )


def to_gvar(result: Result) -> dict[str, Any]:
    """The fitted parameters as correlated GVars."""
    return dict(zip(result.names, extra("gvar", "gvar").gvar(result.values, result.covariance), strict=True))


def from_pyerrors(columns: Mapping[str, Any]) -> Samples:
    """From {name: Obs}. Their `gamma_method` must have run, and its autocorrelation times are kept."""
    pyerrors = extra("pyerrors", "pyerrors")
    for name, observable in columns.items():
        if not hasattr(observable, "e_dvalue"):
            raise ValueError(f"{name} has no error yet: call its gamma_method() first")
    return Samples.from_covariance(
        {name: x.value for name, x in columns.items()}, pyerrors.covariance(list(columns.values()))
    )


def to_pyerrors(result: Result, name: str = "jaxff fit") -> dict[str, Any]:
    """The free parameters as correlated Obs, on a covariance called `name`. Give each fit a name of its own."""
    free = [n for n, parameter in enumerate(result.names) if parameter not in result.fixed]
    made = extra("pyerrors", "pyerrors").cov_Obs(result.values[free].tolist(), result.covariance[free][:, free], name)
    return {result.names[n]: x for n, x in zip(free, made if len(free) > 1 else [made], strict=True)}
