"""The tables of capture into a bound state that a report gives, each against the E* of the two particles.

The formulas are in `_form_factors/capture.py`. Like a form factor, each table is evaluated on every refit.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.on_shell import OnShellInputs
from jaxff._data.labels import levels_of
from jaxff._finite_volume.box import Box
from jaxff._form_factors import dimensions
from jaxff._form_factors.capture import ALPHA, capture_amplitude, capture_from, multipoles_from, why_no_photon
from jaxff._form_factors.held import held_in_capture
from jaxff._form_factors.moments import Moments
from jaxff._runtime.types import Array
from jaxff._scattering.channels import Channel, Wave
from jaxff._scattering.poles import Pole
from jaxff.fitting._estimate import Estimate
from jaxff.fitting._parameters import Parameters
from jaxff.fitting._results import names
from jaxff.fitting._results.caveats import Caveats
from jaxff.fitting._results.curves import Curve
from jaxff.fitting._results.fitted import Fitted, Values
from jaxff.fitting._results.pole_tables import (
    FormFactors,
    OnShells,
    distinct,
    energy_shown,
    refit_pole_finder,
    suffix_of,
)
from jaxff.fitting._results.tables import Meaning

_ROWS_AT_REST = 40  # energies in a table of capture at rest
_ROWS_WITH_PHOTON = 20  # and in one at Q² = 0
_AT_THRESHOLD = 1e-12  # A limit at threshold is taken this fraction above it.


def _above_threshold(fitted: Fitted, pole: Pole, channel: Channel, count: int) -> np.ndarray:
    """The energies of a table of capture, which are counted from each refit's own threshold."""
    threshold = float(channel.threshold)
    reach = max(fitted.highest_energy - threshold, abs(float(pole.mass) - threshold))
    return reach * np.linspace(0.02, 1, count) ** 2  # The squares make the steps in q* about even.


def _capture_curve(meaning: Meaning, channel: Channel, above: np.ndarray, y: Estimate, levels: np.ndarray) -> Curve:
    """A table of capture at these energies above a threshold. `levels` holds the measured E*."""
    threshold = float(channel.threshold)
    return Curve(meaning.symbol.text, "E", threshold + above, y, [], levels, meaning, origin=threshold)


def _scattering_levels(fitted: Fitted, pole: Pole, letter: str, channel: Channel) -> np.ndarray:
    """The E* of the levels in a current's elements, less those that lie nearer to the bound state than to threshold."""
    energies = []
    for datum in fitted.two_to_two_data(letter):
        energies += [energy_shown(fitted, datum, level) for level in levels_of(datum.label)]
    halfway = (float(pole.mass) + float(channel.threshold)) / 2
    return distinct([e for e in energies if e > halfway])


def _modulus(amplitude: Array, wave: Wave) -> jax.Array:
    """√(Σ |amplitude|²/(2j + 1)) at each energy, with the sum over all components and the j of the initial wave."""
    return jnp.sqrt(jnp.sum(jnp.abs(amplitude.reshape(len(amplitude), -1)) ** 2, axis=1) / (2 * wave.j + 1))


def captures_at_rest(fitted: Fitted, pole: Pole, form: OnShellInputs, build: OnShells, letter: str) -> FormFactors:
    """The `_modulus` of capture into a bound state at rest, from each wave of another channel that leads to it."""
    bound_channels = {wave.channel for wave in pole.waves}
    leading_in = {line.initial.channel for line in form.currents.transitions if line.final.channel in bound_channels}
    initial_waves = [wave for wave in fitted.amplitude.partial_waves if wave.channel in leading_in - bound_channels]
    pole_in = refit_pole_finder(pole)
    dimension = dimensions.of_capture(form.currents.rank, fitted.scalar_dimension)
    amplitude = names.capture(suffix_of(letter), dimension, is_at_rest=True)
    curves = []
    for wave in initial_waves:
        channel = fitted.shown.central_box.channels[wave.channel]
        above = _above_threshold(fitted, pole, channel, _ROWS_AT_REST)

        def modulus(
            parameters: Parameters, box: Box, columns: Values, wave: Wave = wave, above: Array = above
        ) -> Array:
            model = build(parameters, box, columns)
            e = box.channels[wave.channel].threshold + above
            return _modulus(capture_amplitude(model, pole_in(model), wave, e, Q2=None), wave)

        meaning = names.followed_by(amplitude, f"from {channel.name or wave.channel} {wave.term}")
        levels = _scattering_levels(fitted, pole, letter, channel)
        curves.append(_capture_curve(meaning, channel, above, fitted.derive(modulus), levels))
    return FormFactors({}, curves)


