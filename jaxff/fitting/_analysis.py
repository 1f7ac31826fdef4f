"""`Analysis`, the door to a global fit of one model to several ensembles.

The class checks what a user gives, keeps the terms that all its fits share, and hands the work on: a fit to `_fit.py`,
a predictor to `_predictor.py`, and poles and reports to `_results`.
"""

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import jax
import numpy as np

from jaxff._data.ensemble import Ensemble, at_constants, named_columns
from jaxff._data.rounding import mended_by_cut
from jaxff._data.samples import Samples
from jaxff._data.units import Spacing, Spacings, spacing_of_each
from jaxff._finite_volume.box import Box
from jaxff._form_factors.dimensions import SCALAR_DIMENSION
from jaxff._production.sources import Source
from jaxff._runtime.checks import integer, numbers
from jaxff._runtime.devices import device_list
from jaxff._runtime.process import warn
from jaxff._runtime.types import Array, Devices, Number, mixes_types
from jaxff._scattering.amplitude import Amplitude, checked
from jaxff._scattering.channels import Wave
from jaxff.fitting._batches import Workload
from jaxff.fitting._fit import fitted, messages_of, record_of_fit, sampling_methods
from jaxff.fitting._model import Ansatz, Functions, Model
from jaxff.fitting._parameters import Parameters, flatten, flatten_candidates, in_order
from jaxff.fitting._predictor import Predictor, density_of, predictor_at, predictor_near_minimum
from jaxff.fitting._results.ensembles import name_of, with_distinct_names
from jaxff.fitting._results.fitted import Fitted
from jaxff.fitting._results.pole_errors import PoleEstimate, pole_estimates, prepare_poles
from jaxff.fitting._results.report import Report, report_of
from jaxff.fitting._results.result import Result
from jaxff.fitting._solve.assembly import PLACES, Terms, assembled
from jaxff.fitting._solve.covariance import schedule
from jaxff.fitting._solve.objective import Objective
from jaxff.fitting._solve.options import FitOptions, PriorsByName, objective_of
from jaxff.fitting._solve.reciprocals import reciprocal_scales
from jaxff.fitting._solve.starts import nearest_candidate
from jaxff.fitting._terms.elements import layout_of
from jaxff.fitting._wording import some


def _listed(ensembles: Ensemble | Sequence[Ensemble]) -> list[Ensemble]:
    ensembles = [ensembles] if isinstance(ensembles, Ensemble) else list(ensembles)
    if not ensembles or not all(isinstance(ensemble, Ensemble) for ensemble in ensembles):
        kinds = some(type(ensemble).__name__ for ensemble in ensembles) or "nothing"
        raise TypeError(f"ensembles holds {kinds}: give an Ensemble, or a list of them")
    return ensembles


def _checked_dimension(scalar_dimension: int) -> int:
    return integer("scalar_dimension", scalar_dimension, 0, 12)


