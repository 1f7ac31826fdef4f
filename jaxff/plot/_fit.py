"""The pictures of a fit's amplitude and of its levels.

A spacing stretches the axes for data and curves alike, so these bands and bars hold the statistical errors alone.
"""

from collections import defaultdict
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxff._data.ensemble import prefix_of
from jaxff._data.units import Spacing, SpacingLike, factor_to, gev
from jaxff._scattering.channels import Wave
from jaxff.fitting import Estimate, PhaseShifts, Report
from jaxff.fitting._parameters import Parameters
from jaxff.fitting._results.ensembles import name_of
from jaxff.fitting._results.fitted import Fitted
from jaxff.fitting._results.report import wave_name
from jaxff.fitting._terms.b_tables import irreps_of
from jaxff.fitting._tools.phase_shifts import Point, points
from jaxff.plot._amplitudes import cross_sections
from jaxff.plot._common import axes_or_new, legend, literal
from jaxff.plot._figures import panels
from jaxff.plot._spectrum import Subject, band, draw_spectrum, phase_shifts
from jaxff.plot._units import ENERGY, LENGTH, energy_label, spacing_or_none, with_unit


def _draw_phase_shifts(
    ax: Axes, measured: list[Point], spacing: Spacing | None, label: str | None = None, color: str | None = None
) -> None:
    """Draw δ of the levels above threshold, as one series for each irrep, or as a single one with `label`."""
    to_gev = factor_to(ENERGY, spacing)
    series = defaultdict(list)
    for point in measured:
        if point.delta is not None:
            name = label or str(point.level.tower).replace("/", " ")
            series[name].append((*point.e, *point.delta))
    for name, rows in series.items():
        e, e_error, delta, delta_error = np.array(rows).T
        phase_shifts(e * to_gev, delta, e_error * to_gev, delta_error, label=literal(name), ax=ax, color=color)
    ax.set(xlabel=energy_label(spacing), ylabel=r"$\delta$ (degrees)")
    legend(ax)


def measured_phase_shifts(table: PhaseShifts, *, spacing: SpacingLike | None = None, ax: Axes | None = None) -> Axes:
    """δ of each level against E*, with one series for each irrep.

    Args:
        table: From `fitting.phase_shifts`.
        spacing: The lattice spacing in fm, for an axis in GeV.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Example::

        >>> ax = jaxff.plot.measured_phase_shifts(fitting.phase_shifts(ensemble, 1))
    """
    ax = axes_or_new(ax)
    _draw_phase_shifts(ax, table.points, spacing_or_none(spacing))
    return ax


def energies_of(fitted: Fitted, threshold: float) -> np.ndarray:
    """The energies at which a curve is drawn: from just above a threshold to a little past the data."""
    highest = fitted.highest_energy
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
        q2_of_data += [float(channel.q2(point.e.value)) * fitted.to_shown(ensemble) ** 2 for point in of_ensemble]
    q2_of_curve = min(q2_of_data) + np.ptp(q2_of_data) * np.linspace(-0.1, 1.1, 200)
    # E* = Σ √(m² + q*²), which is kept real where the margin reaches below q*² = −m².
    shown = channels[wave.channel]
    e = np.sum([np.sqrt(np.maximum(mass**2 + q2_of_curve, 1e-4 * mass**2)) for mass in (shown.m1, shown.m2)], axis=0)

    x_unit, y_unit = gev(2), gev(2 * wave.l + 1)

    def cotangent(parameters: Parameters) -> jax.Array:
        """q*^(2l+1) cot δ is K̃⁻¹, which a block gives as inverse + 1/k."""
        (block,) = (block for block in fitted.model.amplitude_at(parameters).blocks if wave in block.waves)
        inverse, k = jax.vmap(partial(block.parts, channels))(jnp.asarray(e))
        return (inverse if k is None else inverse + 1 / k)[:, 0, 0] * factor_to(y_unit, fitted.spacing)

    band(fitted.result, shown.q2(e) * factor_to(x_unit, fitted.spacing), cotangent, ax=ax, color="0.2")
    for n, (ensemble, of_ensemble) in enumerate(zip(fitted.ensembles, measured, strict=True)):
        q2 = ensemble.central_box.channels[wave.channel].q2
        rows = [(*point.e, *point.cotangent) for point in of_ensemble]
        energy, energy_error, y, y_error = np.reshape(rows, (-1, 4)).T
        q2_error = q2(energy + energy_error) - q2(energy)
        label = literal(name_of(fitted.ensembles, n) or "data") if of_ensemble else None
        to_x, to_y = (factor_to(unit, fitted.spacing_of(ensemble)) for unit in (x_unit, y_unit))
        x, x_error = q2(energy) * to_x, q2_error * to_x
        ax.errorbar(x, y * to_y, y_error * to_y, x_error, fmt="o", markersize=4, linewidth=1, label=label)
    legend(ax)
    power = f"^{{{2 * wave.l + 1}}}" if wave.l else ""
    ax.set_xlabel(with_unit("$q^2$", x_unit, fitted.spacing))
    ax.set_ylabel(with_unit(rf"$q{power} \cot \delta$", y_unit, fitted.spacing))
    ax.locator_params(axis="x", nbins=6)


