"""A global fit: ensembles, a model, and the refit of every sample."""

import copy
import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._batching import on_device
from jaxff._checks import numbers, positive, refuse
from jaxff._spread import device_list
from jaxff.fitting._ensemble import Ensemble
from jaxff.fitting._model import Fixed, Model
from jaxff.fitting._objective import Objective
from jaxff.fitting._result import Result, flatten
from jaxff.fitting._samples import Samples


class Analysis:
    """Correlated least squares for the data of one or more ensembles.

    `parameters` is a pytree of starting values, usually a dict. `amplitude` is a function from it to an Amplitude,
    and the energies are then fitted; or a fixed Amplitude. To fit matrix elements as well, give one of

    - smooth(parameters) → a `Smooth`, or a function of (P_f, P_i): the A of `OnShell`;
    - w_df(parameters, P_f, P_i) → W_df itself.

    Everything that does not depend on the parameters is computed here, once. G and R are taken at the measured
    energies. `devices` spreads the samples as in `jaxff.spread`.
    """

    def __init__(
        self,
        ensembles: Ensemble | Sequence[Ensemble],
        parameters: Any,
        *,
        amplitude: Any,
        smooth: Callable[[Any], Any] | None = None,
        w_df: Callable[..., Any] | None = None,
        progress: bool = True,
        devices: Any = None,
    ) -> None:
        ensembles = [ensembles] if isinstance(ensembles, Ensemble) else list(ensembles)
        self.names, self._start, self._unravel = flatten(parameters)
        self._model = Model(ensembles, self._unravel, self._start, amplitude, smooth, w_df, device_list(devices))
        self._progress = progress
        self._load(ensembles)

    def _load(self, ensembles: list[Ensemble]) -> None:
        self.ensembles, fixed, central = ensembles, [], []
        for ensemble, levels, elements in zip(ensembles, self._model.levels, self._model.elements, strict=True):
            by_sample, at_centre = levels.prepare(ensemble) if levels else (None, None)
            fixed.append(
                Fixed(ensemble.leaves, by_sample, elements.prepare(ensemble, self._progress) if elements else None)
            )
            central.append(at_centre)
        self._fixed, self._central = on_device((fixed, central))

    def with_samples(self, samples: Samples | Sequence[Samples]) -> "Analysis":
        """The same analysis, without compiling again, of other samples with the same columns for each ensemble."""
        samples = [samples] if isinstance(samples, Samples) else list(samples)
        if [s.names for s in samples] != [e.samples.names for e in self.ensembles]:
            raise ValueError(
                "the new samples must have the columns of the old ones, in the same order, for each ensemble"
            )
        other = copy.copy(self)
        other._load([dataclasses.replace(e, samples=s) for e, s in zip(self.ensembles, samples, strict=True)])
        return other

    def starting_from(self, candidates: Any) -> "Analysis":
        """The same analysis, starting from whichever candidate lies nearest to the energies.

        `candidates` is a pytree like the parameters, with one more leading axis. Thousands cost little.
        """
        if not any(self._model.levels):
            raise ValueError("candidates are judged by the energies, which this analysis does not fit")
        x = np.concatenate([np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(candidates)], axis=1)
        distances = self._model.distances(x, self._fixed, self._central, [e.energies[0] for e in self.ensembles])
        spread = np.concatenate([0.003 * e.energies[0] + e.energies[1:].std(axis=0) for e in self.ensembles])
        loss = np.sum(np.log1p((np.concatenate(distances, axis=1) / spread) ** 2), axis=1)
        other = copy.copy(self)
        other._start = x[np.argmin(np.nan_to_num(loss, nan=np.inf))]
        return other

    def _objective(self, priors: Mapping[str, Any] | None, fixed: Sequence[str], svd_cut: float) -> Objective:
        priors, fixed = dict(priors or {}), [fixed] if isinstance(fixed, str) else list(fixed)
        for name in [*priors, *fixed]:
            if name not in self.names:
                raise ValueError(f"{name!r} is no parameter: choose from {', '.join(self.names)}")
        for name, prior in priors.items():
            if np.shape(prior) != (2,) or name in fixed:
                raise ValueError(
                    f"the prior of {name} = {prior!r}: give (mean, width), for a parameter that is not fixed"
                )
            priors[name] = (
                float(numbers(f"the prior of {name}", prior[0])),
                float(positive(f"the prior width of {name}", prior[1])),
            )
        refuse("svd_cut", svd_cut, not 0 <= numbers("svd_cut", svd_cut) < 1, "is out of range: give 0 ≤ svd_cut < 1")
        return Objective(
            self._model, self.ensembles, self._fixed, self._central, self.names, self._start, priors, fixed, svd_cut
        )

    def fit(
        self, *, priors: Mapping[str, Any] | None = None, fixed: Sequence[str] = (), svd_cut: float = 0.0
    ) -> Result:
        """Fit the central values, then all samples in one batch.

        `priors` maps names to Gaussian (mean, width). `fixed` names keep their starting values. `svd_cut` raises
        each eigenvalue of an ensemble's correlation matrix to at least that fraction of the largest.
        """
        objective = self._objective(priors, fixed, svd_cut)
        best = objective.fit_central()
        samples = objective.fit_samples(best, self._progress)
        residual = objective.data[0] - best.values[0]
        result = Result(
            names=self.names,
            values=objective.whole(best.x)[0],
            samples=np.where(samples.converged[:, None], objective.whole(samples.x), np.nan),
            blocks=objective.blocks,
            fixed=tuple(name for name, free in zip(self.names, objective.free, strict=True) if not free),
            chi2=float(np.sum((objective.white @ residual) ** 2)),
            labels=tuple(objective.labels),
            data=objective.data[0],
            model=best.values[0],
            errors=objective.errors,
            svd_modes=objective.svd_modes,
            unravel=self._unravel,
        )
        if result.failed:
            warnings.warn(result.failure_report(), RuntimeWarning, stacklevel=2)
        return result

    def log_density(
        self, *, priors: Mapping[str, Any] | None = None, svd_cut: float = 0.0
    ) -> Callable[[Any], jax.Array]:
        """−χ²/2 of the central values as a JAX function of the parameters, for a sampler such as blackjax.

        The covariance and the matching of levels are those of the best fit. It is −∞ where the model fails.
        """
        objective = self._objective(priors, (), svd_cut)
        best, count = objective.fit_central(), len(self.ensembles)

        def log_density(parameters: Any) -> jax.Array:
            x = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(parameters)])
            values = self._model.predict(x, [0] * count, best.values[0], self._fixed, objective.index, True)
            residual = objective.white @ (jnp.r_[values, x[objective.with_prior]] - objective.data[0])
            return jnp.where(jnp.isfinite(residual).all(), -(residual @ residual) / 2, -jnp.inf)

        return log_density
