"""The form factors that a report tabulates, with the data that each fix one of their values."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxff._currents.named.smooth import Smooth
from jaxff._currents.on_shell import Checked, OnShell
from jaxff._currents.operator import by_channel
from jaxff._currents.ranges import doubts
from jaxff._currents.transition import Invariants
from jaxff._data.columns import current_of
from jaxff._data.ensemble import Ensemble
from jaxff._data.labels import Element
from jaxff._finite_volume.box import Box
from jaxff._form_factors.at_pole import form_factors, has_named_form_factors, may_be_quick, with_slopes_at_zero
from jaxff._form_factors.elements import capture_amplitude
from jaxff._form_factors.held import held_at_zero
from jaxff._form_factors.moments import Moments, outline_of
from jaxff._geometry.kinematics import dot
from jaxff._production.production import Production
from jaxff._production.sources import PWaveSource, Timelike, p_waves
from jaxff._runtime.types import Array, Number
from jaxff._scattering.channels import Wave
from jaxff._scattering.poles import Pole, find_pole, residue_of
from jaxff._spectrum.residues import factorised
from jaxff._spectrum.state import State
from jaxff.fitting._estimate import Estimate
from jaxff.fitting._model import Functions
from jaxff.fitting._parameters import Parameters
from jaxff.fitting._results.caveats import Caveats, names_of_moments
from jaxff.fitting._results.fitted import Datum, Fitted, Values, energy_of

OnShells = Callable[[Parameters, Box, Values], OnShell]
Amplitudes = Callable[[Parameters, Box, Values], OnShell | Production]


class Point(NamedTuple):
    x: float
    y: float
    error: float


class Curve(NamedTuple):
    """A form factor `y` against `x`, and the data that each fix one value of its real part."""

    name: str
    against: str  # "Q2" or "E"
    x: np.ndarray
    y: Estimate
    points: list[Point]

    def as_json(self) -> dict[str, object]:
        points = [point._asdict() for point in self.points]
        return {"name": self.name, self.against: self.x, **self.y._asdict(), "data": points}


class FormFactors(NamedTuple):
    quantities: dict[str, Estimate]
    curves: list[Curve]
    caveats: Caveats = Caveats({}, {}, [])


def _scaled(fitted: Fitted, data: list[Datum], x: Sequence[float], y: np.ndarray) -> list[Point]:
    """An element from one wave is proportional to its form factor, whose fitted value at each datum's x is y."""
    return [
        Point(at, value * (1 + datum.excess / datum.model), abs(value * datum.error / datum.model))
        for datum, at, value in zip(data, x, y.tolist(), strict=True)
        if fitted.holds_one_wave(datum.ensemble, datum.label.final) and abs(datum.model) > datum.error
    ]


def _at_pole(
    fitted: Fitted, pole: Pole, made: Amplitudes, Q2: np.ndarray, suffix: str, is_quick: bool = False
) -> FormFactors:
    """Each form factor over `Q2`, with its value at 0 and its radius. `is_quick` tries the triangle's short rule."""
    guess = np.array([pole.e])  # an array is an argument of the program, where a number would be part of it

    def with_slopes(parameters: Parameters, box: Box, columns: Values) -> tuple[Values, Values, Values, Number]:
        model = made(parameters, box, columns)
        moved = find_pole(box, model.amplitude, pole.waves[0], jnp.squeeze(guess), signs=pole.signs)
        found = with_slopes_at_zero(model, moved, Q2, is_quick=is_quick)
        has_failed = is_quick & jnp.any(jnp.array([jnp.isnan(part).any() for part in jax.tree.leaves(found)]))
        values, slopes = jax.tree.map(lambda part: jnp.where(has_failed, 1.0, part), found)  # which spares a warning
        neutral = {name: jnp.abs(value[0]) < 1e-12 * jnp.max(jnp.abs(value)) for name, value in values.items()}
        radii = {name: -6 * slopes[name] / jnp.where(neutral[name], 1, values[name][0]) for name in values}
        return values, radii, neutral, has_failed

    values, radii, neutral, has_failed = fitted.derive(with_slopes)
    if has_failed.value or has_failed.error:
        return _at_pole(fitted, pole, made, Q2, suffix)
    found = FormFactors({}, [])
    for name in sorted(values):
        is_zero = (np.r_[0.0, Q2] == 0) & bool(neutral[name].value)  # what is left there is rounding
        value, error = (part * ~is_zero for part in values[name])
        error = error * (np.abs(error) > 1e-7 * np.abs(value))  # mere rounding, as of a conserved charge
        found.quantities[names_of_moments(name + suffix)[0]] = Estimate(value[0], error[0])
        found.curves.append(Curve(name + suffix, "Q2", Q2, Estimate(value[1:], error[1:]), []))
    for name in sorted(values):
        _, radius, slope = names_of_moments(name + suffix)
        found.quantities[slope if neutral[name].value else radius] = radii[name]
    return found