def _lone_wave(ax: Axes, fitted: Fitted, wave: Wave) -> None:
    """Draw the panel of a wave that couples to no other: δ if that can show the data, and otherwise its cotangent."""
    measured = _points(fitted, wave)
    is_below = [point.delta is None for of_ensemble in measured for point in of_ensemble]
    is_mostly_below = sum(is_below) > len(is_below) / 2
    thresholds = {
        float(ensemble.central_box.channels[wave.channel].threshold) * fitted.to_shown(ensemble)
        for ensemble in fitted.ensembles
    }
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
    x = e * factor_to(ENERGY, fitted.spacing)
    band(fitted.result, x, partial(degrees_near, fitted, wave, e, centre), ax=ax, color="0.2")
    for n, (ensemble, of_ensemble) in enumerate(zip(fitted.ensembles, measured, strict=True)):
        on_branch = []
        for point in of_ensemble:
            if point.delta is not None:
                on_curve = np.interp(point.e.value * fitted.to_shown(ensemble), e, centre)
                turns = np.round((point.delta.value - on_curve) / np.pi)
                on_branch.append(point._replace(delta=Estimate(point.delta.value - np.pi * turns, point.delta.error)))
        spacing = fitted.spacing_of(ensemble)
        if len(fitted.ensembles) > 1:
            _draw_phase_shifts(ax, on_branch, spacing, label=name_of(fitted.ensembles, n), color=f"C{n}")
        else:
            _draw_phase_shifts(ax, on_branch, spacing)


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
    cross_sections(box, fitted.model.amplitude_at, waves[0], e, result=fitted.result, spacing=fitted.spacing, ax=ax)


def draw_block(ax: Axes, report: Report, waves: tuple[Wave, ...]) -> None:
    """Draw the panel of the amplitude's block that has these waves."""
    if len(waves) == 1:
        _lone_wave(ax, report._fitted, waves[0])
    else:
        _coupled(ax, report, waves)


def fitted_of(report: Report) -> Fitted:
    if not isinstance(report, Report):
        raise TypeError(f"report is a {type(report).__name__}: give analysis.report(result)")
    return report._fitted


def _levels_of_each_model(ax: Axes, fitted: Fitted, subject: Subject) -> None:
    """Mark the fitted levels of one irrep at each ensemble's L, as the model gives them with that one's columns."""
    model = {match.label: match.model for match in fitted.result.matches}
    marks = []
    for n, ensemble in enumerate(fitted.ensembles):
        for level in ensemble.levels:
            if subject.holds(ensemble, level):
                label = prefix_of(fitted.ensembles, n) + str(level)
                to_fm, to_gev = (factor_to(unit, fitted.spacing_of(ensemble)) for unit in (LENGTH, ENERGY))
                marks.append((ensemble.sizes[0] * to_fm, model.get(label, np.nan) * to_gev))
    ax.plot(*np.transpose(marks), "x", color="tab:red", label="model of each ensemble")
    ax.legend(fontsize="small", loc="upper right")


def fitted_levels(report: Report, *, figure: Figure | None = None) -> Figure:
    """The picture of `jaxff fit --plot-levels`: for each irrep, the data beside the model's levels against L.

    Each shape of box and each twist has its own panels. Twists are told apart by their angles, not by their names.

    Args:
        report: From `Analysis.report`.
        figure: An empty figure to fill; by default a new one of pyplot.

    Returns:
        The figure.

    Example::

        >>> jaxff.plot.fitted_levels(report).savefig("levels.png")
    """
    fitted = fitted_of(report)
    towers = [(tower, ensemble) for ensemble in fitted.ensembles for tower in irreps_of(ensemble)]
    subjects: dict[object, Subject] = {}
    for tower, ensemble in sorted(towers, key=lambda pair: (pair[1].box.eta, pair[0])):
        subject = Subject.of(ensemble, tower)
        subjects.setdefault(subject.key, subject)
    figure, axes = panels(len(subjects), figure=figure)
    ensembles = [(ensemble, fitted.to_shown(ensemble)) for ensemble in fitted.ensembles]
    for ax, subject in zip(axes, subjects.values(), strict=True):
        draw_spectrum(ax, ensembles, fitted.shown.central_box, fitted.amplitude, subject, fitted.spacing)
        if fitted.given.with_row:  # Then the curves are those of one ensemble only.
            _levels_of_each_model(ax, fitted, subject)
    return figure