class Analysis:
    r"""Correlated least squares for the data of one or more ensembles.

    $$ \chi^2 = (\mathrm{data} - \mathrm{model})^T \, C^{-1} \, (\mathrm{data} - \mathrm{model}) $$

    C is the covariance of data minus model over the samples.

    Each of the four functions may take one more argument, as in amplitude(parameters, row). That is a dict of the
    ensemble's `constants` and of the sample's columns that are no data, as far as all ensembles have them.

    What does not depend on the parameters is computed here, and again only if a function comes to compute something
    else, as through a global.

    Args:
        ensembles: An `Ensemble`, or a list of them. Those that share a name get their L or their number after it.
        parameters: Starting values, as any pytree; usually a dict.
        amplitude: A function from the parameters to an `Amplitude`, and the energies are then fitted. Or a fixed one.
        smooth: For 2 → 2 elements, a function from the parameters to the A of `OnShell`, or to a dict of those by the
            letter of the current.
        w_df: In its place, W_df itself as a function of (parameters, P_f, P_i).
        sources: For 0 → 2 and 1 → 2 elements, a function from the parameters to a list with a `Source`, `Timelike` or
            `Photoproduction` for each current and initial state.
        elements_at: Where G and R are taken: "model" for the model's own levels, or "measured" for the data's.
        priors, fixed, svd_cut, starts, seed, errors, max_steps: What `fit` takes unless told otherwise.
        spacing, constants, capture, long, scalar_dimension: What `report` takes unless told otherwise.
        progress: Whether a terminal or notebook shows progress bars.
        devices: "all", a number or a list, to spread the work as in `spread`.

    Example::

        >>> fit = fitting.Analysis(ensemble, {"mass": 2.7, "coupling": 5.0}, amplitude=model).fit()
        >>> print(fit["mass"], fit["coupling"])
        2.8016(44) 5.997(56)
    """

    @mixes_types
    def __init__(
        self,
        ensembles: Ensemble | Sequence[Ensemble],
        parameters: Parameters,
        *,
        amplitude: Amplitude | Callable[..., Amplitude],
        smooth: Callable[..., Ansatz | Mapping[str, Ansatz]] | None = None,
        w_df: Callable[..., Array] | None = None,
        sources: Callable[..., Source | Sequence[Source]] | None = None,
        elements_at: str = "model",
        priors: PriorsByName | None = None,
        fixed: Sequence[str] = (),
        svd_cut: float = 0.0,
        starts: int = 1,
        seed: int = 0,
        errors: str = "refits",
        spacing: Spacings | None = None,
        constants: Mapping[str, float] | None = None,
        progress: bool = True,
        devices: Devices = None,
        max_steps: int | None = None,
        capture: bool = False,
        long: bool = False,
        scalar_dimension: int = SCALAR_DIMENSION,
    ) -> None:
        ensembles = with_distinct_names(_listed(ensembles))
        if elements_at not in PLACES:
            raise ValueError(f"elements_at = {elements_at!r}: choose from {', '.join(PLACES)}")
        self.elements_at = elements_at
        self.names, self._start, self._unravel = flatten(parameters)
        self._candidates: np.ndarray | None = None  # starting values, among which none has been chosen yet
        self._model = Model(self.names, self._unravel, Functions(amplitude, smooth, w_df, sources), ensembles)

        # A prior, or a flat parameter, adds two refits to those of the samples.
        most_refits = len(schedule([ensemble.samples for ensemble in ensembles]).rows) + 2 * len(self.names)
        self._work = Workload(most_refits, device_list(devices))
        self._progress = progress

        self.priors = dict(priors or {})
        self.fixed = (fixed,) if isinstance(fixed, str) else tuple(fixed)
        self.svd_cut = svd_cut
        # Bad values of these four are refused before anything is compiled. Each fit checks the other options.
        FitOptions({}, (), 0.0, starts, seed, errors, max_steps).checked(self.names)
        self.starts = starts
        self.seed = seed
        self.errors = errors
        self.max_steps = max_steps
        self.constants = dict(constants or {})
        self.capture = capture
        self.long = long
        self.scalar_dimension = _checked_dimension(scalar_dimension)
        self.spacing = spacing
        self.ensembles = ensembles
        self._spacings()  # This refuses a bad one before the fit, and not after it.

        # An analysis that is read from a file gets these two from there.
        self._origin: dict[str, object] = {}  # what the record says of that file
        self._expects_report = False  # If True, the search for poles is compiled on another core while the fit runs.

        self._model.check_has_data(ensembles)
        self._load(ensembles)

    def _spacings(self, spacing: Spacings | None = None) -> tuple[Spacing, ...]:
        """The spacing of each ensemble, from the one that is given or else from that of the analysis."""
        names = [name_of(self.ensembles, n) for n in range(len(self.ensembles))]
        return spacing_of_each(self.spacing if spacing is None else spacing, names)

    def _load(self, ensembles: list[Ensemble]) -> None:
        """Check these ensembles against the amplitude, and build their terms."""
        for ensemble in ensembles:
            checked(ensemble.central_box, self._amplitude_at_start(ensemble))
        kinds_of_channels = {
            tuple((channel.spins, channel.parity) for channel in ensemble.box.channels) for ensemble in ensembles
        }
        if len(kinds_of_channels) > 1:
            raise ValueError("the boxes of all ensembles must hold the same channels, in the same order")
        self.ensembles = ensembles
        self._built_for: object = None
        self._update()

    def _amplitude_at_start(self, ensemble: Ensemble) -> Amplitude:
        return self._model.amplitude(self._model.known(ensemble).behind(self._start))

    def _update(self) -> None:
        """Build the terms, unless the user's functions still compute what they did when that was last done."""
        amplitude = self._model.amplitude_now()
        layouts = [layout_of(ensemble, self._model, amplitude, self._start) for ensemble in self.ensembles]
        if (amplitude, layouts, self.elements_at) == self._built_for:
            return
        self._terms = assembled(
            self.ensembles,
            layouts,
            self._model,
            amplitude,
            self._start,
            self._work,
            elements_at=self.elements_at,
            progress=self._progress,
        )
        self._amplitude = amplitude
        self._built_for = amplitude, layouts, self.elements_at

    @mixes_types
    def with_samples(self, samples: Samples | Sequence[Samples]) -> "Analysis":
        """The same analysis of other samples, without compiling again.

        Args:
            samples: `Samples` with the same columns, or a list with one for each ensemble.
        """
        samples = [samples] if isinstance(samples, Samples) else list(samples)
        if [new.names for new in samples] != [ensemble.samples.names for ensemble in self.ensembles]:
            raise ValueError(
                "the new samples must have the columns of the old ones, in the same order, for each ensemble"
            )
        self._choose_start(self._terms)  # The start is chosen by the old data, so that both analyses share it.
        other = copy.copy(self)
        pairs = zip(self.ensembles, samples, strict=True)
        other._load([dataclasses.replace(ensemble, samples=new) for ensemble, new in pairs])
        return other

    @mixes_types
    def starting_from(self, candidates: Parameters) -> "Analysis":
        """The same analysis, starting from whichever candidate lies nearest to the energies.

        Args:
            candidates: A pytree like the parameters, with one more leading axis. Thousands cost little.
        """
        self._update()
        if not self._terms.search:
            raise ValueError("candidates are judged by the energies, which this analysis does not fit")
        other = copy.copy(self)
        other._candidates = flatten_candidates(candidates, self._unravel, self._start)
        return other

    def _choose_start(self, terms: Terms) -> None:
        """Replace the start by the best of the candidates, if there are some.

        This waits for the first fit or predictor, because each has a program of its own that can judge a start.
        """
        candidates = self._candidates  # They are read once, since another thread may be choosing among them too.
        if candidates is not None and terms.search:
            self._start = nearest_candidate(terms.search, candidates)
            self._candidates = None

    def _options(self, **arguments: object) -> FitOptions:
        """The checked options of one fit. An argument that is None or missing takes the value of the analysis."""
        values = [
            getattr(self, name) if arguments.get(name) is None else arguments[name] for name in FitOptions._fields
        ]
        return FitOptions._make(values).checked(self.names)

    def _objective(self, options: FitOptions, *, is_for_predictor: bool = False) -> Objective:
        """The χ² with these options, for the user's functions as they are now."""
        self._update()
        terms = self._terms
        # A covariance that rounding has left indefinite gives its samples only once this fit's SVD cut is known.
        if any(ensemble.samples.origin.rounded_rows for ensemble in self.ensembles):
            mended = [mended_by_cut(ensemble, options.svd_cut).samples for ensemble in self.ensembles]
            terms = self.with_samples(mended)._terms
        # A model that varies by sample needs the whole fit's program for its covariance. The predictor of any other
        # matches its levels with a program for the levels alone, which compiles sooner.
        if is_for_predictor and not any(entry.term.varies_by_sample for entry in terms.entries):
            terms = terms.with_small_search()
        self._choose_start(terms)
        scales = reciprocal_scales(self._model, self._amplitude, self._start, self.ensembles)
        return objective_of(terms, self.names, self._start, scales, options)

    @mixes_types
    def fit(
        self,
        *,
        priors: PriorsByName | None = None,
        fixed: Sequence[str] | None = None,
        svd_cut: float | None = None,
        starts: int | None = None,
        seed: int | None = None,
        errors: str | None = None,
        max_steps: int | None = None,
    ) -> Result:
        """Fit the central values, then all samples in one batch. Each argument replaces that of the analysis.

        Args:
            priors: Gaussian (mean, width) by name. The name of an array or of a subtree stands for all its numbers.
            fixed: Names that keep their starting values. With all of them, the result has χ² at the start.
            svd_cut: Each eigenvalue of an ensemble's correlation matrix is raised to this fraction of the largest.
            starts: How many central fits to run in one batch, from starts spread around the given one. The best is
                refitted, and `Result.minima` lists all that were found.
            seed: The seed from which those starts are drawn.
            errors: "refits"; "linear", from the curvature of χ² with no refits; or "inflated", from refits whose
                scatter makes up for a covariance from few bins.
            max_steps: The most steps of one fit or refit. The default is 100 for up to 8 free parameters, and grows as
                their square.

        Returns:
            A `Result`.

        Example::

            >>> print(analysis.fit(starts=8, priors={"coupling": (6, 0.01)})["coupling"])
            5.9999(98)
        """
        options = self._options(
            priors=priors, fixed=fixed, svd_cut=svd_cut, starts=starts, seed=seed, errors=errors, max_steps=max_steps
        )
        if self._expects_report:
            prepare_poles(self._model, self.ensembles[0], self._start, self._work)
        objective = self._objective(options)
        doubts = self._warn_of_the_data()
        result = fitted(objective, self.names, options, self._progress)
        start = dict(zip(self.names, self._start, strict=True))
        amplitude = self._amplitude_at_start(self.ensembles[0])
        record = record_of_fit(self.ensembles, start, amplitude, options, self.elements_at)
        result = dataclasses.replace(
            result,
            unravel=self._unravel,
            remarks=sampling_methods(self.ensembles),
            doubts=(*doubts, *result.doubts),
            notes=(*messages_of(self.ensembles, lambda ensemble: ensemble.notes), *result.notes),
            record=record | self._origin,
        )
        for message in result.warnings[len(doubts) :]:  # Those on the data have been given already.
            warn(message)
        return result

    def _warn_of_the_data(self) -> tuple[str, ...]:
        """Give the warnings on the data, and return them. They come before a fit, as they may explain its failure."""
        doubts = (*messages_of(self.ensembles, lambda ensemble: ensemble.warnings), *self._terms.doubts)
        for message in doubts:
            warn(message)
        return doubts

    @mixes_types
    def poles(
        self,
        result: Result,
        wave: Wave | int | None = None,
        *,
        ensemble: int = 0,
        constants: Mapping[str, float] | None = None,
    ) -> list[PoleEstimate]:
        """The poles of the fitted amplitude in one ensemble's range, with errors.

        Each is followed over the refits, with that sample's masses, and through a threshold if it crosses one.

        Args:
            result: From `Analysis.fit`.
            wave: A wave of the block that is to be searched; None for all blocks.
            ensemble: The number of the one whose range, masses and columns are used.
            constants: Values in place of that ensemble's constants or columns, such as {"a": 0}.

        Returns:
            For each pole, the `pole` at the best fit, and estimates of its `e`, `mass`, `width`, `couplings` and their
            `moduli`.

        Example::

            >>> print(analysis.poles(result)[0].e)
            2.7808(39) - 0.1105(24)i
        """
        rows = self._rows(result, ensemble)
        chosen = at_constants(self.ensembles[ensemble], constants)
        return pole_estimates(self._model, chosen, result, rows, wave, self._work)

    @mixes_types
    def report(
        self,
        result: Result,
        *,
        spacing: Spacings | None = None,
        ensemble: int = 0,
        constants: Mapping[str, float] | None = None,
        capture: bool | None = None,
        long: bool | None = None,
        scalar_dimension: int | None = None,
    ) -> Report:
        """What `jaxff fit` prints: each pole with its form factors and radii, χ², the warnings and the parameters.

        Args:
            result: From `fit`.
            spacing: The lattice spacing a in fm, or (a, its error), to give the tables and pictures in GeV and fm. With
                an anisotropy it is a_t. Ensembles in different lattice units need a dict of those by their names.
            ensemble: The one whose range, masses and current the poles and form factors are for.
            constants: Values in place of that ensemble's constants or columns, such as {"a": 0} for the continuum.
            capture: Whether to add, for each bound state, the amplitudes and cross sections of capture at Q² = 0.
            long: Whether to print the long tables too: the form factors against Q² or E*, and each datum with its pull.
            scalar_dimension: The mass dimension of a scalar current, for its form factors in GeV. It is 4 by default,
                as for m ψ̄ψ, and ψ̄ψ has 3.

        Returns:
            A `Report`.

        Example::

            >>> mass = analysis.report(result, spacing=(0.5, 0.01)).poles[0].physical_quantities["mass"]
            >>> print(mass, mass.unit)
            1.097(22) GeV
        """
        spacings = self._spacings(spacing)
        dimension = _checked_dimension(self.scalar_dimension if scalar_dimension is None else scalar_dimension)
        number = integer("ensemble", ensemble, 0, len(self.ensembles) - 1)
        constants = self.constants if constants is None else constants
        derive = partial(self.derive, result, ensemble=number, constants=constants)
        shown = at_constants(self.ensembles[number], constants)
        poles = self.poles(result, ensemble=number, constants=constants)
        of_shown = spacings[number] if spacings else None
        fitted = Fitted(self.ensembles, shown, self._model.given, result, derive, spacings, of_shown, dimension)
        capture = self.capture if capture is None else capture
        return report_of(fitted, poles, capture=capture, long=self.long if long is None else long)

    def derive(
        self,
        result: Result,
        function: Callable[[Parameters, Box, Mapping[str, Number]], Parameters],
        *,
        ensemble: int = 0,
        constants: Mapping[str, float] | None = None,
    ) -> Parameters:
        """`Result.derive`, with each refit's own sample of one ensemble.

        The errors then include those of the masses, and of the form factors that a current takes from the columns.

        Args:
            result: From `Analysis.fit`.
            function: A JAX function of (parameters, box, columns). The columns hold the ensemble's constants too.
            ensemble: The number of the one whose range, masses and columns are used.
            constants: Values in place of that ensemble's constants or columns, such as {"a": 0}.

        Returns:
            What the function returns, with an `Estimate` for each array.

        Example::

            >>> print(analysis.derive(result, lambda p, box, columns: p["mass"] / box.m1))
            2.8016(44)
        """
        rows = np.r_[0, self._rows(result, ensemble)]  # The central fit comes first.
        chosen = at_constants(self.ensembles[ensemble], constants)
        columns = {name: values[rows] for name, values in named_columns(chosen).items()}

        def of_sample(parameters: Parameters, L: Array, masses: Array, columns: Mapping[str, Number]) -> Parameters:
            box = chosen.box.replace(L=L, masses=masses) if chosen.box_varies else chosen.central_box
            return function(parameters, box, columns)

        return result._derive(of_sample, chosen.sizes[rows], chosen.mass_samples[rows], columns)

    def _rows(self, result: Result, ensemble: int) -> np.ndarray:
        """The sample of one ensemble in each refit."""
        number = integer("ensemble", ensemble, 0, len(self.ensembles) - 1)
        sources = sorted({entry.source for entry in self._terms.entries})  # the ensembles that have fitted data
        planned = schedule([self.ensembles[n].samples for n in sources])
        if result.names != self.names or result.blocks[: len(planned.blocks)] != planned.blocks:
            raise ValueError("this result has other parameters or samples than this analysis")
        # The refits for priors and for flat parameters come last, and have the central sample.
        rows = np.zeros(len(result.samples), int)
        if number in sources:
            rows[: len(planned.rows) - 1] = planned.rows[1:, sources.index(number)]
        return rows

    def _objective_for_a_user(self, priors: PriorsByName | None, svd_cut: float | None) -> Objective:
        """The χ² behind `predictor` and `log_density`, in which no parameter is fixed."""
        options = self._options(priors=priors, fixed=(), svd_cut=svd_cut)
        objective = self._objective(options, is_for_predictor=True)
        self._warn_of_the_data()
        return objective

    @mixes_types
    def predictor(
        self, at: Parameters | None = None, *, priors: PriorsByName | None = None, svd_cut: float | None = None
    ) -> Predictor:
        """The model's value of each datum as one small JAX function of the parameters. It needs no fit.

        Args:
            at: The parameters at which the levels are matched, the signs of the states follow the convention, and the
                covariance of data minus model is taken; by default the start. With matrix elements, give an amplitude
                that describes the levels.
            priors, svd_cut: As for `fit`.

        Returns:
            A `Predictor`.

        Example::

            >>> predictor = analysis.predictor(at=result.parameters)
            >>> print(f"{(predictor.residuals(result.parameters) ** 2).sum() - result.chi2:.4f}".lstrip("-"))
            0.0000
        """
        objective = self._objective_for_a_user(priors, svd_cut)
        x = self._start if at is None else np.asarray(numbers("at", in_order(self.names, at)))
        return predictor_at(objective, self.names, objective.chart.coordinates(x[None]), None)

    @mixes_types
    def log_density(
        self, *, priors: PriorsByName | None = None, svd_cut: float | None = None
    ) -> Callable[[Parameters], jax.Array]:
        """−χ²/2 of the central values as a JAX function of the parameters, for a sampler such as blackjax.

        It is the `Predictor.log_density` of a predictor whose covariance, matching of levels and signs of states are
        those of the best fit. Mostly a fit of the levels alone settles those, and none has to converge. Where the model
        fails, it is −∞ with a gradient of 0.

        Args:
            priors, svd_cut: As for `fit`.

        Returns:
            A function from the parameters to one number.
        """
        objective = self._objective_for_a_user(priors, svd_cut)
        return density_of(predictor_near_minimum(objective, self.names, self.starts, self.seed))
