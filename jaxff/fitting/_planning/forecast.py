"""`forecast`, which linearises an analysis at its start. The formulas are in `design.py`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from jaxff._data.ensemble import at_constants
from jaxff._runtime.process import warn
from jaxff._runtime.types import mixes_types
from jaxff.fitting._analysis import Analysis
from jaxff.fitting._fit import central_result
from jaxff.fitting._parameters import Parameters, flatten
from jaxff.fitting._planning.data_groups import DataGroups
from jaxff.fitting._planning.design import LinearisedFit
from jaxff.fitting._planning.outcome import Forecast
from jaxff.fitting._planning.quantities import of_function, of_report
from jaxff.fitting._results.fitted import Fitted
from jaxff.fitting._results.noise import NOTICEABLE, Noise, noise_of, widest_pull
from jaxff.fitting._solve.objective import Objective
from jaxff.fitting._solve.problems import Minimum
from jaxff.fitting._terms.elements import Elements
from jaxff.fitting._wording import some

_FAR = 10.0  # From this root mean square of the levels' pulls, the start is not the model that the data are of.
_PRECISE = 0.003  # No lattice gives an element an error below this fraction of the median one.


def _moved(names: tuple[str, ...], start: np.ndarray, at: Parameters) -> np.ndarray:
    """The start, with the values of those parameters that `at` has."""
    changed = dict(zip(*flatten(at)[:2], strict=True))
    if unknown := [name for name in changed if name not in names]:
        raise ValueError(f"at has {unknown[0]!r}, which is no parameter: choose from {some(names, 12)}")
    return np.array([changed.get(name, value) for name, value in zip(names, start, strict=True)])


def _of_noise(noise: Sequence[Noise]) -> list[str]:
    """A warning if the covariance is so noisy that the errors have to allow for it. A hopeless one is refused."""
    remedy = "Use more samples or bins, or give a made-up covariance as an exact one, with Samples.from_covariance"
    if hopeless := [source.cause for source in noise if source.factor() == math.inf]:
        raise ValueError(f"the covariance of {hopeless[0]} is too noisy for a forecast. {remedy}")
    factor = widest_pull(noise)
    if factor < NOTICEABLE:
        return []
    causes = "; ".join(source.cause for source in noise if source.factor() >= NOTICEABLE)
    return [
        f"the covariance is noisy ({causes}), so fits would scatter up to {factor:.2f} times as far as it says. The "
        f"forecast includes that factor. {remedy}"
    ]


def _of_distant_start(objective: Objective, start: Minimum) -> list[str]:
    """A warning if the start has other levels than the data, so that it is hardly the model that is meant."""
    pulls = (objective.data[0] - start.prediction.values[0]) / objective.errors
    of_levels = np.concatenate([np.zeros(0), *(pulls[span] for _, span in objective.level_spans())])
    if np.sum(of_levels**2) <= _FAR**2 * len(of_levels):
        return []
    return [
        f"the levels at the start are typically {np.sqrt(np.mean(of_levels**2)):.0f} errors from the data, and a "
        "forecast holds for the start: give the values that you expect (at=, --start)"
    ]


def _of_precise_elements(objective: Objective) -> list[str]:
    """A warning of elements that nearly vanish and were given a relative error, so that they outweigh all others."""
    precise = []
    for term, _, prefix, span in objective.entries:
        if isinstance(term, Elements):
            errors = objective.errors[span]
            precise += [prefix + term.names[n] for n in np.flatnonzero(errors < _PRECISE * np.median(errors))]
    if not precise:
        return []
    return [
        f"the errors of {some(precise, 3)} are below {_PRECISE:g} of those of most elements, which may flatter the "
        "forecast: give elements absolute errors, or leave out those that a conserved current makes vanish"
    ]


def _at_start(objective: Objective) -> Minimum:
    """The model and its Jacobian at the start, by the fit's own program. The weights become those of a fit there."""
    x = objective.chart.coordinates(objective.start[None, objective.free])
    start = Minimum.at(x, objective.choose(x, is_search=False))
    (culprit,) = start.prediction.first_not_finite()
    if culprit >= 0:
        raise ValueError(f"{objective.not_finite(culprit)}; start elsewhere")
    if objective.varies_by_sample:
        objective.reweigh(start)
    return start