def _grid(data: list[Datum], count: int, ensemble: Ensemble, lowest: float) -> np.ndarray:
    """Round values of Q² that cover the data."""
    least = min(0.1 * ensemble.mass_samples[0].min() ** 2, (2 * np.pi / ensemble.sizes[0]) ** 2)  # for data at Q² = 0
    top = max(least, *(datum.Q2 for datum in data))
    step = min(x for x in 10 ** np.floor(np.log10(top / count)) * np.array([1, 2, 5, 10]) if x * count >= top)
    return step * np.arange(np.floor(min(lowest, 0) / step), np.ceil(top / step) + 1)


def _shifted(fitted: Fitted, pole: Pole, data: list[Datum], curve: Curve) -> list[Point]:
    """Between S waves of one channel, a scalar or conserved vector current has one amplitude, which is linear in A."""
    amplitude = fitted.amplitude
    points = []
    residue = complex(residue_of(fitted.shown.central_box, amplitude, pole).matrix[0, 0])
    # The datum's excess over the model is put down to A. `of_element` is the element's slope in that one amplitude.
    for datum in data:
        ensemble, label = datum.ensemble, datum.label
        Q2 = datum.Q2
        assert isinstance(label, Element)
        if label.part or not all(fitted.holds_one_wave(ensemble, level) for level in (label.final, label.initial)):
            continue
        own = fitted.amplitude_in(ensemble)
        states = (State(np.array(energy_of(ensemble, x)), x.d, x.irrep) for x in (label.final, label.initial))
        final, initial = (factorised(ensemble.central_box, own, state, False).wave.inner[0] for state in states)
        gap = dot(datum.p_f, datum.p_f) - dot(datum.p_i, datum.p_i)
        vector = Q2 * (datum.p_f + datum.p_i) + gap * (datum.p_f - datum.p_i)
        z = ensemble.renormalisation_in(label.current, ensemble._rows[0], fitted.result.parameters)
        of_element = (
            (final * initial).real * (vector[label.component] if label.component else 1) / ensemble.sizes[0] ** 3
        )
        if abs(of_element) > 1e-14 and curve.x[0] <= Q2:
            factor = float(z * residue.real * (Q2 if label.component else 1) / of_element)
            y = np.interp(Q2, curve.x, curve.y.value.real)
            points.append(Point(Q2, y + factor * datum.excess, abs(factor) * datum.error))
    return points


def _captures(fitted: Fitted, pole: Pole, form: Checked, made: OnShells, suffix: str) -> FormFactors:
    """For a bound state, the amplitude from each wave of another channel that the current leads to it."""
    own = {wave.channel for wave in pole.waves}
    sources = {x.initial.channel for x in form.currents.transitions if x.final.channel in own} - own
    highest = max(ensemble.energies[0].max() for ensemble in fitted.ensembles)
    guess = np.array([pole.e])
    found = FormFactors({}, [])
    for wave in (wave for wave in fitted.amplitude.partial_waves if wave.channel in sources and pole.sheet == 1):
        channel = fitted.shown.central_box.channels[wave.channel]
        reach = max(highest - float(channel.threshold), abs(float(pole.mass) - float(channel.threshold)))
        above = reach * np.linspace(0.02, 1, 40) ** 2

        def modulus(
            parameters: Parameters, box: Box, columns: Values, wave: Wave = wave, above: Array = above
        ) -> Array:
            model = made(parameters, box, columns)
            moved = find_pole(box, model.amplitude, pole.waves[0], jnp.squeeze(guess), signs=pole.signs)
            values = capture_amplitude(model, moved, wave, box.channels[wave.channel].threshold + above)
            return jnp.sqrt(jnp.sum(jnp.abs(values.reshape(len(above), -1)) ** 2, axis=1) / (2 * wave.j + 1))

        name = f"|capture{suffix}| from {channel.name or wave.channel} {wave.term}"
        found.curves.append(Curve(name, "E", float(channel.threshold) + above, fitted.derive(modulus), []))
    return found


def _two_to_two(fitted: Fitted, pole: Pole, letter: str) -> FormFactors:
    shown = fitted.shown
    data = list(fitted.data(letter, None, True))
    current = data[0].ensemble.current if shown.current is None else shown.current
    suffix = "" if letter == "J" else f"_{letter}"

    def w_df(parameters: Parameters, box: Box, columns: Values) -> OnShell:
        model = fitted.given.at(columns)
        coupling = current_of(current, columns, letter)
        return OnShell(box, model.amplitude_at(parameters), coupling, model.ansatz_at(parameters, letter))

    central = by_channel(current_of(current, shown._central_columns, letter), len(shown.box.channels))
    ansatz = fitted.model.ansatz_at(fitted.result.parameters, letter)
    form = outline_of(shown.central_box, fitted.amplitude, central, ansatz)
    if not has_named_form_factors(form, pole):
        return _captures(fitted, pole, form, w_df, suffix)

    Q2 = _grid(data, 10, shown, 0)
    # The form factor of a shallow bound state falls within Q² = 16κ², which may lie inside the first step.
    if pole.sheet == 1 and 16 * min(abs(complex(channel.q2(pole.e))) for channel in shown.central_box.channels) < Q2[1]:
        Q2 = np.union1d(Q2, Q2[1] * np.array([0.01, 0.03, 0.1, 0.2, 0.4, 0.7, 1.4]))
    found = _at_pole(fitted, pole, w_df, Q2, suffix, may_be_quick(form, pole, Q2))

    has_one_amplitude = isinstance(form.smooth, Smooth) and central.rank <= form.smooth.conserved
    if has_one_amplitude and fitted.amplitude.partial_waves == pole.waves[:1] and pole.l == 0:
        found.curves[0].points.extend(_shifted(fitted, pole, data, found.curves[0]))
    held = held_at_zero(form, pole, ansatz if isinstance(ansatz, Moments) else None)
    s = np.array(complex(pole.e) ** 2)
    beyond = doubts(form.scattering.channels, central, Invariants(s, s, Q2), has_triangle=True)
    caveats = Caveats.of_terms(held, found.quantities, suffix)
    return found._replace(caveats=caveats._replace(warnings=[f"in the form factors of {letter}, {x}" for x in beyond]))


