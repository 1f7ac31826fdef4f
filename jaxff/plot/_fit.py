"""The pictures of a fit."""

from collections import defaultdict
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxff._data.columns import same_level
from jaxff._data.ensemble import prefix_of
from jaxff._geometry.momenta import Momentum
from jaxff._scattering.channels import Wave
from jaxff.fitting import Estimate, PhaseShifts, Report
from jaxff.fitting._parameters import Parameters
from jaxff.fitting._results.ensembles import name_of
from jaxff.fitting._results.fitted import Fitted
from jaxff.fitting._results.form_factor_tables import Curve
from jaxff.fitting._results.report import wave_name
from jaxff.fitting._terms.b_tables import irreps_of
from jaxff.fitting._tools.phase_shifts import Point, points
from jaxff.plot._amplitudes import cross_sections, poles
from jaxff.plot._common import axes_or_new, legend, literal
from jaxff.plot._figures import panels
from jaxff.plot._spectrum import band, form_factor, phase_shifts, pulls, spectrum


def _draw_phase_shifts(ax: Axes, measured: list[Point], label: str | None = None, color: str | None = None) -> None:
    """Draw δ of the levels above threshold, as one series for each irrep, or as a single one with `label`."""
    series = defaultdict(list)
    for point in measured:
        if point.delta is not None:
            name = label or str(point.level.tower).replace("/", " ")
            series[name].append((*point.e, *point.delta))
    for name, rows in series.items():
        e, e_error, delta, delta_error = np.array(rows).T
        phase_shifts(e, delta, e_error, delta_error, label=literal(name), ax=ax, color=color)
    legend(ax)


def measured_phase_shifts(table: PhaseShifts, *, ax: Axes | None = None) -> Axes:
    """δ of each level against E*, with one series for each irrep.

    Args:
        table: From `fitting.phase_shifts`.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Example::

        >>> ax = jaxff.plot.measured_phase_shifts(fitting.phase_shifts(ensemble, 1))
    """
    ax = axes_or_new(ax)
    _draw_phase_shifts(ax, table.points)
    return ax


def energies_of(fitted: Fitted, threshold: float) -> np.ndarray:
    """The energies at which a curve is drawn: from just above a threshold to a little past the data."""
    highest = max(ensemble.energies[0].max() for ensemble in fitted.ensembles)
    box = fitted.shown.box
    reach = highest - threshold if highest > threshold else (box.e_max - box.e_min) / 5
    return threshold + np.linspace(1e-3, 1.1, 200) * reach


def _points(fitted: Fitted, wave: Wave) -> list[list[Point]]:
    """For each ensemble, what the levels that hold this wave alone say of its phase shift."""
    return [
        points(ensemble, wave, [level for level in ensemble.levels if fitted.waves_in(ensemble, level) == (wave,)])
        for ensemble in fitted.ensembles
    ]


def _cotangent(ax: Axes, fitted: Fitted, wave: Wave, measured: list[list[Point]]) -> None:
    """Draw q*^(2l+1) cot δ against q*², with its band and the levels. Unlike δ, it is real below threshold."""
    channels = fitted.shown.central_box.channels
    q2_of_data = [0.0]  # The range always holds the threshold.
    for ensemble, of_ensemble in zip(fitted.ensembles, measured, strict=True):
        channel = ensemble.central_box.channels[wave.channel]
        q2_of_data += [float(channel.q2(point.e.value)) for point in of_ensemble]
    q2_of_curve = min(q2_of_data) + np.ptp(q2_of_data) * np.linspace(-0.1, 1.1, 200)
    # E* = Σ √(m² + q*²), which is kept real where the margin reaches below q*² = −m².
    shown = channels[wave.channel]
    e = np.sum([np.sqrt(np.maximum(mass**2 + q2_of_curve, 1e-4 * mass**2)) for mass in (shown.m1, shown.m2)], axis=0)

    def cotangent(parameters: Parameters) -> jax.Array:
        """q*^(2l+1) cot δ is K̃⁻¹, which a block gives as inverse + 1/k."""
        (block,) = (block for block in fitted.model.amplitude_at(parameters).blocks if wave in block.waves)
        inverse, k = jax.vmap(partial(block.parts, channels))(jnp.asarray(e))
        return (inverse if k is None else inverse + 1 / k)[:, 0, 0]

    band(fitted.result, shown.q2(e), cotangent, ax=ax, color="0.2")
    for n, (ensemble, of_ensemble) in enumerate(zip(fitted.ensembles, measured, strict=True)):
        q2 = ensemble.central_box.channels[wave.channel].q2
        rows = [(*point.e, *point.cotangent) for point in of_ensemble]
        energy, energy_error, y, y_error = np.reshape(rows, (-1, 4)).T
        q2_error = q2(energy + energy_error) - q2(energy)
        label = literal(name_of(fitted.ensembles, n) or "data") if of_ensemble else None
        ax.errorbar(q2(energy), y, y_error, q2_error, fmt="o", markersize=4, linewidth=1, label=label)
    legend(ax)
    power = f"^{{{2 * wave.l + 1}}}" if wave.l else ""
    ax.set(xlabel="$q^2$", ylabel=rf"$q{power} \cot \delta$")


