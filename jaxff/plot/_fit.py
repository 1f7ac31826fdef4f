"""What `jaxff fit` draws."""

from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes

from jaxff._cli.options import new_panels, save_figure
from jaxff._cli.phase_shifts import Point, draw, points
from jaxff._finite_volume.box import unpack_all
from jaxff._scattering.channels import Wave
from jaxff._spectrum.tables import Request
from jaxff.fitting import Estimate, Result
from jaxff.fitting._form_factor_tables import Curve
from jaxff.fitting._parameters import Parameters
from jaxff.fitting._report import Derived, wave_name
from jaxff.fitting._terms.levels import irreps_of
from jaxff.io._toml.settings import Settings
from jaxff.plot import band, cross_sections, form_factor, poles, pulls, spectrum
from jaxff.plot._common import legend, literal


def _energies(settings: Settings, threshold: float) -> np.ndarray:
    """From a threshold to a little past the data."""
    highest = max(ensemble.energies[0].max() for ensemble in settings.ensembles)
    box = settings.ensembles[0].box
    reach = highest - threshold if highest > threshold else (box.e_max - box.e_min) / 5
    return threshold + np.linspace(1e-3, 1.1, 200) * reach


def _points(settings: Settings, result: Result, wave: Wave) -> list[list[Point]]:
    """For each ensemble, the levels that hold this wave alone."""
    waves, found = settings.amplitude(result.parameters).partial_waves, []
    for ensemble in settings.ensembles:
        volume = unpack_all(ensemble.box)[0]
        alone = [x for x in ensemble.levels if Request(volume, x.d, x.irrep, waves).slot_waves == (wave,)]
        found.append(points(ensemble, wave, alone))
    return found


def _cotangent(ax: Axes, settings: Settings, result: Result, wave: Wave, measured: list[list[Point]]) -> None:
    """q*^(2l+1) cot δ with its band and the levels, for data below threshold, where δ is not real."""
    channels = settings.ensembles[0].central_box.channels
    span = np.array([channels[wave.channel].threshold, *(point.e.value for own in measured for point in own)], float)
    e = span.min() + np.ptp(span) * np.linspace(-0.1, 1.1, 200)

    def cotangent(parameters: Parameters) -> jax.Array:
        (block,) = (block for block in settings.amplitude(parameters).blocks if wave in block.waves)
        inverse, k = jax.vmap(partial(block.parts, channels))(e)
        return (inverse if k is None else inverse + 1 / k)[:, 0, 0]

    band(result, channels[wave.channel].q2(e), cotangent, ax=ax, color="0.2")
    for ensemble, own in zip(settings.ensembles, measured, strict=True):
        q2 = ensemble.central_box.channels[wave.channel].q2
        x, x_error, y, y_error = np.reshape([(*point.e, *point.cotangent) for point in own], (-1, 4)).T
        label = literal(ensemble.name or "data") if own else None
        ax.errorbar(q2(x), y, y_error, q2(x + x_error) - q2(x), fmt="o", markersize=4, linewidth=1, label=label)
    legend(ax)
    power = f"^{{{2 * wave.l + 1}}}" if wave.l else ""
    ax.set(xlabel="$q^2$", ylabel=rf"$q{power} \cot \delta$")


def _lone_wave(ax: Axes, settings: Settings, result: Result, wave: Wave) -> None:
    measured = _points(settings, result, wave)
    is_below = [point.delta is None for own in measured for point in own]
    drawn = _cotangent if sum(is_below) > len(is_below) / 2 else _phase_shift
    drawn(ax, settings, result, wave, measured)
    ax.set_title(literal(wave_name(wave, settings.ensembles[0].box.channels)))


def _phase_shift(ax: Axes, settings: Settings, result: Result, wave: Wave, measured: list[list[Point]]) -> None:
    """δ with its band and the levels."""
    box, best = settings.ensembles[0].central_box, settings.amplitude(result.parameters)
    e = _energies(settings, float(box.channels[wave.channel].threshold))
    centre = np.unwrap(best.phase_shift(box, e, wave), period=np.pi)

    def degrees(parameters: Parameters) -> jax.Array:
        delta = settings.amplitude(parameters).phase_shift(box, e, wave)
        return jnp.degrees(delta - np.pi * jnp.round((delta - centre) / np.pi))

    band(result, e, degrees, ax=ax, color="0.2")
    for n, ensemble in enumerate(settings.ensembles):
        shown = []
        for point in measured[n]:
            if point.delta is not None:
                turns = np.round((point.delta.value - np.interp(point.e.value, e, centre)) / np.pi)
                shown.append(point._replace(delta=Estimate(point.delta.value - np.pi * turns, point.delta.error)))
        draw(ax, shown, *((ensemble.name, f"C{n}") if len(settings.ensembles) > 1 else ()))
    ax.set(xlabel=r"$E^\star$", ylabel=r"$\delta$ (degrees)")


def _form_factor(ax: Axes, curve: Curve, title: str) -> None:
    form_factor(curve.x, curve.y, ax=ax)
    if curve.points:
        x, y, error = np.array(curve.points).T
        label = "data" if curve.against == "E" else "data, carried to the pole"
        ax.errorbar(x, y, error, fmt="o", markersize=3, linewidth=1, color="0.15", label=label)
        ax.legend(fontsize="small")
    ax.set(title=literal(title), xlabel=r"$E^\star$" if curve.against == "E" else "$Q^2$", ylabel=literal(curve.name))


def amplitudes(settings: Settings, result: Result, derived: Derived, path: Path) -> None:
    """A panel for each block and each form factor, one for the poles if there are any, and the pulls."""
    found = derived.poles
    curves = [(curve, f"timelike form factor {curve.name}") for curve in derived.timelike.curves]
    for report in found:
        place = f"of the pole at {report.found.e} on sheet {report.found.pole.sheet}"
        curves += [(curve, f"{curve.name} form factor\n{place}") for curve in report.curves]
    box, blocks = settings.ensembles[0].central_box, settings.amplitude(result.parameters).blocks
    figure, axes = new_panels(len(blocks) + len(curves) + bool(found) + 1)
    for ax, (curve, title) in zip(axes[len(blocks) :], curves, strict=False):
        _form_factor(ax, curve, title)
    for ax, block in zip(axes, blocks, strict=False):
        if len(block.waves) == 1:
            _lone_wave(ax, settings, result, block.waves[0])
        else:
            e = _energies(settings, min(float(box.channels[wave.channel].threshold) for wave in block.waves))
            peaks = [x.found.pole for x in found if x.found.pole.waves == block.waves and x.found.pole.width > 0]
            near = [np.linspace(-4, 4, 41) * pole.width + pole.mass for pole in peaks]  # or a narrow one is missed
            e = np.unique(np.clip(np.concatenate([e, *near]), e[0], e[-1]))
            cross_sections(box, settings.amplitude, block.waves[0], e, result=result, ax=ax)
    if found:
        poles(box, [pole.found for pole in found], ax=axes[-2])
    pulls(result, ax=axes[-1])
    save_figure(figure, path)


def levels(settings: Settings, result: Result, path: Path) -> None:
    """A panel for each irrep."""
    irreps = sorted({key for ensemble in settings.ensembles for key in irreps_of(ensemble)})
    figure, axes = new_panels(len(irreps))
    for ax, (d, irrep) in zip(axes, irreps, strict=True):
        spectrum(settings.ensembles, settings.amplitude(result.parameters), d, irrep, ax=ax)
    save_figure(figure, path)