def _production(given: Functions, number: int, parameters: Parameters, box: Box, columns: Values) -> Production:
    model = given.at(columns)
    return Production(box, model.amplitude_at(parameters), model.sources_at(parameters)[number])


def _suffix(source: PWaveSource) -> str:
    return "".join(f"_{x}" for x in (source.current, source.particle) if x not in ("J", None))


def _produced(fitted: Fitted, pole: Pole, number: int, source: PWaveSource) -> FormFactors:
    data = list(fitted.data(source.current, source.particle, False))
    if not data or not set(pole.waves) & set(p_waves(fitted.amplitude)):
        return FormFactors({}, [])
    made = partial(_production, fitted.given, number)
    if isinstance(source, Timelike):
        name = source.at_pole + _suffix(source)
        return FormFactors(
            {name: _at_pole(fitted, pole, made, np.zeros(0), _suffix(source)).quantities[f"{name}(0)"]}, []
        )
    Q2 = [datum.Q2 for datum in data]
    found = _at_pole(fitted, pole, made, _grid(data, 10, fitted.shown, min(Q2)), _suffix(source))
    values = form_factors(
        made(fitted.result.parameters, fitted.shown.central_box, fitted.shown._central_columns), pole, Q2
    )[source.at_pole]
    found.curves[0].points.extend(_scaled(fitted, data, Q2, np.real(np.asarray(values))))
    return found


def _joined(parts: list[FormFactors]) -> FormFactors:
    quantities = {name: value for part in parts for name, value in part.quantities.items()}
    curves = [curve for part in parts for curve in part.curves]
    return FormFactors(quantities, curves, Caveats.joined([part.caveats for part in parts]))


def of_pole(fitted: Fitted, pole: Pole) -> FormFactors:
    """For every current and source that has named ones."""
    parts = []
    if fitted.model.smooth is not None:
        letters = dict.fromkeys(label.current for ensemble in fitted.ensembles for label in ensemble.elements)
        parts += [_two_to_two(fitted, pole, letter) for letter in letters]
    for number, source in enumerate(fitted.model.sources_at(fitted.result.parameters)):
        if isinstance(source, PWaveSource):
            parts.append(_produced(fitted, pole, number, source))
    return _joined(parts)


def _timelike(fitted: Fitted, number: int, source: Timelike) -> FormFactors:
    if not (data := list(fitted.data(source.current, None, False))):
        return FormFactors({}, [])
    made = partial(_production, fitted.given, number)
    box = fitted.shown.central_box
    waves = p_waves(fitted.amplitude)
    name = f"F{_suffix(source)}"
    energies = [energy_of(datum.ensemble, datum.label.final) for datum in data]
    thresholds = [float(box.channels[wave.channel].threshold) for wave in waves]
    e = np.linspace(min(energies + thresholds), 1.02 * max(energies), 201)

    def derived(parameters: Parameters, box: Box, columns: Values) -> tuple[jax.Array, dict[str, jax.Array]]:
        production = made(parameters, box, columns)
        radius = {f"<r^2> {name}": production.radius()} if source.gounaris_sakurai or source.omnes is not None else {}
        return jnp.abs(production.form_factor(e)), radius

    moduli, radius = fitted.derive(derived)
    at_data = np.abs(
        np.asarray(made(fitted.result.parameters, box, fitted.shown._central_columns).form_factor(energies))
    )
    points = _scaled(fitted, data, energies, at_data[:, 0]) if len(waves) == 1 else []
    titles = [f"|{name}|" + (f" {box.channels[wave.channel].name}" if len(waves) > 1 else "") for wave in waves]
    columns = map(Estimate, moduli.value.T, moduli.error.T)
    return FormFactors(radius, [Curve(title, "E", e, y, points) for title, y in zip(titles, columns, strict=True)])


def timelike(fitted: Fitted) -> FormFactors:
    """|F| against E* for each timelike form factor and P wave; with an Omnès function, its radius too."""
    sources = enumerate(fitted.model.sources_at(fitted.result.parameters))
    return _joined([_timelike(fitted, number, source) for number, source in sources if isinstance(source, Timelike)])
