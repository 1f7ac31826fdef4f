"""The form factors that a report tabulates, with the data that each fix one of their values.

A form factor is evaluated on every refit, at that refit's own pole, so its error includes that of the pole. Its radius
is ⟨r²⟩ = −6 F′(0)/F(0), or just −6 F′(0) if F(0) = 0.

The points that go with a curve are for pictures, and take no part in any fit. Where an element depends on a single
amplitude, the point is the value that the form factor would need for the model to hit that datum.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.multipoles.terms import linked_channels
from jaxff._currents.named.smooth import Smooth
from jaxff._currents.on_shell import OnShell, OnShellInputs
from jaxff._currents.operator import by_channel
from jaxff._currents.ranges import doubts
from jaxff._currents.transition import Invariants
from jaxff._data.columns import current_of
from jaxff._data.ensemble import Ensemble
from jaxff._data.labels import Element, Level
from jaxff._finite_volume.box import Box
from jaxff._form_factors import dimensions
from jaxff._form_factors.at_pole import (
    IN_FORWARD_ELEMENTS,
    form_factors,
    has_named_form_factors,
    may_be_quick,
    with_slopes_at_zero,
)
from jaxff._form_factors.held import held_at_zero
from jaxff._form_factors.moments import Moments, outline_of
from jaxff._geometry.kinematics import dot
from jaxff._production.production import Production
from jaxff._production.sources import PWaveSource, Timelike, p_waves
from jaxff._runtime.types import Array, Number
from jaxff._scattering.poles import Pole, residue_of
from jaxff._spectrum.residues import factorised
from jaxff._spectrum.state import State
from jaxff.fitting._estimate import Estimate
from jaxff.fitting._model import Functions
from jaxff.fitting._parameters import Parameters
from jaxff.fitting._results import names
from jaxff.fitting._results.capture_tables import capture_from_channel, captures_at_rest
from jaxff.fitting._results.caveats import Caveats
from jaxff.fitting._results.curves import Curve, Point
from jaxff.fitting._results.fitted import Datum, Fitted, Values, energy_of
from jaxff.fitting._results.pole_tables import (
    Amplitudes,
    FormFactors,
    OnShells,
    distinct,
    energy_shown,
    refit_pole_finder,
    suffix_of,
)
from jaxff.fitting._results.tables import Meaning

_GRID_STEPS = 10  # about how many steps in Q² a table has
_NEUTRAL = 1e-12  # a form factor whose value at Q² = 0 is this far below its largest one vanishes there
_EXACT = 1e-7  # a relative error below this is mere rounding, as that of a conserved charge


def _transfers(fitted: Fitted, data: list[Datum]) -> list[float]:
    """The Q² of each datum, in the units of the ensemble that is shown."""
    return [datum.Q2 * fitted.to_shown(datum.ensemble) ** 2 for datum in data]


def _scaled(fitted: Fitted, data: list[Datum], x: Sequence[float], y: np.ndarray) -> list[Point]:
    """The points of 0 → 2 or 1 → 2 elements, where y is the fitted form factor at each datum's x.

    An element whose level holds one wave is proportional to its form factor, so the point is y × datum/model. That
    ratio means nothing if the model is within an error of 0.
    """
    points = []
    for datum, position, value in zip(data, x, y.tolist(), strict=True):
        if fitted.holds_one_wave(datum.ensemble, datum.label.final) and abs(datum.model) > datum.error:
            implied = value * (1 + datum.excess / datum.model)
            points.append(Point(position, implied, abs(value * datum.error / datum.model)))
    return points


def _at_pole(
    fitted: Fitted,
    pole: Pole,
    build: Amplitudes,
    Q2: np.ndarray,
    meaning_of: Callable[[str], Meaning],
    is_quick: bool = False,
) -> FormFactors:
    """Each form factor of a pole over `Q2`, with its value at 0 and its radius.

    `is_quick` tries the triangle's short rule first, and falls back on the general one if that fails in any refit.
    """
    pole_in = refit_pole_finder(pole)

    def with_slopes(parameters: Parameters, box: Box, columns: Values) -> tuple[Values, Values, Values, Number]:
        model = build(parameters, box, columns)
        values_and_slopes = with_slopes_at_zero(model, pole_in(model), Q2, is_quick=is_quick)
        # The short rule gives NaN where it fails. A flag reports that, as `derive` would warn of the NaN itself.
        has_nan = [jnp.isnan(array).any() for array in jax.tree.leaves(values_and_slopes)]
        has_failed = is_quick & jnp.any(jnp.array(has_nan))
        values, slopes = jax.tree.map(lambda array: jnp.where(has_failed, 1.0, array), values_and_slopes)
        neutral = {name: jnp.abs(value[0]) < _NEUTRAL * jnp.max(jnp.abs(value)) for name, value in values.items()}
        radii = {name: -6 * slopes[name] / jnp.where(neutral[name], 1, values[name][0]) for name in values}
        return values, radii, neutral, has_failed

    # Each of `values` is (1 + len(Q2),), with Q² = 0 first.
    values, radii, neutral, has_failed = fitted.derive(with_slopes)
    if has_failed.value or has_failed.error:  # The flag has an error if it is set in some refits only.
        return _at_pole(fitted, pole, build, Q2, meaning_of)

    at_zero = {}
    of_slopes = {}
    curves = []
    for name in sorted(values):
        meaning = meaning_of(name)
        value_at_zero, radius, slope = names.moments(meaning)
        is_neutral = bool(neutral[name].value)
        is_zero = (np.r_[0.0, Q2] == 0) & is_neutral  # What is left there is rounding.
        value = values[name].value * ~is_zero
        error = values[name].error * ~is_zero
        error = error * (np.abs(error) > _EXACT * np.abs(value))
        at_zero[value_at_zero] = Estimate(value[0], error[0])
        of_slopes[slope if is_neutral else radius] = radii[name]
        curves.append(Curve(meaning.symbol.text, "Q2", Q2, Estimate(value[1:], error[1:]), [], meaning=meaning))
    return FormFactors(at_zero | of_slopes, curves)


def _grid(transfers: list[float], ensemble: Ensemble, lowest: float) -> np.ndarray:
    """Round values of Q², from 0 or from a negative `lowest` up to the highest of the data."""
    # Data that all lie at Q² = 0 set no scale, so the lightest mass and the box set a least range.
    longest_side = ensemble.sizes[0] * max(ensemble.box.eta)
    least_range = min(0.1 * ensemble.mass_samples[0].min() ** 2, (2 * np.pi / longest_side) ** 2)
    top = max(least_range, *transfers)
    round_steps = 10 ** np.floor(np.log10(top / _GRID_STEPS)) * np.array([1, 2, 5, 10])
    step = min(x for x in round_steps if x * _GRID_STEPS >= top)
    return step * np.arange(np.floor(min(lowest, 0) / step), np.ceil(top / step) + 1)


def _slope_in_a(fitted: Fitted, datum: Datum, label: Element) -> float:
    """The slope of a renormalised element between S waves in the one free coefficient of A.

    It is (M r)_f (M r)_i × structure/V, where M r is the `inner` part of a state's wavefunction. The structure is 1
    for a scalar current. For a conserved vector it is the transverse Q² (P_f + P_i) + (s_f − s_i)(P_f − P_i).
    """
    ensemble = datum.ensemble
    amplitude = fitted.amplitude_in(ensemble)

    def inner_of(level: Level) -> Array:
        state = State(np.array(energy_of(ensemble, level)), ensemble._shape.frame(level.d), level.irrep)
        return factorised(ensemble.central_box, amplitude, state, False).wave.inner[0]

    s_difference = dot(datum.p_f, datum.p_f) - dot(datum.p_i, datum.p_i)
    transverse = datum.Q2 * (datum.p_f + datum.p_i) + s_difference * (datum.p_f - datum.p_i)
    structure = transverse[label.component] if label.component else 1
    return float((inner_of(label.final) * inner_of(label.initial)).real * structure / ensemble.central_box.volume)


def _shifted(fitted: Fitted, pole: Pole, data: list[Datum], curve: Curve) -> list[Point]:
    """The points of 2 → 2 elements between S waves of one channel, for a scalar or a conserved vector current.

    A then has one free coefficient a, in which both the element and the form factor are linear. The datum's excess over
    the model is put down to a, so the point lies off the curve by Z × excess × (∂F/∂a)/(∂element/∂a). At the pole
    s_f = s_i, so ∂F/∂a is the residue of the amplitude, times Q² for a vector.
    """
    residue = complex(residue_of(fitted.shown.central_box, fitted.amplitude, pole).matrix[0, 0])
    points = []
    for datum in data:
        ensemble, label = datum.ensemble, datum.label
        assert isinstance(label, Element)
        if label.part or not all(fitted.holds_one_wave(ensemble, level) for level in (label.final, label.initial)):
            continue
        if fitted.to_shown(ensemble) != 1:  # Its slope is in other units than the residue.
            continue
        Q2 = datum.Q2
        element_slope = _slope_in_a(fitted, datum, label)
        z = ensemble.renormalisation_in(label.current, ensemble._rows[0], fitted.result.parameters)
        if abs(element_slope) > 1e-14 and curve.x[0] <= Q2:
            factor = float(z * residue.real * (Q2 if label.component else 1) / element_slope)
            on_curve = np.interp(Q2, curve.x, curve.y.value.real)
            points.append(Point(Q2, on_curve + factor * datum.excess, abs(factor) * datum.error))
    return points


def _named(
    fitted: Fitted, pole: Pole, form: OnShellInputs, build: OnShells, letter: str, moments: Moments | None
) -> FormFactors:
    """The named form factors of a pole for the current of this letter, with their data and their caveats."""
    shown = fitted.shown
    data = fitted.two_to_two_data(letter)
    currents = form.currents
    suffix = suffix_of(letter)
    Q2 = _grid(_transfers(fitted, data), shown, 0)
    # The form factor of a shallow bound state falls within Q² = 16κ², which may lie inside the first step.
    if pole.sheet == 1:
        kappa_squared = min(abs(complex(channel.q2(pole.e))) for channel in shown.central_box.channels)
        if 16 * kappa_squared < Q2[1]:
            Q2 = np.union1d(Q2, Q2[1] * np.array([0.01, 0.03, 0.1, 0.2, 0.4, 0.7, 1.4]))

    def meaning_of(name: str) -> Meaning:
        return names.form_factor(name, suffix, dimensions.of_form_factor(name, currents.rank, fitted.scalar_dimension))

    tables = _at_pole(fitted, pole, build, Q2, meaning_of, may_be_quick(form, pole, Q2))
    with_transfer = [datum for datum in data if not np.allclose(datum.p_f, datum.p_i, rtol=1e-12, atol=0)]
    for n, curve in enumerate(tables.curves):
        bearing = data if curve.name in [name + suffix for name in IN_FORWARD_ELEMENTS] else with_transfer
        tables.curves[n] = curve._replace(measured=distinct(_transfers(fitted, bearing)))

    # Between S waves, a current has a single amplitude if its rank is 0, or if its rank is 1 and it is conserved.
    has_one_amplitude = isinstance(form.smooth, Smooth) and currents.rank <= form.smooth.conserved
    if has_one_amplitude and fitted.amplitude.partial_waves == pole.waves[:1] and pole.l == 0:
        tables.curves[0].points.extend(_shifted(fitted, pole, data, tables.curves[0]))

    held = held_at_zero(form, pole, moments)
    s = np.array(complex(pole.e) ** 2)
    beyond = doubts(form.scattering.channels, currents, Invariants(s, s, Q2), has_triangle=True)
    warnings = [f"in the form factors of {letter}, {doubt}" for doubt in beyond]
    caveats = Caveats.of_terms(held, tables.quantities, suffix)._replace(warnings=warnings)
    return tables._replace(caveats=caveats)


def _two_to_two(fitted: Fitted, pole: Pole, letter: str, capture: bool) -> FormFactors:
    """What the current of this letter gives at a pole: its named form factors, and for a bound state its captures."""
    shown = fitted.shown
    data = fitted.two_to_two_data(letter)
    current = data[0].ensemble.current if shown.current is None else shown.current

    def w_df(parameters: Parameters, box: Box, columns: Values) -> OnShell:
        model = fitted.given.at(columns)
        coupling = current_of(current, columns, letter)
        return OnShell(box, model.amplitude_at(parameters), coupling, model.ansatz_at(parameters, letter))

    currents = by_channel(current_of(current, shown._central_columns, letter), len(shown.box.channels))
    ansatz = fitted.model.ansatz_at(fitted.result.parameters, letter)
    form = outline_of(shown.central_box, fitted.amplitude, currents, ansatz)
    moments = ansatz if isinstance(ansatz, Moments) else None
    is_bound = pole.sheet == 1
    tables = []
    if has_named_form_factors(form, pole):
        tables.append(_named(fitted, pole, form, w_df, letter, moments))
    elif is_bound:
        tables.append(captures_at_rest(fitted, pole, form, w_df, letter))
    if capture and is_bound:
        links = linked_channels(form.scattering, currents)
        initial_channels = sorted(initial for final, initial in links if final == pole.waves[0].channel)
        tables += [capture_from_channel(fitted, pole, form, w_df, letter, moments, n) for n in initial_channels]
    return _joined(tables)


def _production(functions: Functions, number: int, parameters: Parameters, box: Box, columns: Values) -> Production:
    """The amplitude of the model's source of this number, in one refit."""
    model = functions.at(columns)
    return Production(box, model.amplitude_at(parameters), model.sources_at(parameters)[number])


