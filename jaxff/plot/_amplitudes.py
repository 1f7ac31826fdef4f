"""Amplitudes of coupled waves, and their poles."""

import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation

from jaxff._data.units import Spacing, SpacingLike, factor_to
from jaxff._finite_volume.box import Box
from jaxff._runtime.checks import numbers
from jaxff._runtime.types import Numbers
from jaxff._scattering.amplitude import Amplitude, locate
from jaxff._scattering.channels import Channels, Wave
from jaxff._scattering.poles import Pole
from jaxff.fitting import Estimate, Result
from jaxff.fitting._parameters import Parameters
from jaxff.fitting._results.pole_errors import PoleEstimate
from jaxff.plot._common import axes_or_new, legend, literal
from jaxff.plot._units import ENERGY, energy_label, spacing_or_none

_REAL = 1e-9  # A width below this fraction of the mass is rounding.
_BELOW_LABEL = 0.45  # inches from the axes to a legend under them


def _channel_name(channels: Channels, n: int) -> str:
    return literal(channels[n].name or f"channel {n}")


def _mark_thresholds(ax: Axes, channels: Channels, spacing: Spacing | None) -> None:
    """Draw and name the thresholds that lie in view."""
    low, high = ax.get_xlim()
    for n, channel in enumerate(channels):
        e = float(channel.threshold) * factor_to(ENERGY, spacing)
        if low <= e <= high:
            ax.axvline(e, color="0.5", linestyle=":", linewidth=1, zorder=0)
            name = _channel_name(channels, n) if len(channels) > 1 else "threshold"
            side = "right" if e > low + 0.85 * (high - low) else "left"  # The name stays inside the axes.
            ax.text(e, 0.02, f" {name} ", ha=side, transform=ax.get_xaxis_transform(), color="0.4", fontsize="small")


