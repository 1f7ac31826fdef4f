"""The outcome of a fit."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.special import chdtrc

from jaxff._checks import numbers
from jaxff.fitting._samples import deviations


def flatten(parameters: Any) -> tuple[tuple[str, ...], np.ndarray, Callable[[Any], Any]]:
    """Names and values of a pytree's numbers, and the way back."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(parameters):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        shape = numbers(f"parameter {name}", leaf).shape
        names += [name + (str(list(index)) if index else "") for index in np.ndindex(shape)]
    values, unravel = ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), parameters))
    return tuple(names), np.asarray(values), unravel


def _compact(value: float, error: float) -> str:
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.6g}" + ("" if error == 0 else f"({error})")
    exponent = math.floor(math.log10(max(abs(value), error)))
    if not -5 < exponent < 6:
        return f"{_compact(value / 10**exponent, error / 10**exponent)}e{exponent:+03d}"
    leading = math.floor(math.log10(error))
    places = max(0, 1 - leading + (error < 2 * 10.0**leading))  # two digits of the error, or three after a leading 1
    digits = f"{error:.{places}f}" if error >= 1 else f"{round(error * 10**places)}"
    return f"{value:.{places}f}({digits})"


class Estimate(NamedTuple):
    """A value with its error, which prints as 0.39678(133). A complex error holds those of the two parts."""

    value: Any
    error: Any

    def __str__(self) -> str:
        if np.ndim(self.value):
            return "[" + ", ".join(str(Estimate(*pair)) for pair in zip(self.value, self.error, strict=True)) + "]"
        if np.iscomplexobj(self.value):
            imaginary = _compact(abs(self.value.imag), self.error.imag)
            return f"{_compact(self.value.real, self.error.real)} {'-' if self.value.imag < 0 else '+'} {imaginary}i"
        return _compact(float(self.value), float(self.error))

    def __repr__(self) -> str:
        return str(self)


def estimate(central: np.ndarray, samples: np.ndarray, blocks: tuple[tuple[str, int], ...]) -> Estimate:
    """Independent blocks of samples, each (kind, count), add in variance."""
    rows = _deviations(samples, blocks)
    error = np.linalg.norm(rows.real, axis=0) + (1j * np.linalg.norm(rows.imag, axis=0) if np.iscomplexobj(rows) else 0)
    return Estimate(central[()], np.asarray(error)[()])


def _deviations(samples: np.ndarray, blocks: tuple[tuple[str, int], ...]) -> np.ndarray:
    parts = np.split(
        samples - samples[np.isfinite(samples).reshape(len(samples), -1).all(axis=1).argmax()],
        np.cumsum([n for _, n in blocks])[:-1],
    )
    return np.concatenate([deviations(part, kind) for part, (kind, _) in zip(parts, blocks, strict=True)])


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Best-fit parameters with their refits. `result["mass"]` is an Estimate, and `print(result)` a report."""

    names: tuple[str, ...]
    values: np.ndarray
    samples: np.ndarray  # (refits, parameters); NaN where a refit failed
    blocks: tuple[tuple[str, int], ...]  # the kind and number of the refits, in order
    fixed: tuple[str, ...]
    chi2: float
    labels: tuple[str, ...]  # of the data, priors included
    data: np.ndarray
    model: np.ndarray
    errors: np.ndarray  # of data minus model
    svd_modes: int
    unravel: Callable[[Any], Any] | None = field(default=None)  # from a vector to the parameters' pytree

    @property
    def dof(self) -> int:
        return len(self.labels) - len(self.names) + len(self.fixed)

    @property
    def p_value(self) -> float:
        return float(chdtrc(self.dof, self.chi2)) if self.dof else math.nan

    @property
    def aic(self) -> float:
        """χ² plus twice the number of free parameters."""
        return self.chi2 + 2 * (len(self.names) - len(self.fixed))

    @property
    def pulls(self) -> np.ndarray:
        return (self.data - self.model) / self.errors

    @property
    def failed(self) -> list[int]:
        """The refits that did not converge, counted from 0."""
        return np.flatnonzero(np.isnan(self.samples).any(axis=1)).tolist()

    @property
    def covariance(self) -> np.ndarray:
        rows = _deviations(self.samples, self.blocks)
        return rows.T @ rows

    @property
    def parameters(self) -> Any:
        """The best values, as the pytree that the fit was given."""
        return self._tree(self.values)

    def _tree(self, x: Any) -> Any:
        return self.unravel(x) if self.unravel else dict(zip(self.names, x, strict=True))

    def __getitem__(self, name: str) -> Estimate:
        if name not in self.names:
            raise KeyError(f"{name!r} is no parameter: choose from {', '.join(self.names)}")
        return estimate(
            np.asarray(self.values[self.names.index(name)]), self.samples[:, self.names.index(name)], self.blocks
        )

    def derive(self, function: Callable[[Any], Any]) -> Any:
        """Evaluate a JAX function of the parameters on every refit. Each array that it returns becomes an Estimate."""
        good = np.isfinite(self.samples).all(axis=1)
        x = np.r_[self.values[None], np.where(good[:, None], self.samples, self.values)]
        x = np.pad(x, ((0, -len(x) % 32), (0, 0)), "edge")
        results = jax.lax.map(lambda x: function(self._tree(x)), jnp.asarray(x), batch_size=32)

        def summarise(values: Any) -> Estimate:
            values = np.array(values)[: len(good) + 1] * 1.0
            lost = good & (np.isfinite(values[:1]) & ~np.isfinite(values[1:])).reshape(len(good), -1).any(axis=1)
            if lost.any():
                warnings.warn(
                    f"the function is not finite on {lost.sum()} refits, which its error leaves out",
                    RuntimeWarning,
                    stacklevel=2,
                )
            undefined = ~np.isfinite(values[0])
            samples = np.where(undefined, 0.0, values[1:])
            samples[~good] = np.nan
            result = estimate(np.asarray(values[0]), samples, self.blocks)
            return Estimate(result.value, np.where(undefined, np.nan, result.error)[()])

        return jax.tree.map(summarise, results)

    def failure_report(self) -> str:
        shown = ", ".join(map(str, self.failed[:10])) + (", …" if len(self.failed) > 10 else "")
        return (
            f"{len(self.failed)} of {len(self.samples)} refits failed ({shown}); the errors leave them out and may be "
            "too small: add priors, or widen the Box's range"
        )

    def __repr__(self) -> str:
        width = max(map(len, self.names + self.labels))
        lines = [f"{name:<{width}}  {self[name]}{'  (fixed)' * (name in self.fixed)}" for name in self.names]
        ratio = f" = {self.chi2 / self.dof:.2f}   p = {self.p_value:.3f}" if self.dof else ""
        lines += ["", f"chi2/dof = {self.chi2:.2f}/{self.dof}{ratio}   AIC = {self.aic:.2f}"]
        lines.append(
            "errors from "
            + " + ".join("a covariance" if k == "gaussian" else f"{n} {k} samples" for k, n in self.blocks)
        )
        lines += [f"the SVD cut raised {self.svd_modes} modes"] * bool(self.svd_modes) + [self.failure_report()] * bool(
            self.failed
        )
        lines += ["", f"{'':<{width}}  {'data':>18}  {'model':>12}   pull"]
        for label, value, error, model, pull in zip(
            self.labels, self.data, self.errors, self.model, self.pulls, strict=True
        ):
            lines.append(f"{label:<{width}}  {Estimate(value, error)!s:>18}  {model:>12.6g}  {pull:+5.2f}")
        return "\n".join(lines)