def _suffix(source: PWaveSource) -> str:
    """What tells the form factors of a source from those of others, such as "_A_pi". The usual letter J is omitted."""
    return "".join(f"_{x}" for x in (source.current, source.particle) if x not in ("J", None))


def _produced(fitted: Fitted, pole: Pole, number: int, source: PWaveSource) -> FormFactors:
    """What one source gives at a P-wave pole: a single number for 0 → 2, and a form factor in Q² for 1 → 2."""
    data = fitted.production_data(source.current, source.particle)
    if not data or not set(pole.waves) & set(p_waves(fitted.amplitude)):
        return FormFactors({}, [])
    build = partial(_production, fitted.given, number)
    meaning = names.form_factor(source.at_pole, _suffix(source), source.dimension_at_pole)
    if isinstance(source, Timelike):
        at_zero, _, _ = names.moments(meaning)
        estimates = _at_pole(fitted, pole, build, np.zeros(0), lambda _: meaning).estimates
        return FormFactors({meaning: estimates[at_zero]}, [])

    Q2 = _transfers(fitted, data)
    tables = _at_pole(fitted, pole, build, _grid(Q2, fitted.shown, min(Q2)), lambda _: meaning)
    tables.curves[0] = tables.curves[0]._replace(measured=distinct(Q2))
    best_fit = build(fitted.result.parameters, fitted.shown.central_box, fitted.shown._central_columns)
    at_data = form_factors(best_fit, pole, Q2)[source.at_pole]
    tables.curves[0].points.extend(_scaled(fitted, data, Q2, np.real(np.asarray(at_data))))
    return tables


