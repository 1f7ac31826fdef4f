"""To and from gvar and pyerrors, which are optional. Means and covariances carry over; samples do not."""

import hashlib
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxff._data.samples import Samples
from jaxff._runtime.checks import extra
from jaxff._runtime.process import warn
from jaxff.fitting._results.result import Result

if TYPE_CHECKING:
    from gvar import GVar
    from pyerrors import Obs

_fit_named: dict[str, str] = {}  # from each name that `to_pyerrors` has used to the digest of its fit


def from_gvar(columns: Mapping[str, "GVar"]) -> Samples:
    """Means and their covariance, from gvar.

    What `to_gvar` makes of a fit to these samples stays correlated with those GVars.

    Args:
        columns: From each name to a GVar.

    Returns:
        `Samples`.

    Example::

        >>> import gvar
        >>> print(fitting.from_gvar({"000/T1u/0": gvar.gvar(2.7, 0.01)}).errors)
        [0.01]
    """
    gvar = extra("gvar", "gvar")
    gvars = tuple(columns.values())
    samples = Samples.from_covariance({name: gvar.mean(x) for name, x in columns.items()}, gvar.evalcov(list(gvars)))
    return samples._with_origin(gvars=gvars, gvar_rows=samples.rows)


def to_gvar(result: Result, *, data: bool = False) -> dict[str, "GVar"]:
    """The fitted parameters as correlated GVars.

    The correlations between parameters and data are kept, as in lsqfit. If the data came from `from_gvar`, the
    parameters are linear functions of those very GVars; that link alone is lost in a saved result.

    Args:
        result: From `Analysis.fit`.
        data: Whether to add the fitted data, by their labels.

    Returns:
        A dict by name.

    Example::

        >>> found = fitting.to_gvar(result)
        >>> print(found["mass"] / found["coupling"])
        0.4671(39)
    """
    gvar = extra("gvar", "gvar")
    names = result.names + (result.labels if data else ())
    wanted = slice(len(names))  # Everything joint has the parameters first, and then the data.
    if not data:
        covariance = result.covariance
    elif result.joint_covariance is None:
        raise ValueError("this result was saved without the correlations of its data: fit again, or leave out data")
    elif len(set(result.labels)) < len(result.labels):
        raise ValueError("two ensembles of this stored result have one name, so its labels repeat: fit again")
    else:
        covariance = result.joint_covariance[wanted, wanted]
    values = np.r_[result.values, result.data][wanted]
    if not result.links:
        return dict(zip(names, gvar.gvar(values, covariance), strict=True))

    # x = value + Σ_links R (g − ḡ) + rest, where g are the user's GVars and R is the response to them. The rest is made
    # of new, independent GVars, one for each mode of the covariance that the links leave unexplained.
    errors = np.sqrt(np.diag(covariance)) + 1e-150
    explained = sum(link.covariance[wanted, wanted] for link in result.links)
    variances, modes = np.linalg.eigh((covariance - explained) / np.outer(errors, errors))
    independent = gvar.gvar(np.zeros(len(names)), np.sqrt(variances.clip(0)))
    total = values + errors * (modes @ independent)
    for link in result.links:
        total = total + link.response[wanted] @ (np.array(link.gvars) - gvar.mean(link.gvars))
    return dict(zip(names, total, strict=True))


def _along_modes(variance: Callable[[np.ndarray], float], naive: np.ndarray) -> np.ndarray:
    """A covariance from the Γ-method's variance of linear combinations, and the covariance without autocorrelation.

    Each variance has a window of its own, so a slow mode would drown a difference from which it cancels. The variances
    are therefore taken along the directions that separate the modes: those in which both covariances are diagonal.
    """
    eigenvalues, axes = np.linalg.eigh(naive)
    kept = eigenvalues > 1e-14 * eigenvalues[-1]  # The others are rounding, from linearly dependent observables.
    white = (axes[:, kept] / np.sqrt(eigenvalues[kept])).T  # Each row is a combination of unit naive variance.

    # A first covariance of those combinations, from cov(a, b) = (var(a + b) − var(a − b))/4, serves to find the modes.
    rough = np.diag([variance(row) for row in white])
    for a, b in itertools.combinations(range(len(white)), 2):
        rough[a, b] = rough[b, a] = (variance(white[a] + white[b]) - variance(white[a] - white[b])) / 4
    modes = np.linalg.eigh(rough)[1]

    mode_variances = [variance(row) for row in modes.T @ white]
    to_observables = axes[:, kept] * np.sqrt(eigenvalues[kept]) @ modes  # (observables, modes)
    return (to_observables * mode_variances) @ to_observables.T


