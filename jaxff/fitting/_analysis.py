"""A global fit: ensembles, a model, and the refit of every sample."""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._data.ensemble import Ensemble, prefix_of
from jaxff._data.samples import Samples
from jaxff._finite_volume.box import Box
from jaxff._production.sources import Source
from jaxff._runtime.checks import integer, numbers, positive, refuse
from jaxff._runtime.progress import doing, warn
from jaxff._runtime.promotion import mixes_types
from jaxff._runtime.spread import device_list
from jaxff._runtime.types import Array, Devices, Number
from jaxff._scattering.amplitude import Amplitude, checked
from jaxff._scattering.channels import Wave
from jaxff.fitting._batches import Workload
from jaxff.fitting._correlations import with_correlations
from jaxff.fitting._covariance import schedule
from jaxff.fitting._diagnosis import bounds
from jaxff.fitting._form_factor_tables import Fitted
from jaxff.fitting._model import Ansatz, Functions, Model
from jaxff.fitting._objective import Entry, Objective
from jaxff.fitting._parameters import Parameters, flatten, in_order
from jaxff.fitting._pole_errors import PoleEstimate, pole_estimates, prepare_poles
from jaxff.fitting._reciprocals import reciprocal_scales
from jaxff.fitting._record import plain, record_of, versions
from jaxff.fitting._report import Report, report_of
from jaxff.fitting._result import Result
from jaxff.fitting._search import central_fit, refits
from jaxff.fitting._terms.elements import Elements, layout_of
from jaxff.fitting._terms.levels import Levels, level_terms
from jaxff.fitting._terms.matching import Untaken
from jaxff.fitting._terms.term import Priors

PriorsByName = Mapping[str, Sequence[float]]


class _Choices(NamedTuple):
    priors: PriorsByName
    fixed: Sequence[str]
    svd_cut: float