def _joined(of_currents: list[FormFactors]) -> FormFactors:
    """The form factors of several currents and sources as one record."""
    estimates = {meaning: value for tables in of_currents for meaning, value in tables.estimates.items()}
    curves = [curve for tables in of_currents for curve in tables.curves]
    return FormFactors(estimates, curves, Caveats.joined([tables.caveats for tables in of_currents]))


def of_pole(fitted: Fitted, pole: Pole, capture: bool = False) -> FormFactors:
    """The form factors of a pole, for every current and source. `capture` adds the tables of capture at Q² = 0."""
    of_currents = []
    if fitted.model.smooth is not None:
        letters = dict.fromkeys(label.current for ensemble in fitted.ensembles for label in ensemble.elements)
        of_currents += [_two_to_two(fitted, pole, letter, capture) for letter in letters]
    for number, source in enumerate(fitted.model.sources_at(fitted.result.parameters)):
        if isinstance(source, PWaveSource):
            of_currents.append(_produced(fitted, pole, number, source))
    return _joined(of_currents)


def _timelike(fitted: Fitted, number: int, source: Timelike) -> FormFactors:
    """|F(E*)| of one 0 → 2 source in each P wave, from threshold or the lowest datum to just past the highest."""
    data = fitted.production_data(source.current, None)
    if not data:
        return FormFactors({}, [])
    build = partial(_production, fitted.given, number)
    box = fitted.shown.central_box
    waves = p_waves(fitted.amplitude)
    form_factor = names.form_factor("F", _suffix(source), 0)  # ⟨two particles|J|0⟩ = 2k F, and both sides are masses.
    _, squared_radius, _ = names.moments(form_factor)
    energies = [energy_shown(fitted, datum, datum.label.final) for datum in data]
    thresholds = [float(box.channels[wave.channel].threshold) for wave in waves]
    e = np.linspace(min(energies + thresholds), 1.02 * max(energies), 201)

    def derived(parameters: Parameters, box: Box, columns: Values) -> tuple[jax.Array, dict[Meaning, jax.Array]]:
        production = build(parameters, box, columns)
        radius = {squared_radius: production.radius()} if source.gounaris_sakurai or source.omnes is not None else {}
        return jnp.abs(production.form_factor(e)), radius

    moduli, radius = fitted.derive(derived)  # The moduli are (energies, waves).
    best_fit = build(fitted.result.parameters, box, fitted.shown._central_columns)
    at_data = np.abs(np.asarray(best_fit.form_factor(energies)))
    points = _scaled(fitted, data, energies, at_data[:, 0]) if len(waves) == 1 else []
    curves = []
    for wave, value, error in zip(waves, moduli.value.T, moduli.error.T, strict=True):
        meaning = names.modulus(form_factor)
        if len(waves) > 1:
            meaning = names.followed_by(meaning, str(box.channels[wave.channel].name))
        curves.append(Curve(meaning.symbol.text, "E", e, Estimate(value, error), points, distinct(energies), meaning))
    return FormFactors(radius, curves)


def timelike(fitted: Fitted) -> FormFactors:
    """|F| against E* for each timelike form factor and P wave; with an Omnès function, its radius too."""
    sources = enumerate(fitted.model.sources_at(fitted.result.parameters))
    return _joined([_timelike(fitted, number, source) for number, source in sources if isinstance(source, Timelike)])