def _lone_wave(ax: Axes, fitted: Fitted, wave: Wave) -> None:
    """Draw the panel of a wave that couples to no other: δ if that can show the data, and otherwise its cotangent."""
    measured = _points(fitted, wave)
    is_below = [point.delta is None for of_ensemble in measured for point in of_ensemble]
    is_mostly_below = sum(is_below) > len(is_below) / 2
    thresholds = {float(ensemble.central_box.channels[wave.channel].threshold) for ensemble in fitted.ensembles}
    # Against E*, ensembles of different masses would not lie on one curve.
    if is_mostly_below or (wave.l == 0 and len(thresholds) > 1):
        _cotangent(ax, fitted, wave, measured)
    else:
        _phase_shift(ax, fitted, wave, measured)

    title = wave_name(wave, fitted.shown.box.channels)
    if fitted.given.with_row and fitted.shown.constants:
        title += ", the curve at " + ", ".join(f"{name} = {x:g}" for name, x in fitted.shown.constants.items())
    ax.set_title(literal(title))


def degrees_near(fitted: Fitted, wave: Wave, e: np.ndarray, centre: np.ndarray, parameters: Parameters) -> jax.Array:
    """δ in degrees at the energies e, on the branch nearest to the angles `centre`, which are in radians."""
    delta = fitted.model.amplitude_at(parameters).phase_shift(fitted.shown.central_box, e, wave)
    return jnp.degrees(delta - np.pi * jnp.round((delta - centre) / np.pi))


def _phase_shift(ax: Axes, fitted: Fitted, wave: Wave, measured: list[list[Point]]) -> None:
    """Draw δ with its band and the levels. δ is defined modulo π, so all are put on the branch of the best fit."""
    box = fitted.shown.central_box
    e = energies_of(fitted, float(box.channels[wave.channel].threshold))
    centre = np.unwrap(fitted.amplitude.phase_shift(box, e, wave), period=np.pi)
    band(fitted.result, e, partial(degrees_near, fitted, wave, e, centre), ax=ax, color="0.2")
    for n, of_ensemble in enumerate(measured):
        on_branch = []
        for point in of_ensemble:
            if point.delta is not None:
                turns = np.round((point.delta.value - np.interp(point.e.value, e, centre)) / np.pi)
                on_branch.append(point._replace(delta=Estimate(point.delta.value - np.pi * turns, point.delta.error)))
        if len(fitted.ensembles) > 1:
            _draw_phase_shifts(ax, on_branch, label=name_of(fitted.ensembles, n), color=f"C{n}")
        else:
            _draw_phase_shifts(ax, on_branch)
    ax.set(xlabel=r"$E^\star$", ylabel=r"$\delta$ (degrees)")


def draw_curve(ax: Axes, curve: Curve, title: str) -> None:
    """Draw a form factor of a report with its band, and the points that the data imply."""
    form_factor(curve.x, curve.y, ax=ax)
    if curve.points:
        x, y, error = np.array(curve.points).T
        label = "data" if curve.against == "E" else "data, carried to the pole"
        ax.errorbar(x, y, error, fmt="o", markersize=3, linewidth=1, color="0.15", label=label)
        ax.legend(fontsize="small")
    ax.set(title=literal(title), xlabel=r"$E^\star$" if curve.against == "E" else "$Q^2$", ylabel=literal(curve.name))