class Analysis:
    """Correlated least squares for the data of one or more ensembles.

    `parameters` is a pytree of starting values, usually a dict. `amplitude` is a function from it to an Amplitude,
    and the energies are then fitted; or a fixed Amplitude. To fit 2 → 2 elements as well, give one of

    - smooth(parameters) → the A of `OnShell`: a `Smooth`, `Moments` or a function of (P_f, P_i); or a dict of those
      by the letter of the current;
    - w_df(parameters, P_f, P_i) → W_df itself.

    For 0 → 2 and 1 → 2 elements give sources(parameters) → a list with a `Source`, `Timelike` or `Photoproduction` for
    each current and initial state.

    Everything that does not depend on the parameters is computed here, and again only if a function that was
    given comes to compute something else, as through a global. G and R are taken at the measured
    energies. `devices` spreads the samples as in `jaxff.spread`.

    `priors`, `fixed` and `svd_cut` are what `fit` takes unless told otherwise, and `spacing` what `report` takes.
    """

    @mixes_types
    def __init__(
        self,
        ensembles: Ensemble | Sequence[Ensemble],
        parameters: Parameters,
        *,
        amplitude: Amplitude | Callable[[Parameters], Amplitude],
        smooth: Callable[[Parameters], Ansatz | Mapping[str, Ansatz]] | None = None,
        w_df: Callable[[Parameters, jax.Array, jax.Array], Array] | None = None,
        sources: Callable[[Parameters], Source | Sequence[Source]] | None = None,
        priors: PriorsByName | None = None,
        fixed: Sequence[str] = (),
        svd_cut: float = 0.0,
        spacing: float | None = None,
        progress: bool = True,
        devices: Devices = None,
    ) -> None:
        ensembles = [ensembles] if isinstance(ensembles, Ensemble) else list(ensembles)
        if not ensembles or not all(isinstance(ensemble, Ensemble) for ensemble in ensembles):
            raise TypeError(f"ensembles = {ensembles!r}: give an Ensemble, or a list of them")
        self.names, self._start, self._unravel = flatten(parameters)
        self._model = Model(self.names, self._unravel, Functions(amplitude, smooth, w_df, sources))
        most_refits = len(schedule([ensemble.samples for ensemble in ensembles]).rows) + 2 * len(self.names)
        self._work = Workload(most_refits, device_list(devices))
        self._progress = progress
        self.priors = dict(priors or {})
        self.fixed = (fixed,) if isinstance(fixed, str) else tuple(fixed)
        self.svd_cut = svd_cut
        self.spacing = None if spacing is None else float(positive("spacing", spacing))
        self._origin: dict[str, object] = {}  # for the record: the file that describes it
        if self._model.fits_elements and not any(ensemble.elements for ensemble in ensembles):
            raise ValueError(
                "there is an ansatz for W_df, but no column is a matrix element, headed as in 001/A1/0<J0>000/A1g/0"
            )
        if self._model.fits_sources and not any(ensemble.produced for ensemble in ensembles):
            raise ValueError("there are sources, but no column is headed as in 001/E/0/0<J1>vac or 001/E/0/0<J2>pi@000")
        if not (self._model.fits_elements or self._model.fits_sources or self._model.fits_energies):
            raise ValueError(
                "nothing depends on the parameters: make amplitude a function of them, or give smooth, w_df or sources"
            )
        self._load(ensembles)

    def _load(self, ensembles: list[Ensemble]) -> None:
        amplitude = self._model.amplitude(self._start)
        for ensemble in ensembles:
            checked(ensemble.central_box, amplitude)
        if len({tuple((c.spins, c.parity) for c in ensemble.box.channels) for ensemble in ensembles}) > 1:
            raise ValueError("the boxes of all ensembles must hold the same channels, in the same order")
        self.ensembles = ensembles
        self._built_for: object = None
        self._update()

    def _update(self) -> None:
        """Build the terms, unless the user's functions still compute what they did when that was last done."""
        amplitude = self._model.amplitude_now()
        layouts = [layout_of(ensemble, self._model, amplitude, self._start) for ensemble in self.ensembles]
        if (amplitude, layouts) == self._built_for:
            return
        fits_energies = self._model.fits_energies
        levels = level_terms(self.ensembles, amplitude, self._start, self._work) if fits_energies else []
        entries = []
        for n, (ensemble, layout) in enumerate(zip(self.ensembles, layouts, strict=True)):
            prefix = prefix_of(self.ensembles, n)
            if levels:
                entries.append(Entry(levels[n], n, prefix))
            if layout:
                entries.append(Entry(Elements(ensemble, layout, self._start, self._work, self._progress), n, prefix))
        self._amplitude = amplitude
        self._levels = levels
        self._entries = entries
        self._built_for = amplitude, layouts

    @mixes_types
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

    @mixes_types
    def starting_from(self, candidates: Parameters) -> "Analysis":
        """The same analysis, starting from whichever candidate lies nearest to the energies.

        `candidates` is a pytree like the parameters, with one more leading axis. Thousands cost little.
        """
        self._update()
        if not self._levels:
            raise ValueError("candidates are judged by the energies, which this analysis does not fit")
        arrays = jax.tree.map(lambda _, leaf: np.asarray(leaf), jax.eval_shape(self._unravel, self._start), candidates)
        leaves = jax.tree.leaves(arrays)
        x = np.concatenate([np.reshape(leaf, (len(leaf), -1)) for leaf in leaves], axis=1) * 1.0
        loss = np.zeros(len(x))
        for levels in self._levels:
            scatter = 0.003 * levels.data[0] + levels.data[1:].std(axis=0)
            loss += np.sum(np.log1p((levels.distances(x) / scatter) ** 2), axis=1)
        other = copy.copy(self)
        other._start = x[np.argmin(np.nan_to_num(loss, nan=np.inf))]
        return other

    def _choices(self, priors: PriorsByName | None, fixed: Sequence[str] | None, svd_cut: float | None) -> _Choices:
        """What is None is that of the analysis."""
        return _Choices(
            priors=dict(self.priors if priors is None else priors),
            fixed=[fixed] if isinstance(fixed, str) else list(self.fixed if fixed is None else fixed),
            svd_cut=self.svd_cut if svd_cut is None else svd_cut,
        )

    def _objective(self, choices: _Choices) -> Objective:
        priors, fixed, svd_cut = choices
        for name in [*priors, *fixed]:
            if name not in self.names:
                raise ValueError(f"{name!r} is no parameter: choose from {', '.join(self.names)}")
        gaussians = {}
        for name, prior in priors.items():
            if np.shape(prior) != (2,) or name in fixed:
                raise ValueError(
                    f"the prior of {name} = {prior!r}: give (mean, width), for a parameter that is not fixed"
                )
            mean, width = prior
            gaussians[name] = (
                float(numbers(f"the prior of {name}", mean)),
                float(positive(f"the prior width of {name}", width)),
            )
        refuse("svd_cut", svd_cut, not 0 <= numbers("svd_cut", svd_cut) < 1, "is out of range: give 0 ≤ svd_cut < 1")

        self._update()
        entries = self._entries + ([Entry(Priors(gaussians, self.names), len(self.ensembles), "")] if priors else [])
        free = np.array([name not in fixed for name in self.names], bool)
        data = sum(len(entry.term.names) for entry in entries)
        if free.sum() > data:
            raise ValueError(f"{data} data cannot fix {free.sum()} free parameters: add priors, or change fixed")
        scales = reciprocal_scales(self._amplitude, self._start, self.ensembles)
        return Objective(entries, self._start, free, scales, svd_cut)

    @mixes_types
    def fit(
        self, *, priors: PriorsByName | None = None, fixed: Sequence[str] | None = None, svd_cut: float | None = None
    ) -> Result:
        """Fit the central values, then all samples in one batch.

        `priors` maps names to Gaussian (mean, width). `fixed` names keep their starting values; with all of them
        fixed, the result has χ² at the start. `svd_cut` raises each eigenvalue of an ensemble's correlation matrix to
        at least that fraction of the largest. Each of the three that is given replaces that of the analysis.
        """
        choices = self._choices(priors, fixed, svd_cut)
        objective = self._objective(choices)
        with doing("fitting the central values", self._progress):
            best, matches = central_fit(objective, self.names)
        x = objective.whole(best.x)[0]
        values = best.prediction.values[0]
        refitted = refits(objective, best, self.names, self._progress)
        untaken: list[Untaken] = []
        for levels, _, prefix, span in objective.entries:
            untaken += levels.untaken(prefix, x, values[span]) if isinstance(levels, Levels) else []
        notes = [
            text
            for entry, own in objective.of_terms(best)
            for text in entry.term.notes(entry.prefix, own, objective.errors[entry.span])
        ]
        result = Result(
            names=self.names,
            values=x,
            samples=refitted.samples,
            blocks=refitted.blocks,
            fixed=tuple(name for name, is_free in zip(self.names, objective.free, strict=True) if not is_free),
            chi2=objective.chi2(best),
            labels=tuple(objective.labels),
            data=objective.data[0],
            model=values,
            errors=objective.errors,
            svd_modes=objective.svd_modes,
            unravel=self._unravel,
            matches=tuple(matches),
            untaken=tuple(untaken),
            failures=refitted.failures,
            flat=refitted.flat,
            remarks=self._remarks(lambda ensemble: filter(None, [ensemble.samples.origin.method])),
            doubts=self._remarks(lambda ensemble: ensemble.warnings),
            notes=tuple(notes),
            record=self._record(choices),
        )
        inverted, unbounded = bounds(objective, best, result)
        result = with_correlations(dataclasses.replace(result, inverted=inverted, unbounded=unbounded), objective)
        for message in result.warnings:
            warn(message)
        return result

    def _remarks(self, of: Callable[[Ensemble], Iterable[str]]) -> tuple[str, ...]:
        return tuple(prefix_of(self.ensembles, n) + text for n, own in enumerate(self.ensembles) for text in of(own))

    def _record(self, choices: _Choices) -> dict[str, object]:
        start = dict(zip(self.names, self._start, strict=True))
        amplitude = jax.tree.map(plain, self._model.amplitude(self._start))
        return {
            "ensembles": list(map(record_of, self.ensembles)),
            "settings": plain({"start": start, **choices._asdict(), "amplitude_at_start": amplitude}),
            "versions": versions(),
            **self._origin,
        }

    @mixes_types
    def poles(self, result: Result, wave: Wave | int | None = None, *, ensemble: int = 0) -> list[PoleEstimate]:
        """The poles of the fitted amplitude in one ensemble's range, in the block of `wave` or in all, with errors.

        Each is followed over the refits, with that sample's masses, and through a threshold if it crosses one.
        """
        rows = self._rows(result, ensemble)
        return pole_estimates(self._model, self.ensembles[ensemble], result, rows, wave, self._work)

    @mixes_types
    def report(self, result: Result, *, spacing: float | None = None, ensemble: int = 0) -> Report:
        """What `jaxff fit` prints: the result, each pole, and the form factors with their radii.

        Args:
            result: From `fit`.
            spacing: The lattice spacing in fm, to give masses in MeV and squared radii in fm² too.
            ensemble: The one whose range, masses and current the poles and form factors are for.

        Example::

            report = analysis.report(analysis.fit())
            print(report)
            report.poles[0].quantities["<r^2> charge"]
        """
        spacing = self.spacing if spacing is None else float(positive("spacing", spacing))
        number = integer("ensemble", ensemble, 0, len(self.ensembles) - 1)
        derive = partial(self.derive, result, ensemble=number)
        fitted = Fitted(self.ensembles, self.ensembles[number], self._model.given, result, derive)
        return report_of(fitted, self.poles(result, ensemble=number), spacing)

    def derive(
        self,
        result: Result,
        function: Callable[[Parameters, Box, Mapping[str, Number]], Parameters],
        *,
        ensemble: int = 0,
    ) -> Parameters:
        """`Result.derive` for function(parameters, box, columns), with each refit's own sample of one ensemble.

        The errors then include those of the masses, and of the form factors that a current takes from the columns.
        """
        rows = np.r_[0, self._rows(result, ensemble)]
        own = self.ensembles[ensemble]
        names = [name for name in own.samples.names if "/" not in name]
        extra = own.sizes[rows], own.mass_samples[rows], {name: own.samples[name][rows] for name in names}

        def of_sample(parameters: Parameters, L: Array, masses: Array, columns: Mapping[str, Number]) -> Parameters:
            return function(
                parameters, own.box.replace(L=L, masses=masses) if own.box_varies else own.central_box, columns
            )

        return result._derive(of_sample, *extra)

    def _rows(self, result: Result, ensemble: int) -> np.ndarray:
        """The sample of one ensemble in each refit."""
        number = integer("ensemble", ensemble, 0, len(self.ensembles) - 1)
        fitted = sorted({entry.source for entry in self._entries})
        planned = schedule([self.ensembles[n].samples for n in fitted])
        if result.names != self.names or result.blocks[: len(planned.blocks)] != planned.blocks:
            raise ValueError("this result has other parameters or samples than this analysis")
        rows = np.zeros(len(result.samples), int)  # the refits for priors come last, and have the central masses
        if number in fitted:
            rows[: len(planned.rows) - 1] = planned.rows[1:, fitted.index(number)]
        return rows

    @mixes_types
    def _prepare_poles(self) -> None:
        """Have what `poles` needs compiled while the fit runs."""
        prepare_poles(self._model, self.ensembles[0], self._start, self._work)

    @mixes_types
    def log_density(
        self, *, priors: PriorsByName | None = None, svd_cut: float | None = None
    ) -> Callable[[Parameters], jax.Array]:
        """−χ²/2 of the central values as a JAX function of the parameters, for a sampler such as blackjax.

        The covariance, the matching of levels and the signs of states are those of the best fit. It is −∞ where the
        model fails.
        """
        objective = self._objective(self._choices(priors, (), svd_cut))
        near = objective.of_terms(central_fit(objective, self.names)[0])

        @jax.jit
        @mixes_types
        def log_density(parameters: Parameters) -> jax.Array:
            x = in_order(self.names, parameters)
            values = jnp.concatenate([entry.term.central(x, prediction) for entry, prediction in near])
            residual = objective.white @ (values - objective.data[0])
            return jnp.where(jnp.isfinite(residual).all(), -(residual @ residual) / 2, -jnp.inf)

        return log_density