def _as_if_fitted(analysis: Analysis, objective: Objective, start: Minimum) -> Fitted:
    """What a report would be made from if the best fit were the start. It has no refits, and so no `derive` yet."""
    result = replace(
        central_result(objective, analysis.names, start), values=objective.start, unravel=analysis._unravel
    )
    shown = at_constants(analysis.ensembles[0], analysis.constants)
    spacings = analysis._spacings()
    units = spacings, spacings[0] if spacings else None, analysis.scalar_dimension
    return Fitted(analysis.ensembles, shown, analysis._model.given, result, NotImplemented, *units)


@mixes_types
def forecast(
    analysis: Analysis, function: Callable[[Parameters], Parameters] | None = None, *, at: Parameters | None = None
) -> Forecast:
    r"""The errors that a fit would give, from the data's errors alone and without a fit.

    $$ \sigma^2 = g \, (J^T C^{-1} J)^{-1} g^T $$

    J is the Jacobian of the data and the priors in the free parameters, C their covariance, and g the gradient of the
    function. All are taken at the start. The data's values serve only to match their levels to the model's. What the
    data do not determine has an infinite error.

    Args:
        analysis: An `Analysis`, whose priors, fixed parameters and SVD cut apply.
        function: A JAX function from the parameters to a number, an array or a pytree, real or complex. By default the
            quantities are the radii, moments, masses and widths that a report would give, in a dict.
        at: Values for some or all parameters in place of the start, such as those of an earlier fit.

    Returns:
        A `Forecast`.

    Example::

        >>> planned = fitting.forecast(analysis, lambda p: p["coupling"] ** 2, at={"mass": 2.8, "coupling": 6.0})
        >>> print(f"{planned.value:.1f} ± {planned.error:.2f}", planned.ranking()[0].name)
        36.0 ± 0.67 000/T1u/1
    """
    if not isinstance(analysis, Analysis):
        raise TypeError(f"analysis = {analysis!r}: give a fitting.Analysis, as jaxff.io.load_analysis does")
    if function is not None and not callable(function):
        raise TypeError(f'function = {function!r}: give a function of the parameters, such as lambda p: p["mass"]')
    objective = analysis._objective(analysis._options())
    if not objective.free.any():
        raise ValueError("all parameters are fixed, so there is no error to forecast: free one")
    if at is not None:
        objective.start = _moved(analysis.names, objective.start, at)
    of_data = analysis._warn_of_the_data()
    start = _at_start(objective)
    noise = noise_of(objective, start)
    of_noise = _of_noise(noise)
    for message in of_noise:
        warn(message)

    free_values = objective.start[objective.free]
    design = LinearisedFit(
        names=tuple(np.array(analysis.names)[objective.free].tolist()),
        sizes=np.maximum(np.abs(free_values), 1.0),
        jacobian=start.prediction.jacobian[0] / objective.chart.slopes(free_values),  # from the chart to the parameters
        white=objective.white,
        errors=objective.errors,
        is_kept=np.ones(len(objective.labels), bool),
        source_of=objective.source_of,
        noise=noise,
        raised=objective.raised,
        is_inflated=bool(of_noise) or analysis.errors == "inflated",
    )
    spacing = None
    if function is None:
        scales = np.minimum(design.units, 100 * design.sizes)  # A step must stay small even if an error is huge.
        fitted = _as_if_fitted(analysis, objective, start)
        spacing = fitted.spacing
        quantities = of_report(fitted, analysis.capture, objective.free, scales)
    else:
        quantities = of_function(function, analysis._unravel, objective.start, objective.free)
    warnings = (
        *of_data,
        *of_noise,
        *_of_distant_start(objective, start),
        *_of_precise_elements(objective),
        *quantities.caveats,
    )
    values = dict(zip(analysis.names, objective.start.tolist(), strict=True))
    return Forecast(
        warnings, design, DataGroups.of(objective, analysis.ensembles), quantities, values, _spacing=spacing
    )