def from_pyerrors(columns: Mapping[str, "Obs"]) -> Samples:
    """Means and their covariance, from pyerrors.

    Each keeps its error. The correlations come from the Γ-method on linear combinations, with the largest S, tau_exp
    and N_sigma that any of them used. That takes n² runs for n observables.

    Args:
        columns: From each name to an Obs, whose `gamma_method` has run.

    Returns:
        `Samples`.

    Example::

        >>> import pyerrors
        >>> level = pyerrors.cov_Obs(2.7, 0.01**2, "level")
        >>> level.gamma_method()
        >>> print(fitting.from_pyerrors({"000/T1u/0": level}).errors)
        [0.01]
    """
    for name, observable in columns.items():
        if not hasattr(observable, "e_dvalue"):
            raise ValueError(f"{name} has no error yet: call its gamma_method() first")
    means = {name: x.value for name, x in columns.items()}
    samples = Samples.from_covariance(means, gamma_covariance(list(columns.values())))
    return samples._with_origin(method="the covariance is that of pyerrors' Gamma method")


def _naive_covariance(observables: Sequence["Obs"]) -> np.ndarray:
    """The covariance of observables on the same configurations, as if those had no autocorrelation.

    It is a sum of squares, so no direction is lost. `pyerrors.covariance` takes each pair on the configurations that
    those two share, and need not be positive.
    """
    first = observables[0]
    total = np.zeros((len(observables),) * 2)
    # Each Monte Carlo ensemble of N configurations adds Σ δ δᵀ/N², with the fluctuations δ of all its replicas.
    for ensemble in first.mc_names:
        replicas = first.e_content[ensemble]
        deltas = np.array([np.concatenate([x.deltas[replica] for replica in replicas]) for x in observables])
        total += deltas @ deltas.T / deltas.shape[1] ** 2
    # Each input that has a covariance and no configurations is propagated linearly.
    for name in first.cov_names:
        gradients = np.array([np.ravel(x.covobs[name].grad) for x in observables])
        total += gradients @ first.covobs[name].cov @ gradients.T
    return total


def gamma_covariance(observables: Sequence["Obs"]) -> np.ndarray:
    """The covariance of observables of pyerrors, with their own errors and the correlations of the Γ-method."""
    pyerrors = extra("pyerrors", "pyerrors")
    errors = np.array([x.dvalue for x in observables])
    scaled = [x / (error or 1.0) for x, error in zip(observables, errors, strict=True)]
    # An observable holds each setting by ensemble. The largest of all is taken.
    settings = {}
    for key in ("S", "tau_exp", "N_sigma"):
        settings[key] = max((value for x in observables for value in getattr(x, key).values()), default=0)

    def combined(weights: np.ndarray) -> "Obs":
        """Σ weight × observable. It lives on the configurations of all, even where a weight is 0."""
        return pyerrors.derived_observable(lambda x, **_: weights @ x, scaled, man_grad=weights)

    def variance(weights: np.ndarray) -> float:
        total = combined(weights)
        total.gamma_method(**settings)
        return total.dvalue**2

    on_all_configurations = [combined(row) for row in np.eye(len(scaled))]
    covariance = _along_modes(variance, _naive_covariance(on_all_configurations))
    # Only the correlations are kept from that matrix: each observable gets back the error that it came with.
    factors = errors / np.sqrt(np.diag(covariance) + 1e-300)
    return covariance * np.outer(factors, factors)


def to_pyerrors(result: Result, name: str | None = None) -> dict[str, "Obs"]:
    """The free parameters as correlated Obs.

    Args:
        result: From `Analysis.fit`.
        name: The name of their covariance. pyerrors takes all that share one to be fully correlated. The default
            follows from the result's numbers, so different fits are independent.

    Returns:
        A dict by name.

    Example::

        >>> print(f"{fitting.to_pyerrors(result)['mass'].value:.4f}")
        2.8016
    """
    free = [n for n, parameter in enumerate(result.names) if parameter not in result.fixed]
    values = result.values[free]
    covariance = result.covariance[np.ix_(free, free)]
    digest = hashlib.sha256(values.tobytes() + covariance.tobytes()).hexdigest()[:12]
    name = f"jaxff fit {digest}" if name is None else name
    if _fit_named.setdefault(name, digest) != digest:
        warn(f"another fit already has the name {name!r}, so pyerrors will take the two as fully correlated")
    observables = extra("pyerrors", "pyerrors").cov_Obs(values.tolist(), covariance, name)
    if len(free) <= 1:  # For a single value, pyerrors returns no list.
        observables = [observables]
    return {result.names[n]: x for n, x in zip(free, observables, strict=True)}