def _s_waves(channel: Channel, number: int) -> list[Wave]:
    """The S waves that the particles of a channel can form."""
    species = channel.species
    return [Wave(0, spin=spin, channel=number) for spin in species.total_spins if 0 in species.orbital_waves(0, spin)]


def capture_from_channel(
    fitted: Fitted, pole: Pole, form: OnShellInputs, build: OnShells, letter: str, moments: Moments | None, number: int
) -> FormFactors:
    """Capture at Q² = 0 from the channel of this number into a bound state.

    Each of the amplitude's waves that symmetry lets contribute has its `_modulus`. If the current is a photon's, there
    are also the cross section, the share of each such wave, and the limit of v σ at threshold.
    """
    channel = fitted.shown.central_box.channels[number]
    threshold = float(channel.threshold)
    suffix = suffix_of(letter)
    origin = f"from {channel.name or number}"
    of_channel = [wave for wave in fitted.amplitude.partial_waves if wave.channel == number]
    terms = {wave: multipoles_from(form, pole, wave) for wave in of_channel}
    waves = [wave for wave in of_channel if terms[wave]]
    radiates = why_no_photon(form) is None and float(pole.mass) < threshold
    if not waves and not radiates:
        return FormFactors({}, [])
    above = _above_threshold(fitted, pole, channel, _ROWS_WITH_PHOTON)
    pole_in = refit_pole_finder(pole)

    dimension = dimensions.of_capture(form.currents.rank, fitted.scalar_dimension)
    amplitude = names.followed_by(names.capture(suffix, dimension, is_at_rest=False), origin)
    cross_section = names.followed_by(names.cross_section(suffix), origin)
    at_threshold = names.followed_by(names.cross_section(suffix, times_velocity=True), origin)

    def tabulated(parameters: Parameters, box: Box, columns: Values) -> tuple[dict[Meaning, Array], ...]:
        model = build(parameters, box, columns)
        particles = box.channels[number]
        e = jnp.asarray(particles.threshold + np.r_[_AT_THRESHOLD * threshold, above])
        capture = capture_from(model, pole_in(model), number, e, np.zeros(len(e)))
        tables: dict[Meaning, Array] = {}
        for wave in waves:
            tables[names.followed_by(amplitude, wave.term)] = _modulus(capture.of_wave(wave), wave)
            if radiates and any(term.J > 0 for term in terms[wave]):  # A real photon has no monopole.
                tables[names.followed_by(cross_section, wave.term)] = capture.cross_section(ALPHA, wave)
        limits: dict[Meaning, Array] = {}
        if radiates:
            sigma = tables[cross_section] = capture.cross_section(ALPHA)
            velocity = jnp.sqrt(particles.q2(e[0])) * (1 / particles.m1 + 1 / particles.m2)
            limits[at_threshold] = velocity * sigma[0]
        return limits, {meaning: values[1:] for meaning, values in tables.items()}

    limits, tables = fitted.derive(tabulated)
    levels = _scattering_levels(fitted, pole, letter, channel)
    curves = [_capture_curve(meaning, channel, above, values, levels) for meaning, values in tables.items()]
    held = held_in_capture(form, pole, waves, moments)
    warnings = [
        f"sigma{suffix} {origin} takes the wave {wave.term} as free, because the amplitude lacks it. Scattering in an "
        "S wave can change the cross section many times over: give that wave a block"
        for wave in _s_waves(channel, number)
        if radiates and wave not in of_channel
    ]
    return FormFactors(limits, curves, Caveats({limit.symbol.text: held for limit in limits if held}, {}, warnings))
