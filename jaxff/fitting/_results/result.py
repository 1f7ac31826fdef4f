"""The outcome of a fit."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, cast

import jax
import numpy as np
from scipy.special import chdtrc

from jaxff._data.samples import counted
from jaxff._runtime.process import doing, warn
from jaxff._runtime.types import mixes_types
from jaxff._scattering.branches import over_refits, without_wraps
from jaxff.fitting._batches import ProblemSize
from jaxff.fitting._estimate import Estimate, block_deviations, estimate
from jaxff.fitting._parameters import Parameters, Unravel
from jaxff.fitting._results.ensembles import Extent
from jaxff.fitting._results.noise import Noise
from jaxff.fitting._solve.search import LocalMinimum
from jaxff.fitting._terms.matching import Match, Untaken, digits_for
from jaxff.fitting._wording import some

_SHOWN = 8  # the most minima that a report lists
_SHOWN_FAILURES = 10  # the most failed refits that a warning lists


class Link(NamedTuple):
    """How the parameters and the data, in this order, follow from the GVars of one ensemble."""

    gvars: tuple[object, ...]
    response: np.ndarray  # (parameters + data, gvars)
    covariance: np.ndarray  # the part of their joint covariance that these GVars explain


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Best-fit parameters with their refits. `result["mass"]` is an `Estimate`, and `print(result)` a report.

    Attributes:
        names, values: The names and the best values of all parameters.
        samples: Their values in each refit; shape (refits, parameters), NaN where one failed.
        blocks: The kind and the number of refits from each source.
        fixed: The names of the parameters that were held.
        chi2: χ² at the best fit.
        labels, data, model, errors: The label, value, prediction and error of each datum, priors included.
        svd_modes: How many modes of the correlations the SVD cut has raised.
        unravel: From `values` to the pytree of the start.
        matches, untaken: Each level's place in the model, and the model's levels that no datum took.
        failures: The reason for each refit that failed.
        flat, inverted, unbounded: Parameters whose error is a profile, whose inverse is reported too, or that run away.
        remarks, doubts, notes: What the report says on the method, as warnings, and as notes.
        record: What reproduces the fit.
        joint_covariance, links: The correlations that `to_gvar` hands on.
        minima, starts: Each `LocalMinimum` of the search, and its number of starts.
        method: How the errors were made: the `errors` of `Analysis.fit`.
        noise_factor, corrected_p_value: By how much few bins make the errors too small, and the p-value that allows for
            them.
        noise: Each ensemble's part in χ², with the bins and the covariance that `compare` needs.

    Example::

        >>> print(result["mass"], f"{result.chi2:.2f}/{result.dof}")
        2.8016(44) 0.19/2
        >>> print(result.derive(lambda p: p["coupling"] ** 2 / (4 * np.pi)))
        2.862(53)
    """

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
    unravel: Unravel | None = None  # from a vector to the parameters' pytree
    matches: tuple[Match, ...] = ()  # one for each measured level
    untaken: tuple[Untaken, ...] = ()
    failures: Mapping[int, str] = field(default_factory=dict)  # the reason for each of `failed`
    flat: tuple[str, ...] = ()  # parameters on which the model does not depend in first order, at the best fit
    remarks: tuple[str, ...] = ()  # on how the samples were made
    doubts: tuple[str, ...] = ()  # the ensembles' warnings
    record: Mapping[str, object] = field(default_factory=dict)  # the inputs with their hashes, settings and versions
    joint_covariance: np.ndarray | None = None  # of the parameters and then the data
    links: tuple[Link, ...] = ()
    inverted: tuple[str, ...] = ()  # parameters such as a scattering length, for which result["1/a"] is reported too
    unbounded: Mapping[str, str] = field(default_factory=dict)  # those that run away, each with its warning
    notes: tuple[str, ...] = ()  # on how the data were understood
    minima: tuple[LocalMinimum, ...] = ()  # all that were found, from the lowest
    starts: int = 1  # of the search
    method: str = "refits"  # of the errors: the `errors` of `Analysis.fit`
    noise_factor: float = 1.0  # by which noise in the covariance makes plain errors too small
    corrected_p_value: float = math.nan  # the p-value that allows for that noise
    noise: tuple[Noise, ...] = ()  # for each ensemble that has fitted data; empty in some stored results

    @property
    def dof(self) -> int:
        """The number of data and priors, less that of free parameters."""
        return len(self.labels) - len(self.names) + len(self.fixed)

    @property
    def p_value(self) -> float:
        """The chance of a larger χ²; NaN without a degree of freedom."""
        return float(chdtrc(self.dof, self.chi2)) if self.dof else math.nan

    @property
    def _is_prior(self) -> np.ndarray:
        """Which of the labels are those of priors. They come last."""
        return np.isin(self.labels, [f"prior: {name}" for name in self.names])

    @property
    def data_chi2(self) -> float:
        """χ² without the part of the priors."""
        return max(self.chi2 - float(np.sum(self.pulls[self._is_prior] ** 2)), 0.0)

    @property
    def aic(self) -> float:
        """`data_chi2` plus twice the number of free parameters. `compare` also allows for a noisy covariance."""
        return self.data_chi2 + 2 * (len(self.names) - len(self.fixed))

    @property
    def extents(self) -> list[Extent]:
        """For each ensemble: its shortest side `L`, its lightest `mass`, and their `exponential` e^(−mL)."""
        rows = cast(list[dict[str, float]], self.record.get("extents", []))
        return [Extent(str(row["ensemble"]), float(row["L"]), float(row["mass"])) for row in rows]

    @property
    def conventions(self) -> list[str]:
        """How the matrix elements were understood, in words. It is empty if they are in jaxff's own convention."""
        return list(cast(list[str], self.record.get("conventions", [])))

    @property
    def pulls(self) -> np.ndarray:
        """(data − model)/error for each datum."""
        return (self.data - self.model) / self.errors

    @property
    def failed(self) -> list[int]:
        """The refits that did not converge, counted from 0."""
        return np.flatnonzero(np.isnan(self.samples).any(axis=1)).tolist()

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of the parameters, in the order of `names`."""
        rows = block_deviations(self.samples, self.blocks)
        return rows.T @ rows

    @property
    def parameters(self) -> Parameters:
        """The best values, as the pytree that the fit was given."""
        return self._tree(self.values)

    def _tree(self, x: np.ndarray | jax.Array) -> Parameters:
        """A vector of all parameters as the pytree that the fit was given, or as a dict if that is not known."""
        return self.unravel(x) if self.unravel else dict(zip(self.names, x, strict=True))

    def __getitem__(self, name: str) -> Estimate:
        is_inverse = name not in self.names and str(name).startswith("1/")
        parameter = name[2:] if is_inverse else name
        if parameter not in self.names:
            raise KeyError(f"{name!r} is no parameter: choose from {some(self.names, 12)}")
        n = self.names.index(parameter)
        rows = np.r_[self.values[n], self.samples[:, n]]
        if is_inverse:
            rows = 1 / rows
        return estimate(np.asarray(rows[0]), rows[1:], self.blocks)

    def derive(self, function: Callable[[Parameters], Parameters]) -> Parameters:
        """Evaluate a function of the parameters on every refit.

        Angles are carried continuously from their central values, so a phase shift may pass 0 or π.

        Args:
            function: A JAX function of the parameters.

        Returns:
            What it returns, with an `Estimate` for each array.
        """
        return self._derive(function)

    @mixes_types
    def _derive(self, function: Callable[..., Parameters], *more: Parameters) -> Parameters:
        """`derive` for a function of further arguments. Each of `more` has a central row, and one for each refit."""
        has_converged = np.isfinite(self.samples).all(axis=1)
        # A failed refit is evaluated at the central values, so that the function never sees NaN, and is dropped below.
        x = np.r_[self.values[None], np.where(has_converged[:, None], self.samples, self.values)]

        def one(row: tuple[Parameters, ...]) -> Parameters:
            x, *others = row
            return function(self._tree(x), *others)

        with doing("compiling a function of the parameters, and running it on every refit"):
            results = over_refits(one, (x, *more), ProblemSize(2**15, on_cpu=32).problems)

        def summarise(values: np.ndarray) -> Estimate:
            """The estimate from one array of the function, (1 + refits, …)."""
            values = without_wraps(values * 1.0)  # The factor turns integers and booleans into floats.
            is_finite_centrally_only = np.isfinite(values[:1]) & ~np.isfinite(values[1:])
            is_lost = has_converged & is_finite_centrally_only.reshape(len(has_converged), -1).any(axis=1)
            if is_lost.any():
                warn(f"the function is not finite on {is_lost.sum()} refits, which its error leaves out")

            # One entry that is not finite drops a whole refit. So an entry that is undefined even at the central values
            # is set to 0 in all refits, which saves the errors of the other entries, and gets the error NaN afterwards.
            is_undefined = ~np.isfinite(values[0])
            samples = np.where(is_undefined, 0.0, values[1:])
            samples[~has_converged] = np.nan
            result = estimate(np.asarray(values[0]), samples, self.blocks)
            marked = Estimate(result.value, np.where(is_undefined, np.nan, result.error)[()])
            vars(marked).update(vars(result))  # An estimate keeps its interval outside the tuple.
            return marked

        return jax.tree.map(summarise, results)

    def failure_report(self) -> str:
        """Which refits failed, and why."""
        shown = ", ".join(map(str, self.failed[:_SHOWN_FAILURES]))
        if len(self.failed) > _SHOWN_FAILURES:
            shown += ", …"
        reasons = "".join(f"; in {n}, {reason}" for reason, n in Counter(self.failures.values()).most_common(3))
        return (
            f"{len(self.failed)} of {len(self.samples)} refits failed ({shown}){reasons}. The errors leave them out "
            "and may be too small: add priors, or fix a parameter"
        )

    @property
    def warnings(self) -> list[str]:
        """What a user should look into before publishing."""
        doubtful = [match.warning() for match in self.matches if match.crossed is not None and not match.pinned]
        if self.flat:
            doubtful.append(
                f"the model does not depend on {some(self.flat)} in first order at the best fit, as for a coupling at "
                "0, or has a kink there, so its error is taken from the shape of χ² and is only a guide: fix it, or "
                "fit its square"
            )
        if self.failed:
            doubtful.append(self.failure_report())
        return [*self.doubts, *self.unbounded.values(), *doubtful]

    @property
    def errors_from(self) -> str:
        """How the errors were made, in words."""
        sources = Counter(counted(*block) for block in self.blocks)
        joined = " + ".join(source if n == 1 else f"{n} × {source}" for source, n in sources.items())
        joined += f" ({'; '.join(self.remarks)})" if self.remarks else ""
        if self.method == "inflated":
            return f"{joined}, inflated for the noise of the covariance"
        return f"the curvature of χ², with {joined}" if self.method == "linear" else joined

    def _table(self, width: int) -> list[str]:
        """The lines of the table of data, model and pulls. A level also shows the free levels on both sides of it."""
        matches = list(self.matches)  # They are taken in turn, as a stored result may have one label twice.
        heading = f"{'':<{width}}  {'data':>18}  {'model':>12}   pull"
        lines = [heading + (f"  {'free below':>11} {'free above':>11}" if matches else "")]
        for n, label in enumerate(self.labels):
            datum = Estimate(self.data[n], self.errors[n])
            digits = digits_for(*datum)
            line = f"{label:<{width}}  {datum!s:>18}  {self.model[n]:>12.{digits}g}  {self.pulls[n]:+5.2f}"
            if matches and matches[0].label == label:
                match = matches.pop(0)
                free = ["-" if math.isnan(e) else f"{e:.{digits}g}" for e in (match.free_below, match.free_above)]
                line += "  {:>11} {:>11}".format(*free)
                if match.pinned:
                    line += "  pinned"
                elif match.crossed is not None:
                    line += "  across a free level"
            lines.append(line)
        return lines

    def _of_search(self) -> list[str]:
        """The lines that list the minima of a search from several starts."""
        lost = self.starts - sum(minimum.count for minimum in self.minima)
        heading = f"{self.starts} starts found {len(self.minima)} {'minima' if len(self.minima) > 1 else 'minimum'}"
        if lost:
            heading += f", and {lost} found none"
        lines = [heading]
        for minimum in self.minima[:_SHOWN]:
            values = some((f"{name} = {x:.5g}" for name, x in minimum.values.items() if name not in self.fixed), 24)
            lines.append(f"  chi2 = {minimum.chi2:.2f} from {minimum.count}: {values}")
        if len(self.minima) > _SHOWN:
            lines.append("  …")
        return lines

    def _remark_on(self, name: str) -> str:
        """What the report prints after the value of a parameter."""
        if name in self.fixed:
            return "  (fixed)"
        inverse = f"   1/{name} = {self[f'1/{name}']}" if name in self.inverted else ""
        return inverse + ("   (see the warning)" if name in self.unbounded else "")

    def _described(self, name: str) -> str:
        """A parameter as the report prints it. One that is unbounded gets its value and error alone."""
        return str(self[name]) if name in self.unbounded else self[name]._described()

    def _goodness(self) -> str:
        ratio = f" = {self.chi2 / self.dof:.2f}   p = {self.p_value:.3f}" if self.dof else ""
        return f"chi2/dof = {self.chi2:.2f}/{self.dof}{ratio}   AIC = {self.aic:.2f}"

    def _on_errors(self) -> list[str]:
        """The lines that say how the errors were made."""
        lines = [f"errors from {self.errors_from}"]
        if self.method == "inflated" and math.isfinite(self.corrected_p_value):
            lines.append(f"allowing for that noise, p = {self.corrected_p_value:.3f}")
        if self.svd_modes:
            lines.append(f"the SVD cut raised {self.svd_modes} modes")
        return lines

    def _on_data(self) -> list[str]:
        """The lines that say what the boxes and their twists are, and how the data were understood."""
        shapes = cast(list[str], self.record.get("shapes", []))
        return [*map(str, self.extents), *shapes, *self.conventions, *(f"note: {message}" for message in self.notes)]

    def __repr__(self) -> str:
        width = max(map(len, self.names + self.labels))
        lines = [f"{name:<{width}}  {self._described(name)}{self._remark_on(name)}" for name in self.names]
        lines += ["", self._goodness(), *self._on_errors(), *self._on_data()]
        lines += [f"warning: {message}" for message in self.warnings]
        if self.starts > 1:
            lines += ["", *self._of_search()]
        lines += ["", *self._table(width)]
        if self.untaken:
            digits = max((digits_for(match.e, match.error) for match in self.matches), default=6)
            lines += ["", "levels of the model among the data that no datum took:"]
            lines += [f"  {level.irrep} at {level.e:.{digits}g}" for level in self.untaken]
        return "\n".join(lines)