def _coupled(ax: Axes, report: Report, waves: tuple[Wave, ...]) -> None:
    """Draw the panel of a block of coupled waves, which shows ρ_a ρ_b |t_ab|²."""
    fitted = report._fitted
    box = fitted.shown.central_box
    e = energies_of(fitted, min(float(box.channels[wave.channel].threshold) for wave in waves))
    all_poles = [section.pole.pole for section in report.poles if section.pole]
    peaks = [pole for pole in all_poles if pole.waves == waves and pole.width > 0]
    # More energies go around each resonance, since a narrow one could fall between those of the even grid.
    near = [np.linspace(-4, 4, 41) * pole.width + pole.mass for pole in peaks]
    e = np.unique(np.clip(np.concatenate([e, *near]), e[0], e[-1]))
    cross_sections(box, fitted.model.amplitude_at, waves[0], e, result=fitted.result, ax=ax)


def _checked(report: Report) -> Fitted:
    if not isinstance(report, Report):
        raise TypeError(f"report is a {type(report).__name__}: give analysis.report(result)")
    return report._fitted


def fit(report: Report, *, figure: Figure | None = None) -> Figure:
    """The picture of `jaxff fit --plot`: a panel for each block and each form factor, the poles and the pulls.

    Args:
        report: From `Analysis.report`.
        figure: An empty figure to fill; by default a new one of pyplot.

    Returns:
        The figure.

    Example::

        >>> jaxff.plot.fit(report).savefig("fit.png")
    """
    fitted = _checked(report)
    curves = [(curve, f"timelike form factor {name}") for name, curve in report.timelike.form_factors.items()]
    pole_estimates = []
    for section in report.poles:
        assert section.pole is not None
        pole_estimates.append(section.pole)
        place = f"of the pole at {section.pole.e} on sheet {section.pole.pole.sheet}"
        for name, curve in section.form_factors.items():
            title = f"{name} form factor" if curve.against == "Q2" else name
            curves.append((curve, f"{title}\n{place}"))

    blocks = fitted.amplitude.blocks
    figure, axes = panels(len(blocks) + len(curves) + bool(pole_estimates) + 1, figure=figure)
    for ax, block in zip(axes, blocks, strict=False):
        if len(block.waves) == 1:
            _lone_wave(ax, fitted, block.waves[0])
        else:
            _coupled(ax, report, block.waves)
    for ax, (curve, title) in zip(axes[len(blocks) :], curves, strict=False):
        draw_curve(ax, curve, title)
    if pole_estimates:
        poles(fitted.shown.central_box, pole_estimates, ax=axes[-2])
    pulls(fitted.result, ax=axes[-1])
    return figure


def _levels_of_each_model(ax: Axes, fitted: Fitted, d: Momentum, irrep: str) -> None:
    """Mark the fitted levels of one irrep at each ensemble's L, as the model gives them with that one's columns."""
    model = {match.label: match.model for match in fitted.result.matches}
    marks = []
    for n, ensemble in enumerate(fitted.ensembles):
        for level in ensemble.levels:
            if same_level(level)[:2] == (d, irrep):
                label = prefix_of(fitted.ensembles, n) + str(level)
                marks.append((ensemble.sizes[0], model.get(label, np.nan)))
    ax.plot(*np.transpose(marks), "x", color="tab:red", label="model of each ensemble")
    ax.legend(fontsize="small", loc="upper right")


def fitted_levels(report: Report, *, figure: Figure | None = None) -> Figure:
    """The picture of `jaxff fit --plot-levels`: for each irrep, the data beside the model's levels against L.

    Args:
        report: From `Analysis.report`.
        figure: An empty figure to fill; by default a new one of pyplot.

    Returns:
        The figure.

    Example::

        >>> jaxff.plot.fitted_levels(report).savefig("levels.png")
    """
    fitted = _checked(report)
    irreps = sorted({key[:2] for ensemble in fitted.ensembles for key in irreps_of(ensemble)})
    figure, axes = panels(len(irreps), figure=figure)
    for ax, (d, irrep) in zip(axes, irreps, strict=True):
        spectrum(fitted.ensembles, fitted.amplitude, d, irrep, ax=ax)
        if fitted.given.with_row:  # Then the curves are those of one ensemble only.
            _levels_of_each_model(ax, fitted, d, irrep)
    return figure