def cross_sections(
    box: Box,
    amplitude: Amplitude | Callable[[Parameters], Amplitude],
    wave: Wave | int,
    e: Numbers,
    *,
    result: Result | None = None,
    spacing: SpacingLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """ρ_a ρ_b |t_ab|², for each pair of waves in one block.

    Args:
        box: A `Box`.
        amplitude: An `Amplitude` or, with a `result`, the fit's function of the parameters.
        wave: One of the block.
        e: A list of c.m. energies.
        result: A fit, to give each curve its 1σ band.
        spacing: The lattice spacing in fm, for an axis in GeV.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Example::

        >>> e = np.linspace(2.2, 3.5, 100)
        >>> ax = jaxff.plot.cross_sections(box, rho, 1, e)
    """
    if callable(amplitude) != (result is not None):
        raise ValueError("give an Amplitude, or a fit's function of the parameters together with its result")
    energies = numbers("e", e).ravel()
    spacing = spacing_or_none(spacing)
    x = energies * factor_to(ENERGY, spacing)

    def built(parameters: Parameters) -> Amplitude:
        return amplitude(parameters) if callable(amplitude) else amplitude

    channels, block, _ = locate(box, built(result and result.parameters), wave)

    def squares(parameters: Parameters) -> jax.Array:
        """ρ_a ρ_b |t_ab|² = |S_ab − δ_ab|²/4, of shape (energies, waves, waves)."""
        return jnp.abs(built(parameters).s_matrix(box, energies, wave) - np.eye(len(block.waves))[None]) ** 2 / 4

    value, error = (np.asarray(squares(None)), None) if result is None else result.derive(squares)
    ax = axes_or_new(ax)
    # Channels name the curves if each of several has one wave in the block.
    if len({member.channel for member in block.waves}) == len(block.waves) > 1:
        names = [_channel_name(channels, member.channel) for member in block.waves]
    else:
        names = [str(member) for member in block.waves]
    for a, b in itertools.combinations_with_replacement(range(len(names)), 2):
        is_open = energies >= max(channels[block.waves[n].channel].threshold for n in (a, b))
        curve = np.where(is_open, value[:, a, b], np.nan)
        (line,) = ax.plot(x, curve, label=f"{names[a]} → {names[b]}")
        if error is not None:
            low, high = curve - error[:, a, b], curve + error[:, a, b]
            ax.fill_between(x, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    parity = "+" if block.waves[0].parity(channels[block.waves[0].channel].species) > 0 else "-"
    ax.set(xlabel=energy_label(spacing), ylabel=r"$\rho_a \rho_b |t_{ab}|^2$", ylim=(0, min(ax.get_ylim()[1], 1.1)))
    ax.set_title(f"$J^P = {block.waves[0].term[2:]}^{parity}$")
    _mark_thresholds(ax, channels, spacing)
    legend(ax)
    return ax


def _bars_of(estimate: PoleEstimate) -> complex:
    """The errors of Re E and of Im E, as one number. A pole on the real axis is measured from its threshold."""
    is_real = abs(float(estimate.pole.width)) < _REAL * float(estimate.pole.mass)
    if is_real and estimate._error_from_threshold is not None:
        return complex(estimate._error_from_threshold, np.imag(estimate.e.error))
    return complex(estimate.e.error)


def poles(
    box: Box, found: Sequence[Pole | PoleEstimate], *, spacing: SpacingLike | None = None, ax: Axes | None = None
) -> Axes:
    """Poles in the complex energy plane, with a colour for each sheet.

    The thresholds are drawn without errors. So the bars leave out what moves a pole together with those: the error of
    the spacing and, for a bound or virtual state, that of the masses in the nearest threshold.

    Args:
        box: A `Box`.
        found: From `jaxff.poles` or `Analysis.poles`.
        spacing: The lattice spacing a in fm, for axes in GeV.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Example::

        >>> ax = jaxff.plot.poles(box, analysis.poles(result))
    """
    ax = axes_or_new(ax)
    spacing = spacing_or_none(spacing)
    to_gev = factor_to(ENERGY, spacing)
    in_legend = set()
    for entry in found:
        pole, error = (entry.pole, _bars_of(entry)) if isinstance(entry, PoleEstimate) else (entry, 0j)
        e = Estimate(complex(pole.e) * to_gev, error * to_gev)
        signs = ", ".join("+" if sign > 0 else "−" for sign in pole.signs)
        label = f"sheet {pole.sheet} ({signs})"
        if pole.acausal:
            label += ", not causal"
        elif pole.ghost:
            label += ", ghost"
        marker = "X" if pole.flaw else "os^vD"[(pole.sheet - 1) % 5]
        ax.errorbar(
            e.value.real,
            e.value.imag,
            xerr=e.error.real,
            yerr=e.error.imag,
            fmt=marker,
            color=f"C{(pole.sheet - 1) % 10}",
            markerfacecolor="none",
            label=None if label in in_legend else label,
        )
        in_legend.add(label)
    ax.axhline(0, color="0.5", linewidth=0.7, zorder=0)
    lowest_threshold = min(float(channel.threshold) for channel in box.channels)
    ax.update_datalim([(lowest_threshold * to_gev, 0)])
    ax.margins(0.12)
    low, high = ax.get_xlim()
    if np.ptp(ax.get_ylim()) < 1e-9 * high:  # All poles are real, and the axis would show their rounding.
        ax.set_ylim((low - high) / 4, (high - low) / 4)
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.locator_params(axis="x", nbins=5)
    ax.set(
        xlabel=f"Re {energy_label(spacing)}", ylabel=f"Im {energy_label(spacing)}", title="poles, by the signs of Im q"
    )
    _mark_thresholds(ax, box.channels, spacing)
    if in_legend:
        # The legend stands below the axes and their label, since inside them it could hide a pole.
        below = ax.transAxes + ScaledTranslation(0, -_BELOW_LABEL, ax.figure.dpi_scale_trans)
        ax.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=below, ncols=2)
    return ax
