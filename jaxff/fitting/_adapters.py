"""To and from gvar and pyerrors, which are optional. Means and covariances carry over; samples do not."""

import hashlib
import itertools
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxff._checks import extra
from jaxff.fitting._result import Result
from jaxff.fitting._samples import Samples

if TYPE_CHECKING:
    from gvar import GVar
    from pyerrors import Obs

_fit_named: dict[str, str] = {}


def from_gvar(columns: Mapping[str, "GVar"]) -> Samples:
    """From {name: GVar}."""
    gvar = extra("gvar", "gvar")
    return Samples.from_covariance(
        {name: gvar.mean(x) for name, x in columns.items()}, gvar.evalcov(list(columns.values()))
    )


def to_gvar(result: Result) -> dict[str, "GVar"]:
    """The fitted parameters as correlated GVars."""
    return dict(zip(result.names, extra("gvar", "gvar").gvar(result.values, result.covariance), strict=True))


def _gamma_covariance(variance: Callable[[np.ndarray], float], naive: np.ndarray) -> np.ndarray:
    """A covariance from the Γ-method's variance of linear combinations, and the covariance without autocorrelation.

    Each variance has a window of its own, so a slow mode would drown a difference from which it cancels. The variances
    are therefore taken along the directions that separate the modes: those in which both covariances are diagonal.
    """
    sizes, axes = np.linalg.eigh(naive)
    kept = sizes > 1e-14 * sizes[-1]
    white = (axes[:, kept] / np.sqrt(sizes[kept])).T  # combinations of unit naive variance
    rough = np.diag([variance(row) for row in white])
    for a, b in itertools.combinations(range(len(white)), 2):
        rough[a, b] = rough[b, a] = (variance(white[a] + white[b]) - variance(white[a] - white[b])) / 4
    modes = np.linalg.eigh(rough)[1]
    back = axes[:, kept] * np.sqrt(sizes[kept]) @ modes
    return (back * [variance(row) for row in modes.T @ white]) @ back.T


def from_pyerrors(columns: Mapping[str, "Obs"]) -> Samples:
    """From {name: Obs}, whose `gamma_method` must have run.

    Each keeps its error. The correlations come from the Γ-method on linear combinations, with the largest S, tau_exp
    and N_sigma that any of them used. That takes n² runs for n observables.
    """
    pyerrors, observables = extra("pyerrors", "pyerrors"), list(columns.values())
    for name, observable in columns.items():
        if not hasattr(observable, "e_dvalue"):
            raise ValueError(f"{name} has no error yet: call its gamma_method() first")
    errors = np.array([x.dvalue for x in observables])
    scaled = [x / (error or 1.0) for x, error in zip(observables, errors, strict=True)]
    settings = {
        key: max((value for x in observables for value in getattr(x, key).values()), default=0)
        for key in ("S", "tau_exp", "N_sigma")
    }

    def variance(weights: np.ndarray) -> float:
        total = pyerrors.derived_observable(lambda x, **_: weights @ x, scaled, man_grad=weights)
        total.gamma_method(**settings)
        return total.dvalue**2

    for x in scaled:
        x.gamma_method(S=0, tau_exp=0)
    covariance = _gamma_covariance(variance, np.nan_to_num(pyerrors.covariance(scaled)))
    factors = errors / np.sqrt(np.diag(covariance) + 1e-300)
    return Samples.from_covariance(
        {name: x.value for name, x in columns.items()}, covariance * np.outer(factors, factors)
    )


def to_pyerrors(result: Result, name: str | None = None) -> dict[str, "Obs"]:
    """The free parameters as correlated Obs, on a covariance called `name`.

    pyerrors takes all that share a name to be fully correlated. The default name follows from the result's numbers,
    so different fits are independent.
    """
    free = [n for n, parameter in enumerate(result.names) if parameter not in result.fixed]
    values, covariance = result.values[free], result.covariance[np.ix_(free, free)]
    digest = hashlib.sha256(values.tobytes() + covariance.tobytes()).hexdigest()[:12]
    name = f"jaxff fit {digest}" if name is None else name
    if _fit_named.setdefault(name, digest) != digest:
        message = f"another fit already has the name {name!r}, so pyerrors will take the two as fully correlated"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    made = extra("pyerrors", "pyerrors").cov_Obs(values.tolist(), covariance, name)
    return {result.names[n]: x for n, x in zip(free, made if len(free) > 1 else [made], strict=True)}
