"""The pictures of several models of the same data."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from jaxff._data.units import factor_to
from jaxff._runtime.types import Array
from jaxff._scattering.channels import Wave
from jaxff.fitting import Comparison, Estimate
from jaxff.fitting._parameters import Parameters
from jaxff.fitting._results.report import wave_name
from jaxff.fitting._results.section import shown
from jaxff.plot._common import axes_or_new, legend, literal
from jaxff.plot._curves import draw_curve
from jaxff.plot._figures import panels
from jaxff.plot._fit import degrees_near, energies_of
from jaxff.plot._spectrum import with_band
from jaxff.plot._units import ENERGY, energy_label


def averaged_band(
    comparison: Comparison,
    x: ArrayLike,
    functions: Mapping[str, Callable[[Parameters], Array]],
    *,
    ax: Axes | None = None,
) -> Axes:
    """The average of a curve over the models with its 1σ band, and each model's own as a thin line.

    Args:
        comparison: From `fitting.compare`.
        x: Where the curve is drawn.
        functions: For each model, a function of its parameters that has a real value for each of x.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Example::

        >>> e = np.linspace(2.2, 3.5, 100)
        >>> def delta(p):
        ...     return model(p).phase_shift(box, e, 1)
        >>> comparison = fitting.compare({"plain": result, "prior": analysis.fit(priors={"coupling": (6, 0.1)})})
        >>> ax = jaxff.plot.averaged_band(comparison, e, {"plain": delta, "prior": delta})
    """
    comparison._check_names(functions)
    curves: dict[str, Estimate] = {name: comparison.results[name].derive(f) for name, f in functions.items()}
    if any(np.iscomplexobj(y.value) or np.shape(y.value) != np.shape(x) for y in curves.values()):
        raise ValueError("each function has to return a real value for each x")
    ax = with_band(axes_or_new(ax), x, comparison.average(curves), color="0.15", label="average")
    for name, y in curves.items():
        ax.plot(np.asarray(x), y.value, "--", linewidth=0.9, label=literal(name))
    legend(ax)
    return ax


def _phase_shift(ax: Axes, models: Comparison, best: str, wave: Wave) -> None:
    """Draw δ of one wave in every model, with the average. All take the energies and the branch of the `best`."""
    fitted = models.reports[best]._fitted
    box = fitted.shown.central_box
    e = energies_of(fitted, float(box.channels[wave.channel].threshold))
    centre = np.unwrap(fitted.amplitude.phase_shift(box, e, wave), period=np.pi)
    curves = {name: partial(degrees_near, report._fitted, wave, e, centre) for name, report in models.reports.items()}
    averaged_band(models, e * factor_to(ENERGY, models._spacing), curves, ax=ax)
    ax.set(
        xlabel=energy_label(models._spacing), ylabel=r"$\delta$ (degrees)", title=literal(wave_name(wave, box.channels))
    )


def comparison(models: Comparison, *, figure: Figure | None = None) -> Figure:
    """The picture of `jaxff compare --plot`: the weights, and the averages of each phase shift and form factor.

    Args:
        models: From `fitting.compare` of reports.
        figure: An empty figure to fill; by default a new one of pyplot.

    Returns:
        The figure.

    Example::

        >>> figure = jaxff.plot.comparison(fitting.compare({"first": report, "second": report}))
    """
    if not isinstance(models, Comparison) or not models._has_all_reports:
        raise TypeError("give fitting.compare of reports: results alone do not know their models")
    best = min(models.aic, key=models.aic.__getitem__)
    waves_by_model = [report._fitted.amplitude.partial_waves for report in models.reports.values()]
    waves = [wave for wave in waves_by_model[0] if all(wave in of_model for of_model in waves_by_model)]
    curves = [(curve, f"timelike form factor {name}") for name, curve in models._timelike().form_factors.items()]
    for pole in models.poles():
        mass = f"{pole.physical_quantities['mass']} GeV" if models.spacing else pole.quantities["mass"]
        for name, curve in shown(pole.form_factors).items():
            subject = f"{name} form factor" if curve.against == "Q2" else name
            curves.append((curve, f"{subject}\nof the pole at {mass}"))

    figure, axes = panels(1 + len(waves) + len(curves), figure=figure)
    axes[0].barh(range(len(models.weights)), list(models.weights.values()), color="0.6")
    axes[0].set_yticks(range(len(models.weights)), list(map(literal, models.weights)))
    axes[0].set(xlabel="weight", xlim=(0, 1), ylim=(len(models.weights) - 0.5, -0.5))
    for ax, wave in zip(axes[1:], waves, strict=False):
        _phase_shift(ax, models, best, wave)
    for ax, (curve, title) in zip(axes[1 + len(waves) :], curves, strict=False):
        draw_curve(ax, curve, title, models._spacing)
    return figure
